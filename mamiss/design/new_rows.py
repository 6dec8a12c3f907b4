"""Building the design of the rows to predict, with the columns of a fitted model.

`new_design` serves the user's predictions, and `held_out_design` serves cross-validation. A row
that can have no prediction gets an offset of NaN, which carries through to its prediction.

These words are used throughout:

- A *gap* is a missing value. The rows to predict may have some.
- A `Table` holds the *variables* that the formula reads, with NaN in the gaps. The *covariates* are
  those of the right-hand side, and come first.
- A *factor* is one part of a term: a variable, or code such as ``np.log(x)``. Its `sources` are the
  positions of the variables that it reads. The fit's `Coding` turns the factors into columns, and
  holds the `levels` of the categorical ones.
- The *given offset* is the part of the offset that comes from ``offset=`` and ``exposure=``. The
  formula's own ``offset(...)`` is added to it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..checks import counted, listing, suggestion
from ..exceptions import MamissError, warn
from ..fitting.link import Link
from ..fitting.rows import Outcome
from ..formula.code.factors import Factor
from ..formula.code.recipes import with_derived_variables
from ..formula.coding import Coding
from ..intake.columns import read_numbers
from ..intake.containers import as_frame, as_matrix, as_series, is_column, per_row
from ..intake.rows import total_offset
from ..intake.variables import Table, read_like, warn_of_new_values
from .dataset import Dataset, build_design, offset_of_options
from .gaps.regions import rows_in
from .groups import as_levels
from .matrix import Design
from .ranges import fitted_ranges, warn_of_distant_values
from .structure import Structure

# The options offset= and exposure=, each as the user gave it, or None.
Offsets: TypeAlias = tuple[Any, Any]


def new_design(
    dataset: Dataset,
    exog: Any,
    offset: Any,
    exposure: Any,
    labelled: bool = False,
    ranges: Mapping[int, tuple[float, float]] | None = None,
) -> tuple[Design, Table]:
    """Return the design of the rows to predict, and the table of their variables.

    Each reason for which some rows can have no prediction gets a warning.

    Parameters
    ----------
    dataset : Dataset
        The data of the fit.
    exog : table, array or None
        The new rows, or None for the model's own.
    offset, exposure : str, array or None
        Those options for the rows to predict. By default they are read as in the fit.
    labelled : bool
        Whether new rows need the model's own labels too, such as a Cox model's strata.
    ranges : mapping of int to (low, high), optional
        The fitted range of each numeric variable, to which it is then clipped. A new level then
        counts as a gap. Without them, numbers are extrapolated and a new level is an error.
    """
    coding = dataset.coding
    new_options = (offset, exposure)
    fitted_options = (dataset.options.offset, dataset.options.exposure)
    formula_offsets = [atom.label for atom in coding.formula.offsets]
    warn_of_second_offset(new_options, fitted_options, formula_offsets)
    if exog is None:
        return _design_of_own_rows(dataset, offset, exposure), dataset.table

    _refuse_statistics_of_rows(coding)
    frame, unclipped_table = _read_covariates(dataset, exog)
    given_offset = new_offset(frame, dataset.model.link, new_options, fitted_options)
    table = unclipped_table if ranges is None else _clipped(unclipped_table, ranges)

    # Rows without a prediction get harmless values, so that all the columns can be built.
    has_no_prediction = _undefined_rows(coding, table) | _unfitted_rows(dataset, table)
    table = _with_placeholder_values(dataset, table, has_no_prediction)
    given_offset = np.where(has_no_prediction, np.nan, given_offset)
    design = _design_without_response(coding, table, given_offset, strict=ranges is None)

    if ranges is not None:
        _warn_of_new_levels(coding, table)
        _warn_of_distant_variables(coding, unclipped_table, ranges)
        _warn_of_clipped_undefined_values(coding, unclipped_table, has_no_prediction)
        # The formula's offset is not clipped: twice the exposure must give twice the count.
        offset_inputs = np.where(has_no_prediction[:, None], table.values, unclipped_table.values)
        formula_offset = coding.offset(replace(table, values=offset_inputs))
        design = replace(design, offset=given_offset + formula_offset)

    structure = _structure_of_new_rows(dataset, frame, labelled)
    return replace(design, structure=structure), table


def held_out_design(
    dataset: Dataset, rows: Ints, clips: bool = False
) -> tuple[Design, Table, Mask]:
    """Return the design of rows that a fit has not seen, though they are in its table.

    If a row has a level that the fit lacks, the terms with that factor are missing in it.

    Parameters
    ----------
    dataset : Dataset
        The data of the fit.
    rows : ndarray of int of shape (n_rows,)
        The positions of the held-out rows in the table.
    clips : bool
        Whether to clip numbers to their range in the fit.

    Returns
    -------
    design : Design
        The rows, without their response.
    table : Table
        Their covariates.
    has_new_level : ndarray of bool of shape (n_rows,)
        Which of them have a level that the fit lacks.
    """
    coding = dataset.coding
    original = dataset.subset_design.take(rows)
    table = _only_covariates(dataset.table.take(rows), dataset.n_covariates)

    has_new_level = np.zeros(len(rows), dtype=bool)
    for atom in coding.levels:
        if coding.factors[atom].observed(table).any():
            has_new_level |= coding.rejected_rows(atom, table)

    if clips:
        table = _clipped(table, fitted_ranges(dataset))
    design = _design_without_response(coding, table, original.given_offset, strict=False)
    design = replace(design, offset=original.offset, structure=original.structure)
    return design, table, has_new_level


def _design_of_own_rows(dataset: Dataset, offset: Any, exposure: Any) -> Design:
    """Return the design of the model's own rows, with any new `offset` or `exposure`."""
    design = dataset.subset_design
    if offset is not None or exposure is not None:
        if offset is None:
            offset = dataset.options.offset
        if exposure is None:
            exposure = dataset.options.exposure
        given_offset = offset_of_options(dataset.source, offset, exposure, dataset.model)
        full_offset = given_offset + dataset.coding.offset(dataset.table)
        design = replace(design, offset=full_offset, given_offset=given_offset)
    _warn_of_missing_offset(design.given_offset)

    is_unfitted = _unfitted_rows(dataset, dataset.table)
    if not is_unfitted.any():
        return design
    nan_if_unfitted = np.where(is_unfitted, np.nan, 0.0)
    return replace(
        design,
        offset=design.offset + nan_if_unfitted,
        given_offset=design.given_offset + nan_if_unfitted,
    )


