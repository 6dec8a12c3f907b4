"""Newton's method for a batch of GLMs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...progress import beat
from ..algebra import RowProducts, definite, solve
from ..family import Family
from ..fits import Status
from ..line_search import line_search_batch
from ..problem import Problem

_MAX_STEPS, _RACE_STEPS = 200, 6
# Tolerances on the Newton decrement, relative to the deviance.
_CONVERGED = 1e-17
_FLAT = 1e-10
_SHORT = 3e-4


@dataclass(frozen=True)
class GLMRows:
    """The rows of a GLM: Z (n, p) inside `products`, and y, prior, offset (n,).

    Candidates with different rows have a `prior` (m, n), which is zero on the rows that one
    lacks. Its predictor is held at `neutral` there, since zero times infinity is not zero.
    """

    family: Family
    products: RowProducts
    y: Floats
    prior: Floats
    offset: Floats
    neutral: float | None = None

    @classmethod
    def of(cls, family: Family, rows: Problem) -> GLMRows:
        return cls(family, RowProducts(rows.Z), rows.y, rows.prior, rows.offset)

    def take(self, index: Ints | Mask | slice) -> GLMRows:
        return self if self.prior.ndim == 1 else replace(self, prior=self.prior[index])

    @cached_property
    def weighted(self) -> bool:
        return self.prior.ndim == 2 or bool((self.prior != 1).any())

    def eta(self, params: Floats) -> Floats:
        eta = params @ self.products.Z.T
        if self.offset.any():
            eta += self.offset
        return eta if self.neutral is None else np.where(self.prior > 0, eta, self.neutral)

    def strides(self, steps: Floats) -> Floats:
        """(m,) the most that these steps move the predictor of any row."""
        return np.abs(steps @ self.products.Z.T).max(axis=1, where=self.prior > 0, initial=0.0)

    def derivatives(self, eta: Floats, mask: Mask) -> tuple[Floats, Floats, Floats]:
        """Deviances (m,), gradients (m, p) and Hessians (m, p, p) at `eta` (m, n).

        Where the observed Hessian is not definite, the expected one stands in.
        """
        deviance, score, information = self.family.evaluate(eta, self.y, self.prior, observed=True)
        if self.weighted:
            score *= self.prior
            information *= self.prior
        hessians = self.products.grams(information)
        if not self.family.canonical:
            bent = np.flatnonzero(~(information >= 0).all(axis=1))
            bent = bent[~definite(hessians[bent], mask[bent])]
            if len(bent):
                hessians[bent] = self.take(bent).expected(eta[bent])
        return deviance, score @ self.products.Z, hessians

    def expected(self, eta: Floats) -> Floats:
        """(m, p, p) the expected information at `eta` (m, n)."""
        return self.products.grams(self.family.evaluate(eta, self.y, self.prior)[2] * self.prior)

    def start_near(self, eta: Floats, mask: Mask) -> Floats:
        """Each candidate's optimum in the quadratic approximation at one `eta` (n,)."""
        return solve(*self.quadratic(eta), mask)

    def quadratic(self, eta: Floats) -> tuple[Floats, Floats]:
        """The normal equations of that approximation: (m or 1, p, p), and their right sides."""
        _, score, information = self.family.evaluate(eta, self.y, np.ones(len(eta)))
        target = self.prior * (score + information * (eta - self.offset))
        gram = self.products.grams(np.atleast_2d(self.prior * information))
        return gram, target @ self.products.Z


@dataclass(frozen=True)
class Optimum:
    """A batch of GLMs at their optima.

    params (m, p); deviance, status (m,); hessians (m, p, p).

    `drift` (m, p) is the direction in which the coefficients run off to infinity,
    and zero for a candidate that has a finite optimum.
    """

    params: Floats
    deviance: Floats
    hessians: Floats
    status: Ints
    drift: Floats


