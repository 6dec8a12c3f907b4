"""The held-out predictions of all the folds of a validation.

`run_validation` runs the validation. Each fit predicts its held-out rows twice: by the average, and
by the *union model*, which has every term and serves as a benchmark. `HeldOut` pools the
predictions of all the folds into an `Evaluation`, which scores them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask
from ...checks import listing
from ...design.dataset import Dataset
from ...exceptions import MamissError
from ...fitting.effects.levels import nested
from ...fitting.validation.accuracy import Predicted
from ...parallel import check_jobs, run_tasks
from ...planning.combinations import check_options
from ...planning.resolve import Setup
from ...spec.capabilities import Option
from .evaluation import AVERAGE, Evaluation, Units
from .folds import Folds, make_folds
from .horizon import NO_BASELINE, Horizon, choose_horizon, keep_if_predicted
from .runs import FoldRun, run_fold

# A fit has ruled a level of the response out if no row gets this probability of it. It is a round
# figure, far below one row's share of any data.
_RULED_OUT_PROBABILITY = 1e-9


@dataclass(frozen=True)
class HeldOut:
    """The outcome of a validation. Its masks and positions refer to the rows of the design.

    Attributes
    ----------
    dataset : Dataset
        The data from which the folds were taken.
    folds : Folds
        Which rows each fit held out.
    runs : list of FoldRun
        What each fit predicted, in the order of the folds, for one repeat after another.
    is_left_out : ndarray of shape (n_rows,)
        The rows that the original fit left out, such as those at the ends of a series.
    requested_horizon : Horizon
        The time by which the fits predicted the risk of an event, if any.
    """

    dataset: Dataset
    folds: Folds
    runs: list[FoldRun]
    is_left_out: Mask
    requested_horizon: Horizon

    # The predictions, and the rows that have them

    @cached_property
    def etas(self) -> Floats:
        """The held-out linear predictors, with NaN for none.

        The shape is (2, n_repeats, n_rows, n_equations). The first axis has the average, and then
        the union model.
        """
        n_repeats, n_rows = self.folds.labels.shape
        etas = np.full((2, n_repeats, n_rows, self.dataset.model.link.equations), np.nan)
        for fit_number, run in enumerate(self.runs):
            repeat = fit_number // self.folds.n_folds
            _, is_held_out = self.folds.split(fit_number)
            etas[:, repeat, is_held_out] = run.etas
        return etas

    @cached_property
    def _risks(self) -> Floats:
        """The held-out risks, of shape (2, n_repeats, n_rows), with NaN for none."""
        risks = np.full(self.etas.shape[:3], np.nan)
        for fit_number, run in enumerate(self.runs):
            if run.risks is not None:
                _, is_held_out = self.folds.split(fit_number)
                risks[:, fit_number // self.folds.n_folds, is_held_out] = run.risks
        return risks

    @cached_property
    def _is_predicted(self) -> Mask:
        """Which rows have a response, and a linear predictor in every repeat."""
        return self.answered & ~np.any(np.isnan(self.etas[AVERAGE]), axis=(0, 2))

    @cached_property
    def horizon(self) -> Horizon:
        """The requested horizon, unless the fits could not predict the risks by it."""
        risks = self._risks[AVERAGE][:, self._is_predicted]
        return keep_if_predicted(self.requested_horizon, risks)

    @cached_property
    def _unscorable(self) -> dict[str, Mask]:
        """The rows that have a linear predictor and still cannot be scored, by reason."""
        lacks_risk = np.any(np.isnan(self._risks[AVERAGE]), axis=0)
        masks = {
            "a fit lacked their level of the response": self._has_unfitted_response(),
            NO_BASELINE: lacks_risk & (self.horizon.time is not None),
        }
        return {reason: mask & self._is_predicted for reason, mask in masks.items()}

    def _has_unfitted_response(self) -> Mask:
        """Return the rows whose level of the response some fit gives no chance.

        That fit's predictors for the level are as good as infinite in all the rows of its fold. If
        any row of the level were scored, they would swamp the calibration slope.
        """
        y = self.dataset.design.y
        is_unfitted = np.zeros(len(y), dtype=bool)
        if not self.dataset.response.categorical:
            return is_unfitted

        for fit_number, run in enumerate(self.runs):
            eta = run.etas[AVERAGE][run.reasons == ""]
            if len(eta) == 0:
                continue
            is_training, _ = self.folds.split(fit_number)
            highest = self.dataset.model.response_scale.values(eta).max(axis=0)
            is_unfitted |= ~np.isin(y, y[is_training])
            is_unfitted |= np.isin(y, np.flatnonzero(highest < _RULED_OUT_PROBABILITY))
        return is_unfitted

    @property
    def answered(self) -> Mask:
        """Which rows have a response, and were not left out of the original fit."""
        return self.dataset.design.has_response & ~self.is_left_out

    @cached_property
    def is_scored(self) -> Mask:
        """Which rows have a response, and a prediction in every repeat."""
        return self._is_predicted & ~np.any(list(self._unscorable.values()), axis=0)

    @cached_property
    def complete(self) -> Mask:
        """Which rows have every covariate."""
        dataset = self.dataset
        is_missing = dataset.table.missing[dataset.used_rows, : dataset.n_covariates]
        return ~np.any(is_missing, axis=1)

    @property
    def new_levels(self) -> float:
        """The number of held-out rows with a level that their fit lacked, per repeat."""
        return sum(run.n_new_level_rows for run in self.runs) / self.folds.n_repeats

    @property
    def new_patterns(self) -> float:
        """The number of held-out rows with a pattern of gaps that their fit lacked, per repeat."""
        return sum(run.n_new_pattern_rows for run in self.runs) / self.folds.n_repeats

    @cached_property
    def unpredicted(self) -> Counter[str]:
        """The number of held-out rows with a response and no score, for each reason."""
        reasons = np.full(len(self.is_scored), "", dtype=object)
        for fit_number, run in enumerate(self.runs):
            _, is_held_out = self.folds.split(fit_number)
            # A row that this repeat predicts keeps any reason from an earlier one.
            reasons[is_held_out] = np.where(run.reasons == "", reasons[is_held_out], run.reasons)
        for reason, is_unscorable in self._unscorable.items():
            reasons[is_unscorable] = reason
        return Counter(reason for reason in reasons[self.answered] if reason)

    # Scores

    @cached_property
    def _covariate_codes(self) -> Ints:
        """A code for each row, which rows with the same covariates share.

        Such rows count as ties in the AUC and the concordance, although different folds predict
        them a little differently.
        """
        design = self.dataset.design
        columns: list[Any] = [design.X, design.pattern, np.nan_to_num(design.offset)]
        if design.structure.effects is not None:
            columns.append(design.structure.effects.codes.T)
        # Adding zero turns -0.0 into 0.0, which would otherwise have another hash.
        frame = pd.DataFrame(np.column_stack(columns) + 0.0)
        codes, _ = pd.factorize(pd.util.hash_pandas_object(frame, index=False))
        return codes

    @cached_property
    def evaluation(self) -> Evaluation:
        """The predictions beside the responses, ready to be scored."""
        design = self.dataset.design
        sample_weights = design.structure.sample_weights
        rows = Predicted(
            outcome=design.outcome,
            model_rows=design.structure.model_rows,
            eta=self.etas[AVERAGE, 0],
            # Where a variable of the formula's offset is missing, only the rest is known.
            offset=np.where(np.isnan(design.offset), design.given_offset, design.offset),
            var_weights=design.var_weights,
            weights=np.ones(len(design.y)) if sample_weights is None else sample_weights,
            covariate_codes=self._covariate_codes,
        )
        survey = None if self.folds.is_rolling else design.structure.survey
        return Evaluation(
            model=self.dataset.model,
            index=self.dataset.index,
            used_rows=self.dataset.used_rows,
            rows=rows,
            strata=design.structure.strata,
            etas=self.etas,
            risks=self._risks,
            horizon=self.horizon.time,
            start=self.horizon.start,
            is_scored=self.is_scored,
            complete=self.complete,
            units=Units(self.folds.units, survey, self.folds.is_serial, self.folds.survey_factors),
            is_refitted=True,
        )


def run_validation(
    setup: Setup, folds: Any, repeats: int, rng: Any, n_jobs: Any, time: Any, horizon: Any
) -> HeldOut:
    """Repeat a fit's whole procedure without each fold in turn, and predict the fold.

    `setup` is that of the fit. The other arguments are those of the results' ``validate``.
    """
    # The call has the data and the options as the user gave them, before any automatic choice.
    call = setup.call
    dataset = call.dataset
    check_jobs(n_jobs)
    check_options(setup.plan.model, [Option.VALIDATE])
    _check_no_leakage(dataset)
    partition = make_folds(dataset, folds=folds, repeats=repeats, rng=rng, time=time)
    _check_effects_span_folds(dataset, partition)

    design = dataset.design
    chosen_horizon = choose_horizon(
        dataset.model,
        design.outcome.take(design.has_response),
        horizon,
        has_many_strata=design.structure.many_strata,
    )

    n_fits = partition.n_folds * partition.n_repeats
    run_one_fold = partial(run_fold, call, partition, chosen_horizon)
    runs = run_tasks(run_one_fold, n_fits, n_jobs=n_jobs, label="Validating")
    is_left_out = ~np.isin(dataset.used_rows, setup.dataset.used_rows)
    held_out = HeldOut(
        dataset=dataset,
        folds=partition,
        runs=runs,
        is_left_out=is_left_out,
        requested_horizon=chosen_horizon,
    )

    if held_out.is_scored.sum() < 2:
        failure = commonest_message(run.failure for run in runs)
        advice = (
            f"The fits failed: {failure}" if failure else "Use more folds, or missing='impute'."
        )
        raise MamissError(
            "Nothing can be scored, since fewer than two held-out rows have both a response and a "
            f"prediction. {advice}"
        )
    return held_out


def commonest_message(messages: Iterable[str]) -> str:
    """Return the most frequent of the messages that are not empty, or "" if all are empty."""
    counts = Counter(message for message in messages if message)
    if not counts:
        return ""
    message, _ = counts.most_common()[0]
    return message


def _check_no_leakage(dataset: Dataset) -> None:
    """Refuse data in which the covariates of a row were computed from other rows' responses."""
    if dataset.completions:
        raise MamissError(
            "Completed frames were imputed from the responses of all rows, so no row can be held "
            "out. Pass the original data with missing=Impute(method), where method may be your own "
            "function or imputer."
        )

    names = [variable.name for variable in dataset.table.variables]
    covariate_names = names[: dataset.n_covariates]
    response_names = {names[j] for j in dataset.response.factor.sources} - set(covariate_names)

    leaking_names = []
    for name in covariate_names:
        # Only a derived variable has a recipe, and one that reads other rows has no expression.
        # `sources` lists only what it reads in its own row. So a group's mean of the response is
        # refused, but a lag of the response is not.
        recipe = dataset.recipes.get(name)
        if recipe is None or recipe.expression is not None:
            continue
        if response_names & set(recipe.sources):
            leaking_names.append(name)
    if leaking_names:
        raise MamissError(
            f"{listing(leaking_names)} is computed from the responses of all rows, so no row can "
            "be held out. Leave it out, or write the grouping as a term, C(g)."
        )


def _check_effects_span_folds(dataset: Dataset, folds: Folds) -> None:
    """Refuse folds in which no held-out row could have an estimate of some absorbed effect."""
    levels = dataset.design.structure.effects
    codes_by_effect = () if levels is None else levels.codes
    for effect, codes in zip(dataset.effects, codes_by_effect, strict=True):
        if not nested(codes, folds.labels[0]):
            continue
        if folds.is_rolling:
            remedy = (
                f"Remove {effect.name!r} after '|' in the formula; or, if its levels are the units "
                "of a panel, name the column of periods in time=."
            )
        else:
            remedy = (
                "To predict further rows of the same levels, fit without groups=, or use "
                f"validate('rolling', time=...). To predict new levels, remove {effect.name!r} "
                "after '|' in the formula."
            )
        raise MamissError(
            f"Each level of {effect.name!r} lies in one fold, so the fit without that fold has "
            f"no effect to predict its rows with. {remedy}"
        )
