"""How much each term, and each indicator of gaps, moves a flexible average's predictions.

A flexible fit reads three *versions* of its columns: their values and their ranks, with the gaps
(missing values) filled, and *indicators* of where the gaps were. All are centred, so an input is
held at its mean by setting it to zero. The importance of an input is ::

    sd(eta - eta with the input at its mean) / sd(eta)

over the fitted rows, where eta is the linear predictor.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...fitting.categories.links import centred_log_odds
from ...flexible.average import FlexibleEstimate
from ...flexible.inputs import Versions
from ...progress import beat
from .margins import thinned_rows

# The rows are predicted again for every input, so long data are thinned. This round figure trades
# time against the precision of a standard deviation.
_MOST_ROWS = 2000


class Importance:
    """The importances of the inputs of a flexible average, whose terms have these `names`."""

    def __init__(self, estimate: FlexibleEstimate, names: Sequence[str]) -> None:
        self._estimate = estimate
        self._term_names = names

        rows = thinned_rows(estimate, _MOST_ROWS)
        self._versions = estimate.versions(estimate.sample.design.take(rows))
        self._eta = estimate.linear_predictors(self._versions)
        positions_among_fitted = np.searchsorted(estimate.rows.rows, rows)
        self._row_weights = estimate.rows.row_weights[positions_among_fitted]

    def of_term(self, term: int) -> float:
        """Return the importance of a term, apart from that of the indicator of its gaps."""
        is_other_term = self._estimate.basis.inputs.term_of_column != term
        values, ranks, indicators = self._versions
        term_at_mean = Versions(values * is_other_term, ranks * is_other_term, indicators)
        return self._relative_change(term_at_mean)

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
            records[name] = (
                round(missing_share * n_fitted_rows),
                self._mean_shift(indicator, missing_share),
                self._relative_change(self._with_indicator_at(indicator, 0.0)),
            )

        dtypes = {"rows": int, "shift": float, "importance": float}
        frame = pd.DataFrame(records.values(), index=list(records), columns=list(dtypes))
        return frame.astype(dtypes)

    def _with_indicator_at(self, indicator: int, value: float) -> Versions:
        """Return the versions in which one indicator has this value in every row."""
        indicators = self._versions.indicators
        is_this_indicator = np.arange(indicators.shape[1]) == indicator
        return self._versions._replace(indicators=np.where(is_this_indicator, value, indicators))

    def _mean_shift(self, indicator: int, missing_share: float) -> float:
        """Return what a gap adds, on average, to the linear predictor of the rows that have it."""
        has_gap = self._versions.indicators[:, indicator] > 0
        # An indicator is 2 * (is_missing - missing_share), so this is its value without the gap.
        without_gap = self._with_indicator_at(indicator, -2 * missing_share)
        shifts = self._eta - self._estimate.linear_predictors(without_gap)

        total_shift = (self._row_weights * has_gap) @ shifts
        if np.ndim(total_shift):
            # A response with levels has a shift for each, that of the reference being zero. Their
            # range is reported: the largest change in the log odds between any two levels.
            total_shift = np.ptp(np.r_[0.0, total_shift])

        total_weight = self._row_weights @ has_gap
        if not total_weight:  # thinning may have left no row with the gap
            return np.nan
        return float(total_shift / total_weight)

    def _relative_change(self, changed_versions: Versions) -> float:
        """Return the spread of the change in the linear predictor, relative to its own spread."""
        beat()
        change = self._eta - self._estimate.linear_predictors(changed_versions)
        spread_of_change = self._standard_deviation(change)
        spread_of_eta = self._standard_deviation(self._eta)
        if not spread_of_eta:
            return spread_of_change
        return spread_of_change / spread_of_eta

    def _standard_deviation(self, eta: Floats) -> float:
        """Return the weighted standard deviation of a linear predictor over the rows.

        Several predictors are centred over the levels of the response, and their variances added.
        """
        variances = [
            np.cov(column, aweights=self._row_weights, bias=True)
            for column in centred_log_odds(eta).T
        ]
        return float(np.sqrt(sum(variances)))
