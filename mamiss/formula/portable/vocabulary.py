"""The operations that a stored term may use. Their names and meanings are part of the file format.

A *tree* is a number, a string, a boolean, or a list of an operation's name and its arguments.
``["column", "x"]`` reads a variable. Nothing else is ever looked up or run.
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
from ...intake.variables import find_levels

DATE_PARTS = ("year", "quarter", "month", "day", "dayofweek", "dayofyear", "hour", "days")
STATISTICS = ("mean", "sum", "median", "min", "max", "std", "var")
FUNCTIONS = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "expm1")},
    **{name: getattr(np, name) for name in ("sqrt", "cbrt", "square", "abs", "sign", "trunc")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "sin", "cos", "tan", "tanh")},
    **{name: getattr(np, name) for name in ("arcsin", "arctan", "arcsinh", "negative")},
    **{name: getattr(np, name) for name in ("add", "subtract", "multiply", "divide", "power")},
    **{name: getattr(np, name) for name in ("floor_divide", "mod", "minimum", "maximum")},
    "logit": special.logit,
    "expit": special.expit,
}
_MOST_DEGREE = 50


def _operand(value: Any) -> Any:
    """Never text or an unbounded integer, so that no result is larger than its arguments."""
    if isinstance(value, pd.Series):
        plain = isinstance(value.dtype, np.dtype) and value.dtype.kind in "bf"
        return value if plain or value.dtype.kind in "mM" else _numbers(value)
    return value if isinstance(value, np.ndarray | pd.Timestamp | pd.Timedelta) else float(value)


def _numbers(x: pd.Series) -> pd.Series:
    return pd.Series(x.to_numpy(float, na_value=np.nan))


def _computed(function: np.ufunc, *arguments: Any) -> Any:
    if len(arguments) != function.nin:  # a further one would be written to
        raise TypeError(f"{function.__name__} takes {function.nin} arguments")
    return function(*map(_operand, arguments))


def _truth(value: Any) -> Any:
    return (_numbers(value).fillna(0) != 0) if isinstance(value, pd.Series) else bool(value)


def _places(x: pd.Series, keys: tuple[Any, ...]) -> Any:
    """Each cell's place among the keys, in any spelling, or else -1."""
    codes, found = pd.factorize(x)
    return np.append(find_levels(keys, found.tolist()), -1)[codes]


def _isin(x: pd.Series, keys: tuple[Any, ...]) -> pd.Series:
    return x.isin(keys) if x.dtype.kind in "fM" else pd.Series(_places(x, keys) >= 0)


def _equal(a: Any, b: Any) -> Any:
    a, b = (a, b) if isinstance(a, pd.Series) else (b, a)
    if isinstance(b, pd.Series):
        return a.astype(object) == b.astype(object)
    return a == b if a.dtype.kind in "bfmM" else _isin(a, (b,))


def _where(condition: pd.Series, a: Any, b: Any) -> pd.Series:
    sides = (pd.Series(side, condition.index).astype(object) for side in (a, b))
    return pd.Series(np.where(_truth(condition), *sides), dtype=object).infer_objects()


def _map(x: pd.Series, keys: tuple[Any, ...], values: tuple[Any, ...], other: Any) -> pd.Series:
    places = _places(x, keys)
    found = pd.Series([*values, None], dtype=object).iloc[places].reset_index(drop=True)
    return _where(pd.Series(places >= 0), found, other)


def _cut(x: pd.Series, breaks: tuple[float, ...], right: bool, lowest: bool) -> pd.Series:
    return pd.cut(_operand(x), list(breaks), bool(right), False, include_lowest=bool(lowest))


def _polynomial(x: pd.Series, centres: tuple[float, ...], norms: tuple[float, ...]) -> Floats:
    points = _numbers(x).to_numpy()
    columns = [np.zeros(len(x)), np.full(len(x), 1 / norms[0])]
    for centre, last, norm in zip(centres[:_MOST_DEGREE], norms, norms[1:], strict=False):
        columns.append(((points - centre) * columns[-1] - last * columns[-2]) / norm)
    return np.column_stack(columns[2:])


def _bspline(x: pd.Series, knots: tuple[float, ...], degree: int, first: int) -> Floats:
    if not 0 <= degree <= _MOST_DEGREE:
        raise ValueError("the degree is out of range")
    points = _numbers(x).to_numpy()
    inside = (points >= knots[0]) & (points <= knots[-1])
    basis = BSpline.design_matrix(np.where(inside, points, knots[0]), knots, int(degree))
    return np.where(inside[:, None], basis.toarray()[:, int(first) :], np.nan)


