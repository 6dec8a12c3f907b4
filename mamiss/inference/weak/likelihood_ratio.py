"""The conditional likelihood-ratio test for weak instruments, of many hypotheses at once.

A hypothesis says that the *moments* ``M b`` are zero for some b. The vector b stands for a multiple
of (1, beta), where beta holds the coefficients of the instrumented columns. It is written in the
whitened coordinates of `PooledReducedForm`, so beta cannot be read off its entries. The module
`moments` builds M. There is a moment for each instrument, and then one for each constraint of the
hypothesis. If V(b) is the moments' covariance, the Anderson-Rubin statistic is
``(M b)' inv(V(b)) (M b)``.

Whatever a hypothesis leaves free of b is set to minimise that statistic. The minimum splits into a
score statistic K, for the hypothesis, and a remainder J, for the *spare* instruments, which are
those beyond one for each instrumented column. The test weighs the two by the strength of the
instruments, which is measured so as to be independent of both (Moreira 2003; Kleibergen 2005).
Without spare instruments it is Anderson and Rubin's (1949) test. The score has the weights of
two-stage least squares, so with strong instruments the test is that estimator's Wald test.

The first axis of every array runs over the hypotheses, and ``n_responses = 1 + n_instrumented`` is
the length of b. In `einsum`, n runs over hypotheses, i and j over the entries of b, k and l over
moments, e and f over the directions in which b can move, and r over constraints.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cache

import numpy as np
from scipy import special

from ...arrays import Floats, Mask
from ..errors.pooling import barnard_rubin_df
from .moments import Moments, PooledReducedForm

# The rows of M have a length of about one. Adding this tiny variance lets a covariance be inverted
# although some moment has no variance.
_RIDGE = 1e-11
# The search for b starts at the exact minimum under equal variances, so it takes few steps.
_MAX_NEWTON_STEPS = 3
# A step this short is negligible beside b, whose length is one.
_STEP_TOLERANCE = 1e-7
# The fewest nodes of the quadrature for a p-value. It is a round figure for a smooth integrand.
_MIN_NODES = 48
# The strength of the instruments is at most the inverse of this, and so always finite.
_MIN_NOISE_TO_SIGNAL = 1e-14

_gauss_legendre = cache(special.roots_legendre)


@dataclass(frozen=True)
class _Point:
    """The moments of several hypotheses, each evaluated at its own b.

    Attributes
    ----------
    b : ndarray of shape (n_hypotheses, n_responses)
        It has a length of one, since its scale does not change the statistic.
    tangents : ndarray of shape (n_hypotheses, n_responses, n_instrumented)
        The directions in which b can move, which are orthonormal and at right angles to it.
    residuals : ndarray of shape (n_hypotheses, n_moments)
        The moments ``M b``.
    covariances, precisions : ndarray of shape (n_hypotheses, n_moments, n_moments)
        The covariance V(b) of the residuals, and its inverse.
    cross_covariances : ndarray of shape (n_hypotheses, n_instrumented, n_moments, n_moments)
        The covariance between the residuals' derivative along each tangent and the residuals.
    jacobians : ndarray of shape (n_hypotheses, n_moments, n_instrumented)
        Those derivatives minus their regression on the residuals, which makes the two independent.
    """

    b: Floats
    tangents: Floats
    residuals: Floats
    covariances: Floats
    precisions: Floats
    cross_covariances: Floats
    jacobians: Floats

    @classmethod
    def evaluate(cls, b: Floats, matrices: Floats, column_covariances: Floats) -> _Point:
        """Return the point at `b`, given the matrices M and the covariances of their columns."""
        n_moments = matrices.shape[1]
        b = b / np.linalg.norm(b, axis=1, keepdims=True)
        tangents = _orthogonal_complement(b)
        residuals = np.einsum("nki,ni->nk", matrices, b)

        columns_with_residuals = np.einsum("nijkl,nj->nikl", column_covariances, b)
        covariances = np.einsum("nikl,ni->nkl", columns_with_residuals, b)
        covariances += _RIDGE * np.eye(n_moments)
        precisions = np.linalg.inv(covariances)

        cross_covariances = np.einsum("nikl,nie->nekl", columns_with_residuals, tangents)
        weighted_residuals = np.einsum("nkl,nl->nk", precisions, residuals)
        predicted_derivatives = np.einsum("nekl,nl->nke", cross_covariances, weighted_residuals)
        return cls(
            b=b,
            tangents=tangents,
            residuals=residuals,
            covariances=covariances,
            precisions=precisions,
            cross_covariances=cross_covariances,
            jacobians=matrices @ tangents - predicted_derivatives,
        )

    def anderson_rubin(self) -> Floats:
        """Return the Anderson-Rubin statistic of each hypothesis at its b."""
        return self.squared_length(self.residuals)

    def squared_length(self, residuals: Floats) -> Floats:
        """Return ``residuals' inv(V(b)) residuals`` for each hypothesis."""
        return np.einsum("nk,nkl,nl->n", residuals, self.precisions, residuals)

    def newton_step(self) -> Floats:
        """Return the move along each tangent that minimises the linearised statistic."""
        weighted_jacobians = _transposed(self.jacobians) @ self.precisions
        information = weighted_jacobians @ self.jacobians
        gradient = weighted_jacobians @ self.residuals[..., None]
        return -_solve(information, gradient)[..., 0]

    def updated(self, other: _Point, takes_other: Mask) -> _Point:
        """Return this point, with `other` in its place for the hypotheses in `takes_other`."""
        arrays = {}
        for field in fields(self):
            old = getattr(self, field.name)
            new = getattr(other, field.name)
            # Transposing puts the hypotheses on the last axis, along which the mask broadcasts.
            arrays[field.name] = np.where(takes_other, new.T, old.T).T
        return _Point(**arrays)


