"""The tables from which ``missing="auto"`` chooses what to do about gaps (missing values).

In short, a method from a paper keeps that paper's strategy. Otherwise the rows are *balanced*,
which means that the complete rows are weighted to stand in for the incomplete ones. If something
rules that out, the gaps are imputed. The last resort is *available cases*, where each candidate is
fitted on all the rows that have its own terms.

`STRATEGIES` makes the choice, and consults `BALANCING` for any obstacle to balancing. In each table
the first row that applies decides, and its reason is printed in the summary. docs/automatic.md
repeats both.

The tables read the counts of a `DataSummary`. There, `n_complete` counts the rows that have the
response and every term, and `dropouts` the missing responses in groups that have other responses.
`effective_rows` is Kish's effective size of the complete rows, ``sum(w)**2 / sum(w**2)`` for their
balancing weights w.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

from ...missing.balancing.strategy import LEAST_EFFECTIVE_SHARE
from ...missing.ipw import IPW
from ...missing.summary import DataSummary
from ...spec.capabilities import Option
from ...weighting import Criterion
from ...weighting.criteria.jackknife import Jackknife
from ..combinations import is_valid_combination
from ..request import Call
from .candidates import may_regularize
from .shape import WIDE_COLUMNS_PER_ROW, has_few_complete_rows, is_table_of_counts
from .table import Row, decide, otherwise

# With two complete rows a column, the model with every term has as many residuals as columns.
_MIN_ROWS_PER_COLUMN = 2

# The next three values are judgements, and tests/planning/test_auto.py checks both sides of each.
# Balancing needs this many complete cases a parameter, times the incomplete rows that each stands
# for. The noise that it adds grows with both, so a few gaps can be balanced even in small data.
_CASES_PER_PARAMETER = 15
# Where a term is mostly missing the imputer can invent its slope, so this many cases will do.
_CASES_PER_PARAMETER_IF_MOSTLY_MISSING = 7
# With so small a share of incomplete rows, imputing within levels is not worth its time.
_SMALL_INCOMPLETE_SHARE = 0.05

# A logit of completeness is unstable with few events a column. Five is a rule of thumb.
_MIN_ROWS_PER_PROPENSITY_COLUMN = 5
# Weights need a sandwich covariance, for which a small table has too few residuals. Five is a
# convention.
_MIN_CELLS_PER_COLUMN = 5


class Treatment(Enum):
    """What "auto" can do about gaps."""

    NOTHING = auto()
    BALANCE_RESPONSES = auto()  # balancing, where only the response has gaps
    BALANCE = auto()
    IMPUTE = auto()
    AVAILABLE = auto()  # available cases
    DROP = auto()  # leaving out the rows without a response
    WEIGHT_RESPONSE = auto()  # inverse probability weights, which multiply the response
    WEIGHT_ROWS = auto()  # inverse probability weights on the rows
    REFUSE = auto()


@dataclass(frozen=True)
class GapFacts:
    """What the tables `STRATEGIES` and `BALANCING` know of a fit.

    Attributes
    ----------
    data : DataSummary
        The counts and flags that describe the data. Each is measured only if a row asks for it.
    call : Call
        The user's options.
    criterion : Criterion or None
        The method that sets the candidates' weights, or None if it is still to be chosen.
    has_lost_terms : bool
        Whether some terms have been left out already, because whole kinds of row lack them.
    """

    data: DataSummary
    call: Call
    criterion: Criterion | None
    has_lost_terms: bool

    @cached_property
    def obstacle(self) -> str | None:
        """The reason why the rows cannot be balanced, or None if they can."""
        decision = decide(BALANCING, self)
        return None if decision.choice else decision.reason

    @property
    def can_balance(self) -> bool:
        return self.obstacle is None

    # The user's other choices

    @property
    def cov_type(self) -> str:
        """The user's `cov_type`, in lower case."""
        return str(self.call.fit_options.cov_type).lower()

    @property
    def uses_pattern_candidates(self) -> bool:
        """Whether the user asked for one candidate for each pattern of gaps."""
        rule = self.call.choices.rule
        return rule is not None and rule.name == "patterns"

    @property
    def uses_hrcp(self) -> bool:
        """Whether the method is the heteroskedasticity-robust Cp."""
        return self.criterion is not None and self.criterion.name == "hrcp"

    @property
    def uses_box(self) -> bool:
        """Whether the method is the jackknife with weights in [0, 1] that need not sum to one."""
        if self.criterion is None:
            return False
        options = self.criterion.options
        return isinstance(options, Jackknife) and options.constraint == "box"

    @property
    def may_be_regularized(self) -> bool:
        """Whether the candidates may be regularized, and so allow more columns than rows."""
        rule = self.call.choices.rule
        if rule is not None:
            return rule.name == "regularized"
        if self.call.fit_options.select or self.call.lists_formulas:
            return False
        return may_regularize(self.data, strategy=None, criterion=self.criterion)

    def model_allows(self, option: Option) -> bool:
        """Return whether the kind of model takes this option."""
        return option not in self.data.model.capabilities.refuses

    def method_allows(self, strategy_name: str) -> bool:
        """Return whether the method, if there is one yet, is valid with this strategy."""
        if self.criterion is None:
            return True
        return is_valid_combination(strategy_name, self.criterion, self.data.model)

    # The data, judged by the thresholds

    @property
    def only_response(self) -> bool:
        """Whether no term has gaps, so that any gaps are in the response."""
        return not self.data.has_term_gaps

    @property
    def is_wide(self) -> bool:
        """Whether there are nearly as many columns as rows, or more.

        Unlike `shape.is_wide`, this counts all the rows, since no strategy has been chosen yet.
        """
        return self.data.n_columns > WIDE_COLUMNS_PER_ROW * self.data.n_rows

    @property
    def has_few_incomplete(self) -> bool:
        return self.data.n_incomplete <= _SMALL_INCOMPLETE_SHARE * self.data.n_rows

    @property
    def is_mostly_complete(self) -> bool:
        return not has_few_complete_rows(self.data.n_complete, self.data.n_with_response)

    @property
    def compares_within_levels(self) -> bool:
        """Whether the model compares rows within the levels of absorbed effects or many strata."""
        return self.data.absorbs or self.data.many_strata

    @property
    def has_dropout_to_impute(self) -> bool:
        return self.data.dropouts > 0 and not self.is_wide

    @property
    def has_dependent_rows(self) -> bool:
        """Whether the choice of errors, or several rows for one person, show dependence."""
        return self.cov_type in ("cluster", "hac") or self.data.repeats_people

    @property
    def may_use_available(self) -> bool:
        """Whether the complete rows can judge candidates that are fitted on their own rows."""
        has_enough_rows = self.data.n_complete >= _MIN_ROWS_PER_COLUMN * self.data.n_columns
        return has_enough_rows and self.method_allows("available")

    @property
    def has_rows_to_balance(self) -> bool:
        """Whether there are two complete rows a parameter and two more, as any balancing needs."""
        return self.data.n_complete >= _MIN_ROWS_PER_COLUMN * self.data.n_params + 2

    @property
    def has_uneven_weights(self) -> bool:
        """Whether balancing weights would cost the complete rows much of their effective size."""
        return self.data.effective_rows < LEAST_EFFECTIVE_SHARE * self.data.n_complete

    def has_enough_cases(self, effective_rows: float) -> bool:
        """Return whether complete rows of this effective size can stand for all the others.

        Their *cases* are the fewest of their number, their groups, and twice their events or
        non-events. Those are multiplied by ``effective_rows / n_complete``. Each effective row
        stands for ``n_rows / effective_rows - 1`` others, and the need grows in proportion.
        """
        data = self.data
        n_represented_by_each = data.n_rows / effective_rows - 1
        needed_per_parameter = _CASES_PER_PARAMETER * n_represented_by_each
        if data.has_mostly_missing_term:
            needed_per_parameter = min(needed_per_parameter, _CASES_PER_PARAMETER_IF_MOSTLY_MISSING)

        n_cases = data.equivalent_rows
        if data.has_groups:
            n_cases = min(n_cases, data.complete_units)
        effective_cases = n_cases * effective_rows / data.n_complete
        return effective_cases >= needed_per_parameter * data.n_params

    # Phrases for the reasons

    @property
    def remaining_data(self) -> str:
        """The subject of "... have no gaps", which admits what has been left out."""
        if self.has_lost_terms:
            return "the terms that remain"
        if self.data.has_lost_rows:
            return "the rows that remain"
        return "the data"

    @property
    def too_few_rows(self) -> str:
        data = self.data
        return (
            f"only {data.n_complete:,} of {data.n_rows:,} rows are complete, "
            f"for {data.n_columns:,} columns"
        )

    @property
    def too_few_cases(self) -> str:
        """The count of whichever is scarcest among the complete rows: groups, events or rows."""
        data = self.data
        if data.has_groups and data.complete_units < data.equivalent_rows:
            return (
                f"the complete rows lie in {data.complete_units:,} groups, "
                f"for {data.n_columns:,} columns"
            )
        if data.equivalent_rows < data.n_complete:
            n_events = data.equivalent_rows / 2  # An event counts as two cases.
            return f"{self.too_few_rows}, and they have only {n_events:,.0f} events"
        return self.too_few_rows


