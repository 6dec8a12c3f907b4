"""The one procedure behind every method of model averaging, on arrays.

1. The *strategy* for missing values yields a sample: rows, row weights and a response.
2. The *rule* forms candidates from the formula's terms.
3. Every candidate is fitted.
4. The *criterion* sets the candidates' weights, which the default method then adjusts to protect
   the slopes of the `always` terms.

`estimate` runs all four steps, and is the place to start reading. Some rules are *searches*, which
do the last three steps together. Multiple imputation, the bootstrap, validation and prediction for
rows with gaps all repeat the whole procedure. Every choice has been made before, in `planning`, and
arrives here as a `Plan`.

These words are used throughout:

- A *term* is one summand of the formula, and may have several *columns*. A *candidate* is a set of
  terms, so the candidates are a boolean matrix of shape (n_candidates, n_terms).
- An `always` term is in every candidate. The *union model* has every term of any candidate.
- A *pattern* is the set of terms that a row has. A row is *complete* if it has them all.
- A `Problem` holds the *working columns*, which are the columns in use, centred and scaled.
- The *judged rows* are those over which the criterion sums. Usually they are the complete rows,
  even if each candidate is fitted on all the rows that have its own terms.
- A strategy yields one sample, or one for each imputation. `sample_number` counts them from zero.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Ints, Mask
from .candidates import UNION, Rule
from .candidates.context import Context, Search, WeightedCandidates, check_limits
from .candidates.failures import (
    check_complete_rows,
    fail_without_always_terms,
    nothing_fitted_error,
)
from .candidates.space import Space
from .design.matrix import Design
from .exceptions import MamissError
from .fitting.fits import NO_HINTS, Fits, Hints
from .fitting.problem import Problem
from .flexible.average import FlexibleEstimate, flexible_average
from .formula.coding import Coding
from .missing.sample import Sample, Strategy, judged_rows, make_problem
from .spec.model import ModelSpec
from .weighting import Criterion, criterion_of
from .weighting.interface import CandidateSet, Weighting
from .weighting.protection import departures, protected_average, protected_selection

Scalar = TypeVar("Scalar", bound=np.generic)

# Each random step ends its seed with its own number, so that the steps draw independently. The
# numbers are arbitrary, but changing one changes seeded results. The bootstrap's resamples use 3.
_SAMPLE_STREAM = 1
_CRITERION_STREAM = 2
_PREPARATION_STREAM = 4
_SEARCH_STREAM = 5

_NO_COLUMNS_MESSAGE = "No candidate has any column to fit. Add a term or an intercept."


@dataclass(frozen=True)
class Plan:
    """Everything that is decided before the fit.

    Attributes
    ----------
    model : ModelSpec
        The kind of model, such as a GLM or a Cox model.
    space : Space
        The terms that candidates may have, those that they must have, and their columns.
    strategy, rule, criterion
        The choices for steps 1, 2 and 4.
    select : bool
        Whether all weight goes to the best candidate.
    seed : tuple of int
        The seed that fixes all random draws.
    hints : Hints
        What work may be saved. With ``hints.estimates_only`` the plan yields only weights and
        coefficients, without variances or the candidates' own scores.
    protected : ndarray of bool of shape (n_terms,), or None
        The terms whose slopes are kept near the union model's.
    """

    model: ModelSpec
    space: Space
    strategy: Strategy
    rule: Rule
    criterion: Criterion
    select: bool
    seed: tuple[int, ...]
    hints: Hints = NO_HINTS
    protected: Mask | None = None


@dataclass(frozen=True)
class Estimate:
    """The model average on one sample.

    Attributes
    ----------
    sample : Sample
        The rows, row weights and response that were used.
    terms : ndarray of bool of shape (n_candidates, n_terms)
        The candidates.
    columns : ndarray of int of shape (n_columns,)
        The position of each column of `fits` among all the model's parameters. In most models the
        parameters are the columns of the design.
    fits : Fits
        The fitted candidates.
    weighting : Weighting
        Their weights.
    n_judged_rows : int
        The number of rows over which the criterion summed.
    always : ndarray of bool of shape (n_columns,)
        Which of `columns` belong to `always` terms.
    """

    sample: Sample
    terms: Mask
    columns: Ints
    fits: Fits
    weighting: Weighting
    n_judged_rows: int
    always: Mask

    @cached_property
    def working_params(self) -> Floats:
        """The averaged coefficients of the working columns, of shape (n_columns,)."""
        weights = self.weighting.weights
        params = weights @ self.fits.params
        if self.weighting.anchor is None:
            return params
        # Under ``Jackknife(constraint="box")`` the weights need not sum to one. The remainder goes
        # to the anchor, which is the model with only the `always` terms.
        return params + (1 - weights.sum()) * self.weighting.anchor

    @property
    def params(self) -> Floats:
        """The averaged coefficients in the user's units, for all the model's parameters."""
        return self.expand_to_all_params(self.fits.problem.basis.params(self.working_params))

    @property
    def rows_with_used_columns(self) -> Problem:
        """The rows that have every column of some candidate.

        They are the complete ones, unless the problem keeps further columns, as a shortlist's does.
        """
        problem = self.fits.problem
        has_used_columns = np.all(problem.observed[:, self.fits.mask.any(axis=0)], axis=1)
        return problem.pooled(problem.positions(has_used_columns))

    @property
    def nuisance(self) -> Floats:
        """The average of the likelihood's further parameters, such as a variance."""
        if self.fits.nuisance is None:
            return np.zeros(0)
        return self.weighting.weights @ np.nan_to_num(self.fits.nuisance)

    @cached_property
    def rows_used(self) -> Mask:
        """The mask of the design's rows that entered a fit, the criterion or the balancing."""
        if self.sample.balancing is None:
            return self.rows_fitted
        return self.rows_fitted | ~self.sample.design.complete

    @cached_property
    def rows_fitted(self) -> Mask:
        """The mask of the design's rows that entered a fit or the criterion."""
        problem = self.fits.problem
        if self.sample.judges_all_rows or problem.observed.all():
            used_patterns = np.ones(len(problem.observed), dtype=bool)
        else:
            pattern_sets, _ = problem.row_sets(self.fits.mask[self.fits.ok])
            used_patterns = np.any(pattern_sets, axis=0)

        is_fitted = np.zeros(len(self.sample.design.y), dtype=bool)
        is_fitted[problem.rows[problem.positions(used_patterns)]] = True
        return is_fitted

    def aliased(self) -> Mask:
        """Return the mask of the parameters that some candidate with weight could not estimate."""
        is_suspect = self.fits.ill_conditioned & (self.weighting.weights > 0)
        is_dropped = self.fits.mask[is_suspect] & ~self.fits.kept[is_suspect]
        return self.expand_to_all_params(np.any(is_dropped, axis=0))

    def expand_to_all_params(self, values: NDArray[Scalar]) -> NDArray[Scalar]:
        """Expand the last axis from `columns` to all the model's parameters, filling with zero."""
        n_params = len(self.sample.layout.columns)
        padded_values = np.zeros((*values.shape[:-1], n_params), dtype=values.dtype)
        padded_values[..., self.columns] = values
        return padded_values


