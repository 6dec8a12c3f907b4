"""The strength of a fit's instruments, and the test of their agreement."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Floats
from ..exceptions import MamissError
from ..fitting.errors.covariance import Covariance
from ..pipeline import Estimate, union_of
from ..planning.resolve import Setup
from ..spec.protocols import HasInstruments

# Staiger and Stock's (1997) rule of thumb.
WEAK = 10.0
_MOST_TESTED = 30


def first_stage(setup: Setup, estimates: Sequence[Estimate], how: Covariance) -> dict[str, Any]:
    """The figures for `diagnostics`; none without instruments, and NaN if a fit or test fails."""
    model = setup.plan.model
    if not isinstance(model, HasInstruments):
        return {}

    def strength(estimate: Estimate, candidate: int) -> tuple[float, int]:
        statistics, df = model.first_stage(estimate.fits, candidate, how)
        return float(statistics.min(initial=np.inf)), df

    try:
        unions = [union_of(setup.plan, estimate.sample) for estimate in estimates]
    except MamissError:
        unions = []
    weakest = [min((strength(e, m) for m in _suspects(e)), key=_ratio) for e in estimates]
    ratio, df, pvalue = _pooled([model.overidentification(u.fits, 0, how) for u in unions])
    return {
        "first_stage_f": _pooled([strength(union, 0) for union in unions])[0],
        "weakest_first_stage_f": _pooled(weakest)[0],
        "overid_statistic": ratio * df,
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


def weak_instruments(figures: Mapping[str, Any]) -> Iterator[str]:
    if not figures:
        return
    union, weakest = figures["first_stage_f"], figures["weakest_first_stage_f"]
    if np.isnan(weakest):
        yield (
            "The first-stage F cannot be computed, as when there are fewer clusters than "
            "instruments, so weak instruments would go unnoticed. Use fewer instruments."
        )
    elif union < WEAK or weakest < WEAK:
        where = "the model with all terms" if union < WEAK else "a weighted candidate"
        yield (
            f"The instruments are weak: the first-stage F of {where} is "
            f"{union if union < WEAK else weakest:.1f}, under {WEAK:g}. The estimate may be far "
            "off, and no interval is reliable. Use stronger instruments, or more of the rows."
        )


def instrument_remarks(figures: Any) -> Iterator[str]:
    if figures.get("overid_pvalue", np.nan) < 0.05:
        yield (
            f"The instruments disagree (p = {figures['overid_pvalue']:.2g}) in the model with all "
            "terms. Either one is invalid, or the effect differs between those whom they move."
        )
