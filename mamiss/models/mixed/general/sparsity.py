"""Where the matrix of the random effects' equations has entries, and how those are stored.

A *grouping* divides the rows into levels, and a *random term* is an intercept or a slope that
differs between the levels of one grouping. Each level has one *effect* for each of its grouping's
terms. The matrix A, which `system` factorises, has a row and a column for every effect, and an
entry for each pair of effects that occur in the same row of the data.

- The *head* is the grouping with the most effects. No row has two of its levels, so its part of A
  is block diagonal, and it is eliminated first.
- The *tail* is the effects of all the other groupings. Once the head is eliminated, it falls into
  dense blocks: one for each set of levels that rows connect. So nested groupings have many small
  blocks, and fully crossed ones have one.
- The tail is packed into blocks of one size, so that they can be inverted as a stack. A *slot* is a
  position in those blocks. Slots that hold no effect are padding.
- A *pair* is a level of the head and a slot of the tail that occur in the same row.
- A *cell* is a set of rows with the same level in every grouping, which therefore add to the same
  entries of A.

All of this depends on the rows' labels alone, so it is worked out once for all the candidates.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ....arrays import Floats, Ints, Mask, compact_codes


class Span(NamedTuple):
    """One grouping's part of the vector of all effects, and of the list of random terms."""

    effects: slice
    terms: slice
    n_levels: int
    n_terms: int


