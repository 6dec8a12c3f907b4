"""What a strategy for missing values is, and what it hands to the later stages.

This is the first step of the pipeline. A `Strategy`, such as dropping, weighting or imputing,
turns the design into one or more `Sample` objects. Each says on which rows, and with which row
weights, the candidate models are fitted. `make_problem` then turns a sample into the *working
columns* that the fits read, which are centred, scaled and sorted by pattern.

A *gap* is a missing value, and a row's *pattern* is the set of terms that it has. A row is
*answered* if it has the response, and *complete* if it has every term too. The *criterion* is
what sets the candidates' weights, such as AIC.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask, unique_rows
from ..design.dataset import Dataset
from ..design.matrix import Design
from ..exceptions import MamissError
from ..fitting.least_squares.fits import rounding_noise
from ..fitting.parameters import ParameterLayout
from ..fitting.problem import Problem, working_columns
from ..fitting.rows import Instruments, ModelRows, Outcome
from ..intake.variables import Table
from ..spec.model import ModelSpec
from .balancing.weights import Balancing
from .propensity import PropensityFit

# Each pattern needs a square matrix. Together they may hold this many numbers, or a gibibyte.
MAX_PATTERN_CELLS = 2**27
# Estimators that depend on where zero lies give a warning if a variable's mean is over this many
# standard deviations from zero. It is a round figure, and changes no estimate.
FAR_FROM_ZERO = 3.0


@dataclass(frozen=True)
class Sample:
    """The rows, row weights and outcome on which one average is formed.

    Attributes
    ----------
    model : ModelSpec
        The kind of model that is fitted.
    design : Design
        The model's arrays on all `n_rows` rows, after any imputation.
    rows : ndarray of int
        The rows of the design on which candidates may be fitted.
    outcome : Outcome
        The response that the fits see, for every row of the design.
    row_weights : ndarray of shape (n_rows,)
        The weight that the strategy gives to each row of the design.
    screened_rows : ndarray of int
        The rows that are read when terms are screened by their relation to the response.
    available_cases : bool
        If true, each candidate is fitted on every row that has its own terms. Otherwise all the
        candidates are fitted on the rows that have the terms of them all.
    judges_all_rows : bool
        If true, the criterion sums over all rows, with zero in the gaps, and not only over the
        complete ones.
    sample_size : int or None
        The n of an information criterion, if it is not the number of rows that it sums over.
        Sampling weights put their effective sample size in its place.
    propensity : PropensityFit or None
        Each row's probability of being complete, under inverse probability weighting.
    balancing : Balancing or None
        How the `rows` were weighted, if they were balanced to stand in for the incomplete ones.
    completed : Table or None
        The source variables after imputation.
    notes : tuple of str
        Warnings, which are returned and not issued, so that resampling stays quiet.
    dropped_slopes : tuple of int
        The positions in ``model.random_slope_columns`` of the slopes that the fits leave out. Only
        a fit for predicting rows that lack a slope's variable has any.
    """

    model: ModelSpec
    design: Design
    rows: Ints
    outcome: Outcome
    row_weights: Floats
    screened_rows: Ints
    available_cases: bool = False
    judges_all_rows: bool = False
    sample_size: int | None = None
    propensity: PropensityFit | None = None
    balancing: Balancing | None = None
    completed: Table | None = None
    notes: tuple[str, ...] = ()
    dropped_slopes: tuple[int, ...] = ()

    @cached_property
    def layout(self) -> ParameterLayout:
        """The map from the model's parameters to the columns of the design."""
        return self.model.layout(self.design.names)

    @classmethod
    def unweighted(cls, model: ModelSpec, design: Design) -> Sample:
        """Return the unweighted sample of the rows that have a response."""
        answered_rows = np.flatnonzero(design.has_response)
        return cls(
            model=model,
            design=design,
            rows=answered_rows,
            outcome=design.outcome,
            row_weights=np.ones(len(design.y)),
            screened_rows=answered_rows,
        )


@dataclass(frozen=True)
class FittedSamples:
    """What a strategy may look at once its samples are fitted.

    Attributes
    ----------
    dataset : Dataset
        The data, with their gaps.
    samples : sequence of Sample
        The samples that were fitted.
    problem : Problem
        The first sample's working arrays, with each column once.
    columns : ndarray of int
        The columns of the design that `problem` holds.
    """

    dataset: Dataset
    samples: Sequence[Sample]
    problem: Problem
    columns: Ints

    @property
    def completed(self) -> list[Table]:
        """The imputed data sets. The list is empty unless the strategy imputes."""
        return [sample.completed for sample in self.samples if sample.completed is not None]


