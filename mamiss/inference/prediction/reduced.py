"""The average that predicts a row which lacks some terms.

Yuan, Wu and Fang (2022) repeat the whole procedure without those terms. That is done once for each
*pattern*, which is a set of terms that some rows have. Where a large fit has many patterns it would
take minutes, so there are three ways to find a reduced average, each cheaper than the last:

1. Repeat the search for candidates. Common patterns do so, as do all patterns of a small fit.
2. Average a *shortlist* of up to five candidates, made from the fit's *leaders*, which are its
   candidates with the most weight.
3. Fit a single candidate of that shortlist.

The choice depends on the fit and the pattern alone, never on which rows are being predicted. The
limits are in docs/thresholds.md, and their cost in accuracy is in docs/evidence.md.
"""

from __future__ import annotations

from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from ...arrays import Floats, Mask, largest_within_budget, unique_rows
from ...candidates.space import Space
from ...candidates.stepwise import SweptScorer, stepwise_path
from ...design.matrix import Design
from ...exceptions import MamissError
from ...fitting.basis import Equations
from ...fitting.fits import Hints
from ...missing.sample import Sample, make_problem
from ...pipeline import Estimate, Plan, average_on_sample, fit_and_weigh
from ...spec.cost import BUDGET, ROW_WISE_CRITERIA, Cost
from ...weighting import criterion_of
from ...weighting.partitions import USUAL_FOLDS

# A fit is small if it has at most so many patterns, or if patterns times candidates times rows are
# within the limit for its kind of model. These are round figures that trade time against accuracy.
# Models other than least squares need iterations, so their limit is lower.
_FEW_PATTERNS = 64
_LINEAR_WORK = 2e8
_OTHER_WORK = 2e7
# A pattern is common if at least this share of the rows have it.
_COMMON_SHARE = 0.02
# Under "auto", the searches and the shortlists of all patterns may cost so many times `BUDGET`,
# which is about a second of work.
_BUDGETS_FOR_SEARCHES = 2
_BUDGETS_FOR_SHORTLISTS = 3

# A shortlist has the leaders, two extensions of the first leader, and the largest model.
_N_LEADERS = 2
_SHORTLIST_LENGTH = 5
# The longer extension takes so many forward steps for each term that the leader has lost.
_STEPS_PER_LOST_TERM = 4
# The forward search scores a step by AIC. With so many rows, AIC ranks the steps by fit alone.
_NOMINAL_N_ROWS = 1e6
# A ridge for that search, relative to the Gram matrix's diagonal: tiny, but well above rounding.
_RIDGE = 1e-8

# The pipeline numbers a fit's imputed data sets. A fit that needs reduced averages has only one.
_SAMPLE_NUMBER = 0


