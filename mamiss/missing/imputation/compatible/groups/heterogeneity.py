"""The combinations of columns whose slopes differ most between groups."""

from __future__ import annotations

import numpy as np

from .....arrays import Floats, Ints, compact

# An intercept, six slopes and an error can reproduce almost any covariance between visits.
MOST_SLOPES = 6
# Each slope has a variance and its covariances with the others, which the groups must estimate.
_GROUPS_A_SLOPE = 3
# A combination that varies less within groups, as a share of the one that varies most, is constant.
_CONSTANT = 1e-8


def varying_directions(columns: Floats, residuals: Floats, groups: Ints) -> Floats:
    """Return (k, d) the loadings of the combinations of k columns whose slopes vary most.

    Each group's score is the sum of its centred columns (n, k) times the residuals (n, J). The
    combinations are the principal components of those scores, once the columns have been made
    orthonormal. So they do not depend on units, on the order of terms or on a reference level.
    """
    if not columns.shape[1]:
        return np.zeros((0, 0))
    groups = compact(groups)
    sizes = np.bincount(groups)

    def sums(matrix: Floats) -> Floats:
        return np.column_stack([np.bincount(groups, column) for column in matrix.T])

    within = columns - (sums(columns) / sizes[:, None])[groups]
    variances, axes = np.linalg.eigh(within.T @ within / len(within))
    varies = variances > _CONSTANT * max(variances.max(), 1.0)
    if not varies.any():
        return axes[:, varies]
    whitening = axes[:, varies] / np.sqrt(variances[varies])
    scores = np.vstack([sums(within * residual[:, None]) for residual in residuals.T]) @ whitening
    components = np.linalg.eigh(scores.T @ scores)[1][:, ::-1]
    count = min(MOST_SLOPES, np.count_nonzero(sizes > 1) // _GROUPS_A_SLOPE)
    return whitening @ components[:, :count]
