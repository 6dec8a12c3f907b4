"""What a validation on a second cohort needs to know of the *development* data, which were fitted.

That is how the response is read and coded, which columns hold the weights and the groups, and a
summary of each covariate. An exported file holds all of it, so no summary rests on fewer than
`MIN_ROWS` distinct rows. A *gap* is a missing value.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, Mask
from ...design.dataset import Dataset
from ...design.disclosure import MIN_ROWS, column_limits, departs_in_few_rows, distinct_rows
from ...exceptions import MamissError
from ...intake.variables import FEW_LABELS, Table, Variable, read_table
from ...planning.combinations import check_options
from ...planning.resolve import Setup
from ...spec.capabilities import Option
from ...spec.model import ModelSpec
from ...spec.response import Response
from .horizon import default_horizon, default_start

# The options for the rows that a cohort needs too.
ROW_OPTIONS = ("offset", "exposure", "var_weights", "sample_weights")
# A number with at most this many values, such as a status of 0, 1 or 2, is taken for a code.
_MOST_CODES = 5


class ColumnSummary(NamedTuple):
    """One covariate in the fitted rows. A figure that would rest on too few rows is NaN.

    Attributes
    ----------
    name : str
    missing : float
        The share of the rows that lack it.
    mean, low, high : float
        For a number, its mean and limits that enclose it. Otherwise they are NaN.
    levels : tuple or None
        The values that the fit knows, if a term takes the column as categorical.
    """

    name: str
    missing: float
    mean: float = np.nan
    low: float = np.nan
    high: float = np.nan
    levels: tuple[Any, ...] | None = None


@dataclass(frozen=True, kw_only=True)
class Development:
    """The description of a fit's data.

    Attributes
    ----------
    model : ModelSpec
        The kind of model, which defines the scores.
    response : Response
        It reads a table that has only the `response_variables`.
    response_variables : tuple of Variable
    response_levels : tuple or None
        The values of the left-hand side in the fit, if they are labels.
    response_codes : mapping of str to tuple
        For a left-hand side such as ``status == 2``, the common values of variables that have few.
    covariates : tuple of ColumnSummary
    options : mapping of str to (str or True)
        Those of the `ROW_OPTIONS` that the fit had: a column's name, or True for an array.
    groups : tuple of str, or None
        The columns that label the independent units. It is empty if the rows are independent, and
        None if the groups were given as an array.
    strata : tuple of str
        The columns of a Cox model's strata.
    has_many_strata, is_survey : bool
        Whether those strata are many, and whether a survey had strata or a finite population.
    horizon, start : float or None
        The default horizon of the fitted rows, and the time from which their risks run.
    """

    model: ModelSpec
    response: Response
    response_variables: tuple[Variable, ...]
    response_levels: tuple[Any, ...] | None
    response_codes: Mapping[str, tuple[Any, ...]]
    covariates: tuple[ColumnSummary, ...]
    options: Mapping[str, str | bool]
    groups: tuple[str, ...] | None
    strata: tuple[str, ...]
    has_many_strata: bool
    is_survey: bool
    horizon: float | None
    start: float | None


def development_of(setup: Setup) -> Development:
    """Describe the data of a fit, or refuse a fit that cannot be validated on a cohort."""
    check_options(setup.plan.model, [Option.VALIDATE])
    dataset = setup.dataset
    factor = dataset.response.factor
    if not factor.rowwise:
        raise MamissError(
            f"The response {factor.label!r} in one row depends on the other rows, so it would mean "
            "something else in a second cohort. Store it as a column of both, and fit again."
        )

    table = response_table(dataset)
    factor = replace(factor, sources=tuple(range(len(factor.sources))))
    values, _ = factor.attempt(table)
    levels = None
    if values.levels is not None:
        levels = tuple(values.levels[code] for code in np.unique(values.data) if code >= 0)

    is_distinct = _distinct_fitted_rows(dataset)
    is_distinct_answer = is_distinct & dataset.design.has_response
    distinct = np.flatnonzero(is_distinct)
    structure = dataset.design.structure
    has_strata = structure.strata is not None and dataset.model_labels is not None
    options = {name: getattr(dataset.options, name) for name in ROW_OPTIONS}
    # These are the rows from which cross-validation chooses its horizon too.
    design = setup.call.dataset.design
    return Development(
        model=dataset.model,
        response=replace(dataset.response, factor=factor),
        response_variables=table.variables,
        response_levels=levels,
        response_codes={} if factor.expression is None else _codes_of(table.take(distinct)),
        covariates=_summarise_covariates(dataset, is_distinct),
        options={
            name: value if isinstance(value, str) else True
            for name, value in options.items()
            if value is not None
        },
        groups=_group_columns(dataset),
        strata=dataset.model_labels.columns if has_strata and dataset.model_labels else (),
        has_many_strata=structure.many_strata,
        is_survey=structure.survey is not None,
        horizon=default_horizon(dataset.model, design.outcome.take(design.has_response)),
        start=default_start(dataset.model, dataset.design.outcome.take(is_distinct_answer)),
    )


def response_table(dataset: Dataset) -> Table:
    """Return the variables of the response on the fitted rows, as any first imputation has them."""
    table = (dataset.completions or (dataset.table,))[0].take(dataset.used_rows)
    sources = list(dataset.response.factor.sources)
    return Table(tuple(table.variables[j] for j in sources), table.values[:, sources], table.index)


def _codes_of(table: Table) -> dict[str, tuple[Any, ...]]:
    """Return the values of each variable that has only a few, without those that are rare."""
    codes = {}
    for variable, column in zip(table.variables, table.values.T, strict=True):
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        common_values = values[counts >= MIN_ROWS]
        if len(common_values) == 0:
            continue
        if variable.levels is None:
            if 1 < len(values) <= _MOST_CODES and np.all(values == np.rint(values)):
                codes[variable.name] = tuple(int(value) for value in common_values)
        elif variable.kind in ("text", "category") and len(values) <= FEW_LABELS:
            codes[variable.name] = tuple(variable.levels[int(value)] for value in common_values)
    return codes


def _group_columns(dataset: Dataset) -> tuple[str, ...] | None:
    """Return the columns of the units that cross-validation keeps whole, or None if unnamed."""
    structure = dataset.design.structure
    if dataset.groups is not None:
        columns = dataset.groups.columns
        are_in_frame = all(name in dataset.frame.columns for name in columns)
        return columns if are_in_frame or isinstance(dataset.options.groups, str) else None
    if dataset.model_labels is not None and (structure.groups is not None or structure.many_strata):
        return dataset.model_labels.columns
    return ()


def source_columns(dataset: Dataset, names: list[str]) -> list[str]:
    """Return the user's own columns among `names`, and those from which the rest are derived."""
    columns = []
    for name in names:
        recipe = dataset.recipes.get(name)
        if recipe is None:
            columns.append(name)
            continue
        sources = list(recipe.sources)
        if recipe.window is not None:
            sources += recipe.window.expression.variables
        columns += source_columns(dataset, [source for source in sources if source != name])
    return list(dict.fromkeys(columns))


