"""The limits of survival curves, and the data that `scores.py` shares."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from lab import Lab, average, by_cell
from scipy.special import expit

from mamiss import Impute

TERMS, SLOPES = "x0 + x1 + x2 + x3 + x4 + x5", np.array([0.8, 0.5, 0.3, 0.1, 0, 0])
GROUP = 5
OPTIONS: dict[str, dict[str, Any]] = {
    "binary": {"family": "binomial"},
    "counts": {"family": "poisson"},
    "clustered": {"groups": "g"},
    "weighted": {"sample_weights": "w"},
}


def sample(rng: np.random.Generator, design: str, rows: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Six correlated covariates, two of which lack a fifth of their values; and the predictor."""
    group, clustered = np.arange(rows) // GROUP, design == "clustered"
    shared = rng.normal(size=(rows, 2))[group if clustered else slice(None)]
    X = 0.8 * rng.normal(size=(rows, 6)) + 0.6 * shared[:, :1]
    if design == "skewed":
        X[:, :3], X[:, 3] = np.exp(0.6 * X[:, :3]), X[:, 3] > 0
    eta = X @ SLOPES
    y = eta + rng.normal(size=rows) + clustered * shared[:, 1]
    if design == "skewed":
        y = eta + rng.exponential(size=rows)
    elif design in ("binary", "counts"):
        y = rng.random(rows) < expit(eta) if design == "binary" else rng.poisson(np.exp(eta / 2))
    time, end = rng.exponential(np.exp(-eta)), rng.exponential(3, rows)
    X[:, 1:3][rng.random((rows, 2)) < 0.2] = np.nan
    data = pd.DataFrame(X).add_prefix("x").assign(y=1.0 * y, g=group, w=rng.lognormal(0, 0.6, rows))
    return data.assign(time=np.minimum(time, end), event=1 * (time < end)), eta


def curves(rng: np.random.Generator, design: str, rows: int) -> dict[str, float]:
    """A group's frailty is positive stable, so that the marginal hazards are proportional."""
    data, eta = sample(rng, "skewed" if design == "skewed" else "normal", rows)
    options, power = dict(OPTIONS.get(design, {})), 0.5 if design == "clustered" else 1.0
    if design == "clustered":
        frailty = 1 / (2 * rng.normal(size=rows)[data["g"]] ** 2)
        time, end = rng.exponential(np.exp(-eta) / frailty), rng.exponential(3, rows)
        data = data.assign(time=np.minimum(time, end), event=1 * (time < end))
    if design in ("imputed", "flexible"):
        options = {"missing": Impute(m=5)} if design == "imputed" else {"candidates": "flexible"}
    se = "buckland" if design == "flexible" else "calibrated"
    res = average(f"Surv(time, event) ~ {TERMS}", data, se=se, rng=rng, **options)
    new = sample(rng, "skewed" if design == "skewed" else "normal", 20)[0].dropna()
    times = data["time"].quantile([0.2, 0.5, 0.8]).to_numpy()
    truth = np.exp(-(np.outer(np.exp(new.iloc[:, :6] @ SLOPES), times) ** power))
    found = res.predict_survival(new, times, alpha=0.05)
    return {
        "coverage": ((found["ci_lower"] <= truth) & (truth <= found["ci_upper"])).mean(axis=None)
    }


def run(lab: Lab) -> None:
    designs = ["normal", "skewed", "clustered", "weighted", "imputed", "flexible"]
    draws = by_cell(lab.simulate(curves, 100, design=designs, rows=[100, 500])).mean()
    lab.tables["handover"] = (
        draws["coverage"].unstack(sort=False).add_suffix(" rows", axis=1).map("{:.3f}".format)
    )
