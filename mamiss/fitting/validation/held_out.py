"""Held-out rows, and the effects that can be estimated only on them.

A level that the other rows lack, such as a held-out firm, is fitted afresh. Taken as zero,
it would swamp the differences between candidates, and depend on the reference level.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints, Mask
from ..algebra import RowProducts, independent, inverse_root
from ..effects.absorber import Absorber
from ..effects.newton import maximize_absorbed
from ..family import Family
from ..glm.newton import GLMRows, maximize_glm
from ..least_squares.fits import rounding_noise
from ..problem import Problem

_LEVERAGE_ONE = 1 - 1e-8


def always_basis(rows: Problem, always: Mask) -> Floats:
    """(n, k) orthonormal columns for the terms in every candidate, if they may hold dummies."""
    if always.sum() < 2 or rows.effects is not None or rows.model_rows is not None:
        return rows.Z[:, :0]
    Z = rows.Z[:, always]
    Z = Z[:, independent(Z, rounding_noise(rows, len(Z))[always])]
    return Z @ inverse_root(Z)


@dataclass(frozen=True)
class HeldOut:
    """The rows of one fold.

    Attributes
    ----------
    positions : (h,) the rows that can be scored.
    directions : (h, d) the combinations of `always` columns that vanish on all other rows.
    fresh : (L,) the absorbed levels that the other rows cannot estimate.
    family : by which those and the directions are fitted.
    """

    positions: Ints
    rows: Problem
    directions: Floats
    fresh: Mask | None
    family: Family | None

    @classmethod
    def of(cls, rows: Problem, held: Mask, basis: Floats, family: Family | None) -> HeldOut:
        levels, fresh = rows.effects, None
        if levels is not None:
            assert family is not None
            telling = np.ones(len(held), dtype=bool) if family.linear else rows.y > 0
            fresh = levels.sums(1.0 * (telling & ~held)) == 0
            held = held if family.linear else held & levels.with_outcome(telling)
        positions = np.flatnonzero(held)
        directions = basis[positions]
        if (directions**2).sum() > _LEVERAGE_ONE:
            axes, sizes, _ = np.linalg.svd(directions, full_matrices=False)
            directions = axes[:, sizes > _LEVERAGE_ONE]
        else:
            directions = directions[:, :0]
        return cls(positions, rows.pooled(positions), directions, fresh, family)

    def refit_columns(self, columns: Floats) -> None:
        """Replace each of `columns` (k, h) by its least-squares residuals."""
        rows = self.rows
        if rows.effects is not None:
            Absorber(rows.effects, rows.prior, self.fresh).remove(columns)
        elif self.directions.size:
            axes = self.directions @ inverse_root(self.directions * np.sqrt(rows.prior)[:, None])
            columns -= (columns * rows.prior) @ axes @ axes.T

    def refit_predictors(self, etas: Floats) -> Floats:
        """Each of `etas` (m, h), plus the effects that suit it best."""
        rows = self.rows
        with np.errstate(all="ignore"):
            for eta in etas if rows.effects is not None or self.directions.size else ():
                eta += self._along_directions(eta) if rows.effects is None else self._by_level(eta)
        return etas

    def _along_directions(self, eta: Floats) -> Floats:
        rows, Z = self.rows, self.directions * np.sqrt(len(eta))
        assert self.family is not None
        model = GLMRows(self.family, RowProducts(Z), rows.y, rows.prior, eta)
        zero = np.zeros(Z.shape[1])
        return Z @ maximize_glm(model, zero[None] == 0, zero[None], zero).params[0]

    def _by_level(self, eta: Floats) -> Floats:
        rows, levels = self.rows, self.rows.effects
        assert levels is not None and self.fresh is not None and self.family is not None
        observed = levels.sums(rows.prior * rows.y)
        live, effects = self.fresh & (observed > 0), np.zeros(levels.size)
        moving = [span for span in levels.ranges if live[span].any()]
        for span in moving:
            expected = levels.sums(rows.prior * np.exp(eta + levels.spread(effects)))
            effects[span] = np.where(live, np.log(observed / expected), 0.0)[span]
        if len(moving) > 1:  # for one effect, that ratio is exact
            arrays = rows.Z[:, :0], rows.y, rows.prior, eta
            effects = maximize_absorbed(
                self.family, arrays, levels, (eta[:0], effects), live
            ).effects
        return levels.spread(effects)
