"""The predictor of a flexible fit, which is an average of penalised candidates.

A flexible fit is linear in its *features*, such as curves and products of the covariates. They
are built from *versions* of a row's columns, in which the gaps (missing values) are filled and
marked by indicators. So every row has known linear predictors, whatever it lacks.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...checks import counted
from ...design.matrix import Design
from ...design.new_rows import new_design
from ...exceptions import warn
from ...flexible.average import FlexibleEstimate
from ...intake.columns import read_times
from ...planning.resolve import Setup
from ...progress import shows_progress
from ...spec.scale import ResponseScale
from ..errors.pooling import Pooled
from ..flexible.errors import FlexibleInference, observation_variances
from .base import FittedPredictor, Mixture, NewRows, Noise, on_interval_scale
from .noise import check_observation_intervals
from .survival import BaselineSample, curves_frame, flexible_curves, hazard_errors, with_limits


class FlexiblePredictor(FittedPredictor):
    """The predictor of a flexible fit. Its hazard ratios are always to the average row."""

    def __init__(self, setup: Setup, estimate: FlexibleEstimate) -> None:
        super().__init__(setup, references=("mean",))
        self.estimate = estimate
        self.inference = FlexibleInference(estimate)

    def _new_design(self, rows: NewRows, with_strata: bool = False) -> tuple[Design, pd.Index]:
        """Return the design of the new rows and their index, and warn of gaps in the offset."""
        design, table = new_design(
            self.setup.dataset,
            rows.exog,
            rows.offset,
            rows.exposure,
            labelled=with_strata,
            lenient=True,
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

    def _mixtures(
        self, rows: NewRows, scale: ResponseScale, reference: str
    ) -> tuple[pd.Index, Iterable[Mixture]]:
        design, index = self._new_design(rows)
        eta = self.estimate.linear_predictors(self.estimate.versions(design))
        # The transposes add a row's offset to each of its linear predictors, if it has several.
        eta = (eta.T + design.offset).T
        return index, [Mixture.certain(eta)]

    def _estimates_on_link_scale(
        self, rows: NewRows, scale: ResponseScale, reference: str
    ) -> tuple[Pooled, pd.Index, Noise]:
        design, index = self._new_design(rows)
        if not scale.link.shape:
            # Each row has one linear predictor, which is on the scale of the intervals already.
            scale = self._scale.for_option("linear")
        estimates = on_interval_scale(self._values_with_errors(design, scale), scale)
        noise = partial(self._observation_variances, design, are_own_rows=rows.exog is None)
        return estimates, index, noise

    def _values_with_errors(self, design: Design, scale: ResponseScale) -> Pooled:
        """Return the values, of shape (n_rows, n_values), with errors by the delta method."""
        estimate = self.estimate
        params = estimate.params.reshape(len(estimate.params), -1)  # (n_features, n_equations)
        shape = (len(design.X), scale.width)
        values = np.zeros(shape)
        se = np.zeros(shape)

        for chunk, features in estimate.features(estimate.versions(design)):
            eta = features @ params + design.offset[chunk, None]
            values[chunk] = scale.values(eta)
            # For each value, its derivatives in the linear predictors: (n_rows, n_equations).
            slopes_by_value = scale.slopes(eta).swapaxes(0, 1)
            for k, slopes in enumerate(slopes_by_value):
                gradients = (features[..., None] * slopes[:, None]).reshape(len(eta), -1)
                se[chunk, k] = self.inference.standard_errors(gradients)

        se[np.isnan(values)] = np.nan
        return Pooled(
            value=values,
            se=se,
            df=np.full(shape, np.inf),
            missing_information=np.full(shape, np.nan),
        )

    def _observation_variances(self, design: Design, are_own_rows: bool) -> tuple[Floats, Floats]:
        check_observation_intervals(self.setup.dataset, are_own_rows)
        return observation_variances(self.inference, design)

    @shows_progress("Predicting")
    def survival(self, rows: NewRows, times: Any, alpha: float | None) -> pd.DataFrame:
        estimate = self.estimate
        times = read_times(times)
        curves = flexible_curves(self.setup.dataset, estimate)
        design, index = self._new_design(rows, with_strata=True)
        versions = estimate.versions(design)
        strata = design.structure.strata
        assert strata is not None

        # These curves take the linear predictor as their one column.
        eta = estimate.linear_predictors(versions)
        survival = curves.at(eta[:, None, None], design.offset[:, None], strata, times)
        frame = curves_frame(survival, curves.longest[strata], index, times)
        if alpha is None:
            return frame

        errors = hazard_errors(
            curves,
            self.inference,
            samples=[self._baseline_sample()],
            X=estimate.basis(versions) - estimate.origin,
            strata=strata,
            times=times,
        )
        return with_limits(frame, errors, alpha)

    def _baseline_sample(self) -> BaselineSample:
        """Return the features of the fitted rows, from which the baseline hazard is estimated."""
        estimate = self.estimate
        design = estimate.sample.design.take(estimate.rows.rows)
        # The errors of a flexible fit are always robust: by group, or else by row.
        clusters = design.structure.groups
        if clusters is None:
            clusters = np.arange(len(design.y))
        features = estimate.basis(estimate.versions(design)) - estimate.origin
        return BaselineSample(estimate.params, features, clusters)
