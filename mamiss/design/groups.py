"""The labels of groups and effects, as codes aligned with the rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints, Mask
from ..checks import counted, listing
from ..exceptions import MamissError
from ..fitting.effects.levels import Levels
from ..intake import hygiene
from ..intake.containers import per_row
from ..intake.rows import Source


@dataclass(frozen=True)
class Labels:
    """The `levels` of one column, or of the combinations of several."""

    columns: tuple[str, ...]
    levels: pd.Index

    @property
    def name(self) -> str:
        return "^".join(self.columns)

    def find(self, frame: pd.DataFrame) -> Ints:
        """(n,) the levels of new rows, with -1 for a gap or a new one."""
        own = [per_row(name, frame, "The formula").astype(object) for name in self.columns]
        keys = (
            pd.MultiIndex.from_arrays(own).to_flat_index()
            if len(own) > 1
            else pd.Index(own[0], dtype=object)
        )
        return self.levels.to_flat_index().astype(object).get_indexer(keys)

    def warnings(self) -> Iterator[str]:
        if len(self.columns) > 1:
            return
        if self.levels.inferred_type == "string":
            yield from hygiene.level_warnings(self.name, self.levels.tolist())
        elif (
            self.levels.dtype.kind == "f"
            and len(self.levels) > 50
            and (self.levels % 1 != 0).mean() > 0.9
        ):
            yield (
                f"{self.name!r} looks like a measurement, but each of its {len(self.levels):,} "
                "values is taken as a level of its own. If it is a regressor, put it before any "
                "'|'."
            )


def sorted_codes(values: pd.Series) -> tuple[Ints, pd.Index]:
    """Codes that do not depend on the order of the rows, with -1 for a gap."""
    try:
        codes, levels = pd.factorize(values, sort=True)
    except TypeError:  # labels that cannot be compared or hashed
        codes, levels = pd.factorize(values.map(str).where(values.notna()), sort=True)
    return codes, pd.Index(np.asarray(levels), tupleize_cols=False)


def read_labels(source: Source, given: Sequence[Any], option: str) -> tuple[Ints, Labels]:
    """(n,) codes for the combinations of these columns or arrays, with -1 if one is missing."""
    names_of_two = (
        isinstance(own, list | tuple) and len(own) == 2 != len(source.whole) for own in given
    )
    if any(names_of_two) or any(np.ndim(own) > 1 for own in given):
        raise MamissError(
            f"{option} takes one label for each row. For errors clustered in two ways, use "
            "fit(cov_type='cluster', cov_kwds={'groups': ['a', 'b']})."
        )
    columns = [source.values(own, option) for own in given]
    names = tuple(
        own if isinstance(own, str) else str(getattr(own, "name", None) or option) for own in given
    )
    parts = [sorted_codes(own) for own in columns]
    codes, levels = parts[0]
    for more, known in parts[1:]:
        both = pd.Series(codes * len(known) + more).where((codes >= 0) & (more >= 0))
        codes = sorted_codes(both)[0]
    if len(parts) > 1:
        first = np.unique(codes, return_index=True)[1][int(codes.min() < 0) :]
        levels = pd.MultiIndex.from_arrays([known[own[first]] for own, known in parts])
    return codes, Labels(names, levels)


def as_levels(codes: Sequence[Ints], labels: Sequence[Labels]) -> Levels | None:
    """Each effect gets one more level, the last, for the rows that have none of its own."""
    if not labels:
        return None
    sizes = [len(own.levels) + 1 for own in labels]
    return Levels.of([own % size for own, size in zip(codes, sizes, strict=True)], sizes)


def group_codes(labels: Any, source: Source, used: Ints, needed: Mask, option: str) -> Ints:
    """Integer labels for the `used` rows; those `needed` among them must have one."""
    values = source.values(labels, option).iloc[used]
    codes = pd.factorize(values)[0]
    absent = (codes < 0) & needed
    if absent.any():
        raise MamissError(
            f"{option} is missing in {counted(absent.sum(), 'row')} that the fit uses "
            f"({listing(values.index[absent], 3)}). Fill in the labels, or leave those "
            "rows out with subset=."
        )
    check_several(codes[needed], option)
    return codes


def check_several(codes: Ints, option: str) -> None:
    if not len(codes) or codes.min() == codes.max():
        raise MamissError(f"{option} must give at least two groups. Use finer labels.")
