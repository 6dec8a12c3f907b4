"""Which rows a table or a plot shows, under which names, and to how many digits.

Summaries and plots take the options `keep`, `drop`, `labels` and `digits`. A `Layout` holds them
and applies them. `names.py` reads the names that they refer to.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Mask
from ..checks import check_count, counted, listing
from ..exceptions import MamissError
from .formats import format_number
from .labels import Leaders
from .names import check_labels, flat_name, matching_positions, readable, term_of

# These are round figures that keep a table to about a page. One with more rows than this is *long*.
_LONG_TABLE_ROWS = 40
# A long table leaves out the terms with more coefficients than this. The months of a year stay.
_MAX_TERM_ROWS = 12
# If it then still has more rows than this, only the first `_LONG_TABLE_ROWS` are shown.
_MAX_TABLE_ROWS = 80
# Far more decimals than a float has, so that only an absurd value is refused.
_MAX_DIGITS = 100


@dataclass(frozen=True)
class Layout:
    """The user's options for a table or a plot.

    Attributes
    ----------
    keep, drop : str, re.Pattern, list of those, or None
        The rows to show, in that order, and the rows to hide.
    labels : dict or None
        New names for coefficients and variables. Without it, tables keep the formula's own names.
    digits : int or None
        The number of decimals. By default it suits the size of each number.
    """

    keep: Any = None
    drop: Any = None
    labels: Any = None
    digits: int | None = None

    def __post_init__(self) -> None:
        if self.labels is not None:
            object.__setattr__(self, "labels", check_labels(self.labels))
        if self.digits is not None:
            check_count("digits", self.digits, least=0, most=_MAX_DIGITS)

    def name(self, name: str) -> str:
        """Return a name as a table shows it, which is unchanged unless the user gave `labels`."""
        if self.labels is None:
            return name
        return readable(name, self.labels)

    def readable(self, names: Sequence[Any]) -> list[str]:
        """Return names as a plot shows them, which is in words even without `labels`."""
        labels = {} if self.labels is None else self.labels
        return [readable(flat_name(name), labels) for name in names]

    def number(self, value: float) -> str:
        """Return a number as a table shows it. NaN is blank."""
        if self.digits is None or np.isnan(value):
            return format_number(value)
        return f"{value:z.{self.digits}f}"  # z drops the sign of what rounds to zero

    def also_dropping(self, names: Iterable[str]) -> Layout:
        """Return the layout that hides these coefficients too."""
        dropped = [self.drop] if isinstance(self.drop, str | re.Pattern) else self.drop or []
        return replace(self, drop=[*dropped, *names])

    def shown_positions(self, names: Sequence[Any]) -> list[int]:
        """Return the positions of the names that `keep` and `drop` leave, in the order to show."""
        names = [flat_name(name) for name in names]
        positions = list(range(len(names)))
        if self.keep is not None:
            positions = matching_positions(names, self.keep, option="keep")
        if self.drop is not None:
            dropped_positions = set(matching_positions(names, self.drop, option="drop"))
            positions = [i for i in positions if i not in dropped_positions]

        if names and not positions:
            raise MamissError("keep and drop leave nothing to show. Keep at least one row.")
        return positions

    def rows(self, frame: pd.DataFrame, excluded: Mask) -> tuple[pd.DataFrame, list[str]]:
        """Return the rows to print, renamed, and notes on those that a long table leaves out.

        `frame` has a row for each coefficient. `excluded` marks the coefficients that are in no
        candidate model with weight. A table whose rows were chosen by `keep` is never shortened.
        """
        positions = self.shown_positions(frame.index)
        frame = frame.iloc[positions]
        is_excluded = np.asarray(excluded)[positions]

        notes: list[str] = []
        if self.keep is None and len(frame) > _LONG_TABLE_ROWS:
            frame, notes = _shorten_long_table(frame, is_excluded)

        shown_names = [self.name(flat_name(name)) for name in frame.index]
        return frame.set_axis(shown_names), notes

    def leaders(self, leaders: Leaders) -> Leaders:
        """Return the leading candidates, with their terms renamed if the user gave `labels`."""
        if self.labels is None:
            return leaders

        term_names = np.array(self.readable(leaders.names), dtype=object)
        is_intercept = np.array(leaders.names) == "Intercept"
        candidate_labels = []
        for has_term in leaders.terms:
            label = " + ".join(term_names[has_term & ~is_intercept])
            candidate_labels.append(label if label else "1")  # as a formula writes the intercept
        return replace(leaders, labels=candidate_labels, names=list(term_names))


def _shorten_long_table(frame: pd.DataFrame, is_excluded: Mask) -> tuple[pd.DataFrame, list[str]]:
    """Return the table without its least useful rows, and notes that say what was left out.

    The coefficients without weight go first. While the table is too long, those of terms with many
    levels go next, and then the last rows.
    """
    notes = []
    if is_excluded.any():
        notes.append(f"Not listed: {counted(is_excluded.sum(), 'coefficient')} without weight.")
    frame = frame[~is_excluded]

    terms = [term_of(flat_name(name)) for name in frame.index]
    large_terms = [term for term, n_rows in Counter(terms).items() if n_rows > _MAX_TERM_ROWS]
    in_large_term = np.isin(terms, large_terms)
    if len(frame) > _LONG_TABLE_ROWS and in_large_term.any() and not in_large_term.all():
        notes.append(
            f"Not listed: the {in_large_term.sum():,} coefficients of {listing(large_terms)}. "
            "Name a term in keep= to see them."
        )
        frame = frame[~in_large_term]

    if len(frame) > _MAX_TABLE_ROWS:
        notes.append(
            f"Not listed: the last {len(frame) - _LONG_TABLE_ROWS:,} coefficients. Choose rows "
            "with keep=, or see summary_frame()."
        )
        frame = frame[:_LONG_TABLE_ROWS]
    return frame, notes
