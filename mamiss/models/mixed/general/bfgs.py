"""Maximising a batch of likelihoods whose gradients are known, but not their curvature.

This is the quasi-Newton method of Broyden, Fletcher, Goldfarb and Shanno (BFGS). A *run* is one
search from one start. All the runs of a batch take their steps together, so that the objective can
evaluate them in one call. The *information* is minus the Hessian of a log-likelihood.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....arrays import Floats, Ints, Mask
from ....progress import beat

# An objective is given parameters of shape (n_points, n_params), and the number of the run that
# each point belongs to. It returns the log-likelihoods and their gradients.
Objective = Callable[[Floats, Ints], tuple[Floats, Floats]]

# All the constants here are round figures. The number of steps is only a backstop.
_MAX_STEPS = 300
# The Newton decrement, g' B^-1 g for the gradient g and the information B, is twice the gain in
# log-likelihood that is expected to be left. A run stops below the first value. If it stops
# otherwise, as when rounding hides any further gain, it still counts as converged below the second.
_STOPPING_DECREMENT = 1e-11
_ACCEPTABLE_DECREMENT = 1e-4
# A run gives up when rejections have cut its steps to this share of their full length.
_MIN_STEP_LENGTH = 1e-6
# A step is accepted if it loses at most this share of the log-likelihood, which is rounding.
_ROUNDING = 1e-13
# The information is computed afresh after this many updates, plus one for every two parameters,
# since more parameters make that dearer.
_STALE_AGE = 8
# An update is skipped if the curvature along the step is below this share of the expected one.
_MIN_CURVATURE_SHARE = 1e-3
# The step of the forward differences of the gradient. The parameters are all of the order of one.
_DIFFERENCE_STEP = 1e-4
# An eigenvalue of the information is at least the first value plus the second times the largest.
_MIN_EIGENVALUE = 1e-6
_MIN_RELATIVE_EIGENVALUE = 1e-13


@dataclass(frozen=True)
class Runs:
    """Where the runs of a batch ended.

    Attributes
    ----------
    params : ndarray of shape (n_runs, n_params)
        The last point that each run accepted.
    loglike : ndarray of shape (n_runs,)
        The log-likelihood there.
    information : ndarray of shape (n_runs, n_params, n_params)
        The approximation to the information that each run ended with.
    converged : ndarray of bool of shape (n_runs,)
        Whether the Newton decrement there is negligible, as it is at any local maximum.
    """

    params: Floats
    loglike: Floats
    information: Floats
    converged: Mask

    def take(self, indices: Ints) -> Runs:
        """Return the runs at these `indices`."""
        return Runs(
            params=self.params[indices],
            loglike=self.loglike[indices],
            information=self.information[indices],
            converged=self.converged[indices],
        )


def maximize_by_bfgs(
    objective: Objective, start: Floats, is_free: Mask, start_information: Floats | None = None
) -> Runs:
    """Maximise a log-likelihood in each run of a batch.

    There is no line search. A rejected step still updates the information, so the next step is
    shorter and also takes a new direction. When the information has been updated many times, it is
    computed afresh from differences of the gradient.

    Parameters
    ----------
    objective : callable
        The log-likelihood and its gradient; see `Objective`.
    start : ndarray of shape (n_runs, n_params)
        The starting points.
    is_free : ndarray of bool of shape (n_runs, n_params)
        The parameters that each run may change.
    start_information : ndarray of shape (n_runs, n_params, n_params), optional
        A guess of the information. By default it is computed from differences.
    """
    n_runs, n_params = start.shape
    all_runs = np.arange(n_runs)
    params = start.copy()
    loglike, gradient = objective(start, all_runs)
    gradient = gradient * is_free

    if start_information is None:
        start_information = information_by_differences(
            objective, params, gradient, is_free, all_runs
        )
    information = np.broadcast_to(start_information, (n_runs, n_params, n_params)).copy()
    information_age = np.zeros(n_runs)
    step_length = np.ones(n_runs)
    decrement = np.full(n_runs, np.inf)

    active = all_runs[np.isfinite(loglike + gradient.sum(axis=1))]
    for _ in range(_MAX_STEPS):
        beat()
        # Along a flat direction, the updates can reduce the curvature to zero.
        information[active] = make_positive_definite(information[active], is_free[active])
        step = np.linalg.solve(information[active], gradient[active, :, None])[..., 0]
        decrement[active] = np.abs((step * gradient[active]).sum(axis=1))

        can_gain = decrement[active] > _STOPPING_DECREMENT
        continues = can_gain & (step_length[active] > _MIN_STEP_LENGTH)
        active = active[continues]
        step = step[continues]
        if not len(active):
            break

        # Even a step of full length moves no parameter by more than one.
        largest_move = np.abs(step).max(axis=1, initial=1)
        step *= (step_length[active] / largest_move)[:, None]
        new_loglike, new_gradient = objective(params[active] + step, active)
        new_gradient = new_gradient * is_free[active]
        was_updated = _update_information(
            information, active, step, gradient[active] - new_gradient
        )

        lowest_accepted = loglike[active] - _ROUNDING * np.abs(loglike[active])
        is_accepted = np.all(np.isfinite(new_gradient), axis=1) & (new_loglike >= lowest_accepted)
        moved = active[is_accepted]
        params[moved] += step[is_accepted]
        loglike[moved] = new_loglike[is_accepted]
        gradient[moved] = new_gradient[is_accepted]

        doubled_length = np.minimum(2 * step_length[active], 1)
        step_length[active] = np.where(is_accepted, doubled_length, step_length[active] / 4)

        # A skipped update shows that the information is poor, so it ages much faster.
        information_age[active] += np.where(was_updated, 1, _STALE_AGE / 2)
        max_age = _STALE_AGE + is_free[moved].sum(axis=1) / 2
        stale = moved[information_age[moved] >= max_age]
        if len(stale):
            information[stale] = information_by_differences(
                objective, params[stale], gradient[stale], is_free[stale], stale
            )
            information_age[stale] = 0

    return Runs(
        params=params,
        loglike=loglike,
        information=make_positive_definite(information, is_free),
        converged=decrement < _ACCEPTABLE_DECREMENT,
    )


def _update_information(
    information: Floats, active: Ints, step: Floats, gradient_fall: Floats
) -> Mask:
    """Apply the BFGS update in place to the `active` runs, and return which of them were updated.

    For a step s over which the gradient fell by y, the information B gains
    ``y y' / (s'y) - B s s' B / (s'B s)``. That keeps B positive definite only if the likelihood was
    concave along the step, so the other runs are skipped.
    """
    expected_fall = (information[active] @ step[..., None])[..., 0]
    curvature = (step * gradient_fall).sum(axis=1)
    expected_curvature = (step * expected_fall).sum(axis=1)
    is_concave = np.isfinite(curvature) & (curvature > _MIN_CURVATURE_SHARE * expected_curvature)

    for vectors, divisors in ((gradient_fall, curvature), (expected_fall, -expected_curvature)):
        outer_products = vectors[is_concave, :, None] * vectors[is_concave, None, :]
        information[active[is_concave]] += outer_products / divisors[is_concave, None, None]
    return is_concave


def information_by_differences(
    objective: Objective, params: Floats, gradient: Floats, is_free: Mask, run_numbers: Ints
) -> Floats:
    """Return the information in the free parameters, from forward differences of the gradient.

    `params`, the `gradient` there and `is_free` have the shape (n_points, n_params), and
    `run_numbers` tells the objective whose each point is. The result has the shape
    (n_points, n_params, n_params), and only its entries between free parameters have a meaning.
    """
    n_points, n_params = params.shape
    points, shifted_params = np.nonzero(is_free)
    shifted_points = params[points] + _DIFFERENCE_STEP * np.eye(n_params)[shifted_params]
    _, shifted_gradient = objective(shifted_points, run_numbers[points])

    information = np.zeros((n_points, n_params, n_params))
    information[points, shifted_params] = (gradient[points] - shifted_gradient) / _DIFFERENCE_STEP
    return (information + information.swapaxes(1, 2)) / 2


def make_positive_definite(information: Floats, is_free: Mask) -> Floats:
    """Return a stack of information matrices with every eigenvalue made positive.

    A negative eigenvalue changes its sign, so that a Newton step always goes uphill, and a tiny one
    is raised. Entries that are not finite, or belong to a fixed parameter, become the identity's.
    """
    identity = np.eye(is_free.shape[1])
    both_free = is_free[:, :, None] & is_free[:, None]
    is_usable = both_free & np.isfinite(information)
    eigenvalues, eigenvectors = np.linalg.eigh(np.where(is_usable, information, identity))

    magnitudes = np.abs(eigenvalues)
    floor = _MIN_EIGENVALUE + _MIN_RELATIVE_EIGENVALUE * magnitudes.max(axis=1, keepdims=True)
    definite = (eigenvectors * magnitudes.clip(floor)[:, None]) @ eigenvectors.swapaxes(1, 2)
    return np.where(both_free, definite, identity)
