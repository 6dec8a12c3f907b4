"""Plots of a validation: calibration, and the decision curve.

Each function takes plain frames and arrays, draws on a `Canvas`, and returns the figure. Sizes and
shares that appear as plain numbers only affect the appearance.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from .canvas import BLUE, GREY, ORANGE, Canvas
from .estimates import COLOURS, MARKERS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The histogram of the predictions has this many bars, and this share of the height of the axes.
_N_BARS = 60
_HISTOGRAM_SHARE = 0.12


def plot_calibration(
    calibrations: Mapping[str, tuple[pd.DataFrame, pd.DataFrame, Floats]], name: str, canvas: Canvas
) -> Figure:
    """Draw observed against predicted means, which lie on the diagonal if they are calibrated.

    Parameters
    ----------
    calibrations : mapping of str to (points, curve, predictions)
        One entry, or one for each level of a categorical response, under its label. The points are
        bins of rows, and the curve is smooth. Their columns are the predicted mean, the observed
        mean, and the lower and upper limits of the latter. The predictions are those of the rows.
    name : str
        What is predicted. With several entries it is the legend's title.
    canvas : Canvas
    """
    ax = canvas.prepare_axes(height=min(0.9 * canvas.width, 5.0))
    has_levels = len(calibrations) > 1
    shown_means = []
    for i, (level, (points, curve, _)) in enumerate(calibrations.items()):
        colour = COLOURS[i % len(COLOURS)]
        predicted, observed, lower, upper = points.to_numpy().T
        ax.vlines(predicted, lower, upper, color=colour, linewidth=1.0)
        ax.plot(
            predicted,
            observed,
            MARKERS[i % len(MARKERS)],
            color=colour,
            markersize=canvas.font_size / 2,
            label=canvas.wrap(level, 0.4) if has_levels else "Groups of rows",
        )
        shown_means += [*predicted, *observed, *curve["predicted"]]

        if len(curve):
            predicted, observed, lower, upper = curve.to_numpy().T
            label = None if has_levels else "Smooth curve"
            ax.plot(predicted, observed, color=colour, linewidth=1.4, label=label)
            ax.fill_between(predicted, lower, upper, color=colour, alpha=0.15, linewidth=0)

    ends = [min(shown_means), max(shown_means)]
    label = None if has_levels else "Perfect calibration"
    ax.plot(ends, ends, color=GREY, linewidth=0.8, linestyle="--", zorder=0, label=label)
    _draw_histograms(ax, [predictions for _, _, predictions in calibrations.values()])

    ax.legend(
        title=canvas.wrap(name, 0.4) if has_levels else None,
        loc="upper left",
        frameon=False,
        fontsize=canvas.font_size,
        title_fontsize=canvas.font_size,
    )
    quantity = "probability" if has_levels else name
    return canvas.finish(xlabel=f"Predicted {quantity}", ylabel=f"Observed {quantity}")


def _draw_histograms(ax: Any, prediction_sets: list[Floats]) -> None:
    """Show where the predictions lie, in a strip that is added below all that has been drawn."""
    bottom, top = ax.get_ylim()
    ticks = [tick for tick in ax.get_yticks() if bottom <= tick <= top]
    strip = _HISTOGRAM_SHARE * (top - bottom)

    # A few wild predictions must not squeeze the plot, so the outer bars take those beyond it.
    left, right = ax.get_xlim()
    pooled = np.clip(np.concatenate(prediction_sets), left, right)
    edges = np.histogram_bin_edges(pooled[np.isfinite(pooled)], _N_BARS)
    counts = [np.histogram(np.clip(own, left, right), edges)[0] for own in prediction_sets]

    has_levels = len(counts) > 1
    for i, own_counts in enumerate(counts):
        ax.stairs(
            bottom - strip + 0.9 * strip * own_counts / np.max(counts),
            edges,
            baseline=bottom - strip,
            fill=True,
            color=COLOURS[i % len(COLOURS)] if has_levels else GREY,
            alpha=0.45,
            linewidth=0,
            label=None if has_levels else "Where the predictions lie",
        )
    ax.set_yticks(ticks)
    ax.set_ylim(bottom - strip, top)


def plot_decision_curve(benefits: pd.DataFrame, name: str, canvas: Canvas) -> Figure:
    """Draw the net benefit of treating by the model, of treating all, and of treating none.

    `benefits` is indexed by rising thresholds, and has the columns ``model`` and ``all``. `name`
    says of what the thresholds are risks.
    """
    ax = canvas.prepare_axes(height=min(0.7 * canvas.width, 4.0))
    thresholds = benefits.index.to_numpy()
    ax.plot(thresholds, benefits["model"], color=BLUE, linewidth=1.6, label="Treat by the model")
    ax.plot(thresholds, benefits["all"], color=ORANGE, linestyle="--", label="Treat all")
    ax.axhline(0, color=GREY, linewidth=0.8, label="Treat none")

    # Treating all falls without bound, so the axis ends a little below zero.
    highest = benefits.to_numpy().max()
    if highest > 0:
        lowest = min(-0.15 * highest, max(benefits["model"].min(), -highest))
        ax.set_ylim(lowest, 1.08 * highest)
    ax.legend(loc="upper right", frameon=False, fontsize=canvas.font_size)
    return canvas.finish(xlabel=f"Threshold for the {name}", ylabel="Net benefit")
