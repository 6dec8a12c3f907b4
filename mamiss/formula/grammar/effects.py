"""Taking the absorbed effects out of a formula such as ``y ~ x | firm + year``.

*Absorbed effects* are fixed effects that are in every candidate model and get no coefficients. They
stand after a bar, as in R's fixest. Each is one column, or several *crossed* columns, written
``a^b`` or ``a:b``, whose combinations are its levels.

A bar can also be Python's "or" between two booleans. Only the data can tell which is meant, so the
caller supplies a function `is_logical`, which says so for a text such as "a | b".
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Sequence
from typing import TypeAlias

from ...exceptions import MamissError
from .terms import quoted_name, sides, split_at, split_with_signs

# The names of the columns that one effect crosses.
Effect: TypeAlias = tuple[str, ...]


def split_effects(
    texts: Sequence[str], columns: Collection[str], is_logical: Callable[[str], bool]
) -> tuple[list[str], tuple[Effect, ...]]:
    """Return the formulas without their effects, and the effects, which they must all share."""
    cut_formulas = [_cut_at_bar(text, is_logical) for text in texts]
    remaining_texts = [before_bar for before_bar, _ in cut_formulas]
    effect_lists = [_parse_effects(after_bar, columns) for _, after_bar in cut_formulas]

    # Neither the order of the effects matters, nor that of the columns within one.
    distinct_sets = {frozenset(map(frozenset, effects)) for effects in effect_lists}
    if len(distinct_sets) > 1:
        raise MamissError(
            "The formulas absorb different effects, and an average can have only one set. Give "
            "every formula the same effects after '|'."
        )
    return remaining_texts, effect_lists[0]


def _cut_at_bar(text: str, is_logical: Callable[[str], bool]) -> tuple[str, str | None]:
    """Return the text before and after the first bar that is not a logical "or".

    If there is no such bar, the result is the whole text and None.
    """
    left, right = sides(text)
    pieces = split_at(right, "|")
    for i in range(1, len(pieces)):
        summand_before = split_at(pieces[i - 1], "+-")[-1]
        summand_after = split_at(pieces[i], "+-")[0]
        if not summand_before:
            raise MamissError(
                f"The formula {text!r} lacks a term before '|'. Add one, or remove the sign; for "
                "the effects alone, write y ~ 1 | g."
            )
        if is_logical(f"{summand_before} | {summand_after}"):
            continue

        has_further_bar = i + 1 < len(pieces)
        if has_further_bar and not pieces[i]:
            raise MamissError(
                f"The formula {text!r} has '||' outside brackets. For uncorrelated random "
                "effects, write y ~ x + (x || g). To absorb effects, write y ~ x | g."
            )
        if has_further_bar:
            raise MamissError(
                f"The formula {text!r} has a second '|'. Join the effects with '+'; for "
                "instrumental variables, write y ~ x | firm | d ~ z, with the effects first."
            )
        regressors = " | ".join(pieces[:i])
        return f"{left} ~ {regressors}", pieces[i]
    return text, None


def _parse_effects(after_bar: str | None, columns: Collection[str]) -> tuple[Effect, ...]:
    """Return the distinct effects in the text after the bar. A "0" there means none."""
    if after_bar is None or after_bar == "0":
        return ()

    effects: dict[frozenset[str], Effect] = {}
    for sign, summand in split_with_signs(after_bar, "+-"):
        if sign == "-":
            raise _unreadable_effect_error(f"-{summand}")
        names = crossed_columns(summand, columns)
        if names is None:
            raise _unreadable_effect_error(summand)
        effects.setdefault(frozenset(names), tuple(dict.fromkeys(names)))
    return tuple(effects.values())


def _unreadable_effect_error(text: str) -> MamissError:
    return MamissError(
        f"Cannot read {text!r} as an effect. After '|', join columns with '+', and write a^b for "
        "their combinations. Add anything else to the data as a column; for slopes by level, put "
        "x:C(g) before the bar."
    )


def crossed_columns(text: str, columns: Collection[str]) -> list[str] | None:
    """Return the names in a text such as "a", "a^b" or "C(a)^Q('b c')", or None for other code.

    The names are not checked, so some may be missing from the data's `columns`.
    """
    if text in columns:
        return [text]

    # Python can parse a^b but not a:b. A quoted name may hold a colon, so beside Q only ^ crosses.
    code = text if "Q(" in text else text.replace(":", "^")
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        return None
    return _names_in(tree, columns)


def _names_in(node: ast.expr, columns: Collection[str]) -> list[str] | None:
    """Return the names that a syntax tree joins by ``^``, or None if it holds anything else."""
    match node:
        case ast.BinOp(left=left, op=ast.BitXor(), right=right):
            left_names = _names_in(left, columns)
            right_names = _names_in(right, columns)
            if left_names is None or right_names is None:
                return None
            return left_names + right_names
        case ast.Call(func=ast.Name("C"), args=[argument], keywords=[]):
            return _names_in(argument, columns)
        case ast.Name(name):
            return [name]
        case ast.Attribute() if ast.unparse(node) in columns:  # a name with a dot, as in R
            return [ast.unparse(node)]

    column_name = quoted_name(node)
    return None if column_name is None else [column_name]
