"""Maximising a concave likelihood for many candidates, each from a good start."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...arrays import Floats, Mask
from ...fitting.algebra import invert, solve
from ...fitting.fits import Status
from ..batches import Objective, Solution, maximize_likelihood

# A start whose predictors spread further than this is no better than none.
_WIDEST = 15.0


class Maximizer:
    """Fits the candidates of one likelihood.

    `null` are the parameters without any slope, and `edges` (..., q) turn parameters into the
    predictors that separation would drive apart. `valid` says which starts (m, q) are possible.
    `least` is the smallest weight of a row.
    """

    def __init__(
        self,
        objective: Objective,
        null: Floats,
        edges: Floats,
        least: float,
        valid: Callable[[Floats], Mask] | None = None,
    ) -> None:
        self._objective, self._null, self._edges = objective, null, edges
        self._least, self._valid = least, valid
        self._near: tuple[Floats, Floats] | None = None

    def __call__(self, kept: Mask) -> Solution:
        maximum = maximize_likelihood(self._objective, kept, self._start(kept), self._edges)
        exact = (maximum.loglike > -1e-3 * self._least) & maximum.drift.any(axis=1)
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

    def _tame(self, params: Floats) -> Mask:
        return np.abs((params - self._null) @ self._edges.T).max(axis=1, initial=0) < _WIDEST

    def _start(self, kept: Mask) -> Floats:
        """With many candidates, their optima in the quadratic form at the largest one's."""
        if self._near is None and len(kept) > 8:
            whole: Mask = kept.any(axis=0, keepdims=True)
            maximum = maximize_likelihood(self._objective, whole, self._null * whole, self._edges)
            sound = maximum.status[0] == Status.OK and self._tame(maximum.params)[0]
            params = maximum.params if sound else self._null * whole
            _, gradient, information = self._objective(params)
            self._near = information, gradient + params @ information[0]
        if self._near is None:
            return self._null * kept
        start = solve(*self._near, kept)
        usable = self._tame(start) & (True if self._valid is None else self._valid(start))
        return np.where(usable[:, None], start, self._null * kept)
