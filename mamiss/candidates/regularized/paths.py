"""The forward path of a linear model or a GLM, computed one step at a time.

The path starts from the `always` terms, which are in every candidate, and adds one term at each
step. The next term is chosen by score tests, so that only the winner has to be fitted. That makes
the path cheap enough for `search.py` to repeat in every fold of a cross-validation, even with more
columns than rows.

Z stands for the matrix of all the columns, and W for the diagonal matrix of the rows' weights. In a
GLM those include each row's Fisher information. A column is *aliased* if it is a linear combination
of those already in the model.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from ...arrays import Floats, Ints, Mask, members
from ...fitting.algebra import RowProducts
from ...fitting.family import Family
from ...fitting.fits import Status
from ...fitting.glm.fits import constant_mean
from ...fitting.glm.newton import GLMRows, maximize_glm
from ...fitting.problem import Problem
from ..space import Space

# A column is aliased when the model's columns leave only this share of its squared length.
_ALIASING_TOLERANCE = 1e-9
# The path ends when so many terms in a row cannot be fitted, since each try costs a whole fit.
_MAX_FAILURES = 3
# This is added to a divisor that may be exactly zero.
_TINY = 1e-300


class Step(NamedTuple):
    """One model on a path: the mask of its terms, and a coefficient for every column of Z."""

    terms: Mask
    params: Floats


def forward_path(
    family: Family, rows: Problem, space: Space, term_of_column: Ints, max_columns: int
) -> Iterator[Step]:
    """Yield each model on the path, from the `always` terms up to `max_columns` further columns.

    The next term is that with the best score statistic, less AIC's penalty for its columns. A term
    that would leave the model without a finite estimate is passed over. Nothing is yielded if even
    the `always` terms cannot be fitted.
    """
    terms = space.always.copy()
    always_columns = np.flatnonzero(terms[term_of_column])
    fit = _GrowingFit(family, rows, max_rank=len(always_columns) + max_columns)
    if not fit.add_columns(always_columns, accept_separation=True):
        return
    yield Step(terms.copy(), fit.params)

    columns_by_term = members(term_of_column)
    n_columns_by_term = np.bincount(term_of_column, minlength=space.n_terms)
    is_untried = n_columns_by_term > 0
    n_columns_left = max_columns
    n_failures = 0
    while n_failures < _MAX_FAILURES:
        is_eligible = is_untried & space.addable_terms(terms)
        is_eligible[n_columns_by_term > n_columns_left] = False

        wide_terms = np.flatnonzero(is_eligible & (n_columns_by_term > 1)).tolist()
        columns_of_wide_terms = {term: columns_by_term[term] for term in wide_terms}
        gains = _aic_gains(fit, term_of_column, space.n_terms, columns_of_wide_terms)
        if not np.isfinite(gains[is_eligible]).any():
            return
        best_term = int(np.argmax(np.where(is_eligible, gains, -np.inf)))
        is_untried[best_term] = False

        if not fit.add_columns(columns_by_term[best_term]):
            n_failures += 1
            continue
        n_failures = 0
        terms[best_term] = True
        n_columns_left -= n_columns_by_term[best_term]
        yield Step(terms.copy(), fit.params)


def _aic_gains(
    fit: _GrowingFit, term_of_column: Ints, n_terms: int, columns_of_wide_terms: dict[int, Ints]
) -> Floats:
    """Return how far each term would lower AIC, as judged by its score statistic.

    The gain is ``statistic / dispersion - 2 * df``, or minus infinity if the term is wholly
    aliased. A *wide* term has several columns. Its gain needs a decomposition, and is valid only if
    the term is among `columns_of_wide_terms`.
    """
    gradient, dispersion = fit.gradient_and_dispersion()
    projection = fit.projection

    statistics = projection.column_statistics(gradient)
    column_gains = statistics / dispersion - 2
    gains: NDArray[Any] = np.bincount(term_of_column, weights=column_gains, minlength=n_terms)

    for term, columns in columns_of_wide_terms.items():
        statistic, df = projection.joint_statistic(columns, gradient)
        gains[term] = statistic / dispersion - 2 * df if df > 0 else -np.inf
    return gains


class _Projection:
    """The weighted regression of every column on those in the model, as the model grows.

    It is kept as the rows of the upper Cholesky factor of ``Z.T @ W @ Z`` that belong to the
    model's columns. So the whole Gram matrix is never formed.

    Attributes
    ----------
    columns : list of int
        The model's columns, in the order in which they entered. None of them is aliased.
    residual_squares : ndarray of shape (n_columns,)
        The weighted sum of squares of what those leave of each column.
    """

    def __init__(self, Z: Floats, row_weights: Floats, max_rank: int) -> None:
        self._Z = Z
        self._row_weights = row_weights
        self._cholesky_buffer = np.zeros((max_rank, Z.shape[1]))
        self.columns: list[int] = []
        self.residual_squares: Floats = np.einsum("ij,ij,i->j", Z, Z, row_weights)
        self._aliased_below = _ALIASING_TOLERANCE * self.residual_squares + _TINY

    @property
    def cholesky(self) -> Floats:
        """The rows of the Cholesky factor so far, of shape (len(columns), n_columns)."""
        return self._cholesky_buffer[: len(self.columns)]

    def add(self, columns: Ints | list[int]) -> None:
        """Add columns to the model, and pass over any that are aliased."""
        gram_rows = (self._Z[:, columns].T * self._row_weights) @ self._Z
        for column, gram_row in zip(columns, gram_rows, strict=True):
            residual_square = self.residual_squares[column]
            if residual_square > self._aliased_below[column]:
                explained = self.cholesky[:, column] @ self.cholesky
                cholesky_row = (gram_row - explained) / np.sqrt(residual_square)
                self._cholesky_buffer[len(self.columns)] = cholesky_row
                self.columns.append(column)
                # This makes a new array, so that a caller can restore the old one.
                self.residual_squares = self.residual_squares - cholesky_row**2

    def column_statistics(self, gradient: Floats) -> Floats:
        """Return each column's score statistic, or minus infinity if the column is aliased.

        It is the squared gradient over the residual sum of squares, for a dispersion of one.
        """
        statistics = gradient**2 / np.maximum(self.residual_squares, self._aliased_below)
        return np.where(self.residual_squares > self._aliased_below, statistics, -np.inf)

    def joint_statistic(self, columns: Ints, gradient: Floats) -> tuple[float, int]:
        """Return the score statistic of several columns, and how many directions they add."""
        Z = self._Z[:, columns]
        explained = self.cholesky[:, columns]
        residual_gram = (Z.T * self._row_weights) @ Z - explained.T @ explained

        eigenvalues, eigenvectors = np.linalg.eigh(residual_gram)
        is_new = eigenvalues > self._aliased_below[columns].max()
        rotated_gradient = gradient[columns] @ eigenvectors[:, is_new]
        statistic = rotated_gradient**2 @ (1 / eigenvalues[is_new])
        return float(statistic), int(is_new.sum())


class _GrowingFit:
    """The fit of the columns that have entered so far.

    Attributes
    ----------
    params : ndarray of shape (n_columns,)
        The coefficients, with zero for a column that is not in the model. Each fit has a new array.
    projection : _Projection
        The regression of all columns on the model's. A GLM's weights change with every step, but
        rebuilding this is slow, so they are renewed only when the model's columns have doubled.
    """

    def __init__(self, family: Family, rows: Problem, max_rank: int) -> None:
        self._family = family
        self._rows = rows
        self._max_rank = max_rank
        self._cross_products = (rows.prior_weights * rows.y) @ rows.Z
        self._is_separated = False

        self.projection = _Projection(rows.Z, rows.prior_weights, max_rank)
        self._rank_at_renewal = 0

        self.params: Floats = np.zeros(rows.Z.shape[1])
        if not family.linear:
            self.params = constant_mean(family, rows)[0]

    def add_columns(self, columns: Ints, accept_separation: bool = False) -> bool:
        """Refit with more columns, and return whether that succeeded. If not, nothing changes.

        A GLM fails if it does not converge, or if separation drives a coefficient to infinity. With
        `accept_separation` the latter is no failure, and once it has occurred it is none in any
        larger model either.
        """
        projection = self.projection
        previous_rank = len(projection.columns)
        previous_squares = projection.residual_squares
        projection.add(columns)

        params = np.zeros(len(self.params))
        if projection.columns and self._family.linear:
            params[projection.columns] = self._least_squares_params()
        elif projection.columns:
            glm_params = self._glm_params(accept_separation)
            if glm_params is None:
                projection.columns = projection.columns[:previous_rank]
                projection.residual_squares = previous_squares
                return False
            params[projection.columns] = glm_params
        self.params = params
        return True

    def _least_squares_params(self) -> Floats:
        """Solve the normal equations for the model's columns. `rows.y` is net of any offset."""
        columns = self.projection.columns
        cholesky = self.projection.cholesky[:, columns]
        cross_products = self._cross_products[columns]
        half_solved = solve_triangular(cholesky, cross_products, trans="T", check_finite=False)
        return solve_triangular(cholesky, half_solved, check_finite=False)

    def _glm_params(self, accept_separation: bool) -> Floats | None:
        """Return the coefficients of the model's columns, or None if the fit fails."""
        rows = self._rows
        columns = self.projection.columns
        products = RowProducts(rows.Z[:, columns])
        glm_rows = GLMRows(self._family, products, rows.y, rows.prior_weights, rows.offset)

        every_column = np.ones((1, len(columns)), dtype=bool)
        start = self.params[columns]
        with np.errstate(all="ignore"):  # A step may overflow, and is then halved.
            optimum = maximize_glm(glm_rows, every_column, start[None], start, estimates_only=True)

        has_infinite_params = bool(optimum.drift.any())
        if has_infinite_params and accept_separation:
            self._is_separated = True
        if optimum.status[0] != Status.OK or (has_infinite_params and not self._is_separated):
            return None
        return optimum.params[0]

    def gradient_and_dispersion(self) -> tuple[Floats, float]:
        """Return what the score tests need, and renew the weights of `projection` if that is due.

        The gradient is that of the log-likelihood in every column's coefficient, for a dispersion
        of one. The dispersion is one if it is known, and otherwise Pearson's statistic over the
        rows' total weight, with no correction for the degrees of freedom.
        """
        rows = self._rows
        columns = self.projection.columns
        eta = rows.Z[:, columns] @ self.params[columns] + rows.offset

        if self._family.linear:
            row_scores: Floats = rows.y - eta
            row_information: Floats = np.ones(len(eta))
        else:
            _, row_scores, row_information = self._family.evaluate(eta, rows.y, rows.prior_weights)
            if len(columns) >= 2 * self._rank_at_renewal:
                self.projection = _Projection(
                    rows.Z, rows.prior_weights * row_information, self._max_rank
                )
                self.projection.add(columns)
                self._rank_at_renewal = len(columns)

        dispersion = 1.0
        if not self._family.known_dispersion:
            pearson_statistic = rows.prior_weights @ (row_scores**2 / row_information)
            dispersion = pearson_statistic / rows.row_weights.sum() + _TINY
        return (rows.prior_weights * row_scores) @ rows.Z, dispersion
