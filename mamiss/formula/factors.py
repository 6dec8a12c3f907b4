"""Factors, evaluated only on the rows where their variables are observed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Mask
from ..checks import counted, listing
from ..exceptions import MamissError
from ..intake import hygiene
from ..intake.variables import Table, Variable, sorted_levels
from .expression import Expression
from .terms import Atom

_PROBE_ROWS = 20


@dataclass(frozen=True)
class Values:
    """A factor on every row of a table.

    `data` is (n, columns) with zero in the gaps or, if there are `levels`, (n,)
    positions among them with -1 in the gaps.
    """

    data: Floats
    levels: tuple[Any, ...] | None = None
    contrast: Any = None


@dataclass(frozen=True)
class Factor:
    """`sources` are positions in the table.

    `rowwise` is false for code such as ``x - x.mean()``, whose value on one row
    depends on the others, and so would change its meaning on new data.
    """

    label: str
    sources: tuple[int, ...]
    expression: Expression | None = None
    rowwise: bool = True

    def observed(self, table: Table) -> Mask:
        return ~table.missing[:, self.sources].any(axis=1)

    def evaluate(self, table: Table) -> Values:
        rows = self.observed(table)
        if self.expression is None:
            column = table.values[:, self.sources[0]]
            levels = table.variables[self.sources[0]].levels
            if levels is None:
                return Values(np.where(rows, column, 0.0)[:, None])
            return Values(np.where(rows, column, -1).astype(int), levels)
        result = self._run(self.expression, table, rows)
        values = self._interpret(result, table, rows)
        data = np.full((len(rows), *values.data.shape[1:]), 0.0 if values.levels is None else -1)
        data[rows] = values.data
        return replace(values, data=data)

    def _run(self, step: Callable[..., Any], table: Table, rows: Mask) -> Any:
        try:
            with np.errstate(all="ignore"):  # reported afterwards, with the rows
                return step([table.series(j, rows) for j in self.sources])
        except Exception as error:  # the user's own code may raise anything
            self._refuse_text(table)
            cause = error.__cause__ or error
            advice = "Correct the term, or add it to the data as a column."
            if "outermost knots" in str(cause):
                advice = "Give bs() a lower_bound and upper_bound that cover all values."
            raise MamissError(
                f"Cannot evaluate {self.label!r}: {type(cause).__name__}: "
                f"{str(cause).splitlines()[0] if str(cause) else ''}. {advice}"
            ) from error

    def _interpret(self, result: Any, table: Table, rows: Mask) -> Values:
        boxed = hasattr(result, "contrast") and hasattr(result, "levels")
        data = result.data if boxed else result
        if np.ndim(data) not in (1, 2 - boxed) or len(data) != rows.sum():
            raise MamissError(
                f"{self.label!r} has shape {np.shape(data)}, not one value for each of the "
                f"{rows.sum():,} rows. Use only columns of the data inside it."
            )
        if np.ndim(data) == 1:
            data = pd.Series(data).infer_objects()
        if not boxed and (np.ndim(data) == 2 or data.dtype.kind in "iuf"):
            matrix = np.asarray(data, dtype=float).reshape(len(data), -1)
            self._refuse_invalid(~(np.abs(matrix) < 1e100).all(axis=1), table, rows)
            return Values(matrix)
        if not boxed and data.dtype.kind in "mM":
            hygiene.refuse_dates(self.label, data.unique().tolist())
        if not boxed and data.dtype.kind != "b":
            self._refuse_text(table)
        if boxed and result.levels is not None:
            levels = tuple(result.levels)
            codes = pd.Index(levels, dtype=object).get_indexer(data.astype(object))
        elif isinstance(data.dtype, pd.CategoricalDtype):
            codes, levels = data.cat.codes.to_numpy(), tuple(data.cat.categories)
        else:
            codes, levels = sorted_levels(data)
            integers = all(table.variables[j].kind == "integer" for j in self.sources)
            if integers and all(isinstance(v, float) and v.is_integer() for v in levels):
                levels = tuple(map(int, levels))
        self._refuse_invalid(codes < 0, table, rows)
        return Values(codes, levels, result.contrast if boxed else None)

    def _refuse_invalid(self, wrong: Mask, table: Table, rows: Mask) -> None:
        if not wrong.any():
            return
        where = np.flatnonzero(rows)[wrong]
        inputs = "; ".join(
            f"{table.variables[j].name} = "
            + listing(table.series(j, rows)[wrong].drop_duplicates().tolist(), 3)
            for j in self.sources
        )
        raise MamissError(
            f"{self.label!r} is infinite or undefined in {counted(len(where), 'row')} with "
            f"observed values (rows {listing(table.index[where], 3)}; {inputs}). These are "
            "not gaps. Change the transform, leave the rows out with subset=, or set the "
            "values to NaN if they stand for missing ones."
        )

    def _refuse_text(self, table: Table) -> None:
        for j in self.sources:
            variable = table.variables[j]
            boxed = self.expression is not None and variable.name in self.expression.boxed
            if variable.kind == "text" and variable.levels and not boxed:
                counts = _level_counts(variable, table.values[:, j])
                hygiene.refuse_text(variable.name, variable.levels, counts)

    def warnings(self, table: Table) -> Iterator[str]:
        for j in self.sources:
            variable, values = table.variables[j], table.values[:, j]
            if variable.levels is not None:
                counts = _level_counts(variable, values)
                seen = [v for v, n in zip(variable.levels, counts, strict=True) if n]
                yield from hygiene.level_warnings(variable.name, seen)
            elif self.expression is None:
                yield from hygiene.identifier_warnings(variable.name, values)


def _level_counts(variable: Variable, values: Floats) -> Floats:
    codes = values[~np.isnan(values)].astype(int)
    return np.bincount(codes, minlength=len(variable.levels or ()))


def learn_factor(
    atom: Atom, expression: Expression | None, table: Table, places: Mapping[str, int]
) -> Factor:
    """Check a factor against the data, and fix the state of its transforms."""
    if expression is None:
        factor = Factor(atom.label, (places[atom.text],))
        variable = table.variables[places[atom.text]]
        if variable.kind == "date":
            hygiene.refuse_dates(variable.name, variable.levels or ())
        factor._refuse_text(table)
        return factor
    factor = Factor(atom.label, tuple(places[v] for v in expression.variables), expression)
    rows = factor.observed(table)
    if not rows.any():
        raise MamissError(
            f"No row has all the variables that {atom.label!r} reads. Remove the term."
        )
    factor._run(expression.learn, table, rows)
    return replace(factor, rowwise=_is_rowwise(factor, table, rows))


def _is_rowwise(factor: Factor, table: Table, rows: Mask) -> bool:
    """Whether a few rows keep their values when evaluated without the others."""
    whole = factor.evaluate(table)
    few = np.flatnonzero(rows)[::-2][:_PROBE_ROWS]
    for chosen in (few, few[:1], few[-1:]):
        try:
            part = factor.evaluate(table.take(chosen))
        except MamissError:
            return False
        if whole.levels is None or part.levels is None:
            expected = whole.data[chosen]
            same = part.data.shape == expected.shape and np.allclose(
                part.data, expected, rtol=1e-9, atol=1e-12 * np.abs(expected).max()
            )
        else:
            same = [part.levels[i] for i in part.data] == [
                whole.levels[i] for i in whole.data[chosen]
            ]
        if not same:
            return False
    return True
