"""Linear algebra for fitting many candidate models at once.

Each candidate uses a subset of the same columns, which is marked by its row of a boolean `mask` of
shape (n_candidates, n_columns). Its vectors and matrices are padded to the full number of columns,
so that those of all the candidates form one stack, which LAPACK handles in a single call.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from ..arrays import Floats, Ints, Mask, chunks

# The normal equations lose about log10(variance inflation) digits. Above this inflation, which
# leaves about ten digits, a candidate is fitted by QR instead.
MAX_INFLATION = 1e6
# A variance inflation is at least one, so a value below this shows that rounding has ruined it.
_MIN_INFLATION = 0.5
# As in R's lm, a column is aliased when those before it leave under this share of its length.
_ALIASING_TOLERANCE = 1e-7

# Storing the products of all pairs of columns takes memory, and repays its time only if several
# candidates share them. Both limits are round figures; the first is 64 MB.
_MAX_PAIR_CELLS = 2**23
_MIN_CANDIDATES_FOR_PAIRS = 8

# Long matrices are read in blocks of about this many numbers, small enough to stay in cache.
_QR_BLOCK_CELLS = 2**17
_FORM_BLOCK_CELLS = 2**15


def diagonals(matrices: Floats) -> Floats:
    """Return a writable view of the diagonal of each matrix in a stack."""
    return np.einsum("mii->mi", matrices)


def _pad_with_identity(grams: Floats, mask: Mask) -> Floats:
    """Return the matrices with the identity's rows and columns outside each one's mask."""
    padded = np.where(mask[:, :, None] & mask[:, None, :], grams, 0.0)
    diagonals(padded)[...] += ~mask
    return padded


def _apply_or_nan(operation: Callable[[Floats], Floats], matrices: Floats) -> Floats:
    """Apply a LAPACK operation to a stack of matrices, with NaN as the result of a singular one.

    LAPACK refuses the whole stack if one matrix is singular. Such matrices are then overwritten by
    the identity, and the operation is repeated.
    """
    try:
        return operation(matrices)
    except np.linalg.LinAlgError:
        with np.errstate(all="ignore"):
            _, log_determinants = np.linalg.slogdet(matrices)
        is_singular = ~np.isfinite(log_determinants)

        matrices[is_singular] = np.eye(matrices.shape[1])
        result = operation(matrices)
        result[is_singular] = np.nan
        return result


def inverses_of(matrices: Floats) -> Floats:
    """Return the inverse of each matrix in a stack, or NaN for a singular one."""
    return _apply_or_nan(np.linalg.inv, matrices.copy())


def invert(grams: Floats, mask: Mask) -> Floats:
    """Return the inverse of each candidate's submatrix, padded with zeros, or NaN if singular.

    `grams` and the result have shape (n_candidates, n_columns, n_columns).
    """
    inverses = _apply_or_nan(np.linalg.inv, _pad_with_identity(grams, mask))
    diagonals(inverses)[~mask] = 0.0
    return inverses


def solve(grams: Floats, right: Floats, mask: Mask) -> Floats:
    """Solve ``gram @ x = right`` on each candidate's columns, and pad the solutions with zeros.

    The result has shape (n_candidates, n_columns), and is NaN for a singular system.
    """
    right_sides = np.where(mask, right, 0.0)[..., None]
    solutions = _apply_or_nan(
        lambda matrices: np.linalg.solve(matrices, right_sides), _pad_with_identity(grams, mask)
    )
    return solutions[..., 0]


def is_positive_definite(grams: Floats, mask: Mask) -> Mask:
    """Return whether each candidate's submatrix is positive definite."""
    finite_matrices = np.nan_to_num(_pad_with_identity(grams, mask), posinf=0.0, neginf=0.0)
    return np.all(np.linalg.eigvalsh(finite_matrices) > 0, axis=1)


def well_conditioned(gram_diagonal: Floats, inverse_diagonal: Floats, mask: Mask) -> Mask:
    """Return whether the normal equations are accurate enough for each candidate.

    They are if each of its columns has a moderate variance inflation, which is the product of the
    column's diagonal entries in the Gram matrix and in its inverse.
    """
    with np.errstate(all="ignore"):
        inflation = gram_diagonal * inverse_diagonal
        is_moderate = (inflation > _MIN_INFLATION) & (inflation < MAX_INFLATION)
    return np.all(is_moderate | ~mask, axis=-1)


def qr_triangle(matrix: Floats) -> Floats:
    """Return the factor R of a QR factorisation, as a square matrix even if the rows are few.

    The rows are taken in blocks, and each block is factorised together with the R of those before.
    """
    n_rows, n_columns = matrix.shape
    # With at least eight rows a column, carrying R along adds little to the work on a block.
    block_cells = max(_QR_BLOCK_CELLS, 8 * n_columns**2)

    R: Any = np.zeros((0, n_columns))  # NumPy's stubs do not know that mode="r" gives an array
    for rows in chunks(n_rows, n_columns, block_cells):
        R = np.linalg.qr(np.vstack([R, matrix[rows]]), mode="r")

    padding = np.zeros((n_columns - len(R), n_columns))
    return np.vstack([R, padding])


def inverse_qr_triangle(matrix: Floats) -> Floats:
    """Return the inverse L of the factor R in a QR factorisation of `matrix`.

    ``matrix @ L`` has orthonormal columns, and ``L @ L.T`` is the inverse of ``matrix.T @ matrix``.
    """
    n_columns = matrix.shape[1]
    if n_columns == 0:
        return np.zeros((0, 0))
    return solve_triangular(qr_triangle(matrix), np.eye(n_columns))


