"""A Metropolis-Hastings move of all of a group's random effects at once.

A group's *effects* are its random intercept and then its random slopes, in the imputer's model of
the response. In a group with few rows they hold each other in place, so that moving one at a time
would take many sweeps of the sampler. The proposal here is the normal distribution that one Newton
step gives. It is exact for normal errors, and the acceptance ratio corrects it for any others.

A row has one linear predictor in most models, and several if the response has unordered levels.
The sampler in `slopes.py` uses this module.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .....arrays import Floats
from ..posterior import cholesky_solve, cholesky_with_jitter, normal_with_precision
from .intercepts import Grouping, SlopePrior

# The finite differences move the predictors by this share of what a unit of an effect does.
_DIFFERENCE_STEP = 0.05
# That amount counts as at least this, so that the step is never zero.
_MIN_EFFECT_SIZE = 1e-100
# An outlier's curvature can be negative, so a row counts for at least this share of the median.
_MIN_CURVATURE_SHARE = 0.1
# A relative ridge at the level of rounding keeps a group with huge counts positive definite.
_RELATIVE_RIDGE = 1e-10


@dataclass(frozen=True)
class EffectsPrior:
    """The joint prior of a group's intercept and slopes.

    Each slope is standard normal around its regression on the intercept and the earlier slopes.

    Attributes
    ----------
    grouping : Grouping
        It holds the distribution of the intercept.
    error_loadings : ndarray of shape (n_effects - 1, n_effects)
        The errors of those regressions are ``effects @ error_loadings.T``.
    """

    grouping: Grouping
    error_loadings: Floats

    @classmethod
    def draw(cls, grouping: Grouping, effects: Floats, rng: np.random.Generator) -> EffectsPrior:
        """Draw each slope's regression from its posterior, given the groups' present effects.

        The coefficients have standard normal priors. `effects` has the shape (n_groups, n_effects).
        """
        n_effects = effects.shape[1]
        gram = effects.T @ effects
        error_loadings = np.eye(n_effects)
        for k in range(1, n_effects):
            cholesky = cholesky_with_jitter(gram[:k, :k] + np.eye(k))
            posterior_mean = cholesky_solve(cholesky, gram[:k, k])
            # An error is the slope less its regression, so the coefficients enter negated.
            error_loadings[k, :k] = -posterior_mean + normal_with_precision(
                cholesky, rng.standard_normal(k)
            )
        return cls(grouping, error_loadings[1:])

    @property
    def precision(self) -> Floats:
        """The precision matrix of the effects, if the intercept is taken to be standard normal."""
        precision = self.error_loadings.T @ self.error_loadings
        precision[0, 0] += 1
        return precision

    def log_density(self, effects: Floats) -> Floats:
        """Return the log density of each group's effects, up to a constant."""
        errors = effects @ self.error_loadings.T
        return self.grouping.log_prior(effects[:, 0]) - np.square(errors).sum(axis=1) / 2

    def slope_prior(self, effects: Floats) -> SlopePrior:
        """Return the density of the present slopes, as a normal factor in the intercepts.

        Each error is linear in the intercept, so this completes the square in their sum of squares.
        """
        intercept_loadings = self.error_loadings[:, 0]
        precision = float(intercept_loadings @ intercept_loadings)
        errors = effects @ self.error_loadings.T
        means = effects[:, 0] - errors @ intercept_loadings / precision
        return SlopePrior(precision, means)


@dataclass(frozen=True)
class _Proposal:
    """The normal distribution of each group's next effects, as proposed from some starting point.

    Attributes
    ----------
    log_posterior : ndarray of shape (n_groups,)
        The log posterior at the starting point.
    mean : ndarray of shape (n_groups, n_effects)
    cholesky : ndarray of shape (n_groups, n_effects, n_effects)
        The lower Cholesky factor of the precision.
    """

    log_posterior: Floats
    mean: Floats
    cholesky: Floats

    def draw(self, rng: np.random.Generator) -> Floats:
        normals = rng.standard_normal((*self.mean.shape, 1))
        return self.mean + np.linalg.solve(self.cholesky.swapaxes(1, 2), normals)[..., 0]

    def log_density(self, effects: Floats) -> Floats:
        standardised = np.einsum("gkl,gk->gl", self.cholesky, effects - self.mean)
        log_determinant = np.log(np.diagonal(self.cholesky, axis1=1, axis2=2)).sum(axis=1)
        return log_determinant - np.square(standardised).sum(axis=1) / 2


