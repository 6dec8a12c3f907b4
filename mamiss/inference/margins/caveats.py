"""Variables whose margins would mislead: they cannot move alone, or they separate the response."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from statsmodels.genmod.families import links

from ...arrays import Mask
from ...checks import listing
from ...fitting.effects.absorber import Absorber
from ...fitting.link import Link
from ...missing.imputation.domains import learn_domain
from ...missing.imputation.exact.detection import find_relations
from ..errors.calibrated import Calibrated
from .averages import Margins
from .rows import Margin, MarginRows

_MOST_SEARCHED, _ABSORBED = 200, 1e-6
_ROUNDING = 1e-8


def absorbed(margins: Margins, places: Sequence[int]) -> list[int]:
    """The variables whose own effect, or one of whose terms, the absorbed effects hide."""
    dataset, coding = margins.setup.dataset, margins.coding
    design, lost = dataset.design, []
    if design.structure.effects is None:
        return []
    for j in places:
        values = dataset.table.values[dataset.used, j]
        terms = [
            t
            for t, term in enumerate(coding.formula.terms)
            if any(j in coding.factors[atom].sources for atom in term) and t not in margins.terms
        ]
        columns = np.vstack(
            [values, design.with_gaps(np.flatnonzero(np.isin(coding.term_of, terms))).T]
        )
        rows = np.flatnonzero(~np.isnan(columns).any(axis=0))
        columns = columns[:, rows] - columns[:, rows].mean(axis=1, keepdims=True)
        before = np.linalg.norm(columns, axis=1)
        Absorber(design.structure.effects.take(rows), np.ones(len(rows))).remove(columns)
        if (np.linalg.norm(columns, axis=1) < _ABSORBED * before).any():
            lost.append(j)
    return lost


def separated(
    margins: Margins, effects: Sequence[Callable[[MarginRows], Margin]], rows: MarginRows
) -> tuple[Mask, Mask]:
    """Return which effects change a column that separates the response wholly, and partly."""
    identification, inference = margins.identification, margins.inference
    none = np.zeros(len(effects), dtype=bool)
    if identification is None:
        return none, none
    infinite = identification.infinite
    if isinstance(inference, Calibrated):
        infinite = infinite | identification.infinite_in(inference.union.estimates)
    if not (infinite.any() or identification.separating.any()):
        return none, none
    # Under the identity link, an effect's gradient is the mean change in each column.
    linear = replace(rows, link=Link(links.Identity()), params=np.zeros(rows.X.shape[1]))
    with np.errstate(all="ignore"):
        changes = np.abs([effect(linear)[1] for effect in effects])
    changed = changes > _ROUNDING * changes.max(axis=1, keepdims=True)
    changed = changed[:, margins.setup.dataset.layout.columns]
    return changed[:, identification.separating].any(axis=1), changed[:, infinite].any(axis=1)


@dataclass(frozen=True)
class HeldFixed:
    """The `warnings` of variables that stay put while their source moves.

    `tied` are the places of the variables whose effects this makes wrong, each with the reason.
    """

    warnings: list[str]
    tied: dict[int, str]


def held_fixed(margins: Margins, places: Sequence[int]) -> HeldFixed:
    """Return what stays put while one of the variables at these `places` moves."""
    moved, recipes = {margins.known[j].name for j in places}, margins.setup.dataset.recipes

    def sources(name: str) -> set[str]:
        inputs = set(recipes[name].sources) if name in recipes else set()
        return inputs.union(*map(sources, inputs))

    derived = {name: moving for name in margins.variables if (moving := sources(name) & moved)}
    warnings = [
        f"{name!r} is computed once from the whole column, so it is held fixed while "
        f"{listing(sorted(inputs))} changes. For it to follow, write it row by row, as in "
        "pd.cut(x, [0, 30, 60]) or center(x)."
        for name, inputs in derived.items()
    ]
    stored = [j for name, j in margins.variables.items() if name not in derived]
    tied: dict[int, str] = {}
    for members, immovable in _stored_relations(margins, stored):
        if not set(members) & set(places):
            continue
        consequence = "their effects must be read together"
        if immovable:
            consequence = f"{listing(margins.known[j].name for j in immovable)} gets no effect"
        warnings.append(
            f"{listing(margins.known[j].name for j in members)} are tied by an exact relation. "
            f"Each would be held fixed while another changes, so {consequence}. Write the one "
            "that is derived in the formula, as in I(x**2) or a:b."
        )
        tied |= {j: warnings[-1] for j in immovable if j in places}
    return HeldFixed(warnings, tied)


def _stored_relations(margins: Margins, places: list[int]) -> Iterator[tuple[list[int], list[int]]]:
    """Yield the variables of each exact relation, and those of them that cannot move alone.

    A step or a dummy can be switched on its own, as the treatment is at a cutoff, or in the
    treated group's later periods. And the slope of a step's source is right between the steps.
    """
    dataset = margins.setup.dataset
    if not 1 < len(places) <= _MOST_SEARCHED:
        return
    values = dataset.table.values[dataset.used][:, places]
    domains = [
        learn_domain(column, margins.levels(j) is not None)
        for j, column in zip(places, values.T, strict=True)
    ]
    for relation in find_relations(values, domains, (), (), everywhere=True):
        child = values[:, relation.child]
        is_dummy = len(np.unique(child[~np.isnan(child)])) <= 2
        immovable = relation.parents if is_dummy else relation.members
        members = [places[k] for k in sorted(relation.members)]
        yield members, [] if relation.steps else [places[k] for k in immovable]
