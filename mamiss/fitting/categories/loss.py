"""The deviance of rows that have several linear predictors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ..losses import Curvature
from .links import LevelLink


@dataclass(frozen=True)
class LevelDeviance:
    """A `Loss` of predictors (n * J,), in which those of one row are adjacent."""

    link: LevelLink
    y: Floats
    prior: Floats

    def each(self, etas: Floats) -> Floats:
        with np.errstate(all="ignore"):
            logs = self.link.log_chance(etas.reshape(len(etas), len(self.y), -1), self.y)
        return np.nan_to_num(-2 * logs @ self.prior, nan=np.inf, posinf=np.inf)

    def at(self, eta: Floats) -> tuple[float, Floats, Curvature]:
        scores, roots = self.link.derivatives(eta.reshape(len(self.y), -1), self.y)
        roots *= np.sqrt(2 * self.prior)[:, None, None]

        def curvature(edges: Floats) -> Floats:
            by_row = edges.reshape(len(edges), *scores.shape).transpose(1, 2, 0)
            mixed = (roots @ by_row).reshape(-1, len(edges))
            return mixed.T @ mixed

        gradient = -2 * self.prior[:, None] * scores
        return float(self.each(eta[None])[0]), gradient.ravel(), curvature


class SoftmaxDeviance(LevelDeviance):
    """A `RowLoss`, whose rows (n, J) have a gradient and a curvature for each of the K levels."""

    def by_row(self, eta: Floats) -> tuple[float, Floats, Floats]:
        chances, weights = self.link.mean(eta), 2 * self.prior[:, None]
        gradient = weights * (chances - self.link.indicators(self.y))
        return float(self.each(eta[None])[0]), gradient, weights * chances * (1 - chances)
