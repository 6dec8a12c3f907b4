"""Survival curves: Breslow's baseline at the averaged coefficients."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats, Ints, chunks
from ...fitting.problem import Problem
from ...spec.protocols import BaselineErrors
from .response import Survival, strata_of, tie_tolerance
from .risk_sets import Baseline, RiskSets


def expected_events(outcome: Survival, strata: Ints, eta: Floats, weights: Floats) -> Floats:
    """(n,) each row's cumulative hazard while it is at risk."""
    baseline = Baseline.of(RiskSets(outcome, strata, weights), eta)
    return baseline.while_at_risk() * np.exp(eta - baseline.level)


class Curves:
    """Survival curves. Each sample's average has its own baseline, on its complete rows."""

    def __init__(self, fits: Sequence[tuple[Floats, Floats, Problem]], strata: int) -> None:
        self._fits, self._parts, self.longest = fits, [], np.full(strata + 1, np.nan)
        for params, eta, rows in fits:
            self._parts.append((params, Baseline.of(RiskSets.of(rows), eta)))
            np.fmax.at(self.longest, strata_of(rows.model_rows), rows.y)
        self._tolerance = tie_tolerance(rows.y)
        self.longest += self._tolerance

    def at(self, X: Floats, offsets: Floats, strata: Ints, times: Floats) -> Floats:
        total = np.zeros((len(X), len(times)))
        for params, baseline in self._parts:
            for part in chunks(len(X), X.shape[1] * len(times)):
                hazards = baseline.at(strata[part, None], times + self._tolerance)
                eta = X[part] @ params + offsets[part] - baseline.level
                curves = np.exp(-np.exp(np.minimum(eta, 500))[..., None] * hazards[:, None])
                possible = np.isfinite(eta).sum(axis=1, keepdims=True)
                total[part] += np.nansum(curves, axis=1) / np.where(possible, possible, np.nan)
        return np.where(np.isnan(self.longest[strata, None]), np.nan, total / len(self._parts))

    def errors(
        self, sample: int, X: Floats, units: Ints | None, strata: Ints, times: Floats
    ) -> BaselineErrors:
        (_, eta, rows), baseline = self._fits[sample], self._parts[sample][1]
        sets, ratios = baseline.sets, np.exp(eta - baseline.level)
        risk = (sets.weights * ratios)[:, None]
        totals = sets.at_risk(risk)

        def summed(values: Floats) -> Floats:
            """Over the bins so far, each by its step of the hazard over its total risk."""
            found = sets.so_far(values * sets.deaths[:, None] / totals**2)
            return np.vstack([found, np.zeros(found.shape[1])])

        places = baseline.places(strata[:, None], times + self._tolerance)
        hazards = np.append(baseline.cumulative, np.nan)[places]
        variances = summed(np.ones(totals.shape))[:, 0][places]
        if units is not None:  # from each row's influence, which is its martingale's integral
            own = strata_of(rows.model_rows)
            cells, which = np.unique([own, units], axis=1, return_inverse=True)
            jumps = sets.died / np.append(totals, np.inf)[baseline.places(own, rows.y)]
            steps = sets.deaths[:, None] / totals**2
            for k, time in enumerate(times + self._tolerance):
                exposed = sets.follow_up.by_row(steps * (sets.times <= time)[:, None])[:, 0]
                influence = sets.weights * (jumps * (rows.y <= time) - ratios * exposed)
                squares = np.bincount(which.ravel(), influence) ** 2
                variances[:, k] = np.bincount(cells[0], squares, len(self.longest))[strata]
        centres = summed(sets.at_risk(risk * X))[places] / hazards[..., None]
        return BaselineErrors(np.log(hazards) - baseline.level, variances / hazards**2, centres)

    def steps(self) -> list[tuple[Floats, float, list[tuple[Floats, Floats]]]]:
        found = []
        for params, baseline in self._parts:
            times, strata = baseline.sets.times[::-1] - self._tolerance, baseline.sets.strata[::-1]
            bins = [strata == k for k in range(len(self.longest) - 1)]
            hazards = [(times[own], baseline.cumulative[::-1][own]) for own in bins]
            found.append((params, baseline.level, hazards))
        return found
