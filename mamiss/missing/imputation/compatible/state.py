"""What a chain of the Gibbs sampler holds, and where it starts."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ....arrays import Floats, Ints, Mask
from ....checks import listing
from ....design.matrix import Design, varying
from ....exceptions import MamissError
from ....fitting.rows import trials_of
from ..domains import heap
from ..exact.relations import Getter, PassiveCells, deduce
from ..features import Feature, Features, columns_of, informative, scaling
from ..priors import bend_ridge, shortage
from ..survey import design_variable
from ..variables import Variables
from .continuous import Continuous
from .discrete import Discrete
from .response import Responder
from .shapes import HeldBends, lack_of_fit

# How often a row's gaps are filled anew, in search of a start that the formula accepts.
STARTING_TRIES = 200


class State:
    """The values, columns and models of a chain on n rows.

    Rows without a response take no part in f. It is drawn for them only when a
    completed data set is wanted, which is the same and mixes faster.
    """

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
        for _ in range(STARTING_TRIES):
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
