"""Figures that say how far a fit can be trusted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...arrays import Floats, Mask
from ...design.matrix import Design, varying
from ...fitting.dispatch import fit_family
from ...fitting.errors.survey import Survey
from ...fitting.family import Family
from ...fitting.fits import Status
from ...fitting.problem import plain_problem
from ...pipeline import Estimate
from ...planning.resolve import Setup
from ...spec.model import ModelSpec
from ..candidates import CandidatePool
from .searches import importance_errors


def rows_left_out(setup: Setup, used: Mask) -> dict[str, int]:
    design = setup.dataset.design
    answered, effects = design.answered, design.structure.effects
    # Nothing else keeps a complete row, or an imputed one, out of the fit.
    strategy = setup.plan.strategy
    zeros = ~used & (strategy.reached(design) if strategy.imputes else design.complete)
    if effects is None or setup.plan.model.capabilities.by_moments:
        zeros[:] = False
    else:
        zeros |= ~used & answered & ~setup.plan.model.informative(effects, design.y)
    used = used | zeros
    counts = {
        **setup.dataset.left_out,
        "in a level with only zeros": int(zeros.sum()),
        "response missing": int((~used & ~answered).sum()),
        "covariate missing": int((~used & answered).sum()),
    }
    return {reason: count for reason, count in counts.items() if count}


def failures(pool: CandidatePool) -> dict[str, int]:
    counts = np.bincount(pool.status, minlength=len(Status))
    return {s.label: int(counts[s]) for s in Status if s != Status.OK and counts[s]}


def missingness_pvalue(design: Design, model: ModelSpec) -> float:
    """Likelihood-ratio test that the response adds nothing to a logit of completeness."""
    design = design.take(np.flatnonzero(design.answered))
    given = varying(design.offset, design.var_weights, design.structure.sample_weights)
    given += design.structure.stratum_dummies().values()
    # As a rate, the response cannot stand in for an exposure, however gaps depend on that.
    y = model.response_scores(design.outcome, design.structure.model_rows).T
    y = y / np.exp(design.offset) if model.link.name == "log" else y
    y = y - design.offset if model.capabilities.additive_errors else y
    known, layout = ~design.term_gaps[design.term_of], model.layout(design.names)
    if layout.instrumented is not None:  # gaps that depend on those bias the fit just as much
        moved = np.isin(np.arange(len(known)), layout.columns[layout.instrumented])
        y, known = np.vstack([design.X.T[known & moved], y]), known & ~moved
    X = np.column_stack([design.X[:, known], *given, *y])
    if design.complete.all() or not design.complete.any() or X.shape[1] + 1 >= len(X):
        return np.nan
    if design.structure.labels:
        return _clustered_pvalue(X, len(y), design)
    mask = np.ones((2, X.shape[1] + 1), dtype=bool)
    mask[0, -len(y) :] = False
    fits = fit_family(Family.of("binomial"), plain_problem(X, design.complete.astype(float)), mask)
    deviance = np.where(fits.status == Status.SEPARATED, 0.0, fits.deviance)
    df = max(fits.rank[1] - fits.rank[0], 1)
    return float(special.chdtrc(df, np.maximum(deviance[0] - deviance[1], 0.0)))


def _clustered_pvalue(X: Floats, count: int, design: Design) -> float:
    """The score test of the last `count` columns in a linear model, within any effects."""
    structure = design.structure
    problem = plain_problem(X, design.complete.astype(float))
    rows = replace(problem, effects=structure.effects).within()
    both, others = np.column_stack([rows.Z[:, -count:], rows.y]), rows.Z[:, :-count]
    both -= others @ np.linalg.lstsq(others, both, rcond=1e-9)[0]
    units = max(structure.labels, key=np.max) if structure.groups is None else structure.groups
    scores = np.column_stack([np.bincount(units, own * both[:, -1]) for own in both.T[:-1]])
    if not both[:, -1] @ both[:, -1] > 1e-8:
        return np.nan
    slopes, _, df, _ = np.linalg.lstsq(scores, np.ones(len(scores)), rcond=1e-9)
    return float(special.chdtrc(max(df, 1), max(scores.sum(axis=0) @ slopes, 0.0)))


def sampling_figures(setup: Setup, used: Mask) -> dict[str, Any]:
    dataset, structure = setup.dataset, setup.dataset.design.structure
    groups, weights = structure.groups, structure.sample_weights
    labels, survey = structure.model_rows, structure.survey
    codes = () if structure.effects is None else structure.effects.codes
    share = None if weights is None else weights[used] / weights[used].sum()
    counts = [len(np.unique(found[used])) for found in structure.latents]
    levels = {term.group: counts[term.grouping] for term in dataset.model.random_terms}
    return {
        **({} if survey is None else _survey_figures(survey.take(used))),
        **({"random_levels": levels} if levels else {}),
        "n_groups": np.nan if groups is None else len(np.unique(groups[used])),
        "n_strata": np.nan,
        "n_intercepts": np.nan,
        **({} if labels is None else {labels.counted_as[0]: len(np.unique(labels.labels[used]))}),
        "effects": {
            effect.name: len(np.unique(found[used]))
            for effect, found in zip(dataset.effects, codes, strict=True)
        },
        "effective_sample_size": np.nan if share is None else float(1 / (share @ share)),
    }


def _survey_figures(survey: Survey) -> dict[str, int]:
    return {"n_survey_strata": len(np.unique(survey.strata)), "design_df": survey.df}


def likelihood_figures(setup: Setup, estimates: Sequence[Estimate], used: Mask) -> dict[str, Any]:
    """What the likelihood counts, and the averages of its further parameters."""
    plan, problem = setup.plan, estimates[0].fits.problem
    outcome = problem.outcome.take(used[problem.rows])
    if plan.strategy.balances:
        design = setup.dataset.design
        outcome = design.outcome.take(used & design.answered)
    figures: dict[str, Any] = plan.model.counts(outcome)
    averages = np.mean([estimate.nuisance for estimate in estimates], axis=0).tolist()
    return figures | dict(zip(plan.model.nuisances, averages, strict=True))


def diagnose(setup: Setup, pool: CandidatePool, more: Mapping[str, Any]) -> pd.Series:
    plan, estimates, weights = setup.plan, pool.estimates, pool.weights
    weightings = [estimate.weighting for estimate in estimates]
    shares = weights[weights > 0] / weights.sum()
    used, errors = estimates[0].rows_used, importance_errors(estimates)
    figures: dict[str, Any] = {
        "missing": plan.strategy.label,
        "candidates": plan.rule.label,
        "method": plan.criterion.label,
        "n_candidates": len(weights),
        "n_weighted": len(shares),
        "failed_candidates": failures(pool),
        "effective_models": float(1 / (shares @ shares)) if len(shares) else 0.0,
        "entropy": float(special.entr(shares).sum()),
        "max_weight": float(weights.max()),
        "criterion": float(np.mean([w.value for w in weightings])),
        "best_single_criterion": float(np.mean([w.scores.min() for w in weightings])),
        "optimality_gap": float(np.max([w.gap for w in weightings])),
        "rows_used": int(used.sum()),
        "rows_left_out": rows_left_out(setup, used),
        "terms_left_out": list(setup.terms_left_out),
        "rows_in_criterion": min(
            e.judged - e.weighting.skipped - e.weighting.uninformative for e in estimates
        ),
        "rows_with_leverage_one": max(w.skipped for w in weightings),
        "folds": weightings[0].folds,
        "fold_repeats": weightings[0].repeats,
        "draws": sum(w.sampling.draws for w in weightings if w.sampling) or np.nan,
        "importance_error": np.nan if errors is None else float(errors[0].max()),
        "missingness_pvalue": np.nan,
        "weight_spread": np.nan,
        "seed": np.nan if setup.rng is None else setup.rng,
        "imputation_sweeps": np.nan,
        "imputation_autocorrelation": np.nan,
        "balanced_patterns": np.nan,
        "effective_complete_rows": np.nan,
        "largest_row_weight": np.nan,
        "weight_moved_to_union": float(np.mean([w.moved_to_union for w in weightings])),
        **plan.strategy.diagnostics(),
        **sampling_figures(setup, used),
        **likelihood_figures(setup, estimates, used),
        **more,
    }
    if plan.strategy.reach == "answered" or plan.strategy.balances or setup.auto_imputed:
        figures["missingness_pvalue"] = missingness_pvalue(setup.dataset.design, plan.model)
    if len(estimates) > 1:
        moved = np.abs(pool.each_weights - weights).sum(axis=1) / 2
        figures["weight_spread"] = float(moved.mean())
    return pd.Series(figures, dtype=object, name="diagnostics")
