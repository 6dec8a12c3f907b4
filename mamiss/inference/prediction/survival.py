"""Survival curves and their confidence limits, for every kind of average.

The model itself estimates the baseline hazard. This module hands it the average's linear
predictors, adds the error of the coefficients to that of the baseline, and lays out the result.
After multiple imputation there is one *sample*, with its own coefficients and baseline, for each
imputed data set. Otherwise there is a single sample.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, chunks
from ...checks import counted
from ...design.dataset import Dataset
from ...exceptions import MamissError, warn
from ...flexible.average import FlexibleEstimate
from ...pipeline import Estimate
from ...spec.protocols import HasSurvivalCurves, SurvivalCurves
from ..errors.pooling import Estimator, Inference, Pooled

NO_CURVES = "Only a Cox model has survival curves. Write the response as Surv(time, event)."

# A time is beyond the follow-up only if it exceeds it by this share, which allows for rounding.
_TIME_TOLERANCE = 1e-9


class BaselineSample(NamedTuple):
    """What the errors of one sample's baseline hazard are computed from.

    Attributes
    ----------
    params : ndarray of shape (n_columns,)
        The sample's averaged coefficients.
    X : ndarray of shape (n_rows, n_columns)
        The columns of the rows from which the baseline was estimated.
    clusters : ndarray of shape (n_rows,) or None
        The independent units of a robust variance, or None for the model's own variance.
    """

    params: Floats
    X: Floats
    clusters: Ints | None


class HazardErrors(NamedTuple):
    """The errors of log cumulative hazards. Each array has shape (n_rows, n_times).

    Attributes
    ----------
    se : ndarray
        The standard errors.
    df : ndarray
        Their degrees of freedom, which are infinite for the normal distribution.
    shrinkage : ndarray
        The centre of the interval less the estimate. It is zero unless the interval is calibrated,
        and so is centred on the model with every term.
    """

    se: Floats
    df: Floats
    shrinkage: Floats

    @classmethod
    def zeros(cls, n_rows: int, n_times: int) -> HazardErrors:
        se, df, shrinkage = np.zeros((3, n_rows, n_times))
        return cls(se, df, shrinkage)

    def widened(self, variances: Floats) -> HazardErrors:
        """Return the errors after these variances have been added to theirs."""
        return self._replace(se=np.sqrt(self.se**2 + variances))

    def assign(self, rows: Ints | slice, errors: HazardErrors) -> None:
        """Overwrite some rows with `errors`, which has only those rows."""
        self.se[rows] = errors.se
        self.df[rows] = errors.df
        self.shrinkage[rows] = errors.shrinkage


def average_curves(dataset: Dataset, estimates: Sequence[Estimate]) -> SurvivalCurves:
    """Return the curves of an average of coefficients, with baselines from its complete rows."""
    model = _survival_model(dataset)
    samples = []
    for estimate in estimates:
        complete = estimate.fits.problem.complete
        eta = estimate.sample.design.X[complete.rows] @ estimate.params + complete.offset
        samples.append((estimate.params, eta, complete))
    return model.curves(samples, _count_strata(dataset))


def flexible_curves(dataset: Dataset, fit: FlexibleEstimate) -> SurvivalCurves:
    """Return the curves of a flexible fit.

    They take the linear predictor as their one column, with a coefficient of one.
    """
    model = _survival_model(dataset)
    eta = (fit.fitted_features() - fit.origin) @ fit.params - fit.memorised + fit.rows.offset
    return model.curves([(np.ones(1), eta, fit.rows)], _count_strata(dataset))


def _survival_model(dataset: Dataset) -> HasSurvivalCurves:
    """Return the data set's model, or refuse it if it has no survival curves."""
    if not isinstance(dataset.model, HasSurvivalCurves):
        raise MamissError(NO_CURVES)
    return dataset.model


