"""Weighted least squares for a batch of candidate models, from Gram matrices.

Each candidate is a subset of the columns, and is fitted on the rows where those are observed. The
rows that have the same columns form a *pattern*, and the patterns that a candidate can use are its
*row set*. Its Gram matrix is a sum over them, so solving its normal equations reads no rows.

Gram matrices square the condition number. A candidate for which that matters is fitted again by QR,
which also finds its aliased columns.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints, Mask, chunks, members
from ...progress import advance, beat
from ..algebra import (
    MAX_INFLATION,
    diagonals,
    independent,
    inverse_qr_triangle,
    inverses_of,
    invert,
    qr_triangle,
    upper_triangle_indices,
    well_conditioned,
)
from ..fits import Fits, Status, pearson_dispersion
from ..problem import Problem
from .sweep import SubsetSolutions, sweep_inverses, sweep_subsets

# These round figures only choose the fastest of three exact algorithms; see `solve_subsets`.
# The tree of sweeps pays once there are several candidates for each column to share it.
_TREE_CANDIDATES_PER_COLUMN = 8
# Beyond so many columns, no set of candidates can fill the tree.
_MAX_TREE_COLUMNS = 24
# Gathering a candidate's own columns pays if, on average, it has under this share of all columns.
_MAX_SHARE_FOR_GATHERING = 0.7

# Candidates are solved in chunks whose matrices hold about this many numbers (32 MB).
_CHUNK_CELLS = 2**22

# The relative error allowed for in the user's numbers, which is some tens of machine epsilons.
_RELATIVE_ROUNDING = 1e-14
# Residuals under 1e-13 of the response's length are rounding error, and this is the square of that.
_MIN_RELATIVE_RSS = 1e-26
# A floor near the smallest float, which keeps the logarithm finite if the response is all zero.
_MIN_RSS = 1e-300


def fit_linear(
    problem: Problem, mask: Mask, report_progress: bool = True, cells: bool = False
) -> Fits:
    """Fit each candidate by least squares, on the rows where its columns are observed.

    Parameters
    ----------
    problem : Problem
        The rows, from which any fixed effects have already been removed.
    mask : ndarray of shape (n_candidates, n_columns)
        The columns of each candidate.
    report_progress : bool
        Whether the candidates count as done. They do not if this call only finds their ranks for
        another kernel.
    cells : bool
        Whether the rows are the cells of a table of counts. Their variance needs no residuals, so a
        candidate may then have a column for every row.
    """
    fits = Fits.blank(problem, mask)
    n_candidates, n_columns = mask.shape
    cells_per_candidate = (n_columns + 1) ** 2 + len(problem.observed)

    with np.errstate(all="ignore"):  # singular candidates are caught and redone by QR
        for chunk in chunks(n_candidates, cells_per_candidate, _CHUNK_CELLS):
            _fit_chunk(fits, chunk, cells)
            advance(chunk.stop - chunk.start if report_progress else 0)
    return fits.clear_failures()


def rounding_noise(problem: Problem, total_weight: float) -> Floats:
    """Return the length that rounding of the user's numbers can give each working column.

    Centring removes a column's mean, but not the rounding error that is proportional to it. The
    length is that over rows whose weights sum to `total_weight`.
    """
    basis = problem.basis
    return _RELATIVE_ROUNDING * np.abs(basis.centre / basis.scale) * np.sqrt(total_weight)


def _fit_chunk(fits: Fits, chunk: slice, cells: bool) -> None:
    """Fit a slice of the candidates, and write their results into `fits`."""
    problem = fits.problem
    mask = fits.mask[chunk]
    intercept_contrast = problem.basis.origin

    row_sets, row_set_codes = problem.row_sets(mask)
    grams = problem.summed_grams(row_sets)
    solutions = solve_subsets(grams, row_set_codes, mask, intercept_contrast)

    gram_diagonals = diagonals(grams)[row_set_codes]
    is_ill_conditioned = ~_is_accurate(problem, mask, gram_diagonals, solutions)
    fits.ill_conditioned[chunk] = is_ill_conditioned

    kept = fits.kept[chunk]  # a view, in which the aliased columns are switched off
    qr_factors = _QRFactors(problem, row_sets)
    for i in np.flatnonzero(is_ill_conditioned).tolist():
        beat()
        R, noise = qr_factors[row_set_codes[i]]
        kept[i, mask[i]] = independent(R[:, :-1][:, mask[i]], noise[mask[i]])
        _solve_again_by_qr(solutions, i, R, kept[i], intercept_contrast)

    # With these floors, exact fits tie, and do not compete on their rounding errors.
    np.maximum(solutions.rss, _MIN_RELATIVE_RSS * gram_diagonals[:, -1], out=solutions.rss)
    np.maximum(solutions.rss, _MIN_RSS, out=solutions.rss)

    totals = (row_sets @ problem.totals)[row_set_codes]
    _record_solutions(fits, chunk, solutions, totals, cells)


def _is_accurate(
    problem: Problem, mask: Mask, gram_diagonals: Floats, solutions: SubsetSolutions
) -> Mask:
    """Return whether each candidate's solution of the normal equations can be trusted.

    `gram_diagonals` are each candidate's sums of squares of the columns and, last, of the response.
    """
    has_stable_params = well_conditioned(gram_diagonals[:, :-1], solutions.inverse_diagonal, mask)
    # The residual sum of squares is a difference, which loses its digits in a nearly exact fit.
    has_stable_rss = solutions.rss * MAX_INFLATION > gram_diagonals[:, -1]
    # A column that varies only in its last digits looks well conditioned once it is scaled.
    is_noisy_column = rounding_noise(problem, total_weight=1.0) > 1 / MAX_INFLATION
    has_noisy_column = np.any(mask[:, is_noisy_column], axis=1)
    return has_stable_params & has_stable_rss & ~has_noisy_column


def _solve_again_by_qr(
    solutions: SubsetSolutions, candidate: int, R: Floats, kept: Mask, contrast: Floats
) -> None:
    """Overwrite one candidate's solution by that from the QR factor R of the weighted [Z, y].

    R has the same cross-products as the rows, so its columns can stand in for theirs.
    """
    X = R[:, :-1][:, kept]
    y = R[:, -1]
    inverse_R = inverse_qr_triangle(X)
    params = inverse_R @ (y @ (X @ inverse_R))
    params += inverse_R @ ((y - X @ params) @ (X @ inverse_R))  # one step of iterative refinement

    solutions.params[candidate] = 0.0
    solutions.params[candidate, kept] = params
    solutions.inverse_diagonal[candidate] = 0.0
    solutions.inverse_diagonal[candidate, kept] = (inverse_R**2).sum(axis=1)
    solutions.contrast_variance[candidate] = np.sum((contrast[kept] @ inverse_R) ** 2)
    solutions.rss[candidate] = np.sum((y - X @ params) ** 2)


def _record_solutions(
    fits: Fits, chunk: slice, solutions: SubsetSolutions, totals: Floats, cells: bool
) -> None:
    """Write the solutions into `fits`, with the statistics that follow from them.

    `totals` are the `Problem.totals` over each candidate's rows.
    """
    problem = fits.problem
    rss = solutions.rss
    nobs, total_weight, log_var_weights = totals.T

    rank = fits.kept[chunk].sum(axis=1)
    if problem.absorbed is not None:
        rank += problem.absorbed.absorber.rank
    dispersion = pearson_dispersion(rss, nobs, total_weight, rank)

    fits.params[chunk] = solutions.params
    fits.variances[chunk] = problem.basis.variances(
        solutions.inverse_diagonal, solutions.contrast_variance
    )
    fits.variances[chunk] *= dispersion[:, None]
    fits.nobs[chunk] = nobs
    fits.rank[chunk] = rank
    fits.deviance[chunk] = rss
    fits.dispersion[chunk] = dispersion

    # This is the Gaussian log-likelihood at the variance that maximises it, rss / total_weight.
    fits.loglike[chunk] = (
        log_var_weights - total_weight * (np.log(2 * np.pi * rss / total_weight) + 1)
    ) / 2

    is_usable = nobs > rank
    if cells:
        # A table may be fitted exactly, though not by over twice as many columns as it has cells.
        may_be_saturated = (nobs > 0) & (fits.mask[chunk].sum(axis=1) <= 2 * nobs)
        is_usable = np.where(may_be_saturated, nobs >= rank, is_usable)
    fits.status[chunk] = np.where(is_usable, Status.OK, Status.SATURATED)


def solve_subsets(grams: Floats, gram_codes: Ints, mask: Mask, contrast: Floats) -> SubsetSolutions:
    """Solve the normal equations of each candidate, by whichever algorithm should be fastest.

    A sweep is the step of elimination that adds one column to a regression. Many candidates share
    their sweeps along a tree, and a few are solved by one inverse each. The solution of a singular
    candidate is meaningless, and the caller must check for that.

    Parameters
    ----------
    grams : ndarray of shape (n_grams, n_columns + 1, n_columns + 1)
        The cross-products of [Z, y] on each set of rows.
    gram_codes : ndarray of shape (n_candidates,)
        The matrix that belongs to each candidate.
    mask : ndarray of shape (n_candidates, n_columns)
        The columns of each candidate.
    contrast : ndarray of shape (n_columns,)
        A combination of the coefficients whose variance is wanted, such as the one that gives the
        user's intercept.
    """
    if mask.shape[1] > _MAX_TREE_COLUMNS and mask.mean() < _MAX_SHARE_FOR_GATHERING:
        return _solve_by_gathered_inverses(grams, gram_codes, mask, contrast)
    if _is_tree_faster(mask):
        return sweep_subsets(grams, gram_codes, mask, contrast)
    return _solve_by_padded_inverses(grams, gram_codes, mask, contrast)


def _is_tree_faster(mask: Mask) -> bool:
    n_candidates, n_columns = mask.shape
    return n_candidates >= _TREE_CANDIDATES_PER_COLUMN * n_columns


def _solve_by_padded_inverses(
    grams: Floats, gram_codes: Ints, mask: Mask, contrast: Floats
) -> SubsetSolutions:
    """Invert a matrix of full size for each candidate."""
    inverses = invert(grams[gram_codes, :-1, :-1], mask)
    cross_products = np.where(mask, grams[gram_codes, :-1, -1], 0.0)
    params = (inverses @ cross_products[..., None])[..., 0]
    rss = _residual_sums_of_squares(grams[gram_codes], params)
    return SubsetSolutions(
        params=params,
        inverse_diagonal=diagonals(inverses).copy(),
        contrast_variance=inverses @ contrast @ contrast,
        rss=rss,
    )


def _solve_by_gathered_inverses(
    grams: Floats, gram_codes: Ints, mask: Mask, contrast: Floats
) -> SubsetSolutions:
    """Invert only each candidate's own block, in one stack for the candidates of each size.

    This suits small subsets of many columns, which would share little of a tree.
    """
    n_candidates, n_columns = mask.shape
    solutions = SubsetSolutions(
        params=np.zeros(mask.shape),
        inverse_diagonal=np.zeros(mask.shape),
        contrast_variance=np.zeros(n_candidates),
        rss=np.zeros(n_candidates),
    )

    for subset_size, candidates in enumerate(members(mask.sum(axis=1))):
        if not len(candidates):
            continue
        columns = np.nonzero(mask[candidates])[1].reshape(len(candidates), subset_size)
        with_y = np.column_stack([columns, np.full(len(candidates), n_columns)])
        blocks = grams[gram_codes[candidates, None, None], with_y[:, :, None], with_y[:, None, :]]

        inverses = inverses_of(blocks[:, :-1, :-1])
        params = (inverses @ blocks[:, :-1, -1:])[..., 0]
        solutions.params[candidates[:, None], columns] = params
        solutions.inverse_diagonal[candidates[:, None], columns] = diagonals(inverses)
        solutions.contrast_variance[candidates] = _quadratic_forms(inverses, contrast[columns])
        solutions.rss[candidates] = _residual_sums_of_squares(blocks, params)
    return solutions


def _residual_sums_of_squares(grams: Floats, params: Floats) -> Floats:
    """Return |y - Z b|^2 for each candidate, from its b and its cross-products of [Z, y].

    The whole quadratic form is used because, unlike y'y - b'Z'y, it is of second order in any error
    of the coefficients.
    """
    residual_combinations = np.column_stack([-params, np.ones(len(params))])
    return _quadratic_forms(grams, residual_combinations)


def _quadratic_forms(matrices: Floats, vectors: Floats) -> Floats:
    """Return v' A v for each matrix A in a stack and its own vector v."""
    return np.einsum("mi,mi->m", (matrices @ vectors[..., None])[..., 0], vectors)


