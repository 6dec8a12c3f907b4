"""Resolving the three choices against the data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Mask
from ..candidates import Rule, listed_rule, rule_of
from ..candidates.aliasing import (
    absorbed_columns,
    aliased_columns,
    rounded_columns,
    without_imputable,
)
from ..candidates.slope_means import with_slope_means
from ..candidates.space import Space, build_space, listed_terms
from ..checks import listing
from ..design.dataset import Dataset
from ..design.gaps.edges import edge_rows
from ..design.gaps.false_gaps import blank_visits, false_gaps, times_of_events_only
from ..design.matrix import Design
from ..design.model_rows import check_fitted_slopes
from ..exceptions import MamissError
from ..fitting.effects.levels import nested
from ..fitting.errors.covariance import Covariance
from ..fitting.rows import Outcome
from ..missing.balancing.options import Balance
from ..missing.balancing.overlap import find_unmatched
from ..missing.balancing.strategy import bind_balance, check_complete_rows
from ..missing.imputation.options import Impute
from ..missing.imputation.strategy import bind_imputation, sees_structure
from ..missing.ipw import IPW, bind_ipw
from ..missing.sample import Sample, Strategy
from ..missing.unweighted import AVAILABLE, DROP, NO_GAPS, ZERO
from ..models.glm.model import LEAST_SQUARES
from ..parallel import draw_seed, repeatable
from ..pipeline import Plan, prepare
from ..weighting import Criterion, criterion_of
from ..weighting.criteria.cv import CV
from ..weighting.criteria.information import CRITERIA
from . import auto, searches
from .auto import is_auto
from .combinations import check_combination, check_options
from .covariance import read_covariance
from .folds import fold_labels, unseen_terms
from .gaps import GapRequest, choose_strategy
from .given import has_ridges, with_user_weights
from .limits import check_plan
from .scope import Scope, decide_scope

# What a user may give as ``missing=``.
Missing = str | IPW | Impute | Balance
ROW_STRATEGIES = {"raise": NO_GAPS, "drop": DROP, "available": AVAILABLE, "zero": ZERO}


@dataclass(frozen=True)
class Choices:
    """The options of the model; `predictors` are the columns of an IPW formula."""

    candidates: Any
    always: Any
    missing: Missing
    predictors: Design | None


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `fit`, as the user gave them.

    `listed` are the candidates that the user's own weights belong to, once a fit has fixed them.
    """

    method: Any
    select: bool
    cov_type: Any
    cov_kwds: Any
    se: str
    rng: Any
    progress: bool | None
    n_jobs: int | None
    listed: Rule | None = None


@dataclass(frozen=True)
class Call:
    """What repeats a fit on other rows: the data before any choice, and the `cuts` of ``top``."""

    dataset: Dataset
    choices: Choices
    request: FitOptions
    cuts: tuple[tuple[float | None, float | None], ...] = ()


@dataclass(frozen=True)
class Setup:
    """A plan, the data as coded for it, and the reason for each automatic choice.

    `rng` repeats the fit's random draws; it is None if there are none. `unseen` are the terms
    that kept "auto" from cross-validating by group. The `terms_left_out` are no longer in the
    data's formula, since whole kinds of row lack them.
    """

    call: Call
    plan: Plan
    dataset: Dataset
    covariance: Covariance
    reasons: Mapping[str, str]
    notes: tuple[str, ...]
    rng: int | None
    unseen: tuple[str, ...] = ()
    progress: bool | None = None
    terms_left_out: tuple[str, ...] = ()

    @property
    def auto_imputed(self) -> bool:
        """The gaps were imputed although the user did not ask for that."""
        return self.plan.strategy.imputes and "missing" in self.reasons


def make_setup(dataset: Dataset, choices: Choices, request: FitOptions) -> Setup:
    """Resolve the three choices against the data."""
    call = Call(dataset, choices, request)
    criterion = _given_criterion(call)
    if is_auto(choices.missing) and not dataset.completions:
        dataset = dataset.without(edge_rows(dataset), "at the end of a series")
        _refuse_false_gaps([*false_gaps(dataset), *times_of_events_only(dataset)])
    scope = _scope(call, dataset, criterion)
    setup = _with_strategy(call, scope.dataset, criterion)
    reasons = dict(setup.reasons)
    if scope.terms_left_out and "missing" in reasons and scope.dataset.design.complete.all():
        reasons["missing"] = "the terms that remain have no gaps"
    notes = (*scope.warnings, *setup.notes)
    return replace(setup, reasons=reasons, notes=notes, terms_left_out=scope.terms_left_out)


