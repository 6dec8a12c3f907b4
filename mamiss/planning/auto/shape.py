"""Judgements of the data's shape, such as "too many columns", which several tables of "auto" share.

They read the counts of a `DataSummary`. There, `n_complete` counts the rows that have the response
and every term. *Regularized* candidates are small models and ridge fits, which can be used when the
rows are few.
"""

from __future__ import annotations

from ...missing.sample import Strategy
from ...missing.summary import DataSummary

# Beyond this many columns for each row, the model with every term has few residuals left to be
# judged by. The value is a convention.
WIDE_COLUMNS_PER_ROW = 0.75
# Below half, a criterion on the complete rows ignores most of the rows that have a response.
_MIN_COMPLETE_SHARE = 0.5
# This admits a table of four factors, which has 16 terms with all its interactions.
_MAX_TABLE_TERMS = 16
# This admits a table that lacks half of its cells, whose saturated model has two columns a row.
_MAX_COLUMNS_PER_CELL = 2
# This round figure bounds the time of a regularized search that the user did not ask for.
_MAX_REGULARIZED_COLUMNS = 1000


def has_few_complete_rows(n_complete: int, n_answered: int) -> bool:
    """Return whether the complete rows are few among the `n_answered` that have a response."""
    return n_complete < _MIN_COMPLETE_SHARE * n_answered


def is_table_of_counts(data: DataSummary) -> bool:
    """Return whether the rows are the cells of a contingency table.

    Each cell holds many cases, so even a model with a column for each row is not too large.
    """
    return data.n_terms <= _MAX_TABLE_TERMS and data.counts_cells


def suits_regularizing(data: DataSummary) -> bool:
    """Return whether "auto" would consider regularized candidates for data of this shape."""
    return data.n_columns <= _MAX_REGULARIZED_COLUMNS and not is_table_of_counts(data)


def count_usable_rows(data: DataSummary, strategy: Strategy) -> int:
    """Return the number of rows on which a candidate can be fitted under a strategy for gaps."""
    if strategy.balances:
        return data.n_complete
    if strategy.imputes:
        return data.n_rows
    return data.n_with_response


def is_wide(data: DataSummary, strategy: Strategy) -> bool:
    """Return whether there are nearly as many columns as usable rows, or more."""
    n_rows = count_usable_rows(data, strategy)
    if data.n_columns <= WIDE_COLUMNS_PER_ROW * n_rows:
        return False
    if is_table_of_counts(data):
        return data.n_columns > _MAX_COLUMNS_PER_CELL * n_rows
    return True
