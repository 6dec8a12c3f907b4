"""Cox's partial likelihood with Efron's ties, for many linear predictors at once.

The kernel that fits the model, the criteria, the imputer and the survival curves all build on
`RiskSets`. These words are used throughout:

- A *bin* is one distinct time of events in one stratum. Bins are numbered stratum by stratum, from
  the latest time to the earliest. A bin's *risk set* holds the rows that are at risk at its time.
- A row's *risk* is its weight w times its hazard ratio exp(eta).
- A *slot* is a run of consecutive bins. `follow_up` enters each row in the few slots that cover its
  time at risk, so that sums over the risk sets need no matrix of rows by bins.

Take a bin with d tied events whose mean weight is m. Let R be the total risk of its risk set, and D
that of its events. In Efron's (1977) approximation the events leave the risk set gradually, so the
bin has one *denominator* for each of them, and it adds to the log-likelihood::

    (sum of w * eta over its events) - m * (sum of log(R - D * j / d) over j = 0, ..., d - 1)

Arrays with an axis of length `n_events` run over these denominators, bin by bin.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ...arrays import Floats, Ints
from ...fitting.algebra import summing_matrix
from ...fitting.losses import Curvature
from ...fitting.problem import Problem
from .follow_up import FollowUp, FollowUpFromOrigin, FollowUpInIntervals, cumsum_within_strata
from .response import Survival, as_survival, starts_of, strata_of

# This floor only prevents a division by zero, for a row that is never at risk.
_MIN_EXPECTED_EVENTS = 1e-300
# No row has this stratum, not even a new one, whose code is -1.
_NO_STRATUM = -2


@dataclass(frozen=True)
class Risks:
    """The partial likelihood at several linear predictors, which run along the last axis.

    Attributes
    ----------
    loglike : ndarray of shape (n_predictors,)
        The partial log-likelihood.
    row_risks : ndarray of shape (n_rows, n_predictors)
        Each row's weight times its hazard ratio to the row with the highest hazard.
    expected_events : ndarray of shape (n_rows, n_predictors)
        Each row's weight times its cumulative hazard while it is at risk.
    inverse_denominators : ndarray of shape (n_events, n_predictors)
        One over each of Efron's denominators.
    """

    loglike: Floats
    row_risks: Floats
    expected_events: Floats
    inverse_denominators: Floats


class ColumnSummers(NamedTuple):
    """Sparse matrices that turn the rows' risks into sums of the risk times each of some columns.

    Attributes
    ----------
    over_slots : sparse array of shape (n_slots * n_columns, n_rows)
        It sums over the rows of each slot.
    over_events : sparse array of shape (n_bins * n_columns, n_rows)
        It sums over the events of each bin.
    n_columns : int
        The number of columns.
    """

    over_slots: sparse.csc_array
    over_events: sparse.csc_array
    n_columns: int


class RiskSets:
    """The rows that are at risk at each time of events, and the partial likelihood that they give.

    A row is at risk in its stratum's bins after any start of its own, up to and at its own time.
    The object also serves the criteria as a `Loss`.

    Attributes
    ----------
    row_weights : ndarray of shape (n_rows,)
        The rows' weights.
    has_event : ndarray of bool of shape (n_rows,)
        Which rows end in an event.
    bin_strata, bin_times : ndarray of shape (n_bins,)
        The stratum and the time of each bin.
    events_in_bin : ndarray of shape (n_bins,)
        The total weight of each bin's events.
    follow_up : FollowUp
        The bins in which each row is at risk.
    """

    def __init__(self, outcome: Survival, strata: Ints, row_weights: Floats) -> None:
        self.row_weights = row_weights
        self.has_event = outcome.has_event
        self._find_bins(outcome, strata)
        self._find_ties()
        self._risk_summers = self.column_summers(np.ones((len(strata), 1)))

    @classmethod
    def of(cls, rows: Problem) -> RiskSets:
        """Return the risk sets of the rows of a fit."""
        return cls(as_survival(rows.outcome), strata_of(rows.model_rows), rows.prior_weights)

    def _find_bins(self, outcome: Survival, strata: Ints) -> None:
        """Set the bins, the bin of each event, and the bins in which each row is at risk."""
        n_rows = len(strata)
        start = starts_of(outcome)
        all_times = outcome.values if start is None else np.r_[outcome.values, start]

        # One integer key sorts by stratum, and then from the latest time to the earliest.
        negated_times, time_ranks = np.unique(-all_times, return_inverse=True)
        n_times = len(negated_times)
        stratum_keys = strata.astype(np.int64) * n_times
        exit_keys = stratum_keys + time_ranks[:n_rows]

        bin_keys, self._bin_of_event = np.unique(exit_keys[self.has_event], return_inverse=True)
        n_bins = len(bin_keys)
        self.bin_strata: Ints = bin_keys // n_times
        self.bin_times: Floats = -negated_times[bin_keys % n_times]

        # The first bin from a key on is the latest at or before that time, if the stratum has one.
        latest_bins = np.searchsorted(bin_keys, exit_keys)
        self.follow_up: FollowUp
        if start is not None and n_rows > 0:
            bins_before_entry = np.searchsorted(bin_keys, stratum_keys + time_ranks[n_rows:])
            self.follow_up = FollowUpInIntervals(latest_bins, bins_before_entry, n_bins)
        else:
            # A row that is censored before the first event of its stratum is never at risk.
            is_never_at_risk = np.append(self.bin_strata, _NO_STRATUM)[latest_bins] != strata
            latest_bins[is_never_at_risk] = n_bins
            self.follow_up = FollowUpFromOrigin(latest_bins, self.bin_strata)

    def _find_ties(self) -> None:
        """Set what Efron's denominators need: d for each bin, and j / d and m for each event."""
        n_tied = np.bincount(self._bin_of_event)
        self._n_tied = n_tied
        # NumPy's stubs give bincount an integer result, even with weights.
        self.events_in_bin: NDArray[Any] = np.bincount(
            self._bin_of_event, self.row_weights[self.has_event]
        )

        self._first_denominators = np.cumsum(n_tied) - n_tied
        bins = np.repeat(np.arange(len(n_tied)), n_tied)
        self._bin_of_denominator = bins

        # Both of these have the shape (n_events, 1).
        positions_in_bin = np.arange(len(bins)) - self._first_denominators[bins]
        self._share_gone = (positions_in_bin / n_tied[bins])[:, None]
        self._mean_event_weights = (self.events_in_bin / n_tied)[bins, None]

    # Sums

    def column_summers(self, Z: Floats) -> ColumnSummers:
        """Return the matrices that sum the columns `Z`, weighted by any risks."""
        follow_up = self.follow_up
        event_rows = np.flatnonzero(self.has_event)
        return ColumnSummers(
            over_slots=summing_matrix(Z, follow_up.rows, follow_up.slots, follow_up.n_slots),
            over_events=summing_matrix(Z, event_rows, self._bin_of_event, len(self.bin_times)),
            n_columns=Z.shape[1],
        )

    def sum_over_risk_sets(self, row_values: Floats) -> Floats:
        """Return for each bin the sum of each column of `row_values` over its risk set."""
        return self.follow_up.by_bin(self._risk_summers.over_slots @ row_values)

    def cumulate_over_time(self, bin_values: Floats) -> Floats:
        """Return for each bin the sum of `bin_values` over it and its stratum's earlier times."""
        return cumsum_within_strata(bin_values, self.bin_strata, backward=True)

    def _sum_within_bins(self, values: Floats) -> Floats:
        """Return for each bin the sum of `values`, which have a row for each denominator."""
        if len(values) == 0:
            return values
        return np.add.reduceat(values, self._first_denominators)

    def _sum_while_at_risk(self, increments: Floats) -> Floats:
        """Return for each row the sum of `increments` over the denominators that it is part of.

        `increments` has a row for each denominator. A row with an event counts in those of its own
        bin only with the share 1 - j / d that is not yet gone.
        """
        sums = self.follow_up.by_row(self._sum_within_bins(increments))
        increments_gone = self._sum_within_bins(increments * self._share_gone)
        sums[self.has_event] -= increments_gone[self._bin_of_event]
        return sums

    def _column_totals(self, risks: Risks, summers: ColumnSummers) -> tuple[Floats, Floats]:
        """Return the sums of the risk times the columns over each bin's risk set, and its events.

        Both have the shape (n_bins, n_columns, n_predictors).
        """
        shape = (summers.n_columns, risks.row_risks.shape[1])
        slot_totals = (summers.over_slots @ risks.row_risks).reshape(self.follow_up.n_slots, *shape)
        event_totals = (summers.over_events @ risks.row_risks).reshape(len(self.bin_times), *shape)
        return self.follow_up.by_bin(slot_totals), event_totals

    # The likelihood and its derivatives

    def evaluate(self, etas: Floats) -> Risks:
        """Return the partial likelihood at linear predictors of shape (n_predictors, n_rows)."""
        # A constant cancels from the likelihood, and taking off the largest prevents overflow.
        etas = np.ascontiguousarray(etas.T) - etas.max(axis=1)
        row_risks = np.exp(etas) * self.row_weights[:, None]

        bins = self._bin_of_denominator
        risk_of_events = self._risk_summers.over_events @ row_risks
        denominators = (
            self.sum_over_risk_sets(row_risks)[bins] - self._share_gone * risk_of_events[bins]
        )
        log_numerator = (self.row_weights * self.has_event) @ etas
        log_denominator = self._mean_event_weights[:, 0] @ np.log(denominators)

        # Each denominator gives one step of the baseline hazard, of m over that denominator.
        expected = row_risks * self._sum_while_at_risk(self._mean_event_weights / denominators)
        return Risks(
            loglike=log_numerator - log_denominator,
            row_risks=row_risks,
            expected_events=expected,
            inverse_denominators=1 / denominators,
        )

    def event_loglikes(self, risks: Risks, eta: Floats) -> Floats:
        """Return each row's term of the log-likelihood at a single predictor; zero if censored.

        Tied events share their bin's denominators equally.
        """
        log_inverses = self._sum_within_bins(np.log(risks.inverse_denominators))[:, 0]
        mean_log_inverses = log_inverses / self._n_tied
        event_etas = (eta - eta.max())[self.has_event]

        loglikes = np.zeros(len(eta))
        loglikes[self.has_event] = event_etas + mean_log_inverses[self._bin_of_event]
        return self.row_weights * loglikes

    def residuals(self, risks: Risks) -> Floats:
        """Return the weighted martingale residuals, of shape (n_predictors, n_rows).

        They are the gradient of the log-likelihood in the linear predictors.
        """
        return self.row_weights * self.has_event - risks.expected_events.T

    def products_of_means(self, risks: Risks, summers: ColumnSummers) -> Floats:
        """Return the sum of m z z' over the denominators, where z is the columns' mean in one.

        The information is ``Z' diag(expected_events) Z`` less this. The result has the shape
        (n_predictors, n_columns, n_columns).

        Let S and T be the totals of the risk times the columns, over a bin's risk set and over its
        events. Then z = (S - g T) / denominator, with g = j / d. Let a, b and c be the bin's sums
        of m / denominator**2 times 1, g and g**2. Completing the square, the bin adds::

            a (S - T b / a) (S - T b / a)' + (c - b**2 / a) T T'

        The second term is zero unless the bin has ties.
        """
        # From here on, the axes are the predictors, the columns and the bins.
        S, T = (totals.transpose(2, 1, 0) for totals in self._column_totals(risks, summers))
        factors = self._mean_event_weights * risks.inverse_denominators**2
        a, b, c = (
            self._sum_within_bins(factors * self._share_gone**power).T[:, None]
            for power in range(3)
        )

        # In C order the matrix products below are quick.
        main_root = np.multiply(S - b / a * T, np.sqrt(a), order="C")
        has_ties = self._n_tied > 1
        tie_scales = np.sqrt(np.maximum(c - b * b / a, 0))[..., has_ties]
        tie_root = np.multiply(T[..., has_ties], tie_scales, order="C")
        return main_root @ main_root.transpose(0, 2, 1) + tie_root @ tie_root.transpose(0, 2, 1)

    def information(self, risks: Risks, Z: Floats) -> Floats:
        """Return the information on the coefficients of the columns `Z`, at a single predictor."""
        second_moments = (Z * risks.expected_events).T @ Z
        return second_moments - self.products_of_means(risks, self.column_summers(Z))[0]

    def scores(self, risks: Risks, Z: Floats) -> tuple[Floats, Floats]:
        """Return what a sandwich covariance needs of each row, at a single predictor.

        Returns
        -------
        row_scores : ndarray of shape (n_rows, n_columns)
            The weighted score residuals. Each is the integral, over the row's martingale, of its
            columns less their mean in the risk set.
        weighted_design : ndarray of shape (n_rows, n_columns)
            The row's columns less the average of those means, times the square root of its expected
            events. Its outer product is about the row's share of the information.
        """
        at_risk_totals, event_totals = (
            totals[self._bin_of_denominator, :, 0]
            for totals in self._column_totals(risks, self.column_summers(Z))
        )
        means = (at_risk_totals - self._share_gone * event_totals) * risks.inverse_denominators

        # The expected part of a score is the columns less their means, summed over the hazard.
        hazard_steps = self._mean_event_weights * risks.inverse_denominators
        expected_part = risks.expected_events * Z - (
            risks.row_risks * self._sum_while_at_risk(hazard_steps * means)
        )

        # An event adds its columns less their mean in its own bin.
        means_at_events = (self._sum_within_bins(means) / self._n_tied[:, None])[self._bin_of_event]
        event_weights = self.row_weights[self.has_event, None]
        row_scores = -expected_part
        row_scores[self.has_event] += event_weights * (Z[self.has_event] - means_at_events)

        root_of_expected = np.sqrt(np.maximum(risks.expected_events, _MIN_EXPECTED_EVENTS))
        return row_scores, expected_part / root_of_expected

    # The methods of a `Loss`, which is minus twice the log-likelihood

    def each(self, etas: Floats) -> Floats:
        """Return the loss at each row of `etas`, which is infinite if it cannot be computed."""
        with np.errstate(all="ignore"):
            losses = -2 * self.evaluate(etas).loglike
            return np.nan_to_num(losses, nan=np.inf, posinf=np.inf, neginf=np.inf)

    def at(self, eta: Floats) -> tuple[float, Floats, Curvature]:
        """Return the loss at `eta`, its gradient, and a function for its Hessian."""
        risks = self.evaluate(eta[None])

        def hessian_along(directions: Floats) -> Floats:
            return 2 * self.information(risks, directions.T)

        return -2 * float(risks.loglike[0]), -2 * self.residuals(risks)[0], hessian_along

    def by_row(self, eta: Floats) -> tuple[float, Floats, Floats]:
        """Return the loss at `eta`, its gradient, and a diagonal that stands in for its Hessian.

        The diagonal is the Hessian of the Poisson model that has the same estimates.
        """
        risks = self.evaluate(eta[None])
        loglike = float(risks.loglike[0])
        loss = -2 * loglike if np.isfinite(loglike) else np.inf
        return loss, -2 * self.residuals(risks)[0], 2 * risks.expected_events[:, 0]


