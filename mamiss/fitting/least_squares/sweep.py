"""Least squares for many subsets of the same columns, by the sweep operator along a tree.

Sweeping a matrix of cross-products on a column brings that column into the regression. The columns
are decided one at a time, each at one depth of a binary tree. A node stands for the candidate
models that agree on all the columns decided so far, and those share one partly swept matrix.

There is a root for each Gram matrix, since candidates with missing values may use different rows.
The nodes of one depth lie along the last axis of an array, so that they are all swept together.

Nothing here checks for a zero pivot, so the caller must deal with singular Gram matrices.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Mask
from ..algebra import upper_triangle_indices


class SubsetSolutions(NamedTuple):
    """The least-squares solution of each candidate, whose Gram matrix is G.

    Attributes
    ----------
    params : ndarray of shape (n_candidates, n_columns)
        The coefficients, padded with zeros.
    inverse_diagonal : ndarray of shape (n_candidates, n_columns)
        The diagonal of the inverse of G, padded with zeros.
    contrast_variance : ndarray of shape (n_candidates,)
        The variance c' G^-1 c of a given contrast c, at a dispersion of one.
    rss : ndarray of shape (n_candidates,)
        The residual sum of squares.
    """

    params: Floats
    inverse_diagonal: Floats
    contrast_variance: Floats
    rss: Floats


@dataclass(frozen=True)
class _Branching:
    """The nodes at one depth of the tree, just after one column has been decided.

    Attributes
    ----------
    column : int
        The column that is decided.
    parents : ndarray of shape (n_nodes,)
        The parent of each node, among the nodes of the depth before.
    n_without : int
        The number of nodes that leave the column out. They come before those that take it.
    is_full : bool
        Whether every parent has both children.
    """

    column: int
    parents: Ints
    n_without: int
    is_full: bool

    def inherit(self, state: Floats) -> Floats:
        """Return a copy of its parent's state for each node, along the last axis."""
        if self.is_full:  # copying is far quicker than gathering
            return np.concatenate([state, state], axis=-1)
        return state.take(self.parents, axis=-1)


def _tree(n_roots: int, gram_codes: Ints, mask: Mask) -> tuple[list[_Branching], Ints]:
    """Return the branchings of the tree, from the roots down, and the leaf of each candidate.

    Resamples and imputations ask for the same tree again, so it is cached by the arrays' bytes.
    """
    return _grow_tree(n_roots, gram_codes.astype(np.intp).tobytes(), mask.tobytes())


@lru_cache(maxsize=2)
def _grow_tree(n_roots: int, root_bytes: bytes, mask_bytes: bytes) -> tuple[list[_Branching], Ints]:
    """Do the work of `_tree`. Later calls share the cached result, so it must not be modified."""
    node_of_candidate: Ints = np.frombuffer(root_bytes, dtype=np.intp)
    mask = np.frombuffer(mask_bytes, dtype=bool).reshape(len(node_of_candidate), -1)

    branchings = []
    n_nodes = n_roots
    for column in _column_order(node_of_candidate, mask).tolist():
        # Node k may have the child k, without the column, and the child n_nodes + k, with it.
        child_of_candidate = node_of_candidate + n_nodes * mask[:, column]
        child_exists = np.zeros(2 * n_nodes, dtype=bool)
        child_exists[child_of_candidate] = True

        branching = _Branching(
            column=column,
            parents=np.flatnonzero(child_exists) % n_nodes,
            n_without=int(child_exists[:n_nodes].sum()),
            is_full=bool(child_exists.all()),
        )
        branchings.append(branching)

        # The children that exist are numbered afresh from zero.
        node_of_candidate = (np.cumsum(child_exists) - 1)[child_of_candidate]
        n_nodes = len(branching.parents)
    return branchings, node_of_candidate


def _column_order(root_of_candidate: Ints, mask: Mask) -> Ints:
    """Return the columns that any candidate uses, in an order that makes the tree branch late.

    The later it branches, the more sweeps the candidates share. So the most common columns come
    first. Ties go to a column on which all the candidates of a root agree, since it does not split
    that root. Only the first candidate's root is examined for this.
    """
    n_uses = mask.sum(axis=0)
    first_root_mask = mask[root_of_candidate == root_of_candidate[0]]
    splits_first_root = first_root_mask.any(axis=0) & ~first_root_mask.all(axis=0)
    order = np.lexsort((splits_first_root, -n_uses))  # the last key is the primary one
    return order[: np.count_nonzero(n_uses)]


