"""Confidence intervals that hold with weak instruments, by inverting the likelihood-ratio test.

The values that the test accepts may be unbounded, or may not be connected. An interval here is the
smallest that holds all of those values and the two-stage estimate. A p-value is the level at which
the interval first leaves the value out, so the two always agree.

A value is held as an *angle*, the arctangent of its distance from the two-stage estimate in
standard errors. That puts the infinite values at the ends of a finite range. Each contrast is first
tested on a coarse grid of angles, and its limits are then refined between the grid's points.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ...arrays import Floats, Ints, chunks
from ..errors.pooling import SMALLEST_PVALUE
from . import likelihood_ratio
from .moments import PooledReducedForm

# The grid lies at these distances on each side of the estimate, in standard errors. The last stands
# for infinity.
_GRID_DISTANCES = np.array([1.0, 2.0, 3.0, 5.0, 10.0, 50.0, 1e9])
# A limit is refined until its p-value, as a normal quantile, is this near to that of alpha. The cap
# on the steps is a round figure that ends the search where the p-value jumps.
_QUANTILE_TOLERANCE = 1e-7
_MAX_REFINEMENTS = 40
# Hypotheses are tested in chunks whose covariances hold about this many numbers (4 MB). Each counts
# for a few numbers more, which bounds the chunks of very small models too.
_CHUNK_CELLS = 2**19
_OVERHEAD_CELLS = 64


@dataclass(frozen=True)
class InvertedTests:
    """The tests of some contrasts of the coefficients, at every value that each might have.

    Attributes
    ----------
    reduced_form : PooledReducedForm
        The regressions on which the tests are based.
    contrasts : ndarray of shape (n_contrasts, n_params)
        The linear combinations of the coefficients that are tested.
    estimates, se : ndarray of shape (n_contrasts,)
        The estimates from which callers measure values, and their standard errors.
    extra_variances : ndarray of shape (n_contrasts,)
        Any variance that the contrasts have beside that of the coefficients.
    wald_share : float
        The share of the two-stage estimate's Wald interval that is accepted too. It is
        above zero if the instruments disagree, since the test assumes one effect for everyone.
    complete_df : float
        The degrees of freedom that one data set would have if none of it were imputed.
    max_df : ndarray of shape (n_contrasts,)
        The most degrees of freedom that each test may have.
    """

    reduced_form: PooledReducedForm
    contrasts: Floats
    estimates: Floats
    se: Floats
    extra_variances: Floats
    wald_share: float
    complete_df: float
    max_df: Floats

    def pvalues(self, departures: Floats) -> Floats:
        """Return each contrast's p-value for the value of its estimate plus its departure."""
        null_values = self.estimates + departures
        null_angles = np.arctan((null_values - self._centres) / self._scales)
        grid, grid_pvalues = self._grid
        null_pvalues = self._test(np.arange(len(null_angles)), null_angles)

        # The interval holds a value as long as the test accepts that value or any beyond it.
        is_beyond = np.sign(null_angles)[:, None] * grid >= np.abs(null_angles)[:, None]
        largest_beyond = np.where(is_beyond, grid_pvalues, 0.0).max(axis=1)
        return np.maximum(null_pvalues, largest_beyond)

    def limits(self, alpha: float) -> tuple[Floats, Floats]:
        """Return each contrast's lower and upper confidence limits, minus its estimate."""
        grid, grid_pvalues = self._grid
        n_contrasts, n_points = grid.shape
        last_point = n_points - 1

        is_accepted = grid_pvalues >= alpha
        lowest_accepted = is_accepted.argmax(axis=1)
        highest_accepted = last_point - is_accepted[:, ::-1].argmax(axis=1)

        # All limits are found together: first the lower ones, and then the upper ones.
        outermost = np.concatenate([lowest_accepted, highest_accepted])
        outwards = np.repeat([-1, 1], n_contrasts)
        limits = outwards * np.inf

        # A limit is finite unless the test accepts the end of the grid.
        finite = np.flatnonzero((outermost > 0) & (outermost < last_point))
        indices = finite % n_contrasts
        inside = grid[indices, outermost[finite]]
        outside = grid[indices, outermost[finite] + outwards[finite]]
        angles = self._find_crossings(indices, inside, outside, alpha)
        limits[finite] = self._values_at(indices, angles)

        return limits[:n_contrasts] - self.estimates, limits[n_contrasts:] - self.estimates

    @cached_property
    def _centres(self) -> Floats:
        """The values at the angle zero: the two-stage estimates from the pooled reduced form."""
        return self.reduced_form.two_stage_estimates(self.contrasts)

    @cached_property
    def _scales(self) -> Floats:
        """The standard errors, with 1 in place of any that is NaN or zero.

        A contrast without a standard error is tested like the others, and the caller hides it.
        """
        return np.where(self.se > 0, self.se, 1.0)

    def _values_at(self, indices: Ints, angles: Floats) -> Floats:
        """Return the values that the contrasts at `indices` have at these angles."""
        return self._centres[indices] + self._scales[indices] * np.tan(angles)

    @cached_property
    def _grid(self) -> tuple[Floats, Floats]:
        """Each contrast's rising angles and their p-values, of shape (n_contrasts, n_points)."""
        n_contrasts = len(self.contrasts)
        distances = np.tile(np.r_[-_GRID_DISTANCES, 0.0, _GRID_DISTANCES], (n_contrasts, 1))

        # Many instruments bias the two-stage estimate, and the accepted values then lie around that
        # of limited-information maximum likelihood. So that joins the grid, within its ends.
        liml = self.reduced_form.liml_estimates(self.contrasts)
        liml_distances = np.nan_to_num((liml - self._centres) / self._scales)
        farthest = _GRID_DISTANCES[-1] / 2
        liml_distances = np.clip(liml_distances, -farthest, farthest)
        grid = np.sort(np.arctan(np.column_stack([distances, liml_distances])), axis=1)

        indices = np.repeat(np.arange(n_contrasts), grid.shape[1])
        pvalues = self._test(indices, grid.ravel()).reshape(grid.shape)
        # The estimate itself always counts as accepted.
        return grid, np.where(grid == 0, 1.0, pvalues)

    def _test(self, indices: Ints, angles: Floats) -> Floats:
        """Return the p-value of each hypothesis that a contrast at `indices` has its angle."""
        reduced_form = self.reduced_form
        nulls = self._values_at(indices, angles)

        n_responses = reduced_form.n_instrumented + 1
        n_moments = reduced_form.n_instruments + 1
        n_params = self.contrasts.shape[1]
        cells_each = n_responses**2 * n_moments * (n_moments + n_params) + _OVERHEAD_CELLS

        pvalues: Floats = np.empty(len(indices))
        for chunk in chunks(len(indices), cells_each, _CHUNK_CELLS):
            tested = indices[chunk]
            # The new axis is that of the constraints, of which each hypothesis has one.
            moments = reduced_form.moments(
                contrasts=self.contrasts[tested, None],
                nulls=nulls[chunk, None],
                extra_variances=self.extra_variances[tested, None],
            )
            pvalues[chunk] = likelihood_ratio.pvalues(
                reduced_form, moments, complete_df=self.complete_df, max_df=self.max_df[tested]
            )

        if self.wald_share > 0:
            # Dividing t by the share accepts that share of the Wald interval.
            t_statistics = np.abs(np.tan(angles)) / self.wald_share
            wald_pvalues = 2 * special.stdtr(self.max_df[indices], -t_statistics)
            pvalues = np.maximum(pvalues, wald_pvalues)
        return pvalues

    def _find_crossings(
        self, indices: Ints, inside: Floats, outside: Floats, alpha: float
    ) -> Floats:
        """Return the angles, between `inside` and `outside`, at which the p-values are `alpha`.

        The method is regula falsi with the Illinois rule, which halves the function's value at an
        end of the bracket whenever that end is kept.
        """

        def excess_at(searches: Ints, angles: Floats) -> Floats:
            """Return the p-values as z statistics, minus the critical value: negative inside."""
            tails = np.maximum(self._test(indices[searches], angles), SMALLEST_PVALUE) / 2
            return special.ndtri(alpha / 2) - special.ndtri(tails)

        # Each crossing lies between the latest angle that was tried and the opposite one.
        all_searches = np.arange(len(indices))
        latest = inside.copy()
        opposite = outside.copy()
        latest_excess = excess_at(all_searches, latest)
        opposite_excess = excess_at(all_searches, opposite)

        # The estimate is inside even if the test rejects it, and is then the limit itself.
        active = np.flatnonzero(latest_excess < 0)
        for _ in range(_MAX_REFINEMENTS):
            if len(active) == 0:
                break
            share = latest_excess[active] / (latest_excess[active] - opposite_excess[active])
            trial = latest[active] + share * (opposite[active] - latest[active])
            trial_excess = excess_at(active, trial)

            has_crossed = trial_excess * latest_excess[active] < 0
            opposite[active] = np.where(has_crossed, latest[active], opposite[active])
            opposite_excess[active] = np.where(
                has_crossed, latest_excess[active], opposite_excess[active] / 2
            )
            latest[active] = trial
            latest_excess[active] = trial_excess
            active = active[np.abs(trial_excess) > _QUANTILE_TOLERANCE]
        return latest
