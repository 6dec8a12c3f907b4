"""The scale on which the formula reads a variable, such as its logarithm.

If the formula has ``np.log(x)`` but not ``x``, the imputer models ``x`` on the log scale, just as
it would a column that stored the logarithm. That needs the function's inverse too. The function is
any code of the user's, so it is tabulated once, and then interpolated in either direction.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats

# A table starts from this many quantiles of the observed values, and its intervals are halved until
# interpolation errs by no more than this share of the function's standard deviation. Both are round
# figures, which make the error negligible beside the noise of an imputation.
_N_STARTING_POINTS = 257
_INTERPOLATION_TOLERANCE = 1e-5
# These end the halving at a pole or a jump, where the tolerance is never met. After 60 halvings,
# an interval is below the precision of a float.
_MAX_HALVINGS = 60
_MAX_POINTS = 20000

# A function is straight if it stays within this share of its range from a line. A round figure.
_STRAIGHT_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Scale:
    """A strictly monotone function that is given by a table. ``Scale()`` is the identity.

    An argument beyond the table gets the value at the nearest end.

    Attributes
    ----------
    points : ndarray of shape (n_points,), or None
        The arguments, in rising order.
    values : ndarray of shape (n_points,), or None
        The function at those points.
    """

    points: Floats | None = None
    values: Floats | None = None

    def __call__(self, x: Floats) -> Floats:
        if self.points is None or self.values is None:
            return x
        return np.interp(x, self.points, self.values)

    def inverse(self, scaled: Floats) -> Floats:
        """Return the arguments at which the function has these values, or NaN if it never does."""
        if self.points is None or self.values is None:
            return scaled
        if self.values[-1] > self.values[0]:
            return np.interp(scaled, self.values, self.points, left=np.nan, right=np.nan)
        return np.interp(scaled, self.values[::-1], self.points[::-1], left=np.nan, right=np.nan)

    @property
    def is_curved(self) -> bool:
        """Whether the function is more than a change of units."""
        if self.points is None or self.values is None:
            return False
        chord = np.interp(self.points, self.points[[0, -1]], self.values[[0, -1]])
        largest_departure = np.abs(chord - self.values).max()
        return bool(largest_departure > _STRAIGHT_TOLERANCE * np.ptp(self.values))


def tabulate(
    function: Callable[[Floats], Floats], observed: Floats, reach: tuple[float, float]
) -> Scale | None:
    """Return a function as a `Scale`, or None unless it is strictly monotone over the data.

    The table covers the range of the `observed` values. It goes on towards the limits `reach` for
    as long as the function stays finite and monotone.
    """
    levels = np.linspace(0, 1, _N_STARTING_POINTS)
    quantiles = np.unique(np.quantile(observed, levels, method="nearest"))
    values = _finite_values(function, quantiles)
    direction = np.sign(values[-1] - values[0])
    if not (direction * np.diff(values) > 0).all():
        return None

    tolerance = _INTERPOLATION_TOLERANCE * values.std()
    points, values = _refine(function, np.unique([*reach, *quantiles]), tolerance)

    # Interval i lies between points i and i + 1. It is a break if the function turns, is flat or is
    # undefined there.
    breaks = np.flatnonzero(~(direction * np.diff(values) > 0))
    first_observed, last_observed = np.searchsorted(points, quantiles[[0, -1]])
    is_below = breaks < first_observed
    is_above = breaks >= last_observed
    if not (is_below | is_above).all():
        return None

    start = breaks[is_below].max(initial=-1) + 1
    stop = breaks[is_above].min(initial=len(points)) + 1
    return Scale(points[start:stop], values[start:stop])


def _finite_values(function: Callable[[Floats], Floats], points: Floats) -> Floats:
    """Return the function at these points, with NaN in place of an infinite value."""
    values = function(points)
    return np.where(np.isfinite(values), values, np.nan)


def _refine(
    function: Callable[[Floats], Floats], points: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """Add points until linear interpolation is within the tolerance, and return the whole table."""
    values = _finite_values(function, points)
    for _ in range(_MAX_HALVINGS):
        midpoints = (points[1:] + points[:-1]) / 2
        midpoint_values = _finite_values(function, midpoints)
        interpolated = (values[1:] + values[:-1]) / 2

        # An interval is halved if a line misses its middle, or if the function ends within it.
        is_inaccurate = np.abs(midpoint_values - interpolated) > tolerance
        is_defined = np.isfinite(values)
        function_ends = is_defined[1:] != is_defined[:-1]
        is_halved = is_inaccurate | function_ends
        if not is_halved.any() or len(points) > _MAX_POINTS:
            break

        points, order = np.unique(np.r_[points, midpoints[is_halved]], return_index=True)
        values = np.r_[values, midpoint_values[is_halved]][order]
    return points, values
