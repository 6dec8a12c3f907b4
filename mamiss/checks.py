"""Checks on the user's options, and the pieces of wording that messages share.

Each ``check_`` function raises a `MamissError` that names the `option`, or else returns nothing.
"""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from .exceptions import MamissError

# The limits of the options that say how often some work is repeated. They are round figures, far
# above ordinary use, so that a mistyped number is refused before it takes up time and memory.
MOST_REPEATS = 1_000  # repeats of a cross-validation
MOST_IMPUTATIONS = 1_000
MOST_REFITS = 100_000  # bootstrap replications, ARM's splits, and the fits of a validation

# An error lists this many of an option's valid values, and counts the rest.
_MAX_CHOICES_SHOWN = 12

_NUMERAL = re.compile(r"-?\d+(?:\.\d+)?")


# Wording


def listing(values: Iterable[Any], most: int = 5) -> str:
    """Quote the first `most` values and count the rest, as in "'a', 'b' and 3 more"."""
    # A NumPy scalar would be shown as "np.int64(3)".
    items = [value.item() if isinstance(value, np.generic) else value for value in values]
    quoted = ", ".join(repr(item) for item in items[:most])
    if len(items) <= most:
        return quoted
    return f"{quoted} and {len(items) - most:,} more"


def in_prose(phrases: Sequence[str]) -> str:
    """Join some phrases as a sentence does, as in "a, b and c"."""
    if len(phrases) <= 1:
        return "".join(phrases)
    return f"{', '.join(phrases[:-1])} and {phrases[-1]}"


def counted(number: int | np.integer, noun: str) -> str:
    """Return a number with its noun, as in "1 row" or "1,200 rows"."""
    if number == 1:
        return f"{number:,} {noun}"
    return f"{number:,} {noun}s"


def suggestion(name: object, valid_names: Iterable[Any]) -> str:
    """Return a sentence that proposes the valid name nearest to a misspelt one.

    It starts with a space, so that it can be appended to a message, and is empty if none is near.
    Another number is another value and no misspelling, so "grade 1" is never taken for "grade 3".
    """
    if not isinstance(name, str):
        return ""

    numerals = _NUMERAL.findall(name)
    name_of_spelling = {}
    for valid_name in valid_names:
        if not isinstance(valid_name, str):
            continue
        valid_numerals = _NUMERAL.findall(valid_name)
        if numerals and valid_numerals and numerals != valid_numerals:
            continue
        name_of_spelling[valid_name.strip().casefold()] = valid_name

    matches = difflib.get_close_matches(name.casefold(), name_of_spelling, n=1)
    if not matches:
        return ""
    return f" Did you mean {name_of_spelling[matches[0]]!r}?"


def in_equation(level: Any, name: str) -> str:
    """Return the name of a coefficient in the equation of one response level, much as in Stata."""
    return f"[{level}] {name}"


# Checks


def check_choice(option: str, value: Any, valid: Iterable[Any], also: str = "") -> None:
    """Refuse anything but one of the `valid` strings, which may include None.

    `also` continues the error's list of choices, as in ", or a statsmodels family".
    """
    choices = list(valid)
    # The type is tested first, because an array cannot be looked up in a list.
    if (value is None or isinstance(value, str)) and value in choices:
        return
    raise MamissError(
        f"Unknown {option} {value!r}.{suggestion(value, choices)} "
        f"Use one of {listing(choices, most=_MAX_CHOICES_SHOWN)}{also}."
    )


def check_count(option: str, value: Any, least: int = 1, most: int | None = None) -> None:
    """Refuse anything but an integer from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise MamissError(f"{option} must be an integer of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise MamissError(f"{option} is {int(value):,}, beyond the limit of {most:,}. Lower it.")


def check_fraction(option: str, value: Any) -> None:
    """Refuse anything but a number strictly between zero and one."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise MamissError(f"{option} must lie between 0 and 1, not {value!r}.")


def check_flag(option: str, value: Any) -> None:
    """Refuse anything but True or False."""
    if not isinstance(value, bool | np.bool_):
        raise MamissError(f"{option} must be True or False, not {value!r}.")


def column_names(option: str, value: Any) -> tuple[str, ...]:
    """Return an option that is one column's name, or a list of names, as a tuple."""
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, Iterable):
        raise MamissError(f"{option} must be a list of column names, not {value!r}.")
    return tuple(str(name) for name in names)
