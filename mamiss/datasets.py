"""The simulation designs of the five papers that mamiss implements.

Each function returns a `Simulation`, with the response named ``y`` and the
covariates numbered as in the paper. The numbers in each function are those of its paper's design,
except where its docstring says otherwise. A *gap* is a missing value.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from .arrays import Floats, Mask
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


def schomaker2010(n: int = 500, *, experiment: int = 1, rng: Any = None) -> Simulation:
    """Simulate a logit with five dependent covariates, some of them missing at random.

    This is the design of Schomaker, Wan and Heumann (2010).

    The paper's N(10, 2) and N(0, 2) are read as giving a standard deviation. The
    responses have the paper's N(0, 2) noise inside the logit, and `linear_predictor` leaves it
    out. A logit fitted to the data therefore has coefficients nearer to zero than `params`.
    Experiment 3 has an intercept of 7. With the printed -7, only 5% of the responses
    are one, and estimates are far worse than the paper reports.

    Parameters
    ----------
    n : int
        The number of rows.
    experiment : {1, 2, 3}
        Experiment 2 has gaps in two covariates, and the others in three. Experiment 3 has other
        coefficients, and the square of ``x2``.
    rng : int or numpy.random.Generator, optional
        The seed of the draws.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> from mamiss import datasets
    >>> datasets.schomaker2010(rng=0).data.shape
    (500, 6)
    """
    check_count("n", n)
    rng = np.random.default_rng(rng)
    _check_case("experiment", experiment, n_cases=3)

    uniforms = _clayton_uniforms(n, n_columns=5, theta=1.25, rng=rng)
    x1 = -np.log1p(-uniforms[0]) / 0.2  # exponential, with rate 0.2
    x2 = ndtri(uniforms[1])  # standard normal
    x3 = 10 * uniforms[2]  # uniform from 0 to 10
    x4 = 10 + 2 * ndtri(uniforms[3])  # normal
    x5 = uniforms[4] > 0.35  # binary
    X = np.column_stack([x1, x2, x3, x4, x5])

    if experiment == 3:
        coefficients = [7.0, 0.0, -2.0, -2.0, 0.0, 0.0]
    else:
        coefficients = [18.0, 0.3, 10.0, 0.0, -2.5, 0.25]
    params = dict(zip(["Intercept", "x1", "x2", "x3", "x4", "x5"], coefficients, strict=True))
    eta = coefficients[0] + X @ coefficients[1:]
    if experiment == 3:
        params["I(x2 ** 2)"] = 1.8
        eta += 1.8 * x2**2

    thresholds = rng.random(n)
    noise = rng.normal(0, 2, n)
    y = thresholds < expit(eta + noise)

    # The gaps depend only on x1 and x3, which are always observed.
    rising_in_x3 = 1 - 1 / (0.006 * x3**2 + 1)
    if experiment == 2:
        gap_probabilities = {"x2": expit(1 - 0.6 * (x1 + 2)), "x5": rising_in_x3}
    else:
        gap_probabilities = {
            "x2": 1 - 1 / (0.005 * (x1 - 13) ** 2 + 1),
            "x4": rising_in_x3,
            "x5": expit(1 - 0.35 * (x1 + 2)),
        }
    gaps = {name: rng.random(n) < probability for name, probability in gap_probabilities.items()}
    return _simulation(y, X, first_number=1, gaps=gaps, params=params, eta=eta)


def zhang2013(
    n: int = 100, *, rho: float = 0.3, r2: float = 0.5, a: float = 0.0, rng: Any = None
) -> Simulation:
    """Simulate a linear model in which two of three covariates are missing completely at random.

    This is the design of Zhang (2013).

    Parameters
    ----------
    n : int
        The number of rows.
    rho : float
        The correlation of neighbouring covariates.
    r2 : float
        The population R-squared.
    a : float
        A value is removed when a standard normal draw falls below `a`.
    rng : int or numpy.random.Generator, optional
        The seed of the draws.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> from mamiss import datasets
    >>> list(datasets.zhang2013(rng=0).data.columns)
    ['y', 'x2', 'x3', 'x4']
    """
    check_count("n", n)
    rng = np.random.default_rng(rng)
    check_fraction("r2", r2)
    _check_correlation(rho, lowest=-1)

    X = _autoregressive_normals(n, n_columns=3, rho=rho, rng=rng)
    slopes = np.array([1, 0.7, 0.2])
    eta = 2 + X @ slopes

    lags = np.abs(np.subtract.outer(range(3), range(3)))
    covariance = rho**lags
    signal_variance = slopes @ covariance @ slopes
    y = eta + _noise_for_r2(n, signal_variance, r2, rng)

    gaps = {name: rng.standard_normal(n) < a for name in ("x3", "x4")}
    params = {"Intercept": 2, "x2": 1, "x3": 0.7, "x4": 0.2}
    return _simulation(y, X, first_number=2, gaps=gaps, params=params, eta=eta)


def wei2021(
    n: int = 100, *, design: int = 1, case: int = 1, r2: float = 0.5, rng: Any = None
) -> Simulation:
    """Simulate a linear model with a squared covariate, whose response is missing at random.

    This is the design of Wei, Wang and Liu (2021).

    Parameters
    ----------
    n : int
        The number of rows.
    design : {1, 2}
        Design 2 adds 1,000 ever weaker covariates. The frame holds as many, from
        ``x5`` on, as give ``1.5 * sqrt(n)`` nested candidates.
    case : {1, 2}
        About 30% or 50% of the responses are missing, by a probit in ``x2``.
    r2 : float
        The population R-squared.
    rng : int or numpy.random.Generator, optional
        The seed of the draws.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> from mamiss import datasets
    >>> datasets.wei2021(design=2, rng=0).data.shape
    (100, 15)
    """
    check_count("n", n)
    rng = np.random.default_rng(rng)
    _check_case("design", design, n_cases=2)
    _check_case("case", case, n_cases=2)
    check_fraction("r2", r2)

    # The first three columns are x2, x3 and x4, and the weak covariates follow.
    n_weak = 1000 if design == 2 else 0
    weak_slopes = 0.25 / np.arange(1, n_weak + 1) ** 2
    X = rng.standard_normal((n, 3 + n_weak))
    x2, x3, x4 = X[:, :3].T
    eta = 0.3 + 0.6 * x2**2 + 0.3 * (x3 + x4) + X[:, 3:] @ weak_slopes

    # The square of a standard normal has a variance of two.
    signal_variance = 2 * 0.6**2 + 2 * 0.3**2 + weak_slopes @ weak_slopes
    y = eta + _noise_for_r2(n, signal_variance, r2, rng)

    probit_intercept = 0.6 if case == 1 else 0.0
    probabilities = ndtr(probit_intercept + 0.5 * x2)
    gaps = {"y": rng.random(n) >= probabilities}

    # The smallest of the nested candidates has only the intercept.
    n_candidates = round(1.5 * np.sqrt(n))
    X = X[:, : max(3, n_candidates - 1)]
    params = {"Intercept": 0.3, "I(x2 ** 2)": 0.6, "x3": 0.3, "x4": 0.3}
    for j in range(X.shape[1] - 3):
        params[f"x{5 + j}"] = weak_slopes[j]
    return _simulation(
        y, X, first_number=2, gaps=gaps, params=params, eta=eta, probabilities=probabilities
    )


def xie2021(n: int = 60, *, p: int = 1000, case: str = "a", rng: Any = None) -> Simulation:
    """Simulate wide data in which every twentieth covariate matters and responses are missing.

    This is the design of Xie, Yan and Tang (2021).

    For the errors, the paper's N(0, 0.5) is read as giving a variance. It states no correlation or
    errors for cases e and f, which here take those of case a.

    Parameters
    ----------
    n, p : int
        The numbers of rows and covariates.
    case : {"a", "b", "c", "d", "e", "f"}
        Cases a to d are Experiment 1; e and f are Experiment 2.
    rng : int or numpy.random.Generator, optional
        The seed of the draws.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> from mamiss import datasets
    >>> int((datasets.xie2021(rng=0).params != 0).sum())
    50
    """
    check_count("n", n)
    rng = np.random.default_rng(rng)
    check_count("p", p, least=2)
    check_choice("case", case, "abcdef")

    rho = 0.5 if case == "b" else 0.7
    X = _autoregressive_normals(n, n_columns=p, rho=rho, rng=rng)
    slopes = np.zeros(p)
    n_nonzero = len(slopes[::20])
    slopes[::20] = rng.normal(0, 0.5, n_nonzero)
    eta = X @ slopes

    noise_sd = 1 if case == "b" else np.sqrt(0.5)
    noise = rng.normal(0, noise_sd, n)
    if case in ("b", "d"):
        is_heavy_tailed = rng.random(n) < 0.3
        noise = np.where(is_heavy_tailed, rng.standard_t(5, n), noise)
    y = eta + noise

    # These are the probabilities that the responses are observed.
    x1, x2 = X[:, :2].T
    if case in ("a", "b"):
        probabilities = expit(2.2 + 2.5 * x1 - 1.9 * x2)
    elif case in ("c", "d"):
        probabilities = ndtr(1.3 + 2.9 * x1 - 1.9 * x2)
    elif case == "e":
        probabilities = expit(1 + np.sin(1.8 * (x1 - x2)))
    else:
        probabilities = ndtr(2 + 2.2 * x1 - 1.5 * x2)
    gaps = {"y": rng.random(n) >= probabilities}

    params = {f"x{j + 1}": slope for j, slope in enumerate(slopes)}
    return _simulation(
        y, X, first_number=1, gaps=gaps, params=params, eta=eta, probabilities=probabilities
    )


def yuan2022(
    n: int = 400, *, rho: float = 0.6, slopes: str = "falling", rng: Any = None
) -> Simulation:
    """Simulate a logit whose covariates go missing in three blocks of four.

    This is the design of Yuan, Wu and Fang (2022).

    A block is missing when its first covariate is at least 1. A last covariate,
    ``x14``, affects the response and is in `params`, but is not in the frame.

    Parameters
    ----------
    n : int
        The number of rows.
    rho : float
        The correlation of any two covariates, from 0 to 1.
    slopes : {"falling", "equal", "rising"}
        The paper's three coefficient vectors, in its order.
    rng : int or numpy.random.Generator, optional
        The seed of the draws.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> from mamiss import datasets
    >>> len(datasets.yuan2022(rng=0).data.isna().drop_duplicates())
    8
    """
    check_count("n", n)
    rng = np.random.default_rng(rng)
    ranks = np.arange(1.0, 15)
    coefficient_vectors = {
        "falling": 0.4 / ranks,
        "equal": np.full(14, 0.1),
        "rising": 0.2 / ranks[::-1],
    }
    check_choice("slopes", slopes, coefficient_vectors)
    _check_correlation(rho, lowest=0)
    coefficients = coefficient_vectors[slopes]

    # The columns are x2 to x14. Each has a mean of one, and a shared part makes them correlated.
    shared_part = np.sqrt(rho) * rng.standard_normal((n, 1))
    X = 1 + shared_part + np.sqrt(1 - rho) * rng.standard_normal((n, 13))
    eta = coefficients[0] + X @ coefficients[1:]
    y = rng.random(n) < expit(eta)

    gaps = {}
    for block_start in (0, 4, 8):
        lacks_block = X[:, block_start] >= 1
        for j in range(block_start, block_start + 4):
            gaps[f"x{j + 2}"] = lacks_block

    names = ["Intercept", *(f"x{number}" for number in range(2, 15))]
    params = dict(zip(names, coefficients, strict=True))
    return _simulation(y, X[:, :12], first_number=2, gaps=gaps, params=params, eta=eta)


def _check_case(option: str, value: int, n_cases: int) -> None:
    """Refuse anything but the number of one of the paper's cases, which start at one."""
    if value not in range(1, n_cases + 1):
        raise MamissError(f"{option} must be an integer from 1 to {n_cases}, not {value!r}.")


