"""What a two-stage model refuses in its columns, before they are built."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from ...arrays import Floats, Mask
from ...checks import listing
from ...exceptions import MamissError
from ...formula.coding import Coding
from ...formula.grammar.terms import Term, term_name
from ...intake.variables import Table
from ...missing.imputation.domains import learn_domain
from ...missing.imputation.exact.detection import find_relations
from ...missing.imputation.exact.relations import Relation

MAX_INSTRUMENTS = 500
_PROBE_ROWS = 300
# A categorical with more levels than this is not searched for stored products with its dummies.
_MOST_LEVELS = 50
# Stata and SAS store derived columns with about seven digits.
_EXACT = 1e-6
_REMEDY = "Instrument it too, as in [d + d:x ~ z + z:x], or leave it out."


def check_number_of_instruments(coding: Coding) -> None:
    """Refuse more instruments than their covariance can be held and inverted for."""
    formula = coding.formula
    widths = np.bincount(coding.term_of, minlength=len(formula.terms)) * formula.is_instrument
    if widths.sum() > MAX_INSTRUMENTS:
        widest = term_name(formula.terms[int(np.argmax(widths))])
        raise MamissError(
            f"The instruments have {widths.sum():,} columns, {widths.max():,} of them from "
            f"{widest!r}; the limit is {MAX_INSTRUMENTS}. Merge levels, or replace them by one "
            "score, such as the mean of the instrumented term in the level's other rows."
        )


def check_exogenous_terms(coding: Coding) -> None:
    """Refuse a square or a product of an instrumented variable, which is no more exogenous."""
    formula = coding.formula
    for term, instrumented in product(formula.terms, formula.instrumented):
        is_function = _sources(coding, [instrumented]) <= _sources(coding, [term])
        if is_function and term not in formula.instrumented:
            raise MamissError(
                f"{term_name(term)!r} is a function of what the instrumented term "
                f"{term_name(instrumented)!r} reads, so it cannot be a control or an instrument. "
                f"{_REMEDY}"
            )


def check_exogenous_variables(coding: Coding, table: Table, rows: Mask) -> None:
    """Refuse the same functions where the data store them as columns of their own."""
    formula = coding.formula
    in_first_stage = (*formula.instrumented, *formula.instruments)
    controls = _sources(coding, [term for term in formula.terms if term not in in_first_stage])
    instruments = _sources(coding, formula.instruments) - controls
    endogenous = _sources(coding, formula.instrumented) - controls - instruments
    # The search prefers earlier columns as parents, so the instrumented ones come first.
    places = [*sorted(endogenous), *sorted(instruments), *sorted(controls)]
    places = [j for j in places if not table.missing[rows, j].all()]
    values = table.values[:, places][rows]
    labelled = [table.variables[j].levels is not None for j in places]
    is_endogenous, is_control = np.isin(places, [*endogenous]), np.isin(places, [*controls])
    if not is_endogenous.any():
        return

    for stored, *parents in _stored_functions(values, labelled, is_endogenous, is_control):
        name, *names = (table.variables[places[k]].name for k in (stored, *parents))
        instrumented = [n for n, k in zip(names, parents, strict=True) if is_endogenous[k]]
        raise MamissError(
            f"{name!r} is a function of {listing(names)} in these data, and {instrumented[0]!r} is "
            f"instrumented, so {name!r} cannot be a control or an instrument. {_REMEDY}"
        )


def _sources(coding: Coding, terms: Sequence[Term]) -> set[int]:
    """Return the places of the variables that these terms read."""
    return {j for term in terms for atom in term for j in coding.factors[atom].sources}


def _stored_functions(
    values: Floats, labelled: Sequence[bool], endogenous: Mask, control: Mask
) -> Iterator[tuple[int, ...]]:
    """Yield a column that is taken as exogenous, followed by those that determine it."""
    domains = [learn_domain(*pair) for pair in zip(values.T, labelled, strict=True)]
    for relation in find_relations(values, domains, (), (), everywhere=True):
        if (stored := _wrongly_exogenous(relation, values, endogenous, control)) is not None:
            yield stored, *(j for j in relation.members if j != stored)
    yield from _interactions(values, labelled, endogenous, control)


def _wrongly_exogenous(
    relation: Relation, values: Floats, endogenous: Mask, control: Mask
) -> int | None:
    """Return the member of an exact relation that cannot be exogenous, if there is one."""
    child, parents = relation.child, list(relation.parents)
    if endogenous[child]:
        # The instruments may determine a term. But d = x * w is how a stored ratio d / x looks.
        return parents[-1] if control[parents].all() and not relation.steps else None
    if not endogenous[parents].any():
        return None
    if len(parents) > 1:
        # In x = dx / d, a control is tied to two instrumented variables without being a function.
        is_product = relation.coefficients is None
        has_control = control[list(relation.members)].any()
        if endogenous[parents].sum() == 1:
            return child if has_control else None
        return child if is_product else None
    pairs = values[:, relation.members]
    pairs = np.unique(pairs[~np.isnan(pairs).any(axis=1)], axis=0)
    if relation.steps:
        # An instrument may decide who gets a dose, and two traits of a few groups pair off by
        # chance. Only a control that cuts the variable into wide bands is derived from it.
        counts = np.unique(pairs[:, 1], return_counts=True)[1]
        in_bands = np.count_nonzero(np.diff(pairs[:, 1])) == len(counts) - 1
        return child if control[child] and in_bands and counts.min() >= 3 else None
    complied_with = _explained(pairs[:, :1], pairs[:, 1:])[0]
    return child if control[child] or not complied_with else None


def _interactions(
    values: Floats, labelled: Sequence[bool], endogenous: Mask, control: Mask
) -> Iterator[tuple[int, int, int]]:
    """Yield each control that an instrumented column, another column and their product explain.

    The imputer's search misses a product with a dummy, and one of centred factors.
    """
    values = values[~np.isnan(values).any(axis=1)]
    probe = values[:: len(values) // _PROBE_ROWS + 1]
    controls = np.flatnonzero(control)
    if len(probe) < 20:
        return
    for d, x in product(np.flatnonzero(endogenous), np.flatnonzero(~endogenous)):
        for level_of_d, level_of_x in product(
            *(_levels(values[:, j], labelled[j]) for j in (d, x))
        ):
            suspects = controls[controls != x]
            for rows in (probe, values):
                if not len(suspects):
                    break
                first, second = _factor(rows[:, d], level_of_d), _factor(rows[:, x], level_of_x)
                bilinear = np.column_stack([first, second, first * second])
                suspects = suspects[_explained(bilinear, rows[:, suspects])]
            for stored in suspects:
                alone = _factor(values[:, x], level_of_x)[:, None]
                if not _explained(alone, values[:, [stored]])[0]:
                    yield stored, d, x


def _levels(column: Floats, labelled: bool) -> list[float | None]:
    """Return the levels of a categorical, for its dummies, or None for the column as it is."""
    if not labelled:
        return [None]
    levels = np.unique(column).tolist()
    return levels if len(levels) <= _MOST_LEVELS else []


def _factor(column: Floats, level: float | None) -> Floats:
    return column - column.mean() if level is None else 1.0 * (column == level)


def _explained(columns: Floats, targets: Floats) -> Mask:
    """Return which `targets` (n, t) are linear in the `columns` (n, k), but for rounding."""
    columns = columns - columns.mean(axis=0)
    columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    centred = targets - targets.mean(axis=0)
    residuals = centred - columns @ np.linalg.lstsq(columns, centred, rcond=None)[0]
    # A column far from zero has large rounding errors, which must not be all of its variation.
    slack = np.minimum(_EXACT * np.abs(targets).max(axis=0), 0.01 * centred.std(axis=0))
    return np.abs(residuals).max(axis=0) <= slack
