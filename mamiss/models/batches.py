"""Fitting many candidates by maximum likelihood, for models other than the plain GLM.

A *candidate* is one of the models that are averaged. Here it is a row of a boolean matrix, which
marks its columns. Candidates are fitted in *batches*: the first axis of an array runs over them,
and a parameter that a candidate lacks is held at zero.

- `fit_batches` sorts the candidates by the rows that they can use, and hands them to a *kernel*,
  which is the model's own code for fitting one batch.
- `maximize_likelihood` is Newton's method for a batch, on which most kernels are built.
- `ConcaveMaximizer` adds good starting values to it. It serves the Cox, ordinal and multinomial
  models, whose log-likelihoods are concave.

A `Problem` holds the response and the *working columns* `Z`, which are centred and scaled. Its rows
are sorted by *pattern*, which says which columns a row has observed. Its `prior_weights` weight
the rows. Under separation some coefficients have no finite estimate, and the *drift* is the
direction in which they run off to infinity.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, Mask, chunks, members
from ..fitting.algebra import RowProducts, inverse_qr_triangle, invert, is_positive_definite, solve
from ..fitting.basis import Equations
from ..fitting.dispatch import fit_family
from ..fitting.effects.levels import Levels
from ..fitting.family import GAUSSIAN, Family
from ..fitting.fits import Fits, Status
from ..fitting.glm.fits import find_unbounded, record_variances
from ..fitting.glm.newton import GLMRows, Optimum, maximize_glm
from ..fitting.line_search import line_search_batch
from ..fitting.problem import Problem
from ..progress import advance, beat, stage

# The values of all these constants are round figures.

# One array of a batch holds between these many numbers, which trades Python's overhead against
# memory. Within those limits a batch has eight candidates, enough for `RowProducts` to be quicker.
_MIN_BATCH_CELLS = 2**16
_MAX_BATCH_CELLS = 2**19
_PREFERRED_BATCH_SIZE = 8

# This bound keeps a constant predictor finite when all responses are at the edge of their range.
_MAX_CONSTANT_ETA = 50

# Newton's method gives up after this many steps, or after trying this many lengths of one step.
_MAX_STEPS = 200
_MAX_STEP_LENGTHS = 31
# One step changes no parameter by more than this, since a longer step mostly overshoots.
_MAX_CHANGE = 5
# The next three are in the units of `_tolerance_unit`. A step may lower the log-likelihood by this
# slack, so that rounding does not reject the last steps.
_ROUNDING_SLACK = 1e-7
# A fit has converged after two flat Newton decrements in a row, or after one negligible one.
_FLAT_DECREMENT = 1e-10
_NEGLIGIBLE_DECREMENT = 1e-16
# At a finite optimum, the last step moves the linear predictors by far less than this.
_DRIFTING_CHANGE_IN_ETA = 0.05
# Smaller eigenvalues of the information are raised to this share of the largest, to bound a step.
_MIN_RELATIVE_EIGENVALUE = 1e-12

# A warm start costs one more fit, which pays only for a batch with more candidates than this.
_MAX_CANDIDATES_WITHOUT_WARM_START = 8
# A start whose linear predictors spread further than this is no better than none.
_MAX_SPREAD_OF_START = 15.0
# A fit is perfect if its log-likelihood is this near to zero, in units of the smallest row weight.
_PERFECT_FIT_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Solution:
    """The fits that a kernel returns for a batch of candidates.

    Attributes
    ----------
    params : ndarray of shape (n_candidates, n_columns)
        The coefficients of the working columns.
    loglike : ndarray of shape (n_candidates,)
        The maximised log-likelihoods.
    covariances : ndarray of shape (n_candidates, n_columns, n_columns)
        The model-based covariances of `params`.
    nuisance : ndarray of shape (n_candidates, n_nuisances)
        The likelihood's further parameters, such as a variance.
    status : ndarray of int of shape (n_candidates,)
        The `Status` of each fit.
    drift : ndarray of shape (n_candidates, n_columns)
        The direction in which the coefficients run off to infinity; zero at a finite optimum.
    """

    params: Floats
    loglike: Floats
    covariances: Floats
    nuisance: Floats
    status: Ints
    drift: Floats


# A kernel is given the rows once. It returns a function that fits any batch of candidates to them,
# from a mask of shape (n_candidates, n_columns).
Kernel = Callable[[Problem], Callable[[Mask], Solution]]
# An objective takes parameters of shape (n_candidates, n_params). For each candidate it returns the
# log-likelihood, its gradient, and the information, which is minus its Hessian.
Objective = Callable[[Floats], tuple[Floats, Floats, Floats]]


# Running a kernel on all the candidates


def fit_batches(
    problem: Problem, mask: Mask, kernel: Kernel, nuisances: int, absorbed: Levels | None = None
) -> Fits:
    """Fit every candidate with `kernel`, each on the rows in which its columns are observed.

    Parameters
    ----------
    problem : Problem
        The rows, with the working columns of all the candidates.
    mask : ndarray of bool of shape (n_candidates, n_columns)
        The columns of each candidate.
    kernel : Kernel
        The model's code for fitting a batch.
    nuisances : int
        The number of the likelihood's parameters beyond the coefficients. They are not counted in
        the `rank` of the fits.
    absorbed : Levels, optional
        Groups of rows that the likelihood conditions on, such as a Cox model's strata. A column
        that is constant within each of them gets no coefficient.
    """
    # Least squares finds the columns that are aliased or ill conditioned on the rows, within any
    # `absorbed` groups. The kernel then overwrites its estimates.
    fits = _least_squares_fits(replace(problem, effects=absorbed), mask)
    fits = replace(fits, problem=problem, nuisance=np.zeros((len(mask), nuisances)))
    fits.rank[:] = fits.kept.sum(axis=1)
    fits.dispersion[:] = 1.0

    usable = np.flatnonzero(fits.ok)
    pattern_sets, set_codes = problem.row_sets(mask[usable])
    # A Newton step may overflow. That needs no warning, because the step is then halved.
    with stage("Candidates", len(usable)), np.errstate(all="ignore"):
        for patterns, positions in zip(pattern_sets, members(set_codes), strict=False):
            _fit_on_rows(fits, usable[positions], problem.pooled_from(patterns), kernel)
    return fits.clear_failures()


def _least_squares_fits(problem: Problem, mask: Mask) -> Fits:
    """Return the candidates' least-squares fits, which show their ranks and conditioning."""
    if not isinstance(problem.basis, Equations):
        return fit_family(GAUSSIAN, problem, mask)

    # A model with several equations repeats a column for each of its parameters. Least squares
    # gets each column once, and what it finds for a column holds for all those parameters.
    distinct_problem, column_of_param = problem.distinct()
    fits = fit_family(GAUSSIAN, distinct_problem, mask[:, problem.basis.first_params])
    return replace(
        fits,
        mask=fits.mask[:, column_of_param],
        kept=fits.kept[:, column_of_param],
        params=fits.params[:, column_of_param],
        variances=fits.variances[:, column_of_param],
        unbounded=fits.unbounded[:, column_of_param],
    )


