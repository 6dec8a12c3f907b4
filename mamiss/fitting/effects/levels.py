"""The levels of one or more fixed effects, such as firms and years.

Fixed effects are equivalent to a matrix D with a dummy for every level. That matrix is never
formed. `Levels` holds each row's integer codes, and multiplies by D and by its transpose.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Levels:
    """The level of each row in each effect. The levels are numbered on through all the effects.

    Attributes
    ----------
    codes : ndarray of shape (n_effects, n_rows)
        Each row's level of each effect, which is the position of its dummy in D.
    bounds : ndarray of shape (n_effects + 1,)
        The levels of effect e have the numbers ``bounds[e]:bounds[e + 1]``.
    """

    codes: Ints
    bounds: Ints

    @classmethod
    def of(cls, codes: Sequence[Ints], sizes: Sequence[int]) -> Levels:
        """Return the levels, given each effect's codes from zero and its number of levels."""
        bounds = np.cumsum([0, *sizes])
        return cls(np.array(codes, dtype=np.intp) + bounds[:-1, None], bounds)

    @property
    def size(self) -> int:
        """The number of levels in all the effects together."""
        return int(self.bounds[-1])

    @property
    def ranges(self) -> list[slice]:
        """The slice of the levels that belongs to each effect."""
        return [slice(start, stop) for start, stop in pairwise(self.bounds.tolist())]

    def codes_of(self, effect: int) -> Ints:
        """Return each row's level of one effect, numbered from zero."""
        return self.codes[effect] - self.bounds[effect]

    def take(self, rows: Ints | slice) -> Levels:
        """Return the levels of some rows. The numbering stays, even if a level has no row left."""
        if isinstance(rows, slice):
            return replace(self, codes=self.codes[:, rows])
        return replace(self, codes=self.codes.take(rows, axis=1))

    def sums(self, values: Floats | None = None) -> Floats:
        """Return D'v, the sum of the rows' `values` in each level, or else its number of rows."""
        n_levels = self.size
        # NumPy's stubs give bincount an integer result, even with weights.
        totals: NDArray[Any] = np.bincount(self.codes[0], values, minlength=n_levels)
        for codes in self.codes[1:]:
            totals += np.bincount(codes, values, minlength=n_levels)
        return totals

    def spread(self, effects: Floats) -> Floats:
        """Return D a, the sum of the `effects` a of each row's levels.

        The last axis runs over the levels in `effects`, and over the rows in the result.
        """
        totals = effects.take(self.codes[0], axis=-1)
        for codes in self.codes[1:]:
            totals += effects.take(codes, axis=-1)
        return totals

    def with_outcome(self, has_outcome: Mask) -> Mask:
        """Return, for each row, whether every one of its levels has the outcome in some row."""
        level_has_outcome = self.sums(has_outcome.astype(float)) > 0
        return np.all(level_has_outcome[self.codes], axis=0)


def nested(inner: Ints, outer: Ints | Floats) -> bool:
    """Return whether all the rows that share a code in `inner` also share a value of `outer`."""
    # Each inner code is given the outer value of one of its rows, which all the others must match.
    outer_of_inner = np.zeros(inner.max(initial=0) + 1, dtype=outer.dtype)
    outer_of_inner[inner] = outer
    return bool((outer_of_inner[inner] == outer).all())