class _QRFactors(dict[int, tuple[Floats, Floats]]):
    """For each row set, the QR factor R of the weighted [Z, y] and the columns' `rounding_noise`.

    Each is computed when it is first asked for.
    """

    def __init__(self, problem: Problem, row_sets: Mask) -> None:
        self._problem = problem
        self._row_sets = row_sets

    def __missing__(self, row_set: int) -> tuple[Floats, Floats]:
        problem = self._problem
        rows = problem.positions(self._row_sets[row_set])
        noise = rounding_noise(problem, problem.prior_weights[rows].sum())
        R = qr_triangle(problem.weighted(rows))
        self[row_set] = R, noise
        return R, noise


def demeaned(fits: Fits, index: Ints) -> Iterator[tuple[Ints, Fits]]:
    """Group the linear candidates at `index` by the rows on which their effects were absorbed.

    Yields
    ------
    positions : ndarray
        The positions in `index` of the candidates that share a row set. Without fixed effects, all
        the candidates form one group.
    demeaned_fits : Fits
        All of `fits`, with a problem that holds just those rows, less their effects.
    """
    problem = fits.problem
    if problem.effects is None:
        yield np.arange(len(index)), fits
        return

    row_sets, row_set_codes = problem.row_sets(fits.mask[index])
    for patterns, positions in zip(row_sets, members(row_set_codes), strict=False):
        yield positions, replace(fits, problem=problem.within(patterns))


