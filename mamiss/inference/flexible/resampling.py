"""The bootstrap of a flexible average, whose estimates are its marginal effects."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...checks import MOST_REFITS, check_count
from ...design.matrix import Design
from ...exceptions import MamissError
from ...flexible.average import units_of
from ...flexible.kinds import KINDS
from ...parallel import check_jobs, draw_seed
from ...pipeline import Plan, estimate_flexible
from ..bootstrap.replications import Replicate, Resamples, gather
from ..bootstrap.resamples import Clusters, clusters_of, resampled
from ..margins.rows import Margin, MarginRows
from ..margins.slopes import effects_of
from .margins import FlexibleMargins, FlexibleRows


def resample_effects(
    margins: FlexibleMargins, reps: int, groups: Any, rng: Any, n_jobs: int | None
) -> tuple[pd.Series, Resamples]:
    """The effects and their replications. A model of ratios gives effects on their logarithm."""
    check_count("reps", reps, least=2, most=MOST_REFITS)
    check_jobs(n_jobs)
    setup, (rows,) = margins.setup, margins.rows
    assert isinstance(rows, FlexibleRows)
    rows = replace(rows, link=setup.plan.model.response_scale.of_effects.link)
    effects = dict(pair for j in margins.variables.values() for pair in effects_of(margins, j))
    # The copies of a row or group are held out together, or each would predict the others.
    design, clusters = setup.dataset.design, clusters_of(setup, groups)
    units = units_of(design) if clusters is None else clusters.codes + 1
    folds = np.arange(len(design.y)) if units is None else units
    design = replace(design, structure=replace(design.structure, folds=folds))
    plan = replace(setup.plan, seed=(draw_seed(rng),))
    task = partial(_replicate, plan, design, clusters, rows, list(effects.values()))
    found = pd.Series(_values(effects.values(), rows), margins.index(list(effects)))
    return found, gather(task, reps, n_jobs, clusters, np.zeros(len(found), dtype=bool))


def _values(effects: Iterable[Callable[[MarginRows], Margin]], rows: MarginRows) -> Floats:
    """Level by level, if the response has levels."""
    return np.array([effect(rows)[0] for effect in effects]).T.ravel()


def _replicate(
    plan: Plan,
    design: Design,
    clusters: Clusters | None,
    rows: FlexibleRows,
    effects: Sequence[Callable[[MarginRows], Margin]],
    number: int,
) -> Replicate | str:
    try:
        estimate = estimate_flexible(*resampled(plan, design, clusters, True, number), rows.coding)
        rows = rows.of(estimate)
        found = _values(effects, rows)
    except (MamissError, np.linalg.LinAlgError) as error:
        return str(error)
    kinds = np.array(list(KINDS))[:, None] == estimate.table["kind"]
    return Replicate(found, kinds.any(axis=1), kinds @ estimate.weighting.weights, np.isinf(found))
