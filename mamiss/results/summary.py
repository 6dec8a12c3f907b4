"""The contents of the tables in the summary of a model average.

These functions choose and format the figures, `report` lays them out, and
`ModelAverageResults.summary` puts the tables together. Most figures come from `diagnostics`, the
Series of that name on the results, in which an entry that does not apply is NaN or absent.

A *fact* is a figure as text, under its title. The *union model* has every term of any candidate,
and a summary calls it "the model with all terms". *Calibrated* tests and intervals are those of
the union model. *Buckland's* standard errors add the spread between the candidates to their own
errors, and take the weights as fixed.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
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
from ..report.formats import TextTable, format_fixed, format_number
from ..report.labels import Leaders, shorten
from ..report.layout import Layout
from ..report.tables import as_ratios_if_eform, beside_union, pairs
from .propensity import Propensity

# The header has two facts to a line, so long texts are cut to these numbers of characters: a
# fact's title, a grouping's name within a title, and a column's name after a count.
_TITLE_WIDTH = 23
_GROUPING_WIDTH = 16
_NAME_WIDTH = 14


def leading_candidates(pool: CandidatePool, top: int) -> Leaders:
    """Return the `top` candidates with the most weight, as tables and plots need them."""
    check_count("top", top)
    positions = pool.leading(top)
    is_in_union = np.any(pool.terms, axis=0)
    return Leaders(
        positions,
        pool.labels(positions),
        pool.nobs[positions],
        pool.terms[positions],
        pool.weights,
        pool.space.names,
        is_in_union,
    )


# The header, and the facts that it shares with `compare`


def header_table(
    response: str, setup: Setup, inference: Inference, diagnostics: pd.Series
) -> TextTable:
    """Return the first table of a summary, which says what was fitted and to which rows."""
    plan = setup.plan
    left = [
        ("Response", response),
        ("Family", plan.model.title),
        ("Missing", diagnostics["missing"]),
        ("Candidates", f"{diagnostics['n_candidates']:,}, {diagnostics['candidates']}"),
        ("Selected by" if plan.select else "Weights", diagnostics["method"]),
    ]
    right = [
        *row_counts(setup, diagnostics),
        ("Covariance", inference.covariance_label),
        ("Std. errors", _errors_label(inference)),
    ]

    facts = _structure_facts(setup, diagnostics)
    # The variances of a mixed model have a table of their own.
    if not plan.model.random_terms:
        facts |= _nuisance_facts(setup, diagnostics)
    facts |= union_sample_facts(setup, inference, diagnostics)

    title = "Model Selection Results" if plan.select else "Model Averaging Results"
    return two_sided_table(left, right, further_facts=facts, title=title)


def two_sided_table(
    left: Sequence[tuple[str, str]],
    right: Sequence[tuple[str, str]],
    *,
    further_facts: Mapping[str, str],
    title: str,
) -> TextTable:
    """Return a table of two lists of facts. Any further facts go to the two sides in turn."""
    further = [(shorten(name, _TITLE_WIDTH), value) for name, value in further_facts.items()]
    return pairs([*left, *further[::2]], [*right, *further[1::2]], title)


def row_counts(setup: Setup, diagnostics: pd.Series) -> list[tuple[str, str]]:
    """Return the header's lines on how many rows were used, left out and complete."""
    n_left_out = sum(diagnostics["rows_left_out"].values())
    n_complete = setup.dataset.design.complete.sum()
    return [
        ("Rows used", f"{diagnostics['rows_used']:,}"),
        ("Rows left out", f"{n_left_out:,}"),
        ("Complete rows", f"{n_complete:,}"),
    ]


def _errors_label(inference: Inference) -> str:
    """Return the kind of standard errors, and whether Rubin's rules pool them over imputations."""
    if not inference.has_errors:
        return "none"
    if inference.has_several_samples:
        return f"{inference.se.title()}, Rubin"
    return inference.se.title()


