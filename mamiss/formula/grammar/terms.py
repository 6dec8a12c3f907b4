"""Parsing the text of a formula into a list of terms, in the order in which they were written.

The grammar is patsy's, with R's dot and ``offset(...)`` added. The other modules of this folder
take instruments, absorbed effects and special terms out of the text before it comes here. No code
is run yet, and of the data only the names of the `columns` are needed.

These words are used throughout:

- A *summand* is the text between two signs of a sum, such as ``a*b``. It expands to *terms*, here
  ``a``, ``b`` and ``a:b``.
- A term is a tuple of *atoms*, which are its factors. Their order does not matter, so terms are
  compared as frozen sets. The intercept is the empty tuple.
- A *dot* stands for the `dot_columns`, which are all the columns that have no other role.
- A *candidate* is one of the models that are averaged. The user gives either the formula of the
  largest one, or a list with the formula of each.
"""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from patsy import ModelDesc, PatsyError

from ...checks import listing, suggestion
from ...exceptions import MamissError

# A name that may hold dots, as R's do: "Sepal.Length".
_DOTTED_NAME = re.compile(r"[^\W\d][\w.]*")
# A 0 or a 1 that is not part of a name or of a longer number.
_ZERO_OR_ONE = re.compile(r"(?<![\w.])[01](?![\w.])")
# The symbols that give a formula its structure. Strings are matched whole, so that the symbols
# inside them are passed over.
_TOKEN = re.compile(
    r"'(?:\\.|[^'\\])*'"  # a string in single quotes
    r'|"(?:\\.|[^"\\])*"'  # a string in double quotes
    r"|(?P<dot>(?<![\w.)\]])\.(?![\w.]))"  # a dot that stands alone
    r"|[-+*:~|/()\[\]{}]"  # an operator or a bracket
)


@dataclass(frozen=True)
class Atom:
    """One factor of a term: a column that is read as it is, or a piece of Python code.

    Attributes
    ----------
    text : str
        The column's name, or the code.
    is_column : bool
        Whether `text` names a column.
    label : str
        What the user wrote, which results and messages show. Comparisons ignore it, so ``x`` and
        ``Q('x')`` are the same atom.
    """

    text: str
    is_column: bool
    label: str = field(compare=False)

    @classmethod
    def of_column(cls, name: str) -> Atom:
        """Return the atom that reads the column with this name."""
        return cls(name, is_column=True, label=name)


Term: TypeAlias = tuple[Atom, ...]
INTERCEPT: Term = ()


def term_name(term: Term) -> str:
    """Return the name that results show for a term, such as "a:b" or "Intercept"."""
    name = ":".join(atom.label for atom in term)
    return name if name else "Intercept"


@dataclass(frozen=True)
class SpecialTerm:
    """A part of a formula that only some kinds of model give a meaning.

    Attributes
    ----------
    function : str
        Either "Surv", "strata", or the bar "|" or "||" of random effects such as ``(1 + x | g)``.
    text : str
        The part as it was written.
    arguments : tuple of str
        The function's arguments as code, or the text on each side of the bar.
    columns : tuple of str
        The columns whose combinations label the rows, if the part names any.
    terms : tuple of Term
        The terms before the bar, which have the random effects.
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
    """A parsed formula: the terms of the largest model, and all that was written beside them.

    Attributes
    ----------
    response : Atom or None
        The left-hand side, if there is one.
    terms : tuple of Term
        All the terms. They include the `instruments`, and end with the `slopes_only`.
    constant : Term
        The term that acts as the intercept. In a model from arrays it may be a constant column.
    listed : tuple of tuple of Term
        The terms of each formula, if the user gave a list of them.
    labels : tuple of str
        The right-hand sides of those formulas.
    ordered : bool
        Whether the columns keep the terms' order and not patsy's, as in a model from arrays.
    offsets : tuple of Atom
        The contents of each ``offset(...)``.
    warnings : tuple of str
        Warnings of text that probably does not mean what its author intended.
    effects : tuple of tuple of str
        For each absorbed fixed effect, the columns whose combinations are its levels. Beside such
        effects the intercept has no column.
    response_call : SpecialTerm or None
        The response, if it is a call of ``Surv``.
    specials : tuple of SpecialTerm
        The strata and the random effects.
    baseline : bool
        Whether a baseline, such as a Cox model's hazard, takes the place of the intercept, which
        then has no column.
    any_contrast : bool
        Whether a contrast that does not suit the levels at hand is replaced by plain dummies.
        Otherwise it is an error. Validation sets it, since a fold may lack the reference level.
    instrumented : tuple of Term
        The terms for which there are instruments.
    instruments : tuple of Term
        The instruments, which have no coefficient.
    slopes_only : tuple of Term
        The terms that have a random slope, and were not written as fixed terms.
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
        """Whether absorbed effects or a baseline take the intercept's place."""
        return bool(self.effects) or self.baseline

    @property
    def is_instrument(self) -> list[bool]:
        """For each term, whether it is an instrument."""
        return [term in self.instruments for term in self.terms]

    @property
    def has_coefficients(self) -> list[bool]:
        """For each term, whether it may be in a candidate."""
        without_coefficients = (*self.instruments, *self.slopes_only)
        return [term not in without_coefficients for term in self.terms]

    @property
    def fixed_terms(self) -> tuple[Term, ...]:
        """The terms without the `slopes_only`."""
        return self.terms[: len(self.terms) - len(self.slopes_only)]

    @property
    def random_specials(self) -> list[SpecialTerm]:
        """The special terms that ask for random effects."""
        return [term for term in self.specials if term.is_random]

    @property
    def special_columns(self) -> tuple[str, ...]:
        """The columns that label the rows in any special term, each named once."""
        return tuple(dict.fromkeys(name for term in self.specials for name in term.columns))

    def coded_for(self, baseline: bool, thresholds: bool = False) -> Formula:
        """Return the formula for a model that may have a `baseline` or `thresholds`.

        Like absorbed effects, both contain a constant. The formula then gains the intercept, even
        if the user removed it, so that each categorical is coded against a reference level.
        """
        if not (self.effects or baseline or thresholds):
            return self
        return replace(
            self,
            terms=with_intercept(self.terms),
            listed=tuple(with_intercept(terms) for terms in self.listed),
            baseline=baseline,
            constant=INTERCEPT,
        )


