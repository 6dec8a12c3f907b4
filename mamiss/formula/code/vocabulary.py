"""Tell from the names in a piece of code which rows it reads, and what it does with gaps.

A *gap* is a missing value. The functions here look at one `node` of the syntax tree of a formula's
code, and recognise the names of pandas and NumPy: ``shift`` is a lag, ``fillna`` fills gaps, and so
on. They also look at the names inside a function that the user wrote. `derived.py` asks them first,
and tries the code on the data (`probes.py`) only where the names leave the matter open.

In the tree, each variable has been replaced by a placeholder, which `variables_in` finds. `names`
holds the objects for which the code's other names stand.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from .functions import BUILT_IN
from .names import Names, variables_in

# The kinds of node whose value can be a column.
COLUMN_NODES = (
    ast.Call,
    ast.BinOp,
    ast.UnaryOp,
    ast.Compare,
    ast.Attribute,
    ast.Subscript,
    ast.ListComp,
    ast.IfExp,
)

_FILLS = {"fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num", "fmax", "fmin"}
_GAP_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
# These choose between values by a condition.
_CHOICES = {"where", "mask", "select", "case_when"}
# These give statistics of whichever values are there.
_WINDOWS_THAT_SKIP_GAPS = {"ewm", "expanding"}
# The methods that look values up, each with the keywords under which it takes its keys.
_KEYWORDS_OF_LOOKUP = {"replace": ("to_replace",), "map": ("arg", "func"), "isin": ("values",)}
_METHODS_THAT_TAKE_FUNCTIONS = {"map", "apply", "pipe", "transform", "combine", "where", "mask"}

# The functions whose value depends on the order of the rows. Those with a fixed window read a set
# number of neighbours, and the others may read back to the first row or on to the last.
_LAGS = {"shift", "diff", "pct_change"}
_FIXED_WINDOWS = _LAGS | {"rolling"}
_UNBOUNDED_WINDOWS = {
    "expanding", "ewm", "roll", "cumsum", "cumprod", "cummax", "cummin", "cumcount",
    "ffill", "bfill", "interpolate", "first", "last",
}  # fmt: skip
_ORDERED_FUNCTIONS = _FIXED_WINDOWS | _UNBOUNDED_WINDOWS

# These act on each row alone, as NumPy's ufuncs do.
_ELEMENTWISE_FUNCTIONS = [
    np.where,
    np.clip,
    abs,
    *(BUILT_IN[name] for name in ("I", "C", "cbind", "Surv")),
]
# The functions of these packages are judged by their own names, and not by the names inside them.
_LIBRARIES = {"numpy", "pandas", "scipy", "patsy", "sklearn", "statsmodels", "mamiss"}


# The names and parts of a node


def _called_name(node: ast.AST) -> str | None:
    """Return the name of the function or method that a node calls, or None if it is no call."""
    match node:
        case ast.Call(ast.Name(name) | ast.Attribute(_, name)):
            return name
    return None


def _transform_name(node: ast.AST) -> str | None:
    """Return the name in a call such as ``x.groupby(g).transform('mean')``, or else None."""
    match node:
        case ast.Call(ast.Attribute(_, "transform"), [ast.Constant(str(name))]):
            return name
    return None


def _compares_with_itself(node: ast.AST) -> bool:
    """Return whether this is ``x != x`` or ``x == x``, which test for a gap."""
    match node:
        case ast.Compare(ast.Name(left), [ast.Eq() | ast.NotEq()], [ast.Name(right)]):
            return left == right
    return False


def _all_called_names(node: ast.AST) -> set[str]:
    """Return the names of all the functions and methods that are called anywhere in a node."""
    called_names = {_transform_name(node)}
    for inner in ast.walk(node):
        called_names.add("isna" if _compares_with_itself(inner) else _called_name(inner))
    return {name for name in called_names if name is not None}


def _keywords_of(node: ast.AST) -> set[str | None]:
    """Return the names of a call's keyword arguments. Any other node has none."""
    if not isinstance(node, ast.Call):
        return set()
    return {keyword.arg for keyword in node.keywords}


def _called_function(node: ast.AST, names: Names) -> Any:
    """Return the function that a node calls, or None for a variable's method or for no call."""
    if isinstance(node, ast.Call) and not variables_in(node.func):
        with suppress(Exception):  # whatever fails here fails again later, with a message
            return names.evaluate(node.func)
    return None


