"""Clusters, panels and surveys: the imputer's bias and coverage, and what whole folds gain."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from lab import Lab, average, bias_and_coverage, by_cell, means, relative
from scipy.special import expit, ndtr

from mamiss import Impute

# The formula, the model's options, the groups and their size, and the term that is judged.
GROUPED = {"groups": "g"}
SETTINGS: dict[str, tuple[str, dict[str, Any], int, int, str]] = {
    "clusters": ("y ~ x + z", GROUPED, 60, 10, "x"),
    "clusters, skewed": ("y ~ x + z", GROUPED, 60, 10, "x"),
    "clusters, binary x": ("y ~ x + z", GROUPED, 60, 10, "x"),
    "clusters, x the same in each": ("y ~ x + z", GROUPED, 100, 10, "x"),
    "clusters, binary x the same in each": ("y ~ x + z", GROUPED, 100, 10, "x"),
    "clusters that lack x wholly": ("y ~ x + z", GROUPED, 60, 10, "x"),
    "clusters, logit": ("y ~ x + z", GROUPED | {"family": "binomial"}, 100, 10, "x"),
    "panel": ("y ~ x + z | g + t", GROUPED, 150, 5, "x"),
    "panel of two waves": ("y ~ x + z | g + t", GROUPED, 400, 2, "x"),
    "panel, skewed": ("y ~ x + z | g + t", GROUPED, 150, 5, "x"),
    "panel, binary x": ("y ~ x + z | g + t", GROUPED, 150, 5, "x"),
    "panel, Poisson": ("y ~ x + z | g + t", GROUPED | {"family": "poisson"}, 150, 5, "x"),
    "survey, slopes differ by stratum": ("y ~ x + z", {"sample_weights": "w"}, 800, 1, "x"),
    "survey, sampled on y": ("y ~ x + z", {"sample_weights": "w"}, 3000, 1, "x"),
    "survey, case-control": (
        "y ~ x + z",
        {"sample_weights": "w", "family": "binomial"},
        3000,
        1,
        "x",
    ),
    "survey in clusters": ("y ~ x + z", GROUPED | {"sample_weights": "w"}, 80, 10, "x"),
}
SLOPE = 0.5


def sample(rng: np.random.Generator, setting: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The full data, and the same with about a third of x missing at random given y and z."""
    _, options, count, size, _ = SETTINGS[setting]
    g, t = np.divmod(np.arange(count * size), size)
    n, panel = len(g), setting.startswith("panel")

    def clustered(share: float = 0.5) -> np.ndarray:
        return np.sqrt(share) * rng.normal(size=count)[g] + np.sqrt(1 - share) * rng.normal(size=n)

    same = "the same" in setting
    z, own = clustered(1.0 if same else 0.5), rng.normal(size=count)[g]
    x = 0.4 * z + (0.9 * own if same else 0.65 * (own + rng.normal(size=n))) + 0.2 * panel * t
    noise, effect = rng.normal(size=n), rng.normal(size=count)[g] * (size > 1)
    if "skewed" in setting:
        x, noise = np.exp(0.6 * x), (rng.chisquare(4, n) - 4) / np.sqrt(8)
        effect = rng.exponential(size=count)[g] - 1
    elif "binary" in setting:
        x = 2.0 * (x > 0.4)
    if panel:  # the effects are correlated with x, as they are when they are needed
        effect = effect + own + 0.3 * np.sin(2 * t)
    slope, weights = np.full(n, SLOPE), np.ones(n)
    if "stratum" in setting or "survey in" in setting:
        heavy = (rng.random(count) < 0.3)[g]  # five ninths of the population
        weights, slope = np.where(heavy, 35 / 12, 1.0), SLOPE + 0.6 * (heavy - 5 / 9)
    eta = slope * x + 0.5 * z
    y = eta + 0.7 * (effect + noise)
    if "case-control" in setting:
        y = 1.0 * (rng.random(n) < expit(eta - 2))
    elif options.get("family") == "binomial":  # a copula keeps the marginal slope exact
        y = 1.0 * (ndtr(clustered(0.4)) < expit(eta))
    elif options.get("family") == "poisson":
        y = rng.poisson(np.exp(eta + 0.4 * effect - 0.3))
    data = pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "t": t, "w": weights})
    if "sampled on" in setting or "case-control" in setting:
        chance = np.where(y > 0, 1.0, 0.2) if "case" in setting else 0.1 + 0.5 * expit(2 * y - 1)
        data = data.assign(w=1 / chance)[rng.random(n) < chance]
    score = np.log1p(data["y"]) if options.get("family") == "poisson" else data["y"]
    score = (
        (score - score.mean()) / score.std()
        + 0.3 * data["z"]
        + 0.5 * np.log(data["w"] / data["w"].mean()) * ("stratum" in setting)
    )
    chance = rng.random(len(data))
    if same or "wholly" in setting:
        score, chance = score.groupby(data["g"]).transform("mean"), rng.random(count)[g]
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


def folds(rng: np.random.Generator, correlation: float, clusters: int) -> dict[str, float]:
    """Squared error in new clusters. Regressors and errors share the correlation."""
    g, slopes = np.arange(600) % clusters, np.r_[0.5, 0.25, 0.1, np.zeros(5)]
    draws = np.sqrt(correlation) * rng.normal(size=(clusters, 9))[g]
    draws += np.sqrt(1 - correlation) * rng.normal(size=(600, 9))
    data = (
        pd.DataFrame(draws[:, 1:])
        .add_prefix("x")
        .assign(y=draws[:, 1:] @ slopes + draws[:, 0], g=g)
    )
    fits = {method: average("y ~ .", data, method, groups="g") for method in ("cv", "jackknife")}
    fits["largest model"] = average(["y ~ ."], data, [1], groups="g")
    return {name: ((fit.params - np.r_[0, slopes]) ** 2).sum() for name, fit in fits.items()}


def run(lab: Lab) -> None:
    table = by_cell(lab.simulate(imputation, 300, setting=list(SETTINGS))).mean()
    lab.tables["clustered"] = bias_and_coverage(table)
    draws = lab.simulate(folds, 500, correlation=[0.0, 0.3, 0.7], clusters=[20, 60])
    lab.tables["folds"] = means(relative(draws, "jackknife"), 2)
