"""Turn the containers that users hold into pandas objects.

Data may come from pandas, Polars, Arrow or NumPy, or as a dict or a list. The rest of the package
sees only DataFrames and Series, in which every kind of missing value (a *gap*) is one that pandas
recognises. This module also matches an option that has one value for each row to the data's rows.
"""

from __future__ import annotations

import itertools
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.extensions import ExtensionArray
from pandas.io.stata import StataMissingValue

from ..arrays import Ints
from ..checks import listing, suggestion
from ..exceptions import MamissError
from .conditions import evaluate_condition
from .hygiene import LARGEST_EXACT_INTEGER

# This matches the dot of "y ~ .", but not that of "np.log", "0.5" or "f(x).mean()".
_LONE_DOT = re.compile(r"""(?<![\w)\]'"])\.(?![\w'"])""")


# Tables


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """Return any table as a DataFrame whose column names are strings.

    The user's object is left as it is. Errors refer to it as `what`.
    """
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
    elif _is_instance(data, "polars", "DataFrame"):
        frame = pd.DataFrame({c.name: _series_from_polars(c) for c in data.get_columns()})
    elif _is_instance(data, "pyarrow", "Table", "RecordBatch"):
        frame = _frame_from_arrow(data)
    elif hasattr(data, "to_pandas") and not is_column(data):
        frame = data.to_pandas()
    elif isinstance(data, Mapping):
        frame = _frame_from_columns(data, what)
    elif _is_structured_array(data):
        frame = _frame_from_columns({name: data[name] for name in data.dtype.names}, what)
    else:
        message = (
            f"{what} must be a pandas or Polars DataFrame, an Arrow table or a dict of "
            f"columns, not {type(data).__name__}."
        )
        if hasattr(type(data), "collect"):  # It is a lazy frame.
            message += " Call .collect() on it."
        raise MamissError(message)

    frame.columns = pd.Index([str(name) for name in frame.columns.tolist()], dtype=object)
    return frame


def _frame_from_arrow(table: Any) -> pd.DataFrame:
    """Convert an Arrow table, and keep long integers exact where they have gaps."""
    frame = table.to_pandas(date_as_object=False)
    for j in np.flatnonzero([dtype == np.float64 for dtype in frame.dtypes]):
        name = frame.columns[j]
        if table.column_names.count(name) == 1 and _may_be_rounded(frame[name]):
            frame[name] = as_series(table[name]).set_axis(frame.index)
    return frame


def _frame_from_columns(columns: Mapping[Any, Any], what: str) -> pd.DataFrame:
    """Convert a dict of columns, or a dict of single values, which makes one row."""
    converted = {}
    for name, values in columns.items():
        # A Series keeps its index, by which pandas aligns it. Other columns go by position.
        if is_column(values) and not isinstance(values, pd.Series):
            converted[name] = as_series(values).array
        else:
            converted[name] = values

    is_one_row = len(converted) > 0 and all(np.ndim(values) == 0 for values in converted.values())
    try:
        return pd.DataFrame(converted, index=[0] if is_one_row else None)
    except ValueError as error:
        shapes = {name: np.shape(values) for name, values in converted.items()}
        raise MamissError(
            f"The columns of {what} must be one-dimensional and of one length; their "
            f"shapes are {listing(shapes.items())}."
        ) from error


def _is_instance(value: Any, library: str, *class_names: str) -> bool:
    """Return whether a value belongs to one of the classes of an optional library.

    The library is not imported here: whoever holds one of its objects has imported it already.
    """
    module = sys.modules.get(library)
    if module is None:
        return False
    return any(isinstance(value, getattr(module, name)) for name in class_names)


def _is_structured_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and bool(value.dtype.names)


# Columns


def _is_polars_column(value: Any) -> bool:
    return _is_instance(value, "polars", "Series")


def _is_arrow_column(value: Any) -> bool:
    return _is_instance(value, "pyarrow", "Array", "ChunkedArray")


def is_column(value: Any) -> bool:
    """Return whether a value is a one-dimensional container."""
    if isinstance(value, np.ndarray):
        return value.ndim == 1
    if isinstance(value, list | tuple):
        return len(value) == 0 or not is_column(value[0])
    if _is_polars_column(value) or _is_arrow_column(value):
        return True
    return isinstance(value, pd.Series | pd.Index | ExtensionArray | range)


