"""Cox's partial likelihood with Efron's ties, for many linear predictors at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints
from ...fitting.losses import Curvature
from ...fitting.problem import Problem
from .follow_up import FollowUp, FromOrigin, Intervals, running
from .response import Survival, as_survival, starts_of, strata_of


@dataclass(frozen=True)
class Risks:
    """The state at m linear predictors, which run along the last axis.

    Attributes
    ----------
    loglike : (m,)
    risk, expected : (n, m) each row's weighted hazard ratio, and its expected events.
    inverse : (events, m) one over each event's total of the risk.
    """

    loglike: Floats
    risk: Floats
    expected: Floats
    inverse: Floats


class RiskSets:
    """Who is at risk at each event.

    Each stratum's distinct times of events are K bins, the latest first. A row lies in
    the last bin that it lives to see, and is at risk in that and the earlier ones after its start.
    """

    def __init__(self, outcome: Survival, strata: Ints, weights: Floats) -> None:
        self.weights, self.died = weights, outcome.died
        start, n = starts_of(outcome), len(strata)
        ends = outcome.values if start is None else np.r_[outcome.values, start]
        times, rank = np.unique(-ends, return_inverse=True)
        keys = strata.astype(np.int64) * len(times) + rank.reshape(len(ends) // max(n, 1) or 1, n)
        bins, self._bin_of_event = np.unique(keys[0, self.died], return_inverse=True)
        self.strata, self.times = bins // len(times), -times[bins % len(times)]
        last, *before = np.searchsorted(bins, keys)
        self.follow_up: FollowUp
        if before:
            self.follow_up = Intervals(last, before[0], len(bins))
        else:  # a row censored before any event of its stratum is never at risk
            last[np.append(self.strata, -1)[last] != strata] = len(bins)
            self.follow_up = FromOrigin(last, self.strata)
        self._ties = ties = np.bincount(self._bin_of_event)
        self._starts, self._owner = np.cumsum(ties) - ties, np.repeat(np.arange(len(ties)), ties)
        self.deaths = np.bincount(self._bin_of_event, weights[self.died])
        # The share of the tied events that is gone at each of them, and their mean weight.
        self._gone = ((np.arange(ties.sum()) - self._starts[self._owner]) / ties[self._owner])[
            :, None
        ]
        self._each = (self.deaths / ties)[self._owner, None]
        self._ones = self.sums_of(np.ones((len(strata), 1)))

    @classmethod
    def of(cls, rows: Problem) -> RiskSets:
        return cls(as_survival(rows.outcome), strata_of(rows.model_rows), rows.prior)

    def sums_of(self, Z: Floats) -> tuple[Any, Any]:
        """Matrices that sum weighted columns over each slot's rows, and over each bin's events."""
        (n, p), follow_up = Z.shape, self.follow_up

        def matrix(rows: Ints, slots: Ints, count: int) -> Any:
            places = (slots[:, None] * p + np.arange(p)).ravel()
            return sparse.csr_array((Z[rows].ravel(), (places, np.repeat(rows, p))), (count * p, n))

        events = matrix(np.flatnonzero(self.died), self._bin_of_event, len(self.times))
        return matrix(follow_up.rows, follow_up.slots, follow_up.size), events

    def so_far(self, values: Floats) -> Floats:
        """Sums over each stratum's bins up to and at each time, on the first axis."""
        return running(values, self.strata, backward=True)

    def at_risk(self, risk: Floats) -> Floats:
        return self.follow_up.by_bin(self._ones[0] @ risk)

    def _by_bin(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._starts) if len(values) else values

    def _exposure(self, increments: Floats) -> Floats:
        """(n, m) for each row, the sum of `increments` (events, m) while it is at risk."""
        total = self.follow_up.by_row(self._by_bin(increments))
        total[self.died] -= self._by_bin(increments * self._gone)[self._bin_of_event]
        return total

    def state(self, etas: Floats) -> Risks:
        """At predictors (m, n)."""
        etas = np.ascontiguousarray(etas.T) - etas.max(axis=1)
        risk = np.exp(etas) * self.weights[:, None]
        totals = self.at_risk(risk)[self._owner] - self._gone * (self._ones[1] @ risk)[self._owner]
        loglike = (self.weights * self.died) @ etas - self._each[:, 0] @ np.log(totals)
        return Risks(loglike, risk, risk * self._exposure(self._each / totals), 1 / totals)

    def terms(self, state: Risks, eta: Floats) -> Floats:
        """(n,) each event's part of the log-likelihood, at a single predictor."""
        found, logs = np.zeros(len(eta)), self._by_bin(np.log(state.inverse))[:, 0] / self._ties
        found[self.died] = (eta - eta.max())[self.died] + logs[self._bin_of_event]
        return self.weights * found

    def residuals(self, state: Risks) -> Floats:
        """(m, n) the gradient in the predictors."""
        return self.weights * self.died - state.expected.T

    def _totals(self, state: Risks, sums: tuple[Any, Any], p: int) -> tuple[Floats, Floats]:
        """(K, p, m) sums of the columns over each risk set, and over its events."""
        rows, events = (
            (matrix @ state.risk).reshape(count, p, state.risk.shape[1])
            for matrix, count in zip(sums, (self.follow_up.size, len(self.times)), strict=True)
        )
        return self.follow_up.by_bin(rows), events

    def centring(self, state: Risks, sums: tuple[Any, Any], p: int) -> Floats:
        """(m, p, p) what the risk sets' means take off the columns' expected cross-products."""
        living, dying = (total.transpose(2, 1, 0) for total in self._totals(state, sums, p))
        squares = self._each * state.inverse**2
        a, b, c = (self._by_bin(squares * self._gone**k).T[:, None] for k in range(3))
        # Completing the square leaves a second term only where there are ties.
        means = np.multiply(living - b / a * dying, np.sqrt(a), order="C")
        tied = self._ties > 1
        rest = np.multiply(
            dying[..., tied], np.sqrt(np.maximum(c - b * b / a, 0))[..., tied], order="C"
        )
        return means @ means.transpose(0, 2, 1) + rest @ rest.transpose(0, 2, 1)

    def information(self, state: Risks, Z: Floats) -> Floats:
        """(p, p) at a single predictor."""
        return (Z * state.expected).T @ Z - self.centring(state, self.sums_of(Z), Z.shape[1])[0]

    def scores(self, state: Risks, Z: Floats) -> tuple[Floats, Floats]:
        """(n, p) each row's score, and its columns less the means that it met, as weighted."""
        living, dying = (
            total[self._owner, :, 0] for total in self._totals(state, self.sums_of(Z), Z.shape[1])
        )
        means = (living - self._gone * dying) * state.inverse
        centred = state.expected * Z - state.risk * self._exposure(
            self._each * state.inverse * means
        )
        scores, at_event = -centred, (self._by_bin(means) / self._ties[:, None])[self._bin_of_event]
        scores[self.died] += self.weights[self.died, None] * (Z[self.died] - at_event)
        return scores, centred / np.sqrt(np.maximum(state.expected, 1e-300))

    # As a loss, for the criteria.

    def each(self, etas: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                -2 * self.state(etas).loglike, nan=np.inf, posinf=np.inf, neginf=np.inf
            )

    def at(self, eta: Floats) -> tuple[float, Floats, Curvature]:
        state = self.state(eta[None])
        value, gradient = -2 * float(state.loglike[0]), -2 * self.residuals(state)[0]
        return value, gradient, lambda edges: 2 * self.information(state, edges.T)

    def by_row(self, eta: Floats) -> tuple[float, Floats, Floats]:
        """The diagonal is that of the Poisson model which has the same estimates."""
        state = self.state(eta[None])
        value = -2 * float(state.loglike[0]) if np.isfinite(state.loglike[0]) else np.inf
        return value, -2 * self.residuals(state)[0], 2 * state.expected[:, 0]


