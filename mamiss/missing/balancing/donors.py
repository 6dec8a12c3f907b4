"""Which complete rows stand in for each pattern.

A pattern of a few rows gains nothing from tens of thousands of donors, and there may be thousands
of such patterns. So each takes an evenly spaced part of the complete rows, and the parts differ,
so that together they use all the rows about equally. The choice depends on the values alone, and
not on the order, units or labels of the data.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...arrays import Ints, Mask
from .features import whitened
from .known import KnownValues, Role

# With this many donors for each row and each feature, a pattern's noise grows by about a twentieth.
_DONORS_EACH = 20
_FEWEST_DONORS = 1000
# Its multiples are spread more evenly between whole numbers than those of any other number.
_GOLDEN_RATIO = (1 + np.sqrt(5)) / 2


class DonorPool:
    """The complete rows of some data, from which each pattern takes its donors."""

    def __init__(self, known: KnownValues, complete: Mask, groups: Ints | None) -> None:
        self._known = known
        self._complete = np.flatnonzero(complete)
        self._groups = groups
        self._sizes = np.bincount(known.pattern)

    def donors(self, pattern: int) -> Ints:
        """Return the complete rows that stand in for a pattern."""
        known = self._known
        # The features are about twice the columns: each column, and its product with a residual.
        features = 2 * np.count_nonzero(known.roles != Role.RANK)
        wanted = max(_DONORS_EACH * max(self._sizes[pattern], features), _FEWEST_DONORS)
        eligible = self._with_auxiliaries(self._complete, pattern)
        if len(eligible) <= wanted:
            return eligible
        eligible = self._with_auxiliaries(self._from_typical_to_extreme, pattern)
        places = (np.arange(wanted) + self._phase(pattern)) * len(eligible) / wanted
        return eligible[places.astype(int)]

    def _with_auxiliaries(self, rows: Ints, pattern: int) -> Ints:
        """Return those of the rows that have every auxiliary column that a pattern has."""
        known = self._known
        needed = known.has_columns[pattern] & (known.roles == Role.AUXILIARY)
        if not needed.any():
            return rows
        suitable: Mask = known.has_columns[:, needed].all(axis=1)
        return rows[suitable[known.pattern[rows]]]

    @cached_property
    def _from_typical_to_extreme(self) -> Ints:
        """Return the complete rows in order of their Mahalanobis distance from the centre."""
        known, rows = self._known, self._complete
        in_model = known.in_model
        values = np.hstack([known.columns[rows][:, in_model], known.response_columns[rows]])
        distances = np.round(np.square(whitened(values)).sum(axis=1), 8)
        tie_breakers = [*known.columns[rows][:, ~in_model].T, *values.T]
        if self._groups is not None:
            tie_breakers.insert(0, self._groups[rows])
        return rows[np.lexsort([*tie_breakers, distances])]

    def _phase(self, pattern: int) -> float:
        """Return a number between zero and one that differs from pattern to pattern."""
        gaps = np.sum(self._gaps_by_column[~self._known.has_columns[pattern]])
        return float((gaps + self._sizes[pattern]) * _GOLDEN_RATIO % 1)

    @cached_property
    def _gaps_by_column(self) -> Ints:
        return self._sizes @ ~self._known.has_columns
