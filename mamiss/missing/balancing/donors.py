"""The choice of the complete rows, or *donors*, that stand in for each pattern of gaps.

A *pattern* is a set of rows that lack the same values. In short data, every complete row is a
donor for every pattern. But a pattern of a few rows gains nothing from tens of thousands of
donors, and there may be thousands of such patterns. So in long data each takes a systematic
sample of the complete rows. The samples start at different rows, so that together they use all
the rows about equally. The choice depends on the values alone, and not on the order, units or
labels of the data.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...arrays import Ints, Mask
from .features import whiten
from .known import KnownValues, Role

# With this many donors for each row and each feature, a pattern's noise grows by about a twentieth.
_DONORS_PER_ROW = 20
# This many donors cost little, so no sample is smaller. It is a round figure.
_FEWEST_DONORS = 1000
# The fractional parts of its multiples are spread more evenly than those of any other number.
_GOLDEN_RATIO = (1 + np.sqrt(5)) / 2
# Distances are rounded to this many decimals, so that rounding error does not decide their order.
_DISTANCE_DECIMALS = 8


class DonorPool:
    """The complete rows of some data, from which each pattern takes its donors."""

    def __init__(self, known_values: KnownValues, is_complete: Mask, groups: Ints | None) -> None:
        self._known_values = known_values
        self._complete_rows = np.flatnonzero(is_complete)
        self._groups = groups
        self._pattern_sizes = np.bincount(known_values.pattern_codes)

    def donors(self, pattern: int) -> Ints:
        """Return the positions of the complete rows that stand in for a pattern."""
        # The features are about twice the columns: each column, and its product with a residual.
        n_features = 2 * np.count_nonzero(self._known_values.roles != Role.RANK)
        n_needed = _DONORS_PER_ROW * max(self._pattern_sizes[pattern], n_features)
        n_donors = max(n_needed, _FEWEST_DONORS)

        eligible_rows = self._rows_with_auxiliaries(self._complete_rows, pattern)
        if len(eligible_rows) <= n_donors:
            return eligible_rows

        # Evenly spaced rows in this order hold typical and extreme ones in their true shares.
        ordered_rows = self._rows_with_auxiliaries(self._rows_by_distance, pattern)
        steps = np.arange(n_donors) + self._sample_start(pattern)
        positions = steps * len(ordered_rows) / n_donors
        return ordered_rows[positions.astype(int)]

    def _rows_with_auxiliaries(self, rows: Ints, pattern: int) -> Ints:
        """Return those of the rows that have every auxiliary column that a pattern has."""
        known_values = self._known_values
        is_needed = known_values.has_columns[pattern] & (known_values.roles == Role.AUXILIARY)
        if not is_needed.any():
            return rows
        pattern_has_all = np.all(known_values.has_columns[:, is_needed], axis=1)
        return rows[pattern_has_all[known_values.pattern_codes[rows]]]

    @cached_property
    def _rows_by_distance(self) -> Ints:
        """The complete rows, in order of their Mahalanobis distance from their mean.

        With groups they are sorted by group first, which spreads a sample over them.
        """
        known_values = self._known_values
        rows = self._complete_rows
        is_model_column = known_values.is_model_column
        model_values = np.hstack(
            [known_values.columns[rows][:, is_model_column], known_values.response_columns[rows]]
        )
        squared_distances = np.square(whiten(model_values)).sum(axis=1)
        squared_distances = np.round(squared_distances, _DISTANCE_DECIMALS)

        # The last key of lexsort decides first. The others break ties by value, and not by row.
        other_values = known_values.columns[rows][:, ~is_model_column]
        sort_keys = [*other_values.T, *model_values.T, squared_distances]
        if self._groups is not None:
            sort_keys.insert(0, self._groups[rows])
        return rows[np.lexsort(sort_keys)]

    def _sample_start(self, pattern: int) -> float:
        """Return where a pattern's systematic sample starts, as a fraction of one step.

        It differs from pattern to pattern. It is made from counts of gaps and rows, because the
        pattern's code would change with the order of the columns.
        """
        is_lacking = ~self._known_values.has_columns[pattern]
        signature = np.sum(self._n_gaps_by_column[is_lacking]) + self._pattern_sizes[pattern]
        return float(signature * _GOLDEN_RATIO % 1)

    @cached_property
    def _n_gaps_by_column(self) -> Ints:
        return self._pattern_sizes @ ~self._known_values.has_columns