def with_intercept(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Return the terms with the intercept in front, whether or not they had it."""
    return tuple(dict.fromkeys((INTERCEPT, *terms)))


# Cutting the text


def split_with_signs(text: str, signs: str) -> Iterator[tuple[str, str]]:
    """Cut the text at the `signs` outside brackets, and yield each piece with the sign before it.

    For example, "a - f(b + c)" with the signs "+-" yields ("", "a") and ("-", "f(b + c)"). The text
    can be cut at any of ``+ - * : / ~ |``.
    """
    depth = 0
    piece_start = 0
    sign = ""
    for token in _TOKEN.finditer(text):
        symbol = token.group()
        if symbol in ("(", "[", "{"):
            depth += 1
        elif symbol in (")", "]", "}"):
            depth -= 1
        elif depth == 0 and symbol in tuple(signs):
            yield sign, text[piece_start : token.start()].strip()
            piece_start = token.end()
            sign = symbol
    yield sign, text[piece_start:].strip()


def split_at(text: str, signs: str) -> list[str]:
    """Return the pieces of the text between the `signs` outside brackets."""
    return [piece for _, piece in split_with_signs(text, signs)]


def sides(formula: str) -> tuple[str, str]:
    """Return the text on the left and on the right of ``~``. Without one, all is on the right."""
    pieces = split_at(formula, "~")
    if len(pieces) > 2:
        raise MamissError(
            f"The formula {formula!r} has more than one '~'."
            " For instruments, write y ~ x + [d ~ z] or y ~ x | firm | d ~ z."
        )
    if len(pieces) == 1:
        return "", pieces[0]
    return pieces[0], pieces[1]


# Whole formulas


def formula_texts(formula: Any) -> list[str]:
    """Return the user's formula, or list of formulas, as a list of strings."""
    texts = list(formula) if isinstance(formula, list | tuple) else [formula]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise MamissError("formula must be a string such as 'y ~ x', or a list of them.")
    return texts


def parse_response(texts: Sequence[str], columns: Collection[str]) -> Atom:
    """Return the response of the formulas, which must all have the same one."""
    responses = []
    for text in texts:
        left, _ = sides(text)
        if not left:
            raise MamissError(f"The formula {text!r} has no response. Write 'y ~ ...'.")

        terms = [term for term in parse_terms(left, columns, dot_columns=()) if term != INTERCEPT]
        if len(terms) != 1 or len(terms[0]) != 1:
            raise MamissError(
                f"The response {left!r} must be one variable or one expression. Put "
                "arithmetic inside I(); for binomial counts, write cbind(successes, failures)."
            )
        responses.append(terms[0][0])

    if len(set(responses)) > 1:
        labels = dict.fromkeys(response.label for response in responses)
        raise MamissError(
            f"The candidates have different responses: {listing(labels)}. Their fits cannot be "
            "compared or averaged; give every formula the same left-hand side."
        )
    return responses[0]


def parse_formulas(
    formula: Any,
    response: Atom | None,
    columns: Collection[str],
    dot_columns: Sequence[str],
    reads_offsets: bool = True,
) -> Formula:
    """Parse the right-hand side of one formula, or of each in a list, and join it to the response.

    Without `reads_offsets`, ``offset(...)`` is an ordinary term, as it must be if the user has a
    function of that name.
    """
    right_sides = []
    for text in formula_texts(formula):
        _, right = sides(text)
        right_sides.append(" ".join(right.splitlines()))
    term_lists = [parse_terms(right, columns, dot_columns) for right in right_sides]

    offsets: tuple[Atom, ...] = ()
    if reads_offsets:
        offset_lists = [_pop_offsets(terms) for terms in term_lists]
        if len({frozenset(atoms) for atoms in offset_lists}) > 1:
            raise MamissError(
                "The formulas have different offsets, and an average can have only one. Give "
                "every formula the same offset(...)."
            )
        offsets = offset_lists[0]

    if not all(term_lists):
        raise MamissError("A formula has no terms. Write 'y ~ 1' for the intercept alone.")
    if isinstance(formula, str):
        return Formula(response=response, terms=tuple(term_lists[0]), offsets=offsets)
    return listed_formula(response, term_lists, labels=right_sides, offsets=offsets)


def listed_formula(
    response: Atom | None,
    listed: Sequence[Sequence[Term]],
    labels: Sequence[str],
    offsets: tuple[Atom, ...],
) -> Formula:
    """Return the formula whose terms are the union of those of the `listed` candidates.

    A term keeps its first spelling throughout, so a later ``b:a`` becomes ``a:b``.
    """
    first_spellings: dict[frozenset[Atom], Term] = {}
    if any(INTERCEPT in terms for terms in listed):
        first_spellings[frozenset(INTERCEPT)] = INTERCEPT

    candidates = []
    for terms in listed:
        for term in terms:
            first_spellings.setdefault(frozenset(term), term)
        candidates.append(tuple(first_spellings[frozenset(term)] for term in terms))

    return Formula(
        response=response,
        terms=tuple(first_spellings.values()),
        listed=tuple(candidates),
        labels=tuple(labels),
        offsets=offsets,
    )


def _pop_offsets(terms: list[Term]) -> tuple[Atom, ...]:
    """Remove the ``offset(...)`` terms from the list, in place, and return their contents."""
    offsets = []
    for term in list(terms):
        for atom in term:
            offset = _offset_in(atom)
            if offset is None:
                continue
            if len(term) > 1:
                raise MamissError(
                    f"{term_name(term)!r} puts an offset in an interaction. An offset "
                    "has no coefficient; add it on its own, with '+'."
                )
            offsets.append(offset)
            terms.remove(term)
    return tuple(offsets)


def _offset_in(atom: Atom) -> Atom | None:
    """Return the code inside an atom that is a call of ``offset``, or None for any other atom."""
    if atom.is_column:
        return None
    match ast.parse(atom.text, mode="eval").body:
        case ast.Call(func=ast.Name("offset"), args=[argument], keywords=[]):
            return Atom(f"({ast.unparse(argument)})", is_column=False, label=atom.label)
    return None


# Sums of terms


def parse_terms(text: str, columns: Collection[str], dot_columns: Sequence[str]) -> list[Term]:
    """Return the terms of one side of a formula, with any intercept first.

    The sum is cut here and patsy parses one summand at a time, because its parser overflows the
    stack on a long sum.
    """
    summands = list(split_with_signs(text, "+-"))
    _, last_summand = summands[-1]
    if not last_summand:
        raise MamissError(f"The formula {text!r} is unfinished: a term must follow.")

    terms: dict[frozenset[Atom], Term] = {}
    has_intercept = None  # until the first summand has been read
    signs = ""
    for sign, summand in summands:
        signs += sign
        if not summand:  # Two signs follow each other, as in "x + -1".
            continue

        is_added = signs.count("-") % 2 == 0
        for term in _parse_summand(summand, columns, dot_columns):
            atoms = frozenset(term)
            if is_added:
                terms.setdefault(atoms, term)
            elif atoms in terms:
                del terms[atoms]
            else:
                _check_needless_removal(term, columns)

        has_intercept = _has_intercept_after(has_intercept, signs, summand)
        signs = ""

    if has_intercept:
        return [INTERCEPT, *terms.values()]
    return list(terms.values())


def _parse_summand(
    summand: str, columns: Collection[str], dot_columns: Sequence[str]
) -> list[Term]:
    """Return the terms to which one summand expands, without the intercept."""
    if summand == ".":
        return [(Atom.of_column(name),) for name in dot_columns]
    if summand.isidentifier():
        return [(Atom.of_column(summand),)]

    try:
        patsy_terms = ModelDesc.from_formula(_expand_dots(summand, dot_columns)).rhs_termlist
    except RecursionError:
        raise MamissError(
            "The formula has too many terms inside brackets. Write them as a plain "
            "sum, or add the interactions to the data as columns."
        ) from None
    except (PatsyError, SyntaxError) as error:
        raise _unreadable_summand_error(summand, error) from None

    terms = []
    for patsy_term in patsy_terms:
        if patsy_term.factors:
            terms.append(tuple(_parse_atom(factor.code, columns) for factor in patsy_term.factors))
    return terms


def _expand_dots(summand: str, dot_columns: Sequence[str]) -> str:
    """Return the summand with each dot replaced by the sum of the columns, in brackets."""

    def expand(token: re.Match[str]) -> str:
        if not token.group("dot"):
            return token.group()
        column_sum = " + ".join(_column_as_code(name) for name in dot_columns)
        return f"({column_sum})"

    return _TOKEN.sub(expand, summand)


def _column_as_code(name: str) -> str:
    """Return a column's name as a formula must spell it."""
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({name!r})"


def _has_intercept_after(had_intercept: bool | None, signs: str, summand: str) -> bool:
    """Return whether a sum has an intercept once the `signs` and the `summand` are appended.

    `had_intercept` is None if this is the first summand. A sum has an intercept by default.
    """
    if signs == "+-" and summand == "1":
        return False  # This follows R. Under patsy, "x + -1" would keep the intercept.

    if_unchanged = had_intercept is None or had_intercept
    if not _ZERO_OR_ONE.search(summand):
        return if_unchanged

    # Let patsy decide, on a short sum that has the same effect on the intercept. A 1 or a 0 stands
    # for the summands so far, and any one name for a dot.
    sum_so_far = "" if had_intercept is None else str(int(had_intercept))
    short_sum = f"{sum_so_far} {signs} {_expand_dots(summand, dot_columns=['x'])}"
    try:
        patsy_terms = ModelDesc.from_formula(short_sum).rhs_termlist
    except PatsyError:
        return if_unchanged
    return any(not term.factors for term in patsy_terms)


def _check_needless_removal(term: Term, columns: Collection[str]) -> None:
    """Refuse to remove a term that the sum does not have, if that shows a mistake."""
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


# Atoms


def _parse_atom(code: str, columns: Collection[str]) -> Atom:
    """Return the atom for the `code` of one of patsy's factors."""
    if code.isidentifier():
        return Atom.of_column(code)
    if _DOTTED_NAME.fullmatch(code) and code in columns:
        return Atom.of_column(code)

    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        if len(split_at(code, "|")) > 1:
            raise bar_error(code) from None
        raise MamissError(
            f"Cannot read {code!r} in the formula. Join terms with '+', and write a "
            "name with spaces or symbols, or a Python keyword, as Q('the name')."
        ) from None

    column_name = quoted_name(tree)
    if column_name is not None:
        return Atom(column_name, is_column=True, label=code)
    return Atom(code, is_column=False, label=code)


def quoted_name(node: ast.AST) -> str | None:
    """Return the name in ``Q('name')``, or None if the syntax tree `node` is anything else."""
    match node:
        case ast.Call(func=ast.Name("Q"), args=[ast.Constant(str(name))], keywords=[]):
            return name
    return None


# Errors


def _unreadable_summand_error(summand: str, cause: Exception) -> MamissError:
    """Return the error for a summand that patsy cannot parse, with hints on common mistakes."""
    if "|" in summand:
        return bar_error(summand)

    message = f"Cannot read {summand!r} in the formula: {cause}"
    if "^" in summand:
        message += " Powers are written **, not ^."
    if summand.startswith("(") and ")." in summand:  # a method, as in (a > 0).astype(int)
        message += f" Write I({summand})."
    return MamissError(message)


def bar_error(text: str) -> MamissError:
    """Return the error for a '|' that has none of its three possible meanings."""
    return MamissError(
        f"In {text!r}, '|' cannot be read. Random effects are added in brackets of their "
        "own, as in y ~ x + (1 + x | g). For fixed effects, write y ~ x | g. For a logical "
        "or, both sides must be boolean, as in (a > 0) | (b > 0)."
    )
