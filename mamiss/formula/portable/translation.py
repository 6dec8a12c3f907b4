"""Translate a formula's Python code into the operations that an exported predictor may use.

The result is a *tree*: a constant, or a list of an operation's name and its arguments, which are
trees in turn. So ``np.log(x + 1)`` becomes ``["log", ["add", ["column", "x"], 1]]``, and the list
``[1, 2]`` becomes ``["list", 1, 2]``. `portable/vocabulary.py` defines the operations.

Each function or method that can be translated has a *rule*, which takes the trees of the call's
arguments and returns the tree of the call. The user's keyword arguments are passed on to the rule,
so its parameters must have the names and the order of the original's.

The translation goes by the form of the code alone. Whoever stores a tree must check that it gives
the code's own values. A *gap* is a missing value.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from patsy import builtins
from patsy.mgcv_cubic_splines import CC, CR
from patsy.splines import BS
from patsy.state import Center, Standardize

from ...intake.hygiene import LARGEST_EXACT_INTEGER
from ..code.expression import Expression
from ..code.functions import Polynomial, Surv, cbind
from ..code.names import variables_in
from ..code.patsy_state import degree_of, knots_of, mean_of
from .vocabulary import DATE_PARTS, ROLLING_STATISTICS, UFUNCS, evaluate_constant, literal

# A number, a string, a boolean, or a list of an operation's name and further trees.
Tree: TypeAlias = Any
Rule: TypeAlias = Callable[..., Tree]

# The tree of a gap. It is that of None too, and so stands for an argument that was not given.
_NAN = ["nan"]


class Untranslatable(Exception):
    """The code uses something that no operation can express. The error's text names it."""


# The rules


def _operation(name: str, *arguments: Tree) -> Tree:
    return [name, *arguments]


def _clip(x: Tree, lower: Tree = _NAN, upper: Tree = _NAN) -> Tree:
    if lower != _NAN:
        x = ["maximum", x, lower]
    if upper != _NAN:
        x = ["minimum", x, upper]
    return x


def _survival(time: Tree, time2: Tree = None, event: Tree = None, *, type: Tree = None) -> Tree:
    """Return the tree of ``Surv``, whose columns are any start, the time and the event."""
    columns = [column for column in (time, time2, event) if column is not None]
    if len(columns) == 1:
        columns.append(["equal", time, time])  # Every row has an event.
    return ["stack", *columns]


def _fill(x: Tree, value: Tree) -> Tree:
    return ["where", ["is_missing", x], value, x]


def _nan_to_num(x: Tree, copy: Tree = True, nan: Tree = 0) -> Tree:
    """Return the tree of ``np.nan_to_num``, whose second argument is not the value to fill in."""
    return _fill(x, nan)


def _cut(
    x: Tree, bins: Tree, right: bool = True, labels: Tree = _NAN, *, include_lowest: bool = False
) -> Tree:
    interval_positions = ["cut", x, bins, right, include_lowest]
    if labels in (_NAN, False):
        return interval_positions
    n_labels = len(labels) - 1  # the first entry is "list"
    return ["map", interval_positions, literal(range(n_labels)), labels, _NAN]


def _map(x: Tree, arg: Any) -> Tree:
    keys, values = _keys_and_values(arg)
    return _look_up(x, keys, values, default=_NAN)


def _replace(x: Tree, to_replace: Any, value: Tree = None) -> Tree:
    """Return the tree of ``x.replace(mapping)`` or ``x.replace(keys, values)``.

    Keys and values may each be a list or a single constant.
    """
    if value is None:
        keys, values = _keys_and_values(to_replace)
    else:
        keys = to_replace if _is_constant_list(to_replace) else ["list", to_replace]
        n_keys = len(keys[1:])
        values = value if _is_constant_list(value) else ["list", *[value] * n_keys]
    return _look_up(x, keys, values, default=x)


def _keys_and_values(mapping: Any) -> tuple[Tree, Tree]:
    """Return the keys and the values of a dict or a Series, each as the tree of a list."""
    if hasattr(mapping, "__missing__"):
        raise Untranslatable(f"the default value of a {type(mapping).__name__}")
    pairs = dict(mapping)
    return literal(list(pairs)), literal(list(pairs.values()))


