"""What the imputers know about a model's variables, learnt once and kept for every resample.

These are the *source variables*: the columns of the data before the formula transforms or codes
them. A variable is referred to by its position ``j`` in the table, which has the covariates first,
and then those that only the response reads and any auxiliary ones. A *factor* is one part of a term
of the formula, such as ``np.log(x)`` in ``np.log(x):z``, and its `sources` are the variables that
it reads.

An imputer evaluates the formula at *trial values*, which are possible values of a gap. It passes
them as a `Getter`, for which ``get(j)`` gives those of variable ``j``. They may have any shapes
that broadcast together, such as (n_rows, 1) and (n_rows, n_trials).
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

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


class _Transform(NamedTuple):
    """The factor through which the formula reads a variable, and its tabulated function."""

    factor: Factor
    scale: Scale


@dataclass(frozen=True)
class Variables:
    """The variables that an imputer works on.

    Attributes
    ----------
    table : Table
        Their values in the rows that the fit may use, with NaN in the gaps.
    n_covariates : int
        The number of covariates, which are the first variables of the table.
    coding : Coding
        The formula, and how its terms become columns.
    model : ModelSpec
        The kind of model that is being fitted.
    response : Response
        How the response is built from the variables.
    options : Impute
        The user's choice of imputer and its settings.
    groupings : sequence of ndarray of int of shape (n_rows,)
        The codes of each way in which the rows are grouped.
    """

    table: Table
    n_covariates: int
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
        """The factors of all the terms, and that of the response."""
        return [*self.coding.factors.values(), self.response.factor]

    @cached_property
    def response_only(self) -> tuple[int, ...]:
        """The variables that the response reads, and that are not covariates too."""
        return tuple(j for j in self.response.factor.sources if j >= self.n_covariates)

    @cached_property
    def auxiliary(self) -> tuple[int, ...]:
        """The variables that are not in the model, and only help to predict the gaps."""
        non_covariates = range(self.n_covariates, len(self.names))
        return tuple(j for j in non_covariates if j not in self.response_only)

    @cached_property
    def is_categorical(self) -> list[bool]:
        """Whether each variable is categorical, either in the data or by the formula."""
        declared_names: set[str] = set()
        for factor in self.factors:
            if factor.expression is not None:
                # These are the arguments of C().
                declared_names.update(factor.expression.declared_categorical)

        response_factor = self.response.factor
        if self.response.categorical and is_untransformed(response_factor):
            declared_names.add(self.names[response_factor.sources[0]])

        return [
            variable.levels is not None or variable.name in declared_names
            for variable in self.table.variables
        ]

    @cached_property
    def domains(self) -> list[Domain]:
        """The values that each variable can take.

        One that the formula reads on a curved scale, such as its logarithm, is never taken for a
        proportion or a percentage.
        """
        return [
            self._learn_domain(j, may_be_share=not scale.is_curved)
            for j, scale in enumerate(self.scales)
        ]

    def _learn_domain(self, j: int, may_be_share: bool) -> Domain:
        return learn_domain(
            self._observations(j),
            labels=self.is_categorical[j],
            bounds=self.bounds_of(j),
            shares=may_be_share,
        )

    def bounds_of(self, j: int) -> tuple[float | None, float | None]:
        """Return the user's lower and upper bound for a variable, with None for one not given."""
        if self.options.bounds is None:
            return None, None
        return self.options.bounds.get(self.names[j], (None, None))

    def _observations(self, j: int) -> Floats:
        """Return a variable's observed values, or one for each group if it is constant in them.

        With all its copies, a measured trait of the groups would look like a code with few values.
        """
        is_observed = ~self.table.missing[:, j]
        observed = self.table.values[is_observed, j]
        groups = constant_within(self.table.values[:, j], self.groupings)
        if groups is None:
            return observed
        first_of_each_group = np.unique(groups[is_observed], return_index=True)[1]
        return observed[first_of_each_group]

    @property
    def scales(self) -> list[Scale]:
        """The scale on which each variable is modelled, which is usually the identity."""
        scales = [Scale() for _ in self.names]
        for j, transform in self._transforms.items():
            scales[j] = transform.scale
        return scales

    def scale_factor(self, j: int) -> Factor | None:
        """Return the factor that gives a variable its scale, if one does."""
        if j in self._transforms:
            return self._transforms[j].factor
        return None

    @cached_property
    def _transforms(self) -> dict[int, _Transform]:
        """The first monotone function of each number that the formula never reads as it stands."""
        univariate_factors = [
            factor
            for atom, factor in self.coding.factors.items()
            if len(factor.sources) == 1 and atom not in self.coding.levels
        ]
        read_as_they_stand = {
            factor.sources[0] for factor in univariate_factors if is_untransformed(factor)
        }

        transforms: dict[int, _Transform] = {}
        for factor in univariate_factors:
            (j,) = factor.sources
            if j in read_as_they_stand or j in transforms:
                continue
            scale = self._tabulate_factor(factor)
            if scale is not None:
                transforms[j] = _Transform(factor, scale)
        return transforms

    def _tabulate_factor(self, factor: Factor) -> Scale | None:
        """Return a function of one variable as a scale, or None if it cannot serve as one."""
        (j,) = factor.sources
        domain = self._learn_domain(j, may_be_share=False)
        if domain.unordered:
            return None
        observed = self.table.values[~self.table.missing[:, j], j]
        # A spline raises an error beyond its knots, and so gives no scale.
        with suppress(MamissError), np.errstate(all="ignore"):
            return tabulate(partial(self._first_column, factor), observed, domain.reach)
        return None

    def _first_column(self, factor: Factor, points: Floats) -> Floats:
        """Return a factor's first column at these values of its one variable, NaN if undefined."""
        trial_factor, table, _shape = self.trial_table(factor, lambda _: points)
        values, is_undefined = trial_factor.attempt(table)
        return np.where(is_undefined, np.nan, values.data[:, 0])

    @cached_property
    def relations(self) -> tuple[Relation, ...]:
        """The exact functions among the variables, such as a stored square or a total."""
        return find_relations(self.table.values, self.domains, self.response_only, self.auxiliary)

    @cached_property
    def exclusions(self) -> tuple[tuple[int, int], ...]:
        """The pairs of dummies that are never both one, as the levels of a categorical are not."""
        dummies = []
        for j, domain in enumerate(self.domains):
            is_dummy = domain.support is not None and np.array_equal(domain.support, [0, 1])
            if is_dummy and j not in self.response_only:
                dummies.append(j)
        return find_exclusions(self.table.values, dummies)

    def trial_table(self, factor: Factor, get: Getter) -> tuple[Factor, Table, tuple[int, ...]]:
        """Lay out trial values as a table, on which a factor can be evaluated.

        Returns
        -------
        trial_factor : Factor
            The same factor, with its sources renumbered for the new table.
        table : Table
            The factor's variables alone, with a row for each element of the trial values.
        shape : tuple of int
            The shape of the trial values after broadcasting, to which results can be reshaped.
        """
        arrays = np.broadcast_arrays(*(get(j) for j in factor.sources))
        values = np.array([array.ravel() for array in arrays]).T
        source_variables = tuple(self.table.variables[j] for j in factor.sources)
        table = Table(source_variables, values, pd.RangeIndex(len(values)))
        trial_factor = replace(factor, sources=tuple(range(len(source_variables))))
        return trial_factor, table, arrays[0].shape

    def responses(self, get: Getter) -> tuple[Outcome, Mask]:
        """Return the outcome at some trial values, and the mask of those where it is impossible."""
        trial_factor, table, shape = self.trial_table(self.response.factor, get)
        outcome, is_impossible = replace(self.response, factor=trial_factor).attempt(table)
        return outcome.map(lambda array: array.reshape(shape)), is_impossible.reshape(shape)

    def functions_of(self, j: int) -> set[int]:
        """Return a variable, with all those that are tied to it by an exact function."""
        tied = [relation.members for relation in self.relations if j in relation.members]
        return {j}.union(*tied)

    def check_bounds(self) -> None:
        """Refuse any `bounds` of the user's that do not suit the data."""
        for name in self.options.bounds or ():
            self._check_bounds(self._position_of_number(name))

    def _position_of_number(self, name: str) -> int:
        """Return the position of a variable that has bounds, which must be numeric."""
        if name not in self.names:
            raise MamissError(
                f"Impute(bounds=...) names {name!r}, which is not a variable of the model."
                f"{suggestion(name, self.names)} Choose among {listing(self.names, most=10)}."
            )
        j = self.names.index(name)
        if self.is_categorical[j]:
            raise MamissError(
                f"Impute(bounds=...) names {name!r}, which is categorical. The option applies "
                "only to numbers, so leave that variable out of it."
            )
        return j

    def _check_bounds(self, j: int) -> None:
        low, high = self.bounds_of(j)
        lowest = -np.inf if low is None else low
        highest = np.inf if high is None else high
        column = self.table.values[:, j]
        values_outside = np.unique(column[(column < lowest) | (column > highest)])
        if len(values_outside):
            raise MamissError(
                f"The bounds of {self.names[j]!r} are {(low, high)}, but its observed values "
                f"include {listing(values_outside, most=3)}. Widen the bounds, or correct the data."
            )


def constant_within(column: Floats, groupings: Sequence[Ints]) -> Ints | None:
    """Return the coarsest grouping in whose groups a variable's observed values agree, or None."""
    is_observed = ~np.isnan(column)
    for codes in sorted(groupings, key=np.max):
        if nested(codes[is_observed], column[is_observed]):
            return codes
    return None


def is_untransformed(factor: Factor) -> bool:
    """Return whether a factor is the name of one variable and nothing else."""
    return factor.expression is None or factor.expression.is_bare_variable
