"""Warnings and summary notes on how the rows were sampled: their groups, effects and weights.

*Groups* are sets of rows that are not independent, such as one person's visits. *Absorbed effects*
are the fixed effects written after ``|``. Rows can have two kinds of weight, which are easily
confused: ``var_weights`` say how precise a row is, and ``sample_weights`` are a survey's inverse
probabilities of selection. `fit_warnings.py` collects the warnings, and `footnotes.py` the notes.

The limits below are round figures. They decide only whether a message is given.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...design.dataset import Dataset
from ...fitting.effects.absorber import Absorber
from ...fitting.effects.levels import nested
from ...fitting.family import Family
from ...fitting.predictors import predictors
from ...pipeline import Estimate
from ...planning.resolve import Setup
from ..errors.pooling import Inference

# With fewer groups than this rule of thumb, clustered errors tend to be too small.
_FEW_GROUPS = 30
# With fewer degrees of freedom, a survey's errors are too noisy to rely on.
_FEW_DF = 8
# A smaller difference from the standard errors of other programs is not worth a note.
_NOTABLE_INFLATION = 0.02

# The usual names of a column of frequencies, and of a survey's weights, such as "perwt".
_COUNT_NAME = re.compile(r"n|freq(uency)?|counts?|cases", re.I)
_SURVEY_NAME = re.compile(
    r"svy|survey|sampl\w*w|^pw|pweight|(per|hh|fin|finl|final|asec)_?w[gh]?t|^wt(mec|int|ss|finl)",
    re.I,
)

# A survey's weights are large, since each row stands for many people. Where the dispersion is
# estimated, var_weights are suspect from this median.
_LARGE_MEDIAN_WEIGHT = 50
# Where it is known, whole var_weights are suspect from this median in a table with so many rows,
# and fractional ones above this mean.
_LARGE_MEDIAN_FREQUENCY = 20
_LONG_TABLE = 100
_LARGE_MEAN_FRACTIONAL = 2

# The residuals are compared with the weights only in more rows than this, and only if the log
# weights have at least this sum of squares.
_FEW_RESIDUALS = 20
_LEAST_VARIATION = 1e-8
# The logarithm of a chi-square on one degree of freedom has the variance pi**2 / 2, or about five.
_LOG_CHI_SQUARE_VARIANCE = 5


# Warnings


def sampling_warnings(setup: Setup, inference: Inference) -> Iterator[str]:
    """Yield warnings of too few groups, of undeclared groups, and of mistaken weights."""
    covariance = inference.covariance
    if covariance.survey is not None:
        if inference.design_df < _FEW_DF:
            yield (
                f"The fitted rows leave the survey only {inference.design_df:.0f} degrees of "
                "freedom, which is the number of sampling units minus the number of strata. With "
                f"fewer than {_FEW_DF}, standard errors are too noisy to rely on. Use more of the "
                "units: widen any subset, and impute or leave out a variable that whole units lack."
            )
    elif covariance.grouped and inference.n_clusters < _FEW_GROUPS:
        yield _few_groups_warning(setup, inference)

    # A random strategy is one that imputed some gaps. Under any other, undeclared groups do less
    # harm, and get only a note in the summary.
    if setup.plan.strategy.is_random:
        evidence = _evidence_of_undeclared_groups(setup)
        if evidence:
            yield (
                f"{evidence}. The imputer then gives one person's rows different values of a fixed "
                "trait, which shrinks that trait's slope. Name the person's column in groups=."
            )

    if _sample_weights_look_like_counts(setup.dataset):
        name = _column_name(setup.dataset.options.sample_weights)
        yield (
            "sample_weights look like counts of cases. As a survey's weights they say that each "
            "row is one case, which makes the standard errors too large. If they are counts, "
            f"repeat the rows instead, as in data.loc[data.index.repeat(data[{name!r}])]."
        )
    if _var_weights_look_like_survey(setup, inference):
        yield (
            "var_weights look like a survey's weights. As var_weights they say that a row is that "
            "many times as precise, which can make the standard errors far too small. If they "
            "are inverse probabilities of being sampled, pass them as sample_weights=."
        )


def _few_groups_warning(setup: Setup, inference: Inference) -> str:
    message = (
        f"There are only {inference.n_clusters} groups. With fewer than {_FEW_GROUPS}, clustered "
        "standard errors and the bootstrap tend to be too small."
    )
    # Calibrated intervals need the model with all terms, which needs more rows than columns.
    n_rows, n_columns = setup.dataset.design.X.shape
    if n_rows <= n_columns:
        return message

    if inference.se == "calibrated":
        subject = "Even calibrated intervals"
    else:
        subject = "Leave se out for calibrated intervals, though even those"
    return f"{message} {subject} can fall short if the groups differ much in size."


def _evidence_of_undeclared_groups(setup: Setup) -> str:
    """Return a clause on why a person seems to have several ungrouped rows, or else nothing."""
    design = setup.dataset.design
    if design.structure.distinct_groupings:
        return ""
    return setup.plan.model.repeated_rows_evidence(design.outcome)


def _column_name(argument: Any) -> str:
    """Return the name of the column or Series that the user passed as an option."""
    if isinstance(argument, str):
        return str(argument)
    return str(getattr(argument, "name", ""))


def _sample_weights_look_like_counts(dataset: Dataset) -> bool:
    """Return whether the sample weights are whole numbers, with a name such as "n" or "freq"."""
    sample_weights = dataset.design.structure.sample_weights
    if sample_weights is None:
        return False
    if not _COUNT_NAME.fullmatch(_column_name(dataset.options.sample_weights)):
        return False
    return bool((sample_weights % 1 == 0).all())


def _var_weights_look_like_survey(setup: Setup, inference: Inference) -> bool:
    """Return whether their name, size or residuals suggest that var_weights are a survey's."""
    options = setup.dataset.options
    family = setup.plan.model.family
    if options.var_weights is None or family is None or options.sample_weights is not None:
        return False
    if _SURVEY_NAME.search(_column_name(options.var_weights)):
        return True

    design = setup.dataset.design
    var_weights = design.given_weights
    if not family.known_dispersion:
        # Robust errors hold whatever the weights mean.
        if inference.covariance.kind != "nonrobust":
            return False
        are_large = bool(np.median(var_weights) >= _LARGE_MEDIAN_WEIGHT)
        return are_large and _heavy_rows_are_no_more_precise(family, inference.estimates[0])

    # Here the weights should be trials or frequencies. A mean of many trials is seldom whole.
    y = design.y[design.has_response]
    if (y != np.rint(y)).any():
        return False
    # Frequencies are whole, and fill a short table.
    if (var_weights == np.rint(var_weights)).all():
        return bool(len(y) >= _LONG_TABLE and np.median(var_weights) >= _LARGE_MEDIAN_FREQUENCY)
    return bool(var_weights.mean() > _LARGE_MEAN_FRACTIONAL)