def _distinct_fitted_rows(dataset: Dataset) -> Mask:
    """Return a mask over the fitted rows that keeps one of each set of copies."""
    values = dataset.table.values[dataset.used_rows]
    covariates, response = np.hsplit(values, [dataset.n_covariates])
    return distinct_rows(covariates, response)


def _summarise_covariates(dataset: Dataset, is_distinct: Mask) -> tuple[ColumnSummary, ...]:
    """Summarise each of the user's columns that the right-hand side reads."""
    table = dataset.used_table
    positions = {variable.name: j for j, variable in enumerate(table.variables)}
    levels = _fitted_levels(dataset)

    summaries = []
    for name in source_columns(dataset, list(positions)[: dataset.n_covariates]):
        if name in positions:
            variable = table.variables[positions[name]]
            column = table.values[:, positions[name]]
        else:
            source = read_table(dataset.frame, [name], "The model", checked=False)
            variable = source.variables[0]
            column = dataset.source.in_subset(source.values[:, 0])[dataset.used_rows]

        missing = np.isnan(column).mean() if is_distinct.sum() >= MIN_ROWS else np.nan
        summary = ColumnSummary(name, float(missing), levels=levels.get(name))
        if variable.levels is None and name not in levels:
            summary = _with_mean_and_limits(summary, column, is_distinct)
        summaries.append(summary)
    return tuple(summaries)


def _with_mean_and_limits(
    summary: ColumnSummary, column: Floats, is_distinct: Mask
) -> ColumnSummary:
    """Return the summary with those figures of a number that give no row's value away."""
    distinct_values = column[is_distinct & ~np.isnan(column)]
    if len(distinct_values) < MIN_ROWS:
        return summary
    low, high = column_limits(distinct_values)
    # Beside one common value, the mean would tell the sum of the few others.
    mean = np.nan if departs_in_few_rows(distinct_values) else float(np.nanmean(column))
    return summary._replace(mean=mean, low=low, high=high)


def _fitted_levels(dataset: Dataset) -> dict[str, tuple[Any, ...]]:
    """Return the known levels of each variable that is a categorical factor, as g or ``C(g)``."""
    levels = {}
    for atom, fitted_levels in dataset.coding.levels.items():
        factor = dataset.coding.factors[atom]
        name = dataset.table.variables[factor.sources[0]].name
        is_plain = factor.expression is None or name in factor.expression.declared_categorical
        if is_plain and len(factor.sources) == 1:
            levels[name] = tuple(fitted_levels)

    # A kind of row that the fit left out must get no prediction, and not count as a gap.
    for region in dataset.unfitted_regions:
        if region.variable in levels:
            levels[region.variable] += tuple(region.levels)
    return levels
