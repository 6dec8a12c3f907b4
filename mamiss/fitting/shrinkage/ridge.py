"""Ridge fits of any loss along a path of penalties, with their held-out predictors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from ...arrays import Floats, Ints, Mask, chunks, compact
from ...progress import beat
from ..line_search import line_search
from ..losses import RowLoss

_MAX_STEPS, _RENEW, _TOLERANCE = 200, 6, 1e-15
# What an unpenalised feature keeps of the unit, so that collinear or separating ones stay finite.
_TRACE = 1e-6


@dataclass(frozen=True)
class RidgeFit:
    """One penalised fit. `held_out` (n,) are the predictors of fits without each row or group."""

    params: Floats
    held_out: Floats
    df: float
    converged: bool


def penalties_of(free: Mask, strength: float, trace: float = _TRACE) -> Floats:
    """For each feature, the first of which is the constant."""
    return np.r_[1e-12, np.where(free[1:], trace, strength)]


class Hessian:
    """Of a penalised fit on Z. It remembers its cross-products while the weights stay the same."""

    def __init__(self, Z: Floats) -> None:
        self.Z, self._weights, self._gram = Z, np.zeros(0), np.zeros(0)

    def factor(self, weights: Floats, penalty: Floats) -> Floats:
        """The lower Cholesky factor of the Hessian."""
        if not (len(self._weights) and np.allclose(weights, self._weights, 1e-12, 0)):
            self._weights, self._gram = weights, np.zeros((len(penalty),) * 2)
            for part in chunks(len(self.Z), len(penalty), 2**21):
                rows = self.Z[part] * np.sqrt(weights[part, None])
                self._gram += rows.T @ rows
        slack = 1e-13 * np.diag(self._gram)  # against rounding in collinear features
        return cholesky(self._gram + np.diag(penalty + slack), lower=True, check_finite=False)


class Ridge:
    """Minimises ``loss(Z b + offset) + strength * unit * |b|^2 / 2``, but for `free` features.

    The first column of Z is a constant. `unit` is the mean curvature of a row at a constant
    `level`, so a strength counts rows, in any family and any units.
    """

    def __init__(
        self,
        loss: RowLoss,
        Z: Floats,
        offset: Floats,
        free: Mask,
        level: float,
        trace: float = _TRACE,
    ) -> None:
        self.loss, self.Z, self.offset, self.free, self._trace = loss, Z, offset, free, trace
        self.params = np.r_[level, np.zeros(Z.shape[1] - 1)]
        self.size, _, curvature = loss.by_row(offset + level)
        self.unit = float(curvature.mean())
        self.factor = Hessian(Z).factor

    def fit(self, strength: float, groups: Sequence[Ints] | None) -> RidgeFit:
        """Start from the last fit. `groups` are stacks (g, size) of rows held out together."""
        penalty = self.unit * penalties_of(self.free, strength, self._trace)
        converged = self.minimise(strength)
        eta = self.Z @ self.params + self.offset
        _, gradient, weights = self.loss.by_row(eta)
        shifts, df = held_out_shifts(
            self.Z, self.factor(weights, penalty), weights, gradient, groups
        )
        return RidgeFit(self.params, eta + shifts, df, converged)

    def minimise(self, strength: float) -> bool:
        """Conjugate gradients, preconditioned by a Hessian that is renewed only now and then."""
        Z, params = self.Z, self.params
        penalty = self.unit * penalties_of(self.free, strength, self._trace)

        def along(
            params: Floats, direction: Floats, eta: Floats, change: Floats, length: float
        ) -> tuple[float, Floats, Floats]:
            loss, gradient, weights = self.loss.by_row(eta + length * change)
            trial = params + length * direction
            return loss + float(penalty @ trial**2) / 2, gradient, weights

        eta = Z @ params + self.offset
        loss, gradient, weights = self.loss.by_row(eta)
        value = loss + float(penalty @ params**2) / 2
        direction, last, before = 0 * params, 0 * params, np.inf
        for step in range(_MAX_STEPS):
            beat()
            if step % _RENEW == 0:
                root, before = self.factor(weights, penalty), np.inf
            slope = gradient @ Z + penalty * params
            newton = cho_solve((root, True), slope, check_finite=False)
            if (decrement := slope @ newton) <= _TOLERANCE * self.size:
                self.params = params
                return True
            direction = max((decrement - last @ newton) / before, 0.0) * direction - newton
            direction = direction if direction @ slope < 0 else -newton
            last, before, change = slope, decrement, Z @ direction
            length = -(direction @ slope) / (weights @ change**2 + penalty @ direction**2)
            objective = partial(along, params, direction, eta, change)
            accepted = line_search(objective, 0.0, length, value + 1e-13 * self.size, tries=60)
            if accepted is None:
                break
            length, (value, gradient, weights) = accepted
            params = params + length * direction
            eta = eta + length * change
        self.params = params
        return False


def held_out_shifts(
    Z: Floats, root: Floats, weights: Floats, gradient: Floats, groups: Sequence[Ints] | None
) -> tuple[Floats, float]:
    """How far each row's predictor moves when it is held out, and the degrees of freedom.

    That is one Newton step from the optimum, which is exact for least squares.
    """
    shifts, df = np.zeros(len(Z)), 0.0
    for rows in _batches(groups, *Z.shape):
        U = solve_triangular(root, Z[rows.ravel()].T, lower=True, check_finite=False).T
        leverages = np.einsum("ij,ij->i", U, U).reshape(rows.shape)
        df += float((leverages * weights[rows]).sum())
        if rows.shape[1] == 1:
            room = np.maximum(1 - leverages * weights[rows], 1e-12)
            shifts[rows] = leverages * gradient[rows] / room
        else:
            shifts[rows] = _without_groups(
                U.reshape(*rows.shape, -1), weights[rows], gradient[rows]
            )
    return shifts, df


def stacks_of(groups: Ints | None) -> list[Ints] | None:
    """The rows of the groups, as one matrix (groups, size) for each size."""
    if groups is None:
        return None
    codes = compact(groups)
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    return [order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)]


def _batches(groups: Sequence[Ints] | None, n: int, width: int) -> Iterator[Ints]:
    for stack in [np.arange(n)[:, None]] if groups is None else groups:
        for part in chunks(len(stack), stack.shape[1] * width, 2**20):
            yield stack[part]


def _without_groups(U: Floats, weights: Floats, gradient: Floats) -> Floats:
    """(g, size) the change in each group's predictors, from its whitened rows U (g, size, p)."""
    size, width = U.shape[1:]
    transposed = U.transpose(0, 2, 1)
    if size <= width:
        inner = U @ transposed
        system = (1 + 1e-12) * np.eye(size) - weights[..., None] * inner
        return (inner @ np.linalg.solve(system, gradient[..., None]))[..., 0]
    system = (1 + 1e-12) * np.eye(width) - transposed @ (U * weights[..., None])
    return (U @ np.linalg.solve(system, transposed @ gradient[..., None]))[..., 0]
