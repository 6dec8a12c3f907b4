"""The choice of the average that predicts a row with gaps, in results and exported files alike.

A *pattern* is the set of terms that some rows lack. Under some strategies, each pattern of the
fitted rows has a *reduced average*, which repeats the procedure without those terms. A file cannot
repeat anything, so a new pattern gets no average of its own. It takes that of the largest fitted
pattern within it, and its other gaps are averaged over.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...arrays import Mask


def serving_pattern(
    lacks: Mask,
    fitted_patterns: Mask,
    *,
    can_be_drawn: Mask,
    used_terms: Callable[[int], Mask | None],
) -> int | None:
    """Return the position of the fitted pattern that serves a row, or None for the full average.

    Parameters
    ----------
    lacks : ndarray of bool of shape (n_terms,)
        The terms that the row lacks.
    fitted_patterns : ndarray of bool of shape (n_patterns, n_terms)
        The terms that each fitted pattern lacks. Among those of one size, the first is preferred.
    can_be_drawn : ndarray of bool of shape (n_terms,)
        The terms whose gaps can be averaged over.
    used_terms : callable
        Given a pattern's position, it returns the mask of the terms that have a coefficient in its
        average, or None if no candidate can do without the pattern's terms.
    """
    within_gaps = np.flatnonzero(~np.any(fitted_patterns & ~lacks, axis=1))
    sizes = fitted_patterns[within_gaps].sum(axis=1)
    for position in within_gaps[np.argsort(-sizes, kind="stable")].tolist():
        is_used = used_terms(position)
        if is_used is not None and not np.any(is_used & lacks & ~can_be_drawn):
            return position
    return None
