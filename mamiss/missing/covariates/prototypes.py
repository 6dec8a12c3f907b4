"""The typical values of a block of columns, which are found without keeping any row's own.

The rows are sorted into *bins*, and each bin's mean is a *prototype*. A block of dummies has a bin
for each level. A number is cut at its quantiles, more finely in the tails, into bins of at least
five rows.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr
from scipy.stats import rankdata

from ...arrays import Floats, Ints, Mask, compact_codes, standardize, unique_rows
from ...design.disclosure import MIN_ROWS

# The quantiles at which a number is cut. They are about a fifth of a standard deviation apart if it
# is normal, which loses under a hundredth of its variance. None is the median, so they are the same
# from either end.
_CUTS = ndtr(np.linspace(-2.5, 2.5, 24))
# Numbers that agree to so many decimals, in standard units, differ only by rounding.
_TIE_DECIMALS = 9


def find_prototypes(
    X: Floats, is_numeric: Mask, row_weights: Floats, is_distinct: Mask
) -> tuple[Floats, Floats]:
    """Return a block's prototypes, of shape (n_prototypes, width), and their shares of the rows.

    Parameters
    ----------
    X : ndarray of shape (n_rows, width)
        The block's columns, in the rows that have it.
    is_numeric : ndarray of bool of shape (width,)
        Which columns have over two values.
    row_weights : ndarray of shape (n_rows,)
        The rows' sampling weights.
    is_distinct : ndarray of bool of shape (n_rows,)
        One of each set of copies of a row.
    """
    dummies = X[:, ~is_numeric]
    _, bins = unique_rows(dummies > dummies.min(axis=0))
    is_kept = np.ones(bins.max() + 1, dtype=bool)

    if is_numeric.any():
        numeric_bins = _numeric_bins(X[:, is_numeric], is_distinct)
        bins = compact_codes(bins * (numeric_bins.max() + 1) + numeric_bins)
        # A level may leave a few rows of a number's bin on their own.
        is_kept = np.bincount(bins, is_distinct) >= MIN_ROWS
        if not is_kept.any():
            return np.average(X, axis=0, weights=row_weights)[None], np.ones(1)

    totals = np.bincount(bins, row_weights)
    _, first_rows = np.unique(bins, return_index=True)
    # Starting from a row of each bin keeps a value exact if the whole bin shares it.
    prototypes = X[first_rows]
    for j in np.flatnonzero(is_numeric):
        prototypes[:, j] += (
            np.bincount(bins, row_weights * (X[:, j] - prototypes[bins, j])) / totals
        )
    return prototypes[is_kept], totals[is_kept] / totals[is_kept].sum()


def _numeric_bins(X: Floats, is_distinct: Mask) -> Ints:
    """Return each row's bin, along the direction whose bins keep most of the columns' variance.

    The directions are the columns and their first principal component. For a number and its square
    that chooses the number, and for the basis of a spline it usually chooses the component.
    """
    Z, _, _ = standardize(X)
    if Z.shape[1] == 1:
        return _bins_along(Z[:, 0], is_distinct)

    def kept_variance(bins: Ints) -> float:
        sums = np.array([np.bincount(bins, column) for column in Z.T])
        return float(np.sum(sums**2 / np.bincount(bins)))

    _, eigenvectors = np.linalg.eigh(Z.T @ Z)
    directions = [*Z.T, Z @ eigenvectors[:, -1]]
    return max((_bins_along(values, is_distinct) for values in directions), key=kept_variance)


def _bins_along(values: Floats, is_distinct: Mask) -> Ints:
    """Return each row's bin, from the lowest values to the highest. Ties are never split."""
    ranks = (rankdata(np.round(values, _TIE_DECIMALS)) - 0.5) / len(values)
    bins = compact_codes(np.searchsorted(_CUTS, ranks))

    # The smallest bin joins its smaller neighbour, until all are large enough. Ties are settled by
    # the distance from the median, so that the sign of the values does not matter.
    while True:
        sizes = np.bincount(bins, is_distinct)
        if len(sizes) == 1 or sizes.min() >= MIN_ROWS:
            return bins
        distances = np.abs(np.bincount(bins, ranks) / np.bincount(bins) - 0.5)
        smallest_first = np.lexsort((-distances, sizes))
        smallest = smallest_first[0]
        neighbour = smallest_first[np.abs(smallest_first - smallest) == 1][0]
        bins = compact_codes(np.where(bins == smallest, neighbour, bins))
