"""Reading a formula's random part: which effects each grouping has, and which are correlated.

A *bar* is a part of the formula such as ``(1 + x | g)``, in lme4's syntax. The columns after the
bar form a *grouping* of the rows into levels. Each column of the terms before it gives a *random
term*: an intercept or a slope that differs between those levels. The random terms of one bar are
correlated, unless it is written with ``||``.

A random slope uses the columns that the `Coding` of the whole formula made for its term, and has
none of its own. A bar that would need its categoricals coded otherwise is therefore refused. Every
term of a bar is among the formula's terms: one that is not a fixed term was added to them as one of
the `slopes_only`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from ....arrays import Floats, Ints, Mask
from ....exceptions import MamissError
from ....fitting.problem import Problem
from ....formula.coding import Coding
from ....formula.grammar.terms import INTERCEPT, SpecialTerm, Term
from ....spec.model import RandomTerm

# The positions of some columns of the design, among which None stands for the intercept.
Columns = list[int | None]


@dataclass(frozen=True)
class RandomPart:
    """The random terms of a model, and the structure of their covariance matrix.

    Attributes
    ----------
    terms : tuple of RandomTerm
        The random terms, sorted by grouping. Each row of the data has one effect of each.
    blocks : tuple of tuple of int
        The positions in `terms` of each set of correlated terms. The sets are independent.
    refusal : str or None
        The message of the error to raise if a bar cannot be fitted as it was written. It advises
        another bar, and the `terms` of that grouping are those of the advised one. The model checks
        them against the data before it raises the error, so as not to advise a bar that would fail.
    """

    terms: tuple[RandomTerm, ...]
    blocks: tuple[tuple[int, ...], ...]
    refusal: str | None = None

    @cached_property
    def grouping_of_term(self) -> Ints:
        """The position of each term's grouping in the list that `groupings_of` returns."""
        return np.array([term.grouping for term in self.terms])

    @cached_property
    def is_intercept(self) -> Mask:
        """The mask of the terms that are intercepts, and not slopes."""
        return np.array([term.column is None for term in self.terms])

    @cached_property
    def lower_triangle(self) -> tuple[Ints, Ints]:
        """The rows and columns of the estimated entries in the covariance's lower triangle.

        Every vector of variances and covariances lists them in this order.
        """
        rows = []
        columns = []
        for block in self.blocks:
            for position, row in enumerate(block):
                for column in block[: position + 1]:
                    rows.append(row)
                    columns.append(column)
        return np.array(rows), np.array(columns)

    @property
    def covariance_names(self) -> tuple[str, ...]:
        """The names of the variances and covariances, such as ``cov(Intercept, x | g)``."""
        names = []
        for row, column in zip(*self.lower_triangle, strict=True):
            term = self.terms[row]
            if row == column:
                names.append(f"var({term.name} | {term.group})")
            else:
                names.append(f"cov({self.terms[column].name}, {term.name} | {term.group})")
        return tuple(names)

    def columns(self, rows: Problem) -> Floats:
        """Return what each term's effect multiplies on these rows, of shape (n_rows, n_terms)."""
        assert rows.model_rows is not None
        values = np.ones((len(rows.y), len(self.terms)))
        if not self.is_intercept.all():
            # The rows carry one column for each random slope, in the order of the `terms`.
            values[:, ~self.is_intercept] = rows.model_rows.slopes
        return values

    def covariance_matrix(self, covariances: Floats) -> Floats:
        """Return the symmetric matrix, of shape (n_terms, n_terms), with these `covariances`.

        Any further entries of the vector, such as the variance of the errors, are ignored.
        """
        n_terms = len(self.terms)
        rows, columns = self.lower_triangle
        matrix = np.zeros((n_terms, n_terms))
        matrix[rows, columns] = matrix[columns, rows] = covariances[: len(rows)]
        return matrix


def groupings_of(bars: Sequence[SpecialTerm]) -> list[tuple[str, ...]]:
    """Return the columns of each distinct grouping, where ``a:b`` and ``b:a`` are the same."""
    first_spellings: dict[frozenset[str], tuple[str, ...]] = {}
    for bar in bars:
        first_spellings.setdefault(frozenset(bar.columns), bar.columns)
    return list(first_spellings.values())


def read_random_part(bars: Sequence[SpecialTerm], coding: Coding) -> RandomPart:
    """Return the random terms that these bars ask for, each with its column of the design.

    A bar that does not suit the `coding` raises no error here, but sets the result's `refusal`.
    """
    terms: list[RandomTerm] = []
    blocks = []
    refusal = None

    for grouping, label_columns in enumerate(groupings_of(bars)):
        group = ":".join(label_columns)
        group_bars = _distinct_bars(bars, label_columns)

        miscoded_bars = [bar for bar in group_bars if not _suits_coding(bar, coding)]
        if miscoded_bars:
            refusal = _advise_contrasts(miscoded_bars[0], group_bars, group)
            columns_by_block = [_advised_block(group_bars, coding)]
        else:
            columns_by_block = []
            for bar in group_bars:
                columns_by_block.extend(_correlated_blocks(bar, coding))

        for columns in columns_by_block:
            if not columns:  # A categorical with a single level has no contrasts.
                continue
            blocks.append(tuple(range(len(terms), len(terms) + len(columns))))
            for column in columns:
                name = "Intercept" if column is None else coding.names[column]
                term = RandomTerm(grouping, group, column, name)
                if term in terms:
                    raise _repeated_term(term)
                terms.append(term)

    return RandomPart(tuple(terms), tuple(blocks), refusal)