def sampling_facts(setup: Setup, diagnostics: pd.Series) -> dict[str, str]:
    """Return the facts on the structure of the rows, and the likelihood's further parameters."""
    return _structure_facts(setup, diagnostics) | _nuisance_facts(setup, diagnostics)


def union_sample_facts(
    setup: Setup, inference: Inference, diagnostics: pd.Series
) -> dict[str, str]:
    """Return the numbers of rows and of any events on which calibrated errors rest.

    They are given only if the union model has fewer rows than the average used. Balancing is
    exempt, because its weights bring the incomplete rows into the union model's fit too.
    """
    if not isinstance(inference, Calibrated) or setup.plan.strategy.balances:
        return {}

    union_problem = inference.union.estimates[0].fits.problem
    n_union_rows = len(union_problem.y)
    if n_union_rows >= diagnostics["rows_used"]:
        return {}

    counts = {"rows": n_union_rows, **setup.plan.model.counts(union_problem.outcome)}
    return {f"{noun.capitalize()} behind errors": f"{count:,}" for noun, count in counts.items()}


def _nuisance_facts(setup: Setup, diagnostics: pd.Series) -> dict[str, str]:
    """Return the averages of the likelihood's further parameters, such as a dispersion."""
    facts = {}
    for key in setup.plan.model.nuisances:
        if key not in diagnostics:
            continue
        # A key such as "var(x | firm)" holds the user's names, which keep their spelling.
        title = key.replace("_", " ").capitalize() if key.isidentifier() else key
        value = diagnostics[key]
        facts[title] = "0" if value == 0 else format_number(value)
    return facts


def _structure_facts(setup: Setup, diagnostics: pd.Series) -> dict[str, str]:
    """Return the counts of groups, levels, strata and events, and the tests of instruments."""
    facts = _group_facts(setup, diagnostics)
    facts |= _survey_facts(setup, diagnostics)
    facts |= _instrument_facts(diagnostics)
    facts |= _model_facts(setup, diagnostics)
    return facts


def _group_facts(setup: Setup, diagnostics: pd.Series) -> dict[str, str]:
    """Return the number of levels of each absorbed effect, and the number of groups."""
    facts = {}
    for effect, n_levels in diagnostics["effects"].items():
        facts[f"Absorbed {effect}"] = counted(n_levels, "level")

    groups = setup.dataset.groups
    if groups is not None:
        facts["Groups"] = f"{diagnostics['n_groups']:,}"
        # Groups that came without a name are called "groups", which is not worth repeating.
        if groups.name != "groups":
            facts["Groups"] += f" ({shorten(groups.name, _NAME_WIDTH)})"
    return facts


def _survey_facts(setup: Setup, diagnostics: pd.Series) -> dict[str, str]:
    """Return a survey's strata, degrees of freedom and effective sample size."""
    facts = {}
    if "design_df" in diagnostics:
        strata = f"{diagnostics['n_survey_strata']:,}"
        if setup.dataset.options.fpc is not None:
            strata += ", with fpc"
        facts["Survey's strata"] = strata
        facts["Design df"] = f"{diagnostics['design_df']:,}"
    if setup.dataset.design.structure.sample_weights is not None:
        facts["Survey's effective rows"] = f"{diagnostics['effective_sample_size']:,.0f}"
    return facts


def _instrument_facts(diagnostics: pd.Series) -> dict[str, str]:
    """Return the strength of any instruments, and the test of any that are in excess.

    The "weakest weighted F" is the lowest first-stage F among the candidates that have weight.
    """
    if "first_stage_f" not in diagnostics:
        return {}

    facts = {
        "First-stage F": format_fixed(diagnostics["first_stage_f"], 1),
        "Weakest weighted F": format_fixed(diagnostics["weakest_first_stage_f"], 1),
    }
    df = diagnostics["overid_df"]
    if df > 0:
        facts["Over-identification"] = f"{diagnostics['overid_statistic']:.2f} ({df} df)"
        facts["Over-identification p"] = format_fixed(diagnostics["overid_pvalue"])
    return facts