def _design_without_response(
    coding: Coding, table: Table, given_offset: Floats, strict: bool
) -> Design:
    """Return the design of a table, with missing responses and weights of one."""
    n_rows = len(given_offset)
    outcome = Outcome(np.full(n_rows, np.nan))
    return build_design(
        coding, table, outcome, offset=given_offset, var_weights=np.ones(n_rows), strict=strict
    )


def _structure_of_new_rows(dataset: Dataset, frame: pd.DataFrame, labelled: bool) -> Structure:
    """Return the new rows' levels of the absorbed effects and, if `labelled`, the model's own."""
    effect_codes = [effect.find(frame) for effect in dataset.effects]
    effects = as_levels(effect_codes, dataset.effects)
    if not labelled:
        return Structure(effects=effects)

    codes: Ints = np.zeros(len(frame), dtype=np.intp)
    if dataset.model_labels is not None:
        codes = dataset.model_labels.find(frame)
    return Structure(effects=effects, model_rows=dataset.model.read_rows(codes))


# Reading the covariates


def new_frame(exog: Any, names: list[str], positional: bool) -> pd.DataFrame:
    """Return the user's new rows as a frame, given the `names` of the model's covariates.

    If the model was built from arrays, it is `positional`, and also accepts an unlabelled matrix.
    """
    if is_column(exog) and not isinstance(exog, pd.Series | np.ndarray | list | tuple):
        # This is another kind of vector, such as a Polars series.
        only_name = names[0] if len(names) == 1 else None
        exog = as_series(exog).rename(only_name)

    if isinstance(exog, pd.Series):
        return _frame_of_series(exog, names)
    if positional and isinstance(exog, np.ndarray | list | tuple):
        return _frame_of_matrix(exog, names)
    return as_frame(exog, "exog")


