"""Predictions with their standard errors and intervals, as the user sees them.

`inference.prediction` gives the estimates and their errors on the scale of a link, such as the log
odds, where an interval is symmetric. This module turns them into the scale of the response, and
labels them. A row has one value or, if the response has levels, one for each level.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..checks import counted
from ..exceptions import warn
from ..inference.prediction.base import LinkedEstimates


class Prediction:
    """Predictions with their standard errors, as ``get_prediction`` returns them.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        The predictions and their standard errors. For a response with levels, they are frames
        with a column for each level. The tables of `conf_int` and `summary_frame` then have a row
        for each row and level.
    """

    def __init__(self, estimates: LinkedEstimates) -> None:
        self._estimates = estimates
        scale = estimates.scale
        self._table_index = scale.long_index(estimates.index)

        eta = estimates.pooled
        # The text names these values in any warning that they overflow.
        means = estimates.means(eta.value, "The prediction")
        # By the delta method, se(mean) = se(eta) * |d mean / d eta|.
        with np.errstate(over="ignore", invalid="ignore"):
            errors = eta.se * np.abs(scale.interval_link.slope(eta.value))

        self.predicted_mean = scale.labelled(means.reshape(-1, scale.width), estimates.index)
        self.se_mean = scale.labelled(errors.reshape(-1, scale.width), estimates.index)
        _warn_of_missing_errors(means, errors)

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> pd.DataFrame:
        """Return confidence limits for the mean, formed on the linear scale and then transformed.

        Calibrated limits are corrected for shrinkage, and so need not be centred on the prediction.

        Parameters
        ----------
        alpha : float
            The intervals have the level ``1 - alpha``.
        obs : bool
            In a linear model, give limits for a new observation with normal errors of one
            variance. They allow for a row's gaps, and for the random effects of a new group.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        eta = self._estimates.pooled
        if obs:
            noise_variance, df = self._estimates.noise()
            # Dropping the union model, which has every term, centres this on the prediction.
            eta = replace(eta, se=np.sqrt(eta.se**2 + noise_variance), df=df, union=None)

        limits = np.column_stack(eta.interval(alpha))
        limits = self._estimates.means(limits, "A limit of the interval")
        # A decreasing link, such as the inverse, swaps the two limits.
        return pd.DataFrame(np.sort(limits, axis=1), index=self._table_index)

    def summary_frame(self, alpha: float = 0.05, *, obs: bool = False) -> pd.DataFrame:
        """Return the predictions, their standard errors and their limits as one table.

        Parameters
        ----------
        alpha, obs
            As in `conf_int`.

        Returns
        -------
        DataFrame
            It has the columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
            With `obs` it also has ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        means = np.ravel(self.predicted_mean)
        errors = np.ravel(self.se_mean)
        frame = pd.DataFrame(
            np.column_stack([means, errors, self.conf_int(alpha)]),
            index=self._table_index,
            columns=["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"],
        )
        if obs:
            frame[["obs_ci_lower", "obs_ci_upper"]] = self.conf_int(alpha, obs=True).to_numpy()
        return frame


def _warn_of_missing_errors(means: Floats, errors: Floats) -> None:
    """Warn if any finite prediction has no finite standard error."""
    n_without_error = np.count_nonzero(np.isfinite(means) & ~np.isfinite(errors))
    if n_without_error == 0:
        return

    if np.isinf(errors).any():
        cause = "it is beyond the range of a float. Use which='linear'"
    else:
        cause = "the fit has none for a coefficient that these rows need. The summary says why"
    warn(f"The prediction has no standard error for {counted(n_without_error, 'row')}: {cause}.")
