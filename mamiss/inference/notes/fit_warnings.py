"""What the user is warned of as soon as the fit ends."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...arrays import Mask, unique_rows
from ...checks import counted, listing
from ...pipeline import Estimate, separating_terms
from ...planning.auto.shape import few_complete
from ...planning.resolve import Setup
from ..candidates import CandidatePool
from ..errors.calibrated import Calibrated
from ..errors.pooling import Inference
from ..identification.identified import Identification
from .diagnostics import failures
from .gaps import gap_warnings
from .sampling import sampling_warnings
from .searches import search_warnings


def fit_warnings(
    setup: Setup, inference: Inference, pool: CandidatePool, identification: Identification
) -> list[str]:
    plan, dataset, robust = setup.plan, setup.dataset, inference.covariance.kind != "nonrobust"
    name, design = dataset.response.factor.label, dataset.design
    found = [
        *_degenerate_fits(setup, inference, pool),
        *_partial_separation(setup, inference, identification),
        *identification.warnings(),
        *_left_out_columns(setup, inference, identification),
        *_few_judged(setup, inference),
        *_without_residual(setup, inference, identification.lacking),
        *_confounded(setup, inference, identification.lacking),
        *plan.strategy.warnings(inference.fitted(dataset)),
        *gap_warnings(setup),
        *plan.model.warnings(name, design.outcome, design.var_weights, robust),
        *plan.model.fit_warnings(name, inference.estimates[0].fits),
        *sampling_warnings(setup, inference),
        *search_warnings(setup, inference.estimates),
    ]
    stages = [note for estimate in inference.estimates for note in estimate.sample.notes]
    return list(dict.fromkeys([*setup.notes, *stages, *found]))


def _degenerate_fits(setup: Setup, inference: Inference, pool: CandidatePool) -> Iterator[str]:
    failed = failures(pool)
    if failed:
        where = " in at least one imputation" if inference.multiple else ""
        rescaled = setup.plan.criterion.user_weights is not None
        cause = (separating_terms(setup.plan, e.fits, e.columns) for e in inference.estimates)
        yield (
            f"{sum(failed.values()):,} of {counted(len(pool.terms), 'candidate')} got "
            f"weight zero{where} ({', '.join(f'{n:,} {why}' for why, n in failed.items())})"
            f"{', and your weights were rescaled' if rescaled else ''}."
            f"{next(filter(None, cause), '')} See candidate_table."
        )
    gaps = [e.weighting.gap for e in inference.estimates if _unsolved(e)]
    if gaps:
        yield (
            f"The weights may not be optimal: the criterion could be up to {max(gaps):.3g} "
            "lower. Try fewer or less collinear candidates."
        )


def _partial_separation(
    setup: Setup, inference: Inference, identification: Identification
) -> Iterator[str]:
    names, space = np.array(setup.dataset.layout.names), setup.plan.space
    in_union = np.zeros(len(names), dtype=bool)
    if isinstance(inference, Calibrated):
        in_union = identification.infinite_in(inference.union.estimates) & ~identification.infinite
    for infinite, consequence in (
        (identification.infinite, "have no finite estimate, and are NaN"),
        (in_union, "are infinite in the model with all terms, and have no useful interval"),
    ):
        slopes = infinite & (space.term_of != space.intercept)
        if infinite.any():
            yield (
                f"Partial separation in {listing(names[slopes if slopes.any() else infinite])}: "
                f"some rows {setup.plan.model.separation}, so these coefficients {consequence}. "
                "Merge levels or remove the term."
            )


def _left_out_columns(
    setup: Setup, inference: Inference, identification: Identification
) -> Iterator[str]:
    aliased = np.any([estimate.aliased() for estimate in inference.estimates], axis=0)
    if (left_out := aliased & ~identification.ambiguous).any():
        yield (
            f"{listing(np.array(setup.dataset.layout.names)[left_out])} cannot be estimated on the "
            "fitted rows, where it is constant or collinear. The other coefficients are those of "
            "the model without it. Leave out of the formula whichever term is redundant."
        )


def _unsolved(estimate: Estimate) -> bool:
    weighting, rows = estimate.weighting, estimate.fits.problem
    if not weighting.gap > 1e-6 * abs(weighting.value):
        return False
    # After an exact fit, the criterion and its gap are both rounding error.
    linear = estimate.sample.model.capabilities.least_squares
    if linear and np.nanmin(estimate.fits.deviance) < 1e-12 * rows.prior @ rows.y**2:
        return False
    return weighting.value > 1e-12 * weighting.scores[np.isfinite(weighting.scores)].max()


def _without_residual(setup: Setup, inference: Inference, lacking: Mask) -> Iterator[str]:
    kind = inference.covariance.kind
    if kind == "nonrobust" or not inference.has_errors:
        return
    source = inference.union if isinstance(inference, Calibrated) else inference
    fits, weights = source.estimates[0].fits, source.estimates[0].weighting.weights
    if weights[fits.ok & (fits.rank >= fits.nobs)].any():
        yield (
            f"A candidate with a column for every cell has no residuals, so it has no {kind} "
            "standard errors. Use cov_type='nonrobust', or give a row for each case."
        )
        return
    names = np.array(setup.dataset.layout.names)
    unit = "row" if inference.covariance.groups is None else "group"
    lone = inference.lone_coefficients & ~lacking
    if lone.any():
        remedy = "Merge rare levels"
        if unit == "row" and not (setup.plan.strategy.sandwich or _is_survey(setup)):
            remedy += ", or use cov_type='nonrobust' if all the errors have one variance"
        yield (
            f"The estimate of {listing(names[lone])} rests on a single {unit}, as with a level "
            f"seen once. That {unit} has no residual, so there is no robust standard error, "
            f"p-value or interval. {remedy}."
        )


def _confounded(setup: Setup, inference: Inference, lacking: Mask) -> Iterator[str]:
    names = np.array(setup.dataset.layout.names)
    if not isinstance(inference, Calibrated):
        return
    if (confounded := inference.confounded(np.eye(len(names))) & ~lacking).any():
        yield (
            f"The model with all terms cannot estimate {listing(names[confounded])}, which is "
            "constant or collinear on its rows, so there is no standard error, p-value or interval "
            "for it. If gaps there mean 'does not apply', fill them in; otherwise leave out a "
            "term that is redundant, or that those rows lack."
        )


def _is_survey(setup: Setup) -> bool:
    return setup.dataset.design.structure.sample_weights is not None


def _few_judged(setup: Setup, inference: Inference) -> Iterator[str]:
    plan, dataset, estimate = setup.plan, setup.dataset, inference.estimates[0]
    design, judged = dataset.design, plan.criterion.judges and len(estimate.terms) > 1
    if not (judged and estimate.sample.available_cases) or estimate.sample.judge_all:
        return
    if not few_complete(estimate.judged, int(design.answered.sum())):
        return
    terms = (dataset.coding.formula.terms[t] for t in np.flatnonzero(estimate.terms.any(axis=0)))
    read = sorted(
        {j for term in terms for atom in term for j in dataset.coding.factors[atom].sources}
    )
    missing, which = unique_rows(dataset.table.missing[:, read])
    counts = np.bincount(which[dataset.used[design.answered]], minlength=len(missing))
    # A row that lacks several variables is charged to each in part.
    cost = (counts / np.maximum(missing.sum(axis=1), 1)) @ missing
    worst = [j for j in np.argsort(-cost, kind="stable")[:3].tolist() if cost[j] > 0.2 * cost.max()]
    yield (
        f"The weights are judged on only {estimate.judged:,} complete rows of "
        f"{design.answered.sum():,}, so even clear effects can be shrunk or excluded. Without "
        f"{listing(dataset.table.variables[read[j]].name for j in worst)}, "
        f"{counts[~np.delete(missing, worst, axis=1).any(axis=1)].sum():,} rows would be complete. "
        "Leave such columns out, or use missing='impute'."
    )
