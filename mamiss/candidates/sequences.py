"""Candidates that follow the formula's order or the data's gaps."""

from __future__ import annotations

import numpy as np

from ..arrays import Ints, Mask, unique_rows
from .context import Context, check_limits
from .space import Space


def prefixes(order: Ints, space: Space) -> Mask:
    """No term, the first, the first two, and so on."""
    terms = np.zeros((len(order) + 1, len(space.always)), dtype=bool)
    terms[:, order] = np.tri(len(order) + 1, len(order), -1, dtype=bool)
    return terms


def nested(context: Context) -> Mask:
    space = context.space
    check_limits(len(space.optional) + 1, len(space.columns(space.allowed)))
    return space.tidy(prefixes(space.optional, space))


def patterns(context: Context) -> Mask:
    """One candidate for each pattern of observed terms, the largest first."""
    space = context.space
    found = unique_rows(space.with_margins(context.patterns & space.allowed))[0][::-1]
    found = found[np.argsort(-found.sum(axis=1), kind="stable")]
    return found[found.any(axis=1)]
