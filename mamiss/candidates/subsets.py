"""Every subset of terms that respects marginality."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from math import comb

import numpy as np

from ..arrays import Ints, Mask
from ..checks import check_count, listing
from ..exceptions import MamissError
from .context import Context, check_limits, most_candidates, too_many
from .space import Space


@dataclass(frozen=True)
class AllSubsets:
    """One candidate for each subset of the optional terms.

    An interaction appears only with those of its lower-order terms that the
    formula has.

    Parameters
    ----------
    max_terms : int, optional
        The most optional terms in a candidate. The intercept and `always` terms
        are not counted, and each term of a block is.
    blocks : list, optional
        Groups of terms that enter or leave together, each a right-hand side or a
        list of terms.

    Examples
    --------
    >>> from mamiss import AllSubsets, ModelAverage, datasets
    >>> data = datasets.zhang2013(rng=0).complete
    >>> rule = AllSubsets(blocks=["x3 + x4"])
    >>> ModelAverage.from_formula("y ~ .", data, candidates=rule).fit().weights.index
    Index(['1', 'x2', 'x3 + x4', 'x2 + x3 + x4'], ...)
    """

    max_terms: int | None = None
    blocks: Sequence[str | Sequence[str]] | None = None

    def __post_init__(self) -> None:
        if self.max_terms is not None:
            check_count("AllSubsets(max_terms=...)", self.max_terms, least=0)
        if self.blocks is not None:
            if not isinstance(self.blocks, list | tuple):
                raise MamissError(
                    "blocks must be a list of groups, such as ['x1 + x2', 'x3 + x4'], "
                    f"not {self.blocks!r}."
                )
            frozen = (tuple(b) if isinstance(b, list) else b for b in self.blocks)
            object.__setattr__(self, "blocks", tuple(frozen))


def all_subsets(options: AllSubsets, context: Context) -> Mask:
    space = context.space
    columns = len(space.columns(space.allowed))
    check_limits(1, columns)
    found = subsets_up_to(options, space, most_candidates(columns))
    if isinstance(found, int):
        raise too_many(found, columns)
    return found


def _units(options: AllSubsets, space: Space) -> list[Ints]:
    """The optional terms, in groups that move together."""
    free = space.allowed & ~space.always
    blocks = [space.find(block, "blocks") for block in options.blocks or ()]
    uses = np.sum(blocks, axis=0) if blocks else np.zeros(len(free))
    if (uses > 1).any():
        names = np.array(space.names)[uses > 1]
        raise MamissError(f"blocks has {listing(names)} in two groups. Merge the groups.")
    units = [np.flatnonzero(block & free) for block in blocks if (block & free).any()]
    units += list(np.flatnonzero(free & (uses == 0))[:, None])
    return sorted(units, key=lambda unit: unit[0])


def subsets_up_to(options: AllSubsets, space: Space, limit: int) -> Mask | int:
    """The candidates or, if there are more than `limit`, a lower bound on how many."""
    units = _units(options, space)
    free = space.allowed & ~space.always
    most = int(free.sum()) if options.max_terms is None else options.max_terms
    needs = [
        sorted({u for t in unit for u in space.requires.get(t, ()) if free[u]} - set(unit))
        for unit in units
    ]
    at_least = _lower_bound(units, needs, space, most)
    if at_least > limit:
        return at_least

    terms, sizes = space.always[None].copy(), np.zeros(1, dtype=int)
    decided = ~free
    waiting = list(zip(units, needs, strict=True))
    while waiting:
        # Blocks can require each other; those are then checked at the end.
        ready = next((i for i, (_, n) in enumerate(waiting) if decided[n].all()), 0)
        unit, needed = waiting.pop(ready)
        fits = terms[:, [u for u in needed if decided[u]]].all(axis=1)
        fits &= sizes + len(unit) <= most
        if len(terms) + fits.sum() > limit:
            return len(terms) + int(fits.sum())
        grown = terms[fits]
        grown[:, unit] = decided[unit] = True
        terms, sizes = np.vstack([terms, grown]), np.r_[sizes, sizes[fits] + len(unit)]
    if options.blocks:
        terms = terms[(space.with_margins(terms) == terms).all(axis=1)]
    return terms if terms[0].any() else terms[1:]


def _lower_bound(units: list[Ints], needs: list[list[int]], space: Space, most: int) -> int:
    """Count subsets of single terms that are sure to give distinct candidates."""
    single = [(u[0], n) for u, n in zip(units, needs, strict=True) if len(u) == 1]
    loose = sum(not needed for _, needed in single)
    bound = sum(comb(loose, k) for k in range(min(most, loose, 60) + 1))
    if most >= sum(map(len, units)) and len(single) == len(units):
        # Terms that require equally many others cannot require each other.
        layers = Counter(len(space.requires.get(t, ())) for t, _ in single)
        bound = max(bound, 2 ** min(max(layers.values(), default=0), 60))
    return bound
