"""The likelihood with all random effects integrated out, by Laplace's approximation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ....arrays import Floats, Ints
from ....fitting.family import Family
from ....fitting.line_search import line_search_batch
from ....fitting.losses import Curvature
from ....fitting.problem import Problem
from ..laplace import moments
from .effects import Effects
from .system import System, squared
from .terms import RandomPart

_MAX_STEPS, _LONGEST = 100, 3.0


@dataclass(frozen=True)
class Modes:
    """The state at the likeliest effects, for m predictors.

    Attributes
    ----------
    loglike : (m,) less that of the saturated model.
    u : (m, q) the effects, before the `roots` (m, K, K) multiply them.
    r, v, t : (m, n) each row's score and information, and the derivative of that.
    """

    loglike: Floats
    u: Floats
    r: Floats
    v: Floats
    t: Floats
    roots: Floats
    grams: Floats
    system: System

    @cached_property
    def inverse(self) -> Floats:
        return self.system.inverse()


class Marginal:
    """For a canonical link. A linear model's rows are weighted by one over its `dispersion`."""

    def __init__(
        self, family: Family, part: RandomPart, rows: Problem, dispersion: float = 1.0
    ) -> None:
        self.family, self.y, self.prior = family, rows.y, rows.prior / dispersion
        level = np.average(rows.y, weights=rows.prior) if not family.linear else 0.0
        variance = 1.0 if family.linear else max(float(family.variance(np.array(level))), 1e-3)
        self.effects = Effects(part, rows, self.prior.mean() * variance)

    def modes(self, etas: Floats, roots: Floats, start: Floats | None = None) -> Modes:
        """At predictors (m, n), by Newton's steps, which are halved where they lose."""
        effects, family, back = self.effects, self.family, roots.swapaxes(1, 2)
        u = np.zeros((len(etas), effects.sparsity.q)) if start is None else start.copy()
        eta = etas + effects.spread(effects.times(roots, u))
        loss, size = self._loss(eta, u), np.full(len(u), np.inf)
        for _ in range(_MAX_STEPS):
            mean, variance = moments(family, eta)
            r, v = self.prior * (self.y - mean), self.prior * variance
            system = System(effects.sparsity, grams := effects.grams(v), roots)
            step = system.solve((effects.times(back, effects.sums(r)) - u)[..., None])[..., 0]
            rise = effects.spread(effects.times(roots, step))
            last, size = size, np.maximum(np.abs(rise).max(axis=1), np.abs(step).max(axis=1))
            if family.linear or not ((size > 1e-10) & (last > 1e-6)).any():
                break
            longest = np.minimum(_LONGEST / np.abs(rise).max(axis=1, keepdims=True), 1)
            objective = partial(self._loss_along, eta, rise, u, step)
            lengths, (loss,), _ = line_search_batch(
                objective, np.zeros_like(longest), longest, loss * (1 + 1e-12), tries=20
            )
            eta = eta + lengths * rise
            u = u + lengths * step
        t = 0 * v if family.linear else v * (1 - 2 * mean) if family.binomial else v
        u, r = u + step, r - v * rise  # the last step is exact, or too short to change A
        loglike = -(self._loss(eta + rise, u) + system.logdet) / 2
        return Modes(loglike, u, r, v, t, roots, grams, system)

    def _loss(self, eta: Floats, u: Floats) -> Floats:
        return self.family.evaluate(eta, self.y, self.prior)[0] + (u**2).sum(axis=1)

    def _loss_along(
        self,
        eta: Floats,
        rise: Floats,
        u: Floats,
        step: Floats,
        lengths: Floats,
        which: Ints | slice,
    ) -> tuple[Floats]:
        """Return the loss of some predictors after these `lengths` (m, 1) of their steps."""
        return (self._loss(eta[which] + lengths * rise[which], u[which] + lengths * step[which]),)

    def _spreads(self, at: Modes) -> Floats:
        """(m, n) the variance of each row's random part, given the data."""
        return self.effects.quadratic(at.inverse @ squared(at.roots.swapaxes(1, 2)))

    def gradients(self, at: Modes) -> tuple[Floats, Floats]:
        """In the predictors (m, n), and in the roots (m, K, K)."""
        effects, gradient, pulled = self.effects, at.r, 0 * at.u
        if not self.family.linear:  # the determinant moves with the rows' information
            w = at.t * self._spreads(at) / 2
            right = effects.times(at.roots.swapaxes(1, 2), effects.sums(w))
            pulled = at.system.solve(right[..., None])[..., 0]
            gradient = at.r - w + at.v * effects.spread(effects.times(at.roots, pulled))
        in_roots = effects.outer(effects.sums(gradient), at.u)
        in_roots -= effects.outer(effects.sums(at.r), pulled)
        return gradient, in_roots - sandwiched(at.grams, at.roots, at.inverse)

    def whitened(self, at: Modes, Z: Floats) -> Floats:
        """(n + q, p) at one predictor, columns whose cross-products are about the information.

        They are what the effects leave of Z, and then those effects.
        """
        effects, v = self.effects, at.v[0]
        u = at.system.solve(effects.times(at.roots.swapaxes(1, 2), effects.sums(Z.T * v).T[None]))
        left = Z - effects.spread(effects.times(at.roots, u)[0].T).T
        return np.vstack([left * np.sqrt(v)[:, None], u[0]])


def sandwiched(grams: Floats, roots: Floats, others: Floats) -> Floats:
    """(m, K, K) the sum over the cells of C L P, for two flattened matrices of each."""
    m, K, _ = roots.shape
    sums = (grams.swapaxes(1, 2) @ others).reshape(m, K, K, K, K)
    return np.einsum("mabcd,mbc->mad", sums, roots)


class MarginalLoss:
    """The loss of a predictor, at one covariance of the effects."""

    def __init__(self, model: Marginal, roots: Floats) -> None:
        self.model, self.roots = model, roots

    def each(self, etas: Floats) -> Floats:
        losses = np.empty(len(etas))
        with np.errstate(all="ignore"):
            for part in self.model.effects.batches(*etas.shape):
                roots = np.repeat(self.roots, len(etas[part]), axis=0)
                losses[part] = -2 * self.model.modes(etas[part], roots).loglike
        return np.where(np.isfinite(losses), losses, np.inf)

    def at(self, eta: Floats) -> tuple[float, Floats, Curvature]:
        with np.errstate(all="ignore"):
            at = self.model.modes(eta[None], self.roots)
            gradient = self.model.gradients(at)[0][0]
        return -2 * float(at.loglike[0]), -2 * gradient, _curvature(self.model, at)


class LinearLoss:
    """With normal errors the loss is quadratic, so one factorisation serves every predictor."""

    def __init__(self, model: Marginal, roots: Floats) -> None:
        self.model, self._at = model, model.modes(model.y[None], roots)

    def each(self, etas: Floats) -> Floats:
        left = self.model.whitened(self._at, (self.model.y - etas).T)
        return (left**2).sum(axis=0) + self._at.system.logdet

    def at(self, eta: Floats) -> tuple[float, Floats, Curvature]:
        left = self.model.whitened(self._at, (self.model.y - eta)[:, None])[:, 0]
        gradient = -2 * left[: len(eta)] * np.sqrt(self.model.prior)
        value = float(left @ left + self._at.system.logdet[0])
        return value, gradient, _curvature(self.model, self._at)


def _curvature(model: Marginal, at: Modes) -> Curvature:
    def curvature(edges: Floats) -> Floats:
        columns = model.whitened(at, edges.T)
        return 2 * columns.T @ columns

    return curvature
