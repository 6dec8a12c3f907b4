"""Tables of decisions, in which the first row that applies decides."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

Facts = TypeVar("Facts")
Choice = TypeVar("Choice")


@dataclass(frozen=True)
class Row(Generic[Facts, Choice]):
    """A condition on the facts of a fit, what it chooses, and the reason that a summary gives.

    The reason is a format string, in which ``fit`` stands for those facts.
    """

    applies: Callable[[Facts], object]
    choice: Choice
    reason: str


@dataclass(frozen=True)
class Decision(Generic[Choice]):
    """A choice and its reason. What the user chose has no reason."""

    choice: Choice
    reason: str = ""


def otherwise(fit: object) -> bool:
    """Return True. This is the condition of a table's last row."""
    return True


def decide(table: Sequence[Row[Facts, Choice]], fit: Facts) -> Decision[Choice]:
    """Return the decision of the first row that applies. No later condition is looked at."""
    row = next(row for row in table if row.applies(fit))
    return Decision(row.choice, row.reason.format(fit=fit))
