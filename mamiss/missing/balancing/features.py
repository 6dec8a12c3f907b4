"""The features on which one pattern's rows and their stand-ins are made to agree.

Every block of features is whitened, or scaled as a whole. A ridge then treats all its directions
alike, so no unit, origin or reference level changes the weights.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints
from ...fitting.algebra import upper
from ...fitting.losses import Deviance
from ...fitting.shrinkage.ridge import Ridge
from .known import KnownValues, Role

# A direction with less than this share of a column's variance is rounding error.
_NO_VARIANCE = 1e-10
# The ridge of a pattern's own fit, counted in rows. It only has to keep the fit finite.
_FIT_RIDGE = 1.0


def whitened(columns: Floats) -> Floats:
    """Return uncorrelated columns of mean zero and variance one, with the span of these (n, k)."""
    varies = (columns != columns[:1]).any(axis=0)
    centred = columns[:, varies] - columns[:, varies].mean(axis=0)
    covariance = centred.T @ centred / len(columns)
    spread = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    real = variances > _NO_VARIANCE
    return centred @ (axes[:, real] / np.sqrt(variances[real]) / spread[:, None])


def _unexplained(columns: Floats, white: Floats) -> Floats:
    """Return the whitened part of some columns that other, `white` ones do not explain."""
    if not columns.shape[1]:
        return columns
    columns = whitened(columns)
    residuals = columns - white @ (white.T @ columns / len(white))
    variances, axes = np.linalg.eigh(residuals.T @ residuals / len(white))
    real = variances > _NO_VARIANCE
    return residuals @ (axes[:, real] / np.sqrt(variances[real]))


def _scaled(block: Floats) -> Floats:
    """Return a block of features, centred, with a mean variance of one."""
    centred = block - block.mean(axis=0)
    variance = np.vdot(centred, centred) / max(centred.size, 1)
    return centred / np.sqrt(variance) if variance > _NO_VARIANCE else centred[:, :0]


@dataclass(frozen=True)
class Predictors:
    """What a pattern has observed, in whitened blocks, on its own rows and their donors.

    Attributes
    ----------
    regressors : (n, p)
    instrumented, auxiliary : (n, e) and (n, a)
        What the blocks before them do not explain.
    response : (n, s)
        The response and its rank; no column if the pattern lacks the response.
    """

    regressors: Floats
    instrumented: Floats
    auxiliary: Floats
    response: Floats

    @classmethod
    def of(cls, known: KnownValues, pattern: int, rows: Ints) -> Predictors:
        """Return those of a pattern, on these rows."""
        regressors = whitened(known.of_role(Role.REGRESSOR, pattern, rows))
        instrumented = _unexplained(known.of_role(Role.INSTRUMENTED, pattern, rows), regressors)
        auxiliary = known.of_role(Role.AUXILIARY, pattern, rows)
        auxiliary = _unexplained(auxiliary, np.hstack([regressors, instrumented]))
        response = np.zeros((len(rows), 0))
        if known.has_response[pattern]:
            values = whitened(known.response_columns[rows])
            response = np.hstack([values, _scaled(known.response_rank[rows, None])])
        return cls(regressors, instrumented, auxiliary, response)

    def with_constant(self) -> Floats:
        """Return all the blocks side by side, after a column of ones."""
        ones = np.ones((len(self.regressors), 1))
        return np.hstack([ones, self.regressors, self.instrumented, self.auxiliary, self.response])


def pattern_residuals(
    known: KnownValues, pattern: int, rows: Ints, donors: int, predictors: Predictors
) -> Floats:
    """Return the whitened residuals (n, r) that tell of a pattern's missing values.

    They are those of the pattern's own fit, of any instrumented columns, and of what the auxiliary
    columns predict of the gaps. The first `donors` of the rows are complete.
    """
    blocks = [predictors.instrumented]
    if known.has_response[pattern]:
        blocks.append(_own_residuals(known, rows, predictors.regressors))
    if predictors.auxiliary.shape[1]:
        blocks.append(_proxies(known, pattern, rows[:donors], predictors))
    return whitened(np.hstack(blocks))


def _own_residuals(known: KnownValues, rows: Ints, regressors: Floats) -> Floats:
    """Fit the working response on a pattern's regressors, and return the score residuals."""
    family = known.working.family
    values = known.working.values[rows]
    offset = known.working.offset[rows]
    var_weights = known.var_weights[rows] / known.var_weights[rows].mean()
    weights = var_weights * known.survey_weights[rows]
    X = np.column_stack([np.ones(len(rows)), regressors])

    if family.linear:
        values = values - offset[:, None]
        values = values - values[0]  # so that a constant response leaves exactly nothing
        ridge = np.diag(np.r_[0.0, np.full(regressors.shape[1], _FIT_RIDGE)])
        coefficients = np.linalg.solve((X.T * weights) @ X + ridge, (X.T * weights) @ values)
        return (values - X @ coefficients) * var_weights[:, None]

    response = values[:, 0]
    if not np.ptp(response):
        return values[:, :0]
    # The constant starts where the mean row is fitted.
    level = float(family.link(np.average(response, weights=weights))) - offset.mean()
    is_constant = np.arange(X.shape[1]) == 0
    fit = Ridge(Deviance(family, response, weights), X, offset, is_constant, level)
    fit.minimise(_FIT_RIDGE)
    score = family.evaluate(X @ fit.params + offset, response, weights)[1]
    return (score * var_weights)[:, None]


def _proxies(known: KnownValues, pattern: int, donors: Ints, predictors: Predictors) -> Floats:
    """Return what the auxiliary columns add to a prediction of each missing column.

    However many auxiliary columns there are, only these combinations need products.
    """
    lacking = ~known.has_columns[pattern] & known.in_model
    hidden = known.columns[donors][:, lacking]
    if not known.has_response[pattern]:
        hidden = np.hstack([hidden, known.working.values[donors]])
    ones = np.ones((len(predictors.regressors), 1))
    X = np.hstack([predictors.auxiliary, ones, predictors.regressors, predictors.instrumented])
    slopes = np.linalg.lstsq(X[: len(donors)], whitened(hidden), rcond=1e-8)[0]
    return predictors.auxiliary @ slopes[: predictors.auxiliary.shape[1]]


def balanced_features(predictors: Predictors, residuals: Floats) -> Floats:
    """Return the features (n, d) to balance, of which the first is a constant.

    They are the predictors, the residuals, the pattern's scores (each regressor times each
    residual) and the residuals' products. In a linear model with normal columns, they span the
    expected score of the model with every term, given what the pattern has observed.
    """
    count, width = residuals.shape
    scores = predictors.regressors[:, :, None] * residuals[:, None, :]
    first, second, _ = upper(width)
    # A mixed product stands for two, so that rotating the residuals changes nothing.
    products = residuals[:, first] * residuals[:, second] * np.where(first == second, 1, np.sqrt(2))
    return np.hstack(
        [
            predictors.with_constant(),
            residuals,
            _scaled(scores.reshape(count, -1)),
            _scaled(products),
        ]
    )
