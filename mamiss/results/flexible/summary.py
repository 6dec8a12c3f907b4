"""What the summary of a flexible fit shows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ...flexible.average import units_of
from ...report import tables
from ...report.formats import Report, TextTable, fixed
from ...report.labels import shorten
from ...report.layout import Layout

_MOST_TERMS, _MOST_GAPS = 20, 10


def summarise(fit: Any, layout: Layout) -> Report:
    setup, facts = fit._setup, fit.diagnostics
    left = [
        ("Response", layout.name(setup.dataset.response.label)),
        ("Family", setup.plan.model.title),
        ("Missing", facts["missing"]),
        ("Candidates", f"{facts['n_candidates']}, flexible"),
    ]
    right = [
        ("Rows used", f"{facts['rows_used']:,}"),
        ("Rows left out", f"{sum(facts['rows_left_out'].values()):,}"),
        ("Complete rows", f"{setup.dataset.design.complete.sum():,}"),
        ("Selected by" if setup.plan.select else "Weights", facts["method"]),
    ]
    extra = [(shorten(name, 23), value) for name, value in fit._sampling.items()]
    parts = [tables.pairs(left + extra[::2], right + extra[1::2], "Flexible Averaging Results")]
    parts.append(_kinds(fit))
    terms = fit.importance.sort_values(ascending=False, kind="stable")
    gaps = fit.gap_effects.sort_values("importance", ascending=False, kind="stable")
    terms = terms.iloc[layout.places(terms.index)]
    shown = terms if layout.keep is not None else terms[:_MOST_TERMS]
    rows = [[layout.name(name), fixed(share)] for name, share in shown.items()]
    parts.append(TextTable(rows, "lr", ["", "importance"], "Terms that matter"))
    if len(gaps):
        rows = [
            [f"{count:,}", layout.number(shift), fixed(share), _names(name, layout)]
            for name, count, shift, share in gaps[:_MOST_GAPS].itertuples()
        ]
        header = ["rows", "shift", "importance", "missing"]
        parts.append(TextTable(rows, "rrrp", header, "Gaps that matter"))
    hidden = {"importance": len(terms) - len(shown), "gap_effects": len(gaps[_MOST_GAPS:])}
    notes = [*_notes(fit), *(f"Not listed: {n} more of {name}." for name, n in hidden.items() if n)]
    choices = [f"Missing: {facts['missing']} ({why})." for why in setup.reasons.values()]
    return Report(
        parts, tables.numbered(choices, [*notes, *setup.dataset.warnings, *fit._warnings])
    )


def _names(terms: str, layout: Layout) -> str:
    return shorten(", ".join(map(layout.name, terms.split(", "))), 120)


def _kinds(fit: Any) -> TextTable:
    table = fit.candidate_table
    best = table.sort_values("deviance", kind="stable").groupby("kind")["df"].first()
    rows = [
        [kind, fixed(weight), fixed(best[kind], 1)] for kind, weight in fit.kind_weights.items()
    ]
    return TextTable(rows, "lrr", ["", "weight", "df of its best"], "Kinds of candidate")


def _notes(fit: Any) -> Iterator[str]:
    if left_out := fit.diagnostics["rows_left_out"]:
        yield f"Rows left out: {', '.join(f'{n:,} {why}' for why, n in left_out.items())}."
    unit = "row" if units_of(fit._setup.dataset.design) is None else "group"
    yield (
        f"The weights come from holding out each {unit} in turn. Since they were tuned on those "
        f"{unit}s, only validate() can tell how well the average predicts, and whether it beats "
        "the plain linear model."
    )
    yield (
        "Importance is the spread of an input's part of the linear predictor, as a share of the "
        "whole spread. Beyond the fitted range of a number, predictions stay level."
    )
    if len(fit.gap_effects):
        yield (
            "A shift is what a gap adds to the linear predictor of the rows that have it. It "
            "serves prediction only, and assumes that new rows go missing for the same reasons."
        )
    yield from fit._setup.plan.model.remarks(fit._setup.dataset.response.factor.label)
