"""Hold the user's variables as one matrix of floats, in which NaN is the only kind of gap.

A *variable* is a column of the user's data, before a formula turns it into columns of the model.
A *gap* is a missing value. Numbers are stored as they are. Any other variable has *levels*, which
are its distinct values, and is stored as *codes*, which are positions among those levels. So the
imputers and the resamplers need only one array, and `Table.series` gives a formula's code the
user's own type again.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from patsy.util import SortAnythingKey

from ..arrays import Floats, Ints, Mask, take_rows
from ..checks import listing, suggestion
from ..exceptions import MamissError, warn
from .containers import named_column
from .hygiene import ENORMOUS, LARGEST_EXACT_INTEGER, is_float32, refuse_text
from .times import TimeType, as_date, as_duration, convert_times, time_type_of

Kind = Literal["number", "integer", "boolean", "category", "text", "date"]

# A column with more labels than this round figure may hold names, where new ones are expected.
FEW_LABELS = 30
# Beyond this round number of numeric columns, they are copied in one call to pandas, for speed.
_MANY_COLUMNS = 100
# This is how a whole number is written once a gap has turned its column into floats.
_WHOLE_FLOAT_TEXT = re.compile(r"-?\d+\.0")

# The keys are results of pandas' `infer_dtype`. Any other result means text.
_KIND_OF_INFERRED_TYPE: dict[str, Kind] = {
    "integer": "integer",
    "floating": "number",
    "mixed-integer-float": "number",
    "decimal": "number",
    "empty": "number",
    "boolean": "boolean",
    "datetime64": "date",
    "datetime": "date",
    "date": "date",
    "time": "date",
    "period": "date",
    "timedelta64": "date",
    "timedelta": "date",
}


@dataclass(frozen=True)
class Variable:
    """The description of one column of the user's data.

    Attributes
    ----------
    name : str
        The column's name.
    kind : {"number", "integer", "boolean", "category", "text", "date"}
        What it holds. Durations count as dates.
    levels : tuple or None
        The values that its codes stand for, or None if it is stored as numbers.
    ordered : bool
        Whether it is an ordered categorical.
    dtype : dtype or None
        The type of the user's column, where `kind` does not tell it.
    coded_order : tuple or None
        An SPSS file's value labels in the order of their codes, since `pd.read_spss` sorts the
        levels as text. Ordinal responses and contrasts that depend on the order use it.
    time_type : TimeType or None
        If its levels are dates, durations or periods, the type to which new ones are converted.
    """

    name: str
    kind: Kind
    levels: tuple[Any, ...] | None = None
    ordered: bool = False
    dtype: Any = None
    coded_order: tuple[Any, ...] | None = None
    time_type: TimeType | None = None


@dataclass(frozen=True)
class Table:
    """Some variables, with their values as a matrix of floats.

    Attributes
    ----------
    variables : tuple of Variable
        What each column of `values` is.
    values : ndarray of shape (n_rows, n_variables)
        The numbers or codes, with NaN for a gap.
    index : Index of length n_rows
        The user's labels of the rows, which messages quote.
    """

    variables: tuple[Variable, ...]
    values: Floats
    index: pd.Index

    @cached_property
    def missing(self) -> Mask:
        """The mask of the gaps, of shape (n_rows, n_variables)."""
        return np.isnan(self.values)

    def take(self, rows: Ints) -> Table:
        """Return the table of the rows at these positions."""
        return Table(self.variables, take_rows(self.values, rows), self.index[rows])

    def series(self, j: int, rows: Mask) -> pd.Series:
        """Return variable `j` on these rows, in the user's own type.

        The rows are numbered from zero. Integers come in 64 bits, so that small types cannot
        overflow, or as floats if they have gaps or fractions.
        """
        variable = self.variables[j]
        values = self.values[rows, j]
        if variable.levels is None:
            if variable.kind == "integer" and (values == np.rint(values)).all():
                return pd.Series(values.astype(np.int64))
            return pd.Series(values, dtype=variable.dtype)
        if variable.kind == "category":
            return pd.Series(_as_categorical(variable, values))

        is_gap = np.isnan(values)
        if variable.kind == "boolean":
            flags = pd.Series(values == 1)
            if not is_gap.any():
                return flags
            nullable_dtype = "boolean" if variable.dtype is None else variable.dtype
            return flags.astype(nullable_dtype).mask(is_gap)

        levels = pd.Index(variable.levels, dtype=variable.dtype, tupleize_cols=False)
        codes = np.where(is_gap, 0, values).astype(int)
        return pd.Series(levels.take(codes), dtype=levels.dtype).mask(is_gap)

    def filled_into(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return a copy of a frame of the same rows, with its gaps filled from these variables."""
        filled = frame.copy()
        all_rows = np.ones(len(frame), dtype=bool)
        for j, variable in enumerate(self.variables):
            if variable.name in frame.columns and frame[variable.name].hasnans:
                filled[variable.name] = self.series(j, all_rows).array
        return filled

    def to_frame(self) -> pd.DataFrame:
        """Return a frame with numbers as floats and all else as categoricals, gaps included."""
        columns = {}
        for variable, values in zip(self.variables, self.values.T, strict=True):
            if variable.levels is None:
                columns[variable.name] = values.copy()
            else:
                columns[variable.name] = _as_categorical(variable, values)
        return pd.DataFrame(columns, index=self.index)


