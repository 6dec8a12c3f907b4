"""Xie, Yan and Tang (2021): wide data with missing responses."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from charts import boxes
from lab import Lab, average, medians, paper_data
from rivals import penalized_means
from scipy.special import expit

from mamiss import IPW, Jackknife, Screened, datasets, screen

BOX = Jackknife(constraint="box")


def predictions(
    train: pd.DataFrame, new: pd.DataFrame, known: np.ndarray, groups: int, intercept: bool
) -> dict[str, np.ndarray]:
    formula, rule = "y ~ ." if intercept else "y ~ 0 + .", Screened(n_models=groups)
    # One SCAD-penalised propensity model serves all the methods that estimate it.
    fitted = average(formula, train, BOX, candidates=rule, missing=IPW(penalty="scad"))
    estimated, true = IPW(probabilities=fitted.propensity.probabilities), IPW(probabilities=known)
    fit = partial(average, formula, train, candidates=rule, missing=estimated)
    results = {
        "Box (WMCV1)": fitted,
        **{
            f"Box, {by}": fit(BOX, candidates=Screened(by, groups))
            for by in ("ipw-sis", "mi-i", "cc")
        },
        "Box, indicator (MI-S)": fit(BOX, candidates=Screened("indicator", groups)),
        "Simplex (WMCV2)": fit("jackknife"),
        "Box, true propensity": fit(BOX, missing=true),
        "Simplex, true propensity": fit("jackknife", missing=true),
        # Screened on every row, as the others are, and then not weighted.
        "Box, no IPW (MCV)": fit(BOX, missing=IPW(probabilities=np.ones(len(train)))),
        "Box, complete cases (CC1)": fit(BOX, missing="drop"),
        "Simplex, complete cases (CC2)": fit("jackknife", missing="drop"),
        "AIC": fit("aic"),
        "BIC": fit("bic"),
        "IPW, automatic candidates": average("y ~ .", train, missing=IPW(penalty="scad")),
    }
    ranking = screen(train["y"], train.drop(columns="y")).index
    sizes = [size for size in [10] * groups + [len(ranking) - 10 * groups] if size]
    rows = train.dropna()
    rivals = penalized_means(
        rows[ranking].to_numpy(), rows["y"].to_numpy(), new[ranking].to_numpy(), sizes
    )
    return {name: res.predict(new).to_numpy() for name, res in results.items()} | rivals


def weighted_error(rng: np.random.Generator, case: str, p: int) -> dict[str, float]:
    truth = datasets.xie2021(p=p, case=case, rng=rng)
    known = truth.probabilities.to_numpy()
    weights = truth.data["y"].notna() / known
    found = predictions(truth.data, truth.data, known, min(10, p // 10), intercept=False)
    return {name: weights @ (truth.linear_predictor - mean) ** 2 for name, mean in found.items()}


def rat_eye(rng: np.random.Generator, data: str, rats: pd.DataFrame) -> dict[str, float]:
    order = rng.permutation(len(rats))
    train, test = rats.iloc[order[:80]], rats.iloc[order[80:]]
    known = expit(1.5 + train.iloc[:, 1:6].to_numpy() @ [2.2, -1.9, 2.8, -1.8, 2.5])
    train = train.assign(y=train["y"].where(rng.random(80) < known))
    found = predictions(train, test, known, (rats.shape[1] - 1) // 10, intercept=True)
    return {name: np.mean((test["y"] - mean) ** 2) for name, mean in found.items()}


def run(lab: Lab) -> None:
    draws = lab.simulate(partial(weighted_error, p=20 if lab.quick else 1000), 100, case="abcdef")
    table = medians(draws, 0).T.add_prefix("case ")
    lab.figures["xie"] = boxes(draws, "WMSE")
    lab.tables["xie"] = table.rename_axis("method")
    if (rats := paper_data("rat_eye.csv")) is not None:
        rats = ((rats - rats.mean()) / rats.std()).rename(columns={"trim32": "y"})
        rats = rats.iloc[:, :21] if lab.quick else rats
        draws = lab.simulate(partial(rat_eye, rats=rats), 100, data=["rat eye"])
        lab.tables["xie-rats"] = medians(draws, 3).T.rename_axis("method")
        lab.figures["xie-rats"] = boxes(draws, "Held-out MSE")
