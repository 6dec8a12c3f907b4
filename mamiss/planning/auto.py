"""Which candidates and which method ``"auto"`` chooses. Each rule also gives its reason."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..arrays import unique_rows
from ..candidates import Rule, rule_of
from ..candidates.regularized.search import blended
from ..candidates.screened import Screened, screened
from ..candidates.space import Space
from ..candidates.stepwise import stepwise
from ..candidates.subsets import AllSubsets, subsets_up_to
from ..checks import listing
from ..design.dataset import Dataset
from ..design.matrix import Design
from ..missing.sample import Strategy
from ..spec.cost import BUDGET, BY_ROW, Cost
from ..spec.model import ModelSpec
from ..weighting import Criterion, criterion_of
from ..weighting.criteria.kl import KL, kl
from ..weighting.partitions import FEW_UNITS, USUAL_FOLDS
from .searches import against_regularizing, against_sampling

_FEW_SUBSETS, _MOST_SUBSETS = 32, 4096
_LINEAR_WORK, _GLM_WORK = 2e7, 2e6
WIDE = 0.75
# Between these rows for each column, the weight passes from regularized to stepwise candidates.
BLENDED = (8, 12)
_SAMPLED_COLUMNS, _SAMPLED_CELLS, _REGULARIZED_COLUMNS, _FEWEST_ROWS = 200, 300_000, 1000, 4
_LEAST_COMPLETE = 0.5
_MOST_TABLE_TERMS = 16


def is_auto(option: Any) -> bool:
    return isinstance(option, str) and option == "auto"


def few_complete(complete: int, design: Design) -> bool:
    """Whether a criterion on the complete rows would pass over most rows with a response."""
    return bool(complete < _LEAST_COMPLETE * design.answered.sum())


def choose_method(
    strategy: Strategy, dataset: Dataset, unseen: Sequence[str]
) -> tuple[Criterion, str]:
    """Choose what sets the weights.

    `unseen` are the terms that a fit without a group knows nothing of.
    """
    if strategy.balances:
        return criterion_of("kl"), "the default for balanced rows, with Takeuchi's count"
    if dataset.groups is not None and not unseen:
        return criterion_of("cv"), "the default with groups, which its folds keep whole"
    criterion, reason = _by_rows(strategy, dataset)
    if dataset.groups is not None:
        reason = f"{listing(unseen, 3)} belongs to single groups, so folds cannot judge it"
    return criterion, reason


def _by_rows(strategy: Strategy, dataset: Dataset) -> tuple[Criterion, str]:
    can, usual = dataset.model.capabilities, criterion_of("kl")
    if can.rescales_deviance:
        usual = replace(usual, weigh=partial(kl, KL(), dispersed=True))
    if dataset.effects and not strategy.rescales_response:
        return usual, "the default with absorbed effects"
    if not can.least_squares:
        outside = "least squares" if can.additive_errors else "linear models"
        return usual, f"the default outside {outside}"
    if strategy.default_method:
        return criterion_of(strategy.default_method), "the default for this treatment of gaps"
    return criterion_of("jackknife"), "the default for linear models"


def usable_rows(design: Design, strategy: Strategy) -> int:
    if strategy.balances:
        return int(design.complete.sum())
    return len(design.y) if strategy.imputes else int(design.answered.sum())


def is_table(design: Design, model: ModelSpec) -> bool:
    """Its rows are cells that count many cases, so even a column for each leaves no doubt."""
    rows, few = design.answered, design.observed.shape[1] <= _MOST_TABLE_TERMS
    return few and model.counts_cells(design.y[rows], design.var_weights[rows])


def is_wide(design: Design, strategy: Strategy, model: ModelSpec) -> bool:
    columns, rows = design.X.shape[1], usable_rows(design, strategy)
    return columns > WIDE * rows and not (is_table(design, model) and columns <= 2 * rows)


def choose_search(
    design: Design, strategy: Strategy, model: ModelSpec, criterion: Criterion | None, select: bool
) -> str | None:
    """What serves, in place of screening or a stepwise search, if the subsets are too many."""
    rows, p = usable_rows(design, strategy), design.X.shape[1]
    if criterion is not None and criterion.name == "focus":
        return "stepwise"
    if not against_sampling(design, model, criterion):
        cheap = model.capabilities.least_squares or rows * p <= _SAMPLED_CELLS
        return "sampled" if cheap and p < min(rows, _SAMPLED_COLUMNS + 1) else None
    if select or not may_regularize(design, model, strategy, criterion):
        return None
    lacking = not strategy.imputes and few_complete(design.complete.sum(), design)
    return None if lacking or rows >= BLENDED[1] * p or rows < _FEWEST_ROWS else "regularized"


def may_regularize(
    design: Design, model: ModelSpec, strategy: Strategy | None, criterion: Criterion | None
) -> bool:
    if design.X.shape[1] > _REGULARIZED_COLUMNS or (criterion is not None and not criterion.judges):
        return False
    return not (against_regularizing(design, model, strategy, criterion) or is_table(design, model))


def choose_candidates(
    design: Design,
    space: Space,
    strategy: Strategy,
    cost: Cost,
    search: str | None,
) -> tuple[Rule, str]:
    """Where each candidate has its own rows, a search is joined by the common patterns of gaps."""
    model, rows, p = cost.model, cost.rows, design.X.shape[1]
    apart = strategy.reach == "answered" and bool(design.term_gaps.any())
    wide, crowding = is_wide(design, strategy, model), f"{p:,} columns for {rows:,} usable rows"
    if wide and search == "regularized" and len(space.optional):
        return rule_of(search), crowding
    if wide and search is None:
        gaps = design.term_gaps.any() and not strategy.imputes
        room = rows // 2 - space.widths[space.always].sum()
        size = int(np.clip(room // space.widths[space.optional].max(initial=1), 1, 10))
        options = Screened("cc" if gaps else "mi-sis", size=size, nested=True)
        rule = replace(rule_of(options), generate=partial(screened, options, trim=True))
        reason = crowding
    else:
        work = _LINEAR_WORK if model.capabilities.by_moments else _GLM_WORK
        limit = min(_MOST_SUBSETS, int(work / rows / model.link.equations))
        subsets = subsets_up_to(AllSubsets(), space, limit)
        reason = f"the subsets outnumber the limit, which is {limit:,} on {rows:,} rows"
        if not isinstance(subsets, int):
            sets = len(unique_rows(subsets & design.term_gaps)[0]) if apart else 1
            # The other searches cost more than a stepwise one, and would save nothing.
            if search or len(subsets) <= _FEW_SUBSETS or cost.average(len(subsets), sets) <= BUDGET:
                return rule_of("all"), "there are few enough to fit them all"
            reason = _too_dear(len(subsets), sets, cost)
        rough = not model.capabilities.by_moments and cost.search(len(space.optional)) > BUDGET / 2
        rule = replace(rule_of("stepwise"), generate=partial(stepwise, rough=rough))
        reason += "; its moves are judged by Wald tests" * (rough and not search)
        share = (BLENDED[1] - rows / p) / (BLENDED[1] - BLENDED[0])
        if search == "sampled":
            return rule_of(search), reason
        if search == "regularized" and share >= 1:
            return rule_of(search), f"{crowding}, and too many subsets to fit them all"
        if search == "regularized":
            both = partial(blended, share)
            rule = replace(rule, name="blended", label="regularized and stepwise", search=both)
            rule = replace(rule, open=False)
            reason = f"{crowding}, so the first have {share:.0%} of the weight"
    if apart:
        most = cost.affordable(BUDGET)
        rule = rule.with_patterns(most)
        which = "the" if len(design.observed) + 2 * len(space.optional) <= most else "any common"
        reason += f"; {which} pattern candidates are added"
    return rule, reason


def _too_dear(count: int, row_sets: int, cost: Cost) -> str:
    times = [f"{cost.folds} folds"] * bool(cost.folds)
    times += [f"{cost.samples} data sets"] * (cost.samples > 1)
    where = f"{row_sets:,} sets of rows" if row_sets > 1 else f"{cost.rows:,} rows"
    each = f", in each of {' and '.join(times)}" if times else ""
    return f"all {count:,} subsets would be slow to fit on {where}{each}"


def expected_cost(
    dataset: Dataset, space: Space, strategy: Strategy, criterion: Criterion | None, unseen: bool
) -> Cost:
    """Under the user's criterion, or else the one that will be chosen."""
    design, groups = dataset.design, dataset.design.structure.groups
    criterion = criterion or choose_method(strategy, dataset, ["term"] * unseen)[0]
    folds = 0
    if criterion.folds is not None:
        units = len(design.y) if groups is None else len(np.unique(groups))
        folds = criterion.folds if isinstance(criterion.folds, int) else USUAL_FOLDS
        folds = units if units <= FEW_UNITS / strategy.count else folds
    rows, columns = usable_rows(design, strategy), len(space.columns(space.allowed))
    absorbs, by_row = bool(dataset.effects), criterion.name in BY_ROW
    return Cost(dataset.model, rows, columns, absorbs, folds, by_row, strategy.count)
