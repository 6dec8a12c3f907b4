"""Ridge fits of any loss along a path of penalties, with their held-out linear predictors.

They serve as flexible and regularized candidate models, and as the working models of balancing.

The *loss* is a deviance, seen as a function of the rows' linear predictors `eta`. A row's
*curvature* is the loss's second derivative in that row's `eta`. The columns of Z are called
*features*, and the first is a constant. A row's *held-out* predictor is the one that it would get
from a fit without that row, or without its group.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from ...arrays import Floats, Ints, Mask, chunks, compact_codes
from ...progress import beat
from ..line_search import line_search
from ..losses import RowLoss

# A fit has converged when its Newton decrement is this share of the loss at the start, which is
# about the precision of a float.
CONVERGENCE_TOLERANCE = 1e-15
# A step may raise the objective by this share of that loss, since rounding alone can do so.
ROUNDING_ALLOWANCE = 1e-13
# After this many halvings, a step is below the precision of a float.
MAX_HALVINGS = 60
# Both are round figures. Forming the Hessian costs far more than a step, so several steps share it.
_MAX_STEPS = 200
_STEPS_PER_HESSIAN = 6

# An unpenalised feature still gets this small strength, so that the coefficients of collinear or
# separating features stay finite. The constant gets less, only to keep the Hessian invertible.
_TRACE_STRENGTH = 1e-6
_CONSTANT_STRENGTH = 1e-12

# Curvatures that agree to this relative tolerance differ only by rounding.
_SAME_CURVATURES = 1e-12
# This share is added to the Hessian's diagonal, against rounding in collinear features.
_DIAGONAL_SLACK = 1e-13
# One minus a leverage is kept at least this large, so that a leverage of one gives a finite shift.
_MIN_ONE_MINUS_LEVERAGE = 1e-12

# One chunk of rows holds about this many numbers, which bounds temporary arrays at 16 and 8 MB.
_GRAM_CHUNK_CELLS = 2**21
_HELD_OUT_CHUNK_CELLS = 2**20


@dataclass(frozen=True)
class RidgeFit:
    """One penalised fit. For a multinomial model, its arrays have a last axis for the predictors.

    Attributes
    ----------
    params : ndarray of shape (n_features,)
        The coefficients.
    held_out : ndarray of shape (n_rows,)
        Each row's linear predictor from a fit without that row, or without its group.
    df : float
        The effective degrees of freedom, which are the sum of the leverages.
    converged : bool
        Whether the optimum was reached.
    """

    params: Floats
    held_out: Floats
    df: float
    converged: bool


def penalties_of(is_unpenalised: Mask, strength: float, trace: float = _TRACE_STRENGTH) -> Floats:
    """Return each feature's strength: `trace` if it is unpenalised, and less for the constant."""
    return np.r_[_CONSTANT_STRENGTH, np.where(is_unpenalised[1:], trace, strength)]


class PenalisedHessian:
    """The Hessian ``Z' diag(curvatures) Z + diag(penalties)`` of a ridge fit.

    The first summand is stored, and is reused while the curvatures stay the same, as they do along
    a whole path of least-squares fits.
    """

    def __init__(self, Z: Floats) -> None:
        self._Z = Z
        self._curvatures: Floats = np.zeros(0)
        self._gram: Floats = np.zeros(0)

    def cholesky(self, curvatures: Floats, penalties: Floats) -> Floats:
        """Return the lower Cholesky factor of the Hessian."""
        if not self._has_gram_for(curvatures):
            self._store_gram(curvatures)
        slack = _DIAGONAL_SLACK * np.diag(self._gram)
        hessian = self._gram + np.diag(penalties + slack)
        return linalg.cholesky(hessian, lower=True, check_finite=False)

    def _has_gram_for(self, curvatures: Floats) -> bool:
        if len(self._curvatures) == 0:
            return False
        return np.allclose(curvatures, self._curvatures, rtol=_SAME_CURVATURES, atol=0)

    def _store_gram(self, curvatures: Floats) -> None:
        n_rows, n_features = self._Z.shape
        self._curvatures = curvatures
        self._gram = np.zeros((n_features, n_features))
        for rows in chunks(n_rows, n_features, _GRAM_CHUNK_CELLS):
            weighted_rows = self._Z[rows] * np.sqrt(curvatures[rows, None])
            self._gram += weighted_rows.T @ weighted_rows