class Sparsity:
    """The order of the effects, and the layout of the stored entries of A.

    The effects are sorted by grouping, then by level, and then by term.

    Parameters
    ----------
    groupings : sequence of ndarray of int of shape (n_rows,)
        For each grouping, the label of every row's level.
    grouping_of_term : ndarray of int of shape (n_terms,)
        The position in `groupings` of each random term's grouping, in rising order.

    Attributes
    ----------
    n_effects : int
        The number of effects, over all levels and terms.
    n_levels : ndarray of int of shape (n_groupings,)
        The number of levels of each grouping.
    spans : list of Span
        Where each grouping's effects and terms are.
    row_effects : ndarray of int of shape (n_rows, n_terms)
        The positions of each row's effects among all the effects.
    cell_codes : ndarray of int of shape (n_rows,)
        Each row's cell.
    first_rows : ndarray of int of shape (n_cells,)
        Each cell's first row.
    head : Span
        The grouping that is eliminated first.
    tail : ndarray of int of shape (n_tail_effects,)
        The positions of all the other effects.
    block_size, n_slots : int
        The size of the tail's blocks, and their total size. Without a tail there are no slots.
    slot_of_effect : ndarray of int of shape (n_effects,)
        The slot of each effect in the tail, and zero for those in the head.
    pair_level, pair_slot : ndarray of int of shape (n_pairs,)
        The head's level and the tail's slot of each pair. The pairs are sorted by level.
    pair_starts : ndarray of int of shape (head.n_levels,)
        Each level's first pair.
    n_stored : int
        The length of the vector that stores A.
    section_starts : list of int
        Where the pairs' entries start in that vector, and where the tail's do.
    cell_entries : ndarray of int of shape (n_cells, n_terms**2)
        Where the entry for each two of a cell's effects lies in that vector.
    assembly : sparse array of shape (n_stored, n_cells * n_terms**2)
        The matrix that sums the cells' contributions into that vector.
    """

    def __init__(self, groupings: Sequence[Ints], grouping_of_term: Ints) -> None:
        level_codes = [compact_codes(labels) for labels in groupings]
        self.n_levels = np.array([codes.max() + 1 for codes in level_codes])
        terms_per_grouping = np.bincount(grouping_of_term)
        effects_per_grouping = self.n_levels * terms_per_grouping
        self.n_effects = int(effects_per_grouping.sum())

        self.spans = _spans(self.n_levels, terms_per_grouping)
        self.row_effects = _row_effects(level_codes, self.spans)
        self.cell_codes = _cell_codes(level_codes, self.n_levels)
        self.first_rows = np.unique(self.cell_codes, return_index=True)[1]

        head_grouping = int(np.argmax(effects_per_grouping))
        self.head = self.spans[head_grouping]
        self.tail = np.delete(np.arange(self.n_effects), self.head.effects)
        self._pack_tail()
        self._lay_out_entries(
            head_levels=level_codes[head_grouping][self.first_rows],
            is_head_term=grouping_of_term == head_grouping,
        )

    @property
    def cell_effects(self) -> Ints:
        """The positions of each cell's effects among all effects, of shape (n_cells, n_terms)."""
        return self.row_effects[self.first_rows]

    def pair_matrix(self, values: Floats) -> sparse.csr_array:
        """Return the pairs' values of a batch of fits as one block diagonal sparse matrix.

        `values` has the shape (n_fits, head.n_terms, n_pairs). The rows of the matrix run by fit,
        then by the head's term and then by its level. The columns run by fit and then by slot.
        """
        n_fits, n_head_terms, n_pairs = values.shape
        first_columns = self.n_slots * np.arange(n_fits)[:, None, None]
        columns = np.broadcast_to(self.pair_slot + first_columns, values.shape)

        first_values = n_pairs * np.arange(n_fits * n_head_terms)[:, None]
        row_starts = np.append(self.pair_starts + first_values, values.size)
        shape = (n_fits * n_head_terms * self.head.n_levels, n_fits * self.n_slots)
        return sparse.csr_array((values.ravel(), columns.ravel(), row_starts), shape=shape)

    def _pack_tail(self) -> None:
        """Give each effect of the tail a slot, so that connected effects share a block."""
        components = self._connected_components()[self.tail]
        sizes = np.bincount(components)
        self.block_size = int(sizes.max(initial=1))

        # The largest components come first, and one that does not fit in a block starts the next.
        first_slots = np.zeros(len(sizes), dtype=int)
        next_slot = 0
        for component in np.argsort(-sizes, kind="stable"):
            if next_slot % self.block_size + sizes[component] > self.block_size:
                next_slot = _round_up(next_slot, self.block_size)
            first_slots[component] = next_slot
            next_slot += int(sizes[component])
        self.n_slots = _round_up(next_slot, self.block_size)

        # The effects of a component take consecutive slots.
        order = np.argsort(components, kind="stable")
        sorted_components = components[order]
        first_in_order = np.cumsum(sizes) - sizes
        rank_in_component = np.arange(len(order)) - first_in_order[sorted_components]
        self.slot_of_effect = np.zeros(self.n_effects, dtype=int)
        self.slot_of_effect[self.tail[order]] = first_slots[sorted_components] + rank_in_component

    def _connected_components(self) -> Ints:
        """Return a code for each effect, which is shared by effects that some rows connect."""
        cell_effects = self.cell_effects
        # It is enough to link each cell's first effect to all its effects.
        first_effects = np.repeat(cell_effects[:, 0], cell_effects.shape[1])
        graph = sparse.coo_matrix(
            (np.ones(cell_effects.size), (first_effects, cell_effects.ravel())),
            shape=(self.n_effects, self.n_effects),
        )
        return connected_components(graph, directed=False)[1]

    def _lay_out_entries(self, head_levels: Ints, is_head_term: Mask) -> None:
        """Decide where each entry of A is stored, given each cell's level in the head.

        One vector holds three sections, each flattened from the shape that follows:

        1. The head's blocks: (head.n_levels, head.n_terms, head.n_terms).
        2. The entries between the head and the tail: (head.n_terms, n_pairs).
        3. The tail's blocks, one below the other: (n_slots, block_size).
        """
        cell_slots = self.slot_of_effect[self.cell_effects[:, ~is_head_term]]
        cell_pairs = self._number_pairs(head_levels, cell_slots)
        n_pairs = len(self.pair_level)
        n_head_terms = self.head.n_terms

        pairs_start = self.head.n_levels * n_head_terms**2
        tail_start = pairs_start + n_head_terms * n_pairs
        self.section_starts = [pairs_start, tail_start]
        self.n_stored = tail_start + self.n_slots * self.block_size

        n_cells = len(head_levels)
        n_terms = len(is_head_term)
        head_terms = np.flatnonzero(is_head_term)
        tail_terms = np.flatnonzero(~is_head_term)
        entries = np.zeros((n_cells, n_terms, n_terms), dtype=int)

        block_starts = (head_levels * n_head_terms**2)[:, None, None]
        within_block = np.arange(n_head_terms**2).reshape(n_head_terms, n_head_terms)
        entries[:, head_terms[:, None], head_terms] = block_starts + within_block

        term_starts = pairs_start + np.arange(n_head_terms)[:, None] * n_pairs
        pair_entries = term_starts + cell_pairs[:, None]
        entries[:, head_terms[:, None], tail_terms] = pair_entries
        entries[:, tail_terms[:, None], head_terms] = pair_entries.swapaxes(1, 2)

        slot_starts = tail_start + cell_slots[:, :, None] * self.block_size
        block_columns = cell_slots[:, None] % self.block_size
        entries[:, tail_terms[:, None], tail_terms] = slot_starts + block_columns
        self.cell_entries = entries.reshape(n_cells, -1)

        # A pair's entry is stored once for both sides of the diagonal, so only one side adds to it.
        multipliers = np.ones(entries.shape)
        multipliers[:, tail_terms[:, None], head_terms] = 0
        self.assembly = sparse.csc_array(
            (multipliers.ravel(), entries.ravel(), np.arange(entries.size + 1)),
            shape=(self.n_stored, entries.size),
        )

    def _number_pairs(self, head_levels: Ints, cell_slots: Ints) -> Ints:
        """Record the distinct pairs, and return the number of the pair for each of `cell_slots`."""
        keys = head_levels[:, None] * self.n_slots + cell_slots
        distinct_keys, pair_codes = np.unique(keys, return_inverse=True)
        self.pair_level, self.pair_slot = np.divmod(distinct_keys, max(self.n_slots, 1))
        self.pair_starts = np.searchsorted(self.pair_level, np.arange(self.head.n_levels))
        return pair_codes.reshape(cell_slots.shape)


