"""Tie a formula's names to the data, and learn its factors from them.

This is the first thing that a model does with its formula, in two steps. `parse` turns the text
into a `Formula`. `read` then collects the variables that the formula needs, and prepares each
factor to be evaluated on any rows. After that, `coding.learn_coding` turns the terms into columns.

These words are used throughout:

- A *term* is one summand of the formula, such as ``np.log(x):g``. It is a product of *factors*,
  here ``np.log(x)`` and ``g``. An `Atom` is a factor as written, and a `Factor` is one that has
  been tied to the data.
- A *variable* is a column of the data that a factor reads. A *derived variable* is one that is
  computed from the user's columns and added to them, as the lag ``x.shift(1)`` is.
- The *scope* holds the names that are defined where the user builds the model.
- *Completed frames* are copies of the data in which the user has imputed the missing values.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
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
from .code.derived import RowwiseCode, make_rowwise
from .code.expression import has_rows
from .code.extended_data import ExtendedData
from .code.factors import Factor, learn_factor
from .code.names import Names, is_vector
from .code.recipes import Recipes
from .grammar.effects import split_effects
from .grammar.instruments import split_instruments, with_instruments
from .grammar.specials import response_call, split_specials, with_specials
from .grammar.spellings import arithmetic_warnings, refuse_foreign_syntax
from .grammar.terms import (
    Atom,
    Formula,
    bar_error,
    formula_texts,
    parse_formulas,
    parse_response,
    parse_terms,
    split_with_signs,
)
from .twins import merge_twins

_FILE_SEPARATORS = ";\t|,"


@dataclass(frozen=True)
class Reading:
    """A formula together with the data that it reads.

    Attributes
    ----------
    formula : Formula
        The formula. In a list of formulas, factors with the same values share one spelling.
    table : Table
        The variables on the rows of the subset: first the covariates, and then any others that the
        response reads, and the auxiliary ones. Completed frames stand one below the other.
    n_covariates : int
        The number of variables that the terms and offsets read.
    factors : mapping of Atom to Factor
        The factors of the terms, and the offsets.
    response : Factor or None
        The left-hand side, if there is one.
    recipes : mapping of str to Recipe
        How each derived variable is computed.
    frame : DataFrame
        The user's frame, or the first completed frame, with the derived variables added.
    warnings : tuple of str
        The warnings about the formula and its variables.
    """

    formula: Formula
    table: Table
    n_covariates: int
    factors: Mapping[Atom, Factor]
    response: Factor | None
    recipes: Recipes
    frame: pd.DataFrame
    warnings: tuple[str, ...]


# Parsing


def parse(
    formula: Any, source: Source, scope: Mapping[str, Any], reserved: Iterable[str]
) -> Formula:
    """Parse a model's formula, or a list of formulas that are its candidates.

    A dot stands for every column that has no other role. So it leaves out the `reserved` columns,
    and those of the response, the absorbed effects, the special terms and the instruments.
    """
    n_rows = len(source.full_frame)
    # A dict serves as a set that keeps the order of the columns.
    columns = dict.fromkeys(source.full_frame.columns.tolist())
    texts = formula_texts(formula)
    _refuse_misread_file(list(columns))
    for text in texts:
        refuse_foreign_syntax(text, columns, scope)

    # First take out the syntax that patsy does not know.
    texts, instrumented, instruments = split_instruments(texts, columns)
    response = parse_response(texts, columns)
    call_in_response = response_call(response, texts, scope)
    is_logical_or = partial(_is_logical_or, source, scope)
    texts, effects = split_effects(texts, columns, is_logical_or)
    texts, specials = split_specials(texts, columns, scope, is_logical_or)

    grouping_columns = {name for effect in effects for name in effect}
    grouping_columns.update(name for special in specials for name in special.columns)
    if response.text in grouping_columns:
        raise MamissError(
            f"{response.label!r} is both the response and an effect. Remove it after '|'."
        )

    names_with_role = {*reserved, *source.reserved, response.text, *grouping_columns}
    for term in [(response,), *instrumented, *instruments]:
        for atom in term:
            names_with_role.update(_names_read_by(atom, columns, scope, n_rows))
    dot_columns = [name for name in columns if name not in names_with_role]

    # With "-", a formula may remove a variable of the scope as well as a column.
    other_words = set(re.findall(r"\w+", " ".join(texts))) - columns.keys()
    columns |= {word: None for word in other_words if has_rows(scope.get(word), n_rows)}

    remaining_formula = texts[0] if isinstance(formula, str) else texts
    # A function of the user's that is named "offset" takes precedence over ours.
    reads_offsets = not callable(scope.get("offset"))
    parsed = parse_formulas(remaining_formula, response, columns, dot_columns, reads_offsets)

    warnings = tuple(warning for text in texts for warning in arithmetic_warnings(text))
    parsed = replace(parsed, warnings=warnings)
    parsed = with_instruments(parsed, instrumented, instruments)
    parsed = replace(parsed, effects=effects, response_call=call_in_response)
    return with_specials(parsed, specials)


def _refuse_misread_file(columns: Sequence[str]) -> None:
    if len(columns) == 1 and any(separator in columns[0] for separator in _FILE_SEPARATORS):
        raise MamissError(
            f"The data have a single column, named {columns[0]!r}. The file seems to use "
            "another separator; read it again with sep=."
        )


def _names_read_by(
    atom: Atom, columns: Collection[str], scope: Mapping[str, Any], n_rows: int
) -> list[str]:
    """Return the names of the variables that a factor's code reads, or else the factor's text."""
    if atom.is_column:
        return [atom.text]
    variables = Names(atom.text, columns, scope, n_rows).variables
    return variables if variables else [atom.text]


# Reading the data


def read(
    formula: Formula,
    source: Source,
    scope: Mapping[str, Any],
    role: str,
    auxiliary: Sequence[str] = (),
) -> Reading:
    """Read the variables that a formula needs, and learn its factors from them.

    The `auxiliary` columns are read too, although no term uses them. In an error, `role` says who
    asked for a column, as in "The model".
    """
    term_atoms = [atom for term in formula.terms for atom in term]
    right_atoms = list(dict.fromkeys([*term_atoms, *formula.offsets]))
    if formula.response in right_atoms:
        raise MamissError(
            f"{formula.response.label!r} is both the response and a regressor. "
            "Remove it from the right-hand side."
        )
    atoms = right_atoms if formula.response is None else [*right_atoms, formula.response]
    for atom in atoms:
        _refuse_bar_unless_boolean(atom, source, scope, role)
        _refuse_or_of_categoricals(atom)

    data = ExtendedData(source, role)
    code_of_atom = {atom: _prepare_code(atom, data, scope) for atom in atoms}
    variables_of_atom = {
        atom: (atom.text,) if code is None else code.expression.variables
        for atom, code in code_of_atom.items()
    }
    formula_variables = [name for atom in atoms for name in variables_of_atom[atom]]
    names = list(dict.fromkeys([*formula_variables, *auxiliary]))
    table = read_table(data.source.joined_frames(names), names, role)
    _refuse_empty_variables(table, names)

    position_of = {name: j for j, name in enumerate(names)}
    factors = {}
    for atom, code in code_of_atom.items():
        factor = Factor(
            label=atom.label,
            sources=tuple(position_of[name] for name in variables_of_atom[atom]),
            expression=None if code is None else code.expression,
            rowwise=code is None or not code.holds_statistic,
            is_response=atom == formula.response,
        )
        factors[atom] = learn_factor(factor, table)
        if code is not None:
            code.expression.rescale_to_one_frame(len(source.frames))
    auxiliary_factors = [
        learn_factor(Factor(name, sources=(position_of[name],)), table) for name in auxiliary
    ]

    warnings = [*formula.warnings, *data.warnings]
    for factor in factors.values():
        warnings.extend(factor.warnings(table, is_regressor=not factor.is_response))
    for factor in auxiliary_factors:
        warnings.extend(factor.warnings(table, is_regressor=False))

    response = None if formula.response is None else factors.pop(formula.response)
    if formula.listed:
        formula, twin_warnings = merge_twins(formula, factors, table)
        warnings.extend(twin_warnings)

    covariate_names = {name for atom in right_atoms for name in variables_of_atom[atom]}
    return Reading(
        formula=formula,
        table=table,
        n_covariates=len(covariate_names),
        factors=factors,
        response=response,
        recipes=data.recipes,
        frame=data.source.full_frame,
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _prepare_code(atom: Atom, data: ExtendedData, scope: Mapping[str, Any]) -> RowwiseCode | None:
    """Return a factor's code, or None if it is a plain variable.

    Whatever the factor derives, or takes from the scope, is added to `data`.
    """
    if not atom.is_column:
        return make_rowwise(atom.text, atom.label, data, scope)

    frame = data.source.full_frame
    if atom.text in frame.columns or atom.text not in scope:
        return None

    value = scope[atom.text]
    n_rows = len(frame)
    if is_vector(value, n_rows):
        data.add_from_scope(atom.text, value)
    elif has_rows(value, n_rows):
        # A matrix needs code that puts its columns together again.
        return make_rowwise(atom.text, atom.label, data, scope)
    elif is_column(value):
        raise MamissError(
            f"{atom.text!r} is not a column of the data, and the variable of that name has "
            f"{len(value):,} values for {n_rows:,} rows. Add it to the data as a column."
        )
    return None


def _refuse_empty_variables(table: Table, names: Sequence[str]) -> None:
    is_empty = np.all(table.missing, axis=0)
    if is_empty.any():
        raise MamissError(
            f"No value is observed in {listing(np.array(names)[is_empty])}. Check how the "
            "data were read and any subset, or remove the column from the model."
        )


# The bar. Between booleans it is Python's "or"; otherwise it introduces absorbed or random effects.


def _is_logical_or(source: Source, scope: Mapping[str, Any], text: str) -> bool:
    """Return whether the bar in this summand stands between booleans."""
    try:
        terms = parse_terms(text, source.full_frame.columns, ())
        atoms = {atom for term in terms for atom in term}
        for atom in atoms:
            _refuse_bar_unless_boolean(atom, source, scope, role="The model")
    except MamissError:
        return False
    # patsy reads (x - 1 | g) as x less a term, and so leaves no bar to look at.
    return any("|" in atom.text for atom in atoms)


def _operands_of_bar(atom: Atom) -> list[str]:
    """Return the pieces of code that ``|`` joins outside any brackets, or none if it is absent."""
    if atom.is_column:
        return []
    pieces = [piece for _, piece in split_with_signs(atom.text, "|")]
    return pieces if len(pieces) > 1 else []


def _refuse_bar_unless_boolean(
    atom: Atom, source: Source, scope: Mapping[str, Any], role: str
) -> None:
    for operand in _operands_of_bar(atom):
        if not _is_boolean(operand, source, scope, role):
            raise bar_error(atom.label)


def _is_boolean(code: str, source: Source, scope: Mapping[str, Any], role: str) -> bool:
    """Return whether a piece of code has no values but True and False."""
    # These are the syntax of effects, as in (1 | g) and firm^year.
    if code.isdigit() or "^" in code:
        return False
    frame = source.full_frame
    if code in frame.columns and frame[[code]].dtypes.iloc[0].kind in "iuf":
        return False

    # Read as a categorical, the code shows its distinct values.
    atom = Atom(f"C({code})", is_column=False, label=code)
    reading = read(Formula(response=None, terms=((atom,),)), source, scope, role)
    levels = reading.factors[atom].evaluate(reading.table).levels or ()
    return all(isinstance(level, bool) for level in levels)


def _refuse_or_of_categoricals(atom: Atom) -> None:
    operands = _operands_of_bar(atom)
    if any(operand.startswith("C(") for operand in operands):
        raise MamissError(
            f"In {atom.label!r}, '|' stands between booleans, where it means 'or', and C() cannot "
            "be a side of that. For a logical or, leave C() out. To absorb the effects of "
            f"{operands[-1]}, store it as 0 and 1 with .astype(int)."
        )
