"""Fitting many candidates by any kernel, and Newton's method for such kernels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import Floats, Ints, Mask, chunks, members
from ..fitting.algebra import RowProducts, definite, inverse_root, solve
from ..fitting.basis import Equations
from ..fitting.dispatch import fit_family
from ..fitting.effects.levels import Levels
from ..fitting.family import GAUSSIAN, Family
from ..fitting.fits import Fits, Status
from ..fitting.glm.fits import record_variances, running_off
from ..fitting.glm.newton import GLMRows, Optimum, maximize_glm
from ..fitting.line_search import line_search_batch
from ..fitting.problem import Problem
from ..progress import advance, beat, stage

_MAX_STEPS, _FLAT, _CONVERGED = 200, 1e-10, 1e-16
_BATCH_CELLS = 2**16


@dataclass(frozen=True)
class Solution:
    """What a kernel finds for a batch of candidates.

    params, drift (m, p); loglike, status (m,); covariances (m, p, p); nuisance (m, k).
    """

    params: Floats
    loglike: Floats
    covariances: Floats
    nuisance: Floats
    status: Ints
    drift: Floats


# Given rows, it returns what fits the candidates (m, p) on them.
Kernel = Callable[[Problem], Callable[[Mask], Solution]]
# At parameters (m, q): the log-likelihoods, their gradients and the information.
Objective = Callable[[Floats], tuple[Floats, Floats, Floats]]


def fit_batches(
    problem: Problem, mask: Mask, kernel: Kernel, nuisances: int, absorbed: Levels | None = None
) -> Fits:
    """Columns that are constant within the `absorbed` levels have no coefficient."""
    fits = _with_ranks(replace(problem, effects=absorbed), mask)
    fits = replace(fits, problem=problem, nuisance=np.zeros((len(mask), nuisances)))
    fits.rank[:], fits.dispersion[:] = fits.kept.sum(axis=1), 1.0
    usable, p = np.flatnonzero(fits.ok), mask.shape[1]
    patterns, which = problem.row_sets(mask[usable])
    # A step may overflow; it is then halved.
    with stage("Candidates", len(usable)), np.errstate(all="ignore"):
        for used, places in zip(patterns, members(which), strict=False):
            rows = problem.pooled_from(used)
            index, n = usable[places], len(rows.y)
            sound, solver = index[~fits.ill_conditioned[index]], kernel(rows)
            cells = n + p * p
            for part in chunks(len(sound), cells, max(_BATCH_CELLS, min(8 * cells, 2**19))):
                _record(fits, sound[part], solver(fits.kept[sound[part]]))
            for i in index[fits.ill_conditioned[index]]:
                _record(fits, np.array([i]), _orthonormalised(rows, fits.kept[i], kernel))
    return fits.clear_failures()


def _with_ranks(problem: Problem, mask: Mask) -> Fits:
    """Rank and conditioning belong to the columns, so least squares finds them."""
    if not isinstance(problem.basis, Equations):
        return fit_family(GAUSSIAN, problem, mask)
    distinct, places = problem.distinct()
    fits = fit_family(GAUSSIAN, distinct, mask[:, problem.basis.firsts])
    by_column = ("mask", "kept", "params", "variances", "unbounded")
    return replace(fits, **{name: getattr(fits, name)[:, places] for name in by_column})


def _orthonormalised(rows: Problem, kept: Mask, kernel: Kernel) -> Solution:
    """With orthonormal columns, any candidate is well conditioned."""
    basis, (distinct, places) = rows.basis, rows.pooled(slice(None)).distinct()
    columns = np.unique(places[kept])
    change = inverse_root(distinct.Z[:, columns]) * np.sqrt(len(rows.y))
    change *= np.sign(np.diag(change))  # a constant first column then stays as it is
    everything = np.ones((1, len(columns)), dtype=bool)
    rotated = replace(distinct, Z=distinct.Z[:, columns] @ change, observed=everything)
    if isinstance(basis, Equations):
        own = np.searchsorted(columns, places[kept])
        rotated = rotated.with_equations(own, basis.loadings[kept])
        change = Equations.of(basis.distinct, own, basis.loadings[kept]).lifted(change)
    root = np.zeros((len(kept), len(change)))
    root[kept] = change
    found = kernel(rotated)(rotated.observed)
    return replace(
        found,
        params=found.params @ root.T,
        covariances=root @ found.covariances @ root.T,
        drift=found.drift @ root.T,
    )


def _record(fits: Fits, index: Ints, found: Solution) -> None:
    assert fits.nuisance is not None
    fits.params[index], fits.status[index] = found.params, found.status
    fits.loglike[index], fits.deviance[index] = found.loglike, -2 * found.loglike
    fits.nuisance[index], fits.unbounded[index] = found.nuisance, running_off(found.drift)
    record_variances(fits, index, found.covariances)
    advance(len(index))


def plain_optimum(family: Family, rows: Problem, products: RowProducts, kept: Mask) -> Optimum:
    """The family's own fits, from which others start."""
    level = np.average(rows.y, weights=rows.prior)
    model = GLMRows(family, products, rows.y, rows.prior, rows.offset)
    start = model.start_near(family.link((rows.y + level) / 2), kept)
    # The point to retreat to is a constant mean, which also sets the scale of the tolerances.
    safe, shared = np.zeros(kept.shape[1]), kept.all(axis=0)
    constant = family.link(np.full(len(rows.y), level)) - np.average(
        rows.offset, weights=rows.prior
    )
    safe[shared] = np.linalg.lstsq(
        rows.Z[:, shared], np.nan_to_num(constant).clip(-50, 50), rcond=None
    )[0]
    return maximize_glm(model, kept, start, safe)


