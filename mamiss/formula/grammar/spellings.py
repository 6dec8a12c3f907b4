"""Advice for users who write a formula with the habits of R or Stata.

Such spellings mean something else in a patsy formula, or nothing. This module never translates
them. It only says what to write, in an error if the formula cannot be read, and in a warning if it
can be read but probably not as its author intended.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from patsy import PatsyError
from patsy.parse_formula import parse_formula

from ...exceptions import MamissError
from .terms import sides, split_at, split_with_signs

_ADVICE_FOR_SYMBOL = {
    "#": "For Stata's a#b write a:b, and for a##b write a*b. A formula cannot hold comments.",
    "`": "For R's `the name`, write Q('the name').",
    "$": "For R's data$x, write x.",
    "%in%": "For R's %in%, write x.isin([1, 2]) to test values, or a:b to nest terms.",
    "&&": "For R's &&, write I((a > 0) & (b > 0)).",
}
_ADVICE_FOR_CONSTANT = {"T": "Write True.", "F": "Write False.", "NA": "Write np.nan."}

# Each value completes the sentence "For name(...), write ...".
_REPLACEMENT_FOR_FUNCTION = {
    **dict.fromkeys(("factor", "as.factor", "as.character"), "C(x)"),
    **dict.fromkeys(("ordered", "as.ordered"), "C(x, Poly)"),
    **dict.fromkeys(("as.numeric", "as.double"), "x.astype(float)"),
    **dict.fromkeys(("is.na", "missing", "mi"), "x.isna()"),
    **dict.fromkeys(("ifelse", "if_else", "cond"), "np.where(condition, a, b)"),
    **dict.fromkeys(("ns", "rcs", "s", "pspline"), "cr(x, df=4, constraints='center')"),
    **dict.fromkeys(("lag", "L"), "x.shift(1), or within groups x.groupby(g).shift(1)"),
    **dict.fromkeys(("diff", "D"), "x.diff(), or within groups x.groupby(g).diff()"),
    "lead": "x.shift(-1)",
    "as.integer": "x.astype(int)",
    "relevel": "C(x, Treatment('the reference'))",
    "interaction": "C(a):C(b)",
    "ln": "np.log(x)",
    "pmax": "np.maximum(a, b)",
    "pmin": "np.minimum(a, b)",
    "cut": "pd.cut(x, bins)",
    "c": "a list, such as [1, 2]",
    "cluster": "groups='g' beside the formula",
    "offset": "offset(...) as a term of its own",
    "strata": "strata(...) as a term of its own, and x:C(g) for slopes by stratum",
    "frailty": "groups='g' beside the formula, or strata(g); frailties are not supported",
}

_QUOTED_STRING = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
# The name of a function that is called. It may hold dots, as in R's "as.factor(".
_CALLED_NAME = re.compile(r"(?<![\w.])([A-Za-z_][\w.]*)\s*\(")
# One of Stata's prefixes, a dot, and a name or an opening bracket, as in "i.g", "L2.x" or "c.(".
_STATA_OPERATOR = re.compile(r"(?<![\w.])(i|c|ibn?\d*|[LFDlfd]\d*)\.([^\W\d]\w*|\()")
# R's negation, which is a "!" that does not begin "!=".
_R_NEGATION = re.compile(r"!(?!=)")


def function_advice(name: str) -> str:
    """Return what to write for a function or a constant of R or Stata, or "" for any other name."""
    if name in _REPLACEMENT_FOR_FUNCTION:
        return f"For {name}(...), write {_REPLACEMENT_FOR_FUNCTION[name]}."
    return _ADVICE_FOR_CONSTANT.get(name, "")


def refuse_foreign_syntax(text: str, columns: Collection[str], scope: Mapping[str, Any]) -> None:
    """Refuse a formula that has syntax from R or Stata, and say what to write in its place.

    `columns` are the names of the data's columns, and `scope` holds the user's own names.
    """
    code = _QUOTED_STRING.sub("''", text)  # A string may hold any symbol.
    advice = [sentence for symbol, sentence in _ADVICE_FOR_SYMBOL.items() if symbol in code]

    for prefix, operand in _STATA_OPERATOR.findall(code):
        if _is_stata_operator(prefix, operand, columns, scope):
            name = "x" if operand == "(" else operand
            advice.insert(0, _stata_advice(prefix, name))

    for name in _CALLED_NAME.findall(code):
        # "as" and "is" are keywords of Python, so these calls could not even be parsed.
        if not name.startswith(("as.", "is.")):
            continue
        if name in _REPLACEMENT_FOR_FUNCTION:
            advice.append(function_advice(name))
        else:
            advice.append(f"{name}(...) is R; write it in Python.")

    if _R_NEGATION.search(code):
        advice.append("For R's !x, write np.logical_not(x).")

    if advice:
        distinct_advice = " ".join(dict.fromkeys(advice))
        raise MamissError(f"Cannot read the formula {text!r}. {distinct_advice}")


def _is_stata_operator(
    prefix: str, operand: str, columns: Collection[str], scope: Mapping[str, Any]
) -> bool:
    """Return whether "prefix.operand" applies a Stata prefix, and has no meaning in Python."""
    if prefix in columns or f"{prefix}.{operand}" in columns:
        return False
    if hasattr(scope.get(prefix), operand):  # as in d.x, where d is the user's frame
        return False
    return operand in columns or operand == "("


def _stata_advice(prefix: str, name: str) -> str:
    """Return what to write for a Stata prefix, such as "ib2" or "L3", on the variable `name`."""
    operator = prefix.rstrip("0123456789").lower()
    number = prefix.lstrip("icbnLFDlfd")  # a reference level or a number of periods; may be empty
    n_periods = number if number else "1"
    replacements = {
        "i": f"C({name})",  # categorical
        "c": name,  # continuous
        "ib": f"C({name}, Treatment({number}))",  # with this reference level
        "ibn": f"0 + C({name})",  # without a reference level
        "l": f"{name}.shift({n_periods})",  # lag
        "f": f"{name}.shift(-{n_periods})",  # lead
        "d": name + ".diff()" * int(n_periods),  # difference
    }

    advice = f"For Stata's {prefix}.{name}, write {replacements[operator]}."
    if operator in ("l", "f", "d"):
        advice += f" In a panel, start it with {name}.groupby(id)."
    return advice


def arithmetic_warnings(text: str) -> Iterator[str]:
    """Yield a warning for each operator that looks like arithmetic, but changes nothing.

    In a formula, operators act on sets of terms. So ``y1 - y0`` is ``y1``, and ``x**2`` is ``x``.
    """
    left, right = sides(text)
    if any(sign == "-" for sign, _ in split_with_signs(left, "+-")):
        yield (
            f"In the response {left!r}, '-' removes a term and does not subtract. For the "
            f"difference, write I({left})."
        )

    for summand in split_at(left, "+-") + split_at(right, "+-"):
        if "*" not in summand and ":" not in summand:
            continue
        try:
            yield from _self_interaction_warnings(parse_formula(summand))
        except (PatsyError, SyntaxError, RecursionError):
            continue  # It has a dot, or a fault that is reported when the formula is parsed.


def _self_interaction_warnings(node: Any) -> Iterator[str]:
    """Yield a warning for each ``x**2``, ``x*x`` or ``x:x`` under a node of patsy's parse tree."""
    if node.type in ("**", "*", ":"):
        left, right = (_code_of_leaf(operand) for operand in node.args)
        has_single_operands = left not in (None, ".") and right is not None
        if has_single_operands and (node.type == "**" or left == right):
            power = right if node.type == "**" else "2"
            yield (
                f"In a formula, {left}{node.type}{right} crosses {left} with itself, "
                f"which gives {left} alone. For the power, write I({left}**{power})."
            )

    for operand in node.args:
        yield from _self_interaction_warnings(operand)


def _code_of_leaf(node: Any) -> str | None:
    """Return the text of a node that is one factor or one number, or None for any other node."""
    if node.type in ("PYTHON_EXPR", "NUMBER"):
        return node.token.extra
    return None
