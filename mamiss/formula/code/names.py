"""Find what the names in a formula's code refer to.

This is the first step in reading a piece of code. A name may be a column of the data, an object of
the *scope* (the names that are defined where the user builds the model), or a function that every
formula knows. A *variable* is anything with one value for each row: a column, or a vector of the
scope. Each variable is replaced in the code's syntax tree by a numbered *placeholder*, so that no
column can shadow a function, and so that any text can be a column's name.
"""

from __future__ import annotations

import ast
import builtins
import unicodedata
from collections.abc import Collection, Mapping
from contextlib import suppress
from types import ModuleType
from typing import Any

import numpy as np
import patsy

from ...checks import suggestion
from ...exceptions import MamissError
from ...intake.containers import is_column
from ..grammar.spellings import function_advice
from ..grammar.terms import quoted_name
from .functions import BUILT_IN

PLACEHOLDER_PREFIX = "_variable"


def caller_scope(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """Return the names that a formula may use, given the user's option `eval_env`.

    The user's call is `depth` stack frames above the function that calls this one. As in
    statsmodels, an integer goes up that many frames more, and -1 gives no names. A mapping or a
    `patsy.EvalEnvironment` supplies the names itself.
    """
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, int) and eval_env == -1:
        return {}
    try:
        return patsy.EvalEnvironment.capture(eval_env, reference=depth + 1).namespace
    except (TypeError, ValueError) as error:
        raise MamissError(
            "eval_env must be a number of stack frames, a dict of names or a "
            f"patsy.EvalEnvironment, not {eval_env!r}."
        ) from error


def is_vector(value: Any, n_rows: int) -> bool:
    """Return whether an object holds one value for each row."""
    return is_column(value) and len(value) == n_rows


def placeholder(number: int) -> str:
    """Return the name that the variable with this number has inside the code."""
    return f"{PLACEHOLDER_PREFIX}{number}"


def variables_in(tree: ast.AST) -> list[int]:
    """Return the numbers of the variables whose placeholders are in a tree, in rising order."""
    numbers = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id.startswith(PLACEHOLDER_PREFIX):
            numbers.add(int(node.id.removeprefix(PLACEHOLDER_PREFIX)))
    return sorted(numbers)


