"""The Python code in a formula: what it reads, what it has learnt, and its value."""

from __future__ import annotations

import ast
import copy
from collections.abc import Sequence
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import patsy

from ...arrays import Mask
from ...exceptions import MamissError
from ...intake.containers import as_series, has_labels, is_column
from .functions import Polynomial
from .names import PREFIX, Names, variables_in
from .patsy_state import code_of, is_boxed, transforms_of

_LOGARITHMS = {"log", "log2", "log10"}


class _WithoutLambdas(ast.NodeTransformer):
    """Turns a lambda into a named function, since patsy cannot run code that opens a scope."""

    def __init__(self, names: Names) -> None:
        self._names = names

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Lambda) and not variables_in(node):
            return self._names.constant(self._names.value(node))
        if isinstance(node, ast.Lambda | ast.comprehension):
            raise MamissError(
                "A formula cannot hold a comprehension, or a lambda that names a column. Define "
                "a function that takes the columns as arguments, and call it in the formula."
            )
        return self.generic_visit(node)


class Expression:
    """A piece of code such as ``np.log(x)``, ``C(g)`` or ``bs(x, df=4)``.

    Attributes
    ----------
    variables : the columns that it reads.
    logged : those that it takes the logarithm of.
    boxed : those that it declares categorical.
    arrays : those that the user holds as arrays, and not as Series.
    bare : it is one variable and nothing else.
    as_floats : integers are handed over as floats.
    """

    def __init__(self, tree: ast.expr, names: Names) -> None:
        self.numbers = variables_in(tree)
        self.variables = tuple(names.variables[number] for number in self.numbers)
        self.logged = self._arguments_of(tree, _LOGARITHMS, products=True)
        self.boxed = self._arguments_of(tree, {"C"})
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        self.arrays = {
            name
            for name, values in names.outside.items()
            if isinstance(values, np.ndarray | pd.Categorical)
            and all(hasattr(values, a) or not hasattr(pd.Series, a) for a in used)
        }
        self.as_floats, self.bare = False, isinstance(tree, ast.Name)
        code = ast.unparse(_WithoutLambdas(names).visit(copy.deepcopy(tree)))
        self._bind(code, dict(names.captured))

    def _arguments_of(self, tree: ast.AST, functions: set[str], products: bool = False) -> set[str]:
        found = set()
        for node in ast.walk(tree):
            match node:
                case ast.Call(ast.Name(name) | ast.Attribute(_, name), [argument, *_]):
                    if name in functions and (
                        isinstance(argument, ast.Name) or (products and _is_product(argument))
                    ):
                        found |= {
                            self.variables[self.numbers.index(i)] for i in variables_in(argument)
                        }
        return found

    def _bind(self, code: str, captured: dict[str, Any]) -> None:
        used = {n.id for n in ast.walk(ast.parse(code)) if isinstance(n, ast.Name)}
        self._code, self._captured = code, {k: v for k, v in captured.items() if k in used}
        self._factor = patsy.EvalFactor(code)
        self._state: dict[str, Any] = {}
        environment = patsy.EvalEnvironment([self._captured])
        self._passes = self._factor.memorize_passes_needed(self._state, environment)

    def learn(self, values: Sequence[pd.Series]) -> None:
        """Fix the state of stateful transforms, and the type in which integers serve."""
        if not any(series.dtype.kind == "i" for series in values):
            self._memorize(values)
            return
        whole = self._attempt(values, as_floats=False)
        if is_boxed(whole):
            return
        wide = self._attempt(values, as_floats=True)
        self.as_floats = wide is not None and (
            whole is None or self._floats_serve(values, whole, wide)
        )
        if not self.as_floats or self._passes:
            self._memorize(values)

    def as_one_of(self, copies: int) -> None:
        """Tell the transforms that count rows that they have learnt from a stack."""
        for transform in transforms_of(self._state).values():
            if isinstance(transform, Polynomial):
                transform.as_one_of(copies)

    def _floats_serve(self, values: Sequence[pd.Series], whole: Any, wide: Any) -> bool:
        """They do if they change nothing, or if the integers have overflowed."""
        if np.shape(whole) != np.shape(wide):
            return False
        if not differing(whole, wide, 1e-12).any():
            return cells(whole).dtype.kind != "O"
        unbounded = [s.astype(object) if s.dtype.kind == "i" else s for s in values]
        exact = self._attempt(unbounded, as_floats=False)
        return exact is None or bool(differing(exact, whole, 1e-12).any())

    def _attempt(self, values: Sequence[pd.Series], as_floats: bool) -> Any:
        self.as_floats = as_floats
        try:
            self._memorize(values)
            return self(values)
        except Exception:  # the user's own code may raise anything
            return None

    def _memorize(self, values: Sequence[pd.Series]) -> None:
        if self._passes:
            self._bind(self._code, self._captured)
        for number in range(self._passes):
            self._factor.memorize_chunk(self._state, number, self._named(values))
            self._factor.memorize_finish(self._state, number)

    def _named(self, values: Sequence[pd.Series]) -> dict[str, Any]:
        named = {}
        for number, name, series in zip(self.numbers, self.variables, values, strict=True):
            typed = series.astype(float) if self.as_floats and series.dtype.kind == "i" else series
            named[f"{PREFIX}{number}"] = typed.values if name in self.arrays else typed
        return named

    def __call__(self, values: Sequence[pd.Series]) -> Any:
        """The value, with its rows in the order of those given."""
        result, index = self._factor.eval(self._state, self._named(values)), values[0].index
        data = result.data if is_boxed(result) else result
        if not isinstance(data, pd.Series | pd.DataFrame) or len(data) != len(index):
            return result
        if data.index.equals(index) or self._ignores_labels(values, data):
            return result
        # A rolling or applied groupby sorts the rows, and puts its keys before their labels.
        data = data.droplevel(list(range(data.index.nlevels - index.nlevels)))
        if not (data.index.equals(index) or (index.is_unique and has_labels(data.index, index))):
            raise ValueError("its rows cannot be matched to those of the data by their labels")
        data = data.reindex(index)
        return patsy.builtins.C(data, result.contrast, result.levels) if is_boxed(result) else data

    def rearranges(self, values: Sequence[pd.Series]) -> bool:
        """Whether the code gives an index, or rows under other labels than it was given."""
        result = self._factor.eval(self._state, self._named(values))
        labelled = isinstance(result, pd.Series | pd.DataFrame)
        return isinstance(result, pd.Index) or (
            labelled and not result.index.equals(values[0].index)
        )

    def _ignores_labels(self, values: Sequence[pd.Series], data: Any) -> bool:
        """Code that builds a new Series from an array numbers its rows from zero."""
        if not data.index.equals(pd.RangeIndex(len(data))):
            return False
        return not differing(data, self([s.reset_index(drop=True) for s in values]), 0.0).any()

    def learnt(self) -> tuple[str, dict[str, Any]]:
        """The code as it is run, and the objects that it names, with its transforms' states."""
        return code_of(self._state), {**self._captured, **transforms_of(self._state)}

    def __getstate__(self) -> bytes:
        # patsy's objects refuse to pickle, but what they have learnt is plain data.
        learnt = {name: vars(t) for name, t in transforms_of(self._state).items()}
        public = {k: v for k, v in vars(self).items() if not k.startswith("_")}
        return cloudpickle.dumps((self._code, self._captured, learnt, public))

    def __setstate__(self, state: bytes) -> None:
        code, captured, learnt, public = cloudpickle.loads(state)
        vars(self).update(public)
        self._bind(code, captured)
        for name, attributes in learnt.items():
            vars(transforms_of(self._state)[name]).update(attributes)


