"""Collect the warnings that are given as soon as a fit ends, and repeated under its summary.

This module writes those about the candidates, the weights and the coefficients, and asks the
model, the strategy for missing values (*gaps*) and its sibling modules for the rest. A fit has one
*estimate* for each data set, so several after imputation. The *union model* has every term of any
candidate; messages call it "the model with all terms". *Calibrated* intervals are that model's.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...arrays import Mask, unique_rows
from ...candidates.failures import separating_terms
from ...checks import counted, listing
from ...design.dataset import Dataset
from ...pipeline import Estimate
from ...planning.auto.shape import has_few_complete_rows
from ...planning.resolve import Setup
from ..candidates import CandidatePool
from ..errors.calibrated import Calibrated, source_of_errors
from ..errors.pooling import Inference
from ..identification.identified import Identification
from .diagnostics import count_failures
from .gaps import gap_warnings
from .sampling import sampling_warnings
from .searches import search_warnings

# These round figures decide only whether a warning is given, and what it names. The weights count
# as optimal if the criterion cannot be lower by more than this share of its value.
_OPTIMALITY_TOLERANCE = 1e-6
# A deviance or a criterion under this share of its natural scale is only rounding error.
_EXACT_FIT = 1e-12
# At most so many variables are blamed for incomplete rows, each with over this share of the loss
# that the worst one causes.
_MOST_BLAMED = 3
_LEAST_BLAME = 0.2


def fit_warnings(
    setup: Setup, inference: Inference, pool: CandidatePool, identification: Identification
) -> list[str]:
    """Return all the warnings of a fit without repeats, beginning with those of earlier stages."""
    plan = setup.plan
    dataset = setup.dataset
    design = dataset.design
    response_name = dataset.response.factor.label
    has_robust_errors = inference.covariance.kind != "nonrobust"

    warnings = list(setup.notes)
    for estimate in inference.estimates:
        warnings += estimate.sample.notes
    warnings += [
        *_failed_candidates(setup, inference, pool),
        *_suboptimal_weights(inference),
        *_partial_separation(setup, inference, identification),
        *identification.warnings(),
        *_aliased_columns(setup, inference, identification),
        *_few_complete_rows(setup, inference),
        *_no_residuals_for_sandwich(setup, inference, identification.lacks_estimate),
        *_aliased_in_union(setup, inference, identification.lacks_estimate),
        *plan.strategy.warnings(inference.fitted(dataset)),
        *gap_warnings(setup),
        *plan.model.warnings(response_name, design.outcome, design.var_weights, has_robust_errors),
        *plan.model.fit_warnings(response_name, inference.estimates[0].fits),
        *sampling_warnings(setup, inference),
        *search_warnings(setup, inference.estimates),
    ]
    return list(dict.fromkeys(warnings))


# The candidates and their weights


def _failed_candidates(setup: Setup, inference: Inference, pool: CandidatePool) -> Iterator[str]:
    """Yield a warning if some candidates could not be fitted or scored."""
    failures = count_failures(pool)
    if not failures:
        return

    n_failed = sum(failures.values())
    message = f"{n_failed:,} of {counted(len(pool.terms), 'candidate')} got weight zero"
    if inference.has_several_samples:
        message += " in at least one imputation"
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in failures.items())
    message += f" ({reasons})"
    if setup.plan.criterion.user_weights is not None:
        message += ", and your weights were rescaled"
    yield f"{message}.{_cause_of_separation(setup, inference)} See candidate_table."


def _cause_of_separation(setup: Setup, inference: Inference) -> str:
    """Return a sentence on the terms that separate the first separated data set, if any."""
    for estimate in inference.estimates:
        plan = setup.plan
        sentence = separating_terms(plan.model, plan.space, estimate.fits, estimate.columns)
        if sentence:
            return sentence
    return ""


def _suboptimal_weights(inference: Inference) -> Iterator[str]:
    """Yield a warning if the solver for the weights may have stopped short of the minimum."""
    optimality_gaps = [
        estimate.weighting.optimality_gap
        for estimate in inference.estimates
        if _is_suboptimal(estimate)
    ]
    if optimality_gaps:
        yield (
            "The weights may not be optimal: the criterion could be up to "
            f"{max(optimality_gaps):.3g} lower. Try fewer or less collinear candidates."
        )


def _is_suboptimal(estimate: Estimate) -> bool:
    weighting = estimate.weighting
    # The optimality gap is NaN if the weights minimise nothing, and that fails this comparison.
    if not weighting.optimality_gap > _OPTIMALITY_TOLERANCE * abs(weighting.value):
        return False

    # After an exact fit, the criterion and its optimality gap are both rounding error.
    if estimate.sample.model.capabilities.least_squares:
        problem = estimate.fits.problem
        negligible_deviance = (_EXACT_FIT * problem.prior_weights) @ problem.y**2
        if np.nanmin(estimate.fits.deviance) < negligible_deviance:
            return False
    worst_score = weighting.scores[np.isfinite(weighting.scores)].max()
    return weighting.value > _EXACT_FIT * worst_score


def _few_complete_rows(setup: Setup, inference: Inference) -> Iterator[str]:
    """Yield a warning if each candidate fits its own rows, but few complete ones set weights."""
    estimate = inference.estimates[0]
    compares_candidates = setup.plan.criterion.depends_on_fit and len(estimate.terms) > 1
    on_complete_rows = estimate.sample.available_cases and not estimate.sample.judges_all_rows
    if not (compares_candidates and on_complete_rows):
        return
    n_with_response = int(setup.dataset.design.has_response.sum())
    if not has_few_complete_rows(estimate.n_judged_rows, n_with_response):
        return

    names, n_complete = _costliest_variables(setup.dataset, estimate)
    yield (
        f"The weights are judged on only {estimate.n_judged_rows:,} complete rows of "
        f"{n_with_response:,}, so even clear effects can be shrunk or excluded. Without "
        f"{listing(names)}, {n_complete:,} rows would be complete. Leave such columns out, or use "
        "missing='impute'."
    )


def _costliest_variables(dataset: Dataset, estimate: Estimate) -> tuple[list[str], int]:
    """Return the variables whose gaps cost the most rows, and the complete rows without them."""
    coding = dataset.coding
    sources: set[int] = set()
    for t in np.flatnonzero(estimate.terms.any(axis=0)):
        for atom in coding.formula.terms[t]:
            sources.update(coding.factors[atom].sources)
    variables = sorted(sources)

    # A pattern says which of those variables a row lacks.
    patterns, pattern_of_row = unique_rows(dataset.table.missing[:, variables])
    rows_with_response = dataset.used_rows[dataset.design.has_response]
    rows_per_pattern = np.bincount(pattern_of_row[rows_with_response], minlength=len(patterns))

    # A row that lacks several variables is charged to each in part.
    gaps_per_pattern = np.maximum(patterns.sum(axis=1), 1)
    rows_lost = (rows_per_pattern / gaps_per_pattern) @ patterns
    ranking = np.argsort(-rows_lost, kind="stable")[:_MOST_BLAMED].tolist()
    costliest = [k for k in ranking if rows_lost[k] > _LEAST_BLAME * rows_lost.max()]

    has_other_gaps = np.delete(patterns, costliest, axis=1).any(axis=1)
    names = [dataset.table.variables[variables[k]].name for k in costliest]
    return names, int(rows_per_pattern[~has_other_gaps].sum())


# Coefficients without an estimate


def _partial_separation(
    setup: Setup, inference: Inference, identification: Identification
) -> Iterator[str]:
    """Yield warnings of coefficients that are infinite in the average, or only in the union."""
    in_average = identification.infinite
    if in_average.any():
        yield _separation_warning(setup, in_average, "have no finite estimate, and are NaN")

    if isinstance(inference, Calibrated):
        only_in_union = identification.infinite_in(inference.union.estimates) & ~in_average
        if only_in_union.any():
            consequence = "are infinite in the model with all terms, and have no useful interval"
            yield _separation_warning(setup, only_in_union, consequence)


def _separation_warning(setup: Setup, is_infinite: Mask, consequence: str) -> str:
    # The intercept is named only if no slope is infinite.
    space = setup.plan.space
    is_infinite_slope = is_infinite & (space.term_of != space.intercept)
    is_named = is_infinite_slope if is_infinite_slope.any() else is_infinite
    return (
        f"Partial separation in {_listed_coefficients(setup, is_named)}: some rows "
        f"{setup.plan.model.separation_phrase}, so these coefficients {consequence}. "
        "Merge levels or remove the term."
    )


def _aliased_columns(
    setup: Setup, inference: Inference, identification: Identification
) -> Iterator[str]:
    """Yield a warning of redundant columns whose removal leaves the others a plain meaning."""
    is_aliased = np.any([estimate.aliased() for estimate in inference.estimates], axis=0)
    # The identification has its own warning of the ambiguous ones.
    is_left_out = is_aliased & ~identification.ambiguous
    if is_left_out.any():
        yield (
            f"{_listed_coefficients(setup, is_left_out)} cannot be estimated on the fitted rows, "
            "where it is constant or collinear. The other coefficients are those of the model "
            "without it. Leave out of the formula whichever term is redundant."
        )


# Coefficients without a standard error


def _no_residuals_for_sandwich(
    setup: Setup, inference: Inference, lacks_estimate: Mask
) -> Iterator[str]:
    """Yield a warning of robust errors that would rest on rows which are fitted exactly."""
    covariance = inference.covariance
    if covariance.kind == "nonrobust" or not inference.has_errors:
        return

    tested = source_of_errors(inference)
    estimate = tested.estimates[0]
    is_saturated = estimate.fits.ok & (estimate.fits.rank >= estimate.fits.nobs)
    if estimate.weighting.weights[is_saturated].any():
        yield (
            "A candidate with a column for every cell has no residuals, so it has no "
            f"{covariance.kind} standard errors. Use cov_type='nonrobust', or give a row for each "
            "case."
        )
        return

    rests_on_one = inference.lone_coefficients & ~lacks_estimate
    if not rests_on_one.any():
        return
    unit = "row" if covariance.groups is None else "group"
    is_survey = setup.dataset.design.structure.sample_weights is not None
    remedy = "Merge rare levels"
    if unit == "row" and not setup.plan.strategy.needs_sandwich and not is_survey:
        remedy += ", or use cov_type='nonrobust' if all the errors have one variance"
    yield (
        f"The estimate of {_listed_coefficients(setup, rests_on_one)} rests on a single {unit}, as "
        f"with a level seen once. That {unit} has no residual, so there is no robust standard "
        f"error, p-value or interval. {remedy}."
    )


def _aliased_in_union(setup: Setup, inference: Inference, lacks_estimate: Mask) -> Iterator[str]:
    """Yield a warning of coefficients that the average estimates, but the union model cannot."""
    if not isinstance(inference, Calibrated):
        return
    n_params = len(setup.dataset.layout.names)
    is_confounded = inference.confounded(np.eye(n_params)) & ~lacks_estimate
    if is_confounded.any():
        yield (
            "The model with all terms cannot estimate "
            f"{_listed_coefficients(setup, is_confounded)}, which is constant or collinear on its "
            "rows, so there is no standard error, p-value or interval for it. If gaps there mean "
            "'does not apply', fill them in; otherwise leave out a term that is redundant, or "
            "that those rows lack."
        )


def _listed_coefficients(setup: Setup, is_named: Mask) -> str:
    return listing(np.array(setup.dataset.layout.names)[is_named])
