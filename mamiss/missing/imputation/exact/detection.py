"""Finding the columns that are exact functions of others."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from ....arrays import Floats, standardize
from ....fitting.algebra import triangle
from ..domains import Domain
from .relations import Relation, tidy

_PROBE_ROWS, _MOST_FOR_PRODUCTS = 2000, 60
# Stata and SAS store derived columns with about seven digits.
_EXACT = 1e-6


def find_relations(
    values: Floats,
    domains: Sequence[Domain],
    response: Collection[int],
    auxiliary: Collection[int],
    everywhere: bool = False,
) -> tuple[Relation, ...]:
    """The relations that involve a gap, or those `everywhere`, in an order in which they apply.

    The response is in none, but as the parent of an auxiliary column.
    """
    gaps = np.isnan(values).sum(axis=0) + everywhere
    with np.errstate(all="ignore"):
        single: list[Relation] = []
        for relation in _of_one(values, domains, gaps):
            (parent,), children = relation.parents, {r.child for r in single}
            allowed = relation.child in auxiliary if parent in response else True
            taken = children | {r.parents[0] for r in single} | set(response)
            if allowed and parent not in children and relation.child not in taken:
                single.append(relation)
        out = {*response, *(r.child for r in single)}
        # The member with most gaps comes last, and so is the child of a sum.
        rest = [j for j in np.argsort(gaps, kind="stable").tolist() if j not in out]
        rest = [j for j in rest if not domains[j].unordered or len(np.unique(values[:, j])) <= 3]
        several: list[Relation] = []
        for finder in (partial(_sums, logs=False), _products, partial(_sums, logs=True)):
            for relation in finder(values, rest):
                taken_up = any(relation.child in r.members for r in several)
                if not (taken_up or _contradicted(relation, values, domains)):
                    several.append(relation)
            rest = [j for j in rest if all(j != r.child for r in several)]
    return tuple(r for r in (*several, *single) if gaps[list(r.members)].any())


def _slack(column: Floats) -> float:
    return float(_EXACT * (np.nanmax(np.abs(column)) + np.nanstd(column)))


def _holds(relation: Relation, values: Floats) -> bool:
    rows = values[:, relation.members]
    rows = rows[~np.isnan(rows).any(axis=1)]
    if len(rows) < 10 + len(relation.members) or rows[:, -1].std() <= 100 * relation.slack:
        return False
    return bool((np.abs(relation.function(*rows.T[:-1]) - rows[:, -1]) <= relation.slack).all())


def _contradicted(relation: Relation, values: Floats, domains: Sequence[Domain]) -> bool:
    """Whether some row's one gap could take no value. Close dummies obey relations by chance."""
    gaps = np.isnan(values[:, relation.members])
    for member, lacking in zip(relation.members, gaps.T, strict=True):
        rows = values[lacking & (gaps.sum(axis=1) == 1)]
        found, support = relation.solved(member, rows.T.__getitem__), domains[member].support
        if relation.coefficients is None and np.isinf(found).any():
            return True
        found = tidy(found[np.isfinite(found)], domains[member])
        if support is not None and len(support) == 2 and not np.isin(found, support).all():
            return True
    return False


