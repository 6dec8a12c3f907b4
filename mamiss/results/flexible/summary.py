"""The summary of a flexible fit.

A flexible fit averages penalised candidates with curves, interactions and indicators of gaps
(missing values). Candidates that differ only in their penalty are of one *kind*. The fit has no
coefficients, so its summary shows the weight of each kind, and which terms and gaps matter most.

Throughout, `fit` is a `FlexibleResults`, which cannot be imported because its module imports this
one.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd

from ...checks import counted
from ...flexible.average import copies_in
from ...flexible.trees.candidates import N_FOLDS, TREE_KINDS
from ...report import tables
from ...report.formats import Report, TextTable, format_fixed
from ...report.labels import shorten
from ...report.layout import Layout
from ..summary import row_counts, two_sided_table

# These round figures keep the summary of a wide fit short: the rows of its two tables, and the
# characters in a list of the terms that go missing together.
_MAX_TERMS = 20
_MAX_GAPS = 10
_MAX_NAMES_WIDTH = 120


def summarise(fit: Any, layout: Layout) -> Report:
    """Return the summary of a flexible fit, with its terms and gaps in order of importance.

    The `keep` and `drop` of `layout` choose among the terms, and `keep` puts them in the order
    asked. Neither affects the table of gaps.
    """
    setup = fit._setup
    all_tables = [_header_table(fit, layout), _kinds_table(fit)]
    notes = list(_explanatory_notes(fit))

    importance = fit.importance.sort_values(ascending=False, kind="stable")
    importance = importance.iloc[layout.shown_positions(importance.index)]
    # The terms that the user names in `keep` are all shown, however many they are.
    if layout.keep is None and len(importance) > _MAX_TERMS:
        n_unlisted = len(importance) - _MAX_TERMS
        notes.append(f"Not listed: {counted(n_unlisted, 'more term')}. See importance.")
        importance = importance.iloc[:_MAX_TERMS]
    all_tables.append(_terms_table(importance, layout))

    gap_effects = fit.gap_effects.sort_values("importance", ascending=False, kind="stable")
    if len(gap_effects) > _MAX_GAPS:
        n_unlisted = len(gap_effects) - _MAX_GAPS
        notes.append(f"Not listed: {counted(n_unlisted, 'more set')} of gaps. See gap_effects.")
        gap_effects = gap_effects.iloc[:_MAX_GAPS]
    if len(gap_effects):
        all_tables.append(_gaps_table(gap_effects, layout))

    notes += [*setup.dataset.warnings, *fit._warnings]
    strategy = fit.diagnostics["missing"]
    # A flexible fit chooses only this strategy automatically, so there is at most one reason.
    automatic_choices = [f"Missing: {strategy} ({reason})." for reason in setup.reasons.values()]
    return Report(all_tables, tables.footnote_lines(automatic_choices, notes))


def _header_table(fit: Any, layout: Layout) -> TextTable:
    """Return the table that says what was fitted, and to which rows."""
    setup = fit._setup
    diagnostics = fit.diagnostics
    left = [
        ("Response", layout.name(setup.dataset.response.label)),
        ("Family", setup.plan.model.title),
        ("Missing", diagnostics["missing"]),
        ("Candidates", f"{diagnostics['n_candidates']}, flexible"),
    ]
    right = [
        *row_counts(setup, diagnostics),
        ("Selected by" if setup.plan.select else "Weights", diagnostics["method"]),
    ]
    return two_sided_table(
        left, right, further_facts=fit._sampling_facts, title="Flexible Averaging Results"
    )


def _kinds_table(fit: Any) -> TextTable:
    """Return the table of each kind's total weight, and the effective df of its best candidate.

    The best candidate is the one with the lowest held-out deviance.
    """
    by_deviance = fit.candidate_table.sort_values("deviance", kind="stable")
    df_of_best = by_deviance.groupby("kind")["df"].first()

    rows = []
    for kind, weight in fit.kind_weights.items():
        df = "" if kind in TREE_KINDS else format_fixed(df_of_best[kind], 1)
        rows.append([kind, format_fixed(weight), df])
    return TextTable(rows, "lrr", ["", "weight", "df of its best"], "Kinds of candidate")


def _terms_table(importance: pd.Series, layout: Layout) -> TextTable:
    rows = [[layout.name(term), format_fixed(share)] for term, share in importance.items()]
    return TextTable(rows, "lr", ["", "importance"], "Terms that matter")


def _gaps_table(gap_effects: pd.DataFrame, layout: Layout) -> TextTable:
    """Return a table with a row for each set of terms that go missing together.

    The index of `gap_effects` joins each set's names with commas. They are split again so that
    each can take the user's label.
    """
    rows = []
    for joined_terms, n_rows, shift, importance in gap_effects.itertuples():
        names = [layout.name(term) for term in _split_terms(joined_terms)]
        label = shorten(", ".join(names), _MAX_NAMES_WIDTH)
        rows.append([f"{n_rows:,}", layout.number(shift), format_fixed(importance), label])

    # The names come last because only a last column can be prose ("p"), which may wrap.
    return TextTable(rows, "rrrp", ["rows", "shift", "importance", "missing"], "Gaps that matter")


def _split_terms(joined_terms: str) -> list[str]:
    """Split names at their commas, except at those within parentheses, as in ``bs(x, df=3)``."""
    terms: list[str] = []
    for piece in joined_terms.split(", "):
        is_inside_parentheses = bool(terms) and terms[-1].count("(") > terms[-1].count(")")
        if is_inside_parentheses:
            terms[-1] += f", {piece}"
        else:
            terms.append(piece)
    return terms


def _explanatory_notes(fit: Any) -> Iterator[str]:
    """Yield the notes that say which rows were left out, and what the figures mean."""
    setup = fit._setup

    left_out = fit.diagnostics["rows_left_out"]
    if left_out:
        counts = ", ".join(f"{n_rows:,} {reason}" for reason, n_rows in left_out.items())
        yield f"Rows left out: {counts}."

    estimate = fit._estimate
    copies = copies_in(estimate.sample.design.take(estimate.rows.rows))
    if copies.n_copies:
        yield copies.remark
    yield from copies.remarks_on_chance

    unit = "group" if copies.is_grouped else "row"
    yield (
        f"The candidates were judged by holding out each {unit} in turn. Since the fit was tuned "
        f"on those {unit}s, only validate() can tell how well it predicts, and whether it beats "
        "the plain linear model."
    )
    if fit.kind_weights.index.isin(TREE_KINDS).any():
        n_trees = sum(forest.n_trees for forest in fit._estimate.forests)
        yield (
            f"The boosted trees were judged on {N_FOLDS} folds of the {unit}s instead. The average "
            f"keeps {counted(n_trees, 'tree')}; Flexible(trees=False) fits faster without them."
        )
    yield (
        "Importance is the spread of a term's part of the linear predictor, as a share of the "
        "whole spread. Beyond the fitted range of a number, predictions stay constant."
    )
    if len(fit.gap_effects):
        yield (
            "A shift is what a gap adds to the linear predictor of the rows that have it. It "
            "serves prediction only, and assumes that new rows go missing for the same reasons. "
            "If they will be measured more fully, fit with Flexible(indicators=False)."
        )

    # Some models must say how they interpreted the response.
    response_name = setup.dataset.response.factor.label
    yield from setup.plan.model.remarks(response_name)
