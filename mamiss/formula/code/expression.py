"""Run one piece of a formula's Python code, and compare the values that code gives.

An `Expression` knows which variables its code reads, and is called with one Series for each of
them. patsy runs the code, so that its *stateful transforms* work: these are functions such as
``center`` and ``bs``, which learn from the data of the fit and treat all later rows in the same
way. A value is *boxed* if it is what patsy's ``C`` returns: the data, together with their contrast
and levels.
"""

from __future__ import annotations

import ast
import copy
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import patsy
from numpy.typing import NDArray

from ...arrays import Mask
from ...exceptions import MamissError
from ...intake.containers import as_series, has_labels, is_column
from .functions import Polynomial
from .names import Names, placeholder, variables_in
from .patsy_state import code_of, is_boxed, transforms_of, unboxed

_LOGARITHMS = {"log", "log2", "log10"}
# Relative differences below this round figure are put down to rounding in double precision.
_ROUNDING = 1e-12


class _LambdaRemover(ast.NodeTransformer):
    """Replaces each lambda by a named function, since patsy cannot run code that opens a scope."""

    def __init__(self, names: Names) -> None:
        self._names = names

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Lambda) and not variables_in(node):
            function = self._names.evaluate(node)
            return self._names.constant_node(function)
        if isinstance(node, ast.Lambda | ast.comprehension):
            raise MamissError(
                "A formula cannot hold a comprehension, or a lambda that names a column. Define "
                "a function that takes the columns as arguments, and call it in the formula."
            )
        return self.generic_visit(node)


