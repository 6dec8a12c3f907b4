"""The design of a stratified survey, and the variance of a total over its sample.

A *unit* is a primary sampling unit: a row, or a group of rows that were drawn together. The
variance of the total of a model's scores is the middle, or *meat*, of its sandwich covariance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints, chunks, members

# This negligible ridge keeps a replicate's information invertible when the unit that it drops is
# the only one to determine some direction.
_RIDGE = 1e-7


@dataclass(frozen=True)
class Survey:
    """A sample in which units are drawn within strata, as in R's svydesign.

    Attributes
    ----------
    strata, units : ndarray of shape (n_rows,)
        The codes of each row's stratum and unit.
    counts : ndarray of shape (n_strata,)
        The number of units that were sampled in each stratum, even those without a row here.
    fractions : ndarray of shape (n_strata,)
        The share of each stratum's population that those units are.
    """

    strata: Ints
    units: Ints
    counts: Ints
    fractions: Floats

    def take(self, rows: Any) -> Survey:
        """Return the design of some rows. The other rows' units still count as sampled."""
        return replace(self, strata=self.strata[rows], units=self.units[rows])

    @property
    def df(self) -> int:
        """The design's degrees of freedom: the units that have a row, less their strata."""
        n_units = len(np.unique(self.units))
        n_strata = len(np.unique(self.strata))
        return max(n_units - n_strata, 1)

    def meat(self, scores: Floats, information_roots: Floats | None = None) -> Floats:
        """Return the covariance matrix of the sum of the rows' scores.

        Let stratum h have n_h sampled units, which are the share f_h of its population. Let d_hj be
        the total score of its unit j, less the mean of those totals. The covariance is::

            sum_h (1 - f_h) n_h / (n_h - 1) sum_j d_hj d_hj'

        Parameters
        ----------
        scores : ndarray of shape (n_rows, n_params)
            The weighted score of each row.
        information_roots : ndarray of shape (n_rows, n_roots, n_params), optional
            For each row, a matrix B such that B'B is its share of the information, on a scale where
            those shares sum to the identity. If they are given, the covariance is instead that of
            the jackknife. Each of its replicates drops one unit, multiplies the weights in the rest
            of that stratum by n_h / (n_h - 1), and takes one Newton step.
        """
        _, first_rows, unit_of_row = np.unique(self.units, return_index=True, return_inverse=True)
        present_strata, stratum_of_unit = np.unique(self.strata[first_rows], return_inverse=True)
        n_sampled = self.counts[present_strata]
        unit_totals = _sum_by_code(unit_of_row, scores)
        stratum_means = _sum_by_code(stratum_of_unit, unit_totals) / n_sampled[:, None]

        # Each unit with a row has a replicate. The units without one all have a total of zero, so
        # one more replicate for each stratum stands for all of those.
        stratum_of_replicate = np.r_[stratum_of_unit, np.arange(len(n_sampled))]
        n_without_rows = n_sampled - np.bincount(stratum_of_unit)
        multiplicity = np.r_[np.ones(len(first_rows)), n_without_rows]

        # Up to its sign, a replicate changes the total score by d_hj n_h / (n_h - 1).
        upweighting = (n_sampled / np.maximum(n_sampled - 1, 1))[stratum_of_replicate]
        changes: Floats = np.vstack([unit_totals, np.zeros(stratum_means.shape)])
        changes -= stratum_means[stratum_of_replicate]
        changes *= upweighting[:, None]
        if information_roots is not None:
            changes = _replicate_steps(
                changes, information_roots, unit_of_row, stratum_of_replicate, n_sampled
            )

        unsampled_shares = (1 - self.fractions[present_strata])[stratum_of_replicate]
        return (changes.T * (multiplicity * unsampled_shares / upweighting)) @ changes


def _sum_by_code(codes: Ints, values: Floats) -> Floats:
    """Return the sum of the rows of `values` that have each code."""
    n_rows = len(codes)
    indicators = sparse.csr_array((np.ones(n_rows), (codes, np.arange(n_rows))))
    return indicators @ values


def _replicate_steps(
    score_changes: Floats,
    information_roots: Floats,
    unit_of_row: Ints,
    stratum_of_replicate: Ints,
    n_sampled: Ints,
) -> Floats:
    """Return each replicate's Newton step: its inverse information times its change of score.

    The whole sample's information is the identity I, of which stratum h has H_h and its unit j has
    H_hj. The replicate that drops this unit then has::

        I + H_h / (n_h - 1) - H_hj n_h / (n_h - 1)

    Replicate j drops unit j. The replicates after the last unit drop no rows.
    """
    n_replicates, n_params = score_changes.shape
    n_roots = information_roots.shape[1]
    unit_sizes = np.bincount(unit_of_row, minlength=n_replicates)
    rows_by_unit = np.argsort(unit_of_row, kind="stable")
    starts = np.cumsum(unit_sizes) - unit_sizes

    steps = np.zeros(score_changes.shape)
    for stratum, replicates in enumerate(members(stratum_of_replicate)):
        sizes = unit_sizes[replicates]
        n_remaining = max(n_sampled[stratum] - 1, 1)

        # The first two terms of the information are common to all the stratum's replicates.
        stratum_rows = rows_by_unit[_concatenated_ranges(starts[replicates], sizes)]
        stratum_roots = information_roots[stratum_rows].reshape(-1, n_params)
        common = (1 + _RIDGE) * np.eye(n_params) + stratum_roots.T @ stratum_roots / n_remaining
        common_inverse = np.linalg.inv(common)

        # Units of one size are solved as a stack.
        for unit_size in np.unique(sizes).tolist():
            same_size = replicates[sizes == unit_size]
            roots_per_unit = unit_size * n_roots
            for chunk in chunks(len(same_size), (roots_per_unit + n_params) * n_params):
                stacked = same_size[chunk]
                rows = rows_by_unit[starts[stacked, None] + np.arange(unit_size)]
                B = information_roots[rows].reshape(len(stacked), roots_per_unit, n_params)
                B = B * np.sqrt(n_sampled[stratum] / n_remaining)
                right_sides = score_changes[stacked, :, None]
                steps[stacked] = _solve_downdated(common, common_inverse, B, right_sides)[..., 0]
    return steps


def _concatenated_ranges(starts: Ints, lengths: Ints) -> Ints:
    """Return the integers of each ``range(start, start + length)``, one range after another."""
    within_range = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    return np.repeat(starts, lengths) + within_range


def _solve_downdated(A: Floats, A_inverse: Floats, B: Floats, right_sides: Floats) -> Floats:
    """Solve (A - B'B) x = b for each matrix B in a stack and its right side b.

    If B has fewer rows than columns, Woodbury's identity gives a smaller system to solve.
    """
    _, n_rows, n_columns = B.shape
    B_transposed = B.swapaxes(1, 2)
    if n_rows >= n_columns:
        return np.linalg.solve(A - B_transposed @ B, right_sides)

    uncorrected = A_inverse @ right_sides
    directions = A_inverse @ B_transposed
    small_system = np.eye(n_rows) - B @ directions
    return uncorrected + directions @ np.linalg.solve(small_system, B @ uncorrected)
