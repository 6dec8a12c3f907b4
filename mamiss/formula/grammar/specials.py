"""Finding the *special terms* of a formula: ``Surv(...)``, ``strata(g)`` and ``(1 + x | g)``.

They are written as in R's survival and lme4. This module only parses them, and the kinds of model
give them their meaning. `split_specials` takes them out of the right-hand side, and once the rest
has been parsed, `with_specials` adds them to the result.

Several functions take the same arguments:

- `texts` are the formulas, of which there are several if the user listed the candidate models.
- `columns` are the names of the data's columns.
- `scope` holds the user's own names. A function there called ``Surv`` or ``strata`` takes
  precedence over the special term.
- `is_logical` says whether the bar in a text is Python's "or" between two booleans, which only the
  data can tell.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ...exceptions import MamissError
from .effects import crossed_columns
from .terms import (
    INTERCEPT,
    Atom,
    Formula,
    SpecialTerm,
    Term,
    parse_terms,
    sides,
    split_at,
    split_with_signs,
)

_SURV_CALL = re.compile(r"(?<![\w.])Surv\s*\(")


def response_call(
    response: Atom, texts: Sequence[str], scope: Mapping[str, Any]
) -> SpecialTerm | None:
    """Return the response as a special term if it is ``Surv(...)``, and refuse that elsewhere."""
    if callable(scope.get("Surv")):
        return None

    arguments = None if response.is_column else _call_arguments("Surv", response.text)
    n_calls = sum(len(_SURV_CALL.findall(text)) for text in texts)
    n_calls_as_response = 0 if arguments is None else len(texts)
    if n_calls > n_calls_as_response:
        raise MamissError("Surv(time, event) must be the whole left-hand side. Move it there.")

    if arguments is None:
        return None
    return SpecialTerm(function="Surv", text=response.text, arguments=tuple(arguments))


def split_specials(
    texts: Sequence[str],
    columns: Collection[str],
    scope: Mapping[str, Any],
    is_logical: Callable[[str], bool],
) -> tuple[list[str], tuple[SpecialTerm, ...]]:
    """Return the formulas without their special terms, and those terms, which all must share."""
    ordinary_texts = []
    special_lists = []
    for text in texts:
        ordinary_text, specials = _cut_specials(text, columns, scope, is_logical)
        ordinary_texts.append(ordinary_text)
        special_lists.append(specials)

    if len({_unordered(specials) for specials in special_lists}) > 1:
        raise MamissError(
            "The formulas have different strata or random effects, and an average can have "
            "only one set. Give every formula the same."
        )
    distinct_specials = dict.fromkeys(term for specials in special_lists for term in specials)
    return ordinary_texts, tuple(distinct_specials)


def with_specials(formula: Formula, specials: Sequence[SpecialTerm]) -> Formula:
    """Return the formula with these special terms.

    A term that has a random slope and no fixed one joins the formula's terms, so that it is read,
    coded and imputed like any other.
    """
    fixed_terms = {frozenset(term) for term in (INTERCEPT, *formula.fixed_terms)}
    slopes_only: dict[frozenset[Atom], Term] = {}
    for special in specials:
        for term in special.terms:
            if frozenset(term) not in fixed_terms:
                slopes_only.setdefault(frozenset(term), term)

    return replace(
        formula,
        terms=(*formula.fixed_terms, *slopes_only.values()),
        specials=tuple(specials),
        slopes_only=tuple(slopes_only.values()),
    )


def _cut_specials(
    text: str,
    columns: Collection[str],
    scope: Mapping[str, Any],
    is_logical: Callable[[str], bool],
) -> tuple[str, list[SpecialTerm]]:
    """Return one formula without its strata and random effects, and those as special terms."""
    left, right = sides(text)
    reads_strata = not callable(scope.get("strata"))

    ordinary_right = ""
    specials = []
    for sign, summand in split_with_signs(right, "+-"):
        strata_arguments = _call_arguments("strata", summand) if reads_strata else None
        is_special = strata_arguments is not None or _is_random_term(summand, is_logical)
        if not is_special:
            needs_sign = ordinary_right != "" or sign == "-"
            ordinary_right += f" {sign} {summand}" if needs_sign else summand
        elif sign == "-":
            raise MamissError(f"'-' cannot remove {summand}. Add it with '+', or leave it out.")
        elif strata_arguments is not None:
            specials.append(_parse_strata(summand, strata_arguments, columns))
        else:
            specials.extend(_parse_random_effects(summand, columns))

    if not specials:
        return text, []
    if not ordinary_right:
        ordinary_right = "1"
    return f"{left} ~ {ordinary_right}", specials


def _unordered(specials: Sequence[SpecialTerm]) -> frozenset[object]:
    """Return the meaning of some special terms, in a form that ignores the order of writing."""
    meanings: set[object] = set()
    for special in specials:
        if special.terms:  # random effects
            meanings.add((special.function, frozenset(special.columns), frozenset(special.terms)))
        else:  # strata(a) + strata(b) is the same as strata(a, b)
            meanings.update(special.columns)
    return frozenset(meanings)


def _call_arguments(function: str, text: str) -> list[str] | None:
    """Return the arguments as code if the text is one call of this `function`, or else None."""
    try:
        node = ast.parse(text.strip(), mode="eval").body
    except SyntaxError:
        return None
    match node:
        case ast.Call(func=ast.Name(name), args=args, keywords=keywords) if name == function:
            return [ast.unparse(argument) for argument in (*args, *keywords)]
    return None


def _parse_strata(summand: str, arguments: Sequence[str], columns: Collection[str]) -> SpecialTerm:
    """Return the special term for ``strata(a, b)``, whose levels are the columns' combinations."""
    if not arguments:
        raise MamissError(f"{summand} names no column. Write strata(g) to stratify by a column g.")

    names = []
    for argument in arguments:
        names += _grouping_columns(argument, summand, columns)
    return SpecialTerm(
        function="strata", text=summand, arguments=tuple(arguments), columns=tuple(names)
    )


