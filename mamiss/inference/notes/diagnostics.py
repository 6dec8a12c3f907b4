"""The figures of ``results.diagnostics``, which say how far a fit can be trusted.

They are computed from a finished fit, and `docs/api.md` defines each entry. A *gap* is a missing
value, and a *complete* row has the response and every term. The *strategy* is what was done about
the gaps. A fit has one *estimate* for each data set, so several after imputation.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...arrays import Floats, Ints, Mask
from ...design.matrix import Design, varying_row_predictors
from ...fitting.dispatch import fit_family
from ...fitting.family import Family
from ...fitting.fits import Status
from ...fitting.problem import plain_problem
from ...pipeline import Estimate
from ...planning.resolve import Setup
from ...spec.model import ModelSpec
from ..candidates import CandidatePool
from .searches import importance_errors

# These two round figures tell rounding errors from real values. A singular value under this share
# of the largest counts as zero.
_RANK_TOLERANCE = 1e-9
# With a smaller residual sum of squares, the covariates explain completeness exactly.
_EXACT_FIT = 1e-8


def diagnose(setup: Setup, pool: CandidatePool, further_figures: Mapping[str, Any]) -> pd.Series:
    """Return the diagnostics of a fit, followed by the caller's `further_figures`.

    A figure that does not apply is NaN.
    """
    plan = setup.plan
    estimates = pool.estimates
    weightings = [estimate.weighting for estimate in estimates]
    is_used = estimates[0].rows_used

    # Under the box constraint, the weights need not sum to one.
    weights = pool.weights
    shares = weights[weights > 0] / weights.sum()

    rows_in_criterion = min(
        estimate.n_judged_rows
        - estimate.weighting.n_skipped_rows
        - estimate.weighting.n_uninformative_rows
        for estimate in estimates
    )
    n_draws = sum(w.sampling.draws for w in weightings if w.sampling is not None)
    importance = importance_errors(estimates)

    figures: dict[str, Any] = {
        "missing": plan.strategy.label,
        "candidates": plan.rule.label,
        "method": plan.criterion.label,
        "n_candidates": len(weights),
        "n_weighted": len(shares),
        "failed_candidates": count_failures(pool),
        "effective_models": float(1 / (shares @ shares)) if len(shares) else 0.0,
        "entropy": float(special.entr(shares).sum()),
        "max_weight": float(weights.max()),
        "criterion": float(np.mean([w.value for w in weightings])),
        "best_single_criterion": float(np.mean([w.scores.min() for w in weightings])),
        "optimality_gap": float(np.max([w.optimality_gap for w in weightings])),
        "rows_used": int(is_used.sum()),
        "rows_left_out": rows_left_out(setup, is_used),
        "terms_left_out": list(setup.terms_left_out),
        "rows_in_criterion": rows_in_criterion,
        "rows_with_leverage_one": max(w.n_skipped_rows for w in weightings),
        "folds": weightings[0].folds,
        "fold_repeats": weightings[0].repeats,
        "draws": n_draws if n_draws > 0 else np.nan,
        "importance_error": np.nan if importance is None else float(importance.errors.max()),
        "missingness_pvalue": np.nan,
        "weight_spread": np.nan,
        "seed": np.nan if setup.rng is None else setup.rng,
        # The strategy fills in those of these five that apply to it.
        "imputation_sweeps": np.nan,
        "imputation_autocorrelation": np.nan,
        "balanced_patterns": np.nan,
        "effective_complete_rows": np.nan,
        "largest_row_weight": np.nan,
        "weight_moved_to_union": float(np.mean([w.moved_to_union for w in weightings])),
        **plan.strategy.diagnostics(),
        **sampling_figures(setup, is_used),
        **_likelihood_figures(setup, estimates, is_used),
        **further_figures,
    }
    # A reach of "answered" means that every row with a response can inform the coefficients.
    if plan.strategy.reach == "answered" or plan.strategy.balances or setup.auto_imputed:
        figures["missingness_pvalue"] = _missingness_pvalue(setup.dataset.design, plan.model)
    if len(estimates) > 1:
        # This is the total variation distance of each imputation's weights from their mean.
        distances = np.abs(pool.weights_by_imputation - weights).sum(axis=1) / 2
        figures["weight_spread"] = float(distances.mean())
    return pd.Series(figures, dtype=object, name="diagnostics")


# Counts of candidates, rows and groups


def count_failures(pool: CandidatePool) -> dict[str, int]:
    """Return the number of candidates that failed, for each reason that occurs."""
    counts = np.bincount(pool.status, minlength=len(Status))
    return {
        status.label: int(counts[status])
        for status in Status
        if status != Status.OK and counts[status] > 0
    }


def rows_left_out(setup: Setup, is_used: Mask) -> dict[str, int]:
    """Return the number of rows that did not enter the fit, for each reason that occurs."""
    has_response = setup.dataset.design.has_response
    in_zero_level = ~is_used & _in_level_of_zeros(setup)
    lost_to_gaps = ~is_used & ~in_zero_level
    counts = {
        **setup.dataset.left_out,
        "in a level with only zeros": int(in_zero_level.sum()),
        "response missing": int((lost_to_gaps & ~has_response).sum()),
        "covariate missing": int((lost_to_gaps & has_response).sum()),
    }
    return {reason: count for reason, count in counts.items() if count}


def _in_level_of_zeros(setup: Setup) -> Mask:
    """Return a mask that, among unused rows, marks those in an absorbed level with only zeros.

    It means nothing in the used rows. The effect of such a level in a Poisson model is minus
    infinity, so its rows say nothing of slopes.
    """
    design = setup.dataset.design
    model = setup.plan.model
    effects = design.structure.effects
    if effects is None or model.capabilities.by_moments:
        return np.zeros(len(design.y), dtype=bool)

    # Nothing else keeps a complete row, or an imputed one, out of the fit.
    strategy = setup.plan.strategy
    is_usable = strategy.reached_rows(design) if strategy.imputes else design.complete
    return is_usable | (design.has_response & ~model.informative_rows(effects, design.y))


def sampling_figures(setup: Setup, is_used: Mask) -> dict[str, Any]:
    """Return the numbers of groups, strata and levels among the rows used.

    With sampling weights r, they include Kish's effective sample size, ``sum(r)**2 / sum(r**2)``.
    """
    dataset = setup.dataset
    structure = dataset.design.structure

    def n_levels(codes: Ints) -> int:
        return len(np.unique(codes[is_used]))

    figures: dict[str, Any] = {}
    if structure.survey is not None:
        survey = structure.survey.take(is_used)
        figures["n_survey_strata"] = len(np.unique(survey.strata))
        figures["design_df"] = survey.df

    if dataset.model.random_terms:
        grouping_sizes = [n_levels(codes) for codes in structure.random_groupings]
        figures["random_levels"] = {
            term.group: grouping_sizes[term.grouping] for term in dataset.model.random_terms
        }

    figures["n_groups"] = np.nan if structure.groups is None else n_levels(structure.groups)
    figures["n_strata"] = np.nan
    figures["n_intercepts"] = np.nan
    if structure.model_rows is not None:
        # A Cox or a mixed model says under which of those two names its own labels are counted.
        figures[structure.model_rows.counted_as[0]] = n_levels(structure.model_rows.labels)

    effect_codes = () if structure.effects is None else structure.effects.codes
    figures["effects"] = {
        effect.name: n_levels(codes)
        for effect, codes in zip(dataset.effects, effect_codes, strict=True)
    }

    figures["effective_sample_size"] = np.nan
    if structure.sample_weights is not None:
        sample_weights = structure.sample_weights[is_used]
        shares = sample_weights / sample_weights.sum()
        figures["effective_sample_size"] = float(1 / (shares @ shares))
    return figures


def _likelihood_figures(
    setup: Setup, estimates: Sequence[Estimate], is_used: Mask
) -> dict[str, Any]:
    """Return the model's own counts, such as events, and its averaged nuisance parameters."""
    model = setup.plan.model
    if setup.plan.strategy.balances:
        # Balancing fits only the complete rows, but uses the responses of the others too.
        design = setup.dataset.design
        outcome = design.outcome.take(is_used & design.has_response)
    else:
        problem = estimates[0].fits.problem
        outcome = problem.outcome.take(is_used[problem.rows])

    counts: dict[str, Any] = model.counts(outcome)
    nuisances = np.mean([estimate.nuisance for estimate in estimates], axis=0).tolist()
    return counts | dict(zip(model.nuisances, nuisances, strict=True))


