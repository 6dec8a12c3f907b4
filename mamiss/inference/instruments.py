"""The strength of a fit's instruments and the test of their agreement, with the notes on both.

`first_stage_figures` gives the figures for a two-stage fit's ``diagnostics``. The other public
functions turn those figures into a warning and into lines of the summary. The *union model* has
every term of any candidate; messages call it "the model with all terms".
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..arrays import Floats
from ..checks import listing
from ..exceptions import MamissError
from ..fitting.errors.covariance import Covariance
from ..pipeline import Estimate, fit_union_beside
from ..planning.resolve import Setup
from ..spec.protocols import HasInstruments
from .errors.calibrated import Calibrated, Withheld
from .errors.pooling import Inference

# Instruments are weak if their first-stage F is below Staiger and Stock's (1997) rule of thumb.
_WEAK_F = 10.0
# Each candidate's first-stage test needs a pass over the rows. This round figure limits that cost.
_MAX_CANDIDATES_TESTED = 30
# The summary says that the instruments disagree if their test rejects at this conventional level.
_DISAGREEMENT_LEVEL = 0.05
# An F distribution with this many degrees of freedom in its denominator is as good as a chi-square.
_MAX_DENOMINATOR_DF = 1e9


class _ChiSquare(NamedTuple):
    """A chi-square test in one data set."""

    statistic: float
    df: int


class _PooledTest(NamedTuple):
    """An F test over all the data sets. `df` is that of its numerator."""

    f_statistic: float
    df: int
    pvalue: float


def first_stage_figures(setup: Setup, inference: Inference) -> dict[str, Any]:
    """Return the figures on a fit's instruments for its ``diagnostics``, or none if it has none.

    They are the first-stage F of the union model, the lowest such F among the candidates with
    weight, and the test of over-identification. A figure is NaN if its fit or its test fails.
    """
    model = setup.plan.model
    if not isinstance(model, HasInstruments):
        return {}
    estimates = inference.estimates
    covariance = inference.covariance

    try:
        unions = [fit_union_beside(setup.plan, estimate) for estimate in estimates]
    except MamissError:
        unions = []

    weakest_tests = [_weakest_first_stage(model, estimate, covariance) for estimate in estimates]
    statistic, df, pvalue = _overidentification(model, inference, unions)
    union_tests = [_test_first_stage(model, union, covariance, candidate=0) for union in unions]
    return {
        "first_stage_f": _pool_chi_squares(union_tests).f_statistic,
        "weakest_first_stage_f": _pool_chi_squares(weakest_tests).f_statistic,
        "overid_statistic": statistic,
        "overid_df": df,
        "overid_pvalue": pvalue,
    }


def _test_first_stage(
    model: HasInstruments, estimate: Estimate, covariance: Covariance, candidate: int
) -> _ChiSquare:
    """Return one candidate's Wald test of the instruments, for its weakest instrumented column."""
    statistics, df = model.first_stage(estimate.fits, candidate, covariance)
    return _ChiSquare(float(statistics.min(initial=np.inf)), df)


def _weakest_first_stage(
    model: HasInstruments, estimate: Estimate, covariance: Covariance
) -> _ChiSquare:
    """Return the first-stage test with the lowest F among the candidates that have weight."""

    def f_statistic(test: _ChiSquare) -> float:
        if np.isnan(test.statistic):
            return -1.0  # a test that failed counts as the weakest of all
        return test.statistic / test.df

    candidates = _candidates_to_test(estimate)
    tests = (_test_first_stage(model, estimate, covariance, candidate) for candidate in candidates)
    return min(tests, key=f_statistic)


def _candidates_to_test(estimate: Estimate) -> list[int]:
    """Return the weighted candidates or, if they are many, those likeliest to be the weakest.

    A weak first stage gives the instrumented coefficients large variances, relative to that of the
    errors. So the candidates are ranked by the product of those relative variances.
    """
    fits = estimate.fits
    assert fits.problem.instruments is not None
    weighted = np.flatnonzero(estimate.weighting.weights)

    variances = fits.variances[np.ix_(weighted, fits.problem.instruments.instrumented)]
    relative_variances = variances / fits.dispersion[weighted, None]
    log_products = np.log(relative_variances + 1e-300).sum(axis=1)  # a variance may be zero
    weakest_first = np.argsort(-log_products, kind="stable")
    return weighted[weakest_first[:_MAX_CANDIDATES_TESTED]].tolist()


