"""The averaged absorbed effects, which a prediction adds to the part that the slopes give.

Absorbed effects are fixed effects, written after "|" in the formula. They are in every candidate,
and have no coefficients. In shapes, ``n_levels`` counts the levels of all the effects together.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints, Mask, chunks
from ...checks import counted
from ...exceptions import warn
from ...fitting.effects.absorber import Absorber
from ...fitting.effects.fits import effects_of
from ...fitting.effects.levels import Levels
from ...pipeline import Estimate

# A row's sum of `Effects.null_direction` counts as zero below this. That sum is either rounding
# error or a sum of standard normal draws, so any round figure far from both would do.
_ZERO_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Effects:
    """The absorbed effects, averaged over the candidates and any imputations.

    Attributes
    ----------
    values : ndarray of shape (n_levels,)
        The effect of each level, in the user's units.
    null_direction : ndarray of shape (n_levels,)
        A random direction in which the effects could move without changing any fitted value. The
        data determine the sum of a row's effects only if this sums to zero over the row's levels.
    """

    values: Floats
    null_direction: Floats

    @classmethod
    def from_estimates(cls, estimates: Sequence[Estimate]) -> Effects | None:
        """Return the mean effects over the data sets, or None if the model absorbs none."""
        if estimates[0].fits.problem.effects is None:
            return None
        by_data_set = [
            (_average_over_candidates(estimate), _undetermined_direction(estimate))
            for estimate in estimates
        ]
        values, blind = np.mean(by_data_set, axis=0)
        return cls(values, blind)

    def sum_for_rows(self, levels: Levels, rows: Ints) -> Floats:
        """Return the sum of the effects of each of these rows.

        It is NaN for a row with a new level, or with levels that no chain of fitted rows links.
        """
        row_levels = levels.take(rows)
        is_determined = np.abs(row_levels.spread(self.null_direction)) < _ZERO_TOLERANCE
        return np.where(is_determined, row_levels.spread(self.values), np.nan)


def warn_of_unknown_effects(is_unknown: Mask) -> None:
    """Warn of the rows that have no prediction only because their absorbed effects are NaN."""
    n_unknown = np.count_nonzero(is_unknown)
    if n_unknown:
        warn(
            f"The prediction is NaN for {counted(n_unknown, 'row')} of {len(is_unknown):,} whose "
            "effects the fit has not estimated: a level is new or missing, had no usable "
            "row, or is not linked to the row's other levels by the fitted rows. Check those "
            "rows' values of the variables after '|' in the formula."
        )


def _average_over_candidates(estimate: Estimate) -> Floats:
    """Return the weighted mean of the candidates' effects, in the user's units."""
    fits = estimate.fits
    problem = fits.problem
    weights = estimate.weighting.weights
    assert problem.effects is not None
    n_levels = problem.effects.size

    effects = np.zeros(n_levels)
    weighted_candidates = np.flatnonzero(weights)
    for chunk in chunks(len(weighted_candidates), n_levels):
        candidates = weighted_candidates[chunk]
        effects += weights[candidates] @ effects_of(fits, candidates)

    if estimate.weighting.anchor is not None:
        # Weights in a box need not sum to one. The rest goes to the model of the `always` terms.
        anchor_fit = estimate.sample.model.fit(problem, estimate.always[None])
        effects += (1 - weights.sum()) * effects_of(anchor_fit, np.arange(1))[0]

    # The fits saw centred data, and have no intercept to undo that. Every row has one level of the
    # first effect, so those levels take the constant.
    basis = problem.basis
    constant = basis.shift - basis.centre / basis.scale @ estimate.working_params
    effects[problem.effects.ranges[0]] += constant
    return effects


def _undetermined_direction(estimate: Estimate) -> Floats:
    """Return a random change in the effects that reveals which of their sums are undetermined.

    Candidates may be fitted on different sets of rows. Each set has its own direction that changes
    no fitted value, and the sum of those reveals whatever any weighted candidate leaves open.
    """
    fits = estimate.fits
    problem = fits.problem
    assert problem.effects is not None

    weighted_candidates = np.flatnonzero(estimate.weighting.weights)
    row_sets, _ = problem.row_sets(fits.mask[weighted_candidates])
    direction = np.zeros(problem.effects.size)
    for seed, used_patterns in enumerate(row_sets):
        fitted = estimate.sample.model.rows_in(problem, used_patterns)
        assert fitted.effects is not None
        direction += Absorber(fitted.effects, np.ones(len(fitted.y))).null_vector(seed)
    return direction
