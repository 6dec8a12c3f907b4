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

# A cohort is taken for the fitted data if this round share of its rows are fitted ones. In a table
# of a few categories, fewer may agree by chance in both their labels and their values.
_SHARE_OF_FITTED_ROWS = 0.9


def cohort_of_fit(predictor: FittedPredictor, frame: pd.DataFrame, horizon: Any) -> Cohort:
    """Predict a cohort with a fit."""
    dataset = predictor.setup.dataset
    development = development_of(predictor.setup)

    # A response such as y.diff() is a variable that the formula derives.
    names = [variable.name for variable in development.response_variables]
    for name in source_columns(dataset, names):
        require_response_column(frame, name, dataset.response.factor.label)
    frame = with_derived_variables(frame, names, dataset.recipes, dataset.frame)

    def survival(rows: pd.DataFrame, time: float) -> pd.DataFrame:
        return predictor.survival(NewRows(rows), time, alpha=None)

    predictions = CohortPredictions(
        etas=predictor.predictors_to_score, offsets=partial(_offsets, dataset), survival=survival
    )
    cohort = predict_cohort(development, predictions, frame, horizon)
    if not _repeats_fitted_rows(dataset, frame):
        return cohort
    warning = (
        "The cohort's rows are those that were fitted, so the scores look too good. Leave data "
        "out, so that validate() holds each row out in turn."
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


def _repeats_fitted_rows(dataset: Dataset, frame: pd.DataFrame) -> bool:
    """Return whether nearly every row of the cohort has the label and values of a fitted row."""
    names = [variable.name for variable in dataset.table.variables if variable.name in frame]
    fitted_rows = dataset.source.in_subset(dataset.frame[names]).take(dataset.used_rows)
    fitted_hashes = pd.util.hash_pandas_object(fitted_rows)
    is_fitted = pd.util.hash_pandas_object(frame[names]).isin(fitted_hashes)
    return bool(is_fitted.mean() > _SHARE_OF_FITTED_ROWS)
