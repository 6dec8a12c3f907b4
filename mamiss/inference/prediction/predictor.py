"""Finding the average that predicts each row."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask, members, unique_rows
from ...checks import check_choice, counted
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
from ..errors.calibrated import Calibrated, inference_of
from ..errors.pooling import Inference, Pooled
from ..identification.null_space import Aliasing, NullSpace, causes_of, unestimable_rows
from .effects import Effects, warn_of_unknown_effects
from .noise import check_observations, group_variances, residual_variance
from .overflow import checked_means
from .reduced import Reduced
from .survival import curves_frame, hazard_errors, survival_curves, with_limits

# The user's exog, offset and exposure.
NewRows = tuple[Any, Any, Any]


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


class Predictor:
    """Finds, for each row, the average that can predict it."""

    def __init__(self, setup: Setup, inference: Inference, aliasing: Aliasing) -> None:
        self._setup, self._inference, self._progress = setup, inference, setup.progress
        self._reduced = Reduced(setup.plan, setup.dataset.design, inference.estimates[0])
        self._params: dict[bytes, tuple[Floats, Effects | None] | None] = {}
        self._aliasing = aliasing
        self._null_spaces: dict[bytes, NullSpace] = {}

    @cached_property
    def _marginal(self) -> GapFiller | None:
        return self._setup.plan.strategy.gap_filler(self._inference.fitted(self._setup.dataset))

    def _design(self, rows: NewRows, which: str, reference: str) -> tuple[Design, Table]:
        """With `reference="mean"`, the offset takes off the average row's linear predictor."""
        check_choice("which", which, ("mean", "linear"))
        self._check_reference(reference)
        design, table = new_design(self._setup.dataset, *rows)
        return self._without_gaps(design, table, which, reference), table

    def _check_reference(self, reference: str) -> None:
        check_choice("reference", reference, ("zero", "mean"))
        if reference == "mean" and self.typical is None:
            raise MamissError(
                "reference='mean' serves Cox models, whose predictions are ratios. This model "
                "predicts a mean of its own, so leave reference out."
            )

    def _without_gaps(self, design: Design, table: Table, which: str, reference: str) -> Design:
        level = 0.0 if self.typical is None else self.typical @ self._inference.params
        if self._marginal is not None:  # which averages ratios, and those to zero may overflow
            design = self._marginal.equivalent(_shifted(design, -level), table, which)
            design = _shifted(design, level)
        return _shifted(design, -level) if reference == "mean" else design

    def means(self, eta: Floats, what: str = "The prediction", reference: str = "zero") -> Floats:
        remedy = "Check those rows for extreme values or other units, or use which='linear'."
        if self.typical is not None and reference == "zero":
            remedy = (
                "These are hazard ratios to a row whose columns are all zero, such as the year 0. "
                "For ratios to the average row, use predict(reference='mean')."
            )
        return checked_means(self._setup.plan.model.link, eta, what, remedy)

    @contextmanager
    def _groups(self, design: Design) -> Iterator[Iterator[tuple[Ints, Floats, Mask | None]]]:
        """Rows, their columns and, if they lack a term of the fit, those they have."""
        strategy, layout = self._setup.plan.strategy, self._setup.dataset.layout
        needed = self._setup.plan.space.term_of[self._inference.columns]
        whole: Mask = design.observed[:, needed].all(axis=1)
        X = design.X if layout.loadings is not None else layout.gradients(design.X)
        if strategy.fills_gaps or whole.all():
            yield iter([(np.arange(len(X)), X, None)])
            return
        unneeded = self._setup.plan.space.formula.is_instrument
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
        main, setup = self._inference, self._setup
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
            self._null_spaces[key] = self._aliasing.of(self._inference.estimates)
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
        estimate = self._inference.estimates[0]
        if not self._setup.plan.model.capabilities.relative:
            return None
        return estimate.sample.design.X[estimate.fits.problem.complete.rows].mean(axis=0)

    def level(self, params: Floats) -> float:
        """What puts a smaller average on the whole one's scale, where no intercept does."""
        return (
            0.0 if self.typical is None else float(self.typical @ (self._inference.params - params))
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
        """As `_predictors`, for the means, and without a warning. Ratios are to the mean row."""
        reference = "zero" if self.typical is None else "mean"
        design = self._without_gaps(design, table, "mean", reference)
        eta, shifts = self._predictors(design)
        eta[self._unestimable(design, ~np.isnan(eta + shifts), quiet=True)] = np.nan
        return eta, shifts

    @watched("Predicting")
    def predict(self, given: NewRows, which: str, reference: str) -> Any:
        design, table = self._design(given, which, reference)
        index, (eta, shifts) = table.index, self._predictors(design)
        self._report_gaps(eta, design)
        warn_of_unknown_effects(shifts, eta)
        eta += shifts
        eta[self._unestimable(design, ~np.isnan(eta))] = np.nan
        return pd.Series(eta if which == "linear" else self.means(eta, reference=reference), index)

    def curves(self, inference: Inference) -> SurvivalCurves:
        return survival_curves(self._setup.dataset, map(_on_complete_rows, inference.estimates))

    @watched("Predicting")
    def survival(self, exog: Any, times: Any, offset: Any, alpha: float | None) -> pd.DataFrame:
        dataset, times = self._setup.dataset, read_times(times)
        main, se = self.curves(self._inference), "revised" if alpha is None else self._inference.se
        design, table = new_design(dataset, exog, offset, None, labelled=True)
        strata, offsets = design.structure.strata, design.offset[:, None]
        assert strata is not None
        found, longest = np.full((len(strata), len(times)), np.nan), main.longest[strata]
        columns, errors = (
            design.with_gaps(np.arange(len(design.names))),
            np.zeros((3, *found.shape)),
        )
        drawn = np.zeros(len(strata), dtype=bool)
        for rows, X, more in () if self._marginal is None else self._marginal.draws(table):
            found[rows] = main.at(X, more + design.given_offset[rows, None], strata[rows], times)
            columns[rows], drawn[rows] = np.ma.masked_invalid(X).mean(axis=1).filled(np.nan), True
        with self._groups(design) as groups:
            for rows, X, observed in groups:
                if (inference := self.repeated(observed, se)) is None:
                    continue
                curves = main if observed is None else self.curves(inference)
                own = curves.at(X[:, None], offsets[rows], strata[rows], times)
                found[rows] = np.where(drawn[rows, None], found[rows], own)
                longest[rows] = curves.longest[strata[rows]]
                if alpha is not None:
                    samples = [_baseline_rows(e, inference.covariance) for e in inference.estimates]
                    new = columns[rows], strata[rows]
                    errors[:, rows] = hazard_errors(curves, inference, samples, new, times)
        self._report_gaps(np.where(np.isnan(longest), 0.0, found[:, 0]), design)
        filled = replace(design, X=np.nan_to_num(columns))
        found[self._unestimable(filled, ~np.isnan(found[:, 0]))] = np.nan
        frame = curves_frame(found, longest, table.index, times)
        return frame if alpha is None else with_limits(frame, errors, alpha)

    @watched("Predicting")
    def with_errors(
        self, given: NewRows, which: str, reference: str
    ) -> tuple[Pooled, pd.Index, Callable[[], tuple[Floats, Floats]]]:
        """The linear predictors, and what gives the `noise` of their rows."""
        if self._setup.dataset.effects:
            raise MamissError(
                "Absorbed effects have no standard errors, so predictions have none either. Use "
                "predict(), or put C(g) in the formula and in always=."
            )
        design, table = self._design(given, which, reference)
        linear = Pooled.blank(len(table.index))
        with self._groups(design) as groups:
            for rows, X, observed in groups:
                inference = self.repeated(observed, self._inference.se)
                if inference is None:
                    continue
                pooled = self._contrasts(inference, design, rows, X)
                eta = pooled.value + design.offset[rows]
                if observed is not None and self.typical is not None:
                    X = np.where(observed[design.term_of], X, self.typical)
                    eta += self.level(inference.params)
                    pooled = self._inference.contrasts(X)
                if reference == "mean":  # the average row's own error is not part of a ratio
                    pooled = self._inference.contrasts(X - self.typical)
                linear.assign(rows, pooled.moved_to(eta))
        self._report_gaps(linear.value, design)
        linear.se[np.isnan(linear.value)] = np.nan
        linear = linear.without(self._unestimable(design, ~np.isnan(linear.value)))
        return linear, table.index, partial(self.noise, design, table, given[0] is None)

    @watched("Predicting")
    def noise(self, design: Design, table: Table, fitted_rows: bool) -> tuple[Floats, Floats]:
        """The variance of new observations about their predictions, and its degrees of freedom."""
        plan = self._setup.plan
        check_observations(self._setup.dataset, fitted_rows)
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
            params = self._setup.dataset.layout.matrix(self._inference.params)
            variance[rows] += np.nanvar(X @ params + offsets, axis=1)
        return variance, df

    def _contrasts(self, inference: Inference, design: Design, rows: Ints, X: Floats) -> Pooled:
        """A row may have all that the candidates need, and still lack a term of the union."""
        pooled, plan = inference.contrasts(X), self._setup.plan
        if inference is not self._inference or not isinstance(inference, Calibrated):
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
        elif self._setup.plan.strategy.prediction == "none":
            cause = (
                "this fit predicts only complete rows; missing='available' or 'impute' can do more"
            )
        warn(
            f"The prediction is NaN for {counted(count, 'row')} of {len(eta):,} with gaps: {cause}."
        )
