"""How far an estimate rests on a few rows or groups, whose noise a sandwich cannot judge.

A sandwich (robust or clustered) covariance takes the noise of each independent *unit*, a row or a
cluster, from that unit's residuals. This fails in two ways.

- A unit that alone determines some combination of the coefficients, as the only row of a level
  does, is fitted exactly and has no residual. Such a combination is a *lone direction*. An estimate
  that depends much on one *rests on one* unit, and gets no standard error.
- If a few units hold most of an estimate's variance, the sandwich is noisy. The estimate then gets
  fewer degrees of freedom.

Both are judged in orthonormal coordinates. Let Q be an orthonormal basis of the fit's weighted
columns, whose columns are the *axes*. A contrast of the coefficients is a vector c on those axes,
and its least-squares estimate is ``(Q c)' y``. So row i adds ``(Q c)_i ** 2`` to its variance,
times the variance of its own error.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Mask, chunks, compact_codes
from ...fitting.algebra import independent, inverse_qr_triangle
from ...fitting.effects.absorber import Absorber
from ...fitting.effects.levels import Levels
from ...fitting.errors.covariance import Covariance
from ...pipeline import Estimate
from ...spec.protocols import HasInstruments
from ..identification.estimable import contrasts_by_equation

# A leverage above this is one, but for rounding.
_LEVERAGE_ONE = 1 - 1e-8
# With absorbed effects, a unit with more leverage than this may be all that identifies some
# direction. It is a round figure, which spares the other units an exact but costly check.
_SUSPECT_LEVERAGE = 0.2
# A standard error that misses this share of the variance is too small by over an eighth.
_MAX_UNSEEN_SHARE = 0.25
# HC3 intervals cover about 94% if no row holds more of an estimate's variance than this.
_ORDINARY_SHARE = 0.05
# Among few clusters, the t distribution already allows for one that holds this many times an equal
# share.
_ORDINARY_CLUSTER_MULTIPLE = 2.0


class _Whitening(NamedTuple):
    """An orthonormal basis of a fit's weighted columns.

    Attributes
    ----------
    orthonormal : ndarray of shape (n_rows, n_axes)
        The basis Q.
    to_axes : ndarray of shape (n_columns, n_axes)
        The matrix that takes a contrast of the columns' coefficients to the axes of Q.
    """

    orthonormal: Floats
    to_axes: Floats


class _HeavyUnits(NamedTuple):
    """The units that could hold more than an ordinary share of some contrast's variance.

    Attributes
    ----------
    factors : ndarray of shape (n_factor_rows, n_axes)
        A matrix R for each unit, stacked. R'R is the unit's part of the sandwich's meat.
    starts : ndarray of shape (n_heavy_units,)
        The row of `factors` at which each unit's matrix starts.
    ordinary_share : float
        The share of a variance that one unit may hold at no cost in degrees of freedom.
    """

    factors: Floats
    starts: Ints
    ordinary_share: float


class Reliance:
    """The leverage of one fit's rows or clusters on contrasts of its coefficients.

    The leverage is that of least squares on the fit's columns, whatever the model.

    Parameters
    ----------
    estimate : Estimate
        The fit.
    clusters : ndarray of shape (n_rows,) or None
        The cluster of each row of the design. Without clusters, each row is a unit.
    is_counted : ndarray of bool, optional
        Which of the fit's parameters to consider. The default is all of them.
    """

    def __init__(
        self, estimate: Estimate, clusters: Ints | None, is_counted: Mask | None = None
    ) -> None:
        self._estimate = estimate
        self._clusters = clusters

        # A column may have several parameters, as in a multinomial model. Here it appears once.
        problem, column_of_param = estimate.fits.problem.distinct()
        if is_counted is not None:
            column_of_param = column_of_param[is_counted]
        self._counted_columns = np.unique(column_of_param)

        balancing = estimate.sample.balancing
        if balancing is not None:
            # A complete row with a large balancing weight shares its influence with the incomplete
            # rows that it stands for, so that weight adds nothing to its leverage.
            row_weights = problem.row_weights / balancing.weights[problem.rows]
            problem = replace(problem, row_weights=row_weights)
        self._problem = problem

    def rests_on_one(self, contrasts: Floats) -> Mask:
        """Return a mask of the contrasts that owe much variance to a unit without a residual."""
        if self._lone_directions.size == 0:
            return np.zeros(len(contrasts), dtype=bool)
        whitened = self._whiten(contrasts)
        unseen_variances = np.square(whitened @ self._lone_directions.T).sum(axis=(1, 2))
        variances = np.square(whitened).sum(axis=(1, 2))
        return unseen_variances > _MAX_UNSEEN_SHARE * variances

    def degrees_of_freedom(self, contrasts: Floats) -> Floats:
        """Return the degrees of freedom that a sandwich has for each contrast.

        If unit i holds the share s_i of a contrast's variance, Satterthwaite's approximation is
        ``1 / sum(s_i ** 2) - 1``. Here only the part of a share beyond an ordinary share s counts,
        which gives ``1 / sum(s_i * max(s_i - s, 0)) - 1``, or at least one. That is infinite for
        most contrasts, and about one for a level with two units.
        """
        concentration = self._concentration(contrasts)
        with np.errstate(divide="ignore", over="ignore"):
            return np.maximum(1 / concentration - 1, 1.0)

    def _concentration(self, contrasts: Floats) -> Floats:
        """Return the sum in the formula of `degrees_of_freedom`, for each contrast."""
        factors, starts, ordinary_share = self._heavy_units
        concentration = np.zeros(len(contrasts))
        if len(factors) == 0:
            return concentration

        orthonormal = self._whitening.orthonormal
        meat = (orthonormal.T * self._row_variances) @ orthonormal
        for chunk in chunks(len(contrasts), len(factors) + len(meat)):
            whitened = self._whiten(contrasts[chunk])
            variances = np.einsum("qek,qek->q", whitened @ meat, whitened)

            # A unit's part of the variance is |R c|^2, a sum over the rows of its factor R.
            shares = np.add.reduceat(np.square(whitened @ factors.T).sum(axis=1), starts, axis=1)
            shares /= np.maximum(variances, 1e-300)[:, None]  # a contrast may be zero
            concentration[chunk] = (shares * np.maximum(shares - ordinary_share, 0)).sum(axis=1)
        return concentration

    @cached_property
    def _whitening(self) -> _Whitening:
        fits = self._estimate.fits
        counted_columns = self._counted_columns

        # Any absorbed effects are taken off first. The last column is the response.
        X = self._problem.within().weighted()[:, :-1]
        n_columns = X.shape[1]
        if len(counted_columns) < n_columns:
            X = X[:, counted_columns]
        if self._estimate.sample.model.capabilities.relative:
            # The model has no intercept, but its baseline acts as one.
            X = np.column_stack([X, np.sqrt(self._problem.prior_weights)])

        # The columns are independent if one candidate estimated them all without difficulty.
        is_independent: Mask = np.ones(X.shape[1], dtype=bool)
        if fits.ill_conditioned.any() or not fits.kept.all(axis=1).any():
            is_independent = independent(X, np.zeros(X.shape[1]))

        n_axes = is_independent.sum()
        inverse_cholesky = np.zeros((X.shape[1], n_axes))
        inverse_cholesky[is_independent] = inverse_qr_triangle(X[:, is_independent])

        to_axes = np.zeros((n_columns, n_axes))
        to_axes[counted_columns] = inverse_cholesky[: len(counted_columns)]
        return _Whitening(orthonormal=X @ inverse_cholesky, to_axes=to_axes)

    def _whiten(self, contrasts: Floats) -> Floats:
        """Return contrasts on the axes of Q, with the shape (n_contrasts, n_equations, n_axes).

        A model has one equation for each linear predictor of a row, so most have just one.
        """
        return contrasts_by_equation(self._estimate, contrasts) @ self._whitening.to_axes

    @cached_property
    def _row_leverages(self) -> Floats:
        orthonormal = self._whitening.orthonormal
        return np.einsum("ij,ij->i", orthonormal, orthonormal)

    @cached_property
    def _row_variances(self) -> Floats:
        """The relative variance of each row's weighted error.

        An inverse probability makes a row weigh more without making it more precise.
        """
        return self._problem.row_weights / self._problem.row_weights.min()

    @cached_property
    def _lone_directions(self) -> Floats:
        """The directions that some one unit alone determines, of shape (n_directions, n_axes)."""
        orthonormal = self._whitening.orthonormal
        problem = self._problem
        units: Ints
        if self._clusters is None:
            units = np.arange(len(orthonormal))
        else:
            units = compact_codes(self._clusters[problem.rows])
        unit_leverages = np.bincount(units, weights=self._row_leverages)

        if problem.effects is not None:
            return _lone_directions_with_effects(
                problem.effects,
                orthonormal,
                prior_weights=problem.prior_weights,
                units=units,
                suspect_units=np.flatnonzero(unit_leverages > _SUSPECT_LEVERAGE),
            )
        if self._clusters is None:
            return orthonormal[unit_leverages > _LEVERAGE_ONE]

        # A direction lies wholly within a cluster if the cluster's rows of Q have a singular value
        # of one along it. Their leverages then sum to at least one.
        directions = [orthonormal[:0]]
        for unit in np.flatnonzero(unit_leverages > _LEVERAGE_ONE):
            unit_rows = orthonormal[units == unit]
            _, singular_values, singular_vectors = np.linalg.svd(unit_rows, full_matrices=False)
            directions.append(singular_vectors[singular_values > _LEVERAGE_ONE])
        return np.vstack(directions)

    @cached_property
    def _heavy_units(self) -> _HeavyUnits:
        orthonormal = self._whitening.orthonormal
        # No contrast owes a row a larger share of its variance than this, since (Q c)_i^2 is at
        # most the row's leverage times |c|^2, and no row's variance is below one.
        share_bounds = self._row_leverages * self._row_variances

        def scores_of(is_selected: Mask) -> Floats:
            return orthonormal[is_selected] * np.sqrt(self._row_variances[is_selected, None])

        if self._clusters is None:
            scores = scores_of(share_bounds > _ORDINARY_SHARE)
            return _HeavyUnits(scores, np.arange(len(scores)), _ORDINARY_SHARE)

        codes = compact_codes(self._clusters[self._problem.rows])
        n_clusters = int(codes.max()) + 1
        ordinary_share = max(_ORDINARY_SHARE, _ORDINARY_CLUSTER_MULTIPLE / n_clusters)
        heavy_clusters = np.flatnonzero(np.bincount(codes, weights=share_bounds) > ordinary_share)

        factors = [np.linalg.qr(scores_of(codes == code), mode="r") for code in heavy_clusters]
        starts = np.cumsum([0, *map(len, factors)])[:-1]
        return _HeavyUnits(np.vstack([orthonormal[:0], *factors]), starts, ordinary_share)


def reliances_of(
    estimate: Estimate, covariance: Covariance, is_counted: Mask | None = None
) -> list[Reliance]:
    """Return a `Reliance` for each way in which the covariance divides the rows into units.

    There are two under two-way clustering, and none for a classical covariance, which is no
    sandwich. `is_counted` marks the parameters to consider, among the ``estimate.columns``; without
    it, `estimate` must be the fit of a single model.
    """
    if covariance.kind == "nonrobust":
        return []

    model = estimate.sample.model
    if isinstance(model, HasInstruments) and is_counted is None:
        # The estimate of an instrumented term rests on the rows of the second stage.
        fits = estimate.fits
        second_stage = replace(fits.problem, Z=model.fitted_columns(fits))
        estimate = replace(estimate, fits=replace(fits, problem=second_stage))

    if covariance.groups is None:
        return [Reliance(estimate, clusters=None, is_counted=is_counted)]
    return [Reliance(estimate, clusters, is_counted) for clusters in covariance.groups.T]


def reliances_of_average(estimate: Estimate, covariance: Covariance) -> list[Reliance]:
    """Return the reliances of an average, on the columns that some weighted candidate has."""
    if covariance.kind == "nonrobust":
        return []

    fits = estimate.fits
    has_weight = estimate.weighting.weights > 0
    is_counted = np.any(fits.kept[has_weight], axis=0)

    n_observations = len(fits.problem.y) * fits.problem.basis.equations
    if is_counted.sum() >= n_observations:
        # Together these columns would fit every row, which no one candidate need do. So only those
        # of the largest candidate count, leaving aside ridge fits. There may be no such candidate.
        unpenalised = fits.kept[has_weight & ~fits.shrunk]
        largest = np.argsort(-unpenalised.sum(axis=1))[:1]
        is_counted = np.any(unpenalised[largest], axis=0)

    if not is_counted.any():
        return []
    return reliances_of(estimate, covariance, is_counted)


def find_lone_coefficients(estimate: Estimate, clusters: Ints | None) -> Mask:
    """Return a mask of the coefficients that rest on one row, or on one of the `clusters`."""
    n_params = len(estimate.params)
    n_rows, n_columns = estimate.fits.problem.distinct()[0].Z.shape
    # With so few rows to a column, most rows would count as determining something alone.
    if n_rows <= 2 * n_columns or n_columns == 0:
        return np.zeros(n_params, dtype=bool)

    unit_contrasts = (estimate.columns[:, None] == np.arange(n_params)).astype(float)
    return estimate.expand_to_all_params(Reliance(estimate, clusters).rests_on_one(unit_contrasts))


def _lone_directions_with_effects(
    effects: Levels, orthonormal: Floats, prior_weights: Floats, units: Ints, suspect_units: Ints
) -> Floats:
    """Return the directions that the fixed effects would absorb if some one unit were left out.

    Demeaning spreads one unit's column over the other units, so its leverage stays below one and
    does not show this. The effects are therefore absorbed again without each suspect unit, and a
    direction is lone if none of it is left.
    """
    directions = [orthonormal[:0]]
    for unit in suspect_units:
        is_in_unit = units == unit
        largest_leverage = np.linalg.norm(orthonormal[is_in_unit], ord=2) ** 2
        if largest_leverage > _SUSPECT_LEVERAGE:
            weights_without_unit = np.where(is_in_unit, 0.0, prior_weights)
            columns = orthonormal.T / np.sqrt(prior_weights)
            Absorber(effects, weights_without_unit).remove(columns)

            remaining_gram = (columns * weights_without_unit) @ columns.T
            eigenvalues, eigenvectors = np.linalg.eigh(remaining_gram)
            directions.append(eigenvectors.T[eigenvalues < 1 - _LEVERAGE_ONE])
    return np.vstack(directions)
