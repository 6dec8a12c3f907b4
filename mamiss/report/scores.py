"""The tables of a validation: its scores, and how a second cohort differs from the fitted data."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .formats import TextTable
from .layout import Layout

# The name under which each score is printed.
TITLES = {
    "deviance": "Deviance",
    "rmse": "RMSE",
    "r2": "R-squared",
    "auc": "AUC",
    "brier": "Brier score",
    "concordance": "Concordance",
    "calibration_slope": "Calibration slope",
    "calibration_intercept": "Calibration intercept",
    "observed_over_expected": "Observed / expected",
}


def score_title(name: str) -> str:
    """Return the printed name of a score, which keeps any level that it has in brackets."""
    kind, bracket, level = name.partition("[")
    title = TITLES.get(kind, kind)
    return f"{title} [{level}" if bracket else title


def _scores_table(
    frame: pd.DataFrame, headings: list[str], title: str, layout: Layout
) -> TextTable:
    rows = [
        [score_title(name), *map(layout.number, values)] for name, *values in frame.itertuples()
    ]
    return TextTable(rows, align="l" + "r" * len(headings), header=["", *headings], title=title)


def beside_union(frame: pd.DataFrame, title: str, layout: Layout) -> TextTable:
    """Return the table that sets the average's scores beside those of the model with all terms.

    `frame` has a row for each score. Its six columns hold the average's score, the other model's
    and their difference, each followed by its standard error.
    """
    headings = ["average", "std err", "all terms", "std err", "diff.", "std err"]
    return _scores_table(frame, headings, title, layout)


def with_intervals(frame: pd.DataFrame, title: str, layout: Layout) -> TextTable:
    """Return the table of scores whose four columns are the value, its error and its 95% limits."""
    return _scores_table(frame, ["score", "std err", "[0.025", "0.975]"], title, layout)


def differences_table(frame: pd.DataFrame, layout: Layout) -> TextTable:
    """Return the table of a validation's ``differences``, with the fitted figures in brackets."""

    def cell(template: str, *figures: float) -> str:
        return "" if np.isnan(figures).any() else template.format(*figures)

    rows = []
    for name, line in frame.iterrows():
        rows.append(
            [
                layout.name(str(name)),
                cell("{:.1%}", line["missing"]) + cell(" ({:.1%})", line["fitted_missing"]),
                cell("{:.4g}", line["mean"]) + cell(" ({:.4g})", line["fitted_mean"]),
                cell("{:.4g} to {:.4g}", line["fitted_low"], line["fitted_high"]),
                cell("{:,.0f}", line["rows_outside"]),
                cell("{:,.0f}", line["rows_with_new_level"]),
            ]
        )
    header = ["", "missing", "mean", "fitted range", "outside", "new level"]
    title = "The cohort (and the fitted data)"
    return TextTable(rows, align="lrrrrr", header=header, title=title)
