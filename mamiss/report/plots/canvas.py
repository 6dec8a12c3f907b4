"""Figures whose text fits their width, down to a journal's column."""

from __future__ import annotations

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from ...exceptions import MamissError

BLUE, ORANGE, GREY, PALE = "#1f5f99", "#d9772b", "#8c8c8c", "#e9eef3"
_WIDTH, _NARROW = 6.5, 5.0
_POINTS, _LETTER = 72, 0.56  # in an inch; a letter's mean width in font sizes


def new_figure(width: float, height: float) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return plt.figure(figsize=(width, height), layout="constrained")


class Canvas:
    """The user's `ax`, or a new figure `width` inches wide."""

    def __init__(self, ax: Any, width: float | None) -> None:
        if width is not None and (ax is not None or not isinstance(width, Real) or not width >= 2):
            raise MamissError("width is that of a new figure, at least 2 inches. Give it or ax.")
        self.ax, self.width = ax, width or _WIDTH
        if ax is not None:
            cell = ax.get_subplotspec()
            share = ax.get_position().width
            share = share if cell is None else len(cell.colspan) / cell.get_gridspec().ncols
            self.width = ax.figure.bbox.width / ax.figure.dpi * share
        self.size = 9.0 if self.width >= _NARROW else 7.0
        self._free = 0.8

    @property
    def letters(self) -> float:
        """How many fit across the plot itself."""
        return self._free * self.width * _POINTS / (self.size * _LETTER)

    @property
    def most_columns(self) -> int:
        """Those of a grid whose labels still fit, turned upright."""
        return int(0.46 * self.width * _POINTS / (1.2 * self.size))

    def wrap(self, text: Any, share: float) -> str:
        """Whole, on as many lines as that share of the width needs. $ starts no mathematics."""
        letters = max(int(share * self.width * _POINTS / (self.size * _LETTER)), 8)
        lines, line = list[str](), ""
        for word in re.split(r"(?<=[\s_])", str(text)):  # textwrap cannot break at an underscore
            if line and len(line + word.rstrip()) > letters:
                lines, line = [*lines, line.rstrip()], ""
            line += word
            while len(line.rstrip()) > letters:
                lines, line = [*lines, line[:letters]], line[letters:]
        return "\n".join([*lines, line]).replace("$", r"\$")

    def open(self, height: float) -> Any:
        """The axes; a new figure is `height` inches high."""
        if self.ax is None:
            self.ax = new_figure(self.width, height).add_subplot()
        self.ax.spines[["top", "right"]].set_visible(False)
        self.ax.tick_params(labelsize=self.size)
        return self.ax

    def rows(self, names: Sequence[str], more: float) -> tuple[Any, Any, Any]:
        """The axes with a row for each name, and the rows' middles and edges, in lines of text.

        A new figure has room for `more` lines.
        """
        labels = [self.wrap(name, 0.46) for name in names]
        edges = np.cumsum([0, *(label.count("\n") + 1.45 for label in labels)])
        ax, middles = (
            self.open((max(edges[-1], 5) + more) * 1.2 * self.size / _POINTS),
            (edges[1:] + edges[:-1]) / 2,
        )
        ax.set_yticks(middles, labels, linespacing=1.0)
        ax.set_ylim(max(edges[-1], 1), 0)
        longest = max((len(line) for label in labels for line in label.split("\n")), default=0)
        self._free = 0.92 - longest * self.size * _LETTER / (self.width * _POINTS)
        return ax, middles, edges

    def finish(self, xlabel: str = "", ylabel: str = "", title: str = "") -> Any:
        ax = self.ax
        ax.set_xlabel(self.wrap(xlabel, self._free), fontsize=self.size)
        ax.set_ylabel(self.wrap(ylabel, 0.5), fontsize=self.size)
        ax.set_title(self.wrap(title, self._free), fontsize=self.size)
        return ax.figure
