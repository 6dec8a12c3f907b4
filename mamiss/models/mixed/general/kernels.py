"""Fitting many candidates with any random effects, by maximum likelihood.

A *candidate* is one of the models that are averaged. A *kernel* is built once for a set of rows,
and is then called with batches of candidates that use those rows. Each batch is a mask `kept`, of
shape (n_candidates, n_columns), that marks each candidate's columns among those of `rows.Z`.

The random effects are ``L u``, with the design U and standard normal u. The vector `theta` holds
the parameters of the Cholesky factor L; see `effects`. A *run* is a search by BFGS from one start.

The likelihood can have several maxima. So the *pilot*, the largest candidate of the first batch,
is fitted alone from all the starts that its design calls for. The other candidates then start from
the maxima that it has, so they can miss a higher maximum that the pilot lacks.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ....arrays import Floats, Ints, Mask
from ....fitting.algebra import RowProducts, invert
from ....fitting.family import Family
from ....fitting.fits import Status
from ....fitting.glm.fits import saturated_loglike
from ....fitting.problem import Problem
from ...batches import Solution, fit_plain_glms
from ..kernels import centring_shift, profile_loglike_constant, solve_centred
from .bfgs import (
    Objective,
    Runs,
    information_by_differences,
    make_positive_definite,
    maximize_by_bfgs,
)
from .marginal import MarginalLikelihood, sum_over_cells
from .starts import (
    SIZE_GRID,
    away_from_zero,
    best_runs,
    distinct_maxima,
    peak_sizes,
    scattered_starts,
)
from .system import System
from .terms import RandomPart

# With no error left within the groups, a parameter rises without end. It is stopped at this value,
# where the effects are over a million times a level's noise, and the fit fails.
_MAX_THETA = 15.0
# The largest theta of the scattered starts, for a linear model and for one with a link. They are
# round figures, for effects of about 200 and 27 times a level's noise.
_MAX_LINEAR_START = 6.0
_MAX_LINK_START = 4.0
# A smaller candidate may have a maximum that the pilot lacks. Only a very unbalanced design has
# more scattered starts than this, and every candidate then tries them all.
_MAX_STARTS_FOR_PILOT_ONLY = 16
# One fit with a link holds about this many numbers for each row, such as its means and scores.
_NUMBERS_PER_ROW = 8
# Around a singular covariance of the effects, some directions of theta leave the likelihood as it
# is. This small ridge on theta keeps the information invertible.
_THETA_RIDGE = 1e-3


class _Profile(NamedTuple):
    """A batch of linear fits, each at a given `theta`.

    Attributes
    ----------
    loglike : ndarray of shape (n_fits,)
        The log-likelihood, maximised over the coefficients and the errors' variance.
    gradient : ndarray of shape (n_fits, n_covariances)
        Its gradient in `theta`.
    params : ndarray of shape (n_fits, n_columns)
        The coefficients of generalised least squares.
    rss : ndarray of shape (n_fits,)
        Their generalised residual sum of squares.
    grams : ndarray of shape (n_fits, n_columns + 1, n_columns + 1)
        The generalised cross-products of [Z, y], where y is centred as in `centring_shift`.
    u : ndarray of shape (n_fits, n_effects)
        The likeliest u. The effects are ``L u`` times the errors' standard deviation.
    """

    loglike: Floats
    gradient: Floats
    params: Floats
    rss: Floats
    grams: Floats
    u: Floats


class LinearKernel:
    """The kernel for a normal response, which searches over `theta` alone.

    Here L is relative to the errors' standard deviation. Given L, the fit is generalised least
    squares. With the rows' weights W and ``A = I + L' U' W U L``, its cross-products of the
    columns ``C = [Z, y]`` are

        C' W C - (L' U' W C)' A^-1 (L' U' W C),

    so the rows are read only once. Up to a constant, the log-likelihood with the coefficients and
    the errors' variance profiled out is ``-(n_rows * log(RSS) + log det A) / 2``.
    """

    def __init__(self, family: Family, random_part: RandomPart, rows: Problem) -> None:
        self.effects = MarginalLikelihood(family, random_part, rows).effects
        y = rows.y - rows.offset
        self.n_rows = len(y)
        self.shift = centring_shift(rows.Z, y)
        self.loglike_constant = profile_loglike_constant(rows.prior_weights)

        # These are C'WC, U'WC, and U'WU for each set of rows with the same levels.
        columns = np.vstack([rows.Z.T, y - rows.Z @ self.shift])
        self.gram = (columns * rows.prior_weights) @ columns.T
        self.level_sums = self.effects.level_sums(columns * rows.prior_weights).T[None]
        self.cell_grams = self.effects.cell_grams(rows.prior_weights[None])

        self.scattered_starts = scattered_starts(
            self.effects, _MAX_LINEAR_START, n_further=self.level_sums.size
        )
        self.pilot_maxima: Runs | None = None

    def __call__(self, kept: Mask) -> Solution:
        """Fit a batch of candidates."""
        runs = self._maximize(kept)
        profile = self._profile(runs.params, kept)

        error_variance = profile.rss[:, None] / self.n_rows
        effect_covariances = self.effects.covariances(runs.params) * error_variance
        return Solution(
            params=profile.params,
            loglike=profile.loglike,
            covariances=invert(profile.grams[:, :-1, :-1], kept) * error_variance[..., None],
            nuisance=np.column_stack([effect_covariances, error_variance]),
            status=np.where(runs.converged, Status.OK, Status.NOT_CONVERGED),
            drift=0 * profile.params,
        )

    def _maximize(self, kept: Mask) -> Runs:
        """Return each candidate's best run. A pilot is fitted first, until one finds a maximum."""
        n_candidates = len(kept)
        if self.pilot_maxima is None or not len(self.pilot_maxima.params):
            largest = kept.sum(axis=1).argmax()
            pilot_runs = self._run_pilot(kept[largest])
            self.pilot_maxima = distinct_maxima(pilot_runs)
            if n_candidates == 1:
                return best_runs(pilot_runs, n_candidates)

        starts = away_from_zero(self.pilot_maxima.params, self.effects)
        start_information: Floats | None = self.pilot_maxima.information
        if not len(starts):
            starts = self.effects.default_theta[None]
            start_information = None
        if len(self.scattered_starts) > _MAX_STARTS_FOR_PILOT_ONLY:
            starts = np.vstack([starts, self.scattered_starts])
            start_information = None
        return best_runs(self._run_from(kept, starts, start_information), n_candidates)

    def _run_pilot(self, pilot_columns: Mask) -> Runs:
        """Return the runs of one candidate from every start that its design calls for."""
        # Along this direction the effects are uncorrelated, and all grow together.
        diagonal = self.effects.is_free_diagonal.astype(float)
        kept = np.tile(pilot_columns, (len(SIZE_GRID), 1))
        on_grid = self._profile(SIZE_GRID[:, None] * diagonal, kept)
        sizes = peak_sizes(on_grid.loglike, on_grid.gradient @ diagonal)
        starts = [sizes[:, None] * diagonal, self.scattered_starts]

        # At the largest size the effects are hardly shrunk, as if each level were fitted alone.
        unshrunk_effects = on_grid.u[-1] * np.sinh(SIZE_GRID[-1])
        if len(self.scattered_starts) and np.isfinite(unshrunk_effects).all():
            starts.append(self.effects.empirical_theta(unshrunk_effects)[None])
        return self._run_from(pilot_columns[None], np.vstack(starts))

    def _run_from(
        self, kept: Mask, starts: Floats, start_information: Floats | None = None
    ) -> Runs:
        """Run BFGS from the `theta` in each row of `starts`, for each candidate in turn."""
        n_candidates = len(kept)
        kept_by_run = np.repeat(kept, len(starts), axis=0)

        def objective(theta: Floats, run_numbers: Ints) -> tuple[Floats, Floats]:
            profile = self._profile(theta, kept_by_run[run_numbers])
            is_too_large = np.abs(theta).max(axis=1) > _MAX_THETA
            return np.where(is_too_large, np.nan, profile.loglike), profile.gradient

        theta = np.tile(starts, (n_candidates, 1))
        is_free = np.tile(self.effects.is_free, (len(kept_by_run), 1))
        if start_information is not None:
            start_information = np.tile(start_information, (n_candidates, 1, 1))
        return maximize_by_bfgs(objective, theta, is_free, start_information)

    def _profile(self, theta: Floats, kept: Mask) -> _Profile:
        """Fit each candidate at its own row of `theta`, in batches that bound the memory."""
        batches = self.effects.batches(len(theta), n_further=self.level_sums.size)
        profiles = [self._profile_batch(theta[batch], kept[batch]) for batch in batches]
        fields = [np.concatenate(arrays) for arrays in zip(*profiles, strict=True)]
        return _Profile(*fields)

    def _profile_batch(self, theta: Floats, kept: Mask) -> _Profile:
        effects = self.effects
        cholesky = effects.cholesky(theta)
        system = System(effects.sparsity, self.cell_grams, cholesky)

        # The random effects are fitted to each column of [Z, y], and so eliminated.
        scaled_sums = effects.multiply(cholesky.swapaxes(1, 2), self.level_sums)
        u_by_column = system.solve(scaled_sums)
        grams = self.gram - scaled_sums.swapaxes(1, 2) @ u_by_column
        centred_params = solve_centred(grams, kept, self.shift)

        # A candidate's residuals are [Z, y] times its row of this matrix.
        to_residuals = np.column_stack([-centred_params, np.ones(len(kept))])
        rss = np.einsum("mi,mij,mj->m", to_residuals, grams, to_residuals)
        loglike = self.loglike_constant - (self.n_rows * np.log(rss) + system.logdet) / 2

        # With the residuals r in units of the errors' standard deviation, the gradient in L is
        # U'W r u' - U'WU L E(u u'), where E(u u') = A^-1 + u u' is taken given the data.
        to_residuals *= np.sqrt(self.n_rows / rss)[:, None]
        u = (u_by_column @ to_residuals[..., None])[..., 0]
        second_moments = system.cell_inverses() + self._outer_products_by_cell(u)
        from_residuals = effects.outer_sums(to_residuals @ self.level_sums[0].T, u)
        from_moments = sum_over_cells(self.cell_grams, cholesky, second_moments)

        return _Profile(
            loglike=loglike,
            gradient=effects.theta_gradient(from_residuals - from_moments, theta),
            params=centred_params + self.shift,
            rss=rss,
            grams=grams,
            u=u,
        )

    def _outer_products_by_cell(self, u: Floats) -> Floats:
        """Return u u' among the effects of each set of rows with the same levels, flattened."""
        u_by_cell = u[:, self.effects.sparsity.cell_effects]
        n_fits, n_cells, _ = u_by_cell.shape
        return np.einsum("mca,mcb->mcab", u_by_cell, u_by_cell).reshape(n_fits, n_cells, -1)