def _frame_of_series(series: pd.Series, names: list[str]) -> pd.DataFrame:
    """Return a Series as one column if it is named after a covariate, and otherwise as one row."""
    if series.name in names and not series.index.isin(names).any():
        return as_frame(series.to_frame())
    row_label = series.name if series.name else 0
    return as_frame(pd.DataFrame([series.to_dict()], index=[row_label]))


def _frame_of_matrix(exog: Any, names: list[str]) -> pd.DataFrame:
    """Return a matrix as a frame. A vector is one row, unless the model has only one covariate."""
    matrix = as_matrix(exog)
    if matrix.ndim == 1:
        matrix = matrix[:, None] if len(names) == 1 else matrix[None, :]
    if matrix.shape[1:] != (len(names),):
        raise MamissError(
            f"exog has shape {matrix.shape}, but the model has {len(names)} columns: "
            f"{listing(names)}. Give them in that order."
        )
    return pd.DataFrame(matrix, columns=names)


def _refuse_statistics_of_rows(coding: Coding) -> None:
    """Refuse to predict from code such as ``x - x.mean()``, whose meaning is then unclear."""
    labels = [factor.label for factor in coding.factors.values() if not factor.rowwise]
    if labels:
        raise MamissError(
            f"The value of {listing(labels)} in one row depends on the other rows, so it "
            "would mean something else on new data. Write its statistic as a number, or use "
            "center() or standardize(), which remember the original data."
        )


def _read_covariates(dataset: Dataset, exog: Any) -> tuple[pd.DataFrame, Table]:
    """Return the new rows as a frame with any derived variables, and the table of covariates."""
    coding = dataset.coding
    covariates = dataset.table.variables[: dataset.n_covariates]
    names = [variable.name for variable in covariates]
    frame = new_frame(exog, names, positional=coding.formula.ordered)

    # A prediction does not need the instruments, so any that the rows lack become gaps.
    instruments = _names_only_in_instruments(coding, names)
    absent_instruments = [name for name in instruments if name not in frame.columns]
    needed_names = [name for name in names if name not in absent_instruments]
    frame = with_derived_variables(frame, needed_names, dataset.recipes, _fitted_columns(dataset))
    if absent_instruments:
        frame = frame.assign(**dict.fromkeys(absent_instruments, np.nan))

    table = read_like(frame, covariates, "The model")
    # In code such as I(g == 'a'), a misspelt level would silently count as "not a".
    for j in sorted(coding.compared_variables):
        warn_of_new_values(covariates[j], table.variables[j])
    return frame, table


def _names_only_in_instruments(coding: Coding, names: list[str]) -> list[str]:
    """Return the `names` of the covariates that no regressor and no offset reads."""
    formula = coding.formula
    if not formula.instruments:
        return []

    atoms = list(formula.offsets)
    for term in formula.terms:
        if term not in formula.instruments:
            atoms.extend(term)
    needed_covariates = {j for atom in atoms for j in coding.factors[atom].sources}
    return [name for j, name in enumerate(names) if j not in needed_covariates]


def _fitted_columns(dataset: Dataset) -> pd.DataFrame:
    """Return the fit's frame with only the columns that its formula reads or derives.

    The recipes of derived variables, such as lags, look up the fit's rows in it.
    """
    if not dataset.recipes:
        return dataset.frame  # Nothing will be looked up, so the selection can be spared.

    names = {variable.name for variable in dataset.table.variables} | dataset.recipes.keys()
    for recipe in dataset.recipes.values():
        names.update(recipe.sources)
        if recipe.window is not None:
            names.update(recipe.window.expression.variables)
    return dataset.frame.loc[:, dataset.frame.columns.isin(names)]


