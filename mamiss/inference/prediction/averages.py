"""The predictor of an average of coefficients.

`batches.py` finds the average that serves each row, and *draws* the gaps (missing values) that are
to be averaged over. This module turns those batches into predictions, survival curves and errors.

A *reduced average* repeats the procedure without some terms, and the *full average* is the fit's
own. The *union model* has every term. *Calibrated* intervals are the union model's, which corrects
them for the average's shrinkage.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Mask, members, unique_rows
from ...design.matrix import Design
from ...design.new_rows import new_design
from ...exceptions import MamissError
from ...intake.columns import read_given_time, read_times
from ...intake.variables import Table
from ...planning.resolve import Setup
from ...progress import shows_progress
from ...spec.protocols import SurvivalCurves
from ...spec.scale import ResponseScale
from ..errors.calibrated import Calibrated, inference_of
from ..errors.pooling import Inference, Pooled
from ..identification.aliasing import Aliasing
from .base import FittedPredictor, LinkedRows, NewRows
from .batches import Batch, BatchedRows, RowGroup
from .fitted_averages import Average, FittedAverages
from .in_sample import effects_of_groups, predict_random_effects, random_rows_of
from .mixtures import (
    N_NORMAL_POINTS,
    Mixture,
    NormalDeviations,
    equivalent_gradients,
    equivalent_predictors,
    mixture_of,
    range_over_draws,
)
from .noise import (
    check_observation_intervals,
    normal_limits,
    residual_variance,
    widened,
    with_errors_of_variances,
)
from .random_part import RandomRows
from .survival import (
    HazardErrors,
    average_curves,
    baseline_samples,
    conditional_curves,
    curves_frame,
    hazard_errors,
    with_given_time,
    with_limits,
)


class AveragePredictor(FittedPredictor):
    """The predictor of an average of coefficients. `several.py` extends its errors."""

    def __init__(self, setup: Setup, inference: Inference, aliasing: Aliasing) -> None:
        is_ratio = setup.plan.model.response_scale.is_ratio
        super().__init__(setup, references=("zero", "mean") if is_ratio else ("zero",))
        self.inference = inference
        self.averages = FittedAverages(setup, inference, aliasing)

    @property
    def gap_rule(self) -> str:
        """The rule of `batches.py` by which `predict` treats rows with gaps.

        In a stratified Cox model, each stratum's baseline takes up what a reduced average lacks. No
        constant then puts its hazard ratios on the full average's scale, so only curves use it.
        """
        rule = self.setup.plan.strategy.prediction
        is_stratified = self._scale.is_ratio and self.setup.dataset.model_labels is not None
        return "fill" if rule == "repeat" and is_stratified else rule

    def _new_design(self, rows: NewRows) -> tuple[Design, Table]:
        return new_design(self.setup.dataset, rows.exog, rows.offset, rows.exposure)

    def _batched(
        self, design: Design, table: Table, rule: str, centred: bool = True
    ) -> BatchedRows:
        # A draw has a gradient for each value, and a component for each point of a normal.
        cells_per_draw = self._scale.width * len(self.inference.params)
        if self.setup.dataset.model.random_terms:
            cells_per_draw += N_NORMAL_POINTS
        return BatchedRows(self.averages, design, table, rule, cells_per_draw, centred)

    # From batches to mixtures

    def _params_in_use(self, scale: ResponseScale) -> Mask:
        """Return which parameters the scale's values depend on.

        That is all of them, except that an ordinal model's linear scale leaves out the thresholds.
        """
        space = self.setup.plan.space
        is_slope = space.term_of != space.intercept
        return is_slope | scale.counts_constant

    def _draws_of_eta(self, batch: Batch, params: Floats, scale: ResponseScale) -> Mixture:
        """Return the linear predictors of a batch's draws under these coefficients."""
        coefficients = self.setup.dataset.layout.matrix(params * self._params_in_use(scale))
        eta = batch.X @ coefficients.reshape(-1, scale.link.equations)
        return Mixture(batch.rows, eta + batch.offsets[..., None], batch.shares)

    def _draws_and_deviations(
        self,
        batch: Batch,
        average: Average,
        scale: ResponseScale,
        reference: str,
        random_rows: RandomRows | None,
    ) -> tuple[Mixture, NormalDeviations | None]:
        """Return a batch's draws, and what its unknown random effects add."""
        shift = np.full(len(batch.rows), average.constant)
        if reference == "mean":
            assert self.averages.mean_row is not None
            shift -= self.averages.mean_row @ self.inference.params

        normal = None
        if random_rows is not None:
            assert average.new_group is not None
            shift += random_rows.known_part(batch.rows)
            normal = random_rows.unknown_part(batch.rows, average.new_group)

        shifted_batch = batch._replace(offsets=batch.offsets + shift[:, None])
        return self._draws_of_eta(shifted_batch, average.params, scale), normal

    def _mixtures_of(
        self,
        batched: BatchedRows,
        scale: ResponseScale,
        reference: str,
        random_rows: RandomRows | None,
    ) -> Iterator[Mixture]:
        with batched.groups() as groups:
            for _, average, batches in groups:
                for batch in batches:
                    draws, normal = self._draws_and_deviations(
                        batch, average, scale, reference, random_rows
                    )
                    yield mixture_of(draws, scale, normal)

    # Predictions

    def _mixtures(
        self, rows: NewRows, scale: ResponseScale, reference: str
    ) -> tuple[pd.Index, Iterable[Mixture]]:
        dataset = self.setup.dataset
        design, table = self._new_design(rows)
        known_effects = []
        if rows.random_effects:
            assert self.random_effects is not None
            known_effects = effects_of_groups(dataset, self.random_effects, rows.exog)
        random_rows = random_rows_of(dataset, design, known_effects)
        batched = self._batched(design, table, self.gap_rule)

        def mixtures() -> Iterator[Mixture]:
            yield from self._mixtures_of(batched, scale, reference, random_rows)
            batched.warn_of_lost_rows()

        return table.index, mixtures()

    def predict_held_out(self, design: Design, table: Table) -> tuple[Floats, Mask]:
        """Return linear predictors that give a validation's predictions, with no warning.

        Hazard ratios are to the mean row.

        Returns
        -------
        eta : ndarray of shape (n_rows, n_equations)
        lacks_effect : ndarray of bool of shape (n_rows,)
            The rows that have none because their absorbed effects were not estimated.
        """
        scale = self._scale
        reference = "mean" if scale.is_ratio else "zero"
        batched = self._batched(design, table, self.gap_rule)
        random_rows = random_rows_of(self.setup.dataset, design)

        eta = np.full((len(design.X), scale.link.equations), np.nan)
        for mixture in self._mixtures_of(batched, scale, reference, random_rows):
            eta[mixture.rows] = equivalent_predictors(mixture, scale)
        return eta, np.isnan(batched.absorbed)

    def risks_held_out(
        self, design: Design, table: Table, horizon: float, given: float | None
    ) -> Floats:
        """Return the risks of an event by the horizon that `survival` gives."""
        strata = design.structure.strata
        assert strata is not None
        times = with_given_time(np.r_[horizon], given)
        survival = np.full((len(strata), len(times)), np.nan)
        with self._batched(design, table, self.setup.plan.strategy.prediction).groups() as groups:
            for observed, _, batches in groups:
                inference = self.averages.inference_for(observed, "revised", estimates_only=True)
                curves = self.curves(inference)
                for batch in batches:
                    survival[batch.rows] = curves.at(
                        batch.X, batch.offsets, batch.shares, strata[batch.rows], times
                    )
        return 1 - conditional_curves(survival, given)[:, 0]

    @cached_property
    def random_effects(self) -> list[Floats] | None:
        """For each random term, its levels' likeliest effects; None if the model has none."""
        dataset = self.setup.dataset
        if not dataset.model.random_terms:
            return None
        fixed_part = self.predict_rows(NewRows(), which="linear", reference=None).to_numpy()
        return predict_random_effects(dataset, self.inference.estimates, fixed_part)

    # Survival curves

    def curves(self, inference: Inference) -> SurvivalCurves:
        """Return the survival curves of an average, which may be a reduced one."""
        return average_curves(self.setup.dataset, inference.estimates)

    @shows_progress("Predicting")
    def survival(
        self, rows: NewRows, times: Any, alpha: float | None, given: Any = None
    ) -> pd.DataFrame:
        times = read_times(times)
        given = read_given_time(given)
        curve_times = with_given_time(times, given)
        full_curves = self.curves(self.inference)
        # Without limits no errors are read, so the reduced averages take a kind that is cheap.
        se = "revised" if alpha is None else self.inference.se
        design, table = new_design(self.setup.dataset, rows.exog, rows.offset, None, labelled=True)
        strata = design.structure.strata
        assert strata is not None

        survival = np.full((len(strata), len(curve_times)), np.nan)
        longest_follow_up = full_curves.longest[strata]
        errors = HazardErrors.zeros(len(strata), len(times))

        batched = self._batched(design, table, self.setup.plan.strategy.prediction)
        with batched.groups() as groups:
            for observed, _, batches in groups:
                # An exported file has the curves of these same fits.
                inference = self.averages.inference_for(observed, se, estimates_only=alpha is None)
                curves = full_curves if observed is None else self.curves(inference)
                for batch in batches:
                    batch_strata = strata[batch.rows]
                    survival[batch.rows] = curves.at(
                        batch.X, batch.offsets, batch.shares, batch_strata, curve_times
                    )
                    longest_follow_up[batch.rows] = curves.longest[batch_strata]
                    if alpha is not None:
                        batch_errors = hazard_errors(
                            curves,
                            inference,
                            samples=baseline_samples(inference),
                            X=_mean_columns(batch, design),
                            strata=batch_strata,
                            times=times,
                            given=given,
                        )
                        draws = self._draws_of_eta(batch, inference.params, self._scale)
                        of_gaps = batch.leverages[:, None] * draws.variance(draws.eta)
                        errors.assign(batch.rows, batch_errors.widened(of_gaps))
        batched.warn_of_lost_rows()

        survival = conditional_curves(survival, given)
        frame = curves_frame(survival, longest_follow_up, table.index, times)
        if alpha is None:
            return frame
        return with_limits(frame, errors, alpha)

    # Standard errors

    def _linked_rows(self, rows: NewRows, scale: ResponseScale, reference: str) -> LinkedRows:
        dataset = self.setup.dataset
        if dataset.effects:
            raise MamissError(
                f"Absorbed effects, such as those of {dataset.effects[0].name!r}, have no standard "
                "errors, so predictions have none either. Use predict(); or, in place of each "
                "effect g after '|', put C(g) in the formula and in always=."
            )
        design, table = self._new_design(rows)
        random_rows = random_rows_of(dataset, design)

        estimates = Pooled.blank(len(design.X) * scale.width)
        batched = self._batched(design, table, self.gap_rule)
        with batched.groups() as groups:
            for group in groups:
                inference = self.averages.inference_for(group.observed, self.inference.se)
                for batch in group.batches:
                    positions = batch.rows[:, None] * scale.width + np.arange(scale.width)
                    batch_estimates = self._estimates_of_batch(
                        inference, group, batch, scale, reference, random_rows
                    )
                    estimates.assign(positions.ravel(), batch_estimates)
        batched.warn_of_lost_rows()
        estimates = estimates.without(np.isnan(estimates.value))

        return LinkedRows(
            pooled=estimates,
            index=table.index,
            observation_limits=partial(
                self._observation_limits, estimates, design, table, rows.exog is None
            ),
            gap_limits=partial(self._gap_limits, design, table, scale, reference),
        )

    def _estimates_of_batch(
        self,
        inference: Inference,
        group: RowGroup,
        batch: Batch,
        scale: ResponseScale,
        reference: str,
        random_rows: RandomRows | None,
    ) -> Pooled:
        """Return a batch's values, row after row, with errors on the scale of the intervals."""
        draws, normal = self._draws_and_deviations(
            batch, group.average, scale, reference, random_rows
        )
        mixture = mixture_of(draws, scale, normal)
        eta = equivalent_predictors(mixture, scale)[:, 0]

        # An instrument has no coefficient, and so no gradient.
        X = self.setup.dataset.layout.gradients(batch.X)
        if scale.is_averaged:
            gradients = equivalent_gradients(mixture, scale.link, eta, X)
        else:
            gradients = np.nan_to_num(draws.mean(X))

        estimates = self._linear_errors(inference, group, batch, gradients, reference).moved_to(eta)
        estimates = widened(estimates, batch.leverages * draws.variance(draws.eta)[:, 0])
        if random_rows is None or not (scale.is_averaged and scale.link.name == "log"):
            return estimates
        assert group.average.new_group is not None
        return with_errors_of_variances(
            estimates, self.setup.dataset, random_rows, batch.rows, group.average.new_group
        )

    def _linear_errors(
        self, inference: Inference, group: RowGroup, batch: Batch, gradients: Floats, reference: str
    ) -> Pooled:
        """Return the errors that the coefficients give to predictors with these gradients."""
        mean_row = self.averages.mean_row
        if mean_row is None:
            return self._contrasts(inference, group, batch.has_term, gradients)

        # A reduced Cox model is tied to the full average at the mean row. So its errors are taken
        # from the full average, with the missing columns at their means.
        has_column = batch.has_term[:, self.setup.dataset.coding.term_of]
        if group.observed is not None:
            gradients = np.where(has_column, gradients, mean_row)
        if reference == "mean":
            # The mean row's own error is not part of a ratio to it.
            return self.inference.contrasts(gradients - mean_row)
        if group.observed is not None:
            return self.inference.contrasts(gradients)
        return self._contrasts(inference, group, batch.has_term, gradients)

    def _contrasts(
        self, inference: Inference, group: RowGroup, has_term: Mask, gradients: Floats
    ) -> Pooled:
        """Return ``gradients @ params`` with its errors. `has_term` has a row for each gradient.

        A row may have all that the candidates need, and still lack a term of the union model. Its
        calibrated intervals are then those of the model with all the terms that it does have.
        """
        plan = self.setup.plan
        pooled = inference.contrasts(gradients)
        if not isinstance(inference, Calibrated) or plan.strategy.prediction == "zero":
            return pooled

        # A gap does not count if it is in a term that this average's union model lacks anyway.
        space = plan.space
        if group.observed is not None:
            space = space.for_observed_terms(group.observed)
        patterns, pattern_codes = unique_rows(has_term | ~space.allowed)

        contrasts = Pooled.blank(len(gradients))
        contrasts.assign(slice(None), pooled)
        for observed, positions in zip(patterns, members(pattern_codes), strict=True):
            if observed.all():
                continue
            reduced_plan = replace(plan, space=space.for_observed_terms(observed))
            recalibrated = inference_of(
                reduced_plan, inference.estimates, inference.covariance, "calibrated"
            )
            contrasts.assign(positions, recalibrated.contrasts(gradients[positions]))
        return contrasts

    # The uncertainty of one row

    @shows_progress("Predicting")
    def _observation_limits(
        self, estimates: Pooled, design: Design, table: Table, are_own_rows: bool, alpha: float
    ) -> Floats:
        """Return the limits for new observations of a linear model with normal errors.

        An observation's variance is the residual variance of the row's average plus that of any
        random effects, divided by the row's `var_weights`. The variance over its draws is added.
        """
        check_observation_intervals(self.setup.dataset, are_own_rows)
        if self.gap_rule == "zero" and design.term_gaps.any():
            raise MamissError(
                "missing='zero' does not estimate how much a missing value varies, so obs=True "
                "works only for complete rows. Fit with missing='available' or 'impute'."
            )
        random_rows = random_rows_of(self.setup.dataset, design)
        var_weights = np.where(design.var_weights > 0, design.var_weights, np.nan)

        variances = np.full(len(design.X), np.nan)
        df = np.full(len(design.X), np.nan)
        with self._batched(design, table, self.gap_rule).groups() as groups:
            for observed, average, batches in groups:
                # There is one estimate for each imputed data set.
                fits = self.averages.inference_for(observed, se="revised").estimates
                of_residuals, residual_df = np.mean(
                    [residual_variance(fit) for fit in fits], axis=0
                )
                for batch in batches:
                    draws, normal = self._draws_and_deviations(
                        batch, average, self._scale, "zero", random_rows
                    )
                    noise = of_residuals if normal is None else of_residuals + normal.variances
                    of_gaps = draws.variance(draws.eta)[:, 0]
                    variances[batch.rows] = noise / var_weights[batch.rows] + of_gaps
                    df[batch.rows] = residual_df
        return normal_limits(estimates, variances, df, alpha)

    @shows_progress("Predicting")
    def _gap_limits(
        self, design: Design, table: Table, scale: ResponseScale, reference: str, alpha: float
    ) -> Floats:
        """Return the range of what the full average would predict if the gaps were measured."""
        random_rows = random_rows_of(self.setup.dataset, design)
        limits = np.full((2, len(design.X), scale.width), np.nan)
        with self._batched(design, table, rule="fill", centred=False).groups() as groups:
            for _, average, batches in groups:
                for batch in batches:
                    if batch.shares.shape[1] == 1:
                        continue
                    draws, normal = self._draws_and_deviations(
                        batch, average, scale, reference, random_rows
                    )
                    limits[:, batch.rows] = range_over_draws(draws, scale, alpha, normal)
        return limits


def _mean_columns(batch: Batch, design: Design) -> Floats:
    """Return the mean of each row's columns over its draws, with NaN in its other gaps."""
    means = np.einsum("gk,gkp->gp", np.nan_to_num(batch.shares), batch.X)
    return np.where(batch.has_term[:, design.term_of], means, np.nan)