@dataclass(frozen=True)
class Baseline:
    """Breslow's hazard (K,) in each bin and up to it, of a row whose predictor is `level`."""

    sets: RiskSets
    steps: Floats
    cumulative: Floats
    level: float

    @classmethod
    def of(cls, sets: RiskSets, eta: Floats, deaths: Floats | None = None) -> Baseline:
        totals = sets.at_risk((sets.weights * np.exp(eta - eta.max()))[:, None])[:, 0]
        steps = (sets.deaths if deaths is None else deaths) / totals
        return cls(sets, steps, sets.so_far(steps), float(eta.max()))

    def while_at_risk(self) -> Floats:
        """(n,) the hazard that each of the fit's own rows went through."""
        return self.sets.follow_up.by_row(self.steps[:, None])[:, 0]

    def places(self, strata: Ints, times: Floats) -> Ints:
        """The last bin by each time, or K if there is none. The arrays broadcast."""
        sets, known = self.sets, np.unique(self.sets.times)
        width = len(known) + 1
        keys = sets.strata * width - np.searchsorted(known, sets.times, "right")
        places = np.searchsorted(keys, strata * width - np.searchsorted(known, times, "right"))
        return np.where(np.append(sets.strata, -2)[places] == strata, places, len(keys))

    def at(self, strata: Ints, times: Floats) -> Floats:
        """Zero in a stratum without events."""
        return np.append(self.cumulative, 0.0)[self.places(strata, times)]
