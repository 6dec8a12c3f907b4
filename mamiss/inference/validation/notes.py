"""The warnings of a validation, and the remarks that its summary adds below the scores."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...checks import counted, listing
from ...planning.resolve import Setup
from ..notes.sampling import crossing_remarks
from .evaluation import Evaluation
from .folds import has_lags
from .held_out import HeldOut, commonest_message
from .runs import FIT_FAILED, choices_of

# Clustered standard errors tend to be too small when there are few clusters. There is no sharp
# limit, and this is a round figure.
_FEW_UNITS = 20


def validation_warnings(setup: Setup, held: HeldOut) -> Iterator[str]:
    """Yield the reasons to doubt the scores of a cross-validation, each as a warning's text."""
    yield from held.folds.warnings
    yield from _unscored_rows(held)
    yield from _ignored_dependence(setup, held)
    yield from held.horizon.warnings


def validation_remarks(setup: Setup, held: HeldOut) -> Iterator[str]:
    """Yield what a reader of the summary needs to know, but need not be warned of."""
    yield from held.folds.remarks
    yield from _unseen_levels_and_patterns(held)
    yield from _changed_choices(setup, held)
    yield from _about_union_model(setup, held)
    yield from _about_time(held)
    if not held.folds.is_rolling:
        yield from crossing_remarks(held.dataset)
    yield from held.horizon.remarks


def score_remarks(evaluation: Evaluation) -> Iterator[str]:
    """Yield the remarks that apply to a cohort as they do to folds."""
    n_units = len(np.unique(evaluation.units.codes[evaluation.is_scored]))
    if n_units < _FEW_UNITS:
        yield f"The standard errors rest on only {n_units} independent units, and may be too small."
    yield from evaluation.model.score_remarks


# Warnings


def _unscored_rows(held_out: HeldOut) -> Iterator[str]:
    """Warn of the fits that failed, and of the other held-out rows without a prediction."""
    failures = [run.failure for run in held_out.runs if run.failure]
    if failures:
        yield (
            f"{len(failures):,} of {counted(len(held_out.runs), 'fit')} failed, so the scores "
            f"leave out their held-out rows. The commonest reason: {commonest_message(failures)}"
        )

    counts = {
        reason: n_rows for reason, n_rows in held_out.unpredicted.items() if reason != FIT_FAILED
    }
    if counts:
        reasons = "; ".join(f"for {n_rows:,}, {reason}" for reason, n_rows in counts.items())
        yield (
            f"The scores leave out {counted(sum(counts.values()), 'held-out row')} without a "
            f"usable prediction: {reasons}. They describe only the other rows."
        )


def _ignored_dependence(setup: Setup, held_out: HeldOut) -> Iterator[str]:
    """Warn if the fit's covariance takes rows as dependent, but random folds separate them."""
    folds = held_out.folds
    has_groups = held_out.dataset.design.structure.groups is not None
    if has_groups or folds.is_rolling or folds.is_given:
        return

    if setup.covariance.kind == "HAC":
        remedy = "Use folds='rolling'."
    elif setup.covariance.groups is not None:
        remedy = "Give the model groups=, so that whole clusters are held out."
    else:
        return
    yield (
        "The fit allows for dependence between rows, but these folds hold out single rows. Each is "
        f"then predicted from rows that it depends on, so the scores look too good. {remedy}"
    )


def undefined_scores(scores: pd.Series) -> Iterator[str]:
    """Yield a warning if some of the `scores` are not finite."""
    is_finite = np.isfinite(scores)
    if not is_finite["deviance"]:
        yield (
            "The deviance is not finite: a held-out row has a mean that is impossible or beyond "
            "the range of a float, or no scored row has an event. Look for extreme values in the "
            "validation's predictions, and use the family's default link."
        )
    elif not is_finite.all():
        yield (
            f"{listing(scores.index[~is_finite])} cannot be computed: among the scored rows, the "
            "predictions or the responses do not vary, or the predictions separate the responses "
            "perfectly."
        )


# Remarks


def _unseen_levels_and_patterns(held_out: HeldOut) -> Iterator[str]:
    if held_out.new_levels:
        yield (
            f"Held-out rows with a level that their fit lacked: {held_out.new_levels:g}. Such a "
            "level is treated as a missing value."
        )
    if held_out.new_patterns:
        yield (
            "Held-out rows with a pattern of gaps that their fit lacked: "
            f"{held_out.new_patterns:g}."
        )


def _changed_choices(setup: Setup, held_out: HeldOut) -> Iterator[str]:
    """Say how often "auto" chose another strategy, rule or method than it did on all the rows."""
    original_choices = choices_of(setup)
    counts = Counter(run.choices for run in held_out.runs if run.choices)
    for choices, n_fits in counts.items():
        changed = [new for new, old in zip(choices, original_choices, strict=True) if new != old]
        if changed:
            yield (
                f"In {n_fits:,} of {len(held_out.runs):,} fits, 'auto' chose {listing(changed)}, "
                "unlike the fit on all the rows."
            )


def _about_union_model(setup: Setup, held_out: HeldOut) -> Iterator[str]:
    """Say why the benchmark with every term has no scores, or what it is in a flexible fit."""
    if not held_out.evaluation.has_union:
        remark = "The model with all terms has no scores: it cannot predict every fold"
        failure = commonest_message(run.union_failure for run in held_out.runs)
        # The first sentence of an error is its cause. The remedies after it do not apply here.
        cause, _, _ = failure.partition(". ")
        if cause:
            remark += f" ({cause[:1].lower()}{cause[1:]})"
        yield f"{remark}."
    elif setup.plan.rule.flexible is not None:
        yield "'All terms' is the plain linear model, with the gaps filled in the same way."


def _about_time(held_out: HeldOut) -> Iterator[str]:
    """Say how rolling folds were formed, or suggest them for a formula with lags."""
    dataset = held_out.dataset
    if held_out.folds.is_rolling:
        remark = "Each fold is predicted from the periods before it."
        if held_out.folds.is_serial and dataset.design.structure.groups is not None:
            remark += (
                " The groups are taken as periods, in the frame's order; for a panel, give time=."
            )
        yield remark
    elif has_lags(dataset):
        yield "The formula has lags. To score forecasts from the past alone, use folds='rolling'."
