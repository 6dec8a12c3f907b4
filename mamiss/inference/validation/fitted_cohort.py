"""How results, which still hold their data, predict a second cohort for `cohort.py`."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...design.dataset import Dataset
from ...design.new_rows import new_design
from ...formula.code.recipes import with_derived_variables
from ..prediction.base import FittedPredictor, NewRows
from .cohort import Cohort, CohortPredictions, predict_cohort, require_response_column
from .development import development_of, source_columns

# In a table of a few categories, rows agree in their values by chance. Such a cohort is taken for
# the fitted data if this round share of its rows agree in their labels too.
_SHARE_OF_FITTED_ROWS = 0.9
# Otherwise, the rows that agree must exceed twice what chance explains by this round number.
_MARGIN_OVER_CHANCE = 6


def cohort_of_fit(predictor: FittedPredictor, frame: pd.DataFrame, horizon: Any) -> Cohort:
    """Predict a cohort with a fit."""
    dataset = predictor.setup.dataset
    development = development_of(predictor.setup)

    # A response such as y.diff() is a variable that the formula derives.
    names = [variable.name for variable in development.response_variables]
    for name in source_columns(dataset, names):
        require_response_column(frame, name, dataset.response.factor.label)
    frame = with_derived_variables(frame, names, dataset.recipes, dataset.frame)

    def survival(rows: pd.DataFrame, time: float, given: float | None) -> pd.DataFrame:
        return predictor.survival(NewRows(rows), time, alpha=None, given=given)

    predictions = CohortPredictions(
        etas=predictor.predictors_to_score, offsets=partial(_offsets, dataset), survival=survival
    )
    cohort = predict_cohort(development, predictions, frame, horizon)
    n_fitted = _count_fitted_rows(dataset, frame)
    if n_fitted == 0:
        return cohort
    warning = (
        f"Of the cohort's {len(frame):,} rows, {n_fitted:,} equal those that were fitted, so the "
        "scores look too good. Pass only new rows; or leave data out, so that validate() holds "
        "each row out in turn."
    )
    return replace(cohort, warnings=[warning, *cohort.warnings])


def _offsets(dataset: Dataset, frame: pd.DataFrame) -> Floats:
    """Return the rows' offsets. Where the formula's part is missing, only the rest is known."""
    options = dataset.options
    if not dataset.coding.formula.offsets and options.offset is None and options.exposure is None:
        return np.zeros(len(frame))
    # Without any ranges no number is clipped, and no level is refused.
    design, _ = new_design(dataset, frame, offset=None, exposure=None, ranges={})
    return np.where(np.isnan(design.offset), design.given_offset, design.offset)


def _count_fitted_rows(dataset: Dataset, frame: pd.DataFrame) -> int:
    """Return how many rows of the cohort equal a fitted row, or zero if chance explains that."""
    names = [variable.name for variable in dataset.table.variables if variable.name in frame]
    fitted_rows = dataset.source.in_subset(dataset.frame[names]).take(dataset.used_rows)
    fitted_values = _hashes_of_values(fitted_rows)
    n_equal = int(_hashes_of_values(frame[names]).isin(fitted_values).sum())

    # A new row is about as likely to equal a fitted one as a fitted one is to equal another.
    n_by_chance = len(frame) * fitted_values.duplicated(keep=False).mean()
    if n_equal > 2 * n_by_chance + _MARGIN_OVER_CHANCE:
        return n_equal

    with_labels = pd.util.hash_pandas_object(fitted_rows)
    has_fitted_label = pd.util.hash_pandas_object(frame[names]).isin(with_labels)
    return n_equal if has_fitted_label.mean() > _SHARE_OF_FITTED_ROWS else 0


def _hashes_of_values(rows: pd.DataFrame) -> pd.Series:
    """Return a hash of each row's values, in which a whole number equals the same float."""
    numeric_columns = rows.select_dtypes(["integer", "floating"]).columns
    as_floats = rows.astype(dict.fromkeys(numeric_columns, float))
    return pd.util.hash_pandas_object(as_floats, index=False)
