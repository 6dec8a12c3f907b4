"""The likelihood of ordered levels, for many candidates at once."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from ...arrays import Floats, Ints, Mask
from ...fitting.algebra import RowProducts
from ...fitting.categories.links import ENDLESS, Cumulative
from ...fitting.fits import Status
from ...fitting.problem import Problem
from ..batches import Solution
from ..categorical.base import equations_of
from ..categorical.maximizer import Maximizer

# How far a threshold is set from its neighbour, for a level that the rows lack: in the middle, and
# at an end. The level's chance is then next to nothing, and its logarithm still finite.
_NARROW, _FAR = 1e-8, 20.0


class OrderedLikelihood:
    """Its parameters are the slopes of X (n, p), and then the thresholds. No level is absent."""

    def __init__(
        self, link: Cumulative, X: Floats, y: Ints, weights: Floats, offset: Floats
    ) -> None:
        order = np.argsort(y, kind="stable")
        self._link, self._y, self._X = link, y[order], np.asfortranarray(X[order])
        self._weights, self._offset = weights[order], offset[order]
        self._levels = [slice(*ends) for ends in pairwise(np.r_[0, np.cumsum(np.bincount(y))])]
        self._products = RowProducts(self._X)

    @property
    def null(self) -> Floats:
        shares = np.bincount(self._y, self._weights) / self._weights.sum()
        return np.r_[np.zeros(self._X.shape[1]), self._offset.mean() - self._link(shares)]

    def __call__(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        X, w, (m, q) = self._X, self._weights, params.shape
        p = X.shape[1]
        eta = params[:, :p] @ X.T + self._offset
        cuts = np.column_stack([np.full(m, -ENDLESS), params[:, p:], np.full(m, ENDLESS)])
        log, *parts = self._link.band(eta - cuts[:, self._y], eta - cuts[:, self._y + 1])
        upper, lower, upper_upper, both, lower_lower = (part * w for part in parts)
        of_upper, of_lower = upper_upper + both, lower_lower + both
        gradient, information = np.zeros((m, q)), np.zeros((m, q, q))
        gradient[:, :p] = (upper + lower) @ X
        information[:, :p, :p] = self._products.grams(of_upper + of_lower)
        for j, (below, above) in enumerate(pairwise(self._levels), p):
            gradient[:, j] = -upper[:, above].sum(axis=1) - lower[:, below].sum(axis=1)
            cross = of_upper[:, above] @ X[above] + of_lower[:, below] @ X[below]
            information[:, j, :p] = information[:, :p, j] = -cross
            information[:, j, j] = upper_upper[:, above].sum(1) + lower_lower[:, below].sum(1)
            if j + 1 < q:
                information[:, j, j + 1] = information[:, j + 1, j] = both[:, above].sum(axis=1)
        return log @ w, gradient, information


def from_present(rows: Problem) -> tuple[Floats, Floats]:
    """The parameters as ``mapping @ free + shift``, where the free ones know no absent level.

    Those are the slopes, and then the thresholds between the levels that the rows have.
    """
    loadings, present = equations_of(rows).loadings, np.unique(rows.y)
    cuts: Mask = (loadings < 0).any(axis=1)
    slopes, places = np.flatnonzero(~cuts), np.arange(cuts.sum())
    passed = np.searchsorted(present, places, "right") - 1
    nearest = np.clip(passed, 0, len(present) - 2)
    mapping, shift = np.zeros((len(cuts), len(slopes) + len(present) - 1)), np.zeros(len(cuts))
    mapping[slopes, np.arange(len(slopes))] = 1.0
    mapping[np.flatnonzero(cuts), len(slopes) + nearest] = 1.0
    shift[cuts] = _NARROW * (places - present[nearest]) + _FAR * (passed - nearest)
    return mapping, shift


class OrdinalKernel:
    def __init__(self, link: Cumulative, rows: Problem) -> None:
        present, y = np.unique(rows.y, return_inverse=True)
        self._constant = len(present) < 2
        if self._constant:
            return
        self._mapping, self._shift = from_present(rows)
        X = rows.Z[:, (equations_of(rows).loadings > 0).all(axis=1)]
        likelihood, p = OrderedLikelihood(link, X, y, rows.prior, rows.offset), X.shape[1]
        self._maximize = Maximizer(
            likelihood,
            likelihood.null,
            block_diag(X, np.eye(len(present) - 1)),
            rows.prior.min(),
            lambda params: (np.diff(params[:, p:]) > 0).all(axis=1),
        )

    def __call__(self, kept: Mask) -> Solution:
        if self._constant:
            blank, status = np.zeros(kept.shape), np.full(len(kept), Status.SEPARATED)
            covariances = np.zeros((*kept.shape, kept.shape[1]))
            return Solution(blank, blank[:, 0], covariances, blank[:, :0], status, blank)
        mapping, found = self._mapping, self._maximize(kept @ self._mapping > 0)
        return replace(
            found,
            params=found.params @ mapping.T + self._shift,
            covariances=mapping @ found.covariances @ mapping.T,
            drift=found.drift @ mapping.T + (np.abs(self._shift) > 1),
        )
