"""Finding the incomplete variables that belong to groups, and not to rows.

A *group-level* variable is constant within groups, as a school's size is among its pupils. The
sampler in `multilevel.py` draws its gaps once for each group.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from .....arrays import Floats, Ints, Mask
from .....exceptions import MamissError
from .....fitting.effects.levels import nested
from ...variables import Variables
from .intercepts import Grouping

# A variable is group-level only if chance would make its values agree less often than this.
_MAX_CHANCE_AGREEMENT = 1e-3


class GroupGaps(NamedTuple):
    """The rows of some groups that lack a group-level variable, sorted by group.

    Attributes
    ----------
    rows : ndarray of int of shape (n_gap_rows,)
        The rows' positions in the data.
    codes : ndarray of int of shape (n_gap_rows,)
        The position of each row's group in `groups`.
    groups : ndarray of int of shape (n_gap_groups,)
        The groups, as they are numbered in their grouping.
    starts : ndarray of int of shape (n_gap_groups,)
        Where each group begins in `rows`.
    """

    rows: Ints
    codes: Ints
    groups: Ints
    starts: Ints


def gaps_of_groups(grouping: Grouping, gap_rows: Ints, groups: Ints) -> GroupGaps:
    """Return those of the `gap_rows` that are in some `groups`, which must be in rising order."""
    rows = gap_rows[np.isin(grouping.codes[gap_rows], groups)]
    rows = rows[np.argsort(grouping.codes[rows], kind="stable")]
    codes = np.searchsorted(groups, grouping.codes[rows])
    starts = np.searchsorted(codes, np.arange(len(groups)))
    return GroupGaps(rows=rows, codes=codes, groups=groups, starts=starts)


def is_constant_within(groups: Ints, column: Floats) -> bool:
    """Return whether the observed values agree within every group, beyond what chance explains.

    Two random values agree with probability ``sum(shares**2)``, where the shares are those of the
    distinct values. Every observed value after its group's first is one more test of agreement.
    """
    is_observed: Mask = ~np.isnan(column)
    n_observed = is_observed.sum()
    n_repeats = n_observed - np.count_nonzero(np.bincount(groups[is_observed]))

    _, counts = np.unique(column[is_observed], return_counts=True)
    shares = counts / n_observed
    could_be_chance = (shares @ shares) ** n_repeats > _MAX_CHANCE_AGREEMENT
    return not could_be_chance and nested(groups[is_observed], column[is_observed])


def group_level_variables(
    variables: Variables, values: Floats, groupings: Collection[Grouping]
) -> dict[int, Grouping]:
    """Return the coarsest grouping in which each incomplete group-level covariate is constant.

    A response that is constant within groups is refused.
    """
    grouping_of_variable: dict[int, Grouping] = {}
    # A coarser grouping comes later, so that it replaces a finer one.
    finest_first = sorted(groupings, key=lambda grouping: -grouping.n_groups)
    for grouping in finest_first:
        for j, column in enumerate(values.T):
            if not is_constant_within(grouping.codes, column):
                continue
            if variables.response_only == (j,):
                raise MamissError(
                    f"The response {variables.names[j]!r} is constant within groups, so the "
                    "imputer cannot model its rows. Reduce the data to one row for each group, "
                    "or use missing='available'."
                )
            if np.isnan(column).any() and j not in variables.response_only:
                grouping_of_variable[j] = grouping
    return grouping_of_variable
