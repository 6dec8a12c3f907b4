"""A Metropolis-Hastings move of all of a group's effects at once.

The intercept and the slopes of a group with few rows hold each other in place, so that moving one
at a time would take many sweeps. The proposal is the normal distribution that one Newton step
gives. It is exact for normal errors, and the acceptance ratio corrects it for any others.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .....arrays import Floats
from ..posterior import noise, root_of, solved
from .intercepts import Grouping

# The finite differences move the predictors by this share of what a unit of an effect does.
_STEP = 0.05
# An outlier's curvature can be negative, so a row counts for at least this share of the median.
_LEAST_CURVATURE = 0.1


@dataclass(frozen=True)
class EffectsPrior:
    """The prior of a group's intercept and its slopes, q effects in all.

    The intercept has its grouping's distribution. The combinations `errors` (q - 1, q) of the
    effects are standard normal, whatever the intercept is.
    """

    grouping: Grouping
    errors: Floats

    @classmethod
    def drawn(cls, grouping: Grouping, effects: Floats, rng: np.random.Generator) -> EffectsPrior:
        """Draw each slope's regression on the earlier effects (G, q), under a unit normal prior."""
        gram, errors = effects.T @ effects, np.eye(effects.shape[1])
        for k in range(1, len(errors)):
            root = root_of(gram[:k, :k] + np.eye(k))
            errors[k, :k] = -solved(root, gram[:k, k]) + noise(root, rng.standard_normal(k))
        return cls(grouping, errors[1:])

    @property
    def precision(self) -> Floats:
        """(q, q) the precision, if the intercepts are taken to be normal."""
        precision = self.errors.T @ self.errors
        precision[0, 0] += 1
        return precision

    def log_density(self, effects: Floats) -> Floats:
        squares = np.square(effects @ self.errors.T).sum(axis=1)
        return self.grouping.log_prior(effects[:, 0]) - squares / 2

    def tie(self, effects: Floats) -> tuple[float, Floats]:
        """Return the precision and the means (G,) that the slopes add to the intercepts' prior."""
        loadings = self.errors[:, 0]
        precision = float(loadings @ loadings)
        return precision, effects[:, 0] - effects @ self.errors.T @ loadings / precision


@dataclass(frozen=True)
class Proposal:
    """Each group's log posterior (G,), and the mean (G, q) and root precision of its next move."""

    log_posterior: Floats
    mean: Floats
    root: Floats

    def log_density(self, values: Floats) -> Floats:
        standardised = np.einsum("gkl,gk->gl", self.root, values - self.mean)
        log_determinant = np.log(np.diagonal(self.root, axis1=1, axis2=2)).sum(axis=1)
        return log_determinant - np.square(standardised).sum(axis=1) / 2


@dataclass(frozen=True)
class GroupPosterior:
    """The posterior of q effects in each of G groups, whose n rows have J predictors.

    Attributes
    ----------
    effects : (G, q)
        Their present values.
    rises : (n, J, q)
        What a unit of each effect adds to each predictor.
    row_fits : callable
        Gives the rows' log-likelihoods (n,), after their predictors rise by so much (n, J).
    log_prior : callable
        Gives the groups' log priors (G,) at some effects.
    prior_precision : (q, q)
        That of a normal distribution around zero which is close to the prior.
    """

    grouping: Grouping
    effects: Floats
    rises: Floats
    row_fits: Callable[[Floats], Floats]
    log_prior: Callable[[Floats], Floats]
    prior_precision: Floats

    def moved(self, rng: np.random.Generator, warming_up: bool) -> Floats:
        """Return the effects after one move. While `warming_up`, any better value is taken."""
        here = self._proposal(self.effects)
        normals = rng.standard_normal((*self.effects.shape, 1))
        trial = here.mean + np.linalg.solve(here.root.swapaxes(1, 2), normals)[..., 0]
        there = self._proposal(trial)
        gain = there.log_posterior - here.log_posterior
        log_ratio = gain + there.log_density(self.effects) - here.log_density(trial)
        if warming_up:
            log_ratio = np.fmax(log_ratio, gain)
        accepted = log_ratio > -rng.exponential(size=len(trial))
        return np.where(accepted[:, None], trial, self.effects)

    def _proposal(self, effects: Floats) -> Proposal:
        grouping, rises = self.grouping, self.rises
        rise = np.einsum("njq,nq->nj", rises, (effects - self.effects)[grouping.codes])
        fits, scores, curvatures = self._derivatives(rise)
        gradient = grouping.indicators @ np.einsum("njq,nj->nq", rises, scores)
        gradient -= effects @ self.prior_precision
        weighted = rises * curvatures[..., None]
        information = [
            grouping.indicators @ np.einsum("njq,nj->nq", rises, weighted[..., k])
            for k in range(effects.shape[1])
        ]
        precision = np.stack(information, axis=1) + self.prior_precision
        # A ridge at the level of rounding keeps a group with huge counts positive definite.
        precision += 1e-10 * precision * np.eye(effects.shape[1])
        step = np.linalg.solve(precision, gradient[..., None])[..., 0]
        log_posterior = grouping.sums(fits) + self.log_prior(effects)
        return Proposal(log_posterior, effects + step, np.linalg.cholesky(precision))

    def _derivatives(self, rise: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the rows' log-likelihoods, and their slopes and curvatures in each predictor."""
        step = _STEP * max(np.abs(self.rises).mean(axis=0).max(), 1e-100)
        fits = self.row_fits(rise)
        steps = step * np.eye(rise.shape[1])
        above = np.column_stack([self.row_fits(rise + change) for change in steps])
        below = np.column_stack([self.row_fits(rise - change) for change in steps])
        scores = (above - below) / (2 * step)
        curvatures = (2 * fits[:, None] - above - below) / step**2
        scores, curvatures = np.nan_to_num([scores, curvatures], posinf=0.0, neginf=0.0)
        answered = curvatures != 0
        typical = np.median(np.abs(curvatures[answered])) if answered.any() else 0.0
        return fits, scores, np.maximum(curvatures, _LEAST_CURVATURE * typical * answered)
