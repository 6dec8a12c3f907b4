"""The features on which the rows of one pattern of gaps and their donors are made to agree.

A *pattern* is a set of rows that lack the same values, and its *donors* are the complete rows
that stand in for it. `pattern.py` weights the donors until their totals of some features equal
the pattern's. With x the regressors that the pattern has, z those together with the response, and
e the residual of the pattern's *own fit* of the response on x, the features are
``(1, z, e, x e, e**2)``. Every array here has the donors' rows first, and then the pattern's.

Every block of features is whitened, or scaled as a whole. A ridge then treats all its directions
alike, so no unit, origin or reference level changes the weights.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...fitting.algebra import upper_triangle_indices
from ...fitting.losses import Deviance
from ...fitting.shrinkage.small import fit_small_ridge
from .known import KnownValues, Role

# A direction with less than this share of a column's variance is rounding error.
_NEGLIGIBLE_VARIANCE = 1e-10
# In least squares, singular values under this share of the largest are taken for zero.
_NEGLIGIBLE_SINGULAR_VALUE = 1e-8
# This is the ridge of a pattern's own fit, counted in rows. It only has to keep the fit finite.
_OWN_FIT_RIDGE = 1.0


def side_by_side(*blocks: Floats) -> Floats:
    """Join blocks of columns, and keep each column contiguous, which is quickest for long ones."""
    joined = np.empty((len(blocks[0]), sum(block.shape[1] for block in blocks)), order="F")
    return np.concatenate(blocks, axis=1, out=joined)


def whiten(columns: Floats) -> Floats:
    """Return uncorrelated columns of mean zero and variance one, with the span of the given ones.

    They are the scaled principal components. Constant and collinear columns add none.
    """
    n_rows = len(columns)
    varies = np.any(columns != columns[:1], axis=0)
    if not varies.all():
        columns = columns[:, varies]
    centred = columns - columns.sum(axis=0) / n_rows
    covariance = centred.T @ centred / n_rows
    if len(covariance) <= 1:
        return centred / np.sqrt(covariance.ravel())

    deviations = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(deviations, deviations)

    variances, axes = np.linalg.eigh(correlation)
    has_variance = variances > _NEGLIGIBLE_VARIANCE
    whitening = axes[:, has_variance] / np.sqrt(variances[has_variance]) / deviations[:, None]
    return (whitening.T @ centred.T).T  # Each column is then contiguous.


def _whitened_residuals(columns: Floats, regressors: Floats) -> Floats:
    """Return the whitened residuals of some columns on `regressors` that are whitened already."""
    if not columns.shape[1]:
        return columns
    n_rows = len(regressors)
    columns = whiten(columns)
    slopes = regressors.T @ columns / n_rows
    residuals = columns - regressors @ slopes

    # Unlike `whiten`, this does not rescale first, so a column that is fully explained drops out.
    variances, axes = np.linalg.eigh(residuals.T @ residuals / n_rows)
    has_variance = variances > _NEGLIGIBLE_VARIANCE
    return residuals @ (axes[:, has_variance] / np.sqrt(variances[has_variance]))


def _scale_block(block: Floats) -> Floats:
    """Return a block of features, centred and with a mean variance of one, or none if constant."""
    centred = block - block.sum(axis=0) / len(block)
    mean_variance = np.vdot(centred.T, centred.T) / max(centred.size, 1)
    if mean_variance > _NEGLIGIBLE_VARIANCE:
        return centred / np.sqrt(mean_variance)
    return centred[:, :0]


@dataclass(frozen=True)
class PatternPredictors:
    """The values that a pattern has, in whitened blocks, on its donors' rows and its own.

    Attributes
    ----------
    regressors : ndarray of shape (n_rows, n_regressors)
        The regressors of the pattern's own fit.
    instrumented : ndarray of shape (n_rows, n_instrumented)
        What the regressors do not explain of a two-stage model's instrumented columns.
    auxiliary : ndarray of shape (n_rows, n_auxiliary)
        What those two blocks do not explain of the user's auxiliary columns.
    response : ndarray of shape (n_rows, n_response_columns)
        The response and its rank. There is no column if the pattern lacks the response.
    ranks : ndarray of shape (n_rows, n_ranks)
        The standardised ranks of the numeric variables, which only help to predict the pattern.
    """

    regressors: Floats
    instrumented: Floats
    auxiliary: Floats
    response: Floats
    ranks: Floats

    @classmethod
    def build(cls, known_values: KnownValues, pattern: int, rows: Ints) -> PatternPredictors:
        """Return the predictors of a pattern, whitened on these rows."""
        columns = known_values.observed_columns(pattern, rows)
        regressors = whiten(columns[Role.REGRESSOR])
        instrumented = _whitened_residuals(columns[Role.INSTRUMENTED], regressors)

        auxiliary = columns[Role.AUXILIARY]
        if auxiliary.shape[1]:
            auxiliary = _whitened_residuals(auxiliary, side_by_side(regressors, instrumented))

        if known_values.has_response[pattern]:
            response_values = whiten(known_values.response_columns[rows])
            response_rank = _scale_block(known_values.response_rank[rows, None])
            response = side_by_side(response_values, response_rank)
        else:
            response = np.zeros((len(rows), 0))
        return cls(regressors, instrumented, auxiliary, response, ranks=columns[Role.RANK])

    def with_constant(self, *further_blocks: Floats) -> Floats:
        """Return a column of ones, all the blocks but the ranks, and then any further ones."""
        ones = np.ones((len(self.regressors), 1))
        own_blocks = (self.regressors, self.instrumented, self.auxiliary, self.response)
        return side_by_side(ones, *own_blocks, *further_blocks)


def pattern_residuals(
    known_values: KnownValues,
    pattern: int,
    rows: Ints,
    n_donors: int,
    predictors: PatternPredictors,
) -> Floats:
    """Return the whitened residuals that carry information about a pattern's missing values.

    They are those of any instrumented columns, those of the pattern's own fit, and what the
    auxiliary columns add to a prediction of the gaps. The first `n_donors` of the `rows` are
    complete, and the result has the shape (n_rows, n_residuals).
    """
    blocks = [predictors.instrumented]
    if known_values.has_response[pattern]:
        blocks.append(_own_fit_residuals(known_values, rows, predictors.regressors))
    if predictors.auxiliary.shape[1]:
        donors = rows[:n_donors]
        blocks.append(_auxiliary_predictions(known_values, pattern, donors, predictors))
    return whiten(side_by_side(*blocks))


def _own_fit_residuals(known_values: KnownValues, rows: Ints, regressors: Floats) -> Floats:
    """Fit the working response on a pattern's regressors, and return the score residuals."""
    family = known_values.working_response.family
    responses = known_values.working_response.values[rows]
    offset = known_values.working_response.offset[rows]
    var_weights = known_values.var_weights[rows] / known_values.var_weights[rows].mean()
    row_weights = var_weights * known_values.survey_weights[rows]
    X = side_by_side(np.ones((len(rows), 1)), regressors)

    if family.linear:
        residuals = _ridge_residuals(X, responses - offset[:, None], row_weights)
        return residuals * var_weights[:, None]

    y = responses[:, 0]  # Only a linear family may have several columns.
    if not np.ptp(y):
        return responses[:, :0]

    # The intercept has no penalty, and starts where it fits the mean response.
    mean_response: Any = np.average(y, weights=row_weights)
    intercept = float(family.link(mean_response)) - offset.mean()
    deviance = Deviance(family, y, row_weights)
    _, _, curvatures = deviance.by_row(offset + intercept)
    params = fit_small_ridge(deviance, X, offset, intercept, _OWN_FIT_RIDGE * curvatures.mean())

    eta = X @ params + offset
    _, scores, _ = family.evaluate(eta, y, row_weights)
    return (scores * var_weights)[:, None]


