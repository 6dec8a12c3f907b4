"""Find the variables whose marginal effects would mislead.

A marginal effect moves one variable, which is a column of the user's data, and holds the others
fixed. That has no meaning if absorbed (fixed) effects hide the variable, or if another variable is
a function of it. And it has no valid estimate or error if the variable separates the response.
`slopes.py` and `curves.py` turn what is found here into warnings and NaN.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from statsmodels.genmod.families import links

from ...arrays import Ints, Mask
from ...checks import listing
from ...fitting.effects.absorber import Absorber
from ...fitting.link import Link
from ...missing.imputation.domains import learn_domain
from ...missing.imputation.exact.detection import find_relations
from ..errors.calibrated import Calibrated
from .averages import GRADIENT_ROUNDING, Margins
from .rows import Margin, MarginRows

# Exact relations are sought among at most this round number of variables, to bound the time.
_MOST_SEARCHED = 200
# A column counts as absorbed if under this share of its norm is left, which allows for rounding.
_ABSORBED_REMAINDER = 1e-6


# Absorbed effects


def absorbed_variables(margins: Margins, positions: Sequence[int]) -> list[int]:
    """Return the variables whose own effect, or one of whose terms, the absorbed effects hide."""
    dataset = margins.setup.dataset
    levels = dataset.design.structure.effects
    if levels is None:
        return []

    absorbed = []
    for j in positions:
        values = dataset.table.values[dataset.used_rows, j]
        unfitted_columns = _columns_without_coefficient(margins, j)
        # Each row of this matrix is one column to test.
        columns = np.vstack([values, dataset.design.with_gaps(unfitted_columns).T])
        rows = np.flatnonzero(~np.isnan(columns).any(axis=0))
        columns = columns[:, rows] - columns[:, rows].mean(axis=1, keepdims=True)

        norms_before = np.linalg.norm(columns, axis=1)
        Absorber(levels.take(rows), np.ones(len(rows))).remove(columns)
        norms_after = np.linalg.norm(columns, axis=1)
        if (norms_after < _ABSORBED_REMAINDER * norms_before).any():
            absorbed.append(j)
    return absorbed


def _columns_without_coefficient(margins: Margins, j: int) -> Ints:
    """Return the columns of the terms that read variable `j`, but have no coefficient."""
    coding = margins.coding
    terms = []
    for t, term in enumerate(coding.formula.terms):
        reads_variable = any(j in coding.factors[atom].sources for atom in term)
        if reads_variable and t not in margins.terms:
            terms.append(t)
    return np.flatnonzero(np.isin(coding.term_of, terms))


# Separation


class Separation(NamedTuple):
    """The effects that change a column which separates the response.

    Attributes
    ----------
    is_complete : ndarray of shape (n_effects,)
        The column predicts the response perfectly in all rows.
    is_partial : ndarray of shape (n_effects,)
        It does so in some rows, so that its coefficient is infinite.
    """

    is_complete: Mask
    is_partial: Mask


def find_separation(
    margins: Margins, effects: Sequence[Callable[[MarginRows], Margin]], rows: MarginRows
) -> Separation:
    """Return which effects change a column that separates the response, wholly or partly."""
    identification = margins.identification
    no_effects = np.zeros(len(effects), dtype=bool)
    if identification is None:
        return Separation(no_effects, no_effects)

    is_infinite = identification.infinite
    if isinstance(margins.inference, Calibrated):
        # Calibrated errors come from the model with all terms, so its coefficients count too.
        is_infinite = is_infinite | identification.infinite_in(margins.inference.union.estimates)
    if not (is_infinite.any() or identification.separating.any()):
        return Separation(no_effects, no_effects)

    # Under the identity link, an effect's gradient is the mean change in each column.
    linear_rows = replace(rows, link=Link(links.Identity()), params=np.zeros(rows.X.shape[1]))
    with np.errstate(all="ignore"):
        changes = np.abs([effect(linear_rows)[1] for effect in effects])
    changes_column = changes > GRADIENT_ROUNDING * changes.max(axis=1, keepdims=True)
    involves_param = changes_column[:, margins.setup.dataset.layout.columns]
    return Separation(
        is_complete=np.any(involves_param[:, identification.separating], axis=1),
        is_partial=np.any(involves_param[:, is_infinite], axis=1),
    )


# Variables that are functions of others


@dataclass(frozen=True)
class HeldFixed:
    """What is held fixed although it depends on a variable that moves.

    Attributes
    ----------
    warnings : list of str
        A warning for each such variable or relation.
    tied : dict
        The positions of the variables whose effects this makes wrong, each with its warning.
    """

    warnings: list[str]
    tied: dict[int, str]


def find_held_fixed(margins: Margins, positions: Sequence[int]) -> HeldFixed:
    """Return what fails to follow when one of the variables at these positions moves.

    One kind is a variable that the formula computes from whole columns, such as a lag or a rank.
    The other is a column of the data that is an exact function of others, such as a stored square.
    """
    moved_names = {margins.all_variables[j].name for j in positions}
    warnings = []
    other_positions = []
    for name, j in margins.variable_positions.items():
        moved_sources = _all_sources(margins, name) & moved_names
        if moved_sources:
            warnings.append(
                f"{name!r} is computed once from the whole column, so it is held fixed while "
                f"{listing(sorted(moved_sources))} changes. For it to follow, write it row by row, "
                "as in pd.cut(x, [0, 30, 60]) or center(x)."
            )
        else:
            other_positions.append(j)

    tied: dict[int, str] = {}
    for members, immovable in _exact_relations(margins, other_positions):
        if not set(members) & set(positions):
            continue
        warning = _relation_warning(margins, members, immovable)
        warnings.append(warning)
        for j in immovable:
            if j in positions:
                tied[j] = warning
    return HeldFixed(warnings, tied)


def _all_sources(margins: Margins, name: str) -> set[str]:
    """Return the variables from which the formula computes this one, directly or through others."""
    recipes = margins.setup.dataset.recipes
    if name not in recipes:
        return set()
    sources = set(recipes[name].sources)
    for source in recipes[name].sources:
        sources |= _all_sources(margins, source)
    return sources


def _exact_relations(
    margins: Margins, positions: list[int]
) -> Iterator[tuple[list[int], list[int]]]:
    """Yield the variables of each exact relation, and those of them that cannot move alone.

    In a relation, a child is a function of its parents, and as a rule none can move alone. If the
    child is a step function, such as a treatment given above a cutoff, both keep their effects:
    the child's is the jump, and the parent's is the slope between jumps. Any other child with two
    values, such as treated * post, keeps its effect as a switch, but its parents lose theirs.
    """
    if not 1 < len(positions) <= _MOST_SEARCHED:
        return
    dataset = margins.setup.dataset
    values = dataset.table.values[dataset.used_rows][:, positions]
    domains = []
    for j, column in zip(positions, values.T, strict=True):
        is_categorical = margins.levels(j) is not None
        domains.append(learn_domain(column, is_categorical))

    for relation in find_relations(values, domains, response=(), auxiliary=(), everywhere=True):
        child = values[:, relation.child]
        is_dummy = len(np.unique(child[~np.isnan(child)])) <= 2
        immovable: tuple[int, ...]
        if relation.steps:
            immovable = ()
        elif is_dummy:
            immovable = relation.parents
        else:
            immovable = relation.members
        yield [positions[k] for k in sorted(relation.members)], [positions[k] for k in immovable]


def _relation_warning(margins: Margins, members: list[int], immovable: list[int]) -> str:
    if immovable:
        consequence = (
            f"no effect is given for {listing(margins.all_variables[j].name for j in immovable)}"
        )
    else:
        consequence = "their effects must be read together"
    return (
        f"{listing(margins.all_variables[j].name for j in members)} are tied by an exact relation. "
        f"Each would be held fixed while another changes, so {consequence}. Write the one "
        "that is derived in the formula, as in I(x**2) or a:b."
    )