# The whole procedure


def estimate(plan: Plan, design: Design, sample_number: int) -> Estimate:
    """Run all four steps for one of the strategy's samples."""
    sample = draw_sample(plan, design, sample_number)
    return average_on_sample(plan, design, sample, sample_number)


def estimate_flexible(plan: Plan, design: Design, coding: Coding) -> FlexibleEstimate:
    """Run all four steps for penalised candidates, whose features need the terms' `coding`."""
    assert plan.rule.flexible is not None
    sample = draw_sample(plan, design, sample_number=0)
    return flexible_average(plan.rule.flexible, coding, plan.space.always, sample, plan.select)


def average_on_sample(plan: Plan, design: Design, sample: Sample, sample_number: int) -> Estimate:
    """Form, fit and weight the candidates on a sample (steps 2 to 4)."""
    if plan.rule.search is not None:
        return _average_by_search(plan, design, sample, sample_number)

    space = plan.space
    problems = _WorkingProblems(space, sample)
    terms = _form_candidates(plan, design, problems)

    # A fixed list of candidates may use terms that are not allowed, as when the rows to be
    # predicted lack them. Those candidates are dropped. A wholly aliased term is not barred.
    is_barred_term = ~space.allowed & (space.n_live_columns > 0)
    positions = np.flatnonzero(~np.any(terms[:, is_barred_term], axis=1))
    if is_barred_term.any():
        terms = terms[positions]

    columns = space.columns(np.any(terms, axis=0))
    if len(columns) == 0 and not space.formula.absorbs:
        raise MamissError(_NO_COLUMNS_MESSAGE)
    check_limits(len(terms), len(columns))

    problem = problems.with_columns(columns)
    judged = judged_rows(sample, problem)
    return fit_and_weigh(plan, sample, problem, judged, columns, terms, positions, sample_number)


