"""A sum of regression trees as plain arrays, and its value for any rows.

Trees read a row's *coordinates*, which are its ranks and its indicators of gaps (see `inputs.py`).
A *cut* is a threshold on one coordinate. A *split* sends the rows that lie above its cut to the
right, and the others to the left. The *leaves* of a tree are numbered from left to right.

Outside this module a tree is *nested*: a leaf is a whole number, and a split is the list
``[cut, left tree, right tree]``, where the cut is given by its position in a list of cuts.

Rows do not walk down the trees, which would be slow in NumPy. A row that lies above a split's cut
cannot end in any leaf to the left of that split. Once all such leaves are ruled out, the row's own
leaf is the first that remains. With one bit for each leaf, a table gives for each coordinate and
value what remains of every tree, so a row costs one look-up for each coordinate. This is the idea
of QuickScorer (Lucchese and others, 2015).

Both a fit and a loaded file use this module, which needs no boosting library.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...arrays import Floats, Ints, Mask, chunks

NestedTree: TypeAlias = int | list[Any]

# Each leaf has one of the bits of a signed integer of 64 bits.
MAX_LEAVES = 63
_NO_SPLIT = -1

# So many trees share a set of tables, whose size grows with the square of this number. Rows are
# evaluated for about so many pairs of a row and a tree at a time, which then stay in the cache.
# Both were chosen by timing.
_TREES_PER_BLOCK = 128
_CHUNK_CELLS = 2**15

# A float in single precision has its exponent, plus this bias, above this many bits.
_EXPONENT_BIAS = 127
_MANTISSA_BITS = 23


class Cuts(NamedTuple):
    """The thresholds that splits may use.

    Attributes
    ----------
    coordinates : ndarray of int of shape (n_cuts,)
        The position of each cut's coordinate.
    thresholds : ndarray of shape (n_cuts,)
        The value above which a row goes to the right.
    """

    coordinates: Ints
    thresholds: Floats


class _Table(NamedTuple):
    """The leaves that one coordinate leaves open, in a block of trees.

    Attributes
    ----------
    coordinate : int
        The position of the coordinate.
    row_of_bin : ndarray of int of shape (n_bins,)
        The row of `open_leaves` for each of the coordinate's bins.
    open_leaves : ndarray of int of shape (n_used_cuts + 1, n_block_trees)
        Row k has a bit for each leaf that is open to a value above the k lowest of the cuts that
        the block uses.
    """

    coordinate: int
    row_of_bin: Ints
    open_leaves: Ints


@dataclass(frozen=True)
class Forest:
    """A sum of trees. In each tree, split i is the one between leaf i and leaf i + 1.

    Attributes
    ----------
    cuts : Cuts
        The cuts, to which the splits refer.
    split_cuts : ndarray of int of shape (n_trees, MAX_LEAVES - 1)
        The position of each split's cut. It is -1 beyond a tree's last split.
    first_leaves : ndarray of int of shape (n_trees, MAX_LEAVES - 1)
        The first leaf below each split. The left side of split i has the leaves from there to i.
    leaves : ndarray of int of shape (n_trees, MAX_LEAVES)
        The value of each leaf, as a multiple of `step`. Sums of whole numbers are exact in any
        order, and they are short in a file.
    step : float
        The unit of the leaves.
    """

    cuts: Cuts
    split_cuts: Ints
    first_leaves: Ints
    leaves: Ints
    step: float

    @classmethod
    def from_nested(cls, trees: Sequence[NestedTree], cuts: Cuts, step: float) -> Forest:
        """Return the sum of some nested trees. One that is malformed raises a ValueError."""
        split_cuts = np.full((len(trees), MAX_LEAVES - 1), _NO_SPLIT, dtype=np.int32)
        first_leaves = np.zeros((len(trees), MAX_LEAVES - 1), dtype=np.int8)
        leaves = np.zeros((len(trees), MAX_LEAVES), dtype=np.int32)
        for t, tree in enumerate(trees):
            flat = _FlatTree(tree, n_cuts=len(cuts.thresholds))
            split_cuts[t, : len(flat.split_cuts)] = flat.split_cuts
            first_leaves[t, : len(flat.first_leaves)] = flat.first_leaves
            leaves[t, : len(flat.leaves)] = flat.leaves
        return cls(cuts, split_cuts, first_leaves, leaves, step)

    @property
    def n_trees(self) -> int:
        """The number of trees."""
        return len(self.leaves)

    def nested(self, t: int, is_kept: Sequence[bool] | None = None) -> NestedTree:
        """Return tree t in its nested form.

        With `is_kept`, which has a flag for each leaf, the other leaves are pruned. A split that
        loses one side gives way to its other side, and a tree that loses every leaf is zero.
        """
        split_cuts = self.split_cuts[t].tolist()
        first_leaves = self.first_leaves[t].tolist()
        leaves = self.leaves[t].tolist()

        def subtree(first: int, last: int) -> NestedTree | None:
            """Return the part of the tree that has the leaves from `first` to `last`."""
            if first == last:
                return leaves[first] if is_kept is None or is_kept[first] else None

            # Of the splits whose leaves begin at `first`, the highest is the furthest to the right.
            top = last - 1
            while first_leaves[top] != first:
                top -= 1
            left = subtree(first, top)
            right = subtree(top + 1, last)
            if left is None or right is None:
                return right if left is None else left
            return [split_cuts[top], left, right]

        n_splits = len(split_cuts) - split_cuts.count(_NO_SPLIT)
        return subtree(0, n_splits) or 0

    def pruned(self, is_kept: Mask) -> Forest:
        """Return the forest with only the leaves marked by `is_kept`, shaped like `leaves`."""
        n_splits = (self.split_cuts != _NO_SPLIT).sum(axis=1)
        is_leaf = np.arange(MAX_LEAVES) <= n_splits[:, None]
        changed = np.flatnonzero((is_leaf & ~is_kept).any(axis=1)).tolist()
        new_trees = [self.nested(t, is_kept[t].tolist()) for t in changed]
        new = Forest.from_nested(new_trees, self.cuts, self.step)

        split_cuts = self.split_cuts.copy()
        first_leaves = self.first_leaves.copy()
        leaves = self.leaves.copy()
        split_cuts[changed] = new.split_cuts
        first_leaves[changed] = new.first_leaves
        leaves[changed] = new.leaves
        return Forest(self.cuts, split_cuts, first_leaves, leaves, self.step)

    def __call__(self, coordinates: Floats) -> Floats:
        """Return the sum of the trees, given `coordinates` of shape (n_rows, n_coordinates)."""
        totals = np.zeros(len(coordinates), dtype=np.int64)
        for rows, positions in self._leaf_positions(coordinates):
            totals[rows] += self.leaves.take(positions).sum(axis=1, dtype=np.int64)
        return totals * self.step

    def count_rows(self, coordinates: Floats) -> Ints:
        """Return how many of these rows end in each leaf, with the shape of `leaves`."""
        counts = np.zeros(self.leaves.size, dtype=np.int64)
        for _, positions in self._leaf_positions(coordinates):
            first = positions[0, 0] // MAX_LEAVES * MAX_LEAVES
            block_counts = np.bincount(positions.ravel() - first)
            counts[first : first + len(block_counts)] += block_counts
        return counts.reshape(self.leaves.shape)

    def _leaf_positions(self, coordinates: Floats) -> Iterator[tuple[slice, Ints]]:
        """Yield a slice of the rows, and where their leaves are in a block of the trees.

        Those are positions in the flattened `leaves`, of shape (n_slice_rows, n_block_trees).
        """
        # A value's bin is the number of its coordinate's thresholds that lie below it.
        bins = {
            j: np.searchsorted(thresholds, coordinates[:, j])
            for j, thresholds in self._thresholds.items()
        }
        for trees, tables in self._blocks:
            table_rows = [table.row_of_bin[bins[table.coordinate]] for table in tables]
            tree_starts = MAX_LEAVES * trees
            for rows in chunks(len(coordinates), len(trees), _CHUNK_CELLS):
                open_leaves = np.full((rows.stop - rows.start, len(trees)), -1, dtype=np.int64)
                for table, chosen in zip(tables, table_rows, strict=True):
                    open_leaves &= table.open_leaves.take(chosen[rows], axis=0)
                yield rows, tree_starts + _lowest_bits(open_leaves)

    @cached_property
    def _thresholds(self) -> dict[int, Floats]:
        """The sorted thresholds of each coordinate that has a cut."""
        coordinates, thresholds = self.cuts
        return {j: np.unique(thresholds[coordinates == j]) for j in np.unique(coordinates).tolist()}

    @cached_property
    def _blocks(self) -> list[tuple[Ints, list[_Table]]]:
        """The positions of each block's trees, and its tables."""
        blocks: list[tuple[Ints, list[_Table]]] = []
        for start in range(0, self.n_trees, _TREES_PER_BLOCK):
            trees = np.arange(start, min(start + _TREES_PER_BLOCK, self.n_trees))
            blocks.append((trees, list(self._tables(trees))))
        return blocks

    def _tables(self, trees: Ints) -> Iterator[_Table]:
        """Yield a table for each coordinate on which these trees split."""
        tree_of_split, last_left = np.nonzero(self.split_cuts[trees] != _NO_SPLIT)
        cut_of_split = self.split_cuts[trees][tree_of_split, last_left]
        first_left = self.first_leaves[trees][tree_of_split, last_left]
        one = np.int64(1)
        left_leaves = (one << (last_left + one)) - (one << first_left.astype(np.int64))

        coordinate_of_split = self.cuts.coordinates[cut_of_split]
        for j in np.unique(coordinate_of_split).tolist():
            is_on_j = coordinate_of_split == j
            used, ranks = np.unique(
                self.cuts.thresholds[cut_of_split[is_on_j]], return_inverse=True
            )

            # A split closes its left leaves in the row after its cut, and in all later rows.
            open_leaves = np.full((len(used) + 1, len(trees)), -1, dtype=np.int64)
            cells = (ranks + 1, tree_of_split[is_on_j])
            np.bitwise_and.at(open_leaves, cells, ~left_leaves[is_on_j])
            open_leaves = np.bitwise_and.accumulate(open_leaves, axis=0)

            n_used_below = np.searchsorted(used, self._thresholds[j], side="right")
            yield _Table(j, row_of_bin=np.r_[0, n_used_below], open_leaves=open_leaves)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the tables out of a pickle, since they are large and quick to build again."""
        return {name: value for name, value in vars(self).items() if name != "_blocks"}


def _lowest_bits(values: Ints) -> Ints:
    """Return the position of the lowest bit that is set in each integer."""
    # That bit alone is a power of two, whose exponent can be read from its form as a float.
    powers_of_two = (values & -values).astype(np.float32)
    return (powers_of_two.view(np.int32) >> _MANTISSA_BITS) - _EXPONENT_BIAS


class _FlatTree:
    """The splits and the leaves of one nested tree, from left to right, as `Forest` holds them."""

    def __init__(self, tree: NestedTree, n_cuts: int) -> None:
        self.split_cuts: list[int] = []
        self.first_leaves: list[int] = []
        self.leaves: list[int] = []
        self._n_cuts = n_cuts
        self._n_splits = 0
        self._add(tree)

    def _add(self, tree: NestedTree) -> None:
        if not isinstance(tree, list):
            # The type is tested exactly, because a boolean is an instance of int.
            if type(tree) is not int or abs(tree) >= 2**31:
                raise ValueError("a leaf of a tree is not a whole number of 32 bits")
            self.leaves.append(tree)
            return

        cut, left, right = tree
        if type(cut) is not int or not 0 <= cut < self._n_cuts:
            raise ValueError("a split of a tree has no cut")
        self._n_splits += 1
        if self._n_splits >= MAX_LEAVES:
            raise ValueError(f"a tree has over {MAX_LEAVES} leaves")

        first_leaf = len(self.leaves)
        self._add(left)
        self.split_cuts.append(cut)
        self.first_leaves.append(first_leaf)
        self._add(right)
