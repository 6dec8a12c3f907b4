"""The tables that summaries are made of.

Each function here turns plain frames and arrays into a `TextTable`. A `Layout` holds the user's
choice of names and digits. A *candidate* is one of the models that are averaged, and the *union
model* is the one with all the terms. A coefficient is *excluded* if no candidate with weight has
it, so that its average is zero.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..checks import counted, listing
from ..exceptions import MamissError, warn
from .formats import TextTable, format_fixed
from .labels import Leaders, shorten
from .layout import Layout

# How many candidates, and how many patterns of missing values, a summary lists. It is a round
# figure that keeps the summary short.
LEADING = 5

# Widths in characters, on a page of 78. A value in the left half of a summary's header leaves room
# for the right half. A candidate's label fits beside its weight and its rows. A list of missing
# variables takes about two lines.
_MAX_LEFT_VALUE_WIDTH = 28
_MAX_CANDIDATE_WIDTH = 62
_MAX_PATTERN_WIDTH = 120

# "hazard" is no link, but stands in for one in a Cox model.
_RATIO_OF_LINK = {"logit": "odds ratio", "log": "rate ratio", "hazard": "hazard ratio"}
_UNION_HEADINGS = {
    "average": "average",
    "buckland": "Buckland err",
    "union": "all terms",
    "union_se": "its std err",
    "gain": "precision gained",
}


def ratio_name(link: str) -> str:
    """Return what an exponentiated coefficient is called under this link, such as "odds ratio"."""
    if link not in _RATIO_OF_LINK:
        raise MamissError(
            f"eform=True gives odds or rate ratios, which need the logit or log link, not "
            f"the {link} link. Leave eform out."
        )
    return _RATIO_OF_LINK[link]


def as_ratios_if_eform(frame: pd.DataFrame, link: str, eform: bool) -> pd.DataFrame:
    """Return a frame of coefficients, after turning them into ratios in place if `eform` is set.

    The columns ``coef``, ``ci_lower`` and ``ci_upper`` are exponentiated. By the delta method,
    ``std_err`` is multiplied by the ratio. The frame need not have the limits.
    """
    if not eform:
        return frame
    ratio_name(link)  # refuses a link that has no ratios

    changed_columns = frame.columns.intersection(["coef", "std_err", "ci_lower", "ci_upper"])
    before = frame[changed_columns].copy()
    with np.errstate(over="ignore", invalid="ignore"):
        for column in frame.columns.intersection(["coef", "ci_lower", "ci_upper"]):
            frame[column] = np.exp(frame[column])
        # An excluded coefficient is NaN here. It counts as zero, which is a ratio of one.
        frame["std_err"] *= frame["coef"].fillna(1.0)

    _warn_of_overflow(before, after=frame[changed_columns])
    return frame


def _warn_of_overflow(before: pd.DataFrame, after: pd.DataFrame) -> None:
    """Warn if exponentiating has turned a finite number into infinity or zero."""
    has_overflowed = ~np.isfinite(after)
    has_underflowed = (after == 0) & (before != 0)
    is_lost = np.isfinite(before) & (has_overflowed | has_underflowed)
    if is_lost.to_numpy().any():
        names = listing(after.index[is_lost.any(axis=1)], most=3)
        warn(
            f"The ratio for {names}, or a limit of it, is inf "
            "or 0: the exponential is beyond the range of a float. For a slope, use larger units, "
            "as in I(x * 1000); for the intercept, centre the variables; or leave eform out."
        )


def pairs(
    left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]], title: str
) -> TextTable:
    """Return a table with two lists of names and values side by side, as heads a summary."""
    rows = []
    for left_pair, right_pair in zip_longest(left, right, fillvalue=("", "")):
        left_name, left_value = left_pair
        right_name, right_value = right_pair
        rows.append(
            [
                f"{left_name}:" if left_name else "",
                shorten(left_value, _MAX_LEFT_VALUE_WIDTH),
                f" {right_name}:" if right_name else "",
                right_value,
            ]
        )
    return TextTable(rows, align="lrlr", title=title)


def coefficients(
    frame: pd.DataFrame, alpha: float, coef: str, statistic: str, layout: Layout
) -> TextTable:
    """Return the table of coefficients, with their tests and intervals.

    Parameters
    ----------
    frame : DataFrame
        A row for each coefficient, with the columns ``coef``, ``std_err``, ``statistic``,
        ``p_value``, ``ci_lower``, ``ci_upper`` and ``weight``. The last is the total weight of the
        candidates that have the coefficient.
    alpha : float
        One less the level of the intervals.
    coef, statistic : str
        The headings of the estimates and of the test statistics, such as "odds ratio" and "z".
    layout : Layout
        How to write the numbers.
    """
    rows = [
        [
            name,
            layout.number(row.coef) if row.weight else "excluded",
            layout.number(row.std_err),
            format_fixed(row.statistic, decimals=2),
            format_fixed(row.p_value),
            layout.number(row.ci_lower),
            layout.number(row.ci_upper),
            format_fixed(row.weight),
        ]
        for name, row in zip(frame.index, frame.itertuples(), strict=True)
    ]
    header = ["", coef, "std err", statistic, f"P>|{statistic}|", *limit_headings(alpha), "weight"]
    return table_of_numbers(rows, header)


def beside_union(frame: pd.DataFrame, title: str, layout: Layout) -> TextTable:
    """Return the table that sets the average and its Buckland errors beside the union model.

    `frame` has the columns ``average``, which is NaN for an excluded coefficient, and ``buckland``.
    It may have the ``union`` model's estimate and ``union_se``, and the ``gain`` in precision that
    the incomplete rows brought. The gain is the union model's variance on the complete rows,
    divided by its variance in this fit, minus one.

    Buckland's error is ``sum_m w_m sqrt(v_m + (t_m - t)^2)``, where candidate m has the weight w_m,
    the estimate t_m and the variance v_m, and t is the average.
    """
    cells = frame.map(layout.number).astype(object)
    cells["average"] = cells["average"].replace("", "excluded")
    if "gain" in frame:
        cells["gain"] = [f"{gain:+z.0%}" if np.isfinite(gain) else "" for gain in frame["gain"]]

    rows = [list(row) for row in cells.itertuples()]
    header = ["", *(_UNION_HEADINGS[column] for column in frame)]
    return table_of_numbers(rows, header, title)


def variances(frame: pd.DataFrame, layout: Layout) -> TextTable:
    """Return the table of the random effects' variances.

    `frame` is indexed by the grouping and the effect. Its columns are the variance, the standard
    deviation, and any correlations with the effects above, in their order.
    """
    header = ["", "", "variance", "std. dev."]
    align = "llrr"
    has_correlations = frame.shape[1] > 2
    if has_correlations:
        header.append("corr.")
        align += "r"

    rows = []
    for (grouping, effect), variance, std, *correlations in frame.itertuples():
        row = [layout.name(grouping), layout.name(effect)]
        row += ["0" if value == 0 else layout.number(value) for value in (variance, std)]
        if has_correlations:
            row.append(" ".join(f"{value:.2f}" for value in correlations if not np.isnan(value)))
        rows.append(row)
    return TextTable(rows, align=align, header=header, title="Random effects")


def patterns(table: pd.DataFrame, layout: Layout) -> list[TextTable]:
    """Return a list with the table of missing-data patterns, or an empty one if nothing is missing.

    `table` has a row for each pattern, with the commonest first. For each variable it has a column
    that is true where the variable is observed, and its last column, ``count``, counts the rows.
    """
    variables = table.columns[:-1]
    is_observed = table.iloc[:, :-1].to_numpy()
    counts = table["count"].to_numpy()
    if is_observed.all():
        return []

    def table_row(n_rows: int, description: str) -> list[str]:
        return [f"{n_rows:,}", f"{n_rows / counts.sum():.1%}", description]

    # A line for "1 other pattern" would be no shorter than that pattern's own.
    n_patterns = len(table)
    n_shown = n_patterns if n_patterns <= LEADING + 1 else LEADING

    rows = []
    for k in range(n_shown):
        missing_variables = ", ".join(map(layout.name, variables[~is_observed[k]]))
        description = missing_variables if missing_variables else "(none)"
        rows.append(table_row(counts[k], textwrap.shorten(description, _MAX_PATTERN_WIDTH)))
    if n_shown < n_patterns:
        description = f"({counted(n_patterns - n_shown, 'other pattern')})"
        rows.append(table_row(counts[n_shown:].sum(), description))

    title = f"Missing-data patterns ({n_patterns:,})"
    return [TextTable(rows, align="rrp", header=["rows", "share", "missing"], title=title)]


def leading(leaders: Leaders) -> TextTable:
    """Return the table of the candidates with most weight, and a line for all the others."""
    labels = leaders.short_labels(_MAX_CANDIDATE_WIDTH)
    rows = [
        [format_fixed(weight), f"{n_rows:,}", label]
        for weight, n_rows, label in zip(leaders.weights, leaders.nobs, labels, strict=True)
    ]
    if leaders.n_others or not rows:
        description = f"({counted(leaders.n_others, 'other')} with weight)"
        rows.append([format_fixed(leaders.weight_of_others), "", description])

    header = ["weight", "rows", "terms"]
    return TextTable(rows, align="rrp", header=header, title="Leading candidates")


def percentiles(frame: pd.DataFrame, alpha: float, coef: str, layout: Layout) -> TextTable:
    """Return the table of a bootstrap's standard errors and percentile intervals.

    The columns of `frame` are the estimate, which is NaN if it is excluded, its standard error, its
    two limits, and the share of replications in which it is not zero. `coef` heads the estimates.
    """
    rows = []
    for name, estimate, *error_and_limits, nonzero_share in frame.itertuples():
        estimate_cell = "excluded" if np.isnan(estimate) else layout.number(estimate)
        other_cells = [layout.number(value) for value in error_and_limits]
        rows.append([name, estimate_cell, *other_cells, format_fixed(nonzero_share)])

    header = ["", coef, "std err", *limit_headings(alpha), "nonzero"]
    return table_of_numbers(rows, header)


def stability(weights: Floats, draws: Floats, labels: Sequence[str]) -> TextTable:
    """Return the table of how the leading candidates' weights vary in a bootstrap.

    Parameters
    ----------
    weights : ndarray of shape (n_leaders,)
        Their weights in the original fit.
    draws : ndarray of shape (n_replications, n_leaders)
        Their weights in the resamples.
    labels : sequence of str
        Their labels.
    """
    rows = []
    for weight, resampled_weights, label in zip(weights, draws.T, labels, strict=True):
        lower, upper = np.quantile(resampled_weights, [0.05, 0.95])
        mean = resampled_weights.mean()
        rows.append(
            [
                format_fixed(weight),
                format_fixed(mean),
                format_fixed(lower),
                format_fixed(upper),
                label,
            ]
        )

    header = ["weight", "mean", "5%", "95%", "terms"]
    rows = _at_least_one_row(rows, n_columns=len(header))
    return TextTable(rows, align="rrrrp", header=header, title="Stability of the weights")


def footnote_lines(choices: Iterable[str], notes: Iterable[str]) -> list[str]:
    """Return the lines beneath a summary: the automatic choices, and then the numbered notes."""
    choice_lines = list(choices)
    note_lines = [f"[{i}] {note}" for i, note in enumerate(notes, start=1)]

    lines = []
    if choice_lines:
        lines += ["Chosen automatically", *choice_lines]
    if choice_lines and note_lines:
        lines.append("")
    if note_lines:
        lines += ["Notes", *note_lines]
    return lines


def limit_headings(alpha: float) -> list[str]:
    """Return the headings of an interval's limits, such as "[0.025" and "0.975]"."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def table_of_numbers(
    rows: list[list[str]], header: list[str], title: str | None = None
) -> TextTable:
    """Return a table with names in its first column, and numbers in all the others."""
    align = "l" + "r" * (len(header) - 1)
    rows = _at_least_one_row(rows, n_columns=len(header))
    return TextTable(rows, align=align, header=header, title=title)


def _at_least_one_row(rows: list[list[str]], n_columns: int) -> list[list[str]]:
    """Return the rows, or one blank row if there are none, since a table cannot be empty."""
    return rows if rows else [[""] * n_columns]
