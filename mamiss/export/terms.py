"""The terms of a stored predictor, computed for new rows.

A *variable* is a column of the rows, or is derived from others. A *factor* is code on variables,
which gives numbers or else a dummy for every level. A *term* has all products of its factors'
columns, so the file needs no contrasts.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..checks import counted, listing, suggestion
from ..design.gaps.regions import Region, rows_in
from ..exceptions import MamissError, warn
from ..formula.code.recipes import not_a_column, report_edges, without_gaps
from ..formula.portable.vocabulary import columns_in, constant, evaluate, nodes
from ..intake.hygiene import ENORMOUS
from ..intake.variables import Variable, find_levels, read_like, warn_of_new_values
from .file import numbers, places

_MOST_COLUMNS = 2**17
_TYPES: dict[str, Callable[[str, Any], Variable]] = {
    "number": lambda name, _: Variable(name, "number"),
    "single": lambda name, _: Variable(name, "number", dtype=np.float32),
    "boolean": lambda name, _: Variable(name, "boolean", (False, True)),
    "label": lambda name, levels: Variable(
        name, "text", constant(levels or ["list"]), dtype=object
    ),
    "date": lambda name, _: Variable(name, "date", ()),
    "ordered": lambda name, levels: Variable(name, "category", constant(levels), True),
}


def variable_of(entry: Mapping[str, Any]) -> Variable:
    return _TYPES[entry["type"]](str(entry["name"]), entry.get("levels"))


def read_column(frame: pd.DataFrame, variable: Variable, warns: bool = False) -> pd.Series:
    table = read_like(frame, [variable], "The model")
    if warns:
        warn_of_new_values(variable, table.variables[0])
    if table.variables[0].levels == ():
        return pd.Series([None] * len(frame), dtype=object)
    return table.series(0, np.ones(len(frame), dtype=bool))


@contextmanager
def explaining(label: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):  # reported afterwards, with the rows
            yield
    except MamissError:
        raise
    except Exception as error:  # pandas raises many kinds for columns of the wrong type
        raise MamissError(
            f"Cannot evaluate {label!r}: {type(error).__name__}. Give its columns the types that "
            "they had in the fit."
        ) from error


def on_rows(code: Any, column: Callable[[str], pd.Series], gaps: bool = False) -> tuple[Any, Mask]:
    """The value of some code on the rows that have its variables, or with `gaps` on all."""
    given = {name: column(name) for name in columns_in(code)}
    rows: Mask = np.all([series.notna() | gaps for series in given.values()], axis=0)
    if not rows.any():
        return None, rows
    known = {name: series[rows].reset_index(drop=True) for name, series in given.items()}
    return evaluate(code, known.__getitem__), rows


def derived(entry: Mapping[str, Any], column: Callable[[str], pd.Series]) -> pd.Series:
    found, rows = on_rows(entry["code"], column, entry["sees_gaps"])
    known = pd.Series(found, dtype=object).set_axis(np.flatnonzero(rows))
    return known.reindex(range(len(rows)))


@dataclass(frozen=True)
class StoredFactor:
    """Code with `width` columns. If it has `values`, each lights the dummy that `codes` gives."""

    label: str
    code: Any
    width: int
    values: tuple[Any, ...] | None
    codes: Ints

    @classmethod
    def of(cls, entry: Mapping[str, Any]) -> StoredFactor:
        values = constant(entry["values"]) if "values" in entry else None
        width = int(numbers(entry["width"]))
        codes = places(entry.get("codes", []), width)
        if width < 0 or len(codes) != len(values or ()):
            raise ValueError("a factor's levels do not match")
        return cls(str(entry["label"]), entry["code"], width, values, codes)

    def columns(self, column: Callable[[str], pd.Series]) -> tuple[Floats, Mask, list[Any]]:
        """(n, width) with NaN in the gaps; the rows where it is undefined; and any new levels."""
        with explaining(self.label):
            found, rows = on_rows(self.code, column)
            block, unseen = np.full((len(rows), self.width), np.nan), []
            undefined = np.zeros(len(rows), dtype=bool)
            if found is not None and self.values is None:
                block[rows] = np.asarray(found, dtype=float).reshape(rows.sum(), self.width)
                undefined = rows & ~(np.abs(block) < ENORMOUS).all(axis=1)
            elif found is not None:
                which, levels = pd.factorize(found)
                known = find_levels(self.values or (), levels.tolist())
                codes = np.append(np.append(self.codes, -1)[known], -1)[which, None]
                block[rows] = np.where(codes < 0, np.nan, codes == np.arange(self.width))
                undefined[rows], unseen = which < 0, levels[known < 0].tolist()
        block[undefined] = np.nan
        return block, undefined, unseen


class StoredTerms:
    """The variables, factors and terms of a file.

    Attributes
    ----------
    inputs : the variables that the factors read, in the order of an array's columns.
    terms, offsets : places among the `factors`.
    bounds : where each term's columns start.
    """

    def __init__(self, content: Mapping[str, Any]) -> None:
        self._entries: dict[str, Mapping[str, Any]] = {}
        for entry in content["variables"]:
            if "code" in entry:
                self._check(entry["code"])
            self._entries[entry["name"]] = entry
        self._variables = {name: variable_of(entry) for name, entry in self._entries.items()}
        self._ranges = {n: numbers(e["range"], 2) for n, e in self._entries.items() if "range" in e}
        self.inputs = [self._variables[name].name for name in content["inputs"]]
        self.factors = list(map(StoredFactor.of, content["factors"]))
        for factor in self.factors:
            self._check(factor.code)
        self.terms = [places(term["factors"], len(self.factors)) for term in content["terms"]]
        self.offsets = places(content["offsets"], len(self.factors))
        self._unfitted = [*map(_read_region, content.get("unfitted", []))]
        for region in self._unfitted:
            self._check(["column", region.variable])
            self._check(["column", region.lacks or region.variable])
        widths = [prod(self.factors[f].width for f in term) for term in self.terms]
        if sum(widths) + sum(factor.width for factor in self.factors) > _MOST_COLUMNS:
            raise ValueError("its terms have too many columns")
        self.bounds = np.cumsum([0, *widths], dtype=np.int64)

    def _check(self, code: Any) -> None:
        if not (names := columns_in(code)) or set(names) - self._entries.keys():
            raise ValueError("a term reads an unknown variable")

    @property
    def columns(self) -> list[str]:
        """Those that new rows need."""
        return [name for name, entry in self._entries.items() if "code" not in entry]

    def read(self, frame: pd.DataFrame, lenient: bool) -> tuple[list[Floats], Mask]:
        """Each factor's columns, and the rows in which one is undefined.

        If `lenient`, terms see numbers within their ranges, and a new level is a gap.
        """
        rows = _Rows(self._entries, self._variables, frame)
        unfitted = rows_in(self._unfitted, rows.column, len(frame))

        def column(name: str) -> pd.Series:
            # A level that was left out would otherwise be refused as unknown.
            return rows.column(name).mask(unfitted) if unfitted.any() else rows.column(name)

        def clipped(name: str) -> pd.Series:
            series = rows.column(name)
            return series.clip(*self._ranges[name]) if name in self._ranges else series

        blocks, lost = [], unfitted.copy()
        for f, factor in enumerate(self.factors):
            block, undefined, unseen = factor.columns(column)
            if lenient and f not in self.offsets and factor.values is None:
                beyond, (block, undefined, _) = undefined, factor.columns(clipped)
                if all(node[0] != "bspline" for node in nodes(factor.code)):
                    _warn_of_impossible(factor, beyond & ~undefined, frame.index)
            if unseen:
                _report_levels(factor, unseen, lenient)
            if undefined.any():
                warn(
                    f"The prediction is NaN for {counted(undefined.sum(), 'row')} of {len(lost):,} "
                    f"in which {factor.label!r} is infinite or undefined (rows "
                    f"{listing(frame.index[undefined], 3)})."
                )
            blocks.append(block)
            lost |= undefined
        report_edges(rows.edges, frame.index)
        return blocks, lost

    def matrix(self, blocks: Sequence[Floats], count: int) -> Floats:
        """(count, columns) all the terms. In a product, the first factor varies fastest."""
        found = [np.ones((count, 0))]
        for term in self.terms:
            product = np.ones((count, 1))
            for f in term:
                width = blocks[f].shape[1] * product.shape[1]
                product = (blocks[f][:, :, None] * product[:, None, :]).reshape(count, width)
            found.append(product)
        return np.hstack(found)


def _read_region(entry: Mapping[str, Any]) -> Region:
    if "levels" in entry:
        return Region(str(entry["variable"]), tuple(constant(entry["levels"])))
    low, high = numbers(entry["range"], 2)
    return Region(str(entry["variable"]), fitted_range=(low, high), lacks=str(entry["lacks"]))


class _Rows:
    """Reads or derives each variable of a frame once. `edges` are the rows that lags lose."""

    def __init__(
        self, entries: Mapping[str, Any], variables: Mapping[str, Variable], frame: pd.DataFrame
    ) -> None:
        self._entries, self._variables, self._frame = entries, variables, frame
        self._found, self.edges = dict[str, pd.Series](), dict[str, Mask]()

    def column(self, name: str) -> pd.Series:
        if name not in self._found:
            variable = self._variables[name]
            given = self._frame if name in self._frame.columns else self._derive(name)
            self._found[name] = read_column(given, variable, warns=variable.kind == "text")
        return self._found[name]

    def _derive(self, name: str) -> pd.DataFrame:
        entry = self._entries[name]
        if "code" not in entry:
            raise not_a_column(name, set(self._frame.columns) - self._entries.keys())
        with explaining(name):
            found = derived(entry, self.column)
            if any(node[0] in ("shift", "rolling") for node in nodes(entry["code"])):
                full = derived(entry, lambda v: without_gaps(self.column(v), self.edges.get(v)))
                self.edges[name] = (full.isna() & found.isna()).to_numpy()
        return found.set_axis(self._frame.index).to_frame(name)


def _report_levels(factor: StoredFactor, unseen: list[Any], lenient: bool) -> None:
    known = factor.values or ()
    text = f"{factor.label!r} has levels that the fit has not seen: {listing(unseen)}."
    text += suggestion(unseen[0], known)
    if not lenient:
        raise MamissError(
            f"{text} Recode them as one of {listing(known)}, or set them to NaN to treat them as "
            "missing."
        )
    warn(f"{text} They count as gaps.")


def _warn_of_impossible(factor: StoredFactor, rows: Mask, index: pd.Index) -> None:
    if rows.any():
        warn(
            f"{factor.label!r} is undefined in rows {listing(index[rows], 3)}, so the nearest "
            "fitted value is used. If that is a code for a missing value, set it to NaN."
        )
