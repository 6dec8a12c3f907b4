"""The user's data, the rows that were asked for, and the options that have a value for each row.

A `Source` is the first thing that a model builds, and the later stages read their columns from it.
It holds one frame, or several *completed* frames: copies of the same rows in which the user has
imputed the missing values (the *gaps*). Completed frames come as a list, or as a *stack*, which is
a single frame that holds them one below the other.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from warnings import catch_warnings, simplefilter

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..checks import counted, listing
from ..exceptions import MamissError
from ..fitting.link import Link
from .columns import read_numbers
from .containers import (
    SubsetRows,
    as_frame,
    as_series,
    columns_named,
    has_labels,
    is_column,
    named_column,
    per_row,
    read_subset,
)
from .stacks import bookkeeping_columns, find_imputations, lost_rows_warnings, stack_warnings


class Stack(NamedTuple):
    """The frame in which the user stacked the imputations.

    Attributes
    ----------
    frame : DataFrame
        The stack without its columns. Its index serves to match options to the rows.
    imputation_rows : list of ndarray
        For each imputation, the positions of its rows in the stack.
    """

    frame: pd.DataFrame
    imputation_rows: list[Ints]


@dataclass(frozen=True)
class Source:
    """The user's data, and which of their rows were asked for.

    Attributes
    ----------
    frames : tuple of DataFrame
        The data, or several completed versions of them. They include the rows outside the subset.
    positions : ndarray of shape (n_rows,) or None
        The rows of the subset, or None for all rows.
    completed : bool
        Whether the frames are the user's own imputations.
    stack : Stack or None
        Where the frames came from, if they came stacked in one.
    reserved : tuple of str
        The columns that only number or flag the imputations or their rows. A dot in the formula
        leaves them out.
    warnings : tuple of str
        Warnings of data that look like imputations but could not be read as such, or of
        imputations that seem to have lost rows.
    undecided : ndarray of int
        The rows in which the subset has a gap. They are not among the `positions`.
    is_reordered : bool
        Whether the subset lists its rows' labels in another order than the data's.
    """

    frames: tuple[pd.DataFrame, ...]
    positions: Ints | None
    completed: bool
    stack: Stack | None = None
    reserved: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    undecided: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    is_reordered: bool = False

    @classmethod
    def from_data(
        cls, data: Any, subset: Any, grouped: bool = False, mentions: Sequence[str] = (".",)
    ) -> Source:
        """Read the data and the subset, and split any stack of imputations.

        Parameters
        ----------
        data : table, or list of tables
            The data, or the completed frames.
        subset : object
            Anything that `read_subset` accepts, or None for all rows.
        grouped : bool
            Whether the user gave ``groups``. Rows that repeat then get no warning.
        mentions : sequence of str
            The formulas and options of the call. Only the columns that they name decide how a
            stack is split.
        """
        completed = isinstance(data, list | tuple)
        tables = data if completed else [data]
        frames = tuple(as_frame(table) for table in tables)
        if not frames or len(frames[0]) == 0:
            raise MamissError("The data have no rows. Check how they were read or filtered.")
        _check_frames_agree(frames)

        first = frames[0]
        reserved = tuple(bookkeeping_columns(first))
        source = cls(frames, positions=None, completed=completed, reserved=reserved)
        if subset is not None:
            # Only a column's name or a condition can pick different rows in different frames.
            frames_to_read = frames if isinstance(subset, str) else [first]
            source = source._with_subset([read_subset(subset, frame) for frame in frames_to_read])

        if not completed:
            subset_rows = source.in_subset(np.arange(len(first)))
            imputations = find_imputations(first, subset_rows, columns_named(first, mentions))
            if imputations is not None:
                return source._unstacked(imputations.marker, imputations.rows)

        warnings = (*stack_warnings(source.in_subset(first), grouped), *lost_rows_warnings(frames))
        return replace(source, warnings=warnings)

    def _with_subset(self, subsets: Sequence[SubsetRows]) -> Source:
        """Return the source with a subset, which must pick the same rows in every frame."""
        picked = subsets[0].picked
        if not all(np.array_equal(picked, other.picked) for other in subsets[1:]):
            raise MamissError(
                "subset picks different rows in different completed frames, so their fits "
                "cannot be pooled. Base it on columns that were not imputed."
            )
        if len(picked) == 0:
            raise MamissError("subset leaves no rows. Check its condition.")

        undecided = np.unique(np.concatenate([subset.undecided for subset in subsets]))
        return replace(
            self, positions=picked, undecided=undecided, is_reordered=subsets[0].is_reordered
        )

    def _unstacked(self, marker: str, imputation_rows: list[Ints]) -> Source:
        """Split the one frame into its imputations, which the column `marker` numbers."""
        frames = tuple(self.full_frame.take(rows) for rows in imputation_rows)
        source = Source(
            frames,
            positions=None,
            completed=True,
            stack=Stack(self.full_frame[[]], imputation_rows),
            reserved=(marker, *self.reserved),
            warnings=tuple(lost_rows_warnings(frames)),
        )
        if self.positions is None:
            return source

        # The subset was read on the stack, so its rows must be found again in each imputation.
        subsets = [
            SubsetRows(
                picked=np.flatnonzero(np.isin(rows, self.positions)),
                undecided=np.flatnonzero(np.isin(rows, self.undecided)),
            )
            for rows in imputation_rows
        ]
        return source._with_subset(subsets)

    @property
    def full_frame(self) -> pd.DataFrame:
        """The first frame, including the rows outside the subset."""
        return self.frames[0]

    @property
    def index(self) -> pd.Index:
        """The labels of the subset's rows."""
        return self.in_subset(self.full_frame.index)

    def in_subset(self, rows: Any) -> Any:
        """Return the subset's part of a frame, Series, index or vector that covers all rows."""
        return rows if self.positions is None else rows.take(self.positions)

    def with_column(self, name: str, versions: Sequence[Any]) -> Source:
        """Return the same data with one more column, given as an array for each frame."""
        frames = tuple(frame.copy(deep=False) for frame in self.frames)
        with catch_warnings():
            # pandas warns of a frame to which many columns were added one at a time.
            simplefilter("ignore", pd.errors.PerformanceWarning)
            for frame, values in zip(frames, versions, strict=True):
                frame[name] = values
        return replace(self, frames=frames)

    def joined_frames(self, names: Sequence[str]) -> pd.DataFrame:
        """Return the subset of each frame, one below the other.

        The columns in `names` stay categorical even if the frames declare different categories.
        """
        frames = [self.in_subset(frame) for frame in self.frames]
        if len(frames) == 1:
            return frames[0]

        stack = pd.concat(frames)
        stack.attrs = frames[0].attrs  # `pd.read_spss` keeps its value labels there.
        for name in set(names) & set(stack.columns):
            versions = [named_column(frame, name, "The model") for frame in frames]
            categorical = _joined_categorical(versions)
            if categorical is not None:
                stack[name] = categorical
        return stack

    def option_values(self, value: Any, option: str) -> pd.Series:
        """Return an option's value in each row of the subset.

        The `value` names a column, or it covers all rows, the subset's rows, or the rows of the
        stack. It must be the same in every completed frame.
        """
        length = len(value) if is_column(value) else None
        if isinstance(value, str):
            versions = [per_row(value, frame, option) for frame in self.frames]
        elif self.stack is not None and length == len(self.stack.frame):
            on_stack = per_row(value, self.stack.frame, option)
            versions = [on_stack.take(rows) for rows in self.stack.imputation_rows]
        elif self.positions is not None and length == len(self.positions):
            if self.is_reordered and not isinstance(value, pd.Series):
                raise MamissError(
                    f"{option} has a value for each row of the subset, whose labels are in another "
                    "order than the data's, so it could follow either. Give a column name, or a "
                    "Series with the rows' labels."
                )
            return per_row(value, self.in_subset(self.full_frame), option)
        else:
            versions = [per_row(value, self.full_frame, option)]

        if not all(versions[0].array.equals(other.array) for other in versions[1:]):
            subject = f"{option}={value!r}" if isinstance(value, str) else option
            raise MamissError(
                f"{subject} differs between the completed frames. It must be the same in all "
                "of them; an imputed offset can go in the formula, as offset(...)."
            )
        return self.in_subset(versions[0])

    def option_numbers(self, value: Any, option: str) -> Floats | None:
        """Return a numeric option in each row of the subset, or None if it was not given."""
        if value is None:
            return None
        return read_numbers(self.option_values(value, option), option, value)

    def picked_by(self, subset: Any) -> Mask:
        """Return which of the subset's rows a further subset picks.

        That one is a boolean mask, the name of a boolean column, or a list of index labels.
        """
        if isinstance(subset, str) or pd.api.types.infer_dtype(as_series(subset)) == "boolean":
            frame = pd.DataFrame({"subset": self.option_values(subset, "subset").array})
            picked, undecided, _is_reordered = read_subset("subset", frame)
            if len(undecided) > 0:
                raise undecided_subset_error(self.index[undecided])
            return np.isin(np.arange(len(frame)), picked)

        picked = read_subset(subset, self.full_frame).picked
        return self.in_subset(np.isin(np.arange(len(self.full_frame)), picked))


