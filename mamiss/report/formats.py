"""Numbers as strings, and tables of strings as text, HTML, LaTeX and CSV.

A `TextTable` is one table, and a `Report` is a summary: several tables with notes beneath. Both
extend the classes of statsmodels, but do their own layout, and escape the user's text in every
format. `tables.py` decides what the tables hold.
"""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from .escaping import escape_latex, to_csv
from .wrapping import widths_to_fit, wrap_row

# Widths are in characters. The page is as wide as a summary of statsmodels.
_PAGE_WIDTH = 78
_COLUMN_GAP = 2
# A crowded table narrows its first column, but not so far that short names no longer fit.
_MIN_NAME_WIDTH = 12

# In LaTeX, columns that wrap get a share of the line. These figures only affect the appearance.
# A column of prose gets the table's share, less at least a fixed share for each other column.
_LATEX_TABLE_SHARE = 0.95
_LATEX_COLUMN_SHARE = 0.12
# In a table wider than the page, long names wrap. Their column then gets what the other columns
# leave, but at least this share.
_LATEX_MIN_NAME_SHARE = 0.16


def format_number(value: float) -> str:
    """Return a number with four decimals, or in another form if it is very small or large.

    A small number keeps three significant digits. NaN is blank.
    """
    if np.isnan(value):
        return ""
    magnitude = abs(value)
    if magnitude == 0 or 0.01 <= magnitude < 1000:
        return f"{value:.4f}"
    if 1e-4 <= magnitude < 0.01:
        return f"{value:#.3g}"
    if 1000 <= magnitude < 1e6:
        return f"{value:.1f}"
    return f"{value:.2e}"


def format_fixed(value: float, decimals: int = 3) -> str:
    """Return a number with so many decimals, or with an exponent if it is large. NaN is blank."""
    if np.isnan(value):
        return ""
    if abs(value) < 1e4:
        return f"{value:.{decimals}f}"
    return f"{value:.1e}"


