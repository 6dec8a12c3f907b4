"""What absorbed effects add to the error of a marginal effect.

In a linear model they cancel from every derivative and difference. In a Poisson model they multiply
the mean, and so every marginal effect. Their error therefore counts, beside the coefficients'.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...fitting.effects.absorber import Absorber


@dataclass(frozen=True)
class AbsorbedNoise:
    """The sampling error of a Poisson fit's absorbed effects, with its coefficients held fixed.

    Attributes
    ----------
    absorber : Absorber
        The regression on the effects' dummies D, with the fit's working weights W.
    scores : ndarray of shape (n_rows,)
        The rows' weighted residuals r. The effects' error is ``inv(D' W D) D' r``.
    """

    absorber: Absorber
    scores: Floats

    def variance_of_mean(self, shares: Floats) -> float:
        """Return the variance of the mean of the rows' effects, with these shares a.

        The mean's error is ``c' r``, where ``c = D inv(D' W D) D' a``. Its variance is estimated by
        ``sum(c**2 * r**2)``, corrected for the number of effects. The rows are taken as independent
        given their effects, because the residuals sum to zero in each level, and so in any cluster
        of whole levels.
        """
        levels = self.absorber.levels
        influences = levels.spread(self.absorber.from_sums(levels.sums(shares)[None]))[0]
        n_rows = len(shares)
        df_correction = n_rows / max(n_rows - self.absorber.rank, 1)
        return float(df_correction * np.sum((influences * self.scores) ** 2))
