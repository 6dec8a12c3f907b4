"""The predictor of a flexible fit, which is an average of penalised candidates.

A flexible fit is linear in its *features*, such as curves and products of the covariates. They
are built from *versions* of a row's columns, in which the gaps (missing values) are filled and
marked by indicators. A gap that the fitted rows seldom had is first *drawn* (see
`flexible/unknown.py`), and the prediction is averaged over the draws.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, unique_rows
from ...checks import check_fraction, counted
from ...design.matrix import Design
from ...design.new_rows import new_design
from ...design.ranges import fitted_ranges
from ...exceptions import MamissError, warn
from ...flexible.average import FlexibleEstimate
from ...flexible.unknown import novelty_of_gaps
from ...intake.columns import read_given_time, read_times
from ...planning.resolve import Setup
from ...progress import shows_progress
from ...spec.scale import ResponseScale
from ..errors.pooling import Pooled
from ..flexible.errors import FlexibleInference
from ..flexible.observations import ObservationLimits
from .base import FittedPredictor, LinkedRows, NewRows, on_interval_scale
from .mixtures import (
    Mixture,
    equivalent_gradients,
    equivalent_predictors,
    mixture_of,
    range_over_draws,
    value_gradients,
)
from .noise import check_own_weights
from .survival import (
    BaselineSample,
    HazardErrors,
    conditional_curves,
    curves_frame,
    flexible_curves,
    hazard_errors,
    with_given_time,
    with_limits,
)


class _Batch(NamedTuple):
    """Some rows' draws, their features of shape (n_rows, n_draws, n_features), and leverages."""

    draws: Mixture
    features: Floats
    leverages: Floats


