"""What the functions that a piece of code names tell of the rows that it reads."""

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

# The nodes that can stand for a column.
VALUES = (
    *(ast.Call, ast.BinOp, ast.UnaryOp, ast.Compare),
    *(ast.Attribute, ast.Subscript, ast.ListComp, ast.IfExp),
)

_FILLS = {"fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num", "fmax", "fmin"}
# The methods that look values up, each with the keyword of its keys.
_LOOKUPS = {"replace": ("to_replace",), "map": ("arg", "func"), "isin": ("values",)}
_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
_CHOICES = {"where", "mask", "select", "case_when"}
_ORDER = {
    *("shift", "diff", "pct_change", "rolling", "expanding", "ewm", "roll"),
    *("cumsum", "cumprod", "cummax", "cummin", "cumcount", "ffill", "bfill", "interpolate"),
    *("first", "last"),
}
_WINDOWS = {"shift", "diff", "pct_change", "rolling"}
_ELEMENTWISE = [np.where, np.clip, abs, *(BUILT_IN[name] for name in ("I", "C", "cbind", "Surv"))]
_LIBRARIES = {"numpy", "pandas", "scipy", "patsy", "sklearn", "statsmodels", "mamiss"}


def _called(node: ast.AST) -> str | None:
    match node:
        case ast.Call(ast.Name(name) | ast.Attribute(_, name)):
            return name
    return None


def _compares_with_itself(node: ast.AST) -> bool:
    """Return whether this is ``x != x`` or ``x == x``, which test for a gap."""
    match node:
        case ast.Compare(ast.Name(left), [ast.Eq() | ast.NotEq()], [ast.Name(right)]):
            return left == right
    return False


def _calls(node: ast.AST) -> set[Any]:
    found = {"isna" if _compares_with_itself(inner) else _called(inner) for inner in ast.walk(node)}
    match node:
        case ast.Call(ast.Attribute(_, "transform"), [ast.Constant(str(name))]):
            found.add(name)
    return found


def _function(node: ast.AST, names: Names) -> Any:
    if isinstance(node, ast.Call) and not variables_in(node.func):
        with suppress(Exception):
            return names.value(node.func)
    return None


def _words(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _words(inner)


def _inside(node: ast.AST, names: Names) -> set[str]:
    """The names in the body of a function of the user's own."""
    return _body(_function(node, names))


def _body(function: Any) -> set[str]:
    library = str(getattr(function, "__module__", "")).partition(".")[0] in _LIBRARIES
    return set() if library or not hasattr(function, "__code__") else set(_words(function.__code__))


def operands(node: ast.AST) -> list[ast.AST]:
    """The parts of a node that read variables."""
    parts = (
        child.value if isinstance(child, ast.keyword) else child
        for child in ast.iter_child_nodes(node)
    )
    method = getattr(node, "func", None)
    return [
        part.value if part is method and isinstance(part, ast.Attribute) else part
        for part in parts
        if variables_in(part)
    ]


def is_elementwise(node: ast.AST, names: Names) -> bool:
    if not isinstance(node, ast.Call):
        operator = isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare)
        return operator and not isinstance(getattr(node, "op", None), ast.MatMult)
    function = _function(node, names)
    stateful = hasattr(function, "__patsy_stateful_transform__")
    return stateful or isinstance(function, np.ufunc) or any(function is f for f in _ELEMENTWISE)


def guards_gaps(node: ast.AST) -> bool:
    """As in ``np.where(x.isna(), 0, x)`` and ``x.notna() & (x > 0)``."""
    logical = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
    return (logical or _called(node) in _CHOICES) and bool(_calls(node) & _TESTS)


def handles_gaps(node: ast.AST, names: Names) -> bool:
    """Whether the code fills, tests or skips gaps on purpose."""
    return _compares_with_itself(node) or any(
        _handles_gaps(inner, names) for inner in ast.walk(node) if isinstance(inner, ast.Call)
    )