def _check_frames_agree(frames: Sequence[pd.DataFrame]) -> None:
    """Refuse completed frames that differ in their shape, columns or order of rows."""
    first = frames[0]
    for number, frame in enumerate(frames[1:], start=2):
        if frame.shape != first.shape or set(frame.columns) != set(first.columns):
            message = (
                "The completed frames differ in shape or columns: frame 1 is "
                f"{first.shape} and frame {number} is {frame.shape}."
            )
            unshared_columns = sorted(set(frame.columns) ^ set(first.columns))
            if unshared_columns:
                message += f" Only one of the two has {listing(unshared_columns)}."
            raise MamissError(
                f"{message} Give the same rows and columns, in the same order, in each."
            )
        if not frame.index.equals(first.index) and has_labels(first.index, frame.index):
            raise MamissError(
                f"Completed frame {number} has its rows in another order than frame 1. "
                "Apply .sort_index() to each."
            )


def _joined_categorical(versions: Sequence[pd.Series]) -> pd.Categorical | None:
    """Join the versions of a column into one categorical, or return None if none is categorical.

    The longest list of declared categories comes first, and any other values follow it.
    """
    declarations = [v.cat for v in versions if isinstance(v.dtype, pd.CategoricalDtype)]
    if not declarations:
        return None
    longest = max(declarations, key=lambda declaration: len(declaration.categories))
    values = pd.concat([version.astype(object) for version in versions])
    levels = list(dict.fromkeys([*longest.categories, *values.dropna().unique()]))
    return pd.Categorical(values, levels, ordered=longest.ordered)


