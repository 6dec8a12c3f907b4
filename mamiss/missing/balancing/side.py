"""The variables that balancing reads beside the model's columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints
from ...checks import listing
from ...design.dataset import Dataset
from ...exceptions import MamissError
from ...fitting.algebra import independent
from .options import Balance

_MOST_AUXILIARY_LEVELS = 50


@dataclass(frozen=True)
class SideColumns:
    """Values for the n rows of a design, with NaN in their gaps.

    Attributes
    ----------
    auxiliary : (n, a)
        The user's auxiliary columns, with a dummy for each level.
    numbers : (n, v)
        The numeric variables that the formula reads, before any transform.
    """

    auxiliary: Floats
    numbers: Floats

    @classmethod
    def of(cls, options: Balance, dataset: Dataset) -> SideColumns:
        """Read them from the data."""
        return cls(_auxiliary_columns(options, dataset), _numbers(dataset))

    def take(self, rows: Ints) -> SideColumns:
        """Return those of some rows."""
        return SideColumns(self.auxiliary[rows], self.numbers[rows])


def _numbers(dataset: Dataset) -> Floats:
    """Return the variables that the terms read as numbers, and that have over two values."""
    coding, table = dataset.coding, dataset.table
    atoms = {atom for term in coding.formula.terms for atom in term} - coding.levels.keys()
    sources = sorted({j for atom in atoms for j in coding.factors[atom].sources})
    numeric = [j for j in sources if table.variables[j].levels is None]
    values = table.values[dataset.used][:, numeric]
    lowest = np.fmin.reduce(values, axis=0)
    highest = np.fmax.reduce(values, axis=0)
    values = values[:, ((values > lowest) & (values < highest)).any(axis=0)]
    if not values.shape[1]:
        return values
    # A variable that is a sum of others is removed from the model, and so must change nothing.
    complete = values[dataset.design.complete]
    return values[:, independent(complete - complete.mean(axis=0), np.zeros(values.shape[1]))]


def _auxiliary_columns(options: Balance, dataset: Dataset) -> Floats:
    """Return the auxiliary columns (n, a), with a dummy for each level and NaN in the gaps."""
    table = dataset.table.take(dataset.used)
    # The model's own variables are balanced already.
    in_model = {*range(dataset.covariates), *dataset.response.factor.sources}
    places = [
        j
        for j, variable in enumerate(table.variables)
        if variable.name in (options.auxiliary or ()) and j not in in_model
    ]
    gaps = table.missing[dataset.design.complete][:, places]
    if gaps.any(axis=1).mean() > 0.5:
        names = [table.variables[j].name for j in np.array(places)[gaps.any(axis=0)]]
        raise MamissError(
            f"Most complete rows lack the auxiliary column {listing(names)}, so they cannot stand "
            "in for rows that have it. Leave it out, or use Impute(auxiliary=...)."
        )

    blocks = [np.zeros((len(table.values), 0))]
    for j in places:
        values = table.values[:, [j]]
        if table.variables[j].levels is not None:
            levels = np.unique(values[~np.isnan(values)])
            if len(levels) > _MOST_AUXILIARY_LEVELS:
                raise MamissError(
                    f"The auxiliary column {table.variables[j].name!r} has {len(levels):,} levels, "
                    f"and the limit is {_MOST_AUXILIARY_LEVELS}. Merge levels, or leave it out."
                )
            values = np.where(np.isnan(values), np.nan, values == levels)
        blocks.append(values)
    return np.hstack(blocks)
