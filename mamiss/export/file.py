"""The JSON file of an exported predictor: writing it, checking it, and the arrays within it.

A file is one object with the keys "format", "version", "checksum" and "predictor". The value of the
last is called the *content*, and any object within it an *entry*. ``docs/format.md`` lists them.

The functions that read entries raise a `ValueError` whose text is a clause. `load_predictor` makes
that part of its message about a damaged file.
"""

from __future__ import annotations

import hashlib
import json
import os
import secrets
from collections.abc import Iterable, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..exceptions import MamissError
from ..intake.hygiene import LARGEST_EXACT_INTEGER
from .respelling import possible_originals

FORMAT = "mamiss predictor"
# The newest version of the format, which this release reads along with all earlier ones.
VERSION = 3
# From this version on, neither a file's meaning nor its checksum depends on how it spells numbers.
_FIRST_VERSION_WITH_PLAIN_NUMBERS = 3

_MEGABYTE = 2**20
# A round figure, which bounds the memory that reading a wrong file can take.
MOST_BYTES = 128 * _MEGABYTE
# The name of the format is written first, so it lies well within this many bytes of the start.
_HEADER_BYTES = 200


# Arrays within the content


def as_lists(values: Any) -> Any:
    """Return an array as nested lists of floats, with None for NaN, which JSON lacks."""
    floats = np.asarray(values, dtype=float)
    cells = floats.astype(object)
    cells[np.isnan(floats)] = None
    return cells.tolist()


def read_array(
    entry: Mapping[str, Any], key: str, shape: tuple[int | None, ...], allow_nan: bool = False
) -> Floats:
    """Return the array that is stored under `key`, after checking its shape and values."""
    return checked_array(entry[key], key, shape, allow_nan)


def checked_array(
    lists: Any, key: str, shape: tuple[int | None, ...], allow_nan: bool = False
) -> Floats:
    """Turn the result of `as_lists` back into an array, which must have this shape and be finite.

    An axis whose length in `shape` is None may have any length. An error names the `key`.
    """
    array = np.array(lists, dtype=float)

    # An empty list does not say how long its other axes are.
    if array.size == 0:
        empty_shape = [0 if length is None else length for length in shape]
        if 0 in empty_shape:
            array = array.reshape(empty_shape)

    if not _has_shape(array, shape):
        raise ValueError(f"its entry {key!r} has the wrong shape")
    has_forbidden_nan = not allow_nan and np.isnan(array).any()
    if has_forbidden_nan or np.isinf(array).any():
        raise ValueError(f"its entry {key!r} has a missing or infinite number")
    return array


def _has_shape(array: Floats, shape: tuple[int | None, ...]) -> bool:
    if array.ndim != len(shape):
        return False
    lengths = zip(shape, array.shape, strict=True)
    return all(expected is None or expected == actual for expected, actual in lengths)


def read_number(entry: Mapping[str, Any], key: str) -> float:
    """Return the single finite number that is stored under `key`."""
    return float(read_array(entry, key, shape=()))


def read_positions(positions: Any, n_items: int) -> Ints:
    """Return a list of positions as an array, after checking that each is one of `n_items`."""
    # The type is tested exactly, because a boolean is an instance of int.
    if not all(type(position) is int and 0 <= position < n_items for position in positions):
        raise ValueError("a position is out of range")
    return np.array(positions, dtype=np.intp)


# Writing


def _plain_number(text: str) -> int | float:
    """Return a JSON number by its value in double precision, so that 1, 1.0 and 1e0 are all 1."""
    value = float(text)
    if value.is_integer() and abs(value) <= LARGEST_EXACT_INTEGER:
        return int(value)
    return value


def _with_plain_numbers(content: Any) -> Any:
    """Return the content in the one form that it has after any program has saved it again."""
    return json.loads(json.dumps(content), parse_float=_plain_number, parse_int=_plain_number)


def _sha256(content: Any) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode("ascii")).hexdigest()


def checksum(content: Any, version: int = VERSION) -> str:
    """Return the content's SHA-256, which ignores a file's spacing, line ends and order of keys."""
    if version >= _FIRST_VERSION_WITH_PLAIN_NUMBERS:
        content = _with_plain_numbers(content)
    return _sha256(content)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise MamissError(f"path must name a file, such as 'model.json', not {path!r}.")
    return Path(path).expanduser()


