"""Imputations that other programs export one below the other in a single frame."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask, members
from ..checks import listing
from ..exceptions import MamissError
from .containers import per_row

# The columns that number the imputations in mice, Stata, ice, SPSS and SAS, without the X that
# R's read.csv puts before a name.
_MARKER = re.compile(r"\.imp|_?mi_m|_mj|_?imputa\w+_")
# These could be ordinary variables, so the rows must bear them out.
_LIKELY = re.compile(r"_?(imp|imputation)([_. ]?(num|number|no|id))?")
_ROW_LABEL, _INCOMPLETE = re.compile(r"\.id|_?mi_id|_mi"), re.compile(r"_?mi_miss")
_MOST_BLOCKS, _PROBE_ROWS, _PROBE_COLUMNS = 200, 400, 60


def _plain(name: str) -> str:
    return re.sub(r"^x(?=[._])", "", name.lower())


def _named(frame: pd.DataFrame, *patterns: re.Pattern[str]) -> list[str]:
    either = re.compile(
        rf"(?:x(?=[._]))?(?:{'|'.join(pattern.pattern for pattern in patterns)})", re.I
    )
    return [name for name in frame.columns.tolist() if either.fullmatch(name)]


def _is_stata(marker: str) -> bool:
    return _plain(marker).endswith("mi_m")


def bookkeeping(frame: pd.DataFrame) -> list[str]:
    """The columns that an export adds to the data."""
    return _named(frame, _MARKER, _ROW_LABEL, _INCOMPLETE)


def find_imputations(
    frame: pd.DataFrame, rows: Ints, named: Sequence[str]
) -> tuple[str, list[Ints]] | None:
    """If `rows` span several imputations: their marker, and each one's rows of the frame.

    Imputation 0 is the original data. It is left out, but for the complete rows that
    Stata's mlong style does not repeat. Beside the export's own columns, only those that are
    `named` in the call are read.
    """
    levels = [name for name in frame.index.names if isinstance(name, str)]
    for name in [*_named(frame, _MARKER, _LIKELY), *levels]:
        sure = _MARKER.fullmatch(_plain(name))
        if not (sure or _LIKELY.fullmatch(_plain(name))):
            continue
        codes, labels = pd.factorize(per_row(name, frame, name), sort=True)
        numbers = _numbers(labels.tolist(), bool(sure))
        order = np.argsort(numbers, kind="stable")
        codes, present = np.append(np.argsort(order), -1)[codes], numbers[order]
        blocks, chosen = members(codes + 1)[1:], np.unique(codes[rows]).tolist()
        if _is_stata(name) and present[:1] == 0 and 0 not in chosen:
            _refuse_partial(name, blocks)
        if len(chosen) < 2 or (not sure and (codes < 0).any()):
            continue
        variables = set(named) - {name, *bookkeeping(frame)}
        data = frame.loc[:, frame.columns.isin(variables)]
        if not sure and not _repeats_cases(name, data, blocks):
            continue
        # Stata and SPSS always keep the original data as 0. People also count from 0 themselves.
        original = present[0] == 0 and (
            (bool(sure) and _plain(name) != ".imp")
            or isinstance(labels[order[0]], str)
            or len({len(block) for block in blocks}) > 1
            or _more_gaps(data, *blocks[:2])
            or _all_identical(data, blocks)
        )
        kept = [blocks[i] for i in chosen if i >= original]
        if original and not _completes(frame, data, blocks[0], kept[0]):
            raise _unlike(name, blocks)
        # Only mlong takes rows from the original data, of which a user may have dropped some.
        short = _is_stata(name) and len(kept[0]) < len(blocks[0])
        return name, _matched(frame, name, kept, blocks[0] if short else kept[0], blocks)
    return None


def _all_identical(data: pd.DataFrame, blocks: Sequence[Ints]) -> bool:
    """Return whether blocks of one size hold the same values, as if none had been imputed."""
    first, *others = blocks
    return all(_agreement(data.iloc[first], data.iloc[block]).all() for block in others)


def _repeats_cases(marker: str, data: pd.DataFrame, blocks: Sequence[Ints]) -> bool:
    """Return whether the blocks of a doubtful marker are versions of the same cases."""
    if len({len(block) for block in blocks}) > 1 or len(blocks[0]) < 10 or data.empty:
        return False
    versions = [data.iloc[block] for block in blocks[-2:]]
    if _alike(versions, 0.5):
        return True
    if (_reals(versions[0]).nunique() >= 10).any():
        return _all_identical(data, blocks[-2:])

    # Variables with few values agree also in a sorted file, so they cannot bear the marker out.
    first, last = (_hashed(version.iloc[:_PROBE_ROWS, :_PROBE_COLUMNS]) for version in versions)
    agreement = (first == last).mean(axis=0)
    by_chance = (first[:, None] == last[None]).mean(axis=(0, 1))
    if (agreement >= (1 + by_chance) / 2).all():
        raise MamissError(
            f"Column {marker!r} may number imputations, since the rows repeat from one of its "
            "values to the next, but the model's variables have too few values to be sure. If it "
            "does, rename it to '.imp'. If it is an ordinary variable, give it any other name."
        )
    return False


def _numbers(labels: Sequence[Any], sure: bool) -> Floats:
    """SPSS gives the original data a label in the user's language, and the others none."""
    numbers = np.array(pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce"), float)
    named = np.isnan(numbers)
    said = [str(label).lower().startswith(("0", "original")) for label in labels]
    numbers[named & (np.array(said, dtype=bool) | (sure and named.sum() == 1))] = 0
    return numbers


def _refuse_partial(marker: str, blocks: Sequence[Ints]) -> None:
    if len(blocks[-1]) < len(blocks[0]):
        raise MamissError(
            f"The data are in Stata's mlong style, whose complete rows stand only under {marker} "
            f"== 0, and subset leaves those out. Remove the condition on {marker!r}: the "
            "imputations are found and pooled without it."
        )


def _more_gaps(frame: pd.DataFrame, first: Ints, second: Ints) -> bool:
    return bool(frame.iloc[first].isna().sum().sum() > frame.iloc[second].isna().sum().sum())


def _completes(frame: pd.DataFrame, data: pd.DataFrame, original: Ints, imputed: Ints) -> bool:
    """Whether an imputation is of the same cases as the original data."""
    if names := _named(frame, _ROW_LABEL):
        one, other = (set(frame[names[0]].iloc[rows]) for rows in (original, imputed))
        return one <= other or other <= one
    if len(original) != len(imputed):
        return False
    if data.empty:
        return True
    before, after = (data.iloc[rows[:_PROBE_ROWS], :_PROBE_COLUMNS] for rows in (original, imputed))
    return bool((_agreement(before, after) | before.isna().to_numpy()).mean() > 0.6)


def _matched(
    frame: pd.DataFrame, marker: str, blocks: list[Ints], base: Ints, everything: list[Ints]
) -> list[Ints]:
    if names := _named(frame, _ROW_LABEL):
        labels = frame[names[0]].to_numpy()
        known, matched = pd.Index(labels[base]), []
        for block in blocks if known.is_unique else ():
            places = known.get_indexer(labels[block])
            whole = len(block) == len(base) or _is_stata(marker)
            if whole and places.min() >= 0 and len(set(places)) == len(places):
                matched.append(base.copy())
                matched[-1][places] = block
        if len(matched) == len(blocks):
            return matched
    elif len({len(block) for block in blocks}) == 1:
        return blocks
    raise _unlike(marker, everything)


def _unlike(marker: str, blocks: Sequence[Ints]) -> MamissError:
    remedy = "with _mi_id, " * _is_stata(marker)
    return MamissError(
        f"Column {marker!r} numbers imputations, but they do not hold the same rows (their sizes "
        f"are {listing(map(len, blocks))}). Pass the whole file, {remedy}and choose rows with "
        f"subset=; or rename {marker!r} if it is an ordinary variable."
    )


def _agreement(one: pd.DataFrame, other: pd.DataFrame) -> Mask:
    """(rows, columns) where two frames of one shape hold the same, gaps included."""
    hashed = [_hashed(frame) for frame in (one, other)]
    return np.asarray(hashed[0] == hashed[1])


def _hashed(frame: pd.DataFrame) -> Any:
    def column(values: pd.Series) -> Any:
        plain = values if values.dtype.kind in "biufmM" else values.astype(str)
        return pd.util.hash_pandas_object(plain, index=False).to_numpy()

    columns = [column(values) for _, values in frame.items()]
    return np.column_stack(columns) if columns else np.zeros((len(frame), 0))


def _alike(frames: Sequence[pd.DataFrame], share: float) -> bool:
    """Whether these look like versions of the same rows, with over this `share` of cells alike."""
    if len({len(frame) for frame in frames}) > 1:
        return False
    first, last = (frame.iloc[:_PROBE_ROWS, :_PROBE_COLUMNS] for frame in frames[-2:])
    numbers = [_reals(frame).to_numpy(float, na_value=np.nan) for frame in (first, last)]
    equal = (numbers[0] == numbers[1]) | (np.isnan(numbers[0]) & np.isnan(numbers[1]))
    varied = [len(np.unique(column[~np.isnan(column)])) >= 10 for column in numbers[0].T]
    # A file's row numbers run on through the stack.
    same = equal.mean(axis=0)[np.array(varied, dtype=bool) & ~_counts_rows(*numbers)]
    # In a panel, something differs in nearly every row from one wave to the next.
    if not len(same) or same.min() <= 0.2 or same.mean() <= share:
        return False
    if same.mean() < 1:
        return True
    # Only categories differ, then. Those of a panel include its wave, which differs in every row.
    skipped = _reals(first).columns[_counts_rows(*numbers)]
    rest = _agreement(first.drop(columns=skipped), last.drop(columns=skipped)).mean(axis=0)
    return bool(0.6 < rest.min() < 1)


def _reals(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.loc[:, [dtype.kind in "iuf" for dtype in frame.dtypes]]


def _counts_rows(first: Floats, last: Floats) -> Mask:
    rising = (np.diff(first, axis=0) == 1).all(axis=0) & (np.diff(last, axis=0) == 1).all(axis=0)
    return np.asarray(rising & (last[0] > first[-1]))


def stack_warnings(frame: pd.DataFrame, grouped: bool) -> Iterator[str]:
    """Exports that cannot be split with certainty."""
    if _named(frame, _INCOMPLETE) and _named(frame, re.compile(r"_1_.+")):
        yield (
            "The data hold imputations in Stata's wide style (_1_x, _2_x, ...), which are not "
            "used. To use them, run 'mi convert flong' before you save the file."
        )
    # With groups, the errors allow for rows that repeat, and such data are usually a panel.
    if not grouped and (size := _block_size(frame)):
        start = size * _more_gaps(frame, np.arange(size), np.arange(size, 2 * size))
        yield (
            f"The data look like {(len(frame) - start) // size} imputations of {size:,} rows, one "
            "below the other. As one sample they give standard errors that are far too small. If "
            "they are waves of a panel, give groups=. Otherwise pass them as a list: "
            f"[data.iloc[i : i + {size}] for i in range({start}, len(data), {size})]."
        )
        return
    names = [] if grouped or _named(frame, _MARKER) else _named(frame, _ROW_LABEL)
    if names and per_row(names[0], frame, names[0]).duplicated().mean() > 0.1:
        yield (
            f"{names[0]!r} labels the rows of imputed data, and its values repeat. As one sample, "
            "imputations give standard errors that are far too small. Keep the column that "
            "numbers them, such as '.imp' or '_mi_m'."
        )


def _block_size(frame: pd.DataFrame) -> int | None:
    """The fewest rows after which the data repeat, but for some cells."""
    n, narrow = len(frame), frame.iloc[:, :_PROBE_COLUMNS]
    sizes = [n // m for m in range(min(_MOST_BLOCKS, n // 10), 1, -1) if n % m == 0]
    starts = narrow.iloc[(np.array([0, *sizes])[:, None] + np.arange(min(n, 10))).ravel()]
    cells = _reals(starts).to_numpy(float, na_value=np.nan)
    first, *others = np.split(cells, len(sizes) + 1)
    varied = np.array([len(np.unique(column)) >= 4 for column in first.T], dtype=bool)
    for size, other in zip(sizes, others, strict=True):
        # Most data fail this cheap test: that many of the first rows' numbers come again.
        if 4 * (first == other)[:, varied].sum() < first[:, varied].size:
            continue
        pairs = ((0, size), (n - 2 * size, n - size))
        if all(_alike([narrow.iloc[i : i + size] for i in pair], 0.7) for pair in pairs):
            return size
    return None


def lost_rows_warnings(frames: Sequence[pd.DataFrame]) -> Iterator[str]:
    """Stata's mlong style, from which the original data were removed beforehand."""
    names, marker = _named(frames[0], _ROW_LABEL), next(iter(_named(frames[0], _MARKER)), "")
    if not (_is_stata(marker) and names and len(frames) > 1):
        return
    labels = pd.to_numeric(frames[0][names[0]], errors="coerce")
    data = [frame.drop(columns=bookkeeping(frame)) for frame in frames]
    imputed = np.any([~_agreement(data[0], other).all(axis=1) for other in data[1:6]], axis=0)
    if labels.max() > 1.1 * len(labels) and imputed.mean() > 0.8:
        yield (
            f"Nearly every row holds imputed values, and {names[0]!r} skips others. If these are "
            f"Stata's mlong data without {marker} == 0, the complete rows are lost. Pass the "
            "whole file."
        )


def check_same_rows(versions: Sequence[Floats], names: Sequence[str]) -> None:
    """Refuse completed data sets (n, variables) whose rows are in different orders."""
    first = versions[0]
    shares = [np.unique(column, return_counts=True)[1] / len(column) for column in first.T]
    chance = np.array([share @ share for share in shares])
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
