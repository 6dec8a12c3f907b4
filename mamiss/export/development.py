"""The entry "validation" of an exported file, with which a second cohort can be scored.

It holds a `Development`: how to read the response, the family, and summaries of the covariates. If
the response cannot be written in the file's operations, the entry holds only the reason. The file
then predicts as any other does, and only its ``validate`` is refused.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..exceptions import MamissError
from ..formula.code.expression import Expression, rows_that_differ
from ..formula.code.factors import Factor
from ..formula.portable.translation import Untranslatable, translate
from ..formula.portable.vocabulary import columns_in, evaluate, evaluate_constant
from ..inference.validation.development import (
    ROW_OPTIONS,
    ColumnSummary,
    Development,
    development_of,
    response_table,
)
from ..intake.variables import Table, Variable, read_like
from ..models.registry import describe_scoring, restore_scoring
from ..planning.resolve import Setup
from ..spec.scale import ResponseScale
from .checking import TRANSLATION_TOLERANCE, check_factor
from .describing import describe_levels, describe_variable
from .file import as_lists, read_array, read_number
from .terms import read_column, variable_of

_STORE_THE_RESPONSE = "Store the response as a column of the data, and fit and export again."


# Writing


def describe_development(setup: Setup, factors: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return the entry "validation", given the entries of the file's factors."""
    categorical_codes = [factor["code"] for factor in factors if "values" in factor]
    try:
        development = development_of(setup)
        entry = {
            "scoring": describe_scoring(development.model, development.response),
            "response": _describe_response(development, setup),
            "covariates": [
                _describe_covariate(summary, ["column", summary.name] in categorical_codes)
                for summary in development.covariates
            ],
        }
    except MamissError as error:
        return {"refused": str(error)}

    plan = setup.plan
    return entry | {
        "options": dict(development.options),
        "groups": None if development.groups is None else list(development.groups),
        "strata": list(development.strata),
        "many_strata": bool(development.has_many_strata),
        "survey": development.is_survey,
        "horizon": development.horizon,
        "start": development.start,
        "missing": plan.strategy.label,
        "candidates": plan.rule.label,
        "method": plan.criterion.label,
    }


def _describe_covariate(summary: ColumnSummary, with_levels: bool) -> dict[str, Any]:
    """Return a covariate's entry. It names only levels that the file's terms name anyway."""
    figures = [summary.missing, summary.mean, summary.low, summary.high]
    entry = {
        "name": summary.name,
        "figures": as_lists(np.where(np.isinf(figures), np.nan, figures)),
    }
    if with_levels and summary.levels is not None:
        entry["levels"] = describe_levels(summary.name, summary.levels)
    return entry


def _describe_response(development: Development, setup: Setup) -> dict[str, Any]:
    """Return how the response is read, after checking that this gives the fit's own values."""
    factor = development.response.factor
    variables = development.response_variables

    def refusal(cause: str) -> MamissError:
        return MamissError(
            f"The file cannot compute the response {factor.label!r}: {cause}. {_STORE_THE_RESPONSE}"
        )

    if any(variable.name in setup.dataset.recipes for variable in variables):
        raise refusal("it reads other rows, or fills gaps")
    try:
        code = ["column", variables[0].name]
        if factor.expression is not None:
            code = translate(factor.expression, ())
    except Untranslatable as error:
        raise refusal(f"it has no counterpart of {error}") from None

    entry: dict[str, Any] = {
        "label": factor.label,
        "code": code,
        "variables": [describe_variable(variable) for variable in variables],
        "codes": {
            name: describe_levels(name, codes) for name, codes in development.response_codes.items()
        },
    }
    if development.response_levels is not None:
        entry["levels"] = describe_levels(factor.label, development.response_levels)
    if not _is_faithful(entry, development, response_table(setup.dataset)):
        raise refusal("its operations would give other values than the fit's own code")
    return entry


def _is_faithful(entry: Mapping[str, Any], development: Development, table: Table) -> bool:
    """Return whether the stored response agrees with the fit's, on fitted and generated rows."""
    factor = development.response.factor
    levels = development.response_levels
    fitted_columns = _columns_of(factor, levels, table)
    try:
        stored_factor, variables = _read_factor(entry)
        stored_table = read_like(_frame_of(table), variables, "The response")
        stored_columns = _columns_of(stored_factor, levels, stored_table)
        if rows_that_differ(fitted_columns, stored_columns, TRANSLATION_TOLERANCE).any():
            return False
    except Exception:  # whatever fails here would fail on a cohort too
        return False
    if factor.expression is None:
        return True

    as_term = {"label": factor.label, "code": entry["code"], "width": fitted_columns.shape[1]}
    if levels is not None:
        as_term |= {"values": entry["levels"], "codes": list(range(len(levels)))}
    by_name = {variable.name: variable for variable in variables}
    disagreement = check_factor(
        as_term,
        table,
        fitted_columns,
        factor.sources,
        columns_by_fit=lambda rows: _columns_of(factor, levels, rows),
        read_as_stored=lambda frame, name: read_column(frame, by_name[name]),
    )
    return disagreement is None


