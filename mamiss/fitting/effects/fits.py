"""Candidates with absorbed effects: each distinct set of rows is demeaned once."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints, Mask, members
from ...exceptions import MamissError
from ...progress import beat
from ..family import Family
from ..fits import Fits, Status
from ..glm.fits import record, saturated_loglike
from ..glm.newton import Optimum
from ..least_squares.fits import demeaned, fit_linear
from ..problem import Problem
from .conditional import fit_together
from .newton import maximize_absorbed, maximize_afresh, start_near, start_of

_MOST_EFFECTS = 2**28


def fit_absorbed(family: Family, problem: Problem, mask: Mask) -> Fits:
    assert problem.effects is not None
    fits, linear = Fits.blank(problem, mask), family.linear
    if not linear:
        if len(mask) * problem.effects.size > _MOST_EFFECTS:
            raise MamissError(
                f"The {problem.effects.size:,} effects of each of {len(mask):,} candidates would "
                "not fit in memory. Use candidates='stepwise', or move terms into always=."
            )
        fits = replace(fits, effects=np.zeros((len(mask), problem.effects.size)))
    patterns, which = problem.row_sets(mask)
    for used, index in zip(patterns, members(which), strict=False):
        rows = problem.within(used) if linear else _with_counts(problem.pooled_from(used))
        if not len(rows.y):
            fits.status[index] = Status.SATURATED
            continue
        # Rank and conditioning belong to the columns, so least squares finds them.
        fits.assign(index, fit_linear(rows if linear else rows.within(), mask[index], linear))
        if not linear:
            fits.dispersion[index] = 1.0
            with np.errstate(all="ignore"):  # a step may overflow; it is then halved
                _fit_counts(family, fits, rows, index[fits.ok[index]])
    return fits.clear_failures()


def _with_counts(rows: Problem) -> Problem:
    """Without the levels whose counts are all zero, and whose effects are infinite."""
    assert rows.effects is not None
    useful = rows.effects.with_outcome(rows.y > 0)
    return rows if useful.all() else rows.pooled(np.flatnonzero(useful))


def _fit_counts(family: Family, fits: Fits, rows: Problem, index: Ints) -> None:
    assert rows.effects is not None and fits.effects is not None
    if family.canonical and (batch := fit_together(rows, fits.kept[index])).settled.any():
        done, ok = index[batch.settled], batch.settled
        params, inverses = batch.params[ok], batch.inverses[ok]
        status, fits.effects[done] = np.full(len(done), Status.OK), batch.effects[ok]
        optimum = Optimum(params, batch.deviance[ok], inverses, status, 0 * params)
        record(family, fits, rows, done, optimum, inverses, saturated_loglike(family, rows))
        index = index[~ok]
    if not len(index):
        return
    levels, p = rows.effects, fits.mask.shape[1]
    rest = rows.y, rows.prior, rows.offset
    largest = fits.kept[index[np.argmax(fits.rank[index])]]
    best = maximize_afresh(family, (rows.Z[:, largest], *rest), levels)
    sound = best.status == Status.OK and np.ptp(best.eta) < 20
    eta = best.eta if sound else family.link((rows.y + rows.y.mean()) / 2)
    gram, loadings = start_near(family, (rows.Z, *rest), levels, eta)

    params, drift = np.zeros((2, len(index), p))
    inverses, deviance = np.zeros((len(index), p, p)), np.zeros(len(index))
    status = np.zeros(len(index), dtype=np.int8)
    for i, candidate in enumerate(index.tolist()):
        beat()
        columns = np.flatnonzero(fits.kept[candidate])
        found = maximize_absorbed(
            family, (rows.Z[:, columns], *rest), levels, start_of(gram, loadings, columns)
        )
        params[i, columns], drift[i, columns], inverses[i][np.ix_(columns, columns)] = (
            found.params,
            found.drift,
            found.inverse,
        )
        fits.effects[candidate], deviance[i], status[i] = (
            found.effects,
            found.deviance,
            found.status,
        )
    optimum = Optimum(params, deviance, inverses, status, drift)
    record(family, fits, rows, index, optimum, inverses, saturated_loglike(family, rows))


def effects_of(fits: Fits, index: Ints) -> Floats:
    """(m, L) the effects of these candidates, beside their working coefficients."""
    if fits.effects is not None:
        return fits.effects[index]
    assert fits.problem.effects is not None
    effects = np.zeros((len(index), fits.problem.effects.size))
    for places, within in demeaned(fits, index):
        assert within.problem.absorbed is not None
        loadings = within.problem.absorbed.loadings
        effects[places] = loadings[-1] - fits.params[index[places]] @ loadings[:-1]
    return effects
