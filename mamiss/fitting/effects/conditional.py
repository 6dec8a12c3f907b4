"""Many Poisson fits at once, where one effect has most of the levels.

That effect has a closed form given the rest, so the other effects can be ordinary dummies.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import xlogy

from ...arrays import Floats, Ints, Mask, chunks
from ...progress import beat
from ..algebra import RowProducts, independent, invert, solve, well_conditioned
from ..problem import Problem

_FEWEST, _MOST_DUMMIES, _MOST_CELLS = 4, 30, 2**18
_MOST_STEPS, _SETTLED = 12, 1e-8


@dataclass(frozen=True)
class Together:
    """params (m, p); effects (m, L); deviance (m,); inverses (m, p, p). Only the `settled` hold."""

    params: Floats
    effects: Floats
    deviance: Floats
    inverses: Floats
    settled: Mask

    @classmethod
    def blank(cls, rows: Problem, count: int) -> Together:
        assert rows.effects is not None
        p, size = rows.Z.shape[1], rows.effects.size
        params, effects, inverses = (np.zeros((count, *own)) for own in ((p,), (size,), (p, p)))
        return cls(params, effects, np.zeros(count), inverses, np.zeros(count, dtype=bool))


def fit_together(rows: Problem, mask: Mask) -> Together:
    """It settles none where fitting one at a time is as fast, and none that need more care."""
    levels, (n, p), found = rows.effects, rows.Z.shape, Together.blank(rows, len(mask))
    assert levels is not None
    live = levels.sums() > 0
    first = int(np.argmax([live[span].sum() for span in levels.ranges]))
    span = levels.ranges[first]
    live[span] = False
    if len(mask) < _FEWEST or live.sum() > _MOST_DUMMIES or n * (p + live.sum()) > _MOST_CELLS:
        return found
    present, codes = np.unique(levels.codes[first], return_inverse=True)
    summing = sparse.csr_array((np.ones(n), (codes, np.arange(n))))
    dummies = 1.0 * (levels.codes[:, :, None] == np.flatnonzero(live)).any(axis=0)
    columns = np.column_stack([rows.Z, dummies])
    means = summing @ columns / np.bincount(codes)[:, None]
    columns = columns - means[codes]
    useful = np.r_[np.ones(p, dtype=bool), independent(columns[:, p:], np.full(live.sum(), 1e-8))]
    kernel = _Kernel(rows, columns[:, useful], codes, summing)
    others, means = np.flatnonzero(live)[useful[p:]], means[:, useful]
    for part in chunks(len(mask), n + len(present) * useful.sum(), _MOST_CELLS):
        kept = np.column_stack([mask[part], np.ones((len(mask[part]), len(others)), dtype=bool)])
        params, found.settled[part] = kernel.maximize(kept)
        fitted, shifts = kernel.means(params)
        hessians = kernel.hessians(fitted)
        inverses = invert(hessians, kept)
        diagonals = (np.einsum("mii->mi", own) for own in (hessians, inverses))
        found.settled[part] &= well_conditioned(next(diagonals), next(diagonals), kept)
        found.params[part], found.inverses[part] = params[:, :p], inverses[:, :p, :p]
        found.effects[part, others] = params[:, p:]
        found.effects[part, present] = shifts - params @ means.T
        # The fitted counts sum to the observed ones, which leaves this of the deviance.
        found.deviance[part] = 2 * xlogy(kernel.counts, kernel.counts / fitted).sum(axis=1)
    return found


class _Kernel:
    """The likelihood given each level's total count."""

    def __init__(self, rows: Problem, Z: Floats, codes: Ints, summing: sparse.csr_array) -> None:
        self.rows, self.Z, self.codes, self.summing = rows, Z, codes, summing
        self.counts, self.products, (n, q) = rows.prior * rows.y, RowProducts(Z), Z.shape
        self.totals = summing @ self.counts
        places = (codes[:, None] * q + np.arange(q)).ravel()
        scaled = (Z / np.sqrt(self.totals)[codes, None]).ravel()
        self.by_level = sparse.csr_array((scaled, (places, np.repeat(np.arange(n), q))))

    def means(self, params: Floats) -> tuple[Floats, Floats]:
        """(m, n) the weighted fitted counts, and (m, G) the largest effect."""
        rates = np.exp(params @ self.Z.T + self.rows.offset) * self.rows.prior
        factors = self.totals / (self.summing @ rates.T).T
        return rates * factors[:, self.codes], np.log(factors)

    def hessians(self, fitted: Floats) -> Floats:
        sums = (self.by_level @ fitted.T).reshape(len(self.totals), -1, len(fitted))
        sums = np.ascontiguousarray(sums.transpose(2, 1, 0))
        return self.products.grams(fitted) - sums @ sums.swapaxes(1, 2)

    def maximize(self, kept: Mask) -> tuple[Floats, Mask]:
        """Newton's method. The likelihood is concave, so steps that vanish are at its optimum."""
        params, active = np.zeros(kept.shape), np.arange(len(kept))
        for _ in range(_MOST_STEPS):
            beat()
            fitted = self.means(params[active])[0]
            step = solve(self.hessians(fitted), (self.counts - fitted) @ self.Z, kept[active])
            strides = np.abs(step @ self.Z.T).max(axis=1)
            params[active] += step / np.maximum(strides / 3, 1)[:, None]
            if not len(active := active[~(strides < _SETTLED)]):
                break
        return params, ~np.isin(np.arange(len(kept)), active)
