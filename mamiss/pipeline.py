"""The one procedure behind every method, on arrays.

1. The strategy for missing values yields a sample: rows, row weights, a response.
2. The rule forms candidates from the terms.
3. Every candidate is fitted.
4. The criterion sets the weights, and any `always` effects are protected from them.

A search does the last three together. Multiple imputation, the bootstrap, validation and
prediction for rows with gaps all repeat the whole.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .arrays import Floats, Ints, Mask
from .candidates import UNION, Rule
from .candidates.context import Context, Found, Search, check_limits
from .candidates.space import Space
from .checks import listing
from .design.matrix import Design
from .exceptions import MamissError
from .fitting.fits import NO_HINTS, Fits, Hints, Status
from .fitting.problem import Problem
from .flexible.average import FlexibleEstimate, flexible_average
from .formula.coding import Coding
from .missing.sample import Sample, Strategy, judged_rows, make_problem, too_few_rows
from .spec.model import ModelSpec
from .weighting import Criterion, criterion_of
from .weighting.interface import CandidateSet, Weighting
from .weighting.protection import departures, protected_average, protected_selection


@dataclass(frozen=True)
class Plan:
    """Everything that is decided before the fit. `seed` fixes all random draws.

    With `hints.estimates_only` it yields only weights and coefficients, without variances or
    candidates' scores. The slopes of the `protected` (T,) terms are kept near the union model's.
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
    """The average on one sample.

    Attributes
    ----------
    terms : (M, T) the candidates.
    columns : the parameters of the sample's layout, in the order in which `fits` has them. In most
        models they are the design's columns.
    judged : the number of rows that the criterion summed over.
    always : which of `columns` are not in doubt.
    """

    sample: Sample
    terms: Mask
    columns: Ints
    fits: Fits
    weighting: Weighting
    judged: int
    always: Mask

    @cached_property
    def working_params(self) -> Floats:
        weights, anchor = self.weighting.weights, self.weighting.anchor
        params = weights @ self.fits.params
        return params if anchor is None else params + (1 - weights.sum()) * anchor

    @property
    def params(self) -> Floats:
        return self.padded(self.fits.problem.basis.params(self.working_params))

    @property
    def nuisance(self) -> Floats:
        """The average of the likelihood's further parameters."""
        values = self.fits.nuisance
        return np.zeros(0) if values is None else self.weighting.weights @ np.nan_to_num(values)

    @cached_property
    def rows_used(self) -> Mask:
        """(n,) the rows of the design that entered a fit, the criterion or the balancing."""
        if self.sample.balancing is None:
            return self.rows_fitted
        return self.rows_fitted | ~self.sample.design.complete

    @cached_property
    def rows_fitted(self) -> Mask:
        """(n,) the rows of the design that entered a fit or the criterion."""
        fits, problem = self.fits, self.fits.problem
        patterns: Mask = np.ones(len(problem.observed), dtype=bool)
        if not (self.sample.judge_all or problem.observed.all()):
            patterns = problem.row_sets(fits.mask[fits.ok])[0].any(axis=0)
        used = np.zeros(len(self.sample.design.y), dtype=bool)
        used[problem.rows[problem.positions(patterns)]] = True
        return used

    def aliased(self) -> Mask:
        """(p,) the design's columns that some weighted candidate could not estimate."""
        fits = self.fits
        suspect = fits.ill_conditioned & (self.weighting.weights > 0)
        return self.padded((fits.mask[suspect] & ~fits.kept[suspect]).any(axis=0))

    def padded(self, values: Floats | Mask) -> Floats:
        """Spread the last axis over all the design's columns, with zero elsewhere."""
        width = len(self.sample.layout.columns)
        result = np.zeros((*values.shape[:-1], width), dtype=values.dtype)
        result[..., self.columns] = values
        return result


def prepare(plan: Plan, design: Design, n_jobs: int | None = 1) -> Plan:
    """Do the work that all the strategy's samples share: run the imputer's chains, or balance."""
    strategy = plan.strategy.prepared(plan.model, design, (*plan.seed, 4), n_jobs)
    return replace(plan, strategy=strategy)


def estimate(plan: Plan, design: Design, number: int) -> Estimate:
    """Run all four steps for one of the strategy's samples."""
    return average(plan, design, draw_sample(plan, design, number), number)


def estimate_flexible(plan: Plan, design: Design, coding: Coding) -> FlexibleEstimate:
    """The same four steps, where the candidates are penalised and need the terms' `coding`."""
    assert plan.rule.flexible is not None
    sample = draw_sample(plan, design, 0)
    return flexible_average(plan.rule.flexible, coding, plan.space.always, sample, plan.select)


