"""Labelling the rows for cross-validation, by the user's own folds or by the ranks of their units.

A *unit* is what a fold holds out whole: a group of rows if there are groups, and otherwise one row.
If the user gives only a number of folds, the units are ranked here by their mean response. Later,
each run of consecutive ranks is spread over all the folds, so that the folds have similar
responses. The ranks come from the values in the data, so the folds need no seed. Only units that
tie on every key are ranked by their codes, which for single rows follow the order of the data.
"""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints, Mask, compact_codes
from ..exceptions import MamissError
from ..fitting.effects.levels import nested
from .dataset import Dataset
from .groups import group_codes
from .matrix import Design, varying_row_predictors

# The sort keys are rounded to this many decimals. The last digits of a mean depend on the order of
# the rows, and must not break a tie. It is a round figure, well short of the precision of a float.
_KEY_DECIMALS = 9

# An eigenvalue below this share of the largest one is taken for zero. It is a round figure, well
# above the rounding error of a matrix of cross-products.
_RANK_TOLERANCE = 1e-11


def fold_labels(
    folds: Any, dataset: Dataset, needs_fold: Mask, option: str = "CV(folds=...)"
) -> Ints:
    """Return for each row of the design the user's own fold, or else the rank of its unit.

    `folds` is a number of folds, or the user's labels as a column's name or an array. Those must
    cover the rows that `needs_fold` marks. `option` is what messages call them.
    """
    groups = dataset.design.structure.groups
    if isinstance(folds, Integral):
        units = np.arange(len(needs_fold)) if groups is None else compact_codes(groups)
        return ranked_units(units, dataset)

    fold_codes = group_codes(folds, dataset.source, dataset.used_rows, needs_fold, option)
    if groups is not None and not nested(groups[needs_fold], fold_codes[needs_fold]):
        raise MamissError(
            f"{option} splits some groups between folds, so their rows would be predicted "
            "from each other. Give each group one fold, or give a number of folds."
        )
    return fold_codes


def ranked_units(units: Ints, dataset: Dataset) -> Ints:
    """Return for each row the rank of its unit, given each row's unit as a code 0, 1, ...

    The units are sorted by their mean response. Ties are broken by their number of rows, and then
    by their mean distance from the centre of the data. In a survey, the strata are sorted in that
    way first, and the units within each.
    """
    design = dataset.design
    y = dataset.model.response_score(design.outcome, design.structure.model_rows)
    strata = design.structure.sampling_strata

    # Each key has a value for each unit, and the most important key comes first.
    mean_responses = _rounded_means(units, _standardized_response(y, design.has_response))
    keys: list[NDArray[Any]] = [mean_responses]

    # The distances are costly, so they are found only if units tie, or if strata might.
    has_ties = len(np.unique(mean_responses)) < len(mean_responses)
    if has_ties or strata is not None:
        keys.append(np.bincount(units))
        keys.append(_rounded_means(units, _squared_distances(design, y)))

    if strata is not None:
        # A unit's rows share their stratum, so the mean of its codes is that stratum's code.
        mean_codes = _rounded_means(units, 1.0 * strata)
        stratum_of_unit = compact_codes(np.rint(mean_codes).astype(int))
        stratum_keys = [_rounded_means(stratum_of_unit, key)[stratum_of_unit] for key in keys]
        keys = [*stratum_keys, stratum_of_unit, *keys]

    sorted_units = np.lexsort(keys[::-1])  # lexsort takes the most important key last.
    rank_of_unit = np.argsort(sorted_units)
    return rank_of_unit[units]


def _rounded_means(codes: Ints, values: Floats) -> Floats:
    """Return the mean of the values that have each code, rounded for use as a sort key."""
    return np.round(np.bincount(codes, weights=values) / np.bincount(codes), _KEY_DECIMALS)


def _standardized_response(y: Floats, is_observed: Mask) -> Floats:
    """Return the z-scores of the response, with zero where it is missing."""
    deviations = np.where(is_observed, y - y[is_observed].mean(), 0)
    scale = y[is_observed].std()
    return deviations if scale == 0 else deviations / scale


def _squared_distances(design: Design, y: Floats) -> Floats:
    """Return each row's squared Mahalanobis distance from the centre, over the number of columns.

    It is measured on the design's columns, the response `y`, indicators of their missing values,
    and any offset and weights. It does not depend on any column's scale or origin, nor on a
    reference level unless there are fewer than two rows for each column.
    """
    lacks_term = ~design.observed[:, design.term_gaps][design.pattern]
    every_column = np.arange(len(design.names))
    row_predictors = varying_row_predictors(
        np.nan_to_num(design.offset), design.var_weights, design.structure.sample_weights
    )
    values = np.column_stack([design.with_gaps(every_column), y, *row_predictors])
    columns = np.column_stack([centred_and_filled(values), lacks_term, design.has_response])

    n_rows, n_columns = columns.shape
    if 2 * n_columns > n_rows:
        # With so few rows, all would have about the same Mahalanobis distance. The correlations
        # between the columns are therefore ignored.
        return (_standardized(columns) ** 2).mean(axis=1)

    return leverages(columns) * n_rows / n_columns


def centred_and_filled(columns: Floats) -> Floats:
    """Return the columns less their means, with zero in place of NaN.

    Each missing value thus lies at the centre. Filling in zero before centring would make the
    result depend on the column's origin.
    """
    is_observed = ~np.isnan(columns)
    # Subtracting the minimum first makes a constant column exactly zero.
    above_minimum = np.where(is_observed, columns - np.fmin.reduce(columns, axis=0), 0.0)
    n_observed = is_observed.sum(axis=0)
    means = above_minimum.sum(axis=0) / np.maximum(n_observed, 1)
    return np.where(is_observed, above_minimum - means, 0.0)


def _standardized(columns: Floats) -> Floats:
    """Return the z-scores of the columns that are not constant."""
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    return (columns - columns.mean(axis=0)) / columns.std(axis=0)


def leverages(columns: Floats) -> Floats:
    """Return each row's leverage, which no linear recoding of the columns changes."""
    return (orthonormal_basis(columns) ** 2).sum(axis=1)


def orthonormal_basis(columns: Floats) -> Floats:
    """Return an orthonormal basis of the centred columns, of shape (n_rows, rank)."""
    Z = _standardized(columns)
    eigenvalues, eigenvectors = np.linalg.eigh(Z.T @ Z)
    is_nonzero = eigenvalues > _RANK_TOLERANCE * eigenvalues.max(initial=0)
    return Z @ (eigenvectors[:, is_nonzero] / np.sqrt(eigenvalues[is_nonzero]))
