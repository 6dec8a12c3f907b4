"""The smallest shift of the imputed values at which the conclusion about a coefficient changes.

The *conclusion* is whether the interval lies above zero, below it, or across it. The *gaps*, or
missing values, are imputed once. Every shift then moves those same imputations, so the interval is
a smooth function of the shift, and one of its ends can be solved for zero.

A calibrated interval is that of the *union model*, which has every term, whatever the candidates'
weights are. So only that model is fitted at each shift. Buckland's errors need the whole average.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

from ...arrays import Floats
from ...exceptions import MamissError
from ...missing.imputation.options import Impute
from ...missing.imputation.shifts.binding import BoundShift
from ...missing.imputation.shifts.levels import Odds
from ...missing.imputation.shifts.options import Shift
from ...missing.imputation.shifts.target import Target
from ...missing.imputation.strategy import Imputing
from ...missing.sample import Sample
from ...parallel import run_tasks
from ...pipeline import average_on_sample, draw_sample, fit_union_model, prepare, sample_seed
from ...planning.resolve import Setup
from ...progress import beat
from ..errors.calibrated import inference_of
from ..errors.pooling import Inference
from ..identification.identified import Identification
from .effect import Effect, effect_in, monte_carlo_error_of_limit, seed_warnings
from .strategies import auxiliary_of, position_in_refit, setup_under, warnings_of

# By default the shifts go this many standard deviations either way, in so many steps. Missing
# values that lay further off would be unlike almost any that was observed.
_MAX_SHIFT_IN_SDS = 3
_STEPS_EACH_WAY = 6
# The tipping point is found to within this many standard deviations. Levels change one gap at a
# time, so their curve has tiny steps, and no more precision is to be had from it.
_TOLERANCE_IN_SDS = 1e-6
_TOLERANCE_OF_ODDS_IN_SDS = 1e-3
# Each shift takes a fit in every data set. This round figure refuses a mistaken number of them.
_MAX_SHIFTS = 1000


class Point(NamedTuple):
    """The effect at one shift.

    Attributes
    ----------
    effect : Effect
    imputed_mean : float
        The mean of the values that were moved.
    share_outside : float
        The share of those values that lie outside the range of the observed ones.
    limit_error : float
        The standard deviation by which other imputations would move either limit of the effect.
    """

    effect: Effect
    imputed_mean: float
    share_outside: float
    limit_error: float


@dataclass(frozen=True)
class Curve:
    """The effect as a function of the shift.

    Attributes
    ----------
    points : dict of float to Point
        The shifts of the grid and any tipping point, in rising order.
    tipping_shift : float
        The shift nearest to zero at which the conclusion changes, or NaN if none does.
    tipping_error : float
        Its Monte Carlo error: the standard deviation by which other imputations would move it.
    shift : BoundShift
        What was moved, and in which rows.
    gaps : str
        Those rows in words, such as "31 gaps where arm == 1".
    earlier_shifts : list of str
        The shifts of the user's own fit, in words. They stay in place along the whole curve.
    setup : Setup
        The fit whose imputations were moved.
    refusals : dict of float to str
        On each side where the grid was cut short, the first shift that failed, and the reason.
    warnings : tuple of str
        The warnings of the fit without a shift.
    """

    points: dict[float, Point]
    tipping_shift: float
    tipping_error: float
    shift: BoundShift
    gaps: str
    earlier_shifts: list[str]
    setup: Setup
    refusals: dict[float, str]
    warnings: tuple[str, ...]


class _ShiftedFits:
    """The fit at any amount of its strategy's last shift, always from the same imputations."""

    def __init__(self, setup: Setup, se: str, position: int, alpha: float) -> None:
        self._setup = setup
        self._se = se
        self._position = position
        self._alpha = alpha

        plan = setup.plan
        strategy = plan.strategy
        assert isinstance(strategy, Imputing)
        last = len(strategy.shifts) - 1
        self._target = strategy.shifts[last].target
        unshifted_plan = replace(plan, strategy=replace(strategy, shifts=strategy.shifts[:last]))

        self._shifters = []
        self._moved_rows = []
        for number in range(strategy.n_samples):
            beat()
            sample = draw_sample(unshifted_plan, setup.dataset.design, number)
            self._shifters.append(strategy.shifter(last, sample, sample_seed(plan, number)))
            is_moved = strategy.shifts[last].moved_cells(strategy.table, sample)
            self._moved_rows.append(np.flatnonzero(is_moved.any(axis=1)))

        if not any(len(rows) for rows in self._moved_rows):
            raise MamissError(
                f"No imputed value of {self._target.name!r} is free to move there, since each "
                "follows from the other values of its row or group. Shift another variable."
            )

    def inference_at(self, amount: float) -> Inference:
        """Return the pooled fit at a shift, or refuse a shift at which there is no interval."""
        plan = self._setup.plan
        estimates = []
        for number, shifter in enumerate(self._shifters):
            beat()
            sample = shifter(amount)
            if self._se == "calibrated":
                estimates.append(fit_union_model(plan, sample))
            else:
                design = self._setup.dataset.design
                estimates.append(average_on_sample(plan, design, sample, number))

        inference = inference_of(plan, estimates, self._setup.covariance, self._se)
        if not inference.has_errors:
            raise MamissError(inference.why_no_errors)
        return inference

    def point_of(self, inference: Inference) -> Point:
        """Return the effect in one of these fits, which must give it an interval."""
        effect = effect_in(inference, self._position, self._alpha)
        if not effect.has_interval:
            name = self._setup.dataset.layout.names[self._position]
            raise MamissError(
                f"After imputing, {name!r} has no interval, and so there is no conclusion to "
                "change. The notes of a fit with missing='impute' give the reason."
            )
        samples = [estimate.sample for estimate in inference.estimates]
        limit_error = monte_carlo_error_of_limit(
            effect, inference.params_by_sample[:, self._position]
        )
        return Point(effect, *self._describe_moved_values(samples), limit_error)

    def point_at(self, amount: float) -> Point | str:
        """Return the effect at a shift, or else the reason why there is none."""
        try:
            return self.point_of(self.inference_at(amount))
        except MamissError as error:
            return str(error)

    def _describe_moved_values(self, samples: Sequence[Sample]) -> tuple[float, float]:
        """Return the mean of the moved values, and their share outside the observed range."""
        values = []
        for sample, rows in zip(samples, self._moved_rows, strict=True):
            assert sample.completed is not None
            if len(rows):
                values.append(self._target.values_in(sample.completed.take(rows)))
        all_values = np.concatenate(values)
        all_values = all_values[~np.isnan(all_values)]
        if len(all_values) == 0:
            return np.nan, 0.0
        lowest, highest = self._target.plausible_range
        is_outside = (all_values < lowest) | (all_values > highest)
        return float(all_values.mean()), float(is_outside.mean())


