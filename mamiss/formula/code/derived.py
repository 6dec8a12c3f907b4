"""Turn the parts of a formula's code that read other rows, or fill gaps, into variables.

``I(x.shift(1) > 0)`` becomes ``I(v > 0)``, where the *derived variable* v is computed once from the
user's whole column. What is left of the code is *row-wise*: it reads one row, and is missing
wherever one of its variables has a *gap* (a missing value). So it can be evaluated again on a
resample or an imputation.

`make_rowwise` walks the code's syntax tree from the variables upwards, and treats each step in one
of these ways:

==================================  =========================  ================================
The step                            Example                    What happens
==================================  =========================  ================================
is row-wise                         ``np.log(x)``              It stays in the code.
fills or tests gaps on purpose      ``x.fillna(0)``            It is derived, and sees the gaps.
reads the rows in order             ``x.shift(1)``             It is derived, and sees the gaps.
makes gaps                          ``x.where(x > 0)``         It is derived.
makes a number from dates           ``span.dt.days``           It is derived.
is row-wise but for a statistic     ``x - x.mean()``           The statistic becomes a constant.
reads other rows in any other way   ``x.rank()``               It is derived.
==================================  =========================  ================================

To tell which is which, it first reads the names of the functions (`vocabulary.py`), and otherwise
tries the code on altered data (`probes.py`). `extended_data.py` computes and stores the variables,
and defines their *reach*. The *scope* holds the names that are defined where the model is built.
"""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ...exceptions import MamissError
from ...intake.containers import is_column
from ...intake.hygiene import formula_name, refuse_alphabetical_order
from . import probes, vocabulary
from .expression import Expression, as_matrix, has_rows, rows_that_differ
from .extended_data import CodeInputs, Derivation, ExtendedData, Reach
from .names import PLACEHOLDER_PREFIX, Names, variables_in
from .patsy_state import is_boxed
from .probes import Trial
from .recipes import Window, named_columns


class RowwiseCode(NamedTuple):
    """What is left of a factor's code, once its derived variables are taken out.

    Attributes
    ----------
    expression : Expression
        The code, which reads one row.
    holds_statistic : bool
        Whether a statistic of the data, such as ``x.mean()``, was replaced in it by its value.
    """

    expression: Expression
    holds_statistic: bool


def make_rowwise(
    code: str, label: str, data: ExtendedData, scope: Mapping[str, Any]
) -> RowwiseCode:
    """Return the row-wise remainder of a factor's code, and add its derived variables to `data`.

    `label` is the factor as written, which errors name.
    """
    names = Names(code, data.user_columns, scope, n_rows=len(data.source.full_frame))
    for name, values in names.scope_vectors.items():
        data.add_from_scope(name, values)

    rewriter = _Rewriter(names, label, data)
    # The probes run the code on odd rows, and what it warns of there is of no use to the user.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if variables_in(names.tree):
            tree = rewriter.rewrite(names.tree)
        else:
            tree = rewriter.read_from_scope(code)
        tree = rewriter.derive_numbers_from_dates(tree)
    return RowwiseCode(Expression(tree, names), rewriter.holds_statistic)