class TextTable(SimpleTable):
    """A table of strings.

    Parameters
    ----------
    rows : sequence of sequence of str
        The cells, row by row.
    align : str
        A letter for each column: ``l`` for left, ``r`` for right, or ``p`` for a last column of
        prose that may wrap. ``"lrlr"`` stands for two lists of names and values, side by side.
    header : sequence of str, optional
        The headings of the columns.
    title : str, optional
        A line above the table.
    footer : int
        The number of rows at the end that are set off by a rule.
    wraps : bool
        Whether cells may take several lines, if the table would otherwise be wider than the page.
    """

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        align: str,
        header: Sequence[str] | None = None,
        title: str | None = None,
        footer: int = 0,
        wraps: bool = False,
    ) -> None:
        headings = None if header is None else list(header)
        super().__init__([list(row) for row in rows], headings, title=title)
        self._header_rows = [] if header is None else [list(header)]
        self._body_rows = [list(row) for row in rows]
        self._align = align
        self._first_footer_row = len(rows) - footer if footer else None
        self._wraps = wraps

    def _wrapped(self) -> TextTable | None:
        """Return the table with its long cells on further rows, or None if it needs none."""
        all_rows = [*self._header_rows, *self._body_rows]
        room = _PAGE_WIDTH - min(self._content_widths()[0], _MIN_NAME_WIDTH)
        widths = widths_to_fit(all_rows, room) if self._wraps else None
        if widths is None:
            return None

        def wrap(rows: Sequence[Sequence[str]]) -> list[list[str]]:
            return [line for row in rows for line in wrap_row(row, widths)]

        first_footer_row = self._first_footer_row or len(self._body_rows)
        footer = wrap(self._body_rows[first_footer_row:])
        body = [*wrap(self._body_rows[:first_footer_row]), *footer]
        table = TextTable(body, self._align, title=self.title, footer=len(footer))
        table._header_rows = wrap(self._header_rows)
        return table

    def _content_widths(self) -> list[int]:
        """Return the length of the longest cell in each column."""
        columns = zip(*self._header_rows, *self._body_rows, strict=True)
        return [max(map(len, column)) for column in columns]

    # Plain text

    def as_text(self, **_: Any) -> str:
        wrapped = self._wrapped()
        if wrapped is not None:
            return wrapped.as_text()

        widths, gap = self._text_widths()
        if self._align == "lrlr":
            longest_name = max(len(row[0]) for row in self._body_rows)
            if longest_name > widths[0]:
                return self._with_pairs_merged().as_text()

        table_width = _total_width(widths, gap)
        lines = []
        if self.title is not None:
            lines.append(self.title.center(table_width).rstrip())
        lines.append("=" * table_width)
        for row in self._header_rows:
            lines += self._text_lines(row, widths, gap)
        if self._header_rows:
            lines.append("-" * table_width)
        for i, row in enumerate(self._body_rows):
            if i == self._first_footer_row:
                lines.append("-" * table_width)
            lines += self._text_lines(row, widths, gap)
        lines.append("=" * table_width)
        return "\n".join(lines)

    def _text_widths(self) -> tuple[list[int], int]:
        """Return column widths that fill the page, and the number of spaces between columns."""
        widths = self._content_widths()
        gap = _COLUMN_GAP
        if self._align[-1] == "p":  # the prose gets what the other columns leave
            widths[-1] += _PAGE_WIDTH - _total_width(widths, gap)
            return widths, gap

        if _total_width(widths, gap) > _PAGE_WIDTH:
            gap = 1
        spare_width = _PAGE_WIDTH - _total_width(widths, gap)
        if spare_width < 0:  # the names that then no longer fit go on lines of their own
            narrowest = min(widths[0], _MIN_NAME_WIDTH)
            widths[0] = max(widths[0] + spare_width, narrowest)
            return widths, gap

        # The right-aligned columns share the spare width as evenly as they can.
        right_aligned = [j for j, alignment in enumerate(self._align) if alignment == "r"]
        for rank, j in enumerate(right_aligned):
            equal_share, remainder = divmod(spare_width, len(right_aligned))
            widths[j] += equal_share + 1 if rank < remainder else equal_share
        return widths, gap

    def _text_lines(self, row: Sequence[str], widths: list[int], gap: int) -> list[str]:
        """Return the lines of one row. A long name goes above the other cells, and prose wraps."""
        lines = []
        lines_by_cell = [[cell] for cell in row]
        if len(row[0]) > widths[0]:
            lines += textwrap.wrap(row[0], _total_width(widths, gap))
            lines_by_cell[0] = [""]
        if self._align[-1] == "p":
            lines_by_cell[-1] = textwrap.wrap(row[-1], widths[-1])

        separator = " " * gap
        for cells in zip_longest(*lines_by_cell, fillvalue=""):
            padded_cells = [
                cell.rjust(width) if alignment == "r" else cell.ljust(width)
                for cell, width, alignment in zip(cells, widths, self._align, strict=True)
            ]
            lines.append(separator.join(padded_cells).rstrip())
        return lines

    def _with_pairs_merged(self) -> TextTable:
        """Return a table of names and values with two columns in place of four.

        That is narrower, since a long name can use the room that its short value leaves.
        """
        left_cells = _merge_pairs([row[:2] for row in self._body_rows])
        right_cells = _merge_pairs([row[2:] for row in self._body_rows])
        rows = list(zip(left_cells, right_cells, strict=True))
        return TextTable(rows, align="lr", title=self.title)

    # HTML

    def as_html(self, **_: Any) -> str:
        lines = [
            '<table class="simpletable" style="border-collapse:collapse;margin-bottom:1em;'
            'border-top:2px solid;border-bottom:2px solid">'
        ]
        if self.title is not None:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        for row in self._header_rows:
            lines.append(self._html_row(row, tag="th", border=";border-bottom:1px solid"))
        for i, row in enumerate(self._body_rows):
            border = ";border-top:1px solid" if i == self._first_footer_row else ""
            lines.append(self._html_row(row, tag="td", border=border))
        lines.append("</table>")
        return "\n".join(lines)

    def _repr_html_(self, **_: Any) -> str:
        return self.as_html()

    def _html_row(self, row: Sequence[str], tag: str, border: str) -> str:
        cells = []
        for cell, alignment in zip(row, self._align, strict=True):
            side = "right" if alignment == "r" else "left"
            style = f"text-align:{side};padding:0.1em 0.6em{border}"
            cells.append(f'<{tag} style="{style}">{html.escape(cell)}</{tag}>')
        return f"<tr>{''.join(cells)}</tr>"

    # LaTeX

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        wrapped = self._wrapped()
        if wrapped is None:
            tabular = self._latex_tabular(hang_stars=True)
        else:  # Stars that hung outside so narrow a column would run into the next.
            tabular = wrapped._latex_tabular(hang_stars=False)
        if not center:
            return tabular

        # These sizes let eight columns of numbers, or six of fits, stay within a standard page.
        size, padding = (r"\small", "4pt") if wrapped is None else (r"\footnotesize", "2.5pt")
        opening = rf"\begin{{center}}{size}\setlength{{\tabcolsep}}{{{padding}}}"
        return "\n".join([opening, tabular, r"\end{center}"])

    def _latex_tabular(self, hang_stars: bool) -> str:
        column_spec, wrap_names = self._latex_columns()
        lines = [rf"\begin{{tabular}}{{{column_spec}}}"]
        if self.title is not None:
            n_columns = len(self._align)
            lines.append(rf"\multicolumn{{{n_columns}}}{{c}}{{{escape_latex(self.title)}}} \\")
        lines.append(r"\toprule")
        for row in self._header_rows:
            lines.append(_latex_row(row, wrap_names, hang_stars))
        if self._header_rows:
            lines.append(r"\midrule")
        for i, row in enumerate(self._body_rows):
            if i == self._first_footer_row:
                lines.append(r"\midrule")
            lines.append(_latex_row(row, wrap_names, hang_stars))
        lines += [r"\bottomrule", r"\end{tabular}"]
        return "\n".join(lines)

    def _latex_columns(self) -> tuple[str, bool]:
        """Return the tabular's specification of columns, and whether the names in it wrap."""
        if "p" in self._align:
            other_shares = [
                max((width + _COLUMN_GAP) / _PAGE_WIDTH, _LATEX_COLUMN_SHARE)
                for width in self._content_widths()[:-1]
            ]
            prose_share = max(_LATEX_TABLE_SHARE - sum(other_shares), _LATEX_MIN_NAME_SHARE)
            return self._align.replace("p", _latex_wrapping_column(prose_share)), False

        widths = [width + _COLUMN_GAP for width in self._content_widths()]
        if sum(widths) <= _PAGE_WIDTH or widths[0] <= _MIN_NAME_WIDTH + _COLUMN_GAP:
            return self._align, False

        name_share = max(1 - sum(widths[1:]) / _PAGE_WIDTH, _LATEX_MIN_NAME_SHARE)
        return _latex_wrapping_column(name_share) + self._align[1:], True

    # CSV

    def as_csv(self, **_: Any) -> str:
        title_rows = [] if self.title is None else [[self.title]]
        return to_csv([*title_rows, *self._header_rows, *self._body_rows])


