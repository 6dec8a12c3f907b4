"""Formulas as lists of terms, in the order written."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from patsy import ModelDesc, PatsyError

from ...checks import listing, suggestion
from ...exceptions import MamissError

_NAME = re.compile(r"[^\W\d][\w.]*")
_ZERO_OR_ONE = re.compile(r"(?<![\w.])[01](?![\w.])")
_TOKEN = re.compile(
    r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|(?P<dot>(?<![\w.)\]])\.(?![\w.]))|[-+~|/()\[\]{}]"""
)


@dataclass(frozen=True)
class Atom:
    """One factor of a term: a column read as it is, or a piece of Python code."""

    text: str
    is_column: bool
    label: str = field(compare=False)

    @classmethod
    def of_column(cls, name: str) -> Atom:
        return cls(name, True, name)


Term: TypeAlias = tuple[Atom, ...]
INTERCEPT: Term = ()


def term_name(term: Term) -> str:
    return ":".join(atom.label for atom in term) or "Intercept"


@dataclass(frozen=True)
class SpecialTerm:
    """A part of a formula that only some kind of model gives a meaning.

    `function` is "Surv", "strata", or the "|" or "||" of ``(1 + x | g)``, whose `terms` stand
    before it. `columns` are those whose combinations label the rows, if the part names any.
    """

    function: str
    text: str
    arguments: tuple[str, ...]
    columns: tuple[str, ...] = ()
    terms: tuple[Term, ...] = ()

    @property
    def is_random(self) -> bool:
        """Whether it asks for random effects."""
        return self.function in ("|", "||")


@dataclass(frozen=True)
class Formula:
    """The terms of the largest model.

    `constant` is the term that acts as the intercept. `listed` holds the terms of
    each formula if the user gave several, and `labels` their right-hand sides.
    `ordered` keeps the columns in the order of the terms, instead of patsy's.
    `offsets` are the contents of ``offset(...)``. Each of `effects` names the columns
    whose combinations it absorbs; the intercept then has no column. Nor has it where
    the model has a `baseline` in its place. With `any_contrast`, one that does not suit the
    levels at hand gives way to plain dummies. The `instruments` are among the terms, though they
    have no coefficient. So are the `slopes_only`, which come last: they have a random slope, and
    were not written as fixed terms.
    """

    response: Atom | None
    terms: tuple[Term, ...]
    constant: Term = INTERCEPT
    listed: tuple[tuple[Term, ...], ...] = ()
    labels: tuple[str, ...] = ()
    ordered: bool = False
    offsets: tuple[Atom, ...] = ()
    warnings: tuple[str, ...] = ()
    effects: tuple[tuple[str, ...], ...] = ()
    response_call: SpecialTerm | None = None
    specials: tuple[SpecialTerm, ...] = ()
    baseline: bool = False
    any_contrast: bool = False
    instrumented: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()
    slopes_only: tuple[Term, ...] = ()

    @property
    def absorbs(self) -> bool:
        return bool(self.effects) or self.baseline

    @property
    def is_instrument(self) -> list[bool]:
        """For each term."""
        return [term in self.instruments for term in self.terms]

    @property
    def has_coefficients(self) -> list[bool]:
        """For each term, whether it may be in a candidate."""
        return [term not in (*self.instruments, *self.slopes_only) for term in self.terms]

    @property
    def fixed_terms(self) -> tuple[Term, ...]:
        """The terms without the `slopes_only`."""
        return self.terms[: len(self.terms) - len(self.slopes_only)]

    @property
    def bars(self) -> list[SpecialTerm]:
        """The special terms that ask for random effects."""
        return [term for term in self.specials if term.is_random]

    @property
    def special_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for term in self.specials for name in term.columns))

    def coded_for(self, baseline: bool, thresholds: bool = False) -> Formula:
        """Those and effects hold a constant, so categoricals are coded as beside one."""
        if not (self.effects or baseline or thresholds):
            return self
        terms, *listed = (
            tuple(dict.fromkeys((INTERCEPT, *terms))) for terms in (self.terms, *self.listed)
        )
        return replace(
            self, terms=terms, listed=tuple(listed), baseline=baseline, constant=INTERCEPT
        )