def _fit_on_rows(fits: Fits, candidates: Ints, rows: Problem, kernel: Kernel) -> None:
    """Fit these candidates, which all use the same `rows`, and write the results into `fits`."""
    fit_batch = kernel(rows)
    is_ill_conditioned = fits.ill_conditioned[candidates]

    n_columns = fits.mask.shape[1]
    cells_per_candidate = len(rows.y) + n_columns * n_columns
    preferred_cells = _PREFERRED_BATCH_SIZE * cells_per_candidate
    cells_per_batch = max(_MIN_BATCH_CELLS, min(preferred_cells, _MAX_BATCH_CELLS))

    well_conditioned = candidates[~is_ill_conditioned]
    for chunk in chunks(len(well_conditioned), cells_per_candidate, cells_per_batch):
        batch = well_conditioned[chunk]
        _record(fits, batch, fit_batch(fits.kept[batch]))

    for candidate in candidates[is_ill_conditioned]:
        solution = _fit_on_orthonormal_columns(rows, fits.kept[candidate], kernel)
        _record(fits, np.array([candidate]), solution)


def _fit_on_orthonormal_columns(rows: Problem, is_kept: Mask, kernel: Kernel) -> Solution:
    """Fit one ill-conditioned candidate, whose columns `is_kept` marks.

    Its columns Z are replaced by Z T, which are orthogonal and have a mean square of one, and so
    are well conditioned. The coefficients b of those columns are then mapped back as T b.
    """
    distinct_rows, column_of_param = rows.pooled(slice(None)).distinct()
    columns = np.unique(column_of_param[is_kept])

    transform = inverse_qr_triangle(distinct_rows.Z[:, columns]) * np.sqrt(len(rows.y))
    # With a positive diagonal, a constant first column stays as it is.
    transform *= np.sign(np.diag(transform))
    orthonormal_rows = replace(
        distinct_rows,
        Z=distinct_rows.Z[:, columns] @ transform,
        observed=np.ones((1, len(columns)), dtype=bool),
    )

    basis = rows.basis
    if isinstance(basis, Equations):
        # Repeat each new column for its parameters, and make T act on the parameters.
        positions = np.searchsorted(columns, column_of_param[is_kept])
        loadings = basis.loadings[is_kept]
        orthonormal_rows = orthonormal_rows.with_equations(positions, loadings)
        transform = Equations.of(basis.distinct, positions, loadings).lifted(transform)

    to_working = np.zeros((len(is_kept), len(transform)))
    to_working[is_kept] = transform

    every_column = orthonormal_rows.observed
    solution = kernel(orthonormal_rows)(every_column)
    return replace(
        solution,
        params=solution.params @ to_working.T,
        covariances=to_working @ solution.covariances @ to_working.T,
        drift=solution.drift @ to_working.T,
    )


