"""The user's data: which rows were asked for, and options given row by row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from warnings import catch_warnings, simplefilter

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..checks import counted, listing
from ..exceptions import MamissError
from ..fitting.link import Link
from .columns import read_numbers
from .containers import (
    as_frame,
    as_series,
    column,
    columns_named,
    has_labels,
    is_column,
    per_row,
    read_subset,
)
from .stacks import bookkeeping, find_imputations, lost_rows_warnings, stack_warnings


@dataclass(frozen=True)
class Source:
    """The user's data, and which of their rows were asked for.

    `frames` holds the data, or several completed versions of them.

    Attributes
    ----------
    positions : the rows of the subset, and None for all rows.
    stack : if the versions came in one frame, its index and each version's rows of it.
    reserved : columns that a dot in the formula leaves out.
    undecided : the rows in which the subset has a gap. They are not among the `positions`.
    """

    frames: tuple[pd.DataFrame, ...]
    positions: Ints | None
    completed: bool
    stack: tuple[pd.DataFrame, list[Ints]] | None = None
    reserved: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    undecided: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.intp))

    @classmethod
    def of(
        cls, data: Any, subset: Any, grouped: bool = False, mentions: Sequence[str] = (".",)
    ) -> Source:
        """Read the data and the subset, and split any stack of imputations.

        `mentions` are the formulas and options of the call. Only the columns that they name decide
        how a stack is split.
        """
        completed = isinstance(data, list | tuple)
        frames = tuple(map(as_frame, data if completed else [data]))
        if not frames or not len(frames[0]):
            raise MamissError("The data have no rows. Check how they were read or filtered.")
        _check_versions(frames)
        whole = frames[0]
        source = cls(frames, None, completed, reserved=tuple(bookkeeping(whole)))
        if subset is not None:
            versions = frames if isinstance(subset, str) else frames[:1]
            source = source._with_subset([read_subset(subset, frame) for frame in versions])

        if not completed:
            rows = source.restrict(np.arange(len(whole)))
            imputations = find_imputations(whole, rows, columns_named(whole, mentions))
            if imputations is not None:
                return source._unstacked(*imputations)
        warnings = (*stack_warnings(source.restrict(whole), grouped), *lost_rows_warnings(frames))
        return replace(source, warnings=warnings)

    def _with_subset(self, versions: Sequence[tuple[Ints, Ints]]) -> Source:
        """Apply a subset, given the picked and the undecided rows of each frame."""
        picked, undecided = zip(*versions, strict=True)
        return replace(
            self, positions=_one_subset(picked), undecided=np.unique(np.concatenate(undecided))
        )

    def _unstacked(self, marker: str, parts: list[Ints]) -> Source:
        """Split the one frame into the imputations whose rows are the `parts`."""
        frames = tuple(self.whole.take(part) for part in parts)
        source = Source(
            frames,
            positions=None,
            completed=True,
            stack=(self.whole[[]], parts),
            reserved=(marker, *self.reserved),
            warnings=tuple(lost_rows_warnings(frames)),
        )
        if self.positions is None:
            return source
        picked = [np.flatnonzero(np.isin(part, self.positions)) for part in parts]
        undecided = [np.flatnonzero(np.isin(part, self.undecided)) for part in parts]
        return source._with_subset(list(zip(picked, undecided, strict=True)))

    @property
    def whole(self) -> pd.DataFrame:
        return self.frames[0]

    @property
    def index(self) -> pd.Index:
        return self.restrict(self.whole.index)

    def restrict(self, rows: Any) -> Any:
        return rows if self.positions is None else rows.take(self.positions)

    def with_column(self, name: str, versions: Sequence[Any]) -> Source:
        """The same data with one more column, given as an array for each frame."""
        frames = tuple(frame.copy(deep=False) for frame in self.frames)
        with catch_warnings():
            simplefilter("ignore", pd.errors.PerformanceWarning)
            for frame, values in zip(frames, versions, strict=True):
                frame[name] = values
        return replace(self, frames=frames)

    def stacked(self, names: Sequence[str]) -> pd.DataFrame:
        """The subset of each frame, one below the other; `names` keep their categories."""
        frames = [self.restrict(frame) for frame in self.frames]
        if len(frames) == 1:
            return frames[0]
        stack = pd.concat(frames)
        stack.attrs = frames[0].attrs
        for name in set(names) & set(stack.columns):
            parts = [column(frame, name, "The model") for frame in frames]
            declared = [p.cat for p in parts if isinstance(p.dtype, pd.CategoricalDtype)]
            if declared:
                values = pd.concat([part.astype(object) for part in parts])
                widest = max(declared, key=lambda accessor: len(accessor.categories))
                levels = list(dict.fromkeys([*widest.categories, *values.dropna().unique()]))
                stack[name] = pd.Categorical(values, levels, widest.ordered)
        return stack

    def values(self, value: Any, option: str) -> pd.Series:
        """A per-row option on the subset. Arrays may cover all rows or just those."""
        size = len(value) if is_column(value) else None
        if isinstance(value, str):
            versions = [per_row(value, frame, option) for frame in self.frames]
        elif self.stack is not None and size == len(self.stack[0]):
            versions = [per_row(value, self.stack[0], option).take(p) for p in self.stack[1]]
        elif self.positions is not None and size == len(self.positions):
            return per_row(value, self.restrict(self.whole), option)
        else:
            versions = [per_row(value, self.whole, option)]
        if not all(versions[0].array.equals(other.array) for other in versions[1:]):
            shown = f"{option}={value!r}" if isinstance(value, str) else option
            raise MamissError(
                f"{shown} differs between the completed frames. It must be the same in all "
                "of them; an imputed offset can go in the formula, as offset(...)."
            )
        return self.restrict(versions[0])

    def picks(self, subset: Any) -> Mask:
        """(n,) the rows that a further subset picks, given as for the model."""
        if isinstance(subset, str) or pd.api.types.infer_dtype(as_series(subset)) == "boolean":
            frame = pd.DataFrame({"subset": self.values(subset, "subset").array})
            picked, undecided = read_subset("subset", frame)
            if len(undecided):
                raise undecided_subset(self.index[undecided])
            return np.isin(np.arange(len(frame)), picked)
        picked, _ = read_subset(subset, self.whole)
        return self.restrict(np.isin(np.arange(len(self.whole)), picked))

    def numbers(self, value: Any, option: str) -> Floats | None:
        return None if value is None else read_numbers(self.values(value, option), option, value)


def undecided_subset(labels: pd.Index, alternative: str = "") -> MamissError:
    """Return the error for a subset that has a gap in the rows with these labels."""
    return MamissError(
        f"subset is unknown in {counted(len(labels), 'row')} ({listing(labels, 3)}). Some of them "
        "may belong to it, and no weights or imputations here make up for their loss. If they lie "
        "outside it, apply .fillna(False) to the mask, or add 'and x.notna()' to a condition on x."
        + alternative
    )


def _check_versions(frames: Sequence[pd.DataFrame]) -> None:
    for number, frame in enumerate(frames[1:], 2):
        if frame.shape != frames[0].shape or set(frame.columns) != set(frames[0].columns):
            raise MamissError(
                f"The completed frames differ in shape or columns: frame 1 is "
                f"{frames[0].shape} and frame {number} is {frame.shape}. Give the same "
                "rows and columns, in the same order, in each."
            )
        if not frame.index.equals(frames[0].index) and has_labels(frames[0].index, frame.index):
            raise MamissError(
                f"Completed frame {number} has its rows in another order than frame 1. "
                "Apply .sort_index() to each."
            )


def _one_subset(versions: Sequence[Ints]) -> Ints:
    if not all(np.array_equal(versions[0], other) for other in versions[1:]):
        raise MamissError(
            "subset picks different rows in different completed frames, so their fits "
            "cannot be pooled. Base it on columns that were not imputed."
        )
    if not len(versions[0]):
        raise MamissError("subset leaves no rows. Check its condition.")
    return versions[0]


def total_offset(
    offset: Floats | None, exposure: Floats | None, link: Link, index: pd.Index
) -> Floats:
    total = np.zeros(len(index)) if offset is None else offset
    if exposure is None:
        return total
    if link.name != "log":
        raise MamissError(
            f"exposure needs the log link, not the {link.name} link. "
            "Use offset=, or a family such as 'poisson'."
        )
    refuse_rows(exposure <= 0, exposure, index, "exposure must be positive")
    return total + np.log(exposure)


def refuse_rows(wrong: Any, values: Floats, index: Sequence[Any], rule: str) -> None:
    if wrong.any():
        raise MamissError(
            f"{rule}, but it is {listing(values[wrong], 3)} in rows "
            f"{listing(index[wrong], 3)}. Correct the values, or leave those rows out "
            "with subset=."
        )