def _value_if_constant(node: ast.expr, names: Names) -> Any:
    """Return the value of code that reads no variable, and otherwise the node itself."""
    if not variables_in(node):
        with suppress(Exception):  # whatever fails here fails again later, with a message
            return names.evaluate(node)
    return node


def _names_in_body(function: Any) -> set[str]:
    """Return the names inside a function that the user wrote, and none for any other object."""
    package = str(getattr(function, "__module__", "")).partition(".")[0]
    if package in _LIBRARIES or not hasattr(function, "__code__"):
        return set()
    return set(_names_in_bytecode(function.__code__))


def _names_in_bytecode(code: CodeType) -> Iterator[str]:
    """Yield the global names and attributes that a function uses, with those of inner functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in_bytecode(constant)


def _names_in_called_function(node: ast.AST, names: Names) -> set[str]:
    return _names_in_body(_called_function(node, names))


def _mentioned_names(node: ast.AST, names: Names) -> set[str]:
    """Return the names that a node calls, and those inside the user's function that it calls."""
    return _all_called_names(node) | _names_in_called_function(node, names)


def operands(node: ast.AST) -> list[ast.AST]:
    """Return the direct parts of a node that read variables. In ``x.clip(z)`` they are x and z."""
    parts: list[ast.AST] = []
    for child in ast.iter_child_nodes(node):
        is_called = isinstance(node, ast.Call) and child is node.func
        if isinstance(child, ast.keyword) or (is_called and isinstance(child, ast.Attribute)):
            parts.append(child.value)
        else:
            parts.append(child)
    return [part for part in parts if variables_in(part)]


# Which rows the code reads


def is_elementwise(node: ast.AST, names: Names) -> bool:
    """Return whether a node's own operation is known to act on each row alone.

    Transforms such as ``center`` count, since they keep what they have learnt from the data.
    """
    if isinstance(node, ast.BinOp):
        return not isinstance(node.op, ast.MatMult)
    if not isinstance(node, ast.Call):
        return isinstance(node, ast.UnaryOp | ast.Compare)

    function = _called_function(node, names)
    if hasattr(function, "__patsy_stateful_transform__") or isinstance(function, np.ufunc):
        return True
    return any(function is elementwise for elementwise in _ELEMENTWISE_FUNCTIONS)


def calls_ordered_function(node: ast.AST, names: Names) -> bool:
    """Return whether the code calls a lag, a window, a running total or a fill from neighbours."""
    if _called_name(node) == "fillna" and "method" in _keywords_of(node):
        return True
    return bool(_mentioned_names(node, names) & _ORDERED_FUNCTIONS)


def reads_whole_series(node: ast.AST, names: Names) -> bool:
    """Return whether the code has an unbounded window, or gives a value where one is cut short."""
    if _mentioned_names(node, names) & _UNBOUNDED_WINDOWS:
        return True
    return any(_keywords_of(inner) & {"min_periods", "fill_value"} for inner in ast.walk(node))


def is_shift_or_diff(node: ast.AST) -> bool:
    """Return whether a node calls one of these two methods, which keep gaps as gaps."""
    match node:
        case ast.Call(ast.Attribute(_, "shift" | "diff")):
            return True
    return False


def calls_groupby(node: ast.AST, names: Names) -> bool:
    return "groupby" in _mentioned_names(node, names)


def is_rank(node: ast.AST) -> bool:
    return _called_name(node) == "rank"


def has_lag_inside_function(node: ast.AST, names: Names) -> bool:
    """Return whether a lag is inside a function, where the fate of its first rows is hidden."""
    hidden_names = _names_in_called_function(node, names)
    for inner in ast.walk(node):
        if isinstance(inner, ast.Lambda):
            hidden_names |= _all_called_names(inner)
    return bool(hidden_names & _LAGS)


# What the code does with gaps


def guards_gaps(node: ast.AST) -> bool:
    """Return whether a choice or a condition tests for gaps.

    Examples are ``np.where(x.isna(), 0, x)`` and ``x.notna() & (x > 0)``.
    """
    is_logical = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
    if not is_logical and _called_name(node) not in _CHOICES:
        return False
    return bool(_all_called_names(node) & _GAP_TESTS)


