"""Weighted least squares on the dummies of any number of effects.

The effect with most levels is removed by its means. What that leaves of the others is
a small system S, which is factorised, or else solved by conjugate gradients.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from ...arrays import Floats, Ints, Mask, chunks
from ...exceptions import MamissError
from ...progress import beat
from .levels import Levels

MOST_FACTORISED = 2000
_ALIASED = 1e-10
_TOLERANCE, _MAX_STEPS = 1e-12, 20_000


def has_leverages(levels: Levels) -> bool:
    """Return whether the effects after the largest are few enough for leverages to be found."""
    live = levels.sums() > 0
    counts = [np.count_nonzero(live[span]) for span in levels.ranges]
    return bool(sum(counts) - max(counts) <= MOST_FACTORISED)


def check_leverages(levels: Levels) -> None:
    """Refuse now what `Absorber.basis` would refuse after the fits."""
    if not has_leverages(levels):
        raise _no_leverages()


def _no_leverages() -> MamissError:
    return MamissError(
        f"Leverages cannot be found when the effects after the largest have over "
        f"{MOST_FACTORISED:,} levels. Use method='kl' or 'cv', and cov_type='HC1' or groups=."
    )


class Absorber:
    """Removes fixed effects from columns, under given row weights.

    Only the `live` (L,) levels have a column. `first` names the effect to remove by means.
    """

    def __init__(
        self, levels: Levels, weights: Floats, live: Mask | None = None, first: int | None = None
    ) -> None:
        self.levels, self.weights = levels, weights
        totals = levels.sums(weights)
        self.live: Mask = totals > 0 if live is None else live & (totals > 0)
        counts = [np.count_nonzero(self.live[span]) for span in levels.ranges]
        self._first = first = int(np.argmax(counts)) if first is None else first
        self._span = span = levels.ranges[first]
        self._shares = np.divide(
            1.0, totals[span], np.zeros(span.stop - span.start), where=self.live[span]
        )
        self._others = [e for e, count in enumerate(counts) if e != first and count]
        rest = self.live.copy()
        rest[span] = False
        self._rest = np.flatnonzero(rest)
        self._totals = totals[rest]
        # Levels without a column share one last place, which is then cut off.
        self._place = np.where(rest, np.cumsum(rest) - 1, len(self._rest))
        self._cross, self._within = self._cross_products()

    @property
    def factorised(self) -> bool:
        return len(self._rest) <= MOST_FACTORISED

    def _cross_products(self) -> tuple[Any, Any]:
        """Those of the first effect with the others (G, R), and among the others (R, R)."""
        size, count = len(self._rest), len(self._shares)
        if not size:
            return np.zeros((count, 0)), np.zeros((0, 0))
        places = [self._place.take(self.levels.codes[e]) for e in self._others]
        first, dense = self.levels.codes_of(self._first), self.factorised
        small = dense and count * size <= 4 * len(self.weights)
        cross = sum(
            _table(first, place, self.weights, (count, size + 1), small) for place in places
        )
        within: Any = np.diag(self._totals) if dense else sparse.diags(self._totals)
        for i, one in enumerate(places):
            for other in places[:i]:
                table = _table(one, other, self.weights, (size + 1,) * 2, dense)[:size, :size]
                within = within + table + table.T
        return cross[:, :size], within  # type: ignore[index]

    @cached_property
    def _root(self) -> Floats:
        """(R, rank) such that ``root @ root.T`` is a generalised inverse of S."""
        size = len(self._rest)
        if not size:
            return np.zeros((0, 0))
        if sparse.issparse(self._cross):
            explained = (self._cross.T @ (sparse.diags(self._shares) @ self._cross)).toarray()
        else:
            explained = (self._cross.T * self._shares) @ self._cross
        unit = 1 / np.sqrt(self._totals)
        system = (self._within - explained) * np.outer(unit, unit)
        if system.diagonal().max() <= _ALIASED:  # LAPACK always accepts the first pivot
            return np.zeros((size, 0))
        factor, order, rank, _ = lapack.dpstrf(system, tol=_ALIASED)
        root = np.zeros((size, rank))
        root[order[:rank] - 1] = np.triu(lapack.dtrtri(factor[:rank, :rank])[0])
        return root * unit[:, None]

    @cached_property
    def rank(self) -> int:
        """Exact, but for an upper bound with three or more effects that are not factorised."""
        rank = int(np.count_nonzero(self._shares))
        if self.factorised:
            return rank + self._root.shape[1]
        for i, effect in enumerate(self._others):
            shared = max(self._components(effect, e) for e in (self._first, *self._others[:i]))
            rank += int(self.live[self.levels.ranges[effect]].sum()) - shared
        return rank

    def _components(self, one: int, other: int) -> int:
        codes, size = self.levels.codes, self.levels.size
        graph = _table(codes[one], codes[other], self.weights, (size, size), dense=False)
        return len(np.unique(connected_components(graph, directed=False)[1][codes[one]]))

    def solve(self, columns: Floats) -> Floats:
        """(k, L) the coefficients of each of `columns` (k, n)."""
        sums = np.zeros((len(columns), self.levels.size))
        for total, column in zip(sums, columns, strict=True):
            total[:] = self.levels.sums(self.weights * column)
        return self.from_sums(sums)

    def from_sums(self, sums: Floats) -> Floats:
        """The same, given D'W times each column."""
        effects, means = np.zeros(sums.shape), sums[:, self._span] * self._shares
        if len(self._rest):
            right = sums[:, self._rest] - means @ self._cross
            rest = right @ self._root @ self._root.T if self.factorised else self._iterate(right)
            effects[:, self._rest] = rest
            means -= (self._cross @ rest.T).T * self._shares
        effects[:, self._span] = means
        return effects

    def remove(self, columns: Floats) -> Floats:
        """Replace each of `columns` (k, n) by its residuals; return its coefficients."""
        effects = self.solve(columns)
        for column, effect in zip(columns, effects, strict=True):
            beat()
            column -= self.levels.spread(effect)
        return effects

    def _iterate(self, right: Floats) -> Floats:
        cross = self._cross
        diagonal = self._within.diagonal() - cross.multiply(cross).T @ self._shares
        scale = np.where(diagonal > _ALIASED * self._totals, 1 / np.maximum(diagonal, 1e-300), 0)
        solution, residual = np.zeros(right.shape), right.copy()
        direction = residual * scale
        size = np.einsum("kr,kr->k", residual, direction)
        enough = _TOLERANCE**2 * size
        for _ in range(_MAX_STEPS):
            beat()
            on = np.flatnonzero(size > enough)
            if not len(on):
                return solution
            moving = direction[on].T
            image = (self._within @ moving - cross.T @ (cross @ moving * self._shares[:, None])).T
            bend = np.einsum("kr,rk->k", image, moving)
            # Along a direction that S does not see, only rounding error is left to fit.
            real = bend > 1e-13 * (self._totals @ moving**2)
            step = np.where(real, size[on] / np.where(real, bend, 1), 0)[:, None]
            solution[on] += step * moving.T
            residual[on] -= step * image
            smaller = np.einsum("kr,kr->k", residual[on], residual[on] * scale) * real
            direction[on] = residual[on] * scale + (smaller / size[on])[:, None] * moving.T
            size[on] = smaller
        raise MamissError(
            f"The effects were not absorbed in {_MAX_STEPS:,} steps: very few rows link their "
            "levels. Keep the largest well-connected part of the data, or merge levels."
        )

    def basis(self, levels: Levels) -> Floats:
        """(n, rank) for these rows, what the other effects add to the first.

        Times the roots of the weights, it is orthonormal on the absorber's own rows.
        """
        if not self.factorised:
            raise _no_leverages()
        present, which = np.unique(levels.codes_of(self._first), return_inverse=True)
        basis = -(self._cross[present] @ self._root * self._shares[present, None])[which]
        root = np.vstack([self._root, np.zeros(self._root.shape[1])])
        for effect in self._others:
            basis += root[self._place[levels.codes[effect]]]
        return basis

    def leverages(self, levels: Levels, weights: Floats) -> Floats:
        """(n,) for some of the absorber's rows, given by their levels and weights."""
        total = self._shares[levels.codes_of(self._first)]
        for part in chunks(len(total), len(self._rest)):
            total[part] += (self.basis(levels.take(part)) ** 2).sum(axis=1)
        return total * weights

    def blind_spot(self, seed: int) -> Floats:
        """(L,) random effects that change no fitted value.

        A new row's sum of effects is determined only if these sum to zero for it too.
        """
        probe = np.random.default_rng(seed).normal(size=self.levels.size)
        return probe - self.solve(self.levels.spread(probe)[None])[0]


def _table(rows: Ints, columns: Ints, weights: Floats, shape: tuple[int, int], dense: bool) -> Any:
    if not dense:
        return sparse.csr_array((weights, (rows, columns)), shape)
    return np.bincount(rows * shape[1] + columns, weights, shape[0] * shape[1]).reshape(shape)
