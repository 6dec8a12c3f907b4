"""What an average cannot estimate, because a cell is empty or some columns are collinear.

A fit gives an aliased column the coefficient zero. Which column that is depends on the order of
the levels and terms, and so does any answer that the choice would change. Those are withheld.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from ...arrays import Floats, Ints, Mask, members
from ...checks import counted, listing
from ...design.dataset import Dataset
from ...design.matrix import Design
from ...fitting.effects.levels import Levels
from ...pipeline import Estimate
from ...planning.resolve import Setup
from .relations import Relation, RelationSearch

REMEDY = "Merge levels, or leave out the interaction or the redundant term."
# The share of a contrast's parts that may fail to cancel through rounding alone.
_ROUNDING = 1e-6
_CELLS_NAMED = 3


@dataclass(frozen=True)
class NullSpace:
    """The `relations` that hold on the rows of an average, or on those of a weighted candidate."""

    dataset: Dataset
    relations: Sequence[Relation]

    @property
    def terms(self) -> Ints:
        """The terms that have a column in some relation."""
        columns = [column for relation in self.relations for column in relation.columns]
        return np.unique(self.dataset.coding.term_of[columns])

    def variables_of(self, relation: Relation) -> list[str]:
        """Return the names of the variables that a relation's columns read."""
        coding = self.dataset.coding
        terms = [coding.formula.terms[t] for t in np.unique(coding.term_of[relation.columns])]
        places = {j for term in terms for atom in term for j in coding.factors[atom].sources}
        return [self.dataset.table.variables[j].name for j in sorted(places)]

    def is_of_interaction(self, relation: Relation) -> bool:
        coding = self.dataset.coding
        return any(len(coding.formula.terms[t]) > 1 for t in coding.term_of[relation.columns])

    def changes(self, contrasts: Floats) -> Mask:
        """Return (q, relations) which contrasts (q, p) of the parameters each relation changes."""
        changed = np.zeros((len(contrasts), len(self.relations)), dtype=bool)
        for r, relation in enumerate(self.relations):
            places, directions = self._in_parameters(relation)
            parts = contrasts[:, places]
            rounding = _ROUNDING * (np.abs(parts) @ np.abs(directions))
            changed[:, r] = (np.abs(parts @ directions) > rounding).any(axis=1)
        return changed

    def _in_parameters(self, relation: Relation) -> tuple[Ints, Floats]:
        """Return the k parameters that a relation moves, and (k, ways) the ways in which it can."""
        layout = self.dataset.layout
        of_columns = np.zeros(len(self.dataset.coding.names))
        of_columns[relation.columns] = relation.loadings
        places = np.flatnonzero(of_columns[layout.columns])
        direction = of_columns[layout.columns[places], None]
        if layout.loadings is None:
            return places, direction
        # Each parameter of the aliased column can move, with those of the same predictors.
        loadings = layout.loadings[places]
        overlap = loadings @ layout.loadings[layout.columns == relation.aliased].T
        return places, direction * overlap / np.square(loadings).sum(axis=1, keepdims=True)

    def broken_by(self, X: Floats, observed: Mask, levels: Levels | None, filled: bool) -> Mask:
        """Return (n, relations) which relations the rows X, with terms `observed` (n, T), break.

        A row that lacks a term is taken to obey its relations. But if its gaps were `filled`, they
        may have put it in an empty cell.
        """
        broken = np.zeros((len(X), len(self.relations)), dtype=bool)
        for r, relation in enumerate(self.relations):
            broken[:, r] = relation.broken_by(X, levels)
            if not (filled and self.is_of_interaction(relation)):
                terms = np.unique(self.dataset.coding.term_of[relation.columns])
                broken[:, r] &= observed[:, terms].all(axis=1)
        return broken


def causes_of(relations: Sequence[Relation], broken: Mask) -> list[str]:
    """Return the causes of the relations that are marked in any row of `broken`."""
    marked: Mask = broken.any(axis=0)
    return [relation.cause for relation in compress(relations, marked)]


def explanation(causes: Iterable[str]) -> str:
    """Return the first few distinct causes, and a remedy."""
    return f"{'; '.join(list(dict.fromkeys(causes))[:_CELLS_NAMED])}. {REMEDY}"


def unestimable_rows(lost: Mask, causes: Iterable[str]) -> str:
    """Return the warning for these rows of a prediction."""
    return (
        f"The prediction is NaN for {counted(int(lost.sum()), 'row')} of {len(lost):,} that the "
        f"data cannot estimate: {explanation(causes)}"
    )


