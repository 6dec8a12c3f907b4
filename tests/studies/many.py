"""Many regressors: regularized candidates beside the lasso and ridge."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from lab import Lab, average, by_cell, paper_data
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV, RidgeCV
from sklearn.model_selection import KFold
from sklearn.preprocessing import StandardScaler

SIZES = ("80 x 40", "200 x 40", "100 x 300", "60 x 20, skewed and binary")
SLOPES = ("sparse", "decaying", "dense")


def errors_of(train: pd.DataFrame, test: pd.DataFrame, old: str) -> dict[str, float]:
    scaler = StandardScaler().fit(train.drop(columns="y"))
    X, new = (scaler.transform(own.drop(columns="y")) for own in (train, test))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        found = {
            "lasso": LassoCV(cv=10).fit(X, train["y"]).predict(new),
            "ridge": RidgeCV(np.logspace(-2, 5, 50)).fit(X, train["y"]).predict(new),
            "regularized": average("y ~ .", train, candidates="regularized").predict(test),
            "old": average("y ~ .", train, candidates=old).predict(test),
        }
    return {name: float(np.mean((test["y"] - own) ** 2)) for name, own in found.items()}


def predicted(rng: np.random.Generator, size: str, slopes: str) -> dict[str, float]:
    """Neighbouring columns are correlated 0.5, and the regressors explain half the variance."""
    rows, columns = (int(word) for word in size.replace(",", "").split()[:3:2])
    X = rng.normal(size=(rows + 2000, columns))
    for j in range(1, columns):
        X[:, j] = 0.5 * X[:, j - 1] + np.sqrt(0.75) * X[:, j]
    if "skewed" in size:
        X[:, ::3], X[:, 1::3] = np.exp(0.6 * X[:, ::3]), X[:, 1::3] > 0.7
    order = np.arange(1, columns + 1)
    beta = {"sparse": 1.0 * (order <= 4), "decaying": 1 / order, "dense": 1.0 + 0 * order}[slopes]
    signal = X @ rng.permutation(beta)
    data = pd.DataFrame(X).add_prefix("x").assign(y=rng.normal(signal / signal.std()))
    return errors_of(data[:rows], data[rows:], "stepwise" if columns < rows else "screened")


def ratios(errors: pd.DataFrame) -> pd.DataFrame:
    best = errors[["lasso", "ridge"]].min(axis=1)
    table = errors[["regularized", "old", "lasso", "ridge"]].div(best, axis=0)
    return table.set_axis(["Regularized", "Stepwise or screened", "Lasso", "Ridge"], axis=1)


def run(lab: Lab) -> None:
    errors = by_cell(lab.simulate(predicted, 40, size=SIZES, slopes=SLOPES)).mean()
    if not lab.quick and (eyes := paper_data("rat_eye.csv")) is not None:
        eyes = eyes.rename(columns={eyes.columns[0]: "y"})
        splits = (
            s for seed in range(3) for s in KFold(10, shuffle=True, random_state=seed).split(eyes)
        )
        found = [errors_of(eyes.iloc[a], eyes.iloc[b], "screened") for a, b in splits]
        errors.loc[("120 x 200", "rat eye"), :] = pd.DataFrame(found).mean()
    lab.tables["many"] = ratios(errors).map("{:.2f}".format)