class Ridge:
    """Ridge fits of one loss at any strength, each of which starts from the one before.

    A fit minimises ``loss(Z b + offset) + strength * unit * |b|^2 / 2``, where the norm leaves out
    the unpenalised features.

    Parameters
    ----------
    loss : RowLoss
    Z : ndarray of shape (n_rows, n_features)
        The features, of which the first is a constant.
    offset : ndarray of shape (n_rows,)
    free : ndarray of bool of shape (n_features,)
        The features that are not penalised.
    level : float
        The intercept of a fit with only the constant. The first fit starts there.
    trace : float
        The small strength that the unpenalised features keep.

    Attributes
    ----------
    params : ndarray of shape (n_features,)
        The coefficients of the latest fit.
    unit : float
        The mean curvature of a row at the start. A strength of k then weighs as much as k rows do
        for a standardised feature, in any family and any units of the response.
    """

    def __init__(
        self,
        loss: RowLoss,
        Z: Floats,
        offset: Floats,
        free: Mask,
        level: float,
        trace: float = _TRACE_STRENGTH,
    ) -> None:
        self._loss = loss
        self._Z = Z
        self._offset = offset
        self._is_unpenalised = free
        self._trace_strength = trace
        self._hessian = PenalisedHessian(Z)

        self.params = np.r_[level, np.zeros(Z.shape[1] - 1)]
        self._null_loss, _, curvatures = loss.by_row(offset + level)
        self.unit = float(curvatures.mean())

    def _penalties(self, strength: float) -> Floats:
        return self.unit * penalties_of(self._is_unpenalised, strength, self._trace_strength)

    def fit(self, strength: float, stacks: Sequence[Ints] | None) -> RidgeFit:
        """Return the fit at this strength, with its held-out predictors.

        `stacks` comes from `stack_groups_by_size`, and lists the rows that are held out together.
        Without it, each row is held out alone.
        """
        converged = self.minimise(strength)

        eta = self._Z @ self.params + self._offset
        _, gradient, curvatures = self._loss.by_row(eta)
        cholesky = self._hessian.cholesky(curvatures, self._penalties(strength))
        shifts, df = held_out_shifts(
            self._Z, cholesky, curvatures=curvatures, gradient=gradient, stacks=stacks
        )
        return RidgeFit(params=self.params, held_out=eta + shifts, df=df, converged=converged)

    def minimise(self, strength: float) -> bool:
        """Move `params` to the optimum at this strength, and return whether it was reached.

        The method is nonlinear conjugate gradients with Polak and Ribiere's formula. Its
        preconditioner is the Hessian, which is renewed only every few steps.
        """
        Z = self._Z
        params = self.params
        penalties = self._penalties(strength)

        def objective_on_line(
            params: Floats, direction: Floats, eta: Floats, eta_change: Floats, length: float
        ) -> tuple[float, Floats, Floats]:
            """Return the penalised loss after a step, and each row's gradient and curvature."""
            loss, row_gradient, curvatures = self._loss.by_row(eta + length * eta_change)
            trial_params = params + length * direction
            return loss + float(penalties @ trial_params**2) / 2, row_gradient, curvatures

        eta = Z @ params + self._offset
        loss, row_gradient, curvatures = self._loss.by_row(eta)
        value = loss + float(penalties @ params**2) / 2
        direction = 0 * params
        previous_gradient = 0 * params

        for step in range(_MAX_STEPS):
            beat()
            if step % _STEPS_PER_HESSIAN == 0:
                cholesky = self._hessian.cholesky(curvatures, penalties)
                previous_decrement = np.inf  # which makes the momentum zero, for a fresh start

            gradient = row_gradient @ Z + penalties * params
            preconditioned = linalg.cho_solve((cholesky, True), gradient, check_finite=False)
            decrement = gradient @ preconditioned
            if decrement <= CONVERGENCE_TOLERANCE * self._null_loss:
                self.params = params
                return True

            momentum = (decrement - previous_gradient @ preconditioned) / previous_decrement
            direction = max(momentum, 0.0) * direction - preconditioned
            is_downhill = direction @ gradient < 0
            if not is_downhill:
                direction = -preconditioned
            previous_gradient = gradient
            previous_decrement = decrement

            # The first length that is tried minimises the quadratic approximation on this line.
            eta_change = Z @ direction
            curvature_on_line = curvatures @ eta_change**2 + penalties @ direction**2
            accepted = line_search(
                partial(objective_on_line, params, direction, eta, eta_change),
                current=0.0,
                proposal=-(direction @ gradient) / curvature_on_line,
                ceiling=value + ROUNDING_ALLOWANCE * self._null_loss,
                tries=MAX_HALVINGS,
            )
            if accepted is None:
                break
            length, (value, row_gradient, curvatures) = accepted
            params = params + length * direction
            eta = eta + length * eta_change

        self.params = params
        return False


