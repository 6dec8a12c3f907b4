"""Checks on options, and the wording that error messages share."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from .exceptions import MamissError

_NUMERAL = re.compile(r"-?\d+(?:\.\d+)?")

# The limits of the options that say how often some work is repeated.
MOST_REPEATS = 1_000
MOST_IMPUTATIONS = 1_000
MOST_REFITS = 100_000


def listing(values: Iterable[Any], most: int = 5) -> str:
    """Quote the first few values, and count the rest."""
    items = [v.item() if isinstance(v, np.generic) else v for v in values]
    shown = ", ".join(repr(v) for v in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(number: int | np.integer, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(name: object, known: Iterable[Any]) -> str:
    """Return a sentence that proposes the nearest known name, if one is near.

    Another number is another value and no misspelling, so "grade 1" is never taken for "grade 3".
    """
    if not isinstance(name, str):
        return ""
    numbers = _NUMERAL.findall(name)
    spellings = {}
    for candidate in known:
        if not isinstance(candidate, str):
            continue
        other_numbers = _NUMERAL.findall(candidate)
        if not numbers or not other_numbers or numbers == other_numbers:
            spellings[candidate.strip().casefold()] = candidate
    near = difflib.get_close_matches(name.casefold(), spellings, n=1)
    return f" Did you mean {spellings[near[0]]!r}?" if near else ""


def check_choice(option: str, value: Any, valid: Iterable[Any], also: str = "") -> None:
    choices = list(valid)
    if not ((value is None or isinstance(value, str)) and value in choices):
        raise MamissError(
            f"Unknown {option} {value!r}.{suggestion(value, choices)} "
            f"Use one of {listing(choices, 12)}{also}."
        )


def check_count(option: str, value: Any, least: int = 1, most: int | None = None) -> None:
    """Refuse anything but an integer from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise MamissError(f"{option} must be an integer of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise MamissError(f"{option} is {int(value):,}, beyond the limit of {most:,}. Lower it.")


def check_fraction(option: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise MamissError(f"{option} must lie between 0 and 1, not {value!r}.")


def check_flag(option: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise MamissError(f"{option} must be True or False, not {value!r}.")


def in_equation(level: Any, name: str) -> str:
    """A name that belongs to one level of the response, much as Stata writes it."""
    return f"[{level}] {name}"


def column_names(option: str, value: Any) -> tuple[str, ...]:
    """Return an option that is one column's name, or a list of names, as a tuple."""
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, Iterable):
        raise MamissError(f"{option} must be a list of column names.")
    return tuple(map(str, names))
