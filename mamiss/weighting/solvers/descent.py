"""Weights that minimise a convex loss of the averaged linear predictor.

This solver is given every candidate's linear predictor for every row. It serves where those do not
come from one matrix of columns: when they are held out by cross-validation, or include each
candidate's own fixed effects. The weights are non-negative and sum to one.

It takes Newton steps. As in `active_set.py`, each step moves only the *active* candidates, which
have weight, and a few of the others.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, chunks
from ...exceptions import MamissError
from ...fitting.line_search import line_search
from ...fitting.losses import Curvature, Loss
from ..interface import Weighting
from .active_set import MAX_ENTERING, duality_gap, minimize_quadratic

# The most predictions that may be stored, which take 1 GB.
MOST_CELLS = 2**27
# The candidates' own losses are found 1 MB at a time, so that the temporary arrays stay small.
_BLOCK_CELLS = 2**17

# These three are shares of the criterion, a little above its rounding error. The solver stops when
# the duality gap is under the first. A step may raise the criterion by the second. A fall by less
# than the third is no progress.
_TOLERANCE = 1e-12
_ROUNDING = 1e-12
_MIN_PROGRESS = 1e-10
# The criterion's size is taken to be at least this, so that it can be divided by.
_MIN_SIZE = 1e-100

# Rounding can keep the gap above the tolerance. So the solver also stops once more than
# `_PATIENCE` steps in a row have made no progress, or after `_MAX_STEPS`. Both are round figures.
_PATIENCE = 4
_MAX_STEPS = 500
# This many halvings leave about 1e-12 of a step.
_MAX_HALVINGS = 40


def check_room(n_candidates: int, n_rows: int) -> None:
    """Raise an error if the candidates' predictions for all the rows are too many to store."""
    if n_candidates * n_rows > MOST_CELLS:
        raise MamissError(
            f"The predictions of {n_candidates:,} candidates for {n_rows:,} rows would not fit in "
            "memory. Use candidates='stepwise' or AllSubsets(max_terms=...), or method='aic'."
        )


def allocate_predictions(n_candidates: int, n_rows: int) -> Floats:
    """Return zeros of shape (n_candidates, n_rows), or raise an error if they are too many."""
    check_room(n_candidates, n_rows)
    return np.zeros((n_candidates, n_rows))


class _Evaluation(NamedTuple):
    """The criterion at some weights, with what a Newton step from there needs.

    Attributes
    ----------
    value : float
        The loss plus the penalty.
    eta : ndarray of shape (n_rows,)
        The averaged linear predictor.
    loss_gradient : ndarray of shape (n_rows,)
        The gradient of the loss in `eta`.
    hessian_along : callable
        Takes k directions of `eta`, and returns the (k, k) Hessian of the loss along them.
    """

    value: float
    eta: Floats
    loss_gradient: Floats
    hessian_along: Curvature


def minimize_convex_loss(etas: Floats, loss: Loss, penalty: Floats) -> Weighting:
    """Return the weights that minimise ``loss(w @ etas) + penalty'w``.

    Parameters
    ----------
    etas : ndarray of shape (n_candidates, n_rows)
        The candidates' linear predictors.
    loss : Loss
        A convex function of a linear predictor.
    penalty : ndarray of shape (n_candidates,)
        The candidates' penalties. An infinite one rules its candidate out.
    """

    def evaluate(weights: Floats) -> _Evaluation:
        active = np.flatnonzero(weights)
        eta = weights[active] @ etas[active]
        loss_value, loss_gradient, hessian_along = loss.at(eta)
        value = float(loss_value + weights[active] @ penalty[active])
        return _Evaluation(value, eta, loss_gradient, hessian_along)

    # Start from the best single candidate.
    scores = _candidate_scores(etas, loss, penalty)
    weights: Floats = np.zeros(len(scores))
    weights[np.argmin(scores)] = 1.0
    current = evaluate(weights)

    lowest_value = smallest_gap = np.inf
    n_stalled = 0
    for n_steps in range(_MAX_STEPS + 1):
        # Find the slope from the current average towards each candidate.
        active = np.flatnonzero(weights)
        gradient = etas @ current.loss_gradient + penalty
        gradient -= gradient[active] @ weights[active]

        # Stop at the optimum, or when rounding prevents any more progress.
        gap = duality_gap(gradient, weights)
        size = max(abs(current.value), _MIN_SIZE)
        has_improved = gap < smallest_gap / 2 or current.value < lowest_value - _MIN_PROGRESS * size
        n_stalled = 0 if has_improved else n_stalled + 1
        smallest_gap = min(smallest_gap, gap)
        lowest_value = min(lowest_value, current.value)
        if gap <= _TOLERANCE * size or n_stalled > _PATIENCE or n_steps == _MAX_STEPS:
            break

        # Take a Newton step, with the criterion scaled to one, and shorten it if it overshoots. A
        # step's changes of weight sum to zero, so subtracting `eta` leaves its curvature the same.
        working_set = np.r_[active, _entering_candidates(gradient, weights)]
        proposal = weights.copy()
        proposal[working_set] = minimize_quadratic(
            hessian=current.hessian_along(etas[working_set] - current.eta) / size,
            gradient=gradient[working_set] / size,
            weights=weights[working_set],
            box=False,
        )
        ceiling = current.value + _ROUNDING * size
        accepted = line_search(evaluate, weights, proposal, ceiling, tries=_MAX_HALVINGS)
        if accepted is None:
            break
        weights, current = accepted
    return Weighting(weights=weights, scores=scores, value=current.value, optimality_gap=gap)


def _candidate_scores(etas: Floats, loss: Loss, penalty: Floats) -> Floats:
    """Return the criterion of each candidate alone, or raise an error if none is finite."""
    n_candidates, n_rows = etas.shape
    batches = chunks(n_candidates, n_rows, _BLOCK_CELLS)
    scores = penalty + np.concatenate([loss.each(etas[batch]) for batch in batches])
    if not np.isfinite(scores).any():
        raise MamissError(
            "Every candidate predicts an impossible mean on some row. Use the family's default "
            "link."
        )
    return scores


def _entering_candidates(gradient: Floats, weights: Floats) -> Ints:
    """Return the candidates without weight towards which the criterion falls most steeply."""
    downhill = np.flatnonzero((gradient < 0) & (weights == 0))
    steepest_first = np.argsort(gradient[downhill])
    return downhill[steepest_first[:MAX_ENTERING]]
