"""Turn the terms of a formula into the columns of the model's matrix.

`learn_coding` decides once, from the data of the fit, which columns each term gets. They are those
that patsy would give. The resulting `Coding` then builds the same columns for any later table, such
as a resample, an imputation or new rows.

These words are used throughout:

- A *term*, such as ``x:g``, is a product of *factors*, here ``x`` and ``g``. An `Atom` is a factor
  as written, and serves as its key.
- A categorical factor has *levels*. Its *codes* are positions among them, and its contrast matrix
  has the values of its columns for each level.
- A *subterm* is one block of a term's columns: all the products of the columns of some of its
  factors. Most terms have a single one. `schemes.py` chooses them.
- A *plain* term is a numeric variable as it stands. It needs no subterms, and is simply copied.
- A *gap* is a missing value, and a *pattern* is the set of terms that a row has.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints, Mask, unique_rows
from ..checks import listing, suggestion
from ..exceptions import MamissError
from ..intake.variables import Table
from .code.factors import Factor, Values
from .contrasts import code_contrast
from .grammar.terms import INTERCEPT, Atom, Formula, Term, term_name
from .schemes import choose_schemes, required_terms

# The factors of a subterm, each with its contrast matrix if it is categorical.
Subterm: TypeAlias = tuple[tuple[Atom, Floats | None], ...]

# The limit on rows times columns. A matrix of this many floats takes 4 GiB. It is a round figure,
# which lets a factor with very many levels be refused before it exhausts the memory.
MAX_CELLS = 2**29


class _FactorData(NamedTuple):
    """A factor on the rows of a table, ready to be multiplied.

    Attributes
    ----------
    data : ndarray of shape (n_rows, n_factor_columns) or (n_rows,)
        Its numbers, or its codes among the levels of the fit.
    is_known : ndarray of bool of shape (n_rows,)
        The rows whose values may be used.
    """

    data: NDArray[Any]
    is_known: Mask


@dataclass(frozen=True)
class Coding:
    """The columns of a formula's terms.

    Terms are identified by their positions in ``formula.terms``.

    Attributes
    ----------
    formula : Formula
        The formula.
    factors : mapping of Atom to Factor
        The factors of its terms, and its offsets.
    levels : mapping of Atom to tuple
        For each categorical factor, the levels that occur in the rows of the fit.
    subterms : mapping of int to tuple of Subterm
        The subterms of each term that is not plain.
    names : tuple of str
        The name of each column.
    term_of : ndarray of int of shape (n_columns,)
        The term of each column.
    requires : mapping of int to tuple of int
        For a term, the terms that must be in any candidate that has it.
    """

    formula: Formula
    factors: Mapping[Atom, Factor]
    levels: Mapping[Atom, tuple[Any, ...]]
    subterms: Mapping[int, tuple[Subterm, ...]]
    names: tuple[str, ...]
    term_of: Ints
    requires: Mapping[int, tuple[int, ...]]

    @cached_property
    def _plain_columns(self) -> tuple[Ints, Ints]:
        """The columns of the plain terms, and the positions of their variables in the table."""
        columns = np.flatnonzero(~np.isin(self.term_of, list(self.subterms)))
        atoms = [self.formula.terms[t][0] for t in self.term_of[columns]]
        variables = [self.factors[atom].sources[0] for atom in atoms]
        return columns, np.array(variables, dtype=int)

    @cached_property
    def compared_variables(self) -> set[int]:
        """The positions in the table of the variables that only code reads, as ``I(g == 'a')``.

        No factor takes their values as its levels, so a new or misspelt value raises no error.
        Predictions use this set to warn of such a value.
        """
        read_by_code: set[int] = set()
        taken_as_they_are: set[int] = set()
        for factor in self.factors.values():
            expression = factor.expression
            if expression is None or expression.is_bare_variable or expression.declared_categorical:
                taken_as_they_are.update(factor.sources)
            else:
                read_by_code.update(factor.sources)
        return read_by_code - taken_as_they_are

    def build(self, table: Table, strict: bool = True) -> tuple[Floats, Ints, Mask]:
        """Return the columns for the rows of a table, and the patterns of their gaps.

        A level that the fit has not seen is an error if `strict`, and otherwise counts as a gap.

        Returns
        -------
        X : ndarray of shape (n_rows, n_columns)
            The columns, with zero wherever a term is not observed.
        pattern_of_row : ndarray of int of shape (n_rows,)
            Each row's pattern.
        observed_terms : ndarray of bool of shape (n_patterns, n_terms)
            The terms that each pattern has.
        """
        n_rows = len(table.values)
        terms = self.formula.terms
        X = np.zeros((n_rows, len(self.names)), order="F")
        is_missing = np.zeros((n_rows, len(terms)), dtype=bool, order="F")

        columns, variables = self._plain_columns
        is_missing[:, self.term_of[columns]] = table.missing[:, variables]
        for column, variable in zip(columns.tolist(), variables.tolist(), strict=True):
            np.copyto(X[:, column], table.values[:, variable], where=~table.missing[:, variable])

        atoms = {atom for t in self.subterms for atom in terms[t]}
        factor_data = {atom: self._evaluate_factor(atom, table, strict) for atom in atoms}
        for t, subterms in self.subterms.items():
            for atom in terms[t]:
                is_missing[:, t] |= ~factor_data[atom].is_known
            is_observed = ~is_missing[:, t]
            if is_observed.any() and subterms:
                blocks = [_subterm_columns(subterm, factor_data, n_rows) for subterm in subterms]
                X[:, self.term_of == t] = np.hstack(blocks) * is_observed[:, None]

        pattern_of_row, observed_terms = _find_patterns(is_missing)
        return X, pattern_of_row, observed_terms

    def partial_columns(
        self, table: Table, terms: Iterable[int], fixed_codes: Mapping[Atom, Ints]
    ) -> Floats:
        """Return the columns of some terms, with NaN and no error where a term is undefined.

        The result has the shape (n_rows, n_columns), and is zero in the other terms' columns. The
        categorical factors in `fixed_codes` have those codes, whatever the table says.
        """
        n_rows = len(table.values)
        X = np.zeros((n_rows, len(self.names)), order="F")
        factor_data: dict[Atom, _FactorData] = {}
        for t in terms:
            term = self.formula.terms[t]
            if t not in self.subterms:
                X[:, self.term_of == t] = table.values[:, self.factors[term[0]].sources]
                continue

            for atom in set(term) - factor_data.keys():
                factor_data[atom] = self._attempt_factor(atom, table, fixed_codes)
            blocks = (_subterm_columns(sub, factor_data, n_rows) for sub in self.subterms[t])
            # The empty block serves a term without subterms, such as an absorbed intercept.
            columns = np.hstack([X[:, :0], *blocks])
            for atom in term:
                columns[~factor_data[atom].is_known] = np.nan
            X[:, self.term_of == t] = columns
        return X

    def offset(self, table: Table) -> Floats:
        """Return the sum of the formula's offsets in each row, with NaN where one is missing."""
        total = np.zeros(len(table.values))
        for atom in self.formula.offsets:
            data, is_observed = self._evaluate_factor(atom, table, strict=True)
            if is_observed.any():
                total += np.where(is_observed, data[:, 0], np.nan)
            else:
                total += np.nan
        return total

    def codes(self, atom: Atom, values: Values) -> Ints:
        """Return each row's code among the fit's levels, or -1 for a gap or an unseen level."""
        code_of_level = {level: code for code, level in enumerate(self.levels[atom])}
        new_codes = [code_of_level.get(level, -1) for level in values.levels or ()]
        # The appended entry keeps the code of a gap at -1.
        return np.array([*new_codes, -1])[values.data]

    def reference(self, atom: Atom) -> int:
        """Return the code of the level from which the others are measured, or else zero.

        That level has a row of zeros in one of the factor's contrast matrices. Sum coding, for
        example, has no such row.
        """
        for subterms in self.subterms.values():
            for subterm in subterms:
                contrast = dict(subterm).get(atom)
                if contrast is None:
                    continue
                zero_rows = np.flatnonzero(~np.any(contrast, axis=1))
                if len(zero_rows):
                    return int(zero_rows[0])
        return 0

    def references(self) -> dict[str, Any]:
        """Return the reference level of each factor with treatment coding, by its label."""
        reference_levels = {}
        for atom, levels in self.levels.items():
            # patsy names such columns as in "g[T.b]".
            if levels and any(f"{atom.label}[T." in name for name in self.names):
                reference_levels[atom.label] = levels[self.reference(atom)]
        return reference_levels

    def rejected_rows(self, atom: Atom, table: Table) -> Mask:
        """Return the mask of the rows in which a factor is undefined, or has an unseen level."""
        factor = self.factors[atom]
        values, is_undefined = factor.attempt(table)
        if atom not in self.levels:
            return is_undefined
        return factor.observed(table) & (self.codes(atom, values) < 0)

    def _evaluate_factor(self, atom: Atom, table: Table, strict: bool) -> _FactorData:
        """Return a factor's data, and refuse undefined values and, if `strict`, unseen levels."""
        factor = self.factors[atom]
        is_observed = factor.observed(table)
        if not is_observed.any():
            return _FactorData(np.zeros(0), is_observed)

        values = factor.evaluate(table)
        if atom not in self.levels:
            return _FactorData(values.data, is_observed)

        codes = self.codes(atom, values)
        fit_levels = self.levels[atom]
        table_levels = values.levels or ()
        unseen_levels = [table_levels[i] for i in np.unique(values.data[is_observed & (codes < 0)])]
        if unseen_levels and strict:
            raise MamissError(
                f"{factor.label!r} has levels that the fit has not seen: {listing(unseen_levels)}."
                f"{suggestion(unseen_levels[0], fit_levels)} Recode them as one of "
                f"{listing(fit_levels)}, or set them to NaN to treat them as missing."
            )
        return _FactorData(codes, codes >= 0)

    def _attempt_factor(
        self, atom: Atom, table: Table, fixed_codes: Mapping[Atom, Ints]
    ) -> _FactorData:
        """Return a factor's data, in which undefined values and unseen levels are unknown."""
        values, is_undefined = self.factors[atom].attempt(table)
        if atom not in self.levels:
            return _FactorData(values.data, ~is_undefined)
        codes = fixed_codes[atom] if atom in fixed_codes else self.codes(atom, values)
        return _FactorData(codes, codes >= 0)


