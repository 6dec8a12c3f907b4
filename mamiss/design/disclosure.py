"""Summaries of a column from which no row of the data can be read back.

A flexible fit keeps summaries of its columns, and its exported file holds them. Each must rest on
at least `MIN_ROWS` *distinct* rows, among which the copies of a row count once. A value is *shared*
if that many distinct rows have it, and may then be stored as it is.

The functions that summarise a column take its values in the distinct rows, with NaN in the gaps.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask

# This is the usual smallest cell in the published tables of statistical offices.
MIN_ROWS = 5

# A column's limit lies this many standard deviations beyond the mean of its most extreme values.
# By Samuelson's inequality, none of five values lies over 1.79 deviations from their mean.
_DEVIATIONS_TO_LIMIT = 2.0

# Numbers that agree to this many decimals differ only by rounding.
_TIE_DECIMALS = 9


def distinct_rows(covariates: Floats, response: Floats) -> Mask:
    """Return a mask, of shape (n_rows,), that keeps one of each set of copies of a row.

    In a table of counts, such as deaths at each of a few doses, rows agree by chance and are no
    copies. Such data are known by a response with few values, which mostly differs between rows
    that have the same covariates. All their rows are kept.

    Parameters
    ----------
    covariates : ndarray of shape (n_rows, n_columns)
        The covariates, with NaN in the gaps.
    response : ndarray of shape (n_rows,) or (n_rows, n_response_columns)
        The response.
    """
    is_first_copy = first_copies(np.column_stack([covariates, response]))
    if is_first_copy.all():
        return is_first_copy

    distinct_covariates = pd.DataFrame(covariates[is_first_copy])
    has_several_responses = distinct_covariates.duplicated(keep=False).to_numpy()
    n_responses = first_copies(response).sum()
    has_few_responses = n_responses <= is_first_copy.sum() / 2
    is_table_of_counts = has_few_responses and has_several_responses.mean() > 1 / 2
    return np.ones_like(is_first_copy) if is_table_of_counts else is_first_copy


def first_copies(rows: Floats | Ints) -> Mask:
    """Return the mask of the rows that equal no earlier one. A gap equals a gap."""
    return ~pd.DataFrame(rows).duplicated().to_numpy()


def departs_in_few_rows(column: Floats) -> bool:
    """Return whether a column has one shared value, from which under `MIN_ROWS` rows differ."""
    _, counts = _value_counts(column)
    n_commonest = counts.max(initial=0)
    return bool(0 < counts.sum() - n_commonest < MIN_ROWS <= n_commonest)


def column_limits(column: Floats, reach_rare_value: bool = True) -> tuple[float, float]:
    """Return a lower and an upper limit that enclose a column, and give no row's value away.

    An extreme that is shared is its own limit. Any other limit lies a little beyond the extreme:
    two standard deviations from the mean of the five most extreme distinct values.

    A column of two values, of which one is rare, has no other values to hide that one among. Its
    distance from the common value is rounded to one digit, which leaves a dummy as it is. It is
    rounded up, or down if `reach_rare_value` is false. Both limits of an empty column are NaN.
    """
    values, counts = _value_counts(column)
    if len(values) == 0:
        return np.nan, np.nan
    if len(values) > 2:
        return -_upper_limit(-values[::-1], counts[::-1]), _upper_limit(values, counts)

    low = float(values[0])
    high = float(values[-1])
    if not departs_in_few_rows(column):
        return low, high
    distance = _rounded_to_one_digit(high - low, upwards=reach_rare_value)
    is_high_rare = counts[1] < counts[0]
    return (low, low + distance) if is_high_rare else (high - distance, high)


def _value_counts(column: Floats) -> tuple[Floats, Ints]:
    """Return a column's distinct values in rising order, and the number of rows that have each."""
    return np.unique(column[~np.isnan(column)], return_counts=True)


def _upper_limit(values: Floats, counts: Ints) -> float:
    """Return the upper limit of a column, given its rising distinct values and their counts."""
    highest = values[-1]
    if counts[-1] >= MIN_ROWS:
        return float(highest)

    # The deviations are squared as shares of their span, so that no units can overflow them.
    extremes = values[-MIN_ROWS:]
    span = highest - extremes[0]
    shares = (extremes - highest) / span
    excess = shares.mean() + _DEVIATIONS_TO_LIMIT * shares.std(ddof=1)
    return float(highest + span * excess)


def _rounded_to_one_digit(distance: float, upwards: bool) -> float:
    """Return a positive number rounded up or down to one significant digit."""
    power_of_ten = 10.0 ** np.floor(np.round(np.log10(distance), _TIE_DECIMALS))
    multiple = np.round(distance / power_of_ten, _TIE_DECIMALS)
    digit = np.ceil(multiple) if upwards else max(np.floor(multiple), 1.0)
    return float(digit * power_of_ten)