def _refuse_false_gaps(messages: Iterable[str]) -> None:
    """Refuse to choose a strategy for blank cells that may not be missing values at all."""
    for message in messages:
        raise MamissError(
            f"{message} If the values are truly missing, name a strategy, such as missing='drop' "
            "or 'impute'."
        )


def _scope(call: Call, dataset: Dataset, criterion: Criterion | None) -> Scope:
    """Return what can be estimated from which rows, for the strategies that use incomplete rows.

    Dropping and weighting fit complete rows alone, and zero filling says what a gap means.
    """
    missing, rule = call.choices.missing, _given_rule(call.choices)
    if dataset.completions or isinstance(missing, IPW) or missing in ("raise", "drop", "zero"):
        return Scope(dataset)

    def space_of(data: Dataset) -> Space:
        space = _space(data, call.choices.always, AVAILABLE, screening=False, wide=True)[0]
        if criterion is not None and criterion.name == "focus":
            space = searches.with_focused_term(criterion.options, space, data.layout.names)
        return space

    own_weights = criterion is not None and criterion.user_weights is not None
    by_pattern = is_auto(missing) and rule is not None and rule.name == "patterns"
    return decide_scope(
        dataset,
        space_of,
        fixed_terms=bool(dataset.coding.formula.listed) or own_weights,
        by_available_rows=missing == "available" or by_pattern,
    )


def _with_strategy(call: Call, dataset: Dataset, criterion: Criterion | None) -> Setup:
    if not is_auto(call.choices.missing) or dataset.completions:
        return _resolve(call, dataset, criterion, call.choices.missing, None)
    choice = choose_strategy(dataset, _gap_request(call, dataset, criterion))
    if isinstance(choice.missing, Impute):
        _refuse_false_gaps(blank_visits(dataset))
    try:
        return _resolve(call, dataset, criterion, choice.missing, choice.reason)
    except MamissError:
        if choice.fallback is None:
            raise
    reason = f"{choice.reason}; and the data cannot be imputed"
    return _resolve(call, dataset, criterion, choice.fallback, reason)


def _given_criterion(call: Call) -> Criterion | None:
    """Return the user's method, or the one that the model or the candidates imply, if any."""
    request, dataset = call.request, call.dataset
    if is_auto(request.method):
        implied = searches.implied_criterion(_given_rule(call.choices), dataset)
        return implied[0] if implied else None
    criterion = criterion_of(request.method)
    check_options(dataset.model, [criterion.name])
    if request.select and criterion.name == "equal":
        raise MamissError("Under method='equal' no candidate is the best. Leave select out.")
    return criterion


def _gap_request(call: Call, dataset: Dataset, criterion: Criterion | None) -> GapRequest:
    rule = _given_rule(call.choices)
    if rule is not None:
        penalised = rule.name == "regularized"
    elif call.request.select or dataset.coding.formula.listed:
        penalised = False
    else:
        penalised = auto.may_regularize(dataset.design, dataset.model, None, criterion)
    return GapRequest(
        criterion,
        by_pattern=rule is not None and rule.name == "patterns",
        penalised=penalised,
        cov_type=str(call.request.cov_type).lower(),
    )


def _given_rule(choices: Choices) -> Rule | None:
    return None if is_auto(choices.candidates) else rule_of(choices.candidates)


def _resolve(
    call: Call,
    dataset: Dataset,
    criterion: Criterion | None,
    missing: Missing | Strategy,
    reason: str | None,
) -> Setup:
    choices, request = call.choices, call.request
    model, reasons = dataset.model, {"missing": reason} if reason else {}
    if isinstance(missing, Balance) and not dataset.design.complete.all():
        check_options(model, ["balance"])
        check_complete_rows(dataset.design)
        unmatched = find_unmatched(model, dataset.design)
        dataset = dataset.without(unmatched, "unlike any complete row")
    strategy = _bind(missing, dataset, choices.predictors)
    if is_auto(choices.missing) and strategy.prediction == "none":
        strategy = replace(strategy, prediction="repeat")
    _check_rows(strategy, dataset)
    dataset, space, rule, criterion, notes, unseen = _candidates_and_weights(
        call, dataset, strategy, criterion, reasons
    )
    # Nobody asked for random draws, so a script must print the same table twice.
    sampled = rule.name == "sampled"
    unasked = (strategy.is_random and "missing" in reasons) or (sampled and "candidates" in reasons)
    rng = repeatable(request.rng, 0 if unasked else None)
    plan = Plan(model, space, strategy, rule, criterion, request.select, (draw_seed(rng),))
    if is_auto(request.method) and choices.always is not None:
        plan = replace(plan, protected=_effects_of_interest(space, choices.always))
    covariance = read_covariance(request.cov_type, request.cov_kwds, dataset, strategy)
    check_plan(plan, dataset.design, covariance)
    plan = prepare(plan, dataset.design, request.n_jobs)
    if criterion.user_weights is not None and request.listed is None:
        plan = with_user_weights(plan, dataset, request.method)
        request = replace(request, method=plan.criterion.user_weights, listed=plan.rule)
    random = strategy.is_random or criterion.name == "arm" or sampled
    seed = rng if random else None
    # Predictions need no errors, and a repeat must not draw another seed, or start workers.
    request = replace(request, se="buckland", rng=seed or 0, n_jobs=1)
    return Setup(
        replace(call, request=request),
        plan,
        dataset,
        covariance,
        reasons,
        notes,
        seed,
        tuple(unseen),
        request.progress,
    )


