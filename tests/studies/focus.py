"""One effect among controls: the default, which protects it, and focused weights."""

from __future__ import annotations

import numpy as np
import pandas as pd
from lab import Lab, average, by_cell
from scipy.special import expit

from mamiss import Focus, Impute

# How strongly the controls predict the response, in standard errors of the effect.
CONFOUNDING = (0, 2, 4, 6, 10)
FOCUS_DESIGNS = (
    *("linear", "40 rows", "25 controls", "skewed", "logit"),
    *("Poisson", "panel", "weighted", "imputed"),
)


def focused(rng: np.random.Generator, design: str, confounding: int) -> dict[str, float]:
    """The controls explain four fifths of x, and all move the response in the same direction."""
    rows = {"40 rows": 40, "logit": 400}.get(design, 200)
    controls, group = 25 if design == "25 controls" else 6, np.arange(rows) // 5
    Z, effect = (
        rng.normal(size=(rows, controls)),
        rng.normal(size=rows)[group] * (design == "panel"),
    )
    if design == "skewed":
        Z = (np.exp(0.7 * Z) - 1.28) / 1.02
    shared = Z.sum(axis=1) / np.sqrt(controls)
    x = 2 * shared + rng.normal(size=rows) + effect
    scale = {"logit": 2.3, "Poisson": 0.9}.get(design, 1.0) / np.sqrt(rows)
    truth = 0.2
    eta = truth * x + shared * confounding * scale
    y = eta + effect + rng.normal(size=rows)
    if design == "skewed":
        y = eta + (rng.exponential(size=rows) - 1) * np.sqrt(0.5 + np.abs(x) / 2)
    elif design in ("logit", "Poisson"):
        y = rng.random(rows) < expit(eta) if design == "logit" else rng.poisson(np.exp(eta))
    if design == "imputed":
        Z[:, 0] = np.where(rng.random(rows) < 0.3, np.nan, Z[:, 0])
    data = pd.DataFrame(Z).add_prefix("z").assign(x=x)
    formula = "y ~ " + " + ".join(data.columns) + " | g" * (design == "panel")
    data = data.assign(y=1.0 * y, g=group, w=rng.lognormal(0, 0.6, rows))
    options = {
        "logit": {"family": "binomial"},
        "Poisson": {"family": "poisson"},
        "panel": {"groups": "g"},
        "weighted": {"sample_weights": "w"},
        "imputed": {"missing": Impute(m=5), "rng": int(rng.integers(2**31))},
    }.get(design, {})
    res = average(formula, data, Focus("x"), **options)
    others = average([formula], data, **options), average(formula, data, always="x", **options)
    errors = [(own.params["x"] - truth) ** 2 for own in (res, *others)]
    low, high = res.conf_int().loc["x"]
    return dict(
        zip(("focus", "union", "default", "covered"), [*errors, low < truth < high], strict=True)
    )


def run(lab: Lab) -> None:
    means = by_cell(
        lab.simulate(focused, 120, design=FOCUS_DESIGNS, confounding=CONFOUNDING)
    ).mean()
    focus, default = (means[name] / means["union"] for name in ("focus", "default"))
    columns = {
        "Focus, useless controls": focus.xs(0, level=1),
        "Focus, at worst": focus.groupby(level=0).max(),
        "Default, useless controls": default.xs(0, level=1),
        "Default, at worst": default.groupby(level=0).max(),
        "Coverage": means["covered"].groupby(level=0).mean(),
    }
    table = pd.DataFrame(columns).reindex(means.index.unique(0))
    lab.tables["focus"] = table.map("{:.2f}".format, na_action="ignore")
