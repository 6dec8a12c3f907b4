"""Which contrasts a fit can estimate, when some of its columns repeat others on its rows."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Mask
from ...fitting.basis import Equations
from ...pipeline import Estimate

# The share of a contrast's length that rounding alone may put along a direction without data.
_ROUNDING = 1e-6


def by_equation(estimate: Estimate, contrasts: Floats) -> Floats:
    """Return contrasts (q, p) of the parameters as (q, equations, k) of the working columns."""
    basis = estimate.fits.problem.basis
    working = basis.contrasts(contrasts[:, estimate.columns])[0]
    if not isinstance(basis, Equations):
        return working[:, None]
    of_column = basis.places[:, None] == np.arange(len(basis.firsts))
    return np.einsum("qp,pe,pk->qek", working, basis.loadings, of_column, optimize=True)


def not_estimable(union: Estimate, aliased: Mask, contrasts: Floats) -> Mask:
    """Return (q,) which contrasts the one fit in `union` cannot estimate.

    Each of the `aliased` (p,) coefficients can grow while others make up for it, without changing
    any fitted value. A contrast that this would change has no estimate.
    """
    if not aliased.any():
        return np.zeros(len(contrasts), dtype=bool)
    problem, places = union.fits.problem.distinct()
    columns = problem.within().Z
    kept = np.unique(places[union.fits.kept[0]])
    lost = np.unique(places[aliased[union.columns]])
    directions = np.zeros((columns.shape[1], len(lost)))
    directions[lost, np.arange(len(lost))] = 1.0
    directions[kept] -= np.linalg.lstsq(columns[:, kept], columns[:, lost], rcond=None)[0]
    working = by_equation(union, contrasts)
    changes = np.linalg.norm(working @ directions, axis=(1, 2))
    return changes > _ROUNDING * np.linalg.norm(working, axis=(1, 2))
