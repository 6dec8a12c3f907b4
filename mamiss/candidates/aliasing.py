"""Finding the columns that add nothing on any of the rows where they are observed.

A column is *aliased* if it is a linear combination of earlier columns and of any absorbed fixed
effects, so that it can have no coefficient. `usable.py` calls these functions once, in planning,
and removes the columns that they return from every candidate.

Aliasing does not depend on the response or the kind of model. So each function takes a `Sample` for
a linear model, and learns from least-squares fits which columns they had to drop.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..fitting.algebra import qr_triangle
from ..fitting.dispatch import fit_family
from ..fitting.family import GAUSSIAN
from ..fitting.fits import Fits
from ..fitting.problem import Problem
from ..missing.sample import Sample, make_problem
from .context import MAX_COLUMNS
from .space import Space

# Long data are first tried on a *probe* of about this many rows for each column, provided that they
# are over `_MIN_PROBE_SAVING` times as long as the probe. These round figures affect only speed.
_PROBE_ROWS_PER_COLUMN = 200
_MIN_PROBE_SAVING = 4
# In a combination of standardised columns, a smaller coefficient than this is taken for rounding.
_NEGLIGIBLE_LOADING = 1e-6
# So many first rows are inspected for double precision before the whole column is.
_N_INSPECTED_ROWS = 1000
# Values with at most this many decimals, such as whole numbers, are taken to be stored exactly.
_EXACT_DECIMALS = 3


def aliased_columns(sample: Sample, space: Space) -> Ints:
    """Return the columns that are combinations of earlier ones on all the available rows."""
    columns = space.columns(space.allowed)
    n_columns = len(columns)
    if n_columns == 0:
        return columns
    if n_columns >= len(sample.rows) or n_columns > MAX_COLUMNS:
        return _constant_columns(sample, space, columns)

    is_intercept = space.term_of == space.intercept
    if _probe_shows_independence(sample, columns, is_intercept):
        return columns[:0]

    problem = make_problem(sample, columns, is_intercept)
    complete_rows = problem.complete
    if len(complete_rows.y) <= n_columns:
        return _constant_columns(sample, space, columns)

    is_independent = _fit_all_columns(complete_rows).kept[0]
    suspects = np.flatnonzero(~is_independent)
    has_gaps = complete_rows is not problem
    if not has_gaps or len(suspects) == 0:
        return columns[suspects]

    # A dependence that was found on the complete rows counts only if it also holds on every other
    # row that has the columns involved. So those columns are fitted again, on all their rows.
    is_involved = _involved_columns(problem, is_independent)
    refits = fit_family(GAUSSIAN, problem, is_involved)
    is_still_aliased = ~refits.kept[np.arange(len(suspects)), suspects]
    return columns[suspects[is_still_aliased]]


def _fit_all_columns(rows: Problem) -> Fits:
    every_column = np.ones((1, rows.Z.shape[1]), dtype=bool)
    return fit_family(GAUSSIAN, rows, every_column)


def _probe_shows_independence(sample: Sample, columns: Ints, is_intercept: Mask) -> bool:
    """Return whether the columns are clearly independent on a small part of long data.

    They are then independent on all the rows.
    """
    n_probe_rows = _PROBE_ROWS_PER_COLUMN * len(columns)
    if len(sample.rows) <= _MIN_PROBE_SAVING * n_probe_rows:
        return False

    step = len(sample.rows) // n_probe_rows
    effects = sample.design.structure.effects
    if effects is not None and effects.size > 1:
        # Scattered rows would each be absorbed by their own level, so whole levels are taken.
        levels_per_effect = np.diff(effects.bounds)
        level_codes = effects.codes_of(int(np.argmax(levels_per_effect)))
        probe_rows = sample.rows[level_codes[sample.rows] % step == 0]
    else:
        probe_rows = sample.rows[::step]
    if len(probe_rows) == 0:
        return False

    probe = make_problem(replace(sample, rows=probe_rows), columns, is_intercept).complete
    n_rows, n_columns = probe.Z.shape
    return n_rows > n_columns and not _fit_all_columns(probe).ill_conditioned[0]


def _involved_columns(problem: Problem, is_independent: Mask) -> Mask:
    """Return the columns that take part in each linear dependence on the complete rows.

    The result has a row for each column that is not independent. It marks that column, those of
    which it is a combination, and any constant.
    """
    suspects = np.flatnonzero(~is_independent)

    # The R of a QR factorisation has the same linear relations as the columns, in fewer rows.
    R = qr_triangle(problem.complete.within().Z)
    loadings = np.linalg.lstsq(R[:, is_independent], R[:, suspects], rcond=None)[0]

    is_involved = np.zeros((len(suspects), len(is_independent)), dtype=bool)
    is_involved[:, is_independent] = np.abs(loadings.T) > _NEGLIGIBLE_LOADING
    is_involved[np.arange(len(suspects)), suspects] = True
    if problem.basis.constant is not None:
        is_involved[:, problem.basis.constant] = True
    return is_involved


def _constant_columns(sample: Sample, space: Space, columns: Ints) -> Ints:
    """Return the columns that repeat the intercept or, if there is none, that are all zero.

    With too few rows every column is some combination of others, and only these are sure to be
    redundant. A column that is never observed is among them.
    """
    values = sample.design.with_gaps(columns)[sample.rows]
    maximum = np.fmax.reduce(values, axis=0, initial=-np.inf)
    minimum = np.fmin.reduce(values, axis=0, initial=np.inf)
    if space.intercept is None:
        is_zero = (maximum <= 0) & (minimum >= 0)
        return columns[is_zero]
    is_constant = maximum <= minimum
    return columns[is_constant & (space.term_of[columns] != space.intercept)]


def without_imputable(aliased: Ints, space: Space, term_has_gaps: Mask) -> Ints:
    """Return the aliased columns, except those of interactions that have gaps to be imputed.

    An imputed row may land in a cell that no observed row is in. Without a column for that cell,
    the row would bias the other cells' estimates, in a way that the order of the levels decides.
    """
    is_interaction = np.array([len(term) > 1 for term in space.formula.terms])
    may_gain_cells = is_interaction & term_has_gaps
    return aliased[~may_gain_cells[space.term_of[aliased]]]


def absorbed_columns(sample: Sample, space: Space) -> Ints:
    """Return the columns that the fixed effects absorb without the help of any other column."""
    columns = space.columns(space.allowed)
    if len(columns) == 0:
        return columns
    is_intercept = space.term_of == space.intercept
    problem = make_problem(sample, columns, is_intercept)
    one_column_each = np.eye(len(columns), dtype=bool)
    has_coefficient = fit_family(GAUSSIAN, problem, one_column_each).kept.diagonal()
    return columns[~has_coefficient]


def rounded_columns(sample: Sample, space: Space) -> Ints:
    """Return the single-precision columns of which the fixed effects leave only rounding error.

    Stata stores numbers in single precision. A column that the effects should absorb, such as age
    beside effects of person and year, would otherwise get a coefficient from its rounding.
    """
    no_centring = np.zeros(len(space.term_of), dtype=bool)
    absorbed = []
    for column in space.columns(space.allowed).tolist():
        if not _is_rounded_to_float32(sample.design.X[:, column]):
            continue
        rows = make_problem(sample, np.array([column]), no_centring).complete
        if len(rows.y) == 0:
            continue

        within_sd = rows.within().Z.std() * rows.basis.scale[0]
        # Rounding errors grow with the values' distance from zero, and not with their spread.
        root_mean_square = np.hypot(rows.basis.centre[0], rows.basis.scale[0])
        if within_sd < np.finfo(np.float32).eps * root_mean_square:
            absorbed.append(column)
    return np.array(absorbed, dtype=int)


def _is_rounded_to_float32(values: Floats) -> bool:
    """Return whether the values all fit in single precision, and are not all short decimals."""
    with np.errstate(over="ignore"):
        # The first rows quickly rule out most columns that were stored in double precision.
        for part in (values[:_N_INSPECTED_ROWS], values):
            if np.any(part != part.astype(np.float32)):
                return False
        return not np.all(values == np.round(values, _EXACT_DECIMALS))
