"""Plots of a fit. Each shows only its leading items, so that it stays legible."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..checks import check_count, counted
from .labels import Leaders, abridge

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE, ORANGE, _GREY, _PALE = "#1f5f99", "#d9772b", "#8c8c8c", "#e9eef3"
_MOST_PATTERNS, _MOST_VARIABLES = 20, 25
MOST_DOTS = 100


def new_figure(width: float, height: float) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return plt.figure(figsize=(width, height), layout="constrained")


def _axes(ax: Axes | None, rows: int) -> tuple[Any, Axes]:
    own = new_figure(7.5, max(3.0, 1.5 + 0.27 * rows)).add_subplot() if ax is None else ax
    own.spines[["top", "right"]].set_visible(False)
    return own.figure, own


def tidy_labels(names: Iterable[Any], width: int = 32) -> list[str]:
    """Abridge long names, and keep $ from starting mathematics."""
    return [abridge(str(name), width).replace("$", r"\$") for name in names]


def _label_rows(ax: Axes, labels: list[str]) -> None:
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(max(len(labels), 1) - 0.5, -0.5)


def _grid(ax: Axes, filled: Any, colour: str) -> None:
    from matplotlib.colors import ListedColormap

    edges = [np.arange(size + 1) - 0.5 for size in filled.shape[::-1]]
    colours = ListedColormap([_PALE, colour])
    ax.pcolormesh(*edges, filled, cmap=colours, vmin=0, vmax=1, edgecolors="white", linewidth=1)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)


def plot_missing(patterns: pd.DataFrame, ax: Axes | None) -> Figure:
    counts, gaps = patterns["count"].to_numpy(), ~patterns.iloc[:, :-1].to_numpy(dtype=bool)
    shares = counts @ gaps / counts.sum()
    variables = np.argsort(-shares, kind="stable")[:_MOST_VARIABLES]
    shown = min(len(counts), _MOST_PATTERNS)
    figure, ax = _axes(ax, len(variables) + 1)
    _grid(ax, gaps[:shown, variables].T, ORANGE)
    names = tidy_labels(patterns.columns[variables])
    _label_rows(ax, [f"{name} ({shares[j]:.0%})" for name, j in zip(names, variables, strict=True)])
    ax.set_xticks(
        range(shown), [f"{count:,}" for count in counts[:shown]], rotation=90 * (shown > 8)
    )
    rest = f" ({counts[shown:].sum():,} more rows in other patterns)" * (shown < len(counts))
    ax.set(xlabel="Rows with the pattern" + rest, ylabel="Variable (share missing)")
    part = f", {len(variables)} of {len(shares):,} variables" * (len(variables) < len(shares))
    ax.set_title(f"Missing values (orange){part}")
    return figure


def plot_weights(leaders: Leaders, ax: Axes | None) -> Figure:
    labels, weights = tidy_labels(leaders.brief(46), 46), leaders.weights
    others, more = leaders.others
    # As a bar, the others together would often dwarf those shown.
    rest = f" ({more:.3f} more on {counted(others, 'other')})"
    figure, ax = _axes(ax, len(labels))
    ax.bar_label(ax.barh(range(len(labels)), weights, color=BLUE), fmt="%.3f", padding=3)
    _label_rows(ax, labels)
    ax.margins(x=0.15)
    ax.set(
        xlabel="Weight" + rest * bool(others),
        title=f"Leading candidates of {len(leaders.all_weights):,}",
    )
    return figure


def plot_coefficients(
    frame: pd.DataFrame,
    slopes: Mask,
    dots: tuple[Floats, Floats],
    spread: Callable[[Ints], Floats] | None,
    ax: Axes | None,
    top: int,
    alpha: float,
) -> Figure:
    """`dots` are the leading candidates' weights (k,) and coefficients (k, p).

    With `spread`, which gives columns' standard deviations, effects are for one of those.
    """
    check_count("top", top)
    weight = frame["weight"].to_numpy()
    eligible = np.flatnonzero(frame["coef"].notna().to_numpy() & (slopes | ~slopes.any()))
    columns = np.sort(eligible[np.argsort(-weight[eligible], kind="stable")[:top]])
    unit = np.ones(len(columns)) if spread is None else spread(columns)
    figure, ax = _axes(ax, len(columns) + 2)
    (weights, params), place = dots, np.arange(len(columns))
    ax.axvline(0, color=_GREY, linewidth=0.8)
    sizes = 6 + 120 * weights / weights.max(initial=1e-300)
    ax.scatter(
        (params[:, columns] * unit).ravel(),
        np.tile(place + 0.22, len(weights)),
        np.repeat(sizes, len(columns)),
        color=ORANGE,
        alpha=0.4,
        linewidths=0,
        label="Candidates (area by weight)",
    )
    coef, lower, upper = frame[["coef", "ci_lower", "ci_upper"]].to_numpy()[columns].T * unit
    ax.hlines(place - 0.1, lower, upper, color=BLUE)
    ax.plot(coef, place - 0.1, "o", color=BLUE, label=f"Average, {100 * (1 - alpha):g}% interval")
    _label_rows(ax, tidy_labels(frame.index[columns]))
    part = f" ({len(columns)} of {len(eligible):,} with weight)" * (len(columns) < len(eligible))
    ax.set_xlabel(("Coefficient" if spread is None else "Effect of one standard deviation") + part)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize="small")
    return figure


def plot_inclusion(
    leaders: Leaders, terms: Ints, importance: pd.Series, ax: Axes | None, top: int
) -> Figure:
    """`terms` are the places of `importance` among the leaders' terms."""
    chosen = leaders.positions
    order = np.argsort(-importance.to_numpy(), kind="stable")[:top]
    figure, ax = _axes(ax, len(order) + 1)
    if len(order) and len(chosen):
        _grid(ax, leaders.terms[:, terms[order]].T, BLUE)
    shown = importance.iloc[order]
    _label_rows(
        ax, [f"{n} ({v:.2f})" for n, v in zip(tidy_labels(shown.index), shown, strict=True)]
    )
    ax.set_xticks(
        range(len(chosen)),
        [f"{w:.3f}" for w in leaders.weights],
        rotation=90 * (len(chosen) > 8),
    )
    ax.set(xlabel="Weight of the candidate", ylabel="Term (importance)")
    ax.set_title(
        f"Terms (blue) in {len(chosen)} leading candidates of {len(leaders.all_weights):,}"
    )
    return figure


def plot_propensity(
    probabilities: pd.Series, complete: Mask, size: float, largest: float, ax: Axes | None
) -> Figure:
    figure, ax = _axes(ax, 9)
    for rows, colour, name in ((complete, BLUE, "Complete"), (~complete, ORANGE, "Incomplete")):
        values = probabilities[rows].dropna()
        label = f"{name} ({counted(rows.sum(), 'row')})"
        ax.hist(values, bins=40, range=(0, 1), color=colour, alpha=0.6, label=label)
    ax.set(xlim=(0, 1), xlabel="Probability of being complete", ylabel="Rows")
    ax.set_title(f"Effective sample size {size:,.0f}, largest weight {largest:,.1f}")
    ax.legend(frameon=False)
    return figure
