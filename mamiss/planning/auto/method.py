"""What ``method="auto"`` chooses, and why."""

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
from ...weighting.criteria.kl import KL, kl
from ..request import Call
from .table import Decision, Row, decide, otherwise

# These settle the method before the strategy and the candidates are chosen, which then suit it.
IMPLIED_METHODS: list[Row[Call, str | None]] = [
    Row(
        lambda fit: fit.dataset.coding.formula.instrumented,
        "focus",
        "with instruments, fit is no guide to the effect",
    ),
    Row(
        lambda fit: _needs_information_criterion(fit.choices.rule),
        "bic",
        "these candidates need an information criterion",
    ),
    Row(otherwise, None, ""),
]

METHODS: list[Row[MethodFacts, str]] = [
    Row(
        lambda fit: fit.regularized,
        "cv",
        "its folds repeat the search",
    ),
    Row(
        lambda fit: fit.strategy.balances,
        "kl",
        "the default for balanced rows, with Takeuchi's count",
    ),
    Row(
        lambda fit: fit.data.has_named_groups and not fit.unseen,
        "cv",
        "the default with groups, which its folds keep whole",
    ),
    Row(
        lambda fit: fit.data.absorbs and not fit.strategy.rescales_response,
        "kl",
        "the default with absorbed effects",
    ),
    Row(
        lambda fit: not fit.model.least_squares and fit.model.additive_errors,
        "kl",
        "the default outside least squares",
    ),
    Row(
        lambda fit: not fit.model.least_squares,
        "kl",
        "the default outside linear models",
    ),
    Row(
        lambda fit: fit.strategy.name == "zero",
        "mallows",
        "the default for this treatment of gaps",
    ),
    Row(
        lambda fit: fit.strategy.rescales_response,
        "hrcp",
        "the default for this treatment of gaps",
    ),
    Row(
        otherwise,
        "jackknife",
        "the default for linear models",
    ),
]


@dataclass(frozen=True)
class MethodFacts:
    """What the table of methods knows of a fit.

    Attributes
    ----------
    unseen : list of str
        The optional terms that a fit without a group knows nothing of.
    regularized : bool
        The candidates are regularized.
    """

    data: DataSummary
    strategy: Strategy
    unseen: Sequence[str]
    regularized: bool = False

    @property
    def model(self) -> Capabilities:
        return self.data.model.capabilities


def implied_method(call: Call) -> Decision[Criterion] | None:
    """Return the method that the model or the user's candidates imply, if they imply one."""
    decision = decide(IMPLIED_METHODS, call)
    if decision.choice is None:
        return None
    if decision.choice == "focus":
        return Decision(criterion_of(_instrumented_focus(call.dataset.coding)), decision.reason)
    return Decision(criterion_of(decision.choice), decision.reason)


def choose_method(fit: MethodFacts) -> Decision[Criterion]:
    """Return what sets the weights, where nothing has implied it."""
    decision = decide(METHODS, fit)
    criterion = criterion_of(decision.choice)
    # Takeuchi's count, which balanced rows have, allows for dispersion already.
    if criterion.name == "kl" and fit.model.rescales_deviance and not fit.strategy.balances:
        criterion = replace(criterion, weigh=partial(kl, KL(), dispersed=True))
    if fit.data.has_named_groups and fit.unseen and not fit.regularized:
        reason = f"{listing(fit.unseen, 3)} belongs to single groups, so folds cannot judge it"
        return Decision(criterion, reason)
    return Decision(criterion, decision.reason)


def _needs_information_criterion(rule: Rule | None) -> bool:
    return rule is not None and (rule.name == "sampled" or rule.expected_terms is not None)


def _instrumented_focus(coding: Coding) -> Focus:
    """Return the focus on the first instrumented term, or on the first of its columns."""
    term = coding.formula.instrumented[0]
    columns = np.flatnonzero(coding.term_of == coding.formula.terms.index(term))
    return Focus(coding.names[columns[0]] if len(columns) > 1 else term_name(term))
