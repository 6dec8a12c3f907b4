"""The centred and scaled arrays on which every candidate is fitted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..arrays import Floats, Ints, Mask, chunks, take_rows, unique_rows
from .basis import Basis, Equations
from .effects.absorber import Absorber
from .effects.levels import Levels
from .rows import EstimatedWeights, Instruments, ModelRows, Outcome

# A column is absorbed when the effects explain all but this share of its length.
_ABSORBED = 1e-7
_REMEMBERED_CELLS = 2**23
_FEW_COPIES = 0.15


@dataclass(frozen=True)
class Absorbed:
    """What was taken off [Z, y]: the effects `loadings` (p + 1, L) of each column."""

    absorber: Absorber
    loadings: Floats

    def apply(self, rows: Problem) -> Problem:
        """Any rows, less the same effects."""
        assert rows.effects is not None
        columns = np.vstack([rows.Z.T, rows.y]) - rows.effects.spread(self.loadings)
        return replace(rows, Z=columns[:-1].T, outcome=Outcome(columns[-1]), effects=None)


@dataclass(frozen=True)
class Problem:
    """Rows sorted by missing-data pattern.

    Attributes
    ----------
    Z : (n, p) working columns; a gap holds the image of zero.
    outcome : a linear model's offset is already taken off it.
    offset, var_weights, row_weights : (n,)
        `row_weights` are inverse probabilities, times any sampling weights.
    rows : (n,) each row's position in the design.
    bounds : (patterns + 1,) where each pattern's rows start.
    observed : (patterns, p)
    effects : the fixed effects that every candidate has.
    model_rows : the labels that only this kind of model reads.
    absorbed : in place of the effects, once they have been taken off Z and y.
    instruments : every row has them all.
    balancing : where the `row_weights` come from, if these rows stand in for incomplete ones.
    """

    basis: Basis
    Z: Floats
    outcome: Outcome
    offset: Floats
    var_weights: Floats
    row_weights: Floats
    rows: Ints
    bounds: Ints
    observed: Mask
    effects: Levels | None = None
    model_rows: ModelRows | None = None
    absorbed: Absorbed | None = None
    instruments: Instruments | None = None
    balancing: EstimatedWeights | None = None

    @property
    def y(self) -> Floats:
        return self.outcome.values

    @cached_property
    def prior(self) -> Floats:
        plain = (self.row_weights == 1).all()
        return self.var_weights if plain else self.var_weights * self.row_weights

    @cached_property
    def grams(self) -> Floats:
        """(patterns, p + 1, p + 1) weighted cross-products of [Z, y]."""
        width = self.Z.shape[1] + 1
        grams = np.zeros((len(self.observed), width, width))
        # One weighted block serves all the patterns that it overlaps.
        for part in chunks(len(self.y), width, max(2**16, 8 * width**2)):
            block = self.weighted(part)
            cuts = np.clip(self.bounds, part.start, part.stop) - part.start
            for k in np.flatnonzero(np.diff(cuts)).tolist():
                piece = block[cuts[k] : cuts[k + 1]]
                grams[k] += piece.T @ piece
        return grams

    def summed_grams(self, patterns: Mask) -> Floats:
        """For each set of patterns. A few are remembered, as a criterion asks for them again."""
        key, last = patterns.tobytes(), self.__dict__.get("_last_sums")
        if last is not None and last[0] == key:
            return last[1]
        used: Mask = patterns.any(axis=0)
        used = used if 3 * used.sum() < len(used) else slice(None)  # large models use few
        flat = patterns[:, used].astype(float) @ self.grams.reshape(len(self.grams), -1)[used]
        sums = flat.reshape(-1, *self.grams.shape[1:])
        if sums.size <= 2**14:
            self.__dict__["_last_sums"] = key, sums
        return sums

    @cached_property
    def totals(self) -> Floats:
        """(patterns, 3) rows, sum of row weights, weighted sum of log var_weights."""
        starts = self.bounds[:-1]
        logs = self.row_weights * np.log(self.var_weights)
        sums = [np.add.reduceat(values, starts) for values in (self.row_weights, logs)]
        return np.column_stack([np.diff(self.bounds), *sums])

    @cached_property
    def copies(self) -> Ints | None:
        """The length of each run of equal rows, as in a resample; None if runs are rare."""
        if self.effects is not None or self.model_rows is not None:
            return None
        same = self.y[1:] == self.y[:-1]
        same[self.bounds[1:-1] - 1] = False
        others = (self.offset, self.var_weights, self.row_weights, *self.outcome.arrays[1:])
        for values in (*self.Z.T[::-1], *others):
            same &= values[1:] == values[:-1]
            if np.count_nonzero(same) <= _FEW_COPIES * len(same):
                return None
        return np.diff(np.flatnonzero(np.r_[True, ~same, True]))

    @property
    def merged(self) -> Problem:
        """One row for each run of copies, with their total row weight."""
        return self if self.copies is None else self._merged

    @cached_property
    def _merged(self) -> Problem:
        assert self.copies is not None
        keep = np.zeros(len(self.y), dtype=bool)
        keep[np.cumsum(self.copies) - 1] = True
        rows = self.only(keep)
        return replace(rows, row_weights=rows.row_weights * self.copies)

    @property
    def complete(self) -> Problem:
        """The rows on which every column is observed."""
        # Cached, `self` would be a cycle, and its arrays would outlive their use.
        return self if self.observed.all() else self._complete

    @cached_property
    def _complete(self) -> Problem:
        full = self.observed.all(axis=1)
        # Patterns are distinct, so at most one is complete, and its rows are adjacent.
        first = int(np.argmax(full))
        return self.pooled(slice(self.bounds[first], self.bounds[first + int(full.any())]))

    def weighted(self, rows: slice | Ints = slice(None)) -> Floats:
        """[Z, y] on `rows`, times the square root of the weights."""
        root = np.sqrt(self.prior[rows])
        block = np.empty((len(root), self.Z.shape[1] + 1), order="F")
        np.multiply(self.Z[rows], root[:, None], out=block[:, :-1])
        np.multiply(self.y[rows], root, out=block[:, -1])
        return block

    def row_sets(self, mask: Mask) -> tuple[Mask, Ints]:
        """The distinct sets of patterns that candidates can use, and whose is which."""
        gaps = ~self.observed.all(axis=0)
        needs, which = unique_rows(mask[:, gaps])
        return needs.astype(float) @ ~self.observed[:, gaps].T == 0, which

    def positions(self, patterns: Mask) -> Ints:
        return np.flatnonzero(np.repeat(patterns, np.diff(self.bounds)))

    def pooled(self, positions: Ints | slice) -> Problem:
        """These rows as one pattern, in which every column counts as observed."""
        rows = self.rows[positions]
        return replace(
            self,
            Z=take_rows(self.Z, positions),
            outcome=self.outcome.take(positions),
            offset=self.offset[positions],
            var_weights=self.var_weights[positions],
            row_weights=self.row_weights[positions],
            rows=rows,
            bounds=np.array([0, len(rows)]),
            observed=np.ones((1, self.Z.shape[1]), dtype=bool),
            effects=None if self.effects is None else self.effects.take(positions),
            model_rows=None if self.model_rows is None else self.model_rows.take(positions),
            instruments=None if self.instruments is None else self.instruments.take(positions),
        )

    def narrowed(self, columns: Ints) -> Problem:
        """Only some columns, with any constant first. Its patterns need no longer be distinct."""
        old = self.basis
        constant = 0 if old.constant in columns[:1] else None
        basis = Basis(old.centre[columns], old.scale[columns], constant, old.shift)
        return replace(self, basis=basis, Z=self.Z[:, columns], observed=self.observed[:, columns])

    def with_equations(self, places: Ints, loadings: Floats) -> Problem:
        """With a column for each parameter; see `Equations`."""
        basis, Z = Equations.of(self.basis, places, loadings), np.asfortranarray(self.Z[:, places])
        return replace(self, basis=basis, Z=Z, observed=self.observed[:, places])

    def distinct(self) -> tuple[Problem, Ints]:
        """With each column once, and (p,) each parameter's place among those."""
        basis = self.basis
        if not isinstance(basis, Equations):
            return self, np.arange(self.Z.shape[1])
        Z, observed = np.asfortranarray(self.Z[:, basis.firsts]), self.observed[:, basis.firsts]
        return replace(self, basis=basis.distinct, Z=Z, observed=observed), basis.places

    @cached_property
    def beside_instruments(self) -> Problem:
        """With the instruments as further columns."""
        assert self.instruments is not None
        values, basis = self.instruments.values, self.basis
        more = (0, values.shape[1])
        centre, scale = np.pad(basis.centre, more), np.pad(basis.scale, more, constant_values=1)
        return replace(
            self,
            basis=replace(basis, centre=centre, scale=scale),
            Z=np.asfortranarray(np.column_stack([self.Z, values])),
            observed=np.pad(self.observed, ((0, 0), more), constant_values=True),
            instruments=None,
        )

    def predictors(self, params: Floats) -> Floats:
        """(m, n * equations) for working parameters (m, p), with the offset."""
        eta, count = self.basis.predictors(params, self.Z), self.basis.equations
        eta += self.offset if count == 1 else np.repeat(self.offset, count)
        return eta

    def pooled_from(self, patterns: Mask) -> Problem:
        return self if patterns.all() else self.pooled(self.positions(patterns))

    def only(self, keep: Mask) -> Problem:
        """These rows, in their patterns."""
        sizes = np.add.reduceat(keep, self.bounds[:-1], dtype=int)
        bounds, rows = np.append(0, np.cumsum(sizes[sizes > 0])), self.pooled(np.flatnonzero(keep))
        return replace(rows, bounds=bounds, observed=self.observed[sizes > 0])

    @cached_property
    def _demeaned(self) -> dict[bytes, Problem]:
        return {}

    def within(self, patterns: Mask | None = None) -> Problem:
        """The rows of these patterns, or else all, with their effects absorbed."""
        if self.effects is None:
            return self
        patterns = None if patterns is None or patterns.all() else patterns
        key, known = b"" if patterns is None else patterns.tobytes(), self._demeaned
        if key not in known:
            if len(known) * self.Z.size > _REMEMBERED_CELLS:
                known.popitem()
            known[key] = _absorb(
                self.pooled(slice(None) if patterns is None else self.positions(patterns))
            )
        return known[key]


