"""How much each term, and each indicator of gaps, moves a flexible average's predictions.

A flexible fit reads three *versions* of its columns: their values and their ranks, with the gaps
(missing values) filled, and *indicators* of where the gaps were. All are centred, so an input is
held at its mean by setting it to zero. The importance of an input is ::

    sd(eta - eta with the input at its mean) / sd(eta)

over the fitted rows, where eta is the linear predictor.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Floats, Mask
from ...fitting.categories.links import centred_log_odds
from ...flexible.average import FlexibleEstimate
from ...flexible.inputs import Versions
from ...progress import beat
from .margins import thinned_rows

# The rows are predicted again for every input, so long data are thinned. This round figure trades
# time against the precision of a standard deviation.
_MOST_ROWS = 2000
# Ranks without ties stay within sqrt(3) of zero. An input lies beyond this bound only at a rare
# value, such as that of a dummy or a gap that under a tenth of the rows have.
_RARE_BEYOND = 1.8


class _Rows(NamedTuple):
    """Some fitted rows, with weights under which they stand for all the fitted rows."""

    versions: Versions
    eta: Floats
    row_weights: Floats


class Importance:
    """The importances of the inputs of a flexible average, whose terms have these `names`."""

    def __init__(self, estimate: FlexibleEstimate, names: Sequence[str]) -> None:
        self._estimate = estimate
        self._term_names = names
        self._fitted_versions = estimate.versions(estimate.sample.design.take(estimate.rows.rows))

    def of_term(self, term: int) -> float:
        """Return the importance of a term, apart from that of the indicator of its gaps."""
        is_other_term = self._estimate.basis.inputs.term_of_column != term
        rows = self._rows_for(self._fitted_versions.ranks[:, ~is_other_term])
        values, ranks, indicators = rows.versions
        term_at_mean = Versions(values * is_other_term, ranks * is_other_term, indicators)
        return self._relative_change(rows, term_at_mean)

    def of_gaps(self) -> pd.DataFrame:
        """Return a table of the indicators, one for each set of terms that go missing together.

        Its columns are ``rows``, the number of fitted rows with the gap; ``shift``, what the gap
        adds to their linear predictor on average; and ``importance``.
        """
        inputs = self._estimate.basis.inputs
        n_fitted_rows = len(self._estimate.rows.y)

        records = {}
        for indicator, missing_share in enumerate(inputs.shares.tolist()):
            terms = inputs.term_of_column[inputs.indicator_matrix[:, indicator] > 0]
            name = ", ".join(self._term_names[term] for term in terms)
            rows = self._rows_for(self._fitted_versions.indicators[:, [indicator]])
            records[name] = (
                round(missing_share * n_fitted_rows),
                self._mean_shift(rows, indicator, missing_share),
                self._relative_change(rows, _with_indicator_at(rows.versions, indicator, 0.0)),
            )

        dtypes = {"rows": int, "shift": float, "importance": float}
        frame = pd.DataFrame(records.values(), index=list(records), columns=list(dtypes))
        return frame.astype(dtypes)

    def _rows_for(self, columns: Floats) -> _Rows:
        """Return the rows on which to measure an input that has these columns in the fitted rows.

        Thinning could drop every row with a rare value, though those carry the input's whole
        effect. So they are thinned apart from the others.
        """
        is_rare = np.any(np.abs(columns) > _RARE_BEYOND, axis=1)
        if len(is_rare) <= _MOST_ROWS or not is_rare.any():
            return self._usual_rows
        return self._thinned(is_rare, most_rows=_MOST_ROWS // 2)

    @cached_property
    def _usual_rows(self) -> _Rows:
        """The rows for every input that needs none of its own."""
        return self._thinned(np.zeros(len(self._estimate.rows.y), dtype=bool), _MOST_ROWS)

    def _thinned(self, is_rare: Mask, most_rows: int) -> _Rows:
        """Return up to `most_rows` of the fitted rows that are rare, and as many of the others."""
        estimate = self._estimate
        fitted_rows = estimate.rows.rows
        is_rare_in_design = np.zeros(len(estimate.sample.design.y), dtype=bool)
        is_rare_in_design[fitted_rows] = is_rare
        kept = np.searchsorted(fitted_rows, thinned_rows(estimate, most_rows, is_rare_in_design))

        # A kept row stands for all the rows of its stratum that were dropped in its favour.
        strata = is_rare.astype(int)
        n_in_stratum = np.bincount(strata)[strata[kept]]
        n_kept_in_stratum = np.bincount(strata[kept])[strata[kept]]
        row_weights = estimate.rows.row_weights[kept] * n_in_stratum / n_kept_in_stratum

        versions = Versions(*(version[kept] for version in self._fitted_versions))
        return _Rows(versions, estimate.linear_predictors(versions), row_weights)

    def _mean_shift(self, rows: _Rows, indicator: int, missing_share: float) -> float:
        """Return what a gap adds, on average, to the linear predictor of the rows that have it."""
        has_gap = rows.versions.indicators[:, indicator] > 0
        # An indicator is 2 * (is_missing - missing_share), so this is its value without the gap.
        without_gap = _with_indicator_at(rows.versions, indicator, -2 * missing_share)
        shifts = rows.eta - self._estimate.linear_predictors(without_gap)

        total_shift = (rows.row_weights * has_gap) @ shifts
        if np.ndim(total_shift):
            # A response with levels has a shift for each, that of the reference being zero. Their
            # range is reported: the largest change in the log odds between any two levels.
            total_shift = np.ptp(np.r_[0.0, total_shift])

        total_weight = rows.row_weights @ has_gap
        if not total_weight:  # every row with the gap may have a weight of zero
            return np.nan
        return float(total_shift / total_weight)

    def _relative_change(self, rows: _Rows, changed_versions: Versions) -> float:
        """Return the spread of the change in the linear predictor, relative to its own spread."""
        beat()
        change = rows.eta - self._estimate.linear_predictors(changed_versions)
        spread_of_change = _standard_deviation(change, rows.row_weights)
        spread_of_eta = _standard_deviation(rows.eta, rows.row_weights)
        if not spread_of_eta:
            return spread_of_change
        return spread_of_change / spread_of_eta


def _with_indicator_at(versions: Versions, indicator: int, value: float) -> Versions:
    """Return the versions in which one indicator has this value in every row."""
    is_this_indicator = np.arange(versions.indicators.shape[1]) == indicator
    return versions._replace(indicators=np.where(is_this_indicator, value, versions.indicators))


def _standard_deviation(eta: Floats, row_weights: Floats) -> float:
    """Return the weighted standard deviation of a linear predictor over the rows.

    Several predictors are centred over the levels of the response, and their variances added.
    """
    variances = [
        np.cov(column, aweights=row_weights, bias=True) for column in centred_log_odds(eta).T
    ]
    return float(np.sqrt(sum(variances)))