@dataclass(frozen=True)
class Baseline:
    """Breslow's estimate of the baseline hazard in every stratum.

    Attributes
    ----------
    risk_sets : RiskSets
        The rows from which it was estimated.
    steps, cumulative : ndarray of shape (n_bins,)
        The hazard in each bin, and its sum up to and including that time.
    reference_eta : float
        The linear predictor of a row that has this hazard. It is the largest among the rows, so
        that no hazard ratio of theirs overflows.
    """

    risk_sets: RiskSets
    steps: Floats
    cumulative: Floats
    reference_eta: float

    @classmethod
    def breslow(
        cls, risk_sets: RiskSets, eta: Floats, events_in_bin: Floats | None = None
    ) -> Baseline:
        """Return the hazard whose steps are each bin's events over the total risk of its risk set.

        `events_in_bin` can replace the observed events, as the imputer's random draws do.
        """
        if events_in_bin is None:
            events_in_bin = risk_sets.events_in_bin
        row_risks = risk_sets.row_weights * np.exp(eta - eta.max())
        steps = events_in_bin / risk_sets.sum_over_risk_sets(row_risks[:, None])[:, 0]
        return cls(
            risk_sets=risk_sets,
            steps=steps,
            cumulative=risk_sets.cumulate_over_time(steps),
            reference_eta=float(eta.max()),
        )

    def hazard_while_at_risk(self) -> Floats:
        """Return for each of the fitted rows the sum of the steps at which it was at risk."""
        return self.risk_sets.follow_up.by_row(self.steps[:, None])[:, 0]

    def latest_bins(self, strata: Ints, times: Floats) -> Ints:
        """Return the stratum's latest bin at or before each time, or `n_bins` if it has none.

        `strata` and `times` are broadcast against each other.
        """
        bin_strata = self.risk_sets.bin_strata
        bin_times = self.risk_sets.bin_times
        event_times = np.unique(bin_times)

        def sort_keys(key_strata: Ints, key_times: Floats) -> Ints:
            """Return integers that rise in the order of the bins."""
            n_times_reached = np.searchsorted(event_times, key_times, side="right")
            return key_strata * (len(event_times) + 1) - n_times_reached

        bins = np.searchsorted(sort_keys(bin_strata, bin_times), sort_keys(strata, times))
        is_in_stratum = np.append(bin_strata, _NO_STRATUM)[bins] == strata
        return np.where(is_in_stratum, bins, len(bin_times))

    def cumulative_at(self, strata: Ints, times: Floats) -> Floats:
        """Return the cumulative hazard at these times; zero before a stratum has had an event."""
        return np.append(self.cumulative, 0.0)[self.latest_bins(strata, times)]
