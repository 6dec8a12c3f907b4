"""The deviance of a response with levels, as a function of its linear predictors.

The criteria minimise it over the candidate models' weights, and the ridge fits over coefficients.
In these models a row has ``n_equations = n_levels - 1`` linear predictors.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ..losses import Curvature
from .links import LevelLink


@dataclass(frozen=True)
class LevelDeviance:
    """The deviance ``-2 sum_i prior_i log P(y_i)`` of an ordinal or multinomial model, as a `Loss`.

    It takes the linear predictors as one vector of length ``n_rows * n_equations``, in which those
    of a row are adjacent.

    Attributes
    ----------
    link : LevelLink
        Turns a row's linear predictors into the probabilities of the levels.
    y : ndarray of shape (n_rows,)
        The position of each row's level.
    prior_weights : ndarray of shape (n_rows,)
        The weight of each row in the likelihood.
    """

    link: LevelLink
    y: Floats
    prior_weights: Floats

    def each(self, etas: Floats) -> Floats:
        """Return the deviance for each row of `etas`, or infinity where it is undefined."""
        etas_by_row = etas.reshape(len(etas), len(self.y), -1)
        with np.errstate(all="ignore"):
            loglikes = self.link.log_probability_of(etas_by_row, self.y)
        deviances = -2 * loglikes @ self.prior_weights
        return np.nan_to_num(deviances, nan=np.inf, posinf=np.inf)

    def at(self, eta: Floats) -> tuple[float, Floats, Curvature]:
        """Return the deviance, its gradient, and a function for its Hessian H along directions.

        That function takes directions D, of shape (n_directions, len(eta)), and returns D H D'.
        """
        scores, hessian_roots = self.link.derivatives(eta.reshape(len(self.y), -1), self.y)
        # After this scaling, each row's R'R is its block of the deviance's Hessian.
        hessian_roots *= np.sqrt(2 * self.prior_weights)[:, None, None]

        def curvature(directions: Floats) -> Floats:
            n_directions = len(directions)
            # This has shape (n_rows, n_equations, n_directions).
            directions_by_row = directions.reshape(n_directions, *scores.shape).transpose(1, 2, 0)
            weighted_directions = (hessian_roots @ directions_by_row).reshape(-1, n_directions)
            return weighted_directions.T @ weighted_directions

        gradient = -2 * self.prior_weights[:, None] * scores
        deviance = float(self.each(eta[None])[0])
        return deviance, gradient.ravel(), curvature


class SoftmaxDeviance(LevelDeviance):
    """The deviance of a multinomial logit, as a `RowLoss` for ridge fits."""

    def by_row(self, eta: Floats) -> tuple[float, Floats, Floats]:
        """Return the deviance at `eta` (n_rows, n_equations), its gradient and Hessian's diagonal.

        Those two have shape (n_rows, n_levels): they are taken as if every level, the first
        included, had a linear predictor of its own.
        """
        probabilities = self.link.mean(eta)
        row_weights = 2 * self.prior_weights[:, None]
        gradient = row_weights * (probabilities - self.link.indicators(self.y))
        deviance = float(self.each(eta[None])[0])
        hessian_diagonal = row_weights * probabilities * (1 - probabilities)
        return deviance, gradient, hessian_diagonal
