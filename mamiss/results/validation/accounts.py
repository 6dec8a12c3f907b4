"""What a `Validation` says beside its scores, for a cross-validation and for a second cohort."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Ints
from ...design.gaps.edges import edge_rows
from ...inference.validation.cohort import Cohort
from ...inference.validation.held_out import HeldOut
from ...inference.validation.notes import validation_remarks, validation_warnings
from ...planning.resolve import Setup
from ..column import method_label


@dataclass(frozen=True)
class Account:
    """The description of one validation.

    Attributes
    ----------
    facts : mapping of str to str
        What was validated and on which folds, by the titles of a summary's header.
    diagnostics : dict
        The counts of `Validation.diagnostics`.
    remarks, warnings : list of str
    fold_labels : ndarray of shape (n_repeats, n_rows), or None for a cohort
    differences : DataFrame or None
        For a cohort, how its covariates differ from the fitted ones.
    """

    facts: Mapping[str, str]
    diagnostics: dict[str, Any]
    remarks: list[str]
    warnings: list[str]
    fold_labels: Ints | None = None
    differences: pd.DataFrame | None = None


def facts_of(setup: Setup) -> dict[str, str]:
    """Return the lines that say which fit was validated."""
    return {
        "Response": setup.dataset.response.label,
        "Family": setup.dataset.model.title,
        "Missing": setup.plan.strategy.label,
        "Candidates": setup.plan.rule.label,
        "Method": method_label(setup.plan),
    }


def folds_account(setup: Setup, held_out: HeldOut) -> Account:
    """Describe a cross-validation."""
    diagnostics = {
        "folds": held_out.folds.n_folds,
        "repeats": held_out.folds.n_repeats,
        "failed_fits": sum(1 for run in held_out.runs if run.failure),
        "rows_scored": int(held_out.is_scored.sum()),
        "rows_not_scored": _count_unscored_rows(held_out),
        "new_levels": held_out.new_levels,
        "new_patterns": held_out.new_patterns,
    }
    return Account(
        facts=facts_of(setup) | {"Folds": held_out.folds.description},
        diagnostics=diagnostics,
        remarks=list(validation_remarks(setup, held_out)),
        warnings=list(validation_warnings(setup, held_out)),
        fold_labels=held_out.folds.labels,
    )


def _count_unscored_rows(held_out: HeldOut) -> dict[str, int]:
    """Return the number of rows without a score, for each reason that applies."""
    # A row that the fit left out is never `answered`, even if it has a response.
    is_answered = held_out.answered
    is_left_out = held_out.is_left_out
    is_at_series_end = is_left_out & edge_rows(held_out.dataset)
    # Rolling folds never hold out the earlier half of a series, whose rows have the fold -1.
    # Such folds have only one repeat.
    is_held_out = held_out.folds.labels[0] >= 0

    # Adding to a Counter drops the reasons whose count is zero.
    counts = Counter(held_out.dataset.left_out) + held_out.unpredicted
    counts += {
        "at the end of a series": int(is_at_series_end.sum()),
        "left out of the fit": int(np.sum(is_left_out & ~is_at_series_end)),
        "response missing": int(np.sum(~is_answered & ~is_left_out)),
        "only fitted, as the earlier half": int(np.sum(is_answered & ~is_held_out)),
    }
    return dict(counts)


def cohort_account(facts: Mapping[str, str], cohort: Cohort) -> Account:
    """Describe the validation on a cohort of the fit with these `facts`."""
    diagnostics = {
        "rows_scored": int(cohort.evaluation.is_scored.sum()),
        "rows_not_scored": cohort.unscored,
        "new_levels": int(cohort.differences.has_new_level.sum()),
    }
    return Account(
        facts={**facts, "Folds": "none, a second cohort"},
        diagnostics=diagnostics,
        remarks=cohort.remarks,
        warnings=cohort.warnings,
        differences=cohort.differences.table,
    )
