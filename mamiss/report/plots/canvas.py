"""Figures whose text fits their width, down to that of a journal's column.

Every plot draws on a `Canvas`, which stands for the user's axes or for a new figure. It chooses the
font size, and wraps labels. It estimates the width of text from its number of letters, so that
nothing has to be rendered first. Lengths are in inches, and font sizes in points.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from ...arrays import Floats
from ...exceptions import MamissError

BLUE = "#1f5f99"
ORANGE = "#d9772b"
GREY = "#8c8c8c"
PALE = "#e9eef3"

# The default is the width of the text on US Letter paper with margins of one inch.
_DEFAULT_WIDTH = 6.5
_MIN_WIDTH = 2
# A figure narrower than this, such as one for a journal's column, gets the smaller font.
_NARROW_WIDTH = 5.0
FULL_FONT_SIZE = 9.0
_SMALL_FONT_SIZE = 7.0

_POINTS_PER_INCH = 72
# A letter's mean width and a line's height, as multiples of the font size.
_LETTER_WIDTH = 0.56
_LINE_HEIGHT = 1.2

# The remaining figures only affect the appearance. These are shares of the figure's width: that of
# a plot with ordinary tick labels, that which a plot and the labels of its rows have together, and
# the most that those labels may take, which leaves as much again for the plot.
_USUAL_PLOT_SHARE = 0.8
_PLOT_AND_LABEL_SHARE = 0.92
_ROW_LABEL_SHARE = 0.46
_MIN_PLOT_SHARE = 0.46
# The label of the vertical axis wraps at this share.
_Y_LABEL_SHARE = 0.5
_MIN_LETTERS_PER_LINE = 8
# In lines of text: the height of a row with a one-line label, and the least height of all the rows.
_ROW_HEIGHT = 1.45
_MIN_ROWS_HEIGHT = 5


def new_figure(width: float, height: float) -> Any:
    """Return an empty matplotlib figure of this size."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return plt.figure(figsize=(width, height), layout="constrained")


