"""The containers that users hold, as pandas objects."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..checks import listing, suggestion
from ..exceptions import MamissError


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """A DataFrame with string column names. The user's object is left as it is."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
    elif hasattr(data, "get_columns"):  # Polars; its to_pandas would need pyarrow
        frame = pd.DataFrame({c.name: _from_polars(c) for c in data.get_columns()})
    elif hasattr(data, "to_pandas"):
        frame = data.to_pandas()
    elif isinstance(data, Mapping):
        frame = _from_columns(data, what)
    elif isinstance(data, np.ndarray) and data.dtype.names:
        frame = _from_columns({name: data[name] for name in data.dtype.names}, what)
    else:
        raise MamissError(
            f"{what} must be a pandas or Polars DataFrame, an Arrow table or a dict of "
            f"columns, not {type(data).__name__}."
        )
    frame.columns = pd.Index([str(name) for name in frame.columns.tolist()], dtype=object)
    return frame


def _from_polars(column: Any) -> Any:
    if column.dtype.is_float():
        return column.to_numpy()
    if column.dtype.is_integer():
        return pd.array(column.to_list(), dtype="Int64")
    if hasattr(column.dtype, "categories") and type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), list(column.dtype.categories), True)
    if type(column.dtype).__name__ == "Categorical":
        return pd.Categorical(column.to_list())
    return pd.Series(column.to_list())


def _from_columns(columns: Mapping[Any, Any], what: str) -> pd.DataFrame:
    plain = {name: unmask(values) for name, values in columns.items()}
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
    gap, dtype = (np.nan, float) if values.dtype.kind in "iuf" else (None, object)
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
    return values


def per_row(value: Any, frame: pd.DataFrame, option: str) -> pd.Series:
    """One value for each row of `frame`, from a column name, a Series or an array.

    A Series is matched by its labels, and anything else by position.
    """
    if isinstance(value, str):
        return column(frame, value, option)
    if isinstance(value, pd.Series) and not value.index.equals(frame.index):
        if value.index.is_unique and frame.index.isin(value.index).all():
            return value.reindex(frame.index)
        raise MamissError(
            f"The index of {option} does not match that of the data. Give a column "
            "name, or an array (Series.to_numpy()) to match by position."
        )
    if isinstance(value, pd.Series):
        return value
    values = unmask(value) if isinstance(value, np.ndarray | list) else np.asarray(value)
    if np.ndim(values) == 0:
        values = np.full(len(frame), values)
    if np.shape(values) != (len(frame),):
        raise MamissError(
            f"{option} has shape {np.shape(values)}, but the data have {len(frame):,} "
            "rows. Give one value for each row, or a column name."
        )
    return pd.Series(values, index=frame.index)


def numbers(values: pd.Series, option: str) -> Floats:
    """Finite numbers, with NaN for gaps."""
    try:
        result = values.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        wrong = values[pd.to_numeric(values, errors="coerce").isna() & values.notna()]
        raise MamissError(
            f"{option} must hold numbers, but has {listing(pd.unique(wrong))}. "
            "Convert it with pd.to_numeric."
        ) from None
    if np.isinf(result).any():
        raise MamissError(
            f"{option} is infinite in rows {listing(values.index[np.isinf(result)])}. "
            "Correct those values, or leave the rows out with subset=."
        )
    return result


def subset_positions(subset: Any, frame: pd.DataFrame) -> Ints:
    """The rows picked by a boolean mask, a boolean column or a list of index labels."""
    if isinstance(subset, str):
        values = column(frame, subset, "subset")
    else:
        values = subset if isinstance(subset, pd.Series) else pd.Series(unmask(subset))
    if pd.api.types.infer_dtype(values, skipna=True) == "boolean":
        mask = per_row(subset, frame, "subset").astype("boolean")
        return np.flatnonzero(mask.to_numpy(dtype=bool, na_value=False))
    labels = pd.Index(values)
    if isinstance(subset, str) or not labels.is_unique or not labels.isin(frame.index).all():
        raise MamissError(
            "subset must be a boolean mask, the name of a boolean column, or distinct "
            f"labels of the data's index; it holds {listing(labels)}. "
            "For a column of zeros and ones, write subset=data[name] == 1."
        )
    return np.flatnonzero(frame.index.isin(labels))


def exog_frame(exog: Any) -> pd.DataFrame:
    """The regressors of the array constructor, named as statsmodels names them."""
    if isinstance(exog, pd.Series):
        return as_frame(exog.to_frame("x1" if exog.name is None else exog.name))
    if not isinstance(exog, np.ndarray | list | tuple) or (
        isinstance(exog, np.ndarray) and exog.dtype.names
    ):
        return as_frame(exog, "exog")
    matrix = np.asarray(unmask(exog))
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
