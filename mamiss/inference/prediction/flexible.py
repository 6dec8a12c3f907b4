"""The predictor of a flexible fit."""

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
from ...progress import watched
from ...spec.scale import ResponseScale
from ..errors.pooling import Pooled
from ..flexible.errors import FlexibleInference, observation_variances
from .base import FittedPredictor, Mixture, NewRows, Noise, on_interval_scale
from .noise import check_observations
from .survival import curves_frame, flexible_curves, hazard_errors, with_limits


class FlexiblePredictor(FittedPredictor):
    """Its features fill a row's gaps and mark them, so each row has known predictors.

    Its ratios are always to the average row.
    """

    def __init__(self, setup: Setup, estimate: FlexibleEstimate) -> None:
        super().__init__(setup, references=("mean",))
        self.estimate = estimate
        self.inference = FlexibleInference(estimate)

    def _design(self, rows: NewRows, labelled: bool = False) -> tuple[Design, pd.Index]:
        design, table = new_design(
            self.setup.dataset, rows.exog, rows.offset, rows.exposure, labelled, lenient=True
        )
        if count := (np.isnan(design.offset) & ~np.isnan(design.given_offset)).sum():
            warn(
                f"The prediction is NaN for {counted(count, 'row')} of {len(design.offset):,} "
                "that lack a variable of the offset. Give it a value."
            )
        return design, table.index

    def _checked(self, scale: ResponseScale, reference: str, eta: Floats, what: str) -> Floats:
        """Also warn of means that the link allows and the family does not."""
        means = super()._checked(scale, reference, eta, what)
        model = self.setup.plan.model
        if not scale.is_linear and model.family is not None:
            wrong = np.isfinite(means) & np.isnan(model.family.valid_mean(eta))
            if wrong.any():
                warn(
                    f"{what} lies outside the family's range in {counted(wrong.sum(), 'case')}, "
                    f"as the {model.link.name} link allows. Use the log or logit link."
                )
        return means

    def _mixtures(
        self, rows: NewRows, scale: ResponseScale, reference: str
    ) -> tuple[pd.Index, Iterable[Mixture]]:
        design, index = self._design(rows)
        eta = self.estimate.predictors(self.estimate.versions(design))
        return index, [Mixture.certain((eta.T + design.offset).T)]

    def _estimates(
        self, rows: NewRows, scale: ResponseScale, reference: str
    ) -> tuple[Pooled, pd.Index, Noise]:
        design, index = self._design(rows)
        noise = partial(self._noise, design, rows.exog is None)
        if not scale.link.shape:  # a single predictor is on the scale of the intervals already
            scale = self._scale.for_option("linear")
        return on_interval_scale(self._values(design, scale), scale), index, noise

    def _values(self, design: Design, scale: ResponseScale) -> Pooled:
        """Return the values (n, K) with their errors, by the delta method."""
        fit = self.estimate
        params = fit.params.reshape(len(fit.params), -1)
        values, se = np.zeros((2, len(design.X), scale.width))
        for part, features in fit.features(fit.versions(design)):
            eta = features @ params + design.offset[part, None]
            values[part] = scale.values(eta)
            for k, slopes in enumerate(scale.slopes(eta).swapaxes(0, 1)):
                gradients = (features[..., None] * slopes[:, None]).reshape(len(eta), -1)
                se[part, k] = self.inference.errors(gradients)
        se[np.isnan(values)] = np.nan
        return Pooled(values, se, np.full(se.shape, np.inf), np.full(se.shape, np.nan))

    def _noise(self, design: Design, fitted_rows: bool) -> tuple[Floats, Floats]:
        check_observations(self.setup.dataset, fitted_rows)
        return observation_variances(self.inference, design)

    @watched("Predicting")
    def survival(self, rows: NewRows, times: Any, alpha: float | None) -> pd.DataFrame:
        fit, times = self.estimate, read_times(times)
        curves = flexible_curves(self.setup.dataset, fit)
        design, index = self._design(rows, labelled=True)
        versions, strata = fit.versions(design), design.structure.strata
        assert strata is not None
        eta = fit.predictors(versions)
        chances = curves.at(eta[:, None, None], design.offset[:, None], strata, times)
        frame = curves_frame(chances, curves.longest[strata], index, times)
        if alpha is None:
            return frame

        fitted = fit.sample.design.take(fit.rows.rows)
        groups = fitted.structure.groups
        units = np.arange(len(fitted.y)) if groups is None else groups
        sample = fit.params, fit.basis(fit.versions(fitted)) - fit.origin, units
        new = fit.basis(versions) - fit.origin, strata
        errors = hazard_errors(curves, self.inference, [sample], new, times)
        return with_limits(frame, errors, alpha)