def _heavy_rows_are_no_more_precise(family: Family, estimate: Estimate) -> bool:
    """Return whether the residuals of heavy rows fail to shrink as their var_weights promise.

    The log of the leading candidate's squared Pearson residuals, which include the weights, is
    regressed on the log of the weights. The slope is zero if the weights are precisions, and one
    if they have nothing to do with the variance. It must exceed both the halfway point and three
    standard errors.
    """
    rows = estimate.fits.problem.complete
    leading_candidate = np.argmax(estimate.weighting.weights)
    eta = predictors(estimate.fits, np.array([leading_candidate]), rows)[0]
    mean = family.valid_mean(eta)
    if len(mean) <= _FEW_RESIDUALS:
        return False

    log_weights = np.log(rows.var_weights)
    log_weights = log_weights - log_weights.mean()
    sum_of_squares = log_weights @ log_weights
    if sum_of_squares < _LEAST_VARIATION:
        return False

    squared_residuals = (rows.y - mean) ** 2 / family.variance(mean) * rows.var_weights
    # The two small terms keep the logarithm finite if one residual is zero, or if all are.
    log_squares = np.log(squared_residuals + 1e-6 * squared_residuals.mean() + 1e-300)
    slope = log_weights @ log_squares / sum_of_squares
    standard_error = np.sqrt(_LOG_CHI_SQUARE_VARIANCE / sum_of_squares)
    return bool(slope > max(0.5, 3 * standard_error))


# Notes for the summary


def sampling_remarks(setup: Setup, inference: Inference) -> Iterator[str]:
    """Yield notes on what the weights and the standard errors assume of the rows."""
    plan = setup.plan
    dataset = setup.dataset
    covariance = inference.covariance
    first_estimate = inference.estimates[0]

    yield from _independence_remarks(setup, inference)

    # With imputation, undeclared groups get a warning instead.
    if not plan.strategy.is_random:
        evidence = _evidence_of_undeclared_groups(setup)
        if evidence:
            yield (
                f"{evidence}. Name the person's column in groups=, so that folds and resamples "
                "keep them together, and the errors allow for repeated events."
            )

    has_incomplete_rows = len(first_estimate.fits.problem.complete.y) < len(dataset.used_rows)
    if dataset.options.fpc is not None and has_incomplete_rows and not plan.strategy.balances:
        yield (
            "The finite population correction fpc also shrinks the part of the standard errors "
            "that is due to the gaps, so they are somewhat too small. missing='impute' does not "
            "have that fault."
        )
    if dataset.groups is not None and covariance.kind != "cluster":
        yield f"cov_type={covariance.kind!r} ignores the groups. Leave it out for clustered errors."
    if plan.criterion.name in ("cv", "arm") and len(first_estimate.terms) > 1:
        yield from crossing_remarks(dataset)

    nuisances = np.mean([estimate.nuisance for estimate in inference.estimates], axis=0)
    yield from plan.model.nuisance_remarks(nuisances)
    yield from _absorbed_effect_remarks(setup, inference)


