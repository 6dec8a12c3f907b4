"""Limits of size, refused before the work that they guard."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..candidates import rule_of
from ..candidates.context import MAX_COLUMNS, Context, check_limits
from ..checks import MOST_IMPUTATIONS, check_count
from ..design.matrix import Design
from ..exceptions import MamissError
from ..fitting.effects.absorber import check_leverages
from ..fitting.errors.covariance import Covariance
from ..formula.coding import Coding, learn_coding
from ..formula.grammar.terms import term_name
from ..intake.variables import Table
from ..missing.sample import Sample
from ..pipeline import Plan
from .auto.shape import WIDE
from .request import is_auto


def check_width(candidates: Any, coding: Coding, table: Table) -> None:
    """Refuse a term that is too wide for any candidate, before its columns are built."""
    if np.bincount(coding.term_of).max(initial=0) <= MAX_COLUMNS:
        return
    complete = ~table.missing.any(axis=1)
    if is_auto(candidates):
        screens = len(coding.names) > WIDE * complete.sum()
    else:
        screens = rule_of(candidates).name == "screened"
    # A strategy may use only the complete rows, and so only their levels.
    widths = np.bincount(learn_coding(coding.formula, coding.factors, table, complete).term_of)
    if not screens and widths.max(initial=0) > MAX_COLUMNS:
        raise MamissError(
            f"{term_name(coding.formula.terms[int(np.argmax(widths))])!r} has {widths.max():,} "
            f"columns; the limit for all the candidates is {MAX_COLUMNS:,}. Absorb it, as in "
            "y ~ x | g; give it a random intercept, (1 | g); or merge levels."
        )


def check_plan(plan: Plan, design: Design, covariance: Covariance) -> None:
    """Refuse now what the fits or their errors would refuse only after the imputer has run."""
    space, can, effects = plan.space, plan.model.capabilities, design.structure.effects
    imputes = plan.strategy.imputes
    if imputes and plan.strategy.is_random:
        check_count("Impute(m=...)", plan.strategy.count, most=MOST_IMPUTATIONS)
    if imputes and plan.rule.name != "screened":
        check_limits(1, len(space.columns(space.allowed)))
    if imputes and plan.rule.name == "all":
        sample, sizes = Sample.plain(plan.model, design), np.array([len(design.y)])
        context = Context(space, sample, space.allowed[None], sizes, _no_rows)
        count, rows = len(plan.rule.generate(context)), int(design.answered.sum())
        plan.criterion.check_size(count, rows, can, effects is not None)
    leverages = plan.criterion.name in ("jackknife", "hrcp") or covariance.kind in ("HC2", "HC3")
    if effects is not None and leverages:
        rows_fitted = design.answered if imputes else design.complete
        check_leverages(effects.take(np.flatnonzero(rows_fitted)))


def _no_rows(columns: Any) -> Any:
    raise AssertionError("All subsets are formed without the data.")
