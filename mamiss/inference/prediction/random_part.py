"""What a mixed model's random effects add to a prediction, in results and exported files alike.

A group's effects are *known* if the user asks for them and the fit has estimated them. They are
then added to the linear predictor. Any others are averaged over their normal distribution.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from .mixtures import NormalDeviations


class NewGroup(NamedTuple):
    """The normal distribution of the effects of a group that the fit does not know.

    Attributes
    ----------
    means : ndarray of shape (n_random_terms,)
    covariance : ndarray of shape (n_random_terms, n_random_terms)
    """

    means: Floats
    covariance: Floats


@dataclass(frozen=True)
class RandomRows:
    """The random terms of some rows. Every attribute has the shape (n_rows, n_random_terms).

    Attributes
    ----------
    multipliers : ndarray
        What each effect multiplies: one for an intercept, and the row's column for a slope. A
        missing column takes its mean among the fitted rows.
    multiplier_variances : ndarray
        The variance of such a column among those rows, and otherwise zero.
    effects : ndarray
        The known effects. An effect of exactly zero is one of which the fit knows nothing.
    """

    multipliers: Floats
    multiplier_variances: Floats
    effects: Floats

    @classmethod
    def of(
        cls, columns: Floats, *, means: Floats, variances: Floats, effects: Sequence[Floats] = ()
    ) -> RandomRows:
        """Build the rows from the `columns` that the effects multiply, which have NaN in the gaps.

        `means` and `variances` are those of the columns among the fitted rows. `effects` has each
        term's effect in every row, and is empty if none is known.
        """
        is_missing = np.isnan(columns)
        return cls(
            multipliers=np.where(is_missing, means, columns),
            multiplier_variances=is_missing * variances,
            effects=np.column_stack(effects) if effects else np.zeros(columns.shape),
        )

    def known_part(self, rows: Ints) -> Floats:
        """Return what the known effects add to the linear predictor of these rows."""
        return np.sum(self.effects[rows] * self.multipliers[rows], axis=1)

    def unknown_part(self, rows: Ints, new_group: NewGroup) -> NormalDeviations:
        """Return the mean and the variance of what the other effects add.

        With their multipliers z and covariance G, the variance is ``z' G z``. A missing column adds
        its own variance times that of its slope.
        """
        means, covariance = new_group
        is_unknown = self.effects[rows] == 0
        Z = self.multipliers[rows] * is_unknown
        quadratic_forms = np.maximum(np.einsum("ia,ab,ib->i", Z, covariance, Z), 0.0)
        added_by_gaps = (self.multiplier_variances[rows] * is_unknown) @ covariance.diagonal()
        return NormalDeviations(Z @ means, quadratic_forms + added_by_gaps)
