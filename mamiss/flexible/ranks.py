"""The ranks of a numeric column, as a function that can be applied to new rows.

A value's *mid-rank* is the share of the fitted values that are lower, plus half the share of those
that tie with it. Ranks are interpolated between a few *knots*, which are values with their
mid-ranks. An exported file holds the knots, so none is a value that only a few rows have. A knot is
one of these (`design/disclosure.py` defines the terms):

- a limit of the column;
- a quantile that is a shared value;
- a weighted mean of five or six neighbours among the other values of the distinct rows.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..arrays import Floats, Mask
from ..design.disclosure import MIN_ROWS

# A long column has about this many knots, which cut it into 32 equal parts. That is close to the
# exact ranks, and a fitted model need not keep the whole column.
_N_QUANTILES = 33

# Values tie if they differ by under this share of the column's range.
_TIE_TOLERANCE = 1e-10

# For each numeric column's position, the values of its knots and their mid-ranks from zero to one.
Knots = Mapping[int, tuple[Floats, Floats]]


def rank_knots(column: Floats, is_distinct: Mask, limits: Floats) -> tuple[Floats, Floats]:
    """Return the rising values of a column's knots, and their mid-ranks from zero to one.

    Parameters
    ----------
    column : ndarray of shape (n_rows,)
        The column, with NaN in the gaps.
    is_distinct : ndarray of bool of shape (n_rows,)
        A mask that keeps one copy of each row.
    limits : ndarray of shape (2,)
        The column's lower and upper limit.
    """
    is_observed = ~np.isnan(column)
    values = np.sort(column[is_observed & is_distinct])
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    is_shared = counts[codes] >= MIN_ROWS

    # Where a quantile falls between two rows, both count, so that neither direction is favoured.
    quantile_positions = np.linspace(0, len(values) - 1, _N_QUANTILES)
    at_quantiles = np.r_[np.floor(quantile_positions), np.ceil(quantile_positions)].astype(int)
    shared_quantiles = values[at_quantiles[is_shared[at_quantiles]]]

    other_values = values[~is_shared]
    n_quantiles_among_others = int(np.ceil(_N_QUANTILES * len(other_values) / len(values)))
    n_means = min(n_quantiles_among_others, len(other_values) // MIN_ROWS)
    means = _local_means(other_values, n_means)

    knots = np.unique(np.r_[limits, shared_quantiles, means])
    return knots, _mid_ranks(knots, np.sort(column[is_observed]))


def with_ranks(X: Floats, knots: Knots) -> Floats:
    """Return a copy of `X` with interpolated ranks in its numeric columns. Gaps stay NaN."""
    ranks = X.copy()
    for j, (values, mid_ranks) in knots.items():
        ranks[:, j] = np.interp(X[:, j], values, mid_ranks)
    return ranks


def _local_means(sorted_values: Floats, n_means: int) -> Floats:
    """Return means of neighbouring values at evenly spaced places, of shape (n_means,).

    The weights fall with the distance from the place, as 1, 2, 3, 2, 1 do. Were they equal, these
    means and the whole column's mean could be subtracted to leave a single row.
    """
    reach = (MIN_ROWS + 1) / 2  # Values this many positions from a place have no weight.
    last_position = len(sorted_values) - 1
    if n_means == 1:
        places = np.array([last_position / 2])
    else:
        places = np.linspace(reach - 1, last_position - (reach - 1), n_means)

    positions = np.arange(len(sorted_values))
    means = np.empty(n_means)
    for k, place in enumerate(places):
        near = positions[max(int(place - reach), 0) : int(place + reach) + 1]
        neighbours = sorted_values[near]
        closeness = np.maximum(reach - np.abs(near - place), 0.0)
        # Measured from a neighbour, values far from zero lose less to rounding.
        means[k] = neighbours[0] + np.average(neighbours - neighbours[0], weights=closeness)
    return means


def _mid_ranks(knots: Floats, sorted_values: Floats) -> Floats:
    """Return the mid-rank of each knot among a column's values."""
    # The slack keeps the rounding of other units from splitting ties. Far from zero it would itself
    # be lost to rounding, so everything is measured from the lowest value.
    shifted_values = sorted_values - sorted_values[0]
    shifted_knots = knots - sorted_values[0]
    slack = _TIE_TOLERANCE * shifted_values[-1]
    n_lower = np.searchsorted(shifted_values, shifted_knots - slack)
    n_lower_or_tied = np.searchsorted(shifted_values, shifted_knots + slack)
    return (n_lower + n_lower_or_tied) / 2 / len(sorted_values)