def _as_categorical(variable: Variable, values: Floats) -> pd.Categorical:
    codes = np.nan_to_num(values, nan=-1).astype(int)
    levels = pd.Index(list(variable.levels or ()), tupleize_cols=False)
    return pd.Categorical.from_codes(codes, levels, ordered=variable.ordered)


# Reading the data of a fit


def read_table(frame: pd.DataFrame, names: Sequence[str], role: str, checked: bool = True) -> Table:
    """Read the named columns of a frame.

    In an error, `role` says who asked for them, as in "The model". If the table is `checked`,
    infinite or enormous values, and integers that are too long for a float, are refused.
    """
    position_of = {name: j for j, name in enumerate(frame.columns.tolist())}
    repeated_names = set(frame.columns[frame.columns.duplicated()])
    dtypes = frame.dtypes.tolist()

    values = np.empty((len(frame), len(names)), order="F")
    variables = []
    numeric_positions = []
    for j, name in enumerate(names):
        is_found_once = name in position_of and name not in repeated_names
        dtype = dtypes[position_of[name]] if is_found_once else None
        if isinstance(dtype, np.dtype) and dtype.kind in "fiu":
            # NumPy's numbers need no inspection, and are copied below.
            variable = Variable(name, "number" if dtype.kind == "f" else "integer")
            numeric_positions.append(j)
        else:
            variable, values[:, j] = read_variable(name, named_column(frame, name, role))
        variables.append(variable)

    if len(numeric_positions) > _MANY_COLUMNS:
        positions_in_frame = [position_of[names[j]] for j in numeric_positions]
        values[:, numeric_positions] = frame.iloc[:, positions_in_frame].to_numpy(float)
    else:
        for j in numeric_positions:
            values[:, j] = frame[names[j]].to_numpy()

    # `pd.read_spss` leaves the file's codes and their labels here.
    value_labels = frame.attrs.get("variable_value_labels") or {}
    for j, variable in enumerate(variables):
        if variable.kind == "number":
            dtype = dtypes[position_of[variable.name]]
            variables[j] = _with_precision(variable, dtype, values[:, j])
        elif variable.name in value_labels:
            variables[j] = _with_coded_order(variable, value_labels[variable.name])

    table = Table(tuple(variables), values, frame.index)
    if checked:
        _refuse_huge_values(table)
    return table