@dataclass(frozen=True)
class GroupPosterior:
    """The posterior of each group's effects, given everything else in the sampler.

    Attributes
    ----------
    grouping : Grouping
        The groups, which are independent under this posterior.
    effects : ndarray of shape (n_groups, n_effects)
        The present values.
    eta_per_effect : ndarray of shape (n_rows, n_predictors, n_effects)
        What a unit of each of its group's effects adds to each of a row's linear predictors.
    row_loglike : callable
        It takes a rise in the linear predictors from their present values, of shape
        (n_rows, n_predictors), and returns each row's log-likelihood.
    log_prior : callable
        It takes the effects, and returns each group's log prior.
    prior_precision : ndarray of shape (n_effects, n_effects)
        The precision of a normal distribution around zero that is close to the prior.
    """

    grouping: Grouping
    effects: Floats
    eta_per_effect: Floats
    row_loglike: Callable[[Floats], Floats]
    log_prior: Callable[[Floats], Floats]
    prior_precision: Floats

    def draw(self, rng: np.random.Generator, warming_up: bool) -> Floats:
        """Return the effects after one move. While `warming_up`, any better value is accepted."""
        forward = self._proposal_from(self.effects)
        proposed = forward.draw(rng)
        reverse = self._proposal_from(proposed)

        gain = reverse.log_posterior - forward.log_posterior
        log_ratio = gain + reverse.log_density(self.effects) - forward.log_density(proposed)
        if warming_up:
            log_ratio = np.fmax(log_ratio, gain)
        is_accepted = log_ratio > -rng.exponential(size=len(proposed))  # the log of a uniform draw
        return np.where(is_accepted[:, None], proposed, self.effects)

    def _proposal_from(self, effects: Floats) -> _Proposal:
        """Return the normal distribution that one Newton step from these effects gives."""
        n_effects = effects.shape[1]
        change = effects - self.effects
        rise = np.einsum("njq,nq->nj", self.eta_per_effect, change[self.grouping.codes])
        loglikes, scores, curvatures = self._row_derivatives(rise)

        gradient = self._sum_by_effect(scores)
        gradient -= effects @ self.prior_precision

        curvature_per_effect = self.eta_per_effect * curvatures[..., None]
        information = [self._sum_by_effect(curvature_per_effect[..., k]) for k in range(n_effects)]
        precision = np.stack(information, axis=1) + self.prior_precision
        precision += _RELATIVE_RIDGE * precision * np.eye(n_effects)

        newton_step = np.linalg.solve(precision, gradient[..., None])[..., 0]
        return _Proposal(
            log_posterior=self.grouping.sums(loglikes) + self.log_prior(effects),
            mean=effects + newton_step,
            cholesky=np.linalg.cholesky(precision),
        )

    def _sum_by_effect(self, derivatives: Floats) -> Floats:
        """Turn the rows' derivatives in their predictors into the groups' ones in their effects.

        This is the chain rule. It takes the shape (n_rows, n_predictors) to (n_groups, n_effects).
        """
        by_row = np.einsum("njq,nj->nq", self.eta_per_effect, derivatives)
        return self.grouping.indicators @ by_row

    def _row_derivatives(self, rise: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the rows' log-likelihoods after a rise in their predictors, with two derivatives.

        Returns
        -------
        loglikes : ndarray of shape (n_rows,)
        scores : ndarray of shape (n_rows, n_predictors)
            The first derivative in each predictor, by finite differences.
        curvatures : ndarray of shape (n_rows, n_predictors)
            Minus the second derivative, made positive. It is zero in a row without a response.
        """
        effect_size = np.abs(self.eta_per_effect).mean(axis=0).max()
        step = _DIFFERENCE_STEP * max(effect_size, _MIN_EFFECT_SIZE)
        step_by_predictor = step * np.eye(rise.shape[1])

        loglikes = self.row_loglike(rise)
        above = np.column_stack([self.row_loglike(rise + change) for change in step_by_predictor])
        below = np.column_stack([self.row_loglike(rise - change) for change in step_by_predictor])
        scores = (above - below) / (2 * step)
        curvatures = (2 * loglikes[:, None] - above - below) / step**2
        scores, curvatures = np.nan_to_num([scores, curvatures], posinf=0.0, neginf=0.0)

        has_response = curvatures != 0
        median = np.median(np.abs(curvatures[has_response])) if has_response.any() else 0.0
        min_curvatures = np.where(has_response, _MIN_CURVATURE_SHARE * median, 0.0)
        return loglikes, scores, np.maximum(curvatures, min_curvatures)
