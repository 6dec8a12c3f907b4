"""Fitting many candidates with any random effects.

The largest of the first batch is fitted alone, from all the starts that its design calls for. The
others start from the maxima that it has.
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
from .bfgs import Objective, Runs, differences, maximize_by_bfgs, positive
from .marginal import Marginal, sandwiched
from .starts import SIZES, distinct_maxima, highest, off_zero, peaks, scattered
from .system import System
from .terms import RandomPart

# With no error left within the groups, a parameter rises beyond this and never stops.
_ENDLESS = 15.0
# The largest of the scattered starts, for a linear model and for one with a link.
_LINEAR_REACH = 6.0
_LINK_REACH = 4.0
# A smaller candidate may have a maximum that the largest lacks. Only a very unbalanced design has
# more scattered starts than this, and every candidate then tries them all.
_PILOT_ONLY = 16
_CELLS_PER_ROW = 8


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
        self.scattered = scattered(effects, _LINEAR_REACH, self.sums.size)
        self.maxima: Runs | None = None

    def _profile(self, params: Floats, kept: Mask) -> tuple[Floats, ...]:
        """The log-likelihood, its gradient, the coefficients, RSS, Gram matrices and modes."""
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
        return loglike, effects.chained(gradient, params), slopes + self.shift, rss, grams, u

    def _batched(self, params: Floats, kept: Mask) -> list[Floats]:
        parts = self.effects.batches(len(params), self.sums.size)
        found = [self._profile(params[part], kept[part]) for part in parts]
        return [np.concatenate(arrays) for arrays in zip(*found, strict=True)]

    def _run_from(self, kept: Mask, starts: Floats, guesses: Floats | None = None) -> Runs:
        """Run BFGS from each of the `starts` (s, d), for each candidate in turn."""
        repeated = np.repeat(kept, len(starts), axis=0)

        def objective(params: Floats, numbers: Ints) -> tuple[Floats, Floats]:
            loglike, gradient, *_ = self._batched(params, repeated[numbers])
            return np.where(np.abs(params).max(axis=1) > _ENDLESS, np.nan, loglike), gradient

        free = np.tile(self.effects.free, (len(repeated), 1))
        if guesses is not None:
            guesses = np.tile(guesses, (len(kept), 1, 1))
        return maximize_by_bfgs(objective, np.tile(starts, (len(kept), 1)), free, guesses)

    def _explore(self, kept: Mask) -> Runs:
        """Return the runs of one candidate (p,) from every start that its design calls for."""
        diagonal = 1.0 * (self.effects.start != 0)
        repeated = np.tile(kept, (len(SIZES), 1))
        loglike, gradient, *_, modes = self._batched(SIZES[:, None] * diagonal, repeated)
        starts = [peaks(loglike, gradient @ diagonal)[:, None] * diagonal, self.scattered]
        # At the largest size the effects are hardly shrunk, as if each level were fitted alone.
        unshrunk = modes[-1] * np.sinh(SIZES[-1])
        if len(self.scattered) and np.isfinite(unshrunk).all():
            starts.append(self.effects.params_like(unshrunk)[None])
        return self._run_from(kept[None], np.vstack(starts))

    def _maximize(self, kept: Mask) -> Runs:
        if self.maxima is None or not len(self.maxima.params):
            pilot = self._explore(kept[kept.sum(axis=1).argmax()])
            self.maxima = distinct_maxima(pilot)
            if len(kept) == 1:
                return highest(pilot, 1)
        starts = off_zero(self.maxima.params, self.effects)
        guesses: Floats | None = self.maxima.information
        if not len(starts):
            starts, guesses = self.effects.start[None], None
        if len(self.scattered) > _PILOT_ONLY:
            starts, guesses = np.vstack([starts, self.scattered]), None
        return highest(self._run_from(kept, starts, guesses), len(kept))

    def __call__(self, kept: Mask) -> Solution:
        runs = self._maximize(kept)
        loglike, _, params, rss, grams, _ = self._batched(runs.params, kept)
        variance = rss[:, None] / self.n
        return Solution(
            params,
            loglike,
            invert(grams[:, :-1, :-1], kept) * variance[..., None],
            np.column_stack([self.effects.covariances(runs.params) * variance, variance]),
            np.where(runs.converged, Status.OK, Status.NOT_CONVERGED),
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
        self.pilot: tuple[Floats, Floats | None] | None = None

    def _evaluate(self, modes: Floats, params: Floats, numbers: Ints) -> tuple[Floats, Floats]:
        """`modes` holds each candidate's last effects, from which the next are sought."""
        effects, Z, p = self.model.effects, self.rows.Z, self.rows.Z.shape[1]
        loglike, gradient = np.empty(len(params)), np.empty(params.shape)
        for part in effects.batches(len(params), _CELLS_PER_ROW * len(Z)):
            slopes, own, who = params[part, :p], params[part, p:], numbers[part]
            at = self.model.modes(slopes @ Z.T + self.rows.offset, effects.roots(own), modes[who])
            by_row, in_roots = self.model.gradients(at)
            loglike[part], modes[who] = at.loglike, np.nan_to_num(at.u)
            gradient[part] = np.hstack([by_row @ Z, effects.chained(in_roots, own)])
        return loglike, gradient

    def _free(self, kept: Mask) -> Mask:
        return np.hstack([kept, np.tile(self.model.effects.free, (len(kept), 1))])

    def _objective(self, kept: Mask) -> tuple[Objective, Mask]:
        modes = np.zeros((len(kept), self.model.effects.sparsity.q))
        return partial(self._evaluate, modes), self._free(kept)

    def _run_from(
        self, slopes: Floats, kept: Mask, starts: Floats, guesses: Floats | None = None
    ) -> Runs:
        """Run BFGS from each of the covariance's `starts` (s, d), for each candidate in turn."""
        objective, free = self._objective(np.repeat(kept, len(starts), axis=0))
        params = np.hstack([np.repeat(slopes, len(starts), 0), np.tile(starts, (len(kept), 1))])
        if guesses is not None:
            guesses = np.tile(guesses, (len(kept), 1, 1))
        return maximize_by_bfgs(objective, params, free, guesses)

    def _explore(self, slopes: Floats, kept: Mask) -> Runs:
        """Return the runs of one candidate (p,) from every start that its design calls for."""
        effects = self.model.effects
        starts = scattered(effects, _LINK_REACH, _CELLS_PER_ROW * len(self.rows.y))
        return self._run_from(slopes[None], kept[None], np.vstack([effects.start, starts]))

    def _starts(self, pilot: Runs) -> tuple[Floats, Floats | None]:
        """Return the covariance's parameters at the pilot's maxima, and about the information."""
        effects, p = self.model.effects, self.rows.Z.shape[1]
        maxima = distinct_maxima(pilot)
        if not len(maxima.params):
            return effects.start[None], None
        starts = off_zero(maxima.params[:, p:], effects)
        guesses = []
        for start, params, information in zip(
            starts, maxima.params, maxima.information, strict=True
        ):
            eta = self.rows.Z @ params[:p] + self.rows.offset
            at = self.model.modes(eta[None], effects.roots(start[None]))
            design = self.model.whitened(at, self.rows.Z)
            guesses.append(block_diag(design.T @ design, information[p:, p:]))
        return starts, np.array(guesses)

    def _maximize(self, slopes: Floats, kept: Mask) -> Runs:
        if self.pilot is None:
            largest = kept.sum(axis=1).argmax()
            pilot = self._explore(slopes[largest], kept[largest])
            if len(kept) == 1:
                return highest(pilot, 1)
            self.pilot = self._starts(pilot)
        return highest(self._run_from(slopes, kept, *self.pilot), len(kept))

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
        finite = plain.status != Status.SEPARATED
        count, n_covariances = len(kept), len(self.model.effects.free)
        # A separated candidate is not fitted, and keeps these blanks.
        params = np.zeros((count, p))
        loglike = np.full(count, np.nan)
        covariances = np.zeros((count, p, p))
        nuisance = np.zeros((count, n_covariances))
        status = np.full(count, Status.SEPARATED)
        if finite.any():
            kept = kept[finite]
            runs = self._maximize(plain.params[finite], kept)
            params[finite] = runs.params[:, :p]
            loglike[finite] = runs.loglike + self.saturated
            nuisance[finite] = self.model.effects.covariances(runs.params[:, p:])
            status[finite] = np.where(runs.converged, Status.OK, Status.NOT_CONVERGED)
            if self.variances:
                covariances[finite] = self.covariances(params[finite], nuisance[finite], kept)
            else:
                covariances[finite] = invert(runs.information, self._free(kept))[:, :p, :p]
        return Solution(params, loglike, covariances, nuisance, status, plain.drift)
