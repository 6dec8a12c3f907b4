"""Random values of a variable's own type."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats


def draw_classes(shares: Floats, rng: np.random.Generator) -> Floats:
    """One class for each row of `shares` (n, classes)."""
    below = shares.cumsum(axis=1)[:, :-1] <= rng.random((len(shares), 1))
    return below.sum(axis=1).astype(float)


def draw_counts(mean: Floats, variance: Floats, rng: np.random.Generator) -> Floats:
    """Non-negative integers with these moments.

    Years of schooling or incomes are counts by type but far from Poisson, and
    Poisson noise would bias their slopes. So a negative binomial serves where the
    variance exceeds the mean, and a binomial where it falls short.
    """
    mean = np.clip(mean, 1e-8, 1e15)
    ratio = variance / mean
    excess = np.maximum(ratio - 1, 1e-8)
    over = rng.poisson(np.minimum(rng.gamma(mean / excess, excess), 1e17))
    trials = np.maximum(np.rint(mean / np.maximum(1 - ratio, 1e-3)), np.ceil(mean))
    under = rng.binomial(trials.astype(np.int64), mean / trials)
    return np.where(ratio < 1, under, over).astype(float)
