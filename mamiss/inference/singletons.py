"""Coefficients that one row or one group determines, whose error no resample can show."""

from __future__ import annotations

import numpy as np

from ..arrays import Ints, Mask, compact
from ..fitting.algebra import independent, inverse_root
from ..pipeline import Estimate

_LEVERAGE_ONE = 1 - 1e-8


def rests_on_one(estimate: Estimate, clusters: Ints | None) -> Mask:
    """(p,) the columns that could not be estimated without some one row or cluster.

    `clusters` label the rows of the design.
    """
    problem = estimate.fits.problem.within()
    Z, found = problem.Z, np.zeros(len(estimate.columns), dtype=bool)
    if len(Z) <= 2 * Z.shape[1] or not Z.size:  # where most rows would count
        return estimate.padded(found)
    kept = independent(Z, np.zeros(Z.shape[1]))
    root = np.zeros((len(kept), kept.sum()))
    root[kept] = inverse_root(Z[:, kept])
    Q = Z @ root
    leverage = np.einsum("ij,ij->i", Q, Q)
    if clusters is None:
        directions = Q[leverage > _LEVERAGE_ONE]
    else:
        labels = compact(clusters[problem.rows])
        heavy = np.flatnonzero(np.bincount(labels, leverage) > _LEVERAGE_ONE)
        parts = (np.linalg.svd(Q[labels == label], full_matrices=False) for label in heavy)
        directions = np.vstack([Q[:0], *(axes[sizes > _LEVERAGE_ONE] for _, sizes, axes in parts)])
    # The share of each coefficient's variance that comes from those directions.
    contrasts = problem.basis.contrasts(np.eye(len(kept)))[0] @ root
    return estimate.padded(
        ((contrasts @ directions.T) ** 2).sum(axis=1) > 0.25 * (contrasts**2).sum(axis=1)
    )
