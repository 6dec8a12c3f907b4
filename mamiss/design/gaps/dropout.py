"""Looking for signs that responses are missing because of the other responses of their group.

A *group* is a set of dependent rows, such as one person's visits. If people drop out after a bad
result, a fit to the observed responses alone is biased, and imputing the others can correct that.
The automatic choice of a strategy for missing values, and some warnings, ask these functions.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from ...arrays import Floats, compact_codes
from ...fitting.effects.levels import Levels
from ...fitting.problem import plain_problem
from ...spec.model import ModelSpec
from ..matrix import Design

# The level of the test. It is a conventional one, and the choice is not critical: if responses are
# missing by mere chance, the fit is valid whether or not the test rejects.
_SIGNIFICANCE = 0.01

# Missing responses are ignored unless they number more than this multiple of the square root of the
# observed ones. With m missing and n observed, the bias is of order m / n and the standard error of
# order 1 / sqrt(n), so their ratio is of order m / sqrt(n). The multiple is a round figure.
_NEGLIGIBLE_MULTIPLE = 0.25

# The regression takes singular values below this share of the largest for zero, so that collinear
# columns do no harm. It is a round figure, well above rounding error.
_RANK_TOLERANCE = 1e-9


def count_possible_dropouts(design: Design, model: ModelSpec) -> int:
    """Return the number of missing responses in groups that have some observed ones.

    The result is zero if they are too few to matter, or if the model cannot impute its response.
    It is zero for a mixed model too, whose likelihood allows for dropout.
    """
    groups = design.structure.groups
    has_random_effects = len(design.structure.random_groupings) > 0
    if groups is None or has_random_effects or not model.capabilities.imputes_response:
        return 0

    has_response = design.has_response
    group_has_response = np.bincount(groups, weights=has_response) > 0
    n_dropouts = int(group_has_response[groups[~has_response]].sum())
    if n_dropouts <= _NEGLIGIBLE_MULTIPLE * np.sqrt(has_response.sum()):
        return 0
    return n_dropouts


def has_outcome_related_dropout(design: Design, model: ModelSpec) -> bool:
    """Return whether the groups that lack more responses are unusual in those that they have.

    This is the score test that a group's share of missing responses is uncorrelated with its mean
    residual, with the groups as the independent units. If u is the product of those two, each
    centred over the groups, then ``sum(u)**2 / sum(u**2)`` is about chi-square on one degree of
    freedom. A response with several columns of residuals has a test for each, with Bonferroni's
    correction.
    """
    groups = design.structure.groups
    if groups is None or count_possible_dropouts(design, model) == 0:
        return False

    # Only the groups that have some response take part.
    rows = np.flatnonzero(design.has_response)
    tested_groups, group_of_row = np.unique(groups[rows], return_inverse=True)
    response_counts = np.bincount(group_of_row)
    missing_shares = 1 - response_counts / np.bincount(groups)[tested_groups]
    centred_shares = missing_shares - missing_shares.mean()

    residuals = _residuals(design.take(rows), model)
    n_tests = residuals.shape[1]
    critical_value = special.chdtri(1, _SIGNIFICANCE / n_tests)  # an upper chi-square quantile

    for column in residuals.T:
        mean_residuals = np.bincount(group_of_row, weights=column) / response_counts
        products = centred_shares * (mean_residuals - mean_residuals.mean())
        if products.sum() ** 2 > critical_value * (products @ products):
            return True
    return False


def _residuals(design: Design, model: ModelSpec) -> Floats:
    """Return least-squares residuals of the response, in a design whose rows all have one.

    The regressors are an intercept, the columns without missing values, and any fixed effects that
    cross the groups, such as periods. The result has the shape (n_rows, n_scores). The *scores* are
    the columns by which the model represents its response, and not a likelihood's derivatives.
    """
    scores = model.response_scores(design.outcome, design.structure.model_rows)
    if model.link.name == "log":
        scores = scores / np.exp(np.nan_to_num(design.offset))[:, None]
    elif model.capabilities.additive_errors:
        scores = scores - np.nan_to_num(design.offset)[:, None]

    # The scores go in as further columns, so that they too are centred, scaled and cleared of the
    # periods' effects. The problem's own response is not used.
    is_complete_column = ~design.term_gaps[design.term_of]
    problem = plain_problem(
        np.column_stack([design.X[:, is_complete_column], scores]), y=scores[:, 0]
    )
    period_codes = [compact_codes(codes) for codes in design.structure.periods]
    if period_codes:
        level_counts = [codes.max() + 1 for codes in period_codes]
        problem = replace(problem, effects=Levels.of(period_codes, level_counts)).within()

    n_scores = scores.shape[1]
    X = problem.Z[:, :-n_scores]
    responses = problem.Z[:, -n_scores:]
    params = np.linalg.lstsq(X, responses, rcond=_RANK_TOLERANCE)[0]
    return responses - X @ params
