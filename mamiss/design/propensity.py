"""The columns of a propensity formula."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Mask
from ..checks import listing
from ..exceptions import MamissError
from ..fitting.rows import Outcome
from ..formula.binding import read
from ..formula.coding import learn_coding
from ..formula.grammar.spellings import arithmetic_warnings, refuse_foreign
from ..formula.grammar.terms import INTERCEPT, parse_formulas
from ..intake.containers import columns_named
from ..intake.rows import Source
from .dataset import Dataset, build_design
from .matrix import Design


def rows_with_propensity(text: str | None, probabilities: Any, source: Source) -> Mask:
    """Return the rows of the subset that have a known probability, or a value that predicts one."""
    known = source.numbers(probabilities, "probabilities")
    if known is not None:
        return ~np.isnan(known)
    if text is None:
        return np.zeros(len(source.index), dtype=bool)
    names = columns_named(source.whole, [text])
    if not names:  # the formula reads only the caller's own vectors, or nothing
        return np.ones(len(source.index), dtype=bool)
    return source.restrict(source.whole[names]).notna().any(axis=1).to_numpy()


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
    refuse_foreign(text, columns, scope)
    formula = parse_formulas(text, None, columns, [c for c in columns if c not in gaps], False)
    formula = replace(formula, warnings=tuple(arithmetic_warnings(text)))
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
    design = build_design(coding, reading.table, Outcome(ones), 0 * ones, ones)
    keep = design.term_of > 0
    names = [name for name, kept in zip(design.names, keep, strict=True) if kept]
    design = replace(design, X=design.X[:, keep], names=tuple(names), term_of=design.term_of[keep])
    return design, reading.warnings
