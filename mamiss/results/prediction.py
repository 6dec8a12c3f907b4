"""Predictions with their standard errors, as the user sees them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..checks import counted
from ..exceptions import warn
from ..inference.prediction.base import LinkedEstimates


class Prediction:
    """Predictions with their standard errors; see ``get_prediction``.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        For a response with levels, they are frames with a column for each. The tables then have
        a row for each row and level.
    """

    def __init__(self, estimates: LinkedEstimates) -> None:
        self._estimates = estimates
        scale, index, linked = estimates.scale, estimates.index, estimates.pooled
        self._index = scale.long_index(index)
        means = estimates.means(linked.value, "The prediction")
        with np.errstate(over="ignore", invalid="ignore"):
            errors = linked.se * np.abs(scale.interval_link.slope(linked.value))
        self.predicted_mean = scale.labelled(means.reshape(-1, scale.width), index)
        self.se_mean = scale.labelled(errors.reshape(-1, scale.width), index)
        if lost := (~np.isfinite(errors) & np.isfinite(means)).sum():
            cause = (
                "it is beyond the range of a float. Use which='linear'"
                if np.isinf(errors).any()
                else "the fit has none for a coefficient that these rows need. The summary says why"
            )
            warn(f"The prediction has no standard error for {counted(lost, 'row')}: {cause}.")

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> pd.DataFrame:
        """Limits for the mean, formed on the linear scale and then transformed.

        Calibrated limits are corrected for shrinkage, and so need not be centred on the prediction.

        With `obs`, in a linear model, they are for a new observation with normal errors of one
        variance. They allow for a row's gaps, and for the random effects of a new group.
        """
        linear = self._estimates.pooled
        if obs:
            variance, df = self._estimates.noise()
            linear = replace(linear, se=np.sqrt(linear.se**2 + variance), df=df, union=None)
        limits = np.column_stack(linear.interval(alpha))
        limits = self._estimates.means(limits, "A limit of the interval")
        return pd.DataFrame(np.sort(limits, axis=1), self._index)

    def summary_frame(self, alpha: float = 0.05, *, obs: bool = False) -> pd.DataFrame:
        """Columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.

        With `obs`, as in `conf_int`, also ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        frame = pd.DataFrame(
            np.column_stack(
                [*map(np.ravel, (self.predicted_mean, self.se_mean)), self.conf_int(alpha)]
            ),
            self._index,
            ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"],
        )
        if obs:
            frame[["obs_ci_lower", "obs_ci_upper"]] = self.conf_int(alpha, obs=True).to_numpy()
        return frame
