"""A response whose values are levels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Mask
from ...checks import counted, listing
from ...exceptions import MamissError
from ...fitting.rows import Outcome
from ...formula.code.factors import Factor, Values
from ...intake.variables import Table
from ...spec.response import Response


@dataclass(frozen=True)
class LevelResponse(Response):
    """The outcome is each row's place among the `levels`."""

    levels: tuple[Any, ...]

    categorical = True

    def attempt(self, table: Table) -> tuple[Outcome, Mask]:
        observed = self.factor.observed(table)
        if not observed.any():
            return Outcome(np.full(len(observed), np.nan)), observed
        values, wrong = self.factor.attempt(table)
        if values.levels is None:
            codes = pd.Index(self.levels, dtype=float).get_indexer(values.data[:, 0])
        else:
            known = {level: k for k, level in enumerate(self.levels)}
            codes = np.array([*(known.get(level, -1) for level in values.levels), -1])[values.data]
        wrong = wrong | (observed & (codes < 0))
        return Outcome(np.where(observed & ~wrong, codes, np.nan)), wrong

    def _impossible(self, table: Table, outcome: Outcome, wrong: Mask) -> MamissError:
        self.factor.evaluate(table)  # which has its own error for a transform without a value
        return MamissError(
            f"The response {self.label!r} is none of its levels, {listing(self.levels)}, in "
            f"{counted(wrong.sum(), 'row')} ({self.factor.where(wrong, table)}). Recode them."
        )

    def check(self, outcome: Outcome, where: str) -> None:
        seen = np.unique(outcome.values[outcome.observed])
        if len(seen) == 1:
            raise MamissError(
                f"The response {self.label!r} is constant ({self.levels[int(seen[0])]!r}) {where}, "
                "so there is nothing to explain. Check the column and any subset."
            )
        super().check(outcome, where)


def observed_levels(factor: Factor, table: Table, most: int) -> tuple[tuple[Any, ...], Values]:
    """The levels that occur, in their stored order, and the values behind them."""
    values, name = factor.evaluate(table), factor.label
    if values.levels is not None:
        levels = tuple(values.levels[k] for k in np.unique(values.data) if k >= 0)
    elif values.data.shape[1] > 1:
        raise MamissError(
            f"The response {name!r} has {values.data.shape[1]} columns. Give one row for each "
            "case, and one column that holds its level."
        )
    else:
        numbers = np.unique(values.data[factor.observed(table)]).tolist()
        levels = tuple(map(int, numbers) if all(x.is_integer() for x in numbers) else numbers)
    if len(levels) > most:
        raise MamissError(
            f"The response {name!r} has {len(levels):,} distinct values ({listing(levels, 3)}), "
            f"and this family takes at most {most} levels. Merge levels, as with pd.cut, or use a "
            "family for numbers."
        )
    if len({str(level) for level in levels}) < len(levels):
        raise MamissError(
            f"The response {name!r} has levels that print alike but differ in type: "
            f"{listing(levels)}. Convert the column to one type."
        )
    return levels, values
