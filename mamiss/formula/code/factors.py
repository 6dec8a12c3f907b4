"""Evaluate the factors of a formula, on the rows where their variables are observed.

A *factor* is one part of a term, as ``np.log(x)`` and ``g`` are of ``np.log(x):g``. It is either a
variable as it stands, or code that reads some variables. The code never sees a *gap* (a missing
value): the factor is simply missing wherever one of its variables is. If the code makes NaN or
infinity out of observed values, as ``np.log`` does of zero, the factor is *undefined* there, which
is an error and no gap. `coding.py` multiplies the factors into the columns of the model.

A value is *boxed* if it is what patsy's ``C`` returns: data, with their contrast and levels.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import patsy
from numpy.typing import NDArray

from ...arrays import Floats, Ints, Mask
from ...checks import counted, listing
from ...exceptions import MamissError
from ...intake import hygiene
from ...intake.containers import as_series, is_column
from ...intake.variables import Table, Variable, sorted_levels
from .expression import Expression, as_matrix, has_rows
from .patsy_state import is_boxed, unboxed

_CONTRASTS_THAT_USE_ORDER = (patsy.Poly, patsy.Helmert, patsy.Diff)


@dataclass(frozen=True)
class Values:
    """A factor on every row of a table.

    Attributes
    ----------
    data : ndarray of shape (n_rows, n_columns) or (n_rows,)
        For a numeric factor, its columns, with zero in the gaps. For a categorical one, each row's
        integer position among the `levels`, with -1 in the gaps.
    levels : tuple or None
        The levels of a categorical factor, or None for a numeric one.
    contrast : object
        The contrast that the formula gives inside ``C``, or None.
    ordered : bool
        Whether the data are an ordered categorical, or ``C`` has declared levels.
    """

    data: NDArray[Any]
    levels: tuple[Any, ...] | None = None
    contrast: Any = None
    ordered: bool = False


@dataclass(frozen=True)
class Factor:
    """One part of a term: a variable, or code that reads some.

    Attributes
    ----------
    label : str
        The factor as written.
    sources : tuple of int
        The positions in the table of the variables that it reads.
    expression : Expression or None
        Its code, or None if it is a variable as it stands.
    rowwise : bool
        False for code such as ``x - x.mean()``. That holds a statistic of the fit's rows, where its
        author may expect the statistic of any new rows, so prediction on new rows is refused.
    is_response : bool
        Whether it is the formula's left-hand side.
    """

    label: str
    sources: tuple[int, ...]
    expression: Expression | None = None
    rowwise: bool = True
    is_response: bool = False

    @property
    def is_b_spline(self) -> bool:
        """Whether the factor calls ``bs``, which is undefined beyond its bounds."""
        return re.search(r"\bbs\(", self.label) is not None

    def observed(self, table: Table) -> Mask:
        """Return the mask of the rows that have all of the factor's variables."""
        return ~np.any(table.missing[:, self.sources], axis=1)

    def observed_inputs(self, table: Table) -> list[pd.Series]:
        """Return the factor's variables in the user's own types, on the rows that have them all."""
        is_observed = self.observed(table)
        return [table.series(j, is_observed) for j in self.sources]

    def evaluate(self, table: Table) -> Values:
        """Return the factor's values, and raise an error if it is undefined in any row."""
        values, is_undefined = self.attempt(table)
        self._refuse_undefined_rows(is_undefined, table)
        return values

    def attempt(self, table: Table) -> tuple[Values, Mask]:
        """Return the factor's values, and the mask of the rows in which it is undefined.

        In the values, those rows look like gaps.
        """
        is_observed = self.observed(table)
        n_rows = len(is_observed)
        is_undefined = np.zeros(n_rows, dtype=bool)
        if self.expression is None:
            return self._values_of_variable(table, is_observed), is_undefined

        with self.explaining_errors(table):
            result = self.expression(self.observed_inputs(table))
        observed_values, is_undefined[is_observed] = self._interpret(
            result, table, n_rows=int(is_observed.sum())
        )

        gap_value = 0.0 if observed_values.levels is None else -1
        data = np.full((n_rows, *observed_values.data.shape[1:]), gap_value)
        data[is_observed] = observed_values.data
        data[is_undefined] = gap_value
        return replace(observed_values, data=data), is_undefined

    def _values_of_variable(self, table: Table, is_observed: Mask) -> Values:
        """Return the values of a factor that has no code."""
        column = table.values[:, self.sources[0]]
        variable = table.variables[self.sources[0]]
        if variable.levels is None:
            return Values(np.where(is_observed, column, 0.0)[:, None])
        codes = np.where(is_observed, column, -1).astype(int)
        return Values(codes, levels=variable.levels, ordered=variable.ordered)

    # Reading what the code returns

    def _interpret(self, result: Any, table: Table, n_rows: int) -> tuple[Values, Mask]:
        """Return the values in a result on the observed rows, and where they are undefined.

        As in patsy, numbers are numeric unless they are boxed, and all else is categorical.
        """
        data = unboxed(result)
        if not has_rows(data, n_rows) or (is_boxed(result) and not is_column(data)):
            raise MamissError(
                f"{self.label!r} has shape {np.shape(data)}, not one value for each of the "
                f"{n_rows:,} rows. Use only columns of the data inside it."
            )
        if not is_column(data):
            return self._numeric_values(data, table, n_rows)

        series = as_series(data).infer_objects()
        if is_boxed(result):
            declared_levels = self._declared_levels(result, table)
            return _categorical_values(series, declared_levels, result.contrast)
        if series.dtype.kind in "iuf":
            return self._numeric_values(series, table, n_rows)
        if series.dtype.kind in "mM":
            hygiene.refuse_dates(self.label, series.unique().tolist(), self.is_response)
        return _categorical_values(series, declared_levels=None, contrast=None)

    def _numeric_values(self, data: Any, table: Table, n_rows: int) -> tuple[Values, Mask]:
        """Return a Series or matrix as floats, and the rows that are NaN, infinite or enormous."""
        with self.explaining_errors(table):
            if is_column(data):
                data = data.to_numpy(float, na_value=np.nan)
            matrix = np.asarray(data, dtype=float).reshape(n_rows, -1)
        is_defined = np.all(np.abs(matrix) < hygiene.ENORMOUS, axis=1)
        return Values(matrix), ~is_defined

    def _declared_levels(self, box: Any, table: Table) -> tuple[Any, ...] | None:
        """Return the levels that the formula lists inside ``C``, or None if it lists none.

        For a contrast that depends on the order, the order of an SPSS file's codes serves too.
        """
        if box.levels is not None:
            return tuple(box.levels)
        variable = table.variables[self.sources[0]]
        if _uses_order(box.contrast) and self._is_declared_categorical(variable):
            return variable.coded_order
        return None

    def _is_declared_categorical(self, variable: Variable) -> bool:
        return self.expression is not None and variable.name in self.expression.declared_categorical

    # Errors and warnings

    @contextmanager
    def explaining_errors(self, table: Table) -> Iterator[None]:
        """Turn whatever the user's own code raises into an error that names the factor."""
        try:
            with np.errstate(all="ignore"):  # these are reported afterwards, with their rows
                yield
        except Exception as error:
            # patsy wraps the code's own error in one of its own.
            cause = error.__cause__ or error
            if isinstance(cause, MamissError):
                raise cause from None

            self._refuse_misread_text(table)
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

    def refuse_undefined_step(self, table: Table) -> None:
        """Raise an error if a step inside a term is undefined in any row.

        Unlike `evaluate`, this accepts values that could not be a regressor, such as dates.
        """
        assert self.expression is not None
        with self.explaining_errors(table):
            matrix = as_matrix(self.expression(self.observed_inputs(table)))
        is_invalid = pd.isna(matrix) if matrix.dtype == object else ~np.isfinite(matrix)

        is_undefined = np.zeros(len(table.values), dtype=bool)
        is_undefined[self.observed(table)] = np.any(is_invalid, axis=1)
        self._refuse_undefined_rows(is_undefined, table)

    def describe_rows(self, rows: Mask, table: Table) -> str:
        """Describe some rows for a message, as in "rows 4, 7; x = 0.0, -1.0"."""
        descriptions = [f"rows {listing(table.index[rows], most=3)}"]
        for j in self.sources:
            distinct_values = table.series(j, rows).drop_duplicates().tolist()
            descriptions.append(f"{table.variables[j].name} = {listing(distinct_values, most=3)}")
        return "; ".join(descriptions)

    def _refuse_undefined_rows(self, is_undefined: Mask, table: Table) -> None:
        if not is_undefined.any():
            return
        message = (
            f"{self.label!r} is infinite or undefined in {counted(is_undefined.sum(), 'row')} with "
            f"observed values ({self.describe_rows(is_undefined, table)}). These are not gaps. "
            "Change the transform, leave the rows out with subset=, or set the values to NaN if "
            "they stand for missing ones."
        )
        if self.is_b_spline:
            message += " A spline ends at its lower_bound and upper_bound; widen those."
        raise MamissError(message)

    def _refuse_misread_text(self, table: Table) -> None:
        """Refuse variables whose labels look like numbers, dates or identifiers.

        By writing ``C(x)``, the user confirms that they are meant as categories.
        """
        for j in self.sources:
            variable = table.variables[j]
            if self._is_declared_categorical(variable) or not variable.levels:
                continue
            counts = _level_counts(variable, table.values[:, j])
            if variable.kind == "text":
                hygiene.refuse_text(variable.name, variable.levels, counts, self.is_response)
            elif variable.kind == "category":
                used_levels = list(compress(variable.levels, counts))
                hygiene.refuse_value_labels(variable.name, used_levels)

    def warnings(self, table: Table, is_regressor: bool) -> Iterator[str]:
        """Yield the warnings about the factor's variables, such as that of a misspelt level."""
        for j in self.sources:
            variable = table.variables[j]
            column = table.values[:, j]
            if variable.levels is not None:
                counts = _level_counts(variable, column)
                used_levels = list(compress(variable.levels, counts))
                spelling_warnings = list(hygiene.level_warnings(variable.name, used_levels))
                if spelling_warnings:
                    yield from spelling_warnings
                elif is_regressor and self._has_default_reference(table, variable):
                    yield from hygiene.reference_warnings(variable.name, variable.levels, counts)
            elif self.expression is None:
                yield from hygiene.identifier_warnings(variable.name, column)
            elif self._is_declared_categorical(variable):
                yield from hygiene.rounding_warnings(variable.name, column, dtype=None)

    def _has_default_reference(self, table: Table, variable: Variable) -> bool:
        """Return whether the variable's first level is the reference only because it is first."""
        if variable.ordered or variable.kind == "boolean":
            return False
        values = self.evaluate(table)
        return values.contrast is None and values.levels == variable.levels


