"""What a formula's bars mean: which effects each grouping has, and which are correlated."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....arrays import Floats, Ints, Mask
from ....exceptions import MamissError
from ....formula.coding import Coding
from ....formula.grammar.terms import INTERCEPT, SpecialTerm, Term, term_name
from ....spec.model import RandomTerm


@dataclass(frozen=True)
class RandomPart:
    """The K effects of a row, by grouping. Those within one of `blocks` are correlated."""

    terms: tuple[RandomTerm, ...]
    blocks: tuple[tuple[int, ...], ...]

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
    terms, blocks = list[RandomTerm](), list[tuple[int, ...]]()
    for place, columns in enumerate(groupings_of(bars)):
        group = ":".join(columns)
        own = {(b.function, b.terms): b for b in bars if set(b.columns) == set(columns)}
        for bar in own.values():
            for block in _blocks(bar, coding):
                blocks.append(tuple(range(len(terms), len(terms) + len(block))))
                for column in block:
                    name = "Intercept" if column is None else coding.names[column]
                    if (term := RandomTerm(place, group, column, name)) in terms:
                        raise MamissError(
                            f"{name!r} has two random effects for {group!r}, which cannot be told "
                            f"apart. Keep one. A slope brings an intercept with it unless you "
                            f"write (0 + x | {group})."
                        )
                    terms.append(term)
    return RandomPart(tuple(terms), tuple(block for block in blocks if block))


def _blocks(bar: SpecialTerm, coding: Coding) -> Iterator[list[int | None]]:
    """The design's columns that vary together; None is the intercept."""
    if not bar.terms:
        raise MamissError(f"{bar.text} has nothing before the bar. Write (1 | g), or remove it.")
    each: list[list[int | None]]
    each = [[None] if term == INTERCEPT else _columns(term, bar, coding) for term in bar.terms]
    if bar.function == "||":
        yield from each
    else:
        yield [column for columns in each for column in columns]


def _columns(term: Term, bar: SpecialTerm, coding: Coding) -> list[int | None]:
    formula, labels, name = coding.formula, {atom.label for atom in term}, term_name(term)
    found = [t for t, own in enumerate(formula.terms) if {a.label for a in own} == labels]
    if not found or any(formula.terms[found[0]] not in terms for terms in formula.listed):
        raise MamissError(
            f"{bar.text} gives {name!r} a random slope, which needs a mean. Add {name} to the "
            f"fixed terms{' of every formula' * bool(formula.listed)} too."
        )
    columns: list[int | None] = [*np.flatnonzero(coding.term_of == found[0]).tolist()]
    factors = [atom for atom in formula.terms[found[0]] if atom in coding.levels]
    if not factors:
        return columns
    # The columns are the fixed term's, so they must be coded as this bar alone would code them.
    if len(term) == 1:
        full = len(columns) == len(coding.levels[factors[0]])
        suits, columns = full or INTERCEPT in bar.terms, columns[full and INTERCEPT in bar.terms :]
    else:
        sets = [
            [{atom.label for atom in own} for own in side] for side in (bar.terms, formula.terms)
        ]
        suits = all(labels - {atom.label} in side for atom in factors for side in sets)
    if bar.function == "||" or not suits:
        raise MamissError(
            f"In {bar.text}, the categorical {factors[0].label!r} can have random slopes only as "
            "correlated contrasts, beside the terms of lower order. Write "
            f"(1 + {name.replace(':', ' * ')} | {':'.join(bar.columns)}), or code it as numbers."
        )
    return columns
