"""The simulation designs of the five papers that mamiss implements.

Each function returns a `Simulation`, with the response named ``y`` and the
covariates numbered as in the paper.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from .arrays import Floats
from .checks import check_choice, check_count, check_fraction
from .exceptions import MamissError

__all__ = ["Simulation", "schomaker2010", "wei2021", "xie2021", "yuan2022", "zhang2013"]


@dataclass(frozen=True)
class Simulation:
    """One simulated data set, and the truth behind it.

    Attributes
    ----------
    data : DataFrame
        The data with their gaps.
    complete : DataFrame
        The same data before any value was removed.
    params : Series
        The true coefficients.
    linear_predictor : Series
        The true linear predictor of each row.
    probabilities : Series or None
        The probability that each response is observed, if responses are removed.

    Examples
    --------
    >>> from mamiss import datasets
    >>> datasets.zhang2013(rng=0).params.tolist()
    [2.0, 1.0, 0.7, 0.2]
    """

    data: pd.DataFrame
    complete: pd.DataFrame
    params: pd.Series
    linear_predictor: pd.Series
    probabilities: pd.Series | None = None


def _simulation(
    y: Floats,
    X: Floats,
    first: int,
    removed: Mapping[str, Any],
    params: Mapping[str, float],
    eta: Floats,
    probabilities: Floats | None = None,
) -> Simulation:
    names = ["y", *(f"x{first + j}" for j in range(X.shape[1]))]
    values = np.column_stack([y, X])
    gaps = values.copy()
    for name, rows in removed.items():
        gaps[rows, names.index(name)] = np.nan
    return Simulation(
        pd.DataFrame(gaps, columns=names),
        pd.DataFrame(values, columns=names),
        pd.Series(params, dtype=float),
        pd.Series(eta),
        None if probabilities is None else pd.Series(probabilities),
    )


def _start(n: int, rng: Any) -> np.random.Generator:
    check_count("n", n)
    return np.random.default_rng(rng)


def _check_case(option: str, value: int, last: int) -> None:
    if value not in range(1, last + 1):
        raise MamissError(f"{option} must be an integer from 1 to {last}, not {value!r}.")


def _chain(n: int, p: int, rho: float, rng: np.random.Generator) -> Floats:
    """Standard normal columns with correlation ``rho ** |j - k|``."""
    X = rng.standard_normal((p, n))
    for j in range(1, p):
        X[j] = rho * X[j - 1] + np.sqrt(1 - rho**2) * X[j]
    return X.T


def schomaker2010(n: int = 500, *, experiment: int = 1, rng: Any = None) -> Simulation:
    """A logit with five dependent covariates, some of them missing at random.

    The paper's N(10, 2) and N(0, 2) are read as giving a standard deviation. The
    linear predictor leaves out the noise that the paper adds inside the logit.
    Experiment 3 has an intercept of 7. With the printed -7, only 5% of the responses
    are one, and estimates are far worse than the paper reports.

    Parameters
    ----------
    n : int
    experiment : {1, 2, 3}
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Simulation

    Examples
    --------
    >>> from mamiss import datasets
    >>> datasets.schomaker2010(rng=0).data.shape
    (500, 6)
    """
    rng = _start(n, rng)
    _check_case("experiment", experiment, 3)
    # A Clayton copula is a gamma mixture of independent exponentials.
    u = (1 + rng.exponential(size=(5, n)) / rng.gamma(1 / 1.25, size=n)) ** (-1 / 1.25)
    x1, x2, x3 = -np.log1p(-u[0]) / 0.2, ndtri(u[1]), 10 * u[2]
    X = np.column_stack([x1, x2, x3, 10 + 2 * ndtri(u[3]), u[4] > 0.35])
    truth = [7, 0, -2, -2, 0, 0] if experiment == 3 else [18, 0.3, 10, 0, -2.5, 0.25]
    params = dict(zip(["Intercept", "x1", "x2", "x3", "x4", "x5"], map(float, truth), strict=True))
    eta = truth[0] + X @ truth[1:]
    if experiment == 3:
        params["I(x2 ** 2)"] = 1.8
        eta += 1.8 * x2**2
    y = rng.random(n) < expit(eta + rng.normal(0, 2, n))
    by_x3 = 1 - 1 / (0.006 * x3**2 + 1)
    if experiment == 2:
        chances = {"x2": expit(1 - 0.6 * (x1 + 2)), "x5": by_x3}
    else:
        by_x1 = 1 - 1 / (0.005 * (x1 - 13) ** 2 + 1)
        chances = {"x2": by_x1, "x4": by_x3, "x5": expit(1 - 0.35 * (x1 + 2))}
    removed = {name: rng.random(n) < chance for name, chance in chances.items()}
    return _simulation(y, X, 1, removed, params, eta)


def zhang2013(
    n: int = 100, *, rho: float = 0.3, r2: float = 0.5, a: float = 0.0, rng: Any = None
) -> Simulation:
    """A linear model in which two of three covariates are missing completely at random.

    Parameters
    ----------
    n : int
    rho : float
        The correlation of neighbouring covariates.
    r2 : float
        The population R-squared.
    a : float
        A value is removed when a standard normal draw falls below `a`.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Simulation

    Examples
    --------
    >>> from mamiss import datasets
    >>> list(datasets.zhang2013(rng=0).data.columns)
    ['y', 'x2', 'x3', 'x4']
    """
    rng = _start(n, rng)
    check_fraction("r2", r2)
    slopes, X = np.array([1, 0.7, 0.2]), _chain(n, 3, rho, rng)
    signal = slopes @ rho ** np.abs(np.subtract.outer(range(3), range(3))) @ slopes
    eta = 2 + X @ slopes
    y = eta + rng.normal(0, np.sqrt(signal * (1 - r2) / r2), n)
    removed = {name: rng.standard_normal(n) < a for name in ("x3", "x4")}
    return _simulation(y, X, 2, removed, {"Intercept": 2, "x2": 1, "x3": 0.7, "x4": 0.2}, eta)


def wei2021(
    n: int = 100, *, design: int = 1, case: int = 1, r2: float = 0.5, rng: Any = None
) -> Simulation:
    """A model with a square in it, whose response is missing at random.

    Parameters
    ----------
    n : int
    design : {1, 2}
        Design 2 adds 1,000 ever weaker covariates. The frame holds as many, from
        ``x5`` on, as give ``1.5 * sqrt(n)`` nested candidates.
    case : {1, 2}
        About 30% or 50% of the responses are missing, by a probit in ``x2``.
    r2 : float
        The population R-squared.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Simulation

    Examples
    --------
    >>> from mamiss import datasets
    >>> datasets.wei2021(design=2, rng=0).data.shape
    (100, 15)
    """
    rng = _start(n, rng)
    _check_case("design", design, 2)
    _check_case("case", case, 2)
    check_fraction("r2", r2)
    weak = 0.25 / np.arange(1, 1001 if design == 2 else 1) ** 2
    X = rng.standard_normal((n, 3 + len(weak)))
    eta = 0.3 + 0.6 * X[:, 0] ** 2 + 0.3 * (X[:, 1] + X[:, 2]) + X[:, 3:] @ weak
    signal = 2 * 0.6**2 + 2 * 0.3**2 + weak @ weak
    y = eta + rng.normal(0, np.sqrt(signal * (1 - r2) / r2), n)
    chance = ndtr((0.6 if case == 1 else 0.0) + 0.5 * X[:, 0])
    X = X[:, : max(3, round(1.5 * np.sqrt(n)) - 1)]
    params = {"Intercept": 0.3, "I(x2 ** 2)": 0.6, "x3": 0.3, "x4": 0.3}
    params |= {f"x{5 + j}": weak[j] for j in range(X.shape[1] - 3)}
    return _simulation(y, X, 2, {"y": rng.random(n) >= chance}, params, eta, chance)


def xie2021(n: int = 60, *, p: int = 1000, case: str = "a", rng: Any = None) -> Simulation:
    """Wide data in which every twentieth covariate matters and responses are missing.

    The paper's N(0, 0.5) is read as giving a variance. It states no correlation or
    errors for cases e and f, which here take those of case a.

    Parameters
    ----------
    n, p : int
        The numbers of rows and covariates.
    case : {"a", "b", "c", "d", "e", "f"}
        Cases a to d are Experiment 1; e and f are Experiment 2.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Simulation

    Examples
    --------
    >>> from mamiss import datasets
    >>> int((datasets.xie2021(rng=0).params != 0).sum())
    50
    """
    rng = _start(n, rng)
    check_count("p", p, least=2)
    check_choice("case", case, "abcdef")
    X, slopes = _chain(n, p, 0.5 if case == "b" else 0.7, rng), np.zeros(p)
    slopes[::20] = rng.normal(0, 0.5, len(slopes[::20]))
    noise = rng.normal(0, 1 if case == "b" else np.sqrt(0.5), n)
    if case in "bd":
        noise = np.where(rng.random(n) < 0.3, rng.standard_t(5, n), noise)
    x1, x2 = X[:, 0], X[:, 1]
    if case in "ab":
        chance = expit(2.2 + 2.5 * x1 - 1.9 * x2)
    elif case in "cd":
        chance = ndtr(1.3 + 2.9 * x1 - 1.9 * x2)
    else:
        chance = (
            expit(1 + np.sin(1.8 * (x1 - x2))) if case == "e" else ndtr(2 + 2.2 * x1 - 1.5 * x2)
        )
    params = {f"x{j + 1}": slope for j, slope in enumerate(slopes)}
    removed = {"y": rng.random(n) >= chance}
    return _simulation(X @ slopes + noise, X, 1, removed, params, X @ slopes, chance)


def yuan2022(
    n: int = 400, *, rho: float = 0.6, slopes: str = "falling", rng: Any = None
) -> Simulation:
    """A logit whose covariates go missing in three blocks of four.

    A block is missing when its first covariate is at least 1. A last covariate,
    ``x14``, affects the response and is not in the frame.

    Parameters
    ----------
    n : int
    rho : float
        The correlation of any two covariates.
    slopes : {"falling", "equal", "rising"}
        The paper's three coefficient vectors, in its order.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Simulation

    Examples
    --------
    >>> from mamiss import datasets
    >>> len(datasets.yuan2022(rng=0).data.isna().drop_duplicates())
    8
    """
    rng = _start(n, rng)
    steps = np.arange(1.0, 15)
    options = {"falling": 0.4 / steps, "equal": 0.1 + 0 * steps, "rising": 0.2 / steps[::-1]}
    check_choice("slopes", slopes, options)
    beta = options[slopes]
    X = (
        1
        + np.sqrt(rho) * rng.standard_normal((n, 1))
        + np.sqrt(1 - rho) * rng.standard_normal((n, 13))
    )
    eta = beta[0] + X @ beta[1:]
    removed = {f"x{j + 2}": X[:, j - j % 4] >= 1 for j in range(12)}
    params = {"Intercept": beta[0]} | {f"x{j + 1}": beta[j] for j in range(1, 14)}
    return _simulation(rng.random(n) < expit(eta), X[:, :12], 2, removed, params, eta)
