"""Covariances, influences and tests of two-stage fits.

Each sandwich is that of a linear model, with other columns or residuals than its own.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints, chunks, compact
from ...fitting.algebra import inverse_root, triangle
from ...fitting.errors.covariance import Covariance
from ...fitting.errors.sandwich import glm_covariance
from ...fitting.family import GAUSSIAN
from ...fitting.fits import Fits, pearson_dispersion
from ...fitting.predictors import predictors
from ...fitting.problem import Problem
from ...fitting.rows import Outcome
from .kernel import Stages, by_rows, fit_two_stage, instrumented_in, rows_of, two_stages


def rows_and_stages(fits: Fits, candidate: int, how: Covariance) -> tuple[Problem, Stages, Floats]:
    """Return a candidate's rows, its stages, and its residuals."""
    problem, kept = fits.problem, fits.kept[[candidate]]
    patterns = problem.row_sets(fits.mask[[candidate]])[0][0]
    rows, stages = rows_of(problem, patterns), two_stages(problem, patterns, kept)
    if how.kind == "HAC":
        rows = rows.pooled(np.argsort(rows.rows))
    return rows, stages, rows.y - rows.Z[:, : kept.shape[1]] @ stages.params[0]


def sandwich(rows: Problem, Z: Floats, residuals: Floats, spent: int, how: Covariance) -> Floats:
    """Return the covariance of the slopes on Z, where `spent` columns went into the `residuals`."""
    rows = replace(rows, Z=Z, outcome=Outcome(residuals))
    fits = Fits.blank(rows, np.ones((1, Z.shape[1]), dtype=bool))
    fits.rank[0] = spent + (0 if rows.absorbed is None else rows.absorbed.absorber.rank)
    squares, total = rows.prior @ residuals**2, rows.row_weights.sum()
    fits.dispersion[:] = pearson_dispersion(squares, np.array(len(Z)), total, fits.rank)
    return glm_covariance(GAUSSIAN, fits, 0, rows, how)


def covariance(fits: Fits, candidate: int, how: Covariance) -> Floats:
    (rows, stages, residuals), kept = rows_and_stages(fits, candidate, how), fits.kept[candidate]
    return sandwich(rows, rows.Z @ stages.first[0][:, kept], residuals, int(kept.sum()), how)


def _orthonormal(rows: Problem, Z: Floats) -> Floats:
    """Under the rows' weights. The first columns span what those of Z do."""
    return Z @ inverse_root(Z * np.sqrt(rows.prior)[:, None])


def _wald(values: Floats, matrix: Floats) -> float:
    """NaN if the covariance is singular, as with fewer clusters than values."""
    sizes, axes = np.linalg.eigh(matrix)
    return float((values @ axes) ** 2 @ (1 / sizes)) if sizes[0] > 1e-12 * sizes[-1] else np.nan


def first_stage(fits: Fits, candidate: int, how: Covariance) -> tuple[Floats, int]:
    """With several instrumented columns, each is taken less what the others explain of it.

    Otherwise one strong instrument would vouch for them all (Sanderson and Windmeijer 2016).
    """
    (rows, stages, _), kept = rows_and_stages(fits, candidate, how), fits.kept[candidate]
    Q, count = (
        _orthonormal(rows, rows.Z[:, stages.exogenous[0]]),
        stages.exogenous[0, len(kept) :].sum(),
    )
    X = rows.Z[:, : len(kept)][:, kept]
    reached, found = (Q.T * rows.prior) @ X, []
    instrumented = instrumented_in(fits.problem)[kept]
    for j in np.flatnonzero(instrumented):
        others = np.arange(X.shape[1]) != j
        rest = X[:, j] - X[:, others] @ np.linalg.lstsq(reached[:, others], reached[:, j], None)[0]
        slopes = (rows.prior * rest) @ Q
        residuals = rest - Q @ slopes
        if rows.prior @ residuals**2 <= 1e-20 * (slopes @ slopes):  # the instruments determine it
            found.append(np.inf)
            continue
        # The other instrumented columns have used up some directions, which hold no slope.
        used = reached[-count:, others & instrumented]
        free = np.linalg.qr(used, mode="complete")[0][:, used.shape[1] :]
        matrix = sandwich(rows, Q, residuals, Q.shape[1], how)[-count:, -count:]
        found.append(_wald(slopes[-count:] @ free, free.T @ matrix @ free))
    return np.array(found), int(count - len(found) + 1)


