"""The points at which an exported predictor averages over a row's uncertain linear predictors.

If a row's gaps are filled from the stored means and covariances, its linear predictors are taken to
be normal. A `Mixture` replaces that distribution by a few points with their shares, and the
prediction is the mean over those.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from ..arrays import Floats, Ints, chunks
from ..inference.prediction.base import Mixture

# The numbers of points for one predictor and for several. They trade accuracy against time, and
# are fixed by the format, so that a file always gives the same predictions.
_N_HERMITE_POINTS = 21
_N_SOBOL_POINTS = 256

# The standard normal distribution, as the points and shares of Gauss-Hermite quadrature.
NORMAL_POINTS, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(_N_HERMITE_POINTS)
NORMAL_SHARES = _HERMITE_WEIGHTS / _HERMITE_WEIGHTS.sum()

# An eigenvalue that is under this share of the largest is taken to be rounding error.
_NEGLIGIBLE_VARIANCE_SHARE = 1e-12


def normal_mixture(rows: Ints, eta: Floats, standard_deviations: Floats) -> Mixture:
    """Return Gauss-Hermite points for rows that have one normal predictor each, with mean `eta`."""
    points = eta[:, None] + standard_deviations[:, None] * NORMAL_POINTS
    return Mixture(rows, points[..., None], np.broadcast_to(NORMAL_SHARES, points.shape))


def multivariate_mixtures(rows: Ints, eta: Floats, covariances: Floats) -> Iterator[Mixture]:
    """Yield quasi-random points for rows that have several normal predictors, a chunk at a time.

    Parameters
    ----------
    rows : ndarray of int of shape (n_rows,)
        The positions of these rows among all that are being predicted.
    eta : ndarray of shape (n_rows, n_equations)
        The means of their linear predictors.
    covariances : ndarray of shape (n_rows, n_equations, n_equations)
    """
    n_rows, n_equations = eta.shape
    # Sobol's first coordinates are the most even, and `eigh` puts the largest variances last.
    standard_points = _standard_normal_points(n_equations)[:, ::-1]

    for chunk in chunks(n_rows, _N_SOBOL_POINTS * (n_equations + 1)):
        variances, axes = np.linalg.eigh(np.nan_to_num(covariances[chunk]))
        # An ordinal model's predictors all move together. Noise along the other axes could put
        # two thresholds that are next to each other in the wrong order.
        is_negligible = variances <= _NEGLIGIBLE_VARIANCE_SHARE * variances[:, -1:]
        variances[is_negligible] = 0.0

        scaled_axes = axes * np.sqrt(variances)[:, None]
        deviations = standard_points @ scaled_axes.swapaxes(1, 2)
        shares = np.full(deviations.shape[:2], 1 / _N_SOBOL_POINTS)
        yield Mixture(rows[chunk], eta[chunk, None] + deviations, shares)


def _standard_normal_points(n_dimensions: int) -> Floats:
    """Return the start of Sobol's sequence, turned into normal points with a variance of one."""
    from scipy.stats import qmc

    uniform_points = qmc.Sobol(n_dimensions, scramble=False).random(_N_SOBOL_POINTS)
    # The grid starts at zero, whose quantile is infinite. Half a step centres it on a half.
    points = ndtri(uniform_points + 0.5 / _N_SOBOL_POINTS)
    points /= points.std(axis=0)
    return points
