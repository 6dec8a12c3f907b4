"""Yuan, Wu and Fang (2022): logits on fragmentary data."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from charts import boxes
from lab import Lab, average, means, medians
from rivals import by_pattern, glm_mean, group_lasso_columns
from scipy.special import expit, rel_entr, softmax

from mamiss import KL, Impute, datasets

LOGIT = sm.families.Binomial()
SOURCES = {"CSF": 3, "PET": 10, "MRI": 10, "GENE": 10}
# The sources that each pattern has, and its rows: their Table 2.
ADNI = {
    "CSF PET MRI GENE": 409,
    "CSF PET MRI": 368,
    "CSF PET GENE": 40,
    "PET MRI GENE": 105,
    "PET GENE": 86,
    "PET MRI": 53,
    "GENE": 53,
    "MRI": 56,
}
fit = partial(average, "y ~ .", family=LOGIT, candidates="patterns", missing="available")


def divergence(true: pd.Series, predicted: pd.Series) -> pd.Series:
    """Twice the Kullback-Leibler divergence of each row."""
    predicted = predicted.clip(1e-12, 1 - 1e-12)
    return 2 * (rel_entr(true, predicted) + rel_entr(1 - true, 1 - predicted))


def complete_rows(rng: np.random.Generator, slopes: str, rho: float) -> dict[str, float]:
    truth = datasets.yuan2022(rho=rho, slopes=slopes, rng=rng)
    data, rows = truth.data, truth.data.dropna()
    results = {
        "OPT1": fit(data),
        "OPT2": fit(data, KL("log")),
        "IMP1": fit(data, missing="zero"),
        "IMP2": fit(data, KL("log"), missing="zero"),
    }
    fitted = results["OPT1"].candidate_table["status"].to_numpy() == "ok"
    candidates = [results["OPT1"].candidate(i) for i in np.flatnonzero(fitted)]
    for name, criterion in (("SAIC", "aic"), ("SBIC", "bic_llf")):
        weights = np.zeros(len(fitted))
        weights[fitted] = softmax([-getattr(own, criterion) / 2 for own in candidates])
        results[name] = fit(data, weights)
    predicted = {name: res.predict(rows) for name, res in results.items()}
    predicted["Complete cases"] = by_pattern(rows, rows, LOGIT)
    predicted["Group lasso"] = glm_mean(data, rows, group_lasso_columns(rows, [4, 4, 4]), LOGIT)
    true = expit(truth.linear_predictor[rows.index])
    return {name: divergence(true, mean).mean() for name, mean in predicted.items()}


def every_pattern(rng: np.random.Generator, data: str) -> dict[tuple[str, str], float]:
    """The ADNI patterns on 33 simulated covariates, correlated 0.3."""
    pattern = pd.Series(np.repeat(list(ADNI), list(ADNI.values())))
    source = np.repeat(list(SOURCES), list(SOURCES.values()))
    n, p = len(pattern), len(source)
    X = np.sqrt(0.7) * rng.normal(size=(n, p)) + np.sqrt(0.3) * rng.normal(size=(n, 1))
    slopes = np.concatenate([0.3 / np.arange(1, size + 1) for size in SOURCES.values()])
    true = pd.Series(expit(X @ slopes))
    X[~np.column_stack([pattern.str.contains(name) for name in source])] = np.nan
    frame = pd.DataFrame(X).add_prefix("x").assign(y=1.0 * (rng.random(n) < true))
    train = frame.groupby(pattern).sample(frac=0.75, random_state=rng)
    test = frame.drop(train.index)
    predicted = {
        "OPT1": fit(train).predict(test),
        "OPT2": fit(train, KL("log")).predict(test),
        "IMP1": fit(train, missing="zero").predict(test),
        "Complete cases": by_pattern(train.dropna(), test, LOGIT),
        "Impute, m = 5": fit(train, missing=Impute("em", m=5), rng=rng).predict(test),
    }
    losses = pd.DataFrame({k: divergence(true[test.index], mean) for k, mean in predicted.items()})
    table = losses.groupby(pattern).mean().loc[list(ADNI)]
    table.loc["all rows"] = losses.mean()
    return table.stack(future_stack=True).to_dict()


def run(lab: Lab) -> None:
    slopes, rho = ["falling", "equal", "rising"], [0.3, 0.6, 0.9]
    draws = lab.simulate(complete_rows, 200, slopes=slopes, rho=rho)
    lab.figures["yuan"] = boxes(draws, "Twice the KL divergence per complete row")
    table = medians(draws.xs("falling", level="slopes"), 3)
    lab.tables["yuan"] = table.T.add_prefix("rho = ").rename_axis("method")

    table = means(lab.simulate(every_pattern, 100, data=["ADNI"]), 3)
    table = table.stack(0, future_stack=True).droplevel(0)
    lab.tables["yuan-patterns"] = table.rename_axis("sources observed")
