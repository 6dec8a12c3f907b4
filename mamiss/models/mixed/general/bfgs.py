"""Maximising a batch of likelihoods whose gradients are known, but not their curvature."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....arrays import Floats, Ints, Mask
from ....progress import beat

# At parameters (m, d), each of a numbered candidate: the log-likelihoods and their gradients.
Objective = Callable[[Floats, Ints], tuple[Floats, Floats]]
_MAX_STEPS, _STALE, _NUDGE = 300, 8, 1e-4
# Twice the gain that is left. The second serves where rounding hides any further one.
_CONVERGED, _NEARLY = 1e-11, 1e-4


@dataclass(frozen=True)
class Runs:
    """Where a batch of runs of BFGS ended.

    params (m, d); loglike, converged (m,); information (m, d, d), which is approximate.
    """

    params: Floats
    loglike: Floats
    information: Floats
    converged: Mask

    def take(self, which: Ints) -> Runs:
        return Runs(
            self.params[which], self.loglike[which], self.information[which], self.converged[which]
        )


def maximize_by_bfgs(
    objective: Objective, start: Floats, free: Mask, guess: Floats | None = None
) -> Runs:
    """Maximise from a `guess` of the information, which differences renew when it grows stale.

    There is no line search: a rejected step still updates the information, so the next one is
    shorter and also takes a new direction.
    """
    count, every = len(start), np.arange(len(start))
    params, (value, gradient) = start.copy(), objective(start, every)
    gradient = gradient * free
    if guess is None:
        guess = differences(objective, params, gradient, free, every)
    information = np.broadcast_to(guess, (count, *guess.shape[-2:])).copy()
    age, length, left = np.zeros(count), np.ones(count), np.full(count, np.inf)
    active = every[np.isfinite(value + gradient.sum(axis=1))]
    for _ in range(_MAX_STEPS):
        beat()
        # Along a flat direction, the updates can wear the curvature down to nothing.
        information[active] = positive(information[active], free[active])
        step = np.linalg.solve(information[active], gradient[active, :, None])[..., 0]
        left[active] = np.abs((step * gradient[active]).sum(axis=1))
        going = (left[active] > _CONVERGED) & (length[active] > 1e-6)
        active, step = active[going], step[going]
        if not len(active):
            break
        step *= (length[active] / np.abs(step).max(axis=1, initial=1))[:, None]
        there, slope = objective(params[active] + step, active)
        slope, floor = slope * free[active], value[active] - 1e-13 * np.abs(value[active])
        better = np.isfinite(slope).all(axis=1) & (there >= floor)
        curved = _update(information, active, step, gradient[active] - slope)
        moved = active[better]
        params[moved] += step[better]
        value[moved], gradient[moved] = there[better], slope[better]
        length[active] = np.where(better, np.minimum(2 * length[active], 1), length[active] / 4)
        age[active] += np.where(curved, 1, _STALE / 2)
        if len(stale := moved[age[moved] >= _STALE + free[moved].sum(axis=1) / 2]):
            found = differences(objective, params[stale], gradient[stale], free[stale], stale)
            information[stale], age[stale] = found, 0
    return Runs(params, value, positive(information, free), left < _NEARLY)


def _update(information: Floats, active: Ints, step: Floats, change: Floats) -> Mask:
    """In place, for those steps along which the likelihood was concave."""
    pushed = (information[active] @ step[..., None])[..., 0]
    met, expected = (step * change).sum(axis=1), (step * pushed).sum(axis=1)
    curved: Mask = np.isfinite(met) & (met > 1e-3 * expected)
    for vector, size in ((change, met), (pushed, -expected)):
        own = vector[curved]
        information[active[curved]] += own[:, :, None] * own[:, None] / size[curved, None, None]
    return curved


def differences(
    objective: Objective, params: Floats, gradient: Floats, free: Mask, numbers: Ints
) -> Floats:
    """(m, d, d) the information in the `free` parameters, from differences of the gradient."""
    which, entry = np.nonzero(free)
    moved = params[which] + _NUDGE * np.eye(params.shape[1])[entry]
    found = np.zeros((*params.shape, params.shape[1]))
    found[which, entry] = (gradient[which] - objective(moved, numbers[which])[1]) / _NUDGE
    return (found + found.swapaxes(1, 2)) / 2


def positive(information: Floats, free: Mask) -> Floats:
    """With every curvature made positive, and that of a fixed parameter one."""
    both, eye = free[:, :, None] & free[:, None], np.eye(free.shape[1])
    sizes, axes = np.linalg.eigh(np.where(both & np.isfinite(information), information, eye))
    sizes = np.abs(sizes).clip(1e-6 + 1e-13 * np.abs(sizes).max(axis=1, keepdims=True))
    return np.where(both, (axes * sizes[:, None]) @ axes.swapaxes(1, 2), eye)
