"""Newton's method for one GLM with absorbed fixed effects.

The steps use the expected information, so this is iteratively reweighted least squares. Each step
removes the effects from the columns under its own working weights, and so never forms the dummies.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ...arrays import Floats, Ints, Mask
from ..algebra import inverse_qr_triangle
from ..family import Family
from ..fits import Status
from ..line_search import line_search
from .absorber import Absorber
from .levels import Levels

# The columns Z (n_rows, n_columns), and each row's response, weight in the likelihood and offset.
RowArrays: TypeAlias = tuple[Floats, Floats, Floats, Floats]

# All the limits and tolerances here are round figures.
_MAX_STEPS = 100
_LINE_SEARCH_TRIES = 30
# A fit has converged when a step moves no row's linear predictor by as much as this.
_CONVERGED_MOVE = 1e-7
# A step is shortened so that it moves no linear predictor by more than this, lest a mean overflow.
_MAX_MOVE = 10
# The working residuals are divided by the working weights, which must therefore not be zero.
_MIN_WORKING_WEIGHT = 1e-200

# A step may raise the deviance by this share, so that its rounding does not reject the last steps.
_ROUNDING_SLACK = 1e-9
# An exact fit has no deviance to take a share of, so this share of the total weight is added.
_FLOOR_PER_WEIGHT = 1e-6
# The optimum is infinite if a step gains under this share of the deviance, and yet moves some
# linear predictor by more than the second figure. The coefficients that the step moves by more
# than the third are those that run off.
_FLAT_GAIN = 1e-10
_MIN_DRIFT_OF_ETA = 0.01
_MIN_DRIFT_OF_PARAM = 1e-3


@dataclass(frozen=True)
class AbsorbedOptimum:
    """One GLM with absorbed effects, at its optimum.

    Attributes
    ----------
    params : ndarray of shape (n_columns,)
        The coefficients of the columns.
    effects : ndarray of shape (n_levels,)
        The fixed effects.
    eta : ndarray of shape (n_rows,)
        The linear predictor, with the effects and the offset.
    deviance : float
        The weighted deviance.
    inverse : ndarray of shape (n_columns, n_columns)
        The coefficients' block of the inverse of the information.
    status : Status
        Whether the fit converged. It is also OK if the optimum is infinite and the deviance has
        stopped falling.
    drift : ndarray of shape (n_columns,)
        The direction in which the coefficients run off to infinity, or zeros if they are finite.
    """

    params: Floats
    effects: Floats
    eta: Floats
    deviance: float
    inverse: Floats
    status: Status
    drift: Floats


class _Step(NamedTuple):
    """A full Newton step, with an L such that L L' inverts the coefficients' information."""

    params: Floats
    effects: Floats
    inverse_R: Floats


def maximize_absorbed(
    family: Family,
    rows: RowArrays,
    levels: Levels,
    start: tuple[Floats, Floats],
    live: Mask | None = None,
) -> AbsorbedOptimum:
    """Fit one GLM with absorbed effects, from given starting values.

    Parameters
    ----------
    family : Family
        The distribution and the link.
    rows : tuple of ndarray
        The columns, the response, the prior weights and the offset.
    levels : Levels
        The levels of each row.
    start : tuple of ndarray
        The starting coefficients and the starting effects.
    live : ndarray of shape (n_levels,), optional
        The levels whose effects are estimated. The others keep their starting values.
    """
    Z, y, prior_weights, offset = rows
    params, effects = start
    n_columns = Z.shape[1]

    def evaluate_along(eta: Floats, change: Floats, length: float) -> tuple[Floats, Floats, Floats]:
        return family.evaluate(eta + length * change, y, prior_weights)

    eta = Z @ params + levels.spread(effects) + offset
    deviance, score, information = family.evaluate(eta, y, prior_weights)
    status = Status.NOT_CONVERGED
    drift: Floats = np.zeros(n_columns)
    inverse_R: Floats = np.zeros((n_columns, n_columns))

    max_steps = _MAX_STEPS if np.isfinite(deviance) else 0  # an impossible start has no steps
    for _ in range(max_steps):
        working_weights = np.maximum(prior_weights * information, _MIN_WORKING_WEIGHT)
        columns = np.vstack([Z.T, prior_weights * score / working_weights])
        step = _newton_step(columns, working_weights, levels, live)
        if step is None:
            break
        inverse_R = step.inverse_R
        eta_change = Z @ step.params + levels.spread(step.effects)
        largest_move = np.abs(eta_change).max()

        floored_deviance = deviance + _FLOOR_PER_WEIGHT * prior_weights.sum()
        is_drifting = (
            largest_move > _MIN_DRIFT_OF_ETA
            and working_weights @ eta_change**2 <= _FLAT_GAIN * floored_deviance
        )

        accepted = line_search(
            partial(evaluate_along, eta, eta_change),
            current=0.0,
            proposal=min(1.0, _MAX_MOVE / max(largest_move, 1e-300)),
            ceiling=deviance + _ROUNDING_SLACK * floored_deviance,
            tries=_LINE_SEARCH_TRIES,
        )
        if accepted is None:
            break
        length, (deviance, score, information) = accepted
        params = params + length * step.params
        effects = effects + length * step.effects
        eta = eta + length * eta_change

        if is_drifting:
            drift = np.where(np.abs(step.params) > _MIN_DRIFT_OF_PARAM, step.params, 0.0)
        if is_drifting or largest_move < _CONVERGED_MOVE:
            status = Status.OK
            break

    return AbsorbedOptimum(
        params=params,
        effects=effects,
        eta=eta,
        deviance=float(deviance),
        inverse=inverse_R @ inverse_R.T,
        status=status,
        drift=drift,
    )


def _newton_step(
    columns: Floats, working_weights: Floats, levels: Levels, live: Mask | None
) -> _Step | None:
    """Regress the working residuals on the columns and the effects, or return None if singular.

    `columns` has shape (n_columns + 1, n_rows), with the working residuals last. It is demeaned in
    place.
    """
    column_effects = Absorber(levels, working_weights, live).remove(columns)
    demeaned_columns = columns[:-1]
    demeaned_residuals = columns[-1]
    try:
        inverse_R = inverse_qr_triangle((demeaned_columns * np.sqrt(working_weights)).T)
    except (np.linalg.LinAlgError, ValueError):
        return None

    gradient = demeaned_columns @ (working_weights * demeaned_residuals)
    params_step = inverse_R @ (gradient @ inverse_R)
    effects_step = column_effects[-1] - params_step @ column_effects[:-1]
    return _Step(params_step, effects_step, inverse_R)


@dataclass(frozen=True)
class QuadraticApproximation:
    """The weighted regression that approximates a GLM near one linear predictor.

    It gives starting values for any subset of the columns, without reading the rows again.

    Attributes
    ----------
    gram : ndarray of shape (n_columns + 1, n_columns + 1)
        The weighted cross-products of the columns and, last, of the working response, after the
        effects have been removed from them.
    column_effects : ndarray of shape (n_columns + 1, n_levels)
        The effects that were removed from each.
    """

    gram: Floats
    column_effects: Floats

    @classmethod
    def around(
        cls, family: Family, rows: RowArrays, levels: Levels, eta: Floats
    ) -> QuadraticApproximation:
        """Return the approximation at the linear predictor `eta`."""
        Z, y, prior_weights, offset = rows
        _, score, information = family.evaluate(eta, y, prior_weights)
        columns = np.vstack([Z.T, eta - offset + score / information])

        working_weights = prior_weights * information
        column_effects = Absorber(levels, working_weights).remove(columns)
        return cls((columns * working_weights) @ columns.T, column_effects)

    def optimum(self, columns: Ints) -> tuple[Floats, Floats]:
        """Return the best coefficients and effects for a model with only these columns."""
        gram = self.gram[np.ix_(columns, columns)]
        params = np.linalg.lstsq(gram, self.gram[columns, -1], rcond=None)[0]
        effects = self.column_effects[-1] - params @ self.column_effects[columns]
        return params, effects


def default_eta(family: Family, y: Floats) -> Floats:
    """Return the link of the point halfway between each response and the mean, as a first guess."""
    return family.link((y + y.mean()) / 2)


def maximize_afresh(family: Family, rows: RowArrays, levels: Levels) -> AbsorbedOptimum:
    """Fit one GLM with absorbed effects, for which there are no starting values."""
    Z, y, _, _ = rows
    approximation = QuadraticApproximation.around(family, rows, levels, default_eta(family, y))
    start = approximation.optimum(np.arange(Z.shape[1]))
    return maximize_absorbed(family, rows, levels, start)
