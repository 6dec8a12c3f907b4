"""Random values of a variable's own type."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints, Mask
from .domains import Domain


def draw_classes(shares: Floats, rng: np.random.Generator) -> Floats:
    """One class for each row of `shares` (n, classes)."""
    below = shares.cumsum(axis=1)[:, :-1] <= rng.random((len(shares), 1))
    return below.sum(axis=1).astype(float)


def choose(log_weights: Floats, rng: np.random.Generator) -> tuple[Ints, Mask]:
    """One column for each row of (n, K) log weights, and the rows that have any weight."""
    top = log_weights.max(axis=1, keepdims=True)
    possible = np.isfinite(top[:, 0])
    top[~possible] = 0.0
    total = np.exp(log_weights - top).cumsum(axis=1)
    below = total[:, :-1] <= rng.random((len(total), 1)) * total[:, -1:]
    return below.sum(axis=1), possible


def draw_within(mean: Floats, variance: Floats, domain: Domain, rng: np.random.Generator) -> Floats:
    """Possible values with this mean and, as nearly as they allow, this variance.

    Cutting off or rounding a normal draw would move its mean, and so bias slopes. Near
    a limit the draw is gamma or beta instead, and it is rounded at random.
    """
    support, (low, high), step = domain.support, (domain.low, domain.high), float(domain.whole)
    if support is not None:
        if len(support) == 1:
            return np.full(len(mean), support[0])
        low, high, step = support[0], support[-1], float(np.median(np.diff(support)))
    mean, variance = np.broadcast_arrays(np.clip(mean, low, high), variance)
    sd = np.sqrt(np.maximum(variance - step**2 / 6, 1e-12 * variance + 1e-300))
    # Paired chains mirror `standard_normal`, and their data sets should not be mirror images.
    draws = rng.normal(mean, sd)
    room = np.minimum(mean - low, high - mean)
    near = np.flatnonzero(room < 3 * sd)
    if len(near):
        room = np.maximum(room[near], 1e-9 * sd[near])
        # Close to a limit, the full variance could come only from rare, huge draws.
        scale = np.minimum(sd[near] ** 2 / room, 3 * sd[near])
        if np.isfinite(high - low):
            size = np.maximum((high - low - room) / scale - 1, 1e-3)
            share = room / (high - low)
            inward = (high - low) * rng.beta(share * size, (1 - share) * size)
        else:
            inward = rng.gamma(room / scale, scale)
        draws[near] = np.where(mean[near] - low <= high - mean[near], low + inward, high - inward)
    draws = np.clip(draws, *(domain.reach if support is None else (low, high)))
    if support is not None:
        places = np.interp(draws, support, np.arange(len(support)))
        return support[np.floor(places + rng.random(len(draws))).astype(int)]
    if not domain.whole:
        return draws
    draws = np.floor(draws + rng.random(len(draws)))
    # Among small counts, rounding adds too uncertain a variance; a negative binomial is exact.
    rows = near[(mean[near] - low < 1) & (variance[near] >= mean[near] - low)]
    rate = np.maximum(mean[rows] - low, 1e-9)
    excess = np.clip(variance[rows] / rate - 1, 1e-9, 3 * sd[rows])
    draws[rows] = np.minimum(low + rng.poisson(rng.gamma(rate / excess, excess)), domain.reach[1])
    return draws
