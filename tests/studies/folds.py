"""What holding out whole clusters gains over the jackknife."""

from __future__ import annotations

import numpy as np
import pandas as pd
from lab import Lab, average, means, relative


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
    draws = lab.simulate(folds, 300, correlation=[0.0, 0.3, 0.7], clusters=[20, 60])
    lab.tables["folds"] = means(relative(draws, "jackknife"), 2)
