"""Limits for a new observation, from the held-out errors of a flexible fit.

This is conformal prediction, and assumes no shape for the errors.

1. A fitted row's *error* is its response less the mean that was predicted without it.
2. The *spread* of an error is modelled from the row's prediction and its *gaps* (missing values).
3. The errors over their spreads are the *scores*. A new row's limits are its prediction plus its
   spread times two quantiles of the scores.

A *pattern* is a set of gaps. The quantiles are those of the fitted rows with the new row's pattern,
to which all the rows together add a few rows' worth. So the limits hold within each common
pattern, and a rare one borrows from the rest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

from ...arrays import Floats, Mask, members, unique_rows
from ...fitting.family import Family
from ...flexible.average import FlexibleEstimate
from ..prediction.mixtures import Mixture

# What all the rows add to a pattern's own scores, counted in rows. It is a round figure.
_BORROWED_ROWS = 50
# The log spread is linear between these quantiles of the predictions, and level beyond them.
_KNOT_QUANTILES = (0.02, 0.25, 0.5, 0.75, 0.98)
# The ridge on the effects in the log spread, counted in rows. It is a round figure, and lets a kind
# of row have half its own effect when there are so many of it.
_SPREAD_RIDGE_ROWS = 20.0
# The weights were tuned on the held-out errors, whose squares are thus too small by about this many
# rows' worth (see docs/evidence.md).
_TUNED_ROWS = 5.0
# The quantiles of the scores are extended along straight lines to this normal quantile.
_FURTHEST_NORMAL_QUANTILE = 8.0
# So many halvings find a quantile of a mixture to a millionth of the range of its parts.
_N_BISECTIONS = 20


class _Scores(NamedTuple):
    """A distribution of scores, as rising values with the normal quantile of each one's rank."""

    values: Floats
    normal_quantiles: Floats

    def quantile(self, probability: float) -> float:
        return float(np.interp(ndtri(probability), self.normal_quantiles, self.values))

    def cdf(self, scores: Floats) -> Floats:
        return ndtr(np.interp(scores, self.values, self.normal_quantiles))


class ObservationLimits:
    """The distribution of new observations about a flexible fit's predictions.

    Parameters
    ----------
    estimate : FlexibleEstimate
    family : Family
        Its variance function is the first guess at the spread.
    gaps : ndarray of bool of shape (n_fitted_rows, n_kinds)
        Which of the fitted rows have each kind of gap that is common enough to learn from.
    """

    def __init__(self, estimate: FlexibleEstimate, family: Family, gaps: Mask) -> None:
        rows = estimate.rows
        self._family = family
        self._gaps = gaps
        eta = estimate.held_out_eta
        self._knots = np.unique(np.quantile(eta, _KNOT_QUANTILES))

        errors = (rows.y - family.link.mean(eta)) * np.sqrt(rows.var_weights)
        pearson_errors = errors / self._family_deviations(eta)
        features = self._spread_features(eta, gaps)
        self._spread_params = _fit_log_spread(features, np.abs(pearson_errors), rows.row_weights)

        scores = pearson_errors / np.exp(features @ self._spread_params)
        scores *= np.sqrt(1 + _TUNED_ROWS / len(scores))
        self._order = np.argsort(scores, kind="stable")
        self._sorted_scores = scores[self._order]
        self._row_weights = rows.row_weights

    def limits(self, draws: Mixture, gaps: Mask, var_weights: Floats, alpha: float) -> Floats:
        """Return the lower and the upper limits of some rows, of shape (2, n_rows).

        `draws` has the linear predictors that they may have, and `gaps` has their kinds of gap.
        """
        eta = draws.eta[..., 0]
        n_rows, n_draws = eta.shape
        features = self._spread_features(eta.ravel(), np.repeat(gaps, n_draws, axis=0))
        relative_spreads = np.exp(features @ self._spread_params).reshape(n_rows, n_draws)
        spreads = relative_spreads * self._family_deviations(eta) / np.sqrt(var_weights)[:, None]
        means = self._family.link.mean(eta)

        limits = np.empty((2, n_rows))
        patterns, pattern_codes = unique_rows(gaps)
        for pattern, rows in zip(patterns, members(pattern_codes), strict=True):
            scores = self._scores_of(pattern)
            for side, probability in enumerate([alpha / 2, 1 - alpha / 2]):
                limits[side, rows] = _mixture_quantiles(
                    scores, means[rows], spreads[rows], draws.shares[rows], probability
                )

        is_negative_impossible, _ = self._family.outside_support(np.array([-1.0]))
        return np.maximum(limits, 0.0) if is_negative_impossible[0] else limits

    def _family_deviations(self, eta: Floats) -> Floats:
        return np.sqrt(self._family.variance(self._family.valid_mean(eta)))

    def _spread_features(self, eta: Floats, gaps: Mask) -> Floats:
        """Return a constant, a triangle about each knot of the predictor, and the gaps."""
        triangles = [np.interp(eta, self._knots, peak) for peak in np.eye(len(self._knots))]
        return np.column_stack([np.ones(len(eta)), *triangles, gaps])

    def _scores_of(self, pattern: Mask) -> _Scores:
        """Return the distribution of the scores of rows with this pattern."""
        has_pattern = np.all(self._gaps == pattern, axis=1)
        n_rows = len(has_pattern)
        weights = self._row_weights * (has_pattern + min(_BORROWED_ROWS / n_rows, 1.0))
        weights = weights[self._order] / weights.sum()

        # With n equal weights, the j-th score has the rank j / (n + 1), as a new one would find it.
        effective_n = 1 / np.sum(weights**2)
        mid_ranks = np.cumsum(weights) - weights / 2
        normal_quantiles = ndtri((effective_n * mid_ranks + 0.5) / (effective_n + 1))

        scores = self._sorted_scores
        tails = _FURTHEST_NORMAL_QUANTILE * np.array([-1.0, 1.0])
        lowest, highest = scores[[0, -1]] + scores.std() * (tails - normal_quantiles[[0, -1]])
        return _Scores(np.r_[lowest, scores, highest], np.r_[tails[0], normal_quantiles, tails[1]])


