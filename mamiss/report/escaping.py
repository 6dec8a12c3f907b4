"""Writing the cells of a table in LaTeX and CSV so that the user's text stays text.

Names and levels come from the user's data. They may hold characters that LaTeX would read as
commands, or begin as a spreadsheet's formula does. The tables of `formats.py` use this module.
"""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Sequence

# A number as the tables print it, with any stars for significance: "1,200", "-0.25**", "1.2e-05".
_NUMBER = re.compile(r"[-+]?([\d,]*\.?\d+(e[-+]\d+)?|inf)\**")
_PERCENTAGE = re.compile(r"[-+]?\d+%")
# A narrow table has each half of an interval on a line of its own.
_LOWER_LIMIT = rf"\[({_NUMBER.pattern}),"
_UPPER_LIMIT = rf"({_NUMBER.pattern})\]"
_INTERVAL = re.compile(f"{_LOWER_LIMIT} {_UPPER_LIMIT}|{_LOWER_LIMIT}|{_UPPER_LIMIT}")

# A spreadsheet runs a cell that begins with one of these as a formula.
_FORMULA_PREFIXES = ("=", "+", "-", "@")

# The Greek letters for which LaTeX has a command of the same name.
_GREEK_LETTERS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)


def _math_commands() -> dict[str, str]:
    """Return the command in mathematics mode for each symbol that pdflatex cannot set as text."""
    commands = {
        "\N{GREATER-THAN OR EQUAL TO}": r"\geq",
        "\N{LESS-THAN OR EQUAL TO}": r"\leq",
        "\N{NOT EQUAL TO}": r"\neq",
        "\N{ALMOST EQUAL TO}": r"\approx",
        "\N{MINUS SIGN}": "-",
    }
    for name in _GREEK_LETTERS.split():
        case = "SMALL" if name.islower() else "CAPITAL"
        unicode_name = name.upper().replace("LAMBDA", "LAMDA")  # as Unicode spells it
        letter = unicodedata.lookup(f"GREEK {case} LETTER {unicode_name}")
        commands[letter] = "\\" + name
    for digit in range(10):
        subscript = chr(ord("\N{SUBSCRIPT ZERO}") + digit)
        commands[subscript] = f"_{digit}"
    return commands


_LATEX_ESCAPES = str.maketrans(
    {
        **{symbol: f"${command}$" for symbol, command in _math_commands().items()},
        **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
        "\N{SUPERSCRIPT TWO}": r"\textsuperscript{2}",
        "`": r"\textasciigrave{}",
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        # At the start of a row, a bracket or a star would be read as an argument of the \\ before.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "\n": " ",
    }
)


def escape_latex(text: str, hang_stars: bool = True) -> str:
    """Return LaTeX that prints `text` literally. Numbers get a true minus sign.

    With `hang_stars`, a number's stars hang outside its column, so that the digits stay aligned.
    """
    if _INTERVAL.fullmatch(text):
        with_minus_signs = re.sub("(?<!e)-", "$-$", text)  # but not in an exponent
        return "{" + with_minus_signs + "}"

    if _NUMBER.fullmatch(text):
        with_minus_sign = re.sub("^-", "$-$", text)
        stars = r"\\rlap{$^{\1}$}" if hang_stars else r"{$^{\1}$}"
        return re.sub(r"(\*+)$", stars, with_minus_sign)

    escaped = text.translate(_LATEX_ESCAPES)
    return re.sub("-(?=-)", "-{}", escaped)  # LaTeX would join adjacent hyphens into a dash


def to_csv(rows: Sequence[Sequence[str]]) -> str:
    """Return the rows as CSV, in which a spreadsheet will run no cell as a formula."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    for row in rows:
        writer.writerow([_escape_formula(cell) for cell in row])
    return buffer.getvalue()


def _escape_formula(cell: str) -> str:
    """Put an apostrophe before a cell that begins as a formula does, unless it is a number."""
    if _NUMBER.fullmatch(cell) or _PERCENTAGE.fullmatch(cell):
        return cell
    if cell.lstrip().startswith(_FORMULA_PREFIXES):
        return "'" + cell
    return cell
