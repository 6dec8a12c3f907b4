"""Least squares for many subsets of columns, sharing work along a tree."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Ints, Mask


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
    p = mask.shape[1]
    uses = mask.sum(axis=0)
    order = np.argsort(-uses, kind="stable")[: np.count_nonzero(uses)]
    # state[column still to decide (then y), row (p columns, y, the point), node]
    bordered = np.zeros((len(grams), p + 1, p + 2))
    bordered[:, :, : p + 1] = grams
    bordered[:, :p, p + 1] = point
    state = np.ascontiguousarray(bordered[:, [*order, p]].transpose(1, 2, 0))
    spread = np.zeros((p + 2, len(grams)))
    node = which
    for j in order:
        nodes = state.shape[2]
        key = node + nodes * mask[:, j]
        present = np.zeros(2 * nodes, dtype=bool)
        present[key] = True
        node = (np.cumsum(present) - 1)[key]
        parents = np.flatnonzero(present) % nodes
        entering = slice(int(present[:nodes].sum()), None)
        column = np.take(state[0], parents[entering], axis=1)
        state, spread = np.take(state[1:], parents, 2), np.take(spread, parents, 1)
        swept = state[:, :, entering]
        pivot = column[j].copy()
        ratios = swept[:, j] / pivot
        swept -= ratios[:, None] * column
        swept[:, j] = ratios
        spread[:, entering] += column * column / pivot
        spread[j, entering] = 1 / pivot
    solution, spread = state[0].T[node], spread.T[node]
    params = np.where(mask, solution[:, :p], 0.0)
    return params, np.where(mask, spread[:, :p], 0.0), spread[:, p + 1], solution[:, p]


def sweep_in_place(matrix: Floats, j: int, entering: bool) -> None:
    """Bring column j into the model that `matrix` is swept on, or take it out."""
    pivot = matrix[j, j]
    column = matrix[:, j].copy()
    matrix -= np.outer(column, column / pivot)
    matrix[:, j] = matrix[j, :] = column / (pivot if entering else -pivot)
    matrix[j, j] = -1 / pivot
