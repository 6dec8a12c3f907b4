"""Solving the sparse equations of the random effects, for a batch of fits at once.

Let U be the design of the random effects, W the diagonal matrix of the rows' weights or
information, and L a Cholesky factor of the effects' covariance. The likelihood needs solutions of
equations in

    A = I + L' U' W U L,

as well as the determinant of A and some entries of its inverse.

The effects are ordered as `sparsity` describes. The *head* is the grouping with the most effects,
and the *tail* is all the others, so that

    A = [[H,  B],
         [B', T]].

H has a small block for each level of the head, and is inverted first. That leaves the Schur
complement ``S = T - B' H^-1 B``, which has a dense block for each set of levels that rows connect.
Its rows are called *slots*. B is sparse, with entries only for the *pairs* of a head's level and a
slot that share a row. A *cell* is a set of rows with the same level in every grouping.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ....arrays import Floats, Ints, chunks
from .sparsity import Sparsity

# Blocks up to this size are inverted all together, by sweeps, which saves a call for each. Larger
# ones go to LAPACK, one at a time.
_MAX_SWEPT_SIZE = 4
# The most numbers in one dense product of B with the tail's inverse. A round figure, of 32 MB.
_MAX_DENSE_NUMBERS = 2**22


class System:
    """The matrix A of each fit in a batch, factorised by eliminating the head.

    Parameters
    ----------
    sparsity : Sparsity
        Where A has entries.
    cell_grams : ndarray of shape (n_fits or 1, n_cells, n_terms**2)
        Each cell's weighted cross-products of the random terms' columns, flattened.
    cholesky : ndarray of shape (n_fits, n_terms, n_terms)
        The Cholesky factor of the random terms' covariance.

    Attributes
    ----------
    logdet : ndarray of shape (n_fits,)
        The logarithm of the determinant of A.
    """

    def __init__(self, sparsity: Sparsity, cell_grams: Floats, cholesky: Floats) -> None:
        self._sparsity = sparsity
        n_fits = len(cholesky)
        n_head_terms = sparsity.head.n_terms

        contributions = (cell_grams @ kronecker_square(cholesky)).reshape(n_fits, -1)
        stored = (sparsity.assembly @ contributions.T).T
        head_entries, pair_entries, tail_entries = np.split(stored, sparsity.section_starts, axis=1)

        head_inverse, logdets = _invert_blocks(
            head_entries.reshape(-1, n_head_terms, n_head_terms) + np.eye(n_head_terms)
        )
        self._head_inverse = head_inverse.reshape(n_fits, -1, n_head_terms, n_head_terms)
        self.logdet = logdets.reshape(n_fits, -1).sum(axis=1)

        if sparsity.n_slots:
            self._factorise_tail(pair_entries.reshape(n_fits, n_head_terms, -1), tail_entries)

    def _factorise_tail(self, pair_entries: Floats, tail_entries: Floats) -> None:
        """Form the Schur complement S from the entries of B and of T - I, and invert it."""
        sparsity = self._sparsity
        block_size = sparsity.block_size
        n_fits = len(pair_entries)

        # The multipliers of the elimination, H^-1 B, are kept by pair and also as a sparse matrix.
        self._pair_multipliers = np.einsum(
            "mpab,mbp->map", self._head_inverse[:, sparsity.pair_level], pair_entries
        )
        self._multipliers = sparsity.pair_matrix(self._pair_multipliers)
        eliminated = (sparsity.pair_matrix(pair_entries).T @ self._multipliers).tocoo()

        # The blocks of all the fits lie one below the other, with a row for each slot.
        schur = tail_entries.reshape(-1, block_size)
        schur[eliminated.row, eliminated.col % block_size] -= eliminated.data
        slots = np.arange(len(schur))
        schur[slots, slots % block_size] += 1

        self._schur_inverse, logdets = _invert_blocks(schur.reshape(-1, block_size, block_size))
        self.logdet += logdets.reshape(n_fits, -1).sum(axis=1)

    def solve(self, right: Floats) -> Floats:
        """Return ``A^-1 right``, where both have the shape (n_fits, n_effects, n_vectors).

        If the right-hand side has the parts h and t, the solution's tail is
        ``x = S^-1 (t - B' H^-1 h)``, and its head is ``H^-1 h - H^-1 B x``.
        """
        sparsity = self._sparsity
        head = sparsity.head
        n_fits, _, n_vectors = right.shape
        solution = np.empty(right.shape)

        head_right = right[:, head.effects].reshape(n_fits, head.n_levels, head.n_terms, n_vectors)
        if head.n_terms == 1:  # the blocks are numbers, which need no matrix product
            head_solution = self._head_inverse * head_right
        else:
            head_solution = self._head_inverse @ head_right

        if sparsity.n_slots:
            tail_slots = sparsity.slot_of_effect[sparsity.tail]
            by_slot = self._solve_tail(head_right, right, tail_slots)
            solution[:, sparsity.tail] = by_slot.reshape(n_fits, -1, n_vectors)[:, tail_slots]

            correction = (self._multipliers @ by_slot).reshape(n_fits, head.n_terms, -1, n_vectors)
            head_solution -= correction.swapaxes(1, 2)

        solution[:, head.effects] = head_solution.reshape(n_fits, -1, n_vectors)
        return solution

    def _solve_tail(self, head_right: Floats, right: Floats, tail_slots: Ints) -> Floats:
        """Return ``S^-1 (t - B' H^-1 h)``, of shape (n_fits * n_slots, n_vectors)."""
        sparsity = self._sparsity
        n_fits, _, n_vectors = right.shape

        tail_right: Floats = np.zeros((n_fits, sparsity.n_slots, n_vectors))
        tail_right[:, tail_slots] = right[:, sparsity.tail]
        from_head = self._multipliers.T @ head_right.swapaxes(1, 2).reshape(-1, n_vectors)
        tail_right = tail_right.reshape(-1, n_vectors) - from_head

        by_block = tail_right.reshape(-1, sparsity.block_size, n_vectors)
        return (self._schur_inverse @ by_block).reshape(-1, n_vectors)

    def cell_inverses(self) -> Floats:
        """Return the entries of the inverse of A that join the effects of each cell.

        The result has the shape (n_fits, n_cells, n_terms**2). With ``M = H^-1 B``, the inverse is

            [[H^-1 + M S^-1 M',  -M S^-1],
             [-S^-1 M',           S^-1  ]],

        and it is computed only where A itself has entries.
        """
        sparsity = self._sparsity
        n_fits = len(self._head_inverse)
        if not sparsity.n_slots:
            return self._head_inverse.reshape(n_fits, -1)[:, sparsity.cell_entries]

        tail_section = self._schur_inverse.reshape(-1, sparsity.block_size)
        pair_section = self._inverse_at_pairs(tail_section)
        # Summed over the pairs of each level, these products are its block of -M S^-1 M'.
        from_tail = np.add.reduceat(
            pair_section[:, :, None] * self._pair_multipliers[:, None], sparsity.pair_starts, axis=3
        )
        head_section = self._head_inverse - from_tail.transpose(0, 3, 1, 2)

        sections = (head_section, pair_section, tail_section)
        stored = np.hstack([section.reshape(n_fits, -1) for section in sections])
        return stored[:, sparsity.cell_entries]

    def _inverse_at_pairs(self, schur_inverse: Floats) -> Floats:
        """Return the pairs' entries of ``-M S^-1``, of shape (n_fits, head.n_terms, n_pairs).

        `schur_inverse` has the blocks of the inverse of S one below the other. A row of M has
        entries in one block only, so the product needs just the columns of one block.
        """
        block_size = self._sparsity.block_size
        n_rows = self._multipliers.shape[0]
        needs_chunks = n_rows * block_size > _MAX_DENSE_NUMBERS

        entries = []
        for chunk in chunks(n_rows, block_size, _MAX_DENSE_NUMBERS):
            multipliers = self._multipliers[chunk] if needs_chunks else self._multipliers
            rows = np.repeat(np.arange(multipliers.shape[0]), np.diff(multipliers.indptr))
            columns = multipliers.indices % block_size
            entries.append(-(multipliers @ schur_inverse)[rows, columns])
        return np.concatenate(entries).reshape(self._pair_multipliers.shape)


def kronecker_square(matrices: Floats) -> Floats:
    """Return the Kronecker product of each matrix L in a stack with itself.

    The result has the shape (n_matrices, k * k, k * k). A flattened matrix C times it is the
    flattened ``L' C L``, so one matrix product transforms the matrices of all the cells.
    """
    n_matrices, k, _ = matrices.shape
    products = matrices[:, :, None, :, None] * matrices[:, None, :, None, :]
    return products.reshape(n_matrices, k * k, k * k)


def _invert_blocks(blocks: Floats) -> tuple[Floats, Floats]:
    """Return the inverses and the log-determinants of a stack of positive definite matrices.

    `blocks` has the shape (n_blocks, size, size), and may be overwritten.
    """
    if blocks.shape[1] > _MAX_SWEPT_SIZE:
        return _invert_by_cholesky(blocks)
    return _invert_by_sweeps(blocks)


def _invert_by_cholesky(blocks: Floats) -> tuple[Floats, Floats]:
    """Invert the blocks in place. One that is not positive definite has a log-determinant NaN."""
    n_blocks, size, _ = blocks.shape
    logdets = np.zeros(n_blocks)
    for i, block in enumerate(blocks):
        cholesky, has_failed = lapack.dpotrf(block.T, lower=True)
        logdets[i] = np.nan if has_failed else 2 * np.log(cholesky.diagonal()).sum()

        # LAPACK gives only the lower triangle, and adding its transpose doubles the diagonal.
        lower_triangle = lapack.dpotri(cholesky, lower=True, overwrite_c=True)[0]
        np.add(lower_triangle, lower_triangle.T, out=block)
        block.flat[:: size + 1] /= 2
    return blocks, logdets


def _invert_by_sweeps(blocks: Floats) -> tuple[Floats, Floats]:
    """Invert small blocks all at once with the sweep operator.

    Sweeping every pivot leaves minus the inverse, and the product of the pivots is the determinant.
    """
    n_blocks, size, _ = blocks.shape
    logdets = np.zeros(n_blocks)
    # With the blocks along the last axis, each operation runs over long contiguous vectors.
    swept = np.ascontiguousarray(blocks.transpose(1, 2, 0))
    for j in range(size):
        pivot = swept[j, j].copy()
        column = swept[:, j] / pivot
        logdets += np.log(pivot)
        swept -= column[:, None] * swept[j]
        swept[:, j] = swept[j] = column
        swept[j, j] = -1 / pivot
    return np.negative(swept.transpose(2, 0, 1), order="C"), logdets
