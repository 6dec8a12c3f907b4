"""The fixed terms that give each random slope its mean.

Random effects have a mean of zero. So a slope's column must be a combination of the columns of
every candidate, or else the slope's variance would take up its mean.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Mask
from ..design.matrix import Design
from ..exceptions import MamissError
from ..spec.model import ModelSpec
from .space import Space, listed_terms

# Below this share of a column's spread, a remainder is rounding. It is the tolerance of R's lm.
_NEGLIGIBLE = 1e-7
# So is one below this share of its size: some thousand times the precision of a float.
_ROUNDING = 1e-12


def with_slope_means(space: Space, design: Design, model: ModelSpec) -> Space:
    """Return the space in which every candidate spans the mean of each random slope.

    The columns of `space` are those of `design`. A list of formulas is checked, and not changed.
    """
    if space.formula.listed:
        for terms, label in zip(listed_terms(space.formula), space.formula.labels, strict=True):
            for column in model.sloped.tolist():
                _mean_terms(space, terms & space.allowed, design, column, f" of {label!r}")
        return space
    means = [_mean_terms(space, space.allowed, design, j, "") for j in model.sloped.tolist()]
    return replace(
        space,
        always=space.with_margins(np.any(means, axis=0)),
        slope_means=tuple(tuple(np.flatnonzero(terms).tolist()) for terms in means),
    )


def _mean_terms(space: Space, usable: Mask, design: Design, column: int, where: str) -> Mask:
    """Return those of the `usable` (T,) terms that span a slope's column, or refuse the slope."""
    term = space.term_of[column]
    if usable[term] and space.live[column]:
        return np.arange(len(usable)) == term
    # Smaller sets come first, since all the terms together may have too few complete rows.
    observed = design.patterns_of(slice(None))
    no_further_gaps = observed[observed[:, term]].all(axis=0)
    one_at_a_time = np.eye(len(usable), dtype=bool)[usable & _spelt_alike(space, term)]
    for tried in (*one_at_a_time, usable & no_further_gaps, usable):
        terms = _spanning(space, tried, usable, design, column)
        # Fewer terms may have more rows, on which the combination must hold too.
        if terms is not None and _spanning(space, terms, usable, design, column) is not None:
            return terms
    name = space.names[term]
    raise MamissError(
        f"{name!r} has a random slope, which needs a mean. Add {name} to the fixed terms{where} "
        "too, or terms of which it is a combination."
    )


def _spelt_alike(space: Space, term: int) -> Mask:
    """Return which terms contain the name of this one, as C(t) contains t."""
    return np.array([space.names[term] in name for name in space.names])


def _spanning(space: Space, terms: Mask, usable: Mask, design: Design, column: int) -> Mask | None:
    """Return those of the `terms` (T,) that a column is a combination of, or None if it is none.

    The intercept may help if it is `usable`. The rows are those that have all these columns.
    """
    columns = space.columns(terms)
    values = design.with_gaps(np.append(columns, column))
    values = values[~np.isnan(values).any(axis=1)]
    centred = space.intercept is not None and bool(usable[space.intercept])
    if len(values) <= len(columns) + centred:  # any column would be a combination
        return None
    target = values[:, -1]
    tolerance = _NEGLIGIBLE * np.linalg.norm(target - target.mean())
    tolerance += _ROUNDING * np.linalg.norm(target)
    if centred:
        values = values - values.mean(axis=0)
    sizes = np.linalg.norm(values[:, :-1], axis=0)
    X = values[:, :-1] / np.where(sizes > 0, sizes, 1.0)
    loadings = np.linalg.lstsq(X, values[:, -1], rcond=None)[0]
    if np.linalg.norm(values[:, -1] - X @ loadings) > tolerance:
        return None
    involved = space.term_of[columns[np.abs(loadings) > tolerance]]
    return np.isin(np.arange(len(terms)), involved)
