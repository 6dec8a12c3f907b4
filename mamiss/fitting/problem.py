"""The arrays on which every candidate model is fitted.

A `Problem` is the input of every kernel. It holds the *working columns* Z, which are the user's
columns centred and scaled, with the response and the weights of the rows.

A *gap* is a missing value, and a *pattern* is the set of columns that a row has. The rows are
sorted by pattern. A candidate is fitted on the patterns that have all of its columns, which are its
*row set*. Its Gram matrix is then a sum over those patterns, so the rows are read only once,
however many candidates there are.
"""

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

# A column is absorbed when the effects explain all but this share of its length. It is the
# tolerance by which R's lm finds aliased columns.
_ABSORBED_TOLERANCE = 1e-7

# The next four are round figures that trade memory against time.
# Gram matrices are summed over blocks of rows with about this many numbers, which stay in cache.
_GRAM_BLOCK_CELLS = 2**16
# The latest sums of Gram matrices are cached if they hold at most this many numbers.
_MAX_CACHED_SUM_CELLS = 2**14
# Demeaned copies of the columns are cached until they hold about this many numbers (64 MB).
_MAX_CACHED_DEMEANED_CELLS = 2**23
# Equal neighbouring rows are merged only if more than this share of the rows are such copies.
_MIN_SHARE_OF_COPIES = 0.15


@dataclass(frozen=True)
class Absorbed:
    """The fixed effects that were removed from the columns and the response of a problem.

    Attributes
    ----------
    absorber : Absorber
        The regression on the effects' dummies that removed them.
    column_effects : ndarray of shape (n_columns + 1, n_levels)
        The coefficients of that regression, for each column of [Z, y].
    """

    absorber: Absorber
    column_effects: Floats

    def apply(self, rows: Problem) -> Problem:
        """Return any rows, such as held-out ones, with the same effects subtracted."""
        assert rows.effects is not None
        columns = np.vstack([rows.Z.T, rows.y]) - rows.effects.spread(self.column_effects)
        return replace(rows, Z=columns[:-1].T, outcome=Outcome(columns[-1]), effects=None)


