"""Random slopes, and nested or crossed groupings, with a third of a covariate missing."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from lab import Lab, average, bias_and_coverage, by_cell, with_gaps_in_x
from scipy.special import expit

from mamiss import Impute

SLOPES, NESTED, CROSSED = "(1 + x | g)", "(1 | h/g)", "(1 | g) + (1 | h)"
# The random part, the family, the rows, and the levels of g and of h.
SETTINGS: dict[str, tuple[str, str, int, int, int]] = {
    "slope on x, 40 groups": (SLOPES, "gaussian", 400, 40, 1),
    "slope on x, 10 groups": (SLOPES, "gaussian", 300, 10, 1),
    "slope on skewed x, uncorrelated": ("(x || g)", "gaussian", 400, 40, 1),
    "slope on x, logit": (SLOPES, "binomial", 800, 40, 1),
    "slope on binary x, Poisson, 10 groups": (SLOPES, "poisson", 300, 10, 1),
    "nested, x of the inner level, 10 outer": (NESTED, "gaussian", 400, 80, 10),
    "nested, x of the outer level": (NESTED, "gaussian", 480, 120, 40),
    "crossed, 40 by 10": (CROSSED, "gaussian", 400, 40, 10),
    "crossed, x of one grouping": (CROSSED, "gaussian", 600, 60, 15),
    "crossed, Poisson": (CROSSED, "poisson", 400, 40, 10),
}
SLOPE = 0.5


def sample(rng: np.random.Generator, setting: str) -> tuple[pd.DataFrame, Any]:
    """The full data, in which w has no effect, and the unit that each value of x belongs to."""
    part, family, n, inner, outer = SETTINGS[setting]
    g = np.r_[np.arange(inner), rng.choice(inner, n - inner, p=rng.dirichlet(np.full(inner, 8)))]
    h = g % outer if part == NESTED else rng.integers(outer, size=n)
    unit = h if "x of the outer" in setting else g if "x of " in setting else np.arange(n)
    z, w, noise, own, tilt, other, shared = rng.normal(size=(7, n))
    x = 0.4 * z[unit] + 0.8 * noise[unit] + 0.45 * shared[unit if "x of " in setting else g]
    if "skewed" in setting:
        x = 2 * np.exp(0.4 * x) - 2
    elif "binary" in setting:
        x = 2.0 * (x > 0.3) - 1
    eta = SLOPE * x + 0.4 * z[unit] + 0.6 * own[g] + 0.5 * other[h] * (outer > 1)
    if outer == 1:
        eta += 0.3 * (0.8 * tilt + 0.6 * own * (part == SLOPES))[g] * x
    y = {
        "gaussian": lambda: rng.normal(eta),
        "binomial": lambda: 1 * (rng.random(n) < expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta + 0.5)),
    }[family]()
    return pd.DataFrame({"y": y, "x": x, "z": z[unit], "w": w, "g": g, "h": h}), unit


def gaps(rng: np.random.Generator, setting: str) -> dict[tuple[str, str], float]:
    (part, family, *_), (full, unit) = SETTINGS[setting], sample(rng, setting)
    uniforms = rng.random(len(full))[unit]
    score = full["y"].rank().groupby(unit).transform("mean")
    by_z, by_y = with_gaps_in_x(full, uniforms, score)
    found = {}
    for name, data, missing, method in (
        ("no gaps", full, "auto", "auto"),
        ("z: available", by_z, "available", "auto"),
        ("y: impute", by_y, Impute(m=10), "aic"),
    ):
        options = {"family": family, "missing": missing, "se": "calibrated", "rng": rng}
        res = average(f"y ~ x + z + w + {part}", data, method, always=["x", "z"], **options)
        low, high = res.conf_int().loc["x"]
        found |= {
            (name, "bias"): res.params["x"] / SLOPE - 1,
            (name, "coverage"): low <= SLOPE <= high,
        }
    return found


def run(lab: Lab) -> None:
    table = by_cell(lab.simulate(gaps, 150, setting=list(SETTINGS))).mean()
    lab.tables["mixed"] = bias_and_coverage(table)
