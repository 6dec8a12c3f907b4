"""The complete rows' balancing weights, and every row's influence on a fit that uses them.

A *pattern* is a set of rows that lack the same values. For each pattern, `pattern.py` finds how
many of its rows each of some complete rows, its *donors*, stands for. This module sums those
numbers over the patterns: a complete row's weight is one, for itself, plus all that it stands for.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints, Mask, chunks, members
from ...design.matrix import Design
from ...exceptions import MamissError
from ...parallel import run_tasks
from ...progress import beat, stage
from .donors import DonorPool
from .known import KnownValues
from .pattern import Regression, StandIns, find_stand_ins

# Each pattern needs fits of its own. This round figure limits the time that they take.
MOST_PATTERNS = 10_000
# The fits need positive weights, and the corrections can take a few below zero. The floor is a
# round figure that is small beside a row's own weight of one.
_MIN_ROW_WEIGHT = 0.1
# A pattern takes about a millisecond, so a worker is sent this round number of them at a time.
_PATTERNS_PER_TASK = 16
# The features that are kept for the sandwich hold at most this many numbers (64 MB).
_MAX_KEPT_CELLS = 2**23


@dataclass(frozen=True)
class Balancing:
    """Weights under which the complete rows stand in for all the rows of a design.

    Attributes
    ----------
    known_values : KnownValues
        The rows' observed values, and their patterns.
    complete : ndarray of bool, shape (n_rows,)
        The rows that have the response and every term.
    patterns : tuple of StandIns
        The donors of each pattern of gaps, and what they stand for.
    """

    known_values: KnownValues
    complete: Mask
    patterns: tuple[StandIns, ...]
    # These are left from finding the weights, by pattern, as far as memory allows. They are given
    # up at their first use, so that the results do not hold them.
    _regressions: dict[int, Regression] = field(default_factory=dict, repr=False, compare=False)
    # The criterion and the standard errors ask for the same influences, which are slow to compute.
    # So this holds the last scores and their influences, once there are any.
    _cache: list[Floats] = field(default_factory=list, repr=False, compare=False)

    @cached_property
    def weights(self) -> Floats:
        """Each row's weight: one plus what it stands for if it is complete, and otherwise zero."""
        all_patterns = np.ones(len(self.known_values.has_response), dtype=bool)
        return self.weights_for(all_patterns)

    def weights_for(self, is_represented: Mask) -> Floats:
        """Return the row weights under which the complete rows stand in for only some patterns.

        `is_represented` has the shape (n_patterns,), and marks those patterns.
        """
        stands_for = np.zeros(len(self.complete))
        for stand_ins in self.patterns:
            if is_represented[stand_ins.pattern]:
                stands_for[stand_ins.donors] += stand_ins.stands_for

        # The fits multiply these weights by the sampling weights, which `stands_for` includes.
        row_weights = 1 + stands_for / self.known_values.survey_weights
        return np.maximum(row_weights, _MIN_ROW_WEIGHT) * self.complete

    @property
    def effective_rows(self) -> float:
        """Kish's effective size ``sum(w)**2 / sum(w**2)``, without any sampling weights."""
        return float(self.weights.sum() ** 2 / (self.weights @ self.weights))

    def influences(self, rows: Ints, scores: Floats) -> Floats:
        """Return the influence of every row of the design on the sum of some weighted scores.

        The influences allow for the weights having been estimated. They are about independent
        between rows, so they take the scores' place in a sandwich covariance.

        Parameters
        ----------
        rows : ndarray of shape (n_fitted,)
            The positions of the complete rows to which the scores belong.
        scores : ndarray of shape (n_fitted, n_params)
            The scores, which include the balancing weights and any sampling weights.

        Returns
        -------
        ndarray of shape (n_rows, n_params)
        """
        # Without its balancing weight, a score is what a complete row contributes for itself.
        own_scores = np.zeros((len(self.complete), scores.shape[1]))
        own_scores[rows] = scores / self.weights[rows, None]
        if self._cache:
            last_scores, last_influences = self._cache
            if np.array_equal(last_scores, own_scores):
                return last_influences

        # The work is done with a row for each parameter, since the donors are many more.
        survey_weights = self.known_values.survey_weights
        unweighted_scores = np.ascontiguousarray(own_scores.T / survey_weights)
        influences = own_scores.copy().T
        with stage("Patterns", len(self.patterns)) as progress:
            for stand_ins in progress.each(self.patterns):
                regression = self._regressions.pop(stand_ins.pattern, None)
                if regression is None:
                    regression = stand_ins.regression(self.known_values)
                row_influences, donor_influences = stand_ins.influences(
                    regression, unweighted_scores.take(stand_ins.donors, axis=1)
                )
                influences[:, stand_ins.rows] = row_influences * survey_weights[stand_ins.rows]
                influences.T[stand_ins.donors] += donor_influences.T

        self._cache[:] = own_scores, influences.T
        return influences.T


def has_too_many_patterns(known_values: KnownValues, design: Design) -> bool:
    """Return whether the incomplete rows have more patterns than balancing will fit."""
    n_patterns = len(np.unique(known_values.pattern_codes[~design.complete]))
    return n_patterns > MOST_PATTERNS


def balance_rows(known_values: KnownValues, design: Design, n_jobs: int | None = 1) -> Balancing:
    """Choose and weight the donors of every pattern of gaps, in `n_jobs` workers."""
    rows_by_pattern = members(known_values.pattern_codes)
    incomplete_patterns = [rows for rows in rows_by_pattern if not design.complete[rows[0]]]
    n_patterns = len(incomplete_patterns)
    if has_too_many_patterns(known_values, design):
        raise MamissError(
            f"The data have {n_patterns:,} patterns of gaps, and balancing fits at most "
            f"{MOST_PATTERNS:,}. Use missing='impute', or fewer terms with gaps."
        )

    pool = DonorPool(known_values, design.complete, design.structure.groups)
    batches = list(chunks(n_patterns, 1, _PATTERNS_PER_TASK))
    cells_per_pattern = _MAX_KEPT_CELLS // max(n_patterns, 1)

    def balance_batch(number: int) -> list[tuple[StandIns, Regression | None]]:
        rows_by_pattern = incomplete_patterns[batches[number]]
        return [
            _balance_pattern(known_values, pool, rows, cells_per_pattern)
            for rows in rows_by_pattern
        ]

    by_batch = run_tasks(balance_batch, len(batches), n_jobs=n_jobs, label="Balancing")
    outcomes = [outcome for batch in by_batch for outcome in batch]
    return Balancing(
        known_values,
        design.complete,
        patterns=tuple(stand_ins for stand_ins, _ in outcomes),
        _regressions={own.pattern: kept for own, kept in outcomes if kept is not None},
    )


def _balance_pattern(
    known_values: KnownValues, pool: DonorPool, rows: Ints, max_kept_cells: int
) -> tuple[StandIns, Regression | None]:
    """Return a pattern's donors, with its regression if that is small enough to keep."""
    beat()
    pattern = int(known_values.pattern_codes[rows[0]])
    with np.errstate(over="ignore"):
        stand_ins, regression = find_stand_ins(known_values, pattern, rows, pool.donors(pattern))
    is_small = regression.donor_features.size <= max_kept_cells
    return stand_ins, regression if is_small else None
