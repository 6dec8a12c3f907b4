"""Setting up Newton's method for the likelihood of an ordinal or a multinomial model.

Both likelihoods are concave, so `batches.ConcaveMaximizer` fits their *candidates*, which are the
models that are averaged. This file tells it how to recognise a start that is too extreme.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...arrays import Floats, Mask
from ..batches import ConcaveMaximizer, Objective


def level_maximizer(
    likelihood: Objective,
    *,
    null_params: Floats,
    Z: Floats,
    min_row_weight: float,
    is_possible: Callable[[Floats], Mask] | None = None,
) -> ConcaveMaximizer:
    """Return the function that fits batches of candidates to the likelihood of some levels.

    The arguments are those of `ConcaveMaximizer`. `Z` turns parameters into predictors, and a start
    is judged by the largest distance of any of those from its value at `null_params`.
    """

    def distance_from_null(params: Floats) -> Floats:
        return np.abs((params - null_params) @ Z.T).max(axis=1, initial=0)

    return ConcaveMaximizer(
        likelihood,
        null_params=null_params,
        Z=Z,
        min_row_weight=min_row_weight,
        spread=distance_from_null,
        is_possible=is_possible,
    )
