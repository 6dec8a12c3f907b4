"""Wei, Wang and Liu (2021): missing responses, in simulations and in Beijing."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from charts import curves
from lab import Lab, average, means, medians, paper_data, relative
from scipy.optimize import nnls
from scipy.special import ndtr

from mamiss import IPW, Impute, ModelAverageResults, datasets

# Their Table 1, by the number of training rows.
PUBLISHED = pd.DataFrame(
    {
        ("mean", "HRCp"): [1.209, 1.135, 1.112],
        ("mean", "CC-MMA"): [1.314, 1.318, 1.316],
        ("mean", "CC-ARM"): [1.222, 1.283, 1.293],
        ("median", "HRCp"): [1.157, 1.101, 1.088],
        ("median", "CC-MMA"): [1.225, 1.278, 1.274],
        ("median", "CC-ARM"): [1.189, 1.255, 1.260],
    },
    [200, 400, 600],
)


def hrcp(data: pd.DataFrame, candidates: str, propensity: str) -> ModelAverageResults:
    missing = IPW(propensity, link="probit", apply_to="response")
    return average("y ~ .", data, "hrcp", candidates=candidates, missing=missing)


def fits(
    data: pd.DataFrame, full: pd.DataFrame, candidates: str, propensity: str, seed: int
) -> Iterator[tuple[str, ModelAverageResults]]:
    fit = partial(average, "y ~ .", candidates=candidates, rng=seed)
    yield "Full data", fit(full, "mallows")
    yield "HRCp", hrcp(data, candidates, propensity)
    yield "CC-MMA", fit(data, "mallows", missing="drop")
    yield "CC-ARM", fit(data, "arm", missing="drop")
    yield "IM-MMA", fit(data, "mallows", missing=Impute("glm", m=1))
    yield "IPW on rows", fit(data, missing="ipw")


def risk(rng: np.random.Generator, design: int, case: int, r2: float) -> dict[str, float]:
    truth = datasets.wei2021(200, design=design, case=case, r2=r2, rng=rng)
    candidates = "all" if design == 1 else "nested"
    return {
        name: np.sum((res.fittedvalues - truth.linear_predictor) ** 2)
        for name, res in fits(truth.data, truth.complete, candidates, "x2", rng.integers(2**32))
    }


def loss_ratio(rng: np.random.Generator, design: int, n: int) -> dict[str, float]:
    """The loss at the HRCp weights, over the least that any weights attain."""
    ratios = {}
    for case in (1, 2):
        truth = datasets.wei2021(n, design=design, case=case, rng=rng)
        res = hrcp(truth.data, "all" if design == 1 else "nested", "x2")
        X = truth.complete.assign(Intercept=1.0)[res.params.index]
        errors = (X @ res.candidate_params.T).sub(truth.linear_predictor, axis=0).to_numpy()
        # Once rescaled, this non-negative least-squares solution is the simplex's best.
        system = np.vstack([np.linalg.qr(errors, mode="r") / np.sqrt(n), np.ones(errors.shape[1])])
        best = nnls(system, np.eye(len(system))[-1], maxiter=10_000)[0]
        losses = [np.sum((errors @ w) ** 2) for w in (res.weights.to_numpy(), best / best.sum())]
        ratios[f"Case {case}"] = losses[0] / losses[1]
    return ratios


def beijing(rng: np.random.Generator, rows: int, data: pd.DataFrame) -> dict[str, float]:
    order = rng.permutation(len(data))
    full, test = data.iloc[order[:rows]], data.iloc[order[rows:]]
    seen = rng.random(rows) < ndtr(0.5 * (full["pm10"] + full["co"] + full["dewp"]))
    train = full.assign(y=full["y"].where(seen))
    errors = {
        name: np.sum((test["y"] - res.predict(test)) ** 2)
        for name, res in fits(train, full, "nested", "pm10 + co + dewp", rng.integers(2**32))
    }
    return {name: error / errors["Full data"] for name, error in errors.items()}


def run(lab: Lab) -> None:
    draws = lab.simulate(risk, 200, design=[1, 2], case=[1, 2], r2=[0.1, 0.3, 0.5, 0.7, 0.9])
    ratios = relative(draws, "Full data")
    lab.tables["wei"] = means(ratios.xs(0.5, level="r2"), 2)
    lab.figures["wei"] = curves(ratios, "R-squared", "MSE over that with full data")

    draws = lab.simulate(loss_ratio, 200, design=[1, 2], n=[100, 200, 400, 800, 1600, 3200])
    lab.figures["wei-loss"] = curves(draws, "Rows", "Loss over the least attainable")
    lab.tables["wei-loss"] = means(draws.query("n in (100, 3200)"), 3)

    if (data := paper_data("beijing_2015_07.csv")) is not None:
        data = data.dropna()
        data = ((data - data.mean()) / data.std()).drop(columns="pm25").assign(y=data["pm25"])
        draws = lab.simulate(partial(beijing, data=data), 2000, rows=list(PUBLISHED.index))
        draws = draws.drop(columns="Full data")
        ours = pd.concat({"mean": means(draws, 3), "median": medians(draws, 3)}, axis=1)
        columns = {
            f"{rows} rows, {source}": table.loc[rows]
            for rows in ours.index
            for source, table in (("ours", ours), ("published", PUBLISHED.map("{:.3f}".format)))
        }
        lab.tables["wei-beijing"] = pd.DataFrame(columns, ours.columns.rename(["NMSPE", "method"]))