def pvalues(
    reduced_form: PooledReducedForm, moments: Moments, complete_df: float, max_df: Floats
) -> Floats:
    """Return the p-value of each hypothesis.

    Parameters
    ----------
    reduced_form : PooledReducedForm
        The regressions that the moments come from.
    moments : Moments
        The moments of the hypotheses.
    complete_df : float
        The degrees of freedom that one data set would have if none of it were imputed. Over
        imputations, a test has Barnard and Rubin's degrees of freedom for its score.
    max_df : ndarray of shape (n_hypotheses,)
        The most degrees of freedom that each test may have.
    """
    n_instruments = reduced_form.n_instruments
    n_constraints = moments.matrices.shape[1] - n_instruments
    n_spare = n_instruments - reduced_form.n_instrumented

    # Find the b that agrees best with each hypothesis.
    relative_covariances = _relative_covariances(reduced_form, moments)
    shrunk_covariances = _shrink_covariances(reduced_form, moments, relative_covariances)
    start = _restricted_liml(reduced_form, moments, relative_covariances)
    point = _minimize_anderson_rubin(start, moments.matrices, shrunk_covariances)

    # The score statistic K inverts only a small matrix, and so uses the unshrunk covariances.
    score_weights = _score_weights(point.jacobians, n_instruments)
    scores = _transposed(score_weights) @ point.residuals[..., None]
    score_covariances = _sandwiched(score_weights, _covariances_at(point.b, moments.covariances))
    score_statistics = _wald_statistics(scores, score_covariances)

    df = np.minimum(max_df, reduced_form.residual_df)
    if moments.between is not None:
        between = _sandwiched(score_weights, _covariances_at(point.b, moments.between))
        traces = np.einsum("nrr->n", _solve(score_covariances, between))
        between_share = np.maximum(traces / n_constraints, 0)
        pooled_df = barnard_rubin_df(between_share, reduced_form.n_imputations, complete_df)
        df = np.minimum(df, pooled_df)

    if n_spare == 0:
        tails = special.fdtrc(n_constraints, df, score_statistics / n_constraints)
    else:
        tails = conditional_pvalues(
            score=score_statistics,
            remainder=_remainder(point, score_weights, scores),
            strength=_instrument_strength(point, shrunk_covariances, n_instruments),
            n_constraints=n_constraints,
            n_spare=n_spare,
            df=df,
        )
    # Two-way clustering can give a negative variance, which rejects nothing.
    return np.where(score_statistics >= 0, tails, 1.0)


