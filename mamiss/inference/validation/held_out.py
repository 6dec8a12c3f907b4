"""The held-out predictions of all the folds of a validation, and their scores.

`run_validation` runs the validation. Each fit predicts its held-out rows twice: by the average, and
by the *union model*, which has every term and serves as a benchmark. A score, such as the deviance
or the AUC, pools the predictions of all the folds. It comes with each row's *influence*, which is
that row's part of the score's error to first order. The standard error follows from those.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask, compact_codes
from ...checks import listing
from ...design.dataset import Dataset
from ...exceptions import MamissError
from ...fitting.effects.levels import nested
from ...fitting.validation.accuracy import Predicted, Score
from ...parallel import check_jobs, run_tasks
from ...planning.combinations import check_options
from ...planning.resolve import Setup
from ...spec.capabilities import Option
from .folds import Folds, make_folds
from .runs import AVERAGE, UNION_MODEL, FoldRun, run_fold

# The square of a larger influence would come near the largest float, which is about 1e308.
_LARGEST_INFLUENCE = 1e150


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
    edges : ndarray of shape (n_rows,)
        The rows that the original fit left out at the ends of a series, such as those without
        their lags.
    """

    dataset: Dataset
    folds: Folds
    runs: list[FoldRun]
    edges: Mask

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
    def _lacks_prediction(self) -> Mask:
        """Which rows have no prediction in some repeat, of shape (2, n_rows) as in `etas`."""
        return np.any(np.isnan(self.etas), axis=(1, 3))

    @property
    def answered(self) -> Mask:
        """Which rows have a response, and are not among the `edges`."""
        return self.dataset.design.has_response & ~self.edges

    @cached_property
    def is_scored(self) -> Mask:
        """Which rows have a response, and a prediction in every repeat."""
        return self.answered & ~self._lacks_prediction[AVERAGE]

    @cached_property
    def complete(self) -> Mask:
        """Which rows have every covariate."""
        dataset = self.dataset
        is_missing = dataset.table.missing[dataset.used_rows, : dataset.n_covariates]
        return ~np.any(is_missing, axis=1)

    @property
    def has_union(self) -> bool:
        """Whether the union model predicts every scored row, so that its scores are comparable."""
        return not self._lacks_prediction[UNION_MODEL, self.is_scored].any()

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
        """The number of held-out rows with a response and no prediction, for each reason."""
        reasons = np.full(len(self.is_scored), "", dtype=object)
        for fit_number, run in enumerate(self.runs):
            _, is_held_out = self.folds.split(fit_number)
            # A row that this repeat predicts keeps any reason from an earlier one.
            reasons[is_held_out] = np.where(run.reasons == "", reasons[is_held_out], run.reasons)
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

    def predictions_by_repeat(self, rows: Ints, union: bool = False) -> list[Predicted]:
        """Return these rows with their predictions, once for each repeat.

        The predictions are those of the average, or with `union` those of the union model.
        """
        design = self.dataset.design.take(rows)
        sample_weights = design.structure.sample_weights
        if sample_weights is None:
            row_weights: Floats = np.ones(len(rows))
        else:
            row_weights = sample_weights / sample_weights.max()
        # Where a variable of the formula's offset is missing, only the rest of the offset is known.
        offset = np.where(np.isnan(design.offset), design.given_offset, design.offset)

        eta_by_repeat = self.etas[UNION_MODEL if union else AVERAGE]
        eta_shape = (len(rows), *self.dataset.model.link.shape)
        return [
            Predicted(
                outcome=design.outcome,
                model_rows=design.structure.model_rows,
                eta=eta[rows].reshape(eta_shape),
                offset=offset,
                var_weights=design.var_weights,
                weights=row_weights,
                covariate_codes=self._covariate_codes[rows],
            )
            for eta in eta_by_repeat
        ]

    def scores(self, rows: Ints, union: bool = False) -> dict[str, Score]:
        """Return the model's scores on these rows by name, each averaged over the repeats."""
        model = self.dataset.model
        mean_scores = {}
        # The validation's warnings explain any score that is not finite.
        with np.errstate(all="ignore"):
            by_repeat = [
                model.accuracy(repeat) for repeat in self.predictions_by_repeat(rows, union)
            ]
            for name in by_repeat[0]:
                value = np.mean([scores[name].value for scores in by_repeat])
                influence = np.mean([scores[name].influence for scores in by_repeat], axis=0)
                mean_scores[name] = Score(float(value), influence)
        return mean_scores

    def standard_error(self, influence: Floats, rows: Ints) -> float:
        """Return the standard error of a score, from the `influence` of each of these rows on it.

        The predictions are taken as fixed. With the sums s of the influences within G units, the
        variance is ``G / (G - 1) * sum(s ** 2)``. If the units are periods, Newey and West's terms
        for neighbouring periods are added. A survey has the variance of its design instead, unless
        the folds are rolling.
        """
        from statsmodels.stats.sandwich_covariance import S_hac_simple

        unit_sums = np.bincount(compact_codes(self.folds.units[rows]), weights=influence)
        n_units = len(unit_sums)
        # The negated comparison catches NaN too.
        if n_units < 2 or not np.abs(unit_sums).max() < _LARGEST_INFLUENCE:
            return np.nan

        survey = self.dataset.design.structure.survey
        if survey is not None and not self.folds.is_rolling:
            if self.folds.survey_factors is not None:
                influence = influence * self.folds.survey_factors[rows]
            variance = survey.take(rows).meat(influence[:, None])[0, 0]
            return float(np.sqrt(variance))

        n_lags = 0
        if self.folds.is_serial:
            newey_west_lags = int(4 * (n_units / 100) ** (2 / 9))  # their rule of thumb
            n_lags = min(newey_west_lags, n_units - 2)
        sum_of_squares = S_hac_simple(unit_sums, nlags=n_lags).item()
        return float(np.sqrt(max(sum_of_squares, 0) * n_units / (n_units - 1)))


def run_validation(
    setup: Setup, folds: Any, repeats: int, rng: Any, n_jobs: Any, time: Any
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

    n_fits = partition.n_folds * partition.n_repeats
    runs = run_tasks(partial(run_fold, call, partition), n_fits, n_jobs=n_jobs, label="Validating")
    is_edge = ~np.isin(dataset.used_rows, setup.dataset.used_rows)
    held_out = HeldOut(dataset=dataset, folds=partition, runs=runs, edges=is_edge)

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