def as_series(values: Any) -> pd.Series:
    """Return any column as a Series, with its gaps, and with its categories in their order."""
    if _is_polars_column(values):
        name = values.name if values.name else None
        return _series_from_polars(values).rename(name)
    if _is_arrow_column(values):
        return _series_from_arrow(values)

    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    series = values if isinstance(values, pd.Series) else pd.Series(_unmask(values))
    if isinstance(values, list | tuple) and _may_be_rounded(series):
        series = pd.Series(values, dtype=object)

    dtype = series.dtype
    if dtype.kind == "f" and not isinstance(dtype, np.dtype):
        return _with_nan_as_null(series)
    is_arrow_category = isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "ordered")
    if is_arrow_category:
        return as_series(series.array.__arrow_array__()).set_axis(series.index)
    if series.dtype == object and "mixed" in pd.api.types.infer_dtype(series):
        is_stata_gap = series.map(lambda cell: isinstance(cell, StataMissingValue))
        return series.mask(is_stata_gap)
    return series


def _with_nan_as_null(series: pd.Series) -> pd.Series:
    """Turn NaN into a null in Arrow-backed or masked floats, which tell the two apart."""
    is_gap = np.isnan(series.to_numpy(float, na_value=np.nan))
    if (is_gap != series.isna()).any():
        return series.mask(is_gap)
    return series


def _may_be_rounded(series: pd.Series) -> bool:
    """Return whether these floats may be integers that were too long to convert exactly.

    A single gap makes pandas turn a column of integers into floats.
    """
    return series.dtype == np.float64 and bool(series.abs().max() >= LARGEST_EXACT_INTEGER)


def _series_from_arrow(values: Any) -> pd.Series:
    series = values.to_pandas(date_as_object=False)
    if _may_be_rounded(series):
        return values.to_pandas(integer_object_nulls=True)
    return series


def _series_from_polars(values: Any) -> pd.Series:
    """Convert a Polars column without pyarrow, which Polars' own conversion would need."""
    dtype = values.dtype
    type_name = type(dtype).__name__
    is_numpy_integer = dtype.is_integer() and type_name != "Int128" and values.null_count() == 0
    if dtype.is_float() or is_numpy_integer:
        return pd.Series(values.to_numpy())

    cells = values.to_list()
    if type_name == "Enum":
        return pd.Series(pd.Categorical(cells, list(dtype.categories), ordered=True))
    if type_name == "Date":
        return pd.Series(values.to_numpy().astype("datetime64[s]"))
    if type_name == "Categorical":
        return pd.Series(cells, dtype="category")
    if dtype.is_integer():  # As Python objects, they stay exact beside a gap.
        return pd.Series(cells, dtype=object)
    return pd.Series(cells)


def _unmask(values: Any) -> Any:
    """Turn the masked entries of a masked array into gaps, and return anything else unchanged."""
    if not isinstance(values, np.ma.MaskedArray):
        return values

    fits_in_floats = values.dtype.kind == "f"
    if values.dtype.kind in "iu":
        fits_in_floats = bool(np.abs(values.filled(0)).max(initial=0) < LARGEST_EXACT_INTEGER)

    unmasked = np.array(values.data, dtype=float if fits_in_floats else object)
    unmasked[np.ma.getmaskarray(values)] = np.nan if fits_in_floats else None
    return unmasked


# Options that refer to the columns or the rows of a frame


def named_column(frame: pd.DataFrame, name: str, role: str) -> pd.Series:
    """Return the one column with this name. In an error, `role` says who asked for it."""
    if name not in frame.columns:
        hint = suggestion(name, frame.columns)
        if not hint:
            hint = f" The columns are {listing(frame.columns)}."
        raise MamissError(f"{role} names {name!r}, which is not a column of the data.{hint}")

    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise MamissError(
            f"The data have {values.shape[1]} columns named {name!r}. Rename or drop all but one."
        )
    return as_series(values)


def per_row(value: Any, frame: pd.DataFrame, option: str) -> pd.Series:
    """Return an option as a Series with one value for each row of `frame`.

    The `value` may name a column or a level of the index. A Series is matched to the rows by its
    labels, any other column is matched by position, and a single number serves for every row.
    """
    if isinstance(value, str):
        if value not in frame.columns and value in frame.index.names:
            return per_row(frame.index.get_level_values(value), frame, option)
        return named_column(frame, value, option)

    if isinstance(value, pd.Series):
        if value.index.equals(frame.index):
            return as_series(value)
        if value.index.is_unique and has_labels(value.index, frame.index):
            return as_series(value).reindex(frame.index)
        raise MamissError(
            f"The index of {option} does not match that of the data. Give a column "
            "name, or an array (Series.to_numpy()) to match by position."
        )

    if not is_column(value):
        value = np.full(len(frame), value) if np.ndim(value) == 0 else np.asarray(value)
    shape = (len(value),) if is_column(value) else value.shape
    if shape != (len(frame),):
        raise MamissError(
            f"{option} has shape {shape}, but the data have {len(frame):,} "
            "rows. Give one value for each row, or a column name."
        )
    return as_series(value).set_axis(frame.index)


