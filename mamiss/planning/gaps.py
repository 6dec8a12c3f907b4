"""What ``missing="auto"`` chooses, and why."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..design.dataset import Dataset
from ..design.matrix import Design
from ..exceptions import MamissError
from ..missing.balancing.options import Balance
from ..missing.balancing.overlap import unmatched_rows
from ..missing.balancing.strategy import LEAST_EFFECTIVE_SHARE, Balanced, bind_balance
from ..missing.imputation.options import Impute
from ..missing.imputation.strategy import too_wide
from ..missing.ipw import IPW
from ..spec.model import ModelSpec
from ..weighting import Criterion
from ..weighting.jackknife import Jackknife
from .auto import WIDE, few_complete, is_table
from .combinations import allows, refused

# The fewest complete rows for each column, with which candidates can be fitted on them alone.
_FEWEST_ROWS_A_COLUMN = 2
# Balancing needs this many complete cases a column, times the incomplete rows that each stands for.
CASES_A_COLUMN = 15
# With so small a share of incomplete rows, imputing within levels is not worth its time.
FEW_INCOMPLETE = 0.05
_ROWS_A_PROPENSITY_COLUMN = 5
_FEW_CELLS_A_COLUMN = 5


@dataclass(frozen=True)
class GapRequest:
    """The user's other choices that bear on the strategy for gaps.

    Attributes
    ----------
    criterion : Criterion or None
        The user's method, or None if that too is left to choose.
    by_pattern : bool
        The candidates are the patterns of gaps.
    penalised : bool
        The candidates may be regularized, and so need no more rows than columns.
    cov_type : str
        The covariance that the user asked for, in lower case.
    """

    criterion: Criterion | None
    by_pattern: bool
    penalised: bool
    cov_type: str


@dataclass(frozen=True)
class GapChoice:
    """A strategy, the reason for it, and what serves if the data cannot be imputed."""

    missing: str | IPW | Impute | Balanced
    reason: str
    fallback: str | None = None


def choose_strategy(dataset: Dataset, request: GapRequest) -> GapChoice:
    """Balance where that serves, and otherwise impute; but keep the papers' methods as they are."""
    design, model = dataset.design, dataset.model
    if design.complete.all():
        some_left_out = dataset.left_out.keys() - {"outside subset"}
        subject = "the rows that remain" if some_left_out else "the data"
        return GapChoice("raise", f"{subject} have no gaps")
    if published := _published_strategy(design, model, request):
        return published

    obstacle = _against_balancing(design, model, request)
    if obstacle is None:
        balanced = _balanced_if_it_serves(dataset)
        if isinstance(balanced, Balanced):
            complete, rows = design.complete.sum(), len(design.y)
            return GapChoice(balanced, f"the {complete:,} complete rows can stand for all {rows:,}")
        obstacle = balanced
    return _without_balancing(design, model, request, obstacle)


def _published_strategy(design: Design, model: ModelSpec, request: GapRequest) -> GapChoice | None:
    """Return the strategy that belongs to a paper's method, if the user named that method."""
    criterion = request.criterion
    if design.term_gaps.any():
        if request.by_pattern and _may_use_available(design, model, criterion):
            return GapChoice("available", "each pattern's candidate is fitted on its own rows")
        return None
    if criterion is None or "ipw" in refused(model):
        return None
    if criterion.name == "hrcp":
        weighting = response_weighting(design, apply_to="response")
        return GapChoice(weighting, "only the response has gaps, and HRCp was made for that")
    if isinstance(criterion.options, Jackknife) and criterion.options.constraint == "box":
        weighting = response_weighting(design, apply_to="rows")
        return GapChoice(weighting, "only the response has gaps, and the box was made for that")
    return None


def response_weighting(design: Design, apply_to: str) -> IPW:
    """Return inverse probability weighting, with a penalty if either kind of row is scarce."""
    effects = design.structure.effects
    columns = design.X.shape[1] + (0 if effects is None else np.count_nonzero(effects.sums()))
    scarcer = min(design.complete.sum(), (~design.complete).sum())
    penalty = "scad" if scarcer < _ROWS_A_PROPENSITY_COLUMN * columns else None
    return IPW(apply_to=apply_to, penalty=penalty)


def is_small_table(design: Design, model: ModelSpec) -> bool:
    """Return whether the complete rows are cells of counts, and too few for a sandwich."""
    few = design.complete.sum() < _FEW_CELLS_A_COLUMN * design.X.shape[1]
    return bool(few and is_table(design, model))


