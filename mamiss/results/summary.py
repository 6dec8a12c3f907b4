"""What the summary of a fit shows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Floats, Mask
from ..checks import check_count, counted
from ..exceptions import MamissError
from ..inference.candidates import CandidatePool
from ..inference.errors.calibrated import Calibrated, Withheld
from ..inference.errors.pooling import Inference
from ..planning.resolve import Setup
from ..report.formats import TextTable, fixed, number
from ..report.labels import Leaders, shorten
from ..report.layout import Layout
from ..report.tables import beside_union, on_scale, pairs
from .propensity import Propensity


def leaders(pool: CandidatePool, top: int) -> Leaders:
    check_count("top", top)
    chosen = pool.leading(top)
    return Leaders(
        chosen,
        pool.labels(chosen),
        pool.nobs[chosen],
        pool.terms[chosen],
        pool.weights,
        pool.space.names,
        pool.terms.any(axis=0),
    )


def sampling_facts(setup: Setup, diagnostics: pd.Series) -> dict[str, str]:
    """Return the rows' structure and the likelihood's own figures, for a comparison."""
    return _structure_facts(setup, diagnostics) | _nuisance_facts(setup, diagnostics)


def _nuisance_facts(setup: Setup, diagnostics: pd.Series) -> dict[str, str]:
    """Return the averages of the likelihood's further parameters, such as a dispersion."""
    facts = {}
    for key in setup.plan.model.nuisances:
        if key in diagnostics:
            # A key such as "var(x | firm)" holds the user's names, which keep their spelling.
            title = key.replace("_", " ").capitalize() if key.isidentifier() else key
            facts[title] = number(diagnostics[key]) if diagnostics[key] else "0"
    return facts


def _structure_facts(setup: Setup, diagnostics: pd.Series) -> dict[str, str]:
    """Return the counts of groups, levels, strata and events, and the tests of instruments."""
    facts = {
        f"Absorbed {name}": counted(count, "level")
        for name, count in diagnostics["effects"].items()
    }
    if (groups := setup.dataset.groups) is not None:
        named = "" if groups.name == "groups" else f" ({shorten(groups.name, 14)})"
        facts["Groups"] = f"{diagnostics['n_groups']:,}{named}"
    if "design_df" in diagnostics:
        finite = ", with fpc" * (setup.dataset.options.fpc is not None)
        facts["Survey's strata"] = f"{diagnostics['n_survey_strata']:,}{finite}"
        facts["Design df"] = f"{diagnostics['design_df']:,}"
    if setup.dataset.design.structure.sample_weights is not None:
        facts["Survey's effective rows"] = f"{diagnostics['effective_sample_size']:,.0f}"
    if "first_stage_f" in diagnostics:
        facts["First-stage F"] = fixed(diagnostics["first_stage_f"], 1)
        facts["Weakest weighted F"] = fixed(diagnostics["weakest_first_stage_f"], 1)
        if diagnostics["overid_df"] > 0:
            test = f"{diagnostics['overid_statistic']:.2f} ({diagnostics['overid_df']} df)"
            facts["Over-identification"] = test
            facts["Over-identification p"] = fixed(diagnostics["overid_pvalue"])
    labels, rows = setup.dataset.model_labels, setup.dataset.design.structure.model_rows
    if "random_levels" in diagnostics:
        for grouping, count in diagnostics["random_levels"].items():
            facts[f"Random {shorten(grouping, 16)}"] = counted(count, "level")
    elif labels is not None and rows is not None:
        key, title = rows.counted_as
        facts[title] = f"{diagnostics[key]:,} ({shorten(labels.name, 14)})"
    for key in setup.plan.model.counts(setup.dataset.design.outcome):
        facts[key.capitalize()] = f"{diagnostics[key]:,}"
    return facts


def interval_facts(setup: Setup, inference: Inference, diagnostics: pd.Series) -> dict[str, str]:
    """What calibrated errors rest on, where that is less than the average used."""
    if not isinstance(inference, Calibrated) or setup.plan.strategy.balances:
        return {}
    rows = inference.union.estimates[0].fits.problem
    counts = {"rows": len(rows.y), **setup.plan.model.counts(rows.outcome)}
    if len(rows.y) >= diagnostics["rows_used"]:
        return {}
    return {f"{name.capitalize()} behind errors": f"{n:,}" for name, n in counts.items()}


