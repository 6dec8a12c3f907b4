"""The terms that cross-validation by group cannot judge."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Ints, compact
from ..design.folds import orthonormal
from ..design.matrix import Design
from .space import Space

_LEVERAGE_ONE = 1 - 1e-8


def unseen_terms(design: Design, space: Space) -> list[str]:
    """The optional terms, such as each state's trend, that mostly belong to single groups.

    A fit without a group knows nothing of that group's part, so holding it out cannot show
    what the term is worth.
    """
    groups = design.structure.groups
    if groups is None:
        return []
    widths = np.minimum(space.widths, np.bincount(design.term_of, minlength=len(space.widths)))
    unseen = []
    for term in space.optional.tolist():
        rows = np.flatnonzero(design.observed[design.pattern, term])
        margins = np.isin(design.term_of, space.requires.get(term, ()))
        of_term = design.term_of == term
        if not len(rows) or (
            of_term.sum() == 1 and _varies_in_many(design.X[rows, of_term], groups[rows])
        ):
            continue
        lone = [
            _lone_directions(design.X[np.ix_(rows, columns)], compact(groups[rows]))
            for columns in (of_term | margins, margins)
        ]
        if 2 * (lone[0] - lone[1]) >= max(widths[term], 1):
            unseen.append(space.names[term])
    return unseen


def _varies_in_many(column: Floats, groups: Ints) -> bool:
    moves = (column[1:] != column[:-1]) & (groups[1:] == groups[:-1])
    return bool(moves.any() and np.ptp(groups[1:][moves]))


def _lone_directions(columns: Floats, groups: Ints) -> int:
    """How many combinations of these columns and a constant are zero outside one group."""
    Q = np.column_stack([orthonormal(columns), np.full(len(groups), len(groups) ** -0.5)])
    heavy = np.flatnonzero(np.bincount(groups, (Q**2).sum(axis=1)) > _LEVERAGE_ONE)
    sizes = (np.linalg.svd(Q[groups == group], compute_uv=False) for group in heavy)
    return sum(int((singular > _LEVERAGE_ONE).sum()) for singular in sizes)
