"""Survival, overdispersed counts and random intercepts, with a third of a covariate missing."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from lab import Lab, average, bias_and_coverage, by_cell, with_gaps_in_x
from scipy.special import expit

from mamiss import Impute

COX, MIXED = "Surv(time, event) ~ x + z + w", "y ~ x + z + w + (1 | g)"
# The formula, the options, the rows and the groups.
SETTINGS: dict[str, tuple[str, dict[str, Any], int, int]] = {
    "Cox": (COX, {}, 500, 1),
    "Cox, skewed x, ties and strata": (f"{COX} + strata(g)", {}, 500, 3),
    "Cox, 100 small strata": (f"{COX} + strata(g)", {}, 600, 100),
    "Cox, binary x": (COX, {}, 500, 1),
    "negative binomial": ("y ~ x + z + w", {"family": "negativebinomial"}, 500, 1),
    "quasi-Poisson, skewed x": ("y ~ x + z + w", {"family": "quasipoisson"}, 500, 1),
    "quasi-binomial": ("cbind(y, 12 - y) ~ x + z + w", {"family": "quasibinomial"}, 500, 1),
    "mixed linear": (MIXED, {}, 500, 50),
    "mixed logit": (MIXED, {"family": "binomial"}, 1000, 100),
    "mixed Poisson, binary x": (MIXED, {"family": "poisson"}, 500, 50),
}
SLOPE = 0.5


def sample(rng: np.random.Generator, setting: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The full data, and a score that rises with the response. w has no effect."""
    _, _, n, count = SETTINGS[setting]
    g, (z, w, noise) = np.arange(n) % count, rng.normal(size=(3, n))
    x = (
        0.4 * z
        + 0.8 * noise
        + 0.45 * (rng.normal(size=count)[g] if count > 1 else rng.normal(size=n))
    )
    if "small strata" in setting:
        x += rng.normal(size=count)[g]
    elif "skewed" in setting:
        x = 2 * np.exp(0.4 * x) - 2
    elif "binary" in setting:
        x = 2.0 * (x > 0.3) - 1
    eta = SLOPE * x + 0.4 * z + 0.7 * rng.normal(size=count)[g] * setting.startswith("mixed")
    data, mean = pd.DataFrame({"x": x, "z": z, "w": w, "g": g}), np.exp(eta + 0.5)
    if setting.startswith("Cox"):
        time, end = (
            rng.exponential(np.exp(-eta)) ** (1 / (1.5 - 0.3 * (g % 3))),
            rng.uniform(0, 3, n),
        )
        if "ties" in setting:
            time, end = np.ceil(20 * time), np.ceil(20 * end)
        data = data.assign(time=np.minimum(time, end), event=time <= end)
        return data, data["event"] - data["time"].rank(pct=True)
    if setting.startswith("negative"):
        y = rng.poisson(rng.gamma(2, mean / 2))
    elif setting.startswith("quasi-P"):
        y = rng.poisson(rng.gamma(mean / 2, 2))
    elif setting.startswith("quasi-b"):
        y = rng.binomial(12, rng.beta(6 * expit(eta), 6 * expit(-eta)))
    elif "logit" in setting:
        y = 1 * (rng.random(n) < expit(eta))
    else:
        y = rng.poisson(mean) if "Poisson" in setting else eta + rng.normal(size=n)
    return data.assign(y=y), pd.Series(y).rank().to_numpy()


def gaps(rng: np.random.Generator, setting: str) -> dict[tuple[str, str], float]:
    (formula, options, _, _), (full, score) = SETTINGS[setting], sample(rng, setting)
    uniforms = rng.random(len(full))
    by_z, by_y = with_gaps_in_x(full, uniforms, score)
    found = {}
    for name, data, missing, method in (
        ("z: available", by_z, "available", "auto"),
        ("y: drop", by_y, "drop", "aic"),
        ("y: impute", by_y, Impute(m=10), "aic"),
    ):
        res = average(
            formula, data, method, always="z", missing=missing, se="calibrated", rng=rng, **options
        )
        low, high = res.conf_int().loc["x"]
        found |= {
            (name, "bias"): res.params["x"] / SLOPE - 1,
            (name, "coverage"): low <= SLOPE <= high,
        }
    return found


def few_groups(rng: np.random.Generator, family: str, groups: int) -> dict[str, float]:
    """Coverage for a trait of the groups, and for a covariate that varies within them."""
    g = np.arange(15 * groups) % groups
    data = pd.DataFrame({"trait": g % 2, "x": rng.normal(size=len(g)), "g": g})
    eta = SLOPE * (data["trait"] + data["x"]) + 0.7 * rng.normal(size=groups)[g]
    y = 1 * (rng.random(len(g)) < expit(eta)) if family == "binomial" else rng.normal(eta)
    res = average("y ~ trait + x + (1 | g)", data.assign(y=y), family=family, se="calibrated")
    limits = res.conf_int().iloc[1:]
    return dict((limits[0] <= SLOPE) & (limits[1] >= SLOPE))


def run(lab: Lab) -> None:
    table = by_cell(lab.simulate(gaps, 300, setting=list(SETTINGS))).mean()
    lab.tables["likelihoods"] = bias_and_coverage(table)
    draws = lab.simulate(few_groups, 500, family=["gaussian", "binomial"], groups=[8, 20])
    lab.tables["few-groups"] = by_cell(draws).mean().map("{:.3f}".format)
