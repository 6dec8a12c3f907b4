"""The Python code in a formula: what it reads, what it has learnt, and its value."""

from __future__ import annotations

import ast
import builtins
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..checks import suggestion
from ..exceptions import MamissError
from .terms import quoted_name

_LOGARITHMS = {"log", "log2", "log10"}


def caller_scope(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """The names visible `depth` calls above the caller, as `eval_env` modifies that."""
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


def is_vector(value: Any, length: int) -> bool:
    """Whether an object from the caller's scope holds one value for each row."""
    if isinstance(value, np.ndarray | pd.Series | pd.Categorical):
        return value.shape == (length,)
    return isinstance(value, list) and len(value) == length


class _Reader(ast.NodeTransformer):
    """Renames the variables in a tree, so that no column shadows a function."""

    def __init__(
        self, tree: ast.AST, columns: Collection[str], scope: Mapping[str, Any], rows: int
    ) -> None:
        self.columns, self.scope, self.rows = columns, scope, rows
        self.variables: list[str] = []
        self.captured: dict[str, Any] = {}
        self.local = {n.arg for n in ast.walk(tree) if isinstance(n, ast.arg)} | {
            n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }

    def _variable(self, name: str) -> ast.Name:
        if name not in self.variables:
            self.variables.append(name)
        return ast.Name(f"_variable{self.variables.index(name)}", ast.Load())

    def _capture(self, node: ast.Name) -> ast.Name:
        name = node.id
        if name in self.scope:
            self.captured[name] = self.scope[name]
        elif name == "np":
            self.captured[name] = np
        elif not (name in self.local or name in patsy.builtins.__all__ or hasattr(builtins, name)):
            hint = f" Did you mean np.{name}?" if hasattr(np, name) else ""
            raise MamissError(
                f"The formula names {name!r}, which is neither a column of the data nor "
                f"defined where the model is built.{suggestion(name, self.columns) or hint}"
            )
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        quoted = quoted_name(node)
        if quoted is not None:
            return self._variable(quoted)
        function = node.func
        node.func = (
            self._capture(function) if isinstance(function, ast.Name) else self.visit(function)
        )
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(word) for word in node.keywords]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        owner = node.value
        if isinstance(owner, ast.Name) and isinstance(self.scope.get(owner.id), ModuleType):
            self._capture(owner)
            return node
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.local:
            return node
        if node.id in self.columns or is_vector(self.scope.get(node.id), self.rows):
            return self._variable(node.id)
        if not node.id.isascii():  # Python normalises the names that it parses
            for name in self.columns:
                if unicodedata.normalize("NFKC", name) == node.id:
                    return self._variable(name)
        return self._capture(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and not isinstance(node.right, ast.Compare):
            raise MamissError(
                f"In {ast.unparse(node)!r}, ^ is Python's exclusive or, not a power. "
                f"Write I({ast.unparse(node.left)}**{ast.unparse(node.right)})."
            )
        return self.generic_visit(node)


class Expression:
    """A factor such as ``np.log(x)``, ``C(g)`` or ``bs(x, df=4)``.

    Attributes
    ----------
    variables : the columns that it reads.
    logged : those that it takes the logarithm of.
    boxed : those that it declares categorical.
    """

    def __init__(
        self, code: str, columns: Collection[str], scope: Mapping[str, Any], rows: int
    ) -> None:
        tree = ast.parse(code, mode="eval")
        reader = _Reader(tree, columns, scope, rows)
        tree = reader.visit(tree)
        if not reader.variables:
            raise MamissError(
                f"The term {code!r} reads no column of the data, so its rows cannot be "
                "matched to the others. Add its values to the data as columns."
            )
        self.variables = tuple(reader.variables)
        self.logged = self._arguments_of(tree, _LOGARITHMS)
        self.boxed = self._arguments_of(tree, {"C"})
        self._bind(ast.unparse(tree), reader.captured)

    def _arguments_of(self, tree: ast.AST, functions: set[str]) -> set[str]:
        found = set()
        for node in ast.walk(tree):
            match node:
                case ast.Call(ast.Name(name) | ast.Attribute(_, name), [ast.Name(own), *_]):
                    if name in functions and own.startswith("_variable"):
                        found.add(self.variables[int(own.removeprefix("_variable"))])
        return found

    def _bind(self, code: str, captured: dict[str, Any]) -> None:
        self._code, self._captured = code, captured
        self._factor = patsy.EvalFactor(code)
        self._state: dict[str, Any] = {}
        environment = patsy.EvalEnvironment([captured])
        self._passes = self._factor.memorize_passes_needed(self._state, environment)

    def learn(self, values: Sequence[pd.Series]) -> None:
        """Fix the centres, knots and other state of patsy's stateful transforms."""
        for number in range(self._passes):
            self._factor.memorize_chunk(self._state, number, _named(values))
            self._factor.memorize_finish(self._state, number)

    def __call__(self, values: Sequence[pd.Series]) -> Any:
        return self._factor.eval(self._state, _named(values))

    def __getstate__(self) -> bytes:
        # patsy's objects refuse to pickle, but what they have learnt is plain data.
        learnt = {name: vars(t) for name, t in self._state["transforms"].items()}
        public = {k: v for k, v in vars(self).items() if not k.startswith("_")}
        return cloudpickle.dumps((self._code, self._captured, learnt, public))

    def __setstate__(self, state: bytes) -> None:
        code, captured, learnt, public = cloudpickle.loads(state)
        vars(self).update(public)
        self._bind(code, captured)
        for name, attributes in learnt.items():
            vars(self._state["transforms"][name]).update(attributes)


def _named(values: Sequence[pd.Series]) -> dict[str, pd.Series]:
    return {f"_variable{i}": series for i, series in enumerate(values)}
