"""The base of every kind of model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask, members
from ..fitting.effects.absorber import has_leverages
from ..fitting.effects.levels import Levels
from ..fitting.errors.covariance import Covariance
from ..fitting.errors.shrunk import shrunk_covariance
from ..fitting.family import GAUSSIAN, Family
from ..fitting.fits import NO_HINTS, Fits, Hints
from ..fitting.least_squares.fits import gram_inverses
from ..fitting.link import Link
from ..fitting.losses import Loss
from ..fitting.parameters import ParameterLayout
from ..fitting.problem import Problem
from ..fitting.rows import ModelRows, Outcome
from ..fitting.validation.accuracy import Predicted, Score
from ..formula.code.factors import Factor
from ..formula.coding import Coding
from ..formula.grammar.terms import Atom, Formula
from ..intake.variables import Table
from ..progress import beat
from .capabilities import Capabilities
from .response import Response, ResponseModel, WorkingResponse
from .scale import ResponseScale


class RandomTerm(NamedTuple):
    """An effect that differs between the levels of a `grouping`, which is called `group`.

    It multiplies a `column` of the design, or is an intercept if that is None.
    """

    grouping: int
    group: str
    column: int | None
    name: str


class ModelSpec(ABC):
    """A kind of model, with the user's choice of family. Each method says what it must supply.

    Attributes
    ----------
    name : what a refusal calls it.
    title : what a summary calls it.
    families : the names of ``family=`` that are its own, beyond those of the GLM.
    link : gives the mean from a row's linear predictors, of which it says how many there are.
    family : gives the response's mean and variance, if it has them.
    nuisances : the names of the columns of `Fits.nuisance`.
    random_terms : its random effects. Their groupings are numbered as in `label_columns`.
    criterion_prefix : what stands before the name of an information criterion.
    separation : what the rows that make a coefficient infinite are like.
    deviance_name : held-out deviances can be compared if this is the same.
    score_remarks : what a validation must say of its scores.
    mean_range : the limits of a prediction.
    row_cost : about how many nanoseconds a row adds to the fit of a narrow candidate.
    """

    name: ClassVar[str]
    title: str
    families: ClassVar[tuple[str, ...]] = ()
    link: Link
    capabilities: Capabilities
    family: Family | None = None
    nuisances: tuple[str, ...] = ()
    random_terms: tuple[RandomTerm, ...] = ()
    criterion_prefix: ClassVar[str] = ""
    separation: ClassVar[str] = "have only one outcome"
    deviance_name: str
    score_remarks: tuple[str, ...] = ()
    mean_range: tuple[float, float] = (0.0, np.inf)
    row_cost: float = 250

    # Reading the formula and the data

    @classmethod
    @abstractmethod
    def claim(cls, formula: Formula, family: Any, frame: pd.DataFrame) -> Self | None:
        """The model, if the formula and the user's `family` ask for this kind."""

    @abstractmethod
    def read_response(self, factor: Factor, table: Table) -> Response: ...

    def label_columns(self, formula: Formula) -> list[tuple[str, ...]]:
        """For each grouping that it reads, the columns whose combinations are levels."""
        return [formula.special_columns] if formula.specials else []

    def read_rows(self, labels: Ints, several: Sequence[Ints] = ()) -> ModelRows | None:
        """From the codes of those groupings, which are all zero without any."""
        return None

    def check_rows(self, rows: ModelRows, outcome: Outcome) -> None:
        """Refuse labels that the model cannot use. Most accept any."""
        return

    def for_response(self, response: Response) -> ModelSpec:
        """The variant that knows this response's levels."""
        return self

    def check_columns(
        self, formula: Formula, factors: Mapping[Atom, Factor], table: Table, rows: Mask
    ) -> None:
        """Refuse columns that the model cannot use on these `rows`, before they are coded."""
        return

    def for_coding(self, coding: Coding) -> ModelSpec:
        """The variant that knows these columns."""
        return self

    def layout(self, names: tuple[str, ...]) -> ParameterLayout:
        """Its parameters, for a design whose columns have these names."""
        return ParameterLayout.plain(names)

    @property
    def sloped(self) -> Ints:
        """The columns of the design that have a random slope, whose mean every candidate spans."""
        return np.array([t.column for t in self.random_terms if t.column is not None], dtype=int)

    def for_outcome(self, outcome: Outcome, var_weights: Floats) -> ModelSpec:
        """The variant that suits these data."""
        return self

    # Fitting

    @abstractmethod
    def fit(self, problem: Problem, mask: Mask, hints: Hints = NO_HINTS) -> Fits:
        """Fit one candidate for each row of `mask`, of shape (candidates, columns)."""

    def arranged(self, problem: Problem) -> Problem:
        """The working arrays, after any change that leaves the coefficients as they are."""
        return problem

    def informative(self, effects: Levels | None, y: Floats) -> Mask:
        """(n,) false in the levels whose absorbed effect is infinite."""
        return np.ones(len(y), dtype=bool)

    def counts_cells(self, y: Floats, var_weights: Floats) -> bool:
        """Whether the rows are cells of several cases, so that a column for each is a model."""
        return False

    def rows_in(self, problem: Problem, patterns: Mask) -> Problem:
        """The rows of these patterns that say anything of the slopes."""
        rows = problem.pooled(slice(None) if patterns.all() else problem.positions(patterns))
        useful = self.informative(rows.effects, rows.y)
        return rows if useful.all() else rows.pooled(np.flatnonzero(useful))

    # Criteria

    @abstractmethod
    def loss(self, rows: Problem, union: Callable[[], Fits]) -> Loss:
        """Minus twice the log-likelihood, at any nuisance parameters of the `union` model."""

    @property
    def extra_parameters(self) -> int:
        """Those beyond the columns, which an information criterion counts too."""
        return len(self.nuisances)

    def sample_size(self, rows: Problem, size: float) -> float:
        """The n of an information criterion."""
        return size

    # Missing values

    @abstractmethod
    def response_model(
        self, outcome: Outcome, rows: ModelRows | None, offset: Floats, ridge: float, bends: Floats
    ) -> ResponseModel:
        """For the imputer. Every slope has the `ridge`, and each column its own of `bends`."""

    def gap_predictors(self, outcome: Outcome, rows: ModelRows | None) -> dict[str, Floats]:
        """Columns that describe the response to a model of the gaps, by suffix of their name."""
        return {"": outcome.values}

    def response_score(self, outcome: Outcome, rows: ModelRows | None) -> Floats:
        """One column that ranks the rows, and rises with the linear predictor if there is one."""
        return outcome.values

    def response_scores(self, outcome: Outcome, rows: ModelRows | None) -> Floats:
        """(n, k) the columns in which a covariate's effect would show, as for screening."""
        return self.response_score(outcome, rows)[:, None]

    def working_response(
        self, outcome: Outcome, rows: ModelRows | None, offset: Floats
    ) -> WorkingResponse:
        """Return the GLM that balancing fits to each pattern; by default, a linear model."""
        values = np.column_stack(list(self.gap_predictors(outcome, rows).values()))
        return WorkingResponse(GAUSSIAN, values, np.zeros(len(values)))

    def cases(self, outcome: Outcome, var_weights: Floats) -> float:
        """Return how many rows of a linear model would tell about as much as these do."""
        return len(outcome.values)

    # Inference

    def robust_covariance(self, union: Fits, groups: Ints | None) -> Covariance:
        """Return the kind of covariance that calibrated errors have by default, for one fit.

        `groups` label the independent units among the rows of the design, if there are any.
        """
        if groups is not None:
            keywords = {"use_correction": False}
            return Covariance("cluster", keywords, groups[:, None], grouped=True, jackknife=True)
        effects = union.problem.effects
        if effects is None:
            return Covariance("HC3", jackknife=True)
        # With two rows to a level, HC3 would double the variances.
        return Covariance("HC2", jackknife=True) if has_leverages(effects) else Covariance("HC1")

    @abstractmethod
    def covariance(self, fits: Fits, candidate: int, rows: Problem, how: Covariance) -> Floats:
        """(k, k) for a candidate's kept columns, on its own `rows`."""

    def covariances(self, fits: Fits, index: Ints, how: Covariance) -> Floats:
        """(m, p, p) covariances of the working coefficients, padded with zeros."""
        problem, p, linear = fits.problem, fits.mask.shape[1], self.capabilities.least_squares
        if (shrunk := fits.shrunk[index]).any():
            assert self.family is not None
            result, rows = np.zeros((len(index), p, p)), problem.complete
            rows = rows.pooled(np.argsort(rows.rows))
            result[shrunk] = [
                shrunk_covariance(self.family, fits, m, rows, how) for m in index[shrunk]
            ]
            if not shrunk.all():
                result[~shrunk] = self.covariances(fits, index[~shrunk], how)
            return result
        if how.kind == "nonrobust" and linear:
            return gram_inverses(fits, index) * fits.dispersion[index, None, None]
        result = np.zeros((len(index), p, p))
        patterns, which = problem.row_sets(fits.mask[index])
        for used, places in zip(patterns, members(which), strict=False):
            rows = self.rows_in(problem, used)
            if how.kind == "HAC":
                rows = rows.pooled(np.argsort(rows.rows))
            elif problem.effects is not None and linear:
                rows = problem.within(used)
            for i in places.tolist():
                beat()
                if (kept := fits.kept[index[i]]).any():
                    result[i][np.ix_(kept, kept)] = self.covariance(fits, index[i], rows, how)
        return result * how.factor

    def small_sample_factor(self, fits: Fits) -> float:
        """For the classical covariance of one model, where its columns' cost is not yet counted."""
        return 1.0

    def contrast_df(self, fits: Fits, contrasts: Floats) -> Floats:
        """(q,) a limit that the model sets to the degrees of freedom of one fit's contrasts."""
        return np.full(len(contrasts), np.inf)

    # Validation

    @abstractmethod
    def accuracy(self, rows: Predicted) -> dict[str, Score]:
        """The scores that suit this model, from ``deviance`` to ``calibration_slope``."""

    @abstractmethod
    def observed_means(self, rows: Predicted) -> tuple[Floats, Floats]:
        """Two arrays (n,) whose sums over some rows have the ratio that the link predicts."""

    # Reporting

    @property
    def response_scale(self) -> ResponseScale:
        """How its linear predictors become what the user gets."""
        return ResponseScale(self.link)

    def counts(self, outcome: Outcome) -> dict[str, int]:
        """What a summary counts beside the rows."""
        return {}

    def overdispersion(self, fits: Fits) -> tuple[float, str] | None:
        """If the rows clearly vary more than the model allows: by what factor, and what to do."""
        return None

    def warnings(self, name: str, outcome: Outcome, weights: Floats, robust: bool) -> Iterable[str]:
        """Of a response, called `name`, that does not suit the model or its errors."""
        return ()

    def fit_warnings(self, name: str, fits: Fits) -> Iterable[str]:
        """Of what the rows of these fits cannot tell about that response."""
        return ()

    def check_nuisance(self, nuisance: Floats, rows: Problem) -> None:
        """Refuse an average whose further parameters show that its coefficients are wrong."""
        return

    def nuisance_remarks(self, nuisance: Floats) -> Iterable[str]:
        """Of averaged further parameters that lie on a boundary."""
        return ()

    def rows_of_units(self, outcome: Outcome) -> str:
        """Any sign in the response that a person has several rows, as the start of a sentence."""
        return ""

    def remarks(self, name: str) -> Iterable[str]:
        """What a summary must say of how the response was taken."""
        return ()


def candidate_rows(model: ModelSpec, fits: Fits, candidate: int) -> Problem:
    return model.rows_in(fits.problem, fits.problem.row_sets(fits.mask[[candidate]])[0][0])