def _record(fits: Fits, batch: Ints, solution: Solution) -> None:
    """Write a solution into `fits` at the positions `batch`, and advance the progress bar."""
    assert fits.nuisance is not None
    fits.params[batch] = solution.params
    fits.status[batch] = solution.status
    fits.loglike[batch] = solution.loglike
    fits.deviance[batch] = -2 * solution.loglike
    fits.nuisance[batch] = solution.nuisance
    fits.unbounded[batch] = find_unbounded(solution.drift)
    record_variances(fits, batch, solution.covariances)
    advance(len(batch))


# Newton's method for a batch


@dataclass(frozen=True)
class Maximum:
    """A batch of log-likelihoods at their maxima.

    Attributes
    ----------
    params : ndarray of shape (n_candidates, n_params)
        The coefficients, followed by any nuisance parameters.
    loglike : ndarray of shape (n_candidates,)
        The maximised log-likelihoods.
    information : ndarray of shape (n_candidates, n_params, n_params)
        Minus their Hessians.
    status : ndarray of int of shape (n_candidates,)
        `Status.OK` or `Status.NOT_CONVERGED`.
    drift : ndarray of shape (n_candidates, n_columns)
        The direction in which the coefficients run off to infinity. It is zero at a finite optimum,
        and for a fit that has not converged.
    """

    params: Floats
    loglike: Floats
    information: Floats
    status: Ints
    drift: Floats


