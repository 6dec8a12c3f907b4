"""How alike the complete rows and the others are, before and after weighting."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...arrays import Floats, Mask, members, standardize, unique_rows
from ...design.dataset import Dataset
from ...design.matrix import Design
from ...fitting.algebra import triangle
from ...fitting.categories.links import LevelLink
from ...spec.model import ModelSpec
from .weights import Balancing

# In standard deviations. A combination of columns that varies less is constant.
_CONSTANT = 1e-7
# A row that departs this far from such a constant, which allows for rounding, has no like.
_DEPARTS = 1e-4


def _compared_values(model: ModelSpec, design: Design) -> tuple[Floats, list[str]]:
    """Return the columns and the response, with NaN in their gaps, and the response's suffixes."""
    response = model.gap_predictors(design.outcome, design.structure.model_rows)
    columns = design.with_gaps(np.arange(len(design.names)))
    return np.column_stack([columns, *response.values()]), list(response)


def find_unmatched(model: ModelSpec, design: Design) -> Mask:
    """Return (n,) the rows for which no weights can make the complete rows stand in.

    Some combination of what such a row has is constant among the complete rows, and has another
    value in this row.
    """
    values = _compared_values(model, design)[0]
    if isinstance(model.link, LevelLink):
        levels = model.link.indicators(design.y)
        values = np.hstack([design.with_gaps(np.arange(len(design.names))), levels[:, 1:]])
    values = standardize(values[:, ~np.isnan(values).all(axis=0)])[0]
    values = values - values[design.complete].mean(axis=0)
    factor = triangle(values[design.complete]) / np.sqrt(design.complete.sum())
    varies: Mask = np.nanmax(np.abs(values), axis=0) > _CONSTANT
    unmatched = np.zeros(len(values), dtype=bool)
    if not _constant_combinations(factor[:, varies]).size:
        return unmatched
    patterns, which = unique_rows(~np.isnan(values) & varies)
    for observed, rows in zip(patterns, members(which), strict=True):
        departures = values[rows][:, observed] @ _constant_combinations(factor[:, observed])
        unmatched[rows] = (np.abs(departures) > _DEPARTS).any(axis=1)
    return unmatched & ~design.complete


def _constant_combinations(factor: Floats) -> Floats:
    """Return (k, d) the combinations of k columns that do not vary, from their Cholesky factor."""
    if not factor.shape[1]:
        return np.zeros((0, 0))
    _, spreads, axes = np.linalg.svd(factor, full_matrices=False)
    return axes[spreads < _CONSTANT].T


def balance_table(dataset: Dataset, balancing: Balancing) -> pd.DataFrame:
    """Return how far the complete rows' means lie from those of all the rows that have a value.

    There is a row for the response and for each column that varies. ``before`` and ``after`` are
    the differences without and with the weights, in standard deviations. For a column with gaps,
    the complete rows are weighted to stand in for just the rows that have it.
    """
    design, known = dataset.design, balancing.known
    values, suffixes = _compared_values(dataset.model, design)
    names = [*design.names, *(dataset.response.factor.label + suffix for suffix in suffixes)]
    width = len(design.names)
    in_patterns = [*known.has_columns.T[:width], *[known.has_response] * len(suffixes)]

    differences = {}
    for j in [*range(width, len(names)), *range(width)]:
        observed = ~np.isnan(values[:, j])
        if not observed.any() or not np.ptp(values[observed, j]):
            continue
        column = np.nan_to_num(values[:, j])
        everyone = known.survey_weights * observed
        mean = np.average(column, weights=everyone)
        spread = np.sqrt(np.average((column - mean) ** 2, weights=everyone))
        before = known.survey_weights * design.complete
        after = known.survey_weights * balancing.weights_for(in_patterns[j])
        means = np.array([np.average(column, weights=weights) for weights in (before, after)])
        differences[names[j]] = (means - mean) / spread
    return pd.DataFrame.from_dict(differences, orient="index", columns=["before", "after"])
