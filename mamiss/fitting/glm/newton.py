"""Newton's method for a batch of GLMs that are subsets of the same columns.

Each candidate model is one row of a boolean `mask` of shape (n_candidates, n_columns), and its
coefficients are padded with zeros. All the candidates step together, so that their Hessians are one
matrix product, and each leaves the batch when it has converged.

Gradients are those of the log-likelihood, and Hessians those of minus the log-likelihood, both at a
dispersion of one. The *decrement* is the step times the gradient. It is the fall in the deviance
that the quadratic approximation predicts for a full step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...progress import beat
from ..algebra import RowProducts, is_positive_definite, solve
from ..family import Family
from ..fits import Status
from ..line_search import line_search_batch
from ..problem import Problem

# All the limits and tolerances here are round figures.
_MAX_STEPS = 200
_LINE_SEARCH_TRIES = 10
# A step may raise the deviance by this share, so that its rounding does not reject the last steps.
_ROUNDING_SLACK = 1e-9

# A fit has converged when its decrement, as a share of its deviance, is below machine precision.
_CONVERGED_DECREMENT = 1e-17
# An exact fit has no deviance to compare with. So the deviance is first raised by a share of that
# at the `safe` coefficients and, in a discrete family, by a share of the total weight.
_FLOOR_PER_SAFE_DEVIANCE = 1e-6
_FLOOR_PER_WEIGHT = 1e-12
# Newton's method converges quadratically, so a step within both limits lands on the optimum.
_SHORT_STEP = 3e-4
_SHORT_STEP_DECREMENT = 1e-7

# The optimum is infinite if a step gains under this share of the deviance, and yet moves the linear
# predictor of some row by more than the second figure. The rows are read for that only if the
# step's absolute entries sum to more than the third. The deviance here includes that at the safe
# point.
_FLAT_DECREMENT = 1e-10
_MIN_DRIFT_OF_ETA = 0.01
_MIN_DRIFT_OF_PARAMS = 1e-4

# Without complete separation, some binary row has a probability of at most one half for its own
# outcome, and adds 2 log(2) times its weight to the deviance. This limit is safely below that.
_SEPARATED_DEVIANCE = 0.1

_MAX_RACE_STEPS = 6
# In a `race`, a deviance has about one decrement left to fall, and two near separation. Five
# leaves a margin.
_RACE_DECREMENTS = 5
# That does not hold for a step that moves some row's linear predictor by more than this.
_MAX_PREDICTABLE_MOVE = 1


@dataclass(frozen=True)
class GLMRows:
    """The rows on which a batch of GLMs is fitted.

    Attributes
    ----------
    family : Family
        The distribution and the link.
    products : RowProducts
        The columns Z, of shape (n_rows, n_columns), with their cached products.
    y : ndarray of shape (n_rows,)
        The response.
    prior_weights : ndarray of shape (n_rows,) or (n_candidates, n_rows)
        The weight of each row in the likelihood. Candidates with different rows each have their
        own weights, which are zero on the rows that they lack.
    offset : ndarray of shape (n_rows,)
        The part of the linear predictor that has no coefficient.
    neutral_eta : float or None
        The value at which a candidate's linear predictor is held on the rows that it lacks. Those
        might otherwise have an infinite deviance, and zero times infinity is not zero.
    """

    family: Family
    products: RowProducts
    y: Floats
    prior_weights: Floats
    offset: Floats
    neutral_eta: float | None = None

    @classmethod
    def of(cls, family: Family, rows: Problem) -> GLMRows:
        """Return all the rows of a problem."""
        return cls(
            family=family,
            products=RowProducts(rows.Z),
            y=rows.y,
            prior_weights=rows.prior_weights,
            offset=rows.offset,
        )

    def for_candidates(self, candidates: Ints | Mask | slice) -> GLMRows:
        """Return the rows for a part of the batch."""
        if self.prior_weights.ndim == 1:
            return self
        return replace(self, prior_weights=self.prior_weights[candidates])

    @cached_property
    def is_weighted(self) -> bool:
        return self.prior_weights.ndim == 2 or bool((self.prior_weights != 1).any())

    def eta(self, params: Floats) -> Floats:
        """Return the linear predictor, with the offset, for one or many vectors of coefficients."""
        eta = params @ self.products.Z.T
        if self.offset.any():
            eta += self.offset
        if self.neutral_eta is None:
            return eta
        return np.where(self.prior_weights > 0, eta, self.neutral_eta)

    def largest_moves(self, steps: Floats, among: Mask | bool = True) -> Floats:
        """Return the most that each candidate's step changes the predictor of any of its rows.

        `among`, of shape (n_rows,), may narrow the rows that count.
        """
        is_counted = among & (self.prior_weights > 0)
        return np.abs(steps @ self.products.Z.T).max(axis=1, where=is_counted, initial=0.0)

    def derivatives(self, eta: Floats, mask: Mask) -> tuple[Floats, Floats, Floats]:
        """Return each candidate's deviance, gradient and Hessian at `eta` (n_candidates, n_rows).

        The Hessian is the observed information or, where that is not positive definite on the
        candidate's columns, the expected information.
        """
        deviance, score, information = self.family.evaluate(
            eta, self.y, self.prior_weights, observed=True
        )
        if self.is_weighted:
            score *= self.prior_weights
            information *= self.prior_weights
        hessians = self.products.grams(information)

        if not self.family.canonical:
            # Only a row with negative information can make a Hessian indefinite.
            suspects = np.flatnonzero(~(information >= 0).all(axis=1))
            indefinite = suspects[~is_positive_definite(hessians[suspects], mask[suspects])]
            if len(indefinite):
                their_rows = self.for_candidates(indefinite)
                hessians[indefinite] = their_rows.expected_information(eta[indefinite])
        return deviance, score @ self.products.Z, hessians

    def expected_information(self, eta: Floats) -> Floats:
        """Return each candidate's expected information matrix at `eta` (n_candidates, n_rows)."""
        working_weights = (
            self.family.evaluate(eta, self.y, self.prior_weights)[2] * self.prior_weights
        )
        return self.products.grams(working_weights)

    def start_near(self, eta: Floats, mask: Mask) -> Floats:
        """Return each candidate's optimum in the quadratic approximation at one `eta` (n_rows,)."""
        grams, right_sides = self.normal_equations(eta)
        return solve(grams, right_sides, mask)

    def normal_equations(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return Z'WZ and Z'Wz for one step of iteratively reweighted least squares from `eta`.

        W holds the working weights, and z is the working response less the offset. Z'WZ is a stack
        of one matrix, or of one for each candidate if they have their own rows.
        """
        _, score, information = self.family.evaluate(eta, self.y, np.ones(len(eta)))
        weighted_response = self.prior_weights * (score + information * (eta - self.offset))
        grams = self.products.grams(np.atleast_2d(self.prior_weights * information))
        return grams, weighted_response @ self.products.Z


@dataclass(frozen=True)
class Optimum:
    """A batch of GLMs at their optima.

    Attributes
    ----------
    params : ndarray of shape (n_candidates, n_columns)
        The coefficients, padded with zeros.
    deviance : ndarray of shape (n_candidates,)
        The weighted deviance.
    hessians : ndarray of shape (n_candidates, n_columns, n_columns)
        The Hessians from which the last steps were taken.
    status : ndarray of shape (n_candidates,)
        The `Status` of each fit.
    drift : ndarray of shape (n_candidates, n_columns)
        The direction in which the coefficients run off to infinity, as they do under separation.
        It is zero if the optimum is finite, and in a family without a known dispersion.
    """

    params: Floats
    deviance: Floats
    hessians: Floats
    status: Ints
    drift: Floats


def maximize_glm(
    model: GLMRows, mask: Mask, start: Floats, safe: Floats, estimates_only: bool = False
) -> Optimum:
    """Maximise the likelihood of each candidate by Newton's method, with step halving.

    Parameters
    ----------
    model : GLMRows
        The family and the rows.
    mask : ndarray of shape (n_candidates, n_columns)
        The columns of each candidate.
    start : ndarray of shape (n_candidates, n_columns)
        The coefficients that are tried first.
    safe : ndarray of shape (n_columns,)
        Coefficients that suit every candidate, such as those of a constant mean. A start that fits
        worse is moved towards them, and their deviance sets the scale of the tolerances.
    estimates_only : bool
        Whether to stop after a short step, without taking the Hessians again at the optimum.
    """
    n_candidates, n_columns = mask.shape
    family = model.family

    safe_deviance = family.evaluate(model.eta(safe), model.y, model.prior_weights)[0]
    safe_deviance = np.broadcast_to(safe_deviance, n_candidates)
    deviance_scale = np.where(np.isfinite(safe_deviance), safe_deviance, 0.0)
    deviance_floor = _FLOOR_PER_SAFE_DEVIANCE * deviance_scale
    if family.known_dispersion:
        deviance_floor += _FLOOR_PER_WEIGHT * model.prior_weights.sum(axis=-1)

    # Every candidate stands at the safe point, and its first proposed step leads to its start.
    params = np.tile(safe, (n_candidates, 1))
    proposals = np.nan_to_num(start)
    deviance = safe_deviance.copy()
    hessians = np.zeros((n_candidates, n_columns, n_columns))
    drift = np.zeros((n_candidates, n_columns))
    status = np.full(n_candidates, Status.NOT_CONVERGED, dtype=np.int8)

    active = np.arange(n_candidates)
    active_model = model
    for iteration in range(_MAX_STEPS):
        beat()

        # Go to the proposals, or as far towards them as lowers the deviance.
        objective = partial(_newton_step, active_model, mask[active])
        slack = _ROUNDING_SLACK * deviance_scale[active]
        ceilings = deviance[active] * (1 + _ROUNDING_SLACK) + slack
        points, evaluation, is_accepted = line_search_batch(
            objective, params[active], proposals[active], ceilings, tries=_LINE_SEARCH_TRIES
        )
        moved = active
        if not is_accepted.all():
            moved = active[is_accepted]
            points = points[is_accepted]
            evaluation = tuple(values[is_accepted] for values in evaluation)
            proposals[active[~is_accepted]] = safe

        new_deviance, new_hessians, steps, decrements = evaluation
        params[moved] = points
        deviance[moved] = new_deviance
        hessians[moved] = new_hessians
        proposals[moved] = points + steps

        # Find the candidates that are done. They take their last step without checking it.
        floored_deviance = new_deviance + deviance_floor[moved]
        is_done = _has_converged(steps, decrements, floored_deviance, estimates_only)
        if estimates_only:
            deviance[moved[is_done]] -= decrements[is_done]
        negligible_gain = _FLAT_DECREMENT * (floored_deviance + deviance_scale[moved])
        drifting = _find_drifting(model, moved, steps, np.abs(decrements) <= negligible_gain)
        drift[moved[drifting]] = steps[drifting]
        is_done[drifting] = True
        finished = moved[is_done]
        params[finished] = proposals[finished]
        status[finished] = Status.OK

        # A rejected start is abandoned for the safe point. A later rejection is final.
        is_running = status[active] != Status.OK
        if iteration > 0:
            is_running = is_running & is_accepted
        if not is_running.any():
            break
        if not is_running.all():
            active = active[is_running]
            active_model = active_model.for_candidates(is_running)

    if _can_be_separated(model):
        min_weight = model.prior_weights.min(axis=-1, where=model.prior_weights > 0, initial=np.inf)
        status[deviance < _SEPARATED_DEVIANCE * min_weight] = Status.SEPARATED
    return Optimum(params=params, deviance=deviance, hessians=hessians, status=status, drift=drift)


def _newton_step(
    model: GLMRows, mask: Mask, params: Floats, candidates: Ints | slice
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the deviances of some candidates at `params`, their Hessians, steps and decrements.

    This is the objective of the line search. The deviance is NaN at a point from which no finite
    step leads on, so that such a point is rejected.
    """
    model = model.for_candidates(candidates)
    deviance, gradients, hessians = model.derivatives(model.eta(params), mask[candidates])
    steps = solve(hessians, gradients, mask[candidates])
    decrements = np.einsum("mi,mi->m", steps, gradients)
    deviance = np.where(np.isfinite(deviance + decrements), deviance, np.nan)
    return deviance, hessians, steps, decrements


def _has_converged(
    steps: Floats, decrements: Floats, deviance: Floats, estimates_only: bool
) -> Mask:
    """Return whether each candidate's next step is its last."""
    gains = np.abs(decrements)
    is_at_optimum = gains <= _CONVERGED_DECREMENT * deviance
    if not estimates_only:
        return is_at_optimum

    is_short = np.abs(steps).max(axis=1) < _SHORT_STEP
    gains_little = gains <= _SHORT_STEP_DECREMENT * deviance
    return is_at_optimum | (is_short & gains_little)


def _find_drifting(model: GLMRows, candidates: Ints, steps: Floats, gains_nothing: Mask) -> Ints:
    """Return the positions in `candidates` of those whose optimum is infinite.

    Their steps gain nothing, and yet still move the linear predictor. They move it only in rows
    whose response is a limit of the mean, since any other row has a finite optimum. Beside huge
    counts, the gain of such a row can be tiny too.
    """
    suspects = np.flatnonzero(gains_nothing)
    suspects = suspects[np.abs(steps[suspects]).sum(axis=1) > _MIN_DRIFT_OF_PARAMS]
    if not len(suspects):
        return suspects

    is_at_limit = model.y == 0
    if model.family.binomial:
        is_at_limit |= model.y == 1
    rows = model.for_candidates(candidates[suspects])
    moves_at_limits = rows.largest_moves(steps[suspects], is_at_limit)
    other_moves = rows.largest_moves(steps[suspects], ~is_at_limit)
    return suspects[(moves_at_limits > _MIN_DRIFT_OF_ETA) & (other_moves <= _MIN_DRIFT_OF_ETA)]


def _can_be_separated(model: GLMRows) -> bool:
    """Return whether every response is one that only an infinite linear predictor fits exactly."""
    if not model.family.known_dispersion:
        return False
    if model.family.binomial:
        return bool(((model.y == 0) | (model.y == 1)).all())
    return bool((model.y == 0).all())


def race(model: GLMRows, mask: Mask, near: Floats, penalty: Floats) -> tuple[int, Floats] | None:
    """Find the candidate with the lowest deviance plus penalty, without fitting all to the end.

    The candidates take Newton steps together, and each is dropped once it cannot catch up with the
    best. A stepwise search chooses its moves in this way.

    Parameters
    ----------
    model : GLMRows
        The family and the rows, which all the candidates share.
    mask : ndarray of shape (n_candidates, n_columns)
        The columns of each candidate.
    near : ndarray of shape (n_columns,)
        The coefficients of a model that is close to all the candidates, from which they start.
    penalty : ndarray of shape (n_candidates,)
        What is added to each candidate's deviance.

    Returns
    -------
    tuple or None
        The position of the winner and roughly its coefficients, or None if there is no clear winner
        after a few steps.
    """
    with np.errstate(all="ignore"):
        params = model.start_near(model.eta(near), mask)
        active = np.arange(len(mask))
        for _ in range(_MAX_RACE_STEPS):
            deviance, gradients, hessians = model.derivatives(model.eta(params), mask[active])
            steps = solve(hessians, gradients, mask[active])
            decrements = np.einsum("mi,mi->m", steps, gradients)
            if not np.isfinite(deviance + decrements).all():
                return None

            criterion = deviance + penalty[active]
            best_case = criterion - _RACE_DECREMENTS * np.abs(decrements)
            can_catch_up = best_case <= criterion.min() * (1 + _FLAT_DECREMENT)
            is_unpredictable = model.largest_moves(steps) > _MAX_PREDICTABLE_MOVE
            may_win = can_catch_up | is_unpredictable

            active = active[may_win]
            params = (params + steps)[may_win]
            if len(active) == 1:
                return int(active[0]), params[0]
    return None
