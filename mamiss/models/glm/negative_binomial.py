"""The negative binomial model with variance mean + alpha * mean**2 (NB2), and alpha estimated.

A *candidate* is one of the models that are averaged, and the *union model* has all their terms.
`ModelSpec` says what the pipeline expects of each method. `batches.fit_batches` hands the
candidates to the *kernel* below, which fits many at once. A `Problem` holds their columns `Z`, the
response `y` and the rows' `prior_weights`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import digamma, gammaln, polygamma
from statsmodels.genmod import families

from ...arrays import Floats, Mask
from ...fitting.algebra import RowProducts, invert
from ...fitting.errors.covariance import Covariance
from ...fitting.errors.sandwich import glm_covariance
from ...fitting.family import Family
from ...fitting.fits import NO_HINTS, Fits, Hints, Status
from ...fitting.glm.fits import saturated_loglike
from ...fitting.losses import Deviance, Loss
from ...fitting.problem import Problem
from ...formula.grammar.terms import Formula
from ...spec.capabilities import Option
from ..batches import (
    Solution,
    fit_batches,
    fit_plain_glms,
    maximize_likelihood,
    small_sample_inflation,
    with_border,
    with_extra_parameter,
)
from ..refusals import NO_ARM
from .base import FamilyModel

# The values of these constants are round figures.

# Above this theta = 1 / alpha, differences of log-gamma functions lose digits, while Stirling's
# series is already accurate.
_MIN_THETA_FOR_STIRLING = 300.0
# Alpha stays zero unless its score there is positive by about this share of a standard deviation.
# A smaller score would gain next to no likelihood.
_MIN_STANDARDISED_SCORE = 1e-3
# The moment estimate of alpha is capped as a start, since a few large counts can inflate it.
_MAX_STARTING_ALPHA = 10
# Where alpha = 0 is a local maximum, the likelihood is tried at these values for a higher one.
_TRIAL_ALPHAS = (0.01, 0.05, 0.25, 1.0)
# A Poisson coefficient that ran off to infinity is moved back by this many Newton steps, so that it
# runs off again in the negative binomial fit, and is seen to do so.
_STEPS_BACK_FROM_INFINITY = 5

_REFUSED = {
    **NO_ARM,
    Option.EFFECTS: (
        "effects for many small levels bias alpha, the estimate of overdispersion. Use "
        "family='quasipoisson', or 'poisson' with groups="
    ),
}


class NegativeBinomial(FamilyModel):
    """A log-linear model of counts with a variance of mean + alpha * mean**2.

    As in R's glm.nb, each candidate has its own alpha, which its standard errors take as known. The
    attribute `family` is the Poisson family, which has the same mean.
    """

    name = "negative binomial"
    nuisances = ("alpha",)
    score_remarks = ("The deviance is Poisson's, which does not change with each fit's alpha.",)

    def __init__(self) -> None:
        super().__init__(Family.of("poisson"), t_tests=True, refuses=_REFUSED)
        self.row_cost = 300  # in nanoseconds; see `ModelSpec.row_cost`
        self.title = "Negative binomial (log)"

    @classmethod
    def claim(cls, formula: Formula, family: Any, frame: pd.DataFrame) -> Self | None:
        return cls() if family == "negativebinomial" else None

    def fit(self, problem: Problem, mask: Mask, hints: Hints = NO_HINTS) -> Fits:
        kernel = partial(_NegativeBinomialKernel, self.family)
        return fit_batches(problem, mask, kernel, nuisances=1)

    def as_glm(self, fits: Fits, candidate: int) -> tuple[Family, float]:
        """Return the GLM family with a candidate's alpha held fixed, and its scale of one."""
        assert fits.nuisance is not None
        alpha = float(fits.nuisance[candidate, 0])
        if alpha == 0:
            return self.family, 1.0
        return Family(families.NegativeBinomial(alpha=alpha)), 1.0

    def loss(self, rows: Problem, union: Callable[[], Fits]) -> Loss:
        """Return the deviance at the union model's alpha."""
        family, _ = self.as_glm(union(), candidate=0)
        return Deviance(family, rows.y, rows.prior_weights)

    def covariance(self, fits: Fits, candidate: int, rows: Problem, how: Covariance) -> Floats:
        family, _ = self.as_glm(fits, candidate)
        return glm_covariance(family, fits, candidate, rows, how)

    def small_sample_factor(self, fits: Fits) -> float:
        return small_sample_inflation(fits.nobs[0], fits.rank[0])