def overidentification(fits: Fits, candidate: int, how: Covariance) -> tuple[float, int]:
    """Sargan's test or, under a sandwich, its robust form, which is Hansen's J."""
    (rows, stages, residuals), kept = rows_and_stages(fits, candidate, how), fits.kept[candidate]
    if (df := int(stages.exogenous.sum() - kept.sum())) < 1:
        return np.nan, 0
    Q = _orthonormal(rows, rows.Z[:, stages.exogenous[0]])
    reached = (Q.T * rows.prior) @ rows.Z[:, : len(kept)][:, kept]
    spare = Q @ np.linalg.qr(reached, mode="complete")[0][:, -df:]
    # The test is a score test, so it takes none of the corrections for leverage or size.
    plain = replace(
        how,
        kind="HC0" if how.kind.startswith("HC") else how.kind,
        keywords={**how.keywords, "use_correction": False},
        jackknife=False,
    )
    return _wald((rows.prior * residuals) @ spare, sandwich(rows, spare, residuals, 0, plain)), df


def influences(fits: Fits, contrast: Floats, groups: Ints | None) -> Floats:
    """Each row counts with its residual in the largest model that it has the columns for."""
    problem, usable = fits.problem, np.flatnonzero(fits.ok)
    both, count = problem.beside_instruments, len(fits.mask)
    # A candidate's influence is this mix of a row's columns and instruments, times its residual.
    mixes = np.zeros((count, both.Z.shape[1]))
    for places, patterns in by_rows(problem, fits.mask[usable]):
        for part in chunks(len(places), mixes.shape[1] ** 2):
            index = usable[places[part]]
            stages = two_stages(problem, patterns, fits.kept[index])
            mixes[index] = (stages.first @ (stages.inverses @ contrast)[..., None])[..., 0]
    scores = problem.prior * _largest_residuals(problem)
    if problem.balancing is not None:
        rows = rows_of(problem, np.ones(1, dtype=bool))
        of_rows = problem.balancing.influences(rows.rows, rows.Z * scores[:, None])
        if groups is not None:
            of_rows = np.column_stack([np.bincount(groups, column) for column in of_rows.T])
        return mixes @ triangle(of_rows).T
    units = np.arange(len(scores)) if groups is None else compact(groups[problem.rows])
    sets = list(by_rows(problem, fits.mask))
    vectors = np.zeros((count, units.max() + 1)) if len(sets) > 1 else None
    for index, patterns in sets:
        own = problem.positions(patterns)
        summing = sparse.csr_array(
            (scores[own], (units[own], np.arange(len(own)))), (units.max() + 1, len(own))
        )
        sums = summing @ rows_of(problem, patterns).Z
        if vectors is None:
            return mixes @ triangle(sums).T
        vectors[index] = mixes[index] @ sums.T
    assert vectors is not None
    return vectors


def _largest_residuals(problem: Problem) -> Floats:
    found, instrumented = np.zeros(len(problem.y)), instrumented_in(problem)
    entered = np.flatnonzero(problem.observed[:, instrumented].all(axis=1))
    largest = fit_two_stage(problem, problem.observed[entered])
    for m, pattern in enumerate(entered.tolist()):
        rows = problem.pooled(slice(*problem.bounds[pattern : pattern + 2]))
        errors = rows.y - predictors(largest, np.array([m]), rows)[0]
        found[slice(*problem.bounds[pattern : pattern + 2])] = errors
    return found
