"""Running the Gibbs sampler for as long as it needs, and taking completed data sets from it.

A *sweep* redraws every variable's gaps once, and a *chain* is a run of sweeps. The *spacing* is
the number of sweeps between one data set of a chain and its next. The chains have *settled* when
they agree with each other, and each data set tells little about the next.

`run_chains` runs four chains for a *stretch* that yields all the data sets. If they have not
settled, it discards those and runs another stretch, at three times the spacing. Two things are
watched: the *figures* of `Sampler.monitored`, which are means and coefficients, and the imputed
values in some of each variable's gaps. `settling` has the measures.
"""

from __future__ import annotations

import math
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

# The number is fixed, so that no draw depends on the workers. It is even, as the chains are paired.
_N_CHAINS = 4

# The spacings that are tried in turn. Each triples the last, so that the discarded stretches cost
# less than half of the final one. The largest bounds the time that a hopeless case can take.
_SPACINGS = (1, 3, 9, 27)
_USUAL_SPACING = 3
# A spacing of one is tried only if no variable lacks more than this share of its values.
_MAX_GAP_SHARE_FOR_SPACING_ONE = 0.15

# The largest autocorrelation between data sets at which the chains count as settled. It is a round
# figure, and generous, because the largest of many estimates from short chains is high by chance.
_MAX_AUTOCORRELATION = 0.6
# A spacing of one must pass a stricter test.
_MAX_AUTOCORRELATION_AT_SPACING_ONE = 0.5
# So must a missing response, at every spacing. It has one figure, which chance raises less, and any
# drift in it is all bias.
_MAX_RESPONSE_AUTOCORRELATION = 0.35

# The chains run for at least this many data sets in all, even if fewer are wanted. It is a round
# figure, below which they would say little about an autocorrelation.
_MIN_MONITORED_DATA_SETS = 20
# The figures are recorded this often for each data set, unless the spacing is one.
# `autocorrelations` relies on the number.
_RECORDS_PER_DATA_SET = 3

# With gaps in the response alone, a few sweeps suffice to fit its model.
_BURN_IN_OF_INDEPENDENT_DRAWS = 3


@dataclass(frozen=True)
class Chain:
    """The draws of the Gibbs sampler, and how well it has settled.

    Attributes
    ----------
    draws : ndarray of shape (n_imputations, n_gaps)
        Each data set's imputed values, in the order of ``values[is_missing]``.
    spacing : int
        The number of sweeps between a chain's data sets.
    n_sweeps : int
        The number of sweeps of all the chains together.
    autocorrelation : float
        The largest autocorrelation between one data set and the next, or NaN if not measured.
    unsettled_variables : tuple of int
        The variables whose autocorrelation exceeds `_MAX_AUTOCORRELATION`, with the worst first.
        The stricter limits only widen the spacing, and put no variable here.
    descriptions : mapping of int to str
        How each incomplete covariate was drawn, in words for the summary.
    extras : tuple of str
        What else the imputation models included, in words for the summary.
    """

    draws: Floats
    spacing: int
    n_sweeps: int
    autocorrelation: float = np.nan
    unsettled_variables: tuple[int, ...] = ()
    descriptions: Mapping[int, str] = field(default_factory=dict)
    extras: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Stretch:
    """What one chain yielded in one stretch of sweeps.

    Attributes
    ----------
    sampler : Sampler
        The chain's state at the end, from which it can go on.
    draws : list of ndarray of shape (n_gaps,)
        The imputed values of this chain's share of the data sets.
    trace : ndarray of shape (n_records, n_figures)
        The monitored figures.
    posterior_noise : ndarray of shape (n_records, n_figures)
        Each figure's posterior draw less its estimate.
    watched_cells : dict of int to ndarray of shape (n_data_sets, n_cells)
        The values in some gaps of each incomplete covariate.
    """

    sampler: Sampler
    draws: list[Floats]
    trace: Floats
    posterior_noise: Floats
    watched_cells: dict[int, Floats]


