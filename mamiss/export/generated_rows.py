"""Rows that a fit has not seen, on which `checking` compares a translation with the fit's code.

Each variable has several *pools* of values: some of its fitted ones, others between and beyond
those, zero, negative ones and so on. A *block* is a frame of rows that are drawn from pools, for
each variable independently, so that it has combinations that the data lack. One value on which code
fails takes its whole frame with it, which is why each sort of value has a block of its own.

A *threshold* is a constant with which the code compares, or that it looks up. A *gap* is a missing
value.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..intake.times import TimeType, convert_times
from ..intake.variables import Table, Variable

Pool: TypeAlias = list[Any]

# These sizes are round figures, at which a check takes some hundredths of a second.
_ROWS_PER_BLOCK = 32
_N_MIXED_BLOCKS = 4
_N_FITTED_VALUES = 16
# With this share of gaps, two variables often lack a value together, and often have one together.
_SHARE_OF_GAPS = 0.25

_SMALL_NUMBERS = [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0]
# Halves show which way code rounds.
_FRACTIONS = [-2.5, -1.5, -0.75, -0.5, -0.1, 0.1, 0.25, 0.5, 0.75, 1.5, 2.5]
# These overflow integers of 8 and 16 bits.
_LARGE_NUMBERS = [-70_000.0, -300.0, 300.0, 70_000.0]
# Values beyond the fitted range lie these multiples of its width away from it.
_DISTANCES = np.array([0.01, 0.5, 3.0])
# A number that is this many times larger than any fitted one is not tried. Rounding alone would set
# two faithful versions of a periodic function apart there. Both figures are round ones.
_FARTHEST = 1e6
_FARTHEST_IN_SINGLE_PRECISION = 10
# Steps of these sizes reach other hours, days, seasons and years.
_TIME_STEPS = [
    timedelta(seconds=0.5),
    timedelta(minutes=45),
    timedelta(hours=13),
    timedelta(days=3),
    timedelta(days=170),
    timedelta(days=400),
]


def generate_blocks(
    fitted: Table, thresholds: Sequence[Any], rng: np.random.Generator, keep_integers: bool
) -> list[pd.DataFrame]:
    """Return blocks of rows for the variables of a table, which holds their fitted values.

    With `keep_integers`, a variable that held integers gets only whole numbers.
    """
    pools_by_name = {}
    for variable, values in zip(fitted.variables, fitted.values.T, strict=True):
        distinct_values = np.unique(values[~np.isnan(values)])
        pools = _pools_of(variable, distinct_values, thresholds, rng)
        if keep_integers and variable.kind == "integer":
            pools = [[round(number) for number in pool] for pool in pools]
        pools_by_name[variable.name] = [pool for pool in pools if pool]

    n_pools = max(len(pools) for pools in pools_by_name.values())
    blocks = []
    for number in range(n_pools + _N_MIXED_BLOCKS):
        columns = {}
        for name, pools in pools_by_name.items():
            # The last blocks mix all of a variable's pools.
            chosen_pools = [pools[number]] if number < len(pools) else pools
            columns[name] = _draw(chosen_pools, rng)
        blocks.append(pd.DataFrame(columns))
    return blocks


def with_gaps(block: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Return a block in which some values are missing."""
    return block.mask(rng.random(block.shape) < _SHARE_OF_GAPS)


def _draw(pools: Sequence[Pool], rng: np.random.Generator) -> pd.Series:
    """Return one column of a block. A value recurs only once all the others have been drawn."""
    values = [value for pool in pools for value in pool]
    if not values:  # the variable is missing in all the fit's rows
        values = [None]
    positions = np.resize(rng.permutation(len(values)), _ROWS_PER_BLOCK)
    return pd.Series([values[i] for i in rng.permutation(positions)], dtype=object)


def _pools_of(
    variable: Variable, distinct_values: Floats, thresholds: Sequence[Any], rng: np.random.Generator
) -> list[Pool]:
    """Return a variable's pools, given its sorted numbers or codes in the fit."""
    if variable.kind == "boolean":
        return [[False, True]]
    if len(distinct_values) == 0:
        return []

    inner_values = rng.permutation(distinct_values)[:_N_FITTED_VALUES]
    sample = np.unique([distinct_values[0], *inner_values, distinct_values[-1]])
    if variable.levels is None:
        farthest = _FARTHEST_IN_SINGLE_PRECISION if variable.dtype == np.float32 else _FARTHEST
        return _pools_of_numbers(sample, thresholds, farthest)

    levels = [variable.levels[int(code)] for code in sample]
    if variable.time_type is not None:
        return _pools_of_times(levels, variable.time_type, thresholds)
    return _pools_of_labels(levels, thresholds)


def _pools_of_numbers(sample: Floats, thresholds: Sequence[Any], farthest: float) -> list[Pool]:
    """Return the pools of a number, given a sorted sample that has both its extremes."""
    between = (sample[:-1] + sample[1:]) / 2
    distances = np.ptp(sample) * _DISTANCES
    beyond = [*(sample[0] - distances), *(sample[-1] + distances)]

    limit = farthest * (np.abs(sample).max() or 1.0)
    negative_numbers = [-number for number in _SMALL_NUMBERS]
    fixed_pools = [_SMALL_NUMBERS, [0.0, 1.0], negative_numbers, _FRACTIONS, _LARGE_NUMBERS]
    fixed_pools = [[number for number in pool if abs(number) <= limit] for pool in fixed_pools]

    numbers = [float(value) for value in thresholds if _is_finite_number(value)]
    neighbours = [number + step for number in numbers for step in (-1, -0.5, 0.5, 1)]
    return [sample.tolist(), between.tolist(), beyond, *fixed_pools, numbers, neighbours]


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, int | float) and abs(value) < np.inf


def _pools_of_times(levels: Pool, time_type: TimeType, thresholds: Sequence[Any]) -> list[Pool]:
    """Return the pools of a date, a duration or a period."""
    steps: list[Any] = _TIME_STEPS
    if time_type.kind == "period":
        steps = [int(number) for number in _SMALL_NUMBERS]

    shifted = []
    for level in levels:
        with suppress(OverflowError, ValueError):  # it is close to the last date that pandas has
            shifted += [level + step for step in steps]
            shifted += [level - step for step in steps]

    compared_times = []
    for threshold in thresholds:
        with suppress(ValueError):  # it belongs to another variable
            compared_times += convert_times("", [threshold], time_type)
    return [levels, shifted, compared_times]


def _pools_of_labels(levels: Pool, thresholds: Sequence[Any]) -> list[Pool]:
    """Return the pools of a label: fitted ones, those that the code names, and new ones."""
    if all(isinstance(level, str) for level in levels):
        named = [value for value in thresholds if isinstance(value, str)]
        respelt = [text for level in levels for text in (level.swapcase(), f" {level} ")]
        return [levels, named, respelt]
    if all(_is_finite_number(level) for level in levels):
        named = [value for value in thresholds if _is_finite_number(value)]
        return [levels, named, [min(levels) - 1, max(levels) + 1]]
    return [levels]