class Aliasing:
    """Finds the null spaces of the averages of one fit, whose `first` estimate is given."""

    def __init__(self, setup: Setup, first: Estimate) -> None:
        self._dataset, self._plan, self._first = setup.dataset, setup.plan, first
        self._term_of = setup.dataset.coding.term_of
        self._cells: dict[tuple[int, bytes], str] = {}
        self._columns = np.unique(setup.dataset.layout.columns)
        self._removed = np.unique(setup.dataset.layout.columns[~setup.plan.space.live])

    def of(self, estimates: Sequence[Estimate]) -> NullSpace:
        """Return the null space of an average, which may have fewer terms than the fit."""
        relations = [*self._of_removed_columns, *self.of_imputed_cells]
        for estimate in estimates:
            relations += self._of_candidates(estimate)
        distinct: dict[tuple[int, ...], list[Relation]] = {}
        for relation in relations:
            alike = distinct.setdefault(tuple(relation.columns), [])
            if not any(_same(relation, other) for other in alike):
                alike.append(relation)
        return NullSpace(self._dataset, [each for alike in distinct.values() for each in alike])

    def _search(self, design: Design, rows: Ints, columns: Ints) -> RelationSearch:
        constants = columns[self._term_of[columns] == self._plan.space.intercept]
        intercept = int(constants[0]) if len(constants) else None
        return RelationSearch(design, rows, intercept, self._plan.model.capabilities.relative)

    def _rows_with(self, design: Design, columns: Ints) -> Ints:
        """Return the rows of the fit on which the response and these columns are observed."""
        rows = self._first.sample.rows
        whole: Mask = design.observed[:, self._term_of[columns]].all(axis=1)
        rows = rows[whole[design.pattern[rows]] & design.answered[rows]]
        if (effects := design.structure.effects) is not None and len(rows):
            rows = rows[self._plan.model.informative(effects.take(rows), design.y[rows])]
        return rows

    @cached_property
    def _of_removed_columns(self) -> list[Relation]:
        """The relations of the columns that were removed before the fit."""
        dataset, columns = self._dataset, self._columns
        design = self._first.sample.design if dataset.completions else dataset.design
        constant = columns[self._term_of[columns] == self._plan.space.intercept]
        relations, combinations = [], []
        searches: dict[bytes, RelationSearch] = {}
        for column in self._removed:
            rows = self._rows_with(design, np.array([column]))
            if not len(rows):
                continue
            if (key := rows.tobytes()) not in searches:  # neighbouring columns share their rows
                searches = {key: self._search(design, rows, constant)}
            if (relation := searches[key].of_constant(column)) is None:
                combinations.append(column)
            else:
                relations.append(self._explained(relation, rows))
        if combinations:
            live = np.setdiff1d(columns, self._removed)
            ordered = np.r_[live, combinations]
            rows = self._rows_with(design, ordered)
            if len(rows) > len(live):
                relations += self._among(design, rows, ordered, np.isin(ordered, combinations))
        return relations

    @cached_property
    def of_imputed_cells(self) -> list[Relation]:
        """The relations that only imputed values break."""
        if not self._plan.strategy.imputes:
            return []
        return [*self._of_empty_cells(), *self._of_unobserved_levels()]

    def _of_unobserved_levels(self) -> Iterator[Relation]:
        """Yield the relations of the other columns that hold wherever some variable is observed.

        If a rare level happens never to have x, its effect cannot be told from its mean of x.
        """
        dataset, design = self._dataset, self._dataset.design
        live = np.setdiff1d(self._columns, self._removed)
        complete = live[~design.term_gaps[self._term_of[live]]]
        fitted = self._first.sample.rows
        if dataset.completions or len(fitted) <= len(complete):
            return
        missing = dataset.table.missing[dataset.used]
        for j in {*range(dataset.covariates), *dataset.response.factor.sources}:
            rows = fitted[~missing[fitted, j] & design.answered[fitted]]
            if missing[fitted, j].any() and len(rows) > 2 * len(complete):
                search = self._search(design, rows, complete)
                for relation in search.among(complete, np.ones(len(complete), dtype=bool)):
                    where = f"wherever {dataset.table.variables[j].name!r} is observed"
                    cells = self._empty_cells(int(self._term_of[relation.aliased]), rows)
                    state = f"no row has {cells}" if cells else self._stated(relation)
                    yield replace(relation, cause=f"{state} {where}")

    def _of_empty_cells(self) -> list[Relation]:
        """Return the relations of the cells of an interaction that no observed row is in."""
        design, coding = self._dataset.design, self._dataset.coding
        live = np.setdiff1d(self._columns, self._removed)
        relations = []
        for t, term in enumerate(coding.formula.terms):
            has_levels = any(atom in coding.levels for atom in term)
            if not (design.term_gaps[t] and (len(term) > 1 or has_levels)):
                continue
            margins = [s for s, other in enumerate(coding.formula.terms) if set(other) < set(term)]
            own = live[self._term_of[live] == t]
            columns = np.r_[live[np.isin(self._term_of[live], margins)], own]
            rows = self._rows_with(design, columns)
            if len(own) and len(columns) < len(rows) < len(self._first.sample.rows):
                relations += self._among(design, rows, columns, np.isin(columns, own))
        return relations

    def _of_candidates(self, estimate: Estimate) -> Iterator[Relation]:
        """Yield the relations that hold on the rows of some weighted candidate."""
        fits, sample = estimate.fits, estimate.sample
        suspects = np.flatnonzero(fits.ill_conditioned & (estimate.weighting.weights > 0))
        suspects = suspects[(fits.mask[suspects] & ~fits.kept[suspects]).any(axis=1)]
        if not len(suspects):
            return
        column_of = sample.layout.columns[estimate.columns]
        patterns, which = fits.problem.row_sets(fits.mask[suspects])
        for used, sharing in zip(patterns, members(which), strict=True):
            rows = np.sort(sample.model.rows_in(fits.problem, used).rows)
            mask, kept = fits.mask[suspects[sharing]], fits.kept[suspects[sharing]]
            unexplained = mask & ~kept
            while unexplained.any():
                m = int(np.argmax(unexplained.any(axis=1)))
                aliased = np.unique(column_of[unexplained[m]])
                columns = np.r_[np.setdiff1d(column_of[kept[m]], aliased), aliased]
                unexplained[m] = False
                wanted = np.isin(columns, aliased)
                for relation in self._among(sample.design, rows, columns, wanted):
                    # It serves every other candidate that has its columns.
                    have_them = mask[:, np.isin(column_of, relation.columns)].all(axis=1)
                    unexplained[np.ix_(have_them, column_of == relation.aliased)] = False
                    yield relation

    def _among(self, design: Design, rows: Ints, columns: Ints, wanted: Mask) -> list[Relation]:
        relations = self._search(design, rows, columns).among(columns, wanted)
        return [self._explained(relation, rows) for relation in relations]

    def _explained(self, relation: Relation, rows: Ints) -> Relation:
        """Return the relation with its cause, which is an empty cell wherever there is one."""
        key = int(self._term_of[relation.aliased]), rows.tobytes()
        if key not in self._cells:
            self._cells = {key: self._empty_cells(key[0], rows)}
        if cells := self._cells[key]:
            return replace(relation, cause=f"no fitted row is known to have {cells}")
        return replace(relation, cause=f"{self._stated(relation)} on the fitted rows")

    def _stated(self, relation: Relation) -> str:
        """Return a clause that says what a relation makes of its columns."""
        slopes = relation.columns[self._term_of[relation.columns] != self._plan.space.intercept]
        names = listing(self._dataset.coding.names[j] for j in np.sort(slopes))
        if len(slopes) > 1:
            state = "are collinear"
        else:
            state = "is constant" if relation.effects is None else "is absorbed"
        return f"{names} {state}"

    def _empty_cells(self, t: int, rows: Ints) -> str:
        """Return the combinations of a term's levels that these rows lack, as text."""
        dataset, coding = self._dataset, self._dataset.coding
        atoms = [atom for atom in coding.formula.terms[t] if atom in coding.levels]
        if not atoms:
            return ""
        table = dataset.table.take(dataset.used[rows])
        if not all(coding.factors[atom].observed(table).any() for atom in atoms):
            return ""
        codes = np.array([coding.codes(a, coding.factors[a].evaluate(table)) for a in atoms])
        occupied = np.zeros([len(coding.levels[atom]) for atom in atoms], dtype=bool)
        occupied[tuple(codes[:, (codes >= 0).all(axis=0)])] = True
        empty = np.argwhere(~occupied)
        cells = [
            " and ".join(
                f"{atom.label} = {listing([coding.levels[atom][code]])}"
                for atom, code in zip(atoms, cell, strict=True)
            )
            for cell in empty[:_CELLS_NAMED]
        ]
        if len(empty) > _CELLS_NAMED:
            cells.append(counted(len(empty) - _CELLS_NAMED, "other cell"))
        return ", or ".join(cells)


def _same(one: Relation, other: Relation) -> bool:
    """Return whether two relations of the same columns are the same equation."""
    if (one.effects is None) != (other.effects is None):
        return False
    near = abs(one.constant - other.constant) <= one.tolerance
    return near and np.allclose(one.loadings, other.loadings, rtol=_ROUNDING, atol=0)
