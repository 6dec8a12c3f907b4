"""How far a new observation of a linear model lies from its mean.

These variances widen the interval of a predicted mean into that of an observation, when the user
asks for ``obs=True``.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints
from ...design.dataset import Dataset
from ...design.matrix import Design
from ...exceptions import MamissError
from ...pipeline import Estimate
from ...planning.combinations import check_options
from ...spec.capabilities import Option
from ...spec.protocols import HasRandomEffects


def residual_variance(estimate: Estimate) -> tuple[float, float]:
    """Return the residual variance of a row whose `var_weights` is one, and its df.

    The residuals are those of the average itself, on the n complete rows of its problem. Their mean
    square is multiplied by ``n / df``, with ``df = max(n - sum_m w_m k_m, 1)`` for the candidates'
    weights w and ranks k.
    """
    fits = estimate.fits
    sample = estimate.sample
    design = sample.design
    complete = fits.problem.complete
    mean_rank = float(estimate.weighting.weights @ fits.rank)

    if fits.nuisance is not None:
        # A mixed model has estimated it, as the last of its variances.
        return float(estimate.nuisance[-1]), len(complete.y) - mean_rank

    # Inverse probability weighting of the response has fitted other numbers than the response, so
    # the residuals are taken from the design, on the rows that have a response.
    rows = complete.rows[design.has_response[complete.rows]]
    if sample.propensity is None:
        row_weights = sample.row_weights[rows]
    else:
        row_weights = 1 / sample.propensity.probabilities[rows]
    if design.structure.sample_weights is not None:
        row_weights *= design.structure.sample_weights[rows]

    residuals = (design.y - design.offset - design.X @ estimate.params)[rows]
    df = max(len(residuals) - mean_rank, 1.0)
    mean_square = np.average(design.var_weights[rows] * residuals**2, weights=row_weights)
    return float(mean_square * len(residuals) / df), df


def random_effect_variances(estimate: Estimate, design: Design, rows: Ints) -> Floats:
    """Return the variance that the random effects of a new group add to each of these rows.

    It is ``z' G z``, where G is the covariance of the effects and z holds what they multiply: one
    for an intercept, and the row's column for a slope. A missing column takes its mean among the
    fitted rows, and adds its variance there times the variance of its slope.
    """
    model = estimate.sample.model
    if not isinstance(model, HasRandomEffects):
        return np.zeros(len(rows))

    covariance, _ = model.random_covariance(estimate.nuisance)
    is_slope = [term.column is not None for term in model.random_terms]
    fitted_columns = estimate.sample.design.with_gaps(model.random_slope_columns)
    new_columns = design.with_gaps(model.random_slope_columns)[rows]
    is_missing = np.isnan(new_columns)

    Z = np.ones((len(rows), len(covariance)))
    Z[:, is_slope] = np.where(is_missing, np.nanmean(fitted_columns, axis=0), new_columns)
    quadratic_forms = np.einsum("ia,ab,ib->i", Z, covariance, Z)

    added_by_gap = np.nanvar(fitted_columns, axis=0) * covariance.diagonal()[is_slope]
    return quadratic_forms + is_missing @ added_by_gap


def check_observation_intervals(dataset: Dataset, are_own_rows: bool) -> None:
    """Refuse intervals for new observations where their variance is not known.

    `are_own_rows` says whether the rows to predict are those of the fit.
    """
    capabilities = dataset.model.capabilities
    check_options(dataset.model, [Option.OBS])
    if not capabilities.additive_errors:
        raise MamissError(
            "obs=True needs a linear model, whose errors add to the mean. Leave obs out, for "
            "the interval of the mean."
        )

    has_var_weights = dataset.options.var_weights is not None
    if has_var_weights and not (are_own_rows and capabilities.least_squares):
        raise MamissError(
            "With var_weights, obs=True needs each row's own weight, so it works only for the "
            "fit's own rows, and only without random effects. Leave obs out; or, if the model has "
            "no random effects, leave exog out."
        )
