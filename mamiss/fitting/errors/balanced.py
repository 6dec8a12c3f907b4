"""The middle of a sandwich covariance, when the complete rows stand in for the incomplete ones.

Under *balancing*, a model is fitted on the complete rows alone, with weights that were estimated
from the incomplete rows. So every row of the data has an influence on the estimates, and those
influences take the place of the scores in the sandwich.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints
from ..problem import Problem
from .clusters import cluster_codes, correlated_meat, jackknife_meat, leverage_corrected_sums
from .covariance import Covariance
from .survey import Survey


def balanced_meat(
    scores: Floats, information_roots: Floats, rows: Problem, covariance: Covariance
) -> Floats:
    """Return the covariance matrix of the sum of the complete rows' weighted scores.

    Every kind of covariance is corrected for leverage, except that with two-way clusters. Without
    groups, the rows are corrected one by one, before their influences are found. With groups, the
    correction applies to the groups' totals of the influences.

    Parameters
    ----------
    scores : ndarray of shape (n_rows, n_params)
        The weighted scores of the complete rows, on a scale where the information is the identity.
    information_roots : ndarray of shape (n_rows, n_roots, n_params)
        For each complete row, a matrix B such that B'B is its share of that identity.
    rows : Problem
        The complete rows, with their balancing.
    covariance : Covariance
        The kind of covariance.
    """
    assert rows.balancing is not None
    n_complete, n_params = scores.shape
    identity = np.eye(n_params)
    groups = covariance.groups

    if groups is None:
        each_row_alone = np.arange(n_complete)
        scores = leverage_corrected_sums(identity, scores, information_roots, each_row_alone)
    influences = rows.balancing.influences(rows.rows, scores)

    all_roots = None
    if groups is not None:
        # An incomplete row has an influence, but adds nothing to the information.
        all_roots = np.zeros((len(influences), *information_roots.shape[1:]))
        all_roots[rows.rows] = information_roots
        cluster_codes(groups[rows.rows])  # raises if the complete rows all lie in one cluster

    if covariance.survey is not None:
        return _of_complete_rows(covariance.survey, rows.rows).meat(influences, all_roots)
    if covariance.kind == "HAC":
        return correlated_meat(influences, groups=None, covariance=covariance)
    if groups is None:
        return influences.T @ influences

    clusters = cluster_codes(groups)
    is_two_way = clusters.shape[1] > 1
    if is_two_way:
        return correlated_meat(influences, clusters, covariance)
    assert all_roots is not None
    return jackknife_meat(leverage_corrected_sums(identity, influences, all_roots, clusters[:, 0]))


def _of_complete_rows(survey: Survey, complete_rows: Ints) -> Survey:
    """Return the survey with each stratum's sampled share cut to that of its complete rows.

    Only those exhaust a finite population. A stratum that was sampled in full still has the error
    of its gaps.
    """
    n_strata = len(survey.fractions)
    n_complete = np.bincount(survey.strata[complete_rows], minlength=n_strata)
    n_rows = np.bincount(survey.strata, minlength=n_strata)
    return replace(survey, fractions=survey.fractions * n_complete / np.maximum(n_rows, 1))
