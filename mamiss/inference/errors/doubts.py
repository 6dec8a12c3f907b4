"""Errors that allow for what the imputer may have invented.

If most rows lack a term, the imputer can use its gaps to explain the shape of the errors, and so
give it a slope that it does not have. The rows that have the term cannot be misled in that way. So
the distance from their slope joins the errors, as the distance of an average from its union does.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...arrays import Floats, Mask
from ...exceptions import MamissError
from ...fitting.errors.covariance import Covariance
from ...pipeline import Estimate, Plan, union_of
from .pooling import Pooled, Unchecked

# The rows that have the term differ between data sets only in other gaps, so a few sets suffice.
_DATA_SETS = 5


class Union(Unchecked):
    """The model with every term, in each of the strategy's samples."""

    def __init__(self, plan: Plan, unions: Sequence[Estimate], covariance: Covariance) -> None:
        super().__init__(unions, covariance, "revised")
        self._plan = plan

    @cached_property
    def _moves(self) -> Floats:
        """(d, p) how all the coefficients would move with each doubtful term's slopes."""
        moves = [np.zeros((0, len(self.params)))]
        for doubt in self._plan.strategy.doubtful_terms:
            slopes = (self._plan.space.term_of == doubt.term) & ~self.excluded
            if not slopes.any() or (checked := self._slopes_on(doubt.rows, slopes)) is None:
                continue
            covariance = np.nan_to_num(super().matrix(np.eye(len(slopes))))[:, slopes]
            distance = doubt.share * (checked - self.params[slopes])
            moves.append(covariance @ np.linalg.lstsq(covariance[slopes], distance, rcond=None)[0])
        return np.vstack(moves)

    def _slopes_on(self, rows: Mask, slopes: Mask) -> Floats | None:
        """Return the mean of these slopes on some rows, or None if those cannot estimate them."""
        estimates = []
        for union in self.estimates[:_DATA_SETS]:
            sample = replace(union.sample, rows=union.sample.rows[rows[union.sample.rows]])
            try:
                estimates.append(union_of(self._plan, sample))
            except MamissError:
                return None
        return np.mean([estimate.params[slopes] for estimate in estimates], axis=0)

    def _widened(self, pooled: Pooled, moves: Floats) -> Pooled:
        """Add the squares of the quantities' moves (d, q) to their variances."""
        return replace(pooled, se=np.hypot(pooled.se, np.linalg.norm(moves, axis=0)))

    @cached_property
    def coefficients(self) -> Pooled:
        return self._widened(super().coefficients, self._moves)

    def contrasts(self, rows: Floats) -> Pooled:
        return self._widened(super().contrasts(rows), self._moves @ rows.T)

    def functions(self, values: Floats, gradients: Floats) -> Pooled:
        moves = self._moves @ gradients.mean(axis=0).T
        return self._widened(super().functions(values, gradients), moves)

    def matrix(self, rows: Floats) -> Floats:
        moves = self._moves @ rows.T
        return super().matrix(rows) + moves.T @ moves