def _frame_of(table: Table) -> pd.DataFrame:
    every_row = np.ones(len(table.values), dtype=bool)
    return pd.DataFrame(
        {variable.name: table.series(j, every_row) for j, variable in enumerate(table.variables)}
    )


def _columns_of(factor: Factor, levels: Sequence[Any] | None, table: Table) -> Floats:
    """Return a factor's numbers, or a dummy for each of the `levels`, with NaN for no value."""
    values, is_undefined = factor.attempt(table)
    has_value = factor.observed(table) & ~is_undefined
    columns = values.data
    if levels is not None:
        dummies = np.array([[own == level for level in levels] for own in values.levels or ()])
        columns = dummies[values.data]
        has_value &= columns.any(axis=1)
    return np.where(has_value[:, None], columns, np.nan)


# Reading


@dataclass(frozen=True)
class _StoredExpression:
    """A tree of the file's operations, in the place of a `Factor`'s Python code.

    Attributes
    ----------
    code : list
    names : sequence of str
        The variables that it is called with.
    is_categorical : bool
        Whether its values are labels, even if they are numbers.
    """

    code: Any
    names: Sequence[str]
    is_categorical: bool

    @property
    def declared_categorical(self) -> Sequence[str]:
        """The variables whose labels are meant as they are. The fit has checked all of them."""
        return self.names

    def __call__(self, inputs: Sequence[pd.Series]) -> Any:
        values = evaluate(self.code, dict(zip(self.names, inputs, strict=True)).__getitem__)
        return pd.Series(values).astype("category") if self.is_categorical else values


def _read_factor(entry: Mapping[str, Any]) -> tuple[Factor, tuple[Variable, ...]]:
    """Return the left-hand side of the formula, and the variables that it reads."""
    variables = tuple(variable_of(variable) for variable in entry["variables"])
    names = [variable.name for variable in variables]
    if not names or not set(columns_in(entry["code"])) <= set(names):
        raise ValueError("its response reads an unknown variable")

    levels = _read_levels(entry)
    if levels is not None and entry["code"] == ["column", names[0]] and variables[0].levels == ():
        # With its levels, a label is matched in another type too, such as 7 for "7".
        variables = (Variable(names[0], "text", levels=levels, dtype=object),)
    expression = _StoredExpression(entry["code"], names, is_categorical=levels is not None)
    factor = Factor(
        label=str(entry["label"]),
        sources=tuple(range(len(names))),
        expression=cast(Expression, expression),
        is_response=True,
    )
    return factor, variables


def _read_levels(entry: Mapping[str, Any]) -> tuple[Any, ...] | None:
    return tuple(evaluate_constant(entry["levels"])) if "levels" in entry else None


def _read_covariate(entry: Mapping[str, Any]) -> ColumnSummary:
    missing, mean, low, high = read_array(entry, "figures", shape=(4,), allow_nan=True)
    return ColumnSummary(str(entry["name"]), missing, mean, low, high, _read_levels(entry))


def read_development(entry: Mapping[str, Any], scale: ResponseScale) -> Development:
    """Return what `describe_development` stored, for a predictor with this response scale."""
    factor, variables = _read_factor(entry["response"])
    model, response = restore_scoring(entry["scoring"], scale, factor)
    codes = entry["response"]["codes"]
    options = entry["options"]
    return Development(
        model=model,
        response=response,
        response_variables=variables,
        response_levels=_read_levels(entry["response"]),
        response_codes={name: tuple(evaluate_constant(tree)) for name, tree in codes.items()},
        covariates=tuple(_read_covariate(covariate) for covariate in entry["covariates"]),
        options={name: options[name] for name in ROW_OPTIONS if name in options},
        groups=None if entry["groups"] is None else tuple(map(str, entry["groups"])),
        strata=tuple(map(str, entry["strata"])),
        has_many_strata=bool(entry["many_strata"]),
        is_survey=bool(entry["survey"]),
        horizon=None if entry["horizon"] is None else read_number(entry, "horizon"),
        start=None if entry["start"] is None else read_number(entry, "start"),
    )
