"""Finding ``Surv(...)``, ``strata(g)`` and ``(1 | g)``. Their meaning is left to the models."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

from ...exceptions import MamissError
from .effects import crossed
from .terms import INTERCEPT, Atom, Formula, SpecialTerm, Term, parse_terms, sides, top_level


def arguments_of(name: str, text: str, scope: Mapping[str, Any]) -> list[str] | None:
    """If `text` is one call of our function `name`, its arguments as code."""
    try:
        node = ast.parse(text.strip(), mode="eval").body
    except SyntaxError:
        return None
    match node:
        case ast.Call(ast.Name(called), args, words) if called == name:
            if not callable(scope.get(name)):
                return [ast.unparse(argument) for argument in (*args, *words)]
    return None


def response_call(
    response: Atom, texts: Sequence[str], scope: Mapping[str, Any]
) -> SpecialTerm | None:
    arguments = None if response.is_column else arguments_of("Surv", response.text, scope)
    calls = sum(len(re.findall(r"(?<![\w.])Surv\s*\(", text)) for text in texts)
    if calls > len(texts) * (arguments is not None) and not callable(scope.get("Surv")):
        raise MamissError("Surv(time, event) must be the whole left-hand side. Move it there.")
    return None if arguments is None else SpecialTerm("Surv", response.text, tuple(arguments))


def split_specials(
    texts: Sequence[str],
    columns: Collection[str],
    scope: Mapping[str, Any],
    is_logical: Callable[[str], bool],
) -> tuple[list[str], tuple[SpecialTerm, ...]]:
    """The formulas without their special terms, and those terms."""
    kept, found = [], []
    for text in texts:
        (left, right), rest, terms = sides(text), "", []
        for sign, piece in top_level(right, "+-"):
            strata = arguments_of("strata", piece, scope)
            if strata is None and not _is_random_term(piece, is_logical):
                rest += f" {sign} {piece}" if rest or sign == "-" else piece
            elif sign == "-":
                raise MamissError(f"'-' cannot remove {piece}. Add it with '+', or leave it out.")
            else:
                terms += _special(piece, strata, columns)
        kept.append(f"{left} ~ {rest or 1}" if terms else text)
        found.append(terms)
    if len(set(map(_meaning, found))) > 1:
        raise MamissError(
            "The formulas have different strata or random effects, and an average can have "
            "only one set. Give every formula the same."
        )
    return kept, tuple(dict.fromkeys(term for terms in found for term in terms))


def with_specials(formula: Formula, specials: Sequence[SpecialTerm]) -> Formula:
    """Return the formula with these special terms.

    A random slope's term that is not a fixed one joins the terms, so that it is read, coded and
    imputed like any other.
    """
    known = {frozenset(term) for term in (INTERCEPT, *formula.fixed_terms)}
    slopes: dict[frozenset[Atom], Term] = {}
    for special in specials:
        for term in special.terms:
            if frozenset(term) not in known:
                slopes.setdefault(frozenset(term), term)
    return replace(
        formula,
        terms=(*formula.fixed_terms, *slopes.values()),
        specials=tuple(specials),
        slopes_only=tuple(slopes.values()),
    )


def _meaning(specials: Sequence[SpecialTerm]) -> frozenset[Any]:
    """What does not depend on the order in which they were written."""
    strata = frozenset(name for own in specials if not own.terms for name in own.columns)
    bars = ((own.function, frozenset(own.columns), frozenset(own.terms)) for own in specials)
    return strata.union(bar for bar in bars if bar[2])


def _special(
    piece: str, strata: Sequence[str] | None, columns: Collection[str]
) -> list[SpecialTerm]:
    """As in lme4, ``(1 | a/b)`` is short for ``(1 | a) + (1 | a:b)``."""
    if strata is not None:
        names = [name for text in strata or [""] for name in _columns(text, piece, columns)]
        return [SpecialTerm("strata", piece, tuple(strata), tuple(names))]
    slopes, *between, group = (part for _, part in top_level(piece[1:-1], "|"))
    if between not in ([], [""]) or not slopes or len(list(top_level(group, "+"))) > 1:
        raise MamissError(
            f"Cannot read {piece}. Write one bar and one grouping in each pair of brackets, as in "
            "(1 + x | a) + (1 | b), or (1 | a/b) if b lies within a."
        )
    terms = _slope_terms(slopes, piece, columns)
    function = "||" if between else "|"
    levels = accumulate(_columns(part, piece, columns) for _, part in top_level(group, "/"))
    return [SpecialTerm(function, piece, (slopes, group), tuple(own), terms) for own in levels]


def _slope_terms(text: str, piece: str, columns: Collection[str]) -> tuple[Term, ...]:
    """Return the terms in the `text` before the bar of `piece`."""
    # No column has an empty name, so that name shows where a dot stood.
    terms = tuple(parse_terms(text, columns, [""]))
    for atom in (atom for term in terms for atom in term):
        if not atom.text:
            raise MamissError(
                f"In {piece}, '.' cannot stand before the bar. Name each term that has a slope."
            )
        if not atom.is_column and arguments_of("offset", atom.text, {}) is not None:
            raise MamissError(
                f"In {piece}, {atom.label} has no coefficient that could vary. Move it out of the "
                "brackets."
            )
    return terms


def _is_random_term(piece: str, is_logical: Callable[[str], bool]) -> bool:
    """Return whether a summand is a bracket with a bar, which is no "or" between two booleans."""
    operands = [operand for _, operand in top_level(piece[1:-1], "|")]
    if not (piece.startswith("(") and piece.endswith(")") and len(operands) > 1):
        return False
    # In (1 + treated | urban) the bar follows a whole formula, though its neighbours are booleans.
    several_terms = len(list(top_level(operands[0], "+-*:/"))) > 1
    grouped_by_name = all(operand.isidentifier() for operand in operands[1:])
    return (several_terms and grouped_by_name) or not is_logical(piece)


def _columns(text: str, piece: str, columns: Collection[str]) -> list[str]:
    names = crossed(text, columns)
    if not names:
        raise MamissError(
            f"Cannot read {text!r} in {piece}. It takes the names of columns; add anything else "
            "to the data as a column."
        )
    return names
