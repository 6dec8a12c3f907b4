"""What the imputer's ordinal and multinomial models share: the density of a level, and its draws.

The imputer is a Gibbs sampler. In each sweep it draws the model's parameters with `update`, which
the subclasses write, and then draws each missing covariate in proportion to `log_density` times the
covariate's own density. `spec.response.ResponseModel` describes that interface. A response `y` is a
position among all the levels of the data, stored as a float.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...fitting.categories.links import LevelLink
from ...missing.imputation.domains import Domain
from ..batches import Objective

# The prior scales of a standardised column's slope, and of an intercept or threshold. They are
# round figures: the first is weak but keeps a separated fit finite, and the second is in effect
# flat.
SLOPE_PRIOR_SCALE = 2.5
INTERCEPT_PRIOR_SCALE = 1e6


class LevelDensity(ABC):
    """The density of a response with levels.

    It knows only the levels that occur in the observed responses `y`, since a resample may lack
    some.
    """

    binary = False
    starts_complete = False
    description = ""

    def __init__(self, link: LevelLink, y: Floats) -> None:
        self._present_levels, level_counts = np.unique(y, return_counts=True)
        self._shares = level_counts / len(y)
        self._link = replace(link, levels=tuple(self._present_levels))

    def _codes(self, y: Floats) -> Floats:
        """Return each response's position among the levels that occur, and NaN for any other."""
        last_position = len(self._present_levels) - 1
        positions = np.minimum(np.searchsorted(self._present_levels, y), last_position)
        return np.where(self._present_levels[positions] == y, positions, np.nan)

    @abstractmethod
    def _link_predictors(self, eta: Floats) -> Floats:
        """Return the link's predictors on a last axis, from `eta`, which the imputer computes."""

    def working(self, y: Floats) -> Floats:
        """Return the responses in the form that `log_density` takes, which is unchanged."""
        return y

    def log_density(self, eta: Floats, y: Floats, weights: Floats) -> Floats:
        """Return the log probability of each response, or NaN if it is missing or unknown."""
        codes = self._codes(y)
        nan_if_unknown = 0 * codes
        return self._link.log_probability_of(self._link_predictors(eta), codes) + nan_if_unknown

    def mean(self, eta: Floats) -> Floats:
        """Return the probability of each level that occurs, on a last axis."""
        return self._link.mean(self._link_predictors(eta))

    def draw(
        self, mean: Floats, weights: Floats, domain: Domain, rng: np.random.Generator
    ) -> Floats:
        """Draw a level for each row of `mean`, which holds the levels' probabilities."""
        cumulative_probabilities = np.cumsum(mean[:, :-1], axis=1)
        uniforms = rng.random((len(mean), 1))
        codes = (cumulative_probabilities < uniforms).sum(axis=1)
        return self._present_levels[codes]


def evaluate_at_one_point(
    objective: Objective, params: Floats, order: int
) -> tuple[float, Floats, Floats]:
    """Return a batched log-likelihood with its gradient and information, at one parameter vector.

    This is the form that a `Posterior` asks for. It returns both derivatives, whatever `order` is.
    """
    loglikes, gradients, informations = objective(params[None])
    loglike = float(np.nan_to_num(loglikes[0], nan=-np.inf, neginf=-np.inf))
    return loglike, gradients[0], informations[0]
