"""`ModelSpec`, the base class of every kind of model, such as a GLM, a Cox or a mixed model.

The pipeline forms, fits and weights candidates without knowing which kind it has. All that depends
on the kind is a method or an attribute here. A subclass, in its own folder of `models`, writes the
abstract methods, and overrides those defaults that do not suit it.

These words are used throughout:

- A *candidate* is one of the models that are averaged, and the *union model* has all their terms.
- A *gap* is a missing value, and rows with the same gaps share a *pattern*.
- A `Problem` holds rows with their *working columns*, which are centred and scaled. `Fits` holds
  candidates that were fitted to it, and their *working coefficients* belong to those columns.
- An `Outcome` holds the response as arrays, such as times and events. `ModelRows` are labels of the
  rows that only this kind of model reads, such as a Cox model's strata.
- *Absorbed effects* are fixed effects that are in every candidate and get no coefficients.
- *Nuisance* parameters, such as a variance, are those of the likelihood beyond the coefficients.
"""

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
    """One random effect: an intercept or a slope that differs between the levels of a grouping.

    Attributes
    ----------
    grouping : int
        The position of its grouping among those of `ModelSpec.label_columns`.
    group : str
        The name of that grouping.
    column : int or None
        The column of the design that the effect multiplies, or None for an intercept.
    name : str
        The name of the effect.
    """

    grouping: int
    group: str
    column: int | None
    name: str


