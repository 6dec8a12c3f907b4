"""Predictions with their standard errors, as the user sees them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..fitting.family import Family
from ..inference.pooling import Pooled


class Prediction:
    """Predictions with their standard errors; see ``get_prediction``.

    Attributes
    ----------
    predicted_mean, se_mean : Series
    """

    def __init__(
        self,
        linear: Pooled,
        family: Family | None,
        index: pd.Index,
        noise: Callable[[], tuple[Floats, Floats]],
    ) -> None:
        self._linear, self._family, self._noise = linear, family, noise
        slope = 1.0 if family is None else np.abs(family.slope(linear.value))
        self.predicted_mean = pd.Series(self._mean(linear.value), index)
        self.se_mean = pd.Series(linear.se * slope, index)

    def _mean(self, eta: Floats) -> Floats:
        return eta if self._family is None else self._family.mean(eta)

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> pd.DataFrame:
        """Limits for the mean, formed on the linear scale and then transformed.

        With `obs`, in a linear model, they are for a new observation with normal errors of one
        variance. They allow for a row's gaps, and for the random intercept of a new group.
        """
        linear = self._linear
        if obs:
            variance, df = self._noise()
            linear = replace(linear, se=np.sqrt(linear.se**2 + variance), df=df)
        limits = np.column_stack([self._mean(end) for end in linear.interval(alpha)])
        return pd.DataFrame(np.sort(limits, axis=1), self.predicted_mean.index)

    def summary_frame(self, alpha: float = 0.05, *, obs: bool = False) -> pd.DataFrame:
        """Columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.

        With `obs`, as in `conf_int`, also ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        frame = pd.DataFrame(
            np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)]),
            self.predicted_mean.index,
            ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"],
        )
        if obs:
            frame[["obs_ci_lower", "obs_ci_upper"]] = self.conf_int(alpha, obs=True).to_numpy()
        return frame
