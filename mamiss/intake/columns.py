"""Read a column that is not a covariate, either as numbers or as labels.

Weights, offsets, times, groups, absorbed effects and strata all pass through here, whichever
keyword or part of the formula names them. So they are read and checked as a covariate is.
A *gap* is a missing value.
"""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..checks import listing
from ..exceptions import MamissError
from . import hygiene
from .containers import as_series, is_column
from .variables import read_variable, usable_as_levels


def read_numbers(values: pd.Series, option: str, argument: Any = None) -> Floats:
    """Return a column as finite numbers, with NaN for its gaps.

    Text and categories are accepted if each of their values is a number.

    Parameters
    ----------
    values : Series of length n_rows
        The column.
    option : str
        The keyword that the column serves, such as "offset", for use in errors.
    argument : object, optional
        What the user passed for that keyword. If it is a column's name, errors quote it.
    """
    if isinstance(argument, str):
        name = argument
        subject = f"{option}={argument!r}"
    else:
        name = option
        subject = option

    variable, numbers = read_variable(name, values)
    if variable.levels is not None:
        # So far `numbers` holds each value's position among the levels.
        is_observed = ~np.isnan(numbers)
        used_codes, codes = np.unique(numbers[is_observed].astype(int), return_inverse=True)
        used_levels = [variable.levels[code] for code in used_codes]
        numbers[is_observed] = _levels_as_numbers(used_levels, subject, argument)[codes]

    is_enormous = np.abs(numbers) > hygiene.ENORMOUS
    if is_enormous.any():
        raise MamissError(
            f"{subject} is infinite or enormous in rows {listing(values.index[is_enormous])}. "
            "Correct those values, or leave the rows out with subset=."
        )
    return numbers


def _levels_as_numbers(levels: Sequence[Any], subject: str, argument: Any) -> Floats:
    """Return the number that each level spells, and refuse dates and other text."""
    if hygiene.has_dates(levels):
        raise MamissError(
            f"{subject} must hold numbers, but has dates or durations "
            f"({listing(map(str, levels), 2)}). {hygiene.advice_on_dates(argument, levels[0])}"
        )

    numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").to_numpy(float)
    unreadable = [
        level
        for level, number in zip(levels, numbers, strict=True)
        if np.isnan(number) and level != "nan"
    ]
    if unreadable:
        raise MamissError(
            f"{subject} must hold numbers, but has {listing(unreadable)}. Read the file with the "
            "na_values=, decimal= or thousands= that it needs, or clean the column and apply "
            "pd.to_numeric."
        )
    return numbers


def read_levels(values: pd.Series, name: str) -> tuple[Ints, pd.Index]:
    """Return a column of labels, such as groups, as integer codes and their levels.

    Returns
    -------
    codes : ndarray of shape (n_rows,)
        Each row's position in `levels`, or -1 for a gap.
    levels : Index
        The distinct labels. They are sorted, so the codes do not depend on the order of the rows.
    """
    if values.dtype == object:
        is_observed = values.notna().to_numpy()
        cells = np.full(len(values), None, dtype=object)
        cells[is_observed] = usable_as_levels(values[is_observed]).to_numpy(object)
        values = pd.Series(cells, dtype=object)

    try:
        codes, labels = pd.factorize(values, sort=True)
    except TypeError:  # Labels that cannot be compared are sorted as text.
        codes, labels = pd.factorize(values.map(str).where(values.notna()), sort=True)
    levels = pd.Index(np.asarray(labels), tupleize_cols=False)

    if levels.dtype.kind == "f" and np.isinf(levels).any():
        raise MamissError(f"Column {name!r} has infinite labels. Replace them with NaN for a gap.")

    # Declaring text to be categorical is how a user says that every label is meant.
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    is_declared_text = is_categorical and levels.inferred_type == "string"
    may_hold_text = levels.dtype.kind not in "biufmM"
    if may_hold_text and not is_declared_text:
        hygiene.refuse_missing_codes(name, levels.tolist())
    return codes, levels


def read_times(times: Any) -> Floats:
    """Return the times at which a survival curve is wanted, from one number or several."""
    if is_column(times):
        numbers = read_numbers(as_series(times), "times")
    elif np.ndim(times) == 0:
        numbers = read_numbers(as_series([times]), "times")
    else:
        numbers = np.zeros(0)

    if len(numbers) == 0 or not (numbers >= 0).all():
        raise MamissError(f"times must be one or more numbers, none negative, not {times!r}.")
    return numbers


def read_given_time(given: Any) -> float | None:
    """Return the time to which the rows are known to have survived, or None if there is none."""
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 <= float(given) < np.inf:
        raise MamissError(
            f"given must be one time that is not negative, such as 365, not {given!r}. For rows "
            "that have survived to different times, make a call for each time."
        )
    return float(given)