def _against_balancing(design: Design, model: ModelSpec, request: GapRequest) -> str | None:
    """Return why the kind of analysis rules out balancing, or None if it does not."""
    structure, criterion = design.structure, request.criterion
    if "balance" in refused(model):
        return f"a {model.name} model takes no row weights"
    absorbs = structure.effects is not None or structure.many_strata
    if absorbs and not _few_incomplete(design):
        return "weights within small levels would bias the slopes"
    if criterion is not None and not allows("balance", criterion, model):
        return f"{criterion.label} weights need unweighted rows"
    if request.cov_type == "nonrobust":
        return "cov_type='nonrobust' needs unweighted rows"
    return dropout(design, model)


def _few_incomplete(design: Design) -> bool:
    return bool((~design.complete).sum() <= FEW_INCOMPLETE * len(design.y))


def _balanced_if_it_serves(dataset: Dataset) -> Balanced | str:
    """Return the balanced rows, or else why the complete rows cannot stand in for the others."""
    design, model = dataset.design, dataset.model
    complete, columns = int(design.complete.sum()), design.X.shape[1]
    too_few = f"only {complete:,} of {len(design.y):,} rows are complete, for {columns:,} columns"
    if not _enough_cases(dataset, complete):
        return too_few
    if unmatched_rows(model, design).any():
        return "some kind of row is never complete"
    try:
        strategy = bind_balance(Balance(), dataset)
    except MamissError:
        return "the patterns of gaps are too many to fit each"
    assert strategy.balancing is not None
    effective = strategy.balancing.effective_rows
    if effective < LEAST_EFFECTIVE_SHARE * complete or not _enough_cases(dataset, effective):
        return (
            f"the {complete:,} complete rows are unlike the others, and weights would leave them "
            f"worth {effective:,.0f}"
        )
    return strategy


def _enough_cases(dataset: Dataset, effective_rows: float) -> bool:
    """Return whether complete rows that are worth so many can stand in for the others.

    The noise that balancing adds grows with the columns for each complete case, and with the rows
    that each must stand for. So a few gaps can be balanced even in small data.
    """
    design = dataset.design
    parameters = len(dataset.layout.columns)
    complete = np.flatnonzero(design.complete)
    if len(complete) < _FEWEST_ROWS_A_COLUMN * parameters + 2:
        return False
    cases = dataset.model.cases(design.outcome.take(complete), design.var_weights[complete])
    if design.structure.groups is not None:
        cases = min(cases, len(np.unique(design.structure.groups[complete])))
    cases *= effective_rows / len(complete)
    stands_for = len(design.y) / effective_rows - 1
    return bool(cases >= CASES_A_COLUMN * parameters * stands_for)


def _without_balancing(
    design: Design, model: ModelSpec, request: GapRequest, obstacle: str
) -> GapChoice:
    """Impute, unless that has nothing to add or cannot be done."""
    rows, columns = design.X.shape
    is_wide = columns > WIDE * rows
    if not design.term_gaps.any():
        if dropout(design, model) and not is_wide:
            return GapChoice(Impute(), obstacle, fallback="drop")
        return GapChoice("drop", f"only the response has gaps, and {obstacle}")

    criterion = request.criterion
    mostly_complete = not few_complete(design.complete.sum(), design)
    if is_wide:
        if not (request.penalised and mostly_complete):
            raise too_wide(columns, rows)
        return GapChoice("available", f"{columns:,} columns are too many to balance or impute")
    if not _may_use_available(design, model, criterion):
        return GapChoice(Impute(), obstacle)
    if "balance" in refused(model) and _few_incomplete(design):
        return GapChoice("available", f"{obstacle}, and few rows have gaps")
    if request.cov_type in ("cluster", "hac") and design.structure.groups is None:
        reason = f"{obstacle}; and without groups=, imputing would take the rows as independent"
        return GapChoice("available", reason)
    return GapChoice(Impute(), obstacle, fallback="available")


def _may_use_available(design: Design, model: ModelSpec, criterion: Criterion | None) -> bool:
    enough = design.complete.sum() >= _FEWEST_ROWS_A_COLUMN * design.X.shape[1]
    return bool(enough) and (criterion is None or allows("available", criterion, model))


def dropout(design: Design, model: ModelSpec) -> str | None:
    """Return the reason to impute responses that others of the same group can tell about, if any.

    Weights on covariates, and leaving the rows out, both miss that people leave after a bad
    result. Fewer gaps than a quarter of the root of the rows move little either way.
    """
    structure, answered = design.structure, design.answered
    if structure.groups is None or structure.fits_levels or not model.capabilities.imputes_response:
        return None
    count = partly_answered(design)
    if count <= np.sqrt(answered.sum()) / 4:
        return None
    return f"{count:,} responses are missing in groups that have others, which may predict the gaps"


def partly_answered(design: Design) -> int:
    """Return the number of rows that lack a response, in groups that have one."""
    groups, answered = design.structure.groups, design.answered
    if groups is None:
        return 0
    has_response = np.bincount(groups, answered) > 0
    return int(has_response[groups[~answered]].sum())
