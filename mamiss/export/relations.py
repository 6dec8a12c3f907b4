"""The equations that a new row must obey to have a prediction, as an exported file holds them.

If some columns were collinear in the fit, a linear equation among them held on every fitted row.
That is a *relation*. The data say nothing of a new row that breaks it, such as a row in an empty
cell of an interaction, so such a row gets no prediction.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Floats, Mask
from ..fitting.effects.levels import Levels
from ..inference.identification.relations import Relation
from .file import as_lists, read_array, read_number, read_positions
from .terms import StoredTerms


def describe_relation(relation: Relation) -> dict[str, Any]:
    """Return a file's entry for a relation among the file's columns."""
    entry = {
        "columns": relation.columns.tolist(),
        "loadings": as_lists(relation.loadings),
        "constant": relation.constant,
        "tolerance": relation.tolerance,
        "cause": relation.cause,
    }
    if relation.effects is not None:
        entry["effects"] = as_lists(relation.effects)
    return entry


def read_relation(entry: Mapping[str, Any], n_columns: int, n_absorbed_levels: int) -> Relation:
    """Return the relation that an entry describes, among the file's `n_columns` columns."""
    columns = read_positions(entry["columns"], n_columns)
    effects = None
    if "effects" in entry:
        effects = read_array(entry, "effects", shape=(n_absorbed_levels,))
    return Relation(
        columns=columns,
        loadings=read_array(entry, "loadings", shape=(len(columns),)),
        constant=read_number(entry, "constant"),
        effects=effects,
        tolerance=read_number(entry, "tolerance"),
        cause=str(entry["cause"]),
    )


def broken_relations(
    relations: Sequence[Relation],
    terms: StoredTerms,
    *,
    X: Floats,
    filled_X: Floats,
    levels: Levels | None,
) -> Mask:
    """Return which relations each new row breaks, of shape (n_rows, n_relations).

    A row that lacks a term is taken to obey that term's relations. But what fills its gaps may put
    it in an empty cell of an interaction.

    Parameters
    ----------
    relations : sequence of Relation
    terms : StoredTerms
    X, filled_X : ndarray of shape (n_rows, n_columns)
        The terms' columns with NaN in the gaps, and with whatever fills those.
    levels : Levels or None
        The rows' levels of any absorbed effects.
    """
    is_interaction_column = terms.factors_per_column > 1
    is_broken = np.zeros((len(X), len(relations)), dtype=bool)
    for position, relation in enumerate(relations):
        has_interaction = is_interaction_column[relation.columns].any()
        is_broken[:, position] = relation.broken_by(filled_X if has_interaction else X, levels)
    return is_broken


def share_missing_levels(terms: StoredTerms, factor_columns: Sequence[Floats]) -> list[Floats]:
    """Return the factors' columns, with equal shares in all the dummies of a missing level."""
    shared_columns = []
    for factor, columns in zip(terms.factors, factor_columns, strict=True):
        if factor.levels is not None:
            columns = np.nan_to_num(columns, nan=1 / factor.n_columns)
        shared_columns.append(columns)
    return shared_columns
