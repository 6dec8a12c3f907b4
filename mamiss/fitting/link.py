"""The link between a GLM's mean and its linear predictor `eta`, without warnings of overflow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit
from statsmodels.genmod.families import links

from ..arrays import Floats

# A round figure beyond which a probability is taken as flat. A logit's slope is 1e-13 there.
_FLAT_BEYOND = 30


@dataclass(frozen=True)
class Link:
    """A link function. Calling it turns means into linear predictors.

    Attributes
    ----------
    source : statsmodels.genmod.families.links.Link
        The link that does the arithmetic.
    """

    source: Any

    @cached_property
    def name(self) -> str:
        """The name of the link, in lower case.

        Other code has special formulas for "log" and "logit", so those two are recognised by their
        values at a few arbitrary points. Any other link is named after its class.
        """
        eta = np.array([-1.3, 0.4, 2.1])
        standard_means = {"log": np.exp(eta), "logit": expit(eta)}
        for name, mean in standard_means.items():
            if np.allclose(self.mean(eta), mean, rtol=1e-12, atol=0):
                return name

        class_name = type(self.source).__name__.lower()
        if class_name in standard_means:
            return f"custom {class_name}"
        return class_name

    @property
    def equations(self) -> int:
        """The number of linear predictors that each row has."""
        return 1

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row's linear predictors, which here are a single number."""
        return ()

    def __call__(self, mean: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.source(mean)

    def mean(self, eta: Floats) -> Floats:
        """Return the inverse of the link at `eta`."""
        with np.errstate(all="ignore"):
            return self.source.inverse(eta)

    def residuals(self, eta: Floats, y: Floats) -> Floats:
        """Return the response less its mean."""
        return y - self.mean(eta)

    def slope(self, eta: Floats) -> Floats:
        """Return the derivative of the mean with respect to the linear predictor."""
        with np.errstate(all="ignore"):
            slope = self.source.inverse_deriv(eta)

        # Far in the tails a probability is flat, but its formula gives infinity over infinity.
        if isinstance(self.source, links.Logit) and np.isnan(slope).any():
            has_overflowed = np.isnan(slope) & (np.abs(eta) > _FLAT_BEYOND)
            return np.where(has_overflowed, 0.0, slope)
        return slope
