"""Binding a formula's names to the data, and learning its factors from them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..checks import listing
from ..exceptions import MamissError
from ..intake.containers import is_column
from ..intake.rows import Source
from ..intake.variables import Table, read_table
from .code.derived import Deriver
from .code.expression import Expression, has_rows
from .code.factors import Factor, learn_factor
from .code.names import Names, is_vector
from .code.recipes import Recipes
from .grammar.effects import split_effects
from .grammar.instruments import split_instruments, with_instruments
from .grammar.specials import response_call, split_specials, with_specials
from .grammar.spellings import arithmetic_warnings, refuse_foreign
from .grammar.terms import (
    Atom,
    Formula,
    bar_error,
    formula_texts,
    parse_formulas,
    parse_response,
    parse_terms,
    top_level,
)
from .twins import merge_twins


@dataclass(frozen=True)
class Reading:
    """The table holds the `covariates` first, then the other variables.

    With completed frames it holds all of them, one below the other. `frame` is the user's, or
    the first of those, with the variables that the `recipes` derive.
    """

    formula: Formula
    table: Table
    covariates: int
    factors: Mapping[Atom, Factor]
    response: Factor | None
    recipes: Recipes
    frame: pd.DataFrame
    warnings: tuple[str, ...]


def parse(
    formula: Any, source: Source, scope: Mapping[str, Any], reserved: Iterable[str]
) -> Formula:
    """Parse a model formula. A dot leaves out the response and `reserved` columns."""
    columns, texts = dict.fromkeys(source.whole.columns.tolist()), formula_texts(formula)
    _refuse_misread_file(list(columns))
    for text in texts:
        refuse_foreign(text, columns, scope)
    texts, instrumented, instruments = split_instruments(texts, columns)
    response = parse_response(texts, columns)
    call, is_logical = response_call(response, texts, scope), partial(_is_logical, source, scope)
    texts, effects = split_effects(texts, columns, is_logical)
    texts, specials = split_specials(texts, columns, scope, is_logical)
    labels = {name for names in (*effects, *(s.columns for s in specials)) for name in names}
    if response.text in labels:
        raise MamissError(
            f"{response.label!r} is both the response and an effect. Remove it after '|'."
        )
    taken = {*reserved, *source.reserved, response.text, *labels}
    if not response.is_column:
        taken.update(Names(response.text, columns, scope, len(source.whole)).variables)
    for atom in {atom for term in (*instrumented, *instruments) for atom in term}:
        reads = (
            () if atom.is_column else Names(atom.text, columns, scope, len(source.whole)).variables
        )
        taken.update(reads or [atom.text])
    rest = [c for c in columns if c not in taken]
    # A formula may also remove a variable of the caller's.
    words = set(re.findall(r"\w+", " ".join(texts))) - columns.keys()
    columns |= {word: None for word in words if has_rows(scope.get(word), len(source.whole))}
    written = texts[0] if isinstance(formula, str) else texts
    parsed = parse_formulas(written, response, columns, rest, not callable(scope.get("offset")))
    parsed = replace(parsed, warnings=tuple(w for t in texts for w in arithmetic_warnings(t)))
    parsed = with_instruments(parsed, instrumented, instruments)
    return with_specials(replace(parsed, effects=effects, response_call=call), specials)


def _is_logical(source: Source, scope: Mapping[str, Any], text: str) -> bool:
    """Whether the bar in this summand stands between booleans."""
    try:
        terms = parse_terms(text, source.whole.columns, ())
        for atom in {atom for term in terms for atom in term}:
            _refuse_bar(atom, source, scope, "The model")
    except MamissError:
        return False
    # patsy reads (x - 1 | g) as x less a term, and so leaves no bar to look at.
    return any("|" in atom.text for term in terms for atom in term)


def _refuse_misread_file(columns: Sequence[str]) -> None:
    if len(columns) == 1 and any(sep in columns[0] for sep in ";\t|,"):
        raise MamissError(
            f"The data have a single column, named {columns[0]!r}. The file seems to use "
            "another separator; read it again with sep=."
        )


def read(
    formula: Formula,
    source: Source,
    scope: Mapping[str, Any],
    role: str,
    auxiliary: Sequence[str] = (),
) -> Reading:
    atoms = list(dict.fromkeys([*(a for term in formula.terms for a in term), *formula.offsets]))
    if formula.response in atoms:
        raise MamissError(
            f"{formula.response.label!r} is both the response and a regressor. "
            "Remove it from the right-hand side."
        )
    everything = atoms if formula.response is None else [*atoms, formula.response]
    for atom in everything:
        _refuse_bar(atom, source, scope, role)
        _refuse_coded_or(atom)
    deriver = Deriver(source, scope, role)
    code = {atom: _code(atom, deriver, scope) for atom in everything}
    reads = {
        a: (a.text,) if expression is None else expression.variables
        for a, (expression, _) in code.items()
    }
    names = list(dict.fromkeys([*(name for a in everything for name in reads[a]), *auxiliary]))
    table = read_table(deriver.source.stacked(names), names, role)
    empty = table.missing.all(axis=0)
    if empty.any():
        raise MamissError(
            f"No value is observed in {listing(np.array(names)[empty])}. Check how the "
            "data were read and any subset, or remove the column from the model."
        )
    places = {name: j for j, name in enumerate(names)}
    factors = {}
    for atom, (expression, froze) in code.items():
        sources = tuple(places[name] for name in reads[atom])
        factor = Factor(atom.label, sources, expression, not froze, atom == formula.response)
        factors[atom] = learn_factor(factor, table)
        if expression is not None:
            expression.as_one_of(len(source.frames))
    helpers = [learn_factor(Factor(name, (places[name],)), table) for name in auxiliary]
    found = [*formula.warnings, *deriver.warnings]
    found += [w for f in factors.values() for w in f.warnings(table, not f.is_response)]
    found += [w for f in helpers for w in f.warnings(table, regressor=False)]
    response = None if formula.response is None else factors.pop(formula.response)
    if formula.listed:
        formula, more = merge_twins(formula, factors, table)
        found += more
    covariates = len({name for atom in atoms for name in reads[atom]})
    warnings = tuple(dict.fromkeys(found))
    derived = deriver.recipes, deriver.source.whole
    return Reading(formula, table, covariates, factors, response, *derived, warnings)


def _code(atom: Atom, deriver: Deriver, scope: Mapping[str, Any]) -> tuple[Expression | None, bool]:
    """The atom's code, if it is not a plain column, and whether that holds a statistic."""
    whole = deriver.source.whole
    if not atom.is_column:
        return deriver.expression(atom.text, atom.label)
    if atom.text not in whole.columns and atom.text in scope:
        value = scope[atom.text]
        if is_vector(value, len(whole)):
            deriver.add_outside(atom.text, value)
        elif has_rows(value, len(whole)):
            return deriver.expression(atom.text, atom.label)
        elif is_column(value):
            raise MamissError(
                f"{atom.text!r} is not a column of the data, and the variable of that name has "
                f"{len(value):,} values for {len(whole):,} rows. Add it to the data as a column."
            )
    return None, False