def _is_constant_list(tree: Tree) -> bool:
    return isinstance(evaluate_constant(tree), tuple)


def _look_up(x: Tree, keys: Tree, values: Tree, default: Tree) -> Tree:
    """Return the tree that replaces each key by its value, and anything else by the default."""
    mapped = ["map", x, keys, values, default]
    if _NAN not in keys:
        return mapped
    # The operation "map" matches no gap, so a gap among the keys is tested apart.
    value_for_gaps = values[keys.index(_NAN)]
    return ["where", ["is_missing", x], value_for_gaps, mapped]


def _isin(x: Tree, values: Tree) -> Tree:
    is_among_values = ["isin", x, values]
    if _NAN in values:
        return ["or", ["is_missing", x], is_among_values]
    return is_among_values


def _astype(x: Tree, dtype: Any) -> Tree:
    """Return the tree of a conversion. One to any type but int, float or bool is left out."""
    dtype = pd.api.types.pandas_dtype(dtype)
    match dtype.kind:
        case "i" | "u":
            return _wrap_around(["trunc", ["number", x]], dtype)
        case "f":
            return ["number", x]
        case "b":
            return ["not", ["not", x]]
    return x


def _wrap_around(x: Tree, dtype: Any) -> Tree:
    """Return the tree of whole numbers in an integer type, in which 256 may be 0 again."""
    n_values = 256**dtype.itemsize
    if n_values > LARGEST_EXACT_INTEGER:  # no integer of the data can overflow this type
        return x
    lowest = 0 if dtype.kind == "u" else -n_values // 2
    return ["add", ["mod", ["subtract", x, lowest], n_values], lowest]


def _select(condlist: Tree, choicelist: Tree, default: Tree = 0) -> Tree:
    """Return the tree of ``np.select``, as nested choices with the first condition outermost."""
    tree = default
    for condition, choice in zip(reversed(condlist[1:]), reversed(choicelist[1:]), strict=True):
        tree = ["where", condition, choice, tree]
    return tree


def _logic(operation: str, left: Tree, right: Tree, nullable_columns: list[Tree]) -> Tree:
    """Return the tree of ``&`` or ``|``, given "and" or "or".

    The operations take a gap for false. Among pandas' nullable booleans it is unknown, and so is
    the result, unless the other side settles it: ``NA & False`` is false, but ``NA & True`` is NA.
    """
    with_gaps_false = [operation, left, right]
    if left not in nullable_columns and right not in nullable_columns:
        return with_gaps_false

    sides = [_fill(side, True) if side in nullable_columns else side for side in (left, right)]
    with_gaps_true = [operation, *sides]
    is_settled = ["equal", with_gaps_false, with_gaps_true]
    return ["where", is_settled, with_gaps_false, _NAN]


def _shift(group_labels: list[Tree], x: Tree, periods: int = 1) -> Tree:
    return ["shift", x, periods, *group_labels]


def _diff(group_labels: list[Tree], x: Tree, periods: int = 1) -> Tree:
    return ["subtract", x, _shift(group_labels, x, periods)]


def _pct_change(
    group_labels: list[Tree], x: Tree, periods: int = 1, fill_method: Any = None
) -> Tree:
    """Return the tree of a relative change. `fill_method` is accepted, but nothing is filled."""
    ratio = ["divide", x, _shift(group_labels, x, periods)]
    return ["subtract", ratio, 1]


