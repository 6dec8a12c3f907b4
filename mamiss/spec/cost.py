"""One estimate of what fitting costs, from which every automatic limit follows.

It counts steps of about a nanosecond. It reads no clock, so every machine makes the same choices.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..fitting.fits import Fits
from .model import ModelSpec

# What "auto" may spend on a fit's candidates, and again on the searches behind a prediction.
BUDGET = 1.3e9
# The criteria that take a leave-one-out error in every row.
BY_ROW = ("jackknife", "hrcp")
_CALL, _ROW_SET, _LEFT_OUT = 1e6, 5e5, 20
# An iterated fit has overheads worth so many rows: for each candidate, and for each set of rows.
_IDLE_ROWS, _STARTING_ROWS = 300, 6000
# With absorbed effects a row costs so many times as much, and some candidates are fitted alone.
_ABSORBING, _ALONE = 6, 3e5
# Beyond this many columns, the products of their pairs take most of a row's time.
_NARROW = 13


@dataclass(frozen=True)
class Cost:
    """The cost of averaging some candidates of a model, on so many rows and columns.

    Attributes
    ----------
    absorbs : whether it has absorbed effects.
    folds : how often the criterion fits each candidate again.
    by_row : whether the criterion takes the leave-one-out error of every row.
    samples : the imputed data sets, in each of which all of that is repeated.
    """

    model: ModelSpec
    rows: int
    columns: int
    absorbs: bool
    folds: int = 0
    by_row: bool = False
    samples: int = 1

    @classmethod
    def of(cls, model: ModelSpec, fits: Fits, folds: int = 0, by_row: bool = False) -> Cost:
        """On the rows and columns of these fits."""
        problem = fits.problem
        absorbs = problem.effects is not None
        return cls(model, len(problem.y), fits.mask.shape[1], absorbs, folds, by_row)

    @property
    def _width(self) -> float:
        return max(1.0, (2 + (self.columns / _NARROW) ** 2) / 3)

    def fit(self, candidates: float, row_sets: float = 1) -> float:
        """Of fitting them once. They use so many different sets of rows."""
        can, n, p = self.model.capabilities, self.rows, self.columns
        each, per_set = 5.0 * p * p, _ROW_SET + 20 * n * p
        if not can.by_moments:
            per_row = self.model.row_cost * (_ABSORBING if self.absorbs else 1)
            each = per_row * (n + _IDLE_ROWS) * self._width + _ALONE * self.absorbs
            per_set += per_row * _STARTING_ROWS
        # Only a plain GLM or linear model shares its work between sets of rows.
        sets = row_sets if self.absorbs or not can.row_deviance else 1
        return _CALL + sets * per_set + candidates * each

    def average(self, candidates: float, row_sets: float = 1) -> float:
        """Of fitting and weighting them, in every data set."""
        errors = _LEFT_OUT * self.rows * self._width * candidates * self.by_row
        return self.samples * ((1 + self.folds) * self.fit(candidates, row_sets) + errors)

    def search(self, terms: int) -> float:
        """Of the forward and the backward path, if every move is fitted."""
        return self.samples * 2 * terms * self.fit(terms / 2)

    def affordable(self, budget: float) -> int:
        """How many candidates the budget pays for, if each has its own rows."""
        fixed, one = self.average(0), self.average(1, 2)
        return int(max(budget - fixed, 0) / (one - fixed))