def handles_gaps(node: ast.AST, names: Names) -> bool:
    """Return whether the code fills, tests or skips gaps on purpose."""
    if _compares_with_itself(node):
        return True
    return any(_call_handles_gaps(call, names) for call in _calls_in(node))


def _calls_in(node: ast.AST) -> Iterator[ast.Call]:
    return (inner for inner in ast.walk(node) if isinstance(inner, ast.Call))


def _call_handles_gaps(call: ast.Call, names: Names) -> bool:
    """Return whether one call fills, tests or skips gaps, whatever its arguments do."""
    transform_name = _transform_name(call)
    if transform_name is not None:
        # Any other name that is not ordered is a statistic of a group, which skips its gaps.
        return transform_name in _FILLS or transform_name not in _ORDERED_FUNCTIONS

    if _called_name(call) in _FILLS | _GAP_TESTS | _WINDOWS_THAT_SKIP_GAPS:
        return True
    if _has_option_for_gaps(call):
        return True
    if _looks_up_gaps(call, names) or _passes_function_for_gaps(call, names):
        return True

    # With a second variable, there is no telling whose gaps a function of the user's fills.
    reads_one_variable = len(variables_in(call)) == 1
    return reads_one_variable and _body_handles_gaps(_names_in_called_function(call, names))


def _has_option_for_gaps(call: ast.Call) -> bool:
    """Return whether a keyword shows that a call skips or fills gaps."""
    # As in x.rolling(3, min_periods=1).mean().
    if isinstance(call.func, ast.Attribute) and "min_periods" in _keywords_of(call.func.value):
        return True

    name = _called_name(call) or ""
    keywords = _keywords_of(call)
    # As in np.nanmean([x, z], axis=0).
    if name.startswith("nan") and "axis" in keywords:
        return True
    # The fill_value of shift serves only the first rows, and leaves the gaps alone.
    if "fill_value" in keywords and name != "shift":
        return True
    return "na_value" in keywords


def _body_handles_gaps(body_names: set[str]) -> bool:
    """Return whether a function with these names in its body fills gaps, or chooses by them."""
    if body_names & _FILLS:
        return True
    return bool(body_names & _GAP_TESTS and body_names & _CHOICES)


def _passes_function_for_gaps(call: ast.Call, names: Names) -> bool:
    """Return whether a method is given a function that handles gaps, as in ``x.pipe(fill)``."""
    method = _called_name(call)
    if method not in _METHODS_THAT_TAKE_FUNCTIONS:
        return False

    for argument in call.args:
        function = _value_if_constant(argument, names)
        if not callable(function):
            continue
        if getattr(function, "__name__", None) in _FILLS | _GAP_TESTS:
            return True
        if len(call.args) > 1:
            continue  # the function may deal with the gaps of another argument

        body_names = _names_in_body(function)
        if _body_handles_gaps(body_names):
            return True
        # A function of a single value can test for nothing but that value's gap.
        gets_single_values = method in ("map", "apply") and not calls_groupby(call, names)
        if gets_single_values and body_names & _GAP_TESTS:
            return True
    return False


def may_be_unnamed_fill(node: ast.AST, names: Names) -> bool:
    """Return whether this is a call on one variable that only a trial could show to be a fill."""
    if not isinstance(node, ast.Call) or len(variables_in(node)) != 1:
        return False
    if is_elementwise(node, names) and _called_name(node) not in _CHOICES:
        return False

    # No trial is needed where the names already tell what the code does.
    for call in _calls_in(node):
        if _called_name(call) not in _GAP_TESTS and _call_handles_gaps(call, names):
            return False
    return not guards_gaps(node) and not calls_ordered_function(node, names)


def makes_gaps(node: ast.AST) -> bool:
    """Return whether a call makes gaps on purpose.

    Examples are ``x.where(x > 0)``, ``x.replace(-99, np.nan)`` and
    ``pd.to_numeric(x, errors='coerce')``.
    """
    match node:
        case ast.Call(ast.Attribute(_, "where" | "mask"), args=[_], keywords=[]):
            return True
        case ast.Call(keywords=[ast.keyword("errors", ast.Constant("coerce"))]):
            return True

    mentions_gap = any(
        isinstance(inner, ast.Attribute) and inner.attr in ("nan", "NA") for inner in ast.walk(node)
    )
    return mentions_gap and _called_name(node) in _CHOICES | {"replace", "map"}