def _clayton_uniforms(
    n_rows: int, n_columns: int, theta: float, rng: np.random.Generator
) -> Floats:
    """Draw dependent uniforms of shape (n_columns, n_rows) from a Clayton copula.

    The copula is a gamma mixture of independent exponentials: ``U = (1 + E / V) ** (-1 / theta)``,
    where a row's V is Gamma(1 / theta) and each E is standard exponential.
    """
    exponentials = rng.exponential(size=(n_columns, n_rows))
    frailties = rng.gamma(1 / theta, size=n_rows)
    return (1 + exponentials / frailties) ** (-1 / theta)


def _check_correlation(rho: float, lowest: int) -> None:
    if not lowest <= rho <= 1:
        raise MamissError(f"rho must be a correlation from {lowest} to 1, not {rho!r}.")


def _autoregressive_normals(
    n_rows: int, n_columns: int, rho: float, rng: np.random.Generator
) -> Floats:
    """Draw standard normal columns, of which j and k have the correlation ``rho ** |j - k|``."""
    columns = rng.standard_normal((n_columns, n_rows))
    for j in range(1, n_columns):
        columns[j] = rho * columns[j - 1] + np.sqrt(1 - rho**2) * columns[j]
    return columns.T


def _noise_for_r2(
    n_rows: int, signal_variance: float | Floats, r2: float, rng: np.random.Generator
) -> Floats:
    """Draw normal errors whose variance makes the population R-squared `r2`."""
    noise_variance = signal_variance * (1 - r2) / r2
    return rng.normal(0, np.sqrt(noise_variance), n_rows)


def _simulation(
    y: Floats | Mask,
    X: Floats,
    *,
    first_number: int,
    gaps: Mapping[str, Mask],
    params: Mapping[str, float],
    eta: Floats,
    probabilities: Floats | None = None,
) -> Simulation:
    """Return the labelled data, with and without their gaps.

    The columns of `X` are named from ``x{first_number}`` on. `gaps` has, for each column that loses
    values, the rows that lose them.
    """
    names = ["y", *(f"x{first_number + j}" for j in range(X.shape[1]))]
    complete_values = np.column_stack([y, X])
    observed_values = complete_values.copy()
    for name, is_missing in gaps.items():
        observed_values[is_missing, names.index(name)] = np.nan

    return Simulation(
        data=pd.DataFrame(observed_values, columns=names),
        complete=pd.DataFrame(complete_values, columns=names),
        params=pd.Series(params, dtype=float),
        linear_predictor=pd.Series(eta),
        probabilities=None if probabilities is None else pd.Series(probabilities),
    )
