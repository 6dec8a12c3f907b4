"""How far an estimate rests on a few rows or groups, whose errors a sandwich cannot see."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints, Mask, chunks, compact
from ...fitting.algebra import independent, inverse_root
from ...fitting.effects.absorber import Absorber
from ...fitting.effects.levels import Levels
from ...fitting.errors.covariance import Covariance
from ...pipeline import Estimate
from ...spec.protocols import HasInstruments
from ..identification.estimable import by_equation

_LEVERAGE_ONE = 1 - 1e-8
# With effects, a unit with more leverage than this may be all that identifies some direction.
_SUSPECT = 0.2
# A standard error that misses this share of the variance is too small by over an eighth.
_MOST_UNSEEN = 0.25
# HC3 intervals cover about 94% if no row holds more of an estimate's variance than this.
_ORDINARY_SHARE = 0.05
# Among few clusters, t allows already for one that holds this many times an equal share.
_ORDINARY_CLUSTER = 2.0


class Reliance:
    """The leverage of one fit's rows on contrasts of its coefficients.

    It is that of least squares on the fit's columns, whatever the model. `clusters` label the
    independent units among the rows of the design; without them, each row is one. Only the
    fit's parameters marked in `counted` are looked at, if it is given.
    """

    def __init__(self, estimate: Estimate, clusters: Ints | None, counted: Mask = None) -> None:
        self._estimate = estimate
        self._clusters = clusters
        problem, places = estimate.fits.problem.distinct()
        self._counted = np.unique(places if counted is None else places[counted])
        if (balancing := estimate.sample.balancing) is not None:
            # A row with a large weight shares its influence with the rows that it stands for.
            own_weights = problem.row_weights / balancing.weights[problem.rows]
            problem = replace(problem, row_weights=own_weights)
        self._problem = problem

    @cached_property
    def _whitening(self) -> tuple[Floats, Floats]:
        """Return the orthonormal weighted columns Q (n, k), and the map (p, k) that gives them."""
        columns = self._problem.within().weighted()[:, :-1]
        width = columns.shape[1]
        if len(self._counted) < width:
            columns = columns[:, self._counted]
        if self._estimate.sample.model.capabilities.relative:  # a baseline acts as a constant
            columns = np.column_stack([columns, np.sqrt(self._problem.prior)])
        kept = np.ones(columns.shape[1], dtype=bool)
        fits = self._estimate.fits
        if fits.ill_conditioned.any() or not fits.kept.all(axis=1).any():
            kept = independent(columns, np.zeros(len(kept)))
        root = np.zeros((len(kept), kept.sum()))
        root[kept] = inverse_root(columns[:, kept])
        to_axes = np.zeros((width, root.shape[1]))
        to_axes[self._counted] = root[: len(self._counted)]
        return columns @ root, to_axes

    @cached_property
    def _leverages(self) -> Floats:
        orthonormal = self._whitening[0]
        return np.einsum("ij,ij->i", orthonormal, orthonormal)

    def _whitened(self, contrasts: Floats) -> Floats:
        """Return (q, equations, k) contrasts of the model's parameters, on the axes of Q."""
        return by_equation(self._estimate, contrasts) @ self._whitening[1]

    @cached_property
    def _lone_directions(self) -> Floats:
        """Return (d, k) the directions that could not be estimated without some one unit."""
        orthonormal, problem = self._whitening[0], self._problem
        if self._clusters is None:
            units = np.arange(len(orthonormal))
        else:
            units = compact(self._clusters[problem.rows])
        leverages = np.bincount(units, self._leverages)
        if problem.effects is not None:
            suspects = np.flatnonzero(leverages > _SUSPECT)
            return _lost_with_effects(problem.effects, orthonormal, problem.prior, units, suspects)
        if self._clusters is None:
            return orthonormal[leverages > _LEVERAGE_ONE]
        directions = [orthonormal[:0]]
        for unit in np.flatnonzero(leverages > _LEVERAGE_ONE):
            _, sizes, axes = np.linalg.svd(orthonormal[units == unit], full_matrices=False)
            directions.append(axes[sizes > _LEVERAGE_ONE])
        return np.vstack(directions)

    def rests_on_one(self, contrasts: Floats) -> Mask:
        """Return (q,) which contrasts owe much of their variance to a unit without a residual."""
        if not self._lone_directions.size:
            return np.zeros(len(contrasts), dtype=bool)
        whitened = self._whitened(contrasts)
        unseen = np.square(whitened @ self._lone_directions.T).sum(axis=(1, 2))
        return unseen > _MOST_UNSEEN * np.square(whitened).sum(axis=(1, 2))

    def degrees_of_freedom(self, contrasts: Floats) -> Floats:
        """Return (q,) the degrees of freedom of sandwiches that rest on a few rows or clusters.

        If unit i holds the share s_i of a contrast's variance, they are Satterthwaite's
        ``1 / sum(s_i ** 2) - 1``, except that only the part of a share beyond an ordinary one
        counts. So they are infinite for most contrasts, and about one for a level with two units.
        """
        roots, starts, ordinary = self._heavy_units
        concentration = np.zeros(len(contrasts))
        if len(roots):
            orthonormal = self._whitening[0]
            meat = (orthonormal.T * self._noise) @ orthonormal
            for part in chunks(len(contrasts), len(roots) + len(meat)):
                whitened = self._whitened(contrasts[part])
                variances = np.einsum("qek,qek->q", whitened @ meat, whitened)
                shares = np.add.reduceat(np.square(whitened @ roots.T).sum(axis=1), starts, axis=1)
                shares /= np.maximum(variances, 1e-300)[:, None]
                concentration[part] = (shares * np.maximum(shares - ordinary, 0)).sum(axis=1)
        with np.errstate(divide="ignore", over="ignore"):
            return np.maximum(1 / concentration - 1, 1.0)

    @cached_property
    def _noise(self) -> Floats:
        """(n,) an inverse probability makes a row weigh more without making it more precise."""
        return self._problem.row_weights / self._problem.row_weights.min()

    @cached_property
    def _heavy_units(self) -> tuple[Floats, Ints, float]:
        """The units that could hold more than an ordinary share of some contrast's variance.

        They are given as the stacked roots of their parts of the meat, the row at which each root
        starts, and that share.
        """
        orthonormal, leverages = self._whitening[0], self._leverages * self._noise

        def scores(rows: Mask) -> Floats:
            return orthonormal[rows] * np.sqrt(self._noise[rows, None])

        if self._clusters is None:
            heavy_rows = scores(leverages > _ORDINARY_SHARE)
            return heavy_rows, np.arange(len(heavy_rows)), _ORDINARY_SHARE
        clusters = compact(self._clusters[self._problem.rows])
        ordinary = max(_ORDINARY_SHARE, _ORDINARY_CLUSTER / (clusters.max() + 1))
        heavy = np.flatnonzero(np.bincount(clusters, leverages) > ordinary)
        roots = [np.linalg.qr(scores(clusters == cluster), mode="r") for cluster in heavy]
        starts = np.cumsum([0, *map(len, roots)])[:-1]
        return np.vstack([orthonormal[:0], *roots]), starts, ordinary


