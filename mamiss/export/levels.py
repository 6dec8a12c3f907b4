"""The chances of a response's levels, as a stored predictor finds them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..arrays import Floats, chunks
from ..fitting.categories.links import Cumulative, LevelLink, Softmax
from ..fitting.link import Link
from ..formula.portable.vocabulary import constant
from ..inference.prediction.levels import LevelTarget
from .averages import Part
from .terms import StoredTerms

_POINTS = 256


def read_levels(entry: Mapping[str, Any], link: Link) -> LevelLink:
    levels, ordered = tuple(constant(entry["values"])), bool(entry["ordered"])
    if len(levels) < 2 or link.name not in ("logit", "probit")[: 1 + ordered]:
        raise ValueError("its levels do not suit its link")
    return (Cumulative if ordered else Softmax)(link.source, levels)


def level_values(
    target: LevelTarget, terms: StoredTerms, parts: Iterable[Part], offsets: Floats
) -> Floats:
    """(n, count), and NaN for a row that no part predicts."""
    found = np.full((len(offsets), target.count), np.nan)
    # The term without factors holds any thresholds.
    slopes = np.repeat([len(term) > 0 for term in terms.terms], np.diff(terms.bounds))[:, None]
    for part in parts:
        coefficients = part.average.coefficients
        plain = not (target.linear and target.thresholds)
        eta, covariances = part.predictor(coefficients if plain else coefficients * slopes)
        eta = eta + offsets[part.rows, None]
        averaged = part.filled and not target.linear
        found[part.rows] = _expected(target, eta, covariances) if averaged else target.values(eta)
    return found


def _expected(target: LevelTarget, eta: Floats, covariances: Floats) -> Floats:
    """Over normal predictors, by evenly spread points along the axes of their covariance."""
    from scipy.stats import qmc

    points = ndtri(qmc.Sobol(eta.shape[1], scramble=False).random(_POINTS) + 0.5 / _POINTS)
    points /= points.std(axis=0)
    found = np.empty((len(eta), target.count))
    for rows in chunks(len(eta), _POINTS * target.count):
        sizes, axes = np.linalg.eigh(np.nan_to_num(covariances[rows]))
        # Rounding must not move thresholds apart that are next to each other.
        sizes *= sizes > 1e-12 * sizes[:, -1:]
        steps = points[:, ::-1] @ (axes * np.sqrt(np.abs(sizes))[:, None]).swapaxes(1, 2)
        found[rows] = target.values(eta[rows, None] + steps).mean(axis=1)
    return found