def _fit_log_spread(features: Floats, sizes: Floats, row_weights: Floats) -> Floats:
    """Return the coefficients b of ``log E[size] = features @ b``, by a ridge gamma regression.

    The first feature is the constant, which is not penalised.
    """
    row_weights = row_weights / row_weights.mean()
    params = np.zeros(features.shape[1])
    mean_size = np.average(sizes, weights=row_weights)
    if mean_size == 0:
        return params

    relative_sizes = sizes / mean_size
    ridges = np.r_[0.0, np.full(len(params) - 1, _SPREAD_RIDGE_ROWS)]

    def loss_and_gradient(params: Floats) -> tuple[float, Floats]:
        log_spreads = features @ params
        ratios = relative_sizes * np.exp(-log_spreads)
        loss = row_weights @ (ratios + log_spreads) + ridges @ params**2 / 2
        gradient = (row_weights * (1 - ratios)) @ features + ridges * params
        return loss / len(sizes), gradient / len(sizes)

    def hessian(params: Floats) -> Floats:
        curvatures = row_weights * relative_sizes * np.exp(-features @ params)
        return ((features.T * curvatures) @ features + np.diag(ridges)) / len(sizes)

    params = minimize(loss_and_gradient, params, jac=True, hess=hessian, method="trust-exact").x
    params[0] += np.log(mean_size)
    return params


def _mixture_quantiles(
    scores: _Scores, means: Floats, spreads: Floats, shares: Floats, probability: float
) -> Floats:
    """Return each row's quantile of ``mean + spread * score``, over its draws and the scores.

    The arrays have the shape (n_rows, n_draws). The result lies between the draws' own quantiles.
    """
    of_draws = means + spreads * scores.quantile(probability)
    lower = of_draws.min(axis=1)
    upper = of_draws.max(axis=1)
    if means.shape[1] == 1:
        return lower

    for _ in range(_N_BISECTIONS):
        middle = (lower + upper) / 2
        chances_below = np.sum(shares * scores.cdf((middle[:, None] - means) / spreads), axis=1)
        is_too_low = chances_below < probability
        lower = np.where(is_too_low, middle, lower)
        upper = np.where(is_too_low, upper, middle)
    return (lower + upper) / 2