_OPERATION_OF_OPERATOR: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "mod",
    ast.USub: "negative",
    ast.Invert: "not",
}
# pandas has two spellings of some parts, such as dayofweek and day_of_week.
_OPERATION_OF_DATE_PART = {
    **{name: name for name in DATE_PARTS},
    **{attribute.removeprefix("dt."): name for name, attribute in DATE_PARTS.items()},
}
_COMPARISON_RULES: dict[type, Rule] = {
    ast.Lt: lambda a, b: ["less", a, b],
    ast.LtE: lambda a, b: ["less_equal", a, b],
    ast.Gt: lambda a, b: ["less", b, a],
    ast.GtE: lambda a, b: ["less_equal", b, a],
    ast.Eq: lambda a, b: ["equal", a, b],
    ast.NotEq: lambda a, b: ["not", ["equal", a, b]],
}
# The keys are the functions themselves, so the name under which the user imports one is irrelevant.
_FUNCTION_RULES: dict[Any, Rule] = {
    **{function: partial(_operation, name) for name, function in UFUNCS.items()},
    pd.isna: partial(_operation, "is_missing"),
    np.isnan: partial(_operation, "is_missing"),
    pd.notna: lambda x: ["not", ["is_missing", x]],
    abs: partial(_operation, "abs"),
    np.logical_and: partial(_operation, "and"),
    np.logical_or: partial(_operation, "or"),
    np.logical_not: partial(_operation, "not"),
    np.reciprocal: lambda x: ["divide", 1, x],
    np.where: partial(_operation, "where"),
    np.select: _select,
    np.isin: partial(_operation, "isin"),
    np.clip: lambda x, a_min, a_max: _clip(x, a_min, a_max),
    np.round: lambda x, decimals=0: ["round", x, decimals],
    round: lambda x, ndigits=0: ["round", x, ndigits],
    np.nan_to_num: _nan_to_num,
    np.column_stack: lambda columns: ["stack", *columns[1:]],
    Surv: _survival,
    cbind: partial(_operation, "stack"),
    pd.cut: _cut,
    builtins.I: lambda x: x,
}
# The methods of a Series. Each rule takes the tree of that Series first.
_METHOD_RULES: dict[str, Rule] = {
    "isna": _FUNCTION_RULES[pd.isna],
    "isnull": _FUNCTION_RULES[pd.isna],
    "notna": _FUNCTION_RULES[pd.notna],
    "notnull": _FUNCTION_RULES[pd.notna],
    "abs": partial(_operation, "abs"),
    "isin": _isin,
    "str.startswith": partial(_operation, "startswith"),
    "str.endswith": partial(_operation, "endswith"),
    "str.lower": partial(_operation, "lower"),
    "str.upper": partial(_operation, "upper"),
    "str.strip": partial(_operation, "strip"),
    "dt.total_seconds": partial(_operation, "total_seconds"),
    "to_numpy": lambda x: x,
    "pow": partial(_operation, "power"),
    "eq": _COMPARISON_RULES[ast.Eq],
    "round": _FUNCTION_RULES[np.round],
    "clip": _clip,
    "fillna": _fill,
    "astype": _astype,
    "where": lambda x, cond, other=_NAN: ["where", cond, x, other],
    "mask": lambda x, cond, other=_NAN: ["where", cond, other, x],
    "between": lambda x, left, right: ["and", ["less_equal", left, x], ["less_equal", x, right]],
    "map": _map,
    "replace": _replace,
}
# These methods may follow a groupby, so their rules take its labels before the Series.
_LAG_RULES: dict[str, Rule] = {"shift": _shift, "diff": _diff, "pct_change": _pct_change}


# The walk over the code


def translate(expression: Expression, nullable_booleans: Collection[str] = ()) -> Tree:
    """Return the tree of a piece of code, or raise `Untranslatable`.

    `nullable_booleans` names the boolean variables in which the code may meet ``pd.NA``.
    """
    code, objects = expression.code_and_objects()
    variable_names = dict(zip(expression.placeholders, expression.variables, strict=True))
    translator = _Translator(objects, variable_names, nullable_booleans)
    try:
        return translator.tree_of(ast.parse(code, mode="eval").body)
    except (TypeError, ValueError) as error:  # an argument that no rule expects
        raise Untranslatable("one of its arguments") from error


