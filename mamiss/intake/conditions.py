"""A condition on columns, in the syntax of pandas' query, as true, false or unknown."""

from __future__ import annotations

import ast
import operator
import re
from functools import reduce

import pandas as pd

from ..checks import suggestion
from ..exceptions import MamissError

# Text in quotes, a name in backticks, or an operator that binds as loosely as "and" and "or" do.
_TOKEN = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`|([&|])""")
_READS_GAPS = {"isna", "isnull", "notna", "notnull", "fillna"}


def evaluate_condition(condition: str, frame: pd.DataFrame) -> pd.Series:
    """Return a nullable boolean for each row.

    A comparison with a gap is unknown, where pandas would call it false. As in SQL and R, unknown
    and false is false, and unknown or true is true.
    """
    names = {name: name for name in frame.columns}

    def as_python(token: re.Match[str]) -> str:
        text, quoted_name, sign = token.groups()
        if quoted_name is None:
            return text or {"&": " and ", "|": " or "}[sign]
        alias = f"_quoted{len(names)}"
        names[alias] = quoted_name
        return alias

    try:
        tree = ast.parse(_TOKEN.sub(as_python, condition).strip(), mode="eval").body
        columns = {word: frame[names[word]] for word in _words(tree) if word in names}
        return _truth(tree, pd.DataFrame(columns, index=frame.index))
    except Exception as error:  # pandas raises many kinds
        raise MamissError(
            f"subset={condition!r} is neither a column of the data nor a condition on them "
            f"({error}).{suggestion(condition, frame.columns)} Write a condition as in "
            "subset=\"age >= 18 and sex == 'f'\"."
        ) from error


def _words(node: ast.expr) -> set[str]:
    return {inner.id for inner in ast.walk(node) if isinstance(inner, ast.Name)}


def _truth(node: ast.expr, frame: pd.DataFrame) -> pd.Series:
    match node:
        case ast.BoolOp(joint, parts):
            combine = operator.and_ if isinstance(joint, ast.And) else operator.or_
            return reduce(combine, (_truth(part, frame) for part in parts))
        case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
            return ~_truth(operand, frame)

    code = ast.unparse(node)
    values = frame.eval(code, engine="python", local_dict={}, global_dict={})
    if not isinstance(values, pd.Series) or pd.api.types.infer_dtype(values) != "boolean":
        raise ValueError(f"{code} is not true or false for each row")
    truth = values.astype("boolean")
    methods = {inner.attr for inner in ast.walk(node) if isinstance(inner, ast.Attribute)}
    if methods & _READS_GAPS:
        return truth
    read = frame[list(_words(node) & set(frame.columns))]
    return truth.mask(read.isna().any(axis=1).to_numpy())
