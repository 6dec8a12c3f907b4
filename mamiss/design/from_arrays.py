"""Turning the arrays of ``ModelAverage(endog, exog)`` into a formula and a frame.

As in statsmodels, `endog` is the response and `exog` is the matrix of regressors. After this step,
a model from arrays takes the same path as one from a formula.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import MamissError
from ..formula.grammar.terms import INTERCEPT, Atom, Formula
from ..intake.containers import constant_column, exog_frame, per_row


def from_arrays(endog: Any, exog: Any) -> tuple[Formula, pd.DataFrame]:
    """Return a formula with one term for each regressor, and a frame that holds all the data.

    No intercept is added. If `exog` has a constant column, that acts as one.
    """
    frame = exog_frame(exog)
    endog = _as_one_dimensional(endog)
    if isinstance(endog, str) or frame.shape[1] == 0:
        raise MamissError(
            "endog and exog must hold the response and the regressors. For a formula, "
            "call ModelAverage.from_formula(formula, data)."
        )

    # If only the response has labels for its rows, the results use those.
    exog_has_index = isinstance(exog, pd.DataFrame | pd.Series)
    if isinstance(endog, pd.Series) and not exog_has_index and len(endog) == len(frame):
        frame.index = endog.index

    response_name = _response_name(endog, frame.columns)
    constant_name = constant_column(frame)
    formula = Formula(
        response=Atom.of_column(response_name),
        terms=tuple((Atom.of_column(name),) for name in frame.columns.tolist()),
        constant=INTERCEPT if constant_name is None else (Atom.of_column(constant_name),),
        ordered=True,
    )

    response_values = per_row(endog, frame, "endog").array
    response = pd.Series(response_values, index=frame.index, name=response_name)
    return formula, pd.concat([frame, response], axis=1)


def _as_one_dimensional(endog: Any) -> Any:
    """Return the only column of a table or matrix that has just one, and anything else as it is."""
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        return endog.iloc[:, 0]
    if isinstance(endog, np.ndarray) and endog.shape[1:] == (1,):
        return endog[:, 0]
    if hasattr(endog, "get_columns") and endog.shape[1] == 1:  # a Polars frame
        return endog.get_columns()[0]
    return endog


def _response_name(endog: Any, regressor_names: pd.Index) -> str:
    """Return the response's own name, or else "y", lengthened until no regressor has that name."""
    name = getattr(endog, "name", None)
    if name is None or name == "":  # An unnamed Polars series has the empty name.
        default_name = "y"
        while default_name in regressor_names:
            default_name += "_"
        return default_name

    if str(name) in regressor_names:
        raise MamissError(f"exog contains the response {name!r}. Drop that column from it.")
    return str(name)
