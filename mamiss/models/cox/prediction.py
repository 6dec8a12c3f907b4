"""Survival curves of an averaged Cox model, from Breslow's baseline at the averaged coefficients.

A row with linear predictor eta survives to time t with probability exp(-H(t) exp(eta)), where H is
the cumulative baseline hazard of its stratum. `inference.prediction.survival` calls this code.

A *sample* is one imputed data set, or the data themselves if nothing was imputed. Each sample has
its own model average. A *bin* is one distinct time of events in one stratum; bins are numbered
stratum by stratum, from the latest time to the earliest.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, chunks
from ...fitting.problem import Problem
from ...spec.protocols import BaselineErrors
from .response import Survival, strata_of, tie_tolerance
from .risk_sets import Baseline, RiskSets

# The exponential of a float overflows near 709, so larger log hazard ratios are cut to this.
_MAX_LOG_HAZARD_RATIO = 500


def expected_events(outcome: Survival, strata: Ints, eta: Floats, row_weights: Floats) -> Floats:
    """Return each row's cumulative hazard while it is at risk, with Breslow's baseline at `eta`."""
    baseline = Baseline.breslow(RiskSets(outcome, strata, row_weights), eta)
    return baseline.hazard_while_at_risk() * np.exp(eta - baseline.reference_eta)


class _SampleFit(NamedTuple):
    """One sample's averaged coefficients, and its complete rows with their `eta` and baseline."""

    params: Floats
    eta: Floats
    rows: Problem
    baseline: Baseline