def overidentification(
    reduced_form: PooledReducedForm, complete_df: float, max_df: float
) -> tuple[float, int, float]:
    """Return the statistic, degrees of freedom and p-value of the test that the instruments agree.

    The statistic is the least that Anderson and Rubin's can be. Unlike Sargan's, it does not
    reject too often when the instruments are weak. Without spare instruments there is no test, and
    the statistic and the p-value are NaN. The arguments are like those of `pvalues`.
    """
    n_instruments = reduced_form.n_instruments
    n_spare = n_instruments - reduced_form.n_instrumented
    if n_spare == 0:
        return np.nan, 0, np.nan

    moments = reduced_form.instrument_moments()
    relative_covariances = np.eye(n_instruments)[None]
    shrunk_covariances = _shrink_covariances(reduced_form, moments, relative_covariances)
    point = _minimize_anderson_rubin(reduced_form.liml[None], moments.matrices, shrunk_covariances)
    statistic = max(float(point.anderson_rubin()[0]), 0.0)

    df = min(max_df, reduced_form.residual_df)
    if moments.between is not None:
        relative_between = point.precisions @ _covariances_at(point.b, moments.between)
        between_share = np.einsum("nkk->n", relative_between) / n_instruments
        df = min(df, barnard_rubin_df(between_share, reduced_form.n_imputations, complete_df)[0])

    pvalue = float(special.fdtrc(n_spare, df, statistic / n_spare))
    return statistic, n_spare, pvalue


def conditional_pvalues(
    score: Floats, remainder: Floats, strength: Floats, n_constraints: int, n_spare: int, df: Floats
) -> Floats:
    """Return the p-values of the likelihood ratio, given the strength of the instruments.

    With the `score` statistic K, the `remainder` J and the `strength` r, the likelihood ratio
    exceeds x if ``K / x + J / (x + r) > 1``. The sum of K and J has an F distribution, up to a
    factor, with `df` in its denominator. The share of K in that sum is independent of it, and has
    the distribution Beta(n_constraints / 2, n_spare / 2). So the p-value is the mean, over that
    share, of a tail of F.
    """
    ratios = _likelihood_ratios(score, remainder, strength)[:, None]

    # The share of K is written as the squared sine of an angle between zero and a right angle.
    # Many instruments make its density narrow, so each adds a node.
    nodes, node_weights = _gauss_legendre(_MIN_NODES + n_spare)
    angles = (nodes + 1) * np.pi / 4
    density = np.sin(angles) ** (n_constraints - 1) * np.cos(angles) ** (n_spare - 1)
    density *= node_weights

    # At each share, the ratio exceeds the observed one if K + J exceeds the threshold.
    score_shares = np.sin(angles) ** 2
    remainder_shares = np.cos(angles) ** 2
    thresholds = 1 / (score_shares / ratios + remainder_shares / (ratios + strength[:, None]))

    numerator_df = n_constraints + n_spare
    tails = special.fdtrc(numerator_df, df[:, None], thresholds / numerator_df)
    return tails @ density / density.sum()


def _likelihood_ratios(score: Floats, remainder: Floats, strength: Floats) -> Floats:
    """Return the statistic ``(K + J - r + sqrt((K + J - r)^2 + 4 K r)) / 2``, kept above zero."""
    excess = score + remainder - strength
    square_root = np.sqrt(excess**2 + 4 * np.abs(score) * strength)

    # The two forms are equal, and each is free of cancellation on its own side of zero.
    with np.errstate(all="ignore"):
        if_positive = (excess + square_root) / 2
        if_negative = 2 * score * strength / (square_root - excess)
    ratios = np.where(excess > 0, if_positive, if_negative)
    # `conditional_pvalues` divides by the ratio, so it must not be zero.
    return np.maximum(np.nan_to_num(ratios), 1e-300)


# The search for b.


