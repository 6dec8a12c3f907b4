"""Newton's method for a batch of GLMs that share their rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, Mask
from .algebra import RowProducts, definite, solve
from .family import Family
from .fits import Status

_MAX_STEPS = 200
# Tolerances on the Newton decrement, relative to the deviance.
_CONVERGED = 1e-17
_FLAT = 1e-10


@dataclass(frozen=True)
class GLMRows:
    """The rows of a GLM: Z (n, p) inside `products`, and y, prior, offset (n,)."""

    family: Family
    products: RowProducts
    y: Floats
    prior: Floats
    offset: Floats

    def eta(self, params: Floats) -> Floats:
        eta = params @ self.products.Z.T
        if self.offset.any():
            eta += self.offset
        return eta

    def derivatives(self, eta: Floats, mask: Mask) -> tuple[Floats, Floats, Floats]:
        """Deviances (m,), gradients (m, p) and Hessians (m, p, p) at `eta` (m, n).

        Where the observed Hessian is not definite, the expected one stands in.
        """
        deviance, score, information = self.family.evaluate(eta, self.y, self.prior, observed=True)
        if (self.prior != 1).any():
            score *= self.prior
            information *= self.prior
        hessians = self.products.grams(information)
        if not self.family.canonical:
            bent = np.flatnonzero(~(information >= 0).all(axis=1))
            bent = bent[~definite(hessians[bent], mask[bent])]
            if len(bent):
                expected = self.family.evaluate(eta[bent], self.y, self.prior)[2]
                hessians[bent] = self.products.grams(expected * self.prior)
        return deviance, score @ self.products.Z, hessians

    def start_near(self, eta: Floats, mask: Mask) -> Floats:
        """Each candidate's optimum in the quadratic approximation at one `eta` (n,)."""
        _, score, information = self.family.evaluate(eta, self.y, self.prior)
        target = self.prior * (score + information * (eta - self.offset))
        gram = self.products.grams((self.prior * information)[None])
        return solve(gram, target @ self.products.Z, mask)


@dataclass(frozen=True)
class Optimum:
    """params (m, p); deviance, status (m,); hessians (m, p, p).

    `drift` (m, p) is the direction in which the coefficients run off to infinity,
    and zero for a candidate that has a finite optimum.
    """

    params: Floats
    deviance: Floats
    hessians: Floats
    status: Ints
    drift: Floats


def maximize(model: GLMRows, mask: Mask, start: Floats, safe: Floats) -> Optimum:
    """Iterate from `start` (m, p), retreating towards `safe` (p,) if that is better."""
    count, p = mask.shape
    family = model.family
    null = float(family.evaluate(model.eta(safe), model.y, model.prior)[0])
    params, trial = np.tile(safe, (count, 1)), np.nan_to_num(start)
    deviance = np.full(count, null)
    hessians, drift = np.zeros((count, p, p)), np.zeros((count, p))
    status = np.full(count, Status.NOT_CONVERGED, dtype=np.int8)
    retreats = np.zeros(count, dtype=int)
    active = np.arange(count)
    for _ in range(_MAX_STEPS):
        value, gradient, hessian = model.derivatives(model.eta(trial[active]), mask[active])
        step = solve(hessian, gradient, mask[active])
        decrement = np.einsum("mi,mi->m", step, gradient)
        # The slack keeps rounding in the deviance from rejecting the last steps.
        accepted = np.isfinite(value + decrement) & (
            value <= deviance[active] * (1 + 1e-9) + 1e-9 * _finite(null)
        )
        back = active[~accepted]
        retreats[back] += 1
        trial[back] = (trial[back] + params[back]) / 2
        # A start that points uphill is abandoned for the safe point itself.
        trial[back[retreats[back] == 10]] = params[back[retreats[back] == 10]]

        moved, step, decrement = active[accepted], step[accepted], decrement[accepted]
        params[moved], deviance[moved] = trial[moved], value[accepted]
        hessians[moved], retreats[moved] = hessian[accepted], 0
        trial[moved] += step
        size = (
            deviance[moved]
            + 1e-6 * _finite(null)
            + 1e-12 * model.prior.sum() * (family.known_dispersion)
        )
        done = np.abs(decrement) <= _CONVERGED * size
        if family.known_dispersion:
            # No gain, and yet the predictor still strides: its optimum is infinite.
            flat = np.flatnonzero(np.abs(decrement) <= _FLAT * (size + _finite(null)))
            flat = flat[np.abs(step[flat]).sum(axis=1) > 1e-4]
            strides = np.abs(step[flat] @ model.products.Z.T).max(axis=1) > 0.01
            drift[moved[flat[strides]]] = step[flat[strides]]
            done[flat[strides]] = True
        params[moved[done]] = trial[moved[done]]
        status[moved[done]] = Status.OK
        active = active[(status[active] != Status.OK) & (retreats[active] <= 10)]
        if not len(active):
            break
    if family.known_dispersion and np.isin(model.y, (0, family.binomial)).all():
        # Any finite fit misses some row by odds of at least two to one.
        status[deviance < 0.1 * model.prior.min()] = Status.SEPARATED
    return Optimum(params, deviance, hessians, status, drift)


def _finite(value: float) -> float:
    return value if np.isfinite(value) else 0.0
