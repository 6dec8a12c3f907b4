"""Starting points that reach the highest of a likelihood's maxima.

There can be several for two reasons. A fixed term may have one slope between the levels and
another within them, so that a small variance fits, and so does a large one. Or a few levels may
hold most of what is known about an effect, so that the covariance can point along any of them.
"""

from __future__ import annotations

import numpy as np

from ....arrays import Floats
from .bfgs import Runs
from .effects import Effects

# Sizes for all the effects at once, as parameters: from a third of a level's noise to 80,000 times.
SIZES = np.array([0.3, 0.8, 1.5, 2.3, 3.2, 4.5, 6.5, 9.0, 12.0])
_MOST_STARTS = 24
# The scattered starts of one search may have this many numbers between them.
_AFFORDABLE = 2**18
_MOST_MAXIMA = 4
# Runs whose log-likelihoods are closer than this have reached the same maximum.
_SAME_HEIGHT = 1e-3


def peaks(loglike: Floats, slopes: Floats) -> Floats:
    """Return those of the `SIZES` that lie next to a maximum, given the slopes in the size."""
    heights = np.where(np.isfinite(loglike), loglike, -np.inf)
    rising = np.r_[True, slopes > 0, False]
    turns = np.flatnonzero(rising[:-1] & ~rising[1:])
    below = np.maximum(turns - 1, 0)
    above = np.minimum(turns, len(SIZES) - 1)
    higher = np.where(heights[below] >= heights[above], below, above)
    chosen = np.append(higher[np.isfinite(heights[higher])], heights.argmax())
    return SIZES[np.unique(chosen)]


def scattered(effects: Effects, largest: float, cells: int) -> Floats:
    """Return starts (s, d) that point in all directions, with sizes up to about `largest`.

    Their number grows with the imbalance of the levels, and is zero for most designs. It is
    limited by the work of one fit, which has `cells` numbers beyond those of the effects.
    """
    wanted = min(int(300 * effects.imbalance**2), _MOST_STARTS)
    count = min(wanted, _AFFORDABLE // effects.cells_per_fit(cells))
    # The seed is fixed, since these points are a grid and no part of the analysis.
    uniform = np.random.default_rng(0).random((count, len(effects.free) + 1))
    sizes = np.sinh(1 + (largest - 1) * uniform[:, :1])
    directions = np.tan(np.pi * (uniform[:, 1:] - 0.5))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return off_zero(np.arcsinh(sizes * directions) * effects.free, effects)


def off_zero(params: Floats, effects: Effects) -> Floats:
    """Move variances away from zero, where they have no gradient and so could never leave."""
    low = (effects.start != 0) & (np.abs(params) < 0.3)
    return np.where(low, np.copysign(0.3, params), params)


def highest(runs: Runs, count: int) -> Runs:
    """Return the best run of each of `count` candidates, whose runs are adjacent in `runs`."""
    merits = _merits(runs).reshape(count, -1)
    return runs.take(merits.shape[1] * np.arange(count) + merits.argmax(axis=1))


def distinct_maxima(runs: Runs) -> Runs:
    """Return one of a candidate's runs for each maximum that they reached, the highest first."""
    order = np.argsort(-runs.loglike, kind="stable")
    order = order[runs.converged[order]]
    is_new = np.diff(runs.loglike[order], prepend=np.inf) < -_SAME_HEIGHT
    return runs.take(order[is_new][:_MOST_MAXIMA])


def _merits(runs: Runs) -> Floats:
    """A run that has not converged wins only if it is clearly higher; the fit then fails."""
    heights = np.where(np.isfinite(runs.loglike), runs.loglike, -np.inf)
    return heights + _SAME_HEIGHT * runs.converged
