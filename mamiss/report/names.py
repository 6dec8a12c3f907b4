"""Reading the names of coefficients, to print them in words and to find those that a user means.

Names follow patsy. In ``x:C(g)[T.b]``, colons join the *factors* of an interaction. Each factor has
its *code* from the formula, here ``x`` and ``C(g)``, and may have a *level* in brackets, here
``T.b``. Without the levels, what remains is the *term*, ``x:C(g)``. A multinomial model has an
*equation* for each level of the response, which comes first, as in ``[bus] x``.

The user's *labels* are a dict from names, or parts of names, to the text to print for them.
"""

from __future__ import annotations

import re
from collections import UserDict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ..checks import in_equation, listing, suggestion
from ..exceptions import MamissError

# A string in single or double quotes. The patterns that scan code match these too, so as to pass
# over any brackets, colons or words inside them.
_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
# What matters when a name is split into factors, and when a call is split into arguments.
_FACTOR_TOKEN = re.compile(rf"{_STRING}|[()\[:]")
_ARGUMENT_TOKEN = re.compile(rf"{_STRING}|[()\[\],]")
# The bracket that closes a level is followed by the next factor, or by nothing.
_LEVEL_END = re.compile(r"\](?=:|$)")
# Q("a name") is how a formula refers to a column whose name is no identifier.
_QUOTED_VARIABLE = re.compile(rf"Q\((?P<quoted>{_STRING})\)")
# Such a column, any other string, or an identifier with or without "np." before it.
_WORD = re.compile(
    rf"{_QUOTED_VARIABLE.pattern}|{_STRING}|(?<![\w.])(?:np\.)?(?P<identifier>[^\W\d][\w.]*)"
)
_SQUARE_OR_CUBE = re.compile(r" ?\*\* ?(?P<power>[23])(?![\d.])")
_IDENTITY_CALL = re.compile(r"I\((?P<argument>.*)\)", re.S)
_IN_EQUATION = re.compile(r"\[(?P<equation>.*?)\] (?P<name>.+)", re.S)

_SUPERSCRIPTS = {"2": "\N{SUPERSCRIPT TWO}", "3": "\N{SUPERSCRIPT THREE}"}
_TIMES = " \N{MULTIPLICATION SIGN} "


# Taking a name apart


def flat_name(name: Any) -> str:
    """Return an entry of an index as one string. It may be a pair of an equation and a name."""
    if isinstance(name, tuple):
        return in_equation(*name)
    return str(name)


def term_of(name: str) -> str:
    """Return the term of a coefficient, such as ``x:C(g)`` for ``x:C(g)[T.b]``."""
    _, name_in_equation = _split_equation(name)
    return ":".join(code for code, _ in _factors(name_in_equation))


def _split_equation(name: str) -> tuple[str | None, str]:
    """Return the name's equation, or None if it has none, and the rest of the name."""
    match = _IN_EQUATION.fullmatch(name)
    if match is None:
        return None, name
    return match["equation"], match["name"]


def _factors(name: str) -> Iterator[tuple[str, str | None]]:
    """Yield the code and any level of each factor in a name such as ``x:C(g)[T.b]``."""
    factor_start = 0
    position = 0
    depth = 0  # the number of open parentheses
    while (token := _FACTOR_TOKEN.search(name, position)) is not None:
        symbol = token.group()
        position = token.end()
        if symbol == "(":
            depth += 1
        elif symbol == ")":
            depth -= 1

        code = name[factor_start : token.start()]
        # Beside a space, a bracket or a colon belongs to a column's own name, as in "mass [kg]".
        if depth != 0 or not code or code.endswith(" "):
            continue

        if symbol == ":" and not name.startswith(" ", position):
            yield code, None
            factor_start = position
        elif symbol == "[":
            level_end = _LEVEL_END.search(name, position)
            if level_end is not None:
                yield code, name[position : level_end.start()]
                position = level_end.end() + len(":")
                factor_start = position

    if factor_start < len(name):
        yield name[factor_start:], None


def _unwrap(code: str) -> str:
    """Return a factor's code without ``I(...)`` or ``C(...)``, which only say how to read it."""
    identity_call = _IDENTITY_CALL.fullmatch(code)
    if identity_call is not None:
        return identity_call["argument"]
    if not (code.startswith("C(") and code.endswith(")")):
        return code

    # Only the first argument of C is wanted. Any others set the contrasts or the levels.
    depth = 0
    for token in _ARGUMENT_TOKEN.finditer(code):
        symbol = token.group()
        if symbol in ("(", "["):
            depth += 1
        elif symbol in (")", "]"):
            depth -= 1
        ends_first_argument = symbol == "," and depth == 1
        ends_call = symbol == ")" and depth == 0
        if ends_first_argument or ends_call:
            return code[len("C(") : token.start()]
    return code


def _without_spaces(text: str) -> str:
    return text.replace(" ", "")


# Writing a name in words


def check_labels(labels: Any) -> dict[str, str]:
    """Return the user's `labels` as a dict of strings, with each label on one line."""
    if not hasattr(labels, "items"):
        raise MamissError(f"labels must be a dict such as {{'educ': 'Schooling'}}, not {labels!r}.")
    return {str(name): " ".join(str(label).split()) for name, label in labels.items()}


class _Labels(UserDict[str, str]):
    """The user's labels, in which the spaces in a piece of code do not matter.

    A table spells a term as ``I(x ** 2)``, while the user may have written ``I(x**2)``.
    """

    def __contains__(self, name: object) -> bool:
        return self._key_for(str(name)) in self.data

    def __getitem__(self, name: str) -> str:
        return self.data[self._key_for(name)]

    def _key_for(self, name: str) -> str:
        """Return the user's own spelling of `name`, or `name` itself if there is none."""
        is_code = "(" in name
        if name in self.data or not is_code:
            return name
        for key in self.data:
            if _without_spaces(key) == _without_spaces(name):
                return key
        return name


