"""The terms from which candidates are formed, and the constraints that every candidate obeys.

Planning builds one `Space`, and every rule for candidates reads it. These words are used:

- A *term* is one summand of the formula, and may have several *columns*. A *candidate* is a set of
  terms, so a set of candidates is a boolean matrix of shape (n_candidates, n_terms).
- An `always` term is in every candidate. The other *allowed* terms are *optional*. A term is not
  allowed if it has no coefficient to estimate, as an instrument or a wholly aliased term has none.
- The *margins* of an interaction are those of its lower-order terms that the formula has, such as
  ``a`` and ``b`` for ``a:b``. A candidate that has the interaction must have them too.
- A column is *aliased* if it is a linear combination of other columns, and otherwise it is *live*.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Ints, Mask, without_repeats
from ..checks import listing, suggestion
from ..exceptions import MamissError
from ..formula.grammar.terms import INTERCEPT, Formula, parse_terms, sides, term_name


@dataclass(frozen=True)
class Space:
    """The terms that candidates may have, those that they must have, and their columns.

    In a plan, a column counts once for each parameter that it has in the model's layout. In a
    multinomial model, for example, it has several.

    Attributes
    ----------
    formula : Formula
        The formula whose terms these are.
    term_of : ndarray of int of shape (n_columns,)
        The term to which each column belongs.
    requires : mapping of int to tuple of int
        For a term, its margins, which must accompany it. They include any term on which its coding
        depends, as that of ``h`` depends on ``g`` in ``0 + g + h``.
    always : ndarray of bool of shape (n_terms,)
        The terms that are in every candidate.
    allowed : ndarray of bool of shape (n_terms,)
        The terms that may be in a candidate, among which are the `always` terms.
    live : ndarray of bool of shape (n_columns,)
        False for a column that is aliased on all the available rows.
    slope_means : tuple of tuple of int
        For each random slope of a mixed model, the fixed terms that span its mean.
    """

    formula: Formula
    term_of: Ints
    requires: Mapping[int, tuple[int, ...]]
    always: Mask
    allowed: Mask
    live: Mask
    slope_means: tuple[tuple[int, ...], ...] = ()

    @property
    def n_terms(self) -> int:
        return len(self.always)

    @cached_property
    def names(self) -> list[str]:
        """The name of each term."""
        return [term_name(term) for term in self.formula.terms]

    @cached_property
    def intercept(self) -> int | None:
        """The position of the term that acts as the intercept, or None if there is none."""
        if self.formula.constant not in self.formula.terms:
            return None
        return self.formula.terms.index(self.formula.constant)

    @cached_property
    def n_live_columns(self) -> Ints:
        """The number of live columns of each term."""
        return np.bincount(self.term_of[self.live], minlength=self.n_terms)

    @property
    def is_reported(self) -> Mask:
        """The mask of the terms whose importance is reported.

        They are the terms that have coefficients, other than the intercept.
        """
        is_not_intercept: Mask = np.arange(self.n_terms) != self.intercept
        return is_not_intercept & np.array(self.formula.has_coefficients)

    @property
    def meanless_slopes(self) -> tuple[int, ...]:
        """The positions of the random slopes whose mean needs a term that is not allowed."""
        return tuple(
            position
            for position, mean_terms in enumerate(self.slope_means)
            if not self.allowed[list(mean_terms)].all()
        )

    @property
    def is_optional(self) -> Mask:
        """The mask of the terms that a candidate may have or lack."""
        return self.allowed & ~self.always

    @property
    def optional(self) -> Ints:
        """The positions of the terms that a candidate may have or lack."""
        return np.flatnonzero(self.is_optional)

    def columns(self, terms: Mask) -> Ints:
        """Return the live columns of some terms, in the order in which they are fitted.

        The intercept comes first, then the `always` terms, and then the optional ones. Of columns
        that are aliased with each other the last is removed, so the terms not in doubt keep theirs.
        """
        columns = np.flatnonzero(terms[self.term_of] & self.live)
        term_of_column = self.term_of[columns]
        precedence = np.where(self.always[term_of_column], 1, 2)
        precedence[term_of_column == self.intercept] = 0
        return columns[np.argsort(precedence, kind="stable")]

    def with_margins(self, terms: Mask) -> Mask:
        """Return candidates with the `always` terms and all margins added, and only allowed terms.

        `terms` may be one candidate, or a matrix of them.
        """
        terms = terms | self.always
        # A margin may have margins of its own, so repeat until nothing is added.
        while True:
            n_present = np.count_nonzero(terms)
            for term, margins in self.requires.items():
                terms[..., margins] |= terms[..., [term]]
            if np.count_nonzero(terms) == n_present:
                return terms & self.allowed

    def valid_candidates(self, terms: Mask) -> Mask:
        """Return the candidates with their margins, less any that are empty or repeated.

        Their order is kept.
        """
        distinct_candidates, _ = without_repeats(self.with_margins(terms))
        return distinct_candidates[np.any(distinct_candidates, axis=1)]

    def addable_terms(self, candidate: Mask) -> Mask:
        """Return the mask of the terms that a candidate lacks, and whose margins it has."""
        is_addable = self.allowed & ~candidate
        for term in self.requires:
            if not self._has_margins(candidate, term):
                is_addable[term] = False
        return is_addable

    def removable_terms(self, candidate: Mask) -> Mask:
        """Return the mask of a candidate's optional terms that none of its other terms needs."""
        is_removable = candidate & ~self.always
        for term, margins in self.requires.items():
            if candidate[term]:
                is_removable[list(margins)] = False
        return is_removable

    def _has_margins(self, terms: Mask, term: int) -> bool:
        """Return whether the mask `terms` has every margin of `term` that is allowed."""
        return all(terms[margin] for margin in self.requires[term] if self.allowed[margin])

    def for_observed_terms(self, observed: Mask) -> Space:
        """Return the space for rows on which only the `observed` terms are known.

        A term that loses one of its margins is not allowed either.
        """
        allowed = self.allowed & observed
        for _ in range(2):  # The second pass is for margins that are listed after their term.
            for term in self.requires:
                if not self._has_margins(allowed, term):
                    allowed[term] = False
        return replace(self, allowed=allowed, always=self.always & allowed)

    def without_columns(self, aliased: Ints) -> Space:
        """Return the space without these columns, and without any term that then has none."""
        live = self.live.copy()
        live[aliased] = False

        term_remains = np.isin(np.arange(self.n_terms), self.term_of[live])
        if self.formula.absorbs:
            # The intercept has no column, but stands for the absorbed effects.
            term_remains[self.intercept] = True
        return replace(
            self, live=live, allowed=self.allowed & term_remains, always=self.always & term_remains
        )

    def of_parameters(self, column_of_param: Ints) -> Space:
        """Return the space with one column for each parameter, given each one's design column."""
        return replace(self, term_of=self.term_of[column_of_param], live=self.live[column_of_param])

    def labels(self, terms: Mask) -> Iterator[str]:
        """Yield each candidate as the right-hand side of a formula, such as ``"x1 + x2"``."""
        names = np.array(self.names, dtype=object)
        is_not_intercept = np.arange(self.n_terms) != self.intercept
        # A formula is `ordered` if it was made from arrays, where no intercept is implied.
        implies_intercept = not self.formula.ordered

        for candidate in terms:
            label = " + ".join(names[candidate & is_not_intercept])
            if not label:
                label = "1"
            has_intercept = self.intercept is not None and candidate[self.intercept]
            if implies_intercept and not has_intercept:
                label = f"0 + {label}"
            yield label

    def find_terms(self, terms: Any, option: str) -> Mask:
        """Return the mask of the terms that the user wrote as a right-hand side or as a list.

        `option` says where the user wrote them, and begins any error message.
        """
        texts = [terms] if isinstance(terms, str) else terms
        if not np.iterable(texts) or not all(isinstance(text, str) for text in texts):
            raise MamissError(
                f"{option} must be a right-hand side such as 'x1 + x2' or a list of "
                f"terms, not {terms!r}."
            )

        # A term that is only a random slope comes after the fixed terms, and cannot be named.
        fixed_terms = self.formula.fixed_terms
        names = self.names[: len(fixed_terms)]
        position_by_name = {name: position for position, name in enumerate(names)}
        # The order of an interaction's factors does not matter, so `b:a` finds `a:b`.
        position_by_factors = {
            frozenset(term): position for position, term in enumerate(fixed_terms)
        }
        data_columns = _data_columns(self.formula)

        is_named = np.zeros(self.n_terms, dtype=bool)
        for text in texts:
            if text in position_by_name:
                is_named[position_by_name[text]] = True
                continue
            _, right_side = sides(text)
            for term in parse_terms(right_side, data_columns, list(data_columns)):
                if term == INTERCEPT:
                    continue
                if frozenset(term) not in position_by_factors:
                    raise _unknown_term_error(option, term_name(term), names)
                is_named[position_by_factors[frozenset(term)]] = True
        return is_named


