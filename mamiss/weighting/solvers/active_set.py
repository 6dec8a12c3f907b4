"""An active-set solver for weights that minimise a quadratic criterion.

Each candidate model m has a vector a_m, such as its residuals, and a penalty c_m. The solver
minimises ``|sum_m w_m a_m|^2 + c'w`` on the *simplex*, where the weights are non-negative and sum
to one. With more candidates than dimensions that quadratic form is singular, and too large to
store. So each round computes the gradient for all the candidates, and solves exactly on only a
few: the *active* ones, which have weight, and the most promising of the others.

The weights can instead be confined to the *box*, where each lies in [0, 1] and their sum is free.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import quadprog

from ...arrays import Floats, Ints
from ...progress import beat

# The most candidates that join the active ones in a round. More would need fewer rounds, each with
# a larger quadratic program.
MAX_ENTERING = 16
# The solver stops when the duality gap is this share of the criterion, which is near rounding.
_TOLERANCE = 1e-13
# Rounding can keep the gap above that. So the solver also stops once more than `_PATIENCE` rounds
# in a row have made no progress, or after `_MAX_ROUNDS`. Both are round figures.
_PATIENCE = 6
_MAX_ROUNDS = 1000

# quadprog needs a positive definite form. A small ridge on the step gives it one, and leaves no
# bias because it vanishes as the steps do. If quadprog still fails, a stronger ridge is tried.
_RIDGE = 1e-9
_RIDGES = (_RIDGE, 1e3 * _RIDGE, 1e6 * _RIDGE)
# A candidate that coincides with the current average has no curvature. These floors keep its scale
# finite. The first is a share of the median curvature.
_MIN_RELATIVE_CURVATURE = 1e-6
_MIN_CURVATURE = 1e-12


class Vectors(Protocol):
    """The vectors a_m, as a matrix of shape (n_candidates, n_dims) that need not be in memory."""

    def __getitem__(self, indices: Ints, /) -> Floats: ...

    def __matmul__(self, vector: Floats, /) -> Floats: ...


@dataclass(frozen=True)
class Solution:
    """The weights that the solver has found.

    Attributes
    ----------
    weights : ndarray of shape (n_candidates,)
        The optimal weights.
    value : float
        The criterion at those weights.
    optimality_gap : float
        The duality gap, which bounds how far `value` lies above the minimum.
    """

    weights: Floats
    value: float
    optimality_gap: float


def duality_gap(gradient: Floats, weights: Floats, box: bool = False) -> float:
    """Return the most that a convex function can fall from `weights`, given its gradient g there.

    The function lies above its tangent plane, so the bound is ``g'w - min_v g'v``, where v ranges
    over the simplex or the box.
    """
    active = np.flatnonzero(weights > 0)
    lowest_on_tangent = np.minimum(gradient, 0.0).sum() if box else gradient.min()
    return max(float(gradient[active] @ weights[active] - lowest_on_tangent), 0.0)


def minimize(
    vectors: Vectors,
    squares: Floats,
    penalty: Floats,
    *,
    constant: float = 0.0,
    anchor: Floats | None = None,
    start: Floats | None = None,
) -> Solution:
    """Return the weights that minimise ``|sum_m w_m a_m|^2 + c'w + constant`` on the simplex.

    Parameters
    ----------
    vectors : Vectors of shape (n_candidates, n_dims)
        The vectors a_m.
    squares : ndarray of shape (n_candidates,)
        Their squared lengths.
    penalty : ndarray of shape (n_candidates,)
        The penalties c. An infinite one rules its candidate out.
    constant : float
        The rest of the criterion, which matters because the tolerance is relative to its value.
    anchor : ndarray of shape (n_dims,), optional
        If it is given, the sum becomes ``anchor + sum_m w_m (a_m - anchor)``, and the weights lie
        in the box.
    start : ndarray of shape (n_candidates,), optional
        Feasible weights to start from. By default the solver starts from the best single
        candidate, or in the box from the anchor.
    """
    box = anchor is not None
    if start is not None:
        weights = start.copy()
    else:
        weights = np.zeros(len(penalty))
        if not box:
            weights[np.argmin(squares + penalty)] = 1.0

    lowest_value = smallest_gap = np.inf
    n_stalled = 0
    for round_number in range(1, _MAX_ROUNDS + 1):
        beat()  # keeps the progress display alive

        active = np.flatnonzero(weights > 0)
        active_vectors = vectors[active]
        average = weights[active] @ active_vectors
        if anchor is not None:
            average = average + (1 - weights.sum()) * anchor
        average_penalty = penalty[active] @ weights[active]
        value = float(average @ average + average_penalty + constant)

        # Find the slope along each direction a_m - origin. A candidate takes its weight from the
        # current average on the simplex, and from the anchor in the box.
        origin = average if anchor is None else anchor
        products = vectors @ average
        gradient = products - origin @ average
        gradient *= 2
        gradient += penalty
        if not box:
            gradient -= average_penalty

        # Stop at the optimum, or when rounding prevents any more progress.
        gap = duality_gap(gradient, weights, box)
        has_improved = value < lowest_value - _TOLERANCE * abs(value) or gap < smallest_gap / 2
        n_stalled = 0 if has_improved else n_stalled + 1
        lowest_value = min(lowest_value, value)
        smallest_gap = min(smallest_gap, gap)
        if gap <= _TOLERANCE * abs(value) or n_stalled > _PATIENCE or round_number == _MAX_ROUNDS:
            break

        # Choose the candidates without weight that would lower the criterion most.
        is_downhill = gradient < -_TOLERANCE * value / 4
        entering = np.flatnonzero(is_downhill & (weights == 0))
        if len(entering) > MAX_ENTERING:
            squared_distances = squares[entering] - 2 * products[entering] + average @ average
            entering = entering[_most_promising(gradient[entering], squared_distances)]

        # Solve on those and the active ones, with the criterion scaled to one.
        working_set = np.concatenate([active, entering])
        directions = np.vstack([active_vectors, vectors[entering]])
        directions -= origin
        weights[working_set] = minimize_quadratic(
            hessian=2 * directions @ directions.T / value,
            gradient=gradient[working_set] / value,
            weights=weights[working_set],
            box=box,
        )
    return Solution(weights, value, gap)


def _most_promising(slopes: Floats, squared_distances: Floats) -> Ints:
    """Return the positions of the downhill directions in which a line search would gain most.

    A step t changes the criterion by ``t * slope + t^2 * squared_distance``. The best step is
    ``-slope / (2 * squared_distance)``, and gains in proportion to ``slope^2 / squared_distance``.
    The floor on the denominator holds that step to at most one.
    """
    gains = slopes**2 / np.maximum(squared_distances, -slopes / 2)
    return np.argpartition(-gains, MAX_ENTERING)[:MAX_ENTERING]


def minimize_quadratic(hessian: Floats, gradient: Floats, weights: Floats, box: bool) -> Floats:
    """Return a few candidates' weights after one step of a dense quadratic program.

    The step s minimises ``g's + s'Hs / 2`` plus a small ridge, and keeps ``weights + s`` on the
    simplex or in the box. If quadprog cannot solve that, the weights are returned unchanged.

    Parameters
    ----------
    hessian : ndarray of shape (n_candidates, n_candidates)
        H, the criterion's Hessian in the weights.
    gradient : ndarray of shape (n_candidates,)
        g, its gradient.
    weights : ndarray of shape (n_candidates,)
        The current weights.
    box : bool
        Whether the weights lie in the box, and not on the simplex.
    """
    n_candidates = len(weights)
    # quadprog solves for step / scales, in which every variable has the same curvature.
    scales = _equalising_scales(hessian)
    scaled_hessian = hessian * np.outer(scales, scales)
    identity = np.eye(n_candidates)

    # Its constraints are normals.T @ x >= bounds, of which the first `n_equalities` are equalities.
    if box:  # each weight is at least zero, and then each is at most one
        n_equalities = 0
        normals = np.hstack([identity, -identity])
        bounds = np.r_[-weights, weights - 1] / np.tile(scales, 2)
    else:  # the steps sum to zero, and then each weight is at least zero
        n_equalities = 1
        normals = np.column_stack([scales / np.linalg.norm(scales), identity])
        bounds = np.append(0.0, -weights / scales)

    for ridge in _RIDGES:
        try:
            scaled_step, *_, binding_numbers = quadprog.solve_qp(
                scaled_hessian + ridge * identity, -gradient * scales, normals, bounds, n_equalities
            )
        except ValueError:  # rounding made the constraints look inconsistent
            continue
        new_weights = np.clip(weights + scaled_step * scales, 0.0, 1.0)
        # quadprog numbers the binding constraints from one, and may pad the list with zeros.
        binding = binding_numbers[binding_numbers > 0] - 1
        return _set_binding_bounds(new_weights, binding, box)
    return weights


def _equalising_scales(hessian: Floats) -> Floats:
    """Return the unit of each variable in which the Hessian has ones on its diagonal."""
    curvatures = np.diag(hessian)
    median_curvature = np.sort(curvatures)[len(curvatures) // 2]
    floor = max(_MIN_RELATIVE_CURVATURE * median_curvature, _MIN_CURVATURE)
    return 1 / np.sqrt(np.maximum(curvatures, floor))


def _set_binding_bounds(weights: Floats, binding: Ints, box: bool) -> Floats:
    """Put weights exactly on their binding bounds, so that idle candidates have no weight at all.

    `binding` holds positions among the constraints of `minimize_quadratic`.
    """
    n_candidates = len(weights)
    if box:
        is_upper_bound = binding >= n_candidates
        weights[binding % n_candidates] = np.where(is_upper_bound, 1.0, 0.0)
        return weights

    idle_candidates = binding[binding > 0] - 1  # the first constraint is that on the sum
    weights[idle_candidates] = 0.0
    return weights / weights.sum()
