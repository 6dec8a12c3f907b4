"""Kinds of row that a fit left out as a block, and so cannot predict."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Mask
from ...checks import counted, listing
from ...exceptions import warn


@dataclass(frozen=True)
class Region:
    """The rows in which a `variable` has one of some `levels`, or lies beyond the fitted range.

    A row beyond that range belongs to it only if, like the rows that were left out, it `lacks` the
    other variable. With that variable, it is an extrapolation like any other.
    """

    variable: str
    levels: tuple[Any, ...] = ()
    fitted_range: tuple[float, float] | None = None
    lacks: str | None = None

    @property
    def description(self) -> str:
        if self.fitted_range is None:
            return f"{self.variable!r} is {listing(self.levels)}"
        low, high = self.fitted_range
        return (
            f"{self.variable!r} is not from {low:.6g} to {high:.6g} and {self.lacks!r} is missing"
        )

    def contains(self, column: Callable[[str], pd.Series]) -> Mask:
        """Return which rows are in it, given a function from a variable's name to its values."""
        values = column(self.variable)
        if self.fitted_range is None or self.lacks is None:
            return values.isin(self.levels).to_numpy(dtype=bool)
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
        beyond = (numbers < self.fitted_range[0]) | (numbers > self.fitted_range[1])
        return beyond & column(self.lacks).isna().to_numpy()


def rows_in(regions: Sequence[Region], column: Callable[[str], pd.Series], count: int) -> Mask:
    """Return which of `count` rows are in any of the regions, with a warning for each."""
    rows = np.zeros(count, dtype=bool)
    for region in regions:
        if (more := region.contains(column) & ~rows).any():
            rows |= more
            warn(
                f"The prediction is NaN for {counted(more.sum(), 'row')} of {count:,} in which "
                f"{region.description}, since the fit left out all such rows. To predict them, use "
                "candidates='flexible', or leave out the variable that they never have."
            )
    return rows
