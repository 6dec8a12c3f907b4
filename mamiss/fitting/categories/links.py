"""Links between a row's linear predictors and the probabilities of its response's levels.

The multinomial model uses `Softmax`, and the ordinal model `Cumulative`. In both, a response with
``n_levels`` levels gives each row ``n_equations = n_levels - 1`` linear predictors `eta`.

Predictors and levels run along the last axis of an array. A response `y` holds the position of each
row's level, as a float so that it can be NaN.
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
INFINITE_THRESHOLD = 1e100
# A floor near the smallest positive float, which keeps logarithms and quotients finite.
_TINY = 1e-300


@dataclass(frozen=True)
class LevelLink(Link, ABC):
    """The link of a response with levels.

    Its `mean` turns linear predictors into the levels' probabilities, and calling it turns
    probabilities into linear predictors.

    Attributes
    ----------
    source : statsmodels.genmod.families.links.Link
        The link of a single probability, which is the logit or the probit.
    levels : tuple
        The values of the response, in order.
    """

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
    def log_probabilities(self, eta: Floats) -> Floats:
        """Return the log probability of every level, of shape (..., n_levels)."""

    def mean(self, eta: Floats) -> Floats:
        """Return the probability of every level, of shape (..., n_levels)."""
        with np.errstate(all="ignore"):
            return np.exp(self.log_probabilities(eta))

    @abstractmethod
    def slope(self, eta: Floats) -> Floats:
        """Return the probabilities' derivatives in `eta`, of shape (..., n_levels, n_equations)."""

    @abstractmethod
    def log_probability_of(self, eta: Floats, y: Floats) -> Floats:
        """Return the log probability of each row's observed level.

        `y` is broadcast against all but the last axis of `eta`. A missing `y` is read as the first
        level, so the caller must disregard those rows.
        """

    @abstractmethod
    def derivatives(self, eta: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return the derivatives of each row's log-likelihood in its linear predictors.

        Returns
        -------
        scores : ndarray of shape (n_rows, n_equations)
            The first derivatives.
        information_roots : ndarray of shape (n_rows, n_root_rows, n_equations)
            For each row a matrix R, such that R'R is minus the matrix of second derivatives.
        """

    @abstractmethod
    def among(self, positions: Ints, eta: Floats) -> tuple[Self, Floats]:
        """Return the link and the predictors of a model with only the levels at `positions`.

        `eta` has shape (n_rows, n_equations), and `positions` rise. `Softmax` conditions on the
        kept levels. `Cumulative` merges each other level into the next kept one, or else the last.
        """

    def _with_levels_at(self, positions: Ints) -> Self:
        return replace(self, levels=tuple(self.levels[k] for k in positions))

    def indicators(self, y: Floats) -> Floats:
        """Return a dummy for each level, of shape (n_rows, n_levels), and NaN where `y` is NaN."""
        is_level = y[:, None] == np.arange(len(self.levels))
        nan_where_missing = 0 * y[:, None]
        return is_level + nan_where_missing

    def residuals(self, eta: Floats, y: Floats) -> Floats:
        return self.indicators(y) - self.mean(eta)


def _level_codes(y: Floats) -> Ints:
    """Return the response as integers, with zero where it is missing."""
    return np.nan_to_num(y).astype(np.intp)


def _take_from_last_axis(values: Floats, positions: Ints) -> Floats:
    """Return one entry of the last axis for each row. `positions` may lack the leading axes."""
    n_lacking_axes = values.ndim - 1 - positions.ndim
    positions = positions.reshape((1,) * n_lacking_axes + positions.shape)
    return np.take_along_axis(values, positions[..., None], axis=-1)[..., 0]


def _with_first_level(eta: Floats) -> Floats:
    """Return log odds against the first level, with that level's own zero put in front."""
    zeros = np.full((*eta.shape[:-1], 1), 0.0)
    return np.concatenate([zeros, eta], axis=-1)


def centred_log_odds(eta: Floats) -> Floats:
    """Return the log odds of all the levels less their mean, so that no level is special.

    Predictors of shape (n_rows, n_levels - 1) give the shape (n_rows, n_levels). Those of a model
    without levels, of shape (n_rows,), are returned unchanged as one column.
    """
    if eta.ndim == 1:
        return eta[:, None]
    log_odds = _with_first_level(eta)
    return log_odds - log_odds.mean(axis=1, keepdims=True)


class Softmax(LevelLink):
    """The multinomial logit, where each predictor is a later level's log odds against the first.

    With ``eta_0 = 0`` for the first level, ``p_k = exp(eta_k) / sum_j exp(eta_j)``.
    """

    def __call__(self, mean: Floats) -> Floats:
        log_probabilities = np.log(np.maximum(mean, _TINY))
        return log_probabilities[..., 1:] - log_probabilities[..., :1]

    @staticmethod
    def _log_denominator(eta: Floats) -> Floats:
        """Return ``log(1 + sum_k exp(eta_k))``, without overflow."""
        # The loops go level by level, because NumPy reduces a short last axis slowly.
        eta_by_level = np.moveaxis(eta, -1, 0)
        largest = np.zeros(eta.shape[:-1])
        for level_eta in eta_by_level:
            np.maximum(largest, level_eta, out=largest)

        later_levels = sum(np.exp(level_eta - largest) for level_eta in eta_by_level)
        return largest + np.log(later_levels + np.exp(-largest))

    def log_probabilities(self, eta: Floats) -> Floats:
        return _with_first_level(eta) - self._log_denominator(eta)[..., None]

    def log_probability_of(self, eta: Floats, y: Floats) -> Floats:
        codes = _level_codes(y)
        # Level k has the predictor k - 1. The first level has none, and its log odds are zero.
        log_odds = _take_from_last_axis(eta, np.maximum(codes - 1, 0)) * (codes > 0)
        return log_odds - self._log_denominator(eta)

    def among(self, positions: Ints, eta: Floats) -> tuple[Self, Floats]:
        log_odds = _with_first_level(eta)[:, positions]
        return self._with_levels_at(positions), log_odds[:, 1:] - log_odds[:, :1]

    def _scores_of_every_level(self, probabilities: Floats) -> Floats:
        """Return ``d log(p_k) / d eta_j = [k = j] - p_j`` for each level k and later level j."""
        return np.eye(len(self.levels))[:, 1:] - probabilities[..., None, 1:]

    def slope(self, eta: Floats) -> Floats:
        probabilities = self.mean(eta)
        return probabilities[..., None] * self._scores_of_every_level(probabilities)

    def derivatives(self, eta: Floats, y: Floats) -> tuple[Floats, Floats]:
        probabilities = self.mean(eta)
        # The information is the variance of the score s_k over the levels: sum_k p_k s_k s_k'.
        root_probabilities = np.sqrt(probabilities)[..., None]
        information_roots = root_probabilities * self._scores_of_every_level(probabilities)
        scores = (self.indicators(y) - probabilities)[:, 1:]
        return scores, information_roots


class Band(NamedTuple):
    """The log probability ``log(F(upper) - F(lower))`` of one level, and its derivatives.

    Attributes
    ----------
    log_probability : ndarray
    score_upper, score_lower : ndarray
        Its first derivatives in each limit.
    information_upper, information_cross, information_lower : ndarray
        Minus its second derivatives: twice in the upper limit, once in each, and twice in the
        lower limit.
    """

    log_probability: Floats
    score_upper: Floats
    score_lower: Floats
    information_upper: Floats
    information_cross: Floats
    information_lower: Floats


class Cumulative(LevelLink):
    """The ordered logit or probit, in which ``P(y > k) = F(eta_k)``.

    F is the logistic or the normal distribution function, and the predictors fall as k rises. So
    level k has the probability ``F(upper) - F(lower)``, where its *limits* are
    ``upper = eta_(k-1)`` and ``lower = eta_k``. The outer limits of the two end levels are
    infinite.
    """

    def __call__(self, mean: Floats) -> Floats:
        probability_above = np.cumsum(mean[..., :0:-1], axis=-1)[..., ::-1]
        probability_below = np.cumsum(mean[..., :-1], axis=-1)

        # F is symmetric, so the quantile can be taken of the smaller tail, which has more digits.
        smaller_tail = np.clip(np.minimum(probability_above, probability_below), _TINY, 0.5)
        quantile = special.logit if self.name == "logit" else special.ndtri
        return np.sign(probability_below - probability_above) * quantile(smaller_tail)

    def log_probability_between(self, upper: Floats, lower: Floats) -> Floats:
        """Return ``log(F(upper) - F(lower))``, or NaN if the limits are in the wrong order.

        The result keeps its digits far out in either tail.
        """
        with np.errstate(all="ignore"):
            if self.name == "logit":
                # The logistic has F(u) - F(l) = F(u) F(-l) (1 - exp(l - u)).
                log_tails = special.log_expit(upper) + special.log_expit(-lower)
                return log_tails + np.log(-np.expm1(lower - upper))

            # An interval in the right tail is mirrored into the left, where F has all its digits.
            log_larger = special.log_ndtr(np.minimum(upper, -lower))
            log_ratio = special.log_ndtr(np.minimum(lower, -upper)) - log_larger
            return log_larger + np.log(-np.expm1(log_ratio))

    def band(self, upper: Floats, lower: Floats) -> Band:
        """Return the log probability between two limits, with its derivatives in them."""
        log_probability = self.log_probability_between(upper, lower)
        with np.errstate(all="ignore"):
            if self.name == "logit":
                return _logistic_band(upper, lower, log_probability)
            return _normal_band(upper, lower, log_probability)

    def among(self, positions: Ints, eta: Floats) -> tuple[Self, Floats]:
        return self._with_levels_at(positions), eta[:, positions[:-1]]

    def log_probabilities(self, eta: Floats) -> Floats:
        limits = _with_outer_limits(eta)
        return self.log_probability_between(limits[..., :-1], limits[..., 1:])

    def log_probability_of(self, eta: Floats, y: Floats) -> Floats:
        return self.log_probability_between(*_limits_of_observed_level(eta, y))

    def slope(self, eta: Floats) -> Floats:
        # Raising predictor k moves probability from level k to level k + 1.
        n_levels = len(self.levels)
        signs = np.eye(n_levels, n_levels - 1, k=-1) - np.eye(n_levels, n_levels - 1)
        # The density is symmetric, and its formula cannot overflow on the negative side.
        densities = Link(self.source).slope(-np.abs(eta))
        return densities[..., None, :] * signs

    def derivatives(self, eta: Floats, y: Floats) -> tuple[Floats, Floats]:
        band = self.band(*_limits_of_observed_level(eta, y))

        # These mark the predictor that is each row's upper limit, and the one that is its lower.
        indicators = self.indicators(y)
        is_upper = indicators[:, 1:]
        is_lower = indicators[:, :-1]
        scores = band.score_upper[:, None] * is_upper + band.score_lower[:, None] * is_lower

        # A row's information in its two limits has the Cholesky factor [[r11, r12], [0, r22]].
        r11 = np.sqrt(np.maximum(band.information_upper, _TINY))
        r12 = band.information_cross / r11
        r22 = np.sqrt(np.maximum(band.information_lower - r12**2, 0))
        first_row = r11[:, None] * is_upper + r12[:, None] * is_lower
        second_row = r22[:, None] * is_lower
        return scores, np.stack([first_row, second_row], axis=1)


def _with_outer_limits(eta: Floats) -> Floats:
    """Return the predictors between two infinities, so that level k has limits k and k + 1."""
    shape = (*eta.shape[:-1], 1)
    return np.concatenate(
        [np.full(shape, INFINITE_THRESHOLD), eta, np.full(shape, -INFINITE_THRESHOLD)], axis=-1
    )


def _limits_of_observed_level(eta: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return the upper and the lower limit of each row's level."""
    limits = _with_outer_limits(eta)
    codes = _level_codes(y)
    return _take_from_last_axis(limits, codes), _take_from_last_axis(limits, codes + 1)


def _logistic_band(upper: Floats, lower: Floats, log_probability: Floats) -> Band:
    """Differentiate ``log F(upper) + log F(-lower) + log(1 - exp(lower - upper))``."""
    upper_tail = special.expit(-upper)
    lower_tail = special.expit(lower)
    # The last summand depends only on the distance between the limits.
    distance_score = 1 / np.expm1(upper - lower)
    distance_information = distance_score * (1 + distance_score)
    return Band(
        log_probability=log_probability,
        score_upper=upper_tail + distance_score,
        score_lower=-lower_tail - distance_score,
        information_upper=upper_tail * (1 - upper_tail) + distance_information,
        information_cross=-distance_information,
        information_lower=lower_tail * (1 - lower_tail) + distance_information,
    )


def _normal_band(upper: Floats, lower: Floats, log_probability: Floats) -> Band:
    """Differentiate ``log(F(upper) - F(lower))`` for the normal, whose density has f' = -x f."""
    # These are the densities at the limits, divided by the probability between them.
    upper_ratio = np.exp(-(upper**2) / 2 - log_probability) / np.sqrt(2 * np.pi)
    lower_ratio = np.exp(-(lower**2) / 2 - log_probability) / np.sqrt(2 * np.pi)
    return Band(
        log_probability=log_probability,
        score_upper=upper_ratio,
        score_lower=-lower_ratio,
        information_upper=upper_ratio * (upper_ratio + upper),
        information_cross=-upper_ratio * lower_ratio,
        information_lower=lower_ratio * (lower_ratio - lower),
    )