def trace_curve(
    original: Setup,
    se: str,
    coefficient: str,
    variable: str,
    shift: Shift,
    amounts: Any,
    alpha: float,
    n_jobs: int | None,
) -> Curve:
    """Return the effect over a grid of shifts, with the tipping point if there is one.

    Parameters
    ----------
    original : Setup
        The user's fit, under any strategy.
    se : str
        Its kind of standard errors.
    coefficient, variable : str
        The effect, and the variable or term whose gaps are moved.
    shift : Shift
        Their rows and any level. Its amount is ignored.
    amounts : array_like or None
        The user's own grid, in the variable's units.
    alpha : float
        The intervals have the level ``1 - alpha``.
    n_jobs : int or None
        The workers that share the imputer's chains, and the grid.
    """
    full_grid = None if amounts is None else _read_grid(amounts)
    setup = _imputed_setup(original, variable, shift, n_jobs)
    strategy = setup.plan.strategy
    assert isinstance(strategy, Imputing)
    bound_shift = strategy.shifts[-1]
    sd = bound_shift.target.sd

    position = position_in_refit(coefficient, original.dataset, setup.dataset)
    fits = _ShiftedFits(setup, se, position, alpha)
    unshifted = fits.inference_at(0.0)
    points = {0.0: fits.point_of(unshifted)}
    warnings = warnings_of(setup, unshifted, Identification(setup, unshifted))
    for warning in seed_warnings(points[0.0].effect, points[0.0].limit_error):
        warnings.append(f"Before any shift: {warning}")

    if full_grid is None:
        full_grid = _default_grid(bound_shift.target, points[0.0].imputed_mean)
    grid = full_grid[full_grid != 0].tolist()
    outcomes = run_tasks(lambda k: fits.point_at(grid[k]), len(grid), n_jobs=n_jobs, label="Shifts")

    # Each side of the curve ends before the first shift that fails.
    refusals: dict[float, str] = {}
    for amount, outcome in sorted(zip(grid, outcomes, strict=True), key=lambda pair: abs(pair[0])):
        if any(amount * refused > 0 for refused in refusals):
            continue
        if isinstance(outcome, str):
            refusals[amount] = outcome
        else:
            points[amount] = outcome
    if len(points) == 1:
        raise MamissError(f"No shift could be fitted. {next(iter(refusals.values()))}")

    is_stepped = isinstance(bound_shift.target, Odds)
    tolerance = sd * (_TOLERANCE_OF_ODDS_IN_SDS if is_stepped else _TOLERANCE_IN_SDS)
    search = _Search(fits, points)
    tipping_shift = search.nearest_change(tolerance)
    tipping_error = np.nan
    if not np.isnan(tipping_shift):
        tipping_error = search.error_at(tipping_shift)
        points[tipping_shift] = search.point_at(tipping_shift)

    return Curve(
        points=dict(sorted(points.items())),
        tipping_shift=tipping_shift,
        tipping_error=tipping_error,
        shift=bound_shift,
        gaps=bound_shift.describe_gaps(strategy.table),
        earlier_shifts=[own.describe(strategy.table) for own in strategy.shifts[:-1]],
        setup=setup,
        refusals=refusals,
        warnings=tuple(warnings),
    )