def _is_random_term(summand: str, is_logical: Callable[[str], bool]) -> bool:
    """Return whether a summand is in brackets and has a bar that is not a logical "or"."""
    if not (summand.startswith("(") and summand.endswith(")")):
        return False
    before_bar, *after_bars = split_at(summand[1:-1], "|")
    if not after_bars:
        return False

    # In (1 + treated | urban) the bar follows a whole formula, though its neighbours are booleans.
    has_several_terms = len(split_at(before_bar, "+-*:/")) > 1
    is_grouped_by_name = all(operand.isidentifier() for operand in after_bars)
    if has_several_terms and is_grouped_by_name:
        return True
    return not is_logical(summand)


def _parse_random_effects(summand: str, columns: Collection[str]) -> list[SpecialTerm]:
    """Return one special term for each grouping of a summand such as ``(1 + x | g)``.

    As in lme4, ``(1 | a/b)`` is short for ``(1 | a) + (1 | a:b)``.
    """
    before_bar, *between_bars, grouping = split_at(summand[1:-1], "|")
    has_one_bar = between_bars == []
    has_double_bar = between_bars == [""]
    has_one_grouping = len(split_at(grouping, "+")) == 1
    if not ((has_one_bar or has_double_bar) and before_bar and has_one_grouping):
        raise MamissError(
            f"Cannot read {summand}. Write one bar and one grouping in each pair of brackets, as "
            "in (1 + x | a) + (1 | b), or (1 | a/b) if b lies within a."
        )
    terms = _terms_before_bar(before_bar, summand, columns)

    specials = []
    names = []  # Each nested grouping is crossed with all those before it.
    for nested_grouping in split_at(grouping, "/"):
        names += _grouping_columns(nested_grouping, summand, columns)
        special = SpecialTerm(
            function="||" if has_double_bar else "|",
            text=summand,
            arguments=(before_bar, grouping),
            columns=tuple(names),
            terms=terms,
        )
        specials.append(special)
    return specials


def _terms_before_bar(text: str, summand: str, columns: Collection[str]) -> tuple[Term, ...]:
    """Return the terms that have random effects, from the `text` before the summand's bar."""
    # No column has an empty name, so that name shows where a dot stood.
    terms = tuple(parse_terms(text, columns, dot_columns=[""]))

    atoms = [atom for term in terms for atom in term]
    for atom in atoms:
        if atom.text == "":
            raise MamissError(
                f"In {summand}, '.' cannot stand before the bar. Name each term that has a slope."
            )
        if not atom.is_column and _call_arguments("offset", atom.text) is not None:
            raise MamissError(
                f"In {summand}, {atom.label} has no coefficient that could vary. Move it out of "
                "the brackets."
            )
    return terms


def _grouping_columns(text: str, summand: str, columns: Collection[str]) -> list[str]:
    """Return the names of the columns that a grouping such as "g" or "a:b" crosses."""
    names = crossed_columns(text, columns)
    if names is None:
        raise MamissError(
            f"Cannot read {text!r} in {summand}. It takes the names of columns; add anything else "
            "to the data as a column."
        )
    return names
