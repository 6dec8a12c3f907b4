"""Finding the terms whose slopes rest so much on gaps that the default imputer could invent them.

If most of a variable is missing, the imputer can choose its values so that they explain skewed or
uneven errors of the response. With real wages as the response, it called a skewed column of pure
noise significant in a fifth of the samples when 80% of it was missing. With 65% missing, such false
findings were not too frequent.

So ``missing="auto"`` avoids imputing such terms, and if they are imputed, their calibrated standard
errors are widened.

The same holds within a kind of row. If height is known for nearly all women but for only a dozen
men, the imputer chooses the men's mean height, and with it the slope of sex. That slope is then in
doubt too, although sex has no gaps. A *term* is one summand of the formula.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...design.matrix import Design
from ..sample import DoubtfulTerm

# As a term's share of gaps rises from the first to the second, the doubt rises from zero to one.
# They are round figures, by which the doubt is partial at the 65% above, and full at the 80%.
_SHARE_AT_NO_DOUBT = 0.6
_SHARE_AT_FULL_DOUBT = 0.75
# Where a yes or no is needed, the line is drawn about halfway between those two.
_MOSTLY_MISSING_SHARE = 2 / 3
# The rows that have a term count as this many more, so that a level with a handful of rows is not
# in doubt for lacking the term by chance. It is a round figure.
_PRIOR_ROWS = 5


def mostly_missing(design: Design) -> Ints:
    """Return the positions of the terms that over two thirds of the rows with a response lack."""
    return np.flatnonzero(_shares_of_gaps(design) > _MOSTLY_MISSING_SHARE)


def doubtful_terms(design: Design) -> tuple[DoubtfulTerm, ...]:
    """Return the terms that are in any doubt, each with the rows that can check its slopes.

    The doubt is the share, of the distance between the imputed slope and that of those rows, which
    joins the standard error.
    """
    shares_of_gaps = _shares_of_gaps(design)
    shares_of_variation = _shares_of_variation(design, shares_of_gaps)

    # Gaps in a share g of the rows hold about g of another term's variation by chance. If they hold
    # v, that term's *reliance* on them is (v - g) / (1 - g). On its own gaps it is g.
    observed_shares = np.maximum(1 - shares_of_gaps, np.finfo(float).eps)
    reliances = (shares_of_variation - shares_of_gaps[:, None]) / observed_shares[:, None]
    np.fill_diagonal(reliances, shares_of_gaps)

    doubts = np.interp(reliances, [_SHARE_AT_NO_DOUBT, _SHARE_AT_FULL_DOUBT], [0.0, 1.0])
    terms = []
    for term in np.flatnonzero(doubts.any(axis=0)).tolist():
        incomplete_term = int(np.argmax(reliances[:, term]))
        doubtful = DoubtfulTerm(
            term=term,
            incomplete_term=incomplete_term,
            rows=design.observed[design.pattern, incomplete_term],
            share=float(doubts[incomplete_term, term]),
            imputed_share=float(shares_of_variation[incomplete_term, term]),
        )
        terms.append(doubtful)
    return tuple(terms)


def _shares_of_gaps(design: Design) -> Floats:
    """Return for each term the share of the rows with a response that lack it."""
    # Rows that have the same terms share a pattern, and `observed` has one row for each pattern.
    n_patterns = len(design.observed)
    rows_per_pattern = np.bincount(design.pattern[design.has_response], minlength=n_patterns)
    gaps_per_term = rows_per_pattern @ ~design.observed
    return gaps_per_term / max(rows_per_pattern.sum(), 1)


def _shares_of_variation(design: Design, shares_of_gaps: Floats) -> Floats:
    """Return the share of each term's variation that lies in the gaps of each term.

    The result has the shape (n_terms, n_terms), with a row for the term that has the gaps. A term
    with several columns has the largest of their shares, and its own gaps hold their share of the
    rows.
    """
    shares = np.diag(shares_of_gaps)
    if not shares_of_gaps.any():
        return shares

    all_columns = np.arange(len(design.term_of))
    X = design.with_gaps(all_columns)[design.has_response]
    patterns = design.pattern[design.has_response]
    for term in np.flatnonzero(shares_of_gaps):
        column_shares = _shares_of_squares(X, has_term=design.observed[patterns, term])
        np.maximum.at(shares[term], design.term_of, column_shares)
    return shares


def _shares_of_squares(X: Floats, has_term: Mask) -> Floats:
    """Return the share of each column's sum of squares that lies in the rows that lack a term.

    The squares are taken about the mean of the rows that have the term, since an imputer must
    extrapolate from there. `X` has NaN in its gaps. A column gets zero if it is constant in those
    rows, because they could not check its slope.
    """
    shares = np.zeros(X.shape[1])
    known_rows = X[has_term]
    highest = np.fmax.reduce(known_rows, axis=0, initial=-np.inf)
    lowest = np.fmin.reduce(known_rows, axis=0, initial=np.inf)
    is_varying = highest > lowest

    deviations = X[:, is_varying] - np.nanmean(known_rows[:, is_varying], axis=0)
    # The shares have no units, and this scale keeps the fourth powers below from overflowing.
    squares = (deviations / np.nanmax(np.abs(deviations), axis=0)) ** 2
    total = np.nansum(squares, axis=0)
    in_gaps = np.nansum(squares[~has_term], axis=0)
    # This is the square of a typical row among those that matter, such as a rare level's.
    typical_square = np.nansum(squares**2, axis=0) / total
    shares[is_varying] = in_gaps / (total + _PRIOR_ROWS * typical_square)
    return shares
