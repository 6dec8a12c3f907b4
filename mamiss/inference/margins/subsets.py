"""Find the rows that the ``subset`` of ``get_margeff`` picks in each data set.

A fit has one *data set*, or one for each imputation. A condition such as ``"treated == 1"`` is
evaluated in each on its own values, so an imputed treatment picks that data set's own treated
rows. A mask is the same for all of them. It is refused if it seems to have been built from a
variable with *gaps* (missing values) that were then imputed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Mask
from ...checks import counted, listing
from ...design.dataset import Dataset
from ...exceptions import MamissError
from ...intake.conditions import columns_in_condition, evaluate_condition
from ...intake.variables import Table

# These are round figures. A mask was built from a variable if a random one would agree with it so
# well with less than this probability, which is small so that a sound mask is seldom refused.
_CHANCE_AGREEMENT = 1e-4
# Fewer rows than this span a range of values by chance.
_FEWEST_ROWS = 3
# A variable counts as discrete if it has at least this many rows for each distinct value.
_ROWS_PER_DISCRETE_VALUE = 5


@dataclass(frozen=True)
class Subset:
    """The rows over which effects are averaged.

    Attributes
    ----------
    masks : list of ndarray of shape (n_rows,)
        For each data set, the chosen rows of the design.
    warnings : tuple of str
        Any warning of rows that were left out because the condition is unknown in them.
    """

    masks: list[Mask]
    warnings: tuple[str, ...] = ()


def read_subset(dataset: Dataset, subset: Any, completed_tables: Sequence[Table | None]) -> Subset:
    """Return the rows that a subset picks in each data set.

    `completed_tables` has each data set's imputed variables, or None if nothing was imputed.
    """
    n_data_sets = len(completed_tables)
    if subset is None:
        return Subset([np.ones(len(dataset.used_rows), dtype=bool)] * n_data_sets)
    if isinstance(subset, str):
        return _read_condition(dataset, subset, completed_tables)

    mask = dataset.source.picked_by(subset)[dataset.used_rows]
    if completed_tables[0] is not None:
        _refuse_mask_of_imputed(mask, dataset.used_table, completed_tables[0])
    return Subset([mask] * n_data_sets)


# Conditions


def _read_condition(
    dataset: Dataset, condition: str, completed_tables: Sequence[Table | None]
) -> Subset:
    """Evaluate a condition, or read a boolean column, in each data set."""
    names = columns_in_condition(condition, dataset.source.full_frame.columns)
    masks = []
    n_unknown = 0
    for number, completed in enumerate(completed_tables):
        frame = _data_set_frame(dataset, names, number, completed)
        truth = evaluate_condition(condition, frame)
        masks.append(truth.fillna(False).to_numpy(dtype=bool))
        n_unknown = max(n_unknown, int(truth.isna().sum()))

    # Gaps in the model's own variables need no warning. They are imputed, or else their rows are
    # not averaged over in any case.
    model_names = {variable.name for variable in dataset.table.variables}
    other_names = [name for name in names if name not in model_names]
    if n_unknown == 0 or not other_names or not frame[other_names].isna().any(axis=None):
        return Subset(masks)

    warning = (
        f"subset is unknown for {counted(n_unknown, 'row')} with gaps in {listing(other_names)}, "
        "which the effects leave out. To count them, fill the gaps or add the variable to the "
        "model."
    )
    return Subset(masks, (warning,))


def _data_set_frame(
    dataset: Dataset, names: list[str], number: int, completed: Table | None
) -> pd.DataFrame:
    """Return these columns as data set `number` has them, on the rows of the design."""
    source = dataset.source
    user_imputed = bool(dataset.completions)
    user_frame = source.frames[number if user_imputed else 0]
    frame = source.in_subset(user_frame[names]).take(dataset.used_rows).reset_index(drop=True)
    if completed is None or user_imputed:
        return frame
    return completed.filled_into(frame)


# Masks


def _refuse_mask_of_imputed(mask: Mask, original: Table, completed: Table) -> None:
    """Refuse a mask that was built from an imputed variable, since it misplaces those rows."""
    is_imputed = original.missing & ~completed.missing
    for j in np.flatnonzero(is_imputed.any(axis=0)):
        # A comparison with a gap has one result, so it puts all those rows on one side of the mask.
        mask_in_gaps = mask[is_imputed[:, j]]
        if mask_in_gaps.any() and not mask_in_gaps.all():
            continue

        is_observed = ~original.missing[:, j]
        on_other_side = mask[is_observed] != mask_in_gaps[0]
        n_gaps = len(mask_in_gaps)
        if _was_picked_by_value(on_other_side, original.values[is_observed, j], n_gaps):
            name = original.variables[j].name
            raise MamissError(
                f"subset follows the observed values of {name!r}, which is imputed in "
                f"{counted(n_gaps, 'row')}. Which of those belong to it differs between the "
                "data sets, so no fixed mask is right. Give the condition as text, such as "
                f'subset="{name} == 1", and each data set uses its own rows.'
            )


def _was_picked_by_value(is_picked: Mask, values: Floats, n_gaps: int) -> bool:
    """Return whether some rows seem to have been picked by their values of a variable.

    Parameters
    ----------
    is_picked : ndarray of shape (n_observed,)
        Among the rows that have the variable, those on the side of the mask that has no gaps.
        That may be the side where the mask is False.
    values : ndarray of shape (n_observed,)
        The variable's values in those rows.
    n_gaps : int
        The number of rows that lack it, all of which are on the other side.
    """
    n_picked = is_picked.sum()
    if is_picked.all() or n_picked < _FEWEST_ROWS:
        return False

    # The eligible rows are those that a condition on this variable alone would have to pick too.
    picked_values = values[is_picked]
    is_discrete = len(np.unique(values)) <= len(values) / _ROWS_PER_DISCRETE_VALUE
    if is_discrete:
        is_eligible = np.isin(values, picked_values)
    else:
        is_eligible = _within_range(values, picked_values)
        only_tails_are_picked = not _within_range(picked_values, values[~is_picked]).any()
        if only_tails_are_picked:
            return True
    if np.array_equal(is_eligible, is_picked):
        return True

    # The mask may have a further condition, as in (t == 1) & (age > 40). These are the
    # probabilities that a random mask picks only eligible rows, and that it picks no gap.
    probability_all_eligible = is_eligible.mean() ** n_picked
    probability_no_gap = (1 - is_picked.mean()) ** n_gaps
    return bool(
        probability_all_eligible < _CHANCE_AGREEMENT and probability_no_gap < _CHANCE_AGREEMENT
    )


def _within_range(values: Floats, others: Floats) -> Mask:
    """Return which values lie between the least and the greatest of the others."""
    return (values >= others.min()) & (values <= others.max())
