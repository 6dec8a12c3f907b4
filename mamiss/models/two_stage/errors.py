"""Covariances, influences and tests of the instruments, for two-stage least squares.

A *candidate* is one of the models that are averaged, and `Fits` holds several, fitted. A
candidate's columns X are its controls and the instrumented columns, and its *exogenous* columns are
the same controls and all the instruments. The rows here have *extended* columns: the problem's own,
followed by the instruments. A *pattern* is a set of rows with the same missing columns.

Every covariance is that of a linear model, with other columns or residuals than its own. So all
kinds, such as classical, clustered or a survey's, come from the one function `slope_covariance`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints, Mask, chunks, compact_codes
from ...fitting.algebra import inverse_qr_triangle, qr_triangle
from ...fitting.errors.covariance import Covariance
from ...fitting.errors.sandwich import glm_covariance
from ...fitting.family import GAUSSIAN
from ...fitting.fits import Fits, pearson_dispersion
from ...fitting.predictors import predictors
from ...fitting.problem import Problem
from ...fitting.rows import Outcome
from .kernel import (
    Stages,
    candidates_by_rows,
    extended_rows,
    fit_stages,
    fit_two_stage,
    instrumented_mask,
)

# Both tolerances are round figures for what rounding alone can leave.
# A covariance is singular if its smallest eigenvalue is below this share of the largest.
_SINGULAR = 1e-12
# A first stage is exact if its residual sum of squares is below this share of the explained one.
_EXACT_FIT = 1e-20


def rows_and_stages(
    fits: Fits, candidate: int, covariance_kind: Covariance
) -> tuple[Problem, Stages, Floats]:
    """Return a candidate's rows with the extended columns, its two stages, and its residuals.

    The residuals are those of the actual columns, and not of the first stage's predictions.
    """
    problem = fits.problem
    pattern_sets, _ = problem.row_sets(fits.mask[[candidate]])
    rows = extended_rows(problem, pattern_sets[0])
    stages = fit_stages(problem, pattern_sets[0], fits.kept[[candidate]])
    if covariance_kind.kind == "HAC":
        # The rows are sorted by pattern, but lags need the order of the data.
        rows = rows.pooled(np.argsort(rows.rows))

    n_columns = fits.kept.shape[1]
    residuals = rows.y - rows.Z[:, :n_columns] @ stages.params[0]
    return rows, stages, residuals


def slope_covariance(
    rows: Problem, Z: Floats, residuals: Floats, covariance_kind: Covariance, n_params: int
) -> Floats:
    """Return the covariance that a linear regression on `Z` would have, with these `residuals`.

    `rows` supplies the weights, clusters and absorbed effects. `n_params` is the number of
    coefficients that were fitted to get the residuals, for any correction of degrees of freedom.
    """
    # A fit whose coefficients are all zero has its response as its residuals.
    rows = replace(rows, Z=Z, outcome=Outcome(residuals))
    fits = Fits.blank(rows, np.ones((1, Z.shape[1]), dtype=bool))

    n_absorbed = 0 if rows.absorbed is None else rows.absorbed.absorber.rank
    fits.rank[0] = n_params + n_absorbed
    rss = rows.prior_weights @ residuals**2
    total_weight = rows.row_weights.sum()
    fits.dispersion[:] = pearson_dispersion(rss, np.array(len(Z)), total_weight, fits.rank)
    return glm_covariance(GAUSSIAN, fits, 0, rows, covariance_kind)


def covariance(fits: Fits, candidate: int, covariance_kind: Covariance) -> Floats:
    """Return the covariance of one candidate's coefficients.

    It is a linear model's, with the columns that the first stage predicts and the residuals of the
    actual columns.
    """
    rows, stages, residuals = rows_and_stages(fits, candidate, covariance_kind)
    kept = fits.kept[candidate]
    predicted_columns = rows.Z @ stages.first_stage[0][:, kept]
    return slope_covariance(
        rows, predicted_columns, residuals, covariance_kind, n_params=int(kept.sum())
    )


# Tests of the instruments


def first_stage_tests(
    fits: Fits, candidate: int, covariance_kind: Covariance
) -> tuple[Floats, int]:
    """Return a Wald statistic of the instruments for each instrumented column, and their df.

    With several instrumented columns, one strong instrument could make them all look well
    predicted. So each is first taken less its two-stage fit on the other columns, and is tested
    only in the directions that those have not used (Sanderson and Windmeijer 2016).

    A statistic divided by df is the first-stage F. It is infinite if the exogenous columns
    determine the instrumented one.
    """
    rows, stages, _ = rows_and_stages(fits, candidate, covariance_kind)
    kept = fits.kept[candidate]
    n_columns = len(kept)
    X = rows.Z[:, :n_columns][:, kept]
    is_instrumented = instrumented_mask(fits.problem)[kept]

    # The last columns of the basis span what the instruments add to the controls.
    basis = _exogenous_basis(rows, stages)
    n_instruments = stages.is_exogenous[0, n_columns:].sum()
    instruments = slice(-n_instruments, None)
    projected_X = (basis.T * rows.prior_weights) @ X

    statistics = []
    for j in np.flatnonzero(is_instrumented):
        is_other = np.arange(X.shape[1]) != j
        on_others = np.linalg.lstsq(projected_X[:, is_other], projected_X[:, j], rcond=None)[0]
        remainder = X[:, j] - X[:, is_other] @ on_others

        slopes = (rows.prior_weights * remainder) @ basis
        residuals = remainder - basis @ slopes
        if rows.prior_weights @ residuals**2 <= _EXACT_FIT * (slopes @ slopes):
            statistics.append(np.inf)
            continue

        # The other instrumented columns have used up some directions, which hold no slope.
        used_directions = projected_X[instruments, is_other & is_instrumented]
        free_directions = _orthogonal_complement(used_directions)
        slopes_covariance = slope_covariance(
            rows, basis, residuals, covariance_kind, n_params=basis.shape[1]
        )
        free_slopes = slopes[instruments] @ free_directions
        free_covariance = (
            free_directions.T @ slopes_covariance[instruments, instruments] @ free_directions
        )
        statistics.append(_wald_statistic(free_slopes, free_covariance))

    df = int(n_instruments - is_instrumented.sum() + 1)
    return np.array(statistics), df


def overidentification_test(
    fits: Fits, candidate: int, covariance_kind: Covariance
) -> tuple[float, int]:
    """Return the statistic that tests whether the instruments agree, and its degrees of freedom.

    It is Sargan's statistic or, under a sandwich, its robust form, which is Hansen's J. Both test
    whether the residuals are orthogonal to the exogenous directions that the fit did not need.
    Without such directions the result is NaN, with zero degrees of freedom.
    """
    rows, stages, residuals = rows_and_stages(fits, candidate, covariance_kind)
    kept = fits.kept[candidate]
    df = int(stages.is_exogenous.sum() - kept.sum())
    if df < 1:
        return np.nan, 0

    basis = _exogenous_basis(rows, stages)
    projected_X = (basis.T * rows.prior_weights) @ rows.Z[:, : len(kept)][:, kept]
    spare_columns = basis @ _orthogonal_complement(projected_X)

    # The test is a score test, so it takes none of the corrections for leverage or size.
    uncorrected_kind = replace(
        covariance_kind,
        kind="HC0" if covariance_kind.kind.startswith("HC") else covariance_kind.kind,
        keywords={**covariance_kind.keywords, "use_correction": False},
        jackknife=False,
    )
    # The spare columns are orthonormal, so these products are the residuals' slopes on them.
    slopes = (rows.prior_weights * residuals) @ spare_columns
    slopes_covariance = slope_covariance(
        rows, spare_columns, residuals, uncorrected_kind, n_params=0
    )
    return _wald_statistic(slopes, slopes_covariance), df


def _exogenous_basis(rows: Problem, stages: Stages) -> Floats:
    """Return one candidate's exogenous columns, made orthonormal in turn under the weights."""
    exogenous = rows.Z[:, stages.is_exogenous[0]]
    return exogenous @ inverse_qr_triangle(exogenous * np.sqrt(rows.prior_weights)[:, None])


