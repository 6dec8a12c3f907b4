"""Running the pipeline on resamples of the rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Floats, Mask
from ...candidates.context import MAX_CELLS
from ...checks import MOST_REFITS, check_count, listing
from ...design.matrix import Design
from ...exceptions import MamissError
from ...fitting.fits import Hints
from ...parallel import check_jobs, draw_seed, run_tasks
from ...pipeline import Plan, estimate, form_candidates, prepare
from ...planning.resolve import Setup
from ..candidates import CandidatePool
from ..errors.pooling import Inference
from ..errors.reliance import lone_coefficients
from .resamples import Clusters, clusters_of, resampled


@dataclass(frozen=True)
class Replicate:
    """One resample's average.

    `params` (p,) is NaN where a column is absent from the resample. `candidates` holds the
    keys of those that `weights` belong to. `unbounded` (p,) have no finite estimate.
    """

    params: Floats
    candidates: Mask
    weights: Floats
    unbounded: Mask


@dataclass(frozen=True)
class Resamples:
    """The replications that succeeded, by number, and why the others failed.

    `unresampled` (p,) marks the coefficients that rest on one row or group.
    """

    replicates: dict[int, Replicate]
    failures: Counter[str]
    groups: int | None
    unresampled: Mask


def resample(
    setup: Setup,
    inference: Inference,
    reps: int,
    groups: Any,
    rng: Any,
    n_jobs: int | None,
) -> Resamples:
    check_count("reps", reps, least=2, most=MOST_REFITS)
    check_jobs(n_jobs)
    plan, design, first = setup.plan, setup.dataset.design, inference.estimates[0]
    plan.strategy.take(np.arange(1))  # a strategy that cannot be repeated says so now
    if reps * (len(first.terms) + len(plan.space.term_of)) > 2 * MAX_CELLS:
        raise MamissError(
            f"The weights and coefficients of {reps:,} replications of {len(first.terms):,} "
            "candidates would not fit in memory. Lower reps, or use candidates='stepwise'."
        )
    clusters = clusters_of(setup, groups)
    if plan.rule.name == "all":  # the same in every resample
        plan = replace(plan, rule=plan.rule.fixed(form_candidates(plan, design, first.sample)))
    plan = replace(plan, seed=(draw_seed(rng),), hints=Hints(estimates_only=True, secondary=True))
    task = partial(_replicate, plan, design, clusters, first.aliased(), setup.rng is None)
    lone = lone_coefficients(first, None if clusters is None else clusters.codes)
    return gather(task, reps, n_jobs, clusters, lone)


def gather(
    task: Callable[[int], Replicate | str],
    reps: int,
    n_jobs: int | None,
    clusters: Clusters | None,
    unresampled: Mask,
) -> Resamples:
    outcome = Resamples(
        {}, Counter(), None if clusters is None else len(clusters.sizes), unresampled
    )
    results = run_tasks(task, reps, n_jobs=n_jobs, label="Bootstrap")
    for number, result in enumerate(results):
        if isinstance(result, str):
            outcome.failures[result] += 1
        else:
            outcome.replicates[number] = result
    if len(outcome.replicates) < 2:
        raise MamissError(
            f"{outcome.failures.total():,} of {reps:,} replications failed. The commonest "
            f"reason: {outcome.failures.most_common(1)[0][0]}"
        )
    return outcome


def _replicate(
    plan: Plan, design: Design, clusters: Clusters | None, known: Mask, ordered: bool, number: int
) -> Replicate | str:
    """One replication, or the reason why it failed."""
    plan, design = resampled(plan, design, clusters, ordered, number)
    try:
        plan = prepare(plan, design)
        estimates = [estimate(plan, design, i) for i in range(plan.strategy.count)]
    except (MamissError, np.linalg.LinAlgError) as error:
        return str(error)

    params = np.mean([e.params for e in estimates], axis=0)
    for result in estimates:
        fits = result.fits
        if not fits.ill_conditioned.any():
            continue
        lost = result.padded(fits.mask[fits.ok].any(axis=0) & ~fits.kept[fits.ok].any(axis=0))
        # A level that the resample lacks has no draw, and a zero would be a false one.
        # If it is the reference level, the other coefficients change their meaning too.
        X = result.sample.design.X[np.ix_(fits.problem.rows, result.sample.layout.columns)]
        absent = ~X.any(axis=0)
        params[lost & absent & ~known] = np.nan
        shifted = result.aliased() & lost & ~absent & ~known
        if shifted.any():
            names = listing(np.array(result.sample.layout.names)[shifted])
            return f"{names} is collinear in the resample, as when a reference level is absent."
    pool = CandidatePool(plan.space, estimates)
    kept = pool.weights > 0 if plan.rule.adaptive else slice(None)
    unbounded = [e.padded(e.weighting.weights @ e.fits.unbounded > 0.01) for e in estimates]
    return Replicate(params, pool.keys[kept], pool.weights[kept], np.any(unbounded, axis=0))
