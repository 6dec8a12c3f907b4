"""Moving imputed values that the formula rejects to the nearest that it accepts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...arrays import Floats, Mask
from ...exceptions import MamissError
from ...formula.coding import Coding
from ...intake.variables import Table
from ...spec.response import Response

_DONORS = 64


def _checks(
    coding: Coding, response: Response
) -> Iterator[tuple[str, list[int], Callable[[Table], Mask]]]:
    for atom, factor in coding.factors.items():
        if factor.expression is not None:
            yield factor.label, list(factor.sources), partial(coding.rejects, atom)
    yield response.factor.label, list(response.factor.sources), lambda t: response.attempt(t)[1]


def repair(table: Table, values: Floats, coding: Coding, response: Response) -> list[str]:
    """Mend `values`, a completion of `table`, in place. Returns the terms that needed it."""
    mended = []
    for label, sources, rejects in _checks(coding, response):
        imputed = [j for j in sources if table.missing[:, j].any()]
        if not imputed:
            continue
        try:
            wrong = rejects(replace(table, values=values))
        except MamissError:  # a spline refuses all rows for one that is beyond its knots
            seen = table.values[:, imputed]
            values[:, imputed] = values[:, imputed].clip(np.nanmin(seen, 0), np.nanmax(seen, 0))
            wrong = rejects(replace(table, values=values))
            mended.append(label)
        rows = np.flatnonzero(wrong)
        mended += [label] * bool(len(rows))
        ranked = {j: _by_distance(table.values[:, j], values[rows, j]) for j in imputed}
        for step in range(_DONORS):
            waiting = np.flatnonzero(wrong[rows])
            if not len(waiting):
                break
            for j, donors in ranked.items():
                cells = waiting[table.missing[rows[waiting], j]]
                values[rows[cells], j] = donors[cells, step]
            wrong[rows[waiting]] = rejects(replace(table, values=values).take(rows[waiting]))
        if wrong.any():
            raise MamissError(
                f"{label!r} rejects imputed values even among the observed ones. Add the term "
                "to the data as a column, so that it is imputed itself."
            )
    return list(dict.fromkeys(mended))


def _by_distance(column: Floats, targets: Floats) -> Floats:
    """(targets, donors) observed values from across the range, the nearest first."""
    seen = np.unique(column[~np.isnan(column)])
    donors = seen[np.linspace(0, len(seen) - 1, _DONORS).round().astype(int)]
    return donors[np.argsort(np.abs(targets[:, None] - donors), axis=1, kind="stable")]
