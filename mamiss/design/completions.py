"""Reading *completed frames*: copies of the data in which the user has imputed the missing values.

The formula is read once, on all the frames stacked one below the other. The functions here cut that
stack apart again, and recover the data as they were before imputing. A cell counts as a *gap*, or
missing value, of the original data if the frames differ in it. One that was given the same value in
every frame cannot be told from an observed one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask
from ..checks import listing
from ..exceptions import MamissError
from ..fitting.rows import Outcome
from ..formula.code.recipes import Recipes
from ..intake.stacks import check_same_rows
from ..intake.variables import Table


def split_frames(stack: Table, n_frames: int, recipes: Recipes) -> tuple[Table, ...]:
    """Return the table of each completed frame, and refuse one that still has gaps.

    The variables that have `recipes` are exempt. The formula derives those, and a lag has gaps even
    in complete data.
    """
    rows_of_frames = np.split(np.arange(len(stack.values)), n_frames)
    tables = tuple(stack.take(rows) for rows in rows_of_frames)
    names = [variable.name for variable in stack.variables]

    for number, table in enumerate(tables, start=1):
        incomplete = np.flatnonzero(table.missing.any(axis=0))
        unimputed_names = [names[j] for j in incomplete if names[j] not in recipes]
        if unimputed_names:
            raise MamissError(
                f"Completed frame {number} still has gaps in {listing(unimputed_names)}. Impute "
                "them too, leave the original data out of the list, or pass one frame "
                "with missing='impute'."
            )

    check_same_rows([table.values for table in tables], names)
    return tables


def table_before_imputing(completions: Sequence[Table]) -> Table:
    """Return the variables with a gap in each cell in which the completed frames differ."""
    values = _shared_values(np.array([table.values for table in completions]))
    return replace(completions[0], values=np.asfortranarray(values))


def outcome_before_imputing(stacked_outcome: Outcome, n_frames: int) -> Outcome:
    """Return the response with a gap in each row in which the completed frames differ.

    A response may have several parts, such as a time and an event. All of them must agree.
    """
    parts_agree = [
        ~np.isnan(_shared_values(part.reshape(n_frames, -1))) for part in stacked_outcome.sort_keys
    ]
    was_observed = np.all(parts_agree, axis=0)

    n_rows = len(was_observed)
    outcome = stacked_outcome.take(slice(n_rows))
    return replace(outcome, values=np.where(was_observed, outcome.values, np.nan))


def in_any_frame(stacked_rows: Mask, n_frames: int) -> Mask:
    """Return the mask of the rows that are marked in at least one of the stacked frames."""
    return np.any(stacked_rows.reshape(n_frames, -1), axis=0)


def _shared_values(versions: Floats) -> Floats:
    """Return the values on which all versions, along the first axis, agree, and NaN elsewhere."""
    all_agree = (versions == versions[0]).all(axis=0)
    return np.where(all_agree, versions[0], np.nan)
