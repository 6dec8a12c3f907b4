"""Refuse a fit that is too large, before the work that would be wasted on it.

The later stages enforce most of these limits too. They are checked early here, so that the user
does not wait for a huge matrix to be built, or for the imputer to run, only to get an error.
docs/limits.md lists the limits.
"""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np

from ..arrays import Ints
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
from .auto.shape import WIDE_COLUMNS_PER_ROW
from .request import is_auto


def check_columns_per_term(candidates: Any, coding: Coding, table: Table) -> None:
    """Refuse a term with more columns than any candidate may have, before those are built.

    `candidates` is the user's option, `coding` says how the terms become columns, and `table` holds
    the variables. The term passes if screening will be used, since that may drop it.
    """
    if np.bincount(coding.term_of).max(initial=0) <= MAX_COLUMNS:
        return

    is_complete = ~np.any(table.missing, axis=1)
    if is_auto(candidates):
        will_screen = len(coding.names) > WIDE_COLUMNS_PER_ROW * is_complete.sum()
    else:
        will_screen = rule_of(candidates).name == "screened"

    # A strategy may use only the complete rows, and so only the levels that occur in those.
    complete_coding = learn_coding(coding.formula, coding.factors, table, is_complete)
    columns_per_term = np.bincount(complete_coding.term_of)
    if will_screen or columns_per_term.max(initial=0) <= MAX_COLUMNS:
        return

    widest_term = coding.formula.terms[int(np.argmax(columns_per_term))]
    raise MamissError(
        f"{term_name(widest_term)!r} has {columns_per_term.max():,} columns; the limit for all the "
        f"candidates is {MAX_COLUMNS:,}. Absorb it, as in y ~ x | g; give it a random intercept, "
        "(1 | g); or merge levels."
    )


def check_plan(plan: Plan, design: Design, covariance: Covariance) -> None:
    """Refuse at once what the fits or their errors would refuse only after the imputer has run."""
    if plan.strategy.imputes:
        _check_size_before_imputing(plan, design)

    # The leverages of absorbed effects have a limit of their own.
    effects = design.structure.effects
    method_needs_leverages = plan.criterion.name in ("jackknife", "hrcp")
    errors_need_leverages = covariance.kind in ("HC2", "HC3")
    if effects is not None and (method_needs_leverages or errors_need_leverages):
        is_fitted = design.has_response if plan.strategy.imputes else design.complete
        check_leverages(effects.take(np.flatnonzero(is_fitted)))


def _check_size_before_imputing(plan: Plan, design: Design) -> None:
    """Refuse too many imputations, columns or candidates, as far as their numbers are known."""
    if plan.strategy.is_random:  # The user's own completed frames have no limit.
        check_count("Impute(m=...)", plan.strategy.n_samples, most=MOST_IMPUTATIONS)

    if plan.rule.name != "screened":
        n_columns = len(plan.space.columns(plan.space.allowed))
        check_limits(1, n_columns)  # the one candidate with every term

    if plan.rule.name == "all":
        n_candidates = _count_subsets(plan, design)
        n_rows = int(design.has_response.sum())
        absorbs = design.structure.effects is not None
        plan.criterion.check_size(n_candidates, n_rows, plan.model.capabilities, absorbs)


def _count_subsets(plan: Plan, design: Design) -> int:
    """Return the number of all subsets. The rule itself raises an error if they are too many."""
    # Once imputed, all the rows have one pattern of observed terms, which is every term.
    context = Context(
        space=plan.space,
        sample=Sample.unweighted(plan.model, design),
        patterns=plan.space.allowed[None],
        pattern_sizes=np.array([len(design.y)]),
        build_judged_rows=_data_are_not_needed,
    )
    return len(plan.rule.generate(context))


def _data_are_not_needed(columns: Ints) -> NoReturn:
    raise AssertionError("All subsets are formed without the data.")
