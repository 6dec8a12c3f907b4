"""From a formula's Python code to a tree of the fixed vocabulary.

The translation goes by form. Whoever stores a tree checks that it gives the code's own values.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from patsy import builtins
from patsy.mgcv_cubic_splines import CC, CR
from patsy.splines import BS
from patsy.state import Center, Standardize

from ..code.expression import Expression
from ..code.functions import Polynomial, cbind
from ..code.names import PREFIX, variables_in
from ..code.patsy_state import degree_of, knots_of, mean_of
from .vocabulary import DATE_PARTS, FUNCTIONS, STATISTICS, constant, literal

_OPERATORS: dict[type, str] = {
    ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide",
    ast.Pow: "power", ast.FloorDiv: "floor_divide", ast.Mod: "mod", ast.USub: "negative",
    ast.BitAnd: "and", ast.BitOr: "or", ast.Invert: "not",
}  # fmt: skip
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: lambda a, b: ["less", a, b],
    ast.LtE: lambda a, b: ["less_equal", a, b],
    ast.Gt: lambda a, b: ["less", b, a],
    ast.GtE: lambda a, b: ["less_equal", b, a],
    ast.Eq: lambda a, b: ["equal", a, b],
    ast.NotEq: lambda a, b: ["not", ["equal", a, b]],
}
_NAN = ["nan"]


class Untranslatable(Exception):
    """Its text names the part of the code that the vocabulary lacks."""


def _named(name: str, *arguments: Any) -> Any:
    return [name, *arguments]


def _clip(x: Any, lower: Any = _NAN, upper: Any = _NAN) -> Any:
    x = x if lower == _NAN else ["maximum", x, lower]
    return x if upper == _NAN else ["minimum", x, upper]


def _fill(x: Any, value: Any) -> Any:
    return ["where", ["is_missing", x], value, x]


def _cut(
    x: Any, bins: Any, right: bool = True, labels: Any = _NAN, include_lowest: bool = False
) -> Any:
    found = ["cut", x, bins, right, include_lowest]
    if labels in (_NAN, False):
        return found
    return ["map", found, literal(range(len(labels) - 1)), labels, _NAN]


def _pairs(table: Any, value: Any = None) -> list[Any]:
    """The keys and values of a mapping, or of ``replace(keys, value)``."""
    if value is None:
        return [literal(list(dict(table))), literal(list(dict(table).values()))]
    keys = table if isinstance(constant(table), tuple) else ["list", table]
    return [
        keys,
        value if isinstance(constant(value), tuple) else ["list", *[value] * len(keys[1:])],
    ]


def _look_up(x: Any, pairs: list[Any], other: Any) -> Any:
    """The file's map matches no gap, so a gap among the keys is tested apart."""
    keys, values = pairs
    mapped = ["map", x, keys, values, other]
    if _NAN not in keys:
        return mapped
    return ["where", ["is_missing", x], values[keys.index(_NAN)], mapped]


def _is_in(x: Any, values: Any) -> Any:
    among = ["isin", x, values]
    return ["or", ["is_missing", x], among] if _NAN in values else among


def _astype(x: Any, kind: Any) -> Any:
    name = pd.api.types.pandas_dtype(kind).kind
    number = ["number", x]
    return {"i": ["trunc", number], "f": number, "b": ["not", ["not", x]]}.get(name, x)


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in zip(conditions[:0:-1], choices[:0:-1], strict=True):
        default = ["where", condition, choice, default]
    return default


def _relative_change(by: list[Any], x: Any, periods: int = 1, fill_method: Any = None) -> Any:
    return ["subtract", ["divide", x, ["shift", x, periods, *by]], 1]


