"""What ``candidates="auto"`` chooses, and why."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np

from ...arrays import Mask, unique_rows
from ...candidates import Rule, rule_of
from ...candidates.regularized.search import blended
from ...candidates.screened import Screened, screened
from ...candidates.space import Space
from ...candidates.stepwise import stepwise
from ...candidates.subsets import AllSubsets, subsets_up_to
from ...missing.sample import Strategy
from ...missing.summary import DataSummary
from ...spec.cost import BUDGET, BY_ROW, Cost
from ...weighting import Criterion
from ...weighting.criteria.information import CRITERIA
from ...weighting.partitions import FEW_UNITS, USUAL_FOLDS
from ..searches import against_regularizing, against_sampling
from .shape import few_complete, is_wide, suits_regularizing, usable_rows
from .table import Decision, Row, decide, otherwise

# The subsets of five terms are hardly more than the moves of a stepwise search among them.
FEW_SUBSETS = 32
# These bound the time of all subsets: those of twelve terms, and so many rows times subsets. Fits
# that iterate get a tenth of the work of those that need only cross-products.
MOST_SUBSETS = 4096
MOST_LINEAR_WORK = 2e7
MOST_ITERATED_WORK = 2e6
# These bound the time of sampling: so many columns, and for fits that iterate, rows times columns.
MOST_SAMPLED_COLUMNS = 200
MOST_SAMPLED_CELLS = 300_000
# Between these rows for each column, the weight passes from regularized to stepwise candidates.
# The range is a judgement. It is a range so that no one row switches the estimator.
ALL_REGULARIZED_ROWS = 8
ALL_STEPWISE_ROWS = 12
# Cross-validation needs some rows to search on and some to hold out.
FEWEST_REGULARIZED_ROWS = 4
# Screening forms nested candidates from groups of at most this many terms.
MOST_TERMS_A_GROUP = 10

# The search that stands by in case the subsets are too many. None leaves screening for wide data,
# and a stepwise search for any other.
Standby = Literal["focused", "sampled", "regularized"] | None

CANDIDATES: list[Row[CandidateFacts, str]] = [
    Row(
        lambda fit: fit.is_wide and fit.standby == "regularized" and fit.optional_terms,
        "regularized",
        "{fit.crowding}",
    ),
    Row(
        lambda fit: fit.is_wide and fit.standby is None,
        "screened",
        "{fit.crowding}",
    ),
    # A search that stands by costs more than a stepwise one, and would save nothing.
    Row(
        lambda fit: fit.can_list_subsets and (fit.standby or fit.subsets_are_cheap),
        "all",
        "there are few enough to fit them all",
    ),
    Row(
        lambda fit: fit.can_list_subsets,
        "stepwise",
        "all {fit.subset_count:,} subsets would be slow to fit on {fit.workload}",
    ),
    Row(
        lambda fit: fit.standby == "sampled",
        "sampled",
        "the subsets outnumber the limit, which is {fit.subset_limit:,} on {fit.rows:,} rows",
    ),
    Row(
        lambda fit: fit.standby == "regularized" and fit.regularized_share >= 1,
        "regularized",
        "{fit.crowding}, and too many subsets to fit them all",
    ),
    Row(
        lambda fit: fit.standby == "regularized",
        "blended",
        "{fit.crowding}, so the first have {fit.regularized_share:.0%} of the weight",
    ),
    Row(
        otherwise,
        "stepwise",
        "the subsets outnumber the limit, which is {fit.subset_limit:,} on {fit.rows:,} rows",
    ),
]


def standby_search(
    data: DataSummary, strategy: Strategy, criterion: Criterion | None, select: bool
) -> Standby:
    """Return the search that suits the method and the data, should the subsets be too many."""
    rows = usable_rows(data, strategy)
    if criterion is not None and criterion.name == "focus":
        return "focused"  # screening would drop the confounders that predict little
    if criterion is not None and criterion.name in CRITERIA:
        return "sampled" if _may_sample(data, rows, criterion) else None
    if select or not may_regularize(data, strategy, criterion):
        return None
    if not strategy.imputes and few_complete(data.complete, data.answered):
        return None
    has_few_rows = FEWEST_REGULARIZED_ROWS <= rows < ALL_STEPWISE_ROWS * data.columns
    return "regularized" if has_few_rows else None


def _may_sample(data: DataSummary, rows: int, criterion: Criterion) -> bool:
    if against_sampling(data, criterion):
        return False
    is_cheap = data.model.capabilities.least_squares or rows * data.columns <= MOST_SAMPLED_CELLS
    return is_cheap and data.columns < rows and data.columns <= MOST_SAMPLED_COLUMNS


def may_regularize(
    data: DataSummary, strategy: Strategy | None, criterion: Criterion | None
) -> bool:
    """Return whether "auto" may regularize, under whichever of the other choices are made."""
    if criterion is not None and not criterion.judges:
        return False
    return not against_regularizing(data, strategy, criterion) and suits_regularizing(data)


@dataclass(frozen=True)
class CandidateFacts:
    """What the table of candidates knows of a fit.

    Attributes
    ----------
    term_gaps : (T,) bool
        The terms that are missing in some row.
    criterion : Criterion
        The user's method, or else the one that is expected.
    """

    data: DataSummary
    space: Space
    term_gaps: Mask
    strategy: Strategy
    criterion: Criterion
    standby: Standby

    @property
    def rows(self) -> int:
        return usable_rows(self.data, self.strategy)

    @property
    def optional_terms(self) -> int:
        return len(self.space.optional)

    @property
    def is_wide(self) -> bool:
        return is_wide(self.data, self.strategy)

    @property
    def has_own_rows(self) -> bool:
        """Whether the candidates differ in the rows on which they are fitted."""
        return self.strategy.reach == "answered" and self.data.has_term_gaps

    @property
    def regularized_share(self) -> float:
        """The share of the weight that regularized candidates get beside stepwise ones."""
        rows_a_column = self.rows / self.data.columns
        return (ALL_STEPWISE_ROWS - rows_a_column) / (ALL_STEPWISE_ROWS - ALL_REGULARIZED_ROWS)

    # The subsets, and what they would cost

    @property
    def subset_limit(self) -> int:
        model = self.data.model
        work = MOST_LINEAR_WORK if model.capabilities.by_moments else MOST_ITERATED_WORK
        return min(MOST_SUBSETS, int(work / self.rows / model.link.equations))

    @cached_property
    def _subsets(self) -> Mask | None:
        subsets = subsets_up_to(AllSubsets(), self.space, self.subset_limit)
        return None if isinstance(subsets, int) else subsets

    @property
    def can_list_subsets(self) -> bool:
        return self._subsets is not None

    @property
    def subset_count(self) -> int:
        assert self._subsets is not None
        return len(self._subsets)

    @cached_property
    def row_sets(self) -> int:
        """The number of different sets of rows on which the subsets would be fitted."""
        assert self._subsets is not None
        return len(unique_rows(self._subsets & self.term_gaps)[0]) if self.has_own_rows else 1

    @property
    def subsets_are_cheap(self) -> bool:
        if self.subset_count <= FEW_SUBSETS:
            return True
        return self.cost.average(self.subset_count, self.row_sets) <= BUDGET

    @property
    def moves_are_dear(self) -> bool:
        """Whether fitting every move of a stepwise search would take over half of the budget."""
        iterates = not self.data.model.capabilities.by_moments
        return iterates and self.cost.search(self.optional_terms) > BUDGET / 2

    @cached_property
    def cost(self) -> Cost:
        return Cost(
            self.data.model,
            rows=self.rows,
            columns=len(self.space.columns(self.space.allowed)),
            absorbs=self.data.absorbs,
            folds=self._folds,
            by_row=self.criterion.name in BY_ROW,
            samples=self.strategy.count,
        )

    @property
    def _folds(self) -> int:
        folds = self.criterion.folds
        if folds is None:
            return 0
        if self.data.units <= FEW_UNITS / self.strategy.count:  # each is left out in turn
            return self.data.units
        return folds if isinstance(folds, int) else USUAL_FOLDS

    # Parts of the reasons

    @property
    def crowding(self) -> str:
        return f"{self.data.columns:,} columns for {self.rows:,} usable rows"

    @property
    def workload(self) -> str:
        rows = f"{self.row_sets:,} sets of rows" if self.row_sets > 1 else f"{self.rows:,} rows"
        repeats = []
        if self.cost.folds:
            repeats.append(f"{self.cost.folds} folds")
        if self.cost.samples > 1:
            repeats.append(f"{self.cost.samples} data sets")
        return f"{rows}, in each of {' and '.join(repeats)}" if repeats else rows


def choose_candidates(fit: CandidateFacts) -> Decision[Rule]:
    """Return the rule that the table chooses, with the savings that keep it within the budget."""
    decision = decide(CANDIDATES, fit)
    name, reason = decision.choice, decision.reason
    if name == "screened":
        rule = _screening(fit)
    elif name == "stepwise":
        rule = _stepwise(fit)
        if fit.moves_are_dear and not fit.standby:
            reason += "; its moves are judged by Wald tests"
    elif name == "blended":
        rule = _blend(fit)
    else:
        return Decision(replace(rule_of(name), budgeted=True), reason)

    # Those three could miss the largest candidate that the rows of some pattern can fit.
    if fit.has_own_rows:
        affordable = fit.cost.affordable(BUDGET)
        rule = rule.with_patterns(affordable)
        if fit.data.patterns + 2 * fit.optional_terms <= affordable:
            reason += "; the pattern candidates are added"
        else:
            reason += "; any common pattern candidates are added"
    return Decision(replace(rule, budgeted=True), reason)


def _screening(fit: CandidateFacts) -> Rule:
    """Return a screening that keeps the terms within half of the rows."""
    space = fit.space
    spare_columns = fit.rows // 2 - space.widths[space.always].sum()
    widest_term = space.widths[space.optional].max(initial=1)
    size = int(np.clip(spare_columns // widest_term, 1, MOST_TERMS_A_GROUP))
    keeps_gaps = fit.data.has_term_gaps and not fit.strategy.imputes
    options = Screened("cc" if keeps_gaps else "mi-sis", size=size, nested=True)
    return replace(rule_of(options), generate=partial(screened, options, trim=True))


def _stepwise(fit: CandidateFacts) -> Rule:
    return replace(rule_of("stepwise"), generate=partial(stepwise, rough=fit.moves_are_dear))


def _blend(fit: CandidateFacts) -> Rule:
    return replace(
        _stepwise(fit),
        name="blended",
        label="regularized and stepwise",
        search=partial(blended, fit.regularized_share),
        open=False,
    )
