"""Predicting rows with rare patterns of gaps: the shortlist beside the repeated search."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from lab import Lab, average, means, relative
from scipy.special import expit
from statsmodels.genmod import families

COLUMNS, NEW_ROWS, PATTERNS = 30, 20_000, 4
# The family, the rows and each covariate's share of gaps.
SETTINGS: dict[str, tuple[str, int, float]] = {
    "linear": ("gaussian", 5000, 0.02),
    "linear, close pairs": ("gaussian", 5000, 0.02),
    "linear, three factors": ("gaussian", 3000, 0.02),
    "linear, skewed and binary, a fifth complete": ("gaussian", 2000, 0.05),
    "logit": ("binomial", 5000, 0.02),
    "logit, close pairs": ("binomial", 1500, 0.02),
    "Poisson, skewed and binary": ("poisson", 1500, 0.02),
}


def sample(rng: np.random.Generator, setting: str, rows: int) -> pd.DataFrame:
    """Slopes fall as 1/j. With pairs or factors, most are zero, and stand in for the others."""
    noise, slopes = rng.normal(size=(rows, COLUMNS)), 1 / np.arange(1, COLUMNS + 1)
    X = np.sqrt(0.7) * noise + np.sqrt(0.3) * rng.normal(size=(rows, 1))
    if "pairs" in setting:
        X[:, 15:], slopes[5:] = 0.9 * X[:, :15] + 0.44 * noise[:, 15:], 0
    elif "factors" in setting:
        X, slopes[3:] = 0.6 * noise + 0.8 * np.tile(rng.normal(size=(rows, 3)), 10), 0
    elif "skewed" in setting:
        X[:, ::3], X[:, 1::3] = np.exp(0.4 * X[:, ::3]), X[:, 1::3] > 0.5
    eta, family = X @ slopes, SETTINGS[setting][0]
    if family == "gaussian":
        y = rng.normal(eta)
    else:
        y = rng.poisson(np.exp(0.3 * eta)) if family == "poisson" else rng.random(rows) < expit(eta)
    return pd.DataFrame(X).add_prefix("x").assign(y=1.0 * y)


def held_out(rng: np.random.Generator, setting: str) -> dict[str, float]:
    """Each pattern lacks one or two terms; half lack one of the three strongest."""
    name, rows, share = SETTINGS[setting]
    data, new = sample(rng, setting, rows), sample(rng, setting, NEW_ROWS)
    data = data.mask((rng.random(data.shape) < share) & (data.columns != "y"))
    options: dict[str, Any] = {"family": name, "missing": "available"}
    res, family = average("y ~ .", data, **options), getattr(families, name.title())()
    total = {"shortlist": 0.0, "search": 0.0}
    for k in range(PATTERNS):
        lost = {f"x{rng.integers(3 if k % 2 else COLUMNS)}"}
        lost |= {f"x{rng.integers(COLUMNS)}"} if k > 1 else set()
        exact = average("y ~ .", data.drop(columns=list(lost)), **options)
        for label, fit in (("shortlist", res), ("search", exact)):
            mean = fit.predict(new.assign(**dict.fromkeys(lost, np.nan)))
            total[label] += family.deviance(new["y"].to_numpy(), mean.to_numpy())
    return total


def run(lab: Lab) -> None:
    draws = lab.simulate(held_out, 10, setting=list(SETTINGS))
    ratios = (draws["shortlist"] / draws["search"]).groupby(level=0, sort=False)
    table = means(relative(draws, "search"), 4).set_axis(["deviance ratio"], axis=1)
    lab.tables["rare"] = table.assign(**{"worst sample": ratios.max().map("{:.4f}".format)})
