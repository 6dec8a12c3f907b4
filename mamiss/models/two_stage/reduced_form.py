"""The regressions of the response and the instrumented columns on the controls and instruments.

They are ordinary least squares, so their slopes are about normal however weak the instruments are.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from ...arrays import Floats, Ints, compact
from ...fitting.algebra import inverse_root
from ...fitting.errors.covariance import Covariance
from ...fitting.fits import Fits
from ...fitting.problem import Problem
from ...spec.protocols import ReducedForm
from .errors import rows_and_stages, sandwich
from .kernel import instrumented_in

_LEVERAGE_ONE = 1 - 1e-8


def reduced_form(fits: Fits, how: Covariance) -> ReducedForm:
    """Return the reduced form of the one candidate in `fits`, under the covariance `how`."""
    rows, stages, _ = rows_and_stages(fits, 0, how)
    basis, n_params = fits.problem.basis, fits.kept.shape[1]
    instrumented = np.flatnonzero(instrumented_in(fits.problem) & fits.kept[0])
    controls = np.flatnonzero(stages.exogenous[0, :n_params])
    exogenous = rows.Z[:, stages.exogenous[0]]
    n_controls, n_instruments = len(controls), exogenous.shape[1] - len(controls)

    # The axes have the signs of their columns, and so are alike in every imputed data set.
    root = inverse_root(exogenous * np.sqrt(rows.prior)[:, None])
    root = root * np.sign(np.diag(root))
    axes = exogenous @ root
    responses = np.column_stack([rows.y, -rows.Z[:, instrumented] * basis.scale[instrumented]])
    slopes = (axes.T * rows.prior) @ responses
    residuals = responses - axes @ slopes

    to_user, shift = basis.contrasts(np.eye(n_params))
    loadings = np.zeros((n_params + n_instruments, len(slopes)))
    loadings[:n_params, :n_controls] = to_user[:, controls] @ root[:n_controls, :n_controls]
    loadings[n_params:, n_controls:] = np.eye(n_instruments)
    values = loadings @ slopes
    values[:n_params, 0] += shift
    values[:n_params, 1:] += to_user[:, instrumented] * basis.scale[instrumented]

    weighted_axes = axes * np.sqrt(rows.prior)[:, None]
    units = [np.arange(len(axes))] if how.groups is None else how.groups[rows.rows].T
    units = [compact(labels) for labels in units]
    leverages = np.square(weighted_axes[:, n_controls:]).sum(axis=1)
    unseen = [_unseen(weighted_axes, labels, slopes[n_controls:, 1:]) for labels in units]
    return ReducedForm(
        values=values,
        covariances=loadings @ _covariances(rows, axes, residuals, how) @ loadings.T,
        n_instruments=n_instruments,
        residual_df=float(fits.nobs[0] - fits.rank[0] - n_instruments + len(instrumented)),
        leverage=min(max(np.bincount(labels, leverages).max() for labels in units), 1.0),
        unseen=0.0 if how.kind == "nonrobust" else max(unseen),
    )


def fitted_columns(fits: Fits) -> Floats:
    """Return the columns (n, p) of the one candidate, each instrumented one as it is predicted."""
    rows, stages, _ = rows_and_stages(fits, 0, Covariance())
    instrumented = np.flatnonzero(instrumented_in(fits.problem) & fits.kept[0])
    columns = fits.problem.Z.copy(order="F")
    columns[:, instrumented] -= rows.Z[:, instrumented] - rows.Z @ stages.first[0][:, instrumented]
    return columns


def _covariances(rows: Problem, axes: Floats, residuals: Floats, how: Covariance) -> Floats:
    """Return the covariances (r, r, k, k) of the slopes of r responses on the same k `axes`.

    Every sandwich is quadratic in the residuals, so that of a sum gives the cross term. This is
    the symmetric part of each block, which is all that the variance of a combination has.
    """
    n_responses, n_axes = residuals.shape[1], axes.shape[1]
    lengths = np.linalg.norm(residuals, axis=0)
    standardized = residuals / np.where(lengths > 0, lengths, 1.0)
    blocks = np.zeros((n_responses, n_responses, n_axes, n_axes))
    for i in range(n_responses):
        blocks[i, i] = sandwich(rows, axes, standardized[:, i], n_axes, how)
    for i, j in combinations(range(n_responses), 2):
        of_sum = sandwich(rows, axes, standardized[:, i] + standardized[:, j], n_axes, how)
        blocks[i, j] = blocks[j, i] = (of_sum - blocks[i, i] - blocks[j, j]) / 2
    return blocks * np.outer(lengths, lengths)[..., None, None]


def _unseen(axes: Floats, units: Ints, first_stage: Floats) -> float:
    """Return the share of the instruments that lies within single units, and leaves no residual.

    The instruments are the last of the orthonormal `axes`. The share is that of all of them, or
    that of the combination in a column of `first_stage`, whichever is largest.
    """
    n_instruments = len(first_stage)
    leverages = np.bincount(units, np.square(axes).sum(axis=1))
    directions = [axes[:0]]
    for unit in np.flatnonzero(leverages > _LEVERAGE_ONE):
        _, sizes, unit_axes = np.linalg.svd(axes[units == unit], full_matrices=False)
        directions.append(unit_axes[sizes > _LEVERAGE_ONE])
    lone = np.vstack(directions)[:, -n_instruments:]
    of_fits = np.square(lone @ first_stage).sum(axis=0) / np.square(first_stage).sum(axis=0)
    return float(of_fits.max(initial=np.square(lone).sum() / n_instruments))
