"""Coefficients that one row or one group determines, whose error no resample can show."""

from __future__ import annotations

import numpy as np

from ..arrays import Ints, Mask
from ..fitting.algebra import independent, inverse_root
from ..pipeline import Estimate

_LEVERAGE_ONE = 1 - 1e-8


def rests_on_one(estimate: Estimate, clusters: list[Ints] | None) -> Mask:
    """(p,) the columns that could not be estimated without some one row or cluster."""
    problem = estimate.fits.problem
    Z, found = problem.Z, np.zeros(len(estimate.columns), dtype=bool)
    if len(Z) <= 2 * Z.shape[1]:  # where most rows would count
        return estimate.padded(found)
    kept = independent(Z, np.zeros(Z.shape[1]))
    root = np.zeros((len(kept), kept.sum()))
    root[kept] = inverse_root(Z[:, kept])
    Q = Z @ root
    leverage = np.einsum("ij,ij->i", Q, Q)
    if clusters is None:
        directions = Q[leverage > _LEVERAGE_ONE]
    else:
        place = np.full(len(estimate.sample.y), -1)
        place[problem.rows] = np.arange(len(Z))
        own = (rows[rows >= 0] for rows in (place[cluster] for cluster in clusters))
        parts = (
            np.linalg.svd(Q[rows], full_matrices=False)
            for rows in own
            if leverage[rows].sum() > _LEVERAGE_ONE
        )
        directions = np.vstack([Q[:0], *(axes[sizes > _LEVERAGE_ONE] for _, sizes, axes in parts)])
    # The share of each coefficient's variance that comes from those directions.
    contrasts = problem.basis.contrasts(np.eye(len(kept)))[0] @ root
    return estimate.padded(
        ((contrasts @ directions.T) ** 2).sum(axis=1) > 0.25 * (contrasts**2).sum(axis=1)
    )
