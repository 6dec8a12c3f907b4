"""The table from which ``candidates="auto"`` chooses the models to be averaged.

All subsets of the optional terms are fitted if that is affordable. Otherwise the candidates are:

- *stepwise*: the models on the path of a search that adds or removes one term in each *move*;
- *sampled*: subsets that are drawn at random, by how well they fit;
- *regularized*: small models and ridge fits, for data with few rows;
- *blended*: regularized and stepwise candidates, which share the weight; or
- *screened*: nested models of the terms that are most related to the response on their own.

`fallback_search` first says which search would suit the method and the data, should the subsets be
too many. `choose_candidates` then reads the table `CANDIDATES`, in which the first row that applies
decides, and returns a `Rule` that forms such candidates. docs/automatic.md repeats the table.

Data are *wide* if they have nearly as many columns as rows. A *pattern* is the set of terms that
some rows have, and its candidate is the model with just those terms. `BUDGET` is the estimated
work that the candidates of one fit may take, which is about a second.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np

from ...arrays import Mask, unique_rows
from ...candidates import Rule, rule_of
from ...candidates.regularized.search import blended_search
from ...candidates.screened import Screened, screened
from ...candidates.space import Space
from ...candidates.stepwise import stepwise
from ...candidates.subsets import AllSubsets, subsets_up_to
from ...missing.sample import Strategy
from ...missing.summary import DataSummary
from ...spec.cost import BUDGET, ROW_WISE_CRITERIA, Cost
from ...weighting import Criterion
from ...weighting.criteria.information import CRITERIA
from ...weighting.partitions import FEW_UNITS, USUAL_FOLDS
from ..searches import obstacle_to_regularizing, obstacle_to_sampling
from .shape import count_usable_rows, has_few_complete_rows, is_wide, suits_regularizing
from .table import Decision, Row, decide, otherwise

# The 32 subsets of five terms are hardly more than the moves of a stepwise search among them.
_FEW_SUBSETS = 32
# These bound the time of all subsets. The first admits those of twelve terms, and the others limit
# rows times subsets. Fits that iterate get a tenth as much as those that need only cross-products.
_MAX_SUBSETS = 4096
_MAX_LINEAR_WORK = 2e7
_MAX_ITERATED_WORK = 2e6
# These round figures bound the time of sampling. The second limits rows times columns, and applies
# only to fits that iterate.
_MAX_SAMPLED_COLUMNS = 200
_MAX_SAMPLED_CELLS = 300_000
# Between these numbers of rows for each column, the weight passes from regularized to stepwise
# candidates. The range is a judgement. It is a range so that no one row switches the estimator.
_ROWS_PER_COLUMN_ALL_REGULARIZED = 8
_ROWS_PER_COLUMN_ALL_STEPWISE = 12
# Cross-validation needs some rows to search on and some to hold out.
_MIN_REGULARIZED_ROWS = 4
# Screening forms nested candidates from groups of at most this many terms. It is a round figure.
_MAX_TERMS_PER_GROUP = 10

# The search to be used if the subsets are too many. "focused" is a stepwise search, even on wide
# data. None leaves screening for wide data, and a stepwise search for any other.
FallbackSearch = Literal["focused", "sampled", "regularized"] | None


@dataclass(frozen=True)
class CandidateFacts:
    """What the table `CANDIDATES` knows of a fit.

    Attributes
    ----------
    data : DataSummary
        The counts and flags that describe the data.
    space : Space
        The terms that candidates may have, and those that they must have.
    term_has_gaps : ndarray of bool of shape (n_terms,)
        Whether each term is missing in some row.
    strategy : Strategy
        The treatment of missing values.
    criterion : Criterion
        The method that will set the weights: the user's, or else the one that is expected.
    fallback : str or None
        The search to be used if the subsets are too many.
    """

    data: DataSummary
    space: Space
    term_has_gaps: Mask
    strategy: Strategy
    criterion: Criterion
    fallback: FallbackSearch

    # The shape of the data

    @property
    def n_rows(self) -> int:
        """The number of rows on which a candidate can be fitted."""
        return count_usable_rows(self.data, self.strategy)

    @property
    def n_optional_terms(self) -> int:
        return len(self.space.optional)

    @property
    def is_wide(self) -> bool:
        return is_wide(self.data, self.strategy)

    @property
    def candidates_differ_in_rows(self) -> bool:
        """Whether each candidate is fitted on the rows that have its own terms, and those vary."""
        return self.strategy.reach == "answered" and self.data.has_term_gaps

    @property
    def regularized_share(self) -> float:
        """The share of the weight that regularized candidates get beside stepwise ones.

        It falls linearly with the rows for each column, and is not clipped to [0, 1].
        """
        rows_per_column = self.n_rows / self.data.n_columns
        transition = _ROWS_PER_COLUMN_ALL_STEPWISE - _ROWS_PER_COLUMN_ALL_REGULARIZED
        return (_ROWS_PER_COLUMN_ALL_STEPWISE - rows_per_column) / transition

    # The subsets, and what they would cost

    @property
    def max_subsets(self) -> int:
        """The largest number of subsets that "auto" would fit on these rows."""
        model = self.data.model
        max_work = _MAX_LINEAR_WORK if model.capabilities.by_moments else _MAX_ITERATED_WORK
        # A response with levels has several linear predictors, each of which adds to the work.
        return min(_MAX_SUBSETS, int(max_work / self.n_rows / model.link.equations))

    @cached_property
    def _subsets(self) -> Mask | None:
        """All subsets, of shape (n_subsets, n_terms), or None if there are over `max_subsets`."""
        subsets = subsets_up_to(AllSubsets(), self.space, self.max_subsets)
        if isinstance(subsets, int):  # They were too many, and were only counted.
            return None
        return subsets

    @property
    def subsets_are_within_limit(self) -> bool:
        return self._subsets is not None

    @property
    def n_subsets(self) -> int:
        assert self._subsets is not None
        return len(self._subsets)

    @cached_property
    def n_row_sets(self) -> int:
        """The number of different sets of rows on which the subsets would be fitted."""
        assert self._subsets is not None
        if not self.candidates_differ_in_rows:
            return 1
        # Two subsets have the same rows if they agree in the terms that have gaps.
        distinct_subsets, _ = unique_rows(self._subsets & self.term_has_gaps)
        return len(distinct_subsets)

    @property
    def subsets_are_cheap(self) -> bool:
        """Whether all subsets fit the budget, or are so few that a search would save nothing."""
        if self.n_subsets <= _FEW_SUBSETS:
            return True
        return self.cost.average(self.n_subsets, self.n_row_sets) <= BUDGET

    @property
    def moves_are_costly(self) -> bool:
        """Whether fitting every move of a stepwise search would take over half of the budget."""
        if self.data.model.capabilities.by_moments:
            return False
        return self.cost.search(self.n_optional_terms) > BUDGET / 2

    @cached_property
    def cost(self) -> Cost:
        """The estimator of the work that candidates take on these data."""
        return Cost(
            self.data.model,
            rows=self.n_rows,
            columns=len(self.space.columns(self.space.allowed)),
            absorbs=self.data.absorbs,
            folds=self._n_folds,
            by_row=self.criterion.name in ROW_WISE_CRITERIA,
            samples=self.strategy.n_samples,
        )

    @property
    def _n_folds(self) -> int:
        """The number of folds in which the method will fit each candidate again."""
        folds = self.criterion.folds
        if folds is None:
            return 0
        # If the independent rows or groups are few, each of them is left out in turn.
        if self.data.n_units <= FEW_UNITS / self.strategy.n_samples:
            return self.data.n_units
        if isinstance(folds, int):
            return folds
        return USUAL_FOLDS

    # Phrases for the reasons

    @property
    def columns_and_rows(self) -> str:
        return f"{self.data.n_columns:,} columns for {self.n_rows:,} usable rows"

    @property
    def workload(self) -> str:
        """What each subset would be fitted on, as in "500 rows, in each of 10 folds"."""
        if self.n_row_sets > 1:
            rows = f"{self.n_row_sets:,} sets of rows"
        else:
            rows = f"{self.n_rows:,} rows"

        repeats = []
        if self.cost.folds:
            repeats.append(f"{self.cost.folds} folds")
        if self.cost.samples > 1:
            repeats.append(f"{self.cost.samples} data sets")
        if not repeats:
            return rows
        return f"{rows}, in each of {' and '.join(repeats)}"


_TOO_MANY_SUBSETS = (
    "the subsets outnumber the limit, which is {facts.max_subsets:,} on {facts.n_rows:,} rows"
)

CANDIDATES: list[Row[CandidateFacts, str]] = [
    Row(
        applies=lambda facts: (
            facts.is_wide and facts.fallback == "regularized" and facts.n_optional_terms > 0
        ),
        choice="regularized",
        reason="{facts.columns_and_rows}",
    ),
    Row(
        applies=lambda facts: facts.is_wide and facts.fallback is None,
        choice="screened",
        reason="{facts.columns_and_rows}",
    ),
    # If there is a fallback search, the budget is ignored and only the limit rules out all subsets.
    Row(
        applies=lambda facts: (
            facts.subsets_are_within_limit
            and (facts.fallback is not None or facts.subsets_are_cheap)
        ),
        choice="all",
        reason="there are few enough to fit them all",
    ),
    Row(
        applies=lambda facts: facts.subsets_are_within_limit,
        choice="stepwise",
        reason="all {facts.n_subsets:,} subsets would be slow to fit on {facts.workload}",
    ),
    # From here on, the subsets are too many.
    Row(
        applies=lambda facts: facts.fallback == "sampled",
        choice="sampled",
        reason=_TOO_MANY_SUBSETS,
    ),
    Row(
        applies=lambda facts: facts.fallback == "regularized" and facts.regularized_share >= 1,
        choice="regularized",
        reason="{facts.columns_and_rows}, and too many subsets to fit them all",
    ),
    Row(
        applies=lambda facts: facts.fallback == "regularized",
        choice="blended",
        reason=(
            "{facts.columns_and_rows}, so the regularized ones have "
            "{facts.regularized_share:.0%} of the weight"
        ),
    ),
    Row(
        applies=otherwise,
        choice="stepwise",
        reason=_TOO_MANY_SUBSETS,
    ),
]


# The search to fall back on


def fallback_search(
    data: DataSummary, strategy: Strategy, criterion: Criterion | None, select: bool
) -> FallbackSearch:
    """Return the search that suits the method and the data, should the subsets be too many.

    `criterion` is None if the method is still to be chosen. `select` says whether all the weight
    is to go to the best candidate.
    """
    n_rows = count_usable_rows(data, strategy)
    if criterion is not None and criterion.name == "focus":
        return "focused"  # Screening would drop the confounders that predict little.
    if criterion is not None and criterion.name in CRITERIA:  # AIC, AICc or BIC
        return "sampled" if _may_sample(data, n_rows, criterion) else None

    if select or not may_regularize(data, strategy, criterion):
        return None
    if not strategy.imputes and has_few_complete_rows(data.n_complete, data.n_with_response):
        return None
    has_few_rows = _MIN_REGULARIZED_ROWS <= n_rows < _ROWS_PER_COLUMN_ALL_STEPWISE * data.n_columns
    return "regularized" if has_few_rows else None


def _may_sample(data: DataSummary, n_rows: int, criterion: Criterion) -> bool:
    """Return whether sampling the subsets is valid, and quick enough to be done unasked."""
    if obstacle_to_sampling(data, criterion):
        return False
    if data.n_columns >= n_rows or data.n_columns > _MAX_SAMPLED_COLUMNS:
        return False
    return data.model.capabilities.least_squares or n_rows * data.n_columns <= _MAX_SAMPLED_CELLS


def may_regularize(
    data: DataSummary, strategy: Strategy | None, criterion: Criterion | None
) -> bool:
    """Return whether "auto" may use regularized candidates.

    A `strategy` or `criterion` of None is still to be chosen, and so is no obstacle.
    """
    if criterion is not None and not criterion.depends_on_fit:  # equal weights, or the user's own
        return False
    if obstacle_to_regularizing(data, strategy, criterion):
        return False
    return suits_regularizing(data)


# From the table's choice to a rule


def choose_candidates(facts: CandidateFacts) -> Decision[Rule]:
    """Return the rule that the table chooses, with the savings that keep it within the budget.

    The rule is marked as `budgeted`, so that the searches behind a prediction may save work too.
    """
    decision = decide(CANDIDATES, facts)
    reason = decision.reason
    if decision.choice == "screened":
        rule = _screening_rule(facts)
    elif decision.choice == "stepwise":
        rule = _stepwise_rule(facts)
        if facts.moves_are_costly and facts.fallback is None:
            reason += "; the search's moves are judged by Wald tests"
    elif decision.choice == "blended":
        rule = _blended_rule(facts)
    else:
        return Decision(replace(rule_of(decision.choice), budgeted=True), reason)

    # A search or a screening could miss the largest candidate that the rows of a pattern can fit.
    if facts.candidates_differ_in_rows:
        n_affordable = facts.cost.affordable(BUDGET)
        rule = rule.with_patterns(n_affordable)
        n_on_search_path = 2 * facts.n_optional_terms  # one forwards and one backwards for each
        if facts.data.n_patterns + n_on_search_path <= n_affordable:
            reason += "; a candidate is added for each pattern of gaps"
        else:
            reason += "; a candidate is added for any common pattern of gaps"
    return Decision(replace(rule, budgeted=True), reason)


def _screening_rule(facts: CandidateFacts) -> Rule:
    """Return a screening whose groups of terms keep the columns within half of the rows."""
    space = facts.space
    n_spare_columns = facts.n_rows // 2 - space.n_live_columns[space.always].sum()
    max_columns_per_term = space.n_live_columns[space.optional].max(initial=1)
    terms_per_group = int(np.clip(n_spare_columns // max_columns_per_term, 1, _MAX_TERMS_PER_GROUP))

    # While gaps remain, each term is ranked on its complete cases ("cc"). See `mamiss.screen`.
    gaps_remain = facts.data.has_term_gaps and not facts.strategy.imputes
    ranking = "cc" if gaps_remain else "mi-sis"
    options = Screened(ranking, size=terms_per_group, nested=True)
    # Trimming keeps only the groups whose terms stand out from chance.
    return replace(rule_of(options), generate=partial(screened, options, trim=True))


def _stepwise_rule(facts: CandidateFacts) -> Rule:
    """Return a stepwise search, which judges its moves by Wald tests if fitting them is costly."""
    return replace(rule_of("stepwise"), generate=partial(stepwise, rough=facts.moves_are_costly))


def _blended_rule(facts: CandidateFacts) -> Rule:
    """Return the rule under which regularized and stepwise candidates share the weight."""
    return replace(
        _stepwise_rule(facts),
        name="blended",
        label="regularized and stepwise",
        search=partial(blended_search, facts.regularized_share),
        is_unrestricted=False,
    )
