"""The bias and coverage of a flexible fit's marginal effects and predictions."""

from __future__ import annotations

import numpy as np
import pandas as pd
from lab import Lab, average, by_cell
from scipy.special import expit
from statsmodels.genmod.families import Binomial, Gaussian, Poisson

DESIGNS = ["normal", "skewed", "binary", "counts", "clustered", "weighted"]


def draw(rng: np.random.Generator, design: str, rows: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The data, and their linear predictor."""
    a, b, c, *noise = np.sqrt(0.3) * rng.normal(size=rows) + np.sqrt(0.7) * rng.normal(
        size=(6, rows)
    )
    group = np.arange(rows) // 5
    if design == "clustered":
        a = (a + rng.normal(size=rows)[group]) / np.sqrt(2)
    level, shown = rng.random(rows) < 0.4, np.exp(b) if design == "skewed" else b
    eta = 0.5 * a + 0.5 * np.sin(1.5 * b) + 0.3 * level * c
    errors = rng.exponential(size=rows) - 1 if design == "skewed" else rng.normal(size=rows)
    y = eta + errors + (rng.normal(size=rows)[group] if design == "clustered" else 0)
    y = {"binary": 1.0 * (rng.random(rows) < expit(eta)), "counts": rng.poisson(np.exp(eta))}.get(
        design, y
    )
    columns = {"a": a, "b": shown, "c": c, "level": level, **dict(zip("uvw", noise, strict=True))}
    return pd.DataFrame({**columns, "y": y, "group": group, "weight": rng.gamma(2, size=rows)}), eta


def flexible_trial(rng: np.random.Generator, design: str, rows: int) -> dict[str, float]:
    (data, eta), (new, truth) = draw(rng, design, rows), draw(rng, design, 200)
    data = data.assign(**{name: data[name].mask(rng.random(rows) < 0.2) for name in "cu"})
    options = {
        "binary": {"family": "binomial"},
        "counts": {"family": "poisson"},
        "clustered": {"groups": "group"},
        "weighted": {"sample_weights": "weight"},
    }.get(design, {})
    res = average("y ~ a + b + c + level + u + v + w", data, candidates="flexible", **options)
    slopes = {"binary": expit(eta) * expit(-eta), "counts": np.exp(eta)}.get(design, np.ones(rows))
    effects, effect = res.get_margeff(["a", "w"]), 0.5 * slopes.mean()
    (low, high), (below, above) = effects.conf_int().to_numpy()
    limits = res.get_prediction(new, which="linear").conf_int()
    gapped = new.assign(**{name: new[name].mask(rng.random(200) < 0.2) for name in "cu"})
    family = {"binary": Binomial, "counts": Poisson}.get(design, Gaussian)()
    return {
        "reported": res.diagnostics["held_out_deviance"],
        "actual": family.deviance(new["y"], res.predict(gapped)) / 200,
        "Bias of a real effect": effects.margeff["a"] / effect - 1,
        "Its coverage": low < effect < high,
        "Coverage of a null effect": below < 0 < above,
        "Coverage of predictions": ((limits[0] < truth) & (truth < limits[1])).mean(),
    }


def draw_steps(rng: np.random.Generator, rows: int, n_groups: int) -> pd.DataFrame:
    """Data whose linear predictor `eta` has a line in a, and steps that only trees can follow."""
    data = pd.DataFrame(rng.normal(size=(rows, 4)), columns=list("abcw"))
    data["group"] = np.arange(rows) % n_groups
    data["a"] = (data["a"] + rng.normal(size=n_groups)[data["group"]]) / np.sqrt(2)
    return data.assign(eta=0.5 * data["a"] + 2 * (data["b"] > 0.3) * (data["c"] > -0.5) - 0.5)


def trees_trial(rng: np.random.Generator, design: str, rows: int) -> dict[str, float]:
    data, new = draw_steps(rng, rows, n_groups=rows // 10), draw_steps(rng, 500, n_groups=500)
    eta, options, slopes = data["eta"], {}, np.ones(rows)
    data["y"] = eta + rng.normal(size=rows)
    if design == "binary":
        data["y"], options = 1.0 * (rng.random(rows) < expit(eta)), {"family": "binomial"}
        slopes = expit(eta) * expit(-eta)
    elif design == "clustered":
        data["y"] += 0.5 * rng.normal(size=rows)[data["group"]]
        options = {"groups": "group"}

    res = average("y ~ a + b + c + w", data, candidates="flexible", **options)
    effects, effect = res.get_margeff(["a", "w"]), 0.5 * slopes.mean()
    (low, high), (below, above) = effects.conf_int().to_numpy()
    limits = res.get_prediction(new, which="linear").conf_int()
    return {
        "Bias of a real effect": effects.margeff["a"] / effect - 1,
        "Its coverage": low < effect < high,
        "Coverage of a null effect": below < 0 < above,
        "Coverage of predictions": ((limits[0] < new["eta"]) & (new["eta"] < limits[1])).mean(),
        "Weight of the trees": res.kind_weights.filter(like="trees").sum(),
    }


def trees_table(lab: Lab) -> pd.DataFrame:
    designs, rows = (["normal"], 3100) if lab.quick else (["normal", "binary", "clustered"], 6000)
    found = by_cell(lab.simulate(trees_trial, 40, design=designs, rows=[rows])).mean()
    bias = found.iloc[:, 0].map("{:+.0%}".format)
    return pd.concat([bias, found.iloc[:, 1:].map("{:.2f}".format)], axis=1)


def run(lab: Lab) -> None:
    lab.tables["flexible_trees"] = trees_table(lab)
    found = by_cell(lab.simulate(flexible_trial, 100, design=DESIGNS, rows=[60, 600])).mean()
    found["Reported over actual deviance"] = found.pop("reported") / found.pop("actual")
    bias = found.iloc[:, 0].map("{:+.0%}".format)
    lab.tables["flexible"] = pd.concat([bias, found.iloc[:, 1:].map("{:.2f}".format)], axis=1)
