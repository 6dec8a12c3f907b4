"""The bootstrap of a flexible average.

A flexible average has no table of coefficients, so the quantities that are bootstrapped are its
marginal effects. Each replication fits the average to a resample, and then takes its effects over
the original rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...checks import MOST_REFITS, check_count
from ...design.copies import find_copies
from ...design.matrix import Design
from ...exceptions import MamissError
from ...flexible.average import copies_in, held_out_units
from ...flexible.kinds import KINDS
from ...flexible.trees.candidates import TREE_KINDS
from ...parallel import check_jobs, draw_seed
from ...pipeline import Plan, estimate_flexible
from ..bootstrap.replications import Replicate, Resamples, run_replications
from ..bootstrap.resamples import Clusters, clusters_of, draw_resample
from ..margins.rows import Margin, MarginRows
from ..margins.slopes import effect_functions
from .margins import FlexibleMargins, FlexibleRows

# A function that computes one marginal effect, and its gradient, over some rows.
_EffectFunction = Callable[[MarginRows], Margin]


def resample_effects(
    margins: FlexibleMargins, reps: int, groups: Any, rng: Any, n_jobs: int | None
) -> tuple[pd.Series, Resamples]:
    """Return the fit's marginal effects, and their bootstrap replications.

    The arguments after `margins` are those of the results' ``bootstrap``. A model that predicts
    ratios, as Cox's does, has its effects on their logarithm.
    """
    check_count("reps", reps, least=2, most=MOST_REFITS)
    check_jobs(n_jobs)
    setup = margins.setup

    # A flexible fit does not impute, so it has only one data set.
    (rows,) = margins.rows
    assert isinstance(rows, FlexibleRows)
    rows = replace(rows, link=setup.plan.model.response_scale.effect_scale.link)

    effects_by_name: dict[str, _EffectFunction] = {}
    for variable in margins.variable_positions.values():
        effects_by_name.update(effect_functions(margins, variable))
    effects = list(effects_by_name.values())

    clusters = clusters_of(setup, groups)
    if groups is None and setup.dataset.design.structure.survey is None:
        clusters = _with_copies_drawn_together(setup.dataset.design, clusters)
    design = _with_copies_held_out_together(setup.dataset.design, clusters)
    plan = replace(setup.plan, seed=(draw_seed(rng),))
    task = partial(
        _replicate, plan=plan, design=design, clusters=clusters, rows=rows, effects=effects
    )

    estimates = pd.Series(_effect_values(effects, rows), margins.index(list(effects_by_name)))
    # No effect is marked as resting on one row or cluster, as a coefficient may be.
    is_unresampled = np.zeros(len(estimates), dtype=bool)
    return estimates, run_replications(task, reps, n_jobs, clusters, is_unresampled)


def _with_copies_drawn_together(design: Design, clusters: Clusters | None) -> Clusters | None:
    """Return the clusters to resample, given the model's own. Copies are not independent rows."""
    copies = copies_in(design)
    if copies.n_copies == 0 or copies.units is None:
        return clusters
    return Clusters.from_codes(copies.units)


def _with_copies_held_out_together(design: Design, clusters: Clusters | None) -> Design:
    """Return the design with a fold for each unit, which the unit's copies keep in a resample.

    The weights come from leaving out one fold at a time. If the copies of a row or group were in
    different folds, each would predict the others.
    """
    if clusters is None:
        folds = held_out_units(design)
    else:
        # A row that is in no cluster has the code -1, and folds are counted from zero.
        folds = find_copies(design, clusters.codes + 1).units
    if folds is None:
        folds = np.arange(len(design.y))
    return replace(design, structure=replace(design.structure, folds=folds))


def _effect_values(effects: Sequence[_EffectFunction], rows: MarginRows) -> Floats:
    """Return the values of the effects. If the response has levels, they come level by level."""
    values = []
    for effect in effects:
        value, _ = effect(rows)
        values.append(value)
    return np.array(values).T.ravel()


def _replicate(
    number: int,
    *,
    plan: Plan,
    design: Design,
    clusters: Clusters | None,
    rows: FlexibleRows,
    effects: Sequence[_EffectFunction],
) -> Replicate | str:
    """Return the effects and the weights of one resample, or the error that prevented its fit."""
    try:
        resample_plan, resample = draw_resample(plan, design, clusters, ordered=True, number=number)
        estimate = estimate_flexible(resample_plan, resample, rows.coding)
        values = _effect_values(effects, rows.under_estimate(estimate))
    except (MamissError, np.linalg.LinAlgError) as error:
        return str(error)

    # The candidates differ between resamples, so their weights are summed within each kind.
    is_of_kind = np.array([*KINDS, *TREE_KINDS])[:, None] == estimate.table["kind"]
    return Replicate(
        params=values,
        candidates=is_of_kind.any(axis=1),
        weights=is_of_kind @ estimate.weighting.weights,
        unbounded=np.isinf(values),
    )