# Each takes the trees of a call's arguments, under Python's own names for them.
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{function: partial(_named, name) for name, function in FUNCTIONS.items()},
    **dict.fromkeys((pd.isna, np.isnan), partial(_named, "is_missing")),
    pd.notna: lambda x: ["not", ["is_missing", x]],
    abs: partial(_named, "abs"),
    np.logical_and: partial(_named, "and"),
    np.logical_or: partial(_named, "or"),
    np.logical_not: partial(_named, "not"),
    np.reciprocal: lambda x: ["divide", 1, x],
    np.where: partial(_named, "where"),
    np.select: _select,
    np.isin: partial(_named, "isin"),
    np.clip: lambda x, a_min, a_max: _clip(x, a_min, a_max),
    np.round: lambda x, decimals=0: ["round", x, decimals],
    round: lambda x, ndigits=0: ["round", x, ndigits],
    np.nan_to_num: lambda x, nan=0.0: _fill(x, nan),
    np.column_stack: lambda columns: ["stack", *columns[1:]],
    cbind: partial(_named, "stack"),
    pd.cut: _cut,
    builtins.I: lambda x: x,
}
_METHODS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("isna", "isnull"), _FUNCTIONS[pd.isna]),
    **dict.fromkeys(("notna", "notnull"), _FUNCTIONS[pd.notna]),
    "abs": partial(_named, "abs"),
    "isin": _is_in,
    **{f"str.{name}": partial(_named, name) for name in ("startswith", "endswith")},
    **{f"str.{name}": partial(_named, name) for name in ("lower", "upper", "strip")},
    "dt.total_seconds": partial(_named, "total_seconds"),
    "to_numpy": lambda x: x,
    "pow": partial(_named, "power"),
    "eq": _COMPARISONS[ast.Eq],
    "round": _FUNCTIONS[np.round],
    "clip": _clip,
    "fillna": _fill,
    "astype": _astype,
    "where": lambda x, cond, other=_NAN: ["where", cond, x, other],
    "mask": lambda x, cond, other=_NAN: ["where", cond, other, x],
    "between": lambda x, left, right: ["and", ["less_equal", left, x], ["less_equal", x, right]],
    "map": lambda x, arg: _look_up(x, _pairs(arg), _NAN),
    "replace": lambda x, to_replace, value=None: _look_up(x, _pairs(to_replace, value), x),
}
# These take the labels of any groupby first.
_LAGS: dict[str, Callable[..., Any]] = {
    "shift": lambda by, x, periods=1: ["shift", x, periods, *by],
    "diff": lambda by, x, periods=1: ["subtract", x, ["shift", x, periods, *by]],
    "pct_change": _relative_change,
}


def translate(expression: Expression) -> Any:
    return _Translator(expression).whole()


