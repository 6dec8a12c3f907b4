"""The containers that users hold, as pandas objects."""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray
from pandas.io.stata import StataMissingValue

from ..arrays import Ints
from ..checks import listing, suggestion
from ..exceptions import MamissError
from .conditions import evaluate_condition

_LONE_DOT = re.compile(r"""(?<![\w)\]'"])\.(?![\w'"])""")


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """A DataFrame with string column names. The user's object is left as it is."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
    elif _is_instance(data, "polars", "DataFrame"):
        frame = pd.DataFrame({c.name: _from_polars(c) for c in data.get_columns()})
    elif _is_instance(data, "pyarrow", "Table", "RecordBatch"):
        frame = data.to_pandas(date_as_object=False)
        for j in np.flatnonzero([dtype == np.float64 for dtype in frame.dtypes]):
            name = frame.columns[j]
            if data.column_names.count(name) == 1 and _may_be_rounded(frame[name]):
                frame[name] = as_series(data[name]).set_axis(frame.index)
    elif hasattr(data, "to_pandas") and not is_column(data):
        frame = data.to_pandas()
    elif isinstance(data, Mapping):
        frame = _from_columns(data, what)
    elif isinstance(data, np.ndarray) and data.dtype.names:
        frame = _from_columns({name: data[name] for name in data.dtype.names}, what)
    else:
        lazy = " Call .collect() on it." * hasattr(type(data), "collect")
        raise MamissError(
            f"{what} must be a pandas or Polars DataFrame, an Arrow table or a dict of "
            f"columns, not {type(data).__name__}.{lazy}"
        )
    frame.columns = pd.Index([str(name) for name in frame.columns.tolist()], dtype=object)
    return frame


def _is_instance(value: Any, library: str, *classes: str) -> bool:
    """Test for the classes of an optional library, which whoever holds one has imported."""
    module = sys.modules.get(library)
    return module is not None and any(isinstance(value, getattr(module, name)) for name in classes)


def _is_polars_column(value: Any) -> bool:
    return _is_instance(value, "polars", "Series")


def _is_arrow_column(value: Any) -> bool:
    return _is_instance(value, "pyarrow", "Array", "ChunkedArray")


def is_column(value: Any) -> bool:
    """Whether this is a one-dimensional container."""
    if isinstance(value, np.ndarray):
        return value.ndim == 1
    if isinstance(value, list | tuple):
        return not (value and is_column(value[0]))
    if _is_polars_column(value) or _is_arrow_column(value):
        return True
    return isinstance(value, pd.Series | pd.Index | ExtensionArray | range)


def as_series(values: Any) -> pd.Series:
    """Any column as a Series, with its gaps, and with its categories in their order."""
    if _is_polars_column(values):
        return _from_polars(values).rename(values.name or None)
    if _is_arrow_column(values):
        series = values.to_pandas(date_as_object=False)
        return values.to_pandas(integer_object_nulls=True) if _may_be_rounded(series) else series
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    series = values if isinstance(values, pd.Series) else pd.Series(unmask(values))
    if isinstance(values, list | tuple) and _may_be_rounded(series):
        series = pd.Series(values, dtype=object)
    if series.dtype.kind == "f" and not isinstance(series.dtype, np.dtype):
        # Arrow-backed and masked floats tell NaN from a null, and both are gaps.
        gaps = np.isnan(series.to_numpy(float, na_value=np.nan))
        return series.mask(gaps) if (gaps != series.isna()).any() else series
    if isinstance(series.dtype, pd.ArrowDtype) and hasattr(series.dtype.pyarrow_dtype, "ordered"):
        return as_series(series.array.__arrow_array__()).set_axis(series.index)
    if series.dtype == object and "mixed" in pd.api.types.infer_dtype(series):
        return series.mask(series.map(lambda cell: isinstance(cell, StataMissingValue)))
    return series


def _may_be_rounded(series: pd.Series) -> bool:
    """One gap makes pandas turn integers into floats, which cannot tell long ones apart."""
    return series.dtype == np.float64 and bool(series.abs().max() >= 2**53)


def _from_polars(column: Any) -> pd.Series:
    """Polars' own conversion would need pyarrow."""
    dtype, kind = column.dtype, type(column.dtype).__name__
    if dtype.is_float() or (dtype.is_integer() and kind != "Int128" and not column.null_count()):
        return pd.Series(column.to_numpy())
    values = column.to_list()
    if kind == "Enum":
        return pd.Series(pd.Categorical(values, list(dtype.categories), ordered=True))
    if kind == "Date":
        return pd.Series(column.to_numpy().astype("datetime64[s]"))
    return pd.Series(
        values, dtype={"Categorical": "category"}.get(kind, object if dtype.is_integer() else None)
    )


def _from_columns(columns: Mapping[Any, Any], what: str) -> pd.DataFrame:
    plain = {
        name: as_series(column).array
        if is_column(column) and not isinstance(column, pd.Series)
        else column
        for name, column in columns.items()
    }
    scalars = all(np.ndim(values) == 0 for values in plain.values())
    try:
        return pd.DataFrame(plain, index=[0] if scalars and plain else None)
    except ValueError as error:
        shapes = {name: np.shape(values) for name, values in plain.items()}
        raise MamissError(
            f"The columns of {what} must be one-dimensional and of one length; their "
            f"shapes are {listing(shapes.items())}."
        ) from error


