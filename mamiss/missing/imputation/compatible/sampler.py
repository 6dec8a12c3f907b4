"""The Gibbs sampler: each gap is drawn from p(x | other covariates) f(y | the row's design)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.special import xlog1py, xlogy

from ....arrays import Floats, Ints, Mask, chunks
from ....checks import listing
from ....design.matrix import Design, varying
from ....exceptions import MamissError
from ....fitting.family import ways_to_succeed
from ....fitting.rows import trials_of
from ..domains import heap
from ..draws import choose
from ..exact.relations import Getter, PassiveCells, deduce
from ..features import Feature, Features, columns_of, informative, scaling
from ..priors import bend_ridge, shortage
from ..survey import design_variable
from ..variables import Variables
from .continuous import Continuous
from .discrete import Discrete
from .response import Drawing, Responder
from .shapes import HeldBends, lack_of_fit
from .support import within_support

TRIAL_CELLS = 2**20


class Sampler:
    """The state of a chain on n rows.

    Rows without a response take no part in f. It is drawn for them only when a
    completed data set is wanted, which is the same and mixes faster.
    """

    burn_in = 10

    def __init__(
        self, variables: Variables, values: Floats, design: Design, rng: np.random.Generator
    ) -> None:
        self._variables, self._rng = variables, rng
        self._given_offset, self._given_weights = design.given_offset, design.given_weights
        self._structure, self._model = design.structure, variables.model
        self.values = deduce(values, variables.relations, variables.domains, rng)
        self._missing = np.isnan(self.values)
        self._passive = PassiveCells(
            variables.relations, self.values, variables.domains, variables.exclusions
        )
        self._of_response = {j for k in variables.response_only for j in self._passive.touched(k)}
        self._described = [j for j in range(values.shape[1]) if j not in self._of_response]
        self._features = Features(variables, self._described)
        if (logs := design_variable(design)) is not None:
            self.values = np.asfortranarray(np.column_stack([self.values, logs]))
            self._missing = np.isnan(self.values)
            self._features.add_moderator(
                values.shape[1], logs, set(np.flatnonzero(self._missing.any(axis=0)))
            )
        self._gaps = {j: np.flatnonzero(self._passive.free[:, j]) for j in self._described}
        self._gaps = {j: rows for j, rows in self._gaps.items() if len(rows)}
        self._start()
        self._set_up_matrix()
        self._set_up_models()

    @property
    def has_chain(self) -> bool:
        """With gaps in the response alone, every draw is independent."""
        return bool(self._gaps)

    def _getter(self, rows: Ints | slice, changed: dict[int, Floats]) -> Getter:
        return lambda j: changed[j] if j in changed else self.values[rows, j, None]

    def _start(self) -> None:
        """Fill the covariates' gaps with observed values that the formula accepts."""
        donors = {j: self.values[~self._missing[:, j], j] for j in self._gaps}
        rows = np.flatnonzero(self._missing[:, self._described].any(axis=1))
        undefined: Mask = np.zeros(0, dtype=bool)
        for _ in range(200):
            if not len(rows):
                break
            changed = {
                j: np.where(
                    self._passive.free[rows, j],
                    self._donated(j, pool, rows),
                    self.values[rows, j],
                )[:, None]
                for j, pool in donors.items()
            }
            possible = self._passive.spread(changed, self.values, rows)[:, 0]
            for j, moved in changed.items():
                self.values[rows, j] = moved[:, 0]
            get = self._getter(rows, {})
            undefined = np.isnan(self._features.matrix(self.values[rows])).any(axis=1)
            undefined |= (
                np.isnan(self._features.offset(get))[:, 0] | self._variables.responses(get)[1][:, 0]
            )
            undefined, rows = undefined[undefined | ~possible], rows[undefined | ~possible]
        if undefined.any():
            names = np.array(self._variables.names)[
                np.flatnonzero(self._missing[rows[undefined]].any(axis=0))
            ]
            raise MamissError(
                f"In {undefined.sum():,} rows, the formula rejects the observed values of "
                f"{listing(names)} as imputations. Add the term to the data as a column, so that "
                "it is imputed itself."
            )

    def _donated(self, j: int, donors: Floats, rows: Ints) -> Floats:
        return self._rng.choice(donors, len(rows))

    def _set_up_matrix(self) -> None:
        get = self._getter(slice(None), {})
        given = varying(self._given_offset, self._given_weights)
        given += self._structure.stratum_dummies().values()
        matrix = np.asfortranarray(np.column_stack([self._features.matrix(self.values), *given]))
        self._centre, self._scale = scaling(matrix)
        self._Z = (matrix - self._centre) / self._scale
        self._given = np.arange(self._features.width, len(self._centre))
        self._range = np.array([self._Z.min(0), self._Z.max(0)])
        self._offset = self._given_offset + self._features.offset(get)[:, 0]
        self._outcome = outcome = self._variables.responses(get)[0].take(np.s_[:, 0])
        self._y, self._trials, self._answered = outcome.values, trials_of(outcome), outcome.observed
        self._responder = Responder(self._variables, self.values, outcome)
        more, curves = self._further_columns(self._Z), dict(self._curves())
        # For each column that absorbs a lack of fit, the share of gaps in its variable.
        shares = [self._missing[:, j].mean() for j, shapes in curves.items() for _ in shapes.T]
        self._curved = dict(enumerate(shares, self._Z.shape[1] + len(more)))
        if more := [*more, *(column for shapes in curves.values() for column in shapes.T)]:
            self._Z = np.asfortranarray(np.column_stack([self._Z, *more]))
            self._range = np.hstack([self._range, np.outer([-np.inf, np.inf], np.ones(len(more)))])
        self._gram = self._Z.T @ self._Z

    def _curves(self) -> Iterator[tuple[int, Floats]]:
        """Further shapes, for the response alone, of each number that predicts some gap."""
        variables = self._variables
        for j, scale in enumerate(variables.scales):
            if j in self._described and self._gaps.keys() - {j}:
                known = columns_of([b for b in self._features.parts if b.sources == {j}])[1:]
                column = np.where(self._missing[:, j], np.nan, scale(self.values[:, j]))
                if not variables.domains[j].unordered:
                    yield j, lack_of_fit(column, self._Z[:, known])

    def _further_columns(self, Z: Floats) -> list[Floats]:
        """Columns that belong to groups of rows; independent rows have none."""
        return []

    def _group_columns(self, j: int | None, columns: Ints) -> Ints:
        """With those further columns that a variable's model has; None is the response."""
        return columns

    def _soft(self, columns: Ints) -> Mask:
        return self._features.soft(columns) | np.isin(columns, list(self._curved))

    def _bends(self, columns: Ints, rows: int, observed: int) -> Floats:
        """Each column's own ridge, in a model of so many rows."""
        shares = np.array([self._curved.get(c, np.nan) for c in columns.tolist()])
        # The finer shapes come second, and count for less where their variable has gaps.
        fine = bend_ridge(rows, observed, len(columns)) + rows * (10 * shares) ** 2
        coarse = self._soft(columns) * bend_ridge(rows, observed, np.isnan(shares).sum())
        return np.where(np.isnan(shares), coarse, fine)

    def _model_columns(self, j: int, columns: Ints) -> Ints:
        return informative(self._gram, self._group_columns(j, columns))

    def _model_rows(self, j: int, columns: Ints) -> tuple[Ints | slice, Floats]:
        """The rows that a variable's model reads, and their predictors."""
        Z = self._Z[:, columns]
        self._held[j].apply(Z)
        return slice(None), Z

    def _set_up_models(self) -> None:
        n, answered, given = len(self._y), self._answered, self._given
        if not answered.any():
            raise MamissError("No row has a response to impute from. Check the response.")
        self._complete = answered & ~self._missing[:, self._described].any(axis=1)
        predictors = {j: self._features.predictors(self._passive.touched(j)) for j in self._gaps}
        self._in_model = list(
            self._outcome_features({c for columns in predictors.values() for c in columns})
        )
        columns = self._group_columns(
            None, np.r_[columns_of(self._in_model), given if predictors else given[:0]]
        )
        columns = np.r_[columns, list(self._curved)].astype(int)
        self._columns = informative(self._Z[answered].T @ self._Z[answered], columns)
        width = int((~self._soft(self._columns)).sum())
        # With few complete rows the likelihood is flat or unbounded, and needs a real prior.
        self._shortage = shortage(self._complete.sum(), 2 * width + 10)
        ridge = self._shortage * (1 + 0.02 * n * shortage(n, 3 * width))
        rows = np.flatnonzero(answered)
        self._density = self._model.response_model(
            self._outcome.take(rows),
            self._structure.take(rows).model_rows,
            self._offset[rows],
            ridge,
            self._bends(self._columns, len(rows), len(rows)),
        )
        self._models: dict[int, tuple[Ints, Continuous | Discrete]] = {}
        self._held: dict[int, HeldBends] = {}
        known = np.where(self._missing, np.nan, self.values)
        for j, candidates in predictors.items():
            columns, seen = self._model_columns(j, np.r_[candidates, given]), ~self._missing[:, j]
            self._held[j] = HeldBends.of(self._features, known, seen, self._Z, columns)
            self._models[j] = columns, self._covariate_model(j, columns, ridge)
        self._params = np.zeros((len(self._gram), *self._density.params.shape[1:]))
        self._sweeps = 0

    @property
    def _several(self) -> bool:
        """A row has several predictors, along one more axis."""
        return self._params.ndim > 1

    def _for_each(self, values: Floats) -> Floats:
        return values[..., None] if self._several else values

    def _predictors(self, rows: Ints | slice) -> Floats:
        return self._Z[rows] @ self._params + self._for_each(self._offset[rows])

    def _outcome_features(self, predictors: set[int]) -> Iterator[Feature]:
        """The model's terms, the auxiliary columns, and what else predicts a gap.

        If a bend in z predicted x but could not predict y, whatever y owes to that bend
        would pass into the slope of x.
        """
        for feature in self._features.parts:
            auxiliary = feature.sources <= set(self._variables.auxiliary)
            steady = not (feature.basic and self._missing[:, list(feature.sources)].any())
            if (
                feature.term is not None
                or auxiliary
                or feature.needed
                or (steady and feature.columns[0] in predictors)
            ):
                yield feature

    def _covariate_model(self, j: int, columns: Ints, ridge: float) -> Continuous | Discrete:
        rows, Z = self._model_rows(j, columns)
        seen, column = ~self._missing[rows, j], self.values[rows, j]
        domain, scale = self._variables.domains[j], self._variables.scales[j]
        bends = self._bends(columns, len(Z), seen.sum())
        tied = domain.support is not None or len(np.unique(column[seen])) < 3
        if tied or heap(column[seen]) is not None:
            return Discrete(column, seen, Z, domain, scale, bends)
        least = shortage(seen.sum(), 2 * (bends == 0).sum() + 10)
        return Continuous(column, seen, Z, domain, scale, max(ridge, least, 1e-6), bends)

    def _weights(self, rows: Ints | slice, trials: Floats | None) -> Floats:
        """(g, K or 1). Those of a binary response cannot be numbers of trials."""
        weights = self._given_weights[rows, None]
        if trials is not None:
            return weights * trials
        return np.ones_like(weights) if self._density.binary else weights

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
        widest = max(len(feature.columns) for feature in self._features.reading({j}))
        for part in chunks(len(self._gaps[j]), 64 * widest, TRIAL_CELLS):
            rows = self._gaps[j][part]
            # Unchecked, two gaps in one row can push each other ever further out.
            predictors = np.clip(Z[rows], *limits)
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

    def _tried(self, j: int, rows: Ints, trial: Floats) -> tuple[Floats, dict[int, Floats], Mask]:
        """The linear predictors at trial values, all that those change, and which are possible."""
        changed = {j: trial}
        possible = self._passive.spread(changed, self.values, rows)
        get, Z = self._getter(rows, changed), self._Z[rows]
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
        before = self._Z[rows]
        after = before.copy()
        for feature in parts:
            part = feature.columns
            after[:, part] = (feature.build(get)[:, 0] - self._centre[part]) / self._scale[part]
        self._Z[rows[:, None], columns] = after[:, columns]
        self._gram[columns] += after[:, columns].T @ after - before[:, columns].T @ before
        self._gram[:, columns] = self._gram[columns].T
        self._offset[rows] = self._given_offset[rows] + self._features.offset(get)[:, 0]
        if not changed.keys().isdisjoint(self._variables.response.factor.sources):
            moved = self._variables.responses(get)[0]
            for old, new in zip(self._outcome.arrays, moved.arrays, strict=True):
                old[rows] = new[:, 0]

    def monitored(self) -> tuple[list[int], Floats]:
        """Figures that must settle, and the variable that each belongs to.

        They are the mean of each variable's draws, and its coefficients in the model.
        """
        estimates = np.zeros(self._params.shape)
        estimates[self._columns] = self._density.mode
        owners, figures = [], []
        for j, rows in self._gaps.items():
            columns = columns_of(list(self._features.reading({j})))[1:][:5]
            found = [self._Z[rows, columns[0]].mean(), *estimates[columns].ravel()]
            owners += [j] * len(found)
            figures += found
        return owners, np.array(figures)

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


def _picked(trial: Floats, chosen: Ints) -> Floats:
    return trial[np.arange(len(chosen)) % len(trial), chosen]