def _categorical_values(
    series: pd.Series, declared_levels: tuple[Any, ...] | None, contrast: Any
) -> tuple[Values, Mask]:
    """Return a Series as codes and levels, and the mask of the rows that have no level."""
    if declared_levels is not None:
        levels = declared_levels
        codes = _codes_among(declared_levels, series)
    elif isinstance(series.dtype, pd.CategoricalDtype):
        levels = tuple(series.cat.categories)
        codes = series.cat.codes.to_numpy()
    elif series.dtype == bool:
        levels = (False, True)
        codes = series.to_numpy().astype(int)
    else:
        codes, levels = sorted_levels(series)

    is_ordered = declared_levels is not None or bool(getattr(series.dtype, "ordered", False))
    return Values(codes, levels=levels, contrast=contrast, ordered=is_ordered), codes < 0


def _codes_among(levels: tuple[Any, ...], series: pd.Series) -> Ints:
    """Return the position of each value among the levels, or -1 if it is not among them."""
    level_index = pd.Index(levels, dtype=object, tupleize_cols=False)
    if series.dtype == np.float32 and level_index.inferred_type == "floating":
        # A level such as 0.1 equals the data only once it is rounded in the same way.
        level_index = level_index.astype(np.float32).astype(object)
    return level_index.get_indexer(series.astype(object))


