"""Decision tables, in which the first row that applies decides.

Each option that is left to "auto" is settled by such a table. A table reads an object that holds
the *facts* of a fit, and yields a choice together with the reason that the summary prints.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

Facts = TypeVar("Facts")
Choice = TypeVar("Choice")


@dataclass(frozen=True)
class Row(Generic[Facts, Choice]):
    """One rule of a decision table.

    Attributes
    ----------
    applies : callable
        The condition, as a function of the facts.
    choice : object
        What is chosen if the condition holds.
    reason : str
        The explanation for the summary. It is a format string, in which ``facts`` may be used, as
        in ``"there are {facts.n_rows} rows"``.
    """

    applies: Callable[[Facts], bool]
    choice: Choice
    reason: str = ""


@dataclass(frozen=True)
class Decision(Generic[Choice]):
    """A choice and its reason. The reason is empty if the user made the choice."""

    choice: Choice
    reason: str = ""


def otherwise(facts: object) -> bool:
    """Return True. This is the condition of a table's last row."""
    return True


def decide(table: Sequence[Row[Facts, Choice]], facts: Facts) -> Decision[Choice]:
    """Return the decision of the first row that applies.

    Later conditions are not evaluated, so a fact that is costly to measure belongs in a late row.
    """
    first_row = next(row for row in table if row.applies(facts))
    return Decision(first_row.choice, first_row.reason.format(facts=facts))
