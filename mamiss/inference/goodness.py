"""How well an average fits its own rows, and the mean of their response, for a paper's table.

Both are means over the *samples*: each imputed data set, or the only one. R² is that of the
averaged coefficients on the rows that have every term of any candidate, under those rows' weights.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..pipeline import Estimate, Plan

MEAN_TITLE = "Mean of response"


def figures_of_fit(plan: Plan, estimates: Sequence[Estimate]) -> dict[str, float]:
    """Return the mean response, if it has one, and R² or its analogue, by their titles."""
    by_sample = []
    for estimate in estimates:
        figures = {}
        if plan.model.family is not None:
            figures[MEAN_TITLE] = _mean_response(estimate)
        # A response that was divided by probabilities has a variance that nothing could explain.
        if not plan.strategy.rescales_response:
            figures |= _goodness_of_fit(estimate)
        by_sample.append(figures)
    return pd.DataFrame(by_sample).mean().to_dict()


def _mean_response(estimate: Estimate) -> float:
    """Return the mean over the rows used, under whatever weights the user gave them."""
    sample = estimate.sample
    design = sample.design
    row_weights = estimate.rows_used.astype(float)

    # Balancing weights need stand in for nothing if every row has the response.
    if sample.balancing is None or not design.has_response.all():
        row_weights *= sample.row_weights
    if design.structure.sample_weights is not None:
        row_weights *= design.structure.sample_weights
    row_weights *= design.var_weights

    is_counted = row_weights > 0
    return float(np.average(sample.outcome.values[is_counted], weights=row_weights[is_counted]))


def _goodness_of_fit(estimate: Estimate) -> dict[str, float]:
    model = estimate.sample.model
    rows = estimate.rows_with_used_columns
    if len(rows.y) == 0:
        return {}
    params = estimate.working_params[None]
    if rows.effects is None:
        return model.goodness_of_fit(rows, rows.predictors(params)[0])

    effects = estimate.fits.effects
    if effects is not None:
        mean_effects = (estimate.weighting.weights @ np.nan_to_num(effects))[None]
        return model.goodness_of_fit(
            rows, (rows.predictors(params) + rows.effects.spread(mean_effects))[0]
        )

    # A linear model's effects follow from its slopes, so its residuals are those within the levels.
    within = rows.within()
    within_predictors = within.predictors(params)[0]
    overall = model.goodness_of_fit(rows, rows.y - (within.y - within_predictors))
    inside = model.goodness_of_fit(within, within_predictors)
    return overall | {f"Within {title}": value for title, value in inside.items()}
