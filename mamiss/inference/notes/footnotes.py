"""The notes that a summary prints beside the warnings: only those that apply."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...checks import counted, listing
from ...planning.resolve import Setup
from ...spec.capabilities import Option
from ..errors.calibrated import Calibrated, Withheld
from ..errors.pooling import Inference
from ..instruments import instrument_remarks, interval_remarks
from .sampling import sampling_remarks
from .searches import focus_remarks, search_remarks

_OPTION_NAMES = {"missing": "Missing", "candidates": "Candidates", "method": "Weights"}


def choices(setup: Setup, diagnostics: pd.Series) -> Iterator[str]:
    """Each automatic choice, with its reason."""
    for option, title in _OPTION_NAMES.items():
        if option in setup.reasons:
            yield f"{title}: {diagnostics[option]} ({setup.reasons[option]})."


def remarks(
    setup: Setup,
    inference: Inference,
    calibrated: Calibrated | Withheld,
    diagnostics: pd.Series,
    alpha: float,
) -> Iterator[str]:
    """Yield the notes of a summary. `calibrated` is the calibrated form of the `inference`."""
    yield from _rows(diagnostics)
    yield from _gaps(setup, diagnostics)
    if not inference.has_errors:
        yield inference.why_no_errors
    elif isinstance(inference, Calibrated):
        yield from _shrinkage(inference)
    else:
        yield from _which_to_report(setup, inference, calibrated, diagnostics, alpha)
    yield from focus_remarks(setup, inference, calibrated)
    yield from interval_remarks(inference, setup.dataset.layout.names, alpha)
    yield from instrument_remarks(diagnostics)
    yield from search_remarks(setup, inference.estimates)
    yield from _intervals(setup, inference)
    yield from overdispersion(setup, inference)
    yield from sampling_remarks(setup, inference)
    yield from setup.plan.strategy.remarks(inference.fitted(setup.dataset))
    if setup.rng is not None:
        yield f"The seed is {setup.rng}: fit(rng={setup.rng}) repeats this table."


def _gaps(setup: Setup, diagnostics: pd.Series) -> Iterator[str]:
    """Yield what the strategy assumes, what it gained, and whether the assumption matters."""
    strategy = setup.plan.strategy
    if setup.dataset.design.complete.all():
        return
    if strategy.assumption:
        yield strategy.assumption
    gain = diagnostics["precision_gain"]
    if gain > 0:
        yield f"The incomplete rows raise the median slope's precision by {gain:.0%}."
    elif gain <= 0:
        yield (
            "The incomplete rows add no precision to the median slope. They serve to correct for "
            "how the complete rows differ from them."
        )
    if diagnostics["missingness_pvalue"] < 0.05:
        also = ", with the instrumented terms," if setup.dataset.coding.formula.instruments else ""
        if strategy.balances or strategy.imputes:
            advice = (
                "This fit corrects for gaps that depend on the response. If they depend on the "
                "hidden values instead, missing='drop' is right, so compare that fit."
            )
        else:
            advice = (
                "If gaps depend on the response, this fit is biased, and missing='balance' or "
                "'impute' is right. If they depend on the hidden values, it is the reverse."
            )
        if Option.FLEXIBLE not in setup.plan.model.capabilities.refuses:
            advice += " To predict, use candidates='flexible', which learns from the gaps."
        yield (
            f"The response{also} predicts which rows are complete (p = "
            f"{diagnostics['missingness_pvalue']:.2g}), and the data cannot tell why. {advice}"
        )


def _shrinkage(inference: Calibrated) -> Iterator[str]:
    if not np.allclose(inference.params, inference.union.params, rtol=1e-9, atol=0):
        yield (
            "Intervals and tests are corrected for shrinkage, so they are those of the model with "
            "all terms. A std err includes the distance from it."
        )


def overdispersion(setup: Setup, inference: Inference) -> Iterator[str]:
    """What the model says of the response's spread, and what that does to this fit."""
    plan, estimate = setup.plan, inference.estimates[0]
    yield from plan.model.remarks(setup.dataset.response.factor.label)
    if found := plan.model.overdispersion(fits := estimate.fits):
        (ratio, advice), harms = found, []
        if inference.covariance.is_stored:
            harms.append(f"standard errors can be about {np.sqrt(ratio):.1f} times too small")
        allowed = estimate.weighting.dispersion > 1
        by_likelihood = plan.criterion.judges and plan.criterion.name not in ("cv", "focus")
        by_likelihood &= not plan.strategy.balances  # Takeuchi's count allows for the spread
        if by_likelihood and len(fits.mask) > 1 and not allowed:
            harms.append("the weights favour large candidates")
        effect = f"So {', and '.join(harms)}." if harms else "Robust errors allow for that."
        if inference.covariance.restricted and not harms:
            effect = "The standard errors allow for that."
        yield (
            f"The counts are overdispersed: Pearson's chi-square is {ratio:.1f} times its degrees "
            f"of freedom. {'The weights are scaled by it. ' * allowed}{effect} {advice}"
        )


def _rows(diagnostics: pd.Series) -> Iterator[str]:
    left_out = diagnostics["rows_left_out"]
    if left_out:
        yield f"Rows left out: {', '.join(f'{n:,} {why}' for why, n in left_out.items())}."
    skipped = diagnostics["rows_with_leverage_one"]
    if skipped:
        yield (
            f"The jackknife skips {counted(skipped, 'row')} that some candidate fits "
            "exactly, as it does a level seen once."
        )


def _intervals(setup: Setup, inference: Inference) -> Iterator[str]:
    plan, kind = setup.plan, inference.covariance.kind
    if not inference.has_errors:
        return
    unknown = np.isnan(inference.coefficients.se) & ~inference.excluded
    if unknown.any():  # a warning has given the reason for these
        unknown &= ~inference.unsupported(np.eye(len(unknown)))
    if unknown.any():
        yield (
            f"{listing(np.array(setup.dataset.layout.names)[unknown])} has no standard error: "
            f"its {kind} variance is not positive, as happens when it rests on one row or very "
            "few clusters."
        )
    if plan.rule.name == "screened" and inference.se != "calibrated":
        yield "Standard errors after screening ignore the screening; bootstrap() repeats it."
    if plan.rule.label.startswith("regularized") and inference.se != "calibrated":
        yield "Standard errors ignore the search for each step's terms; bootstrap() repeats it."
    if plan.strategy.sandwich and not plan.strategy.balances:
        yield "Standard errors treat the probabilities of being complete as known."


def _which_to_report(
    setup: Setup,
    inference: Inference,
    calibration: Calibrated | Withheld,
    diagnostics: pd.Series,
    alpha: float,
) -> Iterator[str]:
    if diagnostics["n_candidates"] == 1:
        return
    if isinstance(calibration, Withheld):
        yield (
            "Intervals for optional terms can be far too narrow. Calibrated ones need the model "
            f"with every term, but {calibration.cause}"
        )
        return
    calibrated = calibration.coefficients
    if setup.plan.select:
        yield "Standard errors ignore that the model was selected; calibrated ones do not."
    names, here = np.array(setup.dataset.layout.names), inference.coefficients.pvalue < alpha
    known = ~np.isnan(calibrated.se)
    there = known & (calibrated.pvalue < alpha)
    found = [
        f"{verb} zero for {listing(names[differ], 8)}"
        for verb, differ in (("exclude", there & ~here), ("include", here & ~there & known))
        if differ.any()
    ]
    if found:
        yield (
            f"Unlike these intervals, calibrated ones {', and '.join(found)}. Those allow for "
            "the shrinkage of averaging: leave se out to get them."
        )
