"""The leave-one-out errors of linear candidates, in bounded memory.

A least-squares fit without row i predicts that row with the error ``e_i / (1 - h_i)``, where e_i
is the row's residual in the fit on all rows and h_i is its leverage. The jackknife criterion needs
these errors for every candidate and row, which can be too many to store. So they are computed in
blocks, and are stored, compressed or computed again according to their number.

*Absorbed effects* are fixed effects that are in every candidate. They are removed from the columns
and the response before fitting, but they add to the leverages.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import CHUNK_CELLS, Floats, Ints, Mask, chunks
from ..fitting.algebra import RowProducts
from ..fitting.fits import Fits
from ..fitting.least_squares.fits import demeaned, gram_inverses
from ..fitting.problem import Problem

# Beyond this many errors (200 MB) they are computed again in each round of the solver.
STORED_CELLS = 25_000_000
# A leverage within this of one counts as one. It is about the square root of the machine epsilon.
_LEVERAGE_TOLERANCE = 1e-8
# Compressing the errors by QR takes work in proportion to the squared number of candidates. So it
# pays only for few candidates, and for more than so many rows to each. Both are round figures.
_MAX_COMPRESSED_CANDIDATES = 256
_MIN_ROWS_PER_CANDIDATE = 500

# The sizes of blocks, which trade memory against the overhead of each call. A block of candidates
# holds `_BLOCK_CANDIDATES` of them, as far as that keeps it between 1 MB and 16 MB.
_BLOCK_CANDIDATES = 16
_MIN_BLOCK_CELLS = 2**17
_MAX_BLOCK_CELLS = 2**21
# A block of rows for the QR factorisation holds at least 0.5 MB, and has at least
# `_QR_BLOCK_ASPECT` times as many rows as columns, so that the factor is a small part of it.
_MIN_QR_BLOCK_CELLS = 2**16
_QR_BLOCK_ASPECT = 8


class _WeightedRows(NamedTuple):
    """Some rows, each multiplied by the square root of its weight.

    Attributes
    ----------
    products : RowProducts
        Holds the columns Z, of shape (n_rows, n_columns), and finds quadratic forms in their rows.
    y : ndarray of shape (n_rows,)
        The response.
    spare_leverage : ndarray of shape (n_rows,) or float
        One less the leverage of any absorbed effects.
    """

    products: RowProducts
    y: Floats
    spare_leverage: Floats | float = 1.0

    @classmethod
    def from_matrix(cls, Zy: Floats, spare_leverage: Floats | float = 1.0) -> _WeightedRows:
        """Split the weighted matrix [Z, y] into its columns and its response."""
        return cls(RowProducts(Zy[:, :-1]), Zy[:, -1], spare_leverage)


class LeaveOneOut:
    """The matrix of weighted leave-one-out errors, of shape (n_candidates, n_rows).

    The matrix is not stored. ``errors[indices]`` computes some candidates' errors, and
    ``errors @ vector`` computes the product block by block, which is all that the solver needs.

    Attributes
    ----------
    fits : Fits
        The fitted candidates. One that failed has errors of zero.
    rows : Problem
        The rows whose errors are wanted.
    is_skipped : ndarray of shape (n_rows,)
        Marks the rows on which some candidate has leverage one, and so has no leave-one-out error.
        Their errors are zero for all candidates. Rows are marked as the errors are computed.
    """

    def __init__(self, fits: Fits, rows: Problem) -> None:
        self.fits = fits
        self.rows = rows
        self.n_candidates, self.n_columns = fits.mask.shape
        self.n_rows = len(rows.y)
        self.is_skipped = np.zeros(self.n_rows, dtype=bool)

    def vectors_for_solver(self, keep_rows: bool) -> tuple[Floats | LeaveOneOut, Floats]:
        """Return a vector for each candidate, and the squared lengths of those vectors.

        The vectors have the same inner products as the candidates' errors. They are the errors
        themselves, as an array if they fit in memory and otherwise as this object. For a few
        candidates on long data they are compressed to shorter vectors, unless `keep_rows` is set.
        """
        if not keep_rows and self._is_worth_compressing():
            vectors = self._compressed_errors()
        elif self.n_candidates * self.n_rows <= STORED_CELLS:
            vectors = self[np.arange(self.n_candidates)]
        else:
            return self, self._sums_of_squares()
        return vectors, np.einsum("mi,mi->m", vectors, vectors)

    def __getitem__(self, indices: Ints) -> Floats:
        errors = np.zeros((len(indices), self.n_rows))
        for positions, block in self._error_blocks(indices):
            errors[positions] = block
        errors[:, self.is_skipped] = 0.0
        return errors

    def __matmul__(self, vector: Floats) -> Floats:
        return self._for_each_candidate(lambda block: block @ vector)

    def _sums_of_squares(self) -> Floats:
        """Return each candidate's sum of squared errors."""
        n_skipped_before = self.is_skipped.sum()
        squares = self._for_each_candidate(lambda block: np.einsum("mi,mi->m", block, block))
        if self.is_skipped.sum() == n_skipped_before:
            return squares
        # A row that one candidate has marked must also leave the sums of the candidates before it.
        return self._sums_of_squares()

    def _for_each_candidate(self, summarise: Callable[[Floats], Floats]) -> Floats:
        """Return the number to which `summarise` reduces each candidate's errors."""
        summaries = np.zeros(self.n_candidates)
        for positions, block in self._error_blocks(np.arange(self.n_candidates)):
            summaries[positions] = summarise(block)
        return summaries

    def _is_worth_compressing(self) -> bool:
        has_few_candidates = self.n_candidates <= _MAX_COMPRESSED_CANDIDATES
        has_many_rows = self.n_rows > _MIN_ROWS_PER_CANDIDATE * self.n_candidates
        inverses_fit_in_memory = self.n_candidates * self.n_columns**2 <= CHUNK_CELLS
        has_effects = self.rows.effects is not None
        return has_few_candidates and has_many_rows and inverses_fit_in_memory and not has_effects

    def _compressed_errors(self) -> Floats:
        """Return vectors of length `n_candidates` with the same inner products as the errors.

        If the errors E have the factorisation ``E' = QR``, then ``E E' = R'R``, so the columns of
        R serve. R is updated with one block of rows after another, so each row is read once.
        """
        all_candidates = np.arange(self.n_candidates)
        inverses = gram_inverses(self.fits, all_candidates)
        cells_per_row = self.n_candidates + self.n_columns
        block_cells = max(_MIN_QR_BLOCK_CELLS, _QR_BLOCK_ASPECT * cells_per_row**2)

        # NumPy's stubs do not know that mode="r" gives a single array.
        r_factor: Any = np.zeros((0, self.n_candidates))
        for row_slice in chunks(self.n_rows, cells_per_row, block_cells):
            errors = self._compute_errors(
                all_candidates,
                inverses,
                rows=_WeightedRows.from_matrix(self.rows.weighted(row_slice)),
                is_skipped=self.is_skipped[row_slice],  # a view, so that new marks are kept
            )
            r_factor = np.linalg.qr(np.hstack([r_factor.T, errors]).T, mode="r")
        return r_factor.T

    def _error_blocks(self, indices: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Yield some positions in `indices` at a time, with those candidates' errors."""
        n_patterns = len(self.fits.problem.observed)
        cells_per_candidate = self.n_rows + self.n_columns**2 + n_patterns
        block_cells = min(_BLOCK_CANDIDATES * cells_per_candidate, _MAX_BLOCK_CELLS)
        block_cells = max(block_cells, _MIN_BLOCK_CELLS)

        # Candidates that were fitted on the same rows have the same effects removed.
        for positions, demeaned_fits in demeaned(self.fits, indices):
            if not demeaned_fits.ok[indices[positions]].any():
                continue
            rows = self._rows_without_effects(demeaned_fits.problem)
            for batch in chunks(len(positions), cells_per_candidate, block_cells):
                candidates = indices[positions[batch]]
                inverses = gram_inverses(demeaned_fits, candidates)
                yield (
                    positions[batch],
                    self._compute_errors(candidates, inverses, rows, self.is_skipped),
                )

    @cached_property
    def _weighted_rows(self) -> _WeightedRows:
        return _WeightedRows.from_matrix(self.rows.weighted())

    def _rows_without_effects(self, fitted_rows: Problem) -> _WeightedRows:
        """Return the weighted rows, less any effects that were absorbed from `fitted_rows`."""
        absorbed = fitted_rows.absorbed
        if absorbed is None or self.rows.effects is None:
            return self._weighted_rows

        Zy = absorbed.apply(self.rows).weighted()
        effect_leverages = absorbed.absorber.leverages(self.rows.effects, self.rows.prior_weights)
        return _WeightedRows.from_matrix(Zy, spare_leverage=1 - effect_leverages)

    def _compute_errors(
        self, candidates: Ints, inverses: Floats, rows: _WeightedRows, is_skipped: Mask
    ) -> Floats:
        """Return ``e / (1 - h)`` for some candidates on some rows.

        Parameters
        ----------
        candidates : ndarray of shape (n_chosen,)
            The indices of the candidates.
        inverses : ndarray of shape (n_chosen, n_columns, n_columns)
            The inverses of their weighted Gram matrices.
        rows : _WeightedRows
            The rows.
        is_skipped : ndarray of shape (n_rows,)
            Marks the rows to skip. Further rows with leverage one are marked in place.

        Returns
        -------
        ndarray of shape (n_chosen, n_rows)
        """
        leverages = rows.products.quadratic_forms(inverses)
        denominators = np.subtract(rows.spare_leverage, leverages, out=leverages)

        # An infinite denominator makes the error zero.
        denominators[~self.fits.ok[candidates]] = np.inf
        if denominators.min() < _LEVERAGE_TOLERANCE:
            is_skipped |= np.any(denominators < _LEVERAGE_TOLERANCE, axis=0)
        denominators[:, is_skipped] = np.inf

        fitted = self.fits.params[candidates] @ rows.products.Z.T
        residuals = np.subtract(rows.y, fitted, out=fitted)
        return np.divide(residuals, denominators, out=residuals)
