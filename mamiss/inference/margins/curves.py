"""The predicted mean along one variable."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...checks import check_choice
from ...exceptions import MamissError, warn
from ...fitting.link import Link
from ..errors.pooling import Pooled
from ..identification.null_space import explanation
from .averages import Margins
from .caveats import held_fixed
from .rows import Margin, MarginRows, defined, quantile

_POINTS, _MOST_CURVES, _MOST_LEVELS = 41, 8, 40


def effect_curves(
    margins: Margins, variable: Any, by: Any, at: Any, level: Any, alpha: float
) -> tuple[dict[str, pd.DataFrame], bool]:
    """For each value of `by`, the mean and its limits; and whether the variable has levels.

    A response with levels has curves for each of them, or for those in `level`.
    """
    shown = _responses(margins, level)
    plan, j = margins.setup.plan, margins.place(variable, "plot_effect")
    if margins.setup.dataset.effects:
        raise MamissError(
            "Absorbed effects have no standard errors, so a predicted mean has no band. Use "
            "get_margeff(at=...), or put C(g) in the formula and in always=."
        )
    if by == variable:
        raise MamissError("by must name another variable than the one that is drawn.")
    levels, k = _few(margins, j, 2, _MOST_LEVELS), None if by is None else margins.place(by, "by")
    fixed = held_fixed(margins, [j] if k is None else [j, k])
    if fixed.tied:
        raise MamissError(next(iter(fixed.tied.values())))
    for text in (*margins.warnings, *fixed.warnings):
        warn(text)
    x = margins.rows[0].observed(j)[0]
    grid = (
        np.linspace(x.min(), x.max(), _POINTS) if levels is None else np.array([*levels.values()])
    )
    splits = {"": {}} if k is None else {name: {k: v} for name, v in _splits(margins, k).items()}
    base = {j: quantile(margins.rows[0], j, 0.5) if levels is None else grid[0]} | next(
        iter(splits.values())
    )

    link = plan.model.response_scale.interval_link
    relative = plan.model.response_scale.is_ratio

    def points(rows: MarginRows) -> Iterator[Margin]:
        origin = rows.shares @ rows.at(base).features if relative else None
        for split in splits.values():
            for value in grid:
                point = defined(rows.at({j: value, **split}), "the plot")
                if origin is None:
                    yield point.mean()
                else:
                    yield (
                        (contrast := point.shares @ point.features - origin) @ point.params,
                        contrast,
                    )

    with np.errstate(all="ignore"):  # what is not finite is explained below
        pooled, unestimable = margins.pooled(points, margins.set(at))
        if not relative:  # on the link's scale, the band stays within the possible means
            pooled = pooled.changed(partial(_on_link_scale, link))
        limits: Floats = np.sort(link.mean(np.column_stack(pooled.interval(alpha))), axis=1)
    curves = np.column_stack([link.mean(pooled.value), limits])
    if unestimable.margins.any():
        warn(
            "Part of the curve is not drawn, because the data cannot estimate it: "
            f"{explanation(unestimable.causes)}"
        )
    # Weak instruments give an unbounded band, which is no overflow.
    drawn = curves[:, :1] if pooled.tested.sets else curves
    if np.isinf(drawn).any() or np.isnan(curves[~unestimable.margins, 0]).any():
        warn(
            "Part of the curve or its band cannot be drawn: it is beyond the range of a float, or "
            f"the {link.name} link gives no mean there. Check for extreme values, also in at=."
        )
    parts, index = curves.reshape(-1, len(splits), len(grid), 3), [*(levels or ())] or grid
    return {
        "; ".join(filter(None, (response, name))): pd.DataFrame(part, index)
        for response, k in (shown or {"": 0}).items()
        for name, part in zip(splits, parts[k], strict=True)
    }, levels is not None


def _on_link_scale(link: Link, means: Pooled) -> Pooled:
    eta = link(means.value)
    return replace(means, value=eta, se=means.se / np.abs(link.slope(eta)))


def _responses(margins: Margins, level: Any) -> dict[str, int]:
    """The places of the response's levels that are asked for, by name."""
    places = {str(own): k for k, own in enumerate(margins.responses)}
    if level is None:
        return places
    if not places:
        raise MamissError("level serves an ordinal or multinomial response. Leave it out.")
    named = {own: name for own, name in zip(margins.responses, places, strict=True)}
    names = [named.get(own, str(own)) for own in (level if isinstance(level, list) else [level])]
    for name in names or [""]:
        check_choice("level", name, places)
    return {name: places[name] for name in names}


def _few(margins: Margins, j: int, numbers: int, most: int) -> dict[str, float] | None:
    """The levels of a categorical, or the values of a number that has only so many."""
    levels, values = margins.levels(j), np.unique(margins.rows[0].observed(j)[0])
    if levels is not None and len(levels) > most:
        raise MamissError(
            f"{margins.known[j].name!r} has {len(levels):,} levels, and the plot can show {most}. "
            "Merge levels, or draw one at a time with at=."
        )
    return {f"{v:g}": v for v in values} if levels is None and len(values) <= numbers else levels


def _splits(margins: Margins, j: int) -> dict[str, float]:
    quartiles = (quantile(margins.rows[0], j, share) for share in (0.25, 0.5, 0.75))
    return _few(margins, j, 4, _MOST_CURVES) or {f"{v:.4g}": v for v in quartiles}
