"""Finding the value of a variable at which a function of it takes a wanted value.

The imputers need this where they know a term, such as a ratio or a square, and must fill in the
variable behind it. The function need not be smooth or monotone, so it is searched on a grid, which
is refined around its best point.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ....arrays import Floats, Ints, chunks
from ..domains import Domain

# The first grid has this many quantiles of the observed values, which is a round figure.
_N_QUANTILES = 64
# Each later grid spans two steps of the last one with 16 of its own, and so is eight times finer.
# Nine such grids narrow a step about a hundred million times.
_N_GRID_POINTS = 17
_MAX_ROUNDS = 10
# This tiny factor makes an end of the variable's range lose a tie with any other value.
_END_PRIORITY = 1e-9


def solve(
    function: Callable[[Ints, Floats], Floats],
    target: Floats,
    column: Floats,
    domain: Domain,
    rng: np.random.Generator,
) -> Floats:
    """Return, for each row, the possible value at which a function is nearest to its target.

    Parameters
    ----------
    function : callable
        It takes the positions of some rows in `target`, and trial values of shape
        (n_positions or 1, n_trials). It returns its values at those, with NaN where undefined.
    target : ndarray of shape (n_rows,)
        The value that the function should take in each row.
    column : ndarray
        The variable's observed values, with NaN in its gaps.
    domain : Domain
        The values that the variable can take.
    rng : Generator
        It chooses among values that are equally near.

    Returns
    -------
    ndarray of shape (n_rows,)
    """
    first_grid = _first_grid(column, domain)
    solutions = np.empty(len(target))
    for chunk in chunks(len(target), len(first_grid)):
        positions = np.arange(len(target))[chunk]
        grids = first_grid[None]
        for _ in range(_MAX_ROUNDS):
            distances = np.abs(function(positions, grids) - target[positions, None])
            distances = np.nan_to_num(distances, nan=np.inf, posinf=np.inf)
            best = _nearest_points(distances, grids, domain=domain, rng=rng)

            grids = np.broadcast_to(grids, distances.shape)
            each_row = np.arange(len(positions))
            solutions[positions] = grids[each_row, best]

            # A variable with few values has had them all tried.
            n_points = grids.shape[1]
            if domain.support is not None or n_points == 1:
                break
            can_improve = distances[each_row, best] > 0
            if domain.whole:
                skips_integers = np.diff(grids, axis=1).max(axis=1, initial=0) > 1
                can_improve = can_improve & skips_integers
            if not can_improve.any():
                break

            # The next grid lies between the neighbours of the best point.
            low = grids[each_row, np.maximum(best - 1, 0)]
            high = grids[each_row, np.minimum(best + 1, n_points - 1)]
            positions = positions[can_improve]
            grids = np.linspace(low[can_improve], high[can_improve], _N_GRID_POINTS, axis=1)
            if domain.whole:
                grids = np.rint(grids)
    return solutions


def _first_grid(column: Floats, domain: Domain) -> Floats:
    """Return all of a variable's few values, or else its quantiles and the ends of its range."""
    if domain.support is not None:
        return domain.support
    quantiles = np.nanquantile(column, np.linspace(0, 1, _N_QUANTILES), method="nearest")
    return np.unique([*quantiles, *domain.reach])


def _nearest_points(
    distances: Floats, grids: Floats, domain: Domain, rng: np.random.Generator
) -> Ints:
    """Return the position of the least distance in each row, with ties broken at random."""
    is_nearest = distances == distances.min(axis=1, keepdims=True)
    is_end = np.isin(grids, domain.reach)
    priorities = rng.random(distances.shape) * np.where(is_end, _END_PRIORITY, 1)
    return np.where(is_nearest, priorities, -1).argmax(axis=1)
