"""The table of a validation's scores, which measure how well held-out rows are predicted."""

from __future__ import annotations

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
}


def beside_union(frame: pd.DataFrame, title: str, layout: Layout) -> TextTable:
    """Return the table that sets the average's scores beside those of the model with all terms.

    `frame` has a row for each score, under its key in `TITLES`. Its six columns hold the average's
    score, the other model's and their difference, each followed by its standard error.
    """
    rows = [[TITLES[score], *map(layout.number, values)] for score, *values in frame.itertuples()]
    header = ["", "average", "std err", "all terms", "std err", "difference", "std err"]
    return TextTable(rows, align="lrrrrrr", header=header, title=title)