def _only_covariates(table: Table, n_covariates: int) -> Table:
    values = table.values[:, :n_covariates].copy(order="F")
    return Table(table.variables[:n_covariates], values, table.index)


# Values that the fit has not seen


def _clipped(table: Table, ranges: Mapping[int, tuple[float, float]]) -> Table:
    """Return the table with some variables clipped to their `ranges`, which go by position."""
    values = table.values.copy(order="F")
    for j, (low, high) in ranges.items():
        values[:, j] = np.clip(values[:, j], low, high)
    return replace(table, values=values)


def _warn_of_distant_variables(
    coding: Coding, table: Table, ranges: Mapping[int, tuple[float, float]]
) -> None:
    """Warn of the variables that lie far outside their `ranges`. Offsets alone are not clipped."""
    term_atoms = {atom for term in coding.formula.terms for atom in term}
    read_by_terms = {j for atom in term_atoms for j in coding.factors[atom].sources}
    for j in sorted(read_by_terms & ranges.keys()):
        warn_of_distant_values(table.variables[j].name, table.values[:, j], *ranges[j])


def _computed_factors(coding: Coding, table: Table) -> Iterator[Factor]:
    """Yield the factors whose code gives numbers, and whose variables some row of the table has."""
    for atom, factor in coding.factors.items():
        is_numeric_code = factor.expression is not None and atom not in coding.levels
        if is_numeric_code and factor.observed(table).any():
            yield factor


def _undefined_rows(coding: Coding, table: Table) -> Mask:
    """Return the rows in which a factor has no value, as beyond a spline, and warn of them."""
    n_rows = len(table.values)
    has_undefined_factor = np.zeros(n_rows, dtype=bool)
    for factor in _computed_factors(coding, table):
        is_undefined = factor.attempt(table)[1]
        if not is_undefined.any():
            continue
        has_undefined_factor |= is_undefined

        message = (
            f"The prediction is NaN for {counted(is_undefined.sum(), 'row')} of {n_rows:,} in "
            f"which {factor.label!r} is infinite or undefined "
            f"({factor.describe_rows(is_undefined, table)})."
        )
        if factor.is_b_spline:
            message += " A spline ends at its lower_bound and upper_bound; widen those in the fit."
        warn(message)
    return has_undefined_factor


def _unfitted_rows(dataset: Dataset, table: Table) -> Mask:
    """Return the rows of a kind that the fit left out altogether, and warn of them."""
    n_rows = len(table.values)
    names = [variable.name for variable in table.variables]

    def values_of(name: str) -> pd.Series:
        every_row = np.ones(n_rows, dtype=bool)
        return table.series(names.index(name), every_row)

    return rows_in(dataset.unfitted_regions, values_of, n_rows)


def _with_placeholder_values(dataset: Dataset, table: Table, rows: Mask) -> Table:
    """Return the table with these rows replaced by the fit's row that has the fewest gaps."""
    if not rows.any():
        return table
    fitted_table = dataset.used_table
    fullest_row = np.argmin(fitted_table.missing.sum(axis=1))

    values = table.values.copy(order="F")
    n_covariates = values.shape[1]
    values[rows] = fitted_table.values[fullest_row, :n_covariates]
    return replace(table, values=values)


