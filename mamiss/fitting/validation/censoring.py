"""Weights under which censored times stand for the yes-or-no outcome at a horizon.

A *case* has its event by the horizon. A *control* is followed up to the horizon without one. The
outcome of any other row is unknown, so it gets no weight, and the cases and controls stand in for
it. With the Kaplan-Meier curve S, and the weight Y(t) of the rows at risk at t::

    a case at the time t weighs    S(t-) / Y(t)
    a control weighs               S(horizon) / (the weight of all controls)

Both are multiplied by the row's sampling weight. Without delayed entry these are the inverse
probabilities of censoring. With it, they also restore the people who failed before they could
enter. They assume that neither censoring nor entry depends on a row's risk.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Mask


class HorizonWeights:
    """The weights of some rows at a horizon, and the error that comes from estimating them.

    Parameters
    ----------
    start : ndarray of shape (n_rows,) or None
        The times after which the rows are at risk, or None if all are from the beginning.
    time, has_event, sample_weights : ndarray of shape (n_rows,)
    horizon : float
    given : float, optional
        The risk is that of those who are alive at this time, so earlier events are no cases.

    Attributes
    ----------
    is_case, is_control : ndarray of bool of shape (n_rows,)
    weights : ndarray of shape (n_rows,)
        They sum to one, and those of the cases to the Kaplan-Meier risk.
    has_delayed_entry : bool
        Whether some row enters only after a case's event, or leaves by the `given` time.
    is_identified : bool
        Whether there are both cases and controls, and the curve has not yet reached zero.
    """

    def __init__(
        self,
        start: Floats | None,
        time: Floats,
        has_event: Mask,
        sample_weights: Floats,
        horizon: float,
        given: float | None = None,
    ) -> None:
        if start is None:
            start = np.full(len(time), -np.inf)
        self._sample_weights = sample_weights
        has_left = time <= (-np.inf if given is None else given)
        self.is_case = has_event & ~has_left & (time <= horizon)
        self.is_control = ~self.is_case & (start < horizon) & (time >= horizon)

        # A row is at risk at the times of events from `_first` up to, but without, `_last`.
        event_times, self._case_steps = np.unique(time[self.is_case], return_inverse=True)
        self._n_steps = len(event_times)
        self._first = np.searchsorted(event_times, start, side="right")
        self._last = np.searchsorted(event_times, time, side="right")
        self.has_delayed_entry = bool(self._first.any() or has_left.any())

        self._at_risk = self._sum_at_risk(sample_weights)
        self._survivors = self._at_risk - self._sum_over_cases(sample_weights)
        # Counts decide whether anyone survives a step, since sums of weights have rounding errors.
        ones = np.ones(len(time))
        has_survivors = self._sum_at_risk(ones) > self._sum_over_cases(ones)
        self.is_identified = bool(
            self.is_case.any() and self.is_control.any() and has_survivors.all()
        )

        self.weights: Floats = np.full(len(time), np.nan)
        if self.is_identified:
            self.weights = self._kaplan_meier_weights()

    def _sum_at_risk(self, values: Floats) -> Floats:
        """Return the sum of `values` over the rows at risk, for each time of events."""
        entering = np.bincount(self._first, values, minlength=self._n_steps + 1)
        leaving = np.bincount(self._last, values, minlength=self._n_steps + 1)
        return np.cumsum(entering - leaving)[:-1]

    def _sum_over_cases(self, values: Floats) -> Floats:
        """Return the sum of `values` over the rows that fail, for each time of events."""
        sums = np.bincount(self._case_steps, values[self.is_case], minlength=self._n_steps)
        return sums.astype(float)

    def _kaplan_meier_weights(self) -> Floats:
        survival = np.r_[1.0, np.cumprod(self._survivors / self._at_risk)]
        factors = np.zeros(len(self.is_case))
        factors[self.is_case] = (survival[:-1] / self._at_risk)[self._case_steps]
        factors[self.is_control] = survival[-1] / self._sample_weights[self.is_control].sum()
        return self._sample_weights * factors

    def total_influence(self, influence: Floats) -> Floats:
        """Return the rows' influences on a score, given those that take the `weights` as known.

        A row also moves the weights of the others. With ``a_i`` the factor by which the sampling
        weight ``s_i`` is multiplied, the chain rule adds ``sum_i influence_i s_k d log(a_i) / d
        s_k`` to the influence of row k.
        """
        if not self.is_identified:
            return np.full(len(influence), np.nan)
        of_cases = self._sum_over_cases(influence)
        of_controls = influence[self.is_control].sum()
        of_later_rows = of_controls + of_cases.sum() - np.cumsum(of_cases)

        # Being at risk raises the curve for all later rows, and dilutes the cases of that time.
        per_step = of_later_rows / self._survivors - (of_later_rows + of_cases) / self._at_risk
        cumulative = np.r_[0.0, np.cumsum(per_step)]
        derivatives = cumulative[self._last] - cumulative[self._first]

        # A case is not among the survivors of its own time, and a control dilutes the others.
        derivatives[self.is_case] -= (of_later_rows / self._survivors)[self._case_steps]
        derivatives[self.is_control] -= of_controls / self._sample_weights[self.is_control].sum()
        return influence + self._sample_weights * derivatives