def top_level(text: str, signs: str) -> Iterator[tuple[str, str]]:
    """Cut at the `signs` outside brackets; yield each piece with the sign before it."""
    depth, start, sign = 0, 0, ""
    for token in _TOKEN.finditer(text):
        symbol = token.group()
        depth += (symbol in ("(", "[", "{")) - (symbol in (")", "]", "}"))
        if depth == 0 and symbol in tuple(signs):
            yield sign, text[start : token.start()].strip()
            start, sign = token.end(), symbol
    yield sign, text[start:].strip()


def sides(formula: str) -> tuple[str, str]:
    """The left and right of ``~``; without one, all is on the right."""
    pieces = [piece for _, piece in top_level(formula, "~")]
    if len(pieces) > 2:
        raise MamissError(
            f"The formula {formula!r} has more than one '~'."
            " For instruments, write y ~ x + [d ~ z] or y ~ x | firm | d ~ z."
        )
    return pieces[0] if len(pieces) == 2 else "", pieces[-1]


def _atom(code: str, columns: Collection[str]) -> Atom:
    if code.isidentifier() or (_NAME.fullmatch(code) and code in columns):
        return Atom.of_column(code)
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        if len(list(top_level(code, "|"))) > 1:
            raise bar_error(code) from None
        raise MamissError(
            f"Cannot read {code!r} in the formula. Join terms with '+', and write a "
            "name with spaces or symbols, or a Python keyword, as Q('the name')."
        ) from None
    quoted = quoted_name(tree)
    return Atom(code, False, code) if quoted is None else Atom(quoted, True, code)


def quoted_name(node: ast.AST) -> str | None:
    """The name in ``Q('name')``, if `node` is that."""
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
    return None


def _parse_piece(piece: str, columns: Collection[str], rest: Sequence[str]) -> list[Term]:
    """The terms of one summand."""
    if piece == ".":
        return [(Atom.of_column(name),) for name in rest]
    if piece.isidentifier():
        return [(Atom.of_column(piece),)]
    try:
        parsed = ModelDesc.from_formula(_expand_dots(piece, rest)).rhs_termlist
    except RecursionError:
        raise MamissError(
            "The formula has too many terms inside brackets. Write them as a plain "
            "sum, or add the interactions to the data as columns."
        ) from None
    except (PatsyError, SyntaxError) as error:
        if "|" in piece:
            raise bar_error(piece) from None
        hint = " Powers are written **, not ^." if "^" in piece else ""
        hint += f" Write I({piece})." * (piece.startswith("(") and ")." in piece)
        raise MamissError(f"Cannot read {piece!r} in the formula: {error}{hint}") from None
    return [tuple(_atom(f.code, columns) for f in term.factors) for term in parsed if term.factors]


def _expand_dots(piece: str, rest: Sequence[str]) -> str:
    def expand(token: re.Match[str]) -> str:
        if not token.group("dot"):
            return token.group()
        safe = (
            name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"
            for name in rest
        )
        return f"({' + '.join(safe)})"

    return _TOKEN.sub(expand, piece)


def _intercept_after(before: bool | None, signs: str, piece: str) -> bool:
    """Whether there is an intercept once `piece` is added to a sum; None starts one."""
    if (signs, piece) == ("+-", "1"):  # as in R; patsy would keep the intercept
        return False
    if not _ZERO_OR_ONE.search(piece):
        return before is not False
    start = "" if before is None else str(int(before))
    with suppress(PatsyError):
        terms = ModelDesc.from_formula(f"{start} {signs} {_expand_dots(piece, ['x'])}").rhs_termlist
        return any(not term.factors for term in terms)
    return before is not False


def parse_terms(text: str, columns: Collection[str], rest: Sequence[str]) -> list[Term]:
    """The terms of a right-hand side, in which a dot stands for the columns `rest`.

    Sums are cut here, because patsy's parser overflows the stack on long ones.
    """
    terms: dict[frozenset[Atom], Term] = {}
    intercept, signs = None, ""
    pieces = list(top_level(text, "+-"))
    if not pieces[-1][1]:
        raise MamissError(f"The formula {text!r} is unfinished: a term must follow.")
    for sign, piece in pieces:
        signs += sign
        if not piece:  # a sign of its own, as in "x + -1"
            continue
        for term in _parse_piece(piece, columns, rest):
            if signs.count("-") % 2 == 0:
                terms.setdefault(frozenset(term), term)
            elif terms.pop(frozenset(term), None) is None:
                _check_removed(term, columns)
        intercept, signs = _intercept_after(intercept, signs, piece), ""
    return [INTERCEPT] * bool(intercept) + list(terms.values())


