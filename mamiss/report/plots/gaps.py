"""Plots of what was done about missing values: weighting the complete rows, or imputing.

Each function takes plain frames and arrays, draws on a `Canvas`, and returns the figure. A `Layout`
holds the user's choice of rows and names. A row is *complete* if it lacks no value, and its
*propensity* is its estimated probability of being so.

Sizes, offsets and shares of the width that appear as plain numbers only affect the appearance.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...arrays import Floats, Mask
from ...checks import check_count, counted
from ..layout import Layout
from .canvas import BLUE, GREY, ORANGE, PALE, Canvas, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# In standard deviations: by a common convention, a smaller difference of means is negligible.
_NEGLIGIBLE_DIFFERENCE = 0.1
# Round figures that keep a small panel legible. A number with more than `_MAX_BARS` distinct values
# gets a histogram, and a categorical shows only its commonest levels.
_MAX_BARS = 15
_N_BINS = 25
# The labels of the bars run vertically if together they have more letters than this.
_MAX_HORIZONTAL_LETTERS = 18


def plot_balance(table: pd.DataFrame, top: int, layout: Layout, canvas: Canvas) -> Figure:
    """Draw how far the complete rows' means lie from those of all rows, before and after weighting.

    `table` has a row for the response and for each column that varies. It holds the differences of
    the means, in standard deviations, as ``before`` and ``after``. The `top` rows with the largest
    absolute difference of either kind are drawn.
    """
    check_count("top", top)
    table = table.iloc[layout.shown_positions(table.index)]
    xlabel = "Complete rows less all rows, in standard deviations"
    if len(table) > top:
        xlabel += f" ({top} of {len(table):,} columns)"
        larger_differences = table.abs().max(axis=1).to_numpy()
        largest_first = np.argsort(-larger_differences, kind="stable")
        table = table.iloc[np.sort(largest_first[:top])]

    ax, y, _ = canvas.prepare_rows(layout.readable(table.index), extra_lines=9)
    ax.axvspan(-_NEGLIGIBLE_DIFFERENCE, _NEGLIGIBLE_DIFFERENCE, color=PALE, linewidth=0, zorder=0)
    ax.axvline(0, color=GREY, linewidth=0.8)

    marker_size = canvas.font_size / 1.8
    ax.hlines(y, table["before"], table["after"], color=GREY, linewidth=0.8)
    ax.plot(
        table["before"],
        y,
        "o",
        color=ORANGE,
        markerfacecolor="white",
        markersize=marker_size,
        label="Unweighted",
    )
    ax.plot(table["after"], y, "o", color=BLUE, markersize=marker_size, label="Weighted")

    x_limit = 1.15 * np.abs(table.to_numpy()).max(initial=_NEGLIGIBLE_DIFFERENCE)
    ax.set_xlim(-x_limit, x_limit)
    ax.locator_params(axis="x", nbins=max(int(canvas.n_letters / 8), 3))
    canvas.add_legend_above(n_columns=2)
    return canvas.finish(xlabel=xlabel)


def plot_propensity(
    probabilities: Floats, complete: Mask, size: float, largest: float, canvas: Canvas
) -> Figure:
    """Draw histograms of the propensities of the complete rows and of the incomplete ones.

    Parameters
    ----------
    probabilities : ndarray of shape (n_rows,)
        The propensities. Any that are NaN are left out.
    complete : ndarray of shape (n_rows,)
        Marks the complete rows.
    size, largest : float
        The effective sample size of the weighted rows, and their largest weight, for the title.
    canvas : Canvas
    """
    ax = canvas.prepare_axes(height=max(0.55 * canvas.width, 2.4))
    has_probability = ~np.isnan(probabilities)

    def draw_histogram(rows: Mask, name: str, colour: str) -> None:
        label = f"{name} ({counted(rows.sum(), 'row')})"
        values = probabilities[rows & has_probability]
        ax.hist(values, bins=40, range=(0, 1), color=colour, alpha=0.6, label=label)

    draw_histogram(complete, "Complete", BLUE)
    draw_histogram(~complete, "Incomplete", ORANGE)
    ax.set_xlim(0, 1)
    ax.legend(frameon=False, fontsize=canvas.font_size)
    return canvas.finish(
        xlabel="Probability of being complete",
        ylabel="Rows",
        title=f"Effective sample size {size:,.0f}, largest weight {largest:,.1f}",
    )


def plot_imputations(
    panels: Sequence[tuple[str, tuple[pd.Series, pd.Series, int]]], canvas: Canvas
) -> Figure:
    """Draw the distribution of each variable's observed values beside that of its imputed ones.

    Each of the `panels` is ``(name, (observed, imputed, n_missing))``, where `imputed` holds the
    values of all the imputations together. If the canvas has the user's axes, there is one panel.
    """
    font_size = canvas.font_size
    n_panels = len(panels)
    # Four panels make a square.
    max_grid_columns = 2 if n_panels == 4 or canvas.is_narrow else 3
    n_grid_columns = min(n_panels, max_grid_columns)

    if canvas.ax is None:
        n_grid_rows = math.ceil(n_panels / n_grid_columns)
        figure = new_figure(canvas.width, height=0.4 + 0.26 * font_size * n_grid_rows)
        axes = [figure.add_subplot(n_grid_rows, n_grid_columns, i + 1) for i in range(n_panels)]
    else:
        figure = canvas.ax.figure
        axes = [canvas.ax]

    for ax, (name, (observed, imputed, n_missing)) in zip(axes, panels, strict=True):
        if _is_continuous(observed, imputed):
            _draw_histograms(ax, observed, imputed)
        else:
            _draw_bars(ax, observed, imputed, canvas)
        title = canvas.wrap(name, 0.75 / n_grid_columns)
        n_values = n_missing + len(observed)
        ax.set_title(f"{title}\n{n_missing:,} of {n_values:,} imputed", fontsize=font_size)
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=font_size - 1)

    if canvas.ax is None:  # all the panels share one legend and one label
        handles, labels = axes[0].get_legend_handles_labels()
        figure.legend(
            handles, labels, loc="outside upper center", ncols=2, frameon=False, fontsize=font_size
        )
        figure.supylabel("Share of values", fontsize=font_size)
    else:
        canvas.ax.legend(frameon=False, fontsize=font_size)
        canvas.ax.set_ylabel("Share of values", fontsize=font_size)
    return figure


def _is_continuous(observed: pd.Series, imputed: pd.Series) -> bool:
    """Return whether a variable is a number with too many values to give each a bar."""
    if not pd.api.types.is_float_dtype(observed):
        return False
    return pd.concat([observed, imputed]).nunique() > _MAX_BARS


def _draw_histograms(ax: Axes, observed: pd.Series, imputed: pd.Series) -> None:
    """Draw a filled histogram of the observed values, and an outline of the imputed ones."""
    edges = _bin_edges(np.concatenate([observed, imputed]))
    observed_shares = np.histogram(observed, edges)[0] / len(observed)
    imputed_shares = np.histogram(imputed, edges)[0] / len(imputed)

    ax.stairs(observed_shares, edges, fill=True, color=BLUE, alpha=0.55, label="Observed")
    ax.stairs(imputed_shares, edges, color=ORANGE, linewidth=1.8, label="Imputed")
    ax.locator_params(axis="x", nbins=4)


def _bin_edges(values: Floats) -> Floats:
    """Return the edges of about `_N_BINS` equal bins that cover the values."""
    are_whole_numbers = (values == np.rint(values)).all()
    if not are_whole_numbers:
        return np.linspace(values.min(), values.max(), _N_BINS + 1)

    # Each bin must hold equally many whole numbers, or some would stand out for no reason.
    bin_width = np.ceil((np.ptp(values) + 1) / _N_BINS)
    return np.arange(values.min() - 0.5, values.max() + bin_width, bin_width)


def _draw_bars(ax: Axes, observed: pd.Series, imputed: pd.Series, canvas: Canvas) -> None:
    """Draw a pair of bars for each common level: its share of the observed and imputed values."""
    observed_shares = observed.value_counts(normalize=True)
    imputed_shares = imputed.value_counts(normalize=True)
    shares = pd.concat([observed_shares, imputed_shares], axis=1).fillna(0)

    commonest_levels = shares.sum(axis=1).nlargest(_MAX_BARS).index
    shown_shares = shares.loc[commonest_levels].sort_index()
    shown_shares = shown_shares[shown_shares.sum(axis=1) > 0]  # a category may be unused

    x = np.arange(len(shown_shares))
    ax.bar(x - 0.2, shown_shares.iloc[:, 0], width=0.4, color=BLUE, alpha=0.55, label="Observed")
    ax.bar(x + 0.2, shown_shares.iloc[:, 1], width=0.4, color=ORANGE, label="Imputed")

    names = [f"{level:g}" if isinstance(level, float) else level for level in shown_shares.index]
    labels = [canvas.wrap(name, 0.3) for name in names]
    is_crowded = sum(map(len, labels)) > _MAX_HORIZONTAL_LETTERS
    ax.set_xticks(x, labels, rotation=90 if is_crowded else 0)
    if len(shares) > _MAX_BARS:
        xlabel = f"The {len(shown_shares)} commonest of {len(shares):,} levels"
        ax.set_xlabel(xlabel, fontsize=canvas.font_size - 1)
