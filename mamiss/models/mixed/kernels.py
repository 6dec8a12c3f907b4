"""Fitting many candidates with a random intercept."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Mask
from ...fitting.algebra import RowProducts, invert, solve
from ...fitting.family import Family
from ...fitting.fits import Status
from ...fitting.glm.fits import saturated_loglike
from ...fitting.problem import Problem
from ..batches import Solution, maximize_likelihood, plain_optimum, with_one_more
from .laplace import Derivatives, Integrated

# Ratios of the variances, times a typical group's weight. The optimum is sought between two.
_RATIOS = np.r_[0.0, 10.0 ** np.r_[-1.5:3:0.5, 3:13]]


def level_of(Z: Floats, y: Floats) -> Floats:
    """(p,) a constant column's share of `y`. Taken off, the response's level costs no digits."""
    shift = np.zeros(Z.shape[1])
    if Z.size and np.ptp(Z[:, 0]) == 0 and Z[0, 0]:
        shift[0] = y.mean() / Z[0, 0]
    return shift


class LaplaceKernel:
    """Fits a binomial or Poisson response, by Laplace's approximation."""

    def __init__(self, family: Family, rows: Problem) -> None:
        self.family, self.rows = family, rows
        self.terms = Derivatives(Integrated(family, rows), rows.Z, rows.offset)
        self.saturated = saturated_loglike(family, rows).sum()

    def __call__(self, kept: Mask) -> Solution:
        """The likelihood is even in s, so a variance of zero is an ordinary optimum."""
        plain, mask = (
            plain_optimum(self.family, self.rows, self.terms.products, kept),
            with_one_more(kept),
        )
        separated = plain.status == Status.SEPARATED
        # Back from infinity, so that such a coefficient runs off again and is seen to.
        slopes = (plain.params - 5 * plain.drift) * ~separated[:, None]
        maximum = maximize_likelihood(
            self.terms, mask, np.column_stack([slopes, np.full(len(kept), 0.7)]), self.rows.Z
        )
        variance = maximum.params[:, -1:] ** 2
        return Solution(
            maximum.params[:, :-1],
            maximum.loglike + self.saturated,
            invert(maximum.information, mask)[:, :-1, :-1],
            np.where(variance > 1e-10, variance, 0.0),
            np.where(separated, Status.SEPARATED, maximum.status),
            maximum.drift,
        )


class LinearKernel:
    """Given the ratio of the variances, a fit needs only the groups' means and one Gram matrix."""

    def __init__(self, family: Family, rows: Problem) -> None:
        model, prior, y = Integrated(family, rows), rows.prior, rows.y - rows.offset
        self.shift = level_of(rows.Z, y)
        columns = np.vstack([rows.Z.T, y - rows.Z @ self.shift])
        self.sizes, self.n = model.sums(prior[None])[0], len(y)
        means = model.sums(columns * prior) / self.sizes
        within = columns - means[:, model.codes]
        self.within, self.means = (within * prior) @ within.T, RowProducts(means.T)
        self.constant = (np.log(prior).sum() - self.n * (np.log(2 * np.pi / self.n) + 1)) / 2

    def _profile(self, ratios: Floats, kept: Mask) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """The log-likelihood, its slope in the ratio, and params, RSS and the Gram matrices."""
        weights = self.sizes / (1 + ratios[:, None] * self.sizes)
        grams = self.within + self.means.grams(weights)
        # A candidate without that column gets the level back.
        lacking = self.shift * ~kept
        cross = grams[:, :-1, -1] + (grams[:, :-1, :-1] @ lacking[..., None])[..., 0]
        params = solve(grams[:, :-1, :-1], cross, kept) - lacking
        mix = np.column_stack([-params, np.ones(len(kept))])
        pulls = weights * (mix @ self.means.Z.T) ** 2
        rss = np.einsum("mi,mi->m", mix @ self.within, mix).clip(0) + pulls.sum(axis=1)
        loglike = self.constant - (self.n * np.log(rss) - np.log(weights / self.sizes).sum(1)) / 2
        slope = self.n * (weights * pulls).sum(axis=1) / rss - weights.sum(axis=1)
        return loglike, slope, params + self.shift, rss, grams[:, :-1, :-1]

    def __call__(self, kept: Mask) -> Solution:
        grid, each = _RATIOS / self.sizes.mean(), np.arange(len(kept))
        values, slopes = np.array([self._profile(np.array([r]), kept)[:2] for r in grid]).transpose(
            1, 0, 2
        )
        best = np.argmax(np.nan_to_num(values, nan=-np.inf), axis=0)
        other = np.clip(best + np.where(slopes[best, each] > 0, 1, -1), 0, len(grid) - 1)
        # The Illinois method on the slope, which times (1 + ratio)^2 is nearly linear.
        scaled = slopes * (1 + _RATIOS[:, None]) ** 2
        a, b, fa, fb = grid[other], grid[best], scaled[other, each], scaled[best, each]
        for _ in range(60):
            c = np.where(fa * fb < 0, (a * fb - b * fa) / (fb - fa), b)
            loglike, slope, params, rss, grams = self._profile(c, kept)
            if not (np.abs(c - b) > 1e-9 * (c + grid[1])).any():
                break
            fc = slope * (1 + c * self.sizes.mean()) ** 2
            a, fa = np.where(fc * fb < 0, b, a), np.where(fc * fb < 0, fb, fa / 2)
            b, fb = c, fc
        variance = rss / self.n
        # With no error left within the groups, the likelihood has no maximum.
        failed = (best == len(grid) - 1) | ~np.isfinite(loglike)
        return Solution(
            params,
            loglike,
            invert(grams, kept) * variance[:, None, None],
            np.column_stack([c * variance, variance]),
            np.where(failed, Status.NOT_CONVERGED, Status.OK),
            0 * params,
        )