class Canvas:
    """The user's axes `ax`, or else a new figure that is `width` inches wide.

    A plot first calls `prepare_axes` or `prepare_rows`, then draws, and ends with `finish`.

    Attributes
    ----------
    ax : matplotlib Axes or None
        The axes. For a new figure it is None until they are prepared.
    width : float
        The width that the plot has, with its labels.
    font_size : float
        The size of its text.
    """

    def __init__(self, ax: Any, width: float | None) -> None:
        if width is not None:
            _check_width(width, ax)

        self.ax = ax
        if ax is not None:
            self.width = _width_available_to(ax)
        elif width is not None:
            self.width = width
        else:
            self.width = _DEFAULT_WIDTH
        self.font_size = _SMALL_FONT_SIZE if self.is_narrow else FULL_FONT_SIZE
        # The share of the width that the tick labels leave for the plot itself.
        self._plot_share = _USUAL_PLOT_SHARE

    @property
    def is_narrow(self) -> bool:
        return self.width < _NARROW_WIDTH

    @property
    def n_letters(self) -> float:
        """The number of letters that fit across the plot itself."""
        return self._letters_in(self._plot_share)

    @property
    def max_columns(self) -> int:
        """The most columns that a grid can have, if their labels run vertically."""
        plot_points = _MIN_PLOT_SHARE * self.width * _POINTS_PER_INCH
        return int(plot_points / (_LINE_HEIGHT * self.font_size))

    def _letters_in(self, share: float) -> float:
        return share * self.width * _POINTS_PER_INCH / (self.font_size * _LETTER_WIDTH)

    def wrap(self, text: Any, share: float) -> str:
        """Return the whole text, on as many lines as it needs to fit this share of the width.

        Dollar signs are escaped, so that matplotlib does not read them as mathematics.
        """
        max_letters = max(int(self._letters_in(share)), _MIN_LETTERS_PER_LINE)
        lines = _break_into_lines(str(text), max_letters)
        return "\n".join(lines).replace("$", r"\$")

    def prepare_axes(self, height: float) -> Any:
        """Return the axes to draw on. If a new figure is needed, it gets this height."""
        if self.ax is None:
            self.ax = new_figure(self.width, height).add_subplot()
        self.ax.spines[["top", "right"]].set_visible(False)
        self.ax.tick_params(labelsize=self.font_size)
        return self.ax

    def prepare_rows(self, names: Sequence[str], extra_lines: float) -> tuple[Any, Floats, Floats]:
        """Return axes that have a labelled row for each name, and where those rows lie.

        The vertical axis runs downwards, in lines of text, and a row is as high as its label needs.

        Parameters
        ----------
        names : sequence of str
            The labels of the rows.
        extra_lines : float
            The height that a new figure needs beyond the rows, for its title, legend and so on.

        Returns
        -------
        ax : matplotlib Axes
        centres : ndarray of shape (n_rows,)
        edges : ndarray of shape (n_rows + 1,)
        """
        labels = [self.wrap(name, _ROW_LABEL_SHARE) for name in names]
        row_heights = [_ROW_HEIGHT + label.count("\n") for label in labels]
        edges = np.cumsum([0, *row_heights])
        centres = (edges[1:] + edges[:-1]) / 2

        n_lines = max(edges[-1], _MIN_ROWS_HEIGHT) + extra_lines
        ax = self.prepare_axes(height=n_lines * _LINE_HEIGHT * self.font_size / _POINTS_PER_INCH)
        ax.set_yticks(centres, labels, linespacing=1.0)
        ax.set_ylim(max(edges[-1], 1), 0)

        label_lines = "\n".join(labels).split("\n")
        label_points = max(map(len, label_lines)) * self.font_size * _LETTER_WIDTH
        self._plot_share = _PLOT_AND_LABEL_SHARE - label_points / (self.width * _POINTS_PER_INCH)
        return ax, centres, edges

    def add_legend_above(self, n_columns: int) -> None:
        """Put the legend above the axes and flush with their right edge, where it hides nothing."""
        self.ax.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=n_columns,
            frameon=False,
            fontsize=self.font_size,
            borderaxespad=0,
        )

    def finish(self, xlabel: str = "", ylabel: str = "", title: str = "") -> Any:
        """Label the axes, and return their figure."""
        self.ax.set_xlabel(self.wrap(xlabel, self._plot_share), fontsize=self.font_size)
        self.ax.set_ylabel(self.wrap(ylabel, _Y_LABEL_SHARE), fontsize=self.font_size)
        self.ax.set_title(self.wrap(title, self._plot_share), fontsize=self.font_size)
        return self.ax.figure


def _check_width(width: Any, ax: Any) -> None:
    if ax is not None:
        raise MamissError(
            "width sets the size of a new figure, so it cannot be given together with ax. "
            "Leave one of them out."
        )
    if not (isinstance(width, Real) and float(width) >= _MIN_WIDTH):
        raise MamissError(
            f"width must be a number of inches, and at least {_MIN_WIDTH}, not {width!r}. "
            "A journal's column is about 3.5."
        )


def _width_available_to(ax: Any) -> float:
    """Return the width of the axes' cell in a grid of subplots, or else of the axes themselves."""
    share = ax.get_position().width
    cell = ax.get_subplotspec()
    if cell is not None:
        share = len(cell.colspan) / cell.get_gridspec().ncols
    figure_width = ax.figure.bbox.width / ax.figure.dpi
    return figure_width * share


def _break_into_lines(text: str, max_letters: int) -> list[str]:
    """Break text after spaces and underscores, and within any word that is longer than a line.

    `textwrap` will not do, since it cannot break at an underscore.
    """
    lines = []
    line = ""
    for word in re.split(r"(?<=[\s_])", text):  # each word keeps the space or underscore after it
        if line and len(line + word.rstrip()) > max_letters:
            lines.append(line.rstrip())
            line = ""
        line += word
        while len(line.rstrip()) > max_letters:
            lines.append(line[:max_letters])
            line = line[max_letters:]
    lines.append(line)
    return lines
