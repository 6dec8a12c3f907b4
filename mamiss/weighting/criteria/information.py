"""Smoothed information criteria (Buckland et al. 1997)."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from ...arrays import Floats
from ...exceptions import MamissError
from ..interface import CandidateSet, Weighting

CRITERIA = ("aic", "aicc", "bic")


def charge(name: str, k: Floats, n: float) -> Floats:
    """What a criterion adds for k parameters."""
    if name == "aicc":
        return np.where(n - k - 1 > 0, 2 * k * n / np.maximum(n - k - 1, 1e-9), np.inf)
    return (2.0 if name == "aic" else np.log(n)) * k


def smoothed(name: str, candidates: CandidateSet) -> Weighting:
    fits, extra = candidates.fits, candidates.model.extra_parameters
    counts = candidates.parameter_counts + extra
    penalty = charge(name, counts, candidates.sample_size) - 2 * candidates.log_prior
    scores = candidates.barred(penalty - 2 * fits.loglike)
    usable = np.isfinite(scores)
    if not usable.any():
        raise MamissError(
            f"No candidate has a finite criterion with n = {candidates.sample_size:,.0f}. "
            "Use smaller candidates, or another method."
        )
    weights = np.zeros(len(scores))
    weights[usable] = softmax(-scores[usable] / 2)
    scores[~usable] = np.inf
    return Weighting(weights, scores, float(weights[usable] @ scores[usable]), smoothed=True)
