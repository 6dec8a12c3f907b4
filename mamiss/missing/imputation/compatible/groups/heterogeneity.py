"""Finding the combinations of columns whose slopes differ most between groups.

A user who names groups, but fits no mixed model, has not said which slopes differ between them. The
imputer in `slopes.py` then gives random slopes to the combinations that are found here.
"""

from __future__ import annotations

import numpy as np

from .....arrays import Floats, Ints, compact_codes
from .within import group_means

# An intercept, six slopes and an error can reproduce almost any covariance between visits.
_MAX_SLOPES = 6
# Each slope has a variance and its covariances with the others, which the groups must estimate.
_MIN_GROUPS_PER_SLOPE = 3
# A combination is constant within groups if its variance there is under this share of the largest
# such variance, or of one if that is greater.
_CONSTANT_TOLERANCE = 1e-8


def varying_directions(X: Floats, residuals: Floats, groups: Ints) -> Floats:
    """Return the loadings of the combinations of columns whose slopes vary most between groups.

    A group's *score* is the sum over its rows of the columns, centred within the group, times the
    residuals. It is far from zero if the group's slope is unusual. The combinations are the leading
    principal components of the scores, once the columns have been made orthonormal within groups.
    So they do not depend on units, on the order of terms or on a reference level.

    Parameters
    ----------
    X : ndarray of shape (n_rows, n_columns)
    residuals : ndarray of shape (n_rows, n_responses)
        The residuals from a regression with common slopes. A response with levels has several.
    groups : ndarray of int of shape (n_rows,)

    Returns
    -------
    loadings : ndarray of shape (n_columns, n_slopes)
        The combinations are ``X @ loadings``, and the first is the one whose slope varies most.
    """
    n_rows, n_columns = X.shape
    if n_columns == 0:
        return np.zeros((0, 0))
    codes = compact_codes(groups)
    group_sizes = np.bincount(codes)

    def group_sums(matrix: Floats) -> Floats:
        return np.column_stack([np.bincount(codes, weights=column) for column in matrix.T])

    X_within = X - group_means(X, codes)

    variances, axes = np.linalg.eigh(X_within.T @ X_within / n_rows)
    varies = variances > _CONSTANT_TOLERANCE * max(variances.max(), 1.0)
    if not varies.any():
        return np.zeros((n_columns, 0))
    whitening = axes[:, varies] / np.sqrt(variances[varies])

    scores = np.vstack([group_sums(X_within * residual[:, None]) for residual in residuals.T])
    scores = scores @ whitening
    _, components = np.linalg.eigh(scores.T @ scores)
    leading_components = components[:, ::-1]

    # A group of one row says nothing about a slope.
    n_informative_groups = np.count_nonzero(group_sizes > 1)
    n_slopes = min(_MAX_SLOPES, n_informative_groups // _MIN_GROUPS_PER_SLOPE)
    return whitening @ leading_components[:, :n_slopes]
