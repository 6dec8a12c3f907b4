"""Reading the left-hand side of an ordinal or multinomial formula as positions among levels.

A `Factor` is that left-hand side, which is a variable or an expression. It is evaluated on a
`Table` of the user's variables. Its `Values` have `data` with numeric columns or, if they have
`levels`, with each row's position among those, and -1 where the value is missing.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Ints, Mask
from ...checks import counted, listing
from ...exceptions import MamissError
from ...fitting.rows import Outcome
from ...formula.code.factors import Factor, Values
from ...intake.variables import Table
from ...spec.response import Response


@dataclass(frozen=True)
class LevelResponse(Response):
    """A response whose outcome is each row's position among the `levels`, or NaN if missing."""

    levels: tuple[Any, ...]

    categorical = True

    def attempt(self, table: Table) -> tuple[Outcome, Mask]:
        """Return the outcome, and a mask of the rows whose value is undefined or is no level."""
        is_observed = self.factor.observed(table)
        n_rows = len(is_observed)
        if not is_observed.any():
            return Outcome(np.full(n_rows, np.nan)), np.zeros(n_rows, dtype=bool)

        values, is_undefined = self.factor.attempt(table)
        codes = self._codes(values)
        is_impossible = is_undefined | (is_observed & (codes < 0))
        return Outcome(np.where(is_observed & ~is_impossible, codes, np.nan)), is_impossible

    def _codes(self, values: Values) -> Ints:
        """Return each value's position among this response's levels, or -1 if it has none."""
        if values.levels is None:
            return pd.Index(self.levels, dtype=float).get_indexer(values.data[:, 0])

        code_of_level = {level: code for code, level in enumerate(self.levels)}
        new_codes = [code_of_level.get(level, -1) for level in values.levels]
        # A missing value has the position -1, which picks the appended entry.
        return np.array([*new_codes, -1])[values.data]

    def _impossible(self, table: Table, outcome: Outcome, wrong: Mask) -> MamissError:
        """Return the error that explains why the rows marked in `wrong` are impossible."""
        # This raises its own error if a transform has no value, as log(0) has none.
        self.factor.evaluate(table)
        return MamissError(
            f"The response {self.label!r} is none of its levels, {listing(self.levels)}, in "
            f"{counted(wrong.sum(), 'row')} ({self.factor.describe_rows(wrong, table)}). "
            "Recode them."
        )

    def check(self, outcome: Outcome, where: str) -> None:
        """Refuse an outcome with under two levels. `where` describes its rows for the error."""
        present_codes = np.unique(outcome.values[outcome.observed])
        if len(present_codes) == 1:
            only_level = self.levels[int(present_codes[0])]
            raise MamissError(
                f"The response {self.label!r} is constant ({only_level!r}) {where}, so there is "
                "nothing to explain. Check the column and any subset."
            )
        super().check(outcome, where)


def observed_levels(
    factor: Factor, table: Table, max_levels: int
) -> tuple[tuple[Any, ...], Values]:
    """Return the levels that occur in a response, and the values from which they were read.

    Categories keep their stored order. Numbers are sorted, and become integers if all are whole.
    """
    values = factor.evaluate(table)
    name = factor.label

    if values.levels is not None:
        levels = tuple(values.levels[code] for code in np.unique(values.data) if code >= 0)
    elif values.data.shape[1] > 1:
        raise MamissError(
            f"The response {name!r} has {values.data.shape[1]} columns. Give one row for each "
            "case, and one column that holds its level."
        )
    else:
        levels = tuple(np.unique(values.data[factor.observed(table)]).tolist())
        if all(level.is_integer() for level in levels):
            levels = tuple(int(level) for level in levels)

    if len(levels) > max_levels:
        raise MamissError(
            f"The response {name!r} has {len(levels):,} distinct values ({listing(levels, 3)}), "
            f"and this family takes at most {max_levels} levels. Merge levels, as with pd.cut, or "
            "use a family for numbers."
        )
    printed_levels = {str(level) for level in levels}
    if len(printed_levels) < len(levels):
        raise MamissError(
            f"The response {name!r} has levels that print alike but differ in type: "
            f"{listing(levels)}. Convert the column to one type."
        )
    return levels, values
