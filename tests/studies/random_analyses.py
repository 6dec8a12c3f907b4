"""Coverage and error of the default call, over analyses that are drawn at random."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from analyses import CONDITIONS, FURTHER, MIXED, MODELS, Analysis, draw_analysis
from hazards import HAZARDS
from lab import Lab

from mamiss import MamissError, ModelAverage, ModelAverageResults

# Each kind, and the models that are drawn for it.
KINDS = {name: {name: model} for name, model in (MODELS | FURTHER).items()} | {
    f"mixed, {part}": {name: model for name, model in MIXED.items() if name.startswith(part)}
    for part in ("slope", "nested", "crossed")
}
# How many analyses each kind has under each condition.
ANALYSES = {
    "usual": 5,
    "80 rows": 2,
    "gaps steep in the response": 2,
    "20,000 rows, model wrong": 1,
}
ANALYSES_OF_A_HAZARD = 150
# The share of the imputed analyses that are fitted again with another seed.
RESEEDED = 0.3
# One wild estimate would otherwise decide a mean.
MOST_SQUARED_ERROR = 25


def all_terms(analysis: Analysis, data: pd.DataFrame) -> ModelAverageResults | None:
    """Return the model with every term on the complete rows, or None if it cannot be fitted."""
    options = {name: value for name, value in analysis.options.items() if name != "always"}
    try:
        model = ModelAverage.from_formula([analysis.formula], data, missing="drop", **options)
        return model.fit([1.0], progress=False)
    except MamissError:
        return None


def judged(res: ModelAverageResults, truth: pd.Series, unit: pd.Series) -> tuple[float, float]:
    """Return the coverage of the slopes, and their mean squared error in units of `unit`.

    A slope without an interval is not covered, and one without an estimate counts as zero.
    """
    frame = res.summary_frame().reindex(truth.index)
    covered = (frame["ci_lower"] <= truth) & (truth <= frame["ci_upper"])
    errors = ((frame["coef"].fillna(0.0) - truth) / unit) ** 2
    return covered.mean(), errors.clip(upper=MOST_SQUARED_ERROR).mean()


def seed_distance(model: ModelAverage, res: ModelAverageResults) -> float:
    """Return how far another seed moves the estimates, over what the number of data sets explains.

    That is the mean of ``(b1 - b2)**2 / (B1 / m + B2 / m)``, where B is the variance between a
    fit's m data sets. For independent data sets its expectation is 1.06, that of F(1, 38).
    """
    draws = np.array(
        [fit._inference.params_by_sample for fit in (res, model.fit(rng=1, progress=False))]
    )
    explained = draws.var(axis=1, ddof=1).sum(axis=0) / draws.shape[1]
    moves = np.subtract(*draws.mean(axis=1))
    return float(np.mean(moves[explained > 0] ** 2 / explained[explained > 0]))


def random_analysis(rng: np.random.Generator, kind: str, condition: str) -> dict[str, Any]:
    """Return the figures of one analysis, for the default call and for dropping rows."""
    analysis = draw_analysis(rng, KINDS[kind], CONDITIONS[condition])
    figures: dict[str, Any] = {**analysis.factors, "model": kind, "condition": condition}
    before_gaps = all_terms(analysis, analysis.full)
    if before_gaps is None:  # these data could not be analysed even without gaps
        return figures | {"impossible": 1.0}
    truth = analysis.slopes[analysis.slopes.index.isin(before_gaps.bse.dropna().index)]
    if analysis.population is not None:
        truth = all_terms(analysis, analysis.population).params.loc[truth.index]
    unit = before_gaps.bse.loc[truth.index]

    model = ModelAverage.from_formula(analysis.formula, analysis.data, **analysis.options)
    try:
        res = model.fit(progress=False)
    except MamissError:
        return figures | {"withheld": 1.0}
    figures["strategy"] = res.diagnostics["missing"].split(" ")[0]
    figures["withheld"] = float(res.bse.isna().all())
    if figures["strategy"] == "impute" and rng.random() < RESEEDED:
        figures["seeds"] = seed_distance(model, res)
    if not figures["withheld"]:
        figures["coverage"], figures["error"] = judged(res, truth, unit)
        if (dropped := all_terms(analysis, analysis.data)) is not None:
            figures["drop coverage"], figures["drop error"] = judged(dropped, truth, unit)
    return figures


def outcomes(lab: Lab, counts: dict[str, int]) -> pd.DataFrame:
    """Return a row for each analysis."""
    cells = [
        {"kind": kind, "condition": condition}
        for condition, count in counts.items()
        for _ in range(count)
        for kind in KINDS
        # Rows cannot be drawn from a population whose groupings cross or nest.
        if not (CONDITIONS[condition].wrong and kind.startswith("mixed, "))
    ]
    figures = [
        "impossible",
        "withheld",
        "coverage",
        "error",
        "drop coverage",
        "drop error",
        "seeds",
    ]
    draws = pd.DataFrame(lab.each(random_analysis, cells))
    return draws.reindex(columns=draws.columns.union(figures))


def summarised(draws: pd.DataFrame) -> dict[str, Any]:
    """Return one line of the table. Errors are compared where both methods have an estimate."""
    both = draws.dropna(subset=["error", "drop error"])
    ratio = both["error"].mean() / both["drop error"].mean()
    ratio_error = (both["error"] - ratio * both["drop error"]).sem() / both["drop error"].mean()
    return {
        "analyses": len(draws),
        "no intervals": int(draws[["impossible", "withheld"]].sum().sum()),
        "balanced": f"{(draws['strategy'] == 'balance').mean():.0%}",
        "coverage": with_error(draws["coverage"], 3),
        "coverage, dropping": f"{draws['drop coverage'].mean():.3f}",
        "error over dropping's": f"{ratio:.2f} ({ratio_error:.2f})",
    }


def tabulated(draws: pd.DataFrame) -> pd.DataFrame:
    lines = {("all", ""): summarised(draws)}
    for factor in ("condition", "strategy", "gaps", "model"):
        for level, alike in draws.groupby(factor, sort=False):
            lines[factor, level] = summarised(alike)
    return pd.DataFrame.from_dict(lines, orient="index").rename_axis(["factor", "level"])


def hazardous_analysis(rng: np.random.Generator, hazard: str) -> dict[str, Any]:
    """Return whether the default call, and dropping rows, cover one analysis' effect."""
    analysis = HAZARDS[hazard](rng)
    ((name, truth),) = analysis.slopes.items()
    figures: dict[str, Any] = {"hazard": hazard, "withheld": 1.0}
    dropped = all_terms(analysis, analysis.data)
    if dropped is not None and not np.isnan(dropped.pvalues.get(name, np.nan)):
        lower, upper = dropped.conf_int().loc[name]
        figures["drop coverage"] = float(lower <= truth <= upper)

    model = ModelAverage.from_formula(analysis.formula, analysis.data, **analysis.options)
    try:
        res = model.fit(progress=False)
    except MamissError:
        return figures
    lower, upper = res.conf_int().loc[name]
    if not np.isnan(lower):
        figures |= {"withheld": 0.0, "coverage": float(lower <= truth <= upper)}
    if res.fraction_missing_info is not None and rng.random() < RESEEDED:
        figures["seeds"] = seed_distance(model, res)
    return figures


