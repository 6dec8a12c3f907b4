"""Finding every value of a variable that gives an observed curve of it, such as its stored square.

A curve that only rises or only falls has one such *root*. One that turns can have several, as x and
-x have the same square. The row's other values must then decide between them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ....arrays import Floats
from ..domains import Domain
from .solving import solve

# Turns are sought among this many points across the observed range, which is a round figure.
_N_TURN_POINTS = 4097
# A slope is measured over this share of the observed range on either side.
_SLOPE_STEP = 1e-6


def find_roots(
    curve: Callable[[Floats], Floats],
    targets: Floats,
    tolerance: float,
    column: Floats,
    domain: Domain,
) -> Floats:
    """Return the values of a variable at which the curve meets each target.

    Parameters
    ----------
    curve : callable
        A smooth function of the variable.
    targets : ndarray of shape (n_rows,)
        The observed values of that function.
    tolerance : float
        How far the curve may miss a target at a root.
    column : ndarray
        The variable's observed values, with NaN in its gaps.
    domain : Domain
        The values that the variable can take.

    Returns
    -------
    ndarray of shape (n_rows, n_stretches)
        The root in each stretch between the curve's turns, or NaN if it has none. The nearest miss
        stands in for a root where a row has none at all.
    """
    # Within a stretch the curve is monotone, so the search has no ties to break at random.
    rng = np.random.default_rng(0)
    solutions = []
    for low, high in pairwise([domain.reach[0], *_turns(curve, column), domain.reach[1]]):
        if domain.whole:
            low, high = np.ceil(low), np.floor(high)
        # A number's root need not be a value that was seen.
        stretch = replace(domain, support=None, reach=(low, high))
        starts = np.clip(column, low, high)
        solutions.append(solve(lambda _, trials: curve(trials), targets, starts, stretch, rng))
    roots = np.column_stack(solutions)

    misses = np.nan_to_num(np.abs(curve(roots) - targets[:, None]), nan=np.inf)
    is_root = misses <= np.maximum(misses.min(axis=1, keepdims=True), tolerance)
    # Two stretches share a root that lies on their turn.
    is_root[:, 1:] &= ~(is_root[:, :-1] & (roots[:, 1:] == roots[:, :-1]))
    return np.where(is_root, roots, np.nan)


def log_root_weights(curve: Callable[[Floats], Floats], roots: Floats, column: Floats) -> Floats:
    """Return ``-log|g'(x)|`` for the curve g at each root x of a continuous variable.

    Given g(x), the probability of a root is proportional to its density times ``1 / |g'(x)|``,
    since more values of x give nearly that g where the curve is flat.
    """
    step = _SLOPE_STEP * (np.nanmax(column) - np.nanmin(column))
    rises = np.abs(curve(roots + step) - curve(roots - step))
    return -np.log(np.maximum(rises / (2 * step), np.finfo(float).tiny))


def _turns(curve: Callable[[Floats], Floats], column: Floats) -> Floats:
    """Return the points within the observed range at which the curve changes its direction."""
    grid = np.linspace(np.nanmin(column), np.nanmax(column), _N_TURN_POINTS)
    is_rising = np.diff(curve(grid)) > 0
    return grid[1:-1][is_rising[1:] != is_rising[:-1]]
