"""Reading the variables of a formula, and learning its factors from them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks import listing
from ..exceptions import MamissError
from ..intake.rows import Source
from ..intake.variables import Table, read_table
from .expression import Expression, is_vector
from .factors import Factor, learn_factor
from .terms import Atom, Formula, formula_texts, parse_formulas, parse_response


@dataclass(frozen=True)
class Reading:
    """The table holds the `covariates` first, then the other variables.

    With completed frames it holds all of them, one below the other.
    """

    table: Table
    covariates: int
    factors: Mapping[Atom, Factor]
    response: Factor | None
    warnings: tuple[str, ...]


def parse(
    formula: Any, source: Source, scope: Mapping[str, Any], reserved: Iterable[str]
) -> Formula:
    """Parse a model formula. A dot leaves out the response and `reserved` columns."""
    columns = dict.fromkeys(source.whole.columns.tolist())
    _refuse_misread_file(list(columns))
    response = parse_response(formula_texts(formula), columns)
    taken = {*reserved, *_variables(response, _expression(response, source, scope))}
    return parse_formulas(formula, response, columns, [c for c in columns if c not in taken])


def _refuse_misread_file(columns: Sequence[str]) -> None:
    if len(columns) == 1 and any(sep in columns[0] for sep in ";\t|,"):
        raise MamissError(
            f"The data have a single column, named {columns[0]!r}. The file seems to use "
            "another separator; read it again with sep=."
        )


def _expression(atom: Atom, source: Source, scope: Mapping[str, Any]) -> Expression | None:
    if atom.is_column:
        return None
    return Expression(atom.text, source.whole.columns, scope, len(source.whole))


def _variables(atom: Atom, expression: Expression | None) -> tuple[str, ...]:
    return (atom.text,) if expression is None else expression.variables


def read(
    formula: Formula,
    source: Source,
    scope: Mapping[str, Any],
    role: str,
    auxiliary: Sequence[str] = (),
) -> Reading:
    atoms = list(dict.fromkeys(atom for term in formula.terms for atom in term))
    if formula.response in atoms:
        raise MamissError(
            f"{formula.response.label!r} is both the response and a regressor. "
            "Remove it from the right-hand side."
        )
    everything = atoms if formula.response is None else [*atoms, formula.response]
    expressions = {atom: _expression(atom, source, scope) for atom in everything}
    covariates = {name for atom in atoms for name in _variables(atom, expressions[atom])}
    names = [name for atom in everything for name in _variables(atom, expressions[atom])]
    names = list(dict.fromkeys([*names, *auxiliary]))
    columns = set(source.whole.columns.tolist())
    outside = {
        name: scope[name]
        for name in names
        if name not in columns and is_vector(scope.get(name), len(source.whole))
    }
    table = read_table(source.stacked(outside), names, role)
    empty = table.missing.all(axis=0)
    if empty.any():
        raise MamissError(
            f"No value is observed in {listing(np.array(names)[empty])}. Check how the "
            "data were read and any subset, or remove the column from the model."
        )
    places = {name: j for j, name in enumerate(names)}
    factors = {a: learn_factor(a, expressions[a], table, places) for a in everything}
    helpers = [learn_factor(Atom.of_column(name), None, table, places) for name in auxiliary]
    warnings = dict.fromkeys(w for f in (*factors.values(), *helpers) for w in f.warnings(table))
    response = None if formula.response is None else factors.pop(formula.response)
    return Reading(table, len(covariates), factors, response, tuple(warnings))