def maximize_likelihood(objective: Objective, mask: Mask, start: Floats, Z: Floats) -> Maximum:
    """Maximise a batch of log-likelihoods by Newton's method, halving any step that overshoots.

    With gradient g and information H, the step is H^-1 g. Convergence is judged by the Newton
    decrement g' H^-1 g, which is twice the gain that the step promises.

    Parameters
    ----------
    objective : Objective
        The log-likelihood and its derivatives. It must be concave, unless it has nuisance
        parameters.
    mask : ndarray of bool of shape (n_candidates, n_params)
        The parameters that each candidate estimates.
    start : ndarray of shape (n_candidates, n_params)
        The starting values.
    Z : ndarray of shape (n_rows, n_columns)
        The columns that the first `n_columns` parameters multiply. Any further parameters are
        nuisance parameters.
    """
    n_candidates, n_params = mask.shape
    n_columns = Z.shape[1]
    may_be_convex = n_params > n_columns

    def evaluate(active_mask: Mask, points: Floats, positions: Ints | slice) -> tuple[Any, ...]:
        """Return minus the log-likelihood at some points, and the Newton step from each."""
        loglike, gradient, information = objective(points)
        step, is_concave = _uphill_steps(
            information, gradient, active_mask[positions], may_be_convex=may_be_convex
        )
        decrement = np.einsum("mi,mi->m", step, gradient)
        # The line search never accepts a point whose loss is NaN.
        loss = np.where(np.isfinite(loglike + decrement), -loglike, np.nan)
        return loss, information, step, decrement, is_concave

    params = start.copy()
    proposals = start.copy()
    loglike = np.full(n_candidates, -np.inf)
    information = np.tile(np.eye(n_params), (n_candidates, 1, 1))
    status = np.full(n_candidates, Status.NOT_CONVERGED, dtype=np.int8)
    drift = np.zeros((n_candidates, n_columns))
    was_flat = np.zeros(n_candidates, dtype=bool)
    active = np.arange(n_candidates)

    # The first pass takes no step. It evaluates the starts, and accepts any that is finite.
    for _ in range(_MAX_STEPS):
        beat()
        if len(active) == 0:
            break

        max_losses = _ROUNDING_SLACK * _tolerance_unit(loglike[active]) - loglike[active]
        points, evaluation, is_accepted = line_search_batch(
            partial(evaluate, mask[active]),
            params[active],
            proposals[active],
            max_losses,
            tries=_MAX_STEP_LENGTHS,
        )

        # A candidate for which no length of step was accepted drops out, as not converged.
        active = active[is_accepted]
        loss, new_information, step, decrement, is_concave = (
            values[is_accepted] for values in evaluation
        )
        params[active] = points[is_accepted]
        loglike[active] = -loss
        information[active] = new_information
        proposals[active] = params[active] + _shortened(step, n_columns)

        # One more step follows a flat one, so that the information is that at the maximum.
        unit = _tolerance_unit(loss)
        is_flat = np.logical_and(is_concave, np.abs(decrement) <= _FLAT_DECREMENT * unit)
        is_negligible = np.abs(decrement) <= _NEGLIGIBLE_DECREMENT * unit
        has_converged = is_flat & (was_flat[active] | is_negligible)
        was_flat[active] = is_flat

        converged = active[has_converged]
        drift[converged] = _drift(step[has_converged, :n_columns], Z)
        params[converged] = proposals[converged]
        status[converged] = Status.OK
        active = active[~has_converged]

    return Maximum(
        params=params, loglike=loglike, information=information, status=status, drift=drift
    )


def _tolerance_unit(loglike: Floats) -> Floats:
    """Return the unit of the tolerances, which grows with the rounding in a log-likelihood."""
    return 1 + 1e-4 * np.abs(loglike)


