"""Coverage and gross misses of the default call, over analyses that are drawn at random."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from analyses import MODELS, Analysis, draw_analysis
from lab import Lab

from mamiss import MamissError, MamissWarning, ModelAverage

ANALYSES, GROSS = 1000, 3.5
UNADVISED = "by the response, not imputed"


def judged(analysis: Analysis, **changes: Any) -> dict[str, float]:
    """Shares of the analysis's slopes; none if the fit or its calibrated errors are refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MamissWarning)
        try:
            model = ModelAverage.from_formula(
                analysis.formula, analysis.data, **(analysis.options | changes)
            )
            res = model.fit(se="calibrated", rng=0, progress=False)
        except MamissError:
            return {"refused": 1.0}
    truth = analysis.slopes[analysis.slopes.index.isin(res.params.index)]
    low, high = res.conf_int().loc[truth.index].to_numpy().T
    covered = (low <= truth) & (truth <= high)
    estimates, errors = (own.loc[truth.index].to_numpy() for own in (res.params, res.bse))
    gross = ((estimates - truth) / errors).abs().gt(GROSS).mean()
    warned = any(issubclass(own.category, MamissWarning) for own in caught)
    return {
        "refused": 0.0,
        "warned": float(warned),
        "coverage": covered.mean(),
        "of incomplete terms": covered[covered.index.isin(analysis.incomplete)].mean(),
        "gross": gross,
        "gross, no warning": gross * (not warned),
    }


def random_analysis(
    rng: np.random.Generator, models: dict[str, Any] = MODELS
) -> list[dict[str, Any]]:
    analysis = draw_analysis(rng, models)
    found = judged(analysis)
    strata = {"all": "", **analysis.factors}
    rows = [{"factor": factor, "level": level, **found} for factor, level in strata.items()]
    if analysis.options["missing"] == "impute":
        unadvised = judged(analysis, missing="auto")
        rows.append({"factor": "gaps", "level": UNADVISED, **unadvised})
    return rows


def outcomes(lab: Lab, count: int) -> pd.DataFrame:
    """One row for each analysis and factor."""
    return pd.DataFrame([row for rows in lab.repeat(random_analysis, count) for row in rows])


def _place(level: str) -> tuple[float, str]:
    first = level.split(" ")[0].replace(",", "")
    return float(first) if first.isdigit() else np.inf, level.lower()


def tabulated(draws: pd.DataFrame) -> pd.DataFrame:
    strata = draws.groupby(["factor", "level"], sort=False)
    means, text = strata.mean(), "{:.3f}".format
    table = pd.DataFrame({"analyses": strata.size(), "refused": strata["refused"].sum().map(int)})
    table["warned"] = means["warned"].map("{:.0%}".format)
    table["coverage"] = means["coverage"].map(text) + strata["coverage"].sem().map(
        " ({:.3f})".format
    )
    table["of incomplete terms"] = means["of incomplete terms"].map(text)
    for name in ("gross", "gross, no warning"):
        table[name] = means[name].map("{:.2%}".format)
    factors = list(draws["factor"].unique())
    order = sorted(table.index, key=lambda own: (factors.index(own[0]), _place(own[1])))
    return table.loc[order]


def run(lab: Lab) -> None:
    lab.tables["random_analyses"] = tabulated(outcomes(lab, ANALYSES))
