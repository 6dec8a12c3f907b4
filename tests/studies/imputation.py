"""Bias and coverage when a regressor's gaps depend on the response."""

from __future__ import annotations

import numpy as np
import pandas as pd
from lab import Lab, average, means
from scipy.special import expit

from mamiss import Impute

STRATEGIES = {
    "drop": "drop",
    "available": "available",
    "em, m = 20": Impute("em"),
    "glm, m = 20": Impute("glm"),
    "glm, m = 1": Impute("glm", m=1),
}


def slope_of_one(rng: np.random.Generator, missing: str) -> dict[str, float]:
    X = np.sqrt(0.7) * rng.normal(size=(300, 3)) + np.sqrt(0.3) * rng.normal(size=(300, 1))
    y = X @ [1, 0.5, 0] + rng.normal(size=300)
    data = pd.DataFrame(X, columns=["x1", "x2", "x3"]).assign(y=y)
    data["x1"] = data["x1"].mask(rng.random(300) < expit(y - 0.7))
    options = {"always": "x1", "missing": STRATEGIES[missing], "se": "buckland", "rng": rng}
    res = average("y ~ .", data, "jackknife", **options)
    lower, upper = res.conf_int().loc["x1"]
    return {"Bias, %": 100 * (res.params["x1"] - 1), "Coverage, %": 100 * (lower <= 1 <= upper)}


def run(lab: Lab) -> None:
    lab.tables["imputation"] = means(lab.simulate(slope_of_one, 300, missing=list(STRATEGIES)), 1)
