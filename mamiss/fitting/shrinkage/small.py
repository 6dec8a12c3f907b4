"""One ridge GLM with few columns, by Newton's method.

Balancing makes two such fits for each pattern of missing values, so there may be thousands. With
few columns a new Hessian in every step costs less than the further steps that `ridge.py` takes.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats
from ..line_search import line_search
from ..losses import RowLoss
from .ridge import MAX_HALVINGS, ROUNDING_ALLOWANCE

# Newton's method squares the error in each step. So once a step gains less than this share of the
# loss, what is left after it is below the precision of a float.
_LAST_GAIN = 1e-11
# This round figure only ensures that the search ends.
_MAX_STEPS = 100
# The intercept gets this share of its curvature as a ridge, only to keep the Hessian invertible.
_INTERCEPT_SLACK = 1e-13


def fit_small_ridge(
    loss: RowLoss, X: Floats, offset: Floats | float, intercept: float, ridge: float
) -> Floats:
    """Return the b that minimises ``loss(X b + offset) + ridge * |b[1:]|^2 / 2``.

    The first column of X is a constant, whose coefficient starts at `intercept`.
    """
    n_columns = X.shape[1]
    penalties = np.full(n_columns, ridge)
    penalties[0] = 0.0

    def objective(params: Floats) -> tuple[float, Floats, Floats]:
        value, row_gradient, curvatures = loss.by_row(X @ params + offset)
        return value + float(penalties @ params**2) / 2, row_gradient, curvatures

    params: Floats = np.zeros(n_columns)
    params[0] = intercept
    value, row_gradient, curvatures = objective(params)
    null_value = value

    for _ in range(_MAX_STEPS):
        weighted = X * np.sqrt(curvatures)[:, None]
        hessian = weighted.T @ weighted + np.diag(penalties)
        hessian[0, 0] += _INTERCEPT_SLACK * (hessian[0, 0] + ridge)
        gradient = row_gradient @ X + penalties * params
        step = -np.linalg.solve(hessian, gradient)
        if -(step @ gradient) <= _LAST_GAIN * null_value:
            return params + step

        ceiling = value + ROUNDING_ALLOWANCE * null_value
        accepted = line_search(objective, params, params + step, ceiling, tries=MAX_HALVINGS)
        if accepted is None:
            break
        params, (value, row_gradient, curvatures) = accepted
    return params
