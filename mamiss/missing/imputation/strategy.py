"""Imputation as a strategy: complete the source variables, then build the design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...arrays import Floats, Ints
from ...checks import listing
from ...design.matrix import Design
from ...design.model_data import Dataset, build_design
from ...exceptions import MamissError
from ...fitting.family import Family
from ...formula.coding import Coding
from ...formula.response import Response
from ...intake.variables import Table
from ..sample import Sample, Strategy
from .classic.em import impute_em
from .classic.layout import Slot, learn_slots
from .classic.neighbors import impute_neighbors
from .classic.recursive import impute_recursive
from .external import impute_with_estimator, impute_with_function
from .options import Impute
from .repair import repair

_DEFAULT_COUNT = 20


@dataclass(frozen=True, kw_only=True)
class Completing(Strategy):
    """`table` holds the source variables, with their gaps."""

    table: Table
    coding: Coding
    response: Response

    def _sample(self, family: Family, design: Design, table: Table) -> Sample:
        given = design.given_offset, design.given_weights
        design = build_design(self.coding, table, self.response.build(table), *given, strict=True)
        return replace(Sample.plain(family, design), completed=table)


@dataclass(frozen=True, kw_only=True)
class Supplied(Completing):
    """The user's own completed frames."""

    completions: tuple[Table, ...]

    def sample(self, family: Family, design: Design, number: int, seed: tuple[int, ...]) -> Sample:
        return self._sample(family, design, self.completions[number])

    def take(self, rows: Ints) -> Self:
        raise MamissError(
            "The bootstrap must impute each resample anew, which it cannot do from "
            "completed frames. Pass the original data with missing=Impute(method), where "
            "method may be your own function or imputer."
        )


@dataclass(frozen=True, kw_only=True)
class Imputing(Completing):
    options: Impute
    slots: Sequence[Slot]

    def take(self, rows: Ints) -> Self:
        return replace(self, table=self.table.take(rows))

    def sample(self, family: Family, design: Design, number: int, seed: tuple[int, ...]) -> Sample:
        table = self.table
        if not table.missing.any():
            return self._sample(family, design, table)
        _refuse_empty(table)
        filled, notes = self._impute(design.given_offset, np.random.default_rng(seed))
        values = np.asfortranarray(np.where(table.missing, filled, table.values))
        try:
            sample = self._sample(family, design, replace(table, values=values))
        except MamissError:
            terms = repair(table, values, self.coding, self.response)
            sample = self._sample(family, design, replace(table, values=values))
            if not isinstance(self.options.method, str):
                notes += (
                    f"Your imputer gave values that {listing(terms)} cannot take. They were moved "
                    "to the nearest observed ones, which can bias the fit. Give the imputer "
                    "bounds, or use the default, Impute().",
                )
        return replace(sample, notes=notes)

    def _impute(self, offset: Floats, rng: np.random.Generator) -> tuple[Floats, tuple[str, ...]]:
        method, slots = self.options.method, list(self.slots)
        if callable(method) and not hasattr(method, "fit_transform"):
            return impute_with_function(method, self.table, rng), ()
        values, width = self.table.values, len(slots)
        if np.ptp(offset) > 0:  # it predicts the response, so it belongs in the model
            values = np.column_stack([values, offset])
            slots.append(Slot("offset", "real"))
        if not isinstance(method, str):
            return impute_with_estimator(method, values, slots, rng)[:, :width], ()
        values = np.column_stack([s.encode(c) for s, c in zip(slots, values.T, strict=True)])
        notes: tuple[str, ...] = ()
        if method == "em":
            values, notes = impute_em(values, slots, rng)
        elif method == "knn":
            values = impute_neighbors(values, slots, self.options.n_neighbors)
        else:
            values = impute_recursive(
                values, slots, rng if self.count > 1 else None, method == "gam"
            )
        decoded = [slot.decode(values[:, j]) for j, slot in enumerate(self.slots)]
        return np.column_stack(decoded), notes


def _refuse_empty(table: Table) -> None:
    empty = [table.variables[j].name for j in np.flatnonzero(table.missing.all(axis=0))]
    if empty:
        raise MamissError(
            f"No value of {listing(empty)} is observed in the usable rows, so it cannot be "
            "imputed. Remove it from the model."
        )


def too_wide(columns: int, rows: int) -> MamissError:
    return MamissError(
        f"The data are too wide to impute: {columns:,} columns for {rows:,} rows. Rank the "
        "columns with mamiss.screen(endog, exog, by='cc'), and fit on the leading ones."
    )


def bind_imputation(options: Impute, dataset: Dataset) -> Completing:
    table, coding, response = dataset.table.take(dataset.used), dataset.coding, dataset.response
    if dataset.completions:
        count = len(dataset.completions)
        return Supplied(
            name="complete",
            label=f"impute (yours, m={count})",
            reach="all",
            prediction="fill",
            count=count,
            table=table,
            coding=coding,
            response=response,
            completions=tuple(t.take(dataset.used) for t in dataset.completions),
        )
    _refuse_empty(table)
    factors = [*coding.factors.values(), response.factor]
    expressions = [f.expression for f in factors if f.expression is not None]
    logged = {name for e in expressions for name in e.logged}
    if response.family.positive and response.factor.expression is None:
        logged.add(table.variables[response.factor.sources[0]].name)
    slots = learn_slots(table, logged, {name for e in expressions for name in e.boxed})
    width, gaps = sum(slot.width for slot in slots), table.missing.any()
    if gaps and options.method in ("em", "glm", "gam") and width >= len(table.values):
        raise too_wide(width, len(table.values))
    count = options.m or (1 if options.method == "knn" else _DEFAULT_COUNT)
    method = options.method if isinstance(options.method, str) else "yours"
    return Imputing(
        name="complete",
        label=f"impute ({method}, m={count})" if gaps else "none",
        reach="all",
        prediction="fill",
        count=count if gaps else 1,
        table=table,
        coding=coding,
        response=response,
        options=options,
        slots=slots,
    )
