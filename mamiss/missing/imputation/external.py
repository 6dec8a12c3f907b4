"""The user's own imputer: a function of a frame, or a scikit-learn style object."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...checks import listing
from ...design.structure import Structure
from ...exceptions import MamissError
from ...intake.containers import as_frame, has_labels
from ...intake.variables import Table, read_like
from .classic.layout import Slot, class_shares, expand_one


def impute_with_function(
    function: Callable[..., Any], table: Table, structure: Structure, rng: np.random.Generator
) -> Floats:
    """The table's values as the function completes them."""
    frame = table.to_frame().reset_index(drop=True)
    effects = () if structure.effects is None else structure.effects.codes
    more = {"groups": structure.groups, "sample_weights": structure.sample_weights}
    more["strata"] = structure.sampling_strata
    for name, values in (
        more | {f"effect{i}": codes for i, codes in enumerate(effects, 1)}
    ).items():
        if values is not None:
            frame[f"_{name}"] = values
    try:
        wants_rng = "rng" in inspect.signature(function).parameters
    except (TypeError, ValueError):
        wants_rng = False
    result = function(frame, rng=rng) if wants_rng else function(frame)
    if isinstance(result, np.ndarray):
        _check_shape(result.shape, frame.shape)
        result = pd.DataFrame(result, columns=frame.columns)
    result = as_frame(result, "What the imputer returns")
    _check_shape((len(result), frame.shape[1]), frame.shape)
    if result.index.is_unique and has_labels(frame.index, result.index):
        result = result.sort_index()
    completed = read_like(result, table.variables, "The model")
    pairs = zip(table.variables, completed.variables, strict=True)
    changed = [a.name for a, b in pairs if a.levels != b.levels]
    if changed:
        raise MamissError(
            f"The imputer made up new levels for {listing(changed)}. "
            "It must choose among the existing ones."
        )
    _check_cells(completed.values, table.values, [v.name for v in table.variables])
    return completed.values


def impute_with_estimator(
    estimator: Any, values: Floats, slots: Sequence[Slot], rng: np.random.Generator
) -> Floats:
    """Run a fresh copy on the user's own numbers, with dummies for the classes."""
    estimator = _unfitted(estimator)
    if hasattr(estimator, "get_params"):
        seeds = [key for key in estimator.get_params() if key.endswith("random_state")]
        estimator.set_params(**{key: int(rng.integers(2**31)) for key in seeds})
    # A number with two values is passed as it is, so that a bound on it keeps its meaning.
    dummies = [slot.kind == "class" and (slot.width != 1 or not slot.numeric) for slot in slots]
    blocks = [
        expand_one(slot.encode(column), slot) if coded else column[:, None]
        for slot, column, coded in zip(slots, values.T, dummies, strict=True)
    ]
    matrix, owner = np.hstack(blocks), np.repeat(range(len(slots)), [b.shape[1] for b in blocks])
    result = np.asarray(estimator.fit_transform(matrix.copy()), dtype=float)
    _check_shape(result.shape, matrix.shape)
    _check_cells(result, matrix, [slots[j].name for j in owner])
    columns = []
    for j, slot in enumerate(slots):
        block = result[:, owner == j]
        if dummies[j]:
            columns.append(slot.decode(class_shares(block).argmax(axis=1)))
        elif slot.values is not None:
            columns.append(slot.decode(np.abs(block - slot.values).argmin(axis=1)))
        else:
            counts = slot.domain is not None and slot.domain.whole and slot.domain.low >= 0
            columns.append(np.maximum(np.rint(block[:, 0]), 0) if counts else block[:, 0])
    return np.column_stack(columns)


def _unfitted(estimator: Any) -> Any:
    """A fitted imputer would keep its random state, and repeat one imputation."""
    if hasattr(estimator, "__sklearn_clone__"):
        return estimator.__sklearn_clone__()
    return copy.deepcopy(estimator)


def _check_shape(found: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if found != expected:
        raise MamissError(
            f"The imputer returned shape {found} for data of shape {expected}. "
            "It must keep every row and column, and add none."
        )


def _check_cells(found: Floats, given: Floats, names: Sequence[str]) -> None:
    gaps = ~np.isfinite(found).all(axis=0)
    if gaps.any():
        raise MamissError(
            f"The imputer left gaps in {listing(dict.fromkeys(np.array(names)[gaps]))}. "
            "It must fill every cell."
        )
    # The slack lets through float32, and scaling that is undone.
    slack = 1e-6 * np.abs(given) + 1e-6 * np.nanstd(given, axis=0)
    changed = (np.abs(found - given) > slack).any(axis=0)
    if changed.any():
        raise MamissError(
            f"The imputer changed observed values of "
            f"{listing(dict.fromkeys(np.array(names)[changed]))}, so its imputations are on "
            "another scale, or belong to other rows or columns. It must return the data as it "
            "got them, with only the gaps filled: remove any step that scales or reorders, or "
            "pass a function that undoes it."
        )
