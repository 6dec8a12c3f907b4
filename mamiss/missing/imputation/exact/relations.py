"""Keeping exact functions among the columns, such as a stored square or a total, true in the gaps.

A *relation* says that one column, its *child*, is an exact function of others, its *parents*.
Together they are its *members*. `detection.py` finds the relations, and this module applies them
in two ways. `deduce` fills the *gaps*, or missing cells, that a row's observed values determine.
`PassiveCells` splits the other gaps into *free* ones, which an imputer draws, and *passive* ones,
which are then computed from those draws.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....arrays import Floats, Ints, Mask
from ..domains import Domain
from .roots import find_roots, log_root_weights

# A function from a variable's position to its values, in any shape that broadcasts with others'.
Getter = Callable[[int], Floats]

# A computed value is moved to one of a variable's few values if it lies within this share of their
# range, and to an integer if it lies within this distance. Both are round figures that are well
# above rounding error, and well below any real difference.
_SUPPORT_TOLERANCE = 1e-5
_INTEGER_TOLERANCE = 1e-3

# In place of a variable's position, this says that a row has no passive gap in some relation.
_NO_MEMBER = -1


@dataclass(frozen=True)
class Relation:
    """An exact function among the columns.

    It is a function of one parent, a product of two, or a weighted sum of several.

    Attributes
    ----------
    child : int
        The position of the column that is a function of the others.
    parents : tuple of int
        The positions of those others.
    function : callable
        It takes the parents' values, and returns the child's.
    tolerance : float
        How far the child may lie from the function, as through rounding.
    coefficients : ndarray of shape (1 + n_parents,) or None
        The constant of a sum, and then each parent's coefficient. Other relations have none.
    in_logs : bool
        Whether the sum holds among the logarithms, as it does for a ratio.
    steps : bool
        Whether it is a step function, so that many values of the one parent give the same child.
    """

    child: int
    parents: tuple[int, ...]
    function: Callable[..., Floats]
    tolerance: float
    coefficients: Floats | None = None
    in_logs: bool = False
    steps: bool = False

    @property
    def members(self) -> tuple[int, ...]:
        """The parents, and then the child."""
        return (*self.parents, self.child)

    def solve_for(self, member: int, values_of: Getter) -> Floats:
        """Return the values of one member, given those of the others.

        Only a sum or a product can be solved for a parent. A product has no `coefficients`.
        """
        if member == self.child:
            return self.function(*map(values_of, self.parents))

        if self.coefficients is None:
            first, second = self.parents
            other_parent = second if member == first else first
            return values_of(self.child) / values_of(other_parent)

        transform = np.log if self.in_logs else np.asarray
        constant = self.coefficients[0]
        slopes = dict(zip(self.parents, self.coefficients[1:], strict=True))
        other_terms = sum(
            slope * transform(values_of(j)) for j, slope in slopes.items() if j != member
        )
        solution = (transform(values_of(self.child)) - constant - other_terms) / slopes[member]
        return np.exp(solution) if self.in_logs else solution


def remove_rounding_error(values: Floats, domain: Domain) -> Floats:
    """Return computed values, with those that are nearly a possible value set to that value."""
    support = domain.support
    if support is not None:
        midpoints = (support[1:] + support[:-1]) / 2
        nearest = support[np.searchsorted(midpoints, values)]
        is_close = np.abs(values - nearest) <= _SUPPORT_TOLERANCE * np.ptp(support)
        values = np.where(is_close, nearest, values)

    if domain.whole:
        integers = np.rint(values)
        values = np.where(np.abs(values - integers) < _INTEGER_TOLERANCE, integers, values)
    return values


def deduce(
    values: Floats,
    relations: Sequence[Relation],
    domains: Sequence[Domain],
) -> Floats:
    """Return a copy of the values in which the gaps that other cells determine are filled.

    `values` has the shape (n_rows, n_variables), with NaN in the gaps, and `domains` holds the
    possible values of each variable. A gap stays open if it is one of several roots of a curve, as
    with a centred square.
    """
    values = values.copy(order="F")
    n_gaps = np.isnan(values).sum()
    # A filled gap may determine another, so the passes go on until one fills nothing.
    while True:
        for relation in relations:
            for member in relation.members:
                _fill_member(values, relation, member, values[:, member], domains[member])
        n_gaps_left = np.isnan(values).sum()
        if n_gaps_left == n_gaps:
            return values
        n_gaps = n_gaps_left


def _fill_member(
    values: Floats, relation: Relation, member: int, column: Floats, domain: Domain
) -> None:
    """Fill one member of a relation, in place, in the rows that have all the other members.

    `column` holds typical values of the member, among which a search starts.
    """
    n_missing_members = np.isnan(values[:, relation.members]).sum(axis=1)
    rows = np.flatnonzero(np.isnan(values[:, member]) & (n_missing_members == 1))
    if not len(rows):
        return

    if member == relation.child or len(relation.parents) > 1:
        solutions = relation.solve_for(member, lambda j: values[rows, j])
    elif relation.steps:
        return  # A step does not tell which value of the parent gave it.
    else:
        targets = values[rows, relation.child]
        roots = find_roots(relation.function, targets, relation.tolerance, column, domain)
        has_one_root = np.isfinite(roots).sum(axis=1) == 1
        solutions = np.where(has_one_root, np.nansum(roots, axis=1), np.nan)

    solutions = np.where(np.isfinite(solutions), solutions, np.nan)
    values[rows, member] = remove_rounding_error(solutions, domain)


class Roots(NamedTuple):
    """The values that a variable can have in the rows that lack it but have a curve of it.

    Attributes
    ----------
    values : ndarray of shape (n_rows, n_roots)
        The roots of the curve. It is NaN where a row has fewer, and in all the other rows.
    log_weights : ndarray of shape (n_rows, n_roots)
        What each root adds to the log density of the variable, to give its log probability.
    """

    values: Floats
    log_weights: Floats

    def take(self, rows: Ints) -> Roots:
        return Roots(self.values[rows], self.log_weights[rows])


def open_roots(
    values: Floats, relations: Sequence[Relation], domains: Sequence[Domain]
) -> dict[int, Roots]:
    """Return the roots of each variable that `deduce` left open, although a curve of it is known.

    A variable with few values is left out, because the imputer tries all of those in any case.
    """
    roots_by_variable = {}
    for relation in relations:
        j, *other_parents = relation.parents
        is_curve = not (other_parents or relation.steps)
        if not is_curve or domains[j].support is not None or j in roots_by_variable:
            continue
        column = values[:, j]
        targets = values[:, relation.child]
        is_open = np.isnan(column) & ~np.isnan(targets)
        if not is_open.any():
            continue

        curve = relation.function
        roots_of_open = find_roots(curve, targets[is_open], relation.tolerance, column, domains[j])
        roots = np.full((len(values), roots_of_open.shape[1]), np.nan)
        roots[is_open] = roots_of_open
        if domains[j].whole:
            roots_by_variable[j] = Roots(roots, np.zeros(roots.shape))
        else:
            roots_by_variable[j] = Roots(roots, log_root_weights(curve, roots, column))
    return roots_by_variable


class PassiveCells:
    """The gaps that are computed from other values, and not drawn.

    In each row, each relation makes at most one gap passive. That is the child if it is missing,
    and otherwise one missing parent of a sum or product.

    Parameters
    ----------
    relations : sequence of Relation
        The relations, in an order in which they can be applied.
    values : ndarray of shape (n_rows, n_variables)
        The variables, with NaN in the gaps.
    domains : sequence of Domain
        The values that each variable can take.
    exclusions : sequence of (int, int)
        The pairs of dummies that cannot both be one.

    Attributes
    ----------
    free : ndarray of bool, shape (n_rows, n_variables)
        The gaps that are not passive, and so must be drawn.
    """

    def __init__(
        self,
        relations: Sequence[Relation],
        values: Floats,
        domains: Sequence[Domain],
        exclusions: Sequence[tuple[int, int]] = (),
    ) -> None:
        self._relations = relations
        self._domains = domains
        self._exclusions = exclusions

        is_missing = np.isnan(values)
        self._passive_members = [
            self._choose_passive_members(relation, values, is_missing) for relation in relations
        ]
        self.free = is_missing.copy()
        for passive_members in self._passive_members:
            rows = np.flatnonzero(passive_members != _NO_MEMBER)
            self.free[rows, passive_members[rows]] = False

    def _choose_passive_members(self, relation: Relation, values: Floats, is_missing: Mask) -> Ints:
        """Return, for each row, the member that a relation computes, or else `_NO_MEMBER`."""
        passive_members = np.where(is_missing[:, relation.child], relation.child, _NO_MEMBER)
        if len(relation.parents) == 1:
            return passive_members

        # A parent that is in another sum or product is left free, since it must satisfy both.
        shared_members: set[int] = set()
        for other in self._relations:
            if other is not relation and len(other.parents) > 1:
                shared_members.update(other.members)

        if relation.coefficients is None:
            # A product of zero says nothing about one factor, given the other.
            is_solvable = values[:, relation.child] != 0
        else:
            is_solvable = np.ones(len(values), dtype=bool)

        # Numbers come before dummies, which could seldom take the computed value.
        for parent in sorted(relation.parents, key=lambda j: self._domains[j].unordered):
            if parent not in shared_members:
                is_undecided = passive_members == _NO_MEMBER
                passive_members[is_undecided & is_missing[:, parent] & is_solvable] = parent
        return passive_members

    def affected_by(self, variable: int) -> set[int]:
        """Return a variable, together with the children that change when it does."""
        variables = {variable}
        for relation in self._relations:
            if not variables.isdisjoint(relation.parents):
                variables.add(relation.child)
        return variables

    def propagate(self, changed: dict[int, Floats], values: Floats, rows: Ints) -> Mask:
        """Compute the passive gaps that follow from some trial values, and check the trials.

        Parameters
        ----------
        changed : dict
            A map from a variable's position to its trial values, of shape (n_rows or 1, n_trials).
            The values that follow for passive gaps are added to it, in place.
        values : ndarray
            The current values of all the variables, in all the rows.
        rows : ndarray of shape (n_rows,)
            The rows to which the trials belong.

        Returns
        -------
        ndarray of bool, which broadcasts to (n_rows, n_trials)
            Whether each trial is possible. It is not if it gives a passive gap an impossible
            value, breaks a relation, or sets two exclusive dummies to one.
        """

        def values_of(j: int) -> Floats:
            return changed[j] if j in changed else values[rows, j, None]

        is_possible: Mask = np.ones((1, 1), dtype=bool)
        for relation, all_passive in zip(self._relations, self._passive_members, strict=True):
            if changed.keys().isdisjoint(relation.members):
                continue
            passive_members = all_passive[rows, None]
            has_passive = passive_members != _NO_MEMBER

            for member in np.unique(passive_members[has_passive]).tolist():
                domain = self._domains[member]
                computed = remove_rounding_error(relation.solve_for(member, values_of), domain)
                is_computed = passive_members == member
                changed[member] = np.where(is_computed, computed, values_of(member))
                is_possible = is_possible & (_is_in_domain(computed, domain) | ~is_computed)

            # Where no member can adjust, the trial itself must satisfy the relation.
            if not has_passive.all():
                child = relation.child
                errors = np.abs(relation.solve_for(child, values_of) - values_of(child))
                is_possible = is_possible & ((errors <= relation.tolerance) | has_passive)

        for first, second in self._exclusions:
            if first in changed or second in changed:
                is_possible = is_possible & (values_of(first) * values_of(second) == 0)
        return is_possible


def _is_in_domain(values: Floats, domain: Domain) -> Mask:
    """Return which values are levels of a categorical, or lie within the limits of a number."""
    if domain.unordered:
        return domain.holds(values)
    return np.isfinite(values) & (values >= domain.low) & (values <= domain.high)