def _with_precision(variable: Variable, dtype: Any, values: Floats) -> Variable:
    """Record that a variable with fractions is float32, so that formulas see it in that type.

    Once widened, a float32 0.7 is below 0.7, which would change comparisons. Whole numbers are
    safe to widen, and gain digits by it.
    """
    if is_float32(dtype) and (np.abs(values - np.rint(values)) > 0).any():
        return replace(variable, dtype=np.float32)
    return variable


def _with_coded_order(variable: Variable, label_of_code: Mapping[Any, str]) -> Variable:
    """Record the order of an SPSS file's codes, if the levels are as its reader left them."""
    levels = variable.levels or ()
    labels_by_code = [label_of_code[code] for code in sorted(label_of_code)]
    if variable.ordered or not set(levels) <= set(labels_by_code):
        return variable
    if list(levels) != sorted(levels):
        return variable
    return replace(variable, coded_order=tuple(dict.fromkeys(labels_by_code)))


def _refuse_huge_values(table: Table) -> None:
    """Refuse infinite or enormous numbers, and integers that floats cannot tell apart."""
    values = table.values
    # Unlike max and min, these skip NaN.
    highest = np.fmax.reduce(values, axis=0, initial=0)
    lowest = np.fmin.reduce(values, axis=0, initial=0)
    magnitudes = np.maximum(highest, -lowest)

    for j in np.flatnonzero(magnitudes > LARGEST_EXACT_INTEGER):
        variable = table.variables[j]
        if variable.kind == "integer":
            raise MamissError(
                f"Column {variable.name!r} has integers such as {magnitudes[j]:.0f}, too long "
                "to tell apart as numbers. If they are labels, convert them with "
                ".astype('category')."
            )
        is_enormous = np.abs(values[:, j]) > ENORMOUS
        if is_enormous.any():
            raise MamissError(
                f"Column {variable.name!r} has infinite or enormous values, "
                f"{listing(np.unique(values[is_enormous, j]))}, in rows "
                f"{listing(table.index[is_enormous])}. Correct them, or replace them with NaN "
                "if they stand for missing values."
            )


def read_variable(name: str, series: pd.Series) -> tuple[Variable, Floats]:
    """Return what a column is, and its numbers or codes as floats with NaN for a gap."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = tuple(series.cat.categories)
        variable = Variable(
            name,
            "category",
            levels,
            ordered=bool(series.cat.ordered),
            time_type=time_type_of(levels),
        )
        codes = series.cat.codes.to_numpy()
        return variable, np.where(codes < 0, np.nan, codes)

    is_observed = series.notna().to_numpy()
    observed = series[is_observed]
    if series.dtype.kind not in "biufM":
        observed = observed.astype(object)
    inferred_type = pd.api.types.infer_dtype(observed) if is_observed.any() else "empty"
    if inferred_type == "complex":
        raise MamissError(f"Column {name!r} is complex. Use its real part or modulus.")
    kind = _KIND_OF_INFERRED_TYPE.get(inferred_type, "text")

    values = np.full(len(series), np.nan)
    if kind in ("number", "integer"):
        values[is_observed] = observed.to_numpy(dtype=float)
        return Variable(name, kind), values
    if kind == "boolean":
        values[is_observed] = observed.to_numpy(dtype=float)
        dtype = object if series.dtype == object else None
        return Variable(name, kind, levels=(False, True), dtype=dtype), values
    if kind == "text":
        values[is_observed], levels = sorted_levels(usable_as_levels(observed))
        return Variable(name, kind, levels, dtype=object), values

    # Arrow's dates have the .dt accessor, which they would lose as Python objects.
    if inferred_type == "date" and series.dtype != object:
        observed = pd.to_datetime(observed)
    values[is_observed], levels = sorted_levels(observed)
    return Variable(name, kind, levels, time_type=time_type_of(levels, observed.dtype)), values


# Levels


def _level_key(cell: Any) -> Any:
    """Return a key that all spellings of a level share: 7, 7.0 and "7", or a day in any type."""
    if isinstance(cell, tuple):
        return tuple(map(_level_key, cell))
    if isinstance(cell, date | np.datetime64):
        instant = pd.Timestamp(cell)
        # In the hour that repeats when clocks go back, equal instants may have different hashes.
        return instant.tz_convert("UTC") if instant.fold and instant.tzinfo else instant
    if isinstance(cell, timedelta | np.timedelta64):
        return pd.Timedelta(cell)
    is_whole = isinstance(cell, Real) and not isinstance(cell, bool) and float(cell).is_integer()
    return str(int(cell) if is_whole else cell)


def usable_as_levels(cells: pd.Series) -> pd.Series:
    """Return observed cells unchanged, or as text if they cannot be levels as they are.

    Lists cannot, since they are not hashable. Nor can 1 beside "1", which are one level.
    """
    if pd.api.types.infer_dtype(cells) in ("string", "integer"):
        return cells
    try:
        distinct = cells.unique()
    except TypeError:
        return cells.map(str)

    n_keys = len({_level_key(cell) for cell in distinct})
    if n_keys == len(distinct):
        return cells
    return cells.map(lambda cell: str(_level_key(cell)))


def _meaning_of(cell: Any) -> Any:
    """Return a level's key, with text such as "7.0" or "2020-01-31" taken for what it spells."""
    if isinstance(cell, tuple):
        return tuple(map(_meaning_of, cell))
    key = _level_key(cell)
    if not isinstance(key, str):
        return key

    if _WHOLE_FLOAT_TEXT.fullmatch(key):
        return key.removesuffix(".0")
    with suppress(ValueError):
        return as_duration(key)
    if "-" in key:  # without it, a number such as 20200131 would pass for a date
        with suppress(ValueError):
            return _level_key(as_date(key))
    return key


