"""The held-out predictions of all the folds, and their scores."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask, compact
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
from .runs import Run, run_fold


@dataclass(frozen=True)
class HeldOut:
    """The `runs` of a validation, in the order of its folds and repeats.

    `edges` (n,) are the rows that the fit itself left out, at the ends of a series.
    """

    dataset: Dataset
    folds: Folds
    runs: list[Run]
    edges: Mask

    @property
    def answered(self) -> Mask:
        return self.dataset.design.answered & ~self.edges

    @cached_property
    def etas(self) -> Floats:
        """(2, repeats, n, J) the linear predictors of the average and of the union model."""
        link, shape = self.dataset.model.link, (2, *self.folds.labels.shape)
        found = np.full((*shape, link.equations), np.nan)
        for number, run in enumerate(self.runs):
            found[:, number // self.folds.count, self.folds.rows(number)[1]] = run.etas
        return found

    @cached_property
    def _lacking(self) -> Mask:
        """(2, n) the rows without a prediction in some repeat."""
        return np.isnan(self.etas).any(axis=(1, 3))

    @cached_property
    def scored(self) -> Mask:
        """(n,) the rows that have a response, and a prediction in every repeat."""
        return self.answered & ~self._lacking[0]

    @cached_property
    def complete(self) -> Mask:
        dataset = self.dataset
        return ~dataset.table.missing[dataset.used, : dataset.covariates].any(axis=1)

    @property
    def has_union(self) -> bool:
        """On fewer rows than the average's, its scores would not be comparable."""
        return not self._lacking[1, self.scored].any()

    @property
    def new_levels(self) -> float:
        return sum(run.novel[0] for run in self.runs) / len(self.folds.labels)

    @property
    def new_patterns(self) -> float:
        return sum(run.novel[1] for run in self.runs) / len(self.folds.labels)

    @cached_property
    def unpredicted(self) -> Counter[str]:
        """The held-out rows with a response and no prediction, by reason."""
        reasons = np.full(len(self.scored), "", dtype=object)
        for number, run in enumerate(self.runs):
            held = self.folds.rows(number)[1]
            reasons[held] = np.where(run.reasons == "", reasons[held], run.reasons)
        return Counter(filter(None, reasons[self.answered]))

    @cached_property
    def _kinds(self) -> Ints:
        design = self.dataset.design
        columns = [design.X, design.pattern, np.nan_to_num(design.offset)]
        columns += [] if design.structure.effects is None else [design.structure.effects.codes.T]
        hashes = pd.util.hash_pandas_object(
            pd.DataFrame(np.column_stack(columns) + 0.0), index=False
        )
        return pd.factorize(hashes)[0]

    def predicted(self, rows: Ints, union: bool = False) -> list[Predicted]:
        """These rows in each repeat."""
        design = self.dataset.design.take(rows)
        weights, labels = design.structure.sample_weights, design.structure.model_rows
        weights = np.ones(len(rows)) if weights is None else weights / weights.max()
        offset = np.where(np.isnan(design.offset), design.given_offset, design.offset)
        return [
            Predicted(
                design.outcome,
                labels,
                eta[rows].reshape(len(rows), *self.dataset.model.link.shape),
                offset,
                design.var_weights,
                weights,
                self._kinds[rows],
            )
            for eta in self.etas[int(union)]
        ]

    def scores(self, rows: Ints, union: bool = False) -> dict[str, Score]:
        """The means over the repeats."""
        with np.errstate(all="ignore"):  # the results explain what is not finite
            each = list(map(self.dataset.model.accuracy, self.predicted(rows, union)))
            return {
                name: Score(
                    float(np.mean([own[name].value for own in each])),
                    np.mean([own[name].influence for own in each], axis=0),
                )
                for name in each[0]
            }

    def error(self, influence: Floats, rows: Ints) -> float:
        """The standard error of a score on these rows, with their predictions taken as fixed."""
        from statsmodels.stats.sandwich_covariance import S_hac_simple

        sums: Floats = np.bincount(compact(self.folds.units[rows]), influence)
        if len(sums) < 2 or not np.abs(sums).max() < 1e150:
            return np.nan
        survey = self.dataset.design.structure.survey
        if survey is not None and not self.folds.rolling:
            return float(np.sqrt(survey.take(rows).meat(influence[:, None])[0, 0]))
        # Newey and West's rule for the lags.
        lags = min(int(4 * (len(sums) / 100) ** (2 / 9)), len(sums) - 2) if self.folds.serial else 0
        total = S_hac_simple(sums, nlags=lags).item()
        return float(np.sqrt(max(total, 0) * len(sums) / (len(sums) - 1)))


def hold_out(setup: Setup, folds: Any, repeats: int, rng: Any, n_jobs: Any, time: Any) -> HeldOut:
    call = setup.call
    check_jobs(n_jobs)
    check_options(setup.plan.model, [Option.VALIDATE])
    _check_repeatable(call.dataset)
    dealt = make_folds(call.dataset, folds, repeats, rng, time)
    _check_effects(call.dataset, dealt)
    count = dealt.count * len(dealt.labels)
    runs = run_tasks(partial(run_fold, call, dealt), count, n_jobs=n_jobs, label="Validating")
    found = HeldOut(call.dataset, dealt, runs, ~np.isin(call.dataset.used, setup.dataset.used))
    if found.scored.sum() < 2:
        cause = commonest(run.failure for run in runs)
        cause = f"The fits failed: {cause}" if cause else "Use more folds, or missing='impute'."
        raise MamissError(f"Under two held-out rows have a response and a prediction. {cause}")
    return found


def commonest(messages: Iterable[str]) -> str:
    return next((text for text, _ in Counter(filter(None, messages)).most_common()), "")


def _check_repeatable(dataset: Dataset) -> None:
    if dataset.completions:
        raise MamissError(
            "Completed frames were imputed from the responses of all rows, so no row can be held "
            "out. Pass the original data with missing=Impute(method), where method may be your own "
            "function or imputer."
        )
    names = [variable.name for variable in dataset.table.variables]
    response = {names[j] for j in dataset.response.factor.sources} - {*names[: dataset.covariates]}
    recipes = [(name, dataset.recipes.get(name)) for name in names[: dataset.covariates]]
    leaking = [n for n, r in recipes if r and r.expression is None and response & set(r.sources)]
    if leaking:
        raise MamissError(
            f"{listing(leaking)} is computed from the responses of all rows, so no row can be held "
            "out. Leave it out, or write the grouping as a term, C(g)."
        )


def _check_effects(dataset: Dataset, folds: Folds) -> None:
    levels = dataset.design.structure.effects
    for effect, codes in zip(dataset.effects, () if levels is None else levels.codes, strict=True):
        if nested(codes, folds.labels[0]):
            remedy = (
                f"Remove {effect.name} after '|'; or, for a panel's own units, give time="
                if folds.rolling
                else "To predict further rows of the same levels, fit without groups=, or use "
                "validate('rolling', time=...). To predict new levels, remove it after '|'"
            )
            raise MamissError(
                f"Each level of {effect.name!r} lies in one fold, so the fit without that fold has "
                f"no effect to predict its rows with. {remedy}."
            )
