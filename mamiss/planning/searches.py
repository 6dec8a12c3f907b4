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
from ..exceptions import MamissError
from ..missing.sample import Strategy
from ..missing.summary import DataSummary
from ..spec.capabilities import Option
from ..weighting import Criterion, criterion_of
from ..weighting.criteria.focus import Focus
from ..weighting.criteria.information import CRITERIA
from .combinations import a_model, check_options


def against_sampling(data: DataSummary, criterion: Criterion | None) -> str:
    """Return why the subsets cannot be sampled, with a remedy; empty if they can."""
    if criterion is None or criterion.name not in CRITERIA:
        return "it draws subsets by an information criterion. Use fit('aic'), 'aicc' or 'bic'"
    if data.absorbs and not data.model.capabilities.least_squares:
        return "only linear models can absorb effects in it. Put C(g) in the formula and in always="
    if data.parameters > MOST_COLUMNS:
        return f"it takes at most {MOST_COLUMNS} columns. Use candidates='regularized'"
    return ""


def against_regularizing(
    data: DataSummary, strategy: Strategy | None, criterion: Criterion | None
) -> str:
    """Return why there can be no regularized candidates, with a remedy; empty if there can."""
    model = data.model
    if not model.capabilities.row_deviance:
        flexible = "" if model.random_terms else ", or 'flexible' to predict"
        return (
            f"it serves linear models and plain GLMs, and this is {a_model(model)}. Use "
            f"candidates='sampled' or 'stepwise'{flexible}"
        )
    if data.absorbs:
        return "it cannot absorb effects. Put C(g) in the formula and in always=, or use 'sampled'"
    if criterion is not None and criterion.name not in ("cv", "given"):
        return "only a cross-validation can repeat its search. Leave method out, or give CV(...)"
    if strategy is not None and (strategy.name == "zero" or strategy.rescales_response):
        return f"missing={strategy.label!r} has weights of its own. Leave missing out"
    return ""


def check_rule(
    rule: Rule, data: DataSummary, strategy: Strategy, criterion: Criterion | None
) -> None:
    """Refuse the user's own choice of rule where it is not valid."""
    why = ""
    check_options(data.model, Option.among(rule.name))
    if rule.name == "sampled":
        why = against_sampling(data, criterion)
    elif rule.name == "regularized":
        why = against_regularizing(data, strategy, criterion)
    elif rule.name == "screened" and criterion is not None and criterion.name == "focus":
        why = "it drops confounders that predict little, which Focus must see. Leave candidates out"
    if why:
        raise MamissError(f"candidates={rule.name!r} is not valid here: {why}.")


def with_prior(rule: Rule, space: Space, criterion: Criterion) -> Rule:
    """Return the rule with the prior odds that its `expected_terms` give each optional term."""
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


def with_focus(focus: Focus, space: Space, parameters: Sequence[str], rows: int) -> Space:
    """Return the space with the focus in every candidate, or refuse a focus with no estimate."""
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
    return with_focused_term(focus, space, names)


def focus_on_parameter(focus: Focus, space: Space, parameters: Sequence[str]) -> Criterion:
    """Return the criterion of a focus, which may name a term, by the name of its coefficient."""
    return criterion_of(Focus(parameters[_focused_columns(focus, space, parameters)[0]]))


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
