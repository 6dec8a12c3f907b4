"""What a fit says of its groups, its absorbed effects and its rows' weights."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from ...design.dataset import Dataset
from ...fitting.effects.absorber import Absorber
from ...fitting.effects.levels import nested
from ...fitting.family import Family
from ...fitting.predictors import predictors
from ...pipeline import Estimate
from ...planning.resolve import Setup
from ..errors.pooling import Inference

_FEW_GROUPS, _FEW_DF = 30, 8
_COUNT_NAME = re.compile(r"n|freq(uency)?|counts?|cases", re.I)
_SURVEY_NAME = re.compile(
    r"svy|survey|sampl\w*w|^pw|pweight|(per|hh|fin|finl|final|asec)_?w[gh]?t|^wt(mec|int|ss|finl)",
    re.I,
)


def sampling_warnings(setup: Setup, inference: Inference) -> Iterator[str]:
    if inference.covariance.survey is not None:
        if inference.design_df < _FEW_DF:
            yield (
                f"The fitted rows leave the survey only {inference.design_df:.0f} degrees of "
                f"freedom, its units less its strata. With fewer than {_FEW_DF}, standard errors "
                "are too noisy to rely on. Use more of the units: widen any subset, and impute or "
                "leave out a variable that whole units lack."
            )
    elif inference.covariance.grouped and inference.clusters < _FEW_GROUPS:
        remedy = (
            "Even calibrated intervals"
            if inference.se == "calibrated"
            else "Leave se out for calibrated intervals, though even those"
        )
        rows, columns = setup.dataset.design.X.shape
        yield (
            f"There are only {inference.clusters} groups. With fewer than {_FEW_GROUPS}, clustered "
            "standard errors and the bootstrap tend to be too small."
        ) + f" {remedy} can fall short if the groups differ much in size." * (rows > columns)
    if setup.plan.strategy.is_random and (sign := _ungrouped(setup)):
        yield (
            f"{sign}. The imputer then gives one person's rows different values of a trait, which "
            "shrinks its slope. Name the person's column in groups=."
        )
    if _like_counts(setup.dataset):
        yield (
            "sample_weights look like counts of cases. As a survey's weights they say that each "
            "row is one case, which makes the standard errors too large. If they are counts, "
            "repeat the rows instead, as in data.loc[data.index.repeat(data['n'])]."
        )
    if _like_survey_weights(setup, inference):
        yield (
            "var_weights look like a survey's weights. As var_weights they say that a row is that "
            "many times as precise, which can make the standard errors far too small. If they "
            "are inverse probabilities of being sampled, pass them as sample_weights=."
        )


def _like_counts(dataset: Dataset) -> bool:
    given, weights = dataset.options.sample_weights, dataset.design.structure.sample_weights
    name = str(given if isinstance(given, str) else getattr(given, "name", ""))
    return weights is not None and bool(_COUNT_NAME.fullmatch(name)) and not (weights % 1).any()


def _ungrouped(setup: Setup) -> str:
    design = setup.dataset.design
    return "" if design.structure.labels else setup.plan.model.rows_of_units(design.outcome)


def _like_survey_weights(setup: Setup, inference: Inference) -> bool:
    dataset, family = setup.dataset, setup.plan.model.family
    given, design = dataset.options.var_weights, dataset.design
    if given is None or family is None or dataset.options.sample_weights is not None:
        return False
    if _SURVEY_NAME.search(str(given if isinstance(given, str) else getattr(given, "name", ""))):
        return True
    weights, y = design.given_weights, design.y[design.answered]
    if not family.known_dispersion:
        unchecked = inference.covariance.kind == "nonrobust" and np.median(weights) >= 50
        return bool(unchecked and _no_more_precise(family, inference.estimates[0]))
    # A mean of many trials is seldom whole; frequencies are whole, and fill a short table.
    if (y != np.rint(y)).any():
        return False
    whole = (weights == np.rint(weights)).all()
    return bool(len(y) >= 100 and np.median(weights) >= 20 if whole else weights.mean() > 2)


def _no_more_precise(family: Family, estimate: Estimate) -> bool:
    """Whether the residuals of heavy rows fail to shrink as their weights promise."""
    rows, best = estimate.fits.problem.complete, np.argmax(estimate.weighting.weights)
    mean = family.valid_mean(predictors(estimate.fits, np.array([best]), rows)[0])
    logs = (
        np.log(rows.var_weights) - np.log(rows.var_weights).mean() if len(mean) > 20 else mean[:0]
    )
    if logs @ logs < 1e-8:
        return False
    squares = (rows.y - mean) ** 2 / family.variance(mean) * rows.var_weights
    slope = logs @ np.log(squares + 1e-6 * squares.mean() + 1e-300) / (logs @ logs)
    # The logarithm of a chi-square has a variance of about five.
    return bool(slope > max(0.5, 3 * np.sqrt(5 / (logs @ logs))))


def crossing_remarks(dataset: Dataset) -> Iterator[str]:
    if dataset.model_labels is not None and dataset.design.structure.crossed:
        yield (
            f"The folds hold out whole levels of {dataset.model_labels.name!r}, while those that "
            "cross them stay in the fit. To hold out another grouping, write it first."
        )


def sampling_remarks(setup: Setup, inference: Inference) -> Iterator[str]:
    covariance, estimate = inference.covariance, inference.estimates[0]
    grouped, name = setup.dataset.groups is not None, setup.plan.criterion.name
    whole = not setup.plan.criterion.judges or (grouped and name in ("cv", "arm", "focus"))
    # On balanced rows, the count of parameters is clustered.
    whole |= grouped and setup.plan.strategy.balances and name != "jackknife"
    structure = estimate.sample.design.structure
    whole |= setup.plan.model.capabilities.group_likelihood and len(structure.labels) == len(
        structure.latents
    )
    if (grouped or covariance.kind in ("cluster", "HAC")) and not whole and len(estimate.terms) > 1:
        remedy = "method='cv' keeps" if grouped else "groups= would keep"
        yield "The weights treat rows as independent" + (
            "." if covariance.kind == "HAC" or setup.unseen else f"; {remedy} the clusters whole."
        )
    if not setup.plan.strategy.is_random and (sign := _ungrouped(setup)):
        yield (
            f"{sign}. Name the person's column in groups=, so that folds and resamples keep them "
            "together, and the errors allow for repeated events."
        )
    lost = len(estimate.fits.problem.complete.y) < len(setup.dataset.used)
    if setup.dataset.options.fpc is not None and lost and not setup.plan.strategy.balances:
        yield (
            "fpc also shrinks the part of the errors that is due to the gaps, so they are somewhat "
            "too small. missing='impute' does not have that fault."
        )
    if grouped and covariance.kind != "cluster":
        yield f"cov_type={covariance.kind!r} ignores the groups. Leave it out for clustered errors."
    if name in ("cv", "arm") and len(estimate.terms) > 1:
        yield from crossing_remarks(setup.dataset)
    nuisance = np.mean([each.nuisance for each in inference.estimates], axis=0)
    yield from setup.plan.model.nuisance_remarks(nuisance)
    problem = estimate.fits.problem
    if problem.effects is None:
        return
    if covariance.groups is None and not grouped:
        yield "Absorbing a level does not allow for errors that are correlated in it; groups= does."
    elif (
        covariance.keywords.get("use_correction")
        and not covariance.jackknife
        and covariance.groups is not None
    ):
        groups, n, levels = covariance.groups[problem.rows].T, len(problem.y), problem.effects
        inside = [any(nested(codes, g) for g in groups) for codes in levels.codes]
        live = np.repeat(inside, np.diff(levels.bounds))
        count = Absorber(levels, np.ones(n), live).rank if any(inside) else 0
        excess = np.sqrt(1 + count / max(n - estimate.fits.rank.max(), 1)) - 1
        if excess > 0.02:
            size = f"about {excess:.0%} " * (len(groups) == 1)
            yield (
                "As with dummies, the clustered errors count the effects within groups as "
                f"parameters, which makes them {size}larger than those of fixest or xtreg."
                + " Calibrated errors need no such count."
                * covariance.grouped
            )
