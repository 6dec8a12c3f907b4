"""The reduced form of a two-stage fit, on which the tests for weak instruments are built.

The reduced form regresses the response y, and each instrumented column in D, on the *exogenous*
columns: the controls and the instruments. These regressions are ordinary least squares, so their
slopes are about normal however weak the instruments are. For any value beta of the instrumented
effects, they give the slopes of ``y - D beta``. At the true beta, its slopes on the instruments
should be zero, and those on the controls are the controls' coefficients.

The rows have *working columns*, which are centred and scaled, and the problem's `basis` maps their
coefficients to the user's units. The tests themselves are in `inference.weak`.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from ...arrays import Floats, Ints, compact_codes
from ...fitting.algebra import inverse_qr_triangle
from ...fitting.errors.covariance import Covariance
from ...fitting.fits import Fits
from ...fitting.problem import Problem
from ...spec.protocols import ReducedForm
from .errors import rows_and_stages, slope_covariance
from .kernel import instrumented_mask

# A leverage above this is one, but for rounding.
_LEVERAGE_ONE = 1 - 1e-8


def reduced_form(fits: Fits, covariance_kind: Covariance) -> ReducedForm:
    """Return the reduced form of the one candidate model in `fits`."""
    rows, stages, _ = rows_and_stages(fits, 0, covariance_kind)
    basis = fits.problem.basis
    n_params = fits.kept.shape[1]
    instrumented = np.flatnonzero(instrumented_mask(fits.problem) & fits.kept[0])
    controls = np.flatnonzero(stages.is_exogenous[0, :n_params])
    exogenous = rows.Z[:, stages.is_exogenous[0]]
    n_controls = len(controls)
    n_instruments = exogenous.shape[1] - n_controls

    # The exogenous columns are made orthonormal in turn, so the last axes are what the instruments
    # add to the controls. Each has the sign of its column, and so is alike in every imputation.
    whitening = inverse_qr_triangle(exogenous * np.sqrt(rows.prior_weights)[:, None])
    whitening = whitening * np.sign(np.diag(whitening))
    axes = exogenous @ whitening

    # The responses are [y, -D], with D in the user's scale. Times (1, beta) they are y - D beta.
    scales = basis.scale[instrumented]
    responses = np.column_stack([rows.y, -rows.Z[:, instrumented] * scales])
    slopes = (axes.T * rows.prior_weights) @ responses
    residuals = responses - axes @ slopes

    # This matrix turns slopes on the axes into the controls' share of the user's coefficients,
    # followed by the slopes on the instruments' axes as they are.
    to_user, shift = basis.contrasts(np.eye(n_params))
    loadings = np.zeros((n_params + n_instruments, len(slopes)))
    loadings[:n_params, :n_controls] = to_user[:, controls] @ whitening[:n_controls, :n_controls]
    loadings[n_params:, n_controls:] = np.eye(n_instruments)

    # The user's coefficients also have a constant part, and a part that comes from beta itself.
    values = loadings @ slopes
    values[:n_params, 0] += shift
    values[:n_params, 1:] += to_user[:, instrumented] * scales

    weighted_axes = axes * np.sqrt(rows.prior_weights)[:, None]
    clusterings = _clusterings(rows, covariance_kind)
    first_stage = slopes[n_controls:, 1:]
    unseen_shares = [_unseen_share(weighted_axes, codes, first_stage) for codes in clusterings]

    slope_covariances = _joint_covariances(rows, axes, residuals, covariance_kind)
    return ReducedForm(
        values=values,
        covariances=loadings @ slope_covariances @ loadings.T,
        n_instruments=n_instruments,
        residual_df=float(fits.nobs[0] - fits.rank[0] - n_instruments + len(instrumented)),
        leverage=_highest_leverage(weighted_axes[:, n_controls:], clusterings),
        # A classical covariance pools the residuals of all rows, and so misses no noise.
        unseen_share=0.0 if covariance_kind.kind == "nonrobust" else max(unseen_shares),
    )


def fitted_columns(fits: Fits) -> Floats:
    """Return the columns of the one candidate in `fits`, each instrumented one as it is predicted.

    The candidate must use every row of its problem. The result has the shape (n_rows, n_columns).
    """
    rows, stages, _ = rows_and_stages(fits, 0, Covariance())
    instrumented = np.flatnonzero(instrumented_mask(fits.problem) & fits.kept[0])
    residuals = rows.Z[:, instrumented] - rows.Z @ stages.first_stage[0][:, instrumented]

    # `rows` have lost any absorbed effects. Taking off the residuals leaves those in the result.
    columns = fits.problem.Z.copy(order="F")
    columns[:, instrumented] -= residuals
    return columns


def _joint_covariances(
    rows: Problem, axes: Floats, residuals: Floats, covariance_kind: Covariance
) -> Floats:
    """Return the covariances between the slopes of several responses on the same `axes`.

    `residuals` has a column for each response, and the result has the shape
    (n_responses, n_responses, n_axes, n_axes).

    Every covariance is quadratic in the residuals, so that of two responses follows from
    ``cov(a, b) = (var(a + b) - var(a) - var(b)) / 2``. This gives the symmetric part of each block,
    which is all that the variance of a combination of the responses depends on.
    """
    n_responses = residuals.shape[1]
    n_axes = axes.shape[1]

    def covariance_for(response_residuals: Floats) -> Floats:
        return slope_covariance(rows, axes, response_residuals, covariance_kind, n_params=n_axes)

    # At equal lengths, a response in small units is not lost in the sum with one in large units.
    lengths = np.linalg.norm(residuals, axis=0)
    standardized = residuals / np.where(lengths > 0, lengths, 1.0)

    blocks = np.zeros((n_responses, n_responses, n_axes, n_axes))
    for i in range(n_responses):
        blocks[i, i] = covariance_for(standardized[:, i])
    for i, j in combinations(range(n_responses), 2):
        covariance_of_sum = covariance_for(standardized[:, i] + standardized[:, j])
        blocks[i, j] = blocks[j, i] = (covariance_of_sum - blocks[i, i] - blocks[j, j]) / 2
    return blocks * np.outer(lengths, lengths)[..., None, None]


def _clusterings(rows: Problem, covariance_kind: Covariance) -> list[Ints]:
    """Return the rows' codes in each way of clustering. Without any, each row is a cluster."""
    if covariance_kind.groups is None:
        return [np.arange(len(rows.y))]
    return [compact_codes(labels) for labels in covariance_kind.groups[rows.rows].T]


