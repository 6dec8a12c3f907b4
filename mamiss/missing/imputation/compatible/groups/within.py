"""A least-squares fit within groups, by which the chains of grouped rows are watched.

It stands in for the user's analysis of a completed data set. It need not estimate the same thing.
It only has to change as slowly as that analysis would from one data set to the next.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .....arrays import Floats, Ints
from ..posterior import cholesky_solve, cholesky_with_jitter

# The ridge, in rows, on every standardised column. It settles those that repeat each other, as a
# column that is constant within groups repeats its own means.
_RIDGE = 1.0


def within_slopes(X: Floats, scores: Floats, groups: Sequence[Ints]) -> Floats:
    """Regress each score on the columns `X` and on their means in groups (Mundlak 1978).

    Parameters
    ----------
    X : ndarray of shape (n_rows, n_columns)
        Standardised columns, with a constant among them.
    scores : ndarray of shape (n_rows, n_scores)
        The numbers that stand for the response.
    groups : sequence of ndarray of shape (n_rows,)
        Each row's group, for each way of grouping the rows.

    Returns
    -------
    ndarray of shape (n_columns, n_scores)
        The coefficients of `X`.
    """
    design = np.hstack([X, *(group_means(X, codes) for codes in groups)])
    cholesky = cholesky_with_jitter(design.T @ design + _RIDGE * np.eye(design.shape[1]))
    params = cholesky_solve(cholesky, design.T @ (scores - scores.mean(axis=0)))
    return params[: X.shape[1]]


def group_means(columns: Floats, codes: Ints) -> Floats:
    """Return each column with every value replaced by the mean of its group."""
    sizes = np.bincount(codes)[codes]
    sums = [np.bincount(codes, weights=column)[codes] for column in columns.T]
    return (np.array(sums) / sizes).T
