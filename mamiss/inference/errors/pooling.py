"""Estimates and their variances, pooled over imputations by Rubin's rules.

The pipeline returns one `Estimate`, a weighted average of candidate models, for each *sample*:
each imputed data set, or the only data set if nothing is imputed. `Inference` treats those averages
as a single estimator, with Buckland's or the revised standard errors of `variances`. What it
computes comes back as a `Pooled`, which gives tests and intervals.

The *union model* has every term of any candidate. The default errors, in `calibrated`, take their
tests and intervals from it. A *contrast* is a linear combination of the coefficients, and is
passed as a row of an array of shape (n_contrasts, n_params).
"""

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
from ...missing.sample import FittedSamples
from ...pipeline import Estimate
from .reliance import Reliance, reliances_of_average
from .variances import Variances

# A p-value that underflows is raised to this, so that it still has a finite quantile.
SMALLEST_PVALUE = 1e-300
# If all of a variance lay between imputations, it would have zero degrees of freedom.
_MAX_BETWEEN_SHARE = 1 - 1e-12


class ConfidenceSets(Protocol):
    """Tests and intervals that do not follow from standard errors, as with weak instruments."""

    def pvalues(self, departures: Floats) -> Floats:
        """Return each quantity's p-value for the value of its estimate plus its departure."""

    def limits(self, alpha: float) -> tuple[Floats, Floats]:
        """Return each quantity's lower and upper confidence limits, minus its estimate."""


