"""What ``missing="auto"`` chooses, and why."""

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
from ..combinations import allows
from ..request import Call
from .candidates import may_regularize
from .shape import WIDE, few_complete, is_table
from .table import Row, decide, otherwise

# With two complete rows a column, the model with every term has as many residuals as columns.
FEWEST_ROWS_A_COLUMN = 2
# Balancing needs this many complete cases a parameter, times the incomplete rows that each stands
# for. The noise that it adds grows with both, so a few gaps can be balanced even in small data.
# The three values here are judgements, and tests/planning/test_auto.py checks both sides of each.
CASES_A_PARAMETER = 15
# Where a term is mostly missing the imputer can invent its slope, so this many cases will do.
CASES_BESIDE_A_DOUBTFUL_IMPUTER = 7
# With so small a share of incomplete rows, imputing within levels is not worth its time.
FEW_INCOMPLETE = 0.05
# A logit of completeness is unstable with few events a column. Five is a rule of thumb.
ROWS_A_PROPENSITY_COLUMN = 5
# Weights need a sandwich, for which a small table has too few residuals. Five is a convention.
FEW_CELLS_A_COLUMN = 5


class Treatment(Enum):
    """What "auto" can do about gaps."""

    NOTHING = auto()
    BALANCE_RESPONSES = auto()
    BALANCE = auto()
    IMPUTE = auto()
    AVAILABLE = auto()
    DROP = auto()
    WEIGHT_RESPONSE = auto()
    WEIGHT_ROWS = auto()
    REFUSE = auto()


STRATEGIES: list[Row[GapFacts, Treatment]] = [
    Row(
        lambda fit: not fit.data.has_gaps,
        Treatment.NOTHING,
        "{fit.subject} have no gaps",
    ),
    # A paper's method keeps that paper's strategy.
    Row(
        lambda fit: fit.by_pattern and fit.data.has_term_gaps and fit.may_use_available,
        Treatment.AVAILABLE,
        "each pattern's candidate is fitted on its own rows",
    ),
    Row(
        lambda fit: fit.only_response and fit.uses_hrcp and fit.takes(Option.IPW),
        Treatment.WEIGHT_RESPONSE,
        "only the response has gaps, and HRCp was made for that",
    ),
    Row(
        lambda fit: fit.only_response and fit.uses_box and fit.takes(Option.IPW),
        Treatment.WEIGHT_ROWS,
        "only the response has gaps, and the box was made for that",
    ),
    # If only the response has gaps, imputing adds nothing, except after dropout.
    Row(
        lambda fit: fit.only_response and not fit.obstacle,
        Treatment.BALANCE_RESPONSES,
        "only the response has gaps",
    ),
    Row(
        lambda fit: fit.only_response and fit.imputes_dropout and fit.data.can_impute,
        Treatment.IMPUTE,
        "{fit.obstacle}",
    ),
    Row(
        lambda fit: fit.only_response and fit.imputes_dropout,
        Treatment.DROP,
        "{fit.obstacle}; and the data cannot be imputed",
    ),
    Row(
        lambda fit: fit.only_response,
        Treatment.DROP,
        "only the response has gaps, and {fit.obstacle}",
    ),
    # From here on, some terms have gaps.
    Row(
        lambda fit: not fit.obstacle,
        Treatment.BALANCE,
        "the {fit.data.complete:,} complete rows can stand for all {fit.data.rows:,}",
    ),
    Row(
        lambda fit: fit.is_wide and fit.may_be_regularized and fit.mostly_complete,
        Treatment.AVAILABLE,
        "{fit.data.columns:,} columns are too many to balance or impute",
    ),
    Row(
        lambda fit: fit.is_wide,
        Treatment.REFUSE,
        "",
    ),
    Row(
        lambda fit: not fit.may_use_available,
        Treatment.IMPUTE,
        "{fit.obstacle}",
    ),
    Row(
        lambda fit: not fit.takes(Option.BALANCE) and fit.few_incomplete,
        Treatment.AVAILABLE,
        "{fit.obstacle}, and few rows have gaps",
    ),
    Row(
        lambda fit: fit.has_dependent_rows and not fit.data.has_groups,
        Treatment.AVAILABLE,
        "{fit.obstacle}; and without groups=, imputing would take the rows as independent",
    ),
    Row(
        lambda fit: not fit.data.can_impute,
        Treatment.AVAILABLE,
        "{fit.obstacle}; and the data cannot be imputed",
    ),
    Row(
        otherwise,
        Treatment.IMPUTE,
        "{fit.obstacle}",
    ),
]

