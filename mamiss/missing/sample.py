"""What a strategy for missing values hands to the later stages."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Protocol, Self

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask, unique_rows
from ..design.dataset import Dataset
from ..design.matrix import Design
from ..exceptions import MamissError
from ..fitting.least_squares.fits import rounding_noise
from ..fitting.parameters import ParameterLayout
from ..fitting.problem import Problem, working_columns
from ..fitting.rows import Instruments, Outcome
from ..intake.variables import Table
from ..spec.model import ModelSpec
from .balancing.weights import Balancing
from .propensity import PropensityFit

MAX_PATTERN_CELLS = 2**27
# Estimators that depend on where zero lies suffer from a mean this many deviations from it.
FAR_FROM_ZERO = 3.0


@dataclass(frozen=True)
class Sample:
    """The rows, row weights and outcome on which one average is formed.

    Attributes
    ----------
    rows : the rows of `design` on which candidates may be fitted.
    outcome, row_weights : (n,) for every row of `design`.
    screened_rows : the rows that screening reads.
    available_cases : each candidate takes every row that it can; otherwise all of them
        take the rows that are complete for their union.
    judge_all : the criterion sums over all rows, with zero in the gaps, and not
        only over the complete ones.
    sample_size : the n of an information criterion, if it is not the rows fitted.
    balancing : how the `rows` were weighted, if they stand in for the incomplete ones.
    dropped_slopes : the places of the random slopes that the fits go without. Only a fit for
        predicting rows that lack a slope's variable has any.
    completed : the source variables after imputation.
    notes : warnings, returned instead of issued so that resampling stays quiet.
    """

    model: ModelSpec
    design: Design
    rows: Ints
    outcome: Outcome
    row_weights: Floats
    screened_rows: Ints
    available_cases: bool = False
    judge_all: bool = False
    sample_size: int | None = None
    propensity: PropensityFit | None = None
    balancing: Balancing | None = None
    completed: Table | None = None
    notes: tuple[str, ...] = ()
    dropped_slopes: tuple[int, ...] = ()

    @cached_property
    def layout(self) -> ParameterLayout:
        return self.model.layout(self.design.names)

    @classmethod
    def plain(cls, model: ModelSpec, design: Design) -> Sample:
        """The rows that have a response, unweighted."""
        rows = np.flatnonzero(design.answered)
        return cls(model, design, rows, design.outcome, np.ones(len(design.y)), rows)


@dataclass(frozen=True)
class Fitted:
    """What a strategy may look at once its samples are fitted.

    Attributes
    ----------
    problem, columns : the first sample's working arrays, with each column once, and which
        columns of the design they are.
    params, covered : the columns' averaged coefficients, and those that the errors cover.
    """

    dataset: Dataset
    samples: Sequence[Sample]
    problem: Problem
    columns: Ints
    params: Floats
    covered: Ints

    @property
    def completed(self) -> list[Table]:
        return [sample.completed for sample in self.samples if sample.completed is not None]


@dataclass(frozen=True)
class DoubtfulTerm:
    """A term whose slopes a strategy may have invented, and the `rows` (n,) that have it.

    This `share` of the distance from the slopes of those rows joins the standard errors.
    """

    term: int
    rows: Mask
    share: float


class GapFiller(Protocol):
    """Averages the predictions of new rows over the distribution of their gaps."""

    def equivalent(self, design: Design, table: Table, which: str) -> Design:
        """A design without gaps whose predictions, and their gradients, are the averages."""

    def draws(self, table: Table) -> Iterator[tuple[Ints, Floats, Floats]]:
        """For the rows with gaps: some of them, their designs (g, k, p) and offsets (g, k)."""


@dataclass(frozen=True, kw_only=True)
class Strategy(ABC):
    """A treatment of missing values, bound to the data's rows.

    Attributes
    ----------
    name : its row in the table of valid combinations.
    label : its name in a summary.
    assumption : what it takes the gaps to be like, as a sentence for the summary.
    reach : the rows that can inform the coefficients.
    prediction : what becomes of a new row with gaps.
    sandwich : the classical covariance is invalid.
    count : how many samples it yields.
    rescales_response : the fits see other numbers than the response, as least squares alone can.
    """

    name: str
    label: str
    reach: Literal["complete", "answered", "all"]
    assumption: str = ""
    prediction: Literal["none", "repeat", "zero", "fill"] = "none"
    sandwich: bool = False
    count: int = 1
    rescales_response: bool = False
    doubtful_terms: tuple[DoubtfulTerm, ...] = ()

    @property
    def imputes(self) -> bool:
        return self.prediction == "fill"

    @property
    def balances(self) -> bool:
        """The complete rows alone are fitted, and are weighted to stand in for the others."""
        return False

    @property
    def fills_gaps(self) -> bool:
        """A new row with gaps is predicted from the whole average."""
        return self.prediction in ("zero", "fill")

    @property
    def is_random(self) -> bool:
        return False

    @property
    def settled(self) -> bool:
        """Its samples are as good as independent draws, if they are random at all."""
        return True

    @abstractmethod
    def sample(
        self, model: ModelSpec, design: Design, number: int, seed: tuple[int, ...]
    ) -> Sample:
        """One of its `count` samples."""

    def prepared(
        self, model: ModelSpec, design: Design, seed: tuple[int, ...], n_jobs: int | None
    ) -> Self:
        """The strategy after any work that all its samples share."""
        return self

    def take(self, rows: Ints) -> Self:
        """The same strategy for a resample of the rows."""
        return self

    def reached(self, design: Design) -> Mask:
        if self.reach == "all":
            return np.ones(len(design.y), dtype=bool)
        return design.complete if self.reach == "complete" else design.answered

    def warnings(self, fitted: Fitted) -> Iterable[str]:
        return ()

    def remarks(self, fitted: Fitted) -> Iterable[str]:
        """What the summary adds about it."""
        return ()

    def diagnostics(self) -> dict[str, float]:
        return {}

    def gap_filler(self, fitted: Fitted) -> GapFiller | None:
        return None


def make_problem(sample: Sample, columns: Ints, centring: Mask) -> Problem:
    """The working arrays for these parameters of the sample's layout.

    `centring` marks those of the design's constant column if every candidate has it.
    """
    layout = sample.layout
    if layout.instruments is not None:
        return _instrumented(sample, columns, centring[columns])
    if layout.loadings is None or not len(columns):
        return _of_columns(sample, columns, centring[columns])
    places, distinct = pd.factorize(layout.columns[columns])
    constant = np.isin(distinct, layout.columns[centring])
    return _of_columns(sample, distinct, constant).with_equations(places, layout.loadings[columns])


def _instrumented(sample: Sample, columns: Ints, centring: Mask) -> Problem:
    """On the rows that have every instrument."""
    design, layout, p = sample.design, sample.layout, len(columns)
    assert layout.instruments is not None and layout.instrumented is not None
    whole: Mask = design.observed[:, design.term_of[layout.instruments]].all(axis=1)
    sample = replace(sample, rows=sample.rows[whole[design.pattern[sample.rows]]])
    both = np.r_[layout.columns[columns], layout.instruments]
    problem = _of_columns(sample, both, np.pad(centring, (0, len(layout.instruments))))
    # One that varies only in its last digits would look like any other, now that it is scaled.
    values = problem.Z[:, p:] * (rounding_noise(problem, 1.0)[p:] < 1)
    instruments = Instruments(values, layout.instrumented[columns])
    return replace(problem.narrowed(np.arange(p)), instruments=instruments)


def _of_columns(sample: Sample, columns: Ints, centring: Mask) -> Problem:
    design, rows = sample.design, sample.rows
    seen = design.observed[:, design.term_of[columns]]
    if not sample.available_cases:
        whole: Mask = seen.all(axis=1)
        rows = rows[whole[design.pattern[rows]]]
    if len(sloped := np.delete(sample.model.sloped, list(sample.dropped_slopes))):
        # Every candidate has the random slopes, whether or not it has their columns.
        has_slopes: Mask = design.observed[:, design.term_of[sloped]].all(axis=1)
        rows = rows[has_slopes[design.pattern[rows]]]
    effects, sampled = design.structure.effects, design.structure.sample_weights
    model, model_rows = sample.model, design.structure.model_rows
    if effects is not None:
        rows = rows[model.informative(effects.take(rows), sample.outcome.values[rows])]
    if not len(rows):
        raise too_few_rows(0, len(design.y), len(columns))
    gaps = ~seen.all(axis=0)
    merged = unique_rows(seen[:, gaps])[1]
    # Small integers are sorted by radix, which matters on long data.
    pattern = merged.astype(np.min_scalar_type(len(seen)))[design.pattern[rows]]
    rows = rows[np.argsort(pattern, kind="stable")]
    sizes = np.bincount(pattern)
    bounds = np.append(0, np.cumsum(sizes[sizes > 0]))
    observed = seen[design.pattern[rows[bounds[:-1]]]]
    if len(observed) * len(columns) ** 2 > MAX_PATTERN_CELLS:
        raise MamissError(
            f"{len(observed):,} patterns of gaps in {len(columns):,} columns are more than "
            "fit in memory. Use fewer terms, or missing='impute'."
        )

    Z = np.empty((len(rows), len(columns)), order="F")
    for j, column in enumerate(columns.tolist()):
        design.X[:, column].take(rows, out=Z[:, j], mode="clip")
    constants = np.flatnonzero(centring)
    constant = int(constants[0]) if len(constants) else None
    basis = working_columns(
        Z, bounds, observed, constant, effects is not None or model.capabilities.relative
    )
    outcome, offset = sample.outcome.take(rows), design.offset[rows]
    if model.capabilities.by_moments:
        y, offset = outcome.values - offset, np.zeros(len(rows))
        if constant is not None or effects is not None:
            basis = replace(basis, shift=float(y.mean()))
            y -= basis.shift
        outcome = Outcome(y)
    row_weights, replicate = sample.row_weights[rows], design.structure.replicate
    if sampled is not None:
        # Scaled so, they sum to the effective sample size, whatever they summed to.
        row_weights = row_weights * (sampled[rows] / sampled[rows].max())
        drawn = row_weights * (1.0 if replicate is None else replicate[rows])
        row_weights = drawn * (drawn.sum() / (drawn @ row_weights))
    weights = design.var_weights[rows], row_weights
    effects = None if effects is None else effects.take(rows)
    model_rows = None if model_rows is None else model_rows.take(rows)
    if model_rows is not None and len(model.sloped):
        slopes = design.X[np.ix_(rows, model.sloped)]
        slopes[:, list(sample.dropped_slopes)] = 0.0
        model_rows = replace(model_rows, slopes=slopes)
    problem = Problem(basis, Z, outcome, offset, *weights, rows, bounds, observed)
    return replace(problem, effects=effects, model_rows=model_rows, balancing=sample.balancing)


def judged_rows(sample: Sample, problem: Problem) -> Problem:
    """The rows over which the criterion sums."""
    if not sample.judge_all:
        return problem.complete
    whole = np.ones((1, problem.Z.shape[1]), dtype=bool)
    return replace(problem, bounds=problem.bounds[[0, -1]], observed=whole)


def too_few_rows(complete: int, total: int, columns: int) -> MamissError:
    return MamissError(
        f"Only {complete:,} of {total:,} rows are complete: too few for candidates with up "
        f"to {columns:,} columns. Use missing='impute', or leave out the terms with the "
        "most gaps (see model.missing_patterns)."
    )
