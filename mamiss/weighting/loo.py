"""Leave-one-out errors of linear candidates, in bounded memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import CHUNK_CELLS, Floats, Ints, Mask, chunks
from ..fitting.algebra import RowProducts
from ..fitting.fits import Fits
from ..fitting.least_squares.fits import demeaned, gram_inverses
from ..fitting.problem import Problem

# Beyond this many errors (200 MB) they are recomputed in each round of the solver.
STORED_CELLS = 25_000_000
_LEVERAGE_ONE = 1e-8
# Reducing pays for this many candidates at most, with this many rows for each.
_FEW, _LONG = 256, 500


class LeaveOneOut:
    """The (candidates, rows) matrix of weighted leave-one-out errors, in pieces.

    Rows on which any candidate has leverage one are zero for all of them.
    """

    def __init__(self, fits: Fits, rows: Problem) -> None:
        self.fits, self.rows = fits, rows
        self.skipped = np.zeros(len(rows.y), dtype=bool)

    def _weighted(self, part: slice) -> tuple[RowProducts, Floats]:
        block = self.rows.weighted(part)
        return RowProducts(block[:, :-1]), block[:, -1]

    @cached_property
    def _all_rows(self) -> tuple[RowProducts, Floats]:
        return self._weighted(slice(None))

    def _errors(
        self,
        chosen: Ints,
        inverses: Floats,
        products: RowProducts,
        y: Floats,
        skipped: Mask,
        left: Floats | float = 1.0,
    ) -> Floats:
        """Some candidates' errors on some rows. It marks new rows in `skipped`.

        `left` is one less the leverage of any absorbed effects.
        """
        room = products.forms(inverses)
        np.subtract(left, room, out=room)
        room[~self.fits.ok[chosen]] = np.inf
        if room.min() < _LEVERAGE_ONE:
            skipped |= (room < _LEVERAGE_ONE).any(axis=0)
        room[:, skipped] = np.inf
        errors = self.fits.params[chosen] @ products.Z.T
        np.subtract(y, errors, out=errors)
        errors /= room
        return errors

    def _blocks(self, index: Ints) -> Iterator[tuple[Ints, Floats]]:
        n, p = self.rows.Z.shape
        cells = n + p * p + len(self.fits.problem.observed)
        for places, fits in demeaned(self.fits, index):
            if not fits.ok[index[places]].any():
                continue
            products, y, left = self._seen_by(fits.problem)
            for part in chunks(len(places), cells, max(2**17, min(16 * cells, 2**21))):
                chosen = index[places[part]]
                inverses = gram_inverses(fits, chosen)
                yield places[part], self._errors(chosen, inverses, products, y, self.skipped, left)

    def _seen_by(self, problem: Problem) -> tuple[RowProducts, Floats, Floats | float]:
        rows, absorbed = self.rows, problem.absorbed
        if absorbed is None or rows.effects is None:
            return *self._all_rows, 1.0
        block = absorbed.apply(rows).weighted()
        left = 1 - absorbed.absorber.leverages(rows.effects, rows.prior)
        return RowProducts(block[:, :-1]), block[:, -1], left

    def _each(self, reduce: Callable[[Floats], Floats]) -> Floats:
        found = np.zeros(len(self.fits.mask))
        for places, block in self._blocks(np.arange(len(found))):
            found[places] = reduce(block)
        return found

    def __getitem__(self, index: Ints) -> Floats:
        errors = np.zeros((len(index), len(self.skipped)))
        for part, block in self._blocks(index):
            errors[part] = block
        errors[:, self.skipped] = 0.0
        return errors

    def __matmul__(self, other: Floats) -> Floats:
        return self._each(lambda block: block @ other)

    def _squares(self) -> Floats:
        before = self.skipped.sum()
        squares = self._each(lambda block: np.einsum("mi,mi->m", block, block))
        # A row found late must also leave the sums of the candidates before it.
        return squares if self.skipped.sum() == before else self._squares()

    def _reduced(self) -> Floats:
        """(M, M) vectors with the same inner products, from one pass over the rows."""
        count, p = self.fits.mask.shape
        everyone = np.arange(count)
        factor: Any = np.zeros((0, count))
        inverses = gram_inverses(self.fits, everyone)
        for part in chunks(len(self.skipped), count + p, max(2**16, 8 * (count + p) ** 2)):
            errors = self._errors(everyone, inverses, *self._weighted(part), self.skipped[part])
            factor = np.linalg.qr(np.hstack([factor.T, errors]).T, mode="r")
        return factor.T

    def vectors(self, by_row: bool) -> tuple[Floats | LeaveOneOut, Floats]:
        """The matrix for the solver, and its squared lengths.

        Unless its columns must be the rows, a few candidates on long data are reduced.
        """
        count, p = self.fits.mask.shape
        few = count <= _FEW and count * p * p <= CHUNK_CELLS and self.rows.effects is None
        if not by_row and few and len(self.skipped) > _LONG * count:
            stored = self._reduced()
        elif count * len(self.skipped) <= STORED_CELLS:
            stored = self[np.arange(count)]
        else:
            return self, self._squares()
        return stored, np.einsum("mi,mi->m", stored, stored)