def _refuse_bar(atom: Atom, source: Source, scope: Mapping[str, Any], role: str) -> None:
    """Outside any brackets, ``|`` may only join booleans."""
    operands = [] if atom.is_column else [piece for _, piece in top_level(atom.text, "|")]
    for piece in operands if len(operands) > 1 else ():
        if piece.isdigit() or "^" in piece:
            raise bar_error(atom.label)
        if piece in source.whole.columns and source.whole[[piece]].dtypes.iloc[0].kind in "iuf":
            raise bar_error(atom.label)
        operand = Atom(f"C({piece})", False, piece)
        reading = read(Formula(None, ((operand,),)), source, scope, role)
        levels = reading.factors[operand].evaluate(reading.table).levels or ()
        if not all(isinstance(level, bool) for level in levels):
            raise bar_error(atom.label)


def _refuse_coded_or(atom: Atom) -> None:
    operands = [] if atom.is_column else [piece for _, piece in top_level(atom.text, "|")]
    if len(operands) > 1 and any(piece.startswith("C(") for piece in operands):
        raise MamissError(
            f"In {atom.label!r}, '|' stands between booleans, where it means 'or', and C() cannot "
            "be a side of that. For a logical or, leave C() out. To absorb the effects of "
            f"{operands[-1]}, store it as 0 and 1 with .astype(int)."
        )