def _are_different_texts(first: Any, second: Any) -> bool:
    """Return whether two levels differ as text, as the diagnoses "250" and "250.0" do."""
    if isinstance(first, tuple) and isinstance(second, tuple):
        return any(map(_are_different_texts, first, second))
    return isinstance(first, str) and isinstance(second, str) and first != second


def find_levels(known_levels: Sequence[Any], levels: Sequence[Any], name: str = "") -> Ints:
    """Return the position of each level among the known ones, or else -1.

    A level is also found in another type, such as 7 for "7" or "7.0", and a date for its text. If
    it could then be either of two known levels, that is an error, which quotes any `name`.
    """
    position_of_level = {level: i for i, level in enumerate(known_levels)}
    positions = np.array([position_of_level.get(level, -1) for level in levels], dtype=np.intp)
    unmatched = np.flatnonzero(positions < 0).tolist()
    if not unmatched:
        return positions

    known_by_meaning = defaultdict(list)
    for known in position_of_level:
        known_by_meaning[_meaning_of(known)].append(known)

    for i in unmatched:
        same_meaning = known_by_meaning[_meaning_of(levels[i])]
        matches = [known for known in same_meaning if not _are_different_texts(known, levels[i])]
        if len(matches) > 1:
            owner = f" of {name!r}" if name else ""
            raise MamissError(
                f"The label {listing([levels[i]])}{owner} could be any of {listing(matches)}, "
                "which the fit told apart. Give the labels as they were in the fit, as by reading "
                "the column with dtype=str."
            )
        if matches:
            positions[i] = position_of_level[matches[0]]
    return positions


def find_values(known_levels: Sequence[Any], values: pd.Series, name: str = "") -> Ints:
    """Return each row's position among the known levels as `find_levels` does, or -1 for a gap."""
    codes, distinct_values = pd.factorize(values)
    positions = find_levels(known_levels, distinct_values.tolist(), name)
    # The appended entry serves the gaps, whose code is -1.
    return np.append(positions, -1)[codes]


