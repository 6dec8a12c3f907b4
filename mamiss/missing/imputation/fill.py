"""Filling the gaps of new rows, which have no response to impute from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints, chunks, standardize
from ...design.matrix import Design
from .classic.em import Gaps, Normal


@dataclass(frozen=True)
class Filler:
    """The regression of any design columns on the others, in the completed data.

    Where a mean is linear in the gaps, their expectations are all that it needs: a
    missing level becomes its probabilities. `Donors` serves the other cases.
    """

    columns: Ints
    centre: Floats
    scale: Floats
    normal: Normal

    @classmethod
    def learn(cls, completed: Sequence[Design], columns: Ints) -> Filler:
        _, centre, scale = standardize(completed[0].X[:, columns])
        n, p = len(completed[0].y), len(columns)
        mean, second = np.zeros(p), np.zeros((p, p))
        for design in completed:
            Z = (design.X[:, columns] - centre) / scale
            mean += Z.mean(axis=0) / len(completed)
            second += Z.T @ Z / (n * len(completed))
        ridge = 1e-8 if n > 2 * p else 0.1
        cov = second - np.outer(mean, mean) + ridge * np.eye(p)
        return cls(columns, centre, scale, Normal(mean, cov))

    def fill(self, design: Design) -> Floats:
        X, values = design.X.copy(), design.with_gaps(self.columns)
        for rows in chunks(len(X), len(self.columns) ** 2, 2**24):
            gaps, Z = Gaps(np.isnan(values[rows])), (values[rows] - self.centre) / self.scale
            expected = gaps.condition(Z, self.normal)[0] + self.normal.mean
            filled = expected * self.scale + self.centre
            X[rows, self.columns] = np.where(gaps.missing, filled, values[rows])
        return X
