"""Batched generalised linear models."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints, Mask, chunks, members, weighted_sums
from ...progress import advance
from ..algebra import RowProducts, inverse_root, invert
from ..family import Family, ways_to_succeed
from ..fits import Fits, Hints, Status, pearson_dispersion
from ..least_squares.fits import fit_linear, solve_subsets
from ..problem import Problem
from ..rows import trials_of
from .approach import Approach
from .newton import GLMRows, Optimum, maximize_glm

# Small enough for the (candidates, rows) work arrays to stay in cache.
_BATCH_CELLS = 2**16


def fit_glm(family: Family, problem: Problem, mask: Mask, hints: Hints, cells: bool) -> Fits:
    """Fit each row of `mask` (M, p) on the rows where its columns are observed."""
    # Rank and conditioning belong to the columns, so least squares finds them.
    fits = fit_linear(problem, mask, final=False, cells=cells)
    fits.dispersion[:] = 1.0
    rows = problem.merged
    with np.errstate(all="ignore"):  # a step may overflow; it is then halved
        for part in chunks(len(mask), len(problem.observed) + mask.shape[1]):
            index = np.arange(len(mask))[part][fits.ok[part]]
            patterns, which = rows.row_sets(mask[index])
            sharing = _may_share(rows, patterns, which) & ~fits.ill_conditioned[index]
            if sharing.any():
                _fit_sound(family, fits, rows, index[sharing], hints, patterns[which[sharing]])
            for used, group in zip(patterns, members(which), strict=False):
                if len(alone := index[group[~sharing[group]]]):
                    _fit_on_rows(family, fits, rows.pooled_from(used), alone, hints)
    return fits.clear_failures()


def _may_share(rows: Problem, patterns: Mask, which: Ints) -> Mask:
    """Candidates that are few on their rows join one batch on all rows, with zero weights."""
    (n, p), sizes = rows.Z.shape, patterns @ np.diff(rows.bounds)
    counts = np.bincount(which, minlength=len(patterns))
    few = (counts * (sizes + p * p) < _BATCH_CELLS) & (3 * sizes > n)
    return few[which] & (few.sum() > 1 and RowProducts(rows.Z).worth_pairing(counts[few].sum()))


def _neutral(family: Family, rows: Problem) -> float:
    """A predictor that is possible on every row."""
    return float(family.link(np.array([np.average(rows.y, weights=rows.prior)]))[0])


def constant_mean(family: Family, rows: Problem) -> tuple[Floats, Floats]:
    """Coefficients (p,) that are safe to retreat to, and a first predictor (n,)."""
    level = np.average(rows.y, weights=rows.prior)
    safe = np.zeros(rows.Z.shape[1])
    if rows.basis.constant is not None:
        safe[rows.basis.constant] = _neutral(family, rows) - np.average(
            rows.offset, weights=rows.prior
        )
    return safe, family.link((rows.y + level) / 2)


def _fit_sound(
    family: Family, fits: Fits, rows: Problem, index: Ints, hints: Hints, used: Mask | None = None
) -> None:
    """Fit well-conditioned candidates. `used` (m, patterns) are each one's rows, if they differ."""
    (n, p), (safe, eta), sizes = rows.Z.shape, constant_mean(family, rows), np.diff(rows.bounds)
    model, saturated = GLMRows.of(family, rows), saturated_loglike(family, rows)
    if len(index) > 8 and hints.start is None:  # the largest candidate is a start for the rest
        largest, filled = fits.kept[index[[np.argmax(fits.rank[index])]]], model
        if used is not None:  # for a start, a gap may hold the column's mean
            filled = replace(model, products=RowProducts(rows.Z * rows.observed.repeat(sizes, 0)))
        best = maximize_glm(
            filled, largest, filled.start_near(eta, largest), safe, estimates_only=True
        )
        if best.status[0] == Status.OK and not best.drift.any():
            eta = filled.eta(best.params[0])
    # Each step of a batch reads the products of all pairs of columns, so wide batches are larger.
    budget = max(_BATCH_CELLS, min(max(16, p * p // 12) * (n + p * p), 2**21))
    approach, starts = Approach.of(model, len(index)), None
    if used is None and len(index):
        starts = _starts(model, approach, eta, fits.kept[index], hints)
    for part in chunks(len(index), n + p * p, budget):
        kept, batch, inside = fits.kept[index[part]], model, None
        if used is not None:
            inside = used[part].repeat(sizes, axis=1)
            batch = replace(model, prior=rows.prior * inside, neutral=_neutral(family, rows))
        start = _starts(batch, approach, eta, kept, hints) if starts is None else starts[part]
        optimum = maximize_glm(batch, kept, start, safe, hints.estimates_only)
        inverses = None if hints.estimates_only else _inverses(batch, optimum, kept)
        record(family, fits, rows, index[part], optimum, inverses, saturated, inside)


def _starts(
    model: GLMRows, approach: Approach | None, eta: Floats, mask: Mask, hints: Hints
) -> Floats:
    if hints.start is not None:
        starts = hints.start * mask
    elif model.prior.ndim == 2 or len(mask) <= 8:
        starts = model.start_near(eta, mask)
    else:  # the same, for candidates on the same rows, which can share their sweeps
        gram, cross = model.quadratic(eta)
        bordered = np.block([[gram[0], cross[:, None]], [cross, 0.0]])
        starts = solve_subsets(bordered[None], np.zeros(len(mask), dtype=int), mask, 0 * cross)[0]
    return starts if approach is None else approach.nearer(model, mask, starts)


def _fit_on_rows(family: Family, fits: Fits, rows: Problem, index: Ints, hints: Hints) -> None:
    _fit_sound(family, fits, rows, index[~fits.ill_conditioned[index]], hints)
    for i in index[fits.ill_conditioned[index]]:
        # In an orthonormal basis of its own, the candidate is well conditioned.
        (n, p), (safe, eta), columns = rows.Z.shape, constant_mean(family, rows), fits.kept[i]
        root = np.zeros((p, columns.sum()))
        root[columns] = inverse_root(rows.Z[:, columns]) * np.sqrt(n)
        rotated = replace(GLMRows.of(family, rows), products=RowProducts(rows.Z @ root))
        kept = np.ones((1, root.shape[1]), dtype=bool)
        rotated_safe = (rows.Z @ safe) @ rotated.products.Z / n
        optimum = maximize_glm(rotated, kept, rotated.start_near(eta, kept), rotated_safe)
        inverses = root @ _inverses(rotated, optimum, kept) @ root.T
        optimum = replace(optimum, params=optimum.params @ root.T, drift=optimum.drift @ root.T)
        record(
            family, fits, rows, np.array([i]), optimum, inverses, saturated_loglike(family, rows)
        )


def _inverses(model: GLMRows, optimum: Optimum, kept: Mask) -> Floats:
    """Inverses of the expected information, which statsmodels reports."""
    if model.family.canonical:
        return invert(optimum.hessians, kept)
    return invert(model.expected(model.eta(optimum.params)), kept)


def running_off(drift: Floats) -> Mask:
    """(m, p) the coefficients that a direction of no return moves."""
    return np.abs(drift) > 1e-3 * np.abs(drift).max(axis=1, keepdims=True, initial=0.0)


def saturated_loglike(family: Family, rows: Problem) -> Floats:
    """(n,) with a known dispersion, a row's log-likelihood is this less half its deviance."""
    y, trials = rows.y, trials_of(rows.outcome)
    if not family.known_dispersion:
        return np.full(len(y), np.nan)
    eta = family.link(np.full(len(y), y.mean()))  # any mean serves
    loglike = family.loglike(eta, y, rows.var_weights) * rows.row_weights
    if trials is not None:
        loglike += (ways_to_succeed(y, trials) / trials - ways_to_succeed(y, 1.0)) * rows.prior
    return loglike + family.unit_deviance(eta, y) * rows.prior / 2


def record(
    family: Family,
    fits: Fits,
    rows: Problem,
    index: Ints,
    optimum: Optimum,
    inverses: Floats | None,
    saturated: Floats,
    inside: Mask | None = None,
) -> None:
    """Write an optimum into `fits`. `inside` (m, n) are each candidate's rows, if it lacks some."""
    if family.known_dispersion:
        loglike = (saturated.sum() if inside is None else inside @ saturated) - optimum.deviance / 2
    else:
        eta, weights = optimum.params @ rows.Z.T + rows.offset, rows.row_weights
        if inside is not None:
            eta, weights = np.where(inside, eta, _neutral(family, rows)), weights * inside
        pearson = family.pearson(eta, rows.y, rows.var_weights * weights)
        fits.dispersion[index] = pearson_dispersion(
            pearson, fits.nobs[index], weights.sum(axis=-1), fits.rank[index]
        )
        loglike = np.full(len(index), np.nan)
        if family.has_likelihood:
            loglike = family.loglike(eta, rows.y, rows.var_weights, fits.dispersion[index])
            loglike = weighted_sums(loglike, weights)
    fits.params[index], fits.deviance[index] = optimum.params, optimum.deviance
    fits.loglike[index], fits.status[index] = loglike, optimum.status
    fits.unbounded[index], fits.variances[index] = running_off(optimum.drift), np.nan
    if inverses is not None:
        record_variances(fits, index, inverses)
    advance(len(index))


def record_variances(fits: Fits, index: Ints, inverses: Floats) -> None:
    """A fit whose information is not definite has not converged."""
    variances = fits.problem.basis.variances_of(inverses)
    fits.variances[index] = variances * fits.dispersion[index, None]
    broken = (fits.status[index] == Status.OK) & ~(variances >= 0).all(axis=1)
    fits.status[index[broken]] = Status.NOT_CONVERGED
