"""What the pipeline gives to a rule that forms candidates, and the limits on what it may form.

An ordinary rule gets a `Context`, and returns a boolean matrix of candidates by terms. A *search*
also fits and weights its candidates. It gets a `Search`, and returns a `WeightedCandidates`.

A *pattern* is the set of terms that a row has. A `Problem` holds rows with their columns centred
and scaled for fitting. The *judged rows* are those over which the criterion sums, which are usually
the complete ones.
"""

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

# These limits are round figures that keep a fit within an ordinary computer's memory.
MAX_CANDIDATES = 2**21  # all subsets of 21 terms
MAX_CELLS = 50_000_000  # candidates times columns, so that their coefficients take 400 MB
MAX_COLUMNS = 2_000  # one Gram matrix then takes 32 MB

# A message shows no larger count, since the number of subsets can have many digits.
_LARGEST_COUNT_SHOWN = 10**15


@dataclass(frozen=True)
class Context:
    """The terms and rows from which a rule forms its candidates.

    Attributes
    ----------
    space : Space
        The terms that candidates may have, and those that they must have.
    sample : Sample
        The rows, row weights and response, after any imputation.
    patterns : ndarray of bool of shape (n_patterns, n_terms)
        The patterns of observed terms in the user's data.
    pattern_sizes : ndarray of int of shape (n_patterns,)
        The number of rows that have each pattern.
    build_judged_rows : callable
        The function that builds the judged rows, with the columns that it is given.
    """

    space: Space
    sample: Sample
    patterns: Mask
    pattern_sizes: Ints
    build_judged_rows: Callable[[Ints], Problem]


class WeightedCandidates(NamedTuple):
    """The candidates `terms`, of shape (n_candidates, n_terms), with their fits and weights."""

    terms: Mask
    fits: Fits
    weighting: Weighting


@dataclass(frozen=True)
class Search:
    """All that a rule needs in order to form, fit and weight its candidates together.

    Attributes
    ----------
    space : Space
        The terms that candidates may have, and those that they must have.
    sample : Sample
        The rows, row weights and response, after any imputation.
    problem : Problem
        The rows on which candidates are fitted.
    judged : Problem
        The complete rows of `problem`, on which candidates are judged.
    columns : ndarray of int of shape (n_columns,)
        The columns of `space` that both problems hold.
    criterion : Criterion
        The method that sets the weights.
    hints : Hints
        What work may be saved.
    log_odds : float
        The prior's log odds for each optional term.
    seed : tuple of int
        The seed of the search's random draws.
    sample_number : int
        Which of the strategy's samples this is, from zero.
    n_samples : int
        The number of those samples, such as the number of imputations.
    prepare_candidates : callable
        The function that prepares some candidates and their fits for a criterion.
    fit_without_search : callable
        The function that returns the candidates of the rule's `generate`, fitted and weighted as
        the pipeline would do it without a search.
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
    sample_number: int
    n_samples: int
    prepare_candidates: Callable[[Mask, Fits], CandidateSet]
    fit_without_search: Callable[[], WeightedCandidates]

    @property
    def model(self) -> ModelSpec:
        return self.sample.model

    @property
    def term_of_column(self) -> Ints:
        """The term to which each of `columns` belongs."""
        return self.space.term_of[self.columns]

    @property
    def is_main_fit(self) -> bool:
        """Whether this is the user's own fit, and not one of many repeats, as in a bootstrap."""
        return not self.hints.secondary

    def fit(self, terms: Mask) -> Fits:
        """Fit the candidates `terms`, of shape (n_candidates, n_terms)."""
        column_mask = terms[:, self.term_of_column]
        return self.model.fit(self.problem, column_mask, self.hints)


def candidate_limit(n_columns: int) -> int:
    """Return the most candidates that are allowed if they use so many columns between them."""
    return min(MAX_CANDIDATES, MAX_CELLS // max(n_columns, 1))


def check_limits(n_candidates: int, n_columns: int) -> None:
    """Refuse candidates that would not fit in memory, before anything is allocated."""
    if n_columns > MAX_COLUMNS:
        raise MamissError(
            f"The candidates use {n_columns:,} columns between them; the limit is "
            f"{MAX_COLUMNS:,}. Use candidates=Screened() to keep the most promising "
            "terms: 'stepwise' and AllSubsets(max_terms=...) need all the columns."
        )
    if n_candidates > candidate_limit(n_columns):
        raise too_many_candidates_error(n_candidates, n_columns)


def too_many_candidates_error(n_candidates: int, n_columns: int) -> MamissError:
    """Return the error for too many candidates, of which `n_candidates` may be a lower bound."""
    count_text = f"{n_candidates:,}" if n_candidates < _LARGEST_COUNT_SHOWN else "10^15"
    return MamissError(
        f"There would be {count_text} candidates or more; with {n_columns:,} columns the limit is "
        f"{candidate_limit(n_columns):,}. Use candidates='sampled', 'regularized' or 'stepwise', "
        "or AllSubsets(max_terms=...); or move the terms that are not in doubt into always=."
    )
