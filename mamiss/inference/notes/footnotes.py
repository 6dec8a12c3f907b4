"""The notes that a summary prints beside the warnings: only those that apply."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from ...checks import counted, listing
from ...exceptions import MamissError
from ...planning.resolve import Setup
from ..calibrated import Calibrated
from ..pooling import Inference
from .imputation import imputation_remarks
from .sampling import sampling_remarks

_OVERDISPERSED = 1.2
_OPTION_NAMES = {"missing": "Missing", "candidates": "Candidates", "method": "Weights"}


def choices(setup: Setup, diagnostics: pd.Series) -> Iterator[str]:
    """Each automatic choice, with its reason."""
    for option, title in _OPTION_NAMES.items():
        if option in setup.reasons:
            yield f"{title}: {diagnostics[option]} ({setup.reasons[option]})."


def remarks(
    setup: Setup, inference: Inference, diagnostics: pd.Series, alpha: float
) -> Iterator[str]:
    yield from _rows(diagnostics)
    yield from _intervals(setup, inference, diagnostics, alpha)
    yield from overdispersion(setup, inference)
    yield from sampling_remarks(setup, inference)
    if diagnostics["missingness_pvalue"] < 0.05:
        yield (
            "The response predicts which rows are complete (p = "
            f"{diagnostics['missingness_pvalue']:.2g}), and the data cannot tell why. If gaps "
            "depend on the response, missing='impute' is right and 'available' is biased. If they "
            "depend on the hidden values themselves, it is the reverse. Fit both."
        )
    yield from imputation_remarks(setup, inference)
    if setup.rng is not None:
        yield f"The seed is {setup.rng}: fit(rng={setup.rng}) repeats this table."


def overdispersion(setup: Setup, inference: Inference) -> Iterator[str]:
    """Judged by the largest candidate, since a smaller one may only lack a term."""
    plan, fits = setup.plan, inference.estimates[0].fits
    advice, y = plan.likelihood.overdispersion_advice(plan.family), fits.problem.y
    if advice is None or np.isin(y, (0, 1)).all():  # single events have no spread to judge
        return
    found = plan.likelihood.scatter(fits, int(np.argmax(np.where(fits.ok, fits.rank, -1))))
    ratio, df = found.pearson, found.room
    if ratio > _OVERDISPERSED and found.pooled > 1.1 and special.chdtrc(df, ratio * df) < 0.01:
        errors = f"standard errors can be about {np.sqrt(ratio):.1f} times too small, and "
        harm = errors * (inference.covariance.kind == "nonrobust")
        if plan.criterion.name not in ("cv", "given") and len(fits.mask) > 1:
            harm += "the weights favour large candidates"
        effect = f"So {harm.removesuffix(', and ')}." if harm else "Robust errors allow for that."
        yield (
            f"The counts are overdispersed: Pearson's chi-square is {ratio:.1f} times its degrees "
            f"of freedom. {effect} {advice}"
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


def _intervals(
    setup: Setup, inference: Inference, diagnostics: pd.Series, alpha: float
) -> Iterator[str]:
    plan, kind = setup.plan, inference.covariance.kind
    if not inference.has_errors:
        remedy = "" if plan.rule.name == "screened" else "fit(se='calibrated') or "
        yield f"Box-constrained weights have no Buckland standard errors; use {remedy}bootstrap()."
        return
    unknown = np.isnan(inference.coefficients.se) & ~inference.excluded
    if unknown.any():
        yield (
            f"{listing(np.array(setup.dataset.coding.names)[unknown])} has no standard error: "
            f"its {kind} variance is not positive, as happens when it rests on one row or very "
            "few clusters."
        )
    if diagnostics["n_candidates"] > 1 and inference.se != "calibrated":
        yield from _against_calibrated(setup, inference, alpha)
    if plan.rule.name == "screened":
        yield "Standard errors after screening ignore the screening; bootstrap() repeats it."
    if plan.strategy.sandwich:
        yield "Standard errors treat the probabilities of being complete as known."
    if kind in ("HC1", "HC2", "HC3") and not (plan.family.linear or inference.covariance.jackknife):
        yield f"As in statsmodels, {kind} equals HC0 outside linear models."


def _against_calibrated(setup: Setup, inference: Inference, alpha: float) -> Iterator[str]:
    try:
        calibrated = Calibrated(setup.plan, inference.estimates, inference.covariance).coefficients
    except MamissError:
        yield (
            "Intervals for optional terms can be far too narrow, and without a model that has "
            "every term they cannot be calibrated. Report bootstrap() intervals."
        )
        return
    if setup.plan.select:
        yield "Standard errors ignore that the model was selected; fit(se='calibrated') does not."
    names, here = np.array(setup.dataset.coding.names), inference.coefficients.pvalue < alpha
    there, known = calibrated.pvalue < alpha, ~np.isnan(calibrated.se)
    found = [
        f"{verb} zero for {listing(names[differ], 8)}"
        for verb, differ in (("exclude", there & ~here), ("include", here & ~there & known))
        if differ.any()
    ]
    if found:
        yield (
            f"Unlike these intervals, calibrated ones {', and '.join(found)}. Those allow for "
            "the shrinkage of averaging: report fit(se='calibrated')."
        )
