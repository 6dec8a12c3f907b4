"""Intervals that take the shrinkage of an average from the union model.

With the union model's estimate u and covariance V, and d = u - b, the covariance is
V + d d'. The weights do not enter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..checks import counted, listing
from ..exceptions import MamissError
from ..fitting.errors.sandwich import Covariance
from ..pipeline import Estimate, Plan, union_of
from .pooling import Inference, Pooled
from .singletons import without_residual


class Calibrated(Inference):
    """Inference with calibrated errors. Raises `NoUnion` if the union model has no estimate."""

    def __init__(self, plan: Plan, estimates: Sequence[Estimate], covariance: Covariance) -> None:
        super().__init__(estimates, covariance, "calibrated")
        self._model = plan.model
        weighted = (
            plan.strategy.sandwich
            or estimates[0].sample.design.structure.sample_weights is not None
        )
        # Groups, and rows with large weights, have leverages that a plain sandwich ignores.
        if covariance.grouped or covariance.survey is not None:
            self.covariance = replace(covariance, units=None, jackknife=True)
        elif weighted and covariance.kind not in ("cluster", "HAC"):
            self.covariance = Covariance("HC3", jackknife=True)
        unions = [_union(plan, estimate) for estimate in estimates]
        if self.covariance.kind == "nonrobust":
            factor = plan.model.small_sample_factor(unions[0].fits)
            self.covariance = replace(self.covariance, factor=factor)
        self.union = Inference(unions, self.covariance, "revised")

    @property
    def has_errors(self) -> bool:
        return True

    @property
    def student(self) -> bool:
        return self.multiple or bool(np.isfinite(self.coefficients.df).any())

    @property
    def covered(self) -> Ints:
        return self.union.columns

    @cached_property
    def design_df(self) -> float:
        return self.union.design_df

    @cached_property
    def _df(self) -> float:
        """The residual degrees of freedom of an estimated spread, or one less than the clusters."""
        fits, groups = self.union.estimates[0].fits, self.covariance.groups
        if self.covariance.survey is not None:
            return self.design_df
        if not (self._model.capabilities.t_tests or self.covariance.grouped):
            return np.inf
        return float(fits.nobs[0] - fits.rank[0] if groups is None else self.union.clusters - 1)

    def _widened(self, value: Floats, rows: Floats, union: Pooled) -> Pooled:
        first = self.union.estimates[0]
        fits = first.fits
        df = (
            np.minimum(union.df, self._df)
            if self.covariance.groups is not None or not self.multiple
            else union.df
        )
        contrasts = fits.problem.basis.contrasts(rows[:, first.columns])[0]
        df = np.minimum(df, self._model.contrast_df(fits, contrasts))
        return Pooled(value, np.hypot(union.se, union.value - value), df, union.missing_information)

    @cached_property
    def coefficients(self) -> Pooled:
        return self._widened(self.params, np.eye(len(self.params)), self.union.coefficients)

    @cached_property
    def unsupported(self) -> Mask:
        """(p,) the coefficients whose errors rest on one row or group."""
        return without_residual(self.union)

    @property
    def union_coefficients(self) -> Pooled:
        """The union model's own, with the degrees of freedom of these intervals."""
        return replace(self.union.coefficients, df=self.coefficients.df)

    def contrasts(self, rows: Floats) -> Pooled:
        return self._widened(rows @ self.params, rows, self.union.contrasts(rows))

    def functions(self, values: Floats, gradients: Floats) -> Pooled:
        moves = np.einsum("mqp,mp->mq", gradients, self.union.each_params - self.each_params)
        union = self.union.functions(values + moves, gradients)
        return self._widened(values.mean(axis=0), gradients.mean(axis=0), union)

    @cached_property
    def conditional_se(self) -> Floats:
        return np.hypot(self.union.coefficients.se, self.union.params - self.conditional_params)

    def matrix(self, rows: Floats) -> Floats:
        shrinkage = rows @ (self.union.params - self.params)
        return self.union.matrix(rows) + np.outer(shrinkage, shrinkage)


class NoUnion(MamissError):
    """The model with every term cannot be estimated, for this `cause`."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return (
            f"se='calibrated' needs the model with every term of the formula, but {self.cause} "
            "Remove the terms at fault, or leave se out and use bootstrap()."
        )


def _union(plan: Plan, estimate: Estimate) -> Estimate:
    design, space = estimate.sample.design, plan.space
    columns = len(space.columns(space.allowed))
    whole: Mask = design.observed[:, space.allowed].all(axis=1)
    rows = int(whole[design.pattern[estimate.sample.rows]].sum())
    cells = plan.model.counts_cells(estimate.fits.problem.y, estimate.fits.problem.var_weights)
    if columns > rows or (columns == rows and not cells):
        kind = "complete row" if rows < len(design.y) else "row"
        raise NoUnion(f"that is saturated, with {columns:,} columns for {counted(rows, kind)}.")
    try:
        union = union_of(plan, estimate.sample)
    except MamissError as error:
        cause = ". ".join(part for part in str(error).split(". ") if not part.startswith("Use "))
        raise NoUnion(f"that cannot be fitted. {cause.rstrip('.')}.") from error
    aliased = np.array(estimate.sample.layout.names)[union.aliased()]
    if len(aliased):
        raise NoUnion(
            f"it cannot estimate {listing(aliased, 3)}, which is constant or collinear on its rows."
        )
    return union


def calibration_of(plan: Plan, inference: Inference) -> Calibrated | str:
    """The calibrated form of any inference, or the reason why it has none."""
    if isinstance(inference, Calibrated):
        return inference
    try:
        calibrated = Calibrated(plan, inference.estimates, inference.covariance)
        calibrated.coefficients  # noqa: B018, since a covariance may be refused too
    except NoUnion as error:
        return error.cause
    except MamissError as error:
        return f"its errors cannot be found. {error}"
    return calibrated


def inference_of(
    plan: Plan, estimates: Sequence[Estimate], covariance: Covariance, se: str
) -> Inference:
    if se == "calibrated":
        return Calibrated(plan, estimates, covariance)
    return Inference(estimates, covariance, se)
