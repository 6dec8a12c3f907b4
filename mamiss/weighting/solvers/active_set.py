"""An active-set solver for the weights.

It minimises ``|sum_m w_m a_m|^2 + c'w`` on the simplex. With more candidates than
dimensions that form is singular, and too large to store. So each round prices all
candidates by the gradient, and solves exactly on the few that matter.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import quadprog

from ...arrays import Floats, Ints
from ...progress import beat

TOLERANCE = 1e-13
ENTERING = 16
_MAX_ROUNDS = 1000
_PATIENCE = 6
# quadprog needs a positive definite form. A small pull towards the current point
# gives it one, and leaves no bias because it vanishes as the steps do.
_PULL = 1e-9


class Vectors(Protocol):
    """The matrix of vectors a_m, shape (M, d), which need not be held in memory."""

    def __getitem__(self, index: Ints, /) -> Floats: ...

    def __matmul__(self, other: Floats, /) -> Floats: ...


@dataclass(frozen=True)
class Solution:
    """Optimal weights. `gap` bounds how far `value` lies above the minimum."""

    weights: Floats
    value: float
    gap: float


def duality_gap(gradient: Floats, weights: Floats, box: bool = False) -> float:
    """The most that a convex function can fall from `weights`, given its gradient."""
    active = np.flatnonzero(weights > 0)
    lowest = np.minimum(gradient, 0.0).sum() if box else gradient.min()
    return max(float(gradient[active] @ weights[active] - lowest), 0.0)


def minimize(
    vectors: Vectors,
    squares: Floats,
    linear: Floats,
    *,
    constant: float = 0.0,
    anchor: Floats | None = None,
    start: Floats | None = None,
) -> Solution:
    """Find the optimal weights.

    Parameters
    ----------
    vectors : (M, d)
    squares : (M,) their squared lengths.
    linear : (M,) c; infinity rules a candidate out.
    constant : the rest of the criterion, which sets the scale of the tolerance.
    anchor : (d,), optional
        Minimise ``|anchor + sum_m w_m (a_m - anchor)|^2`` on the unit box instead.
    start : (M,), optional feasible weights.
    """
    box = anchor is not None
    weights = np.zeros(len(linear)) if start is None else start.copy()
    if start is None and not box:
        weights[np.argmin(squares + linear)] = 1.0
    best, smallest_gap, stalled = np.inf, np.inf, 0
    for round_ in range(_MAX_ROUNDS):
        beat()
        active = np.flatnonzero(weights > 0)
        held = vectors[active]
        point = weights[active] @ held
        if anchor is not None:
            point = point + (1 - weights.sum()) * anchor
        pivot = point if anchor is None else anchor
        products = vectors @ point
        gradient = products - pivot @ point
        gradient *= 2
        gradient += linear
        charge = linear[active] @ weights[active]
        value = float(point @ point + charge + constant)
        if not box:
            gradient -= charge
        gap = duality_gap(gradient, weights, box)
        improved = value < best - TOLERANCE * abs(value) or gap < smallest_gap / 2
        stalled = 0 if improved else stalled + 1
        best, smallest_gap = min(best, value), min(smallest_gap, gap)
        if gap <= TOLERANCE * abs(value) or stalled > _PATIENCE or round_ + 1 == _MAX_ROUNDS:
            break
        entering = np.flatnonzero((gradient < -TOLERANCE * value / 4) & (weights == 0))
        if len(entering) > ENTERING:
            distances = squares[entering] - 2 * products[entering] + point @ point
            entering = entering[_most_promising(gradient[entering], distances)]
        working = np.concatenate([active, entering])
        edges = np.vstack([held, vectors[entering]])
        edges -= pivot
        weights[working] = solve_small(
            2 * edges @ edges.T / value, gradient[working] / value, weights[working], box
        )
    return Solution(weights, value, gap)


def _most_promising(slopes: Floats, distances: Floats) -> Ints:
    """The downhill directions in which a line search would gain most."""
    gain = slopes**2 / np.maximum(distances, -slopes / 2)
    return np.argpartition(-gain, ENTERING)[:ENTERING]


def solve_small(hessian: Floats, gradient: Floats, weights: Floats, box: bool) -> Floats:
    """Take one proximal step with quadprog, in variables of equal curvature."""
    count = len(weights)
    curvature = np.diag(hessian)
    typical = np.sort(curvature)[count // 2]
    unit = 1 / np.sqrt(np.maximum(curvature, max(1e-6 * typical, 1e-12)))
    identity = np.eye(count)
    if box:
        normals, bounds = np.hstack([identity, -identity]), np.r_[-weights, weights - 1]
        bounds /= np.tile(unit, 2)
    else:
        normals = np.column_stack([unit / np.linalg.norm(unit), identity])
        bounds = np.append(0.0, -weights / unit)
    scaled = hessian * np.outer(unit, unit)
    for pull in (_PULL, 1e3 * _PULL, 1e6 * _PULL):
        try:
            step, *_, binding = quadprog.solve_qp(
                scaled + pull * identity, -gradient * unit, normals, bounds, 0 if box else 1
            )
        except ValueError:  # rounding made the constraints look inconsistent
            continue
        updated = np.clip(weights + step * unit, 0.0, 1.0)
        # Binding bounds are set exactly, so that idle candidates have no weight at all.
        binding = binding[binding > 0] - 1
        if box:
            updated[binding % count] = binding >= count
            return updated
        updated[binding[binding > 0] - 1] = 0.0
        return updated / updated.sum()
    return weights
