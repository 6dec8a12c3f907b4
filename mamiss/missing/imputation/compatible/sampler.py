"""The Gibbs sampler: each gap is drawn from p(x | other covariates) f(y | the row's design)."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np
from scipy.special import xlog1py, xlogy

from ....arrays import Floats, Ints, Mask, chunks
from ....fitting.family import ways_to_succeed
from ....fitting.rows import trials_of
from ..draws import choose
from ..exact.relations import Getter
from ..features import columns_of
from .antithetic import antithetic_generators
from .continuous import Continuous
from .discrete import Discrete
from .response import Drawing
from .state import State
from .support import within_support

TRIAL_CELLS = 2**20


class Sampler(State):
    """The sweeps of a chain.

    It discards the first `burn_in`, and needs at least `least_spacing` to forget its state.
    """

    burn_in, least_spacing = 10, 1
    _gathered: tuple[Ints, Floats] | None = None

    def copy(self) -> Self:
        """With a state of its own. What no sweep changes is shared."""
        fixed = (self._variables, self._features, self._structure, self._model, self._passive)
        shared = (*fixed, *self._features.parts, *self._variables.scales, self._responder)
        return copy.deepcopy(self, {id(part): part for part in shared})

    def forks(self, count: int) -> list[Self]:
        """Views of this state with generators of their own. Each must be copied before it runs."""
        forks = [copy.copy(self) for _ in range(count)]
        for fork, rng in zip(forks, antithetic_generators(self._rng, count), strict=True):
            fork._rng = rng
        return forks

    def sweep(self) -> None:
        # The complete rows give a better first guess than the starting values do.
        first = self._density.starts_complete and not self._sweeps and self._shortage < 0.5
        rows = np.flatnonzero(self._complete if first else self._answered)
        weights = self._weights(rows, None if self._trials is None else self._trials[rows, None])[
            :, 0
        ]
        Z = self._Z[:, self._columns]
        Z = Z if len(rows) == len(Z) else Z[rows]
        self._density.update(Z, self._y[rows], weights, self._offset[rows], self._rng)
        self._params[self._columns] = self._density.params
        self._working = self._density.working(self._y)
        self._sweeps += 1
        for j, (columns, model) in self._models.items():
            self._redraw(j, columns, model)

    def _redraw(self, j: int, columns: Ints, model: Continuous | Discrete) -> None:
        """Draw a variable's model, and then its gaps."""
        Z = self._Z[:, columns]
        gram = self._gram[np.ix_(columns, columns)] + self._held[j].apply(Z)
        model.update(self.values[:, j], Z, gram, self._rng)
        limits = self._held[j].widened(self._range[:, columns])
        # A factor with one observed level has no columns.
        widest = max((len(feature.columns) for feature in self._features.reading({j})), default=1)
        for part in chunks(len(self._gaps[j]), 64 * widest, TRIAL_CELLS):
            rows = self._gaps[j][part]
            # Unchecked, two gaps in one row can push each other ever further out.
            predictors = np.clip(_rows_of(Z, rows), *limits)
            self._accept(
                j,
                rows,
                self._drawn(self.values[rows, j], model, predictors, partial(self._weigh, j, rows)),
            )

    def _drawn(
        self,
        current: Floats,
        model: Continuous | Discrete,
        Z: Floats,
        weigh: Callable[[Floats, Floats], Floats],
    ) -> Floats:
        rng = self._rng
        trial, log_weights = model.propose(current, Z, rng)
        log_weights = weigh(trial, log_weights)
        chosen, possible = choose(log_weights, rng)
        drawn = np.where(possible, _picked(trial, chosen), current)
        finer = model.refine(log_weights, chosen, rng) if isinstance(model, Continuous) else None
        if finer is not None:
            chosen, possible = choose(weigh(*finer), rng)
            drawn = np.where(possible, _picked(finer[0], chosen), drawn)
        return drawn

    def _weigh(self, j: int, rows: Ints, trial: Floats, log_prior: Floats) -> Floats:
        """(g, K) the log posterior of trial values; minus infinity if they are impossible."""
        total = log_prior + self._fit(rows, *self._tried(j, rows, trial))
        total[np.isnan(total)] = -np.inf
        return total

    def _columns_of(self, rows: Ints) -> Floats:
        """Read once for each draw, since scattered rows are slow to gather. `_accept` forgets."""
        if self._gathered is None or self._gathered[0] is not rows:
            self._gathered = rows, _rows_of(self._Z, rows)
        return self._gathered[1]

    def _tried(self, j: int, rows: Ints, trial: Floats) -> tuple[Floats, dict[int, Floats], Mask]:
        """The linear predictors at trial values, all that those change, and which are possible."""
        changed = {j: trial}
        possible = self._passive.spread(changed, self.values, rows)
        get, Z = self._getter(rows, changed), self._columns_of(rows)
        eta = (Z @ self._params + self._for_each(self._given_offset[rows]))[:, None]
        eta = eta + self._for_each(self._features.offset(get))
        for feature in self._in_model:
            if not feature.sources.isdisjoint(changed):
                places = feature.columns
                slopes = self._params[places] / self._for_each(self._scale[places])
                before = Z[:, places] @ self._params[places] + self._centre[places] @ slopes
                columns = feature.build(get)
                after = columns[..., 0] * slopes[0] if slopes.shape == (1,) else columns @ slopes
                eta = (eta - before[:, None]) + after
        return eta, changed, possible

    def _fit(self, rows: Ints, eta: Floats, changed: dict[int, Floats], possible: Mask) -> Floats:
        """The log density of each row's response; NaN where that is impossible."""
        if changed.keys().isdisjoint(self._variables.response.factor.sources):
            trials = None if self._trials is None else self._trials[rows, None]
            fit = self._density.log_density(
                eta, self._working[rows, None], self._weights(rows, trials)
            )
        else:
            fit = self._fit_of_moving_response(rows, eta, self._getter(rows, changed))
        flat = 0 * (eta[..., 0] if self._several else eta)
        return np.where(possible, np.where(self._answered[rows, None], fit, flat), np.nan)

    def _fit_of_moving_response(self, rows: Ints, eta: Floats, get: Getter) -> Floats:
        """As in ``I(after - before) ~ before``: the density of the response's own variable."""
        variables = self._variables
        (outcome, wrong), family = variables.responses(get), self._model.family
        y, trials = outcome.values, trials_of(outcome)
        fit = self._density.log_density(eta, y, self._weights(rows, trials))
        if trials is not None:
            fit = fit + ways_to_succeed(y, trials) + trials * (xlogy(y, y) + xlog1py(1 - y, -y))
        elif variables.response_only and family is not None and not family.known_dispersion:
            source = variables.response_only[0]
            step = 1e-6 * (np.abs(get(source)) + np.nanstd(variables.table.values[:, source]))
            nudged = variables.responses(lambda j: get(j) + step * (j == source))[0].values
            slope = np.abs(nudged - y) / np.sqrt(family.variance(y))
            fit = fit + np.log(np.where(slope > 0, slope, 1.0))
        return np.where(wrong, np.nan, fit)

    def _accept(self, j: int, rows: Ints, drawn: Floats) -> None:
        changed = {j: drawn[:, None]}
        self._passive.spread(changed, self.values, rows)
        for k, part in changed.items():
            self.values[rows, k] = part[:, 0]
        get, parts = self._getter(rows, {}), list(self._features.reading(changed))
        columns = columns_of(parts)[1:]
        before, self._gathered = self._columns_of(rows), None
        after = before.copy(order="F")
        for feature in parts:
            part = feature.columns
            after[:, part] = (feature.build(get)[:, 0] - self._centre[part]) / self._scale[part]
        for column in columns.tolist():
            self._Z[:, column][rows] = after[:, column]
        self._gram[columns] += after[:, columns].T @ after - before[:, columns].T @ before
        self._gram[:, columns] = self._gram[columns].T
        self._offset[rows] = self._given_offset[rows] + self._features.offset(get)[:, 0]
        if not changed.keys().isdisjoint(self._variables.response.factor.sources):
            moved = self._variables.responses(get)[0]
            for old, new in zip(self._outcome.arrays, moved.arrays, strict=True):
                old[rows] = new[:, 0]

    def monitored(self) -> tuple[list[int], Floats]:
        """Figures that must settle, and the variable that each belongs to.

        They are the mean of each variable's draws, and its coefficients in the model. A second row
        has the amounts by which the coefficients' draws differ from those estimates.
        """
        estimates = np.zeros(self._params.shape)
        estimates[self._columns] = self._density.mode
        owners, figures, noise = [], [], []
        for j, rows in self._gaps.items():
            columns = columns_of(list(self._features.reading({j})))[1:][:5]
            if not len(columns):  # a single level has nothing to settle
                continue
            found = [self._Z[rows, columns[0]].mean(), *estimates[columns].ravel()]
            owners += [j] * len(found)
            figures += found
            noise += [0.0, *(self._params - estimates)[columns].ravel()]
        return owners, np.array([figures, noise])

    def how_drawn(self, j: int) -> str:
        model, domain = self._models[j][1], self._variables.domains[j]
        guessed = self._variables.names[j] not in (self._variables.options.bounds or {})
        share = isinstance(model, Continuous) and guessed and 0 < domain.high < np.inf
        return model.description + f", as a share of at most {domain.high:g}" * share

    def extras(self) -> list[str]:
        """What the models have, where a rule on the data decides that."""
        weighted = self.values.shape[1] > len(self._variables.names)
        found = [self._density.description, "the sampling weights" * weighted]
        found += ["the survey's strata"] * (self._structure.sampling_strata is not None)
        return [*filter(None, found), *["the strata as groups"] * self._structure.many_strata]

    def some_draws(self) -> dict[int, Floats]:
        """For each variable, the current values of its first gaps."""
        return {j: self.values[rows[:200], j] for j, rows in self._gaps.items()}

    def completed(self) -> Floats:
        values, rows = self.values.copy(order="F"), self._responder.rows
        if len(rows) and isinstance(self._density, Drawing):
            Z, params = self._Z[:, self._columns], self._params[self._columns]
            Z = within_support(Z[rows], Z[self._answered], self._soft(self._columns))
            mean = self._density.mean(Z @ params + self._for_each(self._offset[rows]))
            self._responder.fill(
                values, self._density, mean, self._weights(rows, None)[:, 0], self._rng
            )
            changed = {j: values[rows, j, None] for j in self._variables.response_only}
            self._passive.spread(changed, values, rows)
            for j, moved in changed.items():
                values[rows, j] = moved[:, 0]
        return values[:, : len(self._variables.names)]


def _rows_of(Z: Floats, rows: Ints) -> Floats:
    """Z is stored by column, and this reads it in that order."""
    return Z.T.take(rows, axis=1).T


def _picked(trial: Floats, chosen: Ints) -> Floats:
    return trial[np.arange(len(chosen)) % len(trial), chosen]
