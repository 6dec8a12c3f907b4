"""Coverage and length of calibrated intervals, beside Buckland's and the union model's."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from intervals import SLOPES, TERMS, regressors, with_gaps
from lab import Lab, by_cell
from scipy.special import expit

from mamiss import Impute, Jackknife, ModelAverage

# For each setting: the options of the model and of its fit, and the columns with gaps.
SETTINGS: dict[str, tuple[dict[str, Any], dict[str, Any], list[str]]] = {
    "complete": ({}, {}, []),
    "complete, AIC": ({}, {"method": "aic"}, []),
    "selection by BIC": ({}, {"method": "bic", "select": True}, []),
    "box": ({}, {"method": Jackknife("box")}, []),
    "balance": ({"missing": "balance"}, {}, ["x3", "x4"]),
    "available": ({"missing": "available"}, {}, ["x3", "x4"]),
    "zero": ({"missing": "zero"}, {}, ["x3", "x4"]),
    "IPW": ({"missing": "ipw"}, {}, ["y"]),
    "impute": ({"missing": Impute(m=10)}, {}, ["x3", "x4"]),
    "skewed, available": ({"missing": "available"}, {}, ["x3", "x4"]),
    "heteroskedastic": ({}, {}, []),
    "30 clusters": ({"groups": "g"}, {}, []),
    "logit": ({"family": "binomial"}, {}, []),
    "logit, IPW": ({"family": "binomial", "missing": "ipw"}, {}, ["y"]),
    "Poisson, available": ({"family": "poisson", "missing": "available"}, {}, ["x3", "x4"]),
}
FORMULA = "y ~ x1 + x2 + x3 + x4"


def sample(rng: np.random.Generator, setting: str) -> pd.DataFrame:
    n = 300 if setting.startswith(("logit", "30")) else 100
    X, noise, groups = regressors(rng, n), rng.normal(size=n), np.arange(n) % 30
    if setting.startswith("skewed"):
        X = (np.exp(0.8 * X) - 1.4) / 1.3
    elif setting.startswith("hetero"):
        noise *= np.sqrt((1 + X[:, 0] ** 2 + X[:, 2] ** 2) / 3)
    elif setting.startswith("30"):
        X = np.sqrt(0.5) * (X + regressors(rng, 30)[groups])
        noise = np.sqrt(0.5) * (noise + rng.normal(size=30)[groups])
    eta = X @ SLOPES.to_numpy()
    y = eta + noise
    if setting.startswith("logit"):
        y = 1.0 * (rng.random(n) < expit(eta))
    elif setting.startswith("Poisson"):
        y = rng.poisson(np.exp(eta - 1))
    data = pd.DataFrame(X, columns=SLOPES.index).assign(y=y, g=groups)
    return with_gaps(data, SETTINGS[setting][2], rng)


def calibrated(rng: np.random.Generator, setting: str) -> dict[tuple[str, str], float]:
    (options, fitting, _), data = SETTINGS[setting], sample(rng, setting)
    model = ModelAverage.from_formula(FORMULA, data, always="x1", **options)
    seed = int(rng.integers(2**31))
    found = {}
    for se in ("calibrated", "buckland"):
        res = model.fit(**fitting, se=se, rng=seed, progress=False)
        # An excluded coefficient has no Buckland interval, which counts as the single point zero.
        limits = res.conf_int().fillna(0).loc[SLOPES.index]
        covers = (limits[0] <= SLOPES) & (limits[1] >= SLOPES)
        found |= {(se, term): value for term, value in zip(TERMS, covers, strict=True)}
    return found


def run(lab: Lab) -> None:
    mean = by_cell(lab.simulate(calibrated, 400, setting=list(SETTINGS))).mean()
    table = mean["calibrated"].map("{:.3f}".format)
    buckland = mean["buckland"].min(axis=1).map("{:.2f}".format)
    table["Buckland, worst"] = buckland.mask(table.index == "box", "")
    lab.tables["calibrated"] = table
