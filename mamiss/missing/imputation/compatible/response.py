"""Drawing a missing response from the model, and finding the variables that give it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np
from scipy.special import xlog1py, xlogy

from ....arrays import Floats, Ints, chunks
from ....fitting.family import ways_to_succeed
from ....fitting.rows import Outcome, trials_of
from ..domains import Domain, learn_domain
from ..draws import choose
from ..exact.relations import Getter
from ..exact.solving import solve
from ..variables import Variables

_TRIAL_DONORS = 200


@runtime_checkable
class Drawing(Protocol):
    """A model of the response from which one can be drawn."""

    def mean(self, eta: Floats) -> Floats: ...

    def draw(
        self, mean: Floats, weights: Floats, domain: Domain, rng: np.random.Generator
    ) -> Floats: ...


class Responder:
    """Fills the response's own variables in the rows that lack any of them."""

    def __init__(self, variables: Variables, values: Floats, outcome: Outcome) -> None:
        y, trials = outcome.values, trials_of(outcome)
        self._variables, self._sources = variables, list(variables.response_only)
        self._gaps = np.isnan(values[:, self._sources])
        self.rows = np.flatnonzero(self._gaps.any(axis=1))
        self._gaps, self._donors = self._gaps[self.rows], values[~np.isnan(y)][:, self._sources]
        self._y, self._trials = y[~np.isnan(y)], None if trials is None else trials[~np.isnan(y)]
        factor = variables.response.factor
        bare = factor.expression is None or factor.expression.bare
        bare &= not variables.response.categorical
        self._plain = bare and variables.table.variables[factor.sources[0]].levels is None
        self._domain = variables.domains[factor.sources[0]] if self._plain else learn_domain(y)

    def fill(
        self,
        values: Floats,
        density: Drawing,
        mean: Floats,
        weights: Floats,
        rng: np.random.Generator,
    ) -> None:
        """Write into `values`; `mean` and `weights` are those of `rows`."""
        draw = partial(density.draw, mean, weights, self._domain, rng)
        if self._plain:
            values[self.rows, self._sources[0]] = draw()
            return
        self._borrow(values, rng)
        if self._trials is None:
            first = self._gaps & (self._gaps.cumsum(axis=1) == 1)
            self._solve(values, first, draw(), None, rng)
            return
        successes, failures, settled = self._draw_pair(values, np.clip(mean, 1e-9, 1 - 1e-9), rng)
        first = self._gaps & (self._gaps.cumsum(axis=1) == 1) & ~settled[:, None]
        self._solve(values, first, successes, 0, rng)
        self._solve(values, self._gaps & ~first, failures, 1, rng)

    def _borrow(self, values: Floats, rng: np.random.Generator) -> None:
        """Start from a donor's values, which stay where the response does not fix them."""
        donors = self._donors[rng.integers(len(self._donors), size=len(self.rows))]
        cells = self.rows[:, None], self._sources
        values[cells] = np.where(self._gaps, donors, values[cells])

    def _pair(self, get: Getter) -> Floats:
        factor, table, shape = self._variables.trial_table(self._variables.response.factor, get)
        return factor.attempt(table)[0].data.reshape(*shape, 2)

    def _draw_pair(
        self, values: Floats, chance: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        """Successes, failures, and whether the successes were known.

        Of the two and their sum, one may be known. Unknown trials are those of a donor,
        weighted by the chance of what is known.
        """
        assert self._trials is not None
        moved = values[self.rows].copy()
        moved[:, self._sources] += self._gaps * (1 + np.arange(len(self._sources)))
        pair = self._pair(lambda j: values[self.rows, j, None])[:, 0]
        other = self._pair(lambda j: moved[:, j, None])[:, 0]
        known, trials = pair == other, pair.sum(axis=1)
        for part in chunks(len(trials), _TRIAL_DONORS):
            rows = np.arange(len(trials))[part]
            rows = rows[trials[rows] != other[rows].sum(axis=1)]
            offered = rng.choice(self._trials, (len(rows), _TRIAL_DONORS))
            count = (pair * known)[rows].sum(axis=1, keepdims=True)
            p = np.where(known[rows, 1], 1 - chance[rows], chance[rows])[:, None]
            offered[:, :1] = np.maximum(offered[:, :1], count)
            fit = (
                ways_to_succeed(count / offered, offered)
                + xlogy(count, p)
                + xlog1py(offered - count, -p)
            )
            fit = np.where(offered >= count, fit, -np.inf) * known[rows].any(axis=1, keepdims=True)
            trials[rows] = offered[
                np.arange(len(rows)), choose(np.nan_to_num(fit, neginf=-np.inf), rng)[0]
            ]
        drawn = rng.binomial(np.rint(np.maximum(trials, 0)).astype(np.int64), chance)
        successes = np.select([known[:, 0], known[:, 1]], [pair[:, 0], trials - pair[:, 1]], drawn)
        return successes, trials - successes, known[:, 0]

    def _solve(
        self,
        values: Floats,
        cells: Floats,
        target: Floats,
        part: int | None,
        rng: np.random.Generator,
    ) -> None:
        """Set these cells so that the response, or this part of a pair, is `target`."""
        for j, chosen in zip(self._sources, cells.T, strict=True):
            rows, domain = self.rows[chosen], self._variables.domains[j]

            def function(places: Ints, trial: Floats, j: int = j, rows: Ints = rows) -> Floats:
                def get(k: int) -> Floats:
                    return trial if k == j else values[rows[places], k, None]

                if part is not None:
                    return self._pair(get)[..., part]
                outcome, wrong = self._variables.responses(get)
                return np.where(wrong, np.nan, outcome.values)

            if len(self._sources) > 1 and not domain.unordered:  # a count may need an unseen value
                domain = replace(
                    domain,
                    support=None,
                    reach=(max(domain.low, min(domain.reach[0], 0)), domain.reach[1]),
                )
            column = self._variables.table.values[:, j]
            values[rows, j] = solve(function, target[chosen], column, domain, rng)