class _Translator:
    """Turns the nodes of Python's syntax into trees.

    Parameters
    ----------
    objects : dict
        The functions, constants and learnt transforms that the code names.
    variable_names : dict of str to str
        The name of the variable for which each placeholder in the code stands.
    nullable_booleans : collection of str
        The names of the boolean variables in which the code may meet ``pd.NA``.
    """

    def __init__(
        self,
        objects: dict[str, Any],
        variable_names: dict[str, str],
        nullable_booleans: Collection[str],
    ) -> None:
        self._objects = objects
        self._variable_names = variable_names
        self._nullable_columns = [["column", name] for name in nullable_booleans]

    def tree_of(self, node: ast.expr) -> Tree:
        """Return the tree of a node. Whatever reads no variable is stored as its value."""
        if not variables_in(node):
            return literal(self._evaluate(node))

        match node:
            case ast.Name(placeholder):
                return ["column", self._variable_names[placeholder]]
            case ast.List(items) | ast.Tuple(items):
                return ["list", *map(self.tree_of, items)]
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as op, right):
                operation = "and" if isinstance(op, ast.BitAnd) else "or"
                return _logic(
                    operation, self.tree_of(left), self.tree_of(right), self._nullable_columns
                )
            case ast.BinOp(left, op, right) if type(op) in _OPERATION_OF_OPERATOR:
                return [_OPERATION_OF_OPERATOR[type(op)], self.tree_of(left), self.tree_of(right)]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATION_OF_OPERATOR:
                return [_OPERATION_OF_OPERATOR[type(op)], self.tree_of(operand)]
            case ast.Compare(left, [op], [right]) if type(op) in _COMPARISON_RULES:
                return _COMPARISON_RULES[type(op)](self.tree_of(left), self.tree_of(right))
            case ast.Attribute(owner, "values"):
                return self.tree_of(owner)
            case ast.Attribute(ast.Attribute(owner, "dt"), part) if part in _OPERATION_OF_DATE_PART:
                return [_OPERATION_OF_DATE_PART[part], self.tree_of(owner)]
            case ast.Attribute(_, attribute):
                raise Untranslatable(f".{attribute}")
            case ast.Call(ast.Attribute(owner, method)) if variables_in(owner):
                return self._tree_of_method_call(node, owner, method)
            case ast.Call():
                return self._tree_of_function_call(node)
        raise Untranslatable("its syntax")

    def _tree_of_method_call(self, call: ast.Call, owner: ast.expr, method: str) -> Tree:
        """Return the tree of ``owner.method(...)``, where `owner` reads a variable."""
        match owner:
            # As in x.str.lower().
            case ast.Attribute(series, "str" | "dt" as accessor):
                owner = series
                method = f"{accessor}.{method}"
            # As in x.rolling(3).mean().
            case ast.Call(ast.Attribute(series, "rolling"), args=[window], keywords=[]):
                if method in ROLLING_STATISTICS:
                    group_labels, x = self._split_groupby(series)
                    return ["rolling", x, int(self._evaluate(window)), method, *group_labels]

        if method in _LAG_RULES:
            group_labels, x = self._split_groupby(owner)
            return self._apply_rule(_LAG_RULES[method], call, group_labels, x)
        if method in _METHOD_RULES:
            return self._apply_rule(_METHOD_RULES[method], call, self.tree_of(owner))
        raise Untranslatable(f".{method}()")

    def _tree_of_function_call(self, call: ast.Call) -> Tree:
        function = self._evaluate(call.func)
        if function is builtins.C:
            return self.tree_of(call.args[0])  # the file holds the levels and contrasts elsewhere

        # patsy runs center(x) and its like as the method `transform` of the object that has learnt.
        transform = getattr(function, "__self__", None)
        if isinstance(transform, Center | Standardize | Polynomial | BS | CR | CC):
            arguments = [self._evaluate(argument) for argument in call.args[1:]]
            options = {str(keyword.arg): self._evaluate(keyword.value) for keyword in call.keywords}
            return _tree_of_transform(transform, self.tree_of(call.args[0]), arguments, options)

        # The user's function may not be hashable, so it cannot be looked up as a key.
        for known_function, rule in _FUNCTION_RULES.items():
            if function is known_function:
                return self._apply_rule(rule, call)

        name = getattr(function, "__name__", "a function")
        if name == "transform":
            name = type(transform).__name__.lower()
        raise Untranslatable(f"{name}()")

    def _split_groupby(self, node: ast.expr) -> tuple[list[Tree], Tree]:
        """Return the trees of the labels and of x in ``x.groupby(labels)``.

        Code that does not end in a groupby has no labels.
        """
        match node:
            case ast.Call(ast.Attribute(owner, "groupby"), [labels]):
                labels_tree = self.tree_of(labels)
                group_labels = labels_tree[1:] if labels_tree[0] == "list" else [labels_tree]
                return group_labels, self.tree_of(owner)
        return [], self.tree_of(node)

    def _apply_rule(self, rule: Rule, call: ast.Call, *leading_arguments: Any) -> Tree:
        """Call a rule with some leading arguments, followed by those of the user's call."""
        options = {str(keyword.arg): self._argument(keyword.value) for keyword in call.keywords}
        arguments = [self._argument(argument) for argument in call.args]
        return rule(*leading_arguments, *arguments, **options)

    def _argument(self, node: ast.expr) -> Any:
        """Return an argument as a tree. Types and mappings have none, and stay as they are."""
        if variables_in(node):
            return self.tree_of(node)
        value = self._evaluate(node)
        if isinstance(value, type | np.dtype | Mapping | pd.Series):
            return value
        return literal(value)

    def _evaluate(self, node: ast.expr) -> Any:
        """Return the value of code that reads no variable."""
        return eval(ast.unparse(node), dict(self._objects))  # this is the user's own formula


