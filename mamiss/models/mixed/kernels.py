"""Fitting many candidates with one random intercept, by maximum likelihood.

A *candidate* is one of the models that are averaged. A *kernel* is built once for a set of rows,
and is then called with batches of candidates that use those rows. Each batch is a mask `kept`, of
shape (n_candidates, n_columns), that marks each candidate's columns among those of `rows.Z`.
`models.batches` forms the batches and records the results.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...fitting.algebra import RowProducts, invert, solve
from ...fitting.family import Family
from ...fitting.fits import Status
from ...fitting.glm.fits import saturated_loglike
from ...fitting.problem import Problem
from ..batches import Solution, fit_plain_glms, maximize_likelihood, with_extra_parameter
from .laplace import InterceptLikelihood, LaplaceObjective

# The search with a link starts from this standard deviation of the intercepts. It is a moderate
# one on the scale of logits or logs; at zero there would be no gradient to follow.
_START_SD = 0.7
# A coefficient that ran off to infinity in the GLM starts this many steps back. A round figure.
_STEPS_BACK = 5
# The search only approaches an optimum at zero, so a variance below this is reported as zero.
_ZERO_VARIANCE = 1e-10

# The grid on which a linear model's optimum is first bracketed. Its values are ratios of the
# intercepts' variance to that of the errors, times the total weight of an average group. They go
# from zero in half decades over the usual range, and then in whole decades up to 1e12.
_RATIO_GRID = np.r_[0.0, 10.0 ** np.r_[-1.5:3:0.5, 3:13]]
# The bracket is narrowed until the ratio changes by less than this share. Both are round figures,
# and the number of steps is only a backstop.
_RATIO_TOLERANCE = 1e-9
_MAX_RATIO_STEPS = 60


class LaplaceKernel:
    """The kernel for a binomial or Poisson response, which maximises Laplace's approximation.

    Newton's method moves the coefficients and the intercepts' standard deviation together. The
    likelihood is even in the latter, so a variance of zero is an ordinary optimum.
    """

    def __init__(self, family: Family, rows: Problem) -> None:
        self.family = family
        self.rows = rows
        self.objective = LaplaceObjective(InterceptLikelihood(family, rows), rows.Z, rows.offset)
        self.saturated_loglike = saturated_loglike(family, rows).sum()

    def __call__(self, kept: Mask) -> Solution:
        """Fit a batch of candidates, each starting from its GLM without random effects."""
        glm = fit_plain_glms(self.family, self.rows, self.objective.products, kept)
        is_separated = glm.status == Status.SEPARATED
        # `drift` is the direction in which a coefficient runs off to infinity. Such a coefficient
        # is moved back, so that it runs off again and the search below notices.
        start_params = (glm.params - _STEPS_BACK * glm.drift) * ~is_separated[:, None]
        start = np.column_stack([start_params, np.full(len(kept), _START_SD)])

        is_free = with_extra_parameter(kept)
        maximum = maximize_likelihood(self.objective, is_free, start, self.rows.Z)

        group_variance = maximum.params[:, -1:] ** 2
        return Solution(
            params=maximum.params[:, :-1],
            loglike=maximum.loglike + self.saturated_loglike,
            covariances=invert(maximum.information, is_free)[:, :-1, :-1],
            nuisance=np.where(group_variance > _ZERO_VARIANCE, group_variance, 0.0),
            status=np.where(is_separated, Status.SEPARATED, maximum.status),
            drift=maximum.drift,
        )


class _Profile(NamedTuple):
    """A batch of linear candidates, each fitted at a given ratio of the two variances.

    Attributes
    ----------
    loglike : ndarray of shape (n_candidates,)
        The log-likelihood, maximised over the coefficients and the errors' variance.
    derivative : ndarray of shape (n_candidates,)
        Twice its derivative in the ratio.
    params : ndarray of shape (n_candidates, n_columns)
        The coefficients of generalised least squares.
    rss : ndarray of shape (n_candidates,)
        Their generalised residual sum of squares.
    grams : ndarray of shape (n_ratios, n_columns, n_columns)
        The generalised cross-products of the columns. `n_ratios` is one if all share a ratio.
    """

    loglike: Floats
    derivative: Floats
    params: Floats
    rss: Floats
    grams: Floats


class LinearKernel:
    """The kernel for a normal response, which searches over the ratio of the two variances alone.

    Given the ratio of the intercepts' variance to that of the errors, the fit is generalised least
    squares. Its cross-products of [Z, y] are those within the groups, plus those of the groups'
    means with the weights ``w / (1 + ratio * w)``, where w is the total weight of a group's rows.
    So the rows are read only once. Up to a constant, the profile log-likelihood is

        -(n_rows * log(RSS) + sum over groups of log(1 + ratio * w)) / 2.
    """

    def __init__(self, family: Family, rows: Problem) -> None:
        likelihood = InterceptLikelihood(family, rows)
        y = rows.y - rows.offset
        self.n_rows = len(y)
        self.shift = centring_shift(rows.Z, y)
        self.loglike_constant = profile_loglike_constant(rows.prior_weights)

        columns = np.vstack([rows.Z.T, y - rows.Z @ self.shift])
        self.group_weights = likelihood.group_sums(rows.prior_weights[None])[0]
        group_means = likelihood.group_sums(columns * rows.prior_weights) / self.group_weights
        deviations = columns - group_means[:, likelihood.codes]
        self.within_gram = (deviations * rows.prior_weights) @ deviations.T
        self.group_means = RowProducts(group_means.T)

    def __call__(self, kept: Mask) -> Solution:
        """Fit a batch of candidates: bracket each one's best ratio on a grid, and refine it."""
        grid = _RATIO_GRID / self.group_weights.mean()
        loglikes = np.empty((len(grid), len(kept)))
        derivatives = np.empty((len(grid), len(kept)))
        for i, ratio in enumerate(grid):
            loglikes[i], derivatives[i] = self._profile(np.array([ratio]), kept)[:2]

        best_point = np.argmax(np.nan_to_num(loglikes, nan=-np.inf), axis=0)
        ratios, profile = self._refine(grid, best_point, derivatives, kept)

        error_variance = profile.rss / self.n_rows
        # With no error left within the groups, the likelihood rises to the end of the grid and
        # has no maximum.
        has_failed = (best_point == len(grid) - 1) | ~np.isfinite(profile.loglike)
        return Solution(
            params=profile.params,
            loglike=profile.loglike,
            covariances=invert(profile.grams, kept) * error_variance[:, None, None],
            nuisance=np.column_stack([ratios * error_variance, error_variance]),
            status=np.where(has_failed, Status.NOT_CONVERGED, Status.OK),
            drift=0 * profile.params,
        )

    def _refine(
        self, grid: Floats, best_point: Ints, derivatives: Floats, kept: Mask
    ) -> tuple[Floats, _Profile]:
        """Return each candidate's optimal ratio, and its fit there.

        The optimum lies between the candidate's `best_point` of the grid and the next point uphill.
        `derivatives`, of shape (n_points, n_candidates), are those of the profile on the grid.

        The zero of the derivative is found by the Illinois method, a variant of false position.
        The derivative is first multiplied by ``(1 + ratio * mean group weight)^2``, which makes it
        nearly linear. A candidate whose bracket has no change of sign stays at its best point.
        """
        candidates = np.arange(len(kept))
        uphill = np.where(derivatives[best_point, candidates] > 0, 1, -1)
        next_point = np.clip(best_point + uphill, 0, len(grid) - 1)

        # The bracket's ends are `latest` and `other`, and `f_` marks the scaled derivative.
        f_grid = derivatives * (1 + _RATIO_GRID[:, None]) ** 2
        latest, f_latest = grid[best_point], f_grid[best_point, candidates]
        other, f_other = grid[next_point], f_grid[next_point, candidates]

        for _ in range(_MAX_RATIO_STEPS):
            secant_zero = (other * f_latest - latest * f_other) / (f_latest - f_other)
            ratios = np.where(f_other * f_latest < 0, secant_zero, latest)
            profile = self._profile(ratios, kept)
            is_moving = np.abs(ratios - latest) > _RATIO_TOLERANCE * (ratios + grid[1])
            if not is_moving.any():
                break

            f_new = profile.derivative * (1 + ratios * self.group_weights.mean()) ** 2
            changed_sign = f_new * f_latest < 0
            other = np.where(changed_sign, latest, other)
            # Halving the value at an end that stays makes the next point fall nearer to it.
            f_other = np.where(changed_sign, f_latest, f_other / 2)
            latest, f_latest = ratios, f_new
        return ratios, profile

    def _profile(self, ratios: Floats, kept: Mask) -> _Profile:
        """Fit the candidates at these `ratios`, which are one for each or a single one for all."""
        between_weights = self.group_weights / (1 + ratios[:, None] * self.group_weights)
        grams = self.within_gram + self.group_means.grams(between_weights)
        centred_params = solve_centred(grams, kept, self.shift)

        # A candidate's residuals are [Z, y] times its row of this matrix.
        to_residuals = np.column_stack([-centred_params, np.ones(len(kept))])
        within_rss = np.einsum("mi,mi->m", to_residuals @ self.within_gram, to_residuals).clip(0)
        between_squares = between_weights * (to_residuals @ self.group_means.Z.T) ** 2
        rss = within_rss + between_squares.sum(axis=1)

        logdet = -np.log(between_weights / self.group_weights).sum(axis=1)
        loglike = self.loglike_constant - (self.n_rows * np.log(rss) + logdet) / 2

        # As the ratio grows, the RSS falls and the log-determinant rises at these rates.
        rss_fall = (between_weights * between_squares).sum(axis=1)
        logdet_rise = between_weights.sum(axis=1)
        return _Profile(
            loglike=loglike,
            derivative=self.n_rows * rss_fall / rss - logdet_rise,
            params=centred_params + self.shift,
            rss=rss,
            grams=grams[:, :-1, :-1],
        )


