"""Replacing imputed values that the formula rejects by nearby ones that it accepts.

An imputer that does not know the formula may give, say, a negative value to a variable inside a
logarithm. Such a value is replaced by a *donor*, which is an observed value of the same variable.
The donors are tried from the nearest outwards, until the formula accepts one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Mask
from ...exceptions import MamissError
from ...formula.coding import Coding
from ...intake.variables import Table
from ...spec.response import Response

# The donors are spread evenly over a variable's distinct values. Their number is a round figure:
# more would give a nearer replacement, but each may cost another evaluation of the term.
_N_DONORS = 64


class _Check(NamedTuple):
    """A part of the formula that can reject values.

    Attributes
    ----------
    label : str
        The part as it is written, such as ``np.log(x)``.
    sources : tuple of int
        The positions of the variables that it reads.
    rejects : callable
        Returns the mask of the rows of a table that it cannot take.
    """

    label: str
    sources: tuple[int, ...]
    rejects: Callable[[Table], Mask]


def repair(table: Table, values: Floats, coding: Coding, response: Response) -> list[str]:
    """Replace the rejected imputations in place, and return the labels of what rejected them.

    `table` has the variables with their gaps. `values` is a completion of it, of shape
    (n_rows, n_variables).
    """
    labels = []
    for check in _checks(coding, response):
        if _repair_for(check, table, values):
            labels.append(check.label)
    return list(dict.fromkeys(labels))


def _checks(coding: Coding, response: Response) -> Iterator[_Check]:
    """Yield a check for each factor that is computed by code, and one for the response."""
    for atom, factor in coding.factors.items():
        if factor.expression is not None:
            yield _Check(factor.label, factor.sources, partial(coding.rejected_rows, atom))

    def rejects_response(table: Table) -> Mask:
        _outcome, is_impossible = response.attempt(table)
        return is_impossible

    yield _Check(response.factor.label, response.factor.sources, rejects_response)


def _repair_for(check: _Check, table: Table, values: Floats) -> bool:
    """Change `values` until they pass one check, and return whether any change was needed."""
    imputed_variables = [j for j in check.sources if table.missing[:, j].any()]
    if not imputed_variables:
        return False

    was_clipped = False
    try:
        is_rejected = check.rejects(replace(table, values=values))
    except MamissError:
        # A spline refuses all the rows if a single one lies beyond its knots.
        _clip_to_observed_range(table, values, imputed_variables)
        was_clipped = True
        is_rejected = check.rejects(replace(table, values=values))

    rejected_rows = np.flatnonzero(is_rejected)
    donors = {
        j: _donors_nearest_first(table.values[:, j], values[rejected_rows, j])
        for j in imputed_variables
    }
    for attempt in range(_N_DONORS):
        # These are positions among `rejected_rows`, as are the rows of each array of donors.
        pending = np.flatnonzero(is_rejected[rejected_rows])
        if not len(pending):
            break
        pending_rows = rejected_rows[pending]
        for j in donors:
            is_gap = table.missing[pending_rows, j]
            values[pending_rows[is_gap], j] = donors[j][pending[is_gap], attempt]
        is_rejected[pending_rows] = check.rejects(replace(table, values=values).take(pending_rows))

    if is_rejected.any():
        names = ", ".join(repr(table.variables[j].name) for j in imputed_variables)
        raise MamissError(
            f"{check.label!r} rejects some imputed values of {names}, and also the observed values "
            "that were tried in their place. Add the term to the data as a column, so that it is "
            "imputed itself."
        )
    return was_clipped or len(rejected_rows) > 0


def _clip_to_observed_range(table: Table, values: Floats, variables: list[int]) -> None:
    observed = table.values[:, variables]
    lowest = np.nanmin(observed, axis=0)
    highest = np.nanmax(observed, axis=0)
    values[:, variables] = values[:, variables].clip(lowest, highest)


def _donors_nearest_first(column: Floats, targets: Floats) -> Floats:
    """Return the donors in order of distance from each target, as (n_targets, n_donors)."""
    distinct = np.unique(column[~np.isnan(column)])
    positions = np.linspace(0, len(distinct) - 1, _N_DONORS).round().astype(int)
    donors = distinct[positions]
    distances = np.abs(targets[:, None] - donors)
    return donors[np.argsort(distances, axis=1, kind="stable")]
