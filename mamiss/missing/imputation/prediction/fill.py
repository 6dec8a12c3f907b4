"""Filling the gaps of new rows with their expectations under a multivariate normal model.

New rows have no response, so the imputer that served the fit cannot fill their *gaps*, or missing
values. Where a prediction is linear in the gaps, their expectations are all that it needs, and a
missing level becomes its probabilities. `marginal.py` decides which rows that serves, and
`donors.py` serves the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....arrays import Floats, Ints, chunks, standardize
from ....design.matrix import Design
from ....fitting.effects.absorber import Absorber
from ..classic.em import Gaps, Normal
from ..priors import shortage

# A ridge is added to the variances of the standardised columns. The least one only keeps their
# covariance invertible. `_SHORTAGE_RIDGE`, a round figure, is phased in as the rows fall below two
# for each column.
_MIN_RIDGE = 1e-8
_SHORTAGE_RIDGE = 0.1
# New rows are filled in chunks whose patterns' covariances hold at most about this many numbers.
_CHUNK_CELLS = 2**24


@dataclass(frozen=True)
class NormalFiller:
    """The regression of any of some design columns on the others, in the completed data.

    Attributes
    ----------
    columns : ndarray of shape (n_columns,)
        The positions of those columns in the design.
    centre, scale : ndarray of shape (n_columns,)
        The means and standard deviations that standardise them.
    normal : Normal
        The mean and covariance of the standardised columns, less any absorbed effects.
    level_effects : ndarray of shape (n_columns, n_levels) or None
        Each standardised column's effects, if the model absorbs fixed effects.
    """

    columns: Ints
    centre: Floats
    scale: Floats
    normal: Normal
    level_effects: Floats | None

    @classmethod
    def learn(cls, completed: Sequence[Design], columns: Ints) -> NormalFiller:
        """Estimate the columns' mean and covariance, pooled over the completed designs."""
        first = completed[0]
        n_rows = len(first.y)
        n_columns = len(columns)
        n_imputations = len(completed)
        _, centre, scale = standardize(first.X[:, columns])
        levels = first.structure.effects
        absorber = None if levels is None else Absorber(levels, np.ones(n_rows))

        mean = np.zeros(n_columns)
        second_moments = np.zeros((n_columns, n_columns))
        effects_by_imputation = []
        for design in completed:
            Z = (design.X[:, columns] - centre) / scale
            if absorber is not None:
                # This takes the effects off Z in place, and returns them.
                effects_by_imputation.append(absorber.remove(Z.T))
            mean += Z.mean(axis=0) / n_imputations
            second_moments += Z.T @ Z / (n_rows * n_imputations)

        ridge = _MIN_RIDGE + _SHORTAGE_RIDGE * shortage(n_rows, 2 * n_columns)
        covariance = second_moments - np.outer(mean, mean) + ridge * np.eye(n_columns)
        return cls(
            columns=columns,
            centre=centre,
            scale=scale,
            normal=Normal(mean, covariance),
            level_effects=None if absorber is None else np.mean(effects_by_imputation, axis=0),
        )

    def fill(self, design: Design) -> Floats:
        """Return the new rows' design matrix, with expectations in the gaps of the columns."""
        X = design.X.copy()
        values = design.with_gaps(self.columns)
        levels = design.structure.effects

        for rows in chunks(len(X), len(self.columns) ** 2, _CHUNK_CELLS):
            centre = self.centre
            if levels is not None and self.level_effects is not None:
                # Each row is centred at the means of its own levels.
                centre = centre + levels.take(rows).spread(self.level_effects).T * self.scale

            gaps = Gaps(np.isnan(values[rows]))
            Z = (values[rows] - centre) / self.scale
            expected_Z = gaps.condition(Z, self.normal)[0] + self.normal.mean
            X[rows, self.columns] = np.where(
                gaps.missing, expected_Z * self.scale + centre, values[rows]
            )
        return X

    def eta_variances(self, design: Design, params: Floats) -> Floats:
        """Return the variance of each new row's linear predictor over what its gaps may hold.

        It is ``b' V b``, where b holds the slopes of the row's missing columns and V is their
        covariance given the others.
        """
        values = design.with_gaps(self.columns)
        gaps = Gaps(np.isnan(values))
        # The covariances depend only on which values are missing, so the values need no scaling.
        gap_covariances = gaps.condition(values, self.normal)[1]
        standardized_slopes = params[self.columns] * self.scale
        gap_slopes = standardized_slopes[gaps.columns]
        pattern_variances = np.einsum("ki,kij,kj->k", gap_slopes, gap_covariances, gap_slopes)

        variances = np.zeros(len(values))
        variances[gaps.rows] = pattern_variances[gaps.pattern_codes]
        return variances
