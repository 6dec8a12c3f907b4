"""Which contrasts a single fit can estimate, when some of its columns repeat others on its rows.

A column is *aliased* if it is a linear combination of other columns, so that the fit leaves it out.
Calibrated errors need to know what the *union model*, which has every term, can estimate. The work
is done on the *working columns* Z, which are the design's columns after centring and scaling.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Mask
from ...fitting.basis import Equations
from ...pipeline import Estimate

# The share of a contrast's length that rounding alone may put along a direction without data. It is
# a round figure, far above the precision of a float.
_ROUNDING = 1e-6


def contrasts_by_equation(estimate: Estimate, contrasts: Floats) -> Floats:
    """Restate contrasts of the parameters as contrasts of the working columns in each equation.

    Most models have one equation, or linear predictor. In one with several, such as the
    multinomial, each parameter multiplies one column, and has a loading on each equation.

    Parameters
    ----------
    estimate : Estimate
    contrasts : ndarray of shape (n_contrasts, n_params)

    Returns
    -------
    ndarray of shape (n_contrasts, n_equations, n_working_columns)
    """
    basis = estimate.fits.problem.basis
    working_contrasts, _ = basis.contrasts(contrasts[:, estimate.columns])
    if not isinstance(basis, Equations):
        return working_contrasts[:, None]

    n_columns = len(basis.first_params)
    multiplies_column = basis.column_of_param[:, None] == np.arange(n_columns)
    # The axes are contrasts q, parameters p, equations e and columns k.
    return np.einsum(
        "qp,pe,pk->qek", working_contrasts, basis.loadings, multiplies_column, optimize=True
    )


def unestimable_contrasts(union: Estimate, aliased: Mask, contrasts: Floats) -> Mask:
    """Return which contrasts the one fit in `union` cannot estimate.

    An aliased coefficient can grow while others make up for it, without changing any fitted value.
    That is a direction v with ``Z v = 0``. A contrast c has an estimate only if ``c'v = 0`` for
    every such direction.

    Parameters
    ----------
    union : Estimate
    aliased : ndarray of shape (n_params,)
        A mask of the aliased coefficients.
    contrasts : ndarray of shape (n_contrasts, n_params)
    """
    if not aliased.any():
        return np.zeros(len(contrasts), dtype=bool)

    problem, column_of_param = union.fits.problem.distinct()
    Z = problem.within().Z
    kept_columns = np.unique(column_of_param[union.fits.kept[0]])
    aliased_columns = np.unique(column_of_param[aliased[union.columns]])

    # Each direction is one aliased column, less its regression on the kept columns.
    n_directions = len(aliased_columns)
    directions = np.zeros((Z.shape[1], n_directions))
    directions[aliased_columns, np.arange(n_directions)] = 1.0
    slopes = np.linalg.lstsq(Z[:, kept_columns], Z[:, aliased_columns], rcond=None)[0]
    directions[kept_columns] -= slopes

    working_contrasts = contrasts_by_equation(union, contrasts)
    changes = np.linalg.norm(working_contrasts @ directions, axis=(1, 2))
    lengths = np.linalg.norm(working_contrasts, axis=(1, 2))
    return changes > _ROUNDING * lengths