@dataclass(frozen=True)
class Maximum:
    """A batch of likelihoods at their maxima.

    params (m, q); loglike, status (m,); information (m, q, q); drift (m, p).
    """

    params: Floats
    loglike: Floats
    information: Floats
    status: Ints
    drift: Floats


def maximize_likelihood(objective: Objective, mask: Mask, start: Floats, Z: Floats) -> Maximum:
    """Maximise a batch of likelihoods by Newton's method, from `start` (m, q).

    The first p parameters multiply Z (n, p). With no others, the objective is concave.
    """
    count, q = mask.shape
    p = Z.shape[1]

    def newton_step(mask: Mask, params: Floats, which: Ints | slice) -> tuple[Floats, ...]:
        loglike, gradient, information = objective(params)
        step, concave = _steps(information, gradient, mask[which], check=q > p)
        decrement = np.einsum("mi,mi->m", step, gradient)
        loss = np.where(np.isfinite(loglike + decrement), -loglike, np.nan)
        return loss, information, step, decrement, concave

    params, trial = start.copy(), start.copy()
    best, information = np.full(count, -np.inf), np.tile(np.eye(q), (count, 1, 1))
    status, drift = np.full(count, Status.NOT_CONVERGED, dtype=np.int8), np.zeros((count, p))
    active = np.arange(count)
    was_flat = np.zeros(count, dtype=bool)
    for _ in range(_MAX_STEPS):
        beat()
        if not len(active):
            break
        # The slack keeps rounding in the likelihood from rejecting the last steps.
        ceilings = 1e-7 * _size(best[active]) - best[active]
        points, evaluation, accepted = line_search_batch(
            partial(newton_step, mask[active]), params[active], trial[active], ceilings, tries=31
        )
        active = active[accepted]
        loss, curvature, step, decrement, concave = (values[accepted] for values in evaluation)
        params[active] = points[accepted]
        best[active] = -loss
        information[active] = curvature
        longest = np.maximum(
            np.abs(step[:, p:]).max(1, initial=1), np.abs(step).max(1, initial=0) / 5
        )
        trial[active] = params[active] + step / longest[:, None]

        # One more step after a flat one, so that the information is that at the maximum.
        size = _size(loss)
        flat = concave & (np.abs(decrement) <= _FLAT * size)
        done = flat & (was_flat[active] | (np.abs(decrement) <= _CONVERGED * size))
        was_flat[active] = flat
        # No gain, and yet the predictor still strides: its optimum is infinite.
        strides = np.abs(step[done, :p] @ Z.T).max(axis=1) > 0.05
        drift[active[done]] = step[done, :p] * strides[:, None]
        params[active[done]], status[active[done]] = trial[active[done]], Status.OK
        active = active[~done]
    return Maximum(params, best, information, status, drift)


def _size(loglike: Floats) -> Floats:
    """Return the unit of the tolerances, which grows with the rounding in a log-likelihood."""
    return 1 + 1e-4 * np.abs(loglike)


def _steps(information: Floats, gradient: Floats, mask: Mask, check: bool) -> tuple[Floats, Mask]:
    """Newton's steps, turned uphill along any direction in which the objective is convex."""
    step = solve(information, gradient, mask)
    concave = definite(information, mask) if check else np.ones(len(mask), dtype=bool)
    for i in np.flatnonzero(~concave & np.isfinite(information).all(axis=(1, 2))):
        free = mask[i]
        values, axes = np.linalg.eigh(information[i][np.ix_(free, free)])
        sizes = np.maximum(np.abs(values), 1e-12 * np.abs(values).max())
        step[i, free] = axes @ (gradient[i, free] @ axes / sizes)
    return step, concave


def likelihood_bias(size: int, columns: int) -> float:
    """What maximum likelihood leaves out of a variance: n / (n - k), as in least squares."""
    return size / max(size - columns, 1)


def bordered(matrices: Floats, edge: Floats, corner: Floats) -> Floats:
    """(m, p + 1, p + 1) from (m, p, p), a last column (m, p) and its end (m,)."""
    last = np.column_stack([edge, corner])
    return np.concatenate([np.concatenate([matrices, edge[:, None]], 1), last[..., None]], 2)


def with_one_more(kept: Mask) -> Mask:
    return np.column_stack([kept, np.ones(len(kept), dtype=bool)])
