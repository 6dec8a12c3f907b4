"""Which rows a table or a plot shows, under which names and to how many digits."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Mask
from ..checks import check_count, counted, listing
from ..exceptions import MamissError
from .formats import number
from .labels import Leaders
from .names import flat, matching, read_labels, readable, term_of

_LONG, _MANY_LEVELS, _MOST_ROWS = 40, 12, 80


@dataclass(frozen=True)
class Layout:
    """The user's options. Without `labels`, tables keep the formula's own names."""

    keep: Any = None
    drop: Any = None
    labels: Any = None
    digits: int | None = None

    def __post_init__(self) -> None:
        if self.labels is not None:
            object.__setattr__(self, "labels", read_labels(self.labels))
        if self.digits is not None:
            check_count("digits", self.digits, least=0, most=100)

    def name(self, name: str) -> str:
        return name if self.labels is None else readable(name, self.labels)

    def readable(self, names: Sequence[Any]) -> list[str]:
        return [readable(flat(name), self.labels or {}) for name in names]

    def number(self, value: float) -> str:
        return (
            number(value) if self.digits is None or np.isnan(value) else f"{value:z.{self.digits}f}"
        )

    def places(self, names: Sequence[Any]) -> list[int]:
        names = list(map(flat, names))
        kept = range(len(names)) if self.keep is None else matching(names, self.keep, "keep")
        dropped = set() if self.drop is None else set(matching(names, self.drop, "drop"))
        places = [i for i in kept if i not in dropped]
        if names and not places:
            raise MamissError("keep and drop leave nothing to show. Keep at least one row.")
        return places

    def rows(self, frame: pd.DataFrame, excluded: Mask) -> tuple[pd.DataFrame, list[str]]:
        """The rows to print, renamed, and notes on those that a long table leaves out."""
        places, notes = self.places(frame.index), []
        frame, excluded = frame.iloc[places], np.asarray(excluded)[places]
        if self.keep is None and len(frame) > _LONG:
            if excluded.any():
                notes.append(
                    f"Not listed: {counted(excluded.sum(), 'coefficient')} without weight."
                )
            frame, more = _folded(frame[~excluded])
            notes += more
        return frame.set_axis([self.name(flat(name)) for name in frame.index]), notes

    def leaders(self, leaders: Leaders) -> Leaders:
        if self.labels is None:
            return leaders
        names = np.array(self.readable(leaders.names), dtype=object)
        shown = np.array(leaders.names) != "Intercept"
        labels = [" + ".join(names[terms & shown]) or "1" for terms in leaders.terms]
        return replace(leaders, labels=labels, names=list(names))


def _folded(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    terms, notes = [term_of(flat(name)) for name in frame.index], []
    large = [term for term, count in Counter(terms).items() if count > _MANY_LEVELS]
    hidden = np.isin(terms, large)
    if len(frame) > _LONG and hidden.any() and not hidden.all():
        notes.append(
            f"Not listed: the {hidden.sum():,} coefficients of {listing(large)}. Name a term in "
            "keep= to see them."
        )
        frame = frame[~hidden]
    if len(frame) > _MOST_ROWS:
        notes.append(
            f"Not listed: the last {len(frame) - _LONG:,} coefficients. Choose rows with keep=, or "
            "see summary_frame()."
        )
        frame = frame[:_LONG]
    return frame, notes