def _is_product(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div | ast.Pow):
        return _is_product(node.left) and _is_product(node.right)
    return isinstance(node, ast.Name | ast.Constant)


def has_rows(value: Any, rows: int) -> bool:
    """Whether a value is a column or a matrix with this many rows."""
    data = value.data if is_boxed(value) else value
    matrix = (
        isinstance(data, np.ndarray | pd.DataFrame | list)
        and len(getattr(data, "shape", "..")) == 2
    )
    return (matrix or is_column(data)) and len(data) == rows


def cells(value: Any) -> Any:
    """(n, columns) floats if the value is numeric or boolean, and otherwise objects."""
    data = value.data if is_boxed(value) else [value] if np.isscalar(value) else value
    frame = (as_series(data).to_frame() if is_column(data) else pd.DataFrame(data)).infer_objects()
    if all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return frame.to_numpy(float, na_value=np.nan)
    return frame.astype(object).where(frame.notna(), None).to_numpy()


def differing(first: Any, second: Any, tolerance: float) -> Mask:
    """(n,) the rows where two values differ by more than this share of their range."""
    a, b = cells(first), cells(second)
    if a.shape != b.shape:
        return np.ones(len(a), dtype=bool)
    if a.dtype == object or b.dtype == object:
        return ((a != b) & ~(pd.isna(a) & pd.isna(b))).any(axis=1)
    finite = a[np.isfinite(a)]
    slack = tolerance * np.ptp(finite) if finite.size else 0.0
    return ~np.isclose(a, b, rtol=1e-12, atol=slack, equal_nan=True).all(axis=1)
