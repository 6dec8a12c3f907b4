"""The covariance matrix of one fitted candidate model: classical, or a sandwich.

With the information H, a sandwich is H^-1 J H^-1. Its *meat* J estimates the covariance of the sum
of the rows' scores, and depends on whether the rows are independent, clustered, serially
correlated, drawn by a survey, or *balanced*, that is, weighted to stand in for incomplete rows.

Much of the work is done on *whitened* parameters, which are transformed so that their information
is the identity. The results are for the working coefficients, those of the centred and scaled
columns.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints
from ..algebra import inverse_qr_triangle
from ..effects.absorber import Absorber
from ..family import Family
from ..fits import Fits
from ..predictors import predictors
from ..problem import Problem
from .balanced import balanced_meat
from .clusters import (
    cluster_codes,
    correlated_meat,
    jackknife_meat,
    jackknife_scores,
    leverage_corrected_sums,
)
from .covariance import Covariance

# A leverage this close to one is taken to be one, since the rest may be rounding error.
_LEVERAGE_TOLERANCE = 1e-10
# A floor near the smallest float, so that a row without information does not divide by zero.
MIN_WORKING_WEIGHT = 1e-300


@dataclass(frozen=True)
class _WhitenedGLM:
    """The rows of a fitted GLM, on columns whose expected information is the identity.

    Attributes
    ----------
    X : ndarray of shape (n_rows, n_params)
        The whitened columns, from which any fixed effects have been removed.
    working_weights : ndarray of shape (n_rows,)
        Each row's weighted expected information on its linear predictor.
    score_residuals : ndarray of shape (n_rows,)
        Each row's weighted score in its linear predictor.
    absorber : Absorber or None
        The fixed effects, under the working weights.
    """

    X: Floats
    working_weights: Floats
    score_residuals: Floats
    absorber: Absorber | None

    def scores(self) -> Floats:
        """Return a new array of the rows' scores, of shape (n_rows, n_params)."""
        return self.X * self.score_residuals[:, None]

    def information_roots(self) -> Floats:
        """Return the square root of each row's information, of shape (n_rows, 1, n_params)."""
        return (self.X * np.sqrt(self.working_weights)[:, None])[:, None]

    def leverages(self) -> Floats:
        """Return each row's leverage, on the columns and on any fixed effects."""
        leverages = self.working_weights * np.einsum("ij,ij->i", self.X, self.X)
        if self.absorber is not None:
            leverages += self.absorber.leverages(self.absorber.levels, self.working_weights)
        return leverages


def glm_covariance(
    family: Family, fits: Fits, candidate: int, rows: Problem, covariance: Covariance
) -> Floats:
    """Return the covariance matrix of one linear or generalised linear candidate.

    `rows` are those that the candidate was fitted on. The matrix covers only its kept columns.
    """
    Z = rows.Z[:, fits.kept[candidate]]  # a copy, which may be demeaned in place
    eta = predictors(fits, np.array([candidate]), rows)[0]
    score_residuals, working_weights = weighted_derivatives(family, eta, rows)

    absorber = None
    if rows.effects is not None:
        absorber = Absorber(rows.effects, working_weights)
        absorber.remove(Z.T)
    elif rows.absorbed is not None:
        absorber = rows.absorbed.absorber

    whitening = inverse_qr_triangle(Z * np.sqrt(working_weights)[:, None])
    if covariance.kind == "nonrobust":
        return whitening @ whitening.T * fits.dispersion[candidate]

    Z = Z @ whitening  # This frees the first copy, which may be large.
    glm = _WhitenedGLM(
        X=Z,
        working_weights=working_weights,
        score_residuals=score_residuals,
        absorber=absorber,
    )
    if covariance.survey is not None and rows.balancing is None:
        information_roots = glm.information_roots() if covariance.jackknife else None
        meat = covariance.survey.take(rows.rows).meat(glm.scores(), information_roots)
        return whitening @ meat @ whitening.T

    bread = whitening
    if not family.canonical and covariance.units is None:
        # The sandwiches of statsmodels use the observed information. With sampling weights, which
        # set `units`, the expected one is kept, as in R's svyglm.
        row_information = family.evaluate(eta, rows.y, rows.prior_weights, observed=True)[2]
        observed_information = (glm.X.T * (rows.prior_weights * row_information)) @ glm.X
        bread = whitening @ np.linalg.inv(observed_information)

    if rows.balancing is not None:
        meat = _balanced_glm_meat(glm, rows, covariance)
    else:
        meat = _glm_meat(glm, rows, fits.rank[candidate], covariance)
    return bread @ meat @ bread.T


def weighted_derivatives(family: Family, eta: Floats, rows: Problem) -> tuple[Floats, Floats]:
    """Return each row's score and expected information in `eta`, times its prior weight."""
    if family.linear:
        return rows.prior_weights * (rows.y - eta), rows.prior_weights
    _, score, information = family.evaluate(eta, rows.y, rows.prior_weights)
    return rows.prior_weights * score, rows.prior_weights * information


def _balanced_glm_meat(glm: _WhitenedGLM, rows: Problem, covariance: Covariance) -> Floats:
    """Return the meat of a GLM on balanced rows."""
    scores = glm.scores()

    # `balanced_meat` corrects for the leverage of the columns, but knows nothing of fixed effects.
    # Their leverages are only available if the absorber is small enough to be factorised.
    absorber = glm.absorber
    if absorber is not None and absorber.is_factorised and covariance.groups is None:
        leverages = absorber.leverages(absorber.levels, glm.working_weights)
        scores /= np.sqrt(residual_shares(leverages))[:, None]
    return balanced_meat(scores, glm.information_roots(), rows, covariance)


