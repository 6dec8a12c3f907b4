"""Check that the file's operations agree with the fit's own code on rows that the fit has not seen.

Agreement on the fitted rows is not enough. On zeros and ones, ``k & j`` is the file's "and", but on
2 and 1 it is not. So both are also run on `generated_rows`, each in the way in which it predicts.
Rows on which the fit's own code raises an error prove nothing, and are passed over.

A *gap* is a missing value, and a *block* is a frame of generated rows.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..arrays import Floats, Mask
from ..checks import listing
from ..design.dataset import Dataset
from ..formula.code.expression import as_matrix, rows_that_differ
from ..formula.code.recipes import Recipes, with_derived_variables
from ..formula.portable.vocabulary import columns_in, evaluate_constant, nodes
from ..intake.variables import Table, read_like, read_table
from .generated_rows import generate_blocks, with_gaps
from .terms import StoredFactor, derive_from_rows

# A function that returns a frame's column of a given name, as the reader of the file will see it.
ColumnReader: TypeAlias = Callable[[pd.DataFrame, str], pd.Series]

# A translation may differ from the fit by this share of the values' size. A column may be in single
# precision, which is no more accurate than that.
TRANSLATION_TOLERANCE = 1e-6
# Any seed would do. It is fixed so that a fit is either always exported or always refused.
_SEED = 0
# The constants of these operations mark where the value of code jumps or bends.
_OPERATIONS_WITH_THRESHOLDS = (
    "less", "less_equal", "equal", "isin", "map", "cut", "minimum", "maximum", "startswith",
    "endswith",
)  # fmt: skip


class Disagreement(NamedTuple):
    """A generated row on which the file differs from the fit, or None if the file's code fails."""

    row: pd.Series | None

    @property
    def description(self) -> str:
        """A clause for the message that refuses the export."""
        if self.row is None:
            return "the file's operations would fail on some new rows that the fit can predict"
        values = " and ".join(f"{name} = {listing([value])}" for name, value in self.row.items())
        return f"the file's operations give it other values than the fit would, as where {values}"


def check_factor(
    entry: Mapping[str, Any],
    fitted_rows: Table,
    fitted_columns: Floats,
    sources: Sequence[int],
    columns_by_fit: Callable[[Table], Floats],
    read_as_stored: ColumnReader,
) -> Disagreement | None:
    """Return a row on which a factor's entry differs from the fit's code, if one is found.

    In the `fitted_rows` the factor has the `fitted_columns`, and reads the variables at `sources`.
    `columns_by_fit` computes the factor from a table that has all the variables of `fitted_rows`.
    """
    stored_factor = StoredFactor.from_entry(entry)
    variables = tuple(fitted_rows.variables[j] for j in sources)

    def by_fit(rows: pd.DataFrame) -> Floats:
        new_table = read_like(rows, variables, "The model")
        columns = columns_by_fit(_in_place_of(new_table, sources, fitted_rows))
        # This fails, as a prediction does, if code that gave numbers now gives labels.
        return columns.reshape(len(rows), stored_factor.n_columns)

    def by_file(rows: pd.DataFrame) -> Floats:
        return stored_factor.evaluate(partial(read_as_stored, rows)).columns

    fitted_inputs = Table(variables, fitted_rows.values[:, sources], fitted_rows.index)
    comparison = _Comparison(by_fit, by_file, _range_of(fitted_columns))
    return _first_of(comparison.on_complete_rows(fitted_inputs, _thresholds_in(entry["code"])))


def check_derived_variable(
    name: str, entries: Mapping[str, Any], dataset: Dataset
) -> Disagreement | None:
    """Return a row on which a derived variable's entry differs from the fit's code, if any.

    `entries` has that entry, and those of all the variables from which it is derived.
    """
    # A lag takes its value from the fit in a row that has the label of a fitted one. These labels
    # are negative, so no generated row has one of them.
    fit_frame = dataset.frame.set_axis(pd.RangeIndex(-len(dataset.frame), 0))

    def by_fit(rows: pd.DataFrame) -> pd.Series:
        return with_derived_variables(rows, [name], dataset.recipes, fit_frame)[name]

    def by_file(rows: pd.DataFrame) -> pd.Series:
        return derive_from_rows(entries, name, rows)

    input_names, thresholds = _inputs_and_thresholds(name, entries, dataset.recipes)
    fitted_inputs = read_table(fit_frame, input_names, "The model", checked=False)
    comparison = _Comparison(by_fit, by_file, _range_of(as_matrix(fit_frame[name])))

    disagreement = _first_of(comparison.on_complete_rows(fitted_inputs, thresholds))
    if disagreement is not None or not entries[name]["sees_gaps"]:
        return disagreement

    # The fit finds by trial which values of a window rest on a gap, and to be safe it also drops
    # some that only rounding has changed. The file's windows keep their gaps by construction.
    window = dataset.recipes[name].window
    drops_by_trial = window is not None and window.may_hide_gaps
    return _first_of(comparison.on_rows_with_gaps(fitted_inputs, thresholds, drops_by_trial))


