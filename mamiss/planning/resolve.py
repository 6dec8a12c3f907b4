"""Plan a fit: settle every option that was left to "auto", and refuse what is not valid.

`make_setup` decides these in order, and each only once:

1. the *scope*, which is the rows and terms that can be analysed together;
2. the *strategy* for missing values;
3. the terms that candidates may have, and the *rule* that forms the candidates from them;
4. the *method*, or `Criterion`, that sets their weights.

A method that the user named, or that the model implies, is known from the start, and the other
choices are made to suit it. The result is a `Setup`, whose `Plan` the pipeline runs.
"""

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
from ..parallel import draw_seed, repeatable_seed
from ..pipeline import Plan
from ..spec.capabilities import Option
from ..weighting import Criterion, criterion_of
from ..weighting.criteria.cv import CV
from ..weighting.criteria.information import CRITERIA
from .auto.method import MethodFacts, choose_method, implied_method
from .auto.table import Decision
from .combinations import check_combination, check_options
from .covariance import read_covariance
from .given import check_takes_own_weights, names_ridge_fits, with_ridge_weights
from .limits import check_plan
from .request import Call, Choices, FitOptions, is_auto
from .searches import focus_on_parameter, with_size_prior
from .strategies import GapPlan, plan_gaps, plan_scope
from .terms import TermPlan, plan_candidates, plan_terms


@dataclass(frozen=True)
class Setup:
    """The outcome of planning: a plan, the data for it, and the reason for each automatic choice.

    Attributes
    ----------
    call : Call
        The original data, and the options with which the fit is repeated on other rows.
    plan : Plan
        What the pipeline is to do.
    dataset : Dataset
        The rows and terms that remain, coded for this plan.
    covariance : Covariance
        The kind of covariance that each candidate gets.
    reasons : mapping of str to str
        For each of "missing", "candidates" and "method" that "auto" chose, the reason.
    notes : tuple of str
        The warnings that arose in planning, which have not been issued yet.
    rng : int or None
        The seed that repeats the fit's random draws, or None if there are none.
    single_group_terms : tuple of str
        The optional terms that belong to single groups, as each state's own trend does.
        Cross-validation by group cannot judge them.
    progress : bool or None
        The user's option for the progress bar.
    terms_left_out : tuple of str
        The terms that are no longer in the formula of `dataset`, as whole kinds of row lack them.
    """

    call: Call
    plan: Plan
    dataset: Dataset
    covariance: Covariance
    reasons: Mapping[str, str]
    notes: tuple[str, ...]
    rng: int | None
    single_group_terms: tuple[str, ...] = ()
    progress: bool | None = None
    terms_left_out: tuple[str, ...] = ()

    @property
    def auto_imputed(self) -> bool:
        """Whether the gaps are imputed although the user did not ask for that."""
        return self.plan.strategy.imputes and "missing" in self.reasons

    @property
    def has_unmatched_weights(self) -> bool:
        """Whether the user gave weights that have not yet been matched to a list of candidates."""
        return (
            self.plan.criterion.user_weights is not None
            and self.call.fit_options.fixed_candidates is None
        )

    def with_own_weights(self, plan: Plan) -> Setup:
        """Return the setup with a plan whose candidates and weights every repeat must keep."""
        request = replace(
            self.call.fit_options, method=plan.criterion.user_weights, fixed_candidates=plan.rule
        )
        return replace(self, plan=plan, call=replace(self.call, fit_options=request))


