"""Turn the option ``candidates=`` into the terms that candidates may have, and a rule to form them.

These steps of planning follow the choice of a `Strategy` for missing values, since that decides
which rows are fitted, and so which columns can be estimated. In both public functions, `criterion`
is the method that sets the candidates' weights, or None if it is still to be chosen.

*Screening* keeps only the terms that are most related to the response on their own. "auto" uses it
on *wide* data, which have nearly as many columns as rows, if no other search suits them.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..candidates import Rule, listed_rule
from ..candidates.space import Space, listed_terms
from ..candidates.unseen import find_single_group_terms
from ..candidates.usable import usable_space
from ..design.dataset import Dataset
from ..missing.sample import Strategy
from ..missing.summary import DataSummary
from ..weighting import Criterion
from .auto.candidates import CandidateFacts, FallbackSearch, choose_candidates, fallback_search
from .auto.method import MethodFacts, choose_method
from .auto.shape import is_wide
from .auto.table import Decision
from .combinations import check_combination
from .given import names_ridge_fits
from .request import Call
from .searches import check_focus, check_rule, with_focused_term


@dataclass(frozen=True)
class TermPlan:
    """The terms from which candidates are formed, and what was learnt in finding them.

    Attributes
    ----------
    dataset : Dataset
        The data, coded with the levels that the strategy's rows have.
    data : DataSummary
        The counts and flags that describe `dataset`.
    space : Space
        The terms that candidates may have, those that they must have, and their estimable columns.
    single_group_terms : tuple of str
        The optional terms that belong to single groups, as each state's own trend does, so that
        cross-validation cannot judge them. They are looked for only if it might have to.
    fallback : str or None
        The search that "auto" takes if the subsets are too many: "focused", "sampled" or
        "regularized". It is None if no search suits, or if the user chose the candidates.
    warnings : tuple of str
        The warnings about columns that were removed because they cannot be estimated.
    """

    dataset: Dataset
    data: DataSummary
    space: Space
    single_group_terms: tuple[str, ...]
    fallback: FallbackSearch
    warnings: tuple[str, ...]


def plan_terms(
    call: Call, dataset: Dataset, strategy: Strategy, criterion: Criterion | None
) -> TermPlan:
    """Return the terms that the strategy's rows can estimate, and refuse what does not suit it."""
    data = DataSummary.of(dataset)
    rule = call.choices.rule  # None under "auto"
    fallback = None
    if rule is not None:
        check_rule(rule, data, strategy, criterion)
    elif not call.lists_formulas:
        fallback = fallback_search(data, strategy, criterion, call.fit_options.select)
    if criterion is not None:
        check_combination(strategy, criterion, data)

    has_wide_data = is_wide(data, strategy)
    if _has_weights_for_ridge_fits(call):
        will_screen = False
    elif rule is None:
        will_screen = has_wide_data and fallback is None
    else:
        will_screen = rule.name == "screened"

    # A level that no fitted row has gets no column. But screening and the imputer read rows that
    # the final fits may not use, so they keep every level.
    is_fitted = strategy.reached_rows(dataset.design)
    if not (will_screen or strategy.imputes):
        dataset = dataset.with_levels_of(is_fitted)

    # A search, or "auto", can cope with more columns than rows.
    may_be_wide = rule is None or rule.search is not None
    space, warnings = usable_space(
        dataset, call.choices.always, strategy, screens=will_screen, may_be_wide=may_be_wide
    )
    if criterion is not None and criterion.name == "focus":
        param_names = dataset.layout.names
        check_focus(criterion.options, space, param_names, n_rows=int(is_fitted.sum()))
        space = with_focused_term(criterion.options, space, param_names)

    single_group_terms: tuple[str, ...] = ()
    if _may_cross_validate(strategy, criterion) and not will_screen:
        single_group_terms = tuple(find_single_group_terms(dataset.design, space))
    if single_group_terms and not has_wide_data:
        fallback = None  # Regularized candidates need the folds that cannot judge these terms.

    return TermPlan(
        dataset=dataset,
        data=DataSummary.of(dataset),
        space=space,
        single_group_terms=single_group_terms,
        fallback=fallback,
        warnings=warnings,
    )


def _has_weights_for_ridge_fits(call: Call) -> bool:
    """Return whether the user's own weights belong to ridge fits, which take all the terms."""
    if names_ridge_fits(call.fit_options.method):
        return True
    # In a repeat of the fit the weights have lost their labels, and their rule fits the ridges.
    fixed_rule = call.fit_options.fixed_candidates
    return fixed_rule is not None and fixed_rule.search is not None


def _may_cross_validate(strategy: Strategy, criterion: Criterion | None) -> bool:
    """Return whether the method is cross-validation, or "auto" may yet choose that."""
    if criterion is None:
        return not strategy.balances
    return criterion.name == "cv"


def plan_candidates(
    call: Call, terms: TermPlan, strategy: Strategy, criterion: Criterion | None
) -> Decision[Rule]:
    """Return the rule for the candidates that the user gave, or else the one that "auto" takes."""
    if call.fit_options.fixed_candidates is not None:
        return Decision(call.fit_options.fixed_candidates)
    if call.lists_formulas:
        return Decision(listed_rule(listed_terms(terms.space.formula), "your formulas"))
    named_rule = call.choices.rule
    if named_rule is not None:
        return Decision(named_rule)

    # What the candidates cost depends on the method that will weight them, so that is anticipated.
    if criterion is None:
        method_facts = MethodFacts(terms.data, strategy, terms.single_group_terms)
        criterion = choose_method(method_facts).choice

    facts = CandidateFacts(
        data=terms.data,
        space=terms.space,
        term_has_gaps=terms.dataset.design.term_gaps,
        strategy=strategy,
        criterion=criterion,
        fallback=terms.fallback,
    )
    return choose_candidates(facts)
