"""Finding the columns that are exact functions of others, such as a stored square or a total.

An imputer that drew such a column like any other would break the function, so these are found
before it runs. A *relation* says that one column, its *child*, is an exact function of others, its
*parents*. Together they are its *members*. A *gap* is a missing cell, and holds NaN.

With one parent, the function may be a polynomial, a logarithm or the like, or a step function.
With several, it may be a weighted sum, a product of two, or a weighted sum among logarithms.
`forms.py` fits those forms, and `relations.py` applies what is found.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from itertools import combinations

import numpy as np

from ....arrays import Floats, Ints, standardize
from ....fitting.algebra import qr_triangle
from ..domains import Domain
from .forms import CURVE_BASES, fit_curve, fit_steps, least_squares, sum_function
from .relations import Relation, remove_rounding_error

# This is the relative error of an exact function. Stata and SAS store derived columns with about
# seven digits.
_RELATIVE_TOLERANCE = 1e-6
# A sum gathers the rounding errors of several columns, and so gets this multiple of the tolerance.
_SUM_TOLERANCE_MULTIPLE = 3
# A standard deviation within this round multiple of the tolerance may be rounding error alone.
_NOISE_MULTIPLE = 100
# A standardised slope under this round figure is taken to be no part of a sum.
_NEGLIGIBLE_SLOPE = 1e-4
# A relation must hold in this many more rows than it has members, so that it is no accident.
_SPARE_ROWS = 10

# These round figures bound the time of the search. It proposes relations from about this many
# rows, and each is then checked on all the rows.
_N_PROBE_ROWS = 2000
_N_PROBE_ROWS_FOR_PRODUCTS = 100
# The time to look for products grows with the cube of the number of columns.
_MAX_COLUMNS_FOR_PRODUCTS = 60

# Sorted by one column, the mean squared step in another, standardised one is about two if they are
# unrelated, and near zero if it is a function of the first. Pairs under this figure are examined.
_MAX_ROUGHNESS = 0.7
# Two dummies exclude each other if they are never one together, although independent ones would be
# in this many rows. The probability of that is about exp(-8), or one in 3,000.
_MIN_EXPECTED_OVERLAP = 8


def find_relations(
    values: Floats,
    domains: Sequence[Domain],
    response: Collection[int],
    auxiliary: Collection[int],
    everywhere: bool = False,
) -> tuple[Relation, ...]:
    """Return the exact functions among some columns, in an order in which they can be applied.

    Parameters
    ----------
    values : ndarray of shape (n_rows, n_columns)
        The columns, with codes for a categorical and NaN in the gaps.
    domains : sequence of Domain
        The values that each column can take.
    response : collection of int
        The columns of the response. Such a column is in no relation, except as the one parent of
        an auxiliary column.
    auxiliary : collection of int
        The columns that are outside the model, and only help to predict the gaps.
    everywhere : bool
        Whether to return the relations among complete columns too. By default, some member of
        each must have a gap.
    """
    n_gaps = np.isnan(values).sum(axis=0)
    if everywhere:
        n_gaps += 1  # Every column then counts as having a gap, and their order stays the same.

    with np.errstate(all="ignore"):
        proposals = _find_functions_of_one(values, domains, n_gaps)
        of_one_parent = _choose_functions_of_one(proposals, response, auxiliary)

        excluded_columns = {*response, *(relation.child for relation in of_one_parent)}
        # The member with most gaps comes last, and so is the child of a sum.
        columns = [
            j
            for j in np.argsort(n_gaps, kind="stable").tolist()
            if j not in excluded_columns and _allows_arithmetic(values[:, j], domains[j])
        ]
        of_several_parents = _find_functions_of_several(values, domains, columns)

    # The child of a sum or product may be the parent in a function of one, so those come last.
    relations = (*of_several_parents, *of_one_parent)
    return tuple(relation for relation in relations if n_gaps[list(relation.members)].any())


def _allows_arithmetic(column: Floats, domain: Domain) -> bool:
    """Return whether a column is a number or a dummy, and so may be in a sum or a product."""
    return not domain.unordered or len(np.unique(column[~np.isnan(column)])) <= 2


def _tolerance_of(column: Floats) -> float:
    """Return how far rounding may have moved the values of a stored column."""
    return float(_RELATIVE_TOLERANCE * (np.nanmax(np.abs(column)) + np.nanstd(column)))


def _holds(relation: Relation, values: Floats) -> bool:
    """Return whether a relation holds in all the rows that have its members, and not trivially."""
    member_values = values[:, relation.members]
    member_values = member_values[~np.isnan(member_values).any(axis=1)]
    if len(member_values) < len(relation.members) + _SPARE_ROWS:
        return False

    *parents, child = member_values.T
    is_constant = child.std() <= _NOISE_MULTIPLE * relation.tolerance
    if is_constant:
        return False
    errors = np.abs(relation.function(*parents) - child)
    return bool((errors <= relation.tolerance).all())


# Functions of one column


def _find_functions_of_one(
    values: Floats, domains: Sequence[Domain], n_gaps: Ints
) -> Iterator[Relation]:
    """Yield every relation with one parent that holds, though some may conflict with others.

    Curves come before step functions, so that a square is the child of its root.
    """
    pairs = _promising_pairs(values, n_gaps)

    for basis in CURVE_BASES:
        for parent, child in pairs:
            if domains[parent].unordered or domains[child].unordered:
                continue
            x, y = _observed_together(values, parent, child)
            curve = fit_curve(basis, x, y)
            if curve is None:
                continue
            relation = Relation(child, (parent,), curve, tolerance=_tolerance_of(values[:, child]))
            if _holds(relation, values):
                yield relation

    for parent, child in pairs:
        x, y = _observed_together(values, parent, child)
        # A value of the child that no observed parent gives shows that there are other parents.
        child_values = values[~np.isnan(values[:, child]), child]
        if not np.isin(child_values, y).all():
            continue
        step_function = fit_steps(x, y, domains[parent])
        if step_function is None:
            continue
        relation = Relation(
            child, (parent,), step_function, tolerance=_tolerance_of(values[:, child]), steps=True
        )
        if _holds(relation, values):
            yield relation


def _promising_pairs(values: Floats, n_gaps: Ints) -> list[tuple[int, int]]:
    """Return the pairs (parent, child), with a gap in either, whose child may be a function.

    Such a child changes little from row to row when the rows are sorted by its parent. That is
    far quicker to test than every form is. Parents with fewer gaps come first.
    """
    spacing = math.ceil(len(values) / _N_PROBE_ROWS)
    probe = standardize(values)[0][::spacing]

    pairs = []
    for parent in np.argsort(n_gaps, kind="stable").tolist():
        with_parent = probe[~np.isnan(probe[:, parent])]
        order = np.argsort(with_parent[:, parent])
        squared_steps = np.diff(with_parent[order], axis=0) ** 2
        n_steps = (~np.isnan(squared_steps)).sum(axis=0)
        roughness = np.nansum(squared_steps, axis=0) / np.maximum(n_steps, 1)

        either_has_gaps = n_gaps + n_gaps[parent] > 0
        children = np.flatnonzero((roughness < _MAX_ROUGHNESS) & either_has_gaps).tolist()
        pairs += [(parent, child) for child in children if child != parent]
    return pairs


def _observed_together(values: Floats, parent: int, child: int) -> tuple[Floats, Floats]:
    """Return the values of two columns in the rows that have both."""
    has_both = ~np.isnan(values[:, [parent, child]]).any(axis=1)
    return values[has_both, parent], values[has_both, child]


def _choose_functions_of_one(
    proposals: Iterator[Relation], response: Collection[int], auxiliary: Collection[int]
) -> list[Relation]:
    """Return the proposed relations that do not conflict with earlier ones.

    No column is a child twice, or both a child and a parent. The response is never a child, and
    is a parent only of auxiliary columns.
    """
    relations = []
    parents: set[int] = set()
    children: set[int] = set()
    for relation in proposals:
        (parent,) = relation.parents
        child = relation.child
        if child in response or (parent in response and child not in auxiliary):
            continue
        if parent in children or child in children or child in parents:
            continue
        relations.append(relation)
        parents.add(parent)
        children.add(child)
    return relations


# Functions of several columns


def _find_functions_of_several(
    values: Floats, domains: Sequence[Domain], columns: list[int]
) -> list[Relation]:
    """Return the sums, then the products, and then the sums of logarithms among some columns."""
    searches = (
        partial(_find_sums, in_logs=False),
        _find_products,
        partial(_find_sums, in_logs=True),
    )
    relations: list[Relation] = []
    for search in searches:
        for relation in search(values, columns):
            is_child_taken = any(relation.child in earlier.members for earlier in relations)
            if not is_child_taken and not _is_contradicted(relation, values, domains):
                relations.append(relation)
        children = {relation.child for relation in relations}
        columns = [j for j in columns if j not in children]
    return relations


def _is_contradicted(relation: Relation, values: Floats, domains: Sequence[Domain]) -> bool:
    """Return whether some row lacks just one member, and no value of it satisfies the relation.

    Closely related dummies can obey a relation by chance in the rows that have them all. Only
    members with two values are checked, and products in which a factor is zero.
    """
    is_product = relation.coefficients is None
    is_missing = np.isnan(values[:, relation.members])
    has_one_gap = is_missing.sum(axis=1) == 1

    for member, lacks_member in zip(relation.members, is_missing.T, strict=True):
        values_by_column = values[lacks_member & has_one_gap].T
        solutions = relation.solve_for(member, values_by_column.__getitem__)
        if is_product and np.isinf(solutions).any():
            return True  # One factor is zero, and the product is not.

        domain = domains[member]
        if domain.support is not None and len(domain.support) == 2:
            solutions = remove_rounding_error(solutions[np.isfinite(solutions)], domain)
            if not np.isin(solutions, domain.support).all():
                return True
    return False


def _find_sums(values: Floats, columns: list[int], in_logs: bool) -> Iterator[Relation]:
    """Yield each column that is a weighted sum of two or more of the `columns` before it.

    These are totals and differences or, among logarithms, ratios and indices such as the BMI.
    """
    if in_logs:
        columns = [j for j in columns if np.nanmin(values[:, j]) > 0]
    probe = values[:, columns]
    probe = probe[~np.isnan(probe).any(axis=1)][:_N_PROBE_ROWS]
    # A sum has at least two parents and a child.
    if len(columns) < 3 or len(probe) < len(columns) + _SPARE_ROWS:
        return
    if in_logs:
        probe = np.log(probe)

    for position, parent_positions in _collinear_columns(probe):
        child = columns[position]
        coefficients = least_squares([probe[:, k] for k in parent_positions], probe[:, position])
        relation = Relation(
            child=child,
            parents=tuple(columns[k] for k in parent_positions),
            function=sum_function(coefficients, in_logs),
            tolerance=_SUM_TOLERANCE_MULTIPLE * _tolerance_of(values[:, child]),
            coefficients=coefficients,
            in_logs=in_logs,
        )
        if _holds(relation, values):
            yield relation


def _collinear_columns(matrix: Floats) -> Iterator[tuple[int, list[int]]]:
    """Yield each column that two or more earlier ones explain exactly, together with those."""
    # The correlations' upper Cholesky factor gives the same regressions as the rows would.
    cholesky = qr_triangle(standardize(matrix)[0] / np.sqrt(len(matrix)))

    independent_columns = [0]
    for j in range(1, matrix.shape[1]):
        regressors = cholesky[:, independent_columns]
        slopes = np.linalg.lstsq(regressors, cholesky[:, j], rcond=None)[0]
        residual_deviation = np.linalg.norm(regressors @ slopes - cholesky[:, j])
        if residual_deviation > _NOISE_MULTIPLE * _RELATIVE_TOLERANCE:
            independent_columns.append(j)
            continue

        has_slope = np.abs(slopes) > _NEGLIGIBLE_SLOPE
        summands = [independent_columns[k] for k in np.flatnonzero(has_slope)]
        if len(summands) > 1:
            yield j, summands


def _find_products(values: Floats, columns: list[int]) -> Iterator[Relation]:
    """Yield each of the `columns` that is the product of two others."""
    if len(columns) > _MAX_COLUMNS_FOR_PRODUCTS:
        return
    spacing = max(len(values) // _N_PROBE_ROWS_FOR_PRODUCTS, 1)
    probe = values[::spacing, columns]
    tolerances = np.array([_tolerance_of(values[:, j]) for j in columns])

    for first, second in combinations(range(len(columns)), 2):
        product = probe[:, first] * probe[:, second]
        # A comparison with NaN is false, so a gap is no evidence against a column.
        differs = np.any(np.abs(product[:, None] - probe) > tolerances, axis=0)
        matches = set(np.flatnonzero(~differs).tolist()) - {first, second}
        for match in matches:
            relation = Relation(
                child=columns[match],
                parents=(columns[first], columns[second]),
                function=np.multiply,
                tolerance=tolerances[match],
            )
            if _holds(relation, values):
                yield relation


# Dummies that exclude each other


def find_exclusions(values: Floats, columns: Sequence[int]) -> tuple[tuple[int, int], ...]:
    """Return the pairs of these dummies that are never one together, and not by chance.

    Such dummies usually code one categorical. Only pairs in which either has a gap are returned.
    """
    is_one = (values[:, columns] == 1).astype(float)
    is_observed = (~np.isnan(values[:, columns])).astype(float)

    # Each of these matrices counts, for a pair of dummies, among the rows that have both.
    n_rows = is_observed.T @ is_observed
    n_first_is_one = is_one.T @ is_observed
    n_both_are_one = is_one.T @ is_one
    expected_overlap = n_first_is_one * n_first_is_one.T / np.maximum(n_rows, 1)
    is_exclusive = (n_both_are_one == 0) & (expected_overlap >= _MIN_EXPECTED_OVERLAP)

    has_gaps = is_observed.sum(axis=0) < len(values)
    either_has_gaps = has_gaps | has_gaps[:, None]
    pairs = np.argwhere(np.triu(is_exclusive & either_has_gaps)).tolist()
    return tuple((columns[first], columns[second]) for first, second in pairs)
