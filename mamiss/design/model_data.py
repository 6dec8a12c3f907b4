"""A formula bound to its data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..checks import listing
from ..exceptions import MamissError
from ..fitting.family import Family
from ..formula.binding import read
from ..formula.coding import Coding, learn_coding
from ..formula.response import Response, check_varies, learn_response
from ..formula.terms import Formula
from ..intake.rows import Source, refuse_rows, total_offset
from ..intake.variables import Table
from .matrix import Design


@dataclass(frozen=True)
class RowOptions:
    """The options with one value a row, as the user gave them."""

    var_weights: Any = None
    offset: Any = None
    exposure: Any = None


@dataclass(frozen=True)
class Dataset:
    """Attributes
    ----------
    table : the source variables on the subset; the first `covariates` are regressors.
    completions : the user's own imputations of `table`, if any.
    everything : the design on every row of the subset.
    used : the rows of it that the fit may use; `left_out` counts the others.
    """

    source: Source
    options: RowOptions
    table: Table
    covariates: int
    completions: tuple[Table, ...]
    coding: Coding
    response: Response
    everything: Design
    used: Ints
    left_out: Mapping[str, int]
    warnings: tuple[str, ...]

    @cached_property
    def design(self) -> Design:
        whole = self.everything
        return whole if len(self.used) == len(whole.y) else whole.take(self.used)

    @property
    def index(self) -> pd.Index:
        return self.table.index

    def with_levels_of(self, rows: Mask) -> Dataset:
        """Recode with the levels that occur on these rows of `design`."""
        coding = self.coding
        if not coding.levels or rows.all() or not rows.any():
            return self
        chosen = np.zeros(len(self.index), dtype=bool)
        chosen[self.used[rows]] = True
        coding = learn_coding(coding.formula, coding.factors, self.table, chosen)
        if coding.levels == self.coding.levels:
            return self
        whole = self.everything
        design = build_design(coding, self.table, whole.y, whole.offset, whole.var_weights)
        return replace(self, coding=coding, everything=design)


def build_design(
    coding: Coding,
    table: Table,
    y: Floats,
    offset: Floats,
    var_weights: Floats,
    strict: bool = False,
) -> Design:
    X, pattern, observed = coding.build(table, strict)
    return Design(y, X, pattern, observed, offset, var_weights, coding.names, coding.term_of)


def build_dataset(
    formula: Formula,
    source: Source,
    scope: Mapping[str, Any],
    family: Family,
    options: RowOptions,
    *,
    auxiliary: Sequence[str] = (),
    reads_other_columns: bool = False,
) -> Dataset:
    """`reads_other_columns`: a row counts as empty only if the whole frame's row is."""
    reading = read(formula, source, scope, "The model", auxiliary)
    assert reading.response is not None
    table, index, copies = reading.table, source.index, len(source.frames)
    response = learn_response(reading.response, family, table)
    completions = _split(table, copies) if source.completed else ()

    var_weights = source.numbers(options.var_weights, "var_weights")
    var_weights = np.ones(len(index)) if var_weights is None else var_weights
    refuse_rows(var_weights < 0, var_weights, index, "var_weights cannot be negative")
    offset = total_offset(
        source.numbers(options.offset, "offset"),
        source.numbers(options.exposure, "exposure"),
        family,
        index,
    )
    shared = _shared_cells(completions) if completions else table
    constants = [reading.factors[atom].sources[0] for atom in formula.constant]
    empty: Mask = np.delete(table.missing[: len(index)], constants, axis=1).all(axis=1)
    if reads_other_columns and empty.any():
        rows = source.restrict(source.whole).iloc[np.flatnonzero(empty)]
        empty[empty] = rows.isna().all(axis=1).to_numpy()
    reasons = {
        "empty": empty,
        "var_weights missing": np.isnan(var_weights),
        "var_weights zero": var_weights == 0,
        "offset or exposure missing": np.isnan(offset),
    }
    left_out = {"outside subset": len(source.whole) - len(index)}
    usable = np.ones(len(index), dtype=bool)
    for reason, rows in reasons.items():
        left_out[reason] = int((rows & usable).sum())
        usable &= ~rows

    y = response.build(table)
    check_varies(reading.response.label, y[np.tile(usable, copies)], "in the usable rows")
    if completions:
        y = _agreed(y.reshape(copies, -1))
    coding = learn_coding(formula, reading.factors, table, np.tile(usable, copies))
    return Dataset(
        source,
        options,
        shared,
        reading.covariates,
        completions,
        coding,
        response,
        build_design(coding, shared, y, offset, var_weights),
        np.flatnonzero(usable),
        {reason: count for reason, count in left_out.items() if count},
        reading.warnings,
    )


def _split(table: Table, copies: int) -> tuple[Table, ...]:
    parts = tuple(map(table.take, np.split(np.arange(len(table.values)), copies)))
    for number, part in enumerate(parts, 1):
        gaps = [part.variables[j].name for j in np.flatnonzero(part.missing.any(axis=0))]
        if gaps:
            raise MamissError(
                f"Completed frame {number} still has gaps in {listing(gaps)}. Impute "
                "them too, leave the original data out of the list, or pass one frame "
                "with missing='impute'."
            )
    return parts


def _agreed(versions: Floats) -> Floats:
    return np.where((versions == versions[0]).all(axis=0), versions[0], np.nan)


def _shared_cells(completions: Sequence[Table]) -> Table:
    """The original data, as far as it can be told: imputed cells differ by frame."""
    values = _agreed(np.array([table.values for table in completions]))
    return replace(completions[0], values=np.asfortranarray(values))