def _overidentification(
    model: HasInstruments, inference: Inference, unions: Sequence[Estimate]
) -> tuple[float, int, float]:
    """Return the statistic, degrees of freedom and p-value of the test that instruments agree."""
    if isinstance(inference, Calibrated) and inference.reduced_form is not None:
        return inference.overidentification  # this test allows for weak instruments
    if isinstance(inference, Withheld):
        return np.nan, 0, np.nan

    # Otherwise it is Hansen's or Sargan's test, in the one candidate of each union's fit.
    tests = [
        _ChiSquare(*model.overidentification(union.fits, 0, inference.covariance))
        for union in unions
    ]
    pooled = _pool_chi_squares(tests)
    return pooled.f_statistic * pooled.df, pooled.df, pooled.pvalue


def _pool_chi_squares(tests: Sequence[_ChiSquare]) -> _PooledTest:
    """Combine the chi-square tests of imputed data sets into one F test.

    Their plain mean would count imputed values as data. The rule is that of Li, Meng, Raghunathan
    and Rubin (1991). For m statistics d on k degrees of freedom, the relative increase in variance
    is ``r = (1 + 1 / m) var(sqrt(d))``, and ``F = (mean(d) / k - r (m + 1) / (m - 1)) / (1 + r)``.
    """
    m = len(tests)
    df = min((test.df for test in tests), default=0)
    if df == 0:
        return _PooledTest(f_statistic=np.nan, df=0, pvalue=np.nan)

    statistics: Floats = np.array([test.statistic for test in tests])
    if m == 1 or not np.isfinite(statistics).all() or np.ptp(statistics) == 0:
        # There is no variance between imputations to estimate. One NaN makes the result NaN.
        smallest = statistics.min()
        return _PooledTest(float(smallest / df), df, pvalue=float(special.chdtrc(df, smallest)))

    r = (1 + 1 / m) * np.sqrt(statistics).var(ddof=1)
    f_statistic = max((statistics.mean() / df - (m + 1) / (m - 1) * r) / (1 + r), 0.0)
    denominator_df = min(df ** (-3 / m) * (m - 1) * (1 + 1 / r) ** 2, _MAX_DENOMINATOR_DF)
    pvalue = special.fdtrc(df, denominator_df, f_statistic)
    return _PooledTest(float(f_statistic), df, float(pvalue))


def weak_instrument_warnings(figures: Mapping[str, Any], inference: Inference) -> Iterator[str]:
    """Yield a warning if the `figures` of `first_stage_figures` show the instruments to be weak.

    No interval depends on whether the warning is given.
    """
    if not figures or not inference.has_errors:
        return

    if isinstance(inference, Calibrated):
        advice = "The intervals and p-values allow for that, but the standard errors do not."
    else:
        advice = (
            "These intervals and p-values do not allow for that; leave se out for some that do."
        )

    union_f = figures["first_stage_f"]
    weakest_f = figures["weakest_first_stage_f"]
    if np.isnan(weakest_f):
        yield (
            "The first-stage F cannot be computed, as when there are fewer clusters than "
            f"instruments, so the instruments may be weak, and the estimate far off. {advice}"
        )
    elif union_f < _WEAK_F:
        yield _weak_f_warning("the model with all terms", union_f, advice)
    elif weakest_f < _WEAK_F:
        yield _weak_f_warning("a weighted candidate", weakest_f, advice)


def _weak_f_warning(model_name: str, f_statistic: float, advice: str) -> str:
    return (
        f"The instruments are weak: the first-stage F of {model_name} is {f_statistic:.1f}, under "
        f"{_WEAK_F:g}. The estimate may be far off. {advice}"
    )


def interval_remarks(inference: Inference, names: Sequence[str], alpha: float) -> Iterator[str]:
    """Yield notes that name the test behind a two-stage fit's intervals, and any unbounded ones."""
    if not isinstance(inference, Calibrated) or inference.reduced_form is None:
        return

    reduced_form = inference.reduced_form
    has_spare_instruments = reduced_form.n_instruments > reduced_form.n_instrumented
    test_name = "conditional likelihood-ratio" if has_spare_instruments else "Anderson-Rubin"
    yield (
        f"Intervals and p-values come from the {test_name} test, which holds however weak the "
        "instruments are. Standard errors take them to be strong."
    )

    lower, upper = inference.coefficients.interval(alpha)
    is_unbounded = np.isinf(lower) | np.isinf(upper)
    if is_unbounded.any():
        yield (
            f"The instruments are too weak to bound {listing(np.array(names)[is_unbounded])} at "
            f"the {100 * (1 - alpha):g}% level, so those estimates and standard errors tell little."
        )


def instrument_remarks(diagnostics: Any) -> Iterator[str]:
    """Yield a note if the test of over-identification in a fit's `diagnostics` rejects."""
    pvalue = diagnostics.get("overid_pvalue", np.nan)
    if pvalue < _DISAGREEMENT_LEVEL:
        yield (
            f"The instruments disagree (over-identification test, p = {pvalue:.2g}) in the model "
            "with all terms. Either one is invalid, or the effect differs between those whom they "
            "move."
        )
