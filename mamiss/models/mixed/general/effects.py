"""The random effects on some rows: their design, and the parameters of their covariance."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from ....arrays import Floats, Ints, chunks
from ....fitting.problem import Problem
from .system import Sparsity
from .terms import RandomPart

_BATCH_CELLS = 2**19
_ZERO = 1e-4  # of the noise in one level's effect


class Effects:
    """The effects are L u, with a lower triangular L and standard normal u.

    Correlated columns are made orthonormal, which leaves the model as it is, and each is
    measured in the noise of a typical level. Every entry of L is then the sinh of a parameter,
    which is like the entry near zero and like its logarithm far off. No sign is restricted, so a
    variance of zero or a correlation of one is an ordinary optimum.
    """

    def __init__(self, part: RandomPart, rows: Problem, information: float) -> None:
        assert rows.model_rows is not None
        self.part, n, K = part, len(rows.y), len(part.terms)
        self.sparsity = at = Sparsity(rows.model_rows.groupings, part.owners)
        given = part.columns(rows)
        self._to_user, self._from_user = np.zeros((2, K, K))
        for block in part.blocks:
            unit = np.sqrt(information * n / at.counts[part.owners[block[0]]])
            forth, back = _whitening(given[:, block])
            self._to_user[np.ix_(block, block)] = forth / unit
            self._from_user[np.ix_(block, block)] = back * unit
        self.z = z = given @ self._to_user
        live = self._to_user.diagonal() != 0
        self.free = live[part.lower[0]] & live[part.lower[1]]
        self._design = sparse.csr_array(
            (z.ravel(), at.places.ravel(), K * np.arange(n + 1)), (n, at.q)
        )
        places = (at.cell[:, None] * K * K + np.arange(K * K)).ravel()
        products = (z[:, :, None] * z[:, None]).ravel()
        self._products = sparse.csr_array(
            (products, places, K * K * np.arange(n + 1)), (n, at.entries.size)
        )

    def cells_per_fit(self, further: int) -> int:
        """Return about how many numbers one evaluation of the likelihood holds."""
        at = self.sparsity
        return at.stored + at.entries.size + len(self.part.terms) ** 4 + further

    def batches(self, count: int, cells: int = 0) -> list[slice]:
        return list(chunks(count, self.cells_per_fit(cells), _BATCH_CELLS))

    @cached_property
    def imbalance(self) -> float:
        """The most by which one level's leverage on its grouping's columns exceeds the mean."""
        excesses = []
        for span, columns in self.sparsity.spans:
            z = self.z[:, columns]
            by_row = np.einsum("ij,ij->i", z @ np.linalg.pinv(z.T @ z), z)
            levels = (self.sparsity.places[:, columns.start] - span.start) // z.shape[1]
            leverages = np.bincount(levels, by_row)
            excesses.append(leverages.max() - leverages.mean())
        return float(max(excesses))

    def sums(self, values: Floats) -> Floats:
        """Z'v: (m, q) from (m, n)."""
        return (self._design.T @ values.T).T

    def spread(self, effects: Floats) -> Floats:
        """Zb: (m, n) from (m, q)."""
        return (self._design @ effects.T).T

    def grams(self, weights: Floats) -> Floats:
        """Each cell's Z'WZ: (m, cells, K * K) from (m, n)."""
        return (self._products.T @ weights.T).T.reshape(len(weights), *self.sparsity.entries.shape)

    def cross_products(self, weights: Floats) -> Floats:
        """Return Z'WZ as a dense matrix (q, q), from the rows' weights (n,)."""
        return (self._design.T @ self._design.multiply(weights[:, None])).toarray()

    def pairs_of_places(self) -> list[tuple[Ints, Ints]]:
        """Return, for each free variance and covariance, where its two effects lie among the q."""
        places = [np.unique(column) for column in self.sparsity.places.T]
        rows, columns = (side[self.free] for side in self.part.lower)
        return [(places[i], places[j]) for i, j in zip(rows, columns, strict=True)]

    def quadratic(self, matrices: Floats) -> Floats:
        """Each row's z'Mz: (m, n) from its cell's M in (m, cells, K * K)."""
        return (self._products @ matrices.reshape(len(matrices), -1).T).T

    def times(self, roots: Floats, values: Floats) -> Floats:
        """Each level's effects in (m or 1, q, ...), multiplied by its block of (m, K, K)."""
        found = np.empty((len(roots), *values.shape[1:]))
        for (span, own), count in zip(self.sparsity.spans, self.sparsity.counts, strict=True):
            levels = values[:, span].reshape(len(values), count, own.stop - own.start, -1)
            rows = levels.swapaxes(1, 2).reshape(len(values), levels.shape[2], -1)
            moved = (roots[:, own, own] @ rows).reshape(len(roots), levels.shape[2], count, -1)
            found[:, span] = moved.swapaxes(1, 2).reshape(found[:, span].shape)
        return found

    def outer(self, left: Floats, right: Floats) -> Floats:
        """(m, K, K) the sum over the levels of the products of two arrays (m, q)."""
        found = np.zeros((len(left), *self._to_user.shape))
        for (span, own), count in zip(self.sparsity.spans, self.sparsity.counts, strict=True):
            one, other = (side[:, span].reshape(len(side), count, -1) for side in (left, right))
            found[:, own, own] = one.swapaxes(1, 2) @ other
        return found

    @property
    def start(self) -> Floats:
        return 1.5 * (self.part.lower[0] == self.part.lower[1]) * self.free

    def roots(self, params: Floats) -> Floats:
        found = np.zeros((len(params), *self._to_user.shape))
        found[:, *self.part.lower] = np.sinh(params)
        return found

    def chained(self, gradient: Floats, params: Floats) -> Floats:
        """(m, d) in the parameters, from (m, K, K) in the roots."""
        return gradient[:, *self.part.lower] * np.cosh(params)

    def covariances(self, params: Floats) -> Floats:
        """(m, d) the variances and covariances, in the user's units."""
        roots = self._to_user @ self.roots(np.where(np.abs(params) < _ZERO, 0.0, params))
        return (roots @ roots.swapaxes(1, 2))[:, *self.part.lower]

    def params_of(self, covariances: Floats, least: float = 1e-14) -> Floats:
        """The reverse, for one fit, with each variance raised by `least` of a level's noise."""
        matrix = self._from_user @ self.part.matrix(covariances) @ self._from_user.T
        return self._params_at(matrix, least)

    def params_like(self, effects: Floats) -> Floats:
        """Return the parameters at which the levels' `effects` (q,) have their own covariance."""
        counts = self.sparsity.counts[self.part.owners]
        moments = self.outer(effects[None], effects[None])[0] / counts
        return self._params_at(self.part.matrix(moments[self.part.lower]), 0.1) * self.free

    def _params_at(self, matrix: Floats, least: float) -> Floats:
        sizes, axes = np.linalg.eigh(matrix)
        half = np.vstack([(axes * np.sqrt(sizes.clip(0))).T, np.sqrt(least) * np.eye(len(sizes))])
        return np.arcsinh(np.linalg.qr(half)[1].T[self.part.lower])

    def in_user_units(self, effects: Floats) -> list[Floats]:
        """From (q,), the levels' values for each of the K effects."""
        at, values = self.sparsity, self.times(self._to_user[None], effects[None])[0]
        return [
            column
            for (span, _), count in zip(at.spans, at.counts, strict=True)
            for column in values[span].reshape(count, -1).T
        ]


def _whitening(columns: Floats) -> tuple[Floats, Floats]:
    """What gives (n, k) orthogonal columns of mean square one, and its inverse.

    A column that adds nothing to those before it becomes zero.
    """
    k, kept = columns.shape[1], list[int]()
    for j in range(k):
        last = np.linalg.qr(columns[:, [*kept, j]])[1][-1, -1]
        kept += [j] * bool(abs(last) > 1e-10 * np.linalg.norm(columns[:, j]))
    forth, back = np.zeros((2, k, k))
    if kept:
        root = np.linalg.qr(columns[:, kept])[1] / np.sqrt(len(columns))
        root *= np.sign(root.diagonal())[:, None]
        forth[np.ix_(kept, kept)], back[np.ix_(kept, kept)] = np.linalg.inv(root), root
    return forth, back