def _uphill_steps(
    information: Floats, gradient: Floats, mask: Mask, may_be_convex: bool
) -> tuple[Floats, Mask]:
    """Return each candidate's Newton step, and whether its log-likelihood is concave there.

    Along a direction in which the log-likelihood is convex, a Newton step would go downhill. The
    eigenvalues of such an information matrix are therefore replaced by their absolute values.
    """
    step = solve(information, gradient, mask)
    if not may_be_convex:
        return step, np.ones(len(mask), dtype=bool)

    is_concave = is_positive_definite(information, mask)
    is_finite = np.all(np.isfinite(information), axis=(1, 2))
    for candidate in np.flatnonzero(~is_concave & is_finite):
        is_free = mask[candidate]
        eigenvalues, eigenvectors = np.linalg.eigh(information[candidate][np.ix_(is_free, is_free)])
        magnitudes = np.abs(eigenvalues)
        curvatures = np.maximum(magnitudes, _MIN_RELATIVE_EIGENVALUE * magnitudes.max())
        rotated_gradient = gradient[candidate, is_free] @ eigenvectors
        step[candidate, is_free] = eigenvectors @ (rotated_gradient / curvatures)
    return step, is_concave


def _shortened(step: Floats, n_columns: int) -> Floats:
    """Shorten steps that move a nuisance parameter by over one, or any by over `_MAX_CHANGE`."""
    nuisance_divisor = np.abs(step[:, n_columns:]).max(axis=1, initial=1)
    overall_divisor = np.abs(step).max(axis=1, initial=0) / _MAX_CHANGE
    return step / np.maximum(nuisance_divisor, overall_divisor)[:, None]


def _drift(last_step: Floats, Z: Floats) -> Floats:
    """Return the last step of each converged fit whose optimum is infinite, and otherwise zero.

    The optimum is infinite if a step that gains no likelihood still moves a linear predictor.
    """
    largest_change_in_eta = np.abs(last_step @ Z.T).max(axis=1)
    is_drifting = largest_change_in_eta > _DRIFTING_CHANGE_IN_ETA
    return last_step * is_drifting[:, None]


class ConcaveMaximizer:
    """A function that fits batches of candidates to one concave log-likelihood, from good starts.

    The likelihood must be that of discrete outcomes, so that a perfect fit has a log-likelihood of
    zero, and it must have no nuisance parameters.

    Once a batch is large, the model with all of that batch's parameters is fitted first, and the
    log-likelihood is approximated by a quadratic at its optimum. Every candidate, in that batch and
    in later ones, then has a *warm start* at its own maximum of the quadratic.

    Parameters
    ----------
    objective : Objective
        The log-likelihood and its derivatives.
    null_params : ndarray of shape (n_params,)
        The parameters of the model without any slope, which are the start if there is no better.
    Z : ndarray of shape (n_predictors, n_params)
        The matrix that turns parameters into the predictors that separation would drive apart.
    min_row_weight : float
        The smallest weight of a row.
    spread : callable
        Given parameters of shape (n_candidates, n_params), it returns how far each candidate's
        predictors are from those of the null model.
    is_possible : callable, optional
        Given such parameters, it returns which of them the model allows. By default it allows all.
    """

    def __init__(
        self,
        objective: Objective,
        *,
        null_params: Floats,
        Z: Floats,
        min_row_weight: float,
        spread: Callable[[Floats], Floats],
        is_possible: Callable[[Floats], Mask] | None = None,
    ) -> None:
        self._objective = objective
        self._null_params = null_params
        self._Z = Z
        self._min_row_weight = min_row_weight
        self._spread = spread
        self._is_possible = is_possible
        self._normal_equations: tuple[Floats, Floats] | None = None

    def __call__(self, mask: Mask) -> Solution:
        """Fit the candidates whose parameters are marked in the rows of `mask`."""
        maximum = maximize_likelihood(self._objective, mask, self._start(mask), self._Z)

        # Only complete separation leaves nothing unexplained. Under partial separation the
        # coefficients drift too, but the fit is still of use.
        is_perfect = maximum.loglike > -_PERFECT_FIT_TOLERANCE * self._min_row_weight
        is_separated = is_perfect & np.any(maximum.drift, axis=1)
        return Solution(
            params=maximum.params,
            loglike=maximum.loglike,
            covariances=invert(maximum.information, mask),
            nuisance=np.zeros((len(mask), 0)),
            status=np.where(is_separated, Status.SEPARATED, maximum.status),
            drift=maximum.drift,
        )

    def _start(self, mask: Mask) -> Floats:
        """Return each candidate's warm start if it has a usable one, and else the null model."""
        if self._normal_equations is None and len(mask) > _MAX_CANDIDATES_WITHOUT_WARM_START:
            self._normal_equations = self._quadratic_approximation(mask)

        null_start = self._null_params * mask
        if self._normal_equations is None:
            return null_start

        information, right_side = self._normal_equations
        warm_start = solve(information, right_side, mask)
        # A singular system gives NaN, which fails this comparison too.
        is_usable = self._spread(warm_start) < _MAX_SPREAD_OF_START
        if self._is_possible is not None:
            is_usable = is_usable & self._is_possible(warm_start)
        return np.where(is_usable[:, None], warm_start, null_start)

    def _quadratic_approximation(self, mask: Mask) -> tuple[Floats, Floats]:
        """Return both sides of the normal equations, H b = g + H c, of a quadratic approximation.

        g and H are the gradient and the information at the centre c. That is the optimum of the
        model with all the parameters in `mask`, or the null model if that fit fails or is extreme.
        """
        union_mask = np.any(mask, axis=0, keepdims=True)
        null_start = self._null_params * union_mask
        union = maximize_likelihood(self._objective, union_mask, null_start, self._Z)

        if union.status[0] == Status.OK and self._spread(union.params)[0] < _MAX_SPREAD_OF_START:
            centre = union.params
        else:
            centre = null_start
        _, gradient, information = self._objective(centre)
        return information, gradient + centre @ information[0]


