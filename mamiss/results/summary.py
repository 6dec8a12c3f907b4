"""What the summary of a fit shows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..checks import check_count, counted
from ..inference.pooling import Inference
from ..inference.roster import Roster
from ..planning.resolve import Setup
from ..report.formats import Block, fixed, number
from ..report.labels import Leaders, shorten
from ..report.tables import pairs
from .propensity import Propensity


def leaders(roster: Roster, top: int) -> Leaders:
    check_count("top", top)
    chosen = roster.leading(top)
    return Leaders(
        chosen,
        roster.labels(chosen),
        roster.nobs[chosen],
        roster.terms[chosen],
        roster.weights,
        roster.space.names,
        roster.terms.any(axis=0),
    )


def sampling_facts(setup: Setup, diagnostics: pd.Series) -> dict[str, str]:
    """The rows' structure and the likelihood's own figures, for a summary or a comparison."""
    facts = {
        f"Absorbed {name}": counted(count, "level")
        for name, count in diagnostics["effects"].items()
    }
    if (groups := setup.dataset.groups) is not None:
        named = "" if groups.name == "groups" else f" ({shorten(groups.name, 14)})"
        facts["Groups"] = f"{diagnostics['n_groups']:,}{named}"
    if setup.dataset.options.sample_weights is not None:
        facts["Survey's effective rows"] = f"{diagnostics['effective_sample_size']:,.0f}"
    blocks, plan = setup.dataset.blocks, setup.plan
    for key, title in (("n_strata", "Strata"), ("n_intercepts", "Random intercepts")):
        if blocks is not None and diagnostics[key] > 0:
            facts[title] = f"{diagnostics[key]:,} ({shorten(blocks.name, 14)})"
    if "events" in diagnostics:
        facts["Events"] = f"{diagnostics['events']:,}"
    for key in plan.likelihood.nuisances(plan.family):
        facts[key.replace("_", " ").capitalize()] = (
            number(diagnostics[key]) if diagnostics[key] else "0"
        )
    return facts


def header(response: str, setup: Setup, inference: Inference, diagnostics: pd.Series) -> Block:
    plan = setup.plan
    left = [
        ("Response", response),
        ("Family", plan.likelihood.title(plan.family)),
        ("Missing", diagnostics["missing"]),
        ("Candidates", f"{diagnostics['n_candidates']:,}, {diagnostics['candidates']}"),
        ("Selected by" if plan.select else "Weights", diagnostics["method"]),
    ]
    errors = inference.se.title() + (", Rubin" if inference.multiple else "")
    right = [
        ("Rows used", f"{diagnostics['rows_used']:,}"),
        ("Rows left out", f"{sum(diagnostics['rows_left_out'].values()):,}"),
        ("Complete rows", f"{setup.dataset.design.complete.sum():,}"),
        ("Covariance", inference.covariance.label),
        ("Std. errors", errors if inference.has_errors else "none"),
    ]
    extra = [
        (shorten(name, 23), value) for name, value in sampling_facts(setup, diagnostics).items()
    ]
    left, right = [*left, *extra[::2]], [*right, *extra[1::2]]
    return pairs(left, right, f"Model {'Selection' if plan.select else 'Averaging'} Results")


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
        "Imputer autocorrelation": fixed(diagnostics["imputation_autocorrelation"], 2),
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
