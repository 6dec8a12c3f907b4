"""Evaluate a condition such as ``subset="age >= 18 and sex == 'f'"`` on the rows of a frame.

The syntax is that of pandas' `query`. The result is true, false or unknown in each row, so that a
row with a gap (a missing value) is not silently taken to fail the condition.
"""

from __future__ import annotations

import ast
import operator
import re
from functools import reduce

import numpy as np
import pandas as pd

from ..checks import suggestion
from ..exceptions import MamissError

# This matches text in quotes, a name in backticks, or one of the signs & and |.
_TOKEN = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`|([&|])""")
# In a query, these signs bind as loosely as the words do.
_WORD_FOR_SIGN = {"&": " and ", "|": " or "}
# These methods deal with gaps on purpose, so their results are always known.
_METHODS_FOR_GAPS = {"isna", "isnull", "notna", "notnull", "fillna"}
# This matches a name in backticks, text in quotes, or a plain name that is not an attribute. Only
# the two kinds of name are captured.
_WORD = re.compile(r"""`([^`]*)`|"[^"]*"|'[^']*'|(?<![\w.])([^\W\d]\w*)""")


def columns_in_condition(condition: str, columns: pd.Index) -> list[str]:
    """Return the columns that a condition reads."""
    if condition in columns:
        return [condition]
    # At most one of a match's two groups is not empty.
    words = {"".join(groups) for groups in _WORD.findall(condition)}
    return [name for name in columns if name in words]


def evaluate_condition(condition: str, frame: pd.DataFrame, option: str = "subset") -> pd.Series:
    """Return a condition, or a boolean column, as a nullable boolean for each row.

    A comparison with a gap is unknown, where pandas would call it false. As in SQL and R, unknown
    and false is false, and unknown or true is true. An error names the `option`.
    """
    if condition in frame.columns:
        return _boolean_column(condition, frame, option)
    column_of_identifier = {name: name for name in frame.columns}

    def as_python(token: re.Match[str]) -> str:
        quoted_text, backticked_name, sign = token.groups()
        if quoted_text is not None:
            return quoted_text
        if sign is not None:
            return _WORD_FOR_SIGN[sign]
        alias = f"_quoted{len(column_of_identifier)}"
        column_of_identifier[alias] = backticked_name
        return alias

    try:
        code = _TOKEN.sub(as_python, condition).strip()
        tree = ast.parse(code, mode="eval").body
        columns = {
            identifier: frame[column_of_identifier[identifier]]
            for identifier in _identifiers(tree)
            if identifier in column_of_identifier
        }
        return _evaluate_logic(tree, pd.DataFrame(columns, index=frame.index))
    except Exception as error:  # pandas raises many kinds of error.
        raise MamissError(
            f"{option}={condition!r} is neither a column of the data nor a condition on them "
            f"({error}).{suggestion(condition, frame.columns)} Write a condition as in "
            f"{option}=\"age >= 18 and sex == 'f'\", with == for equality, and with values in "
            "place of any @names."
        ) from error


def _boolean_column(name: str, frame: pd.DataFrame, option: str) -> pd.Series:
    if pd.api.types.infer_dtype(frame[name]) != "boolean":
        raise MamissError(
            f"{option}={name!r} must be boolean, or else a condition such as '{name} == 1'."
        )
    return frame[name].astype("boolean")


def _identifiers(node: ast.expr) -> set[str]:
    return {inner.id for inner in ast.walk(node) if isinstance(inner, ast.Name)}


def _evaluate_logic(node: ast.expr, frame: pd.DataFrame) -> pd.Series:
    """Evaluate "and", "or" and "not" on nullable booleans, which follow three-valued logic."""
    match node:
        case ast.BoolOp(connective, operands):
            combine = operator.and_ if isinstance(connective, ast.And) else operator.or_
            return reduce(combine, (_evaluate_logic(operand, frame) for operand in operands))
        case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
            return ~_evaluate_logic(operand, frame)
    return _evaluate_comparison(node, frame)


def _evaluate_comparison(node: ast.expr, frame: pd.DataFrame) -> pd.Series:
    """Evaluate one comparison or test, which is unknown where a column that it reads has a gap."""
    _refuse_text_beside_numbers(node, frame)
    code = ast.unparse(node)
    values = frame.eval(code, engine="python", local_dict={}, global_dict={})
    if not isinstance(values, pd.Series) or pd.api.types.infer_dtype(values) != "boolean":
        raise ValueError(f"{code} is not true or false for each row")
    truth = values.astype("boolean")

    has_gap = np.zeros(len(frame), dtype=bool)
    for name in _unguarded_identifiers(node):
        if name in frame.columns:
            has_gap |= frame[name].isna().to_numpy()
        elif name in frame.index.names:
            has_gap |= frame.index.get_level_values(name).isna()
    return truth.mask(has_gap)


def _refuse_text_beside_numbers(node: ast.expr, frame: pd.DataFrame) -> None:
    """Refuse ``month != '7'`` for a column of numbers, which would hold in every row."""
    if not isinstance(node, ast.Compare):
        return
    operands = [node.left, *node.comparators]
    # The members of a list, as in ``month in ['6', '7']``, are compared one by one.
    members = [member for operand in operands for member in getattr(operand, "elts", [operand])]
    has_text = any(
        isinstance(member, ast.Constant) and isinstance(member.value, str) for member in members
    )
    names = [operand.id for operand in operands if isinstance(operand, ast.Name)]
    has_numbers = any(
        name in frame.columns and pd.api.types.is_numeric_dtype(frame[name]) for name in names
    )
    if has_text and has_numbers:
        raise ValueError(f"{ast.unparse(node)} compares numbers with text; leave out the quotes")


def _unguarded_identifiers(node: ast.AST) -> set[str]:
    """Return the names that some code reads, apart from those inside a method for gaps."""
    match node:
        case ast.Name(name):
            return {name}
        case ast.Call(ast.Attribute(_, method)) if method in _METHODS_FOR_GAPS:
            return set()
    return set().union(*map(_unguarded_identifiers, ast.iter_child_nodes(node)))
