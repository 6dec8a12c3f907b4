"""Keeping the effects of interest near their estimates in the model with every term.

Weights that serve prediction shrink the controls, and an effect that is in every candidate takes
up what they lose. Mixing those weights with the *union model*, which has every term, bounds that
bias. The pipeline does so after any criterion, if the user left the method to "auto". The
*protected* slopes are those of the terms in `always`, and a slope's *departure* is its distance
from the union model's estimate, in that model's standard errors.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..exceptions import MamissError
from ..fitting.fits import Fits
from ..spec.model import ModelSpec
from .interface import Weighting

# The largest departure that is allowed. A fixed shift of half a standard error would add a
# quarter to the union model's mean squared error.
MOST_DEPARTURE = 0.5


def departures(
    model: ModelSpec, fits: Fits, union: Fits, protected: Mask, groups: Ints | None
) -> Floats:
    """Return how far each candidate's protected slopes lie from the union model's.

    The unit is the union model's robust standard error times ``sqrt(1 - p / n)``, for p columns
    and n rows.

    Parameters
    ----------
    model : ModelSpec
        The kind of model.
    fits, union : Fits
        The fitted candidates, and the single fit of the union model.
    protected : ndarray of shape (n_columns,)
        Marks the protected slopes.
    groups : ndarray of shape (n_design_rows,) or None
        Each row's group, by which the standard errors are clustered.

    Returns
    -------
    ndarray of shape (n_candidates, n_slopes)
        The signed departures. A slope is left out if, in the union model, it is aliased or
        infinite or has no standard error.
    """
    is_compared = protected & union.kept[0] & ~union.unbounded[0]
    # The fits hold coefficients of centred and scaled columns. These contrasts undo that.
    unit_vectors = np.eye(len(protected))[is_compared]
    contrasts, _ = fits.problem.basis.contrasts(unit_vectors)

    try:
        robust_kind = model.robust_covariance(union, groups)
        covariance = model.covariances(union, np.arange(1), robust_kind)[0]
    except MamissError:  # as when the complete rows all lie in one group
        return np.zeros((len(fits.mask), 0))
    variances = np.einsum("ki,ij,kj->k", contrasts, covariance, contrasts)
    # A jackknifed variance is too large by about n / (n - p), which would loosen the bound.
    variances *= 1 - union.kept[0].sum() / max(union.nobs[0], 1)

    has_variance = variances > 0
    differences = (fits.params - union.params[0]) @ contrasts[has_variance].T
    return differences / np.sqrt(variances[has_variance])


def protected_average(weighting: Weighting, departures: Floats, union: int) -> Weighting:
    """Move just enough weight to the union model that no slope of the average departs too far.

    `departures` has the shape (n_candidates, n_slopes), and `union` is the position of the union
    model among the candidates.
    """
    largest_departure = np.abs(weighting.weights @ departures).max(initial=0)
    if largest_departure <= MOST_DEPARTURE:
        return weighting

    # The union model's departures are zero, so moving a share s scales the average's by 1 - s.
    moved_share = 1 - MOST_DEPARTURE / largest_departure
    weights = (1 - moved_share) * weighting.weights
    weights[union] += moved_share
    # The criterion is no longer at its optimum, so its value and duality gap do not apply.
    return replace(
        weighting, weights=weights, value=np.nan, optimality_gap=np.nan, moved_to_union=moved_share
    )


def protected_selection(weighting: Weighting, departures: Floats, union: int) -> Weighting:
    """Put all the weight on the best of the candidates in which no slope departs too far.

    The arguments are those of `protected_average`. In the result, `moved_to_union` is one if the
    protection changed which candidate is selected, and zero otherwise.
    """
    is_eligible = np.abs(departures).max(axis=1, initial=0) <= MOST_DEPARTURE
    is_eligible[union] = True

    scores = np.where(is_eligible, weighting.scores, np.inf)
    weights = np.where(is_eligible, weighting.weights, 0.0)
    weights[union] += np.finfo(float).tiny  # in case no other candidate is left
    selection = replace(weighting, scores=scores, weights=weights).selected()

    is_unchanged = np.array_equal(selection.weights, weighting.selected().weights)
    moved_share = 0.0 if is_unchanged else 1.0
    return replace(selection, scores=weighting.scores, moved_to_union=moved_share)
