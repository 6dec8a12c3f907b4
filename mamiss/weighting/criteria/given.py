"""Weights that no criterion sets: the user's own, or equal ones."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...arrays import Floats
from ...checks import listing
from ...exceptions import MamissError
from ..interface import CandidateSet, Weighting


def check_weights(values: Any) -> Floats:
    try:
        weights = np.array(values, dtype=float)
    except (TypeError, ValueError):
        weights = np.zeros(())
    if weights.ndim != 1:
        raise MamissError(
            f"method={values!r} is not understood. Give a name such as 'aic', one of "
            "Jackknife(), KL(), CV(), ARM() and Focus(), or one weight for each candidate."
        )
    bad = ~(np.isfinite(weights) & (weights >= 0))
    if bad.any():
        raise MamissError(
            f"Your weights must be finite and non-negative; found {listing(weights[bad])}."
        )
    if abs(weights.sum() - 1) > 1e-6:
        raise MamissError(
            f"Your weights sum to {weights.sum():g}, not 1. Divide them by their sum."
        )
    return weights


def given(weights: Floats, candidates: CandidateSet) -> Weighting:
    """The weights, rescaled over the candidates that are usable."""
    usable = weights[candidates.places] * candidates.fits.ok
    if usable.sum() == 0:
        raise MamissError(
            "Every candidate to which you gave weight failed to fit. "
            "Give weight to a smaller candidate."
        )
    return Weighting.unscored(usable / usable.sum())


def equal(candidates: CandidateSet) -> Weighting:
    """The same weight for every candidate that is usable."""
    return Weighting.unscored(candidates.fits.ok / candidates.fits.ok.sum())
