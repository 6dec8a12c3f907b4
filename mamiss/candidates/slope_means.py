"""Finding the fixed terms that give each random slope of a mixed model its mean.

Random effects have a mean of zero. So the column that a random slope multiplies must be a linear
combination of the columns of every candidate, or else the slope's variance would take up its mean.
Usually the column is a fixed term itself. It may also be spanned by other terms, as ``t`` is by
``C(t)``. `usable.py` calls this module once, in planning.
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
_SPREAD_TOLERANCE = 1e-7
# So is one below this share of its size: some thousand times the precision of a float.
_SIZE_TOLERANCE = 1e-12


def with_slope_means(space: Space, design: Design, model: ModelSpec) -> Space:
    """Return the space in which every candidate spans the mean of each random slope.

    The terms that are needed become `always` terms. A list of formulas is checked, and not changed.
    The columns of `space` must be those of `design`.
    """
    slope_columns = model.random_slope_columns.tolist()
    formula = space.formula
    if formula.listed:
        for candidate, label in zip(listed_terms(formula), formula.labels, strict=True):
            for column in slope_columns:
                _mean_terms(space, design, column, candidate & space.allowed, formula_label=label)
        return space

    mean_terms = [_mean_terms(space, design, column, space.allowed) for column in slope_columns]
    return replace(
        space,
        always=space.with_margins(np.any(mean_terms, axis=0)),
        slope_means=tuple(tuple(np.flatnonzero(terms).tolist()) for terms in mean_terms),
    )


def _mean_terms(
    space: Space, design: Design, column: int, is_usable: Mask, formula_label: str | None = None
) -> Mask:
    """Return the mask of some usable terms that span a slope's column, or refuse the slope.

    `is_usable` is a mask of the terms. If they are those of one formula in a list, the error names
    it by its `formula_label`.
    """
    slope_term = space.term_of[column]
    if is_usable[slope_term] and space.live[column]:
        return np.arange(space.n_terms) == slope_term

    for trial_terms in _term_sets_to_try(space, design, slope_term, is_usable):
        terms = _spanning_terms(space, design, column, trial_terms, is_usable)
        if terms is None:
            continue
        # Fewer terms may have more rows, on which the combination must hold too.
        if _spanning_terms(space, design, column, terms, is_usable) is not None:
            return terms

    name = space.names[slope_term]
    of_formula = "" if formula_label is None else f" of {formula_label!r}"
    raise MamissError(
        f"{name!r} has a random slope, which needs a mean. Add {name} to the fixed "
        f"terms{of_formula} too, or terms of which it is a combination."
    )


def _term_sets_to_try(space: Space, design: Design, slope_term: int, is_usable: Mask) -> list[Mask]:
    """Return the sets of terms that might span a slope's column.

    Smaller sets come first, since all the terms together may have too few complete rows.
    """
    # First comes each single term whose name contains the slope's, as C(t) contains t.
    is_spelt_alike = np.array([space.names[slope_term] in name for name in space.names])
    single_terms = np.eye(space.n_terms, dtype=bool)[is_usable & is_spelt_alike]

    # Then come the terms that are observed wherever the slope's is, and last all the terms.
    patterns = design.patterns_of(slice(None))
    has_no_further_gaps = np.all(patterns[patterns[:, slope_term]], axis=0)
    return [*single_terms, is_usable & has_no_further_gaps, is_usable]


def _spanning_terms(
    space: Space, design: Design, column: int, trial_terms: Mask, is_usable: Mask
) -> Mask | None:
    """Return the mask of the trial terms of which a column is a combination, or None if it is none.

    The intercept may take part if it is usable. The rows are those that have all these columns.
    """
    trial_columns = space.columns(trial_terms)
    values = design.with_gaps(np.append(trial_columns, column))  # The slope's column is last.
    values = values[~np.any(np.isnan(values), axis=1)]

    has_intercept = space.intercept is not None and bool(is_usable[space.intercept])
    if len(values) <= len(trial_columns) + int(has_intercept):
        return None  # On so few rows, any column would be a combination.

    spread = np.linalg.norm(values[:, -1] - values[:, -1].mean())
    size = np.linalg.norm(values[:, -1])
    tolerance = _SPREAD_TOLERANCE * spread + _SIZE_TOLERANCE * size

    # Regress the slope's column on the trial columns, which are scaled to unit length.
    if has_intercept:
        values = values - values.mean(axis=0)
    lengths = np.linalg.norm(values[:, :-1], axis=0)
    X = values[:, :-1] / np.where(lengths > 0, lengths, 1.0)
    y = values[:, -1]
    loadings = np.linalg.lstsq(X, y, rcond=None)[0]
    if np.linalg.norm(y - X @ loadings) > tolerance:
        return None

    involved_columns = trial_columns[np.abs(loadings) > tolerance]
    return np.isin(np.arange(space.n_terms), space.term_of[involved_columns])
