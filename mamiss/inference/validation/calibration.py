"""What a validation's calibration plot and decision curve show.

For calibration, the rows are sorted into bins of similar predictions. Each bin gives one point: its
mean prediction, and its observed mean with a confidence interval. A local linear regression gives a
smooth curve through the same rows. At a horizon, every observed mean allows for censoring.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ...arrays import Floats, members
from ...checks import check_fraction
from ...fitting.validation.accuracy import ratio
from .evaluation import Evaluation
from .intervals import limits_within

_COLUMNS = ["predicted", "observed", "lower", "upper"]

# These three are round figures. The curve has this many points, leaves out this share of the rows
# at each end, and needs this many distinct predictions.
_N_CURVE_POINTS = 50
_TAIL_SHARE = 0.01
_FEWEST_DISTINCT_PREDICTIONS = 10
# Each point of the curve rests on this share of the rows, as in R's loess. Beyond the given number
# of rows, the share falls with their fifth root, which is the best rate for a local line.
_SPAN = 0.75
_ROWS_AT_FULL_SPAN = 500


class Calibration(NamedTuple):
    """The calibration of one predicted quantity.

    Attributes
    ----------
    points, curve : DataFrame
        The bins, and the points of the smooth curve, which may have none. The columns are
        ``predicted``, ``observed``, ``lower`` and ``upper``.
    predictions : ndarray
        The predictions of all the rows, in all the repeats.
    """

    points: pd.DataFrame
    curve: pd.DataFrame
    predictions: Floats


class _Pairs(NamedTuple):
    """Predictions beside what was observed. Each array has an entry for each row in each repeat.

    The observed mean of a bin is the sum of its numerators over the sum of its denominators. In
    most models these are the weighted responses and the weights. In a Cox model without a horizon
    they are the events and those that the baseline hazard expects, whose ratio is a hazard ratio.
    """

    predicted: Floats
    numerators: Floats
    denominators: Floats


# A function from each pair's influence on an observed mean to the half-width of its interval.
_Margin = Callable[[Floats], float]


def _pairs_by_level(evaluation: Evaluation) -> dict[str, _Pairs]:
    """Return the scored rows' pairs for each level of the response, or under the one key ""."""
    rows = np.flatnonzero(evaluation.is_scored)
    predicted = evaluation.predicted_values[:, rows]
    censoring = evaluation.censoring(rows)
    if censoring is None:
        repeats = evaluation.predictions_by_repeat(rows)
        observed = [evaluation.model.observed_means(repeat) for repeat in repeats]
    else:
        observed = [(censoring.weights * censoring.is_case, censoring.weights)] * len(predicted)
    numerators, denominators = map(np.concatenate, zip(*observed, strict=True))

    # Both get a column for each level, or a single column.
    predicted = predicted.reshape(len(denominators), -1)
    numerators = numerators.reshape(len(denominators), -1)
    levels = [str(level) for level in evaluation.model.response_scale.columns] or [""]
    return {
        level: _Pairs(predicted[:, position], numerators[:, position], denominators)
        for position, level in enumerate(levels)
    }


def calibrations(evaluation: Evaluation, bins: int, alpha: float) -> dict[str, Calibration]:
    """Return the calibration of each level of the response, with the repeats pooled.

    A response without levels has the one key "".
    """
    check_fraction("alpha", alpha)
    rows = np.flatnonzero(evaluation.is_scored)
    censoring = evaluation.censoring(rows)
    mean_range = evaluation.model.mean_range if censoring is None else (0.0, 1.0)

    def margin(influence: Floats) -> float:
        row_influence = influence.reshape(-1, len(rows)).sum(axis=0)
        if censoring is not None:
            row_influence = censoring.total_influence(row_influence)
        se = evaluation.units.standard_error(row_influence, rows)
        return float(se * special.ndtri(1 - alpha / 2))

    return {
        level: Calibration(
            points=_binned_means(pairs, bins, margin, mean_range),
            curve=_smooth_curve(pairs, len(rows), margin, mean_range),
            predictions=pairs.predicted,
        )
        for level, pairs in _pairs_by_level(evaluation).items()
    }


