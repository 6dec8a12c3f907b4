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
from ...fitting.problem import Problem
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
    """Return the mean deviance, two scores that suit the response, and those of calibration.

    If `counts_successes`, a row stands for as many trials as its `var_weights` say, and the two are
    the AUC and the Brier score. Otherwise they are the root mean squared error and R squared.
    """
    y = rows.outcome.values
    mean = family.link.mean(rows.eta)
    row_weights = rows.weights * rows.var_weights

    scores = {"deviance": ratio(row_weights * family.unit_deviance(rows.eta, y), rows.weights)}
    if counts_successes:
        scores |= probability_scores(rows, mean)
    else:
        squared_errors = row_weights * (y - mean) ** 2
        scores["rmse"] = _root_mean_square(squared_errors, row_weights)
        scores["r2"] = _r_squared(squared_errors, y, row_weights)
    scores["calibration_slope"] = _calibration_slope(family, rows)
    scores["calibration_intercept"] = calibration_intercept(family, rows)
    # A ratio of totals means nothing for a response of both signs, whose total may be near zero.
    if (y >= 0).all():
        scores["observed_over_expected"] = ratio(row_weights * y, row_weights * mean)
    return scores


def probability_scores(rows: Predicted, probabilities: Floats) -> dict[str, Score]:
    """Return the AUC and the Brier score of a response that is each row's share of successes."""
    y = rows.outcome.values
    row_weights = rows.weights * rows.var_weights
    # A share y of the row's trials has the error 1 - p, and the others the error -p.
    squared_error_per_trial = y * (1 - probabilities) ** 2 + (1 - y) * probabilities**2
    return {
        "auc": _auc(rows, probabilities, row_weights),
        "brier": ratio(row_weights * squared_error_per_trial, row_weights),
    }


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
    slope = _last_coefficient(family, problem)
    return Score(slope.value / scale, slope.influence / scale)


def calibration_intercept(family: Family, rows: Predicted) -> Score:
    """Return the constant that fits best when it is added to every linear predictor.

    It is zero for calibrated predictions. Under a rising link it is positive if they are too low.
    """
    if family.linear:
        row_weights = rows.weights * rows.var_weights
        return ratio(row_weights * (rows.outcome.values - rows.eta), row_weights)
    if not np.isfinite(rows.eta).all():
        return rows.undefined_score()
    ones = np.ones(len(rows.eta))
    return _last_coefficient(family, rows.regression([ones], offset=rows.eta, constant=True))


def _last_coefficient(family: Family, problem: Problem) -> Score:
    """Fit a regression, and return its last coefficient, or NaN if that has no finite estimate."""
    every_column = problem.observed
    fits = fit_family(family, problem, every_column, NO_HINTS)
    if not fits.ok[0] or fits.unbounded.any():
        return Score(np.nan, np.full(len(problem.y), np.nan))

    # A row's influence is its score times the coefficient's row of the inverse information.
    Z = problem.Z
    row_weights = problem.prior_weights
    eta = Z @ fits.params[0] + problem.offset
    _, row_scores, row_information = family.newton_terms(eta, problem.y, row_weights)
    information = (Z.T * (row_weights * row_information)) @ Z
    influence = row_weights * row_scores * (Z @ np.linalg.pinv(information)[-1])
    return Score(fits.params[0, -1], influence)
