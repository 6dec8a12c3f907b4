"""Find out which rows a piece of code reads, by running it on altered data.

A formula may call any function, so its text cannot always tell whether it is a plain transform, a
lag, a statistic or a fill of the *gaps* (the missing values). Each probe here shuffles, cuts or
fills the code's inputs, and looks at whether the values change. `derived.py` asks these probes
where the names in the code, which `vocabulary.py` reads, do not settle the matter.

The probes draw from a generator with a fixed seed, so that a formula is always read in one way.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...arrays import Ints, Mask
from .expression import Expression, as_matrix, has_rows, rows_that_differ

# Both tolerances are shares of the values' range. Sums of float32 values change by about the first
# with their order. Filling the gaps keeps the order, so the second is a smaller round figure.
_REORDERING_TOLERANCE = 1e-6
_FILLING_TOLERANCE = 1e-9

# The number of random ways in which the gaps are filled. It trades time against the chance that two
# particular gaps never take opposite extremes, which is 2**-12.
_N_RANDOM_FILLINGS = 12

# Values of every sign, size and spelling, which no comparison or bound can leave as they are.
_VARIED_NUMBERS = (0.0, np.nan, 1.0, -0.37, 2.5e-9, 7.0, np.nan, -3e12, 5e12, -2.0, np.nan, 41.0)
_VARIED_LABELS = ("0", np.nan, "Some label", " other ", np.nan, "~", "!", np.nan, "zzz")


class Trial(NamedTuple):
    """One run of some code, with which the probes compare further runs.

    Attributes
    ----------
    expression : Expression
        The code.
    inputs : sequence of Series
        The variables on which it ran.
    result : object
        Its value, or the exception that it raised.
    """

    expression: Expression
    inputs: Sequence[pd.Series]
    result: Any

    @property
    def n_rows(self) -> int:
        return len(self.inputs[0])

    @property
    def failed(self) -> bool:
        return isinstance(self.result, Exception)

    @property
    def has_value_per_row(self) -> bool:
        """Whether the result is a column or a matrix with as many rows as the inputs."""
        return has_rows(self.result, self.n_rows)


def try_on(expression: Expression, inputs: Sequence[pd.Series]) -> Any:
    """Return the code's value, or None if it fails or does not give a value for each row."""
    try:
        result = expression(inputs)
    except Exception:  # the user's own code may raise anything
        return None
    return result if has_rows(result, len(inputs[0])) else None


def _reproduces(
    expression: Expression, inputs: Sequence[pd.Series], expected: NDArray[Any]
) -> bool:
    """Return whether the code gives the expected values on these inputs."""
    result = try_on(expression, inputs)
    return (
        result is not None and not rows_that_differ(expected, result, _REORDERING_TOLERANCE).any()
    )


# Which other rows the code reads


def depends_on_order(trial: Trial) -> bool:
    """Return whether shuffling the rows changes their values."""
    rows = np.random.default_rng(0).permutation(trial.n_rows)
    shuffled_inputs = [series.iloc[rows] for series in trial.inputs]
    return not _reproduces(trial.expression, shuffled_inputs, as_matrix(trial.result)[rows])


def is_rowwise(trial: Trial) -> bool:
    """Return whether rows keep their values without their index and the other rows.

    Only five subsets are tried, so a statistic that changes no value in any of them goes unseen.
    """
    full_result = as_matrix(trial.result)
    order = np.argsort(_factorize(trial.inputs[0])[0], kind="stable")

    # Taking the low and the high values apart moves every mean and quantile, and taking alternate
    # rows changes every group. The two extreme rows are also tried alone.
    lower_half, upper_half = np.array_split(order, 2)
    for rows in (lower_half, upper_half, order[::-2], order[:1], order[-1:]):
        if len(rows) == 0:
            continue
        inputs = [series.iloc[rows].reset_index(drop=True) for series in trial.inputs]
        if not _reproduces(trial.expression, inputs, full_result[rows]):
            return False
    return True