# Whether the response predicts the gaps


def _missingness_pvalue(design: Design, model: ModelSpec) -> float:
    """Test that the response does not help to predict which rows are complete.

    Among the rows with a response, completeness is regressed on what all of them have: the columns
    without gaps, the offset, the weights and the strata. The response is then added. The p-value
    is NaN if no test is possible.
    """
    design = design.take(np.flatnonzero(design.has_response))
    row_predictors = varying_row_predictors(
        design.offset, design.var_weights, design.structure.sample_weights
    )
    row_predictors += design.structure.stratum_dummies().values()

    # Each row of `tested` is one column to test. As a rate, the response cannot stand in for an
    # exposure, however the gaps depend on that.
    tested = model.response_scores(design.outcome, design.structure.model_rows).T
    if model.link.name == "log":
        tested = tested / np.exp(design.offset)
    if model.capabilities.additive_errors:
        tested = tested - design.offset

    is_control = ~design.term_gaps[design.term_of]
    layout = model.layout(design.names)
    if layout.instrumented is not None:
        # Gaps that depend on an instrumented column bias the fit just as much.
        is_instrumented = np.isin(np.arange(len(is_control)), layout.columns[layout.instrumented])
        tested = np.vstack([design.X.T[is_control & is_instrumented], tested])
        is_control = is_control & ~is_instrumented

    X = np.column_stack([design.X[:, is_control], *row_predictors, *tested])
    n_rows, n_columns = X.shape
    if design.complete.all() or not design.complete.any() or n_columns + 1 >= n_rows:
        return np.nan
    if design.structure.distinct_groupings:
        return _clustered_score_pvalue(X, len(tested), design)
    return _likelihood_ratio_pvalue(X, len(tested), design.complete)


