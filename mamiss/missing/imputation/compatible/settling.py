"""Measures of how alike the successive data sets of the imputer's chains are.

Each measure is an autocorrelation that is taken about the mean of all the chains together. So it is
high if a chain moves slowly, and also if the chains disagree with each other.

A *figure* is a number that is monitored, such as a coefficient or the mean of a variable's imputed
values. A `trace` holds the figures over time, and has the shape (n_chains, n_records, n_figures).
"""

from __future__ import annotations

import numpy as np

from ....arrays import Floats

# A figure is constant, up to rounding, if its variance is at most this share of its mean square.
_CONSTANT_TOLERANCE = 1e-20
# The median over fewer cells than this would be mostly noise. It is a round figure.
_MIN_MOVING_CELLS = 10


def autocorrelations(trace: Floats) -> Floats:
    """Return each figure's autocorrelation at lag three, as each data set has three records.

    It is the larger of two estimates. The cube of the autocorrelation at lag one is the more
    precise, but misses a slow drift under noise. The mean of those at lags two to four finds it.
    """
    around_lag_three = [_autocorrelation_at(trace, lag) for lag in (2, 3, 4)]
    return np.maximum(_cube_of_lag_one(trace), np.mean(around_lag_three, axis=0))


def missing_information(trace: Floats, posterior_noise: Floats) -> Floats:
    """Return each figure's fraction of missing information, the share of its variance due to gaps.

    It is ``B / (B + W)``, for the trace's variance B and the noise's mean square W. It stands in
    for the autocorrelation between sweeps, which a short chain measures far less precisely.

    `posterior_noise` has the shape of `trace`, and holds each figure's posterior draw less its
    estimate. It is zero for a figure that has no draw. The result is never less than the cube of
    the autocorrelation at lag one, so that such a figure is judged too.
    """
    between_variance = trace.var(axis=(0, 1), ddof=1)
    within_variance = (posterior_noise**2).mean(axis=(0, 1))
    total_variance = np.where(within_variance > 0, between_variance + within_variance, np.inf)
    return np.maximum(between_variance / total_variance, _cube_of_lag_one(trace))


def stickiness(cells: Floats) -> float:
    """Return the median autocorrelation of single imputed values, from one data set to the next.

    `cells` has the shape (n_chains, n_data_sets, n_cells). A cell's steps within a chain are
    compared with its differences between the chains. This finds cells that barely move, which the
    mean of all the cells can hide if a few others move a lot.
    """
    mean_squared_step = (np.diff(cells, axis=1) ** 2).mean(axis=(0, 1))
    # The chains start from one state, so their differences are taken from the second half.
    second_half = cells[:, cells.shape[1] // 2 :]
    mean_squared_difference = 2 * second_half.var(axis=0, ddof=1).mean(axis=0)

    is_moving = mean_squared_difference > 0
    if is_moving.sum() < _MIN_MOVING_CELLS:
        return 0.0
    ratios = mean_squared_step[is_moving] / mean_squared_difference[is_moving]
    return float(1 - np.median(ratios))


def _autocorrelation_at(trace: Floats, lag: int) -> Floats:
    """Return ``1 - (mean squared step at this lag) / (2 * variance)``, or zero for a constant."""
    centred = trace - trace.mean(axis=(0, 1))
    variance = (centred**2).mean(axis=(0, 1))
    is_constant = variance <= _CONSTANT_TOLERANCE * (trace**2).mean(axis=(0, 1))
    variance[is_constant] = np.inf

    steps = trace[:, lag:] - trace[:, :-lag]
    mean_squared_step = (steps**2).mean(axis=(0, 1))
    return np.where(np.isfinite(variance), 1 - mean_squared_step / (2 * variance), 0.0)


def _cube_of_lag_one(trace: Floats) -> Floats:
    """Return the autocorrelation at lag three that a first-order autoregression would have."""
    return np.maximum(_autocorrelation_at(trace, lag=1), 0) ** 3