def draw_sample(plan: Plan, design: Design, number: int) -> Sample:
    return plan.strategy.sample(plan.model, design, number, (*plan.seed, number, 1))


def form_candidates(plan: Plan, design: Design, sample: Sample) -> Mask:
    """(M, T). Patterns are those of `design`, before any imputation."""

    def judged(columns: Ints) -> Problem:
        return judged_rows(sample, _problem(plan.space, sample, columns))

    sizes = np.bincount(design.pattern[sample.outcome.observed], minlength=len(design.observed))
    patterns, sizes = design.observed[sizes > 0], sizes[sizes > 0]
    return plan.rule.generate(Context(plan.space, sample, patterns, sizes, judged))


def average(plan: Plan, design: Design, sample: Sample, number: int) -> Estimate:
    """Steps 2 to 4, with the terms that the plan's space allows."""
    space = plan.space
    if plan.rule.search is not None:
        return _searched(plan, design, sample, number)
    terms = form_candidates(plan, design, sample)
    barred = ~space.allowed & (space.widths > 0)
    places = np.flatnonzero(~terms[:, barred].any(axis=1))
    terms = terms[places] if barred.any() else terms
    columns = space.columns(terms.any(axis=0))
    if not len(columns) and not space.formula.absorbs:
        raise MamissError("No candidate has any column to fit. Add a term or an intercept.")
    check_limits(len(terms), len(columns))

    problem = _problem(space, sample, columns)
    return weigh(
        plan, sample, problem, judged_rows(sample, problem), columns, terms, places, number
    )


def weigh(
    plan: Plan,
    sample: Sample,
    problem: Problem,
    judged: Problem,
    columns: Ints,
    terms: Mask,
    places: Ints,
    number: int,
) -> Estimate:
    """Steps 3 and 4, on a `problem` that has these `columns` of the design."""
    mask, model = terms[:, plan.space.term_of[columns]], plan.model
    can = model.capabilities
    _check_complete_rows(len(judged.y), len(sample.design.y), mask)
    cells = len(judged.y) * judged.basis.equations
    plan.criterion.check_size(len(mask), cells, can, judged.effects is not None)
    fits = model.fit(problem, mask, plan.hints)
    candidates = replace(_judge(plan, sample, judged, columns, number, terms, fits), places=places)
    found = Found(terms, fits, plan.criterion.weigh(candidates))
    return _finished(plan, sample, judged, columns, found)


def _searched(plan: Plan, design: Design, sample: Sample, number: int) -> Estimate:
    """Steps 2 to 4 for a rule that does them together."""
    space, columns = plan.space, plan.space.columns(plan.space.allowed)
    if not len(columns):
        raise MamissError("No candidate has any column to fit. Add a term or an intercept.")
    check_limits(1, len(columns))
    problem = _problem(space, sample, columns)
    judged = judged_rows(sample, problem)

    def usual() -> Found:
        rule, criterion = replace(plan.rule, search=None), replace(plan.criterion, cuts=())
        unprotected = replace(plan, rule=rule, criterion=criterion, protected=None)
        found = average(unprotected, design, sample, number)
        return Found(found.terms, found.fits, found.weighting)

    search = Search(
        *(space, sample, problem, judged, columns, plan.criterion, plan.hints, plan.rule.log_odds),
        seed=(*plan.seed, number, 5),
        number=number,
        samples=plan.strategy.count,
        judge=partial(_judge, plan, sample, judged, columns, number),
        usual=usual,
    )
    assert plan.rule.search is not None
    return _finished(plan, sample, judged, columns, plan.rule.search(search))


def _judge(
    plan: Plan, sample: Sample, judged: Problem, columns: Ints, number: int, terms: Mask, fits: Fits
) -> CandidateSet:
    space, structure = plan.space, sample.design.structure
    if sample.available_cases:
        _fail_without_always_terms(space, columns, fits)
    if not fits.ok.any():
        raise _nothing_fitted(fits, separating_terms(plan, fits, columns))
    weighted = structure.sample_weights is not None
    size = judged.row_weights.sum() if weighted else sample.sample_size or len(judged.y)
    odds = plan.rule.log_odds
    return CandidateSet(
        plan.model,
        plan.hints,
        fits,
        judged,
        plan.model.sample_size(judged, size),
        space.always[space.term_of[columns]],
        np.arange(len(terms)),
        (*plan.seed, number, 2),
        structure.groups,
        structure.folds,
        plan.select or not plan.hints.estimates_only,
        number,
        plan.strategy.count,
        tuple(map(sample.layout.names.__getitem__, columns.tolist())),
        odds and odds * terms[:, space.optional].sum(axis=1),
        structure.sampling_strata,
    )


