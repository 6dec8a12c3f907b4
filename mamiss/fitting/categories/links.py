"""Links from the J linear predictors of a row to the chances of its K = J + 1 levels.

Predictors and levels run along the last axis, and a response `y` holds places among the levels.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from ...arrays import Floats, Ints
from ..link import Link

# It stands for infinity beyond the first and last threshold, and its square is still finite.
ENDLESS = 1e100


@dataclass(frozen=True)
class LevelLink(Link, ABC):
    """Its `mean` gives the chances, and calling it turns those into predictors."""

    levels: tuple[Any, ...]

    @cached_property
    def name(self) -> str:
        return Link(self.source).name

    @property
    def equations(self) -> int:
        return len(self.levels) - 1

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.equations,)

    @abstractmethod
    def log_chances(self, eta: Floats) -> Floats:
        """(..., K)."""

    def mean(self, eta: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.exp(self.log_chances(eta))

    @abstractmethod
    def slope(self, eta: Floats) -> Floats:
        """(..., K, J) the derivatives of the chances in the predictors."""

    @abstractmethod
    def log_chance(self, eta: Floats, y: Floats) -> Floats:
        """Of the level that was observed. The arrays broadcast, and a missing `y` is any level."""

    @abstractmethod
    def derivatives(self, eta: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Of that for n rows: the scores (n, J), and R (n, r, J) whose R'R is the information."""

    @abstractmethod
    def among(self, places: Ints, eta: Floats) -> tuple[Self, Floats]:
        """The link and the predictors (n, J) of a model with only these levels."""

    def _only(self, places: Ints) -> Self:
        return replace(self, levels=tuple(self.levels[k] for k in places))

    def indicators(self, y: Floats) -> Floats:
        """(n, K), and NaN where the response is missing."""
        return (y[:, None] == np.arange(len(self.levels))) + 0 * y[:, None]

    def residuals(self, eta: Floats, y: Floats) -> Floats:
        return self.indicators(y) - self.mean(eta)


def _codes(y: Floats) -> Ints:
    return np.nan_to_num(y).astype(np.intp)


def _picked(values: Floats, places: Ints) -> Floats:
    places = places.reshape((1,) * (values.ndim - 1 - places.ndim) + places.shape)
    return np.take_along_axis(values, places[..., None], axis=-1)[..., 0]


def _bordered(eta: Floats, *ends: float) -> Floats:
    first, *last = (np.full((*eta.shape[:-1], 1), end) for end in ends)
    return np.concatenate([first, eta, *last], axis=-1)


def centred(values: Floats) -> Floats:
    """(n, K) log odds (n, J) about their mean, so that no level is special; (n,) gives (n, 1)."""
    if values.ndim == 1:
        return values[:, None]
    values = _bordered(values, 0.0)
    return values - values.mean(axis=1, keepdims=True)


class Softmax(LevelLink):
    """Each predictor is the log odds of a later level against the first."""

    def __call__(self, mean: Floats) -> Floats:
        logs = np.log(np.maximum(mean, 1e-300))
        return logs[..., 1:] - logs[..., :1]

    @staticmethod
    def _log_total(eta: Floats) -> Floats:
        # Level by level, since NumPy reduces a short last axis slowly.
        parts, top = np.moveaxis(eta, -1, 0), np.zeros(eta.shape[:-1])
        for part in parts:
            np.maximum(top, part, out=top)
        return top + np.log(sum(np.exp(part - top) for part in parts) + np.exp(-top))

    def log_chances(self, eta: Floats) -> Floats:
        return _bordered(eta, 0.0) - self._log_total(eta)[..., None]

    def log_chance(self, eta: Floats, y: Floats) -> Floats:
        codes = _codes(y)
        return _picked(eta, np.maximum(codes - 1, 0)) * (codes > 0) - self._log_total(eta)

    def among(self, places: Ints, eta: Floats) -> tuple[Self, Floats]:
        eta = _bordered(eta, 0.0)[:, places]
        return self._only(places), eta[:, 1:] - eta[:, :1]

    def _departures(self, chances: Floats) -> Floats:
        return np.eye(len(self.levels))[:, 1:] - chances[..., None, 1:]

    def slope(self, eta: Floats) -> Floats:
        chances = self.mean(eta)
        return chances[..., None] * self._departures(chances)

    def derivatives(self, eta: Floats, y: Floats) -> tuple[Floats, Floats]:
        chances = self.mean(eta)
        roots = np.sqrt(chances)[..., None] * self._departures(chances)
        return (self.indicators(y) - chances)[:, 1:], roots


