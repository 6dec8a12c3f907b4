"""Predictions with their standard errors and intervals, as the user sees them.

`inference.prediction` gives the estimates and their errors on the scale of a link, such as the log
odds, where an interval is symmetric. This module turns them into the scale of the response, and
labels them. A row has one value or, if the response has levels, one for each level.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..checks import check_fraction, counted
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
        index = estimates.rows.index
        self._table_index = scale.long_index(index)

        eta = estimates.rows.pooled
        # The text names these values in any warning that they overflow.
        means = estimates.means(eta.value, "The prediction")
        # By the delta method, se(mean) = se(eta) * |d mean / d eta|.
        with np.errstate(over="ignore", invalid="ignore"):
            errors = eta.se * np.abs(scale.interval_link.slope(eta.value))

        self.predicted_mean = scale.labelled(means.reshape(-1, scale.width), index)
        self.se_mean = scale.labelled(errors.reshape(-1, scale.width), index)
        _warn_of_missing_errors(means, errors)

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> pd.DataFrame:
        """Return confidence limits for the mean, formed on the linear scale and then transformed.

        Calibrated limits are corrected for shrinkage, and so need not be centred on the prediction.

        Parameters
        ----------
        alpha : float
            The intervals have the level ``1 - alpha``.
        obs : bool
            Give limits for a new observation, which allow for a row's gaps. A flexible fit of a
            number takes them from its held-out errors. Any other fit must be a linear model, and
            assumes normal errors of one variance, beside the random effects of a new group.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        rows = self._estimates.rows
        if obs:
            return pd.DataFrame(rows.observation_limits(alpha).T, index=self._table_index)

        limits = np.column_stack(rows.pooled.interval(alpha))
        limits = self._estimates.means(limits, "A limit of the interval")
        # A decreasing link, such as the inverse, swaps the two limits.
        return pd.DataFrame(np.sort(limits, axis=1), index=self._table_index)

    def gap_range(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return how far each prediction could move if the row's missing values were measured.

        The limits are quantiles of the prediction over what the gaps could hold, given the row's
        other values. They always enclose the present prediction, and equal it if there is no gap.
        They leave out the error of the fit, which `conf_int` has.

        Parameters
        ----------
        alpha : float
            The range covers the share ``1 - alpha`` of the possible values.

        Returns
        -------
        DataFrame
            It has the columns ``gap_lower`` and ``gap_upper``.

        Examples
        --------
        >>> row = {"x2": [0.0], "x3": [None], "x4": [0.0]}
        >>> list(res.get_prediction(row).gap_range())
        ['gap_lower', 'gap_upper']
        """
        check_fraction("alpha", alpha)
        lower, upper = self._estimates.rows.gap_limits(alpha).reshape(2, -1)
        means = np.ravel(self.predicted_mean)
        limits = {"gap_lower": np.fmin(lower, means), "gap_upper": np.fmax(upper, means)}
        return pd.DataFrame(limits, index=self._table_index)

    @property
    def gap_lower(self) -> pd.Series:
        """The lower limits of `gap_range`, at its default level."""
        return self.gap_range()["gap_lower"]

    @property
    def gap_upper(self) -> pd.Series:
        """The upper limits of `gap_range`, at its default level."""
        return self.gap_range()["gap_upper"]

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
            With `obs`, ``obs_ci_lower`` and ``obs_ci_upper`` follow. The last two are ``gap_lower``
            and ``gap_upper``, from `gap_range`.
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
        frame[["gap_lower", "gap_upper"]] = self.gap_range(alpha).to_numpy()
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
