"""Zhang (2013): Mallows averaging with zeros in the gaps."""

from __future__ import annotations

import numpy as np
import pandas as pd
from charts import curves
from lab import Lab, average, means, relative

from mamiss import AllSubsets, Impute, datasets

NAMES = ["x2", "x3", "x4"]


def pairwise(data: pd.DataFrame) -> pd.Series:
    """Least squares from means and covariances that each use every row they can."""
    cov, mean = data.cov(), data.mean()
    slopes = pd.Series(np.linalg.solve(cov.loc[NAMES, NAMES], cov.loc[NAMES, "y"]), NAMES)
    return pd.concat([pd.Series({"Intercept": mean["y"] - mean[NAMES] @ slopes}), slopes])


def missing_indicators(data: pd.DataFrame) -> pd.Series:
    """Dardanoni et al. (2011): each pattern may have coefficients of its own."""
    # Values imputed from y would let those coefficients fit y exactly.
    filled = average("x2 ~ x3 + x4", data, missing=Impute("glm", m=1)).imputations[0]
    completed = filled.assign(y=data["y"])
    pattern, columns, blocks = data["x3"].isna() + 2 * data["x4"].isna(), {}, []
    for number in pattern[pattern > 0].unique():
        inside = 1.0 * (pattern == number)
        own = {f"d{number}": inside} | {f"d{number}{x}": inside * completed[x] for x in NAMES}
        columns |= own
        blocks.append(list(own))
    rule = AllSubsets(blocks=blocks)
    return average(
        "y ~ .", completed.assign(**columns), "bic", always=NAMES, candidates=rule
    ).params


def squared_error(rng: np.random.Generator, a: int, rho: float, r2: float) -> dict[str, float]:
    truth = datasets.zhang2013(rho=rho, r2=r2, a=a, rng=rng)
    data = truth.data
    params = {
        "Complete cases": average(["y ~ ."], data, missing="drop").params,
        "Zhang's MMA": average("y ~ .", data, candidates="patterns", missing="zero").params,
        "Pairwise": pairwise(data),
        "After imputation": average("y ~ .", data, "aic", missing=Impute("glm", m=1)).params,
        "Missing indicators": missing_indicators(data),
        "Available cases": average("y ~ .", data, missing="available").params,
    }
    return {
        name: np.sum((own[truth.params.index] - truth.params) ** 2) for name, own in params.items()
    }


def run(lab: Lab) -> None:
    draws = lab.simulate(
        squared_error, 400, a=[0, -1], rho=[0.3, 0.9], r2=[0.1, 0.3, 0.5, 0.7, 0.9]
    )
    ratios = relative(draws, "Complete cases")
    lab.tables["zhang"] = means(ratios.query("a == 0 and r2 in (0.1, 0.5, 0.9)"), 2).droplevel("a")
    # Near-singular pairwise covariances would dwarf every other curve.
    shown = ratios.drop(columns="Pairwise")
    lab.figures["zhang"] = curves(shown, "R-squared", "MSE over that of complete cases", log=True)