@dataclass(frozen=True)
class Pooled:
    """Estimates of some quantities, with what their tests and intervals need.

    Attributes
    ----------
    value, se : ndarray of shape (n_quantities,)
        The estimates and their standard errors.
    df : ndarray of shape (n_quantities,)
        The degrees of freedom of t. Infinity stands for the normal distribution.
    missing_information : ndarray of shape (n_quantities,)
        The fraction of missing information, or NaN without multiple imputation.
    union : Pooled or None
        The same quantities in the union model. If it is given, the tests and intervals are that
        model's, which corrects them for the shrinkage of the average.
    sets : list of (ndarray, ConfidenceSets)
        The positions of some quantities, and what gives their tests and intervals in place of
        the standard errors.
    """

    value: Floats
    se: Floats
    df: Floats
    missing_information: Floats
    union: Pooled | None = None
    sets: list[tuple[Ints, ConfidenceSets]] = field(default_factory=list)

    @classmethod
    def blank(cls, *shape: int) -> Pooled:
        """Return estimates that are all NaN, for `assign` to fill."""
        value, se, df, missing_information, union_value, union_se = np.full((6, *shape), np.nan)
        union = cls(union_value, union_se, df, missing_information)
        return cls(value, se, df, missing_information, union=union)

    def assign(self, index: Any, other: Pooled) -> None:
        """Overwrite the quantities at `index` with those of `other`, which has only them."""
        shape = self.value[index].shape
        for target, source in ((self, other), (self.tested, other.tested)):
            target.value[index] = source.value.reshape(shape)
            target.se[index] = source.se.reshape(shape)
            target.df[index] = source.df.reshape(shape)

        for positions_in_other, sets in other.tested.sets:
            positions = np.arange(len(self.value))[index][positions_in_other]
            self.tested.sets.append((positions, sets))

    @property
    def tested(self) -> Pooled:
        """The estimates on which tests and intervals are centred: the union model's, if given."""
        return self if self.union is None else self.union

    def changed(self, change: Callable[[Pooled], Pooled]) -> Pooled:
        """Apply the same change to these estimates and to any of the union model."""
        changed = change(self)
        changed_union = None if self.union is None else change(self.union)
        return replace(changed, union=changed_union)

    def without(self, lacking: Mask) -> Pooled:
        """Return a copy in which the quantities marked as `lacking` an estimate are NaN."""
        if not lacking.any():
            return self
        nan_or_zero = np.where(lacking, np.nan, 0.0)

        def hide(pooled: Pooled) -> Pooled:
            return replace(pooled, value=pooled.value + nan_or_zero, se=pooled.se + nan_or_zero)

        return self.changed(hide)

    def moved_to(self, value: Floats) -> Pooled:
        """Return a copy whose estimates are `value`, with the union model's shifted as far."""

        def shift(pooled: Pooled) -> Pooled:
            return replace(pooled, value=value + (pooled.value - self.value))

        return self.changed(shift)

    @property
    def statistic(self) -> Floats:
        """The t statistics of the hypotheses that the quantities are zero."""
        return self.test(0.0)[0]

    @property
    def pvalue(self) -> Floats:
        """The p-values of the hypotheses that the quantities are zero."""
        return self.test(0.0)[1]

    def test(self, null: Floats | float) -> tuple[Floats, Floats]:
        """Return the t statistics and p-values of the hypotheses that the quantities are `null`.

        Where `sets` give the p-value, the statistic is the t that has that p-value.
        """
        distances = self.tested.value - null
        statistics = distances / self.tested.se
        pvalues = 2 * special.stdtr(self.df, -np.abs(statistics))

        for positions, sets in self.tested.sets:
            has_test = ~np.isnan(statistics[positions])
            set_pvalues = sets.pvalues(-np.nan_to_num(distances[positions]))
            pvalues[positions] = np.where(has_test, set_pvalues, np.nan)

            tails = np.maximum(pvalues[positions], SMALLEST_PVALUE) / 2
            quantiles = special.stdtrit(self.df[positions], tails)
            statistics[positions] = np.copysign(quantiles, distances[positions])
        return statistics, pvalues

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """Return the lower and the upper limits of the ``1 - alpha`` confidence intervals."""
        check_fraction("alpha", alpha)
        uses_t = np.isfinite(self.df)
        t_quantiles = special.stdtrit(np.where(uses_t, self.df, 1.0), 1 - alpha / 2)
        normal_quantile = special.ndtri(1 - alpha / 2)
        margins = self.tested.se * np.where(uses_t, t_quantiles, normal_quantile)

        below = -margins
        above = margins.copy()
        for positions, sets in self.tested.sets:
            has_interval = ~np.isnan(margins[positions])
            below[positions], above[positions] = np.where(has_interval, sets.limits(alpha), np.nan)
        return self.tested.value + below, self.tested.value + above

    def frame(self, alpha: float, names: Any, weights: Floats) -> pd.DataFrame:
        """Return a table with each quantity's estimate, test and interval.

        `weights` holds the total weight of the candidates that estimate each quantity. One that
        has neither weight nor a standard error was not estimated, and shows NaN.
        """
        lower, upper = self.interval(alpha)
        statistics, pvalues = self.test(0.0)
        is_unestimated = (weights == 0) & np.isnan(self.se)
        columns = {
            "coef": np.where(is_unestimated, np.nan, self.value),
            "std_err": self.se,
            "statistic": statistics,
            "p_value": pvalues,
            "ci_lower": lower,
            "ci_upper": upper,
            "weight": weights,
        }
        return pd.DataFrame(columns, index=names)


class Estimator(Protocol):
    """What marginal effects and survival curves ask of a fit. `Inference` describes each member."""

    @property
    def estimates(self) -> Sequence[Any]: ...

    @property
    def covered_columns(self) -> Ints: ...

    @property
    def has_errors(self) -> bool: ...

    def functions(self, values: Floats, gradients: Floats) -> Pooled: ...


def rubin(
    values: Floats, variances: Floats, complete_df: Floats | float, single_df: float = np.inf
) -> Pooled:
    """Pool estimates by Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999).

    Over m imputations, the total variance is the mean of the `variances` plus ``1 + 1 / m`` times
    the variance of the `values`. A quantity with no variance at all was not estimated, and its
    standard error is NaN.

    Parameters
    ----------
    values, variances : ndarray of shape (n_imputations, n_quantities)
        The estimates in each data set, and their variances.
    complete_df : float, or ndarray of shape (n_quantities,)
        The degrees of freedom that one data set would have if none of it were imputed.
    single_df : float
        The degrees of freedom to report if there is only one data set.
    """
    n_imputations = len(values)
    between: Floats | float = 0.0
    if n_imputations > 1:
        between = (1 + 1 / n_imputations) * values.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    total = np.where(total > 0, total, np.nan)
    se = np.sqrt(total)

    if n_imputations == 1:
        df = np.full(total.shape, single_df)
        return Pooled(values[0], se, df, missing_information=total * np.nan)

    between_share = np.minimum(between / total, _MAX_BETWEEN_SHARE)
    pooled_df = barnard_rubin_df(between_share, n_imputations, complete_df)
    missing_information = between_share + (1 - between_share) * 2 / (pooled_df + 3)
    return Pooled(values.mean(axis=0), se, pooled_df, missing_information)


