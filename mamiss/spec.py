"""What the pipeline asks of a kind of model. The kinds themselves are in `models`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd

from .arrays import Floats, Ints, Mask, members
from .exceptions import MamissError
from .fitting.accuracy import Predicted, Score
from .fitting.effects.levels import Levels
from .fitting.errors.sandwich import Covariance
from .fitting.errors.shrunk import shrunk_covariance
from .fitting.family import Family
from .fitting.fits import NO_HINTS, Fits, Hints
from .fitting.linear import gram_inverses
from .fitting.link import Link
from .fitting.losses import Loss
from .fitting.problem import Problem
from .fitting.rows import ModelRows, Outcome
from .formula.code.factors import Factor
from .formula.coding import Coding
from .formula.grammar.terms import Formula
from .intake.variables import Table
from .progress import beat


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What a model can do. Code outside its folder asks this, and never which model it is.

    Attributes
    ----------
    least_squares : fits, leave-one-out errors and criteria have closed forms.
    row_deviance : the loss is the family's own deviance, with no further parameter.
    additive_errors : the response is the linear predictor plus an error.
    likelihood : there is one, for information criteria.
    relative : a baseline takes the intercept's place, and predictions are ratios.
    group_likelihood : the criteria keep the model's own groups whole.
    imputes_response : a missing response can be drawn from the model.
    weights_are_trials : a row stands for as many cases as its `var_weights` say.
    rescales_deviance : the default weights allow for counts that vary too much.
    t_tests : errors rest on a spread that the residuals give.
    corrects_clusters : clustered errors have statsmodels' small-sample factor by default.
    refuses : the options and methods that it rules out, each with the reason and a remedy.
    """

    least_squares: bool = False
    row_deviance: bool = False
    additive_errors: bool = False
    likelihood: bool = True
    relative: bool = False
    group_likelihood: bool = False
    imputes_response: bool = True
    weights_are_trials: bool = False
    rescales_deviance: bool = False
    t_tests: bool = False
    corrects_clusters: bool = True
    refuses: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Response(ABC):
    """The left-hand side of a formula, which turns source variables into an outcome."""

    factor: Factor

    @property
    def label(self) -> str:
        """What a summary calls it."""
        return self.factor.label

    @abstractmethod
    def attempt(self, table: Table) -> tuple[Outcome, Mask]:
        """The outcome, and (n,) the rows whose values are impossible."""

    @abstractmethod
    def _impossible(self, table: Table, outcome: Outcome, wrong: Mask) -> MamissError:
        """The error that explains those rows."""

    def build(self, table: Table) -> Outcome:
        outcome, wrong = self.attempt(table)
        if wrong.any():
            raise self._impossible(table, outcome, wrong)
        return outcome

    def check(self, outcome: Outcome, where: str) -> None:
        """Refuse an outcome that leaves nothing to explain."""
        name, seen = self.factor.label, outcome.take(outcome.observed)
        if not len(seen.values):
            raise MamissError(f"The response {name!r} has no observed value {where}.")
        if not any(np.ptp(key) for key in seen.sort_keys):
            raise MamissError(
                f"The response {name!r} is constant ({seen.values[0]:g}) {where}, so there is "
                "nothing to explain. Check the column and any subset."
            )

    def gap_warnings(self, table: Table, covariates: int) -> Iterable[str]:
        """Gaps in its own variables that no strategy can mend."""
        return ()


