"""The total scores of clusters, for the middle, or *meat*, of a clustered sandwich covariance.

The totals are used as they stand, or are corrected for leverage. A corrected total, times the
inverse of the information, is how far the estimates fall when its cluster is left out: exactly for
least squares, and after one Newton step otherwise (CR3; Bell and McCaffrey 2002). A cluster may be
a single row, which gives HC3.

The correction works on *whitened* parameters, whose information is the identity. If a cluster's
share of that information is B'B, and its total score is s, the corrected total is (I - B'B)^-1 s.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...arrays import Floats, Ints, chunks, compact_codes, members
from ...exceptions import MamissError
from ..effects.absorber import Absorber
from ..effects.levels import Levels, nested
from .covariance import Covariance

# The leverage of absorbed effects is ignored if it would take more multiplications than this round
# figure, which is some seconds of work.
_MAX_OPERATIONS = 2e10
# A leverage this close to one is taken to be one, since the rest may be rounding error.
_LEVERAGE_TOLERANCE = 1e-8


def jackknife_meat(corrected_totals: Floats) -> Floats:
    """Return (G - 1) / G times the sum of the outer products of G clusters' corrected totals."""
    n_clusters = len(corrected_totals)
    return corrected_totals.T @ corrected_totals * (1 - 1 / n_clusters)


def jackknife_scores(
    Q: Floats, residuals: Floats, clusters: Ints, absorber: Absorber | None
) -> Floats:
    """Return each cluster's corrected total score in a linear model or a GLM.

    With the cluster's rows B of Q and its residuals e, that is B'(I - B B')^+ e.

    Parameters
    ----------
    Q : ndarray of shape (n_rows, n_params)
        An orthonormal basis of the columns times the square roots of the working weights.
    residuals : ndarray of shape (n_rows,)
        The working residuals, times the same square roots.
    clusters : ndarray of shape (n_rows,)
        The code of each row's cluster, from zero.
    absorber : Absorber or None
        The fixed effects that were removed from the columns. They add to the leverage, unless they
        are too many to allow for.

    Returns
    -------
    ndarray of shape (n_clusters, n_params)
    """
    n_params = Q.shape[1]
    crossed_effects, n_block_columns = _affordable_effects(absorber, clusters, n_params)

    totals = np.zeros((clusters.max() + 1, n_params))
    for stacked_clusters, rows in _stacks_of_equal_size(clusters, n_block_columns):
        blocks = Q[rows]
        if crossed_effects is not None:
            blocks = np.concatenate([blocks, _weighted_basis(crossed_effects, rows)], axis=2)
        corrected = _undo_leverage(blocks, residuals[rows][..., None])
        totals[stacked_clusters] = corrected[:, :n_params, 0]
    return totals


def undo_leverage_of_effects(columns: Floats, clusters: Ints, absorber: Absorber) -> Floats:
    """Return ``(I - H_g)^+`` times the columns, for each cluster's leverage H_g on fixed effects.

    `columns` has the shape (n_rows, n_columns). They are weighted, and the effects were removed.
    """
    crossed_effects, n_block_columns = _affordable_effects(absorber, clusters, columns.shape[1])
    corrected = columns.copy()
    if crossed_effects is None or n_block_columns == columns.shape[1]:
        return corrected

    for _, rows in _stacks_of_equal_size(clusters, n_block_columns):
        basis = _weighted_basis(crossed_effects, rows)
        corrected[rows] += basis @ _undo_leverage(basis, columns[rows])
    return corrected


def _affordable_effects(
    absorber: Absorber | None, clusters: Ints, n_params: int
) -> tuple[Absorber | None, int]:
    """Return the `_crossed_effects` unless they cost too much, and the columns including theirs."""
    crossed_effects = _crossed_effects(absorber, clusters)
    if crossed_effects is None:
        return None, n_params

    first_row = crossed_effects.levels.take(slice(1))
    n_columns = n_params + crossed_effects.other_effects_basis(first_row).shape[1]
    largest_cluster = np.bincount(clusters).max()
    if len(clusters) * n_columns * min(largest_cluster, n_columns) > _MAX_OPERATIONS:
        return None, n_params
    return crossed_effects, n_columns