def _check_removed(term: Term, columns: Collection[str]) -> None:
    for atom in term:
        if atom.text.startswith("offset("):
            raise MamissError(
                f"'-' would remove {atom.label}. To subtract it, write + offset(-...)."
            )
        if atom.is_column and atom.text not in columns:
            raise MamissError(
                f"The formula removes {atom.text!r}, which is not a column of the data."
                + suggestion(atom.text, columns)
            )


def formula_texts(formula: Any) -> list[str]:
    texts = list(formula) if isinstance(formula, list | tuple) else [formula]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise MamissError("formula must be a string such as 'y ~ x', or a list of them.")
    return texts


def parse_response(texts: Sequence[str], columns: Collection[str]) -> Atom:
    responses = []
    for text in texts:
        left = sides(text)[0]
        if not left:
            raise MamissError(f"The formula {text!r} has no response. Write 'y ~ ...'.")
        terms = [term for term in parse_terms(left, columns, ()) if term]
        if len(terms) != 1 or len(terms[0]) != 1:
            raise MamissError(
                f"The response {left!r} must be one variable or one expression. Put "
                "arithmetic inside I(); for binomial counts, write cbind(successes, failures)."
            )
        responses.append(terms[0][0])
    if len(set(responses)) > 1:
        raise MamissError(
            "The candidates have different responses: "
            f"{listing(dict.fromkeys(r.label for r in responses))}. Their fits cannot be "
            "compared or averaged; give every formula the same left-hand side."
        )
    return responses[0]


def parse_formulas(
    formula: Any,
    response: Atom | None,
    columns: Collection[str],
    rest: Sequence[str],
    reads_offsets: bool = True,
) -> Formula:
    labels = [" ".join(sides(text)[1].splitlines()) for text in formula_texts(formula)]
    listed = [parse_terms(label, columns, rest) for label in labels]
    offsets = [_take_offsets(terms) if reads_offsets else () for terms in listed]
    if len(set(map(frozenset, offsets))) > 1:
        raise MamissError(
            "The formulas have different offsets, and an average can have only one. Give "
            "every formula the same offset(...)."
        )
    if not all(listed):
        raise MamissError("A formula has no terms. Write 'y ~ 1' for the intercept alone.")
    if isinstance(formula, str):
        return Formula(response, tuple(listed[0]), offsets=offsets[0])
    return listed_formula(response, listed, labels, offsets[0])


def listed_formula(
    response: Atom | None,
    listed: Sequence[Sequence[Term]],
    labels: Sequence[str],
    offsets: tuple[Atom, ...],
) -> Formula:
    union: dict[frozenset[Atom], Term] = {}
    if any(INTERCEPT in terms for terms in listed):
        union[frozenset()] = INTERCEPT
    same = [tuple(union.setdefault(frozenset(t), t) for t in terms) for terms in listed]
    return Formula(
        response, tuple(union.values()), INTERCEPT, tuple(same), tuple(labels), offsets=offsets
    )


def _take_offsets(terms: list[Term]) -> tuple[Atom, ...]:
    """Remove the ``offset(...)`` terms, and return what they hold."""
    found = []
    for term in list(terms):
        for atom in (atom for atom in term if not atom.is_column):
            match ast.parse(atom.text, mode="eval").body:
                case ast.Call(ast.Name("offset"), [inner], []):
                    if len(term) > 1:
                        raise MamissError(
                            f"{term_name(term)!r} puts an offset in an interaction. An offset "
                            "has no coefficient; add it on its own, with '+'."
                        )
                    found.append(Atom(f"({ast.unparse(inner)})", False, atom.label))
                    terms.remove(term)
    return tuple(found)


def bar_error(text: str) -> MamissError:
    return MamissError(
        f"In {text!r}, '|' cannot be read. Random effects are added in brackets of their "
        "own, as in y ~ x + (1 + x | g). For fixed effects, write y ~ x | g. For a logical "
        "or, both sides must be boolean, as in (a > 0) | (b > 0)."
    )
