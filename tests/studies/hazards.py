"""Random analyses of one effect, each drawn with something that can mislead a default."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from analyses import Analysis, draw_covariates, draw_slopes, hidden
from scipy.special import expit, ndtr


@dataclass
class Controls:
    """Some controls as a user holds them, their terms, and what they add to the response."""

    data: pd.DataFrame
    terms: str
    eta: np.ndarray

    @classmethod
    def draw(cls, rng: np.random.Generator, rows: int) -> Controls:
        width = int(rng.integers(2, 5))
        latent = 0.8 * rng.normal(size=(rows, width)) + 0.6 * rng.normal(size=(rows, 1))
        covariates = draw_covariates(rng, latent, 1.0, curved=False)
        eta = covariates.columns @ draw_slopes(rng, covariates.columns, rng.uniform(0.3, 1.0))
        terms = " + ".join(covariates.terms)
        return cls(pd.DataFrame(covariates.data), terms, (eta - eta.mean()).to_numpy())


def size_between(rng: np.random.Generator, low: int, high: int) -> int:
    return int(np.exp(rng.uniform(np.log(low), np.log(high + 1))))


def respond(family: str, eta: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return a response from standard normal errors. A copula keeps a logit's slopes exact."""
    return eta + error if family == "gaussian" else 1.0 * (ndtr(error) < expit(eta))


def analysis_of(
    rng: np.random.Generator,
    formula: str,
    full: pd.DataFrame,
    gaps: dict[str, np.ndarray],
    effect: tuple[str, float],
    **options: Any,
) -> Analysis:
    """Return the analysis with these gaps. Half the time, one control also has ordinary ones."""
    if rng.random() < 0.5:
        gaps = gaps | {"x0": hidden(rng, full["x1"], rng.uniform(0.05, 0.25))}
    data = full.assign(**{name: full[name].mask(rows) for name, rows in gaps.items()})
    return Analysis(formula, data, full, options, pd.Series(dict([effect])), [], {})


def by_stratum(rng: np.random.Generator) -> Analysis:
    """Some strata of a survey never have v. They also differ in their response."""
    strata, family = int(rng.integers(2, 7)), str(rng.choice(["gaussian", "binomial"]))
    h = np.repeat(np.arange(strata), [size_between(rng, 80, 400) for _ in range(strata)])
    lacking = h >= rng.integers(1, strata)
    controls = Controls.draw(rng, len(h))
    v = rng.normal(size=len(h)) + 0.5 * controls.eta + 2 * lacking
    eta = 0.5 * v + controls.eta + rng.normal(size=strata)[h] * lacking
    y = respond(family, eta, rng.normal(size=len(h)))
    full = controls.data.assign(y=y, v=v, h=h, w=rng.uniform(1, 4, strata)[h])
    design = {"strata": "h", "sample_weights": "w", "family": family, "always": "v"}
    return analysis_of(rng, f"y ~ v + {controls.terms}", full, {"v": lacking}, ("v", 0.5), **design)


def panel(
    rng: np.random.Generator, starts: Callable[[int, int], np.ndarray], confounding: float
) -> tuple[pd.DataFrame, str]:
    """Return a panel whose treatment D has the effect 1, and its formula. D may move v."""
    units, periods = size_between(rng, 30, 120), int(rng.integers(6, 13))
    g, t = np.divmod(np.arange(units * periods), periods)
    controls = Controls.draw(rng, len(g))
    D = 1.0 * (t >= starts(units, periods)[g])
    v = rng.normal(size=len(g)) + rng.normal(size=units)[g] + confounding * D
    shared = rng.normal(size=units)[g] + rng.normal(size=periods)[t]
    y = D + 0.7 * v + controls.eta + shared + rng.normal(size=len(g))
    ending = str(rng.choice([" | g + t", " + C(t) | g"]))
    return controls.data.assign(y=y, D=D, v=v, g=g, t=t), f"y ~ D + v + {controls.terms}{ending}"


def by_period(rng: np.random.Generator) -> Analysis:
    """The first or last periods of a staggered panel never have the confounder v."""
    full, formula = panel(rng, lambda units, periods: rng.integers(1, 2 * periods, units), 0.8)
    t, count = full["t"].to_numpy(), rng.integers(1, 4)
    lacking = t < count if rng.random() < 0.5 else t > t.max() - count
    return analysis_of(rng, formula, full, {"v": lacking}, ("D", 1.0), groups="g", always="D")


def after_treatment(rng: np.random.Generator) -> Analysis:
    """The control v ends where treatment starts, for all the units or for the treated."""
    start = int(rng.integers(2, 5))
    full, formula = panel(rng, lambda units, periods: np.resize([start, periods], units), 0.0)
    lacking = full["t"] >= start if rng.random() < 0.5 else full["D"] == 1
    always = "D + v" if rng.random() < 0.15 else "D"
    return analysis_of(rng, formula, full, {"v": lacking}, ("D", 1.0), groups="g", always=always)


def varying_effects(rng: np.random.Generator) -> Analysis:
    """The effect of D differs between sites, and either D or the response has gaps."""
    sites, family = size_between(rng, 20, 80), str(rng.choice(["gaussian", "binomial"]))
    g = np.repeat(np.arange(sites), size_between(rng, 8, 30))
    controls, D = Controls.draw(rng, len(g)), rng.integers(2, size=len(g))
    spread = rng.uniform(0.5, 2.0)
    error = rng.normal(size=len(g)) + rng.normal(size=sites)[g]
    error += spread * rng.normal(size=sites)[g] * (D - 0.5)
    y = respond(family, 0.5 * D + controls.eta, error / np.sqrt(2 + spread**2 / 4))
    full = controls.data.assign(y=y, D=1.0 * D, g=g)
    gaps = {str(rng.choice(["y", "y", "D"])): hidden(rng, full["x1"], rng.uniform(0.2, 0.5))}
    ending = " | g" if family == "gaussian" and rng.random() < 0.3 else ""
    options = {"groups": "g", "family": family, "always": "D"}
    return analysis_of(rng, f"y ~ D + {controls.terms}{ending}", full, gaps, ("D", 0.5), **options)


