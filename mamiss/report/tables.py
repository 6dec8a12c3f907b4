"""The tables of a fit's summary."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd

from ..checks import counted
from ..exceptions import MamissError
from ..inference.pooling import Inference
from ..inference.roster import Roster
from ..planning.resolve import Setup
from ..results.propensity import Propensity
from .formats import Block, fixed, number

_LEADING = 5
_LISTS_EXCLUDED_UP_TO = 40


def ratio_name(link: str) -> str:
    """What an exponentiated coefficient is."""
    if link not in ("logit", "log"):
        raise MamissError(
            f"eform=True gives odds or rate ratios, which need the logit or log link, not "
            f"the {link} link. Leave eform out."
        )
    return "odds ratio" if link == "logit" else "rate ratio"


def on_scale(frame: pd.DataFrame, link: str, eform: bool) -> pd.DataFrame:
    """With `eform`, turn coefficients into ratios with delta-method standard errors."""
    if not eform:
        return frame
    ratio_name(link)
    with np.errstate(over="ignore", invalid="ignore"):
        for column in frame.columns.intersection(["coef", "ci_lower", "ci_upper"]):
            frame[column] = np.exp(frame[column])
        frame["std_err"] *= frame["coef"]
    return frame


def shorten(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - 3] + "..."


def abridge(name: str, width: int) -> str:
    """Cut a long name in the middle, where names differ least."""
    half = (width - 2) // 2
    return name if len(name) <= width else f"{name[:half]}..{name[-half:]}"


def pairs(left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]], title: str) -> Block:
    rows = [
        [a and a + ":", shorten(b, 28), c and f" {c}:", d]
        for (a, b), (c, d) in zip_longest(left, right, fillvalue=("", ""))
    ]
    return Block(rows, "lrlr", title=title)


def header(setup: Setup, inference: Inference, diagnostics: pd.Series) -> Block:
    plan, response = setup.plan, setup.dataset.response
    name = response.factor.label
    left = [
        ("Response", name if response.level is None else f"{name} = {response.level}"),
        ("Family", f"{plan.family.name} ({plan.family.link_name})"),
        ("Missing", diagnostics["missing"]),
        ("Candidates", f"{diagnostics['n_candidates']:,}, {diagnostics['candidates']}"),
        ("Selected by" if plan.select else "Weights", diagnostics["method"]),
    ]
    errors = inference.se.title() + (", Rubin" if inference.multiple else "")
    right = [
        ("Rows used", f"{diagnostics['rows_used']:,}"),
        ("Rows left out", f"{sum(diagnostics['rows_left_out'].values()):,}"),
        ("Complete rows", f"{setup.dataset.design.complete.sum():,}"),
        ("Covariance", inference.covariance.kind),
        ("Std. errors", "none" if inference.boxed else errors),
    ]
    return pairs(left, right, f"Model {'Selection' if plan.select else 'Averaging'} Results")


def listed_rows(frame: pd.DataFrame, excluded: Iterable[bool]) -> tuple[pd.DataFrame, list[str]]:
    """A long table leaves out the coefficients that carry no weight, and says so."""
    hidden = np.array(list(excluded))
    if len(frame) <= _LISTS_EXCLUDED_UP_TO or not hidden.any():
        return frame, []
    return frame[~hidden], [f"Not listed: {counted(hidden.sum(), 'coefficient')} without weight."]


def limit_names(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def coefficients(frame: pd.DataFrame, alpha: float, coef: str, statistic: str) -> Block:
    rows = []
    for name, row in zip(frame.index, frame.itertuples(), strict=True):
        cells = [
            number(row.coef),
            number(row.std_err),
            fixed(row.statistic, 2),
            fixed(row.p_value),
            number(row.ci_lower),
            number(row.ci_upper),
        ]
        rows.append([name, *(cells if row.weight else ["excluded", *[""] * 5]), fixed(row.weight)])
    limits = limit_names(alpha)
    return Block(
        rows, "lrrrrrrr", ["", coef, "std err", statistic, f"P>|{statistic}|", *limits, "weight"]
    )


def patterns(table: pd.DataFrame) -> list[Block]:
    observed, counts = table.iloc[:, :-1].to_numpy(), table["count"].to_numpy()
    if observed.all():
        return []
    shown = len(table) if len(table) == _LEADING + 1 else _LEADING
    lines = [
        (count, textwrap.shorten(", ".join(table.columns[:-1][~seen]) or "(none)", 120))
        for count, seen in zip(counts[:shown], observed, strict=False)
    ]
    if len(table) > shown:
        lines.append((counts[shown:].sum(), f"({counted(len(table) - shown, 'other pattern')})"))
    rows = [[f"{count:,}", f"{count / counts.sum():.1%}", text] for count, text in lines]
    return [
        Block(rows, "rrp", ["rows", "share", "missing"], f"Missing-data patterns ({len(table):,})")
    ]


def brief_labels(roster: Roster, chosen: Sequence[int], width: int) -> list[str]:
    """Labels that fit in `width`; a long one may be told by what it lacks."""
    space, brief = roster.space, []
    union = roster.terms.any(axis=0)
    for i, label in zip(chosen, roster.labels(np.array(chosen, dtype=int)), strict=True):
        if len(label) > width:
            lacking = [space.names[t] for t in np.flatnonzero(union & ~roster.terms[i])]
            other = "all but " + ", ".join(lacking) if lacking else "all terms"
            names = label.split(" + ")
            short = " + ".join(abridge(name, max(width // len(names) - 3, 8)) for name in names)
            size = f" ({counted(len(names), 'term')})"
            cut = shorten(label, width - len(size)) + size
            label = next(text for text in (other, short, cut) if len(text) <= width)
        brief.append(label)
    return brief


def leading(roster: Roster) -> Block:
    chosen = roster.leading(_LEADING)
    rows = [
        [fixed(roster.weights[i]), f"{roster.nobs[i]:,}", label]
        for i, label in zip(chosen, brief_labels(roster, chosen.tolist(), 62), strict=True)
    ]
    others = np.count_nonzero(roster.weights) - len(chosen)
    if others or not rows:
        rest = roster.weights.sum() - roster.weights[chosen].sum()
        rows.append([fixed(max(rest, 0.0)), "", f"({counted(others, 'other')} with weight)"])
    return Block(rows, "rrp", ["weight", "rows", "terms"], "Leading candidates")


def weight_diagnostics(
    diagnostics: pd.Series, propensity: Propensity | None, information: pd.Series | None
) -> Block:
    gap = diagnostics["optimality_gap"]
    figures = {
        "Effective models": fixed(diagnostics["effective_models"], 2),
        "Entropy": fixed(diagnostics["entropy"]),
        "Largest weight": fixed(diagnostics["max_weight"]),
        "Rows in criterion": f"{diagnostics['rows_in_criterion']:,}",
        "Criterion": number(diagnostics["criterion"]),
        "Best single candidate": number(diagnostics["best_single_criterion"]),
        "Optimality gap": "" if np.isnan(gap) else f"{gap:.1e}",
        "Weight moved by imputing": fixed(diagnostics["weight_spread"]),
    }
    if information is not None:
        figures["Most missing information"] = fixed(information.max())
    if propensity is not None:
        figures["Propensity"] = propensity.description
        figures["Effective sample size"] = f"{propensity.effective_sample_size:,.1f}"
        figures["Largest row weight"] = fixed(propensity.max_weight, 2)
    shown = [pair for pair in figures.items() if pair[1]]
    half = (len(shown) + 1) // 2
    return pairs(shown[:half], shown[half:], "Diagnostics")


def numbered(choices: Iterable[str], notes: Iterable[str]) -> list[str]:
    choices, notes = list(choices), [f"[{i}] {note}" for i, note in enumerate(notes, 1)]
    head = ["Chosen automatically", *choices] if choices else []
    return head + [""] * bool(choices and notes) + (["Notes", *notes] if notes else [])
