"""Comparators that are not model averages, from statsmodels, scikit-learn and skglm."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold

_STRENGTHS = np.geomspace(1, 0.03, 10)


@contextmanager
def quiet() -> Iterator[None]:
    """Iterations may stop short, and skglm discards extrapolations that overflow."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


def glm_mean(train: pd.DataFrame, test: pd.DataFrame, names: list[str], family: Any) -> pd.Series:
    """Fit y on these columns, on every row that has them, and predict `test`."""
    rows = train[["y", *names]].dropna()
    fit = sm.GLM(rows["y"], rows[names].assign(Intercept=1.0), family).fit()
    return fit.predict(test[names].assign(Intercept=1.0))


def by_pattern(train: pd.DataFrame, test: pd.DataFrame, family: Any) -> pd.Series:
    """Predict each row from a GLM on the columns that it has."""
    seen = test.drop(columns="y").notna()
    parts = [
        glm_mean(train, test.loc[rows.index], list(seen.columns[rows.iloc[0]]), family)
        for _, rows in seen.groupby(list(seen))
    ]
    return pd.concat(parts).loc[test.index]


def _cross_validated(
    make: Callable[[float], Any],
    X: np.ndarray,
    y: np.ndarray,
    strongest: float,
    loss: Callable[[np.ndarray, np.ndarray], float],
    logistic: bool = False,
) -> np.ndarray:
    """The intercept and slopes at the strength that five-fold validation prefers."""
    from skglm import datafits, solvers

    shape = make(1.0)
    if logistic:
        datafit = datafits.LogisticGroup(shape.grp_ptr, shape.grp_indices)
        solver = solvers.GroupProxNewton(tol=1e-3, fit_intercept=True)
    elif hasattr(shape, "grp_ptr"):
        datafit = datafits.QuadraticGroup(shape.grp_ptr, shape.grp_indices)
        solver = solvers.GroupBCD(tol=1e-3, fit_intercept=True)
    else:
        datafit, solver = datafits.Quadratic(), solvers.AndersonCD(tol=1e-3, fit_intercept=True)

    def path(rows: Any) -> Iterator[np.ndarray]:
        columns, params = np.asfortranarray(X[rows]), np.zeros(X.shape[1] + 1)
        for strength in strongest * _STRENGTHS:
            penalty, eta = make(strength), columns @ params[:-1] + params[-1]
            with quiet():
                params = solver.solve(columns, y[rows], datafit, penalty, params.copy(), eta)[0]
            yield params

    errors = sum(
        np.array([loss(y[held], X[held] @ b[:-1] + b[-1]) for b in path(kept)])
        for kept, held in KFold(5).split(X)
    )
    return list(path(slice(None)))[np.argmin(errors)]


def _group_penalty(sizes: list[int]) -> Callable[[float], Any]:
    from skglm.penalties import WeightedGroupL2

    bounds = np.cumsum([0, *sizes], dtype=np.int32)
    members = np.arange(bounds[-1], dtype=np.int32)
    return lambda strength: WeightedGroupL2(strength, np.sqrt(sizes), bounds, members)


def _group_strength(pull: np.ndarray, sizes: list[int]) -> float:
    """The least strength at which every group is zero."""
    return max(np.sqrt(np.mean(part**2)) for part in np.split(pull, np.cumsum(sizes)[:-1]))


def penalized_means(
    X: np.ndarray, y: np.ndarray, new: np.ndarray, sizes: list[int]
) -> dict[str, np.ndarray]:
    """Four penalised least-squares predictions; `sizes` cuts the columns into groups."""
    from skglm.penalties import L1, SCAD, MCPenalty

    centre, scale, unit = X.mean(axis=0), X.std(axis=0), y.std()
    X, new, response = (X - centre) / scale, (new - centre) / scale, (y - y.mean()) / unit
    pull = response @ X / len(y)
    penalties = {
        "Lasso": (L1, np.abs(pull).max()),
        "SCAD": (lambda strength: SCAD(strength, 3.7), np.abs(pull).max()),
        "MCP": (lambda strength: MCPenalty(strength, 3.0), np.abs(pull).max()),
        "Group lasso": (_group_penalty(sizes), _group_strength(pull, sizes)),
    }
    predictions = {}
    for name, (make, strongest) in penalties.items():
        b = _cross_validated(make, X, response, strongest, lambda y, eta: np.sum((y - eta) ** 2))
        predictions[name] = y.mean() + unit * (new @ b[:-1] + b[-1])
    return predictions


def group_lasso_columns(rows: pd.DataFrame, sizes: list[int]) -> list[str]:
    """The columns that a logistic group lasso of y keeps."""
    X, y = rows.drop(columns="y"), rows["y"].to_numpy()
    Z = ((X - X.mean()) / X.std()).to_numpy()
    params = _cross_validated(
        _group_penalty(sizes),
        Z,
        2 * y - 1,
        _group_strength(y @ Z / len(y), sizes),
        lambda sign, eta: np.logaddexp(0, -sign * eta).sum(),
        logistic=True,
    )
    return list(X.columns[params[:-1] != 0])