def _distinct_bars(bars: Sequence[SpecialTerm], label_columns: Sequence[str]) -> list[SpecialTerm]:
    """Return the bars of one grouping. A bar that was written twice counts once."""
    bars_by_content = {}
    for bar in bars:
        if set(bar.columns) == set(label_columns):
            bars_by_content[bar.function, bar.terms] = bar
    return list(bars_by_content.values())


def _repeated_term(term: RandomTerm) -> MamissError:
    return MamissError(
        f"{term.name!r} has two random effects for {term.group!r}, which cannot be told "
        "apart. A slope brings an intercept with it. Write them in one bar, as in "
        f"(1 + x | {term.group}), or give a number's slope as (0 + x | {term.group})."
    )


# The columns of a bar


def _correlated_blocks(bar: SpecialTerm, coding: Coding) -> list[Columns]:
    """Return each set of a bar's columns whose effects are correlated."""
    if not bar.terms:
        group = ":".join(bar.columns)
        raise MamissError(
            f"{bar.text} has nothing before the bar. Write (1 | {group}), or remove it."
        )

    has_intercept = INTERCEPT in bar.terms
    columns_by_term = [_term_columns(term, coding, has_intercept) for term in bar.terms]
    if bar.function == "||":
        # The terms are independent, but the columns of one term, such as a spline, stay correlated.
        return columns_by_term
    return [list(chain.from_iterable(columns_by_term))]


def _term_columns(term: Term, coding: Coding, beside_intercept: bool) -> Columns:
    """Return the columns of the design that have random effects for one term of a bar."""
    if term == INTERCEPT:
        return [None]

    is_in_term = coding.term_of == _formula_position(term, coding)
    columns: Columns = [*np.flatnonzero(is_in_term).tolist()]
    if beside_intercept and _has_every_level(term, coding):
        return columns[1:]  # the intercept stands for the first level
    return columns


def _formula_position(term: Term, coding: Coding) -> int:
    """Return where a bar's term is in the formula, which may order its factors otherwise."""
    factor_sets = [set(formula_term) for formula_term in coding.formula.terms]
    return factor_sets.index(set(term))


def _has_every_level(term: Term, coding: Coding) -> bool:
    """Return whether the term is one categorical, with a column for each of its levels."""
    if len(term) != 1 or term[0] not in coding.levels:
        return False
    n_columns = np.count_nonzero(coding.term_of == _formula_position(term, coding))
    return bool(n_columns == len(coding.levels[term[0]]))


# Bars whose categoricals cannot be coded as they were written


def _suits_coding(bar: SpecialTerm, coding: Coding) -> bool:
    """Return whether the design codes the bar's categoricals as the bar alone would."""
    return all(_term_suits_coding(term, bar, coding) for term in bar.terms)


def _term_suits_coding(term: Term, bar: SpecialTerm, coding: Coding) -> bool:
    """Return whether the design has the columns that this term needs in this bar."""
    categoricals = [factor for factor in term if factor in coding.levels]
    if not categoricals:
        return True
    if bar.function == "||":
        # With independent contrasts, the model would depend on which level is the reference.
        return False
    if len(term) == 1:
        # Without an intercept, the bar needs a column for every level.
        return INTERCEPT in bar.terms or _has_every_level(term, coding)

    formula = coding.formula
    formula_term = formula.terms[_formula_position(term, coding)]

    # In an interaction, a categorical gets contrasts if the *margin*, the term without it, is
    # there too.
    margins = {frozenset(term) - {factor} for factor in categoricals}
    margins_in_bar = margins.intersection(map(frozenset, bar.terms))
    if formula_term in formula.slopes_only:
        # It is not a fixed term, so it was coded beside the terms of the first bar that has it.
        first_bar = next(other for other in formula.random_specials if formula_term in other.terms)
        return margins_in_bar == margins.intersection(map(frozenset, first_bar.terms))

    margins_in_fixed_terms = margins.intersection(map(frozenset, formula.fixed_terms))
    return margins_in_bar == margins and margins_in_fixed_terms == margins


def _advise_contrasts(miscoded: SpecialTerm, bars: Sequence[SpecialTerm], group: str) -> str:
    """Return the message that refuses `miscoded`, and advises one bar to replace all the `bars`."""
    terms = dict.fromkeys(chain.from_iterable(bar.terms for bar in bars))
    terms.pop(INTERCEPT, None)

    # Written with "*", the terms of the highest order bring all the others with them.
    products = []
    for term in terms:
        is_within_another = any(set(term) < set(other) for other in terms)
        if not is_within_another:
            products.append(" * ".join(factor.label for factor in term))
    slopes = " + ".join(products)

    return (
        f"In {miscoded.text}, a categorical can have random slopes only as correlated contrasts, "
        f"beside the terms of lower order. Write (1 + {slopes} | {group}) as the only bar of "
        f"{group}, with {slopes} among the fixed terms."
    )


def _advised_block(bars: Sequence[SpecialTerm], coding: Coding) -> Columns:
    """Return the columns of the advised bar: an intercept, these bars' terms and their margins.

    A margin is a term with some of its factors left out. One that the formula lacks has no columns
    in the design, and so is omitted.
    """
    written_terms = list(chain.from_iterable(bar.terms for bar in bars))

    columns: Columns = [None]
    for term in dict.fromkeys(coding.formula.terms):
        is_within_written = any(set(term) <= set(written) for written in written_terms)
        if term != INTERCEPT and is_within_written:
            columns.extend(_term_columns(term, coding, beside_intercept=True))
    return columns