def _model_facts(setup: Setup, diagnostics: pd.Series) -> dict[str, str]:
    """Return the counts that belong to the kind of model.

    They are the levels of a mixed model's groupings, or the strata and events of a Cox model.
    """
    dataset = setup.dataset
    model_labels = dataset.model_labels
    model_rows = dataset.design.structure.model_rows

    facts = {}
    if "random_levels" in diagnostics:
        for grouping, n_levels in diagnostics["random_levels"].items():
            facts[f"Random {shorten(grouping, _GROUPING_WIDTH)}"] = counted(n_levels, "level")
    elif model_labels is not None and model_rows is not None:
        key, title = model_rows.counted_as
        facts[title] = f"{diagnostics[key]:,} ({shorten(model_labels.name, _NAME_WIDTH)})"

    for key in setup.plan.model.counts(dataset.design.outcome):
        facts[key.capitalize()] = f"{diagnostics[key]:,}"
    return facts


# The average beside the union model


def union_table(
    setup: Setup,
    calibration: Calibrated | Withheld,
    *,
    precision_gains: Floats | None,
    lacks_estimate: Mask,
    alpha: float,
    eform: bool,
    layout: Layout,
) -> TextTable:
    """Return the table of the average and its Buckland errors, beside the union model.

    Parameters
    ----------
    setup : Setup
        The data and the plan of the fit.
    calibration : Calibrated or Withheld
        The fit's calibrated inference. If that is withheld, the union model has no estimate, and
        the table has only the average.
    precision_gains : ndarray of shape (n_coefficients,) or None
        The share by which the incomplete rows raised the precision of each coefficient.
    lacks_estimate : ndarray of shape (n_coefficients,)
        Marks the coefficients that the data cannot identify, which get no figures.
    alpha, eform, layout
        The user's options for the summary.
    """
    names = list(setup.dataset.layout.names)
    link = setup.plan.model.response_scale.coefficient_scale_name

    buckland = Inference(calibration.estimates, setup.covariance, "buckland")
    try:
        average = buckland.coefficients
    except MamissError:
        # The covariance is refused, as when some rows all lie in one cluster.
        no_errors = np.full(len(names), np.nan)
        average = replace(calibration.coefficients, se=no_errors, union=None)
    average_frame = average.without(lacks_estimate).frame(alpha, names, buckland.inclusion)
    average_frame = as_ratios_if_eform(average_frame, link, eform)

    columns = {"average": average_frame["coef"], "buckland": average_frame["std_err"]}
    title = "Buckland's standard errors"
    # A long table leaves out the coefficients without weight, unless a test finds an effect.
    may_be_hidden = buckland.excluded

    if isinstance(calibration, Calibrated):
        union = calibration.coefficients.tested.without(lacks_estimate)
        union_frame = union.frame(alpha, names, calibration.union.inclusion)
        union_frame = as_ratios_if_eform(union_frame, link, eform)
        columns["union"] = union_frame["coef"]
        columns["union_se"] = union_frame["std_err"]

        is_significant = union.pvalue < alpha
        may_be_hidden = may_be_hidden & ~is_significant
        n_union_rows = calibration.union.estimates[0].rows_used.sum()
        title = f"The average beside the model with all terms ({counted(n_union_rows, 'row')})"

    if precision_gains is not None:
        columns["gain"] = pd.Series(precision_gains, index=names)

    shown, _ = layout.rows(pd.DataFrame(columns), may_be_hidden)
    return beside_union(shown, title, layout)


# The table of diagnostics


