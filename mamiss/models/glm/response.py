"""Reading the left-hand side of a GLM's formula as numbers that the family accepts.

A `Factor` is that left-hand side, which is a variable or an expression. It is evaluated on a
`Table` of the user's variables. Its values have `data` with one or more numeric columns or, if they
have `levels`, with each row's position among those. The result is an `Outcome`, which is NaN in the
rows whose response is missing.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Floats, Mask
from ...checks import counted, listing
from ...exceptions import MamissError
from ...fitting.family import Family
from ...fitting.rows import Outcome, Successes
from ...formula.code.factors import Factor
from ...intake.variables import Table
from ...spec.response import Response


@dataclass(frozen=True)
class FamilyResponse(Response):
    """A GLM's response: a number, a variable with two levels, or successes and failures.

    Attributes
    ----------
    family : Family
        The family, which says which values are possible.
    success_level : object
        The level that is coded as 1, or None if the response is numeric.
    has_trials : bool
        Whether it has two columns, as in ``cbind(successes, failures)``.
    """

    family: Family
    success_level: Any = None
    has_trials: bool = False

    @property
    def label(self) -> str:
        """The name of the response in a summary, with any level that counts as a success."""
        if self.success_level is None:
            return self.factor.label
        return f"{self.factor.label} = {self.success_level}"

    def attempt(self, table: Table) -> tuple[Outcome, Mask]:
        """Return the outcome, and the mask of the rows whose value the family cannot have."""
        is_observed = self.factor.observed(table)
        n_rows = len(is_observed)
        y: Floats = np.full(n_rows, np.nan)
        trials: Floats = np.ones(n_rows)
        is_invalid: Mask = np.zeros(n_rows, dtype=bool)

        if is_observed.any():
            values, is_invalid = self.factor.attempt(table)
            if values.levels is not None:
                is_success = np.array([level == self.success_level for level in values.levels])
                y = is_success[values.data]
            elif self.has_trials:
                trials = np.where(is_observed, values.data.sum(axis=1), 1.0)
                is_invalid = is_invalid | np.any(values.data < 0, axis=1)
                # A row without any trial has no share of successes, and so counts as missing.
                y = values.data[:, 0] / np.where(trials > 0, trials, np.nan)
            else:
                y = values.data[:, 0]
            y = np.where(is_observed, y, np.nan)

        outcome = Successes(y, trials) if self.has_trials else Outcome(y)
        is_outside_support, _ = self.family.outside_support(y)
        return outcome, is_invalid | is_outside_support

    def _impossible(self, table: Table, outcome: Outcome, wrong: Mask) -> MamissError:
        """Return the error that explains why the rows marked in `wrong` are impossible."""
        # This raises its own error if a transform has no value, as log(0) has none.
        self.factor.evaluate(table)

        name = self.factor.label
        how_many_rows = counted(wrong.sum(), "row")
        if self.has_trials:
            return MamissError(
                f"The response {name!r} has a negative count in {how_many_rows} "
                f"({listing(table.index[wrong], 3)}). It takes successes and then failures."
            )

        if self.family.binomial:
            advice = (
                f"Code it as 0 and 1, write C({name}) for two other values, or "
                "cbind(successes, failures) for counts."
            )
        else:
            advice = "Recode it, or choose another family."
        _, requirement = self.family.outside_support(outcome.values)
        impossible_values = listing(np.unique(outcome.values[wrong]))
        return MamissError(
            f"The response {name!r} must be {requirement} for the {self.family.name} family, but "
            f"{how_many_rows} hold {impossible_values}. {advice}"
        )


def read_family_response(factor: Factor, family: Family, table: Table) -> FamilyResponse:
    """Return the form of response that the data have, and refuse one that the family cannot take.

    Booleans count as 0 and 1 in any family. Of two other levels, the later one is the success.
    """
    values = factor.evaluate(table)

    if values.levels is None:
        n_columns = values.data.shape[1]
        max_columns = 2 if family.binomial else 1
        if n_columns > max_columns:
            raise MamissError(
                f"The response {factor.label!r} has {n_columns} columns. Only family='binomial' "
                "takes two, as cbind(successes, failures); any other needs a single column."
            )
        return FamilyResponse(factor, family, has_trials=n_columns == 2)

    # The code -1 marks a missing value.
    observed_levels = [values.levels[code] for code in np.unique(values.data) if code >= 0]
    if all(isinstance(level, bool) for level in observed_levels):
        return FamilyResponse(factor, family, success_level=True)
    if not family.binomial or len(observed_levels) > 2:
        raise MamissError(
            f"The response {factor.label!r} is categorical, with levels "
            f"{listing(observed_levels)}. With exactly two levels, use family='binomial' or "
            "'probit'. With more, use family='ordinal' or 'multinomial', or convert the column to "
            "numbers."
        )
    return FamilyResponse(factor, family, success_level=observed_levels[-1])
