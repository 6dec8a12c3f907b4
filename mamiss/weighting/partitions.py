"""Dealing rows to the folds of cross-validation.

A *unit* is what must stay whole: a group of rows if there are groups, and otherwise a single row.
The units arrive ranked by their mean response, from `design/folds.py`. They are dealt like cards,
so that every fold gets low and high responses alike, and no label or order of the rows matters.
One such deal is a *partition*. Where it is cheap, several are made, so that their noise averages
out. A *sample* is one of the data sets that are fitted, such as an imputation.
"""

from __future__ import annotations

import math
from numbers import Integral
from typing import Any

import numpy as np

from ..arrays import Ints
from ..spec.cost import Cost
from .interface import CandidateSet

# The customary number of folds, and the default of `CV`.
USUAL_FOLDS = 10
# Up to this many units, each is left out in turn, whatever that costs. The partition then has no
# randomness, for at most four times the usual work. Imputations share this number.
FEW_UNITS = 40
# A round figure, since each further repeat removes less noise than the last.
_MAX_REPEATS = 10
# What the fits of all the folds may cost where more than the usual ones are made. `Cost` counts
# steps of about a nanosecond, so this is about 0.15 seconds.
_REFIT_BUDGET = 1.5e8


def partitions(folds: Any, repeats: int | None, candidates: CandidateSet) -> list[Ints]:
    """Return the partitions of the rows that ``CV(folds, repeats=repeats)`` asks for.

    Each is an array with the fold of every row of the design, or -1 for a row that is never held
    out. If `folds` is not a number, the user gave the folds, and they are the only partition.
    """
    assert candidates.folds is not None
    if not isinstance(folds, Integral):
        return [candidates.folds]

    ranks = candidates.folds
    judged_rows = candidates.judged.rows
    n_folds = int(folds)
    n_affordable = _affordable_refits(candidates)

    if repeats is None:
        n_units = int(np.count_nonzero(np.bincount(ranks[judged_rows])))
        can_leave_out_each_unit = n_units <= max(FEW_UNITS / candidates.n_samples, n_affordable)
        if n_folds == USUAL_FOLDS and can_leave_out_each_unit:
            n_folds = n_units
        repeats = int(np.clip(n_affordable // n_folds, 1, _MAX_REPEATS))

    return dealt_partitions(
        ranks,
        judged_rows,
        folds=n_folds,
        repeats=repeats,
        number=candidates.sample_number,
        strata=candidates.strata,
    )


def _affordable_refits(candidates: CandidateSet) -> float:
    """Return how often the budget allows all the candidates to be fitted in this sample."""
    # Imputations and resamples are many, and each has other folds, so their noise averages out.
    # Imputations therefore share the budget. A resample, or any fit without scores, gets none.
    if not candidates.needs_scores or candidates.hints.brief:
        return 0.0
    fits = candidates.fits
    cost_of_refit = Cost.of(candidates.model, fits).fit(candidates.n_candidates, fits.row_set_count)
    return _REFIT_BUDGET / cost_of_refit / candidates.n_samples


def dealt_partitions(
    ranks: Ints, rows: Ints, folds: int, repeats: int, number: int, strata: Ints | None
) -> list[Ints]:
    """Deal the units that have one of `rows` to the folds, several times over.

    Parameters
    ----------
    ranks : ndarray of shape (n_design_rows,)
        The rank of each row's unit.
    rows : ndarray of shape (n_rows,)
        The positions in the design of the rows that can be held out.
    folds, repeats : int
        The number of folds, and of partitions. With no more units than folds, each unit is a fold,
        and there is only one partition.
    number : int
        Which sample this is. Each sample gets different partitions.
    strata : ndarray of shape (n_design_rows,) or None
        Each row's stratum in a survey.

    Returns
    -------
    list of ndarray of shape (n_design_rows,)
        For each partition, every row's fold. It is -1 if the row's unit has none of `rows`.
    """
    present_units = np.flatnonzero(np.bincount(ranks[rows]))
    n_units = len(present_units)

    if n_units <= folds:
        deals: list[Ints] = [np.arange(n_units)]
    else:
        unit_strata = None if strata is None else strata_of_units(strata, ranks)[present_units]
        seeds = range(number * repeats, (number + 1) * repeats)
        deals = [dealt_folds(n_units, folds, seed, unit_strata) for seed in seeds]

    fold_of_unit = np.full((len(deals), ranks.max() + 1), -1)
    fold_of_unit[:, present_units] = deals
    return list(fold_of_unit[:, ranks])


def strata_of_units(strata: Ints, ranks: Ints) -> Ints:
    """Return each unit's stratum, given each row's stratum and the rank of its unit."""
    unit_strata = np.zeros(ranks.max() + 1, dtype=np.intp)
    unit_strata[ranks] = strata
    return unit_strata


def dealt_folds(n_units: int, n_folds: int, seed: int, strata: Ints | None = None) -> Ints:
    """Return the fold of each unit, for units that are in order of their response.

    The units are cut into runs of `n_folds`, and each run is spread over all the folds in a
    pseudo-random order. With `strata`, which has one entry for each unit, the units come stratum by
    stratum, and the folds share each stratum as evenly as they can.
    """
    n_runs = math.ceil(n_units / n_folds)
    # NumPy promises that this generator's stream never changes.
    sort_keys = np.random.RandomState(seed).random_sample((n_runs, n_folds))
    if strata is None:
        return np.argsort(sort_keys, axis=1).ravel()[:n_units]

    # A new run begins with each stratum, and after every `n_folds` units within it.
    positions = np.arange(n_units)
    begins_stratum = np.r_[True, strata[1:] != strata[:-1]]
    stratum_start = np.maximum.accumulate(np.where(begins_stratum, positions, 0))
    begins_run = (positions - stratum_start) % n_folds == 0
    run_codes = np.cumsum(begins_run)

    # A run's positions are consecutive, so their remainders are all different folds.
    shuffled_within_runs = np.lexsort((sort_keys.ravel()[:n_units], run_codes))
    return shuffled_within_runs % n_folds
