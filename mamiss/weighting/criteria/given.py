"""Weights that do not depend on how well the candidates fit: the user's own, or equal ones."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...arrays import Floats
from ...checks import listing
from ...exceptions import MamissError
from ..interface import CandidateSet, Weighting

# How far the user's weights may miss a sum of one. It allows for weights that have been rounded.
_SUM_TOLERANCE = 1e-6


def check_weights(method: Any) -> Floats:
    """Return the user's `method` as an array of weights, or raise an error if it is not one.

    Any `method` that is neither a name nor an options object arrives here.
    """
    try:
        weights = np.array(method, dtype=float)
    except (TypeError, ValueError):
        weights = None
    if weights is None or weights.ndim != 1:
        raise MamissError(
            f"method={method!r} is not understood. Give a name such as 'aic', one of "
            "Jackknife(), KL(), CV(), ARM() and Focus(), or one weight for each candidate."
        )

    is_valid = np.isfinite(weights) & (weights >= 0)
    if not is_valid.all():
        raise MamissError(
            f"Your weights must be finite and non-negative; found {listing(weights[~is_valid])}."
        )
    if abs(weights.sum() - 1) > _SUM_TOLERANCE:
        raise MamissError(
            f"Your weights sum to {weights.sum():g}, not 1. Divide them by their sum."
        )
    return weights


def given_weights(user_weights: Floats, candidates: CandidateSet) -> Weighting:
    """Return the user's weights, rescaled to sum to one over the candidates that could be fitted.

    `user_weights` follow the user's list of candidates, some of which may have been removed.
    """
    weights = np.where(candidates.fits.ok, user_weights[candidates.positions], 0.0)
    if weights.sum() == 0:
        raise MamissError(
            "Every candidate to which you gave weight failed to fit. "
            "Give weight to a smaller candidate."
        )
    return Weighting.unscored(weights / weights.sum())


def equal_weights(candidates: CandidateSet) -> Weighting:
    """Return the same weight for every candidate that could be fitted."""
    is_fitted = candidates.fits.ok
    return Weighting.unscored(is_fitted / is_fitted.sum())
