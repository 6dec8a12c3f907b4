"""The sandwich variance of one slope, in each of many subsets of the columns.

By the Frisch-Waugh-Lovell theorem, a least-squares slope is ``a'y``, where ``a = x / (x'x)`` and x
is what the model's other columns leave of the slope's own. With the residuals e, row i has the
*influence* ``a_i e_i`` on the slope, and a sandwich adds up the squares of the influences, or of
their totals in each cluster. HC3 and CR3 first replace a by ``inv(I - H_g) a``, where H_g is the
block of the hat matrix for the row's *unit*, which is its cluster or the row itself.

Subsets that begin with the same columns share the work of removing those, so each subset costs only
a few passes over the rows. A GLM is treated as least squares under its working weights.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Mask, compact_codes
from ..effects.absorber import Absorber
from ..family import Family
from ..fits import Fits
from ..predictors import predictors
from ..problem import Problem
from .clusters import undo_leverage_of_effects
from .covariance import Covariance
from .sandwich import MIN_WORKING_WEIGHT, residual_shares, weighted_derivatives


@dataclass(frozen=True)
class _Units:
    """Clusters of adjacent rows, with these `sizes`. If that is None, each row is a unit."""

    sizes: Ints | None

    def totals(self, values: Floats) -> Floats:
        """Return the sums within the units, along the last axis."""
        if self.sizes is None:
            return values
        return np.add.reduceat(values, self.sizes.cumsum() - self.sizes, axis=-1)

    def spread(self, totals: Floats) -> Floats:
        """Return each unit's value in each of its rows."""
        if self.sizes is None:
            return totals
        return totals.repeat(self.sizes, axis=-1)


class _Remainder(NamedTuple):
    """What a regression on the earlier columns leaves of the later ones.

    Attributes
    ----------
    columns : ndarray of shape (n_later_columns, n_rows)
        The residuals. The last two are those of the slope's column and of the response.
    corrected : ndarray of the same shape
        The same, times ``inv(I - H_g)`` for the hat matrix of the earlier columns.
    """

    columns: Floats
    corrected: Floats

    def without_first(self) -> _Remainder:
        """Return the remainder in a model that leaves the first column out."""
        return _Remainder(self.columns[1:], self.corrected[1:])

    def after_first(self, units: _Units) -> _Remainder:
        """Return the remainder in a model that has the first column too."""
        length = np.sqrt(self.columns[0] @ self.columns[0])
        q = self.columns[0] / length
        corrected_q = self.corrected[0] / length
        slopes = (self.columns[1:] @ q)[:, None]
        columns = self.columns[1:] - slopes * q
        corrected = self.corrected[1:] - slopes * corrected_q

        # The hat matrix gains q q', so its inverse changes by the Sherman-Morrison formula.
        divisors = residual_shares(units.totals(q * corrected_q))
        corrected += corrected_q * units.spread(units.totals(corrected * q) / divisors)
        return _Remainder(columns, corrected)


def serves(family: Family, rows: Problem, covariance: Covariance) -> bool:
    """Return whether `relative_variances` can serve a linear model or a GLM on these rows."""
    is_two_way = covariance.groups is not None and covariance.groups.shape[1] > 1
    if covariance.kind in ("nonrobust", "HAC") or covariance.survey is not None or is_two_way:
        return False
    return family.linear or (family.canonical and rows.effects is None)


