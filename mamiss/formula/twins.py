"""Find the factors that a list of formulas spells in two ways.

The user may give the candidates as a list of formulas. If one has ``g`` and another has ``C(g)``,
the average would split one effect between two sets of coefficients. Such *twins* are given a single
spelling if their values are the same, in the data and beyond. If they only span one space, as two
contrasts of one variable do, they stay apart and the user is warned. A *factor* is one part of a
term, as ``x`` and ``g`` are of ``x:g``, and an `Atom` is a factor as written.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from ..arrays import Floats, Mask
from ..exceptions import MamissError
from ..intake.variables import Table
from .code.factors import Factor, Values
from .grammar.specials import with_specials
from .grammar.terms import Atom, Formula, Term, listed_formula

# Spans are compared on the dummies of at most this many levels. It is a round figure that bounds
# the work, and it affects only a warning.
_MAX_LEVELS_COMPARED = 200
# Values count as identical within this relative difference, which allows only for rounding.
_IDENTICAL_TOLERANCE = 1e-13
# Factors are also compared this many times a variable's largest value away. It is a round figure.
_FAR_FACTOR = 100
# Among columns of unit length, a singular value below this round figure counts as zero.
_RANK_TOLERANCE = 1e-8
# This floor keeps a constant column, whose centred length is zero, from being divided by zero.
_MIN_LENGTH = 1e-300


def merge_twins(
    formula: Formula, factors: Mapping[Atom, Factor], table: Table
) -> tuple[Formula, list[str]]:
    """Return the formula with one spelling for identical factors, and warnings of other twins."""
    # A factor outside this set has only a random slope, and so no coefficient that could be split.
    fixed_atoms = {atom for term in formula.fixed_terms for atom in term}
    first_spelling: dict[Atom, Atom] = {}
    warnings = []
    for earlier, later in _pairs_with_same_variables(formula, factors):
        if earlier in first_spelling or later in first_spelling:
            continue
        # In x:I(x) the two spellings make a square, which one spelling would lose.
        if any(earlier in term and later in term for term in formula.terms):
            continue
        earlier_values = factors[earlier].evaluate(table)
        later_values = factors[later].evaluate(table)
        observed_rows = factors[earlier].observed(table)

        is_identical = _are_identical(earlier_values, later_values)
        if is_identical and earlier_values.levels is None:
            is_identical = _agree_beyond_data(factors[earlier], factors[later], table)

        if is_identical:
            first_spelling[later] = earlier
        elif later in fixed_atoms and _have_same_span(earlier_values, later_values, observed_rows):
            warnings.append(
                f"{earlier.label!r} and {later.label!r} are two codings of one effect, which the "
                "average splits between their coefficients. Spell it the same way in every formula."
            )
    return _respell_formula(formula, first_spelling), warnings


def _pairs_with_same_variables(
    formula: Formula, factors: Mapping[Atom, Factor]
) -> Iterator[tuple[Atom, Atom]]:
    """Yield the pairs of factors that read the same variables, each in the order written."""
    atoms_by_variables: dict[frozenset[int], list[Atom]] = {}
    for atom in dict.fromkeys(atom for term in formula.terms for atom in term):
        variables = frozenset(factors[atom].sources)
        atoms_by_variables.setdefault(variables, []).append(atom)

    for atoms in atoms_by_variables.values():
        yield from combinations(atoms, 2)


def _respell_formula(formula: Formula, spelling: Mapping[Atom, Atom]) -> Formula:
    """Return the formula with the factors among the keys of `spelling` replaced everywhere."""
    candidates = [_respell_terms(terms, spelling) for terms in formula.listed]
    merged = listed_formula(formula.response, candidates, formula.labels, formula.offsets)
    specials = [
        replace(special, terms=_respell_terms(special.terms, spelling))
        for special in formula.specials
    ]
    respelt = replace(
        formula,
        terms=merged.terms,
        listed=merged.listed,
        instrumented=_respell_terms(formula.instrumented, spelling),
        instruments=_respell_terms(formula.instruments, spelling),
        slopes_only=(),  # `with_specials` finds them again
    )
    return with_specials(respelt, specials)


def _respell_terms(terms: Sequence[Term], spelling: Mapping[Atom, Atom]) -> tuple[Term, ...]:
    """Return the terms in the new spelling, without the factors and terms that then repeat."""
    respelt_terms = []
    for term in terms:
        atoms = [spelling.get(atom, atom) for atom in term]
        respelt_terms.append(tuple(dict.fromkeys(atoms)))
    return tuple(dict.fromkeys(respelt_terms))


def _are_identical(first: Values, second: Values) -> bool:
    """Return whether two factors have the same values, and neither has a contrast of its own."""
    if first.contrast is not None or second.contrast is not None:
        return False
    if first.levels != second.levels or first.data.shape != second.data.shape:
        return False
    return np.allclose(first.data, second.data, rtol=_IDENTICAL_TOLERANCE, atol=0)


def _agree_beyond_data(first: Factor, second: Factor, table: Table) -> bool:
    """Return whether two numeric factors also agree far outside the range of their variables.

    A cap that no fitted row reaches, as in ``np.minimum(x, 5)``, would still change a prediction.
    """
    is_number = np.array([variable.levels is None for variable in table.variables])
    distances = _FAR_FACTOR * np.fmax.reduce(np.abs(table.values), axis=0, initial=1.0) * is_number
    for shift in (distances, -distances):
        far_table = replace(table, values=table.values + shift)
        try:
            first_values, first_is_undefined = first.attempt(far_table)
            second_values, second_is_undefined = second.attempt(far_table)
        except MamissError:
            continue  # Such values could not be predicted in any case.
        is_compared = first.observed(far_table) & ~first_is_undefined & ~second_is_undefined
        first_data = first_values.data[is_compared]
        second_data = second_values.data[is_compared]
        if not np.allclose(first_data, second_data, rtol=_IDENTICAL_TOLERANCE, atol=0):
            return False
    return True


def _have_same_span(first: Values, second: Values, rows: Mask) -> bool:
    """Return whether two factors span the same space on these rows, apart from a constant."""
    first_columns = _unit_columns(first, rows)
    second_columns = _unit_columns(second, rows)
    all_columns = np.hstack([first_columns, second_columns])
    ranks = {
        np.linalg.matrix_rank(matrix, _RANK_TOLERANCE)
        for matrix in (first_columns, second_columns, all_columns)
    }
    return len(ranks) == 1  # neither factor then adds a direction to the other


def _unit_columns(values: Values, rows: Mask) -> Floats:
    """Return a factor's columns, or the dummies of its levels, centred and of unit length."""
    columns = values.data[rows]
    if values.levels is not None:
        compared_codes = np.unique(columns)[:_MAX_LEVELS_COMPARED]
        columns = (columns[:, None] == compared_codes).astype(float)
    columns = columns - columns.mean(axis=0)
    lengths = np.linalg.norm(columns, axis=0)
    return columns / np.maximum(lengths, _MIN_LENGTH)
