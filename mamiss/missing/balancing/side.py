"""The variables that balancing reads beside the model's columns.

Balancing weights the complete rows to resemble the incomplete ones. It compares the rows by the
model's columns, and by two more kinds of value that are read here. *Auxiliary* columns are those
that the user names because they predict the gaps, although they are not in the model. The ranks
of the model's numeric variables help to predict which rows have gaps.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints
from ...checks import listing
from ...design.dataset import Dataset
from ...exceptions import MamissError
from ...fitting.algebra import independent
from ...intake.variables import Table
from .options import Balance

# Each level becomes a column in the fits of every pattern. This round figure limits their cost.
_MAX_AUXILIARY_LEVELS = 50
# Only complete rows with the auxiliary columns can stand in for other rows that have them. So no
# more than this share of the complete rows may lack one.
_MAX_SHARE_LACKING_AUXILIARY = 0.5


@dataclass(frozen=True)
class SideColumns:
    """Further values for the rows of a design, with NaN in their gaps.

    Attributes
    ----------
    auxiliary : ndarray of shape (n_rows, n_auxiliary)
        The user's auxiliary columns, with a dummy for each level of a categorical.
    numeric_variables : ndarray of shape (n_rows, n_variables)
        The numeric variables that the formula reads, before any transform.
    """

    auxiliary: Floats
    numeric_variables: Floats

    @classmethod
    def read(cls, options: Balance, dataset: Dataset) -> SideColumns:
        """Read the side columns from the rows that the fit uses."""
        return cls(_auxiliary_columns(options, dataset), _numeric_variables(dataset))

    def take(self, rows: Ints) -> SideColumns:
        """Return the side columns of some rows."""
        return SideColumns(self.auxiliary[rows], self.numeric_variables[rows])


def _numeric_variables(dataset: Dataset) -> Floats:
    """Return the variables that the terms read as numbers, and that have over two values."""
    coding = dataset.coding
    table = dataset.table

    # An atom is one factor of a term, such as np.log(x), and its sources are the variables in it.
    sources: set[int] = set()
    for term in coding.formula.terms:
        for atom in term:
            is_categorical = atom in coding.levels
            if not is_categorical:
                sources.update(coding.factors[atom].sources)
    positions = [j for j in sorted(sources) if table.variables[j].levels is None]
    values = table.values[dataset.used_rows][:, positions]

    # The ranks of a variable with two values would only repeat it. fmin and fmax skip NaN.
    lowest = np.fmin.reduce(values, axis=0)
    highest = np.fmax.reduce(values, axis=0)
    has_third_value = np.any((values > lowest) & (values < highest), axis=0)
    values = values[:, has_third_value]
    n_variables = values.shape[1]
    if not n_variables:
        return values

    # A variable that is a sum of others is removed from the model, and so must change nothing.
    complete_values = values[dataset.design.complete]
    no_rounding_noise = np.zeros(n_variables)
    is_independent = independent(complete_values - complete_values.mean(axis=0), no_rounding_noise)
    return values[:, is_independent]


def _auxiliary_columns(options: Balance, dataset: Dataset) -> Floats:
    """Return the auxiliary columns, with a dummy for each level and NaN in the gaps."""
    table = dataset.used_table
    auxiliary_names = () if options.auxiliary is None else options.auxiliary

    # The model's own variables are balanced already.
    model_variables = {*range(dataset.n_covariates), *dataset.response.factor.sources}
    positions = [
        j
        for j, variable in enumerate(table.variables)
        if variable.name in auxiliary_names and j not in model_variables
    ]

    is_missing = table.missing[dataset.design.complete][:, positions]
    share_lacking = is_missing.any(axis=1).mean()
    if share_lacking > _MAX_SHARE_LACKING_AUXILIARY:
        positions_with_gaps = np.array(positions)[is_missing.any(axis=0)]
        names = [table.variables[j].name for j in positions_with_gaps]
        raise MamissError(
            f"Most complete rows lack the auxiliary column {listing(names)}, so they cannot stand "
            "in for rows that have it. Leave it out, or use Impute(auxiliary=...)."
        )

    no_columns = np.zeros((len(table.values), 0))
    blocks = [_columns_of_variable(table, j) for j in positions]
    return np.hstack([no_columns, *blocks])


def _columns_of_variable(table: Table, position: int) -> Floats:
    """Return an auxiliary number as one column, or a categorical as a dummy for each level."""
    variable = table.variables[position]
    values = table.values[:, [position]]
    if variable.levels is None:
        return values

    level_codes = np.unique(values[~np.isnan(values)])
    if len(level_codes) > _MAX_AUXILIARY_LEVELS:
        raise MamissError(
            f"The auxiliary column {variable.name!r} has {len(level_codes):,} levels, "
            f"and the limit is {_MAX_AUXILIARY_LEVELS}. Merge levels, or leave it out."
        )
    return np.where(np.isnan(values), np.nan, values == level_codes)