def _spans(levels_per_grouping: Ints, terms_per_grouping: Ints) -> list[Span]:
    """Return the span of each grouping, where they follow one another in order."""
    spans = []
    first_effect = 0
    first_term = 0
    for n_levels, n_terms in zip(
        levels_per_grouping.tolist(), terms_per_grouping.tolist(), strict=True
    ):
        effects = slice(first_effect, first_effect + n_levels * n_terms)
        terms = slice(first_term, first_term + n_terms)
        spans.append(Span(effects, terms, n_levels, n_terms))
        first_effect = effects.stop
        first_term = terms.stop
    return spans


def _row_effects(level_codes: Sequence[Ints], spans: Sequence[Span]) -> Ints:
    """Return the positions of each row's effects among all effects, of shape (n_rows, n_terms)."""
    positions_by_term = []
    for codes, span in zip(level_codes, spans, strict=True):
        for term in range(span.n_terms):
            positions_by_term.append(span.effects.start + codes * span.n_terms + term)
    return np.column_stack(positions_by_term)


def _cell_codes(level_codes: Sequence[Ints], levels_per_grouping: Ints) -> Ints:
    """Return a code for each row's combination of levels."""
    cell_codes = level_codes[0]
    for codes, n_levels in zip(level_codes[1:], levels_per_grouping[1:], strict=True):
        cell_codes = np.unique(cell_codes * n_levels + codes, return_inverse=True)[1]
    return cell_codes


def _round_up(number: int, multiple: int) -> int:
    """Return the first multiple of `multiple` that is at least `number`."""
    return number + -number % multiple
