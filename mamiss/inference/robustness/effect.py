"""One coefficient with its interval and test, which is what every check of robustness reports."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ..errors.pooling import Inference, Pooled


class Effect(NamedTuple):
    """An estimate with its standard error, confidence limits and p-value. Any may be NaN."""

    coef: float = np.nan
    std_err: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    pvalue: float = np.nan

    @property
    def has_interval(self) -> bool:
        return not np.isnan([self.lower, self.upper]).any()

    @property
    def sign(self) -> int:
        """The conclusion: 1 if the interval lies above zero, -1 if below, and otherwise 0."""
        return int(self.lower > 0) - int(self.upper < 0)


def effects_of(pooled: Pooled, alpha: float) -> list[Effect]:
    """Return each of some pooled estimates, with an interval of the level ``1 - alpha``."""
    figures = np.column_stack([pooled.value, pooled.se, *pooled.interval(alpha), pooled.pvalue])
    return [Effect(*row) for row in figures.tolist()]


def effect_in(inference: Inference, position: int, alpha: float) -> Effect:
    """Return the coefficient at this position among a fit's parameters."""
    contrast = unit_contrast(position, n_params=len(inference.params))
    return effects_of(inference.contrasts(contrast), alpha)[0]


def unit_contrast(position: int, n_params: int) -> Floats:
    """Return the contrast that picks one coefficient, of shape (1, n_params)."""
    return (np.arange(n_params) == position).astype(float)[None]


def monte_carlo_error_of_limit(effect: Effect, estimates: Floats) -> float:
    """Return the Monte Carlo error of a confidence limit, from the m imputations' `estimates`.

    If those have the variance B, their mean has the variance B / m, and B itself 2 B^2 / (m - 1).
    The second reaches the limit through the standard error of Rubin's rules.
    """
    m = len(estimates)
    if m == 1:
        return np.nan
    between = estimates.var(ddof=1)
    quantile = (effect.upper - effect.lower) / (2 * effect.std_err)
    change_per_between = quantile * (1 + 1 / m) / (2 * effect.std_err)
    return float(np.sqrt(between / m + change_per_between**2 * 2 * between**2 / (m - 1)))


def seed_warnings(effect: Effect, limit_error: float) -> list[str]:
    """Return a warning if a limit is within two of its Monte Carlo errors of zero."""
    if min(abs(effect.lower), abs(effect.upper)) < 2 * limit_error:
        return [
            "A limit is so near no effect that another seed could change the conclusion. To "
            "settle it, fit with more imputations, as in missing=Impute(m=200)."
        ]
    return []
