"""The cumulative link model: P(y <= k) = F(c_k - x'b)."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from ...arrays import Floats, Mask
from ...checks import listing
from ...exceptions import MamissError
from ...fitting.categories.links import Cumulative
from ...fitting.fits import NO_HINTS, Fits, Hints
from ...fitting.parameters import ParameterLayout
from ...fitting.problem import Problem
from ...fitting.rows import ModelRows, Outcome
from ...fitting.validation.accuracy import Predicted, Score
from ...formula.code.factors import Factor
from ...formula.coding import Coding
from ...formula.grammar.terms import INTERCEPT, Formula
from ...intake.variables import Table
from ...spec.capabilities import Capabilities, Option
from ..batches import fit_batches
from ..categorical.accuracy import level_scores, ordered_concordance
from ..categorical.base import REFUSED, CategoricalModel, check_formula
from ..categorical.response import LevelResponse, observed_levels
from .imputation import OrdinalDensity
from .kernel import OrdinalKernel, from_present

_LINKS = {"ordinal": links.Logit, "ordinalprobit": links.Probit}
_MOST_LEVELS = 101  # a scale from 0 to 100
_REFUSED = REFUSED | {
    Option.FLEXIBLE: "its thresholds have no place among the penalised features. Use "
    "family='multinomial', which predicts ordered levels too"
}


class Ordinal(CategoricalModel):
    """As in R's polr, a positive slope moves a row towards the higher levels."""

    name, families = "ordinal", tuple(_LINKS)
    link: Cumulative
    separation = "have only the lowest or the highest levels"
    capabilities = Capabilities(thresholds=True, refuses=_REFUSED)
    row_cost = 300

    def __init__(self, family: str) -> None:
        self.link = Cumulative(_LINKS[family](), ())
        self.title, self._constant = f"Ordinal ({self.link.name})", 0

    @classmethod
    def claim(cls, formula: Formula, family: Any, frame: pd.DataFrame) -> Self | None:
        if family not in cls.families:
            return None
        check_formula(formula, family)
        return cls(family)

    def read_response(self, factor: Factor, table: Table) -> LevelResponse:
        levels, values = observed_levels(factor, table, _MOST_LEVELS)
        variable = table.variables[factor.sources[0]]
        coded = variable.coded_order
        if values.ordered:
            return LevelResponse(factor, levels)
        if all(isinstance(level, Real | np.bool_) for level in levels):
            return LevelResponse(factor, tuple(sorted(levels)))
        if factor.expression is None and coded is not None:
            return LevelResponse(factor, tuple(level for level in coded if level in levels))
        raise MamissError(
            f"The response {factor.label!r} has the levels {listing(levels)}, but no order is "
            "declared, and the alphabet is no guide to one. List them from lowest to highest in "
            "pd.Categorical(values, categories=[...], ordered=True), or in the formula as "
            f"C({variable.name}, levels=[...]). If they have no order, use family='multinomial'."
        )

    def for_coding(self, coding: Coding) -> Self:
        model = copy.copy(self)
        model._constant = int(np.argmax(coding.term_of == coding.formula.terms.index(INTERCEPT)))
        return model

    def layout(self, names: tuple[str, ...]) -> ParameterLayout:
        slopes, count = np.delete(np.arange(len(names)), self._constant), self.link.equations
        cuts = (f"{low}|{high}" for low, high in pairwise(self.link.levels))
        return ParameterLayout(
            (*(names[j] for j in slopes), *cuts),
            np.r_[slopes, np.full(count, self._constant)],
            np.vstack([np.ones((len(slopes), count)), -np.eye(count)]),
        )

    def fit(self, problem: Problem, mask: Mask, hints: Hints = NO_HINTS) -> Fits:
        return fit_batches(problem, mask, partial(OrdinalKernel, self.link), 0)

    def free_directions(self, rows: Problem, kept: Mask) -> Floats:
        mapping = from_present(rows)[0][kept]
        return mapping[:, mapping.any(axis=0)]

    def response_model(
        self, outcome: Outcome, rows: ModelRows | None, offset: Floats, ridge: float, bends: Floats
    ) -> OrdinalDensity:
        return OrdinalDensity(self.link, outcome.values, offset, bends)

    def accuracy(self, rows: Predicted) -> dict[str, Score]:
        return level_scores(self.link, rows, {"concordance": ordered_concordance(self.link, rows)})

    def remarks(self, name: str) -> Iterator[str]:
        order = [str(level) for level in self.link.levels]
        order[4:-4] = ["..."] if len(order) > 9 else order[4:-4]
        yield (
            f"The levels of {name!r} are {' < '.join(order)}. A positive slope moves a row towards "
            "the higher ones, and is the same at every threshold."
        )
