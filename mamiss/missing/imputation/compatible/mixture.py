"""Mixtures for residuals that are clearly not normal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....arrays import Floats

_START = np.array([[0.45, 0.1, 0.45], [-0.6, 0, 0.6], [0.6, 2, 0.6]])[:, :, None]
_SINGLE = np.array([1.0, 0.0, 1.0])[:, None, None]

TAIL_DF = 3.0  # of the t distributions that allow for outliers


@dataclass(frozen=True)
class Mixture:
    """Components, each (c, 1), for standardised residuals: t with `df`, or normal."""

    shares: Floats
    means: Floats
    sds: Floats
    df: float | None

    @classmethod
    def fitted(cls, residuals: Floats, df: float | None = None, single: bool = False) -> Mixture:
        shares, means, sds = _SINGLE if single else _START
        return cls(shares, means, sds, df).refitted(residuals, np.ones(len(residuals)), 30)

    def _parts(self, residuals: Floats) -> tuple[Floats, Floats | float]:
        """(c, n) each component's density up to a constant, and each row's pull on it."""
        squares = ((residuals - self.means) / self.sds) ** 2
        if self.df is None:
            return self.shares / self.sds * np.exp(-0.5 * squares), 1.0
        near = self.df / (self.df + squares)
        return self.shares / self.sds * near ** ((self.df + 1) / 2), near * (1 + 1 / self.df)

    def log_density(self, residuals: Floats) -> Floats:
        return np.log(self._parts(residuals.ravel())[0].sum(axis=0)).reshape(residuals.shape)

    def refitted(self, residuals: Floats, weights: Floats, steps: int) -> Mixture:
        """By EM. One made-up row in each component keeps it from collapsing."""
        mixture = self
        for _ in range(steps):
            parts, pull = mixture._parts(residuals)
            parts += 1e-100 * mixture.sds**8
            parts *= weights / parts.sum(axis=0)
            sizes = parts.sum(axis=1, keepdims=True) + 1
            parts *= pull
            means = parts @ residuals[:, None] / (parts.sum(axis=1, keepdims=True) + 1)
            squares = (parts * (residuals - means) ** 2).sum(axis=1, keepdims=True)
            sds = np.sqrt((squares + 0.5) / sizes)
            mixture = Mixture(sizes / sizes.sum(), means, sds, self.df)
        return mixture


def departures(residuals: Floats) -> tuple[float, float]:
    """The skewness and the excess kurtosis, each in standard errors under normality."""
    z, n = (residuals - residuals.mean()) / residuals.std(), len(residuals)
    third, fourth = (z * z) @ z / n, (z * z) @ (z * z) / n
    return float(third * np.sqrt(n / 6)), float((fourth - 3) * np.sqrt(n / 24))