def forbid_padding(node: ast.AST) -> None:
    """Make ``x.pct_change()`` keep its gaps, in place. Before version 3, pandas filled them."""
    match node:
        case ast.Call(ast.Attribute(_, "pct_change"), args=[] | [_]):
            if "fill_method" not in _keywords_of(node):
                node.keywords.append(ast.keyword("fill_method", ast.Constant(None)))


# Gaps among the keys of a lookup, as in x.replace({np.nan: 0})


def _keys_argument(call: ast.Call) -> ast.expr | None:
    """Return the argument that holds the keys of a lookup, or None for any other call."""
    method = _called_name(call)
    if method not in _KEYWORDS_OF_LOOKUP:
        return None
    if call.args:
        return call.args[0]
    for keyword in call.keywords:
        if keyword.arg in _KEYWORDS_OF_LOOKUP[method]:
            return keyword.value
    return None


def _looks_up_gaps(call: ast.Call, names: Names) -> bool:
    """Return whether a call is a lookup that has a gap among its keys."""
    argument = _keys_argument(call)
    if argument is None:
        return False

    keys = _value_if_constant(argument, names)
    if isinstance(keys, pd.Series) and _called_name(call) != "isin":
        keys = keys.index  # the Series serves as a mapping
    if isinstance(keys, str) or not np.iterable(keys):
        keys = [keys]
    # For a key that is itself a list, pd.isna gives an array.
    return any(pd.isna(key) is True for key in keys)


def respell_gaps(node: ast.AST, names: Names) -> None:
    """Turn ``None`` and ``pd.NA`` among a lookup's keys into NaN, in place.

    The code is given its gaps as NaN, whatever they were in the user's column.
    """
    if not isinstance(node, ast.Call):
        return
    argument = _keys_argument(node)
    if argument is None:
        return

    keys = _value_if_constant(argument, names)
    if keys is pd.NA:
        keys = np.nan
    elif isinstance(keys, list | tuple) and any(map(_is_none_or_na, keys)):
        keys = [np.nan if _is_none_or_na(key) else key for key in keys]
    elif isinstance(keys, dict) and any(map(_is_none_or_na, keys)):
        keys = {np.nan if _is_none_or_na(key) else key: value for key, value in keys.items()}
    else:
        return

    new_argument = names.constant_node(keys)
    node.args = [new_argument if old is argument else old for old in node.args]
    for keyword in node.keywords:
        if keyword.value is argument:
            keyword.value = new_argument


def _is_none_or_na(key: Any) -> bool:
    return key is None or key is pd.NA


# Code that is probably a mistake


def operands_used_in_order(node: ast.AST) -> list[ast.expr]:
    """Return the operands whose order of levels would matter, if they were categorical."""
    match node:
        case ast.Compare(left, [ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE()], [right]):
            return [left, right]
        case ast.Attribute(ast.Attribute(owner, "cat"), "codes"):
            return [owner]
        case ast.Call(ast.Attribute(owner, "lt" | "le" | "gt" | "ge" | "between" | "rank")):
            return [owner]
    return []


def logic_warnings(
    node: ast.AST, text: str, is_boolean: Callable[[ast.AST], bool]
) -> Iterator[str]:
    """Yield a warning of arithmetic on booleans, or of logic on numbers.

    Neither does what it does in R or Stata. `text` is the node's code as the user wrote it.
    """
    match node:
        case ast.BinOp(left, ast.Add(), right) if is_boolean(left) and is_boolean(right):
            yield f"In {text!r}, '+' between booleans means 'or'. To count them, multiply one by 1."
        case ast.Call(ast.Attribute(owner, "diff")) if is_boolean(owner):
            yield f"In {text!r}, the difference of a boolean has no sign. Write (1 * x).diff()."
        # Python reads x == 1 | x == 2 as x == (1 | x) == 2.
        case ast.Compare(_, _, [ast.BinOp(ast.Constant(), ast.BitOr() | ast.BitAnd()), *_]):
            yield (
                f"In {text!r}, '|' and '&' are applied before the comparison. Put each "
                "comparison in brackets, or write x.isin([...])."
            )