def _relative_covariances(reduced_form: PooledReducedForm, moments: Moments) -> Floats:
    """Return the matrices R of a separable approximation to the moments' covariances.

    The approximation gives the columns i and j of M the covariance ``slope_covariance[i, j] * R``,
    as errors of one variance would. R has the shape (n_hypotheses, n_moments, n_moments). It takes
    the instruments' moments to be alike, and uncorrelated with each other and with the constraints.
    The constraints' block is their covariance summed over the columns of M, divided by the trace of
    `slope_covariance`. That recovers the block exactly if the covariances are separable.
    """
    n_instruments = reduced_form.n_instruments
    total_variance = max(np.trace(reduced_form.slope_covariance), _RIDGE)
    relative = np.einsum("niikl->nkl", moments.covariances) / total_variance

    relative[:, :n_instruments, :] = 0.0
    relative[:, :, :n_instruments] = 0.0
    relative[:, :n_instruments, :n_instruments] = np.eye(n_instruments)
    return relative


def _shrink_covariances(
    reduced_form: PooledReducedForm, moments: Moments, relative_covariances: Floats
) -> Floats:
    """Return the moments' covariances, moved part of the way towards the separable ones.

    A sandwich covariance of many instruments is noisy, so its inverse would overstate what they
    tell. The share of the way is `reduced_form.shrinkage`, which grows with the largest leverage of
    a row or cluster and is zero without spare instruments.
    """
    separable = np.einsum("ij,nkl->nijkl", reduced_form.slope_covariance, relative_covariances)
    return moments.covariances + reduced_form.shrinkage * (separable - moments.covariances)


def _restricted_liml(
    reduced_form: PooledReducedForm, moments: Moments, relative_covariances: Floats
) -> Floats:
    """Return the b that minimises each Anderson-Rubin statistic under the separable covariances.

    This is limited-information maximum likelihood (LIML) under the constraints of the hypothesis.
    Let S be the instruments' rows of M, C the constraints' rows after whitening, and W the
    `slope_covariance`. The statistic is then ``b' (S'S + C'C) b / b' W b``. `PooledReducedForm`
    chooses the coordinates of b so that ``S'S + W`` is the identity. So the best b maximises
    ``b' W b / b' (I + C'C) b``, which is an eigenvalue problem.
    """
    constraints = slice(reduced_form.n_instruments, None)
    variances, axes = np.linalg.eigh(relative_covariances[:, constraints, constraints])
    scales = np.sqrt(np.abs(variances) + _RIDGE**2)
    C = _transposed(axes) @ moments.matrices[:, constraints] / scales[..., None]

    # Find an inverse square root of I + C'C. With few constraints, some singular values are zero.
    _, singular_values, singular_vectors = np.linalg.svd(C)
    n_zeros = singular_vectors.shape[1] - singular_values.shape[1]
    singular_values = np.pad(singular_values, ((0, 0), (0, n_zeros)))
    inverse_sqrt = _transposed(singular_vectors) / np.sqrt(1 + singular_values**2)[:, None]

    _, eigenvectors = np.linalg.eigh(_sandwiched(inverse_sqrt, reduced_form.slope_covariance))
    return np.einsum("nij,nj->ni", inverse_sqrt, eigenvectors[..., -1])


def _minimize_anderson_rubin(start: Floats, matrices: Floats, column_covariances: Floats) -> _Point:
    """Lower each Anderson-Rubin statistic by Newton steps from the b in `start`.

    A step that fails to lower the statistic is not taken, and the next is a quarter as long.
    """
    point = _Point.evaluate(start, matrices, column_covariances)
    step_lengths = np.ones((len(start), 1))
    for _ in range(_MAX_NEWTON_STEPS):
        steps = step_lengths * np.einsum("nie,ne->ni", point.tangents, point.newton_step())
        if np.abs(steps).max() < _STEP_TOLERANCE:
            break

        trial = _Point.evaluate(point.b + steps, matrices, column_covariances)
        is_lower = trial.anderson_rubin() < point.anderson_rubin()
        step_lengths[~is_lower] /= 4
        point = point.updated(trial, takes_other=is_lower)
    return point


# The three parts of the test.


def _score_weights(jacobians: Floats, n_instruments: int) -> Floats:
    """Return the combinations of the moments that test the constraints.

    A small change of b leaves these combinations as they are, and they give the spare instruments
    no weight. Their shape is (n_hypotheses, n_moments, n_constraints).
    """
    n_hypotheses, n_moments, n_instrumented = jacobians.shape
    n_constraints = n_moments - n_instruments

    # This basis spans the constraints and the first stage, which is what the two-stage estimator
    # uses of the instruments.
    first_stage = np.linalg.qr(jacobians[:, :n_instruments]).Q
    basis = np.zeros((n_hypotheses, n_moments, n_instrumented + n_constraints))
    basis[:, :n_instruments, :n_instrumented] = first_stage
    basis[:, n_instruments:, n_instrumented:] = np.eye(n_constraints)

    # Within it, the last columns of a complete QR factorisation are orthogonal to the Jacobian.
    rotation = np.linalg.qr(_transposed(basis) @ jacobians, mode="complete").Q
    return basis @ rotation[..., n_instrumented:]


