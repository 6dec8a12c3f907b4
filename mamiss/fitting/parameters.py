"""How a model's parameters belong to the columns of its design."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..checks import in_equation


@dataclass(frozen=True)
class ParameterLayout:
    """The q parameters of a model. In most, each column has one, and each row one predictor.

    Attributes
    ----------
    labels : (q,) what each is called in its equation.
    columns : (q,) the column that it multiplies; for a threshold, the constant.
    loadings : (q, equations) how it enters each linear predictor, if there are several.
    levels : (q,) the level whose equation it belongs to, if each has its own.
    instruments, instrumented : the columns that have no parameter, and (q,) what they serve.
    spare : how many further columns, the design's last, have no parameter.
    """

    labels: tuple[str, ...]
    columns: Ints
    loadings: Floats | None = None
    levels: tuple[Any, ...] | None = None
    instruments: Ints | None = None
    instrumented: Mask | None = None
    spare: int = 0

    @classmethod
    def plain(cls, names: tuple[str, ...]) -> ParameterLayout:
        return cls(names, np.arange(len(names)))

    @property
    def names(self) -> tuple[str, ...]:
        """What messages, tables and hypotheses call the parameters."""
        return (
            self.labels if self.levels is None else (*map(in_equation, self.levels, self.labels),)
        )

    @property
    def index(self) -> pd.Index:
        return labelled(self.labels, self.levels)

    def matrix(self, params: Floats) -> Floats:
        """What the columns multiply: (p,), or (p, equations) if there are `loadings`."""
        if self.instruments is not None:
            found = np.zeros(len(self.columns) + len(self.instruments))
            found[self.columns] = params
            return found
        if self.loadings is None:
            return np.pad(params, (0, self.spare)) if self.spare else params
        found = np.zeros((self.columns.max() + 1, self.loadings.shape[1]))
        np.add.at(found, self.columns, params[:, None] * self.loadings)
        return found

    def gradients(self, of_matrix: Floats) -> Floats:
        """(..., q) from the derivatives of something in that matrix, on the last axes."""
        if self.loadings is None:
            every_column = self.instruments is None and not self.spare
            return of_matrix if every_column else of_matrix[..., self.columns]
        return np.einsum("...qj,qj->...q", of_matrix[..., self.columns, :], self.loadings)


def labelled(labels: Any, levels: Any = None) -> pd.Index:
    """An index of names, or of pairs of a level and a name."""
    names = pd.Index(labels, dtype=object)
    if levels is None:
        return names
    # Levels in their own order keep the index sorted, so that params["b"] is quick and quiet.
    codes, known = zip(*(pd.factorize(own) for own in (level_index(levels), names)), strict=True)
    return pd.MultiIndex(known, codes, names=["level", None])


def level_index(levels: Any) -> pd.Index:
    found = pd.Index(list(levels), tupleize_cols=False, name="level")
    return found.astype(object) if isinstance(found, pd.IntervalIndex) else found
