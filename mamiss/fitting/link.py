"""A statsmodels link, evaluated without warnings of overflow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit
from statsmodels.genmod.families import links

from ..arrays import Floats


@dataclass(frozen=True)
class Link:
    """Calling it turns means into linear predictors."""

    source: Any

    @cached_property
    def name(self) -> str:
        """Told by what the link does, for the two that others rely on."""
        name, eta = type(self.source).__name__.lower(), np.array([-1.3, 0.4, 2.1])
        for known, mean in (("log", np.exp(eta)), ("logit", expit(eta))):
            if np.allclose(self.mean(eta), mean, rtol=1e-12, atol=0):
                return known
        return f"custom {name}" if name in ("log", "logit") else name

    @property
    def equations(self) -> int:
        """The number of linear predictors that each row has."""
        return 1

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one row's predictors."""
        return ()

    def __call__(self, mean: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.source(mean)

    def mean(self, eta: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.source.inverse(eta)

    def residuals(self, eta: Floats, y: Floats) -> Floats:
        return y - self.mean(eta)

    def slope(self, eta: Floats) -> Floats:
        """The derivative of the mean in the linear predictor."""
        with np.errstate(all="ignore"):
            slope = self.source.inverse_deriv(eta)
        # Far out, a chance is flat, and its formula gives infinity over infinity.
        if isinstance(self.source, links.Logit) and np.isnan(slope).any():
            return np.where(np.isnan(slope) & (np.abs(eta) > 30), 0.0, slope)
        return slope
