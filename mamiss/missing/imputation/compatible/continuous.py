"""A covariate without ties, given the others: a regression after a power transform."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ....arrays import Floats, Ints, Mask
from ..domains import Domain
from ..priors import faded, freedom_spent
from ..scales import Scale
from .mixture import Mixture, departures
from .posterior import noise, root_of, solved
from .transforms import families_for

# The tails matter: a row's response may call for a value that is rare beforehand.
_REACH = 5.5
_POINTS, _FINE_POINTS = 32, 8
_NOT_NORMAL = 5.0  # the root of the Jarque-Bera statistic


def _period(rows: int) -> int:
    return min(1 + rows // 10_000, 5)


class Continuous:
    """The model of a numeric covariate, given the others.

    `column` (n,) is observed in the rows `seen`; Z (n, q) has a constant first.

    The residuals are normal until they clearly are not, and a mixture from then on. Every slope
    has the `ridge`, and each column its own of `bends` (q,) too.
    """

    def __init__(
        self,
        column: Floats,
        seen: Mask,
        Z: Floats,
        domain: Domain,
        scale: Scale,
        ridge: float,
        bends: Floats,
    ) -> None:
        self._domain, self._seen, self._updates = domain, seen, 0
        self._least, self._prior = ridge, np.r_[0.0, ridge + bends[1:]]
        self._ridge = self._prior
        self._mixture: Mixture | None = None
        x, Z, best = column[seen], Z[seen], -np.inf
        root = root_of(Z.T @ Z + np.diag(self._ridge))
        for family in families_for(x, domain, scale):
            powers = np.arange(family.powers[0], family.powers[1], 0.25)
            fits = self._profile(*family.forward(x, powers), powers, Z, root)
            if fits.max() > best + 3 or best == -np.inf:
                best, self._family, self._power = fits.max(), family, powers[np.argmax(fits)]

    @property
    def description(self) -> str:
        return "by regression" + " with a mixture of errors" * (self._mixture is not None)

    def _regress(self, values: Floats, Z: Floats, root: Floats) -> tuple[Floats, Floats]:
        """For each row of `values` (L, n), coefficients (q, L) and a sum of squares (L,)."""
        means = values.mean(axis=1, keepdims=True)
        values = values - means
        cross, total = Z.T @ values.T, np.einsum("ln,ln->l", values, values)
        params = solved(root, cross)
        squares = np.maximum(total - np.einsum("ql,ql->l", params, cross), 1e-12 * total)
        params[0] += means[:, 0]
        return params, squares + self._least * total / len(Z)

    def _profile(
        self, values: Floats, jacobians: Floats, powers: Floats, Z: Floats, root: Floats
    ) -> Floats:
        squares = self._regress(values, Z, root)[1]
        fits = jacobians - len(Z) / 2 * np.log(squares) - (powers - 1) ** 2 / 2
        return np.nan_to_num(fits, nan=-np.inf, neginf=-np.inf)

    def update(self, column: Floats, Z: Floats, gram: Floats, rng: np.random.Generator) -> None:
        (n, q), root = Z.shape, root_of(gram + np.diag(self._ridge))
        self._updates += 1
        if self._mixture is None and 2 < self._updates < 8 and self._seen.sum() >= 100:
            self._try_mixture(column[self._seen], Z[self._seen])
        # Many rows leave the power little doubt, and make it dear, so it is drawn less often.
        if self._mixture is None and (self._updates < 4 or not self._updates % _period(n)):
            self._draw_power(column, Z, root, rng)
        values = self._forward(column)
        params, squares = self._regress(values[None], Z, root)
        self._sd = np.sqrt(squares[0] / rng.chisquare(max(n - freedom_spent(self._ridge, n), 3)))
        self._ridge = faded(self._prior, params[:, 0] / self._sd)
        self._params = params[:, 0] + self._sd * noise(root, rng.standard_normal((q,)))
        if self._mixture is not None:  # random weights stand in for a posterior draw
            residuals = (values - Z @ params[:, 0]) / np.sqrt(squares[0] / n)
            self._mixture = self._mixture.refitted(residuals, rng.exponential(size=(n,)), 2)

    def _draw_power(
        self, column: Floats, Z: Floats, root: Floats, rng: np.random.Generator
    ) -> None:
        powers = self._power + np.array([-0.05, 0, 0.05])
        below, here, above = self._profile(*self._family.forward(column, powers), powers, Z, root)
        precision = max((2 * here - below - above) / 0.05**2, 1.0)
        step = (above - below) / 0.1 / precision + rng.normal() / np.sqrt(precision)
        if np.isfinite(step):
            self._power = np.clip(self._power + np.clip(step, -0.5, 0.5), *self._family.powers)

    def _try_mixture(self, x: Floats, Z: Floats) -> None:
        """Take up a mixture if it is needed, with the power that suits it best.

        The power that comes closest to normal would bend two humps out of shape.
        """
        root, best = root_of(Z.T @ Z + np.diag(self._ridge)), -np.inf
        for power in (self._power, *np.arange(self._family.powers[0], 2.1, 0.25)):
            values, jacobians = self._family.forward(x, np.array([power]))
            params, squares = self._regress(values, Z, root)
            residuals = (values[0] - Z @ params[:, 0]) / np.sqrt(squares[0] / len(x))
            if self._mixture is None and not np.hypot(*departures(residuals)) > _NOT_NORMAL:
                return
            mixture = Mixture.fitted(residuals)
            fit = (
                mixture.log_density(residuals).sum()
                + jacobians[0]
                - len(x) / 2 * np.log(squares[0])
            )
            if fit > best + 2 or self._mixture is None:
                best, self._mixture, self._power = fit, mixture, power

    def _forward(self, x: Floats) -> Floats:
        return self._family.forward(x, np.array([self._power]))[0][0]

    def along(self, column: Floats, Z: Floats, j: int) -> Callable[[Floats], Floats]:
        """Each row's log density, after column j of Z moves by so much (n,)."""
        residuals, slope = (
            (self._forward(column) - Z @ self._params) / self._sd,
            self._params[j] / self._sd,
        )
        if (mixture := self._mixture) is None:
            return lambda shift: -0.5 * (residuals - slope * shift) ** 2
        return lambda shift: mixture.log_density(residuals - slope * shift)

    def propose(
        self, current: Floats, Z: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Trial values (g, K) on a grid, and their log densities.

        The grid passes through the current value, which makes a draw from it exact however
        narrow the target is. Its spacing is random, so that no value is out of reach.
        """
        low, high, count = -_REACH, _REACH, _POINTS
        if self._mixture is not None:
            means, sds = self._mixture.means, self._mixture.sds
            low, high = min((means - 4 * sds).min(), low), max((means + 4 * sds).max(), high)
            count = int(min(_POINTS * (high - low) / (2 * _REACH), 2 * _POINTS))
        self._means = (Z @ self._params)[:, None]
        if self._domain.whole:
            current = np.clip(current + rng.uniform(-0.5, 0.5, len(current)), *self._domain.reach)
        anchor = np.nan_to_num((self._forward(current)[:, None] - self._means) / self._sd)
        self._spacing = (high - low) / count * rng.uniform(0.95, 1.15, (len(current), 1))
        start = (low + high - count * self._spacing) / 2
        self._grid = start + (anchor - start) % self._spacing + self._spacing * np.arange(count)
        return self._at(self._grid)

    def refine(
        self, log_weights: Floats, chosen: Ints, rng: np.random.Generator
    ) -> tuple[Floats, Floats] | None:
        """A finer grid through each chosen value, if the last was too coarse for some rows.

        A row's spacing comes from another row. If it followed from its own value, the draw
        would not be exact, and slopes would be a few percent off.
        """
        near = np.clip(chosen, 2, log_weights.shape[1] - 3)[:, None] + np.arange(-2, 3)
        # A jump bends the logarithm both ways, so the least of three bends ignores it.
        bends = -np.diff(np.take_along_axis(log_weights, near, axis=1), 2, axis=1).max(axis=1)
        bends, count = bends[np.isfinite(bends) & (bends > 2)], len(chosen)
        if not len(bends):
            return None
        steps = np.arange(_FINE_POINTS) - rng.integers(_FINE_POINTS, size=(count, 1))
        spacing = self._spacing / np.sqrt(rng.choice(bends, (count, 1)))
        return self._at(self._grid[np.arange(count), chosen, None] + steps * spacing)

    def _at(self, grid: Floats) -> tuple[Floats, Floats]:
        trial = self._family.inverse(self._means + self._sd * grid, self._power)
        trial = np.rint(trial) if self._domain.whole else trial
        density = -0.5 * grid**2
        if self._mixture is not None:
            density = self._mixture.log_density(grid)
        impossible = ~self._domain.holds(trial)
        density[impossible], trial[impossible] = -np.inf, np.nan
        return trial, density