def _glm_meat(glm: _WhitenedGLM, rows: Problem, rank: int, covariance: Covariance) -> Floats:
    """Return the meat of a GLM whose `rank` counts its columns and any fixed effects."""
    n_rows, n_params = glm.X.shape
    groups = _clusters_of(rows, covariance)

    if groups is not None and covariance.jackknife:
        sqrt_weights = np.sqrt(np.maximum(glm.working_weights, MIN_WORKING_WEIGHT))
        corrected_totals = jackknife_scores(
            Q=glm.X * sqrt_weights[:, None],
            residuals=glm.score_residuals / sqrt_weights,
            clusters=groups[:, 0],
            absorber=glm.absorber,
        )
        meat = jackknife_meat(corrected_totals)
    elif covariance.kind in ("cluster", "HAC"):
        meat = correlated_meat(glm.scores(), groups, covariance)
        if covariance.keywords["use_correction"]:  # statsmodels has not counted the fixed effects
            meat *= (n_rows - n_params) / (n_rows - rank)
    else:
        meat = _heteroskedastic_meat(glm, rank, covariance.kind)

    if covariance.units is not None:
        meat *= covariance.units / (covariance.units - 1)
    return meat


def _heteroskedastic_meat(glm: _WhitenedGLM, rank: int, kind: str) -> Floats:
    """Return the meat of HC0, HC1, HC2 or HC3, for independent rows.

    As in R's vcovHC, the corrections hold in every family. statsmodels omits them in a GLM.
    """
    residuals = glm.score_residuals
    n_rows = len(residuals)
    if kind == "HC1":
        residuals = residuals * np.sqrt(n_rows / (n_rows - rank))
    elif kind == "HC2":
        residuals = residuals / np.sqrt(residual_shares(glm.leverages()))
    elif kind == "HC3":
        residuals = residuals / residual_shares(glm.leverages())
    scores = glm.X * residuals[:, None]
    return scores.T @ scores


def residual_shares(leverages: Floats) -> Floats:
    """Return ``1 - leverages``, by which scores are divided.

    A row with a leverage of one has no residual to inflate. It gets infinity, and so drops out.
    """
    return np.where(leverages > 1 - _LEVERAGE_TOLERANCE, np.inf, 1 - leverages)


def _clusters_of(rows: Problem, covariance: Covariance) -> Ints | None:
    """Return the cluster codes of these rows, or None if the covariance has no clusters."""
    if covariance.groups is None:
        return None
    return cluster_codes(covariance.groups[rows.rows])


def score_covariance(
    inverse: Floats,
    scores: Floats,
    information_roots: Floats,
    rows: Problem,
    covariance: Covariance,
) -> Floats:
    """Return the covariance matrix of the estimates of any likelihood, from its scores.

    Parameters
    ----------
    inverse : ndarray of shape (n_params, n_params)
        The inverse of the information, which is the classical covariance.
    scores : ndarray of shape (n_rows, n_params)
        The rows' scores. Those of each independent unit, a row or a cluster, sum to its score.
    information_roots : ndarray of shape (n_rows, n_params) or (n_rows, n_roots, n_params)
        For each row, one or several vectors. Over each unit, their outer products sum to about its
        share of the information, from which its leverage is found.
    rows : Problem
        The rows that were fitted.
    covariance : Covariance
        The kind of covariance.
    """
    if covariance.kind == "nonrobust":
        return inverse

    if rows.balancing is not None:
        cholesky = np.linalg.cholesky(inverse)
        whitened_roots = _whiten_roots(information_roots, cholesky)
        meat = balanced_meat(scores @ cholesky, whitened_roots, rows, covariance)
        return cholesky @ meat @ cholesky.T

    if covariance.survey is not None:
        cholesky = np.linalg.cholesky(inverse)
        jackknife_roots = None
        if covariance.jackknife:
            jackknife_roots = _whiten_roots(information_roots, cholesky)
        meat = covariance.survey.take(rows.rows).meat(scores @ cholesky, jackknife_roots)
        return cholesky @ meat @ cholesky.T

    groups = _clusters_of(rows, covariance)
    meat = _likelihood_meat(inverse, scores, information_roots, groups, covariance)
    sandwich = inverse @ meat @ inverse
    if covariance.units is not None:
        sandwich *= covariance.units / (covariance.units - 1)
    return sandwich


def _whiten_roots(information_roots: Floats, cholesky: Floats) -> Floats:
    """Return the roots for whitened parameters, always with shape (n_rows, n_roots, n_params)."""
    return information_roots.reshape(len(information_roots), -1, len(cholesky)) @ cholesky


def _likelihood_meat(
    inverse: Floats,
    scores: Floats,
    information_roots: Floats,
    groups: Ints | None,
    covariance: Covariance,
) -> Floats:
    """Return the meat of `score_covariance` for rows that are neither balanced nor surveyed."""
    n_rows, n_params = scores.shape

    if covariance.jackknife or covariance.kind == "HC3":
        units = np.arange(n_rows) if groups is None else groups[:, 0]
        return jackknife_meat(leverage_corrected_sums(inverse, scores, information_roots, units))
    if groups is not None or covariance.kind == "HAC":
        return correlated_meat(scores, groups, covariance)

    if covariance.kind == "HC1":
        scores = scores * np.sqrt(n_rows / max(n_rows - n_params, 1))
    elif covariance.kind == "HC2":
        scores = leverage_corrected_sums(
            inverse, scores, information_roots, clusters=np.arange(n_rows), halved=True
        )
    return scores.T @ scores
