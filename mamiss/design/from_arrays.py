"""The formula and frame that plain arrays stand for."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import MamissError
from ..formula.grammar.terms import INTERCEPT, Atom, Formula
from ..intake.containers import constant_column, exog_frame, per_row


def from_arrays(endog: Any, exog: Any) -> tuple[Formula, pd.DataFrame]:
    """The formula and frame that a response and a matrix of regressors stand for."""
    frame = exog_frame(exog)
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        endog = endog.iloc[:, 0]
    elif isinstance(endog, np.ndarray) and endog.shape[1:] == (1,):
        endog = endog[:, 0]
    elif hasattr(endog, "get_columns") and endog.shape[1] == 1:
        endog = endog.get_columns()[0]
    if isinstance(endog, str) or not frame.shape[1]:
        raise MamissError(
            "endog and exog must hold the response and the regressors. For a formula, "
            "call ModelAverage.from_formula(formula, data)."
        )
    labelled = isinstance(exog, pd.DataFrame | pd.Series)
    if isinstance(endog, pd.Series) and not labelled and len(endog) == len(frame):
        frame.index = endog.index
    name = getattr(endog, "name", None)
    name = None if name == "" else name  # Polars has no None for a name
    if name is not None and str(name) in frame.columns:
        raise MamissError(f"exog contains the response {name!r}. Drop that column from it.")
    name = "y" if name is None else str(name)
    while name in frame.columns:
        name += "_"
    constant = constant_column(frame)
    formula = Formula(
        Atom.of_column(name),
        tuple((Atom.of_column(c),) for c in frame.columns.tolist()),
        INTERCEPT if constant is None else (Atom.of_column(constant),),
        ordered=True,
    )
    response = per_row(endog, frame, "endog").array
    return formula, pd.concat([frame, pd.Series(response, frame.index, name=name)], axis=1)
