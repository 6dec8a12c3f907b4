"""Axes for the plots of `estimates.py`: log scales for ratios, and intervals without an end."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats
from .canvas import Canvas

# The exponential overflows a float just above 709.
_MAX_EXPONENT = 700
# The width to allow for the label of a tick on a log axis, in letters, and the fewest ticks.
_LETTERS_PER_TICK = 7
_MIN_TICKS = 3
# Over fewer decades than this, ticks at 1, 2 and 5 would be too few, so they are evenly spaced.
_MIN_DECADES = 0.8
# Where some limits are infinite, the axis goes beyond the finite ones by this share of their range.
_MARGIN_FOR_INFINITE_LIMITS = 0.25


def on_axis_scale(coefficients: ArrayLike, is_ratio: bool) -> Floats:
    """Return coefficients as they are drawn, which is exponentiated if the axis shows ratios."""
    values = np.asarray(coefficients)
    if not is_ratio:
        return values
    return np.exp(np.clip(values, -_MAX_EXPONENT, _MAX_EXPONENT))


def set_log_scale(ax: Any, axis: Literal["x", "y"], log_range: float, canvas: Canvas) -> None:
    """Make an axis logarithmic, with ticks that are plain numbers, and as many as have room.

    `log_range` is the range that the axis must cover, in natural logarithms.
    """
    from matplotlib import ticker

    if axis == "x":
        ax.set_xscale("log")
        log_axis = ax.xaxis
    else:
        ax.set_yscale("log")
        log_axis = ax.yaxis

    max_ticks = max(int(canvas.n_letters / _LETTERS_PER_TICK), _MIN_TICKS)
    n_decades = log_range / np.log(10)
    locator: ticker.Locator
    if n_decades < _MIN_DECADES:
        locator = ticker.MaxNLocator(max_ticks, steps=[1, 2, 5, 10])
    elif 3 * n_decades <= max_ticks + 1:  # there is room for three ticks in each decade
        locator = ticker.LogLocator(subs=(1, 2, 5))
    elif 2 * n_decades <= max_ticks + 1:
        locator = ticker.LogLocator(subs=(1, 3))
    else:
        locator = ticker.LogLocator(subs=(1,), numticks=max_ticks)

    log_axis.set_major_locator(locator)
    log_axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    log_axis.set_minor_locator(ticker.NullLocator())


def make_room_for_infinite_limits(ax: Any, values: Floats) -> None:
    """If some values are infinite, fix the vertical axis well beyond the finite ones."""
    finite_values = values[np.isfinite(values)]
    if not np.isinf(values).any() or len(finite_values) == 0:
        return

    finite_range = np.ptp(finite_values)
    margin = _MARGIN_FOR_INFINITE_LIMITS * (finite_range if finite_range > 0 else 1.0)
    ax.set_ylim(finite_values.min() - margin, finite_values.max() + margin)


def mark_infinite_limits(
    ax: Any,
    lower: Floats,
    upper: Floats,
    *,
    axis: Literal["x", "y"],
    positions: ArrayLike,
    colour: str,
) -> tuple[Floats, Floats]:
    """Draw an arrowhead for each infinite limit, and return the limits with it moved to the edge.

    The intervals run along `axis`, and `positions` says where each lies on the other axis.
    """
    if not np.isinf([lower, upper]).any():
        return lower, upper

    if axis == "x":
        lower_edge, upper_edge = ax.get_xlim()
        lower_marker, upper_marker = "<", ">"
    else:
        lower_edge, upper_edge = ax.get_ylim()
        lower_marker, upper_marker = "v", "^"

    def mark_at_edge(limits: Floats, edge: float, marker: str) -> Floats:
        is_infinite = np.isinf(limits)
        across = np.asarray(positions)[is_infinite]
        along = np.full(len(across), edge)
        x, y = (along, across) if axis == "x" else (across, along)
        ax.scatter(x, y, s=12, marker=marker, color=colour, clip_on=False)
        return np.where(is_infinite, edge, limits)

    finite_lower = mark_at_edge(lower, lower_edge, lower_marker)
    finite_upper = mark_at_edge(upper, upper_edge, upper_marker)
    return finite_lower, finite_upper
