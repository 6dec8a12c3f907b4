"""Limits on the size of a random part, which are refused before anything large is allocated."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....arrays import Ints
from ....exceptions import MamissError
from .system import Sparsity
from .terms import RandomPart

# A step of the search costs the fourth power of a row's effects, for each variance and covariance.
MAX_EFFECTS = 30
MAX_COVARIANCES = 120
MAX_PRODUCTS = 2**27
MAX_CROSSED = 10_000


def check_size(part: RandomPart, groupings: Sequence[Ints]) -> None:
    """Refuse a random part that would exhaust the memory, or whose fit would take hours."""
    n_rows = len(groupings[0])
    n_effects = len(part.terms)
    n_covariances = len(part.lower[0])
    if n_effects > MAX_EFFECTS:
        raise MamissError(
            f"Each row has {n_effects} random effects; the limit is {MAX_EFFECTS}, of which 15 "
            "may be correlated. Keep only the slopes that the design calls for."
        )
    if n_covariances > MAX_COVARIANCES:
        raise MamissError(
            f"The random effects have {n_covariances} variances and covariances; the limit is "
            f"{MAX_COVARIANCES}, as for 15 correlated effects. Keep fewer slopes or, if they are "
            "those of numbers, write || in place of | to leave out their correlations."
        )
    if n_rows * n_effects**2 > MAX_PRODUCTS:
        raise MamissError(
            f"{n_rows:,} rows times the square of their {n_effects} random effects exceed the "
            f"limit of {MAX_PRODUCTS:,}. Keep fewer slopes, or fit a sample of the groups."
        )
    _check_crossing(part, groupings)


def _check_crossing(part: RandomPart, groupings: Sequence[Ints]) -> None:
    """Refuse groupings that leave too large a dense matrix, once the largest is eliminated."""
    sizes = np.bincount(part.owners) * [len(np.unique(codes)) for codes in groupings]
    if sizes.sum() - sizes.max() <= MAX_CROSSED:
        return
    sparsity = Sparsity(groupings, part.owners)
    # Sets of levels that no row connects are stored apart, in blocks of the largest one's size.
    if sparsity.size <= MAX_CROSSED and sparsity.slots * sparsity.size <= 2 * MAX_CROSSED**2:
        return
    names = {term.grouping: term.group for term in part.terms}
    largest, second = (names[place] for place in np.argsort(-sizes, kind="stable")[:2].tolist())
    raise MamissError(
        f"{largest!r} is crossed with {len(sparsity.tail):,} effects of other groupings; the limit "
        f"is {MAX_CROSSED:,}. Remove the random effects of {second!r}, or merge its levels. A "
        f"linear or Poisson model can instead absorb both, as in y ~ x | {largest} + {second}."
    )
