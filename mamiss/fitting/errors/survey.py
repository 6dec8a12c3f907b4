"""A stratified sample of units, and the variance of a total over it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints, chunks, members


@dataclass(frozen=True)
class Survey:
    """Units are drawn within strata, as in R's svydesign.

    Attributes
    ----------
    strata, units : (n,) those of each row.
    counts : (H,) the units that were sampled in each stratum, even those without a row here.
    fractions : (H,) the share of each stratum's population that they are.
    """

    strata: Ints
    units: Ints
    counts: Ints
    fractions: Floats

    def take(self, rows: Any) -> Survey:
        return replace(self, strata=self.strata[rows], units=self.units[rows])

    @property
    def df(self) -> int:
        """The units that have a row, less their strata."""
        return max(len(np.unique(self.units)) - len(np.unique(self.strata)), 1)

    def meat(self, scores: Floats, design: Floats | None = None) -> Floats:
        """(k, k) the covariance of the sum of the rows' `scores` (n, k).

        With a `design` (n, r, k) whose cross-products sum to the identity, it is that of the
        jackknife which drops each unit and upweights its stratum, after one Newton step.
        """
        _, first, units = np.unique(self.units, return_index=True, return_inverse=True)
        present, strata = np.unique(self.strata[first], return_inverse=True)
        counts = self.counts[present]
        totals = _sums(units, scores)
        means = _sums(strata, totals) / counts[:, None]
        # The units without a row have totals of zero, so one more stands for all of a stratum's.
        owners = np.r_[strata, np.arange(len(counts))]
        copies = np.r_[np.ones(len(first)), counts - np.bincount(strata)]
        raised = (counts / np.maximum(counts - 1, 1))[owners]
        moves = (np.vstack([totals, 0 * means]) - means[owners]) * raised[:, None]
        if design is not None:
            moves = _refitted(moves, design, units, owners, counts)
        return (moves.T * (copies * (1 - self.fractions[present])[owners] / raised)) @ moves


def _sums(labels: Ints, values: Floats) -> Floats:
    return sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels))))) @ values


def _refitted(moves: Floats, design: Floats, units: Ints, owners: Ints, counts: Ints) -> Floats:
    """Each move under the information of its own replicate."""
    k, found = moves.shape[1], np.zeros(moves.shape)
    sizes = np.bincount(units, minlength=len(moves))
    order, starts = np.argsort(units, kind="stable"), np.cumsum(sizes) - sizes
    for stratum, own in enumerate(members(owners)):
        whole = design[order[np.repeat(starts[own], sizes[own]) + _within(sizes[own])]]
        whole, spare = whole.reshape(-1, k), max(counts[stratum] - 1, 1)
        # The trace of a ridge serves a direction that one unit alone determines.
        shared = (1 + 1e-7) * np.eye(k) + whole.T @ whole / spare
        inverse = np.linalg.inv(shared)
        for size in np.unique(sizes[own]).tolist():
            alike = own[sizes[own] == size]
            for part in chunks(len(alike), (size * design.shape[1] + k) * k):
                chosen = alike[part]
                block = design[order[starts[chosen, None] + np.arange(size)]]
                block = block.reshape(len(chosen), size * design.shape[1], k)
                block = block * np.sqrt(counts[stratum] / spare)
                found[chosen] = _less(shared, inverse, block, moves[chosen, :, None])[..., 0]
    return found


def _within(sizes: Ints) -> Ints:
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def _less(shared: Floats, inverse: Floats, block: Floats, right: Floats) -> Floats:
    """Solve with `shared` less each block's cross-products, through the smaller system."""
    turned = block.swapaxes(1, 2)
    if block.shape[1] >= block.shape[2]:
        return np.linalg.solve(shared - turned @ block, right)
    plain, side = inverse @ right, inverse @ turned
    return plain + side @ np.linalg.solve(np.eye(block.shape[1]) - block @ side, block @ plain)
