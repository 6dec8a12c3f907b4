"""Imputation from the nearest complete rows, which is ``Impute("knn")``.

The complete rows are the *donors*. The distance between a row and a donor is Euclidean, in the
standardised columns that the row has. Schomaker et al. (2010) do not standardise them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from ....arrays import Floats, members, standardize, unique_rows
from ....exceptions import MamissError
from .layout import Slot, expand, variable_of_columns


def impute_neighbors(values: Floats, slots: Sequence[Slot], n_neighbors: int) -> Floats:
    """Fill each gap with the mean of its row's nearest donors, or for a categorical their mode.

    `values` has the shape (n_rows, n_variables), with NaN in the gaps. `slots` describe the
    variables, of which a categorical is held as codes and enters the distance as dummies.
    """
    is_missing = np.isnan(values)
    values = values.copy()
    variable_of_column = variable_of_columns(slots)
    Z, _, _ = standardize(expand(values, slots))

    donors = np.flatnonzero(~is_missing.any(axis=1))
    if len(donors) < n_neighbors:
        raise MamissError(
            f"Too few donors: n_neighbors={n_neighbors}, but only {len(donors):,} rows are "
            "complete. Lower n_neighbors, or use Impute('smc'), which needs no complete row."
        )
    # Sorting by value keeps the rows' order from deciding between donors at the same distance.
    donors = donors[np.lexsort(values[donors].T)]

    patterns, pattern_codes = unique_rows(is_missing)
    for lacks_variable, rows in zip(patterns, members(pattern_codes), strict=True):
        if not lacks_variable.any():
            continue

        has_column = ~lacks_variable[variable_of_column]
        if has_column.any():
            tree = KDTree(Z[donors][:, has_column])
            _, nearest = tree.query(Z[rows][:, has_column], k=range(1, n_neighbors + 1))
            neighbors = donors[nearest]
        else:
            # A row that has nothing is equally near to all the donors.
            neighbors = donors[None, :]

        for j in np.flatnonzero(lacks_variable).tolist():
            values[rows, j] = _mean_or_mode(values[neighbors, j], slots[j])
    return values


def _mean_or_mode(neighbor_values: Floats, slot: Slot) -> Floats:
    """Return the mean of each row of the neighbours' values, or a categorical's commonest code."""
    if slot.kind != "class":
        return neighbor_values.mean(axis=1)
    n_levels = slot.width + 1
    votes = (neighbor_values[:, :, None] == np.arange(n_levels)).sum(axis=1)
    return votes.argmax(axis=1)
