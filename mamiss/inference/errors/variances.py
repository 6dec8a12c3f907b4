"""The uncertainty of one average: within candidates and between them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints, chunks
from ...fitting.algebra import RowProducts
from ...fitting.errors.covariance import Covariance
from ...pipeline import Estimate
from ...weighting.union import UnionSandwich

_STORED_CELLS = 2**21


@dataclass(frozen=True)
class Variances:
    """The variances of one average.

    `formula` is ``"buckland"`` or ``"revised"``. Under the box, variances are NaN.
    """

    estimate: Estimate
    covariance: Covariance
    formula: str

    @cached_property
    def _active(self) -> Ints:
        return np.flatnonzero(self.estimate.weighting.weights)

    @property
    def _boxed(self) -> bool:
        return self.estimate.weighting.anchor is not None

    def _compute_blocks(self) -> Iterator[tuple[Ints, Floats]]:
        fits, model = self.estimate.fits, self.estimate.sample.model
        cells = fits.mask.shape[1] ** 2 + len(fits.problem.observed)
        for part in chunks(len(self._active), cells):
            index = self._active[part]
            if self._union_sandwich is None:
                yield index, model.covariances(fits, index, self.covariance)
            else:
                yield index, self._union_sandwich.covariances(fits.kept[index])

    @cached_property
    def _union_sandwich(self) -> UnionSandwich | None:
        """On balanced rows, where each candidate's own would need a pass over every pattern."""
        fits, model = self.estimate.fits, self.estimate.sample.model
        if fits.problem.balancing is None or len(fits.mask) == 1:
            return None
        union = model.fit(fits.problem, np.ones((1, fits.mask.shape[1]), dtype=bool))
        if not union.ok[0]:
            union = fits.take(np.array([fits.largest]))
        return UnionSandwich.of(model, union, self.covariance)

    @cached_property
    def _stored_blocks(self) -> list[tuple[Ints, Floats]]:
        return list(self._compute_blocks())

    def _blocks(self) -> Iterable[tuple[Ints, Floats]]:
        """The weighted candidates, a few at a time, with their covariances."""
        small = len(self._active) * len(self.estimate.columns) ** 2 <= _STORED_CELLS
        return self._stored_blocks if small else self._compute_blocks()

    def _combine(self, index: Ints, within: Floats, departures: Floats) -> Floats:
        """These candidates' share of the sum in the chosen formula."""
        total = np.square(departures, out=departures)
        total += within
        if self.formula == "buckland":
            with np.errstate(invalid="ignore"):  # two-way clustering can go negative
                np.sqrt(total, out=total)
        return self.estimate.weighting.weights[index] @ total

    def _finish(self, total: Floats) -> Floats:
        return total**2 if self.formula == "buckland" else np.where(total < 0, np.nan, total)

    def param_variances(self) -> Floats:
        """(p,) over all the design's columns."""
        estimate, fits = self.estimate, self.estimate.fits
        p, basis = len(estimate.columns), fits.problem.basis
        if self._boxed:
            return estimate.padded(np.zeros(p)) * np.nan
        if not self.covariance.is_stored:
            return estimate.padded(self._variances(basis.contrasts(np.eye(p))[0]))
        mean, total = basis.params(estimate.working_params), np.zeros(p)
        for part in chunks(len(self._active), p, 2**17):
            index = self._active[part]
            departures = basis.params(fits.params[index]) - mean
            total += self._combine(
                index, self.covariance.factor * fits.variances[index], departures
            )
        return estimate.padded(self._finish(total))

    def conditional_variances(self) -> Floats:
        """(p,) the same formula over only the candidates that estimate each column."""
        estimate, fits = self.estimate, self.estimate.fits
        weights, basis, p = estimate.weighting.weights, fits.problem.basis, len(estimate.columns)
        if self._boxed:
            return estimate.padded(np.zeros(p)) * np.nan
        shares = weights[self._active] @ fits.kept[self._active]
        mean, total = basis.params(estimate.working_params) / shares, np.zeros(p)
        if self.covariance.is_stored:
            parts = [(self._active, self.covariance.factor * fits.variances[self._active])]
        else:
            columns = RowProducts(basis.contrasts(np.eye(p))[0])
            parts = [(index, columns.forms(matrices)) for index, matrices in self._blocks()]
        for index, within in parts:
            departures = np.where(fits.kept[index], basis.params(fits.params[index]) - mean, 0.0)
            total += self._combine(index, within * fits.kept[index], departures)
        return estimate.padded(self._finish(total / shares))

    def variances(self, rows: Floats) -> Floats:
        """(q,) for ``rows @ params``, the formula applied to each row directly."""
        if self._boxed:
            return np.full(len(rows), np.nan)
        basis = self.estimate.fits.problem.basis
        return self._variances(basis.contrasts(rows[:, self.estimate.columns])[0])

    def _variances(self, points: Floats) -> Floats:
        total = np.zeros(len(points))
        for index, matrices in self._blocks():
            departures = self.estimate.fits.params[index] - self.estimate.working_params
            for part in chunks(len(points), len(index) + points.shape[1]):
                within = RowProducts(points[part]).forms(matrices)
                total[part] += self._combine(index, within, departures @ points[part].T)
        return self._finish(total)

    @cached_property
    def _revised(self) -> Floats:
        estimate = self.estimate
        total = np.zeros((len(estimate.columns),) * 2)
        for index, matrices in self._blocks():
            weights = estimate.weighting.weights[index]
            departures = estimate.fits.params[index] - estimate.working_params
            total += np.tensordot(weights, matrices, 1) + (departures.T * weights) @ departures
        return total

    def matrix(self, rows: Floats) -> Floats:
        """(q, q) the revised covariance of ``rows @ params``."""
        if self._boxed:
            return np.full((len(rows), len(rows)), np.nan)
        points = self.estimate.fits.problem.basis.contrasts(rows[:, self.estimate.columns])[0]
        return points @ self._revised @ points.T
