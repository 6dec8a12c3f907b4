"""The notes that a summary prints under its tables, beside the fit's warnings.

Each function yields only the notes that apply. Together they should let a user describe the method
in a paper. A *gap* is a missing value, and the *strategy* is what was done about the gaps. The
*union model* has every term of any candidate; notes call it "the model with all terms".
*Calibrated* intervals are that model's, which corrects them for the shrinkage of the average.
"""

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

_TITLE_OF_OPTION = {"missing": "Missing", "candidates": "Candidates", "method": "Weights"}
# At this conventional level, the response is said to predict which rows are complete.
_MISSINGNESS_LEVEL = 0.05
# An average this close to the union model, relative to its size, differs only by rounding.
_SAME_PARAMS = 1e-9


def choice_remarks(setup: Setup, diagnostics: pd.Series) -> Iterator[str]:
    """Yield each choice that "auto" made, with its reason."""
    for option, title in _TITLE_OF_OPTION.items():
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
    yield from _row_remarks(diagnostics)
    yield from _gap_remarks(setup, diagnostics)

    if not inference.has_errors:
        yield inference.why_no_errors
    elif isinstance(inference, Calibrated):
        yield from _shrinkage_remarks(inference)
    elif diagnostics["n_candidates"] != 1:
        yield from _comparison_with_calibrated(setup, inference, calibrated, alpha)

    yield from focus_remarks(setup, inference, calibrated)
    yield from interval_remarks(inference, setup.dataset.layout.names, alpha)
    yield from instrument_remarks(diagnostics)
    yield from search_remarks(setup, inference.estimates)
    yield from _standard_error_remarks(setup, inference)
    yield from overdispersion_remarks(setup, inference)
    yield from sampling_remarks(setup, inference)
    yield from setup.plan.strategy.remarks(inference.fitted(setup.dataset))
    if setup.rng is not None:
        yield f"The seed is {setup.rng}: fit(rng={setup.rng}) repeats this table."


# Rows and gaps


def _row_remarks(diagnostics: pd.Series) -> Iterator[str]:
    """Yield the counts of the rows that the fit, or its criterion, left out."""
    left_out = diagnostics["rows_left_out"]
    if left_out:
        counts = ", ".join(f"{count:,} {reason}" for reason, count in left_out.items())
        yield f"Rows left out: {counts}."

    n_skipped = diagnostics["rows_with_leverage_one"]
    if n_skipped:
        yield (
            f"The jackknife skips {counted(n_skipped, 'row')} that some candidate fits "
            "exactly, as happens with a level that only one row has."
        )


def _gap_remarks(setup: Setup, diagnostics: pd.Series) -> Iterator[str]:
    """Yield what the strategy assumes, what it gained, and whether the assumption matters."""
    if setup.dataset.design.complete.all():
        return
    if setup.plan.strategy.assumption:
        yield setup.plan.strategy.assumption

    # The gain and the p-value are NaN where they do not apply, and then give no note.
    gain = diagnostics["precision_gain"]
    if gain > 0:
        yield f"The incomplete rows raise the median slope's precision by {gain:.0%}."
    elif gain <= 0:
        yield (
            "The incomplete rows add no precision to the median slope. They serve to correct for "
            "how the complete rows differ from them."
        )

    pvalue = diagnostics["missingness_pvalue"]
    if pvalue < _MISSINGNESS_LEVEL:
        yield _missingness_remark(setup, pvalue)


def _missingness_remark(setup: Setup, pvalue: float) -> str:
    """Return the note for a response that predicts which rows are complete.

    The gaps may then depend on the response, or on the missing values, which are correlated with
    it. The two causes call for different strategies.
    """
    subject = "The response"
    if setup.dataset.coding.formula.instruments:
        subject += ", with the instrumented terms,"

    strategy = setup.plan.strategy
    if strategy.balances or strategy.imputes:
        advice = (
            "This fit corrects for gaps that depend on the response. If they depend on the "
            "hidden values instead, missing='drop' is right, so compare that fit."
        )
    else:
        can_balance = Option.BALANCE not in setup.plan.model.capabilities.refuses
        remedy = "missing='balance' or 'impute'" if can_balance else "missing='impute'"
        advice = (
            f"If gaps depend on the response, this fit is biased, and {remedy} is right. If they "
            "depend on the hidden values instead, it is the other way round."
        )
    is_refused = Option.FLEXIBLE in setup.plan.model.capabilities.refuses
    if not is_refused and not setup.dataset.design.structure.fits_levels:
        advice += (
            " To predict rows that go missing in the same way, use candidates='flexible', which "
            "learns from the gaps. For rows that are measured more fully, use "
            "Flexible(indicators=False)."
        )
    return (
        f"{subject} predicts which rows are complete (p = {pvalue:.2g}), and the data cannot tell "
        f"why. {advice}"
    )