def _total_width(widths: list[int], gap: int) -> int:
    return sum(widths) + gap * (len(widths) - 1)


def _merge_pairs(pairs: list[list[str]]) -> list[str]:
    """Return each name and its value as one string. All have the same length."""
    width = max(len(name) + 1 + len(value) for name, value in pairs)
    return [name + value.rjust(width - len(name)) for name, value in pairs]


def _latex_wrapping_column(share_of_line: float) -> str:
    return rf"p{{{share_of_line:.2f}\linewidth}}"


def _latex_row(row: Sequence[str], wrap_name: bool, hang_stars: bool) -> str:
    name, *cells = (escape_latex(cell, hang_stars) for cell in row)
    if wrap_name:  # it may also break after an underscore
        name = r"\raggedright\hangindent=1em " + name.replace(r"\_", r"\_\allowbreak{}")
    return " & ".join([name, *cells]) + r" \\"


class Report(Summary):
    """A statsmodels `Summary` of tables and notes, whose exports escape names and levels."""

    def __init__(self, tables: Sequence[TextTable], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        # statsmodels keeps the notes as one string, which is None if there are none.
        joined_notes = "\n".join(notes)
        self.extra_txt = joined_notes if joined_notes else None

    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []

    def as_text(self) -> str:
        """Return the summary as plain text."""
        text = self.tables[0].as_text()
        for table in self.tables[1:]:
            if table.title:
                text += "\n\n" + table.as_text()
            else:  # it shares the closing rule of the table above
                _, below_top_rule = table.as_text().split("\n", maxsplit=1)
                text += "\n" + below_top_rule

        notes = [
            textwrap.fill(note, _PAGE_WIDTH, subsequent_indent="    ") for note in self._notes()
        ]
        return "\n".join([text, "", *notes]).rstrip()

    def __repr__(self) -> str:
        return self.as_text()

    def as_html(self) -> str:
        """Return the summary as HTML."""
        tables = [table.as_html() for table in self.tables]
        notes = "<br/>\n".join(map(html.escape, self._notes()))
        return "\n".join([*tables, f"<p>{notes}</p>"])

    def as_latex(self) -> str:
        """Return the summary as LaTeX. The tables need ``\\usepackage{booktabs}``."""
        tables = [table.as_latex_tabular() for table in self.tables]
        notes = [rf"\noindent{{\footnotesize {escape_latex(note)}\par}}" for note in self._notes()]
        return "\n".join([*tables, *notes])

    def as_csv(self) -> str:
        """Return the summary as CSV, with an empty line after each table."""
        tables = [table.as_csv() for table in self.tables]
        notes = to_csv([[note] for note in self._notes()])
        return "\n".join([*tables, notes])
