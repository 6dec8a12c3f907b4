"""Factors that a list of formulas spells in two ways, which would split one effect."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from ..arrays import Floats
from ..intake.variables import Table
from .code.factors import Factor, Values
from .grammar.specials import with_specials
from .grammar.terms import Atom, Formula, Term, listed_formula

_MOST_LEVELS = 200


def merge_twins(
    formula: Formula, factors: Mapping[Atom, Factor], table: Table
) -> tuple[Formula, list[str]]:
    """Use one spelling for factors with the same columns, and warn of other codings."""
    by_source: dict[frozenset[int], list[Atom]] = {}
    for atom in dict.fromkeys(atom for term in formula.terms for atom in term):
        by_source.setdefault(frozenset(factors[atom].sources), []).append(atom)
    first: dict[Atom, Atom] = {}
    fixed = {atom for term in formula.fixed_terms for atom in term}
    warnings = []
    for a, b in (pair for atoms in by_source.values() for pair in combinations(atoms, 2)):
        if a in first or b in first:
            continue
        one, other = factors[a].evaluate(table), factors[b].evaluate(table)
        rows = factors[a].observed(table)
        if _identical(one, other):
            first[b] = a
        elif b in fixed and _same_span(_columns(one, rows), _columns(other, rows)):
            warnings.append(
                f"{a.label!r} and {b.label!r} are two codings of one effect, which the average "
                "splits between their coefficients. Spell it the same way in every formula."
            )

    def respelt(terms: Sequence[Term]) -> tuple[Term, ...]:
        return tuple(dict.fromkeys(tuple(dict.fromkeys(first.get(a, a) for a in t)) for t in terms))

    listed = list(map(respelt, formula.listed))
    merged = listed_formula(formula.response, listed, formula.labels, formula.offsets)
    instrumented, instruments = respelt(formula.instrumented), respelt(formula.instruments)
    formula = replace(formula, instrumented=instrumented, instruments=instruments)
    formula = replace(formula, terms=merged.terms, listed=merged.listed, slopes_only=())
    specials = [replace(special, terms=respelt(special.terms)) for special in formula.specials]
    return with_specials(formula, specials), warnings


def _identical(one: Values, other: Values) -> bool:
    plain = one.contrast is None and other.contrast is None
    same = one.levels == other.levels and one.data.shape == other.data.shape
    return plain and same and np.allclose(one.data, other.data, rtol=1e-13, atol=0)


def _columns(values: Values, rows: Floats) -> Floats:
    data = values.data[rows]
    if values.levels is not None:
        data = 1.0 * (data[:, None] == np.unique(data)[:_MOST_LEVELS])
    data = data - data.mean(axis=0)
    return data / np.maximum(np.linalg.norm(data, axis=0), 1e-300)


def _same_span(one: Floats, other: Floats) -> bool:
    ranks = {
        np.linalg.matrix_rank(matrix, 1e-8) for matrix in (one, other, np.hstack([one, other]))
    }
    return len(ranks) == 1
