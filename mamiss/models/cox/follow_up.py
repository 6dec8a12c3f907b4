"""Sums over the rows that are at risk at a time, and over the times at which a row is at risk.

The partial likelihood in `risk_sets` needs both kinds of sum, without a matrix of rows by times.

A *bin* is one distinct time of events in one stratum. Bins are numbered stratum by stratum, from
the latest time to the earliest, so the bins in which a row is at risk have consecutive numbers. A
*slot* stands for a run of consecutive bins, and each row is entered in the few slots that together
cover its own. The caller sums any values over each slot's rows, and `by_bin` turns those sums into
the sums over each bin's risk set. `by_row` goes the other way.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints

# A Python loop over the strata pays only if they hold more numbers than this on average. It is a
# round figure, and affects only the speed.
_MIN_CELLS_PER_STRATUM_FOR_LOOP = 200


class FollowUp(Protocol):
    """The bins in which each row is at risk.

    Attributes
    ----------
    rows, slots : ndarray of int of shape (n_entries,)
        Row ``rows[i]`` is entered in slot ``slots[i]``.
    n_slots : int
        The number of slots.
    """

    rows: Ints
    slots: Ints
    n_slots: int

    def by_bin(self, slot_sums: Floats) -> Floats:
        """Return the sums over the rows at risk in each bin, from those over each slot's rows.

        The first axis runs over the slots in `slot_sums`, and over the bins in the result.
        """

    def by_row(self, bin_values: Floats) -> Floats:
        """Return for each row the sum of `bin_values` over the bins in which it is at risk.

        `bin_values` has the shape (n_bins, n_sums), and the result the shape (n_rows, n_sums).
        """


def cumsum_within_strata(values: Floats, strata: Ints, backward: bool = False) -> Floats:
    """Return cumulative sums along the first axis, which start afresh in each stratum.

    `strata` must be sorted. With `backward`, the sums run from each stratum's end to its start.
    """
    if backward:
        return cumsum_within_strata(values[::-1], strata[::-1])[::-1]

    if len(strata) == 0 or strata[0] == strata[-1]:
        return np.cumsum(values, axis=0)

    boundaries = np.flatnonzero(strata[1:] != strata[:-1]) + 1
    if len(boundaries) * _MIN_CELLS_PER_STRATUM_FOR_LOOP < values.size:
        sums = np.empty(values.shape)
        pieces = zip(np.split(values, boundaries), np.split(sums, boundaries), strict=True)
        for stratum_values, stratum_sums in pieces:
            np.cumsum(stratum_values, axis=0, out=stratum_sums)
        return sums
    return _cumsum_by_doubling(values, strata)


def _cumsum_by_doubling(values: Floats, strata: Ints) -> Floats:
    """Return the cumulative sums within many small strata, without a loop over them.

    Each pass doubles the number of predecessors that an entry has summed. Differences of one long
    cumulative sum would be simpler, but would lose digits by cancellation.
    """
    sums = values.copy()
    lag = 1
    while True:
        sources = np.flatnonzero(strata[lag:] == strata[:-lag])
        if len(sources) == 0:
            return sums
        sums[sources + lag] += sums[sources]
        lag *= 2


class FollowUpFromOrigin:
    """The follow-up of rows that are all at risk from time zero.

    There is one slot for each bin, which stands for that bin and all earlier times in its stratum.

    Parameters
    ----------
    latest_bins : ndarray of int of shape (n_rows,)
        The latest bin in which each row is at risk, or `n_bins` if there is none.
    bin_strata : ndarray of int of shape (n_bins,)
        The stratum of each bin.
    """

    def __init__(self, latest_bins: Ints, bin_strata: Ints) -> None:
        self._latest_bins = latest_bins
        self._bin_strata = bin_strata
        self.n_slots = len(bin_strata)
        self.rows: Ints = np.flatnonzero(latest_bins < self.n_slots)
        self.slots: Ints = latest_bins[self.rows]

    def by_bin(self, slot_sums: Floats) -> Floats:
        return cumsum_within_strata(slot_sums, self._bin_strata)

    def by_row(self, bin_values: Floats) -> Floats:
        sums_from_origin = cumsum_within_strata(bin_values, self._bin_strata, backward=True)
        sum_if_never_at_risk = np.zeros(sums_from_origin.shape[1])
        return np.vstack([sums_from_origin, sum_if_never_at_risk])[self._latest_bins]


class FollowUpInIntervals:
    """The follow-up of rows that each enter at their own start.

    The slots are the nodes of a binary tree whose leaves are the bins (a segment tree), so a few of
    them cover any interval. Node 1 is the root, and node k has the children 2k and 2k + 1. Taking
    the late entrants off a cumulative sum instead would cancel where hazards differ widely.

    Parameters
    ----------
    latest_bins, bins_before_entry : ndarray of int of shape (n_rows,)
        Row i is at risk in the bins ``range(latest_bins[i], bins_before_entry[i])``. The upper
        limit is the number of a bin, not a count.
    n_bins : int
        The number of bins.
    """

    def __init__(self, latest_bins: Ints, bins_before_entry: Ints, n_bins: int) -> None:
        self._n_bins = n_bins
        # The bins are padded to a power of two. Bin b is then the node `n_leaves + b`.
        self._n_leaves = 1 << max(n_bins - 1, 0).bit_length()
        self.n_slots = 2 * self._n_leaves
        self.rows, self.slots = _covering_nodes(
            latest_bins + self._n_leaves, bins_before_entry + self._n_leaves
        )
        self._rows_by_slots = sparse.csr_array(
            (np.ones(len(self.rows)), (self.rows, self.slots)),
            shape=(len(latest_bins), self.n_slots),
        )

    def by_bin(self, slot_sums: Floats) -> Floats:
        # From the root down, each node passes its sum on to both its children.
        sums = slot_sums[1:2]
        while len(sums) < self._n_leaves:
            n_children = 2 * len(sums)
            sums = np.repeat(sums, 2, axis=0) + slot_sums[n_children : 2 * n_children]
        return sums[: self._n_bins]

    def by_row(self, bin_values: Floats) -> Floats:
        # From the leaves up, each node gets the sum of its two children.
        node_sums = np.zeros((self.n_slots, bin_values.shape[1]))
        node_sums[self._n_leaves : self._n_leaves + self._n_bins] = bin_values
        n_children = self._n_leaves
        while n_children > 1:
            children = node_sums[n_children : 2 * n_children]
            node_sums[n_children // 2 : n_children] = children[::2] + children[1::2]
            n_children //= 2
        return self._rows_by_slots @ node_sums


def _covering_nodes(low: Ints, high: Ints) -> tuple[Ints, Ints]:
    """Return pairs of a row i and a node, whose nodes cover the leaves ``range(low[i], high[i])``.

    At each level of the tree, a range gives up any end whose sibling lies outside it. The rest of
    the range consists of whole pairs of siblings, and moves up to their parents.
    """
    # The empty arrays keep the result defined if no row is ever at risk.
    rows = [low[:0]]
    nodes = [low[:0]]
    is_uncovered = low < high
    while is_uncovered.any():
        takes_low_end = is_uncovered & (low % 2 == 1)
        takes_high_end = is_uncovered & (high % 2 == 1)
        rows += [np.flatnonzero(takes_low_end), np.flatnonzero(takes_high_end)]
        nodes += [low[takes_low_end], high[takes_high_end] - 1]

        low = (low + takes_low_end) // 2
        high = (high - takes_high_end) // 2
        is_uncovered = low < high
    return np.concatenate(rows), np.concatenate(nodes)
