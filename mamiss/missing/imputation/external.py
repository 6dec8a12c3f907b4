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
from ...exceptions import MamissError
from ...intake.containers import as_frame
from ...intake.variables import Table, read_like
from .layout import Slot, class_shares, expand, owners


def impute_with_function(
    function: Callable[..., Any], table: Table, rng: np.random.Generator
) -> Floats:
    """The table's values as the function completes them."""
    frame = table.to_frame().reset_index(drop=True)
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
    if result.index.is_unique and result.index.isin(range(len(result))).all():
        result = result.sort_index()
    completed = read_like(result, table.variables, "The model")
    changed = [a.name for a, b in zip(table.variables, completed.variables, strict=True) if a != b]
    if changed:
        raise MamissError(
            f"The imputer made up new levels for {listing(changed)}. "
            "It must choose among the existing ones."
        )
    _check_filled(completed.values, [v.name for v in table.variables])
    return completed.values


def impute_with_estimator(
    estimator: Any, values: Floats, slots: Sequence[Slot], rng: np.random.Generator
) -> Floats:
    """Run a fresh copy on numeric columns, with dummies for the classes."""
    estimator = copy.deepcopy(estimator)
    if hasattr(estimator, "get_params"):
        seeds = [key for key in estimator.get_params() if key.endswith("random_state")]
        estimator.set_params(**{key: int(rng.integers(2**31)) for key in seeds})
    matrix, owner = expand(values, slots), owners(slots)
    result = np.asarray(estimator.fit_transform(matrix), dtype=float)
    _check_shape(result.shape, matrix.shape)
    _check_filled(result, [slots[j].name for j in owner])
    columns = (
        class_shares(result[:, owner == j]).argmax(axis=1)
        if slot.kind == "class"
        else result[:, owner == j][:, 0]
        for j, slot in enumerate(slots)
    )
    return np.column_stack(list(columns))


def _check_shape(found: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if found != expected:
        raise MamissError(
            f"The imputer returned shape {found} for data of shape {expected}. "
            "It must keep every row and column, and add none."
        )


def _check_filled(values: Floats, names: Sequence[str]) -> None:
    gaps = ~np.isfinite(values).all(axis=0)
    if gaps.any():
        raise MamissError(
            f"The imputer left gaps in {listing(dict.fromkeys(np.array(names)[gaps]))}. "
            "It must fill every cell."
        )
