"""The equations that a new row must obey to have an estimate, as a file holds them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Floats, Mask
from ..fitting.effects.levels import Levels
from ..inference.identification.relations import Relation
from .file import numbers, places, stored
from .terms import StoredTerms


def describe_relation(relation: Relation, loadings: Floats) -> dict[str, Any]:
    """Return a file's entry for a relation, which has these `loadings` on the file's columns."""
    columns = np.flatnonzero(loadings)
    entry = {
        "columns": columns.tolist(),
        "loadings": stored(loadings[columns]),
        "constant": relation.constant,
        "tolerance": relation.tolerance,
        "cause": relation.cause,
    }
    if relation.effects is not None:
        entry["effects"] = stored(relation.effects)
    return entry


def read_relation(entry: Mapping[str, Any], width: int, levels: int) -> Relation:
    columns = places(entry["columns"], width)
    return Relation(
        columns,
        numbers(entry["loadings"], len(columns)),
        float(numbers(entry["constant"])),
        numbers(entry["effects"], levels) if "effects" in entry else None,
        float(numbers(entry["tolerance"])),
        str(entry["cause"]),
    )


def broken_relations(
    relations: Sequence[Relation],
    terms: StoredTerms,
    blocks: Sequence[Floats],
    count: int,
    levels: Levels | None,
    filled: bool,
) -> Mask:
    """Return (count, relations) which of them are broken by rows with these factors' columns.

    A row that lacks a term is taken to obey its relations. But if its gaps are `filled`, a
    missing level of an interaction may be any, and so may put the row in an empty cell.
    """
    broken = np.zeros((count, len(relations)), dtype=bool)
    X = any_level = terms.matrix(blocks, count)
    if filled:
        spread = [
            block if factor.values is None else np.nan_to_num(block, nan=1 / factor.width)
            for factor, block in zip(terms.factors, blocks, strict=True)
        ]
        any_level = terms.matrix(spread, count)
    of_interaction = np.repeat([len(term) > 1 for term in terms.terms], np.diff(terms.bounds))
    for r, relation in enumerate(relations):
        columns = any_level if of_interaction[relation.columns].any() else X
        broken[:, r] = relation.broken_by(columns, levels)
    return broken