def _fail_without_always_terms(space: Space, columns: Ints, fits: Fits) -> None:
    """Fail the candidates on whose own rows an `always` term is constant or collinear.

    They would count its effect as zero. If no candidate can estimate the term, none fails.
    """
    term_of = space.term_of[columns]
    suspects = np.flatnonzero(fits.ok & fits.ill_conditioned)
    for term in np.flatnonzero(space.always & space.shown) if len(suspects) else ():
        lacking = suspects[~fits.kept[np.ix_(suspects, term_of == term)].any(axis=1)]
        if fits.ok[lacking].sum() < fits.ok.sum():
            fits.status[lacking] = Status.NOT_IDENTIFIED
            fits.clear_failures()


def _finished(plan: Plan, sample: Sample, judged: Problem, columns: Ints, found: Found) -> Estimate:
    if plan.protected is not None and len(found.terms) > 1:
        found = _protected(plan, sample, columns, found)
    weighting, always = found.weighting, plan.space.always[plan.space.term_of[columns]]
    for cut in plan.criterion.cuts:
        weighting = cut(weighting)
    if plan.select and not weighting.moved_to_union:
        weighting = weighting.selected()
    return Estimate(sample, found.terms, columns, found.fits, weighting, len(judged.y), always)


def _protected(plan: Plan, sample: Sample, columns: Ints, found: Found) -> Found:
    """Return the candidates under weights that keep the protected slopes near the union's.

    A search that has not come upon the union model gains it as a candidate, if it can be fitted.
    A set that was listed without it stays as it is.
    """
    assert plan.protected is not None
    terms, fits, weighting = found
    rows = fits.problem.complete
    is_union = fits.mask.all(axis=1) & ~fits.shrunk
    has_every_term = len(columns) == len(plan.space.columns(plan.space.allowed))
    if len(rows.y) <= len(columns) or not (has_every_term and (is_union.any() or plan.rule.search)):
        return found
    every_column = np.ones((1, len(columns)), dtype=bool)
    union = plan.model.fit(rows, every_column, plan.hints)
    if not union.ok[0]:
        return found
    if not is_union.any():
        terms = np.vstack([plan.space.allowed, terms])
        fits = replace(union, problem=fits.problem).joined(fits)
        weights, scores = np.r_[0.0, weighting.weights], np.r_[np.nan, weighting.scores]
        weighting = replace(weighting, weights=weights, scores=scores)

    protected = plan.protected[plan.space.term_of[columns]]
    moves = departures(plan.model, fits, union, protected, sample.design.structure.groups)
    protect = protected_selection if plan.select else protected_average
    weighting = protect(weighting, moves, int(np.argmax(is_union)))
    return Found(terms, fits, weighting) if weighting.moved_to_union else found


def union_of(plan: Plan, sample: Sample) -> Estimate:
    """The one model with every allowed term, on the sample's rows that are complete for it."""
    rule, criterion = UNION, criterion_of([1.0])
    sample = replace(sample, available_cases=False, judge_all=False)
    return average(
        replace(plan, rule=rule, criterion=criterion, select=False), sample.design, sample, 0
    )


def separating_terms(plan: Plan, fits: Fits, columns: Ints) -> str:
    """A sentence on the terms that predict the response perfectly; empty if none do."""
    space = plan.space
    separated, owner = np.flatnonzero(fits.status == Status.SEPARATED), space.term_of[columns]
    if not len(separated):
        return ""
    terms = np.unique(owner[fits.mask[separated].any(axis=0) & (owner != space.intercept)])
    alone = plan.model.fit(fits.problem, (owner == terms[:, None]) | (owner == space.intercept))
    single = terms[alone.status == Status.SEPARATED]
    if len(single):
        return f" The response is predicted perfectly by {listing(space.names[t] for t in single)}."
    smallest = fits.mask[separated[np.argmin(fits.rank[separated])]]
    names = (space.names[t] for t in terms if t in owner[smallest])
    return f" The response is predicted perfectly by {listing(names)} together."


def _problem(space: Space, sample: Sample, columns: Ints) -> Problem:
    centring = (space.term_of == space.intercept) & space.always[space.term_of]
    return sample.model.arranged(make_problem(sample, columns, centring))


def _check_complete_rows(complete: int, total: int, mask: Mask) -> None:
    if complete < total and complete <= mask.shape[1]:
        largest = int(mask.sum(axis=1).max())
        if complete <= largest:
            raise too_few_rows(complete, total, largest)


def _nothing_fitted(fits: Fits, cause: str) -> MamissError:
    counts = Counter(Status(status).label for status in fits.status.tolist())
    reasons = ", ".join(f"{count:,} {label}" for label, count in counts.items())
    return MamissError(
        f"No candidate could be fitted ({reasons}).{cause} Use fewer terms, above all in "
        "always=; for a fit that does not converge, try the family's default link."
    )
