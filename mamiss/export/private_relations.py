"""Keep the values of a few rows out of the relations that a file holds.

A *relation* is an equation that held among the columns of every fitted row. If a site has one
patient, aged 83, then ``age:site = 83 * site`` is one, and it tells her age. The file then holds a
stricter relation in its place: that no row belongs to that site. It differs from the results only
for a row with the very values of those patients, whose prediction would be their own response.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from ..design.dataset import Dataset
from ..design.disclosure import MIN_ROWS, distinct_rows
from ..formula.factor_columns import atoms_of, factor_columns, term_products
from ..formula.grammar.terms import Atom
from ..inference.identification.relations import Relation

_CAUSE = "too few fitted rows have their level to estimate its slopes"


class RelationScreen:
    """Finds the relations that rest on few rows, among those on the columns of some terms.

    Those are found by changing every number in the fitted rows. A relation that is about the
    numbers of a few rows then breaks in those alone.
    """

    def __init__(self, dataset: Dataset, terms: Sequence[int]) -> None:
        coding = dataset.coding
        rows = dataset.used_rows
        table = dataset.completions[0] if dataset.completions else dataset.table
        self._levels = dataset.design.structure.effects
        self._is_distinct = distinct_rows(*np.hsplit(table.values[rows], [dataset.n_covariates]))

        rng = np.random.default_rng(0)
        given = {}
        changed = {}
        for atom in atoms_of(coding, terms):
            given[atom] = changed[atom] = factor_columns(coding, atom, table)[rows]
            if atom not in coding.levels:
                size = np.fmax.reduce(np.abs(given[atom]), axis=0)
                changed[atom] = given[atom] + size * rng.uniform(2, 3, given[atom].shape)

        def matrix(columns_of: dict[Atom, Floats]) -> Floats:
            by_term = [[columns_of[atom] for atom in coding.formula.terms[t]] for t in terms]
            return np.hstack([term_products(factors, len(rows)) for factors in by_term])

        self._X = matrix(given)
        self._changed_X = matrix(changed)

    def safe_forms(self, relation: Relation) -> list[Relation]:
        """Return the relation itself, or else those that keep new rows out of its rare cells."""
        is_concerned = relation.broken_by(self._changed_X, self._levels)
        # A row that never obeyed the relation was not among those of its fit.
        is_disclosed = is_concerned & ~relation.broken_by(self._X, self._levels)
        if not 0 < np.count_nonzero(is_disclosed & self._is_distinct) < MIN_ROWS:
            return [relation]

        is_nonzero = np.nan_to_num(self._changed_X) != 0
        is_cell_column = is_nonzero[is_concerned].any(axis=0)
        is_cell_column &= ~is_nonzero[~is_concerned].any(axis=0)
        return [
            Relation(
                np.array([j]), np.ones(1), constant=0.0, effects=None, tolerance=0.0, cause=_CAUSE
            )
            for j in np.flatnonzero(is_cell_column)
        ]
