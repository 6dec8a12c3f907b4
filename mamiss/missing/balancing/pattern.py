"""The complete rows that stand in for one pattern of gaps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ...arrays import Floats, Ints
from ...fitting.family import Family
from ...fitting.losses import Deviance
from ...fitting.shrinkage.ridge import Ridge
from .features import Predictors, balanced_features, pattern_residuals
from .known import KnownValues, Role

_LOGIT = Family.of("binomial")
# Ridges from 1 to 20 gave errors within 2% of each other on samples of real populations.
_ODDS_RIDGE = 5.0
_BALANCE_RIDGE = 5.0
# A donor's squared residual is inflated by at most ten, however alone that donor is.
_MOST_LEVERAGE = 0.9


@dataclass(frozen=True)
class StandIns:
    """How m complete rows, the donors, stand in for the rows of one pattern.

    Attributes
    ----------
    pattern : int
    rows, donors : (n,) and (m,)
        Their positions in the design.
    residuals : (m + n, r)
        Those of the pattern's own fit, for the donors and then the pattern's rows.
    odds : (m,)
        How many of the pattern's rows each donor resembles.
    stands_for : (m,)
        The same, after the correction that balances the features. Some may be negative.
    """

    pattern: int
    rows: Ints
    donors: Ints
    residuals: Floats
    odds: Floats
    stands_for: Floats

    def influences(self, known: KnownValues, scores: Floats) -> tuple[Floats, Floats]:
        """Split what the donors' `scores` (m, k) say of this pattern between the two kinds of row.

        The scores are regressed on the features. A row of the pattern contributes its fitted
        score. A donor contributes its residual, corrected for its leverage, once for each row that
        it stands for. Returns the parts of the pattern's rows (n, k) and of the donors (m, k).
        """
        predictors = Predictors.of(known, self.pattern, np.r_[self.donors, self.rows])
        features = balanced_features(predictors, self.residuals)
        of_donors, of_rows = np.split(features, [len(self.donors)])

        projection = of_donors @ np.linalg.inv(_ridged_gram(of_donors, self.odds))
        slopes = projection.T @ (scores * self.odds[:, None])
        leverages = self.odds * np.einsum("ij,ij->i", projection, of_donors)
        inflation = 1 / np.sqrt(1 - np.minimum(leverages, _MOST_LEVERAGE))

        row_parts = of_rows @ slopes * known.survey_weights[self.rows, None]
        donor_parts = (scores - of_donors @ slopes) * (self.stands_for * inflation)[:, None]
        return row_parts, donor_parts


def find_stand_ins(known: KnownValues, pattern: int, rows: Ints, donors: Ints) -> StandIns:
    """Weight the donors so that they reproduce the totals of a pattern's features.

    With odds o, features f and the pattern's total t, a donor stands for
    ``o (1 + f' G (t - sum(o f)))`` rows, where G inverts ``sum(o f f')`` plus a ridge.
    """
    both = np.r_[donors, rows]
    predictors = Predictors.of(known, pattern, both)
    # Gaps seldom follow a skewed variable in a straight line, so its rank may predict them too.
    causes = np.hstack([predictors.with_constant(), known.of_role(Role.RANK, pattern, both)])
    odds = _odds(causes, len(donors), known.survey_weights[both])
    residuals = pattern_residuals(known, pattern, both, len(donors), predictors)

    of_donors, of_rows = np.split(balanced_features(predictors, residuals), [len(donors)])
    imbalance = known.survey_weights[rows] @ of_rows - odds @ of_donors
    correction = of_donors @ np.linalg.solve(_ridged_gram(of_donors, odds), imbalance)
    return StandIns(pattern, rows, donors, residuals, odds, odds * (1 + correction))


def _odds(predictors: Floats, donors: int, survey_weights: Floats) -> Floats:
    """Return the donors' odds of having the pattern, scaled to sum to the pattern's rows.

    The first `donors` rows are complete, and the first predictor is a constant.
    """
    in_pattern = 1.0 * (np.arange(len(predictors)) >= donors)
    total = survey_weights[donors:].sum()
    level = np.log(total / survey_weights[:donors].sum())
    is_constant = np.arange(predictors.shape[1]) == 0
    loss = Deviance(_LOGIT, in_pattern, survey_weights)
    logit = Ridge(loss, predictors, np.zeros(len(predictors)), is_constant, level)
    # Its strength counts rows of a deviance, and ours is added to the information.
    logit.minimise(2 * _ODDS_RIDGE / logit.unit)
    return total * softmax(predictors[:donors] @ logit.params + np.log(survey_weights[:donors]))


def _ridged_gram(features: Floats, odds: Floats) -> Floats:
    """Return ``sum(o f f')``, with a ridge worth a few typical donors on all but the constant."""
    typical_odds = odds @ odds / odds.sum()
    ridge = np.full(features.shape[1], _BALANCE_RIDGE * typical_odds)
    ridge[0] = 0.0
    weighted = features * np.sqrt(odds)[:, None]
    return weighted.T @ weighted + np.diag(ridge)
