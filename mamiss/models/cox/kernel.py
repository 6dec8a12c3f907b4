"""Fitting many Cox models to the same rows at once, by Newton's method.

A *candidate* is one of the models that are averaged, and has a subset of the columns.
`batches.fit_batches` builds one `CoxKernel` for each set of rows, and calls it on batches of
candidates. A `Problem` holds the rows: their centred and scaled columns `Z`, their times and
events, and their `prior_weights`.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ...arrays import Floats, Mask
from ...fitting.algebra import RowProducts
from ...fitting.fits import Status
from ...fitting.problem import Problem
from ..batches import ConcaveMaximizer, Solution
from .risk_sets import RiskSets

# A fit that fails with log hazard ratios further apart than this has run into overflow. It is a
# round figure, far beyond any real hazard ratio.
_OVERFLOWING_RANGE_OF_ETA = 200.0


class PartialLikelihood:
    """Cox's partial log-likelihood of some rows, as a function of the coefficients."""

    def __init__(self, rows: Problem) -> None:
        self._rows = rows
        self._risk_sets = RiskSets.of(rows)
        self._products = RowProducts(rows.Z)
        self._summers = self._risk_sets.column_summers(rows.Z)

    def __call__(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the log-likelihood, the gradient and the information for each row of `params`."""
        Z = self._rows.Z
        risks = self._risk_sets.evaluate(params @ Z.T + self._rows.offset)
        gradient = self._risk_sets.residuals(risks) @ Z

        # The information is the sum, over the events, of the columns' covariance in the risk set.
        second_moments = self._products.grams(risks.expected_events.T)
        information = second_moments - self._risk_sets.products_of_means(risks, self._summers)
        return risks.loglike, gradient, information


class CoxKernel:
    """A function that fits batches of Cox candidates to one set of rows."""

    def __init__(self, rows: Problem) -> None:
        self._Z = rows.Z
        self._likelihood = PartialLikelihood(rows)
        self._maximize = ConcaveMaximizer(
            self._likelihood,
            null_params=np.zeros(rows.Z.shape[1]),
            Z=rows.Z,
            min_row_weight=rows.prior_weights.min(),
            spread=partial(_range_of_eta, rows.Z),
        )

    def __call__(self, mask: Mask) -> Solution:
        """Fit the candidates whose columns are marked in the rows of `mask`.

        A candidate is separated if its linear predictor puts every event in its exact order. If a
        continuous column does that, the hazards overflow before the likelihood reaches its bound.
        So a failed fit counts as separated if its predictors are very far apart, and its
        log-likelihood is over halfway from the null model's to zero.
        """
        solution = self._maximize(mask)

        failed = np.flatnonzero(solution.status == Status.NOT_CONVERGED)
        if len(failed):
            null_loglikes, _, _ = self._likelihood(np.zeros((1, mask.shape[1])))
            overflows = _range_of_eta(self._Z, solution.params[failed]) > _OVERFLOWING_RANGE_OF_ETA
            explains_most = solution.loglike[failed] > null_loglikes[0] / 2
            solution.status[failed[overflows & explains_most]] = Status.SEPARATED
        return solution


def _range_of_eta(Z: Floats, params: Floats) -> Floats:
    """Return each candidate's largest log hazard ratio between two rows, without any offset."""
    return np.ptp(params @ Z.T, axis=1)