def _independence_remarks(setup: Setup, inference: Inference) -> Iterator[str]:
    """Yield a note if the rows are dependent, but the candidates' weights ignore that."""
    estimate = inference.estimates[0]
    has_groups = setup.dataset.groups is not None
    kind = inference.covariance.kind
    rows_are_dependent = has_groups or kind in ("cluster", "HAC")
    if not rows_are_dependent or len(estimate.terms) <= 1:
        return
    if _weights_allow_for_groups(setup, estimate):
        return

    # Holding out groups is no remedy for a time series, or if a term belongs to single groups.
    if kind == "HAC" or setup.single_group_terms:
        yield "The weights treat rows as independent."
    elif has_groups:
        yield "The weights treat rows as independent; method='cv' keeps the clusters whole."
    else:
        yield "The weights treat rows as independent; groups= would keep the clusters whole."


def _weights_allow_for_groups(setup: Setup, estimate: Estimate) -> bool:
    """Return whether the criterion stays valid although the rows of a group are dependent."""
    plan = setup.plan
    if not plan.criterion.depends_on_fit:  # Equal or given weights do not depend on the data.
        return True

    if setup.dataset.groups is not None:
        if plan.criterion.name in ("cv", "arm", "focus"):
            return True
        # On balanced rows, the count of parameters is clustered.
        if plan.strategy.balances and plan.criterion.name != "jackknife":
            return True

    # A mixed model's likelihood allows for the groupings that have random effects.
    structure = estimate.sample.design.structure
    models_every_grouping = len(structure.distinct_groupings) == len(structure.random_groupings)
    return plan.model.capabilities.group_likelihood and models_every_grouping


def crossing_remarks(dataset: Dataset) -> Iterator[str]:
    """Yield a note on which grouping the folds hold out, if the random effects are crossed."""
    if dataset.model_labels is not None and dataset.design.structure.has_crossed_effects:
        yield (
            f"The folds hold out whole levels of {dataset.model_labels.name!r}, while the levels "
            "of the groupings that cross it stay in the fit. To hold out another grouping, write "
            "its random effect first in the formula."
        )


def _absorbed_effect_remarks(setup: Setup, inference: Inference) -> Iterator[str]:
    """Yield notes on the standard errors of a fit with absorbed effects."""
    covariance = inference.covariance
    if inference.estimates[0].fits.problem.effects is None:
        return

    if covariance.groups is None:
        if setup.dataset.groups is None:
            yield (
                "Absorbing effects does not allow for errors that are correlated within their "
                "levels. For clustered standard errors, give groups=."
            )
        return
    if not covariance.keywords.get("use_correction") or covariance.jackknife:
        return

    inflation = _inflation_from_nested_effects(inference)
    if inflation > _NOTABLE_INFLATION:
        # With two clusterings the figure is too rough to quote.
        is_one_way = covariance.groups.shape[1] == 1
        comparison = f"about {inflation:.0%} larger" if is_one_way else "larger"
        message = (
            "As with dummies, the clustered errors count the effects within groups as "
            f"parameters, which makes them {comparison} than those of fixest or xtreg."
        )
        if covariance.grouped:
            message += " Calibrated errors need no such count."
        yield message


def _inflation_from_nested_effects(inference: Inference) -> float:
    """Return the share by which clustered errors grow from counting the nested effects.

    The small-sample correction divides a variance by ``n - k``. Here ``k`` includes the ``q``
    absorbed effects that lie within clusters, which fixest and xtreg leave out. So the errors are
    larger than theirs by ``sqrt(1 + q / (n - k)) - 1``.
    """
    fits = inference.estimates[0].fits
    effects = fits.problem.effects
    assert effects is not None and inference.covariance.groups is not None
    clusterings = inference.covariance.groups[fits.problem.rows].T
    n_rows = len(fits.problem.y)

    is_nested = [
        any(nested(codes, clusters) for clusters in clusterings) for codes in effects.codes
    ]
    if not any(is_nested):
        return 0.0
    is_nested_level = np.repeat(is_nested, np.diff(effects.bounds))
    n_nested = Absorber(effects, np.ones(n_rows), is_nested_level).rank

    residual_df = max(n_rows - fits.rank.max(), 1)
    return float(np.sqrt(1 + n_nested / residual_df) - 1)
