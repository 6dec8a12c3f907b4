"""Confidence intervals as the values that the likelihood-ratio test accepts.

An interval is the smallest that holds all of those values and the two-stage estimate. A p-value is
the level at which the interval first leaves the value out, so the two always agree.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ...arrays import Floats, Ints, chunks
from .likelihood_ratio import pvalues
from .moments import PooledReducedForm

# Values are tried at these distances from the estimate, in standard errors. The last is infinity.
_DISTANCES = np.array([1.0, 2.0, 3.0, 5.0, 10.0, 50.0, 1e9])
_MOST_REFINEMENTS = 40
_TOLERANCE = 1e-7


@dataclass(frozen=True)
class InvertedTests:
    """The tests of q contrasts of the coefficients, at every value that each might have.

    Attributes
    ----------
    contrasts : (q, p)
    estimates, scales : (q,) their estimates, from which values are measured, and standard errors.
    added : (q,) any variance that they have beside that of the coefficients.
    wald_share : how much of the two-stage estimate's Wald interval is accepted too.
    complete_df, df : the degrees of freedom of one data set, and (q,) the most that each can have.
    """

    form: PooledReducedForm
    contrasts: Floats
    estimates: Floats
    scales: Floats
    added: Floats
    wald_share: float
    complete_df: float
    df: Floats

    def pvalues(self, departures: Floats) -> Floats:
        """Return (q,) the p-values of the hypotheses that lie so far from the estimates."""
        angles = np.arctan((self.estimates + departures - self._centres) / self._scales)
        grid, on_grid = self._grid
        farther = np.sign(angles)[:, None] * grid >= np.abs(angles)[:, None]
        at_null = self._tested(np.arange(len(angles)), angles)
        return np.maximum(at_null, np.where(farther, on_grid, 0.0).max(axis=1))

    def limits(self, alpha: float) -> tuple[Floats, Floats]:
        """Return (q,) the lower and the upper limits, less the estimates."""
        grid, on_grid = self._grid
        count, last = len(grid), grid.shape[1] - 1
        accepted = on_grid >= alpha
        inner = np.r_[accepted.argmax(axis=1), last - accepted[:, ::-1].argmax(axis=1)]
        sides = np.repeat([-1, 1], count)
        bounded = np.flatnonzero((inner > 0) & (inner < last))
        index = bounded % count
        inside = grid[index, inner[bounded]]
        outside = grid[index, inner[bounded] + sides[bounded]]
        limits = sides * np.inf
        limits[bounded] = self._values(index, self._crossings(index, inside, outside, alpha))
        return limits[:count] - self.estimates, limits[count:] - self.estimates

    @cached_property
    def _centres(self) -> Floats:
        return self.form.estimates(self.contrasts)[0]

    @cached_property
    def _scales(self) -> Floats:
        """A contrast without a standard error is tested like the others, and hidden later."""
        return np.where(self.scales > 0, self.scales, 1.0)

    def _values(self, index: Ints, angles: Floats) -> Floats:
        """Values are held as angles, which bring infinity within reach."""
        return self._centres[index] + self._scales[index] * np.tan(angles)

    @cached_property
    def _grid(self) -> tuple[Floats, Floats]:
        """Return (q, g) rising angles for each contrast, and the p-values at them."""
        count = len(self.contrasts)
        # Many instruments bias the estimate, and the accepted values then lie around LIML's.
        liml = np.nan_to_num(
            (self.form.estimates(self.contrasts)[1] - self._centres) / self._scales
        )
        liml = np.clip(liml, -_DISTANCES[-1] / 2, _DISTANCES[-1] / 2)
        distances = np.tile(np.r_[-_DISTANCES, 0.0, _DISTANCES], (count, 1))
        grid = np.sort(np.arctan(np.column_stack([distances, liml])), axis=1)
        on_grid = self._tested(np.repeat(np.arange(count), grid.shape[1]), grid.ravel())
        return grid, np.where(grid == 0, 1.0, on_grid.reshape(grid.shape))

    def _tested(self, index: Ints, angles: Floats) -> Floats:
        """Return the test's own p-value for each pair of a contrast and an angle."""
        form, nulls = self.form, self._values(index, angles)
        size = form.n_instruments + 1
        cells = (form.n_instrumented + 1) ** 2 * size * (size + self.contrasts.shape[1])
        result = np.empty(len(index))
        for part in chunks(len(index), cells + 64, 2**19):
            chosen = index[part]
            moments = form.moments(
                self.contrasts[chosen, None], nulls[part, None], self.added[chosen, None]
            )
            result[part] = pvalues(form, moments, self.complete_df, self.df[chosen])
        if self.wald_share > 0:
            statistics = np.abs(np.tan(angles)) / self.wald_share
            result = np.maximum(result, 2 * special.stdtr(self.df[index], -statistics))
        return result

    def _crossings(self, index: Ints, inside: Floats, outside: Floats, alpha: float) -> Floats:
        """Return the angles between these at which the p-value is `alpha`, by the Illinois rule."""

        def excess(places: Ints, angles: Floats) -> Floats:
            tails = np.maximum(self._tested(index[places], angles), 1e-300) / 2
            return special.ndtri(alpha / 2) - special.ndtri(tails)

        everything = np.arange(len(index))
        latest, other = inside.copy(), outside.copy()
        at_latest, at_other = excess(everything, latest), excess(everything, other)
        # The estimate is inside even if the test rejects it, and is then the limit.
        active = np.flatnonzero(at_latest < 0)
        for _ in range(_MOST_REFINEMENTS):
            if not len(active):
                break
            share = at_latest[active] / (at_latest[active] - at_other[active])
            trial = latest[active] + share * (other[active] - latest[active])
            at_trial = excess(active, trial)
            crossed = at_trial * at_latest[active] < 0
            other[active] = np.where(crossed, latest[active], other[active])
            at_other[active] = np.where(crossed, at_latest[active], at_other[active] / 2)
            latest[active], at_latest[active] = trial, at_trial
            active = active[np.abs(at_trial) > _TOLERANCE]
        return latest
