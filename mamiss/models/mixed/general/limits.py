"""Limits on the size of a model's random part, checked before anything large is allocated.

A *grouping* divides the rows into levels, and a *random term* is an intercept or a slope that
differs between the levels of one grouping. Each row has one effect of every random term.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....arrays import Ints
from ....exceptions import MamissError
from .sparsity import Sparsity
from .terms import RandomPart

# The limits are round figures, which docs/limits.md lists.
# A step of the search costs the fourth power of a row's effects, for each variance and covariance.
MAX_EFFECTS = 30
# This is the number of variances and covariances of 15 correlated effects.
MAX_COVARIANCES = 120
# The products of each row's pairs of random columns are stored, and this many take 1 GB.
MAX_PRODUCTS = 2**27
# Crossed groupings leave a dense matrix to invert, which takes 800 MB with this many rows.
MAX_CROSSED = 10_000


def check_size(random_part: RandomPart, groupings: Sequence[Ints]) -> None:
    """Refuse a random part that would exhaust the memory, or whose fit would take hours.

    `groupings` has, for each grouping, the code of every row's level.
    """
    n_rows = len(groupings[0])
    n_terms = len(random_part.terms)
    n_covariances = len(random_part.lower_triangle[0])

    if n_terms > MAX_EFFECTS:
        raise MamissError(
            f"Each row has {n_terms} random effects; the limit is {MAX_EFFECTS}, of which 15 "
            "may be correlated. Keep only the slopes that the design calls for."
        )
    if n_covariances > MAX_COVARIANCES:
        raise MamissError(
            f"The random effects have {n_covariances} variances and covariances; the limit is "
            f"{MAX_COVARIANCES}, as for 15 correlated effects. Keep fewer slopes or, if they are "
            "those of numbers, write || in place of | to leave out their correlations."
        )
    if n_rows * n_terms**2 > MAX_PRODUCTS:
        raise MamissError(
            f"{n_rows:,} rows times the square of their {n_terms} random effects exceed the "
            f"limit of {MAX_PRODUCTS:,}. Keep fewer slopes, or fit a sample of the groups."
        )
    _check_crossing(random_part, groupings)


def _check_crossing(random_part: RandomPart, groupings: Sequence[Ints]) -> None:
    """Refuse groupings that leave too large a dense matrix, once the largest is eliminated."""
    n_levels = [len(np.unique(codes)) for codes in groupings]
    effects_per_grouping = np.bincount(random_part.grouping_of_term) * n_levels
    if effects_per_grouping.sum() - effects_per_grouping.max() <= MAX_CROSSED:
        return

    # Sets of levels that no row connects are stored apart, in blocks of the largest one's size.
    # Padding the blocks wastes some room, so all together may take twice that of one at the limit.
    sparsity = Sparsity(groupings, random_part.grouping_of_term)
    n_dense_entries = sparsity.n_slots * sparsity.block_size
    if sparsity.block_size <= MAX_CROSSED and n_dense_entries <= 2 * MAX_CROSSED**2:
        return

    names = {term.grouping: term.group for term in random_part.terms}
    largest_first = np.argsort(-effects_per_grouping, kind="stable").tolist()
    largest = names[largest_first[0]]
    second = names[largest_first[1]]
    raise MamissError(
        f"{largest!r} is crossed with {len(sparsity.tail):,} effects of other groupings; the limit "
        f"is {MAX_CROSSED:,}. Remove the random effects of {second!r}, or merge its levels. A "
        f"linear or Poisson model can instead absorb both, as in y ~ x | {largest} + {second}."
    )
