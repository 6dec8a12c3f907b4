"""What a formula's bars mean: which effects each grouping has, and which are correlated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....arrays import Floats, Ints, Mask
from ....exceptions import MamissError
from ....fitting.problem import Problem
from ....formula.coding import Coding
from ....formula.grammar.terms import INTERCEPT, SpecialTerm, Term
from ....spec.model import RandomTerm


@dataclass(frozen=True)
class RandomPart:
    """The K effects of a row, by grouping. Those within one of `blocks` are correlated.

    If a bar cannot be fitted as it was written, the effects are those of the bar that `refusal`
    advises. The data are then checked against that bar, before it is advised.
    """

    terms: tuple[RandomTerm, ...]
    blocks: tuple[tuple[int, ...], ...]
    refusal: str | None = None

    @cached_property
    def owners(self) -> Ints:
        return np.array([term.grouping for term in self.terms])

    @cached_property
    def intercepts(self) -> Mask:
        return np.array([term.column is None for term in self.terms])

    @cached_property
    def lower(self) -> tuple[Ints, Ints]:
        """The rows and columns of the d variances and covariances."""
        cells = np.array([(i, j) for block in self.blocks for i in block for j in block if j <= i])
        return cells[:, 0], cells[:, 1]

    def columns(self, rows: Problem) -> Floats:
        """Return (n, K) what each effect multiplies on these rows."""
        assert rows.model_rows is not None
        values = np.ones((len(rows.y), len(self.terms)))
        if not self.intercepts.all():
            values[:, ~self.intercepts] = rows.model_rows.slopes
        return values

    def matrix(self, covariances: Floats) -> Floats:
        found, (rows, columns) = np.zeros((len(self.terms),) * 2), self.lower
        found[rows, columns] = found[columns, rows] = covariances[: len(rows)]
        return found

    @property
    def names(self) -> tuple[str, ...]:
        pairs = ((self.terms[i], self.terms[j]) for i, j in zip(*self.lower, strict=True))
        return tuple(
            f"var({a.name} | {a.group})" if a is b else f"cov({b.name}, {a.name} | {a.group})"
            for a, b in pairs
        )


def groupings_of(bars: Sequence[SpecialTerm]) -> list[tuple[str, ...]]:
    found: dict[frozenset[str], tuple[str, ...]] = {}
    for bar in bars:
        found.setdefault(frozenset(bar.columns), bar.columns)
    return list(found.values())


def read_part(bars: Sequence[SpecialTerm], coding: Coding) -> RandomPart:
    """Return the effects that these bars ask for, each with its column of the design."""
    terms: list[RandomTerm] = []
    blocks = []
    refusal = None
    for place, labels in enumerate(groupings_of(bars)):
        group = ":".join(labels)
        distinct = {(b.function, b.terms): b for b in bars if set(b.columns) == set(labels)}
        written = list(distinct.values())
        if miscoded := [bar for bar in written if not _suits_coding(bar, coding)]:
            refusal = _advise_contrasts(miscoded[0], written, group)
            columns_by_block = [_joint_block(written, coding)]
        else:
            columns_by_block = [block for bar in written for block in _blocks(bar, coding)]
        for columns in filter(None, columns_by_block):
            blocks.append(tuple(range(len(terms), len(terms) + len(columns))))
            for column in columns:
                name = "Intercept" if column is None else coding.names[column]
                term = RandomTerm(place, group, column, name)
                if term in terms:
                    raise MamissError(
                        f"{name!r} has two random effects for {group!r}, which cannot be told "
                        "apart. A slope brings an intercept with it. Write them in one bar, as in "
                        f"(1 + x | {group}), or give a number's slope as (0 + x | {group})."
                    )
                terms.append(term)
    return RandomPart(tuple(terms), tuple(blocks), refusal)


def _blocks(bar: SpecialTerm, coding: Coding) -> list[list[int | None]]:
    """Return the sets of the design's columns that vary together; None is the intercept."""
    if not bar.terms:
        group = ":".join(bar.columns)
        raise MamissError(
            f"{bar.text} has nothing before the bar. Write (1 | {group}), or remove it."
        )
    by_term = [_columns(term, INTERCEPT in bar.terms, coding) for term in bar.terms]
    if bar.function == "||":
        return by_term
    return [[column for columns in by_term for column in columns]]


def _joint_block(bars: Sequence[SpecialTerm], coding: Coding) -> list[int | None]:
    """Return the columns of one bar that has an intercept, these bars' terms and their margins."""
    written = [set(term) for bar in bars for term in bar.terms]
    within = [term for term in coding.formula.terms if any(set(term) <= own for own in written)]
    terms = dict.fromkeys([INTERCEPT, *within])
    return [column for term in terms for column in _columns(term, True, coding)]


def _place(term: Term, coding: Coding) -> int:
    """Return a bar's term's place in the formula, which may order its factors otherwise."""
    return [set(other) for other in coding.formula.terms].index(set(term))


def _columns(term: Term, beside_intercept: bool, coding: Coding) -> list[int | None]:
    if term == INTERCEPT:
        return [None]
    columns: list[int | None] = [*np.flatnonzero(coding.term_of == _place(term, coding)).tolist()]
    if beside_intercept and _has_every_level(term, coding):
        return columns[1:]
    return columns


def _has_every_level(term: Term, coding: Coding) -> bool:
    """Return whether the term is one categorical, with a column for each of its levels."""
    if len(term) != 1 or term[0] not in coding.levels:
        return False
    width = np.count_nonzero(coding.term_of == _place(term, coding))
    return bool(width == len(coding.levels[term[0]]))


def _suits_coding(bar: SpecialTerm, coding: Coding) -> bool:
    """Return whether the design codes the bar's categoricals as the bar alone would."""
    formula = coding.formula
    for term in bar.terms:
        factors = [atom for atom in term if atom in coding.levels]
        if not factors:
            continue
        if bar.function == "||":
            return False
        if len(term) == 1:
            suits = INTERCEPT in bar.terms or _has_every_level(term, coding)
        elif formula.terms[_place(term, coding)] in formula.slopes_only:
            suits = True
        else:
            margins = {frozenset(term) - {atom} for atom in factors}
            sides = bar.terms, formula.fixed_terms
            suits = all(margins <= set(map(frozenset, side)) for side in sides)
        if not suits:
            return False
    return True


def _advise_contrasts(miscoded: SpecialTerm, bars: Sequence[SpecialTerm], group: str) -> str:
    """Return the refusal of a bar, with one that can replace all the `bars` of its grouping."""
    terms = dict.fromkeys(term for bar in bars for term in bar.terms if term != INTERCEPT)
    highest = [term for term in terms if not any(set(term) < set(other) for other in terms)]
    slopes = " + ".join(" * ".join(atom.label for atom in term) for term in highest)
    return (
        f"In {miscoded.text}, a categorical can have random slopes only as correlated contrasts, "
        f"beside the terms of lower order. Write (1 + {slopes} | {group}) as the only bar of "
        f"{group}, with {slopes} among the fixed terms."
    )
