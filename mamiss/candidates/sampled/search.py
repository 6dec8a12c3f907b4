"""Drawing subsets until their shares are precise, and weighting those that were drawn.

The chains follow a quadratic approximation of the likelihood, which is exact for least squares.
Each draw then counts by the ratio of its exact weight to the approximate one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints, Mask, unique_rows
from ...fitting.fits import Fits
from ...fitting.least_squares.sweep import sweep_in_place
from ...progress import stage
from ...weighting.criteria.information import charge
from ...weighting.interface import Sampling, Weighting
from ..context import Found, Search
from ..subsets import no_subset
from .chains import ALIASED, Chains, Target
from .moves import Moves
from .options import Sampled

MOST_COLUMNS = 500
# With more columns for each row, subsets near saturation would take over, unless they are few.
CROWDED, _LISTABLE = 0.8, 21
_MOST_CHAINS, _CHAIN_CELLS, _FEWEST_DRAWS = 128, 2**23, 512
_WARM_UP, _PILOTS, _LONGEST = 12, 3, 12
# The error of a share of one half from independent draws, with three tenths to spare.
_PRECISION = 0.65


def sample_subsets(options: Sampled, search: Search) -> Found:
    if not len(search.space.optional):
        terms = search.space.always[None]
        return Found(terms, *_weighed(search, terms))
    draws = options.draws // search.samples if search.in_full else 0
    draws = max(draws, min(options.draws, _FEWEST_DRAWS))
    with stage("Sampling subsets"):
        sampler = _Sampler(options, search, draws)
        sampler.prepare()
        return sampler.weighted(*sampler.run())


def _weighed(search: Search, terms: Mask) -> tuple[Fits, Weighting]:
    fits = search.fit(terms)
    return fits, search.criterion.weigh(search.judge(terms, fits))


class _Sampler:
    def __init__(self, options: Sampled, search: Search, draws: int) -> None:
        space, rows = search.space, search.judged
        self._options, self._search, self._goal = options, search, _PRECISION / np.sqrt(draws)
        owner = space.term_of[search.columns]
        self._free = ~space.always[owner]
        self._moves = Moves(options.subsets, space, owner[self._free])
        count = int(np.clip(min(draws // 24, _CHAIN_CELLS // len(owner) ** 2), 8, _MOST_CHAINS))
        self._chains = Chains(self._moves, space.always, count, np.random.default_rng(search.seed))
        self._kept = -(-draws // count)
        # The smallest model sets the first approximation, and says what every candidate is charged.
        first = space.always | (not space.always.any()) * (np.arange(len(space.always)) == owner[0])
        self._base = search.judge(first[None], search.fit(first[None]))
        fixed = int(self._base.fits.rank[0]) - int(not space.always.any())
        room, width = len(rows.y) - fixed, int(self._free.sum())
        crowded = width >= room or (width > CROWDED * room and len(space.optional) > _LISTABLE)
        self._limit = (
            room // 2
            if crowded and not search.model.counts_cells(rows.y, rows.var_weights)
            else width
        )
        sizes = fixed + search.model.extra_parameters + np.arange(self._limit + 1)
        if self._base.balanced:  # the chains charge every column the mean of Takeuchi's count
            everything = np.ones((1, len(owner)), dtype=bool)
            sizes = sizes * self._base.union_sandwich.parameter_counts(everything)[0] / len(owner)
        penalty = charge(search.criterion.name, sizes, self._base.sample_size)
        self._penalty = penalty[: max(np.isfinite(penalty).sum(), 1)]
        self._prior = -2 * search.log_odds * self._moves.free

    def _approximation(self, params: Floats) -> Target:
        """About these coefficients, with the `always` columns swept out."""
        rows, can = self._search.judged, self._search.model.capabilities
        if can.least_squares:
            gram = rows.within().grams.sum(axis=0)
        else:
            edges = np.vstack([edges := rows.basis.edges(rows.Z), params @ edges])
            value, slope, curvature = self._loss.at(rows.predictors(params[None])[0])
            gram, pull = curvature(edges) / 2, edges @ slope / 2
            gram[-1] -= pull
            gram[:, -1] -= pull
            gram[-1, -1] += value
        lengths = np.sqrt(np.r_[np.maximum(np.diag(gram)[:-1], 1e-300), 1.0])
        gram = gram / np.outer(lengths, lengths)
        for j in np.flatnonzero(~self._free).tolist():
            if gram[j, j] > ALIASED:
                sweep_in_place(gram, j, True)
        kept = np.append(self._free, True)
        total = rows.row_weights.sum() if can.row_deviance and can.t_tests else None
        return Target(gram[np.ix_(kept, kept)], total, self._penalty, self._prior)

    def prepare(self) -> None:
        """Scatter the chains, and outside least squares fit the approximation to pilot draws."""
        search, chains = self._search, self._chains
        exact = search.model.capabilities.least_squares
        if not exact:
            self._loss = self._base.loss(search.judged, search.criterion.name)
        self._target = self._approximation(self._base.fits.params[0])
        self._moves.learn(self._target.gram[:-1, :-1])
        chains.aim(self._target)
        # Half start from the smallest model, and half from anywhere.
        hot = np.arange(len(chains.terms)) % 2
        for step in range(_WARM_UP):
            chains.sweep(1 + hot * 1e4 / 10.0**step)
        for pilot in range(0 if exact else _PILOTS):
            terms, fits_of_q, which = _distinct(*self._draw(2 if pilot < _PILOTS - 1 else 8))
            fits, weighting = _weighed(search, terms)
            sound = np.isfinite(weighting.scores) & ~fits.unbounded.any(axis=1)
            counts = np.bincount(which.ravel()) * sound
            if pilot < _PILOTS - 1 and counts.any():
                self._target = self._approximation(counts @ fits.params / counts.sum())
            elif counts.any():
                self._calibrate(terms[sound], fits_of_q[sound], weighting.scores[sound])
            chains.aim(self._target)
            self._draw(3)

    def _draw(self, sweeps: int) -> tuple[Mask, Floats]:
        """(sweeps, chains, T) subsets, and (sweeps, chains) their ``fit(q)``."""
        states = []
        for _ in range(sweeps):
            self._chains.sweep()
            states.append(self._chains.state)
        terms, fits = zip(*states, strict=True)
        return np.array(terms), np.array(fits)

    def _approximate(self, terms: Mask, fits_of_q: Floats) -> Floats:
        target, sizes = self._target, terms[:, self._moves.owner].sum(axis=1)
        return target.slope * fits_of_q + target.penalty[sizes] + terms @ target.tilt

    def _calibrate(self, terms: Mask, fits_of_q: Floats, scores: Floats) -> None:
        """Regress the approximation's errors on its fit and on the terms."""
        X = np.column_stack([fits_of_q, terms])
        X, errors = X - X.mean(axis=0), scores - self._approximate(terms, fits_of_q)
        change = np.linalg.solve(X.T @ X + np.eye(X.shape[1]), X.T @ errors)
        if abs(change[0]) < 0.7:
            self._target = replace(self._target, slope=1 + change[0], tilt=self._prior + change[1:])

    def run(self) -> tuple[Mask, Floats]:
        """Evenly spaced sweeps of the later part, once those are nearly independent."""
        terms, fits = self._draw(-(-self._kept * 9 // 8))
        while True:
            spaced = np.linspace(len(terms) // 9, len(terms) - 1, self._kept).round().astype(int)
            errors = monte_carlo_errors(terms[spaced], np.ones(fits[spaced].shape))
            if errors.max() <= self._goal or len(terms) > _LONGEST * max(self._kept, 40):
                return terms[spaced], fits[spaced]
            more = self._draw(len(terms) // 3 + 1)
            terms, fits = np.concatenate([terms, more[0]]), np.concatenate([fits, more[1]])

    def weighted(self, draws: Mask, fits_of_q: Floats) -> Found:
        terms, fits_of_q, which = _distinct(draws, fits_of_q)
        valid = self._moves.breaches(terms) == 0
        if not valid.any():
            raise no_subset(self._options)
        fits, exact = _weighed(self._search, terms[valid])
        logs = np.full(len(terms), -np.inf)
        logs[valid] = (self._approximate(terms, fits_of_q)[valid] - exact.scores) / 2
        ratios = np.exp(np.round(logs - logs.max(), 6))  # in least squares, all are then one
        shares = (np.bincount(which.ravel()) * ratios)[valid]
        shares, order = shares / shares.sum(), np.argsort(exact.scores, kind="stable")
        sizes = terms[valid][:, self._moves.owner].sum(axis=1)
        limited = self._limit < len(self._moves.owner) and sizes.max() >= self._limit - 1
        sampling = Sampling(
            which.size,
            monte_carlo_errors(draws, ratios[which]),
            self._goal,
            self._limit if limited else None,
            float(shares[sizes >= self._limit - 1].sum()) * limited,
        )
        value = float(shares[shares > 0] @ exact.scores[shares > 0])
        weighting = Weighting(shares[order], exact.scores[order], value, sampling=sampling)
        return Found(terms[valid][order], fits.take(order), weighting)


def _distinct(draws: Mask, fits: Floats) -> tuple[Mask, Floats, Ints]:
    """The distinct subsets, their fits, and which of them each draw is."""
    terms, which = unique_rows(draws.reshape(-1, draws.shape[2]))
    return terms, np.bincount(which, fits.ravel()) / np.bincount(which), which.reshape(fits.shape)


def monte_carlo_errors(draws: Mask, counts: Floats) -> Floats:
    """(T,) of the terms' shares, from the spread between chains; or their drift, if it is clear."""
    totals, chains = np.einsum("sc,sct->ct", counts, draws), counts.shape[1]
    shares = totals.sum(axis=0) / counts.sum()
    errors = np.linalg.norm(totals - np.outer(counts.sum(axis=0), shares), axis=0) / counts.sum()
    errors *= np.sqrt(chains / (chains - 1))
    half = len(draws) // 2
    drift = np.abs(draws[:half].mean(axis=(0, 1)) - draws[half:].mean(axis=(0, 1)))
    return np.where(drift > 8 * errors + 2 / counts.size**0.75, drift, errors)
