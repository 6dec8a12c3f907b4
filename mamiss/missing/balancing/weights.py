"""The complete rows' weights, summed over all the patterns, and every row's influence."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints, Mask, members
from ...design.matrix import Design
from ...exceptions import MamissError
from ...progress import stage
from .donors import DonorPool
from .known import KnownValues
from .pattern import StandIns, find_stand_ins

MOST_PATTERNS = 10_000
# The fits need positive weights, and the corrections can take a few below zero.
_LEAST_WEIGHT = 0.1


@dataclass(frozen=True)
class Balancing:
    """Weights under which the `complete` rows (n,) stand in for all the rows of a design."""

    known: KnownValues
    complete: Mask
    patterns: tuple[StandIns, ...]
    # The criterion and the standard errors ask for the same influences, which are dear.
    _last_influences: list[Floats] = field(default_factory=list, repr=False, compare=False)

    @cached_property
    def weights(self) -> Floats:
        """(n,) One plus the rows that a complete row stands for, and zero for the other rows."""
        return self.weights_for(np.ones(len(self.known.has_response), dtype=bool))

    def weights_for(self, patterns: Mask) -> Floats:
        """Return the weights (n,) under which the complete rows stand in for some patterns."""
        stands_for = np.zeros(len(self.complete))
        for stand_ins in self.patterns:
            if patterns[stand_ins.pattern]:
                stands_for[stand_ins.donors] += stand_ins.stands_for
        weights = np.maximum(1 + stands_for / self.known.survey_weights, _LEAST_WEIGHT)
        return weights * self.complete

    @property
    def effective_rows(self) -> float:
        """Kish's effective size of the weights, without any sampling weights."""
        return float(self.weights.sum() ** 2 / (self.weights @ self.weights))

    def influences(self, rows: Ints, scores: Floats) -> Floats:
        """Return the influence (n, k) of every row on the sum of some weighted `scores`.

        The scores belong to these complete `rows`, and include their weights. The influences are
        about independent between rows, so they take the scores' place in a sandwich.
        """
        own = np.zeros((len(self.complete), scores.shape[1]))
        own[rows] = scores / self.weights[rows, None]
        remembered = self._last_influences
        if remembered and np.array_equal(remembered[0], own):
            return remembered[1]

        unweighted = own / self.known.survey_weights[:, None]
        influences = own.copy()
        with stage("Patterns", len(self.patterns)) as work:
            for stand_ins in work.each(self.patterns):
                of_rows, of_donors = stand_ins.influences(self.known, unweighted[stand_ins.donors])
                influences[stand_ins.rows] = of_rows
                influences[stand_ins.donors] += of_donors
        remembered[:] = own, influences
        return influences


def has_too_many_patterns(known: KnownValues, design: Design) -> bool:
    """Return whether the patterns of gaps are past the limit."""
    return len(np.unique(known.pattern[~design.complete])) > MOST_PATTERNS


def balance_rows(known: KnownValues, design: Design) -> Balancing:
    """Find stand-ins for every pattern of gaps."""
    incomplete = [rows for rows in members(known.pattern) if not design.complete[rows[0]]]
    if has_too_many_patterns(known, design):
        raise MamissError(
            f"The data have {len(incomplete):,} patterns of gaps, and balancing fits at most "
            f"{MOST_PATTERNS:,}. Use missing='impute', or fewer terms with gaps."
        )
    pool = DonorPool(known, design.complete, design.structure.groups)
    patterns = []
    with stage("Balancing", len(incomplete)) as work, np.errstate(over="ignore"):
        for rows in work.each(incomplete):
            pattern = int(known.pattern[rows[0]])
            patterns.append(find_stand_ins(known, pattern, rows, pool.donors(pattern)))
    return Balancing(known, design.complete, tuple(patterns))
