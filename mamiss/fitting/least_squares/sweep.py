"""Least squares for many subsets of columns, sharing work along a tree."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...arrays import Floats, Ints, Mask
from ..algebra import upper


@dataclass(frozen=True)
class _Level:
    """The nodes after one column is decided. Those from `entering` on take it."""

    column: int
    parents: Ints
    entering: int
    doubles: bool

    def inherit(self, state: Floats) -> Floats:
        """Copying is far quicker than gathering, and serves where every node has two children."""
        return np.concatenate([state, state], -1) if self.doubles else state.take(self.parents, -1)


def _tree(roots: int, which: Ints, mask: Mask) -> tuple[list[_Level], Ints]:
    """The levels, and each candidate's last node. Resamples and imputations share them."""
    return _grown(roots, which.astype(np.intp).tobytes(), mask.tobytes())


@lru_cache(maxsize=2)
def _grown(roots: int, starts: bytes, cells: bytes) -> tuple[list[_Level], Ints]:
    node: Ints = np.frombuffer(starts, dtype=np.intp)
    mask = np.frombuffer(cells, dtype=bool).reshape(len(node), -1)
    uses, first = mask.sum(axis=0), mask[node == node[0]]
    # The commonest columns come first, and among equals those that the root settles.
    order = np.lexsort((first.any(axis=0) & ~first.all(axis=0), -uses))[: np.count_nonzero(uses)]
    levels, nodes = [], roots
    for j in order.tolist():
        key = node + nodes * mask[:, j]
        present = np.zeros(2 * nodes, dtype=bool)
        present[key] = True
        node, parents = (np.cumsum(present) - 1)[key], np.flatnonzero(present) % nodes
        levels.append(_Level(j, parents, int(present[:nodes].sum()), bool(present.all())))
        nodes = len(parents)
    return levels, node


def sweep_subsets(
    grams: Floats, which: Ints, mask: Mask, point: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Solve the normal equations of each subset.

    Columns are decided one at a time. Candidates that agree on those decided so
    far share one partly swept matrix, of which only the undecided columns are
    carried. All 2^p subsets then cost O(p) each, not O(p^3).

    Parameters
    ----------
    grams : (K, p + 1, p + 1) cross-products of [Z, y].
    which : (m,) the matrix that each candidate starts from.
    mask : (m, p) each candidate's columns.
    point : (p,) a vector c for which c' inverse c is wanted.

    Returns
    -------
    params, inverse diagonal : (m, p)
    c' inverse c, residual sum of squares : (m,)
    """
    p, (levels, node) = mask.shape[1], _tree(len(grams), which, mask)
    # state[column still to decide (then y), row (p columns, y, the point), node]
    bordered = np.zeros((len(grams), p + 1, p + 2))
    bordered[:, :, : p + 1] = grams
    bordered[:, :p, p + 1] = point
    state = np.ascontiguousarray(
        bordered[:, [*(level.column for level in levels), p]].transpose(1, 2, 0)
    )
    spread = np.zeros((p + 2, len(grams)))
    for level in levels:
        j, entering = level.column, slice(level.entering, None)
        column = state[0] if level.doubles else state[0].take(level.parents[entering], -1)
        state, spread = level.inherit(state[1:]), level.inherit(spread)
        swept = state[:, :, entering]
        pivot = column[j]
        ratios = swept[:, j] / pivot
        swept -= ratios[:, None] * column
        swept[:, j] = ratios
        spread[:, entering] += column * column / pivot
        spread[j, entering] = 1 / pivot
    solution, spread = state[0].T[node], spread.T[node]
    params = np.where(mask, solution[:, :p], 0.0)
    return params, np.where(mask, spread[:, :p], 0.0), spread[:, p + 1], solution[:, p]


def sweep_inverses(grams: Floats, which: Ints, mask: Mask) -> Floats:
    """(m, p (p + 1) / 2) the packed inverses of the masked `grams` (K, p, p), by the same tree."""
    (levels, node), (first, second, place) = _tree(len(grams), which, mask), upper(mask.shape[1])
    state = -np.ascontiguousarray(grams[:, first, second].T)  # sweeping negates an inverse
    state[place[~mask.any(axis=0)]] = 0.0
    for level in levels:
        j, state = level.column, level.inherit(state)
        state[place[j], : level.entering] = 0.0
        swept = state[:, level.entering :]
        column = swept[place[j]]
        ratios = column / column[j]
        change = ratios[first]
        change *= column[second]
        swept -= change
        swept[place[j]] = ratios
        swept[place[j, j]] = -1 / column[j]
    return state.T[node]


def sweep_in_place(matrix: Floats, j: int, entering: bool) -> None:
    """Bring column j into the model that `matrix` is swept on, or take it out."""
    pivot = matrix[j, j]
    column = matrix[:, j].copy()
    matrix -= np.outer(column, column / pivot)
    matrix[:, j] = matrix[j, :] = column / (pivot if entering else -pivot)
    matrix[j, j] = -1 / pivot
