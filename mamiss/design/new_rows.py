"""The design of the rows to predict."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..checks import counted, listing, suggestion
from ..exceptions import MamissError, warn
from ..fitting.link import Link
from ..fitting.rows import Outcome
from ..formula.code.recipes import with_derived
from ..formula.coding import Coding
from ..intake.columns import read_numbers
from ..intake.containers import as_frame, as_matrix, as_series, is_column, per_row
from ..intake.rows import total_offset
from ..intake.variables import Table, read_like, warn_of_new_values
from .dataset import Dataset, build_design
from .gaps.regions import rows_in
from .groups import as_levels
from .matrix import Design
from .structure import Structure

# The options offset= and exposure=.
Offsets = tuple[Any, Any]


def _only_instruments(coding: Coding, names: list[str]) -> list[str]:
    formula = coding.formula
    others = [atom for term in formula.terms if term not in formula.instruments for atom in term]
    read = {j for atom in (*others, *formula.offsets) for j in coding.factors[atom].sources}
    return [name for j, name in enumerate(names) if formula.instruments and j not in read]


def _columns_read(dataset: Dataset) -> pd.DataFrame:
    """Return the fit's frame with only the columns that its formula reads or derives."""
    if not dataset.recipes:
        return dataset.frame  # nothing will be looked up in it
    names = {variable.name for variable in dataset.table.variables} | dataset.recipes.keys()
    for recipe in dataset.recipes.values():
        names.update(recipe.sources)
        if recipe.window is not None:
            names.update(recipe.window.expression.variables)
    return dataset.frame.loc[:, dataset.frame.columns.isin(names)]


def new_design(
    dataset: Dataset,
    exog: Any,
    offset: Any,
    exposure: Any,
    labelled: bool = False,
    lenient: bool = False,
) -> tuple[Design, Table]:
    """The rows to predict and their covariates; the model's own if `exog` is None.

    If `labelled`, they need the model's own labels too, such as its strata. A row that can
    have no prediction gets an offset of NaN, and a warning that says why. If `lenient`, the terms
    see numbers within their fitted ranges, and a new level is a gap.
    """
    options, link, coding = dataset.options, dataset.model.link, dataset.coding
    fitted, written = (options.offset, options.exposure), coding.formula.offsets
    warn_of_second_offset((offset, exposure), fitted, [atom.label for atom in written])
    if exog is None:
        source, table, design = dataset.source, dataset.table, dataset.everything
        if offset is not None or exposure is not None:
            given = total_offset(
                source.numbers(options.offset if offset is None else offset, "offset"),
                source.numbers(options.exposure if exposure is None else exposure, "exposure"),
                link,
                dataset.index,
            )
            design = replace(design, offset=given + coding.offset(table), given_offset=given)
        _warn_of_unset(design.given_offset)
        if (left_out := _unfitted_rows(dataset, table)).any():
            unset = np.where(left_out, np.nan, 0.0)
            given = design.given_offset + unset
            design = replace(design, offset=design.offset + unset, given_offset=given)
        return design, table

    pooled = [factor.label for factor in coding.factors.values() if not factor.rowwise]
    if pooled:
        raise MamissError(
            f"The value of {listing(pooled)} in one row depends on the other rows, so it "
            "would mean something else on new data. Use center() or standardize(), which "
            "remember the original data, or add the term to the data as a column."
        )
    variables = dataset.table.variables[: dataset.covariates]
    names = [v.name for v in variables]
    frame = new_frame(exog, names, coding.formula.ordered)
    # A prediction does not need the instruments.
    spare = [name for name in _only_instruments(coding, names) if name not in frame.columns]
    needed = [name for name in names if name not in spare]
    frame = with_derived(frame, needed, dataset.recipes, _columns_read(dataset))
    frame = frame.assign(**dict.fromkeys(spare, np.nan)) if spare else frame
    table = read_like(frame, variables, "The model")
    for j in sorted(coding.compared):
        warn_of_new_values(variables[j], table.variables[j])
    given = new_offset(frame, link, (offset, exposure), fitted)
    whole = table
    table = _clipped(dataset, table) if lenient else table
    undefined = _undefined_rows(dataset, table) | _unfitted_rows(dataset, table)
    table = _with_fitted_values(dataset, table, undefined)
    given, ones = np.where(undefined, np.nan, given), np.ones(len(frame))
    design = build_design(coding, table, Outcome(np.nan * ones), given, ones, strict=not lenient)
    if lenient:
        _warn_of_new_levels(dataset, table)
        _warn_of_impossible(dataset, whole, undefined)
        values = np.where(undefined[:, None], table.values, whole.values)
        design = replace(design, offset=given + coding.offset(replace(table, values=values)))
    effects = as_levels([effect.find(frame) for effect in dataset.effects], dataset.effects)
    labels, model_rows = dataset.model_labels, None
    if labelled:
        codes = np.zeros(len(frame), dtype=np.intp) if labels is None else labels.find(frame)
        model_rows = dataset.model.read_rows(codes)
    return replace(design, structure=Structure(effects=effects, model_rows=model_rows)), table


