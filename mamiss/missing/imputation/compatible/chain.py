"""Running the sampler's chains for as long as they need, and taking data sets from them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from joblib import effective_n_jobs

from ....arrays import Floats, Mask
from ....parallel import run_tasks
from ....progress import Stage
from .sampler import Sampler
from .settling import autocorrelations, missing_information, stickiness

CHAINS = 4
# The sweeps between data sets. Chains that have not settled go on to the next.
SPACINGS = (1, 3, 9, 27)
SETTLED = 0.6
# One sweep is tried only if no variable lacks more than this share, and must pass a stricter test.
_FEW_GAPS, _NEARLY_INDEPENDENT = 0.15, 0.5
_LEAST_MONITORED = 20
# A missing response has one figure, so chance raises it less, and a drift in it is all bias.
_SETTLED_RESPONSE = 0.35


@dataclass(frozen=True)
class Chain:
    """The draws of the Gibbs sampler, and how well it has settled.

    Attributes
    ----------
    draws : (m, gaps) the filled cells of each data set.
    sweeps : those of all chains together.
    autocorrelation : the largest between one data set and the next; NaN if not measured.
    slowest : the variables whose autocorrelation is too high.
    how, extras : the kind of model of each variable, and what else the models have.
    """

    draws: Floats
    spacing: int
    sweeps: int
    autocorrelation: float = np.nan
    slowest: tuple[int, ...] = ()
    how: Mapping[int, str] = field(default_factory=dict)
    extras: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Stretch:
    """One chain after some more sweeps, with what it showed on the way."""

    sampler: Sampler
    draws: list[Floats]
    trace: Floats
    noise: Floats
    cells: dict[int, Floats]


def run_chains(
    sampler: Sampler, missing: Mask, count: int, n_jobs: int | None, work: Stage
) -> Chain:
    """The chains share their warm-up, which settles the form of each model, and then part.

    Each has its own generator, so no draw depends on the workers.
    """
    length = -(-max(count, _LEAST_MONITORED) // CHAINS)
    least = max(sampler.least_spacing, 1 if missing.mean(axis=0).max() <= _FEW_GAPS else 3)
    spacings, done = SPACINGS[SPACINGS.index(least) :], sampler.burn_in
    work.total = done + CHAINS * length * spacings[0]
    _sweep(sampler, done, work)
    chains = sampler.forks(CHAINS)
    for spacing in spacings:
        done = work.total = done + CHAINS * length * spacing
        extend = partial(_extend, chains, missing, count, length, spacing)
        if effective_n_jobs(n_jobs) > 1:
            stretches = run_tasks(extend, CHAINS, n_jobs=n_jobs, label="Chains")
            work.advance(CHAINS * length * spacing)
        else:
            stretches = [extend(number, work) for number in range(CHAINS)]
        chains, each = [stretch.sampler for stretch in stretches], _likeness(stretches, spacing)
        variables = list(stretches[0].cells)
        owners = [*sampler.monitored()[0], *variables]
        limit = SETTLED if spacing > 1 else _NEARLY_INDEPENDENT
        if (each <= np.where(np.isin(owners, variables), limit, _SETTLED_RESPONSE)).all():
            break
    slowest = dict.fromkeys(owners[i] for i in np.argsort(-each) if each[i] > SETTLED)
    draws = np.array([stretches[k % CHAINS].draws[k // CHAINS] for k in range(count)])
    how, extras = {j: sampler.how_drawn(j) for j in variables}, tuple(sampler.extras())
    return Chain(draws, spacing, done, float(each.max(initial=0)), tuple(slowest), how, extras)


def run_chain(sampler: Sampler, missing: Mask, count: int, spacing: int, work: Stage) -> Chain:
    """One chain that is not monitored, where a `spacing` has served before or none is needed."""
    burn_in = (
        sampler.burn_in * max(spacing // max(sampler.least_spacing, 3), 1)
        if sampler.has_chain
        else 3
    )
    work.total, draws = burn_in + count * spacing, []
    _sweep(sampler, burn_in, work)
    for _ in range(count):
        _sweep(sampler, spacing, work)
        draws.append(sampler.completed()[missing])
    return Chain(np.array(draws), spacing, burn_in + count * spacing)


def _sweep(sampler: Sampler, times: int, work: Stage | None) -> None:
    for _ in range(times):
        sampler.sweep()
        if work is not None:
            work.advance()


def _extend(
    chains: Sequence[Sampler],
    missing: Mask,
    count: int,
    length: int,
    spacing: int,
    number: int,
    work: Stage | None = None,
) -> _Stretch:
    # A worker may be given arrays that it cannot write, or be asked to repeat its task.
    sampler, looks = chains[number].copy(), min(spacing, 3)
    kept = np.linspace(length - 1, 0, len(range(number, count, CHAINS))).round()
    draws, seen, cells = [], [], []
    with np.errstate(all="ignore"):
        for place in range(length):
            for _ in range(looks):
                _sweep(sampler, spacing // looks, work)
                seen.append(sampler.monitored()[1])
            cells.append(sampler.some_draws())
            if place in kept:
                draws.append(sampler.completed()[missing])
    trace, noise = np.swapaxes(seen, 0, 1)
    by_variable = {j: np.array([own[j] for own in cells]) for j in cells[0]}
    return _Stretch(sampler, draws, trace, noise, by_variable)


def _likeness(stretches: Sequence[_Stretch], spacing: int) -> Floats:
    """The autocorrelation between data sets of each figure, and then of each variable's cells."""
    trace = np.array([stretch.trace for stretch in stretches])
    noise = np.array([stretch.noise for stretch in stretches])
    figures = autocorrelations(trace) if spacing > 1 else missing_information(trace, noise)
    cells = (np.array([stretch.cells[j] for stretch in stretches]) for j in stretches[0].cells)
    return np.r_[figures, list(map(stickiness, cells))]
