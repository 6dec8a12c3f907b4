"""Two safeguards against imputations that are distorted by a curve in some other variable.

- If the response curves in a covariate and its model does not, the default imputer would choose the
  missing values of other covariates so as to explain that curve. `lack_of_fit_columns` gives the
  response's model the means to follow it.
- The model of an incomplete covariate may have a *hump* in a predictor, which is a column that
  rises and then falls. `ContinuedHumps` keeps it from turning back where no data can fit it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....arrays import Floats, Ints, Mask
from ..features import Features

# The quantiles at which a broken line has its knots. They are round figures that lie closer in the
# tails, where a straight line fails most.
_KNOT_QUANTILES = np.array([0.0, 0.08, 0.25, 0.5, 0.75, 0.92, 1.0])
# The model has three shapes in each number already: the constant, the line and one bend.
_N_EXISTING_SHAPES = 3
# A direction with less variance than this is too near to those shapes to be worth a column.
_MIN_VARIANCE = 1e-4


def lack_of_fit_columns(column: Floats, existing_columns: Floats) -> Floats:
    """Return the broken lines in a variable that the model's existing columns cannot follow.

    Parameters
    ----------
    column : ndarray of shape (n_rows,)
        The variable, with NaN in its gaps.
    existing_columns : ndarray of shape (n_rows, n_existing)
        The functions of that variable which the imputer has already, without the constant.

    Returns
    -------
    ndarray of shape (n_rows, n_new)
        Where the variable is observed, these columns have unit variance, and are orthogonal to each
        other and to the existing ones. In its gaps they are zero.
    """
    is_observed = ~np.isnan(column)
    observed = column[is_observed]
    knots = np.unique(np.quantile(observed, _KNOT_QUANTILES))

    # Each column of this basis is one at its own knot, and falls to zero at the knots beside it.
    basis = np.column_stack([np.interp(observed, knots, peak) for peak in np.eye(len(knots))])
    existing = np.column_stack([np.ones(len(observed)), existing_columns[is_observed]])
    basis -= existing @ np.linalg.lstsq(existing, basis, rcond=1e-8)[0]

    variances, directions = np.linalg.eigh(basis.T @ basis / len(basis))
    largest_first = np.flatnonzero(variances > _MIN_VARIANCE)[::-1]
    leading = largest_first[: len(knots) - _N_EXISTING_SHAPES]

    new_columns = np.zeros((len(column), len(leading)))
    new_columns[is_observed] = basis @ directions[:, leading] / np.sqrt(variances[leading])
    return new_columns


@dataclass(frozen=True)
class ContinuedHumps:
    """The humps in one covariate's model, continued as straight lines beyond its observed rows.

    A hump takes the two ends of its predictor to be alike. If the covariate is observed only for
    adolescents and adults, a hump in age that fits them would otherwise make adults of infants.

    Attributes
    ----------
    rows : ndarray of int of shape (n_beyond,)
        The rows in which some predictor lies beyond the range that it has in the observed rows.
    is_replaced : ndarray of bool of shape (n_beyond, n_columns)
        The cells of those rows that are replaced.
    replacements : ndarray of shape (n_beyond, n_columns)
        The values on the straight lines, with NaN in the other cells.
    """

    rows: Ints
    is_replaced: Mask
    replacements: Floats

    @classmethod
    def for_covariate(
        cls, features: Features, values: Floats, is_observed: Mask, Z: Floats, columns: Ints
    ) -> ContinuedHumps:
        """Return the continued humps for the model of one incomplete covariate.

        Parameters
        ----------
        features : Features
            The descriptions of the columns of `Z`.
        values : ndarray of shape (n_rows, n_variables)
            All the variables, with NaN in their gaps.
        is_observed : ndarray of bool of shape (n_rows,)
            The rows in which the covariate is observed.
        Z : ndarray of shape (n_rows, n_all_columns)
            All the sampler's columns.
        columns : ndarray of int of shape (n_columns,)
            Those of them that the covariate's model has.
        """
        replacements = np.full((len(Z), len(columns)), np.nan)
        for feature in features.parts:
            if not feature.is_hump:
                continue
            hump_column = feature.columns[0]
            positions = np.flatnonzero(columns == hump_column)
            if len(positions):
                (source,) = feature.sources
                x = features.variables.scales[source](values[:, source])
                replacements[:, positions[0]] = _continuation(x, Z[:, hump_column], is_observed)

        rows = np.flatnonzero(~np.isnan(replacements).all(axis=1))
        return cls(rows, ~np.isnan(replacements[rows]), replacements[rows])

    def write_into(self, Z: Floats) -> Floats:
        """Replace the cells in the model's predictors `Z`, and return the change in ``Z.T @ Z``."""
        if len(self.rows) == 0:
            return np.zeros((Z.shape[1], Z.shape[1]))
        before = Z[self.rows]
        after = np.where(self.is_replaced, self.replacements, before)
        Z[self.rows] = after
        return after.T @ after - before.T @ before

    def widen(self, ranges: Floats) -> Floats:
        """Return the predictors' ranges, of shape (2, n_columns), widened to hold the lines."""
        stacked = np.vstack([ranges, self.replacements])
        return np.array([np.nanmin(stacked, axis=0), np.nanmax(stacked, axis=0)])


def _continuation(x: Floats, hump: Floats, is_fitted: Mask) -> Floats:
    """Return a hump's straight continuation where `x` is beyond its fitted range, and else NaN.

    It starts at either end of that range, with the slope of the hump's regression on `x` within it.
    """
    continuation = np.full(len(x), np.nan)
    rows = np.flatnonzero(is_fitted & ~np.isnan(x))
    if not len(rows) or np.ptp(x[rows]) == 0:
        return continuation

    centred = x[rows] - x[rows].mean()
    slope = centred @ hump[rows] / (centred @ centred)
    lowest_row = rows[np.argmin(x[rows])]
    highest_row = rows[np.argmax(x[rows])]
    for end_row, is_beyond in ((lowest_row, x < x[lowest_row]), (highest_row, x > x[highest_row])):
        continuation[is_beyond] = hump[end_row] + slope * (x[is_beyond] - x[end_row])
    return continuation
