"""The tables from which ``method="auto"`` chooses how the candidates are weighted.

`IMPLIED_METHODS` is read first of all, because a method that the model or the user's candidates
imply also steers the other automatic choices. If it implies none, `METHODS` is read last, once the
strategy for gaps and the candidates are known. In each table the first row that applies decides,
and its reason is printed in the summary. docs/automatic.md repeats both.

A `Criterion` is a method as the pipeline runs it. Among the methods, "cv" is cross-validation, "kl"
is a penalised deviance that estimates the Kullback-Leibler loss, "hrcp" is the
heteroskedasticity-robust Cp, and "focus" minimises the error of one coefficient.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...candidates import Rule
from ...checks import listing
from ...formula.coding import Coding
from ...formula.grammar.terms import term_name
from ...missing.sample import Strategy
from ...missing.summary import DataSummary
from ...spec.capabilities import Capabilities
from ...weighting import Criterion, criterion_of
from ...weighting.criteria.focus import Focus
from ...weighting.criteria.kl import KL, kl_weights
from ..request import Call
from .table import Decision, Row, decide, otherwise


@dataclass(frozen=True)
class MethodFacts:
    """What the table `METHODS` knows of a fit.

    Attributes
    ----------
    data : DataSummary
        The counts and flags that describe the data.
    strategy : Strategy
        The treatment of missing values.
    single_group_terms : sequence of str
        The optional terms that belong to single groups, as each state's own trend does. A fit
        without the group knows nothing of such a term, so cross-validation cannot judge it.
    is_regularized : bool
        Whether the candidates are the small models and ridge fits of a regularized search.
    """

    data: DataSummary
    strategy: Strategy
    single_group_terms: Sequence[str]
    is_regularized: bool = False

    @property
    def model(self) -> Capabilities:
        """The properties of the kind of model."""
        return self.data.model.capabilities


IMPLIED_METHODS: list[Row[Call, str | None]] = [
    Row(
        applies=lambda call: bool(call.dataset.coding.formula.instrumented),
        choice="focus",
        reason="with instruments, goodness of fit is no guide to the effect",
    ),
    Row(
        applies=lambda call: _needs_information_criterion(call.choices.rule),
        choice="bic",
        reason="these candidates need an information criterion",
    ),
    Row(applies=otherwise, choice=None),
]

METHODS: list[Row[MethodFacts, str]] = [
    Row(
        applies=lambda facts: facts.is_regularized,
        choice="cv",
        reason="the search for regularized candidates is repeated in each fold",
    ),
    Row(
        applies=lambda facts: facts.strategy.balances,
        choice="kl",
        reason="with a penalty that allows for the balancing weights",
    ),
    Row(
        applies=lambda facts: facts.data.has_named_groups and not facts.single_group_terms,
        choice="cv",
        reason="the default with groups, each of which is held out as a whole",
    ),
    Row(
        applies=lambda facts: facts.data.absorbs and not facts.strategy.rescales_response,
        choice="kl",
        reason="the default with absorbed effects",
    ),
    # This row differs from the next only in its reason, which must suit a linear mixed model.
    Row(
        applies=lambda facts: not facts.model.least_squares and facts.model.additive_errors,
        choice="kl",
        reason="the default outside least squares",
    ),
    Row(
        applies=lambda facts: not facts.model.least_squares,
        choice="kl",
        reason="the default outside linear models",
    ),
    Row(
        applies=lambda facts: facts.strategy.name == "zero",
        choice="mallows",
        reason="the default under missing='zero'",
    ),
    Row(
        applies=lambda facts: facts.strategy.rescales_response,
        choice="hrcp",
        reason="the default when the response has inverse probability weights",
    ),
    Row(
        applies=otherwise,
        choice="jackknife",
        reason="the default for linear models",
    ),
]


def implied_method(call: Call) -> Decision[Criterion] | None:
    """Return the method that the model or the user's candidates imply, or None."""
    decision = decide(IMPLIED_METHODS, call)
    if decision.choice is None:
        return None
    if decision.choice == "focus":
        criterion = criterion_of(_focus_on_instrumented_term(call.dataset.coding))
    else:
        criterion = criterion_of(decision.choice)
    return Decision(criterion, decision.reason)


def choose_method(facts: MethodFacts) -> Decision[Criterion]:
    """Return the method for a fit in which nothing has implied one."""
    decision = decide(METHODS, facts)
    criterion = criterion_of(decision.choice)

    # Overdispersed counts would get too many terms, so their deviance is divided by the
    # dispersion. Balanced rows use Takeuchi's count of the parameters, which allows for it already.
    if criterion.name == "kl" and facts.model.rescales_deviance and not facts.strategy.balances:
        criterion = replace(criterion, weigh=partial(kl_weights, KL(), dispersed=True))

    # A user who gave groups expects cross-validation, and is told what ruled it out.
    if facts.data.has_named_groups and facts.single_group_terms and not facts.is_regularized:
        names = listing(facts.single_group_terms, most=3)
        reason = f"{names} belongs to single groups, so cross-validation cannot judge it"
        return Decision(criterion, reason)
    return Decision(criterion, decision.reason)


def _needs_information_criterion(rule: Rule | None) -> bool:
    """Return whether the user's candidates are sampled, or have a prior on their size."""
    if rule is None:
        return False
    return rule.name == "sampled" or rule.expected_terms is not None


def _focus_on_instrumented_term(coding: Coding) -> Focus:
    """Return a focus on the first instrumented term, or on its first column if it has several."""
    term = coding.formula.instrumented[0]
    columns = np.flatnonzero(coding.term_of == coding.formula.terms.index(term))
    if len(columns) > 1:
        return Focus(coding.names[columns[0]])
    return Focus(term_name(term))
