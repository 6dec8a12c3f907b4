"""Losses as functions of a linear predictor `eta`.

The average of the candidate models has a weighted sum of their linear predictors, so a criterion
can minimise such a loss over the weights without knowing what kind of model it is.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from ..arrays import Floats
from .family import Family

# A function that takes directions D (n_directions, n_rows) in which eta may move, and returns
# D H D', where H is the Hessian of a loss in eta. H itself would be too large to form.
Curvature = Callable[[Floats], Floats]


class Loss(Protocol):
    """Minus twice a log-likelihood, as a function of the linear predictor alone."""

    def each(self, etas: Floats) -> Floats:
        """Return the loss of each linear predictor in `etas` (n_candidates, n_rows)."""

    def at(self, eta: Floats) -> tuple[float, Floats, Curvature]:
        """Return the loss at one linear predictor, with its gradient and its `Curvature`."""


@runtime_checkable
class RowLoss(Loss, Protocol):
    """A loss whose Hessian in the linear predictor is diagonal, or nearly so."""

    def by_row(self, eta: Floats) -> tuple[float, Floats, Floats]:
        """Return the loss at one linear predictor, with its gradient and its Hessian's diagonal."""


@dataclass(frozen=True)
class Deviance:
    """The weighted deviance of a GLM's independent rows, as a `RowLoss`.

    Attributes
    ----------
    family : Family
        The distribution and the link.
    y, prior_weights : ndarray of shape (n_rows,)
        The response, and the weight of each row in the likelihood.
    """

    family: Family
    y: Floats
    prior_weights: Floats

    def each(self, etas: Floats) -> Floats:
        deviances, _, _ = self.family.evaluate(etas, self.y, self.prior_weights)
        return deviances

    def at(self, eta: Floats) -> tuple[float, Floats, Curvature]:
        deviance, gradient, hessian_diagonal = self.by_row(eta)

        def curvature(directions: Floats) -> Floats:
            return (directions * hessian_diagonal) @ directions.T

        return deviance, gradient, curvature

    def by_row(self, eta: Floats) -> tuple[float, Floats, Floats]:
        deviance, score, information = self.family.newton_terms(eta, self.y, self.prior_weights)
        gradient = -2 * self.prior_weights * score
        hessian_diagonal = 2 * self.prior_weights * information
        return float(deviance), gradient, hessian_diagonal
