"""Buckland's and the revised variances of one model average, in one data set.

Let candidate m have the weight w_m, and estimate some quantity as t_m with the variance v_m. If the
average is t, its variance is::

    Buckland's:  (sum_m w_m sqrt(v_m + (t_m - t)^2))^2
    revised:      sum_m w_m     (v_m + (t_m - t)^2)

The first is that of Buckland, Burnham and Augustin (1997). Both take the weights as fixed. The
module `pooling` combines these variances over imputations.

Candidates are fitted on *working columns*, which are centred and scaled. The problem's `basis`
converts coefficients from those to the user's units, and contrasts the other way.
"""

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

# The candidates' covariance matrices are kept if they hold at most this many numbers (16 MB).
# Larger ones are computed again on each use, which trades time for memory.
_MAX_STORED_CELLS = 2**21
# The candidates' coefficients are converted to the user's units this many at a time (1 MB).
_PARAMS_CHUNK_CELLS = 2**17


@dataclass(frozen=True)
class Variances:
    """The variances of one average, within its candidates and between them.

    Neither formula applies to box weights, those of ``Jackknife(constraint="box")``, which need not
    sum to one. Their variances are NaN.

    Attributes
    ----------
    estimate : Estimate
        The average, with its candidates' fits and weights.
    covariance : Covariance
        The kind of covariance that gives each candidate's own variances.
    formula : {"buckland", "revised"}
        How the candidates are combined.
    """

    estimate: Estimate
    covariance: Covariance
    formula: str

    def of_params(self) -> Floats:
        """Return the variance of each coefficient, with zero for those that no candidate has."""
        estimate = self.estimate
        fits = estimate.fits
        basis = fits.problem.basis
        n_columns = len(estimate.columns)
        if self._has_box_weights:
            return self._nan_for_each_param()
        if not self.covariance.is_stored:
            working_contrasts = basis.contrasts(np.eye(n_columns))[0]
            return estimate.expand_to_all_params(self._of_working_contrasts(working_contrasts))

        # The fits hold their classical variances already, so no matrices are needed.
        average = basis.params(estimate.working_params)
        total = np.zeros(n_columns)
        for chunk in chunks(len(self._weighted_candidates), n_columns, _PARAMS_CHUNK_CELLS):
            candidates = self._weighted_candidates[chunk]
            within = self.covariance.factor * fits.variances[candidates]
            departures = basis.params(fits.params[candidates]) - average
            total += self._weighted_sum(candidates, within, departures)
        return estimate.expand_to_all_params(self._variance_from_sum(total))

    def of_conditional_params(self) -> Floats:
        """Return the variance of each coefficient's average over the candidates that have it.

        The formula is applied to those candidates alone, with their weights rescaled to sum to one.
        """
        if self._has_box_weights:
            return self._nan_for_each_param()
        estimate = self.estimate
        fits = estimate.fits
        basis = fits.problem.basis
        weighted = self._weighted_candidates

        inclusion = estimate.weighting.weights[weighted] @ fits.kept[weighted]
        conditional_average = basis.params(estimate.working_params) / inclusion

        total = np.zeros(len(estimate.columns))
        for candidates, within in self._candidate_variances():
            has_column = fits.kept[candidates]
            departures = np.where(
                has_column, basis.params(fits.params[candidates]) - conditional_average, 0.0
            )
            total += self._weighted_sum(candidates, within * has_column, departures)
        return estimate.expand_to_all_params(self._variance_from_sum(total / inclusion))

    def of_contrasts(self, contrasts: Floats) -> Floats:
        """Return the variances of ``contrasts @ params``, applying the formula to each contrast."""
        if self._has_box_weights:
            return np.full(len(contrasts), np.nan)
        return self._of_working_contrasts(self._to_working(contrasts))

    def covariance_matrix(self, contrasts: Floats) -> Floats:
        """Return the covariance matrix of ``contrasts @ params``, always by the revised formula."""
        if self._has_box_weights:
            return np.full((len(contrasts), len(contrasts)), np.nan)
        working_contrasts = self._to_working(contrasts)
        return working_contrasts @ self._revised_covariance @ working_contrasts.T

    @property
    def _has_box_weights(self) -> bool:
        return self.estimate.weighting.anchor is not None

    @cached_property
    def _weighted_candidates(self) -> Ints:
        return np.flatnonzero(self.estimate.weighting.weights)

    def _nan_for_each_param(self) -> Floats:
        return self.estimate.expand_to_all_params(np.zeros(len(self.estimate.columns))) * np.nan

    def _to_working(self, contrasts: Floats) -> Floats:
        basis = self.estimate.fits.problem.basis
        return basis.contrasts(contrasts[:, self.estimate.columns])[0]

    # The two formulas.

    def _weighted_sum(self, candidates: Ints, within: Floats, departures: Floats) -> Floats:
        """Return these candidates' part of the sum over m in the formula.

        `within` holds v_m and `departures` holds t_m - t, both of shape
        (n_candidates, n_quantities). `departures` is overwritten.
        """
        summands = np.square(departures, out=departures)
        summands += within
        if self.formula == "buckland":
            with np.errstate(invalid="ignore"):  # two-way clustering can give a negative variance
                np.sqrt(summands, out=summands)
        return self.estimate.weighting.weights[candidates] @ summands

    def _variance_from_sum(self, total: Floats) -> Floats:
        if self.formula == "buckland":
            return total**2
        return np.where(total < 0, np.nan, total)

    def _of_working_contrasts(self, contrasts: Floats) -> Floats:
        n_contrasts, n_columns = contrasts.shape
        total = np.zeros(n_contrasts)
        for candidates, covariances in self._covariance_batches():
            departures = self.estimate.fits.params[candidates] - self.estimate.working_params
            for chunk in chunks(n_contrasts, len(candidates) + n_columns):
                # This is c' V c, for each candidate's covariance V and each contrast c.
                within = RowProducts(contrasts[chunk]).quadratic_forms(covariances)
                total[chunk] += self._weighted_sum(
                    candidates, within, departures @ contrasts[chunk].T
                )
        return self._variance_from_sum(total)

    @cached_property
    def _revised_covariance(self) -> Floats:
        """The matrix ``sum_m w_m (V_m + (b_m - b)(b_m - b)')`` of the working coefficients."""
        estimate = self.estimate
        n_columns = len(estimate.columns)
        total = np.zeros((n_columns, n_columns))
        for candidates, covariances in self._covariance_batches():
            weights = estimate.weighting.weights[candidates]
            departures = estimate.fits.params[candidates] - estimate.working_params
            within = np.tensordot(weights, covariances, axes=1)
            between = (departures.T * weights) @ departures
            total += within + between
        return total

    # The candidates' own variances and covariances.

    def _candidate_variances(self) -> list[tuple[Ints, Floats]]:
        """Return batches of weighted candidates, with their variances in the user's units."""
        fits = self.estimate.fits
        if self.covariance.is_stored:
            candidates = self._weighted_candidates
            return [(candidates, self.covariance.factor * fits.variances[candidates])]

        unit_contrasts = np.eye(len(self.estimate.columns))
        products = RowProducts(fits.problem.basis.contrasts(unit_contrasts)[0])
        return [
            (candidates, products.quadratic_forms(covariances))
            for candidates, covariances in self._covariance_batches()
        ]

    def _covariance_batches(self) -> Iterable[tuple[Ints, Floats]]:
        """Return batches of weighted candidates, with their working coefficients' covariances."""
        n_cells = len(self._weighted_candidates) * len(self.estimate.columns) ** 2
        if n_cells <= _MAX_STORED_CELLS:
            return self._stored_covariance_batches
        return self._compute_covariance_batches()

    @cached_property
    def _stored_covariance_batches(self) -> list[tuple[Ints, Floats]]:
        return list(self._compute_covariance_batches())

    def _compute_covariance_batches(self) -> Iterator[tuple[Ints, Floats]]:
        fits = self.estimate.fits
        model = self.estimate.sample.model
        n_columns = fits.mask.shape[1]
        n_patterns = len(fits.problem.observed)

        for chunk in chunks(len(self._weighted_candidates), n_columns**2 + n_patterns):
            candidates = self._weighted_candidates[chunk]
            if self._union_sandwich is None:
                yield candidates, model.covariances(fits, candidates, self.covariance)
            else:
                yield candidates, self._union_sandwich.covariances(fits.kept[candidates])

    @cached_property
    def _union_sandwich(self) -> UnionSandwich | None:
        """The sandwich of the model with all columns, if the candidates' are to be cut from it.

        That is so on balanced rows, which are complete rows weighted to stand in for the others.
        There each candidate's own sandwich would need a pass over every pattern of gaps.
        """
        fits = self.estimate.fits
        n_candidates, n_columns = fits.mask.shape
        if fits.problem.balancing is None or n_candidates == 1:
            return None

        model = self.estimate.sample.model
        union_fit = model.fit(fits.problem, np.ones((1, n_columns), dtype=bool))
        if not union_fit.ok[0]:
            union_fit = fits.take(np.array([fits.largest]))
        return UnionSandwich.of(model, union_fit, self.covariance)
