"""Dealing rows or groups to folds, as often as is cheap."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np

from ..arrays import Ints
from ..spec.cost import Cost
from .interface import CandidateSet

USUAL_FOLDS, FEW_UNITS, _MOST_REPEATS = 10, 40, 10
# What further folds may cost.
_SPARE = 1.5e8


def partitions(folds: Any, repeats: int | None, candidates: CandidateSet) -> list[Ints]:
    """For each repeat, the fold of every row of the design, or -1 if it is never held out."""
    assert candidates.folds is not None
    if not isinstance(folds, Integral):
        return [candidates.folds]
    ranks, rows = candidates.folds, candidates.judged.rows
    # Imputations and resamples are many, and each has other folds, so their noise averages out.
    fits, wanted = candidates.fits, candidates.scored and not candidates.hints.brief
    once = Cost.of(candidates.model, fits).fit(len(fits.mask), fits.row_set_count)
    affordable = wanted * _SPARE / once / candidates.samples
    units = np.count_nonzero(np.bincount(ranks[rows]))
    singly = units <= max(FEW_UNITS / candidates.samples, affordable)
    if singly and folds == USUAL_FOLDS and repeats is None:
        folds = units
    count = repeats or int(np.clip(affordable // int(folds), 1, _MOST_REPEATS))
    return dealt_partitions(ranks, rows, int(folds), count, candidates.number, candidates.strata)


def dealt_partitions(
    ranks: Ints, rows: Ints, folds: int, repeats: int, number: int, strata: Ints | None
) -> list[Ints]:
    """Of the units that have one of these `rows`. Each sample's `number` gets other deals."""
    present = np.flatnonzero(np.bincount(ranks[rows]))
    dealt = [np.arange(len(present))]
    if len(present) > folds:
        own = None if strata is None else by_rank(strata, ranks)[present]
        dealt = [
            dealt_folds(len(present), folds, number * repeats + k, own) for k in range(repeats)
        ]
    labels = np.full((len(dealt), ranks.max() + 1), -1)
    labels[:, present] = dealt
    return list(labels[:, ranks])


def by_rank(strata: Ints, ranks: Ints) -> Ints:
    """The stratum of each unit, from those of the rows."""
    found = np.zeros(ranks.max() + 1, dtype=np.intp)
    found[ranks] = strata
    return found


def dealt_folds(units: int, folds: int, turn: int, strata: Ints | None = None) -> Ints:
    """Units come in order of their response, and each run of them is spread over all the folds.

    With `strata` they come stratum by stratum, and the folds share each one as evenly as they can.
    """
    # NumPy promises that this generator's stream never changes.
    tickets = np.random.RandomState(turn).random_sample((-(-units // folds), folds))
    if strata is None:
        return np.argsort(tickets, axis=1).ravel()[:units]
    places, starts = np.arange(units), np.r_[True, strata[1:] != strata[:-1]]
    runs = np.cumsum((places - np.maximum.accumulate(places * starts)) % folds == 0)
    return np.lexsort((tickets.ravel()[:units], runs)) % folds
