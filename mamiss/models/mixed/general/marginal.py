"""The likelihood with all the random effects integrated out, by Laplace's approximation.

The random effects are ``L u``, where u is standard normal and L is a Cholesky factor of their
covariance. With their design U, the rows have the linear predictors ``eta + U L u``, where eta is
that of the fixed terms. Laplace's approximation expands around the *modes*, the likeliest u given
the data, which minimise the penalised deviance ``deviance + u'u``. The log-likelihood is then

    -(deviance + u'u + log det A) / 2,    where A = I + L' U' W U L,

and the diagonal matrix W holds the rows' information at the modes. This is exact for normal
errors. The link must be canonical.

`effects` does the products with U and L, and `system` solves equations in A. Both work by *cells*,
which are sets of rows with the same level in every grouping. Most functions serve a batch of fits
at once, which runs along the first axis of their arrays.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ....arrays import Floats, Ints
from ....fitting.family import Family
from ....fitting.line_search import line_search_batch
from ....fitting.losses import Curvature
from ....fitting.problem import Problem
from ..laplace import MAX_ETA_STEP, MAX_MODE_STEPS, MODE_TOLERANCE, mean_and_variance
from .effects import Effects
from .system import System, kronecker_square
from .terms import RandomPart

# Newton's method about squares its error at each step. After a step this short, the next one can
# therefore be the last, even if rounding keeps it above the tolerance.
_NEXT_TO_LAST_STEP = 1e-6
# A step may raise the penalised deviance by this share, which is rounding. One that does worse is
# halved, and twenty tries bring it to about a millionth of its length.
_ROUNDING = 1e-12
_MAX_TRIES = 20
# A floor under the variance of a typical row, so that the effects' units stay finite when the
# response is all zeros or all ones. A round figure.
_MIN_TYPICAL_VARIANCE = 1e-3


@dataclass(frozen=True)
class Modes:
    """The likelihood and its parts at the likeliest random effects, for a batch of fits.

    Attributes
    ----------
    loglike : ndarray of shape (n_fits,)
        The approximate log-likelihood, less that of the saturated model.
    u : ndarray of shape (n_fits, n_effects)
        The modes, before L multiplies them.
    scores : ndarray of shape (n_fits, n_rows)
        The derivative of each row's log-likelihood in its linear predictor.
    information : ndarray of shape (n_fits, n_rows)
        Minus the second derivative of each row's log-likelihood.
    d_information : ndarray of shape (n_fits, n_rows)
        The derivative of `information` in the linear predictor.
    cholesky : ndarray of shape (n_fits, n_terms, n_terms)
        The factor L of the random terms' covariance.
    cell_grams : ndarray of shape (n_fits, n_cells, n_terms**2)
        Each cell's part of U'WU.
    system : System
        The matrix A, factorised.
    """

    loglike: Floats
    u: Floats
    scores: Floats
    information: Floats
    d_information: Floats
    cholesky: Floats
    cell_grams: Floats
    system: System

    @cached_property
    def cell_inverses(self) -> Floats:
        """Each cell's entries of the inverse of A, which is the covariance of u given the data."""
        return self.system.cell_inverses()


