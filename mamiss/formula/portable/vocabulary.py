"""Define and compute the operations that the terms of an exported predictor may use.

An exported file holds no Python code. It stores each piece of a formula as a *tree*: a number, a
string, a boolean, or a list of an operation's name and its arguments, which are trees in turn. So
``np.log(x + 1)`` is ``["log", ["add", ["column", "x"], 1]]``, where ``["column", "x"]`` reads a
variable. Nothing but the `OPERATIONS` is ever looked up or run.

The operations' names and meanings are part of the file format (see ``docs/format.md``), so they
must not change. A file may come from anyone, so they also limit what their arguments can ask for.
Variables reach them as Series whose rows are numbered from zero.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from datetime import date, timedelta
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.interpolate import BSpline, CubicSpline

from ...arrays import Floats
from ...intake.hygiene import LARGEST_EXACT_INTEGER
from ...intake.variables import find_values

# Each part of a date or a duration, with the attribute of a Series that computes it.
DATE_PARTS = {
    "year": "dt.year",
    "quarter": "dt.quarter",
    "month": "dt.month",
    "day": "dt.day",
    "dayofweek": "dt.day_of_week",
    "dayofyear": "dt.day_of_year",
    "hour": "dt.hour",
    "days": "dt.days",
}
ROLLING_STATISTICS = ("mean", "sum", "median", "min", "max", "std", "var")

_NUMPY_UFUNC_NAMES = (
    "log", "log2", "log10", "log1p", "exp", "expm1",
    "sqrt", "cbrt", "square", "abs", "sign", "trunc", "floor", "ceil",
    "sin", "cos", "tan", "tanh", "arcsin", "arctan", "arcsinh", "negative",
    "add", "subtract", "multiply", "divide", "power", "floor_divide", "mod", "minimum", "maximum",
)  # fmt: skip
# The operations that are elementwise functions of NumPy or SciPy.
UFUNCS = {
    **{name: getattr(np, name) for name in _NUMPY_UFUNC_NAMES},
    "logit": special.logit,
    "expit": special.expit,
}

# The highest degree of a polynomial or a B-spline. It is a round figure, far above ordinary use,
# that bounds the work for which a file can ask.
_MAX_DEGREE = 50


# Constants


def _duration(seconds: float, nanoseconds: int = 0) -> pd.Timedelta:
    return pd.Timedelta(seconds=float(seconds)) + pd.Timedelta(int(nanoseconds), "ns")


# Arithmetic and logic


def _as_floats(x: pd.Series) -> pd.Series:
    return pd.Series(x.to_numpy(float, na_value=np.nan))


def _number(value: Any) -> pd.Series | float:
    """Return a column or a constant in double precision."""
    return _as_floats(value) if isinstance(value, pd.Series) else float(value)


def _as_operand(value: Any) -> Any:
    """Return a value as floats, booleans, dates or durations, on which arithmetic is safe.

    Text and Python's unbounded integers are converted, because a product or a power of those can
    take up far more memory than its arguments.
    """
    if isinstance(value, pd.Series):
        is_boolean_or_float = isinstance(value.dtype, np.dtype) and value.dtype.kind in "bf"
        if is_boolean_or_float or value.dtype.kind in "mM":
            return value
        return _as_floats(value)
    if isinstance(value, np.ndarray | pd.Timestamp | pd.Timedelta):
        return value
    return float(value)


def _apply_ufunc(function: np.ufunc, *arguments: Any) -> Any:
    # NumPy would take a further argument for the array to which it writes.
    if len(arguments) != function.nin:
        raise TypeError(f"{function.__name__} takes {function.nin} arguments")
    return function(*map(_as_operand, arguments))


def _as_boolean(value: Any) -> Any:
    """Return a column or a constant as booleans. In a column, a missing value is false."""
    if isinstance(value, pd.Series):
        return _as_floats(value).fillna(0) != 0
    return bool(value)


def _where(condition: pd.Series, if_true: Any, if_false: Any) -> pd.Series:
    """Choose in each row between two columns or constants, which may be of any types."""
    is_true = _as_boolean(condition)
    # As objects, numbers beside text are not turned into text.
    true_values = pd.Series(if_true, index=condition.index).astype(object)
    false_values = pd.Series(if_false, index=condition.index).astype(object)
    return pd.Series(np.where(is_true, true_values, false_values), dtype=object).infer_objects()


# Labels. `find_values` takes 7, 7.0 and "7" for the same one.


def _isin(x: pd.Series, keys: tuple[Any, ...]) -> pd.Series:
    if x.dtype.kind in "fM":
        return x.isin(keys)
    return pd.Series(find_values(keys, x) >= 0)


def _equal(left: Any, right: Any) -> pd.Series:
    """Compare a column with another, or with a constant that may stand on either side."""
    if not isinstance(left, pd.Series):
        left, right = right, left
    if isinstance(right, pd.Series):
        return left.astype(object) == right.astype(object)
    if left.dtype.kind in "bfmM":
        return left == right
    return _isin(left, (right,))


def _map(x: pd.Series, keys: tuple[Any, ...], values: tuple[Any, ...], default: Any) -> pd.Series:
    """Replace each key by its value, and anything else by the `default` column or constant."""
    positions = find_values(keys, x)
    # The appended entry serves the position -1.
    lookup = pd.Series([*values, None], dtype=object)
    mapped = lookup.iloc[positions].reset_index(drop=True)
    return _where(pd.Series(positions >= 0), mapped, default)


def _cut(x: pd.Series, breaks: tuple[float, ...], right: bool, include_lowest: bool) -> pd.Series:
    """Return the position of the interval in which each value lies."""
    return pd.cut(
        _as_operand(x),
        list(breaks),
        right=bool(right),
        labels=False,
        include_lowest=bool(include_lowest),
    )


# Polynomials and splines. Each returns a matrix of shape (n_rows, n_basis_columns).


def _polynomial(x: pd.Series, centres: tuple[float, ...], norms: tuple[float, ...]) -> Floats:
    """Return orthogonal polynomials of degree one and above, as R's ``poly`` does.

    With ``p[-1] = 0`` and ``p[0] = 1 / norms[0]``, they follow the recurrence ::

        p[k + 1] = ((x - centres[k]) * p[k] - norms[k] * p[k - 1]) / norms[k + 1]

    The `centres` and `norms` were learnt in the fit. Degrees above `_MAX_DEGREE` get no column.
    """
    points = _as_floats(x).to_numpy()
    columns = [np.zeros(len(x)), np.full(len(x), 1 / norms[0])]
    for centre, norm, next_norm in zip(centres[:_MAX_DEGREE], norms, norms[1:], strict=False):
        columns.append(((points - centre) * columns[-1] - norm * columns[-2]) / next_norm)
    return np.column_stack(columns[2:])


def _bspline(x: pd.Series, knots: tuple[float, ...], degree: int, n_dropped: int) -> Floats:
    """Return a B-spline basis without its first `n_dropped` columns, and NaN beyond its knots."""
    if not 0 <= degree <= _MAX_DEGREE:
        raise ValueError(f"a spline's degree must lie between 0 and {_MAX_DEGREE}")
    points = _as_floats(x).to_numpy()
    is_inside = (points >= knots[0]) & (points <= knots[-1])
    basis = BSpline.design_matrix(np.where(is_inside, points, knots[0]), knots, int(degree))
    return np.where(is_inside[:, None], basis.toarray()[:, int(n_dropped) :], np.nan)


def _cubic_spline(
    x: pd.Series, knots: tuple[float, ...], values_at_knots: Any, is_cyclic: bool
) -> Floats:
    """Return at `x` the cubic splines that pass through `values_at_knots`.

    Those values have the shape (n_knots, n_basis_columns). Unless the splines are cyclic, they are
    natural ones, which are straight beyond the knots.
    """
    boundary_condition = "periodic" if is_cyclic else "natural"
    spline = CubicSpline(knots, np.array(values_at_knots), bc_type=boundary_condition)
    points = _as_floats(x).to_numpy()
    nearest_points = points if is_cyclic else np.clip(points, knots[0], knots[-1])
    distances_outside = points - nearest_points
    # With nu=1, the spline gives its slope.
    return spline(nearest_points) + spline(nearest_points, nu=1) * distances_outside[:, None]


# Lags and windows. Any `group_labels` tell the series of a panel apart.


def _shift(x: pd.Series, n_steps: int, *group_labels: pd.Series) -> pd.Series:
    if group_labels:
        return x.groupby(list(group_labels), observed=True).shift(int(n_steps))
    return x.shift(int(n_steps))


def _rolling(x: pd.Series, window: int, statistic: str, *group_labels: pd.Series) -> pd.Series:
    def roll(values: pd.Series) -> pd.Series:
        # pandas would call any method of this name.
        if statistic not in ROLLING_STATISTICS:
            raise ValueError(f"{statistic!r} is not a statistic of a rolling window")
        return values.rolling(int(window)).agg(statistic)

    x = _as_floats(x)
    if group_labels:
        return x.groupby(list(group_labels), observed=True).transform(roll)
    return roll(x)


OPERATIONS: dict[str, Callable[..., Any]] = {
    # Constants
    "list": lambda *items: items,
    "nan": lambda: np.nan,
    "infinity": lambda: np.inf,
    "date": lambda text: pd.Timestamp(str(text)),
    "duration": _duration,
    "period": lambda start, frequency: pd.Period(pd.Timestamp(str(start)), freq=str(frequency)),
    "interval": lambda left, right, closed: pd.Interval(left, right, closed),
    "integer": lambda digits: int(str(digits)),
    # Arithmetic
    **{name: partial(_apply_ufunc, function) for name, function in UFUNCS.items()},
    "round": lambda x, digits: np.round(_as_operand(x), int(digits)),
    "number": _number,
    # Comparisons, logic and lookups
    "less": operator.lt,
    "less_equal": operator.le,
    "equal": _equal,
    "isin": _isin,
    "and": lambda left, right: _as_boolean(left) & _as_boolean(right),
    "or": lambda left, right: _as_boolean(left) | _as_boolean(right),
    "not": lambda x: ~_as_boolean(x),
    "is_missing": lambda x: x.isna(),
    "where": _where,
    "map": _map,
    "cut": _cut,
    # Text
    "lower": lambda x: x.str.lower(),
    "upper": lambda x: x.str.upper(),
    "strip": lambda x: x.str.strip(),
    "startswith": lambda x, text: x.str.startswith(text),
    "endswith": lambda x, text: x.str.endswith(text),
    # Dates and durations
    **{name: operator.attrgetter(attribute) for name, attribute in DATE_PARTS.items()},
    "total_seconds": lambda x: x.dt.total_seconds(),
    # Several columns
    "stack": lambda *columns: np.column_stack([_as_operand(column) for column in columns]),
    "polynomial": _polynomial,
    "bspline": _bspline,
    "cubic_spline": _cubic_spline,
    # Other rows
    "shift": _shift,
    "rolling": _rolling,
}


# Trees


def evaluate(tree: Any, column: Callable[[str], pd.Series]) -> Any:
    """Return the value of a tree. `column` looks up a variable by its name."""
    if not isinstance(tree, list):
        return tree
    if tree[0] == "column":
        return column(tree[1])
    operation = OPERATIONS[tree[0]]
    arguments = [evaluate(argument, column) for argument in tree[1:]]
    return operation(*arguments)


def nodes(tree: Any) -> Iterator[list[Any]]:
    """Yield every operation in a tree, and raise a `ValueError` at one that is unknown."""
    if isinstance(tree, str | int | float):
        return
    is_operation = isinstance(tree, list) and len(tree) > 0
    if not is_operation or (tree[0] != "column" and tree[0] not in OPERATIONS):
        # The tree may be long, so only its start is quoted.
        raise ValueError(f"a term has {str(tree)[:40]}, which is no known operation")

    yield tree
    for argument in tree[1:]:
        yield from nodes(argument)


def columns_in(tree: Any) -> list[str]:
    """Return the names of the variables that a tree reads, in order of first appearance."""
    return list(dict.fromkeys(node[1] for node in nodes(tree) if node[0] == "column"))


def literal(value: Any) -> Any:
    """Return the tree of a constant, or raise a `TypeError` if a file cannot hold it."""
    if value is None or value is pd.NA:
        return ["nan"]
    if isinstance(value, date | np.datetime64):
        return ["date", pd.Timestamp(value).isoformat()]
    if isinstance(value, timedelta | np.timedelta64):
        return _duration_literal(pd.Timedelta(value))
    if isinstance(value, pd.Period):
        return ["period", value.start_time.isoformat(), value.freqstr]
    if isinstance(value, pd.Interval):
        return ["interval", literal(value.left), literal(value.right), value.closed]

    if isinstance(value, float | np.floating):
        return _float_literal(float(value))
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int) and abs(value) > LARGEST_EXACT_INTEGER:
        return ["integer", str(value)]  # as a number, most programs that read JSON would round it
    if isinstance(value, str | int):
        return value
    if isinstance(value, list | tuple | set | range | np.ndarray | pd.Index):
        return ["list", *map(literal, value)]
    raise TypeError(f"a {type(value).__name__} is not a number, text or date")


def _float_literal(value: float) -> Any:
    """Return the tree of a float. JSON has no NaN or infinity, and does not tell 1.0 from 1."""
    if np.isnan(value):
        return ["nan"]
    if np.isinf(value):
        return ["infinity"] if value > 0 else ["negative", ["infinity"]]
    if value.is_integer() and abs(value) <= LARGEST_EXACT_INTEGER:
        return ["number", int(value)]
    return value


def _duration_literal(duration: pd.Timedelta) -> Any:
    """Return the tree of a duration, in whole numbers, since a fraction would be rounded."""
    seconds, remainder = divmod(duration, pd.Timedelta(seconds=1))
    return ["duration", int(seconds), int(remainder.value)]


def evaluate_constant(tree: Any) -> Any:
    """Return the value of a tree that reads no variable. This reverses `literal`."""
    if columns_in(tree):
        raise ValueError("a constant reads a variable")
    return evaluate(tree, column=pd.Series)  # `column` is never called
