"""The likelihood of unordered levels, for many candidates at once."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...fitting.algebra import RowProducts
from ...fitting.problem import Problem
from ..batches import Solution
from ..categorical.base import equations_of
from ..categorical.maximizer import Maximizer

# The share that a level starts with if the rows lack it. Its likeliest share is zero.
_ABSENT = 1e-12


class MultinomialLikelihood:
    """Its parameters are the coefficients of X (n, p), for each level after the first in turn."""

    def __init__(self, X: Floats, y: Ints, weights: Floats, levels: int) -> None:
        self._X, self._weights, self._products = X, weights, RowProducts(X)
        self._totals = ((y == np.arange(1, levels)[:, None]) * weights) @ X

    def __call__(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        X, w, (count, p), m = self._X, self._weights, self._totals.shape, len(params)
        by_level = params.reshape(m, count, p).transpose(1, 0, 2).reshape(-1, p)
        chances = (by_level @ X.T).reshape(count, m, -1)
        top = chances.max(axis=0, initial=0.0)
        chances = np.exp(np.subtract(chances, top, out=chances), out=chances)
        total = chances.sum(axis=0) + np.exp(-top)
        chances /= total
        weighted, information = chances * w, np.empty((m, count, p, count, p))
        for k in range(count):
            shares = -weighted[k] * chances[k:]
            shares[0] += weighted[k]
            blocks = self._products.grams(shares.reshape(-1, len(X))).reshape(-1, m, p, p)
            information[:, k:, :, k] = blocks.transpose(1, 0, 2, 3)
            information[:, k, :, k:] = blocks.transpose(1, 2, 0, 3)
        gradient = self._totals - (weighted @ X).transpose(1, 0, 2)
        loglike = params @ self._totals.ravel() - (np.log(total) + top) @ w
        return loglike, gradient.reshape(m, -1), information.reshape(m, count * p, -1)


class MultinomialKernel:
    def __init__(self, rows: Problem) -> None:
        basis, y = equations_of(rows), rows.y.astype(int)
        X, count = rows.distinct()[0].Z, basis.equations
        # Where each of the problem's parameters stands in the likelihood's.
        self._places = basis.loadings.argmax(axis=1) * X.shape[1] + basis.places
        null = np.zeros((count, X.shape[1]))
        if basis.distinct.constant is not None:
            logs = np.log(np.bincount(y, rows.prior, count + 1) / rows.prior.sum() + _ABSENT)
            null[:, basis.distinct.constant] = logs[1:] - logs[0]
        likelihood = MultinomialLikelihood(X, y, rows.prior, count + 1)
        edges = np.kron(np.eye(count), X)
        self._maximize = Maximizer(likelihood, null.ravel(), edges, rows.prior.min())

    def __call__(self, kept: Mask) -> Solution:
        places = self._places
        found = self._maximize(kept[:, np.argsort(places)])
        return replace(
            found,
            params=found.params[:, places],
            covariances=found.covariances[:, places[:, None], places],
            drift=found.drift[:, places],
        )