def _effects_of_interest(space: Space, always: Any) -> Mask | None:
    """Return the terms that the user put in `always`, or None if no other term is in doubt."""
    named = space.find(always, "always") & space.always & space.shown
    return named if named.any() and len(space.optional) else None


def _candidates_and_weights(
    call: Call,
    dataset: Dataset,
    strategy: Strategy,
    criterion: Criterion | None,
    reasons: dict[str, str],
) -> tuple[Dataset, Space, Rule, Criterion, tuple[str, ...], list[str]]:
    """With the data as coded for them, warnings, and unseen terms. It adds to the `reasons`."""
    request, model, formula = call.request, dataset.model, dataset.coding.formula
    rule, search = _given_rule(call.choices), None
    if rule is not None:
        searches.check_rule(rule, dataset.design, model, strategy, criterion)
    elif not formula.listed:
        search = auto.choose_search(dataset.design, strategy, model, criterion, request.select)
    wide = auto.is_wide(dataset.design, strategy, model)
    screening = wide and search is None if rule is None else rule.name == "screened"
    screening &= not (has_ridges(request.method) or (request.listed and request.listed.search))
    # Screening reads rows that the final fits may not use, so it keeps every level.
    if not screening:
        dataset = dataset.with_levels_of(strategy.reached(dataset.design))
    if criterion is not None:
        _check_criterion(strategy, criterion, dataset)
    design, (space, notes) = (
        dataset.design,
        _space(
            dataset,
            call.choices.always,
            strategy,
            screening,
            rule is None or rule.search is not None,
        ),
    )
    if criterion is not None and criterion.name == "focus":
        rows = int(strategy.reached(design).sum())
        space, criterion = searches.with_focus(criterion.options, space, dataset.layout.names, rows)
    by_folds = not screening and (criterion is None or criterion.name == "cv")
    if criterion is None and strategy.balances:
        by_folds = False
    unseen = unseen_terms(design, space) if by_folds else []
    if request.listed is not None:
        rule = request.listed
    elif formula.listed:
        rule = listed_rule(listed_terms(formula), "your formulas")
    elif rule is None:
        search = None if unseen and not wide else search
        cost = auto.expected_cost(dataset, space, strategy, criterion, bool(unseen))
        rule, reasons["candidates"] = auto.choose_candidates(design, space, strategy, cost, search)
        rule = replace(rule, budgeted=True)
    if criterion is None and rule.name == "regularized":
        criterion, reasons["method"] = criterion_of("cv"), "its folds repeat the search"
    elif is_auto(request.method) and (implied := searches.implied_criterion(rule, dataset)):
        reasons["method"] = implied[1]
    if criterion is None:
        criterion, reasons["method"] = auto.choose_method(strategy, dataset, unseen)
        _check_criterion(strategy, criterion, dataset)
    elif unseen:
        notes += (
            f"{listing(unseen, 3)} belongs to single groups. A fit without a group knows nothing "
            "of that group's part, so method='cv' gives the term too little weight, and other "
            "coefficients take up its effect. Put it in always="
            + ("." if design.X.shape[1] >= design.complete.sum() else ", or use method='kl'."),
        )
    if criterion.name in CRITERIA:
        criterion = replace(criterion, label=model.criterion_prefix + criterion.label)
    if rule.name == "blended" and criterion.name != "cv":
        criterion = replace(criterion, label=f"CV and {criterion.label}", folds=CV().folds)
    if criterion.folds is not None:
        dataset = dataset.with_folds(
            fold_labels(criterion.folds, dataset, strategy.reached(design))
        )
    return dataset, space, searches.with_prior(rule, space, criterion), criterion, notes, unseen


def _bind(missing: Missing | Strategy, dataset: Dataset, predictors: Design | None) -> Strategy:
    if isinstance(missing, Strategy):
        return missing
    if isinstance(missing, Balance):
        if dataset.design.complete.all():
            return replace(NO_GAPS, prediction="repeat")
        return bind_balance(missing, dataset)
    if isinstance(missing, Impute) and not (sees_structure(missing) or dataset.completions):
        check_options(dataset.model, ["other imputers"])
    if dataset.completions or isinstance(missing, Impute):
        return bind_imputation(missing if isinstance(missing, Impute) else Impute(), dataset)
    if isinstance(missing, IPW):
        return bind_ipw(missing, dataset, predictors)
    return ROW_STRATEGIES[missing]


