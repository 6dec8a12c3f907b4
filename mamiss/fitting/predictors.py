"""What fitted candidates predict for some rows, their own or others."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Floats, Ints
from .algebra import triangle
from .effects.fits import effects_of
from .fits import Fits
from .least_squares.fits import demeaned
from .problem import Problem


def predictors(fits: Fits, index: Ints, rows: Problem) -> Floats:
    """(m, n * equations) linear predictors, with the offset and any effects."""
    eta = rows.predictors(fits.params[index])
    if rows.effects is not None:
        eta += rows.effects.spread(effects_of(fits, index))
    return eta


def residual_vectors(
    fits: Fits, rows: Problem, refit: Callable[[Floats], object] | None = None
) -> Floats:
    """(M, d) vectors with the inner products of linear candidates' weighted residuals.

    `refit` removes from each of some columns (k, n) what is estimated on these rows.
    """
    count, p = fits.mask.shape
    usable = np.flatnonzero(fits.ok)
    blocks, parts = [], []
    for places, within in demeaned(fits, usable):
        absorbed = within.problem.absorbed
        seen = rows if absorbed is None else absorbed.apply(rows)
        block = np.vstack([seen.Z.T, seen.y])
        mix = np.column_stack([-fits.params[usable[places]], np.ones(len(places))])
        if len(places) <= p:  # the residuals themselves are fewer
            block, mix = mix @ block, np.eye(len(places))
        blocks.append(block)
        parts.append((usable[places], mix))
    columns = np.vstack([np.zeros((0, len(rows.y))), *blocks])
    if refit is not None:
        refit(columns)
    columns *= np.sqrt(rows.prior)
    if 0 < len(columns) < len(rows.y):
        columns = triangle(columns.T).T
    vectors, start = np.zeros((count, columns.shape[1] if len(usable) else 0)), 0
    for index, mix in parts:
        vectors[index] = mix @ columns[start : start + mix.shape[1]]
        start += mix.shape[1]
    return vectors
