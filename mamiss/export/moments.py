"""The means and covariances from which an exported predictor fills the gaps of new rows.

A file holds no rows of the data, so it can neither impute from them nor fit again. It holds a
multivariate normal model of the *factors* instead, which are the numeric columns and the dummies
whose products make up the terms. A row's missing factors are then normal, given its others.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Floats, Mask, standardize
from ..missing.imputation.classic.em import fit_normal
from ..missing.imputation.priors import shortage
from .file import as_lists, read_array, read_positions
from .terms import StoredTerms

# The covariance is shrunk towards the identity by a prior that is worth some share of the rows. The
# least share keeps it invertible although a factor's dummies sum to one. Few rows leave other
# columns nearly collinear too, so the second share is added by degrees, half of it at two rows a
# column. All three are round figures.
_MIN_RIDGE_SHARE = 1e-6
_FEW_ROWS_RIDGE_SHARE = 0.1
_FEW_ROWS_PER_COLUMN = 2
# The EM algorithm stops at this loose round figure, since the normal model is itself only rough.
_EM_TOLERANCE = 1e-2


def describe_moments(factors: Sequence[int], values: Floats, n_rows: int) -> dict[str, Any]:
    """Fit the normal model, and return its entry in the file.

    Parameters
    ----------
    factors : sequence of int
        The positions in the file of the factors that are modelled.
    values : ndarray of shape (n_copies * n_rows, n_columns)
        Their columns, with NaN in any gaps. There is one copy of the rows, or one for each
        imputation.
    n_rows : int
        The number of rows in one copy.
    """
    Z, centre, scale = standardize(values)
    n_stacked_rows, n_columns = Z.shape

    row_shortage = shortage(n_rows, _FEW_ROWS_PER_COLUMN * n_columns)
    ridge_share = _MIN_RIDGE_SHARE + _FEW_ROWS_RIDGE_SHARE * row_shortage
    ridge_rows = ridge_share * n_stacked_rows
    if np.isnan(Z).any():
        ridge_rows = max(ridge_rows, 1.0)  # with gaps, the prior is worth at least one row

    counts = np.ones(n_stacked_rows)
    normal = fit_normal(Z, counts, ridge=ridge_rows, tolerance=_EM_TOLERANCE)
    return {
        "factors": list(factors),
        "means": as_lists(centre + scale * normal.mean),
        "scales": as_lists(scale),
        "covariance": as_lists(normal.cov),
    }


class StoredMoments:
    """A file's normal model of some factors' columns.

    Its covariance is that of the columns divided by their scales. In the methods, `factor_columns`
    has an array of shape (n_rows, n_columns of the factor) for every factor of the file, and
    ``n_modelled`` counts the columns of the factors in this model.
    """

    def __init__(self, entry: Mapping[str, Any], terms: StoredTerms) -> None:
        self._factors = read_positions(entry["factors"], len(terms.factors))
        self._factor_widths = [terms.factors[f].n_columns for f in self._factors]
        n_modelled = sum(self._factor_widths)
        self._means = read_array(entry, "means", shape=(n_modelled,))
        self._scales = read_array(entry, "scales", shape=(n_modelled,))
        self._covariance = read_array(entry, "covariance", shape=(n_modelled, n_modelled))
        np.linalg.cholesky(self._covariance)  # this fails unless the matrix is positive definite

    def conditional(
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

    def substitute(self, factor_columns: Sequence[Floats], values: Floats) -> list[Floats]:
        """Return all the factors, with `values` (n_rows, n_modelled) for the modelled ones."""
        values_by_factor = np.hsplit(values, np.cumsum(self._factor_widths))  # the last is empty
        new_columns = list(factor_columns)
        for factor, columns in zip(self._factors, values_by_factor, strict=False):
            new_columns[factor] = columns
        return new_columns
