"""The groupings of an exported predictor: its absorbed effects, random effects and Cox strata.

A grouping has some columns of the data, and a level for each combination of their values.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..design.groups import Labels
from ..formula.portable.vocabulary import evaluate_constant
from .describing import describe_levels


def describe_labels(labels: Labels, with_levels: bool = True) -> dict[str, Any]:
    """Return a grouping's entry. Its levels may name people, so they can be left out."""
    entry: dict[str, Any] = {"columns": list(labels.columns)}
    if with_levels:
        entry["levels"] = describe_levels(labels.name, labels.levels)
    return entry


def describe_strata(labels: Labels | None) -> dict[str, Any]:
    """Return the entry of a Cox model's strata. Without any, all rows share the one level 0."""
    if labels is None:
        return {"columns": [], "levels": ["list", 0]}
    return describe_labels(labels)


def read_labels(entry: Mapping[str, Any]) -> Labels:
    """Return the grouping of an entry that has its levels."""
    levels = pd.Index(list(evaluate_constant(entry["levels"])), dtype=object, tupleize_cols=False)
    # Only the one stratum of an unstratified Cox model may do without columns.
    if len(entry["columns"]) == 0 and levels.tolist() != [0]:
        raise ValueError("some levels belong to no column")
    columns = tuple(str(column) for column in entry["columns"])
    is_crossed = len(columns) > 1
    if is_crossed and any(len(combination) != len(columns) for combination in levels):
        raise ValueError("some levels do not match their columns")
    return Labels(columns, levels)