def _highest_leverage(orthonormal_columns: Floats, clusterings: list[Ints]) -> float:
    """Return the highest total leverage of any cluster on these columns, but at most one."""
    row_leverages = np.square(orthonormal_columns).sum(axis=1)
    highest = max(np.bincount(codes, row_leverages).max() for codes in clusterings)
    return min(highest, 1.0)


def _unseen_share(axes: Floats, cluster_codes: Ints, first_stage: Floats) -> float:
    """Return the share of the instruments that lies within single clusters.

    A direction that is zero outside one cluster, such as that cluster's dummy, has residuals that
    sum to zero there. A sandwich therefore cannot see its noise.

    The share is that of all the instruments, or that of the combination of them which predicts some
    instrumented column, whichever is largest.

    Parameters
    ----------
    axes : ndarray of shape (n_rows, n_axes)
        The orthonormal exogenous columns, of which the last are the instruments.
    cluster_codes : ndarray of int of shape (n_rows,)
        Each row's cluster.
    first_stage : ndarray of shape (n_instruments, n_instrumented)
        The slopes of the instrumented columns on the instruments' axes, up to their sign.
    """
    n_instruments = len(first_stage)
    cluster_leverages = np.bincount(cluster_codes, np.square(axes).sum(axis=1))

    # A direction lies within a cluster if that cluster's rows alone give it a length of one.
    directions = [np.empty((0, axes.shape[1]))]
    for cluster in np.flatnonzero(cluster_leverages > _LEVERAGE_ONE):
        _, lengths, vectors = np.linalg.svd(axes[cluster_codes == cluster], full_matrices=False)
        directions.append(vectors[lengths > _LEVERAGE_ONE])
    unseen_directions = np.vstack(directions)[:, -n_instruments:]

    overall_share = np.square(unseen_directions).sum() / n_instruments
    unseen_squares = np.square(unseen_directions @ first_stage).sum(axis=0)
    share_by_column = unseen_squares / np.square(first_stage).sum(axis=0)
    return float(share_by_column.max(initial=overall_share))
