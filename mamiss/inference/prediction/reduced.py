"""The average that predicts a row which lacks some terms.

Yuan, Wu and Fang (2022) repeat the whole procedure without those terms. Where a large fit has
many patterns, that would take minutes, so its rare patterns are spared the search for candidates.
The choice depends on the fit and the pattern alone, never on which rows are being predicted.
"""

from __future__ import annotations

from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from ...arrays import Floats, Mask, commonest, unique_rows
from ...candidates.space import Space
from ...candidates.stepwise import Swept, walk
from ...design.matrix import Design
from ...exceptions import MamissError
from ...fitting.basis import Equations
from ...fitting.fits import Hints
from ...missing.sample import make_problem
from ...pipeline import Estimate, Plan, average, weigh
from ...spec.cost import BUDGET, BY_ROW, Cost
from ...weighting import criterion_of
from ...weighting.partitions import USUAL_FOLDS

_FEW_PATTERNS, _COMMON = 64, 0.02
# Patterns times candidates times rows.
_LINEAR_WORK, _OTHER_WORK = 2e8, 2e7
_LEADERS, _LISTED = 2, 5
# So many rows that AIC ranks the steps by their fit alone.
_ANY_SIZE = 1e6


class Reduced:
    """Averages without some terms, beside the `first` fit, which has them all."""

    def __init__(self, plan: Plan, design: Design, first: Estimate) -> None:
        # These averages only predict, so no effect needs protecting. They take balancing weights
        # as known, since each would otherwise need a pass over every pattern.
        self.plan = replace(plan, protected=None)
        self.design = design
        fits = first.fits
        if first.sample.balancing is not None:
            fits = replace(fits, problem=replace(fits.problem, balancing=None))
        self.first = replace(first, sample=replace(first.sample, balancing=None), fits=fits)
        self._rows = fits.problem.rows
        self._pattern_count = len(fits.problem.observed)
        if first.sample.balancing is not None:
            self._rows = np.flatnonzero(design.answered)
            self._pattern_count = len(design.patterns_of(self._rows))

    def estimate(self, observed: Mask, estimates_only: bool) -> Estimate:
        """The average for rows on which only these terms are observed."""
        plan = replace(self.plan, space=self.plan.space.within(observed))
        first, common = self.first, self._common
        # A random slope without its mean would take up that mean, and predict for a value of zero.
        sample = first.sample
        if dropped := plan.space.meanless_slopes:
            sample = replace(sample, dropped_slopes=dropped)
        if common is None or (common == plan.space.allowed).all(axis=1).any():
            return average(replace(plan, hints=Hints(secondary=True)), self.design, sample, 0)
        terms = self._shortlist(plan.space)
        if self._hurried:
            plan = replace(plan, criterion=criterion_of("equal"))
        if not len(terms):
            raise MamissError("No candidate can do without these terms.")
        problem = first.fits.problem
        if dropped:
            centring = plan.space.term_of == plan.space.intercept
            problem = make_problem(sample, first.columns, centring)
        start = first.working_params if estimates_only else None
        plan = replace(plan, hints=Hints(estimates_only, start, brief=True))
        # As in the search, all rows with these terms are judged. The fit's complete rows would
        # not do: they may leave out a whole kind of row, such as those never asked a question.
        needed = terms[:, plan.space.term_of[first.columns]].any(axis=0)
        judged = problem.pooled(problem.positions(problem.observed[:, needed].all(axis=1)))
        places = np.arange(len(terms))
        return weigh(plan, sample, problem, judged, first.columns, terms, places, 0)

    @cached_property
    def _common(self) -> Mask | None:
        """The terms left to each pattern that repeats the search; None if all patterns do."""
        plan, design, fits = self.plan, self.design, self.first.fits
        count, rows = self._pattern_count, self._rows
        if not (plan.rule.open and plan.criterion.judges):
            return None
        patterns, which = unique_rows(design.observed)
        sizes = np.bincount(which[design.pattern[rows]], minlength=len(patterns))
        lacking = (sizes > 0) & ~patterns[:, plan.space.allowed].all(axis=1)
        patterns, sizes = patterns[lacking], sizes[lacking]
        chosen = sizes >= _COMMON * len(rows)
        most = _LINEAR_WORK if plan.model.capabilities.least_squares else _OTHER_WORK
        small = count <= _FEW_PATTERNS or count * len(fits.mask) * len(rows) <= most
        if plan.rule.budgeted:
            costs = self._costs(patterns)
            small &= bool(costs.sum() <= 2 * BUDGET)
            chosen &= commonest(sizes, costs, BUDGET)
        if small:
            return None
        left = [plan.space.within(pattern).allowed for pattern in patterns[chosen]]
        return np.array(left, dtype=bool).reshape(-1, patterns.shape[1])

    def _costs(self, patterns: Mask) -> Floats:
        """Of repeating the search for each of these."""
        plan, first, fits = self.plan, self.first, self.first.fits
        folds = int(np.nan_to_num(first.weighting.folds * first.weighting.repeats))
        cost = Cost.of(plan.model, fits, folds, plan.criterion.name in BY_ROW)
        count, sets = len(fits.mask), fits.row_set_count
        if plan.rule.adaptive:
            fitted = not plan.model.capabilities.least_squares
            search = min(cost.search(len(plan.space.optional)), BUDGET / 2) * fitted
            return np.full(len(patterns), cost.average(count, sets) + search)
        # Each lost term halves the subsets, and the sets of rows among them.
        shares = 0.5 ** (~patterns[:, plan.space.optional]).sum(axis=1)
        return np.array([cost.average(count * share, max(sets * share, 1)) for share in shares])

    @cached_property
    def _hurried(self) -> bool:
        """Whether even shortlists would be slow, so that a rare pattern gets one candidate."""
        plan, fits = self.plan, self.first.fits
        folds = USUAL_FOLDS * (plan.criterion.folds is not None)
        cost = Cost.of(plan.model, fits, folds, plan.criterion.name in BY_ROW)
        each = cost.average(_LISTED, _LISTED)
        # Focused weights are dear, and do not serve a prediction anyway.
        slow = plan.criterion.name == "focus" or each * self._pattern_count > 3 * BUDGET
        return plan.rule.budgeted and slow

    @cached_property
    def _leaders(self) -> Mask:
        weights = self.first.weighting.weights
        return self.first.terms[np.argsort(-weights, kind="stable")[:_LEADERS]]

    @cached_property
    def _scorer(self) -> Swept:
        """For regressions of the average's own predictor on the columns, set at the leader."""
        rows = self.first.fits.problem.complete
        gram = rows.within().grams.sum(axis=0)[:-1, :-1]
        if isinstance(rows.basis, Equations):  # centred over the levels, so that none is special
            loadings = np.pad(rows.basis.loadings, ((0, 0), (1, 0)))
            gram = gram * (loadings @ (loadings.T - loadings.mean(axis=1)))
        mix = np.column_stack([np.eye(len(gram)), self.first.working_params])
        gram = mix.T @ gram @ mix
        # The ridge leaves something to explain, and makes collinear columns harmless.
        gram += 1e-8 * np.diag(np.diag(gram) + 1e-8)
        scorer = Swept(gram, self.plan.space.term_of[self.first.columns], _ANY_SIZE)
        scorer.move_to(self._leaders[0])
        return scorer

    def _shortlist(self, space: Space) -> Mask:
        """The leaders less the missing terms, the first with stand-ins, and the largest model."""
        leaders, usable = self._leaders, space.allowed & self.first.terms.any(axis=0)
        space = replace(space, allowed=usable)
        lost = max(int((leaders[0] & ~usable).sum()), 1)
        # A forward search adds the terms that best restore the average's predictor.
        start = replace(space, always=space.with_margins(leaders[0]))
        path = list(islice(walk(start, deepcopy(self._scorer), forward=True), 4 * lost + 1))
        if self._hurried:
            return space.tidy(path[-1][None])
        return space.tidy(np.vstack([leaders, path[min(lost, len(path) - 1)], path[-1], usable]))
