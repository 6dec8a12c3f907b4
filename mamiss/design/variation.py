"""The check that the effects of a model leave something of its response to explain."""

from __future__ import annotations

import numpy as np

from ..arrays import Mask
from ..exceptions import MamissError
from ..fitting.effects.levels import nested
from .dataset import Dataset


def check_varies_within(dataset: Dataset, rows: Mask) -> None:
    """Refuse a response that is constant, on these rows, in every level of some effect."""
    design = dataset.design
    structure = design.structure
    if not rows.any() or np.ptp(design.offset[rows]) != 0:
        return
    absorbed = () if structure.effects is None else structure.effects.codes
    effects = [
        (effect.name, codes, "after '|'; for instruments, write y ~ x + [d ~ z]")
        for effect, codes in zip(dataset.effects, absorbed, strict=True)
    ]
    effects += [
        (grouping.name, codes, "and fit one row for each level")
        for grouping, codes in zip(dataset.groupings, structure.latents, strict=False)
        if np.bincount(codes).max() > 1
    ]
    for name, codes, remedy in effects:
        if nested(codes[rows], design.y[rows]):
            raise MamissError(
                f"The response {dataset.response.factor.label!r} does not vary within any level of "
                f"{name!r}, so that effect leaves nothing to explain. Remove it {remedy}."
            )