STRATEGIES: list[Row[GapFacts, Treatment]] = [
    Row(
        applies=lambda facts: not facts.data.has_gaps,
        choice=Treatment.NOTHING,
        reason="{facts.remaining_data} have no gaps",
    ),
    # A paper's method keeps that paper's strategy.
    Row(
        applies=lambda facts: (
            facts.uses_pattern_candidates and facts.data.has_term_gaps and facts.may_use_available
        ),
        choice=Treatment.AVAILABLE,
        reason="each pattern's candidate is fitted on its own rows",
    ),
    Row(
        applies=lambda facts: (
            facts.only_response and facts.uses_hrcp and facts.model_allows(Option.IPW)
        ),
        choice=Treatment.WEIGHT_RESPONSE,
        reason="only the response has gaps, and HRCp was made for that",
    ),
    Row(
        applies=lambda facts: (
            facts.only_response and facts.uses_box and facts.model_allows(Option.IPW)
        ),
        choice=Treatment.WEIGHT_ROWS,
        reason="only the response has gaps, and the jackknife's box constraint was made for that",
    ),
    # If only the response has gaps, imputing adds nothing, except after dropout.
    Row(
        applies=lambda facts: facts.only_response and facts.can_balance,
        choice=Treatment.BALANCE_RESPONSES,
        reason="only the response has gaps",
    ),
    Row(
        applies=lambda facts: (
            facts.only_response and facts.has_dropout_to_impute and facts.data.can_impute
        ),
        choice=Treatment.IMPUTE,
        reason="{facts.obstacle}",
    ),
    Row(
        applies=lambda facts: facts.only_response and facts.has_dropout_to_impute,
        choice=Treatment.DROP,
        reason="{facts.obstacle}; and the data cannot be imputed",
    ),
    Row(
        applies=lambda facts: facts.only_response,
        choice=Treatment.DROP,
        reason="only the response has gaps, and {facts.obstacle}",
    ),
    # From here on, some terms have gaps.
    Row(
        applies=lambda facts: facts.can_balance,
        choice=Treatment.BALANCE,
        reason=(
            "the {facts.data.n_complete:,} complete rows can stand for all {facts.data.n_rows:,}"
        ),
    ),
    Row(
        applies=lambda facts: (
            facts.is_wide and facts.may_be_regularized and facts.is_mostly_complete
        ),
        choice=Treatment.AVAILABLE,
        reason="{facts.data.n_columns:,} columns are too many to balance or impute",
    ),
    Row(
        applies=lambda facts: facts.is_wide,
        choice=Treatment.REFUSE,
    ),
    # The gaps are imputed, with three exceptions in which available cases serve if they may.
    Row(
        applies=lambda facts: not facts.may_use_available,
        choice=Treatment.IMPUTE,
        reason="{facts.obstacle}",
    ),
    Row(
        applies=lambda facts: not facts.model_allows(Option.BALANCE) and facts.has_few_incomplete,
        choice=Treatment.AVAILABLE,
        reason="{facts.obstacle}, and few rows have gaps",
    ),
    Row(
        applies=lambda facts: facts.has_dependent_rows and not facts.data.has_groups,
        choice=Treatment.AVAILABLE,
        reason="{facts.obstacle}; and without groups=, imputing would take the rows as independent",
    ),
    Row(
        applies=lambda facts: not facts.data.can_impute,
        choice=Treatment.AVAILABLE,
        reason="{facts.obstacle}; and the data cannot be imputed",
    ),
    Row(
        applies=otherwise,
        choice=Treatment.IMPUTE,
        reason="{facts.obstacle}",
    ),
]

