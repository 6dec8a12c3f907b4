"""What sampled and regularized candidates, a prior on size and a focus each need of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Ints
from ..candidates import Rule
from ..candidates.sampled.search import MOST_COLUMNS
from ..candidates.space import Space
from ..checks import listing, suggestion
from ..design.dataset import Dataset
from ..design.matrix import Design
from ..exceptions import MamissError
from ..formula.grammar.terms import term_name
from ..missing.sample import Strategy
from ..spec.model import ModelSpec
from ..weighting import Criterion, criterion_of
from ..weighting.criteria.focus import Focus
from ..weighting.criteria.information import CRITERIA
from .combinations import a_model, check_options


def implied_criterion(rule: Rule | None, dataset: Dataset) -> tuple[Criterion, str] | None:
    """What ``method="auto"`` means, if the rule or the model settles it; with the reason."""
    coding = dataset.coding
    for term in coding.formula.instrumented[:1]:
        names = np.array(coding.names)[coding.term_of == coding.formula.terms.index(term)]
        name = str(names[0]) if len(names) > 1 else term_name(term)
        return criterion_of(Focus(name)), "with instruments, fit is no guide to the effect"
    if rule is not None and (rule.name == "sampled" or rule.expected_terms is not None):
        return criterion_of("bic"), "these candidates need an information criterion"
    return None


def against_sampling(design: Design, model: ModelSpec, criterion: Criterion | None) -> str:
    """Why the subsets cannot be sampled, with a remedy; empty if they can."""
    if criterion is None or criterion.name not in CRITERIA:
        return "it draws subsets by an information criterion. Use fit('aic'), 'aicc' or 'bic'"
    if design.structure.effects is not None and not model.capabilities.least_squares:
        return "only linear models can absorb effects in it. Put C(g) in the formula and in always="
    if len(model.layout(design.names).columns) > MOST_COLUMNS:
        return f"it takes at most {MOST_COLUMNS} columns. Use candidates='regularized'"
    return ""


def against_regularizing(
    design: Design, model: ModelSpec, strategy: Strategy | None, criterion: Criterion | None
) -> str:
    """Why there can be no regularized candidates, with a remedy; empty if there can."""
    if not model.capabilities.row_deviance:
        flexible = "" if model.random_terms else ", or 'flexible' to predict"
        return (
            f"it serves linear models and plain GLMs, and this is {a_model(model)}. Use "
            f"candidates='sampled' or 'stepwise'{flexible}"
        )
    if design.structure.effects is not None:
        return "it cannot absorb effects. Put C(g) in the formula and in always=, or use 'sampled'"
    if criterion is not None and criterion.name not in ("cv", "given"):
        return "only a cross-validation can repeat its search. Leave method out, or give CV(...)"
    if strategy is not None and (strategy.name == "zero" or strategy.rescales_response):
        return f"missing={strategy.label!r} has weights of its own. Leave missing out"
    return ""


def check_rule(
    rule: Rule, design: Design, model: ModelSpec, strategy: Strategy, criterion: Criterion | None
) -> None:
    """Refuse the user's own choice of rule where it is not valid."""
    why = ""
    check_options(model, [rule.name])
    if rule.name == "sampled":
        why = against_sampling(design, model, criterion)
    elif rule.name == "regularized":
        why = against_regularizing(design, model, strategy, criterion)
    elif rule.name == "screened" and criterion is not None and criterion.name == "focus":
        why = "it drops confounders that predict little, which Focus must see. Leave candidates out"
    if why:
        raise MamissError(f"candidates={rule.name!r} is not valid here: {why}.")


def with_prior(rule: Rule, space: Space, criterion: Criterion) -> Rule:
    expected, count = rule.expected_terms, len(space.optional)
    if expected is None:
        return rule
    if criterion.name not in CRITERIA:
        raise MamissError(
            "expected_terms is a prior for an information criterion. Use fit('aic'), 'aicc' or "
            "'bic', or leave it out."
        )
    if expected >= count:
        raise MamissError(
            f"expected_terms is {expected:g}, but there are only {count:,} optional terms. Give "
            "fewer than that."
        )
    label = f"{rule.label}, {expected:g} expected"
    return replace(rule, label=label, log_odds=float(np.log(expected / (count - expected))))


def with_focus(
    focus: Focus, space: Space, parameters: Sequence[str], rows: int
) -> tuple[Space, Criterion]:
    """The space with the coefficient's term in every candidate, and its criterion."""
    names, name = list(parameters), focus.name
    columns = _focused_columns(focus, space, names)
    if not len(columns):
        raise MamissError(
            f"Focus names {name!r}, which is not a coefficient of the model."
            f"{suggestion(name, names)} Choose among {listing(names)}."
        )
    if len(columns) > 1:
        raise MamissError(
            f"Focus names {name!r}, which has {len(columns)} coefficients. Choose one of "
            f"{listing(names[j] for j in columns)}."
        )
    if not space.live[columns[0]]:
        raise MamissError(
            f"Focus names {name!r}, which has no estimate: it is constant, absorbed, or a "
            "combination of other columns. Remove whichever term repeats it."
        )
    if space.live.sum() >= rows:
        raise MamissError(
            f"Focus measures bias from the model with all {space.live.sum():,} columns, which "
            f"{rows:,} rows cannot fit. Use fewer controls."
        )
    return with_focused_term(focus, space, names), criterion_of(Focus(names[columns[0]]))


def with_focused_term(focus: Focus, space: Space, parameters: Sequence[str]) -> Space:
    """Return the space with the focus in every candidate, unless the user has listed those."""
    if space.formula.listed:
        return space
    owners = space.term_of[_focused_columns(focus, space, parameters)]
    return replace(space, always=space.with_margins(np.isin(np.arange(len(space.always)), owners)))


def _focused_columns(focus: Focus, space: Space, parameters: Sequence[str]) -> Ints:
    if focus.name in parameters:
        return np.array([parameters.index(focus.name)])
    readers = [t for t in range(len(space.always)) if _is_called(focus.name, space, t)]
    return np.flatnonzero(np.isin(space.term_of, readers))


def _is_called(name: str, space: Space, term: int) -> bool:
    return space.names[term] in (name, f"C({name})", f"Q({name!r})", f'Q("{name}")')