class MarginalLikelihood:
    """The likelihood of some rows, with their random effects integrated out.

    A linear model's rows are weighted by one over its `dispersion`, the variance of the errors.

    Attributes
    ----------
    prior_weights : ndarray of shape (n_rows,)
        The rows' prior weights, divided by the dispersion.
    effects : Effects
        The design of the random effects.
    """

    def __init__(
        self, family: Family, random_part: RandomPart, rows: Problem, dispersion: float = 1.0
    ) -> None:
        self.family = family
        self.y = rows.y
        self.prior_weights = rows.prior_weights / dispersion

        typical_variance = 1.0
        if not family.linear:
            mean = np.average(rows.y, weights=rows.prior_weights)
            typical_variance = max(float(family.variance(np.array(mean))), _MIN_TYPICAL_VARIANCE)
        row_information = self.prior_weights.mean() * typical_variance
        self.effects = Effects(random_part, rows, row_information)

    def modes(self, etas: Floats, cholesky: Floats, start: Floats | None = None) -> Modes:
        """Find the likeliest random effects by Newton's method, and return the likelihood there.

        Each step is ``A^-1 (L' U' scores - u)``, and is halved if it raises the penalised deviance.
        For a linear model the first step is exact.

        Parameters
        ----------
        etas : ndarray of shape (n_fits, n_rows)
            The linear predictors of the fixed terms, with any offset.
        cholesky : ndarray of shape (n_fits, n_terms, n_terms)
            The factor L of the random terms' covariance.
        start : ndarray of shape (n_fits, n_effects), optional
            The u to start from, which is zero by default.
        """
        effects = self.effects
        n_fits = len(etas)
        u = np.zeros((n_fits, effects.sparsity.n_effects)) if start is None else start.copy()
        eta = etas + self.random_predictor(cholesky, u)
        deviance = self._penalised_deviance(eta, u)
        step_size: Floats = np.full(n_fits, np.inf)

        for _ in range(MAX_MODE_STEPS):
            mean, variance = mean_and_variance(self.family, eta)
            scores = self.prior_weights * (self.y - mean)
            information = self.prior_weights * variance
            cell_grams = effects.cell_grams(information)
            system = System(effects.sparsity, cell_grams, cholesky)

            u_gradient = self._scaled_sums(cholesky, scores) - u
            u_step = system.solve(u_gradient[..., None])[..., 0]
            eta_step = self.random_predictor(cholesky, u_step)

            previous_step_size = step_size
            largest_eta_step = np.abs(eta_step).max(axis=1)
            step_size = np.maximum(largest_eta_step, np.abs(u_step).max(axis=1))
            is_moving = (step_size > MODE_TOLERANCE) & (previous_step_size > _NEXT_TO_LAST_STEP)
            if self.family.linear or not is_moving.any():
                break

            max_lengths = np.minimum(MAX_ETA_STEP / largest_eta_step[:, None], 1)
            deviance_along = partial(self._deviance_along_step, eta, eta_step, u, u_step)
            ceilings = deviance * (1 + _ROUNDING)
            lengths, (deviance,), _ = line_search_batch(
                deviance_along, np.zeros_like(max_lengths), max_lengths, ceilings, tries=_MAX_TRIES
            )
            eta = eta + lengths * eta_step
            u = u + lengths * u_step

        if self.family.linear:
            d_information = 0 * information
        elif self.family.binomial:
            d_information = information * (1 - 2 * mean)
        else:
            d_information = information

        # The last step is exact, or too short to change A, so it needs no new factorisation.
        u = u + u_step
        scores = scores - information * eta_step
        return Modes(
            loglike=-(self._penalised_deviance(eta + eta_step, u) + system.logdet) / 2,
            u=u,
            scores=scores,
            information=information,
            d_information=d_information,
            cholesky=cholesky,
            cell_grams=cell_grams,
            system=system,
        )

    def gradients(self, modes: Modes) -> tuple[Floats, Floats]:
        """Return the gradients of the log-likelihood in the linear predictors and in L.

        The penalised deviance is at its minimum in u, so only its direct derivatives count. With a
        link, ``log det A`` also depends on the rows' information. That changes with a row's
        predictor, both directly and because the modes move.

        Returns
        -------
        eta_gradient : ndarray of shape (n_fits, n_rows)
        cholesky_gradient : ndarray of shape (n_fits, n_terms, n_terms)
        """
        effects = self.effects
        if self.family.linear:
            eta_gradient = modes.scores
            adjoint = 0 * modes.u
        else:
            # This is the derivative of log det A / 2 in each row's predictor, at fixed modes.
            d_logdet = modes.d_information * self._posterior_variances(modes) / 2
            # Times any change in the equations of the modes, the adjoint gives the change in
            # log det A / 2 that follows from their moving. So one solution serves all parameters.
            right = self._scaled_sums(modes.cholesky, d_logdet)
            adjoint = modes.system.solve(right[..., None])[..., 0]
            eta_gradient = (
                modes.scores
                - d_logdet
                + modes.information * self.random_predictor(modes.cholesky, adjoint)
            )

        # L enters the rows' predictors, the equations of the modes, and A itself.
        cholesky_gradient = effects.outer_sums(effects.level_sums(eta_gradient), modes.u)
        cholesky_gradient -= effects.outer_sums(effects.level_sums(modes.scores), adjoint)
        through_logdet = sum_over_cells(modes.cell_grams, modes.cholesky, modes.cell_inverses)
        return eta_gradient, cholesky_gradient - through_logdet

    def whitened(self, modes: Modes, Z: Floats) -> Floats:
        """Return columns whose cross-products are about the information in the coefficients of `Z`.

        Each column of `Z` (n_rows, n_columns) is fitted by the random effects of a single fit, as
        if it were the response. The result, of shape (n_rows + n_effects, n_columns), has the
        weighted residuals of that fit, and below them its u. Its cross-products are ``Z' V^-1 Z``,
        where ``V = W^-1 + U L L' U'``.
        """
        effects = self.effects
        information = modes.information[0]
        column_sums = effects.level_sums(Z.T * information).T[None]
        u = modes.system.solve(effects.multiply(modes.cholesky.swapaxes(1, 2), column_sums))
        residuals = Z - effects.to_rows(effects.multiply(modes.cholesky, u)[0].T).T
        return np.vstack([residuals * np.sqrt(information)[:, None], u[0]])

    def random_predictor(self, cholesky: Floats, u: Floats) -> Floats:
        """Return ``U L u``, the random part of the linear predictors, of shape (n_fits, n_rows)."""
        return self.effects.to_rows(self.effects.multiply(cholesky, u))

    def _scaled_sums(self, cholesky: Floats, values: Floats) -> Floats:
        """Return ``L' U' values``, of shape (n_fits, n_effects), for values (n_fits, n_rows)."""
        return self.effects.multiply(cholesky.swapaxes(1, 2), self.effects.level_sums(values))

    def _posterior_variances(self, modes: Modes) -> Floats:
        """Return the variance of each row's random part given the data, as (n_fits, n_rows)."""
        cell_covariances = modes.cell_inverses @ kronecker_square(modes.cholesky.swapaxes(1, 2))
        return self.effects.quadratic_forms(cell_covariances)

    def _penalised_deviance(self, eta: Floats, u: Floats) -> Floats:
        return self.family.evaluate(eta, self.y, self.prior_weights)[0] + (u**2).sum(axis=1)

    def _deviance_along_step(
        self,
        eta: Floats,
        eta_step: Floats,
        u: Floats,
        u_step: Floats,
        lengths: Floats,
        positions: Ints | slice,
    ) -> tuple[Floats]:
        """Return the penalised deviance of the fits at `positions`, part of the way along a step.

        `lengths` has the shape (n_positions, 1), and is one for a full step.
        """
        new_eta = eta[positions] + lengths * eta_step[positions]
        new_u = u[positions] + lengths * u_step[positions]
        return (self._penalised_deviance(new_eta, new_u),)


