"""Running the user's own imputer, and checking what it returns.

The imputer is either a function of a DataFrame, or an object with ``fit_transform`` in the style of
scikit-learn. Each call here yields one completed data set, as an array of shape
(n_rows, n_variables) in which a categorical variable is held as the codes of its levels.
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Mask
from ...checks import listing
from ...design.structure import Structure
from ...exceptions import MamissError
from ...intake.containers import as_frame, has_labels
from ...intake.variables import Table, read_like
from .classic.layout import Slot, class_shares, expand_variable

# An observed value may come back changed by this share of its size and of its column's standard
# deviation. That lets through single precision, and a scaling that was undone.
_RELATIVE_TOLERANCE = 1e-6


def impute_with_function(
    function: Callable[..., Any], table: Table, structure: Structure, rng: np.random.Generator
) -> Floats:
    """Return the table's values as the user's function completes them."""
    frame = _frame_for_function(table, structure)
    result = function(frame, rng=rng) if _takes_rng(function) else function(frame)

    completed = read_like(_as_frame_like(result, frame), table.variables, "The model")
    _check_levels(completed, table)
    _check_cells(completed.values, table.values, [variable.name for variable in table.variables])
    return completed.values


def _frame_for_function(table: Table, structure: Structure) -> pd.DataFrame:
    """Return the variables as a frame, with columns for any groups, weights, strata and effects."""
    further_columns = {
        "_groups": structure.groups,
        "_sample_weights": structure.sample_weights,
        "_strata": structure.sampling_strata,
    }
    if structure.effects is not None:
        for number, codes in enumerate(structure.effects.codes, start=1):
            further_columns[f"_effect{number}"] = codes

    frame = table.to_frame().reset_index(drop=True)
    for name, values in further_columns.items():
        if values is not None:
            frame[name] = values
    return frame


def _takes_rng(function: Callable[..., Any]) -> bool:
    try:
        return "rng" in inspect.signature(function).parameters
    except (TypeError, ValueError):  # Some compiled functions have no signature.
        return False


def _as_frame_like(result: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """Return what a function made of `frame` as a DataFrame, with the rows in their first order."""
    if isinstance(result, np.ndarray):
        _check_shape(result.shape, frame.shape)
        result = pd.DataFrame(result, columns=frame.columns)
    result = as_frame(result, "What the imputer returns")

    # Only the rows are counted here, since the columns will be found by name.
    _check_shape((len(result), frame.shape[1]), frame.shape)
    if result.index.is_unique and has_labels(frame.index, result.index):
        result = result.sort_index()
    return result


def impute_with_estimator(
    estimator: Any, values: Floats, slots: Sequence[Slot], rng: np.random.Generator
) -> Floats:
    """Return `values` as a fresh copy of the user's object completes them.

    `slots` describes each column of `values`. The object sees numbers on the user's own scale, and
    dummies in place of a categorical variable.
    """
    estimator = _fresh_copy(estimator, rng)

    blocks = []
    for slot, column in zip(slots, values.T, strict=True):
        if _needs_dummies(slot):
            blocks.append(expand_variable(slot.encode(column), slot))
        else:
            blocks.append(column[:, None])
    matrix = np.hstack(blocks)
    variable_of_column = np.repeat(range(len(slots)), [block.shape[1] for block in blocks])

    completed = np.asarray(estimator.fit_transform(matrix.copy()), dtype=float)
    _check_shape(completed.shape, matrix.shape)
    _check_cells(completed, matrix, [slots[j].name for j in variable_of_column])

    columns = [_decode(completed[:, variable_of_column == j], slot) for j, slot in enumerate(slots)]
    return np.column_stack(columns)


def _fresh_copy(estimator: Any, rng: np.random.Generator) -> Any:
    """Return a copy with new seeds. With its old random state, it would repeat one imputation."""
    if hasattr(estimator, "__sklearn_clone__"):
        estimator = estimator.__sklearn_clone__()
    else:
        estimator = copy.deepcopy(estimator)

    if hasattr(estimator, "get_params"):
        seed_names = [name for name in estimator.get_params() if name.endswith("random_state")]
        seeds = {name: int(rng.integers(2**31)) for name in seed_names}
        estimator.set_params(**seeds)
    return estimator


def _needs_dummies(slot: Slot) -> bool:
    # A number with two values is passed as it is, so that a bound on it keeps its meaning.
    is_two_valued_number = slot.numeric and slot.width == 1
    return slot.kind == "class" and not is_two_valued_number


def _decode(block: Floats, slot: Slot) -> Floats:
    """Return one variable, with values of its own type, from its completed columns.

    A class gets the likeliest or nearest level, and not a draw from the levels' probabilities.
    """
    if _needs_dummies(slot):
        likeliest_class = class_shares(block).argmax(axis=1)
        return slot.decode(likeliest_class)
    if slot.values is not None:
        nearest_class = np.abs(block - slot.values).argmin(axis=1)
        return slot.decode(nearest_class)

    is_count = slot.domain is not None and slot.domain.whole and slot.domain.low >= 0
    if is_count:
        return np.maximum(np.rint(block[:, 0]), 0)
    return block[:, 0]


def _check_shape(returned: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if returned != expected:
        raise MamissError(
            f"The imputer returned shape {returned} for data of shape {expected}. "
            "It must keep every row and column, and add none."
        )


def _check_levels(completed: Table, original: Table) -> None:
    pairs = zip(original.variables, completed.variables, strict=True)
    changed_names = [before.name for before, after in pairs if before.levels != after.levels]
    if changed_names:
        raise MamissError(
            f"The imputer made up new levels for {listing(changed_names)}. "
            "It must choose among the existing ones."
        )


def _check_cells(completed: Floats, original: Floats, column_names: Sequence[str]) -> None:
    """Refuse a completion that still has gaps, or that differs from the observed values."""
    has_gaps = ~np.all(np.isfinite(completed), axis=0)
    if has_gaps.any():
        raise MamissError(
            f"The imputer left gaps in {_list_variables(column_names, has_gaps)}. "
            "It must fill every cell."
        )

    sds = np.nanstd(original, axis=0)
    tolerance = _RELATIVE_TOLERANCE * np.abs(original) + _RELATIVE_TOLERANCE * sds
    is_changed = np.any(np.abs(completed - original) > tolerance, axis=0)
    if is_changed.any():
        raise MamissError(
            f"The imputer changed observed values of {_list_variables(column_names, is_changed)}, "
            "so its imputations are on another scale, or belong to other rows or columns. It must "
            "return the data as it got them, with only the gaps filled: remove any step that "
            "scales or reorders, or pass a function that undoes it."
        )


def _list_variables(column_names: Sequence[str], is_listed: Mask) -> str:
    """Quote the names of these columns, each once, though a variable may have several dummies."""
    return listing(dict.fromkeys(np.array(column_names)[is_listed]))