def union_table(
    setup: Setup,
    calibration: Calibrated | Withheld,
    gains: Floats | None,
    alpha: float,
    eform: bool,
    layout: Layout,
    lacking: Mask,
) -> TextTable:
    """Return the average and its Buckland errors, beside any model with every term."""
    names, scale = list(setup.dataset.layout.names), setup.plan.model.response_scale.of_coefficients
    buckland = Inference(calibration.estimates, setup.covariance, "buckland")
    try:
        pooled = buckland.coefficients
    except MamissError:  # the covariance is refused, as when some rows all lie in one cluster
        pooled = replace(calibration.coefficients, se=np.full(len(names), np.nan), union=None)
    average = on_scale(
        pooled.without(lacking).frame(alpha, names, buckland.inclusion), scale, eform
    )
    columns = {"average": average["coef"], "buckland": average["std_err"]}
    idle = buckland.excluded
    title = "Buckland's standard errors"
    if isinstance(calibration, Calibrated):
        tested = calibration.coefficients.tested.without(lacking)
        union = on_scale(tested.frame(alpha, names, calibration.union.inclusion), scale, eform)
        columns |= {"union": union["coef"], "union_se": union["std_err"]}
        idle = idle & ~(tested.pvalue < alpha)
        rows = calibration.union.estimates[0].rows_used.sum()
        title = f"The average beside the model with all terms ({counted(rows, 'row')})"
    if gains is not None:
        columns["gain"] = pd.Series(gains, names)
    return beside_union(layout.rows(pd.DataFrame(columns), idle)[0], title, layout)


def header(response: str, setup: Setup, inference: Inference, diagnostics: pd.Series) -> TextTable:
    plan = setup.plan
    left = [
        ("Response", response),
        ("Family", plan.model.title),
        ("Missing", diagnostics["missing"]),
        ("Candidates", f"{diagnostics['n_candidates']:,}, {diagnostics['candidates']}"),
        ("Selected by" if plan.select else "Weights", diagnostics["method"]),
    ]
    errors = inference.se.title() + (", Rubin" if inference.multiple else "")
    right = [
        ("Rows used", f"{diagnostics['rows_used']:,}"),
        ("Rows left out", f"{sum(diagnostics['rows_left_out'].values()):,}"),
        ("Complete rows", f"{setup.dataset.design.complete.sum():,}"),
        ("Covariance", inference.covariance_label),
        ("Std. errors", errors if inference.has_errors else "none"),
    ]
    facts = _structure_facts(setup, diagnostics)
    if not plan.model.random_terms:  # their variances have a table of their own
        facts |= _nuisance_facts(setup, diagnostics)
    facts |= interval_facts(setup, inference, diagnostics)
    extra = [(shorten(name, 23), value) for name, value in facts.items()]
    left, right = [*left, *extra[::2]], [*right, *extra[1::2]]
    return pairs(left, right, f"Model {'Selection' if plan.select else 'Averaging'} Results")


def weight_diagnostics(
    diagnostics: pd.Series,
    propensity: Propensity | None,
    information: pd.Series | None,
    inference: Inference,
) -> TextTable:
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
    if diagnostics["folds"] > 0:
        repeats = diagnostics["fold_repeats"]
        figures["Folds"] = f"{diagnostics['folds']:,}" + f", dealt {repeats} times" * (repeats > 1)
    if diagnostics["draws"] > 0:
        figures["Subsets drawn"] = f"{diagnostics['draws']:,}"
        figures["Monte Carlo error"] = fixed(diagnostics["importance_error"], 4)
    if diagnostics["balanced_patterns"] > 0:
        figures["Patterns balanced"] = f"{diagnostics['balanced_patterns']:,}"
        figures["Effective complete rows"] = f"{diagnostics['effective_complete_rows']:,.0f}"
        figures["Largest row weight"] = fixed(diagnostics["largest_row_weight"], 2)
    if not np.isnan(diagnostics["precision_gain"]):
        figures["Median precision gained"] = f"{diagnostics['precision_gain']:+z.0%}"
    if information is not None:
        figures["Most missing information"] = fixed(information.max())
    if propensity is not None:
        figures["Propensity"] = propensity.description
        if np.isnan(diagnostics["effective_sample_size"]):
            figures["Effective sample size"] = f"{propensity.effective_sample_size:,.1f}"
        else:  # the product of both weights is what the fit has
            weights = inference.estimates[0].fits.problem.row_weights
            figures["Effective rows after IPW"] = f"{weights.sum() ** 2 / (weights @ weights):,.0f}"
        figures["Largest row weight"] = fixed(propensity.max_weight, 2)
    shown = [pair for pair in figures.items() if pair[1]]
    half = (len(shown) + 1) // 2
    return pairs(shown[:half], shown[half:], "Diagnostics")
