"""The middle of a sandwich, when the fitted rows are weighted to stand in for incomplete ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ..problem import Problem
from .clusters import cluster_codes, correlated_meat, inflated_sums
from .covariance import Covariance


def balanced_meat(scores: Floats, design: Floats, rows: Problem, how: Covariance) -> Floats:
    """Return the covariance (k, k) of the sum of the weighted `scores` (n, k) of complete rows.

    The weights were estimated from the incomplete rows, so every row of the data has an influence,
    and those take the scores' place. They are always corrected for leverage, whatever kind of
    covariance was asked for. The cross-products of `design` (n, r, k) sum to the identity.
    """
    assert rows.balancing is not None
    identity = np.eye(scores.shape[1])
    if how.groups is None:
        scores = inflated_sums(identity, scores, design, np.arange(len(scores)))
    influences = rows.balancing.influences(rows.rows, scores)

    if how.groups is None:
        design_of_all = None
    else:
        design_of_all = np.zeros((len(influences), *design.shape[1:]))
        design_of_all[rows.rows] = design
        cluster_codes(how.groups[rows.rows])  # refuses complete rows that all lie in one cluster

    if how.survey is not None:
        # Only the complete rows exhaust a finite population.
        fractions = how.survey.fractions * len(scores) / len(influences)
        return replace(how.survey, fractions=fractions).meat(influences, design_of_all)
    if how.kind == "HAC":
        return correlated_meat(influences, None, how)
    if how.groups is None or design_of_all is None:
        return influences.T @ influences
    clusters = cluster_codes(how.groups)
    if clusters.shape[1] > 1:
        return correlated_meat(influences, clusters, how)
    totals = inflated_sums(identity, influences, design_of_all, clusters[:, 0])
    return totals.T @ totals * (1 - 1 / len(totals))
