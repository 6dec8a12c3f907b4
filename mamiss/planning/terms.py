"""From ``candidates=`` to the terms that candidates may have, and the rule that forms them."""

from __future__ import annotations

from dataclasses import dataclass

from ..candidates import Rule, listed_rule
from ..candidates.space import Space, listed_terms
from ..candidates.unseen import unseen_terms
from ..candidates.usable import usable_space
from ..design.dataset import Dataset
from ..missing.sample import Strategy
from ..missing.summary import DataSummary
from ..weighting import Criterion
from .auto.candidates import CandidateFacts, Standby, choose_candidates, standby_search
from .auto.method import MethodFacts, choose_method
from .auto.shape import is_wide
from .auto.table import Decision
from .combinations import check_combination
from .given import has_ridges
from .request import Call
from .searches import check_rule, with_focus


@dataclass(frozen=True)
class Terms:
    """The terms from which candidates are formed.

    Attributes
    ----------
    dataset, data : Dataset and DataSummary
        The data, coded with the levels that the strategy's rows have, and their summary.
    unseen : tuple of str
        The optional terms that belong to single groups, if folds might have to judge them.
    standby : str or None
        The search that "auto" takes if the subsets are too many.
    """

    dataset: Dataset
    data: DataSummary
    space: Space
    unseen: tuple[str, ...]
    standby: Standby
    warnings: tuple[str, ...]


def plan_terms(
    call: Call, dataset: Dataset, strategy: Strategy, criterion: Criterion | None
) -> Terms:
    """Return the terms that the strategy's rows can estimate, and refuse what does not suit it."""
    data = DataSummary.of(dataset)
    rule = call.choices.rule
    standby = None
    if rule is not None:
        check_rule(rule, data, strategy, criterion)
    elif not call.lists_formulas:
        standby = standby_search(data, strategy, criterion, call.request.select)
    if criterion is not None:
        check_combination(strategy, criterion, data)
    wide = is_wide(data, strategy)
    screens = (wide and standby is None) if rule is None else rule.name == "screened"
    screens = screens and not _names_ridges(call)

    # Screening and the imputer read rows that the final fits may not use, so they keep every level.
    reached = strategy.reached(dataset.design)
    if not (screens or strategy.imputes):
        dataset = dataset.with_levels_of(reached)
    may_be_wide = rule is None or rule.search is not None
    space, warnings = usable_space(
        dataset, call.choices.always, strategy, screens=screens, may_be_wide=may_be_wide
    )
    if criterion is not None and criterion.name == "focus":
        space = with_focus(criterion.options, space, dataset.layout.names, int(reached.sum()))

    may_use_folds = not strategy.balances if criterion is None else criterion.name == "cv"
    unseen = unseen_terms(dataset.design, space) if may_use_folds and not screens else []
    if unseen and not wide:
        standby = None  # regularized candidates would need the folds that cannot judge these terms
    return Terms(dataset, DataSummary.of(dataset), space, tuple(unseen), standby, warnings)


def _names_ridges(call: Call) -> bool:
    """Return whether the user's own weights belong to ridge fits, which take all the terms."""
    listed = call.request.listed
    return has_ridges(call.request.method) or (listed is not None and listed.search is not None)


def plan_candidates(
    call: Call, terms: Terms, strategy: Strategy, criterion: Criterion | None
) -> Decision[Rule]:
    """Return the candidates that the user gave, or else those that the table chooses."""
    if call.request.listed is not None:
        return Decision(call.request.listed)
    if call.lists_formulas:
        return Decision(listed_rule(listed_terms(terms.space.formula), "your formulas"))
    if (rule := call.choices.rule) is not None:
        return Decision(rule)
    # What the candidates cost depends on the method that will weight them.
    expected = criterion or choose_method(MethodFacts(terms.data, strategy, terms.unseen)).choice
    term_gaps = terms.dataset.design.term_gaps
    return choose_candidates(
        CandidateFacts(terms.data, terms.space, term_gaps, strategy, expected, terms.standby)
    )
