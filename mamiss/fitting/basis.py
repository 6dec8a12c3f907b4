"""The map between a model's parameters in the user's units and the working ones."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints


@dataclass(frozen=True)
class Basis:
    """The map between the user's columns and the working ones.

    Columns are centred only when `constant`, a constant column, is in every
    candidate to absorb the centres, or when effects do. `shift` is what was taken off the response.
    """

    centre: Floats
    scale: Floats
    constant: int | None
    shift: float = 0.0

    @cached_property
    def origin(self) -> Floats:
        """The contrast of working coefficients that gives the user's intercept."""
        unit = np.zeros((1, len(self.scale)))
        if self.constant is not None:
            unit[0, self.constant] = 1.0
        return self.contrasts(unit)[0][0]

    def contrasts(self, rows: Floats) -> tuple[Floats, Floats]:
        """Restate ``rows @ params`` as ``working_rows @ working_params + base``."""
        if self.constant is None:
            return rows / self.scale, np.zeros(len(rows))
        level = rows[:, self.constant] / self.scale[self.constant]
        return (rows - np.outer(level, self.centre)) / self.scale, level * self.shift

    def params(self, working: Floats) -> Floats:
        """Coefficients in the user's units; the last axis runs over columns."""
        params = working / self.scale
        if self.constant is not None:
            base = self.shift / self.scale[self.constant]
            params[..., self.constant] = working @ self.origin + base
        return params

    def variances(self, diagonal: Floats, at_origin: Floats) -> Floats:
        """Variances in the user's units, from the working ones."""
        variances = diagonal / self.scale**2
        if self.constant is not None:
            variances[..., self.constant] = at_origin
        return variances

    def variances_of(self, covariances: Floats) -> Floats:
        """(m, p) the same, from working covariances (m, p, p)."""
        at_origin = covariances @ self.origin @ self.origin
        return self.variances(np.einsum("mii->mi", covariances), at_origin)

    @property
    def equations(self) -> int:
        """The number of linear predictors that each row has."""
        return 1

    def predictors(self, working: Floats, Z: Floats) -> Floats:
        """(m, n * equations) for parameters (m, p). A row's predictors are adjacent."""
        return working @ Z.T

    def edges(self, Z: Floats) -> Floats:
        """(p, n * equations) the derivatives of those in each parameter."""
        return Z.T


@dataclass(frozen=True, kw_only=True)
class Equations(Basis):
    """The basis of a model with several linear predictors, whose q parameters share columns.

    The working matrix repeats a column for each of its parameters.

    Attributes
    ----------
    distinct : the basis of the distinct columns.
    places : (q,) each parameter's place among those.
    loadings : (q, equations) how it enters each predictor.
    """

    distinct: Basis
    places: Ints
    loadings: Floats

    @classmethod
    def of(cls, distinct: Basis, places: Ints, loadings: Floats) -> Equations:
        centre, scale = distinct.centre[places], distinct.scale[places]
        return cls(centre, scale, None, distinct=distinct, places=places, loadings=loadings)

    @cached_property
    def firsts(self) -> Ints:
        """For each distinct column, its first parameter."""
        return np.unique(self.places, return_index=True)[1]

    def lifted(self, change: Floats) -> Floats:
        """(q, q) what a linear change of the columns' coefficients does to the parameters."""
        overlap = self.loadings @ self.loadings.T
        return change[np.ix_(self.places, self.places)] * overlap / np.diag(overlap)[:, None]

    @cached_property
    def _to_user(self) -> Floats:
        return self.lifted(self.distinct.contrasts(np.eye(len(self.firsts)))[0])

    def contrasts(self, rows: Floats) -> tuple[Floats, Floats]:
        return rows @ self._to_user, np.zeros(len(rows))

    def params(self, working: Floats) -> Floats:
        return working @ self._to_user.T

    def variances_of(self, covariances: Floats) -> Floats:
        return ((self._to_user @ covariances) * self._to_user).sum(axis=2)

    @property
    def equations(self) -> int:
        return self.loadings.shape[1]

    def predictors(self, working: Floats, Z: Floats) -> Floats:
        return (Z @ (working[:, :, None] * self.loadings)).reshape(len(working), -1)

    def edges(self, Z: Floats) -> Floats:
        return (Z.T[:, :, None] * self.loadings[:, None]).reshape(len(self.places), -1)
