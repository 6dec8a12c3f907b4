"""The ranges to which a flexible fit clips the numbers of new rows.

A variable's *fitted range* encloses its values in the fitted rows. Its ends are the limits that
`disclosure.py` describes, so an exported file may hold them. The results and the file both take
their ranges from `fitted_ranges`. Clipping would turn a number in the wrong units into a plausible
prediction, so both also call `warn_of_distant_values`.

A *factor* is one part of a term: a variable, or code such as ``np.log(x)``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask
from ..checks import counted
from ..exceptions import MamissError, warn
from ..formula.code.factors import Factor
from ..intake.variables import Table
from .dataset import Dataset
from .disclosure import column_limits, distinct_rows

# The edge of a factor's domain is found by halving an interval this often, to a millionth of it.
_N_HALVINGS = 20

# The next four are round figures, which held-out samples rarely pass even if they are skewed. A
# value is distant by itself if it lies this many of the range's widths beyond it, or if the nearer
# end of the range is this many times its size.
_WIDTHS_FOR_ONE_ROW = 10.0
_RATIO_FOR_ONE_ROW = 50.0
# Values are distant together if most pass these. Both are raised for few values, among which
# chance has more room.
_WIDTHS_FOR_MOST_ROWS = 0.1
_RATIO_FOR_MOST_ROWS = 5.0
# So are those of a part of the rows, as from one hospital, if it has this share and each of its
# values would be distant if it came alone.
_SHARE_FOR_PART = 0.05


def fitted_ranges(dataset: Dataset) -> dict[int, tuple[float, float]]:
    """Return the lower and upper end of each numeric covariate's range, by its position.

    A number that some factor takes as a level, as in ``C(year)``, has no range. A range ends early
    where a factor would have no value, as at a spline's bound or at zero inside a logarithm.
    """
    coding = dataset.coding
    table = dataset.used_table
    covariates, response = np.hsplit(table.values, [dataset.n_covariates])
    is_distinct = distinct_rows(covariates, response)
    read_as_levels = {j for atom in coding.levels for j in coding.factors[atom].sources}
    term_atoms = {atom for term in coding.formula.terms for atom in term}
    term_factors = [coding.factors[atom] for atom in term_atoms]
    computed_factors = [f for f in term_factors if f.expression is not None and f.rowwise]

    ranges = {}
    for j, column in enumerate(covariates.T):
        if table.variables[j].levels is not None or j in read_as_levels:
            continue
        factors = [factor for factor in computed_factors if j in factor.sources]
        low, high = column_limits(column[is_distinct])
        lowest_rows = table.take(np.flatnonzero(column == np.fmin.reduce(column)))
        highest_rows = table.take(np.flatnonzero(column == np.fmax.reduce(column)))
        ranges[j] = (
            _farthest_defined_value(factors, lowest_rows, j, limit=low),
            _farthest_defined_value(factors, highest_rows, j, limit=high),
        )
    return ranges


def _farthest_defined_value(
    factors: Sequence[Factor], extreme_rows: Table, j: int, limit: float
) -> float:
    """Return how far variable j can move towards `limit` while all the factors keep a value.

    It starts from one of its extremes, which it has in the `extreme_rows`.
    """
    if np.isnan(limit):
        return limit
    # A limit in single precision stays the same when a new column of that type is clipped to it.
    as_stored = np.float32 if extreme_rows.variables[j].dtype == np.float32 else np.float64

    undefined_value = float(as_stored(limit))
    if _are_defined(factors, extreme_rows, j, undefined_value):
        return undefined_value

    defined_value = float(extreme_rows.values[0, j])
    for _ in range(_N_HALVINGS):
        midpoint = float(as_stored((defined_value + undefined_value) / 2))
        if _are_defined(factors, extreme_rows, j, midpoint):
            defined_value = midpoint
        else:
            undefined_value = midpoint
    return defined_value


def _are_defined(factors: Sequence[Factor], rows: Table, j: int, value: float) -> bool:
    """Return whether the factors have values in these rows, once variable j is set to `value`."""
    values = rows.values.copy(order="F")
    values[:, j] = value
    moved_rows = replace(rows, values=values)
    for factor in factors:
        if not factor.observed(moved_rows).any():
            continue
        try:
            _, is_undefined = factor.attempt(moved_rows)
        except MamissError:  # Code that needs whole numbers fails on a fraction.
            return False
        if is_undefined.any():
            return False
    return True


def warn_of_distant_values(name: str, values: Floats, low: float, high: float) -> None:
    """Warn if a variable's values in new rows lie so far beyond its range as to suggest a mistake.

    `values` has the shape (n_rows,), with NaN in the gaps. `low` and `high` end the fitted range.
    """
    observed_values = values[~np.isnan(values)]
    distant_values = observed_values[_is_distant(observed_values, low, high)]
    if len(distant_values) == 0:
        return
    example = np.sort(distant_values)[len(distant_values) // 2]
    warn(
        f"{name!r} lies far outside its fitted range, of about {low:g} to {high:g}, in "
        f"{counted(len(distant_values), 'row')} of {len(values):,}, with values such as "
        f"{example:g}. They are predicted as if they were at the end of that range. Check that "
        "the column has the units of the fit, and no code for a missing value."
    )


def _is_distant(values: Floats, low: float, high: float) -> Mask:
    """Return the mask of the values, of which none is missing, that are suspiciously far out.

    Any sample has a few values beyond the range of another, and a skewed one has some well beyond.
    So one value must lie very far out. Wrong units move all the values, so it takes less if most
    of them lie outside, and the less the more of them there are.
    """
    n_values = len(values)
    if n_values == 0:
        return np.zeros(0, dtype=bool)
    width = high - low
    distances = np.maximum(low - values, values - high)  # They are negative inside the range.
    margin = _WIDTHS_FOR_MOST_ROWS * width

    # Units that are too large bring all values near zero, which may be few widths from the range.
    # A zero tells nothing of its units, and a range that nearly reaches zero is passed by chance.
    nearer_end = max(low, -high)  # This is its size, which is negative if the range spans zero.
    sizes = np.where(values == 0, np.inf, np.abs(values))

    is_well_outside = distances > margin + width / n_values
    ratio = _RATIO_FOR_MOST_ROWS * (1 + 1 / n_values)
    is_small = (sizes < nearer_end / ratio) & (distances > margin / n_values)
    if np.mean(is_well_outside | is_small) > 1 / 2:
        return distances > 0

    is_small_alone = (sizes < nearer_end / (2 * _RATIO_FOR_MOST_ROWS)) & (distances > margin)
    is_distant_alone = (distances > margin + width) | is_small_alone
    if is_distant_alone.mean() > _SHARE_FOR_PART:
        return is_distant_alone

    is_tiny = (sizes < nearer_end / _RATIO_FOR_ONE_ROW) & (distances > margin)
    # A negative value of a variable that has none is most likely a code for a missing one.
    has_new_sign = (values < 0) & (low >= 0) & (distances > margin)
    return is_tiny | has_new_sign | (distances > _WIDTHS_FOR_ONE_ROW * width)
