"""Weights that minimise a convex loss of the averaged linear predictor.

It serves where the predictors are not those of one design: out of fold, or with each
candidate's own effects. The active set is that of `solver`, with Newton's steps.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...arrays import Floats, chunks
from ...exceptions import MamissError
from ...fitting.line_search import line_search
from ...fitting.losses import Loss
from ..interface import Weighting
from .active_set import ENTERING, duality_gap, solve_small

MOST_CELLS = 2**27
_TOLERANCE, _ROUNDING = 1e-12, 1e-12
_MAX_ROUNDS, _PATIENCE = 500, 4


def check_room(candidates: int, rows: int) -> None:
    if candidates * rows > MOST_CELLS:
        raise MamissError(
            f"The predictions of {candidates:,} candidates for {rows:,} rows would not fit in "
            "memory. Use candidates='stepwise' or AllSubsets(max_terms=...), or method='aic'."
        )


def room_for(candidates: int, rows: int) -> Floats:
    check_room(candidates, rows)
    return np.zeros((candidates, rows))


def descend(etas: Floats, loss: Loss, penalty: Floats) -> Weighting:
    """Minimise ``loss(w @ etas) + penalty'w``; an infinite penalty rules a candidate out."""
    scores = penalty + np.concatenate(
        [loss.each(etas[part]) for part in chunks(len(etas), etas.shape[1], 2**17)]
    )
    if not np.isfinite(scores).any():
        raise MamissError(
            "Every candidate predicts an impossible mean on some row. Use the family's default "
            "link."
        )
    weights = np.zeros(len(scores))
    weights[np.argmin(scores)] = 1.0

    def evaluate(mix: Floats) -> tuple[float, Floats, Floats, Callable[[Floats], Floats]]:
        active = np.flatnonzero(mix)
        eta = mix[active] @ etas[active]
        value, *derivatives = loss.at(eta)
        return value + mix[active] @ penalty[active], eta, *derivatives  # type: ignore[return-value]

    value, eta, slope, hessian = evaluate(weights)
    smallest_gap, lowest, stalled = np.inf, np.inf, 0
    for round_ in range(_MAX_ROUNDS + 1):
        active, gradient = np.flatnonzero(weights), etas @ slope + penalty
        gradient -= gradient[active] @ weights[active]
        gap, size = duality_gap(gradient, weights), max(abs(value), 1e-100)
        stalled = 0 if gap < smallest_gap / 2 or value < lowest - 1e-10 * size else stalled + 1
        smallest_gap, lowest = min(smallest_gap, gap), min(lowest, value)
        if gap <= _TOLERANCE * size or stalled > _PATIENCE or round_ == _MAX_ROUNDS:
            break
        entering = np.flatnonzero((gradient < 0) & (weights == 0))
        working = np.r_[active, entering[np.argsort(gradient[entering])[:ENTERING]]]
        trial = weights.copy()
        trial[working] = solve_small(
            hessian(etas[working] - eta) / size, gradient[working] / size, weights[working], False
        )
        accepted = line_search(evaluate, weights, trial, value + _ROUNDING * size, tries=40)
        if accepted is None:
            break
        weights, (value, eta, slope, hessian) = accepted
    return Weighting(weights, scores, value, gap)
