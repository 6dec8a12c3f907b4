"""Recognising, among the rows to predict, the kinds of row that a fit left out.

If some kind of row never has a variable, such as all rows of one site or those after some year, the
fit may leave those rows out (see `blocks.py`). It then knows nothing of them, so their predictions
are NaN. A `Region` describes such rows by their values, so that it applies to new rows too.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Mask
from ...checks import counted, listing
from ...exceptions import warn
from ...intake.variables import find_values


@dataclass(frozen=True)
class Region:
    """The rows in which a variable has one of some levels, or lies beyond its range in the fit.

    Either `levels` is given, or both `fitted_range` and `lacks` are.

    Attributes
    ----------
    variable : str
        The name of the variable that tells these rows from the others.
    levels : tuple
        Its levels that were left out.
    fitted_range : tuple of float, or None
        Its lowest and highest value in the rows that were fitted.
    lacks : str or None
        The name of the variable that was missing beyond that range. A row there belongs to the
        region only if it lacks this variable too. Otherwise it is an ordinary extrapolation.
    """

    variable: str
    levels: tuple[Any, ...] = ()
    fitted_range: tuple[float, float] | None = None
    lacks: str | None = None

    @property
    def description(self) -> str:
        """A clause that describes the rows, such as "'site' is 'C'"."""
        if self.fitted_range is None:
            return f"{self.variable!r} is {listing(self.levels)}"
        low, high = self.fitted_range
        return (
            f"{self.variable!r} is not from {low:.6g} to {high:.6g} and {self.lacks!r} is missing"
        )

    def contains(self, values_of: Callable[[str], pd.Series]) -> Mask:
        """Return which rows are in the region, given a function from a name to its values."""
        values = values_of(self.variable)
        if self.fitted_range is None or self.lacks is None:
            return find_values(self.levels, values, self.variable) >= 0

        low, high = self.fitted_range
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
        is_beyond_range = (numbers < low) | (numbers > high)
        lacks_variable = values_of(self.lacks).isna().to_numpy()
        return is_beyond_range & lacks_variable


def rows_in(regions: Sequence[Region], values_of: Callable[[str], pd.Series], n_rows: int) -> Mask:
    """Return the mask of the rows that are in any of the regions, and warn of them.

    `values_of` gives a variable's values from its name. A row that is in several regions is counted
    in the warning of the first.
    """
    is_in_some_region = np.zeros(n_rows, dtype=bool)
    for region in regions:
        further_rows = region.contains(values_of) & ~is_in_some_region
        if further_rows.any():
            is_in_some_region |= further_rows
            warn(
                f"The prediction is NaN for {counted(further_rows.sum(), 'row')} of {n_rows:,} in "
                f"which {region.description}, since the fit left out all such rows. To predict "
                "them, use candidates='flexible', or leave out the variable that they never have."
            )
    return is_in_some_region
