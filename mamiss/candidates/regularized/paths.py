"""The forward path of a linear model or a GLM, one step at a time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular

from ...arrays import Floats, Ints, Mask, members
from ...fitting.algebra import RowProducts
from ...fitting.family import Family
from ...fitting.fits import Status
from ...fitting.glm.fits import constant_mean
from ...fitting.glm.newton import GLMRows, maximize_glm
from ...fitting.problem import Problem
from ..space import Space

_ALIASED, _MOST_FAILURES = 1e-9, 3


class _Residuals:
    """What the columns so far leave of the others, as a Cholesky factor that grows by rows."""

    def __init__(self, Z: Floats, weights: Floats, most: int) -> None:
        self._Z, self._weights = Z, weights
        self._rows, self.inside = np.zeros((most, Z.shape[1])), list[int]()
        self.lengths = np.einsum("ij,ij,i->j", Z, Z, weights)
        self.floor = _ALIASED * self.lengths + 1e-300

    @property
    def factor(self) -> Floats:
        return self._rows[: len(self.inside)]

    def add(self, columns: Ints | list[int]) -> None:
        """Those that are aliased are passed over."""
        crossed = (self._Z[:, columns].T * self._weights) @ self._Z
        for j, row in zip(columns, crossed, strict=True):
            if self.lengths[j] > self.floor[j]:
                row = (row - self.factor[:, j] @ self.factor) / np.sqrt(self.lengths[j])
                self._rows[len(self.inside)], self.lengths = row, self.lengths - row**2
                self.inside.append(j)

    def gain(self, columns: Ints, score: Floats) -> tuple[float, int]:
        """The score statistic of several columns, and how many directions they add."""
        Z, known = self._Z[:, columns], self.factor[:, columns]
        sizes, axes = np.linalg.eigh((Z.T * self._weights) @ Z - known.T @ known)
        new = sizes > self.floor[columns].max()
        return float((score[columns] @ axes[:, new]) ** 2 @ (1 / sizes[new])), int(new.sum())


def forward_path(
    family: Family, rows: Problem, space: Space, owner: Ints, most: int
) -> Iterator[tuple[Mask, Floats]]:
    """Each step's terms and coefficients, from the `always` terms up to `most` further columns.

    The next term is that with the best score statistic, less AIC's charge for its columns. One
    that would leave the model without a finite estimate is passed over.
    """
    terms, open_ = space.always.copy(), space.allowed & ~space.always
    widths, places = np.bincount(owner, minlength=len(terms)), members(owner)
    fixed = np.flatnonzero(terms[owner])
    fitter = _Fitter(family, rows, len(fixed) + most)
    if not fitter.extend(fixed, any_fit=True):
        return
    yield terms.copy(), fitter.params
    failures, spent = 0, 0
    while failures < _MOST_FAILURES:
        ready = open_ & (widths <= most - spent) & (widths > 0)
        for term, needed in space.requires.items():
            ready[term] &= (terms | ~space.allowed)[list(needed)].all()
        score, dispersion, left = fitter.scores()
        single = np.where(
            left.lengths > left.floor, score**2 / np.maximum(left.lengths, left.floor), -np.inf
        )
        gains = np.bincount(owner, single / dispersion - 2, len(terms))
        for term in np.flatnonzero(ready & (widths > 1)).tolist():
            statistic, count = left.gain(places[term], score)
            gains[term] = statistic / dispersion - 2 * count if count else -np.inf
        if not np.isfinite(gains[ready]).any():
            return
        term = int(np.argmax(np.where(ready, gains, -np.inf)))
        open_[term] = False
        if not fitter.extend(places[term]):
            failures += 1
            continue
        terms[term], failures, spent = True, 0, spent + widths[term]
        yield terms.copy(), fitter.params


class _Fitter:
    """The fit of the columns so far. A GLM's weights are renewed whenever those have doubled."""

    def __init__(self, family: Family, rows: Problem, most: int) -> None:
        self._family, self._rows, self._most = family, rows, most
        self._left, self._renewed = _Residuals(rows.Z, rows.prior, most), -1
        self.params = np.zeros(rows.Z.shape[1])
        self._crossed = (rows.prior * rows.y) @ rows.Z
        if not family.linear:
            self.params = constant_mean(family, rows)[0]
        self._unbounded = False

    def extend(self, columns: Ints, any_fit: bool = False) -> bool:
        left, rows, params = self._left, self._rows, np.zeros(len(self.params))
        if self._family.linear:
            left.add(columns)
            root = left.factor[:, left.inside]
            if left.inside:
                half = solve_triangular(root, self._crossed[left.inside], "T", check_finite=False)
                params[left.inside] = solve_triangular(root, half, check_finite=False)
            self.params = params
            return True
        count, lengths = len(left.inside), left.lengths
        left.add(columns)
        if inside := left.inside:
            model = GLMRows(
                self._family, RowProducts(rows.Z[:, inside]), rows.y, rows.prior, rows.offset
            )
            start = self.params[inside]
            with np.errstate(all="ignore"):  # a step may overflow; it is then halved
                found = maximize_glm(
                    model, np.ones((1, len(inside)), bool), start[None], start, True
                )
            self._unbounded |= any_fit and bool(found.drift.any())
            if found.status[0] != Status.OK or (found.drift.any() and not self._unbounded):
                left.inside, left.lengths = inside[:count], lengths
                return False
            params[inside] = found.params[0]
        self.params = params
        return True

    def scores(self) -> tuple[Floats, float, _Residuals]:
        """(p,) the gradient, the dispersion, and what is left of the columns."""
        rows, inside = self._rows, self._left.inside
        eta = rows.Z[:, inside] @ self.params[inside] + rows.offset
        if self._family.linear:
            score, information = rows.y - eta, np.ones(len(eta))
        else:
            _, score, information = self._family.evaluate(eta, rows.y, rows.prior)
            if len(inside) >= 2 * self._renewed:
                self._left = _Residuals(rows.Z, rows.prior * information, self._most)
                self._left.add(inside)
                self._renewed = len(inside)
        dispersion = 1.0
        if not self._family.known_dispersion:
            dispersion = rows.prior @ (score**2 / information) / rows.row_weights.sum() + 1e-300
        return (rows.prior * score) @ rows.Z, dispersion, self._left