def _subterm_columns(
    subterm: Subterm, factor_data: Mapping[Atom, _FactorData], n_rows: int
) -> Floats:
    """Return all products of the factors' columns. As in patsy, the first factor varies fastest."""
    products = np.ones((n_rows, 1))
    for atom, contrast in subterm:
        data = factor_data[atom].data
        columns = data if contrast is None else contrast[data]
        products = (columns[:, :, None] * products[:, None, :]).reshape(n_rows, -1)
    return products


def _find_patterns(is_missing: Mask) -> tuple[Ints, Mask]:
    """Return each row's pattern, and the terms that each pattern has.

    `is_missing` has the shape (n_rows, n_terms).
    """
    # Only the terms with gaps can tell patterns apart.
    has_gaps = np.any(is_missing, axis=0)
    distinct_gaps, pattern_of_row = unique_rows(is_missing[:, has_gaps])
    observed_terms = np.ones((len(distinct_gaps), len(has_gaps)), dtype=bool)
    observed_terms[:, has_gaps] = ~distinct_gaps
    return pattern_of_row, observed_terms


# Learning the coding


def learn_coding(
    formula: Formula, factors: Mapping[Atom, Factor], table: Table, rows: Mask
) -> Coding:
    """Code the terms as patsy would, with the levels that occur in these `rows` of the table."""
    n_rows = len(rows)
    plain_atoms = {atom for atom, factor in factors.items() if _is_plain(factor, table)}
    values = {
        atom: factor.evaluate(table) for atom, factor in factors.items() if atom not in plain_atoms
    }
    for atom in formula.offsets:
        if values[atom].data.shape[1:] != (1,):
            raise MamissError(
                f"The offset {atom.label!r} must be one column of numbers. Convert its variable "
                "to numbers, or give each column an offset(...) of its own."
            )

    levels = _levels_in_use(values, rows)
    if formula.any_contrast:
        for atom, used_levels in levels.items():
            values[atom] = _without_unsuitable_contrast(atom, values[atom], used_levels)
    schemes, terms_in_order = choose_schemes(formula, categoricals=levels)

    position_of_term = {term: t for t, term in enumerate(formula.terms)}
    names: list[str] = []
    term_of: list[int] = []
    subterms: dict[int, tuple[Subterm, ...]] = {}
    for term in terms_in_order:
        t = position_of_term[term]
        if len(term) == 1 and term[0] in plain_atoms:
            column_names = [term[0].label]
        elif formula.absorbs and term == INTERCEPT:
            # Absorbed effects or a baseline take the place of the intercept's column.
            subterms[t] = ()
            column_names = []
        else:
            coded = [
                _code_subterm(term, is_full, values, levels, n_rows) for is_full in schemes[term]
            ]
            subterms[t] = tuple(subterm for subterm, _ in coded)
            column_names = [name for _, subterm_names in coded for name in subterm_names]
        names += column_names
        term_of += [t] * len(column_names)

    _check_size(n_rows, len(names), subject="The formula")
    # The terms that have only a random slope come last. Their columns name no coefficients.
    n_fixed_terms = len(formula.fixed_terms)
    _refuse_repeated_names(
        [name for name, t in zip(names, term_of, strict=True) if t < n_fixed_terms]
    )
    return Coding(
        formula=formula,
        factors=factors,
        levels=levels,
        subterms=subterms,
        names=tuple(names),
        term_of=np.array(term_of, dtype=int),
        requires=required_terms(formula, schemes, categoricals=levels),
    )


