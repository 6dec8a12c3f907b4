"""Reading the propensity formula of inverse probability weighting.

A row's *propensity* is its probability of having no missing values. The user may give a formula
that predicts it, such as "~ age + region". This module builds the columns of that formula, and the
weighting strategy later fits the model.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from ..arrays import Mask
from ..checks import listing
from ..exceptions import MamissError
from ..fitting.rows import Outcome
from ..formula.binding import read
from ..formula.coding import learn_coding
from ..formula.grammar.spellings import arithmetic_warnings, refuse_foreign_syntax
from ..formula.grammar.terms import Formula, parse_formulas, with_intercept
from ..intake.containers import columns_named
from ..intake.rows import Source
from ..intake.variables import Table
from .dataset import Dataset, build_design
from .matrix import Design


def rows_with_propensity(text: str | None, probabilities: Any, source: Source) -> Mask:
    """Return the rows of the subset that have a known propensity, or a value that predicts one.

    `probabilities` are the user's own propensities, and `text` is the propensity formula. Either
    may be None. These rows are not dropped as empty, even if they lack all the model's variables.
    """
    known_propensities = source.option_numbers(probabilities, "probabilities")
    if known_propensities is not None:
        return ~np.isnan(known_propensities)
    if text is None:
        return np.zeros(len(source.index), dtype=bool)

    names = columns_named(source.full_frame, [text])
    if not names:  # The formula reads only the caller's own vectors, or nothing.
        return np.ones(len(source.index), dtype=bool)
    predictors = source.in_subset(source.full_frame[names])
    return predictors.notna().any(axis=1).to_numpy()


def propensity_design(
    text: str, dataset: Dataset, scope: Mapping[str, Any]
) -> tuple[Design, tuple[str, ...]]:
    """Return the columns of a propensity formula on the rows that the fit may use, and warnings.

    The columns are coded as they would be beside an intercept, but do not include it. The design's
    response, offset and weights are placeholders. `scope` holds the user's own names, which code in
    the formula may use.
    """
    subset_rows = dataset.source.in_subset(np.arange(len(dataset.source.full_frame)))
    used_source = replace(dataset.source, positions=subset_rows[dataset.used_rows])

    formula = _parse_propensity_formula(text, dataset, scope)
    reading = read(formula, used_source, scope, role="The propensity formula")
    _refuse_missing_values(reading.table)

    n_rows = len(dataset.used_rows)
    every_row = np.ones(n_rows, dtype=bool)
    coding = learn_coding(formula, reading.factors, reading.table, every_row)
    ones = np.ones(n_rows)
    design = build_design(
        coding, reading.table, Outcome(ones), offset=np.zeros(n_rows), var_weights=ones
    )

    is_slope = design.term_of > 0  # The intercept is the first term.
    design = replace(
        design,
        X=design.X[:, is_slope],
        names=tuple(compress(design.names, is_slope)),
        term_of=design.term_of[is_slope],
    )
    return design, reading.warnings


def _parse_propensity_formula(text: str, dataset: Dataset, scope: Mapping[str, Any]) -> Formula:
    """Parse the formula, which always gets an intercept.

    A dot stands for all the data's columns, except the model's variables that have missing values.
    """
    columns = dict.fromkeys(dataset.source.full_frame.columns.tolist())  # an ordered set
    refuse_foreign_syntax(text, columns, scope)

    table = dataset.table
    is_incomplete = table.missing[dataset.used_rows].any(axis=0)
    incomplete_names = {table.variables[j].name for j in np.flatnonzero(is_incomplete)}
    dot_columns = [name for name in columns if name not in incomplete_names]

    formula = parse_formulas(
        text, response=None, columns=columns, dot_columns=dot_columns, reads_offsets=False
    )
    warnings = tuple(arithmetic_warnings(text))
    return replace(formula, terms=with_intercept(formula.terms), warnings=warnings)


def _refuse_missing_values(predictors: Table) -> None:
    missing_counts = predictors.missing.sum(axis=0)
    if missing_counts.any():
        names = [predictors.variables[j].name for j in np.flatnonzero(missing_counts)]
        raise MamissError(
            f"The propensity formula reads {listing(names)}, with {missing_counts.sum():,} missing "
            "values. It must predict every row, so use only variables without gaps, or "
            "missing='impute'."
        )
