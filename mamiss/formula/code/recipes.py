"""Compute a formula's derived variables again, for the new rows of a prediction.

Code that reads other rows or fills *gaps* (missing values), such as ``x.shift(1)`` or
``x.fillna(0)``, becomes a *derived variable* when the model is built; see `derived.py`. Its
`Recipe` says how new rows get that variable, and `with_derived_variables` follows the recipes.

The *edges* of a lag or a window are the rows that have no value because the series starts or ends
there, as the first row has none for ``x.shift(1)``. They would be missing even without any gaps.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from ...arrays import Ints, Mask
from ...checks import counted, listing, suggestion
from ...exceptions import MamissError, warn
from ...intake.containers import as_series, is_column
from ...intake.variables import Table, Variable, read_like, read_table
from . import probes
from .expression import Expression, rows_that_differ
from .factors import Factor
from .patsy_state import unboxed

_ALL_ROWS = slice(None)


@dataclass(frozen=True)
class Window:
    """Code that reads neighbouring rows, such as a lag.

    Attributes
    ----------
    expression : Expression
        The code.
    may_hide_gaps : bool
        Whether it may give a value where it read a gap. Such rows must then be found by trial.
    is_local : bool
        Whether, on a part of the series, it gives each row the same value or none. A running total
        does not.
    """

    expression: Expression
    may_hide_gaps: bool
    is_local: bool

    def find_edges(
        self, inputs: Sequence[pd.Series], input_edges: Sequence[Mask | None], column: int
    ) -> Mask | None:
        """Return the edges of one column of the code's value, or None if the code fails.

        They are the rows that still lack a value when all gaps in the inputs are filled. An input
        that is itself a lag has `input_edges`, which stay unfilled.
        """
        filled_inputs = [
            with_gaps_filled(series, edges)
            for series, edges in zip(inputs, input_edges, strict=True)
        ]
        result = probes.try_on(self.expression, filled_inputs)
        if result is None:
            return None
        return as_series(_column_of(result, column)).isna().to_numpy()


@dataclass(frozen=True)
class Recipe:
    """How a derived variable is computed.

    With neither an `expression` nor a `window`, it cannot be computed for new rows. That is so for
    a statistic of the fit's rows, and for a vector that came from outside the data.

    Attributes
    ----------
    expression : Expression or None
        The code, if each row's value depends on that row alone.
    inputs : tuple of Variable
        The variables that the code reads. A `window` has none here, since its code names them.
    sees_gaps : bool
        Whether the code runs on all rows, and not only on those that have its variables.
    column : int or None
        Which column of the code's value it is, if there are several.
    edges : ndarray of bool of shape (n_rows,), or None
        The rows of the data in which it would be missing even if all that it reads were known.
    window : Window or None
        The code, if it reads other rows in their order.
    """

    expression: Expression | None = None
    inputs: tuple[Variable, ...] = ()
    sees_gaps: bool = False
    column: int | None = None
    edges: Mask | None = None
    window: Window | None = None

    @property
    def sources(self) -> list[str]:
        """The names of the `inputs`."""
        return [variable.name for variable in self.inputs]


# The recipes of a model, by the names of their variables.
Recipes = Mapping[str, Recipe]


def with_derived_variables(
    frame: pd.DataFrame, names: Sequence[str], recipes: Recipes, fitted: pd.DataFrame
) -> pd.DataFrame:
    """Return a frame of new rows, with those of `names` that are derived variables added.

    A column that the new rows already have is used as it is. `fitted` is the model's own frame,
    which has all the variables.
    """
    new_rows = _NewRows(frame, recipes, fitted)
    for name in names:
        new_rows.add(name, needed_names=names)
    report_edges(new_rows.edges, frame.index)
    return new_rows.frame


def missing_column_error(name: str, others: Iterable[str]) -> MamissError:
    """Return the error for a variable that new rows lack. It may be misspelt as one of `others`."""
    return MamissError(
        f"The model names {name!r}, which is not a column of the new rows."
        f"{suggestion(name, others)} If it is unknown for all of them, mark it as missing: "
        f"new[{name!r}] = np.nan."
    )


def with_gaps_filled(series: pd.Series, edges: Mask | None) -> pd.Series:
    """Return the Series with an arbitrary value in each gap, except those in the `edges`."""
    rows_to_fill = series.isna().to_numpy()
    if edges is not None:
        rows_to_fill = rows_to_fill & ~edges

    observed = series.dropna()
    if len(observed) == 0:
        # There is no value to borrow, so the variable is taken for a number.
        return pd.Series(np.nan, index=series.index).mask(rows_to_fill, 1.0)
    return series.mask(rows_to_fill, observed.iloc[0])


def report_edges(edges: Mapping[str, Mask], index: pd.Index) -> None:
    """Warn of the new rows that lack the neighbours that a lag needs, or refuse if all do."""
    for name, is_edge in edges.items():
        if len(is_edge) and is_edge.all():
            raise MamissError(
                f"{name!r} reads neighbouring rows, and no new row has them. Pass the earlier rows "
                f"too, in order, as in pd.concat([data, new]); or add a column named {name!r}."
            )

    affected_names = [name for name, is_edge in edges.items() if is_edge.any()]
    if not affected_names:
        return
    is_affected = np.any([edges[name] for name in affected_names], axis=0)
    warn(
        f"In {counted(is_affected.sum(), 'row')} of {len(is_affected):,} "
        f"({listing(index[is_affected], most=3)}), {listing(affected_names, most=3)} needs "
        "neighbouring rows that were not given, so it counts as a gap. To predict those rows in "
        "full, pass the rows before them too."
    )


class _NewRows:
    """New rows, to which derived variables are added one at a time.

    Attributes
    ----------
    frame : DataFrame
        The rows, with the variables that have been added so far.
    edges : dict of str to ndarray of bool
        For each added lag or window, the rows that lack the neighbours that it needs.
    """

    def __init__(self, frame: pd.DataFrame, recipes: Recipes, fit_frame: pd.DataFrame) -> None:
        self.frame = frame
        self.edges: dict[str, Mask] = {}
        self._original_frame = frame
        self._recipes = recipes
        self._fit_frame = fit_frame

    def add(self, name: str, needed_names: Sequence[str]) -> None:
        """Add a variable unless the rows have it, after any from which it is derived.

        `needed_names` are all the variables that are asked for along with it. An error does not
        propose them as its intended spelling.
        """
        if name in self.frame.columns:
            return
        if name not in self._recipes:
            raise missing_column_error(name, set(self.frame.columns) - set(needed_names))

        recipe = self._recipes[name]
        column = recipe.column or 0
        if recipe.window is not None:
            values = self._compute_window(name, recipe.window, column)
        elif recipe.expression is not None:
            values = self._compute_rowwise(name, recipe, column)
        else:
            raise MamissError(
                f"The value of {name!r} in one row depends on the other rows, or comes from "
                "outside the data, so it would mean something else on new data. Give the new "
                f"rows a column named {name!r}. For the fit's own rows, use fittedvalues."
            )
        self.frame = self.frame.copy(deep=False)  # the user's own frame must not change
        self.frame[name] = values

    def _compute_rowwise(self, name: str, recipe: Recipe, column: int) -> ExtensionArray:
        """Return a variable whose value in each row depends on that row alone."""
        assert recipe.expression is not None
        for input_name in recipe.sources:
            self.add(input_name, needed_names=recipe.sources)

        table = read_like(self.frame, recipe.inputs, role="The model")
        factor = factor_of_whole_table(name, recipe.expression, table)
        with factor.explaining_errors(table):
            result = recipe.expression(labelled_inputs(table, with_gaps=recipe.sees_gaps))

        n_rows = len(self.frame)
        positions = np.arange(n_rows)
        if not recipe.sees_gaps:
            positions = positions[factor.observed(table)]
        return place_in_rows(_column_of(result, column), positions, n_rows)

    def _compute_window(self, name: str, window: Window, column: int) -> ExtensionArray:
        """Return a variable that reads neighbouring rows, and record its edges."""
        input_names = window.expression.variables
        for input_name in input_names:
            self.add(input_name, needed_names=input_names)
        if not window.is_local and not self._starts_with_fit_rows(input_names):
            raise MamissError(
                f"The value of {name!r} in one row depends on the other rows, back to the first. "
                "Pass all of the fit's rows and then the new ones, as in pd.concat([data, new]); "
                f"or give the new rows a column named {name!r}."
            )

        trial = self._run_on_all_rows(name, window.expression)
        known_rows = ~probes.rows_depending_on_gaps(trial) if window.may_hide_gaps else _ALL_ROWS
        n_rows = len(self.frame)
        positions = np.arange(n_rows)
        computed = _column_of(trial.result, column)
        values = pd.Series(place_in_rows(computed, positions, n_rows, known_rows))

        input_edges = [self.edges.get(input_name) for input_name in input_names]
        edges = window.find_edges(trial.inputs, input_edges, column)
        if edges is not None and edges.any():
            # A row of the fit itself, passed as history, keeps the value that it has in the fit.
            new_positions, fit_positions = self._match_fit_rows(np.flatnonzero(edges))
            fit_values = self._fit_frame[name].iloc[fit_positions].set_axis(new_positions)
            values = pd.concat([values.drop(new_positions), fit_values])
            self.edges[name] = edges & ~np.isin(positions, new_positions)
        return values.sort_index().array

    def _run_on_all_rows(self, name: str, expression: Expression) -> probes.Trial:
        """Run code on the new rows, gaps included, with its variables in the types of the fit."""
        fit_variables = read_table(
            self._fit_frame, expression.variables, role="The model", checked=False
        ).variables
        table = read_like(self.frame, fit_variables, role="The model")
        inputs = labelled_inputs(table, with_gaps=True)
        with factor_of_whole_table(name, expression, table).explaining_errors(table):
            result = expression(inputs)
        return probes.Trial(expression, inputs, result)

    def _starts_with_fit_rows(self, names: Sequence[str]) -> bool:
        """Return whether these variables begin with all the values that they have in the fit."""
        n_fit_rows = len(self._fit_frame)
        if len(self.frame) < n_fit_rows:
            return False
        for name in names:
            first_values = self.frame[name].iloc[:n_fit_rows]
            if rows_that_differ(self._fit_frame[name], first_values, tolerance=0.0).any():
                return False
        return True

    def _match_fit_rows(self, positions: Ints) -> tuple[Ints, Ints]:
        """Find which of the new rows at these positions are rows of the fit.

        Such a row has the label of a row of the fit, and the same values in all the columns that
        the frames share. Return the positions of the matches in the new frame, and in the fit's.
        """
        fit_frame = self._fit_frame
        new_frame = self._original_frame
        if fit_frame.index.is_unique and fit_frame.index.nlevels == new_frame.index.nlevels:
            fit_positions = fit_frame.index.get_indexer(new_frame.index[positions])
        else:
            # The labels cannot identify the rows, so their positions must.
            fit_positions = np.where(positions < len(fit_frame), positions, -1)

        has_counterpart = fit_positions >= 0
        positions = positions[has_counterpart]
        fit_positions = fit_positions[has_counterpart]
        if len(positions) == 0:
            return positions, fit_positions

        new_columns = new_frame.columns.drop_duplicates(keep=False)
        fit_columns = fit_frame.columns.drop_duplicates(keep=False)
        is_unchanged = np.ones(len(positions), dtype=bool)
        for name in pd.Index.intersection(new_columns, fit_columns):
            fit_values = fit_frame[name].iloc[fit_positions]
            new_values = new_frame[name].iloc[positions]
            is_unchanged &= ~rows_that_differ(fit_values, new_values, tolerance=0.0)
        return positions[is_unchanged], fit_positions[is_unchanged]


# Steps that are the same for the data of the fit and for new rows


def factor_of_whole_table(label: str, expression: Expression, table: Table) -> Factor:
    """Return code as a factor, given a table that holds just its variables, in their order."""
    return Factor(label, sources=tuple(range(len(table.variables))), expression=expression)


def labelled_inputs(table: Table, with_gaps: bool) -> list[pd.Series]:
    """Return a table's variables with the user's index, on all rows or on the complete ones."""
    is_complete = ~np.any(table.missing, axis=1)
    rows = np.ones_like(is_complete) if with_gaps else is_complete
    index = table.index[rows]
    return [table.series(j, rows).set_axis(index) for j in range(len(table.variables))]


def named_columns(name: str, value: Any) -> dict[str, Any]:
    """Return the columns of a value, as `name` for a sole one, or "name[0]" and so on."""
    data = unboxed(value)
    if is_column(data):
        return {name: data}
    matrix = np.asarray(data)
    if matrix.shape[1] == 1:
        return {name: matrix[:, 0]}
    return {f"{name}[{j}]": column for j, column in enumerate(matrix.T)}


def _column_of(value: Any, position: int) -> Any:
    columns = list(named_columns("", value).values())
    return columns[position]


def place_in_rows(
    values: Any, positions: Ints, n_rows: int, known_rows: Mask | slice = _ALL_ROWS
) -> ExtensionArray:
    """Return an array of `n_rows` that has the values at these positions, and gaps elsewhere.

    `known_rows` selects among the values. The others become gaps too.
    """
    series = as_series(values).set_axis(positions)[known_rows]
    if len(series) < n_rows and series.dtype.kind in "bi":
        # NumPy's booleans and integers cannot hold a gap, but those of pandas can.
        series = series.convert_dtypes()
    return series.reindex(range(n_rows)).array