def _count_strata(dataset: Dataset) -> int:
    strata = dataset.model_labels
    return 1 if strata is None else len(strata.levels)


def baseline_samples(inference: Inference) -> list[BaselineSample]:
    """Return the complete rows of each sample, with the clusters that its covariance uses."""
    covariance = inference.covariance
    samples = []
    for estimate in inference.estimates:
        rows = estimate.fits.problem.complete.rows
        clusters: Ints | None
        if covariance.kind == "nonrobust":
            clusters = None
        elif covariance.groups is None:
            clusters = rows  # each row is a unit of its own
        else:
            clusters = covariance.groups[rows, 0]
        samples.append(BaselineSample(estimate.params, estimate.sample.design.X[rows], clusters))
    return samples


def hazard_errors(
    curves: SurvivalCurves,
    inference: Estimator,
    *,
    samples: Sequence[BaselineSample],
    X: Floats,
    strata: Ints,
    times: Floats,
    given: float | None,
) -> HazardErrors:
    """Return the errors of new rows' log cumulative hazards, by the delta method.

    For a row x, ``log H(t | x) = log H0(t) + x'b``. The baseline H0 depends on the coefficients b
    too, and its logarithm has the gradient ``-c(t)`` in them. So the variance is that of the
    contrast ``(x - c(t))'b``, plus the variance that ``log H0(t)`` has when b is known.

    Parameters
    ----------
    curves : SurvivalCurves
    inference : Estimator
        Gives the errors of contrasts of the coefficients, pooled over the samples.
    samples : sequence of BaselineSample
    X : ndarray of shape (n_rows, n_columns)
        The new rows, with NaN in the columns that they lack. There ``x - c(t)`` counts as zero.
    strata : ndarray of shape (n_rows,)
    times : ndarray of shape (n_times,)
    given : float or None
        If this is a time, H is only the hazard that accumulates after it.
    """
    distinct_strata, stratum_codes = np.unique(strata, return_inverse=True)
    baselines = [
        curves.errors(number, sample.X, sample.clusters, distinct_strata, times, given)
        for number, sample in enumerate(samples)
    ]
    # Each has the axes (n_samples, n_strata, n_times), and the centres c(t) one more for the
    # columns. They are NaN before a stratum's first event.
    log_baselines, baseline_variances, centres = map(np.array, zip(*baselines, strict=True))
    etas = np.array([np.nan_to_num(X) @ sample.params for sample in samples])

    errors = HazardErrors.zeros(len(X), len(times))
    gradient_size = centres[:, 0].size
    for chunk in chunks(len(X), gradient_size):
        codes = stratum_codes[chunk]
        chunk_errors = _pool_hazard_errors(
            inference,
            log_hazards=np.nan_to_num(log_baselines[:, codes] + etas[:, chunk, None]),
            gradients=np.nan_to_num(X[chunk, None] - centres[:, codes]),
            baseline_variances=np.nan_to_num(baseline_variances[:, codes]),
        )
        errors.assign(chunk, chunk_errors)
    return errors


def _pool_hazard_errors(
    inference: Estimator, *, log_hazards: Floats, gradients: Floats, baseline_variances: Floats
) -> HazardErrors:
    """Pool the log cumulative hazards over the samples, and add the variance of the baseline.

    The arrays have shape (n_samples, n_rows, n_times). The gradients have a last axis for the
    coefficients too.
    """
    n_samples, n_rows, n_times = log_hazards.shape
    shape = (n_rows, n_times)
    pooled = inference.functions(
        log_hazards.reshape(n_samples, -1), gradients.reshape(n_samples, n_rows * n_times, -1)
    )

    # A contrast of zeros has no standard error, but needs none.
    depends_on_params = gradients.any(axis=(0, 3))
    se = np.where(depends_on_params, pooled.tested.se.reshape(shape), 0.0)

    if isinstance(inference, Inference) and inference.has_errors and pooled.union is None:
        # These errors are not calibrated, so a term without weight has none, and adds nothing. But
        # a contrast that rests on one row or group has no valid error, and must stay NaN.
        mean_gradients = gradients.mean(axis=0).reshape(n_rows * n_times, -1)
        rests_on_one_unit = inference.rests_on_one(mean_gradients).reshape(shape)
        se = np.where(rests_on_one_unit, np.nan, np.nan_to_num(se))

    return HazardErrors(
        se=np.sqrt(se**2 + baseline_variances.mean(axis=0)),
        df=np.where(np.isnan(pooled.df), np.inf, pooled.df).reshape(shape),
        shrinkage=(pooled.tested.value - pooled.value).reshape(shape),
    )