def is_local(trial: Trial) -> bool:
    """Return whether, on a stretch of the rows, each row keeps its value or has none.

    That holds for a lag, but not for a running total.
    """
    full_result = as_matrix(trial.result)
    third = trial.n_rows // 3
    last_two_thirds = slice(third, None)
    middle_third = slice(third + 1, trial.n_rows - third)

    for rows in (last_two_thirds, middle_third):
        result = try_on(trial.expression, [series.iloc[rows] for series in trial.inputs])
        if result is None:
            return False
        has_changed = rows_that_differ(full_result[rows], result, _REORDERING_TOLERANCE)
        has_value = ~np.all(pd.isna(as_matrix(result)), axis=1)
        if (has_changed & has_value).any():
            return False
    return True


# What the code does with gaps


def varied_values_like(series: pd.Series) -> pd.Series | None:
    """Return varied numbers or text with gaps, or None if the Series holds neither."""
    if series.dtype.kind in "iuf":
        return pd.Series(_VARIED_NUMBERS)
    if pd.api.types.infer_dtype(series) == "string":
        return pd.Series(_VARIED_LABELS, dtype=object)
    return None


def only_fills(expression: Expression, values: pd.Series) -> bool:
    """Return whether code of one variable fills the gaps of these values, and changes no others.

    ``np.where(x > 0, x, 0)`` also gives a gap a value, but only because it takes it for a negative
    number. It changes those too, and so is no fill.
    """
    result = try_on(expression, [values.copy()])  # the code may write to its argument
    if result is None:
        return False
    is_gap = values.isna().to_numpy()
    has_changed = rows_that_differ(values, result, tolerance=0.0)
    return bool(has_changed[is_gap].any() and not has_changed[~is_gap].any())


def fills_with_constant(expression: Expression, values: pd.Series) -> bool:
    """Return whether a fill ignores the other rows, as a fill with their mean would not."""
    is_gap = values.isna().to_numpy()
    # Adding one value to all changes numbers and text alike, and keeps the gaps.
    other_values = values + values.dropna().iloc[-1]
    results = [try_on(expression, [version]) for version in (values.copy(), other_values)]
    if any(result is None for result in results):
        return False
    filled_values = np.concatenate([as_matrix(result)[is_gap] for result in results])
    return bool((filled_values == filled_values[0]).all())


def rows_depending_on_gaps(trial: Trial) -> Mask:
    """Return the mask of the rows whose value would change with the values that are missing.

    The gaps are filled in many ways with the lowest and the highest observed values.
    """
    depends_on_gaps = np.zeros(trial.n_rows, dtype=bool)
    if not any(series.hasnans for series in trial.inputs):
        return depends_on_gaps

    # Neighbouring gaps must also take opposite extremes, or their difference would not show.
    random_choices = np.random.default_rng(0).integers(2, size=(_N_RANDOM_FILLINGS, trial.n_rows))
    all_lowest = np.zeros_like(random_choices[0])
    all_highest = np.ones_like(random_choices[0])
    for takes_highest in (all_lowest, all_highest, *random_choices, *(1 - random_choices)):
        filled_inputs = [_fill_with_extremes(series, takes_highest) for series in trial.inputs]
        result = try_on(trial.expression, filled_inputs)
        if result is not None:
            depends_on_gaps |= rows_that_differ(trial.result, result, _FILLING_TOLERANCE)
    return depends_on_gaps


def _fill_with_extremes(series: pd.Series, takes_highest: Ints) -> pd.Series:
    """Fill each gap with the highest value where `takes_highest` is 1, and else the lowest."""
    if not series.hasnans:
        return series
    codes, distinct_values = _factorize(series)
    highest_code = len(distinct_values) - 1
    codes = np.where(codes < 0, takes_highest * highest_code, codes)
    return pd.Series(distinct_values.take(codes), index=series.index, dtype=series.dtype)


def _factorize(series: pd.Series) -> tuple[Ints, pd.Index]:
    """Return each value's code (-1 for a gap) and the distinct values, in rising order.

    Objects may have no order, so they are left in the order in which they appear.
    """
    return pd.factorize(series, sort=series.dtype != object)
