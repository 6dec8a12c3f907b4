"""The rules whose candidates follow the order of the formula, or the gaps in the data.

Each returns a boolean matrix of shape (n_candidates, n_terms). A *pattern* is the set of terms that
a row has. An `always` term is in every candidate, and the others are *optional*.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Ints, Mask, unique_rows
from .context import Context, check_limits
from .space import Space


def prefixes(ordered_terms: Ints, space: Space) -> Mask:
    """Return the sets that have none of these terms, the first, the first two, and so on."""
    n_steps = len(ordered_terms)
    terms = np.zeros((n_steps + 1, space.n_terms), dtype=bool)
    terms[:, ordered_terms] = np.tri(n_steps + 1, n_steps, k=-1, dtype=bool)
    return terms


def nested_candidates(context: Context) -> Mask:
    """Return the candidates that add the optional terms one by one, in the formula's order."""
    space = context.space
    n_candidates = len(space.optional) + 1
    n_columns = len(space.columns(space.allowed))
    check_limits(n_candidates, n_columns)
    return space.valid_candidates(prefixes(space.optional, space))


def pattern_candidates(context: Context) -> Mask:
    """Return one candidate for each pattern, starting with the one that has the most terms."""
    space = context.space
    candidates, _ = unique_rows(space.with_margins(context.patterns & space.allowed))

    # Among candidates of one size, those with the formula's earlier terms come first.
    candidates = candidates[::-1]
    largest_first = np.argsort(-candidates.sum(axis=1), kind="stable")
    candidates = candidates[largest_first]
    return candidates[np.any(candidates, axis=1)]
