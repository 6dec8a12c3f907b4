"""Sparse binary regression, tuned by the high-dimensional BIC."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ...arrays import Floats
from ...progress import beat
from ..family import Family
from ..line_search import line_search

# A penalty's derivative at |coefficient|, for a given strength.
Slope = Callable[[Floats, float], Floats]

_SCAD_A, _MCP_GAMMA = 3.7, 3.0
_PATH = np.geomspace(1.0, 1e-3, 60)[1:]
_TOLERANCE = 1e-9


def lasso_slope(size: Floats, strength: float) -> Floats:
    return np.full(len(size), strength)


def scad_slope(size: Floats, strength: float) -> Floats:
    return np.clip((_SCAD_A * strength - size) / (_SCAD_A - 1), 0.0, strength)


def mcp_slope(size: Floats, strength: float) -> Floats:
    return np.maximum(strength - size / _MCP_GAMMA, 0.0)


PENALTIES: dict[str, Slope] = {
    "lasso": lasso_slope,
    "adaptive": lasso_slope,
    "scad": scad_slope,
    "mcp": mcp_slope,
}


def fit_penalized(family: Family, Z: Floats, y: Floats, penalty: str) -> Floats:
    """Coefficients (p,) for standardised Z (n, p), whose column 0 is the intercept."""
    n, p = Z.shape
    cost = np.log(n) + 2 * np.log(max(p - 1, 1))
    params = _best_on_path(family, Z, y, PENALTIES[penalty], cost)
    if penalty == "adaptive":
        # Scaling a column by |first estimate| divides its penalty by the same.
        chosen = np.union1d([0], np.flatnonzero(params))
        scale = np.r_[1.0, np.abs(params[chosen[1:]])]
        again = _best_on_path(family, Z[:, chosen] * scale, y, lasso_slope, cost)
        params[chosen] = again * scale
    return params


def _best_on_path(family: Family, Z: Floats, y: Floats, slope: Slope, cost: float) -> Floats:
    n, p = Z.shape
    ones = np.ones(n)
    params = np.zeros(p)
    params[0] = family.link(np.array([y.mean()]))[0]
    null, score, _ = family.evaluate(Z @ params, y, ones)
    strongest = np.abs(score @ Z[:, 1:]).max(initial=0.0) / n
    best, best_bic = params, float(null)
    for strength in strongest * _PATH if strongest > _TOLERANCE else ():
        params, deviance = solve_penalized(family, Z, y, slope, strength, params)
        if deviance < 0.01 * null:  # separated: the coefficients have no limit
            break
        charge = np.count_nonzero(params[1:]) * cost
        if deviance + charge < best_bic:
            best, best_bic = params, deviance + charge
        # Well past the point at which even a perfect fit could not win.
        if charge > 1.5 * best_bic:
            break
    return best


def solve_penalized(
    family: Family, Z: Floats, y: Floats, slope: Slope, strength: float, start: Floats
) -> tuple[Floats, float]:
    """A stationary point of deviance / 2n + penalty, and its deviance.

    Each step replaces the penalty by its tangent (Zou and Li 2008) and the
    likelihood by its quadratic, on the columns that are in or want to enter.
    """
    n = len(y)
    ones = np.ones(n)

    def objective(
        columns: Floats, charge: Floats, params: Floats
    ) -> tuple[float, Floats, Floats, Floats]:
        deviance, score, information = family.newton_terms(columns @ params, y, ones)
        return deviance / (2 * n) + charge @ np.abs(params), deviance, score, information

    params = start.copy()
    deviance, score, information = family.newton_terms(Z @ params, y, ones)
    for _ in range(500):
        beat()
        charge = slope(np.abs(params), strength)
        charge[0] = 0.0
        gradient = score @ Z / n
        excess = np.where(
            params == 0, np.abs(gradient) - charge, np.abs(gradient - charge * np.sign(params))
        )
        if excess.max() < _TOLERANCE or deviance < 1e-6:
            break
        worst = np.argsort(-excess)[:10]
        working = np.union1d(np.flatnonzero(params), worst[excess[worst] > 0])
        columns, current, charge = Z[:, working], params[working], charge[working]
        hessian = (columns.T * information) @ columns / n
        hessian += 1e-10 * np.eye(len(working))
        linear = gradient[working] + hessian @ current
        proposal = _lasso(hessian, linear, charge, current)
        ceiling = deviance / (2 * n) + charge @ np.abs(current) + 1e-13
        tangent = partial(objective, columns, charge)
        accepted = line_search(tangent, current, proposal, ceiling, tries=30)
        if accepted is None:
            break
        params[working], (_, deviance, score, information) = accepted
    return params, float(deviance)


def _lasso(hessian: Floats, linear: Floats, charge: Floats, start: Floats) -> Floats:
    """Minimise b'Hb / 2 - linear'b + charge'|b|.

    Coordinate descent finds the signs, and a linear solve then finishes exactly.
    """
    params = start.copy()
    for _ in range(50):
        for j, row in enumerate(hessian):
            pull = linear[j] - row @ params + row[j] * params[j]
            params[j] = np.sign(pull) * max(abs(pull) - charge[j], 0.0) / row[j]
        signs, on = np.sign(params), params != 0
        exact = np.zeros(len(params))
        exact[on] = np.linalg.solve(hessian[on][:, on], (linear - charge * signs)[on])
        same_signs = ((np.sign(exact) == signs) | (charge == 0)).all()
        if same_signs and (np.abs(linear - hessian @ exact) <= charge)[~on].all():
            return exact
    return params
