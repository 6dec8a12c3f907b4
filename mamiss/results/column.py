"""What any results give to `compare`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..pipeline import Plan
from ..report.names import flat

STAR_LEVELS = (0.1, 0.05, 0.01)


@dataclass(frozen=True)
class Column:
    """One fit in a table of several. Results of mamiss return it from ``__mamiss_column__``.

    Attributes
    ----------
    frame : as a `summary_frame`, with a count of ``stars``.
    facts : the lines below the estimates.
    uncalibrated : some optional term has errors that take the weights as fixed.
    references : each categorical's reference level.
    corrected : its tests and intervals are corrected for the shrinkage of some optional term.
    """

    frame: pd.DataFrame
    facts: Mapping[str, str]
    notes: Sequence[str] = ()
    uncalibrated: bool = False
    references: Mapping[str, Any] = field(default_factory=dict)
    corrected: bool = False


def usual_facts(response: str, rows: int, method: str, missing: str, errors: str) -> dict[str, str]:
    values = response, f"{rows:,}", method, missing, errors
    return dict(
        zip(("Response", "Rows used", "Method", "Missing", "Std. errors"), values, strict=True)
    )


def method_of(plan: Plan) -> str:
    return f"{plan.criterion.label} {'selection' if plan.select else 'average'}"


def starred(frame: pd.DataFrame) -> pd.DataFrame:
    stars = sum(frame["p_value"] < level for level in STAR_LEVELS)
    return flattened(frame.assign(stars=stars))


def flattened(frame: pd.DataFrame) -> pd.DataFrame:
    """With one name for each row, where its index has a level of the response too."""
    return frame.set_axis(pd.Index([*map(flat, frame.index)], dtype=object))