class LaplaceKernel:
    """The kernel for a binomial or Poisson response, which maximises Laplace's approximation.

    The search moves the coefficients and `theta` together, so its `params` hold both, in that
    order. Without `exact_covariances`, the covariances of the coefficients come only from the
    approximate information that the search happened to end with.
    """

    def __init__(
        self, family: Family, random_part: RandomPart, rows: Problem, exact_covariances: bool = True
    ) -> None:
        self.family = family
        self.rows = rows
        self.exact_covariances = exact_covariances
        self.n_columns = rows.Z.shape[1]
        self.likelihood = MarginalLikelihood(family, random_part, rows)
        self.effects = self.likelihood.effects
        self.products = RowProducts(rows.Z)
        self.saturated_loglike = saturated_loglike(family, rows).sum()
        # Once the pilot is fitted, this holds the others' starts and any guess of the information.
        self.pilot_starts: tuple[Floats, Floats | None] | None = None

    def __call__(self, kept: Mask) -> Solution:
        """Fit a batch of candidates, each starting from its GLM without random effects."""
        glm = fit_plain_glms(self.family, self.rows, self.products, kept)
        n_candidates, n_columns = kept.shape

        # A candidate whose GLM is separated is not fitted, and keeps these blanks.
        coefficients = np.zeros((n_candidates, n_columns))
        loglike = np.full(n_candidates, np.nan)
        covariances = np.zeros((n_candidates, n_columns, n_columns))
        nuisance = np.zeros((n_candidates, len(self.effects.is_free)))
        status = np.full(n_candidates, Status.SEPARATED)

        is_fitted = glm.status != Status.SEPARATED
        if is_fitted.any():
            kept = kept[is_fitted]
            runs = self._maximize(glm.params[is_fitted], kept)
            coefficients[is_fitted] = runs.params[:, :n_columns]
            loglike[is_fitted] = runs.loglike + self.saturated_loglike
            nuisance[is_fitted] = self.effects.covariances(runs.params[:, n_columns:])
            status[is_fitted] = np.where(runs.converged, Status.OK, Status.NOT_CONVERGED)

            if self.exact_covariances:
                covariances[is_fitted] = self.covariances(
                    coefficients[is_fitted], nuisance[is_fitted], kept
                )
            else:
                inverses = invert(runs.information, self._free_params(kept))
                covariances[is_fitted] = inverses[:, :n_columns, :n_columns]

        return Solution(
            params=coefficients,
            loglike=loglike,
            covariances=covariances,
            nuisance=nuisance,
            status=status,
            drift=glm.drift,
        )

    def covariances(self, coefficients: Floats, nuisance: Floats, kept: Mask) -> Floats:
        """Return the covariances of fitted `coefficients`, as (n_candidates, n_columns, n_columns).

        `nuisance` holds each candidate's variances and covariances of the random effects. As in
        glmer, those are not taken as known: the information in all the parameters is inverted.
        """
        n_candidates, n_columns = kept.shape
        theta = np.array([self.effects.theta_of(covariances) for covariances in nuisance])
        params = np.hstack([coefficients, theta])
        is_free = self._free_params(kept)

        objective = self._objective(n_candidates)
        run_numbers = np.arange(n_candidates)
        _, gradient = objective(params, run_numbers)
        information = information_by_differences(objective, params, gradient, is_free, run_numbers)
        information[:, n_columns:, n_columns:] += _THETA_RIDGE * np.eye(theta.shape[1])

        inverses = invert(make_positive_definite(information, is_free), is_free)
        return inverses[:, :n_columns, :n_columns]

    def _maximize(self, coefficients: Floats, kept: Mask) -> Runs:
        """Return each candidate's best run from these `coefficients`, after any pilot's runs."""
        n_candidates = len(kept)
        if self.pilot_starts is None:
            largest = kept.sum(axis=1).argmax()
            pilot_runs = self._run_pilot(coefficients[largest], kept[largest])
            if n_candidates == 1:
                return best_runs(pilot_runs, n_candidates)
            self.pilot_starts = self._starts_from_pilot(pilot_runs)

        starts, start_information = self.pilot_starts
        runs = self._run_from(coefficients, kept, starts, start_information)
        return best_runs(runs, n_candidates)

    def _run_pilot(self, coefficients: Floats, pilot_columns: Mask) -> Runs:
        """Return the runs of one candidate from every start that its design calls for."""
        n_further = _NUMBERS_PER_ROW * len(self.rows.y)
        scattered = scattered_starts(self.effects, _MAX_LINK_START, n_further)
        starts = np.vstack([self.effects.default_theta, scattered])
        return self._run_from(coefficients[None], pilot_columns[None], starts)

    def _starts_from_pilot(self, pilot_runs: Runs) -> tuple[Floats, Floats | None]:
        """Return the `theta` at each of the pilot's maxima, and a guess of the information."""
        maxima = distinct_maxima(pilot_runs)
        if not len(maxima.params):
            return self.effects.default_theta[None], None

        n_columns = self.n_columns
        starts = away_from_zero(maxima.params[:, n_columns:], self.effects)
        guesses = []
        for i, theta in enumerate(starts):
            # The pilot's information covers only its own columns, so that of all is computed.
            eta = self.rows.Z @ maxima.params[i, :n_columns] + self.rows.offset
            modes = self.likelihood.modes(eta[None], self.effects.cholesky(theta[None]))
            whitened = self.likelihood.whitened(modes, self.rows.Z)
            theta_information = maxima.information[i, n_columns:, n_columns:]
            guesses.append(block_diag(whitened.T @ whitened, theta_information))
        return starts, np.array(guesses)

    def _run_from(
        self,
        coefficients: Floats,
        kept: Mask,
        starts: Floats,
        start_information: Floats | None = None,
    ) -> Runs:
        """Run BFGS from the `theta` in each row of `starts`, for each candidate in turn."""
        n_candidates = len(kept)
        n_starts = len(starts)
        coefficients_by_run = np.repeat(coefficients, n_starts, axis=0)
        params = np.hstack([coefficients_by_run, np.tile(starts, (n_candidates, 1))])
        is_free = self._free_params(np.repeat(kept, n_starts, axis=0))
        if start_information is not None:
            start_information = np.tile(start_information, (n_candidates, 1, 1))
        return maximize_by_bfgs(self._objective(len(params)), params, is_free, start_information)

    def _free_params(self, kept: Mask) -> Mask:
        """Return the mask of each candidate's free coefficients and free entries of `theta`."""
        return np.hstack([kept, np.tile(self.effects.is_free, (len(kept), 1))])

    def _objective(self, n_runs: int) -> Objective:
        """Return the objective for a batch of runs, which remembers the last modes of each."""
        last_modes = np.zeros((n_runs, self.effects.sparsity.n_effects))
        return partial(self._evaluate, last_modes)

    def _evaluate(
        self, last_modes: Floats, params: Floats, run_numbers: Ints
    ) -> tuple[Floats, Floats]:
        """Return the log-likelihood and its gradient at each row of `params`.

        The search for the likeliest u starts from the run's row of `last_modes`, and updates it.
        """
        Z = self.rows.Z
        loglike = np.empty(len(params))
        gradient = np.empty(params.shape)
        for batch in self.effects.batches(len(params), n_further=_NUMBERS_PER_ROW * len(Z)):
            coefficients = params[batch, : self.n_columns]
            theta = params[batch, self.n_columns :]
            batch_runs = run_numbers[batch]

            modes = self.likelihood.modes(
                etas=coefficients @ Z.T + self.rows.offset,
                cholesky=self.effects.cholesky(theta),
                start=last_modes[batch_runs],
            )
            last_modes[batch_runs] = np.nan_to_num(modes.u)
            loglike[batch] = modes.loglike

            eta_gradient, cholesky_gradient = self.likelihood.gradients(modes)
            theta_gradient = self.effects.theta_gradient(cholesky_gradient, theta)
            gradient[batch] = np.hstack([eta_gradient @ Z, theta_gradient])
        return loglike, gradient
