"""Batched weighted least squares from per-pattern Gram matrices."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints, Mask, chunks, members
from ...progress import advance, beat
from ..algebra import (
    MAX_INFLATION,
    independent,
    inverse_root,
    inverses_of,
    invert,
    triangle,
    upper,
    well_conditioned,
)
from ..fits import Fits, Status, pearson_dispersion
from ..problem import Problem
from .sweep import sweep_inverses, sweep_subsets

# The tree pays once there are several candidates for each column to share it.
_TREE_CANDIDATES_PER_COLUMN = 8
# Beyond so many columns, no set of candidates can fill the tree.
_TREE_COLUMNS, _SPARSE = 24, 0.7
_ROUNDING = 1e-14


def fit_linear(problem: Problem, mask: Mask, final: bool = True, cells: bool = False) -> Fits:
    """Fit each row of `mask` (M, p) on the rows where its columns are observed.

    Unless `final`, it only finds ranks for another kernel. If the rows are `cells` of counts,
    they need no residual for their variance, so a column for each of them is a model.
    """
    fits = Fits.blank(problem, mask)
    size = (mask.shape[1] + 1) ** 2 + len(problem.observed)
    with np.errstate(all="ignore"):  # singular candidates are caught and redone by QR
        for part in chunks(len(mask), size, 2**22):
            _fit_chunk(fits, part, cells)
            advance((part.stop - part.start) * final)
    return fits.clear_failures()


def rounding_noise(problem: Problem, total_weight: float) -> Floats:
    """The length that rounding of the user's numbers can give each working column."""
    basis = problem.basis
    return _ROUNDING * np.abs(basis.centre / basis.scale) * np.sqrt(total_weight)


def _grams(problem: Problem, mask: Mask) -> tuple[Floats, Mask, Ints]:
    patterns, which = problem.row_sets(mask)
    return problem.summed_grams(patterns), patterns, which


def _fit_chunk(fits: Fits, part: slice, cells: bool) -> None:
    problem, mask = fits.problem, fits.mask[part]
    origin = problem.basis.origin
    grams, patterns, which = _grams(problem, mask)
    params, diagonal, at_origin, rss = solve_subsets(grams, which, mask, origin)

    lengths = np.einsum("kii->ki", grams)[which]
    sound = well_conditioned(lengths[:, :-1], diagonal, mask)
    sound &= rss * MAX_INFLATION > lengths[:, -1]
    # A column that varies only in its last digits looks sound once it is scaled.
    sound &= ~mask[:, rounding_noise(problem, 1.0) > 1 / MAX_INFLATION].any(axis=1)
    kept = fits.kept[part]
    factors = _Factors(problem, patterns)
    for i in np.flatnonzero(~sound):
        beat()
        factor, noise = factors[which[i]]
        kept[i, mask[i]] = independent(factor[:, :-1][:, mask[i]], noise[mask[i]])
        columns = factor[:, :-1][:, kept[i]]
        root = inverse_root(columns)
        solution = root @ (factor[:, -1] @ (columns @ root))
        solution += root @ ((factor[:, -1] - columns @ solution) @ (columns @ root))
        params[i] = diagonal[i] = 0.0
        params[i, kept[i]], diagonal[i, kept[i]] = solution, (root**2).sum(axis=1)
        at_origin[i] = np.sum((origin[kept[i]] @ root) ** 2)
        rss[i] = np.sum((factor[:, -1] - columns @ solution) ** 2)
    # Exact fits tie, instead of competing on their rounding errors.
    rss = np.maximum(rss, np.maximum(1e-26 * lengths[:, -1], 1e-300))

    nobs, total, log_weights = (patterns @ problem.totals)[which].T
    rank = kept.sum(axis=1) + (0 if problem.absorbed is None else problem.absorbed.absorber.rank)
    dispersion = pearson_dispersion(rss, nobs, total, rank)
    fits.params[part], fits.deviance[part] = params, rss
    fits.variances[part] = problem.basis.variances(diagonal, at_origin)
    fits.variances[part] *= dispersion[:, None]
    fits.nobs[part], fits.rank[part], fits.dispersion[part] = nobs, rank, dispersion
    fits.loglike[part] = (log_weights - total * (np.log(2 * np.pi * rss / total) + 1)) / 2
    spare = (nobs > 0) & (mask.sum(axis=1) <= 2 * nobs) & cells
    fits.status[part] = np.where(nobs + spare > rank, Status.OK, Status.SATURATED)
    fits.ill_conditioned[part] = ~sound


