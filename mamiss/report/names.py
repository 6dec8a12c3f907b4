"""The names of coefficients, as people read and choose them."""

from __future__ import annotations

import re
from collections import UserDict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ..checks import in_equation, listing, suggestion
from ..exceptions import MamissError

_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_TOKEN = re.compile(rf"{_STRING}|[()\[:]")
_LEVEL_END = re.compile(r"\](?=:|$)")
_WORD = re.compile(rf"Q\(({_STRING})\)|{_STRING}|(?<![\w.])(?:np\.)?([^\W\d][\w.]*)")
_EQUATION = re.compile(r"\[(.*?)\] (.+)", re.S)
_POWERS = {"2": "\N{SUPERSCRIPT TWO}", "3": "\N{SUPERSCRIPT THREE}"}
_TIMES = " \N{MULTIPLICATION SIGN} "


def _factors(name: str) -> Iterator[tuple[str, str | None]]:
    """The code and the level of each factor in a name such as ``x:C(g)[T.b]``."""
    start = place = depth = 0
    while token := _TOKEN.search(name, place):
        symbol, place = token.group(), token.end()
        depth += (symbol == "(") - (symbol == ")")
        before = name[start : token.start()]
        # Beside a space, a bracket or a colon belongs to a column's own name.
        if depth or not before or before.endswith(" "):
            continue
        if symbol == ":" and not name.startswith(" ", place):
            yield before, None
            start = place
        elif symbol == "[" and (end := _LEVEL_END.search(name, place)):
            yield before, name[place : end.start()]
            start = place = end.end() + 1
    if start < len(name):
        yield name[start:], None


def flat(name: Any) -> str:
    """A label of an index, which may be a pair of a level of the response and a name."""
    return in_equation(*name) if isinstance(name, tuple) else str(name)


def _split(name: str) -> tuple[str | None, str]:
    """Any level of the response, and the name within its equation."""
    found = _EQUATION.fullmatch(name)
    return (None, name) if found is None else (found[1], found[2])


def term_of(name: str) -> str:
    return ":".join(code for code, _ in _factors(_split(name)[1]))


def _bare(code: str) -> str:
    """Without the wrappers that only say how to read it."""
    if found := re.fullmatch(r"I\((.*)\)", code, re.S):
        return found[1]
    if code.startswith("C(") and code.endswith(")"):
        depth = 0
        for token in re.finditer(rf"{_STRING}|[()\[\],]", code[1:]):
            depth += (token.group() in ("(", "[")) - (token.group() in (")", "]"))
            if (token.group(), depth) in ((",", 1), (")", 0)):
                return code[2 : token.start() + 1]
    return code


class _Labels(UserDict[str, str]):
    """Finds ``I(x ** 2)``, as the table spells it, under ``I(x**2)``."""

    def __contains__(self, name: object) -> bool:
        return self._key(str(name)) in self.data

    def __getitem__(self, name: str) -> str:
        return self.data[self._key(name)]

    def _key(self, name: str) -> str:
        if name in self.data or "(" not in name:
            return name
        plain = name.replace(" ", "")
        return next((key for key in self.data if key.replace(" ", "") == plain), name)


def _worded(code: str, labels: Mapping[str, str]) -> str:
    def word(found: re.Match[str]) -> str:
        name = found[1][1:-1] if found[1] else found[2]
        return found.group() if name is None else labels.get(name, name)

    bare = _bare(code)
    if code in labels or bare in labels:
        return labels[code if code in labels else bare]
    return re.sub(r" ?\*\* ?([23])(?![\d.])", lambda m: _POWERS[m[1]], _WORD.sub(word, bare))


def readable(name: str, labels: Mapping[str, str]) -> str:
    """Write ``C(region)[T.South]`` as "region: South", with `labels` for it or its variables."""
    labels = _Labels(labels)
    if name in labels:
        return labels[name]
    equation, within = _split(name)
    if equation is not None:
        return in_equation(labels.get(equation, equation), readable(within, labels))
    parts = []
    for code, level in _factors(name):
        text, whole = _worded(code, labels), f"{code}[{level}]"
        if whole in labels:
            text = labels[whole]
        elif level is not None and level.isdigit() and _bare(code) == code and "(" in code:
            text += f" [{level}]"  # a column of a spline
        elif level not in (None, "T.True"):
            text += f": {str(level).removeprefix('T.').removeprefix('.')}"
        parts.append(text)
    return _TIMES.join(parts)


def _spellings(name: str) -> list[str]:
    """From the most exact to the least."""
    equation, within = _split(name)
    found = name, within, term_of(name), _variables(within), f"[{equation}]", equation or name
    return [spelling.replace(" ", "") for spelling in found]


def _variables(name: str) -> str:
    bare = (_bare(code) if code.startswith("C(") else code for code, _ in _factors(name))
    return ":".join(
        spelling[3:-2] if re.fullmatch(rf"Q\(({_STRING})\)", spelling) else spelling
        for spelling in bare
    )


def matching(names: Sequence[str], wanted: Any, option: str) -> list[int]:
    """The places of the coefficients, terms, categoricals or equations, in the order named."""
    items = [wanted] if isinstance(wanted, str | re.Pattern) else wanted
    if not hasattr(items, "__iter__") or not all(isinstance(w, str | re.Pattern) for w in items):
        raise MamissError(f"{option} must be a name or a list of names, not {wanted!r}.")
    spellings, places = [_spellings(name) for name in names], list[int]()
    for item in items:
        if isinstance(item, re.Pattern):
            found = [i for i, name in enumerate(names) if item.search(name)]
        else:
            plain = item.replace(" ", "")
            ways = (
                [i for i, spelling in enumerate(spellings) if spelling[k] == plain]
                for k in range(len(_spellings("")))
            )
            found = next(filter(None, ways), [])
        if not found:
            known = dict.fromkeys(map(term_of, names))
            raise MamissError(
                f"{option} names {item!r}, which is not in this table.{suggestion(item, known)} "
                f"Choose among {listing(known, 10)}, or give a pattern as re.compile(...)."
            )
        places += found
    return list(dict.fromkeys(places))


def read_labels(labels: Any) -> dict[str, str]:
    if not hasattr(labels, "items"):
        raise MamissError(f"labels must be a dict such as {{'educ': 'Schooling'}}, not {labels!r}.")
    return {str(name): " ".join(str(label).split()) for name, label in labels.items()}
