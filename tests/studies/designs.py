"""Instruments and stratified surveys, with a third of a variable missing."""

from __future__ import annotations

import numpy as np
import pandas as pd
from lab import Lab, average, bias_and_coverage, by_cell
from scipy.special import expit, ndtr

from mamiss import Impute

SLOPE = 0.5
INSTRUMENTED = (
    "a control has gaps",
    "the instrument has gaps",
    "the instrumented term has gaps",
    "a control has gaps, 120 rows",
    "the instrumented term has gaps, and is binary",
    "the instrument has gaps, skewed and unequal errors",
    "a control has gaps, absorbed effects and clusters",
)
SURVEYS = ("linear", "logit", "Cox", "linear, a domain", "linear, rows from a finite population")


def _hidden(rng: np.random.Generator, score: pd.Series) -> np.ndarray:
    return rng.random(len(score)) < expit(3 * (score.rank(pct=True) - 0.5) - 0.8)


def instrumented(rng: np.random.Generator, setting: str) -> dict[tuple[str, str], float]:
    """z is valid only given x1. x2 predicts the response alone, and x3 and x4 nothing."""
    n, panel = 120 if "120" in setting else 600, "absorbed" in setting
    x1, x2, x3, x4, noise, other, shared, own, effect = rng.normal(size=(9, n))
    g = np.arange(n) // 5
    z, effect = 0.4 * x1 + noise, effect[g] * panel
    d = 0.8 * z + 0.3 * other + 0.3 * x1 + shared + 0.5 * effect
    d = 2.0 * (d > 0) if "binary" in setting else d
    if "skewed" in setting:
        own = (own**2 - 1) / np.sqrt(2) * np.exp(0.3 * z)
    y = SLOPE * d + 0.5 * x1 + 0.3 * x2 + 0.7 * shared + 0.7 * own + effect
    full = pd.DataFrame(
        {"y": y, "d": d, "z": z, "u": other, "x1": x1, "x2": x2, "x3": x3, "x4": x4}
    )
    full, name = (
        full.assign(g=g),
        "x1" if "control" in setting else "d" if "term" in setting else "z",
    )
    formula = "y ~ x1 + x2 + x3 + x4 + [d ~ z + u]" + " | g" * panel
    options = {"groups": "g"} if panel else {"cov_type": "HC1"} if "unequal" in setting else {}
    by_x, by_y = (
        full.assign(**{name: full[name].mask(_hidden(rng, full[k]))}) for k in ("x2", "y")
    )
    found = {}
    for label, data, missing in (
        ("x: available", by_x, "available"),
        ("y: drop", by_y, "drop"),
        ("y: impute", by_y, Impute(m=10)),
    ):
        res = average(formula, data, missing=missing, se="calibrated", rng=rng, **options)
        low, high = res.conf_int().loc["d"]
        found |= {
            (label, "bias"): res.params["d"] / SLOPE - 1,
            (label, "coverage"): low <= SLOPE <= high,
        }
    return found


def _population(rng: np.random.Generator, setting: str, units: int, size: int) -> pd.DataFrame:
    """15 strata, which differ in their weights and in their level of x."""
    s = np.repeat(np.arange(15), units * size)
    psu, (z, w, noise, shared, tilt) = np.arange(len(s)) // size, rng.normal(size=(5, len(s)))
    x = 0.4 * z + 0.8 * noise + 0.4 * shared[psu] + 0.05 * (s - 7)
    data = pd.DataFrame({"s": s, "psu": psu % units, "x": x, "z": z, "w": w, "weight": 1 + s % 4})
    eta = SLOPE * x + 0.4 * z
    # A copula ties the rows of a unit together, and keeps the marginal slopes exact.
    normal = 0.3 * tilt[psu] + np.sqrt(0.91) * rng.normal(size=len(s))
    if setting == "logit":
        return data.assign(y=1 * (ndtr(normal) < expit(eta)))
    if setting == "Cox":
        time, end = -np.log(ndtr(normal)) * np.exp(-eta), rng.uniform(0, 3, len(s))
        return data.assign(time=np.minimum(time, end), event=time <= end, y=(time <= end) - time)
    return data.assign(y=eta + normal)


def surveyed(rng: np.random.Generator, setting: str) -> dict[tuple[str, str], float]:
    """Two units of 25 rows in each stratum; or 20 of 50 rows, whose population is the truth."""
    formula = f"{'Surv(time, event)' if setting == 'Cox' else 'y'} ~ x + z + w"
    options, truth = {"strata": "s", "groups": "psu", "sample_weights": "weight"}, SLOPE
    if "finite" in setting:
        whole = _population(rng, setting, 50, 1)
        truth = average([formula], whole).params["x"]
        full = whole.groupby("s").sample(20, random_state=rng).assign(N=50)
        options = {"strata": "s", "fpc": "N"}
    else:
        full = _population(rng, setting, 2, 25)
    if setting == "logit":
        options["family"] = "binomial"
    if "domain" in setting:
        options["subset"] = full["w"] > 0.3
    by_z, by_y = (full.assign(x=full["x"].mask(_hidden(rng, full[k]))) for k in ("z", "y"))
    found = {}
    for label, data, missing in (
        ("z: available", by_z, "available"),
        ("y: drop", by_y, "drop"),
        ("y: impute", by_y, Impute(m=10)),
    ):
        fitting = {"always": "x + z", "missing": missing, "se": "calibrated", "rng": rng}
        res = average(formula, data, **fitting, **options)
        low, high = res.conf_int().loc["x"]
        found |= {
            (label, "bias"): res.params["x"] / truth - 1,
            (label, "coverage"): low <= truth <= high,
        }
    return found


def _table(draws: pd.DataFrame) -> pd.DataFrame:
    """The bias is the median's, since two-stage estimates may have no mean."""
    cells = by_cell(draws)
    biases = draws.columns.get_level_values(1) == "bias"
    return bias_and_coverage(cells.mean().mask(np.tile(biases, (len(cells), 1)), cells.median()))


def run(lab: Lab) -> None:
    lab.tables["designs"] = _table(lab.simulate(instrumented, 300, setting=INSTRUMENTED))
    lab.tables["surveys"] = _table(lab.simulate(surveyed, 300, setting=SURVEYS))
