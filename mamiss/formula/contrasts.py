"""Contrast matrices for the levels that occur, with the meaning they have on all levels."""

from __future__ import annotations

from typing import Any

import numpy as np
import patsy
from patsy.contrasts import code_contrast_matrix

from ..checks import listing
from ..exceptions import MamissError
from .code.factors import Values


def code_contrast(label: str, full: bool, levels: tuple[Any, ...], values: Values) -> Any:
    """patsy's contrast matrix for `levels`, which are among those of `values`."""
    problem = "its contrast matrix has another number of rows"
    try:
        contrast = _restated(values.contrast, values.levels or (), levels)
        coded = code_contrast_matrix(full, levels, contrast, default=patsy.Treatment)
        if len(coded.matrix) == len(levels):
            return coded
    except (patsy.PatsyError, ValueError) as error:
        problem = str(error)
    raise MamissError(
        f"Cannot code {label!r}: {problem}. Its levels in the rows that can be used "
        f"are [{listing(levels)}]; choose the reference or contrasts among those."
    )


def _restated(contrast: Any, declared: tuple[Any, ...], used: tuple[Any, ...]) -> Any:
    """Positions and spacings refer to the declared levels, of which some may be unused."""
    if len(used) == len(declared):
        return contrast
    if contrast is patsy.Poly or isinstance(contrast, patsy.Poly):
        scores = getattr(contrast, "scores", None)
        scores = np.arange(len(declared)) if scores is None else np.asarray(scores)
        if len(scores) == len(declared):
            return patsy.Poly(scores[[declared.index(level) for level in used]])
    for kind, option in ((patsy.Treatment, "reference"), (patsy.Sum, "omit")):
        level = getattr(contrast, option) if isinstance(contrast, kind) else None
        if level is None:
            continue
        if (
            level not in declared
            and isinstance(level, int)
            and -len(declared) <= level < len(declared)
        ):
            level = declared[level]
        if level not in used:
            raise ValueError(f"no usable row has the level {level!r}")
        return kind(level)
    return contrast