def fit_union_model(plan: Plan, sample: Sample) -> Estimate:
    """Fit the one model with every allowed term, on the sample's rows that are complete for it."""
    complete_cases = _complete_cases(sample)
    return average_on_sample(_union_plan(plan), sample.design, complete_cases, sample_number=0)


def fit_union_beside(plan: Plan, average: Estimate) -> Estimate:
    """Do what `fit_union_model` does for an average's sample, on its arrays if they can serve.

    That saves a second copy of the rows, and removing any absorbed effects from it again.
    """
    problem = average.fits.problem
    space = plan.space
    has_every_column = np.array_equal(average.columns, space.columns(space.allowed))
    # The levels of an effect that say anything may be fewer among the complete rows.
    has_same_levels = problem.effects is None or problem.observed.all()
    if not (has_every_column and has_same_levels and problem.observed.all(axis=1).any()):
        return fit_union_model(plan, average.sample)

    return fit_and_weigh(
        _union_plan(plan),
        _complete_cases(average.sample),
        problem=problem.complete,
        judged=problem.complete,
        columns=average.columns,
        terms=space.allowed[None],
        positions=np.arange(1),
        sample_number=0,
    )


def _union_plan(plan: Plan) -> Plan:
    return replace(plan, rule=UNION, criterion=criterion_of([1.0]), select=False)


def _complete_cases(sample: Sample) -> Sample:
    return replace(sample, available_cases=False, judges_all_rows=False)


# Step 1: the sample


def prepare(plan: Plan, design: Design, n_jobs: int | None = 1) -> Plan:
    """Return the plan after the work that all its samples share: imputing, or balancing."""
    seed = (*plan.seed, _PREPARATION_STREAM)
    strategy = plan.strategy.prepared(plan.model, design, seed, n_jobs)
    return replace(plan, strategy=strategy)


def draw_sample(plan: Plan, design: Design, sample_number: int) -> Sample:
    """Return one of the strategy's samples, such as one imputed data set."""
    return plan.strategy.sample(plan.model, design, sample_number, sample_seed(plan, sample_number))


def sample_seed(plan: Plan, sample_number: int) -> tuple[int, ...]:
    """Return the seed with which one of the strategy's samples is drawn."""
    return (*plan.seed, sample_number, _SAMPLE_STREAM)


class _WorkingProblems:
    """Builds a sample's rows with any columns, centred and scaled for fitting.

    The latest are kept, since a rule that reads the rows mostly asks for the candidates' columns.
    """

    def __init__(self, space: Space, sample: Sample) -> None:
        self.sample = sample
        # Centring leaves a candidate's fit unchanged only if that candidate has the intercept.
        self._is_shared_intercept = (space.term_of == space.intercept) & space.always[space.term_of]
        self._latest: dict[bytes, Problem] = {}

    def with_columns(self, columns: Ints) -> Problem:
        key = columns.tobytes()
        if key not in self._latest:
            self._latest.clear()
            problem = make_problem(self.sample, columns, self._is_shared_intercept)
            self._latest[key] = self.sample.model.prepare_problem(problem)
        return self._latest[key]


# Step 2: the candidates


def form_candidates(plan: Plan, design: Design, sample: Sample) -> Mask:
    """Return the rule's candidates, as a boolean matrix of shape (n_candidates, n_terms).

    The rule sees the patterns of gaps in `design`, as they were before any imputation.
    """
    return _form_candidates(plan, design, _WorkingProblems(plan.space, sample))


def _form_candidates(plan: Plan, design: Design, problems: _WorkingProblems) -> Mask:
    sample = problems.sample

    def judged_rows_for(columns: Ints) -> Problem:
        return judged_rows(sample, problems.with_columns(columns))

    pattern_codes = design.pattern[sample.outcome.observed]
    pattern_sizes = np.bincount(pattern_codes, minlength=len(design.observed))
    has_rows = pattern_sizes > 0
    context = Context(
        space=plan.space,
        sample=sample,
        patterns=design.observed[has_rows],
        pattern_sizes=pattern_sizes[has_rows],
        build_judged_rows=judged_rows_for,
    )
    return plan.rule.generate(context)


