"""What a two-stage model refuses in its columns, before they are built."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, product
from math import prod

import numpy as np

from ...arrays import Floats, Mask
from ...checks import listing
from ...exceptions import MamissError
from ...formula.code.factors import Factor
from ...formula.grammar.terms import Atom, Formula, Term, term_name
from ...intake.variables import Table
from ...missing.imputation.domains import learn_domain
from ...missing.imputation.exact.detection import find_relations

Factors = Mapping[Atom, Factor]

MAX_INSTRUMENTS = 500
_PROBE_ROWS = 300
_FEWEST_ROWS = 20
_SEARCHED_AT_ONCE = 50
_NARROWEST_BAND = 3
# A categorical with more levels than this is not searched for stored products with its dummies.
_MOST_LEVELS = 50
# Stata and SAS store derived columns with about seven digits.
_EXACT = 1e-6
_REMEDY = "Instrument it too, as in [d + d:x ~ z + z:x], or leave it out."


@dataclass(frozen=True)
class _Variables:
    """The formula's variables (n, v), and (v,) which are categorical, instrumented or controls."""

    values: Floats
    labelled: Mask
    endogenous: Mask
    control: Mask


def check_number_of_instruments(
    formula: Formula, factors: Factors, table: Table, rows: Mask
) -> None:
    """Refuse more instruments than their covariance can be held and inverted for.

    They are counted from the levels, since even the contrasts of a large categorical fill memory.
    """

    def width(atom: Atom, alone: bool) -> int:
        values = factors[atom].evaluate(table)
        if values.levels is None:
            return int(values.data.shape[1])
        n_levels = int(np.count_nonzero(np.unique(values.data[rows]) >= 0))
        return n_levels - 1 if alone else n_levels

    widths = {
        term_name(term): prod(width(atom, len(term) == 1) for atom in term)
        for term in formula.instruments
    }
    if sum(widths.values()) > MAX_INSTRUMENTS:
        widest = max(widths, key=widths.__getitem__)
        raise MamissError(
            f"The instruments need {sum(widths.values()):,} columns, {widths[widest]:,} of them "
            f"from {widest!r}; the limit is {MAX_INSTRUMENTS}. Merge levels, or replace them by "
            "one score, such as the mean of the instrumented term in the level's other rows."
        )


def check_exogenous_terms(formula: Formula, factors: Factors) -> None:
    """Refuse a square or a product of an instrumented variable, which is no more exogenous."""
    for term, instrumented in product(formula.terms, formula.instrumented):
        is_function = _sources(factors, [instrumented]) <= _sources(factors, [term])
        if is_function and term not in formula.instrumented:
            raise MamissError(
                f"{term_name(term)!r} is a function of what the instrumented term "
                f"{term_name(instrumented)!r} reads, so it cannot be a control or an instrument. "
                f"{_REMEDY}"
            )


def check_exogenous_variables(formula: Formula, factors: Factors, table: Table, rows: Mask) -> None:
    """Refuse the same functions where the data store them as columns of their own."""
    in_first_stage = (*formula.instrumented, *formula.instruments)
    controls = _sources(factors, [term for term in formula.terms if term not in in_first_stage])
    instruments = _sources(factors, formula.instruments) - controls
    endogenous = _sources(factors, formula.instrumented) - controls - instruments
    places = sorted(
        j for j in endogenous | instruments | controls if not table.missing[rows, j].all()
    )
    variables = _Variables(
        values=table.values[:, places][rows],
        labelled=np.array([table.variables[j].levels is not None for j in places]),
        endogenous=np.isin(places, [*endogenous]),
        control=np.isin(places, [*controls]),
    )
    names = [table.variables[j].name for j in places]
    for d in np.flatnonzero(variables.endogenous).tolist():
        if _is_assigned(variables, d):
            continue
        searches = _exact_functions(variables, d), _bands(variables, d), _products(variables, d)
        for stored, *parents in chain(*searches):
            raise MamissError(
                f"{names[stored]!r} is a function of {listing(names[j] for j in parents)} in these "
                f"data, and {names[d]!r} is instrumented, so {names[stored]!r} cannot be a control "
                f"or an instrument. {_REMEDY}"
            )


def _sources(factors: Factors, terms: Sequence[Term]) -> set[int]:
    """Return the places of the variables that these terms read."""
    return {j for term in terms for atom in term for j in factors[atom].sources}


def _complete(values: Floats) -> Floats:
    return values[~np.isnan(values).any(axis=1)]