def reliances_of(estimate: Estimate, how: Covariance, counted: Mask = None) -> list[Reliance]:
    """Return one for each way in which a sandwich divides the rows into units."""
    if how.kind == "nonrobust":
        return []
    model, fits = estimate.sample.model, estimate.fits
    if isinstance(model, HasInstruments) and counted is None:
        # The estimate of an instrumented term rests on the rows of the second stage.
        second_stage = replace(fits.problem, Z=model.fitted_columns(fits))
        estimate = replace(estimate, fits=replace(fits, problem=second_stage))
    if how.groups is None:
        return [Reliance(estimate, None, counted)]
    return [Reliance(estimate, clusters, counted) for clusters in how.groups.T]


def reliances_of_average(estimate: Estimate, how: Covariance) -> list[Reliance]:
    """Return those of the columns that some weighted candidate has."""
    if how.kind == "nonrobust":
        return []
    fits = estimate.fits
    weighted = estimate.weighting.weights > 0
    counted = fits.kept[weighted].any(axis=0)
    if counted.sum() >= len(fits.problem.y) * fits.problem.basis.equations:
        # Together they would fit every row, which no one candidate need do.
        counted = fits.kept[weighted & ~fits.shrunk]
        counted = counted[np.argsort(-counted.sum(axis=1))[:1]].any(axis=0)
    return reliances_of(estimate, how, counted) if counted.any() else []


def lone_coefficients(estimate: Estimate, clusters: Ints | None) -> Mask:
    """Return (p,) the coefficients that could not be estimated without some one row or cluster."""
    count = len(estimate.params)
    rows, columns = estimate.fits.problem.distinct()[0].Z.shape
    if rows <= 2 * columns or not columns:  # most rows would then count
        return np.zeros(count, dtype=bool)
    contrasts = 1.0 * (estimate.columns[:, None] == np.arange(count))
    return estimate.padded(Reliance(estimate, clusters).rests_on_one(contrasts))


def _lost_with_effects(
    levels: Levels, orthonormal: Floats, weights: Floats, units: Ints, suspects: Ints
) -> Floats:
    """Return the directions of the columns that the effects absorb once some unit is gone.

    Demeaning spreads one unit's column over the others, so its leverage stays below one.
    """
    directions = [orthonormal[:0]]
    for unit in suspects:
        others = weights * (units != unit)
        if np.linalg.norm(orthonormal[units == unit], 2) ** 2 > _SUSPECT:
            columns = orthonormal.T / np.sqrt(weights)
            Absorber(levels, others).remove(columns)
            sizes, axes = np.linalg.eigh((columns * others) @ columns.T)
            directions.append(axes.T[sizes < 1 - _LEVERAGE_ONE])
    return np.vstack(directions)
