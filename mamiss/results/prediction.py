"""Predictions with their standard errors, as the user sees them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from ..arrays import Floats
from ..checks import counted
from ..exceptions import MamissError, warn
from ..inference.errors.pooling import Pooled
from ..inference.prediction.levels import LevelTarget


class Prediction:
    """Predictions with their standard errors; see ``get_prediction``.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        For a response with levels, they are frames with a column for each. The tables then have
        a row for each row and level.
    """

    def __init__(
        self,
        linear: Pooled,
        link: tuple[Callable[[Floats, str], Floats], Callable[[Floats], Floats]] | None,
        index: pd.Index,
        noise: Callable[[], tuple[Floats, Floats]],
    ) -> None:
        """Hold linear predictors, whose means and their derivatives `link` gives."""
        self._linear, self._link, self._index, self._noise = linear, link, index, noise
        slope = 1.0 if link is None else np.abs(link[1](linear.value))
        self.predicted_mean = pd.Series(self._mean(linear.value, "The prediction"), index)
        with np.errstate(over="ignore", invalid="ignore"):
            self.se_mean = pd.Series(linear.se * slope, index)
        if lost := (~np.isfinite(self.se_mean) & np.isfinite(self.predicted_mean)).sum():
            cause = (
                "it is beyond the range of a float. Use which='linear'"
                if np.isinf(self.se_mean).any()
                else "the fit has none for a coefficient that these rows need. The summary says why"
            )
            warn(f"The prediction has no standard error for {counted(lost, 'row')}: {cause}.")

    def _mean(self, eta: Floats, what: str) -> Floats:
        return eta if self._link is None else self._link[0](eta, what)

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> pd.DataFrame:
        """Limits for the mean, formed on the linear scale and then transformed.

        Calibrated limits are corrected for shrinkage, and so need not be centred on the prediction.

        With `obs`, in a linear model, they are for a new observation with normal errors of one
        variance. They allow for a row's gaps, and for the random effects of a new group.
        """
        linear = self._linear
        if obs:
            variance, df = self._noise()
            linear = replace(linear, se=np.sqrt(linear.se**2 + variance), df=df, union=None)
        limits = self._mean(np.column_stack(linear.interval(alpha)), "A limit of the interval")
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


class LevelPrediction(Prediction):
    """The chances of a response's levels, whose limits are formed on the logit scale."""

    def __init__(self, found: Pooled, index: pd.Index, target: LevelTarget) -> None:
        """Hold values (n, count), for rows with this `index`."""
        flat = found.changed(_flattened)
        shown = target.labelled(found.value, index)
        if shown.ndim == 2:
            rows, levels = index.repeat(shown.shape[1]), np.tile(shown.columns, len(index))
            arrays = [*map(rows.get_level_values, range(rows.nlevels)), levels]
            long = pd.MultiIndex.from_arrays(arrays, names=[*index.names, "level"])
        link = None
        if not target.linear:
            flat = flat.changed(_on_logit_scale)
            link = (lambda eta, _: expit(eta), lambda eta: expit(eta) * expit(-eta))
        super().__init__(flat, link, long if shown.ndim == 2 else index, _no_noise)
        self.predicted_mean, self.se_mean = shown, target.labelled(found.se, index)


def _flattened(pooled: Pooled) -> Pooled:
    information = pooled.missing_information
    return Pooled(pooled.value.ravel(), pooled.se.ravel(), pooled.df.ravel(), information.ravel())


def _on_logit_scale(pooled: Pooled) -> Pooled:
    chances = np.clip(pooled.value, 1e-300, 1 - 1e-16)
    return replace(pooled, value=logit(chances), se=pooled.se / (chances * (1 - chances)))


def _no_noise() -> tuple[Floats, Floats]:
    raise MamissError(
        "obs=True needs a linear model, whose errors add to the mean. Leave obs out, for the "
        "interval of each level's chance."
    )