class _Rewriter:
    """Rewrites the syntax tree of one factor.

    Most methods take a node of the tree, and return the node that takes its place. They may change
    its children in place. Their `text` is the node's code as the user wrote it.

    Attributes
    ----------
    holds_statistic : bool
        Whether a statistic of the data has been replaced by its value.
    """

    def __init__(self, names: Names, label: str, data: ExtendedData) -> None:
        self.holds_statistic = False
        self._names = names
        self._label = label
        self._data = data
        # The walk adds each node here once it has found the node's code to be row-wise.
        self._rowwise_nodes: set[ast.AST] = set()

    # The walk

    def rewrite(self, node: Any, is_outermost: bool = True) -> Any:
        """Replace whatever is not row-wise in a node by derived variables.

        `is_outermost` says that only elementwise operations stand between the node and the factor.
        """
        if _is_leaf(node):
            self._rowwise_nodes.add(node)
            return node

        # These need the node as the user wrote it, before its children are replaced.
        text = self._text_of(node)
        guards_gaps = vocabulary.guards_gaps(node)
        self._data.warnings += vocabulary.logic_warnings(node, text, self._is_boolean)
        self._check_level_order(node)
        vocabulary.respell_gaps(node, self._names)
        vocabulary.forbid_padding(node)

        if vocabulary.may_be_unnamed_fill(node, self._names):
            filled_variable = self._derive_if_fill(node, text)
            if filled_variable is not None:
                return filled_variable

        is_elementwise = vocabulary.is_elementwise(node, self._names)
        # The parts of these have names of their own, and so cannot be run alone.
        if not isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):
            rewrite_child = partial(self.rewrite, is_outermost=is_outermost and is_elementwise)
            _replace_children(node, rewrite_child)
        if not isinstance(node, vocabulary.COLUMN_NODES):
            return node

        handles_gaps = guards_gaps or vocabulary.handles_gaps(node, self._names)
        if is_elementwise and not handles_gaps and self._has_rowwise_operands(node):
            self._rowwise_nodes.add(node)
        elif not is_outermost and self._rearranges_rows(node):
            # The code around it relies on its order, which a derived variable would lose.
            return node
        elif handles_gaps or vocabulary.calls_ordered_function(node, self._names):
            return self._derive_with_gaps(node, text, handles_gaps)
        else:
            node = self._rewrite_by_trial(node, text)

        if node in self._rowwise_nodes and vocabulary.makes_gaps(node):
            # A NaN that a factor makes is an error, whereas a NaN in a variable is a gap.
            expression = self._try_node(node).expression
            return self._derive(expression, text, reach="row", sees_gaps=False)
        return node

    def read_from_scope(self, code: str) -> ast.expr:
        """Return a node for code that reads no variable, but may give a matrix of the scope."""
        try:
            value = self._names.evaluate(self._names.tree)
        except Exception as error:  # the user's own code may raise anything
            raise MamissError(
                f"Cannot evaluate {self._label!r}: {error!r}. Correct the term, or add it to the "
                "data as a column."
            ) from error

        n_rows = len(self._data.source.full_frame)
        if not has_rows(value, n_rows):
            raise MamissError(
                f"The term {self._label!r} reads no column of the data, and does not have its "
                f"{n_rows:,} rows. Add its values to the data as columns."
            )
        columns = named_columns(code, value)
        for name, column in columns.items():
            self._data.add_from_scope(name, column)
        return self._reassemble(list(columns), original_value=value)

    def derive_numbers_from_dates(self, node: Any) -> Any:
        """Make a variable of each number that is computed from dates, as ``span.dt.days`` is.

        Otherwise marginal effects and the imputer would take each date for a level.
        """
        if isinstance(node, ast.Name | ast.Lambda | ast.ListComp) or not self._reads_dates(node):
            return node
        _replace_children(node, self.derive_numbers_from_dates)
        if not isinstance(node, vocabulary.COLUMN_NODES) or not self._reads_dates(node):
            return node

        trial = self._try_node(node)
        gives_numbers = isinstance(trial.result, pd.Series) and trial.result.dtype.kind in "iuf"
        if gives_numbers and probes.is_rowwise(trial):
            return self._derive(trial.expression, self._text_of(node), reach="row", sees_gaps=False)
        return node

    # Code whose names do not tell what it does

    def _derive_if_fill(self, node: ast.expr, text: str) -> ast.expr | None:
        """Derive a variable from code that only fills one variable's gaps, or else return None."""
        trial = self._try_node(node)
        (observed_values,) = trial.inputs
        if not trial.has_value_per_row:
            return None
        if rows_that_differ(observed_values, trial.result, tolerance=0.0).any():
            return None

        # The user's data may have no gaps, or no values that a bound would change.
        varied_values = probes.varied_values_like(observed_values)
        if varied_values is None or not probes.only_fills(trial.expression, varied_values):
            return None
        is_constant_fill = probes.fills_with_constant(trial.expression, varied_values)
        reach: Reach = "row" if is_constant_fill else "subset"
        return self._derive(trial.expression, text, reach=reach, sees_gaps=True)

    def _rewrite_by_trial(self, node: ast.expr, text: str) -> ast.expr:
        """Find out by running a node which rows it reads, and rewrite it accordingly."""
        trial = self._try_node(node)
        if trial.failed:
            # It may need every row, as it does beside an array that has the length of the data.
            inputs = self._read_inputs(trial.expression, reach="all", sees_gaps=True)
            if probes.try_on(trial.expression, inputs.series) is None:
                return node
            return self._derive_with_gaps(node, text, handles_gaps=False)

        if not trial.has_value_per_row:
            return node  # a statistic or a grouping, which the code around it uses
        # Some statistics would pass the probe for row-wise code: a group's, if every group has one
        # row, and a bound that no value in the data exceeds.
        has_statistic = vocabulary.calls_groupby(node, self._names) or self._has_statistic(node)
        if not has_statistic and probes.is_rowwise(trial):
            self._rowwise_nodes.add(node)
            return node
        # Ranks may break ties by the order of the rows, without being lags.
        if not vocabulary.is_rank(node) and probes.depends_on_order(trial):
            return self._derive_with_gaps(node, text, handles_gaps=False)

        frozen_node = self._with_statistics_frozen(node)
        if frozen_node is None:
            return self._derive(trial.expression, text, reach="subset", sees_gaps=False)
        self.holds_statistic = True
        self._rowwise_nodes.add(frozen_node)
        return frozen_node

    def _has_statistic(self, node: ast.expr) -> bool:
        """Return whether a call within the node makes one number of a variable, as x.max() does."""
        for inner in ast.walk(node):
            if inner is node or inner in self._rowwise_nodes or not isinstance(inner, ast.Call):
                continue
            if variables_in(inner) and np.isscalar(self._try_node(inner).result):
                return True
        return False

    def _with_statistics_frozen(self, node: ast.expr) -> ast.expr | None:
        """Return a copy of a node with its statistics as constants, if that makes it row-wise."""
        frozen_node = ast.parse(ast.unparse(node), mode="eval").body
        _replace_children(frozen_node, self._freeze_statistics)
        if not variables_in(frozen_node) or ast.dump(frozen_node) == ast.dump(node):
            return None

        trial = self._try_node(frozen_node)
        if trial.has_value_per_row and probes.is_rowwise(trial):
            return frozen_node
        return None

    def _freeze_statistics(self, node: Any) -> Any:
        """Replace ``x.mean()``, and any other code without a value for each row, by its value."""
        if _is_leaf(node):
            return node

        if isinstance(node, vocabulary.COLUMN_NODES):
            trial = self._try_node(node)
            statistic = trial.result
            if trial.has_value_per_row:
                return node
            if isinstance(statistic, float):
                # The user's imputations must share one constant, so it is their average.
                n_frames = len(self._data.source.frames)
                statistics = [self._try_node(node, number).result for number in range(n_frames)]
                return self._names.constant_node(float(np.mean(statistics)))
            if (
                np.isscalar(statistic)
                or is_column(statistic)
                or isinstance(statistic, pd.Timestamp)
            ):
                return self._names.constant_node(statistic)

        _replace_children(node, self._freeze_statistics)
        return node

    # Code that must see the gaps

    def _derive_with_gaps(self, node: ast.expr, text: str, handles_gaps: bool) -> ast.expr:
        """Derive a variable from code that must run on whole columns, as a lag or a fill must.

        Unless it `handles_gaps` on purpose, its value is missing wherever it depends on a gap.
        """
        _replace_children(node, self._derive_rowwise_parts)
        expression = Expression(node, self._names)
        reads_in_order = not handles_gaps or vocabulary.calls_ordered_function(node, self._names)
        reach: Reach = "all" if reads_in_order else "subset"

        inputs = self._read_inputs(expression, reach=reach, sees_gaps=True)
        with inputs.explaining_errors():
            expression.learn(inputs.series)
            trial = Trial(expression, inputs.series, expression(inputs.series))
        if not trial.has_value_per_row:
            return node  # a rolling window or a slice, which the code around it completes

        if reads_in_order:
            window = self._describe_window(node, text, trial, handles_gaps)
            return self._derive(expression, text, reach=reach, sees_gaps=True, window=window)

        if (
            self._has_rowwise_operands(node)
            and not vocabulary.calls_groupby(node, self._names)
            and probes.is_rowwise(trial)
        ):
            reach = "row"
        return self._derive(expression, text, reach=reach, sees_gaps=True)

    def _describe_window(
        self, node: ast.expr, text: str, trial: Trial, handles_gaps: bool
    ) -> Window:
        """Describe code that reads the rows in order, and warn if it hides a lag's first rows."""
        may_hide_gaps = not handles_gaps and not vocabulary.is_shift_or_diff(node)
        if (
            may_hide_gaps
            and vocabulary.has_lag_inside_function(node, self._names)
            and not pd.isna(as_matrix(trial.result)).any()
        ):
            self._data.warnings.append(
                f"{text!r} has a lag inside a function, and yet has a value in the first rows, "
                "where the lag is missing. If a comparison has turned those missing values into "
                "False, return the lag from the function, and compare in the formula."
            )

        is_local = not vocabulary.reads_whole_series(node, self._names) and probes.is_local(trial)
        return Window(trial.expression, may_hide_gaps=may_hide_gaps, is_local=is_local)

    def _derive_rowwise_parts(self, node: Any) -> Any:
        """Derive variables from the row-wise code under a lag or a fill, so that it keeps its gaps.

        In ``(x > 0).shift(1)``, for example, the comparison would otherwise turn a gap into False.
        """
        if _is_leaf(node):
            return node
        if node not in self._rowwise_nodes:
            _replace_children(node, self._derive_rowwise_parts)
            return node

        expression = Expression(node, self._names)
        inputs = self._read_inputs(expression, reach="subset", sees_gaps=False)
        with inputs.explaining_errors():
            expression.learn(inputs.series)
        inputs.factor.refuse_undefined_step(inputs.table)
        return self._derive(expression, self._text_of(node), reach="row", sees_gaps=False)

    # Running code, and putting variables in its place

    def _read_inputs(
        self, expression: Expression, reach: Reach, sees_gaps: bool, frame_number: int = 0
    ) -> CodeInputs:
        derivation = Derivation(expression, self._label, reach=reach, sees_gaps=sees_gaps)
        return self._data.read_inputs(derivation, frame_number)

    def _try_node(self, node: ast.expr, frame_number: int = 0) -> Trial:
        """Run a node on the rows of the subset that have its variables, and catch any error."""
        expression = Expression(node, self._names)
        inputs = self._read_inputs(
            expression, reach="subset", sees_gaps=False, frame_number=frame_number
        ).series
        try:
            expression.learn(inputs)
            return Trial(expression, inputs, result=expression(inputs))
        except Exception as error:  # if the whole factor fails too, it reports that later
            return Trial(expression, inputs, result=error)

    def _derive(
        self,
        expression: Expression,
        text: str,
        reach: Reach,
        sees_gaps: bool,
        window: Window | None = None,
    ) -> ast.expr:
        """Add the code's value to the data, and return the node that reads it from there."""
        derivation = Derivation(
            expression, self._label, reach=reach, sees_gaps=sees_gaps, window=window
        )
        variable_names, result = self._data.add_derived(derivation, text)
        return self._reassemble(variable_names, original_value=result)

    def _reassemble(self, variable_names: Sequence[str], original_value: Any) -> ast.expr:
        """Return code that rebuilds a value, in its own type, from the variables of its columns."""
        constant_node = self._names.constant_node
        columns: list[ast.expr] = [self._names.variable_node(name) for name in variable_names]

        node: ast.expr
        if len(columns) > 1:
            column_list = ast.List(columns, ast.Load())
            node = ast.Call(constant_node(np.column_stack), args=[column_list], keywords=[])
        elif isinstance(original_value, np.ndarray):
            node = ast.Attribute(columns[0], "values", ast.Load())
        elif is_boxed(original_value):
            # The value came from C(...), whose contrast and levels must be given again.
            self._names.captured["C"] = patsy.builtins.C
            contrast = constant_node(original_value.contrast)
            levels = constant_node(original_value.levels)
            function = ast.Name("C", ast.Load())
            node = ast.Call(function, args=[columns[0], contrast, levels], keywords=[])
        else:
            node = columns[0]

        self._rowwise_nodes.add(node)
        return node

    # Questions about a node

    def _has_rowwise_operands(self, node: ast.AST) -> bool:
        return self._rowwise_nodes.issuperset(vocabulary.operands(node))

    def _rearranges_rows(self, node: ast.expr) -> bool:
        trial = self._try_node(node)
        return not trial.failed and trial.expression.rearranges(trial.inputs)

    def _reads_dates(self, node: ast.AST) -> bool:
        """Return whether any of a node's variables holds dates or durations."""
        for number in variables_in(node):
            column = self._data.source.full_frame.get(self._names.variables[number])
            if isinstance(column, pd.Series) and column.dtype.kind in "mM":
                return True
        return False

    def _is_boolean(self, node: ast.AST) -> bool:
        """Return whether a node is a boolean variable or a comparison."""
        name = self._variable_name(node)
        if name is None:
            return isinstance(node, ast.Compare)
        column = self._data.source.full_frame.get(name)
        return column is not None and pd.api.types.infer_dtype(column) == "boolean"

    def _check_level_order(self, node: ast.AST) -> None:
        """Refuse code such as ``grade > "2"`` on ordered numerals that were sorted as text."""
        for operand in vocabulary.operands_used_in_order(node):
            name = self._variable_name(operand)
            if name is None:
                continue
            column = self._data.source.full_frame.get(name)
            if isinstance(column, pd.Series) and getattr(column.dtype, "ordered", False):
                refuse_alphabetical_order(name, column.cat.categories.tolist())

    def _variable_name(self, node: ast.AST) -> str | None:
        """Return the name of the variable that a node is, or None if it is any other code."""
        if isinstance(node, ast.Name) and variables_in(node):
            return self._names.variables[variables_in(node)[0]]
        return None

    def _text_of(self, node: ast.AST) -> str:
        """Return a node's code with the variables' own names in place of their placeholders."""

        def written_name(match: re.Match[str]) -> str:
            name = self._names.variables[int(match[1])]
            # A column's name may need Q(...). That of a derived variable is code already.
            return formula_name(name) if name in self._data.user_columns else name

        return re.sub(rf"\b{PLACEHOLDER_PREFIX}(\d+)", written_name, ast.unparse(node))


def _is_leaf(node: ast.AST) -> bool:
    """Return whether a node is a single name or reads no variable, so that it needs no change."""
    return isinstance(node, ast.Name) or not variables_in(node)


def _replace_children(node: ast.AST, replacement_for: Callable[[Any], Any]) -> None:
    """Replace each child of a node, in place, by what the function returns for it."""
    for field, child in ast.iter_fields(node):
        if isinstance(node, ast.Call) and field == "func" and isinstance(child, ast.Attribute):
            # In x.shift(1), the operand is x. The method x.shift is no value of its own.
            child.value = replacement_for(child.value)
        elif isinstance(child, ast.AST):
            setattr(node, field, replacement_for(child))
        elif isinstance(child, list):
            for position, item in enumerate(child):
                if isinstance(item, ast.AST):
                    child[position] = replacement_for(item)