# Steps 3 and 4: the fits and the weights


def fit_and_weigh(
    plan: Plan,
    sample: Sample,
    problem: Problem,
    judged: Problem,
    columns: Ints,
    terms: Mask,
    positions: Ints,
    sample_number: int,
) -> Estimate:
    """Fit the candidates `terms` on `problem`, and weight them on the `judged` rows.

    `columns` are the model's parameters that both problems hold. `positions` gives each
    candidate's position in the rule's list, by which a user's own weights are looked up.
    """
    column_mask = terms[:, plan.space.term_of[columns]]  # (n_candidates, n_columns)
    check_complete_rows(len(judged.y), len(sample.design.y), column_mask)

    # Some criteria store every candidate's predictions, which must fit in memory.
    n_predictions = len(judged.y) * judged.basis.equations
    has_absorbed_effects = judged.effects is not None
    plan.criterion.check_size(
        len(terms), n_predictions, plan.model.capabilities, has_absorbed_effects
    )

    fits = plan.model.fit(problem, column_mask, plan.hints)

    candidates = _candidate_set(plan, sample, judged, columns, sample_number, terms, fits)
    weighting = plan.criterion.weigh(replace(candidates, positions=positions))
    return _final_estimate(
        plan, sample, judged, columns, WeightedCandidates(terms, fits, weighting)
    )


def _average_by_search(plan: Plan, design: Design, sample: Sample, sample_number: int) -> Estimate:
    """Run steps 2 to 4 for a rule that forms, fits and weights its candidates together."""
    assert plan.rule.search is not None
    columns = plan.space.columns(plan.space.allowed)
    if len(columns) == 0:
        raise MamissError(_NO_COLUMNS_MESSAGE)
    n_candidates = 1  # The search has found none yet, so only the columns can be too many.
    check_limits(n_candidates, len(columns))

    problem = _WorkingProblems(plan.space, sample).with_columns(columns)
    judged = judged_rows(sample, problem)

    def average_without_search() -> WeightedCandidates:
        # Protection and cuts are left out: `_final_estimate` applies them to the search's result.
        ordinary_plan = replace(
            plan,
            rule=replace(plan.rule, search=None),
            criterion=replace(plan.criterion, cuts=()),
            protected=None,
        )
        ordinary = average_on_sample(ordinary_plan, design, sample, sample_number)
        return WeightedCandidates(ordinary.terms, ordinary.fits, ordinary.weighting)

    search = Search(
        space=plan.space,
        sample=sample,
        problem=problem,
        judged=judged,
        columns=columns,
        criterion=plan.criterion,
        hints=plan.hints,
        log_odds=plan.rule.log_odds,
        seed=(*plan.seed, sample_number, _SEARCH_STREAM),
        sample_number=sample_number,
        n_samples=plan.strategy.n_samples,
        prepare_candidates=partial(_candidate_set, plan, sample, judged, columns, sample_number),
        fit_without_search=average_without_search,
    )
    return _final_estimate(plan, sample, judged, columns, plan.rule.search(search))


def _candidate_set(
    plan: Plan,
    sample: Sample,
    judged: Problem,
    columns: Ints,
    sample_number: int,
    terms: Mask,
    fits: Fits,
) -> CandidateSet:
    """Check the fitted candidates, and collect all that a criterion needs to weight them."""
    space = plan.space
    if sample.available_cases:
        fail_without_always_terms(space, columns, fits)
    if not fits.ok.any():
        raise nothing_fitted_error(plan.model, space, fits, columns)

    # Under a prior on the candidates' size, each optional term adds the same log odds.
    log_prior: Floats | float = 0.0
    if plan.rule.log_odds != 0:
        n_optional_terms = terms[:, space.optional].sum(axis=1)
        log_prior = plan.rule.log_odds * n_optional_terms

    parameter_names = sample.layout.names
    structure = sample.design.structure
    return CandidateSet(
        model=plan.model,
        hints=plan.hints,
        fits=fits,
        judged=judged,
        sample_size=plan.model.sample_size(judged, _effective_rows(sample, judged)),
        always=space.always[space.term_of[columns]],
        positions=np.arange(len(terms)),
        seed=(*plan.seed, sample_number, _CRITERION_STREAM),
        groups=structure.groups,
        folds=structure.folds,
        needs_scores=plan.select or not plan.hints.estimates_only,
        sample_number=sample_number,
        n_samples=plan.strategy.n_samples,
        names=tuple(parameter_names[column] for column in columns.tolist()),
        log_prior=log_prior,
        strata=structure.sampling_strata,
    )


