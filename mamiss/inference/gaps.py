"""The patterns of gaps, and the data with their gaps filled."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import unique_rows
from ..design.model_data import Dataset
from ..intake.variables import Table


def missing_patterns(dataset: Dataset) -> pd.DataFrame:
    table = dataset.table
    own = dict.fromkeys([*dataset.response.factor.sources, *range(dataset.covariates)])
    gaps = [j for j in np.flatnonzero(table.missing.any(axis=0)).tolist() if j in own]
    distinct, which = unique_rows(table.missing[:, gaps])
    observed = np.ones((len(distinct), len(table.variables)), dtype=bool)
    observed[:, gaps] = ~distinct
    counts = np.bincount(which)
    order = np.argsort(-counts, kind="stable")
    frame = pd.DataFrame(
        observed[order][:, list(own)], columns=[table.variables[j].name for j in own]
    )
    frame = frame.rename(columns={"count": "count (variable)"})
    return pd.concat([frame, pd.Series(counts[order], name="count")], axis=1)


def completed_frame(table: Table) -> pd.DataFrame:
    """The variables in the kinds of type that they came in."""
    frame = table.to_frame()
    for variable, values in zip(table.variables, table.values.T, strict=True):
        if variable.dtype is np.float32:
            frame[variable.name] = values.astype(np.float32)
        elif variable.kind == "integer" and (values == np.rint(values)).all():
            frame[variable.name] = values.astype(np.int64)
        elif variable.kind in ("boolean", "text", "date"):
            frame[variable.name] = np.asarray(frame[variable.name])
    return frame