def _likelihood_ratio_pvalue(X: Floats, n_tested: int, is_complete: Mask) -> float:
    """Return the p-value of the last `n_tested` columns in a logit of completeness."""
    # The rows are the model without and with those columns. The problem adds an intercept.
    has_column = np.ones((2, X.shape[1] + 1), dtype=bool)
    has_column[0, -n_tested:] = False
    problem = plain_problem(X, is_complete.astype(float))
    fits = fit_family(Family.of("binomial"), problem, has_column)

    # A separated logit fits perfectly in the limit.
    null_deviance, full_deviance = np.where(fits.status == Status.SEPARATED, 0.0, fits.deviance)
    statistic = np.maximum(null_deviance - full_deviance, 0.0)
    df = max(fits.rank[1] - fits.rank[0], 1)
    return float(special.chdtrc(df, statistic))


def _clustered_score_pvalue(X: Floats, n_tested: int, design: Design) -> float:
    """Return the p-value of the last `n_tested` columns in a linear model of completeness.

    The other columns and any absorbed effects are partialled out. With ``S`` the scores summed
    within clusters, of shape (n_clusters, n_tested), the statistic ``1' S (S' S)^-1 S' 1`` is
    chi-squared with the rank of ``S`` as its degrees of freedom.
    """
    structure = design.structure
    problem = plain_problem(X, design.complete.astype(float))
    within = replace(problem, effects=structure.effects).within()

    controls = within.Z[:, :-n_tested]
    residuals = np.column_stack([within.Z[:, -n_tested:], within.y])
    residuals -= controls @ np.linalg.lstsq(controls, residuals, rcond=_RANK_TOLERANCE)[0]
    tested_residuals = residuals[:, :-1]
    complete_residuals = residuals[:, -1]
    if not complete_residuals @ complete_residuals > _EXACT_FIT:
        return np.nan

    clusters = structure.groups
    if clusters is None:  # The grouping with the most levels then serves.
        clusters = max(structure.distinct_groupings, key=np.max)
    scores = np.column_stack(
        [np.bincount(clusters, column * complete_residuals) for column in tested_residuals.T]
    )

    # Regressing ones on the scores gives (S' S)^-1 S' 1.
    slopes, _, rank, _ = np.linalg.lstsq(scores, np.ones(len(scores)), rcond=_RANK_TOLERANCE)
    statistic = max(scores.sum(axis=0) @ slopes, 0.0)
    return float(special.chdtrc(max(rank, 1), statistic))
