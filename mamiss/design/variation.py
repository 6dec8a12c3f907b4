"""The check that a model's fixed or random effects leave something of its response to explain.

If the response is constant within each level of such an effect, the effect alone fits it exactly.
Planning makes this check once it knows which rows will be fitted.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Mask
from ..exceptions import MamissError
from ..fitting.effects.levels import nested
from .dataset import Dataset


def check_varies_within(dataset: Dataset, rows: Mask) -> None:
    """Refuse a response that is constant, on these rows, within every level of some effect."""
    design = dataset.design
    structure = design.structure
    # Beside an offset that varies, even a constant response may leave something to explain.
    if not rows.any() or np.ptp(design.offset[rows]) != 0:
        return

    if structure.effects is not None:
        for labels, codes in zip(dataset.effects, structure.effects.codes, strict=True):
            if nested(codes[rows], design.y[rows]):
                remedy = "Remove it after '|'; for instruments, write y ~ x + [d ~ z]."
                raise _no_variation_error(dataset, labels.name, remedy)

    # `groupings` has the levels of the random effects, and is empty in a model without any.
    # An effect with one row to a level passes, since any response is constant within its levels.
    for labels, codes in zip(dataset.groupings, structure.random_groupings, strict=False):
        some_level_has_several_rows = np.bincount(codes).max() > 1
        if some_level_has_several_rows and nested(codes[rows], design.y[rows]):
            remedy = "Remove it and fit one row for each level."
            raise _no_variation_error(dataset, labels.name, remedy)


def _no_variation_error(dataset: Dataset, effect_name: str, remedy: str) -> MamissError:
    return MamissError(
        f"The response {dataset.response.factor.label!r} does not vary within any level of "
        f"{effect_name!r}, so that effect leaves nothing to explain. {remedy}"
    )
