"""Scores of how well predicted probabilities fit a response with levels, for `validate`.

`Predicted` holds rows with their sampling `weights`, their responses as positions among the levels,
and their linear predictors `eta`, of shape (n_rows, n_levels - 1). A `LevelLink` turns those into a
probability for each level. Rows with the same `covariate_codes` count as tied in any ranking. A
`Score` is a value with each row's influence on it, from which its standard error follows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...arrays import Floats, Ints
from ...fitting.categories.links import LevelLink
from ...fitting.fits import Status
from ...fitting.validation.accuracy import (
    Predicted,
    Score,
    case_pairs,
    concordance_score,
    ranks_of,
    ratio,
)
from ..batches import maximize_likelihood

# Linear predictors that vary by no more than this share of their size differ only by rounding.
_MIN_RELATIVE_SPREAD = 1e-12


def level_scores(
    link: LevelLink, rows: Predicted, ranking_scores: dict[str, Score]
) -> dict[str, Score]:
    """Return the mean deviance, the model's own `ranking_scores`, the Brier score and calibration.

    The Brier score sums the squared errors of the probabilities of all the levels.
    """
    y = rows.outcome.values
    log_probabilities = link.log_probability_of(rows.eta, y)
    squared_errors = (link.residuals(rows.eta, y) ** 2).sum(axis=1)
    return {
        "deviance": ratio(-2 * rows.weights * log_probabilities, rows.weights),
        **ranking_scores,
        "brier": ratio(rows.weights * squared_errors, rows.weights),
        "calibration_slope": _calibration_slope(link, rows),
        **_observed_over_expected(link, rows),
    }


def _observed_over_expected(link: LevelLink, rows: Predicted) -> dict[str, Score]:
    """Return, for each level that occurs, the number of its rows over the number predicted."""
    y = rows.outcome.values
    probabilities = link.mean(rows.eta)
    return {
        f"observed_over_expected[{link.levels[code]}]": ratio(
            rows.weights * (y == code), rows.weights * probabilities[:, code]
        )
        for code in np.unique(y).astype(int)
    }


def mean_auc(link: LevelLink, rows: Predicted) -> Score:
    """Return the mean, over the levels that occur, of each one's AUC against all the others."""
    y = rows.outcome.values
    probabilities = link.mean(rows.eta)
    single_stratum = np.zeros_like(rows.covariate_codes)

    aucs = []
    for level in np.unique(y).astype(int):
        successes = rows.weights * (y == level)
        failures = rows.weights * (y != level)
        count_pairs = partial(case_pairs, ranks_of(probabilities[:, level]), successes, failures)
        aucs.append(concordance_score(count_pairs, single_stratum, rows.covariate_codes))

    values, influences = zip(*aucs, strict=True)
    return Score(float(np.mean(values)), np.mean(influences, axis=0))


def ordered_concordance(link: LevelLink, rows: Predicted) -> Score:
    """Return the share of pairs of rows in different levels that are ranked in the right order.

    Rows are ranked by their expected level.
    """
    y = rows.outcome.values
    expected_levels = link.mean(rows.eta) @ np.arange(len(link.levels))
    ranks = ranks_of(expected_levels)

    def count_pairs(cells: Ints) -> tuple[Floats, Floats]:
        """Return each row's weight of concordant pairs and of all pairs, within these cells."""
        # The rows of each level should outrank those of all lower levels.
        counts_by_level = [
            case_pairs(ranks, rows.weights * (y == level), rows.weights * (y < level), cells)
            for level in set(y)
        ]
        concordant_pairs, all_pairs = np.sum(counts_by_level, axis=0)
        return concordant_pairs, all_pairs

    single_stratum = np.zeros_like(rows.covariate_codes)
    return concordance_score(count_pairs, single_stratum, rows.covariate_codes)


def _calibration_slope(link: LevelLink, rows: Predicted) -> Score:
    """Return the factor on all the linear predictors that fits best, beside a constant for each.

    Equation k of that fit is ``a_k + slope * (eta_k - offset) + offset``. The slope is one for
    calibrated predictions, and below one for those that are too extreme.
    """
    present_levels, codes = np.unique(rows.outcome.values, return_inverse=True)
    if len(present_levels) < 2 or len(codes) < 3:
        return rows.undefined_score()
    if np.ptp(rows.covariate_codes) == 0 or np.isnan(rows.eta).any():
        return rows.undefined_score()

    # A level that no row has would need an infinite constant, so it is left out.
    link, eta = link.among(present_levels.astype(int), rows.eta)
    n_rows, n_equations = eta.shape
    centred_eta = eta - rows.offset[:, None]
    centred_eta -= centred_eta.mean(axis=0)
    scale = float(centred_eta.std())
    varies = scale > _MIN_RELATIVE_SPREAD * np.abs(eta).max()
    if not varies:
        return rows.undefined_score()

    constants = np.broadcast_to(np.eye(n_equations), (n_rows, n_equations, n_equations))
    design = np.dstack([constants, centred_eta / scale])
    row_weights = rows.weights / rows.weights.mean()
    likelihood = _CalibrationLikelihood(
        link=link, design=design, codes=codes, row_weights=row_weights, offset=rows.offset
    )

    # The fit starts from the levels' shares, with a slope of zero.
    shares = np.bincount(codes, row_weights) / n_rows
    start = np.r_[link(shares) - rows.offset.mean(), 0.0][None]
    maximum = maximize_likelihood(
        likelihood, mask=np.isfinite(start), start=start, Z=design.reshape(-1, n_equations + 1)
    )
    if maximum.status[0] != Status.OK or maximum.drift.any():
        return rows.undefined_score()

    # A row's influence is its score times the slope's row of the inverse information.
    _, row_scores, information = likelihood.with_row_scores(maximum.params[0])
    influence = row_scores @ np.linalg.pinv(information)[-1]
    return Score(maximum.params[0, -1] / scale, influence / scale)


@dataclass(frozen=True)
class _CalibrationLikelihood:
    """The likelihood of a model whose linear predictors are ``design @ params + offset``.

    `design` has the shape (n_rows, n_equations, n_params), and `codes` are the rows' levels.
    """

    link: LevelLink
    design: Floats
    codes: Ints
    row_weights: Floats
    offset: Floats

    def with_row_scores(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the log-likelihood, each row's weighted score, and the information."""
        y = 1.0 * self.codes
        eta = self.design @ params + self.offset[:, None]
        loglike = self.row_weights @ self.link.log_probability_of(eta, y)

        # For each row, the link gives a root R of the information R'R on its linear predictors.
        eta_scores, roots = self.link.derivatives(eta, y)
        row_scores = np.einsum("i,ij,ijq->iq", self.row_weights, eta_scores, self.design)
        weighted_design = roots @ self.design * np.sqrt(self.row_weights)[:, None, None]
        weighted_design = weighted_design.reshape(-1, len(params))
        return loglike, row_scores, weighted_design.T @ weighted_design

    def __call__(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the log-likelihood, gradient and information for a batch of one model."""
        loglike, row_scores, information = self.with_row_scores(params[0])
        return loglike[None], row_scores.sum(axis=0)[None], information[None]
