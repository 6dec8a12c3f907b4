"""Finding the terms that are missing so often that the default imputer could invent their slopes.

If most of a variable is missing, the imputer can choose its values so that they explain skewed or
uneven errors of the response. With real wages as the response, it called a skewed column of pure
noise significant in a fifth of the samples when 80% of it was missing. With 65% missing it did not
do so too often.

So ``missing="auto"`` avoids imputing such terms, and if they are imputed, their calibrated standard
errors are widened. A *term* is one summand of the formula.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints
from ...design.matrix import Design
from ..sample import DoubtfulTerm

# As a term's share of gaps rises from the first to the second, the doubt rises from zero to one.
# They are round figures, by which the doubt is partial at the 65% above, and full at the 80%.
_SHARE_AT_NO_DOUBT = 0.6
_SHARE_AT_FULL_DOUBT = 0.75
# Where a yes or no is needed, the line is drawn about halfway between those two.
_MOSTLY_MISSING_SHARE = 2 / 3


def mostly_missing(design: Design) -> Ints:
    """Return the positions of the terms that over two thirds of the rows with a response lack."""
    return np.flatnonzero(_shares_of_gaps(design) > _MOSTLY_MISSING_SHARE)


def doubtful_terms(design: Design) -> tuple[DoubtfulTerm, ...]:
    """Return the terms that are in any doubt, each with the rows in which it is observed.

    The doubt is the share, of the distance between the imputed slope and that of those rows, which
    joins the standard error.
    """
    doubts = np.interp(
        _shares_of_gaps(design), [_SHARE_AT_NO_DOUBT, _SHARE_AT_FULL_DOUBT], [0.0, 1.0]
    )
    terms = []
    for term in np.flatnonzero(doubts).tolist():
        is_observed = design.observed[design.pattern, term]
        terms.append(DoubtfulTerm(term, is_observed, float(doubts[term])))
    return tuple(terms)


def _shares_of_gaps(design: Design) -> Floats:
    """Return for each term the share of the rows with a response that lack it."""
    # Rows that have the same terms share a pattern, and `observed` has one row for each pattern.
    n_patterns = len(design.observed)
    rows_per_pattern = np.bincount(design.pattern[design.has_response], minlength=n_patterns)
    gaps_per_term = rows_per_pattern @ ~design.observed
    return gaps_per_term / max(rows_per_pattern.sum(), 1)