class _NegativeBinomialKernel:
    """A function that fits batches of candidates to one set of rows, from their Poisson fits."""

    def __init__(self, poisson: Family, rows: Problem) -> None:
        self._poisson = poisson
        self._rows = rows
        self._products = RowProducts(rows.Z)
        self._saturated_loglike = saturated_loglike(poisson, rows).sum()
        # Gamma functions are slow, so they are evaluated once for each distinct count.
        self._distinct_counts, count_codes = np.unique(rows.y, return_inverse=True)
        self._count_weights = np.bincount(count_codes, rows.prior_weights)

    def __call__(self, mask: Mask) -> Solution:
        """Fit the candidates whose columns are marked in the rows of `mask`.

        A fit's `drift` is its last Newton step if its optimum is infinite, and is otherwise zero.
        """
        rows = self._rows

        # The Poisson fits are the result for alpha = 0, and are overwritten wherever it is larger.
        poisson_fits = fit_plain_glms(self._poisson, rows, self._products, mask)
        params = poisson_fits.params
        status = poisson_fits.status
        drift = poisson_fits.drift
        loglike = self._saturated_loglike - poisson_fits.deviance / 2
        alpha = np.zeros(len(mask))

        # The excess variance is twice the score of alpha at zero. Unless it is positive, the
        # Poisson fit is a local maximum.
        mean = self._mean(params)
        excess_variance = ((rows.y - mean) ** 2 - rows.y) @ rows.prior_weights
        sum_of_squared_means = mean**2 @ rows.prior_weights
        has_excess = excess_variance > _MIN_STANDARDISED_SCORE * np.sqrt(sum_of_squared_means)
        starting_alpha = np.minimum(excess_variance / sum_of_squared_means, _MAX_STARTING_ALPHA)
        starting_alpha[~has_excess] = self._better_alpha(params[~has_excess], loglike[~has_excess])
        needs_alpha = (starting_alpha > 0) & (status == Status.OK)

        starting_params = params - _STEPS_BACK_FROM_INFINITY * drift
        start = np.column_stack([starting_params, np.log(starting_alpha)])
        maximum = maximize_likelihood(
            self._loglike_and_derivatives,
            mask=with_extra_parameter(mask[needs_alpha]),
            start=start[needs_alpha],
            Z=rows.Z,
        )
        params[needs_alpha] = maximum.params[:, :-1]
        alpha[needs_alpha] = np.exp(maximum.params[:, -1])
        loglike[needs_alpha] = maximum.loglike
        status[needs_alpha] = maximum.status
        drift[needs_alpha] = maximum.drift

        mean = self._mean(params)
        expected_information = self._products.grams(
            rows.prior_weights * mean / (1 + alpha[:, None] * mean)
        )
        return Solution(
            params=params,
            loglike=loglike,
            covariances=invert(expected_information, mask),
            nuisance=alpha[:, None],
            status=status,
            drift=drift,
        )

    def _better_alpha(self, params: Floats, poisson_loglike: Floats) -> Floats:
        """Return for each Poisson fit the best of the trial alphas, or zero if none is better.

        One large count that is fitted closely makes the score at zero negative, however
        overdispersed the other rows are.
        """
        best_alpha = np.zeros(len(params))
        if not len(params):
            return best_alpha
        best_loglike = poisson_loglike
        for alpha in _TRIAL_ALPHAS:
            log_alpha = np.full(len(params), np.log(alpha))
            loglike, _, _ = self._loglike_and_derivatives(np.column_stack([params, log_alpha]))
            best_alpha[loglike > best_loglike] = alpha
            best_loglike = np.fmax(best_loglike, loglike)
        return best_alpha

    def _mean(self, params: Floats) -> Floats:
        return np.exp(params @ self._rows.Z.T + self._rows.offset)

    def _loglike_and_derivatives(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each candidate's log-likelihood, gradient and observed information.

        `params`, of shape (n_candidates, n_columns + 1), holds the coefficients and then
        log(alpha). With theta = 1 / alpha, and G as in `_log_gamma_ratio`, a row contributes::

            G(y, theta) - log(y!) + y * eta - (y + theta) * log(1 + mean / theta)
        """
        Z = self._rows.Z
        y = self._rows.y
        row_weights = self._rows.prior_weights

        eta = params[:, :-1] @ Z.T + self._rows.offset
        theta = np.exp(-params[:, -1:])
        mean = np.exp(eta)
        # The variance is the Poisson's times 1 + excess_ratio, and `excess_share` of it is excess.
        excess_ratio = mean / theta
        log_inflation = np.log1p(excess_ratio)
        excess_share = excess_ratio / (1 + excess_ratio)

        gamma_sum, gamma_first_derivative, gamma_second_derivative = (
            values @ self._count_weights
            for values in _log_gamma_ratio(self._distinct_counts, theta)
        )
        log_factorials = gammaln(self._distinct_counts + 1) @ self._count_weights
        mean_part = (y * eta - (y + theta) * log_inflation) @ row_weights
        loglike = gamma_sum - log_factorials + mean_part

        # These are each row's derivatives in eta.
        row_scores = (y - mean) * (1 - excess_share)
        row_information = (y + theta) * excess_share * (1 - excess_share)

        # These are the derivatives in log(alpha), summed over the rows.
        alpha_score = (
            gamma_first_derivative
            + (theta * log_inflation - (y + theta) * excess_share) @ row_weights
        )
        alpha_second_derivative = (
            gamma_second_derivative
            + (theta * (2 * excess_share - log_inflation) - row_information) @ row_weights
        )

        gradient = np.column_stack([(row_scores * row_weights) @ Z, alpha_score])
        information = with_border(
            self._products.grams(row_information * row_weights),
            edge=(row_scores * excess_share * row_weights) @ Z,
            corner=-alpha_second_derivative,
        )
        return loglike, gradient, information


def _log_gamma_ratio(y: Floats, theta: Floats) -> Floats:
    """Return G = log(Gamma(y + theta) / (Gamma(theta) theta^y)), and two derivatives in log(alpha).

    `y` has the shape (n_counts,), and theta = 1 / alpha the shape (n_candidates, 1). The result has
    the shape (3, n_candidates, n_counts).
    """
    # Both forms give G and its first two derivatives in theta.
    shifted = y + theta
    exact = (
        gammaln(shifted) - gammaln(theta) - y * np.log(theta),
        digamma(shifted) - digamma(theta) - y / theta,
        polygamma(1, shifted) - polygamma(1, theta) + y / theta**2,
    )

    # Near the Poisson those differences cancel. Stirling's series, up to its term in 1 / (12 x),
    # does not.
    log_ratio = np.log1p(y / theta)
    reciprocal_gap = y / (theta * shifted)  # This is 1 / theta - 1 / shifted.
    stirling = (
        (shifted - 0.5) * log_ratio - y - reciprocal_gap / 12,
        log_ratio - (shifted - 0.5) * reciprocal_gap + (theta**-2 - shifted**-2) / 12,
        reciprocal_gap * y / theta
        - reciprocal_gap * (1 / theta + 1 / shifted) / 2
        - (theta**-3 - shifted**-3) / 6,
    )
    value, first, second = np.where(theta > _MIN_THETA_FOR_STIRLING, stirling, exact)

    # The chain rule turns them into derivatives in log(alpha) = -log(theta).
    return np.array([value, -theta * first, theta * first + theta**2 * second])
