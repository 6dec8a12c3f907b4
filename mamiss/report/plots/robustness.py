"""Plots of one effect under other analyses: other strategies, shifted imputations, other controls.

Each function takes a frame with the columns ``coef``, ``lower`` and ``upper``, draws it, and
returns the figure. Sizes and offsets that appear as plain numbers only affect the appearance.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import Akima1DInterpolator

from ...arrays import Floats, Mask
from .axes import on_axis_scale, set_log_scale
from .canvas import BLUE, GREY, ORANGE, PALE, Canvas, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LIGHT_BLUE = "#a9c5de"
_LIGHT_GREY = "#d0d0d0"
# The axis goes beyond the intervals by this share of their range.
_AXIS_MARGIN = 0.08
# The curve between the fitted shifts is drawn through this many points.
_CURVE_POINTS = 200
# Up to this many sets of controls, each has a bar of its own with white space around it.
_MAX_SEPARATE_SETS = 64


class EffectAxis(NamedTuple):
    """The label of the effect's axis, and whether it shows exponentiated coefficients."""

    label: str
    is_ratio: bool


def _set_effect_axis(
    canvas: Canvas, direction: Literal["x", "y"], table: pd.DataFrame, axis: EffectAxis
) -> pd.DataFrame:
    """Scale the effect's axis, draw the line of no effect, and return the figures as drawn.

    An infinite limit is drawn as far as the edge.
    """
    ax = canvas.ax
    figures = table[["coef", "lower", "upper"]]
    values = figures.to_numpy()
    finite_values = np.append(values[np.isfinite(values)], 0.0)
    margin = _AXIS_MARGIN * (np.ptp(finite_values) or 1.0)
    ends = np.array([finite_values.min() - margin, finite_values.max() + margin])

    if axis.is_ratio:
        set_log_scale(ax, direction, np.ptp(ends), canvas)
    draw_line, set_limits = (ax.axvline, ax.set_xlim)
    if direction == "y":
        draw_line, set_limits = (ax.axhline, ax.set_ylim)
    draw_line(on_axis_scale(0.0, axis.is_ratio), color="black", linewidth=0.6)
    set_limits(*on_axis_scale(ends, axis.is_ratio))

    drawn = on_axis_scale(np.clip(values, *ends), axis.is_ratio)
    return pd.DataFrame(drawn, index=figures.index, columns=figures.columns)


def plot_strategies(
    table: pd.DataFrame, row_labels: Sequence[str], is_own: Mask, axis: EffectAxis, canvas: Canvas
) -> Figure:
    """Draw an estimate with its interval in each row. `is_own` marks that of the user's fit."""
    ax, centres, _ = canvas.prepare_rows(row_labels, extra_lines=6)
    drawn = _set_effect_axis(canvas, "x", table, axis)

    colours = np.where(is_own, ORANGE, BLUE)
    ax.hlines(centres, drawn["lower"], drawn["upper"], colors=colours, linewidth=1.4)
    ax.scatter(drawn["coef"], centres, c=colours, s=20, zorder=3)
    for centre in centres[table["coef"].isna().to_numpy()]:
        ax.text(
            0.5,
            centre,
            "does not apply",
            transform=ax.get_yaxis_transform(),
            ha="center",
            va="center",
            color=GREY,
            fontsize=canvas.font_size,
        )
    return canvas.finish(xlabel=axis.label)


def plot_tipping_point(
    table: pd.DataFrame,
    tipping_shift: float,
    sd: float,
    shift_label: str,
    axis: EffectAxis,
    canvas: Canvas,
) -> Figure:
    """Draw the effect against the shifts in the table's index. `tipping_shift` may be NaN."""
    ax = canvas.prepare_axes(height=0.6 * canvas.width + 0.4)
    drawn = _set_effect_axis(canvas, "y", table, axis)

    shifts = table.index.to_numpy()
    fine_shifts = np.union1d(shifts, np.linspace(shifts[0], shifts[-1], _CURVE_POINTS))
    estimates, lower, upper = _smooth_curves(shifts, drawn.to_numpy(), fine_shifts).T
    ax.fill_between(fine_shifts, lower, upper, color=_LIGHT_BLUE, alpha=0.6, linewidth=0, zorder=1)
    ax.plot(fine_shifts, estimates, color=BLUE, linewidth=1.4)
    ax.plot(0, drawn["coef"][0.0], "o", color=BLUE, markersize=4.5, label="No shift")
    ax.set_xlim(shifts[0], shifts[-1])

    if np.isnan(tipping_shift):
        ax.plot([], [], " ", label="No tipping point in this range")
    else:
        label = f"Tipping point: {tipping_shift:.3g} ({tipping_shift / sd:.2f} SD)"
        ax.axvline(tipping_shift, color=ORANGE, linestyle="--", linewidth=1.2, label=label)
    ax.legend(frameon=False, fontsize=canvas.font_size)

    in_sds = ax.secondary_xaxis("top", functions=(lambda x: x / sd, lambda x: x * sd))
    in_sds.tick_params(labelsize=canvas.font_size)
    in_sds.set_xlabel("Shift in standard deviations", fontsize=canvas.font_size)
    return canvas.finish(xlabel=shift_label, ylabel=axis.label)


