"""The rows that the user's `subset` picks for margins, in each data set."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Mask
from ...checks import counted, listing
from ...design.dataset import Dataset
from ...exceptions import MamissError
from ...intake.conditions import evaluate_condition
from ...intake.variables import Table

# A name in backticks, text in quotes, or a plain name that is no attribute.
_WORD = re.compile(r"""`([^`]*)`|"[^"]*"|'[^']*'|(?<![\w.])([^\W\d]\w*)""")
# A mask was built from a variable if it would agree with it so well by no more than this chance.
_CHANCE = 1e-4


@dataclass(frozen=True)
class Subset:
    """For each data set, the `chosen` rows of the design; and what the user should be told."""

    chosen: list[Mask]
    warnings: tuple[str, ...] = ()


def read_subset(dataset: Dataset, subset: Any, completed: Sequence[Table | None]) -> Subset:
    """Read a subset for these data sets, of which None stands for the data as they were given."""
    if subset is None:
        return Subset([np.ones(len(dataset.used), dtype=bool)] * len(completed))
    if isinstance(subset, str):
        return _by_condition(dataset, subset, completed)
    chosen = dataset.source.picks(subset)[dataset.used]
    if completed[0] is not None:
        _check_fixed_mask(chosen, dataset.table.take(dataset.used), completed[0])
    return Subset([chosen] * len(completed))


def _by_condition(dataset: Dataset, condition: str, completed: Sequence[Table | None]) -> Subset:
    columns = dataset.source.whole.columns
    words = [quoted or plain for quoted, plain in _WORD.findall(condition)]
    names = [condition] if condition in columns else [name for name in columns if name in words]
    chosen, unknown = [], 0
    for number, table in enumerate(completed):
        frame = _columns_in(dataset, names, number, table)
        truth = _truth(condition, frame)
        chosen.append(truth.fillna(False).to_numpy(dtype=bool))
        unknown = max(unknown, int(truth.isna().sum()))
    # The other strategies average over rows that have the model's variables anyway.
    outside = [name for name in names if name not in (v.name for v in dataset.table.variables)]
    if not (unknown and outside and frame[outside].isna().any(axis=None)):
        return Subset(chosen)
    warning = (
        f"subset is unknown for {counted(unknown, 'row')} with gaps in {listing(outside)}, which "
        "the effects leave out. To count them, fill the gaps or add the variable to the model."
    )
    return Subset(chosen, (warning,))


def _truth(condition: str, frame: pd.DataFrame) -> pd.Series:
    """Return a boolean column or a condition as true, false or unknown."""
    if condition not in frame:
        return evaluate_condition(condition, frame)
    if pd.api.types.infer_dtype(frame[condition]) != "boolean":
        raise MamissError(
            f"subset={condition!r} must be boolean, or else a condition such as '{condition} == 1'."
        )
    return frame[condition].astype("boolean")


def _columns_in(
    dataset: Dataset, names: list[str], number: int, completed: Table | None
) -> pd.DataFrame:
    """Return these columns of one data set, on the rows of the design."""
    source = dataset.source
    given = source.frames[number if dataset.completions else 0]
    frame = source.restrict(given[names]).take(dataset.used).reset_index(drop=True)
    if completed is None or dataset.completions:
        return frame
    everyone = np.ones(len(frame), dtype=bool)
    for j, variable in enumerate(completed.variables):
        if variable.name in names and frame[variable.name].isna().any():
            frame[variable.name] = completed.series(j, everyone).array
    return frame


def _check_fixed_mask(chosen: Mask, given: Table, completed: Table) -> None:
    """Refuse a mask that was built from an imputed variable, since it misplaces those rows."""
    imputed = given.missing & ~completed.missing
    for j in np.flatnonzero(imputed.any(axis=0)):
        gaps, seen = imputed[:, j], ~given.missing[:, j]
        # A comparison with a gap has one result, so all those rows are on one side of the mask.
        if chosen[gaps].any() and not chosen[gaps].all():
            continue
        other_side = chosen[seen] != chosen[gaps][0]
        if _follows(other_side, given.values[seen, j], int(gaps.sum())):
            name = given.variables[j].name
            raise MamissError(
                f"subset follows the observed values of {name!r}, which is imputed in "
                f"{counted(gaps.sum(), 'row')}. Which of those belong to it differs between the "
                "data sets, so no fixed mask is right. Give the condition as text, such as "
                f'subset="{name} == 1", and each data set uses its own rows.'
            )


def _follows(side: Mask, values: Floats, gaps: int) -> bool:
    """Return whether the rows on one `side` of a mask, which has no gap, were picked by value."""
    if side.all() or side.sum() < 3:  # so few rows span a range of values by chance
        return False
    picked = values[side]
    if len(np.unique(values)) <= len(values) / 5:
        eligible = np.isin(values, picked)
    else:
        eligible = (values >= picked.min()) & (values <= picked.max())
        rest = values[~side]
        if not ((picked >= rest.min()) & (picked <= rest.max())).any():  # one tail, or both
            return True
    if np.array_equal(eligible, side):
        return True
    # The mask has a further condition, as in (t == 1) & (age > 40).
    is_confined = eligible.mean() ** side.sum() < _CHANCE
    avoids_gaps = (1 - side.mean()) ** gaps < _CHANCE
    return bool(is_confined and avoids_gaps)
