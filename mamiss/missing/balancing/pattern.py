"""The weights under which complete rows stand in for the rows of one pattern of gaps.

A *pattern* is a set of rows that lack the same values, and its *donors* are the complete rows
that stand in for it. The estimator is an augmented inverse probability one, of the kind that
survey statisticians call calibration. A logit first gives each donor's odds of having the
pattern. A linear correction of those odds then makes the donors' totals of some features, which
`features.py` builds, nearly equal to the pattern's. `weights.py` sums the results over patterns.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...fitting.family import Family
from ...fitting.losses import Deviance
from ...fitting.shrinkage.small import fit_small_ridge
from .features import PatternPredictors, features_to_balance, pattern_residuals
from .known import KnownValues

_LOGIT = Family.of("binomial")
# These are the ridges of the logit and of the correction. Values from 1 to 20 gave errors within
# 2% of each other on samples of real populations.
_ODDS_RIDGE = 5.0
_BALANCE_RIDGE = 5.0
# With this cap, a donor's squared residual is inflated by at most ten, however unusual it is.
_MAX_LEVERAGE = 0.9


class Regression(NamedTuple):
    """What a regression on a pattern's features needs, with the donors' odds o as its weights.

    Attributes
    ----------
    donor_features, row_features : ndarray of shape (n_donors, n_features) and (n_rows, n_features)
        The features f of the donors, and of the pattern's rows.
    inverse_gram : ndarray of shape (n_features, n_features)
        G, which inverts ``sum(o f f')`` plus a ridge.
    """

    donor_features: Floats
    row_features: Floats
    inverse_gram: Floats

    @classmethod
    def of(cls, features: Floats, odds: Floats) -> Regression:
        """Return the regression on features whose first rows are those of the donors."""
        donor_features = features[: len(odds)]
        inverse_gram = np.linalg.inv(_ridged_gram(donor_features, odds))
        return cls(donor_features, features[len(odds) :], inverse_gram)


@dataclass(frozen=True)
class StandIns:
    """The donors of one pattern, and how many of the pattern's rows each stands for.

    Attributes
    ----------
    pattern : int
        The pattern's code.
    rows : ndarray of shape (n_rows,)
        The positions of the pattern's rows in the design.
    donors : ndarray of shape (n_donors,)
        The positions of the donors in the design.
    residuals : ndarray of shape (n_donors + n_rows, n_residuals)
        The residuals of the pattern's own fit, for the donors and then the pattern's rows. They
        are kept in place of the features, which would take far more memory.
    odds : ndarray of shape (n_donors,)
        Each donor's odds of having the pattern, scaled to sum to the pattern's number of rows.
    stands_for : ndarray of shape (n_donors,)
        The odds after the correction that balances the features. Some may be negative.
    """

    pattern: int
    rows: Ints
    donors: Ints
    residuals: Floats
    odds: Floats
    stands_for: Floats

    def regression(self, known_values: KnownValues) -> Regression:
        """Return the regression on the pattern's features, which are built again for it."""
        donors_then_rows = np.r_[self.donors, self.rows]
        predictors = PatternPredictors.build(known_values, self.pattern, donors_then_rows)
        return Regression.of(features_to_balance(predictors, self.residuals), self.odds)

    def influences(self, regression: Regression, scores: Floats) -> tuple[Floats, Floats]:
        """Return the influences of the pattern's rows and of its donors on a total of scores.

        The donors' scores s are regressed on the features f, with the odds o as weights. That
        gives the slopes ``B = G sum(o f s')``. A row of the pattern contributes its fitted score
        ``B' f``. A donor contributes its residual ``(s - B' f) / sqrt(1 - l)`` once for each row
        that it stands for, where ``l = o f' G f`` is its leverage.

        Parameters
        ----------
        regression : Regression
        scores : ndarray of shape (n_params, n_donors)
            The donors' scores, without any row weights.

        Returns
        -------
        row_influences : ndarray of shape (n_params, n_rows)
            They still lack the rows' sampling weights.
        donor_influences : ndarray of shape (n_params, n_donors)
        """
        donor_features = regression.donor_features.T
        projection = regression.inverse_gram @ donor_features
        leverages = self.odds * np.einsum("ji,ji->i", projection, donor_features)
        inflation = 1 / np.sqrt(1 - np.minimum(leverages, _MAX_LEVERAGE))

        slopes = (scores * self.odds) @ projection.T
        donor_influences = scores - slopes @ donor_features
        donor_influences *= self.stands_for * inflation
        return slopes @ regression.row_features.T, donor_influences


def find_stand_ins(
    known_values: KnownValues, pattern: int, rows: Ints, donors: Ints
) -> tuple[StandIns, Regression]:
    """Weight the donors so that they reproduce the totals of a pattern's features.

    With odds o, features f and the total t of f over the pattern's `rows`, a donor stands for
    ``o (1 + f' G (t - sum(o f)))`` rows, where G inverts ``sum(o f f')`` plus a ridge.
    """
    n_donors = len(donors)
    donors_then_rows = np.concatenate([donors, rows])
    predictors = PatternPredictors.build(known_values, pattern, donors_then_rows)

    # Gaps seldom follow a skewed variable in a straight line, so its rank may predict them too.
    odds_predictors = predictors.with_constant(predictors.ranks)
    odds = _fit_odds(odds_predictors, n_donors, known_values.survey_weights[donors_then_rows])

    residuals = pattern_residuals(
        known_values, pattern, rows=donors_then_rows, n_donors=n_donors, predictors=predictors
    )
    regression = Regression.of(features_to_balance(predictors, residuals), odds)

    pattern_totals = known_values.survey_weights[rows] @ regression.row_features
    imbalance = pattern_totals - odds @ regression.donor_features
    correction = regression.donor_features @ (regression.inverse_gram @ imbalance)
    stand_ins = StandIns(
        pattern=pattern,
        rows=rows,
        donors=donors,
        residuals=residuals,
        odds=odds,
        stands_for=odds * (1 + correction),
    )
    return stand_ins, regression


def _fit_odds(X: Floats, n_donors: int, survey_weights: Floats) -> Floats:
    """Return the donors' odds of having the pattern, scaled to sum to the pattern's rows.

    The odds come from a ridge logit on X, whose first column is a constant. Its first `n_donors`
    rows are the donors, and the others are the pattern's.
    """
    in_pattern = (np.arange(len(X)) >= n_donors).astype(float)
    donor_weights = survey_weights[:n_donors]
    pattern_size = survey_weights[n_donors:].sum()

    # The intercept has no penalty, and starts at the overall log odds.
    intercept = np.log(pattern_size / donor_weights.sum())
    deviance = Deviance(_LOGIT, in_pattern, survey_weights)
    # The ridge is to be added to the information, which is half of the deviance's Hessian.
    params = fit_small_ridge(deviance, X, offset=0.0, intercept=intercept, ridge=2 * _ODDS_RIDGE)

    log_odds = X[:n_donors] @ params
    odds = donor_weights * np.exp(log_odds - log_odds.max())
    return odds * (pattern_size / odds.sum())


def _ridged_gram(features: Floats, odds: Floats) -> Floats:
    """Return ``sum(o f f')``, with a ridge worth a few typical donors on all but the constant.

    The constant is free so that the correction keeps the odds' sum at the pattern's size.
    """
    typical_odds = odds @ odds / odds.sum()
    ridge = np.full(features.shape[1], _BALANCE_RIDGE * typical_odds)
    ridge[0] = 0.0
    weighted_features = features * np.sqrt(odds)[:, None]
    return weighted_features.T @ weighted_features + np.diag(ridge)
