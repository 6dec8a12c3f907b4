"""Judge whether two blocks of rows are imputations of the same cases.

Two imputations agree in every cell that was observed, and differ only in those that were imputed.
Two waves of a panel may agree in many columns too, but something differs in nearly every row.
`stacks.py` uses these comparisons where the names of the columns do not settle which it has.

The limits here are round figures that separate those two cases, and none is derived from theory.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..arrays import Floats, Ints, Mask

# Most comparisons read only so many rows and columns, which bounds their time on large data.
_PROBE_ROWS = 400
_PROBE_COLUMNS = 60
# Shorter blocks are too short to judge.
SHORTEST_BLOCK = 10
# A stack without a marker is searched for at most this many imputations.
_MOST_BLOCKS = 200

# A numeric column with this many distinct values seldom agrees with another by chance.
_MANY_VALUES = 10
# The same figure for the first `SHORTEST_BLOCK` rows alone.
_MANY_VALUES_AT_START = 4

# Shares of cells that must agree: in every numeric column with many values;
_AGREEMENT_IN_EACH_NUMBER = 0.2
# in every column, if only categories were imputed;
_AGREEMENT_IN_EACH_CATEGORY = 0.6
# on average, between the original data and an imputation, not counting the gaps against them;
_AGREEMENT_WITH_ORIGINAL = 0.6
# and on average over the numeric columns, if no column numbers the blocks.
_AGREEMENT_WITHOUT_MARKER = 0.7


def equal_cells(first: pd.DataFrame, second: pd.DataFrame) -> Mask:
    """Return which cells of two frames of one shape are equal. Two missing values are equal."""
    return np.asarray(_hash_cells(first) == _hash_cells(second))


def _hash_cells(frame: pd.DataFrame) -> NDArray[np.uint64]:
    """Return a hash of each cell, so that columns of any type can be compared as one matrix."""
    hashes = []
    for _, values in frame.items():
        if values.dtype.kind not in "biufmM":
            values = values.astype(str)
        hashes.append(pd.util.hash_pandas_object(values, index=False).to_numpy())
    if not hashes:
        return np.zeros((len(frame), 0), dtype=np.uint64)
    return np.column_stack(hashes)


def _probe(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.iloc[:_PROBE_ROWS, :_PROBE_COLUMNS]


def _numeric_columns(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.loc[:, [dtype.kind in "iuf" for dtype in frame.dtypes]]


def _numbers(frame: pd.DataFrame) -> Floats:
    return _numeric_columns(frame).to_numpy(float, na_value=np.nan)


def has_varied_numbers(frame: pd.DataFrame) -> bool:
    """Return whether some numeric column has so many values that it cannot agree by chance."""
    return bool((_numeric_columns(frame).nunique() >= _MANY_VALUES).any())


def share_most_numbers(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Return whether over half of the varied numeric columns hold the same values, in any order."""
    is_varied = (_numeric_columns(first).nunique() >= _MANY_VALUES).to_numpy()
    first_sorted = np.sort(_numbers(first)[:, is_varied], axis=0)
    second_sorted = np.sort(_numbers(second)[:, is_varied], axis=0)
    return bool(np.all(first_sorted == second_sorted, axis=0).mean() > 0.5)


