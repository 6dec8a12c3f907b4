"""The forms that an exact function among the columns may take, and how each is fitted.

`detection.py` asks whether one column, the *child*, is an exact function of others, its *parents*.
The functions here fit one form each, and it then checks whether the fit is exact. The fitted
functions are partial applications and not closures, so that results can be pickled.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ....arrays import Floats, standardize
from ..domains import Domain

# A function from the parents' values to the columns of which a child is a linear combination.
Basis = Callable[..., list[Floats]]

# The counts below are round figures, large enough that an exact fit is unlikely to be chance.
# A curve needs this many more distinct values of its parent than it has slopes.
_SPARE_VALUES_FOR_CURVE = 3
# A table needs this many rows that repeat a value of its parent.
_SPARE_ROWS_FOR_TABLE = 20
# Bands need this many more distinct values of their parent than there are bands.
_SPARE_VALUES_FOR_BANDS = 10
# Each band needs this many rows, and a table this many beside its commonest value.
_MIN_ROWS_PER_STEP = 5

# A column that reaches this round figure is no logarithm, and its exponential might overflow.
_MAX_LOGARITHM = 100


def _powers(degree: int, x: Floats) -> list[Floats]:
    return [x**power for power in range(1, degree + 1)]


def _transformed(transform: Callable[[Floats], Floats], x: Floats) -> list[Floats]:
    return [transform(x)]


def _untransformed(*parents: Floats) -> list[Floats]:
    return list(parents)


def _bounded_exp(x: Floats) -> Floats:
    return np.exp(np.where(np.abs(x) < _MAX_LOGARITHM, x, np.nan))


# These are the curves in one parent, in the order in which they are tried.
CURVE_BASES: tuple[Basis, ...] = (
    partial(_powers, 1),
    partial(_powers, 2),
    partial(_powers, 3),
    partial(_powers, 4),
    partial(_transformed, np.log),
    partial(_transformed, np.log1p),
    partial(_transformed, np.sqrt),
    partial(_transformed, np.reciprocal),
    partial(_transformed, np.abs),
    # This serves a stored level whose logarithm is the response, which cannot be a child.
    partial(_transformed, _bounded_exp),
)


def least_squares(columns: Sequence[Floats], y: Floats) -> Floats:
    """Return the intercept and then the slopes of the regression of y on some columns."""
    Z, centre, scale = standardize(np.column_stack(columns))
    slopes = np.linalg.lstsq(Z, y - y.mean(), rcond=None)[0] / scale
    intercept = y.mean() - slopes @ centre
    return np.r_[intercept, slopes]


def _linear_combination(basis: Basis, coefficients: Floats, *parents: Floats) -> Floats:
    """Return the first coefficient, plus the others times the columns of the basis."""
    slopes_and_columns = zip(coefficients[1:], basis(*parents), strict=True)
    return coefficients[0] + sum(slope * column for slope, column in slopes_and_columns)


def _product_of_powers(coefficients: Floats, *parents: Floats) -> Floats:
    """Return the exponential of a linear combination of the parents' logarithms."""
    return np.exp(_linear_combination(_untransformed, coefficients, *map(np.log, parents)))


def sum_function(coefficients: Floats, in_logs: bool) -> Callable[..., Floats]:
    """Return the function that a weighted sum of the parents, or of their logarithms, defines."""
    if in_logs:
        return partial(_product_of_powers, coefficients)
    return partial(_linear_combination, _untransformed, coefficients)


def fit_curve(basis: Basis, x: Floats, y: Floats) -> Callable[..., Floats] | None:
    """Return the least-squares curve of y in x, or None if x does not suit this basis."""
    columns = basis(x)
    if len(np.unique(x)) < len(columns) + _SPARE_VALUES_FOR_CURVE:
        return None
    if not np.isfinite(columns).all():
        return None
    return partial(_linear_combination, basis, least_squares(columns, y))


def fit_steps(x: Floats, y: Floats, parent_domain: Domain) -> Callable[..., Floats] | None:
    """Return a step function from x to y, or None if the rows could not establish one.

    If the parent x has few values, the function is a *table* that gives y for each, as regions
    follow from states. Otherwise it cuts x into *bands*, as age groups follow from age.
    """
    parent_values, first_rows = np.unique(x, return_index=True)
    heights = y[first_rows]
    jumps = np.flatnonzero(np.diff(heights))
    _, child_counts = np.unique(y, return_counts=True)

    if parent_domain.support is not None:
        if len(parent_values) < len(parent_domain.support):
            return None  # The table would lack some value of the parent.
        if len(x) < len(parent_values) + _SPARE_ROWS_FOR_TABLE:
            return None
        if len(x) - child_counts.max() < _MIN_ROWS_PER_STEP:
            return None
    else:
        n_bands = len(child_counts)
        if not len(x) or len(jumps) != n_bands - 1:
            return None  # Each value of the child must cover one interval of the parent.
        if child_counts.min() < _MIN_ROWS_PER_STEP:
            return None
        if len(parent_values) < max(2 * n_bands, n_bands + _SPARE_VALUES_FOR_BANDS):
            return None  # Bands this narrow may be just two traits that a group's rows repeat.

    edges = np.array([_roundest_between(parent_values[i], parent_values[i + 1]) for i in jumps])
    step_heights = heights[np.r_[0, jumps + 1]]
    return partial(_step_function, edges, step_heights)


def _step_function(edges: Floats, heights: Floats, x: Floats) -> Floats:
    return heights[np.searchsorted(edges, x)]


def _roundest_between(low: float, high: float) -> float:
    """Return the number with the fewest digits between two others, which is where people cut."""
    middle = (low + high) / 2
    for n_decimals in range(-12, 16):  # This runs from trillions to the precision of a float.
        rounded = round(middle, n_decimals)
        if low < rounded < high:
            return rounded
    return middle
