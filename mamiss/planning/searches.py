"""Check and prepare the choices that need more of a fit than a plain list of candidates does.

- *Sampled* candidates are subsets that are drawn at random by an information criterion's weights.
- *Regularized* candidates are small models and ridge fits, which a cross-validation searches for.
- *Screened* candidates use only the terms that are most related to the response on their own.
- ``expected_terms`` is a prior on the number of terms in a candidate.
- A `Focus` asks for the weights that minimise the error of one coefficient.

The ``obstacle_to_`` functions serve both "auto", which then chooses something else, and the errors
for a user's own choice. A `Space` holds the formula's terms, says which are in every candidate
(`always`), and gives the term of each coefficient (`term_of`).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Ints
from ..candidates import Rule
from ..candidates.sampled.search import MAX_SAMPLED_COLUMNS
from ..candidates.space import Space
from ..checks import listing, suggestion
from ..exceptions import MamissError
from ..missing.sample import Strategy
from ..missing.summary import DataSummary
from ..spec.capabilities import Option
from ..weighting import Criterion, criterion_of
from ..weighting.criteria.focus import Focus
from ..weighting.criteria.information import CRITERIA
from .combinations import check_options, model_with_article

# Sampled, regularized and screened candidates


def check_rule(
    rule: Rule, data: DataSummary, strategy: Strategy, criterion: Criterion | None
) -> None:
    """Refuse the user's own choice of candidates where it is not valid.

    `criterion` is the method that sets the weights, or None if it is still to be chosen.
    """
    check_options(data.model, Option.among(rule.name))

    obstacle = None
    if rule.name == "sampled":
        obstacle = obstacle_to_sampling(data, criterion)
    elif rule.name == "regularized":
        obstacle = obstacle_to_regularizing(data, strategy, criterion)
    elif rule.name == "screened" and criterion is not None and criterion.name == "focus":
        obstacle = (
            "it drops confounders that predict little, which Focus must see. Leave candidates out"
        )
    if obstacle:
        raise MamissError(f"candidates={rule.name!r} is not valid here: {obstacle}.")


def obstacle_to_sampling(data: DataSummary, criterion: Criterion | None) -> str | None:
    """Return why the subsets cannot be sampled, with a remedy, or None if they can."""
    if criterion is None or criterion.name not in CRITERIA:
        return "it draws subsets by an information criterion. Use fit('aic'), 'aicc' or 'bic'"
    if data.absorbs and not data.model.capabilities.least_squares:
        return "only linear models can absorb effects in it. Put C(g) in the formula and in always="
    if data.n_params > MAX_SAMPLED_COLUMNS:
        return f"it takes at most {MAX_SAMPLED_COLUMNS} columns. Use candidates='regularized'"
    return None


def obstacle_to_regularizing(
    data: DataSummary, strategy: Strategy | None, criterion: Criterion | None
) -> str | None:
    """Return why there can be no regularized candidates, with a remedy, or None if there can.

    A `strategy` or `criterion` of None is still to be chosen, and so is no obstacle.
    """
    model = data.model
    if not model.capabilities.row_deviance:
        remedy = "Use candidates='sampled' or 'stepwise'"
        if not model.random_terms:
            remedy += ", or 'flexible' to predict"
        return (
            f"it serves linear models and plain GLMs, and this is {model_with_article(model)}. "
            f"{remedy}"
        )
    if data.absorbs:
        return (
            "it cannot absorb effects. Put C(g) in the formula and in always=, or use "
            "candidates='stepwise'"
        )
    if criterion is not None and criterion.name not in ("cv", "given"):
        return "only a cross-validation can repeat its search. Leave method out, or give CV(...)"
    if strategy is not None and (strategy.name == "zero" or strategy.rescales_response):
        return f"missing={strategy.label!r} has weights of its own. Leave missing out"
    return None


# A prior on the size of the candidates


def with_size_prior(rule: Rule, space: Space, criterion: Criterion) -> Rule:
    """Return the rule with the prior log odds that its `expected_terms` give each optional term.

    If k of n optional terms are expected, each is present with probability k / n, and so has the
    odds k / (n - k).
    """
    n_expected = rule.expected_terms
    if n_expected is None:
        return rule
    if criterion.name not in CRITERIA:
        raise MamissError(
            "expected_terms is a prior for an information criterion. Use fit('aic'), 'aicc' or "
            "'bic', or leave it out."
        )

    n_optional = len(space.optional)
    if n_expected >= n_optional:
        raise MamissError(
            f"expected_terms is {n_expected:g}, but there are only {n_optional:,} optional terms. "
            "Give fewer than that."
        )

    log_odds = float(np.log(n_expected / (n_optional - n_expected)))
    return replace(rule, label=f"{rule.label}, {n_expected:g} expected", log_odds=log_odds)


# A focus on one coefficient


def check_focus(focus: Focus, space: Space, param_names: Sequence[str], n_rows: int) -> None:
    """Refuse a focus that does not name exactly one coefficient which the data can estimate."""
    name = focus.name
    positions = _focused_positions(focus, space, param_names)
    if len(positions) == 0:
        raise MamissError(
            f"Focus names {name!r}, which is not a coefficient of the model."
            f"{suggestion(name, param_names)} Choose among {listing(param_names)}."
        )
    if len(positions) > 1:
        raise MamissError(
            f"Focus names {name!r}, which has {len(positions)} coefficients. Choose one of "
            f"{listing(param_names[j] for j in positions)}."
        )

    is_estimable = space.live
    if not is_estimable[positions[0]]:
        raise MamissError(
            f"Focus names {name!r}, which has no estimate: it is constant, absorbed, or a "
            "combination of other columns. Remove whichever term repeats it."
        )
    n_columns = is_estimable.sum()
    if n_columns >= n_rows:
        raise MamissError(
            f"Focus measures bias from the model with all {n_columns:,} columns, which "
            f"{n_rows:,} rows cannot fit. Use fewer controls."
        )


def with_focused_term(focus: Focus, space: Space, param_names: Sequence[str]) -> Space:
    """Return the space with the focus in every candidate, unless the user has listed those."""
    if space.formula.listed:
        return space
    focused_terms = space.term_of[_focused_positions(focus, space, param_names)]
    is_focused_term = np.isin(np.arange(len(space.always)), focused_terms)
    # `with_margins` adds the other `always` terms, and the main effects of an interaction.
    return replace(space, always=space.with_margins(is_focused_term))


def focus_on_parameter(focus: Focus, space: Space, param_names: Sequence[str]) -> Criterion:
    """Return the criterion of a focus under its coefficient's name, even if it named a term."""
    position = _focused_positions(focus, space, param_names)[0]
    return criterion_of(Focus(param_names[position]))


def _focused_positions(focus: Focus, space: Space, param_names: Sequence[str]) -> Ints:
    """Return the position of the coefficient that a focus names, or all those of such a term."""
    name = focus.name
    if name in param_names:
        return np.array([param_names.index(name)])

    # A variable's bare name also stands for its term as a categorical, or in quotes.
    spellings = (name, f"C({name})", f"Q({name!r})", f'Q("{name}")')
    named_terms = [term for term in range(len(space.always)) if space.names[term] in spellings]
    return np.flatnonzero(np.isin(space.term_of, named_terms))
