"""Rows that a lag, a lead or a difference loses at the ends of a series.

No row like them could be complete, so no weight or model of the gaps can stand in for them.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from .dataset import Dataset

_PROBE_ROWS, _MOST_STEPS, _MOST_LABELS = 40, 24, 200
_SHORT = 0.1


def edge_rows(dataset: Dataset) -> Mask:
    """(n,) among the rows of the design, whether the formula or the user made the lag."""
    table, source = dataset.table, dataset.source
    lost = np.zeros(len(table.values), dtype=bool)
    read = {*range(dataset.covariates), *dataset.response.factor.sources}
    for j in read.intersection(np.flatnonzero(table.missing.any(axis=0)).tolist()):
        name = table.variables[j].name
        if name in dataset.recipes:
            edges = dataset.recipes[name].edges
            lost |= edges is not None and source.restrict(edges)
        elif table.variables[j].levels is None and name in source.whole.columns:
            lost |= source.restrict(_of_stored(name, source.whole))
    return (lost & table.missing[:, sorted(read)].any(axis=1))[dataset.used]


def _of_stored(name: str, frame: pd.DataFrame) -> Mask:
    gaps = frame[name].isna().to_numpy()
    first, last = int(np.argmin(gaps)), int(np.argmin(gaps[::-1]))
    lost = np.zeros(len(gaps), dtype=bool)
    if not (first or last) or (~gaps).sum() < 10:
        return lost
    rows, others = (
        np.flatnonzero(~gaps),
        frame.loc[:, [dtype.kind in "iuf" for dtype in frame.dtypes] & (frame.columns != name)],
    )
    column = frame[name].iloc[rows].to_numpy(float)
    # A copy of the visit's number, say, is also a shift of it by one whole series.
    if _sources(column, others, rows, 0, 0).shape[1]:
        return lost
    # A straight line, such as the year, is a shift of any other.
    for back, ahead in _reaches(first, last) if np.diff(column, 2).any() else ():
        for _, source in _sources(column, others, rows, back, ahead).items():
            # In a panel, each series has ends of its own, though the cells are there.
            known = np.r_[np.ones(back, bool), source.notna(), np.ones(ahead, bool)]
            sure = gaps & known[: len(gaps)] & known[back + ahead :]
            lost |= sure if (sure == gaps).all() else _ends(frame, sure, gaps, back, ahead)
    if lost.any():
        return lost
    # A window, or any other function of neighbouring rows, leaves just such short runs.
    short = gaps.sum() == first + last <= _SHORT * len(gaps)
    return gaps & (short and _is_dated(frame.index))


def _sources(
    column: Floats, others: pd.DataFrame, rows: Ints, back: int, ahead: int
) -> pd.DataFrame:
    """Those of the `others` from which the column, observed in `rows`, can be computed."""
    for part in (slice(_PROBE_ROWS), slice(None)):  # a few rows rule out nearly every one
        before, after = (_numbers(others.iloc[rows[part] + k]) for k in (-back, ahead))
        others = others.iloc[:, _follows(column[part], before, after, back > 0)]
    return others


def _ends(frame: pd.DataFrame, sure: Mask, gaps: Mask, back: int, ahead: int) -> Mask:
    """The ends of every series, also those beside a real gap, if some column labels the series."""
    levels = (frame.index.get_level_values(k) for k in range(frame.index.nlevels))
    for labels in chain((column for _, column in frame.iloc[:, :_MOST_LABELS].items()), levels):
        with suppress(TypeError):  # cells such as lists label nothing
            codes = np.r_[np.full(back, -2), pd.factorize(labels)[0], np.full(ahead, -2)]
            ends = codes[: len(gaps)] != codes[back + ahead :]
            if ends[sure].all() and gaps[ends].all():
                return ends
    return sure


def _numbers(frame: pd.DataFrame) -> Floats:
    return frame.to_numpy(float, na_value=np.nan)


def _reaches(first: int, last: int) -> Iterator[tuple[int, int]]:
    """How far back and ahead a variable may read, given its runs of gaps at the two ends."""
    if first and last:
        yield first, last
    yield from ((k, 0) for k in {first, *range(1, min(first, _MOST_STEPS))} if k)
    yield from ((0, k) for k in {last, *range(1, min(last, _MOST_STEPS))} if k)


def _follows(column: Floats, before: Floats, after: Floats, lags: bool) -> Mask:
    """(k,) whether it is a shift, a difference or a ratio of each of k others, or its logarithm."""
    found, centred = np.zeros(before.shape[1], dtype=bool), column - column.mean()
    with np.errstate(all="ignore"):
        shifted, ratio = before if lags else after, after / before
        for form in (shifted, after - before, ratio, np.log(shifted), np.log(ratio)):
            form = form - form.mean(axis=0)
            found |= (centred @ form) ** 2 > (1 - 1e-8) * (centred @ centred) * (form**2).sum(
                axis=0
            )
    return found


def _is_dated(index: pd.Index) -> bool:
    """Return whether the rows are in order of time."""
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and index.is_monotonic_increasing