def independent(matrix: Floats, noise: Floats) -> Mask:
    """Return which columns are linearly independent of the columns before them.

    `noise` is the length that rounding alone could give each column. What the earlier columns leave
    of a column must be longer than that, and than a small share of the column's own length.
    """
    min_lengths = np.maximum(_ALIASING_TOLERANCE * np.linalg.norm(matrix, axis=0), noise)
    is_independent = np.abs(np.diag(qr_triangle(matrix))) > min_lengths
    if is_independent.all():
        return is_independent

    # Past an aliased column the diagonal of R says nothing reliable, so Gram-Schmidt takes over.
    Q = np.zeros_like(matrix)
    rank = 0
    for j, column in enumerate(matrix.T):
        remainder = column
        for _ in range(2):  # the second projection removes the rounding error of the first
            remainder = remainder - Q[:, :rank] @ (remainder @ Q[:, :rank])
        length = np.linalg.norm(remainder)
        is_independent[j] = length > min_lengths[j]
        if is_independent[j]:
            Q[:, rank] = remainder / length
            rank += 1
    return is_independent


def summing_matrix(Z: Floats, rows: Ints, groups: Ints, n_groups: int) -> sparse.csc_array:
    """Return the matrix that takes the rows' weights to the weighted sums of `Z` within groups.

    Row ``rows[i]`` belongs to group ``groups[i]``. The product holds all the columns' sums for the
    first group, then those for the second, and so on.
    """
    n_rows, n_columns = Z.shape
    # The entries are listed row by row of `Z`, as they are stored, which saves a conversion.
    in_order = np.argsort(rows, kind="stable")
    rows, groups = rows[in_order], groups[in_order]
    sum_positions = (groups[:, None] * n_columns + np.arange(n_columns)).ravel()
    starts = n_columns * np.searchsorted(rows, np.arange(n_rows + 1))
    return sparse.csc_array(
        (Z[rows].ravel(), sum_positions, starts), shape=(n_groups * n_columns, n_rows)
    )


@lru_cache(maxsize=8)
def upper_triangle_indices(n_columns: int) -> tuple[Ints, Ints, Ints]:
    """Return the indices that pack a symmetric matrix into its upper triangle, and unpack it.

    Returns
    -------
    rows, columns : ndarray of shape (n_columns * (n_columns + 1) / 2,)
        The entries of the upper triangle, row by row: ``packed = matrix[rows, columns]``.
    packed_index : ndarray of shape (n_columns, n_columns)
        The position of every entry among those: ``matrix = packed[packed_index]``.
    """
    rows, columns = np.triu_indices(n_columns)
    packed_index = np.zeros((n_columns, n_columns), dtype=np.intp)
    packed_index[rows, columns] = packed_index[columns, rows] = np.arange(len(rows))
    return rows, columns, packed_index


class RowProducts:
    """Gram matrices and quadratic forms of the rows of Z, for many candidates at once.

    Z has shape (n_rows, n_columns). Once the products of all pairs of its columns are stored, each
    of these is a single matrix product for all the candidates.
    """

    def __init__(self, Z: Floats) -> None:
        self.Z = Z

    @cached_property
    def pairs(self) -> Floats:
        """The product of each pair of columns, of shape (n_pairs, n_rows).

        The pairs are in the order of `upper_triangle_indices`.
        """
        n_rows, n_columns = self.Z.shape
        n_pairs = n_columns * (n_columns + 1) // 2
        _, _, packed_index = upper_triangle_indices(n_columns)

        columns = self.Z.T
        pairs = np.empty((n_pairs, n_rows), self.Z.dtype)
        for j in range(n_columns):
            with_later_columns = slice(packed_index[j, j], packed_index[j, -1] + 1)
            np.multiply(columns[j], columns[j:], out=pairs[with_later_columns])
        return pairs

    def worth_pairing(self, n_candidates: int) -> bool:
        """Return whether so many candidates repay storing `pairs`, and those fit in memory."""
        n_rows, n_columns = self.Z.shape
        fits_in_memory = n_rows * n_columns * n_columns <= 2 * _MAX_PAIR_CELLS
        return n_candidates >= _MIN_CANDIDATES_FOR_PAIRS and fits_in_memory

    def grams(self, row_weights: Floats) -> Floats:
        """Return the matrix Z' diag(w) Z for each row w of `row_weights` (n_candidates, n_rows)."""
        if not self.worth_pairing(len(row_weights)):
            return np.array([(self.Z.T * w) @ self.Z for w in row_weights])

        _, _, packed_index = upper_triangle_indices(self.Z.shape[1])
        packed_grams = row_weights @ self.pairs.T
        return packed_grams.take(packed_index, axis=1)

    def quadratic_forms(self, matrices: Floats) -> Floats:
        """Return the quadratic form z' A z for each symmetric A in a stack and each row z of Z.

        The result has shape (n_candidates, n_rows).
        """
        if not self.worth_pairing(len(matrices)):
            return self._forms_by_block(matrices)

        rows, columns, _ = upper_triangle_indices(self.Z.shape[1])
        multiplicity = np.where(rows == columns, 1.0, 2.0)
        return (matrices[:, rows, columns] * multiplicity) @ self.pairs

    def _forms_by_block(self, matrices: Floats) -> Floats:
        """Return the `quadratic_forms` one matrix at a time, on blocks of rows kept in cache."""
        n_rows, n_columns = self.Z.shape
        forms = np.empty((len(matrices), n_rows))
        for rows in chunks(n_rows, n_columns, max(_FORM_BLOCK_CELLS, n_columns**2)):
            block = self.Z[rows].T
            for form, matrix in zip(forms, matrices, strict=True):
                np.einsum("ji,ji->i", matrix @ block, block, out=form[rows])
        return forms
