"""Plots of estimates with their intervals: coefficients, effects and event studies.

Each function takes plain frames and arrays, draws on a `Canvas`, and returns the figure. A `Layout`
holds the user's choice of rows and names. A *candidate* is one of the models that are averaged. A
*ratio* is an exponentiated coefficient, such as an odds ratio, and is drawn on a log axis.

Sizes, offsets and shares of the width that appear as plain numbers only affect the appearance.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask
from ...checks import check_count
from ..layout import Layout
from .axes import make_room_for_infinite_limits, mark_infinite_limits, on_axis_scale, set_log_scale
from .canvas import BLUE, FULL_FONT_SIZE, GREY, ORANGE, Canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The most candidates whose own coefficients are drawn as dots. It is a round figure.
MOST_DOTS = 100
# An interval that reaches this many times as far from zero as the typical one would squeeze the
# others together, and one that stays within this share of the axis cannot be read. Both are round
# figures. Such intervals are written out in numbers.
_OFF_SCALE_FACTOR = 10.0
_TOO_SMALL_SHARE = 0.02
# The axis goes beyond the intervals by this share of their range.
_AXIS_MARGIN = 0.06
# The most significant digits of an estimate that is written out.
_MAX_DIGITS = 8
# This floor on a positive number only prevents a division by zero, or its logarithm.
_TINY = 1e-300

# In lines of text, a row's interval lies this far above its centre, and its dots this far below.
_INTERVAL_OFFSET = 0.15
_DOT_OFFSET = 0.35
# The width to allow for the label of a tick, and for a legend's symbol and gaps, in letters.
_LETTERS_PER_TICK = 9
_LETTERS_PER_LEGEND_SYMBOL = 9

# Curves differ in their lines or markers too, so that they can be told apart without colour.
COLOURS = (BLUE, ORANGE, "#3b8b5a", "#8e4a9e", "#b03a3a", "#555555")
_LINE_STYLES = ("-", "--", ":", "-.")
MARKERS = ("o", "s", "^", "D", "v")


# Coefficients


def plot_coefficients(
    frame: pd.DataFrame,
    slopes: Mask,
    dots: tuple[Floats, Floats],
    spread: Callable[[Ints], Floats] | None,
    ratio: str | None,
    top: int,
    alpha: float,
    layout: Layout,
    canvas: Canvas,
) -> Figure:
    """Draw each averaged coefficient with its interval, above the candidates' own estimates.

    Parameters
    ----------
    frame : DataFrame
        A row for each coefficient, with the columns ``coef``, ``ci_lower``, ``ci_upper`` and
        ``weight``. ``coef`` is NaN if no candidate with weight has the coefficient.
    slopes : ndarray of shape (n_coefficients,)
        Marks every coefficient but the intercept.
    dots : tuple of ndarray
        The leading candidates' weights, of shape (n_leaders,), and their coefficients, of shape
        (n_leaders, n_coefficients).
    spread : callable or None
        A function from positions in `frame` to those columns' standard deviations. If it is given,
        the plot shows the effect of one standard deviation.
    ratio : str or None
        What an exponentiated coefficient is called. If it is given, the plot shows those.
    top : int
        The most coefficients to draw, unless the user chose them by `keep`.
    alpha : float
        One less the level of the intervals.
    layout : Layout
    canvas : Canvas
    """
    check_count("top", top)
    columns, omission_note = _choose_coefficients(frame, slopes, top, layout)
    is_ratio = ratio is not None

    if spread is None:
        units: Floats = np.ones(len(columns))
        off_scale_factor = _OFF_SCALE_FACTOR
    else:  # standardised effects are comparable, so all are drawn to scale
        units = spread(columns)
        off_scale_factor = np.inf
    # The three rows are the estimates, their lower limits and their upper limits.
    intervals = frame[["coef", "ci_lower", "ci_upper"]].to_numpy()[columns].T * units
    axis_range = _choose_axis_range(intervals, off_scale_factor)

    _, row_centres, _ = canvas.prepare_rows(layout.readable(frame.index[columns]), extra_lines=9)
    _set_coefficient_axis(canvas, axis_range, is_ratio)

    weights, params = dots
    candidate_estimates = np.where(axis_range.is_off_scale, np.nan, params[:, columns] * units)
    _draw_candidate_dots(canvas, row_centres, on_axis_scale(candidate_estimates, is_ratio), weights)

    intervals_to_draw = np.where(axis_range.is_off_scale, np.nan, intervals)
    _draw_average(canvas, row_centres, on_axis_scale(intervals_to_draw, is_ratio), alpha)
    _write_unreadable_estimates(canvas, row_centres, intervals, axis_range, is_ratio)

    canvas.add_legend_above(n_columns=2 if canvas.n_letters > 60 else 1)
    xlabel = _estimate_label(ratio)
    if spread is not None:
        xlabel += " for one standard deviation"
    return canvas.finish(xlabel=xlabel + omission_note)


def _estimate_label(ratio: str | None) -> str:
    return "Coefficient" if ratio is None else ratio.capitalize()


def _choose_coefficients(
    frame: pd.DataFrame, is_slope: Mask, top: int, layout: Layout
) -> tuple[Ints, str]:
    """Return the positions of the coefficients to draw, and a note if only some are drawn.

    They are those that the user keeps, or else the `top` slopes with most weight, in their order.
    """
    columns = np.array(layout.shown_positions(frame.index), dtype=int)
    if layout.keep is not None:
        return columns, ""

    is_eligible = frame["coef"].notna().to_numpy()
    if is_slope.any():  # the intercept is drawn only if there is nothing else
        is_eligible = is_eligible & is_slope
    eligible = columns[is_eligible[columns]]

    heaviest_first = np.argsort(-frame["weight"].to_numpy()[eligible], kind="stable")
    chosen = np.sort(eligible[heaviest_first[:top]])
    if len(chosen) == len(eligible):
        return chosen, ""
    return chosen, f" ({len(chosen)} of {len(eligible):,} with weight)"


class _AxisRange(NamedTuple):
    """The range of an axis of coefficients, and the intervals that it cannot show.

    Attributes
    ----------
    low, high : float
        The ends of the axis, before any exponentiation.
    is_off_scale, is_too_small : ndarray of shape (n_rows,)
        These mark the intervals that reach far beyond it, and those too near zero to be read.
    """

    low: float
    high: float
    is_off_scale: Mask
    is_too_small: Mask


def _choose_axis_range(intervals: Floats, off_scale_factor: float) -> _AxisRange:
    """Return a range that includes zero, and suits most of the `intervals` of shape (3, n_rows).

    It omits those that reach over `off_scale_factor` times as far from zero as the median one.
    """
    finite_values = np.nan_to_num(intervals, posinf=0.0, neginf=0.0)
    reaches = np.abs(finite_values).max(axis=0, initial=0)  # how far each gets from zero
    typical_reach = 1.0
    if reaches.any():
        typical_reach = np.quantile(reaches[reaches > 0], 0.5, method="lower")
    is_off_scale = reaches > off_scale_factor * typical_reach

    low = finite_values[:, ~is_off_scale].min(initial=0)
    high = finite_values[:, ~is_off_scale].max(initial=0)
    span = high - low if high > low else 1.0
    return _AxisRange(
        low=low - _AXIS_MARGIN * span,
        high=high + _AXIS_MARGIN * span,
        is_off_scale=is_off_scale,
        is_too_small=(reaches > 0) & (reaches < _TOO_SMALL_SHARE * span),
    )


def _set_coefficient_axis(canvas: Canvas, axis_range: _AxisRange, is_ratio: bool) -> None:
    """Set the scale and the limits of the horizontal axis, and draw the line of no effect."""
    ax = canvas.ax
    if is_ratio:
        set_log_scale(ax, "x", log_range=axis_range.high - axis_range.low, canvas=canvas)
    else:
        ax.locator_params(axis="x", nbins=max(int(canvas.n_letters / _LETTERS_PER_TICK), 3))
    ax.set_xlim(on_axis_scale(axis_range.low, is_ratio), on_axis_scale(axis_range.high, is_ratio))
    ax.axvline(on_axis_scale(0.0, is_ratio), color=GREY, linewidth=0.8)


def _draw_candidate_dots(
    canvas: Canvas, row_centres: Floats, estimates: Floats, weights: Floats
) -> None:
    """Draw `estimates` of shape (n_leaders, n_rows) as dots whose area grows with the weight."""
    n_leaders, n_rows = estimates.shape
    area_scale = (canvas.font_size / FULL_FONT_SIZE) ** 2
    areas = area_scale * (4 + 50 * weights / weights.max(initial=_TINY))
    canvas.ax.scatter(
        estimates.ravel(),
        np.tile(row_centres + _DOT_OFFSET, n_leaders),
        s=np.repeat(areas, n_rows),
        color=ORANGE,
        alpha=0.4,
        linewidths=0,
        label="Candidates, by weight",
    )


def _draw_average(canvas: Canvas, row_centres: Floats, intervals: Floats, alpha: float) -> None:
    """Draw the averaged estimates and their limits, which are the three rows of `intervals`."""
    ax = canvas.ax
    estimates, lower, upper = intervals
    y = row_centres - _INTERVAL_OFFSET
    lower, upper = mark_infinite_limits(ax, lower, upper, axis="x", positions=y, colour=BLUE)
    ax.hlines(y, lower, upper, color=BLUE, linewidth=1.2)

    label = f"Average, {100 * (1 - alpha):g}% interval"
    ax.plot(estimates, y, "o", color=BLUE, markersize=canvas.font_size / 2, label=label)


def _write_unreadable_estimates(
    canvas: Canvas, row_centres: Floats, intervals: Floats, axis_range: _AxisRange, is_ratio: bool
) -> None:
    """Write out, at the edge of its row, each estimate that the axis cannot show."""
    coefficients = intervals[0]
    is_unreadable = axis_range.is_off_scale | axis_range.is_too_small | np.isnan(coefficients)

    for row in np.flatnonzero(is_unreadable):
        is_off_scale = axis_range.is_off_scale[row]
        text = _interval_as_text(intervals[:, row], is_ratio, is_off_scale)
        if is_off_scale:  # the text goes on the side where the estimate lies, and points to it
            on_right = coefficients[row] > 0
            text = f"{text} \N{RIGHTWARDS ARROW}" if on_right else f"\N{LEFTWARDS ARROW} {text}"
        else:  # it goes on the side that is farther from zero
            on_right = axis_range.high > -axis_range.low

        canvas.ax.text(
            1.0 if on_right else 0.0,
            row_centres[row],
            text,
            transform=canvas.ax.get_yaxis_transform(),  # x is then a share of the axis
            size=canvas.font_size - 1.5,
            ha="right" if on_right else "left",
            va="center",
            color=BLUE,
            in_layout=False,
            bbox={"color": "white", "pad": 0.3, "alpha": 0.8},
        )


def _interval_as_text(interval: Floats, is_ratio: bool, is_off_scale: bool) -> str:
    """Return a coefficient and its two limits as text, such as "0.012 [0.004, 0.02]"."""
    coefficient = interval[0]
    if np.isnan(coefficient):
        return "excluded"
    estimate, lower, upper = on_axis_scale(interval, is_ratio)

    if is_off_scale:
        digits = 3
    elif abs(estimate - 1) < 0.1:  # a ratio such as 1.0003 needs a digit for each of its zeros
        n_zeros = max(0, int(-np.log10(abs(coefficient) + _TINY)))
        digits = min(2 + n_zeros, _MAX_DIGITS)
    else:
        digits = 2

    text = f"{estimate:.{digits}g}"
    if not np.isnan(lower):
        text += f" [{lower:.{digits}g}, {upper:.{digits}g}]"
    return text


# A variable's effect on the mean


def plot_effect(
    curves: dict[str, pd.DataFrame],
    names: tuple[str, str, str],
    discrete: bool,
    ratio: bool,
    canvas: Canvas,
) -> Figure:
    """Draw the predicted mean against a variable, with its interval.

    Parameters
    ----------
    curves : dict of DataFrame
        The curves, under their labels. Each is indexed by the same values of the variable, and its
        three columns are the mean, the lower limit and the upper limit.
    names : tuple of str
        The titles of the horizontal axis, the vertical axis and the legend.
    discrete : bool
        Whether the variable has levels, which get points in place of a line.
    ratio : bool
        Whether the curves hold ratios, such as hazard ratios, and not means.
    canvas : Canvas
    """
    xlabel, ylabel, legend_title = names
    n_curves = len(curves)
    height = _usual_height(canvas)
    if n_curves > 1:
        height += 0.14 * n_curves  # for the legend
    ax = canvas.prepare_axes(height)

    all_values = pd.concat(curves.values()).to_numpy()
    if not ratio:
        make_room_for_infinite_limits(ax, all_values)

    if discrete:
        _draw_points_by_level(canvas, curves)
    else:
        _draw_lines_with_bands(canvas, curves)

    if ratio:
        log_values = np.log(all_values)
        log_range = np.nanmax(log_values) - np.nanmin(log_values)
        set_log_scale(ax, "y", log_range=log_range, canvas=canvas)
        ax.axhline(1, color=GREY, linewidth=0.8)
    if n_curves > 1:
        _add_legend_of_curves(canvas, list(curves), legend_title)
    return canvas.finish(xlabel=xlabel, ylabel=ylabel)


def _usual_height(canvas: Canvas) -> float:
    """Return the height in inches of a plot that is somewhat wider than it is high."""
    return max(0.62 * canvas.width, 2.6)


def _curve_style(canvas: Canvas, curve_number: int, label: str) -> dict[str, Any]:
    return {"color": COLOURS[curve_number % len(COLOURS)], "label": canvas.wrap(label, 0.7)}


def _draw_lines_with_bands(canvas: Canvas, curves: dict[str, pd.DataFrame]) -> None:
    """Draw each curve of a numeric variable as a line, within a band for its interval."""
    ax = canvas.ax
    for i, (label, curve) in enumerate(curves.items()):
        style = _curve_style(canvas, i, label)
        mean, lower, upper = curve.to_numpy().T
        lower, upper = mark_infinite_limits(
            ax, lower, upper, axis="y", positions=curve.index, colour=style["color"]
        )
        ax.fill_between(curve.index, lower, upper, color=style["color"], alpha=0.18, linewidth=0)
        ax.plot(curve.index, mean, linestyle=_LINE_STYLES[i % len(_LINE_STYLES)], **style)


def _draw_points_by_level(canvas: Canvas, curves: dict[str, pd.DataFrame]) -> None:
    """Draw each curve of a categorical variable as a point and an interval at every level."""
    ax = canvas.ax
    n_curves = len(curves)
    for i, (label, curve) in enumerate(curves.items()):
        style = _curve_style(canvas, i, label)
        mean, lower, upper = curve.to_numpy().T
        # The curves' points stand side by side, around their level's position.
        offset = 0.6 * (i - (n_curves - 1) / 2) / n_curves
        x = np.arange(len(curve)) + offset
        lower, upper = mark_infinite_limits(
            ax, lower, upper, axis="y", positions=x, colour=style["color"]
        )
        ax.vlines(x, lower, upper, color=style["color"], linewidth=1.2)
        ax.plot(x, mean, MARKERS[i % len(MARKERS)], markersize=canvas.font_size / 2, **style)

    levels = next(iter(curves.values())).index
    n_levels = len(levels)
    if n_levels > canvas.n_letters / _LETTERS_PER_TICK:  # too many to stand side by side
        rotation = 90
        label_share = 0.4
    else:
        rotation = 0
        label_share = 0.75 / n_levels
    tick_labels = [canvas.wrap(level, label_share) for level in levels]
    ax.set_xticks(range(n_levels), tick_labels, rotation=rotation)
    ax.set_xlim(-0.5, n_levels - 0.5)


def _add_legend_of_curves(canvas: Canvas, labels: list[str], title: str) -> None:
    """Put a legend above the plot, in as many columns as have room."""
    # The lines are passed by hand, since matplotlib skips a label that begins with an underscore.
    lines = canvas.ax.lines[: len(labels)]
    letters_per_entry = max(map(len, labels)) + _LETTERS_PER_LEGEND_SYMBOL
    canvas.ax.legend(
        lines,
        [line.get_label() for line in lines],
        title=canvas.wrap(title, 0.7),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        frameon=False,
        fontsize=canvas.font_size,
        title_fontsize=canvas.font_size,
        alignment="left",
        ncols=max(1, int(canvas.n_letters / letters_per_entry)),
    )


# Event studies


def plot_event_study(
    frame: pd.DataFrame, time: str, ratio: str | None, alpha: float, canvas: Canvas
) -> Figure:
    """Draw a coefficient and its interval for each period, with time along the horizontal axis.

    Parameters
    ----------
    frame : DataFrame
        A row for each period, with the columns ``coef``, ``lower`` and ``upper``. The column
        ``reference`` marks the periods that the others are measured from, which get hollow points.
    time : str
        The title of the horizontal axis.
    ratio : str or None
        What an exponentiated coefficient is called. If it is given, the plot shows those.
    alpha : float
        One less the level of the intervals.
    canvas : Canvas
    """
    ax = canvas.prepare_axes(_usual_height(canvas))
    is_ratio = ratio is not None
    is_reference = frame["reference"].to_numpy()
    is_estimated = ~is_reference

    # Periods that are not numbers are evenly spaced.
    periods = frame.index
    is_numeric = periods.dtype.kind in "iuf" and bool(np.isfinite(periods).all())
    x = periods.to_numpy() if is_numeric else np.arange(len(periods))

    intervals = frame[["coef", "lower", "upper"]].to_numpy(float).T
    if is_ratio:
        log_range = np.nanmax(intervals) - np.nanmin(intervals)
        set_log_scale(ax, "y", log_range=log_range, canvas=canvas)
    estimates, lower, upper = on_axis_scale(intervals, is_ratio)

    style = {"color": BLUE, "markersize": canvas.font_size / 2}
    label = f"Estimate, {100 * (1 - alpha):g}% interval"
    ax.plot(x[is_estimated], estimates[is_estimated], "o", label=label, **style)
    make_room_for_infinite_limits(ax, np.r_[estimates, lower, upper, 0.0])
    lower, upper = mark_infinite_limits(ax, lower, upper, axis="y", positions=x, colour=BLUE)
    ax.vlines(x[is_estimated], lower[is_estimated], upper[is_estimated], color=BLUE, linewidth=1.2)

    if is_reference.any():
        hollow_style = {"markerfacecolor": "white", "label": "Reference period", **style}
        ax.plot(x[is_reference], estimates[is_reference], "o", **hollow_style)
    for reference_x in x[is_reference]:
        ax.axvline(reference_x, color=GREY, linewidth=0.8, linestyle=":", zorder=0)
    no_effect = 1.0 if is_ratio else 0.0
    ax.axhline(no_effect, color=GREY, linewidth=0.8, zorder=0)

    if is_numeric:
        are_whole_numbers = bool((x == np.rint(x)).all())
        ax.locator_params(axis="x", integer=are_whole_numbers, nbins=int(canvas.n_letters / 6))
    else:
        _label_periods(canvas, periods)
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=canvas.font_size
    )
    return canvas.finish(xlabel=time, ylabel=_estimate_label(ratio))


def _label_periods(canvas: Canvas, periods: pd.Index) -> None:
    """Label evenly spaced periods, as many as have room. A date at midnight shows no time."""
    step = 1 + len(periods) // canvas.max_columns
    names = [str(period).removesuffix(" 00:00:00") for period in periods]
    labels = [canvas.wrap(name, 0.4) for name in names[::step]]
    canvas.ax.set_xticks(np.arange(0, len(periods), step), labels, rotation=90)