def sweep_subsets(grams: Floats, gram_codes: Ints, mask: Mask, contrast: Floats) -> SubsetSolutions:
    """Solve the normal equations of each candidate.

    A node carries only the undecided columns of its swept matrix. With p columns, each of the 2^p
    subsets then costs O(p), and not O(p^3).

    Parameters
    ----------
    grams : ndarray of shape (n_grams, n_columns + 1, n_columns + 1)
        The cross-products of the columns and the response, [Z, y], on each set of rows.
    gram_codes : ndarray of shape (n_candidates,)
        The position in `grams` of the matrix that each candidate starts from.
    mask : ndarray of bool, of shape (n_candidates, n_columns)
        The columns of each candidate.
    contrast : ndarray of shape (n_columns,)
        A combination of the coefficients whose variance is wanted.
    """
    n_grams = len(grams)
    n_columns = mask.shape[1]
    branchings, leaves = _tree(n_grams, gram_codes, mask)

    # The contrast is swept along with the cross-products, as one more entry after that of y.
    # It acts as a column whose cross-products with Z are c, so the sum of squares that a model
    # explains of it is c' G^-1 c, which is the variance wanted.
    y_entry = n_columns
    contrast_entry = n_columns + 1
    bordered = np.zeros((n_grams, n_columns + 1, n_columns + 2))
    bordered[:, :, :contrast_entry] = grams
    bordered[:, :n_columns, contrast_entry] = contrast

    # state[u, j, node] belongs to the u-th undecided column, and the last u is y. If the node has
    # column j, it is the coefficient of j in the regression of u on the node's columns. Otherwise
    # it is the cross-product of what that regression leaves of u and of j.
    undecided = [*(branching.column for branching in branchings), y_entry]
    state = np.ascontiguousarray(bordered[:, undecided].transpose(1, 2, 0))
    # variances[j, node] is the variance, at a dispersion of one, of a coefficient that the node has
    # or of the contrast. The other entries are by-products, which are overwritten or discarded.
    variances: Floats = np.zeros((n_columns + 2, n_grams))

    for branching in branchings:
        j = branching.column
        with_column = slice(branching.n_without, None)
        # Column j is the first undecided one. It is needed from each parent whose child takes it.
        pivot_column = state[0]
        if not branching.is_full:
            pivot_column = pivot_column.take(branching.parents[with_column], axis=-1)
        state = branching.inherit(state[1:])
        variances = branching.inherit(variances)

        swept = state[:, :, with_column]  # a view, which is updated in place
        pivot = pivot_column[j]  # the RSS of column j on the parent's columns
        coefficients = swept[:, j] / pivot
        swept -= coefficients[:, None] * pivot_column
        swept[:, j] = coefficients

        # By block inversion, taking j raises the variance of coefficient k by b^2 / pivot,
        # where b is the coefficient of k in the regression of j on the parent's columns.
        variances[:, with_column] += pivot_column * pivot_column / pivot
        variances[j, with_column] = 1 / pivot

    # Only y is left. From here on, each array has a row for each candidate.
    swept_y = state[0].T[leaves]
    variances = variances.T[leaves]
    return SubsetSolutions(
        params=np.where(mask, swept_y[:, :n_columns], 0.0),
        inverse_diagonal=np.where(mask, variances[:, :n_columns], 0.0),
        contrast_variance=variances[:, contrast_entry],
        rss=swept_y[:, y_entry],
    )


def sweep_inverses(grams: Floats, gram_codes: Ints, mask: Mask) -> Floats:
    """Return the inverse of each candidate's Gram matrix, padded with zeros and packed.

    The arguments are those of `sweep_subsets`, but the `grams` need not include y. The result has
    a row for each candidate, which holds the upper triangle in the order of
    `upper_triangle_indices`.
    """
    branchings, leaves = _tree(len(grams), gram_codes, mask)
    # packed_index[j] holds the positions of the whole of column j within the packed triangle.
    rows, columns, packed_index = upper_triangle_indices(mask.shape[1])

    # Sweeping a matrix gives minus its inverse, so the sweeps start from minus the Gram matrices.
    state = -np.ascontiguousarray(grams[:, rows, columns].T)
    state[packed_index[~mask.any(axis=0)]] = 0.0  # the columns that the tree never decides

    for branching in branchings:
        j = branching.column
        column_entries = packed_index[j]
        state = branching.inherit(state)
        # Zeros stay zero under later sweeps, so this pads the inverses of the nodes that lack j.
        state[column_entries, : branching.n_without] = 0.0

        swept = state[:, branching.n_without :]  # a view, which is updated in place
        pivot_column = swept[column_entries]
        coefficients = pivot_column / pivot_column[j]
        outer_product = coefficients[rows]
        outer_product *= pivot_column[columns]
        swept -= outer_product
        swept[column_entries] = coefficients
        swept[packed_index[j, j]] = -1 / pivot_column[j]
    return state.T[leaves]


def sweep_in_place(matrix: Floats, j: int, entering: bool) -> None:
    """Sweep one symmetric matrix on column j, to bring that column into the model or take it out.

    The block of the columns that are in the model then holds minus the inverse of their Gram
    matrix. Their entries in any other column are the coefficients of its regression on them. The
    block of the other columns holds the cross-products of the residuals of those regressions.
    """
    pivot = matrix[j, j]
    pivot_column = matrix[:, j].copy()
    matrix -= np.outer(pivot_column, pivot_column / pivot)

    # Without the change of sign, sweeping in and then out would leave row and column j negated.
    signed_pivot = pivot if entering else -pivot
    matrix[:, j] = matrix[j, :] = pivot_column / signed_pivot
    matrix[j, j] = -1 / pivot
