"""How files of versions 1 and 2 average over the gaps of new rows.

Such a file holds a multivariate normal model of the *factors*, which are the numeric columns and
the dummies whose products make up the terms. A row's missing factors are then normal, given its
others, and so are taken to be its linear predictors. Newer files have `covariates.py` instead.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..arrays import Floats, Mask
from ..spec.scale import ResponseScale
from .file import read_array, read_positions
from .scales import UNBOUNDED_LINKS
from .terms import StoredTerms

# The numbers of points for one predictor and for several. They are fixed by the format.
_N_HERMITE_POINTS = 21
N_SOBOL_POINTS = 256

# An eigenvalue that is under this share of the largest is taken to be rounding error.
_NEGLIGIBLE_VARIANCE_SHARE = 1e-12


def averages_over_moments(content: Mapping[str, Any], scale: ResponseScale) -> bool:
    """Return whether a filled row's values are averaged, and not taken at its mean predictor."""
    # Other links than these may have no valid mean in a normal tail.
    if content["link"]["name"] not in UNBOUNDED_LINKS:
        return False
    # These files average hazard ratios only if no pattern has an average of its own.
    return not scale.is_ratio or content.get("averages", {}).get("gaps") == "fill"


class StoredMoments:
    """A file's normal model of some factors' columns.

    Its covariance is that of the columns divided by their scales. In the methods, `factor_columns`
    has an array of shape (n_rows, n_columns of the factor) for every factor of the file, and
    ``n_modelled`` counts the columns of the factors in this model.
    """

    def __init__(self, entry: Mapping[str, Any], terms: StoredTerms) -> None:
        self._terms = terms
        self._factors = read_positions(entry["factors"], len(terms.factors))
        self._factor_widths = [terms.factors[f].n_columns for f in self._factors]
        n_modelled = sum(self._factor_widths)
        self._means = read_array(entry, "means", shape=(n_modelled,))
        self._scales = read_array(entry, "scales", shape=(n_modelled,))
        self._covariance = read_array(entry, "covariance", shape=(n_modelled, n_modelled))
        np.linalg.cholesky(self._covariance)  # this fails unless the matrix is positive definite

    def points(
        self, factor_columns: Sequence[Floats], is_missing_factor: Mask, coefficients: Floats
    ) -> tuple[Floats, Floats]:
        """Return points that stand for the normal linear predictors of rows with the same gaps.

        Interactions make a predictor f nonlinear in the gaps. So f is evaluated at their mean m,
        and a step each way along every axis a, where the products ``a a'`` sum to their
        covariance::

            mean = f(m) + sum_a [(f(m + a) + f(m - a)) / 2 - f(m)]
            variance = sum_a [(f(m + a) - f(m - a)) / 2]^2

        Returns
        -------
        eta : ndarray of shape (n_rows, n_points, n_equations)
        shares : ndarray of shape (n_rows, n_points)
        """
        means, axes = self._conditional(factor_columns, is_missing_factor)

        def eta_after(step: Floats | float) -> Floats:
            moved_columns = self._substitute(factor_columns, means + step)
            return self._terms.linear_predictors(moved_columns, len(means), coefficients)

        central_eta = eta_after(0.0)
        shape = (-1, *central_eta.shape)  # The first axis runs over the steps, if there are any.
        eta_above = np.reshape([eta_after(axis) for axis in axes], shape)
        eta_below = np.reshape([eta_after(-axis) for axis in axes], shape)
        mean = central_eta + ((eta_above + eta_below) / 2 - central_eta).sum(axis=0)
        slopes = (eta_above - eta_below) / 2
        covariances = np.einsum("agi,agj->gij", slopes, slopes)

        if coefficients.ndim > 1:
            deviations = _sobol_deviations(covariances)
            shares = np.full(N_SOBOL_POINTS, 1 / N_SOBOL_POINTS)
        else:
            nodes, weights = np.polynomial.hermite_e.hermegauss(_N_HERMITE_POINTS)
            deviations = np.sqrt(covariances) * nodes[:, None]
            shares = weights / weights.sum()
        return mean[:, None] + deviations, np.tile(shares, (len(mean), 1))

    def _conditional(
        self, factor_columns: Sequence[Floats], is_missing_factor: Mask
    ) -> tuple[Floats, Floats]:
        """Return the distribution of the gaps, for rows that all lack the same factors.

        Split the covariance S by the missing columns m and the observed ones o. The standardised
        gaps then have the mean ``S_mo S_oo^-1 z_o`` and covariance ``S_mm - S_mo S_oo^-1 S_om``.

        Returns
        -------
        means : ndarray of shape (n_rows, n_modelled)
            The modelled columns, in their own units. Each gap has its conditional mean.
        axes : ndarray of shape (n_missing, n_modelled)
            A root of the conditional covariance, which is ``axes.T @ axes`` for every row. It is
            zero in the observed columns.
        """
        values = np.hstack([factor_columns[f] for f in self._factors])
        is_missing = np.repeat(is_missing_factor[self._factors], self._factor_widths)
        is_observed = ~is_missing
        S = self._covariance
        missing_scales = self._scales[is_missing]

        Z = (values - self._means) / self._scales
        slopes = np.linalg.solve(
            S[np.ix_(is_observed, is_observed)], S[np.ix_(is_observed, is_missing)]
        )
        standardized_means = Z[:, is_observed] @ slopes
        values[:, is_missing] = self._means[is_missing] + missing_scales * standardized_means

        explained_covariance = S[np.ix_(is_missing, is_observed)] @ slopes
        conditional_covariance = S[np.ix_(is_missing, is_missing)] - explained_covariance
        axes = np.zeros((is_missing.sum(), len(is_missing)))
        axes[:, is_missing] = np.linalg.cholesky(conditional_covariance).T * missing_scales
        return values, axes

    def _substitute(self, factor_columns: Sequence[Floats], values: Floats) -> list[Floats]:
        """Return all the factors, with `values` (n_rows, n_modelled) for the modelled ones."""
        values_by_factor = np.hsplit(values, np.cumsum(self._factor_widths))  # the last is empty
        new_columns = list(factor_columns)
        for factor, columns in zip(self._factors, values_by_factor, strict=False):
            new_columns[factor] = columns
        return new_columns


def _sobol_deviations(covariances: Floats) -> Floats:
    """Return quasi-random normal points, of shape (n_rows, n_points, n_equations)."""
    from scipy.stats import qmc

    uniform_points = qmc.Sobol(covariances.shape[1], scramble=False).random(N_SOBOL_POINTS)
    # The grid starts at zero, whose quantile is infinite. Half a step centres it on a half.
    points = ndtri(uniform_points + 0.5 / N_SOBOL_POINTS)
    points /= points.std(axis=0)

    variances, axes = np.linalg.eigh(np.nan_to_num(covariances))
    # An ordinal model's predictors all move together. Noise along the other axes could put two
    # thresholds that are next to each other in the wrong order.
    is_negligible = variances <= _NEGLIGIBLE_VARIANCE_SHARE * variances[:, -1:]
    variances[is_negligible] = 0.0
    scaled_axes = axes * np.sqrt(variances)[:, None]
    # Sobol's first coordinates are the most even, and `eigh` puts the largest variances last.
    return points[:, ::-1] @ scaled_axes.swapaxes(1, 2)