# The choice is whether the rows can be balanced. The costliest measurements come last.
BALANCING: list[Row[GapFacts, bool]] = [
    Row(
        applies=lambda facts: not facts.model_allows(Option.BALANCE),
        choice=False,
        reason="a {facts.data.model.name} model takes no row weights",
    ),
    Row(
        applies=lambda facts: facts.data.dropouts > 0,
        choice=False,
        reason=(
            "{facts.data.dropouts:,} responses are missing in groups that have others, which may "
            "predict the gaps"
        ),
    ),
    Row(
        applies=lambda facts: facts.compares_within_levels and not facts.has_few_incomplete,
        choice=False,
        reason="balancing weights within small levels would bias the slopes",
    ),
    Row(
        applies=lambda facts: not facts.method_allows("balance"),
        choice=False,
        reason="{facts.criterion.label} weights need unweighted rows",
    ),
    Row(
        applies=lambda facts: facts.cov_type == "nonrobust",
        choice=False,
        reason="cov_type='nonrobust' needs unweighted rows",
    ),
    Row(
        applies=lambda facts: not facts.has_rows_to_balance,
        choice=False,
        reason="{facts.too_few_rows}",
    ),
    Row(
        applies=lambda facts: facts.only_response and is_small_table(facts.data),
        choice=False,
        reason="the table of counts has too few cells to weight",
    ),
    # An imputer could add nothing here, so balancing need only be possible.
    Row(
        applies=lambda facts: facts.only_response,
        choice=True,
    ),
    # Weights cannot extrapolate to rows that resemble no complete row, and an imputer can.
    Row(
        applies=lambda facts: facts.data.unmatched > 0,
        choice=False,
        reason="{facts.data.unmatched:,} rows are of a kind that is never complete",
    ),
    # The cases are counted first as if the weights were equal, which needs no weights.
    Row(
        applies=lambda facts: not facts.has_enough_cases(facts.data.n_complete),
        choice=False,
        reason="{facts.too_few_cases}",
    ),
    Row(
        applies=lambda facts: facts.data.too_many_patterns,
        choice=False,
        reason="there are too many patterns of gaps to balance the rows",
    ),
    Row(
        applies=lambda facts: facts.has_uneven_weights,
        choice=False,
        reason=(
            "the {facts.data.n_complete:,} complete rows are unlike the others, and weights would "
            "cut their effective size to {facts.data.effective_rows:,.0f}"
        ),
    ),
    Row(
        applies=lambda facts: not facts.has_enough_cases(facts.data.effective_rows),
        choice=False,
        reason="{facts.too_few_cases}",
    ),
    Row(applies=otherwise, choice=True),
]


def is_small_table(data: DataSummary) -> bool:
    """Return whether the complete rows are cells of counts, and too few for robust errors."""
    return data.n_complete < _MIN_CELLS_PER_COLUMN * data.n_columns and is_table_of_counts(data)


def default_ipw(data: DataSummary, apply_to: str) -> IPW:
    """Return the options of inverse probability weighting for missing responses.

    The logit of completeness is penalised if the complete or the incomplete rows are scarce.
    """
    n_columns = data.n_columns + data.absorbed_levels
    n_rarer_rows = min(data.n_complete, data.n_incomplete)
    is_scarce = n_rarer_rows < _MIN_ROWS_PER_PROPENSITY_COLUMN * n_columns
    return IPW(apply_to=apply_to, penalty="scad" if is_scarce else None)