class Names(ast.NodeTransformer):
    """A piece of code with its names resolved.

    Parameters
    ----------
    code : str
        The code as written.
    columns : collection of str
        The names of the data's columns.
    scope : mapping
        The user's other names.
    n_rows : int
        The number of rows in the data. A vector of this length counts as a variable.

    Attributes
    ----------
    tree : ast.expr
        The code, with a placeholder for each variable.
    variables : list of str
        The name of each variable, by its number.
    scope_vectors : dict
        The values of the variables that are not columns, such as ``d['z']``, by their code.
    captured : dict
        The functions, modules and constants that the code needs, by their names in it.
    """

    def __init__(
        self, code: str, columns: Collection[str], scope: Mapping[str, Any], n_rows: int
    ) -> None:
        self._columns = columns
        self._scope = scope
        self._n_rows = n_rows
        self.variables: list[str] = []
        self.scope_vectors: dict[str, Any] = {}
        self.captured: dict[str, Any] = {}

        tree = ast.parse(code, mode="eval").body
        self._local_names = _names_assigned_in(tree)
        self.tree: ast.expr = self.visit(tree)

    def variable_node(self, name: str) -> ast.Name:
        """Return the placeholder of a variable, which gets the next number if it is new."""
        if name not in self.variables:
            self.variables.append(name)
        return ast.Name(placeholder(self.variables.index(name)), ast.Load())

    def constant_node(self, value: Any) -> ast.Name:
        """Capture any object under a new name, and return that name as code."""
        name = f"_constant{len(self.captured)}"
        self.captured[name] = value
        return ast.Name(name, ast.Load())

    def evaluate(self, node: ast.expr) -> Any:
        """Return the value of code that reads no variable."""
        return eval(compile(ast.unparse(node), "<formula>", "eval"), dict(self.captured))

    # `ast.NodeTransformer` calls these for each kind of node, and puts the result in its place.

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = node.id
        if name in self._local_names:
            return node
        if name in self._columns:
            return self.variable_node(name)
        if is_vector(self._scope.get(name), self._n_rows):
            self.scope_vectors[name] = self._scope[name]
            return self.variable_node(name)

        if not name.isascii():
            # Python normalises the names that it parses, and the columns' names may differ.
            for column in self._columns:
                if unicodedata.normalize("NFKC", column) == name:
                    return self.variable_node(column)

        self._capture(name, is_called=False)
        return node

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        # Its arguments hide columns of the same names, but only inside its own body.
        node.args = self.visit(node.args)
        outer_names = self._local_names
        arguments = {inner.arg for inner in ast.walk(node.args) if isinstance(inner, ast.arg)}
        self._local_names = outer_names | arguments
        node.body = self.visit(node.body)
        self._local_names = outer_names
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = quoted_name(node)
        if name is not None:  # the call is Q('name')
            if name not in self._columns and is_vector(self._scope.get(name), self._n_rows):
                self.scope_vectors[name] = self._scope[name]
            return self.variable_node(name)

        # A name that is called is a function, even if a column has the same name.
        if isinstance(node.func, ast.Name):
            self._capture(node.func.id, is_called=True)
        else:
            node.func = self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return self._variable_if_vector(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name):
            owner_name = node.value.id
            dotted_name = f"{owner_name}.{node.attr}"
            if dotted_name in self._columns:  # as R's Sepal.Length
                return self.variable_node(dotted_name)

            # In np.log, np is the module, even if a column has the same name.
            owner = self._scope.get(owner_name, BUILT_IN.get(owner_name))
            if isinstance(owner, ModuleType) and hasattr(owner, node.attr):
                self._capture(owner_name, is_called=False)
                return node
        return self._variable_if_vector(self.generic_visit(node))

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        return self._variable_if_vector(self.generic_visit(node))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        # Before a comparison, an exclusive or is probably what the user means.
        if isinstance(node.op, ast.BitXor) and not isinstance(node.right, ast.Compare):
            raise MamissError(
                f"In {ast.unparse(node)!r}, ^ is Python's exclusive or, not a power. "
                f"Write I({ast.unparse(node.left)}**{ast.unparse(node.right)})."
            )
        return self.generic_visit(node)

    def _variable_if_vector(self, node: Any) -> ast.AST:
        """Return a placeholder for code such as ``d['z']``, and any other node unchanged.

        Such code reads no variable, but takes a vector from the objects of the scope.
        """
        if variables_in(node):
            return node
        with suppress(Exception):  # whatever fails here fails again later, with a message
            value = self.evaluate(node)
            if is_vector(value, self._n_rows):
                name = ast.unparse(node)
                self.scope_vectors[name] = value
                return self.variable_node(name)
        return node

    def _capture(self, name: str, is_called: bool) -> None:
        """Keep the object that a name stands for, or refuse a name that nothing defines."""
        if self._uses_scope_for(name, is_called):
            self.captured[name] = self._scope[name]
        elif name in BUILT_IN:
            self.captured[name] = BUILT_IN[name]
        elif name not in self._local_names and not hasattr(builtins, name):
            raise MamissError(
                f"The formula names {name!r}, which is neither a column of the data nor "
                f"defined where the model is built.{self._hint_for(name, is_called)}"
            )

    def _uses_scope_for(self, name: str, is_called: bool) -> bool:
        """Return whether a name means the user's object, and not a built-in one."""
        if name not in self._scope:
            return False
        value = self._scope[name]
        if is_called and not callable(value):
            return False
        # "from numpy import *" brings in a poly that has nothing to do with regression.
        if value is np.poly:
            return False
        # Our own bs is patsy's, but also copes with rows beyond the knots.
        return not (name == "bs" and value is patsy.bs)

    def _hint_for(self, name: str, is_called: bool) -> str:
        """Return a sentence on what an unknown name may have meant, after a space, or nothing."""
        # R and Stata have functions that we spell otherwise, and R has the constants T, F and NA.
        if is_called or name.isupper():
            advice = function_advice(name)
            if advice:
                return f" {advice}"

        numpy_hint = f" Did you mean np.{name}?" if hasattr(np, name) else ""
        column_hint = suggestion(name, self._columns)
        if is_called:
            return numpy_hint or column_hint
        return column_hint or numpy_hint


def _names_assigned_in(tree: ast.AST) -> set[str]:
    """Return the names that the code itself assigns to, as a comprehension does."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
    return names
