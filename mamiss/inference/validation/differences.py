"""How the covariates of a second cohort differ from the fitted ones: gaps, ranges and levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...arrays import Floats, Mask
from ...checks import counted, listing, suggestion
from ...intake.variables import Variable, find_levels, read_like, read_table
from .development import ColumnSummary

_COLUMNS = [
    "fitted_missing", "missing", "fitted_mean", "mean", "fitted_low", "fitted_high", "low", "high",
    "rows_outside", "rows_with_new_level",
]  # fmt: skip

# If over this share of a number's values lie outside its fitted range, its units are in doubt. It
# is a round figure, well above what a sample of the same population would have.
_DOUBTFUL_SHARE_OUTSIDE = 0.5


@dataclass(frozen=True)
class Differences:
    """A cohort's covariates beside the fitted ones.

    Attributes
    ----------
    table : DataFrame
        It has a row for each covariate; see `Validation.differences`.
    frame : DataFrame
        The cohort as it is predicted, with gaps in place of the levels that the fit lacked.
    complete, has_new_level : ndarray of bool of shape (n_rows,)
        Which rows had every covariate, and which had such a level.
    columns : list of ndarray of shape (n_rows,)
        Each covariate's numbers, or the codes of its levels, with NaN for a gap.
    remarks, warnings : list of str
    """

    table: pd.DataFrame
    frame: pd.DataFrame
    complete: Mask
    has_new_level: Mask
    columns: list[Floats]
    remarks: list[str]
    warnings: list[str]


def compare_covariates(summaries: Sequence[ColumnSummary], frame: pd.DataFrame) -> Differences:
    """Compare each covariate that the cohort has. The predictor refuses one that it misses."""
    complete = np.ones(len(frame), dtype=bool)
    has_new_level = np.zeros(len(frame), dtype=bool)
    known_frame = frame.copy(deep=False)
    columns = []
    lines = {}
    warnings = []

    for summary in summaries:
        name = summary.name
        if name not in frame.columns:
            continue
        covariate = read_table(frame, [name], "The model", checked=False)
        columns.append(covariate.values[:, 0])
        is_gap = covariate.missing[:, 0]
        complete &= ~is_gap
        line = {"fitted_missing": summary.missing, "missing": is_gap.mean()}

        if summary.levels is not None:
            is_new, new_levels = _find_new_levels(summary, frame)
            line["rows_with_new_level"] = is_new.sum()
            if is_new.any():
                has_new_level |= is_new
                known_frame[name] = frame[name].astype(object).mask(is_new)
                warnings.append(
                    f"{name!r} has levels that the fit has not seen: {listing(new_levels)}."
                    f"{suggestion(new_levels[0], summary.levels)} They count as gaps, in "
                    f"{counted(is_new.sum(), 'row')} of {len(frame):,}."
                )
        elif not np.isnan(summary.low) and not is_gap.all():
            line |= _compare_numbers(summary, frame)
            if line["rows_outside"] > _DOUBTFUL_SHARE_OUTSIDE * np.sum(~is_gap):
                warnings.append(
                    f"Most values of {name!r} lie outside its fitted range, of about "
                    f"{summary.low:.3g} to {summary.high:.3g}. Check that it has the fit's units."
                )
        lines[name] = line

    table = pd.DataFrame(list(lines.values()), list(lines), _COLUMNS, dtype=float)
    table = table.rename_axis("covariate")
    return Differences(
        table, known_frame, complete, has_new_level, columns, _remarks(table), warnings
    )


def _find_new_levels(summary: ColumnSummary, frame: pd.DataFrame) -> tuple[Mask, list[object]]:
    """Return the rows with a level that the fit lacked, and those levels."""
    table = read_table(frame, [summary.name], "The model", checked=False)
    if table.variables[0].kind == "date" or any(
        isinstance(level, pd.Timestamp | pd.Timedelta | pd.Period) for level in summary.levels or ()
    ):
        # Times match only after the predictor has converted them, so it reports any new ones.
        return np.zeros(len(frame), dtype=bool), []

    codes, values = pd.factorize(frame[summary.name].mask(table.missing[:, 0]))
    is_new_value = find_levels(summary.levels or (), values.tolist(), summary.name) < 0
    # A gap has the code -1, which picks the appended entry.
    return np.append(is_new_value, False)[codes], values[is_new_value].tolist()


def _compare_numbers(summary: ColumnSummary, frame: pd.DataFrame) -> dict[str, float]:
    table = read_like(frame, [Variable(summary.name, "number")], "The model")
    values = table.values[~table.missing]
    return {
        "fitted_mean": summary.mean,
        "mean": values.mean(),
        "fitted_low": summary.low,
        "fitted_high": summary.high,
        "low": values.min(),
        "high": values.max(),
        "rows_outside": np.sum((values < summary.low) | (values > summary.high)),
    }


def _remarks(table: pd.DataFrame) -> list[str]:
    """Name the covariates that only the cohort lacks in some rows."""
    has_new_gaps = (table["fitted_missing"] == 0) & (table["missing"] > 0)
    if not has_new_gaps.any():
        return []
    return [f"The cohort has gaps in {listing(table.index[has_new_gaps])}, where the fit had none."]