class Expression:
    """A piece of code such as ``np.log(x)``, ``C(g)`` or ``bs(x, df=4)``.

    Call `learn` once, with the data of the fit, before calling the expression itself. All methods
    take their `inputs` as one Series for each of the `variables`, in that order.

    Parameters
    ----------
    tree : ast.expr
        The code, with placeholders for its variables.
    names : Names
        What the placeholders and the other names stand for.

    Attributes
    ----------
    variables : tuple of str
        The names of the variables that the code reads.
    placeholders : tuple of str
        The name of each of them inside the code.
    logged_variables : set of str
        The variables of which it takes the logarithm, alone or in a product.
    declared_categorical : set of str
        The variables that it declares categorical with ``C``.
    is_bare_variable : bool
        Whether the code is one variable and nothing else.
    passed_as_arrays : set of str
        The variables that it is given as arrays and not as Series, because the user holds them so.
    integers_as_floats : bool
        Whether it is given integer variables as floats.
    """

    def __init__(self, tree: ast.expr, names: Names) -> None:
        numbers = variables_in(tree)
        self.variables = tuple(names.variables[number] for number in numbers)
        self.placeholders = tuple(placeholder(number) for number in numbers)
        self.logged_variables = _variables_passed_to(_LOGARITHMS, tree, names, has_form=_is_product)
        self.declared_categorical = _variables_passed_to({"C"}, tree, names, has_form=_is_name)
        self.is_bare_variable = _is_name(tree)
        self.passed_as_arrays = _variables_to_pass_as_arrays(tree, names)
        self.integers_as_floats = False

        runnable_tree = _LambdaRemover(names).visit(copy.deepcopy(tree))
        self._compile(ast.unparse(runnable_tree), dict(names.captured))

    def _compile(self, code: str, objects: dict[str, Any]) -> None:
        """Hand the code and the objects that it names to patsy, with nothing learnt yet."""
        used_names = {node.id for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name)}
        self._code = code
        self._objects = {name: value for name, value in objects.items() if name in used_names}

        self._patsy_factor = patsy.EvalFactor(code)
        self._state: dict[str, Any] = {}
        environment = patsy.EvalEnvironment([self._objects])
        # Nested transforms need one pass over the data each, and code without any needs none.
        self._n_passes = self._patsy_factor.memorize_passes_needed(self._state, environment)

    # Learning from the data of the fit

    def learn(self, inputs: Sequence[pd.Series]) -> None:
        """Fix the state of the transforms, and decide whether integers are passed as floats."""
        if any(series.dtype.kind == "i" for series in inputs):
            integer_result = self._learn_and_try(inputs, integers_as_floats=False)
            if is_boxed(integer_result):
                return  # the integers are levels, and keep their type
            self.integers_as_floats = self._prefers_floats(inputs, integer_result)
        self._learn_transforms(inputs)

    def _prefers_floats(self, inputs: Sequence[pd.Series], integer_result: Any) -> bool:
        """Return whether integer variables should be passed as floats, which cannot wrap around.

        They should if the code gives the same numbers either way, or if it fails or overflows with
        integers. Code that really needs integers, such as ``k.astype(str)``, keeps them.
        """
        float_result = self._learn_and_try(inputs, integers_as_floats=True)
        if float_result is None:
            return False
        if integer_result is None:
            return True
        if np.shape(integer_result) != np.shape(float_result):
            return False
        if not rows_that_differ(integer_result, float_result, _ROUNDING).any():
            is_numeric = as_matrix(integer_result).dtype.kind != "O"
            return is_numeric

        # Python's own integers have no bounds, so they show whether the cause was an overflow.
        unbounded_inputs = [
            series.astype(object) if series.dtype.kind == "i" else series for series in inputs
        ]
        exact_result = self._learn_and_try(unbounded_inputs, integers_as_floats=False)
        if exact_result is None:
            return True
        return bool(rows_that_differ(exact_result, integer_result, _ROUNDING).any())

    def _learn_and_try(self, inputs: Sequence[pd.Series], integers_as_floats: bool) -> Any:
        """Learn with integers passed in this way, and return the value, or None on failure."""
        self.integers_as_floats = integers_as_floats
        try:
            self._learn_transforms(inputs)
            return self(inputs)
        except Exception:  # the user's own code may raise anything
            return None

    def _learn_transforms(self, inputs: Sequence[pd.Series]) -> None:
        if self._n_passes:
            self._compile(self._code, self._objects)  # to forget any earlier data
        for pass_number in range(self._n_passes):
            self._patsy_factor.memorize_chunk(self._state, pass_number, self._arguments(inputs))
            self._patsy_factor.memorize_finish(self._state, pass_number)

    def rescale_to_one_frame(self, n_frames: int) -> None:
        """Correct the transforms that count rows, after they learnt from stacked imputations."""
        for transform in transforms_of(self._state).values():
            if isinstance(transform, Polynomial):
                transform.rescale_to_one_frame(n_frames)

    def code_and_objects(self) -> tuple[str, dict[str, Any]]:
        """Return the code as patsy runs it, and the objects and learnt transforms that it names."""
        return code_of(self._state), {**self._objects, **transforms_of(self._state)}

    # Running the code

    def __call__(self, inputs: Sequence[pd.Series]) -> Any:
        """Return the code's value, with its rows in the order of the inputs."""
        result = self._run(inputs)
        data = unboxed(result)
        index = inputs[0].index
        if not isinstance(data, pd.Series | pd.DataFrame) or len(data) != len(index):
            return result
        if data.index.equals(index) or self._ignores_labels(inputs, data):
            return result

        data = _aligned(data, index)
        if is_boxed(result):
            return patsy.builtins.C(data, result.contrast, result.levels)
        return data

    def rearranges(self, inputs: Sequence[pd.Series]) -> bool:
        """Return whether the code gives an index, or rows under other labels than it was given."""
        result = self._run(inputs)
        if isinstance(result, pd.Series | pd.DataFrame):
            return not result.index.equals(inputs[0].index)
        return isinstance(result, pd.Index)

    def _run(self, inputs: Sequence[pd.Series]) -> Any:
        return self._patsy_factor.eval(self._state, self._arguments(inputs))

    def _arguments(self, inputs: Sequence[pd.Series]) -> dict[str, Any]:
        """Return the inputs by their names inside the code, in the types that it expects."""
        arguments = {}
        for key, name, series in zip(self.placeholders, self.variables, inputs, strict=True):
            if self.integers_as_floats and series.dtype.kind == "i":
                series = series.astype(float)
            arguments[key] = series.values if name in self.passed_as_arrays else series
        return arguments

    def _ignores_labels(self, inputs: Sequence[pd.Series], data: pd.Series | pd.DataFrame) -> bool:
        """Return whether the code numbers its rows from zero, whatever labels it is given.

        Code does so when it builds a new Series from an array. Its rows are then in order already.
        """
        if not data.index.equals(pd.RangeIndex(len(data))):
            return False
        result_without_labels = self([series.reset_index(drop=True) for series in inputs])
        return not rows_that_differ(data, result_without_labels, tolerance=0.0).any()

    # Pickling. patsy's objects refuse it, but what they have learnt is plain data.

    def __getstate__(self) -> bytes:
        transform_states = {
            name: vars(transform) for name, transform in transforms_of(self._state).items()
        }
        attributes = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return cloudpickle.dumps((self._code, self._objects, transform_states, attributes))

    def __setstate__(self, state: bytes) -> None:
        code, objects, transform_states, attributes = cloudpickle.loads(state)
        vars(self).update(attributes)
        self._compile(code, objects)
        transforms = transforms_of(self._state)
        for name, transform_state in transform_states.items():
            vars(transforms[name]).update(transform_state)


