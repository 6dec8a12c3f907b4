"""Tables as text, HTML, LaTeX and CSV, in which users' text stays text."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78

_NUMBER = re.compile(r"[-+]?([\d,]*\.?\d+(e[-+]\d+)?|inf)\**")
_PERCENTAGE = re.compile(r"[-+]?\d+%")
_INTERVAL = re.compile(rf"\[({_NUMBER.pattern}), ({_NUMBER.pattern})\]")
# pdflatex has no text glyphs for these.
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_MATH = {
    **{
        unicodedata.lookup(
            f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.replace('mbda', 'mda')}"
        ): "\\" + name
        for name in _GREEK.split()
    },
    **{chr(0x2080 + digit): f"_{digit}" for digit in range(10)},
    "\N{GREATER-THAN OR EQUAL TO}": r"\geq",
    "\N{LESS-THAN OR EQUAL TO}": r"\leq",
    "\N{NOT EQUAL TO}": r"\neq",
    "\N{ALMOST EQUAL TO}": r"\approx",
    "\N{MINUS SIGN}": "-",
}
_LATEX = str.maketrans(
    {
        **{symbol: f"${code}$" for symbol, code in _MATH.items()},
        "`": r"\textasciigrave{}",
        **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "\n": " ",
    }
)


def number(value: float) -> str:
    """Four decimals, or three significant digits where those would say too little."""
    if np.isnan(value):
        return ""
    size = abs(value)
    if size == 0 or 0.01 <= size < 1000:
        return f"{value:.4f}"
    if 1e-4 <= size < 0.01:
        return f"{value:#.3g}"
    return f"{value:.1f}" if 1000 <= size < 1e6 else f"{value:.2e}"


def fixed(value: float, decimals: int = 3) -> str:
    if np.isnan(value):
        return ""
    return f"{value:.{decimals}f}" if abs(value) < 1e4 else f"{value:.1e}"


def _latex(text: str) -> str:
    if _INTERVAL.fullmatch(text):
        return "{" + re.sub("(?<!e)-", "$-$", text) + "}"
    if not _NUMBER.fullmatch(text):
        return re.sub("-(?=-)", "-{}", text.translate(_LATEX))
    # Stars hang outside the column, so that the digits stay aligned.
    return re.sub(r"(\*+)$", r"\\rlap{$^{\1}$}", re.sub("^-", "$-$", text))


def _csv(rows: Sequence[Sequence[str]]) -> str:
    def inert(cell: str) -> str:  # a spreadsheet would run these as formulas
        numeric = _NUMBER.fullmatch(cell) or _PERCENTAGE.fullmatch(cell)
        risky = cell.lstrip()[:1] in tuple("=+-@") and not numeric
        return "'" + cell if risky else cell

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([map(inert, row) for row in rows])
    return buffer.getvalue()


class TextTable(SimpleTable):
    """A table of strings.

    `align` has a letter for each column: ``l``, ``r``, or ``p`` for a last column
    of prose that may wrap. The last `footer` rows are set off by a rule.
    """

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        align: str,
        header: Sequence[str] | None = None,
        title: str | None = None,
        footer: int = 0,
    ) -> None:
        super().__init__([list(row) for row in rows], header and list(header), title=title)
        self._head = [] if header is None else [list(header)]
        self._body, self._align = [list(row) for row in rows], align
        self._footer_at = len(rows) - footer if footer else None

    def _widths(self) -> tuple[list[int], int]:
        """Column widths that fill the page, and the gap between columns."""
        widths = [max(map(len, column)) for column in zip(*self._head, *self._body, strict=True)]
        gaps = len(widths) - 1
        if self._align[-1] == "p":
            return [*widths[:-1], WIDTH - sum(widths[:-1]) - 2 * gaps], 2
        gap = 2 if sum(widths) + 2 * gaps <= WIDTH else 1
        spare = WIDTH - sum(widths) - gap * gaps
        if spare < 0:  # long names go on lines of their own
            return [max(widths[0] + spare, min(widths[0], 12)), *widths[1:]], gap
        stretchy = [j for j, kind in enumerate(self._align) if kind == "r"]
        for k, j in enumerate(stretchy):
            widths[j] += spare // len(stretchy) + (k < spare % len(stretchy))
        return widths, gap

    def _paired(self) -> TextTable:
        """Names beside values that are too wide for four columns: each pair shares its half."""
        halves = []
        for pairs in ([row[:2] for row in self._body], [row[2:] for row in self._body]):
            width = max(len(name) + len(value) + 1 for name, value in pairs)
            halves.append([name + value.rjust(width - len(name)) for name, value in pairs])
        return TextTable(list(zip(*halves, strict=True)), "lr", title=self.title)

    def as_text(self, **_: Any) -> str:
        widths, gap = self._widths()
        if self._align == "lrlr" and widths[0] < max(len(row[0]) for row in self._body):
            return self._paired().as_text()
        total = sum(widths) + gap * (len(widths) - 1)

        def lines(row: Sequence[str]) -> list[str]:
            above, cells = [], [[cell] for cell in row]
            if len(row[0]) > widths[0]:
                above, cells[0] = textwrap.wrap(row[0], total), [""]
            if self._align[-1] == "p":
                cells[-1] = textwrap.wrap(row[-1], widths[-1])
            return above + [
                (" " * gap)
                .join(
                    cell.rjust(width) if kind == "r" else cell.ljust(width)
                    for cell, width, kind in zip(line, widths, self._align, strict=True)
                )
                .rstrip()
                for line in zip_longest(*cells, fillvalue="")
            ]

        text = [] if self.title is None else [self.title.center(total).rstrip()]
        text.append("=" * total)
        for row in self._head:
            text += [*lines(row), "-" * total]
        for i, row in enumerate(self._body):
            text += ["-" * total] * (i == self._footer_at) + lines(row)
        return "\n".join([*text, "=" * total])

    def as_html(self, **_: Any) -> str:
        def line(row: Sequence[str], tag: str, style: str = "") -> str:
            cells = (
                f'<{tag} style="text-align:{"right" if kind == "r" else "left"};'
                f'padding:0.1em 0.6em{style}">{html.escape(cell)}</{tag}>'
                for cell, kind in zip(row, self._align, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        text = [
            '<table class="simpletable" style="border-collapse:collapse;margin-bottom:1em;'
            'border-top:2px solid;border-bottom:2px solid">'
        ]
        if self.title is not None:
            text.append(f"<caption>{html.escape(self.title)}</caption>")
        text += [line(row, "th", ";border-bottom:1px solid") for row in self._head]
        for i, row in enumerate(self._body):
            text.append(line(row, "td", ";border-top:1px solid" * (i == self._footer_at)))
        return "\n".join([*text, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        ragged = ""

        def line(row: Sequence[str]) -> str:
            name, *cells = map(_latex, row)
            if ragged:
                name = ragged + name.replace(r"\_", r"\_\allowbreak{}")
            return " & ".join([name, *cells]) + r" \\"

        rest = 0.95 - 0.12 * (len(self._align) - 1)
        columns = self._align.replace("p", rf"p{{{rest:.2f}\linewidth}}")
        widths = [
            max(map(len, column)) + 2 for column in zip(*self._head, *self._body, strict=True)
        ]
        if "p" not in self._align and sum(widths) > WIDTH and widths[0] > 20:  # long names wrap
            share = max(1 - sum(widths[1:]) / WIDTH, 0.16)
            columns = rf"p{{{share:.2f}\linewidth}}{columns[1:]}"
            ragged = r"\raggedright\hangindent=1em "
        text = [rf"\begin{{tabular}}{{{columns}}}"]
        if self.title is not None:
            text.append(rf"\multicolumn{{{len(self._align)}}}{{c}}{{{_latex(self.title)}}} \\")
        text.append(r"\toprule")
        for row in self._head:
            text += [line(row), r"\midrule"]
        for i, row in enumerate(self._body):
            text += [r"\midrule"] * (i == self._footer_at) + [line(row)]
        text += [r"\bottomrule", r"\end{tabular}"]
        if center:  # small enough for eight columns to fit a standard page
            text = [r"\begin{center}\small\setlength{\tabcolsep}{4pt}", *text, r"\end{center}"]
        return "\n".join(text)

    def as_csv(self, **_: Any) -> str:
        title = [] if self.title is None else [[self.title]]
        return _csv([*title, *self._head, *self._body])

    def _repr_html_(self, **_: Any) -> str:
        return self.as_html()


class Report(Summary):
    """A statsmodels `Summary` whose exports escape names and levels."""

    def __init__(self, tables: Sequence[TextTable], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        self.extra_txt = "\n".join(notes) or None

    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []

    def as_text(self) -> str:
        text = self.tables[0].as_text()
        for table in self.tables[1:]:
            drawn = table.as_text()
            # A table without a title shares the rule above it.
            text += "\n\n" + drawn if table.title else drawn[drawn.index("\n") :]
        notes = [textwrap.fill(note, WIDTH, subsequent_indent="    ") for note in self._notes()]
        return "\n".join([text, "", *notes]).rstrip()

    def __repr__(self) -> str:
        return self.as_text()

    def as_html(self) -> str:
        notes = "<br/>\n".join(map(html.escape, self._notes()))
        return "\n".join([*(table.as_html() for table in self.tables), f"<p>{notes}</p>"])

    def as_latex(self) -> str:
        """The tables need ``\\usepackage{booktabs}``."""
        notes = [rf"\noindent{{\footnotesize {_latex(note)}\par}}" for note in self._notes()]
        return "\n".join([*(table.as_latex_tabular() for table in self.tables), *notes])

    def as_csv(self) -> str:
        notes = _csv([[note] for note in self._notes()])
        return "\n".join([*(table.as_csv() for table in self.tables), notes])