@dataclass(frozen=True)
class DoubtfulTerm:
    """A term whose slopes rest so much on gaps that a strategy may have invented them.

    Attributes
    ----------
    term : int
        The term's position in the formula.
    incomplete_term : int
        The position of the term that has those gaps, which may be the same one.
    rows : ndarray of bool, shape (n_rows,)
        The rows in which `incomplete_term` is observed.
    share : float
        This share of the distance between the estimated slopes and those of these rows alone is
        added to the standard errors, in quadrature.
    imputed_share : float
        The share of the term's variation that lies in the other rows.
    """

    term: int
    incomplete_term: int
    rows: Mask
    share: float
    imputed_share: float


@dataclass(frozen=True, kw_only=True)
class Strategy(ABC):
    """A treatment of missing values, bound to the rows of one data set.

    Attributes
    ----------
    name : str
        Its key in the table of valid combinations of strategies and methods.
    label : str
        Its name in a summary.
    reach : {"complete", "answered", "all"}
        The rows that can inform the coefficients.
    assumption : str
        What it assumes about the gaps, as a sentence for the summary.
    prediction : {"none", "repeat", "zero", "fill"}
        How a new row with gaps is predicted: not at all; by repeating the fit without the terms
        that such fitted rows lack; with zero in its gaps; or by averaging over its gaps.
    needs_sandwich : bool
        Whether the classical covariance is invalid, so that a sandwich must be used.
    n_samples : int
        The number of samples that it yields, such as one for each imputation.
    rescales_response : bool
        Whether the fits see a rescaled response, which only least squares can take.
    doubtful_terms : tuple of DoubtfulTerm
        The terms whose slopes it may have invented.
    """

    name: str
    label: str
    reach: Literal["complete", "answered", "all"]
    assumption: str = ""
    prediction: Literal["none", "repeat", "zero", "fill"] = "none"
    needs_sandwich: bool = False
    n_samples: int = 1
    rescales_response: bool = False
    doubtful_terms: tuple[DoubtfulTerm, ...] = ()

    @property
    def imputes(self) -> bool:
        """Whether the candidates are fitted on completed data sets."""
        return self.prediction == "fill"

    @property
    def balances(self) -> bool:
        """Whether the complete rows alone are fitted, balanced to stand in for the others."""
        return False

    @property
    def is_random(self) -> bool:
        """Whether the samples depend on the seed."""
        return False

    @property
    def settled(self) -> bool:
        """Whether the samples are as good as independent draws, if they are random at all."""
        return True

    @abstractmethod
    def sample(
        self, model: ModelSpec, design: Design, number: int, seed: tuple[int, ...]
    ) -> Sample:
        """Return the sample with this `number`, which runs from zero to ``n_samples - 1``."""

    def prepared(
        self, model: ModelSpec, design: Design, seed: tuple[int, ...], n_jobs: int | None
    ) -> Self:
        """Return the strategy after doing any work that all its samples share."""
        return self

    def take(self, rows: Ints) -> Self:
        """Return the same strategy for a resample of the rows."""
        return self

    def reached_rows(self, design: Design) -> Mask:
        """Return a mask of the rows that can inform the coefficients."""
        if self.reach == "all":
            return np.ones(len(design.y), dtype=bool)
        if self.reach == "complete":
            return design.complete
        return design.has_response

    def warnings(self, fitted: FittedSamples) -> Iterable[str]:
        """Return the warnings that the strategy gives about a fit."""
        return ()

    def remarks(self, fitted: FittedSamples) -> Iterable[str]:
        """Return the sentences that the summary adds about the strategy."""
        return ()

    def diagnostics(self) -> dict[str, float]:
        """Return the strategy's entries in the results' ``diagnostics``."""
        return {}


