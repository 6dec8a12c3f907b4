"""Ridge fits of a multinomial logit, at a cost that grows only in step with the levels."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg import cho_solve

from ...arrays import Floats, Ints, Mask
from ...progress import beat
from ..line_search import line_search
from ..shrinkage.ridge import Hessian, RidgeFit, held_out_shifts, penalties_of
from .loss import SoftmaxDeviance

_MAX_STEPS, _MAX_INNER, _TOLERANCE = 100, 40, 1e-15


def _against_first(values: Floats) -> Floats:
    return values[:, 1:] - values[:, :1]


def _uncoupled(curvatures: Floats) -> Floats:
    """(n, K) weights under which each level alone stands in for the whole Hessian.

    Where m levels compete equally for a row, that has the eigenvalue m / (m - 1) times its
    diagonal. So this is exact for two levels, and for equal chances.
    """
    shares = (curvatures + 1e-300) / (curvatures + 1e-300).sum(axis=1, keepdims=True)
    return curvatures / np.maximum(1 - (shares**2).sum(axis=1, keepdims=True), 0.5)


class SoftmaxRidge:
    """As `Ridge`. Every level has its own penalised coefficients, so the first is not special.

    The optimum is exact, while the held-out predictors take the levels one at a time.
    """

    def __init__(self, loss: SoftmaxDeviance, Z: Floats, free: Mask) -> None:
        self.loss, self.Z, self.free, levels = loss, Z, free, len(loss.link.levels)
        logs = np.log(loss.prior @ loss.link.indicators(loss.y) / loss.prior.sum() + 1e-12)
        self._params = np.zeros((Z.shape[1], levels))
        self._params[0] = logs - logs.mean()
        self.size, _, curvatures = loss.by_row(_against_first(Z @ self._params))
        self._weights, self._hessians = _uncoupled(curvatures), [Hessian(Z) for _ in range(levels)]
        self.unit = float(curvatures.mean()) * levels / (levels - 1)

    def _roots(self, penalty: Floats) -> list[Floats]:
        return [h.factor(w, penalty) for h, w in zip(self._hessians, self._weights.T, strict=True)]

    def fit(self, strength: float, groups: Sequence[Ints] | None) -> RidgeFit:
        penalty = self.unit * penalties_of(self.free, strength)
        converged, eta = self._minimise(penalty), self.Z @ self._params
        _, gradient, curvatures = self.loss.by_row(_against_first(eta))
        self._weights, df = _uncoupled(curvatures), 0.0
        for k, root in enumerate(self._roots(penalty)):
            shifts, own = held_out_shifts(self.Z, root, self._weights[:, k], gradient[:, k], groups)
            eta[:, k] += shifts
            df += own * (1 - 1 / eta.shape[1])
        return RidgeFit(_against_first(self._params), _against_first(eta), df, converged)

    def _objective(self, params: Floats, penalty: Floats) -> tuple[float, Floats, Floats]:
        eta = _against_first(self.Z @ params)
        value, gradient, _ = self.loss.by_row(eta)
        pull = penalty[:, None] * params
        return value + np.vdot(pull, params) / 2, self.Z.T @ gradient + pull, eta

    def _minimise(self, penalty: Floats) -> bool:
        """Newton's method, from the last fit."""
        objective = partial(self._objective, penalty=penalty)
        value, slope, eta = objective(self._params)
        roots = self._roots(penalty)
        for _ in range(_MAX_STEPS):
            beat()
            step, solved = self._newton_step(slope, self.loss.link.mean(eta), penalty, roots)
            if np.vdot(step, -slope) <= _TOLERANCE * self.size:
                return True
            ceiling = value + 1e-13 * self.size
            accepted = line_search(objective, self._params, self._params + step, ceiling, tries=60)
            if accepted is None:
                break
            self._params, (value, slope, eta) = accepted
            if not solved:
                self._weights = _uncoupled(self.loss.by_row(eta)[2])
                roots = self._roots(penalty)
        return False

    def _newton_step(
        self, slope: Floats, chances: Floats, penalty: Floats, roots: Sequence[Floats]
    ) -> tuple[Floats, bool]:
        """By conjugate gradients, with each level's own Hessian as the preconditioner."""

        def conditioned(values: Floats) -> Floats:
            values = values - values.mean(axis=1, keepdims=True)
            each = zip(roots, values.T, strict=True)
            found = np.array([cho_solve((root, True), v, check_finite=False) for root, v in each])
            return (found - found.mean(axis=0)).T

        weights, step, left = 2 * self.loss.prior[:, None] * chances, 0 * slope, -slope
        direction = conditioned(left)
        size = first = np.vdot(left, direction)
        for _ in range(_MAX_INNER):
            if size <= 1e-4 * first:
                return step, True
            change = self.Z @ direction
            change -= (chances * change).sum(axis=1, keepdims=True)
            bend = self.Z.T @ (weights * change) + penalty[:, None] * direction
            length = size / np.vdot(direction, bend)
            step, left = step + length * direction, left - length * bend
            turned = conditioned(left)
            before, size = size, np.vdot(left, turned)
            direction = turned + size / before * direction
        return step, False
