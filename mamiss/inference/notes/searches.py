"""Warnings and summary notes on sampled or searched candidates, and on protected effects.

*Sampled* candidates are subsets of the terms that Markov chains draw in proportion to their
weights. A term's *importance* is the total weight of the candidates that have it, so under sampling
it has a Monte Carlo error. The *union model* has every term of any candidate; messages call it "the
model with all terms". A fit has one *estimate* for each data set, so several after imputation.
`fit_warnings.py` collects the warnings, and `footnotes.py` the notes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...checks import listing
from ...pipeline import Estimate
from ...planning.combinations import is_valid_combination
from ...planning.resolve import Setup
from ...weighting import criterion_of
from ...weighting.criteria.focus import Focus
from ...weighting.interface import Sampling
from ...weighting.protection import MOST_DEPARTURE
from ..errors.calibrated import Calibrated
from ..errors.pooling import Inference

# The chains have not settled if a Monte Carlo error is over this many times their goal. The figure
# is not derived; it leaves room so that chains which only just miss the goal get no warning.
_UNSETTLED_FACTOR = 2.2
# A limit on the subsets' size shapes the result if over this round share of the weight lies at it.
_MUCH_WEIGHT_AT_LIMIT = 0.05


class ImportanceErrors(NamedTuple):
    """The Monte Carlo error of each term's importance, and the error that the chains aimed at."""

    errors: Floats
    goal: float


def importance_errors(estimates: Sequence[Estimate]) -> ImportanceErrors | None:
    """Return the Monte Carlo errors of the importances, or None if nothing was sampled.

    An importance is the mean over m data sets, whose chains are independent. So its error is
    ``sqrt(sum(errors**2)) / m``, and the goal shrinks by ``sqrt(m)``.
    """
    samplings = _samplings(estimates)
    if not samplings:
        return None
    errors = np.linalg.norm([sampling.errors for sampling in samplings], axis=0) / len(samplings)
    return ImportanceErrors(errors, goal=samplings[0].goal / np.sqrt(len(samplings)))


def _samplings(estimates: Sequence[Estimate]) -> list[Sampling]:
    samplings = [estimate.weighting.sampling for estimate in estimates]
    return [sampling for sampling in samplings if sampling is not None]


def _size_limit(estimates: Sequence[Estimate]) -> tuple[int | None, float]:
    """Return any limit on the subsets' optional columns that was reached, and the weight at it."""
    samplings = _samplings(estimates)
    limits = [sampling.limit for sampling in samplings if sampling.limit is not None]
    weight_at_limit = sum(sampling.at_limit for sampling in samplings) / len(estimates)
    return (limits[0] if limits else None), weight_at_limit


def search_warnings(setup: Setup, estimates: Sequence[Estimate]) -> Iterator[str]:
    """Yield warnings of sampled subsets that have not settled, or that press on their limit."""
    importance = importance_errors(estimates)
    if importance is None:
        return
    errors = importance.errors
    tolerance = _UNSETTLED_FACTOR * importance.goal
    is_unsettled = errors.max() > tolerance

    # A top set keeps only the leading candidates, so all that matters is whether they were found.
    if setup.plan.criterion.cuts:
        if is_unsettled:
            yield (
                "The sampled subsets have not settled, so this top set may lack a leading "
                "candidate. Use candidates='all' if they can be listed, or raise Sampled(draws=)."
            )
        return

    if is_unsettled:
        worst_first = np.argsort(-errors, kind="stable")
        unsettled_terms = worst_first[errors[worst_first] > tolerance]
        names = np.array(setup.plan.space.names)[unsettled_terms]
        yield (
            f"The sampled subsets have not settled: the importance of {listing(names, 3)} has a "
            f"Monte Carlo error of up to {errors.max():.3f}. Raise Sampled(draws=), or favour "
            "smaller models with expected_terms or max_terms."
        )

    limit, weight_at_limit = _size_limit(estimates)
    if weight_at_limit > _MUCH_WEIGHT_AT_LIMIT:
        yield (
            f"Subsets were limited to {limit} optional columns, since those with nearly as many "
            f"columns as rows would take all the weight. But {weight_at_limit:.0%} of the weight "
            "lies at that limit. So the limit shapes the result. Say how many terms you expect, "
            "with Sampled(expected_terms=), or use candidates='regularized'."
        )


def search_remarks(setup: Setup, estimates: Sequence[Estimate]) -> Iterator[str]:
    """Yield notes on a harmless limit on the subsets, and on importances after a search."""
    limit, weight_at_limit = _size_limit(estimates)
    if limit is not None and weight_at_limit <= _MUCH_WEIGHT_AT_LIMIT:
        yield (
            f"Subsets were limited to {limit} optional columns, so that none has nearly as many "
            "columns as rows."
        )

    rule = setup.plan.rule
    if rule.adaptive and rule.name != "sampled":
        message = (
            "The candidates come from a search, so a term's weight, its importance, is not an "
            "inclusion probability."
        )
        if any(estimate.fits.shrunk.any() for estimate in estimates):
            message += " Ridge fits have every term."
        yield f"{message} For such probabilities, use candidates='sampled' with fit('bic')."


def focus_remarks(setup: Setup, inference: Inference, calibrated: Inference) -> Iterator[str]:
    """Yield what the weights did to the effects that are in every candidate.

    `calibrated` is the calibrated form of the `inference`, which has the union model's estimates.
    """
    plan = setup.plan
    moved_weight = np.mean([estimate.weighting.moved_to_union for estimate in inference.estimates])
    if moved_weight != 0 and plan.protected is not None:
        if plan.select:
            action = "A better fitting candidate was passed over"
        else:
            action = f"{moved_weight:.0%} of the weight was moved to the model with all terms"
        terms = listing(np.array(plan.space.names)[plan.protected])
        yield f"{action}, to keep {terms} within half a standard error of its estimate there."

    if plan.criterion.name == "focus":
        yield (
            f"The weights minimise the error of {plan.criterion.options.name!r} alone, and other "
            "coefficients may be far off. Their calibrated intervals are still valid."
        )
    elif isinstance(calibrated, Calibrated) and plan.criterion.depends_on_fit and moved_weight == 0:
        yield from _departure_remarks(setup, calibrated)


def _departure_remarks(setup: Setup, calibrated: Calibrated) -> Iterator[str]:
    """Yield a note if an ``always`` slope is over half a standard error from the union's."""
    space = setup.plan.space
    is_always_slope = space.always[space.term_of] & (space.term_of != space.intercept)
    union = calibrated.coefficients.tested
    departures = np.nan_to_num(np.abs(calibrated.params - union.value) / union.se)
    departures = np.where(is_always_slope, departures, 0.0)

    if departures.max(initial=0) > MOST_DEPARTURE:
        name = str(setup.dataset.layout.names[np.argmax(departures)])
        plan = setup.plan
        remedy = f"fit(Focus({name!r}))"
        if not is_valid_combination(plan.strategy.name, criterion_of(Focus(name)), plan.model):
            remedy += " with another choice of missing=, such as the default"
        yield (
            f"Averaging has moved {name!r} by {departures.max():.1f} standard errors from the "
            "model with all terms. These weights serve prediction, and may drop a confounder. To "
            f"estimate that effect, use {remedy}."
        )
