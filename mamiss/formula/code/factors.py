"""Factors, evaluated only on the rows where their variables are observed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ...arrays import Floats, Mask
from ...checks import counted, listing
from ...exceptions import MamissError
from ...intake import hygiene
from ...intake.containers import as_series, is_column
from ...intake.variables import Table, Variable, sorted_levels
from .expression import Expression, cells, has_rows
from .patsy_state import is_boxed

_BY_ORDER = (patsy.Poly, patsy.Helmert, patsy.Diff)


@dataclass(frozen=True)
class Values:
    """A factor on every row of a table.

    `data` is (n, columns) with zero in the gaps or, if there are `levels`, (n,)
    positions among them with -1 in the gaps. They are `ordered` if the user declared an order.
    """

    data: Floats
    levels: tuple[Any, ...] | None = None
    contrast: Any = None
    ordered: bool = False


@dataclass(frozen=True)
class Factor:
    """One part of a term: a variable, or code that reads some.

    `sources` are positions in the table.

    `rowwise` is false for code such as ``x - x.mean()``. It holds a statistic of the
    fit's rows, where its author may expect that of any new rows.
    """

    label: str
    sources: tuple[int, ...]
    expression: Expression | None = None
    rowwise: bool = True
    is_response: bool = False

    def observed(self, table: Table) -> Mask:
        return ~table.missing[:, self.sources].any(axis=1)

    def evaluate(self, table: Table) -> Values:
        values, undefined = self.attempt(table)
        self._refuse_invalid(undefined, table)
        return values

    def attempt(self, table: Table) -> tuple[Values, Mask]:
        """The values, and (n,) the rows where the code makes none of observed variables."""
        rows = self.observed(table)
        undefined = np.zeros(len(rows), dtype=bool)
        if self.expression is None:
            column = table.values[:, self.sources[0]]
            variable = table.variables[self.sources[0]]
            if variable.levels is None:
                return Values(np.where(rows, column, 0.0)[:, None]), undefined
            codes = np.where(rows, column, -1).astype(int)
            return Values(codes, variable.levels, None, variable.ordered), undefined
        with self.explaining(table):
            result = self.expression(self.inputs(table))
        values, undefined[rows] = self._interpret(result, table, int(rows.sum()))
        data = np.full((len(rows), *values.data.shape[1:]), 0.0 if values.levels is None else -1)
        data[rows] = values.data
        data[undefined] = 0.0 if values.levels is None else -1
        return replace(values, data=data), undefined

    def refuse_undefined(self, table: Table) -> None:
        """For a step inside a term, whose value need not be fit to be a regressor."""
        assert self.expression is not None
        with self.explaining(table):
            found = cells(self.expression(self.inputs(table)))
        undefined = np.zeros(len(table.values), dtype=bool)
        wrong = pd.isna(found) if found.dtype == object else ~np.isfinite(found)
        undefined[self.observed(table)] = wrong.any(axis=1)
        self._refuse_invalid(undefined, table)

    def inputs(self, table: Table) -> list[pd.Series]:
        rows = self.observed(table)
        return [table.series(j, rows) for j in self.sources]

    @contextmanager
    def explaining(self, table: Table) -> Iterator[None]:
        """Turn whatever the user's own code raises into an error that names the term."""
        try:
            with np.errstate(all="ignore"):  # reported afterwards, with the rows
                yield
        except Exception as error:
            cause = error.__cause__ or error
            if isinstance(cause, MamissError):
                raise cause from None
            self._refuse_text(table)
            if "new category" in str(cause):
                raise MamissError(
                    f"In {self.label!r}, a categorical cannot take a value that is not among its "
                    "levels. Write g.astype(object).fillna(...), or add the level to the column."
                ) from error
            detail = ": ".join([type(cause).__name__, *str(cause).splitlines()[:1]])
            raise MamissError(
                f"Cannot evaluate {self.label!r}: {detail}. Correct the term, or add it to the "
                "data as a column."
            ) from error

    def _interpret(self, result: Any, table: Table, count: int) -> tuple[Values, Mask]:
        boxed = is_boxed(result)
        data = result.data if boxed else result
        if not has_rows(data, count) or (boxed and not is_column(data)):
            raise MamissError(
                f"{self.label!r} has shape {np.shape(data)}, not one value for each of the "
                f"{count:,} rows. Use only columns of the data inside it."
            )
        if is_column(data):
            data = as_series(data).infer_objects()
        if not boxed and (not is_column(data) or data.dtype.kind in "iuf"):
            with self.explaining(table):
                plain = data.to_numpy(float, na_value=np.nan) if is_column(data) else data
                matrix = np.asarray(plain, dtype=float).reshape(count, -1)
            return Values(matrix), ~(np.abs(matrix) < hygiene.ENORMOUS).all(axis=1)
        if not boxed and data.dtype.kind in "mM":
            hygiene.refuse_dates(self.label, data.unique().tolist(), self.is_response)
        declared = self._declared_levels(result, table) if boxed else None
        if declared is not None:
            known = pd.Index(declared, dtype=object, tupleize_cols=False)
            if data.dtype == np.float32 and known.inferred_type == "floating":
                known = known.astype(np.float32).astype(object)
            codes, levels = known.get_indexer(data.astype(object)), declared
        elif isinstance(data.dtype, pd.CategoricalDtype):
            codes, levels = data.cat.codes.to_numpy(), tuple(data.cat.categories)
        elif data.dtype == bool:
            codes, levels = data.to_numpy().astype(int), (False, True)
        else:
            codes, levels = sorted_levels(data)
        ordered = declared is not None or bool(getattr(data.dtype, "ordered", False))
        return Values(codes, levels, result.contrast if boxed else None, ordered), codes < 0

    def _declared_levels(self, box: Any, table: Table) -> tuple[Any, ...] | None:
        if box.levels is not None:
            return tuple(box.levels)
        by_order = _follows_order(box.contrast)
        variable = table.variables[self.sources[0]]
        assert self.expression is not None
        return variable.coded_order if by_order and variable.name in self.expression.boxed else None

    def where(self, rows: Mask, table: Table) -> str:
        """Some of these rows' labels and values, for a message."""
        inputs = (
            f"{table.variables[j].name} = "
            + listing(table.series(j, rows).drop_duplicates().tolist(), 3)
            for j in self.sources
        )
        return "; ".join([f"rows {listing(table.index[rows], 3)}", *inputs])

    def _refuse_invalid(self, wrong: Mask, table: Table) -> None:
        if not wrong.any():
            return
        raise MamissError(
            f"{self.label!r} is infinite or undefined in {counted(wrong.sum(), 'row')} with "
            f"observed values ({self.where(wrong, table)}). These are "
            "not gaps. Change the transform, leave the rows out with subset=, or set the "
            "values to NaN if they stand for missing ones."
            + " A spline ends at its lower_bound and upper_bound; widen those."
            * ("bs(" in self.label)
        )

    def _refuse_text(self, table: Table) -> None:
        for j in self.sources:
            variable = table.variables[j]
            boxed = self.expression is not None and variable.name in self.expression.boxed
            if boxed or not variable.levels:
                continue
            counts = _level_counts(variable, table.values[:, j])
            if variable.kind == "text":
                hygiene.refuse_text(variable.name, variable.levels, counts, self.is_response)
            elif variable.kind == "category":
                hygiene.refuse_value_labels(variable.name, list(compress(variable.levels, counts)))

    def warnings(self, table: Table, regressor: bool) -> Iterator[str]:
        for j in self.sources:
            variable, values = table.variables[j], table.values[:, j]
            if variable.levels is not None:
                counts = _level_counts(variable, values)
                seen = [v for v, n in zip(variable.levels, counts, strict=True) if n]
                misspelt = list(hygiene.level_warnings(variable.name, seen))
                yield from misspelt
                if regressor and not misspelt and self._takes_first_level(table, variable):
                    yield from hygiene.reference_warnings(variable.name, variable.levels, counts)
            elif self.expression is None:
                yield from hygiene.identifier_warnings(variable.name, values)
            elif variable.name in self.expression.boxed:
                yield from hygiene.rounding_warnings(variable.name, values, None)

    def _takes_first_level(self, table: Table, variable: Variable) -> bool:
        if variable.ordered or variable.kind == "boolean":
            return False
        values = self.evaluate(table)
        return values.contrast is None and values.levels == variable.levels