class FlexiblePredictor(FittedPredictor):
    """The predictor of a flexible fit. Its hazard ratios are always to the average row."""

    def __init__(self, setup: Setup, estimate: FlexibleEstimate) -> None:
        super().__init__(setup, references=("mean",))
        self.estimate = estimate
        self.inference = FlexibleInference(estimate)

    @cached_property
    def _ranges(self) -> dict[int, tuple[float, float]]:
        return fitted_ranges(self.setup.dataset)

    def _new_design(self, rows: NewRows, with_strata: bool = False) -> tuple[Design, pd.Index]:
        """Return the design of the new rows and their index, and warn of gaps in the offset."""
        design, table = new_design(
            self.setup.dataset,
            rows.exog,
            rows.offset,
            rows.exposure,
            labelled=with_strata,
            ranges=self._ranges,
        )
        # A row whose `given_offset` is NaN has had its warning when the design was built.
        n_without_offset = (np.isnan(design.offset) & ~np.isnan(design.given_offset)).sum()
        if n_without_offset:
            warn(
                f"The prediction is NaN for {counted(n_without_offset, 'row')} of "
                f"{len(design.offset):,} that lack a variable of the offset. Give it a value."
            )
        return design, table.index

    def _checked_means(
        self, scale: ResponseScale, reference: str, eta: Floats, subject: str
    ) -> Floats:
        """Return the means, and warn also of any that the link allows but the family does not."""
        means = super()._checked_means(scale, reference, eta, subject)
        model = self.setup.plan.model
        if scale.is_linear or model.family is None:
            return means

        is_out_of_range = np.isfinite(means) & np.isnan(model.family.valid_mean(eta))
        if is_out_of_range.any():
            warn(
                f"{subject} lies outside the family's range in "
                f"{counted(is_out_of_range.sum(), 'case')}, because the {model.link.name} link "
                "does not keep it within that range. Fit with the log or logit link."
            )
        return means

    # The inputs, and draws of their gaps

    def _inputs_of(self, design: Design) -> Floats:
        """Return the clipped inputs of some rows, with NaN in the gaps."""
        return self.estimate.basis.inputs.read(design.with_gaps(np.arange(len(design.names))))

    @cached_property
    def _fitted_inputs(self) -> Floats:
        return self._inputs_of(self.estimate.sample.design.take(self.estimate.rows.rows))

    def _draws(self, design: Design, shares: Floats | None = None) -> Iterator[_Batch]:
        """Yield the rows a batch at a time. `shares` may say how likely each gap is to be drawn."""
        estimate = self.estimate
        params = estimate.params.reshape(len(estimate.params), -1)  # (n_features, n_equations)
        X = self._inputs_of(design)
        for draws in estimate.unknown.draws(X, params.size, shares):
            versions = estimate.basis.inputs.versions(draws.values.reshape(-1, X.shape[1]))
            stacked = np.vstack([features for _, features in estimate.features(versions)])
            features = stacked.reshape(*draws.shares.shape, -1)
            eta = features @ params + design.offset[draws.rows, None, None]
            yield _Batch(Mixture(draws.rows, eta, draws.shares), features, draws.leverages)

    # Predictions

    def _mixtures(
        self, rows: NewRows, scale: ResponseScale, reference: str
    ) -> tuple[pd.Index, Iterable[Mixture]]:
        design, index = self._new_design(rows)
        all_draws = self._draws(design)
        return index, (mixture_of(draws, scale) for draws, _, _ in all_draws)

    def predict_held_out(self, design: Design, other_params: Floats) -> Floats:
        """Return linear predictors that give a validation's predictions, with no warning.

        The result has the shape (2, n_rows, n_equations). The first are the average's, and the
        second those of the candidate with the `other_params`.
        """
        scale = self._scale
        etas = np.empty((2, len(design.X), scale.link.equations))
        other_params = other_params.reshape(len(other_params), -1)
        for draws, features, _ in self._draws(design):
            other_eta = features @ other_params + design.offset[draws.rows, None, None]
            for eta, mixture in zip(etas, [draws, draws._replace(eta=other_eta)], strict=True):
                eta[draws.rows] = equivalent_predictors(mixture_of(mixture, scale), scale)
        return etas

    def risks_held_out(
        self, design: Design, other_params: Floats, horizon: float, given: float | None
    ) -> Floats:
        """Return the risks by the horizon, of shape (2, n_rows), as in `predict_held_out`."""
        strata = design.structure.strata
        assert strata is not None
        # An average of copies of the other candidate is that candidate.
        copies = np.broadcast_to(other_params, self.estimate.candidate_params.shape)
        nothing = np.zeros_like(self.estimate.memorised)
        fits = [self.estimate, replace(self.estimate, candidate_params=copies, memorised=nothing)]
        curves = [flexible_curves(self.setup.dataset, fit) for fit in fits]

        times = with_given_time(np.r_[horizon], given)
        risks = np.empty((2, len(strata)))
        for draws, features, _ in self._draws(design):
            offsets = np.broadcast_to(design.offset[draws.rows, None], draws.shares.shape)
            for position, fit in enumerate(fits):
                eta = features @ fit.params[:, None]
                survival = curves[position].at(
                    eta, offsets, draws.shares, strata[draws.rows], times
                )
                risks[position, draws.rows] = 1 - conditional_curves(survival, given)[:, 0]
        return risks

    # Standard errors

    def _linked_rows(self, rows: NewRows, scale: ResponseScale, reference: str) -> LinkedRows:
        design, index = self._new_design(rows)
        shape = (len(design.X), scale.width)
        values = np.zeros(shape)
        se = np.zeros(shape)
        for draws, features, leverages in self._draws(design):
            values[draws.rows], gradients = _values_and_gradients(draws, features, scale)
            errors = self.inference.standard_errors(gradients).reshape(-1, scale.width)
            of_draws = draws.variance(scale.values(draws.eta) if scale.link.shape else draws.eta)
            se[draws.rows] = np.sqrt(errors**2 + leverages[:, None] * of_draws)
        se[np.isnan(values)] = np.nan

        pooled = Pooled(
            value=values.ravel(),
            se=se.ravel(),
            df=np.full(values.size, np.inf),
            missing_information=np.full(values.size, np.nan),
        )
        return LinkedRows(
            pooled=on_interval_scale(pooled, scale) if scale.link.shape else pooled,
            index=index,
            observation_limits=partial(self._observation_limits, design, scale, rows.exog is None),
            gap_limits=partial(self._gap_limits, design, scale),
        )

    # The uncertainty of one row

    @cached_property
    def _gap_kinds(self) -> Ints:
        """One input for each kind of gap that is so common that the fit has learnt from it."""
        is_gap = np.isnan(self._fitted_inputs)
        often_missing = np.flatnonzero(
            is_gap.any(axis=0) & (novelty_of_gaps(self._fitted_inputs).diagonal() == 0)
        )
        _, kind_of_input = unique_rows(is_gap[:, often_missing].T)
        _, first_inputs = np.unique(kind_of_input, return_index=True)
        return often_missing[first_inputs]

    @cached_property
    def _observations(self) -> ObservationLimits:
        family = self.setup.plan.model.family
        assert family is not None
        gaps = np.isnan(self._fitted_inputs[:, self._gap_kinds])
        return ObservationLimits(self.estimate, family, gaps)

    @shows_progress("Predicting")
    def _observation_limits(
        self, design: Design, scale: ResponseScale, are_own_rows: bool, alpha: float
    ) -> Floats:
        check_fraction("alpha", alpha)
        family = self.setup.plan.model.family
        if family is None or family.binomial:
            raise MamissError(
                "obs=True needs a response that is a number or a count. Leave obs out, for the "
                "interval of the prediction itself."
            )
        check_own_weights(self.setup.dataset, has_weights=are_own_rows)
        if scale.is_linear and not self.setup.plan.model.capabilities.additive_errors:
            raise MamissError(
                "A new observation has no value on the scale of the link. For obs=True, leave "
                "which='linear' out."
            )

        X = self._inputs_of(design)
        shares = self.estimate.unknown.drawn_shares(X)
        limits = self._limits_with(design, shares, alpha)

        # The few fitted rows with a rare gap do not show how much it adds to an error. So the
        # limits also take in those for which it is drawn in full.
        rare_rows = np.flatnonzero(np.any((shares > 0) & (shares < 1), axis=1))
        lower, upper = self._limits_with(design.take(rare_rows), np.ceil(shares[rare_rows]), alpha)
        limits[0, rare_rows] = np.minimum(limits[0, rare_rows], lower)
        limits[1, rare_rows] = np.maximum(limits[1, rare_rows], upper)
        return limits

    def _limits_with(self, design: Design, shares: Floats, alpha: float) -> Floats:
        """Return the limits for observations whose gaps are drawn with these probabilities."""
        is_kept_gap = np.isnan(self._inputs_of(design)) & (shares < 1 / 2)
        gaps = is_kept_gap[:, self._gap_kinds]
        var_weights = np.where(design.var_weights > 0, design.var_weights, np.nan)
        limits = np.empty((2, len(design.X)))
        for draws, _, _ in self._draws(design, shares):
            rows = draws.rows
            limits[:, rows] = self._observations.limits(draws, gaps[rows], var_weights[rows], alpha)
        return limits

    @shows_progress("Predicting")
    def _gap_limits(self, design: Design, scale: ResponseScale, alpha: float) -> Floats:
        """Return the range of what the fit would predict if every gap were measured."""
        limits = np.full((2, len(design.X), scale.width), np.nan)
        is_gap = np.isnan(self._inputs_of(design))
        gap_rows = np.flatnonzero(is_gap.any(axis=1))
        for draws, _, _ in self._draws(design.take(gap_rows), 1.0 * is_gap[gap_rows]):
            limits[:, gap_rows[draws.rows]] = range_over_draws(draws, scale, alpha)
        return limits

    # Survival curves

    @shows_progress("Predicting")
    def survival(
        self, rows: NewRows, times: Any, alpha: float | None, given: Any = None
    ) -> pd.DataFrame:
        times = read_times(times)
        given = read_given_time(given)
        curve_times = with_given_time(times, given)
        curves = flexible_curves(self.setup.dataset, self.estimate)
        design, index = self._new_design(rows, with_strata=True)
        strata = design.structure.strata
        assert strata is not None

        survival: Floats = np.empty((len(strata), len(curve_times)))
        errors = HazardErrors.zeros(len(strata), len(times))
        samples = [] if alpha is None else [self._baseline_sample()]
        for draws, features, leverages in self._draws(design):
            # These curves take the linear predictor, with its offset, as their one column.
            no_offsets = np.zeros(draws.shares.shape)
            batch_strata = strata[draws.rows]
            survival[draws.rows] = curves.at(
                draws.eta, no_offsets, draws.shares, batch_strata, curve_times
            )
            if alpha is not None:
                batch_errors = hazard_errors(
                    curves,
                    self.inference,
                    samples=samples,
                    X=draws.mean(features),
                    strata=batch_strata,
                    times=times,
                    given=given,
                )
                of_gaps = leverages[:, None] * draws.variance(draws.eta)
                errors.assign(draws.rows, batch_errors.widened(of_gaps))

        survival = conditional_curves(survival, given)
        frame = curves_frame(survival, curves.longest[strata], index, times)
        if alpha is None:
            return frame
        return with_limits(frame, errors, alpha)

    def _baseline_sample(self) -> BaselineSample:
        """Return the features of the fitted rows, from which the baseline hazard is estimated."""
        estimate = self.estimate
        design = estimate.sample.design.take(estimate.rows.rows)
        # The errors of a flexible fit are always robust: by group, or else by row.
        clusters = design.structure.groups
        if clusters is None:
            clusters = np.arange(len(design.y))
        features = estimate.fitted_features() - estimate.origin
        return BaselineSample(estimate.params, features, clusters)


def _values_and_gradients(
    draws: Mixture, features: Floats, scale: ResponseScale
) -> tuple[Floats, Floats]:
    """Return what errors are found for, of shape (n_rows, n_values), and its gradients row by row.

    With one linear predictor it is the predictor that gives the mean over the draws, since that is
    the scale of the intervals. With several it is the mean values themselves.
    """
    if scale.link.shape:
        values = draws.mean(scale.values(draws.eta))
        return values, value_gradients(draws, scale, features).reshape(values.size, -1)
    if not scale.is_averaged:
        return draws.mean(draws.eta), draws.mean(features)
    eta = equivalent_predictors(draws, scale)
    return eta, equivalent_gradients(draws, scale.link, eta[:, 0], features)