def _binned_means(
    pairs: _Pairs, n_bins: int, margin: _Margin, mean_range: tuple[float, float]
) -> pd.DataFrame:
    """Return the predicted and the observed mean of each bin, with the limits of the latter."""
    # Equal predictions share a bin, so there may be fewer bins than were asked for.
    cuts = np.quantile(pairs.predicted, np.arange(1, n_bins) / n_bins, method="lower")
    bin_codes = np.searchsorted(cuts, pairs.predicted)

    points = []
    for positions in members(bin_codes):
        denominators = pairs.denominators[positions]
        if not denominators.sum() > 0:
            continue
        predicted_mean = ratio(denominators * pairs.predicted[positions], denominators).value
        influence = np.zeros(len(bin_codes))
        observed_mean, influence[positions] = ratio(pairs.numerators[positions], denominators)
        limits = limits_within(observed_mean, margin(influence), mean_range)
        points.append([predicted_mean, observed_mean, *limits])
    return pd.DataFrame(points, columns=_COLUMNS, dtype=float)


def _smooth_curve(
    pairs: _Pairs, n_rows: int, margin: _Margin, mean_range: tuple[float, float]
) -> pd.DataFrame:
    """Return a local linear regression of the observed on the predicted, with pointwise limits.

    As in loess, the nearest rows get tricube weights. A line has no bias where the predictions are
    calibrated, however wide the span.
    """
    predicted = pairs.predicted
    is_smoothable = len(np.unique(predicted)) >= _FEWEST_DISTINCT_PREDICTIONS
    if not (is_smoothable and np.isfinite(predicted).all()):
        return pd.DataFrame(columns=_COLUMNS, dtype=float)
    span = _SPAN * min(1.0, (_ROWS_AT_FULL_SPAN / n_rows) ** 0.2)
    lowest, highest = np.quantile(predicted, [_TAIL_SHARE, 1 - _TAIL_SHARE])

    points = []
    for centre in np.linspace(lowest, highest, _N_CURVE_POINTS):
        reach = np.quantile(np.abs(predicted - centre), span)
        if reach == 0:
            continue
        distances = np.clip((predicted - centre) / reach, -1, 1)
        kernel = (1 - np.abs(distances) ** 3) ** 3
        X = np.column_stack([np.ones(len(distances)), distances])
        information = (X.T * (kernel * pairs.denominators)) @ X
        if not np.isfinite(information).all() or np.linalg.matrix_rank(information) < 2:
            continue

        # The line's two coefficients are linear in the numerators, and the first is its height.
        smoother = np.linalg.solve(information, X.T * kernel)
        line = smoother @ pairs.numerators
        residuals = pairs.numerators - pairs.denominators * (X @ line)
        # A line may reach a bound of the mean, where limits in log odds would span everything.
        half_width = margin(smoother[0] * residuals)
        heights = line[0] + np.array([0.0, -half_width, half_width])
        points.append([centre, *np.clip(heights, *mean_range)])
    return pd.DataFrame(points, columns=_COLUMNS, dtype=float)


def net_benefits(evaluation: Evaluation, thresholds: Floats) -> pd.DataFrame:
    """Return the net benefit of treating the rows whose risk reaches each threshold, and of all.

    At the threshold p it is ``(true positives - false positives * p / (1 - p)) / n``. The response
    must be binomial, or have a horizon.
    """
    (pairs,) = _pairs_by_level(evaluation).values()
    total = pairs.denominators.sum()
    cases = pairs.numerators / total
    others = (pairs.denominators - pairs.numerators) / total

    benefits = []
    for threshold in thresholds:
        benefit_if_treated = cases - others * threshold / (1 - threshold)
        is_treated = pairs.predicted >= threshold
        benefits.append([benefit_if_treated[is_treated].sum(), benefit_if_treated.sum()])
    return pd.DataFrame(benefits, pd.Index(thresholds, name="threshold"), ["model", "all"])
