"""Two-stage least squares for many sets of controls, from cross-products.

A problem's p columns are followed by its L instruments. The first stage of a candidate has its
controls and the instruments.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints, Mask, chunks, members
from ...fitting.algebra import (
    MAX_INFLATION,
    independent,
    inverse_root,
    invert,
    triangle,
    well_conditioned,
)
from ...fitting.dispatch import fit_family
from ...fitting.family import GAUSSIAN
from ...fitting.fits import Fits, Status, pearson_dispersion
from ...fitting.problem import Problem
from ...progress import beat

# The instruments reach a column if they explain more than this share of its length.
_REACHED = 1e-7


@dataclass(frozen=True)
class Stages:
    """Both stages of m candidates, padded with zeros.

    Attributes
    ----------
    exogenous : (m, p + L) the first stage's columns, less any that repeat others.
    first : (m, p + L, p) its coefficients for each column.
    params, inverses : (m, p) those of the second stage, and (m, p, p) its inverse Gram matrix.
    identified : (m,)
    """

    exogenous: Mask
    first: Floats
    params: Floats
    inverses: Floats
    identified: Mask


def instrumented_in(problem: Problem) -> Mask:
    assert problem.instruments is not None
    return problem.instruments.instrumented


def rows_of(problem: Problem, patterns: Mask) -> Problem:
    """These patterns' rows, with the instruments as columns, and any effects absorbed."""
    both = problem.beside_instruments
    return both.within(patterns) if both.effects is not None else both.pooled_from(patterns)


def by_rows(problem: Problem, mask: Mask) -> Iterator[tuple[Ints, Mask]]:
    """Places in `mask`, and the patterns that those candidates share."""
    patterns, which = problem.row_sets(mask)
    return zip(members(which), patterns, strict=False)


def two_stages(problem: Problem, patterns: Mask, kept: Mask) -> Stages:
    both, p = problem.beside_instruments, kept.shape[1]
    if both.effects is None:
        gram = both.summed_grams(patterns[None])[0]
    else:
        gram = both.within(patterns).grams.sum(axis=0)
    exogenous = np.ones((len(kept), len(gram) - 1), dtype=bool)
    exogenous[:, :p] = kept & ~instrumented_in(problem)
    lengths = np.diag(gram)[:-1]
    with np.errstate(all="ignore"):  # what is singular is redone by QR
        inverses = invert(gram[None, :-1, :-1], exogenous)
        sound = well_conditioned(lengths, np.einsum("mii->mi", inverses), exogenous)
        first = inverses @ gram[:-1, :p] * kept[:, None]
        inverses = invert(gram[:p, :-1] @ first, kept)
        sound &= well_conditioned(lengths[:p], np.einsum("mii->mi", inverses), kept)
        params = (inverses @ (gram[-1, :-1] @ first)[..., None])[..., 0]
    found = Stages(exogenous, first, params, inverses, np.ones(len(kept), dtype=bool))
    if not sound.all():
        factor = triangle(rows_of(problem, patterns).weighted())
        for m in np.flatnonzero(~sound).tolist():
            beat()
            _by_qr(found, m, factor, kept[m])
    return found


def _by_qr(found: Stages, m: int, factor: Floats, kept: Mask) -> None:
    """`factor` is the triangle of the weighted columns, instruments and response."""
    exogenous, X = found.exogenous[m], factor[:, : len(kept)][:, kept]
    W = factor[:, :-1][:, exogenous]
    exogenous[exogenous] = useful = independent(W, np.full(W.shape[1], 1e-300))
    found.first[m], found.params[m], found.inverses[m] = 0.0, 0.0, 0.0
    whitening = inverse_root(W[:, useful])
    reached = (W[:, useful] @ whitening).T @ np.column_stack([X, factor[:, -1]])
    floor = _REACHED * np.linalg.norm(X, axis=0)
    found.identified[m] = independent(reached[:, :-1], floor).all()
    if found.identified[m]:
        root = inverse_root(reached[:, :-1])
        found.first[m][np.ix_(exogenous, kept)] = whitening @ reached[:, :-1]
        found.params[m, kept] = root @ (reached[:, -1] @ (reached[:, :-1] @ root))
        found.inverses[m][np.ix_(kept, kept)] = root @ root.T


def fit_two_stage(problem: Problem, mask: Mask) -> Fits:
    """The `deviance` is the second stage's own, which a search for controls can compare."""
    # Rank and rows belong to the columns, so least squares finds them.
    fits = fit_family(GAUSSIAN, problem, mask)
    usable, p, both = np.flatnonzero(fits.ok), mask.shape[1], problem.beside_instruments
    for places, patterns in by_rows(problem, mask[usable]):
        total = patterns @ problem.totals[:, 1]
        factor = _root(both, patterns)
        for part in chunks(len(places), factor.size):
            index = usable[places[part]]
            found = two_stages(problem, patterns, fits.kept[index])
            squares = np.square(factor[:, -1] - found.params @ factor[:, :p].T).sum(axis=1)
            reduced = (found.first @ found.params[..., None])[..., 0]
            fits.deviance[index] = np.square(factor[:, -1] - reduced @ factor[:, :-1].T).sum(axis=1)
            dispersion = pearson_dispersion(squares, fits.nobs[index], total, fits.rank[index])
            fits.params[index], fits.dispersion[index] = found.params, dispersion
            fits.variances[index] = problem.basis.variances_of(found.inverses) * dispersion[:, None]
            fits.status[index[~found.identified]] = Status.NOT_IDENTIFIED
            # A first stage with a column for every row would be least squares under another name.
            spare = fits.nobs[index] - fits.rank[index] + fits.kept[index].sum(axis=1)
            fits.status[index[found.exogenous.sum(axis=1) >= spare]] = Status.SATURATED
    return replace(fits, loglike=np.full(len(mask), np.nan)).clear_failures()


def _root(both: Problem, patterns: Mask) -> Floats:
    """A matrix with the cross-products of the weighted rows of these patterns."""
    if both.effects is not None:
        return triangle(both.within(patterns).weighted())
    sizes, axes = np.linalg.eigh(both.summed_grams(patterns[None])[0])
    if sizes[0] * MAX_INFLATION < sizes[-1]:  # they have lost too many digits
        return triangle(both.weighted(both.positions(patterns)))
    return (axes * np.sqrt(sizes)).T
