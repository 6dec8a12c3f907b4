"""Source variables as one matrix of floats, in which NaN is the only kind of gap."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from patsy.util import SortAnythingKey

from ..arrays import Floats, Ints, Mask, take_rows
from ..checks import listing
from ..exceptions import MamissError
from .containers import column
from .hygiene import refuse_text

Kind = Literal["number", "integer", "boolean", "category", "text", "date"]

_KINDS: dict[str, Kind] = {
    "integer": "integer",
    **dict.fromkeys(("floating", "mixed-integer-float", "decimal", "empty"), "number"),
    "boolean": "boolean",
    **dict.fromkeys(("datetime64", "datetime", "date", "time", "period"), "date"),
    **dict.fromkeys(("timedelta64", "timedelta"), "date"),
}


@dataclass(frozen=True)
class Variable:
    """A column of the data. One with `levels` is stored as positions among them."""

    name: str
    kind: Kind
    levels: tuple[Any, ...] | None = None
    ordered: bool = False


@dataclass(frozen=True)
class Table:
    """`values` has shape (rows, variables); `index` labels the rows in messages."""

    variables: tuple[Variable, ...]
    values: Floats
    index: pd.Index

    @cached_property
    def missing(self) -> Mask:
        return np.isnan(self.values)

    def take(self, rows: Ints) -> Table:
        return Table(self.variables, take_rows(self.values, rows), self.index[rows])

    def series(self, j: int, rows: Mask) -> pd.Series:
        """The observed values of a variable, as formula code expects them.

        Integers come as floats, so that powers cannot overflow.
        """
        variable, values = self.variables[j], self.values[rows, j]
        if variable.levels is None:
            return pd.Series(values)
        if variable.kind == "boolean":
            return pd.Series(values == 1)
        if variable.kind == "category":
            return pd.Series(_categorical(variable, values))
        dtype = object if variable.kind == "text" else None
        return pd.Series(pd.Index(variable.levels, dtype=dtype).take(values.astype(int)))

    def to_frame(self) -> pd.DataFrame:
        """Numbers as floats and everything else as categoricals, gaps included."""
        columns = {
            v.name: values.copy() if v.levels is None else _categorical(v, values)
            for v, values in zip(self.variables, self.values.T, strict=True)
        }
        return pd.DataFrame(columns, index=self.index)


def _categorical(variable: Variable, values: Floats) -> pd.Categorical:
    codes = np.nan_to_num(values, nan=-1).astype(int)
    levels = pd.Index(list(variable.levels or ()))
    return pd.Categorical.from_codes(codes, levels, variable.ordered)


def read_table(frame: pd.DataFrame, names: Sequence[str], role: str) -> Table:
    """Read the named columns; `role` says, in an error, who asked for them."""
    places = {name: j for j, name in enumerate(frame.columns.tolist())}
    repeated = set(frame.columns[frame.columns.duplicated()])
    dtypes = frame.dtypes.tolist()
    values = np.empty((len(frame), len(names)), order="F")
    variables, plain = [], []
    for j, name in enumerate(names):
        dtype = dtypes[places[name]] if name in places and name not in repeated else None
        if isinstance(dtype, np.dtype) and dtype.kind in "fiu":
            variable = Variable(name, "number" if dtype.kind == "f" else "integer")
            plain.append(j)
        else:
            variable, values[:, j] = _read(name, column(frame, name, role))
        variables.append(variable)
    if len(plain) > 100:  # one pandas call, not one for each column
        values[:, plain] = frame.iloc[:, [places[names[j]] for j in plain]].to_numpy(float)
    else:
        for j in plain:
            values[:, j] = frame[names[j]].to_numpy()
    table = Table(tuple(variables), values, frame.index)
    _check_range(table)
    return table


def _check_range(table: Table) -> None:
    values = table.values
    size = np.maximum(
        np.fmax.reduce(values, axis=0, initial=0), -np.fmin.reduce(values, axis=0, initial=0)
    )
    for j in np.flatnonzero(size > 2.0**53):
        variable = table.variables[j]
        if variable.kind == "integer":
            raise MamissError(
                f"Column {variable.name!r} has integers such as {size[j]:.0f}, too long "
                "to tell apart as numbers. If they are labels, convert them with "
                ".astype('category')."
            )
        wrong = np.abs(values[:, j]) > 1e100
        if wrong.any():
            raise MamissError(
                f"Column {variable.name!r} has infinite or enormous values, "
                f"{listing(np.unique(values[wrong, j]))}, in rows "
                f"{listing(table.index[wrong])}. Correct them, or replace them with NaN "
                "if they stand for missing values."
            )


def _read(name: str, series: pd.Series) -> tuple[Variable, Floats]:
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels, codes = tuple(series.cat.categories), series.cat.codes.to_numpy()
        variable = Variable(name, "category", levels, bool(series.cat.ordered))
        return variable, np.where(codes < 0, np.nan, codes)
    present = series.notna().to_numpy()
    observed = series[present]
    if series.dtype.kind not in "biufM":
        observed = observed.astype(object)
    inferred = pd.api.types.infer_dtype(observed) if present.any() else "empty"
    if inferred == "complex":
        raise MamissError(f"Column {name!r} is complex. Use its real part or modulus.")
    kind = _KINDS.get(inferred, "text")
    values = np.full(len(series), np.nan)
    if kind in ("number", "integer", "boolean"):
        values[present] = observed.to_numpy(dtype=float)
        return Variable(name, kind, (False, True) if kind == "boolean" else None), values
    values[present], levels = sorted_levels(observed if kind == "date" else observed.map(str))
    return Variable(name, kind, levels), values


def sorted_levels(values: Any) -> tuple[Ints, tuple[Any, ...]]:
    """Codes (-1 for a gap) and levels, in the order that patsy gives them."""
    codes, found = pd.factorize(values)
    levels = found.tolist()
    order = sorted(range(len(levels)), key=lambda i: SortAnythingKey(levels[i]))
    return np.append(np.argsort(order), -1)[codes], tuple(levels[i] for i in order)


def read_like(frame: pd.DataFrame, variables: Sequence[Variable], role: str) -> Table:
    """Read new data in the types of the old. New levels follow the known ones."""
    table = read_table(frame, [v.name for v in variables], role)
    matched = []
    for old, new, values in zip(variables, table.variables, table.values.T, strict=True):
        present = ~np.isnan(values)
        if old.levels is None and new.levels is None:
            matched.append(old)
            continue
        codes, found = values[present].astype(int), new.levels
        if found is None:
            codes, found = sorted_levels(values[present])
        if old.levels is None:
            if not all(isinstance(level, int | float) for level in found):
                refuse_text(new.name, found, np.bincount(codes, minlength=len(found)))
                raise MamissError(
                    f"Column {old.name!r} held numbers when the model was built, but "
                    f"now holds {listing(found)}. Convert it to numbers."
                )
            values[present] = np.array(found, dtype=float)[codes]
            matched.append(old)
            continue
        levels = {level: i for i, level in enumerate(old.levels)}
        places = np.array([levels.setdefault(level, len(levels)) for level in found], int)
        values[present] = places[codes]
        grown = old.kind == "boolean" and len(levels) > 2
        matched.append(replace(old, levels=tuple(levels), kind="text" if grown else old.kind))
    return Table(tuple(matched), table.values, table.index)
