"""Turning code that reads other rows, or fills gaps, into variables of its own.

``I(x.shift(1) > 0)`` becomes ``I(v > 0)``, where v is computed once from the user's
whole column. What is left of a term then reads one row, and is missing wherever one
of its variables is. So it can be rebuilt on a resample or an imputation.
"""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import patsy

from ...exceptions import MamissError
from ...intake.containers import is_column, per_row
from ...intake.hygiene import as_written, refuse_alphabetical_order
from ...intake.rows import Source
from ...intake.variables import Table, read_table
from . import probes, vocabulary
from .expression import Expression, cells, differing, has_rows
from .factors import Factor
from .names import PREFIX, Names, variables_in
from .patsy_state import is_boxed
from .recipes import Recipe, Window, labelled, split, spread

Reach = Literal["row", "subset", "all"]


class Deriver:
    """Reads a formula's code, and adds the derived variables to `source`."""

    def __init__(self, source: Source, scope: Mapping[str, Any], role: str) -> None:
        self.source, self._scope, self._role = source, scope, role
        self._columns = dict.fromkeys(source.whole.columns.tolist())
        self.recipes: dict[str, Recipe] = {}
        self.warnings: list[str] = []
        self._added: dict[tuple[str, bool], str] = {}

    def add_outside(self, name: str, values: Any) -> None:
        if name not in self.source.whole.columns:
            array = per_row(values, self.source.whole, repr(name)).array
            self.source = self.source.with_column(name, [array] * len(self.source.frames))
            if not name.isidentifier():
                self.recipes[name] = Recipe()

    def expression(self, code: str, label: str) -> tuple[Expression, bool]:
        """The row-wise remainder of the code, and whether it holds a statistic of the data."""
        self._names = names = Names(code, self._columns, self._scope, len(self.source.whole))
        self._label, self._froze = label, False
        self._rowwise: set[ast.AST] = set()
        for name, values in names.outside.items():
            self.add_outside(name, values)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # the probes run code on odd rows
            tree = self._visit(names.tree) if variables_in(names.tree) else self._matrix(code)
            tree = self._measured(tree)
        return Expression(tree, names), self._froze

    def _matrix(self, code: str) -> ast.expr:
        """Code that reads no variable may still be a matrix of the caller's."""
        try:
            value = self._names.value(self._names.tree)
        except Exception as error:  # the user's own code may raise anything
            raise MamissError(f"Cannot evaluate {self._label!r}: {error!r}.") from error
        if not has_rows(value, len(self.source.whole)):
            raise MamissError(
                f"The term {self._label!r} reads no column of the data, and does not have its "
                f"{len(self.source.whole):,} rows. Add its values to the data as columns."
            )
        parts = []
        for name, part in split(code, value).items():
            self.add_outside(name, part)
            parts.append(self._names.variable(name))
        return self._rebuilt(parts, value)

    def _visit(self, node: Any, outermost: bool = True) -> Any:
        """Replace what is not row-wise in this node by derived variables.

        `outermost`: only row-wise operations stand between the node and the term.
        """
        if isinstance(node, ast.Name) or not variables_in(node):
            self._rowwise.add(node)
            return node
        text, guarded = self._text(node), vocabulary.guards_gaps(node)
        self.warnings += vocabulary.logic_warnings(node, text, self._is_boolean)
        self._check_order(node)
        vocabulary.respell_gaps(node, self._names)
        if vocabulary.may_fill_unnamed(node, self._names) and (fill := self._as_fill(node, text)):
            return fill
        elementwise = vocabulary.is_elementwise(node, self._names)
        if not isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):
            self._replace_children(node, partial(self._visit, outermost=outermost and elementwise))
        if not isinstance(node, vocabulary.VALUES):
            return node
        trusted = guarded or vocabulary.handles_gaps(node, self._names)
        if elementwise and not trusted and self._rowwise.issuperset(vocabulary.operands(node)):
            self._rowwise.add(node)
        elif not outermost and self._rearranges(node):
            return node  # the code around it relies on its order
        elif trusted or vocabulary.names_order(node, self._names):
            return self._with_gaps(node, text, trusted)
        else:
            node = self._by_trial(node, text)
        if node in self._rowwise and vocabulary.makes_gaps(node):
            return self._derive(self._tried(node)[0], text, "row", gaps=False)
        return node

    def _check_order(self, node: ast.AST) -> None:
        """Refuse code such as ``grade > "2"`` on ordered numerals that were sorted as text."""
        for operand in vocabulary.read_by_order(node):
            if isinstance(operand, ast.Name) and variables_in(operand):
                name = self._names.variables[variables_in(operand)[0]]
                values = self.source.whole.get(name)
                if isinstance(values, pd.Series) and getattr(values.dtype, "ordered", False):
                    refuse_alphabetical_order(name, values.cat.categories.tolist())

    def _as_fill(self, node: ast.expr, text: str) -> ast.expr | None:
        """Derive a variable from code that only fills one column's gaps, or else return None."""
        expression, (observed,), result = self._tried(node)
        if not has_rows(result, len(observed)) or differing(observed, result, 0.0).any():
            return None
        trial = probes.odd_values(observed)
        if trial is None or not probes.only_fills(expression, trial):
            return None
        reach: Reach = "row" if probes.fills_with_constant(expression, trial) else "subset"
        return self._derive(expression, text, reach, gaps=True)

    def _measured(self, node: Any) -> Any:
        """A number made from dates, as in ``span.dt.days``, becomes the variable.

        Otherwise margins and the imputer would take each date for a level.
        """
        if isinstance(node, ast.Name | ast.Lambda | ast.ListComp) or not self._reads_dates(node):
            return node
        self._replace_children(node, self._measured)
        if isinstance(node, vocabulary.VALUES) and self._reads_dates(node):
            expression, values, result = self._tried(node)
            numbers = isinstance(result, pd.Series) and result.dtype.kind in "iuf"
            if numbers and probes.is_rowwise(expression, values, result):
                return self._derive(expression, self._text(node), "row", gaps=False)
        return node

    def _reads_dates(self, node: ast.AST) -> bool:
        columns = (self.source.whole.get(self._names.variables[i]) for i in variables_in(node))
        return any(
            isinstance(column, pd.Series) and column.dtype.kind in "mM" for column in columns
        )

    def _is_boolean(self, node: ast.AST) -> bool:
        if isinstance(node, ast.Name) and variables_in(node):
            values = self.source.whole.get(self._names.variables[variables_in(node)[0]])
            return values is not None and pd.api.types.infer_dtype(values) == "boolean"
        return isinstance(node, ast.Compare)

    def _rearranges(self, node: ast.expr) -> bool:
        expression, values, result = self._tried(node)
        return not isinstance(result, Exception) and expression.rearranges(values)

    def _by_trial(self, node: ast.expr, text: str) -> ast.expr:
        expression, values, result = self._tried(node)
        if isinstance(result, Exception):  # it may need every row, as beside an outside array
            whole = probes.attempt(expression, self._values(expression, 0, "all", gaps=True)[0])
            return node if whole is None else self._with_gaps(node, text, trusted=False)
        if not has_rows(result, len(values[0])):
            return node
        grouped = vocabulary.names_groups(node, self._names)
        if not grouped and probes.is_rowwise(expression, values, result):
            self._rowwise.add(node)
            return node
        if not vocabulary.ranks(node) and probes.reads_order(expression, values, result):
            return self._with_gaps(node, text, trusted=False)
        frozen = ast.parse(ast.unparse(node), mode="eval").body
        self._replace_children(frozen, self._statistic)
        if variables_in(frozen) and ast.dump(frozen) != ast.dump(node):
            again, values, result = self._tried(frozen)
            if has_rows(result, len(values[0])) and probes.is_rowwise(again, values, result):
                self._froze = True
                self._rowwise.add(frozen)
                return frozen
        return self._derive(expression, text, "subset", gaps=False)

    def _statistic(self, node: Any) -> Any:
        """Replace ``x.mean()``, and anything else that is not by row, with its value."""
        if isinstance(node, ast.Name) or not variables_in(node):
            return node
        if isinstance(node, vocabulary.VALUES):
            _, values, result = self._tried(node)
            if has_rows(result, len(values[0])):
                return node
            if isinstance(result, float):
                copies = range(len(self.source.frames))
                return self._names.constant(
                    float(np.mean([self._tried(node, k)[2] for k in copies]))
                )
            if np.isscalar(result) or is_column(result) or isinstance(result, pd.Timestamp):
                return self._names.constant(result)
        return self._replace_children(node, self._statistic)

    def _with_gaps(self, node: ast.expr, text: str, trusted: bool) -> ast.expr:
        """Run the code on whole columns. Unless `trusted`, gaps spread to all they touch."""
        self._replace_children(node, self._input)
        expression, sequential = Expression(node, self._names), not trusted
        sequential |= vocabulary.names_order(node, self._names)
        reach: Reach = "all" if sequential else "subset"
        values, factor, table = self._values(expression, 0, reach, gaps=True)
        with factor.explaining(table):
            expression.learn(values)
            result = expression(values)
        if not has_rows(result, len(values[0])):
            return node  # a window or a slice, which the code around it completes
        alone = self._rowwise.issuperset(vocabulary.operands(node))
        alone &= not (sequential or vocabulary.names_groups(node, self._names))
        if alone and probes.is_rowwise(expression, values, result):
            reach = "row"
        careful = not (trusted or vocabulary.moves_gaps(node))
        if (
            careful
            and vocabulary.lags_out_of_sight(node, self._names)
            and not pd.isna(cells(result)).any()
        ):
            self.warnings.append(
                f"{text!r} has a lag inside it, and yet a value in the first rows, which have "
                "nothing before them. If a comparison has made False of those gaps, return the "
                "lag from the function, and compare in the formula."
            )
        window = None
        if reach == "all":
            short = not vocabulary.reads_whole_series(node, self._names)
            window = Window(
                expression, careful, short and probes.is_local(expression, values, result)
            )
        return self._derive(expression, text, reach, gaps=True, window=window)

    def _input(self, node: Any) -> Any:
        """Row-wise code under a lag or a fill is computed first, so that it keeps its gaps."""
        if isinstance(node, ast.Name) or not variables_in(node):
            return node
        if node not in self._rowwise:
            return self._replace_children(node, self._input)
        expression = Expression(node, self._names)
        values, factor, table = self._values(expression, 0, "subset", gaps=False)
        with factor.explaining(table):
            expression.learn(values)
        factor.refuse_undefined(table)
        return self._derive(expression, self._text(node), "row", gaps=False)

    def _derive(
        self,
        expression: Expression,
        text: str,
        reach: Reach,
        gaps: bool,
        window: Window | None = None,
    ) -> ast.expr:
        versions = []
        for k in range(len(self.source.frames)):
            values, factor, table = self._values(expression, k, reach, gaps)
            with factor.explaining(table):
                result = expression(values)
            rows = np.arange(len(self.source.whole))
            rows = self.source.restrict(rows) if reach == "subset" else rows
            known = np.ones(len(values[0]), dtype=bool)
            if window is not None and window.careful:
                known = ~probes.rests_on_gaps(expression, values, result)
            rows = rows if gaps else rows[factor.observed(table)]
            parts = split(text, result).items()
            versions.append(
                {n: spread(part, rows, known, len(self.source.whole)) for n, part in parts}
            )
        if reach == "subset" and self.source.positions is not None and "groupby" in text:
            self.warnings.append(
                f"{text!r} is computed on the rows of the subset alone. To use all rows, add it "
                "to the data as a column; to confirm the subset, pass only those rows as data."
            )
        nodes = []
        for place, part in enumerate(versions[0]):
            name = self._added.get((part, gaps), part)
            if (part, gaps) not in self._added:
                while name in self.source.whole.columns:
                    name += "'"
                self._added[part, gaps] = name
                self.source = self.source.with_column(name, [version[part] for version in versions])
                column = place if len(versions[0]) > 1 else None
                inputs = () if reach == "all" else table.variables
                code = expression if reach == "row" else None
                edges = None
                if window is not None:
                    first = self._values(expression, 0, "all", gaps=True)[0]
                    before = [self.recipes.get(v, Recipe()).edges for v in expression.variables]
                    edges = window.edges(first, before, place)
                self.recipes[name] = Recipe(code, inputs, gaps, column, edges, window)
            nodes.append(self._names.variable(name))
        return self._rebuilt(nodes, result)

    def _rebuilt(self, parts: Sequence[ast.expr], like: Any) -> ast.expr:
        """Code for a value like this one, from the variables that hold its columns."""
        node, constant = parts[0], self._names.constant
        if len(parts) > 1:
            node = ast.Call(constant(np.column_stack), [ast.List(list(parts), ast.Load())], [])
        elif isinstance(like, np.ndarray):
            node = ast.Attribute(node, "values", ast.Load())
        elif is_boxed(like):
            self._names.captured["C"] = patsy.builtins.C
            options = [constant(like.contrast), constant(like.levels)]
            node = ast.Call(ast.Name("C", ast.Load()), [node, *options], [])
        self._rowwise.add(node)
        return node

    def _values(
        self, expression: Expression, copy: int, reach: Reach, gaps: bool
    ) -> tuple[list[pd.Series], Factor, Table]:
        frame = self.source.frames[copy]
        frame = self.source.restrict(frame) if reach == "subset" else frame
        table = read_table(frame, expression.variables, self._role, checked=False)
        factor = Factor(self._label, tuple(range(len(table.variables))), expression)
        return labelled(table, gaps), factor, table

    def _tried(self, node: ast.expr, copy: int = 0) -> tuple[Expression, list[pd.Series], Any]:
        """The code's value on the observed rows of the subset, or what it raises there."""
        expression = Expression(node, self._names)
        values = self._values(expression, copy, "subset", gaps=False)[0]
        try:
            expression.learn(values)
            return expression, values, expression(values)
        except Exception as error:  # the factor reports it, if it is the term's own fault
            return expression, values, error

    def _replace_children(self, node: Any, change: Any) -> Any:
        for field, child in ast.iter_fields(node):
            if isinstance(node, ast.Call) and field == "func" and isinstance(child, ast.Attribute):
                child.value = change(child.value)
            elif isinstance(child, ast.AST):
                setattr(node, field, change(child))
            elif isinstance(child, list):
                child[:] = [change(item) if isinstance(item, ast.AST) else item for item in child]
        return node

    def _text(self, node: ast.AST) -> str:
        def written(match: re.Match[str]) -> str:
            name = self._names.variables[int(match[1])]
            return as_written(name) if name in self._columns else name

        return re.sub(rf"\b{PREFIX}(\d+)", written, ast.unparse(node))
