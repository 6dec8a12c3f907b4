"""One candidate's covariance matrix: classical or sandwich."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats
from ..algebra import inverse_root
from ..effects.absorber import Absorber
from ..family import Family
from ..fits import Fits
from ..predictors import predictors
from ..problem import Problem
from .balanced import balanced_meat
from .clusters import cluster_codes, correlated_meat, inflated_sums, jackknife_scores
from .covariance import Covariance


def glm_covariance(
    family: Family, fits: Fits, candidate: int, rows: Problem, how: Covariance
) -> Floats:
    y, prior = rows.y, rows.prior
    Z, eta = rows.Z[:, fits.kept[candidate]], predictors(fits, np.array([candidate]), rows)[0]
    if family.linear:
        score, expected = y - eta, np.ones(len(y))
    else:
        _, score, expected = family.evaluate(eta, y, prior)
    weights, effects = prior * expected, None if rows.absorbed is None else rows.absorbed.absorber
    if rows.effects is not None:
        effects = Absorber(rows.effects, weights)
        effects.remove(Z.T)
    root = inverse_root(Z * np.sqrt(weights)[:, None])
    if how.kind == "nonrobust":
        return root @ root.T * fits.dispersion[candidate]

    whitened = Z @ root
    scores = whitened * (prior * score)[:, None]
    if how.survey is not None and rows.balancing is None:
        design = (whitened * np.sqrt(weights)[:, None])[:, None] if how.jackknife else None
        return root @ how.survey.take(rows.rows).meat(scores, design) @ root.T
    if not family.canonical and how.units is None:
        # The sandwiches of statsmodels use the observed information, and svyglm's the expected.
        observed = family.evaluate(eta, y, prior, observed=True)[2]
        root = root @ np.linalg.inv((whitened.T * (prior * observed)) @ whitened)
    if rows.balancing is not None:
        if effects is not None and effects.factorised and how.groups is None:
            scores /= np.sqrt(_room(effects.leverages(effects.levels, weights)))[:, None]
        design = (whitened * np.sqrt(weights)[:, None])[:, None]
        return root @ balanced_meat(scores, design, rows, how) @ root.T
    n, k = len(y), fits.rank[candidate]
    groups = None if how.groups is None else cluster_codes(how.groups[rows.rows])
    if groups is not None and how.jackknife:
        size = np.sqrt(np.maximum(weights, 1e-300))
        scores = jackknife_scores(
            whitened * size[:, None], prior * score / size, groups[:, 0], effects
        )
        meat = scores.T @ scores * (1 - 1 / len(scores))
    elif how.kind in ("cluster", "HAC"):
        meat = correlated_meat(scores, groups, how)
        if how.keywords["use_correction"]:  # statsmodels has not counted the absorbed effects
            meat *= (n - Z.shape[1]) / (n - k)
    else:
        # As in R's vcovHC, the corrections hold in every family. statsmodels omits them in a GLM.
        if how.kind == "HC1":
            scores *= np.sqrt(n / (n - k))
        elif how.kind != "HC0":
            leverages = weights * np.einsum("ij,ij->i", whitened, whitened)
            if effects is not None:
                leverages += effects.leverages(effects.levels, weights)
            room = _room(leverages)
            scores /= (np.sqrt(room) if how.kind == "HC2" else room)[:, None]
        meat = scores.T @ scores
    if how.units is not None:
        meat *= how.units / (how.units - 1)
    return root @ meat @ root.T


def _room(leverages: Floats) -> Floats:
    """Return one less the leverages. A row with leverage one has no residual to inflate."""
    return np.where(leverages > 1 - 1e-10, np.inf, 1 - leverages)


def score_covariance(
    inverse: Floats, scores: Floats, design: Floats, rows: Problem, how: Covariance
) -> Floats:
    """The sandwich of any likelihood, from the `inverse` (k, k) of its information.

    `scores` (n, k) sum to each unit's own, and the cross-products of `design`, which is
    (n, k) or (n, r, k), to about its share of the information.
    """
    if how.kind == "nonrobust":
        return inverse
    if rows.balancing is not None:
        root = np.linalg.cholesky(inverse)
        design = design.reshape(len(scores), -1, len(root)) @ root
        return root @ balanced_meat(scores @ root, design, rows, how) @ root.T
    if how.survey is not None:
        root = np.linalg.cholesky(inverse)
        whitened = design.reshape(len(scores), -1, len(root)) @ root if how.jackknife else None
        return root @ how.survey.take(rows.rows).meat(scores @ root, whitened) @ root.T
    groups = None if how.groups is None else cluster_codes(how.groups[rows.rows])
    if how.jackknife or how.kind == "HC3":
        units = np.arange(len(scores)) if groups is None else groups[:, 0]
        scores = inflated_sums(inverse, scores, design, units)
        meat = scores.T @ scores * (1 - 1 / len(scores))
    elif groups is not None:
        meat = correlated_meat(scores, groups, how)
    else:
        n, k = scores.shape
        if how.kind == "HC1":
            scores = scores * np.sqrt(n / max(n - k, 1))
        elif how.kind == "HC2":
            scores = inflated_sums(inverse, scores, design, np.arange(n), halved=True)
        meat = scores.T @ scores
    return inverse @ meat @ inverse * (1 if how.units is None else how.units / (how.units - 1))
