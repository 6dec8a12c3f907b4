"""Coefficients that one row or one group determines, whose error no resample can show."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, Mask, compact
from ..fitting.algebra import independent, inverse_root
from ..fitting.effects.absorber import Absorber
from ..fitting.effects.levels import Levels
from ..pipeline import Estimate
from .pooling import Inference

_LEVERAGE_ONE = 1 - 1e-8
_SUSPECT = 0.2


def without_residual(inference: Inference) -> Mask:
    """(p,) the coefficients whose sandwich rests on one row or group, and so is far too small."""
    covariance = inference.covariance
    if covariance.kind == "nonrobust":
        return np.zeros(len(inference.params), dtype=bool)
    groups = covariance.groups if covariance.grouped else None
    lone = rests_on_one(inference.estimates[0], None if groups is None else groups[:, 0])
    return lone & ~inference.excluded


def rests_on_one(estimate: Estimate, clusters: Ints | None) -> Mask:
    """(p,) the columns that could not be estimated without some one row or cluster.

    `clusters` label the rows of the design.
    """
    problem, places = estimate.fits.problem.distinct()
    if problem.effects is not None:  # unweighted, since only the rank matters
        ones = np.ones(len(problem.y))
        problem = replace(problem, var_weights=ones, row_weights=ones).within()
    Z, found = problem.Z, np.zeros(problem.Z.shape[1], dtype=bool)
    if len(Z) <= 2 * Z.shape[1] or not Z.size:  # where most rows would count
        return estimate.padded(found[places])
    if estimate.sample.model.capabilities.relative:  # a baseline acts as a constant
        Z = np.column_stack([Z, np.ones(len(Z))])
    kept = independent(Z, np.zeros(Z.shape[1]))
    root = np.zeros((len(kept), kept.sum()))
    root[kept] = inverse_root(Z[:, kept])
    Q = Z @ root
    leverage = np.einsum("ij,ij->i", Q, Q)
    if estimate.fits.problem.effects is not None:
        labels = np.arange(len(Q)) if clusters is None else compact(clusters[problem.rows])
        directions = _lost_with_effects(estimate.fits.problem.effects, Q, labels, leverage)
    elif clusters is None:
        directions = Q[leverage > _LEVERAGE_ONE]
    else:
        labels = compact(clusters[problem.rows])
        heavy = np.flatnonzero(np.bincount(labels, leverage) > _LEVERAGE_ONE)
        parts = (np.linalg.svd(Q[labels == label], full_matrices=False) for label in heavy)
        directions = np.vstack([Q[:0], *(axes[sizes > _LEVERAGE_ONE] for _, sizes, axes in parts)])
    # The share of each coefficient's variance that comes from those directions.
    contrasts = problem.basis.contrasts(np.eye(len(found)))[0] @ root[: len(found)]
    found = ((contrasts @ directions.T) ** 2).sum(axis=1) > 0.25 * (contrasts**2).sum(axis=1)
    return estimate.padded(found[places])


def _lost_with_effects(levels: Levels, Q: Floats, labels: Ints, leverage: Floats) -> Floats:
    """The directions of Q that the effects absorb once some unit is gone.

    Demeaning spreads one unit's column over the others, so its leverage stays below one.
    """
    found = [Q[:0]]
    for label in np.flatnonzero(np.bincount(labels, leverage) > _SUSPECT):
        others = 1.0 * (labels != label)
        if np.linalg.norm(Q[others == 0], 2) ** 2 > _SUSPECT:
            columns = Q.T.copy()
            Absorber(levels, others).remove(columns)
            sizes, axes = np.linalg.eigh((columns * others) @ columns.T)
            found.append(axes.T[sizes < 1 - _LEVERAGE_ONE])
    return np.vstack(found)
