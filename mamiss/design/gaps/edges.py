"""Rows that a lag, a lead or a difference in the formula loses at the ends of a series.

No row like them could be complete, so no weight or model of the gaps can stand in for them.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Mask
from ..dataset import Dataset


def edge_rows(dataset: Dataset) -> Mask:
    """Return which rows of the design have a gap because a term reads beyond their series."""
    table = dataset.table
    at_edge = np.zeros(len(table.values), dtype=bool)
    for j in {*range(dataset.covariates), *dataset.response.factor.sources}:
        recipe = dataset.recipes.get(table.variables[j].name)
        if recipe is not None and recipe.edges is not None:
            at_edge |= dataset.source.restrict(recipe.edges) & table.missing[:, j]
    return at_edge[dataset.used]
