"""What fitted candidates predict for some rows, which may be their own or held-out ones.

The criteria that weight the candidates read their linear predictors or their residuals from here.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from .algebra import qr_triangle
from .effects.fits import effects_of
from .fits import Fits
from .least_squares.fits import demeaned
from .problem import Problem


def predictors(fits: Fits, index: Ints, rows: Problem) -> Floats:
    """Return the linear predictors of the candidates at `index`, with the offset and any effects.

    The result has shape (len(index), n_rows * n_equations).
    """
    eta = rows.predictors(fits.params[index])
    if rows.effects is not None:
        eta += rows.effects.spread(effects_of(fits, index))
    return eta


class _FactoredResiduals(NamedTuple):
    """The residuals of some linear candidates, as the product ``combinations @ columns``.

    Attributes
    ----------
    candidates : ndarray of shape (n_candidates,)
        The positions of the candidates in their `Fits`.
    combinations : ndarray of shape (n_candidates, n_shared)
        The multiple of each shared column that is in each candidate's residuals.
    columns : ndarray of shape (n_shared, n_rows)
        The columns that the candidates share, transposed.
    """

    candidates: Ints
    combinations: Floats
    columns: Floats


def residual_vectors(
    fits: Fits, rows: Problem, refit: Callable[[Floats], object] | None = None
) -> Floats:
    """Return short vectors with the same inner products as linear candidates' weighted residuals.

    A least-squares criterion depends on the residuals only through those inner products. All the
    residuals are combinations of the few columns [Z, y], so the R of a QR factorisation of those
    columns can take the place of the rows.

    Parameters
    ----------
    fits : Fits
        Linear candidates.
    rows : Problem
        The rows on which the residuals are taken.
    refit : callable, optional
        It is given columns of shape (n_shared, n_rows), and removes from each, in place, whatever
        is estimated on these rows themselves, such as the effects of new levels.

    Returns
    -------
    ndarray of shape (n_candidates, n_dimensions)
        One vector for each candidate, which is zero if its fit failed.
    """
    n_rows = len(rows.y)
    factors = _factor_residuals(fits, rows)

    columns = np.vstack([np.zeros((0, n_rows)), *(factor.columns for factor in factors)])
    if refit is not None:
        refit(columns)
    columns *= np.sqrt(rows.prior_weights)
    if 0 < len(columns) < n_rows:
        columns = qr_triangle(columns.T).T

    n_dimensions = columns.shape[1] if fits.ok.any() else 0
    vectors = np.zeros((len(fits.mask), n_dimensions))
    start = 0
    for factor in factors:
        stop = start + len(factor.columns)
        vectors[factor.candidates] = factor.combinations @ columns[start:stop]
        start = stop
    return vectors


def _factor_residuals(fits: Fits, rows: Problem) -> list[_FactoredResiduals]:
    """Return the residuals of the fitted candidates on `rows`, in factored form.

    Candidates that were fitted on different rows have different absorbed effects, and so cannot
    share their columns. Without absorbed effects, the list has a single item.
    """
    n_columns = fits.mask.shape[1]
    fitted = np.flatnonzero(fits.ok)

    factors = []
    for positions, demeaned_fits in demeaned(fits, fitted):
        candidates = fitted[positions]
        absorbed = demeaned_fits.problem.absorbed
        demeaned_rows = rows if absorbed is None else absorbed.apply(rows)

        columns = np.vstack([demeaned_rows.Z.T, demeaned_rows.y])
        combinations = np.column_stack([-fits.params[candidates], np.ones(len(candidates))])
        if len(candidates) <= n_columns:  # the residuals themselves are fewer than the columns
            columns = combinations @ columns
            combinations = np.eye(len(candidates))
        factors.append(_FactoredResiduals(candidates, combinations, columns))
    return factors
