"""Step halving, which shortens a step that overshoots, for one problem or for a batch of them.

An objective returns a tuple. Its first entry is the value to be lowered, and the others are
whatever its caller needs at the new point, such as derivatives, so that nothing is computed twice.
A point is accepted if its value is at most a ceiling, which is the current value plus the caller's
allowance for rounding. A value of NaN is never accepted.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..arrays import Floats, Ints, Mask

Point = TypeVar("Point", float, Floats)
Evaluation = TypeVar("Evaluation", bound=tuple[Any, ...])


def line_search(
    objective: Callable[[Point], Evaluation],
    current: Point,
    proposal: Point,
    ceiling: float,
    tries: int,
) -> tuple[Point, Evaluation] | None:
    """Halve the step from `current` to `proposal` until the objective is at most `ceiling`.

    Return that point with the objective's tuple there, or None if all the `tries` fail.
    """
    for _ in range(tries):
        evaluation = objective(proposal)
        if evaluation[0] <= ceiling:
            return proposal, evaluation
        proposal = (proposal + current) / 2
    return None


def line_search_batch(
    objective: Callable[[Floats, Ints | slice], tuple[Floats, ...]],
    current: Floats,
    proposals: Floats,
    ceilings: Floats,
    tries: int,
) -> tuple[Floats, tuple[Floats, ...], Mask]:
    """Halve the steps of many problems at once, until each objective is at most its ceiling.

    Only the problems whose points were rejected are evaluated again.

    Parameters
    ----------
    objective : callable
        It is given some points and their positions in the batch, and returns new arrays with a row
        for each.
    current, proposals : ndarray of shape (n_problems, n_params)
        Where each step starts, and where it ends at its full length.
    ceilings : ndarray of shape (n_problems,)
        The highest value that each problem accepts.
    tries : int
        The most points that are tried for a problem.

    Returns
    -------
    points : ndarray of shape (n_problems, n_params)
        The last points tried.
    evaluation : tuple of ndarray
        The objective's arrays at those points.
    is_accepted : ndarray of shape (n_problems,)
        Whether each point was accepted.
    """
    points = proposals.copy()
    evaluation = objective(points, slice(None))
    is_accepted = evaluation[0] <= ceilings

    for _ in range(tries - 1):
        if is_accepted.all():
            break
        rejected = np.flatnonzero(~is_accepted)
        points[rejected] = (points[rejected] + current[rejected]) / 2
        for values, retried in zip(evaluation, objective(points[rejected], rejected), strict=True):
            values[rejected] = retried
        is_accepted = evaluation[0] <= ceilings
    return points, evaluation, is_accepted