def _uses_order(contrast: Any) -> bool:
    """Return whether a contrast, or a class of them, depends on the order of the levels."""
    if isinstance(contrast, type):
        return contrast in _CONTRASTS_THAT_USE_ORDER
    return isinstance(contrast, _CONTRASTS_THAT_USE_ORDER)


def _level_counts(variable: Variable, column: Floats) -> Ints:
    """Return the number of rows that have each level, given the variable's column of a table."""
    codes = column[~np.isnan(column)].astype(int)
    return np.bincount(codes, minlength=len(variable.levels or ()))


# Learning a factor from the data of the fit


def learn_factor(factor: Factor, table: Table) -> Factor:
    """Check a factor against the data, fix the state of its transforms, and return it."""
    if factor.expression is None:
        _check_variable(factor, table)
        return factor

    if not factor.observed(table).any():
        raise MamissError(
            f"No row has all the variables that {factor.label!r} reads. Remove the term."
        )
    with factor.explaining_errors(table):
        factor.expression.learn(factor.observed_inputs(table))

    # The remaining checks are about labels, so code that reads only numbers need not be run.
    if not any(table.variables[j].levels for j in factor.sources):
        return factor
    with factor.explaining_errors(table):
        result = factor.expression(factor.observed_inputs(table))

    gives_labels = (
        is_column(result) and as_series(result).infer_objects().dtype.kind not in "biufmM"
    )
    if gives_labels:
        factor._refuse_misread_text(table)
    if is_boxed(result) or is_column(result):
        _check_level_order(factor, table, result)
    return factor


def _check_variable(factor: Factor, table: Table) -> None:
    """Refuse a variable that cannot be a factor as it stands."""
    variable = table.variables[factor.sources[0]]
    if variable.kind == "date":
        hygiene.refuse_dates(variable.name, variable.levels or (), factor.is_response)
    factor._refuse_misread_text(table)
    if factor.is_response and variable.ordered:
        hygiene.refuse_alphabetical_order(variable.name, variable.levels or ())


def _check_level_order(factor: Factor, table: Table, result: Any) -> None:
    """Refuse numerals in alphabetical order, if a contrast or a response relies on that order."""
    if is_boxed(result) and result.levels is not None:
        return  # the formula itself lists the levels
    contrast_uses_order = is_boxed(result) and _uses_order(result.contrast)
    if not (factor.is_response or contrast_uses_order):
        return

    values, _ = factor.attempt(table)
    if values.levels is None or (factor.is_response and not values.ordered):
        return
    variable = table.variables[factor.sources[0]]
    hygiene.refuse_alphabetical_order(variable.name, values.levels)