def _smooth_curves(shifts: Floats, figures: Floats, fine_shifts: Floats) -> Floats:
    """Return each column of `figures` between the fitted shifts, by a spline that does not ring."""
    if len(shifts) < 3:
        return np.column_stack([np.interp(fine_shifts, shifts, column) for column in figures.T])
    return Akima1DInterpolator(shifts, figures)(fine_shifts)


def plot_specifications(
    table: pd.DataFrame,
    controls: pd.DataFrame,
    average: float,
    sets_label: str,
    axis: EffectAxis,
    width: float | None,
) -> Figure:
    """Draw a specification curve, over the grid of each set's controls.

    Parameters
    ----------
    table : DataFrame
        The sets, in the order to draw. It also has their ``weight`` in the fit.
    controls : DataFrame
        The same sets, with a boolean column for each control.
    average : float
        The fit's own estimate.
    sets_label : str
        The label of the horizontal axis.
    axis : EffectAxis
    width : float or None
        The width of the figure in inches.
    """
    whole = Canvas(None, width)
    curve_height = 0.4 * whole.width + 0.3
    n_label_lines = sum(whole.wrap(name, 0.3).count("\n") + 1 for name in controls)
    grid_height = max(n_label_lines, 1) * 1.5 * whole.font_size / 72
    figure = new_figure(whole.width, curve_height + grid_height + 0.9)
    curve_ax, grid_ax = figure.subplots(2, sharex=True, height_ratios=[curve_height, grid_height])

    curve = Canvas(curve_ax, None)
    curve.prepare_axes(curve_height)
    _draw_curve(curve, table, average, axis)
    curve_ax.set_ylabel(curve.wrap(axis.label, 0.38), fontsize=curve.font_size)

    grid = Canvas(grid_ax, None)
    grid.prepare_axes(grid_height)
    _draw_grid(grid_ax, controls, [whole.wrap(name, 0.3) for name in controls])
    return grid.finish(xlabel=sets_label)


def _draw_curve(canvas: Canvas, table: pd.DataFrame, average: float, axis: EffectAxis) -> None:
    ax = canvas.ax
    # The average may lie outside all the sets, as when some candidates lack the term.
    with_average = pd.concat([table, pd.DataFrame({"coef": [average]})])
    drawn = _set_effect_axis(canvas, "y", with_average, axis).iloc[:-1]
    positions = np.arange(len(table))
    are_separate = len(table) <= _MAX_SEPARATE_SETS

    null = "1" if axis.is_ratio else "zero"
    excludes_null = ((table["lower"] > 0) | (table["upper"] < 0)).to_numpy()
    kinds = [
        (excludes_null, _LIGHT_BLUE, f"Interval excludes {null}"),
        (~excludes_null, _LIGHT_GREY, f"Interval includes {null}"),
    ]
    edges = np.arange(len(table) + 1) - 0.5
    for is_kind, colour, label in kinds:
        is_drawn = is_kind & drawn["lower"].notna().to_numpy()
        if not is_drawn.any():
            continue
        lower, upper = (drawn[end].where(is_drawn).to_numpy() for end in ("lower", "upper"))
        if are_separate:
            ax.vlines(positions, lower, upper, colors=colour, linewidth=3, label=label, zorder=1)
        else:
            ax.stairs(upper, edges, baseline=lower, fill=True, color=colour, label=label, zorder=1)
    ax.plot(positions, drawn["coef"], "o" if are_separate else "-", color=BLUE, markersize=3)

    weights = table["weight"].to_numpy()
    is_leading = weights >= 0.01
    if is_leading.any():
        ax.scatter(
            positions[is_leading],
            drawn["coef"][is_leading],
            s=12 + 120 * weights[is_leading],
            facecolors="none",
            edgecolors=ORANGE,
            zorder=4,
            clip_on=False,
            label="Weight in the average",
        )
    height = on_axis_scale(average, axis.is_ratio)
    ax.axhline(height, color=ORANGE, linestyle="--", linewidth=1.2, label="The average")
    canvas.add_legend_above(n_columns=2)
    ax.tick_params(bottom=False)


def _draw_grid(ax: Any, controls: pd.DataFrame, labels: Sequence[str]) -> None:
    """Draw a dark cell wherever a set has a control."""
    from matplotlib.colors import LinearSegmentedColormap

    n_sets, n_controls = controls.shape
    if controls.size:
        colours = LinearSegmentedColormap.from_list("controls", [PALE, BLUE])
        # Where sets outnumber the pixels, smoothing shows the share of them that have a control.
        # Each row is repeated, so that it is not smoothed with the next.
        cells = controls.to_numpy(dtype=float).T.repeat(10, axis=0)
        smoothing = "nearest" if n_sets <= 4 * _MAX_SEPARATE_SETS else "hanning"
        extent = (-0.5, n_sets - 0.5, n_controls - 0.5, -0.5)
        ax.imshow(
            cells, colours, vmin=0, vmax=1, aspect="auto", interpolation=smoothing, extent=extent
        )
        for edge in np.arange(n_controls + 1) - 0.5:
            ax.axhline(edge, color="white", linewidth=3)
    if n_sets <= _MAX_SEPARATE_SETS:
        for edge in np.arange(n_sets + 1) - 0.5:
            ax.axvline(edge, color="white", linewidth=1.5)

    ax.set_xlim(-0.5, max(n_sets, 1) - 0.5)
    ax.set_xticks([])
    ax.set_yticks(np.arange(n_controls), labels, linespacing=1.0)
    ax.tick_params(left=False)
    ax.spines[["left", "bottom"]].set_visible(False)