def unmask(values: Any) -> Any:
    """Turn the masked entries of a masked array into gaps."""
    if not isinstance(values, np.ma.MaskedArray):
        return values
    long = values.dtype.kind in "iu" and bool(np.abs(values.filled(0)).max(initial=0) >= 2**53)
    gap, dtype = (np.nan, float) if values.dtype.kind in "iuf" and not long else (None, object)
    plain = np.array(values.data, dtype=dtype)
    plain[np.ma.getmaskarray(values)] = gap
    return plain


def column(frame: pd.DataFrame, name: str, role: str) -> pd.Series:
    if name not in frame.columns:
        raise MamissError(
            f"{role} names {name!r}, which is not a column of the data."
            + (suggestion(name, frame.columns) or f" They are {listing(frame.columns)}.")
        )
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise MamissError(
            f"The data have {values.shape[1]} columns named {name!r}. Rename or drop all but one."
        )
    return as_series(values)


def per_row(value: Any, frame: pd.DataFrame, option: str) -> pd.Series:
    """One value for each row of `frame`, from a column name, a Series or an array.

    A Series is matched by its labels, and anything else by position.
    """
    if isinstance(value, str):
        if value not in frame.columns and value in frame.index.names:
            return per_row(frame.index.get_level_values(value), frame, option)
        return column(frame, value, option)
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
    """Whether all of `labels` are in `index`, whatever the depth of either."""
    return bool(labels.to_flat_index().isin(index.to_flat_index()).all())


def read_subset(subset: Any, frame: pd.DataFrame) -> tuple[Ints, Ints]:
    """Return the rows that a subset picks, and the rows in which it has a gap.

    The subset is a boolean mask, the name of a boolean column, a condition, or a list of index
    labels.
    """
    if isinstance(subset, str) and not (subset in frame.columns or subset.isidentifier()):
        subset = evaluate_condition(subset, frame)
    values = column(frame, subset, "subset") if isinstance(subset, str) else as_series(subset)
    if pd.api.types.infer_dtype(values, skipna=True) == "boolean":
        mask = per_row(subset, frame, "subset").astype("boolean")
        picked = mask.to_numpy(dtype=bool, na_value=False)
        return np.flatnonzero(picked), np.flatnonzero(mask.isna())
    labels = pd.Index(values, tupleize_cols=False)
    if isinstance(subset, str) or not labels.is_unique or not has_labels(frame.index, labels):
        raise MamissError(
            "subset must be a boolean mask, the name of a boolean column, a condition, or distinct "
            f"labels of the data's index; it holds {listing(labels)}. "
            "For a column of zeros and ones, write subset='name == 1'."
        )
    picked = frame.index.to_flat_index().isin(labels)
    return np.flatnonzero(picked), np.zeros(0, dtype=np.intp)


def columns_named(frame: pd.DataFrame, texts: Sequence[str]) -> list[str]:
    """Return the columns that some formulas or options mention. A lone dot mentions them all."""
    text = "\n".join(texts)
    columns = list(dict.fromkeys(frame.columns))
    if _LONE_DOT.search(text):
        return columns
    words = set(re.findall(r"\w+", text))
    return [name for name in columns if name in (words if name.isidentifier() else text)]


def exog_frame(exog: Any) -> pd.DataFrame:
    """The regressors of the array constructor, named as statsmodels names them."""
    if is_column(exog) and not isinstance(exog, np.ndarray | list | tuple):
        exog = as_series(exog)
        return as_frame(exog.to_frame("x1" if exog.name is None else exog.name))
    if not isinstance(exog, np.ndarray | list | tuple) or (
        isinstance(exog, np.ndarray) and exog.dtype.names
    ):
        return as_frame(exog, "exog")
    matrix = as_matrix(exog)
    if matrix.ndim not in (1, 2):
        raise MamissError(f"exog must have one or two dimensions, not {matrix.ndim}.")
    frame = pd.DataFrame(matrix[:, None] if matrix.ndim == 1 else matrix)
    constant = constant_column(frame.infer_objects())
    count = iter(range(1, frame.shape[1] + 1))
    frame.columns = ["const" if j == constant else f"x{next(count)}" for j in frame.columns]
    return frame


def constant_column(frame: pd.DataFrame) -> Any:
    """The first column with one non-zero number in all rows that hold anything."""
    numeric = frame.select_dtypes("number")
    values = numeric.to_numpy(dtype=float, na_value=np.nan)
    values = values[~np.isnan(values).all(axis=1)]
    if not len(values):
        return None
    constant = (values == values[0]).all(axis=0) & (values[0] != 0)
    return numeric.columns[np.argmax(constant)] if constant.any() else None


def as_matrix(values: Any) -> Any:
    """An array, in which one cell of text does not turn the numbers into text."""
    matrix = np.asarray(unmask(values))
    return np.array(values, dtype=object) if matrix.dtype.kind == "U" else matrix
