"""Leave-one-out errors of linear candidates, in bounded memory."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats, Ints, chunks
from ..fitting.algebra import RowProducts
from ..fitting.fits import Fits
from ..fitting.linear import gram_inverses
from ..fitting.problem import Problem

# Beyond this many errors (200 MB) they are recomputed in each round of the solver.
STORED_CELLS = 25_000_000
_LEVERAGE_ONE = 1e-8


class LeaveOneOut:
    """The (candidates, rows) matrix of weighted leave-one-out errors, in pieces.

    Rows on which any candidate has leverage one are zero for all of them.
    """

    def __init__(self, fits: Fits, rows: Problem) -> None:
        self.fits, self.rows = fits, rows
        self._root = np.sqrt(rows.prior)
        plain = (rows.prior == 1).all()
        self._products = RowProducts(rows.Z if plain else rows.Z * self._root[:, None])
        self.skipped = np.zeros(len(rows.y), dtype=bool)

    def _blocks(self, index: Ints) -> Iterator[tuple[slice, Floats]]:
        fits, (n, p) = self.fits, self.rows.Z.shape
        cells = n + p * p + len(fits.problem.observed)
        for part in chunks(len(index), cells, max(2**17, min(16 * cells, 2**20))):
            chosen = index[part]
            room = self._products.forms(gram_inverses(fits, chosen))
            np.subtract(1.0, room, out=room)
            room[~fits.ok[chosen]] = np.inf
            if room.min() < _LEVERAGE_ONE:
                self.skipped |= (room < _LEVERAGE_ONE).any(axis=0)
            room[:, self.skipped] = np.inf
            errors = fits.params[chosen] @ self._products.Z.T
            np.subtract(self.rows.y * self._root, errors, out=errors)
            errors /= room
            yield part, errors

    def __getitem__(self, index: Ints) -> Floats:
        errors = np.empty((len(index), len(self.skipped)))
        for part, block in self._blocks(index):
            errors[part] = block
        errors[:, self.skipped] = 0.0
        return errors

    def __matmul__(self, other: Floats) -> Floats:
        everyone = np.arange(len(self.fits.mask))
        return np.concatenate([block @ other for _, block in self._blocks(everyone)])

    def _squares(self) -> Floats:
        everyone, before = np.arange(len(self.fits.mask)), self.skipped.sum()
        parts = [np.einsum("mi,mi->m", e, e) for _, e in self._blocks(everyone)]
        # A row found late must also leave the sums of the candidates before it.
        return np.concatenate(parts) if self.skipped.sum() == before else self._squares()

    def vectors(self) -> tuple[Floats | LeaveOneOut, Floats]:
        """The matrix for the solver, stored if it is small, and its squared lengths."""
        count = len(self.fits.mask)
        if count * len(self.skipped) > STORED_CELLS:
            return self, self._squares()
        stored = self[np.arange(count)]
        return stored, np.einsum("mi,mi->m", stored, stored)
