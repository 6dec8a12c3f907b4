"""The terms of an exported predictor, and how their columns are computed for new rows.

A file builds its model matrix in three steps.

1. A *variable* is a column of the new rows, or is *derived* from other variables, as a lag is.
2. A *factor* is some *code* on variables, such as ``np.log(x)``. It gives one or more columns of
   numbers or, if it is categorical, a dummy for every level.
3. A *term* has all the products of its factors' columns, so the file needs no contrasts.

Code is a tree of fixed operations, such as ``["log", ["column", "x"]]``, and is never Python.
A *gap* is a missing value. Here and in the modules beside it, `factor_columns` is a list with an
array of shape (n_rows, n_columns of the factor) for each factor, which has NaN in its gaps.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..checks import counted, listing, suggestion
from ..design.gaps.regions import Region, rows_in
from ..design.ranges import warn_of_distant_values
from ..exceptions import MamissError, MamissWarning, warn
from ..formula.code.recipes import missing_column_error, report_edges, with_gaps_filled
from ..formula.factor_columns import dummies_of, term_products
from ..formula.portable.vocabulary import columns_in, evaluate, evaluate_constant, nodes
from ..intake.hygiene import ENORMOUS
from ..intake.times import TimeType, convert_times
from ..intake.variables import Variable, find_levels, read_like, warn_of_new_values
from .file import read_array, read_number, read_positions
from .times import read_time_type

# A function from a variable's name to its values in the rows at hand.
VariableReader = Callable[[str], pd.Series]

# A few lines of a file can describe an interaction with any number of columns. This round figure
# keeps a wrong file from exhausting the memory.
_MAX_COLUMNS = 2**17
# A warning names this many of the rows that it concerns.
_ROWS_NAMED = 3


# Variables and code


def variable_of(entry: Mapping[str, Any]) -> Variable:
    """Return the variable that a file's entry describes."""
    name = str(entry["name"])
    stored_type = entry["type"]
    if stored_type == "number":
        return Variable(name, "number")
    if stored_type == "single":
        return Variable(name, "number", dtype=np.float32)
    if stored_type == "boolean":
        return Variable(name, "boolean", levels=(False, True))

    time_type = read_time_type(entry)
    if stored_type == "date":
        return Variable(name, "date", levels=(), time_type=time_type)
    if stored_type == "ordered":
        levels = _read_levels(entry.get("levels"), name, time_type)
        return Variable(name, "category", levels=levels, ordered=True, time_type=time_type)
    if stored_type == "label":
        levels = _read_levels(entry["levels"], name, time_type) if entry.get("levels") else ()
        # Times need their own type, for code such as t.dt.hour.
        dtype = object if time_type is None else None
        return Variable(name, "text", levels=levels, dtype=dtype, time_type=time_type)
    raise ValueError(f"the variable {name!r} has the unknown type {stored_type!r}")


def _read_levels(tree: Any, name: str, time_type: TimeType | None) -> Any:
    """Return a variable's levels. A stored date has only an offset, and gets its zone back here."""
    levels = evaluate_constant(tree)
    return levels if time_type is None else tuple(convert_times(name, levels, time_type))


def read_column(frame: pd.DataFrame, variable: Variable, warn_if_new: bool = False) -> pd.Series:
    """Return a frame's column, with the type that the variable had in the fit.

    With `warn_if_new`, values that are not among the variable's levels get a warning.
    """
    table = read_like(frame, [variable], "The model")
    if warn_if_new:
        warn_of_new_values(variable, table.variables[0])
    if table.variables[0].levels == ():  # a column of labels in which every value is missing
        return pd.Series([None] * len(frame), dtype=object)
    every_row = np.ones(len(frame), dtype=bool)
    return table.series(0, every_row)


@contextmanager
def _explain_errors(label: str) -> Iterator[None]:
    """Turn any failure in evaluating the code of `label` into an error that names it."""
    try:
        with np.errstate(all="ignore"):  # undefined values are reported afterwards, with their rows
            yield
    except (MamissError, MamissWarning):  # The user may have turned warnings into errors.
        raise
    except Exception as error:  # pandas raises many kinds for columns of the wrong type
        raise MamissError(
            f"Cannot evaluate {label!r}: {type(error).__name__}. Give its columns the types that "
            "they had in the fit."
        ) from error


def evaluate_where_observed(
    code: Any, read_variable: VariableReader, sees_gaps: bool = False
) -> tuple[Any, Mask]:
    """Evaluate code on the rows that have all its variables, or on every row if it `sees_gaps`.

    Returns
    -------
    values : Series, ndarray or None
        The values in those rows alone, or None if there is no such row.
    is_evaluated : ndarray of bool of shape (n_rows,)
    """
    variables = {name: read_variable(name) for name in columns_in(code)}
    is_evaluated: Mask = np.all([series.notna() for series in variables.values()], axis=0)
    if sees_gaps:
        is_evaluated = np.ones_like(is_evaluated)
    if not is_evaluated.any():
        return None, is_evaluated

    arguments = {
        name: series[is_evaluated].reset_index(drop=True) for name, series in variables.items()
    }
    return evaluate(code, arguments.__getitem__), is_evaluated


