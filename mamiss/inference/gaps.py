"""Tables of the data's missing values, and of what was imputed for them, for users to inspect.

A *gap* is a missing value, and a row's *pattern* says which variables it has. A `Table` holds the
source variables as the user gave them, before the formula turns them into columns.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arrays import unique_rows
from ..checks import check_choice
from ..design.dataset import Dataset
from ..exceptions import MamissError
from ..intake.variables import Table


def missing_patterns(dataset: Dataset) -> pd.DataFrame:
    """Return a table with a row for each pattern of gaps, the commonest first.

    It has a column for the response and for each regressor, which is True where that variable is
    observed. The last column, ``count``, has the number of rows with the pattern.
    """
    table = dataset.table
    # The regressors are the table's first variables. A dict drops repeats and keeps the order.
    shown = dict.fromkeys([*dataset.response.factor.sources, *range(dataset.n_covariates)])
    with_gaps = np.flatnonzero(table.missing.any(axis=0)).tolist()
    shown_with_gaps = [j for j in with_gaps if j in shown]

    patterns, pattern_of_row = unique_rows(table.missing[:, shown_with_gaps])
    is_observed = np.ones((len(patterns), len(table.variables)), dtype=bool)
    is_observed[:, shown_with_gaps] = ~patterns
    counts = np.bincount(pattern_of_row)
    commonest_first = np.argsort(-counts, kind="stable")

    names = [table.variables[j].name for j in shown]
    frame = pd.DataFrame(is_observed[commonest_first][:, list(shown)], columns=names)
    frame = frame.rename(columns={"count": "count (variable)"})  # the counts need that name
    return pd.concat([frame, pd.Series(counts[commonest_first], name="count")], axis=1)


def completed_frame(table: Table) -> pd.DataFrame:
    """Return an imputed data set as a data frame, with types like those of the user's columns.

    Rows that the imputer left with gaps are dropped.
    """
    complete_rows = np.flatnonzero(~table.missing.any(axis=1))
    table = table.take(complete_rows)

    frame = table.to_frame()
    for variable, values in zip(table.variables, table.values.T, strict=True):
        if variable.dtype is np.float32:
            frame[variable.name] = values.astype(np.float32)
        elif variable.kind == "integer" and (values == np.rint(values)).all():
            frame[variable.name] = values.astype(np.int64)
        elif variable.kind in ("boolean", "text", "date"):
            # These came as plain arrays, and not as categoricals.
            frame[variable.name] = np.asarray(frame[variable.name])
    return frame


def observed_and_imputed(
    table: Table, completed: Sequence[Table], names: Sequence[str] | str | None
) -> dict[str, tuple[pd.Series, pd.Series, int]]:
    """Return the observed and the imputed values of some variables, for a plot to compare.

    Parameters
    ----------
    table : Table
        The data with their gaps.
    completed : sequence of Table
        The imputed data sets.
    names : str, sequence of str or None
        The variables. By default they are all that were imputed, the most incomplete first.

    Returns
    -------
    dict
        For each name, the observed values, the imputed values of all the data sets together, and
        the number of gaps.
    """
    position_of_name = _imputed_variables(table, completed)
    if not position_of_name:
        raise MamissError("This fit has no imputed values. Fit with missing='impute'.")

    if isinstance(names, str):
        names = [names]
    elif names:
        names = list(names)
    else:
        names = list(position_of_name)
    for name in names:
        check_choice("imputed variable", name, position_of_name)

    observed_frame = table.to_frame()
    imputed_frames = [imputation.to_frame() for imputation in completed]
    values_of_name = {}
    for name in names:
        is_gap = table.missing[:, position_of_name[name]]
        observed = observed_frame[name][~is_gap]
        imputed = pd.concat([frame[name][is_gap] for frame in imputed_frames])
        values_of_name[name] = (observed, imputed, int(is_gap.sum()))
    return values_of_name


def _imputed_variables(table: Table, completed: Sequence[Table]) -> dict[str, int]:
    """Return the names and positions of the imputed variables, the most incomplete first."""
    if not completed:
        return {}
    n_imputed = (table.missing & ~completed[0].missing).sum(axis=0)
    most_first = np.argsort(-n_imputed, kind="stable")
    return {table.variables[j].name: j for j in most_first if n_imputed[j] > 0}
