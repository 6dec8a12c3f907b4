"""Finding the rows that a lag, a lead or a difference in the formula loses at the ends of a series.

A person's first visit has no lagged value, however complete the data are. No row like it could be
complete, so neither weights nor imputations can stand in for it, and missing="auto" leaves it out.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Mask
from ..dataset import Dataset


def edge_rows(dataset: Dataset) -> Mask:
    """Return the mask of the design's rows that lack a value because it lies beyond a series."""
    table = dataset.table
    model_variables = {*range(dataset.n_covariates), *dataset.response.factor.sources}

    is_at_edge = np.zeros(len(table.values), dtype=bool)
    for j in model_variables:
        # A variable that the formula derives, such as a lag, has a recipe. Its `edges` mark the
        # rows of the whole frame in which it would be missing even if all the data were known.
        recipe = dataset.recipes.get(table.variables[j].name)
        if recipe is not None and recipe.edges is not None:
            edges_in_subset = dataset.source.in_subset(recipe.edges)
            is_at_edge |= edges_in_subset & table.missing[:, j]
    return is_at_edge[dataset.used_rows]