def _warn_of_clipped_undefined_values(
    coding: Coding, unclipped_table: Table, has_no_prediction: Mask
) -> None:
    """Warn of values at which a factor is defined only because they were clipped.

    Clipping would otherwise hide a code for a missing value, such as -99 inside a logarithm. A
    value beyond the end of a spline is no sign of such a code, and gets no warning.
    """
    n_rows = len(unclipped_table.values)
    for factor in _computed_factors(coding, unclipped_table):
        if factor.is_b_spline:
            continue
        is_undefined = factor.attempt(unclipped_table)[1] & ~has_no_prediction
        if is_undefined.any():
            warn(
                f"{factor.label!r} is undefined in {counted(is_undefined.sum(), 'row')} of "
                f"{n_rows:,} ({factor.describe_rows(is_undefined, unclipped_table)}), so the "
                "nearest fitted value is used. If that is a code for a missing value, set it to "
                "NaN."
            )


def _warn_of_new_levels(coding: Coding, table: Table) -> None:
    """Warn of the levels of each categorical factor that the fit has not seen."""
    for atom, fitted_levels in coding.levels.items():
        factor = coding.factors[atom]
        if not factor.observed(table).any():
            continue
        is_new = coding.rejected_rows(atom, table)
        if not is_new.any():
            continue

        values = factor.evaluate(table)
        assert values.levels is not None
        new_levels = [values.levels[code] for code in np.unique(values.data[is_new])]
        warn(
            f"{factor.label!r} has levels that the fit has not seen: {listing(new_levels)}."
            f"{suggestion(new_levels[0], fitted_levels)} They count as gaps, in "
            f"{counted(is_new.sum(), 'row')} of {len(is_new):,}."
        )


# The offset


def new_offset(
    frame: pd.DataFrame, link: Link, new_options: Offsets, fitted_options: Offsets
) -> Floats:
    """Return ``offset + log(exposure)`` for the new rows in `frame`.

    An option that is not given for them is read from the column that it named in the fit.
    """
    new_offset_option, new_exposure_option = new_options
    fitted_offset_option, fitted_exposure_option = fitted_options
    offset = _read_option(frame, "offset", new_offset_option, fitted_offset_option)
    exposure = _read_option(frame, "exposure", new_exposure_option, fitted_exposure_option)

    given_offset = total_offset(offset, exposure, link, frame.index)
    _warn_of_missing_offset(given_offset)
    return given_offset


def _read_option(frame: pd.DataFrame, option: str, value: Any, fitted_value: Any) -> Floats | None:
    """Return the new rows' "offset" or "exposure", or None if neither they nor the fit have one."""
    if value is None and fitted_value is None:
        return None

    if value is None:
        names_a_column = isinstance(fitted_value, str) and fitted_value in frame.columns
        if not names_a_column:
            neutral_value = 1 if option == "exposure" else 0
            raise MamissError(
                f"The model was fitted with an {option}, so new rows need one too. Pass "
                f"{option}= ({neutral_value} for none)."
            )
        value = fitted_value
    return read_numbers(per_row(value, frame, option), option, value)


def warn_of_second_offset(
    new_options: Offsets, fitted_options: Offsets, formula_offsets: list[str]
) -> None:
    """Warn if the new rows are given another kind of offset than the fit had.

    The user may expect ``exposure=`` to replace the fit's ``offset=``, for example, but the two are
    added. `formula_offsets` has the text of each ``offset(...)`` in the formula.
    """
    fitted_kinds = _names_of_given_options(fitted_options) + formula_offsets
    if not fitted_kinds:
        return
    for name in _names_of_given_options(new_options):
        if name not in fitted_kinds:
            warn(
                f"The fit has {fitted_kinds[0]}, which applies to these rows too, so {name} is "
                f"added on top of it. Leave {name} out, and give the new values as the fit had "
                "them."
            )


def _names_of_given_options(options: Offsets) -> list[str]:
    names = ("offset=", "exposure=")
    return [name for name, value in zip(names, options, strict=True) if value is not None]


def _warn_of_missing_offset(given_offset: Floats) -> None:
    n_missing = np.isnan(given_offset).sum()
    if n_missing > 0:
        warn(
            f"The prediction is NaN for {counted(n_missing, 'row')} of {len(given_offset):,} whose "
            "offset or exposure is missing. Give it a value."
        )