def _data_columns(formula: Formula) -> dict[str, None]:
    """Return the names of the data's columns that are factors of the terms, as an ordered set."""
    factors = (factor for term in formula.terms for factor in term)
    return dict.fromkeys(factor.text for factor in factors if factor.is_column)


def _unknown_term_error(option: str, name: str, valid_names: list[str]) -> MamissError:
    return MamissError(
        f"{option} names {name!r}, which is not a term of the model."
        f"{suggestion(name, valid_names)} Add it to the formula, or choose "
        f"among {listing(valid_names)}."
    )


def build_space(
    formula: Formula, term_of: Ints, requires: Mapping[int, tuple[int, ...]], always: Any
) -> Space:
    """Return the space of a formula, before any aliased column is removed.

    `term_of` and `requires` are as in `Space`. `always` is the user's option of that name. With a
    list of formulas, the `always` terms are instead those that all the formulas share.
    """
    n_terms = len(formula.terms)
    unrestricted = Space(
        formula=formula,
        term_of=term_of,
        requires=requires,
        always=np.zeros(n_terms, dtype=bool),
        allowed=np.ones(n_terms, dtype=bool),
        live=term_of >= 0,
    )
    allowed = np.array(formula.has_coefficients)
    if formula.listed:
        is_in_every_formula = np.all(listed_terms(formula), axis=0)
        return replace(unrestricted, always=is_in_every_formula, allowed=allowed)

    is_always = np.zeros(n_terms, dtype=bool)
    if always is not None:
        is_always = unrestricted.find_terms(always, "always")
    if unrestricted.intercept is not None:
        is_always[unrestricted.intercept] = True

    # An instrumented term is in every candidate. An instrument is in no candidate's equation, since
    # it is not allowed, but its margins are in all of them.
    for position, term in enumerate(formula.terms):
        if term in formula.instruments or term in formula.instrumented:
            is_always[position] = True

    is_always = unrestricted.with_margins(is_always) & allowed
    return replace(unrestricted, always=is_always, allowed=allowed)


def listed_terms(formula: Formula) -> Mask:
    """Return the candidates of a list of formulas, of shape (n_formulas, n_terms)."""
    candidates = []
    for written_terms in formula.listed:
        regressors = set(written_terms) - set(formula.instruments)
        candidates.append([term in regressors for term in formula.terms])
    return np.array(candidates)
