"""A fast path for cross-validating linear candidate models, which refits none of them on the rows.

A candidate is a least-squares fit on a subset of the columns Z, so all that it needs is the Gram
matrix of [Z, y]. That of the rows outside a fold is the whole matrix less the fold's part. This
subtraction is called *downdating*. It can lose digits, so the results are checked, and the caller
refits in the ordinary way if they are in doubt.

With absorbed effects (fixed effects that get no coefficients), Z and y are the residuals from those
effects.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats, Ints
from ..algebra import MAX_INFLATION, qr_triangle, well_conditioned
from ..effects.absorber import Absorber
from ..fits import Fits
from ..least_squares.fits import solve_subsets
from ..problem import Problem
from .held_out import HeldOut

# All folds and candidates are solved at once, which may take a Gram matrix for each. This round
# figure limits those to 64 MB.
_MAX_GRAM_CELLS = 2**23


def downdated_residuals(fits: Fits, folds: Sequence[HeldOut]) -> Floats | None:
    """Return a vector for each candidate that stands in for its held-out residuals.

    The vectors have the same inner products as the weighted residuals, which is all that the
    criterion needs, and may be much shorter. The result has shape (n_candidates, n_entries).

    It is None if the data have missing values, if the Gram matrices would take too much memory, or
    if some fit or refit is singular, saturated or too ill-conditioned for the normal equations.
    """
    if not _may_downdate(fits, folds):
        return None

    n_candidates, n_columns = fits.mask.shape
    n_folds = len(folds)
    # `within` removes any absorbed effects. With no missing values, one matrix covers every row.
    whole_gram = fits.problem.within().grams[0]
    downdates = [_downdate(fits.problem, fold) for fold in folds]
    training_grams, fold_roots = zip(*downdates, strict=True)

    # One batch holds every candidate without the first fold, then without the second, and so on.
    fold_codes: Ints = np.repeat(np.arange(n_folds), n_candidates)
    masks = np.tile(fits.mask, (n_folds, 1))
    # A singular refit gives meaningless numbers, which the checks below reject.
    with np.errstate(all="ignore"):
        params, inverse_diagonals, _, rss = solve_subsets(
            np.array(training_grams), fold_codes, masks, contrast=np.zeros(n_columns)
        )

    # Precision is judged against the sums of squares on all the rows, so that a column which the
    # subtraction cancels is noticed too.
    sums_of_squares = whole_gram.diagonal()
    has_accurate_params = well_conditioned(sums_of_squares[:-1], inverse_diagonals, masks)
    has_accurate_rss = rss * MAX_INFLATION > sums_of_squares[-1]
    if not (has_accurate_params & has_accurate_rss).all():
        return None

    # The residuals are [Z, y] @ (-params, 1), and the fold's root stands in for its [Z, y].
    combinations = np.column_stack([-params, np.ones(len(params))])
    combinations_by_fold = np.split(combinations, n_folds)
    vectors_by_fold = [
        fold_combinations @ fold_root.T
        for fold_combinations, fold_root in zip(combinations_by_fold, fold_roots, strict=True)
    ]
    return np.hstack(vectors_by_fold)


def _may_downdate(fits: Fits, folds: Sequence[HeldOut]) -> bool:
    """Return whether nothing that is known in advance rules out downdating."""
    problem = fits.problem
    if not problem.observed.all():
        return False
    if not fits.ok.all() or fits.ill_conditioned.any():
        return False

    n_candidates, n_columns = fits.mask.shape
    if len(folds) * n_candidates * (n_columns + 1) ** 2 > _MAX_GRAM_CELLS:
        return False

    fewest_training_rows = len(problem.y) - max(len(fold.positions) for fold in folds)
    if fewest_training_rows <= fits.rank.max():
        return False

    # A direction is a combination of columns that is zero outside the fold, such as the dummy of a
    # held-out firm. It makes the Gram matrix of the training rows singular.
    return not any(fold.directions.size for fold in folds)


def _downdate(problem: Problem, fold: HeldOut) -> tuple[Floats, Floats]:
    """Split the cross-products of [Z, y] between a fold and the other rows, which train the fits.

    Returns
    -------
    training_gram : ndarray of shape (n_columns + 1, n_columns + 1)
        The Gram matrix of the other rows, after absorbing any effects on those rows alone.
    fold_root : ndarray of shape (at most n_columns + 1, n_columns + 1)
        A matrix R such that R'R is the Gram matrix of the fold's rows, less their effects. Those
        effects come from the training rows, except for levels that only the fold has.
    """
    all_rows = problem.within()
    fold_weights = fold.rows.prior_weights
    # Each row of this matrix is one column of [Z, y] on the fold.
    columns = np.vstack([all_rows.Z.T[:, fold.positions], all_rows.y[fold.positions]])
    training_gram = all_rows.grams[0] - (columns * fold_weights) @ columns.T

    fold_levels = fold.rows.effects
    if problem.effects is not None and fold_levels is not None:
        # The effects must be estimated again without the fold. The residuals of a level sum to
        # zero over all its rows, so their sum over the training rows is minus that over the fold.
        training_sums = -np.array([fold_levels.sums(column) for column in columns * fold_weights])
        training_weights = all_rows.prior_weights.copy()
        training_weights[fold.positions] = 0.0
        effect_changes = Absorber(problem.effects, training_weights).from_sums(training_sums)
        # This product is the part of the cross-products that the changes explain.
        training_gram -= training_sums @ effect_changes.T
        columns -= fold_levels.spread(effect_changes)

    # The training rows cannot estimate a level that they lack, so it is fitted on the fold itself.
    fold.refit_columns(columns)
    columns *= np.sqrt(fold_weights)
    if len(fold.positions) > len(columns):
        return training_gram, qr_triangle(columns.T)  # the R of a QR factorisation is then smaller
    return training_gram, columns.T