def undecided_subset_error(labels: pd.Index, alternative: str = "") -> MamissError:
    """Return the error for a subset that has a gap in the rows with these labels.

    The `alternative` is a further remedy, which is appended to the message.
    """
    return MamissError(
        f"subset is unknown in {counted(len(labels), 'row')} ({listing(labels, 3)}), where a value "
        "that it depends on is missing. Some of those rows may belong to the subset, and no "
        "weights or imputations here make up for their loss. If they lie outside it, apply "
        f".fillna(False) to the mask, or add 'and x.notna()' to a condition on x.{alternative}"
    )


def total_offset(
    offset: Floats | None, exposure: Floats | None, link: Link, index: pd.Index
) -> Floats:
    """Return ``offset + log(exposure)`` for the rows with these labels. Either may be None."""
    if offset is None:
        offset = np.zeros(len(index))
    if exposure is None:
        return offset

    if link.name != "log":
        raise MamissError(
            f"exposure needs the log link, not the {link.name} link. "
            "Use offset=, or a family such as 'poisson'."
        )
    refuse_rows(exposure <= 0, exposure, index, "exposure must be positive")
    return offset + np.log(exposure)


def refuse_rows(is_invalid: Mask, values: Floats, index: pd.Index, rule: str) -> None:
    """Raise if any row breaks a rule, such as "exposure must be positive", and name those rows."""
    if is_invalid.any():
        raise MamissError(
            f"{rule}, but it is {listing(values[is_invalid], 3)} in rows "
            f"{listing(index[is_invalid], 3)}. Correct the values, or leave those rows out "
            "with subset=."
        )