def _ridge_residuals(X: Floats, responses: Floats, row_weights: Floats) -> Floats:
    """Return the residuals of weighted ridge regressions on X, whose first column is a constant."""
    # After this shift, a constant response leaves residuals of exactly zero.
    responses = responses - responses[0]
    n_slopes = X.shape[1] - 1
    ridge = np.diag(np.r_[0.0, np.full(n_slopes, _OWN_FIT_RIDGE)])
    weighted = X.T * row_weights
    params = np.linalg.solve(weighted @ X + ridge, weighted @ responses)
    return responses - X @ params


def _auxiliary_predictions(
    known_values: KnownValues, pattern: int, donors: Ints, predictors: PatternPredictors
) -> Floats:
    """Return what the auxiliary columns add to a prediction of each value that a pattern lacks.

    The prediction is fitted on the donors, which have those values. However many auxiliary columns
    there are, only these few combinations of them need products with the regressors.
    """
    is_lacking = ~known_values.has_columns[pattern] & known_values.is_model_column
    targets = known_values.columns[donors][:, is_lacking]
    if not known_values.has_response[pattern]:
        targets = np.hstack([targets, known_values.working_response.values[donors]])

    n_rows, n_auxiliary = predictors.auxiliary.shape
    ones = np.ones((n_rows, 1))
    X = np.hstack([predictors.auxiliary, ones, predictors.regressors, predictors.instrumented])
    donor_X = X[: len(donors)]
    params = np.linalg.lstsq(donor_X, whiten(targets), rcond=_NEGLIGIBLE_SINGULAR_VALUE)[0]
    return predictors.auxiliary @ params[:n_auxiliary]


def features_to_balance(predictors: PatternPredictors, residuals: Floats) -> Floats:
    """Return the features to balance, of shape (n_rows, n_features), with a constant first.

    They are the predictors, the residuals, the pattern's scores (each regressor times each
    residual) and the residuals' products. In a linear model with normal columns, they span the
    expected score of the model with every term, given what the pattern has observed.
    """
    n_rows, n_residuals = residuals.shape
    scores = (predictors.regressors.T[:, None] * residuals.T).reshape(-1, n_rows).T

    # The product of two different residuals stands for two cells of their symmetric matrix. With
    # this multiplier, rotating the residuals changes nothing.
    first, second, _ = upper_triangle_indices(n_residuals)
    multipliers = np.where(first == second, 1, np.sqrt(2))
    products = residuals[:, first] * residuals[:, second] * multipliers

    return predictors.with_constant(residuals, _scale_block(scores), _scale_block(products))