def agree_beyond_chance(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Return whether every column's agreement is at least halfway from chance to perfect.

    That is a Cohen's kappa of one half or more. The agreement by chance is that of all pairs of a
    row from `first` and a row from `second`.
    """
    first_hashes = _hash_cells(_probe(first))
    second_hashes = _hash_cells(_probe(second))
    agreement = (first_hashes == second_hashes).mean(axis=0)
    chance_agreement = (first_hashes[:, None] == second_hashes[None]).mean(axis=(0, 1))
    return bool((agreement >= (1 + chance_agreement) / 2).all())


def keeps_observed_cells(data: pd.DataFrame, original_rows: Ints, imputed_rows: Ints) -> bool:
    """Return whether most cells of the original rows are missing, or unchanged by imputation."""
    original = data.iloc[original_rows[:_PROBE_ROWS], :_PROBE_COLUMNS]
    imputed = data.iloc[imputed_rows[:_PROBE_ROWS], :_PROBE_COLUMNS]
    is_consistent = equal_cells(original, imputed) | original.isna().to_numpy()
    return bool(is_consistent.mean() > _AGREEMENT_WITH_ORIGINAL)


def look_like_imputations(
    first: pd.DataFrame, second: pd.DataFrame, least_agreement: float
) -> bool:
    """Return whether two frames look like different imputations of the same rows.

    Rows are compared by position. In the numeric columns with many values, the share of equal cells
    must exceed `least_agreement` on average, and `_AGREEMENT_IN_EACH_NUMBER` in each. Frames that
    are identical do not count, since nothing was imputed in them.
    """
    if len(first) != len(second):
        return False
    first = _probe(first)
    second = _probe(second)
    first_numbers = _numbers(first)
    second_numbers = _numbers(second)

    both_missing = np.isnan(first_numbers) & np.isnan(second_numbers)
    is_equal = (first_numbers == second_numbers) | both_missing
    n_values = np.array([len(np.unique(column[~np.isnan(column)])) for column in first_numbers.T])
    # A file's row numbers run on through the stack, so they never agree.
    is_row_number = _is_row_number(first_numbers, second_numbers)
    agreement = is_equal.mean(axis=0)[(n_values >= _MANY_VALUES) & ~is_row_number]
    if len(agreement) == 0:
        return False

    # In a panel, something differs in nearly every row from one wave to the next.
    if agreement.min() <= _AGREEMENT_IN_EACH_NUMBER or agreement.mean() <= least_agreement:
        return False
    if agreement.mean() < 1:
        return True

    # Only categories differ, then. Those of a panel include its wave, which differs in every row.
    row_numbers = _numeric_columns(first).columns[is_row_number]
    is_equal = equal_cells(first.drop(columns=row_numbers), second.drop(columns=row_numbers))
    return bool(_AGREEMENT_IN_EACH_CATEGORY < is_equal.mean(axis=0).min() < 1)


def _is_row_number(first: Floats, second: Floats) -> Mask:
    """Return which columns count up by one in both blocks, and start higher in the second."""
    counts_in_first = np.all(np.diff(first, axis=0) == 1, axis=0)
    counts_in_second = np.all(np.diff(second, axis=0) == 1, axis=0)
    return counts_in_first & counts_in_second & (second[0] > first[-1])


def repeating_block_length(frame: pd.DataFrame) -> int | None:
    """Return the fewest rows after which the data repeat but for some cells, or None."""
    n_rows = len(frame)
    frame = frame.iloc[:, :_PROBE_COLUMNS]
    most_blocks = min(_MOST_BLOCKS, n_rows // SHORTEST_BLOCK)
    lengths = [
        n_rows // n_blocks for n_blocks in range(most_blocks, 1, -1) if n_rows % n_blocks == 0
    ]

    # These are the first few rows of the data, and of the second block under each length.
    block_starts = np.array([0, *lengths])
    positions = block_starts[:, None] + np.arange(min(n_rows, SHORTEST_BLOCK))
    opening, *second_openings = np.split(_numbers(frame.iloc[positions.ravel()]), len(block_starts))
    is_varied = np.array([len(np.unique(column)) for column in opening.T]) >= _MANY_VALUES_AT_START

    for length, second_opening in zip(lengths, second_openings, strict=True):
        # Most data fail this cheap test, which is that a quarter of the opening numbers recur.
        recurs = (opening == second_opening)[:, is_varied]
        if 4 * recurs.sum() < recurs.size:
            continue
        last_pair = n_rows - 2 * length
        if _block_recurs(frame, 0, length) and _block_recurs(frame, last_pair, length):
            return length
    return None


def _block_recurs(frame: pd.DataFrame, start: int, length: int) -> bool:
    """Return whether the block at `start` and the next one look like imputations."""
    block = frame.iloc[start : start + length]
    next_block = frame.iloc[start + length : start + 2 * length]
    return look_like_imputations(block, next_block, _AGREEMENT_WITHOUT_MARKER)