def with_limits(curves: pd.DataFrame, errors: HazardErrors, alpha: float) -> pd.DataFrame:
    """Return the curves beside their confidence limits, at the level ``1 - alpha``.

    The limits are formed for the log cumulative hazard, which keeps them between zero and one.
    Since ``S = exp(-H)``, adding d to ``log H`` turns S into ``S ** exp(d)``.
    """
    survival = curves.to_numpy()
    # With the estimate taken as zero, the limits are the distances d.
    departures = Pooled(
        value=errors.shrinkage,
        se=errors.se,
        df=errors.df,
        missing_information=np.full(survival.shape, np.nan),
    )
    with np.errstate(over="ignore"):
        lowest_departure, highest_departure = departures.interval(alpha)
        lower = survival ** np.exp(highest_departure)
        upper = survival ** np.exp(lowest_departure)

    frames = {
        "survival": curves,
        "ci_lower": pd.DataFrame(lower, curves.index, curves.columns),
        "ci_upper": pd.DataFrame(upper, curves.index, curves.columns),
    }
    return pd.concat(frames, axis=1)


def with_given_time(times: Floats, given: float | None) -> Floats:
    """Return the times at which curves must be found, so that `conditional_curves` can be taken."""
    return times if given is None else np.append(times, given)


def conditional_curves(survival: Floats, given: float | None) -> Floats:
    """Return the chance of surviving to each time, for those who were alive at the `given` one.

    `survival` has the curves at the times of `with_given_time`. They are divided after the average
    over any gaps, because surviving so far makes the milder values of a gap more likely.
    """
    if given is None:
        return survival
    at_given = survival[:, -1:]
    n_without_chance = np.count_nonzero(at_given == 0)
    if n_without_chance:
        warn(
            f"The curve is NaN for {counted(n_without_chance, 'row')} of {len(survival):,} with no "
            f"chance of surviving to given={given:g}. Check those rows for extreme values."
        )
    return np.minimum(survival[:, :-1] / np.where(at_given > 0, at_given, np.nan), 1.0)


def curves_frame(survival: Floats, longest: Floats, index: pd.Index, times: Floats) -> pd.DataFrame:
    """Return the curves as a frame, and warn of those that the follow-up does not support.

    `survival` has shape (n_rows, n_times). `longest` gives each row the longest follow-up in its
    stratum, or NaN if the fit does not know the stratum.
    """
    n_unknown_stratum = np.isnan(longest).sum()
    if n_unknown_stratum:
        warn(
            f"The curve is NaN for {counted(n_unknown_stratum, 'row')} of {len(survival):,} whose "
            "stratum is missing, new, or had no complete row. Check those rows' values of the "
            "variables in strata(...)."
        )

    n_beyond_follow_up = (longest < times.max() * (1 - _TIME_TOLERANCE)).sum()
    if n_beyond_follow_up:
        warn(
            f"For {counted(n_beyond_follow_up, 'row')}, some times lie beyond the longest "
            f"follow-up, which is {np.nanmin(longest):g} in the shortest stratum. The curve is "
            "held at its last value there, which overstates survival. Ask for earlier times."
        )
    return pd.DataFrame(survival, index, pd.Index(times, name="time"))
