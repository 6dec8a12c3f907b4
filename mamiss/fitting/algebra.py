"""Linear algebra on stacks of small matrices."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from ..arrays import Floats, Ints, Mask, chunks

# The normal equations lose about log10(variance inflation) digits; QR takes over here.
MAX_INFLATION = 1e6
# As in R, a column is aliased when the others explain all but this share of its length.
_ALIASED = 1e-7
_PAIR_CELLS = 2**23


def _padded(grams: Floats, mask: Mask) -> Floats:
    """Replace the rows and columns outside each mask by those of the identity."""
    padded = np.where(mask[:, :, None] & mask[:, None, :], grams, 0.0)
    np.einsum("mii->mi", padded)[...] += ~mask
    return padded


def _unless_singular(apply: Callable[[Floats], Floats], matrices: Floats) -> Floats:
    """LAPACK refuses a whole stack for one singular matrix; give that one NaN."""
    try:
        return apply(matrices)
    except np.linalg.LinAlgError:
        with np.errstate(all="ignore"):
            singular = ~np.isfinite(np.linalg.slogdet(matrices)[1])
        matrices[singular] = np.eye(matrices.shape[1])
        result = apply(matrices)
        result[singular] = np.nan
        return result


def inverses_of(matrices: Floats) -> Floats:
    return _unless_singular(np.linalg.inv, matrices.copy())


def invert(grams: Floats, mask: Mask) -> Floats:
    """(m, p, p) inverses of the masked submatrices, padded with zeros."""
    inverses = _unless_singular(np.linalg.inv, _padded(grams, mask))
    np.einsum("mii->mi", inverses)[~mask] = 0.0
    return inverses


def solve(grams: Floats, right: Floats, mask: Mask) -> Floats:
    """(m, p) solutions of the masked systems, padded with zeros."""
    right = np.where(mask, right, 0.0)[..., None]
    solved = _unless_singular(lambda a: np.linalg.solve(a, right), _padded(grams, mask))
    return solved[..., 0]


def definite(grams: Floats, mask: Mask) -> Mask:
    """(m,) whether each masked submatrix is positive definite."""
    finite = np.nan_to_num(_padded(grams, mask), posinf=0.0, neginf=0.0)
    return (np.linalg.eigvalsh(finite) > 0).all(axis=1)


def well_conditioned(gram_diagonal: Floats, inverse_diagonal: Floats, mask: Mask) -> Mask:
    with np.errstate(all="ignore"):
        inflation = gram_diagonal * inverse_diagonal
        return (((inflation > 0.5) & (inflation < MAX_INFLATION)) | ~mask).all(axis=-1)


def triangle(matrix: Floats) -> Floats:
    """The square R of a QR factorisation, taken over blocks of rows."""
    width = matrix.shape[1]
    factor: Any = np.zeros((0, width))
    for rows in chunks(len(matrix), width, max(2**17, 8 * width**2)):
        factor = np.linalg.qr(np.vstack([factor, matrix[rows]]), mode="r")
    return np.vstack([factor, np.zeros((width - len(factor), width))])


def inverse_root(matrix: Floats) -> Floats:
    """L such that ``matrix @ L`` is orthonormal, so that L L' inverts its Gram matrix."""
    width = matrix.shape[1]
    if width == 0:
        return np.zeros((0, 0))
    return solve_triangular(triangle(matrix), np.eye(width))


def independent(matrix: Floats, noise: Floats) -> Mask:
    """Which columns add a direction to those before them.

    `noise` is the length that rounding alone could give each column.
    """
    floor = np.maximum(_ALIASED * np.linalg.norm(matrix, axis=0), noise)
    keep = np.abs(np.diag(triangle(matrix))) > floor
    if keep.all():
        return keep
    # Past an aliased column, the diagonal of R says nothing reliable.
    spanned, rank = np.zeros_like(matrix), 0
    for j, column in enumerate(matrix.T):
        for _ in range(2):
            column = column - spanned[:, :rank] @ (column @ spanned[:, :rank])
        length = np.linalg.norm(column)
        keep[j] = length > floor[j]
        if keep[j]:
            spanned[:, rank] = column / length
            rank += 1
    return keep


@lru_cache(maxsize=8)
def upper(p: int) -> tuple[Ints, Ints, Ints]:
    """The rows and columns of an upper triangle, and each cell's place among them."""
    first, second = np.triu_indices(p)
    place = np.zeros((p, p), dtype=np.intp)
    place[first, second] = place[second, first] = np.arange(len(first))
    return first, second, place


class RowProducts:
    """Sums over the rows of Z (n, p) for many candidates at once.

    With the products of all pairs of columns in hand, each is one matrix product.
    """

    def __init__(self, Z: Floats) -> None:
        self.Z = Z

    @cached_property
    def pairs(self) -> Floats:
        """(p (p + 1) / 2, n) in the order of `upper`."""
        columns, p = self.Z.T, self.Z.shape[1]
        pairs, place = np.empty((p * (p + 1) // 2, len(self.Z)), self.Z.dtype), upper(p)[2]
        for j in range(p):
            np.multiply(columns[j], columns[j:], out=pairs[place[j, j] : place[j, -1] + 1])
        return pairs

    def worth_pairing(self, count: int) -> bool:
        n, p = self.Z.shape
        return count >= 8 and n * p * p <= 2 * _PAIR_CELLS

    def grams(self, weights: Floats) -> Floats:
        """(m, p, p) matrices Z' diag(w) Z for weights of shape (m, n)."""
        if not self.worth_pairing(len(weights)):
            return np.array([(self.Z.T * w) @ self.Z for w in weights])
        return (weights @ self.pairs.T).take(upper(self.Z.shape[1])[2], axis=1)

    def forms(self, matrices: Floats) -> Floats:
        """(m, n) quadratic forms z' A z for symmetric A of shape (m, p, p)."""
        n, p = self.Z.shape
        if not self.worth_pairing(len(matrices)):
            forms = np.empty((len(matrices), n))
            for rows in chunks(n, p, max(2**15, p * p)):  # blocks that stay in cache
                block = self.Z[rows].T
                for form, matrix in zip(forms, matrices, strict=True):
                    np.einsum("ji,ji->i", matrix @ block, block, out=form[rows])
            return forms
        first, second, _ = upper(p)
        twice = np.where(first == second, 1.0, 2.0)
        return (matrices[:, first, second] * twice) @ self.pairs
