"""Figures that say how far a fit can be trusted."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Mask
from ..design.matrix import Design
from ..fitting import fit
from ..fitting.family import Family
from ..fitting.fits import Status
from ..fitting.problem import plain_problem
from ..pipeline import Estimate
from ..planning.resolve import Setup
from .imputation_notes import chain_of
from .roster import Roster


def rows_used(estimate: Estimate) -> Mask:
    """(n,) the rows of the design that entered a fit or the criterion."""
    fits, problem = estimate.fits, estimate.fits.problem
    patterns: Mask = np.ones(len(problem.observed), dtype=bool)
    if not (estimate.sample.judge_all or problem.observed.all()):
        patterns = problem.row_sets(fits.mask[fits.ok])[0].any(axis=0)
    used = np.zeros(len(estimate.sample.y), dtype=bool)
    used[problem.rows[problem.positions(patterns)]] = True
    return used


def rows_left_out(setup: Setup, used: Mask) -> dict[str, int]:
    answered = setup.dataset.design.answered
    counts = {
        **setup.dataset.left_out,
        "response missing": int((~used & ~answered).sum()),
        "covariate missing": int((~used & answered).sum()),
    }
    return {reason: count for reason, count in counts.items() if count}


def failures(roster: Roster) -> dict[str, int]:
    counts = np.bincount(roster.status, minlength=len(Status))
    return {s.label: int(counts[s]) for s in Status if s != Status.OK and counts[s]}


def missingness_pvalue(design: Design, family: Family) -> float:
    """Likelihood-ratio test that the response adds nothing to a logit of completeness."""
    design = design.take(np.flatnonzero(design.answered))
    given = [own for own in (design.offset, np.log(design.var_weights)) if np.ptp(own) > 0]
    # As a rate, the response cannot stand in for an exposure, however gaps depend on that.
    y = design.y / np.exp(design.offset) if family.link_name == "log" else design.y
    y = y - design.offset if family.linear else y
    X = np.column_stack([design.X[:, ~design.term_gaps[design.term_of]], *given, y])
    if design.complete.all() or not design.complete.any() or X.shape[1] + 1 >= len(X):
        return np.nan
    mask = np.ones((2, X.shape[1] + 1), dtype=bool)
    mask[0, -1] = False
    fits = fit(plain_problem(Family.of("binomial"), X, design.complete.astype(float)), mask)
    deviance = np.where(fits.status == Status.SEPARATED, 0.0, fits.deviance)
    return float(special.chdtrc(1, np.maximum(deviance[0] - deviance[1], 0.0)))


def diagnose(setup: Setup, roster: Roster) -> pd.Series:
    plan, estimates, weights = setup.plan, roster.estimates, roster.weights
    weightings = [estimate.weighting for estimate in estimates]
    shares = weights[weights > 0] / weights.sum()
    used, chain = rows_used(estimates[0]), chain_of(setup)
    figures: dict[str, Any] = {
        "missing": plan.strategy.label,
        "candidates": plan.rule.label,
        "method": plan.criterion.label,
        "n_candidates": len(weights),
        "n_weighted": len(shares),
        "failed_candidates": failures(roster),
        "effective_models": float(1 / (shares @ shares)) if len(shares) else 0.0,
        "entropy": float(special.entr(shares).sum()),
        "max_weight": float(weights.max()),
        "criterion": float(np.mean([w.value for w in weightings])),
        "best_single_criterion": float(np.mean([w.scores.min() for w in weightings])),
        "optimality_gap": float(np.max([w.gap for w in weightings])),
        "rows_used": int(used.sum()),
        "rows_left_out": rows_left_out(setup, used),
        "rows_in_criterion": min(e.judged - e.weighting.skipped for e in estimates),
        "rows_with_leverage_one": max(w.skipped for w in weightings),
        "missingness_pvalue": np.nan,
        "weight_spread": np.nan,
        "seed": np.nan if setup.rng is None else setup.rng,
        "imputation_sweeps": np.nan if chain is None else chain.sweeps,
        "imputation_autocorrelation": np.nan if chain is None else chain.autocorrelation,
    }
    if plan.strategy.reach == "answered" or setup.scarce:
        figures["missingness_pvalue"] = missingness_pvalue(setup.dataset.design, plan.family)
    if len(estimates) > 1:
        moved = np.abs(roster.each_weights - weights).sum(axis=1) / 2
        figures["weight_spread"] = float(moved.mean())
    return pd.Series(figures, dtype=object, name="diagnostics")
