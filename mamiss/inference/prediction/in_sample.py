"""What a model adds to the fitted values and residuals of its own rows."""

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


def random_effects(dataset: Dataset, estimates: Sequence[Estimate], eta: Floats) -> list[Floats]:
    """For each random term, the levels' likeliest effects at the averaged variances.

    `eta` is the rows' fixed part. The last effect is for rows without a level. It is zero, as
    for a level without a response.
    """
    model, design, eta = dataset.model, dataset.design, eta[dataset.used]
    assert isinstance(model, HasRandomEffects) and design.structure.model_rows is not None
    slopes = design.with_gaps(model.sloped)
    rows = np.flatnonzero(design.answered & ~np.isnan(eta + slopes.sum(axis=1)))
    problem = replace(
        plain_problem(design.X[rows, :0], design.y[rows]),
        var_weights=design.var_weights[rows],
        model_rows=replace(design.structure.model_rows, slopes=slopes).take(rows),
    )
    nuisance = np.mean([estimate.nuisance for estimate in estimates], axis=0)
    found = [np.zeros(len(dataset.groupings[t.grouping].levels) + 1) for t in model.random_terms]
    for own, (labels, modes) in zip(
        found, model.random_effects(problem, eta[rows], nuisance), strict=True
    ):
        own[labels] = modes
    return found


def slope_mean(dataset: Dataset, column: int) -> float:
    """What a random slope multiplies where its column has a gap."""
    return float(np.nanmean(dataset.design.with_gaps(np.array([column]))))


def random_part(dataset: Dataset, effects: Sequence[Floats]) -> Floats:
    """(n,) what these effects add to each row's linear predictor."""
    design, total = dataset.everything, np.zeros(len(dataset.index))
    for term, values in zip(dataset.model.random_terms, effects, strict=True):
        own = values[design.structure.latents[term.grouping]]
        if term.column is not None:
            column = design.with_gaps(np.array([term.column]))[:, 0]
            own = own * np.nan_to_num(column, nan=slope_mean(dataset, term.column))
        total += own
    return total


def residuals(dataset: Dataset, fitted: Callable[[], Any], linear: Callable[[], pd.Series]) -> Any:
    """Return the response less its `fitted` values, or a survival model's martingale residuals."""
    model = dataset.model
    if isinstance(model, HasSurvivalCurves):
        return pd.Series(_martingale_residuals(model, dataset, linear().to_numpy()), dataset.index)
    return model.response_scale.observed(dataset.everything.y) - fitted()


def _martingale_residuals(model: HasSurvivalCurves, dataset: Dataset, eta: Floats) -> Floats:
    design, found = dataset.design, np.full(len(eta), np.nan)
    rows = np.flatnonzero(design.answered & ~np.isnan(eta[dataset.used]))
    structure, places = design.structure.take(rows), dataset.used[rows]
    assert structure.model_rows is not None
    weights = np.ones(len(rows)) if structure.sample_weights is None else structure.sample_weights
    outcome = design.outcome.take(rows)
    found[places] = model.residuals(outcome, structure.model_rows, eta[places], weights)
    return found
