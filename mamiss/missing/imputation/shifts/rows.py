"""The rows to which a shift applies, as its ``where`` selects them.

A condition is first evaluated on the data as they were observed. In a row where a *gap* (a missing
value) leaves it unknown, each completed data set then decides by its own imputed values.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ....arrays import Ints, Mask
from ....design.dataset import Dataset
from ....exceptions import MamissError
from ....intake.conditions import columns_in_condition, evaluate_condition
from ....intake.variables import Table


@dataclass(frozen=True)
class Selection:
    """The rows of the design that a ``where`` selects.

    Attributes
    ----------
    is_true, is_unknown : ndarray of bool of shape (n_rows,)
        Where the observed data select a row, and where they cannot tell.
    phrase : str
        The words that follow "the gaps" in a summary, such as " where arm == 1".
    condition : str or None
        The condition, if imputed values can decide some of the unknown rows.
    frame : DataFrame or None
        The columns that this condition reads, with their gaps.
    """

    is_true: Mask
    is_unknown: Mask
    phrase: str
    condition: str | None = None
    frame: pd.DataFrame | None = None

    def take(self, rows: Ints) -> Self:
        """Return the selection in a resample."""
        frame = None if self.frame is None else self.frame.take(rows).reset_index(drop=True)
        return replace(
            self, is_true=self.is_true[rows], is_unknown=self.is_unknown[rows], frame=frame
        )

    @property
    def may_be_true(self) -> Mask:
        """The mask of the rows that some completed data set may select."""
        if self.condition is None:
            return self.is_true
        return self.is_true | self.is_unknown

    def rows_in(self, completed: Table) -> Mask:
        """Return the mask of the rows that are selected in one completed data set."""
        if self.condition is None or self.frame is None:
            return self.is_true
        truth = evaluate_condition(self.condition, completed.filled_into(self.frame), "where")
        return self.is_true | (self.is_unknown & _is_true(truth))


def read_where(where: Any, dataset: Dataset) -> Selection:
    """Return the rows that a condition, a boolean column or a mask selects. None selects all."""
    n_rows = len(dataset.used_rows)
    if where is None:
        return Selection(np.ones(n_rows, dtype=bool), np.zeros(n_rows, dtype=bool), phrase="")
    if isinstance(where, str):
        return _read_condition(where, dataset)

    mask = dataset.source.option_values(where, "where").take(dataset.used_rows)
    if pd.api.types.infer_dtype(mask) != "boolean":
        raise MamissError(
            'where must be a condition such as "arm == 1", or a mask with True or False in each '
            "row. Compare a column of zeros and ones with 1."
        )
    truth = mask.astype("boolean")
    return Selection(_is_true(truth), truth.isna().to_numpy(), phrase=" in the rows of your mask")


def _read_condition(condition: str, dataset: Dataset) -> Selection:
    source = dataset.source
    frame = source.in_subset(source.full_frame).take(dataset.used_rows)
    truth = evaluate_condition(condition, frame, "where")
    selection = Selection(_is_true(truth), truth.isna().to_numpy(), phrase=f" where {condition}")

    names = columns_in_condition(condition, frame.columns)
    imputed_names = {variable.name for variable in dataset.table.variables}
    reads_imputed_gaps = any(name in imputed_names and frame[name].hasnans for name in names)
    if not reads_imputed_gaps:
        return selection
    return replace(selection, condition=condition, frame=frame[names].reset_index(drop=True))


def _is_true(truth: pd.Series) -> Mask:
    return truth.to_numpy(dtype=bool, na_value=False)
