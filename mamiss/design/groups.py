"""Reading the user's labels of groups, strata, effects and folds as integer codes.

The *levels* of a column are its distinct labels. A row's *code* is the position of its label among
them, or -1 if the label is missing. Several columns can be *crossed*, as in "stratum^psu", and the
levels are then the combinations that occur. A design holds only the codes, while `Labels` keeps the
levels, for messages and for finding the codes of new rows.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints, Mask
from ..checks import counted, listing
from ..exceptions import MamissError, warn
from ..fitting.effects.levels import Levels
from ..formula.grammar.effects import crossed_columns
from ..intake import hygiene
from ..intake.columns import read_levels
from ..intake.containers import per_row
from ..intake.rows import Source
from ..intake.times import convert_times, time_type_of
from ..intake.variables import find_levels

# Labels look like a measurement if they have more levels than this, and more than this share of
# them are not whole numbers. Both are round figures, and decide only whether there is a warning.
_MANY_LEVELS = 50
_MOSTLY_FRACTIONAL = 0.9


@dataclass(frozen=True)
class Labels:
    """The levels of one column, or of several crossed ones.

    Attributes
    ----------
    columns : tuple of str
        The names of the columns.
    levels : Index
        The label that each code stands for. For crossed columns it is a MultiIndex.
    warnings : tuple of str
        Warnings of labels that look like mistakes.
    """

    columns: tuple[str, ...]
    levels: pd.Index
    warnings: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """The name that messages show, such as "firm" or "state^year"."""
        return "^".join(self.columns)

    def find(self, frame: pd.DataFrame) -> Ints:
        """Return the codes of the new rows in `frame`, with -1 for a missing or unknown label."""
        coded_columns = []
        for position, name in enumerate(self.columns):
            values = per_row(name, frame, "The formula")
            codes, levels = read_levels(values, name)
            time_type = time_type_of(self._labels_in_column(position))
            if time_type is not None:
                levels = pd.Index(convert_times(name, levels.tolist(), time_type), dtype=object)
            coded_columns.append((codes, levels))
            if values.dtype.kind == "f":
                numbers = levels.to_numpy(float)
                for message in hygiene.rounding_warnings(name, numbers, values.dtype):
                    warn(message)

        new_codes, new_levels = _cross(coded_columns)
        fitted_code_of_level = find_levels(self.levels.tolist(), new_levels.tolist(), self.name)
        # A missing label has the code -1, and so picks the -1 that is appended.
        return np.append(fitted_code_of_level, -1)[new_codes]

    def _labels_in_column(self, position: int) -> list[Any]:
        """Return the label that each level has in one of the columns."""
        if len(self.columns) == 1:
            return self.levels.tolist()
        return [combination[position] for combination in self.levels]


def columns_of(value: Any, source: Source) -> list[Any]:
    """Return the names that an option such as ``groups="stratum^psu"`` crosses.

    Any other value, such as one name or an array, is returned alone in a list.
    """
    names = [*source.full_frame.columns, *source.full_frame.index.names]
    if not isinstance(value, str) or value in names:
        return [value]
    if "^" not in value and ":" not in value:
        return [value]

    crossed_names = crossed_columns(value, names)
    return [value] if crossed_names is None else crossed_names


def read_labels(source: Source, values: Sequence[Any], option: str) -> tuple[Ints, Labels]:
    """Return the codes of the subset's rows, and the labels that they stand for.

    Each of `values` is a column's name, several crossed names or an array, and all of them are
    crossed. The code is -1 if any is missing. `option` is what messages call them.
    """
    if any(_holds_several_columns(value, len(source.full_frame)) for value in values):
        raise MamissError(
            f"{option} takes one label for each row. Write 'a^b' for the combinations of two "
            "columns. For errors clustered in two ways, use "
            "fit(cov_type='cluster', cov_kwds={'groups': ['a', 'b']})."
        )

    names = []
    coded_columns = []
    warnings: list[str] = []
    for value in values:
        for column in columns_of(value, source):
            row_labels = source.option_values(column, option)
            name = _column_name(column, default=option)
            codes, levels = read_levels(row_labels, name)
            names.append(name)
            coded_columns.append((codes, levels))
            warnings.extend(_label_warnings(name, levels, row_labels.dtype))

    codes, levels = _cross(coded_columns)
    return codes, Labels(tuple(names), levels, tuple(warnings))


def _holds_several_columns(value: Any, n_rows: int) -> bool:
    """Return whether an option's value is a matrix, or a pair such as ``["a", "b"]``."""
    if isinstance(value, list | tuple):
        return len(value) == 2 and n_rows != 2
    return getattr(value, "ndim", 1) > 1


