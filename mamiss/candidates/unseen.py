"""Finding the terms that cross-validation by group cannot judge.

Some terms, such as a separate trend for each state, have columns that belong to single groups. A
fit without a group knows nothing of that group's coefficient, so holding the group out cannot show
what the term is worth. Planning asks for these terms before it lets "auto" cross-validate.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Ints, compact_codes
from ..design.folds import orthonormal_basis
from ..design.matrix import Design
from .space import Space

# A leverage or a singular value above this is one, but for rounding.
_NEARLY_ONE = 1 - 1e-8


def find_single_group_terms(design: Design, space: Space) -> list[str]:
    """Return the names of the optional terms that mostly belong to single groups.

    Such a term adds, to its lower-order terms, at least half as many directions that are zero
    outside one group as it has columns.
    """
    groups = design.structure.groups
    if groups is None:
        return []

    # The space counts a column once for each of its parameters, and the design counts it once.
    n_design_columns = np.bincount(design.term_of, minlength=len(space.n_live_columns))
    n_columns_by_term = np.minimum(space.n_live_columns, n_design_columns)

    names = []
    for term in space.optional.tolist():
        n_directions = _n_added_directions(design, space, term, groups)
        if 2 * n_directions >= max(n_columns_by_term[term], 1):
            names.append(space.names[term])
    return names


def _n_added_directions(design: Design, space: Space, term: int, groups: Ints) -> int:
    """Return how many single-group directions a term adds to those of its lower-order terms."""
    rows = np.flatnonzero(design.observed[design.pattern, term])
    if len(rows) == 0:
        return 0

    # Most terms are one column that varies within many groups, and need no decomposition.
    is_term_column = design.term_of == term
    if is_term_column.sum() == 1:
        column = design.X[rows, is_term_column]
        if _varies_within_several_groups(column, groups[rows]):
            return 0

    is_margin_column = np.isin(design.term_of, space.requires.get(term, ()))
    group_codes = compact_codes(groups[rows])
    n_with_term = _n_single_group_directions(
        design.X[np.ix_(rows, is_term_column | is_margin_column)], group_codes
    )
    n_without_term = _n_single_group_directions(
        design.X[np.ix_(rows, is_margin_column)], group_codes
    )
    return n_with_term - n_without_term


def _varies_within_several_groups(column: Floats, groups: Ints) -> bool:
    """Return whether at least two groups have adjacent rows whose values differ."""
    changes_within_group = (column[1:] != column[:-1]) & (groups[1:] == groups[:-1])
    varying_groups = groups[1:][changes_within_group]
    return len(varying_groups) > 0 and bool(np.ptp(varying_groups) > 0)


def _n_single_group_directions(X: Floats, groups: Ints) -> int:
    """Return how many combinations of the columns of `X` and a constant are zero outside one group.

    Only independent combinations count. Let Q be an orthonormal basis of those columns. Each such
    combination keeps its whole length in its group's rows of Q, as a singular value of one.
    """
    n_rows = len(groups)
    Q = np.column_stack([orthonormal_basis(X), np.full(n_rows, n_rows**-0.5)])

    # A group's squared singular values sum to its total leverage, which rules out most groups.
    group_leverages = np.bincount(groups, weights=(Q**2).sum(axis=1))
    n_directions = 0
    for group in np.flatnonzero(group_leverages > _NEARLY_ONE):
        singular_values = np.linalg.svd(Q[groups == group], compute_uv=False)
        n_directions += int(np.count_nonzero(singular_values > _NEARLY_ONE))
    return n_directions
