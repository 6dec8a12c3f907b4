"""The effects after the bar in ``y ~ x | firm + year``."""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Sequence

from ...exceptions import MamissError
from .terms import quoted_name, sides, top_level


def split_effects(
    texts: Sequence[str], columns: Collection[str], is_logical: Callable[[str], bool]
) -> tuple[list[str], tuple[tuple[str, ...], ...]]:
    """The formulas without their effects, and the columns that each effect crosses."""
    parts = [_split(text, is_logical) for text in texts]
    effects = [() if right is None else _parse(right, columns) for _, right in parts]
    if len({frozenset(map(frozenset, effect)) for effect in effects}) > 1:
        raise MamissError(
            "The formulas absorb different effects, and an average can have only one set. Give "
            "every formula the same effects after '|'."
        )
    return [left for left, _ in parts], effects[0]


def _split(text: str, is_logical: Callable[[str], bool]) -> tuple[str, str | None]:
    left, right = sides(text)
    pieces = [piece for _, piece in top_level(right, "|")]
    for i in range(1, len(pieces)):
        before, after = list(top_level(pieces[i - 1], "+-")), next(top_level(pieces[i], "+-"))
        if not is_logical(f"{before[-1][1]} | {after[1]}"):
            if not pieces[i] and i + 1 < len(pieces):
                raise MamissError(
                    f"The formula {text!r} has '||' outside brackets. For uncorrelated random "
                    "effects, write y ~ x + (x || g). To absorb effects, write y ~ x | g."
                )
            if i + 1 < len(pieces):
                raise MamissError(
                    f"The formula {text!r} has a second '|'. Join the effects with '+'; for "
                    "instrumental variables, write y ~ x | firm | d ~ z, with the effects first."
                )
            return f"{left} ~ {' | '.join(pieces[:i])}", pieces[i]
    return text, None


def _parse(text: str, columns: Collection[str]) -> tuple[tuple[str, ...], ...]:
    effects: dict[frozenset[str], tuple[str, ...]] = {}
    for sign, piece in top_level(text, "+-") if text != "0" else ():
        names = None if sign == "-" else crossed(piece, columns)
        if not names:
            raise MamissError(
                f"Cannot read {sign.strip('+') + piece!r} as an effect. After '|', join columns "
                "with '+', and write a^b for their combinations. Add anything else to the data "
                "as a column; for slopes by level, put x:C(g) before the bar."
            )
        effects.setdefault(frozenset(names), tuple(dict.fromkeys(names)))
    return tuple(effects.values())


def crossed(piece: str, columns: Collection[str]) -> list[str] | None:
    if piece in columns:
        return [piece]
    try:
        tree = ast.parse(piece if "Q(" in piece else piece.replace(":", "^"), mode="eval").body
    except SyntaxError:
        return None
    return _names(tree, columns)


def _names(node: ast.expr, columns: Collection[str]) -> list[str] | None:
    match node:
        case ast.BinOp(left, ast.BitXor(), right):
            one, other = _names(left, columns), _names(right, columns)
            return one and other and one + other
        case ast.Call(ast.Name("C"), [inner], []):
            return _names(inner, columns)
        case ast.Name(name):
            return [name]
        case ast.Attribute() if ast.unparse(node) in columns:
            return [ast.unparse(node)]
    quoted = quoted_name(node)
    return None if quoted is None else [quoted]