def packed_inverses(fits: Fits) -> Floats:
    """Return the upper triangles of the `gram_inverses` of all candidates.

    The entries are in the order of `upper_triangle_indices`. Every candidate must be well
    conditioned, and there must be no fixed effects.
    """
    row_sets, row_set_codes = fits.problem.row_sets(fits.mask)
    return sweep_inverses(fits.problem.summed_grams(row_sets), row_set_codes, fits.mask)


def gram_inverses(fits: Fits, index: Ints) -> Floats:
    """Return the inverse of Z'WZ for each linear candidate at `index`, padded with zeros.

    W holds the prior weights. The result has shape (len(index), n_columns, n_columns).
    """
    problem = fits.problem
    n_columns = fits.mask.shape[1]
    inverses: Floats
    if problem.effects is not None:
        inverses = np.zeros((len(index), n_columns, n_columns))
        for positions, demeaned_fits in demeaned(fits, index):
            inverses[positions] = gram_inverses(demeaned_fits, index[positions])
        return inverses

    row_sets, row_set_codes = problem.row_sets(fits.mask[index])
    grams = problem.summed_grams(row_sets)
    kept = fits.kept[index]
    is_ill_conditioned = fits.ill_conditioned[index]

    # The ill-conditioned candidates get no columns here, and are filled in from QR below.
    stable_mask = kept & ~is_ill_conditioned[:, None]
    if _is_tree_faster(stable_mask):
        _, _, packed_index = upper_triangle_indices(n_columns)
        inverses = sweep_inverses(grams, row_set_codes, stable_mask)[:, packed_index]
    else:
        inverses = invert(grams[row_set_codes, :-1, :-1], stable_mask)

    qr_factors = _QRFactors(problem, row_sets)
    for i in np.flatnonzero(is_ill_conditioned):
        R, _ = qr_factors[row_set_codes[i]]
        inverse_R = inverse_qr_triangle(R[:, :-1][:, kept[i]])
        inverses[i][np.ix_(kept[i], kept[i])] = inverse_R @ inverse_R.T
    return inverses