class ModelSpec(ABC):
    """A kind of model, with the user's choice of family.

    Attributes
    ----------
    name : str
        What an error that refuses an option calls the model.
    title : str
        What a summary calls the model.
    families : tuple of str
        The values of ``family=`` that ask for this kind, beyond those of the GLM.
    link : Link
        The link, which gives the mean from a row's linear predictors, and says how many there are.
    capabilities : Capabilities
        What the model can do, and which options it rules out.
    family : Family or None
        The family that gives the response's mean and variance, if it has them.
    nuisances : tuple of str
        The names of the nuisance parameters, which are the columns of `Fits.nuisance`.
    random_terms : tuple of RandomTerm
        The random effects.
    criterion_prefix : str
        What stands before the name of an information criterion, such as the Q of QAIC.
    separation_phrase : str
        The words that follow "some rows" in the warning that a coefficient is infinite.
    deviance_name : str
        A name for the loss. Two models' held-out deviances can be compared if it is the same.
    score_remarks : tuple of str
        What the summary of a validation must say of its scores.
    mean_range : tuple of float
        The lowest and the highest possible prediction.
    row_cost : float
        About how many nanoseconds a row adds to the fit of a candidate with few columns. `cost.py`
        uses it, and each kind takes it from the time of one candidate.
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
    separation_phrase: ClassVar[str] = "have only one outcome"
    deviance_name: str
    score_remarks: tuple[str, ...] = ()
    mean_range: tuple[float, float] = (0.0, np.inf)
    row_cost: float = 250

    # Reading the formula and the data

    @classmethod
    @abstractmethod
    def claim(cls, formula: Formula, family: Any, frame: pd.DataFrame) -> Self | None:
        """Return the model if the formula and the user's `family` ask for this kind, or None."""

    @abstractmethod
    def read_response(self, factor: Factor, table: Table) -> Response:
        """Return the response for the formula's left-hand side `factor`, given the variables."""

    def label_columns(self, formula: Formula) -> list[tuple[str, ...]]:
        """Return for each grouping that the model reads the columns that are crossed to form it.

        A grouping comes from special syntax, such as ``strata(g)`` or ``(1 | g)``.
        """
        return [formula.special_columns] if formula.specials else []

    def read_rows(self, labels: Ints, several: Sequence[Ints] = ()) -> ModelRows | None:
        """Return the model's own labels of the rows, or None if it needs none.

        `labels` are the codes of the outermost grouping, and are all zero if there is none. With
        more than one grouping, `several` has the codes of each.
        """
        return None

    def check_rows(self, rows: ModelRows, outcome: Outcome) -> None:
        """Refuse labels of the rows that the model cannot use. Most models accept any."""
        return

    def for_response(self, response: Response) -> ModelSpec:
        """Return the model once it knows the response's levels. Most models do not change."""
        return self

    def check_columns(
        self, formula: Formula, factors: Mapping[Atom, Factor], table: Table, rows: Mask
    ) -> None:
        """Refuse columns that the model cannot use on these `rows`, before they are coded."""
        return

    def for_coding(self, coding: Coding) -> ModelSpec:
        """Return the model once it knows the design's columns. Most models do not change."""
        return self

    def layout(self, names: tuple[str, ...]) -> ParameterLayout:
        """Return how the parameters belong to the columns with these names; by default one each."""
        return ParameterLayout.plain(names)

    @property
    def random_slope_columns(self) -> Ints:
        """The columns of the design that have a random slope, whose mean every candidate spans."""
        columns = [term.column for term in self.random_terms if term.column is not None]
        return np.array(columns, dtype=int)

    def for_outcome(self, outcome: Outcome, var_weights: Floats) -> ModelSpec:
        """Return the model that suits these responses, such as a quasi model for fractions."""
        return self

    # Fitting

    @abstractmethod
    def fit(self, problem: Problem, mask: Mask, hints: Hints = NO_HINTS) -> Fits:
        """Fit a batch of candidates.

        Parameters
        ----------
        problem : Problem
            The rows, with the working columns of all the candidates.
        mask : ndarray of bool of shape (n_candidates, n_columns)
            The columns of each candidate.
        hints : Hints
            What work may be saved. A model may ignore them.
        """

    def prepare_problem(self, problem: Problem) -> Problem:
        """Return the problem after any change that helps the fit and leaves the coefficients alone.

        A Cox model, for example, centres the columns within each stratum.
        """
        return problem

    def informative_rows(self, effects: Levels | None, y: Floats) -> Mask:
        """Return the mask of the rows that say something of the slopes.

        It is False in a level whose absorbed effect is infinite, as when all its counts are zero.
        """
        return np.ones(len(y), dtype=bool)

    def counts_cells(self, y: Floats, var_weights: Floats) -> bool:
        """Return whether each row is a cell of a table, which counts several cases.

        A candidate with as many columns as rows is then still a valid model.
        """
        return False

    def rows_in(self, problem: Problem, patterns: Mask) -> Problem:
        """Return the rows of the marked patterns that say something of the slopes."""
        if patterns.all():
            rows = problem.pooled(slice(None))  # A slice avoids a copy.
        else:
            rows = problem.pooled(problem.positions(patterns))

        is_informative = self.informative_rows(rows.effects, rows.y)
        if is_informative.all():
            return rows
        return rows.pooled(np.flatnonzero(is_informative))

    # Criteria for the candidates' weights

    @abstractmethod
    def loss(self, rows: Problem, union: Callable[[], Fits]) -> Loss:
        """Return minus twice the log-likelihood of `rows`, as a function of the linear predictors.

        Any nuisance parameters are held at those of the union model, which `union` fits on demand.
        """

    @property
    def extra_parameters(self) -> int:
        """The number of parameters beyond the columns that an information criterion counts."""
        return len(self.nuisances)

    def sample_size(self, rows: Problem, size: float) -> float:
        """Return the n of an information criterion. By default it is `size`, which counts rows."""
        return size

    # Missing values

    @abstractmethod
    def response_model(
        self, outcome: Outcome, rows: ModelRows | None, offset: Floats, ridge: float, bends: Floats
    ) -> ResponseModel:
        """Return the density of the response that the imputer uses.

        `ridge` is a ridge penalty on every slope. `bends`, of shape (n_columns,), is a further one
        on the curves that the imputer adds to the formula's terms, and is zero on other columns.
        """

    def gap_predictors(self, outcome: Outcome, rows: ModelRows | None) -> dict[str, Floats]:
        """Return the columns that stand for the response in a model that predicts gaps.

        Each key is the suffix that is added to the response's name to name that column.
        """
        return {"": outcome.values}

    def response_score(self, outcome: Outcome, rows: ModelRows | None) -> Floats:
        """Return one number for each row's response, which rises with any linear predictor."""
        return outcome.values

    def response_scores(self, outcome: Outcome, rows: ModelRows | None) -> Floats:
        """Return the columns in which a covariate's effect would show, as screening needs them.

        The result has the shape (n_rows, n_scores). By default it holds only `response_score`.
        """
        return self.response_score(outcome, rows)[:, None]

    def working_response(
        self, outcome: Outcome, rows: ModelRows | None, offset: Floats
    ) -> WorkingResponse:
        """Return the GLM that balancing fits to each pattern; by default, a linear model.

        *Balancing* weights the complete rows so that they stand in for the incomplete ones.
        """
        values = np.column_stack(list(self.gap_predictors(outcome, rows).values()))
        return WorkingResponse(GAUSSIAN, values, offset=np.zeros(len(values)))

    def effective_n_rows(self, outcome: Outcome, var_weights: Floats) -> float:
        """Return how many rows of a linear model would tell about as much as these rows do."""
        return len(outcome.values)

    # Inference

    def robust_covariance(self, union: Fits, groups: Ints | None) -> Covariance:
        """Return the kind of covariance that the default intervals use for the union model.

        `groups` label the independent units among the rows of the design, if there are any.
        """
        if groups is not None:
            return Covariance(
                kind="cluster",
                keywords={"use_correction": False},
                groups=groups[:, None],
                grouped=True,
                jackknife=True,
            )

        effects = union.problem.effects
        if effects is None:
            return Covariance("HC3", jackknife=True)
        # With two rows to a level of the absorbed effects, HC3 would double the variances.
        if has_leverages(effects):
            return Covariance("HC2", jackknife=True)
        return Covariance("HC1")

    @abstractmethod
    def covariance(self, fits: Fits, candidate: int, rows: Problem, how: Covariance) -> Floats:
        """Return the covariance of one candidate's working coefficients, on its own `rows`.

        `how` is the kind of covariance. The result has the shape (n_kept, n_kept), for the columns
        that the candidate has and that are not aliased.
        """

    def covariances(self, fits: Fits, index: Ints, how: Covariance) -> Floats:
        """Return the covariances of the working coefficients of several candidates.

        Parameters
        ----------
        fits : Fits
            The fitted candidates.
        index : ndarray of int of shape (n_chosen,)
            The positions of those whose covariances are wanted.
        how : Covariance
            The kind of covariance, such as classical, HC3 or clustered.

        Returns
        -------
        ndarray of shape (n_chosen, n_columns, n_columns)
            The covariances, with zeros for the columns that a candidate lacks.
        """
        if fits.shrunk[index].any():
            return _covariances_with_ridges(self, fits, index, how)
        if how.kind == "nonrobust" and self.capabilities.least_squares:
            return gram_inverses(fits, index) * fits.dispersion[index, None, None]
        return _covariances_by_row_set(self, fits, index, how)

    def small_sample_factor(self, fits: Fits) -> float:
        """Return the factor that corrects one fit's classical covariance for its number of columns.

        A Cox model with k columns has n / (n - k), where n counts the events. The factor is one if
        the covariance already allows for the columns, as that of least squares does.
        """
        return 1.0

    def contrast_df(self, fits: Fits, contrasts: Floats) -> Floats:
        """Return the most degrees of freedom that the model allows each contrast of one fit.

        `contrasts` has the shape (n_contrasts, n_columns). By default there is no limit.
        """
        return np.full(len(contrasts), np.inf)

    # Validation

    @abstractmethod
    def accuracy(self, rows: Predicted) -> dict[str, Score]:
        """Return the scores of predictions, by name, beginning with ``deviance``."""

    @abstractmethod
    def observed_means(self, rows: Predicted) -> tuple[Floats, Floats]:
        """Return each row's numerator and denominator of the observed mean.

        Over any set of rows, the ratio of their sums is the observed value of what the link
        predicts. In a GLM they are the weighted response and the weight.
        """

    # Reporting

    @property
    def response_scale(self) -> ResponseScale:
        """The scale that turns linear predictors into the predictions that the user gets."""
        return ResponseScale(self.link)

    def goodness_of_fit(self, rows: Problem, eta: Floats) -> dict[str, float]:
        """Return R² or its analogue by its title, for these linear predictors of fitted rows."""
        return {}

    def counts(self, outcome: Outcome) -> dict[str, int]:
        """Return what a summary counts beside the rows, such as events."""
        return {}

    def overdispersion(self, fits: Fits) -> tuple[float, str] | None:
        """Return the factor by which the rows vary more than the model allows, and a remedy.

        The result is None unless they clearly do.
        """
        return None

    def warnings(self, name: str, outcome: Outcome, weights: Floats, robust: bool) -> Iterable[str]:
        """Return warnings that the response, called `name`, does not suit the model or its errors.

        `weights` are the rows' `var_weights`, and `robust` says whether the errors are robust.
        """
        return ()

    def fit_warnings(self, name: str, fits: Fits) -> Iterable[str]:
        """Return warnings of what the fitted rows cannot tell about the response called `name`."""
        return ()

    def check_nuisance(self, nuisance: Floats, rows: Problem) -> None:
        """Refuse an average whose nuisance parameters show that its coefficients are wrong."""
        return

    def nuisance_remarks(self, nuisance: Floats) -> Iterable[str]:
        """Return remarks on averaged nuisance parameters at a boundary, such as a zero variance."""
        return ()

    def repeated_rows_evidence(self, outcome: Outcome) -> str:
        """Describe any sign in the response that one person has several rows.

        The result is the start of a sentence, and is empty if there is no such sign.
        """
        return ""

    def remarks(self, name: str) -> Iterable[str]:
        """Return what a summary must say of how the response called `name` was taken."""
        return ()


