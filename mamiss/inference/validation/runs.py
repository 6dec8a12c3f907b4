"""One fit of a validation, from the automatic choices to the held-out predictions.

The fit starts from the user's `Call`, which has the data and the options before any automatic
choice. So every step is repeated without the held-out rows: those choices, any imputation, the
search for candidates, and the weights. The rows are then predicted with the gaps (missing values)
that they have, by the average and by the *union model*, which has every term.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats, Ints, Mask, unique_rows
from ...candidates import UNION
from ...design.dataset import Dataset
from ...design.matrix import Design
from ...design.new_rows import held_out_design
from ...exceptions import MamissError
from ...flexible.kinds import PLAIN, PLAIN_PENALTY
from ...flexible.options import flexible_options
from ...pipeline import Estimate, average_on_sample, estimate_flexible
from ...planning.flexible import flexible_setup
from ...planning.resolve import Call, Setup, make_setup
from ...running import run
from ...weighting import criterion_of
from ..candidates import CandidatePool
from ..errors.pooling import Inference
from ..prediction.averages import AveragePredictor
from ..prediction.flexible import FlexiblePredictor
from ..prediction.several import predictor_of
from ..top import top_set
from .evaluation import AVERAGE, UNION_MODEL
from .folds import Folds
from .horizon import Horizon

# The reason why rows have no prediction, if the fit without them raised an error.
FIT_FAILED = "their fit failed"


@dataclass(frozen=True)
class FoldRun:
    """What one fit predicts for its held-out rows.

    Attributes
    ----------
    etas : ndarray of shape (2, n_held_out, n_equations)
        The linear predictors of the average and of the union model, with NaN for none.
        If the fit failed, the last axis has a length of one.
    reasons : ndarray of str, of shape (n_held_out,)
        Why the average has no prediction, or "" where it has one.
    n_new_level_rows : int
        How many of the rows have a level that the fit has not seen.
    n_new_pattern_rows : int
        How many of the rows have a pattern of gaps that the fit has not seen.
    choices : tuple of str
        The labels of the fit's strategy, candidates and method.
    failure : str
        The error that prevented the fit, or "".
    union_failure : str
        The error that prevented only the union model, or "".
    risks : ndarray of shape (2, n_held_out) or None
        The two models' risks of an event by the horizon, if there is one and the fit succeeded.
    """

    etas: Floats
    reasons: NDArray[np.object_]
    n_new_level_rows: int = 0
    n_new_pattern_rows: int = 0
    choices: tuple[str, ...] = ()
    failure: str = ""
    union_failure: str = ""
    risks: Floats | None = None


def choices_of(setup: Setup) -> tuple[str, ...]:
    """Return the labels of a fit's strategy for gaps, its rule for candidates and its method."""
    plan = setup.plan
    return plan.strategy.label, plan.rule.label, plan.criterion.label


def run_fold(call: Call, folds: Folds, horizon: Horizon, fit_number: int) -> FoldRun:
    """Fit without one fold, and predict it. A failure is recorded in the result, and not raised."""
    is_training, is_held_out = folds.split(fit_number)
    held_out_rows = call.dataset.used_rows[is_held_out]
    try:
        is_flexible = bool(flexible_options(call.choices.candidates))
        training_call = _without_rows(call, ~is_training)
        if is_flexible:
            return _run_flexible(training_call, held_out_rows, horizon)
        return _run_average(training_call, held_out_rows, horizon)
    except (MamissError, np.linalg.LinAlgError) as error:
        n_held_out = len(held_out_rows)
        return FoldRun(
            etas=np.full((2, n_held_out, 1), np.nan),
            reasons=np.full(n_held_out, FIT_FAILED, dtype=object),
            failure=str(error),
        )


def _without_rows(call: Call, is_left_out: Mask) -> Call:
    """Return the same call on the data without some rows of the design."""
    # The other rows may lack the reference level that a contrast names. No prediction depends on
    # the contrast, so any other may take its place.
    coding = call.dataset.coding
    coding = replace(coding, formula=replace(coding.formula, any_contrast=True))
    dataset = replace(call.dataset, coding=coding).without(is_left_out, "held out")
    dataset.response.check(dataset.design.outcome, "without a fold")

    choices = call.choices
    if choices.propensity_columns is not None:
        kept_rows = np.flatnonzero(~is_left_out)
        choices = replace(choices, propensity_columns=choices.propensity_columns.take(kept_rows))
    return replace(call, dataset=dataset, choices=choices)


