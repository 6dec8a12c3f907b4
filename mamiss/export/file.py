"""The JSON file itself: its version, its checksum, and numbers as it holds them."""

from __future__ import annotations

import hashlib
import json
import os
import secrets
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..exceptions import MamissError

FORMAT, VERSION = "mamiss predictor", 3
MOST_BYTES = 128 * 2**20
_AGAIN = "Copy the file again, or export the model anew."


def stored(values: Any) -> Any:
    """An array as nested lists, with null for NaN."""
    cells = np.array(values, dtype=float).astype(object)
    cells[np.isnan(np.asarray(values, dtype=float))] = None
    return cells.tolist()


def numbers(value: Any, *shape: int | None, gaps: bool = False) -> Floats:
    """The reverse of `stored`, for an array that must have this shape; None is any length."""
    found = np.array(value, dtype=float)
    if not found.size and 0 in (sizes := [size or 0 for size in shape]):
        found = found.reshape(sizes)
    if found.ndim != len(shape) or any(
        size not in (None, length) for size, length in zip(shape, found.shape, strict=True)
    ):
        raise ValueError("an array has the wrong shape")
    if np.isinf(found).any() or (np.isnan(found).any() and not gaps):
        raise ValueError("a number is missing")
    return found


def places(value: Any, count: int) -> Ints:
    """Positions among `count` things."""
    if not all(type(place) is int and 0 <= place < count for place in value):
        raise ValueError("a position is out of range")
    return np.array(value, dtype=np.intp)


def checksum(content: Any) -> str:
    """It does not change with the file's spacing, line ends or order of keys."""
    text = json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode("ascii")).hexdigest()


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise MamissError(f"path must name a file, such as 'model.json', not {path!r}.")
    return Path(path).expanduser()


def _lowest_version(content: dict[str, Any]) -> int:
    """Return the lowest version that can hold it, so that older releases read what they can."""
    if "relations" in content.get("averages", {}) or "unfitted" in content:
        return 3
    return 2 if "levels" in content else 1


def write(path: Any, content: dict[str, Any]) -> None:
    """A reader sees the old file or the new one, and never a part."""
    target = _as_path(path).resolve()
    head = {"format": FORMAT, "version": _lowest_version(content), "checksum": checksum(content)}
    text = json.dumps(head | {"predictor": content}, separators=(",", ":")) + "\n"
    if len(text) > MOST_BYTES:
        raise MamissError(
            f"The predictor would take {len(text) / 2**20:,.0f} MB, and the limit is "
            f"{MOST_BYTES // 2**20} MB. Use fewer terms or levels, or round the survival times."
        )
    if target.exists() and not target.is_file():
        raise MamissError(f"{str(path)!r} is not a file. Give a file's name, such as 'model.json'.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r}. Create it first.")
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="ascii") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def damaged(path: Any, cause: str) -> MamissError:
    return MamissError(f"{str(path)!r} is damaged: {cause}. {_AGAIN}")


def read(path: Any) -> dict[str, Any]:
    """Return the content of a file of this or an earlier version, after checking it."""
    source, name = _as_path(path), repr(str(path))
    foreign = MamissError(
        f"{name} is not a predictor of mamiss. Give a file that a fit's export() wrote."
    )
    if (size := source.stat().st_size) > MOST_BYTES:
        raise MamissError(
            f"{name} is too large for a predictor: it has {size / 2**20:,.0f} MB, and the limit is "
            f"{MOST_BYTES // 2**20} MB. Give a file that a fit's export() wrote."
        )
    if not source.is_file():
        raise foreign
    raw = source.read_bytes()
    try:
        found = json.loads(raw)
    except (ValueError, RecursionError):
        if raw and FORMAT.encode() not in raw[:200]:
            raise foreign from None
        raise damaged(path, "it is cut short, or is not valid JSON") from None
    if not isinstance(found, dict) or found.get("format") != FORMAT:
        raise foreign
    version = found.get("version")
    if type(version) is not int or version < 1:
        raise damaged(path, "it has no version")
    if version > VERSION:
        raise MamissError(
            f"{name} has version {version} of the format, which is newer than the version "
            f"{VERSION} that this mamiss reads. Upgrade mamiss."
        )
    try:
        intact = found["checksum"] == checksum(found["predictor"])
    except (KeyError, ValueError, RecursionError):
        intact = False
    if not intact:
        raise damaged(path, "its contents have changed since it was written")
    try:
        return _migrated(found["predictor"])
    except (KeyError, TypeError, ValueError):
        raise damaged(path, "its predictor is not laid out as the format requires") from None


def _migrated(content: Any) -> dict[str, Any]:
    """Return the content as this release would write it, so that other code knows one form."""
    content = dict(content)
    # Release 0.3.0 wrote a single random intercept under a key of its own.
    if "random_effects" in content:
        entry = dict(content.pop("random_effects"))
        entry["values"] = entry.pop("intercepts")
        content["random_terms"] = [entry]
    return content