def relative_variances(family: Family, fits: Fits, column: int, covariance: Covariance) -> Floats:
    """Return the variance of one column's slope in each candidate, up to a common factor.

    The factor holds the column's units, and whatever corrections for a small sample all the
    candidates share. Every candidate must have the column, and all must have the same rows.
    """
    rows = fits.problem
    is_corrected = covariance.jackknife or covariance.kind == "HC3" or rows.balancing is not None
    order = np.arange(len(rows.y))
    clusters = None
    units = _Units(None)
    if covariance.groups is not None:
        clusters = compact_codes(covariance.groups[rows.rows, 0])
        order = np.argsort(clusters, kind="stable")
        units = _Units(np.bincount(clusters))

    corrects_effects = is_corrected or covariance.kind == "HC2"
    if family.linear:
        start = _linear_columns(rows, column, clusters, corrects_effects)
        start = _Remainder(start.columns.take(order, axis=1), start.corrected.take(order, axis=1))
        ends = _remove_other_columns(start, np.delete(fits.kept, column, axis=1), units)
    else:
        ends = [_glm_remainder(family, fits, m, column, order, units) for m in range(len(fits.ok))]

    influences: Floats = np.empty((len(ends), len(order)))
    for m, end in enumerate(ends):
        plain, corrected, residuals = _slope_weights(end, units)
        if rows.balancing is None and covariance.kind == "HC2":
            influences[m] = np.sqrt(np.abs(plain * corrected)) * residuals
        else:
            influences[m] = (corrected if is_corrected else plain) * residuals

    if rows.balancing is None:
        variances = np.square(units.totals(influences)).sum(axis=1)
        if covariance.kind == "HC1" or covariance.keywords.get("use_correction"):
            return variances if covariance.jackknife else variances / (fits.nobs - fits.rank)
        return variances

    # Under balancing the incomplete rows have influences too, through the weights.
    influences = rows.balancing.influences(rows.rows[order], influences.T)
    if covariance.groups is not None:
        all_clusters = compact_codes(covariance.groups[:, 0])
        influences = np.column_stack([np.bincount(all_clusters, own) for own in influences.T])
    return np.square(influences).sum(axis=0)


def _linear_columns(
    rows: Problem, column: int, clusters: Ints | None, corrects_effects: bool
) -> _Remainder:
    """Return a linear model's weighted columns, less any absorbed effects."""
    within = rows.within()
    weighted = within.weighted().T
    columns = np.vstack([np.delete(weighted[:-1], column, axis=0), weighted[[column, -1]]])
    if within.absorbed is None or not corrects_effects:
        return _Remainder(columns, columns)
    return _Remainder(columns, _corrected_for_effects(columns, clusters, within.absorbed.absorber))


def _corrected_for_effects(columns: Floats, clusters: Ints | None, absorber: Absorber) -> Floats:
    if clusters is not None:
        return undo_leverage_of_effects(columns.T, clusters, absorber).T
    if not absorber.is_factorised:
        return columns
    return columns / residual_shares(absorber.leverages(absorber.levels, absorber.row_weights))


def _glm_remainder(
    family: Family, fits: Fits, candidate: int, column: int, order: Ints, units: _Units
) -> _Remainder:
    """Return one GLM's remainder. Each has its own working weights, so none shares any work."""
    rows = fits.problem
    eta = predictors(fits, np.array([candidate]), rows)[0]
    score_residuals, working_weights = weighted_derivatives(family, eta, rows)
    sqrt_weights = np.sqrt(np.maximum(working_weights, MIN_WORKING_WEIGHT))

    other_columns = np.setdiff1d(np.flatnonzero(fits.kept[candidate]), column)
    weighted = rows.Z.T[[*other_columns, column]] * sqrt_weights
    columns = np.vstack([weighted, score_residuals / sqrt_weights]).take(order, axis=1)

    remainder = _Remainder(columns, columns)
    for _ in other_columns:
        remainder = remainder.after_first(units)
    return remainder


def _remove_other_columns(start: _Remainder, has_column: Mask, units: _Units) -> list[_Remainder]:
    """Return each subset's remainder. `has_column` has the shape (n_subsets, n_other_columns)."""
    n_subsets, n_other_columns = has_column.shape
    ends = [start] * n_subsets

    # Each branch holds the subsets that agree in the columns before column j.
    branches = [(start, np.arange(n_subsets), 0)]
    while branches:
        remainder, subsets, j = branches.pop()
        if j == n_other_columns:
            for m in subsets.tolist():
                ends[m] = remainder
            continue
        has_next = has_column[subsets, j]
        if has_next.any():
            branches.append((remainder.after_first(units), subsets[has_next], j + 1))
        if not has_next.all():
            # Copying frees the earlier columns, of which there may be many.
            later = _Remainder(*map(np.copy, remainder.without_first()))
            branches.append((later, subsets[~has_next], j + 1))
    return ends


def _slope_weights(end: _Remainder, units: _Units) -> tuple[Floats, Floats, Floats]:
    """Return a, the same corrected for leverage, and the residuals e, from a final remainder."""
    x, y = end.columns
    sum_of_squares = x @ x
    plain = x / sum_of_squares
    divisors = residual_shares(units.totals(plain * end.corrected[0]))
    corrected = end.corrected[0] / units.spread(sum_of_squares * divisors)
    return plain, corrected, y - (plain @ y) * x