def _run_average(call: Call, rows: Ints, horizon: Horizon) -> FoldRun:
    """Fit an average of coefficients, and predict the `rows` of the data that it has not seen."""
    setup, estimates = run(make_setup(call.dataset, call.choices, call.fit_options))
    plan = setup.plan
    dataset = setup.dataset
    # If the user has cut the results down to their best candidates, the same cuts are made here.
    for cut in call.cuts:
        setup, estimates = top_set(setup, CandidatePool(plan.space, estimates), *cut)

    design, table, has_new_level = held_out_design(dataset, rows)
    etas = np.full((2, len(rows), plan.model.link.equations), np.nan)
    risks = np.full((2, len(rows)), np.nan)
    predictor = _predictor(setup, estimates)
    etas[AVERAGE], lacks_effect = predictor.predict_held_out(design, table)
    if horizon.time is not None:
        risks[AVERAGE] = predictor.risks_held_out(design, table, horizon.time, horizon.start)

    # The union model is fitted to the same samples, so that it treats the gaps in the same way.
    union_failure = ""
    try:
        union_plan = replace(plan, rule=UNION, criterion=criterion_of([1.0]), select=False)
        union_estimates = [
            average_on_sample(union_plan, dataset.design, estimate.sample, number)
            for number, estimate in enumerate(estimates)
        ]
        union = _predictor(replace(setup, plan=union_plan), union_estimates)
        etas[UNION_MODEL], _ = union.predict_held_out(design, table)
        if horizon.time is not None:
            risks[UNION_MODEL] = union.risks_held_out(design, table, horizon.time, horizon.start)
    except MamissError as error:
        union_failure = str(error)

    reasons = _reasons_for_no_prediction(
        design,
        is_predicted=~np.isnan(etas[AVERAGE, :, 0]),
        lacks_effect=lacks_effect,
        has_new_level=has_new_level,
    )
    return FoldRun(
        etas=etas,
        reasons=reasons,
        n_new_level_rows=int(has_new_level.sum()),
        n_new_pattern_rows=_count_new_pattern_rows(dataset, rows),
        choices=choices_of(setup),
        union_failure=union_failure,
        risks=None if horizon.time is None else risks,
    )


def _predictor(setup: Setup, estimates: list[Estimate]) -> AveragePredictor:
    # No standard errors are read, so the kind that needs no further fit is named.
    return predictor_of(setup, Inference(estimates, setup.covariance, "revised"))


def _reasons_for_no_prediction(
    design: Design, *, is_predicted: Mask, lacks_effect: Mask, has_new_level: Mask
) -> NDArray[np.object_]:
    """Return why each held-out row has no prediction, or "" where it has one."""
    is_complete = np.all(design.observed[design.pattern], axis=1) & ~np.isnan(design.offset)
    # The first condition that a row meets gives its reason.
    conditions = {
        "": is_predicted,
        "their fit had no effect for their level": lacks_effect,
        "their fit lacked their level": has_new_level,
        "their fit lacked their combination of values": is_complete,
    }
    reasons = np.select(
        list(conditions.values()),
        list(conditions.keys()),
        default="their fit cannot predict with their gaps",
    )
    return reasons.astype(object)


def _run_flexible(call: Call, rows: Ints, horizon: Horizon) -> FoldRun:
    """Fit a flexible average, and predict the `rows` of the data that it has not seen.

    The linear candidate with the lightest ridge penalty takes the place of the union model.
    """
    setup = flexible_setup(call.dataset, call.choices, call.fit_options)
    dataset = setup.dataset
    estimate = estimate_flexible(setup.plan, dataset.design, dataset.coding)
    design, _, has_new_level = held_out_design(dataset, rows, clips=True)

    is_linear = (estimate.table["kind"] == PLAIN) & (estimate.table["penalty"] == PLAIN_PENALTY)
    linear_params = estimate.candidate_params[np.argmax(is_linear)]
    predictor = FlexiblePredictor(setup, estimate)
    etas = predictor.predict_held_out(design, linear_params)
    risks = None
    if horizon.time is not None:
        risks = predictor.risks_held_out(design, linear_params, horizon.time, horizon.start)

    reasons = np.where(np.isnan(design.offset), "they lack a variable of the offset", "")
    return FoldRun(
        etas=etas,
        reasons=reasons.astype(object),
        n_new_level_rows=int(has_new_level.sum()),
        n_new_pattern_rows=_count_new_pattern_rows(dataset, rows),
        choices=choices_of(setup),
        risks=risks,
    )


def _count_new_pattern_rows(dataset: Dataset, rows: Ints) -> int:
    """Return how many of these rows lack a set of covariates that no fitted row lacks exactly."""
    is_missing = dataset.table.missing[:, : dataset.n_covariates]
    _, pattern_codes = unique_rows(is_missing)
    has_new_pattern = ~np.isin(pattern_codes[rows], pattern_codes[dataset.used_rows])
    return int(has_new_pattern.sum())