class Band(NamedTuple):
    """The logarithm of F(upper) - F(lower), its slopes in the two, and minus its curvatures."""

    log: Floats
    upper: Floats
    lower: Floats
    upper_upper: Floats
    upper_lower: Floats
    lower_lower: Floats


class Cumulative(LevelLink):
    """Predictor k is the logit or probit of the chance of a level above the k-th."""

    def __call__(self, mean: Floats) -> Floats:
        above, below = np.cumsum(mean[..., :0:-1], -1)[..., ::-1], np.cumsum(mean[..., :-1], -1)
        quantile = special.logit if self.name == "logit" else special.ndtri
        return np.sign(below - above) * quantile(np.clip(np.minimum(above, below), 1e-300, 0.5))

    def log_between(self, upper: Floats, lower: Floats) -> Floats:
        """It keeps its digits far out in either tail, and is NaN if the order is wrong."""
        with np.errstate(all="ignore"):
            if self.name == "logit":
                tails = special.log_expit(upper) + special.log_expit(-lower)
                return tails + np.log(-np.expm1(lower - upper))
            high = special.log_ndtr(np.minimum(upper, -lower))
            return high + np.log(-np.expm1(special.log_ndtr(np.minimum(lower, -upper)) - high))

    def band(self, upper: Floats, lower: Floats) -> Band:
        log = self.log_between(upper, lower)
        with np.errstate(all="ignore"):
            if self.name == "logit":
                beyond, beneath = special.expit(-upper), special.expit(lower)
                pull = 1 / np.expm1(upper - lower)
                tie = pull * (1 + pull)
                bends = beyond * (1 - beyond) + tie, -tie, beneath * (1 - beneath) + tie
                return Band(log, beyond + pull, -beneath - pull, *bends)
            up, down = (np.exp(-(end**2) / 2 - log) / np.sqrt(2 * np.pi) for end in (upper, lower))
            return Band(log, up, -down, up * (up + upper), -up * down, down * (down - lower))

    def among(self, places: Ints, eta: Floats) -> tuple[Self, Floats]:
        return self._only(places), eta[:, places[:-1]]

    def _ends(self, eta: Floats, y: Floats) -> tuple[Floats, Floats]:
        edges, codes = _bordered(eta, ENDLESS, -ENDLESS), _codes(y)
        return _picked(edges, codes), _picked(edges, codes + 1)

    def log_chances(self, eta: Floats) -> Floats:
        edges = _bordered(eta, ENDLESS, -ENDLESS)
        return self.log_between(edges[..., :-1], edges[..., 1:])

    def log_chance(self, eta: Floats, y: Floats) -> Floats:
        return self.log_between(*self._ends(eta, y))

    def slope(self, eta: Floats) -> Floats:
        count = len(self.levels)
        signs = np.eye(count, count - 1, -1) - np.eye(count, count - 1)
        return Link(self.source).slope(-np.abs(eta))[..., None, :] * signs

    def derivatives(self, eta: Floats, y: Floats) -> tuple[Floats, Floats]:
        band, own = self.band(*self._ends(eta, y)), self.indicators(y)
        upper, lower = own[:, 1:], own[:, :-1]
        # The Cholesky factor of each row's two-by-two information.
        first = np.sqrt(np.maximum(band.upper_upper, 1e-300))
        shared = band.upper_lower / first
        last = np.sqrt(np.maximum(band.lower_lower - shared**2, 0))
        roots = [first[:, None] * upper + shared[:, None] * lower, last[:, None] * lower]
        return band.upper[:, None] * upper + band.lower[:, None] * lower, np.stack(roots, axis=1)
