"""Two-stage least squares for many sets of controls, from cross-products.

A *candidate* is one of the models that are averaged. Its columns X are its controls and the
instrumented columns. Its *exogenous* columns W are the same controls and all the instruments. The
first stage regresses X on W, and the second regresses y on those fitted values:

    first_stage = (W'W)^-1 W'X,    params = (X'W first_stage)^-1 first_stage' W'y.

All candidates that use the same rows take these cross-products from one Gram matrix. It is that of
the *extended* columns, which are the problem's own followed by the instruments, and then of y.

A *pattern* is a set of rows with the same missing columns, and a candidate uses the patterns that
have all its columns. A mask `kept`, of shape (n_candidates, n_columns), marks the columns that each
candidate has and that are not aliased.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints, Mask, chunks, members
from ...fitting.algebra import (
    MAX_INFLATION,
    independent,
    inverse_qr_triangle,
    invert,
    qr_triangle,
    well_conditioned,
)
from ...fitting.dispatch import fit_family
from ...fitting.family import GAUSSIAN
from ...fitting.fits import Fits, Status, pearson_dispersion
from ...fitting.problem import Problem
from ...progress import beat

# A column is identified if the first stage predicts more than this share of its length, beyond
# what it predicts of the earlier columns. It is the tolerance that least squares has for aliasing.
_MIN_PREDICTED_SHARE = 1e-7


@dataclass(frozen=True)
class Stages:
    """Both stages of some candidates, with zeros for the columns that a candidate lacks.

    ``n_extended`` is the number of the problem's columns plus that of the instruments.

    Attributes
    ----------
    is_exogenous : ndarray of bool of shape (n_candidates, n_extended)
        The regressors of the first stage, less any that repeat others.
    first_stage : ndarray of shape (n_candidates, n_extended, n_columns)
        The first stage's coefficients for each of the candidate's columns. A control predicts
        itself exactly.
    params : ndarray of shape (n_candidates, n_columns)
        The coefficients of the second stage.
    inverse_grams : ndarray of shape (n_candidates, n_columns, n_columns)
        The inverse of the second stage's Gram matrix.
    is_identified : ndarray of bool of shape (n_candidates,)
        Whether the second stage's columns are linearly independent.
    """

    is_exogenous: Mask
    first_stage: Floats
    params: Floats
    inverse_grams: Floats
    is_identified: Mask


def instrumented_mask(problem: Problem) -> Mask:
    """Return the mask of the problem's columns that are instrumented."""
    assert problem.instruments is not None
    return problem.instruments.instrumented


def extended_rows(problem: Problem, patterns: Mask) -> Problem:
    """Return these patterns' rows, with the instruments as columns and any effects absorbed."""
    extended = problem.beside_instruments
    if extended.effects is not None:
        return extended.within(patterns)
    return extended.pooled_from(patterns)


def candidates_by_rows(problem: Problem, mask: Mask) -> Iterator[tuple[Ints, Mask]]:
    """Yield the positions in `mask` of candidates that use the same rows, and their patterns."""
    pattern_sets, set_codes = problem.row_sets(mask)
    return zip(members(set_codes), pattern_sets, strict=False)


def fit_two_stage(problem: Problem, mask: Mask) -> Fits:
    """Fit the candidates whose columns are the rows of `mask`, by two-stage least squares.

    The fits have no log-likelihood. Their `deviance` is the second stage's own sum of squares, with
    the predicted columns, which a search for controls can compare.
    """
    # The rank and the rows depend on the columns alone, so ordinary least squares finds them.
    fits = fit_family(GAUSSIAN, problem, mask)
    usable = np.flatnonzero(fits.ok)

    for positions, patterns in candidates_by_rows(problem, mask[usable]):
        total_weight = patterns @ problem.totals[:, 1]  # the sum of the row weights
        gram_factor = _gram_factor(problem.beside_instruments, patterns)
        for chunk in chunks(len(positions), gram_factor.size):
            candidates = usable[positions[chunk]]
            stages = fit_stages(problem, patterns, fits.kept[candidates])
            _record_stages(fits, candidates, stages, gram_factor, total_weight)

    return replace(fits, loglike=np.full(len(mask), np.nan)).clear_failures()


def _record_stages(
    fits: Fits, candidates: Ints, stages: Stages, gram_factor: Floats, total_weight: Floats
) -> None:
    """Overwrite the least-squares results of these `candidates` with those of their `stages`.

    `gram_factor` stands in for the candidates' rows, whose weights sum to `total_weight`.
    """
    n_columns = stages.params.shape[1]
    y = gram_factor[:, -1]
    n_rows = fits.nobs[candidates]
    rank = fits.rank[candidates]

    # The errors' variance comes from residuals with the actual columns, and not the predicted ones.
    rss = np.square(y - stages.params @ gram_factor[:, :n_columns].T).sum(axis=1)
    dispersion = pearson_dispersion(rss, n_rows, total_weight, rank)
    unit_variances = fits.problem.basis.variances_of(stages.inverse_grams)
    fits.params[candidates] = stages.params
    fits.dispersion[candidates] = dispersion
    fits.variances[candidates] = unit_variances * dispersion[:, None]

    exogenous_params = (stages.first_stage @ stages.params[..., None])[..., 0]
    fits.deviance[candidates] = np.square(y - exogenous_params @ gram_factor[:, :-1].T).sum(axis=1)

    fits.status[candidates[~stages.is_identified]] = Status.NOT_IDENTIFIED
    # A first stage with a column for every row would be least squares under another name.
    n_absorbed = rank - fits.kept[candidates].sum(axis=1)
    is_saturated = stages.is_exogenous.sum(axis=1) >= n_rows - n_absorbed
    fits.status[candidates[is_saturated]] = Status.SATURATED


