"""A GLM as the imputer uses it: the density of a row's response, given its covariates.

The imputer is a Gibbs sampler. In each *sweep* it draws this model's parameters with `update`, and
then draws each *gap*, or missing covariate, in proportion to `log_density` times the covariate's
own density. `spec.response.ResponseModel` describes that interface.

The imputer's columns Z are a constant and standardised columns. Beside the model's own, they
include *bends*, which are curves in the covariates. Ridges are measured in rows: a ridge of k
weighs as much as k rows that show no slope. In this file `weights` always belong to the rows, and
divide their variances.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ...arrays import Floats
from ...fitting.family import Family
from ...missing.imputation.compatible.mixture import TAIL_DF, Mixture, skewness_and_kurtosis_z
from ...missing.imputation.compatible.posterior import (
    Posterior,
    cholesky_solve,
    cholesky_with_jitter,
    fading_prior_precision,
    normal_with_precision,
)
from ...missing.imputation.domains import FEW_VALUES, Domain, heap
from ...missing.imputation.draws import draw_within
from ...missing.imputation.priors import effective_df, faded_ridge

# The values of all these constants are round figures.

# The scales of the priors, in units of the linear predictor. That of a slope is weak, but keeps a
# separated fit finite. That of the intercept is in effect flat.
_SLOPE_PRIOR_SCALE = 2.5
_INTERCEPT_PRIOR_SCALE = 1e6
# The first linear fit has only this share of the prior's ridge, so that the large coefficients of
# nearly collinear columns can show.
_FIRST_RIDGE_SHARE = 1e-8

# Errors get heavy tails if their kurtosis or skewness is this many standard errors from normal.
_MAX_KURTOSIS_Z = 4.0
_MAX_SKEWNESS_Z = 3.0
# These updates test for heavy tails. In those between, the gaps' starting values would pass for
# outliers.
_UPDATES_THAT_TEST_TAILS = (0, 7, 8)
# The mixture of errors and alpha change little between sweeps, so a few iterations keep up.
_MIXTURE_EM_STEPS = 2
_ALPHA_ITERATIONS = 3

# A missing response is drawn as a binomial or Poisson count only if the dispersion is near one.
_MAX_BINOMIAL_DISPERSION = 1.5
_MIN_POISSON_DISPERSION = 0.9
# A smaller alpha counts as zero, since the negative binomial density divides by it.
_NEGLIGIBLE_ALPHA = 1e-8

# These limits keep logarithms and ratios finite when the response is constant or fits perfectly.
_MIN_STARTING_PROBABILITY = 1e-3
_INTERCEPT_FOR_ZERO_MEAN = -10
_MIN_RESIDUAL_DF = 3
_MIN_COUNT_DISPERSION = 1e-6
_MIN_MEAN = 1e-12
_MIN_UNEXPLAINED_SHARE = 1e-20
_TINY = 1e-100
_TINY_SQUARED = 1e-200


class FamilyDensity:
    """The density of a GLM's response, widened to the spread that the data show.

    A row's variance is ``dispersion * V(mean) / weight + alpha * mean**2``, where V is the family's
    variance function. Counts and shares thus get the spread that they show, and a linear model may
    get heavy-tailed errors for its outliers. If they were held to the family's own density, the
    draws would explain that spread by extreme values in the gaps, and so invent slopes.

    Parameters
    ----------
    family : Family
        The model's family and link.
    y, offset : ndarray of shape (n_rows,)
        The observed responses, and the offsets of their rows.
    slope_ridge : float
        A ridge on every slope, which is near zero unless the complete rows are few. A model that
        is not linear uses it only to pull the dispersion towards its starting value.
    bend_ridges : ndarray of shape (n_columns,)
        A further ridge for each column, which is zero for the model's own.

    Attributes
    ----------
    params, mode : ndarray of shape (n_columns,)
        The last draw of the coefficients, and their last posterior mode.
    dispersion, alpha : float
        The parameters of the variance. Only Poisson counts can have an alpha above zero.
    binary : bool
        Whether the response is binomial, and always zero or one.
    """

    starts_complete = True

    def __init__(
        self, family: Family, y: Floats, offset: Floats, slope_ridge: float, bend_ridges: Floats
    ) -> None:
        self.family = family
        self._slope_ridge = slope_ridge
        self._bend_ridges = bend_ridges
        self._n_updates = 0
        self._error_mixture: Mixture | None = None

        self.binary = family.binomial and bool(np.isin(y, (0, 1)).all())
        # Only whole numbers have the family's own variance. A rate's would depend on its units.
        self._holds_counts = family.known_dispersion and (
            family.binomial or bool((y == np.rint(y)).all())
        )
        self._has_ties = heap(y) is not None or len(np.unique(y)) <= FEW_VALUES

        # The chain starts from the model that has only an intercept.
        mean_response = y.mean()
        if family.binomial:
            mean_response = np.clip(
                mean_response, _MIN_STARTING_PROBABILITY, 1 - _MIN_STARTING_PROBABILITY
            )
        intercept = family.link(np.array([mean_response]))[0] - offset.mean()
        n_columns = len(bend_ridges)
        self.mode: Floats = np.zeros(n_columns)
        self.mode[0] = np.nan_to_num(intercept, neginf=_INTERCEPT_FOR_ZERO_MEAN)
        self.params: Floats = self.mode

        scales = np.r_[_INTERCEPT_PRIOR_SCALE, np.full(n_columns - 1, _SLOPE_PRIOR_SCALE)]
        self._prior_scales = _unit_of_eta(family, y, mean_response, offset) * scales
        self._posterior = Posterior(self.mode, self._prior_scales, period=1)

        self.alpha = 0.0
        self.dispersion = 1.0
        if not self._holds_counts:
            null_dispersion = np.mean((y - mean_response) ** 2) / family.variance(mean_response)
            self.dispersion = max(float(null_dispersion), _TINY)
        self._initial_dispersion = self.dispersion

    @property
    def description(self) -> str:
        """How the density departs from the model, for the summary. It is empty if it does not."""
        if self._error_mixture is None:
            return ""
        return "heavy-tailed errors"

    # Drawing the parameters

    def update(
        self, Z: Floats, y: Floats, weights: Floats, offset: Floats, rng: np.random.Generator
    ) -> None:
        """Draw the coefficients and update the variance, given the completed columns `Z`."""
        if self.family.linear:
            information_per_row = weights.mean() / self.dispersion
        else:
            _, row_information = self._row_derivatives(Z @ self.mode + offset, y, weights)
            information_per_row = np.nan_to_num(row_information).mean()

        # A bend that the data clearly show is penalised less, and so uses more degrees of freedom.
        bend_ridges = faded_ridge(self._bend_ridges, self.mode * np.sqrt(information_per_row))
        residual_df = max(len(y) - effective_df(bend_ridges, len(y)), _MIN_RESIDUAL_DF)

        if self.family.linear:
            self._draw_linear_model(Z, y - offset, weights, bend_ridges, residual_df, rng)
            self._update_error_mixture(Z @ self.params, y - offset, weights, rng)
        else:
            prior_precisions = self._prior_scales**-2 + information_per_row * self._bend_ridges
            self._posterior.scales = prior_precisions**-0.5
            likelihood = partial(self._loglike_and_derivatives, Z, y, weights, offset)
            self.params = self._posterior.draw(likelihood, rng)
            self.mode = self._posterior.mode
            if not self.binary:
                mean = self.family.valid_mean(Z @ self.mode + offset)
                self._update_variance(mean, y, weights, residual_df, rng)
        self._n_updates += 1

    def _draw_linear_model(
        self,
        Z: Floats,
        y: Floats,
        weights: Floats,
        bend_ridges: Floats,
        residual_df: float,
        rng: np.random.Generator,
    ) -> None:
        """Draw the error variance and the coefficients of a Bayesian ridge regression.

        The variance is the residual sum of squares over a chi-square draw. The coefficients are
        normal around the ridge estimate, with that variance times (Z'WZ + ridge)^-1 as covariance.
        """
        chi_square = rng.chisquare(residual_df)

        has_equal_weights = np.ptp(weights) == 0
        gram = weights[0] * (Z.T @ Z) if has_equal_weights else (Z.T * weights) @ Z
        mean_weight = weights.mean()
        cholesky = cholesky_with_jitter(
            gram + np.diag(self._linear_ridge(bend_ridges, mean_weight))
        )
        self.mode = cholesky_solve(cholesky, (weights * y) @ Z)

        # The ridge's made-up rows have the response's whole variance as their squared residual.
        n_prior_rows = self._slope_ridge + _MIN_UNEXPLAINED_SHARE
        prior_sum_of_squares = n_prior_rows * mean_weight * y.var() + _TINY_SQUARED
        sum_of_squares = weights @ (y - Z @ self.mode) ** 2
        self.dispersion = (sum_of_squares + prior_sum_of_squares) / chi_square

        normals = rng.standard_normal(len(self.mode))
        self.params = self.mode + np.sqrt(self.dispersion) * normal_with_precision(
            cholesky, normals
        )

    def _linear_ridge(self, bend_ridges: Floats, mean_weight: float) -> Floats:
        """Return what the prior, the ridge on the slopes and those on the bends add to Z'WZ."""
        ridge = fading_prior_precision(self._prior_scales, self.mode) * self.dispersion
        if self._n_updates == 0:
            ridge *= _FIRST_RIDGE_SHARE

        slope_ridges = np.r_[0.0, np.full(len(ridge) - 1, self._slope_ridge * mean_weight)]
        standardised_mode = self.mode / np.sqrt(self.dispersion)
        ridge += faded_ridge(slope_ridges, standardised_mode) + bend_ridges * mean_weight
        return ridge

    def _update_error_mixture(
        self, fitted: Floats, y: Floats, weights: Floats, rng: np.random.Generator
    ) -> None:
        """Refit a linear model's mixture of t errors, or start one if the errors are not normal."""
        residuals = (y - fitted) * np.sqrt(weights / self.dispersion)

        if self._error_mixture is not None:
            # A fit under random weights stands in for a draw from the posterior.
            random_weights = rng.exponential(size=y.shape)
            self._error_mixture = self._error_mixture.refitted(
                residuals, random_weights, _MIXTURE_EM_STEPS
            )
        elif self._n_updates in _UPDATES_THAT_TEST_TAILS:
            skewness_z, kurtosis_z = skewness_and_kurtosis_z(residuals)
            # Tied responses get a single t distribution, which cannot be skewed. A component that
            # sat on the ties would claim a close fit that is not there.
            needs_skew = abs(skewness_z) > _MAX_SKEWNESS_Z and not self._has_ties
            if kurtosis_z > _MAX_KURTOSIS_Z or needs_skew:
                self._error_mixture = Mixture.fitted(residuals, TAIL_DF, single=self._has_ties)

    def _update_variance(
        self, mean: Floats, y: Floats, weights: Floats, residual_df: float, rng: np.random.Generator
    ) -> None:
        """Update the dispersion and alpha of a model that is not linear, given its fitted means."""
        n_rows = len(y)
        # Counts do not use this draw, but skipping it for them would change seeded results.
        chi_square = rng.chisquare(residual_df)
        squared_residuals = (y - mean) ** 2
        variance = self.family.variance(mean) / weights

        if self._holds_counts:
            df_correction = n_rows / residual_df
            self._estimate_count_variance(
                mean, squared_residuals, variance, weights, df_correction=df_correction
            )
        else:
            mean_pearson_term = float(np.mean(squared_residuals / variance))
            self.dispersion = max(n_rows / chi_square * mean_pearson_term, _TINY)

        # With few complete rows the gaps could explain all the spread, so the dispersion is pulled
        # towards its starting value: one for counts, and otherwise that of a model without slopes.
        total = residual_df * self.dispersion + self._slope_ridge * self._initial_dispersion
        self.dispersion = total / (residual_df + self._slope_ridge)

    def _estimate_count_variance(
        self,
        mean: Floats,
        squared_residuals: Floats,
        variance: Floats,
        weights: Floats,
        df_correction: float,
    ) -> None:
        """Estimate the dispersion of counts by moments, and alpha too for Poisson counts.

        `variance` is the family's own for each row. `df_correction` is the number of rows over the
        residual degrees of freedom.
        """
        # Pearson's terms are erratic where the mean is tiny. So each is weighted by v / (1 + v),
        # where v is the family's variance of the count, weights * y.
        moment_weights = weights * (weights / (1 + weights * self.family.variance(mean)))
        ratio = df_correction * (moment_weights @ squared_residuals) / (moment_weights @ variance)
        self.dispersion = max(float(ratio), _MIN_COUNT_DISPERSION)
        if not self.family.poisson:
            return

        # Alpha is the slope of the excess variance on mean**2, by reweighted least squares.
        excess_variance = df_correction * squared_residuals - variance
        for _ in range(_ALPHA_ITERATIONS):
            moment_weights = (mean / (variance + self.alpha * mean**2)) ** 2
            slope = moment_weights @ excess_variance / (moment_weights @ mean**2)
            self.alpha = max(float(slope), 0.0)

        # Alpha carries any excess of spread, which leaves only a shortfall to the dispersion.
        if self.alpha:
            self.dispersion = 1.0
        else:
            self.dispersion = min(self.dispersion, 1.0)

    def _loglike_and_derivatives(
        self, Z: Floats, y: Floats, weights: Floats, offset: Floats, params: Floats, order: int
    ) -> tuple[float, Floats | None, Floats | None]:
        """Return the log-likelihood, and its gradient and information unless `order` is zero."""
        eta = Z @ params + offset
        loglike = float(np.nan_to_num(self.log_density(eta, y, weights).sum(), nan=-np.inf))
        if order == 0:
            return loglike, None, None
        row_scores, row_information = self._row_derivatives(eta, y, weights)
        weighted = Z * np.sqrt(row_information)[:, None]  # A symmetric product takes half the time.
        return loglike, row_scores @ Z, weighted.T @ weighted

    def _row_derivatives(self, eta: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return each row's score and information in `eta`, at the present dispersion and alpha."""
        _, row_scores, row_information = self.family.evaluate(eta, y, weights)
        precisions = weights / self.dispersion
        if self.alpha:
            precisions /= 1 + self.alpha * precisions * self.family.link.mean(eta)
        return precisions * row_scores, precisions * row_information

    # The density of a response

    def working(self, y: Floats) -> Floats:
        """Return the responses in the form that `log_density` takes, which is unchanged."""
        return y

    def log_density(self, eta: Floats, y: Floats, weights: Floats) -> Floats:
        """Return the log density of each response, up to terms that do not depend on `eta`."""
        if self._error_mixture is not None:
            residuals = (y - eta) * np.sqrt(weights / self.dispersion)
            return self._error_mixture.log_density(residuals)

        if self.alpha < _NEGLIGIBLE_ALPHA:
            return self.family.unit_deviance(eta, y) * (weights / (-2 * self.dispersion))

        # This is minus half the negative binomial deviance of the count, weights * y.
        count = weights * y
        expected_count = weights * self.family.valid_mean(eta)
        log_ratio = np.log1p(self.alpha * count) - np.log1p(self.alpha * expected_count)
        log_excess = np.log(np.maximum(count, _TINY) / expected_count)
        return (count + 1 / self.alpha) * log_ratio - count * log_excess

    # Drawing missing responses

    def mean(self, eta: Floats) -> Floats:
        return self.family.link.mean(eta)

    def draw(
        self, mean: Floats, weights: Floats, domain: Domain, rng: np.random.Generator
    ) -> Floats:
        """Draw a response for each `mean`, among the values that the `domain` allows.

        The draw is binomial, Poisson, negative binomial or gamma where one of those suits the
        response. Otherwise `draw_within` draws it from its mean and variance alone.
        """
        family = self.family
        if family.binomial:
            mean = np.clip(mean, 0, 1)
            if self.binary or self._has_binomial_trials(weights):
                trials = np.rint(weights)
                return rng.binomial(trials.astype(int), mean) / trials
            domain = replace(domain, low=0.0, high=1.0, reach=(0.0, 1.0))
        elif family.positive or family.known_dispersion:
            # A domain's `reach` is a pair of finite limits, well beyond the observed values.
            mean = np.clip(np.nan_to_num(mean), _MIN_MEAN, domain.reach[1])
            domain = replace(domain, support=None)

        are_plain_counts = family.poisson and domain.whole and (weights == 1).all()
        if are_plain_counts and self.dispersion > _MIN_POISSON_DISPERSION:
            # A Poisson count whose rate has a gamma distribution is negative binomial.
            rate = rng.gamma(1 / self.alpha, self.alpha * mean) if self.alpha else mean
            return np.clip(rng.poisson(rate), domain.low, domain.reach[1])

        variance = self.dispersion * family.variance(mean) / weights + self.alpha * mean**2
        if family.positive and not domain.whole:
            draws = rng.gamma(shape=mean**2 / variance, scale=variance / mean)
            return np.clip(draws, *domain.reach)
        return draw_within(np.nan_to_num(mean), np.abs(variance), domain, rng)

    def _has_binomial_trials(self, weights: Floats) -> bool:
        """Return whether the weights are numbers of trials, with about the binomial spread."""
        are_trials = (weights == np.rint(weights)).all() and weights.max() > 1
        return bool(are_trials and self.dispersion < _MAX_BINOMIAL_DISPERSION)


def _unit_of_eta(family: Family, y: Floats, mean_response: float, offset: Floats) -> float:
    """Return a typical size of the linear predictor, in which the priors' scales are measured.

    Log odds and logarithms have no units. Under any other link the size depends on those of y.
    """
    if family.binomial or family.link.name == "log":
        return 1.0
    # Moving y halfway to its mean keeps it inside the link's range, and about halves its spread.
    eta = family.link((y + mean_response) / 2) - offset
    return float(2 * np.nanstd(eta) + _TINY)
