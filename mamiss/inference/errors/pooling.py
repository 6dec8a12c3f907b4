"""Estimates and their variances, pooled over imputations by Rubin's rules."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import special

from ...arrays import Floats, Ints, Mask
from ...checks import check_fraction
from ...design.dataset import Dataset
from ...fitting.errors.covariance import Covariance
from ...intake.variables import Table
from ...missing.sample import Fitted
from ...pipeline import Estimate
from .reliance import Reliance, reliances_of_average
from .variances import Variances


class ConfidenceSets(Protocol):
    """Tests and intervals of q quantities that do not follow from their standard errors."""

    def pvalues(self, departures: Floats) -> Floats:
        """Return (q,) the p-values of the hypotheses that lie so far from the estimates."""

    def limits(self, alpha: float) -> tuple[Floats, Floats]:
        """Return (q,) the lower and the upper limits, less the estimates."""


@dataclass(frozen=True)
class Pooled:
    """Estimates of q quantities. Infinite `df` stands for the normal distribution.

    If `union` holds the same quantities in the model with every term, the tests and intervals are
    that model's, which corrects them for the shrinkage of the average. Each of its `sets` has the
    positions of some quantities, and gives their tests and intervals in place of the errors.
    """

    value: Floats
    se: Floats
    df: Floats
    missing_information: Floats
    union: Pooled | None = None
    sets: list[tuple[Ints, ConfidenceSets]] = field(default_factory=list)

    @classmethod
    def blank(cls, *shape: int) -> Pooled:
        """Return arrays of NaN for `assign` to fill."""
        value, se, df, information, union_value, union_se = np.full((6, *shape), np.nan)
        return cls(value, se, df, information, cls(union_value, union_se, df, information))

    def assign(self, index: Any, other: Pooled) -> None:
        """Take some of the quantities from `other`, which has only them."""
        shape = self.value[index].shape
        for ours, theirs in ((self, other), (self.tested, other.tested)):
            ours.value[index] = theirs.value.reshape(shape)
            ours.se[index] = theirs.se.reshape(shape)
            ours.df[index] = theirs.df.reshape(shape)
        for positions, sets in other.tested.sets:
            self.tested.sets.append((np.arange(len(self.value))[index][positions], sets))

    @property
    def tested(self) -> Pooled:
        """The estimates on which the tests and intervals are centred."""
        return self.union or self

    def changed(self, change: Callable[[Pooled], Pooled]) -> Pooled:
        """Apply the same change to these estimates and to any of the union model."""
        return replace(change(self), union=self.union and change(self.union))

    def without(self, lacking: Mask) -> Pooled:
        """Return the estimates, and any of the union model, with NaN for those `lacking`."""
        if not lacking.any():
            return self
        gaps = np.where(lacking, np.nan, 0.0)
        return self.changed(lambda own: replace(own, value=own.value + gaps, se=own.se + gaps))

    def moved_to(self, value: Floats) -> Pooled:
        """Return the estimates, and any of the union model, shifted to this value."""
        return self.changed(lambda own: replace(own, value=value + (own.value - self.value)))

    @property
    def statistic(self) -> Floats:
        return self.test(0.0)[0]

    @property
    def pvalue(self) -> Floats:
        return self.test(0.0)[1]

    def test(self, null: Floats | float) -> tuple[Floats, Floats]:
        """Return the t statistics and p-values of the hypotheses that the quantities are `null`.

        Where `sets` give the p-value, the statistic is the t that has that p-value.
        """
        distances = self.tested.value - null
        statistics = distances / self.tested.se
        pvalues = 2 * special.stdtr(self.df, -np.abs(statistics))
        for positions, sets in self.tested.sets:
            known = ~np.isnan(statistics[positions])
            of_sets = sets.pvalues(-np.nan_to_num(distances[positions]))
            pvalues[positions] = np.where(known, of_sets, np.nan)
            sizes = special.stdtrit(self.df[positions], np.maximum(pvalues[positions], 1e-300) / 2)
            statistics[positions] = np.copysign(sizes, distances[positions])
        return statistics, pvalues

    def frame(self, alpha: float, names: Any, weights: Floats) -> pd.DataFrame:
        """A tidy table. An estimate without weight or error is no estimate, and shows NaN."""
        lower, upper = self.interval(alpha)
        statistics, pvalues = self.test(0.0)
        columns = {
            "coef": np.where((weights == 0) & np.isnan(self.se), np.nan, self.value),
            "std_err": self.se,
            "statistic": statistics,
            "p_value": pvalues,
            "ci_lower": lower,
            "ci_upper": upper,
            "weight": weights,
        }
        return pd.DataFrame(columns, names)

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        check_fraction("alpha", alpha)
        finite = np.isfinite(self.df)
        student = special.stdtrit(np.where(finite, self.df, 1.0), 1 - alpha / 2)
        margin = self.tested.se * np.where(finite, student, special.ndtri(1 - alpha / 2))
        below, above = -margin, margin.copy()
        for positions, sets in self.tested.sets:
            known = ~np.isnan(margin[positions])
            below[positions], above[positions] = np.where(known, sets.limits(alpha), np.nan)
        return self.tested.value + below, self.tested.value + above


class Estimator(Protocol):
    """What margins and curves ask of a fit, whose errors cover some columns of the design."""

    @property
    def estimates(self) -> Sequence[Any]: ...

    @property
    def covered(self) -> Ints: ...

    @property
    def has_errors(self) -> bool: ...

    def functions(self, values: Floats, gradients: Floats) -> Pooled: ...


def rubin(
    values: Floats, variances: Floats, complete_df: float, single_df: float = np.inf
) -> Pooled:
    """Pool (m, q) estimates, with the degrees of freedom of Barnard and Rubin (1999).

    A quantity with no variance at all was not estimated, and gets NaN. A single data set
    has `single_df`.
    """
    m = len(values)
    between = (1 + 1 / m) * values.var(axis=0, ddof=1) if m > 1 else 0.0
    total = variances.mean(axis=0) + between
    total = np.where(total > 0, total, np.nan)
    if m == 1:
        return Pooled(values[0], np.sqrt(total), np.full(total.shape, single_df), total * np.nan)
    share = np.minimum(between / total, 1 - 1e-12)
    df = barnard_rubin(share, m, complete_df)
    return Pooled(values.mean(axis=0), np.sqrt(total), df, share + (1 - share) * 2 / (df + 3))


def barnard_rubin(share: Floats, m: int, complete_df: float) -> Floats:
    """Return the degrees of freedom, if this `share` of a variance is between m imputations."""
    share = np.minimum(share, 1 - 1e-12)
    observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
    return 1 / (share**2 / (m - 1) + 1 / observed_df)


class Inference:
    """One or more averages of the same model, as a single estimator."""

    def __init__(self, estimates: Sequence[Estimate], covariance: Covariance, se: str) -> None:
        self.estimates, self.covariance, self.se = estimates, covariance, se
        self._spreads = [Variances(estimate, covariance, se) for estimate in estimates]

    @property
    def multiple(self) -> bool:
        return len(self.estimates) > 1

    @property
    def boxed(self) -> bool:
        return self.estimates[0].weighting.anchor is not None

    @property
    def has_errors(self) -> bool:
        return not self.boxed

    @property
    def why_no_errors(self) -> str:
        """Sentences that give the cause and a remedy, if it has no errors."""
        return (
            "Box-constrained weights have no Buckland standard errors. Leave se out, or use "
            "bootstrap()."
        )

    def fitted(self, dataset: Dataset) -> Fitted:
        """What the strategy may look at."""
        first, samples = self.estimates[0], [estimate.sample for estimate in self.estimates]
        columns, problem = dataset.layout.columns, first.fits.problem.distinct()[0]
        own, covered = pd.unique(columns[first.columns]), np.unique(columns[self.covered])
        return Fitted(dataset, samples, problem, own, dataset.layout.matrix(self.params), covered)

    @property
    def covariance_label(self) -> str:
        """What a summary calls the covariance."""
        covariance = self.covariance
        if self.estimates[0].sample.balancing is None or covariance.survey is not None:
            return covariance.label
        return "balanced" if covariance.kind.startswith("HC") else f"balanced, {covariance.kind}"

    @property
    def label(self) -> str:
        """What a table of several fits calls these errors. Buckland's go by their covariance."""
        covariance = self.covariance_label
        weighted = self.estimates[0].sample.design.structure.sample_weights is not None
        if weighted and not covariance.startswith("survey"):
            covariance = f"survey, {covariance}"
        if not self.has_errors or self.se == "buckland":
            return covariance if self.has_errors else "none"
        return self.se if covariance == "nonrobust" else f"{self.se}, {covariance}"

    @property
    def student(self) -> bool:
        """Whether tests use the t distribution."""
        return self.multiple or self.covariance.survey is not None

    @property
    def covered(self) -> Ints:
        """The columns that `matrix` has variances for."""
        return self.columns

    @property
    def unestimated(self) -> Mask:
        """(p,) the coefficients that are excluded, and have no interval either."""
        return self.excluded & np.isnan(self.coefficients.se)

    @property
    def completed(self) -> list[Table]:
        """The completed data sets, if there are any."""
        return [e.sample.completed for e in self.estimates if e.sample.completed is not None]

    @cached_property
    def each_params(self) -> Floats:
        return np.array([estimate.params for estimate in self.estimates])

    @cached_property
    def params(self) -> Floats:
        return self.each_params.mean(axis=0)

    @cached_property
    def columns(self) -> Ints:
        """The design's columns that some candidate has."""
        return np.unique(np.concatenate([e.columns for e in self.estimates]))

    @cached_property
    def inclusion(self) -> Floats:
        """(p,) the weight of the candidates that estimate each column."""
        return np.mean([column_weights(e) for e in self.estimates], axis=0)

    @property
    def excluded(self) -> Mask:
        return self.inclusion == 0

    @cached_property
    def clusters(self) -> float:
        """How many the fitted rows have; infinity without clustering."""
        groups, rows = self.covariance.groups, self.estimates[0].rows_fitted
        return (
            np.inf if groups is None else min(len(np.unique(column)) for column in groups[rows].T)
        )

    @cached_property
    def design_df(self) -> float:
        """A survey's units less its strata, among the fitted rows; infinity without one."""
        survey, rows = self.covariance.survey, self.estimates[0].rows_fitted
        return np.inf if survey is None else float(survey.take(rows).df)

    def _pooled(self, values: Floats, variances: Floats) -> Pooled:
        return rubin(values, variances, self.complete_df, self.design_df)

    @cached_property
    def complete_df(self) -> float:
        """The degrees of freedom that one data set would have, if none of it were imputed."""
        if self.covariance.survey is not None:
            return self.design_df
        if self.covariance.grouped:
            return self.clusters - 1.0
        left = [e.weighting.weights @ (e.fits.nobs - e.fits.rank) for e in self.estimates]
        return max(float(np.mean(left)), 1.0)

    @property
    def unit_df(self) -> float:
        """The degrees of freedom that a survey or the clusters leave its tests, or infinity."""
        is_limited = self.covariance.survey is not None or (
            self.multiple and self.covariance.grouped
        )
        return self.complete_df if is_limited else np.inf

    @cached_property
    def _reliances(self) -> list[Reliance]:
        return reliances_of_average(self.estimates[0], self.covariance)

    def rests_on_one(self, rows: Floats) -> Mask:
        """Return (q,) which contrasts rest on one row or group, and so have no valid sandwich."""
        lone = np.zeros(len(rows), dtype=bool)
        for reliance in self._reliances:
            lone |= reliance.rests_on_one(rows)
        return lone

    def unsupported(self, rows: Floats) -> Mask:
        """Return (q,) which contrasts have no valid interval."""
        return self.rests_on_one(rows)

    @cached_property
    def lone_coefficients(self) -> Mask:
        """(p,) the coefficients that rest on one row or group."""
        lone = np.zeros(len(self.params), dtype=bool)
        if self._reliances:
            columns = self.covered
            lone[columns] = self.rests_on_one(1.0 * (columns[:, None] == np.arange(len(lone))))
        return lone

    @cached_property
    def coefficients(self) -> Pooled:
        variances = np.array([spread.param_variances() for spread in self._spreads])
        variances[:, self.lone_coefficients] = np.nan
        return self._pooled(self.each_params, variances)

    def contrasts(self, rows: Floats) -> Pooled:
        variances = np.array([spread.variances(rows) for spread in self._spreads])
        variances[:, self.rests_on_one(rows)] = np.nan
        return self._pooled(self.each_params @ rows.T, variances)

    def functions(self, values: Floats, gradients: Floats) -> Pooled:
        """By the delta method, from each data set's values (m, q) and gradients (m, q, p)."""
        each = zip(self._spreads, gradients, strict=True)
        variances = np.array([spread.variances(rows) for spread, rows in each])
        variances[:, self.rests_on_one(gradients.mean(axis=0))] = np.nan
        return self._pooled(values, variances)

    @cached_property
    def conditional_params(self) -> Floats:
        return self.params / np.where(self.excluded, np.nan, self.inclusion)

    @cached_property
    def conditional_se(self) -> Floats:
        """By Rubin's rules, in which a data set counts as much as it gives the column weight."""
        m, each = len(self.estimates), np.array([column_weights(e) for e in self.estimates])
        with np.errstate(all="ignore"):
            within = np.array([spread.conditional_variances() for spread in self._spreads])
            between = (self.each_params / each - self.conditional_params) ** 2
            total = np.where(each > 0, within + between * (m + 1) / max(m - 1, 1), 0.0)
            total[:, self.lone_coefficients] = np.nan
            return np.sqrt((each * total).sum(axis=0) / each.sum(axis=0))

    def matrix(self, rows: Floats) -> Floats:
        """The revised covariance of ``rows @ params``, plus that between imputations."""
        total = sum(spread.matrix(rows) for spread in self._spreads) / len(self._spreads)
        if self.multiple:
            between = np.cov(self.each_params @ rows.T, rowvar=False)
            total = total + (1 + 1 / len(self.estimates)) * between
        lone = self.rests_on_one(rows)
        return np.where(lone | lone[:, None], np.nan, total)


class Unchecked(Inference):
    """Errors as their formula gives them, for a caller that withholds the invalid ones itself."""

    @cached_property
    def _reliances(self) -> list[Reliance]:
        return []


def column_weights(estimate: Estimate) -> Floats:
    weights, anchor = estimate.weighting.weights, estimate.weighting.anchor
    shares = np.einsum("m,mj->j", weights, estimate.fits.kept)
    if anchor is not None:  # the anchor's columns enter in full, whatever the weights
        shares[estimate.always] = 1.0
    return estimate.padded(shares)
