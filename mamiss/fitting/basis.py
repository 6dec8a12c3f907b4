"""The map between a model's parameters in the user's units and the working ones.

The kernels fit *working columns*, which are the user's columns centred and scaled so that the
normal equations stay well conditioned. Their coefficients are the *working parameters*. A basis
converts those, their variances and their contrasts back to the user's units.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from .algebra import diagonals


@dataclass(frozen=True)
class Basis:
    """The map between the user's columns x and the working columns ``(x - centre) / scale``.

    Columns are centred only when something in every candidate absorbs the centres: a constant
    column, or fixed effects.

    Attributes
    ----------
    centre, scale : ndarray of shape (n_columns,)
        What was subtracted from each column, and what it was then divided by.
    constant : int or None
        The position of the constant column that absorbs the centres, if there is one.
    shift : float
        What was subtracted from the response.
    """

    centre: Floats
    scale: Floats
    constant: int | None
    shift: float = 0.0

    @cached_property
    def origin(self) -> Floats:
        """The contrast of the working parameters that gives the user's intercept, or zeros."""
        intercept = np.zeros((1, len(self.scale)))
        if self.constant is not None:
            intercept[0, self.constant] = 1.0
        working_rows, _ = self.contrasts(intercept)
        return working_rows[0]

    def contrasts(self, rows: Floats) -> tuple[Floats, Floats]:
        """Restate contrasts of the user's parameters as contrasts of the working ones.

        For `rows` of shape (n_contrasts, n_columns), return `working_rows` and `base` such that
        ``rows @ params`` equals ``working_rows @ working_params + base``.
        """
        if self.constant is None:
            return rows / self.scale, np.zeros(len(rows))

        on_constant = rows[:, self.constant] / self.scale[self.constant]
        working_rows = (rows - np.outer(on_constant, self.centre)) / self.scale
        return working_rows, on_constant * self.shift

    def params(self, working: Floats) -> Floats:
        """Return working parameters in the user's units. The last axis runs over the columns."""
        params = working / self.scale
        if self.constant is not None:
            base = self.shift / self.scale[self.constant]
            params[..., self.constant] = working @ self.origin + base
        return params

    def variances(self, working_variances: Floats, intercept_variances: Floats) -> Floats:
        """Return the variances of the parameters in the user's units.

        A slope's variance is only rescaled. The intercept depends on all the working parameters,
        so the caller supplies its variance, which is that of the contrast `origin`.
        """
        variances = working_variances / self.scale**2
        if self.constant is not None:
            variances[..., self.constant] = intercept_variances
        return variances

    def variances_of(self, covariances: Floats) -> Floats:
        """Return the variances in the user's units, from a stack of working covariance matrices."""
        intercept_variances = covariances @ self.origin @ self.origin
        return self.variances(diagonals(covariances), intercept_variances)

    @property
    def equations(self) -> int:
        """The number of linear predictors that each row has."""
        return 1

    def predictors(self, working: Floats, Z: Floats) -> Floats:
        """Return the linear predictors of the rows of Z, for each candidate's working parameters.

        The shape is (n_candidates, n_rows * n_equations), and a row's predictors are adjacent.
        """
        return working @ Z.T

    def predictor_derivatives(self, Z: Floats) -> Floats:
        """Return the derivatives of the `predictors`, of shape (n_params, n_rows * n_equations)."""
        return Z.T


@dataclass(frozen=True, kw_only=True)
class Equations(Basis):
    """The basis of a model with several linear predictors, such as a multinomial one.

    Several parameters then multiply the same column, and the working matrix repeats a column for
    each of its parameters.

    Attributes
    ----------
    distinct : Basis
        The basis of the distinct columns.
    column_of_param : ndarray of shape (n_params,)
        The position among the distinct columns of the one that each parameter multiplies.
    loadings : ndarray of shape (n_params, n_equations)
        The factor with which each parameter, times its column, enters each linear predictor. A
        multinomial coefficient has 1 in its own predictor and 0 in the others. An ordinal slope has
        1 in all of them, and a threshold, whose column is the constant, has -1 in its own.
    """

    distinct: Basis
    column_of_param: Ints
    loadings: Floats

    @classmethod
    def of(cls, distinct: Basis, column_of_param: Ints, loadings: Floats) -> Equations:
        """Return the basis of parameters that multiply the given columns of `distinct`."""
        return cls(
            centre=distinct.centre[column_of_param],
            scale=distinct.scale[column_of_param],
            constant=None,
            distinct=distinct,
            column_of_param=column_of_param,
            loadings=loadings,
        )

    @cached_property
    def first_params(self) -> Ints:
        """The position of the first parameter of each distinct column."""
        _, first_params = np.unique(self.column_of_param, return_index=True)
        return first_params

    def lifted(self, change: Floats) -> Floats:
        """Extend a linear map of the distinct columns' coefficients to a map of the parameters.

        The result has shape (n_params, n_params). If parameters p and q have the columns i and j
        and the loadings l_p and l_q, its entry (p, q) is ``change[i, j] * l_p'l_q / l_p'l_p``. So
        what centring a column adds to the constant goes to the intercept of the same multinomial
        predictor, or to every ordinal threshold with its sign reversed. The formula needs the
        parameters of one column to have orthogonal loadings.
        """
        between_params = change[np.ix_(self.column_of_param, self.column_of_param)]
        overlap = self.loadings @ self.loadings.T
        return between_params * overlap / np.diag(overlap)[:, None]

    @cached_property
    def _to_user(self) -> Floats:
        """The matrix that takes the working parameters to the user's units."""
        n_distinct = len(self.first_params)
        columns_to_user, _ = self.distinct.contrasts(np.eye(n_distinct))
        return self.lifted(columns_to_user)

    def contrasts(self, rows: Floats) -> tuple[Floats, Floats]:
        return rows @ self._to_user, np.zeros(len(rows))

    def params(self, working: Floats) -> Floats:
        return working @ self._to_user.T

    def variances_of(self, covariances: Floats) -> Floats:
        # This is the diagonal of T V T', without the rest of that matrix.
        return ((self._to_user @ covariances) * self._to_user).sum(axis=2)

    @property
    def equations(self) -> int:
        return self.loadings.shape[1]

    def predictors(self, working: Floats, Z: Floats) -> Floats:
        params_by_equation = working[:, :, None] * self.loadings
        return (Z @ params_by_equation).reshape(len(working), -1)

    def predictor_derivatives(self, Z: Floats) -> Floats:
        derivatives = Z.T[:, :, None] * self.loadings[:, None]
        return derivatives.reshape(len(self.column_of_param), -1)