def _cubic(x: pd.Series, knots: tuple[float, ...], values: Any, cyclic: bool) -> Floats:
    """Through these values at the knots. Unless it is cyclic, it goes on in a straight line."""
    spline = CubicSpline(knots, np.array(values), bc_type="periodic" if cyclic else "natural")
    points = _numbers(x).to_numpy()
    ends = points if cyclic else np.clip(points, knots[0], knots[-1])
    return spline(ends) + spline(ends, 1) * (points - ends)[:, None]


def _shift(x: pd.Series, steps: int, *by: pd.Series) -> pd.Series:
    return (x.groupby(list(by), observed=True) if by else x).shift(int(steps))


def _rolling(x: pd.Series, size: int, statistic: str, *by: pd.Series) -> pd.Series:
    def rolled(values: pd.Series) -> pd.Series:
        return values.rolling(int(size)).agg(STATISTICS[STATISTICS.index(statistic)])

    x = _numbers(x)
    return x.groupby(list(by), observed=True).transform(rolled) if by else rolled(x)


OPERATIONS: dict[str, Callable[..., Any]] = {
    "list": lambda *items: items,
    "nan": lambda: np.nan,
    "infinity": lambda: np.inf,
    "date": lambda text: pd.Timestamp(str(text)),
    "duration": lambda seconds: pd.Timedelta(seconds=float(seconds)),
    **{name: partial(_computed, function) for name, function in FUNCTIONS.items()},
    "round": lambda x, digits: np.round(_operand(x), int(digits)),
    "number": _numbers,
    "less": operator.lt,
    "less_equal": operator.le,
    "equal": _equal,
    "isin": _isin,
    "and": lambda a, b: _truth(a) & _truth(b),
    "or": lambda a, b: _truth(a) | _truth(b),
    "not": lambda a: ~_truth(a),
    "is_missing": lambda x: x.isna(),
    "where": _where,
    "map": _map,
    "cut": _cut,
    "lower": lambda x: x.str.lower(),
    "upper": lambda x: x.str.upper(),
    "strip": lambda x: x.str.strip(),
    "startswith": lambda x, text: x.str.startswith(text),
    "endswith": lambda x, text: x.str.endswith(text),
    **{name: operator.attrgetter(f"dt.{name.replace('of', '_of_')}") for name in DATE_PARTS},
    "total_seconds": lambda x: x.dt.total_seconds(),
    "stack": lambda *columns: np.column_stack([_operand(column) for column in columns]),
    "polynomial": _polynomial,
    "bspline": _bspline,
    "cubic_spline": _cubic,
    "shift": _shift,
    "rolling": _rolling,
}


def evaluate(tree: Any, column: Callable[[str], pd.Series]) -> Any:
    """The value of a tree, given each variable as a Series that is numbered from zero."""
    if not isinstance(tree, list):
        return tree
    if tree[0] == "column":
        return column(tree[1])
    return OPERATIONS[tree[0]](*(evaluate(argument, column) for argument in tree[1:]))


def nodes(tree: Any) -> Iterator[list[Any]]:
    """Every operation in a tree. One that is not in the vocabulary raises a `ValueError`."""
    if isinstance(tree, list) and tree and (tree[0] == "column" or tree[0] in OPERATIONS):
        yield tree
        for argument in tree[1:]:
            yield from nodes(argument)
    elif not isinstance(tree, str | int | float):
        raise ValueError(f"a term has {str(tree)[:40]}, which is no known operation")


def columns_in(tree: Any) -> list[str]:
    return list(dict.fromkeys(node[1] for node in nodes(tree) if node[0] == "column"))


def literal(value: Any) -> Any:
    """The tree of a constant. One that has none raises a `TypeError`."""
    if isinstance(value, date | np.datetime64):
        return ["date", pd.Timestamp(value).isoformat()]
    if isinstance(value, timedelta | np.timedelta64):
        return ["duration", pd.Timedelta(value).total_seconds()]
    if isinstance(value, np.generic):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if value is None or value is pd.NA or (isinstance(value, float) and np.isnan(value)):
        return ["nan"]
    if isinstance(value, float) and np.isinf(value):
        return ["infinity"] if value > 0 else ["negative", ["infinity"]]
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, pd.Interval | pd.Period):  # as levels, they are matched by their text
        return str(value)
    if isinstance(value, list | tuple | set | range | np.ndarray | pd.Index):
        return ["list", *map(literal, value)]
    raise TypeError(f"a {type(value).__name__} is not a number, text or date")


def constant(tree: Any) -> Any:
    """The reverse of `literal`."""
    if columns_in(tree):
        raise ValueError("a constant reads a variable")
    return evaluate(tree, pd.Series)
