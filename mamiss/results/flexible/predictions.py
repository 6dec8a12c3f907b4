"""The predictions of a flexible fit."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...checks import check_choice, counted
from ...design.matrix import Design
from ...design.new_rows import new_design
from ...exceptions import warn
from ...flexible.average import FlexibleEstimate
from ...inference.errors.pooling import Pooled
from ...inference.flexible.errors import FlexibleInference, observation_variances
from ...inference.prediction.in_sample import observed_values, survival_residuals
from ...inference.prediction.levels import target_of
from ...inference.prediction.noise import check_observations
from ...inference.prediction.overflow import checked_means
from ...inference.prediction.survival import (
    curves_frame,
    flexible_curves,
    hazard_errors,
    with_limits,
)
from ...intake.columns import read_times
from ...planning.combinations import check_options
from ...planning.resolve import Setup
from ...progress import watched
from ...spec.protocols import HasSurvivalCurves
from ..prediction import LevelPrediction, Prediction


class FlexiblePredictions:
    """A base of `FlexibleResults`."""

    def __init__(self, model: Any, setup: Setup, estimate: FlexibleEstimate) -> None:
        self.model = model
        self._setup, self._estimate, self._progress = setup, estimate, setup.progress
        self._inference = FlexibleInference(estimate)

    def _design(
        self, exog: Any, offset: Any, exposure: Any, labelled: bool = False
    ) -> tuple[Design, pd.Index]:
        check_options(self._setup.plan.model, ["offset"] * (offset is not None))
        design, table = new_design(self._setup.dataset, exog, offset, exposure, labelled, True)
        if count := (np.isnan(design.offset) & ~np.isnan(design.given_offset)).sum():
            warn(
                f"The prediction is NaN for {counted(count, 'row')} of {len(design.offset):,} "
                "that lack a variable of the offset. Give it a value."
            )
        return design, table.index

    def _means(self, eta: Floats, what: str = "The prediction") -> Floats:
        model, remedy = self._setup.plan.model, "Check the offset, or use which='linear'."
        means = checked_means(model.link, eta, what, remedy)
        if model.family is not None:
            wrong = np.isfinite(means) & np.isnan(model.family.valid_mean(eta))
            if wrong.any():
                warn(
                    f"{what} lies outside the family's range in {counted(wrong.sum(), 'case')}, "
                    f"as the {model.link.name} link allows. Use the log or logit link."
                )
        return means

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """The predictions for each row of the data or subset."""
        return self.predict()

    @cached_property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`, or a Cox model's martingale residuals."""
        dataset = self._setup.dataset
        if isinstance(dataset.model, HasSurvivalCurves):
            eta = self.predict(which="linear")
            return pd.Series(survival_residuals(dataset.model, dataset, eta.to_numpy()), eta.index)
        return observed_values(dataset) - self.fittedvalues

    @watched("Predicting")
    def predict(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        reference: str = "mean",
    ) -> pd.Series | pd.DataFrame:
        """Predict rows with any gaps.

        A number beyond its fitted range counts as the nearest end of that range. A level that the
        fit has not seen counts as a gap, with a warning.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New rows; by default the model's own.
        offset, exposure : array_like or str, optional
            Needed for new rows if the fit had them, unless it named a column that `exog` has too.
        which : {"mean", "linear"}
        reference : {"mean"}
            The "mean" of a Cox model is a hazard ratio, always to the average row.

        Returns
        -------
        Series or DataFrame
            A multinomial model has a column for each level.

        Examples
        --------
        >>> flexible.predict({"x2": [0.0, None], "x3": [1.0, None], "x4": [0.0, 99.0]}).shape
        (2,)
        """
        check_choice("which", which, ("mean", "linear"))
        check_choice("reference", reference, ("mean",))
        (design, index), fit = self._design(exog, offset, exposure), self._estimate
        eta = ((fit.predictors(fit.versions(design))).T + design.offset).T
        if eta.ndim > 1:
            target = target_of(self._setup, which)
            return target.labelled(target.values(eta), index)
        return pd.Series(eta if which == "linear" else self._means(eta), index)

    @watched("Predicting")
    def predict_survival(
        self, exog: Any, times: Any, *, offset: Any = None, alpha: float | None = None
    ) -> pd.DataFrame:
        """A Cox model's chance of surviving beyond each time, by Breslow's baseline.

        Parameters
        ----------
        exog : DataFrame, dict or None
            New rows, with any strata; None stands for the model's own.
        times : float or array_like
        offset : array_like or str, optional
        alpha : float, optional
            Add pointwise confidence limits, at the level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each of `exog`, and a column for each time. With `alpha` there are three such
            blocks, under ``"survival"``, ``"ci_lower"`` and ``"ci_upper"``.

        Examples
        --------
        >>> from mamiss import ModelAverage
        >>> data = {"t": [2, 3, 5, 7, 8, 9], "died": [1, 1, 0, 1, 1, 0], "x": [1, 0, 1, 1, 0, 0]}
        >>> cox = ModelAverage.from_formula("Surv(t, died) ~ x", data, candidates="flexible").fit()
        >>> cox.predict_survival({"x": [0, None]}, [1, 4, 8]).shape
        (2, 3)
        """
        fit, times = self._estimate, read_times(times)
        curves = flexible_curves(self._setup.dataset, fit)
        design, index = self._design(exog, offset, None, labelled=True)
        versions, strata = fit.versions(design), design.structure.strata
        assert strata is not None
        eta = fit.predictors(versions)
        found = curves.at(eta[:, None, None], design.offset[:, None], strata, times)
        frame = curves_frame(found, curves.longest[strata], index, times)
        if alpha is None:
            return frame
        own = fit.sample.design.take(fit.rows.rows)
        units = np.arange(len(own.y)) if own.structure.groups is None else own.structure.groups
        sample = fit.params, fit.basis(fit.versions(own)) - fit.origin, units
        new = fit.basis(versions) - fit.origin, strata
        errors = hazard_errors(curves, self._inference, [sample], new, times)
        return with_limits(frame, errors, alpha)

    @watched("Predicting")
    def get_prediction(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None, which: str = "mean"
    ) -> Prediction:
        """Predictions with standard errors and intervals.

        The errors allow for the penalties' bias on average over the rows, not at each one.

        Parameters
        ----------
        exog, offset, exposure, which
            As in `predict`.

        Returns
        -------
        Prediction
            With ``predicted_mean``, ``se_mean``, ``conf_int(alpha, obs=False)`` and
            ``summary_frame(alpha)``.

        Examples
        --------
        >>> list(flexible.get_prediction().summary_frame())
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
        """
        check_choice("which", which, ("mean", "linear"))
        (design, index), fit = self._design(exog, offset, exposure), self._estimate
        if fit.params.ndim > 1:
            return self._by_level(design, index, which)
        eta, se, versions = design.offset.copy(), 0 * design.offset, fit.versions(design)
        for part, features in fit.features(versions):
            eta[part] += features @ fit.params
            se[part] += self._inference.errors(features)
        linear = Pooled(eta, se, np.full(len(eta), np.inf), eta * np.nan)
        link = None if which == "linear" else (self._means, self._setup.plan.model.link.slope)
        return Prediction(linear, link, index, partial(self._noise, design, exog is None))

    def _by_level(self, design: Design, index: pd.Index, which: str) -> LevelPrediction:
        fit, target = self._estimate, target_of(self._setup, which)
        values, se = np.zeros((2, len(index), target.count))
        for part, features in fit.features(fit.versions(design)):
            eta = features @ fit.params + design.offset[part, None]
            values[part] = target.values(eta)
            for k, slopes in enumerate(target.slopes(eta).swapaxes(0, 1)):
                gradients = (features[..., None] * slopes[:, None]).reshape(len(eta), -1)
                se[part, k] = self._inference.errors(gradients)
        found = Pooled(values, se + 0 * values, np.full(se.shape, np.inf), se * np.nan)
        return LevelPrediction(found, index, target)

    def _noise(self, design: Design, fitted_rows: bool) -> tuple[Floats, Floats]:
        check_observations(self._setup.dataset, fitted_rows)
        return observation_variances(self._inference, design)
