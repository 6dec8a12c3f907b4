"""Each candidate's covariance matrix: classical or sandwich."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..exceptions import MamissError
from .algebra import inverse_root
from .fits import Fits
from .linear import gram_inverses

KINDS = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC")


@dataclass(frozen=True)
class Covariance:
    """A statsmodels `cov_type` with its keywords.

    `groups` has shape (rows of the design, 1 or 2) and holds integer labels.
    """

    kind: str = "nonrobust"
    keywords: Mapping[str, Any] = field(default_factory=dict)
    groups: Ints | None = None


def covariances(fits: Fits, index: Ints, how: Covariance) -> Floats:
    """(m, p, p) covariances of the working coefficients, padded with zeros."""
    if how.kind == "nonrobust" and fits.problem.family.linear:
        return gram_inverses(fits, index) * fits.dispersion[index, None, None]
    p = fits.mask.shape[1]
    result = np.zeros((len(index), p, p))
    patterns, which = fits.problem.row_sets(fits.mask[index])
    for i, candidate in enumerate(index):
        positions = fits.problem.positions(patterns[which[i]])
        kept = fits.kept[candidate]
        result[i][np.ix_(kept, kept)] = _covariance(fits, candidate, positions, how)
    return result


def _covariance(fits: Fits, candidate: int, positions: Ints, how: Covariance) -> Floats:
    problem, kept = fits.problem, fits.kept[candidate]
    family = problem.family
    if how.kind == "HAC":
        positions = positions[np.argsort(problem.rows[positions])]
    Z, y, prior = problem.Z[positions][:, kept], problem.y[positions], problem.prior[positions]
    eta = Z @ fits.params[candidate, kept] + problem.offset[positions]
    if family.linear:
        score, expected = y - eta, np.ones(len(y))
    else:
        _, score, expected = family.evaluate(eta, y, prior)
    root = inverse_root(Z * np.sqrt(prior * expected)[:, None])
    if how.kind == "nonrobust":
        return root @ root.T * fits.dispersion[candidate]

    whitened = Z @ root
    scores = whitened * (prior * score)[:, None]
    if not family.canonical:
        # The sandwiches of statsmodels use the observed information.
        observed = family.evaluate(eta, y, prior, observed=True)[2]
        root = root @ np.linalg.inv((whitened.T * (prior * observed)) @ whitened)
    n, k = Z.shape
    if how.kind in ("cluster", "HAC"):
        meat = _correlated_meat(scores, problem.rows[positions], how)
    else:
        # statsmodels applies the corrections of HC1 to HC3 to linear models only.
        if family.linear and how.kind == "HC1":
            scores *= np.sqrt(n / (n - k))
        elif (family.linear or how.keywords.get("every_family")) and how.kind != "HC0":
            room = 1 - prior * expected * np.einsum("ij,ij->i", whitened, whitened)
            # A row with leverage one has no residual to inflate.
            room[room < 1e-10] = np.inf
            scores /= (np.sqrt(room) if how.kind == "HC2" else room)[:, None]
        meat = scores.T @ scores
    return root @ meat @ root.T


def _correlated_meat(scores: Floats, rows: Ints, how: Covariance) -> Floats:
    from statsmodels.stats import sandwich_covariance as sandwich

    arrays = (scores, np.eye(scores.shape[1]))
    if how.groups is None:
        return sandwich.cov_hac_simple(
            arrays,
            nlags=how.keywords["maxlags"],
            weights_func=how.keywords["weights_func"],
            use_correction=how.keywords["use_correction"],
        )
    groups = np.column_stack([np.unique(g, return_inverse=True)[1] for g in how.groups[rows].T])
    if groups.max(axis=0).min() < 1:
        raise MamissError(
            "A candidate's rows all lie in one cluster, so it has no cluster-robust "
            "covariance. Use finer cov_kwds['groups'], or cov_type='HC1'."
        )
    correction = how.keywords["use_correction"]
    if groups.shape[1] == 1:
        return sandwich.cov_cluster(arrays, groups[:, 0], use_correction=correction)
    return sandwich.cov_cluster_2groups(arrays, groups, use_correction=correction)[0]