def _is_plain(factor: Factor, table: Table) -> bool:
    """Return whether a factor is a numeric variable as it stands."""
    return factor.expression is None and table.variables[factor.sources[0]].levels is None


def _levels_in_use(values: Mapping[Atom, Values], rows: Mask) -> dict[Atom, tuple[Any, ...]]:
    """Return for each categorical factor the levels that occur in these rows."""
    levels = {}
    for atom, factor_values in values.items():
        if factor_values.levels is not None:
            codes = np.unique(factor_values.data[rows])
            levels[atom] = tuple(factor_values.levels[code] for code in codes if code >= 0)
    return levels


def _without_unsuitable_contrast(atom: Atom, values: Values, levels: tuple[Any, ...]) -> Values:
    """Return the values, with the default contrast if their own cannot code these levels."""
    try:
        code_contrast(atom.label, full=False, levels=levels, values=values)
    except MamissError:
        return replace(values, contrast=None)
    return values


def _code_subterm(
    term: Term,
    is_full: Mapping[Atom, bool],
    values: Mapping[Atom, Values],
    levels: Mapping[Atom, tuple[Any, ...]],
    n_rows: int,
) -> tuple[Subterm, list[str]]:
    """Return one subterm of a term, and the names of its columns.

    The subterm has all the term's numeric factors, and the categorical ones among the keys of
    `is_full`, which says whether each gets a column for every level.
    """
    subterm: list[tuple[Atom, Floats | None]] = []
    names_by_factor = []
    for atom in term:
        if atom not in levels:
            # A plain variable has no entry in `values`.
            n_columns = values[atom].data.shape[1] if atom in values else 1
            suffixes = [f"[{j}]" for j in range(n_columns)] if n_columns > 1 else [""]
            subterm.append((atom, None))
        elif atom in is_full:
            # The contrast matrix, with its row for each level, may be larger than the data.
            n_levels = len(levels[atom])
            _check_size(max(n_rows, n_levels), n_levels, subject=repr(atom.label))
            contrast = code_contrast(atom.label, is_full[atom], levels[atom], values[atom])
            suffixes = contrast.column_suffixes
            subterm.append((atom, contrast.matrix))
        else:
            continue
        names_by_factor.append([atom.label + suffix for suffix in suffixes])

    n_products = int(np.prod([len(names) for names in names_by_factor]))
    _check_size(n_rows, n_products, subject=repr(term_name(term)))
    return tuple(subterm), _names_of_products(names_by_factor)


def _names_of_products(names_by_factor: Sequence[Sequence[str]]) -> list[str]:
    """Return the names of the columns that `_subterm_columns` makes from the factors' columns."""
    # `product` varies its last argument fastest, so the factors go in and come out reversed.
    combinations = product(*reversed(names_by_factor))
    return [":".join(reversed(combination)) or "Intercept" for combination in combinations]


def _check_size(n_rows: int, n_columns: int, subject: str) -> None:
    if n_rows * n_columns > MAX_CELLS:
        raise MamissError(
            f"{subject} needs {n_columns:,} columns on {n_rows:,} rows, beyond the limit of "
            f"{MAX_CELLS:,} cells. Merge levels, or use fewer terms or rows."
        )


def _refuse_repeated_names(names: Sequence[str]) -> None:
    earlier_names: set[str] = set()
    for name in names:
        if name in earlier_names:
            raise MamissError(
                f"Two terms give a column named {name!r}. Rename the variable or, in a "
                "list of formulas, write each interaction with its lower-order terms."
            )
        earlier_names.add(name)