class ReducedAverages:
    """Fits the averages that do without some of a fit's terms.

    Parameters
    ----------
    plan, design : Plan, Design
        Those of the fit.
    full : Estimate
        The fit's own average, in which every term was available.
    """

    def __init__(self, plan: Plan, design: Design, full: Estimate) -> None:
        # These averages only predict, so no effect needs protecting from shrinkage.
        self._plan = replace(plan, protected=None)
        self._design = design

        fits = full.fits
        if full.sample.balancing is None:
            self._rows = fits.problem.rows
            self._n_patterns = len(fits.problem.observed)
        else:
            # Balancing fits only the complete rows, so the patterns are counted in the design.
            self._rows = np.flatnonzero(design.has_response)
            self._n_patterns = len(design.patterns_of(self._rows))
            # The balancing weights are taken as known. To allow for their estimation, each reduced
            # average would need a pass over every pattern.
            fits = replace(fits, problem=replace(fits.problem, balancing=None))
        self._full = replace(full, sample=replace(full.sample, balancing=None), fits=fits)

    def estimate(self, observed: Mask, estimates_only: bool) -> Estimate:
        """Return the average for rows that have only the `observed` terms.

        With `estimates_only`, nobody will read its variances. It raises `MamissError` if no
        candidate is usable.
        """
        plan = replace(self._plan, space=self._plan.space.for_observed_terms(observed))

        # A random slope without its mean would take up that mean, and predict for a value of zero.
        sample = self._full.sample
        if plan.space.meanless_slopes:
            sample = replace(sample, dropped_slopes=plan.space.meanless_slopes)

        if self._repeats_search(plan.space):
            plan = replace(plan, hints=Hints(secondary=True))
            return average_on_sample(plan, self._design, sample, _SAMPLE_NUMBER)
        return self._average_shortlist(plan, sample, estimates_only)

    # Which of the three ways a pattern takes

    def _repeats_search(self, space: Space) -> bool:
        """Return whether the pattern that has this space of terms gets a search of its own."""
        if self._searched_patterns is None:
            return True
        is_this_pattern = np.all(self._searched_patterns == space.allowed, axis=1)
        return bool(is_this_pattern.any())

    @cached_property
    def _searched_patterns(self) -> Mask | None:
        """The terms left to each pattern that repeats the search, or None if all patterns do."""
        plan = self._plan
        design = self._design
        # A shortlist needs a rule that allows any model, and a criterion that judges the fits.
        if not (plan.rule.is_unrestricted and plan.criterion.depends_on_fit):
            return None

        patterns, pattern_codes = unique_rows(design.observed)
        row_counts = np.bincount(pattern_codes[design.pattern[self._rows]], minlength=len(patterns))
        lacks_term = ~np.all(patterns[:, plan.space.allowed], axis=1)
        needs_average = (row_counts > 0) & lacks_term
        patterns = patterns[needs_average]
        row_counts = row_counts[needs_average]

        can_search_all = self._is_small_fit()
        is_searched = row_counts >= _COMMON_SHARE * len(self._rows)
        if plan.rule.budgeted:
            costs = self._search_costs(patterns)
            if costs.sum() > _BUDGETS_FOR_SEARCHES * BUDGET:
                can_search_all = False
            is_searched = is_searched & largest_within_budget(row_counts, costs, BUDGET)
        if can_search_all:
            return None

        terms_left = [
            plan.space.for_observed_terms(pattern).allowed for pattern in patterns[is_searched]
        ]
        n_terms = patterns.shape[1]
        return np.array(terms_left, dtype=bool).reshape(-1, n_terms)

    def _is_small_fit(self) -> bool:
        if self._n_patterns <= _FEW_PATTERNS:
            return True
        n_candidates = len(self._full.fits.mask)
        work = self._n_patterns * n_candidates * len(self._rows)
        if self._plan.model.capabilities.least_squares:
            return work <= _LINEAR_WORK
        return work <= _OTHER_WORK

    def _cost_model(self, n_folds: int) -> Cost:
        """Return what estimates the cost of fits on the fit's rows, with so many folds."""
        leaves_out_each_row = self._plan.criterion.name in ROW_WISE_CRITERIA
        return Cost.of(self._plan.model, self._full.fits, n_folds, leaves_out_each_row)

    def _search_costs(self, patterns: Mask) -> Floats:
        """Return the cost of repeating the search for each of these patterns."""
        plan = self._plan
        weighting = self._full.weighting
        # These two are NaN for a criterion without folds.
        n_folds = int(np.nan_to_num(weighting.folds * weighting.repeats))
        cost = self._cost_model(n_folds)
        n_candidates = len(self._full.fits.mask)
        n_row_sets = self._full.fits.row_set_count

        if plan.rule.adaptive:
            # A stepwise search costs about the same for every pattern. Least squares judges its
            # moves without fitting them, and other models spend at most half the budget on that.
            cost_per_pattern = cost.average(n_candidates, n_row_sets)
            if not plan.model.capabilities.least_squares:
                cost_per_pattern += min(cost.search(len(plan.space.optional)), BUDGET / 2)
            return np.full(len(patterns), cost_per_pattern)

        # Each lost term halves the subsets, and the sets of rows among them.
        n_lost_terms = (~patterns[:, plan.space.optional]).sum(axis=1)
        shares_left = 0.5**n_lost_terms
        costs = [
            cost.average(n_candidates * share, max(n_row_sets * share, 1)) for share in shares_left
        ]
        return np.array(costs)

    @cached_property
    def _fits_one_candidate(self) -> bool:
        """Whether even shortlists would be slow, so that a rare pattern gets one candidate."""
        plan = self._plan
        if not plan.rule.budgeted:
            return False
        if plan.criterion.name == "focus":
            # Focused weights are costly, and are not meant for prediction anyway.
            return True

        n_folds = 0 if plan.criterion.folds is None else USUAL_FOLDS
        # At worst, each candidate of a shortlist has its own set of rows.
        cost_per_pattern = self._cost_model(n_folds).average(_SHORTLIST_LENGTH, _SHORTLIST_LENGTH)
        return cost_per_pattern * self._n_patterns > _BUDGETS_FOR_SHORTLISTS * BUDGET

    # Shortlists

    def _average_shortlist(self, plan: Plan, sample: Sample, estimates_only: bool) -> Estimate:
        """Fit and weight the shortlist of the pattern whose reduced `plan` this is.

        The problem keeps all the fit's columns, so its complete rows are those of the fit.
        """
        full = self._full
        candidates = self._shortlist(plan.space)
        if self._fits_one_candidate:
            plan = replace(plan, criterion=criterion_of("equal"))
        if not len(candidates):
            raise MamissError("No candidate can do without these terms.")

        problem = full.fits.problem
        if plan.space.meanless_slopes:
            # The sample has lost some random slopes, so the fit's own problem does not serve.
            is_intercept = plan.space.term_of == plan.space.intercept
            problem = make_problem(sample, full.columns, is_intercept)

        start = full.working_params if estimates_only else None
        plan = replace(plan, hints=Hints(estimates_only=estimates_only, start=start, brief=True))

        # As in the search, the criterion judges all rows with these terms. The fit's complete rows
        # would not do: they may leave out a whole kind of row, such as those never asked a
        # question.
        is_column_needed = candidates[:, plan.space.term_of[full.columns]].any(axis=0)
        is_pattern_judged = np.all(problem.observed[:, is_column_needed], axis=1)
        judged = problem.pooled(problem.positions(is_pattern_judged))

        positions = np.arange(len(candidates))
        return fit_and_weigh(
            plan, sample, problem, judged, full.columns, candidates, positions, _SAMPLE_NUMBER
        )

    @cached_property
    def _leaders(self) -> Mask:
        """The terms of the fit's heaviest candidates, of shape (n_leaders, n_terms)."""
        heaviest_first = np.argsort(-self._full.weighting.weights, kind="stable")
        return self._full.terms[heaviest_first[:_N_LEADERS]]

    @cached_property
    def _scorer(self) -> SweptScorer:
        """A scorer of forward steps from the first leader.

        It regresses the fit's own linear predictor, ``Z @ params``, on Z, the centred and scaled
        columns of the complete rows. So the best step restores most of that predictor.
        """
        complete = self._full.fits.problem.complete
        # The last row and column belong to the response, which is not needed.
        gram = complete.within().grams.sum(axis=0)[:-1, :-1]
        if isinstance(complete.basis, Equations):
            # There is a predictor for each level of the response, that of the reference being zero.
            # They are centred over the levels, so that none is special.
            loadings = np.pad(complete.basis.loadings, ((0, 0), (1, 0)))
            centred_loadings = loadings.T - loadings.mean(axis=1)
            gram = gram * (loadings @ centred_loadings)

        # This gives the Gram matrix of [Z, Z @ params].
        append_predictor = np.column_stack([np.eye(len(gram)), self._full.working_params])
        gram = append_predictor.T @ gram @ append_predictor
        # The ridge leaves something to explain, and makes collinear columns harmless.
        gram += _RIDGE * np.diag(np.diag(gram) + _RIDGE)

        term_of_column = self._plan.space.term_of[self._full.columns]
        scorer = SweptScorer(gram, term_of_column, _NOMINAL_N_ROWS)
        scorer.move_to(self._leaders[0])
        return scorer

    def _shortlist(self, space: Space) -> Mask:
        """Return a pattern's candidates, of shape (n_candidates, n_terms).

        They are the leaders less the missing terms; the first leader with a few stand-ins for what
        it has lost, and with more of them; and the model with every remaining term.
        """
        leaders = self._leaders
        is_usable = space.allowed & np.any(self._full.terms, axis=0)
        space = replace(space, allowed=is_usable)
        n_lost_terms = max(int((leaders[0] & ~is_usable).sum()), 1)

        # A forward search adds the terms that best restore the average's predictor. The first
        # model on its path is the leader itself.
        from_leader = replace(space, always=space.with_margins(leaders[0]))
        steps = stepwise_path(from_leader, deepcopy(self._scorer), forward=True)
        path = list(islice(steps, _STEPS_PER_LOST_TERM * n_lost_terms + 1))
        short_extension = path[min(n_lost_terms, len(path) - 1)]
        long_extension = path[-1]

        if self._fits_one_candidate:
            return space.valid_candidates(long_extension[None])
        return space.valid_candidates(
            np.vstack([leaders, short_extension, long_extension, is_usable])
        )