def make_setup(dataset: Dataset, choices: Choices, request: FitOptions) -> Setup:
    """Plan a fit, or refuse it. The imputer does not run yet, and no candidate is fitted."""
    call = Call(dataset, choices, request)
    method = _method_known_in_advance(call)
    known_criterion = None if method is None else method.choice

    scope = plan_scope(call, known_criterion)
    gaps = plan_gaps(call, scope, known_criterion)
    strategy = gaps.strategy
    terms = plan_terms(call, gaps.dataset, strategy, known_criterion)
    candidates = plan_candidates(call, terms, strategy, known_criterion)
    if method is None:
        method = _default_method(terms, strategy, candidates.choice)

    # Adapt the choices to each other, and to the data.
    dataset = terms.dataset
    criterion = _adapted_criterion(method.choice, candidates.choice, terms)
    if criterion.folds is not None:
        folds = fold_labels(criterion.folds, dataset, strategy.reached_rows(dataset.design))
        dataset = dataset.with_folds(folds)
    rule = with_size_prior(candidates.choice, terms.space, criterion)

    rng = repeatable_seed(request.rng, _default_seed(gaps, candidates))
    plan = Plan(
        model=dataset.model,
        space=terms.space,
        strategy=strategy,
        rule=rule,
        criterion=criterion,
        select=request.select,
        seed=(draw_seed(rng),),
        protected=_protected_terms(call, terms.space),
    )
    covariance = read_covariance(request.cov_type, request.cov_kwds, dataset, strategy)
    check_plan(plan, dataset.design, covariance)

    # A repeat of the fit takes the cheapest errors, unless it asks for others. It must not draw
    # another seed, or start workers of its own.
    is_random = strategy.is_random or rule.name == "sampled" or criterion.name == "arm"
    repeat_rng = rng if is_random or request.rng is not None else 0
    repeat_request = replace(request, se="buckland", rng=repeat_rng, n_jobs=1)

    reasons = {"missing": gaps.reason, "candidates": candidates.reason, "method": method.reason}
    setup = Setup(
        call=replace(call, fit_options=repeat_request),
        plan=plan,
        dataset=dataset,
        covariance=covariance,
        reasons={option: reason for option, reason in reasons.items() if reason},
        notes=(*scope.warnings, *terms.warnings, *_single_group_warnings(terms, criterion)),
        rng=rng if is_random else None,
        single_group_terms=terms.single_group_terms,
        progress=request.progress,
        terms_left_out=scope.terms_left_out,
    )

    # The user's own weights are matched to ridge fits here. Any others are matched in
    # `running.py`, once the rule has formed its candidates.
    if names_ridge_fits(request.method):
        return setup.with_own_weights(with_ridge_weights(plan, terms.data, request.method))
    if setup.has_unmatched_weights:
        check_takes_own_weights(rule)
    return setup


def _method_known_in_advance(call: Call) -> Decision[Criterion] | None:
    """Return the user's method, or the one that the model or the candidates imply, or None."""
    request = call.fit_options
    if is_auto(request.method):
        return implied_method(call)

    criterion = criterion_of(request.method)
    check_options(call.dataset.model, Option.among(criterion.name))
    if request.select and criterion.name == "equal":
        raise MamissError("Under method='equal' no candidate is the best. Leave select out.")
    return Decision(criterion)


def _default_method(terms: TermPlan, strategy: Strategy, rule: Rule) -> Decision[Criterion]:
    """Return the method that "auto" chooses for this strategy and these candidates."""
    facts = MethodFacts(
        data=terms.data,
        strategy=strategy,
        single_group_terms=terms.single_group_terms,
        is_regularized=rule.name == "regularized",
    )
    method = choose_method(facts)
    check_combination(strategy, method.choice, terms.data)
    return method


def _adapted_criterion(criterion: Criterion, rule: Rule, terms: TermPlan) -> Criterion:
    """Return the criterion with the focus, label and folds that it has in this fit."""
    if criterion.name == "focus":
        criterion = focus_on_parameter(criterion.options, terms.space, terms.dataset.layout.names)

    # A quasi-likelihood model has its own version of an information criterion, such as QAIC.
    if criterion.name in CRITERIA:
        criterion = replace(criterion, label=terms.data.model.criterion_prefix + criterion.label)

    # A blend has stepwise and regularized candidates, and the latter are always cross-validated.
    if rule.name == "blended" and criterion.name != "cv":
        criterion = replace(criterion, label=f"CV and {criterion.label}", folds=CV().folds)
    return criterion


def _default_seed(gaps: GapPlan, candidates: Decision[Rule]) -> int | None:
    """Return the seed to be used if the user gave none, or None for a fresh one.

    If it was "auto" that chose to draw at random, a script must still print the same table twice.
    Only a choice by "auto" has a reason.
    """
    if gaps.strategy.is_random and gaps.reason:
        return 0
    if candidates.choice.name == "sampled" and candidates.reason:
        return 0
    return None


def _protected_terms(call: Call, space: Space) -> Mask | None:
    """Return the mask of the terms whose slopes the default method protects, or None.

    They are the terms that the user named in `always`, which are taken for the effects of
    interest. Their averaged slopes are kept near those of the model with every term. The
    intercept is not protected.
    """
    always = call.choices.always
    if always is None or not is_auto(call.fit_options.method) or len(space.optional) == 0:
        return None
    is_protected = space.find_terms(always, "always") & space.always & space.is_reported
    return is_protected if is_protected.any() else None


def _single_group_warnings(terms: TermPlan, criterion: Criterion) -> list[str]:
    """Return a warning if cross-validation is to judge terms that belong to single groups."""
    if not terms.single_group_terms or criterion.name != "cv":
        return []

    remedy = "Put it in always="
    if terms.data.n_columns < terms.data.n_complete:
        remedy += ", or use method='kl'"
    return [
        f"{listing(terms.single_group_terms, most=3)} belongs to single groups. A fit without a "
        "group knows nothing of that group's part, so method='cv' gives the term too little "
        f"weight, and other coefficients take up its effect. {remedy}."
    ]
