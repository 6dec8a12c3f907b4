"""The distribution of a new row's gaps given its other covariates, taken from similar rows.

This serves predictions that are not linear in the *gaps*, or missing covariates, of a new row.
It resembles predictive mean matching. Each missing covariate is regressed on the covariates that
the row has, in a *pool* of completed rows from the fit. The pool's rows with the nearest fitted
values are the row's *donors*, and each gives one *draw* of its gaps. A donor lends its level of a
categorical. For a number it lends its residual, which is added to the new row's own fitted value.

A row always gets the same draws, whichever rows are passed with it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ....arrays import Floats, Ints, Mask, chunks, members, unique_rows
from ....intake.variables import Table
from ..domains import skewness
from ..exact.relations import PassiveCells, deduce
from ..features import Features, centres_and_scales, independent_columns
from ..priors import bend_ridge, shortage
from ..variables import Variables

# These round figures bound the time of a prediction: the rows in the pool, and a row's donors.
_MAX_POOL_ROWS = 5000
_MAX_DONORS = 900
# A row has n**exponent donors among n distinct rows, and at least this many. More donors give a
# smoother average, but are less like the row. A residual may come from further off than a level
# may, so it has the larger exponent. All three are round figures.
_RESIDUAL_EXPONENT = 0.8
_LEVEL_EXPONENT = 0.7
_MIN_DONORS = 20

# Each slope has a ridge, as a share of the pool's rows. The first figure only keeps the regression
# solvable. The second is a round figure that is added smoothly as distinct rows become scarce: half
# of it at two rows for each column, not counting the added curves, and nearly all with far fewer.
_MIN_RIDGE = 1e-8
_SHORTAGE_RIDGE = 0.1
# Distances are in residual standard deviations. These floors, the first of which is relative to
# the target's own deviation, keep a target that is fitted exactly from dividing by zero.
_MIN_RELATIVE_DEVIATION = 1e-6
_MIN_DEVIATION = 1e-100

# A positive number is regressed as its logarithm if its skewness is over this round figure.
_SKEWNESS_FOR_LOG = 1
# New rows are handled in chunks whose draws hold about this many numbers.
_CHUNK_CELLS = 2**21


@dataclass(frozen=True)
class _GapRegression:
    """The regression, in the pool, of some missing covariates on the features that are observed.

    A number is one target, and a categorical has one for each level.

    Attributes
    ----------
    predictors : ndarray of shape (n_predictors,)
        The positions of those features.
    slopes : ndarray of shape (n_predictors, n_targets)
    residuals : ndarray of shape (n_pool, n_targets)
    deviations : ndarray of shape (n_targets,)
        The residuals' standard deviations, which are the units of distance.
    tree : KDTree
        The pool's fitted values, in those units.
    first_target : dict
        The position of each missing covariate's first target.
    """

    predictors: Ints
    slopes: Floats
    residuals: Floats
    deviations: Floats
    tree: KDTree
    first_target: dict[int, int]


class Donors:
    """A pool of completed rows from the fit, which lend draws for the gaps of new rows."""

    def __init__(self, variables: Variables, completed: Sequence[Table]) -> None:
        n_covariates = variables.n_covariates
        self._variables = variables
        self._scales = variables.scales
        self._features = Features(variables, range(n_covariates))
        # These are the exact functions, such as a stored square, that hold among the covariates.
        self._relations = [
            relation for relation in variables.relations if max(relation.members) < n_covariates
        ]
        self._read_by_expressions: set[int] = set()
        for factor in variables.coding.factors.values():
            if factor.expression is not None:
                self._read_by_expressions.update(factor.sources)

        self._pool, self._n_copies = _make_pool(completed, n_covariates)
        self._n_distinct_rows = len(self._pool) // self._n_copies

        # The features are the model's terms, the covariates, and a few curves in each number.
        feature_matrix = self._features.matrix(self._pool)
        self._feature_centres, self._feature_scales = centres_and_scales(feature_matrix)
        self._Z = (feature_matrix - self._feature_centres) / self._feature_scales
        self._gram = self._Z.T @ self._Z

    def designs(self, values: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Yield the design rows of some new rows' draws, a batch of rows at a time.

        Parameters
        ----------
        values : ndarray of shape (n_rows, n_variables)
            The new rows' source variables, with NaN in the gaps.

        Yields
        ------
        rows : ndarray of shape (n_batch,)
            The batch's positions among the new rows.
        X : ndarray of shape (n_batch, n_draws, n_columns)
            The model's columns, with NaN where a term cannot take a draw.
        offsets : ndarray of shape (n_batch, n_draws)
            The sum of the formula's offsets, likewise.
        """
        variables = self._variables
        # A gap that is an exact function of the row's other values is known, and is not drawn.
        with np.errstate(all="ignore"):
            covariates = deduce(
                values[:, : variables.n_covariates],
                relations=self._relations,
                domains=variables.domains,
                fitted_values=self._pool,
            )

        patterns, pattern_codes = unique_rows(np.isnan(covariates))
        for is_missing, pattern_rows in zip(patterns, members(pattern_codes), strict=True):
            for positions, draws in self._draw_pattern(covariates[pattern_rows], is_missing):
                rows = pattern_rows[positions]
                X, offsets = self._build_designs(covariates, rows, draws)
                yield rows, X, offsets

    def _build_designs(
        self, covariates: Floats, rows: Ints, draws: dict[int, Floats]
    ) -> tuple[Floats, Floats]:
        """Return the model's columns and offsets in some rows, with the draws in their gaps."""

        def values_of(j: int) -> Floats:
            return draws[j] if j in draws else covariates[rows, j, None]

        coding = self._variables.coding
        n_draws = max((drawn.shape[1] for drawn in draws.values()), default=1)
        X = np.ones((len(rows), n_draws, len(coding.names)))
        for feature in self._features.parts:
            if feature.term is not None:
                X[..., coding.term_of == feature.term] = feature.build(values_of)
        offsets = np.broadcast_to(self._features.offset(values_of), X.shape[:2])
        return X, offsets

    def _draw_pattern(
        self, covariates: Floats, is_missing: Mask
    ) -> Iterator[tuple[Ints, dict[int, Floats]]]:
        """Yield the draws for new rows that all lack the same covariates, a chunk at a time.

        Each chunk has its positions among the rows, and a map from each missing covariate to its
        draws, of shape (n_chunk, n_draws).
        """
        # A gap is *passive* if an exact function gives it once the other, *free*, gaps are drawn.
        passive_cells = PassiveCells(self._relations, covariates, self._variables.domains)
        free_covariates = np.flatnonzero(passive_cells.free.any(axis=0)).tolist()
        regression = self._regress(free_covariates, is_missing)
        n_donors = self._count_donors(free_covariates)

        n_rows = len(covariates)
        for chunk in chunks(n_rows, n_donors * self._features.width, _CHUNK_CELLS):
            positions = np.arange(n_rows)[chunk]
            feature_matrix = self._features.matrix(covariates[positions])
            Z = (feature_matrix - self._feature_centres) / self._feature_scales
            fitted = np.nan_to_num(Z[:, regression.predictors]) @ regression.slopes
            # Unlike an integer `k`, a range keeps the donors' axis even if there is only one.
            _, donors = regression.tree.query(
                fitted / regression.deviations, k=range(1, n_donors + 1)
            )

            draws = {}
            for j in free_covariates:
                if self._lends_residual(j):
                    target = regression.first_target[j]
                    residuals = regression.residuals[donors, target]
                    draws[j] = self._add_residuals(j, fitted[:, [target]], residuals)
                else:
                    draws[j] = self._pool[donors, j]

            # This adds the passive gaps to `draws`, in place.
            with np.errstate(all="ignore"):
                passive_cells.propagate(draws, covariates, positions)
            yield positions, draws

    def _regress(self, free_covariates: list[int], is_missing: Mask) -> _GapRegression:
        """Regress some covariates on the features that read none of the missing ones."""
        # A first target of zeros gives the tree a dimension even if nothing is to be drawn.
        n_pool = len(self._pool)
        blocks: list[Floats] = [np.zeros((n_pool, 1))]
        first_target = {}
        for j in free_covariates:
            first_target[j] = sum(block.shape[1] for block in blocks)
            blocks.append(self._targets_of(j))
        targets = np.hstack(blocks)

        predictors = self._features.predictors(np.flatnonzero(is_missing).tolist())
        predictors = independent_columns(self._gram, predictors)
        Z = self._Z[:, predictors]
        gram = self._gram[np.ix_(predictors, predictors)]
        ridge = np.diag(self._ridges(predictors))
        slopes = np.linalg.solve(gram + n_pool * ridge, Z.T @ targets)

        fitted = Z @ slopes
        residuals = targets - fitted
        least_deviations = _MIN_RELATIVE_DEVIATION * targets.std(axis=0) + _MIN_DEVIATION
        deviations = np.maximum(residuals.std(axis=0), least_deviations)
        return _GapRegression(
            predictors=predictors,
            slopes=slopes,
            residuals=residuals,
            deviations=deviations,
            tree=KDTree(fitted / deviations),
            first_target=first_target,
        )

    def _ridges(self, predictors: Ints) -> Floats:
        """Return each predictor's ridge, as a share of the pool's rows. The intercept has none."""
        n_rows = self._n_distinct_rows
        # Curves that the model does not have are only guesses at a shape, and are shrunk more.
        is_curve = self._features.soft(predictors)
        common_ridge = _MIN_RIDGE + _SHORTAGE_RIDGE * shortage(n_rows, 2 * (~is_curve).sum())
        # The ridge for a single row is the share, which `_regress` multiplies by the pool's rows.
        curve_ridge = bend_ridge(n_rows=1, n_observed=n_rows, n_columns=len(predictors))
        ridges = np.where(is_curve, common_ridge + curve_ridge, common_ridge)
        ridges[0] = 0.0
        return ridges

    def _count_donors(self, free_covariates: list[int]) -> int:
        """Return the number of donors for a row in which these covariates are drawn."""
        if all(self._lends_residual(j) for j in free_covariates):
            exponent = _RESIDUAL_EXPONENT
        else:
            exponent = _LEVEL_EXPONENT
        n_distinct_donors = max(self._n_distinct_rows**exponent, _MIN_DONORS)
        return int(min(n_distinct_donors * self._n_copies, _MAX_DONORS, len(self._pool)))

    def _lends_residual(self, j: int) -> bool:
        """Return whether a donor lends its residual of a covariate, and not its value."""
        domain = self._variables.domains[j]
        if domain.unordered:
            return False
        if domain.support is None:
            return True
        # The number has only a few values, as a rating does, and a residual would put its draws
        # between them. It must keep to them if an expression in the formula or an exact function
        # reads it.
        is_in_relation = any(j in relation.members for relation in self._relations)
        return j not in self._read_by_expressions and not is_in_relation

    def _targets_of(self, j: int) -> Floats:
        """Return the pool's values of a covariate, as the columns that are regressed.

        A categorical has a dummy for each level. A number is on the scale on which the formula
        reads it, and then logged if it is skewed.
        """
        column = self._pool[:, [j]]
        domain = self._variables.domains[j]
        if domain.unordered and domain.support is not None:
            return (column == domain.support).astype(float)
        column = self._scales[j](column)
        return np.log(column) if self._is_logged(j) else column

    def _is_logged(self, j: int) -> bool:
        """Return whether a number is positive and skewed enough to be regressed as a logarithm."""
        column = self._scales[j](self._pool[:, j])
        return bool(column.min() > 0 and skewness(column) > _SKEWNESS_FOR_LOG)

    def _add_residuals(self, j: int, fitted: Floats, residuals: Floats) -> Floats:
        """Return draws of a number on its own scale, from fitted values and donors' residuals.

        `fitted` has the shape (n_rows, 1), and `residuals` the shape (n_rows, n_donors). Both are
        on the scale of `_targets_of`. The residuals are centred within each row, so that on that
        scale its draws average to its own fitted value.
        """
        draws = fitted + residuals - residuals.mean(axis=1, keepdims=True)
        if self._is_logged(j):
            draws = np.exp(draws)
        # With `beyond=None`, a draw outside the scale's range takes its nearest end, and not NaN.
        draws = self._scales[j].inverse(draws, beyond=None)
        # `reach` is a finite range, well beyond the observed values, that stops wild draws.
        return np.clip(draws, *self._variables.domains[j].reach)


def _make_pool(completed: Sequence[Table], n_covariates: int) -> tuple[Floats, int]:
    """Return the covariates of the rows that may be donors, and how often each row is among them.

    Long data lend evenly spaced rows. Small data lend each row more than once, from different
    imputations, until the pool is about half its largest size.
    """
    n_imputations = len(completed)
    n_rows = len(completed[0].values)
    rows = np.unique(np.linspace(0, n_rows - 1, min(n_rows, _MAX_POOL_ROWS)).astype(int))
    n_copies = int(np.clip(_MAX_POOL_ROWS // (2 * len(rows)), 1, n_imputations))

    # Successive rows come from successive imputations, so that one copy already uses them all.
    imputations = np.array([table.values[rows, :n_covariates] for table in completed])
    positions = np.arange(len(rows))
    copies = [
        imputations[(positions + shift) % n_imputations, positions] for shift in range(n_copies)
    ]
    return np.vstack(copies), n_copies
