"""Jackknife weights from the leave-one-out errors of only a few candidates.

The solver needs each candidate's errors e / (1 - h) only through their product with the
current errors r. To first order in the leverage h that is r'e + r'(e h), which follows from
moments of the rows. The rest is bounded, so a candidate is left out only if it provably
cannot lower the criterion, and the weights are those that all the errors would give.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.optimize import nnls

from ..arrays import CHUNK_CELLS, Floats, Ints
from ..fitting.algebra import RowProducts, invert, upper
from ..fitting.fits import Fits
from ..fitting.least_squares.fits import packed_inverses
from ..fitting.problem import Problem
from .solvers.active_set import Solution, minimize

_LEAST_CANDIDATES, _ENTERING, _MAX_ROUNDS = 200, 24, 25
_MOST_LEVERAGE, _RIDGE, _DOWNHILL = 0.5, 1e-14, 1e-11


class _Errors:
    """Weighted errors of the distinct rows: exact on request, and bounded for all."""

    def __init__(self, fits: Fits, rows: Problem) -> None:
        self.fits, self.block = fits, rows.merged.weighted()
        self.products, gram = RowProducts(self.block[:, :-1]), self.block.T @ self.block
        self.share = 1.0 if rows.copies is None else 1 / rows.copies  # one copy is left out
        # No candidate has fewer rows or more columns than this, so none has a higher leverage.
        largest = invert(gram[None, :-1, :-1], fits.kept.any(axis=0, keepdims=True))
        self.most = self.products.forms(largest)[0] * self.share
        first, second, _ = upper(fits.mask.shape[1])
        self.inverses = packed_inverses(fits)
        self.inverses *= np.where(first == second, 1.0, 2.0)
        self.mix = np.column_stack([-fits.params, np.ones(len(fits.mask))])
        self.squares = np.einsum("mi,mi->m", self.mix @ gram, self.mix)

    def exact(self, index: Ints) -> Floats:
        room = self.inverses[index] @ self.products.pairs
        room *= -self.share
        room += 1.0
        return np.divide(self.mix[index] @ self.block.T, room, out=room)

    def slopes(self, point: Floats) -> tuple[Floats, Floats]:
        """The least slope from `point` towards each candidate, and roughly how far that is."""
        plain, length = self.mix @ (point @ self.block), point @ point
        traces = self.inverses @ (self.products.pairs @ (self.block.T * (point * self.share)).T)
        # With e = r + (e - r), the first part of the remainder is positive.
        distances = np.sqrt(np.maximum(self.squares - 2 * plain + length, 0.0) + 1e-12 * length)
        doubt = distances * np.linalg.norm(point * self.most**2 / (1 - self.most))
        return plain + np.einsum("mi,mi->m", traces, self.mix) - doubt - length, distances


def _nearest(gram: Floats) -> Floats:
    """The weights of the shortest mix of some vectors, from non-negative least squares."""
    gram = gram / gram[0, 0] + 1.0
    gram[np.diag_indices(len(gram))] += _RIDGE
    factor = np.linalg.cholesky(gram)
    weights = nnls(factor.T, dtrsv(factor.T, np.ones(len(gram)), trans=1))[0]
    return weights / weights.sum()


def bounded_jackknife(fits: Fits, rows: Problem) -> Solution | None:
    """None where there is little to save, or the bound is too loose."""
    count, p = fits.mask.shape
    small = count * p * p <= CHUNK_CELLS and RowProducts(rows.Z).worth_pairing(count)
    plain = rows.effects is None and fits.ok.all() and not fits.ill_conditioned.any()
    if count < _LEAST_CANDIDATES or not (small and plain):
        return None
    errors = _Errors(fits, rows)
    if not (errors.most.min() >= 0 and errors.most.max() < _MOST_LEVERAGE):
        return None
    try:
        return _search(errors, int(np.argmin(errors.squares * (1 + 2 * fits.rank / len(rows.y)))))
    except (RuntimeError, np.linalg.LinAlgError):  # some candidates' errors coincide
        return None


def _search(errors: _Errors, first: int) -> Solution | None:
    held, exact = np.array([first]), np.empty((1 + _MAX_ROUNDS * _ENTERING, len(errors.block)))
    exact[0] = errors.exact(held)[0]
    active, weights, point = np.zeros(1, dtype=int), np.ones(1), exact[0]
    for _ in range(_MAX_ROUNDS):
        (slopes, distances), count, value = errors.slopes(point), len(held), point @ point
        slopes[held] = 0.0
        new = np.flatnonzero(slopes < 0)
        new = new[np.argsort(slopes[new] / distances[new])[:_ENTERING]]
        held = np.append(held, new)
        exact[count : len(held)] = errors.exact(new)
        downhill = exact[: len(held)] @ point < value * (1 - _DOWNHILL)
        downhill[active] = False
        if downhill.any():
            working = np.append(active, np.flatnonzero(downhill))
            vectors = exact[working]
            weights = _nearest(vectors @ vectors.T)
            point, active, weights = weights @ vectors, working[weights > 0], weights[weights > 0]
        elif len(new) < _ENTERING:  # the usual solver supplies the last digits
            vectors = exact[active]
            found = minimize(
                vectors, np.einsum("mi,mi->m", vectors, vectors), 0 * weights, start=weights
            )
            return replace(found, weights=np.bincount(held[active], found.weights, len(slopes)))
    return None