def candidate_rows(model: ModelSpec, fits: Fits, candidate: int) -> Problem:
    """Return the rows on which one candidate was fitted."""
    pattern_sets, _ = fits.problem.row_sets(fits.mask[[candidate]])
    return model.rows_in(fits.problem, pattern_sets[0])


def _covariances_with_ridges(model: ModelSpec, fits: Fits, index: Ints, how: Covariance) -> Floats:
    """Return `ModelSpec.covariances` for candidates of which some are ridge fits."""
    assert model.family is not None
    n_columns = fits.mask.shape[1]
    covariances = np.zeros((len(index), n_columns, n_columns))

    is_ridge = fits.shrunk[index]
    rows = _in_data_order(fits.problem.complete)
    covariances[is_ridge] = [
        shrunk_covariance(model.family, fits, candidate, rows, how) for candidate in index[is_ridge]
    ]
    if not is_ridge.all():
        covariances[~is_ridge] = model.covariances(fits, index[~is_ridge], how)
    return covariances


def _covariances_by_row_set(model: ModelSpec, fits: Fits, index: Ints, how: Covariance) -> Floats:
    """Return `ModelSpec.covariances` one candidate at a time, gathering each set of rows once."""
    problem = fits.problem
    n_columns = fits.mask.shape[1]
    covariances = np.zeros((len(index), n_columns, n_columns))

    pattern_sets, set_codes = problem.row_sets(fits.mask[index])
    for patterns, positions in zip(pattern_sets, members(set_codes), strict=False):
        rows = model.rows_in(problem, patterns)
        if how.kind == "HAC":
            rows = _in_data_order(rows)
        elif problem.effects is not None and model.capabilities.least_squares:
            rows = problem.within(patterns)  # the same rows, with their effects absorbed

        for position in positions.tolist():
            beat()
            candidate = index[position]
            is_kept = fits.kept[candidate]
            if is_kept.any():
                block = np.ix_(is_kept, is_kept)
                covariances[position][block] = model.covariance(fits, candidate, rows, how)
    return covariances * how.factor


def _in_data_order(rows: Problem) -> Problem:
    """Return rows that are sorted by pattern in the data's own order, which HAC errors need."""
    return rows.pooled(np.argsort(rows.rows))
