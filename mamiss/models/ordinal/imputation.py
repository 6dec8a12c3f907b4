"""The ordinal model as the imputer uses it: the probability of a row's level, given its covariates.

The model is P(y <= k) = F(c_k - eta), with thresholds c. In each sweep the imputer draws the
parameters with `update`, and then the missing covariates with the help of `log_density`; see
`categorical.imputation`. Its columns Z are a constant and standardised columns. Beside the model's
own, they include *bends*, which are curves in the covariates.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ...arrays import Floats
from ...fitting.categories.links import INFINITE_THRESHOLD, Cumulative
from ...missing.imputation.compatible.posterior import Posterior
from ..categorical.imputation import (
    INTERCEPT_PRIOR_SCALE,
    SLOPE_PRIOR_SCALE,
    LevelDensity,
    evaluate_at_one_point,
)
from .kernel import OrdinalLikelihood


class OrdinalDensity(LevelDensity):
    """The density of ordered levels. The thresholds are kept here, and are no part of `eta`.

    Parameters
    ----------
    link : Cumulative
        The cumulative logit or probit.
    y, offset : ndarray of shape (n_rows,)
        The observed responses, and the offsets of their rows.
    bend_ridges : ndarray of shape (n_columns,)
        A ridge for each column, which is zero for the model's own. A ridge of k weighs as much as k
        rows that show no slope.

    Attributes
    ----------
    params, mode : ndarray of shape (n_columns,)
        The last draw of the coefficients, and their last posterior mode. The constant's is zero.
    """

    _link: Cumulative

    def __init__(self, link: Cumulative, y: Floats, offset: Floats, bend_ridges: Floats) -> None:
        super().__init__(link, y)
        self._n_slopes = len(bend_ridges) - 1
        # Without slopes, these thresholds give a row with the mean offset the observed shares.
        self._thresholds = offset.mean() - self._link(self._shares)

        # The posterior's parameters are the slopes, followed by the thresholds.
        slope_precisions = SLOPE_PRIOR_SCALE**-2 + self._information_per_row() * bend_ridges[1:]
        threshold_scales = np.full(len(self._thresholds), INTERCEPT_PRIOR_SCALE)
        prior_scales = np.r_[slope_precisions**-0.5, threshold_scales]
        start = np.r_[np.zeros(self._n_slopes), self._thresholds]
        self._posterior = Posterior(start, prior_scales, period=1)

        self.mode: Floats = np.zeros(len(bend_ridges))
        self.params: Floats = self.mode

    def _information_per_row(self) -> Floats:
        """Return the expected square of a row's score in `eta`, in the model without slopes."""
        n_levels = len(self._shares)
        null_predictors = np.tile(self._link(self._shares), (n_levels, 1))
        scores, _ = self._link.derivatives(null_predictors, np.arange(n_levels, dtype=float))
        # A change in `eta` moves all of a row's predictors alike.
        return self._shares @ scores.sum(axis=1) ** 2

    def update(
        self, Z: Floats, y: Floats, weights: Floats, offset: Floats, rng: np.random.Generator
    ) -> None:
        """Draw the slopes and the thresholds, given the completed columns `Z`.

        A draw whose thresholds are out of order is discarded, and the last one stays.
        """
        n_slopes = self._n_slopes
        likelihood = OrdinalLikelihood(
            self._link, Z[:, 1:], self._codes(y).astype(int), row_weights=weights, offset=offset
        )
        draw = self._posterior.draw(partial(evaluate_at_one_point, likelihood), rng)

        # The last step of the search for the mode is not checked, and may swap the two thresholds
        # of a rare level. The next search must not start from there.
        if not _is_increasing(self._posterior.mode[n_slopes:]):
            self._posterior.mode[n_slopes:] = self._thresholds

        if _is_increasing(draw[n_slopes:]):
            self.params = np.r_[0.0, draw[:n_slopes]]
            self._thresholds = draw[n_slopes:].copy()
        self.mode = np.r_[0.0, self._posterior.mode[:n_slopes]]

    def _link_predictors(self, eta: Floats) -> Floats:
        return eta[..., None] - self._thresholds

    def log_density(self, eta: Floats, y: Floats, weights: Floats) -> Floats:
        """Return the log probability of each response, or NaN if it is missing or unknown.

        This is quicker than the general method, since it uses only the level's own two thresholds.
        """
        codes = self._codes(y)
        nan_if_unknown = 0 * codes
        positions = np.nan_to_num(codes).astype(int)

        thresholds = np.r_[-INFINITE_THRESHOLD, self._thresholds, INFINITE_THRESHOLD]
        upper = eta - thresholds[positions]
        lower = eta - thresholds[positions + 1]
        return self._link.log_probability_between(upper, lower) + nan_if_unknown


def _is_increasing(thresholds: Floats) -> bool:
    return bool((np.diff(thresholds) > 0).all())
