"""The bootstrap's replications, each of which repeats the whole fit on a resample of the rows.

A replication handles the missing values again, fits the candidate models and weights them. The
coding of the terms and the automatic choices stay fixed. `results.bootstrap` turns what is
gathered here into standard errors and intervals.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats, Mask
from ...candidates.context import MAX_CELLS
from ...checks import MOST_REFITS, check_count, listing
from ...design.matrix import Design
from ...exceptions import MamissError
from ...fitting.fits import Hints
from ...parallel import check_jobs, draw_seed, run_tasks
from ...pipeline import Estimate, Plan, estimate, form_candidates, prepare
from ...planning.resolve import Setup
from ..candidates import CandidatePool
from ..errors.pooling import Inference
from ..errors.reliance import find_lone_coefficients
from .resamples import Clusters, clusters_of, draw_resample

# An average counts as infinite if the candidates in which separation makes it so have more weight
# than this. It is a round figure, which keeps candidates of negligible weight from counting.
_MAX_SEPARATED_WEIGHT = 0.01


@dataclass(frozen=True)
class Replicate:
    """The average on one resample.

    Attributes
    ----------
    params : ndarray of shape (n_params,)
        The averaged coefficients, with NaN where a column is absent from the resample.
    candidates : ndarray
        The candidates that `weights` belong to, as rows of `CandidatePool.keys`. For a flexible
        fit it is a mask of the kinds of candidate that occur.
    weights : ndarray of shape (n_candidates,)
        The candidates' weights.
    unbounded : ndarray of shape (n_params,)
        A mask of the coefficients that separation leaves without a finite estimate.
    """

    params: Floats
    candidates: NDArray[Any]
    weights: Floats
    unbounded: Mask


@dataclass(frozen=True)
class Resamples:
    """The outcome of all the replications.

    Attributes
    ----------
    replicates : dict
        The replications that succeeded, by their number.
    failures : Counter
        How many failed for each reason.
    n_groups : int or None
        The number of clusters that were resampled, or None if single rows were.
    lone_coefficients : ndarray of shape (n_params,)
        A mask of the coefficients that rest on one row or group, whose noise resampling misses.
    """

    replicates: dict[int, Replicate]
    failures: Counter[str]
    n_groups: int | None
    lone_coefficients: Mask


def resample(
    setup: Setup,
    inference: Inference,
    reps: int,
    groups: Any,
    rng: Any,
    n_jobs: int | None,
) -> Resamples:
    """Run `reps` replications of a fit. The last four arguments are those of ``bootstrap()``."""
    check_count("reps", reps, least=2, most=MOST_REFITS)
    check_jobs(n_jobs)
    plan = setup.plan
    design = setup.dataset.design
    original = inference.estimates[0]

    # A strategy for missing values that cannot be repeated on other rows raises its error here.
    plan.strategy.take(np.arange(1))
    _check_memory(reps, n_candidates=len(original.terms), n_params=len(plan.space.term_of))
    clusters = clusters_of(setup, groups)

    if plan.rule.name == "all":
        # All subsets are the same in every resample, so they are listed only once.
        candidates = form_candidates(plan, design, original.sample)
        plan = replace(plan, rule=plan.rule.with_fixed_candidates(candidates))
    plan = replace(plan, seed=(draw_seed(rng),), hints=Hints(estimates_only=True, secondary=True))

    replicate = partial(
        _replicate,
        plan=plan,
        design=design,
        clusters=clusters,
        aliased_in_fit=original.aliased(),
        sort_rows=setup.rng is None,  # the fit itself draws nothing at random
    )
    is_lone = find_lone_coefficients(original, None if clusters is None else clusters.codes)
    return run_replications(replicate, reps, n_jobs, clusters, unresampled=is_lone)


def _check_memory(reps: int, n_candidates: int, n_params: int) -> None:
    """Refuse a bootstrap whose weights and coefficients would be too many to keep."""
    if reps * (n_candidates + n_params) > 2 * MAX_CELLS:
        raise MamissError(
            f"The weights and coefficients of {reps:,} replications of {n_candidates:,} "
            "candidates would not fit in memory. Lower reps, or use candidates='stepwise'."
        )


def run_replications(
    task: Callable[[int], Replicate | str],
    reps: int,
    n_jobs: int | None,
    clusters: Clusters | None,
    unresampled: Mask,
) -> Resamples:
    """Run the `task` for each replication's number, and collect the results.

    The task returns a `Replicate`, or the reason why it failed. At least two must succeed.
    `unresampled` becomes the result's `lone_coefficients`.
    """
    replicates: dict[int, Replicate] = {}
    failures: Counter[str] = Counter()
    for number, result in enumerate(run_tasks(task, reps, n_jobs=n_jobs, label="Bootstrap")):
        if isinstance(result, str):
            failures[result] += 1
        else:
            replicates[number] = result

    if len(replicates) < 2:
        commonest_reason, _ = failures.most_common(1)[0]
        raise MamissError(
            f"{failures.total():,} of {reps:,} replications failed. The commonest reason: "
            f"{commonest_reason}"
        )

    n_clusters = None if clusters is None else len(clusters.sizes)
    return Resamples(
        replicates=replicates, failures=failures, n_groups=n_clusters, lone_coefficients=unresampled
    )


def _replicate(
    number: int,
    *,
    plan: Plan,
    design: Design,
    clusters: Clusters | None,
    aliased_in_fit: Mask,
    sort_rows: bool,
) -> Replicate | str:
    """Return one replication, or the reason why it failed.

    `aliased_in_fit` marks the coefficients that were collinear in the original fit already. They
    are no fault of the resample.
    """
    plan, design = draw_resample(plan, design, clusters, ordered=sort_rows, number=number)
    try:
        plan = prepare(plan, design)
        averages = [
            estimate(plan, design, imputation) for imputation in range(plan.strategy.n_samples)
        ]
    except (MamissError, np.linalg.LinAlgError) as error:
        return str(error)

    params = np.mean([average.params for average in averages], axis=0)
    for average in averages:
        if not average.fits.ill_conditioned.any():
            continue
        is_lost = _dropped_by_every_candidate(average) & ~aliased_in_fit
        is_absent = _absent_columns(average)

        # A level that the resample lacks has no draw, and a zero would be a false one.
        params[is_lost & is_absent] = np.nan

        # If the absent level is the reference, the other coefficients change their meaning too.
        is_collinear = is_lost & ~is_absent
        if is_collinear.any():
            names = listing(np.array(average.sample.layout.names)[is_collinear])
            return f"{names} is collinear in the resample, as when a reference level is absent."

    pool = CandidatePool(plan.space, averages)
    # A search meets other candidates in each resample, so only those with weight are stored.
    stored = pool.weights > 0 if plan.rule.adaptive else slice(None)
    return Replicate(
        params=params,
        candidates=pool.keys[stored],
        weights=pool.weights[stored],
        unbounded=np.any([_infinite_params(average) for average in averages], axis=0),
    )


def _dropped_by_every_candidate(average: Estimate) -> Mask:
    """Return a mask of the coefficients that some fitted candidate has, but none could estimate."""
    fits = average.fits
    is_requested = np.any(fits.mask[fits.ok], axis=0)
    is_estimated = np.any(fits.kept[fits.ok], axis=0)
    return average.expand_to_all_params(is_requested & ~is_estimated)


def _absent_columns(average: Estimate) -> Mask:
    """Return a mask of the coefficients whose column is zero in every fitted row."""
    sample = average.sample
    X = sample.design.X[np.ix_(average.fits.problem.rows, sample.layout.columns)]
    return ~np.any(X, axis=0)


def _infinite_params(average: Estimate) -> Mask:
    """Return a mask of the averaged coefficients that separation makes infinite."""
    separated_weight = average.weighting.weights @ average.fits.unbounded
    return average.expand_to_all_params(separated_weight > _MAX_SEPARATED_WEIGHT)
