"""The search for all the exact linear relations that limit what an average can estimate.

A *relation* is a linear equation that some columns obey on a set of rows. One of its columns is
*aliased*: it is a combination of the others, and gets no coefficient. Relations arise in three
places, and `Aliasing` looks in each:

1. Columns that are aliased on all the available rows were removed before the fit.
2. After imputation, a relation may hold on the observed rows, and be broken by imputed values
   alone. The data still say nothing of it.
3. A candidate that is fitted on fewer rows may have an aliased column on those rows only.

Each relation is given its cause, as a clause for messages. Where possible that names an *empty
cell*, which is a combination of the levels of a term's factors that no row has.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...arrays import Ints, Mask, members
from ...checks import counted, listing
from ...design.matrix import Design
from ...pipeline import Estimate
from ...planning.resolve import Setup
from .null_space import NullSpace
from .relations import Relation, RelationSearch

# Two relations are the same if their loadings agree to this share. It is a round figure, far above
# the precision of a float.
_SAME_LOADINGS = 1e-6
# A cause names at most so many empty cells, so that it stays readable.
_MOST_CELLS_NAMED = 3
# The rows that have some variable are searched only if there are over so many for each column. With
# hardly more rows than columns, relations would hold for want of rows. It is a round figure.
_LEAST_ROWS_PER_COLUMN = 2


class Aliasing:
    """Finds the null spaces of the averages of one fit.

    Parameters
    ----------
    setup : Setup
        The data and the plan of the fit.
    first : Estimate
        The fit's average in its first imputed data set, or its only one. It gives the fitted rows.
    """

    def __init__(self, setup: Setup, first: Estimate) -> None:
        self._dataset = setup.dataset
        self._plan = setup.plan
        self._sample = first.sample
        self._term_of = setup.dataset.coding.term_of

        column_of_param = setup.dataset.layout.columns
        self._columns = np.unique(column_of_param)
        self._removed_columns = np.unique(column_of_param[~setup.plan.space.live])

        # The last description of empty cells, keyed by its term and rows. Consecutive relations
        # often share those.
        self._last_empty_cells: dict[tuple[int, bytes], str] = {}

    def null_space(self, estimates: Sequence[Estimate]) -> NullSpace:
        """Return the null space of an average, which may have fewer terms than the fit.

        `estimates` has the average in each imputed data set, or its only one.
        """
        relations = [*self._of_removed_columns, *self.of_imputed_cells]
        for estimate in estimates:
            relations.extend(self._of_weighted_candidates(estimate))
        return NullSpace(self._dataset, _without_duplicates(relations))

    # 1. Columns that were removed before the fit

    @cached_property
    def _of_removed_columns(self) -> list[Relation]:
        """The relations of the columns that were removed before the fit."""
        # If the user passed completed data sets, the relations are sought in the first of them.
        design = self._sample.design if self._dataset.completions else self._dataset.design
        relations, collinear_columns = self._of_constant_columns(design)
        if not collinear_columns:
            return relations

        # The collinear columns come last, so that they are the ones that the others explain.
        live_columns = self._live_columns
        columns = np.r_[live_columns, collinear_columns]
        rows = self._rows_with(design, columns)
        if len(rows) > len(live_columns):
            is_wanted = np.isin(columns, collinear_columns)
            relations += self._find_relations(design, rows, columns, is_wanted)
        return relations

    def _of_constant_columns(self, design: Design) -> tuple[list[Relation], list[int]]:
        """Return the relations of the constant removed columns, and the other removed columns.

        A column that absorbed effects explain counts as constant. Each column is judged on all the
        rows that have it, and is skipped if there are none.
        """
        relations = []
        other_columns = []
        search = None
        searched_rows = None
        for column in self._removed_columns:
            rows = self._rows_with(design, np.array([column]))
            if not len(rows):
                continue
            # Neighbouring columns often have the same rows, and then share a search.
            if search is None or rows.tobytes() != searched_rows:
                search = self._new_search(design, rows, self._columns)
                searched_rows = rows.tobytes()

            relation = search.relation_if_constant(column)
            if relation is None:
                other_columns.append(column)
            else:
                relations.append(self._with_cause(relation, rows))
        return relations, other_columns

    # 2. Relations that only imputed values break

    @cached_property
    def of_imputed_cells(self) -> list[Relation]:
        """The relations that hold on the observed rows, and that only imputed values break."""
        if not self._plan.strategy.imputes:
            return []
        return [*self._of_empty_cells(), *self._of_rows_with_each_variable()]

    def _of_empty_cells(self) -> list[Relation]:
        """Return the relations of the cells of a term that no observed row is in."""
        design = self._dataset.design
        coding = self._dataset.coding
        terms = coding.formula.terms
        live_columns = self._live_columns
        term_of_live = self._term_of[live_columns]

        relations = []
        for position, term in enumerate(terms):
            is_interaction = len(term) > 1
            has_levels = any(atom in coding.levels for atom in term)
            if not design.term_gaps[position] or not (is_interaction or has_levels):
                continue

            # An empty cell makes a column of the term a combination of its other columns and of
            # the terms that it contains, as a:b contains a, b and the intercept.
            contained_terms = [t for t, other in enumerate(terms) if set(other) < set(term)]
            contained_columns = live_columns[np.isin(term_of_live, contained_terms)]
            term_columns = live_columns[term_of_live == position]
            columns = np.r_[contained_columns, term_columns]

            rows = self._rows_with(design, columns)
            if len(term_columns) and len(columns) < len(rows) < len(self._sample.rows):
                is_wanted = np.isin(columns, term_columns)
                relations += self._find_relations(design, rows, columns, is_wanted)
        return relations

    def _of_rows_with_each_variable(self) -> Iterator[Relation]:
        """Yield the relations among the complete columns that hold wherever a variable is observed.

        A *complete* column has no gaps. If x is missing in every row of some level, that level's
        effect cannot be told from its mean of x.
        """
        dataset = self._dataset
        design = dataset.design
        live_columns = self._live_columns
        complete_columns = live_columns[~design.term_gaps[self._term_of[live_columns]]]
        fitted_rows = self._sample.rows
        if dataset.completions or len(fitted_rows) <= len(complete_columns):
            return

        is_missing = dataset.table.missing[dataset.used_rows]
        every_column = np.ones(len(complete_columns), dtype=bool)
        covariates_and_response = {*range(dataset.n_covariates), *dataset.response.factor.sources}
        for variable in covariates_and_response:
            lacks_variable = is_missing[fitted_rows, variable]
            rows = fitted_rows[~lacks_variable & design.has_response[fitted_rows]]
            has_enough_rows = len(rows) > _LEAST_ROWS_PER_COLUMN * len(complete_columns)
            if not (lacks_variable.any() and has_enough_rows):
                continue

            name = dataset.table.variables[variable].name
            search = self._new_search(design, rows, complete_columns)
            for relation in search.relations_among(complete_columns, every_column):
                cells = self._describe_empty_cells(int(self._term_of[relation.aliased]), rows)
                clause = f"no row has {cells}" if cells else self._describe_columns(relation)
                yield replace(relation, cause=f"{clause} wherever {name!r} is observed")

    # 3. Columns that are aliased on the rows of a candidate

    def _of_weighted_candidates(self, estimate: Estimate) -> Iterator[Relation]:
        """Yield the relations that hold on the rows of some candidate with weight."""
        fits = estimate.fits
        # `fits.mask` marks the parameters that a candidate has, and `fits.kept` those that it
        # could estimate. Only an ill-conditioned candidate can have lost any.
        candidates = np.flatnonzero(fits.ill_conditioned & (estimate.weighting.weights > 0))
        has_aliased_param = (fits.mask[candidates] & ~fits.kept[candidates]).any(axis=1)
        candidates = candidates[has_aliased_param]
        if not len(candidates):
            return

        row_sets, row_set_codes = fits.problem.row_sets(fits.mask[candidates])
        for used_patterns, positions in zip(row_sets, members(row_set_codes), strict=True):
            rows = np.sort(estimate.sample.model.rows_in(fits.problem, used_patterns).rows)
            yield from self._of_candidates_on_rows(estimate, candidates[positions], rows)

    def _of_candidates_on_rows(
        self, estimate: Estimate, candidates: Ints, rows: Ints
    ) -> Iterator[Relation]:
        """Yield relations that explain the aliased columns of candidates that share their rows."""
        column_of_param = estimate.sample.layout.columns[estimate.columns]
        # These three have shape (n_candidates, n_params).
        has_param = estimate.fits.mask[candidates]
        is_estimated = estimate.fits.kept[candidates]
        is_unexplained = has_param & ~is_estimated

        while is_unexplained.any():
            # Search the first candidate that still has an aliased column without a relation.
            candidate = int(np.argmax(is_unexplained.any(axis=1)))
            aliased_columns = np.unique(column_of_param[is_unexplained[candidate]])
            kept_columns = np.setdiff1d(column_of_param[is_estimated[candidate]], aliased_columns)
            columns = np.r_[kept_columns, aliased_columns]
            is_unexplained[candidate] = False

            is_wanted = np.isin(columns, aliased_columns)
            for relation in self._find_relations(estimate.sample.design, rows, columns, is_wanted):
                # It explains the same column in every other candidate that has all its columns.
                is_in_relation = np.isin(column_of_param, relation.columns)
                has_relation = has_param[:, is_in_relation].all(axis=1)
                is_unexplained[np.ix_(has_relation, column_of_param == relation.aliased)] = False
                yield relation

    # Searching

    @cached_property
    def _live_columns(self) -> Ints:
        """The columns that were not removed before the fit."""
        return np.setdiff1d(self._columns, self._removed_columns)

    def _rows_with(self, design: Design, columns: Ints) -> Ints:
        """Return the rows of the fit on which the response and these columns are observed."""
        rows = self._sample.rows
        pattern_has_columns = np.all(design.observed[:, self._term_of[columns]], axis=1)
        rows = rows[pattern_has_columns[design.pattern[rows]] & design.has_response[rows]]

        # A level whose absorbed effect is infinite, such as one whose counts are all zero, says
        # nothing of the coefficients.
        levels = design.structure.effects
        if levels is not None and len(rows):
            rows = rows[self._plan.model.informative_rows(levels.take(rows), design.y[rows])]
        return rows

    def _new_search(self, design: Design, rows: Ints, columns: Ints) -> RelationSearch:
        """Return a search on these rows, which uses the intercept if it is among the `columns`."""
        intercepts = columns[self._term_of[columns] == self._plan.space.intercept]
        return RelationSearch(
            design,
            rows,
            intercept=int(intercepts[0]) if len(intercepts) else None,
            has_baseline=self._plan.model.capabilities.relative,
        )

    def _find_relations(
        self, design: Design, rows: Ints, columns: Ints, is_wanted: Mask
    ) -> list[Relation]:
        """Return the relation, with its cause, of each wanted column that earlier ones explain."""
        search = self._new_search(design, rows, columns)
        relations = search.relations_among(columns, is_wanted)
        return [self._with_cause(relation, rows) for relation in relations]

    # Causes

    def _with_cause(self, relation: Relation, rows: Ints) -> Relation:
        """Return the relation with its cause, which is an empty cell wherever there is one."""
        term = int(self._term_of[relation.aliased])
        key = (term, rows.tobytes())
        if key not in self._last_empty_cells:
            self._last_empty_cells = {key: self._describe_empty_cells(term, rows)}

        cells = self._last_empty_cells[key]
        if cells:
            return replace(relation, cause=f"no fitted row is known to have {cells}")
        return replace(relation, cause=f"{self._describe_columns(relation)} on the fitted rows")

    def _describe_columns(self, relation: Relation) -> str:
        """Return a clause such as "'x', 'z' are collinear", which leaves out the intercept."""
        is_slope = self._term_of[relation.columns] != self._plan.space.intercept
        slope_columns = np.sort(relation.columns[is_slope])
        names = listing(self._dataset.coding.names[column] for column in slope_columns)
        if len(slope_columns) > 1:
            return f"{names} are collinear"
        if relation.effects is None:
            return f"{names} is constant"
        return f"{names} is absorbed"

    def _describe_empty_cells(self, term: int, rows: Ints) -> str:
        """Return the cells of a term that these rows lack, as in "a = 'r' and b = 'v'", or ""."""
        dataset = self._dataset
        coding = dataset.coding
        categoricals = [atom for atom in coding.formula.terms[term] if atom in coding.levels]
        if not categoricals:
            return ""
        table = dataset.table.take(dataset.used_rows[rows])
        if not all(coding.factors[atom].observed(table).any() for atom in categoricals):
            return ""

        # The codes have shape (n_categoricals, n_rows), and are negative where a level is missing.
        codes = np.array(
            [coding.codes(atom, coding.factors[atom].evaluate(table)) for atom in categoricals]
        )
        has_every_level = (codes >= 0).all(axis=0)
        is_occupied = np.zeros([len(coding.levels[atom]) for atom in categoricals], dtype=bool)
        is_occupied[tuple(codes[:, has_every_level])] = True
        empty_cells = np.argwhere(~is_occupied)

        descriptions = []
        for cell in empty_cells[:_MOST_CELLS_NAMED]:
            conditions = [
                f"{atom.label} = {listing([coding.levels[atom][code]])}"
                for atom, code in zip(categoricals, cell, strict=True)
            ]
            descriptions.append(" and ".join(conditions))
        if len(empty_cells) > _MOST_CELLS_NAMED:
            descriptions.append(counted(len(empty_cells) - _MOST_CELLS_NAMED, "other cell"))
        return ", or ".join(descriptions)


def _without_duplicates(relations: Sequence[Relation]) -> list[Relation]:
    """Return the first of each set of equal relations. Those of the same columns come together."""
    by_columns: dict[tuple[int, ...], list[Relation]] = {}
    for relation in relations:
        of_same_columns = by_columns.setdefault(tuple(relation.columns), [])
        if not any(_are_same_equation(relation, other) for other in of_same_columns):
            of_same_columns.append(relation)
    return [relation for group in by_columns.values() for relation in group]


def _are_same_equation(one: Relation, other: Relation) -> bool:
    """Return whether two relations of the same columns are the same equation."""
    if (one.effects is None) != (other.effects is None):
        return False
    has_same_constant = abs(one.constant - other.constant) <= one.tolerance
    if not has_same_constant:
        return False
    return np.allclose(one.loadings, other.loadings, rtol=_SAME_LOADINGS, atol=0)
