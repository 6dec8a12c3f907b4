"""Where imputation overtakes available cases, as fewer rows are complete."""

from __future__ import annotations

import numpy as np
import pandas as pd
from lab import Lab, average, means, relative

from mamiss import Impute

SLOPES = pd.Series([0.3, 0.3, 0.2, 0.1, 0.0], [f"x{j}" for j in range(1, 6)])
DESIGNS = {"one useless column": ["x5"], "three columns": ["x2", "x4", "x5"]}


def squared_error(rng: np.random.Generator, gaps: str, complete: float) -> dict[str, float]:
    X = np.sqrt(0.7) * rng.normal(size=(500, 5)) + np.sqrt(0.3) * rng.normal(size=(500, 1))
    X[:, 1], X[:, 3] = (np.exp(0.7 * X[:, 1]) - 1.3), 2 * (X[:, 3] > 0)
    data = pd.DataFrame(X, columns=SLOPES.index).assign(y=X @ SLOPES + rng.normal(size=500))
    for name in DESIGNS[gaps]:
        data[name] = data[name].where(rng.random(500) < complete ** (1 / len(DESIGNS[gaps])))
    fits = {
        "available": average("y ~ .", data, missing="available"),
        "impute": average("y ~ .", data, missing=Impute(), rng=rng),
    }
    return {name: ((res.params[SLOPES.index] - SLOPES) ** 2).sum() for name, res in fits.items()}


def run(lab: Lab) -> None:
    draws = lab.simulate(squared_error, 60, gaps=list(DESIGNS), complete=[0.1, 0.35, 0.5, 0.75])
    table = means(relative(draws, "impute"), 2)["available"].unstack("complete", sort=False)
    lab.tables["scarce"] = table.rename(columns="{:.0%} complete".format)
