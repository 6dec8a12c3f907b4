"""Sums between rows and the bins of time in which they are at risk.

Bins run from the latest time to the earliest, stratum by stratum. Each row is entered in some
slots, whose sums `by_bin` turns into those of the risk sets. `by_row` goes the other way.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints

_CELLS_PER_STRATUM = 200


class FollowUp(Protocol):
    """Row `rows[i]` is entered in slot `slots[i]`, of which there are `size`."""

    rows: Ints
    slots: Ints
    size: int

    def by_bin(self, sums: Floats) -> Floats:
        """(K, ...) over the rows at risk in each bin, from the `sums` (size, ...) of the slots."""

    def by_row(self, values: Floats) -> Floats:
        """(n, m) the sum of `values` (K, m) over the bins in which each row is at risk."""


def running(values: Floats, strata: Ints, backward: bool = False) -> Floats:
    """Cumulative sums over each stratum's bins, on the first axis."""
    order = slice(None, None, -1 if backward else 1)
    strata, values = strata[order], values[order]
    if not len(strata) or strata[0] == strata[-1]:
        return np.cumsum(values, axis=0)[order]
    ends = np.flatnonzero(strata[1:] != strata[:-1]) + 1
    if len(ends) * _CELLS_PER_STRATUM < values.size:
        found = np.empty(values.shape)
        for own, part in zip(np.split(found, ends), np.split(values, ends), strict=True):
            np.cumsum(part, axis=0, out=own)
        return found[order]
    # Many small strata go by doubling: differences of one long sum would cancel.
    values, reach = values.copy(), 1
    while len(rows := np.flatnonzero(strata[reach:] == strata[:-reach])):
        values[rows + reach] += values[rows]
        reach *= 2
    return values[order]


class FromOrigin:
    """A row is at risk in its `last` bin and in all earlier ones; in none, if that is K."""

    def __init__(self, last: Ints, strata: Ints) -> None:
        self._last, self._strata, self.size = last, strata, len(strata)
        self.rows = np.flatnonzero(last < self.size)
        self.slots = last[self.rows]

    def by_bin(self, sums: Floats) -> Floats:
        return running(sums, self._strata)

    def by_row(self, values: Floats) -> Floats:
        total = running(values, self._strata, backward=True)
        return np.vstack([total, np.zeros(total.shape[1])])[self._last]


class Intervals:
    """A row is at risk from its `last` bin up to, but not in, the bin `before` its entry.

    The slots are the nodes of a binary tree over the bins, and a few of them cover any interval.
    Taking the late entrants off a running sum instead would cancel where hazards differ widely.
    """

    def __init__(self, last: Ints, before: Ints, bins: int) -> None:
        self._bins, self._leaves = bins, 1 << max(bins - 1, 0).bit_length()
        self.size, count = 2 * self._leaves, len(last)
        low, high, rows, slots = last + self._leaves, before + self._leaves, [last[:0]], [last[:0]]
        while (going := low < high).any():
            left, right = going & (low % 2 == 1), going & (high % 2 == 1)
            rows += [np.flatnonzero(left), np.flatnonzero(right)]
            slots += [low[left], high[right] - 1]
            low, high = (low + left) // 2, (high - right) // 2
        self.rows, self.slots = np.concatenate(rows), np.concatenate(slots)
        ones = np.ones(len(self.rows))
        self._covering = sparse.csr_array((ones, (self.rows, self.slots)), (count, self.size))

    def by_bin(self, sums: Floats) -> Floats:
        total = sums[1:2]
        while (width := len(total)) < self._leaves:
            total = np.repeat(total, 2, axis=0) + sums[2 * width : 4 * width]
        return total[: self._bins]

    def by_row(self, values: Floats) -> Floats:
        tree, width = np.zeros((self.size, values.shape[1])), self._leaves
        tree[width : width + self._bins] = values
        while width > 1:
            children = tree[width : 2 * width]
            tree[width // 2 : width], width = children[::2] + children[1::2], width // 2
        return self._covering @ tree
