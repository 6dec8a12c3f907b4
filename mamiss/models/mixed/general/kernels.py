"""Fitting many candidates with any random effects.

The largest of the first batch is fitted alone, and the others start from its covariance.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.linalg import block_diag

from ....arrays import Floats, Ints, Mask
from ....fitting.algebra import RowProducts, invert, solve
from ....fitting.family import Family
from ....fitting.fits import Status
from ....fitting.glm.fits import saturated_loglike
from ....fitting.problem import Problem
from ...batches import Solution, plain_optimum
from ..kernels import level_of
from .climbing import Objective, Top, climb, differences, positive
from .effects import Effects
from .marginal import Marginal, sandwiched
from .system import System
from .terms import RandomPart

# With no error left within the groups, a parameter rises beyond this and never stops.
_ENDLESS = 15.0


def _off_zero(params: Floats, effects: Effects) -> Floats:
    """A variance of zero has no gradient, so no candidate could leave it."""
    low = (effects.start != 0) & (np.abs(params) < 0.3)
    return np.where(low, np.copysign(0.3, params), params)


class LinearKernel:
    """The coefficients and the errors' variance are profiled out."""

    def __init__(self, family: Family, part: RandomPart, rows: Problem) -> None:
        self.effects = effects = Marginal(family, part, rows).effects
        prior, y = rows.prior, rows.y - rows.offset
        self.shift, self.n = level_of(rows.Z, y), len(y)
        columns = np.vstack([rows.Z.T, y - rows.Z @ self.shift])
        self.gram, self.sums = (columns * prior) @ columns.T, effects.sums(columns * prior).T[None]
        self.grams = effects.grams(prior[None])
        self.constant = (np.log(prior).sum() - self.n * (np.log(2 * np.pi / self.n) + 1)) / 2
        self.pilot: Top | None = None

    def _profile(self, params: Floats, kept: Mask) -> tuple[Floats, ...]:
        """The log-likelihood, its gradient, and the coefficients, RSS and Gram matrices."""
        effects, roots = self.effects, self.effects.roots(params)
        system = System(effects.sparsity, self.grams, roots)
        right = effects.times(roots.swapaxes(1, 2), self.sums)
        solved = system.solve(right)
        grams = self.gram - right.swapaxes(1, 2) @ solved
        lacking = self.shift * ~kept  # a candidate without that column gets the level back
        cross = grams[:, :-1, -1] + (grams[:, :-1, :-1] @ lacking[..., None])[..., 0]
        slopes = solve(grams[:, :-1, :-1], cross, kept) - lacking
        mix = np.column_stack([-slopes, np.ones(len(kept))])
        rss = np.einsum("mi,mij,mj->m", mix, grams, mix)
        mix *= np.sqrt(self.n / rss)[:, None]
        u, at = (solved @ mix[..., None])[..., 0], effects.sparsity
        own = u[:, at.places[at.first]]
        seconds = system.inverse() + np.einsum("mca,mcb->mcab", own, own).reshape(
            *own.shape[:2], -1
        )
        gradient = effects.outer(mix @ self.sums[0].T, u) - sandwiched(self.grams, roots, seconds)
        loglike = self.constant - (self.n * np.log(rss) + system.logdet) / 2
        return loglike, effects.chained(gradient, params), slopes + self.shift, rss, grams

    def _batched(self, params: Floats, kept: Mask) -> list[Floats]:
        parts = self.effects.batches(len(params), self.sums.size)
        found = [self._profile(params[part], kept[part]) for part in parts]
        return [np.concatenate(arrays) for arrays in zip(*found, strict=True)]

    def _climb(self, kept: Mask, start: Floats, guess: Floats | None = None) -> Top:
        def objective(params: Floats, numbers: Ints) -> tuple[Floats, Floats]:
            loglike, gradient, *_ = self._batched(params, kept[numbers])
            return np.where(np.abs(params).max(axis=1) > _ENDLESS, np.nan, loglike), gradient

        each = len(kept), 1
        return climb(objective, np.tile(start, each), np.tile(self.effects.free, each), guess)

    def __call__(self, kept: Mask) -> Solution:
        top = None
        if self.pilot is None or not self.pilot.converged[0]:
            self.pilot = top = self._climb(kept[[kept.sum(axis=1).argmax()]], self.effects.start)
        if top is None or len(kept) > 1:
            start, guess = _off_zero(self.pilot.params[0], self.effects), self.pilot.information
            known = self.pilot.converged[0]
            top = self._climb(kept, *((start, guess) if known else (self.effects.start, None)))
        loglike, _, params, rss, grams = self._batched(top.params, kept)
        variance = rss[:, None] / self.n
        return Solution(
            params,
            loglike,
            invert(grams[:, :-1, :-1], kept) * variance[..., None],
            np.column_stack([self.effects.covariances(top.params) * variance, variance]),
            np.where(top.converged, Status.OK, Status.NOT_CONVERGED),
            0 * params,
        )


