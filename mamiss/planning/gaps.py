"""What ``missing="auto"`` chooses, and why."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..design.dataset import Dataset
from ..design.gaps.dropout import has_unusual_leavers, possible_dropouts
from ..design.matrix import Design
from ..exceptions import MamissError
from ..missing.balancing.options import Balance
from ..missing.balancing.overlap import find_unmatched
from ..missing.balancing.strategy import LEAST_EFFECTIVE_SHARE, Balanced, bind_balance
from ..missing.imputation.doubts import mostly_missing
from ..missing.imputation.options import Impute
from ..missing.imputation.strategy import too_wide
from ..missing.ipw import IPW
from ..spec.model import ModelSpec
from ..weighting import Criterion
from ..weighting.criteria.jackknife import Jackknife
from .auto import WIDE, few_complete, is_table
from .combinations import allows, refused

# The fewest complete rows for each column, with which candidates can be fitted on them alone.
_FEWEST_ROWS_A_COLUMN = 2
# Balancing needs this many complete cases a column, times the incomplete rows that each stands for.
CASES_A_COLUMN = 15
# Where a term is mostly missing the imputer can invent its slope, so this many cases will do.
_CASES_BESIDE_A_DOUBTFUL_IMPUTER = 7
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

    missing: str | IPW | Impute | Balance | Balanced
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
    complete, rows = design.complete.sum(), len(design.y)
    if not _has_enough_rows(dataset):
        return _without_balancing(design, model, request, obstacle or _too_few(design))
    if not design.term_gaps.any():
        # An imputer could add nothing here, so balancing need only be possible.
        if obstacle is None and is_small_table(design, model):
            obstacle = "its cells of counts are too few to weight"
        if obstacle is None:
            return GapChoice(Balance(), "only the response has gaps")
        return _without_balancing(design, model, request, obstacle)

    if unmatched := find_unmatched(model, design).sum():
        obstacle = obstacle or f"{unmatched:,} rows are of a kind that is never complete"
    balanced = obstacle or _balanced_if_it_serves(dataset)
    if isinstance(balanced, Balanced):
        return GapChoice(balanced, f"the {complete:,} complete rows can stand for all {rows:,}")
    return _without_balancing(design, model, request, balanced)


def _too_few(design: Design) -> str:
    rows, columns = design.X.shape
    return f"only {design.complete.sum():,} of {rows:,} rows are complete, for {columns:,} columns"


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
    if reason := dropout(design, model):
        return reason
    absorbs = structure.effects is not None or structure.many_strata
    if absorbs and not _few_incomplete(design):
        return "weights within small levels would bias the slopes"
    if criterion is not None and not allows("balance", criterion, model):
        return f"{criterion.label} weights need unweighted rows"
    if request.cov_type == "nonrobust":
        return "cov_type='nonrobust' needs unweighted rows"
    return None


def _few_incomplete(design: Design) -> bool:
    return bool((~design.complete).sum() <= FEW_INCOMPLETE * len(design.y))


def _balanced_if_it_serves(dataset: Dataset) -> Balanced | str:
    """Return the balanced rows, or else why the complete rows cannot stand in for the others."""
    complete = int(dataset.design.complete.sum())
    if shortage := _shortage(dataset, complete):
        return shortage
    try:
        strategy = bind_balance(Balance(), dataset)
    except MamissError:
        return "the patterns of gaps are too many to fit each"
    assert strategy.balancing is not None
    effective = strategy.balancing.effective_rows
    if effective < LEAST_EFFECTIVE_SHARE * complete:
        return (
            f"the {complete:,} complete rows are unlike the others, and weights would leave them "
            f"worth {effective:,.0f}"
        )
    return _shortage(dataset, effective) or strategy


def _has_enough_rows(dataset: Dataset) -> bool:
    """Return whether the complete rows alone can carry the model with every term."""
    fewest = _FEWEST_ROWS_A_COLUMN * len(dataset.layout.columns) + 2
    return bool(dataset.design.complete.sum() >= fewest)


def _shortage(dataset: Dataset, effective_rows: float) -> str | None:
    """Return why complete rows that are worth so many are too few, or None if they are enough.

    The noise that balancing adds grows with the columns for each complete case, and with the rows
    that each must stand for. So a few gaps can be balanced even in small data.
    """
    design, groups = dataset.design, dataset.design.structure.groups
    complete = np.flatnonzero(design.complete)
    cases = dataset.model.cases(design.outcome.take(complete), design.var_weights[complete])
    reason = _too_few(design)
    if cases < len(complete):
        reason += f", and they have only {cases / 2:,.0f} events"
    if groups is not None and (complete_groups := len(np.unique(groups[complete]))) < cases:
        cases = complete_groups
        reason = f"the complete rows lie in {cases:,} groups, for {design.X.shape[1]:,} columns"

    needed = CASES_A_COLUMN * (len(design.y) / effective_rows - 1)
    if len(mostly_missing(design)):
        needed = min(needed, _CASES_BESIDE_A_DOUBTFUL_IMPUTER)
    enough = cases * effective_rows / len(complete) >= needed * len(dataset.layout.columns)
    return None if enough else reason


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
    has_units = request.cov_type in ("cluster", "hac") or model.rows_of_units(design.outcome)
    if has_units and design.structure.groups is None:
        reason = f"{obstacle}; and without groups=, imputing would take the rows as independent"
        return GapChoice("available", reason)
    return GapChoice(Impute(), obstacle, fallback="available")


def _may_use_available(design: Design, model: ModelSpec, criterion: Criterion | None) -> bool:
    enough = design.complete.sum() >= _FEWEST_ROWS_A_COLUMN * design.X.shape[1]
    return bool(enough) and (criterion is None or allows("available", criterion, model))


def dropout(design: Design, model: ModelSpec) -> str | None:
    """Return the reason to impute responses that others of the same group can tell about, if any.

    Weights on covariates, and leaving the rows out, both miss that people leave after a bad result.
    Absorbed effects already allow for much, so with them the data must show a sign of it.
    """
    count = possible_dropouts(design, model)
    if not count or (
        design.structure.effects is not None and not has_unusual_leavers(design, model)
    ):
        return None
    return f"{count:,} responses are missing in groups that have others, which may predict the gaps"
