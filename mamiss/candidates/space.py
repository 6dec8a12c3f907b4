"""The terms from which candidates are formed, and the rules that they obey."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Ints, Mask, without_repeats
from ..checks import listing, suggestion
from ..exceptions import MamissError
from ..formula.grammar.terms import INTERCEPT, Atom, Formula, parse_terms, sides, term_name


@dataclass(frozen=True)
class Space:
    """T terms and p columns. A set of candidates is a boolean matrix (M, T).

    In a plan, a column counts once for each parameter that it has in the model's layout.

    Attributes
    ----------
    term_of : (p,)
    requires : the terms that must accompany a term.
    always, allowed : (T,)
    live : (p,) false for a column that is aliased on all available rows.
    slope_means : for each random slope, the terms that span its mean.
    """

    formula: Formula
    term_of: Ints
    requires: Mapping[int, tuple[int, ...]]
    always: Mask
    allowed: Mask
    live: Mask
    slope_means: tuple[tuple[int, ...], ...] = ()

    @cached_property
    def names(self) -> list[str]:
        return [term_name(term) for term in self.formula.terms]

    @cached_property
    def intercept(self) -> int | None:
        terms = self.formula.terms
        return terms.index(self.formula.constant) if self.formula.constant in terms else None

    @cached_property
    def widths(self) -> Ints:
        """(T,) the number of live columns."""
        return np.bincount(self.term_of[self.live], minlength=len(self.always))

    @property
    def shown(self) -> Mask:
        """(T,) the terms that have an importance: those with coefficients, but the intercept."""
        others: Mask = np.arange(len(self.always)) != self.intercept
        return others & np.array(self.formula.has_coefficients)

    @property
    def meanless_slopes(self) -> tuple[int, ...]:
        """The places of the random slopes whose mean needs a term that is not allowed."""
        means = enumerate(self.slope_means)
        return tuple(place for place, terms in means if not self.allowed[list(terms)].all())

    @property
    def optional(self) -> Ints:
        return np.flatnonzero(self.allowed & ~self.always)

    def columns(self, terms: Mask) -> Ints:
        """The live columns of these terms, with those that are not in doubt first.

        Of columns that are aliased with each other, the last is the one removed.
        """
        columns = np.flatnonzero(terms[self.term_of] & self.live)
        owner = self.term_of[columns]
        rank = np.where(owner == self.intercept, 0, 2 - self.always[owner])
        return columns[np.argsort(rank, kind="stable")]

    def with_margins(self, terms: Mask) -> Mask:
        """Add the `always` terms, and every term that those present require."""
        terms = terms | self.always
        while True:
            before = np.count_nonzero(terms)
            for term, needed in self.requires.items():
                terms[..., needed] |= terms[..., [term]]
            if np.count_nonzero(terms) == before:
                return terms & self.allowed

    def tidy(self, terms: Mask) -> Mask:
        """Valid, distinct, non-empty candidates, in the order given."""
        terms = without_repeats(self.with_margins(terms))[0]
        return terms[terms.any(axis=1)]

    def within(self, observed: Mask) -> Space:
        """The space for rows on which only these terms are observed."""
        allowed = self.allowed & observed
        for _ in range(2):  # a term may lean on one that is listed after it
            for term, needed in self.requires.items():
                allowed[term] &= (allowed | ~self.allowed)[list(needed)].all()
        return replace(self, allowed=allowed, always=self.always & allowed)

    def without_columns(self, aliased: Ints) -> Space:
        live = self.live.copy()
        live[aliased] = False
        left = np.isin(np.arange(len(self.always)), self.term_of[live])
        if self.formula.absorbs:  # the intercept stands for them
            left[self.intercept] = True
        return replace(self, live=live, allowed=self.allowed & left, always=self.always & left)

    def of_parameters(self, columns: Ints) -> Space:
        """The space whose columns are a model's parameters, each of which has one of these."""
        return replace(self, term_of=self.term_of[columns], live=self.live[columns])

    def labels(self, terms: Mask) -> Iterator[str]:
        """Each candidate as a right-hand side."""
        names = np.array(self.names, dtype=object)
        shown = np.arange(len(names)) != self.intercept
        for row in terms:
            constant = self.intercept is not None and row[self.intercept]
            plain = constant or self.formula.ordered
            yield ("" if plain else "0 + ") + (" + ".join(names[row & shown]) or "1")

    def find(self, terms: Any, option: str) -> Mask:
        """(T,) the terms that a right-hand side, or a list of terms, refers to."""
        texts = [terms] if isinstance(terms, str) else terms
        if not np.iterable(texts) or not all(isinstance(text, str) for text in texts):
            raise MamissError(
                f"{option} must be a right-hand side such as 'x1 + x2' or a list of "
                f"terms, not {terms!r}."
            )
        names = self.names[: len(self.formula.fixed_terms)]
        by_name = {name: t for t, name in enumerate(names)}
        by_atoms: dict[frozenset[Atom], int] = {
            frozenset(term): t for t, term in enumerate(self.formula.fixed_terms)
        }
        columns = {a.text: None for term in self.formula.terms for a in term if a.is_column}
        found = np.zeros(len(self.names), dtype=bool)
        for text in texts:
            if text in by_name:
                found[by_name[text]] = True
                continue
            for term in parse_terms(sides(text)[1], columns, list(columns)):
                if term == INTERCEPT:
                    continue
                if frozenset(term) not in by_atoms:
                    name = term_name(term)
                    raise MamissError(
                        f"{option} names {name!r}, which is not a term of the model."
                        f"{suggestion(name, names)} Add it to the formula, or choose "
                        f"among {listing(names)}."
                    )
                found[by_atoms[frozenset(term)]] = True
        return found


def build_space(
    formula: Formula, term_of: Ints, requires: Mapping[int, tuple[int, ...]], always: Any
) -> Space:
    everything = np.ones(len(formula.terms), dtype=bool)
    space = Space(formula, term_of, requires, ~everything, everything, term_of >= 0)
    allowed = np.array(formula.has_coefficients)
    if formula.listed:
        return replace(space, always=listed_terms(formula).all(axis=0), allowed=allowed)
    fixed = ~everything if always is None else space.find(always, "always")
    if space.intercept is not None:
        fixed[space.intercept] = True
    # An instrument is in no candidate's equation, but its lower-order terms are in all.
    fixed |= [term in (*formula.instruments, *formula.instrumented) for term in formula.terms]
    return replace(space, always=space.with_margins(fixed) & allowed, allowed=allowed)


def listed_terms(formula: Formula) -> Mask:
    """(M, T) the candidates of a list of formulas."""
    each = (set(listed) - set(formula.instruments) for listed in formula.listed)
    return np.array([[term in listed for term in formula.terms] for listed in each])
