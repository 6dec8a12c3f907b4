"""The one path from new rows to predictions.

A `Predictor` gives the linear predictors that each row may have, and the model's `ResponseScale`
turns those into values. Their mean is the prediction. Results hold a predictor, `export` writes
it, and `load_predictor` returns one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

from ...arrays import Floats, Ints
from ...checks import check_choice, counted
from ...exceptions import MamissError, warn
from ...planning.resolve import Setup
from ...progress import watched
from ...spec.scale import ResponseScale
from ..errors.pooling import Pooled

# The variances (n,) of new observations about their predictions, and their degrees of freedom.
Noise = Callable[[], tuple[Floats, Floats]]


class NewRows(NamedTuple):
    """The rows to predict, as the user gave them. Without `exog` they are the fit's own."""

    exog: Any = None
    offset: Any = None
    exposure: Any = None
    random_effects: bool = False


class Mixture(NamedTuple):
    """The k linear predictors `eta` (g, k, J) that each of g `rows` may have, and their shares."""

    rows: Ints
    eta: Floats
    shares: Floats

    @classmethod
    def certain(cls, eta: Floats, rows: Ints | None = None) -> Mixture:
        """Return that of rows with known predictors (g,) or (g, J); by default, of all the rows."""
        rows = np.arange(len(eta)) if rows is None else rows
        eta = eta[:, None] if eta.ndim == 1 else eta
        return cls(rows, eta[:, None], np.ones((len(eta), 1)))

    def mean(self, values: Floats) -> Floats:
        """Return (g, K) the mean of values (g, k, K) that belong to its predictors."""
        return np.einsum("gk,gkc->gc", self.shares, values)


def averaged(
    mixtures: Iterable[Mixture], scale: ResponseScale, count: int
) -> tuple[Floats, Floats]:
    """Return the mean values (n, K) and the mean predictors (n, J) of `count` rows.

    A later mixture overrides an earlier one, and a row that is in none gets NaN.
    """
    values = np.full((count, scale.width), np.nan)
    eta = np.full((count, scale.link.equations), np.nan)
    for mixture in mixtures:
        values[mixture.rows] = mixture.mean(scale.values(mixture.eta))
        eta[mixture.rows] = mixture.mean(mixture.eta)
    return values, eta


class Predictor(ABC):
    """Turns new rows into linear predictors, with their gaps averaged over.

    The first of its `references` is the row that its ratios compare with by default.
    """

    def __init__(self, scale: ResponseScale, references: tuple[str, ...]) -> None:
        self._scale = scale
        self._references = references

    @abstractmethod
    def _mixtures(
        self, rows: NewRows, scale: ResponseScale, reference: str
    ) -> tuple[pd.Index, Iterable[Mixture]]:
        """Return the rows' labels and their predictors, and warn of the rows that have none."""

    def predicted(self, rows: NewRows, which: str, reference: str | None) -> Any:
        """Return the predictions as a Series, or as a frame if each row has several."""
        scale, reference = self._read_options(rows, which, reference)
        index, mixtures = self._mixtures(rows, scale, reference)
        values, eta = averaged(mixtures, scale, len(index))
        self._checked(scale, reference, eta, "The prediction")
        return scale.labelled(values, index)

    def _read_options(
        self, rows: NewRows, which: str, reference: str | None
    ) -> tuple[ResponseScale, str]:
        scale = self._scale.for_option(which)
        reference = self._references[0] if reference is None else reference
        if reference == "mean" and reference not in self._references:
            raise MamissError(
                "reference='mean' serves Cox models, whose predictions are ratios. This model "
                "predicts a mean of its own, so leave reference out."
            )
        check_choice("reference", reference, self._references)
        if rows.offset is not None and not self._scale.takes_offset:
            raise MamissError("An offset would belong to no one level. Leave it out.")
        return scale, reference

    def _checked(self, scale: ResponseScale, reference: str, eta: Floats, what: str) -> Floats:
        """Return the means of `eta` under the link of the intervals, and warn of any overflow."""
        link = scale.interval_link
        means = link.mean(eta)
        is_logged = link.name == "log"
        lost = np.isfinite(eta) & (~np.isfinite(means) | (is_logged & (means == 0)))
        if lost.any():
            count = np.count_nonzero(lost.reshape(len(eta), -1).any(axis=1))
            worst = eta[lost][np.argmax(np.abs(eta[lost]))]
            cause = f"where the {link.name} link gives no mean"
            if is_logged:
                cause = "whose exponential is beyond the range of a float"
            shown = " or ".join(f"{mean:g}" for mean in np.unique(means[lost]))
            warn(
                f"{what} is {shown} for {counted(count, 'row')} of {len(eta):,}. The linear "
                f"predictor reaches {worst:.4g}, {cause}. {scale.overflow_remedy(reference)}"
            )
        return means


@dataclass(frozen=True)
class LinkedEstimates:
    """Predictions with their errors, on the scale of the link on which intervals are formed.

    Attributes
    ----------
    pooled : (n * K,) the values of each row in turn.
    means : turns such numbers into predictions. It is told what they are, for its warnings.
    """

    pooled: Pooled
    scale: ResponseScale
    index: pd.Index
    means: Callable[[Floats, str], Floats]
    noise: Noise


def on_interval_scale(values: Pooled, scale: ResponseScale) -> Pooled:
    """Return values (n, K) end to end, on the scale of their intervals, by the delta method."""
    link = scale.interval_link

    def linked(pooled: Pooled) -> Pooled:
        means = pooled.value.ravel()
        if link.name == "logit":
            means = np.clip(means, 1e-300, 1 - 1e-16)  # zero and one have no log odds
            eta, slopes = logit(means), means * (1 - means)
        else:
            eta = link(means)
            slopes = np.abs(link.slope(eta))
        information = pooled.missing_information.ravel()
        return Pooled(eta, pooled.se.ravel() / slopes, pooled.df.ravel(), information)

    return values.changed(linked)


class FittedPredictor(Predictor):
    """A predictor that still has its fit, and so can give errors and predict the fit's own rows."""

    def __init__(self, setup: Setup, references: tuple[str, ...]) -> None:
        super().__init__(setup.plan.model.response_scale, references)
        self.setup = setup
        self._progress = setup.progress

    @watched("Predicting")
    def predicted(self, rows: NewRows, which: str, reference: str | None) -> Any:
        return super().predicted(rows, which, reference)

    def fitted_values(self) -> Any:
        """Return the predictions of the fit's own rows."""
        return self.predicted(NewRows(), "mean", None)

    @watched("Predicting")
    def with_errors(self, rows: NewRows, which: str, reference: str | None) -> LinkedEstimates:
        """Return the predictions with their standard errors."""
        scale, reference = self._read_options(rows, which, reference)
        pooled, index, noise = self._estimates(rows, scale, reference)
        return LinkedEstimates(
            pooled, scale, index, partial(self._checked, scale, reference), noise
        )

    @abstractmethod
    def _estimates(
        self, rows: NewRows, scale: ResponseScale, reference: str
    ) -> tuple[Pooled, pd.Index, Noise]:
        """Return the `pooled`, `index` and `noise` of `LinkedEstimates`."""

    @abstractmethod
    def survival(self, rows: NewRows, times: Any, alpha: float | None) -> pd.DataFrame:
        """Return the rows' survival curves, with their limits if there is an `alpha`."""
