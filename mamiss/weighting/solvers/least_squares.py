"""Weights that minimise a sum of squares plus a linear penalty.

The residuals of an average of linear candidates are the same average of their residuals. So a
criterion such as Mallows' is ``|sum_m w_m a_m|^2 + penalty'w``, where a_m holds the residuals of
candidate m. Only the inner products of those vectors matter. The functions here replace them by
short vectors with the same inner products, and pass those to the solver in `active_set.py`.

The weights are non-negative and sum to one. An infinite penalty rules its candidate out.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, chunks
from ...fitting.algebra import qr_triangle
from ...fitting.predictors import residual_vectors
from ..interface import CandidateSet, Weighting
from .active_set import minimize

# Long data are weighted and factorised 16 MB at a time, so that they are never copied whole.
_BLOCK_CELLS = 2**21


def minimize_squared_norm(vectors: Floats, penalty: Floats) -> Weighting:
    """Return the weights that minimise ``|w @ vectors|^2 + penalty'w``.

    `vectors` has a row for each candidate, and `penalty` has an entry for each.
    """
    squares = np.einsum("mi,mi->m", vectors, vectors)
    solution = minimize(vectors, squares, penalty)
    return Weighting(
        weights=solution.weights,
        scores=squares + penalty,
        value=solution.value,
        optimality_gap=solution.optimality_gap,
    )


def least_squares_weights(
    Zy: Floats, params: Floats, penalty: Floats, start: Floats | None = None
) -> Weighting:
    """Return the weights that minimise ``|y - Z b(w)|^2 + penalty'w``, for ``b(w) = w @ params``.

    Parameters
    ----------
    Zy : ndarray of shape (n_rows, n_columns + 1)
        The columns Z, with the response y as a last column.
    params : ndarray of shape (n_candidates, n_columns)
        The candidates' coefficients, with zeros for the columns that they lack.
    penalty : ndarray of shape (n_candidates,)
        The candidates' penalties.
    start : ndarray of shape (n_candidates,), optional
        Weights to start from.

    Notes
    -----
    One QR factorisation reduces the rows to as many as there are columns. If its triangular factor
    is ``[[R, q], [0, s]]``, then ``|y - Z b|^2 = |q - R b|^2 + s^2``.
    """
    r_factor = qr_triangle(Zy)
    vectors = params @ -r_factor[:-1, :-1].T
    vectors += r_factor[:-1, -1]
    squares = np.einsum("mi,mi->m", vectors, vectors)
    unexplained = r_factor[-1, -1] ** 2

    solution = minimize(vectors, squares, penalty, constant=unexplained, start=start)
    return Weighting(
        weights=solution.weights,
        scores=squares + penalty + unexplained,
        value=solution.value,
        optimality_gap=solution.optimality_gap,
    )


def minimize_penalized_rss(
    candidates: CandidateSet, penalty: Floats, scale: float = 1.0
) -> Weighting:
    """Return the weights that minimise ``scale * RSS(w) + penalty'w``.

    RSS(w) is the average's weighted sum of squared residuals, on the rows that the candidates are
    judged on. Candidates that could not be fitted get no weight.
    """
    fits = candidates.fits
    penalty = candidates.rule_out_failed(penalty)

    has_effects = candidates.judged.effects is not None
    if has_effects and not fits.problem.observed.all():
        # Candidates that were fitted on different rows have different fixed effects removed, so
        # their residuals do not come from one matrix.
        vectors = residual_vectors(fits, candidates.judged) * np.sqrt(scale)
        return minimize_squared_norm(vectors, penalty)

    # Each block of rows is replaced by its triangular factor, which has the same cross-products.
    rows = candidates.judged.within()  # with any fixed effects removed
    n_rows, n_columns = rows.Z.shape
    row_slices = chunks(n_rows, n_columns + 1, _BLOCK_CELLS)
    reduced_Zy = np.vstack([qr_triangle(rows.weighted(row_slice)) for row_slice in row_slices])
    reduced_Zy *= np.sqrt(scale)
    return least_squares_weights(reduced_Zy, fits.params, penalty)