# The choice is whether the rows can be balanced. The dearest measurements come last.
BALANCING: list[Row[GapFacts, bool]] = [
    Row(
        lambda fit: not fit.takes(Option.BALANCE),
        False,
        "a {fit.data.model.name} model takes no row weights",
    ),
    Row(
        lambda fit: fit.data.dropouts,
        False,
        "{fit.data.dropouts:,} responses are missing in groups that have others, which may "
        "predict the gaps",
    ),
    Row(
        lambda fit: (fit.data.absorbs or fit.data.many_strata) and not fit.few_incomplete,
        False,
        "weights within small levels would bias the slopes",
    ),
    Row(
        lambda fit: not fit.method_allows("balance"),
        False,
        "{fit.criterion.label} weights need unweighted rows",
    ),
    Row(
        lambda fit: fit.cov_type == "nonrobust",
        False,
        "cov_type='nonrobust' needs unweighted rows",
    ),
    Row(
        lambda fit: fit.data.complete < FEWEST_ROWS_A_COLUMN * fit.data.parameters + 2,
        False,
        "{fit.few_rows}",
    ),
    Row(
        lambda fit: fit.only_response and is_small_table(fit.data),
        False,
        "its cells of counts are too few to weight",
    ),
    # An imputer could add nothing here, so balancing need only be possible.
    Row(
        lambda fit: fit.only_response,
        True,
        "",
    ),
    Row(
        lambda fit: fit.data.unmatched,
        False,
        "{fit.data.unmatched:,} rows are of a kind that is never complete",
    ),
    Row(
        lambda fit: not fit.has_enough_cases(fit.data.complete),
        False,
        "{fit.few_cases}",
    ),
    Row(
        lambda fit: fit.data.too_many_patterns,
        False,
        "the patterns of gaps are too many to fit each",
    ),
    Row(
        lambda fit: fit.data.effective_rows < LEAST_EFFECTIVE_SHARE * fit.data.complete,
        False,
        "the {fit.data.complete:,} complete rows are unlike the others, and weights would leave "
        "them worth {fit.data.effective_rows:,.0f}",
    ),
    Row(
        lambda fit: not fit.has_enough_cases(fit.data.effective_rows),
        False,
        "{fit.few_cases}",
    ),
    Row(otherwise, True, ""),
]


