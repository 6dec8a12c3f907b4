"""Coverage of nominal 95% intervals, for a term in `always` and for optional ones."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from lab import Lab, average, means
from scipy.special import expit

SLOPES = pd.Series({"x1": 0.5, "x2": 0.0, "x3": 0.2, "x4": 0.4})
TERMS = ["always, 0.5", "optional, 0", "optional, 0.2", "optional, 0.4"]
# For each setting: the method, the treatment of gaps, and the columns that have them.
SETTINGS = {
    "complete": ("jackknife", "raise", []),
    "available": ("jackknife", "available", ["x3", "x4"]),
}


def regressors(rng: np.random.Generator, n: int) -> np.ndarray:
    return np.sqrt(0.3) * rng.normal(size=(n, 4)) + np.sqrt(0.7) * rng.normal(size=(n, 1))


def with_gaps(data: pd.DataFrame, names: list[str], rng: np.random.Generator) -> pd.DataFrame:
    chance = expit(0.5 * data["x1"] - 1.2)
    return data.assign(**{name: data[name].mask(rng.random(len(data)) < chance) for name in names})


def covered(rng: np.random.Generator, setting: str, resamples: int) -> dict[tuple[str, str], bool]:
    method, missing, gaps = SETTINGS[setting]
    X = regressors(rng, 100)
    data = pd.DataFrame(X, columns=SLOPES.index).assign(y=X @ SLOPES + rng.normal(size=100))
    data = with_gaps(data, gaps, rng)

    fit = partial(average, "y ~ .", data, method, always="x1", missing=missing, rng=1)
    res = fit(se="buckland")
    limits = {
        "Buckland": res.conf_int(),
        "revised": fit(se="revised").conf_int(),
        "bootstrap": res.bootstrap(resamples, rng=rng, progress=False).conf_int(),
    }
    # An excluded coefficient has no interval, which counts as the single point zero.
    return {
        (kind, term): bounds.fillna(0).loc[name, 0] <= slope <= bounds.fillna(0).loc[name, 1]
        for kind, bounds in limits.items()
        for term, (name, slope) in zip(TERMS, SLOPES.items(), strict=True)
    }


def run(lab: Lab) -> None:
    trial = partial(covered, resamples=5 if lab.quick else 199)
    table = means(lab.simulate(trial, 200, setting=list(SETTINGS)), 2)
    table = table.rename_axis(columns=["interval", None]).stack("interval", future_stack=True)
    lab.tables["intervals"] = table