def _inputs_and_thresholds(
    name: str, entries: Mapping[str, Any], recipes: Recipes
) -> tuple[list[str], list[Any]]:
    """Return the variables to generate for a derived one, and the thresholds of the code between.

    A step such as ``x.isna()`` is computed from x, since not every value of it can occur. Lags and
    windows are generated as the user's columns are.
    """
    code = entries[name]["code"]
    input_names = []
    thresholds = _thresholds_in(code)
    for source in columns_in(code):
        if source in recipes and recipes[source].window is None:
            inner_names, inner_thresholds = _inputs_and_thresholds(source, entries, recipes)
            input_names += inner_names
            thresholds += inner_thresholds
        else:
            input_names.append(source)
    return list(dict.fromkeys(input_names)), thresholds


def _first_of(disagreements: Iterator[Disagreement]) -> Disagreement | None:
    """Run a comparison up to its first disagreement, without warning the user of its odd rows."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return next(disagreements, None)


def _in_place_of(table: Table, positions: Sequence[int], template: Table) -> Table:
    """Return a table like the `template`, with the variables of `table` at these positions."""
    variables = list(template.variables)
    values = np.full((len(table.values), len(variables)), np.nan)
    for j, position in enumerate(positions):
        variables[position] = table.variables[j]
        values[:, position] = table.values[:, j]
    return Table(tuple(variables), values, table.index)


def _range_of(matrix: NDArray[Any]) -> float:
    """Return the width of the range of a matrix's finite numbers, or zero if it has none."""
    if matrix.dtype == object:
        return 0.0
    numbers = matrix[np.isfinite(matrix)]
    return float(np.ptp(numbers)) if numbers.size else 0.0


def _thresholds_in(code: Any) -> list[Any]:
    """Return the constants with which some code compares, or that it looks up."""
    thresholds: list[Any] = []
    for operation, *arguments in nodes(code):
        if operation not in _OPERATIONS_WITH_THRESHOLDS:
            continue
        # Any further arguments are options, or the values that a lookup gives.
        for argument in arguments[:2]:
            if not columns_in(argument):
                value = evaluate_constant(argument)
                thresholds.extend(value if isinstance(value, tuple) else [value])
    return thresholds


@dataclass(frozen=True)
class _Comparison:
    """Two ways to compute the same values from a frame of rows.

    Attributes
    ----------
    by_fit, by_file : callable
        The fit's own code, and the file's operations. Each returns a column or a matrix.
    fitted_range : float
        The width of the values' range in the fit, which tells a small value from rounding.
    """

    by_fit: Callable[[pd.DataFrame], Any]
    by_file: Callable[[pd.DataFrame], Any]
    fitted_range: float

    def on_complete_rows(
        self, fitted_inputs: Table, thresholds: Sequence[Any]
    ) -> Iterator[Disagreement]:
        """Yield disagreements on rows without gaps, given the fitted values of their variables."""
        rng = np.random.default_rng(_SEED)
        blocks = generate_blocks(fitted_inputs, thresholds, rng, keep_integers=True)
        yield from self._compare(blocks, only_where_fit_has_value=False)

        if any(variable.kind == "integer" for variable in fitted_inputs.variables):
            blocks = generate_blocks(fitted_inputs, thresholds, rng, keep_integers=False)
            # One fraction turns a whole column into floats. The fit's ``k.astype(str)`` then makes
            # the unknown level "2.0" of a 2, which is no reason to refuse a file that knows better.
            yield from self._compare(blocks, only_where_fit_has_value=True)

    def on_rows_with_gaps(
        self, fitted_inputs: Table, thresholds: Sequence[Any], only_where_fit_has_value: bool
    ) -> Iterator[Disagreement]:
        """Yield disagreements on rows in which some values are missing."""
        rng = np.random.default_rng(_SEED)
        blocks = generate_blocks(fitted_inputs, thresholds, rng, keep_integers=True)
        blocks = [with_gaps(block, rng) for block in blocks]
        yield from self._compare(blocks, only_where_fit_has_value)

    def _compare(
        self, blocks: Sequence[pd.DataFrame], only_where_fit_has_value: bool
    ) -> Iterator[Disagreement]:
        """Compare on all the blocks at once or, if the fit's code fails there, on each alone."""
        rows = pd.concat(blocks, ignore_index=True).infer_objects()
        try:
            expected = as_matrix(self.by_fit(rows))
        except Exception:  # the user's own code may raise anything
            if len(blocks) > 1:
                for block in blocks:
                    yield from self._compare([block], only_where_fit_has_value)
            return

        try:
            differs = self._rows_that_differ(expected, as_matrix(self.by_file(rows)))
        except Exception:  # pandas raises many kinds for values that it cannot combine
            yield Disagreement(row=None)
            return

        if only_where_fit_has_value:
            differs &= ~np.any(pd.isna(expected), axis=1)
        if differs.any():
            yield Disagreement(rows.astype(object).iloc[np.argmax(differs)])

    def _rows_that_differ(self, expected: NDArray[Any], found: NDArray[Any]) -> Mask:
        """Return the mask of the rows in which two matrices differ by more than rounding.

        Each row has its own allowance, since one huge value must not excuse errors in the others.
        """
        if expected.dtype == object or found.dtype == object:
            return rows_that_differ(expected, found, tolerance=0.0)

        sizes = np.where(np.isfinite(expected), np.abs(expected), 0.0).max(axis=1, keepdims=True)
        allowances = TRANSLATION_TOLERANCE * (sizes + self.fitted_range)
        is_close = np.abs(found - expected) <= allowances
        both_missing = np.isnan(expected) & np.isnan(found)
        both_infinite = np.isinf(expected) & (found == expected)
        return ~np.all(is_close | both_missing | both_infinite, axis=1)
