"""The two kinds of plot in the papers: curves of means, and box plots."""

from __future__ import annotations

from typing import Any

import pandas as pd
from lab import by_cell
from matplotlib.figure import Figure

_RATIOS = [0.1, 0.2, 0.5, 1, 2, 5]


def _panels(draws: pd.DataFrame, levels: list[str], height: float) -> tuple[Figure, list[Any]]:
    groups = list(draws.groupby(level=levels if len(levels) > 1 else levels[0], sort=False))
    columns = 3 if len(groups) % 3 == 0 else min(len(groups), 2)
    rows = -(-len(groups) // columns)
    figure = Figure(figsize=(9, 0.6 + height * rows), layout="constrained")
    panels = []
    for number, (key, part) in enumerate(groups, 1):
        ax = figure.add_subplot(rows, columns, number)
        values = key if isinstance(key, tuple) else (key,)
        title = ", ".join(f"{name} = {value}" for name, value in zip(levels, values, strict=True))
        ax.set_title(title, fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
        panels.append((ax, part))
    return figure, panels


def curves(draws: pd.DataFrame, xlabel: str, ylabel: str, log: bool = False) -> Figure:
    """Means against the last axis of the grid, in a panel for each value of the others."""
    figure, panels = _panels(draws, draws.index.names[:-2], 2.6)
    for ax, part in panels:
        mean, error = by_cell(part).mean(), by_cell(part).sem()
        x = mean.index.get_level_values(-1)
        for name, marker in zip(mean, "osD^vP", strict=False):
            ax.errorbar(x, mean[name], 2 * error[name], marker=marker, markersize=4, label=name)
        ax.axhline(1, color="grey", linewidth=0.8)
        if log:
            ax.set(yscale="log", ylim=(0.05, 6))
            ax.set_yticks(_RATIOS, map(str, _RATIOS))
            ax.minorticks_off()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.supxlabel(xlabel, fontsize="medium")
    figure.supylabel(ylabel, fontsize="medium")
    return figure


def boxes(draws: pd.DataFrame, xlabel: str) -> Figure:
    """A box for each column, without outliers, in a panel for each cell of the grid."""
    count = draws.shape[1]
    figure, panels = _panels(draws, draws.index.names[:-1], 0.6 + 0.19 * count)
    for ax, part in panels:
        low, first, middle, third, high = part.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).to_numpy()
        ax.hlines(range(count), low, high, color="grey", linewidth=1)
        ax.barh(range(count), third - first, 0.6, first, color="#9dc3e6", zorder=2)
        ax.plot(middle, range(count), "k|", zorder=3)
        ax.set_yticks(range(count), part.columns if ax.get_subplotspec().is_first_col() else [])
        ax.set(xlim=(0, None), ylim=(count - 0.5, -0.5))
    figure.supxlabel(f"{xlabel}: median, quartiles, and 5% to 95%", fontsize="medium")
    return figure
