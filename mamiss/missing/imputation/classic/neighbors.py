"""Imputation from the nearest complete rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from ....arrays import Floats, members, standardize, unique_rows
from ....exceptions import MamissError
from .layout import Slot, expand, owners


def impute_neighbors(values: Floats, slots: Sequence[Slot], count: int) -> Floats:
    """The mean, or for a class the mode, of the `count` nearest donors."""
    values, missing, owner = values.copy(), np.isnan(values), owners(slots)
    Z = standardize(expand(values, slots))[0]
    donors = np.flatnonzero(~missing.any(axis=1))
    if len(donors) < count:
        raise MamissError(
            f"Too few donors: n_neighbors={count}, but only {len(donors):,} rows are "
            "complete. Lower n_neighbors, or use Impute('smc'), which needs no complete row."
        )
    # Donors at the same distance are taken in order of value, not of row.
    donors = donors[np.lexsort(values[donors].T)]
    patterns, which = unique_rows(missing)
    for gaps, rows in zip(patterns, members(which), strict=True):
        known = ~gaps[owner]
        if not gaps.any():
            continue
        nearest = np.broadcast_to(donors, (1, len(donors)))
        if known.any():
            tree = KDTree(Z[donors][:, known])
            nearest = donors[tree.query(Z[rows][:, known], k=range(1, count + 1))[1]]
        for j in np.flatnonzero(gaps).tolist():
            offered = values[nearest, j]
            if slots[j].kind == "class":
                votes = (offered[:, :, None] == np.arange(slots[j].width + 1)).sum(axis=1)
                values[rows, j] = votes.argmax(axis=1)
            else:
                values[rows, j] = offered.mean(axis=1)
    return values