class ResponseModel(Protocol):
    """The imputer's density of a row's response, given its linear predictor.

    Attributes
    ----------
    params, mode : (p,) the last draw of the coefficients, and their last estimate.
    binary : the response is zero or one.
    starts_complete : its first update may use the complete rows alone.
    """

    params: Floats
    mode: Floats
    binary: bool
    starts_complete: bool

    @property
    def description(self) -> str:
        """How it departs from the model, if it does so by a test."""

    def update(
        self, Z: Floats, y: Floats, weights: Floats, offset: Floats, rng: np.random.Generator
    ) -> None:
        """Draw the parameters, given Z (n, p) with a constant first."""

    def working(self, y: Floats) -> Floats:
        """The responses as `log_density` takes them, with the rows on the first axis."""

    def log_density(self, eta: Floats, y: Floats, weights: Floats) -> Floats:
        """Up to what does not depend on `eta`; NaN where the mean is impossible."""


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
    link : turns a linear predictor into a prediction.
    family : gives the response's mean and variance, if it has them.
    nuisances : the names of the columns of `Fits.nuisance`.
    random_terms : its random effects. Their groupings are numbered as in `label_columns`.
    criterion_prefix : what stands before the name of an information criterion.
    separation : what the rows that make a coefficient infinite are like.
    deviance_name : held-out deviances can be compared if this is the same.
    score_remarks : what a validation must say of its scores.
    mean_range : the limits of a prediction.
    """

    name: ClassVar[str]
    title: str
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

    def for_coding(self, coding: Coding) -> ModelSpec:
        """The variant that knows these columns."""
        return self

    @property
    def one_intercept(self) -> bool:
        """Its random part is a single intercept, which results show in a simpler form."""
        return [term.column for term in self.random_terms] == [None]

    @property
    def sloped(self) -> Ints:
        """The columns of the design that have a random slope, which every candidate needs."""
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
        """One column that rises with the linear predictor, for screening and ranking."""
        return outcome.values

    # Inference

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
    def scale(self) -> str:
        """What exponentiated coefficients are ratios of: a link's name, or "hazard"."""
        return self.link.name

    def counts(self, outcome: Outcome) -> dict[str, int]:
        """What a summary counts beside the rows."""
        return {}

    def overdispersion(self, fits: Fits) -> tuple[float, str] | None:
        """If the rows clearly vary more than the model allows: by what factor, and what to do."""
        return None

    def warnings(self, name: str, outcome: Outcome, weights: Floats, robust: bool) -> Iterable[str]:
        """Of a response, called `name`, that does not suit the model or its errors."""
        return ()

    def nuisance_warnings(self, nuisance: Floats) -> Iterable[str]:
        """Of averaged further parameters that no data could support."""
        return ()

    def nuisance_remarks(self, nuisance: Floats) -> Iterable[str]:
        """Of averaged further parameters that lie on a boundary."""
        return ()

    def rows_of_units(self, outcome: Outcome) -> str:
        """Any sign in the response that a person has several rows, as the start of a sentence."""
        return ""

    def remarks(self, name: str) -> Iterable[str]:
        """What a summary must say of how the response was taken."""
        return ()


class BaselineErrors(NamedTuple):
    """Of the logarithm of a baseline's cumulative hazard, in S strata at T times.

    All are NaN before a stratum's first event. `variances` (S, T) take the coefficients as known,
    and `centres` (S, T, p) are minus its gradient in them.
    """

    logs: Floats
    variances: Floats
    centres: Floats


class SurvivalCurves(Protocol):
    """Curves of one average. `longest` is each stratum's follow-up, and NaN for a new one."""

    longest: Floats

    def at(self, X: Floats, offsets: Floats, strata: Ints, times: Floats) -> Floats:
        """(g, T) the mean over the designs (g, k, p) that each row may have."""

    def errors(
        self, sample: int, X: Floats, units: Ints | None, strata: Ints, times: Floats
    ) -> BaselineErrors:
        """Given that sample's columns X (n, p). With `units` (n,), they are robust to clusters."""

    def steps(self) -> list[tuple[Floats, float, list[tuple[Floats, Floats]]]]:
        """For each sample: its coefficients, a linear predictor, and that one's baseline.

        A baseline has, for each stratum, rising times and the cumulative hazard from each on.
        """


@runtime_checkable
class HasSurvivalCurves(Protocol):
    """A model of the time to an event."""

    def curves(self, fits: Sequence[tuple[Floats, Floats, Problem]], strata: int) -> SurvivalCurves:
        """From each sample's coefficients, and the linear predictors of its complete rows."""

    def residuals(self, outcome: Outcome, rows: ModelRows, eta: Floats, weights: Floats) -> Floats:
        """In place of the response less its fitted value."""


@runtime_checkable
class HasRandomEffects(Protocol):
    """A model whose groups have effects that can be predicted."""

    def random_effects(
        self, rows: Problem, eta: Floats, nuisance: Floats
    ) -> list[tuple[Ints, Floats]]:
        """For each of its `random_terms`, the levels' labels and their likeliest effects."""

    def random_covariance(self, nuisance: Floats) -> tuple[Floats, Mask]:
        """(K, K) that of those terms, and which of its entries are estimated."""


@runtime_checkable
class HasStatsmodelsForm(Protocol):
    """A model whose candidates statsmodels can refit."""

    def as_glm(self, fits: Fits, candidate: int) -> tuple[Family, float | None]:
        """The family that gives this candidate's coefficients, and any scale to hold fixed."""


def candidate_rows(model: ModelSpec, fits: Fits, candidate: int) -> Problem:
    return model.rows_in(fits.problem, fits.problem.row_sets(fits.mask[[candidate]])[0][0])
