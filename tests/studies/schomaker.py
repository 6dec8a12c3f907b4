"""Schomaker, Wan and Heumann (2010): Experiments 1 to 3, and the DMD example."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
from lab import Lab, average, means, medians, paper_data

from mamiss import IPW, Impute, datasets

STRATEGIES = {
    "Complete cases": "drop",
    "GAMRI": Impute("gam", m=1),
    "GLMRI": Impute("glm", m=1),
    "kNN": Impute("knn"),
    "Bootstrap EM": Impute("em", m=1),
    "Weighted AIC": IPW(smooth=True),
}
KINDS = {"averaged": False, "selected": True}
# Their Tables 2 to 4 (L1) and 6 (L6), averaged then selected, in the order above.
PUBLISHED = {
    1: [37.27, 12.25, 11.12, 145.78, 80.77, 36.25, 36.90, 12.26, 11.56, 145.01, 80.70, 36.30],
    2: [48.35, 26.56, 26.15, 71.15, 44.69, 42.31, 49.25, 27.23, 26.97, 71.85, 45.48, 45.13],
    3: [8.03, 7.39, 7.19, 7.61, 5.73, 8.95, 8.74, 7.83, 7.91, 7.92, 6.31, 9.13],
    "DMD": [0.229, 0.076, 0.075, 0.076, 0.093, 0.248, 0.144, 0.12, 0.119, 0.116, 0.125, 0.144],
}
SMALL = "carrier ~ age + ck + h"
MAIN = f"{SMALL} + pk + ld"
DMD = [f"{MAIN} + ck:h + pk:ld", f"{MAIN} + ck:h", f"{MAIN} + pk:ld", MAIN, SMALL]


def formulas(experiment: int) -> list[str]:
    sets = ["123", "234", "235", "23", "2", "3"]
    if experiment < 3:
        sets = ["12345", "1245", "124", "245", "234", "24"]
    listed = ["y ~ " + " + ".join(f"x{j}" for j in own) for own in sets]
    return listed if experiment < 3 else ["y ~ x2 + x3 + I(x2 ** 2)", *listed]


def estimates(
    candidates: Sequence[str], data: pd.DataFrame, rng: np.random.Generator
) -> Iterator[tuple[str, str, pd.Series]]:
    seed = rng.integers(2**32)
    for kind, select in KINDS.items():
        for name, missing in STRATEGIES.items():
            options = {"family": "binomial", "missing": missing, "select": select, "rng": seed}
            yield kind, name, average(candidates, data, "aic", **options).params


def squared_error(rng: np.random.Generator, experiment: int) -> dict[tuple[str, str], float]:
    truth = datasets.schomaker2010(experiment=experiment, rng=rng)
    return {
        (kind, name): np.sum((params - truth.params.loc[params.index]) ** 2)
        for kind, name, params in estimates(formulas(experiment), truth.data, rng)
    }


def distance(rng: np.random.Generator, data: str, dmd: pd.DataFrame) -> dict[tuple, float]:
    """How far more gaps move the slopes from those of the original complete rows."""
    original = {
        kind: average(DMD, dmd, "aic", family="binomial", missing="drop", select=select).params
        for kind, select in KINDS.items()
    }
    shift = np.where(dmd["carrier"] == 1, 1.5, -0.5)[:, None]
    removed = rng.random((len(dmd), 2)) < 1 / (3 + np.exp(rng.normal(shift, 0.5, (len(dmd), 2))))
    fewer = dmd.assign(**dmd[["pk", "ld"]].mask(removed))
    return {
        (kind, name): np.sum((params - original[kind]).drop("Intercept") ** 2)
        for kind, name, params in estimates(DMD, fewer, rng)
    }


def beside_published(ours: pd.DataFrame, decimals: int) -> pd.DataFrame:
    published = pd.DataFrame([PUBLISHED[key] for key in ours.index], ours.index, ours.columns)
    published = published.map(f"{{:.{decimals}f}}".format)
    columns = {
        f"{kind}, {source}": table[kind].rename_axis(columns="strategy").stack(future_stack=True)
        for kind in KINDS
        for source, table in (("ours", ours), ("published", published))
    }
    return pd.DataFrame(columns)


def run(lab: Lab) -> None:
    draws = lab.simulate(squared_error, 200, experiment=[1, 2, 3])
    lab.tables["schomaker"] = beside_published(means(draws, 1), 2)
    if (dmd := paper_data("dmd.csv")) is not None:
        draws = lab.simulate(partial(distance, dmd=dmd), 200, data=["DMD"])
        lab.tables["schomaker-dmd"] = beside_published(medians(draws, 3), 3).droplevel(0)
