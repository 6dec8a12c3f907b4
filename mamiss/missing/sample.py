"""What a strategy for missing values hands to the later stages."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from ..arrays import Floats, Ints, Mask, unique_rows
from ..design.matrix import Design
from ..exceptions import MamissError
from ..fitting.effects.fits import informative
from ..fitting.family import Family
from ..fitting.problem import Problem, working_columns
from ..intake.variables import Table
from .propensity import PropensityFit

MAX_PATTERN_CELLS = 2**27


@dataclass(frozen=True)
class Sample:
    """Attributes
    ----------
    rows : the rows of `design` on which candidates may be fitted.
    y, row_weights : (n,) for every row of `design`.
    screened_rows : the rows that screening reads.
    own_rows : each candidate takes every row that it can; otherwise all of them
        take the rows that are complete for their union.
    judge_all : the criterion sums over all rows, with zero in the gaps, and not
        only over the complete ones.
    sample_size : the n of an information criterion, if it is not the rows fitted.
    completed : the source variables after imputation.
    notes : warnings, returned instead of issued so that resampling stays quiet.
    """

    family: Family
    design: Design
    rows: Ints
    y: Floats
    row_weights: Floats
    screened_rows: Ints
    own_rows: bool = False
    judge_all: bool = False
    sample_size: int | None = None
    propensity: PropensityFit | None = None
    completed: Table | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def plain(cls, family: Family, design: Design) -> Sample:
        """The rows that have a response, unweighted."""
        rows = np.flatnonzero(design.answered)
        return cls(family, design, rows, design.y, np.ones(len(design.y)), rows)


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """A treatment of missing values, bound to the data's rows.

    Attributes
    ----------
    name : its row in the table of valid combinations.
    label : its name in a summary.
    reach : the rows that can inform the coefficients.
    prediction : what becomes of a new row with gaps.
    sandwich : the classical covariance is invalid.
    count : how many samples it yields.
    """

    name: str
    label: str
    reach: Literal["complete", "answered", "all"]
    prediction: Literal["none", "repeat", "zero", "fill"] = "none"
    sandwich: bool = False
    count: int = 1

    def sample(self, family: Family, design: Design, number: int, seed: tuple[int, ...]) -> Sample:
        raise NotImplementedError

    def prepared(self, design: Design, seed: tuple[int, ...]) -> Self:
        """The strategy after any work that all its samples share."""
        return self

    def take(self, rows: Ints) -> Self:
        """The same strategy for a resample of the rows."""
        return self

    def reached(self, design: Design) -> Mask:
        if self.reach == "all":
            return np.ones(len(design.y), dtype=bool)
        return design.complete if self.reach == "complete" else design.answered


def make_problem(sample: Sample, columns: Ints, centring: Mask) -> Problem:
    """The working arrays for these columns of the design.

    `centring` marks the design's constant column if every candidate has it.
    """
    design, rows = sample.design, sample.rows
    seen = design.observed[:, design.term_of[columns]]
    if not sample.own_rows:
        whole: Mask = seen.all(axis=1)
        rows = rows[whole[design.pattern[rows]]]
    effects, sampled = design.structure.effects, design.structure.sample_weights
    strata, blocks = design.structure.strata, design.structure.blocks
    if effects is not None:
        rows = rows[informative(sample.family, effects.take(rows), sample.y[rows])]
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
    constants = np.flatnonzero(centring[columns])
    constant = int(constants[0]) if len(constants) else None
    basis = working_columns(
        Z, bounds, observed, constant, effects is not None or strata is not None
    )
    y, offset = sample.y[rows], design.offset[rows]
    if sample.family.linear:
        y, offset = y - offset, np.zeros(len(rows))
        if constant is not None or effects is not None:
            basis = replace(basis, shift=float(y.mean()))
            y -= basis.shift
    row_weights = sample.row_weights[rows]
    if sampled is not None:
        # Scaled so, they sum to the effective sample size, whatever they summed to.
        row_weights = row_weights * (sampled[rows] / sampled[rows].max())
        row_weights *= row_weights.sum() / (row_weights @ row_weights)
    weights = design.var_weights[rows], row_weights
    trials = None if design.trials is None else design.trials[rows]
    effects = None if effects is None else effects.take(rows)
    blocks = None if blocks is None else blocks[rows]
    return Problem(
        sample.family,
        basis,
        Z,
        y,
        offset,
        *weights,
        rows,
        bounds,
        observed,
        trials,
        effects,
        None,
        blocks,
    )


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