def _on_tree(mask: Mask) -> bool:
    return len(mask) >= _TREE_CANDIDATES_PER_COLUMN * mask.shape[1]


def solve_subsets(
    grams: Floats, which: Ints, mask: Mask, point: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Least squares for many subsets: along a tree or, for few, by one inverse each."""
    if mask.shape[1] > _TREE_COLUMNS and mask.mean() < _SPARSE:
        return _solve_by_size(grams, which, mask, point)
    if _on_tree(mask):
        return sweep_subsets(grams, which, mask, point)
    inverses = invert(grams[which, :-1, :-1], mask)
    cross = np.where(mask, grams[which, :-1, -1], 0.0)
    params = (inverses @ cross[..., None])[..., 0]
    residual = np.column_stack([-params, np.ones(len(mask))])
    # The whole quadratic form is second-order in any error of the coefficients.
    rss = np.einsum("mi,mi->m", (grams[which] @ residual[..., None])[..., 0], residual)
    return params, np.einsum("mii->mi", inverses).copy(), inverses @ point @ point, rss


def _solve_by_size(
    grams: Floats, which: Ints, mask: Mask, point: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Small subsets of many columns share little, so each has only its own columns gathered."""
    (params, diagonal), (at_point, rss) = np.zeros((2, *mask.shape)), np.zeros((2, len(mask)))
    for size, index in enumerate(members(mask.sum(axis=1))):
        if not len(index):
            continue
        columns = np.nonzero(mask[index])[1].reshape(len(index), size)
        both = np.column_stack([columns, np.full(len(index), mask.shape[1])])
        own = grams[which[index, None, None], both[:, :, None], both[:, None, :]]
        inverses = inverses_of(own[:, :-1, :-1])
        found = (inverses @ own[:, :-1, -1:])[..., 0]
        residual = np.column_stack([-found, np.ones(len(index))])
        rss[index] = np.einsum("mi,mi->m", (own @ residual[..., None])[..., 0], residual)
        at_point[index] = np.einsum(
            "mi,mi->m", (inverses @ point[columns, None])[..., 0], point[columns]
        )
        params[index[:, None], columns] = found
        diagonal[index[:, None], columns] = np.einsum("mii->mi", inverses)
    return params, diagonal, at_point, rss


class _Factors(dict[int, tuple[Floats, Floats]]):
    """R of [Z, y] on each set of patterns, with its rounding noise, on demand."""

    def __init__(self, problem: Problem, patterns: Mask) -> None:
        self.problem, self.patterns = problem, patterns

    def __missing__(self, key: int) -> tuple[Floats, Floats]:
        rows = self.problem.positions(self.patterns[key])
        noise = rounding_noise(self.problem, self.problem.prior[rows].sum())
        self[key] = triangle(self.problem.weighted(rows)), noise
        return self[key]


def demeaned(fits: Fits, index: Ints) -> Iterator[tuple[Ints, Fits]]:
    """Places in `index`, with linear fits on columns from which the effects are gone."""
    problem = fits.problem
    if problem.effects is None:
        yield np.arange(len(index)), fits
        return
    patterns, which = problem.row_sets(fits.mask[index])
    for used, places in zip(patterns, members(which), strict=False):
        yield places, replace(fits, problem=problem.within(used))


def packed_inverses(fits: Fits) -> Floats:
    """The upper triangles of `gram_inverses`, if all candidates are sound and have no effects."""
    grams, _, which = _grams(fits.problem, fits.mask)
    return sweep_inverses(grams, which, fits.mask)


def gram_inverses(fits: Fits, index: Ints) -> Floats:
    """(m, p, p) inverses of Z'WZ for these linear candidates, padded with zeros."""
    if fits.problem.effects is not None:
        inverses = np.zeros((len(index), *fits.mask.shape[1:] * 2))
        for places, within in demeaned(fits, index):
            inverses[places] = gram_inverses(within, index[places])
        return inverses
    grams, patterns, which = _grams(fits.problem, fits.mask[index])
    kept = fits.kept[index]
    ill_conditioned = fits.ill_conditioned[index]
    sound = kept & ~ill_conditioned[:, None]
    if _on_tree(sound):
        inverses = sweep_inverses(grams, which, sound)[:, upper(kept.shape[1])[2]]
    else:
        inverses = invert(grams[which, :-1, :-1], sound)
    factors = _Factors(fits.problem, patterns)
    for i in np.flatnonzero(ill_conditioned):
        root = inverse_root(factors[which[i]][0][:, :-1][:, kept[i]])
        inverses[i][np.ix_(kept[i], kept[i])] = root @ root.T
    return inverses
