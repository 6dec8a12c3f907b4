"""Read the dates, durations and periods of new rows as a fit read its own.

The same instant is 9 o'clock in New York and 14 o'clock in UTC, and a CSV or JSON file turns it
into text. So new rows are converted to the fit's `TimeType` before any code or lookup sees them.
A date is *aware* if it has a time zone, and *naive* if it has none.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta, tzinfo
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ..checks import listing
from ..exceptions import MamissError

# These are the forms in which pandas' `to_csv` and `to_json` write a duration. `pd.Timedelta` reads
# many more, and would take "5" for five nanoseconds.
_DURATION_TEXT = re.compile(r"-?\d+ days( \+?\d\d:\d\d:\d\d(\.\d+)?)?|P-?\d+DT\d+H\d+M\d+(\.\d+)?S")


class TimeType(NamedTuple):
    """What sort of times a column held in the fit.

    Attributes
    ----------
    kind : {"naive", "aware", "day", "duration", "period", "unknown"}
        A "day" is one of Python's dates, which has no time of day. The kind is "unknown" for a
        column of an early exported file, which does not record it.
    zone : tzinfo or None
        The zone of aware dates, or None if they had several.
    frequency : str or None
        The frequency of periods, such as "M".
    """

    kind: Literal["naive", "aware", "day", "duration", "period", "unknown"]
    zone: tzinfo | None = None
    frequency: str | None = None


def time_type_of(levels: Sequence[Any], dtype: Any = None) -> TimeType | None:
    """Return the type of some distinct values, or None unless they are all times of one kind.

    Their `dtype`, if it is one of pandas' usual two for dates, saves looking at each of them.
    """
    if len(levels) == 0:
        return None
    if isinstance(dtype, pd.DatetimeTZDtype):
        return TimeType("aware", zone=dtype.tz)
    if isinstance(dtype, np.dtype) and dtype.kind == "M":
        return TimeType("naive")

    if all(isinstance(level, timedelta | np.timedelta64) for level in levels):
        return TimeType("duration")

    if all(isinstance(level, pd.Period) for level in levels):
        frequencies = {level.freqstr for level in levels}
        return TimeType("period", frequency=frequencies.pop()) if len(frequencies) == 1 else None

    if all(type(level) is date for level in levels):
        return TimeType("day")
    if not all(isinstance(level, date | np.datetime64) for level in levels):
        return None

    n_aware = sum(getattr(level, "tzinfo", None) is not None for level in levels)
    if n_aware == 0:
        return TimeType("naive")
    if n_aware < len(levels):
        return None
    # Dates in several zones give an index of objects, which has no zone.
    return TimeType("aware", zone=getattr(pd.Index(levels), "tz", None))


def convert_times(name: str, cells: Sequence[Any], fitted: TimeType) -> list[Any]:
    """Return the new cells of the column `name` as times of the type that it had in the fit."""
    times = []
    for cell in cells:
        try:
            times.append(_as_time(cell, fitted))
        except ValueError:
            raise _other_type_error(name, cell, fitted) from None

    if fitted.kind in ("naive", "day", "aware"):
        _refuse_ambiguous_dates(name, times, fitted)
    if fitted.zone is not None:
        return [instant.tz_convert(fitted.zone) for instant in times]
    if fitted.kind == "day":
        return [instant.date() if instant.time() == time.min else instant for instant in times]
    return times


def _as_time(cell: Any, fitted: TimeType) -> Any:
    """Return a cell as a Timestamp, Timedelta or Period, or raise a `ValueError`."""
    if fitted.kind == "duration":
        return as_duration(cell)
    if fitted.kind == "period":
        return _as_period(cell, fitted.frequency)
    if fitted.kind == "unknown" and isinstance(cell, date | time | timedelta | pd.Period):
        return cell
    return as_date(cell)


def as_date(cell: Any) -> pd.Timestamp:
    """Return a date of any type, or its text, as a Timestamp. Raise a `ValueError` otherwise.

    Only the ISO format, as a CSV file has it, is read. Any other could swap days and months.
    """
    if isinstance(cell, date | np.datetime64):
        return pd.Timestamp(cell)
    if not isinstance(cell, str):
        raise ValueError("not a date")
    text = cell.strip()
    datetime.fromisoformat(text)  # this refuses other formats, but would drop nanoseconds
    return pd.Timestamp(text)


def as_duration(cell: Any) -> pd.Timedelta:
    """Return a duration of any type, or its text, as a Timedelta, or raise a `ValueError`."""
    if isinstance(cell, timedelta | np.timedelta64):
        return pd.Timedelta(cell)
    if isinstance(cell, str) and _DURATION_TEXT.fullmatch(cell.strip()):
        return pd.Timedelta(cell.strip())
    raise ValueError("not a duration")


def _as_period(cell: Any, frequency: str | None) -> pd.Period:
    """Return the period of this frequency that is written as the cell is, or raise `ValueError`."""
    if isinstance(cell, pd.Period) and cell.freqstr == frequency:
        return cell
    # A CSV file gives years back as numbers.
    text = str(cell).strip().removesuffix(".0")
    # A week is written as its first and last day, and either of them identifies it.
    period = pd.Period(text.partition("/")[0], freq=frequency)
    if str(period) != text:
        raise ValueError("not a period of this frequency")
    return period


def _other_type_error(name: str, cell: Any, fitted: TimeType) -> MamissError:
    if fitted.kind == "period":
        held = "periods"
        remedy = f".dt.to_period({fitted.frequency!r})"
    else:
        held = "dates or durations"
        remedy = "pd.to_datetime or pd.to_timedelta"
    return MamissError(
        f"Column {name!r} held {held} when the model was built, but now holds {listing([cell])}. "
        f"Convert it with {remedy}."
    )


def _refuse_ambiguous_dates(name: str, dates: Sequence[pd.Timestamp], fitted: TimeType) -> None:
    """Refuse naive dates where the fit had aware ones, and the reverse."""
    was_aware = fitted.kind == "aware"
    misfits = [str(instant) for instant in dates if (instant.tzinfo is not None) != was_aware]
    if not misfits:
        return
    if was_aware:
        zone = "a time zone" if fitted.zone is None else f"the time zone {fitted.zone}"
        raise MamissError(
            f"Column {name!r} had {zone} when the model was built, but now has dates without one "
            f"({listing(misfits, 2)}). Say in which zone they are, with .dt.tz_localize(zone)."
        )
    raise MamissError(
        f"Column {name!r} had no time zone when the model was built, but now has dates with one "
        f"({listing(misfits, 2)}). Give the times on the clock that the fit's data used, with "
        ".dt.tz_convert(zone).dt.tz_localize(None)."
    )