def _handles_gaps(node: ast.Call, names: Names) -> bool:
    name, keywords = _called(node), {word.arg: word.value for word in node.keywords}
    match node:
        case ast.Call(ast.Attribute(_, "transform"), [ast.Constant(str(statistic))]):
            return statistic in _FILLS or statistic not in _ORDER  # it summarises a group
        case ast.Call(ast.Attribute(ast.Call(keywords=window))) if any(
            word.arg == "min_periods" for word in window
        ):
            return True
    return (
        name in _FILLS | _TESTS | {"ewm", "expanding"}
        or _looks_up_gaps(node, names)
        or (str(name).startswith("nan") and "axis" in keywords)
        or ("fill_value" in keywords and name != "shift")
        or "na_value" in keywords
        or _passes_a_fill(node, names)
        # With a second variable, there is no telling whose gaps the function fills.
        or (len(variables_in(node)) == 1 and _deals_with_gaps(_inside(node, names)))
    )


def _constant(node: ast.expr, names: Names) -> Any:
    """Return the value of code that reads no variable, and otherwise the node itself."""
    if not variables_in(node):
        with suppress(Exception):  # whatever fails here fails again, with a message
            return names.value(node)
    return node


def _keys(node: ast.AST) -> ast.expr | None:
    """Return the argument of a lookup that holds its keys."""
    keywords = _LOOKUPS.get(str(_called(node)))
    if keywords is None or not isinstance(node, ast.Call):
        return None
    given = [*node.args[:1], *(word.value for word in node.keywords if word.arg in keywords)]
    return given[0] if given else None


def _looks_up_gaps(node: ast.Call, names: Names) -> bool:
    """Return whether a gap is among the keys, as in ``x.replace({np.nan: 0})``."""
    argument = _keys(node)
    if argument is None:
        return False
    keys = _constant(argument, names)
    if isinstance(keys, pd.Series) and _called(node) != "isin":
        keys = keys.index
    if isinstance(keys, str) or not np.iterable(keys):
        keys = [keys]
    return any(pd.isna(key) is True for key in keys)


def _misspells_gap(key: Any) -> bool:
    return key is None or key is pd.NA


def respell_gaps(node: ast.AST, names: Names) -> None:
    """Turn ``None`` and ``pd.NA`` among a lookup's keys into NaN, as the code is given its gaps."""
    argument = _keys(node)
    if argument is None or not isinstance(node, ast.Call):
        return
    keys = _constant(argument, names)
    if keys is pd.NA:
        keys = np.nan
    elif isinstance(keys, list | tuple) and any(map(_misspells_gap, keys)):
        keys = [np.nan if _misspells_gap(key) else key for key in keys]
    elif isinstance(keys, dict) and any(map(_misspells_gap, keys)):
        keys = {np.nan if _misspells_gap(key) else key: value for key, value in keys.items()}
    else:
        return
    respelt = names.constant(keys)
    node.args = [respelt if given is argument else given for given in node.args]
    for word in node.keywords:
        word.value = respelt if word.value is argument else word.value


def _deals_with_gaps(words: set[str]) -> bool:
    """Return whether a function with these names in its body fills gaps, or chooses by them."""
    return bool(words & _FILLS or (words & _TESTS and words & _CHOICES))


def _passes_a_fill(node: ast.Call, names: Names) -> bool:
    """Return whether a method is handed a function for gaps, as in ``x.pipe(fill)``."""
    method = _called(node)
    if method not in {"map", "apply", "pipe", "transform", "combine", "where", "mask"}:
        return False
    for argument in node.args:
        function = _constant(argument, names)
        if not callable(function):
            continue
        if getattr(function, "__name__", None) in _FILLS | _TESTS:
            return True
        words = _body(function) if len(node.args) == 1 else set()
        # A function of a single value can test for nothing but that value's gap.
        by_value = method in ("map", "apply") and not names_groups(node, names)
        if _deals_with_gaps(words) or (by_value and words & _TESTS):
            return True
    return False