def sum_over_cells(cell_grams: Floats, cholesky: Floats, cell_matrices: Floats) -> Floats:
    """Return the sum over the cells of ``C L P``, of shape (n_fits, n_terms, n_terms).

    A cell's C is in `cell_grams`, and its P in `cell_matrices`. Both are flattened, in arrays of
    the shape (n_fits, n_cells, n_terms**2). If P holds the entries of the inverse of A, the result
    is the gradient of ``log det A / 2`` in L.
    """
    n_fits, n_terms, _ = cholesky.shape
    # L is the same in every cell, so the products of the entries of C and P are summed first.
    products = cell_grams.swapaxes(1, 2) @ cell_matrices
    products = products.reshape(n_fits, n_terms, n_terms, n_terms, n_terms)
    return np.einsum("mabcd,mbc->mad", products, cholesky)


class LaplaceLoss:
    """Minus twice the log-likelihood of a linear predictor, at a fixed covariance of the effects.

    This is the `Loss` that a criterion minimises over the candidates' weights, for a binomial or
    Poisson response. `cholesky` has the shape (1, n_terms, n_terms). The gradient is exact, but the
    Hessian leaves out the curvature of ``log det A``.
    """

    def __init__(self, likelihood: MarginalLikelihood, cholesky: Floats) -> None:
        self.likelihood = likelihood
        self.cholesky = cholesky

    def each(self, etas: Floats) -> Floats:
        """Return the loss of each row of `etas`, which is infinite where it overflows."""
        n_fits, n_rows = etas.shape
        losses = np.empty(n_fits)
        with np.errstate(all="ignore"):
            for batch in self.likelihood.effects.batches(n_fits, n_further=n_rows):
                cholesky = np.repeat(self.cholesky, len(etas[batch]), axis=0)
                losses[batch] = -2 * self.likelihood.modes(etas[batch], cholesky).loglike
        return np.where(np.isfinite(losses), losses, np.inf)

    def at(self, eta: Floats) -> tuple[float, Floats, Curvature]:
        """Return the loss at `eta`, its gradient, and its Hessian along any given directions."""
        with np.errstate(all="ignore"):
            modes = self.likelihood.modes(eta[None], self.cholesky)
            eta_gradient, _ = self.likelihood.gradients(modes)
        loss = -2 * float(modes.loglike[0])
        return loss, -2 * eta_gradient[0], _loss_curvature(self.likelihood, modes)


class LinearLoss:
    """The loss of `LaplaceLoss` for a normal response.

    It is ``r' V^-1 r + log det A`` for the residuals r. Neither V nor A depends on the linear
    predictor, so one factorisation serves every predictor.
    """

    def __init__(self, likelihood: MarginalLikelihood, cholesky: Floats) -> None:
        self.likelihood = likelihood
        self._modes = likelihood.modes(likelihood.y[None], cholesky)

    def each(self, etas: Floats) -> Floats:
        """Return the loss of each row of `etas`."""
        whitened = self.likelihood.whitened(self._modes, (self.likelihood.y - etas).T)
        return (whitened**2).sum(axis=0) + self._modes.system.logdet

    def at(self, eta: Floats) -> tuple[float, Floats, Curvature]:
        """Return the loss at `eta`, its gradient, and its Hessian along any given directions."""
        residuals = self.likelihood.y - eta
        whitened = self.likelihood.whitened(self._modes, residuals[:, None])[:, 0]
        loss = float(whitened @ whitened + self._modes.system.logdet[0])
        gradient = -2 * whitened[: len(eta)] * np.sqrt(self.likelihood.prior_weights)
        return loss, gradient, _loss_curvature(self.likelihood, self._modes)


def _loss_curvature(likelihood: MarginalLikelihood, modes: Modes) -> Curvature:
    """Return the function that gives the loss's Hessian along directions (n_directions, n_rows)."""

    def curvature(directions: Floats) -> Floats:
        whitened = likelihood.whitened(modes, directions.T)
        return 2 * whitened.T @ whitened

    return curvature