# Transforms that have learnt from the data. `arguments` and `options` are the call's further ones.


def _tree_of_transform(
    transform: Any, x: Tree, arguments: list[Any], options: dict[str, Any]
) -> Tree:
    """Return the tree of a transform of x, with what it has learnt as constants."""
    if isinstance(transform, Center):
        return ["subtract", x, literal(mean_of(transform))]
    if isinstance(transform, Standardize):
        return _tree_of_standardize(transform, x, arguments, options)
    if isinstance(transform, Polynomial):
        return _tree_of_polynomial(transform, x, arguments, options)
    return _tree_of_spline(transform, x, arguments, options)


def _tree_of_standardize(
    transform: Standardize, x: Tree, arguments: list[Any], options: dict[str, Any]
) -> Tree:
    options = options | dict(zip(("center", "rescale", "ddof"), arguments, strict=False))
    df = transform.current_n - options.get("ddof", 0)
    x = ["number", x]  # patsy standardizes in double precision, whatever the column has
    if options.get("center", True):
        x = ["subtract", x, literal(transform.current_mean[0])]

    scale = 1
    if options.get("rescale", True):
        sum_of_squared_deviations = transform.current_M2[0]
        scale = np.sqrt(sum_of_squared_deviations / df)
    return ["divide", x, literal(scale)]


def _tree_of_polynomial(
    transform: Polynomial, x: Tree, arguments: list[Any], options: dict[str, Any]
) -> Tree:
    if not options.get("raw"):
        return ["polynomial", x, literal(transform.centres), literal(transform.norms)]
    degree = arguments[0] if arguments else options.get("degree", 1)
    powers = [["power", x, exponent] for exponent in range(1, degree + 1)]
    return ["stack", *powers]


def _tree_of_spline(
    transform: BS | CR | CC, x: Tree, arguments: list[Any], options: dict[str, Any]
) -> Tree:
    """Return the tree of a B-spline (``bs``), or a natural or cyclic cubic one (``cr``, ``cc``)."""
    knots = knots_of(transform)
    values_at_knots = np.array(transform.transform(knots, *arguments, **options))

    if isinstance(transform, BS):
        # Without an intercept, patsy drops the first column of the full basis.
        degree = degree_of(transform)
        n_full_columns = len(knots) - degree - 1
        n_dropped = n_full_columns - values_at_knots.shape[1]
        return ["bspline", x, literal(knots), degree, n_dropped]

    # A natural or cyclic cubic spline is determined by its values at the knots.
    is_cyclic = isinstance(transform, CC)
    if is_cyclic:
        values_at_knots[-1] = values_at_knots[0]  # rounding must not set the two ends apart
    return ["cubic_spline", x, literal(knots), literal(values_at_knots), is_cyclic]