def _follows_order(contrast: Any) -> bool:
    """Return whether a contrast, or a class of them, depends on the order of the levels."""
    return contrast in _BY_ORDER if isinstance(contrast, type) else isinstance(contrast, _BY_ORDER)


def _level_counts(variable: Variable, values: Floats) -> Floats:
    codes = values[~np.isnan(values)].astype(int)
    return np.bincount(codes, minlength=len(variable.levels or ()))


def learn_factor(factor: Factor, table: Table) -> Factor:
    """Check a factor against the data, and fix the state of its transforms."""
    if factor.expression is None:
        variable = table.variables[factor.sources[0]]
        if variable.kind == "date":
            hygiene.refuse_dates(variable.name, variable.levels or (), factor.is_response)
        factor._refuse_text(table)
        if factor.is_response and variable.ordered:
            hygiene.refuse_alphabetical_order(variable.name, variable.levels or ())
        return factor
    if not factor.observed(table).any():
        raise MamissError(
            f"No row has all the variables that {factor.label!r} reads. Remove the term."
        )
    with factor.explaining(table):
        factor.expression.learn(factor.inputs(table))
        texts = any(table.variables[j].levels for j in factor.sources)
        result = factor.expression(factor.inputs(table)) if texts else None
    if is_column(result) and as_series(result).infer_objects().dtype.kind not in "biufmM":
        factor._refuse_text(table)
    if is_boxed(result) or is_column(result):
        _check_order(factor, table, result)
    return factor


def _check_order(factor: Factor, table: Table, result: Any) -> None:
    """Refuse numerals in alphabetical order, if a contrast or a response relies on that order."""
    if is_boxed(result) and result.levels is not None:
        return  # the formula itself lists them
    if not (factor.is_response or (is_boxed(result) and _follows_order(result.contrast))):
        return
    values = factor.attempt(table)[0]
    if values.levels is not None and (values.ordered or not factor.is_response):
        hygiene.refuse_alphabetical_order(table.variables[factor.sources[0]].name, values.levels)
