"""What the imputer's models of a response with levels share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Floats
from ...fitting.categories.links import LevelLink
from ...missing.imputation.domains import Domain
from ..batches import Objective


class LevelDensity(ABC):
    """It knows only the levels that its rows have, since a resample may lack some."""

    binary, starts_complete, description = False, False, ""

    def __init__(self, link: LevelLink, y: Floats) -> None:
        self._present, counts = np.unique(y, return_counts=True)
        self._shares = counts / len(y)
        self._link = replace(link, levels=tuple(self._present))

    def _places(self, y: Floats) -> Floats:
        """Among those levels, and NaN for any other."""
        places = np.minimum(np.searchsorted(self._present, y), len(self._present) - 1)
        return np.where(self._present[places] == y, places, np.nan)

    @abstractmethod
    def _predictors(self, eta: Floats) -> Floats:
        """All those of each row, from what the imputer's columns give."""

    def working(self, y: Floats) -> Floats:
        return y

    def log_density(self, eta: Floats, y: Floats, weights: Floats) -> Floats:
        places = self._places(y)
        return self._link.log_chance(self._predictors(eta), places) + 0 * places

    def mean(self, eta: Floats) -> Floats:
        return self._link.mean(self._predictors(eta))

    def draw(
        self, mean: Floats, weights: Floats, domain: Domain, rng: np.random.Generator
    ) -> Floats:
        below = np.cumsum(mean[:, :-1], axis=1) < rng.random((len(mean), 1))
        return self._present[below.sum(axis=1)]


def single(objective: Objective, params: Floats, order: int) -> tuple[float, Any, Any]:
    """A batched likelihood at one point, as a `Posterior` asks for it."""
    value, gradient, information = objective(params[None])
    return float(np.nan_to_num(value[0], nan=-np.inf, neginf=-np.inf)), gradient[0], information[0]