def _default_grid(target: Target, imputed_mean: float) -> Floats:
    """Return the plausible shifts, which also keep the moved values' mean in the observed range.

    Otherwise a conclusion could seem to tip at, say, a negative number of cigarettes.
    """
    steps = np.arange(1, _STEPS_EACH_WAY + 1) / _STEPS_EACH_WAY
    longest = _MAX_SHIFT_IN_SDS * target.sd
    lowest, highest = target.plausible_range
    downwards = np.fmax(lowest - imputed_mean, -longest) * steps
    upwards = np.fmin(highest - imputed_mean, longest) * steps
    return np.r_[downwards[downwards < 0], upwards[upwards > 0]]


def _read_grid(amounts: Any) -> Floats:
    try:
        grid = np.unique(np.asarray(amounts, dtype=float))
    except (TypeError, ValueError):
        grid = np.zeros(0)
    if not (grid.any() and np.isfinite(grid).all() and len(grid) <= _MAX_SHIFTS):
        raise MamissError(
            f"shifts must be a list of at most {_MAX_SHIFTS:,} finite numbers that are not all "
            "zero, such as np.linspace(-5, 5, 21)."
        )
    return grid


def _imputed_setup(original: Setup, variable: str, shift: Shift, n_jobs: int | None) -> Setup:
    """Return the user's fit under imputation, with one more shift, once the imputer has run."""
    own_strategy = original.plan.strategy
    if isinstance(own_strategy, Imputing):
        options = own_strategy.variables.options
    else:
        options = Impute(auxiliary=auxiliary_of(original.call))

    shifts = options.shifts
    earlier_shifts = shifts.pop(variable, ())  # The new shift must come last of all.
    shifts[variable] = (*earlier_shifts, shift)
    setup = setup_under(original.call, replace(options, shift=shifts))

    plan = setup.plan
    assert isinstance(plan.strategy, Imputing)
    has_same_rows = np.array_equal(setup.dataset.used_rows, original.dataset.used_rows)
    if isinstance(own_strategy, Imputing) and has_same_rows:
        plan = replace(plan, strategy=replace(plan.strategy, chain=own_strategy.chain))
    else:
        plan = prepare(plan, setup.dataset.design, n_jobs)
    return replace(setup, plan=plan)


