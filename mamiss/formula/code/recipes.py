"""How the variables that formula code derives are computed again, for new rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Mask
from ...checks import counted, listing, suggestion
from ...exceptions import MamissError, warn
from ...intake.containers import as_series, is_column
from ...intake.variables import Table, Variable, read_like, read_table
from . import probes
from .expression import Expression, differing
from .factors import Factor
from .patsy_state import is_boxed


@dataclass(frozen=True)
class Window:
    """Code that reads neighbouring rows, such as a lag.

    Attributes
    ----------
    careful : it may hide gaps, so the rows that rest on one must be found by trial.
    local : on a part of the series it gives the same values, or none. A running total does not.
    """

    expression: Expression
    careful: bool
    local: bool

    def edges(
        self, values: Sequence[pd.Series], before: Sequence[Mask | None], place: int
    ) -> Mask | None:
        """The rows that lack a value with every gap filled, but for the inputs' edges `before`."""
        filled = [without_gaps(*pair) for pair in zip(values, before, strict=True)]
        result = probes.attempt(self.expression, filled)
        if result is None:
            return None
        return as_series(list(split("", result).values())[place]).isna().to_numpy()


@dataclass(frozen=True)
class Recipe:
    """How a derived variable is computed.

    One that reads other rows, or the caller's objects, has no `expression`; if it reads them in
    order, it has a `window`. Its `inputs` are those that it reads in its own row, so a lag has
    none. `edges` marks the rows of the data in which it would be missing even if all that it reads
    were known.
    """

    expression: Expression | None = None
    inputs: tuple[Variable, ...] = ()
    sees_gaps: bool = False
    column: int | None = None
    edges: Mask | None = None
    window: Window | None = None

    @property
    def sources(self) -> list[str]:
        return [variable.name for variable in self.inputs]


Recipes = Mapping[str, Recipe]


def with_derived(
    frame: pd.DataFrame, names: Sequence[str], recipes: Recipes, fitted: pd.DataFrame
) -> pd.DataFrame:
    """New rows, with those of `names` that are derived variables added.

    `fitted` is the model's own frame, which has them all.
    """
    rows = _NewRows(frame, recipes, fitted)
    for name in names:
        rows.add(name, names)
    report_edges(rows.edges, frame.index)
    return rows.frame


def not_a_column(name: str, others: Iterable[str]) -> MamissError:
    return MamissError(
        f"The model names {name!r}, which is not a column of the new rows."
        f"{suggestion(name, others)} If it is unknown for all of them, mark it as missing: "
        f"new[{name!r}] = np.nan."
    )


def without_gaps(series: pd.Series, edges: Mask | None) -> pd.Series:
    """With any value in each gap, but for those in the `edges`."""
    gaps, known = series.isna().to_numpy(), series.dropna()
    filling = known.iloc[0] if len(known) else 1.0
    series = series if len(known) else pd.Series(np.nan, series.index)
    return series.mask(gaps if edges is None else gaps & ~edges, filling)


def report_edges(edges: Mapping[str, Mask], index: pd.Index) -> None:
    """Say which rows lack the neighbours that each lag needs, or refuse if all do."""
    for name, lost in edges.items():
        if len(lost) and lost.all():
            raise MamissError(
                f"{name!r} reads neighbouring rows, and no new row has them. Pass the earlier rows "
                f"too, in order, as in pd.concat([data, new]); or add a column named {name!r}."
            )
    if short := [name for name, lost in edges.items() if lost.any()]:
        lost = np.any([edges[name] for name in short], axis=0)
        warn(
            f"In {counted(lost.sum(), 'row')} of {len(lost):,} ({listing(index[lost], 3)}), "
            f"{listing(short, 3)} needs neighbouring rows that were not given, so it counts as a "
            "gap. To predict those rows in full, pass the rows before them too."
        )