def has_labels(index: pd.Index, labels: pd.Index) -> bool:
    """Return whether all of `labels` are in `index`. Either may be a MultiIndex."""
    return bool(labels.to_flat_index().isin(index.to_flat_index()).all())


class SubsetRows(NamedTuple):
    """The positions of the rows that a subset picks, and of those in which it is unknown.

    `is_reordered` says that it lists its rows' labels in another order than the data's.
    """

    picked: Ints
    undecided: Ints
    is_reordered: bool = False


def read_subset(subset: Any, frame: pd.DataFrame) -> SubsetRows:
    """Return the rows that a subset picks, and the rows in which it has a gap.

    The subset is a boolean mask, the name of a boolean column, a condition, or a list of index
    labels. The rows keep the frame's order, whatever the order of those labels.
    """
    if isinstance(subset, str) and subset not in frame.columns and not subset.isidentifier():
        subset = evaluate_condition(subset, frame)

    is_name = isinstance(subset, str)
    values = named_column(frame, subset, "subset") if is_name else as_series(subset)
    if pd.api.types.infer_dtype(values, skipna=True) == "boolean":
        mask = per_row(subset, frame, "subset").astype("boolean")
        is_picked = mask.to_numpy(dtype=bool, na_value=False)
        return SubsetRows(np.flatnonzero(is_picked), np.flatnonzero(mask.isna()))

    labels = pd.Index(values, tupleize_cols=False)
    if is_name or not labels.is_unique or not has_labels(frame.index, labels):
        if not is_name and labels.is_unique:
            absent = labels[~labels.isin(frame.index.to_flat_index())]
            raise MamissError(
                f"subset must be a boolean mask, or distinct labels of the data's index, which "
                f"lacks {listing(absent)}. Leave those out, or give a mask or a condition."
            )
        raise MamissError(
            "subset must be a boolean mask, the name of a boolean column, a condition, or distinct "
            f"labels of the data's index; it holds {listing(labels)}. "
            "For a column of zeros and ones, write subset='name == 1'."
        )
    position_in_labels = labels.get_indexer(frame.index.to_flat_index())
    picked = np.flatnonzero(position_in_labels >= 0)
    is_reordered = bool((np.diff(position_in_labels[picked]) < 0).any())
    return SubsetRows(picked, np.zeros(0, dtype=np.intp), is_reordered)


def columns_named(frame: pd.DataFrame, texts: Sequence[str]) -> list[str]:
    """Return the columns that some formulas or options mention. A lone dot mentions them all."""
    text = "\n".join(texts)
    names = list(dict.fromkeys(frame.columns))
    if _LONE_DOT.search(text):
        return names

    words = set(re.findall(r"\w+", text))

    def is_mentioned(name: str) -> bool:
        if name.isidentifier():
            return name in words
        return name in text

    return [name for name in names if is_mentioned(name)]


# The arrays of ``ModelAverage(endog, exog)``


def exog_frame(exog: Any) -> pd.DataFrame:
    """Return the regressors as a frame.

    Columns without names are called "const", "x1", "x2" and so on, as in statsmodels.
    """
    if _is_structured_array(exog):
        return as_frame(exog, "exog")
    if isinstance(exog, np.ndarray | list | tuple):
        return _frame_from_matrix(as_matrix(exog))
    if is_column(exog):
        series = as_series(exog)
        name = "x1" if series.name is None else series.name
        return as_frame(series.to_frame(name))
    return as_frame(exog, "exog")


def _frame_from_matrix(matrix: NDArray[Any]) -> pd.DataFrame:
    if matrix.ndim not in (1, 2):
        raise MamissError(f"exog must have one or two dimensions, not {matrix.ndim}.")
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    frame = pd.DataFrame(matrix)

    constant_position = constant_column(frame.infer_objects())
    numbers = itertools.count(1)
    frame.columns = [
        "const" if j == constant_position else f"x{next(numbers)}" for j in frame.columns
    ]
    return frame


def constant_column(frame: pd.DataFrame) -> Any:
    """Return the label of the first column that is a constant other than zero, or None.

    Rows in which every numeric column has a gap are ignored.
    """
    numeric_columns = frame.select_dtypes("number")
    values = numeric_columns.to_numpy(dtype=float, na_value=np.nan)
    is_blank_row = np.isnan(values).all(axis=1)
    values = values[~is_blank_row]
    if len(values) == 0:
        return None

    is_constant = (values == values[0]).all(axis=0) & (values[0] != 0)
    if not is_constant.any():
        return None
    return numeric_columns.columns[np.argmax(is_constant)]


def as_matrix(values: Any) -> NDArray[Any]:
    """Return an array in which one cell of text does not turn all the numbers into text."""
    matrix = np.asarray(_unmask(values))
    if matrix.dtype.kind == "U":
        return np.array(values, dtype=object)
    return matrix