def _crossed_effects(absorber: Absorber | None, clusters: Ints) -> Absorber | None:
    """Return an absorber whose *other* effects are those that the correction must allow for.

    An effect that is nested in the clusters is harmless, since its levels leave with their cluster.
    So the largest such effect becomes the absorber's first, which its basis leaves out. The result
    is None if there are no effects, or if the others have too many levels to have a basis.
    """
    if absorber is None:
        return None
    levels = absorber.levels
    level_counts = np.diff(levels.bounds)

    nested_effects = [e for e, codes in enumerate(levels.codes) if nested(codes, clusters)]
    if nested_effects:
        largest_nested = max(nested_effects, key=lambda effect: level_counts[effect])
        reordered = Absorber(levels, absorber.row_weights, first_effect=largest_nested)
    else:
        # The basis must span every effect, so the first is a placeholder that has no dummy.
        effect_codes = [levels.codes_of(effect) for effect in range(len(level_counts))]
        padded = Levels.of([np.zeros_like(clusters), *effect_codes], [1, *level_counts])
        has_dummy = np.arange(padded.size) > 0
        reordered = Absorber(padded, absorber.row_weights, live=has_dummy, first_effect=0)
    return reordered if reordered.is_factorised else None


def _weighted_basis(absorber: Absorber, rows: Ints) -> Floats:
    """Return the orthonormal basis of the other effects on `rows` (n_stacked, cluster_size)."""
    flat_rows = rows.ravel()
    levels = absorber.levels.take(flat_rows)
    basis = absorber.other_effects_basis(levels) * np.sqrt(absorber.row_weights[flat_rows, None])
    return basis.reshape(*rows.shape, -1)


def leverage_corrected_sums(
    inverse: Floats, scores: Floats, information_roots: Floats, clusters: Ints, halved: bool = False
) -> Floats:
    """Return each cluster's corrected total score, for any likelihood.

    Unlike `jackknife_scores`, it does not need a score to be a row of columns times a residual.

    Parameters
    ----------
    inverse : ndarray of shape (n_params, n_params)
        The inverse of the information.
    scores : ndarray of shape (n_rows, n_params)
        The score of each row.
    information_roots : ndarray of shape (n_rows, n_params) or (n_rows, n_roots, n_params)
        For each row, one or several vectors whose outer products sum to its information.
    clusters : ndarray of shape (n_rows,)
        The code of each row's cluster, from zero.
    halved : bool
        Whether to apply the square root of the correction, as HC2 does in place of HC3's.

    Returns
    -------
    ndarray of shape (n_clusters, n_params)
    """
    n_params = len(inverse)
    cholesky = np.linalg.cholesky(inverse)  # multiplying by it whitens

    whitened_totals = np.zeros((clusters.max() + 1, n_params))
    for stacked_clusters, rows in _stacks_of_equal_size(clusters, information_roots[0].size):
        blocks = information_roots[rows].reshape(len(rows), -1, n_params) @ cholesky
        totals = scores[rows].sum(axis=1) @ cholesky
        # (I - B'B)^-1 is I + B'(I - B B')^-1 B.
        corrections = _undo_leverage(blocks, blocks @ totals[..., None], halved)[..., 0]
        whitened_totals[stacked_clusters] = totals + corrections
    return np.linalg.solve(cholesky.T, whitened_totals.T).T


def _stacks_of_equal_size(clusters: Ints, cells_per_row: int) -> Iterator[tuple[Ints, Ints]]:
    """Yield the clusters in stacks of one size, whose matrices can be handled in a single call.

    Each item holds the codes of some clusters, of shape (n_stacked,), and the positions of their
    rows, of shape (n_stacked, cluster_size).
    """
    cluster_sizes = np.bincount(clusters)
    rows_by_cluster = np.argsort(clusters, kind="stable")
    starts = np.cumsum(cluster_sizes) - cluster_sizes

    for same_size in members(np.unique(cluster_sizes, return_inverse=True)[1]):
        cluster_size = cluster_sizes[same_size[0]]
        for chunk in chunks(len(same_size), cluster_size * cells_per_row):
            stacked = same_size[chunk]
            yield stacked, rows_by_cluster[starts[stacked, None] + np.arange(cluster_size)]