def _orthogonal_complement(vectors: Floats) -> Floats:
    """Return an orthonormal basis of the directions that are orthogonal to the columns given."""
    complete_basis = np.linalg.qr(vectors, mode="complete")[0]
    return complete_basis[:, vectors.shape[1] :]


def _wald_statistic(estimates: Floats, covariance: Floats) -> float:
    """Return ``b' V^-1 b``, or NaN if V is singular, as with fewer clusters than estimates."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    if eigenvalues[0] > _SINGULAR * eigenvalues[-1]:
        return float((estimates @ eigenvectors) ** 2 @ (1 / eigenvalues))
    return np.nan


# Influences, from which focused weights get the covariances between the candidates


def influences(fits: Fits, contrast: Floats, groups: Ints | None) -> Floats:
    """Return one vector for each candidate that stands for the rows' influences on a `contrast`.

    A row's influence is a linear combination of its extended columns, times its weight and its
    residual. For every candidate, that residual is the one in the largest model that the row has
    the columns for. The influences are summed within *units*, which are the `groups`, or else the
    single rows.

    The vectors have the same inner products as those sums, and so give the covariances of the
    candidates' estimates. If all the candidates use the same rows, they are shortened by QR.
    """
    problem = fits.problem
    loadings = _influence_loadings(fits, contrast)
    scores = problem.prior_weights * _residuals_of_largest_models(problem)
    if problem.balancing is not None:
        return loadings @ qr_triangle(_balanced_moments(problem, scores, groups)).T

    unit_codes = np.arange(len(scores)) if groups is None else compact_codes(groups[problem.rows])
    row_sets = list(candidates_by_rows(problem, fits.mask))
    if len(row_sets) == 1:
        _, patterns = row_sets[0]
        return loadings @ qr_triangle(_unit_moments(problem, patterns, scores, unit_codes)).T

    vectors = np.zeros((len(loadings), unit_codes.max() + 1))
    for candidates, patterns in row_sets:
        moments = _unit_moments(problem, patterns, scores, unit_codes)
        vectors[candidates] = loadings[candidates] @ moments.T
    return vectors


def _influence_loadings(fits: Fits, contrast: Floats) -> Floats:
    """Return each candidate's combination of the extended columns in a row's influence.

    It is ``first_stage @ inverse_gram @ contrast``, and zero for a candidate that failed. The
    result has the shape (n_candidates, n_extended).
    """
    problem = fits.problem
    n_extended = problem.beside_instruments.Z.shape[1]
    usable = np.flatnonzero(fits.ok)

    loadings = np.zeros((len(fits.mask), n_extended))
    for positions, patterns in candidates_by_rows(problem, fits.mask[usable]):
        for chunk in chunks(len(positions), n_extended**2):
            candidates = usable[positions[chunk]]
            stages = fit_stages(problem, patterns, fits.kept[candidates])
            on_predicted_columns = stages.inverse_grams @ contrast
            loadings[candidates] = (stages.first_stage @ on_predicted_columns[..., None])[..., 0]
    return loadings


def _residuals_of_largest_models(problem: Problem) -> Floats:
    """Return each row's residual in the model with all the columns that its pattern has.

    A row that lacks an instrumented column is in no candidate, and gets zero.
    """
    has_instrumented = np.all(problem.observed[:, instrumented_mask(problem)], axis=1)
    patterns = np.flatnonzero(has_instrumented)
    largest_models = fit_two_stage(problem, problem.observed[patterns])

    residuals = np.zeros(len(problem.y))
    for model, pattern in enumerate(patterns.tolist()):
        pattern_rows = slice(problem.bounds[pattern], problem.bounds[pattern + 1])
        rows = problem.pooled(pattern_rows)
        residuals[pattern_rows] = rows.y - predictors(largest_models, np.array([model]), rows)[0]
    return residuals


def _unit_moments(problem: Problem, patterns: Mask, scores: Floats, unit_codes: Ints) -> Floats:
    """Return each unit's sum of `scores` times the extended columns, over these patterns' rows."""
    positions = problem.positions(patterns)
    n_rows = len(positions)
    scores_by_unit = sparse.csr_array(
        (scores[positions], (unit_codes[positions], np.arange(n_rows))),
        shape=(unit_codes.max() + 1, n_rows),
    )
    return scores_by_unit @ extended_rows(problem, patterns).Z


def _balanced_moments(problem: Problem, scores: Floats, groups: Ints | None) -> Floats:
    """Return the sums of `_unit_moments` where the complete rows have balancing weights.

    The incomplete rows then have an influence too, through the estimation of those weights.
    """
    assert problem.balancing is not None
    # A balanced problem holds only the complete rows, which are a single pattern.
    rows = extended_rows(problem, np.ones(1, dtype=bool))
    row_moments = problem.balancing.influences(rows.rows, rows.Z * scores[:, None])
    if groups is None:
        return row_moments
    return np.column_stack([np.bincount(groups, column) for column in row_moments.T])
