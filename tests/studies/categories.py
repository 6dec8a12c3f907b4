"""Responses with levels, and (start, stop] rows, with a third of a covariate missing."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from lab import Lab, average, bias_and_coverage, by_cell
from scipy.special import expit, logit, ndtr, ndtri

from mamiss import Impute

PLAIN, COUNTING = "y ~ x + z + w", "Surv(start, stop, event) ~ x + z + w"
ORDINAL, MULTINOMIAL = {"family": "ordinal"}, {"family": "multinomial"}
# The formula, the options, and the number of rows or people.
SETTINGS: dict[str, tuple[str, dict[str, Any], int]] = {
    "ordinal": (PLAIN, ORDINAL, 500),
    "ordinal, 100 rows": (PLAIN, ORDINAL, 100),
    "ordinal probit, skewed x": (PLAIN, {"family": "ordinalprobit"}, 500),
    "ordinal, binary x, weighted": (PLAIN, ORDINAL | {"sample_weights": "weight"}, 500),
    "ordinal, clustered": (PLAIN, ORDINAL | {"groups": "g"}, 500),
    "multinomial": (PLAIN, MULTINOMIAL, 500),
    "multinomial, 150 rows": (PLAIN, MULTINOMIAL, 150),
    "multinomial, skewed x, weighted": (PLAIN, MULTINOMIAL | {"sample_weights": "weight"}, 500),
    "multinomial, binary x, clustered": (PLAIN, MULTINOMIAL | {"groups": "g"}, 500),
    "Cox, delayed entry": (COUNTING, {}, 800),
    "Cox, z changes, x is a trait": (COUNTING, {"groups": "g"}, 400),
    "Cox, z changes, binary x is a trait": (COUNTING, {"groups": "g"}, 400),
    "Cox, x and z change": (COUNTING, {"groups": "g"}, 400),
}
SLOPE, PERIODS = 0.7, 4


def _levels(rng: np.random.Generator, setting: str, data: pd.DataFrame) -> np.ndarray:
    """Clusters share part of a copula, which keeps the marginal slopes exact."""
    n, eta = len(data), (SLOPE * data["x"] + 0.4 * data["z"]).to_numpy()
    chance = rng.random(n)
    if "clustered" in setting:
        chance = ndtr(0.6 * rng.normal(size=n)[data["g"]] + 0.8 * ndtri(chance))
    if setting.startswith("ordinal"):
        return np.digitize(eta + (ndtri if "probit" in setting else logit)(chance), [-1, 0.2, 1.6])
    odds = np.exp([0 * eta, 0.3 - 0.3 * data["x"] + 0.5 * data["z"], eta - 0.2])
    return (np.cumsum(odds / odds.sum(axis=0), axis=0) < chance).sum(axis=0)


def _followed(rng: np.random.Generator, setting: str, data: pd.DataFrame) -> pd.DataFrame:
    """Those who live to enter, or else a row for each period that a person lives to see."""
    n = len(data)
    if "delayed" in setting:
        time = rng.exponential(np.exp(-SLOPE * data["x"] - 0.4 * data["z"])) ** 0.7
        start = rng.uniform(0, 0.8, n) * expit(data["z"] + 1)
        end = start + rng.uniform(0, 3, n)
        return data.assign(start=start, stop=np.minimum(time, end), event=time <= end)[start < time]
    data, rows = data.assign(g=np.arange(n), baseline=data["z"]), []
    for period in range(PERIODS):
        time = rng.exponential(4 * np.exp(-SLOPE * data["x"] - 0.4 * data["z"]))
        end = np.minimum(rng.uniform(0, 10, len(data)), 1)
        rows.append(
            data.assign(start=period, stop=period + np.minimum(time, end), event=time <= end)
        )
        data = data[(time > 1) & (end == 1)]
        data = data.assign(z=0.8 * data["z"] + 0.6 * rng.normal(size=len(data)))
        if "x and z" in setting:
            data["x"] = 0.7 * data["x"] + 0.1 * data["z"] + 0.6 * rng.normal(size=len(data))
    return pd.concat(rows, ignore_index=True)


def sample(rng: np.random.Generator, setting: str) -> pd.DataFrame:
    """The full data, with a `score` that rises with the response. w has no effect."""
    n = SETTINGS[setting][2]
    g, (z, w, noise, shared) = np.arange(n) // 5, rng.normal(size=(4, n))
    x = 0.4 * z + 0.8 * noise + 0.45 * (shared[g] if "clustered" in setting else shared)
    if "skewed" in setting:
        x = 2 * np.exp(0.4 * x) - 2
    elif "binary" in setting:
        x = 2.0 * (x > 0.3) - 1
    weight = np.exp(0.3 * z + 0.4 * rng.normal(size=n))
    data = pd.DataFrame({"x": x, "z": z, "w": w, "g": g, "weight": weight})
    if not setting.startswith("Cox"):
        return data.assign(y=(y := _levels(rng, setting, data)), score=y)
    data = _followed(rng, setting, data)
    score = data["event"] - data["stop"].rank(pct=True)
    return data.assign(
        score=score.groupby(data["g"]).transform("last") if "trait" in setting else score
    )


def level_gaps(rng: np.random.Generator, setting: str) -> dict[tuple[str, str], float]:
    (formula, options, _), full = SETTINGS[setting], sample(rng, setting)
    chance, z, score = rng.random(full["g"].max() + len(full)), full["z"], full["score"]
    if "trait" in setting:  # a person lacks it in every row or in none
        chance, z = chance[full["g"]], full["baseline"]
    chance, score = chance[: len(full)], (score - score.mean()) / score.std()
    by_z = full.assign(x=full["x"].mask(chance < expit(z - 0.85)))
    by_y = full.assign(x=full["x"].mask(chance < expit(score + 0.3 * z - 0.9)))
    found, slope = {}, (2, "x") if "multinomial" in setting else "x"
    for name, data, missing, method, always in (
        ("z: x optional", by_z, "available", "auto", "z"),
        ("z: available", by_z, "available", "auto", "x + z"),
        ("y: drop", by_y, "drop", "aic", "x + z"),
        ("y: impute", by_y, Impute(m=10), "aic", "x + z"),
    ):
        fitting = {"always": always, "missing": missing, "se": "calibrated", "rng": rng}
        res = average(formula, data, method, **fitting, **options)
        low, high = res.conf_int().loc[slope]
        found |= {
            (name, "bias"): res.params[slope] / SLOPE - 1,
            (name, "coverage"): low <= SLOPE <= high,
        }
    return found


def run(lab: Lab) -> None:
    table = by_cell(lab.simulate(level_gaps, 200, setting=list(SETTINGS))).mean()
    lab.tables["categories"] = bias_and_coverage(table)
