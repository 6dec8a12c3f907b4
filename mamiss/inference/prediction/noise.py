"""What widens the interval of a prediction beyond the errors of the coefficients.

In a linear model, the residual variance turns it into the interval of a new observation, when the
user asks for ``obs=True``. In a mixed Poisson model, the mean itself depends on the variances.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints
from ...design.dataset import Dataset
from ...exceptions import MamissError
from ...pipeline import Estimate
from ...planning.combinations import check_options
from ...spec.capabilities import Option
from ..errors.pooling import Pooled
from .random_part import NewGroup, RandomRows


def residual_variance(estimate: Estimate) -> tuple[float, float]:
    """Return the residual variance of a row whose `var_weights` is one, and its df.

    The residuals are those of the average itself, on the n rows that have its columns. Their mean
    square is multiplied by ``n / df``, with ``df = max(n - sum_m w_m k_m, 1)`` for the candidates'
    weights w and ranks k.
    """
    fits = estimate.fits
    sample = estimate.sample
    design = sample.design
    complete = estimate.rows_with_used_columns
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


def normal_limits(means: Pooled, variances: Floats, df: Floats, alpha: float) -> Floats:
    """Return the limits, of shape (2, n_rows), for observations with these variances and df."""
    # Dropping the union model, which has every term, centres the limits on the prediction.
    observations = replace(means, se=np.sqrt(means.se**2 + variances), df=df, union=None)
    return np.array(observations.interval(alpha))


def with_errors_of_variances(
    log_means: Pooled, dataset: Dataset, random_rows: RandomRows, rows: Ints, new_group: NewGroup
) -> Pooled:
    """Return the log means of a mixed Poisson model's `rows`, with the error of its variances.

    A grouping whose effects have the variance v adds v / 2 to the log mean. From G levels, v has an
    estimate with a variance of about ``2 v**2 / (G - 1)``. A logit needs no such term, since there
    the errors of the variance and of the coefficients offset each other.
    """
    grouping_of_term = np.array([term.grouping for term in dataset.model.random_terms])
    added_variances = np.zeros(len(rows))
    for grouping, codes in enumerate(dataset.design.structure.random_groupings):
        is_in_grouping = grouping_of_term == grouping
        covariance = new_group.covariance * np.outer(is_in_grouping, is_in_grouping)
        _, variances = random_rows.unknown_part(rows, new_group._replace(covariance=covariance))
        df = max(len(np.unique(codes)) - 1, 1)
        added_variances += variances**2 / (2 * df)
    return widened(log_means, added_variances)


def widened(estimates: Pooled, variances: Floats) -> Pooled:
    """Return the estimates after these variances have been added to those of their errors."""
    if not variances.any():
        return estimates
    return estimates.changed(lambda pooled: replace(pooled, se=np.sqrt(pooled.se**2 + variances)))


def check_observation_intervals(dataset: Dataset, are_own_rows: bool) -> None:
    """Refuse intervals for new observations where their variance is not known.

    `are_own_rows` says whether the rows to predict are those of the fit.
    """
    capabilities = dataset.model.capabilities
    check_options(dataset.model, [Option.OBS])
    if not capabilities.additive_errors:
        raise MamissError(
            "obs=True needs a linear model, whose errors add to the mean. Leave obs out, for "
            "the interval of the mean; or, for a number or a count, fit with candidates='flexible'."
        )
    check_own_weights(dataset, has_weights=are_own_rows and capabilities.least_squares)


def check_own_weights(dataset: Dataset, has_weights: bool) -> None:
    """Refuse those intervals if the fit has `var_weights`, unless the rows to predict have too."""
    if dataset.options.var_weights is not None and not has_weights:
        raise MamissError(
            "With var_weights, obs=True needs each row's own weight, so it works only for the "
            "fit's own rows, and only without random effects. Leave obs out; or, if the model has "
            "no random effects, leave exog out."
        )
