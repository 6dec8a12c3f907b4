"""What the imputers know of a model's variables. Learnt once, and kept for resamples."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask
from ...checks import listing, suggestion
from ...exceptions import MamissError
from ...fitting.effects.levels import nested
from ...fitting.rows import Outcome
from ...formula.code.factors import Factor
from ...formula.coding import Coding
from ...intake.variables import Table
from ...spec.model import ModelSpec
from ...spec.response import Response
from .domains import Domain, learn_domain
from .exact.detection import find_exclusions, find_relations
from .exact.relations import Getter, Relation
from .options import Impute
from .scales import Scale, tabulate


@dataclass(frozen=True)
class Variables:
    """The variables that an imputer works on: the usable rows, with the `covariates` first."""

    table: Table
    covariates: int
    coding: Coding
    model: ModelSpec
    response: Response
    options: Impute
    groupings: Sequence[Ints] = ()

    @cached_property
    def names(self) -> list[str]:
        return [variable.name for variable in self.table.variables]

    @cached_property
    def factors(self) -> list[Factor]:
        return [*self.coding.factors.values(), self.response.factor]

    @cached_property
    def response_only(self) -> tuple[int, ...]:
        return tuple(j for j in self.response.factor.sources if j >= self.covariates)

    @cached_property
    def auxiliary(self) -> tuple[int, ...]:
        rest = range(self.covariates, len(self.names))
        return tuple(j for j in rest if j not in self.response_only)

    @cached_property
    def labelled(self) -> list[bool]:
        """Whether each variable is categorical, in the data or in the formula."""
        boxed = {name for f in self.factors if f.expression for name in f.expression.boxed}
        factor = self.response.factor
        if self.response.categorical and (factor.expression is None or factor.expression.bare):
            boxed.add(self.names[factor.sources[0]])
        return [v.levels is not None or v.name in boxed for v in self.table.variables]

    @cached_property
    def domains(self) -> list[Domain]:
        return [self._domain(j, shares=not scale.bends) for j, scale in enumerate(self.scales)]

    def _domain(self, j: int, shares: bool) -> Domain:
        bounds = (self.options.bounds or {}).get(self.names[j], (None, None))
        return learn_domain(self._once(j), self.labelled[j], bounds, shares)

    def _once(self, j: int) -> Floats:
        """The observed values. A trait of groups has one for each, or it would seem to be coded."""
        seen = ~self.table.missing[:, j]
        column = self.table.values[seen, j]
        for codes in sorted(self.groupings, key=np.max):
            if nested(codes[seen], column):
                return column[np.unique(codes[seen], return_index=True)[1]]
        return column

    @property
    def scales(self) -> list[Scale]:
        return [self._scaled.get(j, (None, Scale()))[1] for j in range(len(self.names))]

    def scale_factor(self, j: int) -> Factor | None:
        """The factor that gives a variable its scale, if one does."""
        return self._scaled[j][0] if j in self._scaled else None

    @cached_property
    def _scaled(self) -> dict[int, tuple[Factor, Scale]]:
        """For a number that no term reads as it stands, the first monotone function of it."""
        singles = [
            factor
            for atom, factor in self.coding.factors.items()
            if len(factor.sources) == 1 and atom not in self.coding.levels
        ]
        plain = {f.sources[0] for f in singles if f.expression is None or f.expression.bare}
        found: dict[int, tuple[Factor, Scale]] = {}
        for factor in singles:
            (j,) = factor.sources
            if j in plain or j in found or (domain := self._domain(j, shares=False)).unordered:
                continue
            observed = self.table.values[~self.table.missing[:, j], j]
            with suppress(MamissError), np.errstate(all="ignore"):  # a spline ends at its knots
                if scale := tabulate(partial(self._first_column, factor), observed, domain.reach):
                    found[j] = factor, scale
        return found

    def _first_column(self, factor: Factor, points: Floats) -> Floats:
        local, table, _ = self.trial_table(factor, lambda _: points)
        values, undefined = local.attempt(table)
        return np.where(undefined, np.nan, values.data[:, 0])

    @cached_property
    def relations(self) -> tuple[Relation, ...]:
        return find_relations(self.table.values, self.domains, self.response_only, self.auxiliary)

    @cached_property
    def exclusions(self) -> tuple[tuple[int, int], ...]:
        """Dummies of one categorical that the data hold as separate columns."""
        others = (j for j in range(len(self.names)) if j not in self.response_only)
        dummies = [j for j in others if np.array_equal(np.asarray(self.domains[j].support), [0, 1])]
        return find_exclusions(self.table.values, dummies)

    def trial_table(self, factor: Factor, get: Getter) -> tuple[Factor, Table, tuple[int, ...]]:
        """A table of the factor's variables alone, with a row for each trial value."""
        arrays = np.broadcast_arrays(*map(get, factor.sources))
        values = np.array([array.ravel() for array in arrays]).T
        sources = tuple(self.table.variables[j] for j in factor.sources)
        table = Table(sources, values, pd.RangeIndex(len(values)))
        return replace(factor, sources=tuple(range(len(sources)))), table, arrays[0].shape

    def responses(self, get: Getter) -> tuple[Outcome, Mask]:
        """The outcome at trial values, and which of them are impossible."""
        factor, table, shape = self.trial_table(self.response.factor, get)
        outcome, wrong = replace(self.response, factor=factor).attempt(table)
        return outcome.map(lambda array: array.reshape(shape)), wrong.reshape(shape)

    def check_options(self) -> None:
        for name, (low, high) in self._places("bounds", self.options.bounds):
            column = self.table.values[:, self.names.index(name)]
            outside = (column < (-np.inf if low is None else low)) | (
                column > (np.inf if high is None else high)
            )
            if outside.any():
                raise MamissError(
                    f"The bounds of {name!r} are {(low, high)}, but its observed values include "
                    f"{listing(np.unique(column[outside]), 3)}. Widen the bounds, or correct them."
                )
        for name, _ in self._places("shift", self.options.shift):
            j = self.names.index(name)
            parents = [self.names[k] for r in self.relations if r.child == j for k in r.parents]
            problem = (
                "has no gaps" if not self.table.missing[:, j].any()
                else "has only two values" if self.domains[j].unordered
                else f"is an exact function of {listing(parents)}" if parents
                else ""
            )  # fmt: skip
            if problem:
                raise MamissError(f"shift names {name!r}, which {problem}. Shift another variable.")

    def _places(self, option: str, given: Mapping[str, Any] | None) -> Iterator[tuple[str, Any]]:
        for name, value in (given or {}).items():
            if name not in self.names:
                raise MamissError(
                    f"{option} names {name!r}, which is not a variable of the model."
                    f"{suggestion(name, self.names)} Choose among {listing(self.names, 10)}."
                )
            if self.labelled[self.names.index(name)]:
                raise MamissError(f"{option} names {name!r}, which is categorical. Leave it out.")
            yield name, value
