"""Baseline hazards as a file holds them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..spec.protocols import SurvivalCurves
from .file import numbers, stored


def describe_curves(curves: SurvivalCurves, convert: Callable[[Floats], Floats]) -> dict[str, Any]:
    """`convert` turns the fit's coefficients into those of the file."""
    baselines = [
        {
            "coefficients": stored(convert(params)),
            "level": level,
            "strata": [{"times": stored(t), "hazards": stored(h)} for t, h in hazards],
        }
        for params, level, hazards in curves.steps()
    ]
    return {"baselines": baselines, "longest": stored(curves.longest[:-1])}


@dataclass(frozen=True)
class Baseline:
    """For each stratum, the cumulative hazard from each time on, where the predictor is `level`."""

    level: float
    steps: Sequence[tuple[Floats, Floats]]

    @classmethod
    def of(cls, entry: Mapping[str, Any], strata: int) -> Baseline:
        steps = [
            (numbers(own["times"], None), np.r_[0.0, numbers(own["hazards"], len(own["times"]))])
            for own in entry["strata"]
        ]
        if len(steps) != strata:
            raise ValueError("a baseline lacks a stratum")
        return cls(float(numbers(entry["level"])), steps)

    def survival(self, eta: Floats, strata: Ints, times: Floats) -> Floats:
        """(g, T)."""
        present, which = np.unique(strata, return_inverse=True)
        own = (self.steps[k] for k in present)
        hazards = np.array([h[np.searchsorted(t, times, "right")] for t, h in own])[which]
        return np.exp(-np.exp(np.minimum(eta - self.level, 500))[:, None] * hazards)
