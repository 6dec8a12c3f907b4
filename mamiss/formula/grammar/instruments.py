"""Taking the instruments out of a formula for two-stage least squares.

The *first stage* ``d ~ z`` has the instrumented terms on its left, and their instruments on its
right. It is written in square brackets, as in ``y ~ x + [d ~ z]``, or last, as in R's fixest:
``y ~ x | firm | d ~ z``.

`split_instruments` turns either spelling into an ordinary formula, in which ``d`` is a regressor
like any other. Once that has been parsed, `with_instruments` adds the first stage to the result.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

from ...checks import listing
from ...exceptions import MamissError
from .terms import INTERCEPT, Formula, Term, parse_terms, split_at, split_with_signs, term_name

_SYNTAX_ADVICE = (
    "Write y ~ x + [d ~ z], or y ~ x | firm | d ~ z with the first stage last, and join all the "
    "instruments by '+'."
)


class _FirstStage(NamedTuple):
    """The text on each side of the first stage's ``~``."""

    instrumented: str
    instruments: str


def split_instruments(
    texts: Sequence[str], columns: Collection[str]
) -> tuple[list[str], tuple[Term, ...], tuple[Term, ...]]:
    """Take the first stage out of the formulas, which must all have the same one, or none.

    Returns
    -------
    ordinary_texts : list of str
        The formulas, with the instrumented terms as ordinary regressors.
    instrumented, instruments : tuple of Term
        The terms on each side of the first stage. Both are empty if there is none.
    """
    ordinary_texts = []
    stages: list[tuple[tuple[Term, ...], tuple[Term, ...]]] = []
    for text in texts:
        ordinary_text, stage = _cut_first_stage(text)
        ordinary_texts.append(ordinary_text)
        if stage is None:
            stages.append(((), ()))
        else:
            instrumented = _parse_side(stage.instrumented, text, columns)
            instruments = _parse_side(stage.instruments, text, columns)
            stages.append((instrumented, instruments))

    distinct_stages = {(_unordered(left), _unordered(right)) for left, right in stages}
    if len(distinct_stages) > 1:
        raise MamissError(
            "The formulas have different instruments or instrumented terms, and only the controls "
            "may vary between candidates. Give every formula the same [d ~ z]."
        )
    instrumented, instruments = stages[0]
    return ordinary_texts, instrumented, instruments


def _unordered(terms: Sequence[Term]) -> frozenset[object]:
    """Return the terms in a form that ignores their order, and that of the factors in each."""
    return frozenset(frozenset(term) for term in terms)


def _cut_first_stage(text: str) -> tuple[str, _FirstStage | None]:
    """Return the formula with ``d`` in place of ``[d ~ z]``, and that first stage, if any."""
    formula_sides = _sides_in_bracket_spelling(text)
    if len(formula_sides) != 2:
        return text, None  # Any surplus "~" is reported when the formula is parsed.
    response, right = formula_sides

    stage = None
    ordinary_right = ""
    for sign, piece in split_with_signs(right, "+-|"):
        stage_sides = _sides_within_brackets(piece)
        if stage_sides is not None:
            is_malformed = len(stage_sides) > 2 or piece.startswith("(")
            follows_bar = sign == "|" or len(split_at(ordinary_right, "|")) > 1
            is_second_stage = stage is not None
            if is_malformed or follows_bar or is_second_stage or sign == "-":
                raise MamissError(f"Cannot read {piece} in the formula. {_SYNTAX_ADVICE}")

            stage = _FirstStage(*stage_sides)
            piece = stage.instrumented
            if len(split_at(piece, "-")) > 1:
                piece = f"({piece})"  # The minus must not remove terms outside the first stage.

        ordinary_right += f" {sign} {piece}" if sign else piece

    if stage is None:
        return text, None
    return f"{response} ~ {ordinary_right}", stage


def _sides_in_bracket_spelling(text: str) -> list[str]:
    """Cut a formula at ``~``, reading ``y ~ x | g | d ~ z`` as ``y ~ x + [d ~ z] | g``."""
    pieces = split_at(text, "~")
    if len(pieces) != 3:
        return pieces

    response, middle, instruments = pieces
    between_bars = split_at(middle, "|")
    if len(between_bars) == 1:
        return pieces

    regressors, *effects, instrumented = between_bars
    regressors += f" + [{instrumented} ~ {instruments}]"
    return [response, " | ".join([regressors, *effects])]


def _sides_within_brackets(piece: str) -> list[str] | None:
    """Return the sides of a formula in brackets, or None if the piece is anything else.

    Round brackets count too, so that ``(d ~ z)`` gets an error with the right spelling.
    """
    outer_symbols = piece[:1] + piece[-1:]
    if outer_symbols not in ("[]", "()"):
        return None

    inner_sides = split_at(piece[1:-1], "~")
    # With nothing on its left, "~" is Python's negation.
    if len(inner_sides) == 1 or not inner_sides[0]:
        return None
    return inner_sides


def _parse_side(side: str, formula_text: str, columns: Collection[str]) -> tuple[Term, ...]:
    """Return the terms on one side of the first stage, which must name at least one."""
    has_dot = "." in split_at(side, "+-")
    has_bar = len(split_at(side, "|")) > 1

    terms = []
    if side and not has_dot and not has_bar:
        terms = [term for term in parse_terms(side, columns, dot_columns=()) if term != INTERCEPT]
    if not terms:
        raise MamissError(
            f"The first stage of {formula_text!r} must name at least one instrumented term and one "
            f"instrument. {_SYNTAX_ADVICE}"
        )
    return tuple(terms)


def with_instruments(
    formula: Formula, instrumented: Sequence[Term], instruments: Sequence[Term]
) -> Formula:
    """Return the formula with its first stage.

    The instruments join the terms, so that they are read, coded and imputed like any other.
    """
    regressor_of_atoms = {frozenset(term): term for term in formula.terms}
    repeated = [term_name(term) for term in instruments if frozenset(term) in regressor_of_atoms]
    if repeated:
        raise MamissError(
            f"{listing(repeated)} is both a regressor and an instrument. The controls are their "
            "own instruments already, so after the second '~' list only those that are excluded "
            "from the equation."
        )

    # The formula may spell an instrumented a:b as b:a, or may have removed it again.
    instrumented_regressors = tuple(
        regressor_of_atoms[frozenset(term)]
        for term in instrumented
        if frozenset(term) in regressor_of_atoms
    )
    return replace(
        formula,
        terms=(*formula.terms, *instruments),
        listed=tuple((*terms, *instruments) for terms in formula.listed),
        instrumented=instrumented_regressors,
        instruments=tuple(instruments),
    )
