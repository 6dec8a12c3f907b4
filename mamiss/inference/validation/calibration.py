"""The points of a validation's calibration plot.

The held-out rows are sorted into bins of similar predictions. Each bin gives one point: its mean
prediction, and its observed mean with a confidence interval.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ...arrays import Floats, Ints, members
from ...checks import check_fraction
from ...fitting.validation.accuracy import ratio
from .held_out import HeldOut


class _Pairs(NamedTuple):
    """Predictions beside what was observed. Each array has an entry for each row in each repeat.

    The observed mean of a bin is the sum of its numerators over the sum of its denominators. In
    most models these are the weighted responses and the weights. In a Cox model they are the events
    and the events that the baseline hazard expects, so their ratio is a hazard ratio.

    Attributes
    ----------
    rows : ndarray of int
        The row of the design.
    predicted : ndarray of float
        Its held-out prediction.
    numerators, denominators : ndarray of float
        Its part in the observed mean.
    """

    rows: Ints
    predicted: Floats
    numerators: Floats
    denominators: Floats


def calibration_points(held: HeldOut, bins: int, alpha: float) -> dict[str, pd.DataFrame]:
    """Return the points of the plot, for each level of the response.

    A response without levels has the one key "". Each frame has a row for each bin, and the columns
    ``predicted``, ``observed``, ``lower`` and ``upper``. The repeats of a validation are pooled.
    """
    check_fraction("alpha", alpha)
    model = held.dataset.model
    scale = model.response_scale
    rows = np.flatnonzero(held.is_scored)

    observed_by_repeat = [
        model.observed_means(repeat) for repeat in held.predictions_by_repeat(rows)
    ]
    numerators, denominators = map(np.concatenate, zip(*observed_by_repeat, strict=True))
    predicted = np.concatenate([scale.values(eta[rows]) for eta in held.etas[0]])
    repeated_rows = np.tile(rows, len(observed_by_repeat))

    # Both get a column for each level, or a single column.
    predicted = predicted.reshape(len(denominators), -1)
    numerators = numerators.reshape(len(denominators), -1)
    levels = [str(level) for level in scale.columns] if scale.columns else [""]

    points = {}
    for level, of_level, level_numerators in zip(levels, predicted.T, numerators.T, strict=True):
        pairs = _Pairs(
            rows=repeated_rows,
            predicted=of_level,
            numerators=level_numerators,
            denominators=denominators,
        )
        points[level] = _binned_means(held, pairs, n_bins=bins, alpha=alpha)
    return points


def _binned_means(held_out: HeldOut, pairs: _Pairs, n_bins: int, alpha: float) -> pd.DataFrame:
    """Return the predicted and the observed mean of each bin, with the limits of the latter."""
    # Equal predictions share a bin, so there may be fewer bins than were asked for.
    cuts = np.quantile(pairs.predicted, np.arange(1, n_bins) / n_bins, method="lower")
    bin_codes = np.searchsorted(cuts, pairs.predicted)
    mean_range = held_out.dataset.model.mean_range
    critical_value = special.ndtri(1 - alpha / 2)

    points = []
    for positions in members(bin_codes):
        denominators = pairs.denominators[positions]
        if not denominators.sum() > 0:
            continue
        predicted_mean = ratio(denominators * pairs.predicted[positions], denominators).value
        observed_mean, influence = ratio(pairs.numerators[positions], denominators)
        se = held_out.standard_error(influence, pairs.rows[positions])
        lower, upper = _confidence_limits(observed_mean, se * critical_value, mean_range)
        points.append([predicted_mean, observed_mean, lower, upper])
    return pd.DataFrame(points, columns=["predicted", "observed", "lower", "upper"])


def _confidence_limits(
    mean: float, margin: float, mean_range: tuple[float, float]
) -> tuple[float, float]:
    """Return the limits ``mean -/+ margin``, in a form that stays within the range of the mean.

    By the delta method, they are formed on the logit scale for a probability, and on the log scale
    for a positive mean. A mean at an end of its range has no limits.
    """
    lowest_mean, highest_mean = mean_range
    if not lowest_mean < mean < highest_mean:
        return np.nan, np.nan

    margins = np.array([-margin, margin])
    if np.isfinite(highest_mean):
        lower, upper = special.expit(special.logit(mean) + margins / (mean * (1 - mean)))
    elif np.isfinite(lowest_mean):
        lower, upper = mean * np.exp(margins / mean)
    else:
        lower, upper = mean + margins
    return lower, upper