def derive_variable(entry: Mapping[str, Any], read_variable: VariableReader) -> pd.Series:
    """Return a derived variable in every row, with NaN where its code was not evaluated."""
    values, is_evaluated = evaluate_where_observed(entry["code"], read_variable, entry["sees_gaps"])
    evaluated_rows = pd.Series(values, dtype=object).set_axis(np.flatnonzero(is_evaluated))
    return evaluated_rows.reindex(range(len(is_evaluated)))


def _uses_operation(code: Any, *operations: str) -> bool:
    return any(node[0] in operations for node in nodes(code))


class _NewRowVariables:
    """The variables of some new rows, each of which is read or derived only once.

    Attributes
    ----------
    edges : dict of ndarray of bool of shape (n_rows,)
        For each lag or rolling window that has been derived, the rows in which it is missing
        because the earlier rows that it needs were not given.
    """

    def __init__(
        self, entries: Mapping[str, Any], variables: Mapping[str, Variable], frame: pd.DataFrame
    ) -> None:
        self._entries = entries
        self._variables = variables
        self._frame = frame
        self._cache: dict[str, pd.Series] = {}
        self.edges: dict[str, Mask] = {}

    def read(self, name: str) -> pd.Series:
        """Return a variable. A column of that name is used even if the variable can be derived."""
        if name not in self._cache:
            variable = self._variables[name]
            source = self._frame if name in self._frame.columns else self.derive(name)
            self._cache[name] = read_column(source, variable, warn_if_new=variable.kind == "text")
        return self._cache[name]

    def derive(self, name: str) -> pd.DataFrame:
        """Return a frame whose one column is the derived variable."""
        entry = self._entries[name]
        if "code" not in entry:
            unused_columns = set(self._frame.columns) - self._entries.keys()
            raise missing_column_error(name, unused_columns)

        with _explain_errors(name):
            values = derive_variable(entry, self.read)
            if _uses_operation(entry["code"], "shift", "rolling"):
                # A value that stays missing when every gap is filled must lack its earlier rows.
                values_without_gaps = derive_variable(entry, self._read_without_gaps)
                self.edges[name] = (values_without_gaps.isna() & values.isna()).to_numpy()
        return values.set_axis(self._frame.index).to_frame(name)

    def _read_without_gaps(self, name: str) -> pd.Series:
        return with_gaps_filled(self.read(name), self.edges.get(name))


def derive_from_rows(entries: Mapping[str, Any], name: str, frame: pd.DataFrame) -> pd.Series:
    """Return the derived variable `name` for some rows, given the entries of all that it reads."""
    variables = {own_name: variable_of(entry) for own_name, entry in entries.items()}
    return _NewRowVariables(entries, variables, frame).derive(name)[name]


# Factors


class EvaluatedFactor(NamedTuple):
    """A factor on some rows.

    Attributes
    ----------
    columns : ndarray of shape (n_rows, n_columns)
        Its columns. They are NaN where it has a gap or a new level, or is undefined.
    is_undefined : ndarray of bool of shape (n_rows,)
        The rows that have its variables but get no usable value, as with the logarithm of zero.
    new_levels : list
        Its values that the fit has not seen.
    """

    columns: Floats
    is_undefined: Mask
    new_levels: list[Any]


