"""Confidence intervals for the scores of a validation.

The plain interval of 1.96 standard errors covers too seldom on few rows, for three reasons. A loss
is skewed, so a sample that lacks the rare large errors has both a low score and a low standard
error. That error itself rests on the few rows with a large influence. And in a cross-validation
each row also moves the predictions of the others, which the standard error takes as fixed.

So an interval is formed on a scale on which the score has no bound, with Student's t on the
effective number of units, and is widened for few units, the more so after refitting.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ...arrays import Floats, Ints
from ...fitting.validation.accuracy import Score
from .evaluation import Evaluation

# The lowest and the highest value of each score that has a bound.
_RANGES = {
    "deviance": (0.0, np.inf),
    "rmse": (0.0, np.inf),
    "r2": (-np.inf, 1.0),
    "auc": (0.0, 1.0),
    "concordance": (0.0, 1.0),
    "brier": (0.0, np.inf),
    "observed_over_expected": (0.0, np.inf),
}
_UNBOUNDED = (-np.inf, np.inf)

# The variance is multiplied by 1 + k / (the number of units), with the first k for a fixed fit and
# the second for refitted ones. Both were chosen in simulations of 60 rows and six covariates, with
# other seeds than those of the published study.
_INFLATION_FOR_FIXED_FIT = 10.0
_INFLATION_FOR_REFITS = 40.0
# Each fold's fit leans away from the rows that it lacks, which lowers the pooled calibration slope.
# So its upper margin is multiplied by 1 + this / (the number of units), chosen in the same way.
_STRETCH_FOR_SLOPE = 30.0
# Student's t has no variance with this many degrees of freedom or fewer.
_FEWEST_DF = 2.0


def score_interval(
    evaluation: Evaluation, name: str, score: Score, rows: Ints, alpha: float
) -> tuple[float, float]:
    """Return the limits, at the level ``1 - alpha``, of the score of this name on these rows.

    A name without a known range, such as that of a difference, gets a symmetric interval.
    """
    se = evaluation.units.standard_error(score.influence, rows)
    if not se > 0:
        return np.nan, np.nan

    unit_sums = evaluation.units.sums(score.influence, rows)
    inflation = _INFLATION_FOR_REFITS if evaluation.is_refitted else _INFLATION_FOR_FIXED_FIT
    se *= np.sqrt(1 + inflation / len(unit_sums))
    df = min(max(effective_units(unit_sums), _FEWEST_DF), len(unit_sums) - 1)
    margin = se * special.stdtrit(df, 1 - alpha / 2)

    if name == "calibration_slope" and evaluation.is_refitted:
        upper_margin = margin * (1 + _STRETCH_FOR_SLOPE / len(unit_sums))
        return float(score.value - margin), float(score.value + upper_margin)

    # The score of one level has that level in brackets.
    kind, _, _ = name.partition("[")
    return limits_within(score.value, margin, _RANGES.get(kind, _UNBOUNDED))


def effective_units(unit_sums: Floats) -> float:
    """Return Kish's effective number of the units' shares in a variance, which are ``s ** 2``."""
    squares = (unit_sums / np.abs(unit_sums).max()) ** 2
    return float(squares.sum() ** 2 / (squares**2).sum())


def limits_within(value: float, margin: float, bounds: tuple[float, float]) -> tuple[float, float]:
    """Return the limits ``value -/+ margin``, in a form that stays within the `bounds`.

    By the delta method, they are formed for the logarithm of the distance from a single bound, and
    for the log odds between two. A value at a bound has no limits.
    """
    lowest, highest = bounds
    if not lowest < value < highest:
        return np.nan, np.nan

    margins = np.array([-margin, margin])
    above = value - lowest
    below = highest - value
    with np.errstate(over="ignore"):
        if np.isfinite(lowest) and np.isfinite(highest):
            log_odds = np.log(above / below) + margins * (1 / above + 1 / below)
            lower, upper = lowest + (highest - lowest) * special.expit(log_odds)
        elif np.isfinite(lowest):
            lower, upper = lowest + above * np.exp(margins / above)
        elif np.isfinite(highest):
            lower, upper = highest - below * np.exp(-margins / below)
        else:
            lower, upper = value + margins
    return float(lower), float(upper)