def _is_assigned(variables: _Variables, d: int) -> bool:
    """Return whether `d` merely repeats an instrument, as when everyone complies."""
    for z in np.flatnonzero(~variables.endogenous & ~variables.control).tolist():
        pairs = _complete(variables.values[:, [z, d]])
        if len(pairs) and _explained(pairs[:, :1], pairs[:, 1:])[0]:
            return True
    return False


def _exact_functions(variables: _Variables, d: int) -> Iterator[tuple[int, ...]]:
    """Yield each exogenous number that the imputer's search ties to `d`, and then its parents."""
    domains = [
        learn_domain(*pair) for pair in zip(variables.values.T, variables.labelled, strict=True)
    ]
    numbers = ~np.array([domain.unordered for domain in domains])
    if not numbers[d]:
        return
    # The search prefers earlier columns as parents, so the instrumented ones come first.
    endogenous = np.flatnonzero(numbers & variables.endogenous).tolist()
    exogenous = np.flatnonzero(numbers & ~variables.endogenous).tolist()
    for start in range(0, len(exogenous), _SEARCHED_AT_ONCE):
        places = endogenous + exogenous[start : start + _SEARCHED_AT_ONCE]
        values, their_domains = variables.values[:, places], [domains[j] for j in places]
        for relation in find_relations(values, their_domains, (), (), everywhere=True):
            members = [places[k] for k in relation.members]
            if d in members and not relation.steps:
                stored = _wrongly_exogenous(variables, members, relation.coefficients is not None)
                if stored is not None:
                    yield stored, *(j for j in members if j != stored)


def _wrongly_exogenous(variables: _Variables, members: list[int], is_sum: bool) -> int | None:
    """Return any of a relation's `members`, with its child last, that cannot be exogenous.

    A sum, also one of logarithms, could be solved for any of its members.
    """
    endogenous, child = variables.endogenous, members[-1]
    controls = [j for j in members if variables.control[j]]
    if not is_sum and not endogenous[child]:
        return child if controls or len(members) == 2 else None
    # In x = dx / d, a control is tied to two instrumented variables without being derived.
    if endogenous[members].sum() > 1 or not controls:
        return None
    # The instruments may determine a term. But d = x * w is how a stored ratio d / x looks.
    return controls[-1] if is_sum or len(controls) == len(members) - 1 else None


def _bands(variables: _Variables, d: int) -> Iterator[tuple[int, int]]:
    """Yield each control that cuts `d` into bands, as a degree does the years of schooling.

    Two traits of a few groups can pair off by chance, so each band must hold several values.
    """
    if variables.labelled[d]:
        return
    order = np.argsort(variables.values[:, d])
    ordered = variables.values[order, d]
    for control in np.flatnonzero(variables.control).tolist():
        pairs = _complete(np.column_stack([ordered, variables.values[order, control]]))
        new_value, new_band = (np.diff(pairs, axis=0) != 0).T
        if not new_band.any() or (new_band & ~new_value).any():
            continue
        bands = np.cumsum(np.r_[False, new_band])
        widths = np.bincount(bands, np.r_[True, new_value])
        if widths.min() >= _NARROWEST_BAND and len(widths) == len(np.unique(pairs[:, 1])):
            yield control, d


def _products(variables: _Variables, d: int) -> Iterator[tuple[int, int, int]]:
    """Yield each exogenous variable that `d`, another variable and their product explain.

    The imputer's search misses a product with a dummy, and one of centred factors.
    """
    values = _complete(variables.values)
    if len(values) < _FEWEST_ROWS:
        return
    probe = values[:: len(values) // _PROBE_ROWS + 1]
    levels_of_d = _levels(values[:, d], variables.labelled[d])
    for x in np.flatnonzero(~variables.endogenous).tolist():
        # If everyone who is assigned complies, one instrument is d times another.
        targets = np.flatnonzero(
            ~variables.endogenous if variables.control[x] else variables.control
        )
        for level_of_d, level_of_x in product(
            levels_of_d, _levels(values[:, x], variables.labelled[x])
        ):
            suspects = targets[targets != x]
            for rows in (probe, values):
                if len(suspects):
                    first, second = _factor(rows[:, d], level_of_d), _factor(rows[:, x], level_of_x)
                    bilinear = np.column_stack([first, second, first * second])
                    suspects = suspects[_explained(bilinear, rows[:, suspects])]
            for stored in suspects.tolist():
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
