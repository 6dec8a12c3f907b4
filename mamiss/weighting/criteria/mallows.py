"""Mallows' criterion (Hansen 2007) and its robust form HRCp (Liu and Okui 2013).

Both serve linear models. They minimise RSS(w), the average's sum of squared residuals, plus a
penalty for each candidate. The penalties take the errors' variance from the *union model*, which
has every column of any candidate.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, chunks
from ...fitting.least_squares.fits import gram_inverses
from ..interface import CandidateSet, Weighting
from ..solvers.least_squares import minimize_penalized_rss


def mallows_weights(candidates: CandidateSet) -> Weighting:
    """Return the weights that minimise ``RSS(w) + 2 s^2 sum_m w_m k_m``.

    Here s^2 is the union model's residual variance, and k_m is candidate m's number of parameters.
    """
    variance = candidates.fit_union("mallows").dispersion[0]
    return minimize_penalized_rss(candidates, 2 * variance * candidates.parameter_counts)


def hrcp_weights(candidates: CandidateSet) -> Weighting:
    """Return the weights that minimise ``RSS(w) + 2 sum_m w_m sum_i e_i^2 h_im``.

    Here h_im is the leverage of row i in candidate m, and e_i is the row's residual in the union
    model, times ``sqrt(n / (n - k))`` for that model's n rows and k parameters. Unlike Mallows'
    penalty, this one allows the errors' variance to differ between rows.
    """
    if candidates.balanced:
        # Where the rows are weighted to stand in for incomplete ones, Mallows' criterion uses
        # Takeuchi's count. That is this same penalty, with an allowance for those weights.
        return mallows_weights(candidates)
    return minimize_penalized_rss(candidates, _hrcp_penalty(candidates))


def _hrcp_penalty(candidates: CandidateSet) -> Floats:
    """Return ``2 sum_i e_i^2 h_im`` for each candidate m."""
    fits = candidates.fits
    rows = candidates.judged.within()  # with any fixed effects removed
    n_rows, n_columns = rows.Z.shape
    total_row_weights = rows.prior_weights

    union = candidates.fit_union("hrcp")
    df_correction = np.sqrt(n_rows / (n_rows - union.rank[0]))
    residuals = (rows.y - rows.Z @ union.params[0]) * df_correction

    # The sum over the rows is the trace of this matrix times the candidate's inverse Gram matrix.
    meat = (rows.Z.T * (total_row_weights * residuals) ** 2) @ rows.Z
    penalty = np.zeros(candidates.n_candidates)
    usable = np.flatnonzero(fits.ok)
    for batch in chunks(len(usable), n_columns**2):
        inverses = gram_inverses(fits, usable[batch])
        penalty[usable[batch]] = 2 * np.einsum("mij,ij->m", inverses, meat)

    # The fixed effects add the same leverages to every candidate.
    if rows.absorbed is not None:
        absorber = rows.absorbed.absorber
        effect_leverages = absorber.leverages(absorber.levels, total_row_weights)
        penalty += 2 * effect_leverages @ (total_row_weights * residuals**2)
    return penalty
