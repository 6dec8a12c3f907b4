"""What a fit's own rows tell: their groups' random effects, and their residuals.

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

from ...arrays import Floats, Ints
from ...design.dataset import Dataset
from ...design.matrix import Design
from ...design.new_rows import new_frame
from ...fitting.problem import plain_problem
from ...pipeline import Estimate
from ...spec.protocols import HasRandomEffects, HasSurvivalCurves
from .random_part import RandomRows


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


def effects_of_groups(
    dataset: Dataset, effects_by_term: Sequence[Floats], exog: Any
) -> list[Floats]:
    """Return each random term's effect in every row of `exog`, or of the fit if that is None."""
    codes_by_grouping: Sequence[Ints] = dataset.subset_design.structure.random_groupings
    if exog is not None:
        names = [variable.name for variable in dataset.table.variables[: dataset.n_covariates]]
        frame = new_frame(exog, names, positional=dataset.coding.formula.ordered)
        codes_by_grouping = [labels.find(frame) for labels in dataset.groupings]

    # A level that is new or missing has the code -1, which picks the last effect, of zero.
    terms_and_effects = zip(dataset.model.random_terms, effects_by_term, strict=True)
    return [effects[codes_by_grouping[term.grouping]] for term, effects in terms_and_effects]


def random_columns(dataset: Dataset, design: Design) -> Floats:
    """Return what each random effect multiplies in some rows, with NaN in the gaps."""
    model = dataset.model
    columns = np.ones((len(design.X), len(model.random_terms)))
    is_slope = [term.column is not None for term in model.random_terms]
    columns[:, is_slope] = design.with_gaps(model.random_slope_columns)
    return columns


def random_column_moments(dataset: Dataset) -> tuple[Floats, Floats]:
    """Return the means and the variances of those columns among the fitted rows."""
    columns = random_columns(dataset, dataset.design)
    return np.nanmean(columns, axis=0), np.nanvar(columns, axis=0)


def random_rows_of(
    dataset: Dataset, design: Design, known_effects: Sequence[Floats] = ()
) -> RandomRows | None:
    """Return the random terms of the rows in `design`, or None if the model has none."""
    if not dataset.model.random_terms:
        return None
    means, variances = random_column_moments(dataset)
    columns = random_columns(dataset, design)
    return RandomRows.of(columns, means=means, variances=variances, effects=known_effects)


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