def diagnostics_table(
    diagnostics: pd.Series,
    inference: Inference,
    *,
    propensity: Propensity | None,
    fraction_missing_info: pd.Series | None,
) -> TextTable:
    """Return the table of diagnostics of the weights, and of the treatment of missing values."""
    facts = _weight_facts(diagnostics)
    facts |= _search_facts(diagnostics)
    facts |= _incomplete_row_facts(diagnostics, fraction_missing_info)
    if propensity is not None:
        facts |= _propensity_facts(propensity, diagnostics, inference)

    # A figure that does not apply is NaN, which has been formatted as an empty string.
    shown = [(title, text) for title, text in facts.items() if text]
    n_left = (len(shown) + 1) // 2
    return pairs(shown[:n_left], shown[n_left:], "Diagnostics")


def _weight_facts(diagnostics: pd.Series) -> dict[str, str]:
    """Return how the weights are spread, how well they do, and how imputations move them.

    For weights w, the effective number of models is ``1 / sum(w ** 2)``. The optimality gap is the
    most by which other weights could lower the criterion.
    """
    optimality_gap = diagnostics["optimality_gap"]
    return {
        "Effective models": format_fixed(diagnostics["effective_models"], 2),
        "Entropy": format_fixed(diagnostics["entropy"]),
        "Largest weight": format_fixed(diagnostics["max_weight"]),
        "Rows in criterion": f"{diagnostics['rows_in_criterion']:,}",
        "Criterion": format_number(diagnostics["criterion"]),
        "Best single candidate": format_number(diagnostics["best_single_criterion"]),
        "Optimality gap": "" if np.isnan(optimality_gap) else f"{optimality_gap:.1e}",
        "Weight moved by imputing": format_fixed(diagnostics["weight_spread"]),
        "Imputer autocorrelation": format_fixed(diagnostics["imputation_autocorrelation"], 2),
    }


def _search_facts(diagnostics: pd.Series) -> dict[str, str]:
    """Return the folds of cross-validated weights, and the draws of sampled candidates."""
    facts = {}
    if diagnostics["folds"] > 0:
        facts["Folds"] = f"{diagnostics['folds']:,}"
        n_repeats = diagnostics["fold_repeats"]
        if n_repeats > 1:
            facts["Folds"] += f", dealt {n_repeats} times"
    if diagnostics["draws"] > 0:
        facts["Subsets drawn"] = f"{diagnostics['draws']:,}"
        facts["Monte Carlo error"] = format_fixed(diagnostics["importance_error"], 4)
    return facts


def _incomplete_row_facts(
    diagnostics: pd.Series, fraction_missing_info: pd.Series | None
) -> dict[str, str]:
    """Return what balancing or imputation did with the incomplete rows, and what that gained."""
    facts = {}
    if diagnostics["balanced_patterns"] > 0:
        facts["Patterns balanced"] = f"{diagnostics['balanced_patterns']:,}"
        facts["Effective complete rows"] = f"{diagnostics['effective_complete_rows']:,.0f}"
        facts["Largest row weight"] = format_fixed(diagnostics["largest_row_weight"], 2)
    if not np.isnan(diagnostics["precision_gain"]):
        facts["Median precision gained"] = f"{diagnostics['precision_gain']:+z.0%}"
    if fraction_missing_info is not None:
        facts["Most missing information"] = format_fixed(fraction_missing_info.max())
    return facts


def _propensity_facts(
    propensity: Propensity, diagnostics: pd.Series, inference: Inference
) -> dict[str, str]:
    """Return the model behind inverse probability weights, and how uneven those weights are."""
    facts = {"Propensity": propensity.description}

    has_sample_weights = not np.isnan(diagnostics["effective_sample_size"])
    if has_sample_weights:
        # The fit weights each row by its sampling weight times its inverse probability.
        row_weights = inference.estimates[0].fits.problem.row_weights
        effective_rows = row_weights.sum() ** 2 / (row_weights @ row_weights)
        facts["Effective rows after IPW"] = f"{effective_rows:,.0f}"
    else:
        facts["Effective sample size"] = f"{propensity.effective_sample_size:,.1f}"

    facts["Largest row weight"] = format_fixed(propensity.max_weight, 2)
    return facts
