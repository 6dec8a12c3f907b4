"""The tables that summaries are made of."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..checks import counted, listing
from ..exceptions import MamissError, warn
from .formats import TextTable, fixed
from .labels import Leaders, shorten
from .layout import Layout

LEADING = 5
_RATIOS = {"logit": "odds ratio", "log": "rate ratio", "hazard": "hazard ratio"}


def ratio_name(link: str) -> str:
    """What an exponentiated coefficient is."""
    if link not in _RATIOS:
        raise MamissError(
            f"eform=True gives odds or rate ratios, which need the logit or log link, not "
            f"the {link} link. Leave eform out."
        )
    return _RATIOS[link]


def on_scale(frame: pd.DataFrame, link: str, eform: bool) -> pd.DataFrame:
    """With `eform`, turn coefficients into ratios with delta-method standard errors."""
    if not eform:
        return frame
    ratio_name(link)
    before = frame[frame.columns.intersection(["coef", "std_err", "ci_lower", "ci_upper"])].copy()
    with np.errstate(over="ignore", invalid="ignore"):
        for column in frame.columns.intersection(["coef", "ci_lower", "ci_upper"]):
            frame[column] = np.exp(frame[column])
        frame["std_err"] *= frame["coef"].fillna(1.0)  # one that is excluded counts as zero
    after = frame[before.columns]
    lost = np.isfinite(before) & (~np.isfinite(after) | ((after == 0) & (before != 0)))
    if lost.to_numpy().any():
        warn(
            f"The ratio for {listing(frame.index[lost.any(axis=1)], 3)}, or a limit of it, is inf "
            "or 0: the exponential is beyond the range of a float. For a slope, use larger units, "
            "as in I(x * 1000); for the intercept, centre the variables; or leave eform out."
        )
    return frame


def pairs(
    left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]], title: str
) -> TextTable:
    rows = [
        [a and a + ":", shorten(b, 28), c and f" {c}:", d]
        for (a, b), (c, d) in zip_longest(left, right, fillvalue=("", ""))
    ]
    return TextTable(rows, "lrlr", title=title)


def limit_names(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def coefficients(
    frame: pd.DataFrame, alpha: float, coef: str, statistic: str, layout: Layout
) -> TextTable:
    rows, number = [], layout.number
    for name, row in zip(frame.index, frame.itertuples(), strict=True):
        cells = [
            number(row.coef),
            number(row.std_err),
            fixed(row.statistic, 2),
            fixed(row.p_value),
            number(row.ci_lower),
            number(row.ci_upper),
        ]
        rows.append([name, cells[0] if row.weight else "excluded", *cells[1:], fixed(row.weight)])
    limits = limit_names(alpha)
    return TextTable(
        rows or [[""] * 8],
        "lrrrrrrr",
        ["", coef, "std err", statistic, f"P>|{statistic}|", *limits, "weight"],
    )


def beside_union(frame: pd.DataFrame, title: str, layout: Layout) -> TextTable:
    """Return the table that sets the average and its Buckland errors beside the union model.

    `frame` has the columns ``average`` and ``buckland``. It may have the ``union`` model's estimate
    and ``union_se``, and the ``gain`` in precision that the incomplete rows brought.
    """
    headings = {
        "average": "average",
        "buckland": "Buckland err",
        "union": "all terms",
        "union_se": "its std err",
        "gain": "precision gained",
    }
    cells = frame.map(layout.number).astype(object)
    cells["average"] = cells["average"].replace("", "excluded")
    if "gain" in frame:
        cells["gain"] = [f"{gain:+z.0%}" if np.isfinite(gain) else "" for gain in frame["gain"]]
    header = ["", *(headings[column] for column in frame)]
    rows = [list(row) for row in cells.itertuples()]
    return TextTable(rows or [[""] * len(header)], "l" + "r" * len(frame.columns), header, title)


def variances(frame: pd.DataFrame, layout: Layout) -> TextTable:
    """Of random effects. An effect's correlations are with those above it, in their order."""
    rows = [
        [
            layout.name(group),
            layout.name(effect),
            *(layout.number(size) if size else "0" for size in (variance, std)),
            " ".join(f"{value:.2f}" for value in correlations if not np.isnan(value)),
        ]
        for (group, effect), variance, std, *correlations in frame.itertuples()
    ]
    header, width = ["", "", "variance", "std. dev.", "corr."], 4 + (frame.shape[1] > 2)
    rows = [row[:width] for row in rows]
    return TextTable(rows, "llrrr"[:width], header[:width], "Random effects")


def patterns(table: pd.DataFrame, layout: Layout) -> list[TextTable]:
    observed, counts = table.iloc[:, :-1].to_numpy(), table["count"].to_numpy()
    if observed.all():
        return []
    shown = len(table) if len(table) == LEADING + 1 else LEADING
    lines = [
        (
            count,
            textwrap.shorten(
                ", ".join(map(layout.name, table.columns[:-1][~seen])) or "(none)", 120
            ),
        )
        for count, seen in zip(counts[:shown], observed, strict=False)
    ]
    if len(table) > shown:
        lines.append((counts[shown:].sum(), f"({counted(len(table) - shown, 'other pattern')})"))
    rows = [[f"{count:,}", f"{count / counts.sum():.1%}", text] for count, text in lines]
    return [
        TextTable(
            rows, "rrp", ["rows", "share", "missing"], f"Missing-data patterns ({len(table):,})"
        )
    ]


def leading(leaders: Leaders) -> TextTable:
    rows = [
        [fixed(weight), f"{nobs:,}", label]
        for weight, nobs, label in zip(
            leaders.weights, leaders.nobs, leaders.brief(62), strict=True
        )
    ]
    others, rest = leaders.others
    if others or not rows:
        rows.append([fixed(rest), "", f"({counted(others, 'other')} with weight)"])
    return TextTable(rows, "rrp", ["weight", "rows", "terms"], "Leading candidates")


def percentiles(frame: pd.DataFrame, alpha: float, coef: str, layout: Layout) -> TextTable:
    number = layout.number
    rows = [
        [name, number(value) or "excluded", *map(number, others), fixed(share)]
        for name, value, *others, share in frame.itertuples()
    ]
    return TextTable(
        rows or [[""] * 6], "lrrrrr", ["", coef, "std err", *limit_names(alpha), "nonzero"]
    )


def stability(weights: Floats, draws: Floats, labels: Sequence[str]) -> TextTable:
    """The table of how the leading weights vary.

    `draws` (replications, k) are the leaders' weights in the resamples.
    """
    rows = [
        [*map(fixed, (weight, column.mean(), *np.quantile(column, [0.05, 0.95]))), label]
        for weight, column, label in zip(weights, draws.T, labels, strict=True)
    ]
    header = ["weight", "mean", "5%", "95%", "terms"]
    return TextTable(rows or [[""] * 5], "rrrrp", header, "Stability of the weights")


def numbered(choices: Iterable[str], notes: Iterable[str]) -> list[str]:
    choices, notes = list(choices), [f"[{i}] {note}" for i, note in enumerate(notes, 1)]
    head = ["Chosen automatically", *choices] if choices else []
    return head + [""] * bool(choices and notes) + (["Notes", *notes] if notes else [])
