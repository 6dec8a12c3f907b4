"""What a two-stage model refuses in its formula and data, before the columns are built.

In ``y ~ x + [d ~ z]``, the variable d is *endogenous*: it may be related to the error, and is
instrumented. The control x and the instrument z must be *exogenous*, and a function of d, such as
its square or its product with x, is not. `check_exogenous_terms` finds such functions in the
formula, and `check_exogenous_variables` finds those that the data store as columns of their own.

A *variable* is a column of the user's data, and a *term* is a product of *factors*, each of which
reads some variables. Throughout, `d` is the position of an endogenous variable.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...checks import listing
from ...exceptions import MamissError
from ...formula.code.factors import Factor
from ...formula.grammar.terms import Atom, Formula, Term, term_name
from ...intake.variables import Table
from ...missing.imputation.domains import learn_domain
from ...missing.imputation.exact.detection import find_relations

Factors = Mapping[Atom, Factor]

# The most columns of instruments. It is a round figure, which the manual's page of limits lists.
MAX_INSTRUMENTS = 500

# The next three are round figures that bound the time of the searches for stored functions.
# The imputer's search is given this many exogenous variables at a time.
_SEARCHED_AT_ONCE = 50
# A product is first tried on at most about this many rows, which rules out nearly all.
_PROBE_ROWS = 300
# A categorical with more levels than this is not searched for stored products with its dummies.
_MAX_LEVELS = 50

# The next two are round figures that guard against a relation that holds by chance.
# Products are sought only if this many rows are complete.
_MIN_ROWS = 20
# Each band of an endogenous variable must hold this many of its distinct values.
_MIN_VALUES_PER_BAND = 3

# Stata and SAS store derived columns with about seven digits, so an exact function may be off by
# this share of the column's largest value.
_STORAGE_PRECISION = 1e-6
# In a column far from zero, that could be all of its variation. So the error must also be below
# this share of its standard deviation.
_MAX_ERROR_IN_SDS = 0.01

_REMEDY = "Instrument it too, as in [d + d:x ~ z + z:x], or leave it out."


def check_number_of_instruments(
    formula: Formula, factors: Factors, table: Table, rows: Mask
) -> None:
    """Refuse so many instruments that their covariance could not be held and inverted.

    They are counted from the levels, since even the contrasts of a large categorical fill memory.
    """
    columns_per_term = {
        term_name(term): _count_columns(term, factors, table, rows) for term in formula.instruments
    }
    n_columns = sum(columns_per_term.values())
    if n_columns > MAX_INSTRUMENTS:
        widest = max(columns_per_term, key=lambda name: columns_per_term[name])
        raise MamissError(
            f"The instruments need {n_columns:,} columns, {columns_per_term[widest]:,} of them "
            f"from {widest!r}; the limit is {MAX_INSTRUMENTS}. Merge levels, or replace them by "
            "one score, such as the mean of the instrumented term in the level's other rows."
        )


def _count_columns(term: Term, factors: Factors, table: Table, rows: Mask) -> int:
    """Return a term's number of columns. In an interaction, a categorical counts every level."""
    n_columns = 1
    for atom in term:
        values = factors[atom].evaluate(table)
        if values.levels is None:
            n_columns *= int(values.data.shape[1])
        else:
            # A missing value has a negative code.
            n_levels = int(np.count_nonzero(np.unique(values.data[rows]) >= 0))
            n_columns *= n_levels - 1 if len(term) == 1 else n_levels
    return n_columns


def check_exogenous_terms(formula: Formula, factors: Factors) -> None:
    """Refuse a control or an instrument that reads all the variables of an instrumented term."""
    for term, instrumented in product(formula.terms, formula.instrumented):
        if term in formula.instrumented:
            continue
        if _variables_of([instrumented], factors) <= _variables_of([term], factors):
            raise MamissError(
                f"{term_name(term)!r} is a function of the variables in the instrumented term "
                f"{term_name(instrumented)!r}, so it cannot be a control or an instrument. "
                f"{_REMEDY}"
            )


def _variables_of(terms: Sequence[Term], factors: Factors) -> set[int]:
    """Return the positions in the table of the variables that these terms read."""
    positions: set[int] = set()
    for term in terms:
        for atom in term:
            positions.update(factors[atom].sources)
    return positions


# Functions of an endogenous variable that the data store as columns


@dataclass(frozen=True)
class _Variables:
    """The variables of the formula's right-hand side.

    A variable that is neither endogenous nor a control is an instrument.

    Attributes
    ----------
    names : list of str
        Their names.
    values : ndarray of shape (n_rows, n_variables)
        Their values, with codes for a categorical and NaN where one is missing.
    is_categorical : ndarray of bool of shape (n_variables,)
        Whether each has levels.
    is_endogenous : ndarray of bool of shape (n_variables,)
        Whether each is read by instrumented terms alone.
    is_control : ndarray of bool of shape (n_variables,)
        Whether each is read by some control.
    """

    names: list[str]
    values: Floats
    is_categorical: Mask
    is_endogenous: Mask
    is_control: Mask


