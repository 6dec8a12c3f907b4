"""What a rule for forming candidates may look at."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..arrays import Ints, Mask
from ..exceptions import MamissError
from ..fitting.fits import Fits, Hints
from ..fitting.problem import Problem
from ..missing.sample import Sample
from ..spec.model import ModelSpec
from ..weighting import Criterion
from ..weighting.interface import CandidateSet, Weighting
from .space import Space

MAX_CANDIDATES = 2**21
MAX_CELLS = 50_000_000
MAX_COLUMNS = 2_000


@dataclass(frozen=True)
class Context:
    """The terms and rows from which candidates are formed.

    Attributes
    ----------
    patterns, sizes : (P, T) the patterns of observed terms in the user's data, and (P,) their rows.
    judged : builds the rows that the criterion uses, for given columns.
    """

    space: Space
    sample: Sample
    patterns: Mask
    sizes: Ints
    judged: Callable[[Ints], Problem]


class Found(NamedTuple):
    """Candidates (M, T), with their fits and weights."""

    terms: Mask
    fits: Fits
    weighting: Weighting


@dataclass(frozen=True)
class Search:
    """What a rule is given that forms, fits and weights its candidates in one go.

    Attributes
    ----------
    problem, judged : the working arrays of the design's `columns`, and their complete rows.
    log_odds : of the prior, for each optional term.
    number, samples : which of the strategy's samples this is, and of how many.
    judge : prepares some candidates and their fits for a criterion.
    usual : the rule's own candidates, as the pipeline would weight them.
    """

    space: Space
    sample: Sample
    problem: Problem
    judged: Problem
    columns: Ints
    criterion: Criterion
    hints: Hints
    log_odds: float
    seed: tuple[int, ...]
    number: int
    samples: int
    judge: Callable[[Mask, Fits], CandidateSet]
    usual: Callable[[], Found]

    @property
    def model(self) -> ModelSpec:
        return self.sample.model

    @property
    def in_full(self) -> bool:
        """It is the user's own fit, and not one of many repeats."""
        return not self.hints.secondary

    def fit(self, terms: Mask) -> Fits:
        return self.model.fit(self.problem, terms[:, self.space.term_of[self.columns]], self.hints)


def most_candidates(columns: int) -> int:
    return min(MAX_CANDIDATES, MAX_CELLS // max(columns, 1))


def check_limits(candidates: int, columns: int) -> None:
    """Refuse, before anything is allocated, what would not fit in memory."""
    if columns > MAX_COLUMNS:
        raise MamissError(
            f"The candidates use {columns:,} columns between them; the limit is "
            f"{MAX_COLUMNS:,}. Use candidates=Screened() to keep the most promising "
            "terms: 'stepwise' and AllSubsets(max_terms=...) need all the columns."
        )
    if candidates > most_candidates(columns):
        raise too_many(candidates, columns)


def too_many(candidates: int, columns: int) -> MamissError:
    shown = f"{candidates:,}" if candidates < 10**15 else "10^15"
    return MamissError(
        f"That is {shown} candidates or more; with {columns:,} columns the limit is "
        f"{most_candidates(columns):,}. Use candidates='sampled', 'regularized' or 'stepwise', "
        "or AllSubsets(max_terms=...); or move the terms that are not in doubt into always=."
    )
