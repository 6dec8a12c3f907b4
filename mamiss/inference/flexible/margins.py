"""Marginal effects and predictive margins of a flexible average.

A *margin* is a mean prediction over the fitted rows, with some variables set, or a difference or
slope of such means. It comes with its gradient in the coefficients. The general machinery is in
`inference/margins/`, and this module changes three things in it:

- The coefficients multiply *features*, such as curves and products, which are built from the
  design's columns. Rows with gaps (missing values) are averaged over too, with the gaps filled.
- The fitted function is too rough for an exact derivative, so a slope is taken across a window.
- Long data are thinned.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...exceptions import MamissError
from ...fitting.categories.links import centred_log_odds
from ...flexible.average import FlexibleEstimate
from ...flexible.basis import FeatureBasis
from ...flexible.inputs import Versions
from ...formula.grammar.terms import Atom
from ..margins.averages import Margins
from ..margins.rows import Margin, MarginRows

# Every margin builds the rows' features again, so long data are thinned. This round figure trades
# time against the precision of a mean.
_MOST_ROWS = 5000
# A slope is taken across at most this share of the rows on each side. Where the variable is set to
# one value, nothing averages out the slope's noise, so the window is wider. Both are round figures
# that trade noise against the bias of smoothing.
_WINDOW_SHARE = 0.05
_WIDE_WINDOW_SHARE = 0.2


@dataclass(frozen=True, kw_only=True)
class FlexibleRows(MarginRows):
    """The rows that a flexible average's margins are taken over. Their `X` has NaN in the gaps.

    When a variable is set, a row's other gaps keep the fillings that they had. Were they filled
    again, the variable would be credited with the effects of those that it predicts.

    Attributes
    ----------
    basis : FeatureBasis
        Builds the features from the columns.
    origin : ndarray of shape (n_features,)
        The features that a prediction is measured from: the mean row's for a ratio, or else zero.
    original_versions : Versions
        The filled columns before any variable was set.
    fitted_values : ndarray of shape (n_fitted_rows, n_variables)
        The variables in all the fitted rows, since thinning may leave out every rare value.
    """

    basis: FeatureBasis
    origin: Floats
    original_versions: Versions
    fitted_values: Floats

    @cached_property
    def _is_gap(self) -> Mask:
        """Where `X` belongs to a term that reads a missing variable, with the shape of `X`."""
        coding = self.coding
        gaps_by_term = []
        for term in coding.formula.terms:
            variables = [j for atom in term for j in coding.factors[atom].sources]
            gaps_by_term.append(self.table.missing[:, variables].any(axis=1))
        return np.column_stack(gaps_by_term)[:, coding.term_of]

    @cached_property
    def features(self) -> Floats:
        """What the coefficients multiply, of shape (n_rows, n_features)."""
        inputs = self.basis.inputs
        columns = inputs.read(np.where(self._is_gap, np.nan, self.X))
        return self.basis(inputs.versions(columns, self.original_versions)) - self.origin

    @property
    def undefined(self) -> Mask:
        """Which columns are NaN in some row that has their variables, as the log of -1 is."""
        return np.any(np.isnan(self.X) & ~self._is_gap, axis=0)

    def under_estimate(self, estimate: FlexibleEstimate) -> FlexibleRows:
        """Return the same rows with the coefficients, features and fillings of another average."""
        inputs = estimate.basis.inputs
        return replace(
            self,
            params=estimate.params,
            basis=estimate.basis,
            origin=estimate.origin,
            original_versions=inputs.versions(inputs.read(self.X)),
        )


def _window_ends(sorted_values: Floats, x: Floats, share: float) -> tuple[Floats, Floats]:
    """Return the lower and the upper end of a window about each x.

    A window spans up to `share` of the `sorted_values` on each side, but always reaches the next
    distinct value on each side that has one.
    """

    def value_at(positions: Floats | Ints) -> Floats:
        return sorted_values.take(np.asarray(positions, dtype=int), mode="clip")

    # The values that equal x are at the positions from `first_tie` up to `after_ties`.
    first_tie = np.searchsorted(sorted_values, x)
    after_ties = np.searchsorted(sorted_values, x, side="right")
    mid_rank = (first_tie + after_ties - 1) / 2
    n_each_side = int(share * len(sorted_values))

    # The window is symmetric. It narrows near an end of the range, where the curve of a skewed
    # variable bends, and covers at most a third of the way to that end.
    limits_of_half_width = [
        x - value_at(np.floor(mid_rank) - n_each_side),
        value_at(np.ceil(mid_rank) + n_each_side) - x,
        (x - sorted_values[0]) / 3,
        (sorted_values[-1] - x) / 3,
    ]
    half_width = np.min(limits_of_half_width, axis=0)

    lower = np.minimum(x - half_width, value_at(first_tie - 1))
    upper = np.maximum(x + half_width, value_at(after_ties))
    return lower, upper


def _windowed_slope(j: int, steps: Sequence[Atom], rows: FlexibleRows) -> Margin:
    """Return the mean slope of the prediction in variable j, and its gradient.

    Each row that has the variable contributes ``(f(upper) - f(lower)) / (upper - lower)`` across
    its own window. For a variable of zeros and ones, that is the step from zero to one. `steps` are
    the categorical factors that are computed from the variable, and they keep their levels.
    """
    x = rows.table.values[:, j]
    is_observed = ~np.isnan(x)
    fitted = rows.fitted_values[:, j]
    sorted_values = np.sort(fitted[~np.isnan(fitted)])

    window_share = _WINDOW_SHARE if np.ptp(x[is_observed]) else _WIDE_WINDOW_SHARE
    lower, upper = _window_ends(sorted_values, x, window_share)
    has_width = upper > lower
    safe_widths = np.where(has_width, upper - lower, 1.0)
    inverse_widths = np.where(has_width, 1 / safe_widths, 0.0)

    fixed_codes = rows.present_codes(steps)
    shares = rows.shares * is_observed / (rows.shares @ is_observed)

    def mean_over_width(window_end: Floats) -> Margin:
        """Return the mean of ``f(window_end) / width``, and its gradient."""
        moved = rows.at({j: window_end}, fixed_codes)
        if not rows.typical:
            return replace(moved, shares=shares * inverse_widths).mean()
        # Under at="mean" or "median" the link is applied to the mean row, so the shares must still
        # sum to one.
        mean, gradient = replace(moved, shares=shares).mean()
        mean_inverse_width = shares @ inverse_widths
        return mean_inverse_width * mean, mean_inverse_width * gradient

    upper_mean, upper_gradient = mean_over_width(upper)
    lower_mean, lower_gradient = mean_over_width(lower)
    return upper_mean - lower_mean, upper_gradient - lower_gradient


class FlexibleMargins(Margins):
    """The margins of a flexible average. Every method here overrides one of `Margins`."""

    derivative = staticmethod(_windowed_slope)

    def _rows(self, estimate: Any, chosen: Mask) -> FlexibleRows:
        """Return the rows to average over. Only the `chosen` rows of the design have a share."""
        rows = thinned_rows(estimate, _MOST_ROWS, chosen)
        ordinary_rows = self._rows_from(estimate, rows, chosen)
        design = estimate.sample.design.take(rows)
        X_with_gaps = design.with_gaps(np.arange(len(design.names)))
        inherited_fields = vars(ordinary_rows) | {"X": X_with_gaps}
        return FlexibleRows(
            **inherited_fields,
            basis=estimate.basis,
            origin=estimate.origin,
            original_versions=estimate.versions(design),
            fitted_values=self._table_of(estimate.sample.completed, estimate.rows.rows).values,
        )

    def _stored_value(self, j: int, value: Any) -> float:
        """Return the number that ``at=`` sets variable j to, which must lie within its data."""
        number = super()._stored_value(j, value)
        values_in_data = self.setup.dataset.table.values[:, j]
        lowest = np.nanmin(values_in_data)
        highest = np.nanmax(values_in_data)
        # A variable that only an offset reads may take any value.
        is_covariate = j in self.variable_positions.values()
        if is_covariate and not lowest <= number <= highest:
            raise MamissError(
                "A flexible fit does not extrapolate, so it cannot set "
                f"{self.all_variables[j].name!r} to {number:g}. In at=, give a value from "
                f"{lowest:g} to {highest:g}."
            )
        return number

    def _coefficients(self, estimate: Any) -> Floats:
        return estimate.params

    def _in_parameters(self, gradients: Floats) -> Floats:
        """Flatten the last axes, (n_features, n_equations), if the response has levels."""
        if not self.response_levels:
            return gradients
        return gradients.reshape(*gradients.shape[:-2], -1)

    def _terms(self) -> Ints:
        """Return every term, since each is in every candidate."""
        return np.unique(self.coding.term_of)

    def weight(self, j: int) -> float:
        """Return the weight of the candidates that have variable j, which all of them do."""
        return 1.0


def thinned_rows(estimate: FlexibleEstimate, most_rows: int, is_chosen: Mask | None = None) -> Ints:
    """Return the positions in the design of at most `most_rows` of the fitted rows.

    They are evenly spaced in the order of their held-out predictions, so the order of the data does
    not matter. With `is_chosen`, up to `most_rows` are taken from the chosen rows, and as many
    again from the rest.
    """
    rows = estimate.rows.rows
    if len(rows) <= most_rows:
        return rows

    eta = estimate.held_out_eta
    if eta.ndim > 1:
        # The rows of a response with levels are ordered by their largest centred log odds.
        eta = centred_log_odds(eta).max(axis=1)
    ordered_rows = rows[np.argsort(eta, kind="stable")]
    if is_chosen is None:
        return np.sort(_evenly_spaced(ordered_rows, most_rows))

    is_chosen_in_order = is_chosen[ordered_rows]
    from_chosen = _evenly_spaced(ordered_rows[is_chosen_in_order], most_rows)
    from_rest = _evenly_spaced(ordered_rows[~is_chosen_in_order], most_rows)
    return np.sort(np.concatenate([from_chosen, from_rest]))


def _evenly_spaced(rows: Ints, most_rows: int) -> Ints:
    """Cut the rows into at most `most_rows` equal runs, and return the middle row of each."""
    n_kept = min(most_rows, len(rows))
    midpoints = (np.arange(n_kept) + 0.5) * len(rows) / max(n_kept, 1)
    return rows[midpoints.astype(int)]
