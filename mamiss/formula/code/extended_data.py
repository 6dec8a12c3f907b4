"""Hold the user's data while a formula's derived variables are computed and added to them.

`derived.py` decides which parts of a formula's code become *derived variables*, as the lag
``x.shift(1)`` does. This module computes each one, adds it to the data as a column, and records the
`Recipe` by which new rows get it. If the user passed several *completed frames* (imputations of the
same rows), the variable is computed in each.

The *reach* of a piece of code says on which rows its value in one row depends:

- "row": on that row alone, as for ``x.fillna(0)``. New rows can then be computed in the same way.
- "subset": on all the rows of the user's subset, as for ``x.fillna(x.mean())``.
- "all": on the rows of the whole frame in their order, as for ``x.shift(1)``. As in R and Stata, a
  lag reaches outside the subset.
"""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from ...arrays import Mask
from ...intake.containers import per_row
from ...intake.rows import Source
from ...intake.variables import Table, read_table
from . import probes
from .expression import Expression
from .factors import Factor
from .recipes import (
    Recipe,
    Window,
    factor_of_whole_table,
    labelled_inputs,
    named_columns,
    place_in_rows,
)

Reach = Literal["row", "subset", "all"]


class Derivation(NamedTuple):
    """A piece of code, and how it is to be run on the data.

    Attributes
    ----------
    expression : Expression
        The code.
    label : str
        The factor of which it is a part, as written. Errors name this.
    reach : {"row", "subset", "all"}
        The rows on which its value depends. Only "subset" restricts the rows on which it runs.
    sees_gaps : bool
        Whether it also runs on the rows in which some of its variables are missing.
    window : Window or None
        How it reads the rows in their order, if its reach is "all".
    """

    expression: Expression
    label: str
    reach: Reach
    sees_gaps: bool
    window: Window | None = None


class CodeInputs(NamedTuple):
    """The variables that a piece of code reads, from one frame.

    Attributes
    ----------
    series : list of Series
        What the code is given.
    table : Table
        The same variables, always including the rows with gaps.
    factor : Factor
        The code as a factor of that table.
    """

    series: list[pd.Series]
    table: Table
    factor: Factor

    def explaining_errors(self) -> AbstractContextManager[None]:
        """Return a context in which any error of the code becomes one that names its factor."""
        return self.factor.explaining_errors(self.table)


class ExtendedData:
    """The user's data, with the variables that a formula's code has added so far.

    Parameters
    ----------
    source : Source
        The user's data.
    role : str
        Who asks for the columns, as in "The model". Errors say this.

    Attributes
    ----------
    source : Source
        The data, with the added variables as columns.
    user_columns : dict
        The names of the original columns, as keys.
    recipes : dict of str to Recipe
        How each derived variable is computed.
    warnings : list of str
        The warnings about the formula's code.
    """

    def __init__(self, source: Source, role: str) -> None:
        self.source = source
        self.user_columns = dict.fromkeys(source.full_frame.columns.tolist())
        self.recipes: dict[str, Recipe] = {}
        self.warnings: list[str] = []
        self._role = role
        # The key is a derived variable's code, and whether that sees gaps.
        self._name_of_derived: dict[tuple[str, bool], str] = {}

    def add_from_scope(self, name: str, values: Any) -> None:
        """Add a vector that the formula takes from the user's own names, unless it is there."""
        if name in self.source.full_frame.columns:
            return
        array = per_row(values, self.source.full_frame, repr(name)).array
        self.source = self.source.with_column(name, [array] * len(self.source.frames))
        if not name.isidentifier():
            # The empty recipe tells `predict` that code such as d['z'] came from outside the data.
            self.recipes[name] = Recipe()

    def read_inputs(self, derivation: Derivation, frame_number: int = 0) -> CodeInputs:
        """Return the variables that a piece of code reads, on the rows on which it runs."""
        frame = self.source.frames[frame_number]
        if derivation.reach == "subset":
            frame = self.source.in_subset(frame)
        table = read_table(frame, derivation.expression.variables, self._role, checked=False)
        return CodeInputs(
            series=labelled_inputs(table, with_gaps=derivation.sees_gaps),
            table=table,
            factor=factor_of_whole_table(derivation.label, derivation.expression, table),
        )

    def add_derived(self, derivation: Derivation, text: str) -> tuple[list[str], Any]:
        """Run code on every frame, and add each column of its value to the data.

        The new variables are named after `text`, which is the code as the user would write it. Code
        that occurs several times in a formula is added only once.

        Returns
        -------
        names : list of str
            The name of the variable that holds each column.
        result : object
            The code's value on the last frame, which shows what type of object it gives.
        """
        columns_by_frame = []
        for frame_number in range(len(self.source.frames)):
            inputs = self.read_inputs(derivation, frame_number)
            with inputs.explaining_errors():
                result = derivation.expression(inputs.series)
            columns_by_frame.append(self._full_length_columns(derivation, text, inputs, result))

        has_subset = self.source.positions is not None
        if derivation.reach == "subset" and has_subset and "groupby" in text:
            self.warnings.append(
                f"{text!r} is computed on the rows of the subset alone. To use all rows, add it "
                "to the data as a column; to confirm the subset, pass only those rows as data."
            )

        column_texts = list(columns_by_frame[0])
        names = []
        for column, column_text in enumerate(column_texts):
            key = (column_text, derivation.sees_gaps)
            if key not in self._name_of_derived:
                name = self._unused_name(column_text)
                self._name_of_derived[key] = name
                versions = [columns[column_text] for columns in columns_by_frame]
                self.source = self.source.with_column(name, versions)
                self.recipes[name] = Recipe(
                    expression=derivation.expression if derivation.reach == "row" else None,
                    inputs=() if derivation.reach == "all" else inputs.table.variables,
                    sees_gaps=derivation.sees_gaps,
                    column=column if len(column_texts) > 1 else None,
                    edges=self._find_edges(derivation, column),
                    window=derivation.window,
                )
            names.append(self._name_of_derived[key])
        return names, result

    def _full_length_columns(
        self, derivation: Derivation, text: str, inputs: CodeInputs, result: Any
    ) -> dict[str, ExtensionArray]:
        """Return the named columns of a result, on all the rows of the frame.

        They have gaps where the code did not run, and where its value rests on a gap that it hid.
        """
        n_rows = len(self.source.full_frame)
        positions = np.arange(n_rows)
        if derivation.reach == "subset":
            positions = self.source.in_subset(positions)
        if not derivation.sees_gaps:
            positions = positions[inputs.factor.observed(inputs.table)]

        trial = probes.Trial(derivation.expression, inputs.series, result)
        is_known = np.ones(trial.n_rows, dtype=bool)
        if derivation.window is not None and derivation.window.may_hide_gaps:
            is_known = ~probes.rows_depending_on_gaps(trial)

        return {
            name: place_in_rows(column, positions, n_rows, known_rows=is_known)
            for name, column in named_columns(text, result).items()
        }

    def _unused_name(self, name: str) -> str:
        """Return the name, followed by as many primes as make it differ from every column's."""
        while name in self.source.full_frame.columns:
            name += "'"
        return name

    def _find_edges(self, derivation: Derivation, column: int) -> Mask | None:
        """Return the rows that a lag or window loses at the ends of its series, if it is one."""
        if derivation.window is None:
            return None
        inputs = self.read_inputs(derivation)
        input_edges = [
            self.recipes.get(name, Recipe()).edges for name in derivation.expression.variables
        ]
        return derivation.window.find_edges(inputs.series, input_edges, column)