def barnard_rubin_df(
    between_share: Floats, n_imputations: int, complete_df: Floats | float
) -> Floats:
    """Return Barnard and Rubin's (1999) degrees of freedom for pooled estimates.

    `between_share` is ``(1 + 1 / m) B / T``, for m imputations whose estimates have the variance B,
    and the total variance T.
    """
    between_share = np.minimum(between_share, _MAX_BETWEEN_SHARE)
    observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - between_share)
    return 1 / (between_share**2 / (n_imputations - 1) + 1 / observed_df)


class Inference:
    """The averages of one model in one or more samples, as a single estimator.

    Parameters
    ----------
    estimates : sequence of Estimate
        The average in each sample.
    covariance : Covariance
        The kind of covariance that each candidate is given, such as HC3 or clustered.
    se : str
        The kind of standard error: ``"buckland"``, ``"revised"``, or ``"calibrated"`` in the
        subclasses that implement it.
    """

    def __init__(self, estimates: Sequence[Estimate], covariance: Covariance, se: str) -> None:
        self.estimates = estimates
        self.covariance = covariance
        self.se = se
        self._sample_variances = [Variances(estimate, covariance, se) for estimate in estimates]

    # What kind of fit this is, and what its errors are called.

    @property
    def has_several_samples(self) -> bool:
        """Whether there are several samples, as under multiple imputation."""
        return len(self.estimates) > 1

    @property
    def has_box_weights(self) -> bool:
        """Whether the weights only lie between zero and one, without having to sum to one."""
        return self.estimates[0].weighting.anchor is not None

    @property
    def has_errors(self) -> bool:
        """Whether the fit has standard errors at all."""
        return not self.has_box_weights

    @property
    def why_no_errors(self) -> str:
        """The cause and a remedy, to tell the user when `has_errors` is false."""
        return (
            "Box-constrained weights have no Buckland standard errors. Leave se out, or use "
            "bootstrap()."
        )

    @property
    def uses_t(self) -> bool:
        """Whether tests use the t distribution."""
        return self.has_several_samples or self.covariance.survey is not None

    @property
    def covariance_label(self) -> str:
        """The name of the covariance in a summary."""
        covariance = self.covariance
        if self.estimates[0].sample.balancing is None or covariance.survey is not None:
            return covariance.label
        if covariance.kind.startswith("HC"):
            return "balanced"
        return f"balanced, {covariance.kind}"

    @property
    def label(self) -> str:
        """The name of these errors in a table of several fits."""
        if not self.has_errors:
            return "none"

        covariance_label = self.covariance_label
        has_sample_weights = self.estimates[0].sample.design.structure.sample_weights is not None
        if has_sample_weights and not covariance_label.startswith("survey"):
            covariance_label = f"survey, {covariance_label}"

        if self.se == "buckland":
            return covariance_label
        if covariance_label == "nonrobust":
            return self.se
        return f"{self.se}, {covariance_label}"

    # The samples.

    @property
    def completed(self) -> list[Table]:
        """The completed data sets, of which there are none without imputation."""
        tables = [estimate.sample.completed for estimate in self.estimates]
        return [table for table in tables if table is not None]

    def fitted(self, dataset: Dataset) -> FittedSamples:
        """Return what the strategy for missing values needs for its notes."""
        first_estimate = self.estimates[0]
        samples = [estimate.sample for estimate in self.estimates]
        problem, _ = first_estimate.fits.problem.distinct()

        # A column of the design may have several parameters, as in a multinomial model.
        column_of_param = dataset.layout.columns
        problem_columns = pd.unique(column_of_param[first_estimate.columns])
        return FittedSamples(dataset, samples, problem, problem_columns)

    # The averaged coefficients.

    @cached_property
    def params_by_sample(self) -> Floats:
        """The averaged coefficients of each sample, of shape (n_samples, n_params)."""
        return np.array([estimate.params for estimate in self.estimates])

    @cached_property
    def params(self) -> Floats:
        """The mean of the averaged coefficients over the samples."""
        return self.params_by_sample.mean(axis=0)

    @cached_property
    def conditional_params(self) -> Floats:
        """Each coefficient averaged over only the candidates that estimate it."""
        return self.params / np.where(self.excluded, np.nan, self.inclusion)

    @cached_property
    def columns(self) -> Ints:
        """The positions of the coefficients that some candidate has."""
        return np.unique(np.concatenate([estimate.columns for estimate in self.estimates]))

    @property
    def covered_columns(self) -> Ints:
        """The positions of the coefficients that `covariance_matrix` has variances for."""
        return self.columns

    @cached_property
    def inclusion(self) -> Floats:
        """The total weight of the candidates that estimate each coefficient."""
        return np.mean([_inclusion_weights(estimate) for estimate in self.estimates], axis=0)

    @property
    def excluded(self) -> Mask:
        """A mask of the coefficients that no candidate with weight estimates."""
        return self.inclusion == 0

    @property
    def unestimated(self) -> Mask:
        """A mask of the coefficients that are excluded, and have no interval either."""
        return self.excluded & np.isnan(self.coefficients.se)

    # Degrees of freedom.

    @cached_property
    def n_clusters(self) -> float:
        """The number of clusters among the fitted rows, or infinity without clustering.

        Under two-way clustering it is the smaller of the two numbers.
        """
        groups = self.covariance.groups
        if groups is None:
            return np.inf
        fitted_groups = groups[self.estimates[0].rows_fitted]
        return min(len(np.unique(codes)) for codes in fitted_groups.T)

    @cached_property
    def design_df(self) -> float:
        """A survey's units minus its strata, among the fitted rows, or infinity without one."""
        survey = self.covariance.survey
        if survey is None:
            return np.inf
        return float(survey.take(self.estimates[0].rows_fitted).df)

    @cached_property
    def complete_df(self) -> float:
        """The degrees of freedom that one data set would have if none of it were imputed."""
        if self.covariance.survey is not None:
            return self.design_df
        if self.covariance.grouped:
            return self.n_clusters - 1.0
        residual_df = [
            estimate.weighting.weights @ (estimate.fits.nobs - estimate.fits.rank)
            for estimate in self.estimates
        ]
        return max(float(np.mean(residual_df)), 1.0)

    @property
    def unit_df(self) -> float:
        """The degrees of freedom to which a survey or the clusters limit the tests, or infinity."""
        if self.covariance.survey is not None:
            return self.complete_df
        if self.has_several_samples and self.covariance.grouped:
            return self.complete_df
        return np.inf

    # Estimates that have no valid standard error.

    @cached_property
    def _reliances(self) -> list[Reliance]:
        return reliances_of_average(self.estimates[0], self.covariance)

    def rests_on_one(self, contrasts: Floats) -> Mask:
        """Return a mask of the contrasts that rest on one row or group.

        That row or group is fitted exactly, so a sandwich cannot see its noise.
        """
        is_lone = np.zeros(len(contrasts), dtype=bool)
        for reliance in self._reliances:
            is_lone |= reliance.rests_on_one(contrasts)
        return is_lone

    def unsupported(self, contrasts: Floats) -> Mask:
        """Return a mask of the contrasts that have no valid interval."""
        return self.rests_on_one(contrasts)

    @cached_property
    def lone_coefficients(self) -> Mask:
        """A mask of the coefficients that rest on one row or group."""
        n_params = len(self.params)
        is_lone = np.zeros(n_params, dtype=bool)
        if self._reliances:
            columns = self.covered_columns
            unit_contrasts = (columns[:, None] == np.arange(n_params)).astype(float)
            is_lone[columns] = self.rests_on_one(unit_contrasts)
        return is_lone

    # Standard errors.

    def _pool(self, values: Floats, variances: Floats) -> Pooled:
        return rubin(values, variances, complete_df=self.complete_df, single_df=self.design_df)

    @cached_property
    def coefficients(self) -> Pooled:
        """The coefficients with their standard errors."""
        variances = np.array([sample.of_params() for sample in self._sample_variances])
        variances[:, self.lone_coefficients] = np.nan
        return self._pool(self.params_by_sample, variances)

    def contrasts(self, contrasts: Floats) -> Pooled:
        """Return ``contrasts @ params`` with its standard errors."""
        variances = np.array([sample.of_contrasts(contrasts) for sample in self._sample_variances])
        variances[:, self.rests_on_one(contrasts)] = np.nan
        return self._pool(self.params_by_sample @ contrasts.T, variances)

    def functions(self, values: Floats, gradients: Floats) -> Pooled:
        """Return smooth functions of the coefficients, with errors by the delta method.

        Parameters
        ----------
        values : ndarray of shape (n_samples, n_functions)
            The functions at each sample's averaged coefficients.
        gradients : ndarray of shape (n_samples, n_functions, n_params)
            Their gradients there.
        """
        pairs = zip(self._sample_variances, gradients, strict=True)
        variances = np.array([sample.of_contrasts(gradient) for sample, gradient in pairs])
        variances[:, self.rests_on_one(gradients.mean(axis=0))] = np.nan
        return self._pool(values, variances)

    @cached_property
    def conditional_se(self) -> Floats:
        """The standard errors of `conditional_params`.

        They follow Rubin's rules, except that each sample counts in proportion to the weight
        of its candidates that estimate the coefficient. With m samples, the factor
        ``(m + 1) / (m - 1)`` turns the mean squared deviation into Rubin's ``(1 + 1 / m) B``.
        """
        n_samples = len(self.estimates)
        inclusion = np.array([_inclusion_weights(estimate) for estimate in self.estimates])

        with np.errstate(all="ignore"):  # a sample may give a coefficient no weight
            within = np.array([sample.of_conditional_params() for sample in self._sample_variances])
            squared_deviations = (self.params_by_sample / inclusion - self.conditional_params) ** 2
            between = squared_deviations * (n_samples + 1) / max(n_samples - 1, 1)
            total = np.where(inclusion > 0, within + between, 0.0)
            total[:, self.lone_coefficients] = np.nan
            return np.sqrt((inclusion * total).sum(axis=0) / inclusion.sum(axis=0))

    def covariance_matrix(self, contrasts: Floats) -> Floats:
        """Return the covariance matrix of ``contrasts @ params``.

        Within a sample it follows the revised formula, since Buckland's has no matrix form. The
        rows and columns of contrasts that rest on one row or group are NaN.
        """
        n_samples = len(self.estimates)
        within = (sample.covariance_matrix(contrasts) for sample in self._sample_variances)
        covariance = sum(within) / n_samples
        if self.has_several_samples:
            between = np.cov(self.params_by_sample @ contrasts.T, rowvar=False)
            covariance = covariance + (1 + 1 / n_samples) * between

        is_lone = self.rests_on_one(contrasts)
        return np.where(is_lone | is_lone[:, None], np.nan, covariance)


class Unchecked(Inference):
    """Inference that keeps the errors of estimates that rest on one row or group.

    It serves callers that withhold the invalid errors themselves.
    """

    @cached_property
    def _reliances(self) -> list[Reliance]:
        return []


def _inclusion_weights(estimate: Estimate) -> Floats:
    """Return the total weight of the candidates that estimate each coefficient, in one sample."""
    inclusion = np.einsum("m,mj->j", estimate.weighting.weights, estimate.fits.kept)
    if estimate.weighting.anchor is not None:
        # Box weights multiply departures from the model with only the `always` terms, so those
        # terms enter in full whatever the weights sum to.
        inclusion[estimate.always] = 1.0
    return estimate.expand_to_all_params(inclusion)