def run_chains(
    sampler: Sampler,
    is_missing: Mask,
    *,
    n_imputations: int,
    imputed_share: float,
    n_jobs: int | None,
    progress: Stage,
) -> Chain:
    """Run four chains until they have settled or the spacing is at its largest.

    The chains share their burn-in, during which the form of each model is decided. They then part,
    each with its own generator, so that no draw depends on the workers. `is_missing` marks the
    gaps, and has the shape (n_rows, n_variables). `imputed_share` is the largest share of a term's
    variation that is known to lie in gaps, by which the chains are expected to be slow.
    """
    sets_per_chain = math.ceil(max(n_imputations, _MIN_MONITORED_DATA_SETS) / _N_CHAINS)
    spacings = _spacings_to_try(sampler, is_missing, imputed_share)

    n_sweeps = _burn_in(sampler, spacings[0])
    progress.total = n_sweeps + _N_CHAINS * sets_per_chain * spacings[0]
    _run_sweeps(sampler, n_sweeps, progress)
    chains = sampler.forks(_N_CHAINS)

    for spacing in spacings:
        sweeps_in_stretch = _N_CHAINS * sets_per_chain * spacing
        n_sweeps += sweeps_in_stretch
        progress.total = n_sweeps

        run_stretch = partial(
            _run_stretch,
            chains=chains,
            is_missing=is_missing,
            n_imputations=n_imputations,
            n_data_sets=sets_per_chain,
            spacing=spacing,
        )
        if effective_n_jobs(n_jobs) > 1:
            stretches = run_tasks(run_stretch, _N_CHAINS, n_jobs=n_jobs, label="Chains")
            progress.advance(sweeps_in_stretch)
        else:
            stretches = [run_stretch(number, progress=progress) for number in range(_N_CHAINS)]
        chains = [stretch.sampler for stretch in stretches]

        # Each correlation belongs to a variable, which `owners` gives.
        correlations = _correlations_between_data_sets(stretches, spacing)
        covariates = list(stretches[0].watched_cells)
        owners_of_figures, _figures = sampler.monitored()
        owners = [*owners_of_figures, *covariates]
        gap_shares = is_missing.mean(axis=0)[owners]
        covariate_limits = _covariate_limits(sampler, spacing, gap_shares)
        is_of_covariate = np.isin(owners, covariates)
        limits = np.where(is_of_covariate, covariate_limits, _MAX_RESPONSE_AUTOCORRELATION)
        if (correlations <= limits).all():
            break

    # The data sets are taken from the chains in turn.
    draws = [stretches[k % _N_CHAINS].draws[k // _N_CHAINS] for k in range(n_imputations)]
    return Chain(
        draws=np.array(draws),
        spacing=spacing,
        n_sweeps=n_sweeps,
        autocorrelation=float(correlations.max(initial=0)),
        unsettled_variables=_unsettled_variables(correlations, owners),
        descriptions={j: sampler.how_drawn(j) for j in covariates},
        extras=tuple(sampler.extras()),
    )


def run_unmonitored_chain(
    sampler: Sampler, is_missing: Mask, n_imputations: int, spacing: int, progress: Stage
) -> Chain:
    """Run one chain at a given spacing, without checking that it settles.

    This serves a resample, whose spacing is known from the original data. It also serves data that
    lack only responses, whose draws are independent.
    """
    burn_in = _burn_in(sampler, spacing) if sampler.has_chain else _BURN_IN_OF_INDEPENDENT_DRAWS
    n_sweeps = burn_in + n_imputations * spacing
    progress.total = n_sweeps

    _run_sweeps(sampler, burn_in, progress)
    draws = []
    for _ in range(n_imputations):
        _run_sweeps(sampler, spacing, progress)
        draws.append(sampler.completed()[is_missing])
    return Chain(draws=np.array(draws), spacing=spacing, n_sweeps=n_sweeps)


def _burn_in(sampler: Sampler, spacing: int) -> int:
    """Return the sweeps before any data set, which grow in proportion to an unusual spacing."""
    usual_spacing = max(sampler.least_spacing, _USUAL_SPACING)
    return sampler.burn_in * max(spacing // usual_spacing, 1)


def _spacings_to_try(sampler: Sampler, is_missing: Mask, imputed_share: float) -> list[int]:
    """Return the spacings in the order of trial, without those that cannot suffice.

    A parameter's autocorrelation from one sweep to the next is about the share of its information
    that is missing. A short stretch can hide a slow drift, so a spacing is not tried at all if that
    share predicts too high a correlation.
    """
    has_few_gaps = is_missing.mean(axis=0).max() <= _MAX_GAP_SHARE_FOR_SPACING_ONE
    first_spacing = 1 if has_few_gaps else _USUAL_SPACING
    first_spacing = max(first_spacing, sampler.least_spacing)

    spacings = [
        spacing
        for spacing in _SPACINGS
        if spacing >= first_spacing and imputed_share**spacing <= _MAX_AUTOCORRELATION
    ]
    return spacings or [max(_SPACINGS)]


def _run_sweeps(sampler: Sampler, n_sweeps: int, progress: Stage | None) -> None:
    for _ in range(n_sweeps):
        sampler.sweep()
        if progress is not None:
            progress.advance()


def _run_stretch(
    chain_number: int,
    *,
    chains: Sequence[Sampler],
    is_missing: Mask,
    n_imputations: int,
    n_data_sets: int,
    spacing: int,
    progress: Stage | None = None,
) -> _Stretch:
    """Run one of the chains for `n_data_sets` times `spacing` sweeps, and record what it does.

    The chain's share of the `n_imputations` may be less than `n_data_sets`. Those that it keeps are
    then as far apart as they can be, and include the last.
    """
    # A worker may be given arrays that it cannot write to, or be asked to repeat its task.
    sampler = chains[chain_number].copy()

    n_kept = len(range(chain_number, n_imputations, _N_CHAINS))
    kept_positions = np.linspace(n_data_sets - 1, 0, n_kept).round()
    records_per_set = min(spacing, _RECORDS_PER_DATA_SET)

    draws = []
    records = []
    cells_by_data_set = []
    with np.errstate(all="ignore"):
        for position in range(n_data_sets):
            for _ in range(records_per_set):
                _run_sweeps(sampler, spacing // records_per_set, progress)
                _owners, figures = sampler.monitored()
                records.append(figures)
            cells_by_data_set.append(sampler.watched_cells())
            if position in kept_positions:
                draws.append(sampler.completed()[is_missing])

    trace, posterior_noise = np.swapaxes(records, 0, 1)
    watched_cells = {}
    for j in cells_by_data_set[0]:
        watched_cells[j] = np.array([cells[j] for cells in cells_by_data_set])
    return _Stretch(
        sampler=sampler,
        draws=draws,
        trace=trace,
        posterior_noise=posterior_noise,
        watched_cells=watched_cells,
    )


def _correlations_between_data_sets(stretches: Sequence[_Stretch], spacing: int) -> Floats:
    """Return the autocorrelation of each figure, followed by that of each covariate's cells."""
    trace = np.array([stretch.trace for stretch in stretches])
    if spacing > 1:
        of_figures = autocorrelations(trace)
    else:
        # So short a run has too few records for a direct estimate.
        posterior_noise = np.array([stretch.posterior_noise for stretch in stretches])
        of_figures = missing_information(trace, posterior_noise)

    of_cells = []
    for j in stretches[0].watched_cells:
        cells = np.array([stretch.watched_cells[j] for stretch in stretches])
        of_cells.append(stickiness(cells))
    return np.r_[of_figures, of_cells]


def _covariate_limits(sampler: Sampler, spacing: int, gap_shares: Floats) -> Floats | float:
    """Return the largest autocorrelation that the figures of covariates may have at this spacing.

    The latent effects of grouped rows drift slowly, and a first short stretch shows only part of
    that. The more of a variable is imputed, the more the rest matters, so the lower is its limit.
    """
    if spacing == 1:
        return _MAX_AUTOCORRELATION_AT_SPACING_ONE
    if spacing == _USUAL_SPACING == sampler.least_spacing:
        return _MAX_AUTOCORRELATION * (1 - gap_shares)
    return _MAX_AUTOCORRELATION


def _unsettled_variables(correlations: Floats, owners: Sequence[int]) -> tuple[int, ...]:
    """Return the variables that have too high a correlation, each once and the worst first."""
    highest_first = np.argsort(-correlations)
    variables = [owners[i] for i in highest_first if correlations[i] > _MAX_AUTOCORRELATION]
    return tuple(dict.fromkeys(variables))
