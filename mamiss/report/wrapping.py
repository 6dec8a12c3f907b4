"""Breaking the long cells of a table over several lines, so that many columns fit a page.

The first column holds the rows' names, and is left alone here. A number is never broken.
"""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from itertools import zip_longest

# A column is not narrowed below this many characters, which hold any word of mamiss's own.
_MIN_WIDTH = 10
# A word that holds a number, perhaps with its brackets and stars.
_NUMBER_WORD = re.compile(r"[\[(]?[-+]?(inf|[\d.,]+(e[-+]\d+)?)[\]),*]*")


def widths_to_fit(rows: Sequence[Sequence[str]], room: int) -> list[int] | None:
    """Return the width of each column but the first, or None if all fit the `room` as they are.

    The widest columns are narrowed first. If even the narrowest do not fit, those are returned.
    """
    columns = list(zip(*rows, strict=True))[1:]
    full_widths = [max(map(len, column)) for column in columns]
    room -= len(columns)  # the spaces between them
    if sum(full_widths) <= room:
        return None

    number_widths = []
    for column in columns:
        numbers = filter(_NUMBER_WORD.fullmatch, " ".join(column).split())
        number_widths.append(max(map(len, numbers), default=0))

    widths = full_widths
    for limit in range(max(full_widths), _MIN_WIDTH - 1, -1):
        widths = [
            min(full_width, max(limit, number_width))
            for full_width, number_width in zip(full_widths, number_widths, strict=True)
        ]
        if sum(widths) <= room:
            break
    return widths


def wrap_row(row: Sequence[str], widths: Sequence[int]) -> list[list[str]]:
    """Return one row as several, whose cells after the first are within the `widths`."""
    name, *cells = row
    lines_by_cell = [_wrap_cell(cell, width) for cell, width in zip(cells, widths, strict=True)]
    return [list(line) for line in zip_longest([name], *lines_by_cell, fillvalue="")]


def _wrap_cell(cell: str, width: int) -> list[str]:
    if len(cell) <= width:
        return [cell]
    # The end of a line separates as well as a comma does, so a word may shed one to fit.
    words = [word.removesuffix(",") if len(word) > width else word for word in cell.split()]
    return textwrap.wrap(" ".join(words), width, break_on_hyphens=False)
