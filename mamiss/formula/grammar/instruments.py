"""The first stage in ``y ~ x + [d ~ z]`` or ``y ~ x | firm | d ~ z``."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from ...checks import listing
from ...exceptions import MamissError
from .terms import Formula, Term, parse_terms, term_name, top_level

SPELLING = (
    "Write y ~ x + [d ~ z], or y ~ x | firm | d ~ z with the first stage last, and join all the "
    "instruments by '+'."
)


def split_instruments(
    texts: Sequence[str], columns: Collection[str]
) -> tuple[list[str], tuple[Term, ...], tuple[Term, ...]]:
    """The formulas with their instrumented terms as ordinary ones, those, and the instruments."""
    kept, stages = [], []
    for text in texts:
        rest, stage = _split(text)
        kept.append(rest)
        stages.append([_terms(side, text, columns) for side in stage or ()] or [(), ()])
    if len({tuple(frozenset(map(frozenset, side)) for side in own) for own in stages}) > 1:
        raise MamissError(
            "The formulas have different instruments or instrumented terms, and only the controls "
            "may vary between candidates. Give every formula the same [d ~ z]."
        )
    return kept, stages[0][0], stages[0][1]


def _split(text: str) -> tuple[str, tuple[str, str] | None]:
    sides, stages = _pieces(text, "~"), list[tuple[str, str]]()
    if len(sides) == 3 and len(parts := _pieces(sides[1], "|")) > 1:  # as fixest writes it
        stage = f"[{parts.pop()} ~ {sides.pop()}]"
        parts[0] += f" + {stage}"
        sides[1] = " | ".join(parts)
    if len(sides) != 2:
        return text, None
    right = ""
    for sign, piece in top_level(sides[1], "+-|"):
        inner = _pieces(piece[1:-1], "~") if piece[:1] + piece[-1:] in ("[]", "()") else []
        if len(inner) > 1 and inner[0]:
            misplaced = sign in ("-", "|") or len(_pieces(right, "|")) > 1
            if len(inner) > 2 or stages or misplaced or piece[0] == "(":
                raise MamissError(f"Cannot read {piece} in the formula. {SPELLING}")
            stages.append((inner[0], inner[1]))
            piece = f"({inner[0]})" if len(_pieces(inner[0], "-")) > 1 else inner[0]
        right += f" {sign} {piece}" if sign else piece
    return (f"{sides[0]} ~ {right}", stages[0]) if stages else (text, None)


def _pieces(text: str, signs: str) -> list[str]:
    return [piece for _, piece in top_level(text, signs)]


def _terms(side: str, text: str, columns: Collection[str]) -> tuple[Term, ...]:
    dotted = "." in _pieces(side, "+-") or len(_pieces(side, "|")) > 1
    terms = () if dotted or not side else tuple(t for t in parse_terms(side, columns, ()) if t)
    if not terms:
        raise MamissError(
            f"The first stage of {text!r} must name at least one instrumented term and one "
            f"instrument. {SPELLING}"
        )
    return terms


def with_instruments(
    formula: Formula, instrumented: Sequence[Term], instruments: Sequence[Term]
) -> Formula:
    """The instruments become terms too, so that they are read, coded and imputed like any other."""
    known = {frozenset(term): term for term in formula.terms}
    if repeated := [term_name(term) for term in instruments if frozenset(term) in known]:
        raise MamissError(
            f"{listing(repeated)} is both a regressor and an instrument. The controls are their "
            "own instruments already, so after the second '~' list only those that are excluded "
            "from the equation."
        )
    return replace(
        formula,
        terms=(*formula.terms, *instruments),
        listed=tuple((*terms, *instruments) for terms in formula.listed),
        instrumented=tuple(known[key] for key in map(frozenset, instrumented) if key in known),
        instruments=tuple(instruments),
    )
