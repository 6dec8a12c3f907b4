"""Least squares without each fold, by taking the fold off the Gram matrix."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats, Ints
from ..algebra import MAX_INFLATION, triangle, well_conditioned
from ..effects.absorber import Absorber
from ..fits import Fits
from ..least_squares.fits import solve_subsets
from .held_out import HeldOut

_MOST_CELLS = 2**23


def downdated_residuals(fits: Fits, folds: Sequence[HeldOut]) -> Floats | None:
    """(M, d) vectors with the inner products of the candidates' held-out residuals.

    None if the candidates differ in their rows, or some refit needs more care.
    """
    problem, mask = fits.problem, fits.mask
    (count, p), largest = mask.shape, max(len(held.positions) for held in folds)
    plain = problem.observed.all() and fits.ok.all() and not fits.ill_conditioned.any()
    if not plain or len(folds) * count * (p + 1) ** 2 > _MOST_CELLS:
        return None
    if len(problem.y) - largest <= fits.rank.max() or any(held.directions.size for held in folds):
        return None
    whole = problem.within().grams[0]
    grams, factors = zip(*(_without(fits, held) for held in folds), strict=True)
    which: Ints = np.repeat(np.arange(len(folds)), count)
    masks = np.tile(mask, (len(folds), 1))
    with np.errstate(all="ignore"):
        params, diagonal, _, rss = solve_subsets(np.array(grams), which, masks, np.zeros(p))
    # Measured by the whole lengths, a column that the subtraction cancels shows too.
    lengths = whole.diagonal()
    if not (
        well_conditioned(lengths[:-1], diagonal, masks) & (rss * MAX_INFLATION > lengths[-1])
    ).all():
        return None
    mixes = np.split(np.column_stack([-params, np.ones(len(params))]), len(folds))
    return np.hstack([mix @ factor.T for mix, factor in zip(mixes, factors, strict=True)])


def _without(fits: Fits, held: HeldOut) -> tuple[Floats, Floats]:
    """The Gram matrix of [Z, y] on the other rows, and R of what they leave of the fold's."""
    rows, levels, fold = fits.problem.within(), fits.problem.effects, held.positions
    columns, prior = np.vstack([rows.Z.T[:, fold], rows.y[fold]]), held.rows.prior
    gram = rows.grams[0] - (columns * prior) @ columns.T
    if levels is not None and held.rows.effects is not None:
        # Each level's demeaned rows sum to zero, so the other rows' sums mirror the fold's.
        sums = -np.array([held.rows.effects.sums(column) for column in columns * prior])
        weights = rows.prior.copy()
        weights[fold] = 0.0
        effects = Absorber(levels, weights).from_sums(sums)
        gram -= sums @ effects.T
        columns -= held.rows.effects.spread(effects)
    held.refit_columns(columns)
    columns *= np.sqrt(prior)
    return gram, triangle(columns.T) if len(fold) > len(columns) else columns.T