def _gram_factor(extended: Problem, patterns: Mask) -> Floats:
    """Return a square matrix with the same cross-products as these patterns' weighted rows.

    Its columns are the extended ones and then y. Sums of squared residuals can be taken over its
    few rows in place of the data's.
    """
    if extended.effects is not None:
        return qr_triangle(extended.within(patterns).weighted())

    eigenvalues, eigenvectors = np.linalg.eigh(extended.summed_grams(patterns[None])[0])
    if eigenvalues[0] * MAX_INFLATION < eigenvalues[-1]:
        # The cross-products have lost too many digits, so the rows themselves are factorised.
        return qr_triangle(extended.weighted(extended.positions(patterns)))
    return (eigenvectors * np.sqrt(eigenvalues)).T


def fit_stages(problem: Problem, patterns: Mask, kept: Mask) -> Stages:
    """Fit both stages of some candidates, which all use the rows of these `patterns`.

    The Gram matrix serves most candidates. Those that are ill conditioned are redone by QR.
    """
    extended = problem.beside_instruments
    if extended.effects is None:
        gram = extended.summed_grams(patterns[None])[0]
    else:
        gram = extended.within(patterns).grams.sum(axis=0)

    n_candidates, n_columns = kept.shape
    is_exogenous = np.ones((n_candidates, len(gram) - 1), dtype=bool)
    is_exogenous[:, :n_columns] = kept & ~instrumented_mask(problem)
    squared_lengths = np.diag(gram)[:-1]

    with np.errstate(all="ignore"):  # a singular candidate gets NaN here, and is redone below
        inverses = invert(gram[None, :-1, :-1], is_exogenous)
        first_is_sound = well_conditioned(squared_lengths, _diagonals(inverses), is_exogenous)
        first_stage = inverses @ gram[:-1, :n_columns] * kept[:, None]

        inverses = invert(gram[:n_columns, :-1] @ first_stage, kept)
        second_is_sound = well_conditioned(squared_lengths[:n_columns], _diagonals(inverses), kept)
        products_with_y = gram[-1, :-1] @ first_stage
        params = (inverses @ products_with_y[..., None])[..., 0]

    stages = Stages(
        is_exogenous=is_exogenous,
        first_stage=first_stage,
        params=params,
        inverse_grams=inverses,
        is_identified=np.ones(n_candidates, dtype=bool),
    )
    ill_conditioned = np.flatnonzero(~(first_is_sound & second_is_sound))
    if len(ill_conditioned):
        r_factor = qr_triangle(extended_rows(problem, patterns).weighted())
        for candidate in ill_conditioned.tolist():
            beat()
            _refit_by_qr(stages, candidate, r_factor, kept[candidate])
    return stages


def _diagonals(matrices: Floats) -> Floats:
    return np.einsum("mii->mi", matrices)


def _refit_by_qr(stages: Stages, candidate: int, r_factor: Floats, kept: Mask) -> None:
    """Overwrite one candidate in `stages` with a fit that does not square the condition number.

    `r_factor` is the R of a QR factorisation of the weighted extended columns and y, and stands in
    for their rows. `kept` marks this candidate's columns.
    """
    X = r_factor[:, : len(kept)][:, kept]
    y = r_factor[:, -1]

    # Exogenous columns that repeat earlier ones are dropped, also from `stages` through this view.
    is_exogenous = stages.is_exogenous[candidate]
    W = r_factor[:, :-1][:, is_exogenous]
    is_independent = independent(W, np.full(W.shape[1], 1e-300))
    is_exogenous[is_exogenous] = is_independent
    W = W[:, is_independent]

    # These are the coordinates of X and y in an orthonormal basis of W.
    whitening = inverse_qr_triangle(W)
    coordinates = (W @ whitening).T @ np.column_stack([X, y])
    projected_X = coordinates[:, :-1]
    projected_y = coordinates[:, -1]

    stages.first_stage[candidate] = 0.0
    stages.params[candidate] = 0.0
    stages.inverse_grams[candidate] = 0.0
    min_lengths = _MIN_PREDICTED_SHARE * np.linalg.norm(X, axis=0)
    stages.is_identified[candidate] = independent(projected_X, min_lengths).all()
    if not stages.is_identified[candidate]:
        return

    inverse_r = inverse_qr_triangle(projected_X)
    stages.first_stage[candidate][np.ix_(is_exogenous, kept)] = whitening @ projected_X
    stages.params[candidate, kept] = inverse_r @ (projected_y @ (projected_X @ inverse_r))
    stages.inverse_grams[candidate][np.ix_(kept, kept)] = inverse_r @ inverse_r.T
