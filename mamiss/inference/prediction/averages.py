"""The predictor of an average of coefficients, which finds the average that serves each row."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask, members, unique_rows
from ...checks import counted
from ...design.matrix import Design
from ...design.new_rows import new_design
from ...exceptions import MamissError, warn
from ...fitting.errors.covariance import Covariance
from ...fitting.problem import Problem
from ...intake.columns import read_times
from ...intake.variables import Table
from ...missing.sample import GapFiller
from ...parallel import one_thread
from ...pipeline import Estimate
from ...planning.resolve import Setup
from ...progress import stage, watched
from ...spec.protocols import SurvivalCurves
from ...spec.scale import ResponseScale
from ..errors.calibrated import Calibrated, inference_of
from ..errors.pooling import Inference, Pooled
from ..identification.null_space import Aliasing, NullSpace, causes_of, unestimable_rows
from .base import FittedPredictor, Mixture, NewRows, Noise
from .effects import Effects, warn_of_unknown_effects
from .in_sample import random_effects, random_part
from .noise import check_observations, group_variances, residual_variance
from .reduced import Reduced
from .survival import curves_frame, hazard_errors, survival_curves, with_limits


def _key(observed: Mask | None) -> bytes:
    return b"" if observed is None else np.packbits(observed).tobytes()


def _shifted(design: Design, level: Any) -> Design:
    if not level:
        return design
    return replace(design, offset=design.offset + level, given_offset=design.given_offset + level)


def _baseline_rows(estimate: Estimate, how: Covariance) -> tuple[Floats, Floats, Ints | None]:
    rows = estimate.fits.problem.complete.rows
    units = None if how.kind == "nonrobust" else rows if how.groups is None else how.groups[rows, 0]
    return estimate.params, estimate.sample.design.X[rows], units


def _on_complete_rows(estimate: Estimate) -> tuple[Floats, Floats, Problem]:
    rows, params = estimate.fits.problem.complete, estimate.params
    return params, estimate.sample.design.X[rows.rows] @ params + rows.offset, rows


class AveragePredictor(FittedPredictor):
    """The predictor of a model in which each row has one linear predictor.

    A row with gaps is predicted by an average without the terms that it lacks. After imputation
    it gets instead the one design whose prediction is the mean over its gaps.
    """

    def __init__(self, setup: Setup, inference: Inference, aliasing: Aliasing) -> None:
        is_ratio = setup.plan.model.response_scale.is_ratio
        super().__init__(setup, ("zero", "mean") if is_ratio else ("zero",))
        self.inference = inference
        self._reduced = Reduced(setup.plan, setup.dataset.design, inference.estimates[0])
        self._params: dict[bytes, tuple[Floats, Effects | None] | None] = {}
        self._aliasing = aliasing
        self._null_spaces: dict[bytes, NullSpace] = {}

    @cached_property
    def _marginal(self) -> GapFiller | None:
        return self.setup.plan.strategy.gap_filler(self.inference.fitted(self.setup.dataset))

    def _without_gaps(
        self, design: Design, table: Table, scale: ResponseScale, reference: str
    ) -> Design:
        """With `reference="mean"`, the offset takes off the average row's linear predictor."""
        level = 0.0 if self.typical is None else self.typical @ self.inference.params
        if self._marginal is not None:  # which averages ratios, and those to zero may overflow
            which = "linear" if scale.is_linear else "mean"
            design = self._marginal.equivalent(_shifted(design, -level), table, which)
            design = _shifted(design, level)
        return _shifted(design, -level) if reference == "mean" else design

    def _new_design(self, rows: NewRows) -> tuple[Design, Table]:
        return new_design(self.setup.dataset, rows.exog, rows.offset, rows.exposure)

    @contextmanager
    def _groups(self, design: Design) -> Iterator[Iterator[tuple[Ints, Floats, Mask | None]]]:
        """Rows, their columns and, if they lack a term of the fit, those they have."""
        strategy, layout = self.setup.plan.strategy, self.setup.dataset.layout
        needed = self.setup.plan.space.term_of[self.inference.columns]
        whole: Mask = design.observed[:, needed].all(axis=1)
        X = design.X if layout.loadings is not None else layout.gradients(design.X)
        if strategy.fills_gaps or whole.all():
            yield iter([(np.arange(len(X)), X, None)])
            return
        unneeded = self.setup.plan.space.formula.is_instrument
        observed, which = unique_rows(design.observed | whole[:, None] | unneeded)
        groups = (
            (rows, X[rows], None if terms.all() else terms)
            for terms, rows in zip(observed, members(which[design.pattern]), strict=False)
            if len(rows) and (terms.all() or strategy.prediction == "repeat")
        )
        with stage("Predicting patterns", len(observed)) as work, one_thread():
            yield work.each(groups)

    def repeated(
        self, observed: Mask | None, se: str, estimates_only: bool = False
    ) -> Inference | None:
        main, setup = self.inference, self.setup
        if observed is None:
            return main
        try:
            estimate = self._reduced.estimate(observed, estimates_only)
        except MamissError:  # no usable candidate; the rows are counted in a warning
            return None
        plan = replace(setup.plan, space=setup.plan.space.within(observed))
        if _key(observed) not in self._null_spaces:
            self._null_spaces[_key(observed)] = self._aliasing.of([estimate])
        return inference_of(plan, [estimate], main.covariance, se)

    def params_for(self, observed: Mask | None) -> tuple[Floats, Effects | None] | None:
        # Only coefficients are kept: whole fits would grow with rows times patterns.
        key = _key(observed)
        if key not in self._params:
            inference = self.repeated(observed, "revised", estimates_only=True)
            self._params[key] = (
                None if inference is None else (inference.params, Effects.of(inference.estimates))
            )
        return self._params[key]

    def null_space_for(self, observed: Mask | None) -> NullSpace:
        """Return what the average cannot estimate that predicts rows with these terms."""
        key = _key(observed)
        if observed is None and key not in self._null_spaces:
            self._null_spaces[key] = self._aliasing.of(self.inference.estimates)
        elif key not in self._null_spaces and self.params_for(observed) is None:
            self._null_spaces[key] = self._aliasing.of([])
        return self._null_spaces[key]

    def _unestimable(self, design: Design, predicted: Mask, quiet: bool = False) -> Mask:
        """Return (n,) which of the `predicted` rows the data cannot estimate, with a warning."""
        lost, causes = np.zeros(len(design.X), dtype=bool), []
        # The averages that predicted these rows have left their null spaces here.
        if not any(
            each.relations for each in (self.null_space_for(None), *self._null_spaces.values())
        ):
            return lost
        filled, effects = self._marginal is not None, design.structure.effects
        with self._groups(design) as groups:
            for rows, _, observed in groups:
                null_space = self.null_space_for(observed)
                if not null_space.relations:
                    continue
                rows = rows[predicted[rows]]
                terms = design.observed[design.pattern[rows]]
                levels = None if effects is None else effects.take(rows)
                broken = null_space.broken_by(design.X[rows], terms, levels, filled)
                lost[rows] = broken.any(axis=1)
                causes += causes_of(null_space.relations, broken)
        if lost.any() and not quiet:
            warn(unestimable_rows(lost, causes))
        return lost

    @cached_property
    def typical(self) -> Floats | None:
        """The mean row of a model whose predictor has no level of its own."""
        estimate = self.inference.estimates[0]
        if not self._scale.is_ratio:
            return None
        return estimate.sample.design.X[estimate.fits.problem.complete.rows].mean(axis=0)

    def level(self, params: Floats) -> float:
        """What puts a smaller average on the whole one's scale, where no intercept does."""
        return (
            0.0 if self.typical is None else float(self.typical @ (self.inference.params - params))
        )

    def _predictors(self, design: Design) -> tuple[Floats, Floats]:
        """The linear predictors without any absorbed effects, and those effects."""
        eta, shifts = np.full(len(design.X), np.nan), np.zeros(len(design.X))
        with self._groups(design) as groups:
            for rows, X, observed in groups:
                if (found := self.params_for(observed)) is not None:
                    params, effects = found
                    eta[rows] = X @ params + design.offset[rows] + self.level(params)
                    if effects is not None and design.structure.effects is not None:
                        shifts[rows] = effects.at(design.structure.effects, rows)
        return eta, shifts

    def held_out(self, design: Design, table: Table) -> tuple[Floats, Floats]:
        """Return the predictors of the means, and any absorbed effects, without a warning.

        Ratios are to the mean row.
        """
        design = self._without_gaps(design, table, self._scale, self._references[-1])
        eta, shifts = self._predictors(design)
        eta[self._unestimable(design, ~np.isnan(eta + shifts), quiet=True)] = np.nan
        return eta, shifts

    def _mixtures(
        self, rows: NewRows, scale: ResponseScale, reference: str
    ) -> tuple[pd.Index, Iterable[Mixture]]:
        design, table = self._new_design(rows)
        design = self._without_gaps(design, table, scale, reference)
        eta, shifts = self._predictors(design)
        self._report_gaps(eta, design)
        warn_of_unknown_effects(shifts, eta)
        eta += shifts
        eta[self._unestimable(design, ~np.isnan(eta))] = np.nan
        return table.index, [Mixture.certain(eta)]

    @cached_property
    def _fixed_part(self) -> Floats:
        return self.predicted(NewRows(), "linear", None).to_numpy()

    @cached_property
    def random_effects(self) -> list[Floats] | None:
        """For each random term, its levels' likeliest effects; None without any."""
        dataset = self.setup.dataset
        if not dataset.model.random_terms:
            return None
        return random_effects(dataset, self.inference.estimates, self._fixed_part)

    def fitted_values(self) -> Any:
        """Return the predictions of the fit's own rows, with their groups' random effects."""
        if self.random_effects is None:
            return super().fitted_values()
        dataset = self.setup.dataset
        eta = self._fixed_part + random_part(dataset, self.random_effects)
        return pd.Series(self._checked(self._scale, "zero", eta, "The prediction"), dataset.index)

    def curves(self, inference: Inference) -> SurvivalCurves:
        return survival_curves(self.setup.dataset, map(_on_complete_rows, inference.estimates))

    @watched("Predicting")
    def survival(self, rows: NewRows, times: Any, alpha: float | None) -> pd.DataFrame:
        dataset, times = self.setup.dataset, read_times(times)
        main, se = self.curves(self.inference), "revised" if alpha is None else self.inference.se
        design, table = new_design(dataset, rows.exog, rows.offset, None, labelled=True)
        strata, offsets = design.structure.strata, design.offset[:, None]
        assert strata is not None
        found, longest = np.full((len(strata), len(times)), np.nan), main.longest[strata]
        columns, errors = (
            design.with_gaps(np.arange(len(design.names))),
            np.zeros((3, *found.shape)),
        )
        drawn = np.zeros(len(strata), dtype=bool)
        for part, X, more in () if self._marginal is None else self._marginal.draws(table):
            found[part] = main.at(X, more + design.given_offset[part, None], strata[part], times)
            columns[part], drawn[part] = np.ma.masked_invalid(X).mean(axis=1).filled(np.nan), True
        with self._groups(design) as groups:
            for part, X, observed in groups:
                if (inference := self.repeated(observed, se)) is None:
                    continue
                curves = main if observed is None else self.curves(inference)
                own = curves.at(X[:, None], offsets[part], strata[part], times)
                found[part] = np.where(drawn[part, None], found[part], own)
                longest[part] = curves.longest[strata[part]]
                if alpha is not None:
                    samples = [_baseline_rows(e, inference.covariance) for e in inference.estimates]
                    new = columns[part], strata[part]
                    errors[:, part] = hazard_errors(curves, inference, samples, new, times)
        self._report_gaps(np.where(np.isnan(longest), 0.0, found[:, 0]), design)
        filled = replace(design, X=np.nan_to_num(columns))
        found[self._unestimable(filled, ~np.isnan(found[:, 0]))] = np.nan
        frame = curves_frame(found, longest, table.index, times)
        return frame if alpha is None else with_limits(frame, errors, alpha)

    def _estimates(
        self, rows: NewRows, scale: ResponseScale, reference: str
    ) -> tuple[Pooled, pd.Index, Noise]:
        if self.setup.dataset.effects:
            raise MamissError(
                "Absorbed effects have no standard errors, so predictions have none either. Use "
                "predict(), or put C(g) in the formula and in always=."
            )
        design, table = self._new_design(rows)
        design = self._without_gaps(design, table, scale, reference)
        linear = Pooled.blank(len(table.index))
        with self._groups(design) as groups:
            for part, X, observed in groups:
                inference = self.repeated(observed, self.inference.se)
                if inference is None:
                    continue
                pooled = self._contrasts(inference, design, part, X)
                eta = pooled.value + design.offset[part]
                if observed is not None and self.typical is not None:
                    X = np.where(observed[design.term_of], X, self.typical)
                    eta += self.level(inference.params)
                    pooled = self.inference.contrasts(X)
                if reference == "mean":  # the average row's own error is not part of a ratio
                    pooled = self.inference.contrasts(X - self.typical)
                linear.assign(part, pooled.moved_to(eta))
        self._report_gaps(linear.value, design)
        linear.se[np.isnan(linear.value)] = np.nan
        linear = linear.without(self._unestimable(design, ~np.isnan(linear.value)))
        return linear, table.index, partial(self.noise, design, table, rows.exog is None)

    @watched("Predicting")
    def noise(self, design: Design, table: Table, fitted_rows: bool) -> tuple[Floats, Floats]:
        """The variance of new observations about their predictions, and its degrees of freedom."""
        plan = self.setup.plan
        check_observations(self.setup.dataset, fitted_rows)
        variance, df = np.full((2, len(design.X)), np.nan)
        with self._groups(design) as groups:
            for rows, _, observed in groups:
                if (inference := self.repeated(observed, "revised")) is not None:
                    variance[rows], df[rows] = np.mean(
                        list(map(residual_variance, inference.estimates)), 0
                    )
                    added = [group_variances(e, design, rows) for e in inference.estimates]
                    variance[rows] += np.mean(added, axis=0)
        variance /= np.where(design.var_weights > 0, design.var_weights, np.nan)
        if plan.strategy.prediction == "zero" and design.term_gaps.any():
            raise MamissError(
                "missing='zero' knows nothing of the spread of a gap, so obs=True serves only "
                "complete rows. Use missing='available' or 'impute'."
            )
        for rows, X, offsets in () if self._marginal is None else self._marginal.draws(table):
            params = self.setup.dataset.layout.matrix(self.inference.params)
            variance[rows] += np.nanvar(X @ params + offsets, axis=1)
        return variance, df

    def _contrasts(self, inference: Inference, design: Design, rows: Ints, X: Floats) -> Pooled:
        """A row may have all that the candidates need, and still lack a term of the union."""
        pooled, plan = inference.contrasts(X), self.setup.plan
        if inference is not self.inference or not isinstance(inference, Calibrated):
            return pooled
        if plan.strategy.fills_gaps:
            return pooled
        patterns, which = unique_rows((design.observed | ~plan.space.allowed)[design.pattern[rows]])
        contrasts = Pooled.blank(len(X))
        contrasts.assign(slice(None), pooled)
        for observed, sharing in zip(patterns, members(which), strict=True):
            if not observed.all():
                smaller = replace(plan, space=plan.space.within(observed))
                own = inference_of(smaller, inference.estimates, inference.covariance, "calibrated")
                contrasts.assign(sharing, own.contrasts(X[sharing]))
        return contrasts

    def _report_gaps(self, eta: Floats, design: Design) -> None:
        count = int((np.isnan(eta) & ~np.isnan(design.given_offset)).sum())
        if not count:
            return
        cause = "no candidate can do without what they lack"
        if np.isnan(design.offset[np.isnan(eta) & ~np.isnan(design.given_offset)]).all():
            cause = "they lack a variable of the offset"
        elif self.setup.plan.strategy.prediction == "none":
            cause = (
                "this fit predicts only complete rows; missing='available' or 'impute' can do more"
            )
        warn(
            f"The prediction is NaN for {counted(count, 'row')} of {len(eta):,} with gaps: {cause}."
        )
