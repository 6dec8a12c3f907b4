"""The description of one fit as a column of the table that `compare` prints.

Each kind of result builds a `Column` of itself, so `compare` need not know which kinds there are.
A *fact* is a labelled line of text below the estimates, such as the number of rows used. An
*optional* term is one that some candidates lack, so that averaging shrinks its coefficient.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..pipeline import Plan
from ..report.names import flat_name

# An estimate gets one star for each of these customary levels at which it is significant.
STAR_LEVELS = (0.1, 0.05, 0.01)


@dataclass(frozen=True)
class Column:
    """One fit in a table of several. Results of mamiss return it from ``__mamiss_column__``.

    Attributes
    ----------
    frame : DataFrame
        The estimates: ``coef``, ``std_err``, ``ci_lower``, ``ci_upper`` and the number of
        ``stars``. A ``weight`` of zero, if there is that column, marks an excluded coefficient.
    facts : dict of str to str
        The lines below the estimates, by their titles.
    figures : dict of str to float
        The mean response, and R² or its analogue, by their titles.
    notes : list of str
        The caveats to print below the table.
    has_uncalibrated_errors : bool
        Whether some optional term has standard errors that take the weights as fixed.
    is_corrected : bool
        Whether the tests and intervals are corrected for the shrinkage of some optional term.
    reference_levels : dict
        The reference level of each categorical.
    absorbed : list of str
        The names of the absorbed effects, which are controls without coefficients.
    """

    frame: pd.DataFrame
    facts: Mapping[str, str]
    figures: Mapping[str, float] = field(default_factory=dict)
    notes: Sequence[str] = ()
    has_uncalibrated_errors: bool = False
    is_corrected: bool = False
    reference_levels: Mapping[str, Any] = field(default_factory=dict)
    absorbed: Sequence[str] = ()


def basic_facts(
    *, response: str, n_rows: int, method: str, missing: str, errors: str
) -> dict[str, str]:
    """Return the lines that stand below the estimates of every kind of fit."""
    return {
        "Response": response,
        "Rows used": f"{n_rows:,}",
        "Method": method,
        "Missing": missing,
        "Std. errors": errors,
    }


def method_label(plan: Plan) -> str:
    """Return the name of the method, such as "AIC average" or "BIC selection"."""
    procedure = "selection" if plan.select else "average"
    return f"{plan.criterion.label} {procedure}"


def with_stars(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a table of estimates with a flat index, and the stars that its p-values earn."""
    n_stars = sum(frame["p_value"] < level for level in STAR_LEVELS)
    return with_flat_index(frame.assign(stars=n_stars))


def with_flat_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with one string as the label of each row.

    A multinomial model labels its rows by pairs of a level of the response and a name. Such a pair
    becomes ``"[level] name"``.
    """
    names = [flat_name(label) for label in frame.index]
    return frame.set_axis(pd.Index(names, dtype=object))