class _NewRows:
    """Gathers the derived columns, and the `edges` of those that read neighbours."""

    def __init__(self, frame: pd.DataFrame, recipes: Recipes, fitted: pd.DataFrame) -> None:
        self.frame, self.edges = frame, dict[str, Mask]()
        self._given, self._recipes, self._fitted = frame, recipes, fitted

    def add(self, name: str, beside: Sequence[str]) -> None:
        if name in self.frame.columns:
            return
        if name not in self._recipes:
            raise not_a_column(name, set(self.frame.columns) - set(beside))
        recipe = self._recipes[name]
        if recipe.window is not None:
            values = self._by_window(name, recipe.window, recipe.column or 0)
        elif recipe.expression is not None:
            values = self._by_row(name, recipe, recipe.expression)
        else:
            raise MamissError(
                f"The value of {name!r} in one row depends on the other rows, or comes from "
                "outside the data, so it would mean something else on new data. Give the new "
                f"rows a column named {name!r}. For the fit's own rows, use fittedvalues."
            )
        self.frame = self.frame.copy(deep=False)
        self.frame[name] = values

    def _by_row(self, name: str, recipe: Recipe, expression: Expression) -> Any:
        for source in recipe.sources:
            self.add(source, recipe.sources)
        table = read_like(self.frame, recipe.inputs, "The model")
        factor = Factor(name, tuple(range(len(recipe.inputs))), expression)
        rows = np.flatnonzero(recipe.sees_gaps | factor.observed(table))
        with factor.explaining(table):
            result = expression(labelled(table, recipe.sees_gaps))
        part = list(split(name, result).values())[recipe.column or 0]
        return spread(part, rows, slice(None), len(self.frame))

    def _by_window(self, name: str, window: Window, place: int) -> Any:
        code, count = window.expression, len(self.frame)
        for source in code.variables:
            self.add(source, code.variables)
        if not (window.local or self._continues(code.variables)):
            raise MamissError(
                f"The value of {name!r} in one row depends on the other rows, back to the first. "
                "Pass all of the fit's rows and then the new ones, as in pd.concat([data, new]); "
                f"or give the new rows a column named {name!r}."
            )
        known = read_table(self._fitted, code.variables, "The model", checked=False).variables
        table = read_like(self.frame, known, "The model")
        values = labelled(table, gaps=True)
        with Factor(name, tuple(range(len(known))), code).explaining(table):
            result = code(values)
        sure = ~probes.rests_on_gaps(code, values, result) if window.careful else slice(None)
        part = list(split(name, result).values())[place]
        found = pd.Series(spread(part, np.arange(count), sure, count))
        edges = window.edges(values, [self.edges.get(v) for v in code.variables], place)
        if edges is not None and edges.any():
            # A row of the fit's own, given as history, has its value there.
            own, places = self._own_rows(np.flatnonzero(edges))
            edges = edges & ~np.isin(np.arange(count), own)
            found = pd.concat([found.drop(own), self._fitted[name].iloc[places].set_axis(own)])
            self.edges[name] = edges
        return found.sort_index().array

    def _continues(self, names: Sequence[str]) -> bool:
        count = len(self._fitted)
        return len(self.frame) >= count and not any(
            differing(self._fitted[name], self.frame[name].iloc[:count], 0.0).any()
            for name in names
        )

    def _own_rows(self, rows: Any) -> tuple[Any, Any]:
        """Those of `rows` with a label and values of the fit's frame, and their places in it."""
        fitted, given = self._fitted, self._given
        places = np.where(rows < len(fitted), rows, -1)
        if fitted.index.is_unique and fitted.index.nlevels == given.index.nlevels:
            places = fitted.index.get_indexer(given.index[rows])
        rows, places = rows[places >= 0], places[places >= 0]
        shared = (frame.columns.drop_duplicates(keep=False) for frame in (given, fitted))
        same = np.ones(len(rows), dtype=bool)
        for name in pd.Index.intersection(*shared) if len(rows) else ():
            same &= ~differing(fitted[name].iloc[places], given[name].iloc[rows], 0.0)
        return rows[same], places[same]


def labelled(table: Table, gaps: bool) -> list[pd.Series]:
    """The variables with the user's index, on all rows or on those that have them all."""
    rows = gaps | ~table.missing.any(axis=1)
    index = table.index[rows]
    return [table.series(j, rows).set_axis(index) for j in range(len(table.variables))]


def split(name: str, value: Any) -> dict[str, Any]:
    data = value.data if is_boxed(value) else value
    if is_column(data):
        return {name: data}
    matrix = np.asarray(data)
    if matrix.shape[1] == 1:
        return {name: matrix[:, 0]}
    return {f"{name}[{j}]": column for j, column in enumerate(matrix.T)}


def spread(values: Any, rows: Any, known: Any, total: int) -> Any:
    """An array of `total` rows, with gaps wherever it has no known value."""
    series = as_series(values).set_axis(rows)[known]
    if len(series) < total and series.dtype.kind in "bi":
        series = series.convert_dtypes()
    return series.reindex(range(total)).array
