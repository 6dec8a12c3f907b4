"""Newton's method for one GLM with absorbed effects, on its expected information."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...arrays import Floats, Mask
from ..algebra import inverse_root
from ..family import Family
from ..fits import Status
from ..line_search import line_search
from .absorber import Absorber
from .levels import Levels

_MAX_STEPS = 100
_SETTLED, _FLAT = 1e-7, 1e-10


@dataclass(frozen=True)
class Solved:
    """One GLM with absorbed effects, at its optimum.

    params, drift (p,); effects (L,); eta (n,); inverse (p, p), of the information.
    """

    params: Floats
    effects: Floats
    eta: Floats
    deviance: float
    inverse: Floats
    status: Status
    drift: Floats


def maximize_absorbed(
    family: Family,
    rows: tuple[Floats, Floats, Floats, Floats],
    levels: Levels,
    start: tuple[Floats, Floats],
    live: Mask | None = None,
) -> Solved:
    """Fit one GLM with absorbed effects.

    `rows` are Z (n, p), y, prior and offset; `start` is the slopes and the effects.
    """
    Z, y, prior, offset = rows
    (params, effects), p = start, Z.shape[1]

    def along(eta: Floats, change: Floats, length: float) -> tuple[Floats, Floats, Floats]:
        return family.evaluate(eta + length * change, y, prior)

    eta = Z @ params + levels.spread(effects) + offset
    deviance, score, information = family.evaluate(eta, y, prior)
    status, drift, root = Status.NOT_CONVERGED, np.zeros(p), np.zeros((p, p))
    for _ in range(_MAX_STEPS if np.isfinite(deviance) else 0):
        weights = np.maximum(prior * information, 1e-200)
        columns = np.vstack([Z.T, prior * score / weights])
        loadings = Absorber(levels, weights, live).remove(columns)
        try:
            root = inverse_root((columns[:-1] * np.sqrt(weights)).T)
        except (np.linalg.LinAlgError, ValueError):
            break
        step = root @ ((columns[:-1] @ (weights * columns[-1])) @ root)
        shift = loadings[-1] - step @ loadings[:-1]
        change = Z @ step + levels.spread(shift)
        stride, floor = np.abs(change).max(), deviance + 1e-6 * prior.sum()
        # No gain, and yet the predictor still strides: its optimum is infinite.
        endless = stride > 0.01 and weights @ change**2 <= _FLAT * floor
        longest = min(1.0, 10 / max(stride, 1e-300))
        ceiling = deviance + 1e-9 * floor
        accepted = line_search(partial(along, eta, change), 0.0, longest, ceiling, tries=30)
        if accepted is None:
            break
        length, (deviance, score, information) = accepted
        params = params + length * step
        effects = effects + length * shift
        eta = eta + length * change
        if stride < _SETTLED or endless:
            status, drift = Status.OK, step * (np.abs(step) > 1e-3) * endless
            break
    return Solved(params, effects, eta, float(deviance), root @ root.T, status, drift)


def start_near(
    family: Family, rows: tuple[Floats, Floats, Floats, Floats], levels: Levels, eta: Floats
) -> tuple[Floats, Floats]:
    """The Gram matrix of the demeaned [Z, working response] at `eta`, and their loadings."""
    Z, y, prior, offset = rows
    _, score, information = family.evaluate(eta, y, prior)
    columns = np.vstack([Z.T, eta - offset + score / information])
    loadings = Absorber(levels, prior * information).remove(columns)
    return (columns * (prior * information)) @ columns.T, loadings


def maximize_afresh(
    family: Family, rows: tuple[Floats, Floats, Floats, Floats], levels: Levels
) -> Solved:
    y = rows[1]
    gram, loadings = start_near(family, rows, levels, family.link((y + y.mean()) / 2))
    return maximize_absorbed(
        family, rows, levels, start_of(gram, loadings, np.arange(len(gram) - 1))
    )


def start_of(gram: Floats, loadings: Floats, columns: Mask) -> tuple[Floats, Floats]:
    """The optimum of that quadratic approximation with only some columns."""
    params = np.linalg.lstsq(gram[np.ix_(columns, columns)], gram[columns, -1], rcond=None)[0]
    return params, loadings[-1] - params @ loadings[columns]
