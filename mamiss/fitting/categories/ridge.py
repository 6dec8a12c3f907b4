"""Ridge fits of a multinomial logit, which are the flexible candidates for such a response.

The Hessian of all the levels' coefficients together is never formed, because its cost would grow
with the square or the cube of the number of levels. Each level gets a Hessian of its own instead,
so the cost grows only in proportion to the levels.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg import cho_solve

from ...arrays import Floats, Ints, Mask
from ...progress import beat
from ..line_search import line_search
from ..shrinkage.ridge import (
    CONVERGENCE_TOLERANCE,
    MAX_HALVINGS,
    ROUNDING_ALLOWANCE,
    PenalisedHessian,
    RidgeFit,
    held_out_shifts,
    penalties_of,
)
from .loss import SoftmaxDeviance

# These round figures limit the Newton steps, and the conjugate-gradient steps within each.
_MAX_NEWTON_STEPS = 100
_MAX_CG_STEPS = 40
# Conjugate gradients stop when the squared norm of the residuals has fallen to this share. A rough
# solution is enough, because the next Newton step corrects it.
_CG_TOLERANCE = 1e-4

# This is added to each level's share of the rows, so that an absent level has a finite start.
_MIN_LEVEL_SHARE = 1e-12
# A number near the smallest positive float, which avoids dividing zero by zero.
_TINY = 1e-300


def _against_first_level(values: Floats) -> Floats:
    """Return the columns of the later levels, less that of the first."""
    return values[:, 1:] - values[:, :1]


def _uncoupled_curvatures(curvatures: Floats) -> Floats:
    """Return the curvatures under which each level alone stands in for the whole Hessian.

    `curvatures` (n_rows, n_levels) holds the diagonal v of each row's Hessian. It is divided by
    ``max(1 - sum(v^2) / sum(v)^2, 1/2)``. Where m levels compete equally for a row, the Hessian has
    the eigenvalue m / (m - 1) times its diagonal. So this is exact for two levels, and for equal
    probabilities.
    """
    shares = (curvatures + _TINY) / (curvatures + _TINY).sum(axis=1, keepdims=True)
    concentration = (shares**2).sum(axis=1, keepdims=True)
    return curvatures / np.maximum(1 - concentration, 0.5)


class SoftmaxRidge:
    """Ridge fits of a multinomial logit, each of which starts from the one before.

    It is the counterpart of `Ridge`. Every level has its own penalised coefficients, so the choice
    of the first level does not change the fit. The optimum is exact, while the held-out predictors
    are approximated one level at a time.

    Parameters
    ----------
    loss : SoftmaxDeviance
    Z : ndarray of shape (n_rows, n_features)
        The features, of which the first is a constant.
    free : ndarray of bool of shape (n_features,)
        The features that are not penalised.

    Attributes
    ----------
    unit : float
        The mean of the ``n_levels - 1`` nonzero eigenvalues of a row's Hessian, averaged over the
        rows, in the fit with only a constant. A penalty is its strength times this, so a strength
        counts rows.
    """

    def __init__(self, loss: SoftmaxDeviance, Z: Floats, free: Mask) -> None:
        self._loss = loss
        self._Z = Z
        self._is_unpenalised = free
        n_levels = len(loss.link.levels)

        # The first fit starts where every row has the levels' overall shares.
        level_shares = loss.prior_weights @ loss.link.indicators(loss.y) / loss.prior_weights.sum()
        log_shares = np.log(level_shares + _MIN_LEVEL_SHARE)
        self._params: Floats = np.zeros((Z.shape[1], n_levels))
        self._params[0] = log_shares - log_shares.mean()

        self._null_loss, _, curvatures = loss.by_row(_against_first_level(Z @ self._params))
        self._curvatures = _uncoupled_curvatures(curvatures)
        self._hessians = [PenalisedHessian(Z) for _ in range(n_levels)]
        self.unit = float(curvatures.mean()) * n_levels / (n_levels - 1)

    def fit(self, strength: float, stacks: Sequence[Ints] | None) -> RidgeFit:
        """Return the fit at this strength, with its parameters measured against the first level.

        `stacks`, from `stack_groups_by_size`, lists the rows held out together. Without it,
        each row is held out alone.
        """
        penalties = self.unit * penalties_of(self._is_unpenalised, strength)
        converged = self._minimise(penalties)

        eta = self._Z @ self._params
        n_levels = eta.shape[1]
        _, gradient, curvatures = self._loss.by_row(_against_first_level(eta))
        self._curvatures = _uncoupled_curvatures(curvatures)

        # Each level's column of `eta` is moved to its held-out values.
        df = 0.0
        for level, cholesky in enumerate(self._choleskys(penalties)):
            shifts, level_df = held_out_shifts(
                self._Z,
                cholesky,
                curvatures=self._curvatures[:, level],
                gradient=gradient[:, level],
                stacks=stacks,
            )
            eta[:, level] += shifts
            df += level_df * (1 - 1 / n_levels)  # only n_levels - 1 predictors are identified

        return RidgeFit(
            params=_against_first_level(self._params),
            held_out=_against_first_level(eta),
            df=df,
            converged=converged,
        )

    def _choleskys(self, penalties: Floats) -> list[Floats]:
        """Return the lower Cholesky factor of each level's own penalised Hessian."""
        return [
            hessian.cholesky(curvatures, penalties)
            for hessian, curvatures in zip(self._hessians, self._curvatures.T, strict=True)
        ]

    def _objective(self, params: Floats, penalties: Floats) -> tuple[float, Floats, Floats]:
        """Return the penalised loss, its gradient in `params`, and the linear predictors."""
        eta = _against_first_level(self._Z @ params)
        deviance, row_gradient, _ = self._loss.by_row(eta)
        penalty_gradient = penalties[:, None] * params
        value = deviance + np.vdot(penalty_gradient, params) / 2
        gradient = self._Z.T @ row_gradient + penalty_gradient
        return value, gradient, eta

    def _minimise(self, penalties: Floats) -> bool:
        """Update the parameters by Newton's method, and return whether it converged."""
        objective = partial(self._objective, penalties=penalties)
        value, gradient, eta = objective(self._params)
        choleskys = self._choleskys(penalties)

        for _ in range(_MAX_NEWTON_STEPS):
            beat()
            probabilities = self._loss.link.mean(eta)
            step, is_solved = self._newton_step(gradient, probabilities, penalties, choleskys)
            decrement = np.vdot(step, -gradient)
            if decrement <= CONVERGENCE_TOLERANCE * self._null_loss:
                return True

            accepted = line_search(
                objective,
                current=self._params,
                proposal=self._params + step,
                ceiling=value + ROUNDING_ALLOWANCE * self._null_loss,
                tries=MAX_HALVINGS,
            )
            if accepted is None:
                break
            self._params, (value, gradient, eta) = accepted

            # The preconditioner is costly, so it is renewed only when it has served badly.
            if not is_solved:
                _, _, curvatures = self._loss.by_row(eta)
                self._curvatures = _uncoupled_curvatures(curvatures)
                choleskys = self._choleskys(penalties)
        return False

    def _newton_step(
        self,
        gradient: Floats,
        probabilities: Floats,
        penalties: Floats,
        choleskys: Sequence[Floats],
    ) -> tuple[Floats, bool]:
        """Solve ``H step = -gradient`` by conjugate gradients, and say whether they converged.

        H is the exact Hessian of the penalised loss, and the levels' own Hessians are the
        preconditioner. `gradient` and the step have shape (n_features, n_levels).
        """
        weighted_probabilities = 2 * self._loss.prior_weights[:, None] * probabilities

        def times_hessian(direction: Floats) -> Floats:
            # With the probabilities p, a row's Hessian in eta is 2 * prior * (diag(p) - p p').
            eta_change = self._Z @ direction
            eta_change -= (probabilities * eta_change).sum(axis=1, keepdims=True)
            loss_part = self._Z.T @ (weighted_probabilities * eta_change)
            return loss_part + penalties[:, None] * direction

        step = 0 * gradient
        residuals = -gradient
        direction = _precondition(residuals, choleskys)
        squared_norm = np.vdot(residuals, direction)
        target = _CG_TOLERANCE * squared_norm

        for _ in range(_MAX_CG_STEPS):
            if squared_norm <= target:
                return step, True

            hessian_direction = times_hessian(direction)
            step_length = squared_norm / np.vdot(direction, hessian_direction)
            step = step + step_length * direction
            residuals = residuals - step_length * hessian_direction

            preconditioned = _precondition(residuals, choleskys)
            previous_squared_norm = squared_norm
            squared_norm = np.vdot(residuals, preconditioned)
            direction = preconditioned + squared_norm / previous_squared_norm * direction
        return step, False


def _precondition(residuals: Floats, choleskys: Sequence[Floats]) -> Floats:
    """Solve each level's column of `residuals` (n_features, n_levels) with that level's Hessian.

    The loss does not change if every level's coefficients move alike, so both the residuals and the
    solutions are centred over the levels.
    """
    residuals = residuals - residuals.mean(axis=1, keepdims=True)
    solutions = np.array(
        [
            cho_solve((cholesky, True), level_residuals, check_finite=False)
            for cholesky, level_residuals in zip(choleskys, residuals.T, strict=True)
        ]
    )
    return (solutions - solutions.mean(axis=0)).T
