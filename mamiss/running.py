"""Carrying out a plan: the strategy's shared work, and then an average for each of its samples.

This module sits between `planning`, which decides what to do, and `pipeline.py`, which computes the
average on one sample. The *strategy* is what is done about missing values. Multiple imputation has
one sample for each imputed data set, and the other strategies have a single one.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from .parallel import run_tasks
from .pipeline import Estimate, draw_sample, estimate, form_candidates, prepare
from .planning.given import with_matched_weights
from .planning.resolve import Setup


def run(setup: Setup, n_jobs: int | None = 1) -> tuple[Setup, list[Estimate]]:
    """Impute or balance, and compute the model average on each of the samples.

    Returns
    -------
    setup : Setup
        The same setup, whose plan also holds the imputations or the balancing weights.
    estimates : list of Estimate
        The average on each sample.
    """
    design = setup.dataset.design
    setup = replace(setup, plan=prepare(setup.plan, design, n_jobs))
    if setup.has_unmatched_weights:
        # A search finds its candidates in the data, so this must wait for the imputer.
        setup = _match_user_weights(setup)

    estimate_sample = partial(estimate, setup.plan, design)
    n_samples = setup.plan.strategy.n_samples
    if n_samples == 1:
        return setup, [estimate_sample(0)]
    return setup, run_tasks(estimate_sample, n_samples, n_jobs=n_jobs, label="Imputations")


def _match_user_weights(setup: Setup) -> Setup:
    """Fix the candidates as those of the first sample, and match the user's own weights to them."""
    design = setup.dataset.design
    first_sample = draw_sample(setup.plan, design, sample_number=0)
    candidates = form_candidates(setup.plan, design, first_sample)
    plan = with_matched_weights(setup.plan, candidates, setup.call.fit_options.method)
    return setup.with_own_weights(plan)
