"""Array types, and helpers that keep working memory bounded."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .progress import beat

Floats: TypeAlias = NDArray[np.floating]
Ints: TypeAlias = NDArray[np.integer]
# The stubs of NumPy cannot tell that `any(axis=...)` gives an array.
Mask: TypeAlias = NDArray[np.bool_]

CHUNK_CELLS = 2**20


def chunks(total: int, cells_each: int, budget: int = CHUNK_CELLS) -> Iterator[slice]:
    """Cut ``range(total)`` into slices whose items hold about `budget` numbers."""
    size = max(1, budget // max(1, cells_each))
    for start in range(0, total, size):
        beat()
        yield slice(start, min(start + size, total))


def unique_rows(mask: Mask) -> tuple[Mask, Ints]:
    """The distinct rows of a boolean matrix, and which of them each row is."""
    count, width = mask.shape
    if width == 0 or count == 0:
        return mask[:1], np.zeros(count, dtype=np.intp)
    keys: NDArray[Any]
    if width <= 62:
        keys = np.zeros(count, dtype=np.int64)
        for column in mask.T:
            keys <<= 1
            keys |= column
    else:
        packed = np.ascontiguousarray(np.packbits(mask, axis=1))
        keys = packed.view(f"V{packed.shape[1]}").ravel()
    if 2**width <= max(count, 1024):  # counting is quicker than sorting
        which = (np.cumsum(np.bincount(keys) > 0) - 1)[keys]
    else:
        which = np.unique(keys, return_inverse=True)[1]
    example = np.empty(which.max() + 1, dtype=np.intp)
    example[which] = np.arange(count)
    return mask[example], which


def without_repeats(mask: Mask) -> tuple[Mask, Ints]:
    """Like `unique_rows`, with the rows in order of first appearance."""
    distinct, which = unique_rows(mask)
    order = np.argsort(np.unique(which, return_index=True)[1])
    return distinct[order], np.argsort(order)[which]


def compact(labels: Ints) -> Ints:
    """Small integer labels as 0, 1, ..., in the same order."""
    least = labels.min(initial=0)
    return (np.cumsum(np.bincount(labels - least) > 0) - 1)[labels - least]


def members(which: Ints) -> list[Ints]:
    """For each label 0, 1, ..., the positions that carry it."""
    order = np.argsort(which, kind="stable")
    return np.split(order, np.cumsum(np.bincount(which))[:-1]) if len(which) else []


def take_rows(matrix: Floats, rows: Ints | slice) -> Floats:
    """Gather rows, keeping each column contiguous. A slice gives a view."""
    return matrix[rows] if isinstance(rows, slice) else np.take(matrix.T, rows, axis=1).T


def weighted_sums(values: Floats, weights: Floats) -> Floats:
    """Sums over the last axis. The weights are (n,), or (m, n) if each row has its own."""
    return values @ weights if weights.ndim == 1 else np.einsum("...i,...i->...", values, weights)


def standardize(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Z-scores that skip NaN, with the means and scales. Constants become zero."""
    low, high = np.nanmin(matrix, axis=0), np.nanmax(matrix, axis=0)
    mean = np.where(high > low, np.nanmean(matrix, axis=0), low)
    scale = np.where(high > low, np.nanstd(matrix, axis=0), 1.0)
    return (matrix - mean) / scale, mean, scale


def commonest(sizes: Ints, costs: Floats, budget: float) -> Mask:
    """The largest items whose costs fit the budget. Equals go together, so order never matters."""
    order = np.argsort(-sizes, kind="stable")
    too_dear = sizes[order][np.cumsum(costs[order]) > budget]
    return sizes > too_dear.max(initial=-1)