@dataclass(frozen=True)
class Problem:
    """The rows of a regression, sorted by their pattern of gaps.

    Attributes
    ----------
    basis : Basis
        The map between the working columns and the user's.
    Z : ndarray of shape (n_rows, n_columns)
        The working columns. A gap holds ``-centre / scale``, the working value of a zero.
    outcome : Outcome
        The response. In a linear model, the offset and ``basis.shift``, which centres it, have
        already been subtracted.
    offset : ndarray of shape (n_rows,)
        The part of the linear predictor that has no coefficient.
    var_weights : ndarray of shape (n_rows,)
        The weights that divide each row's variance, as in statsmodels.
    row_weights : ndarray of shape (n_rows,)
        The inverse probabilities of being complete, times any sampling weights.
    rows : ndarray of shape (n_rows,)
        The position of each row in the design.
    bounds : ndarray of shape (n_patterns + 1,)
        The rows of pattern k are ``bounds[k]:bounds[k + 1]``.
    observed : ndarray of shape (n_patterns, n_columns)
        The columns that each pattern has.
    effects : Levels or None
        The fixed effects that every candidate has, if they are still to be absorbed.
    model_rows : ModelRows or None
        The labels that only this kind of model reads, such as a Cox model's strata.
    absorbed : Absorbed or None
        It takes the place of `effects` once those have been removed from Z and y.
    instruments : Instruments or None
        The excluded instruments of a two-stage model. They have no gaps.
    balancing : EstimatedWeights or None
        The source of the `row_weights`, if these rows stand in for incomplete ones.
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
    def prior_weights(self) -> Floats:
        """The weight of each row in the likelihood, ``var_weights * row_weights``.

        R's glm calls these the prior weights. They have nothing to do with a Bayesian prior.
        """
        if (self.row_weights == 1).all():
            return self.var_weights
        return self.var_weights * self.row_weights

    def predictors(self, params: Floats) -> Floats:
        """Return the linear predictors, with the offset, for each candidate's working parameters.

        The result has shape (n_candidates, n_rows * n_equations).
        """
        eta = self.basis.predictors(params, self.Z)
        n_equations = self.basis.equations
        if n_equations == 1:
            eta += self.offset
        else:
            eta += np.repeat(self.offset, n_equations)
        return eta

    # Sums over the rows of each pattern

    def weighted(self, rows: slice | Ints = slice(None)) -> Floats:
        """Return the matrix [Z, y] on some rows, times the square roots of their prior weights."""
        sqrt_weights = np.sqrt(self.prior_weights[rows])
        block = np.empty((len(sqrt_weights), self.Z.shape[1] + 1), order="F")
        np.multiply(self.Z[rows], sqrt_weights[:, None], out=block[:, :-1])
        np.multiply(self.y[rows], sqrt_weights, out=block[:, -1])
        return block

    @cached_property
    def grams(self) -> Floats:
        """The weighted cross-products of [Z, y] in each pattern.

        The shape is (n_patterns, n_columns + 1, n_columns + 1).
        """
        n_variables = self.Z.shape[1] + 1
        grams = np.zeros((len(self.observed), n_variables, n_variables))

        # One weighted block, of at least eight rows a column, serves every pattern in it.
        block_cells = max(_GRAM_BLOCK_CELLS, 8 * n_variables**2)
        for rows in chunks(len(self.y), n_variables, block_cells):
            block = self.weighted(rows)
            bounds_in_block = np.clip(self.bounds, rows.start, rows.stop) - rows.start
            for k in np.flatnonzero(np.diff(bounds_in_block)).tolist():
                pattern_rows = block[bounds_in_block[k] : bounds_in_block[k + 1]]
                grams[k] += pattern_rows.T @ pattern_rows
        return grams

    def summed_grams(self, row_sets: Mask) -> Floats:
        """Return the sum of `grams` over the patterns of each row set (n_row_sets, n_patterns).

        The latest result is cached if it is small, since a criterion asks for it again.
        """
        # The dataclass is frozen, so the cache goes into its __dict__, as a cached_property does.
        key = row_sets.tobytes()
        cached_key, cached_sums = self.__dict__.get("_latest_summed_grams", (None, None))
        if cached_key == key:
            return cached_sums

        # Large candidates use few patterns. Copying out those pays if they are under a third.
        is_used = np.any(row_sets, axis=0)
        used_patterns: Mask | slice = slice(None)
        if 3 * is_used.sum() < len(is_used):
            used_patterns = is_used

        flat_grams = self.grams.reshape(len(self.grams), -1)
        flat_sums = row_sets[:, used_patterns].astype(float) @ flat_grams[used_patterns]
        sums = flat_sums.reshape(-1, *self.grams.shape[1:])
        if sums.size <= _MAX_CACHED_SUM_CELLS:
            self.__dict__["_latest_summed_grams"] = key, sums
        return sums

    @cached_property
    def totals(self) -> Floats:
        """Three totals for each pattern, in an array of shape (n_patterns, 3).

        They are the number of rows, the sum of the `row_weights`, and the sum of the `row_weights`
        times the logarithms of the `var_weights`, which a Gaussian likelihood needs.
        """
        starts = self.bounds[:-1]
        n_rows = np.diff(self.bounds)
        total_weights = np.add.reduceat(self.row_weights, starts)
        log_var_weights = np.add.reduceat(self.row_weights * np.log(self.var_weights), starts)
        return np.column_stack([n_rows, total_weights, log_var_weights])

    # Selections of rows

    def row_sets(self, mask: Mask) -> tuple[Mask, Ints]:
        """Return the row sets of the candidates in `mask` (n_candidates, n_columns).

        Candidates that agree on all the columns with gaps share one row set.

        Returns
        -------
        row_sets : ndarray of shape (n_row_sets, n_patterns)
            The patterns that belong to each row set.
        row_set_codes : ndarray of shape (n_candidates,)
            The row set of each candidate.
        """
        has_gaps = ~self.observed.all(axis=0)
        needed_columns, row_set_codes = unique_rows(mask[:, has_gaps])
        n_lacking = needed_columns.astype(float) @ ~self.observed[:, has_gaps].T
        return n_lacking == 0, row_set_codes

    def positions(self, patterns: Mask) -> Ints:
        """Return the positions of the rows that have one of the marked patterns."""
        return np.flatnonzero(np.repeat(patterns, np.diff(self.bounds)))

    def pooled(self, positions: Ints | slice) -> Problem:
        """Return some rows as a single pattern, in which every column counts as observed."""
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

    def pooled_from(self, patterns: Mask) -> Problem:
        """Return the `pooled` rows of the marked patterns, or this problem if all are marked."""
        if patterns.all():
            return self
        return self.pooled(self.positions(patterns))

    def keep_rows(self, is_kept: Mask) -> Problem:
        """Return the marked rows, still divided into their patterns."""
        pattern_sizes = np.add.reduceat(is_kept, self.bounds[:-1], dtype=int)
        has_rows = pattern_sizes > 0
        return replace(
            self.pooled(np.flatnonzero(is_kept)),
            bounds=np.append(0, np.cumsum(pattern_sizes[has_rows])),
            observed=self.observed[has_rows],
        )

    @property
    def complete(self) -> Problem:
        """The rows on which every column is observed."""
        # Caching `self` would make a reference cycle, and its arrays would outlive their use.
        return self if self.observed.all() else self._complete

    @cached_property
    def _complete(self) -> Problem:
        # Patterns are distinct, so at most one is complete, and its rows are adjacent.
        is_complete = np.all(self.observed, axis=1)
        pattern = int(np.argmax(is_complete))
        start = self.bounds[pattern]
        stop = self.bounds[pattern + 1] if is_complete.any() else start
        return self.pooled(slice(start, stop))

    @cached_property
    def copies(self) -> Ints | None:
        """The length of each run of equal neighbouring rows, as in a sorted bootstrap sample.

        It is None if copies are rare, or if the rows have effects or other labels.
        """
        if self.effects is not None or self.model_rows is not None:
            return None

        equals_next = self.y[1:] == self.y[:-1]
        equals_next[self.bounds[1:-1] - 1] = False  # a run ends with its pattern

        # The columns are read from the last, since a constant first column rules nothing out.
        other_arrays = (self.offset, self.var_weights, self.row_weights, *self.outcome.arrays[1:])
        for values in (*self.Z.T[::-1], *other_arrays):
            equals_next &= values[1:] == values[:-1]
            if np.count_nonzero(equals_next) <= _MIN_SHARE_OF_COPIES * len(equals_next):
                return None

        run_bounds = np.flatnonzero(np.r_[True, ~equals_next, True])
        return np.diff(run_bounds)

    @property
    def merged(self) -> Problem:
        """The problem with one row for each run of `copies`, which has their total row weight."""
        return self if self.copies is None else self._merged

    @cached_property
    def _merged(self) -> Problem:
        assert self.copies is not None
        ends_run = np.zeros(len(self.y), dtype=bool)
        ends_run[np.cumsum(self.copies) - 1] = True
        distinct_rows = self.keep_rows(ends_run)
        return replace(distinct_rows, row_weights=distinct_rows.row_weights * self.copies)

    # Changes of columns

    def select_columns(self, columns: Ints) -> Problem:
        """Return the problem with only some columns, of which any constant must be the first.

        Its patterns need no longer be distinct, so its `complete` may miss some complete rows.
        """
        keeps_constant = self.basis.constant in columns[:1]
        basis = Basis(
            centre=self.basis.centre[columns],
            scale=self.basis.scale[columns],
            constant=0 if keeps_constant else None,
            shift=self.basis.shift,
        )
        return replace(self, basis=basis, Z=self.Z[:, columns], observed=self.observed[:, columns])

    def with_equations(self, column_of_param: Ints, loadings: Floats) -> Problem:
        """Return the problem with a column repeated for each of its parameters.

        This serves models with several linear predictors; see `Equations`.
        """
        return replace(
            self,
            basis=Equations.of(self.basis, column_of_param, loadings),
            Z=np.asfortranarray(self.Z[:, column_of_param]),
            observed=self.observed[:, column_of_param],
        )

    def distinct(self) -> tuple[Problem, Ints]:
        """Return the problem with each column once, and each parameter's column among those.

        This undoes `with_equations`.
        """
        basis = self.basis
        if not isinstance(basis, Equations):
            return self, np.arange(self.Z.shape[1])

        without_repeats = replace(
            self,
            basis=basis.distinct,
            Z=np.asfortranarray(self.Z[:, basis.first_params]),
            observed=self.observed[:, basis.first_params],
        )
        return without_repeats, basis.column_of_param

    @cached_property
    def beside_instruments(self) -> Problem:
        """The problem with its instruments appended to Z, as further columns."""
        assert self.instruments is not None
        padding = (0, self.instruments.values.shape[1])
        basis = replace(
            self.basis,
            centre=np.pad(self.basis.centre, padding),
            scale=np.pad(self.basis.scale, padding, constant_values=1),
        )
        return replace(
            self,
            basis=basis,
            Z=np.asfortranarray(np.column_stack([self.Z, self.instruments.values])),
            observed=np.pad(self.observed, ((0, 0), padding), constant_values=True),
            instruments=None,
        )

    # Fixed effects

    @cached_property
    def _demeaned_cache(self) -> dict[bytes, Problem]:
        return {}

    def within(self, patterns: Mask | None = None) -> Problem:
        """Return the rows of the marked patterns, or else all rows, with the effects removed.

        This is the within transformation of panel data. A problem without effects is returned
        whole, whatever the `patterns`.
        """
        if self.effects is None:
            return self
        if patterns is not None and patterns.all():
            patterns = None

        key = b"" if patterns is None else patterns.tobytes()
        cache = self._demeaned_cache
        if key not in cache:
            if len(cache) * self.Z.size > _MAX_CACHED_DEMEANED_CELLS:
                cache.popitem()
            rows = self.pooled(slice(None) if patterns is None else self.positions(patterns))
            cache[key] = _absorb_effects(rows)
        return cache[key]


def _absorb_effects(rows: Problem) -> Problem:
    """Return the rows with Z and y replaced by their residuals from the fixed effects."""
    assert rows.effects is not None
    absorber = Absorber(rows.effects, rows.prior_weights)
    columns = np.vstack([rows.Z.T, rows.y])

    squares_before = np.einsum("ji,ji,i->j", columns, columns, rows.prior_weights)
    column_effects = absorber.remove(columns)
    squares_after = np.einsum("ji,ji,i->j", columns, columns, rows.prior_weights)

    # Only rounding error is left of a column that the effects explain, and it must not be fitted.
    is_absorbed = squares_after <= _ABSORBED_TOLERANCE**2 * squares_before
    columns[is_absorbed] = 0.0
    return replace(
        rows,
        Z=columns[:-1].T,
        outcome=Outcome(columns[-1]),
        effects=None,
        absorbed=Absorbed(absorber, column_effects),
    )


def working_columns(
    Z: Floats, bounds: Ints, observed: Mask, constant: int | None, centred: bool = False
) -> Basis:
    """Centre and scale each column of Z in place by its observed values, and return the map.

    The centre is their unweighted mean, or zero if nothing absorbs it. The scale is their root mean
    square about that centre.

    Parameters
    ----------
    Z : ndarray of shape (n_rows, n_columns)
        The user's columns, sorted by pattern, with zero in the gaps.
    bounds, observed : ndarray
        The patterns, as in `Problem`.
    constant : int or None
        The position of a constant column that every candidate has. It becomes a column of ones.
    centred : bool
        Whether to centre even without a `constant`, because something else absorbs the centres.
    """
    n_observed = np.maximum(np.diff(bounds) @ observed, 1)

    centre = np.zeros(Z.shape[1])
    if centred or constant is not None:
        centre = Z.sum(axis=0) / n_observed  # the gaps add zero
        if constant is not None:
            centre[constant] = 0.0
        Z -= centre

    pattern_blocks = (Z[start:stop] for start, stop in pairwise(bounds))
    pattern_squares = np.array([np.einsum("ij,ij->j", block, block) for block in pattern_blocks])
    scale = np.sqrt((pattern_squares * observed).sum(axis=0) / n_observed)
    scale[scale == 0] = 1.0
    if constant is not None:
        scale[constant] = Z[0, constant]
    Z /= scale
    return Basis(centre, scale, constant)


def plain_problem(X: Floats, y: Floats) -> Problem:
    """Return the unweighted regression of `y` on an intercept and the complete columns `X`."""
    n_rows, n_columns = X.shape
    Z = np.ones((n_rows, n_columns + 1), order="F")
    Z[:, 1:] = X

    bounds = np.array([0, n_rows])
    observed = np.ones((1, n_columns + 1), dtype=bool)
    basis = working_columns(Z, bounds, observed, constant=0)
    unit_weights = np.ones(n_rows)
    return Problem(
        basis=basis,
        Z=Z,
        outcome=Outcome(y),
        offset=np.zeros(n_rows),
        var_weights=unit_weights,
        row_weights=unit_weights,
        rows=np.arange(n_rows),
        bounds=bounds,
        observed=observed,
    )
