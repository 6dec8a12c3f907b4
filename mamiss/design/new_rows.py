"""The design of the rows to predict."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..checks import listing
from ..exceptions import MamissError
from ..intake.containers import as_frame, numbers, per_row, unmask
from ..intake.rows import total_offset
from ..intake.variables import read_like
from .matrix import Design
from .model_data import Dataset, build_design


def new_design(dataset: Dataset, exog: Any, offset: Any, exposure: Any) -> tuple[Design, pd.Index]:
    """The rows to predict, which are the model's own if `exog` is None."""
    options, family = dataset.options, dataset.response.family
    if exog is None:
        if offset is None and exposure is None:
            return dataset.everything, dataset.index
        source = dataset.source
        total = total_offset(
            source.numbers(options.offset if offset is None else offset, "offset"),
            source.numbers(options.exposure if exposure is None else exposure, "exposure"),
            family,
            dataset.index,
        )
        return replace(dataset.everything, offset=total), dataset.index

    coding, variables = dataset.coding, dataset.table.variables[: dataset.covariates]
    pooled = [factor.label for factor in coding.factors.values() if not factor.rowwise]
    if pooled:
        raise MamissError(
            f"The value of {listing(pooled)} in one row depends on the other rows, so it "
            "would mean something else on new data. Use center() or standardize(), which "
            "remember the original data, or add the term to the data as a column."
        )
    frame = _new_frame(exog, [v.name for v in variables], coding.formula.ordered)
    table = read_like(frame, variables, "The model")
    total = total_offset(
        _new_values(offset, options.offset, frame, "offset"),
        _new_values(exposure, options.exposure, frame, "exposure"),
        family,
        frame.index,
    )
    ones = np.ones(len(frame))
    return build_design(coding, table, np.nan * ones, total, ones, strict=True), frame.index


def _new_frame(exog: Any, names: list[str], positional: bool) -> pd.DataFrame:
    if isinstance(exog, pd.Series):
        if exog.name in names and not exog.index.isin(names).any():
            return as_frame(exog.to_frame())
        return as_frame(pd.DataFrame([exog.to_dict()], index=[exog.name or 0]))
    if positional and isinstance(exog, np.ndarray | list | tuple):
        matrix = np.asarray(unmask(exog))
        if matrix.ndim == 1:
            matrix = matrix[:, None] if len(names) == 1 else matrix[None]
        if matrix.shape[1:] != (len(names),):
            raise MamissError(
                f"exog has shape {matrix.shape}, but the model has {len(names)} columns: "
                f"{listing(names)}. Give them in that order."
            )
        return pd.DataFrame(matrix, columns=names)
    return as_frame(exog, "exog")


def _new_values(value: Any, fitted: Any, frame: pd.DataFrame, option: str) -> Floats | None:
    if value is None and fitted is not None:
        if not (isinstance(fitted, str) and fitted in frame.columns):
            raise MamissError(
                f"The model was fitted with an {option}, so new rows need one too. Pass "
                f"{option}= ({int(option == 'exposure')} for none)."
            )
        value = fitted
    return None if value is None else numbers(per_row(value, frame, option), option)
