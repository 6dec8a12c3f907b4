"""How often the intervals of validated scores cover the score that the fit has on new rows."""

from __future__ import annotations

import numpy as np
import pandas as pd
from handover import OPTIONS, TERMS, sample
from lab import Lab, average

DESIGNS = ("normal", "skewed", "binary", "counts", "clustered", "weighted", "survival", "entry")
NEW_ROWS, FOLDS, HORIZON = 8000, 5, 0.7
REPLICATIONS = {60: 100, 500: 150}
TITLES = {
    "deviance": "Deviance",
    "fit": "R² or AUC",
    "error": "RMSE or Brier",
    "calibration_slope": "Slope",
    "calibration_intercept": "Intercept",
    "observed_over_expected": "O / E",
    "concordance": "Concordance",
}
COLUMN_OF = {"r2": "fit", "auc": "fit", "rmse": "error", "brier": "error"}


def rows_of(rng: np.random.Generator, design: str, rows: int) -> pd.DataFrame:
    """In the design "entry", half of the people enter late, and only if they live that long."""
    if design != "entry":
        return sample(rng, design, rows)[0]
    people = sample(rng, design, 3 * rows)[0]
    people["start"] = rng.uniform(-0.5, 0.5, len(people)).clip(0)
    return people[people["time"] > people["start"]].iloc[:rows]


def validated(rng: np.random.Generator, design: str, rows: int) -> dict[tuple[str, ...], float]:
    """Return 1 where an interval covers, 0 where it misses or is undefined, and -1 for no score."""
    response = {"survival": "Surv(time, event)", "entry": "Surv(start, time, event)"}.get(
        design, "y"
    )
    horizon = None if response == "y" else HORIZON
    data, cohort, new = (rows_of(rng, design, size) for size in (rows, rows, NEW_ROWS))
    res = average(
        f"{response} ~ {TERMS}",
        data,
        missing="available",
        candidates="nested",
        **OPTIONS.get(design, {}),
    )
    truth = res.validate(data=new.assign(w=1.0), horizon=horizon).scores
    if horizon is not None:
        truth = truth.drop("deviance")  # It grows with the number of rows.

    validations = {
        "folds": res.validate(FOLDS, horizon=horizon),
        "cohort": res.validate(data=cohort, horizon=horizon),
    }
    figures = {}
    for kind, validation in validations.items():
        limits = validation.conf_int().loc[truth.index]
        errors = (validation.scores[truth.index] - truth).abs()
        covers = {
            "conf_int": truth.between(limits["lower"], limits["upper"]),
            "plain": errors < 1.96 * validation.scores_se[truth.index],
        }
        for interval, is_covered in covers.items():
            by_column = is_covered.rename(COLUMN_OF)
            figures |= {(kind, interval, name): by_column.get(name, -1) for name in TITLES}
    return figures


def run(lab: Lab) -> None:
    draws = pd.concat(
        lab.simulate(validated, replications, design=DESIGNS, rows=[rows])
        for rows, replications in REPLICATIONS.items()
    )
    coverage = draws.where(draws >= 0).groupby(["rows", "design"], sort=False).mean()
    for kind, name in {"folds": "scores", "cohort": "scores_cohort"}.items():
        table = coverage[kind]["conf_int"].rename(columns=TITLES)
        table["Mean"] = table.mean(axis=1)
        table["Mean, ±1.96 errors"] = coverage[kind]["plain"].mean(axis=1)
        lab.tables[name] = table.map("{:.2f}".format, na_action="ignore")