def _variables_passed_to(
    functions: set[str], tree: ast.AST, names: Names, has_form: Callable[[ast.AST], bool]
) -> set[str]:
    """Return the variables in those first arguments of `functions` that `has_form` accepts."""
    variables: set[str] = set()
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Name(function) | ast.Attribute(_, function), [argument, *_]):
                if function in functions and has_form(argument):
                    variables.update(names.variables[number] for number in variables_in(argument))
    return variables


def _is_name(node: ast.AST) -> bool:
    return isinstance(node, ast.Name)


def _is_product(node: ast.AST) -> bool:
    """Return whether code only multiplies, divides and takes powers of names and constants."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div | ast.Pow):
        return _is_product(node.left) and _is_product(node.right)
    return isinstance(node, ast.Name | ast.Constant)


def _variables_to_pass_as_arrays(tree: ast.AST, names: Names) -> set[str]:
    """Return the variables that the user holds as arrays, unless the code needs a Series."""
    attributes = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    array_names = set()
    for name, values in names.scope_vectors.items():
        if not isinstance(values, np.ndarray | pd.Categorical):
            continue
        needs_series = any(
            not hasattr(values, attribute) and hasattr(pd.Series, attribute)
            for attribute in attributes
        )
        if not needs_series:
            array_names.add(name)
    return array_names


def _aligned(data: pd.Series | pd.DataFrame, index: pd.Index) -> pd.Series | pd.DataFrame:
    """Return rows that code has rearranged in the order of `index`, by their labels."""
    # A rolling or applied groupby sorts the rows, and puts its keys before their labels.
    n_group_keys = data.index.nlevels - index.nlevels
    data = data.droplevel(list(range(n_group_keys)))

    can_match = data.index.equals(index) or (index.is_unique and has_labels(data.index, index))
    if not can_match:
        raise ValueError("its rows cannot be matched to those of the data by their labels")
    return data.reindex(index)


# The values that code gives


def has_rows(value: Any, n_rows: int) -> bool:
    """Return whether a value is a column or a matrix with this many rows."""
    data = unboxed(value)
    is_matrix = isinstance(data, np.ndarray | pd.DataFrame) and data.ndim == 2
    if is_matrix or isinstance(data, list) or is_column(data):
        return len(data) == n_rows
    return False


def as_matrix(value: Any) -> NDArray[Any]:
    """Return a scalar, column or matrix as an array of shape (n_rows, n_columns).

    Numbers and booleans become floats, with NaN for a gap. Anything else becomes objects, with None
    for a gap.
    """
    data = [value] if np.isscalar(value) else unboxed(value)
    frame = as_series(data).to_frame() if is_column(data) else pd.DataFrame(data)
    frame = frame.infer_objects()
    if all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return frame.to_numpy(float, na_value=np.nan)
    return frame.astype(object).where(frame.notna(), None).to_numpy()


def rows_that_differ(first: Any, second: Any, tolerance: float) -> Mask:
    """Return the mask of the rows in which two columns or matrices differ.

    Numbers may differ by rounding, and by `tolerance` times the range of `first`. Two gaps are
    equal. If the shapes differ, so do all rows.
    """
    first_matrix = as_matrix(first)
    second_matrix = as_matrix(second)
    if first_matrix.shape != second_matrix.shape:
        return np.ones(len(first_matrix), dtype=bool)

    if first_matrix.dtype == object or second_matrix.dtype == object:
        both_missing = pd.isna(first_matrix) & pd.isna(second_matrix)
        return np.any((first_matrix != second_matrix) & ~both_missing, axis=1)

    finite_values = first_matrix[np.isfinite(first_matrix)]
    allowance = tolerance * np.ptp(finite_values) if finite_values.size else 0.0
    is_close = np.isclose(
        first_matrix, second_matrix, rtol=_ROUNDING, atol=allowance, equal_nan=True
    )
    return ~np.all(is_close, axis=1)
