"""Carrying out a plan: the strategy's shared work, and then an average for each of its samples."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from .parallel import run_tasks
from .pipeline import Estimate, draw_sample, estimate, form_candidates, prepare
from .planning.given import with_matched_weights
from .planning.resolve import Setup


def run(setup: Setup, n_jobs: int | None = 1) -> tuple[Setup, list[Estimate]]:
    """Impute or balance, and average each of the samples.

    The setup that is returned holds the imputations or the balancing weights.
    """
    design = setup.dataset.design
    setup = replace(setup, plan=prepare(setup.plan, design, n_jobs))
    if setup.has_unmatched_weights:
        # A search finds its candidates in the data, so this must wait for the imputer.
        first_sample = draw_sample(setup.plan, design, 0)
        candidates = form_candidates(setup.plan, design, first_sample)
        setup = setup.with_own_weights(
            with_matched_weights(setup.plan, candidates, setup.call.request.method)
        )
    task = partial(estimate, setup.plan, design)
    count = setup.plan.strategy.count
    if count == 1:
        return setup, [task(0)]
    return setup, run_tasks(task, count, n_jobs=n_jobs, label="Imputations")
