"""What the studies share: seeded replications in parallel, and Monte Carlo errors."""

from __future__ import annotations

import os
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle, islice, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from mamiss import MamissError, MamissWarning, ModelAverage, ModelAverageResults

# A trial takes a generator and one cell of a grid, and returns named figures.
Trial = Callable[..., Mapping[Any, float]]

PUBLISHED_IN = {
    "dmd.csv": "Andrews and Herzberg (1985), Table 38",
    "beijing_2015_07.csv": "the UCI repository, as Beijing Multi-Site Air-Quality Data",
    "rat_eye.csv": "the R package flare, as eyedata",
}


@dataclass
class Lab:
    """Collects tables and figures. `quick` runs two replications of a few cells."""

    quick: bool
    n_jobs: int
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)

    def simulate(self, trial: Trial, reps: int, **grid: Sequence[Any]) -> pd.DataFrame:
        """One row for each cell and replication. Any failure stops the study."""
        cells = list(product(*grid.values()))
        if self.quick:  # just enough cells to try each value once
            longest = max(map(len, grid.values()))
            reps, cells = 2, list(islice(zip(*map(cycle, grid.values()), strict=False), longest))
        keys = [(*cell, rep) for cell in cells for rep in range(reps)]
        rows = Parallel(self.n_jobs)(
            delayed(_run)(trial, dict(zip(grid, cell, strict=True)), rep) for *cell, rep in keys
        )
        frame = pd.DataFrame(rows, pd.MultiIndex.from_tuples(keys, names=[*grid, "replication"]))
        if isinstance(frame.columns[0], tuple):
            frame.columns = pd.MultiIndex.from_tuples(frame.columns)
        if not np.isfinite(frame.to_numpy(float)).all():
            raise RuntimeError("A trial gave a figure that is not finite.")
        return frame.astype(float)

    def each(self, trial: Callable[..., Any], cells: Sequence[Mapping[str, Any]]) -> list[Any]:
        """What a trial returns in each of these cells, every one with a seed of its own."""
        cells = cells[:2] if self.quick else cells
        return Parallel(self.n_jobs)(
            delayed(_run)(trial, cell, number) for number, cell in enumerate(cells)
        )


def _run(trial: Trial, cell: Mapping[str, Any], rep: int) -> Mapping[Any, float]:
    function = getattr(trial, "func", trial)
    rng = np.random.default_rng([zlib.crc32(function.__name__.encode()), rep])
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", MamissWarning)
        try:
            return trial(rng, **cell)
        except MamissError as error:
            raise RuntimeError(f"Replication {rep} of {cell} failed.") from error


def paper_data(name: str) -> pd.DataFrame | None:
    default = Path(__file__).resolve().parents[3] / "shared" / "data"
    path = Path(os.environ.get("MAMISS_DATA_DIR", default)) / name
    if not path.exists():
        print(f"Skipped {name}: not in MAMISS_DATA_DIR. It is published in {PUBLISHED_IN[name]}.")
        return None
    return pd.read_csv(path)


def average(
    formula: str | Sequence[str], data: pd.DataFrame, method: Any = "auto", **options: Any
) -> ModelAverageResults:
    fitting = {
        name: options.pop(name) for name in ("rng", "select", "se", "cov_type") if name in options
    }
    return ModelAverage.from_formula(formula, data, **options).fit(
        method, progress=False, **fitting
    )


def by_cell(draws: pd.DataFrame) -> Any:
    return draws.groupby(level=draws.index.names[:-1], sort=False)


def means(draws: pd.DataFrame, decimals: int) -> pd.DataFrame:
    """Each cell's means, with their Monte Carlo standard errors in brackets."""
    return _with_errors(by_cell(draws).mean(), by_cell(draws).sem(), decimals)


def medians(draws: pd.DataFrame, decimals: int) -> pd.DataFrame:
    """Medians. Their errors come from the order statistics one binomial error away."""

    def error(values: pd.Series) -> float:
        reach = 0.5 / np.sqrt(len(values))
        return (values.quantile(0.5 + reach) - values.quantile(0.5 - reach)) / 2

    return _with_errors(by_cell(draws).median(), by_cell(draws).agg(error), decimals)


def relative(draws: pd.DataFrame, base: str) -> pd.DataFrame:
    """Draws whose means are ratios of means to `base`, with delta-method errors."""
    cell_means = by_cell(draws).transform("mean")
    ratio = cell_means.div(cell_means[base], axis=0)
    error = (draws - ratio.mul(draws[base], axis=0)).div(cell_means[base], axis=0)
    return (ratio + error).drop(columns=base)


def _with_errors(value: pd.DataFrame, error: pd.DataFrame, decimals: int) -> pd.DataFrame:
    text = f"{{:.{decimals}f}}".format
    return value.map(text) + " (" + error.map(text) + ")"