def held_out_design(
    dataset: Dataset, rows: Ints, fills: bool = False, clips: bool = False
) -> tuple[Design, Table, Mask]:
    """Rows of the table as if they were new, and which have a level that the fit lacks.

    Such a level is a gap; if the strategy `fills` gaps, in its variables too.
    """
    coding, known, count = dataset.coding, dataset.everything.take(rows), dataset.covariates
    table = dataset.table.take(rows)
    table = Table(table.variables[:count], table.values[:, :count].copy(order="F"), table.index)
    new, values = np.zeros(len(rows), dtype=bool), table.values.copy(order="F")
    for atom in coding.levels:
        if coding.factors[atom].observed(table).any():
            new |= (unseen := coding.rejects(atom, table))
            for j in coding.factors[atom].sources if fills else ():
                values[unseen, j] = np.nan
    table, ones = replace(table, values=values), np.ones(len(rows))
    table = _clipped(dataset, table) if clips else table
    design = build_design(coding, table, Outcome(np.nan * ones), known.given_offset, ones)
    return replace(design, offset=known.offset, structure=known.structure), table, new


def _clipped(dataset: Dataset, table: Table) -> Table:
    """A number that some factor takes as a level stays as it is."""
    coding, values = dataset.coding, table.values.copy(order="F")
    levelled = {j for atom in coding.levels for j in coding.factors[atom].sources}
    for j in set(range(values.shape[1])) - levelled:
        if table.variables[j].levels is None:
            fitted = dataset.table.values[dataset.used, j]
            values[:, j] = np.clip(values[:, j], np.fmin.reduce(fitted), np.fmax.reduce(fitted))
    return replace(table, values=values)


def _warn_of_impossible(dataset: Dataset, table: Table, known: Mask) -> None:
    """Clipping would hide a code for a gap, such as -99 in a log. A spline merely ends."""
    for atom, factor in dataset.coding.factors.items():
        skipped = (
            factor.expression is None or atom in dataset.coding.levels or "bs(" in factor.label
        )
        if skipped or not factor.observed(table).any():
            continue
        if (wrong := factor.attempt(table)[1] & ~known).any():
            warn(
                f"{factor.label!r} is undefined in {counted(wrong.sum(), 'row')} of {len(wrong):,} "
                f"({factor.where(wrong, table)}), so the nearest fitted value is used. If that is "
                "a code for a missing value, set it to NaN."
            )


def _warn_of_new_levels(dataset: Dataset, table: Table) -> None:
    coding = dataset.coding
    for atom, known in coding.levels.items():
        factor = coding.factors[atom]
        if factor.observed(table).any() and (new := coding.rejects(atom, table)).any():
            values = factor.evaluate(table)
            unseen = [(values.levels or ())[i] for i in np.unique(values.data[new])]
            warn(
                f"{factor.label!r} has levels that the fit has not seen: {listing(unseen)}."
                f"{suggestion(unseen[0], known)} They count as gaps, in "
                f"{counted(new.sum(), 'row')} of {len(new):,}."
            )


def _warn_of_unset(offset: Floats) -> None:
    if count := np.isnan(offset).sum():
        warn(
            f"The prediction is NaN for {counted(count, 'row')} of {len(offset):,} whose offset or "
            "exposure is missing. Give it a value."
        )