class _Translator:
    def __init__(self, expression: Expression) -> None:
        self._code, self._objects = expression.learnt()
        self._columns = {
            f"{PREFIX}{k}": name
            for k, name in zip(expression.numbers, expression.variables, strict=True)
        }

    def whole(self) -> Any:
        try:
            return self._tree(ast.parse(self._code, mode="eval").body)
        except (TypeError, ValueError) as error:  # an argument that no entry above expects
            raise Untranslatable("one of its arguments") from error

    def _value(self, node: ast.expr) -> Any:
        return eval(ast.unparse(node), dict(self._objects))  # the user's own formula

    def _tree(self, node: ast.expr) -> Any:
        if not variables_in(node):
            return literal(self._value(node))
        match node:
            case ast.Name(name):
                return ["column", self._columns[name]]
            case ast.List(items) | ast.Tuple(items):
                return ["list", *map(self._tree, items)]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return [_OPERATORS[type(op)], self._tree(left), self._tree(right)]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return [_OPERATORS[type(op)], self._tree(operand)]
            case ast.Compare(left, [op], [right]) if type(op) in _COMPARISONS:
                return _COMPARISONS[type(op)](self._tree(left), self._tree(right))
            case ast.Attribute(owner, "values"):
                return self._tree(owner)
            case ast.Attribute(ast.Attribute(owner, "dt"), part) if part in DATE_PARTS:
                return [part, self._tree(owner)]
            case ast.Call(ast.Attribute(owner, name)) if variables_in(owner):
                return self._method(node, owner, name)
            case ast.Call():
                return self._function(node)
        raise Untranslatable(f".{node.attr}" if isinstance(node, ast.Attribute) else "its syntax")

    def _argument(self, node: ast.expr) -> Any:
        """Types and mappings are passed as they are."""
        if variables_in(node):
            return self._tree(node)
        value = self._value(node)
        return value if isinstance(value, type | Mapping | pd.Series) else literal(value)

    def _applied(self, rule: Callable[..., Any], node: ast.Call, *first: Any) -> Any:
        options = {str(word.arg): self._argument(word.value) for word in node.keywords}
        return rule(*first, *map(self._argument, node.args), **options)

    def _grouped(self, node: ast.expr) -> tuple[list[Any], Any]:
        """The labels of any groupby that ends this code, and the column before it."""
        match node:
            case ast.Call(ast.Attribute(owner, "groupby"), [labels]):
                by = self._tree(labels)
                return by[1:] if by[0] == "list" else [by], self._tree(owner)
        return [], self._tree(node)

    def _method(self, node: ast.Call, owner: ast.expr, name: str) -> Any:
        match owner:
            case ast.Attribute(inner, "str" | "dt" as accessor):
                owner, name = inner, f"{accessor}.{name}"
            case ast.Call(ast.Attribute(inner, "rolling"), [size], []) if name in STATISTICS:
                by, x = self._grouped(inner)
                return ["rolling", x, int(self._value(size)), name, *by]
        if name in _LAGS:
            return self._applied(_LAGS[name], node, *self._grouped(owner))
        if name not in _METHODS:
            raise Untranslatable(f".{name}()")
        return self._applied(_METHODS[name], node, self._tree(owner))

    def _function(self, node: ast.Call) -> Any:
        function = self._value(node.func)
        if function is builtins.C:
            return self._tree(node.args[0])
        transform = getattr(function, "__self__", None)
        if isinstance(transform, Center | Standardize | Polynomial | BS | CR | CC):
            arguments = list(map(self._value, node.args[1:]))
            options = {str(word.arg): self._value(word.value) for word in node.keywords}
            return _stateful(transform, self._tree(node.args[0]), arguments, options)
        for known, rule in _FUNCTIONS.items():
            if function is known:
                return self._applied(rule, node)
        name = getattr(function, "__name__", "a function")
        raise Untranslatable(
            f"{type(transform).__name__.lower() if name == 'transform' else name}()"
        )


def _stateful(transform: Any, x: Any, arguments: list[Any], options: dict[str, Any]) -> Any:
    """With what it learnt from the data as constants."""
    if isinstance(transform, Center):
        return ["subtract", x, literal(mean_of(transform))]
    if isinstance(transform, Standardize):
        options |= dict(zip(("center", "rescale", "ddof"), arguments, strict=False))
        count = transform.current_n - options.get("ddof", 0)
        if options.get("center", True):
            x = ["subtract", x, literal(transform.current_mean[0])]
        scale = np.sqrt(transform.current_M2[0] / count) if options.get("rescale", True) else 1
        return ["divide", x, literal(scale)]
    if isinstance(transform, Polynomial) and options.get("raw"):
        degree = arguments[0] if arguments else options.get("degree", 1)
        return ["stack", *(["power", x, k + 1] for k in range(degree))]
    if isinstance(transform, Polynomial):
        return ["polynomial", x, literal(transform.centres), literal(transform.norms)]
    knots = knots_of(transform)
    values = np.array(transform.transform(knots, *arguments, **options))
    if isinstance(transform, BS):
        degree = degree_of(transform)
        first = len(knots) - degree - 1 - values.shape[1]
        return ["bspline", x, literal(knots), degree, first]
    cyclic = isinstance(transform, CC)
    values[-1] = values[0 if cyclic else -1]
    return ["cubic_spline", x, literal(knots), literal(values), cyclic]
