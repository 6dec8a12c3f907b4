"""Exact linear relations among the columns of a design, on the rows of a fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...design.matrix import Design
from ...fitting.algebra import independent, triangle
from ...fitting.effects.absorber import Absorber
from ...fitting.effects.levels import Levels

# What rounding may leave, as a share of a column's spread, and of the size of its values.
_OF_SPREAD, _OF_SIZE = 1e-6, 1e-10


@dataclass(frozen=True, eq=False)
class Relation:
    """An equation ``X[:, columns] @ loadings = constant`` that holds on every row of a fit.

    Any multiple of the loadings can be added to the coefficients without changing a fitted value,
    so the data say nothing of a row or a contrast that such a step would change.

    Attributes
    ----------
    columns, loadings : (k,) the first is the aliased column, which the fit gave no coefficient.
    constant : zero, unless absorbed effects or a baseline stand in for the intercept.
    effects : (L,) what each absorbed level adds to the constant, if the levels differ in that.
    tolerance : how far from the equation rounding may put a row.
    cause : why the equation holds, as a clause for messages.
    """

    columns: Ints
    loadings: Floats
    constant: float
    effects: Floats | None
    tolerance: float
    cause: str = ""

    @property
    def aliased(self) -> int:
        return int(self.columns[0])

    def broken_by(self, X: Floats, levels: Levels | None = None) -> Mask:
        """Return (n,) which rows do not obey it. Without their `levels`, effects excuse them."""
        values = X[:, self.columns]
        departures = values @ self.loadings - self.constant
        if self.effects is not None:
            if levels is None:
                return np.zeros(len(X), dtype=bool)
            departures = departures - levels.spread(self.effects)
        rounding = _OF_SIZE * (np.abs(values) @ np.abs(self.loadings))
        return np.abs(departures) > self.tolerance + rounding


class RelationSearch:
    """Finds relations on some `rows` of a design, beside the constant that the model has.

    That is the column `intercept`, or any absorbed levels or `baseline`. A model may have none.
    """

    def __init__(self, design: Design, rows: Ints, intercept: int | None, baseline: bool) -> None:
        self._design, self._rows, self._intercept = design, rows, intercept
        self._centred = baseline or intercept is not None
        self._absorber = None
        if (levels := design.structure.absorbed) is not None:
            self._absorber = Absorber(levels.take(rows), np.ones(len(rows)))

    def _values(self, columns: Ints) -> Floats:
        return self._design.X[np.ix_(self._rows, columns)]

    def _within(self, values: Floats) -> Floats:
        """Return columns (n, k) less what the constant or the absorbed levels explain."""
        if not self._centred and self._absorber is None:
            return values
        centred = np.asfortranarray(values - values.mean(axis=0))
        if self._absorber is not None:
            self._absorber.remove(centred.T)
        return centred

    def _negligible(self, values: Floats) -> Floats:
        """Return (k,) the length below which what is left of each column is rounding."""
        spreads = np.sqrt(len(values)) * values.std(axis=0)
        return _OF_SPREAD * spreads + _OF_SIZE * np.linalg.norm(values, axis=0)

    def of_constant(self, column: int) -> Relation | None:
        """Return the relation of a column that needs no other to explain it, if this is one."""
        columns = np.array([column])
        values = self._values(columns)
        if np.linalg.norm(self._within(values)) > self._negligible(values)[0]:
            return None
        return self._relation(columns, np.ones(1))

    def among(self, columns: Ints, wanted: Mask) -> Iterator[Relation]:
        """Yield the relation of each `wanted` column that is a combination of earlier ones."""
        wanted = wanted[columns != self._intercept]
        columns = columns[columns != self._intercept]
        values = self._values(columns)
        factor = triangle(self._within(values))
        lengths, negligible = np.linalg.norm(factor, axis=0), self._negligible(values)
        kept = independent(factor, negligible)
        aliased = np.flatnonzero(wanted & ~kept)
        slopes = np.linalg.lstsq(factor[:, kept] / lengths[kept], factor[:, aliased], rcond=None)[0]
        for place, parts in zip(aliased, slopes.T, strict=True):
            needed = np.abs(parts) > negligible[place]
            involved = np.r_[columns[place], columns[kept][needed]]
            loadings = np.r_[1.0, -parts[needed] / lengths[kept][needed]]
            yield self._relation(involved, loadings)

    def _relation(self, columns: Ints, loadings: Floats) -> Relation:
        values = self._values(columns)
        totals = values @ loadings
        rounding = self._negligible(values) @ np.abs(loadings) / np.sqrt(len(values))
        tolerance = float(rounding + 10 * np.abs(self._within(totals[:, None])).max())
        constant = float(totals.mean()) if abs(totals.mean()) > tolerance else 0.0
        effects = None
        if self._absorber is not None and np.ptp(totals) > 2 * tolerance:
            effects = self._absorber.solve(totals[None] - constant)[0]
        if constant and self._intercept is not None:
            level = self._design.X[self._rows[0], self._intercept]
            columns = np.append(columns, self._intercept)
            loadings, constant = np.append(loadings, -constant / level), 0.0
        return Relation(columns, loadings, constant, effects, tolerance)
