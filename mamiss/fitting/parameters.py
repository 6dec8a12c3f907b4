"""How a model's parameters belong to the columns of its design, and what they are called.

In most models each column has one parameter, and each row one linear predictor. Ordinal and
multinomial models have several linear predictors, or *equations*, so a column may have several
parameters. An instrument, or a column that only serves a random slope, has none.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..checks import in_equation


@dataclass(frozen=True)
class ParameterLayout:
    """The parameters of a model, each with its name and its column.

    Attributes
    ----------
    labels : tuple of str
        What each parameter is called within its equation.
    columns : ndarray of shape (n_params,)
        The column that each parameter multiplies. A threshold multiplies the constant.
    loadings : ndarray of shape (n_params, n_equations) or None
        If there are several linear predictors, the factor with which each parameter enters each.
    levels : tuple or None
        If each level of the response has its own equation, the level of each parameter.
    instruments : ndarray of shape (n_instruments,) or None
        The columns that are excluded instruments, and so have no parameter.
    instrumented : ndarray of shape (n_params,) or None
        Whether each parameter's column is one that the instruments stand in for.
    n_unused_columns : int
        The number of further columns, at the end of the design, that have no parameter.
    """

    labels: tuple[str, ...]
    columns: Ints
    loadings: Floats | None = None
    levels: tuple[Any, ...] | None = None
    instruments: Ints | None = None
    instrumented: Mask | None = None
    n_unused_columns: int = 0

    @classmethod
    def plain(cls, names: tuple[str, ...]) -> ParameterLayout:
        """Return the layout with one parameter for each column."""
        return cls(labels=names, columns=np.arange(len(names)))

    @property
    def names(self) -> tuple[str, ...]:
        """What messages, tables and hypotheses call the parameters."""
        if self.levels is None:
            return self.labels
        return tuple(map(in_equation, self.levels, self.labels))

    @property
    def index(self) -> pd.Index:
        """The index of a table that has a row for each parameter."""
        return labelled(self.labels, self.levels)

    def matrix(self, params: Floats) -> Floats:
        """Arrange the parameters as the B for which ``X @ B`` gives the linear predictors.

        B has shape (n_columns,), or (n_columns, n_equations) if there are `loadings`. It is zero
        for a column without a parameter.
        """
        if self.instruments is not None:
            coefficients = np.zeros(len(self.columns) + len(self.instruments))
            coefficients[self.columns] = params
            return coefficients

        if self.loadings is not None:
            n_columns = self.columns.max() + 1
            n_equations = self.loadings.shape[1]
            by_equation = np.zeros((n_columns, n_equations))
            np.add.at(by_equation, self.columns, params[:, None] * self.loadings)
            return by_equation

        if self.n_unused_columns:
            return np.pad(params, (0, self.n_unused_columns))
        return params

    def gradients(self, matrix_gradients: Floats) -> Floats:
        """Convert derivatives with respect to `matrix` into derivatives in the parameters.

        The last axes of `matrix_gradients` have the shape of that matrix. They are replaced by one
        axis of length n_params.
        """
        if self.loadings is not None:
            by_equation = matrix_gradients[..., self.columns, :]
            return np.einsum("...qj,qj->...q", by_equation, self.loadings)

        if self.instruments is not None or self.n_unused_columns:
            return matrix_gradients[..., self.columns]
        return matrix_gradients


def labelled(labels: Any, levels: Any = None) -> pd.Index:
    """Return an index of the labels or, given their `levels`, of pairs of a level and a label."""
    names = pd.Index(labels, dtype=object)
    if levels is None:
        return names

    # Numbered in their own order, the levels keep the index sorted. Then params["b"] is quick, and
    # pandas gives no warning about its performance.
    level_codes, distinct_levels = pd.factorize(level_index(levels))
    name_codes, distinct_names = pd.factorize(names)
    return pd.MultiIndex(
        levels=(distinct_levels, distinct_names),
        codes=(level_codes, name_codes),
        names=["level", None],
    )


def level_index(levels: Iterable[Any]) -> pd.Index:
    """Return an index of a response's levels, in which a tuple or an interval is a plain label."""
    index = pd.Index(list(levels), tupleize_cols=False, name="level")
    if isinstance(index, pd.IntervalIndex):
        return index.astype(object)
    return index
