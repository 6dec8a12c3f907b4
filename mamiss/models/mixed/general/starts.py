"""Starting points that reach the highest maximum of a mixed model's likelihood.

There can be several maxima, for two reasons. A fixed term may have one slope between the levels of
a grouping and another within them, so that a small variance fits, and so does a large one. Or a
few levels may hold most of what is known about a random effect, so that the covariance can point
along any of them. `peak_sizes` serves the first case, in linear models only, and `scattered_starts`
the second.

A start is a vector `theta`, whose sinh gives the entries of the Cholesky factor of the effects'
covariance. Those entries are measured in the noise of a typical level; see `effects`. A *run* is
the search from one start, and `kernels` makes the runs.
"""

from __future__ import annotations

import numpy as np

from ....arrays import Floats
from .bfgs import Runs
from .effects import Effects

# Values of theta to try for all the effects at once. They give standard deviations from a third of
# a level's noise to 80,000 times that noise.
SIZE_GRID = np.array([0.3, 0.8, 1.5, 2.3, 3.2, 4.5, 6.5, 9.0, 12.0])
# No start has a diagonal entry of theta nearer to zero than this, which is the grid's lowest size.
_MIN_DIAGONAL_THETA = 0.3

# The next four are round figures, which trade the chance of missing a maximum against time.
# The number of scattered starts is this factor times the squared imbalance, up to a limit. So there
# are none below an imbalance of about 0.06, and the most from about 0.28.
_STARTS_PER_SQUARED_IMBALANCE = 300
_MAX_SCATTERED_STARTS = 24
# The fits from the scattered starts of one search may hold this many numbers between them.
_MAX_SCATTERED_NUMBERS = 2**18
# Only this many of one candidate's maxima are passed on to the others as starts.
_MAX_MAXIMA = 4

# Runs whose log-likelihoods are closer than this have reached the same maximum.
_SAME_LOGLIKE = 1e-3


def peak_sizes(loglike: Floats, derivatives: Floats) -> Floats:
    """Return the values of `SIZE_GRID` that lie next to a maximum of the likelihood.

    `loglike` and its `derivatives` in the size have an entry for each point of the grid. A maximum
    lies wherever the likelihood turns from rising to falling, and the higher of the two points
    around it is chosen. The highest point of all is always among the results.
    """
    loglike = np.where(np.isfinite(loglike), loglike, -np.inf)

    # With this padding, a maximum beyond either end of the grid counts as a turn too.
    is_rising = np.r_[True, derivatives > 0, False]
    turns = np.flatnonzero(is_rising[:-1] & ~is_rising[1:])
    points_before = np.maximum(turns - 1, 0)
    points_after = np.minimum(turns, len(SIZE_GRID) - 1)
    peaks = np.where(loglike[points_before] >= loglike[points_after], points_before, points_after)

    finite_peaks = peaks[np.isfinite(loglike[peaks])]
    return SIZE_GRID[np.unique(np.append(finite_peaks, loglike.argmax()))]


def scattered_starts(effects: Effects, max_theta: float, n_further: int) -> Floats:
    """Return starts that point in all directions, with sizes up to about `max_theta`.

    Their number grows with the imbalance of the levels, and is zero for most designs. It is limited
    by the work of one fit, which holds `n_further` numbers beyond those of the effects. The result
    has the shape (n_starts, n_covariances).
    """
    n_wanted = int(_STARTS_PER_SQUARED_IMBALANCE * effects.imbalance**2)
    n_affordable = _MAX_SCATTERED_NUMBERS // effects.numbers_per_fit(n_further)
    n_starts = min(n_wanted, _MAX_SCATTERED_STARTS, n_affordable)

    # The seed is fixed, since these points are a grid and no part of the analysis.
    uniform = np.random.default_rng(0).random((n_starts, len(effects.is_free) + 1))
    sizes = np.sinh(1 + (max_theta - 1) * uniform[:, :1])
    # The coordinates are Cauchy draws, so one of them is often much larger than the others.
    directions = np.tan(np.pi * (uniform[:, 1:] - 0.5))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)

    theta = np.arcsinh(sizes * directions) * effects.is_free
    return away_from_zero(theta, effects)


def away_from_zero(theta: Floats, effects: Effects) -> Floats:
    """Move variances away from zero, where they have no gradient and so could never leave."""
    is_too_small = effects.is_free_diagonal & (np.abs(theta) < _MIN_DIAGONAL_THETA)
    return np.where(is_too_small, np.copysign(_MIN_DIAGONAL_THETA, theta), theta)


def best_runs(runs: Runs, n_candidates: int) -> Runs:
    """Return the best run of each candidate, where all have equally many adjacent `runs`.

    A run that has not converged wins only if it is clearly higher. The candidate's fit then fails.
    """
    loglike = np.where(np.isfinite(runs.loglike), runs.loglike, -np.inf)
    bonus = np.where(runs.converged, _SAME_LOGLIKE, 0.0)
    merits = (loglike + bonus).reshape(n_candidates, -1)

    first_runs = merits.shape[1] * np.arange(n_candidates)
    return runs.take(first_runs + merits.argmax(axis=1))


def distinct_maxima(runs: Runs) -> Runs:
    """Return one of a candidate's runs for each maximum that they reached, the highest first."""
    highest_first = np.argsort(-runs.loglike, kind="stable")
    converged_runs = highest_first[runs.converged[highest_first]]
    is_new_maximum = np.diff(runs.loglike[converged_runs], prepend=np.inf) < -_SAME_LOGLIKE
    return runs.take(converged_runs[is_new_maximum][:_MAX_MAXIMA])
