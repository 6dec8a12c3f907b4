"""The multinomial logit, as a kind of model that the pipeline can average.

The first level of the response is the *reference*. Each other level has an *equation* for its log
odds against it. `ModelSpec` says what the pipeline expects of each method, and `CategoricalModel`
has those that the ordinal model shares. A *candidate* is one of the models that are averaged, and
`Fits` holds several of them, fitted. A *gap* is a missing value.
"""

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
from ..categorical.base import REFUSED, CategoricalModel, refuse_random_effects
from ..categorical.response import LevelResponse, observed_levels
from .imputation import MultinomialDensity
from .kernel import MultinomialKernel

# Each level adds a whole equation, so their number is limited to this round figure.
_MAX_LEVELS = 50
# A level is rare if it has fewer rows than this round figure, or than an equation has columns. The
# warning names only the first few such levels.
_MIN_ROWS_PER_LEVEL = 10
_MAX_RARE_LEVELS_SHOWN = 8

_WHY_NO_OFFSET = "it would belong to no one level. Put the variable in the formula and in always="


class Multinomial(CategoricalModel):
    """A model of unordered levels, in which a term enters every equation or none."""

    name = "multinomial"
    title = "Multinomial (logit)"
    families = ("multinomial",)
    # `for_response` fills in the levels.
    link: Softmax = Softmax(links.Logit(), levels=())
    separation_phrase = "never have one of the levels"
    capabilities = Capabilities(refuses={**REFUSED, Option.OFFSET: _WHY_NO_OFFSET})
    row_cost = 120  # in nanoseconds; see `ModelSpec.row_cost`

    @classmethod
    def claim(cls, formula: Formula, family: Any, frame: pd.DataFrame) -> Self | None:
        if family not in cls.families:
            return None
        refuse_random_effects(formula, family)
        if formula.offsets:
            label = formula.offsets[0].label
            raise MamissError(f"In a multinomial model, {label} is not valid: {_WHY_NO_OFFSET}.")
        return cls()

    def read_response(self, factor: Factor, table: Table) -> LevelResponse:
        """Return the response with its reference first. ``C(y, Treatment('b'))`` chooses that."""
        levels, values = observed_levels(factor, table, _MAX_LEVELS)
        if values.contrast is None:
            return LevelResponse(factor, levels)

        is_full_coding = False
        contrast_matrix = code_contrast(factor.label, is_full_coding, levels, values).matrix
        if not np.isin(contrast_matrix, (0, 1)).all():
            raise MamissError(
                f"The response {factor.label!r} has a contrast, but its levels can only be "
                "compared with a reference. Write C(y, Treatment('b')) to choose that."
            )
        # The reference is the one level that has no dummy.
        has_dummy = contrast_matrix.any(axis=1)
        reference_first = np.argsort(has_dummy, kind="stable")
        return LevelResponse(factor, tuple(levels[position] for position in reference_first))

    def layout(self, names: tuple[str, ...]) -> ParameterLayout:
        """Return the parameters for columns with these names: all of them, equation by equation."""
        n_columns = len(names)
        n_equations = self.link.equations
        return ParameterLayout(
            labels=names * n_equations,
            columns=np.tile(np.arange(n_columns), n_equations),
            loadings=np.repeat(np.eye(n_equations), n_columns, axis=0),
            levels=tuple(level for level in self.link.levels[1:] for _ in range(n_columns)),
        )

    def fit(self, problem: Problem, mask: Mask, hints: Hints = NO_HINTS) -> Fits:
        return fit_batches(problem, mask, MultinomialKernel, nuisances=0)

    def loss(self, rows: Problem, union: Callable[[], Fits]) -> SoftmaxDeviance:
        return SoftmaxDeviance(self.link, rows.y, rows.prior_weights)

    def response_model(
        self, outcome: Outcome, rows: ModelRows | None, offset: Floats, ridge: float, bends: Floats
    ) -> MultinomialDensity:
        """Return the imputer's density of the response, whose own prior replaces `ridge`."""
        return MultinomialDensity(self.link, outcome.values, bend_ridges=bends)

    def gap_predictors(self, outcome: Outcome, rows: ModelRows | None) -> dict[str, Floats]:
        """Return the dummies that stand for the response in a model that predicts gaps."""
        dummies = self.link.indicators(outcome.values).T[1:]
        levels = self.link.levels[1:]
        return {f"[T.{level}]": dummy for level, dummy in zip(levels, dummies, strict=True)}

    def response_score(self, outcome: Outcome, rows: ModelRows | None) -> Floats:
        """Return how common each row's level is, which no label or order of the levels changes."""
        return self.link.indicators(outcome.values) @ self.level_counts(outcome.values)

    def response_scores(self, outcome: Outcome, rows: ModelRows | None) -> Floats:
        """Return an indicator column for each level that occurs, the commonest first."""
        level_counts = self.level_counts(outcome.values)
        commonest_first = np.argsort(-level_counts, kind="stable")
        present_levels = commonest_first[: np.count_nonzero(level_counts)]
        return self.link.indicators(outcome.values)[:, present_levels]

    def accuracy(self, rows: Predicted) -> dict[str, Score]:
        return level_scores(self.link, rows, {"auc": mean_auc(self.link, rows)})

    def fit_warnings(self, name: str, fits: Fits) -> Iterator[str]:
        """Yield warnings of levels of the response `name` that are absent, separated or rare."""
        yield from super().fit_warnings(name, fits)

        complete_rows = fits.problem.complete
        level_counts = self.level_counts(complete_rows.y)
        n_columns = fits.rank.max() // self.link.equations
        is_rare = (level_counts > 0) & (level_counts < max(_MIN_ROWS_PER_LEVEL, n_columns))
        if not is_rare.any():
            return

        noun = "row" if len(complete_rows.y) == len(fits.problem.y) else "complete row"
        rare_levels = ", ".join(
            f"{self.link.levels[position]!r} ({counted(level_counts[position], noun)})"
            for position in np.flatnonzero(is_rare)[:_MAX_RARE_LEVELS_SHOWN]
        )
        is_reference_rare = is_rare[0]
        if is_reference_rare:
            affected = "all coefficients, which compare with it,"
        else:
            affected = "its coefficients"
        yield (
            f"{name!r} has a rare level: {rare_levels}. So {affected} can be far off, and their "
            "intervals unreliable. Merge it with a similar level."
        )

    def remarks(self, name: str) -> Iterator[str]:
        """Yield a note for the summary that names the reference."""
        reference = self.link.levels[0]
        yield f"Each equation gives the log odds of a level of {name!r} against {reference!r}."
