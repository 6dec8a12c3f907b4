"""A batch of linear or Poisson candidate models that all have the same absorbed fixed effects.

Each candidate is a subset of the columns, and is fitted on the rows where those are observed, which
are its *row set*. The effects depend on the rows, so the candidates are fitted row set by row set.
Linear candidates need the effects removed only once for each. Poisson candidates need that in every
Newton step, unless `conditional.py` can fit them together.

An `index` holds the positions of some candidates in the `Fits`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints, Mask, members
from ...exceptions import MamissError
from ...progress import beat
from ..family import Family
from ..fits import Fits, Status
from ..glm.fits import record_optimum, saturated_loglike
from ..glm.newton import Optimum
from ..least_squares.fits import demeaned, fit_linear
from ..problem import Problem
from .conditional import fit_conditional
from .newton import QuadraticApproximation, default_eta, maximize_absorbed, maximize_afresh

# Poisson candidates store their effects, and this many of them take 2 GB.
_MAX_STORED_EFFECTS = 2**28
# A linear predictor with a range beyond this round figure suggests separation, and is a poor start.
_MAX_RANGE_OF_START = 20


def fit_absorbed(family: Family, problem: Problem, mask: Mask) -> Fits:
    """Fit each candidate in `mask` (n_candidates, n_columns), with the problem's fixed effects."""
    fits = Fits.blank(problem, mask)
    if not family.linear:
        fits = _with_room_for_effects(fits)

    row_sets, row_set_codes = problem.row_sets(mask)
    for patterns, index in zip(row_sets, members(row_set_codes), strict=False):
        if family.linear:
            rows = problem.within(patterns)
        else:
            rows = _without_zero_levels(problem.pooled_from(patterns))

        if not len(rows.y):
            fits.status[index] = Status.SATURATED
        elif family.linear:
            fits.assign(index, fit_linear(rows, mask[index]))
        else:
            _fit_poisson(family, fits, rows, index)
    return fits.clear_failures()


def _with_room_for_effects(fits: Fits) -> Fits:
    """Return the results with an array for every candidate's effects, unless that is too large."""
    assert fits.problem.effects is not None
    n_candidates = len(fits.mask)
    n_levels = fits.problem.effects.size
    if n_candidates * n_levels > _MAX_STORED_EFFECTS:
        raise MamissError(
            f"The {n_levels:,} effects of each of {n_candidates:,} candidates would "
            "not fit in memory. Use candidates='stepwise', or move terms into always=."
        )
    return replace(fits, effects=np.zeros((n_candidates, n_levels)))


def _without_zero_levels(rows: Problem) -> Problem:
    """Drop the rows of any level whose counts are all zero, since its effect is minus infinity."""
    assert rows.effects is not None
    is_informative = rows.effects.with_outcome(rows.y > 0)
    if is_informative.all():
        return rows
    return rows.pooled(np.flatnonzero(is_informative))


def _fit_poisson(family: Family, fits: Fits, rows: Problem, index: Ints) -> None:
    """Fit Poisson candidates that all use these rows, and write their results into `fits`."""
    # Rank and conditioning belong to the columns, so least squares finds them.
    fits.assign(index, fit_linear(rows.within(), fits.mask[index], report_progress=False))
    fits.dispersion[index] = 1.0

    remaining = index[fits.ok[index]]
    with np.errstate(all="ignore"):  # a step may overflow; it is then halved
        if family.canonical:
            remaining = _fit_together(family, fits, rows, remaining)
        if len(remaining):
            _fit_one_at_a_time(family, fits, rows, remaining)


def _fit_together(family: Family, fits: Fits, rows: Problem, index: Ints) -> Ints:
    """Record the candidates that the conditional likelihood settles, and return the others."""
    assert fits.effects is not None
    results = fit_conditional(rows, fits.kept[index])
    is_settled = results.is_settled
    if not is_settled.any():
        return index

    settled = index[is_settled]
    params = results.params[is_settled]
    inverses = results.inverses[is_settled]
    fits.effects[settled] = results.effects[is_settled]
    optimum = Optimum(
        params=params,
        deviance=results.deviance[is_settled],
        hessians=inverses,  # a stand-in, since recording does not read the Hessians
        status=np.full(len(settled), Status.OK),
        drift=np.zeros(params.shape),
    )
    saturated = saturated_loglike(family, rows)
    record_optimum(family, fits, rows, settled, optimum, inverses=inverses, saturated=saturated)
    return index[~is_settled]


def _fit_one_at_a_time(family: Family, fits: Fits, rows: Problem, index: Ints) -> None:
    """Fit each candidate by Newton's method, from its optimum in one shared approximation."""
    levels = rows.effects
    assert levels is not None and fits.effects is not None
    n_candidates = len(index)
    n_columns = fits.mask.shape[1]

    largest_candidate = index[np.argmax(fits.rank[index])]
    approximation = _shared_approximation(family, rows, fits.kept[largest_candidate])

    params = np.zeros((n_candidates, n_columns))
    drift = np.zeros((n_candidates, n_columns))
    inverses = np.zeros((n_candidates, n_columns, n_columns))
    deviance = np.zeros(n_candidates)
    status = np.zeros(n_candidates, dtype=np.int8)
    for i, candidate in enumerate(index.tolist()):
        beat()
        columns = np.flatnonzero(fits.kept[candidate])
        result = maximize_absorbed(
            family,
            rows=(rows.Z[:, columns], rows.y, rows.prior_weights, rows.offset),
            levels=levels,
            start=approximation.optimum(columns),
        )
        params[i, columns] = result.params
        drift[i, columns] = result.drift
        inverses[i][np.ix_(columns, columns)] = result.inverse
        deviance[i] = result.deviance
        status[i] = result.status
        fits.effects[candidate] = result.effects

    optimum = Optimum(
        params=params,
        deviance=deviance,
        hessians=inverses,  # a stand-in, since recording does not read the Hessians
        status=status,
        drift=drift,
    )
    saturated = saturated_loglike(family, rows)
    record_optimum(family, fits, rows, index, optimum, inverses=inverses, saturated=saturated)


def _shared_approximation(
    family: Family, rows: Problem, pilot_columns: Mask
) -> QuadraticApproximation:
    """Return the quadratic approximation at the fit of `pilot_columns`, or at a first guess."""
    levels = rows.effects
    assert levels is not None

    pilot = maximize_afresh(
        family, (rows.Z[:, pilot_columns], rows.y, rows.prior_weights, rows.offset), levels
    )
    if pilot.status == Status.OK and np.ptp(pilot.eta) < _MAX_RANGE_OF_START:
        eta = pilot.eta
    else:
        eta = default_eta(family, rows.y)

    arrays = (rows.Z, rows.y, rows.prior_weights, rows.offset)
    return QuadraticApproximation.around(family, arrays, levels, eta)


def effects_of(fits: Fits, index: Ints) -> Floats:
    """Return the fixed effects of the candidates at `index`, of shape (len(index), n_levels).

    They go with the working coefficients, which are those of the centred and scaled columns.
    """
    if fits.effects is not None:
        return fits.effects[index]

    # A linear candidate's effects are those of y, less those of its columns times their slopes.
    assert fits.problem.effects is not None
    effects = np.zeros((len(index), fits.problem.effects.size))
    for positions, demeaned_fits in demeaned(fits, index):
        assert demeaned_fits.problem.absorbed is not None
        column_effects = demeaned_fits.problem.absorbed.column_effects
        params = fits.params[index[positions]]
        effects[positions] = column_effects[-1] - params @ column_effects[:-1]
    return effects