def maximize_glm(
    model: GLMRows, mask: Mask, start: Floats, safe: Floats, estimates_only: bool = False
) -> Optimum:
    """Iterate from `start` (m, p), retreating towards `safe` (p,) if that is better.

    A short step lands on the optimum. If `estimates_only`, the Hessians are not taken again there.
    """
    count, p = mask.shape
    family = model.family
    null = np.broadcast_to(family.evaluate(model.eta(safe), model.y, model.prior)[0], count)
    scale = np.where(np.isfinite(null), null, 0.0)
    floor = 1e-6 * scale + 1e-12 * model.prior.sum(axis=-1) * family.known_dispersion
    params, trial = np.tile(safe, (count, 1)), np.nan_to_num(start)
    deviance = null.copy()
    hessians, drift = np.zeros((count, p, p)), np.zeros((count, p))
    status = np.full(count, Status.NOT_CONVERGED, dtype=np.int8)
    active, running = np.arange(count), model
    for iteration in range(_MAX_STEPS):
        beat()
        objective = partial(_newton_step, running, mask[active])
        # The slack keeps rounding in the deviance from rejecting the last steps.
        ceilings = deviance[active] * (1 + 1e-9) + 1e-9 * scale[active]
        points, evaluation, accepted = line_search_batch(
            objective, params[active], trial[active], ceilings, tries=10
        )
        moved = active
        if not accepted.all():
            moved = active[accepted]
            points = points[accepted]
            evaluation = tuple(values[accepted] for values in evaluation)
            trial[active[~accepted]] = safe
        value, hessian, step, decrement = evaluation

        params[moved] = points
        deviance[moved] = value
        hessians[moved] = hessian
        trial[moved] = points + step
        size = value + floor[moved]
        done = np.abs(decrement) <= _CONVERGED * size
        if estimates_only:
            done |= (np.abs(step).max(axis=1) < _SHORT) & (np.abs(decrement) <= 1e-7 * size)
            deviance[moved[done]] -= decrement[done]
        if family.known_dispersion:
            # No gain, and yet the predictor still strides: its optimum is infinite.
            flat = np.flatnonzero(np.abs(decrement) <= _FLAT * (size + scale[moved]))
            flat = flat[np.abs(step[flat]).sum(axis=1) > 1e-4]
            if len(flat):
                flat = flat[model.take(moved[flat]).strides(step[flat]) > 0.01]
                drift[moved[flat]], done[flat] = step[flat], True
        params[moved[done]] = trial[moved[done]]
        status[moved[done]] = Status.OK
        # A start that points uphill is abandoned for the safe point. A later failure is final.
        going = (status[active] != Status.OK) & (accepted | (iteration == 0))
        if not going.any():
            break
        if not going.all():
            active, running = active[going], running.take(going)
    if family.known_dispersion and ((model.y == 0) | (model.y == family.binomial)).all():
        # Any finite fit misses some row by odds of at least two to one.
        lightest = model.prior.min(axis=-1, where=model.prior > 0, initial=np.inf)
        status[deviance < 0.1 * lightest] = Status.SEPARATED
    return Optimum(params, deviance, hessians, status, drift)


def _newton_step(
    model: GLMRows, mask: Mask, params: Floats, which: Ints | slice
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the deviances of some candidates, with their Hessians, steps and decrements.

    The deviance is NaN at a point from which no finite step leads on.
    """
    model = model.take(which)
    deviance, gradient, hessian = model.derivatives(model.eta(params), mask[which])
    step = solve(hessian, gradient, mask[which])
    decrement = np.einsum("mi,mi->m", step, gradient)
    return np.where(np.isfinite(deviance + decrement), deviance, np.nan), hessian, step, decrement


def race(model: GLMRows, mask: Mask, near: Floats, penalty: Floats) -> tuple[int, Floats] | None:
    """The candidate with the lowest deviance plus penalty, and roughly its coefficients.

    It is None if that is not soon clear. All start `near` (p,) one model.
    """
    with np.errstate(all="ignore"):
        params, active = model.start_near(model.eta(near), mask), np.arange(len(mask))
        for _ in range(_RACE_STEPS):
            value, gradient, hessian = model.derivatives(model.eta(params), mask[active])
            step = solve(hessian, gradient, mask[active])
            decrement = np.einsum("mi,mi->m", step, gradient)
            if not np.isfinite(value + decrement).all():
                return None
            value, params = value + penalty[active], params + step
            # The deviance has about one decrement left to fall, and two near separation.
            close = value - 5 * np.abs(decrement) <= value.min() * (1 + _FLAT)
            close |= model.strides(step) > 1  # too long a step for that to hold
            active, params = active[close], params[close]
            if len(active) == 1:
                return int(active[0]), params[0]
    return None
