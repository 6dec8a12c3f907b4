"""Keeping the effects of interest near their estimates in the model with every term.

Weights that serve prediction shrink the controls, and an effect that is in every candidate takes
up what they lose. Mixing those weights with the union model bounds that bias.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..exceptions import MamissError
from ..fitting.fits import Fits
from ..spec.model import ModelSpec
from .interface import Weighting

# In the union model's standard errors. The squared error can then exceed the union's by a quarter.
MOST_DEPARTURE = 0.5


def departures(
    model: ModelSpec, fits: Fits, union: Fits, protected: Mask, groups: Ints | None
) -> Floats:
    """Return (M, k) how far each candidate's protected slopes lie from the union's.

    The unit is the union's robust standard error, less the margin that it has on few rows. A slope
    that has none does not count, and neither does one that is infinite.
    """
    counted = protected & union.kept[0] & ~union.unbounded[0]
    contrasts = fits.problem.basis.contrasts(np.eye(len(protected))[counted])[0]
    try:
        covariance = model.covariances(union, np.arange(1), model.robust_covariance(union, groups))
    except MamissError:  # as when the complete rows all lie in one group
        return np.zeros((len(fits.mask), 0))
    variances = np.einsum("ki,ij,kj->k", contrasts, covariance[0], contrasts)
    # A jackknifed variance is too large by about this factor, which would loosen the bound.
    variances *= 1 - union.kept[0].sum() / max(union.nobs[0], 1)
    known = variances > 0
    differences = (fits.params - union.params[0]) @ contrasts[known].T
    return differences / np.sqrt(variances[known])


def protected_average(weighting: Weighting, departures: Floats, union: int) -> Weighting:
    """Move just enough weight to the candidate `union` that no slope departs too far."""
    farthest = np.abs(weighting.weights @ departures).max(initial=0)
    if farthest <= MOST_DEPARTURE:
        return weighting
    moved = 1 - MOST_DEPARTURE / farthest
    weights = (1 - moved) * weighting.weights
    weights[union] += moved
    # The criterion is no longer at its optimum.
    return replace(weighting, weights=weights, value=np.nan, gap=np.nan, moved_to_union=moved)


def protected_selection(weighting: Weighting, departures: Floats, union: int) -> Weighting:
    """Put all weight on the best of the candidates in which no slope departs too far."""
    near = np.abs(departures).max(axis=1, initial=0) <= MOST_DEPARTURE
    near[union] = True
    scores = np.where(near, weighting.scores, np.inf)
    weights = np.where(near, weighting.weights, 0.0)
    weights[union] += np.finfo(float).tiny  # in case no other candidate is left
    chosen = replace(weighting, scores=scores, weights=weights).selected()
    unchanged = np.array_equal(chosen.weights, weighting.selected().weights)
    return replace(chosen, scores=weighting.scores, moved_to_union=0.0 if unchanged else 1.0)
