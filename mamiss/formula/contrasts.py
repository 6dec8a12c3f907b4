"""Build the contrast matrix of a categorical factor, for the levels that occur.

A contrast matrix has a row for each level, and a column for each column of the model. A factor may
declare levels that no usable row has. Those get no row in the matrix, but the user's options, such
as the position of the reference level, keep the meaning that they have among all declared levels.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import patsy
from patsy.contrasts import code_contrast_matrix

from ..checks import listing
from ..exceptions import MamissError
from .code.factors import Values

# The contrasts that single out one level, each with the attribute that holds it.
_SPECIAL_LEVEL_OPTIONS = ((patsy.Treatment, "reference"), (patsy.Sum, "omit"))


def code_contrast(
    label: str, full: bool, levels: tuple[Any, ...], values: Values
) -> patsy.ContrastMatrix:
    """Return patsy's contrast matrix for the levels in use.

    Parameters
    ----------
    label : str
        The factor as written, for an error.
    full : bool
        Whether the columns must span the constant too, so that there is one for every level.
    levels : tuple
        The levels in use, which are among those of `values`.
    values : Values
        The factor, with its declared levels and its contrast. The default is treatment coding.
    """
    try:
        contrast = _restate_for_used_levels(values.contrast, values.levels or (), levels)
        coded = code_contrast_matrix(full, levels, contrast, default=patsy.Treatment)
    except (patsy.PatsyError, ValueError) as error:
        problem = str(error)
    else:
        if len(coded.matrix) == len(levels):
            return coded
        problem = "its contrast matrix does not have one row for each level"

    raise MamissError(
        f"Cannot code {label!r}: {problem}. Its levels in the rows that can be used "
        f"are [{listing(levels)}]; choose the reference or contrasts among those."
    )


def _restate_for_used_levels(
    contrast: Any, declared_levels: tuple[Any, ...], used_levels: tuple[Any, ...]
) -> Any:
    """Return a contrast that means on the used levels what this one means on the declared ones."""
    n_declared = len(declared_levels)
    if len(used_levels) == n_declared:
        return contrast

    if contrast is patsy.Poly or isinstance(contrast, patsy.Poly):
        # The used levels keep their spacing.
        scores = getattr(contrast, "scores", None)
        scores = np.arange(n_declared) if scores is None else np.asarray(scores)
        if len(scores) == n_declared:
            used_positions = [declared_levels.index(level) for level in used_levels]
            return patsy.Poly(scores[used_positions])

    for contrast_class, option in _SPECIAL_LEVEL_OPTIONS:
        if isinstance(contrast, contrast_class) and getattr(contrast, option) is not None:
            level = _level_meant_by(getattr(contrast, option), declared_levels)
            if level not in used_levels:
                raise ValueError(f"no usable row has the level {level!r}")
            return contrast_class(level)
    return contrast


def _level_meant_by(choice: Any, levels: tuple[Any, ...]) -> Any:
    """Return the level that the user chose. As in patsy, it may be given by its position."""
    if choice in levels:
        return choice
    if isinstance(choice, int) and -len(levels) <= choice < len(levels):
        return levels[choice]
    return choice
