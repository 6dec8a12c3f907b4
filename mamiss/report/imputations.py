"""Observed beside imputed values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .plots import BLUE, ORANGE, new_figure, tidy_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_BARS, _COLUMNS = 15, 3


def plot_imputations(
    panels: Mapping[str, tuple[pd.Series, pd.Series, int]], ax: Axes | None
) -> Figure:
    """For each variable: its observed values, those of all imputations, and its gaps."""
    if ax is None:
        columns = min(len(panels), 2 if len(panels) == 4 else _COLUMNS)
        rows = -(-len(panels) // columns)
        figure = new_figure(max(2.5 * columns, 4.5), 0.5 + 2.2 * rows)
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(panels))]
    else:
        figure, axes = ax.figure, [ax]
    for own, (name, (observed, imputed, gaps)) in zip(axes, panels.items(), strict=True):
        numeric = pd.api.types.is_float_dtype(observed)
        both = pd.concat([observed, imputed])
        (_histograms if numeric and both.nunique() > _MOST_BARS else _bars)(own, observed, imputed)
        own.set_title(
            f"{tidy_labels([name], 26)[0]}\n{gaps:,} of {gaps + len(observed):,} imputed",
            fontsize="medium",
        )
        own.spines[["top", "right"]].set_visible(False)
        own.tick_params(labelsize="small")
    if ax is None:
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
        )
        figure.supylabel("Share of values", fontsize="medium")
    else:
        ax.legend(frameon=False)
        ax.set_ylabel("Share of values")
    return figure


def _histograms(ax: Axes, observed: pd.Series, imputed: pd.Series) -> None:
    both = np.concatenate([observed, imputed])
    edges = np.linspace(both.min(), both.max(), 26)
    if (both == np.rint(both)).all():  # each bin must hold equally many integers
        step = np.ceil((np.ptp(both) + 1) / 25)
        edges = np.arange(both.min() - 0.5, both.max() + step, step)
    shares = [np.histogram(own, edges)[0] / len(own) for own in (observed, imputed)]
    ax.stairs(shares[0], edges, fill=True, color=BLUE, alpha=0.55, label="Observed")
    ax.stairs(shares[1], edges, color=ORANGE, linewidth=1.8, label="Imputed")
    ax.locator_params(axis="x", nbins=4)


def _bars(ax: Axes, observed: pd.Series, imputed: pd.Series) -> None:
    shares = pd.concat([own.value_counts(normalize=True) for own in (observed, imputed)], axis=1)
    shares = shares.fillna(0)
    shown = shares.loc[shares.sum(axis=1).nlargest(_MOST_BARS).index].sort_index()
    shown = shown[shown.sum(axis=1) > 0]
    places = np.arange(len(shown))
    ax.bar(places - 0.2, shown.iloc[:, 0], 0.4, color=BLUE, alpha=0.55, label="Observed")
    ax.bar(places + 0.2, shown.iloc[:, 1], 0.4, color=ORANGE, label="Imputed")
    labels = tidy_labels((f"{v:g}" if isinstance(v, float) else v for v in shown.index), 14)
    ax.set_xticks(places, labels, rotation=90 * (sum(map(len, labels)) > 22))
    if len(shares) > _MOST_BARS:
        ax.set_xlabel(f"The {len(shown)} commonest of {len(shares):,} levels", fontsize="small")
