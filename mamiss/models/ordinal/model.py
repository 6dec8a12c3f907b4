"""The cumulative link model P(y <= k) = F(c_k - x'b), as a kind of model that can be averaged.

F is the logistic or the normal distribution, and the *threshold* c_k lies between the levels k and
k + 1. `ModelSpec` says what the pipeline expects of each method, and `CategoricalModel` has those
that the multinomial model shares. A *candidate* is one of the models that are averaged.
"""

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
from ..categorical.base import REFUSED, CategoricalModel, refuse_random_effects
from ..categorical.response import LevelResponse, observed_levels
from .imputation import OrdinalDensity
from .kernel import OrdinalKernel, map_from_free_params

_LINKS = {"ordinal": links.Logit, "ordinalprobit": links.Probit}
# This many levels allow a scale from 0 to 100.
_MAX_LEVELS = 101
# Of a long scale, the summary shows this many levels at each end.
_LEVELS_SHOWN_AT_EACH_END = 4

_REFUSED = {
    **REFUSED,
    Option.FLEXIBLE: (
        "the model's thresholds have no place among the penalised features. Use "
        "family='multinomial', which predicts ordered levels too"
    ),
}


class Ordinal(CategoricalModel):
    """A model of ordered levels. As in R's polr, a positive slope favours the higher levels."""

    name = "ordinal"
    families = tuple(_LINKS)
    link: Cumulative
    separation_phrase = "have only the lowest or the highest levels"
    capabilities = Capabilities(thresholds=True, refuses=_REFUSED)
    row_cost = 300  # in nanoseconds; see `ModelSpec.row_cost`

    def __init__(self, family: str) -> None:
        # `for_response` fills in the levels, and `for_coding` the position of the constant.
        self.link = Cumulative(_LINKS[family](), levels=())
        self._constant_column = 0
        self.title = f"Ordinal ({self.link.name})"

    @classmethod
    def claim(cls, formula: Formula, family: Any, frame: pd.DataFrame) -> Self | None:
        if family not in cls.families:
            return None
        refuse_random_effects(formula, family)
        return cls(family)

    def read_response(self, factor: Factor, table: Table) -> LevelResponse:
        """Return the response with its levels from lowest to highest, or refuse unordered ones."""
        levels, values = observed_levels(factor, table, _MAX_LEVELS)
        if values.ordered:
            return LevelResponse(factor, levels)
        if all(isinstance(level, Real | np.bool_) for level in levels):
            return LevelResponse(factor, tuple(sorted(levels)))

        # The labels in an SPSS file have the order of their numeric codes.
        variable = table.variables[factor.sources[0]]
        if factor.expression is None and variable.coded_order is not None:
            ordered_levels = tuple(level for level in variable.coded_order if level in levels)
            return LevelResponse(factor, ordered_levels)

        raise MamissError(
            f"The response {factor.label!r} has the levels {listing(levels)}, but no order is "
            "declared, and the alphabet is no guide to one. List them from lowest to highest in "
            "pd.Categorical(values, categories=[...], ordered=True), or in the formula as "
            f"C({variable.name}, levels=[...]). If they have no order, use family='multinomial'."
        )

    def for_coding(self, coding: Coding) -> Self:
        """Return a copy of the model that knows which column of the design is the constant."""
        intercept_term = coding.formula.terms.index(INTERCEPT)
        model = copy.copy(self)
        model._constant_column = int(np.argmax(coding.term_of == intercept_term))
        return model

    def layout(self, names: tuple[str, ...]) -> ParameterLayout:
        """Return the parameters for columns with these names: the slopes, then the thresholds.

        A row has one predictor x'b - c_k for each threshold. So a slope enters all the predictors,
        while a threshold multiplies the constant column, and enters only its own, negatively.
        """
        slope_columns = np.delete(np.arange(len(names)), self._constant_column)
        slope_names = [names[column] for column in slope_columns]
        threshold_names = [f"{low}|{high}" for low, high in pairwise(self.link.levels)]

        n_thresholds = self.link.equations
        slope_loadings = np.ones((len(slope_columns), n_thresholds))
        threshold_loadings = -np.eye(n_thresholds)
        return ParameterLayout(
            labels=(*slope_names, *threshold_names),
            columns=np.r_[slope_columns, np.full(n_thresholds, self._constant_column)],
            loadings=np.vstack([slope_loadings, threshold_loadings]),
        )

    def fit(self, problem: Problem, mask: Mask, hints: Hints = NO_HINTS) -> Fits:
        return fit_batches(problem, mask, partial(OrdinalKernel, self.link), nuisances=0)

    def free_directions(self, rows: Problem, is_kept: Mask) -> Floats:
        """Return the directions in which the parameters marked in `is_kept` can move.

        The thresholds around a level that the rows lack can only move together.
        """
        mapping, _ = map_from_free_params(rows)
        kept_mapping = mapping[is_kept]
        return kept_mapping[:, kept_mapping.any(axis=0)]

    def response_model(
        self, outcome: Outcome, rows: ModelRows | None, offset: Floats, ridge: float, bends: Floats
    ) -> OrdinalDensity:
        """Return the imputer's density of the response, whose own prior replaces `ridge`."""
        return OrdinalDensity(self.link, outcome.values, offset, bend_ridges=bends)

    def accuracy(self, rows: Predicted) -> dict[str, Score]:
        return level_scores(self.link, rows, {"concordance": ordered_concordance(self.link, rows)})

    def remarks(self, name: str) -> Iterator[str]:
        """Yield a note for the summary on the order of the levels, and the sign of a slope."""
        labels = [str(level) for level in self.link.levels]
        n_shown = _LEVELS_SHOWN_AT_EACH_END
        if len(labels) > 2 * n_shown + 1:
            labels = [*labels[:n_shown], "...", *labels[-n_shown:]]
        yield (
            f"The levels of {name!r} are {' < '.join(labels)}. A positive slope moves a row "
            "towards the higher ones, and is the same at every threshold."
        )
