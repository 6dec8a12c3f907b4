"""Fitting many Cox candidates by Newton's method."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Mask
from ...fitting.algebra import RowProducts, invert, solve
from ...fitting.fits import Status
from ...fitting.problem import Problem
from ..batches import Solution, maximize_likelihood
from .risk_sets import RiskSets

_OVERFLOWING = 200.0


class CoxKernel:
    def __init__(self, rows: Problem) -> None:
        self.rows, self.sets, self.products = rows, RiskSets.of(rows), RowProducts(rows.Z)
        self.sums = self.sets.sums_of(rows.Z)
        self._near: tuple[Floats, Floats] | None = None

    def __call__(self, kept: Mask) -> Solution:
        maximum = maximize_likelihood(self._terms, kept, self._start(kept), self.rows.Z)
        # Only predictors that put every event in its exact order leave nothing unexplained.
        exact = (maximum.loglike > -1e-3 * self.rows.prior.min()) & maximum.drift.any(axis=1)
        # With a number that does so, the hazards overflow before the likelihood gets there.
        lost = np.flatnonzero(maximum.status != Status.OK)
        if len(lost):
            null = self._terms(np.zeros((1, kept.shape[1])))[0][0]
            far = np.ptp(maximum.params[lost] @ self.rows.Z.T, axis=1) > _OVERFLOWING
            exact[lost] = far & (maximum.loglike[lost] > null / 2)
        status = np.where(exact, Status.SEPARATED, maximum.status)
        covariances = invert(maximum.information, kept)
        return Solution(
            maximum.params,
            maximum.loglike,
            covariances,
            maximum.params[:, :0],
            status,
            maximum.drift,
        )

    def _start(self, kept: Mask) -> Floats:
        """With many candidates, their optima in the quadratic form at the largest one's."""
        if self._near is None and len(kept) > 8:
            whole: Mask = kept.any(axis=0, keepdims=True)
            maximum = maximize_likelihood(self._terms, whole, np.zeros(whole.shape), self.rows.Z)
            sound = maximum.status[0] == Status.OK and np.ptp(self.rows.Z @ maximum.params[0]) < 15
            _, gradient, information = self._terms(maximum.params * sound)
            self._near = information, gradient + (maximum.params * sound) @ information[0]
        if self._near is None:
            return np.zeros(kept.shape)
        start = np.nan_to_num(solve(*self._near, kept), posinf=0.0, neginf=0.0)
        return start * (np.ptp(start @ self.rows.Z.T, axis=1) < 15)[:, None]

    def _terms(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        Z, sets = self.rows.Z, self.sets
        state = sets.state(params @ Z.T + self.rows.offset)
        information = self.products.grams(state.expected.T) - sets.centring(
            state, self.sums, Z.shape[1]
        )
        return state.loglike, sets.residuals(state) @ Z, information
