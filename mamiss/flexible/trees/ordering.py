"""An order of the rows that the data alone decide, and the folds that follow from it.

Boosting magnifies any difference: another fold, or another winner among splits that tie, changes
every later tree. So the rows are sorted by *keys* that do not depend on their order in the data, on
units of measurement, or on labels and reference levels. All else that needs an order takes it from
the sorted rows.

A *unit* is what a fold holds out whole: a group of rows if there are groups, and otherwise one row.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats, Ints, compact_codes
from ...weighting.partitions import dealt_folds

# Keys tie if they differ by under this share of the largest. It is a round figure, well above the
# rounding error of a leverage.
_TIE_TOLERANCE = 1e-9


def ranks_by(keys: Sequence[Floats]) -> Ints:
    """Return the rank of each item by several keys, of which the first is the most important.

    The ranks are 0, 1, ..., and items that tie on every key share one.
    """
    ranks = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        order = np.lexsort((key, ranks))
        is_new_rank = np.diff(ranks[order]) > 0
        is_new_value = np.diff(key[order]) > _TIE_TOLERANCE * np.abs(key).max()
        ranks[order] = np.r_[0, np.cumsum(is_new_rank | is_new_value)]
    return ranks


def deal_folds(row_ranks: Ints, units: Ints | None, n_folds: int) -> Ints:
    """Return each row's fold, given the rows' ranks and the codes of their units.

    The units are sorted by their size and their rows' ranks. They are then dealt like cards, so the
    folds are alike.
    """
    units = np.arange(len(row_ranks)) if units is None else compact_codes(units)
    sizes = np.bincount(units)
    # These sums of whole numbers do not depend on the order of the rows.
    rank_sums = np.bincount(units, weights=row_ranks)
    lowest_ranks = np.full(len(sizes), len(row_ranks))
    np.minimum.at(lowest_ranks, units, row_ranks)

    sorted_units = np.lexsort((lowest_ranks, rank_sums, sizes))  # the last key counts most
    fold_of_unit = np.empty(len(sizes), dtype=np.intp)
    fold_of_unit[sorted_units] = dealt_folds(len(sizes), n_folds, seed=0)
    return fold_of_unit[units]
