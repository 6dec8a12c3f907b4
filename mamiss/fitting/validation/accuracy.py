"""The parts from which each kind of model builds its scores of held-out predictions.

A score is a measure such as the mean deviance, the AUC or the calibration slope. Each comes with
every row's *influence* on it, from which validation computes its standard error.

The AUC and the concordance compare pairs of rows. Only rows in the same *cell*, such as a stratum
of a Cox model, form a pair.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..basis import Basis
from ..problem import Problem
from ..rows import ModelRows, Outcome

# A calibration line has two parameters, so it needs a third row to leave a residual.
_MIN_CALIBRATION_ROWS = 3
# Both round figures lie a little above the rounding error of a prediction. Predictors are constant
# if their spread is under the first share of their size, and two values tie if they differ by under
# the second share of the range.
_CONSTANT_TOLERANCE = 1e-12
_TIE_TOLERANCE = 1e-11


class Score(NamedTuple):
    """A measure of accuracy.

    Attributes
    ----------
    value : float
    influence : ndarray of shape (n_rows,)
        Each row's part in its error. To first order, the error is the sum of these.
    """

    value: float
    influence: Floats


@dataclass(frozen=True)
class Predicted:
    """Held-out rows that have both a response and a prediction.

    Attributes
    ----------
    outcome : Outcome
        The response.
    model_rows : ModelRows or None
        The labels that only this kind of model reads, such as a Cox model's strata.
    eta : ndarray of shape (n_rows,) or (n_rows, n_equations)
        The predicted linear predictors, which include the offset.
    offset : ndarray of shape (n_rows,)
    var_weights : ndarray of shape (n_rows,)
        The weights that divide each row's variance.
    weights : ndarray of shape (n_rows,)
        The rows' sampling weights.
    covariate_codes : ndarray of int of shape (n_rows,)
        Codes that rows share if they have the same covariates and offset. Any one fit predicts such
        rows alike, so they count as tied. Otherwise the luck of their folds would rank them, and
        that goes against their own responses, since a fit without a high response predicts lower.
    """

    outcome: Outcome
    model_rows: ModelRows | None
    eta: Floats
    offset: Floats
    var_weights: Floats
    weights: Floats
    covariate_codes: Ints

    def undefined_score(self) -> Score:
        """Return the score, all NaN, of a measure that these rows do not determine."""
        return Score(np.nan, np.full(len(self.eta), np.nan))

    def calibration_problem(self, constant: bool) -> tuple[Problem, float] | None:
        """Set up the regression of the response on the prediction, which gives a calibration slope.

        The result is None if the rows are too few, or their predictions do not vary.

        Returns
        -------
        problem : Problem
            Its last column is the linear predictor less the offset, standardised. With `constant`,
            a column of ones comes before it.
        scale : float
            The standard deviation by which that column was divided. The calibration slope is the
            column's coefficient divided by it.
        """
        predictor = self.eta - self.offset
        n_rows = len(predictor)
        if n_rows < _MIN_CALIBRATION_ROWS or np.ptp(self.covariate_codes) == 0:
            return None
        scale = predictor.std()
        if scale <= _CONSTANT_TOLERANCE * np.abs(predictor).max():
            return None

        columns = [(predictor - predictor.mean()) / scale]
        if constant:
            columns.insert(0, np.ones(n_rows))
        return self.regression(columns, self.offset, constant), float(scale)

    def regression(self, columns: list[Floats], offset: Floats, constant: bool) -> Problem:
        """Set up the regression of the response on `columns`, of which any `constant` is first."""
        n_rows = len(offset)
        n_columns = len(columns)
        basis = Basis(
            centre=np.zeros(n_columns), scale=np.ones(n_columns), constant=0 if constant else None
        )

        # No value is missing, so all the rows form one pattern that has every column.
        return Problem(
            basis=basis,
            Z=np.asfortranarray(np.column_stack(columns)),
            outcome=self.outcome,
            offset=offset,
            var_weights=self.var_weights,
            row_weights=self.weights / self.weights.mean(),
            rows=np.arange(n_rows),
            bounds=np.array([0, n_rows]),
            observed=np.ones((1, n_columns), dtype=bool),
            model_rows=self.model_rows,
        )


def ratio(numerators: Floats, denominators: Floats) -> Score:
    """Return the ratio of two sums over the rows, or NaN if the `denominators` sum to zero.

    It is a weighted mean if the denominators are the rows' weights. The influences come from the
    delta method.
    """
    total = denominators.sum()
    if total == 0:
        total = np.nan
    value = numerators.sum() / total
    influence = (numerators - value * denominators) / total
    return Score(float(value), influence)


def concordance_score(
    pairs: Callable[[Ints], tuple[Floats, Floats]], cells: Ints, kinds: Ints
) -> Score:
    """Return the share of comparable pairs that the predictions rank rightly, with ties halved.

    Parameters
    ----------
    pairs : callable
        Takes each row's cell, and returns two arrays of shape (n_rows,): the weight of the rightly
        ranked pairs that each row is in, and the weight of all its comparable pairs.
    cells : ndarray of int of shape (n_rows,)
        Only rows in the same cell are compared.
    kinds : ndarray of int of shape (n_rows,)
        The rows' `covariate_codes`. Rows with the same code tie, whatever their predictions.
    """
    concordant_weights, comparable_weights = pairs(cells)

    has_alike_rows = len(np.unique(kinds)) < len(kinds)
    if has_alike_rows:
        # Count the pairs of alike rows on their own, and replace their credit by a half each.
        _, alike_codes = np.unique([cells, kinds], axis=1, return_inverse=True)
        alike_concordant, alike_comparable = pairs(alike_codes.ravel())
        concordant_weights = concordant_weights - alike_concordant + alike_comparable / 2

    # Both sums count every pair twice, once for each of its rows. That cancels in the value, but
    # halves the influences.
    value, influence = ratio(concordant_weights, comparable_weights)
    return Score(value, 2 * influence)


def case_pairs(
    ranks: Ints, successes: Floats, failures: Floats, cells: Ints
) -> tuple[Floats, Floats]:
    """Return each row's weight of rightly ranked pairs, and of all its pairs, for an AUC.

    A pair is a success and a failure in one cell, and is ranked rightly if the success has the
    higher rank. A row may have a weight of both `successes` and `failures`, as a binomial count
    does. With its first three arguments fixed, this is the `pairs` of `concordance_score`.
    """
    failures_below, cell_failures = weight_ranked_below(cells, ranks, failures)
    successes_below, cell_successes = weight_ranked_below(cells, ranks, successes)
    successes_above = cell_successes - successes_below

    concordant_weights = successes * failures_below + failures * successes_above
    comparable_weights = successes * cell_failures + failures * cell_successes
    return concordant_weights, comparable_weights


def weight_ranked_below(cells: Ints, ranks: Ints, row_weights: Floats) -> tuple[Floats, Floats]:
    """Return for each row the weight in its cell that ranks below it, and the cell's whole weight.

    Rows of the same rank, the row itself among them, count as half below.
    """
    # These keys sort the rows by cell, and by rank within a cell.
    n_ranks = int(ranks.max()) + 1
    keys = cells.astype(np.int64) * n_ranks + ranks
    order = np.argsort(keys)
    sorted_keys = keys[order]
    cumulative_weights = np.r_[0.0, np.cumsum(row_weights[order])]

    def weight_before(limits: Ints) -> Floats:
        return cumulative_weights[np.searchsorted(sorted_keys, limits)]

    first_key_of_cell = keys - ranks
    before_cell = weight_before(first_key_of_cell)
    before_rank = weight_before(keys)
    through_rank = weight_before(keys + 1)
    through_cell = weight_before(first_key_of_cell + n_ranks)
    return (before_rank + through_rank) / 2 - before_cell, through_cell - before_cell


def ranks_of(values: Floats) -> Ints:
    """Return the ranks 0, 1, ... of the values. Those that differ only by rounding share a rank."""
    distinct_values, codes = np.unique(values, return_inverse=True)
    starts_new_rank = np.diff(distinct_values) > _TIE_TOLERANCE * np.ptp(distinct_values)
    distinct_ranks = np.r_[0, np.cumsum(starts_new_rank)]
    return distinct_ranks[codes]
