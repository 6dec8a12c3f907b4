"""The sampler for rows that come in groups, or that have absorbed effects.

Every model has a random intercept for each way of grouping the rows. The response's also
leans on those of the covariates, so that it may be correlated with them, as a fixed effect is.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial

import numpy as np
from scipy.stats import rankdata

from .....arrays import Floats, Ints, chunks
from .....design.matrix import Design
from .....exceptions import MamissError
from .....fitting.effects.levels import nested
from ...features import informative
from ...variables import Variables
from ..continuous import Continuous
from ..discrete import Discrete
from ..sampler import TRIAL_CELLS, Sampler
from .intercepts import Grouping, metropolis, restandardized, standard

_MOST_INTERCEPTS = 3


class Multilevel(Sampler):
    """A variable that is constant within groups has a model with one row for each."""

    burn_in, least_spacing = 30, 3

    def __init__(
        self, variables: Variables, values: Floats, design: Design, rng: np.random.Generator
    ) -> None:
        self._groupings = [Grouping(codes) for codes in design.structure.imputed_levels]
        self._home = _homes(variables, values, self._groupings)
        values = values.copy(order="F")
        for j, grouping in self._home.items():
            seen, known = ~np.isnan(values[:, j]), np.full(len(grouping.sizes), np.nan)
            known[grouping.codes[seen]] = values[seen, j]
            values[:, j] = known[grouping.codes]
        super().__init__(variables, values, design, rng)

    @property
    def has_chain(self) -> bool:
        return True

    def how_drawn(self, j: int) -> str:
        return super().how_drawn(j) + ", once for each group" * (j in self._home)

    def extras(self) -> list[str]:
        columns, found = set(self._columns.tolist()), super().extras()
        if any(grouping.means for grouping in self._groupings):
            found.append("the groups' means")
        shared = (
            intercepts
            for g in self._groupings
            for j, intercepts in g.intercept_columns.items()
            if j is not None
        )
        return found + ["correlated group effects"] * any(columns.intersection(c) for c in shared)

    def monitored(self) -> tuple[list[int], Floats]:
        """Add the mean prediction of the missing responses, which their groups' effects move."""
        owners, figures = super().monitored()
        rows = self._responder.rows
        if not len(rows) or not self._model.capabilities.imputes_response:
            return owners, figures
        means = np.atleast_1d(self._predictors(rows).mean(axis=0))
        owners += [self._variables.response_only[0]] * len(means)
        return owners, np.hstack([figures, [means, np.zeros(len(means))]])

    def _donated(self, j: int, donors: Floats, rows: Ints) -> Floats:
        if j not in self._home:
            return super()._donated(j, donors, rows)
        grouping = self._home[j]
        return self._rng.choice(donors, len(grouping.sizes))[grouping.codes[rows]]

    def _further_columns(self, Z: Floats) -> list[Floats]:
        found: list[Floats] = []

        def add(values: Floats) -> int:
            found.append(values)
            return Z.shape[1] + len(found) - 1

        parts = self._features.parts
        scores = self._model.response_scores(self._outcome, self._structure.model_rows).T
        scores = scores[: np.clip(len(scores) - 1, 1, _MOST_INTERCEPTS)]
        self._sources = {c: feature.sources for feature in parts for c in feature.columns.tolist()}
        modelled = [c for b in parts if b.basic or b.term is not None for c in b.columns.tolist()]
        modelled += range(self._features.width, Z.shape[1])
        for grouping in self._groupings:
            codes = grouping.codes
            if grouping.sizes.max() == 1:  # an intercept could not be told from the error
                continue
            grouping.shared = {c for c in range(Z.shape[1]) if nested(codes, Z[:, c])}
            means = {c: grouping.averages(Z[:, c]) for c in modelled if c not in grouping.shared}
            means = {c: mean for c, mean in means.items() if mean.std() > 1e-6}
            rich = (
                len(grouping.sizes)
                >= 3 * (len(means) + len(grouping.shared & {*modelled}) + len(self._gaps)) + 5
            )
            grouping.means = {c: add(mean[codes]) for c, mean in means.items() if rich}
            grouping.shared |= set(grouping.means.values())
            self._sources |= {
                column: self._sources.get(c, frozenset()) for c, column in grouping.means.items()
            }
            for j in (None, *self._gaps):
                home = self._home.get(-1 if j is None else j)
                if home is not None and (home is grouping or not nested(home.codes, codes)):
                    continue
                known = (
                    [] if j is None else [np.where(self._missing[:, j], np.nan, self.values[:, j])]
                )
                start = [
                    intercepts
                    for column in (scores if j is None else known)
                    for intercepts in self._first_intercepts(grouping, column, j)
                ]
                grouping.intercept_columns[j] = [add(intercepts[codes]) for intercepts in start]
        return found

    def _first_intercepts(self, grouping: Grouping, column: Floats, j: int | None) -> list[Floats]:
        seen = ~np.isnan(column)
        values, counts = np.unique(column[seen], return_counts=True)
        if j is not None and self._variables.domains[j].unordered and len(values) > 2:
            scores = [
                1.0 * (column == v)
                for v in values[np.argsort(-counts)][: min(len(values) - 1, _MOST_INTERCEPTS)]
            ]
        else:
            scores = [rankdata(column, nan_policy="omit")]
        found, known = [], grouping.sums(1.0 * seen)
        for score in scores:
            means = grouping.sums(np.where(seen, score - score[seen].mean(), 0)) / np.maximum(
                known, 1
            )
            noise = self._rng.standard_normal(len(means)) / np.sqrt(1 + 4 * known)
            found.append(means / (means[known > 0].std() or 1.0) + noise)
        return found

    def _group_columns(self, j: int | None, columns: Ints) -> Ints:
        more: list[int] = []
        steady = [k for k in self._described if not self._missing[:, k].any()]
        for grouping in self._groupings:
            if j is None:
                # A mean that moved with its rows' gaps would tie their draws together.
                more += [
                    column
                    for column in grouping.means.values()
                    if self._sources[column] <= {*steady}
                ]
                enough = len(grouping.sizes) > 3 * len(grouping.intercept_columns) + 5
                more += [
                    c
                    for k, intercepts in grouping.intercept_columns.items()
                    if k is None or enough
                    for c in intercepts
                ]
            else:
                more += [grouping.means[c] for c in columns.tolist() if c in grouping.means]
                more += grouping.intercept_columns.get(j, [])
        return np.r_[columns, more].astype(int)

    def _model_columns(self, j: int, columns: Ints) -> Ints:
        if j not in self._home:
            return super()._model_columns(j, columns)
        columns = self._group_columns(j, columns)
        Z = self._model_rows(j, columns)[1]
        return columns[
            informative(
                Z.T @ Z + np.diag(np.r_[1e-6 * len(Z), np.zeros(len(columns) - 1)]),
                np.arange(len(columns)),
            )
        ]

    def _model_rows(self, j: int, columns: Ints) -> tuple[Ints | slice, Floats]:
        if j not in self._home:
            return super()._model_rows(j, columns)
        grouping = self._home[j]
        return grouping.first, np.column_stack([grouping.averages(self._Z[:, c]) for c in columns])

    def sweep(self) -> None:
        if self._sweeps:
            for grouping in self._groupings:
                for j, columns in grouping.intercept_columns.items():
                    for column in columns:
                        self._move(grouping, j, column)
            for grouping in self._groupings:
                self._renew(grouping)
            self._gram = self._Z.T @ self._Z
        super().sweep()

    def _fit_by_group(self, grouping: Grouping) -> Callable[[Floats], Floats]:
        """Return each group's log-likelihood, as a function of a rise in its predictor."""
        fit = self._fit_by_row()
        return lambda rise: grouping.sums(fit(rise[grouping.codes]))

    def _fit_by_row(self) -> Callable[[Floats], Floats]:
        """Return each row's log-likelihood, as a function of a rise in its predictor."""
        eta = self._predictors(slice(None))
        trials = None if self._trials is None else self._trials[:, None]
        weights = self._weights(slice(None), trials)[:, 0]

        def fit(rise: Floats) -> Floats:
            each = self._density.log_density(eta + rise, self._working, weights)
            return np.where(self._answered, each, 0.0)

        return fit

    def _move(self, grouping: Grouping, j: int | None, column: int) -> None:
        Z, first, outcome = self._Z, grouping.first, grouping.intercept_columns[None][0]
        fit, slope, size = self._fit_by_group(grouping), self._params[column], self._params[outcome]
        now, before = Z[first, column], Z[first, outcome]
        if j is None:
            log_prior = grouping.tied_log_prior if column == outcome else grouping.log_prior
            shift, precision = metropolis(
                lambda step: fit(np.multiply.outer(step, slope)) + log_prior(now + step),
                len(now),
                self._rng,
            )
            prior_precision = 1 + (grouping.tie[0] if column == outcome else 0.0)
            firmness = np.maximum(precision / prior_precision - 1, 0)
            grouping.firmness = np.median(firmness / grouping.sizes) * grouping.sizes
            Z[:, column] += shift[grouping.codes]
            return
        columns, model = self._models[j]
        if column not in columns:
            return
        rows, X = self._model_rows(j, columns)
        density = model.along(self.values[rows, j], X, int(np.argmax(columns == column)))
        codes, follows = grouping.codes[rows], np.zeros(len(now))
        if not self._several:  # no one intercept could offset a rise in several predictors
            follows = slope * grouping.offsetting(size)

        def profile(shift: Floats) -> Floats:
            total = np.bincount(codes, density(shift[codes]), len(shift)) + standard(now + shift)
            if slope.any():
                rise = (slope + size * self._for_each(follows)) * self._for_each(shift)
                total += fit(rise) + grouping.tied_log_prior(before + follows * shift)
            return total

        shift = metropolis(profile, len(now), self._rng)[0]
        Z[:, column] += shift[grouping.codes]
        Z[:, outcome] += (follows * shift)[grouping.codes]

    def _renew(self, grouping: Grouping) -> None:
        Z, codes = self._Z, grouping.codes
        for source, column in grouping.means.items():
            if not self._gaps.keys().isdisjoint(self._sources[column]):
                Z[:, column] = grouping.averages(Z[:, source])[codes]
        level = grouping.shared | {
            c for intercepts in grouping.intercept_columns.values() for c in intercepts
        }
        for j, intercepts in grouping.intercept_columns.items():
            columns = self._columns if j is None else self._models[j][0]
            columns = columns[~self._soft(columns)].tolist()  # this move would ignore their ridge
            for column in intercepts:
                W = Z[np.ix_(grouping.first, [c for c in columns if c in level and c != column])]
                Z[:, column] = restandardized(Z[grouping.first, column], W, self._rng)[codes]
                if j is None and not self._several:
                    grouping.reshape(Z[grouping.first, column], self._rng)

    def _redraw(self, j: int, columns: Ints, model: Continuous | Discrete) -> None:
        if j not in self._home:
            return super()._redraw(j, columns, model)
        grouping, (first, Z) = self._home[j], self._model_rows(j, columns)
        model.update(self.values[first, j], Z, Z.T @ Z, self._rng)
        gaps = self._gaps[j]
        groups = np.unique(grouping.codes[gaps])
        for part in chunks(len(groups), 64 * int(grouping.sizes.max()), TRIAL_CELLS):
            chosen = groups[part]
            rows = gaps[np.isin(grouping.codes[gaps], chosen)]
            rows = rows[np.argsort(grouping.codes[rows], kind="stable")]
            place = np.searchsorted(chosen, grouping.codes[rows])
            current = self.values[rows[np.searchsorted(place, np.arange(len(chosen)))], j]
            drawn = self._drawn(
                current, model, Z[chosen], partial(self._weigh_groups, j, rows, place)
            )
            shift = self._following(
                grouping, rows, place, self._tried(j, rows, drawn[place, None])[0]
            )
            self._accept(j, rows, drawn[place])
            if None in grouping.intercept_columns:
                self._Z[rows, grouping.intercept_columns[None][0]] += shift[place, 0]
        self._gram = self._Z.T @ self._Z

    def _following(self, grouping: Grouping, rows: Ints, place: Ints, eta: Floats) -> Floats:
        """(g, K) the move of the response's intercept that goes with these predictors."""
        starts = np.flatnonzero(np.diff(place, prepend=-1))
        if None not in grouping.intercept_columns or self._several:
            return np.zeros((len(starts), 1))
        rise = eta - self._predictors(rows)[:, None]
        groups, size = (
            grouping.codes[rows[starts]],
            self._params[grouping.intercept_columns[None][0]],
        )
        return (
            np.add.reduceat(rise, starts)
            * (grouping.offsetting(size) / grouping.sizes)[groups, None]
        )

    def _weigh_groups(
        self, j: int, rows: Ints, place: Ints, trial: Floats, log_prior: Floats
    ) -> Floats:
        grouping, starts = self._home[j], np.flatnonzero(np.diff(place, prepend=-1))
        eta, changed, possible = self._tried(j, rows, trial if len(trial) == 1 else trial[place])
        if None in grouping.intercept_columns and not self._several:
            (outcome,), shift = (
                grouping.intercept_columns[None],
                self._following(grouping, rows, place, eta),
            )
            intercepts = self._Z[rows[starts], outcome, None] + shift
            groups = grouping.codes[rows[starts], None]
            log_prior = log_prior + grouping.tied_log_prior(intercepts, groups)
            eta = eta + self._params[outcome] * shift[place]
        total = log_prior + np.add.reduceat(self._fit(rows, eta, changed, possible), starts)
        return np.where(np.isnan(total), -np.inf, total)


def is_constant_within(groups: Ints, column: Floats) -> bool:
    """Return whether the observed values agree within every group, beyond what chance explains."""
    seen = ~np.isnan(column)
    repeats = seen.sum() - np.count_nonzero(np.bincount(groups[seen]))
    shares = np.unique(column[seen], return_counts=True)[1] / seen.sum()
    return (shares @ shares) ** repeats <= 1e-3 and nested(groups[seen], column[seen])


def _homes(
    variables: Variables, values: Floats, groupings: Collection[Grouping]
) -> dict[int, Grouping]:
    """For each incomplete variable that is constant within some groups, the largest such."""
    homes: dict[int, Grouping] = {}
    for grouping in sorted(groupings, key=lambda other: -len(other.sizes)):
        for j, column in enumerate(values.T):
            if not is_constant_within(grouping.codes, column):
                continue
            if (j,) == variables.response_only:
                raise MamissError(
                    f"The response {variables.names[j]!r} is constant within groups, so the "
                    "imputer cannot model its rows. Reduce the data to one row for each group, "
                    "or use missing='available'."
                )
            if np.isnan(column).any() and j not in variables.response_only:
                homes[j] = grouping
    return homes
