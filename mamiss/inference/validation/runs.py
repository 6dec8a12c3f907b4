"""One fit of a validation, from the automatic choices to the held-out predictions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints, Mask, unique_rows
from ...candidates import UNION
from ...design.dataset import Dataset
from ...design.new_rows import held_out_design
from ...exceptions import MamissError
from ...flexible.kinds import PLAIN, PLAIN_PENALTY
from ...flexible.options import flexible_options
from ...pipeline import Estimate, average, estimate_flexible
from ...planning.flexible import flexible_setup
from ...planning.resolve import Call, Setup, make_setup
from ...running import run
from ...weighting import criterion_of
from ..candidates import CandidatePool
from ..errors.pooling import Inference
from ..prediction.several import predictor_of
from ..top import top_set
from .folds import Folds


@dataclass(frozen=True)
class Run:
    """What one fit predicts for its held-out rows.

    Attributes
    ----------
    etas : (2, h, equations) the linear predictors of the average and of the union model; NaN for
        none.
    reasons : (h,) why the average has none, and empty where it has one.
    novel : how many have a level that the fit has not seen, and how many such a pattern.
    choices : its strategy, candidates and method.
    failure, union_failure : why there is no fit at all, or no union model.
    """

    etas: Floats
    reasons: np.ndarray
    novel: tuple[int, int] = (0, 0)
    choices: tuple[str, ...] = ()
    failure: str = ""
    union_failure: str = ""


def choices_of(setup: Setup) -> tuple[str, ...]:
    plan = setup.plan
    return plan.strategy.label, plan.rule.label, plan.criterion.label


def run_fold(call: Call, folds: Folds, number: int) -> Run:
    seen, held = folds.rows(number)
    try:
        fit = _flexible if flexible_options(call.choices.candidates) else _plain
        return fit(_without(call, ~seen), call.dataset.used[held])
    except (MamissError, np.linalg.LinAlgError) as error:
        count = int(held.sum())
        reasons = np.full(count, "their fit failed", dtype=object)
        return Run(np.full((2, count, 1), np.nan), reasons, failure=str(error))


def _without(call: Call, rows: Mask) -> Call:
    dataset, choices = call.dataset, call.choices
    # The fold may lack the reference level that a contrast names, and no prediction depends on it.
    coding = replace(dataset.coding, formula=replace(dataset.coding.formula, any_contrast=True))
    dataset = replace(dataset, coding=coding).without(rows, "held out")
    dataset.response.check(dataset.design.outcome, "without a fold")
    if choices.predictors is not None:
        choices = replace(choices, predictors=choices.predictors.take(np.flatnonzero(~rows)))
    return replace(call, dataset=dataset, choices=choices)


def _plain(call: Call, rows: Ints) -> Run:
    setup, estimates = run(make_setup(call.dataset, call.choices, call.request))
    plan, dataset = setup.plan, setup.dataset
    for cut in call.cuts:
        setup, estimates = top_set(setup, CandidatePool(plan.space, estimates), *cut)
    design, table, new = held_out_design(dataset, rows, fills=plan.strategy.imputes)
    etas, union_failure = np.full((2, len(rows), plan.model.link.equations), np.nan), ""

    def predicted(setup: Setup, estimates: list[Estimate]) -> tuple[Floats, Floats]:
        inference = Inference(estimates, setup.covariance, "revised")
        eta, effects = predictor_of(setup, inference).held_out(design, table)
        return eta.reshape(etas.shape[1:]), effects.reshape(etas.shape[1:])

    eta, effects = predicted(setup, estimates)
    etas[0] = eta + effects
    try:
        union = replace(plan, rule=UNION, criterion=criterion_of([1.0]), select=False)
        fits = [average(union, dataset.design, e.sample, i) for i, e in enumerate(estimates)]
        etas[1] = np.add(*predicted(replace(setup, plan=union), fits))
    except MamissError as error:
        union_failure = str(error)
    complete = design.observed[design.pattern].all(axis=1) & ~np.isnan(design.offset)
    reasons = np.select(
        [~np.isnan(etas[0, :, 0]), ~np.isnan(eta[:, 0]), new, complete],
        [
            "",
            "their fit had no effect for their level",
            "their fit lacked their level",
            "their fit lacked their combination of values",
        ],
        "their fit cannot predict with their gaps",
    )
    novel = _novel(dataset, rows, new)
    return Run(etas, reasons.astype(object), novel, choices_of(setup), "", union_failure)


def _flexible(call: Call, rows: Ints) -> Run:
    setup = flexible_setup(call.dataset, call.choices, call.request)
    dataset = setup.dataset
    fit = estimate_flexible(setup.plan, dataset.design, dataset.coding)
    design, _, new = held_out_design(dataset, rows, clips=True)
    plain = (fit.table["kind"] == PLAIN) & (fit.table["penalty"] == PLAIN_PENALTY)
    params = np.array([fit.params, fit.candidates[np.argmax(plain)]])
    params = params.reshape(2, fit.basis.width, -1)
    etas = np.hstack([found @ params for _, found in fit.features(fit.versions(design))])
    etas += design.offset[:, None]
    reasons = np.where(np.isnan(design.offset), "they lack a variable of the offset", "")
    return Run(etas, reasons.astype(object), _novel(dataset, rows, new), choices_of(setup))


def _novel(dataset: Dataset, rows: Ints, new_level: Mask) -> tuple[int, int]:
    missing = dataset.table.missing[:, : dataset.covariates]
    which = unique_rows(missing)[1]
    unseen = ~np.isin(which[rows], which[dataset.used])
    return int(new_level.sum()), int(unseen.sum())
