"""One candidate's covariance matrix: classical or sandwich."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Floats, Ints, compact
from ...exceptions import MamissError
from ..algebra import inverse_root
from ..effects.absorber import Absorber
from ..family import Family
from ..fits import Fits
from ..predictors import predictors
from ..problem import Problem
from .clusters import inflated_sums, jackknife_scores
from .survey import Survey

KINDS = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC")


@dataclass(frozen=True)
class Covariance:
    """A statsmodels `cov_type` with its keywords.

    Attributes
    ----------
    groups : (rows of the design, 1 or 2) integer labels.
    grouped : they are the model's own ``groups``.
    units : for a survey's sandwich, the number of rows or groups that were sampled.
    jackknife : scores are corrected for leverage, in every family.
    factor : multiplies a classical covariance.
    survey : the design of a stratified or finite sample, which then sets the whole sandwich.
    """

    kind: str = "nonrobust"
    keywords: Mapping[str, Any] = field(default_factory=dict)
    groups: Ints | None = None
    grouped: bool = False
    units: int | None = None
    jackknife: bool = False
    factor: float = 1.0
    survey: Survey | None = None

    @property
    def label(self) -> str:
        if self.survey is not None:
            return "survey, " + ("jackknife" if self.jackknife else "design")
        if self.jackknife and self.groups is not None:
            return "cluster (CR3)"
        return self.kind if self.units is None else "survey" + ", cluster" * self.grouped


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
    if how.survey is not None:
        design = (whitened * np.sqrt(weights)[:, None])[:, None] if how.jackknife else None
        return root @ how.survey.take(rows.rows).meat(scores, design) @ root.T
    if not family.canonical and how.units is None:
        # The sandwiches of statsmodels use the observed information, and svyglm's the expected.
        observed = family.evaluate(eta, y, prior, observed=True)[2]
        root = root @ np.linalg.inv((whitened.T * (prior * observed)) @ whitened)
    n, k = len(y), fits.rank[candidate]
    groups = None if how.groups is None else _clusters(how.groups[rows.rows])
    if groups is not None and how.jackknife:
        size = np.sqrt(np.maximum(weights, 1e-300))
        scores = jackknife_scores(
            whitened * size[:, None], prior * score / size, groups[:, 0], effects
        )
        meat = scores.T @ scores * (1 - 1 / len(scores))
    elif how.kind in ("cluster", "HAC"):
        meat = _correlated_meat(scores, groups, how)
        if how.keywords["use_correction"]:  # statsmodels has not counted the absorbed effects
            meat *= (n - Z.shape[1]) / (n - k)
    else:
        # statsmodels applies the corrections of HC1 to HC3 to linear models only.
        if family.linear and how.kind == "HC1":
            scores *= np.sqrt(n / (n - k))
        elif (family.linear or how.jackknife) and how.kind != "HC0":
            room = 1 - weights * np.einsum("ij,ij->i", whitened, whitened)
            if effects is not None:
                room -= effects.leverages(effects.levels, weights)
            # A row with leverage one has no residual to inflate.
            room[room < 1e-10] = np.inf
            scores /= (np.sqrt(room) if how.kind == "HC2" else room)[:, None]
        meat = scores.T @ scores
    if how.units is not None:
        meat *= how.units / (how.units - 1)
    return root @ meat @ root.T


def score_covariance(
    inverse: Floats, scores: Floats, design: Floats, rows: Problem, how: Covariance
) -> Floats:
    """The sandwich of any likelihood, from the `inverse` (k, k) of its information.

    `scores` (n, k) sum to each unit's own, and the cross-products of `design`, which is
    (n, k) or (n, r, k), to about its share of the information.
    """
    if how.kind == "nonrobust":
        return inverse
    if how.survey is not None:
        root = np.linalg.cholesky(inverse)
        whitened = design.reshape(len(scores), -1, len(root)) @ root if how.jackknife else None
        return root @ how.survey.take(rows.rows).meat(scores @ root, whitened) @ root.T
    groups = None if how.groups is None else _clusters(how.groups[rows.rows])
    if how.jackknife:
        units = np.arange(len(scores)) if groups is None else groups[:, 0]
        scores = inflated_sums(inverse, scores, design, units)
        meat = scores.T @ scores * (1 - 1 / len(scores))
    else:
        meat = scores.T @ scores if groups is None else _correlated_meat(scores, groups, how)
    return inverse @ meat @ inverse * (1 if how.units is None else how.units / (how.units - 1))


def _clusters(labels: Ints) -> Ints:
    groups = np.column_stack([compact(column) for column in labels.T])
    if groups.max(axis=0).min() < 1:
        raise MamissError(
            "A candidate's rows all lie in one cluster, so it has no cluster-robust "
            "covariance. Use finer groups, or cov_type='HC1'."
        )
    return groups


def _correlated_meat(scores: Floats, groups: Ints | None, how: Covariance) -> Floats:
    from statsmodels.stats import sandwich_covariance as sandwich

    arrays, correction = (scores, np.eye(scores.shape[1])), how.keywords["use_correction"]
    if groups is None:
        lags, kernel = how.keywords["maxlags"], how.keywords["weights_func"]
        return sandwich.cov_hac_simple(arrays, lags, kernel, correction)
    if groups.shape[1] == 1:
        return sandwich.cov_cluster(arrays, groups[:, 0], use_correction=correction)
    return sandwich.cov_cluster_2groups(arrays, groups, use_correction=correction)[0]
