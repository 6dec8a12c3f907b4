"""The other ways in: plain arrays, a propensity formula, and rows to predict."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..checks import listing
from ..exceptions import MamissError
from ..formula.binding import read
from ..formula.coding import learn_coding
from ..formula.terms import INTERCEPT, Atom, Formula, parse_formulas
from ..intake.containers import as_frame, constant_column, exog_frame, numbers, per_row, unmask
from ..intake.rows import total_offset
from ..intake.variables import read_like
from .matrix import Design
from .model_data import Dataset, build_design


def from_arrays(endog: Any, exog: Any) -> tuple[Formula, pd.DataFrame]:
    """The formula and frame that a response and a matrix of regressors stand for."""
    frame = exog_frame(exog)
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        endog = endog.iloc[:, 0]
    elif isinstance(endog, np.ndarray) and endog.shape[1:] == (1,):
        endog = endog[:, 0]
    if isinstance(endog, str) or not frame.shape[1]:
        raise MamissError(
            "endog and exog must hold the response and the regressors. For a formula, "
            "call ModelAverage.from_formula(formula, data)."
        )
    labelled = isinstance(exog, pd.DataFrame | pd.Series)
    if isinstance(endog, pd.Series) and not labelled and len(endog) == len(frame):
        frame.index = endog.index
    name = getattr(endog, "name", None)
    if name is not None and str(name) in frame.columns:
        raise MamissError(f"exog contains the response {name!r}. Drop that column from it.")
    name = "y" if name is None else str(name)
    while name in frame.columns:
        name += "_"
    constant = constant_column(frame)
    formula = Formula(
        Atom.of_column(name),
        tuple((Atom.of_column(c),) for c in frame.columns.tolist()),
        INTERCEPT if constant is None else (Atom.of_column(constant),),
        ordered=True,
    )
    response = per_row(endog, frame, "endog").array
    return formula, pd.concat([frame, pd.Series(response, frame.index, name=name)], axis=1)


def propensity_design(
    text: str, dataset: Dataset, scope: Mapping[str, Any]
) -> tuple[Design, tuple[str, ...]]:
    """The columns of a propensity formula on the usable rows, and any warnings."""
    source = dataset.source
    source = replace(source, positions=source.restrict(np.arange(len(source.whole)))[dataset.used])
    columns = dict.fromkeys(source.whole.columns.tolist())
    table = dataset.table
    gaps = {
        table.variables[j].name for j in np.flatnonzero(table.missing[dataset.used].any(axis=0))
    }
    formula = parse_formulas(text, None, columns, [c for c in columns if c not in gaps])
    formula = replace(formula, terms=tuple(dict.fromkeys((INTERCEPT, *formula.terms))))
    reading = read(formula, source, scope, "The propensity formula")
    counts = reading.table.missing.sum(axis=0)
    if counts.any():
        names = [reading.table.variables[j].name for j in np.flatnonzero(counts)]
        raise MamissError(
            f"The propensity formula reads {listing(names)}, with {counts.sum():,} missing "
            "values. It must predict every row, so use only variables without gaps, or "
            "missing='impute'."
        )
    ones = np.ones(len(dataset.used))
    coding = learn_coding(formula, reading.factors, reading.table, ones > 0)
    design = build_design(coding, reading.table, ones, 0 * ones, ones)
    keep = design.term_of > 0
    names = [name for name, kept in zip(design.names, keep, strict=True) if kept]
    design = replace(design, X=design.X[:, keep], names=tuple(names), term_of=design.term_of[keep])
    return design, reading.warnings


def new_design(dataset: Dataset, exog: Any, offset: Any, exposure: Any) -> tuple[Design, pd.Index]:
    """The rows to predict, which are the model's own if `exog` is None."""
    options, family = dataset.options, dataset.response.family
    if exog is None:
        if offset is None and exposure is None:
            return dataset.everything, dataset.index
        source = dataset.source
        total = total_offset(
            source.numbers(options.offset if offset is None else offset, "offset"),
            source.numbers(options.exposure if exposure is None else exposure, "exposure"),
            family,
            dataset.index,
        )
        return replace(dataset.everything, offset=total), dataset.index

    coding, variables = dataset.coding, dataset.table.variables[: dataset.covariates]
    pooled = [factor.label for factor in coding.factors.values() if not factor.rowwise]
    if pooled:
        raise MamissError(
            f"The value of {listing(pooled)} in one row depends on the other rows, so it "
            "would mean something else on new data. Use center() or standardize(), which "
            "remember the original data, or add the term to the data as a column."
        )
    frame = _new_frame(exog, [v.name for v in variables], coding.formula.ordered)
    table = read_like(frame, variables, "The model")
    total = total_offset(
        _new_values(offset, options.offset, frame, "offset"),
        _new_values(exposure, options.exposure, frame, "exposure"),
        family,
        frame.index,
    )
    ones = np.ones(len(frame))
    return build_design(coding, table, np.nan * ones, total, ones, strict=True), frame.index


def _new_frame(exog: Any, names: list[str], positional: bool) -> pd.DataFrame:
    if isinstance(exog, pd.Series):
        if exog.name in names and not exog.index.isin(names).any():
            return as_frame(exog.to_frame())
        return as_frame(pd.DataFrame([exog.to_dict()], index=[exog.name or 0]))
    if positional and isinstance(exog, np.ndarray | list | tuple):
        matrix = np.asarray(unmask(exog))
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
    return None if value is None else numbers(per_row(value, frame, option), option)
