"""Columns that add nothing on any of the rows where they are observed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Ints, Mask
from ..fitting.algebra import triangle
from ..fitting.dispatch import fit_family
from ..fitting.family import GAUSSIAN
from ..fitting.problem import Problem
from ..missing.sample import Sample, make_problem
from .context import MAX_COLUMNS
from .space import Space

_PROBE_ROWS = 200  # for each column


def aliased_columns(sample: Sample, space: Space) -> Ints:
    """The columns that are combinations of earlier ones on all available rows.

    The `sample` is linear, whatever the model is.
    """
    columns = space.columns(space.allowed)
    p = len(columns)
    if not p:
        return columns
    if p >= len(sample.rows) or p > MAX_COLUMNS:
        return _constant(sample, space, columns)
    centring = space.term_of == space.intercept
    if len(sample.rows) > 4 * _PROBE_ROWS * p:
        # Columns that are clearly independent on some rows are so on all of them.
        step, effects = len(sample.rows) // (_PROBE_ROWS * p), sample.design.structure.effects
        few = sample.rows[::step]
        if (
            effects is not None and effects.size > 1
        ):  # whole levels, since single rows would each be absorbed
            largest = effects.codes_of(int(np.argmax(np.diff(effects.bounds))))
            few = sample.rows[largest[sample.rows] % step == 0]
        if len(few) and _independent(
            make_problem(replace(sample, rows=few), columns, centring).complete
        ):
            return columns[:0]
    problem = make_problem(sample, columns, centring)
    rows = problem.complete
    if len(rows.y) <= p:
        return _constant(sample, space, columns)
    kept = fit_family(GAUSSIAN, rows, np.ones((1, p), dtype=bool)).kept[0]
    suspects = np.flatnonzero(~kept)
    if rows is problem or not len(suspects):
        return columns[suspects]

    # A dependence found on the complete rows counts only if it also holds on every
    # other row that has the columns involved.
    factor = triangle(rows.within().Z)
    loadings = np.linalg.lstsq(factor[:, kept], factor[:, suspects], rcond=None)[0]
    involved: Mask = np.zeros((len(suspects), p), dtype=bool)
    involved[:, kept] = np.abs(loadings.T) > 1e-6
    involved[np.arange(len(suspects)), suspects] = True
    if problem.basis.constant is not None:
        involved[:, problem.basis.constant] = True
    still = ~fit_family(GAUSSIAN, problem, involved).kept[np.arange(len(suspects)), suspects]
    return columns[suspects[still]]


def without_imputable(aliased: Ints, space: Space, term_gaps: Mask) -> Ints:
    """Return the aliased columns but those of interactions that have gaps to be imputed.

    An imputed row may land in a cell that no observed row is in. Without a column for that cell,
    the row would bend the other cells' estimates, in a way that the order of the levels decides.
    """
    is_interaction = np.array([len(term) > 1 for term in space.formula.terms])
    return aliased[~(is_interaction & term_gaps)[space.term_of[aliased]]]


def absorbed_columns(sample: Sample, space: Space) -> Ints:
    """The columns that the effects absorb one by one."""
    columns = space.columns(space.allowed)
    if not len(columns):
        return columns
    problem = make_problem(sample, columns, space.term_of == space.intercept)
    return columns[~fit_family(GAUSSIAN, problem, np.eye(len(columns), dtype=bool)).kept.diagonal()]


def rounded_columns(sample: Sample, space: Space) -> Ints:
    """The float32 columns, as Stata stores them, of which effects leave only the rounding."""
    X, found = sample.design.X, []
    for j in space.columns(space.allowed).tolist():
        head = X[:1000, j]
        with np.errstate(over="ignore"):
            if (head != head.astype(np.float32)).any() or (head == np.round(head, 3)).all():
                continue
        rows = make_problem(sample, np.array([j]), space.term_of < 0)
        rows = rows.complete
        if len(rows.y) and rows.within().Z.std() * rows.basis.scale[0] < np.finfo(
            np.float32
        ).eps * np.hypot(rows.basis.centre[0], rows.basis.scale[0]):
            found.append(j)
    return np.array(found, dtype=int)


def _independent(rows: Problem) -> bool:
    n, p = rows.Z.shape
    return n > p and not fit_family(GAUSSIAN, rows, np.ones((1, p), dtype=bool)).ill_conditioned[0]


def _constant(sample: Sample, space: Space, columns: Ints) -> Ints:
    """With too few rows every column is some combination; only constants are sure."""
    values = sample.design.with_gaps(columns)[sample.rows]
    high = np.fmax.reduce(values, axis=0, initial=-np.inf)
    low = np.fmin.reduce(values, axis=0, initial=np.inf)
    if space.intercept is None:
        return columns[(high <= 0) & (low >= 0)]
    return columns[(high <= low) & (space.term_of[columns] != space.intercept)]
