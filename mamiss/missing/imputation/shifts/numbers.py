"""Shifts of numbers: in a variable's own units, on its log scale, or on the scale of any term.

A *gap* is a missing value, and ``j`` is the position of a variable. A *factor* is one part of a
term of the formula, such as ``np.sqrt(x)``, or the formula's left-hand side.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ....arrays import Floats, Mask
from ....exceptions import MamissError
from ....formula.code.factors import Factor
from ....intake.variables import Table
from ...sample import Sample
from ..variables import Variables, is_untransformed
from .target import Move, Target

# A term has reached its goal within this share of its standard deviation. That is far below the
# noise of any estimate, and well above rounding error.
_TERM_TOLERANCE = 1e-9
# Newton's method needs about ten steps, and each that overshoots adds one. This is a generous cap.
_MAX_NEWTON_STEPS = 80
# The relative step of a numerical derivative, which is the usual compromise with rounding error.
_DERIVATIVE_STEP = 1e-7


@dataclass(frozen=True, kw_only=True)
class Number(Target):
    """A variable that is moved in its own units, or multiplied by ``exp(amount)`` if `in_logs`."""

    in_logs: bool = False

    def values_in(self, table: Table) -> Floats:
        column = table.values[:, self.positions[0]]
        if not self.in_logs:
            return column
        return np.log(np.where(column > 0, column, np.nan))  # No factor moves a zero.

    def prepare_move(self, sample: Sample, is_moved: Mask, rng: np.random.Generator) -> Move:
        assert sample.completed is not None
        return partial(self._move, sample.completed.values, is_moved[:, 0])

    def _move(self, values: Floats, is_moved: Mask, amount: float) -> dict[int, Floats]:
        (j,) = self.positions
        column = values[:, j]
        moved = column * np.exp(amount) if self.in_logs else column + amount
        return {j: np.where(is_moved, np.clip(moved, *limits_of(self.variables, j)), column)}


@dataclass(frozen=True, kw_only=True)
class Term(Target):
    """A numeric `factor`, whose variables are moved as far as it takes to shift the factor.

    If a row lacks several of the variables, the first of them is moved.
    """

    factor: Factor

    def values_in(self, table: Table) -> Floats:
        values, is_undefined = self.factor.attempt(table)
        has_value = self.factor.observed(table) & ~is_undefined
        return np.where(has_value, values.data[:, 0], np.nan)

    def prepare_move(self, sample: Sample, is_moved: Mask, rng: np.random.Generator) -> Move:
        assert sample.completed is not None
        is_first_gap = is_moved & (is_moved.cumsum(axis=1) == 1)
        return partial(self._move, sample.completed, is_first_gap, _TERM_TOLERANCE * self.sd)

    def _move(
        self, completed: Table, is_moved: Mask, tolerance: float, amount: float
    ) -> dict[int, Floats]:
        columns = {}
        for j, is_moved_row in zip(self.positions, is_moved.T, strict=True):
            rows = np.flatnonzero(is_moved_row)
            if len(rows) == 0:
                continue
            term_at = partial(self._term_at, completed.take(rows), j)
            solutions = _solve_for_rise(term_at, completed.values[rows, j], amount, tolerance)
            if np.isnan(solutions).any():
                raise MamissError(
                    f"No value of {self.variables.names[j]!r} moves every imputed {self.name} by "
                    f"{amount:g}. Use a smaller shift, or shift the variable itself."
                )
            columns[j] = completed.values[:, j].copy()
            columns[j][rows] = np.clip(solutions, *limits_of(self.variables, j))
        return columns

    def _term_at(self, table: Table, j: int, column: Floats) -> Floats:
        """Return the factor in each row of a table, if variable `j` were `column`."""
        values = table.values.copy()
        values[:, j] = column
        return self.values_in(replace(table, values=values))


def limits_of(variables: Variables, j: int) -> tuple[float, float]:
    """Return the limits at which a shifted value stops.

    They are the user's bounds. A response also stops where its family does, as a count does at
    zero. The limits that the imputer guesses do not apply, since a shift may mean to pass them.
    """
    lowest, highest = -np.inf, np.inf
    if j in variables.response_only and is_untransformed(variables.response.factor):
        lowest, highest = variables.model.mean_range

    low, high = variables.bounds_of(j)
    return lowest if low is None else low, highest if high is None else high


def _solve_for_rise(
    function: Callable[[Floats], Floats], start: Floats, rise: float, tolerance: float
) -> Floats:
    """Return the arguments near `start` at which an elementwise function is higher by `rise`.

    This is Newton's method, in which each element halves its own step until it comes closer. An
    element that has no solution is NaN.
    """
    goals = function(start) + rise
    x = start
    errors = np.full(len(start), -rise)
    step_sizes = np.ones(len(start))
    smallest_nudge = _DERIVATIVE_STEP**2 * (np.abs(start).max() or 1.0)

    for _ in range(_MAX_NEWTON_STEPS):
        if (np.abs(errors) <= tolerance).all():
            break
        nudge = np.maximum(_DERIVATIVE_STEP * np.abs(x), smallest_nudge)
        slopes = (function(x + nudge) - goals - errors) / nudge
        trial = x - step_sizes * errors / slopes
        trial = np.where(np.isfinite(trial), trial, x)
        trial_errors = function(trial) - goals

        is_closer = np.abs(trial_errors) < np.abs(errors)
        x = np.where(is_closer, trial, x)
        errors = np.where(is_closer, trial_errors, errors)
        step_sizes = np.where(is_closer, 1.0, step_sizes / 2)
    return np.where(np.abs(errors) <= tolerance, x, np.nan)
