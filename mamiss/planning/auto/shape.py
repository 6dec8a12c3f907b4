"""The judgements of the data's shape that several tables share."""

from __future__ import annotations

from ...missing.sample import Strategy
from ...missing.summary import DataSummary

# Beyond this many columns a row, the model with every term has few residuals left to be judged
# by. The value is a convention.
WIDE = 0.75
# Below half, a criterion on the complete rows passes over most of the rows with a response.
LEAST_COMPLETE_SHARE = 0.5
# This admits a table of four factors, which has 16 terms with all its interactions.
MOST_TABLE_TERMS = 16
# This admits a table that lacks half of its cells, whose saturated model has two columns a row.
MOST_COLUMNS_A_CELL = 2
# So many columns are the limit of a regularized search that nobody asked for, to bound its time.
MOST_REGULARIZED_COLUMNS = 1000


def few_complete(complete: int, answered: int) -> bool:
    """Return whether the complete rows are few among those that have a response."""
    return complete < LEAST_COMPLETE_SHARE * answered


def is_table(data: DataSummary) -> bool:
    """Return whether the rows are cells of many cases, so that a column for each is no excess."""
    return data.terms <= MOST_TABLE_TERMS and data.counts_cells


def suits_regularizing(data: DataSummary) -> bool:
    """Return whether "auto" would consider regularized candidates for data of this shape."""
    return data.columns <= MOST_REGULARIZED_COLUMNS and not is_table(data)


def usable_rows(data: DataSummary, strategy: Strategy) -> int:
    """Return the number of rows on which this strategy can fit a candidate."""
    if strategy.balances:
        return data.complete
    return data.rows if strategy.imputes else data.answered


def is_wide(data: DataSummary, strategy: Strategy) -> bool:
    """Return whether there are nearly as many columns as usable rows."""
    rows = usable_rows(data, strategy)
    if data.columns <= WIDE * rows:
        return False
    return not (is_table(data) and data.columns <= MOST_COLUMNS_A_CELL * rows)
