"""What a fit says of sampled or searched candidates, and of one effect among controls."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...arrays import Floats
from ...checks import listing
from ...pipeline import Estimate
from ...planning.resolve import Setup
from ...weighting.protection import MOST_DEPARTURE
from ..errors.calibrated import Calibrated
from ..errors.pooling import Inference

_MUCH_AT_LIMIT = 0.05


def importance_errors(estimates: Sequence[Estimate]) -> tuple[Floats, float] | None:
    """Of sampled candidates, each term's Monte Carlo error, and what the chains aimed at."""
    each = [e.weighting.sampling for e in estimates if e.weighting.sampling is not None]
    if not each:
        return None
    errors = np.linalg.norm([own.errors for own in each], axis=0) / len(each)
    return errors, each[0].goal / np.sqrt(len(each))


def search_warnings(setup: Setup, estimates: Sequence[Estimate]) -> Iterator[str]:
    if (found := importance_errors(estimates)) is None:
        return
    (errors, goal), names = found, np.array(setup.plan.space.names)
    if setup.plan.criterion.cuts:
        if errors.max() > 2.2 * goal:
            yield (
                "The sampled subsets have not settled, so this top set may lack a leading "
                "candidate. Use candidates='all' if they can be listed, or raise Sampled(draws=)."
            )
        return
    if errors.max() > 2.2 * goal:
        order = np.argsort(-errors, kind="stable")
        yield (
            f"The sampled subsets have not settled: the importance of "
            f"{listing(names[order[errors[order] > 2.2 * goal]], 3)} has a Monte Carlo error of up "
            f"to {errors.max():.3f}. Raise Sampled(draws=), or favour smaller models with "
            "expected_terms or max_terms."
        )
    limit, weight = _limit(estimates)
    if weight > _MUCH_AT_LIMIT:
        yield (
            f"Subsets were limited to {limit} optional columns, since those that nearly saturate "
            f"would take over, and {weight:.0%} of the weight lies at that limit. So the limit "
            "shapes the result. Say how many terms you expect, with Sampled(expected_terms=), or "
            "use candidates='regularized'."
        )


def _limit(estimates: Sequence[Estimate]) -> tuple[int | None, float]:
    each = [e.weighting.sampling for e in estimates if e.weighting.sampling is not None]
    limit = next((own.limit for own in each if own.limit is not None), None)
    return limit, sum(own.at_limit for own in each) / len(estimates)


def search_remarks(setup: Setup, estimates: Sequence[Estimate]) -> Iterator[str]:
    rule, (limit, weight) = setup.plan.rule, _limit(estimates)
    if limit is not None and weight <= _MUCH_AT_LIMIT:
        yield f"Subsets were limited to {limit} optional columns, to keep them far from saturation."
    if rule.adaptive and rule.name != "sampled":
        ridge = " Ridge fits have every term." * any(e.fits.shrunk.any() for e in estimates)
        yield (
            "The candidates come from a search, so a term's weight, its importance, is not an "
            f"inclusion probability.{ridge} For one, use candidates='sampled' with fit('bic')."
        )


def focus_remarks(setup: Setup, inference: Inference, calibrated: Inference) -> Iterator[str]:
    """Yield what the weights did to the effects that are in every candidate."""
    plan, names = setup.plan, np.array(setup.dataset.layout.names)
    moved = np.mean([estimate.weighting.moved_to_union for estimate in inference.estimates])
    if moved and plan.protected is not None:
        terms = listing(np.array(plan.space.names)[plan.protected])
        if plan.select:
            action = "A better fitting candidate was passed over"
        else:
            action = f"{moved:.0%} of the weight was moved to the model with all terms"
        yield f"{action}, to keep {terms} within half a standard error of its estimate there."
    if plan.criterion.name == "focus":
        yield (
            f"The weights serve {plan.criterion.options.name!r} alone, and other coefficients may "
            "be far off. Their calibrated intervals hold all the same."
        )
        return
    if not isinstance(calibrated, Calibrated) or not plan.criterion.judges or moved:
        return
    space, union = plan.space, calibrated.coefficients.tested
    fixed = space.always[space.term_of] & (space.term_of != space.intercept)
    departures = np.nan_to_num(np.abs(calibrated.params - union.value) / union.se) * fixed
    if departures.max(initial=0) > MOST_DEPARTURE:
        name = str(names[np.argmax(departures)])
        yield (
            f"Averaging has moved {name!r} by {departures.max():.1f} standard errors from the "
            "model with all terms. These weights serve prediction, and may drop a confounder. To "
            f"estimate that effect, use fit(Focus({name!r}))."
        )
