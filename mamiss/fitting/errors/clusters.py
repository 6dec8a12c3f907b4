"""The scores of clusters, as they stand or corrected for their leverage.

A corrected score is what leaving the cluster out would change: exactly for least squares, and after
one Newton step otherwise (CR3; Bell and McCaffrey 2002).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...arrays import Floats, Ints, chunks, compact, members
from ...exceptions import MamissError
from ..effects.absorber import Absorber
from ..effects.levels import Levels, nested
from .covariance import Covariance

_MOST_WORK = 2e10


def jackknife_scores(
    Q: Floats, residuals: Floats, clusters: Ints, effects: Absorber | None
) -> Floats:
    """(G, k) for the orthonormal weighted columns Q (n, k) and weighted residuals."""
    sizes, k = np.bincount(clusters), Q.shape[1]
    others = _other_effects(effects, clusters)
    width = k + (0 if others is None else others.basis(others.levels.take(slice(1))).shape[1])
    if len(Q) * width * min(sizes.max(), width) > _MOST_WORK:
        others, width = None, k
    scores = np.zeros((len(sizes), k))
    for clustered, rows in _stacks(clusters, width):
        block = Q[rows]
        if others is not None:
            flat = rows.ravel()
            more = others.basis(others.levels.take(flat)) * np.sqrt(others.weights[flat, None])
            block = np.concatenate([block, more.reshape(*rows.shape, -1)], axis=2)
        scores[clustered] = _inflated(block, residuals[rows][..., None])[:, :k, 0]
    return scores


def inflated_sums(
    inverse: Floats, scores: Floats, design: Floats, clusters: Ints, halved: bool = False
) -> Floats:
    """(G, k) the same for `scores` (n, k) that are not `design` (n, k) times a residual.

    A `design` (n, r, k) has several rows for each score. If `halved`, the correction is the square
    root of the usual one, as that of HC2 is of HC3's.
    """
    root, k = np.linalg.cholesky(inverse), len(inverse)
    found = np.zeros((clusters.max() + 1, k))
    for clustered, rows in _stacks(clusters, design[0].size):
        block = design[rows].reshape(len(rows), -1, k) @ root
        total = scores[rows].sum(axis=1) @ root
        # (I - B'B)^-1 is I + B'(I - B B')^-1 B.
        found[clustered] = total + _inflated(block, block @ total[..., None], halved)[..., 0]
    return np.linalg.solve(root.T, found.T).T


def _stacks(clusters: Ints, width: int) -> Iterator[tuple[Ints, Ints]]:
    """Some clusters (g,) of one size, and their rows (g, size)."""
    sizes = np.bincount(clusters)
    order, starts = np.argsort(clusters, kind="stable"), np.cumsum(sizes) - sizes
    for alike in members(np.unique(sizes, return_inverse=True)[1]):
        size = sizes[alike[0]]
        for part in chunks(len(alike), size * width):
            yield alike[part], order[starts[alike[part], None] + np.arange(size)]


def _other_effects(effects: Absorber | None, clusters: Ints) -> Absorber | None:
    """An absorber whose basis spans the effects, but for one that is nested and so harmless."""
    if effects is None:
        return None
    levels, counts = effects.levels, np.diff(effects.levels.bounds)
    inside = [e for e, codes in enumerate(levels.codes) if nested(codes, clusters)]
    if inside:
        found = Absorber(levels, effects.weights, first=max(inside, key=counts.__getitem__))
    else:  # an effect without a column stands in for it
        codes = [0 * clusters, *map(levels.codes_of, range(len(counts)))]
        levels = Levels.of(codes, [1, *counts])
        found = Absorber(levels, effects.weights, np.arange(levels.size) > 0, first=0)
    return found if found.factorised else None


def _inflated(block: Floats, residuals: Floats, halved: bool = False) -> Floats:
    """B'(I - B B')^+ e for a stack of clusters, through the smaller of B B' and B'B."""
    turned = block.transpose(0, 2, 1)
    wide = block.shape[1] < block.shape[2]
    values, axes = np.linalg.eigh(block @ turned if wide else turned @ block)
    # A direction that the cluster alone determines has no residual to inflate.
    room = np.where(values < 1 - 1e-8, 1 - values, np.inf)[..., None]
    if halved:  # since (1 - v) ** -0.5 is 1 + v / (1 - v + sqrt(1 - v))
        room = room + np.sqrt(room)
    solved = axes @ (axes.transpose(0, 2, 1) @ (residuals if wide else turned @ residuals) / room)
    return turned @ solved if wide else solved


def cluster_codes(labels: Ints) -> Ints:
    """Return the labels (n, 1 or 2) of a fit's rows, numbered from zero."""
    groups = np.column_stack([compact(column) for column in labels.T])
    if groups.max(axis=0).min() < 1:
        raise MamissError(
            "A candidate's rows all lie in one cluster, so it has no cluster-robust "
            "covariance. Use finer groups, or cov_type='HC1'."
        )
    return groups


def correlated_meat(scores: Floats, groups: Ints | None, how: Covariance) -> Floats:
    """Return the middle of statsmodels' clustered sandwich or, without groups, of its HAC."""
    from statsmodels.stats import sandwich_covariance as sandwich

    arrays, correction = (scores, np.eye(scores.shape[1])), how.keywords["use_correction"]
    if groups is None:
        lags, kernel = how.keywords["maxlags"], how.keywords["weights_func"]
        return sandwich.cov_hac_simple(arrays, lags, kernel, correction)
    if groups.shape[1] == 1:
        return sandwich.cov_cluster(arrays, groups[:, 0], use_correction=correction)
    return sandwich.cov_cluster_2groups(arrays, groups, use_correction=correction)[0]
