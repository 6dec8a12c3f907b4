"""The terms that so many rows lack that the default imputer could invent their slopes.

With real wages as the response, it called a skewed column of pure noise significant in a fifth of
the samples when 80% of it was missing. With 65% missing it did not do so too often.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints
from ...design.matrix import Design
from ..sample import DoubtfulTerm

# Between these shares of gaps, the doubt grows from none to all.
_FIRST_DOUBT, _FULL_DOUBT = 0.6, 0.75


def _shares_of_gaps(design: Design) -> Floats:
    """Return (T,) the share of the rows with a response that lack each term."""
    sizes = np.bincount(design.pattern[design.answered], minlength=len(design.observed))
    return (sizes @ ~design.observed) / max(sizes.sum(), 1)


def mostly_missing(design: Design) -> Ints:
    """Return the terms that over two thirds of the rows with a response lack."""
    return np.flatnonzero(_shares_of_gaps(design) > 2 / 3)


def doubtful_terms(design: Design) -> tuple[DoubtfulTerm, ...]:
    """Return the terms that are in any doubt."""
    doubts = np.interp(_shares_of_gaps(design), [_FIRST_DOUBT, _FULL_DOUBT], [0.0, 1.0])
    return tuple(
        DoubtfulTerm(term, design.observed[design.pattern, term], float(doubts[term]))
        for term in np.flatnonzero(doubts).tolist()
    )