def _check_criterion(strategy: Strategy, criterion: Criterion, dataset: Dataset) -> None:
    if strategy.reach == "answered" and dataset.design.complete.all():
        strategy = NO_GAPS
    check_combination(strategy, criterion, dataset.model, bool(dataset.effects))


def _check_rows(strategy: Strategy, dataset: Dataset) -> None:
    design = dataset.design
    _check_varies_within(dataset, strategy.reached(design) & design.answered)
    fits_complete_rows = strategy.reach == "complete" or strategy.balances
    if fits_complete_rows and design.complete.sum() > 1:
        dataset.response.check(design.outcome.take(design.complete), "in the complete rows")


def _check_varies_within(dataset: Dataset, rows: Mask) -> None:
    design, structure = dataset.design, dataset.design.structure
    effects = () if structure.effects is None else structure.effects.codes
    found = [
        (effect.name, codes, "after '|'; for instruments, write y ~ x + [d ~ z]")
        for effect, codes in zip(dataset.effects, effects, strict=True)
    ]
    found += [
        (labels.name, codes, "and fit one row for each level")
        for labels, codes in zip(dataset.groupings, structure.latents, strict=False)
        if np.bincount(codes).max() > 1
    ]
    for name, codes, remedy in found if rows.any() and np.ptp(design.offset[rows]) == 0 else ():
        if nested(codes[rows], design.y[rows]):
            raise MamissError(
                f"The response {dataset.response.factor.label!r} does not vary within any level of "
                f"{name!r}, so that effect leaves nothing to explain. Remove it {remedy}."
            )


def _space(
    dataset: Dataset, always: Any, strategy: Strategy, screening: bool, wide: bool
) -> tuple[Space, tuple[str, ...]]:
    """`wide`: the candidates need no more rows than columns."""
    coding, design = dataset.coding, dataset.design
    if dataset.completions:  # a variable may differ in every row, as plausible values do
        design = strategy.sample(dataset.model, design, 0, ()).design
    space = build_space(coding.formula, coding.term_of, coding.requires, always)
    single = [space.names[t] for t in np.flatnonzero(space.widths == 0) if space.shown[t]]
    aliased = np.zeros(0, dtype=int)
    reached = design.answered if screening else strategy.reached(design)
    effects = design.structure.effects
    if effects is not None and not strategy.imputes:
        reached = reached & dataset.model.informative(effects, np.where(reached, design.y, 0))
    # In a list of formulas, a column that repeats another candidate's is no fault.
    if reached.sum() > space.widths.sum() * (not (screening or wide)) and (
        coding.formula.absorbs or not coding.formula.listed
    ):
        structure = replace(design.structure, effects=design.structure.absorbed)
        sample = replace(
            Sample.plain(
                LEAST_SQUARES,
                replace(design, offset=np.zeros(len(reached)), structure=structure),
            ),
            rows=np.flatnonzero(reached),
            outcome=Outcome(np.arange(len(reached), dtype=float)),  # aliasing ignores the response
            available_cases=True,
        )
        aliased = (absorbed_columns if coding.formula.listed else aliased_columns)(sample, space)
        if effects is not None:
            aliased = np.union1d(aliased, rounded_columns(sample, space))
        if strategy.imputes:
            aliased = without_imputable(aliased, space, dataset.design.term_gaps)
    removed = [*single, *(design.names[j] for j in aliased)]
    cause = "absorbed by the effects" if effects else "constant"
    cause += " within the strata" * bool(coding.formula.baseline and coding.formula.specials)
    note = (
        f"Removed {listing(removed, 10)}: {cause}, or a combination of other columns, in "
        "all the rows available. Leave out of the formula whichever term is redundant."
    )
    if set(removed) & {effect.name for effect in dataset.effects}:
        note += " What follows '|' is absorbed. For instruments, write y ~ x + [d ~ z]."
    space = space.without_columns(aliased)
    if len(dataset.model.sloped):
        fitted = design.answered if screening or strategy.imputes else design.complete
        check_fitted_slopes(design, fitted, dataset.model)
        space = with_slope_means(space, design.take(np.flatnonzero(reached)), dataset.model)
        if np.isin(dataset.model.sloped, aliased).any():
            note += " The random slopes stay, and the terms that span their means are always in."
    return space.of_parameters(dataset.layout.columns), (note,) if removed else ()