def make_problem(sample: Sample, columns: Ints, centring: Mask) -> Problem:
    """Return the working arrays on which a sample's candidates are fitted.

    Parameters
    ----------
    sample : Sample
    columns : ndarray of int
        The parameters that the candidates use, as positions in ``sample.layout``. In most models
        each is one column of the design.
    centring : ndarray of bool, shape (n_params,)
        A mask over all the parameters of the layout. It marks those of the constant column if
        every candidate has that column, which allows the other columns to be centred.
    """
    layout = sample.layout
    if layout.instruments is not None:
        return _problem_with_instruments(sample, columns, centring[columns])
    if layout.loadings is None or not len(columns):
        return _problem_of_columns(sample, columns, centring[columns])

    # With several linear predictors, as for a response with levels, parameters share columns.
    column_codes, distinct_columns = pd.factorize(layout.columns[columns])
    is_constant = np.isin(distinct_columns, layout.columns[centring])
    problem = _problem_of_columns(sample, distinct_columns, is_constant)
    return problem.with_equations(column_codes, layout.loadings[columns])


def _problem_with_instruments(sample: Sample, columns: Ints, is_constant: Mask) -> Problem:
    """Return the working arrays of a two-stage model, on the rows that have every instrument."""
    layout = sample.layout
    assert layout.instruments is not None and layout.instrumented is not None
    n_columns = len(columns)
    sample = replace(sample, rows=_rows_with(layout.instruments, sample.design, sample.rows))

    # The instruments are centred and scaled as further columns, and then split off.
    columns_and_instruments = np.r_[layout.columns[columns], layout.instruments]
    is_constant = np.pad(is_constant, (0, len(layout.instruments)))
    problem = _problem_of_columns(sample, columns_and_instruments, is_constant)

    # Once scaled, an instrument that varies only in its last digits would look like any other.
    truly_varies = rounding_noise(problem, 1.0)[n_columns:] < 1
    instrument_values = problem.Z[:, n_columns:] * truly_varies
    instruments = Instruments(instrument_values, layout.instrumented[columns])
    return replace(problem.select_columns(np.arange(n_columns)), instruments=instruments)


def _problem_of_columns(sample: Sample, columns: Ints, is_constant: Mask) -> Problem:
    """Return the working arrays for some distinct columns of the design."""
    design = sample.design
    effects = design.structure.effects
    capabilities = sample.model.capabilities

    rows = _rows_to_fit(sample, columns)
    if not len(rows):
        raise too_few_rows(0, len(design.y), len(columns))
    rows, bounds, observed = _sort_by_pattern(design, rows, columns)
    if len(observed) * len(columns) ** 2 > MAX_PATTERN_CELLS:
        raise MamissError(
            f"The data have {len(observed):,} patterns of gaps in {len(columns):,} columns, which "
            "are too many to fit in memory. Use fewer terms, or missing='impute'."
        )

    Z = np.empty((len(rows), len(columns)), order="F")
    for j, column in enumerate(columns.tolist()):
        # With mode="clip", NumPy writes straight into Z, and needs no buffer.
        design.X[:, column].take(rows, out=Z[:, j], mode="clip")

    constant_position = int(np.argmax(is_constant)) if is_constant.any() else None
    # Absorbed effects, or a baseline such as a Cox model's, do the work of an intercept.
    has_implicit_intercept = effects is not None or capabilities.relative
    basis = working_columns(Z, bounds, observed, constant_position, has_implicit_intercept)

    outcome = sample.outcome.take(rows)
    offset = design.offset[rows]
    if capabilities.by_moments:
        # A linear fit takes the offset off the response, which is then centred like a column.
        y = outcome.values - offset
        offset = np.zeros(len(rows))
        if constant_position is not None or effects is not None:
            basis = replace(basis, shift=float(y.mean()))
            y -= basis.shift
        outcome = Outcome(y)

    return Problem(
        basis=basis,
        Z=Z,
        outcome=outcome,
        offset=offset,
        var_weights=design.var_weights[rows],
        row_weights=_combined_row_weights(sample, rows),
        rows=rows,
        bounds=bounds,
        observed=observed,
        effects=None if effects is None else effects.take(rows),
        model_rows=_take_model_rows(sample, rows),
        balancing=sample.balancing,
    )


def _rows_with(columns: Ints, design: Design, rows: Ints) -> Ints:
    """Return those of the `rows` in which all these `columns` are observed."""
    pattern_has_all = np.all(design.observed[:, design.term_of[columns]], axis=1)
    return rows[pattern_has_all[design.pattern[rows]]]


