"""The user's data: which rows were asked for, and options given row by row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..checks import listing
from ..exceptions import MamissError
from ..fitting.family import Family
from .containers import as_frame, column, numbers, per_row, subset_positions


@dataclass(frozen=True)
class Source:
    """`frames` holds the data, or several completed versions of them.

    `positions` are the rows of the subset, and None for all rows.
    """

    frames: tuple[pd.DataFrame, ...]
    positions: Ints | None
    completed: bool

    @classmethod
    def of(cls, data: Any, subset: Any) -> Source:
        completed = isinstance(data, list | tuple)
        frames = tuple(map(as_frame, data if completed else [data]))
        if not frames or not len(frames[0]):
            raise MamissError("The data have no rows. Check how they were read or filtered.")
        for number, frame in enumerate(frames[1:], 2):
            if frame.shape != frames[0].shape or set(frame.columns) != set(frames[0].columns):
                raise MamissError(
                    f"The completed frames differ in shape or columns: frame 1 is "
                    f"{frames[0].shape} and frame {number} is {frame.shape}. Give the same "
                    "rows and columns, in the same order, in each."
                )
            index, first = frame.index, frames[0].index
            if not index.equals(first) and index.isin(first).all():
                raise MamissError(
                    f"Completed frame {number} has its rows in another order than frame 1. "
                    "Apply .sort_index() to each."
                )
        positions = None if subset is None else subset_positions(subset, frames[0])
        if positions is not None and not len(positions):
            raise MamissError("subset leaves no rows. Check its condition.")
        return cls(frames, positions, completed)

    @property
    def whole(self) -> pd.DataFrame:
        return self.frames[0]

    @property
    def index(self) -> pd.Index:
        return self.restrict(self.whole.index)

    def restrict(self, rows: Any) -> Any:
        return rows if self.positions is None else rows.take(self.positions)

    def stacked(self, extra: Mapping[str, Any]) -> pd.DataFrame:
        """The subset of each frame, one below the other, with `extra` columns."""
        added = {
            name: per_row(values, self.whole, repr(name)).array for name, values in extra.items()
        }
        frames = [self.restrict(f.assign(**added) if added else f) for f in self.frames]
        return frames[0] if len(frames) == 1 else pd.concat(frames)

    def values(self, value: Any, option: str) -> pd.Series:
        """A per-row option on the subset. Arrays may cover all rows or just those."""
        if isinstance(value, str):
            first = column(self.whole, value, option)
            if not all(first.array.equals(f[value].array) for f in self.frames[1:]):
                raise MamissError(
                    f"{option}={value!r} differs between the completed frames. It must be "
                    "the same in all of them."
                )
        fits_subset = self.positions is not None and np.shape(value) == self.positions.shape
        if fits_subset:
            return per_row(value, self.restrict(self.whole), option)
        return self.restrict(per_row(value, self.whole, option))

    def numbers(self, value: Any, option: str) -> Floats | None:
        return None if value is None else numbers(self.values(value, option), option)


def total_offset(
    offset: Floats | None, exposure: Floats | None, family: Family, index: pd.Index
) -> Floats:
    total = np.zeros(len(index)) if offset is None else offset
    if exposure is None:
        return total
    if family.link_name != "log":
        raise MamissError(
            f"exposure needs the log link, not the {family.link_name} link. "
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
