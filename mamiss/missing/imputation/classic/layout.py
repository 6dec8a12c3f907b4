"""The scale on which variables are imputed, and the way back to their own types."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ....arrays import Floats, Ints
from ....intake.variables import Table


@dataclass(frozen=True)
class Slot:
    """One variable.

    A ``"class"`` is held as positions in `values`. A ``"log"`` is held as its
    logarithm, because the model uses it so or needs it to be positive.
    """

    name: str
    kind: Literal["real", "log", "count", "class"]
    values: Floats | None = None
    whole: bool = False
    numeric: bool = True

    @property
    def width(self) -> int:
        """Its columns as a predictor: one, or a dummy for each class but the first."""
        return 1 if self.values is None else len(self.values) - 1

    def encode(self, column: Floats) -> Floats:
        if self.values is not None:
            return np.where(np.isnan(column), np.nan, np.searchsorted(self.values, column))
        return np.log(column) if self.kind == "log" else column

    def decode(self, column: Floats) -> Floats:
        if self.values is not None:
            return self.values[column.astype(int)]
        if self.kind == "log":
            column = np.exp(np.clip(column, -200, 200))
        if self.whole:
            column = np.maximum(np.rint(column), self.kind == "log")
        return column


def learn_slots(table: Table, logged: Collection[str], boxed: Collection[str]) -> list[Slot]:
    slots = []
    for variable, column in zip(table.variables, table.values.T, strict=True):
        name, seen = variable.name, np.unique(column[~np.isnan(column)])
        whole = bool((seen >= 0).all() and (seen == np.rint(seen)).all())
        if variable.levels is not None or name in boxed or len(seen) <= 2:
            slots.append(Slot(name, "class", seen, numeric=variable.levels is None))
        elif name in logged and seen[0] > 0:
            slots.append(Slot(name, "log", whole=whole))
        else:
            slots.append(Slot(name, "count" if whole else "real", whole=whole))
    return slots


def owners(slots: Sequence[Slot]) -> Ints:
    """The variable behind each column of `expand`."""
    return np.repeat(np.arange(len(slots)), [slot.width for slot in slots])


def expand_one(column: Floats, slot: Slot) -> Floats:
    if slot.values is None:
        return column[:, None]
    dummies = column[:, None] == np.arange(1, len(slot.values))
    return np.where(np.isnan(column)[:, None], np.nan, dummies)


def expand(values: Floats, slots: Sequence[Slot]) -> Floats:
    """(n, d) numeric columns, with dummies for the classes and NaN in the gaps."""
    return np.hstack([expand_one(c, s) for c, s in zip(values.T, slots, strict=True)])


def class_shares(dummies: Floats) -> Floats:
    """Probabilities of all classes, from predictions of their dummies."""
    shares = np.clip(np.column_stack([1 - dummies.sum(axis=1), dummies]), 0, None)
    return shares / shares.sum(axis=1, keepdims=True)
