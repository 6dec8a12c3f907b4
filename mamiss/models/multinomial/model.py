"""The multinomial logit: an equation for each level, against the first."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from ...arrays import Floats, Mask
from ...checks import counted
from ...exceptions import MamissError
from ...fitting.categories.links import Softmax
from ...fitting.categories.loss import SoftmaxDeviance
from ...fitting.fits import NO_HINTS, Fits, Hints
from ...fitting.parameters import ParameterLayout
from ...fitting.problem import Problem
from ...fitting.rows import ModelRows, Outcome
from ...fitting.validation.accuracy import Predicted, Score
from ...formula.code.factors import Factor
from ...formula.contrasts import code_contrast
from ...formula.grammar.terms import Formula
from ...intake.variables import Table
from ...spec.capabilities import Capabilities, Option
from ..batches import fit_batches
from ..categorical.accuracy import level_scores, mean_auc
from ..categorical.base import REFUSED, CategoricalModel, check_formula
from ..categorical.response import LevelResponse, observed_levels
from .imputation import MultinomialDensity
from .kernel import MultinomialKernel

_MOST_LEVELS, _RARE = 50, 10
_NO_OFFSET = "it would belong to no one level. Put the variable in the formula and in always="


class Multinomial(CategoricalModel):
    """A term enters every equation or none."""

    name, title, families = "multinomial", "Multinomial (logit)", ("multinomial",)
    link: Softmax = Softmax(links.Logit(), ())
    separation = "never have one of the levels"
    capabilities = Capabilities(refuses=REFUSED | {Option.OFFSET: _NO_OFFSET})
    row_cost = 120

    @classmethod
    def claim(cls, formula: Formula, family: Any, frame: pd.DataFrame) -> Self | None:
        if family not in cls.families:
            return None
        check_formula(formula, family)
        for atom in formula.offsets:
            raise MamissError(f"In a multinomial model, {atom.label} is not valid: {_NO_OFFSET}.")
        return cls()

    def read_response(self, factor: Factor, table: Table) -> LevelResponse:
        levels, values = observed_levels(factor, table, _MOST_LEVELS)
        if values.contrast is not None:  # as in C(y, Treatment("b"))
            matrix = code_contrast(factor.label, False, levels, values).matrix
            if not np.isin(matrix, (0, 1)).all():
                raise MamissError(
                    f"The response {factor.label!r} has a contrast, but its levels can only be "
                    "compared with a reference. Write C(y, Treatment('b')) to choose that."
                )
            levels = tuple(levels[k] for k in np.argsort(matrix.any(axis=1), kind="stable"))
        return LevelResponse(factor, levels)

    def layout(self, names: tuple[str, ...]) -> ParameterLayout:
        count, others = self.link.equations, self.link.levels[1:]
        return ParameterLayout(
            names * count,
            np.tile(np.arange(len(names)), count),
            np.repeat(np.eye(count), len(names), axis=0),
            tuple(level for level in others for _ in names),
        )

    def fit(self, problem: Problem, mask: Mask, hints: Hints = NO_HINTS) -> Fits:
        return fit_batches(problem, mask, MultinomialKernel, 0)

    def loss(self, rows: Problem, union: Callable[[], Fits]) -> SoftmaxDeviance:
        return SoftmaxDeviance(self.link, rows.y, rows.prior)

    def response_model(
        self, outcome: Outcome, rows: ModelRows | None, offset: Floats, ridge: float, bends: Floats
    ) -> MultinomialDensity:
        return MultinomialDensity(self.link, outcome.values, bends)

    def gap_predictors(self, outcome: Outcome, rows: ModelRows | None) -> dict[str, Floats]:
        columns = zip(self.link.levels, self.link.indicators(outcome.values).T, strict=True)
        return {f"[T.{level}]": column for level, column in list(columns)[1:]}

    def response_score(self, outcome: Outcome, rows: ModelRows | None) -> Floats:
        """How common the row's level is, which no label or order of the levels changes."""
        return self.link.indicators(outcome.values) @ self.level_counts(outcome.values)

    def response_scores(self, outcome: Outcome, rows: ModelRows | None) -> Floats:
        """An indicator for each level that occurs, the commonest first."""
        counts = self.level_counts(outcome.values)
        order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        return self.link.indicators(outcome.values)[:, order]

    def accuracy(self, rows: Predicted) -> dict[str, Score]:
        return level_scores(self.link, rows, {"auc": mean_auc(self.link, rows)})

    def fit_warnings(self, name: str, fits: Fits) -> Iterator[str]:
        yield from super().fit_warnings(name, fits)
        rows = fits.problem.complete
        counts, columns = self.level_counts(rows.y), fits.rank.max() // self.link.equations
        rare = np.flatnonzero((counts > 0) & (counts < max(_RARE, columns)))
        if len(rare):
            kind = "row" if len(rows.y) == len(fits.problem.y) else "complete row"
            each = (f"{self.link.levels[k]!r} ({counted(counts[k], kind)})" for k in rare[:8])
            affected = (
                "all coefficients, which compare with it," if 0 in rare else "its coefficients"
            )
            yield (
                f"{name!r} has a rare level: {', '.join(each)}. So {affected} can be far off, and "
                "their intervals unreliable. Merge it with a similar level."
            )

    def remarks(self, name: str) -> Iterator[str]:
        first = self.link.levels[0]
        yield f"Each equation gives the log odds of a level of {name!r} against {first!r}."
