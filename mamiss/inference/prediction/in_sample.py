"""What only a fit's own rows have: random effects in their fitted values, and residuals.

A `Dataset` has two designs. `dataset.subset_design` has all the rows of the user's subset, and
`dataset.design` has those at the positions `dataset.used_rows`, which the fit saw. The arrays of
rows that these functions take and return cover all the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...design.dataset import Dataset
from ...fitting.problem import plain_problem
from ...pipeline import Estimate
from ...spec.protocols import HasRandomEffects, HasSurvivalCurves


def predict_random_effects(
    dataset: Dataset, estimates: Sequence[Estimate], eta: Floats
) -> list[Floats]:
    """Return the likeliest random effects (conditional modes) at the averaged variances.

    Parameters
    ----------
    dataset : Dataset
    estimates : sequence of Estimate
        The average in each imputed data set, or the only one.
    eta : ndarray of shape (n_rows,)
        The fixed part of the rows' linear predictors.

    Returns
    -------
    list of ndarray of shape (n_levels + 1,)
        For each random term, the effect of each level. The last is for rows without a level. It is
        zero, as is the effect of a level without a response.
    """
    model = dataset.model
    design = dataset.design
    assert isinstance(model, HasRandomEffects) and design.structure.model_rows is not None

    # A row informs the effects if it has a response, a fixed part and the columns of the slopes.
    eta = eta[dataset.used_rows]
    slope_columns = design.with_gaps(model.random_slope_columns)
    rows = np.flatnonzero(design.has_response & ~np.isnan(eta + slope_columns.sum(axis=1)))
    no_columns = design.X[rows, :0]
    problem = replace(
        plain_problem(no_columns, design.y[rows]),
        var_weights=design.var_weights[rows],
        model_rows=replace(design.structure.model_rows, slopes=slope_columns).take(rows),
    )

    variance_params = np.mean([estimate.nuisance for estimate in estimates], axis=0)
    modes_by_term = model.random_effects(problem, eta[rows], variance_params)

    effects_by_term: list[Floats] = []
    for term, (codes, modes) in zip(model.random_terms, modes_by_term, strict=True):
        n_levels = len(dataset.groupings[term.grouping].levels)
        effects = np.zeros(n_levels + 1)
        effects[codes] = modes
        effects_by_term.append(effects)
    return effects_by_term


def slope_mean(dataset: Dataset, column: int) -> float:
    """Return a column's mean, which a random slope multiplies where the column is missing."""
    return float(np.nanmean(dataset.design.with_gaps(np.array([column]))))


def random_part(dataset: Dataset, effects_by_term: Sequence[Floats]) -> Floats:
    """Return what the random effects add to each row's linear predictor."""
    design = dataset.subset_design
    total = np.zeros(len(dataset.index))
    for term, effects in zip(dataset.model.random_terms, effects_by_term, strict=True):
        codes = design.structure.random_groupings[term.grouping]
        contribution = effects[codes]
        if term.column is not None:  # a random slope
            column = design.with_gaps(np.array([term.column]))[:, 0]
            filled_column = np.nan_to_num(column, nan=slope_mean(dataset, term.column))
            contribution = contribution * filled_column
        total += contribution
    return total


def residuals(dataset: Dataset, fitted: Callable[[], Any], linear: Callable[[], pd.Series]) -> Any:
    """Return the response less its fitted values, or a survival model's martingale residuals.

    `fitted` returns the fitted values, and `linear` the linear predictors. Only the one that is
    needed is called.
    """
    model = dataset.model
    if isinstance(model, HasSurvivalCurves):
        eta = linear().to_numpy()
        return pd.Series(_martingale_residuals(model, dataset, eta), dataset.index)
    return model.response_scale.observed(dataset.subset_design.y) - fitted()


def _martingale_residuals(model: HasSurvivalCurves, dataset: Dataset, eta: Floats) -> Floats:
    """Return each row's events less its expected events, or NaN if the row cannot have them."""
    design = dataset.design
    rows = np.flatnonzero(design.has_response & ~np.isnan(eta[dataset.used_rows]))
    positions_in_data = dataset.used_rows[rows]

    structure = design.structure.take(rows)
    assert structure.model_rows is not None
    row_weights = structure.sample_weights
    if row_weights is None:
        row_weights = np.ones(len(rows))

    martingale_residuals = np.full(len(eta), np.nan)
    martingale_residuals[positions_in_data] = model.residuals(
        design.outcome.take(rows), structure.model_rows, eta[positions_in_data], row_weights
    )
    return martingale_residuals
