"""Clusters, panels and surveys with a known slope, on which the imputer is tested."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from lab import average
from scipy.special import expit

from mamiss import Impute

# The formula, the model's options, the groups and their size, and the term that is judged.
GROUPED = {"groups": "g"}
SETTINGS: dict[str, tuple[str, dict[str, Any], int, int, str]] = {
    "clusters, skewed": ("y ~ x + z", GROUPED, 60, 10, "x"),
    "panel": ("y ~ x + z | g + t", GROUPED, 150, 5, "x"),
    "survey, slopes differ by stratum": ("y ~ x + z", {"sample_weights": "w"}, 800, 1, "x"),
}
SLOPE = 0.5


def sample(rng: np.random.Generator, setting: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The full data, and the same with about a third of x missing at random given y and z."""
    _, _, count, size, _ = SETTINGS[setting]
    g, t = np.divmod(np.arange(count * size), size)
    n, panel = len(g), setting.startswith("panel")

    z = np.sqrt(0.5) * rng.normal(size=count)[g] + np.sqrt(0.5) * rng.normal(size=n)
    own = rng.normal(size=count)[g]
    x = 0.4 * z + 0.65 * (own + rng.normal(size=n)) + 0.2 * panel * t
    noise, effect = rng.normal(size=n), rng.normal(size=count)[g] * (size > 1)
    if "skewed" in setting:
        x, noise = np.exp(0.6 * x), (rng.chisquare(4, n) - 4) / np.sqrt(8)
        effect = rng.exponential(size=count)[g] - 1
    if panel:  # the effects are correlated with x, as they are when they are needed
        effect = effect + own + 0.3 * np.sin(2 * t)
    slope, weights = np.full(n, SLOPE), np.ones(n)
    if "stratum" in setting:
        heavy = (rng.random(count) < 0.3)[g]  # five ninths of the population
        weights, slope = np.where(heavy, 35 / 12, 1.0), SLOPE + 0.6 * (heavy - 5 / 9)
    eta = slope * x + 0.5 * z
    y = eta + 0.7 * (effect + noise)
    data = pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "t": t, "w": weights})
    score = data["y"]
    score = (
        (score - score.mean()) / score.std()
        + 0.3 * data["z"]
        + 0.5 * np.log(data["w"] / data["w"].mean()) * ("stratum" in setting)
    )
    chance = rng.random(len(data))
    return data, data.assign(x=data["x"].mask(chance < expit(score - 0.85)))


def imputation(rng: np.random.Generator, setting: str) -> dict[tuple[str, str], float]:
    (formula, options, _, _, term), (full, data) = SETTINGS[setting], sample(rng, setting)
    found = {}
    for name, frame, missing in (
        ("full", full, "raise"),
        ("drop", data, "drop"),
        ("impute", data, Impute(m=10)),
    ):
        res = average([formula], frame, [1], missing=missing, se="calibrated", rng=rng, **options)
        low, high = res.conf_int().loc[term]
        found |= {
            (name, "bias"): res.params[term] / SLOPE - 1,
            (name, "coverage"): low <= SLOPE <= high,
        }
    return found
