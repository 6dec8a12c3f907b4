"""Keeping the imputer's own curves from being extrapolated to rows that lack a response.

Besides the formula's terms, the default imputer's model of the response has *soft* columns: bends
and broken lines that it adds of its own accord. They are fitted on the rows that have a response,
and say nothing reliable about rows that lie beyond those. There they are faded out, so that a
missing response follows the model's own terms.
"""

from __future__ import annotations

import numpy as np

from ....arrays import Floats, Mask

# Keeps the Gram matrix of the soft columns invertible. It is negligible beside a single row.
_JITTER = 1e-8


def fade_extrapolated_bends(new_Z: Floats, fitted_Z: Floats, is_soft: Mask) -> Floats:
    """Return the new rows, with their soft columns faded where the fitted rows say nothing.

    What fades is only the part of the soft columns that is not linear in the other columns. A row
    keeps all of it if its leverage in that part is at most the largest of any fitted row. Beyond
    that, it keeps the share ``(largest leverage / its leverage)**2``.

    Parameters
    ----------
    new_Z : ndarray of shape (n_new, n_columns)
        The rows whose responses are to be drawn. They are not changed.
    fitted_Z : ndarray of shape (n_fitted, n_columns)
        The rows on which the model is fitted.
    is_soft : ndarray of bool of shape (n_columns,)
        The columns that may fade.
    """
    if not is_soft.any():
        return new_Z

    slopes = np.linalg.lstsq(fitted_Z[:, ~is_soft], fitted_Z[:, is_soft], rcond=None)[0]
    fitted_residuals = fitted_Z[:, is_soft] - fitted_Z[:, ~is_soft] @ slopes
    new_residuals = new_Z[:, is_soft] - new_Z[:, ~is_soft] @ slopes

    gram = fitted_residuals.T @ fitted_residuals
    inverse_gram = np.linalg.inv(gram + _JITTER * np.eye(len(gram)))
    largest_leverage = _leverages(fitted_residuals, inverse_gram).max()
    # The floor only avoids a division by zero.
    new_leverages = np.maximum(_leverages(new_residuals, inverse_gram), 1e-300)
    kept_shares = np.minimum(largest_leverage / new_leverages, 1.0) ** 2

    faded_Z = new_Z.copy()
    faded_Z[:, is_soft] -= (1 - kept_shares[:, None]) * new_residuals
    return faded_Z


def _leverages(rows: Floats, inverse_gram: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows @ inverse_gram, rows)