def readable(name: str, labels: Mapping[str, str]) -> str:
    """Return a coefficient's name in words, such as "region: South" for ``C(region)[T.South]``.

    `labels` may have a label for the whole name, or for its equation, factors or variables.
    """
    labels = _Labels(labels)
    if name in labels:
        return labels[name]

    equation, name_in_equation = _split_equation(name)
    if equation is not None:
        return in_equation(labels.get(equation, equation), readable(name_in_equation, labels))
    return _TIMES.join(_readable_factor(code, level, labels) for code, level in _factors(name))


def _readable_factor(code: str, level: str | None, labels: Mapping[str, str]) -> str:
    """Return one factor in words, with its level if that adds anything."""
    code_with_level = f"{code}[{level}]"
    if code_with_level in labels:
        return labels[code_with_level]

    text = _readable_code(code, labels)
    if level is None or level == "T.True":
        return text

    is_function_call = "(" in code and _unwrap(code) == code
    if is_function_call and level.isdigit():  # a column of a spline
        return f"{text} [{level}]"

    # patsy begins a level with "T." under treatment contrasts, and with "." under polynomial ones.
    return f"{text}: {level.removeprefix('T.').removeprefix('.')}"


def _readable_code(code: str, labels: Mapping[str, str]) -> str:
    """Return a factor's code with labels for its variables, and superscripts for its powers."""
    if code in labels:
        return labels[code]
    expression = _unwrap(code)
    if expression in labels:
        return labels[expression]

    def label_of_word(word: re.Match[str]) -> str:
        if word["quoted"] is not None:
            variable = word["quoted"][1:-1]
        elif word["identifier"] is not None:
            variable = word["identifier"]
        else:  # a string that is no variable
            return word.group()
        return labels.get(variable, variable)

    labelled = _WORD.sub(label_of_word, expression)
    return _SQUARE_OR_CUBE.sub(lambda match: _SUPERSCRIPTS[match["power"]], labelled)


# Finding the names that `keep` and `drop` mean


class _Spellings(NamedTuple):
    """The ways to refer to a coefficient, from the most exact to the least. None has spaces.

    The comments show them for the coefficient ``[bus] C(g)[T.b]``.
    """

    full_name: str  # [bus]C(g)[T.b]
    name_in_equation: str  # C(g)[T.b]
    term: str  # C(g)
    variables: str  # g
    bracketed_equation: str  # [bus]
    equation: str  # bus


def matching_positions(names: Sequence[str], requested: Any, option: str) -> list[int]:
    """Return the positions of the coefficients that the user asks for, in the order asked.

    Parameters
    ----------
    names : sequence of str
        The names of all the coefficients.
    requested : str, re.Pattern, or a list of those
        A string may name a coefficient, a term, a categorical variable or an equation. A pattern
        selects the names in which it is found.
    option : str
        The option that `requested` came from, which an error names.
    """
    items = [requested] if isinstance(requested, str | re.Pattern) else requested
    is_iterable = hasattr(items, "__iter__")
    if not (is_iterable and all(isinstance(item, str | re.Pattern) for item in items)):
        raise MamissError(f"{option} must be a name or a list of names, not {requested!r}.")

    spellings = [_spellings_of(name) for name in names]
    positions = []
    for item in items:
        if isinstance(item, re.Pattern):
            matches = [i for i, name in enumerate(names) if item.search(name)]
        else:
            matches = _most_exact_matches(item, spellings)

        if not matches:
            terms = dict.fromkeys(term_of(name) for name in names)
            raise MamissError(
                f"{option} names {item!r}, which is not in this table.{suggestion(item, terms)} "
                f"Choose among {listing(terms, most=10)}, or give a pattern as re.compile(...)."
            )
        positions += matches
    return list(dict.fromkeys(positions))  # each only once


def positions_named(names: Sequence[str], text: str) -> list[int]:
    """Return the positions of the coefficients that a name stands for, which may be none."""
    return _most_exact_matches(text, [_spellings_of(name) for name in names])


def _most_exact_matches(text: str, spellings: list[_Spellings]) -> list[int]:
    """Return the positions that `text` matches, under the most exact spelling that matches any."""
    text = _without_spaces(text)
    for spellings_of_one_kind in zip(*spellings, strict=True):
        matches = [i for i, spelling in enumerate(spellings_of_one_kind) if spelling == text]
        if matches:
            return matches
    return []


def _spellings_of(name: str) -> _Spellings:
    equation, name_in_equation = _split_equation(name)
    spellings = _Spellings(
        full_name=name,
        name_in_equation=name_in_equation,
        term=term_of(name),
        variables=variables_of(name),
        bracketed_equation=f"[{equation}]",
        equation=equation if equation else name,
    )
    return _Spellings(*map(_without_spaces, spellings))


def variables_of(name: str) -> str:
    """Return a name's term without ``C(...)`` and ``Q(...)``, as ``x:g`` for ``x:C(g)[T.b]``."""
    _, name_in_equation = _split_equation(name)
    variables = []
    for code, _ in _factors(name_in_equation):
        variable = _unwrap(code) if code.startswith("C(") else code
        quoted_variable = _QUOTED_VARIABLE.fullmatch(variable)
        if quoted_variable is not None:
            variable = quoted_variable["quoted"][1:-1]
        variables.append(variable)
    return ":".join(variables)