def _of_one(values: Floats, domains: Sequence[Domain], gaps: Floats) -> Iterator[Relation]:
    """Smooth functions first, so that a square is the child of its root."""
    probe = standardize(values)[0][:: -(-len(values) // _PROBE_ROWS)]
    pairs = []
    for parent in np.argsort(gaps, kind="stable").tolist():
        ordered = probe[~np.isnan(probe[:, parent])]
        jumps = np.diff(ordered[np.argsort(ordered[:, parent])], axis=0) ** 2
        roughness = np.nansum(jumps, axis=0) / np.maximum((~np.isnan(jumps)).sum(axis=0), 1)
        near = np.flatnonzero((roughness < 0.7) & (gaps + gaps[parent] > 0)).tolist()
        pairs += [(parent, child) for child in near if child != parent]
    for form in (*_FORMS, _steps):
        for parent, child in pairs:
            both = ~np.isnan(values[:, [parent, child]]).any(axis=1)
            x, y = values[both, parent], values[both, child]
            if form is _steps:
                # A value that no observed parent gives shows that there are other parents.
                covered = np.isin(values[~np.isnan(values[:, child]), child], y).all()
                function = _steps(x, y, domains[parent]) if covered else None
            elif not (domains[parent].unordered or domains[child].unordered):
                function = _fitted(form, x, y)
            else:
                continue
            if function is not None:
                slack = _slack(values[:, child])
                relation = Relation(child, (parent,), function, slack, steps=form is _steps)
                if _holds(relation, values):
                    yield relation


def _powers(degree: int, x: Floats) -> list[Floats]:
    return [x**k for k in range(1, degree + 1)]


def _alone(function: Callable[[Floats], Floats], x: Floats) -> list[Floats]:
    return [function(x)]


def _exp(x: Floats) -> Floats:
    """For a stored level whose logarithm is the response, and so cannot be the child."""
    return np.exp(np.where(np.abs(x) < 100, x, np.nan))


_FORMS: tuple[Callable[..., object], ...] = (
    *(partial(_powers, degree) for degree in (1, 2, 3, 4)),
    *(partial(_alone, f) for f in (np.log, np.log1p, np.sqrt, np.reciprocal, np.abs, _exp)),
)


def _combination(
    form: Callable[..., list[Floats]], coefficients: Floats, *parents: Floats
) -> Floats:
    return coefficients[0] + sum(
        c * x for c, x in zip(coefficients[1:], form(*parents), strict=True)
    )


def _least_squares(columns: Sequence[Floats], y: Floats) -> Floats:
    Z, centre, scale = standardize(np.column_stack(columns))
    slopes = np.linalg.lstsq(Z, y - y.mean(), rcond=None)[0] / scale
    return np.r_[y.mean() - slopes @ centre, slopes]


def _fitted(form: Any, x: Floats, y: Floats) -> Callable[..., Floats] | None:
    columns = form(x)
    if len(np.unique(x)) < len(columns) + 3 or not np.isfinite(columns).all():
        return None
    return partial(_combination, form, _least_squares(columns, y))


def _step(edges: Floats, heights: Floats, x: Floats) -> Floats:
    return heights[np.searchsorted(edges, x)]


def _steps(x: Floats, y: Floats, domain: Domain) -> Callable[..., Floats] | None:
    """A table of the parent's few values, or bands cut from a number."""
    levels, first = np.unique(x, return_index=True)
    heights, counts = y[first], np.unique(y, return_counts=True)[1]
    if domain.support is not None:
        if (
            len(levels) < len(domain.support)
            or len(x) < len(levels) + 20
            or len(x) - counts.max() < 5
        ):
            return None
    elif not len(x) or np.count_nonzero(np.diff(heights)) != len(counts) - 1 or counts.min() < 5:
        return None
    elif len(levels) < max(2 * len(counts), len(counts) + 10):
        return None  # two traits of a group pair off in its repeated rows, without being bands
    cuts = np.flatnonzero(np.diff(heights))
    edges = np.array([_roundest(levels[i], levels[i + 1]) for i in cuts])
    return partial(_step, edges, heights[np.r_[0, cuts + 1]])


def _roundest(low: float, high: float) -> float:
    """The number with fewest digits between two others, which is where people cut."""
    middle = (low + high) / 2
    guesses = (round(middle, digits) for digits in range(-12, 16))
    return next((guess for guess in guesses if low < guess < high), middle)


def _listed(*parents: Floats) -> list[Floats]:
    return list(parents)


def _power_product(coefficients: Floats, *parents: Floats) -> Floats:
    return np.exp(_combination(_listed, coefficients, *map(np.log, parents)))


def _sums(values: Floats, columns: list[int], logs: bool) -> Iterator[Relation]:
    """Totals and differences or, among logarithms, ratios and indices such as the BMI."""
    columns = [j for j in columns if not logs or np.nanmin(values[:, j]) > 0]
    rows = values[:, columns]
    rows = rows[~np.isnan(rows).any(axis=1)][:_PROBE_ROWS]
    if len(columns) < 3 or len(rows) < len(columns) + 10:
        return
    rows = np.log(rows) if logs else rows
    factor, kept = triangle(standardize(rows)[0] / np.sqrt(len(rows))), [0]
    for j in range(1, len(columns)):
        slopes = np.linalg.lstsq(factor[:, kept], factor[:, j], rcond=None)[0]
        if np.linalg.norm(factor[:, kept] @ slopes - factor[:, j]) > 100 * _EXACT:
            kept.append(j)
            continue
        used = [k for k, slope in zip(kept, slopes, strict=True) if abs(slope) > 1e-4]
        if len(used) > 1:
            coefficients = _least_squares([rows[:, k] for k in used], rows[:, j])
            function = (
                partial(_power_product, coefficients)
                if logs
                else partial(_combination, _listed, coefficients)
            )
            parents, slack = tuple(columns[k] for k in used), 3 * _slack(values[:, columns[j]])
            relation = Relation(columns[j], parents, function, slack, coefficients, logs)
            if _holds(relation, values):
                yield relation


def _products(values: Floats, columns: list[int]) -> Iterator[Relation]:
    if len(columns) > _MOST_FOR_PRODUCTS:
        return
    probe = values[:: max(len(values) // 100, 1), columns]
    slack = np.array([_slack(values[:, j]) for j in columns])
    for a, b in combinations(range(len(columns)), 2):
        fits = ~(np.abs((probe[:, a] * probe[:, b])[:, None] - probe) > slack).any(axis=0)
        for c in set(np.flatnonzero(fits).tolist()) - {a, b}:
            relation = Relation(columns[c], (columns[a], columns[b]), np.multiply, slack[c])
            if _holds(relation, values):
                yield relation


def find_exclusions(values: Floats, columns: Sequence[int]) -> tuple[tuple[int, int], ...]:
    """The pairs among these dummies, with a gap, that are never one together and not by chance."""
    ones, seen = 1.0 * (values[:, columns] == 1), 1.0 * ~np.isnan(values[:, columns])
    counts, gaps = ones.T @ seen, seen.sum(axis=0) < len(seen)
    expected = counts * counts.T / np.maximum(seen.T @ seen, 1)
    apart = (ones.T @ ones == 0) & (expected >= 8) & (gaps | gaps[:, None])
    return tuple((columns[a], columns[b]) for a, b in np.argwhere(np.triu(apart)).tolist())
