"""Mixture distributions for residuals that are clearly not normal, and a test for that.

Held to normal errors, the default imputer would explain outliers by extreme values in the gaps. So
where the data call for it, the errors of a covariate or of the response, or the groups' intercepts,
get a mixture of normal or t distributions. The residuals are always standardised first.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....arrays import Floats

# The degrees of freedom of the t distributions that allow for outliers. Three is the least whole
# number that gives a finite variance.
TAIL_DF = 3.0

# The steps of EM for a first fit. It is a round figure, and need not reach convergence, because the
# sampler takes further steps in every sweep.
_N_FIRST_EM_STEPS = 30
# One made-up row in each component keeps it from collapsing. The row pulls the component's mean
# towards zero, and adds this much to its sum of squares.
_PRIOR_SQUARE = 0.5


@dataclass(frozen=True)
class Mixture:
    """A mixture of normal or t distributions, for standardised residuals.

    Attributes
    ----------
    shares, means, sds : ndarray of shape (n_components, 1)
        Each component's probability, location and scale. They are columns, so that they broadcast
        with the residuals.
    df : float or None
        The degrees of freedom of t components, or None for normal ones.
    """

    shares: Floats
    means: Floats
    sds: Floats
    df: float | None

    @classmethod
    def fitted(cls, residuals: Floats, df: float | None = None, single: bool = False) -> Mixture:
        """Return a mixture of three components, or of a `single` one, fitted to the residuals."""
        if single:
            start = cls(shares=np.ones((1, 1)), means=np.zeros((1, 1)), sds=np.ones((1, 1)), df=df)
        else:
            # Two narrow components can become two modes or a skew, and a wide one takes the tails.
            start = cls(
                shares=np.array([[0.45], [0.1], [0.45]]),
                means=np.array([[-0.6], [0.0], [0.6]]),
                sds=np.array([[0.6], [2.0], [0.6]]),
                df=df,
            )
        return start.refitted(residuals, np.ones(len(residuals)), _N_FIRST_EM_STEPS)

    def log_density(self, residuals: Floats) -> Floats:
        """Return the log density of residuals of any shape, up to a constant."""
        total_density = self._densities(self._z_squared(residuals.ravel())).sum(axis=0)
        return np.log(total_density).reshape(residuals.shape)

    def _z_squared(self, residuals: Floats) -> Floats:
        """Return each residual's squared distance from each component, in the component's scale."""
        z = residuals - self.means
        z *= 1 / self.sds
        return np.square(z, out=z)

    def _densities(self, z_squared: Floats) -> Floats:
        """Return each component's share times its density, up to a constant.

        This is the sampler's innermost step, so it overwrites `z_squared`, which has the shape
        (n_components, n_rows).
        """
        heights = self.shares / self.sds
        if self.df is None:
            z_squared *= -0.5
            return np.multiply(heights, np.exp(z_squared, out=z_squared), out=z_squared)

        # A t density is proportional to (df / (df + z**2)) ** power.
        power = (self.df + 1) / 2
        z_squared += self.df
        z_squared **= power
        return np.divide(heights * self.df**power, z_squared, out=z_squared)

    def refitted(self, residuals: Floats, row_weights: Floats, steps: int) -> Mixture:
        """Return the mixture that some steps of EM on weighted residuals make of this one."""
        mixture = self
        for _ in range(steps):
            mixture = mixture._em_step(residuals, row_weights)
        return mixture

    def _em_step(self, residuals: Floats, row_weights: Floats) -> Mixture:
        z_squared = self._z_squared(residuals)
        # Under a t distribution, an outlier has little weight in the component's mean and variance.
        precisions = 1.0 if self.df is None else (self.df + 1) / (self.df + z_squared)

        # The densities are turned in place into the weight that each component has of each row.
        memberships = self._densities(z_squared)
        # A row so far out that all its densities underflow goes mainly to the widest component.
        memberships += 1e-100 * self.sds**8
        memberships *= row_weights / memberships.sum(axis=0)
        sizes = memberships.sum(axis=1, keepdims=True) + 1

        memberships *= precisions
        means = memberships @ residuals[:, None] / (memberships.sum(axis=1, keepdims=True) + 1)
        sums_of_squares = (memberships * (residuals - means) ** 2).sum(axis=1, keepdims=True)
        sds = np.sqrt((sums_of_squares + _PRIOR_SQUARE) / sizes)
        return Mixture(shares=sizes / sizes.sum(), means=means, sds=sds, df=self.df)


def skewness_and_kurtosis_z(residuals: Floats) -> tuple[float, float]:
    """Return the skewness and the excess kurtosis, each divided by its standard error.

    The standard errors are those under normality, ``sqrt(6 / n)`` and ``sqrt(24 / n)``. So the sum
    of the two squares is the Jarque-Bera statistic.
    """
    n_rows = len(residuals)
    z = (residuals - residuals.mean()) / residuals.std()
    z_squared = z * z
    skewness = z_squared @ z / n_rows
    excess_kurtosis = z_squared @ z_squared / n_rows - 3
    return float(skewness * np.sqrt(n_rows / 6)), float(excess_kurtosis * np.sqrt(n_rows / 24))
