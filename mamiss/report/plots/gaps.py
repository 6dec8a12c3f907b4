"""What was done about the gaps: the balance, imputed values and chances of being complete."""

from __future__ import annotations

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

_MOST_BARS = 15
# In standard deviations: by a common convention, a smaller difference of means is negligible.
_NEGLIGIBLE = 0.1


def plot_balance(table: pd.DataFrame, top: int, layout: Layout, canvas: Canvas) -> Figure:
    """Draw each column's difference of means ``before`` and ``after`` weighting."""
    check_count("top", top)
    table = table.iloc[layout.places(table.index)]
    title = ""
    if len(table) > top:
        title = f" ({top} of {len(table):,} columns)"
        largest = np.argsort(-table.abs().max(axis=1).to_numpy(), kind="stable")[:top]
        table = table.iloc[np.sort(largest)]

    ax, places, _ = canvas.rows(layout.readable(table.index), 9)
    ax.axvspan(-_NEGLIGIBLE, _NEGLIGIBLE, color=PALE, linewidth=0, zorder=0)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(places, table["before"], table["after"], color=GREY, linewidth=0.8)
    size = canvas.size / 1.8
    ax.plot(table["before"], places, "o", color=ORANGE, mfc="white", ms=size, label="Unweighted")
    ax.plot(table["after"], places, "o", color=BLUE, ms=size, label="Weighted")
    reach = 1.15 * np.abs(table.to_numpy()).max(initial=_NEGLIGIBLE)
    ax.set_xlim(-reach, reach)
    ax.locator_params(axis="x", nbins=max(int(canvas.letters / 8), 3))
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=2,
        frameon=False,
        fontsize=canvas.size,
        borderaxespad=0,
    )
    return canvas.finish(f"Complete rows less all rows, in standard deviations{title}")


def plot_propensity(
    probabilities: Floats, complete: Mask, size: float, largest: float, canvas: Canvas
) -> Figure:
    ax = canvas.open(max(0.55 * canvas.width, 2.4))
    for rows, colour, name in ((complete, BLUE, "Complete"), (~complete, ORANGE, "Incomplete")):
        values = probabilities[rows & ~np.isnan(probabilities)]
        label = f"{name} ({counted(rows.sum(), 'row')})"
        ax.hist(values, bins=40, range=(0, 1), color=colour, alpha=0.6, label=label)
    ax.set_xlim(0, 1)
    ax.legend(frameon=False, fontsize=canvas.size)
    title = f"Effective sample size {size:,.0f}, largest weight {largest:,.1f}"
    return canvas.finish("Probability of being complete", "Rows", title)


def plot_imputations(
    panels: Sequence[tuple[str, tuple[pd.Series, pd.Series, int]]], canvas: Canvas
) -> Figure:
    """For each variable: its observed values, those of all imputations, and its gaps."""
    ax, size = canvas.ax, canvas.size
    columns = min(len(panels), 2 if len(panels) == 4 or canvas.width < 5 else 3)
    if ax is None:
        rows = -(-len(panels) // columns)
        figure = new_figure(canvas.width, 0.4 + 0.26 * size * rows)
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(panels))]
    else:
        figure, axes = ax.figure, [ax]
    for panel, (name, (observed, imputed, gaps)) in zip(axes, panels, strict=True):
        if (
            pd.api.types.is_float_dtype(observed)
            and pd.concat([observed, imputed]).nunique() > _MOST_BARS
        ):
            _histograms(panel, observed, imputed)
        else:
            _bars(panel, observed, imputed, canvas)
        title = canvas.wrap(name, 0.75 / columns)
        panel.set_title(f"{title}\n{gaps:,} of {gaps + len(observed):,} imputed", fontsize=size)
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=size - 1)
    if ax is None:
        handles = axes[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside upper center", ncols=2, frameon=False, fontsize=size)
        figure.supylabel("Share of values", fontsize=size)
    else:
        ax.legend(frameon=False, fontsize=size)
        ax.set_ylabel("Share of values", fontsize=size)
    return figure


def _histograms(ax: Axes, observed: pd.Series, imputed: pd.Series) -> None:
    both = np.concatenate([observed, imputed])
    edges = np.linspace(both.min(), both.max(), 26)
    if (both == np.rint(both)).all():  # each bin must hold equally many integers
        step = np.ceil((np.ptp(both) + 1) / 25)
        edges = np.arange(both.min() - 0.5, both.max() + step, step)
    shares = [np.histogram(values, edges)[0] / len(values) for values in (observed, imputed)]
    ax.stairs(shares[0], edges, fill=True, color=BLUE, alpha=0.55, label="Observed")
    ax.stairs(shares[1], edges, color=ORANGE, linewidth=1.8, label="Imputed")
    ax.locator_params(axis="x", nbins=4)


def _bars(ax: Axes, observed: pd.Series, imputed: pd.Series, canvas: Canvas) -> None:
    shares = pd.concat(
        [values.value_counts(normalize=True) for values in (observed, imputed)], axis=1
    )
    shares = shares.fillna(0)
    shown = shares.loc[shares.sum(axis=1).nlargest(_MOST_BARS).index].sort_index()
    shown = shown[shown.sum(axis=1) > 0]
    places = np.arange(len(shown))
    ax.bar(places - 0.2, shown.iloc[:, 0], 0.4, color=BLUE, alpha=0.55, label="Observed")
    ax.bar(places + 0.2, shown.iloc[:, 1], 0.4, color=ORANGE, label="Imputed")
    labels = [canvas.wrap(f"{v:g}" if isinstance(v, float) else v, 0.3) for v in shown.index]
    ax.set_xticks(places, labels, rotation=90 * (sum(map(len, labels)) > 18))
    if len(shares) > _MOST_BARS:
        ax.set_xlabel(
            f"The {len(shown)} commonest of {len(shares):,} levels", fontsize=canvas.size - 1
        )
