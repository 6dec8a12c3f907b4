"""Turn the option ``missing=`` into a strategy, and settle the rows and terms that it works on.

These are the first two steps of planning. `plan_scope` leaves out the rows or variables that no
strategy could fill in honestly. `plan_gaps` then returns the `Strategy` that the user named, or the
one that the table in `auto/gaps.py` chooses. The ``bind_`` functions tie a strategy's options to
the data, but nothing is imputed yet.

A *gap* is a missing value, and a row is *complete* if it has the response and every term.
*Balancing* weights the complete rows so that they stand in for the incomplete ones. Throughout,
`criterion` is the method that sets the candidates' weights, if it is known already.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

from ..candidates.space import Space
from ..candidates.usable import usable_space
from ..design.dataset import Dataset
from ..design.gaps.edges import edge_rows
from ..design.gaps.false_gaps import blank_survival_time_messages, blank_visit_messages, false_gaps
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
from .auto.gaps import STRATEGIES, GapFacts, Treatment, default_ipw
from .auto.table import decide
from .combinations import check_options
from .request import Call, Choices, is_auto
from .scope import Scope, decide_scope
from .searches import with_focused_term

# The strategies that only choose rows, and so have no options. Under "raise", any gap has been
# refused when the data were read.
ROW_STRATEGIES = {"raise": NO_GAPS, "drop": DROP, "available": AVAILABLE, "zero": ZERO}


@dataclass(frozen=True)
class GapPlan:
    """A strategy, the data that remain for it, and the reason for it if "auto" chose it."""

    strategy: Strategy
    dataset: Dataset
    reason: str = ""


def plan_scope(call: Call, criterion: Criterion | None) -> Scope:
    """Return the rows and terms that can be analysed together.

    This matters only to the strategies that use incomplete rows. Dropping and inverse probability
    weighting fit the complete rows alone, zero filling says what a gap means, and the user's own
    imputations have no gaps.
    """
    dataset = call.dataset
    missing = call.choices.missing
    rule = call.choices.rule
    if dataset.completions or isinstance(missing, IPW) or missing in ("raise", "drop", "zero"):
        return Scope(dataset)

    if is_auto(missing):
        # A lag or lead loses the rows at the ends of a series. No row like them could be complete.
        dataset = dataset.without(edge_rows(dataset), "at the end of a series")
        _refuse_false_gaps([*false_gaps(dataset), *blank_survival_time_messages(dataset)])

    has_own_weights = criterion is not None and criterion.user_weights is not None
    # "auto" gives available cases to the candidates that are made for each pattern of gaps.
    implies_available_cases = is_auto(missing) and rule is not None and rule.name == "patterns"
    return decide_scope(
        dataset,
        estimable_space=partial(_estimable_space, call.choices, criterion),
        has_fixed_terms=call.lists_formulas or has_own_weights,
        uses_available_cases=missing == "available" or implies_available_cases,
    )


def _estimable_space(choices: Choices, criterion: Criterion | None, dataset: Dataset) -> Space:
    """Return the terms that the rows with a response can estimate, with any focus in `always`."""
    space, _ = usable_space(dataset, choices.always, AVAILABLE, screens=False, may_be_wide=True)
    if criterion is not None and criterion.name == "focus":
        return with_focused_term(criterion.options, space, dataset.layout.names)
    return space


def plan_gaps(call: Call, scope: Scope, criterion: Criterion | None) -> GapPlan:
    """Return the strategy that the user named, or else the one that "auto" chooses."""
    dataset = scope.dataset
    missing = call.choices.missing
    if dataset.completions:  # The user passed frames that are imputed already.
        options = missing if isinstance(missing, Impute) else Impute()
        gap_plan = GapPlan(bind_imputation(options, dataset), dataset)
    elif is_auto(missing):
        gap_plan = _automatic_strategy(call, scope, criterion)
    else:
        gap_plan = _named_strategy(call.choices, dataset)

    _check_response(gap_plan)
    return gap_plan


def _named_strategy(choices: Choices, dataset: Dataset) -> GapPlan:
    """Return the strategy that the user gave as ``missing=``."""
    missing = choices.missing
    if isinstance(missing, Balance):
        return _plan_balancing(missing, dataset)
    if isinstance(missing, IPW):
        return GapPlan(bind_ipw(missing, dataset, choices.propensity_columns), dataset)
    if isinstance(missing, Impute):
        if not sees_structure(missing):  # neither the default imputer nor the user's function
            check_options(dataset.model, [Option.OTHER_IMPUTERS])
        return GapPlan(bind_imputation(missing, dataset), dataset)
    return GapPlan(ROW_STRATEGIES[missing], dataset)


def _automatic_strategy(call: Call, scope: Scope, criterion: Criterion | None) -> GapPlan:
    """Return the strategy that the table of ``missing="auto"`` chooses, with its reason."""
    dataset = scope.dataset
    data = DataSummary.of(dataset, call.fit_options.n_jobs)
    facts = GapFacts(
        data=data, call=call, criterion=criterion, has_lost_terms=bool(scope.terms_left_out)
    )
    decision = decide(STRATEGIES, facts)

    strategy: Strategy
    match decision.choice:
        case Treatment.NOTHING:
            strategy = NO_GAPS
        case Treatment.AVAILABLE:
            strategy = AVAILABLE
        case Treatment.DROP:
            strategy = DROP
        case Treatment.BALANCE:
            strategy = data.balanced()  # This reuses the weights that the table has judged.
        case Treatment.BALANCE_RESPONSES:
            return replace(_plan_balancing(Balance(), dataset), reason=decision.reason)
        case Treatment.IMPUTE:
            _refuse_false_gaps(blank_visit_messages(dataset))
            strategy = data.imputation()
        case Treatment.WEIGHT_RESPONSE:
            strategy = _default_weighting(data, dataset, apply_to="response")
        case Treatment.WEIGHT_ROWS:
            strategy = _default_weighting(data, dataset, apply_to="rows")
        case Treatment.REFUSE:
            raise MamissError(too_wide(data.n_columns, data.n_rows))

    # The user has not ruled out predictions for new rows with gaps. They are made by repeating the
    # procedure without the terms that such a row lacks.
    if strategy.prediction == "none":
        strategy = replace(strategy, prediction="repeat")
    return GapPlan(strategy, dataset, decision.reason)


def _default_weighting(data: DataSummary, dataset: Dataset, apply_to: str) -> Strategy:
    """Return inverse probability weighting, with the default columns in its propensity model."""
    columns_of_own_formula = None
    return bind_ipw(default_ipw(data, apply_to), dataset, columns_of_own_formula)


def _plan_balancing(options: Balance, dataset: Dataset) -> GapPlan:
    """Return balancing, without the rows for which the complete ones cannot stand in."""
    if not dataset.design.complete.all():
        check_options(dataset.model, [Option.BALANCE])
        check_complete_rows(dataset.design)
        is_unmatched = find_unmatched(dataset.model, dataset.design)
        dataset = dataset.without(is_unmatched, "unlike any complete row")

    # There may have been no gaps, or none outside the rows that were just left out.
    if dataset.design.complete.all():
        return GapPlan(replace(NO_GAPS, prediction="repeat"), dataset)
    return GapPlan(bind_balance(options, dataset), dataset)


def _refuse_false_gaps(messages: Iterable[str]) -> None:
    """Refuse to choose a strategy for blank cells that may not be missing values at all.

    Each message describes one such suspicion. The first, if there is any, becomes the error.
    """
    first_message = next(iter(messages), None)
    if first_message is not None:
        raise MamissError(
            f"{first_message} If the values are truly missing, name a strategy, such as "
            "missing='drop' or 'impute'."
        )


def _check_response(gap_plan: GapPlan) -> None:
    """Refuse a response that has nothing to explain in the rows that the strategy fits."""
    strategy = gap_plan.strategy
    dataset = gap_plan.dataset
    design = dataset.design
    check_varies_within(dataset, strategy.reached_rows(design) & design.has_response)

    fits_only_complete_rows = strategy.reach == "complete" or strategy.balances
    if fits_only_complete_rows and design.complete.sum() > 1:
        dataset.response.check(design.outcome.take(design.complete), "in the complete rows")