def held_out_shifts(
    Z: Floats,
    cholesky: Floats,
    *,
    curvatures: Floats,
    gradient: Floats,
    stacks: Sequence[Ints] | None,
) -> tuple[Floats, float]:
    """Return how far each row's linear predictor moves when the row, or its group, is held out.

    The move is one Newton step from the optimum, which is exact for least squares. With the
    penalised Hessian H, a row z that has the curvature w and the gradient g moves by
    ``q g / (1 - q w)``, where ``q = z' H^-1 z``. Its leverage is ``q w``.

    Parameters
    ----------
    Z : ndarray of shape (n_rows, n_features)
    cholesky : ndarray of shape (n_features, n_features)
        The lower Cholesky factor of H.
    curvatures, gradient : ndarray of shape (n_rows,)
        The second and the first derivatives of the loss in each row's linear predictor.
    stacks : sequence of ndarray, or None
        The groups, from `stack_groups_by_size`. Without them, each row is held out alone.

    Returns
    -------
    shifts : ndarray of shape (n_rows,)
    df : float
        The effective degrees of freedom, which are the sum of the leverages.
    """
    n_rows, n_features = Z.shape
    shifts = np.zeros(n_rows)
    df = 0.0
    for rows in _batches_of_groups(stacks, n_rows, n_features):
        n_groups, group_size = rows.shape
        # The whitened rows U have U U' = Z H^-1 Z'.
        U = linalg.solve_triangular(cholesky, Z[rows.ravel()].T, lower=True, check_finite=False).T
        q = np.einsum("ij,ij->i", U, U).reshape(n_groups, group_size)
        leverages = q * curvatures[rows]
        df += float(leverages.sum())

        if group_size == 1:
            one_minus_leverages = np.maximum(1 - leverages, _MIN_ONE_MINUS_LEVERAGE)
            shifts[rows] = q * gradient[rows] / one_minus_leverages
        else:
            U_by_group = U.reshape(n_groups, group_size, -1)
            shifts[rows] = _group_shifts(U_by_group, curvatures[rows], gradient[rows])
    return shifts, df


def stack_groups_by_size(groups: Ints | None) -> list[Ints] | None:
    """Return the rows of the groups, as one matrix of shape (n_groups, group_size) for each size.

    `groups` holds each row's label. Groups of one size can then be held out in one batch.
    """
    if groups is None:
        return None
    codes = compact_codes(groups)
    rows_by_group = np.argsort(codes, kind="stable")
    group_sizes = np.bincount(codes)
    starts = np.cumsum(group_sizes) - group_sizes

    stacks = []
    for group_size in np.unique(group_sizes):
        positions = starts[group_sizes == group_size, None] + np.arange(group_size)
        stacks.append(rows_by_group[positions])
    return stacks


def _batches_of_groups(
    stacks: Sequence[Ints] | None, n_rows: int, n_features: int
) -> Iterator[Ints]:
    """Yield the stacks in pieces of bounded size. Without stacks, each row is a group."""
    if stacks is None:
        stacks = [np.arange(n_rows)[:, None]]
    for stack in stacks:
        n_groups, group_size = stack.shape
        for chunk in chunks(n_groups, group_size * n_features, _HELD_OUT_CHUNK_CELLS):
            yield stack[chunk]


def _group_shifts(U: Floats, curvatures: Floats, gradient: Floats) -> Floats:
    """Return how far the predictors of each group's rows move when the group is held out.

    Let U be a group's whitened rows, W the diagonal matrix of their curvatures, and g their
    gradient. The move is ``U (I - U'WU)^-1 U'g``, which equals ``UU' (I - WUU')^-1 g``. The form
    with the smaller system is used.

    `U` has shape (n_groups, group_size, n_features). The other arrays, and the result, have shape
    (n_groups, group_size).
    """
    _, group_size, n_features = U.shape
    U_transposed = U.transpose(0, 2, 1)
    padded_one = 1 + _MIN_ONE_MINUS_LEVERAGE

    if group_size <= n_features:
        row_products = U @ U_transposed
        system = padded_one * np.eye(group_size) - curvatures[..., None] * row_products
        shifts = row_products @ np.linalg.solve(system, gradient[..., None])
    else:
        system = padded_one * np.eye(n_features) - U_transposed @ (U * curvatures[..., None])
        shifts = U @ np.linalg.solve(system, U_transposed @ gradient[..., None])
    return shifts[..., 0]