def _undo_leverage(B: Floats, residuals: Floats, halved: bool = False) -> Floats:
    """Return B'(I - B B')^+ e for each cluster in a stack.

    B has shape (n_stacked, cluster_size, n_columns), and the `residuals` e are one column for each
    cluster. The result also equals (I - B'B)^+ B'e, so the smaller of B B' and B'B is decomposed.
    For `halved`, see `_solve_one_minus`.
    """
    B_transposed = B.transpose(0, 2, 1)
    if B.shape[1] < B.shape[2]:
        return B_transposed @ _solve_one_minus(B @ B_transposed, residuals, halved)
    return _solve_one_minus(B_transposed @ B, B_transposed @ residuals, halved)


def _solve_one_minus(hat_matrices: Floats, right_sides: Floats, halved: bool) -> Floats:
    """Return (I - H)^+ b for each symmetric matrix H in a stack and its right side b.

    That divides b by 1 - v along an eigenvector with the eigenvalue v. If `halved`, the divisor is
    1 - v + sqrt(1 - v) instead, since (1 - v)^(-1/2) equals 1 + v / (1 - v + sqrt(1 - v)).
    """
    # No eigenvalue exceeds the trace, so usually no matrix is singular, and a solver is quicker.
    largest_trace = np.einsum("mii->m", hat_matrices).max(initial=0)
    if largest_trace < 1 - _LEVERAGE_TOLERANCE and not halved:
        if hat_matrices.shape[1] == 1:
            return right_sides / (1 - hat_matrices)
        return np.linalg.solve(np.eye(hat_matrices.shape[1]) - hat_matrices, right_sides)

    leverages, eigenvectors = np.linalg.eigh(hat_matrices)

    # A direction that the cluster alone determines has no residual to inflate.
    divisors = np.where(leverages < 1 - _LEVERAGE_TOLERANCE, 1 - leverages, np.inf)[..., None]
    if halved:
        divisors = divisors + np.sqrt(divisors)
    return eigenvectors @ (eigenvectors.transpose(0, 2, 1) @ right_sides / divisors)


def cluster_codes(labels: Ints) -> Ints:
    """Return the cluster labels of a fit's rows, of shape (n_rows, 1 or 2), numbered from zero.

    Raise an error if all the rows lie in one cluster, in either dimension.
    """
    codes = np.column_stack([compact_codes(dimension) for dimension in labels.T])
    n_clusters = codes.max(axis=0) + 1
    if n_clusters.min() < 2:
        raise MamissError(
            "A candidate's rows all lie in one cluster, so it has no cluster-robust "
            "covariance. Use finer groups, or cov_type='HC1'."
        )
    return codes


def correlated_meat(scores: Floats, groups: Ints | None, covariance: Covariance) -> Floats:
    """Return the meat of statsmodels' clustered sandwich or, without `groups`, of its HAC one."""
    from statsmodels.stats import sandwich_covariance as sandwich

    # With the identity as its bread, the sandwich that statsmodels returns is the meat itself.
    scores_and_bread = (scores, np.eye(scores.shape[1]))
    use_correction = covariance.keywords["use_correction"]

    if groups is None:
        return sandwich.cov_hac_simple(
            scores_and_bread,
            nlags=covariance.keywords["maxlags"],
            weights_func=covariance.keywords["weights_func"],
            use_correction=use_correction,
        )
    if groups.shape[1] == 1:
        return sandwich.cov_cluster(scores_and_bread, groups[:, 0], use_correction=use_correction)
    return sandwich.cov_cluster_2groups(scores_and_bread, groups, use_correction=use_correction)[0]
