"""Weighted least squares on the dummies of any number of fixed effects.

To *absorb* the effects is to replace each column by its residuals from this regression. By the
Frisch-Waugh-Lovell theorem, the slopes can then be fitted without the dummies.

One effect, normally that with the most levels, is called the *first*. It is removed by its weighted
means. With its dummies F, the dummies O of the *other* effects and the row weights W, what remains
is a small system in the other effects' levels, whose matrix is the Schur complement::

    S = O'WO - O'WF (F'WF)^-1 F'WO

S is factorised if it is small enough, and is otherwise solved by conjugate gradients. It is
generally singular, because the dummies of each effect sum to one.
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

# S is factorised if it has at most this many levels. That is a round figure, at which the dense
# matrix takes 32 MB. Leverages need the factor, so they share the limit.
MOST_FACTORISED = 2000
# A level is aliased if the others explain all but this share of its dummy's sum of squares.
_ALIASING_TOLERANCE = 1e-10

# Leverages are found for chunks of rows with about this many numbers, which stay in cache.
_LEVERAGE_CELLS = 2**18

# Conjugate gradients stop when the residual has fallen to this share of its first length.
_CG_TOLERANCE = 1e-12
# This round figure is reached only if very few rows link the levels.
_MAX_CG_STEPS = 20_000
# A direction is in the null space of S if its curvature is under this share of its squared length.
_MIN_CURVATURE = 1e-13


def has_leverages(levels: Levels) -> bool:
    """Return whether the effects besides the largest have few enough levels to find leverages."""
    has_rows = levels.sums() > 0
    level_counts = [np.count_nonzero(has_rows[span]) for span in levels.ranges]
    return bool(sum(level_counts) - max(level_counts) <= MOST_FACTORISED)


def check_leverages(levels: Levels) -> None:
    """Raise, before any fit, the error that `Absorber.leverages` would raise after the fits."""
    if not has_leverages(levels):
        raise _too_many_levels_error()


def _too_many_levels_error() -> MamissError:
    return MamissError(
        "Leverages cannot be found, because the absorbed effects other than the largest have over "
        f"{MOST_FACTORISED:,} levels in all. The jackknife, HRCp, HC2 and HC3 need leverages. Use "
        "method='kl' or method='cv', and either cov_type='HC1' or groups=."
    )


class Absorber:
    """The weighted regression of any columns on the dummies D of some fixed effects.

    Columns are passed as the rows of an array of shape (n_columns, n_rows).

    Parameters
    ----------
    levels : Levels
        The levels of each row.
    row_weights : ndarray of shape (n_rows,)
        The weights W of the regression.
    live : ndarray of shape (n_levels,), optional
        The levels that have a dummy; by default, all. A level without any weight never has one.
    first_effect : int, optional
        The effect that is removed by its means; by default, the one with the most dummies.
    """

    def __init__(
        self,
        levels: Levels,
        row_weights: Floats,
        live: Mask | None = None,
        first_effect: int | None = None,
    ) -> None:
        self.levels = levels
        self.row_weights = row_weights

        level_weights = levels.sums(row_weights)
        has_dummy = level_weights > 0
        if live is not None:
            has_dummy = live & has_dummy
        self._n_dummies = [int(np.count_nonzero(has_dummy[span])) for span in levels.ranges]

        if first_effect is None:
            first_effect = int(np.argmax(self._n_dummies))
        first_levels = levels.ranges[first_effect]
        self._first_effect = first_effect
        self._first_levels = first_levels
        # This is the diagonal of (F'WF)^-1, with zero for a level without a dummy.
        self._inverse_first_weights = np.divide(
            1.0,
            level_weights[first_levels],
            out=np.zeros(first_levels.stop - first_levels.start),
            where=has_dummy[first_levels],
        )

        self._other_effects = [
            effect
            for effect, n_dummies in enumerate(self._n_dummies)
            if effect != first_effect and n_dummies > 0
        ]
        is_other = has_dummy.copy()
        is_other[first_levels] = False
        self._other_levels = np.flatnonzero(is_other)
        self._other_weights = level_weights[is_other]
        # The levels that are not in S share one position after its last, which is later cut off.
        self._position_in_S = np.where(is_other, np.cumsum(is_other) - 1, len(self._other_levels))

        self._first_by_other, self._other_by_other = self._cross_products()

    @property
    def is_factorised(self) -> bool:
        """Whether S is small enough to be factorised."""
        return len(self._other_levels) <= MOST_FACTORISED

    def _cross_products(self) -> tuple[Any, Any]:
        """Return F'WO and O'WO, each of which is a dense or a sparse matrix."""
        n_first = len(self._inverse_first_weights)
        n_other = len(self._other_levels)
        if n_other == 0:
            return np.zeros((n_first, 0)), np.zeros((0, 0))

        first_codes = self.levels.codes_of(self._first_effect)
        other_codes = [self._position_in_S.take(self.levels.codes[e]) for e in self._other_effects]

        # F'WO is dense only if it is not much larger than a column of the data.
        is_small = self.is_factorised and n_first * n_other <= 4 * len(self.row_weights)
        first_by_other: Any = sum(
            _cross_table(first_codes, codes, self.row_weights, (n_first, n_other + 1), is_small)
            for codes in other_codes
        )

        # Two levels of one effect share no row, so each effect's own block of O'WO is diagonal.
        other_by_other: Any
        if self.is_factorised:
            other_by_other = np.diag(self._other_weights)
        else:
            other_by_other = sparse.diags(self._other_weights)
        shape = (n_other + 1, n_other + 1)
        for i, codes in enumerate(other_codes):
            for earlier_codes in other_codes[:i]:
                table = _cross_table(
                    codes, earlier_codes, self.row_weights, shape, dense=self.is_factorised
                )[:n_other, :n_other]
                other_by_other = other_by_other + table + table.T
        return first_by_other[:, :n_other], other_by_other

    @cached_property
    def _inverse_cholesky(self) -> Floats:
        """A matrix L such that L L' is a generalised inverse of S.

        It comes from a pivoted Cholesky factorisation. Its shape is (n_other_levels, rank), and
        the rows of aliased levels are zero.
        """
        n_other = len(self._other_levels)
        if n_other == 0:
            return np.zeros((0, 0))

        first_by_other = self._first_by_other
        inverse_weights = self._inverse_first_weights
        if sparse.issparse(first_by_other):
            explained = first_by_other.T @ (sparse.diags(inverse_weights) @ first_by_other)
            explained = explained.toarray()
        else:
            explained = (first_by_other.T * inverse_weights) @ first_by_other

        # With every dummy scaled to a length of one, a single tolerance serves all the levels.
        scales = 1 / np.sqrt(self._other_weights)
        scaled_S = (self._other_by_other - explained) * np.outer(scales, scales)
        if scaled_S.diagonal().max() <= _ALIASING_TOLERANCE:  # LAPACK always takes the first pivot
            return np.zeros((n_other, 0))

        cholesky, pivots, rank, _ = lapack.dpstrf(scaled_S, tol=_ALIASING_TOLERANCE)
        independent_levels = pivots[:rank] - 1  # LAPACK counts from one
        inverse_cholesky = np.zeros((n_other, rank))
        inverse_cholesky[independent_levels] = np.triu(lapack.dtrtri(cholesky[:rank, :rank])[0])
        return inverse_cholesky * scales[:, None]

    @cached_property
    def rank(self) -> int:
        """The rank of the dummies, which is the number of parameters that the effects cost.

        It is exact, except with three or more effects whose S is not factorised. It is then an
        upper bound.
        """
        rank = int(np.count_nonzero(self._inverse_first_weights))
        if self.is_factorised:
            return rank + self._inverse_cholesky.shape[1]

        # Two effects have one redundant dummy for each connected set of their levels. A later
        # effect has at least as many as it has beside any single earlier one, hence the bound.
        for i, effect in enumerate(self._other_effects):
            earlier_effects = (self._first_effect, *self._other_effects[:i])
            n_redundant = max(self._n_components(effect, earlier) for earlier in earlier_effects)
            rank += self._n_dummies[effect] - n_redundant
        return rank

    def _n_components(self, effect: int, other_effect: int) -> int:
        """Return the number of connected sets of two effects' levels, where each row links two."""
        codes = self.levels.codes
        shape = (self.levels.size, self.levels.size)
        graph = _cross_table(
            codes[effect], codes[other_effect], self.row_weights, shape, dense=False
        )
        _, component_of_level = connected_components(graph, directed=False)
        return len(np.unique(component_of_level[codes[effect]]))

    def solve(self, columns: Floats) -> Floats:
        """Return the coefficients of each column on the dummies, of shape (n_columns, n_levels)."""
        level_sums = np.zeros((len(columns), self.levels.size))
        for j, column in enumerate(columns):
            level_sums[j] = self.levels.sums(self.row_weights * column)
        return self.from_sums(level_sums)

    def from_sums(self, level_sums: Floats) -> Floats:
        """Return what `solve` does, given D'W times each column, of shape (n_columns, n_levels)."""
        effects = np.zeros(level_sums.shape)
        first_means = level_sums[:, self._first_levels] * self._inverse_first_weights

        if len(self._other_levels):
            right_sides = level_sums[:, self._other_levels] - first_means @ self._first_by_other
            if self.is_factorised:
                other_effects = right_sides @ self._inverse_cholesky @ self._inverse_cholesky.T
            else:
                other_effects = self._conjugate_gradients(right_sides)
            effects[:, self._other_levels] = other_effects
            # The first effect is the mean of what the other effects leave.
            first_means -= (self._first_by_other @ other_effects.T).T * self._inverse_first_weights

        effects[:, self._first_levels] = first_means
        return effects

    def remove(self, columns: Floats) -> Floats:
        """Replace each column by its residuals, in place, and return its coefficients."""
        effects = self.solve(columns)
        for column, column_effects in zip(columns, effects, strict=True):
            beat()
            column -= self.levels.spread(column_effects)
        return effects

    def _conjugate_gradients(self, right_sides: Floats) -> Floats:
        """Solve S x = b for each row b of `right_sides`, preconditioned by the diagonal of S."""
        preconditioner = self._inverse_diagonal_of_S()
        solutions = np.zeros(right_sides.shape)
        residuals = right_sides.copy()
        directions = residuals * preconditioner
        squared_norms = np.einsum("kr,kr->k", residuals, directions)
        targets = _CG_TOLERANCE**2 * squared_norms

        for _ in range(_MAX_CG_STEPS):
            beat()
            active = np.flatnonzero(squared_norms > targets)
            if not len(active):
                return solutions

            direction = directions[active]
            S_direction = self._times_S(direction.T).T
            curvature = np.einsum("kr,rk->k", S_direction, direction.T)
            # Along a direction in the null space of S, only rounding error is left to fit. Such a
            # system takes no step, and its norm is set to zero to end it.
            is_curved = curvature > _MIN_CURVATURE * (self._other_weights @ direction.T**2)
            step_length = np.divide(
                squared_norms[active], curvature, out=np.zeros(len(active)), where=is_curved
            )
            solutions[active] += step_length[:, None] * direction
            residuals[active] -= step_length[:, None] * S_direction

            new_norms = np.einsum("kr,kr->k", residuals[active], residuals[active] * preconditioner)
            new_norms[~is_curved] = 0.0
            momentum = new_norms / squared_norms[active]
            directions[active] = residuals[active] * preconditioner + momentum[:, None] * direction
            squared_norms[active] = new_norms

        raise MamissError(
            f"The effects were not absorbed in {_MAX_CG_STEPS:,} steps: very few rows link their "
            "levels. Keep the largest well-connected part of the data, or merge levels."
        )

    def _inverse_diagonal_of_S(self) -> Floats:
        """Return one over the diagonal of S, or zero for a level that the first effect explains."""
        first_by_other = self._first_by_other
        explained = first_by_other.multiply(first_by_other).T @ self._inverse_first_weights
        diagonal = self._other_by_other.diagonal() - explained
        is_independent = diagonal > _ALIASING_TOLERANCE * self._other_weights
        return np.where(is_independent, 1 / np.maximum(diagonal, 1e-300), 0)

    def _times_S(self, vectors: Floats) -> Floats:
        """Return ``S @ vectors`` without forming S."""
        first_means = self._first_by_other @ vectors * self._inverse_first_weights[:, None]
        return self._other_by_other @ vectors - self._first_by_other.T @ first_means

    def other_effects_basis(self, levels: Levels) -> Floats:
        """Return a basis of what the other effects add to the first, for the rows with `levels`.

        It has a row for each of those rows, and as many columns as S has rank. On the absorber's
        own rows, and times the square roots of their weights, its columns are orthonormal.
        """
        if not self.is_factorised:
            raise _too_many_levels_error()
        inverse_cholesky = self._inverse_cholesky

        # The basis is O L, less its means in the first effect's levels. Those means come first.
        present, codes = np.unique(levels.codes_of(self._first_effect), return_inverse=True)
        inverse_weights = self._inverse_first_weights[present, None]
        basis = -(self._first_by_other[present] @ inverse_cholesky * inverse_weights)[codes]

        # The row of zeros is for the levels that are not in S.
        padded = np.vstack([inverse_cholesky, np.zeros(inverse_cholesky.shape[1])])
        for effect in self._other_effects:
            basis += padded[self._position_in_S[levels.codes[effect]]]
        return basis

    def leverages(self, levels: Levels, row_weights: Floats) -> Floats:
        """Return the leverages on the dummies of some of the absorber's rows.

        The rows are given by their `levels` and their `row_weights`.
        """
        per_unit_weight = self._inverse_first_weights[levels.codes_of(self._first_effect)]
        # In the order of the first effect, a chunk of rows has few of its levels to work on.
        in_order = np.argsort(levels.codes[self._first_effect])
        for chunk in chunks(len(in_order), len(self._other_levels), _LEVERAGE_CELLS):
            rows = in_order[chunk]
            basis = self.other_effects_basis(levels.take(rows))
            per_unit_weight[rows] += np.einsum("ij,ij->i", basis, basis)
        return per_unit_weight * row_weights

    def null_vector(self, seed: int) -> Floats:
        """Return a random vector of effects that changes no fitted value, so that D a = 0.

        The sum of a new row's effects is identified only if this vector sums to zero for it too.
        """
        probe = np.random.default_rng(seed).normal(size=self.levels.size)
        fitted_values = self.levels.spread(probe)
        return probe - self.solve(fitted_values[None])[0]


def _cross_table(
    row_codes: Ints, column_codes: Ints, row_weights: Floats, shape: tuple[int, int], dense: bool
) -> Any:
    """Return the total weight of the rows with each pair of codes, as a dense or sparse table."""
    if not dense:
        return sparse.csr_array((row_weights, (row_codes, column_codes)), shape)
    cell_codes = row_codes * shape[1] + column_codes
    return np.bincount(cell_codes, row_weights, minlength=shape[0] * shape[1]).reshape(shape)