class _StoredFunction(NamedTuple):
    """A supposedly exogenous variable that is a function of its `parents`, all as positions."""

    variable: int
    parents: Sequence[int]


def check_exogenous_variables(formula: Formula, factors: Factors, table: Table, rows: Mask) -> None:
    """Refuse a control or an instrument whose values are a function of an endogenous variable."""
    variables = _read_variables(formula, factors, table, rows)
    names = variables.names

    for d in np.flatnonzero(variables.is_endogenous).tolist():
        if _repeats_an_instrument(variables, d):
            continue

        # The searches are lazy, so they stop at the first function that any of them finds.
        functions = chain(
            _exact_functions(variables, d), _bands(variables, d), _products(variables, d)
        )
        function = next(functions, None)
        if function is not None:
            name = names[function.variable]
            raise MamissError(
                f"{name!r} is a function of {listing(names[j] for j in function.parents)} in these "
                f"data, and {names[d]!r} is instrumented, so {name!r} cannot be a control "
                f"or an instrument. {_REMEDY}"
            )


def _read_variables(formula: Formula, factors: Factors, table: Table, rows: Mask) -> _Variables:
    """Return the variables that the formula's terms read, less any that these `rows` all lack."""
    other_terms = (*formula.instrumented, *formula.instruments)
    control_terms = [term for term in formula.terms if term not in other_terms]
    controls = _variables_of(control_terms, factors)
    instruments = _variables_of(formula.instruments, factors) - controls
    endogenous = _variables_of(formula.instrumented, factors) - controls - instruments

    all_positions = sorted(endogenous | instruments | controls)
    positions = [j for j in all_positions if not table.missing[rows, j].all()]
    return _Variables(
        names=[table.variables[j].name for j in positions],
        values=table.values[:, positions][rows],
        is_categorical=np.array([table.variables[j].levels is not None for j in positions]),
        is_endogenous=np.isin(positions, list(endogenous)),
        is_control=np.isin(positions, list(controls)),
    )


def _repeats_an_instrument(variables: _Variables, d: int) -> bool:
    """Return whether `d` is linear in one instrument, as when everyone in a trial complies.

    Then `d` is as exogenous as that instrument, and so are its functions.
    """
    is_instrument = ~variables.is_endogenous & ~variables.is_control
    for z in np.flatnonzero(is_instrument).tolist():
        pairs = _complete_rows(variables.values[:, [z, d]])
        if len(pairs) and _is_linear_in(pairs[:, 1:], pairs[:, :1])[0]:
            return True
    return False


def _exact_functions(variables: _Variables, d: int) -> Iterator[_StoredFunction]:
    """Yield each exogenous number that the imputer's search for exact relations ties to `d`.

    That search finds functions of one variable, such as a power, as well as sums and products.
    """
    domains = [
        learn_domain(column, is_categorical)
        for column, is_categorical in zip(variables.values.T, variables.is_categorical, strict=True)
    ]
    is_number = ~np.array([domain.unordered for domain in domains])
    if not is_number[d]:
        return

    endogenous = np.flatnonzero(is_number & variables.is_endogenous).tolist()
    exogenous = np.flatnonzero(is_number & ~variables.is_endogenous).tolist()
    for start in range(0, len(exogenous), _SEARCHED_AT_ONCE):
        # The search prefers earlier columns as parents, so the endogenous ones come first.
        searched = endogenous + exogenous[start : start + _SEARCHED_AT_ONCE]
        searched_domains = [domains[j] for j in searched]
        # The empty tuples say that no column is a response or an auxiliary one.
        relations = find_relations(
            variables.values[:, searched], searched_domains, (), (), everywhere=True
        )

        for relation in relations:
            members = [searched[k] for k in relation.members]
            # Step functions are left to `_bands`, which is stricter about chance.
            if d not in members or relation.steps:
                continue
            is_sum = relation.coefficients is not None
            derived = _derived_member(variables, members, is_sum)
            if derived is not None:
                yield _StoredFunction(derived, parents=[j for j in members if j != derived])


def _derived_member(variables: _Variables, members: list[int], is_sum: bool) -> int | None:
    """Return the member of an exact relation that cannot be exogenous, or None if all can be.

    The last of the `members` is the *child*, which the relation gives as a function of the others.
    A sum, also one of logarithms, could be solved for any of its members.
    """
    child = members[-1]
    controls = [j for j in members if variables.is_control[j]]

    if not is_sum and not variables.is_endogenous[child]:
        # A product without a control is allowed: if everyone who is assigned to a treatment
        # complies, one instrument is d times another.
        is_function_of_d_alone = len(members) == 2
        if controls or is_function_of_d_alone:
            return child
        return None

    # The instruments alone may determine an instrumented term.
    if not controls:
        return None
    # In x = dx / d, a control is tied to two instrumented variables without being derived.
    if variables.is_endogenous[members].sum() > 1:
        return None
    # A product d = x * w of controls is how a stored ratio w = d / x looks.
    others_are_controls = len(controls) == len(members) - 1
    if is_sum or others_are_controls:
        return controls[-1]
    return None


