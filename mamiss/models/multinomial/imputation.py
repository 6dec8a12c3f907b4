"""The multinomial model as the imputer uses it: the probability of a level, given the covariates.

In each sweep the imputer draws the parameters with `update`, and then the missing covariates with
the help of `log_density`; see `categorical.imputation`. Its columns Z are a constant and
standardised columns. Beside the model's own, they include *bends*, which are curves in the
covariates. Each level after the first has an *equation* for its log odds against the first.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.linalg import helmert

from ...arrays import Floats
from ...fitting.categories.links import Softmax
from ...missing.imputation.compatible.posterior import Posterior
from ..categorical.imputation import (
    INTERCEPT_PRIOR_SCALE,
    SLOPE_PRIOR_SCALE,
    LevelDensity,
    evaluate_at_one_point,
)
from .kernel import MultinomialLikelihood


class MultinomialDensity(LevelDensity):
    """The density of unordered levels.

    The posterior's parameters are the coefficients of orthogonal contrasts of the levels, all of
    one length, so that the prior does not treat the first level as special.

    Parameters
    ----------
    link : Softmax
        The multinomial logit.
    y : ndarray of shape (n_rows,)
        The observed responses.
    bend_ridges : ndarray of shape (n_columns,)
        A ridge for each column, which is zero for the model's own. A ridge of k weighs as much as k
        rows that show no slope.

    Attributes
    ----------
    params, mode : ndarray of shape (n_columns, n_equations)
        The last draw of the equations' coefficients, and their last posterior mode.
    """

    def __init__(self, link: Softmax, y: Floats, bend_ridges: Floats) -> None:
        super().__init__(link, y)
        n_columns = len(bend_ridges)
        n_equations = len(self._shares) - 1
        self._n_equations = n_equations

        # On this scale, the log odds of any two levels have the prior variance of a contrast.
        contrasts = helmert(len(self._shares)) / np.sqrt(2)
        contrasts_to_log_odds = (contrasts[:, 1:] - contrasts[:, :1]).T
        self._to_equations = np.kron(contrasts_to_log_odds, np.eye(n_columns))

        # Without slopes, a row's information on a contrast c is c' (diag(p) - p p') c for the
        # levels' shares p. This is its mean over the contrasts.
        information_per_row = (1 - self._shares @ self._shares) / (2 * n_equations)
        slope_precisions = SLOPE_PRIOR_SCALE**-2 + information_per_row * bend_ridges[1:]
        prior_scales = np.r_[INTERCEPT_PRIOR_SCALE, slope_precisions**-0.5]

        # The chain starts without slopes, from the intercepts that give the levels' shares.
        start = np.zeros((n_equations, n_columns))
        start[:, 0] = np.linalg.solve(contrasts_to_log_odds, self._link(self._shares))
        self._posterior = Posterior(start.ravel(), np.tile(prior_scales, n_equations), period=1)
        self.mode = self._coefficients(start.ravel())
        self.params = self.mode

    def _coefficients(self, contrast_params: Floats) -> Floats:
        """Return the equations' coefficients, of shape (n_columns, n_equations)."""
        return (self._to_equations @ contrast_params).reshape(self._n_equations, -1).T

    def update(
        self, Z: Floats, y: Floats, weights: Floats, offset: Floats, rng: np.random.Generator
    ) -> None:
        """Draw the coefficients, given the completed columns `Z`."""
        codes = self._codes(y).astype(int)
        likelihood = MultinomialLikelihood(
            Z, codes, row_weights=weights, n_levels=len(self._shares)
        )
        to_equations = self._to_equations

        def likelihood_of_contrasts(contrast_params: Floats) -> tuple[Floats, Floats, Floats]:
            loglike, gradient, information = likelihood(contrast_params @ to_equations.T)
            return loglike, gradient @ to_equations, to_equations.T @ information @ to_equations

        draw = self._posterior.draw(partial(evaluate_at_one_point, likelihood_of_contrasts), rng)
        self.params = self._coefficients(draw)
        self.mode = self._coefficients(self._posterior.mode)

    def _link_predictors(self, eta: Floats) -> Floats:
        """Return `eta` as it is, since it already has a predictor for each equation."""
        return eta