def _absorb(rows: Problem) -> Problem:
    assert rows.effects is not None
    absorber, columns = Absorber(rows.effects, rows.prior), np.vstack([rows.Z.T, rows.y])
    before = np.einsum("ji,ji,i->j", columns, columns, rows.prior)
    absorbed = Absorbed(absorber, absorber.remove(columns))
    after = np.einsum("ji,ji,i->j", columns, columns, rows.prior)
    columns[after <= _ABSORBED**2 * before] = 0.0
    return replace(
        rows, Z=columns[:-1].T, outcome=Outcome(columns[-1]), effects=None, absorbed=absorbed
    )


def working_columns(
    Z: Floats, bounds: Ints, observed: Mask, constant: int | None, centred: bool = False
) -> Basis:
    """Centre and scale `Z` in place by its observed values, and return the map.

    Without a `constant`, it is `centred` only if something else absorbs the centres.
    """
    sizes = np.diff(bounds)
    counts = np.maximum(sizes @ observed, 1)
    centre = np.zeros(Z.shape[1])
    if centred or constant is not None:
        centre = Z.sum(axis=0) / counts  # gaps hold zero
        centre[np.arange(len(centre)) == constant] = 0.0
        Z -= centre
    squares = np.array([np.einsum("ij,ij->j", Z[a:b], Z[a:b]) for a, b in pairwise(bounds)])
    scale = np.sqrt((squares * observed).sum(axis=0) / counts)
    scale[scale == 0] = 1.0
    if constant is not None:
        scale[constant] = Z[0, constant]
    Z /= scale
    return Basis(centre, scale, constant)


def plain_problem(X: Floats, y: Floats) -> Problem:
    """An unweighted regression of `y` on an intercept and the complete columns `X`."""
    n, p = X.shape
    Z = np.ones((n, p + 1), order="F")
    Z[:, 1:] = X
    bounds, observed = np.array([0, n]), np.ones((1, p + 1), dtype=bool)
    basis = working_columns(Z, bounds, observed, 0)
    ones = np.ones(n)
    return Problem(basis, Z, Outcome(y), np.zeros(n), ones, ones, np.arange(n), bounds, observed)
