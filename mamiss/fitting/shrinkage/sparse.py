"""Sparse binary regression by the lasso, the adaptive lasso, SCAD or MCP.

It fits the propensity model of inverse probability weighting when that has many columns. A fit
minimises ``deviance / (2 n_rows) + sum_j penalty(|b_j|)``, where the intercept is not penalised.
The penalty's *strength*, often written lambda, minimises a BIC for high dimensions along a path.

The solver needs only a penalty's derivative, which is here called its *slope*.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ...arrays import Floats
from ...progress import beat
from ..family import Family
from ..line_search import line_search

# A function that takes the absolute coefficients and a strength, and returns the penalty's slopes.
PenaltySlope = Callable[[Floats, float], Floats]

# These are the customary shapes of the two penalties. Fan and Li (2001) proposed SCAD with a = 3.7.
_SCAD_A = 3.7
_MCP_GAMMA = 3.0

# The strengths on the path, as shares of the least one that makes every coefficient but the
# intercept zero. That one is left out, since its fit is known. The path's length and depth are
# round figures.
_RELATIVE_STRENGTHS = np.geomspace(1.0, 1e-3, 60)[1:]
# A fit that leaves less than this share of the null deviance is taken as separated.
_SEPARATED_SHARE = 0.01
# Even a perfect fit loses once its charge for size exceeds the best BIC. The path goes on to this
# multiple of that, because a weaker penalty may drop columns again.
_HOPELESS_MULTIPLE = 1.5

# A fit has converged when no condition of optimality fails by more than this small round figure.
_GRADIENT_TOLERANCE = 1e-9
# A deviance below this is a perfect fit, whose coefficients would grow without end.
_PERFECT_DEVIANCE = 1e-6
# These round figures limit the steps of a fit, the halvings of a step, and the sweeps of
# coordinate descent within a step.
_MAX_STEPS = 500
_MAX_HALVINGS = 30
_MAX_SWEEPS = 50
# Only so many columns may enter in one step, which keeps the quadratic problem small.
_MAX_ENTERING_COLUMNS = 10
# This is added to the Hessian's diagonal, so that collinear columns leave it invertible.
_HESSIAN_RIDGE = 1e-10
# A step may raise the objective by this much, since rounding alone can do so.
_ROUNDING_ALLOWANCE = 1e-13


def lasso_slope(magnitudes: Floats, strength: float) -> Floats:
    return np.full(len(magnitudes), strength)


def scad_slope(magnitudes: Floats, strength: float) -> Floats:
    """Return the slope of the smoothly clipped absolute deviation.

    It is the lasso's up to `strength`, and then falls linearly to zero at ``a * strength``.
    """
    return np.clip((_SCAD_A * strength - magnitudes) / (_SCAD_A - 1), 0.0, strength)


def mcp_slope(magnitudes: Floats, strength: float) -> Floats:
    """Return the slope of the minimax concave penalty, which reaches zero at gamma * strength."""
    return np.maximum(strength - magnitudes / _MCP_GAMMA, 0.0)


PENALTIES: dict[str, PenaltySlope] = {
    "lasso": lasso_slope,
    "adaptive": lasso_slope,
    "scad": scad_slope,
    "mcp": mcp_slope,
}


def fit_penalized(family: Family, Z: Floats, y: Floats, penalty: str) -> Floats:
    """Return the coefficients at the strength that minimises the high-dimensional BIC.

    That is ``deviance + s (log n_rows + 2 log q)``, where s of the q penalised columns are kept.

    Parameters
    ----------
    family : Family
        The binomial distribution, with its link.
    Z : ndarray of shape (n_rows, n_columns)
        A constant, and then the standardised columns.
    y : ndarray of shape (n_rows,)
    penalty : {"lasso", "adaptive", "scad", "mcp"}
    """
    n_rows, n_columns = Z.shape
    cost_per_column = np.log(n_rows) + 2 * np.log(max(n_columns - 1, 1))
    params = _best_on_path(family, Z, y, PENALTIES[penalty], cost_per_column)

    if penalty == "adaptive":
        # A second lasso divides each column's penalty by its absolute coefficient in the first.
        # Multiplying the column by that number has the same effect.
        kept_columns = np.union1d([0], np.flatnonzero(params))
        scales = np.r_[1.0, np.abs(params[kept_columns[1:]])]
        scaled_Z = Z[:, kept_columns] * scales
        scaled_params = _best_on_path(family, scaled_Z, y, lasso_slope, cost_per_column)
        params[kept_columns] = scaled_params * scales
    return params


def _best_on_path(
    family: Family, Z: Floats, y: Floats, penalty_slope: PenaltySlope, cost_per_column: float
) -> Floats:
    """Fit ever weaker penalties, each from the last fit, and return the coefficients of least BIC.

    The path starts from the fit with only the intercept, which may be the best.
    """
    n_rows, n_columns = Z.shape
    params: Floats = np.zeros(n_columns)
    params[0] = family.link(np.array([y.mean()]))[0]
    null_deviance, score, _ = family.evaluate(Z @ params, y, np.ones(n_rows))

    # No column enters until the strength falls below its absolute gradient.
    largest_strength = np.abs(score @ Z[:, 1:]).max(initial=0.0) / n_rows
    can_improve = largest_strength > _GRADIENT_TOLERANCE
    if not can_improve:
        return params

    best_params = params
    best_bic = float(null_deviance)
    for strength in largest_strength * _RELATIVE_STRENGTHS:
        params, deviance = solve_penalized(family, Z, y, penalty_slope, strength, start=params)
        if deviance < _SEPARATED_SHARE * null_deviance:
            break  # the coefficients have no finite limit

        size_charge = np.count_nonzero(params[1:]) * cost_per_column
        bic = deviance + size_charge
        if bic < best_bic:
            best_params = params
            best_bic = bic
        if size_charge > _HOPELESS_MULTIPLE * best_bic:
            break
    return best_params


def solve_penalized(
    family: Family,
    Z: Floats,
    y: Floats,
    penalty_slope: PenaltySlope,
    strength: float,
    start: Floats,
) -> tuple[Floats, float]:
    """Return a stationary point of ``deviance / (2 n_rows) + penalty``, and its deviance.

    Each step replaces the penalty by its tangent (Zou and Li 2008), and the likelihood by its
    quadratic approximation. That leaves a lasso with a weight for each column. It is solved on the
    *active* columns, which are those that are in the model or would gain most by entering it.
    """
    n_rows = len(y)
    unit_weights = np.ones(n_rows)

    def tangent_objective(
        columns: Floats, lasso_weights: Floats, params: Floats
    ) -> tuple[float, Floats, Floats, Floats]:
        deviance, score, information = family.newton_terms(columns @ params, y, unit_weights)
        value = float(deviance / (2 * n_rows) + lasso_weights @ np.abs(params))
        return value, deviance, score, information

    params = start.copy()
    deviance, score, information = family.newton_terms(Z @ params, y, unit_weights)
    for _ in range(_MAX_STEPS):
        beat()
        lasso_weights = penalty_slope(np.abs(params), strength)
        lasso_weights[0] = 0.0  # the intercept is not penalised
        gradient = score @ Z / n_rows
        violations = _optimality_violations(params, gradient, lasso_weights)
        if violations.max() < _GRADIENT_TOLERANCE or deviance < _PERFECT_DEVIANCE:
            break

        worst_columns = np.argsort(-violations)[:_MAX_ENTERING_COLUMNS]
        entering_columns = worst_columns[violations[worst_columns] > 0]
        active = np.union1d(np.flatnonzero(params), entering_columns)
        active_Z = Z[:, active]
        active_params = params[active]
        active_weights = lasso_weights[active]

        hessian = (active_Z.T * information) @ active_Z / n_rows
        hessian += _HESSIAN_RIDGE * np.eye(len(active))
        linear = gradient[active] + hessian @ active_params
        proposal = _solve_quadratic_lasso(hessian, linear, active_weights, start=active_params)

        value = float(deviance / (2 * n_rows) + active_weights @ np.abs(active_params))
        accepted = line_search(
            partial(tangent_objective, active_Z, active_weights),
            current=active_params,
            proposal=proposal,
            ceiling=value + _ROUNDING_ALLOWANCE,
            tries=_MAX_HALVINGS,
        )
        if accepted is None:
            break
        params[active], (_, deviance, score, information) = accepted
    return params, float(deviance)


def _optimality_violations(params: Floats, gradient: Floats, lasso_weights: Floats) -> Floats:
    """Return by how much each coefficient fails the lasso's conditions of optimality.

    `gradient` is that of the mean log-likelihood. For a coefficient of zero, its size must not
    exceed the lasso's weight. For any other, it must equal that weight with the coefficient's sign.
    """
    if_zero = np.abs(gradient) - lasso_weights
    if_nonzero = np.abs(gradient - lasso_weights * np.sign(params))
    return np.where(params == 0, if_zero, if_nonzero)


def _solve_quadratic_lasso(
    hessian: Floats, linear: Floats, lasso_weights: Floats, start: Floats
) -> Floats:
    """Return the b that minimises ``b' hessian b / 2 - linear' b + lasso_weights' |b|``.

    Coordinate descent finds the signs, and a linear solve then finishes exactly.
    """
    params = start.copy()
    for _ in range(_MAX_SWEEPS):
        for j, hessian_row in enumerate(hessian):
            # Soft thresholding gives the best value of coefficient j, given the others.
            partial_gradient = linear[j] - hessian_row @ params + hessian_row[j] * params[j]
            shrunk_size = max(abs(partial_gradient) - lasso_weights[j], 0.0)
            params[j] = np.sign(partial_gradient) * shrunk_size / hessian_row[j]

        # If these signs are right, the optimum solves a linear system.
        signs = np.sign(params)
        is_nonzero = params != 0
        right_side = (linear - lasso_weights * signs)[is_nonzero]
        solution = np.zeros(len(params))
        solution[is_nonzero] = np.linalg.solve(hessian[is_nonzero][:, is_nonzero], right_side)

        keeps_sign = (np.sign(solution) == signs) | (lasso_weights == 0)
        if keeps_sign.all():
            may_be_zero = np.abs(linear - hessian @ solution) <= lasso_weights
            if may_be_zero[~is_nonzero].all():
                return solution
    return params