@dataclass(frozen=True)
class StoredFactor:
    """One factor of a file.

    Attributes
    ----------
    label : str
        Its text in the formula.
    code : list
        The tree of operations that computes it.
    n_columns : int
        The number of its columns, or of its dummies.
    levels : tuple or None
        The values that the code of a categorical factor may give. It is None for a numeric factor.
    dummy_of_level : ndarray of int of shape (n_levels,)
        The dummy that is one at each of those values.
    """

    label: str
    code: Any
    n_columns: int
    levels: tuple[Any, ...] | None
    dummy_of_level: Ints

    @classmethod
    def from_entry(cls, entry: Mapping[str, Any]) -> StoredFactor:
        levels = evaluate_constant(entry["values"]) if "values" in entry else None
        n_levels = len(levels) if levels else 0
        n_columns = int(read_number(entry, "width"))
        dummy_of_level = read_positions(entry.get("codes", []), n_columns)
        if n_columns < 0 or len(dummy_of_level) != n_levels:
            raise ValueError("a factor's levels do not match its columns")
        return cls(
            label=str(entry["label"]),
            code=entry["code"],
            n_columns=n_columns,
            levels=levels,
            dummy_of_level=dummy_of_level,
        )

    def evaluate(self, read_variable: VariableReader) -> EvaluatedFactor:
        """Compute the factor from the variables of some rows."""
        with _explain_errors(self.label):
            values, is_observed = evaluate_where_observed(self.code, read_variable)
            columns = np.full((len(is_observed), self.n_columns), np.nan)
            is_undefined = np.zeros(len(is_observed), dtype=bool)
            if values is None:
                return EvaluatedFactor(columns, is_undefined, new_levels=[])

            if self.levels is None:
                shape = (is_observed.sum(), self.n_columns)
                columns[is_observed] = np.asarray(values, dtype=float).reshape(shape)
                is_usable = np.all(np.abs(columns) < ENORMOUS, axis=1)
                is_undefined = is_observed & ~is_usable
                new_levels = []
            else:
                value_codes, distinct_values = pd.factorize(values)
                level_positions = find_levels(self.levels, distinct_values.tolist(), self.label)
                # Both lookups give -1 for what they cannot find, which picks the appended -1.
                dummy_of_value = np.append(self.dummy_of_level, -1)[level_positions]
                dummy_of_row = np.append(dummy_of_value, -1)[value_codes]
                columns[is_observed] = dummies_of(dummy_of_row, self.n_columns)
                is_undefined[is_observed] = value_codes < 0
                new_levels = distinct_values[level_positions < 0].tolist()

        columns[is_undefined] = np.nan
        return EvaluatedFactor(columns, is_undefined, new_levels)


# Terms


class StoredTerms:
    """The variables, factors and terms of a file.

    Attributes
    ----------
    inputs : list of str
        The variables that the factors read, in the order of an array's columns.
    factors : list of StoredFactor
    term_factors : list of ndarray of int
        For each term, the positions of its factors. The intercept has none.
    offset_factors : ndarray of int
        The positions of the factors that are added to the linear predictor as they are.
    term_widths : list of int
        The number of columns that each term has in `matrix`.
    """

    def __init__(self, content: Mapping[str, Any]) -> None:
        self._entries: dict[str, Mapping[str, Any]] = {}
        for entry in content["variables"]:
            # A derived variable may read only those before it, which rules out a circle.
            if "code" in entry:
                self._check_variables(entry["code"])
            self._entries[entry["name"]] = entry
        self._variables = {name: variable_of(entry) for name, entry in self._entries.items()}
        self._fitted_ranges = {
            name: read_array(entry, "range", shape=(2,))
            for name, entry in self._entries.items()
            if "range" in entry
        }
        self.inputs = [self._variables[name].name for name in content["inputs"]]

        self.factors = [StoredFactor.from_entry(entry) for entry in content["factors"]]
        for factor in self.factors:
            self._check_variables(factor.code)
        n_factors = len(self.factors)
        self.term_factors = [
            read_positions(term["factors"], n_factors) for term in content["terms"]
        ]
        self.offset_factors = read_positions(content["offsets"], n_factors)

        # These are the kinds of row that the fit left out, and that get no prediction.
        self._unfitted_regions = [_read_region(entry) for entry in content.get("unfitted", [])]
        for region in self._unfitted_regions:
            self._check_variables(["column", region.variable])
            if region.lacks:
                self._check_variables(["column", region.lacks])

        self.term_widths = [
            prod(self.factors[f].n_columns for f in factors) for factors in self.term_factors
        ]
        n_factor_columns = sum(factor.n_columns for factor in self.factors)
        if self.n_columns + n_factor_columns > _MAX_COLUMNS:
            raise ValueError("its terms have too many columns")

    def _check_variables(self, code: Any) -> None:
        """Refuse code that reads no variable, or one that has not been listed."""
        names = set(columns_in(code))
        if not names or not names <= self._entries.keys():
            raise ValueError("a term reads an unknown variable")

    @property
    def n_terms(self) -> int:
        return len(self.term_factors)

    @property
    def n_columns(self) -> int:
        """The number of columns of all the terms together."""
        return sum(self.term_widths)

    @property
    def factors_per_column(self) -> Ints:
        """The number of factors in each column's term, of shape (n_columns,)."""
        return np.repeat([len(factors) for factors in self.term_factors], self.term_widths)

    @property
    def required_variables(self) -> list[str]:
        """The variables that new rows must have, because they are not derived."""
        return [name for name, entry in self._entries.items() if "code" not in entry]

    def evaluate_factors(self, frame: pd.DataFrame, lenient: bool) -> tuple[list[Floats], Mask]:
        """Compute every factor on new rows, and report the values that cannot be used.

        A flexible fit is `lenient`: its terms see each number clipped to its fitted range, and a
        new level counts as a gap. Otherwise a new level is an error. Offsets are never clipped.

        Returns
        -------
        factor_columns : list of ndarray
        is_unpredictable : ndarray of bool of shape (n_rows,)
            The rows in which some factor is undefined, or that are of a kind that the fit left out.
        """
        variables = _NewRowVariables(self._entries, self._variables, frame)
        is_unfitted = rows_in(self._unfitted_regions, variables.read, len(frame))

        def read_in_fitted_rows(name: str) -> pd.Series:
            # A level that the fit left out would otherwise be refused as new.
            values = variables.read(name)
            return values.mask(is_unfitted) if is_unfitted.any() else values

        @cache  # Several factors may read a variable, which gets one warning.
        def read_clipped(name: str) -> pd.Series:
            values = variables.read(name)
            if name not in self._fitted_ranges:
                return values
            lowest, highest = self._fitted_ranges[name]
            warn_of_distant_values(name, values.to_numpy(float, na_value=np.nan), lowest, highest)
            return values.clip(lowest, highest)

        factor_columns = []
        is_unpredictable = is_unfitted.copy()
        for position, factor in enumerate(self.factors):
            columns, is_undefined, new_levels = factor.evaluate(read_in_fitted_rows)

            if lenient and factor.levels is None and position not in self.offset_factors:
                is_undefined_unclipped = is_undefined
                columns, is_undefined, _ = factor.evaluate(read_clipped)
                # A B-spline is undefined beyond its knots, where values are new but possible.
                if not _uses_operation(factor.code, "bspline"):
                    is_impossible = is_undefined_unclipped & ~is_undefined
                    _warn_of_impossible_values(factor, is_impossible, frame.index)

            _report_new_levels(factor, new_levels, lenient)
            _warn_of_undefined_values(factor, is_undefined, frame.index)
            factor_columns.append(columns)
            is_unpredictable[is_undefined] = True

        report_edges(variables.edges, frame.index)
        return factor_columns, is_unpredictable

    def linear_predictors(
        self, factor_columns: Sequence[Floats], n_rows: int, coefficients: Floats
    ) -> Floats:
        """Return the terms times their coefficients plus the offsets, with zero for a missing term.

        The result has the shape (n_rows, n_equations).
        """
        X = np.nan_to_num(self.matrix(factor_columns, n_rows))
        eta = (X @ coefficients).reshape(n_rows, prod(coefficients.shape[1:]))
        return eta + sum(factor_columns[f] for f in self.offset_factors)

    def matrix(self, factor_columns: Sequence[Floats], n_rows: int) -> Floats:
        """Return the columns of all the terms, of shape (n_rows, n_columns).

        Within a term, the columns of its first factor vary fastest.
        """
        term_columns: list[Floats] = [np.ones((n_rows, 0))]  # in case there are no terms
        for factors in self.term_factors:
            term_columns.append(term_products([factor_columns[f] for f in factors], n_rows))
        return np.hstack(term_columns)


