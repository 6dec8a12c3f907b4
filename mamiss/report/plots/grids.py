"""Plots that are grids: which values are missing, and which terms the leading candidates have.

Each function takes plain frames and arrays, draws on a `Canvas`, and returns the figure. A `Layout`
holds the user's choice of rows and names. A *candidate* is one of the models that are averaged, and
the *leading* ones are those with most weight. A *pattern* says which variables a row lacks.

Sizes and offsets that appear as plain numbers only affect the appearance.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask
from ...checks import counted
from ..labels import Leaders
from ..layout import Layout
from .canvas import BLUE, GREY, ORANGE, PALE, Canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Round figures, beyond which a grid is hard to read.
_MAX_PATTERNS = 20
_MAX_ROWS = 30
# In lines of text: the height of the tallest bar of weight, and the room for the number above it.
_BAR_HEIGHT = 5.0
_BAR_LABEL_HEIGHT = 4
# The plot of weights has room for at least this many bars, so that a single one does not fill it.
_MIN_BARS = 4
# This floor on the largest weight only prevents a division by zero.
_TINY = 1e-300


def plot_missing(patterns: pd.DataFrame, layout: Layout, canvas: Canvas) -> Figure:
    """Draw a grid with a row for each variable, and a column for each of the commonest patterns.

    `patterns` has a row for each pattern, with the commonest first. For each variable it has a
    column that is true where the variable is observed, and its last column, ``count``, counts the
    rows.
    """
    variables = patterns.columns[:-1]
    counts = patterns["count"].to_numpy()
    is_missing = ~patterns.iloc[:, :-1].to_numpy(dtype=bool)
    missing_shares = counts @ is_missing / counts.sum()

    most_missing_first = np.argsort(-missing_shares, kind="stable")
    rows, omission_note = _choose_rows(layout, variables, most_missing_first, max_rows=_MAX_ROWS)
    row_labels = [
        f"{name} ({_as_percentage(share)})"
        for name, share in zip(layout.readable(variables[rows]), missing_shares[rows], strict=True)
    ]

    n_shown = min(len(counts), _MAX_PATTERNS, canvas.max_columns)
    _draw_grid(canvas, row_labels, is_missing[:n_shown, rows].T, colour=ORANGE, extra_lines=9)
    _label_columns(canvas, [f"{count:,}" for count in counts[:n_shown]])

    xlabel = "Rows with the pattern"
    if n_shown < len(counts):
        xlabel += f" ({counts[n_shown:].sum():,} more rows in other patterns)"
    return canvas.finish(xlabel=xlabel, title=f"Missing values (orange){omission_note}")


def _as_percentage(share: float) -> str:
    """Return a share as a whole percentage, without rounding a positive one to 0%."""
    return "<1%" if 0 < share <= 0.005 else f"{share:.0%}"


def plot_weights(leaders: Leaders, optional: Mask, layout: Layout, canvas: Canvas) -> Figure:
    """Draw the leading candidates' weights as bars, over a grid of their terms.

    `optional`, of shape (n_terms,), marks the terms that are not in every candidate.
    """
    weights = leaders.weights[: canvas.max_columns]
    n_shown = len(weights)
    has_term = leaders.terms[:n_shown]

    # The grid has the optional terms of these candidates, in order of their total weight.
    term_weights = weights @ has_term
    present_terms = np.flatnonzero(optional & np.any(has_term, axis=0))
    ranking = present_terms[np.argsort(-term_weights[present_terms], kind="stable")]
    rows, omission_note = _choose_rows(layout, leaders.names, ranking, max_rows=_MAX_ROWS)
    row_labels = layout.readable([leaders.names[term] for term in rows])

    _draw_grid(canvas, row_labels, has_term[:, rows].T, colour=BLUE, extra_lines=_BAR_HEIGHT + 11)
    _draw_weight_bars(canvas, weights)
    _label_columns(canvas, [str(rank) for rank in range(1, n_shown + 1)])

    xlabel = f"Leading candidates of {len(leaders.all_weights):,}"
    n_others = int(np.count_nonzero(leaders.all_weights)) - n_shown
    if n_others:
        weight_of_others = leaders.all_weights.sum() - weights.sum()
        xlabel += f" ({weight_of_others:.3f} more on {counted(n_others, 'other')})"
    return canvas.finish(xlabel=xlabel, title=f"Weights, and optional terms (blue){omission_note}")


def _draw_weight_bars(canvas: Canvas, weights: Floats) -> None:
    """Draw a labelled bar for each weight, on top of the grid.

    The bars share the grid's axes, so that one `ax` from the user serves. The vertical axis runs
    downwards from the top of the grid, so their heights are negative.
    """
    ax = canvas.ax
    heights = _BAR_HEIGHT * weights / weights.max(initial=_TINY)
    ax.bar(range(len(weights)), -heights, color=ORANGE)
    for column, weight in enumerate(weights):
        ax.text(
            column,
            -heights[column] - 0.4,
            f"{weight:.3f}",
            rotation=90,
            ha="center",
            va="bottom",
            size=canvas.font_size,
        )

    n_slots = max(len(weights), _MIN_BARS)
    grid_bottom, _ = ax.get_ylim()
    ax.set(xlim=(-0.5, n_slots - 0.5), ylim=(grid_bottom, -_BAR_HEIGHT - _BAR_LABEL_HEIGHT))


def plot_inclusion(
    leaders: Leaders, signs: Floats, importance: pd.Series, top: int, layout: Layout, canvas: Canvas
) -> Figure:
    """Draw the terms of the leading candidates, each of which is a column as wide as its weight.

    Parameters
    ----------
    leaders : Leaders
        The leading candidates.
    signs : ndarray of shape (n_terms, n_leaders)
        The sign of each term's coefficient in each candidate, which sets the colour. It is zero for
        a term of several columns, and NaN for one that the candidate lacks.
    importance : Series of length n_terms
        For each term, the total weight of the candidates that have it.
    top : int
        The most terms to draw, unless the user chose them by `keep`.
    layout : Layout
    canvas : Canvas
    """
    most_important_first = np.argsort(-importance.to_numpy(), kind="stable")
    rows, omission_note = _choose_rows(layout, importance.index, most_important_first, max_rows=top)
    shown_importance = importance.iloc[rows]
    shown_signs = signs[rows]

    names = layout.readable(shown_importance.index)
    row_labels = [
        f"{name} ({value:.2f})" for name, value in zip(names, shown_importance, strict=True)
    ]
    ax, _, row_edges = canvas.prepare_rows(row_labels, extra_lines=11)
    # This import comes after the canvas, which has a clearer error if matplotlib is missing.
    from matplotlib.colors import ListedColormap

    column_edges = np.r_[0.0, np.cumsum(leaders.weights)]
    if shown_signs.size:
        ax.pcolormesh(
            column_edges,
            row_edges,
            np.ma.masked_invalid(shown_signs),
            cmap=ListedColormap([ORANGE, GREY, BLUE]),
            vmin=-1,
            vmax=1,
            edgecolors="white",
            linewidth=0.3,
        )

    total_weight = column_edges[-1]
    ax.set(facecolor=PALE, xlim=(0, 1.0 if total_weight == 0 else total_weight))
    ax.locator_params(axis="x", nbins=max(int(canvas.n_letters / 12), 2))
    ax.spines[:].set_visible(False)
    ax.tick_params(axis="y", length=0)

    colour_key = "blue positive, orange negative"
    if (shown_signs == 0).any():
        colour_key += ", grey for several columns"
    n_leaders = len(leaders.weights)
    return canvas.finish(
        xlabel=f"Summed weight of {n_leaders} leading candidates of {len(leaders.all_weights):,}",
        title=f"Terms ({colour_key}), with their importance{omission_note}",
    )


def _choose_rows(
    layout: Layout, names: Sequence[str], ranking: Ints, max_rows: int
) -> tuple[Ints, str]:
    """Return the positions of the names to draw, and a note for the title if some are left out.

    They are those that the user keeps, or else the first of `ranking` that the user has not
    dropped.
    """
    allowed_positions = layout.shown_positions(names)
    if layout.keep is not None:
        return np.array(allowed_positions, dtype=int), ""

    ranking = ranking[np.isin(ranking, allowed_positions)]
    if len(ranking) <= max_rows:
        return ranking, ""
    return ranking[:max_rows], f", {max_rows} of {len(ranking):,} shown"


def _draw_grid(
    canvas: Canvas, row_labels: Sequence[str], is_filled: Mask, colour: str, extra_lines: float
) -> None:
    """Draw a grid of cells, which have the colour where `is_filled` is true and are pale elsewhere.

    The columns are centred on 0, 1, 2 and so on. A new figure has room for `extra_lines` of text.
    """
    ax, _, row_edges = canvas.prepare_rows(row_labels, extra_lines)
    # This import comes after the canvas, which has a clearer error if matplotlib is missing.
    from matplotlib.colors import ListedColormap

    if is_filled.size:
        column_edges = np.arange(is_filled.shape[1] + 1) - 0.5
        ax.pcolormesh(
            column_edges,
            row_edges,
            is_filled,
            cmap=ListedColormap([PALE, colour]),
            vmin=0,
            vmax=1,
            edgecolors="white",
            linewidth=0.5,
        )
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)


def _label_columns(canvas: Canvas, labels: Sequence[str]) -> None:
    """Label the columns of a grid. The labels run vertically if they would be crowded."""
    n_letters_needed = sum(len(label) + 1 for label in labels)
    is_crowded = n_letters_needed > 0.9 * canvas.n_letters
    canvas.ax.set_xticks(range(len(labels)), labels, rotation=90 if is_crowded else 0)