def _unfitted_rows(dataset: Dataset, table: Table) -> Mask:
    """Return the rows of a kind that the fit left out, with a warning."""
    names, everyone = [v.name for v in table.variables], np.ones(len(table.values), dtype=bool)
    return rows_in(
        dataset.unfitted, lambda name: table.series(names.index(name), everyone), len(everyone)
    )


def _undefined_rows(dataset: Dataset, table: Table) -> Mask:
    """Return the rows in which a term has no value, as beyond a spline."""
    found = np.zeros(len(table.values), dtype=bool)
    for atom, factor in dataset.coding.factors.items():
        if factor.expression is None or atom in dataset.coding.levels:
            continue
        wrong = factor.attempt(table)[1] if factor.observed(table).any() else found[:0]
        if wrong.any():
            found |= wrong
            warn(
                f"The prediction is NaN for {counted(wrong.sum(), 'row')} of {len(wrong):,} in "
                f"which {factor.label!r} is infinite or undefined ({factor.where(wrong, table)})."
                + " A spline ends at its lower_bound and upper_bound; widen those in the fit."
                * ("bs(" in factor.label)
            )
    return found


def _with_fitted_values(dataset: Dataset, table: Table, rows: Mask) -> Table:
    """Return the table after these rows have borrowed the values of a fitted row."""
    if not rows.any():
        return table
    fitted = dataset.table.take(dataset.used)
    values = table.values.copy(order="F")
    values[rows] = fitted.values[np.argmin(fitted.missing.sum(axis=1)), : values.shape[1]]
    return replace(table, values=values)


def new_offset(frame: pd.DataFrame, link: Link, given: Offsets, fitted: Offsets) -> Floats:
    """(n,) from the options `given` now, or the columns that those of the fit named."""
    offset, exposure = (
        _new_values(value, before, frame, option)
        for value, before, option in zip(given, fitted, ("offset", "exposure"), strict=True)
    )
    total = total_offset(offset, exposure, link, frame.index)
    _warn_of_unset(total)
    return total


def warn_of_second_offset(given: Offsets, fitted: Offsets, written: list[str]) -> None:
    """An option that the fit lacked adds to the one that it had; it does not replace it."""
    names = "offset=", "exposure="
    had = [name for name, value in zip(names, fitted, strict=True) if value is not None] + written
    for name, value in zip(names, given, strict=True):
        if had and value is not None and name not in had:
            warn(
                f"The fit has {had[0]}, which applies to these rows too, so {name} is added on "
                f"top of it. Leave {name} out, and give the new values as the fit had them."
            )


def new_frame(exog: Any, names: list[str], positional: bool) -> pd.DataFrame:
    if is_column(exog) and not isinstance(exog, pd.Series | np.ndarray | list | tuple):
        exog = as_series(exog).rename(names[0] if len(names) == 1 else None)
    if isinstance(exog, pd.Series):
        if exog.name in names and not exog.index.isin(names).any():
            return as_frame(exog.to_frame())
        return as_frame(pd.DataFrame([exog.to_dict()], index=[exog.name or 0]))
    if positional and isinstance(exog, np.ndarray | list | tuple):
        matrix = as_matrix(exog)
        if matrix.ndim == 1:
            matrix = matrix[:, None] if len(names) == 1 else matrix[None]
        if matrix.shape[1:] != (len(names),):
            raise MamissError(
                f"exog has shape {matrix.shape}, but the model has {len(names)} columns: "
                f"{listing(names)}. Give them in that order."
            )
        return pd.DataFrame(matrix, columns=names)
    return as_frame(exog, "exog")


def _new_values(value: Any, fitted: Any, frame: pd.DataFrame, option: str) -> Floats | None:
    if value is None and fitted is not None:
        if not (isinstance(fitted, str) and fitted in frame.columns):
            raise MamissError(
                f"The model was fitted with an {option}, so new rows need one too. Pass "
                f"{option}= ({int(option == 'exposure')} for none)."
            )
        value = fitted
    return None if value is None else read_numbers(per_row(value, frame, option), option, value)
