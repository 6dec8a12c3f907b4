"""The response as numbers that the family accepts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..checks import counted, listing
from ..exceptions import MamissError
from ..fitting.family import Family
from ..intake.variables import Table
from .factors import Factor


@dataclass(frozen=True)
class Response:
    """`level` is the one coded as 1, if the response has two levels."""

    factor: Factor
    family: Family
    level: Any = None

    def build(self, table: Table) -> Floats:
        """(n,) with NaN in the gaps."""
        values, name = self.factor.evaluate(table), self.factor.label
        if values.levels is not None:
            y = np.array([level == self.level for level in values.levels])[values.data]
        elif values.data.shape[1] == 1:
            y = values.data[:, 0]
        else:
            raise MamissError(f"The response {name!r} must be a single column.")
        y = np.where(self.factor.observed(table), y, np.nan)
        wrong, rule = self.family.outside_support(y)
        if wrong.any():
            advice = "Recode it, or choose another family."
            if self.family.binomial:
                advice = (
                    f"Code it as 0 and 1, write C({name}) for two other values, or give "
                    "shares with the number of trials as var_weights."
                )
            raise MamissError(
                f"The response {name!r} must be {rule} for the {self.family.name} family, "
                f"but {counted(wrong.sum(), 'row')} hold {listing(np.unique(y[wrong]))}. " + advice
            )
        return y


def learn_response(factor: Factor, family: Family, table: Table) -> Response:
    values = factor.evaluate(table)
    if values.levels is None:
        return Response(factor, family)
    levels = [values.levels[i] for i in np.unique(values.data) if i >= 0]
    if all(isinstance(level, bool) for level in levels):
        return Response(factor, family, True)
    if not family.binomial or len(levels) > 2:
        raise MamissError(
            f"The response {factor.label!r} is categorical, with levels {listing(levels)}. "
            "Only family='binomial' takes a categorical response, and it needs exactly "
            "two levels. Recode the column, or convert it to numbers."
        )
    return Response(factor, family, levels[-1])


def check_varies(name: str, y: Floats, where: str) -> None:
    observed = y[~np.isnan(y)]
    if len(observed) == 0:
        raise MamissError(f"The response {name!r} has no observed value {where}.")
    if observed.min() == observed.max():
        raise MamissError(
            f"The response {name!r} is constant ({observed[0]:g}) {where}, so there is "
            "nothing to explain. Check the column and any subset."
        )