def sorted_levels(values: Any) -> tuple[Ints, tuple[Any, ...]]:
    """Return each value's code (-1 for a gap) and the levels, in the order that patsy gives."""
    codes, distinct = pd.factorize(values)
    levels = distinct.tolist()
    order = sorted(range(len(levels)), key=lambda i: SortAnythingKey(levels[i]))
    # The appended entry keeps the code of a gap at -1.
    ranks = np.append(np.argsort(order), -1)
    return ranks[codes], tuple(levels[i] for i in order)


# Reading new data like those of a fit


def read_like(frame: pd.DataFrame, variables: Sequence[Variable], role: str) -> Table:
    """Read new data with the types and codes of the `variables` of a fit.

    Levels that the fit has not seen get the codes after those of its own. In an error, `role`
    says who asked for the columns.
    """
    table = read_table(frame, [variable.name for variable in variables], role)
    matched_variables = [
        _recode_like(old, new, values)
        for old, new, values in zip(variables, table.variables, table.values.T, strict=True)
    ]
    return Table(tuple(matched_variables), table.values, table.index)


def _recode_like(old: Variable, new: Variable, values: Floats) -> Variable:
    """Recode the `values` of `new` in place as those of `old`, and return their description."""
    if old.levels is None and new.levels is None:
        return replace(old, dtype=new.dtype) if old.dtype is None else old

    is_observed = ~np.isnan(values)
    if new.levels is None:
        codes, new_levels = sorted_levels(values[is_observed])
    else:
        codes = values[is_observed].astype(int)
        new_levels = new.levels

    if old.levels is None:
        values[is_observed] = _levels_as_numbers(old.name, new_levels, codes)[codes]
        return old

    if old.time_type is not None and new.time_type != old.time_type:
        codes, new_levels = _as_fitted_times(old.name, codes, new_levels, old.time_type)
    positions = find_levels(old.levels, new_levels, old.name)
    is_unseen = positions < 0
    levels = (*old.levels, *(new_levels[i] for i in np.flatnonzero(is_unseen)))
    positions[is_unseen] = np.arange(len(old.levels), len(levels))
    values[is_observed] = positions[codes]

    if old.kind == "boolean" and len(levels) > 2:
        return replace(old, levels=levels, kind="text")
    return replace(old, levels=levels)


def _levels_as_numbers(name: str, levels: Sequence[Any], codes: Ints) -> Floats:
    """Return the levels of a column that held numbers in the fit, and refuse any others."""
    if not all(isinstance(level, int | float) for level in levels):
        # This gives a more exact message, if one applies.
        refuse_text(name, levels, np.bincount(codes, minlength=len(levels)))
        raise MamissError(
            f"Column {name!r} held numbers when the model was built, but "
            f"now holds {listing(levels)}. Convert it to numbers."
        )
    return np.array(levels, dtype=float)


def _as_fitted_times(
    name: str, codes: Ints, levels: Sequence[Any], time_type: TimeType
) -> tuple[Ints, tuple[Any, ...]]:
    """Return the codes and levels of a new column, once those in use are times like the fit's."""
    used_codes, codes = np.unique(codes, return_inverse=True)
    times = convert_times(name, [levels[code] for code in used_codes], time_type)
    # Two spellings of one time have now become one level.
    code_of_time, distinct_times = pd.factorize(np.array(times, dtype=object))
    return code_of_time[codes], tuple(distinct_times)


def warn_of_new_values(old: Variable, new: Variable) -> None:
    """Warn of labels that the fit has not seen, given the variable as `read_like` returned it.

    This is for a column that a formula's code compares or looks up, as in ``I(sex == 'f')``, where
    another spelling would pass unnoticed.
    """
    known_levels = old.levels or ()
    if old.kind not in ("text", "category") or not 0 < len(known_levels) <= FEW_LABELS:
        return

    unseen_levels = (new.levels or ())[len(known_levels) :]
    if unseen_levels:
        warn(
            f"Column {old.name!r} has values that the fit has not seen: {listing(unseen_levels)}."
            f"{suggestion(unseen_levels[0], known_levels)} The formula's code takes them as they "
            f"are, so check their spelling and type against {listing(known_levels)}."
        )