class BreslowCurves:
    """The survival curves of a model average, which are the mean of those of its samples.

    Parameters
    ----------
    fits : sequence of tuple
        For each sample: the averaged coefficients, the linear predictors of the complete rows, and
        those rows, from which its baseline is estimated.
    n_strata : int
        The number of strata in the data.

    Attributes
    ----------
    longest : ndarray of shape (n_strata + 1,)
        Each stratum's longest follow-up. It is NaN for a stratum without complete rows, and in the
        last entry, which stands for a new stratum.
    """

    def __init__(self, fits: Sequence[tuple[Floats, Floats, Problem]], n_strata: int) -> None:
        self._samples: list[_SampleFit] = []
        self.longest: Floats = np.full(n_strata + 1, np.nan)
        for params, eta, rows in fits:
            baseline = Baseline.breslow(RiskSets.of(rows), eta)
            self._samples.append(_SampleFit(params, eta, rows, baseline))
            np.fmax.at(self.longest, strata_of(rows.model_rows), rows.y)

        # A time that falls short of an event's only by rounding counts as having reached it.
        self._tolerance = tie_tolerance(self._samples[-1].rows.y)
        self.longest += self._tolerance

    def at(self, X: Floats, offsets: Floats, shares: Floats, strata: Ints, times: Floats) -> Floats:
        """Return each row's probability of surviving to each time.

        Parameters
        ----------
        X : ndarray of shape (n_rows, n_completions, n_columns)
            The rows' columns. A row with missing values may have several completions, and gets the
            mean of their curves.
        offsets, shares : ndarray of shape (n_rows, n_completions)
            The offset and the probability of each completion.
        strata : ndarray of int of shape (n_rows,)
            Their strata.
        times : ndarray of shape (n_times,)
            The times at which the curves are wanted.

        Returns
        -------
        ndarray of shape (n_rows, n_times)
            The probabilities. They are NaN without a baseline in the stratum.
        """
        n_rows, n_completions = X.shape[:2]
        total = np.zeros((n_rows, len(times)))
        for sample in self._samples:
            baseline = sample.baseline
            for chunk in chunks(n_rows, n_completions * len(times)):
                hazards = baseline.cumulative_at(strata[chunk, None], times + self._tolerance)
                eta = X[chunk] @ sample.params + offsets[chunk] - baseline.reference_eta
                hazard_ratios = np.exp(np.minimum(eta, _MAX_LOG_HAZARD_RATIO))
                survival = np.exp(-hazard_ratios[..., None] * hazards[:, None])
                total[chunk] += np.einsum("gk,gkt->gt", shares[chunk], survival)

        lacks_baseline = np.isnan(self.longest[strata, None])
        return np.where(lacks_baseline, np.nan, total / len(self._samples))

    def errors(
        self,
        sample: int,
        X: Floats,
        units: Ints | None,
        strata: Ints,
        times: Floats,
        given: float | None,
    ) -> BaselineErrors:
        """Return one sample's log cumulative baseline hazard, and what its standard error needs.

        With d weighted events in a bin, and R the total risk in its risk set, Breslow's hazard is
        the sum of d / R over the bins so far. For known coefficients, its variance is the sum of
        d / R**2. Its gradient in them is minus the sum of S d / R**2, where S is the total of the
        risk times the columns.

        Parameters
        ----------
        sample : int
            The position of the sample.
        X : ndarray of shape (n_rows, n_columns)
            The columns of that sample's complete rows.
        units : ndarray of int of shape (n_rows,), or None
            The cluster of each of those rows, if the variances are to be robust.
        strata, times : ndarray
            The result has a row for each of these strata, and a column for each of these times.
        given : float or None
            If this is a time, the events up to it are left out of the sums.
        """
        fit = self._samples[sample]
        baseline = fit.baseline
        risk_sets = baseline.risk_sets
        times = times + self._tolerance
        start = -np.inf if given is None else given + self._tolerance
        counted_events = (risk_sets.events_in_bin * (risk_sets.bin_times > start))[:, None]

        hazard_ratios = np.exp(fit.eta - baseline.reference_eta)
        row_risks = (risk_sets.row_weights * hazard_ratios)[:, None]
        total_risks = risk_sets.sum_over_risk_sets(row_risks)
        # Before a stratum's first event this is `n_bins`, which picks an appended last entry.
        bins = baseline.latest_bins(strata[:, None], times)

        def accumulated(bin_values: Floats) -> Floats:
            """Return the sums of ``bin_values * d / R**2`` up to each time in each stratum."""
            increments = bin_values * counted_events / total_risks**2
            sums = risk_sets.cumulate_over_time(increments)
            return np.vstack([sums, np.zeros(sums.shape[1])])[bins]

        if units is None:
            variances = accumulated(np.ones(total_risks.shape))[..., 0]
        else:
            by_stratum = self._robust_variances(
                fit, hazard_ratios, total_risks, units, times, start
            )
            variances = by_stratum[strata]

        # By the delta method, log H has the variance var(H) / H**2 and the gradient grad(H) / H.
        hazards = accumulated(total_risks)[..., 0]
        hazards[hazards == 0] = np.nan
        minus_gradients = accumulated(risk_sets.sum_over_risk_sets(row_risks * X))
        return BaselineErrors(
            logs=np.log(hazards) - baseline.reference_eta,
            variances=variances / hazards**2,
            centres=minus_gradients / hazards[..., None],
        )

    def _robust_variances(
        self,
        fit: _SampleFit,
        hazard_ratios: Floats,
        total_risks: Floats,
        clusters: Ints,
        times: Floats,
        start: float,
    ) -> Floats:
        """Return the clustered variance of the hazard after `start`, by stratum and then by time.

        A row's influence on the hazard is the integral of 1 / R over its martingale. That is 1 / R
        at its own event, less its hazard ratio times the sum of d / R**2 while it was at risk. The
        influences are summed within each cluster and stratum, and those sums are squared.
        """
        risk_sets = fit.baseline.risk_sets
        exit_times = fit.rows.y
        row_strata = strata_of(fit.rows.model_rows)
        cells, cell_codes = np.unique([row_strata, clusters], axis=1, return_inverse=True)
        stratum_of_cell = cells[0]

        exit_bins = fit.baseline.latest_bins(row_strata, exit_times)
        event_jumps = risk_sets.has_event / np.append(total_risks, np.inf)[exit_bins]
        event_jumps *= exit_times > start
        increments = risk_sets.events_in_bin[:, None] / total_risks**2
        increments *= (risk_sets.bin_times > start)[:, None]

        n_strata = len(self.longest)
        variances = np.empty((n_strata, len(times)))
        for position, time in enumerate(times):
            increments_so_far = increments * (risk_sets.bin_times <= time)[:, None]
            compensators = hazard_ratios * risk_sets.follow_up.by_row(increments_so_far)[:, 0]
            influence = risk_sets.row_weights * (event_jumps * (exit_times <= time) - compensators)
            cell_influence = np.bincount(cell_codes.ravel(), influence)
            variances[:, position] = np.bincount(
                stratum_of_cell, cell_influence**2, minlength=n_strata
            )
        return variances

    def steps(self) -> list[tuple[Floats, float, list[tuple[Floats, Floats]]]]:
        """Return the baselines as step functions, for an exported file.

        Each sample gives its coefficients, the linear predictor to which its baseline belongs, and
        for each stratum the rising times of events with the cumulative hazard from each on.
        """
        n_strata = len(self.longest) - 1
        descriptions = []
        for sample in self._samples:
            baseline = sample.baseline
            # Reversed, the bins run forward in time.
            times = baseline.risk_sets.bin_times[::-1] - self._tolerance
            bin_strata = baseline.risk_sets.bin_strata[::-1]
            hazards = baseline.cumulative[::-1]

            step_functions: list[tuple[Floats, Floats]] = []
            for stratum in range(n_strata):
                is_in_stratum = bin_strata == stratum
                step_functions.append((times[is_in_stratum], hazards[is_in_stratum]))
            descriptions.append((sample.params, baseline.reference_eta, step_functions))
        return descriptions
