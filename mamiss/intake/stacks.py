"""Imputations that other programs export one below the other in a single frame."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, members
from ..checks import listing
from ..exceptions import MamissError
from .containers import per_row

# The columns that number the imputations in mice, Stata, SPSS and SAS.
_MARKER = re.compile(r"x?\.imp|_mi_m|_mj|_?imputation_", re.I)
# These could be ordinary variables, so the rows must bear them out.
_LIKELY = re.compile(r"_?(imp|imputation)([_. ]?(num|number|no|id))?", re.I)
_ROW_LABELS = (".id", "X.id", "_mi_id", "_mi")


def bookkeeping(frame: pd.DataFrame) -> list[str]:
    """The columns that an export adds to the data."""
    names = frame.columns.tolist()
    return [n for n in names if _MARKER.fullmatch(n) or n in (*_ROW_LABELS, "_mi_miss")]


def find_imputations(frame: pd.DataFrame, rows: Ints) -> tuple[str, list[Ints]] | None:
    """If `rows` span several imputations: their marker, and each one's rows of the frame.

    Imputation 0 is the original data. It is left out, but for the complete rows that
    Stata's mlong style does not repeat.
    """
    levels = [name for name in frame.index.names if isinstance(name, str)]
    for name in [*frame.columns.tolist(), *levels]:
        sure = _MARKER.fullmatch(name)
        if not (sure or _LIKELY.fullmatch(name)):
            continue
        labels = per_row(name, frame, name)
        codes, numbers = pd.factorize(labels, sort=True)
        if len(np.unique(codes[rows])) < 2 or (not sure and (codes < 0).any()):
            continue
        # A label for the original data sorts after the numbers.
        order = np.argsort([not _is_original(number) for number in numbers], kind="stable")
        codes, numbers = np.append(np.argsort(order), -1)[codes], numbers[order]
        blocks = members(codes + 1)[1:]
        if not sure and not _alike([frame.iloc[block] for block in blocks], 0.5):
            continue
        original = _is_original(numbers[0]) and (
            isinstance(numbers[0], str)
            or len({len(block) for block in blocks}) > 1
            or _more_gaps(frame, *blocks[:2])
        )
        chosen = [i for i in np.unique(codes[rows]).tolist() if i >= original]
        return name, _matched(frame, name, [blocks[i] for i in chosen], blocks[0])
    return None


def _is_original(number: object) -> bool:
    return number == 0 or str(number).lower().startswith(("0", "original"))


def _more_gaps(frame: pd.DataFrame, first: Ints, second: Ints) -> bool:
    return bool(frame.iloc[first].isna().sum().sum() > frame.iloc[second].isna().sum().sum())


def _matched(frame: pd.DataFrame, marker: str, blocks: list[Ints], base: Ints) -> list[Ints]:
    name = next((name for name in _ROW_LABELS if name in frame.columns), None)
    if name is not None:
        labels = frame[name].to_numpy()
        known, matched = pd.Index(labels[base]), []
        for block in blocks if known.is_unique else ():
            places = known.get_indexer(labels[block])
            whole = len(block) == len(base) or marker == "_mi_m"
            if whole and places.min() >= 0 and len(set(places)) == len(places):
                matched.append(base.copy())
                matched[-1][places] = block
        if len(matched) == len(blocks):
            return matched
    elif len({len(block) for block in blocks}) == 1:
        return blocks
    raise MamissError(
        f"Column {marker!r} numbers imputations, but they do not hold the same rows (their "
        f"sizes are {listing(map(len, blocks))}). Pass a list of completed frames with the same "
        f"rows, or rename {marker!r} if it is an ordinary variable."
    )


def _alike(frames: Sequence[pd.DataFrame], share: float) -> bool:
    """Whether these look like versions of the same rows, with over this `share` of cells alike."""
    if len({len(frame) for frame in frames}) > 1:
        return False
    first, last = (f.select_dtypes("number").to_numpy(float, na_value=np.nan) for f in frames[-2:])
    same = ((first == last) | (np.isnan(first) & np.isnan(last))).mean(axis=0)
    varied = np.array([len(np.unique(own[~np.isnan(own)])) >= 10 for own in first.T], dtype=bool)
    # In a panel, something differs in nearly every row from one wave to the next.
    return bool(varied.any() and same[varied].min() > 0.2 and share < same[varied].mean() < 1)


def stack_warnings(frame: pd.DataFrame) -> Iterator[str]:
    """Exports that cannot be split with certainty."""
    if "_mi_miss" in frame.columns and any(name.startswith("_1_") for name in frame.columns):
        yield (
            "The data hold imputations in Stata's wide style (_1_x, _2_x, ...), which are not "
            "used. To use them, run 'mi convert flong' before you save the file."
        )
    labels = frame.index.get_level_values(-1)
    if len(labels) < 20 or labels.is_unique:
        return
    size = labels.nunique(dropna=False)
    if size < 10 or len(labels) % size or not labels[size:].equals(labels[:-size]):
        return
    if _alike([frame.iloc[-2 * size : -size], frame.iloc[-size:]], 0.7):
        yield (
            f"The data look like {len(labels) // size} imputations of {size:,} rows, one below "
            "the other. As one sample they give standard errors that are far too small. Pass "
            f"them as a list: [data.iloc[i : i + {size}] for i in range(0, len(data), {size})]."
        )


def check_same_rows(versions: Sequence[Floats], names: Sequence[str]) -> None:
    """Refuse completed data sets (n, variables) whose rows are in different orders."""
    first = versions[0]
    shares = [np.unique(own, return_counts=True)[1] / len(own) for own in first.T]
    chance = np.array([own @ own for own in shares])
    for number, other in enumerate(versions[1:], 2):
        same = (first == other).mean(axis=0)
        # Two imputations are most unlikely to hold the very same values in other rows.
        moved = (np.sort(first, axis=0) == np.sort(other, axis=0)).all(axis=0)
        moved &= ((1 - same) * len(first) >= 10) & (chance < 0.1)
        unrelated = len(first) >= 20 and (same - chance < 0.15 * (1 - chance))[chance < 1].all()
        if moved.any() or unrelated:
            raise MamissError(
                f"Completed frame {number} has its rows in another order than frame 1, or other "
                f"rows: they disagree on {listing(np.array(names)[moved | unrelated], 3)}. Sort "
                "every frame by the same identifier."
            )