# The linear kernel in `general` uses the following too.


def centring_shift(Z: Floats, y: Floats) -> Floats:
    """Return coefficients, of shape (n_columns,), with which a constant column fits the mean of y.

    They are all zero unless the first column of `Z` is constant. The kernels work with
    ``y - Z @ shift``, so that a large mean costs the cross-products no digits.
    """
    shift = np.zeros(Z.shape[1])
    if Z.size and np.ptp(Z[:, 0]) == 0 and Z[0, 0] != 0:
        shift[0] = y.mean() / Z[0, 0]
    return shift


def solve_centred(grams: Floats, kept: Mask, shift: Floats) -> Floats:
    """Return each candidate's least-squares coefficients, less the `centring_shift`.

    `grams`, of shape (n_candidates or 1, n_columns + 1, n_columns + 1), are the cross-products of
    ``[Z, y - Z @ shift]``. The result has the shape of `kept`.
    """
    column_grams = grams[:, :-1, :-1]
    # A candidate without the constant column must be fitted to the response with its mean.
    restored_shift = shift * ~kept
    cross_products = grams[:, :-1, -1] + (column_grams @ restored_shift[..., None])[..., 0]
    return solve(column_grams, cross_products, kept) - restored_shift


def profile_loglike_constant(prior: Floats) -> float:
    """Return the constant of a normal log-likelihood whose variance is estimated as RSS / n.

    `prior` holds the rows' weights, which divide that variance.
    """
    n_rows = len(prior)
    return (np.log(prior).sum() - n_rows * (np.log(2 * np.pi / n_rows) + 1)) / 2
