"""Scores of how well a GLM's predictions fit the response, as `validate` reports them.

`Predicted` holds rows with their responses, their linear predictors `eta` and their sampling
`weights`. Rows with equal `covariate_codes` have the same covariates, and tie in any ranking. A
`Score` is a value with each row's influence on it, from which its standard error follows.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ...arrays import Floats
from ...fitting.dispatch import fit_family
from ...fitting.family import Family
from ...fitting.fits import NO_HINTS
from ...fitting.rows import Outcome
from ...fitting.validation.accuracy import (
    Predicted,
    Score,
    case_pairs,
    concordance_score,
    ranks_of,
    ratio,
)


def family_scores(family: Family, rows: Predicted, counts_successes: bool) -> dict[str, Score]:
    """Return the mean deviance, two scores that suit the response, and the calibration slope.

    If `counts_successes`, a row stands for as many trials as its `var_weights` say, and the two are
    the AUC and the Brier score. Otherwise they are the root mean squared error and R squared.
    """
    y = rows.outcome.values
    mean = family.link.mean(rows.eta)
    row_weights = rows.weights * rows.var_weights

    scores = {"deviance": ratio(row_weights * family.unit_deviance(rows.eta, y), rows.weights)}
    if counts_successes:
        scores["auc"] = _auc(rows, mean, row_weights)
        # A share y of the row's trials has the error 1 - mean, and the others the error -mean.
        squared_error_per_trial = y * (1 - mean) ** 2 + (1 - y) * mean**2
        scores["brier"] = ratio(row_weights * squared_error_per_trial, row_weights)
    else:
        squared_errors = row_weights * (y - mean) ** 2
        scores["rmse"] = _root_mean_square(squared_errors, row_weights)
        scores["r2"] = _r_squared(squared_errors, y, row_weights)
    scores["calibration_slope"] = _calibration_slope(family, rows)
    return scores


def _auc(rows: Predicted, probabilities: Floats, row_weights: Floats) -> Score:
    """Return the share of pairs of a success and a failure in which the success ranks higher."""
    successes = row_weights * rows.outcome.values
    failures = row_weights * (1 - rows.outcome.values)
    count_pairs = partial(case_pairs, ranks_of(probabilities), successes, failures)
    single_stratum = np.zeros_like(rows.covariate_codes)
    return concordance_score(count_pairs, single_stratum, rows.covariate_codes)


def _root_mean_square(squared_errors: Floats, row_weights: Floats) -> Score:
    """Return the root mean squared error, from squared errors that are already weighted."""
    mean_square = ratio(squared_errors, row_weights)
    rmse = np.sqrt(squared_errors.sum() / row_weights.sum())
    if rmse == 0:
        return Score(0.0, mean_square.influence)
    # This is the delta method for a square root.
    return Score(float(rmse), mean_square.influence / (2 * rmse))


def _r_squared(squared_errors: Floats, y: Floats, row_weights: Floats) -> Score:
    """Return R squared, from squared errors that are already weighted. It is NaN for constant y."""
    if np.ptp(y) > 0:
        mean_response = row_weights @ y / row_weights.sum()
        squared_deviations = row_weights * (y - mean_response) ** 2
    else:
        # Rounding in the mean must not pass for variation.
        squared_deviations = np.zeros(len(y))
    unexplained_share = ratio(squared_errors, squared_deviations)
    return Score(1 - unexplained_share.value, -unexplained_share.influence)


def _calibration_slope(family: Family, rows: Predicted) -> Score:
    """Return the slope of the family's regression on a constant and the linear predictor.

    It is one for calibrated predictions, and below one for those that are too extreme.
    """
    calibration = rows.calibration_problem(constant=True)
    if calibration is None:
        return rows.undefined_score()

    # The problem's second column is `eta` less the offset, centred and divided by `scale`.
    problem, scale = calibration
    if family.linear:
        # Least squares expects the offset to have been taken off the response.
        problem = replace(problem, outcome=Outcome(problem.y - rows.offset), offset=0 * rows.offset)
    both_columns = problem.observed
    fits = fit_family(family, problem, both_columns, NO_HINTS)
    if not fits.ok[0] or fits.unbounded.any():
        return rows.undefined_score()

    # A row's influence is its score times the slope's row of the inverse information.
    Z = problem.Z
    row_weights = problem.prior_weights
    eta = Z @ fits.params[0] + problem.offset
    _, row_scores, row_information = family.newton_terms(eta, problem.y, row_weights)
    information = (Z.T * (row_weights * row_information)) @ Z
    slope_row = np.linalg.pinv(information)[1]
    influence = row_weights * row_scores * (Z @ slope_row)
    return Score(fits.params[0, 1] / scale, influence / scale)
