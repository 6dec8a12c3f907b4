"""The entry "times" of an exported variable, for its dates, durations or periods.

It holds the fit's time zone above all, without which ``t.dt.hour`` would depend on the zone in
which new rows happen to come.
"""

from __future__ import annotations

from collections.abc import Mapping
from datetime import timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from ..exceptions import MamissError
from ..intake.times import TimeType


def describe_time_type(name: str, time_type: TimeType) -> dict[str, Any]:
    """Return the entry for the times of the variable `name`."""
    if time_type.kind == "aware":
        return {"kind": "aware", "zone": _describe_zone(name, time_type.zone)}
    if time_type.kind == "period":
        return {"kind": "period", "frequency": time_type.frequency}
    if time_type.kind == "day":  # a file takes a day for its midnight
        return {"kind": "naive"}
    return {"kind": time_type.kind}


def _describe_zone(name: str, zone: tzinfo | None) -> str | float:
    """Return a zone's name or, if it has a fixed offset, its seconds ahead of UTC."""
    if zone is None:  # the fit had several, so its code could use nothing but the instants
        return 0
    fixed_offset = zone.utcoffset(None)
    if fixed_offset is not None:
        return fixed_offset.total_seconds()

    # The first attribute is that of zoneinfo, and the second that of pytz.
    zone_name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if zone_name not in available_timezones():
        raise MamissError(
            f"Column {name!r} cannot be exported: its time zone, {zone!r}, has no name by which "
            "another computer would know it. Give it one, as with "
            ".dt.tz_convert('America/New_York'), and fit again."
        )
    return str(zone_name)


def read_time_type(variable_entry: Mapping[str, Any]) -> TimeType | None:
    """Return the type of a variable's times, or None if it holds no times."""
    if "times" not in variable_entry:
        # Files before version 3 do not have the entry.
        return TimeType("unknown") if variable_entry["type"] == "date" else None

    entry = variable_entry["times"]
    kind = entry["kind"]
    if kind == "aware":
        return TimeType(kind, zone=_read_zone(entry["zone"]))
    if kind == "period":
        return TimeType(kind, frequency=str(entry["frequency"]))
    if kind in ("naive", "duration"):
        return TimeType(kind)
    raise ValueError(f"a variable has times of the unknown kind {kind!r}")


def _read_zone(zone: str | float) -> tzinfo:
    if not isinstance(zone, str):
        return timezone(timedelta(seconds=zone))
    try:
        return ZoneInfo(zone)
    except (ZoneInfoNotFoundError, OSError):
        raise ValueError(f"its time zone {zone!r} is unknown to this computer") from None
