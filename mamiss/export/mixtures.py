"""The points at which a stored predictor averages over normal linear predictors."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from ..arrays import Floats, Ints, chunks
from ..inference.prediction.base import Mixture
from .moments import POINTS, SHARES

_SOBOL_POINTS = 256


def normal_mixture(rows: Ints, eta: Floats, spreads: Floats) -> Mixture:
    """Return Gauss-Hermite points around single predictors (g,) with these standard deviations."""
    points = eta[:, None] + spreads[:, None] * POINTS
    return Mixture(rows, points[..., None], np.broadcast_to(SHARES, points.shape))


def multivariate_mixtures(rows: Ints, eta: Floats, covariances: Floats) -> Iterator[Mixture]:
    """Yield evenly spread points around predictors (g, J), along the axes of their covariances."""
    from scipy.stats import qmc

    uniform = qmc.Sobol(eta.shape[1], scramble=False).random(_SOBOL_POINTS)
    points = ndtri(uniform + 0.5 / _SOBOL_POINTS)
    points /= points.std(axis=0)
    for part in chunks(len(eta), _SOBOL_POINTS * (eta.shape[1] + 1)):
        sizes, axes = np.linalg.eigh(np.nan_to_num(covariances[part]))
        # Rounding must not move thresholds apart that are next to each other.
        sizes *= sizes > 1e-12 * sizes[:, -1:]
        steps = points[:, ::-1] @ (axes * np.sqrt(np.abs(sizes))[:, None]).swapaxes(1, 2)
        shares = np.full(steps.shape[:2], 1 / _SOBOL_POINTS)
        yield Mixture(rows[part], eta[part, None] + steps, shares)
