"""Mallows' criterion (Hansen 2007) and its robust form (Liu and Okui 2013)."""

from __future__ import annotations

import numpy as np

from ...arrays import chunks
from ...fitting.least_squares.fits import gram_inverses
from ..interface import CandidateSet, Weighting, penalized_squares


def mallows(candidates: CandidateSet) -> Weighting:
    variance = candidates.union("mallows").dispersion[0]
    return penalized_squares(candidates, 2 * variance * candidates.parameter_counts)


def hrcp(candidates: CandidateSet) -> Weighting:
    if candidates.balanced:  # Takeuchi's count is then the same charge, with the weights' part
        return mallows(candidates)
    fits, rows = candidates.fits, candidates.judged.within()
    union = candidates.union("hrcp")
    n, p = rows.Z.shape
    errors = (rows.y - rows.Z @ union.params[0]) * np.sqrt(n / (n - union.rank[0]))
    # sum_i e_i^2 h_im is the trace of this matrix times the candidate's inverse.
    meat = (rows.Z.T * (rows.prior * errors) ** 2) @ rows.Z
    penalty = np.zeros(len(fits.mask))
    usable = np.flatnonzero(fits.ok)
    for part in chunks(len(usable), p * p):
        inverses = gram_inverses(fits, usable[part])
        penalty[usable[part]] = 2 * np.einsum("mij,ij->m", inverses, meat)
    if rows.absorbed is not None:
        effects = rows.absorbed.absorber
        penalty += 2 * effects.leverages(effects.levels, rows.prior) @ (rows.prior * errors**2)
    return penalized_squares(candidates, penalty)
