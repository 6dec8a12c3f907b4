"""The predicted mean along one variable, with its confidence band, for ``plot_effect``.

Each point of a curve is a *margin*: the mean prediction over the fitted rows, with the variable
set to that point's value in all of them. A second variable, ``by``, gives a curve for each of a
few of its values. Variables are known by their positions in the table of the user's columns.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...checks import check_choice, listing
from ...exceptions import MamissError, warn
from ...fitting.link import Link
from ..errors.pooling import Pooled
from ..identification.null_space import cause_and_remedy
from .averages import Margins, MarginsOfRows
from .caveats import find_held_fixed
from .rows import Margin, MarginRows, require_defined

# These figures are a matter of looks. Forty steps make a smooth curve, and more levels on the axis
# or more curves could not be read.
_N_POINTS = 41
_MOST_LEVELS = 40
_MOST_CURVES = 8
# A number with at most so many values is drawn at those values, on the axis or as `by`.
_FEW_VALUES_ON_AXIS = 2
_FEW_VALUES_OF_BY = 4


def effect_curves(
    margins: Margins, variable: Any, by: Any, at: Any, level: Any, alpha: float
) -> tuple[dict[str, pd.DataFrame], bool]:
    """Return the curves of the predicted mean along a variable.

    The arguments after `margins` are those of ``plot_effect``. A response with levels has curves
    for each of them, or for those in `level`. A model of ratios, such as Cox's, gives the ratio to
    the variable's median or reference level on the first curve.

    Returns
    -------
    curves : dict of DataFrame
        Each curve under its label. The index holds the variable's values, and the three columns
        are the mean and its lower and upper limits.
    is_discrete : bool
        Whether the variable is drawn at levels, and not along a range.
    """
    response_positions = _response_positions(margins, level)
    j = margins.position_of(variable, "plot_effect")
    _refuse_absorbed_effects(margins)
    if by == variable:
        raise MamissError(f"by must name another variable than {variable!r}, which is drawn.")

    levels = _discrete_values(margins, j, most_values=_FEW_VALUES_ON_AXIS, most_levels=_MOST_LEVELS)
    by_position = None if by is None else margins.position_of(by, "by")
    _check_variables_can_move(margins, [j] if by_position is None else [j, by_position])

    if levels is None:
        observed_values, _ = margins.rows[0].observed(j)
        grid = np.linspace(observed_values.min(), observed_values.max(), _N_POINTS)
        reference_value = margins.rows[0].variable_quantile(j, 0.5)
    else:
        grid = np.array(list(levels.values()))
        reference_value = grid[0]

    settings = _curve_settings(margins, by_position)
    points = [{j: value, **setting} for setting in settings.values() for value in grid]
    if margins.setup.plan.model.response_scale.is_ratio:
        first_setting = next(iter(settings.values()))
        margins_of = partial(_log_ratios, points, {j: reference_value, **first_setting})
    else:
        margins_of = partial(_means, points)

    bands = _means_and_limits(margins, margins_of, at, alpha)
    # The axes are the response's levels, the curves, the grid, and the mean with its two limits.
    bands = bands.reshape(-1, len(settings), len(grid), 3)
    index = grid if levels is None else list(levels)
    curves = {}
    for response_label, position in response_positions.items():
        for setting_label, band in zip(settings, bands[position], strict=True):
            label = "; ".join(text for text in (response_label, setting_label) if text)
            curves[label] = pd.DataFrame(band, index)
    return curves, levels is not None


# What is drawn


def _response_positions(margins: Margins, level: Any) -> dict[str, int]:
    """Return the positions, by label, of the response's levels that are to be drawn.

    A response without levels has one position, whose label is empty.
    """
    positions = {str(response): k for k, response in enumerate(margins.response_levels)}
    if not positions:
        if level is not None:
            raise MamissError(
                "level= applies only to an ordinal or multinomial response. Leave it out."
            )
        return {"": 0}
    if level is None:
        return positions

    # A level is matched by its value first, so that 1 finds 1.0, and otherwise by its text.
    label_of_level = dict(zip(margins.response_levels, positions, strict=True))
    requested = level if isinstance(level, list) else [level]
    labels = [label_of_level.get(value, str(value)) for value in requested]
    if not labels:
        check_choice("level", "", positions)
    for label in labels:
        check_choice("level", label, positions)
    return {label: positions[label] for label in labels}


def _refuse_absorbed_effects(margins: Margins) -> None:
    effects = margins.setup.dataset.effects
    if effects:
        raise MamissError(
            f"The absorbed effects of {listing(effect.name for effect in effects)} have no "
            "standard errors, so a predicted mean has no band. Use get_margeff(at=...), or fit "
            "them as dummies: put C(g) in the formula and in always=."
        )


def _check_variables_can_move(margins: Margins, positions: list[int]) -> None:
    """Refuse variables that are tied to others, and warn of what is held fixed or left out."""
    held_fixed = find_held_fixed(margins, positions)
    if held_fixed.tied:
        first_reason = next(iter(held_fixed.tied.values()))
        raise MamissError(first_reason)
    for text in (*margins.warnings, *held_fixed.warnings):
        warn(text)


def _discrete_values(
    margins: Margins, j: int, most_values: int, most_levels: int
) -> dict[str, float] | None:
    """Return, by label, a categorical's levels or the values of a number that has few.

    A number with more than `most_values` gives None. More than `most_levels` levels are refused.
    """
    levels = margins.levels(j)
    if levels is not None:
        if len(levels) > most_levels:
            raise MamissError(
                f"{margins.all_variables[j].name!r} has {len(levels):,} levels, and the plot can "
                f"show {most_levels}. Merge levels, or draw one at a time with at=."
            )
        return levels

    observed_values, _ = margins.rows[0].observed(j)
    distinct_values = np.unique(observed_values)
    if len(distinct_values) > most_values:
        return None
    return {f"{value:g}": value for value in distinct_values}


def _curve_settings(margins: Margins, by_position: int | None) -> dict[str, dict[int, float]]:
    """Return what each curve sets ``by`` to, by label. A number with many values has quartiles."""
    if by_position is None:
        return {"": {}}

    values = _discrete_values(
        margins, by_position, most_values=_FEW_VALUES_OF_BY, most_levels=_MOST_CURVES
    )
    if not values:
        quartiles = [margins.rows[0].variable_quantile(by_position, p) for p in (0.25, 0.5, 0.75)]
        values = {f"{quartile:.4g}": quartile for quartile in quartiles}
    return {label: {by_position: value} for label, value in values.items()}


# The values at the points


def _rows_at(rows: MarginRows, point: Mapping[int, float]) -> MarginRows:
    return require_defined(rows.at(point), "At some of the plot's values")


def _means(points: list[dict[int, float]], rows: MarginRows) -> Iterator[Margin]:
    """Yield the mean prediction at each point."""
    for point in points:
        yield _rows_at(rows, point).mean()


def _log_ratios(
    points: list[dict[int, float]], reference: dict[int, float], rows: MarginRows
) -> Iterator[Margin]:
    """Yield the mean linear predictor at each point, less that at the `reference` point.

    The offset is left out of both.
    """
    reference_features = rows.shares @ rows.at(reference).features
    for point in points:
        at_point = _rows_at(rows, point)
        contrast = at_point.shares @ at_point.features - reference_features
        yield contrast @ at_point.params, contrast


def _means_and_limits(margins: Margins, margins_of: MarginsOfRows, at: Any, alpha: float) -> Floats:
    """Return a row with the mean and its two limits for each point, and warn of any that lack them.

    The limits are formed on the scale of the link, so that they stay within the possible means.
    """
    scale = margins.setup.plan.model.response_scale
    link = scale.interval_link
    with np.errstate(all="ignore"):  # What is not finite is explained below.
        pooled, unestimable = margins.pool(margins_of, margins.data_sets_at(at))
        if not scale.is_ratio:  # Log ratios are on that scale already.
            pooled = pooled.changed(partial(_on_link_scale, link))
        # A decreasing link swaps the limits.
        limits: Floats = np.sort(link.mean(np.column_stack(pooled.interval(alpha))), axis=1)
    means = link.mean(pooled.value)

    if unestimable.mask.any():
        warn(
            "Part of the curve is not drawn, because the data cannot estimate it: "
            f"{cause_and_remedy(unestimable.causes)}"
        )

    # An interval that inverts a test is unbounded under weak instruments, which is no overflow.
    may_be_unbounded = bool(pooled.tested.sets)
    overflows = np.isinf(means).any() or (not may_be_unbounded and np.isinf(limits).any())
    if overflows or np.isnan(means[~unestimable.mask]).any():
        warn(
            "Part of the curve or its band cannot be drawn: it is beyond the range of a float, or "
            f"the {link.name} link gives no mean there. Check for extreme values, also in at=."
        )
    return np.column_stack([means, limits])


def _on_link_scale(link: Link, means: Pooled) -> Pooled:
    """Return the linear predictors of some means, with their errors by the delta method."""
    eta = link(means.value)
    return replace(means, value=eta, se=means.se / np.abs(link.slope(eta)))
