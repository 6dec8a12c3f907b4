"""Exact linear relations among the columns of a design, on the rows of a fit.

A relation, such as ``total = x + z``, makes one of its columns *aliased*: that column is a
combination of the others, and gets no coefficient. A relation may involve *absorbed effects* too,
which are fixed effects without coefficients. `aliasing.py` decides which rows and columns to
search.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...design.matrix import Design
from ...fitting.algebra import independent, qr_triangle
from ...fitting.effects.absorber import Absorber
from ...fitting.effects.levels import Levels

# What rounding may leave of a column that others explain: a share of its spread, plus a share of
# the size of its values. The second matters for a column that is far from zero and hardly varies.
# Both are round figures, well above the precision of a float.
_ROUNDING_OF_SPREAD = 1e-6
_ROUNDING_OF_SIZE = 1e-10
# A new row may depart from a relation by so many times the largest departure of a fitted row. It is
# a round margin of safety.
_DEPARTURE_MARGIN = 10


@dataclass(frozen=True, eq=False)
class Relation:
    """An equation ``X[:, columns] @ loadings = constant`` that holds on every row of a fit.

    Any multiple of the loadings can be added to the coefficients without changing a fitted value,
    so the data say nothing of a row or a contrast that such a step would change.

    Attributes
    ----------
    columns : ndarray of shape (n_involved,)
        The positions of its columns in the design. The first is the aliased column.
    loadings : ndarray of shape (n_involved,)
        What multiplies each of those columns. The first is one.
    constant : float
        It is zero, unless absorbed effects or a baseline hazard stand in for the intercept.
    effects : ndarray of shape (n_levels,) or None
        What each absorbed level adds to the constant, if the levels differ in that.
    tolerance : float
        How far from the equation rounding may put a row.
    cause : str
        Why the equation holds, as a clause for messages.
    """

    columns: Ints
    loadings: Floats
    constant: float
    effects: Floats | None
    tolerance: float
    cause: str = ""

    @property
    def aliased(self) -> int:
        """The column that the fit gave no coefficient."""
        return int(self.columns[0])

    def broken_by(self, X: Floats, levels: Levels | None = None) -> Mask:
        """Return which rows of `X` do not obey the equation.

        If the constant differs between absorbed levels, the rows' `levels` are needed. Without
        them, every row is taken to obey.
        """
        values = X[:, self.columns]
        departures = values @ self.loadings - self.constant
        if self.effects is not None:
            if levels is None:
                return np.zeros(len(X), dtype=bool)
            departures = departures - levels.spread(self.effects)

        # A new row may have larger values than any fitted one, and so larger rounding errors.
        rounding = _ROUNDING_OF_SIZE * (np.abs(values) @ np.abs(self.loadings))
        return np.abs(departures) > self.tolerance + rounding


class RelationSearch:
    """Finds the relations that hold on some rows of a design.

    A relation holds up to whatever constant the model has: an intercept, a baseline hazard, or the
    design's absorbed effects. A model may have none of these.

    Parameters
    ----------
    design : Design
    rows : ndarray of int
        The rows on which a relation must hold.
    intercept : int or None
        The position of the intercept among the design's columns, if there is one.
    has_baseline : bool
        Whether a baseline, as in a Cox model, takes the place of an intercept.
    """

    def __init__(
        self, design: Design, rows: Ints, *, intercept: int | None, has_baseline: bool
    ) -> None:
        self._design = design
        self._rows = rows
        self._intercept = intercept
        self._has_constant = has_baseline or intercept is not None

        self._absorber = None
        levels = design.compared_sets
        if levels is not None:
            self._absorber = Absorber(levels.take(rows), np.ones(len(rows)))

    def relation_if_constant(self, column: int) -> Relation | None:
        """Return the relation of a column that the model's constant alone explains, or None."""
        columns = np.array([column])
        values = self._values_of(columns)
        if np.linalg.norm(self._without_constant(values)) > _negligible_lengths(values)[0]:
            return None
        return self._make_relation(columns, loadings=np.ones(1))

    def relations_among(self, columns: Ints, is_wanted: Mask) -> Iterator[Relation]:
        """Yield the relation of each wanted column that is a combination of earlier ones."""
        is_slope = columns != self._intercept
        is_wanted = is_wanted[is_slope]
        columns = columns[is_slope]
        values = self._values_of(columns)

        # The R of a QR factorisation obeys the same relations as the columns, and is much smaller.
        R = qr_triangle(self._without_constant(values))
        lengths = np.linalg.norm(R, axis=0)
        negligible_lengths = _negligible_lengths(values)
        is_independent = independent(R, negligible_lengths)
        aliased_positions = np.flatnonzero(is_wanted & ~is_independent)

        # Each aliased column is regressed on the independent ones. Those are scaled to length one,
        # so that a slope is the length of what its column contributes.
        independent_columns = columns[is_independent]
        independent_lengths = lengths[is_independent]
        slopes = np.linalg.lstsq(
            R[:, is_independent] / independent_lengths, R[:, aliased_positions], rcond=None
        )[0]

        for position, contributions in zip(aliased_positions, slopes.T, strict=True):
            is_involved = np.abs(contributions) > negligible_lengths[position]
            involved_columns = np.r_[columns[position], independent_columns[is_involved]]
            loadings = np.r_[1.0, -contributions[is_involved] / independent_lengths[is_involved]]
            yield self._make_relation(involved_columns, loadings)

    def _make_relation(self, columns: Ints, loadings: Floats) -> Relation:
        """Return the relation with these loadings, after finding its constant and tolerance."""
        values = self._values_of(columns)
        left_sides = values @ loadings

        rounding_per_row = _negligible_lengths(values) @ np.abs(loadings) / np.sqrt(len(values))
        largest_departure = np.abs(self._without_constant(left_sides[:, None])).max()
        tolerance = float(rounding_per_row + _DEPARTURE_MARGIN * largest_departure)

        constant = 0.0
        if abs(left_sides.mean()) > tolerance:
            constant = float(left_sides.mean())

        # If the left side varies by more than rounding, it does so between the absorbed levels.
        effects = None
        if self._absorber is not None and np.ptp(left_sides) > 2 * tolerance:
            effects = self._absorber.solve(left_sides[None] - constant)[0]

        # Where the model has an intercept, the constant moves to the left side as its loading.
        if constant and self._intercept is not None:
            intercept_value = self._design.X[self._rows[0], self._intercept]
            columns = np.append(columns, self._intercept)
            loadings = np.append(loadings, -constant / intercept_value)
            constant = 0.0

        return Relation(
            columns=columns,
            loadings=loadings,
            constant=constant,
            effects=effects,
            tolerance=tolerance,
        )

    def _values_of(self, columns: Ints) -> Floats:
        return self._design.X[np.ix_(self._rows, columns)]

    def _without_constant(self, values: Floats) -> Floats:
        """Return some columns less what the model's constant or its absorbed levels explain."""
        if not self._has_constant and self._absorber is None:
            return values
        centred = np.asfortranarray(values - values.mean(axis=0))
        if self._absorber is not None:
            self._absorber.remove(centred.T)  # in place
        return centred


def _negligible_lengths(values: Floats) -> Floats:
    """Return, for each column, the length below which a residual of it is only rounding."""
    centred_lengths = np.sqrt(len(values)) * values.std(axis=0)
    lengths = np.linalg.norm(values, axis=0)
    return _ROUNDING_OF_SPREAD * centred_lengths + _ROUNDING_OF_SIZE * lengths