def _effective_rows(sample: Sample, judged: Problem) -> float:
    """Return the number of rows that the judged ones count as in an information criterion."""
    if sample.design.structure.sample_weights is not None:
        # A survey's weights have been scaled to sum to the effective sample size.
        return judged.row_weights.sum()
    if sample.sample_size:
        # Under balancing and IPW, the weighted rows stand in for the incomplete ones too.
        return sample.sample_size
    return len(judged.y)


def _final_estimate(
    plan: Plan, sample: Sample, judged: Problem, columns: Ints, candidates: WeightedCandidates
) -> Estimate:
    """Return the estimate, after the adjustments that follow the criterion.

    In order, they protect the `always` slopes, keep only the leading candidates (the *cuts* of
    ``results.top``), and select the best candidate. Each applies only if the plan asks for it.
    """
    if plan.protected is not None and len(candidates.terms) > 1:
        candidates = _protect_slopes(plan, sample, columns, candidates)

    weighting = candidates.weighting
    for keep_leading in plan.criterion.cuts:
        weighting = keep_leading(weighting)
    # If protection changed the choice, it has already selected a candidate.
    if plan.select and not weighting.moved_to_union:
        weighting = weighting.selected()

    return Estimate(
        sample=sample,
        terms=candidates.terms,
        columns=columns,
        fits=candidates.fits,
        weighting=weighting,
        n_judged_rows=len(judged.y),
        always=plan.space.always[plan.space.term_of[columns]],
    )


def _protect_slopes(
    plan: Plan, sample: Sample, columns: Ints, candidates: WeightedCandidates
) -> WeightedCandidates:
    """Return the candidates under weights that keep the protected slopes near the union model's.

    Weights that serve prediction shrink the optional terms, which biases the slopes of the others.
    Moving some weight to the union model bounds that bias.

    A search that has not come upon the union model gains it as a candidate, if it can be fitted.
    A set that was listed without it stays as it is.
    """
    assert plan.protected is not None
    terms, fits, weighting = candidates
    complete_rows = fits.problem.complete
    is_union = np.all(fits.mask, axis=1) & ~fits.shrunk

    has_enough_rows = len(complete_rows.y) > len(columns)
    has_every_term = len(columns) == len(plan.space.columns(plan.space.allowed))
    may_use_union = is_union.any() or plan.rule.search is not None
    if not (has_enough_rows and has_every_term and may_use_union):
        return candidates

    every_column = np.ones((1, len(columns)), dtype=bool)
    union = plan.model.fit(complete_rows, every_column, plan.hints)
    if not union.ok[0]:
        return candidates

    if is_union.any():
        union_position = int(np.argmax(is_union))
    else:
        terms, fits, weighting = _prepend_union(plan.space, union, candidates)
        union_position = 0

    # These are the distances from the union model's slopes, in its standard errors.
    is_protected = plan.protected[plan.space.term_of[columns]]
    distances = departures(plan.model, fits, union, is_protected, sample.design.structure.groups)
    if plan.select:
        weighting = protected_selection(weighting, distances, union_position)
    else:
        weighting = protected_average(weighting, distances, union_position)

    if not weighting.moved_to_union:
        return candidates
    return WeightedCandidates(terms, fits, weighting)


def _prepend_union(space: Space, union: Fits, candidates: WeightedCandidates) -> WeightedCandidates:
    """Return the candidates with the union model in front, with weight zero and no score."""
    terms = np.vstack([space.allowed, candidates.terms])
    fits = replace(union, problem=candidates.fits.problem).joined(candidates.fits)
    weights = np.r_[0.0, candidates.weighting.weights]
    scores = np.r_[np.nan, candidates.weighting.scores]
    return WeightedCandidates(
        terms, fits, replace(candidates.weighting, weights=weights, scores=scores)
    )
