"""How alike the complete rows and the others are, before and after balancing.

Balancing weights the complete rows so that they stand in for the rows with gaps. Before the fit,
`find_unmatched` finds the rows for which that is impossible. After it, `balance_table` shows the
user how well the weights did.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...arrays import Floats, Mask, members, standardize, unique_rows
from ...design.dataset import Dataset
from ...design.matrix import Design
from ...fitting.algebra import qr_triangle
from ...fitting.categories.links import LevelLink
from ...spec.model import ModelSpec
from .weights import Balancing

# A combination of standardised columns whose standard deviation is under this figure is constant,
# but for rounding.
_CONSTANT_TOLERANCE = 1e-7
# A row must depart this far from such a constant to be unlike the complete rows. The figure is a
# thousand times the one above, which allows for rounding.
_DEPARTURE_TOLERANCE = 1e-4


def find_unmatched(model: ModelSpec, design: Design) -> Mask:
    """Return a mask of the rows for which no weights can make the complete rows stand in.

    Some linear combination of the values that such a row has is constant among the complete rows,
    and has another value in this row. An example is the dummy of a level that is never complete.
    """
    is_complete = design.complete
    if isinstance(model.link, LevelLink):
        # Each level of the response must occur among the complete rows.
        response_dummies = model.link.indicators(design.y)[:, 1:]
        values = np.hstack([_columns_with_gaps(design), response_dummies])
    else:
        values, _ = _columns_and_response(model, design)

    is_ever_observed = ~np.all(np.isnan(values), axis=0)
    values, _, _ = standardize(values[:, is_ever_observed])
    values = values - values[is_complete].mean(axis=0)
    # This is the upper Cholesky factor of the complete rows' covariance, but for its rows' signs.
    cholesky = qr_triangle(values[is_complete]) / np.sqrt(is_complete.sum())

    # A column that is constant in all the rows, as the intercept is, cannot tell them apart.
    varies: Mask = np.nanmax(np.abs(values), axis=0) > _CONSTANT_TOLERANCE
    is_unmatched = np.zeros(len(values), dtype=bool)
    if not _constant_combinations(cholesky[:, varies]).size:
        return is_unmatched

    patterns, pattern_codes = unique_rows(~np.isnan(values) & varies)
    for has_column, rows in zip(patterns, members(pattern_codes), strict=True):
        combinations = _constant_combinations(cholesky[:, has_column])
        departures = values[rows][:, has_column] @ combinations
        is_unmatched[rows] = np.any(np.abs(departures) > _DEPARTURE_TOLERANCE, axis=1)
    return is_unmatched & ~is_complete


def _constant_combinations(cholesky: Floats) -> Floats:
    """Return the linear combinations of some columns that do not vary.

    `cholesky` holds those columns of the upper Cholesky factor of a covariance. The result has the
    shape (n_columns, n_combinations).
    """
    if not cholesky.shape[1]:
        return np.zeros((0, 0))
    _, deviations, axes = np.linalg.svd(cholesky, full_matrices=False)
    return axes[deviations < _CONSTANT_TOLERANCE].T


def balance_table(dataset: Dataset, balancing: Balancing) -> pd.DataFrame:
    """Return how far the complete rows' means lie from those of all the rows that have a value.

    There is a row for the response and for each column that varies. ``before`` and ``after`` are
    the differences without and with the weights, in standard deviations. For a column with gaps,
    the complete rows are weighted to stand in for just the rows that have it.
    """
    design = dataset.design
    known_values = balancing.known_values
    values, response_suffixes = _columns_and_response(dataset.model, design)
    response_names = [dataset.response.factor.label + suffix for suffix in response_suffixes]
    names = [*design.names, *response_names]
    n_columns = len(design.names)

    differences = {}
    response_then_columns = [*range(n_columns, len(names)), *range(n_columns)]
    for j in response_then_columns:
        observed_values = values[~np.isnan(values[:, j]), j]
        if not len(observed_values) or not np.ptp(observed_values):
            continue
        if j < n_columns:
            pattern_has_value = known_values.has_columns[:, j]
        else:
            pattern_has_value = known_values.has_response
        differences[names[j]] = _standardized_differences(
            values[:, j], balancing, pattern_has_value
        )
    return pd.DataFrame.from_dict(differences, orient="index", columns=["before", "after"])


def _standardized_differences(
    column: Floats, balancing: Balancing, pattern_has_value: Mask
) -> Floats:
    """Return the complete rows' standardised mean of a column, before and after weighting.

    The mean and standard deviation that standardise it are those of all the rows that have it.
    """
    survey_weights = balancing.known_values.survey_weights
    observed_weights = survey_weights * ~np.isnan(column)
    column = np.nan_to_num(column)
    mean = np.average(column, weights=observed_weights)
    deviation = np.sqrt(np.average((column - mean) ** 2, weights=observed_weights))

    weights_before = survey_weights * balancing.complete
    weights_after = survey_weights * balancing.weights_for(pattern_has_value)
    mean_before = np.average(column, weights=weights_before)
    mean_after = np.average(column, weights=weights_after)
    return (np.array([mean_before, mean_after]) - mean) / deviation


def _columns_with_gaps(design: Design) -> Floats:
    """Return all the design's columns, with NaN in their gaps."""
    return design.with_gaps(np.arange(len(design.names)))


def _columns_and_response(model: ModelSpec, design: Design) -> tuple[Floats, list[str]]:
    """Return the design's columns and then the response's, and the suffixes that name the latter.

    Gaps hold NaN. Most responses have one column, whose suffix is empty.
    """
    response_by_suffix = model.gap_predictors(design.outcome, design.structure.model_rows)
    values = np.column_stack([_columns_with_gaps(design), *response_by_suffix.values()])
    return values, list(response_by_suffix)
