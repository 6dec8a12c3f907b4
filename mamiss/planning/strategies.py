"""From ``missing=`` to a strategy, and to the rows and terms that it works on."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from ..candidates.space import Space
from ..candidates.usable import usable_space
from ..design.dataset import Dataset
from ..design.gaps.edges import edge_rows
from ..design.gaps.false_gaps import blank_visits, false_gaps, times_of_events_only
from ..design.variation import check_varies_within
from ..exceptions import MamissError
from ..missing.balancing.options import Balance
from ..missing.balancing.overlap import find_unmatched
from ..missing.balancing.strategy import bind_balance, check_complete_rows
from ..missing.imputation.obstacles import sees_structure, too_wide
from ..missing.imputation.options import Impute
from ..missing.imputation.strategy import bind_imputation
from ..missing.ipw import IPW, bind_ipw
from ..missing.sample import Strategy
from ..missing.summary import DataSummary
from ..missing.unweighted import AVAILABLE, DROP, NO_GAPS, ZERO
from ..spec.capabilities import Option
from ..weighting import Criterion
from .auto.gaps import STRATEGIES, GapFacts, Treatment, response_weighting
from .auto.table import decide
from .combinations import check_options
from .request import Call, Missing, is_auto
from .scope import Scope, decide_scope
from .searches import with_focused_term

ROW_STRATEGIES = {"raise": NO_GAPS, "drop": DROP, "available": AVAILABLE, "zero": ZERO}


@dataclass(frozen=True)
class GapPlan:
    """A strategy, the data that remain for it, and the reason for it if "auto" chose it."""

    strategy: Strategy
    dataset: Dataset
    reason: str = ""


def plan_scope(call: Call, criterion: Criterion | None) -> Scope:
    """Return what can be estimated from which rows, for the strategies that use incomplete rows.

    Dropping and weighting fit complete rows alone, and zero filling says what a gap means.
    """
    dataset, missing, rule = call.dataset, call.choices.missing, call.choices.rule
    if dataset.completions or isinstance(missing, IPW) or missing in ("raise", "drop", "zero"):
        return Scope(dataset)
    if is_auto(missing):
        dataset = dataset.without(edge_rows(dataset), "at the end of a series")
        _refuse_false_gaps([*false_gaps(dataset), *times_of_events_only(dataset)])

    def space_of(rows: Dataset) -> Space:
        always = call.choices.always
        space = usable_space(rows, always, AVAILABLE, screens=False, may_be_wide=True)[0]
        if criterion is not None and criterion.name == "focus":
            return with_focused_term(criterion.options, space, rows.layout.names)
        return space

    has_own_weights = criterion is not None and criterion.user_weights is not None
    by_pattern = is_auto(missing) and rule is not None and rule.name == "patterns"
    return decide_scope(
        dataset,
        space_of,
        fixed_terms=call.lists_formulas or has_own_weights,
        by_available_rows=missing == "available" or by_pattern,
    )


def plan_gaps(call: Call, scope: Scope, criterion: Criterion | None) -> GapPlan:
    """Return the strategy that the user named, or else the one that the table chooses."""
    dataset, missing = scope.dataset, call.choices.missing
    if dataset.completions:
        options = missing if isinstance(missing, Impute) else Impute()
        plan = GapPlan(bind_imputation(options, dataset), dataset)
    elif is_auto(missing):
        plan = _chosen(call, scope, criterion)
    else:
        plan = _named(missing, dataset, call)
    _check_response(plan)
    return plan


def _named(missing: Missing, dataset: Dataset, call: Call) -> GapPlan:
    if isinstance(missing, Balance):
        return _balanced(missing, dataset)
    if isinstance(missing, IPW):
        return GapPlan(bind_ipw(missing, dataset, call.choices.predictors), dataset)
    if isinstance(missing, Impute):
        if not sees_structure(missing):
            check_options(dataset.model, [Option.OTHER_IMPUTERS])
        return GapPlan(bind_imputation(missing, dataset), dataset)
    return GapPlan(ROW_STRATEGIES[missing], dataset)


def _chosen(call: Call, scope: Scope, criterion: Criterion | None) -> GapPlan:
    dataset = scope.dataset
    data = DataSummary.of(dataset)
    decision = decide(STRATEGIES, GapFacts(data, call, criterion, bool(scope.terms_left_out)))
    strategy: Strategy
    match decision.choice:
        case Treatment.NOTHING:
            strategy = NO_GAPS
        case Treatment.AVAILABLE:
            strategy = AVAILABLE
        case Treatment.DROP:
            strategy = DROP
        case Treatment.BALANCE:
            strategy = data.balanced()
        case Treatment.BALANCE_RESPONSES:
            return replace(_balanced(Balance(), dataset), reason=decision.reason)
        case Treatment.IMPUTE:
            _refuse_false_gaps(blank_visits(dataset))
            strategy = data.imputation()
        case Treatment.WEIGHT_RESPONSE:
            strategy = bind_ipw(response_weighting(data, "response"), dataset, None)
        case Treatment.WEIGHT_ROWS:
            strategy = bind_ipw(response_weighting(data, "rows"), dataset, None)
        case Treatment.REFUSE:
            raise MamissError(too_wide(data.columns, data.rows))
    # The user has not ruled out predictions for new rows with gaps.
    if strategy.prediction == "none":
        strategy = replace(strategy, prediction="repeat")
    return GapPlan(strategy, dataset, decision.reason)


def _balanced(options: Balance, dataset: Dataset) -> GapPlan:
    """Return balancing, without the rows for which the complete ones cannot stand in."""
    if not dataset.design.complete.all():
        check_options(dataset.model, [Option.BALANCE])
        check_complete_rows(dataset.design)
        unmatched = find_unmatched(dataset.model, dataset.design)
        dataset = dataset.without(unmatched, "unlike any complete row")
    if dataset.design.complete.all():
        return GapPlan(replace(NO_GAPS, prediction="repeat"), dataset)
    return GapPlan(bind_balance(options, dataset), dataset)


def _refuse_false_gaps(messages: Iterable[str]) -> None:
    """Refuse to choose a strategy for blank cells that may not be missing values at all."""
    for message in messages:
        raise MamissError(
            f"{message} If the values are truly missing, name a strategy, such as missing='drop' "
            "or 'impute'."
        )


def _check_response(plan: GapPlan) -> None:
    """Refuse a response that has nothing to explain in the rows that the strategy fits."""
    strategy, design = plan.strategy, plan.dataset.design
    check_varies_within(plan.dataset, strategy.reached(design) & design.answered)
    fits_complete_rows = strategy.reach == "complete" or strategy.balances
    if fits_complete_rows and design.complete.sum() > 1:
        plan.dataset.response.check(design.outcome.take(design.complete), "in the complete rows")
