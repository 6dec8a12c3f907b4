"""Observed beside predicted means, in groups of similar predictions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from ...arrays import Floats, Ints, members
from ...checks import check_fraction
from ...fitting.validation.accuracy import ratio
from .held_out import HeldOut


def calibration_points(held: HeldOut, bins: int, alpha: float) -> dict[str, pd.DataFrame]:
    """Those of each level of the response, or of the one mean. Repeats are laid end to end."""
    check_fraction("alpha", alpha)
    model, rows = held.dataset.model, np.flatnonzero(held.scored)
    each = held.predicted(rows)
    observed, base = map(np.concatenate, zip(*map(model.observed_means, each), strict=True))
    scale = model.response_scale
    means = np.concatenate([scale.values(eta[rows]) for eta in held.etas[0]])
    names = [str(level) for level in scale.columns] or [""]
    columns = (values.reshape(len(base), -1).T for values in (means, observed))
    return {
        name: _points(held, np.tile(rows, len(each)), (*pair, base), bins, alpha)
        for name, *pair in zip(names, *columns, strict=True)
    }


def _points(
    held: HeldOut, rows: Ints, values: Sequence[Floats], bins: int, alpha: float
) -> pd.DataFrame:
    """Columns ``predicted``, ``observed``, ``lower`` and ``upper``."""
    model, (means, observed, base) = held.dataset.model, values
    cuts = np.quantile(means, np.arange(1, bins) / bins, method="lower")
    low, high = model.mean_range
    points = []
    for part in members(np.searchsorted(cuts, means)):
        if base[part].sum() > 0:
            value, influence = ratio(observed[part], base[part])
            error = held.error(influence, rows[part])
            limits = _limits(value, error * special.ndtri(1 - alpha / 2), low, high)
            points.append([ratio((base * means)[part], base[part]).value, value, *limits])
    return pd.DataFrame(points, columns=["predicted", "observed", "lower", "upper"])


def _limits(value: float, margin: float, low: float, high: float) -> tuple[float, float]:
    """On the logit or log scale, if the mean has bounds. At a bound there are none."""
    if not low < value < high:
        return np.nan, np.nan
    sides = np.array([-margin, margin])
    if np.isfinite(high):
        return tuple(special.expit(special.logit(value) + sides / (value * (1 - value))))
    return tuple(value * np.exp(sides / value) if np.isfinite(low) else value + sides)