def hazards(lab: Lab, count: int) -> pd.DataFrame:
    """Return a row for each of `count` analyses of each hazard."""
    cells = [{"hazard": hazard} for _ in range(count) for hazard in HAZARDS]
    columns = ["hazard", "withheld", "coverage", "drop coverage", "seeds"]
    return pd.DataFrame(lab.each(hazardous_analysis, cells)).reindex(columns=columns)


def by_hazard(draws: pd.DataFrame) -> pd.DataFrame:
    lines = {
        hazard: {
            "analyses": len(alike),
            "withheld": int(alike["withheld"].sum()),
            "coverage": with_error(alike["coverage"], 3),
            "coverage, dropping": with_error(alike["drop coverage"], 3),
        }
        for hazard, alike in draws.groupby("hazard", sort=False)
    }
    return pd.DataFrame.from_dict(lines, orient="index").rename_axis("hazard")


def between_seeds(usual: pd.DataFrame, hazardous: pd.DataFrame) -> pd.DataFrame:
    kinds = {"the analyses above": usual["seeds"]}
    kinds |= {
        str(hazard): alike["seeds"] for hazard, alike in hazardous.groupby("hazard", sort=False)
    }
    lines = {
        kind: {"pairs of fits": distances.count(), "ratio": with_error(distances, 2)}
        for kind, distances in kinds.items()
        if distances.count() > 1
    }
    table = pd.DataFrame.from_dict(lines, orient="index", columns=["pairs of fits", "ratio"])
    return table.rename_axis("analyses")


def with_error(values: pd.Series, decimals: int) -> str:
    if not values.count():
        return "none"
    return f"{values.mean():.{decimals}f} ({values.sem():.{decimals}f})"


def run(lab: Lab) -> None:
    usual, hazardous = outcomes(lab, ANALYSES), hazards(lab, ANALYSES_OF_A_HAZARD)
    lab.tables["random_analyses"] = tabulated(usual)
    lab.tables["hazards"] = by_hazard(hazardous)
    lab.tables["seeds"] = between_seeds(usual, hazardous)
