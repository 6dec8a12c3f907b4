"""Random draws of the kinds that imputers need: classes, and numbers that a variable can take."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints, Mask
from .domains import Domain

# A mean is near a limit if it lies within this many standard deviations of it. Further off, only
# about one normal draw in 700 has to be clipped.
_NEAR_LIMIT_SDS = 3
# Close to a limit, the full variance could come only from rare, huge draws. So the scale of a gamma
# distribution is capped at this many standard deviations, which is a round figure.
_MAX_SCALE_SDS = 3
# Keeps the parameters of a gamma or beta distribution positive.
_TINY = 1e-9


def draw_classes(probabilities: Floats, rng: np.random.Generator) -> Floats:
    """Draw a class 0, 1, ... for each row of `probabilities`, of shape (n_rows, n_classes).

    The classes are returned as floats, as the imputers store them.
    """
    uniforms = rng.random((len(probabilities), 1))
    is_passed = probabilities.cumsum(axis=1)[:, :-1] <= uniforms
    return is_passed.sum(axis=1).astype(float)


def draw_positions(log_weights: Floats, rng: np.random.Generator) -> tuple[Ints, Mask]:
    """Draw a column for each row, with probabilities proportional to ``exp(log_weights)``.

    Returns
    -------
    positions : ndarray of int of shape (n_rows,)
        The columns that were drawn.
    has_weight : ndarray of bool of shape (n_rows,)
        Whether the row's largest log weight is finite. If not, its position means nothing.
    """
    largest = log_weights.max(axis=1, keepdims=True)
    has_weight = np.isfinite(largest[:, 0])
    largest[~has_weight] = 0.0

    cumulative = np.exp(log_weights - largest).cumsum(axis=1)
    thresholds = rng.random((len(cumulative), 1)) * cumulative[:, -1:]
    is_passed = cumulative[:, :-1] <= thresholds
    return is_passed.sum(axis=1), has_weight


def draw_within(mean: Floats, variance: Floats, domain: Domain, rng: np.random.Generator) -> Floats:
    """Draw values in the domain that have this mean and, as nearly as it allows, this variance.

    Clipping or rounding a normal draw would move its mean, and so bias slopes. So near a limit the
    draw comes from a gamma or beta distribution, and any rounding is up or down at random, with the
    probabilities that keep the mean.

    `mean` has the shape (n_rows,), and `variance` must broadcast with it.
    """
    support = domain.support
    if support is None:
        low, high = domain.low, domain.high
        rounding_step = 1.0 if domain.whole else 0.0
    elif len(support) == 1:
        return np.full(len(mean), support[0])
    else:
        low, high = support[0], support[-1]
        rounding_step = float(np.median(np.diff(support)))

    mean, variance = np.broadcast_arrays(np.clip(mean, low, high), variance)
    # Random rounding will add a variance of about step**2 / 6. The floor keeps the rest positive.
    variance_before_rounding = variance - rounding_step**2 / 6
    sd = np.sqrt(np.maximum(variance_before_rounding, 1e-12 * variance + 1e-300))

    # `compatible/antithetic.py` mirrors `standard_normal`, but these draws must not be mirrored.
    draws: Floats = rng.normal(mean, sd)
    distance_to_limit = np.minimum(mean - low, high - mean)
    near_rows = np.flatnonzero(distance_to_limit < _NEAR_LIMIT_SDS * sd)
    if len(near_rows):
        draws[near_rows] = _draw_near_limit(mean[near_rows], sd[near_rows], low, high, rng)

    if support is not None:
        positions = np.interp(np.clip(draws, low, high), support, np.arange(len(support)))
        return support[_round_at_random(positions, rng).astype(int)]

    draws = np.clip(draws, *domain.reach)
    if not domain.whole:
        return draws
    draws = _round_at_random(draws, rng)

    # Among small counts, the variance that rounding adds is too uncertain. A negative binomial has
    # the exact mean and variance, provided that the variance is at least the mean.
    mean_count = mean[near_rows] - low
    rows = near_rows[(mean_count < 1) & (variance[near_rows] >= mean_count)]
    counts = _draw_negative_binomial(mean[rows] - low, variance[rows], sd[rows], rng)
    draws[rows] = np.minimum(low + counts, domain.reach[1])
    return draws


def _draw_near_limit(
    mean: Floats, sd: Floats, low: float, high: float, rng: np.random.Generator
) -> Floats:
    """Draw each value as a distance from its nearer limit, by matching the mean and variance.

    The distance has a beta distribution if both limits are finite, and otherwise a gamma one.
    """
    mean_distance = np.maximum(np.minimum(mean - low, high - mean), _TINY * sd)
    scale = np.minimum(sd**2 / mean_distance, _MAX_SCALE_SDS * sd)

    span = high - low
    if np.isfinite(span):
        # This is the sum of the two parameters. It has a floor, as the variance asked for may be
        # more than any distribution between the limits has.
        concentration = np.maximum((span - mean_distance) / scale - 1, 1e-3)
        share = mean_distance / span
        distance = span * rng.beta(share * concentration, (1 - share) * concentration)
    else:
        distance = rng.gamma(mean_distance / scale, scale)

    is_nearer_low = mean - low <= high - mean
    return np.where(is_nearer_low, low + distance, high - distance)


def _round_at_random(values: Floats, rng: np.random.Generator) -> Floats:
    """Round each value up with a probability equal to its fractional part, and otherwise down."""
    return np.floor(values + rng.random(len(values)))


def _draw_negative_binomial(
    mean: Floats, variance: Floats, sd: Floats, rng: np.random.Generator
) -> Ints:
    """Draw Poisson counts whose rates have a gamma distribution, with a scale that `sd` caps."""
    mean = np.maximum(mean, _TINY)
    scale = np.clip(variance / mean - 1, _TINY, _MAX_SCALE_SDS * sd)
    rates = rng.gamma(mean / scale, scale)
    return rng.poisson(rates)