def may_fill_unnamed(node: ast.AST, names: Names) -> bool:
    """Return whether this is a call on one variable that only a trial could show to be a fill."""
    if not isinstance(node, ast.Call) or len(variables_in(node)) != 1:
        return False
    if is_elementwise(node, names) and _called(node) not in _CHOICES:
        return False
    calls = (inner for inner in ast.walk(node) if isinstance(inner, ast.Call))
    named = any(_handles_gaps(call, names) for call in calls if _called(call) not in _TESTS)
    return not (named or guards_gaps(node) or names_order(node, names))


def read_by_order(node: ast.AST) -> list[ast.expr]:
    """Return the operands of which the code would read the order, if they were categorical."""
    match node:
        case ast.Compare(left, [ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE()], [right]):
            return [left, right]
        case ast.Attribute(ast.Attribute(owner, "cat"), "codes"):
            return [owner]
        case ast.Call(ast.Attribute(owner, "lt" | "le" | "gt" | "ge" | "between" | "rank")):
            return [owner]
    return []


def makes_gaps(node: ast.AST) -> bool:
    """As in ``x.where(x > 0)`` and ``x.replace(-99, np.nan)``."""
    match node:
        case ast.Call(ast.Attribute(_, "where" | "mask"), [_], []):
            return True
        case ast.Call(keywords=[ast.keyword("errors", ast.Constant("coerce"))]):
            return True
    blank = any(getattr(inner, "attr", None) in ("nan", "NA") for inner in ast.walk(node))
    return blank and _called(node) in _CHOICES | {"replace", "map"}


def names_order(node: ast.AST, names: Names) -> bool:
    """Whether the code calls a lag, a window or a running total."""
    filling = _called(node) == "fillna" and any(
        w.arg == "method" for w in getattr(node, "keywords", ())
    )
    return filling or bool((_calls(node) | _inside(node, names)) & _ORDER)


def reads_whole_series(node: ast.AST, names: Names) -> bool:
    """Whether the code has no fixed window, or gives a value where its window is cut short."""
    options = {word.arg for inner in ast.walk(node) for word in getattr(inner, "keywords", ())}
    endless = (_calls(node) | _inside(node, names)) & (_ORDER - _WINDOWS)
    return bool(endless or options & {"min_periods", "fill_value"})


def moves_gaps(node: ast.AST) -> bool:
    """Lags and differences keep gaps as gaps by themselves."""
    return isinstance(getattr(node, "func", None), ast.Attribute) and _called(node) in (
        "shift",
        "diff",
    )


def names_groups(node: ast.AST, names: Names) -> bool:
    """Groups of one row would pass for code that reads a single row."""
    return "groupby" in _calls(node) | _inside(node, names)


def lags_out_of_sight(node: ast.AST, names: Names) -> bool:
    """Whether a lag is inside a function, where what becomes of its first rows cannot be seen."""
    inner = {
        name for inner in ast.walk(node) if isinstance(inner, ast.Lambda) for name in _calls(inner)
    }
    return bool((inner | _inside(node, names)) & {"shift", "diff", "pct_change"})


def logic_warnings(
    node: ast.AST, text: str, is_boolean: Callable[[ast.AST], bool]
) -> Iterator[str]:
    """Arithmetic on booleans, and logic on numbers, do not do what they do in R or Stata."""
    match node:
        case ast.BinOp(left, ast.Add(), right) if is_boolean(left) and is_boolean(right):
            yield f"In {text!r}, '+' between booleans means 'or'. To count them, multiply one by 1."
        case ast.Call(ast.Attribute(owner, "diff")) if is_boolean(owner):
            yield f"In {text!r}, the difference of a boolean has no sign. Write (1 * x).diff()."
        case ast.Compare(_, _, [ast.BinOp(ast.Constant(), ast.BitOr() | ast.BitAnd()), *_]):
            yield (
                f"In {text!r}, '|' and '&' are applied before the comparison. Put each "
                "comparison in brackets, or write x.isin([...])."
            )


def ranks(node: ast.AST) -> bool:
    """Ranks may break ties by the order of the rows, without being lags."""
    return _called(node) == "rank"
