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


def describe_relation(relation: Relation, loadings: Floats) -> dict[str, Any]:
    """Return a file's entry for a relation, which has these `loadings` on the file's columns."""
    columns = np.flatnonzero(loadings)
    entry = {
        "columns": columns.tolist(),
        "loadings": as_lists(loadings[columns]),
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
    factor_columns: Sequence[Floats],
    *,
    n_rows: int,
    levels: Levels | None,
    is_filled: bool,
) -> Mask:
    """Return which relations each new row breaks, of shape (n_rows, n_relations).

    A row that lacks a term is taken to obey that term's relations. But if its gaps are filled, a
    missing level within an interaction may be any level, and so may put the row in an empty cell.

    Parameters
    ----------
    relations : sequence of Relation
    terms : StoredTerms
    factor_columns : sequence of ndarray
        The rows' columns of each factor, with NaN in the gaps.
    n_rows : int
    levels : Levels or None
        The rows' levels of any absorbed effects.
    is_filled : bool
        Whether the prediction fills these rows' gaps from the stored means and covariances.
    """
    X = terms.matrix(factor_columns, n_rows)
    X_for_interactions = X
    if is_filled:
        X_for_interactions = terms.matrix(_share_missing_levels(terms, factor_columns), n_rows)

    is_interaction_column = terms.factors_per_column > 1
    is_broken = np.zeros((n_rows, len(relations)), dtype=bool)
    for position, relation in enumerate(relations):
        has_interaction = is_interaction_column[relation.columns].any()
        tested_X = X_for_interactions if has_interaction else X
        is_broken[:, position] = relation.broken_by(tested_X, levels)
    return is_broken


def _share_missing_levels(terms: StoredTerms, factor_columns: Sequence[Floats]) -> list[Floats]:
    """Return the factors' columns, with equal shares in all the dummies of a missing level."""
    shared_columns = []
    for factor, columns in zip(terms.factors, factor_columns, strict=True):
        if factor.levels is not None:
            columns = np.nan_to_num(columns, nan=1 / factor.n_columns)
        shared_columns.append(columns)
    return shared_columns