def _bands(variables: _Variables, d: int) -> Iterator[_StoredFunction]:
    """Yield each control that cuts `d` into bands, as a degree does the years of schooling.

    Two traits of a few groups can pair off by chance, so each band must hold several values.
    """
    if variables.is_categorical[d]:
        return

    order = np.argsort(variables.values[:, d])
    sorted_d = variables.values[order, d]
    for control in np.flatnonzero(variables.is_control).tolist():
        pairs = _complete_rows(np.column_stack([sorted_d, variables.values[order, control]]))
        d_changes, control_changes = (np.diff(pairs, axis=0) != 0).T
        is_function_of_d = not (control_changes & ~d_changes).any()
        if not (is_function_of_d and control_changes.any()):
            continue

        # A band is a run of the sorted rows over which the control stays the same.
        band_codes = np.cumsum(np.r_[False, control_changes])
        values_per_band = np.bincount(band_codes, np.r_[True, d_changes])
        if values_per_band.min() < _MIN_VALUES_PER_BAND:
            continue
        has_one_band_per_value = len(values_per_band) == len(np.unique(pairs[:, 1]))
        if has_one_band_per_value:
            yield _StoredFunction(control, parents=[d])


def _products(variables: _Variables, d: int) -> Iterator[_StoredFunction]:
    """Yield each exogenous variable that is linear in `d`, an exogenous x and their product.

    The imputer's search misses a product with a dummy, and one of centred factors.
    """
    values = _complete_rows(variables.values)
    if len(values) < _MIN_ROWS:
        return
    probe = values[:: len(values) // _PROBE_ROWS + 1]
    levels_of_d = _levels_to_try(values[:, d], variables.is_categorical[d])

    for x in np.flatnonzero(~variables.is_endogenous).tolist():
        if variables.is_control[x]:
            suspects = np.flatnonzero(~variables.is_endogenous)
        else:
            # If everyone who is assigned complies, one instrument is d times another.
            suspects = np.flatnonzero(variables.is_control)
        suspects = suspects[suspects != x]
        levels_of_x = _levels_to_try(values[:, x], variables.is_categorical[x])

        for level_of_d, level_of_x in product(levels_of_d, levels_of_x):
            d_factor = _ProductFactor(d, level_of_d)
            x_factor = _ProductFactor(x, level_of_x)
            on_probe = _linear_in_product(probe, suspects, d_factor, x_factor)
            for variable in _linear_in_product(values, on_probe, d_factor, x_factor).tolist():
                # A function of x alone is as exogenous as x is.
                if not _is_linear_in(values[:, [variable]], x_factor.column(values)[:, None])[0]:
                    yield _StoredFunction(variable, parents=[d, x])


class _ProductFactor(NamedTuple):
    """One factor of a product: the dummy of a variable's `level`, or with None a centred number."""

    variable: int
    level: float | None

    def column(self, values: Floats) -> Floats:
        """Return the factor's column, from the `values` of all the variables."""
        column = values[:, self.variable]
        if self.level is None:
            return column - column.mean()
        return (column == self.level).astype(float)


def _levels_to_try(column: Floats, is_categorical: bool) -> list[float | None]:
    """Return the levels of a categorical, for its dummies, or None for a number as it is."""
    if not is_categorical:
        return [None]
    levels = np.unique(column).tolist()
    return levels if len(levels) <= _MAX_LEVELS else []


def _linear_in_product(
    values: Floats, suspects: Ints, first: _ProductFactor, second: _ProductFactor
) -> Ints:
    """Return the `suspects` whose `values` are linear in two factors and their product."""
    if not len(suspects):
        return suspects
    first_column = first.column(values)
    second_column = second.column(values)
    regressors = np.column_stack([first_column, second_column, first_column * second_column])
    return suspects[_is_linear_in(values[:, suspects], regressors)]


def _is_linear_in(targets: Floats, regressors: Floats) -> Mask:
    """Return which columns of `targets` are linear in the `regressors`, but for rounding."""
    regressors = regressors - regressors.mean(axis=0)
    regressors /= np.maximum(np.linalg.norm(regressors, axis=0), 1e-300)
    centred = targets - targets.mean(axis=0)
    residuals = centred - regressors @ np.linalg.lstsq(regressors, centred, rcond=None)[0]

    storage_error = _STORAGE_PRECISION * np.abs(targets).max(axis=0)
    tolerance = np.minimum(storage_error, _MAX_ERROR_IN_SDS * centred.std(axis=0))
    return np.abs(residuals).max(axis=0) <= tolerance


def _complete_rows(values: Floats) -> Floats:
    return values[~np.any(np.isnan(values), axis=1)]
