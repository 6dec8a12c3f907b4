"""The conditional likelihood-ratio test of many hypotheses at once.

The coefficients that a hypothesis leaves free are set to minimise the Anderson-Rubin statistic. At
that point it splits into a score statistic K, for the hypothesis, and a remainder J, for the spare
instruments. The test weighs the two by the strength of the instruments, which is measured so as to
be independent of both (Moreira 2003; Kleibergen 2005). Without spare instruments it is Anderson and
Rubin's (1949) test. The score has the weights of two-stage least squares, so with strong
instruments the test is that estimator's Wald test.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from ...arrays import Floats
from ..errors.pooling import barnard_rubin
from .moments import RIDGE, Moments, PooledReducedForm

_NEWTON_STEPS = 3
_legendre = cache(special.roots_legendre)


@dataclass(frozen=True)
class _Point:
    """The moments of n hypotheses, each at its own b.

    Attributes
    ----------
    b, tangents : (n, e + 1) of length one, and (n, e + 1, e) the directions in which it can move.
    residuals, variances, inverses : (n, k) the moments M b; (n, k, k) their covariance, inverted.
    crossed : (n, e, k, k) the covariance of their derivative along each tangent with them.
    jacobians : (n, k, e) those derivatives, less what the residuals predict of them.
    """

    b: Floats
    tangents: Floats
    residuals: Floats
    variances: Floats
    inverses: Floats
    crossed: Floats
    jacobians: Floats

    @classmethod
    def at(cls, b: Floats, values: Floats, covariances: Floats) -> _Point:
        b = b / np.linalg.norm(b, axis=1, keepdims=True)
        tangents = _complement(b)
        residuals = np.einsum("nki,ni->nk", values, b)
        with_residuals = np.einsum("nijkl,nj->nikl", covariances, b)
        variances = np.einsum("nikl,ni->nkl", with_residuals, b)
        variances += RIDGE * np.eye(values.shape[1])
        inverses = np.linalg.inv(variances)
        crossed = np.einsum("nikl,nie->nekl", with_residuals, tangents)
        predicted = np.einsum("nekl,nl->nke", crossed, np.einsum("nkl,nl->nk", inverses, residuals))
        jacobians = values @ tangents - predicted
        return cls(b, tangents, residuals, variances, inverses, crossed, jacobians)

    def statistic(self, residuals: Floats) -> Floats:
        return np.einsum("nk,nkl,nl->n", residuals, self.inverses, residuals)

    def newton_step(self) -> Floats:
        """Return (n, e) the move along the tangents that minimises the linearised statistic."""
        weighted = _transposed(self.jacobians) @ self.inverses
        return -_solve(weighted @ self.jacobians, weighted @ self.residuals[..., None])[..., 0]


def pvalues(form: PooledReducedForm, moments: Moments, complete_df: float, df: Floats) -> Floats:
    """Return (n,) the p-values of the hypotheses.

    Each has at most `df` (n,) degrees of freedom. Over imputations, they are Barnard and Rubin's
    for the score, given the `complete_df` of one data set.
    """
    n_instruments, n_constraints = form.n_instruments, moments.values.shape[1] - form.n_instruments
    n_spare = n_instruments - form.n_instrumented
    relative = _relative_variances(form, moments)
    steadied = _steadied(form, moments, relative)
    point = _minimum(_restricted_liml(form, moments, relative), moments.values, steadied)

    weights = _score_weights(point.jacobians, n_instruments)
    scores = _transposed(weights) @ point.residuals[..., None]
    variances = _transposed(weights) @ _variances_at(point.b, moments.covariances) @ weights
    score_statistic = (_transposed(scores) @ _solve(variances, scores))[:, 0, 0]
    df = np.minimum(df, form.residual_df)
    if moments.between is not None:
        between = _transposed(weights) @ _variances_at(point.b, moments.between) @ weights
        share = np.einsum("nrr->n", _solve(variances, between)) / n_constraints
        df = np.minimum(df, barnard_rubin(np.maximum(share, 0), form.n_imputations, complete_df))

    if n_spare:
        moved = point.residuals + np.einsum("nke,ne->nk", point.jacobians, point.newton_step())
        explained = _transposed(scores) @ _solve(
            _transposed(weights) @ point.variances @ weights, scores
        )
        remainder = np.maximum(point.statistic(moved) - explained[:, 0, 0], 0)
        strength = _strength(point, steadied, n_instruments)
        result = conditional_pvalues(
            score_statistic, remainder, strength, n_constraints, n_spare, df
        )
    else:
        result = special.fdtrc(n_constraints, df, score_statistic / n_constraints)
    # Two-way clustering can give a negative variance, which rejects nothing.
    return np.where(score_statistic >= 0, result, 1.0)


def overidentification(
    form: PooledReducedForm, complete_df: float, df: float
) -> tuple[float, int, float]:
    """Return the test that the instruments agree: its statistic, degrees of freedom and p-value.

    The statistic is the least that Anderson and Rubin's can be. Unlike Sargan's, it does not
    reject too often when the instruments are weak.
    """
    n_spare = form.n_instruments - form.n_instrumented
    if not n_spare:
        return np.nan, 0, np.nan
    moments = form.of_instruments()
    steadied = _steadied(form, moments, np.eye(form.n_instruments)[None])
    point = _minimum(form.liml[None], moments.values, steadied)
    statistic = max(float(point.statistic(point.residuals)[0]), 0.0)
    df = min(df, form.residual_df)
    if moments.between is not None:
        between = point.inverses @ _variances_at(point.b, moments.between)
        share = np.einsum("nkk->n", between) / form.n_instruments
        df = min(df, barnard_rubin(share, form.n_imputations, complete_df)[0])
    return statistic, n_spare, float(special.fdtrc(n_spare, df, statistic / n_spare))


def conditional_pvalues(
    score: Floats, remainder: Floats, strength: Floats, n_constraints: int, n_spare: int, df: Floats
) -> Floats:
    """Return the p-values of the likelihood ratio, given the `strength` of the instruments.

    The ratio exceeds x if ``K / x + J / (x + strength) > 1``. The sum of K and J is F, up to a
    factor, and the share of K in it has an independent beta distribution, over which we integrate.
    """
    excess = score + remainder - strength
    root = np.sqrt(excess**2 + 4 * np.abs(score) * strength)
    with np.errstate(all="ignore"):  # each form is free of cancellation on its own side
        ratio = np.where(excess > 0, (excess + root) / 2, 2 * score * strength / (root - excess))
    ratio = np.maximum(np.nan_to_num(ratio), 1e-300)[:, None]

    nodes, node_weights = _legendre(48 + n_spare)  # many instruments make the beta narrow
    angles = (nodes + 1) * np.pi / 4
    density = np.sin(angles) ** (n_constraints - 1) * np.cos(angles) ** (n_spare - 1)
    density *= node_weights
    limits = 1 / (np.sin(angles) ** 2 / ratio + np.cos(angles) ** 2 / (ratio + strength[:, None]))
    total = n_constraints + n_spare
    return special.fdtrc(total, df[:, None], limits / total) @ density / density.sum()


def _relative_variances(form: PooledReducedForm, moments: Moments) -> Floats:
    """Return (n, k, k) the covariance of the moments, if it were a multiple of `form.spread`."""
    count = form.n_instruments
    relative = np.einsum("niikl->nkl", moments.covariances) / max(np.trace(form.spread), RIDGE)
    relative[:, :count] = relative[:, :, :count] = 0.0
    relative[:, :count, :count] = np.eye(count)
    return relative


def _steadied(form: PooledReducedForm, moments: Moments, relative: Floats) -> Floats:
    """Return the moments' covariances, moved towards that multiple as far as they are noisy.

    The inverse of a sandwich of many instruments would otherwise overstate what they tell.
    """
    separable = np.einsum("ij,nkl->nijkl", form.spread, relative)
    return moments.covariances + form.shrinkage * (separable - moments.covariances)


def _restricted_liml(form: PooledReducedForm, moments: Moments, relative: Floats) -> Floats:
    """Return (n, e + 1) the b that is best under those covariances, which is an eigenvector."""
    count = form.n_instruments
    sizes, axes = np.linalg.eigh(relative[:, count:, count:])
    constraints = (
        _transposed(axes) @ moments.values[:, count:] / np.sqrt(np.abs(sizes) + RIDGE**2)[..., None]
    )
    # In these coordinates, the instruments' cross-products and the spread sum to the identity.
    _, lengths, directions = np.linalg.svd(constraints)
    lengths = np.pad(lengths, ((0, 0), (0, directions.shape[1] - lengths.shape[1])))
    root = _transposed(directions) / np.sqrt(1 + lengths**2)[:, None]
    best = np.linalg.eigh(_transposed(root) @ form.spread @ root)[1][..., -1]
    return np.einsum("nij,nj->ni", root, best)


def _minimum(start: Floats, values: Floats, covariances: Floats) -> _Point:
    """Lower the Anderson-Rubin statistic from `start`, by steps that shorten if they fail."""
    point = _Point.at(start, values, covariances)
    lengths = np.ones((len(start), 1))
    for _ in range(_NEWTON_STEPS):
        moves = lengths * np.einsum("nie,ne->ni", point.tangents, point.newton_step())
        if np.abs(moves).max() < 1e-7:
            break
        trial = _Point.at(point.b + moves, values, covariances)
        lower = trial.statistic(trial.residuals) < point.statistic(point.residuals)
        lengths[~lower] /= 4
        point = _chosen(lower, trial, point)
    return point


def _chosen(first: Floats, one: _Point, other: _Point) -> _Point:
    """Return `one` for the hypotheses in the mask `first`, and `other` for the rest."""
    pairs = zip(vars(one).values(), vars(other).values(), strict=True)
    return _Point(*(np.where(first, ours.T, theirs.T).T for ours, theirs in pairs))


def _score_weights(jacobians: Floats, n_instruments: int) -> Floats:
    """Return (n, k, r) the combinations of the moments that test the r constraints.

    A change of b leaves them as they are, and they give the spare instruments no weight.
    """
    n_hypotheses, n_moments, n_instrumented = jacobians.shape
    n_constraints = n_moments - n_instruments
    relevant = np.zeros((n_hypotheses, n_moments, n_instrumented + n_constraints))
    relevant[:, :n_instruments, :n_instrumented] = np.linalg.qr(jacobians[:, :n_instruments])[0]
    relevant[:, n_instruments:, n_instrumented:] = np.eye(n_constraints)
    unmoved = np.linalg.qr(_transposed(relevant) @ jacobians, mode="complete")[0][
        ..., n_instrumented:
    ]
    return relevant @ unmoved


def _strength(point: _Point, covariances: Floats, count: int) -> Floats:
    """Return (n,) the statistic for the weakest direction of the `count` instruments' Jacobian."""
    inverses = np.linalg.inv(point.variances[:, :count, :count])
    jacobians = point.jacobians[:, :count]
    signal = _transposed(jacobians) @ inverses @ jacobians
    traces = np.einsum("nijkl,nkl->nij", covariances[..., :count, :count], inverses)
    regressions = inverses[:, None] @ point.crossed[..., :count, :count]
    predicted = np.einsum("nekl,nflk->nef", regressions, regressions)
    noise = (_transposed(point.tangents) @ traces @ point.tangents - predicted) / count
    # The noise is singular where the instruments determine a column, so the signal is inverted.
    largest = np.linalg.eigvals(_solve(signal, noise)).real.max(axis=1)
    return 1 / np.maximum(largest, 1e-14)


def _variances_at(b: Floats, covariances: Floats) -> Floats:
    return np.einsum("nikl,ni->nkl", np.einsum("nijkl,nj->nikl", covariances, b), b)


def _complement(vectors: Floats) -> Floats:
    """Return orthonormal columns at right angles to each unit vector, by its reflection."""
    normals = vectors.copy()
    normals[:, 0] += np.where(vectors[:, 0] < 0, -1.0, 1.0)
    reflections = normals[:, :, None] * normals[:, None, 1:] / np.abs(normals[:, :1, None])
    return np.eye(vectors.shape[1])[:, 1:] - reflections


def _solve(matrices: Floats, right: Floats) -> Floats:
    """Solve a stack of systems, of which a few may be singular."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrices) @ right


def _transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)
