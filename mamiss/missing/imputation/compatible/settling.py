"""How alike a chain's successive data sets are, judged beside the other chains."""

from __future__ import annotations

import numpy as np

from ....arrays import Floats


def _lagged(trace: Floats, lag: int) -> Floats:
    """Taken about the mean of all chains, so that chains which disagree raise it too."""
    centred = trace - trace.mean(axis=(0, 1))
    total = (centred**2).mean(axis=(0, 1))
    total[total <= 1e-20 * (trace**2).mean(axis=(0, 1))] = np.inf
    steps = ((trace[:, lag:] - trace[:, :-lag]) ** 2).mean(axis=(0, 1))
    return np.where(np.isfinite(total), 1 - steps / (2 * total), 0.0)


def autocorrelations(trace: Floats) -> Floats:
    """At lag three, for each figure of (chains, T, figures). A drift shows as a high one too.

    The cube of that at lag one is the more precise, but misses a slow drift under noise.
    """
    lags = [_lagged(trace, lag) for lag in (1, 2, 3, 4)]
    return np.maximum(np.maximum(lags[0], 0) ** 3, np.mean(lags[1:], axis=0))


def missing_information(trace: Floats, noise: Floats) -> Floats:
    """For each figure, the share of its variance that is owed to the gaps.

    That is also its autocorrelation from one sweep to the next, and is far more precise in a short
    chain. `noise` is each figure's posterior draw less its estimate, or zero if it has no draw.
    """
    between, within = trace.var(axis=(0, 1), ddof=1), (noise**2).mean(axis=(0, 1))
    share = between / np.where(within > 0, between + within, np.inf)
    return np.maximum(share, np.maximum(_lagged(trace, 1), 0) ** 3)


def stickiness(cells: Floats) -> float:
    """The typical cell's autocorrelation in (chains, data sets, cells).

    Its steps within a chain are set against its differences between chains. Cells that barely move
    can hide behind a mean that a few others shake.
    """
    late = cells[:, cells.shape[1] // 2 :]
    near = (np.diff(cells, axis=1) ** 2).mean(axis=(0, 1))
    far = 2 * late.var(axis=0, ddof=1).mean(axis=0)
    moving = far > 0
    return float(1 - np.median(near[moving] / far[moving])) if moving.sum() >= 10 else 0.0
