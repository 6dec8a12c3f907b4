"""The response as numbers that the family accepts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Mask
from ...checks import counted, listing
from ...exceptions import MamissError
from ...fitting.family import Family
from ...fitting.rows import Outcome, Successes
from ...formula.code.factors import Factor
from ...intake.variables import Table
from ...spec.response import Response


@dataclass(frozen=True)
class FamilyResponse(Response):
    """A number, two levels of which `level` is coded as 1, or `paired` successes and failures."""

    family: Family
    level: Any = None
    paired: bool = False

    @property
    def label(self) -> str:
        return self.factor.label + ("" if self.level is None else f" = {self.level}")

    def attempt(self, table: Table) -> tuple[Outcome, Mask]:
        observed = self.factor.observed(table)
        y, trials, wrong = np.full(len(observed), np.nan), np.ones(len(observed)), observed
        if observed.any():
            values, wrong = self.factor.attempt(table)
            if values.levels is not None:
                y = np.array([level == self.level for level in values.levels])[values.data]
            elif self.paired:
                trials = np.where(observed, values.data.sum(axis=1), 1.0)
                wrong |= (values.data < 0).any(axis=1)
                y = values.data[:, 0] / np.where(trials > 0, trials, np.nan)
            else:
                y = values.data[:, 0]
            y = np.where(observed, y, np.nan)
        outcome = Successes(y, trials) if self.paired else Outcome(y)
        return outcome, wrong | self.family.outside_support(y)[0]

    def _impossible(self, table: Table, outcome: Outcome, wrong: Mask) -> MamissError:
        self.factor.evaluate(table)  # which has its own error for a transform without a value
        y = outcome.values
        name, rows = self.factor.label, counted(wrong.sum(), "row")
        if self.paired:
            return MamissError(
                f"The response {name!r} has a negative count in {rows} "
                f"({listing(table.index[wrong], 3)}). It takes successes and then failures."
            )
        advice = "Recode it, or choose another family."
        if self.family.binomial:
            advice = (
                f"Code it as 0 and 1, write C({name}) for two other values, or "
                "cbind(successes, failures) for counts."
            )
        return MamissError(
            f"The response {name!r} must be {self.family.outside_support(y)[1]} for the "
            f"{self.family.name} family, but {rows} hold {listing(np.unique(y[wrong]))}. {advice}"
        )


def learn_response(factor: Factor, family: Family, table: Table) -> FamilyResponse:
    values = factor.evaluate(table)
    if values.levels is None:
        width = values.data.shape[1]
        if width > 1 + family.binomial:
            raise MamissError(
                f"The response {factor.label!r} has {width} columns. Only family='binomial' "
                "takes two, as cbind(successes, failures); any other needs a single column."
            )
        return FamilyResponse(factor, family, paired=width == 2)
    levels = [values.levels[i] for i in np.unique(values.data) if i >= 0]
    if all(isinstance(level, bool) for level in levels):
        return FamilyResponse(factor, family, True)
    if not family.binomial or len(levels) > 2:
        raise MamissError(
            f"The response {factor.label!r} is categorical, with levels {listing(levels)}. "
            "With exactly two levels, use family='binomial' or 'probit'. With more, use "
            "family='ordinal' or 'multinomial', or convert the column to numbers."
        )
    return FamilyResponse(factor, family, levels[-1])
