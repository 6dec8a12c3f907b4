"""`Target`, the interface of whatever a shift can move.

The imputer works on the *variables*, which are the data's own columns. A variable is referred to by
its position ``j`` among them, and a *gap* is one of its missing values.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....arrays import Floats, Mask
from ....intake.variables import Table
from ...sample import Sample
from ..variables import Variables

# This takes the amount of a shift. For each variable that the shift changes, it returns the whole
# column, of shape (n_rows,), with the gaps moved.
Move = Callable[[float], dict[int, Floats]]


@dataclass(frozen=True, kw_only=True)
class Target(ABC):
    """A variable or a term, with the scale on which its gaps are moved.

    Attributes
    ----------
    variables : Variables
        What is known of all the variables.
    name : str
        The name that the user gave it.
    positions : tuple of int
        The variables whose gaps are moved. Only a term can have several.
    """

    variables: Variables
    name: str
    positions: tuple[int, ...]

    @property
    def scale_name(self) -> str:
        """What is moved, in words, such as "the log odds of smoker = yes"."""
        return self.name

    @property
    def mean_name(self) -> str:
        """What the mean of `values_in` is, in words."""
        return f"mean of {self.name}"

    @property
    def sd(self) -> float:
        """The standard deviation of the observed values, on the scale of the shift."""
        return float(np.nanstd(self.values_in(self.variables.table), ddof=1))

    @property
    def plausible_range(self) -> tuple[float, float]:
        """The least and the greatest observed value, on the scale of the shift."""
        observed = self.values_in(self.variables.table)
        return float(np.nanmin(observed)), float(np.nanmax(observed))

    @abstractmethod
    def values_in(self, table: Table) -> Floats:
        """Return each row's value of what is moved, or NaN if it has none."""

    @abstractmethod
    def prepare_move(self, sample: Sample, is_moved: Mask, rng: np.random.Generator) -> Move:
        """Return the function that moves some cells of a completed data set by any amount.

        `is_moved` marks the cells, and has the shape (n_rows, n_positions). Every random number is
        drawn here, so that nearby amounts give nearby data sets.
        """