def shared_trends(rng: np.random.Generator) -> Analysis:
    """People differ in their trends, and those of v go with those of the response.

    The truth is the slope of v within people, which includes what their trends lend to it.
    """
    people, visits = size_between(rng, 40, 200), int(rng.integers(4, 9))
    g, visit = np.divmod(np.arange(people * visits), visits)
    t = (visit - visit.mean()) / visit.std()
    controls = Controls.draw(rng, len(g))
    level, trend, own_trend = rng.normal(size=(3, people))[:, g]
    correlation, spread = rng.uniform(0.3, 0.9), rng.uniform(0.5, 1.5)
    trend_of_v = correlation * trend + np.sqrt(1 - correlation**2) * own_trend
    v = level + trend_of_v * t + rng.normal(size=len(g))
    y = 0.5 * v + controls.eta + level + spread * trend * t + rng.normal(size=len(g))

    full = controls.data.assign(y=y, v=v, g=g, t=t)
    gaps = {"v": hidden(rng, full["x1"], rng.uniform(0.2, 0.45))}
    truth = 0.5 + spread * correlation / (2 - 1 / visits)
    formula = f"y ~ v + t + {controls.terms} | g"
    return analysis_of(rng, formula, full, gaps, ("v", truth), groups="g", always="v + t")


def dropout(rng: np.random.Generator) -> Analysis:
    """People differ in their trends, and leave a trial after a high score, controls above all."""
    people, visits = size_between(rng, 60, 400), int(rng.integers(3, 7))
    g, t = np.divmod(np.arange(people * visits), visits)
    arm, last = g % 2, visits - 1
    form = str(rng.choice(["levels", "line", "absorbed", "mixed"]))
    if form == "mixed" or rng.random() < 0.5:
        trends = rng.uniform(0.5, 4.5) * rng.normal(size=people)[g] * t / last
        error = 2 * rng.normal(size=people)[g] + trends + rng.normal(size=len(g))
    else:
        lags = np.abs(np.subtract.outer(np.arange(visits), np.arange(visits)))
        root = np.linalg.cholesky(rng.uniform(0.5, 0.9) ** lags)
        error = 3 * (rng.normal(size=(people, visits)) @ root.T).ravel()
    controls = Controls.draw(rng, len(g))
    y = -2 * arm * t / last + controls.eta + error
    chance = expit(rng.uniform(0, 3) * error / error.std() - 1.5 - rng.uniform(0, 4) * arm)
    leaves = (rng.random(len(g)) < chance * 3 / visits).reshape(people, visits)
    gone = (leaves.cumsum(axis=1) - leaves > 0).ravel()

    full = controls.data.assign(y=y, arm=arm, g=g, t=t)
    terms, ending = {
        "levels": ("arm * C(t)", ""),
        "line": ("arm * t", ""),
        "absorbed": ("arm:t", " | g + t"),
        "mixed": ("arm * t", " + (1 + t | g)"),
    }[form]
    effect = (f"arm:C(t)[T.{last}]", -2.0) if form == "levels" else ("arm:t", -2 / last)
    options = {"always": terms} if form == "mixed" else {"always": terms, "groups": "g"}
    formula = f"y ~ {terms} + {controls.terms}{ending}"
    return analysis_of(rng, formula, full, {"y": gone}, effect, **options)


def weak_instruments(rng: np.random.Generator) -> Analysis:
    """The first stage's noncentrality is from 0.2 to 20 an instrument, and d is very endogenous."""
    rows, count = size_between(rng, 150, 2000), int(rng.choice([1, 1, 2, 4]))
    g, clustered = np.arange(rows) // 3, rng.random() < 0.3
    controls, Z = Controls.draw(rng, rows), rng.normal(size=(rows, count))
    first, other = rng.normal(size=(2, rows))
    if clustered:
        first, other = (np.array([first, other]) + rng.normal(size=(2, rows))[:, g]) / np.sqrt(2)
    strength = np.sqrt(np.exp(rng.uniform(np.log(0.2), np.log(20))) / rows)
    d = strength * Z.sum(axis=1) + 0.3 * controls.eta + first
    endogeneity = rng.uniform(0.6, 0.99)
    y = 0.5 * d + controls.eta + endogeneity * first + np.sqrt(1 - endogeneity**2) * other
    instruments = {f"z{k}": column for k, column in enumerate(Z.T)}
    full = controls.data.assign(y=y, d=d, g=g, **instruments)
    formula = f"y ~ {controls.terms} + [d ~ {' + '.join(instruments)}]"
    options = {"groups": "g"} if clustered else {}
    return analysis_of(rng, formula, full, {}, ("d", 0.5), **options)


HAZARDS: dict[str, Callable[[np.random.Generator], Analysis]] = {
    "a variable that some strata lack": by_stratum,
    "a confounder that some periods lack": by_period,
    "a control that ends with treatment": after_treatment,
    "an effect that varies by group": varying_effects,
    "trends that a covariate shares": shared_trends,
    "dropout": dropout,
    "weak instruments": weak_instruments,
}
