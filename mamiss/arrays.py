"""The array types of the package, and small array helpers that every stage uses.

Several of the helpers exist to keep working memory bounded, or to avoid a sort on long data.
*Codes* are integer labels 0, 1, ..., such as the number of each row's group.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .progress import beat

Floats: TypeAlias = NDArray[np.floating]
Ints: TypeAlias = NDArray[np.integer]
# NumPy's type stubs cannot tell that `x.any(axis=...)` gives a `Mask`; `np.any(x, axis=...)` works.
Mask: TypeAlias = NDArray[np.bool_]

# The numbers in one chunk of work, which take 8 MB as floats. It is a round figure: large enough
# that Python's loop costs little, and small enough that the temporary arrays stay modest.
CHUNK_CELLS = 2**20

# A row with at most this many booleans fits in the bits of a positive 64-bit integer.
_MAX_BITS_IN_KEY = 62
# A table of counts with this many entries is cheap, however few rows there are. A round figure.
_SMALL_TABLE_SIZE = 1024


def chunks(n_items: int, cells_each: int, budget: int = CHUNK_CELLS) -> Iterator[slice]:
    """Cut ``range(n_items)`` into slices that need about `budget` numbers each.

    One item needs `cells_each` numbers, and a slice has at least one item. Every slice also keeps
    the progress bar alive.
    """
    chunk_length = max(1, budget // max(1, cells_each))
    for start in range(0, n_items, chunk_length):
        beat()
        yield slice(start, min(start + chunk_length, n_items))


def unique_rows(mask: Mask) -> tuple[Mask, Ints]:
    """Return the distinct rows of a boolean matrix, and which of them each row is.

    This is a quicker ``np.unique(mask, axis=0, return_inverse=True)``.

    Returns
    -------
    distinct_rows : ndarray of bool of shape (n_distinct, n_columns)
        The distinct rows, in lexicographic order.
    codes : ndarray of int of shape (n_rows,)
        The positions for which ``distinct_rows[codes]`` equals `mask`.
    """
    n_rows, n_columns = mask.shape
    if n_columns == 0 or n_rows == 0:
        return mask[:1], np.zeros(n_rows, dtype=np.intp)

    keys = _row_keys(mask)
    if 2**n_columns <= max(n_rows, _SMALL_TABLE_SIZE):
        # With so few possible keys, counting them is quicker than sorting them.
        codes = _ranks_among_distinct(keys)
    else:
        codes = np.unique(keys, return_inverse=True)[1]

    example_rows = np.empty(codes.max() + 1, dtype=np.intp)
    example_rows[codes] = np.arange(n_rows)
    return mask[example_rows], codes


def _row_keys(mask: Mask) -> NDArray[Any]:
    """Return one sortable value for each row: its bits as an integer, or else as raw bytes."""
    n_rows, n_columns = mask.shape
    if n_columns > _MAX_BITS_IN_KEY:
        packed_rows = np.ascontiguousarray(np.packbits(mask, axis=1))
        n_bytes = packed_rows.shape[1]
        return packed_rows.view(f"V{n_bytes}").ravel()

    keys = np.zeros(n_rows, dtype=np.int64)
    for column in mask.T:
        keys <<= 1
        keys |= column
    return keys


def _ranks_among_distinct(values: Ints) -> Ints:
    """Return the rank of each small non-negative integer among the distinct ones, from zero."""
    is_present = np.bincount(values) > 0
    rank_of_value = np.cumsum(is_present) - 1
    return rank_of_value[values]


def without_repeats(mask: Mask) -> tuple[Mask, Ints]:
    """Return what `unique_rows` does, but with the distinct rows in order of first appearance."""
    distinct_rows, codes = unique_rows(mask)
    first_positions = np.unique(codes, return_index=True)[1]
    order = np.argsort(first_positions)
    new_code_of_old = np.argsort(order)
    return distinct_rows[order], new_code_of_old[codes]


def compact_codes(labels: Ints) -> Ints:
    """Renumber small integer labels, which may be negative, as 0, 1, ... in the same order."""
    return _ranks_among_distinct(labels - labels.min(initial=0))


def members(codes: Ints) -> list[Ints]:
    """Return for each code 0, 1, ... the positions that have it, in rising order."""
    if len(codes) == 0:
        return []
    positions_by_code = np.argsort(codes, kind="stable")
    ends = np.cumsum(np.bincount(codes))
    return np.split(positions_by_code, ends[:-1])


def take_rows(matrix: Floats, rows: Ints | slice) -> Floats:
    """Return some rows of a matrix, with each column contiguous. A slice gives a view."""
    if isinstance(rows, slice):
        return matrix[rows]
    return np.take(matrix.T, rows, axis=1).T


def weighted_sums(values: Floats, row_weights: Floats) -> Floats:
    """Return the weighted sums of `values` over their last axis, which runs over the data's rows.

    `row_weights` has the shape (n_rows,), or (n_sums, n_rows) if each sum has its own weights.
    """
    if row_weights.ndim == 1:
        return values @ row_weights
    return np.einsum("...i,...i->...", values, row_weights)


def standardize(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the z-scores of each column, and the means and standard deviations behind them.

    NaN is skipped. A constant column becomes exactly zero, and has a scale of one.
    """
    minimum = np.nanmin(matrix, axis=0)
    varies = np.nanmax(matrix, axis=0) > minimum
    mean = np.where(varies, np.nanmean(matrix, axis=0), minimum)
    scale = np.where(varies, np.nanstd(matrix, axis=0), 1.0)
    return (matrix - mean) / scale, mean, scale


def largest_within_budget(sizes: Ints, costs: Floats, budget: float) -> Mask:
    """Return the mask of the largest items whose costs together fit the budget.

    Items of equal size are kept or dropped together, so their order never matters.
    """
    largest_first = np.argsort(-sizes, kind="stable")
    is_over_budget = np.cumsum(costs[largest_first]) > budget
    largest_dropped_size = sizes[largest_first][is_over_budget].max(initial=-1)
    return sizes > largest_dropped_size