class LaplaceKernel:
    """For a binomial or Poisson response. The covariance's parameters follow the coefficients.

    Unless the `variances` are wanted, they are only those that the search happened to end with.
    """

    def __init__(
        self, family: Family, part: RandomPart, rows: Problem, variances: bool = True
    ) -> None:
        self.family, self.rows, self.variances = family, rows, variances
        self.model, self.products = Marginal(family, part, rows), RowProducts(rows.Z)
        self.saturated = saturated_loglike(family, rows).sum()
        self.pilot: tuple[Floats, Floats] | None = None

    def _evaluate(self, modes: Floats, params: Floats, numbers: Ints) -> tuple[Floats, Floats]:
        """`modes` holds each candidate's last effects, from which the next are sought."""
        effects, Z, p = self.model.effects, self.rows.Z, self.rows.Z.shape[1]
        loglike, gradient = np.empty(len(params)), np.empty(params.shape)
        for part in effects.batches(len(params), 8 * len(Z)):
            slopes, own, who = params[part, :p], params[part, p:], numbers[part]
            at = self.model.modes(slopes @ Z.T + self.rows.offset, effects.roots(own), modes[who])
            by_row, in_roots = self.model.gradients(at)
            loglike[part], modes[who] = at.loglike, np.nan_to_num(at.u)
            gradient[part] = np.hstack([by_row @ Z, effects.chained(in_roots, own)])
        return loglike, gradient

    def _objective(self, kept: Mask) -> tuple[Objective, Mask]:
        effects = self.model.effects
        free = np.hstack([kept, np.tile(effects.free, (len(kept), 1))])
        return partial(self._evaluate, np.zeros((len(kept), effects.sparsity.q))), free

    def _start(self, slopes: Floats, kept: Mask) -> tuple[Floats, Floats]:
        """From one candidate's optimum: the covariance's parameters, and about the information."""
        effects, p, (objective, free) = self.model.effects, len(slopes), self._objective(kept[None])
        top = climb(objective, np.r_[slopes, effects.start][None], free)
        own = _off_zero(top.params[0, p:], effects) if top.converged[0] else effects.start
        eta = self.rows.Z @ top.params[0, :p] + self.rows.offset
        at = self.model.modes(eta[None], effects.roots(own[None]))
        design = self.model.whitened(at, self.rows.Z)
        return own, block_diag(design.T @ design, top.information[0, p:, p:])

    def covariances(self, slopes: Floats, nuisance: Floats, kept: Mask) -> Floats:
        """(m, p, p) at the optima. As in glmer, the effects' covariance is not taken as known."""
        (objective, free), p, every = self._objective(kept), kept.shape[1], np.arange(len(kept))
        params = np.hstack([slopes, list(map(self.model.effects.params_of, nuisance))])
        found = differences(objective, params, objective(params, every)[1], free, every)
        # Around a singular covariance, some directions leave the likelihood as it is.
        found[:, p:, p:] += 1e-3 * np.eye(params.shape[1] - p)
        return invert(positive(found, free), free)[:, :p, :p]

    def __call__(self, kept: Mask) -> Solution:
        plain, p = plain_optimum(self.family, self.rows, self.products, kept), kept.shape[1]
        separated = plain.status == Status.SEPARATED
        slopes, (objective, free) = plain.params * ~separated[:, None], self._objective(kept)
        if self.pilot is None and len(kept) > 1:
            largest = (kept.sum(axis=1) * ~separated).argmax()
            self.pilot = self._start(slopes[largest], kept[largest])
        own, guess = self.pilot or (self.model.effects.start, None)
        start = np.hstack([slopes, np.tile(own, (len(kept), 1))])
        top = climb(objective, start, free & ~separated[:, None], guess)
        status = np.where(top.converged, Status.OK, Status.NOT_CONVERGED)
        nuisance = self.model.effects.covariances(top.params[:, p:])
        return Solution(
            top.params[:, :p],
            top.loglike + self.saturated,
            self.covariances(top.params[:, :p], nuisance, kept)
            if self.variances
            else invert(top.information, free)[:, :p, :p],
            nuisance,
            np.where(separated, Status.SEPARATED, status),
            plain.drift,
        )
