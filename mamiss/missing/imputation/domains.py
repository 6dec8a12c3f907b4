"""The values that a variable can take, judged from those that are observed.

The imputers keep their draws within a variable's `Domain`, so that a count stays a whole number and
an income stays positive. This module also describes the shape of a variable's distribution. A
*heap* is one value that many rows share, such as zero hours of work.

Every `column` here has the shape (n_rows,), with NaN for a missing value.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Mask

# A number is taken to have no values but those observed if there are at most this many, and each
# occurs this often on average. Both are round figures, meant to catch ratings and small counts.
FEW_VALUES = 40
_MIN_ROWS_PER_VALUE = 3

# The upper limits of a percentage and of a proportion.
_SHARE_LIMITS = (100.0, 1.0)

# A draw may lie this many times the observed range outside that range. A round figure: values that
# are missing at random can lie well outside, so it is only meant to stop a chain that runs away.
_REACH_IN_RANGES = 2

# A heap has at least this many rows, this share of the observed rows, and this multiple of the rows
# of a typical value. All are round figures, which keep chance ties from counting.
_MIN_HEAP_ROWS = 10
_MIN_HEAP_SHARE = 0.05
_MIN_HEAP_RATIO = 4
# The lowest value is special if it has this share of the rows, however common the others are.
_MIN_LOWEST_SHARE = 0.1


@dataclass(frozen=True)
class Domain:
    """The values that a variable can take.

    Attributes
    ----------
    low, high : float
        The least and the greatest possible value. Either may be infinite.
    reach : tuple of float
        Finite limits that stop wild draws. They lie well beyond the observed values, but within
        `low` and `high`.
    whole : bool
        Whether all values are integers.
    support : ndarray of shape (n_values,), or None
        The sorted values, if the variable has only a few.
    unordered : bool
        Whether the values are mere labels. A variable with at most two values counts as such.
    """

    low: float
    high: float
    reach: tuple[float, float]
    whole: bool
    support: Floats | None
    unordered: bool

    def holds(self, values: Floats) -> Mask:
        """Return which values are among the labels or, for a number, within `reach`."""
        if self.support is not None and self.unordered:
            return np.isin(values, self.support)
        return (values >= self.reach[0]) & (values <= self.reach[1])

    def nearest(self, values: Floats) -> Floats:
        """Return the values clipped to the limits or the support's ends, and rounded if whole."""
        if self.whole:
            values = np.rint(values)
        if self.support is None:
            return np.clip(values, self.low, self.high)
        return np.clip(values, self.support[0], self.support[-1])


def learn_domain(
    column: Floats,
    labels: bool = False,
    bounds: tuple[float | None, float | None] = (None, None),
    shares: bool = True,
) -> Domain:
    """Return the domain that a variable's observed values suggest.

    Parameters
    ----------
    column : ndarray of shape (n_rows,)
        The variable, with at least one observed value.
    labels : bool
        Whether the variable is known to be categorical.
    bounds : tuple of (float or None)
        The user's lower and upper limits. One that is None is guessed.
    shares : bool
        Whether a variable that looks like a proportion or a percentage is kept under 1 or 100.
    """
    observed = column[~np.isnan(column)]
    distinct = np.unique(observed)
    is_whole = bool((distinct == np.rint(distinct)).all())
    is_unordered = labels or len(distinct) <= 2

    values_repeat = len(observed) >= _MIN_ROWS_PER_VALUE * len(distinct)
    has_few_values = is_unordered or (len(distinct) <= FEW_VALUES and values_repeat)

    low, high = _guess_limits(distinct[0], distinct[-1], may_be_share=shares)
    if bounds[0] is not None:
        low = bounds[0]
    if bounds[1] is not None:
        high = bounds[1]
    if is_whole:
        low = float(np.ceil(low))
        high = float(np.floor(high))

    return Domain(
        low=low,
        high=high,
        reach=_finite_limits(observed, low, high, is_whole),
        whole=is_whole,
        support=distinct if has_few_values else None,
        unordered=is_unordered,
    )


def _guess_limits(minimum: float, maximum: float, may_be_share: bool) -> tuple[float, float]:
    """Return the limits of a variable with this observed range.

    A variable that has only one sign keeps it. One that lies between 0 and 1, or 0 and 100, is
    taken for a share if it reaches into the upper half of that range.
    """
    low = 0.0 if minimum >= 0 else -np.inf
    high = 0.0 if maximum <= 0 else np.inf
    if may_be_share and minimum >= 0:
        for limit in _SHARE_LIMITS:
            if limit / 2 < maximum <= limit:
                high = limit
    return low, high


def _finite_limits(
    observed: Floats, low: float, high: float, is_whole: bool
) -> tuple[float, float]:
    """Return finite limits that lie well beyond the observed values, within `low` and `high`."""
    minimum = float(observed.min())
    maximum = float(observed.max())
    margin = _REACH_IN_RANGES * (maximum - minimum)
    lowest = minimum - margin
    highest = maximum + margin

    if minimum > 0 and low >= 0:
        # A positive variable is judged on the log scale too, where its upper tail is longer and
        # zero is out of reach. The factor of a thousand below is only a generous margin.
        median = float(np.median(observed))
        lowest = 1.0 if is_whole else 1e-3 * minimum * minimum / median
        highest = max(highest, maximum * np.sqrt(maximum / median))
    return max(low, lowest), min(high, highest)


def skewness(column: Floats) -> float:
    """Return the skewness of the observed values, or zero if they are all the same."""
    centred = column[~np.isnan(column)] - np.nanmean(column)
    sd = centred.std()
    if sd > 0:
        return float(np.mean((centred / sd) ** 3))
    return 0.0


def heap(column: Floats) -> float | None:
    """Return the commonest value if it is a heap, and otherwise None."""
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    commonest = int(np.argmax(counts))
    rows_needed = max(
        _MIN_HEAP_SHARE * counts.sum(), _MIN_HEAP_ROWS, _MIN_HEAP_RATIO * np.median(counts)
    )
    if counts[commonest] >= rows_needed:
        return float(values[commonest])
    return None


def special_value(column: Floats) -> float | None:
    """Return a value that deserves an indicator of its own, or None.

    It is the lowest value if that is common, and otherwise any heap. Having no children, for
    example, differs from having one in kind, and not just in number.
    """
    lowest = float(np.nanmin(column))
    n_observed = np.sum(~np.isnan(column))
    rows_needed = max(_MIN_LOWEST_SHARE * n_observed, _MIN_HEAP_ROWS)
    if np.sum(column == lowest) >= rows_needed:
        return lowest
    return heap(column)
