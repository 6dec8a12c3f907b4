"""Weights that minimise a loss of the averaged predictor, less a multiple of their entropy.

With few rows, the plain minimum chases noise among candidates that are nearly alike. The entropy
spreads the weight over those, and matters less as the rows grow.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_softmax

from ...arrays import Floats
from ...fitting.line_search import line_search
from ...fitting.losses import Loss
from ..interface import Weighting

_MAX_STEPS, _TOLERANCE = 200, 1e-13
# The temperature falls to its own by steps of this factor, each of which starts from the last.
_COOLING = 8.0


def tempered(etas: Floats, loss: Loss, scores: Floats, share: float, heat: float) -> Weighting:
    """Minimise ``(1 - share) * loss(w @ etas) + share * w @ scores + heat * w @ log(w)``.

    `scores` are the candidates' own losses; an infinite one rules its candidate out.
    """
    usable = np.isfinite(scores)
    etas, own = etas[usable], scores[usable]
    heat = max(heat, 1e-12 * own.min(), 1e-300)
    levels = int(np.clip(np.log(own.min() / heat + 1) / np.log(_COOLING) - 1, 0, 12))
    logs = log_softmax(-share * own / (heat * _COOLING**levels))
    for level in range(levels, -1, -1):
        logs, value = _newton(etas, loss, own, share, heat * _COOLING**level, logs)
    weights = np.zeros(len(scores))
    weights[usable] = np.exp(logs)
    return Weighting(weights, scores, value)


def _newton(
    etas: Floats, loss: Loss, own: Floats, share: float, heat: float, logs: Floats
) -> tuple[Floats, float]:
    """Steps in the logarithms of the weights, so that none reaches zero."""

    def criterion(logs: Floats) -> float:
        weights = np.exp(logs)
        mixed = loss.each((weights @ etas)[None])[0]
        return float((1 - share) * mixed + weights @ (share * own + heat * logs))

    def normalised(logs: Floats) -> tuple[float, Floats]:
        logs = log_softmax(logs)
        return criterion(logs), logs

    value, size = criterion(logs), len(own)
    for _ in range(_MAX_STEPS):
        weights = np.exp(logs)
        eta = weights @ etas
        _, slope, hessian = loss.at(eta)
        edges = etas - eta
        gradient = (1 - share) * edges @ slope + share * own + heat * logs
        gradient -= weights @ gradient
        system = (1 - share) * hessian(edges) * weights + heat * np.eye(size)
        step = -np.linalg.solve(system, gradient)
        ceiling = value + _TOLERANCE * abs(value)
        accepted = line_search(normalised, logs, logs + step, ceiling, tries=50)
        if accepted is None:
            break
        _, (value, logs) = accepted
        if np.abs(np.exp(logs) - weights).max() < 1e-10:
            break
    return logs, value