def _rows_to_fit(sample: Sample, columns: Ints) -> Ints:
    """Return the sample's rows that candidates with these columns can use."""
    design = sample.design
    rows = sample.rows
    if not sample.available_cases:
        rows = _rows_with(columns, design, rows)

    # Every candidate has the random slopes, whether or not it has their columns.
    random_slope_columns = np.delete(sample.model.random_slope_columns, list(sample.dropped_slopes))
    if len(random_slope_columns):
        rows = _rows_with(random_slope_columns, design, rows)

    # A level whose absorbed effect is infinite says nothing about the slopes.
    effects = design.structure.effects
    if effects is not None:
        is_informative = sample.model.informative_rows(
            effects.take(rows), sample.outcome.values[rows]
        )
        rows = rows[is_informative]
    return rows


def _sort_by_pattern(design: Design, rows: Ints, columns: Ints) -> tuple[Ints, Ints, Mask]:
    """Sort rows by which of the `columns` they have.

    Returns
    -------
    rows : ndarray of int
        The same rows, with those of each pattern adjacent.
    bounds : ndarray of shape (n_patterns + 1,)
        Where each pattern's rows start, and where the last ones end.
    observed : ndarray of bool, shape (n_patterns, n_columns)
        The columns that each pattern has.
    """
    # Patterns of the design that differ only in other columns become one.
    pattern_has_column = design.observed[:, design.term_of[columns]]
    column_has_gaps = ~np.all(pattern_has_column, axis=0)
    _, merged_codes = unique_rows(pattern_has_column[:, column_has_gaps])

    # Small integers are sorted by radix, which matters on long data.
    smallest_dtype = np.min_scalar_type(len(pattern_has_column))
    pattern_codes = merged_codes.astype(smallest_dtype)[design.pattern[rows]]
    rows = rows[np.argsort(pattern_codes, kind="stable")]

    pattern_sizes = np.bincount(pattern_codes)
    bounds = np.append(0, np.cumsum(pattern_sizes[pattern_sizes > 0]))
    first_rows = rows[bounds[:-1]]
    return rows, bounds, pattern_has_column[design.pattern[first_rows]]


def _combined_row_weights(sample: Sample, rows: Ints) -> Floats:
    """Return the strategy's weights of these rows, times any sampling weights.

    With sampling weights, the products w are scaled to sum to the effective sample size,
    ``sum(w)**2 / sum(w**2)``, whatever they summed to before. A survey's bootstrap multiplies the
    weights by some m, and that sum is then ``sum(m w)**2 / sum(m w**2)``.
    """
    structure = sample.design.structure
    row_weights = sample.row_weights[rows]
    if structure.sample_weights is None:
        return row_weights

    sampling_weights = structure.sample_weights[rows]
    row_weights = row_weights * (sampling_weights / sampling_weights.max())
    multipliers = 1.0 if structure.replicate_factors is None else structure.replicate_factors[rows]
    resampled_weights = row_weights * multipliers
    return resampled_weights * (resampled_weights.sum() / (resampled_weights @ row_weights))


def _take_model_rows(sample: Sample, rows: Ints) -> ModelRows | None:
    """Return the model's own labels of these rows, with the columns of any random slopes."""
    design = sample.design
    if design.structure.model_rows is None:
        return None
    model_rows = design.structure.model_rows.take(rows)
    if not len(sample.model.random_slope_columns):
        return model_rows

    slope_columns = design.X[np.ix_(rows, sample.model.random_slope_columns)]
    slope_columns[:, list(sample.dropped_slopes)] = 0.0
    return replace(model_rows, slopes=slope_columns)


def judged_rows(sample: Sample, problem: Problem) -> Problem:
    """Return the rows of a problem over which the criterion sums."""
    if not sample.judges_all_rows:
        return problem.complete
    # All the rows form one pattern, in which the zeros in the gaps count as observed values.
    all_observed = np.ones((1, problem.Z.shape[1]), dtype=bool)
    return replace(problem, bounds=problem.bounds[[0, -1]], observed=all_observed)


def too_few_rows(n_complete: int, n_rows: int, n_columns: int) -> MamissError:
    """Return the error for data whose complete rows are too few to fit the candidates."""
    return MamissError(
        f"Only {n_complete:,} of {n_rows:,} rows are complete: too few for candidates with up "
        f"to {n_columns:,} columns. Use missing='impute', or leave out the terms with the "
        "most gaps (see model.missing_patterns)."
    )
