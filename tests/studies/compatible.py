"""Bias and coverage of the default imputer, beside R's mice if that is installed."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from lab import Lab, means
from scenarios import BASIC, FURTHER, SCENARIOS

from mamiss import ModelAverage

SAMPLES, MICE_SAMPLES, MICE_IMPUTATIONS = 300, 60, 10


def figures(name: str, data: Any, **options: Any) -> dict[tuple[str, str], float]:
    scenario, rng = SCENARIOS[name], options.pop("rng", None)
    model = ModelAverage.from_formula([scenario.formula], data, **scenario.options, **options)
    robust = "HC0" if name == "overdispersed counts" else None
    res, found = model.fit("aic", cov_type=robust, se="buckland", rng=rng, progress=False), {}
    for term, truth in scenario.truth.items():
        lower, upper = res.conf_int().loc[term]
        found[term, "bias, %"] = 100 * (res.params[term] / truth - 1)
        found[term, "coverage, %"] = 100 * (lower <= truth <= upper)
    return found


def sample(name: str, rng: np.random.Generator) -> pd.DataFrame:
    return SCENARIOS[name].with_gaps(SCENARIOS[name].complete(rng), rng)


def compatible(rng: np.random.Generator, scenario: str) -> dict[tuple[str, str], float]:
    return figures(scenario, sample(scenario, rng), missing="impute", rng=rng)


def by_mice(name: str, numbers: Sequence[int]) -> list[dict[tuple[str, str], float]]:
    samples = [sample(name, np.random.default_rng([1, number])) for number in numbers]
    with tempfile.TemporaryDirectory() as folder:
        source, cells = Path(folder) / "samples.csv", Path(folder) / "cells.bin"
        pd.concat(samples, keys=numbers).droplevel(1).to_csv(source)
        script = Path(__file__).with_name("mice.R")
        subprocess.run(["Rscript", script, source, str(MICE_IMPUTATIONS), cells], check=True)
        stream = iter(np.fromfile(cells))

    def completed(data: pd.DataFrame) -> pd.DataFrame:
        data = data.copy()
        for column, gaps in data.isna().items():
            values = np.fromiter(stream, float, gaps.sum())
            if data[column].dtype.kind == "O":
                values = np.array(sorted(data[column].dropna().unique()))[values.astype(int) - 1]
            if gaps.any():
                data.loc[gaps, column] = values
        return data

    return [figures(name, [completed(data) for _ in range(MICE_IMPUTATIONS)]) for data in samples]


def has_mice() -> bool:
    command = ["Rscript", "-e", "library(mice)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def summarised(draws: pd.DataFrame, imputer: str) -> pd.DataFrame:
    table = means(draws, 1).rename_axis(columns=["term", None]).stack("term", future_stack=True)
    return table.add_prefix(f"{imputer}: ").rename(index="`{}`".format, level="term")


def row(lab: Lab, name: str, with_mice: bool) -> pd.DataFrame:
    ours = lab.simulate(compatible, SAMPLES, scenario=[name])
    if not with_mice:
        return summarised(ours, "smc")
    halves = Parallel(lab.n_jobs)(delayed(by_mice)(name, range(i, MICE_SAMPLES, 2)) for i in (0, 1))
    theirs = pd.DataFrame([*halves[0], *halves[1]], ours.index[:MICE_SAMPLES], dtype=float)
    theirs.columns = ours.columns
    return summarised(ours, "smc").join(summarised(theirs, "mice"))


def run(lab: Lab) -> None:
    with_mice = not lab.quick and has_mice()
    for title, names in (("compatible", BASIC), ("compatible-further", FURTHER)):
        chosen = list(names)[-1:] if lab.quick else names
        lab.tables[title] = pd.concat([row(lab, name, with_mice) for name in chosen])
