"""The average of only the leading candidates, for the results' ``top``.

A *cut* chooses that top set in one or both of two ways. ``delta`` keeps the candidates whose
information criterion is within that distance of the best. ``weight`` keeps the heaviest candidates
until their weights reach that sum. The weights of those that are kept are scaled to sum to one, and
nothing is refitted.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..exceptions import MamissError
from ..pipeline import Estimate
from ..planning.resolve import Setup
from ..weighting.interface import Weighting
from .candidates import CandidatePool, cumulative_weights

# Weights that fall short of the wanted sum by only this much have reached it, but for rounding.
_SUM_TOLERANCE = 1e-12


def top_set(
    setup: Setup, pool: CandidatePool, delta: Any, weight: Any
) -> tuple[Setup, list[Estimate]]:
    """Return a setup that includes the cut, and each imputation's average of the top candidates.

    The cut is made once for all imputations, by the pooled weights and criteria. The new setup lets
    the bootstrap and validation repeat it on other rows.
    """
    _check_cut(delta, weight, setup.plan.criterion.name, pool.estimates[0].weighting)
    is_top = _select_top(pool.weights, pool.criterion, delta=delta, weight=weight)

    estimates = []
    for estimate, positions in zip(pool.estimates, pool.positions_by_imputation, strict=True):
        top_candidates = np.flatnonzero(is_top[positions])
        pooled_weights = pool.weights[positions]
        estimates.append(_restrict(estimate, top_candidates, pooled_weights, delta))
    return _add_cut(setup, delta, weight), estimates


def _check_cut(delta: Any, weight: Any, method: str, weighting: Weighting) -> None:
    """Refuse a cut that is invalid, or that does not suit the method that set the weights."""
    if delta is None and weight is None:
        raise MamissError("top needs a cut, such as top(delta=2) or top(weight=0.95).")
    if method == "equal":
        raise MamissError(
            "Under equal weights no candidate leads, so there is no top set. Fit with "
            "method='aic' or 'auto'."
        )
    if weighting.anchor is not None:
        raise MamissError(
            "Box weights do not sum to one, so they have no top set. Fit with method='jackknife', "
            "which has no box."
        )

    if weight is not None and not (isinstance(weight, Real) and 0 < float(weight) <= 1):
        raise MamissError(f"top(weight=...) must be above 0 and at most 1, not {weight!r}.")
    if delta is not None and not (isinstance(delta, Real) and float(delta) >= 0):
        raise MamissError(f"top(delta=...) must be zero or more, not {delta!r}.")
    if delta is not None and method not in ("aic", "aicc", "bic"):
        raise MamissError(
            "top(delta=...) is on the scale of an information criterion. Fit with 'aic', 'aicc' "
            "or 'bic', or use top(weight=0.95)."
        )


def _select_top(weights: Floats, scores: Floats, delta: float | None, weight: float | None) -> Mask:
    """Return a mask of the candidates within the cut, given their weights and their criteria."""
    is_top = weights > 0
    if delta is not None:
        best_score = np.nanmin(scores[is_top])
        is_top = is_top & (scores <= best_score + delta)
    if weight is not None and weight < 1:
        # This keeps the candidate that takes the sum to `weight` or past it.
        weight_ranked_above = cumulative_weights(weights) - weights
        is_top = is_top & (weight_ranked_above < weight - _SUM_TOLERANCE)

    if not is_top.any():
        raise MamissError("No candidate is within both cuts. Give only delta or only weight.")
    return is_top


def _restrict(
    estimate: Estimate, top_candidates: Ints, pooled_weights: Floats, delta: float | None
) -> Estimate:
    """Return one imputation's average of only its `top_candidates`.

    If it gives none of those any weight, it takes their `pooled_weights` over all imputations.
    """
    weights = _weights_to_rescale(estimate.weighting, delta)
    if not weights[top_candidates].any():
        weights = pooled_weights * estimate.fits.ok
    if not weights[top_candidates].any():
        raise MamissError(
            "Some imputation's search found none of the top candidates. Keep more of them, or "
            "fit with candidates='all'."
        )

    return replace(
        estimate,
        terms=estimate.terms[top_candidates],
        fits=estimate.fits.take(top_candidates),
        weighting=_rescale(estimate.weighting, weights, top_candidates),
    )


def _add_cut(setup: Setup, delta: float | None, weight: float | None) -> Setup:
    """Return the setup with the cut in its criterion, in that criterion's label and in its call."""
    descriptions = []
    if delta is not None:
        descriptions.append(f"delta {delta:g}")
    if weight is not None:
        descriptions.append(f"{100 * weight:g}%")

    criterion = setup.plan.criterion
    criterion = replace(
        criterion,
        label=f"{criterion.label}, top {' and '.join(descriptions)}",
        cuts=(*criterion.cuts, partial(_apply_cut, delta=delta, weight=weight)),
    )
    call = replace(setup.call, cuts=(*setup.call.cuts, (delta, weight)))
    return replace(setup, call=call, plan=replace(setup.plan, criterion=criterion))


def _apply_cut(weighting: Weighting, *, delta: float | None, weight: float | None) -> Weighting:
    """Return the weighting of a repeated fit, with zero weight outside that fit's own top set."""
    is_top = _select_top(weighting.weights, weighting.scores, delta=delta, weight=weight)
    top_weights = _weights_to_rescale(weighting, delta) * is_top
    return _rescale(weighting, top_weights, candidates=slice(None))


def _weights_to_rescale(weighting: Weighting, delta: float | None) -> Floats:
    """Return the weights, up to a factor, that the top candidates are to have.

    The weights of sampled candidates are the shares of random draws. The few best subsets are each
    drawn rarely, so under a `delta` cut they get the exact weights ``exp(-criterion / 2)`` instead.
    """
    if weighting.sampling is None or delta is None:
        return weighting.weights
    return np.exp((weighting.scores.min() - weighting.scores) / 2)


def _rescale(weighting: Weighting, weights: Floats, candidates: Ints | slice) -> Weighting:
    """Return the weighting of only these candidates, with their `weights` scaled to sum to one."""
    weights = weights[candidates] / weights[candidates].sum()
    scores = weighting.scores[candidates]

    # Only a criterion that a solver minimised has a duality gap. It is not at its minimum under the
    # new weights, and is not a mean of the candidates' own scores, so its value is unknown.
    was_minimised = not np.isnan(weighting.optimality_gap)
    has_weight = weights > 0
    value = np.nan if was_minimised else weights[has_weight] @ scores[has_weight]
    return replace(weighting, weights=weights, scores=scores, value=value, optimality_gap=np.nan)