def _read_region(entry: Mapping[str, Any]) -> Region:
    """Return one kind of row that the fit left out.

    Such rows have certain levels, or lie beyond a range and also lack the variable "lacks".
    """
    variable = str(entry["variable"])
    if "levels" in entry:
        return Region(variable, levels=tuple(evaluate_constant(entry["levels"])))
    lowest, highest = read_array(entry, "range", shape=(2,))
    return Region(variable, fitted_range=(lowest, highest), lacks=str(entry["lacks"]))


def _report_new_levels(factor: StoredFactor, new_levels: list[Any], lenient: bool) -> None:
    """Refuse any levels that the fit has not seen or, if `lenient`, warn of them."""
    if not new_levels:
        return
    fitted_levels = factor.levels or ()
    opening = (
        f"{factor.label!r} has levels that the fit has not seen: {listing(new_levels)}."
        f"{suggestion(new_levels[0], fitted_levels)}"
    )
    if not lenient:
        raise MamissError(
            f"{opening} Recode them as one of {listing(fitted_levels)}, or set them to NaN to "
            "treat them as missing."
        )
    warn(f"{opening} They count as gaps.")


def _warn_of_undefined_values(factor: StoredFactor, is_undefined: Mask, index: pd.Index) -> None:
    if is_undefined.any():
        warn(
            f"The prediction is NaN for {counted(is_undefined.sum(), 'row')} of {len(index):,} "
            f"in which {factor.label!r} is infinite or undefined (rows "
            f"{listing(index[is_undefined], _ROWS_NAMED)}). Check those rows' values of "
            f"{listing(columns_in(factor.code))}."
        )


def _warn_of_impossible_values(factor: StoredFactor, is_impossible: Mask, index: pd.Index) -> None:
    """Warn of the rows in which a factor is defined only because their values were clipped."""
    if is_impossible.any():
        warn(
            f"{factor.label!r} is undefined in rows {listing(index[is_impossible], _ROWS_NAMED)}, "
            "so the nearest fitted value is used. If that is a code for a missing value, set it "
            "to NaN."
        )
