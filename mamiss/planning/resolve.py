"""The order in which a fit is planned: rows, strategy for gaps, candidates, and then method."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ..arrays import Mask
from ..candidates import Rule
from ..candidates.space import Space
from ..checks import listing
from ..design.dataset import Dataset
from ..design.folds import fold_labels
from ..exceptions import MamissError
from ..fitting.errors.covariance import Covariance
from ..missing.sample import Strategy
from ..parallel import draw_seed, repeatable
from ..pipeline import Plan
from ..spec.capabilities import Option
from ..weighting import Criterion, criterion_of
from ..weighting.criteria.cv import CV
from ..weighting.criteria.information import CRITERIA
from .auto.method import MethodFacts, choose_method, implied_method
from .auto.table import Decision
from .combinations import check_combination, check_options
from .covariance import read_covariance
from .given import check_listable, has_ridges, with_ridges
from .limits import check_plan
from .request import Call, Choices, FitOptions, is_auto
from .searches import focus_on_parameter, with_prior
from .strategies import plan_gaps, plan_scope
from .terms import Terms, plan_candidates, plan_terms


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

    @property
    def has_unmatched_weights(self) -> bool:
        """The user gave the weights, and their candidates are not fixed yet."""
        return self.plan.criterion.user_weights is not None and self.call.request.listed is None

    def with_own_weights(self, plan: Plan) -> Setup:
        """Return the setup of a plan whose candidates and weights every repeat must keep."""
        request = replace(self.call.request, method=plan.criterion.user_weights, listed=plan.rule)
        return replace(self, plan=plan, call=replace(self.call, request=request))


def make_setup(dataset: Dataset, choices: Choices, request: FitOptions) -> Setup:
    """Plan a fit, or refuse it. The imputer has not run yet, and no candidate is fitted."""
    call = Call(dataset, choices, request)
    settled = _settled_method(call)
    criterion = None if settled is None else settled.choice

    scope = plan_scope(call, criterion)
    gaps = plan_gaps(call, scope, criterion)
    strategy = gaps.strategy
    terms = plan_terms(call, gaps.dataset, strategy, criterion)
    candidates = plan_candidates(call, terms, strategy, criterion)
    method = settled or _chosen_method(terms, strategy, candidates.choice)
    reasons = {"missing": gaps.reason, "candidates": candidates.reason, "method": method.reason}

    dataset = terms.dataset
    criterion = _as_applied(method.choice, candidates.choice, terms)
    if criterion.folds is not None:
        folds = fold_labels(criterion.folds, dataset, strategy.reached(dataset.design))
        dataset = dataset.with_folds(folds)
    rule = with_prior(candidates.choice, terms.space, criterion)

    # If nobody asked for random draws, a script must print the same table twice.
    samples = rule.name == "sampled"
    unasked = (strategy.is_random and gaps.reason) or (samples and candidates.reason)
    rng = repeatable(request.rng, 0 if unasked else None)
    is_random = strategy.is_random or samples or criterion.name == "arm"

    plan = Plan(
        model=dataset.model,
        space=terms.space,
        strategy=strategy,
        rule=rule,
        criterion=criterion,
        select=request.select,
        seed=(draw_seed(rng),),
        protected=_effects_of_interest(call, terms.space),
    )
    covariance = read_covariance(request.cov_type, request.cov_kwds, dataset, strategy)
    check_plan(plan, dataset.design, covariance)

    # Predictions need no errors, and a repeat must not draw another seed, or start workers.
    repeat = replace(request, se="buckland", rng=rng if is_random else 0, n_jobs=1)
    setup = Setup(
        call=replace(call, request=repeat),
        plan=plan,
        dataset=dataset,
        covariance=covariance,
        reasons={option: reason for option, reason in reasons.items() if reason},
        notes=(*scope.warnings, *terms.warnings, *_unseen_warnings(terms, criterion)),
        rng=rng if is_random else None,
        unseen=terms.unseen,
        progress=request.progress,
        terms_left_out=scope.terms_left_out,
    )
    if has_ridges(request.method):
        return setup.with_own_weights(with_ridges(plan, terms.data, request.method))
    if setup.has_unmatched_weights:
        check_listable(rule)
    return setup


def _settled_method(call: Call) -> Decision[Criterion] | None:
    """Return the user's method, or the one that the model or the candidates imply, if any."""
    request = call.request
    if is_auto(request.method):
        return implied_method(call)
    criterion = criterion_of(request.method)
    check_options(call.dataset.model, Option.among(criterion.name))
    if request.select and criterion.name == "equal":
        raise MamissError("Under method='equal' no candidate is the best. Leave select out.")
    return Decision(criterion)


def _chosen_method(terms: Terms, strategy: Strategy, rule: Rule) -> Decision[Criterion]:
    regularized = rule.name == "regularized"
    method = choose_method(MethodFacts(terms.data, strategy, terms.unseen, regularized))
    check_combination(strategy, method.choice, terms.data)
    return method


def _as_applied(criterion: Criterion, rule: Rule, terms: Terms) -> Criterion:
    """Return the criterion with the focus, label and folds that it has in this fit."""
    if criterion.name == "focus":
        criterion = focus_on_parameter(criterion.options, terms.space, terms.dataset.layout.names)
    if criterion.name in CRITERIA:
        criterion = replace(criterion, label=terms.data.model.criterion_prefix + criterion.label)
    if rule.name == "blended" and criterion.name != "cv":  # its regularized part needs folds
        criterion = replace(criterion, label=f"CV and {criterion.label}", folds=CV().folds)
    return criterion


def _effects_of_interest(call: Call, space: Space) -> Mask | None:
    """Return the terms in `always` that the default method protects, or None if there are none."""
    always = call.choices.always
    if always is None or not is_auto(call.request.method) or not len(space.optional):
        return None
    named = space.find(always, "always") & space.always & space.shown
    return named if named.any() else None


def _unseen_warnings(terms: Terms, criterion: Criterion) -> list[str]:
    """Return the warning that folds are to judge terms which they cannot, if that is so."""
    if not terms.unseen or criterion.name != "cv":
        return []
    remedy = "Put it in always="
    if terms.data.columns < terms.data.complete:
        remedy += ", or use method='kl'"
    return [
        f"{listing(terms.unseen, 3)} belongs to single groups. A fit without a group knows nothing "
        "of that group's part, so method='cv' gives the term too little weight, and other "
        f"coefficients take up its effect. {remedy}."
    ]