@dataclass(frozen=True)
class GapFacts:
    """What the tables above know of a fit.

    Attributes
    ----------
    criterion : Criterion or None
        The method, or None if that too is still to be chosen.
    lost_terms : bool
        Some terms have been left out already, because whole kinds of row lack them.
    """

    data: DataSummary
    call: Call
    criterion: Criterion | None
    lost_terms: bool

    @cached_property
    def obstacle(self) -> str | None:
        """Why the rows are not balanced, or None if nothing stands in the way."""
        balances = decide(BALANCING, self)
        return None if balances.choice else balances.reason

    # The user's other choices

    @property
    def cov_type(self) -> str:
        return str(self.call.request.cov_type).lower()

    @property
    def by_pattern(self) -> bool:
        rule = self.call.choices.rule
        return rule is not None and rule.name == "patterns"

    @property
    def uses_hrcp(self) -> bool:
        return self.criterion is not None and self.criterion.name == "hrcp"

    @property
    def uses_box(self) -> bool:
        options = None if self.criterion is None else self.criterion.options
        return isinstance(options, Jackknife) and options.constraint == "box"

    @property
    def may_be_regularized(self) -> bool:
        """Whether the candidates may be regularized, and so need no more rows than columns."""
        if (rule := self.call.choices.rule) is not None:
            return rule.name == "regularized"
        if self.call.request.select or self.call.lists_formulas:
            return False
        return may_regularize(self.data, None, self.criterion)

    def takes(self, option: Option) -> bool:
        """Return whether the kind of model takes this option."""
        return option not in self.data.model.capabilities.refuses

    def method_allows(self, strategy: str) -> bool:
        """Return whether the method, if there is one yet, is valid with this strategy."""
        return self.criterion is None or allows(strategy, self.criterion, self.data.model)

    # The data, judged by the thresholds

    @property
    def only_response(self) -> bool:
        return not self.data.has_term_gaps

    @property
    def is_wide(self) -> bool:
        return self.data.columns > WIDE * self.data.rows

    @property
    def few_incomplete(self) -> bool:
        return self.data.incomplete <= FEW_INCOMPLETE * self.data.rows

    @property
    def mostly_complete(self) -> bool:
        return not few_complete(self.data.complete, self.data.answered)

    @property
    def imputes_dropout(self) -> bool:
        return self.data.dropouts > 0 and not self.is_wide

    @property
    def has_dependent_rows(self) -> bool:
        return self.cov_type in ("cluster", "hac") or self.data.repeats_people

    @property
    def may_use_available(self) -> bool:
        """Whether the complete rows can judge candidates that are fitted on their own rows."""
        enough = self.data.complete >= FEWEST_ROWS_A_COLUMN * self.data.columns
        return enough and self.method_allows("available")

    def has_enough_cases(self, effective_rows: float) -> bool:
        """Return whether complete rows that are worth so many can stand for all the others."""
        data = self.data
        stands_for = data.rows / effective_rows - 1
        needed = CASES_A_PARAMETER * stands_for
        if data.has_mostly_missing_term:
            needed = min(needed, CASES_BESIDE_A_DOUBTFUL_IMPUTER)
        cases = data.complete_cases
        if data.has_groups:
            cases = min(cases, data.complete_units)
        return cases * effective_rows / data.complete >= needed * data.parameters

    # Parts of the reasons

    @property
    def subject(self) -> str:
        if self.lost_terms:
            return "the terms that remain"
        return "the rows that remain" if self.data.lost_rows else "the data"

    @property
    def few_rows(self) -> str:
        data = self.data
        return (
            f"only {data.complete:,} of {data.rows:,} rows are complete, "
            f"for {data.columns:,} columns"
        )

    @property
    def few_cases(self) -> str:
        """The count of whichever is scarcest among the complete rows: groups, events or rows."""
        data = self.data
        if data.has_groups and data.complete_units < data.complete_cases:
            return (
                f"the complete rows lie in {data.complete_units:,} groups, "
                f"for {data.columns:,} columns"
            )
        if data.complete_cases < data.complete:
            return f"{self.few_rows}, and they have only {data.complete_cases / 2:,.0f} events"
        return self.few_rows


def is_small_table(data: DataSummary) -> bool:
    """Return whether the complete rows are cells of counts, and too few for a sandwich."""
    return data.complete < FEW_CELLS_A_COLUMN * data.columns and is_table(data)


def response_weighting(data: DataSummary, apply_to: str) -> IPW:
    """Return inverse probability weighting, with a penalty if either kind of row is scarce."""
    columns = data.columns + data.absorbed_levels
    is_scarce = min(data.complete, data.incomplete) < ROWS_A_PROPENSITY_COLUMN * columns
    return IPW(apply_to=apply_to, penalty="scad" if is_scarce else None)