def _remainder(point: _Point, score_weights: Floats, scores: Floats) -> Floats:
    """Return J, the part of each least Anderson-Rubin statistic that is not due to the score."""
    # One more linearised step removes what the search for b has left.
    residuals = point.residuals + np.einsum("nke,ne->nk", point.jacobians, point.newton_step())
    due_to_score = _wald_statistics(scores, _sandwiched(score_weights, point.covariances))
    return np.maximum(point.squared_length(residuals) - due_to_score, 0)


def _instrument_strength(point: _Point, column_covariances: Floats, n_instruments: int) -> Floats:
    """Return r, the strength of the instruments in their weakest direction, for each hypothesis.

    It is the least ratio of signal to noise in the instruments' rows of the Jacobian, over the
    directions in which b can move. Both are matrices of shape (n_instrumented, n_instrumented).
    """
    instruments = slice(None, n_instruments)
    precisions = np.linalg.inv(point.covariances[:, instruments, instruments])
    signal = _sandwiched(point.jacobians[:, instruments], precisions)

    # The noise is the variance of the derivatives, minus the part that the residuals predict, as a
    # mean over the instruments. Like the signal, it is weighted by the residuals' precisions.
    instrument_covariances = column_covariances[..., instruments, instruments]
    column_noise = np.einsum("nijkl,nkl->nij", instrument_covariances, precisions)
    # With the precision P and cross-covariances C, the predicted part is tr(P C_e P C_f').
    cross_covariances = point.cross_covariances[..., instruments, instruments]
    weighted_crosses = precisions[:, None] @ cross_covariances @ precisions[:, None]
    predicted_noise = np.einsum("nekl,nfkl->nef", weighted_crosses, cross_covariances)
    noise = (_sandwiched(point.tangents, column_noise) - predicted_noise) / n_instruments

    # The noise is singular where the instruments determine a column, so the signal is inverted.
    noise_to_signal = np.linalg.eigvals(_solve(signal, noise)).real.max(axis=1)
    return 1 / np.maximum(noise_to_signal, _MIN_NOISE_TO_SIGNAL)


# Algebra on stacks of matrices.


def _covariances_at(b: Floats, column_covariances: Floats) -> Floats:
    """Return the covariance of each ``M b``, given those between the columns of M."""
    columns_with_residuals = np.einsum("nijkl,nj->nikl", column_covariances, b)
    return np.einsum("nikl,ni->nkl", columns_with_residuals, b)


def _wald_statistics(columns: Floats, covariances: Floats) -> Floats:
    """Return ``s' inv(V) s`` for each column vector s and its covariance V."""
    return (_transposed(columns) @ _solve(covariances, columns))[:, 0, 0]


def _sandwiched(outer: Floats, inner: Floats) -> Floats:
    """Return ``outer' inner outer`` for each pair of matrices."""
    return _transposed(outer) @ inner @ outer


def _orthogonal_complement(vectors: Floats) -> Floats:
    """Return orthonormal columns at right angles to each unit vector.

    They are all but the first column of the Householder reflection that takes the vector to the
    first axis.
    """
    normals = vectors.copy()
    normals[:, 0] += np.where(vectors[:, 0] < 0, -1.0, 1.0)
    # The squared length of a normal is twice the size of its first entry.
    rank_one = normals[:, :, None] * normals[:, None, 1:] / np.abs(normals[:, :1, None])
    return np.eye(vectors.shape[1])[:, 1:] - rank_one


def _solve(matrices: Floats, right_sides: Floats) -> Floats:
    """Solve a stack of systems, of which a few may be singular."""
    try:
        return np.linalg.solve(matrices, right_sides)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrices) @ right_sides


def _transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)
