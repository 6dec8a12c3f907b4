"""The strength of a fit's instruments, and the test of their agreement."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Floats
from ..checks import listing
from ..exceptions import MamissError
from ..pipeline import Estimate, union_of
from ..planning.resolve import Setup
from ..spec.protocols import HasInstruments
from .errors.calibrated import Calibrated, Withheld
from .errors.pooling import Inference

# Staiger and Stock's (1997) rule of thumb.
WEAK = 10.0
_MOST_TESTED = 30


def first_stage(setup: Setup, inference: Inference) -> dict[str, Any]:
    """The figures for `diagnostics`; none without instruments, and NaN if a fit or test fails."""
    model = setup.plan.model
    if not isinstance(model, HasInstruments):
        return {}
    estimates, how = inference.estimates, inference.covariance

    def strength(estimate: Estimate, candidate: int) -> tuple[float, int]:
        statistics, df = model.first_stage(estimate.fits, candidate, how)
        return float(statistics.min(initial=np.inf)), df

    try:
        unions = [union_of(setup.plan, estimate.sample) for estimate in estimates]
    except MamissError:
        unions = []
    weakest = [min((strength(e, m) for m in _suspects(e)), key=_ratio) for e in estimates]
    if isinstance(inference, Calibrated) and inference.reduced_form is not None:
        statistic, df, pvalue = inference.overidentification
    elif isinstance(inference, Withheld):
        statistic, df, pvalue = np.nan, 0, np.nan
    else:
        ratio, df, pvalue = _pooled([model.overidentification(u.fits, 0, how) for u in unions])
        statistic = ratio * df
    return {
        "first_stage_f": _pooled([strength(union, 0) for union in unions])[0],
        "weakest_first_stage_f": _pooled(weakest)[0],
        "overid_statistic": statistic,
        "overid_df": df,
        "overid_pvalue": pvalue,
    }


def _ratio(test: tuple[float, int]) -> float:
    return -1.0 if np.isnan(test[0]) else test[0] / test[1]


def _suspects(estimate: Estimate) -> list[int]:
    """The weighted candidates or, of very many, those whose first stages tell least."""
    fits, weighted = estimate.fits, np.flatnonzero(estimate.weighting.weights)
    assert fits.problem.instruments is not None
    variances = fits.variances[np.ix_(weighted, fits.problem.instruments.instrumented)]
    doubt = np.log(variances / fits.dispersion[weighted, None] + 1e-300).sum(axis=1)
    return weighted[np.argsort(-doubt, kind="stable")[:_MOST_TESTED]].tolist()


def _pooled(tests: Sequence[tuple[float, int]]) -> tuple[float, int, float]:
    """F, its first degrees of freedom and its p-value, from each data set's chi-square.

    Their mean would count imputed values as data. The rule is that of Li et al. (1991).
    """
    m, df = len(tests), min((df for _, df in tests), default=0)
    if not df:
        return np.nan, 0, np.nan
    values: Floats = np.array([value for value, _ in tests])
    if m == 1 or not np.isfinite(values).all() or not np.ptp(values):
        return float(values.min() / df), df, float(special.chdtrc(df, values.min()))
    added = (1 + 1 / m) * np.sqrt(values).var(ddof=1)
    ratio = max((values.mean() / df - (m + 1) / (m - 1) * added) / (1 + added), 0.0)
    below = min(df ** (-3 / m) * (m - 1) * (1 + 1 / added) ** 2, 1e9)
    return float(ratio), df, float(special.fdtrc(df, below, ratio))


def weak_instruments(figures: Mapping[str, Any], inference: Inference) -> Iterator[str]:
    """Yield a warning if the instruments are weak. No interval depends on whether it is given."""
    if not figures or not inference.has_errors:
        return
    if isinstance(inference, Calibrated):
        advice = "The intervals and p-values allow for that, but the standard errors do not."
    else:
        advice = (
            "These intervals and p-values do not allow for that; leave se out for some that do."
        )
    union, weakest = figures["first_stage_f"], figures["weakest_first_stage_f"]
    if np.isnan(weakest):
        yield (
            "The first-stage F cannot be computed, as when there are fewer clusters than "
            f"instruments, so they may be weak, and the estimate far off. {advice}"
        )
    elif union < WEAK or weakest < WEAK:
        where = "the model with all terms" if union < WEAK else "a weighted candidate"
        yield (
            f"The instruments are weak: the first-stage F of {where} is "
            f"{union if union < WEAK else weakest:.1f}, under {WEAK:g}. The estimate may be far "
            f"off. {advice}"
        )


def interval_remarks(inference: Inference, names: Sequence[str], alpha: float) -> Iterator[str]:
    """Yield what the intervals of a fit with instruments are, and which are unbounded."""
    if not isinstance(inference, Calibrated) or (form := inference.reduced_form) is None:
        return
    has_spare = form.n_instruments > form.n_instrumented
    test = "conditional likelihood-ratio" if has_spare else "Anderson-Rubin"
    yield (
        f"Intervals and p-values come from the {test} test, which holds however weak the "
        "instruments are. Standard errors take them to be strong."
    )
    unbounded = np.isinf(inference.coefficients.interval(alpha)).any(axis=0)
    if unbounded.any():
        yield (
            f"The instruments are too weak to bound {listing(np.array(names)[unbounded])} at the "
            f"{100 * (1 - alpha):g}% level, so those estimates and standard errors tell little."
        )


def instrument_remarks(figures: Any) -> Iterator[str]:
    if figures.get("overid_pvalue", np.nan) < 0.05:
        yield (
            f"The instruments disagree (p = {figures['overid_pvalue']:.2g}) in the model with all "
            "terms. Either one is invalid, or the effect differs between those whom they move."
        )