def _column_name(column: Any, default: str) -> str:
    """Return a name for a column that was given by name, as a Series or as a plain array."""
    if isinstance(column, str):
        return column
    name = getattr(column, "name", None)
    return str(name) if name else default


def _cross(coded_columns: Sequence[tuple[Ints, pd.Index]]) -> tuple[Ints, pd.Index]:
    """Return the codes and levels of the combinations of columns, from those of each column."""
    if len(coded_columns) == 1:
        return coded_columns[0]

    codes, _ = coded_columns[0]
    for column_codes, column_levels in coded_columns[1:]:
        pair_numbers = pd.Series(codes * len(column_levels) + column_codes)
        has_both = (codes >= 0) & (column_codes >= 0)
        codes, _ = pd.factorize(pair_numbers.where(has_both), sort=True)

    # Each combination takes its labels from the first row that has it.
    distinct_codes, first_rows = np.unique(codes, return_index=True)
    first_rows = first_rows[distinct_codes >= 0]
    labels_by_column = [
        column_levels[column_codes[first_rows]] for column_codes, column_levels in coded_columns
    ]
    return codes, pd.MultiIndex.from_arrays(labels_by_column)


def _label_warnings(name: str, levels: pd.Index, dtype: Any) -> Iterator[str]:
    """Yield warnings of levels that are probably not the ones that the user meant."""
    if levels.inferred_type in ("floating", "mixed-integer-float"):
        values = levels.to_numpy(float)
        yield from hygiene.rounding_warnings(name, values, dtype)

        is_fractional = values != np.rint(values)
        if len(values) > _MANY_LEVELS and is_fractional.mean() > _MOSTLY_FRACTIONAL:
            yield (
                f"{name!r} looks like a measurement, but each of its {len(levels):,} values is "
                "taken as a level of its own. If it is a regressor, put it before any '|'."
            )
    elif levels.dtype.kind not in "biumM":  # not booleans, integers, durations or dates
        yield from hygiene.label_warnings(name, levels.tolist())


def as_levels(codes: Sequence[Ints], labels: Sequence[Labels]) -> Levels | None:
    """Return the codes of some absorbed effects as one `Levels`, or None if there are no effects.

    Each effect gets one more level, the last, for the rows whose code is -1.
    """
    if not labels:
        return None
    level_counts = [len(effect.levels) + 1 for effect in labels]
    # The remainder turns -1 into the last level, and leaves every other code as it is.
    nonnegative_codes = [
        effect_codes % n_levels for effect_codes, n_levels in zip(codes, level_counts, strict=True)
    ]
    return Levels.of(nonnegative_codes, level_counts)


def group_codes(value: Any, source: Source, used: Ints, needs_label: Mask, option: str) -> Ints:
    """Return the codes of labels that are given after the model was built, such as folds.

    Parameters
    ----------
    value : object
        A column's name, several crossed names or an array.
    source : Source
        The data.
    used : ndarray of int of shape (n_used,)
        The rows of the subset whose codes are returned. Levels are numbered as they appear there.
    needs_label : ndarray of bool of shape (n_used,)
        Which of those rows must have a label. The others may get the code -1.
    option : str
        What messages call the labels.
    """
    subset_codes, labels = read_labels(source, [value], option)
    codes_with_nan = np.where(subset_codes < 0, np.nan, subset_codes)
    codes, _ = pd.factorize(codes_with_nan[used])

    lacks_label = (codes < 0) & needs_label
    if lacks_label.any():
        raise MamissError(
            f"{option} is missing in {counted(lacks_label.sum(), 'row')} that the fit uses "
            f"({listing(source.index[used][lacks_label], most=3)}). Fill in the labels, or leave "
            "those rows out with subset=."
        )
    check_two_groups(codes[needs_label], option)

    for message in labels.warnings:
        warn(message)
    return codes


def check_two_groups(codes: Ints, option: str) -> None:
    """Refuse codes that have fewer than two levels."""
    if len(codes) == 0 or codes.min() == codes.max():
        raise MamissError(f"{option} must give at least two groups. Use finer labels.")