def write(path: Any, content: dict[str, Any]) -> None:
    """Write a predictor's content to a file, with its version and its checksum."""
    target = _as_path(path).resolve()
    document = {
        "format": FORMAT,
        "version": VERSION,
        "checksum": checksum(content),
        "predictor": content,
    }
    text = json.dumps(document, separators=(",", ":")) + "\n"

    if len(text) > MOST_BYTES:
        raise MamissError(
            f"The predictor would take {len(text) / _MEGABYTE:,.0f} MB, and the limit is "
            f"{MOST_BYTES // _MEGABYTE} MB. Use fewer terms or levels, or round the survival times."
        )
    if target.exists() and not target.is_file():
        raise MamissError(f"{str(path)!r} is not a file. Give a file's name, such as 'model.json'.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r}. Create it first.")
    _write_atomically(target, text)


def _write_atomically(target: Path, text: str) -> None:
    """Write a draft and rename it, so that a reader sees the old file or the new, never a part."""
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="ascii") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)  # keep the permissions of the old file
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


# Reading


def damaged_file_error(path: Any, cause: str) -> MamissError:
    return MamissError(
        f"{str(path)!r} is damaged: {cause}. Copy the file again, or export the model anew."
    )


def _foreign_file_error(path: Any) -> MamissError:
    return MamissError(
        f"{str(path)!r} is not a predictor of mamiss. Give a file that a fit's export() wrote."
    )


def read(path: Any) -> dict[str, Any]:
    """Return the content of a file of this or an earlier version, after checking it."""
    document = _read_document(path)

    version = document.get("version")
    if type(version) is not int or version < 1:
        raise damaged_file_error(path, "it has no version")
    if version > VERSION:
        raise MamissError(
            f"{str(path)!r} has version {version} of the format, which is newer than the version "
            f"{VERSION} that this mamiss reads. Upgrade mamiss."
        )

    content = _content_as_written(document, version)
    if content is None:
        raise damaged_file_error(path, "its contents have changed since it was written")

    try:
        return _migrate(content)
    except (KeyError, TypeError, ValueError):
        cause = "its predictor is not laid out as the format requires"
        raise damaged_file_error(path, cause) from None


def _content_as_written(document: Mapping[str, Any], version: int) -> Any:
    """Return the form of a file's content that has its checksum, or None if there is none."""
    try:
        content = document["predictor"]
        forms: Iterable[Any]
        if version >= _FIRST_VERSION_WITH_PLAIN_NUMBERS:
            forms = [_with_plain_numbers(content)]
        else:
            forms = chain([content], possible_originals(content))
        return next((form for form in forms if _sha256(form) == document["checksum"]), None)
    except (LookupError, ValueError, OverflowError, RecursionError):
        return None


def _read_document(path: Any) -> dict[str, Any]:
    """Return a file's whole JSON object, and refuse a file that is not in this format."""
    source = _as_path(path)
    n_bytes = source.stat().st_size
    if n_bytes > MOST_BYTES:
        raise MamissError(
            f"{str(path)!r} is too large for a predictor: it has {n_bytes / _MEGABYTE:,.0f} MB, "
            f"and the limit is {MOST_BYTES // _MEGABYTE} MB. Give a file that a fit's export() "
            "wrote."
        )
    if not source.is_file():
        raise _foreign_file_error(path)

    raw_bytes = source.read_bytes()
    try:
        document = json.loads(raw_bytes)
    except (ValueError, RecursionError):
        # A file that is empty, or that begins like one of ours, was probably one of ours.
        if raw_bytes and FORMAT.encode() not in raw_bytes[:_HEADER_BYTES]:
            raise _foreign_file_error(path) from None
        raise damaged_file_error(path, "it is cut short, or is not valid JSON") from None

    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise _foreign_file_error(path)
    return document


def _migrate(content: Any) -> dict[str, Any]:
    """Return the content as this release would write it, so that other code knows one form."""
    content = dict(content)
    # Release 0.3.0 wrote a single random intercept under a key of its own.
    if "random_effects" in content:
        entry = dict(content.pop("random_effects"))
        entry["values"] = entry.pop("intercepts")
        content["random_terms"] = [entry]
    return content