# Helpers for models that add a parameter to a GLM


def fit_plain_glms(family: Family, rows: Problem, products: RowProducts, kept: Mask) -> Optimum:
    """Return the candidates' fits as ordinary GLMs, from which a richer model's fits start.

    `kept`, of shape (n_candidates, n_columns), marks their columns. `products` holds ``rows.Z``.
    """
    mean_response = np.average(rows.y, weights=rows.prior_weights)
    glm_rows = GLMRows(family, products, rows.y, rows.prior_weights, rows.offset)
    start = glm_rows.start_near(family.link((rows.y + mean_response) / 2), kept)

    # A failed start retreats to a constant mean, which also sets the scale of the tolerances. It is
    # expressed in the columns that all the candidates have.
    mean_offset = np.average(rows.offset, weights=rows.prior_weights)
    constant_eta = family.link(np.full(len(rows.y), mean_response)) - mean_offset
    constant_eta = np.nan_to_num(constant_eta).clip(-_MAX_CONSTANT_ETA, _MAX_CONSTANT_ETA)
    is_shared = np.all(kept, axis=0)
    fallback = np.zeros(kept.shape[1])
    fallback[is_shared] = np.linalg.lstsq(rows.Z[:, is_shared], constant_eta, rcond=None)[0]

    return maximize_glm(glm_rows, kept, start, fallback)


def small_sample_inflation(n_rows: int, n_columns: int) -> float:
    """Return n / (n - k), the factor by which maximum likelihood understates a variance.

    The factor is exact for least squares with n rows and k columns. Cox's model counts events as n.
    """
    return n_rows / max(n_rows - n_columns, 1)


def with_border(matrices: Floats, edge: Floats, corner: Floats) -> Floats:
    """Return symmetric matrices with one more row and column: [[matrix, edge], [edge', corner]].

    For m matrices of order p, `edge` has the shape (m, p), and `corner` the shape (m,).
    """
    with_last_row = np.concatenate([matrices, edge[:, None]], axis=1)
    last_column = np.column_stack([edge, corner])
    return np.concatenate([with_last_row, last_column[..., None]], axis=2)


def with_extra_parameter(kept: Mask) -> Mask:
    """Return the candidates' mask with a last parameter that all of them estimate."""
    return np.column_stack([kept, np.ones(len(kept), dtype=bool)])