# Standard errors and intervals


def _shrinkage_remarks(inference: Calibrated) -> Iterator[str]:
    """Yield what calibration means, unless the average is the union model itself."""
    if not np.allclose(inference.params, inference.union.params, rtol=_SAME_PARAMS, atol=0):
        yield (
            "Intervals and tests are corrected for shrinkage, so they are those of the model with "
            "all terms. A std err includes the distance from its estimate."
        )


def _comparison_with_calibrated(
    setup: Setup, inference: Inference, calibrated: Calibrated | Withheld, alpha: float
) -> Iterator[str]:
    """Yield how the errors that the user chose fall short of calibrated ones."""
    if isinstance(calibrated, Withheld):
        yield (
            "Intervals for optional terms can be far too narrow. Calibrated ones need the model "
            f"with every term, but {calibrated.cause}"
        )
        return
    if setup.plan.select:
        yield "Standard errors ignore that the model was selected; calibrated ones do not."

    is_significant = inference.coefficients.pvalue < alpha
    has_calibrated_error = ~np.isnan(calibrated.coefficients.se)
    is_significant_if_calibrated = has_calibrated_error & (calibrated.coefficients.pvalue < alpha)
    gains_significance = is_significant_if_calibrated & ~is_significant
    loses_significance = is_significant & has_calibrated_error & ~is_significant_if_calibrated

    names = np.array(setup.dataset.layout.names)
    differences = []
    if gains_significance.any():
        differences.append(f"exclude zero for {listing(names[gains_significance], 8)}")
    if loses_significance.any():
        differences.append(f"include zero for {listing(names[loses_significance], 8)}")
    if differences:
        yield (
            f"Unlike these intervals, calibrated ones {', and '.join(differences)}. Those allow "
            "for the shrinkage of averaging: leave se out to get them."
        )


def _standard_error_remarks(setup: Setup, inference: Inference) -> Iterator[str]:
    """Yield which standard errors are missing, and what the others take as known."""
    if not inference.has_errors:
        return

    lacks_error = np.isnan(inference.coefficients.se) & ~inference.excluded
    if lacks_error.any():
        # A warning has already given the reason for the unsupported ones.
        lacks_error = lacks_error & ~inference.unsupported(np.eye(len(lacks_error)))
    if lacks_error.any():
        yield (
            f"{listing(np.array(setup.dataset.layout.names)[lacks_error])} has no standard error: "
            f"its {inference.covariance.kind} variance is not positive, as happens when it rests "
            "on one row or very few clusters."
        )

    plan = setup.plan
    if inference.se != "calibrated":
        if plan.rule.name == "screened":
            yield "Standard errors after screening ignore the screening; bootstrap() repeats it."
        if plan.rule.label.startswith("regularized"):
            yield (
                "Standard errors ignore the search that chose the candidates' terms; bootstrap() "
                "repeats it."
            )
    if plan.strategy.needs_sandwich and not plan.strategy.balances:
        yield "Standard errors treat the probabilities of being complete as known."


# Overdispersion


def overdispersion_remarks(setup: Setup, inference: Inference) -> Iterator[str]:
    """Yield the model's notes on its response, and what any overdispersion does to this fit."""
    model = setup.plan.model
    yield from model.remarks(setup.dataset.response.factor.label)

    estimate = inference.estimates[0]
    excess = model.overdispersion(estimate.fits)
    if excess is None:
        return
    ratio, advice = excess

    sentences = [
        f"The counts are overdispersed: Pearson's chi-square is {ratio:.1f} times its degrees of "
        "freedom."
    ]
    weights_allow_for_it = estimate.weighting.dispersion > 1
    if weights_allow_for_it:
        sentences.append("The weights use the deviance divided by that ratio.")

    harms = []
    if inference.covariance.is_stored:  # The errors are the model's own, and not robust.
        harms.append(f"standard errors can be about {np.sqrt(ratio):.1f} times too small")
    n_candidates = len(estimate.fits.mask)
    if _weights_trust_likelihood(setup) and n_candidates > 1 and not weights_allow_for_it:
        harms.append("the weights favour large candidates")

    if harms:
        sentences.append(f"So {', and '.join(harms)}.")
    elif inference.covariance.restricted:  # A mixed model's errors, corrected for few groups.
        sentences.append("The standard errors allow for that, but the model's variance does not.")
    else:
        sentences.append("Robust errors allow for that, but the model's variance does not.")
    yield " ".join([*sentences, advice])


def _weights_trust_likelihood(setup: Setup) -> bool:
    """Return whether the criterion takes the variance that the model states to be right."""
    criterion = setup.plan.criterion
    if not criterion.depends_on_fit or criterion.name in ("cv", "focus"):
        return False
    # On balanced rows the penalty is Takeuchi's count of parameters, which allows for the spread.
    return not setup.plan.strategy.balances
