"""Finding out, by trying it, which rows a piece of code reads."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Ints, Mask
from .expression import Expression, cells, differing, has_rows

# Sums of float32 values change this much with their order.
_SAME = 1e-6
_FILLINGS = 12
# Values of every sign, size and spelling, which no comparison or bound can leave as they are.
_NUMBERS = (0.0, np.nan, 1.0, -0.37, 2.5e-9, 7.0, np.nan, -3e12, 5e12, -2.0, np.nan, 41.0)
_LABELS = ("0", np.nan, "Some label", " other ", np.nan, "~", "!", np.nan, "zzz")


def attempt(expression: Expression, values: Sequence[pd.Series]) -> Any:
    """The value on these rows, or None if the code fails or gives other rows."""
    try:
        result = expression(values)
    except Exception:  # the user's own code may raise anything
        return None
    return result if has_rows(result, len(values[0])) else None


def _agrees(expression: Expression, part: Sequence[pd.Series], whole: Any, rows: Ints) -> bool:
    found = attempt(expression, part)
    return found is not None and not differing(whole[rows], found, _SAME).any()


def reads_order(expression: Expression, values: Sequence[pd.Series], result: Any) -> bool:
    """Whether shuffling the rows changes their values."""
    rows = np.random.default_rng(0).permutation(len(values[0]))
    return not _agrees(expression, [s.iloc[rows] for s in values], cells(result), rows)


def is_rowwise(expression: Expression, values: Sequence[pd.Series], result: Any) -> bool:
    """Whether rows keep their values without their labels and without the other rows."""
    whole = cells(result)
    order = np.argsort(pd.factorize(values[0], sort=values[0].dtype != object)[0], kind="stable")
    # Low and high values apart move every mean and quantile, and alternate rows every group.
    parts = [*np.array_split(order, 2), order[::-2], order[:1], order[-1:]]
    return all(
        _agrees(expression, [s.iloc[rows].reset_index(drop=True) for s in values], whole, rows)
        for rows in parts
        if len(rows)
    )


def is_local(expression: Expression, values: Sequence[pd.Series], result: Any) -> bool:
    """Whether, on a stretch of the rows, each one keeps its value or has none."""
    whole, third = cells(result), len(values[0]) // 3
    for rows in (slice(third, None), slice(third + 1, -third or None)):
        found = attempt(expression, [s.iloc[rows] for s in values])
        if found is None:
            return False
        if (differing(whole[rows], found, _SAME) & ~pd.isna(cells(found)).all(axis=1)).any():
            return False
    return True


def odd_values(like: pd.Series) -> pd.Series | None:
    """Return varied values with gaps, for a trial of code that reads numbers or text."""
    if like.dtype.kind in "iuf":
        return pd.Series(_NUMBERS)
    if pd.api.types.infer_dtype(like) == "string":
        return pd.Series(_LABELS, dtype=object)
    return None


def only_fills(expression: Expression, values: pd.Series) -> bool:
    """Return whether code of one variable fills the gaps of these values, and changes no others.

    ``np.where(x > 0, x, 0)`` also gives a gap a value, but only because it takes it for a negative
    number. It changes those too, and so is no fill.
    """
    result = attempt(expression, [values.copy()])
    if result is None:
        return False
    gaps = values.isna().to_numpy()
    changed = differing(values, result, 0.0)
    return bool(changed[gaps].any() and not changed[~gaps].any())


def fills_with_constant(expression: Expression, values: pd.Series) -> bool:
    """Return whether a fill ignores the other rows, as their mean would not."""
    gaps = values.isna().to_numpy()
    # A sum changes numbers and text alike, and keeps the gaps.
    others = values + values.dropna().iloc[-1]
    results = [attempt(expression, [version]) for version in (values.copy(), others)]
    if any(result is None for result in results):
        return False
    fillings = np.concatenate([cells(result)[gaps] for result in results])
    return bool((fillings == fillings[0]).all())


def rests_on_gaps(expression: Expression, values: Sequence[pd.Series], result: Any) -> Mask:
    """(n,) the rows whose value would change with what the gaps hide."""
    unknown = np.zeros(len(values[0]), dtype=bool)
    if not any(series.hasnans for series in values):
        return unknown
    # Neighbouring gaps must also take opposite ends, or their difference would not show.
    coins = np.random.default_rng(0).integers(2, size=(_FILLINGS, len(unknown)))
    for ends in (0 * coins[0], 0 * coins[0] + 1, *coins, *(1 - coins)):
        filled = [_at_extremes(s, ends) if s.hasnans else s for s in values]
        other = attempt(expression, filled)
        if other is not None:
            unknown |= differing(result, other, 1e-9)
    return unknown


def _at_extremes(series: pd.Series, ends: Ints) -> pd.Series:
    """With each gap at the lowest value (0) or the highest (1)."""
    codes, found = pd.factorize(series, sort=series.dtype != object)
    codes = np.where(codes < 0, ends * (len(found) - 1), codes)
    return pd.Series(found.take(codes), series.index, series.dtype)