class _Search:
    """The search for a change of conclusion, between the points of a grid that includes zero."""

    def __init__(self, fits: _ShiftedFits, grid_points: dict[float, Point]) -> None:
        self._fits = fits
        self._grid = np.array(sorted(grid_points))
        self._points = dict(grid_points)
        self._unshifted_sign = grid_points[0.0].effect.sign

    def point_at(self, amount: float) -> Point:
        if amount not in self._points:
            self._points[amount] = self._fits.point_of(self._fits.inference_at(amount))
        return self._points[amount]

    def _margin(self, amount: float) -> float:
        """Return how far the interval is from another conclusion. It is negative beyond that."""
        effect = self.point_at(amount).effect
        if self._unshifted_sign > 0:
            margin = effect.lower
        elif self._unshifted_sign < 0:
            margin = -effect.upper
        else:
            margin = min(-effect.lower, effect.upper)
        # With weak instruments a limit may be infinite, which no solver can interpolate.
        return float(np.nan_to_num(margin, posinf=effect.std_err, neginf=-effect.std_err))

    def nearest_change(self, tolerance: float) -> float:
        """Return the shift nearest to zero at which the margin is zero, or NaN if none is."""
        self._try_dips()
        amounts = sorted(self._points, key=abs)
        brackets = [
            self._first_bracket([amount for amount in amounts if direction * amount >= 0])
            for direction in (-1, 1)
        ]

        nearest = np.inf
        for inner, outer in sorted(filter(None, brackets), key=lambda ends: abs(ends[0])):
            if abs(inner) < abs(nearest):
                root = self._first_change(inner, outer, tolerance)
                nearest = min(nearest, root, key=abs)
        return np.nan if np.isinf(nearest) else nearest

    def error_at(self, tipping_shift: float) -> float:
        """Return the Monte Carlo error of the margin there, over its slope on the grid."""
        right = int(np.clip(np.searchsorted(self._grid, tipping_shift), 1, len(self._grid) - 1))
        low, high = self._grid[right - 1 : right + 1].tolist()
        slope = (self._margin(high) - self._margin(low)) / (high - low)
        return self.point_at(tipping_shift).limit_error / abs(slope) if slope else np.inf

    def _first_change(self, inner: float, outer: float, tolerance: float) -> float:
        """Return a shift just beyond the change of conclusion that lies between two others."""
        root = brentq(self._margin, inner, outer, xtol=tolerance)
        changed = [amount for amount in self._points if self._margin(amount) <= 0]
        return min(changed, key=lambda amount: abs(amount - root))

    def _try_dips(self) -> None:
        """Fit the shifts between the grid's points at which the margin seems to be least.

        It could fall below zero there, and be positive again at the next point.
        """
        margins = np.array([self._margin(amount) for amount in self._grid.tolist()])
        spline = CubicSpline(self._grid, margins)
        turns = spline.derivative().roots(extrapolate=False)
        for turn in turns[np.isfinite(turns)].tolist():
            right = max(int(np.searchsorted(self._grid, turn)), 1)
            lower_neighbour = margins[right - 1 : right + 1].min()
            if lower_neighbour >= 0 and spline(turn) < lower_neighbour:
                self.point_at(turn)

    def _first_bracket(self, outward_amounts: Sequence[float]) -> tuple[float, float] | None:
        """Return the first two neighbours between which the conclusion changes, or None."""
        for inner, outer in pairwise(outward_amounts):
            if self._margin(outer) < 0:
                return inner, outer
        return None
